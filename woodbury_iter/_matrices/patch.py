"""Any number of edits along one axis, as one flat record whose size is that of the edits.

Columns are held conjugated, as rows of the adjoint. So "rows" here are the rows of ``A`` for
axis 0, and the columns of ``A`` for axis 1.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array, adjoint
from .base import BLOCK_ENTRIES, Matrix, selector
from .stored import Dense, Sparse, View
from .updated import LowRank, Sum

# Entries (256 kB of doubles) up to which a piece is copied freely, as a copy then costs about as
# much as the Python calls that keep it apart.
SMALL_PIECE = 2**15
# The share of nonzeros above which new rows or columns of a sparse matrix are stored densely.
# It is close to DENSE_ENTRY, where the two forms multiply equally fast.
FULL = 0.25
# Parts beyond which those left by alternating row and column edits are joined. Each part costs
# a call in every product, and joining costs a copy; the figure is a rough balance.
MAX_PARTS = 12


@dataclass(frozen=True)
class Edit:
    """A change to whole rows (axis 0) or columns (axis 1).

    ``indices`` holds their distinct positions in ascending order. The rows at those positions are
    replaced by the rows of ``new``, multiplied by ``factors``, or else deleted. New rows past
    the end are appended.
    """

    axis: int
    indices: Array
    new: Matrix | None = None
    factors: Array | None = None

    @property
    def deletes(self) -> bool:
        return self.new is None and self.factors is None


def _nth_not_in(taken: Array, n: Array) -> Array:
    """Return the n-th non-negative integer, from 0, that is not in the sorted ``taken``."""
    return n + np.searchsorted(taken - np.arange(len(taken)), n, side="right")


def _find(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the insertion points of ``wanted`` in sorted ``known``, and a mask of matches."""
    at = np.searchsorted(known, wanted)
    return at, np.searchsorted(known, wanted, side="right") > at


class Piece(NamedTuple):
    """New rows: row ``source[i]`` of ``block``, times ``weights[i]``, is at ``places[i]``."""

    block: Matrix
    source: Array
    weights: Array
    places: Array

    @classmethod
    def of(cls, block: Matrix, places: Array) -> Piece:
        return cls(block, np.arange(len(places)), np.ones(len(places)), places)

    def only(self, mask: Array) -> Piece:
        return Piece(self.block, self.source[mask], self.weights[mask], self.places[mask])

    def as_rows(self) -> Matrix:
        """Return the rows in use."""
        count = len(self.source)
        rows = self.block if count == self.block.shape[0] else self.block.rows(self.source)
        if (self.weights == 1).all():
            return rows
        return rows.select(0, selector(np.arange(count), count, self.weights))

    def placed(self, axis: int, length: int) -> Matrix:
        source, weights = np.full(length, -1), np.ones(length, self.weights.dtype)
        source[self.places], weights[self.places] = self.source, self.weights
        L = selector(source, self.block.shape[0], weights)
        if isinstance(self.block, Sparse):
            return self.block.select(0, L).adjoint() if axis else self.block.select(0, L)
        return _Columns(self.block.adjoint(), None, L) if axis else _Rows(self.block, L, None)


class _Rows(View):
    """New rows among zeros."""


class _Columns(View):
    """New columns among zeros."""


def _joined(pieces: list[Piece]) -> Piece:
    blocks = [each.as_rows() for each in pieces]
    places = np.concatenate([each.places for each in pieces])
    order = np.argsort(places, kind="stable")
    block: Matrix
    if all(isinstance(each, Sparse) for each in blocks):
        block = Sparse(sp.vstack([each.sparse() for each in blocks], format="csr"))
    else:
        block = Dense(np.concatenate([each.dense() for each in blocks]))
    block = block if (np.diff(places) > 0).all() else block.rows(order)
    return Piece.of(block, places[order])


def _fewer(parts: list[Matrix]) -> list[Matrix]:
    """Join the parts that hold new rows, and those that hold new columns."""
    for axis, kind in enumerate((_Rows, _Columns)):
        same: list[Any] = [p.adjoint() if axis else p for p in parts if isinstance(p, kind)]
        used = [np.flatnonzero(np.diff(view.L.indptr)) for view in same]
        pieces = [Piece.of(view.rows(at), at) for view, at in zip(same, used, strict=True)]
        if pieces[1:]:
            rest = [part for part in parts if not isinstance(part, kind)]
            parts = [*rest, _joined(pieces).placed(axis, same[0].shape[0])]
    return parts


