"""Solves without a factor or sketch: iterate to a backward error of order ε.

Without a preconditioner the iterates stay in the range of ``Aᴴ``, so the limit has minimum
norm. With one they do not, so `find_null_space` first looks for what to project out.
"""

from collections.abc import Iterator

import numpy as np

from .._algebra.basis import Basis
from .._algebra.rank import negligible, noise_level, null_basis
from .._linalg import Array, Map, fill_zeros, largest, norms, orthonormalize, probes
from .._matrices.base import Matrix, normal_residual
from .._matrices.stored import Dense
from .._solution import Unresolved
from .inverse import Answer, Goal, Inverse, Settings, in_range
from .krylov import Iterate, craig, lsqr
from .restart import NOISE_SLACK, restart, run

# The backward error to reach, in roundoffs: just above the noise in Aᴴr. Going below it
# would let a singular problem start to resolve its null space.
BACKWARD_ERROR = 2
# With a loosened rtol, the backward error as a share of it. A singular value that is smaller
# than that, relatively, can go unnoticed.
LOOSE_SHARE = 1e-3
# The factor by which a heuristic estimate must clear its threshold.
MARGIN = 10
# A probe has a standard normal component along each null vector. So one that is recovered to
# within this misses a null vector with about this probability.
RECOVERED = 1e-6
# A unit vector that a further solve shrinks below this was error, and not a null vector.
STILL_THERE = 1e-3
# One solve finds null vectors, a second confirms them, and a few more may polish them.
MAX_SWEEPS = 5
# Each null vector costs a solve. Beyond a block of this size, it is cheaper not to precondition.
MIN_PROBES, PROBE_ENTRIES = 8, 2**18


class _Backward:
    """Stop when ``‖r‖ ≤ ε s ‖x‖`` or ``‖Aᴴr‖ ≤ ε s ‖r‖``, in scaled units if preconditioned.

    The judge learns ``s`` and the least singular value from the iterates that it sees.
    """

    def __init__(self, inverse: "RootlessInverse", rtol: float = 0.0, length: float = 0.0) -> None:
        settings = inverse.settings
        self.inverse, self.d, self.length = inverse, inverse.d, length
        self.eps = BACKWARD_ERROR * max(settings.eps, inverse.matrix.roundoff)
        self.rtol = rtol if rtol > settings.default_rtol else 0.0
        self.s = 1.0 if inverse.M else sum(term.size for term in inverse.matrix.split()[1])
        self.norm = self.scaled_norm = 0.0  # lower bounds on 1 / σ_min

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
        if self.scaled_norm * self.s * self.inverse.settings.rcond > 1:
            raise Unresolved("a singular value is below rcond, and iteration cannot drop it")

    def converged(self, X: Array, iterate: Iterate) -> Array:
        self._learn(iterate)
        r, g = iterate.residual, self._gradient(iterate)
        length = np.maximum(norms(self.d * X), self.length)

        def within(eps: float) -> Array:
            return (r <= eps * self.s * length) | (g <= eps * self.s * r)

        if not self.rtol:
            return within(self.eps)
        loose = within(self.rtol * LOOSE_SHARE) & (
            self.error(X, iterate) <= self.rtol / MARGIN * norms(X)
        )
        return within(self.eps) | loose

    def error(self, X: Array, iterate: Iterate) -> Array:
        r, nu = iterate.residual, self.scaled_norm
        noise = self.eps * self.s * (norms(self.d * X) + nu * r)
        return self.norm * (np.minimum(r, nu * self._gradient(iterate)) + noise)

    def verify(self, gradient: Array, size: Array) -> None:
        """Check the true gradient: with a wildly wrong ``M``, the recurrences can be fooled."""
        allowed = max(NOISE_SLACK * self.eps, self.rtol) * self.inverse.matrix.scaled_norm_bound
        if not (norms(self.inverse.N.project_out(gradient) / self.d) <= allowed * size).all():
            raise Unresolved("the preconditioned iteration stopped short of the solution")


class _BackwardAdjoint(_Backward):
    """Stop when ``‖c − Aᴴy‖ ≤ ε s ‖y‖``, in scaled units."""

    def converged(self, X: Array, iterate: Iterate) -> Array:
        self._learn(iterate)
        eps = max(self.eps, self.rtol * LOOSE_SHARE / max(self.scaled_norm, 1))
        return self._gradient(iterate) <= eps * norms(X)

    def error(self, X: Array, iterate: Iterate) -> Array:
        return self.scaled_norm * (self._gradient(iterate) + self.eps * norms(X))


class _Recovery(_Backward):
    """Also stop when the known solution ``Z`` is recovered."""

    def __init__(self, inverse: "RootlessInverse", Z: Array) -> None:
        super().__init__(inverse, length=largest(norms(inverse.d * Z)))
        self.Z = Z

    def converged(self, X: Array, iterate: Iterate) -> Array:
        return super().converged(X, iterate) | (norms(self.d * (X - self.Z)) <= RECOVERED)


