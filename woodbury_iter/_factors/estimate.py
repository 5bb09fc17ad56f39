"""The one estimate of the error that rounding causes, whatever the factor.

With the column scales ``D``, the residual ``r``, ``ν = ‖A⁺‖`` and ``μ = ‖D A⁺‖``,

    ‖x − x*‖ ≲ ε ν (‖D x‖ + μ ‖r‖ + τ ‖x‖),

which is the column-scaled form of the promise's ``ε (κ + κ² ρ)``. The first term comes from the
rounding in ``A x``, and the second from that in ``Aᴴr``. The third is the angle by which rounding
turns the null space: ``τ = ‖D z‖ / ‖z‖`` for a null vector ``z``, and 0 if there is none. In a
solve with the adjoint the residual lies in the null space, and that angle lets some of it through:

    ‖y − y*‖ ≲ ε (μ ‖y‖ + ν ‖r‖ (1 + ν τ)).
"""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix
from .._support.linalg import Array, norms

# Rounding that is independent in n coordinates adds up to √n times this share of ε, and to at
# most this many ε.
NOISE_SHARE, MAX_NOISE = 1 / 10, 8.0


class Sensitivity(NamedTuple):
    """What a factor knows of its matrix."""

    eps: float  # the relative error of a product, or the backward error at which the method stops
    norm: float  # ν
    scaled_norm: float  # μ
    null_scale: float = 0.0  # τ

    @classmethod
    def unscaled(cls, eps: float, norm: float, size: float) -> Sensitivity:
        """Return that of a method for which every column has the same ``size``."""
        return cls(eps, norm, size * norm, size)

    def rounding(self, d: Array, X: Array, residual: Array | float, is_adjoint: bool) -> Array:
        """Return the absolute error in each column of ``X``, for the column scales ``d``."""
        eps, nu, mu, tau = self
        with np.errstate(over="ignore", invalid="ignore"):
            if is_adjoint:
                return eps * (mu * norms(X) + nu * residual * (1 + nu * tau))
            turned = tau * norms(X) if tau else 0.0
            return eps * nu * (norms(d[:, None] * X) + mu * residual + turned)


def rounding_level(matrix: Matrix, error: float) -> float:
    """Return the size of the errors in a product, given the relative ``error`` of one term."""
    return error * min(max(1.0, NOISE_SHARE * sqrt(matrix.shape[1])), MAX_NOISE)
