"""Edits of whole rows and columns, which are carried out only when a product needs them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.linalg import Array, adjoint
from .base import BLOCK_ENTRIES, Matrix, Rows, selector
from .proxies import Proxy
from .stored import Dense, Sparse
from .updated import Sum

# Edits pile up this deep before they are carried out, which bounds every recursion.
MAX_PENDING_EDITS = 48


@dataclass(frozen=True)
class Edit:
    """A change to whole lines: rows (axis 0) or columns (axis 1).

    ``lines`` holds distinct positions in ascending order. They are replaced by the rows of
    ``new``, multiplied by ``factors``, or else deleted. New lines past the end are appended.
    Columns are held conjugated, as the rows of the adjoint.
    """

    axis: int
    lines: Array
    new: Matrix | None = None
    factors: Array | None = None

    @property
    def deletes(self) -> bool:
        return self.new is None and self.factors is None

    def length(self, before: int) -> int:
        """Return the number of lines after the edit."""
        return before - len(self.lines) if self.deletes else max(before, int(self.lines[-1]) + 1)

    def trace(self, index: Array) -> tuple[Array, Array, Array]:
        """Return, for edited lines, their old line and its weight, and their row of ``new``.

        Where there is none, the position is −1.
        """
        ones, none = np.broadcast_to(1.0, index.shape), np.broadcast_to(-1, index.shape)
        if self.deletes:
            skipped = np.searchsorted(self.lines - np.arange(len(self.lines)), index, side="right")
            return index + skipped, ones, none
        at = np.minimum(np.searchsorted(self.lines, index), len(self.lines) - 1)
        hit = self.lines[at] == index
        if self.factors is not None:
            return index, np.where(hit, self.factors[at], ones), none
        return np.where(hit, -1, index), ones, np.where(hit, at, -1)

    def apply(self, matrix: Matrix) -> Matrix:
        """Return the edited matrix. What is deleted or replaced takes no part in it."""
        before = matrix.shape[self.axis]
        source, weights, fresh = self.trace(np.arange(self.length(before)))
        kept = matrix.select(self.axis, selector(source, before, weights))
        if self.new is None:
            return kept
        (*parts, last), updates = kept.split()
        # Small or sparse additions share one sparse part, so that chains stay short.
        stays_dense = np.prod(self.new.shape) > BLOCK_ENTRIES and not isinstance(last, Sparse)
        new = self.new if stays_dense else Sparse(self.new.sparse())
        new = new.select(0, selector(fresh, len(self.lines)))
        new = new if self.axis == 0 else new.adjoint()
        if isinstance(last, Sparse):
            return Sum([*parts, Sparse(last.sparse() + new.sparse())], updates)
        return Sum([*parts, last, new], updates)


class Edited(Proxy):
    """An edited matrix whose O(m) bookkeeping waits for the first product."""

    def __init__(self, parent: Matrix, edit: Edit) -> None:
        self.depth: int = 1
        if isinstance(parent, Edited):
            if parent.depth >= MAX_PENDING_EDITS or "target" in vars(parent):
                parent = parent.target
            else:
                self.depth += parent.depth
        self.parent, self.edit = parent, edit
        m, n = parent.shape
        self.shape = (edit.length(m), n) if edit.axis == 0 else (m, edit.length(n))
        added = [part.dtype for part in (edit.new, edit.factors) if part is not None]
        self.dtype = np.result_type(parent.dtype, *added)
        self.roundoff, self.explicit = parent.roundoff, parent.explicit

    @cached_property
    def target(self) -> Matrix:
        return self.edit.apply(self.parent)

    @cached_property
    def scales(self) -> Array:
        return self.target.scales

    def rows(self, index: Rows) -> Matrix:
        if isinstance(index, slice) or self.edit.axis == 1:
            return self.target.rows(index)
        source, weights, fresh = self.edit.trace(index)
        block = np.zeros((len(index), self.shape[1]), np.promote_types(self.dtype, float))
        old = source >= 0
        block[old] = weights[old, None] * self.parent.rows(source[old]).dense()
        if self.edit.new is not None:
            block[~old] = self.edit.new.rows(fresh[~old]).dense()
        return Dense(block)

    def before_and_after(self) -> tuple[Array, Array]:
        """Return the edited lines as they were and as they are, one in each column."""
        edit, lines = self.edit, self.edit.lines
        if lines[0] >= self.parent.shape[edit.axis]:
            old = np.zeros((self.shape[1 - edit.axis], len(lines)))
        elif edit.axis == 0:
            old = adjoint(self.parent.rows(lines).dense())
        else:
            old = self.parent.columns(lines)
        if edit.new is not None:
            return old, adjoint(edit.new.dense())
        return old, old * (0 if edit.factors is None else edit.factors.conj())


class Difference(Proxy):
    """What an edit adds to its lines, one in each column. It is computed only if asked for."""

    def __init__(self, edited: Edited) -> None:
        self.edited, self.dtype = edited, edited.dtype
        self.shape = (edited.shape[1 - edited.edit.axis], len(edited.edit.lines))

    @cached_property
    def target(self) -> Matrix:
        old, new = self.edited.before_and_after()
        return Dense(new - old)
