"""The hat matrix of a sparse design, as three orthogonal parts.

1. Columns no two of which share a row, such as the dummies of one factor, are orthogonal as they
   stand. Projecting them out of the others keeps those sparse, and often leaves another such set,
   as with a trend for each unit. These stages give a sparse orthonormal ``Q``.
2. The sparse columns ``Z`` that are left need the dense inverse of their Gram matrix, of which each
   row reads only a few entries.
3. Full columns may be ill-conditioned, so what is left of them is orthonormalised: ``Y``.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from .._backends import sparsity
from .._matrices.stored import Sparse
from .._support import memory
from .._support.linalg import EPS, Array, nonzero
from .._support.results import CheckFailed

# A stage must take this share of the columns, and leave at most this many entries.
STAGE_SHARE, MAX_FILL = 0.1, 2**26
# A column that shrinks below the first share was dependent; one below the second is in doubt.
CANCELLED, DOUBTFUL = 1e-12, 1e-6
# The same for a pivot of the scaled Gram matrix.
ZERO_PIVOT, SAFE_PIVOT = 1e-11, 1e-6
# Entries gathered from the inverse at a time.
GATHERED = 2**22


def _column_norms(A: sp.csr_array) -> Array:
    return Sparse(A).scales


def _scaled(A: sp.csr_array, factors: Array) -> sp.csr_array:
    return sp.csr_array((A.data * factors[A.indices], A.indices, A.indptr), shape=A.shape)


def eliminated(D: sp.csr_array, Z: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """Normalise the orthogonal columns ``D``, and project them out of ``Z``.

    Columns of which only rounding is left become zero.
    """
    Q, before = _scaled(D, 1 / nonzero(_column_norms(D))), _column_norms(Z)
    Qt = Q.T.tocsr()
    overlap = Qt @ Z
    memory.require(36 * _fill(Q, overlap), "eliminating the largest factor", "fit fewer effects")
    Z = Z - Q @ overlap
    if (_column_norms(Z) < before / 2).any():  # twice is enough
        Z = Z - Q @ (Qt @ Z)
    Z = _scaled(Z, _column_norms(Z) > CANCELLED * before)
    Z.eliminate_zeros()
    return Q, Z


def _fill(Q: sp.csr_array, overlap: sp.csr_array) -> float:
    return float(np.diff(overlap.indptr)[Q.indices].sum())


def _inverse(Z: sp.csr_array) -> tuple[Array, Array]:
    """Return independent columns, and the inverse of their Gram matrix."""
    n = Z.shape[1]
    what = f"the hat matrix, with a dense {n}×{n} inverse,"
    memory.require(16 * n * n, what, "use errors that need no leverage, such as HC1")
    noise = max(ZERO_PIVOT, 8 * EPS * np.bincount(Z.indices).max())  # that of the longest sum
    R, order, rank, _ = lapack.dpstrf(sparsity.gram(Z).toarray().T, noise, overwrite_a=True)
    if R[rank - 1, rank - 1] ** 2 < SAFE_PIVOT:
        raise CheckFailed("the sparse columns are ill-conditioned")
    R[:, rank:] = 0  # unit columns in place of the dependent ones save a copy
    R[np.arange(rank, n), np.arange(rank, n)] = 1
    inverse = lapack.dpotri(R, overwrite_c=True)[0]
    for j in range(n):
        inverse[j + 1 :, j] = inverse[j, j + 1 :]
    return order[:rank] - 1, inverse


class SparseProjector:
    """The first two parts: ``Q Qᵀ + Z inverse Zᵀ``."""

    def __init__(self, Z: sp.csr_array) -> None:
        Z, stages = _scaled(Z, 1 / nonzero(_column_norms(Z))), [sp.csr_array((Z.shape[0], 0))]
        while (Z := Z[:, _column_norms(Z) > 0]).shape[1]:
            if _column_norms(Z).min() < DOUBTFUL:
                raise CheckFailed("the sparse columns are nearly dependent")
            own = sparsity.independent_columns(Z, np.bincount(Z.indices, minlength=Z.shape[1]))
            D, rest = Z[:, own], Z[:, ~own]
            overlap = sparsity.pattern(D).T.tocsr() @ sparsity.pattern(rest)
            if own.sum() < max(STAGE_SHARE * len(own), 2) or _fill(D, overlap) > min(
                MAX_FILL, 32 * Z.nnz
            ):
                break
            Q, Z = eliminated(D, rest)
            stages.append(Q)
        self.Q, self.Z, self.inverse = sp.hstack(stages, format="csr"), Z, np.zeros((0, 0))
        self.rank = self.Q.shape[1]
        if Z.shape[1]:
            Z = _scaled(Z, 1 / _column_norms(Z))
            kept, self.inverse = _inverse(Z)
            self.Z, self.rank = Z[:, kept], self.rank + len(kept)
            self.Z.resize(Z.shape)

    def remove(self, V: Array) -> Array:
        for _ in range(3):
            V = V - self.Q @ (self.Q.T @ V)
            V -= self.Z @ (self.inverse @ (self.Z.T @ V))
        return V

    def blocks(self, members: Array) -> Array:
        """Return the diagonal blocks of groups, each of which is a row of ``members``."""
        count, size = members.shape
        H = np.zeros((count, size, size))
        for A, inverse in (self.Q, None), (self.Z, self.inverse):
            entries, n = A[members.ravel()].tocoo(), A.shape[1]
            if entries.nnz == 0:
                continue
            # Give each group its own numbering of the columns that it meets.
            group = entries.row.astype(np.int64) // size
            keys, local = np.unique(group * n + entries.col, return_inverse=True)
            widths = np.bincount(keys // n, minlength=count)
            starts = np.cumsum(widths) - widths
            packed = sp.csr_array((entries.data, (entries.row, local - starts[group])))
            packed.resize(count * size, widths.max())
            for width in np.unique(widths[widths > 0]):
                same = np.flatnonzero(widths == width)
                batches = 1 + len(same) * width * max(width, size) // GATHERED
                for part in np.array_split(same, min(batches, len(same))):
                    rows = packed[(part[:, None] * size + np.arange(size)).ravel()]
                    Y = rows[:, :width].toarray().reshape(len(part), size, width)
                    at = keys[starts[part, None] + np.arange(width)] % n
                    W = Y if inverse is None else Y @ inverse[at[:, None], at[..., None]]
                    H[part] += W @ Y.mT
        return H
