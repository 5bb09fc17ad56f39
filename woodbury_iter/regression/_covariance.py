"""Standard errors. Each costs one solve for each coefficient asked for."""

import numpy as np
import scipy.sparse as sp

from .._matrices.base import selector
from .._support.linalg import Array, norms
from ._fitted import Fitted
from ._influence import NEGLIGIBLE

# Entries in a block of influences: 128 MB.
INFLUENCE_ENTRIES = 2**24


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else np.nan


def _counts(fitted: Fitted) -> tuple[int, int]:
    """Return the rows that count, and the residual degrees of freedom."""
    rows = int(np.count_nonzero(fitted.data.weights))
    return rows, rows - fitted.rank - fitted.data.intercept


def _batches(fitted: Fitted, columns: Array) -> list[Array]:
    count = 1 + len(columns) * max(fitted.data.X.shape) // INFLUENCE_ENTRIES
    return np.array_split(columns, min(count, max(len(columns), 1)))


def _spread(fitted: Fitted, T: sp.csr_array, columns: Array) -> Array:
    """Return the column norms of ``T X̃ G⁺[:, columns]``."""
    batches = _batches(fitted, columns)
    return np.concatenate([norms(fitted.combine(T, fitted.gram_columns(part))) for part in batches])


def _inverse_diagonal(fitted: Fitted, columns: Array) -> Array:
    parts = _batches(fitted, columns)
    return np.abs(np.concatenate([fitted.gram_columns(j)[j, np.arange(len(j))] for j in parts]))


def classical(fitted: Fitted, columns: Array) -> Array:
    variance = _ratio(fitted.data.weights @ fitted.residuals**2, _counts(fitted)[1])
    return np.sqrt(variance * _inverse_diagonal(fitted, columns))


def hc1(fitted: Fitted, columns: Array, codes: Array, count: int) -> Array:
    """With each row its own cluster, the usual factors multiply to N / (N − K)."""
    rows, freedom = _counts(fitted)
    clusters = len(np.unique(codes[fitted.data.weights > 0]))
    factor = _ratio(clusters, clusters - 1) * _ratio(rows - 1, freedom)
    T = sp.csr_array(selector(codes, count, fitted.data.u * fitted.residuals).T)
    return np.sqrt(factor) * _spread(fitted, T, columns)


def hc3(fitted: Fitted, columns: Array, loo: Array) -> Array:
    """A row of leverage 1 makes this undefined for the coefficients that depend on it."""
    m, undefined = len(loo), np.isnan(loo)
    errors = _spread(
        fitted, selector(np.arange(m), m, np.where(undefined, 0, fitted.data.u * loo)), columns
    )
    if undefined.any():
        dependence = _spread(fitted, selector(np.flatnonzero(undefined), m), columns)
        errors[dependence > NEGLIGIBLE * np.sqrt(_inverse_diagonal(fitted, columns))] = np.nan
    return errors


def jackknife(fitted: Fitted, refits: Array) -> Array:
    count = len(refits) if _counts(fitted)[1] > 0 else np.nan
    return np.sqrt((count - 1) / count) * norms(refits - refits.mean(axis=0))
