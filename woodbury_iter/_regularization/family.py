"""The problems ``min ‖b − A x‖² + λ²‖L x‖²`` for all λ, as the criteria see them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._core import MatrixOperator, lstsq
from .._matrices.base import Matrix
from .._support.linalg import Array, adjoint, double, norms

# The span reaches this factor below the generalised singular values, or beyond the ratios of column
# norms that stand for them. With the search's margin that is 1/√ε, where λ² is lost in rounding.
SPREAD = 1e6


class Point(NamedTuple):
    """What is known at one λ, where ``A x = H b``. Unknown values are NaN."""

    residual_norm: float = np.nan
    penalty_norm: float = np.nan
    freedom: float = np.nan  # m − trace H, for GCV
    decay: float = np.nan  # −d log ‖L x‖ / d log λ, for the L-curve
    error: float = 0.0  # an estimate of the relative error in those four
    iterations: int = 0


class Family(ABC):
    """One problem for each λ. ``L`` is None for the identity, and ``b`` is a unit column.

    The ``method`` tells which fields of a `Point` are needed. A search starts at ``balance``,
    where both terms weigh alike, and ``span`` holds the values of λ that are worth trying.
    """

    def __init__(self, A: Matrix, L: Matrix | None, b: Array, method: str) -> None:
        self.A, self.L, self.b, self.method = A, L, b, method
        weights = np.ones(A.shape[1]) if L is None else L.scales
        self.balance = (length(A.scales) or 1.0) / (length(weights) or 1.0)
        both = (A.scales > 0) & (weights > 0)
        ratios = np.r_[A.scales[both] / weights[both], self.balance]
        highest = length(ratios) if L is None else ratios.max() * SPREAD
        self.span = ratios.min() / SPREAD, highest

    @abstractmethod
    def at(self, damp: float) -> Point:
        """Return what the criteria need to know at ``λ = damp``."""

    def at_stiff(self, damp: float) -> Point:
        """Return the same by a dearer method, if there is one, where `at` has lost its digits."""
        return Point()

    def solution(self, damp: float) -> Array:
        """Return ``x`` as one column, by `lstsq`. A family with a penalty matrix overrides this."""
        return lstsq(MatrixOperator(self.A, double(self.A.dtype)), self.b, damp=damp).x


def padded(B: Array, rows: int) -> Array:
    """Return ``B`` above some rows of zeros."""
    return np.pad(B, ((0, rows), (0, 0)))


def length(x: Array) -> float:
    """Return the Euclidean norm of all entries, safe from overflow."""
    return float(norms(x.reshape(-1, 1))[0])


def decay(g: Array, solved: Array, size: float) -> float:
    """Return `Point.decay` from ``g = λLᴴL x``, ``(AᴴA + λ²LᴴL)⁻¹ g`` and ``‖L x‖``."""
    return 2 * (adjoint(g) @ solved).real.item() / (size**2 or 1.0)
