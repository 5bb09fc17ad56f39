"""The sums of a regression: one sparse matrix ``ZᵀZ``, whose size does not grow with the rows.

    Z = [ω, √w (y − shift), √w, √w (X − shift)]

``ω`` holds two random columns, for `NormalEquations`. A column whose mean outweighs its spread,
such as a timestamp, is shifted by that mean before it is squared. It is more than half full, so
that costs little sparsity.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix, folded, selector
from .._matrices.passes import MIN_HEIGHT, column_sums, cross_products, gram_matrix, sparse_gram
from .._matrices.stored import Dense, Sparse
from .._sparse.normal import DRAWS
from .._support.linalg import Array, accurate_sums, probes
from ._data import as_vector, as_weights, rounded, shifted, weigh

# The places in Z of y, of the constant, and of the first column of X.
Y, ONE, FIRST = DRAWS, DRAWS + 1, DRAWS + 2
# The most rows that are added one after another. Rounding errors can grow with their number.
HEIGHT = 2**14


def _centre(moments: Array) -> Array:
    totals, squares = moments
    mean = totals / (totals[ONE] or 1.0)
    return mean * (2 * mean * totals > squares) * (np.arange(len(mean)) != ONE)


class Sums(NamedTuple):
    """Nothing here changes once it is made."""

    G: sp.csr_array
    shift: Array
    moments: Array  # the weighted sums of the unshifted columns, and below them of their squares
    coarse: Array  # the mask of the columns that single precision has rounded
    rows: int = 0  # of positive weight
    terms: int = 0  # the longest chain of additions in an entry

    @classmethod
    def of(cls, X: Matrix, single: Array, seed: int, *y_and_weights: Matrix) -> Sums:
        """Sum blocks of rows where they live."""

        def task(*local: Matrix) -> Sums:
            height = min(max(local[0].height or HEIGHT, MIN_HEIGHT), HEIGHT)
            return folded(partial(cls._of_block, single, seed), cls.plus, *local, height=height)

        return X.sweep(task, cls.plus, *y_and_weights)

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")  # which shows in the sums
    def _of_block(cls, single: Array, seed: int, X: Matrix, b: Matrix, *given: Matrix) -> Sums:
        m, y = X.shape[0], as_vector(b.dense(), "y", X.shape[0])
        w = as_weights(given[0].dense() if given else None, m)
        u, weighted, count = np.sqrt(w), weigh(X, w), int(np.count_nonzero(w))
        totals = np.r_[
            0, 0, accurate_sums(w * y), accurate_sums(w), column_sums(X, Dense(w[:, None]))
        ]
        moments = np.array([totals, np.r_[0, 0, w @ y**2, totals[ONE], weighted.scales**2]])
        if (shift := _centre(moments))[FIRST:].any():
            weighted = weigh(shifted(X, shift[FIRST:]), w)
        border = np.column_stack([probes(m, Y, 1 + seed), u * (y - shift[Y]), u])
        side, corner = map(sp.csr_array, cross_products(weighted, Dense(border)))
        inner = sparse_gram(weighted) if isinstance(X, Sparse) else gram_matrix(weighted)
        G = sp.block_array([[corner, side.T.tocsr()], [side, sp.csr_array(inner)]], format="csr")
        return cls(
            G.sorted_indices(), shift, moments, np.pad(rounded(X, single), (FIRST, 0)), count, count
        )

    def about(self, shift: Array) -> sp.csr_array:
        """Return ``G`` for another shift, which adds multiples of the constant to the columns."""
        if not (step := self.shift - shift).any():
            return self.G
        totals = self.G[[ONE]].toarray()[0]
        half = sp.csr_array(step[:, None]) @ sp.csr_array([totals + totals[ONE] * step / 2])
        return self.G + (half + half.T).sorted_indices()

    @np.errstate(over="ignore", invalid="ignore")
    def plus(self, other: Sums) -> Sums:
        shift = _centre(moments := self.moments + other.moments)
        G, coarse = self.about(shift) + other.about(shift), self.coarse | other.coarse
        rows, terms = self.rows + other.rows, max(self.terms, other.terms) + 1
        return Sums(G, shift, moments, coarse, rows, terms)

    def placed(self, places: Array, n: int) -> Sums:
        """Move the columns of ``X`` to some of ``n`` places. The others hold zeros."""
        if np.array_equal(places, np.arange(n)):
            return self
        P = selector(np.append(np.arange(FIRST), FIRST + places), FIRST + n)
        G = sp.csr_array(P.T @ self.G @ P).sorted_indices()
        return Sums(G, self.shift @ P, self.moments @ P, self.coarse @ P > 0, self.rows, self.terms)


NO_ROWS = Sums(
    sp.csr_array((FIRST, FIRST)), np.zeros(FIRST), np.zeros((2, FIRST)), np.zeros(FIRST, bool)
)
