"""The order of the methods: pivoting, Lawson–Hanson, the interior point, and primal descent.

Each is surer than the one before, and runs only if that one has failed. The second and third only
find an active set, which pivoting then confirms on the true matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._matrices.stored import Sparse
from .._support.linalg import EPS, Array, largest
from .._support.progress import tracked
from ._active_set import descend, pivot, polish
from ._constrained import ROUNDOFFS, Constrained, Point
from ._interior import follow_path
from ._lawson_hanson import bounded, is_dense, is_small, reduced

# Pivoting is tried again once the duality gap is this share of the squared residual, and then
# whenever the gap has fallen by the second factor. Earlier tries mostly fail.
FIRST_GAP, GAP_REDUCTION = 1e-6, 1e-3


def _points(problem: Constrained, x0: Array | None) -> Iterator[Point]:
    A, lower, upper, y = problem.A, problem.lower, problem.upper, problem.origin.y
    start = problem.origin if x0 is None else Point(problem, problem.clip(x0), y)
    active = lower == upper if x0 is None else (start.x == lower) | (start.x == upper)
    # A small problem needs no pivoting, unless a guess within the bounds may be the solution.
    if len(y) == 0 and is_small(A) and x0 is not None and (start.x != x0).any():
        yield start
    elif (yield from pivot(start, active)):
        return
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    if len(y) == 0 and is_dense(A) and is_bounded.any():
        R, c = reduced(A.dense(), problem.b[:, None])
        if (found := bounded(R, c[:, 0], lower, upper, problem.origin.x)) is not None:
            point = Point(problem, found, y)
            if (yield from pivot(point, point.active_mask != 0)):
                return
    if not is_bounded[lower < upper].any():
        return
    wanted = FIRST_GAP
    for point, active, gap in follow_path(problem):
        yield point
        if gap <= wanted:
            if (yield from pivot(point, active)):
                return
            wanted = GAP_REDUCTION * gap
    if is_feasible(problem):
        yield from descend(point, active)


def _polished(points: Iterator[Point]) -> Iterator[Point]:
    for point in points:
        yield point
    yield from polish(point)


def search(problem: Constrained, x0: Array | None, max_iter: int | None) -> tuple[Point, int]:
    """Return the last optimal point, or else the one nearest to optimal, and the step count."""
    # Division by this power of two is exact, and keeps the squares of the data within range.
    size = max(problem.origin.size, largest(abs(problem.d) / problem.row_scales))
    unit = 2.0 ** (np.frexp(size)[1] - 1)
    guess = None if x0 is None else x0 / unit
    best, points = None, _polished(_points(problem.divided(unit), guess))
    for count, point in enumerate(tracked(points, "active set", False), start=1):
        if best is None or point.error <= max(best.error, problem.tol):
            best = point
        if count == max_iter:
            break
    assert best is not None
    return Point(problem, problem.clip(unit * best.x), unit * best.y), count


def is_feasible(problem: Constrained) -> bool:
    """Tell whether ``C x = d`` can hold within the bounds, by minimising its error."""
    if len(problem.d) == 0:
        return True
    C, d = problem.scaled_rows, problem.d / problem.row_scales
    tol = ROUNDOFFS * EPS
    nearest = replace(
        problem, A=Sparse(C), b=d, C=problem.C[:0], d=d[:0], tol=tol, row_scales=d[:0]
    )
    point = search(nearest, None, None)[0]
    return largest(abs(point.residual)) <= tol * point.size
