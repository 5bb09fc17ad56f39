"""One matrix on top of another, and so the matrix ``[A; diag(damp)]`` of a damped problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import PANEL, Array
from .base import Matrix, Rows, T
from .stored import Dense, Sparse, View
from .updated import LowRank, Sum


class Stacked(Matrix):
    """``[top; bottom]``. A pass reads the two parts separately, so that ``top`` is not copied."""

    def __init__(self, top: Matrix, bottom: Matrix) -> None:
        self.top, self.bottom, self.m = top, bottom, top.shape[0]
        self.shape, self.dtype = (self.m + bottom.shape[0], top.shape[1]), top.dtype
        if bottom.dtype.kind == "c":
            self.dtype = np.promote_types(top.dtype, np.complex64)
        self.roundoff, self.explicit = top.roundoff, top.explicit

    def matmat(self, X: Array) -> Array:
        return np.concatenate([self.top.matmat(X), self.bottom.matmat(X)])

    def rmatmat(self, Y: Array) -> Array:
        return self.top.rmatmat(Y[: self.m]) + self.bottom.rmatmat(Y[self.m :])

    def rows(self, index: Rows) -> Matrix:
        if isinstance(index, slice):
            start, stop, _ = index.indices(self.shape[0])
            below = slice(max(start - self.m, 0), max(stop - self.m, 0))
            if start >= self.m and stop > start:
                return self.bottom.rows(below)
            top = self.top if start == 0 and stop >= self.m else self.top.rows(index)
            return top if stop <= self.m else Stacked(top, self.bottom.rows(below))
        upper = index < self.m
        both = Stacked(self.top.rows(index[upper]), self.bottom.rows(index[~upper] - self.m))
        stacked_order = np.argsort(~upper, kind="stable")
        return Dense(both.dense()[np.argsort(stacked_order)])

    def select(self, axis: int, L: sp.csr_array) -> Matrix:
        if axis == 1:
            return Stacked(self.top.select(1, L), self.bottom.select(1, L))
        return View(self).select(0, L)

    def adjoint(self) -> Matrix:
        return _SideBySide(self)

    def dense(self) -> Array:
        return np.concatenate([self.top.dense(), self.bottom.dense()])

    def sparse(self) -> sp.csr_array:
        return sp.csr_array(sp.vstack([self.top.sparse(), self.bottom.sparse()], format="csr"))

    def split(self) -> tuple[tuple[Matrix, ...], tuple[Any, ...]]:
        (lead, *parts), updates = self.top.split()
        k = self.bottom.shape[0]
        first = self if lead is self.top else Stacked(lead, self.bottom)
        terms = tuple(LowRank(padded(term.U, k), term.V, term.slack) for term in updates)
        return (first, *(padded(part, k) for part in parts)), terms

    def check_unchanged(self) -> None:
        self.top.check_unchanged()

    def sweep(self, task: Callable[..., T], combine: Callable[[T, T], T], *beside: Matrix) -> T:
        upper = self.top.sweep(task, combine, *(each.rows(slice(self.m)) for each in beside))
        lower = task(self.bottom, *(each.rows(slice(self.m, None)) for each in beside))
        return combine(upper, lower)

    @property
    def entries(self) -> float:
        return self.top.entries + self.bottom.entries

    @cached_property
    def scales(self) -> Array:
        return np.hypot(self.top.scales, self.bottom.scales)


class _SideBySide(Matrix):
    """The adjoint of a stack, known by its products."""

    explicit = False

    def __init__(self, stack: Stacked) -> None:
        self.stack, self.shape = stack, stack.shape[::-1]
        self.dtype, self.roundoff = stack.dtype, stack.roundoff

    def matmat(self, X: Array) -> Array:
        return self.stack.rmatmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.stack.matmat(Y)

    def rows(self, index: Rows) -> Matrix:
        return View(self).rows(index)

    def select(self, axis: int, L: sp.csr_array) -> Matrix:
        return View(self).select(axis, L)

    def adjoint(self) -> Matrix:
        return self.stack

    def split(self) -> tuple[tuple[Matrix, ...], tuple[Any, ...]]:
        parts, updates = self.stack.split()
        return Sum(parts, updates).adjoint().split() if updates else super().split()


def padded(matrix: Matrix, count: int) -> Matrix:
    """Return the matrix with ``count`` rows of zeros below; sparse zeros unless it is thin."""
    n = matrix.shape[1]
    zeros = Dense(np.zeros((count, n))) if n <= PANEL else Sparse(sp.csr_array((count, n)))
    return Stacked(matrix, zeros)


class WithDamping(Stacked):
    """``[A; diag(damp)]``."""

    def __init__(self, matrix: Matrix, damp: Array | float) -> None:
        n = matrix.shape[1]
        self.damp = np.broadcast_to(damp, n).astype(float)
        index = np.arange(n + 1, dtype=np.int32)
        super().__init__(matrix, Sparse(sp.csr_array((self.damp, index[:-1], index), shape=(n, n))))

    @cached_property
    def scales(self) -> Array:
        return np.hypot(self.top.scales, self.damp)


def undamped(matrix: Matrix) -> Matrix:
    return matrix.top if isinstance(matrix, WithDamping) else matrix
