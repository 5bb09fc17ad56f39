"""One least-squares fit, with the intercept handled by centring as a rank-one update."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import (
    Problem,
    PseudoinverseUpdate,
    best_effort,
    centered,
    factorize,
    find_rank,
    null_vectors,
    problem_on,
    variances,
)
from .._matrices.base import Matrix, selector
from .._matrices.passes import column_sums
from .._matrices.patch import Edit
from .._matrices.stored import Dense
from .._support.caching import cached_property
from .._support.linalg import Array, accurate_sums, nonzero, norms, probes
from ._data import Data, find_shift, shifted, weigh
from ._effects import Effects
from ._labels import Labels

# Columns of G⁺ solved for at a time, which keeps the temporaries small.
GRAM_BATCH = 128
# Less than this share of y is rounding, of which no R² can be told.
EXPLAINED = 1e-14
# The columns span the constant if they leave less than this share of it, a solve's usual error.
SPANNED = 1e-11
# More than this share of the constant, or of a scaled null vector, is never put down to rounding.
SURE_SHARE = 1e-2
PICKLED = "data", "is_default", "sums", "means", "level", "coef"


def _sums(X: Matrix, u: Array, earlier: Array) -> Array:
    """Add ``uᵀX`` to some rows. Return the total and its rounding, so that it does not drift."""
    total = accurate_sums(terms := np.vstack([earlier, column_sums(X, Dense(u[:, None]))]))
    return np.array([total, accurate_sums(np.vstack([terms, -total]))])


class Fitted:
    """A fit. ``base`` is the uncentred matrix, which edits change; ``problem`` is centred.

    Where columns are asked for, number n stands for the intercept.
    """

    effects: Effects | None = None
    is_default = False  # whether the library has chosen the backend, and so can choose it again

    def __init__(
        self, data: Data, base: Problem, is_default: bool, sums: Array | None = None
    ) -> None:
        self.data, self.base, self.is_default = data, base, is_default
        self.sums, self.level = np.zeros((2, data.raw.shape[1])), 0.0
        if data.intercept:
            self.sums = _sums(base.matrix, data.u, self.sums) if sums is None else sums
            self.level = float(np.average(data.y, weights=data.weights))
        self.means = self.sums[0] / (accurate_sums(data.u**2) if data.intercept else 1)
        self.coef = self._solve(self.target)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the factors, which hold copies of the data, if they can be built again."""
        return {k: v for k, v in vars(self).copy().items() if k in PICKLED or not self.is_default}

    @cached_property
    def base(self) -> Problem:
        """That of a fit from a pickle."""
        return problem_on(factorize, self.data.weighted, self.data.damp)

    @cached_property
    def problem(self) -> Problem:
        if not ((data := self.data).intercept or data.slack.any()):
            return self.base
        return centered(self.base, data.u * data.intercept, self.sums[0], data.slack)[0]

    @cached_property
    def inverse(self) -> PseudoinverseUpdate:
        """The operator of `problem`, which solves to full accuracy."""
        return PseudoinverseUpdate._of(self.problem, rtol=0.0, refine=True)

    @cached_property
    def weighted(self) -> Matrix:
        return self.data.weighted

    @cached_property
    def target(self) -> Array:
        return self.data.y.astype(float) - self.level

    def _solve(self, y: Array) -> Array:
        return self.inverse @ (self.data.u * y)

    @property
    def intercept(self) -> float:
        return float(self.level - (self.means + self.data.shift) @ self.coef) * self.data.intercept

    @property
    def estimates(self) -> Array:
        return np.append(self.coef, self.intercept)

    @property
    def counted(self) -> Array:
        """The mask of the rows that count in degrees of freedom."""
        return self.data.weights > 0

    def parameters(self, clusters: Sequence[Labels] = ()) -> int:
        return self.rank + self.data.intercept

    @property
    def _has_constant(self) -> bool:
        """Whether the model can fit a constant, if only by a column of ones or a set of dummies."""
        if (data := self.data).intercept or self.effects:
            return True
        coef = self._solve(np.ones(len(data.y)))
        left = data.u - self.weighted.matmat(coef[:, None])[:, 0]
        rounding = data.threshold * np.linalg.norm(coef * (self.weighted.scales + data.slack))
        size = np.linalg.norm(data.u)
        return bool(np.linalg.norm(left) <= np.clip(rounding, SPANNED * size, SURE_SHARE * size))

    def r_squared(self) -> dict[str, float]:
        """Return R², about zero if nothing stands for a constant; and that within any effects."""
        rows, data = self.counted, self.data
        y, u = data.y[rows].astype(float), data.u[rows]
        totals = {"R²": y - np.average(y, weights=u * u) if self._has_constant and len(y) else y}
        if self.effects:
            totals["within R²"] = self.target[rows]
        floor = EXPLAINED * norms((u * y)[:, None])[0]
        left, *sizes = norms(u[:, None] * np.column_stack([self.residuals[rows], *totals.values()]))
        return {
            k: float(1 - (left / s) ** 2) if s > floor else np.nan
            for k, s in zip(totals, sizes, strict=True)
        }

    def deviations(self, X: Matrix) -> Array:
        """Return the predictions for shifted rows, less the mean of ``y``."""
        return X.matmat(self.coef[:, None])[:, 0] - self.means @ self.coef

    def predicted(self, rows: Array, other: Data) -> Array:
        """Return the predictions for some rows of the data that this fit's came from."""
        return self.level + self.deviations(shifted(other.raw.rows(rows), self.data.shift))

    @cached_property
    def residuals(self) -> Array:
        return self.target - self.deviations(self.data.X)

    @cached_property
    def weighted_residuals(self) -> Array:
        """Zero in rows without weight, whose residuals may be NaN."""
        return np.where(self.data.u > 0, self.data.u * self.residuals, 0)

    @cached_property
    def rank(self) -> int:
        return find_rank(self.problem)

    @cached_property
    def unidentified(self) -> Array:
        """The mask of the coefficients, and the intercept, that some null vector changes.

        A change ``E`` of the scaled matrix moves a null vector ``z`` by ``A⁺ E z``. So a component
        counts only above the rank threshold times its row of ``A⁺``, which random solves measure.
        """
        if self.rank == len(self.coef):
            return np.zeros(self.rank + 1, bool)
        scales, settings = nonzero(self.problem.system.scales), self.problem.plan.settings
        centre = (self.means + self.data.shift) / scales
        centre /= np.linalg.norm(centre) or 1.0
        Z = null_vectors(self.problem, 2)
        solved = scales[:, None] * best_effort(self.inverse, probes(len(self.data.y), 2, seed=4))
        component, sensitivity = (norms(np.vstack([V, centre @ V]).T) for V in (Z, solved))
        rounding = np.minimum(settings.cut * sensitivity, SURE_SHARE) * norms(Z).max()
        return component > np.maximum(np.sqrt(settings.eps), rounding)

    def without(self, rows: Array) -> Fitted:
        """Refit without some distinct, ascending rows, which may call for another shift."""
        data, base = self.data.without(rows), self.base.edited(Edit(0, rows), self.base.dtype)
        shift = find_shift(data.raw, data.weights, data.shift) if data.intercept else data.shift
        if (shift != data.shift).any():
            data = replace(data, shift=shift)
            base = Problem(data.weighted, base.plan, base.dtype, data.damp)
        return Fitted(data, base, self.is_default)

    def extended(self, rows: Data) -> Fitted:
        """Refit with more rows. The old ones keep the spread, so the shift still serves."""
        new = weigh(shifted(rows.raw, self.data.shift), rows.weights)
        edit = Edit(0, len(self.data.y) + np.arange(len(rows.y)), new)
        base = self.base.edited(edit, rows.raw.dtype)
        sums = _sums(new, rows.u, self.sums) if self.data.intercept else None
        return Fitted(self.data.extended(rows), base, self.is_default, sums)

    def functionals(self, columns: Array) -> Array:
        """Return the vectors ``a`` for which ``aᵀβ`` is each estimate, up to the mean of ``y``."""
        n = len(self.coef)
        C = selector(np.where(columns < n, columns, -1), n).T.toarray()
        C[:, columns == n] = -(self.means + self.data.shift)[:, None]
        return C

    def gram_columns(self, columns: Array) -> Array:
        """Return ``G⁺`` times the `functionals`, for the Gram matrix ``G`` of the centred data."""
        batches = np.split(columns, range(GRAM_BATCH, len(columns), GRAM_BATCH))
        return np.hstack([self.inverse.gram_inverse @ self.functionals(each) for each in batches])

    def variances(self, columns: Array, G: Array | None = None) -> Array:
        """Return the variances under errors of variance 1, from the `gram_columns` if given."""
        if G is None:
            slopes, result = columns < len(self.coef), np.empty(len(columns))
            result[slopes] = variances(self.problem, columns[slopes])
            result[~slopes] = self.variances(columns[~slopes], self.gram_columns(columns[~slopes]))
            return result
        own = (columns == len(G)) / self.data.weights.sum()
        return np.abs(np.einsum("ij,ij->j", self.functionals(columns), G)) + own

    def influence(self, T: sp.csr_array, columns: Array, G: Array | None) -> Array:
        """Return ``T X̃ G⁺[:, columns]``, where ``X̃`` holds the weighted, centred rows.

        It comes from those columns ``G``, or else by a solve for each row.
        """
        total, n = T @ self.data.u, len(self.coef)
        if G is None:
            rows = self.weighted.select(0, T).dense() - np.outer(total, self.means)
            solved = self.inverse.gram_inverse @ rows.T
            product = np.vstack([solved, -(self.means + self.data.shift) @ solved])[columns].T
        else:
            product = self.weighted.select(0, T).matmat(G) - np.outer(total, self.means @ G)
        product[:, columns == n] += total[:, None] / self.data.weights.sum()
        return product
