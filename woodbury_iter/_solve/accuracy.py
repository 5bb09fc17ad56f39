"""Judge an answer: estimate its error, sharpen that if it matters, and say whether to warn."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .._factors.base import DOUBLE_RTOL, Factor, Goal, Settings
from .._factors.rank_rule import suits_iteration
from .._factors.refinement import UNREAD, Answer, estimate, refine
from .._matrices.base import Matrix
from .._matrices.cost import allows_dense_qr
from .._matrices.stored import Dense
from .._support.linalg import Array, fill_zeros, largest, nonzero, norms, probes
from .._support.results import CheckFailed
from . import componentwise
from .messages import NO_DIGIT, NO_GAP
from .problem import Problem
from .watch import Request

# A gradient at x = 0 within this many roundoffs, in each column, makes 0 a right answer. So does
# one within √ε if x is small too, as where b is itself a computed residual.
ZERO_GRADIENT = 32


class Verdict(NamedTuple):
    X: Array
    error: float  # relative, for the worst column
    iterations: int
    warning: str = ""
    is_converged: bool = True


def judge(
    problem: Problem, factor: Factor, B: Matrix, answer: Answer, is_adjoint: bool, request: Request
) -> Verdict:
    X, iterations, settings = answer.X, answer.iterations, factor.settings
    if answer.last is None:  # nothing is promised
        return Verdict(X, np.nan, iterations)
    enough = max(request.rtol, 0.0 if request.is_reported else UNREAD)
    seen = slice(problem.matrix.shape[not is_adjoint])  # without an adjoint's rows of damping
    errors = _relative(estimate(factor, answer, is_adjoint, enough), X[seen])
    if not factor.has_gap:
        return Verdict(X, max(largest(errors), 1.0), iterations, NO_GAP)
    is_certified = factor.rank is not None and largest(errors) <= max(request.rtol, DOUBLE_RTOL)
    if is_certified or not request.is_judged:
        return Verdict(X, largest(errors), iterations)

    in_doubt = ~(errors < 1)
    if in_doubt.any():
        in_doubt &= _is_live(
            problem.matrix if is_adjoint else problem.system, B, X[seen], is_adjoint, settings
        )
    imbalance = 1.0 if is_adjoint else componentwise.imbalance(factor.scales, X)
    if not factor.uses_scales:
        prefers_qr = in_doubt.any() or not suits_iteration(problem.system, settings.eps)
        has_qr = allows_dense_qr(problem.matrix) and not problem.plan.own.is_direct
        if (prefers_qr and has_qr) or imbalance > componentwise.UNCHECKABLE:
            raise CheckFailed(componentwise.UNSEEN)
    is_deficient = factor.rank is not None and factor.rank < min(problem.system.shape)
    if imbalance > componentwise.BAD_SCALING or (
        in_doubt.any() and not (is_deficient or is_adjoint)
    ):
        X, errors, more = componentwise.improve(
            factor, partial(_solve, factor), B.dense(), X, errors
        )
        errors, iterations = _relative(errors, X), iterations + more
        in_doubt = ~(errors < 1) & _is_live(problem.system, B, X, False, settings)
    error = largest(np.nan_to_num(errors, nan=np.inf, posinf=np.inf))
    return Verdict(X, error, iterations, NO_DIGIT.format(error) * bool(in_doubt.any()))


def _relative(errors: Array, X: Array) -> Array:
    """An error of half the computed ``x`` may be as large as the true one."""
    with np.errstate(over="ignore"):
        errors = errors / nonzero(norms(X))
        return errors / np.maximum(1 - errors, 0.5)


def _solve(factor: Factor, B: Array) -> tuple[Answer, Array]:
    answer = refine(factor, Dense(B), Goal())
    return answer, estimate(factor, answer, False, 0.0)


def _is_live(A: Matrix, B: Matrix, X: Array, is_adjoint: bool, settings: Settings) -> Array:
    """Tell the columns whose solution is not zero to rounding, and so has digits to lose."""
    b, d = B.dense(), fill_zeros(A.scales)[:, None]
    x, rhs = (X, b / d) if is_adjoint else (d * X, b)

    def gradient(b: Array) -> Array:
        return norms(A.matmat(b) if is_adjoint else A.rmatmat(b) / d)

    # What the gradient at x = 0 would be if its terms did not cancel.
    terms = np.maximum(*(gradient(b * probes(len(b), 1, seed)) for seed in (7, 8)))
    eps = max(settings.eps, A.roundoff)
    level = np.where(norms(x) <= norms(rhs), eps**0.5, ZERO_GRADIENT * eps * A.scaled_norm_bound)
    return gradient(b) > level * terms
