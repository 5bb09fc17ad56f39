"""The contract between backends and the front end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from .._linalg import Array, Map
from .._matrices.base import Matrix
from .._matrices.passes import cross_products
from .._matrices.real_form import RealForm
from .._matrices.updated import LowRank
from .._solve.inverse import Inverse, Settings


@dataclass(frozen=True)
class Change:
    """``after = before + U Vᴴ``, apart from rows that are zero and columns named here.

    A row edit has no ``U``: its columns are unit vectors, so ``known`` holds the products.
    """

    before: Matrix
    after: Matrix
    U: Matrix | None
    V: Array
    known: tuple[Array, Array] | None = None  # beforeᴴU and UᴴU
    padding: int = 0  # zero columns at the end of ``before``, new to the old work
    removal: tuple[Array, Matrix] | None = None  # zero columns of ``after``, and it without them

    @cached_property
    def products(self) -> tuple[Array, Array]:
        if self.known:
            return self.known
        assert self.U is not None
        return cross_products(self.before, self.U)

    @property
    def reshapes_columns(self) -> bool:
        return bool(self.padding or self.removal)


class Work(Protocol):
    """A factor, sketch or preconditioner of one matrix. Methods may raise `Unresolved`."""

    @property
    def overgrown(self) -> bool:
        """Whether the updates that it carries now cost more than starting afresh."""

    def updated(self, change: Change) -> Work:
        """Return the work for the changed matrix."""

    def inverse(self) -> Inverse:
        """Return the pseudoinverse, with the rank rule applied."""


def fold_all(matrix: Matrix) -> tuple[Matrix, tuple[LowRank, ...]]:
    return matrix, ()


@dataclass(frozen=True)
class Method:
    """How a backend starts afresh on a matrix."""

    name: str
    settings: Settings
    prepare: Callable[[Matrix, Settings], Work]
    # Splits a matrix into what ``prepare`` can take in and what must stay an update. None if
    # the work came from the user, so that starting afresh would throw it away.
    fold: Callable[[Matrix], tuple[Matrix, tuple[LowRank, ...]]] | None = fold_all
    direct: bool = True  # whether the work is an accurate root
    flips: bool = True  # whether to work on the adjoint of a wide matrix
    distributed: bool = False  # whether Dask inputs may stay on the workers
    form: RealForm = field(default_factory=RealForm)
    passed: str = ""  # the preconditioner, if the user chose it
    solve: Map | None = None  # a user's own (AᴴA)⁺, for the paper's form
