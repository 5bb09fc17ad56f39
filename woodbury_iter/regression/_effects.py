"""Take fixed effects out of columns, without a factorisation.

The factor with the most levels is eliminated exactly, by subtracting means. The others are found
by conjugate gradients on the Schur complement, which has one row for each of their levels and is
far smaller than the data. Only if that is slow, as on a long thin network, is it factorised.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._core import conjugate_gradients
from .._matrices.base import selector
from .._sparse import sparsity
from .._support.caching import cached_property
from .._support.linalg import EPS, Array, Map, nonzero, norms
from .._support.progress import tracked
from .._support.results import ConvergenceError, Solution
from ._effect_rank import effect_rank, is_nested
from ._labels import Labels

# The gradient to reach, relative to the column. The error in the slopes is about its square.
TOLERANCE = 1e-12
# Iterations before the Schur complement is factorised, and after.
PATIENCE, FACTORED = 1500, 200
# Relative shifts of its diagonal: above its rounding errors, and for the factor.
SHIFT, FACTOR_SHIFT = 4 * EPS, 1e-11
# Two factors are crossed in a dense table, which needs no sorting, up to this many cells a row.
DENSE_CELLS = 2
# A row of E with k entries costs 2k in an iteration, and k (k − 1) off the diagonal of EᵀE.
SHORT_ROW = 3


def dummies(factors: Sequence[Labels], values: Array) -> sp.csr_array:
    """Return the columns of any number of factors, with ``values`` in place of ones."""
    parts = [selector(each.codes, each.size, values) for each in factors]
    return sp.hstack([sp.csr_array((len(values), 0)), *parts], format="csr")


def _schur_diagonal(B: Any) -> Array:
    """This is exactly zero for a level that is made of whole levels of the first factor."""
    total = nonzero(B @ np.ones(B.shape[1]))
    if isinstance(B, np.ndarray):
        return np.einsum("ij,ij->j", B / total[:, None], total[:, None] - B)
    total = np.repeat(total, np.diff(B.indptr))
    return np.bincount(B.indices, B.data * (total - B.data) / total, B.shape[1])


class Effects:
    """The dummies of some factors, under row weights. A row without a label has weight zero."""

    def __init__(self, factors: Sequence[Labels], weights: Array) -> None:
        self.factors, self.weights = factors, weights
        self.codes = [
            np.maximum(each.codes, 0) if each.codes.min() < 0 else each.codes for each in factors
        ]
        self.totals = [self._sums(k, weights) for k in range(len(factors))]
        self.first, *smaller = np.argsort([-each.size for each in factors], kind="stable").tolist()
        self._tables = {k: self._crossed(self.first, k) for k in smaller}
        diagonals = {k: _schur_diagonal(B) for k, B in self._tables.items()}
        self.others: list[int] = [k for k in smaller if diagonals[k].any()]
        if self.others:
            diagonal = np.concatenate([diagonals[k] for k in self.others])
            self.unit = np.where(diagonal > 0, nonzero(diagonal) ** -0.5, 0)[:, None]

    def _sums(self, k: int, values: Array) -> Array:
        return np.bincount(self.codes[k], values, self.factors[k].size)

    def _crossed(self, k: int, j: int) -> Any:
        """Return the weight of each pair of levels of two factors, as a dense or sparse table."""
        rows, columns = self.factors[k].size, self.factors[j].size
        if rows * columns > DENSE_CELLS * len(self.weights):
            return sp.csr_array((self.weights, (self.codes[k], self.codes[j])), (rows, columns))
        cells = self.codes[k] * columns + self.codes[j]
        return np.bincount(cells, self.weights, rows * columns).reshape(rows, columns)

    @cached_property
    def _own(self) -> Array:
        """The scaled diagonal before the first factor is eliminated, which sets the rounding."""
        return np.concatenate([self.totals[k] for k in self.others]) * self.unit[:, 0] ** 2

    @cached_property
    def _terms(self) -> tuple[sp.csr_array, sp.csr_array]:
        """``C`` and ``E`` with the scaled Schur complement ``C − EᵀE``.

        Whatever makes an iteration cheaper when it is multiplied out is in ``C``: the dense
        tables, which are those of the last factors, and the short rows of the sparse ones.
        """
        others, p = self.others, len(self.unit)
        grid: list[list[Any]] = [[None] * len(others) for _ in others]
        for a, k in enumerate(others):
            grid[a][a] = sp.diags_array(self.totals[k] * (1 + SHIFT))
        for (a, k), (b, j) in combinations(enumerate(others), 2):
            grid[a][b] = sp.coo_array(self._crossed(k, j))
            grid[b][a] = grid[a][b].T
        C, root = sp.block_array(grid, format="csr"), nonzero(self.totals[self.first]) ** -0.5
        tables = [self._tables[k] for k in others]
        sparse = [B for B in tables if sp.issparse(B)] or [sp.csr_array((len(root), 0))]
        E = sp.hstack(sparse, format="csr").copy()
        E.data *= np.repeat(root, np.diff(E.indptr))
        if dense := [root[:, None] * B for B in tables if not sp.issparse(B)]:
            F = np.hstack(dense)
            cross = sp.coo_array(E.T @ F)
            C = C - sp.block_array([[None, cross], [cross.T, sp.coo_array(F.T @ F)]], format="csr")
        E.resize(len(root), p)
        is_short = np.diff(E.indptr) <= SHORT_ROW
        C, E = sp.csr_array(C - sparsity.gram(E[is_short])), E[~is_short]
        C.data *= self.unit[C.indices, 0] * np.repeat(self.unit, np.diff(C.indptr))
        E.data *= self.unit[E.indices, 0]
        return C, E

    def _factor(self) -> Map:
        C, E = self._terms
        S = C - sparsity.gram(E) + sp.diags_array(FACTOR_SHIFT * np.maximum(self._own, 1))
        return splu(
            sparsity.narrow(sp.csc_array(S)), sparsity.MINIMUM_DEGREE, **sparsity.SYMMETRIC
        ).solve

    def _solve(self, G: Array, target: Array) -> Array:
        """Solve with the Schur complement, until each residual is below its ``target``."""
        (C, E), X = self._terms, np.zeros_like(G)
        Et = E.T

        def schur(Y: Array) -> Array:  # SciPy's product with one vector is much the quicker
            return np.array([C @ y - Et @ (E @ y) for y in Y.T]).T

        active = np.ones(G.shape[1], bool)
        for budget in PATIENCE, FACTORED:
            M = self._factor() if budget == FACTORED else None
            steps = islice(conjugate_gradients(schur, M, np.asfortranarray(G)), budget)
            for step in tracked(steps, "iterations", counted=False):
                left = step.residual
                if M:  # the factor's norm would inflate what rounding puts into the null space
                    left = norms(G - schur(step.x)) - SHIFT * self._own.max() * norms(step.x)
                done = active & (left <= target)
                X[:, done], active = step.x[:, done], active & ~done
                if not active.any():
                    return X
        raise ConvergenceError(
            "the fixed effects cannot be absorbed accurately; are the weights extremely unequal?",
            Solution(X, np.inf, PATIENCE + FACTORED, None, "conjugate gradients", converged=False),
        )

    def _demean(self, V: Array, found: list[Array]) -> None:
        k = self.first
        for v, effect in zip(V.T, found[k].T, strict=True):
            means = self._sums(k, self.weights * v) / nonzero(self.totals[k])
            v -= means[self.codes[k]]
            effect += means

    def remove(self, V: Array, floor: Array, tolerance: float = TOLERANCE) -> list[Array]:
        """Subtract the effects from the columns of ``V`` in place, and return them.

        A gradient below ``floor`` is the rounding of the column itself.
        """
        found = [np.zeros((each.size, V.shape[1])) for each in self.factors]
        self._demean(V, found)
        if self.others:
            u = np.sqrt(self.weights)[:, None]
            size = nonzero(np.concatenate([norms(u * v[:, None]) for v in V.T]))
            sums = [[self._sums(k, self.weights * v) for k in self.others] for v in V.T]
            G = self.unit * np.array([np.concatenate(each) for each in sums]).T / size
            solved = self.unit * self._solve(G, np.maximum(tolerance, floor / size)) * size
            ends = np.cumsum([self.factors[k].size for k in self.others])
            for k, effect in zip(self.others, np.split(solved, ends[:-1]), strict=True):
                found[k] = effect
                for v, column in zip(V.T, effect.T, strict=True):
                    v -= np.ascontiguousarray(column)[self.codes[k]]
        self._demean(V, found)  # also where it only removes the rounding errors of the first time
        return found

    @cached_property
    def counted(self) -> Array:
        """The mask of the rows of positive weight that are left once singletons are dropped."""
        mask, before = self.weights > 0, -1
        while (count := int(mask.sum())) != before:
            before = count
            for codes in self.codes:
                mask &= (np.bincount(codes, mask) != 1)[codes]
        return mask

    @cached_property
    def rank(self) -> int:
        """The rank of the dummies in the rows that count."""
        return effect_rank([codes[self.counted] for codes in self.codes])

    def parameters(self, clusters: Sequence[Labels]) -> int:
        """Return the rank, in which all the factors that are nested in clusters count as one."""
        groups = [each.codes[self.counted] for each in clusters]
        factors = (codes[self.counted] for codes in self.codes)
        nested = [codes for codes in factors if any(is_nested(codes, each) for each in groups)]
        return self.rank - effect_rank(nested) + 1 if nested else self.rank
