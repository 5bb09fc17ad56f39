"""Iterative refinement: the one loop in which every factor corrects its solution."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix
from .._matrices.stored import Dense
from .._support.linalg import SAFE_MAX, SAFE_MIN, Array, largest, nonzero, norms
from .._support.results import CheckFailed
from .base import DOUBLE_RTOL, Correction, Factor, Goal
from .estimate import Sensitivity

# A correction above this share of the one before consists of rounding errors.
STALLED = 0.5
# The most corrections. A method that gains a digit in each needs sixteen from a good start.
MAX_STEPS = 32
# Corrections that have stalled may exceed the estimated rounding errors by this factor. The
# estimates leave out the growth of errors in long sums.
NOISE_SLACK = 1e3
# An estimate that nobody reads is not sharpened if it is below this.
UNREAD = 1e-8


class Answer(NamedTuple):
    """A solution, and what its error is made of."""

    X: Array
    iterations: int = 0
    remainder: Array | float = np.nan  # what further corrections would add; NaN if unchecked
    last: Correction | None = None

    def rounding(self, d: Array, sensitivity: Sensitivity, is_adjoint: bool) -> Array:
        """Return the error that no further correction would remove."""
        assert self.last is not None
        return self.last.unresolved + sensitivity.rounding(
            d, self.X, self.last.residual, is_adjoint
        )


def refine(factor: Factor, B: Matrix, goal: Goal, is_adjoint: bool = False) -> Answer:
    """Solve with the factor's matrix, or with its adjoint.

    Corrections go on until the factor's own bound meets ``rtol``, until the next one would be
    negligible, or until they stall. Each is expected to shrink as the last one did.
    """
    if is_adjoint != factor.is_adjoint and (units := _units(factor, B)) is not None:
        return _in_units(factor, B, goal, is_adjoint, units)
    return _refine(factor, B, goal, is_adjoint)


def _refine(factor: Factor, B: Matrix, goal: Goal, is_adjoint: bool) -> Answer:
    correct = factor.adjoint_correction if is_adjoint else factor.correction
    X, size, done = None, np.full(B.shape[1], np.inf), np.zeros(B.shape[1], bool)
    met = Sensitivity(0.0, 0.0, 0.0)
    for steps in range(MAX_STEPS):
        last = correct(B, X, goal)
        met = Sensitivity(*map(max, met, last.sensitivity))  # a short iteration meets little
        last = last._replace(sensitivity=met)
        ratio, previous, X, size = last.size / nonzero(size), X, last.X, last.size
        goal = goal._replace(spent=goal.spent + (last.iterations or 0))
        remainder = size * np.minimum(np.maximum(ratio, last.contraction), 1)
        if previous is not None:
            remainder = np.where(done | (ratio > STALLED), norms(X - previous), remainder)
        answer = Answer(X, steps if last.iterations is None else goal.spent, remainder, last)
        done |= _is_enough(factor, answer, goal.rtol, is_adjoint, steps > 0)
        if steps > 1:  # the first answer may be all error
            if factor.has_gap and (~done & (ratio > NOISE_SLACK)).any():
                raise CheckFailed("refinement diverges")
            done |= ratio > STALLED
        if done.all():
            return answer
    raise CheckFailed("refinement converges too slowly")


def _is_enough(
    factor: Factor, answer: Answer, rtol: float, is_adjoint: bool, is_refined: bool
) -> Array:
    X, _, remainder, last = answer
    assert last is not None
    known, length, d = last.sensitivity, norms(X), factor.scales
    if is_refined and np.any(remainder > DOUBLE_RTOL * length):
        known = factor.sharpened(known)  # a loose bound would pass this off as rounding
    if is_adjoint:
        rounded = known.scaled_norm * length
    else:  # both in the user's units and in scaled ones, so that small coefficients count too
        rounded = known.norm * norms(d[:, None] * X)
        length = np.minimum(length, rounded / (known.scaled_norm or 1.0))
    if not is_refined:
        bound = remainder + answer.rounding(d, known, is_adjoint)
        return (bound <= rtol * length) | (last.size == 0)
    negligible = np.maximum(factor.matrix.roundoff * rounded, last.unresolved / NOISE_SLACK)
    return remainder <= np.maximum(negligible, factor.settings.loosened(rtol) * length / 2)


def _units(factor: Factor, C: Matrix) -> Array | None:
    """Return multipliers for ``C`` if ``(AᴴA)⁻¹C`` could underflow or overflow on the way."""
    size = largest(factor.scales)
    return None if size == 0 or SAFE_MIN < size * size < SAFE_MAX else size / nonzero(C.scales)


def _in_units(factor: Factor, C: Matrix, goal: Goal, is_adjoint: bool, units: Array) -> Answer:
    inner = Goal(goal.rtol, lambda Y: goal.report(Y / units), goal.is_watched)
    X, iterations, remainder, last = _refine(factor, Dense(C.dense() * units), inner, is_adjoint)
    assert last is not None
    last = last._replace(residual=last.residual / units, unresolved=last.unresolved / units)
    return Answer(X / units, iterations, remainder / units, last)


def estimate(factor: Factor, answer: Answer, is_adjoint: bool, enough: float) -> Array:
    """Return the absolute error of each column.

    The factor's own bounds serve if they put the relative error below ``enough``.
    """
    assert answer.last is not None
    known, allowed = answer.last.sensitivity, enough * norms(answer.X)
    rounding = answer.rounding(factor.scales, known, is_adjoint)
    if not (rounding + answer.remainder <= allowed).all():
        rounding = answer.rounding(factor.scales, factor.sharpened(known), is_adjoint)
    if factor.has_gap and not (answer.remainder <= NOISE_SLACK * rounding + allowed).all():
        raise CheckFailed("refinement stalls above the level of rounding")
    return rounding + answer.remainder


def checked_solve(factor: Factor, B: Array, is_adjoint: bool = False) -> Array:
    """Solve for a step of other work, which must not take a stalled refinement for an answer."""
    answer = refine(factor, Dense(B), Goal(), is_adjoint)
    estimate(factor, answer, is_adjoint, UNREAD)
    return answer.X


def solve_gram(factor: Factor, C: Array) -> Array:
    """Return ``(AᴴA)⁺C``."""
    if (X := factor.gram(C)) is not None:
        return X
    return checked_solve(factor, checked_solve(factor, C, is_adjoint=True))


def settle(improve: Callable[[Array], tuple[Array, Array, Array | float]], X: Array) -> Array:
    """Repeat a step of another kind until it is negligible, or stalls.

    ``improve(X)`` returns the new ``X``, the size of the step, and a size that is negligible.
    """
    done, previous = np.zeros(X.shape[1], bool), np.full(X.shape[1], np.inf)
    for _ in range(MAX_STEPS):
        X, size, negligible = improve(X)
        done |= (size <= negligible) | (size > STALLED * previous)
        if done.all():
            return X
        previous = size
    raise CheckFailed("refinement converges too slowly")
