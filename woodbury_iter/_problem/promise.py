"""Run a solve down the fallbacks, and keep the promise: be right, warn, or raise."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from .._matrices.base import Matrix, normal_residual, selector
from .._matrices.inputs import extreme_sizes, scale_columns
from .._matrices.stacked import padded
from .._methods import componentwise
from .._methods.pseudoinverse import Answer, Goal, Pseudoinverse
from .._support.linalg import TINY, Array, fill_zeros, largest, norms, probes
from .._support.results import CheckFailed, ConvergenceError, Solution, logger, warn
from .fallbacks import Fallbacks, Method

# A gradient at x = 0 within this many roundoffs, in each column, makes 0 a right answer. So does
# one within √ε if x is small too, as where b is itself a computed residual.
ZERO_GRADIENT = 32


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
            answer = operation.run(inverse, B, goal)
            if not (silent or answer.exhausted or np.isnan(answer.error)):
                answer = _improved(fallbacks, inverse, B, answer, rtol, operation.takes)
        except CheckFailed as error:
            logger.info("trying the next method, because %s", error)
            causes.append(str(error))
            continue
        except _Stopped:
            return Solution(shown(best), np.nan, count, rank, name, converged=False)
        with np.errstate(over="ignore", under="ignore"):
            x = shown(answer.X)
        estimate = max(_relative_to_truth(answer.error), float(np.finfo(x.dtype).eps) / 2)
        solution = Solution(x, estimate, answer.iterations, rank, name, not answer.exhausted)
        if answer.exhausted:
            raise ConvergenceError(
                f"no convergence within maxiter={backend.settings.budget(system)} "
                "iterations; raise maxiter, try a stronger preconditioner such as Sketch() or "
                "AMG(), or use a direct backend",
                solution,
            )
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
        elif estimate >= 1:
            _warn_of_no_digit(fallbacks, inverse, B, answer.X, estimate, operation.takes)
        return solution
    cause = "; ".join(dict.fromkeys(filter(None, [*fallbacks.causes, *causes])))
    raise ConvergenceError(
        f"the promised accuracy is out of reach: {cause}; try DenseQR, another rcond, "
        "or factorising the changed matrix itself",
        Solution(shown(best), np.inf, 0, None, "no method", converged=False),
    )


def _relative_to_truth(error: float) -> float:
    """An error of half the computed ``x`` may be as large as the true one."""
    return error / max(1 - error, 0.5)


def _improved(
    fallbacks: Fallbacks, inverse: Pseudoinverse, B: Matrix, answer: Answer, rtol: float, axis: int
) -> Answer:
    """Look more closely if huge columns may hide an error, or before warning of no digit.

    An iteration that does not scale the columns cannot do that, and gives way to the QR.
    """
    if axis and fallbacks.damp is not None:  # the user does not see the rows of damping
        seen = norms(answer.X[: fallbacks.plain.shape[0]])
        with np.errstate(over="ignore"):
            share = largest(norms(answer.X) / np.maximum(seen, TINY))
        answer = answer._replace(error=answer.error * share if answer.error else 0.0)
    if inverse.rank is not None and answer.error <= max(rtol, inverse.settings.default_rtol):
        return answer
    if inverse.is_componentwise:
        return answer
    matrix = fallbacks.matrix
    imbalance = 1.0 if axis else componentwise.imbalance(matrix, answer.X)
    no_digit = _relative_to_truth(answer.error) >= 1
    live = len(_live_columns(fallbacks, inverse, B, answer.X, axis)) if no_digit else 0
    if not inverse.uses_scales:
        spread = not componentwise.suits_iteration(matrix, inverse.settings.eps)
        if ((spread or live) and fallbacks.has_qr) or imbalance > componentwise.UNCHECKABLE:
            raise CheckFailed(componentwise.UNSEEN)
    deficient = inverse.rank is not None and inverse.rank < min(matrix.shape)
    if imbalance > componentwise.BAD_SCALING or (live and not (deficient or axis)):
        answer = componentwise.improve(matrix, inverse, B.dense(), answer)
    if _relative_to_truth(answer.error) < 1:
        return answer
    if len(_live_columns(fallbacks, inverse, B, answer.X, axis)) < B.shape[1]:
        return answer
    rows, measurement = fallbacks.plain.shape[1 - axis], fallbacks.measurement
    if measurement and measurement.confirms(B.dense(), answer.X, bool(axis), rows):
        return answer._replace(error=componentwise.CONFIRMED)
    return answer


def _live_columns(
    fallbacks: Fallbacks, inverse: Pseudoinverse, B: Matrix, X: Array, axis: int
) -> Array:
    """Return the columns whose solution is not zero to rounding."""
    A, X = (fallbacks.plain, X[: fallbacks.plain.shape[0]]) if axis else (fallbacks.matrix, X)
    eps, b, d = max(inverse.settings.eps, A.roundoff), B.dense(), fill_zeros(A.scales)[:, None]
    product = A.matmat if axis else (lambda Y: A.rmatmat(Y) / d)
    # The gradient at x = 0, beside what it would be if its terms did not cancel.
    gradient, terms = norms(product(b)), norms(product(b * probes(len(b), 1, seed=7)))
    terms = np.maximum(terms, norms(product(b * probes(len(b), 1, seed=8))))
    small = norms(X if axis else d * X) <= norms(b / d if axis else b)
    level = np.where(small, eps**0.5, ZERO_GRADIENT * eps * A.scaled_norm_bound)
    return np.flatnonzero(gradient > level * terms)


def _warn_of_no_digit(
    fallbacks: Fallbacks, inverse: Pseudoinverse, B: Matrix, X: Array, error: float, axis: int
) -> None:
    """Warn, unless only columns whose solution is zero to rounding lack a digit."""
    live = _live_columns(fallbacks, inverse, B, X, axis)
    if 0 < len(live) < B.shape[1]:
        rest = B.select(1, selector(live, B.shape[1]))
        with suppress(CheckFailed):
            answer = (ADJOINT if axis else FORWARD).run(inverse, rest, Goal())
            error = _improved(fallbacks, inverse, rest, answer, 0.0, axis).error
    if len(live) and error >= 1:
        warn(
            f"no digit of the solution can be trusted (estimated relative error {error:.1e}): "
            "the matrix is so ill-conditioned, or its rows or columns so unequal in size, that "
            "rounding decides x; raise rcond, add damping, or drop nearly dependent columns",
            LinAlgWarning,
        )


def check_range(solution: Solution, X: Array) -> None:
    """Check that each nonzero column of ``X`` has kept its digits as the user's ``solution.x``."""
    x = solution.x
    peaks, tiny = np.abs(x).max(axis=0, initial=0).reshape(-1), float(np.finfo(x.dtype).tiny)
    for j, peak in enumerate(peaks.tolist()):
        if not tiny <= peak < np.inf and X[: len(x), j].any():
            raise ConvergenceError(
                f"the solution overflows or underflows {x.dtype}; rescale the data",
                replace(solution, converged=False),
            )
