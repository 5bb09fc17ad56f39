"""The whole pattern of a Cholesky factor, as supernodes in batches of one shape.

A supernode is a connected piece of the elimination tree. Its front is the dense matrix on its own
columns and the rows below them, and the front's leading columns are its panel. The fronts of a
batch are padded to one size, so that NumPy treats them as one array.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.linalg import Array
from .analysis import analysed, lower_pattern, postorder

# The zeros that a child's columns may hold in its parent's panel: a share of their entries, a
# number for the child, and its part of a number for its level of the tree. The numbers cost about
# as much as NumPy's work for one front and for one batch. A narrow band gets panels of 50 columns.
ZERO_SHARE, PANEL_ZEROS, LEVEL_ZEROS = 0.15, 8, 1000
# Passing an entry of a front to the parent costs about as much as this many in a matrix product.
PASSING = 20
# Columns in a supernode. The products of a wider one would mostly be of triangles' zeros.
MAX_WIDTH = 1024
# Entries in the fronts of one batch, which bounds the temporary arrays to about the cache's size.
BATCH_ENTRIES = 2**19


class Batch(NamedTuple):
    """Supernodes of one level and shape. The arrays have a row for each; n marks padding."""

    nodes: slice
    own: Array
    below: Array
    in_parent: Array  # the place of each row of `below` in the parent's front
    panels: slice  # of the array of all panels
    fronts: slice  # of the array of the level's fronts; empty for leaves, whose fronts nobody reads


def _depths(parent: Array) -> Array:
    """Count the nodes on each path to the root, by pointer jumping."""
    n = len(parent)
    above, depth = np.r_[parent, n], np.r_[np.ones(n, int), 0]
    while above.min() < n:
        above, depth = above[above], depth + depth[above]
    return depth[:n]


def _tops(parent: Array, counts: Array, zeros: int) -> Array:
    """Merge columns into their parents while few zeros result; return each supernode's last."""
    n = len(parent)
    depth = _depths(parent)
    allowed = (zeros + LEVEL_ZEROS / np.bincount(depth)[depth]).tolist()
    below, entries, width, top = (counts - 1).tolist(), counts.tolist(), [1] * n, list(range(n))
    for j, k in enumerate(parent.tolist()):
        if k < n and (merged := width[j] + width[k]) <= MAX_WIDTH:
            stored = width[j] * ((width[j] + 1) / 2 + width[k] + below[k])
            saved = allowed[j] + PASSING * below[j] ** 2 / (merged + below[k])
            if stored - entries[j] <= ZERO_SHARE * stored + saved:
                top[j], width[k], entries[k] = k, merged, entries[j] + entries[k]
    tops = np.array(top)
    while not np.array_equal(tops, higher := tops[tops]):
        tops = higher
    return tops


def _padded(sizes: Array, kinds: Array) -> Array:
    """Return the largest size of each kind in place of each size."""
    largest = np.zeros(kinds.max() + 1, np.int64)
    np.maximum.at(largest, kinds, sizes)
    return largest[kinds]


def _starts(sizes: Array) -> Array:
    return np.r_[0, np.cumsum(sizes)]


