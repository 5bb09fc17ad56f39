"""Covariances of the estimates. Each costs one solve for each coefficient asked for.

All but the classical one are sums of ``factor · SᵀS``, for matrices ``S`` of influences.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._matrices.base import selector
from .._support import memory
from .._support.linalg import Array, nonzero, norms
from ._fitted import Fitted
from ._hat import Hat
from ._influence import NEGLIGIBLE, leave_out
from ._labels import Labels, crossed

KINDS = "classical", "HC1", "HC3", "jackknife", "CRV3"
# Entries in a block of influences: 128 MB.
INFLUENCE_ENTRIES = 2**24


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
        """The number of clusters; of two clusterings, the lesser."""
        return min((int(self._present(each).sum()) for each in self.clusters), default=self.rows)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the t statistics."""
        return max(self.groups - 1 if self.clusters else self.residual_freedom, 0)

    @cached_property
    def _labels(self) -> Sequence[Labels]:
        each = np.arange(len(self.fitted.data.y))
        return self.clusters or [Labels(each, each)]

    def _sandwich(self, columns: Array) -> list[tuple[float, Array]]:
        """With each row its own cluster, the usual factors multiply to N / (N − K)."""
        fitted, labels, G = self.fitted, self._labels, self.fitted.gram_columns(columns)
        factor = _ratio(self.groups, self.groups - 1) * _ratio(self.rows - 1, self.residual_freedom)
        signed = [(1, each) for each in labels] + ([(-1, crossed(*labels))] if labels[1:] else [])
        scores = np.where(fitted.data.u > 0, fitted.data.u * fitted.residuals, 0)
        sums = [(s, sp.csr_array(selector(g.codes, g.size, scores).T)) for s, g in signed]
        return [(sign * factor, fitted.influence(T, columns, G)) for sign, T in sums]

    def _hc3(self, columns: Array) -> list[tuple[float, Array]]:
        """A row of leverage 1 makes this undefined for the coefficients that depend on it."""
        fitted, loo, G = self.fitted, self.loo(), self.fitted.gram_columns(columns)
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

    def _terms(self, columns: Array) -> list[tuple[float, Array]]:
        return {"HC1": self._sandwich, "HC3": self._hc3}.get(self.kind, self._jackknife)(columns)

    @property
    def _noise(self) -> float:
        u, residuals = self.fitted.data.u, self.fitted.residuals
        size = norms(np.where(u > 0, u * residuals, 0)[:, None])[0]
        return size * _ratio(1, self.residual_freedom) ** 0.5

    def _errors(self, columns: Array) -> Array:
        if self.kind == "classical":
            G = self.fitted.gram_columns(columns)
            return self._noise * np.sqrt(self.fitted.variances(columns, G))
        factors, sizes = map(
            np.array, zip(*((f, norms(S)) for f, S in self._terms(columns)), strict=True)
        )
        unit = nonzero(sizes.max(axis=0))
        square = factors @ (sizes / unit) ** 2  # two-way clustering can make it negative
        return unit * np.sqrt(np.where(square >= 0, square, np.nan))

    def errors(self, columns: Array) -> Array:
        result, known = np.full(len(columns), np.nan), ~self.fitted.unidentified[columns]
        count = 1 + len(columns) * max(self.fitted.data.X.shape) // INFLUENCE_ENTRIES
        if self.kind in ("jackknife", "CRV3"):
            count = 1
        if known.any():
            batches = np.array_split(columns[known], min(count, known.sum()))
            result[known] = np.concatenate([self._errors(part) for part in batches])
        return result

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
            V = np.sum([factor * (S.T @ S) for factor, S in self._terms(columns)], axis=0)
        result[np.ix_(known, known)] = (V + V.T) / 2
        return result
