"""Plain iteration: conjugate gradients on ``AᴴA x = Aᴴb``, for as long as a budget allows.

This is CGLS without its vectors of length m. The paper's identity

    ÂᴴÂ = AᴴA + X Yᴴ,    X = [V, AᴴU],    Y = [ÂᴴU, V],

takes ``U`` out of the iteration too. Rounding in such a product is of the order of ``ε ‖A‖² ‖p‖``,
which would cost ε κ². So once the steps outweigh the residual, they are subtracted from the
residual itself and the gradient is computed afresh, as in van der Vorst and Ye's residual
replacement. All errors then stay at the ``ε ‖A‖ ‖r‖`` of CGLS. The iterates lie in the range of
``Aᴴ``, so the limit has the least norm.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import log, sqrt

import numpy as np

from .._matrices.base import Matrix
from .._matrices.gram import GramOperator
from .._support.linalg import EPS, SAFE_MAX, SAFE_MIN, Array, dot, fill_zeros, largest
from .._support.progress import tracked
from .._support.results import CheckFailed
from .balanced.solve import damping_bounds
from .componentwise import suits_iteration
from .product_form import ProductForm
from .pseudoinverse import Answer, Goal, Pseudoinverse, Settings
from .rank_rule import is_definite
from .restart import useful_guess

# The backward errors to reach, in roundoffs: just above the rounding in Aᴴr and in r.
GRADIENT_ERROR, RESIDUAL_ERROR = 16, 4
# The residual is replaced once ‖D Δx‖ is this many times ‖r‖.
REPLACE = 4
# The state is examined when the gradient has fallen by this factor, or after this many iterations.
LOOK_REDUCTION, LOOK_ITERATIONS = 10, 8
# The rate of convergence so far predicts the iterations that remain. The prediction is believed
# only to within this factor of the iterations done, which bounds the loss if it is wrong.
TRUST = 4


@dataclass(frozen=True)
class Budget:
    """How long to iterate. Costs are in the units of `Matrix.entries`."""

    iteration: float  # the cost of one
    is_cheaper: Callable[[float], bool]  # whether the next method costs less than the argument
    source: Matrix | None = None  # a stored matrix that is expected to serve
    solves: int = 1  # this many solves


def can_iterate(matrix: Matrix, settings: Settings) -> bool:
    """Tell whether the method applies. It can neither drop singular values nor scale columns."""
    in_range = SAFE_MIN**0.5 < largest(matrix.scales) < SAFE_MAX**0.5
    return in_range and not settings.truncates(matrix) and suits_iteration(matrix)


class _Run:
    """The iteration for one right-hand side, with ``x = base + dx`` and ``g = Aᴴ(r − A dx)``."""

    def __init__(self, inverse: PlainIteration, b: Array, guess: Array | None) -> None:
        self.A, self.d, self.size, self.eps = inverse.matrix, inverse.d, inverse.size, inverse.eps
        self.base = np.zeros((self.A.shape[1], 1)) if guess is None else guess
        self.r = b if guess is None else b - self.A.matmat(guess)
        self._take_gradient()
        self.p = self.g.copy()
        self.count, self.squared_norm, self.squared_inverse = 0, 0.0, 0.0
        # The few steps from a guess show little of ‖A⁺‖.
        self.least_inverse = 0.0 if guess is None else inverse.damping_bound
        self.history = [(0, self.gamma)]

    def _take_gradient(self) -> None:
        self.g = self.A.rmatmat(self.r)
        self.dx = np.zeros_like(self.g)
        self.gamma, self.rho = dot(self.g, self.g), dot(self.r, self.r)  # ‖g‖² and ‖r − A dx‖²

    @property
    def x(self) -> Array:
        return self.base + self.dx

    def step(self, gram: Callable[[Array], Array]) -> None:
        q = gram(self.p)
        curvature, length = dot(self.p, q), dot(self.p, self.p)
        if not curvature > 0:
            raise CheckFailed("conjugate gradients have broken down")
        alpha = self.gamma / curvature
        self.dx += alpha * self.p
        q *= alpha
        self.g -= q
        previous, self.gamma = self.gamma, dot(self.g, self.g)
        self.rho -= alpha * previous
        self.p *= self.gamma / previous
        self.p += self.g
        self.count += 1
        self.squared_norm = max(self.squared_norm, curvature / length)
        self.squared_inverse += length / curvature  # the trace of the inverse Lanczos matrix

    def is_due(self) -> bool:
        count, gamma = self.history[-1]
        near = self.gamma <= (GRADIENT_ERROR * self.eps * self.size) ** 2 * self.rho
        return (
            near or self.gamma * LOOK_REDUCTION**2 < gamma or self.count >= count + LOOK_ITERATIONS
        )

    def replace_residual(self) -> None:
        scaled = self.d * self.dx
        if dot(scaled, scaled) > REPLACE**2 * self.rho:
            self.p -= self.g
            self.base, self.r = self.x, self.r - self.A.matmat(self.dx)
            self._take_gradient()
            self.p += self.g

    def backward_error(self) -> float:
        """Return it with the columns scaled, as a multiple of its target."""
        gradient, scaled, r = self.g / self.d, self.d * self.x, sqrt(max(self.rho, 0))
        if self.gamma == 0 or r == 0:
            return 0.0
        consistent = r / (RESIDUAL_ERROR * sqrt(dot(scaled, scaled)) or EPS * r)
        return min(sqrt(dot(gradient, gradient)) / (GRADIENT_ERROR * r), consistent) / self.eps

    def forward_error(self, least_inverse: float) -> float:
        """Return ``‖x − x*‖ / ‖x‖``, taking for ``‖A⁺‖`` at least what the iteration has met."""
        x, r = self.x, sqrt(max(self.rho, 0))
        inverse = max(sqrt(self.squared_inverse), least_inverse)
        length, size = sqrt(dot(x, x)), max(sqrt(self.squared_norm), self.size)
        noise = REPLACE * self.eps * size * (length + inverse * r)
        return inverse * (min(r, inverse * sqrt(self.gamma)) + noise) / (length or 1.0)

    def remaining(self, backward_error: float) -> float:
        """Predict the iterations to come, from the rate over the second half of those done."""
        count, gamma = next(each for each in self.history[::-1] if 2 * each[0] <= self.count)
        rate = log(gamma / self.gamma) / 2 / (self.count - count)
        predicted = log(backward_error) / rate if rate > 0 else np.inf
        return min(max(predicted, self.count / TRUST), TRUST * self.count)


class PlainIteration(Pseudoinverse):
    """``A⁺`` without a preconditioner. A solve fails its check once the next method is cheaper."""

    rank = None
    uses_scales = False

    def __init__(self, matrix: Matrix, settings: Settings, budget: Budget) -> None:
        self.matrix, self.budget = matrix, budget
        self.settings = replace(settings, method="conjugate gradients with no preconditioner")
        self.d, self.size = fill_zeros(matrix.scales)[:, None], largest(matrix.scales)
        self.gram_operator = GramOperator(matrix)
        self.eps = max(matrix.roundoff, settings.mismatch)

    @cached_property
    def damping_bound(self) -> float:
        """The bound on ``‖A⁺‖`` that damping gives, or 0 if there is none."""
        return damping_bounds(self.matrix, 1.0)[0]

    def _iterate(self, run: _Run, goal: Goal, solves: int, accuracy: float = 1.0) -> None:
        """Stop at ``accuracy`` times the backward error that is otherwise the target."""
        loose = goal.rtol if goal.rtol > self.settings.default_rtol else 0.0
        uses = solves * (
            self.budget.solves if self.gram_operator.stored is self.budget.source else 1
        )
        formed = uses * LOOK_ITERATIONS * self.budget.iteration > self.gram_operator.break_even
        gram, error = self.gram_operator.product(formed), run.backward_error()
        for _ in tracked(range(self.settings.budget(self.matrix)), "iterations", counted=False):
            if error <= accuracy:
                return
            run.step(gram)
            if goal.watched:
                goal.report(run.x)
            if not run.is_due():
                continue
            run.replace_residual()
            if (error := run.backward_error()) <= accuracy:
                return
            # Only damping rules out a small singular value that the iterates have yet to meet.
            if loose and self.damping_bound and run.forward_error(self.damping_bound) <= loose:
                run.least_inverse = self.damping_bound
                return
            if run.squared_norm * run.squared_inverse * self.eps > 1:  # ε κ² leaves no digit
                raise CheckFailed("the matrix is too ill-conditioned for plain iteration")
            if run.count >= LOOK_ITERATIONS:
                cost = run.remaining(error) * self.budget.iteration
                if self.budget.is_cheaper(solves * cost):
                    break
                if not formed and (formed := uses * cost > self.gram_operator.break_even):
                    gram = self.gram_operator.product(formed)
            run.history.append((run.count, run.gamma))
        raise CheckFailed("plain iteration converges too slowly")

    def converges(self, b: Array, solves: int) -> bool:
        """Tell from the first third of the digits whether iteration pays for so many solves."""
        try:
            self._iterate(_Run(self, b, None), Goal(), solves, accuracy=self.eps ** (-2 / 3))
        except CheckFailed:
            return False
        return True

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        b, (n, k) = B.dense(), (self.matrix.shape[1], B.shape[1])
        # Only damping shows that a guess has no part in the null space.
        guess = goal.guess if is_definite(self.matrix, self.settings.rcond) else None
        guess = useful_guess(self.matrix, b, guess, ProductForm.of(np.zeros((n, 0))))
        X = np.zeros((n, k), np.result_type(b, self.matrix.dtype))
        error, iterations = 0.0, 0
        for j in range(k):
            unit = float(B.scales[j]) or 1.0

            def report(x: Array, j: int = j, unit: float = unit) -> None:
                X[:, j] = unit * x[:, 0]
                goal.report(X.copy())

            start = None if guess is None else guess[:, [j]] / unit
            run = _Run(self, np.ascontiguousarray(b[:, [j]]) / unit, start)
            self._iterate(run, goal._replace(report=report), k - j)
            X[:, j] = unit * run.x[:, 0]
            error = max(error, run.forward_error(run.least_inverse))
            iterations = max(iterations, run.count)
        return Answer(X, error, iterations)

    @cached_property
    def _adjoint(self) -> PlainIteration:
        return PlainIteration(self.matrix.adjoint(), self.settings, self.budget)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return self._adjoint.solve(C, goal._replace(guess=None))
