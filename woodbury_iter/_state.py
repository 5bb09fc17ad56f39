"""A matrix with its ladder and its lineage, and the states that updates and edits lead to."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from ._ladder import DENSE_ENTRIES, Ladder, Oriented
from ._linalg import Array
from ._matrices.base import Matrix, selector
from ._matrices.lazy import Edit, Edited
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
    derived, reshaped : bool
        Whether the matrix, and whether its shape, has changed since a backend was given it.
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
        term: LowRank | None,
    ) -> State:
        child = State(matrix, self.method, np.promote_types(self.dtype, dtype), pending)
        child.derived = True
        child.reshaped = self.reshaped or matrix.shape != self.matrix.shape
        if term and not child.reshaped:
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
        if count > SMALL_EDIT and too_large:
            return self._child(after, dtype, None, None)
        old, new = after.before_and_after()
        length = max(self.matrix.shape[edit.axis], after.shape[edit.axis])
        units = Sparse(selector(edit.lines, length).T)
        term = LowRank(units, Dense(new - old))
        if parent is None:
            pending = None
        elif edit.axis == parent.flipped:  # rows of the tall matrix: no product is needed
            known = (old, np.eye(count))
            before = parent.view(self.matrix)
            pending = parent, Change(before, parent.view(after), None, new - old, known)
        else:
            pending = parent, self._column_change(parent, after, Dense(new - old), units)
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
        if self.method.fold is None:
            return self
        matrix, rest = self.method.fold(self.matrix)
        state = State(matrix, self.method, self.dtype)
        for term in rest:
            state = state.updated(term, self.dtype)
        return state
