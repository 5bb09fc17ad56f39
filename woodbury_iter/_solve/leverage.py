"""Leverages and covariances: entries of the hat matrix ``A (AᴴA)⁺Aᴴ``, and of ``(AᴴA)⁺``."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix, selector
from .._matrices.stored import Dense
from .._matrices.updated import LowRank, split_sparse
from .._sparse.projector import SparseProjector
from .._sparse.sparsity import dense_rows
from .._support import memory
from .._support.linalg import EPS, Array, Map, adjoint, norms, probes, qr_triangle
from .._support.progress import tracked
from .._support.results import CheckFailed
from .problem import Problem
from .quantities import FEW_COLUMNS, GRAM, OVERSAMPLING, UNIT_ENTRIES, WHITEN, apply, find_rank
from .solve import FORWARD, known_rank


def _in_batches(function: Map, index: Array, width: int, what: str) -> Array:
    """Join the results for batches of indices, each of which needs ``width`` entries."""
    starts = range(0, len(index), count := max(UNIT_ENTRIES // max(width, 1), 1))
    parts = [function(index[start : start + count]) for start in tracked(starts, what)]
    return np.concatenate(parts or [np.zeros(0)])


class Hat(NamedTuple):
    """A hat matrix, as the projector onto some sparse columns plus ``Y diag(weights) Yᴴ``.

    Leverages, scans of deleted rows and the diagnostics of a regression all read it.
    """

    sparse: SparseProjector
    Y: Matrix
    weights: Array | float = 1.0

    def diagonal(self, rows: Array) -> Array:
        def dense_part(some: Array) -> Array:
            Y = self.Y.rows(some).dense()
            return np.einsum("ij,ij,j->i", Y.conj(), Y, self.weights * np.ones(Y.shape[1])).real

        rest = _in_batches(dense_part, rows, self.Y.shape[1], "leverage")
        return (self.sparse.diagonal(rows) + rest).clip(0, 1)


def whitener(problem: Problem) -> Array:
    """Return ``R`` with ``RᴴR = (AᴴA)⁺``, so that ``Y = A Rᴴ``. It takes n solves."""
    m, n = problem.matrix.shape
    size = 24 * n * (m if known_rank(problem) is None else n)
    memory.require(size, f"the hat matrix, with {n} dense columns,", "use HC1")
    return qr_triangle(apply(problem, WHITEN, np.eye(n)))


def _sparse_hat(problem: Problem, solves: int) -> Hat:
    """Project onto the sparse rows, unless correcting that takes more than so many ``solves``.

    Updates and dense rows, of rank r in all, change the projector by a matrix of rank 2r at most.
    Random vectors find its range.
    """
    system, (stored, updates) = problem.system, split_sparse(problem.system)
    is_dense = dense_rows(Z := stored.sparse())
    width = 2 * (int(is_dense.sum()) + sum(term.rank for term in updates)) + OVERSAMPLING
    if 2 * width > solves:
        raise CheckFailed("the updates are of too high a rank")
    sparse = SparseProjector(sp.diags_array(1.0 - is_dense, format="csr") @ Z)

    def change(X: Array) -> Array:
        return system.matmat(apply(problem, FORWARD, X, is_factored=True)) - X + sparse.remove(X)

    Q = np.linalg.qr(change(probes(system.shape[0], width)))[0]
    weights, vectors = np.linalg.eigh(adjoint(Q) @ change(Q))
    if abs(sparse.rank + weights.sum() - find_rank(problem)) > EPS**0.5:
        raise CheckFailed("the leverages do not add up to the rank")
    return Hat(sparse, Dense(Q @ vectors), weights)


def leverage(problem: Problem, rows: Array) -> Array:
    """Return diagonal entries: by selected inversion, or a solve for each column or each row."""
    A, (m, n), are_many = problem.matrix, problem.matrix.shape, len(rows) > FEW_COLUMNS
    with suppress(CheckFailed, MemoryError):
        if are_many and problem.plan.sparse:
            return _sparse_hat(problem, min(len(rows), n)).diagonal(rows)
    with suppress(MemoryError):
        if len(rows) > n:
            Y = LowRank(A, Dense(whitener(problem)))
            return Hat(SparseProjector(sp.csr_array((m, 0))), Y).diagonal(rows)

    def solved(some: Array) -> Array:
        return norms(apply(problem, WHITEN, adjoint(A.rows(some).dense()), are_many)) ** 2

    return _in_batches(solved, rows, max(problem.system.shape), "leverage").clip(max=1)


def covariance(problem: Problem, columns: Array) -> Array:
    """Return a diagonal block of ``(AᴴA)⁺``."""

    def rows(batch: Array) -> Array:
        units = selector(batch, problem.matrix.shape[1]).T.toarray()
        return adjoint(apply(problem, GRAM, units, len(columns) > FEW_COLUMNS)[columns])

    block = _in_batches(rows, columns, max(problem.system.shape), "covariance")
    return (block + adjoint(block)).reshape(len(columns), len(columns)) / 2
