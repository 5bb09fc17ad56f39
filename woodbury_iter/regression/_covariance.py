"""Covariances of the estimates. Each costs one solve for each coefficient asked for.

All but the classical one are sums of ``factor · SᵀS``, for matrices ``S`` of influences.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from .._core import NOISE, Hat
from .._matrices.base import selector
from .._support import memory
from .._support.caching import cached_property
from .._support.linalg import EPS, Array, nonzero, norms
from .._support.results import warn
from ._fitted import EXPLAINED, SPANNED, Fitted
from ._influence import NEGLIGIBLE, leave_out
from ._labels import Labels, crossed

KINDS = "classical", "HC1", "HC3", "jackknife", "CRV3"
# Entries in a block of influences: 128 MB.
INFLUENCE_ENTRIES = 2**24
# A robust error above this share of the classical one is never put down to cancellation. So an
# exact fit, whose residuals are all rounding, keeps its errors of about zero.
NOT_CANCELLED = 1e-3


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else np.nan


@dataclass(frozen=True)
class Covariance:
    """One kind of covariance. Without ``clusters``, each row is its own."""

    fitted: Fitted
    kind: str
    clusters: Sequence[Labels]
    hat: Callable[[], Hat]
    loo: Callable[[], Array]

    @cached_property
    def rows(self) -> int:
        return int(np.count_nonzero(self.fitted.counted))

    @cached_property
    def residual_freedom(self) -> int:
        return self.rows - self.fitted.parameters(self.clusters)

    def _present(self, labels: Labels) -> Array:
        return np.bincount(labels.codes[self.fitted.counted], minlength=labels.size) > 0

    @cached_property
    def groups(self) -> int:
        """The number of clusters; of several clusterings, the least."""
        return min((int(self._present(each).sum()) for each in self.clusters), default=self.rows)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the t statistics."""
        return max(self.groups - 1 if self.clusters else self.residual_freedom, 0)

    @cached_property
    def _labels(self) -> Sequence[Labels]:
        each = np.arange(len(self.fitted.data.y))
        return self.clusters or [Labels(each, each)]

    def _sandwich(self, columns: Array, G: Array) -> list[tuple[float, Array]]:
        """With each row its own cluster, the usual factors multiply to N / (N − K).

        Several clusterings combine by inclusion and exclusion (Cameron, Gelbach and Miller).
        """
        fitted, labels, terms = self.fitted, self._labels, []
        factor = _ratio(self.groups, self.groups - 1) * _ratio(self.rows - 1, self.residual_freedom)
        for count in range(1, len(labels) + 1):
            for subset in combinations(labels, count):
                cells = reduce(crossed, subset)
                T = selector(cells.codes, cells.size, fitted.weighted_residuals).T.tocsr()
                terms.append((factor if count % 2 else -factor, fitted.influence(T, columns, G)))
        return terms

    def _hc3(self, columns: Array, G: Array) -> list[tuple[float, Array]]:
        """A row of leverage 1 makes this undefined for the coefficients that depend on it."""
        fitted, loo = self.fitted, self.loo()
        m, undefined = len(loo), np.isnan(loo)
        T = selector(np.arange(m), m, np.where(undefined, 0, fitted.data.u * loo))
        S = fitted.influence(T, columns, G)
        dependence = norms(fitted.influence(selector(np.flatnonzero(undefined), m), columns, G))
        S[:, dependence > NEGLIGIBLE * np.sqrt(fitted.variances(columns, G))] = np.nan
        return [(1.0, S)]

    def _jackknife(self, columns: Array) -> list[tuple[float, Array]]:
        fitted, (labels,) = self.fitted, self._labels
        refits = leave_out(fitted, self.hat(), labels.codes, labels.size, columns, strict=True)
        refits = refits[self._present(labels)]
        if self.residual_freedom <= 0:
            return [(np.nan, refits)]
        centre = fitted.estimates[columns] if self.kind == "CRV3" else refits.mean(axis=0)
        return [((self.groups - 1) / self.groups, refits - centre)]

    @cached_property
    def _noise(self) -> float:
        size = norms(self.fitted.weighted_residuals[:, None])[0]
        return size * _ratio(1, self.residual_freedom) ** 0.5

    def _classical(self, columns: Array, G: Array | None = None) -> Array:
        return self._noise * np.sqrt(self.fitted.variances(columns, G))

    @cached_property
    def _rounding(self) -> float:
        """The share of the classical error that the rounding of the residuals can make up."""
        fitted, data = self.fitted, self.fitted.data
        y, residuals = norms((data.u * fitted.target)[:, None]), fitted.weighted_residuals[:, None]
        share = data.threshold * (y / nonzero(norms(residuals)))[0]
        return float(np.clip(share, NEGLIGIBLE, NOT_CANCELLED))

    def _robust(self, columns: Array) -> tuple[list[tuple[float, Array]], Array, Array]:
        """Return the terms, the standard errors, and the mask of those that are only rounding.

        An error has the sign of its variance, which several clusterings can make negative.
        """
        if self.kind in ("HC1", "HC3"):
            G = self.fitted.gram_columns(columns)
            terms = (self._sandwich if self.kind == "HC1" else self._hc3)(columns, G)
        else:
            G, terms = None, self._jackknife(columns)
        factors, sizes = np.array([f for f, _ in terms]), np.array([norms(S) for _, S in terms])
        classical = self._classical(columns, G)
        unit = nonzero(np.fmax(sizes.max(axis=0), classical))
        squares = (sizes / unit) ** 2
        variance = factors @ squares
        floor = (self._rounding * classical / unit) ** 2 + NOISE * EPS * (abs(factors) @ squares)
        cancelled = abs(variance) < floor
        if cancelled.any():
            warn(
                f"{cancelled.sum()} of the {self.kind} errors are NaN, since the scores cancel and "
                "leave only rounding: the model fits the sum of each cluster or row that matters "
                "exactly, as with two clusters, or with clusters that are the cells of the design",
                RuntimeWarning,
            )
        roots = np.copysign(unit * np.sqrt(abs(variance)), variance)
        return terms, np.where(cancelled, np.nan, roots), cancelled

    def _errors(self, columns: Array) -> Array:
        errors = self._classical(columns) if self.kind == "classical" else self._robust(columns)[1]
        if (negative := errors < 0).any():
            warn(
                f"{negative.sum()} of the {self.kind} errors are NaN, since the clusterings "
                "combine to a negative variance, as they can where one of them has few clusters",
                RuntimeWarning,
            )
        return np.where(negative, np.nan, errors)

    def errors(self, columns: Array) -> Array:
        result, known = np.full(len(columns), np.nan), ~self.fitted.unidentified[columns]
        count = 1 + len(columns) * max(self.fitted.data.X.shape) // INFLUENCE_ENTRIES
        if self.kind in ("jackknife", "CRV3"):
            count = 1
        if known.any():
            batches = np.array_split(columns[known], min(count, known.sum()))
            result[known] = np.concatenate([self._errors(part) for part in batches])
        return result

    def errors_to_test(self, columns: Array) -> Array:
        """As `errors`, but NaN where an estimate and its error are both rounding."""
        fitted, data, errors = self.fitted, self.fitted.data, self.errors(columns)
        y = data.y.astype(float)
        size, spread = norms(data.u[:, None] * np.column_stack([y, y - y[data.u.argmax()]]))
        rounding = max(EXPLAINED, np.finfo(data.y.dtype).eps) * size + SPANNED * spread
        if self._noise * max(self.residual_freedom, 0) ** 0.5 <= rounding:
            bound = rounding * np.sqrt(fitted.variances(columns))
            if (noise := (abs(fitted.estimates[columns]) <= bound) & ~np.isnan(errors)).any():
                warn(
                    f"the model fits y exactly, and {noise.sum()} of the estimates are zero but "
                    "for rounding, so their errors and tests are NaN",
                    RuntimeWarning,
                )
                errors[noise] = np.nan
        return errors

    def matrix(self, columns: Array) -> Array:
        k, fitted = len(columns), self.fitted
        height = len(fitted.coef) if self.kind == "classical" else max(fitted.data.X.shape)
        memory.require(24 * k * (k + height), f"the covariance of {k} estimates", "pass columns")
        result, known = np.full((k, k), np.nan), ~fitted.unidentified[columns]
        if not len(columns := columns[known]):
            return result
        if self.kind == "classical":
            V = self._noise**2 * fitted.functionals(columns).T @ fitted.gram_columns(columns)
        else:
            terms, _, cancelled = self._robust(columns)
            V = np.sum([factor * (S.T @ S) for factor, S in terms], axis=0)
            V[cancelled] = np.nan
        result[np.ix_(known, known)] = (V + V.T) / 2
        return result
