"""Run a solve down the fallbacks, and keep the promise: be right, warn, or raise."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from .._matrices.base import Matrix, normal_residual, selector
from .._matrices.inputs import as_right_side, check_finite, extreme_sizes, scale_columns
from .._matrices.stacked import padded
from .._matrices.stored import Dense
from .._methods import units
from .._methods.pseudoinverse import Answer, Goal, Pseudoinverse
from .._support.linalg import Array, nonzero, norms, probes
from .._support.results import CheckFailed, ConvergenceError, Solution, logger, warn
from .unrefined import unrefined

if TYPE_CHECKING:
    from .problem import Problem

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
    refine: bool = True
    callback: Callable[[Array], object] | None = None
    present: Callable[[Array], Array] = np.asarray
    guess: Array | None = None
    monitor: Callable[[Iteration], object] | None = None
    estimated: bool = True  # False if only x is seen


class Iteration(NamedTuple):
    """What a monitor sees. The norms are numbers, or have one for each right-hand side."""

    iteration: int
    x: Array
    residual_norm: Any
    gradient_norm: Any


class _Stopped(Exception):
    """A monitor's StopIteration, in a form that can pass through generators."""


def solve(
    problem: Problem, operation: Operation, B: Matrix, request: Request | None = None
) -> Solution:
    """Without a ``request`` the solve is internal: fully accurate, and silent."""
    rtol, refine, callback, present, guess, monitor, estimated = request or Request()
    system, length = problem.system, problem.system.shape[operation.gives]
    best, count = np.zeros((length, B.shape[1])), 0
    if B.shape[1] == 0:
        return Solution(present(best), 0.0, 0, problem.fallbacks.rank, "nothing to solve")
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
    for way, inverse in problem.fallbacks if refine else unrefined(problem):
        rank = problem.fallbacks.rank if inverse.provisional else inverse.rank
        method = inverse.settings.method + ", as a fallback" * problem.fallbacks.stands_in(way)
        try:
            answer = operation.run(inverse, B, goal)
            if (
                request
                and operation.takes == 0
                and not (answer.exhausted or np.isnan(answer.error))
            ):
                answer = _in_own_units(problem, inverse, B, answer, rtol)
        except CheckFailed as error:
            logger.info("trying the next method, because %s", error)
            causes.append(str(error))
            continue
        except _Stopped:
            return Solution(shown(best), np.nan, count, rank, method, converged=False)
        with np.errstate(over="ignore", under="ignore"):
            x = shown(answer.X)
        estimate = max(_relative_to_truth(answer.error), float(np.finfo(x.dtype).eps) / 2)
        good = not answer.exhausted and _is_representable(x, answer.X)
        solution = Solution(x, estimate, answer.iterations, rank, method, good)
        if answer.exhausted:
            raise ConvergenceError(
                f"no convergence within maxiter={problem.backend.settings.budget(problem.matrix)} "
                "iterations; raise maxiter, try a stronger preconditioner such as Sketch() or "
                "AMG(), or use a direct backend",
                solution,
            )
        if not good:
            raise ConvergenceError(
                f"the solution overflows or underflows {x.dtype}; rescale the data", solution
            )
        if request and problem.backend.passed and problem.fallbacks.stands_in(way):
            causes += [*problem.fallbacks.causes, "it does not fit the changed matrix"]
            warn(
                f"the preconditioner ({problem.backend.passed}) was dropped, because "
                f"{causes[0]}; x is right, but iterations counts another method",
                LinAlgWarning,
            )
        if request and estimate >= 1:
            _warn_of_no_digit(problem, inverse, B, answer.X, estimate, operation.takes)
        return solution
    cause = "; ".join(dict.fromkeys([*problem.fallbacks.causes, *causes]))
    raise ConvergenceError(
        f"the promised accuracy is out of reach: {cause}; try DenseQR, another rcond, "
        "or factorising the changed matrix itself",
        Solution(shown(best), np.inf, 0, None, "no method", converged=False),
    )


