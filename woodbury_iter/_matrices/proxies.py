"""Matrices that represent another matrix: sketches, and the adjoint of a wide matrix."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import Array, largest
from .base import Matrix, Rows, T


class Proxy(Matrix):
    """A matrix that delegates every operation to ``target``."""

    @property
    @abstractmethod
    def target(self) -> Matrix: ...

    def matmat(self, X: Array) -> Array:
        return self.target.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.target.rmatmat(Y)

    def rows(self, index: Rows) -> Matrix:
        return self.target.rows(index)

    def select(self, axis: int, L: sp.csr_array) -> Matrix:
        return self.target.select(axis, L)

    def adjoint(self) -> Matrix:
        return self.target.adjoint()

    @property
    def entries(self) -> float:
        return self.target.entries

    def dense(self) -> Array:
        return self.target.dense()

    def sparse(self) -> sp.csr_array:
        return self.target.sparse()

    def split(self) -> tuple[tuple[Matrix, ...], tuple[Any, ...]]:
        return self.target.split()

    def sweep(self, task: Callable[..., T], combine: Callable[[T, T], T], *beside: Matrix) -> T:
        return self.target.sweep(task, combine, *beside)


class Surrogate(Proxy):
    """A matrix with nearly the Gram matrix of ``original``, and the original's column scales."""

    def __init__(self, stand_in: Matrix, original: Matrix) -> None:
        self.stand_in, self.original = stand_in, original
        self.shape, self.dtype, self.height = stand_in.shape, stand_in.dtype, stand_in.height
        self.roundoff, self.explicit = original.roundoff, stand_in.explicit

    @property
    def target(self) -> Matrix:
        return self.stand_in

    @cached_property
    def scales(self) -> Array:
        return self.original.scales

    @property
    def scaled_norm_bound(self) -> float:
        return self.original.scaled_norm_bound

    @cached_property
    def scaled_norm(self) -> float:
        return self.original.scaled_norm


class Adjoint(Surrogate):
    """The adjoint of a wide matrix, with all columns given one scale.

    The rank rule scales the columns of the wide matrix, which are rows here. Measuring
    against the largest scale understates every scaled singular value, so the rule keeps
    each singular value that is kept here.
    """

    def __init__(self, wide: Matrix) -> None:
        self.original = wide
        self.shape = (wide.shape[1], wide.shape[0])
        self.dtype, self.roundoff, self.explicit = wide.dtype, wide.roundoff, wide.explicit

    @cached_property
    def target(self) -> Matrix:
        return self.original.adjoint()

    def adjoint(self) -> Matrix:
        return self.original

    @cached_property
    def scales(self) -> Array:
        return np.full(self.shape[1], largest(self.original.scales))


def original(matrix: Matrix) -> Matrix:
    """Return the user's matrix, of which this may be the adjoint."""
    return matrix.original if isinstance(matrix, Adjoint) else matrix
