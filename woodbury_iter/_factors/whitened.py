"""Krylov iteration with an inverse factor that is too rough for refinement, such as a sketch's.

With ``A F`` nearly orthonormal, the *whitened* gradient ``y = FᴴAᴴ(b − A x)`` measures the error,
so an iteration can stop on the forward error. Rounding puts noise of size
``ε (‖D x‖ + ‖D F‖ ‖r‖)`` into ``y``.
"""

from __future__ import annotations

import numpy as np

from .._matrices.base import Matrix, residual
from .._support.linalg import Array, norms
from .base import Goal, Settings
from .inverse_factor import InverseFactor
from .iteration import Run, run
from .krylov import Iterate, craig
from .maps import Outer

# A sketch stretches no vector by more than 2, so the whitened error is at most 4 ‖y‖.
DISTORTION = 4


def iterate_forward(
    matrix: Matrix, factor: InverseFactor, settings: Settings, B: Array, X: Array | None, goal: Goal
) -> Run:
    """Stop once the whitened gradient guarantees ``rtol``, or is below the noise."""

    def has_converged(X: Array, iterate: Iterate) -> Array:
        scaled = norms(factor.scales[:, None] * X)
        rounded = scaled + factor.scaled_norm * iterate.residual
        allowed = np.minimum(norms(X) / (factor.norm or 1), scaled / (factor.scaled_norm or 1))
        target = np.maximum(matrix.roundoff / 2 * rounded, goal.rtol / DISTORTION * allowed)
        return iterate.gradient <= target * (scaled > 0)  # zero would hide its relative error

    iterates = settings.krylov(matrix, Outer(factor.F), residual(matrix, X, B))
    return run(matrix, iterates, X, has_converged, goal, settings.budget(matrix))


def iterate_adjoint(
    matrix: Matrix,
    factor: InverseFactor,
    settings: Settings,
    C: Array,
    Y: Array | None,
    goal: Goal,
    lost: Array | float,
) -> Run:
    """Solve the consistent ``Aᴴy = c``, whose whitened residual is the error in ``y``.

    ``lost`` is the norm that the inconsistent part could have given the solution.
    """
    level = max(matrix.roundoff / 2 * factor.scaled_norm, goal.rtol / DISTORTION)
    # Going on below the forward error makes the residual small too, which block elimination
    # relies on. A projection off a null space may leave too few digits for that.
    if not goal.rtol and factor.rank == len(factor.scales):
        level = matrix.roundoff / 2

    def has_converged(Y: Array, iterate: Iterate) -> Array:
        return iterate.gradient <= level * norms(Y) + matrix.roundoff / 2 * lost

    iterates = craig(matrix, Outer(factor.F), residual(matrix, Y, C, is_adjoint=True))
    return run(matrix, iterates, Y, has_converged, goal, settings.budget(matrix))
