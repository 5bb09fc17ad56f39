"""A matrix with its fallbacks and its lineage, and the problems that changes lead to."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._matrices.base import Matrix, selector
from .._matrices.edited import Difference, Edit, Edited
from .._matrices.stored import Dense, Sparse
from .._matrices.updated import LowRank, plus, stack
from .._methods.factorization import Change, Factorization
from .._methods.pseudoinverse import Pseudoinverse
from .._support.linalg import Array, nonzero, probes
from .._support.results import logger
from . import promise
from .fallbacks import Backend, Fallbacks, Pending, Plan

R = TypeVar("R")

# An edit of up to this many lines is always an update. A larger one is if it has fewer
# lines than half the shorter side, and takes at most 256 MB.
SMALL_EDIT, EDIT_ENTRIES = 16, 2**25
# A probe has components of order 1 along null vectors, and errors of order ε κ. This power of ε
# tells them apart.
NULL_COMPONENT_POWER = 0.3


class Problem:
    """Immutable, apart from caches whose order of filling affects only rounding.

    Attributes
    ----------
    origin : Problem or None
        The problem that was factorised, if this one is that plus ``since``.
    since : tuple of LowRank
        The updates made to ``origin``.
    changed : bool
        Whether the matrix has changed since it was factorised.
    reshaped : bool
        Whether an edit has changed its shape.
    """

    def __init__(
        self,
        matrix: Matrix,
        backend: Backend,
        dtype: np.dtype[Any],
        pending: Plan | None = None,
        changed: bool = False,
    ) -> None:
        self.matrix, self.backend, self.dtype, self.form = matrix, backend, dtype, backend.form
        self.shape = self.form.shape(matrix)  # as the user sees it
        self.fallbacks = Fallbacks(matrix, backend, pending, changed)
        self.origin: Problem | None = None
        self.since: tuple[LowRank, ...] = ()
        self.products: tuple[Array, Array] | None = None  # AᴴU and UᴴU, after just one update
        self.changed, self.reshaped = changed, False
        self._derived: dict[Callable[[Problem], Any], Any] = {}

    def derive(self, function: Callable[[Problem], R]) -> R:
        """Return ``function(self)``, which is worked out only once."""
        if function not in self._derived:
            self._derived[function] = function(self)
        return self._derived[function]

    @property
    def pseudoinverse(self) -> Pseudoinverse:
        return next(iter(self.fallbacks))[1]

    def solve(self, B: Array) -> Array:
        """Return ``A⁺B`` for a block of our own, to full accuracy."""
        return promise.solve(self, promise.FORWARD, Dense(B)).x

    def solve_adjoint(self, C: Array) -> Array:
        return promise.solve(self, promise.ADJOINT, Dense(C)).x

    def gram(self, C: Array) -> Array:
        return promise.solve(self, promise.GRAM, Dense(C)).x

    def whiten(self, C: Array) -> Array:
        return promise.solve(self, promise.WHITEN, Dense(C)).x

    def null_vectors(self, count: int) -> Array:
        """Return the null components of random vectors, in scaled units where they have size 1."""
        d = nonzero(self.matrix.scales)[:, None]
        Z = probes(len(d), count, seed=3) / d
        return d * (Z - self.solve(self.matrix.matmat(Z)))

    def find_rank(self) -> int:
        """Return the rank, found by probing if the backend does not know it."""
        rank, n, count = self.fallbacks.rank(), self.matrix.shape[1], 2
        while rank is None:
            values = np.linalg.svd(self.null_vectors(count), compute_uv=False)
            nullity = int((values > self.backend.settings.eps**NULL_COMPONENT_POWER).sum())
            rank, count = (n - nullity if nullity < count else None), 4 * count
        return rank

    def _parent(self) -> tuple[Factorization, bool] | None:
        """Return the factorisation to update, and whether it stands in for the backend's own.

        There is none if a fresh one would now be cheaper.
        """
        best, fold = self.fallbacks.best(), self.backend.fold
        if best and best[1].overgrown and fold and not fold(self.matrix)[1]:
            logger.info("folding a long chain of updates into a fresh factorisation")
            return None
        return best and (best[1], self.fallbacks.stands_in(best[0]))

    def _child(
        self, matrix: Matrix, dtype: Any, pending: Plan | None, since: tuple[LowRank, ...]
    ) -> Problem:
        child = Problem(matrix, self.backend, np.promote_types(self.dtype, dtype), pending, True)
        child.fallbacks.learn_from(self.fallbacks)
        child.reshaped = self.reshaped or matrix.shape != self.matrix.shape
        if not child.reshaped:
            child.origin, child.since = self.origin or self, since
        return child

    def updated(
        self, term: LowRank, dtype: Any, known: tuple[Array, Array] | None = None
    ) -> Problem:
        """Add a low-rank term. ``known`` holds ``AᴴU`` and ``UᴴU`` if the caller has them."""
        if term.rank == 0:
            same = copy(self)
            same.dtype = np.promote_types(self.dtype, dtype)
            return same
        after = plus(self.matrix, term)
        # Stacking copies the factors, so the matrix's own stack serves where it is the same.
        same_terms = self.matrix.split()[1] == self.since
        since = after.updates if same_terms else stack(self.since, term)
        pending = self._plan(partial(self._after_update, after, term, known))
        child = self._child(after, dtype, pending, since)
        if (
            isinstance(pending, Pending)
            and self.backend.direct
            and not (pending.change.flipped or self.since)
        ):
            child.products = pending.change.products
        return child

    def edited(self, edit: Edit, dtype: Any) -> Problem:
        """Change whole rows or columns."""
        if len(edit.lines) == 0:
            return self
        after = Edited(self.matrix, edit)
        length = max(self.matrix.shape[edit.axis], after.shape[edit.axis])
        term = LowRank(Sparse(selector(edit.lines, length).T), Difference(after))
        pending = self._plan(partial(self._after_edit, after, term.U))
        term = term if edit.axis == 0 else term.adjoint()
        since = stack(self.since, term) if after.shape == self.matrix.shape else ()
        return self._child(after, dtype, pending, since)

    def _plan(self, pending: Callable[[], Pending | None]) -> Plan | None:
        """While a lease lasts, only the changes to the first matrix are kept for its factor."""
        if self.fallbacks.renting:
            return None if self.changed else pending
        return pending()

    def _after_update(
        self, after: Matrix, term: LowRank, known: tuple[Array, Array] | None
    ) -> Pending | None:
        if (parent := self._parent()) is None:
            return None
        change = Change.of_update(self.matrix, after, term, parent[0].flipped, known)
        return Pending(parent[0], change, parent[1])

    def _after_edit(self, after: Edited, units: Matrix) -> Pending | None:
        if not self._is_low_rank(after.edit) or (parent := self._parent()) is None:
            return None
        old, new = after.before_and_after()
        term = LowRank(units, Dense(new - old))
        change = Change.of_edit(self.matrix, after, term, old, parent[0].flipped)
        return Pending(parent[0], change, parent[1])

    def _is_low_rank(self, edit: Edit) -> bool:
        shape = self.matrix.shape
        most = min(min(shape) // 2, EDIT_ENTRIES // shape[1 - edit.axis])
        return len(edit.lines) <= max(SMALL_EDIT, most)

    def refactorized(self) -> Problem:
        """Factorise what the backend can fold, and keep the rest as updates."""
        if self.backend.fold is None and not self.reshaped:
            return self
        if self.backend.fold is None:  # the preconditioner carries on, but the user's solve cannot
            problem = Problem(self.matrix, replace(self.backend, solve=None), self.dtype)
            problem.fallbacks = self.fallbacks
            return problem
        matrix, rest = self.backend.fold(self.matrix)
        problem = Problem(matrix, self.backend, self.dtype)
        for term in rest:
            problem = problem.updated(term, self.dtype)
        return problem
