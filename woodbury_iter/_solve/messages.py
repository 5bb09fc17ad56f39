"""What a solve says when it cannot keep the promise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._support.linalg import Array
from .._support.results import ConvergenceError, OutOfIterations, Solution
from .light_rows import PUSHED_OUT
from .problem import Problem

NO_DIGIT = (
    "no digit of the solution can be trusted (estimated relative error {:.1e}): the matrix is so "
    "ill-conditioned, or its rows or columns so unequal in size, that rounding may decide x; raise "
    "rcond, add damping, or drop nearly dependent columns"
)
NO_GAP = (
    "no digit of the solution can be trusted, since the rank was cut where the singular values "
    "have no gap; add damping, pass an rcond, or use double precision if the data are in single"
)
DROPPED = (
    "the preconditioner ({}) was dropped, because {}; x is right, but iterations counts another "
    "method"
)


def out_of_reach(problem: Problem, failure: Exception) -> str:
    """Name the cause of a `ConvergenceError`, and what to try."""
    settings = problem.plan.settings
    if not isinstance(failure, OutOfIterations):
        remedy = "try DenseQR, another rcond, or factorising the changed matrix itself"
        if PUSHED_OUT in str(failure):
            return f"the promised accuracy is out of reach: {PUSHED_OUT}"
        cause = str(failure) or "the preconditioner does not fit the changed matrix"
        return f"the promised accuracy is out of reach: {cause}; {remedy}"
    remedy = "try a stronger preconditioner such as Sketch() or AMG(), or use a direct backend"
    if settings.mismatch:
        remedy = (
            "add damping, or correct A.rmatvec: it differs from the adjoint of A.matvec by "
            f"{settings.mismatch:.0e}, which the condition number magnifies"
        )
    budget = settings.budget(problem.system)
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
                replace(solution, rank=None, converged=False),
            )
