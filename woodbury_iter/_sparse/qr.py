"""Multifrontal QR of ``[A; S]``, which keeps only ``R`` (Duff and Reid; Davis, 2011).

``R`` has the pattern of the Cholesky factor of ``AᴴA``, and so the same supernodes. The front of a
supernode is a dense matrix: the rows whose first entry is among its columns, and the rows that its
children have left. Its Householder QR gives the supernode's rows of ``R``, and leaves the others to
the parent. The diagonal ``S`` gives every column a pivot, so the structure is static.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._matrices.cost import DENSE_FLOP
from .._support.linalg import Array, adjoint, qr_triangle
from .._support.progress import tracked
from . import sparsity
from .supernodes import Supernodes

# The zeros that a child may bring into its parent's front. Each front is a round of Python calls,
# which costs about as much as the work on these.
FRONT_ZEROS = 256
# A front with fewer flops ignores the zeros below its staircase. The others go by such panels.
SMALL_FRONT, QR_PANEL = 2e6, 64
# Rows wait for their reduction until they are this many times the front's columns, or this many.
TALLNESS, MIN_ROWS = 4, 2000
# Entries of a front that one product updates, so that its temporary array stays in the cache.
STRIP = 2**17
# The cost of a front beside its flops, and the bytes of an entry of R, by rows and by columns.
FRONT_OVERHEAD, ENTRY_BYTES = 1e5, 36


class _Block(NamedTuple):
    """Dense rows, the columns that they lie in, and the column at which each row starts."""

    rows: Array
    columns: Array
    leads: Array


def _triangularize(F: Array, leads: Array) -> tuple[Array, Array]:
    """Reduce rows that start at the ascending ``leads``. Return the rows left, and their leads."""
    if F.size * min(F.shape) < SMALL_FRONT:
        R = qr_triangle(F)
        return R, np.arange(len(R))
    (geqrt,), done, new = scipy.linalg.get_lapack_funcs(["geqrt"], [F]), 0, []
    for start in range(0, F.shape[1], QR_PANEL):
        stair = F[done : np.searchsorted(leads, start + QR_PANEL), start:]
        if count := min(*stair.shape, QR_PANEL):
            V, T, _ = geqrt(count, stair[:, :QR_PANEL])
            stair[:, :QR_PANEL], rest = np.triu(V), stair[:, QR_PANEL:]
            V = np.tril(V[:, :count], -1) + np.eye(len(V), count)
            W, height = adjoint(T) @ (adjoint(V) @ rest), max(STRIP // stair.shape[1], QR_PANEL)
            for top in range(0, len(V), height):
                rest[top : top + height] -= V[top : top + height] @ W
            new.append(start + np.arange(count))
            done += count
    return F[:done], np.concatenate(new)


def _reduced(blocks: list[_Block], columns: Array, places: Array) -> _Block:
    """Assemble a front in the order of the rows' leads. ``places`` maps a column into the front."""
    leads = places[np.concatenate([block.leads for block in blocks])]
    order = np.argsort(leads, kind="stable")
    slots, start = np.argsort(order)[:, None], 0
    F = np.zeros((len(leads), len(columns)), blocks[0].rows.dtype)
    for block in blocks:
        F[slots[start : (start := start + len(block.leads))], places[block.columns]] = block.rows
    R, leads = _triangularize(F, leads[order])
    return _Block(R, columns, columns[leads])


class Fronts:
    """The symbolic analysis, with the predicted cost and memory of the factorisation."""

    def __init__(self, A: sp.csr_array, order: Array) -> None:
        self.tree = tree = Supernodes(sparsity.gram(sparsity.pattern(A)), order, FRONT_ZEROS)
        rows = np.bincount(tree.node[self._leads(A)], minlength=len(tree.widths)) + tree.widths
        for node in np.flatnonzero(tree.heights).tolist():
            rows[tree.parent[node]] += min(rows[node] - tree.widths[node], tree.heights[node])
        sizes = (tree.widths + tree.heights).astype(float)
        self.cost = FRONT_OVERHEAD * len(sizes) + DENSE_FLOP * float(rows @ sizes**2)
        largest_front = (np.minimum(rows, (TALLNESS + 1) * sizes + MIN_ROWS) * sizes).max()
        self.bytes = ENTRY_BYTES * float(tree.widths @ sizes) + 3 * A.dtype.itemsize * largest_front

    def _leads(self, A: sp.csr_array) -> Array:
        """Return the first column of each row that has one."""
        starts = A.indptr[:-1][np.diff(A.indptr) > 0]
        return np.minimum.reduceat(self.tree.position[A.indices], starts)

    def triangle(self, A: sp.csr_array, shift: Array) -> sp.csr_array:
        """Return ``R``, with its columns in the order of the tree."""
        tree = self.tree
        A = sp.vstack([A[np.diff(A.indptr) > 0], sp.diags_array(shift)], format="csr")
        leads = self._leads(A)
        order = np.argsort(leads, kind="stable")
        A, leads, places = A[order], leads[order], np.empty(tree.n, int)
        indices, bounds = tree.position[A.indices], np.searchsorted(leads, tree.first).tolist()
        row_of = np.repeat(np.arange(len(leads)), np.diff(A.indptr))

        def own_rows(node: int, columns: Array, limit: int) -> Iterator[_Block]:
            for top in range(bounds[node], bounds[node + 1], limit):
                bottom = min(top + limit, bounds[node + 1])
                entries = slice(A.indptr[top], A.indptr[bottom])
                rows = np.zeros((bottom - top, len(columns)), A.dtype)
                rows[row_of[entries] - top, places[indices[entries]]] = A.data[entries]
                yield _Block(rows, columns, leads[top:bottom])

        waiting: list[list[_Block]] = [[] for _ in tree.widths]
        values, where, lengths = [], [], []
        for node, width in enumerate(tracked(tree.widths.tolist(), "fronts")):
            columns, blocks, height = tree.columns(node), list[_Block](), 0
            places[columns], limit = np.arange(len(columns)), TALLNESS * len(columns) + MIN_ROWS
            for block in chain(own_rows(node, columns, limit), waiting[node]):
                if height > limit:
                    blocks, height = [_reduced(blocks, columns, places)], len(columns)
                blocks.append(block)
                height += len(block.leads)
            R, _, starts = _reduced(blocks, columns, places)
            waiting[node] = []
            if len(R) > width:
                rest = _Block(R[width:, width:].copy(), columns[width:], starts[width:])
                waiting[tree.parent[node]].append(rest)
            is_entry = R[:width] != 0
            values.append(R[:width][is_entry])
            where.append(columns[is_entry.nonzero()[1]].astype(np.int32))
            lengths.append(is_entry.sum(axis=1))
        pointers = np.r_[0, np.cumsum(np.concatenate(lengths))]
        return sp.csr_array(
            (np.concatenate(values), np.concatenate(where), pointers), (tree.n,) * 2
        )