def _relative_to_truth(error: float) -> float:
    """An error of half the computed ``x`` may be as large as the true one."""
    return error / max(1 - error, 0.5)


def _in_own_units(
    problem: Problem, inverse: Pseudoinverse, B: Matrix, answer: Answer, rtol: float
) -> Answer:
    """Go on refining if huge columns may hide an error above ``rtol`` in the other unknowns."""
    matrix, rtol = problem.system, max(rtol, problem.backend.settings.default_rtol)
    if inverse.rank is not None and answer.error <= rtol:
        return answer
    if not (matrix.explicit or inverse.uses_scales):  # those of an operator cost products
        return answer
    hiding = units.hiding(matrix, answer.X)
    if hiding <= units.HIDING:
        return answer
    if hiding > units.BLINDING and not inverse.uses_scales:
        raise CheckFailed(units.BLIND)
    return units.uncover(
        matrix, lambda R: inverse.solve(Dense(R), Goal()), B.dense(), answer, inverse.rank
    )


def _warn_of_no_digit(
    problem: Problem, inverse: Pseudoinverse, B: Matrix, X: Array, error: float, axis: int
) -> None:
    """Warn, unless only columns whose solution is zero to rounding lack a digit."""
    A, eps, b = problem.system, problem.backend.settings.eps, B.dense()
    d = nonzero(A.scales)[:, None]
    product = A.matmat if axis else (lambda Y: A.rmatmat(Y) / d)
    # The gradient at x = 0, beside what it would be if its terms did not cancel.
    gradient, terms = norms(product(b)), norms(product(b * probes(len(b), 1, seed=7)))
    terms = np.maximum(terms, norms(product(b * probes(len(b), 1, seed=8))))
    small = norms(X if axis else d * X) <= norms(b / d if axis else b)
    level = np.where(small, eps**0.5, ZERO_GRADIENT * eps * A.scaled_norm_bound)
    live = np.flatnonzero(gradient > level * terms)
    if 0 < len(live) < B.shape[1]:
        rest = B.select(1, selector(live, B.shape[1]))
        error = (ADJOINT if axis else FORWARD).run(inverse, rest, Goal()).error
    if len(live) and error >= 1:
        warn(
            f"no digit of the solution can be trusted (estimated relative error {error:.1e}): "
            "the matrix is so ill-conditioned, or its rows or columns so unequal in size, that "
            "rounding decides x; raise rcond, add damping, or drop nearly dependent columns",
            LinAlgWarning,
        )


def _is_representable(x: Array, X: Array) -> bool:
    """Tell whether each nonzero column of ``X`` has kept its digits as the user's ``x``."""
    peaks = np.abs(x).max(axis=0, initial=0).reshape(-1).tolist()
    tiny = float(np.finfo(x.dtype).tiny)
    return all(tiny <= peak < np.inf or not X[: len(x), j].any() for j, peak in enumerate(peaks))


def presenter(problem: Problem, B: Matrix, ndim: int, axis: int) -> Callable[[Array], Array]:
    """Return the function that gives a result the type and shape that go with ``B``."""
    dtype = np.promote_types(problem.dtype, B.dtype)
    part = slice(problem.matrix.shape[axis]), 0 if ndim == 1 else slice(None)
    return lambda X: problem.form.join(X[part].astype(dtype, copy=False), axis)


def solve_given(
    problem: Problem, operation: Operation, value: Any, name: str, request: Request
) -> Solution:
    """Check a user's right-hand side, and solve."""
    rows, lazy = problem.shape[operation.takes], problem.backend.distributed
    B, ndim = as_right_side(value, name, rows, lazy=lazy)
    check_finite(B, name)
    B = problem.form.inward(B, operation.takes)
    present = presenter(problem, B, ndim, operation.gives)
    return solve(problem, operation, B, request._replace(present=present))
