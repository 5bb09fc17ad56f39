"""The order in which to eliminate the unknowns of a Gram matrix, and what the factor will cost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spilu

from .._matrices.cost import DENSE_FLOP
from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array
from .cvxopt import Layout, has_cholmod
from .sparsity import narrow, pattern

# A column with this many times the median count is dense, and is ordered last.
DENSE_COLUMN = 20
# A Gram matrix fuller than this has a full factor, whatever the order.
FULL = 0.15
# A band with at most this many times the entries of the matrix is not worth reordering.
NARROW_BAND = 2
# The cost of a flop in sparse elimination, and of an entry of a sparse or dense factor through one
# factorisation and the solves that usually follow. The unit and source are in `_matrices.cost`.
SPARSE_FLOP, SPARSE_ENTRY, DENSE_ENTRY = 0.5, 150, 40
# A smaller trailing dense block does not repay its set-up.
MIN_TAIL = 128
# A factor counts as dense if its sparse columns have at most this share of the tail's entries.
DENSE_SHARE = 0.1
# The cost of a triangular solve for each entry of the factor.
SOLVE_ENTRY = 2
# The cost of an ordering, for each entry and each column of the matrix that is ordered.
ORDER_ENTRY, ORDER_COLUMN = 100, 1000
# SuperLU holds L and U, and then L again, each with its indices; the dense block has three copies.
SPARSE_BYTES, DENSE_BYTES = 48, 24


@dataclass(frozen=True, eq=False)
class Analysis(Snapshot):
    """An order, and the entries in each column of the factor under it.

    The last ``tail`` columns are so full that they are best treated as a trailing dense block.
    """

    order: Array
    counts: Array
    tail: int
    pattern: Any = None  # of the matrix that was analysed

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.pattern)

    @property
    def head(self) -> Array:
        return self.counts[: len(self.counts) - self.tail]

    @property
    def is_dense(self) -> bool:
        return bool(self.head.sum() <= DENSE_SHARE * self.tail**2)

    @property
    def bytes(self) -> float:
        return SPARSE_BYTES * float(self.head.sum()) + DENSE_BYTES * self.tail**2

    @cached_property
    def cost(self) -> float:
        return _cost(self.head, self.tail)


def _cost(head: Array, tail: int) -> float:
    sparse = SPARSE_FLOP * float(head @ head) + SPARSE_ENTRY * float(head.sum())
    return sparse + DENSE_FLOP * tail**3 / 3 + DENSE_ENTRY * tail**2 / 2


def dense_columns(G: Any) -> Array:
    """Return the mask of the columns of ``G`` to eliminate last, without ordering them.

    Minimum degree takes time quadratic in the length of a column. These columns are so few
    that their clique has no more entries than ``G``.
    """
    counts = np.diff(G.indptr)
    most = min(int((2 * G.nnz) ** 0.5), len(counts) - 1)
    return counts > max(DENSE_COLUMN * np.median(counts), np.sort(counts)[-1 - most])


def _by_colamd(A: sp.csr_array) -> Array:
    """COLAMD orders ``AᴴA`` from ``A``. Unit columns make that square, and cause no fill.

    An incomplete factorisation that drops everything is the cheap way to SuperLU's orders.
    Its minimum degree gives slightly thinner factors, but can take minutes.
    """
    A = pattern(A[np.diff(A.indptr) > 1])
    (m, n), tiny = A.shape, 1e-30
    square = sp.eye_array(m + n, format="csr") + sp.csr_array(
        (tiny * A.data, A.indices, np.r_[np.zeros(n, A.indptr.dtype), A.indptr]),
        shape=(m + n, m + n),
    )
    options = {"drop_tol": 1e9, "fill_factor": 1, "relax": 1, "panel_size": 1}
    lu = spilu(narrow(square.tocsc()), permc_spec="COLAMD", diag_pivot_thresh=0, **options)
    return np.argsort(lu.perm_c[:n])


def _by_amd(layout: Layout) -> Array:
    from cvxopt import amd

    return layout.by_length[np.asarray(amd.order(layout.ones))[:, 0]]


def postorder(lower: sp.csr_array) -> tuple[Array, Array]:
    """Return a postorder of the elimination tree, and the parents in it; n is the root's.

    The tree depends only on a spanning forest that prefers early rows, so the loop is short.
    """
    n = lower.shape[0]
    rows = np.repeat(np.arange(1.0, n + 1), np.diff(lower.indptr))
    forest = minimum_spanning_tree(
        narrow(sp.csr_array((rows, lower.indices, lower.indptr), shape=(n, n)))
    ).tocoo()
    late, early = np.maximum(*forest.coords), np.minimum(*forest.coords)
    edges, parent, top = np.argsort(late, kind="stable"), [n] * n, list(range(n))
    for i, j in zip(late[edges].tolist(), early[edges].tolist(), strict=True):
        while (k := top[j]) != j:
            top[j], j = i, k
        parent[j] = top[j] = i
    # Going down from the root, each child is given the next stretch of its parent's places.
    size, free = [1] * (n + 1), [0] * (n + 1)
    for j, k in enumerate(parent):
        size[k] += size[j]
    free[n], place = n, [n] * (n + 1)
    for j in range(n - 1, -1, -1):
        place[j] = free[j] = free[parent[j]] - 1
        free[parent[j]] -= size[j]
    places = np.array(place)
    order = np.argsort(places[:n])
    return order, places[np.array(parent)[order]]


def _meeting_points(parent: Array, left: Array, right: Array) -> Array:
    """Return common ancestors in a postordered tree: the largest parent in ``left:right``."""
    level, result = np.frexp(right - left)[1] - 1, np.empty_like(left)
    table = parent
    for k in range(int(level.max(initial=-1)) + 1):
        at = np.flatnonzero(level == k)
        result[at] = np.maximum(table[left[at]], table[right[at] - 2**k])
        table = np.maximum(table[: -(2**k)], table[2**k :])
    return result


def lower_pattern(G: sp.csr_array, order: Array) -> sp.csr_array:
    position, entries = np.argsort(order).astype(np.int32), G.tocoo()
    i, j = position[entries.row], position[entries.col]
    below = i > j
    return sp.csr_array((np.ones(below.sum(), bool), (i[below], j[below])), shape=G.shape)


def analysed(G: sp.csr_array, order: Array) -> Analysis:
    """Count the factor's entries exactly, as Gilbert, Ng and Peyton do, and pick its dense block.

    Row i of the factor is the union of the tree's paths from the entries of row i of ``G`` up
    to i. Weights of +1 where paths start and −1 where they meet sum to that over each subtree.
    """
    n = len(order)
    post, parent = postorder(lower_pattern(G, order))
    order = order[post]
    rows = sp.csr_array(lower_pattern(G, order) + sp.eye_array(n, dtype=bool, format="csr"))
    rows.sort_indices()
    follows = np.ones(rows.nnz, bool)
    follows[rows.indptr[:-1]] = False
    meetings = _meeting_points(parent, rows.indices[:-1][follows[1:]], rows.indices[follows])
    weights = np.bincount(rows.indices, minlength=n + 1) - np.bincount(
        np.r_[meetings, parent], minlength=n + 1
    )
    first = np.arange(n + 1)  # of each subtree
    np.minimum.at(first, parent, np.arange(n))
    while not np.array_equal(first, deeper := first[first]):
        first = deeper

    def over_subtrees(values: Array) -> Array:
        total = np.r_[0, np.cumsum(values[:n])]
        return total[1:] - total[first[:n]]

    counts = over_subtrees(weights).astype(float)
    lengths = MIN_TAIL / 4 * 2 ** np.arange(0, np.log2(4 * counts.max() / MIN_TAIL), 0.5)
    tails = [np.zeros(n, bool), *(over_subtrees(counts >= length) > 0 for length in lengths)]
    tails = [each for each in tails if not 0 < each.sum() < MIN_TAIL]
    tail = min(tails, key=lambda each: _cost(counts[~each], int(each.sum())))
    last = np.argsort(tail, kind="stable")
    return Analysis(order[last], counts[last], int(tail.sum()))


def analyse(A: sp.csr_array, G: sp.csr_array) -> Analysis:
    """Order ``G = AᴴA``, which has no empty row."""
    return replace(_ordered(A, G), pattern=pattern(G))


def _ordered(A: sp.csr_array, G: sp.csr_array) -> Analysis:
    n = G.shape[0]
    if n <= MIN_TAIL or G.nnz > FULL * n * n:
        return Analysis(np.arange(n), np.arange(n, 0.0, -1), n)
    G = G + sp.eye_array(n, format="csr") if not G.diagonal().all() else G  # it may underflow
    reach = np.minimum.reduceat(G.indices, G.indptr[:-1])
    band = np.cumsum(np.bincount(reach, minlength=n)) - np.arange(n, dtype=float)
    if band.sum() <= NARROW_BAND * G.nnz / 2:
        return Analysis(np.arange(n), band, 0)
    last = dense_columns(G)
    rest = np.flatnonzero(~last)
    inner = G[rest][:, rest] if last.any() else G

    def with_hubs(order: Array) -> Analysis:
        return analysed(G, np.r_[rest[order], np.flatnonzero(last)])

    if has_cholmod():
        return with_hubs(_by_amd(Layout(pattern(inner))))
    return with_hubs(_by_colamd(A[:, rest] if last.any() else A))
