"""A wide matrix is solved through the factorisation of its adjoint."""

from __future__ import annotations

from dataclasses import dataclass

from .._matrices.base import Matrix
from .._support.linalg import largest, nonzero, norms, probes
from .._support.results import CheckFailed
from .factorization import Change, Factorization
from .product_form import ProductForm
from .pseudoinverse import Answer, Goal, Pseudoinverse
from .rank_rule import negligible, noise_level


class AdjointPseudoinverse(Pseudoinverse):
    """The pseudoinverse of a wide matrix, given that of its adjoint."""

    def __init__(self, tall: Pseudoinverse) -> None:
        self.tall, self.rank, self.settings = tall, tall.rank, tall.settings

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return self.tall.solve_adjoint(B, goal)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return self.tall.solve(C, goal)

    def once(self, B: Matrix) -> Answer:
        return self.tall.once_adjoint(B)

    def once_adjoint(self, C: Matrix) -> Answer:
        return self.tall.once(C)


# A left null vector is accurate relative to the largest column of a wide matrix. Measured
# against each column it may look this much worse; beyond that, the SVD decides. A matrix
# too large for a quick SVD is given more latitude.
SMALL_SPREAD, LARGE_SPREAD, SMALL_ENTRIES = 8, 1e5, 2**22


def _check_left_null_space(wide: Matrix, N: ProductForm, rcond: float) -> None:
    y, d = N.apply(probes(N.shape[1], 1)), wide.scales
    leak = norms(wide.rmatmat(y) / nonzero(d)[:, None]) / norms(y)
    limit = SMALL_SPREAD if len(y) * len(d) <= SMALL_ENTRIES else LARGE_SPREAD
    spread = min(largest(d) * largest(1 / d[d > 0]), limit)
    if not negligible(wide, leak, max(rcond, noise_level(wide) * spread)).all():
        raise CheckFailed("the rank of the wide matrix depends on its small columns")


@dataclass(frozen=True)
class Wide(Factorization):
    """The factorisation of a wide matrix, given that of its `Flipped` form."""

    adjoint: Matrix  # the flipped matrix
    tall: Factorization
    flipped = True

    @property
    def overgrown(self) -> bool:
        return self.tall.overgrown

    def updated(self, change: Change) -> Wide:
        return Wide(change.result, self.tall.updated(change))

    def pseudoinverse(self, truncate: bool = True) -> Pseudoinverse:
        # The rank rule scales what are rows of the tall matrix, which therefore cannot apply it.
        inverse = self.tall.pseudoinverse(truncate=False)
        if inverse.null_space and inverse.null_space.shape[1]:
            _check_left_null_space(
                self.adjoint.adjoint(), inverse.null_space, inverse.settings.rcond
            )
        return AdjointPseudoinverse(inverse)
