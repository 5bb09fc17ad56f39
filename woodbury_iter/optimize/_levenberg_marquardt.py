"""Levenberg–Marquardt as a trust-region method (Moré): λ rises until ``‖q‖`` is within a radius.

The radius follows the gain ratio, the actual decrease of the cost over the predicted one. ``D``
holds the largest recent column norms of ``J``, which makes the steps invariant to units.

A step can be small because of what the iteration carries along: the radius, λ, ``D``, or the steps
of the differences. So when a stopping test is met, all that is dropped, and unknowns that still
have a slope are tried alone. The fit ends only if the test is met again before there is progress.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._support.linalg import TINY, Array, length, nonzero
from ._model import FEW_UNKNOWNS, FIRST_DAMPING, Model, model_at
from ._objective import Point

# The usual gain ratios above which a model is adequate and good. The radius halves below the first
# and doubles above the second.
ADEQUATE, GOOD = 0.25, 0.75
# The convexity is this power of the last relative decrease of the cost. On curve fits with
# outliers, it took fewer evaluations than the powers 0 and 1/2 with each of the four losses.
CONVEXITY_POWER = 0.25
# A second-order correction is tried if it is at most this share of the step in length. That is
# the usual limit of geodesic acceleration, where twice the share is held below 0.75.
SMALL_CORRECTION = 0.375
# D fades as this power of the cost, and exceeds a column's norm by at most this factor. With less
# fading, a start high on an exponential stalls; with more, Brown and Dennis's problem does.
FADING, MEMORY = 0.25, 1e4
# A start with ‖D x‖ below this share of ‖f‖ stands for zero, and gives no scale to the steps.
NEGLIGIBLE_START = 1e-3
# A step leaves an unknown this share of its distance from a bound, or less once it is near.
MARGIN = 0.5


def _inner_box(point: Point) -> Array:
    """Return the box for the next step, which stops short of the bounds.

    A model often dies on a bound, as at a width of zero, and then never leaves it. The share of the
    distance that is kept falls with the distance, so a bound that is active is reached quickly.
    """
    bounds = np.array(point.objective.bounds)
    gaps = np.where(np.isfinite(bounds), point.x - bounds, 0)
    first_gaps = nonzero(abs(point.objective.start.x - bounds))
    return bounds + gaps * np.minimum(np.sqrt(abs(gaps) / first_gaps), MARGIN)


def _corrected(model: Model, trial: Point, target: float, box: Array, max_nfev: int) -> Point:
    """Solve again for what the model missed at ``trial``, so as to follow a curved valley.

    Such a second-order correction costs an evaluation, but no Jacobian and no factorisation. It is
    repeated until the cost is below ``target``, for as long as it halves the excess.
    """
    point, x, excess = model.point, trial.x, np.inf
    held, longest = (x == box).any(axis=0), SMALL_CORRECTION * length(model.D * (x - point.x))
    while 0 < trial.cost - target < excess / 2 and point.objective.nfev < max_nfev:
        missed = model.W * (trial.f - point.f) - model.A @ (model.D * (trial.x - point.x))
        correction, excess = np.where(held, 0, model.solve(missed)), trial.cost - target
        if not 0 < length(correction) <= longest:
            break
        other = point.objective.at((x + correction / model.D).clip(*box))
        trial = other if other.cost < trial.cost else trial
    return trial


def _revived(point: Point, trial: Point) -> Point:
    """Put back the unknowns that a step has thrown onto a plateau, if the cost still falls."""
    is_dead = MEMORY * trial.column_norms < point.column_norms
    if not is_dead.any():
        return trial
    return point.objective.tentative(np.where(is_dead, point.x, trial.x), point.cost) or trial


class Fit:
    """A point, and all that is carried from one step to the next. ``status`` is SciPy's."""

    def __init__(self, point: Point, tolerances: list[float], max_nfev: int) -> None:
        self.objective, self.tolerances, self.max_nfev = point.objective, tolerances, max_nfev
        self.status, self.is_slow, self.way = 0, False, np.zeros(len(point.x))
        self.restart(self.freed(point, abs(point.x) / NEGLIGIBLE_START), FIRST_DAMPING, None)

    @np.errstate(all="ignore")
    def freed(self, point: Point, least_step: Array) -> Point:
        """Move the unknowns that each lower the cost alone, by the mean of those moves.

        One unknown can spoil the steps of all. Beside an amplitude near zero, a rate has a tiny
        column and so a huge step. That throws it onto a plateau, or shrinks the radius to nothing.
        An amplitude of exactly zero does no harm, since the rate then gets no step.
        """
        probe, norms, ftol = self.objective.probe, nonzero(point.column_norms), self.tolerances[0]
        x = (point.x - point.gradient / norms / norms).clip(*_inner_box(point))
        gains = (norms * (x - point.x)) ** 2 / 2 * (abs(x - point.x) > least_step) * (point.x != 0)
        moves = []
        for j in np.argsort(-gains)[:FEW_UNKNOWNS]:
            if gains[j] > ftol**0.5 * abs(point.cost) + point.rounding:
                alone = np.where(np.arange(len(x)) == j, x, point.x)
                if point.slope @ (point.f**2 - probe(alone) ** 2) / 2 > GOOD * gains[j]:
                    moves.append(alone - point.x)
        if not moves or self.objective.nfev >= self.max_nfev:
            return point
        return self.objective.tentative(point.x + sum(moves) / len(moves), point.cost) or point

    def restart(self, point: Point, damping: float, like: Model | None) -> None:
        self.point, self.norms = point, point.column_norms
        self.model = model_at(point, nonzero(self.norms), like, convexity=1.0)
        size = length(self.norms * point.x)
        self.radius = size if size > NEGLIGIBLE_START * length(point.f) else np.inf
        # Without a radius, λ must keep the error of J from driving the step.
        self.damping = max(damping, self.objective.jacobian_error * (self.radius == np.inf))
        self.shrink, self.last_predicted = 2.0, np.inf

    def propose(self) -> int | None:
        """Find the next step, and return a status if it is too small to matter."""
        self.box = _inner_box(self.point)
        self.x = self.model.step_within(self.radius, self.damping, self.box)
        self.predicted = self.model.predicted_decrease(self.x)
        point, start, (ftol, xtol, gtol) = self.point, self.objective.start, self.tolerances
        # The decrease of an undamped step is the cost times the squared cosine of the angle
        # between the residuals and the range of J.
        if not point.free_gradient.any() or 0 < self.predicted < gtol**2 * abs(point.cost):
            return 1
        # An unknown's size may hold an offset, and its way from the start may be needlessly long.
        # Only a multiple root at zero has no size, which shows in a cost that has all but vanished.
        self.way = np.maximum(self.way, abs(point.x - start.x))
        share = (point.cost <= xtol**2 * start.cost) * (1 if self.is_slow else xtol)
        sizes = np.minimum(self.way, abs(self.x) + share * self.way)
        is_small = (abs(self.x - point.x) <= xtol * sizes).all()
        if abs(self.predicted) < ftol * abs(point.cost):
            return 4 if is_small else 2
        # The cost cannot judge a step within its rounding, so those go on only while they shrink.
        return 3 if is_small or self.last_predicted <= self.predicted <= point.rounding else None

    def advance(self) -> bool:
        """Try that step, and tell whether it was taken."""
        point, model, predicted, limit = self.point, self.model, self.predicted, self.max_nfev
        trial, gain, p = point.objective.at(self.x), 1.0, self.x - point.x
        if max(predicted, abs(point.cost - trial.cost)) > point.rounding:
            trial = _corrected(model, trial, point.cost - GOOD * predicted, self.box, limit)
            gain = (point.cost - trial.cost) / predicted if predicted > 0 else 0.0
        if not (gain > 0 and trial.is_finite):
            self.radius, self.shrink = length(model.D * p) / self.shrink, 2 * self.shrink
            self.damping = model.damping
            return False
        self.point = trial = _revived(point, trial) if point.objective.nfev < limit else trial

        # Remembered norms keep an unknown that loses its influence from running off.
        left, norms = min(abs(trial.cost) / max(abs(point.cost), TINY), 1.0), trial.column_norms
        self.norms = (left**FADING * self.norms).clip(norms, MEMORY * norms)
        self.model = model_at(trial, nonzero(self.norms), model, (1 - left) ** CONVEXITY_POWER)
        slack = self.radius / length(model.D * p)
        growth = 0.5 if gain < ADEQUATE else max(2.0 if gain > GOOD else 1.0, slack)
        self.radius = growth * length(self.model.D * p)
        self.damping, self.shrink, self.is_slow = model.next_damping(gain), 2.0, left > 1 / 2
        self.last_predicted = predicted
        return True

    def points(self) -> Iterator[Point]:
        """Yield the start, and then the point after each step that is taken."""
        yield self.point
        # A restart vouches for a stopping test until the cost has fallen below this.
        objective, (ftol, xtol, _), progress = self.objective, self.tolerances, np.inf
        while not ((status := self.propose()) and self.point.cost >= progress):
            if status:
                progress = self.point.cost - ftol**0.5 * abs(self.point.cost) - self.point.rounding
                damping = min(self.model.next_damping(gain=1), FIRST_DAMPING)
                self.restart(
                    self.freed(objective.reviewed(self.point), xtol * self.way), damping, self.model
                )
            elif objective.nfev >= self.max_nfev:
                return
            elif self.advance():
                yield self.point
        # The last step alone may end on a bound.
        self.status, x = status, self.model.step(objective.bounds)
        if (
            not np.array_equal(x, self.point.x)
            and objective.nfev < self.max_nfev
            and (last := objective.tentative(x, self.point.cost + self.point.rounding))
        ):
            self.point = last
            yield last