@dataclass(frozen=True)
class Patch(Snapshot):
    """The old rows that are not ``dropped`` fill, in order, the places left by the ``pieces``.

    A dropped row takes no part in any arithmetic.
    """

    axis: int
    length: int
    dropped: Array = field(default_factory=partial(np.zeros, 0, int))
    scaled: Array = field(default_factory=partial(np.zeros, 0, int))  # old rows with ``factors``
    factors: Array = field(default_factory=partial(np.zeros, 0))
    pieces: tuple[Piece, ...] = ()

    @cached_property
    def taken(self) -> Array:
        return np.sort(np.concatenate([self.dropped[:0], *(each.places for each in self.pieces)]))

    def trace(self, places: Array) -> tuple[Array, Array]:
        """Return the old row at each place, or −1 for a new row, and the row's weight."""
        before, is_new = _find(self.taken, places)
        source = np.where(is_new, -1, _nth_not_in(self.dropped, places - before))
        weights = np.ones(len(places), self.factors.dtype)
        if len(self.scaled):
            at, hit = _find(self.scaled, source)
            weights[hit] = self.factors[at[hit]]
        return source, weights

    def then(self, edit: Edit) -> Patch:
        """Return the patch with one more edit."""
        indices, pieces, patch = edit.indices, list(self.pieces), self
        if indices[0] < self.length:
            source, weights = self.trace(indices[indices < self.length])
            old, found = source >= 0, [_find(indices, each.places) for each in pieces]
            if edit.factors is not None:
                factors = np.append(edit.factors, 1)
                pieces = [
                    each._replace(weights=each.weights * factors[np.where(hit, at, -1)])
                    for each, (at, hit) in zip(pieces, found, strict=True)
                ]
                scaled, first = np.unique(np.append(source[old], self.scaled), return_index=True)
                factors = np.append((weights * edit.factors)[old], self.factors)[first]
                return replace(self, scaled=scaled, factors=factors, pieces=tuple(pieces))
            pieces = [
                each._replace(places=each.places - at * edit.deletes).only(~hit)
                for each, (at, hit) in zip(pieces, found, strict=True)
                if not hit.all()
            ]
            patch = replace(self, dropped=np.sort(np.append(self.dropped, source[old])))
        if edit.new is None:
            return replace(patch, length=self.length - len(indices), pieces=tuple(pieces))
        count, first_joined = len(indices), len(pieces)
        while first_joined:  # as a binary counter carries, so that a row is seldom copied
            last = pieces[first_joined - 1]
            if len(last.places) > max(count, SMALL_PIECE // max(edit.new.shape[1], 1)):
                break
            count, first_joined = count + len(last.places), first_joined - 1
        pieces.append(Piece.of(edit.new, indices))
        if pieces[first_joined + 1 :]:
            pieces[first_joined:] = [_joined(pieces[first_joined:])]
        return replace(patch, length=max(self.length, int(indices[-1]) + 1), pieces=tuple(pieces))

    def dense_rows(self, core: Matrix, places: Array) -> Array:
        """Return the edited rows at ``places``, given the unedited rows in ``core``."""
        source, weights = self.trace(places)
        old = source >= 0
        found = [(old, core.rows(source[old]), weights[old])] if old.any() else []
        for piece in self.pieces:
            at, hit = _find(piece.places, places)
            found.append((hit, piece.block.rows(piece.source[at[hit]]), piece.weights[at[hit]]))
        dtype = np.result_type(float, *(t for _, rows, w in found for t in (rows.dtype, w.dtype)))
        block = np.empty((len(places), core.shape[1]), dtype)
        for where, rows, w in found:
            block[where] = rows.dense() if (w == 1).all() else w[:, None] * rows.dense()
        return block

    def _between(self, start: int, stop: int) -> Patch:
        """Return the patch of a range of old rows, with the new rows that follow each."""
        bounds = np.array([start, stop])
        dropped, scaled = (
            slice(*each.searchsorted(bounds)) for each in (self.dropped, self.scaled)
        )
        a, b = _nth_not_in(self.taken, bounds - (dropped.start, dropped.stop))
        a = a if start else 0
        inside = [each.only((a <= each.places) & (each.places < b)) for each in self.pieces]
        pieces = tuple(
            Piece.of(each.as_rows(), each.places - a) for each in inside if each.places.size
        )
        old = self.dropped[dropped] - start, self.scaled[scaled] - start, self.factors[scaled]
        return Patch(0, int(b - a) if stop else 0, *old, pieces)

    def onto(self, matrix: Matrix) -> Matrix:
        """Return the edited matrix. A dense matrix is copied only if it fits a row block."""
        parts, updates = matrix.split()
        if self.axis == 0 and not parts[1:] and parts[0].distributed:  # nothing of length m here
            edited = [self._on_workers(parts[0])]
            terms = [LowRank(self._zeros(t.rank)._on_workers(t.U), t.V) for t in updates]
        else:
            edited = self._parts(parts)
            terms = [term.select(self.axis, self._selector(matrix)) for term in updates]
        return Sum(edited, terms) if terms or edited[1:] else edited[0]

    def _zeros(self, width: int) -> Patch:
        """Return the same patch with zeros for the new rows."""
        zeros = Piece.of(Dense(np.zeros((len(self.taken), width))), self.taken)
        return replace(self, pieces=(zeros,) if self.pieces else ())

    def _selector(self, matrix: Matrix) -> sp.csr_array:
        source, weights = self.trace(np.arange(self.length))
        return selector(source, matrix.shape[self.axis], weights)

    def _on_workers(self, matrix: Matrix) -> Matrix:
        if not matrix.distributed:
            return matrix.select(0, self._selector(matrix))

        def edit_chunk(start: int, stop: int) -> tuple[Any, int]:
            patch = self._between(start, stop)
            return patch.onto, patch.length

        dtype = np.result_type(matrix.dtype, *(each.block.dtype for each in self.pieces))
        return matrix.by_chunks(edit_chunk, dtype)  # type: ignore[attr-defined]

    def _parts(self, parts: tuple[Matrix, ...]) -> list[Matrix]:
        axis, lead = self.axis, parts[0]
        appends = len(self.dropped) + len(self.scaled) == 0 and len(self.pieces) == 1
        if appends and not (axis or parts[1:]) and isinstance(lead, Sparse):
            return [Sparse(sp.vstack([lead.sparse(), self.pieces[0].as_rows().sparse()], "csr"))]
        if isinstance(lead, Dense) and self.length * lead.shape[1 - axis] <= BLOCK_ENTRIES:
            core = Sum(parts) if parts[1:] else lead
            if appends:
                new = self.pieces[0].as_rows().dense()
                return [Dense(np.concatenate([core.dense(), adjoint(new) if axis else new], axis))]
            rows = self.dense_rows(core.adjoint() if axis else core, np.arange(self.length))
            return [Dense(rows.conj().T if axis else rows)]
        L = self._selector(lead)
        gone = L.nnz == 0 and self.pieces and isinstance(lead, Dense)
        edited = [] if gone else [part.select(axis, L) for part in parts]
        edited += [piece.placed(axis, self.length) for piece in self.pieces]
        sparse = [i for i, part in enumerate(edited) if isinstance(part, Sparse)]
        if sparse[1:]:
            first, *rest = (edited[i].sparse() for i in sparse)
            edited[sparse[0]] = Sparse(sum(rest, first))
            edited = [part for i, part in enumerate(edited) if i not in sparse[1:]]
        return _fewer(edited) if len(edited) > MAX_PARTS else edited


def stored_like(new: Matrix, is_sparse: bool) -> Matrix:
    """Store new rows sparsely if the matrix is sparse, and they are small or mostly zero."""
    if is_sparse and isinstance(new, Dense):
        if new.shape[0] * new.shape[1] <= SMALL_PIECE:
            return Sparse(sp.csr_array(new.dense()), new.dtype)
        if np.count_nonzero(new.array) <= FULL * new.array.size:
            return Sparse(new.sparse(), new.dtype)
    return new
