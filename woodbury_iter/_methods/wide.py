"""A wide matrix is solved through the factorisation of its adjoint."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix
from .._matrices.stored import Dense
from .._support.linalg import Array, Map, largest, nonzero, norms, probes
from .._support.results import CheckFailed
from .factorization import Change, Factorization
from .product_form import Core, Mapped, ProductForm, Reflector
from .pseudoinverse import Answer, Goal, Pseudoinverse
from .rank_rule import negligible, noise_level


class AdjointPseudoinverse(Pseudoinverse):
    """The pseudoinverse of a wide matrix, given that of its adjoint."""

    def __init__(self, tall: Pseudoinverse, wide: Matrix) -> None:
        self.tall, self.wide, self.rank, self.settings = tall, wide, tall.rank, tall.settings
        self.provisional, self.uses_scales = tall.provisional, not tall.provisional

    @cached_property
    def inverse_factor(self) -> Core | None:
        """``A⁺`` times an orthonormal basis of the range."""
        if self.tall.inverse_factor is None:
            return None
        N, Q = self.tall.null_space, ProductForm.of(sp.eye_array(self.wide.shape[0], format="csr"))
        Q = Q.splice(Reflector(N.dense())) if N else Q
        shape = self.wide.shape[1], Q.shape[1]
        return Mapped(shape, partial(self._onto_range, Q), partial(self._from_range, Q))

    def _onto_range(self, Q: Core, Y: Array) -> Array:
        return self.once(Dense(Q.apply(Y))).X

    def _from_range(self, Q: Core, X: Array) -> Array:
        return Q.apply_adjoint(self.once_adjoint(Dense(X)).X)

    @property
    def preconditioner(self) -> Map | None:
        return self._precondition if self.tall.preconditioner else None

    def _precondition(self, C: Array) -> Array:
        """``(AᴴA)⁺ = Aᴴ ((A Aᴴ)⁺)² A``."""
        M = self.tall.preconditioner
        assert M is not None
        return self.wide.rmatmat(M(M(self.wide.matmat(C))))

    def solve(self, B: Matrix, goal: Goal) -> Answer:
        return self.tall.solve_adjoint(B, goal)

    def solve_adjoint(self, C: Matrix, goal: Goal) -> Answer:
        return self.tall.solve(C, goal._replace(guess=None))

    def once(self, B: Matrix) -> Answer:
        return self.tall.once_adjoint(B)

    def once_adjoint(self, C: Matrix) -> Answer:
        return self.tall.once(C)


# A left null vector is accurate relative to the largest column of a wide matrix. Measured
# against each column it may look this much worse; beyond that, the SVD decides. A matrix
# too large for a quick SVD is given more latitude.
SMALL_SPREAD, LARGE_SPREAD, SMALL_ENTRIES = 8, 1e5, 2**22
# One probe can all but miss one direction among a few.
LEAK_PROBES = 4


def _check_left_null_space(wide: Matrix, N: ProductForm, rcond: float) -> None:
    y, d = N.apply(probes(N.shape[1], LEAK_PROBES)), wide.scales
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
    def provisional(self) -> bool:  # type: ignore[override]
        return self.tall.provisional

    @property
    def burden(self) -> float:
        return self.tall.burden

    def updated(self, change: Change) -> Wide:
        return Wide(change.after, self.tall.updated(change))

    def damped(self, damp: Array | float) -> Factorization | None:
        return None if isinstance(damp, np.ndarray) else self.tall.damped(damp)

    def pseudoinverse(self, truncate: bool = True) -> Pseudoinverse:
        # The rank rule scales what are rows of the tall matrix, which therefore cannot apply it.
        inverse = self.tall.pseudoinverse(truncate=False)
        if inverse.null_space and inverse.null_space.shape[1]:
            _check_left_null_space(
                self.adjoint.adjoint(), inverse.null_space, inverse.settings.rcond
            )
        return AdjointPseudoinverse(inverse, self.adjoint.adjoint())
