"""Rent before buying: iterate for as long as a factorisation is predicted to take.

That is never much worse than the better of the two. Costs are nominal seconds, worked out from
sizes and never timed, so that the same input always takes the same route.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import log

from .._matrices.base import Matrix
from .._methods.balanced.solve import Iterative
from .._methods.pseudoinverse import Answer, Goal, Settings
from .._support.linalg import EPS, Array, largest, nonzero, norms
from .._support.results import CheckFailed

# Nominal seconds of an iteration: its overhead, each entry of A, each entry of its vectors.
OVERHEAD, PER_ENTRY, PER_LINE = 8e-5, 2.5e-9, 6e-9
# A factor's update and refinement cost about this many iterations, so these are free.
FREE_ITERATIONS = 30
# The rate of convergence so far can stretch or shorten a lease by up to this factor. It is first
# looked at after this many iterations.
TRUST, FIRST_LOOK = 4, 8


def iteration_seconds(matrix: Matrix, columns: int = 1) -> float:
    return OVERHEAD + columns * (PER_ENTRY * matrix.entries + PER_LINE * sum(matrix.shape))


@dataclass
class Lease:
    """The rent paid so far, by a matrix and all that is derived from it.

    ``price(spent)`` is the cost of the factorisation. Predicting it costs time too, so it may
    answer with a lower bound that exceeds ``spent``. Rent counts ``weight`` times.
    """

    price: Callable[[float], float]
    weight: float = 1.0
    free: int = FREE_ITERATIONS
    spent: float = 0.0
    known: float = 0.0  # the latest answer of ``price``
    predicted: bool = False  # whether that has replaced a lower bound
    over: bool = False

    def charge(self, seconds: float, outlook: float) -> None:
        """Pay for an iteration, given the seconds that the rest of the solve seems to need."""
        # A trial stands for several solves, but those would not repay predicting a hopeless price.
        due = max(self.weight, 1) * outlook if self.predicted else outlook
        urgency = due / (self.known or self.price(self.spent) or seconds)
        self.spent += self.weight * seconds * min(max(urgency, 1 / TRUST), TRUST)
        if self.spent >= self.known:
            self.predicted, self.known = self.known > 0, self.price(self.spent)
        if self.spent > self.known:
            self.over = True
            raise CheckFailed("plain iteration converges too slowly")


@dataclass(frozen=True)
class Fixed:
    """A price that is known from the start."""

    seconds: float

    def __call__(self, spent: float) -> float:
        return self.seconds


class Rented(Iterative):
    """Plain iteration, which fails its check once the lease is over."""

    provisional = True

    def __init__(self, matrix: Matrix, settings: Settings, lease: Lease) -> None:
        super().__init__(matrix, settings)
        self.lease = lease

    def _metered(self, solve: Callable[[Matrix, Goal], Answer], B: Matrix, goal: Goal) -> Answer:
        k, count, total = B.shape[1], 0, 0.0
        seconds, free = iteration_seconds(self.matrix, k), self.lease.free / k
        earlier: Array | float = 0.0

        def report(X: Array) -> None:
            nonlocal count, earlier, total
            goal.report(X)
            count += 1
            if 2 * count >= FIRST_LOOK and count.bit_count() == 1:
                if count >= FIRST_LOOK:  # the change since half-way is the error as it was then
                    change = largest(norms(X - earlier) / nonzero(norms(X)))
                    total = count / 2 * log(EPS) / log(min(max(change, EPS), 0.99))
                earlier = X
            if count > free:
                self.lease.charge(seconds, seconds * max(total - count, count))

        try:
            answer = solve(B, goal._replace(report=report))
            if answer.exhausted:
                raise CheckFailed("plain iteration does not converge")
        except CheckFailed:
            self.lease.over = True
            raise
        return answer

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return self._metered(super().solve, B, goal)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return self._metered(super().solve_adjoint, C, goal)
