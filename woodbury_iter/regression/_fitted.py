"""One least-squares fit, with the intercept handled by centring as a rank-one update."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import (
    FORWARD,
    FREE,
    GRAM,
    SEED,
    SOLVES,
    AtASolver,
    MatrixOperator,
    Problem,
    Request,
    Step,
    apply,
    centered,
    factorize,
    find_rank,
    first_factor,
    new_problem,
    quantities,
    resolve,
    solve,
)
from .._matrices.base import Matrix, selector
from .._matrices.inputs import check_finite
from .._matrices.passes import column_sums
from .._matrices.patch import Edit
from .._matrices.stacked import WithDamping
from .._matrices.stored import Dense, Sparse
from .._support.caching import cached_property
from .._support.linalg import Array, accurate_sums, nonzero, norms, probes
from ._data import Data, Rows, find_shift, shifted, weigh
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


def prepared(X: Matrix, like: Matrix, damp: float | None, backend: Callable[[Any], Any]) -> Problem:
    """Hand ``X`` to a backend, in the form that the data came in; a memory map stays on disk."""
    is_sparse, (_, n) = isinstance(like, Sparse), X.shape
    if backend is factorize:
        if not (like.mapped or isinstance(X, Sparse)):
            X = Sparse(X.sparse(), like.dtype) if is_sparse else Dense(X.dense(), like.dtype)
        check_finite(X, "X")
        # A factor that is no larger than the data also serves the changes and diagnostics.
        choice = FREE._replace(iterates=False) if n * n <= X.entries else FREE
        solves = SOLVES if damp is None else 1
        return new_problem(X, like.dtype, choice, damp=damp, solves=solves, seed=SEED)
    system = X if damp is None else WithDamping(X, damp)  # a user's backend may need full rank
    if like.mapped:
        solver = backend(MatrixOperator(system, like.dtype))
    else:
        solver = backend(
            (system.sparse() if is_sparse else system.dense()).astype(like.dtype, copy=False)
        )
    if not isinstance(solver, AtASolver):
        raise TypeError(f"backend must return an AtASolver, not {type(solver).__name__}")
    problem = resolve(solver)[0]
    if problem.matrix.shape != system.shape:
        raise ValueError("backend must return a solver whose A is the matrix that it was given")
    return problem if damp is None else as_damped(problem, X, damp)


def as_damped(stacked: Problem, matrix: Matrix, damp: float) -> Problem:
    """Return the problem of ``matrix`` with ``damp``, given that of the two stacked."""
    built, inherited = first_factor(stacked), None
    if built and built.method.is_inherited and not built.factor.is_adjoint:
        inherited = Step(built.method, partial(replace, built))
    return Problem(matrix, stacked.plan, stacked.dtype, damp, inherited)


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
        self.means, self.level = np.zeros(data.raw.shape[1]), 0.0
        self.sums = sums  # two rows whose sum is uᵀ W^½ X, so that adding to it does not drift
        if data.intercept:
            self.sums = (
                column_sums(base.matrix, Dense(data.u[:, None]))[None] if sums is None else sums
            )
            self.means = self.sums.sum(axis=0) / accurate_sums(data.u**2)
            self.level = float(np.average(data.y, weights=data.weights))
        self.coef = self._solve(self.target)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the factors, which hold copies of the data, if they can be built again."""
        state = vars(self).copy()
        return {name: state[name] for name in PICKLED} if self.is_default else state

    @cached_property
    def base(self) -> Problem:
        """That of a fit from a pickle."""
        return prepared(self.data.weighted, self.data.raw.split()[0][0], self.data.damp, factorize)

    @cached_property
    def problem(self) -> Problem:
        data, sums = self.data, self.means if self.sums is None else self.sums.sum(axis=0)
        is_plain = not (data.intercept or data.slack.any())
        return (
            self.base
            if is_plain
            else centered(self.base, data.u * data.intercept, sums, data.slack)[0]
        )

    @cached_property
    def weighted(self) -> Matrix:
        return self.data.weighted

    @cached_property
    def target(self) -> Array:
        return self.data.y.astype(float) - self.level

    def _solve(self, y: Array) -> Array:
        b = Dense((self.data.u * y)[:, None])
        return solve(self.problem, FORWARD, b, Request(is_judged=True)).x[:, 0]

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
        data = self.data
        if data.intercept or self.effects:
            return True
        coef = self._solve(np.ones(len(data.y)))
        left = data.u - self.weighted.matmat(coef[:, None])[:, 0]
        rounding = data.threshold * np.linalg.norm(coef * (self.weighted.scales + data.slack))
        size = np.linalg.norm(data.u)
        return bool(np.linalg.norm(left) <= np.clip(rounding, SPANNED * size, SURE_SHARE * size))

    def r_squared(self) -> dict[str, float]:
        """Return R², about zero if nothing stands for a constant; and that within any effects."""
        rows, data = self.counted, self.data
        y, u, totals = data.y[rows].astype(float), data.u[rows], {}
        centres = self._has_constant and rows.any()
        totals["R²"] = y - np.average(y, weights=u * u) if centres else y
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
        problem, settings = self.problem, self.problem.plan.settings
        scales = nonzero(problem.system.scales)
        centre = (self.means + self.data.shift) / scales
        centre /= np.linalg.norm(centre) or 1.0
        Z = quantities.null_vectors(problem, 2)
        solved = scales[:, None] * apply(
            problem, FORWARD, probes(problem.system.shape[0], 2, seed=4)
        )
        component, sensitivity = (norms(np.vstack([V, centre @ V]).T) for V in (Z, solved))
        threshold = settings.cut
        rounding = np.minimum(threshold * sensitivity, SURE_SHARE) * norms(Z).max()
        return component > np.maximum(np.sqrt(settings.eps), rounding)

    def without(self, rows: Array) -> Fitted:
        """Refit without some distinct, ascending rows."""
        data, base = self.data.without(rows), self.base
        if not data.shift_is_stale:  # new rows cannot make it so, as the old ones keep the spread
            return Fitted(data, base.edited(Edit(0, rows), base.dtype), self.is_default)
        data = replace(data, shift=find_shift(data.raw, data.weights))
        return Fitted(
            data, Problem(data.weighted, base.plan, base.dtype, damp=data.damp), self.is_default
        )

    def extended(self, rows: Rows) -> Fitted:
        new, sums = weigh(shifted(rows.X.matrix, self.data.shift), rows.weights), None
        if self.sums is not None and self.data.intercept:
            terms = np.vstack([self.sums, column_sums(new, Dense(np.sqrt(rows.weights)[:, None]))])
            high = accurate_sums(terms)
            sums = np.array([high, accurate_sums(np.vstack([terms, -high]))])
        edit = Edit(0, len(self.data.y) + np.arange(len(rows.y)), new)
        base = self.base.edited(edit, rows.X.matrix.dtype)
        return Fitted(self.data.extended(rows), base, self.is_default, sums)

    def functionals(self, columns: Array) -> Array:
        """Return the vectors ``a`` for which ``aᵀβ`` is each estimate, up to the mean of ``y``."""
        n = len(self.coef)
        C = selector(np.where(columns < n, columns, -1), n).T.toarray()
        C[:, columns == n] = -(self.means + self.data.shift)[:, None]
        return C

    def gram_columns(self, columns: Array) -> Array:
        """Return ``G⁺`` times the `functionals`, for the Gram matrix ``G`` of the centred data."""
        G = np.empty((len(self.coef), len(columns)))
        for start in range(0, len(columns), GRAM_BATCH):
            batch = slice(start, start + GRAM_BATCH)
            G[:, batch] = apply(self.problem, GRAM, self.functionals(columns[batch]))
        return G

    def variances(self, columns: Array, G: Array | None = None) -> Array:
        """Return the variances under errors of variance 1, from the `gram_columns` if given."""
        if G is None:
            slopes, result = columns < len(self.coef), np.empty(len(columns))
            result[slopes] = quantities.variances(self.problem, columns[slopes])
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
            solved = apply(self.problem, GRAM, rows.T)
            product = np.vstack([solved, -(self.means + self.data.shift) @ solved])[columns].T
        else:
            product = self.weighted.select(0, T).matmat(G) - np.outer(total, self.means @ G)
        product[:, columns == n] += total[:, None] / self.data.weights.sum()
        return product
