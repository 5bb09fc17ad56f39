"""Least squares in some of the unknowns, with the equalities as weighted rows.

A step from ``x`` and ``y`` is one iteration of the method of multipliers:

    minimise ‖A (x + Δx) − b‖² + ‖W (C (x + Δx) − d) + W⁻¹y‖²,
    Δy = W² (C (x + Δx) − d).

Repeated steps converge to ``C x = d`` for any diagonal ``W``, so ``W`` can be moderate. This is
also known as the method of weighting with deferred correction.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import MatrixOperator, PseudoinverseUpdate, best_effort
from .._matrices.base import Matrix, selector
from .._matrices.stacked import Stacked
from .._matrices.stored import Sparse
from .._matrices.updated import Sum, split_sparse
from .._support.linalg import Array, double
from ._constrained import Constrained, Point

# Weights of the equalities, relative to A. A step divides their error by 1 + (weight σ)², where σ
# is the least singular value of the scaled C. The square of the first leaves a Cholesky factor half
# its digits, and the second is for a C whose σ is below about 1e-4.
WEIGHTS = 1e4, 1e8
# The weight to try before those if A is matrix-free, since heavy rows slow and spoil an iteration.
LIGHT_WEIGHT = 1e2


def weights_for(problem: Constrained) -> tuple[float, ...]:
    """Return the weights to try, in order."""
    weights = WEIGHTS if problem.A.explicit else (LIGHT_WEIGHT, *WEIGHTS)
    return weights if len(problem.d) else weights[:1]


def with_rows(A: Matrix, rows: Any) -> Matrix:
    """Return ``[A; rows]``. A sparse ``A`` stays sparse, and its dense updates stay apart."""
    if rows.shape[0] == 0:
        return A
    stacked = Stacked(A, Sparse(sp.csr_array(rows)))
    if not isinstance(A.split()[0][0], Sparse):
        return stacked
    light, updates = split_sparse(stacked)
    return Sum([Sparse(light.sparse())], updates) if updates else Sparse(light.sparse())


class Subproblem:
    """The ``free`` columns of ``[A; W C]``, where the rows of ``W C`` are ``weight`` times A's."""

    def __init__(self, problem: Constrained, weight: float, free: Array, damp: Any = None) -> None:
        self.weights, self.free = weight / problem.row_scales, free
        matrix = with_rows(problem.A, weight * problem.scaled_rows)
        if not free.all():
            matrix = matrix.select(1, selector(np.flatnonzero(free), len(free)))
        self.P = PseudoinverseUpdate(MatrixOperator(matrix, double(matrix.dtype)), damp=damp)

    def step(self, point: Point) -> tuple[Array, Array]:
        """Return ``Δx`` of least norm, and ``Δy``.

        A step near zero has no correct digit and needs none, since the result is checked.
        """
        problem, weights, dx = point.problem, self.weights, np.zeros_like(point.x)
        excess = problem.C @ point.x - problem.d
        right_side = -np.concatenate([point.residual, weights * excess + point.y / weights])
        dx[self.free] = best_effort(self.P, right_side)
        return dx, weights**2 * (problem.C @ dx + excess)
