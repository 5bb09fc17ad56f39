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

from .._core import FORWARD, MatrixOperator, PseudoinverseUpdate, apply, resolve
from .._matrices.base import Matrix, selector
from .._matrices.stacked import Stacked, padded
from .._matrices.stored import Sparse
from .._matrices.updated import LowRank, Sum, split_sparse
from .._support.linalg import Array, double
from .._support.results import ConvergenceError
from ..edits import append_columns, delete_columns
from ._constrained import Constrained, Point

# The most columns that an edit appends, since they are copied densely. At about twice as many, a
# new factor is as quick on the sparse problems of the benchmark.
FEW_COLUMNS = 16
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
    count = rows.shape[0]
    if count == 0:
        return A
    if not isinstance(A.split()[0][0], Sparse):
        return Stacked(A, Sparse(sp.csr_array(rows)))
    light, updates = split_sparse(A)
    stored = Sparse(sp.csr_array(sp.vstack([light.sparse(), rows], format="csr")))
    terms = [LowRank(padded(term.U, count), term.V, term.slack) for term in updates]
    return Sum([stored], terms) if terms else stored


class Subproblem:
    """Some ``columns`` of ``[A; W C]``, where the rows of ``W C`` are ``weight`` times A's."""

    P: PseudoinverseUpdate

    def __init__(self, problem: Constrained, weight: float) -> None:
        self.problem, self.weights = problem, weight / problem.row_scales
        self.matrix = with_rows(problem.A, weight * problem.scaled_rows)
        self.columns: Array = np.zeros(0, int)

    def select(self, free: Array, damp: Array | None = None) -> None:
        """Take the columns in the mask ``free``: by editing the last ones if few are new."""
        kept, entering = free[self.columns], free.copy()
        entering[self.columns] = False
        added = np.flatnonzero(entering)
        if kept.any() and len(added) <= FEW_COLUMNS:
            self.P = append_columns(delete_columns(self.P, ~kept), self.matrix.columns(added))
            self.columns = np.r_[self.columns[kept], added]
            return
        self.columns, matrix = np.flatnonzero(free), self.matrix
        if not free.all():
            matrix = matrix.select(1, selector(self.columns, len(free)))
        operator = MatrixOperator(matrix, double(matrix.dtype))
        self.P = PseudoinverseUpdate(operator, damp=None if damp is None else damp[free])

    def damp(self, damp: Array) -> None:
        """Replace the damping of the steps, which has an entry for every unknown."""
        self.P = PseudoinverseUpdate(self.P, damp=damp[self.columns])

    def step(self, point: Point) -> tuple[Array, Array]:
        """Return ``Δx`` of least norm, and ``Δy``."""
        C, weights = self.problem.C, self.weights
        excess = C @ point.x - self.problem.d
        right_side = -np.concatenate([point.residual, weights * excess + point.y / weights])
        dx = np.zeros_like(point.x)
        # A step near zero has no correct digit and needs none, so this solve must not warn.
        try:
            dx[self.columns] = apply(resolve(self.P)[0], FORWARD, right_side[:, None])[:, 0]
        except ConvergenceError as error:  # an inexact step will do, since the result is checked
            dx[self.columns] = error.solution.x[:, 0]
        return dx, weights**2 * (C @ dx + excess)
