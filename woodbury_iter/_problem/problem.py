"""A matrix with its fallbacks and its past changes, and the problems that changes lead to."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._matrices.base import Matrix, selector
from .._matrices.edited import Difference, Edited, whole_difference
from .._matrices.passes import cross_products
from .._matrices.patch import Edit
from .._matrices.stored import Dense, Sparse
from .._matrices.updated import LowRank, factors, plus, stack
from .._methods.damped import Damped, inherited
from .._methods.dual import Dual
from .._methods.factorization import Change, Factorization, Update, change_of_edit
from .._methods.pseudoinverse import Pseudoinverse
from .._support.linalg import Array, fill_zeros, probes
from .._support.results import CheckFailed, logger
from . import promise
from .backend import Backend, is_wide
from .fallbacks import Fallbacks, Pending

R = TypeVar("R")

# A factor is rebuilt on the other side of the matrix once its own is this much longer.
WRONG_SIDE = 1.25
# A probe has components of order 1 along null vectors, and errors of order ε κ. This power of ε
# tells them apart.
NULL_COMPONENT_POWER = 0.3


class Problem:
    """Immutable, apart from caches, which change only the time that a call takes.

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
        pending: Pending | None = None,
        changed: bool = False,
        damp: Array | float | None = None,
    ) -> None:
        self.matrix, self.backend, self.dtype, self.form = matrix, backend, dtype, backend.form
        self.shape = self.form.shape(matrix)  # as the user sees it
        self.fallbacks = Fallbacks(matrix, backend, pending, changed, damp)
        self.damp, self.system = damp, self.fallbacks.matrix
        self.undamped: Problem | None = None  # what this one was made from by damping
        self.update_cost = 0.0  # what the updates in its factor have cost so far, in matrix entries
        self.origin: Problem | None = None
        self.since: tuple[LowRank, ...] = ()
        self.rank_since = 0
        self.products: tuple[Array, Array] | None = None  # AᴴU and UᴴU, after just one update
        self.changed, self.reshaped = changed, False
        self._derived: dict[Callable[[Problem], Any], Any] = {}

    def derive(self, function: Callable[[Problem], R]) -> R:
        """Return ``function(self)``, which is worked out only once."""
        if function not in self._derived:
            value = function(self)
            self._derived = {**self._derived, function: value}  # another thread may be copying it
            return value
        return self._derived[function]

    @property
    def pseudoinverse(self) -> Pseudoinverse:
        return next(iter(self.fallbacks))[1]

    def solve(self, B: Array) -> Array:
        """Return ``A⁺B`` for a block of our own, to full accuracy."""
        return promise.solve(self.fallbacks, promise.FORWARD, Dense(B)).x

    def solve_adjoint(self, C: Array) -> Array:
        return promise.solve(self.fallbacks, promise.ADJOINT, Dense(C)).x

    def gram(self, C: Array) -> Array:
        return promise.solve(self.fallbacks, promise.GRAM, Dense(C)).x

    def whiten(self, C: Array) -> Array:
        return promise.solve(self.fallbacks, promise.WHITEN, Dense(C)).x

    def null_vectors(self, count: int) -> Array:
        """Return the null components of random vectors, in scaled units where they have size 1."""
        d = fill_zeros(self.system.scales)[:, None]
        Z = probes(len(d), count, seed=3) / d
        return d * (Z - self.solve(self.system.matmat(Z)))

    def find_rank(self) -> int:
        """Return the rank, found by probing if the backend does not know it."""
        rank, n, count = self.fallbacks.rank(), self.matrix.shape[1], 2
        rank = next(self.fallbacks.revealing())[1].rank if rank is None else rank
        while rank is None:
            values = np.linalg.svd(self.null_vectors(count), compute_uv=False)
            nullity = int((values > self.backend.settings.eps**NULL_COMPONENT_POWER).sum())
            rank, count = (n - nullity if nullity < count else None), 4 * count
        return rank

    def logdet(self) -> float:
        """Return ``log det`` of the Gram matrix, which a factor follows through its updates."""
        backend, n = self.backend, self.matrix.shape[1]
        if (backend.direct or backend.augment) and (rank := self.fallbacks.rank()) is not None:
            value = -np.inf if rank < n else self.fallbacks.freshest(partial(_logdet, n))
            if value is not None:
                return value
        raise TypeError(
            f"logdet() needs a factor, but {backend.name} solves this problem by iteration; "
            "use DenseQR or SparseCholesky"
        )

    def _parent(self, after: Matrix) -> tuple[Factorization, bool, float] | None:
        """Return what to update, whether that is a fallback, and what its updates have cost.

        A chain of updates gives way to a fresh factorisation once it has cost as much as that.
        """
        if (best := self.fallbacks.best()) is None:
            return None
        backend, is_adjoint = self.backend, best[1].is_adjoint
        lopsided = after.shape[1 - is_adjoint] > WRONG_SIDE * after.shape[is_adjoint]
        in_doubt = lopsided and after.shape != self.matrix.shape
        in_doubt |= is_adjoint and self.damp is not None and not is_wide(after)  # see `Dual`
        if in_doubt and backend.uses_adjoint and backend.uses_adjoint(after) != is_adjoint:
            return None
        update_cost = self.update_cost + best[1].update_cost
        outgrown = self.update_cost and backend.cost(after).is_outgrown(update_cost)
        if outgrown and backend.split and not backend.split(self.matrix)[1]:
            logger.info("replacing a long chain of updates by a fresh factorisation")
            best, update_cost = self.fallbacks.best(afresh=True) or best, 0.0
        return best[1], self.fallbacks.is_fallback(best[0]), update_cost

    def _child(
        self,
        after: Matrix,
        dtype: Any,
        damp: Array | float | None,
        describe: Callable[[bool], Change] | None,
    ) -> Problem:
        """Return the problem of a changed matrix; ``describe(is_adjoint)`` tells the change."""
        pending, update_cost = None, 0.0
        if describe and (parent := self._parent(after)):
            factorization, is_fallback, update_cost = parent
            change = describe(factorization.is_adjoint)
            pending = Pending(partial(factorization.updated, change), is_fallback)
        dtype = np.promote_types(self.dtype, dtype)
        child = Problem(after, self.backend, dtype, pending, True, damp)
        child.update_cost = update_cost
        child.reshaped = self.reshaped or after.shape != self.matrix.shape
        child.origin = None if child.reshaped else self.origin or self
        return child

    def updated(
        self, term: LowRank, dtype: Any, known: tuple[Array, Array] | None = None
    ) -> Problem:
        """Add a low-rank term. ``known`` holds ``AᴴU`` and ``UᴴU`` if the caller has them."""
        if term.rank == 0 or 0 in self.matrix.shape:
            same = copy(self)
            same.dtype = np.promote_types(self.dtype, dtype)
            return same
        after, best = plus(self.matrix, term), self.backend.direct and self.fallbacks.best()
        tall = bool(best and not best[1].is_adjoint)
        known = (known or cross_products(self.matrix, term.U)) if tall else None
        describe = partial(Update.by, self.matrix, after, term, known=known)
        child = self._child(after, dtype, self.damp, describe)
        if not child.reshaped:
            # Stacking copies the factors, so the matrix's own stack serves where it is the same.
            same_terms = self.matrix.split()[1] == self.since
            child.since = after.updates if same_terms else stack(self.since, term)
            child.rank_since = self.rank_since + term.rank
            child.products = None if self.since or self.damp is not None else known
        return child._with_lazy_update()

    def edited(self, edit: Edit, dtype: Any) -> Problem:
        """Change whole rows or columns, by an update if that is predicted to cost less."""
        if len(edit.indices) == 0:
            return self
        before, damp = self.matrix, self.damp
        after: Matrix = Edited(before, edit)
        if damp is not None and edit.axis == 1:
            damp = inherited(damp, after.shape[1], edit.indices if edit.deletes else None)
        gain = Difference(before, edit, after.dtype)
        if 0 in after.shape and not after.explicit:  # no product is left to tell anything
            after = Dense(np.zeros(after.shape), after.dtype)
        cost, k = self.backend.cost, len(edit.indices)
        pays = self.backend.split is None or (
            not self.backend.is_cheaper and cost(after).is_worth_updating(min(after.shape), k)
        )
        describe = partial(change_of_edit, before, after, edit, gain)
        child = self._child(after, dtype, damp, describe if pays and all(after.shape) else None)
        if not child.reshaped:
            term = LowRank(Sparse(selector(edit.indices, before.shape[edit.axis]).T), gain)
            child.since = stack(self.since, term.adjoint() if edit.axis else term)
            child.rank_since = self.rank_since + term.rank
            if child.origin and sum(each.rank for each in child.since) > 2 * min(after.shape):
                child.since = (whole_difference(after, child.origin.matrix),)
        return child._with_lazy_update()

    def _with_lazy_update(self) -> Problem:
        """Where solves iterate first, update the origin's factor only once one is needed."""
        if self.backend.is_cheaper and self.origin:
            make = partial(_updated_at_once, self.origin, self.matrix, self.since)
            self.fallbacks.follow(Pending(make, is_fallback=False))
        return self

    def _without_damping(self) -> Problem | None:
        """Return the undamped problem, if earlier work leads to it by one update."""
        if self.damp is None:
            return self
        source = (self.origin or self).undamped
        if source is None or not self.since:
            return source
        if (term := _joined(self.since, self.matrix, self.backend)) is None:
            return None
        describe = partial(Update.by, source.matrix, self.matrix, term)
        problem = source._child(self.matrix, self.dtype, None, describe)
        if not problem.reshaped:
            problem.since = source.since + self.since
            problem.rank_since = source.rank_since + self.rank_since
        return problem

    def damped(self, damp: Array | float | None) -> Problem:
        """Return the problem with another damping, from the undamped work if there is any."""
        source = self._without_damping()
        if damp is None and source:
            return source
        pending = source._with_damping(damp) if source and damp is not None else None
        problem = Problem(self.matrix, self.backend, self.dtype, pending, True, damp)
        problem.undamped, problem.changed, problem.reshaped = source, self.changed, self.reshaped
        return problem

    def _with_damping(self, damp: Array | float) -> Pending | None:
        if (best := self.fallbacks.best()) is None:
            return None
        method, factorization = best
        is_dual = factorization.is_adjoint and is_wide(self.matrix)
        dual = Dual.of(self.matrix, damp) if is_dual else None
        if factorization.is_adjoint and (dual is None or dual.weights is not None):
            return None
        try:
            inner = factorization.damped(damp)
        except (CheckFailed, np.linalg.LinAlgError):
            return None
        if inner is None:
            return None
        make = partial(Damped, self.matrix, damp, inner, dual)
        return Pending(make, self.fallbacks.is_fallback(method))

    def as_damped(self, matrix: Matrix, damp: float) -> Problem:
        """Return the problem of ``matrix`` with ``damp``, where this is that of the two stacked."""
        best, pending = self.fallbacks.best(), None
        if best and not best[1].is_adjoint:
            make = partial(Damped, matrix, damp, best[1])
            pending = Pending(make, self.fallbacks.is_fallback(best[0]))
        return Problem(matrix, self.backend, self.dtype, pending, damp=damp)

    def refactorized(self) -> Problem:
        """Factorise what the backend can take in, and keep the rest as updates."""
        if self.backend.split is None and not self.reshaped:
            return self
        if self.backend.split is None:  # the preconditioner carries on, but not the user's solve
            backend = replace(self.backend, solve=None)
            problem = Problem(self.matrix, backend, self.dtype, damp=self.damp)
            problem.fallbacks = self.fallbacks
            return problem
        matrix, rest = self.backend.split(self.matrix)
        problem = Problem(matrix, self.backend, self.dtype, damp=self.damp)
        for term in rest:
            problem = problem.updated(term, self.dtype)
        return problem


def _logdet(n: int, inverse: Pseudoinverse) -> float | None:
    """A singular value near the cut may be dropped by one method and kept by another."""
    value = inverse.logdet() if inverse.rank in (n, None) else np.nan
    return None if np.isnan(value) else value


def _joined(terms: tuple[LowRank, ...], after: Matrix, backend: Backend) -> LowRank | None:
    """Return the terms as one, or None if factorising ``after`` afresh costs less."""
    r = sum(term.rank for term in terms)
    if backend.split and not backend.cost(after).is_worth_updating(min(after.shape), r):
        return None
    if len(terms) == 1:
        return terms[0]
    U, V = factors(terms, after.shape)
    return LowRank(Dense(U), Dense(V))


def _updated_at_once(
    origin: Problem, after: Matrix, terms: tuple[LowRank, ...]
) -> Factorization | None:
    term = _joined(terms, after, origin.backend)
    if term is None or (first := origin.fallbacks.first_factorization()) is None:
        return None
    return first[1].updated(Update.by(origin.matrix, after, term, first[1].is_adjoint))
