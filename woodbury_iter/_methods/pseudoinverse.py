"""What every way of applying a pseudoinverse takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix
from .._matrices.stacked import WithDamping
from .._matrices.stored import Dense
from .._support.linalg import EPS, SAFE_MAX, SAFE_MIN, Array, Map, largest, nonzero
from .._support.snapshot import Snapshot
from .krylov import Krylov, lsqr
from .product_form import Core, Outer, ProductForm

DOUBLE_RTOL, SINGLE_RTOL = 1e-12, 1e-5


@dataclass(frozen=True)
class Settings:
    """A backend's options."""

    eps: float  # of the user's A
    rcond: float
    floor: float = 0.0  # of the rank rule
    rcond_given: bool = False
    krylov: Krylov = lsqr
    maxiter: int | None = None
    seed: int = 0
    mismatch: float = 0.0  # the relative error in an operator's adjoint
    method: str = ""  # what has been made with these options, for `Solution.method`

    def using(self, preconditioner: str) -> "Settings":
        return replace(self, method=f"{self.krylov.__name__.upper()} with {preconditioner}")

    @property
    def cut(self) -> float:
        """The rank rule's threshold for a scaled matrix of norm 1."""
        return max(self.rcond, self.floor)

    def floor_for(self, matrix: Matrix) -> float:
        """Damping is not rounded, so it determines the unknowns that rounded entries do not."""
        return 0.0 if isinstance(matrix, WithDamping) and matrix.damp.all() else self.floor

    def truncates(self, matrix: Matrix) -> bool:
        """Tell whether the rank rule may drop more than the rounding errors of our arithmetic."""
        return self.rcond_given or self.floor_for(matrix) > 0

    @property
    def default_rtol(self) -> float:
        return DOUBLE_RTOL if self.eps <= EPS else SINGLE_RTOL

    def budget(self, matrix: Matrix) -> int:
        """Return ``maxiter``. Rounding delays Krylov methods far beyond n steps."""
        return self.maxiter or max(20_000, 4 * min(matrix.shape))


def _ignore(X: Array) -> None:
    pass


class Goal(NamedTuple):
    """The options of one solve. An ``rtol`` of 0 asks for all that rounding allows."""

    rtol: float = 0.0
    report: Callable[[Array], object] = _ignore  # called with each iterate
    watched: bool = False  # whether a user sees those
    guess: Array | None = None  # for methods whose answer does not depend on where they start
    estimated: bool = True  # whether the estimate of the error will be read


class Start(NamedTuple):
    """A point ``X`` with its gradient ``Aᴴ(B − A X)``, obtained without a pass of its own."""

    X: Array | float
    gradient: Array
    residual: Array  # size of what the gradient was summed from
    doubt: Array | float = 0.0  # further error in the whitened gradient


class Answer(NamedTuple):
    X: Array
    error: float
    iterations: int
    exhausted: bool = False


class Pseudoinverse(Snapshot, ABC):
    """The pseudoinverse of one matrix. Methods raise `CheckFailed` rather than be wrong."""

    rank: int | None  # None if it is not known without further work
    settings: Settings
    null_space: ProductForm | None = None  # an orthonormal basis, if a factor has one
    uses_scales = True  # False for an iteration that knows nothing of the columns' sizes
    is_componentwise = False  # True if the estimate already samples the rounding errors
    caveat = ""  # what every solve has to warn of

    def find_rank(self) -> int | None:
        """Return the rank, or None if the method cannot tell it."""
        return self.rank

    @property
    def is_fresh(self) -> bool:
        """Whether `inverse_factor` and `logdet` are as accurate as they would be from scratch."""
        return True

    @property
    def inverse_factor(self) -> Core | None:
        """A fixed ``F`` for which ``A F`` has nearly orthonormal columns."""
        return None

    @property
    def preconditioner(self) -> Map | None:
        """A fixed Hermitian map near ``(AᴴA)⁺``."""
        F = self.inverse_factor
        return None if F is None else Outer(F)

    def logdet(self) -> float:
        """Return ``log det AᴴA`` for full rank, or NaN if it is not known."""
        return np.nan

    @abstractmethod
    def solve(self, B: Matrix, goal: Goal) -> Answer:
        """Return ``A⁺B``."""

    @abstractmethod
    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        """Return ``A⁺ᴴC``."""

    def solve_from(self, start: Start, B: Matrix, goal: Goal) -> Answer:
        """Return ``A⁺B``, taking ``start`` in place of a first pass where that is possible."""
        return self.solve(B, goal)

    def once(self, B: Matrix) -> Answer:
        """Return ``A⁺B`` unchecked, by a fixed linear map where there is one."""
        return self.solve(B, Goal())

    def once_adjoint(self, C: Matrix) -> Answer:
        return self.solve_adjoint(C, Goal())

    def project(self, X: Array) -> Array:
        """Project off the null space, if the method knows it."""
        assert self.null_space is not None
        return self.null_space.project_out(X)

    def whiten(self, C: Matrix) -> Answer:
        """Return some ``Y`` with ``YᴴY = Cᴴ(AᴴA)⁺C``, linear in ``C``."""
        return self.solve_adjoint(C, Goal())

    def gram(self, C: Matrix) -> Answer:
        """Return ``(AᴴA)⁺C``."""
        first = self.solve_adjoint(C, Goal())
        second = self.solve(Dense(first.X), Goal())
        iterations = first.iterations + second.iterations
        return Answer(second.X, np.nan, iterations, first.exhausted or second.exhausted)


class Empty(Pseudoinverse):
    """The pseudoinverse of a matrix without rows or without columns."""

    rank = 0

    def __init__(self, matrix: Matrix, settings: Settings) -> None:
        self.shape, self.settings = matrix.shape, replace(settings, method="an empty matrix")

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return Answer(np.zeros((self.shape[1], B.shape[1])), 0.0, 0)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return Answer(np.zeros((self.shape[0], C.shape[1])), 0.0, 0)

    def logdet(self) -> float:
        return 0.0


def in_range(
    solve: Callable[[Array, Goal], Answer], C: Matrix, goal: Goal, scales: Array | float
) -> Answer:
    """Run a solve with ``Aᴴ``, whose intermediate ``(AᴴA)⁻¹C`` could underflow or overflow."""
    size = largest(np.asarray(scales))
    if size == 0 or SAFE_MIN < size * size < SAFE_MAX:
        return solve(C.dense(), goal)
    length = nonzero(C.scales)
    rescaled = goal._replace(report=lambda Y: goal.report(Y / size * length))
    answer = solve(C.dense() / length * size, rescaled)
    return answer._replace(X=answer.X / size * length)
