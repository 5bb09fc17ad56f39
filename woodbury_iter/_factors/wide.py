"""A wide matrix is solved through the factor of its adjoint."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix
from .._matrices.change import Change
from .._matrices.stored import Dense
from .._support.caching import cached_property
from .._support.linalg import Array, Map, largest, least_positive, nonzero, norms, probes
from .._support.results import CheckFailed
from .base import DOUBLE_RTOL, Correction, Factor, Goal
from .estimate import Sensitivity
from .krylov import Iterate
from .maps import Core, Mapped
from .product_form import ProductForm, Reflector
from .rank_rule import negligible, noise_level, suits_iteration
from .refinement import refine, settle

# A left null vector is accurate relative to the largest column of a wide matrix. Measured
# against each column it may look this much worse; beyond that, the SVD decides. A matrix
# too large for a quick SVD is given more latitude.
SMALL_SPREAD, LARGE_SPREAD, SMALL_ENTRIES = 8, 1e5, 2**22
# One probe can all but miss one direction among a few.
NULL_PROBES = 4


def check_left_null_space(wide: Matrix, tall: Factor) -> None:
    """Check that what the adjoint has dropped is negligible in every column of the wide matrix."""
    (m, n), d, N = wide.shape, wide.scales, tall.null_space
    spread = largest(d) / least_positive(d)
    if N is not None and tall.rank is None and not suits_iteration(wide):
        raise CheckFailed("the rank of the wide matrix may depend on its small columns")
    y: Array | None
    if N is not None:
        y = N.matmat(probes(N.shape[1], NULL_PROBES))
    elif spread > SMALL_SPREAD and tall.has_gap and tall.rank != m:
        y = tall.null_part(probes(m, 1))
    else:
        return
    if y is None or not y.any():
        return
    null_residual = norms(wide.rmatmat(y) / nonzero(d)[:, None]) / norms(y)
    spread = min(spread, SMALL_SPREAD if m * n <= SMALL_ENTRIES else LARGE_SPREAD)
    rcond = max(tall.settings.rcond, noise_level(wide) * spread)
    if not negligible(wide, null_residual, rcond, tall.settings.floor).all():
        raise CheckFailed("the rank of the wide matrix depends on its small columns")


@dataclass(frozen=True, eq=False)
class Transposed(Factor):
    """The factor of a wide matrix, given the ``tall`` one of its adjoint."""

    tall: Factor
    is_adjoint = True

    def follow(self, change: Change) -> Transposed:
        return replace(self, matrix=change.after, tall=self.tall.follow(change.adjoint()))

    def damped(self, damp: Array | float) -> Factor:
        """Return the factor that the dual form needs, for one ``damp`` in all columns."""
        return self.tall.damped(damp)

    @cached_property
    def _checked(self) -> Factor:
        check_left_null_space(self.matrix, self.tall)
        return self.tall

    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        def measure(X: Array, iterate: Iterate) -> tuple[Array, Array]:
            """The iteration has only the part of the residual that lies in the range."""
            return np.hypot(norms(iterate.p), outside), norms(self.matrix.rmatmat(iterate.p))

        N = self._checked.null_space if goal.record and self.loss == np.inf else None
        outside = norms(N.rmatmat(B.dense())) if N else 0.0
        return self._as_wide(self._checked.adjoint_correction(B, X, goal._replace(measure=measure)))

    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        return self._as_wide(self._checked.correction(C, Y, goal))

    def _as_wide(self, correction: Correction) -> Correction:
        return correction._replace(sensitivity=self._widened(correction.sensitivity))

    def _widened(self, tall: Sensitivity) -> Sensitivity:
        """The adjoint has one scale for all columns, which the null vectors may have too."""
        return tall._replace(null_scale=largest(self.matrix.scales))

    def sharpened(self, sensitivity: Sensitivity) -> Sensitivity:
        return self._widened(self.tall.sharpened(sensitivity))

    @property
    def update_cost(self) -> float:
        return self.tall.update_cost

    @property
    def loss(self) -> float:
        return self.tall.loss

    @property
    def rank(self) -> int | None:
        return None if self.tall.rank is None else self._checked.rank

    def find_rank(self) -> int | None:
        return None if self.tall.find_rank() is None else self._checked.find_rank()

    @property
    def has_gap(self) -> bool:
        return self.tall.has_gap

    @property
    def is_fresh(self) -> bool:
        return self.tall.is_fresh

    def logdet(self) -> float:
        """Edits may have made the matrix square."""
        return self.tall.logdet() if self.matrix.shape[0] == self.matrix.shape[1] else np.nan

    @cached_property
    def inverse_factor(self) -> Core | None:
        """``A⁺`` times an orthonormal basis of the range."""
        F, N, m = self._checked.inverse_factor, self.tall.null_space, self.matrix.shape[0]
        if F is None or (N is None and F.shape[1] < m):
            return None
        Q = ProductForm.of(sp.eye_array(m, format="csr"))
        Q = Q.exchange(Reflector(N.dense())) if N else Q
        shape = self.matrix.shape[1], Q.shape[1]
        self._onto_range(Q, probes(Q.shape[1], 1))  # fails now, while another factor can take over
        return Mapped(shape, partial(self._onto_range, Q), partial(self._from_range, Q))

    def _onto_range(self, Q: Core, Y: Array) -> Array:
        """The residual must be small too, which a small forward error does not ensure.

        It is updated, not computed afresh, since solving for new rounding errors would spoil it.
        """
        R = Y

        def improve(X: Array) -> tuple[Array, Array, Array]:
            nonlocal R
            step = refine(self, Dense(Q.matmat(R)), Goal()).X
            R = R - Q.rmatmat(self.matrix.matmat(step))
            return X + step, norms(R), DOUBLE_RTOL * norms(Y)

        return settle(improve, np.zeros((self.matrix.shape[1], Y.shape[1])))

    def _from_range(self, Q: Core, X: Array) -> Array:
        return Q.rmatmat(refine(self, Dense(X), Goal(), is_adjoint=True).X)

    @property
    def preconditioner(self) -> Map | None:
        M = self._checked.preconditioner
        return M and partial(self._precondition, M)

    def _precondition(self, M: Map, C: Array) -> Array:
        """``(AᴴA)⁺ = Aᴴ ((A Aᴴ)⁺)² A``."""
        return self.matrix.rmatmat(M(M(self.matrix.matmat(C))))
