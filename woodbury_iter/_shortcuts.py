"""Solves that start from what is known of the factorised matrix: ``A⁺b``, or ``(AᴴA)⁻¹``."""

from collections.abc import Callable, Iterator

import numpy as np

from . import _solving
from ._algebra.paper import PaperForm
from ._linalg import Array, adjoint, nonzero, norms, probes
from ._matrices.base import Matrix
from ._matrices.updated import factors
from ._solve.inverse import Answer, Goal, Inverse, Start
from ._solve.rooted import RootInverse
from ._state import State

# Probes of a base solution, and the factor by which what they see is taken to be too small.
STALE_PROBES, STALE_MARGIN = 3, 10


def _staleness(origin: State, name: str, draw: Callable[[], Array], B: Matrix, X0: Array) -> Array:
    """Sample the error in ``X0`` by ``Yᴴ(B − A X0)``, for stored probes ``Y = A draw()``.

    It vanishes if ``X0 = A⁺B``, and costs O(m + n).
    """
    if name not in origin.cache:
        Y = origin.matrix.matmat(draw())
        origin.cache[name] = Y, origin.matrix.rmatmat(Y)
    Y, AhY = origin.cache[name]
    with np.errstate(over="ignore", invalid="ignore"):  # X0 may be anything
        return norms(adjoint(Y) @ B.dense() - adjoint(AhY) @ X0) / Y.shape[1] ** 0.5


def _gradient_at_base(
    state: State, inverse: Inverse, B: Matrix, X0: Array, goal: Goal
) -> Answer | None:
    """Solve after one update without reading ``A``, if ``X0 = A⁺B`` allows it.

    As ``Aᴴ(b − A x0) = 0``, the gradient at ``x0`` needs only ``AᴴU`` and ``UᴴU``. Probes
    ``A F ω`` test that premise, and measure the whitened error in ``x0``.
    """
    origin = state.origin
    base = origin.inverse if origin and state.products else None
    if not (isinstance(base, RootInverse) and isinstance(inverse, RootInverse)):
        return None
    assert origin and state.products
    if base.deficient or state.method.distributed:
        return None
    stale = _staleness(origin, "root", lambda: base.F.apply(probes(base.rank, STALE_PROBES)), B, X0)
    (term,), (AhU, UhU), b = state.since, state.products, B.dense()
    with np.errstate(over="ignore", invalid="ignore"):  # X0 may be anything
        w = term.V.rmatmat(X0)
        gradient = term.V.matmat(term.U.rmatmat(b) - adjoint(AhU) @ X0 - UhU @ w) - AhU @ w
        # The update amplifies a whitened error by at most the root of the defect's growth.
        doubt = STALE_MARGIN * stale * np.sqrt(max(inverse.root.defect / base.root.defect, 1))
        start = Start(X0, gradient, B.scales + norms(inverse.d * X0), doubt)
        return inverse.first_step(start, goal).answer


class PaperRoute(Inverse):
    """The paper's algorithm, on the inner solves of an iterative or a user's backend."""

    def __init__(self, state: State) -> None:
        self.origin, self.matrix, self.terms = state.origin or state, state.matrix, state.since
        self.form, self.rank, self.stands_in = None, None, False
        if self.terms:
            U, self.V = factors(self.terms, self.matrix.shape)
            AhU = self.origin.matrix.rmatmat(U)
            self.form = PaperForm(self._gram, self.V, AhU, adjoint(U) @ U)

    def _gram(self, C: Array) -> Array:
        own = self.origin.method.solve
        return own(C) if own else _solving.apply(self.origin, _solving.gram, C)

    def _base(self, B: Array) -> Array:
        own = self.origin.method.solve
        if own:
            return own(self.origin.matrix.rmatmat(B))
        return _solving.apply(self.origin, _solving.forward, B)

    @property
    def applies(self) -> bool:
        """Whether ``V`` lies in the row space of ``A``, and the update keeps the rank."""
        if self.form is None:
            return True
        tolerance = self.origin.method.settings.eps**0.5
        if np.abs(np.linalg.eigvals(self.form.capacitance)).min() < tolerance:
            return False
        if not self.origin.method.solve and self.origin.inverse.rank == len(self.V):
            return True
        v = self.V @ (probes(self.V.shape[1], 1) / nonzero(norms(self.V))[:, None])
        error = norms(self._base(self.origin.matrix.matmat(v)) - v)
        return bool(error[0] <= tolerance**0.5 * norms(v)[0])

    def _is_current(self, X0: Array, B: Matrix) -> bool:
        """Test ``X0`` with the probe ``A (AᴴA)⁻¹ω``, which measures ``x* − x0``."""
        origin = self.origin
        stale = _staleness(origin, "gram", lambda: self._gram(probes(len(X0), 1)), B, X0)
        return bool((stale <= STALE_MARGIN * origin.method.settings.default_rtol * norms(X0)).all())

    def solve(self, B: Matrix, goal: Goal, X0: Array | None = None) -> Answer:
        b = B.dense()
        X = X0 if X0 is not None and self._is_current(X0, B) else self._base(b)
        if self.form:
            X = self.form.solution(X, np.vstack([term.U.rmatmat(b) for term in self.terms]))
        goal.report(X)
        return Answer(X, np.nan, 0)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        W = self._gram(C.dense())
        return Answer(self.matrix.matmat(self.form.correct(W) if self.form else W), np.nan, 0)


class Once(Inverse):
    """Another inverse, applied once and unchecked."""

    def __init__(self, inverse: Inverse) -> None:
        self.inverse, self.rank, self.stands_in = inverse, inverse.rank, inverse.stands_in

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        answer = self.inverse.once(B)
        goal.report(answer.X)
        return answer._replace(error=np.nan)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return self.inverse.once_adjoint(C)._replace(error=np.nan)


def unrefined(state: State) -> Iterator[Inverse]:
    """Yield the ladder for ``refine=False``, which starts at the paper's route if that applies."""
    (m, n), r = state.matrix.shape, sum(term.rank for term in state.since)
    if not state.method.direct and m >= n >= r and (state.origin or not state.derived):
        if "paper" not in state.cache:
            route = PaperRoute(state)
            state.cache["paper"] = route if route.applies else None
        if state.cache["paper"]:
            yield state.cache["paper"]
    yield from map(Once, state.inverses())


def with_base_solution(state: State, X0: Array, inverse: Inverse, B: Matrix, goal: Goal) -> Answer:
    """Solve, using ``X0 = A⁺B`` wherever it is current and saves work."""
    if isinstance(inverse, PaperRoute):
        return inverse.solve(B, goal, X0)
    return _gradient_at_base(state, inverse, B, X0, goal) or inverse.solve(B, goal)
