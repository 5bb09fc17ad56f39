"""A method: how to build one kind of factor, where it applies, and what it costs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

from .._factors.base import Factor, Settings
from .._factors.dual import Dual, Weights
from .._factors.wide import Transposed
from .._matrices.base import Matrix, is_distributed, is_wide
from .._matrices.change import Change
from .._matrices.cost import Cost, iterative_cost
from .._matrices.proxies import Adjoint
from .._matrices.stacked import WithDamping
from .._matrices.updated import LowRank
from .._support.linalg import Array
from .._support.results import CheckFailed

Prepare: TypeAlias = Callable[[Matrix, Settings], Factor]
Split: TypeAlias = Callable[[Matrix], tuple[Matrix, tuple[LowRank, ...]]]

# The most columns for which a wide matrix gets a dense factor that is not in the dual form.
MAX_PRIMAL = 5000


def always(matrix: Matrix) -> bool:
    return True


def never(matrix: Matrix) -> bool:
    return False


def keep_whole(matrix: Matrix) -> tuple[Matrix, tuple[LowRank, ...]]:
    return matrix, ()


@dataclass(frozen=True, eq=False)
class Method:
    """``prepare`` builds the factor of a tall matrix, which includes any rows of damping."""

    prepare: Prepare
    applies: Callable[[Matrix], bool] = always  # to the matrix with its damping
    uses_adjoint: Callable[[Matrix], bool] = is_wide
    cost: Callable[[Matrix], Cost] = iterative_cost
    # Splits a matrix into what ``prepare`` can take in and what must stay an update. None if
    # the preconditioner came from the user, so that starting afresh would throw it away.
    split: Split | None = keep_whole
    is_direct: bool = False  # whether the factor is accurate, and so has a determinant
    is_inherited: bool = True  # whether the factor is worth following through a change
    is_shortcut: bool = False  # whether it is only tried because the backend's own costs more
    is_fallback: bool = False  # whether it does without the backend's own factor or preconditioner

    def build(self, matrix: Matrix, damp: Array | float | None, settings: Settings) -> Factor:
        """Factorise the matrix, or its adjoint or dual form."""
        system = matrix if damp is None else WithDamping(matrix, damp)
        if not self.uses_adjoint(matrix):
            return self.prepare(system, settings)
        inner = replace(settings, may_truncate=False)
        if not isinstance(system, WithDamping) or damp is None:
            tall = self.prepare(Adjoint(matrix), inner)
            return Transposed(matrix, settings, tall.name, tall)
        if (weights := Weights.of(matrix, damp)) is None:
            return self.prepare(system, settings)
        tall = self.prepare(WithDamping(weights.tall(matrix), weights.delta), inner)
        return Dual(system, settings, tall.name, weights, tall)


def followed(factor: Factor, change: Change, damp: Array | float | None) -> Factor:
    """Return the factor after a change of the matrix, which has the damping ``damp``."""
    return factor.follow(change if factor.is_adjoint else change.damped(damp))


def damped(factor: Factor, damp: Array | float) -> Factor:
    """Return the factor of an undamped matrix after damping, if that beats starting afresh."""
    if not factor.is_adjoint:
        return factor.damped(damp)
    weights = Weights.of(factor.matrix, damp) if is_wide(factor.matrix) else None
    if weights is None or weights.weights is not None:
        raise CheckFailed("a wide matrix with unequal damping needs a new factor")
    system = WithDamping(factor.matrix, damp)
    return Dual(system, factor.settings, factor.name, weights, factor.damped(damp))


def refuse_wide_primal(system: Matrix) -> None:
    """Stop a dense factor of a wide damped matrix, whose cost no backend has reckoned with."""
    is_local = not is_distributed(system)
    if isinstance(system, WithDamping) and is_local and system.shape[1] > max(system.m, MAX_PRIMAL):
        raise CheckFailed("damp is zero or tiny in many columns of a matrix too wide to factorise")


class Preconditioner(ABC):
    """A recipe for `LSQR` and `LSMR`: it holds options, and can serve any number of matrices."""

    @abstractmethod
    def _method(self, matrix: Matrix) -> Method:
        """Return the method, or refuse a matrix that the recipe cannot serve."""


def require_entries(matrix: Matrix, who: str, advice: str) -> None:
    if not matrix.explicit:
        raise TypeError(f"A is a LinearOperator, but {who} needs its entries; use {advice}")
