"""Active-set methods. A step holds the active unknowns at their bounds and solves for the others.

In block pivoting, every free unknown that has crossed a bound then becomes active, and every active
one whose gradient points into the box becomes free. The method is exact once nothing changes. It
could cycle, so it is given up when the number of changes stops falling.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from .._support.linalg import Array, largest
from ._constrained import Point
from ._subproblem import Subproblem, weights_for

# Refinement goes on while a step leaves at most this share of the error.
CONTRACTION = 0.5
# Pivoting goes on while each step, or the one after it, leaves at most this share of the changes.
PROGRESS, PATIENCE = 0.7, 2


def _refine(point: Point, free: Array, weight: float) -> Point:
    """Step in the free unknowns until the error is within tolerance or stalls."""
    problem, error = point.problem, np.inf
    subproblem = Subproblem(problem, weight, free)
    while True:
        dx, dy = subproblem.step(point)
        point, previous = Point(problem, point.x + dx, point.y + dy), error
        stationarity = largest((abs(point.gradient) / point.gradient_sizes)[free])
        error = max(stationarity, point.infeasibility)
        if not problem.tol < error < CONTRACTION * previous:
            return point


def _minimize(start: Point, free: Array) -> Point:
    """Minimise over the free unknowns, with the least weight at which the equalities hold."""
    attempts = (_refine(start, free, weight) for weight in weights_for(start.problem))
    first = next(attempts)
    feasible = (p for p in chain([first], attempts) if p.infeasibility <= start.problem.tol)
    return next(feasible, first)


def pivot(start: Point, active: Array) -> Generator[Point, None, bool]:
    """Yield a point within the bounds for each step; return whether the last is optimal.

    The unknowns that are ``active`` at the start must equal a bound.
    """
    problem = start.problem
    fewest, failures = np.inf, 0
    while True:
        point = _minimize(start, ~active)
        x = problem.clip(point.x)
        crossed = x != point.x
        released = active & point.pulled
        # Where the equalities cannot hold, the multipliers are huge and only tell what to release.
        y = point.y if point.infeasibility <= problem.tol else start.y
        start = point if y is point.y and not crossed.any() else Point(problem, x, y)
        yield start
        changes = int(np.count_nonzero(crossed | released))
        failures = 0 if changes <= PROGRESS * fewest else failures + 1
        if changes == 0 or failures == PATIENCE:
            return start.error <= problem.tol
        fewest = min(fewest, changes)
        active = (active | crossed) & ~released


def descend(start: Point, active: Array) -> Iterator[Point]:
    """Yield the steps of the primal active-set method, which stop at the first bound they meet.

    It can take a step for each unknown, but needs no good conditioning. The cost must fall from
    each minimiser to the next, so that no active set comes back.
    """
    problem, least = start.problem, np.inf
    while True:
        point = _minimize(start, ~active)
        clipped, step = problem.clip(point.x), point.x - start.x
        crossed = clipped != point.x
        if crossed.any():
            shares = np.where(crossed, (clipped - start.x) / np.where(crossed, step, 1), np.inf)
            blocking = shares == shares.min()
            x = np.where(blocking, clipped, problem.clip(start.x + shares.min() * step))
            start, active = Point(problem, x, start.y), active | blocking
            yield start
            continue
        yield point
        released, cost = active & point.pulled, float(np.linalg.norm(point.residual))
        if not (released.any() and cost < least):
            return
        start, active, least = point, active & ~released, cost


def _descended(point: Point) -> Point:
    """Descend in the problem for the step from ``x``, which is free of the rounding of ``A x``."""
    problem, x = point.problem, point.x
    lower, upper, d = problem.lower - x, problem.upper - x, problem.d - problem.C @ x
    shifted = replace(problem, b=-point.residual, lower=lower, upper=upper, d=d)
    (step,) = deque(descend(Point(shifted, 0 * x, point.y), point.active_mask != 0), maxlen=1)
    on_bounds = [step.active_mask < 0, step.active_mask > 0], [problem.lower, problem.upper]
    return Point(problem, np.select(*on_bounds, problem.clip(x + step.x)), step.y)


def polish(point: Point) -> Iterator[Point]:
    """Yield optimal points of lower cost, where rounding hides which unknowns to release.

    A column that is nearly a combination of the free ones has a tiny gradient, however much it
    could lower the cost. Freeing all such unknowns gives a lower bound on what a release can reach.
    """
    tol = point.problem.tol
    while point.error <= tol and point.undecided.any():
        wanted = np.linalg.norm(point.residual) - tol * point.size
        free = (point.active_mask == 0) | point.undecided
        if wanted <= 0 or np.linalg.norm(_minimize(point, free).residual) >= wanted:
            return
        point = _descended(point)
        if np.linalg.norm(point.residual) >= wanted:
            return
        yield point
