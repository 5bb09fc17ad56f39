"""What the pattern of a sparse ``A`` says about ``AᴴA`` and its Cholesky factor."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from .._support.linalg import Array, adjoint
from .._support.memory import require

# With these options SuperLU does not pivot, so its LU of a Hermitian matrix is an LDLᴴ.
SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
MINIMUM_DEGREE = "MMD_AT_PLUS_A"
# A row with k entries adds k²/2 to the factor; as an update it costs about 10 n.
DENSE_ROW = 20
# More dense rows than this number, or this share of n, are no longer a low-rank change.
MAX_DENSE_ROWS, MAX_DENSE_SHARE = 512, 1 / 8
# A few rows of another kind, such as constraints, leave a Laplacian fit for multigrid.
INCIDENCE_SHARE = 0.95
# A double and a 32-bit index.
BYTES_PER_GRAM_ENTRY = 12
# A column with this many times the median count is a hub, which an ordering puts last.
HUB = 20
# In a mesh a neighbourhood grows polynomially; in an expander it explodes within these steps.
GROWTH_STEPS = 16


class Cost(NamedTuple):
    """Of a Cholesky factorisation."""

    entries: float
    flops: float

    def within(self, limit: "Cost") -> bool:
        return self.entries <= limit.entries and self.flops <= limit.flops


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


def _pattern(A: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(A.nnz, np.float32), A.indices, A.indptr), shape=A.shape)


def gram(A: sp.csr_array) -> sp.csr_array:
    """Return ``AᴴA`` with the 32-bit indices that SuperLU and PyAMG need."""
    n = A.shape[1]
    entries = np.minimum(_pattern(A).T @ np.diff(A.indptr).astype(float), n).sum()
    require(
        BYTES_PER_GRAM_ENTRY * entries,
        f"A.H @ A, with up to {entries:.1e} entries,",
        "use LSQR or LSMR with Jacobi()",
    )
    return narrow(sp.csr_array(adjoint(A).tocsr() @ A))


def narrow(G: Any) -> Any:
    G.sort_indices()
    G.indices, G.indptr = G.indices.astype(np.int32), G.indptr.astype(np.int32)
    return G


def is_incidence(A: sp.csr_array) -> bool:
    """Tell whether nearly all rows are differences of two unknowns, or single entries."""
    counts = np.diff(A.indptr)
    first = A.indptr[:-1][counts == 2]
    differences = np.count_nonzero((A.data[first] * A.data[first + 1].conj()).real < 0)
    return bool(
        differences > 0 and differences + (counts < 2).sum() >= INCIDENCE_SHARE * len(counts)
    )


def cholesky_cost(A: sp.csr_array, enough: Cost, limit: Cost) -> Cost:
    """Predict the cost of factorising ``AᴴA``, from ever dearer upper bounds.

    The search stops at a bound within ``enough``, or at signs that ``limit`` is out of reach.
    """
    best = Cost(np.inf, np.inf)
    for bound in _bounds(without_dense_rows(A), limit):
        best = min(best, bound, key=lambda cost: cost.flops)
        if best.within(enough):
            break
    return best


def _clique(size: float) -> Cost:
    return Cost(size**2 / 2, size**3 / 3)


def _bounds(A: sp.csr_array, limit: Cost) -> Iterator[Cost]:
    n = A.shape[1]
    yield _clique(n)
    pattern, counts = _pattern(A), np.bincount(A.indices, minlength=n)
    core = n - int(independent_columns(A, counts).sum())
    reach = np.minimum(pattern.T @ np.diff(A.indptr).astype(float), core)
    yield Cost(_clique(core).entries + reach.sum(), _clique(core).flops + (reach**2).sum())
    front = _widest_front(pattern, counts, limit)
    if not _clique(front).within(limit):
        return
    G = narrow(sp.csr_array(gram(pattern) + sp.eye_array(n)))
    yield _envelope(G)
    if front < n / 4:  # else the factor is nearly full, and the ordering alone takes minutes
        yield _minimum_degree(G)


def independent_columns(A: sp.csr_array, counts: Array) -> Array:
    """Return a mask of columns no two of which share a row, preferring those with few entries."""
    n, lengths = A.shape[1], np.diff(A.indptr)
    key = (counts.astype(np.int64) * n + np.arange(n))[A.indices]
    least = np.minimum.reduceat(key, A.indptr[:-1][lengths > 0]) if A.nnz else key
    return np.bincount(least % n, minlength=n) == counts


def _widest_front(pattern: sp.csr_array, counts: Array, limit: Cost) -> int:
    """Return the size of a separator: the widest level of a short search that avoids hubs."""
    seen = counts > HUB * np.median(counts[counts > 0])
    front = np.zeros(len(counts), bool)
    front[np.argmax(counts * ~seen)] = True
    widest = 0
    for _ in range(GROWTH_STEPS):
        seen |= front
        front = (pattern.T @ (pattern @ front.astype(np.float32)) > 0) & ~seen
        widest = max(widest, int(front.sum()))
        if front.sum() <= widest / 2 or not _clique(widest).within(limit):
            break
    return widest


def _envelope(G: sp.csr_array) -> Cost:
    """Bound the factor by the band left after reverse Cuthill–McKee ordering."""
    position = np.argsort(reverse_cuthill_mckee(G, symmetric_mode=True))
    widths = (position - np.minimum.reduceat(position[G.indices], G.indptr[:-1]) + 1).astype(float)
    return Cost(widths.sum(), (widths**2).sum())


def hubs(G: Any) -> Array:
    """Return the mask of the columns of ``G`` to eliminate last, without ordering them.

    Minimum degree takes time quadratic in the length of a column. Hubs are so few that
    their clique has no more entries than ``G``.
    """
    counts = np.diff(G.indptr)
    most = min(int((2 * G.nnz) ** 0.5), len(counts) - 1)
    return counts > max(HUB * np.median(counts), np.sort(counts)[-1 - most])


def elimination_order(G: Any) -> Array:
    """Return SuperLU's minimum-degree order, with the hubs last."""
    last = hubs(G)
    rest = np.flatnonzero(~last)
    sizes = abs(G[rest][:, rest])
    dominant = narrow(sp.csc_array(sizes + sp.diags_array(sizes.sum(axis=1))))
    # An incomplete factorisation that drops everything is the cheap way to get the ordering.
    empty = spilu(dominant, drop_tol=1e9, fill_factor=1, permc_spec=MINIMUM_DEGREE, **SYMMETRIC)
    return np.concatenate([rest[np.argsort(empty.perm_c)], np.flatnonzero(last)])


def _minimum_degree(G: sp.csr_array) -> Cost:
    """Bound the factor under the ordering that SuperLU would use.

    Eliminating a connected set of unknowns joins its boundary into a clique, so no column
    is longer than that boundary plus the part of the set that is yet to come.
    """
    n, order = G.shape[0], elimination_order(G)
    G, done, entries, flops = G[order][:, order], 0, 0.0, 0.0
    while done < n:
        stop = n - (n - done) * 2 // 3
        count, label = connected_components(G[:stop, :stop], directed=False)
        member = sp.csr_array((np.ones(stop), (label, np.arange(stop))), shape=(count, stop))
        new = np.bincount(label[done:], minlength=count)
        length = np.diff((member @ G[:stop, stop:]).indptr) + (new + 1) / 2
        entries, flops, done = entries + new @ length, flops + new @ length**2, stop
    return Cost(entries, flops)
