"""The three criteria, and the search for the λ of least score."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count, zip_longest

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri

from .._support.progress import tracked
from .family import Family, Point

# The ratio of neighbouring candidates. A filter factor takes a decade to go from 0.9 to 0.1.
STEP = 10 ** (1 / 3)
# The search goes this factor beyond the span, where filter factors are within 1e-4 of their
# limits. The discrepancy principle follows the residual until they are within ε.
MARGIN, DISCREPANCY_MARGIN = 1e2, 1e8
# A candidate with a larger relative error is unknown, and ends the search on its side.
MAX_ERROR = 1e-4
# Below this share of ‖b‖ the objective is rounding: the null space of L fits the data at every λ.
EXACT_FIT = 1e-12
# An iterative search ends on one side at this many times the iterations of the best candidate.
PATIENCE = 4
# The accuracy of log λ at a minimum, where the score is flat, and at a root.
MINIMUM_TOLERANCE, ROOT_TOLERANCE = 1e-3, 1e-9
# Scores that differ by less than this share, beyond their errors, are equal.
TIE = 1e-10
# A score within this share of the best may still fall to a lower minimum.
NEAR = 1e-2
# The confidence of the upper bounds by which the minima of GCV are compared. A spurious minimum
# gets through about as often as such a bound fails.
CONFIDENCE = 0.9999
# A solution is suspected of being noise only if ‖L x‖ is this many times that at another minimum.
# Most of it then consists of what the other minimum takes for noise.
AMPLIFICATION = 2


def curvature(point: Point, damp: float) -> float:
    """Return the curvature of ``(log ‖r‖, log ‖L x‖)``, which is positive at a corner.

    The curve's slope is ``−1/a`` for ``a = (λ‖L x‖ / ‖r‖)²``, since ``d‖r‖² = −λ² d‖L x‖²``.
    """
    if not (point.residual_norm and point.decay):
        return 0.0
    a = (damp * point.penalty_norm / point.residual_norm) ** 2
    return float(2 * a * (1 / point.decay - 1 - a) / np.hypot(1, a) ** 3)


class Search:
    """The candidates that have been tried. ``noise`` is in the units of the family's ``b``."""

    def __init__(self, family: Family, noise: float) -> None:
        self.family, self.noise = family, noise
        self.points: dict[float, Point] = {}

    def point(self, damp: float, is_needed: bool = True) -> Point:
        """Return the point at a λ. If it ``is_needed``, a dearer method may be tried for it."""
        if damp not in self.points:
            point = self.family.at(damp)
            objective = np.hypot(point.residual_norm, damp * point.penalty_norm)
            if objective <= EXACT_FIT * min(damp / self.family.balance, 1):
                point = Point(0.0, 0.0, point.freedom, 0.0)
            if is_needed and (np.isnan(objective) or not point.error <= MAX_ERROR):
                point = self.family.at_stiff(damp)
            self.points[damp] = point if point.error <= MAX_ERROR else Point()
        return self.points[damp]

    def score(self, damp: float) -> float:
        """Return the score, which is least at the best λ, and NaN where it is unknown."""
        point = self.point(damp)
        if self.family.method == "lcurve":
            return -curvature(point, damp)
        if self.family.method == "discrepancy":
            return abs(point.residual_norm - self.noise)
        if point.freedom == 0:  # the null space of L fits any data
            return np.inf
        return self.family.A.shape[0] * (point.residual_norm / point.freedom) ** 2

    def known(self) -> list[float]:
        """Return the candidates that have a score, in increasing order."""
        return sorted(damp for damp in self.points if not np.isnan(self.score(damp)))

    def best(self) -> float:
        """Return the candidate of least score, unless that is a spurious minimum of GCV.

        A nearly interpolating fit estimates the noise from a few components of ``b``, which may be
        small by chance. It yields to a much smoother local minimum with a lower `_upper_bound`.
        """
        known = self.known()
        least = min(known, key=self.score)
        if self.family.method != "gcv":
            return least
        limit = self.points[least].penalty_norm / AMPLIFICATION
        rivals = [
            damp
            for below, damp, above in zip(known, known[1:], known[2:], strict=False)
            if self.score(below) > self.score(damp) < self.score(above)
            and self.points[damp].penalty_norm < limit
        ]
        return min([least, *rivals], key=self._upper_bound)

    def _upper_bound(self, damp: float) -> float:
        """Return a confidence bound on the expected GCV score, whose ``‖r‖²`` is about χ²."""
        freedom = max(self.points[damp].freedom, 1.0)
        return self.score(damp) * freedom / chdtri(freedom, CONFIDENCE)

    def end(self) -> str:
        """Name the end of the candidates that is as good as the best one, if there is one."""
        known, best = self.known(), self.best()
        ends = {"smallest": known[0], "largest": known[-1]}
        for name, damp in sorted(ends.items(), key=lambda end: self.score(end[1])):
            slack = TIE + self.points[damp].error + self.points[best].error
            if np.isclose(self.score(damp), self.score(best), rtol=slack, atol=0):
                return name
        return ""

    def run(self) -> None:
        """Walk down and up from where both terms weigh alike, and refine the best candidate."""
        margin = DISCREPANCY_MARGIN if self.family.method == "discrepancy" else MARGIN
        low, high = self.family.span
        start = float(np.clip(self.family.balance, low, high))
        down, up = self._walk(start, low / margin, 1 / STEP), self._walk(start, high * margin, STEP)
        for _ in tracked(zip_longest(down, up), "candidates", counted=False):
            pass  # the two sides take turns, so that each knows what the other has found
        known = self.known()
        if len(known) > 1:
            k = known.index(self.best())
            self._refine(known[max(k - 1, 0)], known[min(k + 1, len(known) - 1)])

    def _walk(self, start: float, limit: float, step: float) -> Iterator[None]:
        """Try candidates on one side up to a limit, and beyond it while they are near the best."""
        steps, is_promising, previous = round(np.log(limit / start) / np.log(step)), False, np.nan
        for k in count():
            if k > steps and not is_promising:
                return
            point = self.point(damp := start * step**k, is_promising)
            if np.isnan(score := self.score(damp)):
                return
            is_moving = abs(score - previous) > max(point.error, TIE) * abs(score)
            is_near = score <= self.score(self.best()) + NEAR * abs(score)
            is_promising, previous = is_moving and is_near, score
            if self.family.method == "discrepancy":
                overshoot = (point.residual_norm - self.noise) * np.sign(step - 1)
                if overshoot > MAX_ERROR * self.noise:  # the residual grows with λ
                    return
            elif (
                point.iterations > PATIENCE * self.point(self.best()).iterations and not self.end()
            ):
                return
            yield

    def _refine(self, low: float, high: float) -> None:
        """Try more candidates between the two neighbours of the best one."""

        def excess(t: float) -> float:
            return self.point(low ** (1 - t) * high**t).residual_norm - self.noise

        def score(t: float) -> float:
            return self.score(low ** (1 - t) * high**t)

        if self.family.method == "discrepancy":
            if self.points[low].residual_norm < self.noise < self.points[high].residual_norm:
                brentq(excess, 0, 1, xtol=ROOT_TOLERANCE, disp=False)
        elif not self.end():
            minimize_scalar(score, bounds=(0, 1), options={"xatol": MINIMUM_TOLERANCE})
