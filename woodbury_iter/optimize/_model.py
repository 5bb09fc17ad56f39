"""The linear model of the residuals at a point. Its step is ``p = D⁻¹q``, where ``q`` minimises

    ‖A q + r‖² + λ ‖q‖²,    A = W J D⁻¹,

within the bounds. ``D`` holds the units of the unknowns. Without a robust loss, ``W = I`` and
``r = f``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core import PseudoinverseUpdate, best_effort, pseudoinverse_like
from .._support.linalg import EPS, Array, length, nonzero
from ._lawson_hanson import bounded
from ._linear import lsq_linear
from ._objective import Point, scaled

# The first and the least λ, for columns of norm 1. The first gives nearly a Gauss–Newton step, yet
# is clear of the rounding in a Cholesky factor. The least is clear of the rounding in J.
FIRST_DAMPING, LEAST_DAMPING = 1e-12, (100 * EPS) ** 2
# A step may exceed the radius by this factor, as in MINPACK.
OVERSTEP = 1.1
# A singular value may be noise if it is below this multiple of the relative error of J, and the
# terms of each row cancel to this share in its direction.
NOISE, CANCELLED = 10, 1e-3
# The relative error allowed in a step. It adds this much to the factor of linear convergence.
STEP_RTOL = 1e-3
# Up to this many unknowns, one SVD of a dense Jacobian is quicker than a QR for each λ.
FEW_UNKNOWNS = 100


class Model:
    """The model for a Jacobian of any kind, with a factorisation for each λ.

    ``W²`` is the curvature of the loss, but at least the share ``convexity`` of its slope: 1 gives
    iteratively reweighted least squares, which is safe, and 0 Newton's method, which is fast.
    """

    damping: float

    def __init__(self, point: Point, D: Array, like: Model | None, convexity: float) -> None:
        self.point, self.D = point, D
        self.P: PseudoinverseUpdate | None = None if like is None else like.P
        self.W = np.sqrt(np.maximum(point.curvature, convexity * abs(point.slope)))
        self.r = point.slope * point.f / nonzero(self.W)
        self.A = scaled(point.J, self.W, 1 / D)

    def damp(self, damping: float) -> None:
        """Set λ."""
        self.damping = damping
        self.P = pseudoinverse_like(self.A, self.P, damp=damping**0.5, rtol=STEP_RTOL)

    def solve(self, r: Array) -> Array:
        """Return the ``q`` for the residuals ``r``, without bounds."""
        assert self.P is not None
        return best_effort(self.P, -r)

    def solve_within(self, lower: Array, upper: Array, guess: Array) -> Array:
        guess = np.where(self.point.free_gradient == 0, 0, guess)  # keep the active set
        return lsq_linear(self.P, -self.r, (lower, upper), x0=guess).x

    def curvature(self, q: Array) -> float:
        """Return the ``c`` for which ``‖q‖`` varies about as ``1 / (c + λ)``."""
        return (length(self.A @ q) / length(q)) ** 2

    def next_damping(self, gain: float) -> float:
        """Return the λ to try first after a step with this gain ratio, by Nielsen's rule."""
        return max(max(1 / 3, 1 - (2 * min(gain, 1) - 1) ** 3) * self.damping, LEAST_DAMPING)

    def step_within(self, radius: float, damping: float, box: Array) -> Array:
        """Raise λ from ``damping`` until ``‖q‖`` is within the radius, and return the new ``x``."""
        while True:
            self.damp(damping)
            x = self.step(box)
            q = self.D * (x - self.point.x)
            if not length(q) > OVERSTEP * radius:
                return x
            excess = length(q) / radius - 1
            damping = self.damping + excess * (self.curvature(q) + self.damping)

    def step(self, box: Any) -> Array:
        """Return the new ``x`` within a box. An unknown that the box stops equals its side."""
        x, (lower, upper) = self.point.x, box
        while not (q := self.solve(self.r)).any() and self.point.optimality and self.damping < 1:
            self.damp(2 * self.damping**0.5)  # the solve failed, which is no sign of convergence
        with np.errstate(over="ignore"):  # such a bound is as good as none
            least, most = self.D * (lower - x), self.D * (upper - x)
        if ((q < least) | (q > most)).any():
            q = self.solve_within(least, most, q)
        return np.where(q <= least, lower, np.where(q >= most, upper, x + q / self.D))

    def predicted_decrease(self, x: Array) -> float:
        change = self.A @ (self.D * (x - self.point.x))
        return float(-change @ (self.r + change / 2))


class SmallModel(Model):
    """The model for a small dense Jacobian, whose SVD serves every λ."""

    def __init__(self, point: Point, D: Array, like: Model | None, convexity: float) -> None:
        super().__init__(point, D, like, convexity)
        self.U, self.s, self.Vt = np.linalg.svd(self.A, full_matrices=False)
        # A direction that is only the error of J would fill the radius. One that is small because
        # its rows are light, beside heavy ones, does not cancel in those rows.
        self.Vt *= self.A.any(axis=0)
        if self.s[-1] < (noise := NOISE * max(point.objective.jacobian_error, EPS)):
            cancels = abs(self.A @ self.Vt.T) <= CANCELLED * abs(self.A) @ abs(self.Vt.T)
            self.s[(self.s < noise) & cancels.all(axis=0)] = 0

    def next_damping(self, gain: float) -> float:
        return LEAST_DAMPING

    def damp(self, damping: float) -> None:
        self.damping, self.inverses = damping, 1 / (self.s**2 + damping)

    def solve(self, r: Array) -> Array:
        return -((r @ self.U) * self.s * self.inverses) @ self.Vt

    def solve_within(self, lower: Array, upper: Array, guess: Array) -> Array:
        A = np.vstack([self.s[:, None] * self.Vt, self.damping**0.5 * np.eye(len(guess))])
        b = np.concatenate([-self.r @ self.U, np.zeros(len(guess))])
        q = bounded(A, b, lower, upper, guess)
        return lsq_linear(A, b, (lower, upper)).x if q is None else q

    def curvature(self, q: Array) -> float:
        """Return the exact ``c``, which gives Hebden's iteration for λ."""
        weights = (self.Vt @ q / length(q)) ** 2 * self.inverses
        return float(weights @ self.s**2 / weights.sum())


def model_at(point: Point, D: Array, like: Model | None, convexity: float) -> Model:
    is_small = isinstance(point.J, np.ndarray) and len(D) <= FEW_UNKNOWNS
    return (SmallModel if is_small else Model)(point, D, like, convexity)