class Supernodes:
    """The supernodes of ``G``, numbered by levels from the leaves, with the columns to match."""

    def __init__(self, G: sp.csr_array, order: Array, zeros: int = PANEL_ZEROS) -> None:
        self.n = n = len(order)
        analysis = analysed(G, order)
        post, parent = postorder(lower_pattern(G, analysis.order))
        order, counts = analysis.order[post], analysis.counts[post].astype(np.int64)
        tops, node, widths = np.unique(
            _tops(parent, counts, zeros), return_inverse=True, return_counts=True
        )
        count, heights = len(tops), counts[tops] - 1
        above = np.r_[node, count][parent[tops]]
        depth = _depths(above)
        inner = np.bincount(above, minlength=count + 1)[:count] > 0

        # A kind has one level, and widths and heights that agree within a factor of 2 and of √2.
        traits = depth.max() - depth, inner, np.frexp(widths - 1)[1], np.frexp(heights**2)[1]
        kinds = np.ravel_multi_index(traits, [int(each.max()) + 1 for each in traits])
        kinds = np.unique(kinds, return_inverse=True)[1]
        by_kind = np.argsort(kinds, kind="stable")
        number = np.r_[np.argsort(by_kind), 0]  # a root has no rows to pass to a parent
        kinds, depth, inner = kinds[by_kind], depth[by_kind], inner[by_kind]
        self.widths, self.heights = widths[by_kind], heights[by_kind]
        self.parent, self.first = number[above[by_kind]], _starts(self.widths)
        self.order = order[np.argsort(number[node], kind="stable")]
        self.position, self.node = np.argsort(self.order), np.sort(number[node])

        self.panel_width = _padded(self.widths, kinds)
        self.size = self.panel_width + _padded(self.heights, kinds)
        self.panel_start = _starts(self.size * self.panel_width)
        bounds = np.flatnonzero(np.diff(depth, prepend=-1, append=-1))
        self.keys, self.key_start = self._rows_below(G, bounds), _starts(self.heights)
        fronts = _starts(inner * self.size**2)
        self.front_start = fronts[:-1] - np.repeat(fronts[bounds[:-1]], np.diff(bounds))
        self.level_entries = np.diff(fronts[bounds])

        owners, rows = np.divmod(self.keys, n)
        in_parent = self._place(self.parent[owners], rows)
        rows, in_parent = np.r_[rows, n], np.r_[in_parent, 0]
        self.levels: list[list[Batch]] = [[] for _ in bounds[1:]]
        for start, stop in pairwise(np.flatnonzero(np.diff(kinds, prepend=-1, append=-1))):
            step = max(BATCH_ENTRIES // self.size[start] ** 2, 1)
            self.levels[depth[0] - depth[start]] += [
                self._batch(slice(at, min(at + step, stop)), inner[at], rows, in_parent)
                for at in range(start, stop, step)
            ]

    def _rows_below(self, G: sp.csr_array, bounds: Array) -> Array:
        """Return ``supernode * n + row``, sorted: the rows of ``G`` and those of the children."""
        n, ends, entries = self.n, self.first[1:], G.tocoo()
        owners, rows = self.node[self.position[entries.col]], self.position[entries.row]
        given = np.sort((owners * n + rows)[rows >= ends[owners]])
        levels, passed = [], given[:0]
        for keys in np.split(given, np.searchsorted(given, bounds[1:-1] * n)):
            keys = np.sort(np.concatenate([keys, passed]))
            levels.append(np.concatenate([keys[:1], keys[1:][keys[1:] > keys[:-1]]]))
            children, rows = np.divmod(levels[-1], n)
            owners = self.parent[children]
            passed = (owners * n + rows)[rows >= ends[owners]]
        return np.concatenate(levels)

    def _batch(self, nodes: slice, inner: bool, rows: Array, in_parent: Array) -> Batch:
        width, size = self.panel_width[nodes.start], self.size[nodes.start]
        across, down = np.arange(width), np.arange(size - width)
        own = np.where(across < self.widths[nodes, None], self.first[nodes, None] + across, self.n)
        at = np.where(down < self.heights[nodes, None], self.key_start[nodes, None] + down, -1)
        panels = slice(self.panel_start[nodes.start], self.panel_start[nodes.stop])
        start = self.front_start[nodes.start]
        fronts = slice(start, start + inner * len(own) * size**2)
        return Batch(nodes, own, rows[at], in_parent[at], panels, fronts)

    def columns(self, node: int) -> Array:
        """Return the columns of a supernode's front: its own, and then those below them."""
        below = self.keys[self.key_start[node] : self.key_start[node + 1]] - node * self.n
        return np.concatenate([np.arange(self.first[node], self.first[node + 1]), below])

    def _place(self, nodes: Array, rows: Array) -> Array:
        """Return the place of each row in the front of its supernode."""
        places = rows - self.first[nodes]
        below = np.flatnonzero(places >= self.widths[nodes])
        nodes = nodes[below]
        wanted = nodes * self.n + rows[below]
        found = np.searchsorted(self.keys, wanted)
        if (found == len(self.keys)).any() or (self.keys[found] != wanted).any():
            raise ValueError("an entry lies outside the pattern of the factor")
        places[below] = found - self.key_start[nodes] + self.panel_width[nodes]
        return places

    def locate(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Return where the panels hold entries of ``G``, and which are held as their mirrors."""
        i, j = self.position[i], self.position[j]
        rows, columns = np.maximum(i, j), np.minimum(i, j)
        nodes = self.node[columns]
        within = self._place(nodes, rows) * self.panel_width[nodes] + columns - self.first[nodes]
        return self.panel_start[nodes] + within, i < j

    def in_parents(self, batch: Batch) -> Array:
        """Return where the fronts of the next level hold the trailing blocks of a batch."""
        parents = self.parent[batch.nodes, None]
        row_starts = self.front_start[parents] + self.size[parents] * batch.in_parent
        return row_starts[:, :, None] + batch.in_parent[:, None, :]
