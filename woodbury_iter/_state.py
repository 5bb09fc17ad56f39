"""A matrix with its ladder and its lineage, and the states that updates and edits lead to."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ._inputs import as_update
from ._ladder import Ladder, Oriented
from ._linalg import Array
from ._matrices.base import Matrix, padding, selector
from ._matrices.lazy import Difference, Edit, Edited
from ._matrices.stored import Dense, Sparse
from ._matrices.updated import LowRank, plus, stack
from ._solve.inverse import Inverse
from ._work.base import Change, Method

logger = logging.getLogger("woodbury_iter")

# An edit of up to this many lines is always an update. A larger one is if it has fewer
# lines than half the shorter side, and takes at most 256 MB.
SMALL_EDIT, EDIT_ENTRIES = 16, 2**25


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
        self.form = method.form
        self.shape = self.form.shape(matrix)  # as the user sees it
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
        since: tuple[LowRank, ...],
    ) -> State:
        child = State(matrix, self.method, np.promote_types(self.dtype, dtype), pending)
        child.derived = True
        child.reshaped = self.reshaped or matrix.shape != self.matrix.shape
        if not child.reshaped:
            child.origin, child.since = self.origin or self, since
        return child

    def updated(self, term: LowRank, dtype: Any, known: tuple[Array, Array] | None = None) -> State:
        """Add a low-rank term. ``known`` holds ``AᴴU`` and ``UᴴU`` if the caller has them."""
        if term.rank == 0:
            same = copy(self)
            same.dtype = np.promote_types(self.dtype, dtype)
            return same
        after, parent = plus(self.matrix, term), self._parent_work()
        # Stacking copies the factors, so the matrix's own stack serves where it is the same.
        same_terms = self.matrix.split()[1] == self.since
        since = after.updates if same_terms else stack(self.since, term)
        if parent is None:
            return self._child(after, dtype, None, since)
        change = parent.change(self.matrix, after, term, known)
        child = self._child(after, dtype, (parent, change), since)
        if self.method.direct and not (parent.flipped or self.since):
            child.products = change.products
        return child

    def edited(self, edit: Edit, dtype: Any) -> State:
        """Change whole rows or columns."""
        if len(edit.lines) == 0:
            return self
        after, parent = Edited(self.matrix, edit), self._parent_work()
        length = max(self.matrix.shape[edit.axis], after.shape[edit.axis])
        term = LowRank(Sparse(selector(edit.lines, length).T), Difference(after))
        pending = None
        if parent and self._is_low_rank(edit):
            old, new = after.before_and_after()
            term = LowRank(term.U, Dense(new - old))
            pending = parent, self._edit_change(parent, after, term, old)
        term = term if edit.axis == 0 else term.adjoint()
        since = stack(self.since, term) if after.shape == self.matrix.shape else ()
        return self._child(after, dtype, pending, since)

    def _is_low_rank(self, edit: Edit) -> bool:
        shape = self.matrix.shape
        most = min(min(shape) // 2, EDIT_ENTRIES // shape[1 - edit.axis])
        return len(edit.lines) <= max(SMALL_EDIT, most)

    def _edit_change(self, parent: Oriented, after: Edited, term: LowRank, old: Array) -> Change:
        """Describe an edit to the work. ``term`` is unit vectors times what each line gains.

        Rows of the tall matrix need no product with it. Its columns are appended by filling
        zero columns, and deleted by zeroing and then removing.
        """
        edit, before, view = after.edit, self.matrix, parent.view
        if edit.axis == (1 if parent.flipped else 0):
            products = old, np.eye(term.rank)
            return Change(view(before), view(after), U=None, V=term.V.dense(), known=products)
        term = as_update(term.V, term.U)
        U, V, length = term.U, term.V.dense(), before.shape[edit.axis]
        if added := len(V) - length:
            before = before.select(edit.axis, padding(length, added))
        if not edit.deletes:
            return Change(view(before), view(after), U, V, padding=added)
        zeroed = Edited(before, Edit(edit.axis, edit.lines, factors=np.zeros(len(edit.lines))))
        return Change(view(before), view(zeroed), U, V, removal=(edit.lines, view(after)))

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
