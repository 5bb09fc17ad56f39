"""A matrix with its ladder and its lineage, and the states that updates and edits lead to."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ._inputs import as_update
from ._ladder import DENSE_ENTRIES, Ladder, Oriented
from ._linalg import Array
from ._matrices.base import Matrix, selector
from ._matrices.lazy import Difference, Edit, Edited
from ._matrices.stored import Dense, Sparse
from ._matrices.updated import LowRank, plus, stack
from ._solve.inverse import Inverse
from ._work.base import Change, Method

logger = logging.getLogger("woodbury_iter")

# An edit of up to this many lines is always an update. A larger one is if it has fewer
# lines than half the shorter side, and fits in DENSE_ENTRIES.
SMALL_EDIT = 16


class State:
    """Immutable, apart from caches whose order of filling affects only rounding.

    Attributes
    ----------
    origin : State or None
        The state that was factorised, if this one is that plus ``since``.
    since : tuple of LowRank
        The updates made to ``origin``.
    derived : bool
        Whether the matrix has changed since it was factorised.
    reshaped : bool
        Whether an edit has changed its shape.
    """

    def __init__(
        self,
        matrix: Matrix,
        method: Method,
        dtype: np.dtype[Any],
        pending: tuple[Oriented, Change] | None = None,
    ) -> None:
        self.matrix, self.method, self.dtype = matrix, method, dtype
        self.ladder = Ladder(matrix, method, pending)
        self.origin: State | None = None
        self.since: tuple[LowRank, ...] = ()
        self.products: tuple[Array, Array] | None = None  # AᴴU and UᴴU, after just one update
        self.derived = self.reshaped = False
        self.cache: dict[str, Any] = {}  # for what `_shortcuts` derives from this state

    def inverses(self) -> Iterator[Inverse]:
        return self.ladder.inverses()

    @property
    def inverse(self) -> Inverse:
        return next(self.inverses())

    def _parent_work(self) -> Oriented | None:
        """Return the work to update, or None if a fresh factorisation would now be cheaper."""
        oriented, fold = self.ladder.work, self.method.fold
        if oriented and oriented.work.overgrown and fold and not fold(self.matrix)[1]:
            logger.info("folding a long chain of updates into a fresh factorisation")
            return None
        return oriented

    def _child(
        self,
        matrix: Matrix,
        dtype: Any,
        pending: tuple[Oriented, Change] | None,
        term: LowRank,
    ) -> State:
        child = State(matrix, self.method, np.promote_types(self.dtype, dtype), pending)
        child.derived = True
        child.reshaped = self.reshaped or matrix.shape != self.matrix.shape
        if not child.reshaped:
            child.origin, child.since = self.origin or self, stack(self.since, term)
        return child

    def updated(self, term: LowRank, dtype: Any, known: tuple[Array, Array] | None = None) -> State:
        """Add a low-rank term. ``known`` holds ``AᴴU`` and ``UᴴU`` if the caller has them."""
        if term.rank == 0:
            same = copy(self)
            same.dtype = np.promote_types(self.dtype, dtype)
            return same
        after, parent = plus(self.matrix, term), self._parent_work()
        if parent is None:
            return self._child(after, dtype, None, term)
        change = parent.change(self.matrix, after, term, known)
        child = self._child(after, dtype, (parent, change), term)
        if self.method.direct and not (parent.flipped or self.since):
            child.products = change.products
        return child

    def edited(self, edit: Edit, dtype: Any) -> State:
        """Change whole rows or columns."""
        if len(edit.lines) == 0:
            return self
        after, parent = Edited(self.matrix, edit), self._parent_work()
        count, (m, n) = len(edit.lines), self.matrix.shape
        too_large = count > min(min(m, n) // 2, DENSE_ENTRIES // self.matrix.shape[1 - edit.axis])
        length = max(self.matrix.shape[edit.axis], after.shape[edit.axis])
        units, pending = Sparse(selector(edit.lines, length).T), None
        difference: Matrix = Difference(after)
        if parent and not (count > SMALL_EDIT and too_large):
            old, new = after.before_and_after()
            difference = Dense(new - old)
            if edit.axis == parent.flipped:  # rows of the tall matrix: no product is needed
                matrices = parent.view(self.matrix), parent.view(after)
                pending = parent, Change(*matrices, None, difference.dense(), (old, np.eye(count)))
            else:
                balanced = as_update(difference, units)
                pending = parent, self._column_change(parent, after, balanced.U, balanced.V)
        term = LowRank(units, difference)
        return self._child(after, dtype, pending, term if edit.axis == 0 else term.adjoint())

    def _column_change(self, parent: Oriented, after: Edited, U: Matrix, V: Matrix) -> Change:
        """Append by filling zero columns, and delete by zeroing and then removing."""
        edit, length = after.edit, self.matrix.shape[after.edit.axis]
        padding, before, view = V.shape[0] - length, self.matrix, parent.view
        if padding:
            source = np.concatenate([np.arange(length), np.full(padding, -1)])
            before = before.select(edit.axis, selector(source, length))
        if not edit.deletes:
            return Change(view(before), view(after), U, V.dense(), padding=padding)
        zeroed = Edited(before, Edit(edit.axis, edit.lines, factors=np.zeros(len(edit.lines))))
        return Change(view(before), view(zeroed), U, V.dense(), removal=(edit.lines, view(after)))

    def refactorized(self) -> State:
        """Factorise what the backend can fold, and keep the rest as updates."""
        if self.method.fold is None and not self.reshaped:
            return self
        if self.method.fold is None:  # the work carries on, but the user's solve no longer fits
            state = State(self.matrix, replace(self.method, solve=None), self.dtype)
            state.ladder = self.ladder
            return state
        matrix, rest = self.method.fold(self.matrix)
        state = State(matrix, self.method, self.dtype)
        for term in rest:
            state = state.updated(term, self.dtype)
        return state
