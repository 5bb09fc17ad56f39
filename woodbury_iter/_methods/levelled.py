"""A preconditioner that needs no null space, from a factor with a level shift.

Elimination without pivoting can pick an ill-conditioned set of independent columns from a harmless
matrix, and then its null space is slow to certify. But with ``G = AᴴA`` and ``M = (G + s² I)⁻¹``,

    G M M G M M G ≈ G⁺    and    A M G M M G M Aᴴ ≈ (A Aᴴ)⁺

if ``s`` lies between rounding and the least nonzero singular value. Both end in a product with the
matrix, so iterates stay in its row or column space and the limit has minimum norm, as in plain
iteration. Shorter forms fail. Each ``M`` magnifies the rounding in the null space by ``1 / s²``, so
``M M`` needs two products after it, and an unsymmetric form stalls. Nothing here finds the rank.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

from .._matrices.base import Matrix
from .._matrices.stored import Dense
from .._support.linalg import Array, Map, largest, probes
from .._support.results import CheckFailed
from .balanced.solve import Iterative
from .factorization import Change, Factorization, Update
from .product_form import Outer, ProductForm
from .pseudoinverse import Answer, Goal, Pseudoinverse, Settings
from .square_root.factor import InverseFactor
from .square_root.update import update

# A solve takes about ten iterations, unless the shift hides singular values. A trial must take
# so few that other solves will stay within the limit.
TRIAL_ITERATIONS, MAX_ITERATIONS = 40, 200
# How often a change and its solve apply the factor.
APPLICATIONS = 100


@dataclass(frozen=True)
class Levelled(Factorization):
    """``A``, with an inverse factor of ``[A; s I]``."""

    matrix: Matrix
    F: ProductForm
    settings: Settings
    provisional = True

    @property
    def burden(self) -> float:
        return APPLICATIONS * self.F.cost

    def updated(self, change: Change) -> Levelled:
        if not isinstance(change, Update):
            raise CheckFailed("the preconditioner is for another number of columns")
        # It only preconditions, so its errors need not be followed.
        scales, none = self.matrix.scales, ProductForm.of(change.V[:, :0])
        old = InverseFactor(self.F, none, scales, norm=0.0, scaled_norm=0.0, defect=0.0)
        new, suspects = update(old, change.V, *change.products, scales, change.after.roundoff)
        if suspects.size:
            raise CheckFailed("the change takes a direction out of the preconditioner")
        return Levelled(change.after, new.F, self.settings)

    def pseudoinverse(self, truncate: bool = True) -> Pseudoinverse:
        return _Inverse(self, MAX_ITERATIONS)

    def tried(self) -> Levelled:
        """Solve for a random right-hand side, which has a part along any hidden singular vector."""
        _Inverse(self, TRIAL_ITERATIONS).solve(
            Dense(probes(self.matrix.shape[0], 1, seed=13)), Goal()
        )
        return self


def _chain(X: Array, *maps: Map) -> Array:
    return reduce(lambda X, step: step(X), maps, X)


class _Inverse(Pseudoinverse):
    rank, provisional, uses_scales = None, True, False

    def __init__(self, source: Levelled, maxiter: int) -> None:
        # M and the products below are scaled to have no units, lest they overflow.
        self.matrix, self.size = source.matrix, largest(source.matrix.scales)
        self.M = Outer(source.F, self.size)
        self.settings = replace(source.settings, maxiter=maxiter).using("a shifted Cholesky factor")

    @property
    def preconditioner(self) -> Map:
        return self._for_columns

    def _A(self, X: Array) -> Array:
        return self.matrix.matmat(X) / self.size

    def _Ah(self, Y: Array) -> Array:
        return self.matrix.rmatmat(Y) / self.size

    def _for_columns(self, C: Array) -> Array:
        A, Ah, M = self._A, self._Ah, self.M
        return _chain(C / self.size, A, Ah, M, M, A, Ah, M, M, A, Ah) / self.size

    def _for_rows(self, B: Array) -> Array:
        A, Ah, M = self._A, self._Ah, self.M
        return _chain(B / self.size, Ah, M, A, Ah, M, M, A, Ah, M, A) / self.size

    def _solve(self, matrix: Matrix, M: Map, B: Matrix, goal: Goal) -> Answer:
        inverse = Iterative(matrix, self.settings, M, scale=self.size)
        answer = inverse.solve(B, goal._replace(guess=None))
        if answer.exhausted:
            raise CheckFailed("the shift hides a singular value")
        return answer

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return self._solve(self.matrix, self._for_columns, B, goal)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return self._solve(self.matrix.adjoint(), self._for_rows, C, goal)
