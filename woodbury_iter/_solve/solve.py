"""One solve: walk the plan, refine, estimate the error, and return, warn or raise."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from .._factors.base import Factor, Goal
from .._factors.rank_rule import is_definite
from .._factors.refinement import Answer, refine
from .._matrices.base import Matrix
from .._matrices.inputs import extreme_sizes, scale_columns
from .._matrices.stacked import padded
from .._support.counting import count_products
from .._support.results import ConvergenceError, OutOfIterations, Solution, warn
from .accuracy import Verdict, judge
from .messages import DROPPED, check_range, out_of_reach
from .problem import Built, NoMethod, Problem
from .watch import Request, Stopped, Watch


class Operation(NamedTuple):
    """What to do with a factor, and the axes of the matrix along which that takes and gives."""

    run: Callable[[Factor, Matrix, Goal], Answer]
    takes: int
    gives: int


FORWARD = Operation(refine, 0, 1)
ADJOINT = Operation(partial(refine, is_adjoint=True), 1, 0)


INTERNAL = Request()


def solve(
    problem: Problem, operation: Operation, B: Matrix, request: Request = INTERNAL
) -> Solution:
    """Return the solution for a checked block."""
    system, guess = problem.system, request.guess
    zero = np.zeros((system.shape[operation.gives], B.shape[1]))
    if not (B.shape[1] and all(system.shape)):
        return Solution(
            request.present(zero), 0.0, 0, partial(known_rank, problem), "nothing to solve"
        )
    system.check_unchanged()

    # Bring huge or tiny right-hand sides near 1, and give them the rows of damping.
    if (sizes := extreme_sizes(B)) is not None:
        with np.errstate(over="ignore"):
            B, guess = scale_columns(B, 1 / sizes), None if guess is None else guess / sizes
    if missing := system.shape[operation.takes] - B.shape[0]:
        B = padded(B, missing)

    watch = Watch(system, B, sizes, request, zero)
    is_watched = bool(request.callback or request.monitor)
    record = watch.record if request.is_reported else None
    start = request.start if sizes is None else None
    goal = Goal(request.rtol, watch.report, is_watched, record, guess=guess, start=start)

    def attempt(built: Built) -> tuple[Built, Verdict]:
        watch.norms.clear()
        try:
            answer = operation.run(built.checked, B, goal)
            return built, judge(problem, built.factor, B, answer, operation.gives == 0, request)
        except Stopped:
            return built, Verdict(watch.X, np.nan, watch.count, is_converged=False)

    def solution(verdict: Verdict, name: str, rank: int | None = None) -> Solution:
        x = watch.shown(verdict.X)
        estimate = max(verdict.error, float(np.finfo(x.dtype).eps) / 2)
        found = partial(known_rank, problem) if rank is None else rank
        rest = verdict.is_converged, count_products(0), watch.history(x)
        return Solution(x, estimate, verdict.iterations, found, name, *rest)

    causes: list[str] = []
    try:
        is_wanted = problem.is_factored if request.is_factored else bool
        built, verdict = problem.walk(attempt, is_wanted, causes)
    except (NoMethod, OutOfIterations) as failure:
        best = solution(Verdict(watch.X, np.inf, watch.count, is_converged=False), "no method")
        raise ConvergenceError(out_of_reach(problem, failure), best) from None

    name = built.factor.name + ", as a fallback" * built.method.is_fallback
    result = solution(verdict, name, built.factor.rank)
    check_range(result, verdict.X)
    if request.is_judged and built.method.is_fallback and (passed := problem.plan.choice.passed):
        cause = (causes or ["it does not fit the changed matrix"])[0]
        warn(DROPPED.format(passed, cause), LinAlgWarning)
    if request.is_judged and verdict.warning:
        warn(verdict.warning, LinAlgWarning)
    return result


def known_rank(problem: Problem) -> int | None:
    """Return the rank, or None if the first factor that passes its checks cannot tell it."""
    system = problem.system
    if not all(system.shape) or is_definite(system, problem.plan.settings.rcond):
        return min(system.shape)
    system.check_unchanged()

    def read(built: Built) -> int | None:
        return None if built.factor.find_rank() is None else built.checked.find_rank()

    try:
        return problem.walk(read, problem.is_factored)
    except NoMethod:
        return None
