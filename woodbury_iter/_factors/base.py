"""What every factor offers: it follows a change, and corrects a solution for its residual.

A factor gives no warning, and knows no other kind of factor. One that cannot be trusted raises
`CheckFailed`, from any of its members.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._matrices.base import Matrix
from .._matrices.change import Change
from .._matrices.inputs import as_number
from .._matrices.stacked import WithDamping
from .._support.caching import Snapshot
from .._support.linalg import EPS, Array, Map
from .._support.results import CheckFailed
from .estimate import Sensitivity
from .krylov import Iterate, Krylov, lsqr
from .maps import Core, Outer
from .product_form import ProductForm
from .rank_rule import ENTRY_ROUNDING, noise_level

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
    gtol: float | None = None
    seed: int = 0
    mismatch: float = 0.0  # the relative error in an operator's adjoint
    # The rank rule scales columns, so the factor of a wide matrix's adjoint cannot apply it.
    may_truncate: bool = True

    @classmethod
    def of(
        cls, matrix: Matrix, dtype: np.dtype[Any], rcond: Any = None, **options: Any
    ) -> Settings:
        eps = float(np.finfo(dtype).eps)
        options["mismatch"] = getattr(matrix, "mismatch", 0.0)
        if rcond is not None:
            return cls(eps, as_number(rcond, "rcond", below=1), rcond_given=True, **options)
        floor = ENTRY_ROUNDING * eps if eps > matrix.roundoff else 0.0
        return cls(eps, noise_level(matrix), floor, **options)

    def using(self, preconditioner: str) -> str:
        """Name the Krylov method, for `Solution.method`."""
        return f"{self.krylov.__name__.upper()} with {preconditioner}"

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

    def loosened(self, rtol: float) -> float:
        """Return ``rtol`` if the user has loosened it. By default, rounding alone ends the work."""
        return rtol if rtol > self.default_rtol else 0.0

    def budget(self, matrix: Matrix) -> int:
        """Return ``maxiter``. Rounding delays Krylov methods far beyond n steps."""
        return self.maxiter or max(20_000, 4 * min(matrix.shape))


class Start(NamedTuple):
    """A point ``X`` with its gradient ``Aᴴ(B − A X)``, obtained without a pass of its own."""

    X: Array | float
    gradient: Array
    residual: Array  # the size of what the gradient was summed from
    doubt: Array | float = 0.0  # a further error in the whitened gradient


def _ignore(X: Array) -> None:
    pass


def _own_norms(X: Array, iterate: Iterate) -> tuple[Array, Array]:
    return iterate.residual, iterate.gradient_norms()


class Goal(NamedTuple):
    """The options of one solve. An ``rtol`` of 0 asks for all that rounding allows."""

    rtol: float = 0.0
    report: Callable[[Array], object] = _ignore  # called with each iterate
    is_watched: bool = False  # whether a user sees those
    record: Callable[[Array, Array], object] | None = None  # takes ‖r‖ and ‖Aᴴr‖ of each iteration
    measure: Callable[[Array, Iterate], tuple[Array, Array]] = _own_norms  # finds those two
    guess: Array | None = None  # for methods whose answer does not depend on where they start
    start: Start | None = None  # in place of the first pass
    spent: int = 0  # iterations


class Correction(NamedTuple):
    """A corrected solution. The arrays beside ``X`` have an entry for each of its columns."""

    X: Array
    size: Array  # of the step, in a norm that shrinks steadily and bounds its length; 0 if final
    contraction: Array | float  # the share of that which the step may have missed, if it is known
    residual: Array | float  # the norm of the part of the residual that may be left in the end
    sensitivity: Sensitivity
    unresolved: Array | float = 0.0  # the error at which an inner iteration has stopped
    iterations: int | None = None  # of a Krylov method


@dataclass(frozen=True, eq=False)
class Factor(Snapshot, ABC):
    """A factor, sketch or preconditioner of ``matrix``, which includes any rows of damping."""

    matrix: Matrix
    settings: Settings
    name: str  # for `Solution.method`

    is_adjoint: ClassVar[bool] = False  # whether it is built on the adjoint of the matrix

    @abstractmethod
    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        """Add nearly ``A⁺(B − A X)`` to ``X``. A missing ``X`` is zero."""

    @abstractmethod
    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        """Add nearly ``A⁺ᴴ(C − AᴴY)`` to ``Y``."""

    def follow(self, change: Change) -> Factor:
        """Return the factor of the changed matrix."""
        raise CheckFailed(f"{self.name} cannot follow a change")

    def damped(self, damp: Array | float) -> Factor:
        """Return the factor of the matrix with rows of damping, if that beats starting afresh."""
        raise CheckFailed(f"{self.name} is built afresh for each damping")

    def sharpened(self, sensitivity: Sensitivity) -> Sensitivity:
        """Return closer values than a correction gave, at the cost of further work."""
        return sensitivity

    @property
    def scales(self) -> Array:
        """The column scales ``D`` that its `Sensitivity` refers to."""
        return self.matrix.scales

    @property
    def update_cost(self) -> float:
        """The matrix entries that changes have added to the work of a solve."""
        return 0.0

    @property
    def loss(self) -> float:
        """The share of a residual that a correction misses, if that is one fixed linear map."""
        return np.inf

    @property
    def uses_scales(self) -> bool:
        """False for an iteration that knows nothing of the columns' sizes."""
        return True

    @property
    def rank(self) -> int | None:
        """The rank, if it is known without further work."""
        return None

    def find_rank(self) -> int | None:
        """Return the rank, or None if the factor cannot tell it."""
        return self.rank

    @property
    def has_gap(self) -> bool:
        """False if the rank was cut among singular values that cannot be told apart."""
        return True

    @property
    def null_space(self) -> ProductForm | None:
        """An orthonormal basis of the null space, if the factor holds one."""
        return None

    def null_part(self, X: Array) -> Array | None:
        """Project onto the null space, if the factor can do that without a solve."""
        return None if (N := self.null_space) is None else N.matmat(N.rmatmat(X))

    @property
    def is_fresh(self) -> bool:
        """Whether `inverse_factor` and `logdet` are as accurate as they would be from scratch."""
        return True

    def logdet(self) -> float:
        """Return ``log det AᴴA`` for full rank, or NaN if it is not known."""
        return np.nan

    @property
    def inverse_factor(self) -> Core | None:
        """A fixed ``F`` for which ``A F`` has nearly orthonormal columns."""
        return None

    @property
    def preconditioner(self) -> Map | None:
        """A fixed Hermitian map near ``(AᴴA)⁺``."""
        return None if (F := self.inverse_factor) is None else Outer(F)

    def whiten(self, C: Array) -> Array | None:
        """Return some ``Y`` with ``YᴴY = Cᴴ(AᴴA)⁺C``, if there is a shorter way than a solve."""
        return None

    def gram(self, C: Array) -> Array | None:
        """Return ``(AᴴA)⁺C``, if there is a shorter way than two solves."""
        return None
