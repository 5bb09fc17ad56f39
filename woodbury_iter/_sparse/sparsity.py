"""What the pattern of a sparse ``A`` says about ``AᴴA``."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._matrices.stored import Sparse
from .._support.linalg import Array
from .._support.memory import TooLarge

# With these options SuperLU does not pivot, so its LU of a Hermitian matrix is an LDLᴴ.
SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
# These turn off its supernodes, which only cost time in a thin factor.
THIN: dict[str, Any] = {"relax": 1, "panel_size": 1}
MINIMUM_DEGREE = "MMD_AT_PLUS_A"
# A row with k entries adds k²/2 to the factor; as an update it costs about 10 n.
DENSE_ROW = 20
# More dense rows than this number, or this share of n, are no longer a low-rank change.
MAX_DENSE_ROWS, MAX_DENSE_SHARE = 512, 1 / 8
# A few rows of another kind, such as constraints, leave a Laplacian fit for multigrid.
INCIDENCE_SHARE = 0.95


def dense_rows(A: sp.csr_array) -> Array:
    """Return the mask of the rows that are better left out of ``AᴴA``, if they are few."""
    n = A.shape[1]
    dense = np.diff(A.indptr).astype(float) ** 2 > DENSE_ROW * n
    return (
        dense if dense.sum() <= min(MAX_DENSE_SHARE * n, MAX_DENSE_ROWS) else np.zeros_like(dense)
    )


def without_dense_rows(A: sp.csr_array) -> sp.csr_array:
    dense = dense_rows(A)
    return A[~dense] if dense.any() else A


def pattern(A: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(A.nnz, np.float32), A.indices, A.indptr), shape=A.shape)


def gram(A: sp.csr_array) -> sp.csr_array:
    """Return ``AᴴA``, with its indices not yet sorted."""
    return Sparse(A).summed[0]


def edges(G: sp.csr_array) -> sp.csr_array:
    """Return a row for each entry above the diagonal of ``G``, with ones in its two columns."""
    ends = np.column_stack(sp.triu(G, 1).coords)
    parts = np.ones(ends.size), ends.ravel(), np.arange(0, ends.size + 1, 2)
    return sp.csr_array(parts, shape=(len(ends), G.shape[0]))


def same_pattern(A: sp.csr_array, B: sp.csr_array) -> bool:
    return np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)


def within(G: sp.csr_array, other: sp.csr_array) -> bool:
    """Tell whether the pattern of ``G`` lies within that of ``other``."""
    if same_pattern(G, other):
        return True
    return bool(G.nnz <= other.nnz == (pattern(G) + pattern(other)).nnz)


def narrow(G: Any, sort: bool = True) -> Any:
    """Sort the indices in place, and make them the 32-bit ones that SuperLU and PyAMG need."""
    limit = np.iinfo(np.int32).max
    if max(G.nnz, *G.shape) > limit:
        raise TooLarge(
            f"A leads to a sparse matrix of shape {G.shape} with {G.nnz:,} entries, but SuperLU "
            f"and PyAMG can index only {limit:,}; use LSQR or LSMR with Jacobi()"
        )
    if sort:
        G.sort_indices()
    G.indices, G.indptr = (each.astype(np.int32, copy=False) for each in (G.indices, G.indptr))
    return G


def is_incidence(A: sp.csr_array) -> bool:
    """Tell whether nearly all rows are differences of two unknowns, or single entries."""
    counts = np.diff(A.indptr)
    first = A.indptr[:-1][counts == 2]
    differences = np.count_nonzero((A.data[first] * A.data[first + 1].conj()).real < 0)
    return bool(
        differences > 0 and differences + (counts < 2).sum() >= INCIDENCE_SHARE * len(counts)
    )


def independent_columns(A: sp.csr_array, counts: Array) -> Array:
    """Return a mask of columns no two of which share a row, preferring those with few entries."""
    n, lengths = A.shape[1], np.diff(A.indptr)
    key = (counts.astype(np.int64) * n + np.arange(n))[A.indices]
    least = np.minimum.reduceat(key, A.indptr[:-1][lengths > 0]) if A.nnz else key
    return np.bincount(least % n, minlength=n) == counts
