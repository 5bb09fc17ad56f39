"""What a problem knows of its backend: how to factorise afresh, and what that costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from .._matrices.base import Matrix
from .._matrices.real_form import NATIVE, RealForm
from .._matrices.updated import LowRank
from .._methods.factorization import Factorization
from .._methods.pseudoinverse import Settings
from .._support.linalg import Map
from .lease import Lease, iteration_seconds

Prepare: TypeAlias = Callable[[Matrix, Settings], Factorization]
Fold: TypeAlias = Callable[[Matrix], tuple[Matrix, tuple[LowRank, ...]]]

# Nominal seconds for m n² in a dense set-up, for n³ after it, and for an entry in a dense product.
GRAM_SECONDS, CUBE_SECONDS, ENTRY_SECONDS = 3e-11, 1e-10, 6e-10
# The same for n k² and k³ in an update of rank k, and what any factorisation costs at least.
REFLECTOR_SECONDS, SVD_SECONDS, LEAST_SECONDS = 1e-9, 5e-9, 1e-3
# Building a preconditioner, and applying it, in plain iterations.
BUILD_ITERATIONS, APPLY_ITERATIONS = 100, 2


class Price(NamedTuple):
    """Nominal seconds to factorise afresh, and to apply the result to one vector."""

    build: float
    apply: float

    def is_worth_updating(self, n: int, k: int) -> bool:
        """Tell whether an update of rank k costs less, for a factor with n rows."""
        seconds = 3 * k * self.apply + REFLECTOR_SECONDS * n * k * k + SVD_SECONDS * k**3
        return seconds <= self.build + LEAST_SECONDS

    def is_outgrown(self, burden: float) -> bool:
        """Tell whether a chain of updates has cost as much as starting afresh."""
        return ENTRY_SECONDS * burden > self.build + LEAST_SECONDS


def dense_price(matrix: Matrix) -> Price:
    n, m = sorted(matrix.shape)
    build = GRAM_SECONDS * m * n * n + CUBE_SECONDS * n**3 + 4 * ENTRY_SECONDS * m * n
    return Price(build, GRAM_SECONDS * n * n)


def iterative_price(matrix: Matrix) -> Price:
    seconds = iteration_seconds(matrix)
    return Price(BUILD_ITERATIONS * seconds, APPLY_ITERATIONS * seconds)


def is_wide(matrix: Matrix) -> bool:
    return matrix.shape[0] < matrix.shape[1]


def fold_all(matrix: Matrix) -> tuple[Matrix, tuple[LowRank, ...]]:
    return matrix, ()


@dataclass(frozen=True)
class Backend:
    """How to factorise a matrix afresh."""

    name: str
    settings: Settings
    prepare: Prepare
    # Splits a matrix into what ``prepare`` can take in and what must stay an update. None if
    # the preconditioner came from the user, so that starting afresh would throw it away.
    fold: Fold | None = fold_all
    direct: bool = True  # whether ``prepare`` gives an accurate inverse factor
    flips: Callable[[Matrix], bool] | None = is_wide  # whether to work on the adjoint
    price: Callable[[Matrix], Price] = iterative_price
    lease: Lease | None = None  # if ``prepare`` is to wait until iteration has proved slow
    distributed: bool = False  # whether Dask inputs may stay on the workers
    form: RealForm = NATIVE
    note: str = ""  # for a repr
    passed: str = ""  # the preconditioner, if the user chose it
    solve: Map | None = None  # a user's own (AᴴA)⁺, for the paper's form