class RootlessInverse(Inverse):
    """``A⁺`` by a Krylov method, with a preconditioner ``M`` and null space ``N``, or neither."""

    rank = None

    def __init__(
        self, matrix: Matrix, settings: Settings, M: Map | None = None, N: Basis | None = None
    ) -> None:
        self.matrix, self.settings, self.M = matrix, settings, M
        self.uses_scales = M is not None
        self.N = N or Basis.of(np.zeros((matrix.shape[1], 0)))
        self.d: Array | float = fill_zeros(matrix.scales)[:, None] if M else 1.0

    def precondition(self, C: Array) -> Array:
        assert self.M is not None
        return self.N.project_out(self.M(self.N.project_out(C)))

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        rhs, M = B.dense(), self.precondition if self.M else None

        def iterates_from(X: Array | None) -> Iterator[Iterate]:
            R = rhs if X is None else rhs - self.matrix.matmat(X)
            return self.settings.krylov(self.matrix, M, R)

        budget = self.settings.budget(self.matrix)
        judge = _Backward(self, goal.rtol)
        answer = restart(iterates_from, judge, goal, budget)
        if self.M and not answer.exhausted:
            gradient, residual = normal_residual(self.matrix, answer.X, B)
            judge.verify(gradient, residual + norms(self.d * answer.X))
        # Iterates that overshoot leave rounding errors in the null space.
        return answer._replace(X=self.N.project_out(answer.X))

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        if not self.M:
            return RootlessInverse(self.matrix.adjoint(), self.settings).solve(C, goal)
        return in_range(self._solve_adjoint, C, goal, self.d)

    def _solve_adjoint(self, C: Array, goal: Goal) -> Answer:
        rhs = self.N.project_out(C)

        def iterates_from(Y: Array | None) -> Iterator[Iterate]:
            residual = rhs if Y is None else rhs - self.matrix.rmatmat(Y)
            return craig(self.matrix, self.precondition, residual)

        judge = _BackwardAdjoint(self, goal.rtol)
        answer = restart(iterates_from, judge, goal, self.settings.budget(self.matrix))
        if not answer.exhausted:
            judge.verify(rhs - self.matrix.rmatmat(answer.X), norms(answer.X))
        return answer


class Unchecked(RootlessInverse):
    """What is left when ``maxiter`` runs out in the search for the null space."""

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return super().solve(B, goal)._replace(exhausted=True)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return super().solve_adjoint(C, goal)._replace(exhausted=True)


def find_null_space(inverse: RootlessInverse, expected: int, budget: int) -> Basis | None:
    """Extend ``inverse.N`` to the whole null space, or return None if ``budget`` runs out.

    For a random ``z``, solving ``A x = A z`` leaves a null vector ``z − x``, or nothing. The
    search ends when a fresh ``z`` leaves nothing.
    """
    matrix, settings, N = inverse.matrix, inverse.settings, inverse.N
    n, d, width = matrix.shape[1], fill_zeros(matrix.scales)[:, None], expected + 1
    rcond = max(settings.rcond, noise_level(matrix))
    while N.shape[1] < n:
        if width > max(MIN_PROBES, PROBE_ENTRIES // n):
            raise Unresolved("the null space is too large to find by probing")
        inverse = RootlessInverse(matrix, settings, inverse.M, N)
        Z = N.project_out(probes(n, width, seed=1 + N.shape[1]) / d)
        survives = MARGIN * RECOVERED * np.sqrt(width)
        for sweep in range(MAX_SWEEPS):
            AZ = matrix.matmat(Z)
            if sweep > 1 and negligible(matrix, Dense(AZ).scales, rcond).all():
                break
            iterates = lsqr(matrix, inverse.precondition, AZ)
            X, _, _, exhausted = run(iterates, 0.0, _Recovery(inverse, Z), Goal(), budget)
            if exhausted:
                return None
            W, values, _ = np.linalg.svd(d * N.project_out(Z - X), full_matrices=False)
            Z, survives = W[:, values > survives] / d, STILL_THERE
            if Z.shape[1] == 0:
                return N
        else:
            raise Unresolved("the preconditioner is blind in some direction")
        found = null_basis(N, orthonormalize(d * Z) / d, d)
        leak = norms(matrix.matmat(found)) / largest(d)
        if not negligible(matrix, leak / 2, rcond).all():  # orthonormalising can amplify errors
            raise Unresolved("the null vectors found are not independent")
        N = N.splice(X=found)
        if Z.shape[1] < width:  # probably all were found, which one more probe confirms
            width = 1
        else:
            width *= 4 if width > 1 else 2
    return N
