"""Diagonal blocks of the hat matrix ``H``, without forming it.

Sparse designs are mostly dummies, no two of which share a row. Such columns are orthogonal,
so their share of ``H`` is known outright. The share of the other, *core* columns needs one
solve for each of those, and none for the dummies.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._backends import sparsity
from .._matrices.base import blocks, selector
from .._matrices.stored import Sparse
from .._support.linalg import Array, nonzero, qr_triangle
from ._fitted import Fitted

# Entries in a batch of whitened rows (16 MB), and in the whitened core (1 GB).
BATCH_ENTRIES, CORE_ENTRIES = 2**21, 2**27


class Hat:
    """``H = Y Yᵀ``. Row i of ``Y`` has ``own[i]`` in column ``dummy[i]``, and a dense part."""

    def __init__(self, fitted: Fitted) -> None:
        data, self.fitted = fitted.data, fitted
        (m, n), parts = data.X.shape, data.weighted.split()[0]
        self.X = Sparse(data.weighted.sparse()) if isinstance(parts[0], Sparse) else data.weighted
        self.constant = data.u / np.sqrt(data.weights.sum()) * data.intercept
        self.means = fitted.means * np.sqrt(data.weights.sum())
        self.dummy, self.own = np.zeros(m, int), np.zeros(m)
        absorbed = np.zeros(n, bool)
        if isinstance(self.X, Sparse):
            A = self.X.sparse()
            absorbed = sparsity.independent_columns(A, np.bincount(A.indices, minlength=n))
        self.core = selector(np.flatnonzero(~absorbed), n)
        self.width = self.core.shape[0] + 1
        self.whitener: Array | None = None
        if n * self.width > CORE_ENTRIES:  # too many core columns: solve for each row instead
            self.width = n + 1
            return
        whitened = self._whiten(np.column_stack([self.core.T.toarray(), -self.means]))
        stacked = np.vstack([whitened, np.eye(1, self.width, self.width - 1)])
        self.whitener = np.ascontiguousarray(qr_triangle(stacked).T)
        self.explained = np.zeros((1, self.whitener.shape[1]))
        if absorbed.any():
            self._absorb(np.flatnonzero(absorbed), self.whitener)

    def _whiten(self, C: Array) -> Array:
        return self.fitted.problem.whiten(C)

    def _absorb(self, columns: Array, whitener: Array) -> None:
        A, ridge = self.X.sparse(), self.fitted.data.ridge
        size = nonzero(np.hypot(self.X.scales[columns], np.sqrt(ridge)))
        Q = sp.coo_array(A[:, columns] @ sp.diags_array(1 / size))
        self.dummy[Q.row], self.own[Q.row] = Q.col, Q.data
        overlap = Q.T.tocsr() @ (A @ self.core.T)
        self.explained = overlap @ whitener[:-1] + np.outer(Q.T @ self.constant, whitener[-1])

    def dense_part(self, rows: Array) -> Array:
        """Return the whitened rows, after the dummies have been projected out of the core."""
        X, constant = self.X.rows(rows), self.constant[rows]
        if self.whitener is None:
            centred = X.dense() - np.outer(constant, self.means)
            return np.column_stack([self._whiten(centred.T).T, constant])
        Y = X.select(1, self.core).matmat(self.whitener[:-1])
        Y += constant[:, None] * self.whitener[-1]
        Y -= self.own[rows, None] * self.explained[self.dummy[rows]]
        return Y

    def diagonal(self) -> Array:
        m = len(self.own)
        batches = np.array_split(np.arange(m), min(1 + m * self.width // BATCH_ENTRIES, m))
        dense = [np.einsum("ij,ij->i", Y, Y) for Y in map(self.dense_part, batches)]
        return np.minimum(np.concatenate(dense) + self.own**2, 1.0)

    def spectra(self, members: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield, in batches, eigenvalues and eigenvectors of the blocks for equal-sized groups.

        ``members`` has a group's rows in each of its rows. Zero eigenvalues may be left out.
        """
        count, size = members.shape
        thin = size > 2 * self.width
        step = 1 if thin and self.own.any() else max(BATCH_ENTRIES // (size * self.width), 1)
        for start in range(0, count, step):
            batch = slice(start, start + step)
            rows = members[batch]
            Y = self.dense_part(rows.ravel()).reshape(len(rows), size, -1)
            own, dummy = self.own[rows], self.dummy[rows]
            if thin:
                spread = own[..., None] * (dummy[..., None] == np.unique(dummy))
                vectors, values, _ = np.linalg.svd(np.dstack([Y, spread]), full_matrices=False)
                yield batch, values**2, vectors
            else:
                H = Y @ Y.mT + own[:, None] * own[..., None] * (dummy[:, None] == dummy[..., None])
                yield batch, *np.linalg.eigh(H)

    def own_ranks(self, codes: Array, count: int) -> Array:
        """Return, for each group, the rank of the columns that are zero outside it.

        Leaving the group out is certain to lose that much rank, unless there is a ridge.
        """
        if self.fitted.data.ridge:
            return np.zeros(count, int)
        n, start = self.X.shape[1], 0
        low, high = np.full(n, count), np.full(n, -1)
        height = None if isinstance(self.X, Sparse) else self.X.copy_height
        for (block,) in blocks(self.X, height=height):
            row, column = block.sparse().nonzero()
            np.minimum.at(low, column, codes[start + row])
            np.maximum.at(high, column, codes[start + row])
            start += block.shape[0]
        local = np.flatnonzero(low == high)
        ranks = np.bincount(low[local], minlength=count)
        if ranks.max() > 1:
            local = local[np.argsort(low[local], kind="stable")]
            entries = sp.csc_array(self.X.select(1, selector(local, n)).sparse())
            ends = np.cumsum(ranks)
            for group in np.flatnonzero(ranks > 1):
                part = entries[:, ends[group] - ranks[group] : ends[group]]
                row, column = np.unique(part.indices, return_inverse=True)[1], part.tocoo().col
                owned = sp.coo_array((part.data, (row, column))).toarray()
                ranks[group] = np.linalg.matrix_rank(owned / np.abs(owned).max(axis=0))
        return ranks
