"""Run a Krylov method to a stopping rule.

The recurrences drift from the true residual, which leaves a forward error of ε κ². Each step of
refinement is a restart, and brings that down to what LAPACK gives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from .._matrices.base import Matrix, normal_residual, residual
from .._matrices.stored import Dense
from .._support.linalg import SAFE_MAX, Array, nonzero, norms
from .._support.progress import tracked
from .._support.results import CheckFailed, OutOfIterations
from .base import Correction, Factor, Goal
from .estimate import Sensitivity
from .krylov import Iterate
from .product_form import ProductForm

# In exact arithmetic a Krylov method ends after n steps. One that takes this many times as long,
# and reduces the gradient by less than the factor below, has stagnated.
PATIENCE, PROGRESS = 50, 0.1

# The true residual may miss gtol by this factor, or by rounding, where the recurrences meet it.
DRIFT = 10
NOT_DEFINITE = (
    "the preconditioner is not Hermitian positive definite (pass one that is, and that is near "
    "inv(A.H @ A), such as IncompleteCholesky(); the solve of spilu is not)"
)

# A stopping rule tells which columns of ``X = start + iterate.x`` have converged.
Rule: TypeAlias = Callable[[Array, Iterate], Array]


class Run(NamedTuple):
    """Where each column has stopped."""

    X: Array
    residual: Array
    gradient: Array  # as ``measure`` gave it
    iterations: int


def run(
    matrix: Matrix,
    iterates: Iterator[Iterate],
    start: Array | None,
    has_converged: Rule,
    goal: Goal,
    budget: int,
    measure: Callable[[Iterate], Array] = attrgetter("gradient"),
) -> Run:
    """Iterate until every column has converged, freezing each as it does."""
    for count in tracked(range(budget - goal.spent + 1), "iterations", counted=False):
        with np.errstate(over="ignore", invalid="ignore"):  # a breakdown is caught below
            iterate = next(iterates)
            X = iterate.x if start is None else start + iterate.x
            done = has_converged(X, iterate)
        if count == 0:
            k = X.shape[1]
            result, stopped, active = X, np.zeros((2, k)), np.ones(k, bool)
            least, earlier, sizes = iterate.gradient, iterate.gradient, stopped
        else:
            matrix.count(k)
            least = np.minimum(least, iterate.gradient)
            if count % (PATIENCE * (len(iterate.d) + 1)) == 0:
                if (active & ~done & (least > PROGRESS * earlier)).any():
                    raise CheckFailed("rounding errors keep the iteration from converging")
                earlier = least
            result = X if np.count_nonzero(active) == k else np.where(active, X, result)
            if goal.record:
                sizes = np.where(active, goal.measure(X, iterate), sizes)
                goal.record(*sizes)
            goal.report(result)
        if 0 < np.count_nonzero((iterate.gradient > 0) & ~done) == k:
            continue
        stopped = np.where(active, [iterate.residual, measure(iterate)], stopped)
        active &= ~done
        if not (iterate.gradient[active] > 0).all():
            raise CheckFailed(f"the iteration met NaN, or {NOT_DEFINITE}")
        if not active.any():
            return Run(result, stopped[0], stopped[1], count)
    raise OutOfIterations


def as_correction(
    found: Run, X: Array | None, sensitivity: Sensitivity, unresolved: Array
) -> Correction:
    """Return a run as a correction of ``X``. Only a restart shows how far the first has drifted."""
    size = norms(found.X if X is None else found.X - X)
    contraction = float(X is None)
    return Correction(
        found.X, size, contraction, found.residual, sensitivity, unresolved, found.iterations
    )


def useful_guess(
    matrix: Matrix, B: Array, guess: Array | None, N: ProductForm | None = None
) -> Array | None:
    """Return a guess without its part in the null space ``N``, or zero where that fits better."""
    if guess is None:
        return None
    with np.errstate(over="ignore", invalid="ignore"):  # it may be anything
        X = np.where(norms(guess) < SAFE_MAX**2, guess, 0)
        X = N.project_out(X) if N else X
        X = np.where(np.isfinite(X), X, 0)
        return np.where(norms(residual(matrix, X, B)) < norms(B), X, 0)


def run_to_gtol(factor: Factor, B: Array, goal: Goal) -> Run:
    """Run the named method once, to the stopping rule of Gould and Scott."""
    matrix, settings, gtol = factor.matrix, factor.settings, factor.settings.gtol or 0.0
    size, start = norms(B), useful_guess(matrix, B, goal.guess)
    slope = norms(matrix.rmatmat(B)) / nonzero(size)

    def meets(tolerance: float, r: Array, gradient: Array) -> Array:
        return (gradient <= tolerance * slope * r) | (r <= tolerance * size)

    def has_converged(X: Array, iterate: Iterate) -> Array:
        return meets(gtol, iterate.residual, iterate.gradient_norms())

    iterates = settings.krylov(matrix, factor.preconditioner, residual(matrix, start, B))
    result = run(matrix, iterates, start, has_converged, goal, settings.budget(matrix))
    gradient, left = normal_residual(matrix, result.X, Dense(B))
    if not meets(max(DRIFT * gtol, matrix.roundoff**0.5), left, norms(gradient)).all():
        raise CheckFailed("rounding errors have taken the recurrences away from the true residual")
    return result
