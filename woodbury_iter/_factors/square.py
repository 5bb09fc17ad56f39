"""A square matrix of full rank, by its LU factorisation.

``F = A⁻¹`` is an inverse factor, since ``A F = I``. So ``Fᴴ Aᴴ`` drops out of a correction, the
condition number is not squared, and Woodbury's identity follows a change of rank r with r solves:

    Â⁻¹ = (I − Z (I + VᴴZ)⁻¹ Vᴴ) A⁻¹,    Z = A⁻¹U.

Nothing here decides a rank. A matrix that may be singular fails the check.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._matrices.base import Matrix, residual
from .._matrices.change import Change
from .._support.caching import cached_property
from .._support.linalg import Array, adjoint, by_parts, log_product, norms, probes
from .._support.results import CheckFailed
from .base import Correction, Factor, Goal
from .estimate import Sensitivity, rounding_level
from .maps import Core, Mapped, Product, over
from .product_form import LOW_RANK_OVERHEAD, ProductForm
from .rank_rule import GAP
from .verification import MEASURE_ABOVE, NORM_PROBES, norm_from

# A new LU has a residual ‖I − A F‖ below this many times ε ‖D F‖.
FRESH = 100
# How often a change and its solve apply the factor.
APPLICATIONS = 8


class _Measured(NamedTuple):
    loss: float
    sensitivity: Sensitivity
    inverse: Core


@dataclass(frozen=True, eq=False)
class Square(Factor):
    """``inverse`` applies ``A⁻¹``. Each update holds ``Z``, ``(I + VᴴZ)⁻¹`` and ``V``."""

    inverse: Core
    log_modulus: float  # of the determinant
    updates: tuple[tuple[Array, Array, Array], ...] = ()

    def _apply(self, B: Array) -> Array:
        X = self.inverse.matmat(B)
        for Z, K, V in self.updates:
            X = X - Z @ (K @ (adjoint(V) @ X))
        return X

    def _apply_adjoint(self, C: Array) -> Array:
        for Z, K, V in reversed(self.updates):
            C = C - V @ (adjoint(K) @ (adjoint(Z) @ C))
        return self.inverse.rmatmat(C)

    def follow(self, change: Change) -> Square:
        if change.after.shape != self.matrix.shape:
            raise CheckFailed("the matrix is no longer square")
        with np.errstate(over="ignore", invalid="ignore"):  # which the measurement shows
            Z, V = self._apply(change.U.dense()), change.V
            capacitance = np.eye(V.shape[1]) + adjoint(V) @ Z
            updates = (*self.updates, (Z, np.linalg.inv(capacitance), V))
            log_modulus = self.log_modulus + np.linalg.slogdet(capacitance)[1]
        return replace(self, matrix=change.after, updates=updates, log_modulus=log_modulus)

    @cached_property
    def _measured(self) -> _Measured:
        """Bound ``‖I − A F‖``, ``‖F‖`` and ``‖D F‖`` by their products with random vectors.

        This is the check, which a factor that is only updated never needs.
        """
        matrix, G = self.matrix, probes(self.matrix.shape[0], NORM_PROBES)
        with np.errstate(all="ignore"):
            X = self._apply(G)
            loss, norm = norm_from(residual(matrix, X, G)), norm_from(X)
            scaled_norm = norm_from(matrix.scales[:, None] * X)
        known = Sensitivity(rounding_level(matrix, matrix.roundoff), norm, scaled_norm)
        cut = max(self.settings.rcond * matrix.scaled_norm_bound, self.settings.floor)
        if not (loss <= MEASURE_ABOVE and GAP * cut * scaled_norm < 1):
            raise CheckFailed("the matrix is too near a singular one for its LU factorisation")
        inverse = Mapped(matrix.shape, self._apply, self._apply_adjoint)
        return _Measured(loss + matrix.roundoff, known, inverse)

    def correction(self, B: Matrix, X: Array | None, goal: Goal) -> Correction:
        (loss, known, _), R = self._measured, residual(self.matrix, X, B.dense())
        goal.report(result := self._apply(R) if X is None else X + self._apply(R))
        return Correction(result, known.norm * norms(R), loss, 0.0, known)

    def adjoint_correction(self, C: Matrix, Y: Array | None, goal: Goal) -> Correction:
        loss, known, _ = self._measured
        step = self._apply_adjoint(residual(self.matrix, Y, C.dense(), is_adjoint=True))
        return Correction(step if Y is None else Y + step, norms(step), loss, 0.0, known)

    @property
    def update_cost(self) -> float:
        return APPLICATIONS * sum(LOW_RANK_OVERHEAD + 2 * Z.size for Z, _, _ in self.updates)

    @property
    def loss(self) -> float:
        return self._measured.loss

    @property
    def rank(self) -> int:
        return self.inverse_factor.shape[1]

    @property
    def null_space(self) -> ProductForm:
        return ProductForm.of(np.zeros((self.rank, 0)))

    @property
    def is_fresh(self) -> bool:
        loss, known, _ = self._measured
        return not self.updates or loss <= FRESH * self.matrix.roundoff * known.scaled_norm

    def logdet(self) -> float:
        return 2 * float(self.log_modulus)

    @property
    def inverse_factor(self) -> Core:
        return self._measured.inverse


def _lu_solve(lu: Array, pivots: Array, trans: int, B: Array) -> Array:
    """SciPy shifts the pivots in place, so each thread needs its own."""
    solve = partial(scipy.linalg.lu_solve, (lu, pivots.copy()), trans=trans, check_finite=False)
    return solve(B) if lu.dtype.kind == "c" else by_parts(solve, B)


def dense_lu(A: Array, d: Array) -> tuple[Core, float]:
    """Return ``A⁻¹`` and ``log |det A|``, from an LU with the columns divided by ``d``."""
    (getrf,) = scipy.linalg.get_lapack_funcs(["getrf"], [A])
    lu, pivots, _ = getrf(np.divide(A, d, order="F"), overwrite_a=True)
    inverse = Mapped(A.shape, partial(_lu_solve, lu, pivots, 0), partial(_lu_solve, lu, pivots, 2))
    return Product(over(d), inverse), log_product(lu.diagonal()) + log_product(d)
