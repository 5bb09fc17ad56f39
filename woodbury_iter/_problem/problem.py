"""A matrix with its fallbacks and its lineage, and the problems that changes lead to."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np

from .._matrices.base import Matrix, selector
from .._matrices.edited import Difference, Edited, whole_difference
from .._matrices.passes import cross_products
from .._matrices.patch import Edit
from .._matrices.stored import Dense, Sparse
from .._matrices.updated import LowRank, plus, stack
from .._methods.damped import Damped, inherited
from .._methods.factorization import Change, Factorization, Update, change_of_edit
from .._methods.pseudoinverse import Pseudoinverse
from .._support.linalg import Array, nonzero, probes
from .._support.results import logger
from . import promise
from .backend import Backend
from .fallbacks import Fallbacks, Pending, Plan

R = TypeVar("R")

# A factor is rebuilt on the other side of the matrix once its own is this much longer.
WRONG_SIDE = 1.25
# Changes after which a new damping starts afresh.
MAX_MISSED = 16
# A probe has components of order 1 along null vectors, and errors of order ε κ. This power of ε
# tells them apart.
NULL_COMPONENT_POWER = 0.3


class Problem:
    """Immutable, apart from caches whose order of filling affects only rounding.

    Attributes
    ----------
    matrix, system : Matrix
        The user's matrix, and the one that is solved with: the same, but for rows of damping.
    origin : Problem or None
        The problem that was factorised, if this one is that plus ``since``.
    since : tuple of LowRank
        The updates made to ``origin``, whose ranks added up to ``rank_since``. Edits of a rank
        beyond twice the shorter side are replaced by one term, which frees them.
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
        damp: Array | float | None = None,
    ) -> None:
        self.matrix, self.backend, self.dtype, self.form = matrix, backend, dtype, backend.form
        self.shape = self.form.shape(matrix)  # as the user sees it
        self.fallbacks = Fallbacks(matrix, backend, pending, changed, damp)
        self.damp, self.system = damp, self.fallbacks.matrix
        self.undamped: Problem | None = None  # if there is one with work to offer
        self.missed: tuple[Callable[[Problem], Problem], ...] = ()  # the changes that it lacks
        self.burden = 0.0  # what the updates in its factor have cost so far, in matrix entries
        self.origin: Problem | None = None
        self.since: tuple[LowRank, ...] = ()
        self.rank_since = 0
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
        d = nonzero(self.system.scales)[:, None]
        Z = probes(len(d), count, seed=3) / d
        return d * (Z - self.solve(self.system.matmat(Z)))

    def find_rank(self) -> int:
        """Return the rank, found by probing if the backend does not know it."""
        rank, n, count = self.fallbacks.rank(), self.matrix.shape[1], 2
        while rank is None:
            values = np.linalg.svd(self.null_vectors(count), compute_uv=False)
            nullity = int((values > self.backend.settings.eps**NULL_COMPONENT_POWER).sum())
            rank, count = (n - nullity if nullity < count else None), 4 * count
        return rank

    def logdet(self) -> float:
        """Return ``log det`` of the Gram matrix, which a factor follows through its updates."""
        backend, n = self.backend, self.matrix.shape[1]
        for inverse in self.fallbacks.bought() if backend.direct or backend.lease else ():
            if inverse.rank is None:
                break
            if not np.isnan(value := inverse.logdet() if inverse.rank == n else -np.inf):
                return value
        raise TypeError(
            f"logdet() needs a factor, but {backend.name} solves this problem by iteration; "
            "use DenseQR or SparseCholesky"
        )

    def _parent(self, after: Matrix) -> tuple[Factorization, bool, float] | None:
        """Return what to update, whether it stands in for the backend's own, and its burden.

        A chain of updates is folded into a fresh factorisation once it has cost as much as that.
        """
        if (best := self.fallbacks.best()) is None:
            return None
        backend, flipped = self.backend, best[1].flipped
        lopsided = after.shape[1 - flipped] > WRONG_SIDE * after.shape[flipped]
        reshaped = after.shape != self.matrix.shape
        if lopsided and reshaped and backend.flips and backend.flips(after) != flipped:
            return None
        burden = self.burden + best[1].burden
        outgrown = self.burden and backend.price(after).is_outgrown(burden)
        if outgrown and backend.fold and not backend.fold(self.matrix)[1]:
            logger.info("folding a long chain of updates into a fresh factorisation")
            best, burden = self.fallbacks.best(afresh=True) or best, 0.0
        return best[1], self.fallbacks.stands_in(best[0]), burden

    def _child(
        self,
        after: Matrix,
        dtype: Any,
        damp: Array | float | None,
        describe: Callable[[bool], Change] | None,
    ) -> Problem:
        """Return the problem of a changed matrix; ``describe(flipped)`` tells the change."""
        plan: Plan | None = None
        burden = 0.0
        if describe and self.fallbacks.renting:  # only changes to the first matrix wait for it
            plan = None if self.changed else partial(self._plan, after, describe)
        elif describe and (parent := self._parent(after)):
            plan, burden = _following(parent, describe), parent[2]
        child = Problem(after, self.backend, np.promote_types(self.dtype, dtype), plan, True, damp)
        child.fallbacks.learn_from(self.fallbacks)
        child.burden, child.reshaped = burden, self.reshaped or after.shape != self.matrix.shape
        child.origin = None if child.reshaped else self.origin or self
        return child

    def _hand_on(self, child: Problem, change: Callable[[Problem], Problem]) -> None:
        """Keep the undamped work, which catches up only if the damping is replaced."""
        if self.undamped and len(self.missed) < MAX_MISSED:
            child.undamped, child.missed = self.undamped, (*self.missed, change)

    def _plan(self, after: Matrix, describe: Callable[[bool], Change]) -> Pending | None:
        return None if (parent := self._parent(after)) is None else _following(parent, describe)

    def updated(
        self, term: LowRank, dtype: Any, known: tuple[Array, Array] | None = None
    ) -> Problem:
        """Add a low-rank term. ``known`` holds ``AᴴU`` and ``UᴴU`` if the caller has them."""
        if term.rank == 0 or 0 in self.matrix.shape:
            same = copy(self)
            same.dtype = np.promote_types(self.dtype, dtype)
            return same
        after, best = plus(self.matrix, term), self.backend.direct and self.fallbacks.best()
        tall = bool(best and not best[1].flipped)
        known = (known or cross_products(self.matrix, term.U)) if tall else None
        describe = partial(Update.by, self.matrix, after, term, known=known)
        child = self._child(after, dtype, self.damp, describe)
        self._hand_on(child, methodcaller("updated", term, dtype))
        if not child.reshaped:
            # Stacking copies the factors, so the matrix's own stack serves where it is the same.
            same_terms = self.matrix.split()[1] == self.since
            child.since = after.updates if same_terms else stack(self.since, term)
            child.rank_since = self.rank_since + term.rank
            child.products = None if self.since or self.damp is not None else known
        return child

    def edited(self, edit: Edit, dtype: Any) -> Problem:
        """Change whole rows or columns, by an update if that is predicted to cost less."""
        if len(edit.lines) == 0:
            return self
        before, after, damp = self.matrix, Edited(self.matrix, edit), self.damp
        if damp is not None and edit.axis == 1:
            damp = inherited(damp, after.shape[1], edit.lines if edit.deletes else None)
        gain = Difference(before, edit, after.dtype)
        price = self.backend.price(after)
        pays = self.backend.fold is None or price.is_worth_updating(
            min(after.shape), len(edit.lines)
        )
        describe = partial(change_of_edit, before, after, edit, gain)
        child = self._child(after, dtype, damp, describe if pays and all(after.shape) else None)
        self._hand_on(child, methodcaller("edited", edit, dtype))
        if not child.reshaped:
            term = LowRank(Sparse(selector(edit.lines, before.shape[edit.axis]).T), gain)
            child.since = stack(self.since, term.adjoint() if edit.axis else term)
            child.rank_since = self.rank_since + term.rank
            if child.origin and sum(each.rank for each in child.since) > 2 * min(after.shape):
                child.since = (whole_difference(after, child.origin.matrix),)
        return child

    def damped(self, damp: Array | float | None) -> Problem:
        """Return the problem with another damping, from the undamped work if there is any."""
        source = self if self.damp is None else self.undamped
        for change in self.missed:
            source = source and change(source)
        if damp is None and source:
            return source
        plan = partial(source._damping_plan, damp) if source and damp is not None else None
        problem = Problem(self.matrix, self.backend, self.dtype, plan, True, damp)
        problem.undamped, problem.changed, problem.reshaped = source, self.changed, self.reshaped
        return problem

    def as_damped(self, matrix: Matrix, damp: float) -> Problem:
        """Return the problem of ``matrix`` with ``damp``, where this is that of the two stacked."""
        best, plan = self.fallbacks.best(), None
        if best and not best[1].flipped:
            plan = Pending(
                partial(Damped, matrix, damp, best[1]), self.fallbacks.stands_in(best[0])
            )
        return Problem(matrix, self.backend, self.dtype, plan, damp=damp)

    def _damping_plan(self, damp: Array | float) -> Pending | None:
        best = self.fallbacks.best()
        if best is None or (inner := best[1].damped(damp)) is None:
            return None
        make = partial(Damped, self.matrix, damp, inner, best[1].flipped)
        return Pending(make, self.fallbacks.stands_in(best[0]))

    def refactorized(self) -> Problem:
        """Factorise what the backend can fold, and keep the rest as updates."""
        if self.backend.fold is None and not self.reshaped:
            return self
        if self.backend.fold is None:  # the preconditioner carries on, but the user's solve cannot
            backend = replace(self.backend, solve=None)
            problem = Problem(self.matrix, backend, self.dtype, damp=self.damp)
            problem.fallbacks = self.fallbacks
            return problem
        matrix, rest = self.backend.fold(self.matrix)
        problem = Problem(matrix, self.backend, self.dtype, damp=self.damp)
        for term in rest:
            problem = problem.updated(term, self.dtype)
        return problem


def _following(
    parent: tuple[Factorization, bool, float], describe: Callable[[bool], Change]
) -> Pending:
    return Pending(partial(parent[0].updated, describe(parent[0].flipped)), parent[1])
