"""Solves without a factor or sketch: iterate to a backward error of order ε.

Without a preconditioner the iterates stay in the range of ``Aᴴ``, so the limit has minimum
norm. With one they do not, so `find_null_space` first looks for what to project out.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._matrices.base import Matrix, normal_residual
from ..._matrices.stacked import WithDamping
from ..._support.linalg import EPS, Array, Map, fill_zeros, largest, nonzero, norms, probes
from ..._support.results import CheckFailed
from ..componentwise import hides_damping
from ..krylov import Iterate, craig, lsqr
from ..product_form import ProductForm
from ..pseudoinverse import Answer, Goal, Pseudoinverse, Settings, in_range
from ..rank_rule import is_definite
from ..refinement import NOISE_SLACK
from ..restart import restart, run, useful_guess

# The backward error to reach, in roundoffs: just above the noise in Aᴴr. Going below it
# would let a singular problem start to resolve its null space.
BACKWARD_ERROR = 2
# With a loosened rtol, the backward error to reach as well, as a share of it.
LOOSE_SHARE = 1e-3
# The factor by which a heuristic estimate must clear its threshold.
ESTIMATE_MARGIN = 10


def damping_bounds(matrix: Matrix, d: Array | float) -> tuple[float, float]:
    """Return the bounds on ``‖A⁺‖`` and ``‖d A⁺‖`` that damping gives, or zeros."""
    if not (isinstance(matrix, WithDamping) and matrix.damp.all()):
        return 0.0, 0.0
    return largest(1 / matrix.damp), largest(d / matrix.damp[:, None])


def unscaled_error(matrix: Matrix, X: Array, G: Array, residual: Array, eps: float) -> float:
    """Estimate the error in small columns, which an iteration that does not scale them can miss.

    ``G`` is the gradient. The estimate is a Jacobi step, together with the rounding errors in it.
    """
    d = fill_zeros(matrix.scales)[:, None]
    rounding = eps * (residual + norms(d * X)) / d.min()
    with np.errstate(over="ignore"):
        return largest((ESTIMATE_MARGIN * norms(G / d / d) + rounding) / nonzero(norms(X)))


class BackwardError:
    """Stop when ``‖r‖ ≤ ε s ‖x‖`` or ``‖Aᴴr‖ ≤ ε s ‖r‖``, in scaled units if preconditioned.

    The rule learns ``s`` and the least singular value from the iterates that it sees.
    """

    def __init__(self, inverse: "Iterative", rtol: float = 0.0, length: float = 0.0) -> None:
        settings = inverse.settings
        self.inverse, self.d, self.length = inverse, inverse.d, length
        self.eps = BACKWARD_ERROR * max(settings.eps, inverse.matrix.roundoff)
        self.noise = max(self.eps, settings.mismatch)
        self.cut = max(settings.rcond, settings.floor_for(inverse.matrix))
        self.is_definite = is_definite(inverse.matrix, settings.rcond)
        self.rtol = rtol if rtol > settings.default_rtol else 0.0
        self.s = 1.0 if inverse.M else sum(term.size for term in inverse.matrix.split()[1])
        self.norm = self.scaled_norm = 0.0  # lower bounds on 1 / σ_min
        self.known = inverse.known  # the same, from elsewhere

    def _gradient(self, iterate: Iterate) -> Array:
        if not self.inverse.M:
            return iterate.gradient
        return np.abs(iterate.weight) * norms(self.inverse.N.project_out(iterate.p) / self.d)

    def _learn(self, iterate: Iterate) -> None:
        self.norm = max(self.norm, largest(norms(iterate.d)))
        if self.inverse.M:
            self.scaled_norm = max(self.scaled_norm, largest(norms(self.d * iterate.d)))
        else:
            self.s, self.scaled_norm = max(self.s, largest(iterate.gain)), self.norm
        if self.scaled_norm * self.s * self.cut > 1:
            raise CheckFailed("a singular value is below rcond, and iteration cannot drop it")

    def converged(self, X: Array, iterate: Iterate) -> Array:
        self._learn(iterate)
        r, g = iterate.residual, self._gradient(iterate)
        length = np.maximum(norms(self.d * X if self.inverse.M else X), self.length)

        # Heavy damping makes the first gradient tiny, though the solution is not zero.
        reach = r * (length > 0) if self.is_definite else r

        def within(eps: float) -> Array:
            return (r <= eps * self.s * length) | (g <= eps * self.s * reach)

        if not self.rtol:
            return within(self.eps)
        loose = within(self.rtol * LOOSE_SHARE) & (
            self.error(X, iterate) <= self.rtol / ESTIMATE_MARGIN * norms(X)
        )
        return within(self.eps) | loose

    def inverse_norms(self) -> tuple[float, float]:
        return max(self.norm, self.known[0]), max(self.scaled_norm, self.known[1])

    def error(self, X: Array, iterate: Iterate) -> Array:
        r, (norm, nu) = iterate.residual, self.inverse_norms()
        noise = self.noise * self.s * (norms(self.d * X) + nu * r)
        return norm * (np.minimum(r, nu * self._gradient(iterate)) + noise)

    def verify(self, gradient: Array, size: Array) -> None:
        """Check the true gradient: with a wildly wrong ``M``, the recurrences can be fooled."""
        allowed = max(NOISE_SLACK * self.noise, self.rtol) * self.inverse.matrix.scaled_norm_bound
        if not (norms(self.inverse.N.project_out(gradient) / self.d) <= allowed * size).all():
            raise CheckFailed("the preconditioned iteration stopped short of the solution")


class _AdjointBackwardError(BackwardError):
    """Stop when ``‖c − Aᴴy‖ ≤ ε s ‖y‖``, in scaled units."""

    def converged(self, X: Array, iterate: Iterate) -> Array:
        self._learn(iterate)
        eps = max(self.eps, self.rtol * LOOSE_SHARE / max(self.scaled_norm, 1))
        return self._gradient(iterate) <= eps * norms(X)

    def error(self, X: Array, iterate: Iterate) -> Array:
        return self.inverse_norms()[1] * (self._gradient(iterate) + self.noise * norms(X))


class Iterative(Pseudoinverse):
    """``A⁺`` by a Krylov method, with a preconditioner ``M`` and null space ``N``, or neither."""

    rank = None

    def __init__(
        self,
        matrix: Matrix,
        settings: Settings,
        M: Map | None = None,
        N: ProductForm | None = None,
        known: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self.known = known  # ‖A⁺‖ and ‖D A⁺‖, as far as a solve for a random vector has shown them
        self.matrix, self.M, self.uses_scales = matrix, M, M is not None
        self.settings = settings if M else settings.using("no preconditioner")
        self.N = N or ProductForm.of(np.zeros((matrix.shape[1], 0)))
        self.null_space = N
        self.d = fill_zeros(matrix.scales)[:, None] if M else 1.0

    @property
    def preconditioner(self) -> Map | None:
        return self.precondition if self.M else None

    def precondition(self, C: Array) -> Array:
        assert self.M is not None
        return self.N.project_out(self.M(self.N.project_out(C)))

    def _may_overlook(self, rule: BackwardError) -> bool:
        """Tell whether singular values are to be expected whose squares are lost in rounding."""
        return rule.norm * rule.s * EPS**0.5 > 1 or hides_damping(self.matrix, rule.eps)

    @cached_property
    def _probed(self) -> tuple[float, float]:
        """A random right-hand side has a share in every singular vector, so a solve meets all."""
        rule, b = BackwardError(self), probes(self.matrix.shape[0], 1, seed=5)
        run(lsqr(self.matrix, None, b), None, rule, Goal(), self.settings.budget(self.matrix))
        return rule.norm, rule.scaled_norm

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return self._solve(B, goal, checks_columns=True)

    def _solve(self, B: Matrix, goal: Goal, checks_columns: bool) -> Answer:
        rhs, M = B.dense(), self.precondition if self.M else None

        def iterates_from(X: Array | None) -> Iterator[Iterate]:
            R = rhs if X is None else rhs - self.matrix.matmat(X)
            return self.settings.krylov(self.matrix, M, R)

        budget = self.settings.budget(self.matrix)
        rule = BackwardError(self, goal.rtol)
        # Without a search for the null space, only damping shows that a guess has no part in it.
        guess = goal.guess if self.M or rule.is_definite else None
        start = useful_guess(self.matrix, rhs, guess, self.N)
        if rule.rtol and not self.M:  # an early stop could come before the iterates have met σ
            rule.known = self._probed
        elif start is not None and not self.known[0]:  # the few steps from a guess show little of σ
            rule.known = damping_bounds(self.matrix, self.d)
        answer = restart(iterates_from, rule, goal, budget, start)
        if not (answer.exhausted or self.M) and self._may_overlook(rule):
            rule.known = self._probed
            error = restart(iterates_from, rule, Goal(goal.rtol), budget, answer.X).error
            answer = answer._replace(error=max(answer.error, error))
        if not answer.exhausted and (self.M or checks_columns):
            gradient, residual = normal_residual(self.matrix, answer.X, B)
            if self.M:
                rule.verify(gradient, residual + norms(self.d * answer.X))
            else:
                unseen = unscaled_error(self.matrix, answer.X, gradient, residual, rule.noise)
                answer = answer._replace(error=max(answer.error, unseen))
        # Iterates that overshoot leave rounding errors in the null space.
        X = self.N.project_out(answer.X)
        if not self.N.shape[1]:
            return answer
        X = X * (self.matrix.scales > 0)[:, None]
        return answer._replace(X=X, error=answer.error + self._tilt(rule))

    def _tilt(self, rule: BackwardError) -> float:
        """Return the angle by which rounding may have turned the null space."""
        z = self.N.apply(probes(self.N.shape[1], 1))
        rounding = rule.noise * norms(self.matrix.scales[:, None] * z)
        residual = np.maximum(norms(self.matrix.matmat(z)), rounding)
        return rule.inverse_norms()[0] * largest(residual / norms(z))

    @cached_property
    def _adjoint(self) -> "Iterative":
        return Iterative(self.matrix.adjoint(), self.settings)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        if not self.M:
            return self._adjoint._solve(C, goal._replace(guess=None), checks_columns=False)
        return in_range(self._solve_adjoint, C, goal, self.d)

    def _solve_adjoint(self, C: Array, goal: Goal) -> Answer:
        C = C * (self.matrix.scales > 0)[:, None]
        rhs = self.N.project_out(C)
        rhs = rhs * (norms(rhs) > EPS * norms(C))  # of a null vector, only rounding is left

        def iterates_from(Y: Array | None) -> Iterator[Iterate]:
            residual = rhs if Y is None else rhs - self.matrix.rmatmat(Y)
            return craig(self.matrix, self.precondition, residual)

        rule = _AdjointBackwardError(self, goal.rtol)
        answer = restart(iterates_from, rule, goal, self.settings.budget(self.matrix))
        if not answer.exhausted:
            rule.verify(rhs - self.matrix.rmatmat(answer.X), norms(answer.X))
        if not self.N.shape[1]:
            return answer
        # The tilt lets that share of the inconsistent part through.
        lost = rule.inverse_norms()[0] * largest(norms(C - rhs) / nonzero(norms(answer.X)))
        return answer._replace(error=answer.error + self._tilt(rule) * lost)


class Exhausted(Iterative):
    """What is left when ``maxiter`` runs out in the search for the null space."""

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return super().solve(B, goal)._replace(exhausted=True)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return super().solve_adjoint(C, goal)._replace(exhausted=True)
