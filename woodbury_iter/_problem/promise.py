"""Run a solve down the fallbacks, and keep the promise: be right, warn, or raise."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from .._matrices.base import Matrix, normal_residual
from .._matrices.inputs import extreme_sizes, scale_columns
from .._matrices.stacked import padded
from .._methods.pseudoinverse import Answer, Goal, Pseudoinverse, Settings
from .._support.linalg import Array, norms
from .._support.results import CheckFailed, ConvergenceError, Solution, logger, warn
from .assessment import Assessment, relative_to_truth
from .fallbacks import Fallbacks, Method

NO_DIGIT = (
    "no digit of the solution can be trusted (estimated relative error {:.1e}): the matrix is so "
    "ill-conditioned, or its rows or columns so unequal in size, that rounding decides x; raise "
    "rcond, add damping, or drop nearly dependent columns"
)


class Operation(NamedTuple):
    """A method of a pseudoinverse, and the axes of the matrix along which it takes and gives."""

    run: Callable[[Pseudoinverse, Matrix, Goal], Answer]
    takes: int
    gives: int


FORWARD = Operation(lambda inverse, B, goal: inverse.solve(B, goal), 0, 1)
ADJOINT = Operation(lambda inverse, C, goal: inverse.solve_adjoint(C, goal), 1, 0)
GRAM = Operation(lambda inverse, C, goal: inverse.gram(C), 1, 1)
WHITEN = Operation(lambda inverse, C, goal: inverse.whiten(C), 1, 1)


class Request(NamedTuple):
    """A solve whose result a user sees. ``present`` gives it the user's type and shape."""

    rtol: float = 0.0
    methods: Iterable[tuple[Method, Pseudoinverse]] | None = None  # in place of the fallbacks
    callback: Callable[[Array], object] | None = None
    present: Callable[[Array], Array] = np.asarray
    guess: Array | None = None
    monitor: Callable[[Iteration], object] | None = None
    estimated: bool = True  # False if only x is seen
    silent: bool = False  # True if the caller judges x by other means, and wants no warning


class Iteration(NamedTuple):
    """What a monitor sees. The norms are numbers, or have one for each right-hand side."""

    iteration: int
    x: Array
    residual_norm: Any
    gradient_norm: Any


class _Stopped(Exception):
    """A monitor's StopIteration, in a form that can pass through generators."""


def solve(
    fallbacks: Fallbacks, operation: Operation, B: Matrix, request: Request | None = None
) -> Solution:
    """Without a ``request`` the solve is internal: fully accurate, and silent."""
    request = request or Request(estimated=False, silent=True)
    rtol, methods, callback, present, guess, monitor, estimated, silent = request
    system, backend = fallbacks.matrix, fallbacks.backend
    length = system.shape[operation.gives]
    best, count = np.zeros((length, B.shape[1])), 0
    if B.shape[1] == 0:
        return Solution(present(best), 0.0, 0, fallbacks.rank, "nothing to solve")
    if (sizes := extreme_sizes(B)) is not None:
        with np.errstate(over="ignore"):
            B, guess = scale_columns(B, 1 / sizes), None if guess is None else guess / sizes
    if missing := system.shape[operation.takes] - B.shape[0]:  # the rows of damping
        B = padded(B, missing)

    def shown(X: Array) -> Array:
        return present(X if sizes is None else X * sizes)

    def report(X: Array) -> None:
        nonlocal best, count
        best, count = X, count + 1
        if callback:
            callback(shown(X).copy())
        if monitor:
            x, (gradient, residual) = shown(X).copy(), normal_residual(system, X, B)
            both = np.array([residual, norms(gradient)]) * (1 if sizes is None else sizes)
            try:
                monitor(Iteration(count, x, *(both[:, 0].tolist() if x.ndim == 1 else both)))
            except StopIteration:
                raise _Stopped from None

    causes: list[str] = []
    goal = Goal(rtol, report, bool(callback or monitor), guess, estimated)
    for method, inverse in methods or fallbacks:
        rank = fallbacks.rank if inverse.rank is None and not methods else inverse.rank
        name = inverse.settings.method + ", as a fallback" * fallbacks.is_fallback(method)
        try:
            answer, lacks_digit = operation.run(inverse, B, goal), False
            if not (silent or answer.exhausted or np.isnan(answer.error)):
                assessment = Assessment(fallbacks, inverse, is_adjoint=operation.gives == 0)
                answer, lacks_digit = assessment.of(B, answer, rtol)
        except CheckFailed as error:
            logger.info("trying the next method, because %s", error)
            causes.append(str(error))
            continue
        except _Stopped:
            return Solution(shown(best), np.nan, count, rank, name, converged=False)
        with np.errstate(over="ignore", under="ignore"):
            x = shown(answer.X)
        estimate = max(relative_to_truth(answer.error), float(np.finfo(x.dtype).eps) / 2)
        solution = Solution(x, estimate, answer.iterations, rank, name, not answer.exhausted)
        if answer.exhausted:
            raise ConvergenceError(_exhausted(backend.settings, system), solution)
        check_range(solution, answer.X)
        if silent:
            return solution
        if backend.passed and fallbacks.is_fallback(method):
            causes += [*filter(None, fallbacks.causes), "it does not fit the changed matrix"]
            warn(
                f"the preconditioner ({backend.passed}) was dropped, because "
                f"{causes[0]}; x is right, but iterations counts another method",
                LinAlgWarning,
            )
        if inverse.caveat:
            warn(inverse.caveat, LinAlgWarning)
        elif lacks_digit:
            warn(NO_DIGIT.format(estimate), LinAlgWarning)
        return solution
    cause = "; ".join(dict.fromkeys(filter(None, [*fallbacks.causes, *causes])))
    raise ConvergenceError(
        f"the promised accuracy is out of reach: {cause}; try DenseQR, another rcond, "
        "or factorising the changed matrix itself",
        Solution(shown(best), np.inf, 0, None, "no method", converged=False),
    )


def _exhausted(settings: Settings, system: Matrix) -> str:
    remedy = "try a stronger preconditioner such as Sketch() or AMG(), or use a direct backend"
    if settings.mismatch:
        remedy = (
            "add damping, or correct A.rmatvec: it differs from the adjoint of A.matvec by "
            f"{settings.mismatch:.0e}, which the condition number magnifies"
        )
    budget = settings.budget(system)
    return f"no convergence within maxiter={budget} iterations; raise maxiter, {remedy}"


def check_range(solution: Solution, X: Array) -> None:
    """Check that each nonzero column of ``X`` has kept its digits as the user's ``solution.x``."""
    x = solution.x
    peaks, tiny = np.abs(x).max(axis=0, initial=0).reshape(-1), float(np.finfo(x.dtype).tiny)
    if solution.error_estimate >= 1:  # it has no digits to keep, as where it is zero to rounding
        tiny = 0.0
    for j, peak in enumerate(peaks.tolist()):
        if not tiny <= peak < np.inf and X[: len(x), j].any():
            raise ConvergenceError(
                f"the solution overflows or underflows {x.dtype}; rescale the data",
                replace(solution, converged=False),
            )
