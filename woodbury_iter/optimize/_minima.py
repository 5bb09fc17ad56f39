"""Tests of the end of a run: is it on a plateau, and is it another point than a known one?"""

from __future__ import annotations

import numpy as np

from .._support.linalg import length
from ._objective import Point

# An unknown is stationary if the cosine between its column and the residual is below this.
STATIONARY = 1e-6
# Shares of a distance at which the cost is probed. The last is irrational, so as to miss the
# minima of a regular lattice.
PROBES = 1e-4, 1e-2, (3 - 5**0.5) / 2


def is_stationary(point: Point) -> bool:
    """Test that each unknown is stationary, by the gradient or else by probing the cost.

    A column that vanishes hides the gradient. That happens at a minimum, as of ``x² + 1``, but also
    at a maximum and on a plateau.
    """
    terms = length(point.column_norms * point.x)
    residual = (2 * abs(point.cost)) ** 0.5 + STATIONARY * terms
    doubtful = abs(point.free_gradient) >= STATIONARY * residual * point.column_norms
    return all(
        any(_is_least_along(point, j, share) for share in PROBES[:2])
        for j in np.flatnonzero(doubtful).tolist()
    )


def _is_least_along(point: Point, j: int, share: float) -> bool:
    """Tell whether the cost rises on both sides in unknown ``j``, or never depended on it."""
    x, objective = point.x, point.objective
    moved, shift = abs(x[j] - objective.start.x[j]), np.zeros_like(x)
    shift[j] = share * (max(abs(x[j]), moved) or 1.0)
    sides = objective.at(x - shift), objective.at(x + shift)
    rises = [side.cost - point.cost for side in sides if side.x[j] != x[j]]
    was_driven = moved and point.cost < objective.start.cost
    return all(rise > 0 for rise in rises) or not (was_driven or any(rises))


def are_distinct(one: Point, other: Point) -> bool:
    """Tell whether the cost rises on the way from the higher point to the lower one."""
    low, high = sorted([one, other], key=lambda point: point.cost)
    between = (high.objective.at(high.x + share * (low.x - high.x)) for share in PROBES)
    return any(point.cost > high.cost + high.rounding + low.rounding for point in between)
