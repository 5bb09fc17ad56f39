"""A matrix together with the work done on it, and the ladder to climb when that fails.

The rungs, each tried only if those before it raise `Unresolved`:

0. the parent's work, updated;
1. the backend's own work, afresh;
2. QR by row blocks, or a sketch of an operator, if the shorter side is small enough;
3. the SVD of the scaled matrix, under the same condition;
4. the Krylov method alone.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ._linalg import Array
from ._matrices.base import Matrix, selector
from ._matrices.lazy import Edit, Edited, Flipped
from ._matrices.stored import Dense, Sparse
from ._matrices.updated import LowRank, plus, stack
from ._preconditioners.sketch import Sketch
from ._solution import Unresolved
from ._solve.inverse import Inverse, Turned
from ._work.base import Change, Method, Work
from ._work.factored import factor_by_qr
from ._work.preconditioned import Plain
from ._work.truncation import invert_by_svd

logger = logging.getLogger("woodbury_iter")
T = TypeVar("T")

# Limits of the dense rungs: about a minute of QR, and a dense copy of 256 MB.
DENSE_SIDE, DENSE_FLOPS, DENSE_ENTRIES = 5000, 2e12, 2**25
# An edit of up to this many lines is always an update. A larger one is if it has fewer
# lines than half the shorter side, and fits in DENSE_ENTRIES.
SMALL_EDIT = 16


class Oriented(NamedTuple):
    """Work on the matrix, or on its adjoint if ``flipped``."""

    work: Work
    flipped: bool

    def view(self, matrix: Matrix) -> Matrix:
        return Flipped(matrix) if self.flipped else matrix

    def change(self, before: Matrix, after: Matrix, term: LowRank, known: Any = None) -> Change:
        term = term.adjoint() if self.flipped else term
        return Change(self.view(before), self.view(after), term.U, term.V.dense(), known)

    def updated(self, change: Change) -> Oriented:
        return Oriented(self.work.updated(change), self.flipped)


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
        self.matrix, self.method, self.dtype, self._pending = matrix, method, dtype, pending
        self.origin: State | None = None
        self.since: tuple[LowRank, ...] = ()
        self.products: tuple[Array, Array] | None = None  # AᴴU and UᴴU, after just one update
        self.derived = self.reshaped = False
        self.cache: dict[Any, Any] = {}

    # The ladder.

    def _attempt(self, key: tuple[str, int], build: Callable[[], T | None]) -> T | None:
        if key not in self.cache:
            try:
                self.cache[key] = build()
            except (Unresolved, np.linalg.LinAlgError) as cause:
                logger.info("trying the next method, because %s", cause)
                self.cache[key] = None
        result: T | None = self.cache[key]
        return result

    def _work(self, rung: int) -> Oriented | None:
        return self._attempt(("work", rung), (self._carried, self._afresh, self._dense)[rung])

    def _carried(self) -> Oriented | None:
        pending = self._pending
        return pending[0].updated(pending[1]) if pending else self.cache.get(("work", 0))

    def _prepare(self, matrix: Matrix, prepare: Callable[..., Work], flips: bool) -> Oriented:
        flipped = flips and matrix.shape[0] < matrix.shape[1]
        return Oriented(
            prepare(Flipped(matrix) if flipped else matrix, self.method.settings), flipped
        )

    def _afresh(self) -> Oriented:
        method = self.method
        matrix, rest = method.fold(self.matrix) if method.fold else (self.matrix, ())
        result = self._prepare(matrix, method.prepare, method.flips)
        for term in rest:
            before, matrix = matrix, plus(matrix, term)
            result = result.updated(result.change(before, matrix, term))
        return result

    @property
    def _is_small(self) -> bool:
        short, long = sorted(self.matrix.shape)
        return short <= DENSE_SIDE and long * short**2 <= DENSE_FLOPS

    def _dense(self) -> Oriented | None:
        if self.method.prepare is factor_by_qr or not self._is_small:
            return None
        prepare = factor_by_qr if self.matrix.explicit else Sketch()._prepare
        return self._prepare(self.matrix, prepare, flips=True)

    def _inverse(self, rung: int) -> Inverse | None:
        matrix, settings = self.matrix, self.method.settings
        if rung == 4:
            return Plain(matrix, settings).inverse()
        if rung == 3:
            m, n = matrix.shape
            streams = matrix.explicit and m > n and self._is_small
            return invert_by_svd(matrix, settings) if streams or m * n <= DENSE_ENTRIES else None
        oriented = self._work(rung)
        if oriented is None:
            return None
        return Turned(oriented.work.inverse()) if oriented.flipped else oriented.work.inverse()

    def inverses(self) -> Iterator[Inverse]:
        """Yield ways to apply the pseudoinverse, cheapest first. There is at least one."""
        for rung in range(5):
            inverse = self._attempt(("inverse", rung), lambda: self._inverse(rung))  # noqa: B023
            if inverse:
                yield inverse

    @property
    def inverse(self) -> Inverse:
        return next(self.inverses())

    @property
    def work(self) -> Oriented | None:
        """The work that updates start from."""
        for rung in range(3):
            oriented = self._work(rung)
            self._pending = None  # let the parent's work go
            if oriented and self.cache.get(("inverse", rung), True):
                return oriented
        return None

    # Derived states.

    def _parent_work(self) -> Oriented | None:
        """Return `work`, or None if a fresh factorisation would now be cheaper."""
        oriented, fold = self.work, self.method.fold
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
