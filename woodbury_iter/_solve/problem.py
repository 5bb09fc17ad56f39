"""A frozen matrix with its plan, the one loop that walks the plan, and the problems of changes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from .._factors.base import Factor
from .._matrices.base import Matrix, is_wide
from .._matrices.change import Change
from .._matrices.patch import Edit
from .._matrices.stacked import WithDamping
from .._matrices.updated import LowRank
from .._methods.base import Method, damped, followed
from .._support.caching import Snapshot, cached_property
from .._support.linalg import Array
from .._support.results import CheckFailed, logger
from .light_rows import check_light_rows
from .plan import Plan

Result = TypeVar("Result")

# A factor is rebuilt on the other side of the matrix once its own is this much longer.
WRONG_SIDE = 1.25


class NoMethod(CheckFailed):
    """Every method has failed."""


@dataclass(frozen=True, eq=False)
class Built(Snapshot):
    """A factor, the method that first built it, and what the changes in it have cost so far."""

    factor: Factor
    method: Method
    update_cost: float = 0.0

    @cached_property
    def checked(self) -> Factor:
        check_light_rows(self.factor)
        return self.factor


class Step(Snapshot):
    """A factor that is built when it is first needed. It then lets go of what it was made from."""

    def __init__(self, method: Method, make: Callable[[], Built | None]) -> None:
        self.method = method
        self._state: Callable[[], Built | None] | Built | str | None = make

    def get(self) -> Built | None:
        """Return None if the method does not apply."""
        if callable(state := self._state):
            try:
                state = state()
            except (CheckFailed, np.linalg.LinAlgError) as cause:
                state = str(cause)
            self._state = state
        if isinstance(state, str):
            raise CheckFailed(state)
        return state


def _afresh(method: Method, matrix: Matrix, system: Matrix, damp: Any, plan: Plan) -> Built | None:
    if not method.applies(system):
        return None
    return Built(method.build(matrix, damp, plan.settings), method)


@dataclass(frozen=True, eq=False)
class Problem(Snapshot):
    """A matrix and a plan. The factors are built on demand, which changes only the time."""

    matrix: Matrix
    plan: Plan
    dtype: np.dtype[Any]
    damp: Array | float | None = None
    inherited: Step | None = None  # the parent's factor, after the change
    origin: Problem | None = None  # what was factorised, if this is that after the change ``since``
    since: Change | None = None
    is_changed: bool = False  # since it was factorised
    is_reshaped: bool = False
    undamped: Problem | None = None  # what this was made from by damping

    @property
    def shape(self) -> tuple[int, int]:
        """The shape that the user sees."""
        return self.plan.form.shape(self.matrix)

    @cached_property
    def system(self) -> Matrix:
        """The matrix with its rows of damping."""
        return self.matrix if self.damp is None else WithDamping(self.matrix, self.damp)

    @cached_property
    def _steps(self) -> list[Step]:
        def step(method: Method) -> Step:
            return Step(method, partial(_afresh, method, self.matrix, self.system, self.damp, plan))

        plan = self.plan
        steps = plan.first and step(plan.first), self.inherited, *map(step, plan.methods)
        return [each for each in steps if each]

    def walk(
        self,
        task: Callable[[Built], Result],
        is_wanted: Callable[[Method], bool] = lambda method: True,
        causes: list[str] | None = None,
    ) -> Result:
        """Give each factor to the task in turn, until one passes its checks."""
        causes = [] if causes is None else causes
        for step in self._steps:
            try:
                if is_wanted(step.method) and (built := step.get()):
                    return task(built)
            except (CheckFailed, np.linalg.LinAlgError) as cause:
                logger.info("trying the next method, because %s", cause)
                causes.append(str(cause))
        raise NoMethod("; ".join(dict.fromkeys(causes)))

    def is_factored(self, method: Method) -> bool:
        """Tell the methods other than an iteration that only spares a solve the factor."""
        return method is not self.plan.first

    def prepare(self) -> Problem:
        """Build the factor that changes will follow, which frees the parent's."""
        if self.plan.first is None and all(self.matrix.shape):
            with suppress(NoMethod):
                self.walk(lambda built: None, attrgetter("is_inherited"))
        return self

    def derive(self, function: Callable[[Problem], Result]) -> Result:
        """Return ``function(self)``, which is worked out only once."""
        if (key := function.__qualname__) not in vars(self):
            vars(self)[key] = function(self)
        result: Result = vars(self)[key]
        return result

    def changed(self, change: Change, dtype: Any) -> Problem:
        """Return the problem of the matrix after an update or an edit."""
        after, dtype = change.after, np.promote_types(self.dtype, dtype)
        is_reshaped = self.is_reshaped or after.shape != self.matrix.shape
        origin = None if is_reshaped else self.origin or self
        since = None if is_reshaped else self.since.then(change) if self.since else change
        # Where solves iterate first, the origin's factor follows all changes if one is ever needed.
        parent, step = (origin, since) if self.plan.first else (self.prepare(), change)
        inherited = None
        if parent and step and all(after.shape + self.matrix.shape):
            inherited = Step(self.plan.own, partial(parent._followed, step))
        damp = change.damping(self.damp)
        return Problem(after, self.plan, dtype, damp, inherited, origin, since, True, is_reshaped)

    def updated(
        self, term: LowRank, dtype: Any, known: tuple[Array, Array] | None = None
    ) -> Problem:
        """Add a low-rank term. ``known`` holds ``AᴴU`` and ``UᴴU`` if the caller has them."""
        if term.rank and all(self.matrix.shape):
            return self.changed(Change.by_update(self.matrix, term, known), dtype)
        same = copy(self)
        vars(same)["dtype"] = np.promote_types(self.dtype, dtype)
        return same

    def edited(self, edit: Edit, dtype: Any) -> Problem:
        return self.changed(Change.by_edit(self.matrix, edit), dtype) if len(edit.indices) else self

    def _followed(self, change: Change) -> Built | None:
        """Return the factor after a change, or None if a new one is predicted to cost less."""
        failure = None

        def follow(built: Built) -> Built | None:
            nonlocal failure
            factor, method = built.factor, built.method
            if not self._pays_to_follow(built, change):
                return None
            cost = built.update_cost + factor.update_cost
            can_rebuild = built.update_cost and method.split and not method.split(self.matrix)[1]
            if can_rebuild and method.cost(change.after).is_outgrown(cost):
                raise CheckFailed(
                    "a long chain of updates has cost as much as a fresh factorisation"
                )
            try:
                return Built(followed(factor, change, self.damp), method, cost)
            except (CheckFailed, np.linalg.LinAlgError) as cause:
                if method.is_shortcut:  # the backend's own factor may be able to follow
                    raise
                failure = str(cause)
                return None

        with suppress(NoMethod):
            if built := self.walk(follow, attrgetter("is_inherited")):
                return built
        if failure:
            raise CheckFailed(failure)
        return None

    def _pays_to_follow(self, built: Built, change: Change) -> bool:
        after, method, is_adjoint = change.after, built.method, built.factor.is_adjoint
        lopsided = after.shape[1 - is_adjoint] > WRONG_SIDE * after.shape[is_adjoint]
        in_doubt = lopsided and after.shape != self.matrix.shape
        in_doubt |= is_adjoint and self.damp is not None and not is_wide(after)  # see `Dual`
        if in_doubt and method.uses_adjoint(after) != is_adjoint:
            return False
        # A new factor takes in an edit, and a sparse update, which is one in all but name.
        is_edit = change.edit or all(term.is_sparse for term in change.terms)
        if not (is_edit and method.split):
            return True
        rank = sum(term.rank for term in change.updates) or change.rank
        pays = method.cost(after).is_worth_updating(min(after.shape), rank)
        return pays or (not change.edit and bool(method.split(after)[1]))

    def damped(self, damp: Array | float | None) -> Problem:
        """Return the problem with another damping, from the undamped work if there is any."""
        source = self if self.damp is None else (self.origin or self).undamped
        if source and source is not self and self.since:
            source = source.changed(self.since, self.dtype)
        if source and damp is None:
            return source
        inherited = None
        if source and damp is not None and self.plan.first is None and all(self.matrix.shape):
            inherited = Step(self.plan.own, partial(source._damped, damp))
        return replace(
            self, damp=damp, inherited=inherited, origin=None, since=None, undamped=source
        )

    def _damped(self, damp: Array | float) -> Built | None:
        with suppress(CheckFailed, np.linalg.LinAlgError):
            built = self.walk(lambda built: built, attrgetter("is_inherited"))
            return Built(damped(built.factor, damp), built.method)
        return None

    def refactorized(self) -> Problem:
        """Factorise what the backend can take in, and keep the rest as updates."""
        if (split := self.plan.own.split) is None:  # the user's preconditioner carries on
            if not self.is_reshaped:
                return self
            return Problem(self.matrix, self.plan, self.dtype, self.damp, self.prepare().inherited)
        matrix, rest = split(self.matrix)
        problem = Problem(matrix, self.plan, self.dtype, self.damp)
        return reduce(lambda problem, term: problem.updated(term, self.dtype), rest, problem)
