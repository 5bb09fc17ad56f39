"""Leverages and covariances: entries of the hat matrix ``A (AᴴA)⁺Aᴴ``, and of ``(AᴴA)⁺``."""

from contextlib import suppress
from functools import partial

import numpy as np

from .._matrices.base import selector
from .._matrices.updated import split_sparse
from .._sparse.projector import SparseProjector
from .._sparse.sparsity import dense_rows
from .._support import memory
from .._support.linalg import Array, Map, adjoint, norms, qr_triangle
from .._support.progress import tracked
from .._support.results import CheckFailed
from .problem import Problem
from .quantities import FEW_COLUMNS, GRAM, UNIT_ENTRIES, WHITEN, apply
from .solve import known_rank


def in_batches(function: Map, index: Array, width: int, what: str) -> Array:
    """Join the results for batches of indices, each of which needs ``width`` entries."""
    starts = range(0, len(index), count := max(UNIT_ENTRIES // max(width, 1), 1))
    parts = [function(index[start : start + count]) for start in tracked(starts, what)]
    return np.concatenate(parts or [np.zeros(0)])


def squares(whitened: Map, rows: Array, width: int) -> Array:
    """Return leverages, given the map from some rows to their ``whitened`` columns."""
    return in_batches(lambda some: norms(whitened(some)) ** 2, rows, width, "leverage").clip(max=1)


def whitener(problem: Problem, extra: Array) -> Array:
    """Return ``W`` with ``W Wᴴ = Cᴴ(AᴴA)⁺C``, for ``C = [I, extra]``. It takes n solves."""
    m, n = problem.matrix.shape
    size = 24 * n * (m if known_rank(problem) is None else n)
    memory.require(size, f"the hat matrix, with {n} dense columns,", "use HC1")
    whitened = apply(problem, WHITEN, np.hstack([np.eye(n), extra]))
    return np.ascontiguousarray(adjoint(qr_triangle(whitened)))


def leverage(problem: Problem, rows: Array) -> Array:
    """Return diagonal entries: by selected inversion, or a solve for each column or each row."""
    system, A, are_many = problem.system, problem.matrix, len(rows) > FEW_COLUMNS
    with suppress(CheckFailed, MemoryError):
        is_sparse = are_many and problem.plan.sparse and not split_sparse(system)[1]
        fits = is_sparse and not dense_rows(Z := system.sparse()).any()
        if fits and (projector := SparseProjector(Z)).rank == known_rank(problem):
            return projector.diagonal(rows)
    with suppress(MemoryError):
        if len(rows) > A.shape[1]:
            W = whitener(problem, np.zeros((A.shape[1], 0)))
            return squares(lambda some: A.rows(some).matmat(W).T, rows, len(W))
    solved = partial(apply, problem, WHITEN, is_factored=are_many)
    return squares(lambda some: solved(adjoint(A.rows(some).dense())), rows, max(system.shape))


def covariance(problem: Problem, columns: Array) -> Array:
    """Return a diagonal block of ``(AᴴA)⁺``."""

    def rows(batch: Array) -> Array:
        units = selector(batch, problem.matrix.shape[1]).T.toarray()
        return adjoint(apply(problem, GRAM, units, len(columns) > FEW_COLUMNS)[columns])

    block = in_batches(rows, columns, max(problem.system.shape), "covariance")
    return (block + adjoint(block)).reshape(len(columns), len(columns)) / 2
