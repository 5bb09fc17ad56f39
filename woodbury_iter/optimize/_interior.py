"""Mehrotra's predictor-corrector method, which finds the active set where pivoting does not.

The finite bounds are written ``E x − h = s ≥ 0``, with multipliers ``z ≥ 0``. Newton's method for
``s z = t`` leads to least squares with the damping ``Θ = Eᵀ diag(z / s) E``:

    (AᵀA + Θ) Δx + Cᵀ(y + Δy) = Aᵀ(b − A x) + Eᵀ((t − z p) / s),    p = E x − h − s.

The last term is ``Θ`` times a shift of ``x``, so each step is a new ``damp`` on the same matrix.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._core import PseudoinverseUpdate
from .._matrices.base import selector
from .._support.linalg import EPS, Array, largest
from ._constrained import Constrained, Point
from ._subproblem import Subproblem, weights_for

# The least damping, relative to a column's norm. It gives every step's matrix full rank.
LEAST_DAMP = EPS**0.5
# That of the step to the starting point. It is small, since a start that is too large costs a few
# steps, while one that is too small stalls the method.
FIRST_DAMP = 1e-5
# The share of the way to the nearest bound that a step takes, as is usual.
STEP_SHARE = 0.995
# The method ends if this many steps do not halve the mean of s z, as on an infeasible problem.
STALL = 25


def _longest_step(values: Array, changes: Array) -> float:
    """Return the largest step up to 1 that keeps positive values non-negative."""
    return 1 / max(1.0, -float((changes / values).min()))


def follow_path(problem: Constrained) -> Iterator[tuple[Point, Array, float]]:
    """Yield each iterate with its seemingly active unknowns at their bounds, those, and the gap."""
    sides, movable = np.array([problem.lower, problem.upper]), problem.lower < problem.upper
    is_upper, unknowns = np.nonzero(np.isfinite(sides) & movable)
    bounds, signs = sides[is_upper, unknowns], 1.0 - 2 * is_upper
    E, h, scales = selector(unknowns, len(movable), signs), signs * bounds, problem.scales

    # Take one damped step, and make all products s z equal and as large as that step.
    subproblem = Subproblem(problem, weights_for(problem)[0], movable, FIRST_DAMP * scales[movable])
    dx = subproblem.step(point := problem.origin)[0]
    point, size = Point(problem, point.x + dx, point.y), largest(scales * abs(dx)) or 1.0
    s = np.maximum(E @ point.x - h, size / scales[unknowns])
    z = size**2 / s

    def direction(target: Array | float) -> tuple[Array, Array, Array, Array]:
        p = E @ point.x - h - s
        shift = E.T @ ((target - z * p) / s) / theta
        dx, dy = subproblem.step(Point(problem, point.x + shift, point.y))
        ds = E @ (dx + shift) + p
        return dx + shift, dy, ds, (target - z * ds) / s - z

    gaps = [s @ z]
    while gaps[-1] > EPS**2 * gaps[0] and (len(gaps) <= STALL or gaps[-1] < gaps[-1 - STALL] / 2):
        theta = abs(E).T @ (z / s) + (LEAST_DAMP * scales) ** 2
        subproblem.P = PseudoinverseUpdate(subproblem.P, damp=np.sqrt(theta[movable]))
        # The predictor. A bound looks active if its s falls faster than its z.
        _, _, ds, dz = direction(0.0)
        binding = ds / s < dz / z
        predicted = (s + _longest_step(s, ds) * ds) @ (z + _longest_step(z, dz) * dz)
        # The corrector, which centres the more, the less the predictor has gained.
        centring = min(predicted / gaps[-1], 1.0) ** 3
        dx, dy, ds, dz = direction(centring * np.mean(s * z) - ds * dz)
        length = STEP_SHARE * min(_longest_step(s, ds), _longest_step(z, dz))
        point = Point(problem, point.x + length * dx, point.y + length * dy)
        s, z = s + length * ds, z + length * dz
        gaps.append(s @ z)

        x, active = problem.clip(point.x), ~movable
        x[unknowns[binding]], active[unknowns[binding]] = bounds[binding], True
        squares = max(point.residual @ point.residual, EPS * point.size**2)
        yield Point(problem, x, point.y), active, gaps[-1] / (squares or 1.0)
