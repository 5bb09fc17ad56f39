"""`choose_ridge`: the leave-one-out error of many ridges.

The residual of a row under the fit without it is ``e / (1 − h)``. With the eigenvalues ``s`` of the
Gram matrix on the design's shorter side, both ``e`` and ``h`` are sums over ``1 / (s + ridge)``.
A ridge for which those sums are not accurate, or a design too large for them, takes a fit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._core import AtASolver, factorize
from .._matrices.base import blocks
from .._matrices.inputs import as_array, as_damping
from .._matrices.stored import Dense, Sparse
from .._support.linalg import EPS, Array, nonzero, norms
from .._support.progress import tracked
from ._data import Data, as_data
from ._fitted import Fitted
from ._hat import projector
from ._influence import STRUCTURAL
from ._model import Model, model_of
from ._spectrum import DENSE_SIDE, dual_basis, spectra

# The rounding errors in 1 − h and, relatively, in a residual, which are differences of long sums.
SUBTRACTION = 64 * EPS


@dataclass(frozen=True, eq=False)
class RidgeChoice:
    """The result of `choose_ridge`, whose docstring describes the fields."""

    ridge: float
    model: Model
    scores: Array


def _as_ridges(ridges: Any) -> Array:
    array = np.atleast_1d(as_array(ridges, "ridges"))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"ridges must be a list of at least one number, not of shape {array.shape}"
        )
    as_damping(array, len(array), "ridges")  # which refuses what no penalty can be
    return array.astype(float)


def _unpenalised(data: Data) -> tuple[Array, Array]:
    """Return the leverage of the intercept or effects, and the rows that the others can predict."""
    counts, rows = (data.weights > 0).astype(float), np.arange(len(data.y))
    if not data.factors:
        leverage = data.intercept * data.weights / data.weights.sum()
        return leverage, (counts > 0) & (counts.sum() > data.intercept)
    leverage = unweighted = projector(data, data.u).diagonal(rows)
    if leverage.max() > 1 - STRUCTURAL and not np.array_equal(data.u, counts):
        unweighted = projector(data, counts).diagonal(rows)  # a heavy row is near 1 too
    return leverage, (counts > 0) & (unweighted < 1 - STRUCTURAL)


def _wide_errors(data: Data, scored: Array, ridges: Array) -> Iterator[Array]:
    """Yield ever more accurate norms of the weighted errors; NaN for a ridge still in doubt."""
    level = np.average(data.y, weights=data.weights) * bool(data.intercept or data.factors)
    y, basis = data.u * (data.y.astype(float) - level), dual_basis(data)
    for spectrum in spectra(data.weighted.adjoint(), basis):
        U, inverse = basis[scored] @ spectrum.vectors, 1 / np.add.outer(spectrum.squares, ridges)
        errors = U @ (inverse * (y @ basis @ spectrum.vectors)[:, None]) / (U**2 @ inverse)
        yield np.where([spectrum.resolves(ridge) for ridge in ridges], norms(errors), np.nan)


def _tall_errors(fitted: Fitted, leverage: Array, scored: Array, ridges: Array) -> Iterator[Array]:
    """As `_wide_errors`. Any fit holds ``X`` and ``y`` less the intercept or the effects."""
    X, y = fitted.problem.matrix, fitted.data.u * fitted.target
    beside = Dense(np.column_stack([y, 1 - leverage, scored]))
    gradient = X.rmatmat(y[:, None])
    for spectrum in spectra(X):
        inverse = 1 / np.add.outer(spectrum.squares, ridges)
        coef = inverse * (spectrum.vectors.T @ gradient)
        total, accurate = np.zeros(len(ridges)), np.array(list(map(spectrum.resolves, ridges)))
        for block, part in blocks(X, beside, height=X.copy_height) if accurate.any() else ():
            rows = part.dense()[:, 2] > 0
            target, rest, _ = part.dense()[rows].T
            U = block.matmat(spectrum.vectors)[rows]
            residuals = target[:, None] - U @ coef
            U *= U
            complement = rest[:, None] - U @ inverse  # 1 − h, whose error must be far below it
            doubt = spectrum.error(U @ inverse**2) + SUBTRACTION / spectrum.tolerance
            accurate &= (doubt <= complement).all(axis=0)
            total = np.hypot(total, norms(residuals / nonzero(complement)))
        yield np.where(accurate, total, np.nan)


def choose_ridge(
    X: Any,
    y: Any,
    ridges: Any,
    *,
    weights: Any = None,
    intercept: bool = True,
    backend: Callable[[Any], AtASolver] = factorize,
    absorb: Any = None,
    missing: str = "raise",
) -> RidgeChoice:
    """Find the ridge with the least exact leave-one-out error.

    Parameters
    ----------
    X : (m, n) array_like, frame, memory map or sparse
        As for `fit`. The ridge acts on the columns in their own units.
    y : (m,) array_like
        The response.
    ridges : array_like
        The non-negative candidates, in any order. Of equal scores the first wins.
    weights, intercept, backend, absorb, missing : optional
        As for `fit`.

    Returns
    -------
    RidgeChoice
        ``ridge`` is the best candidate, and ``model`` its fit. ``scores`` has, for each candidate,
        the mean of the squared `Model.loo_residuals`, weighted by ``weights``.

    Notes
    -----
    A row that the fixed effects fit exactly, such as a singleton, cannot be predicted from the
    others, and is left out of every score. A ridge of 0 scores NaN if it makes another row so.

    A ridge of 0 takes a fit of its own. So does one for which the decomposition cannot assure six
    digits, as when the units of the columns differ by a factor of 10¹⁰.

    Examples
    --------
    >>> from woodbury_iter.regression import choose_ridge
    >>> choice = choose_ridge([[0], [1], [2], [3], [4]], [1, 0, 4, 2, 5], [0.01, 1, 100])
    >>> choice.ridge, choice.scores.round(2)
    (1.0, array([3.3 , 3.19, 5.1 ]))
    """
    ridges, data = _as_ridges(ridges), as_data(X, y, weights, intercept, absorb, missing)
    fit_at = lru_cache(1)(partial(model_of, data, backend=backend))
    leverage, scored = _unpenalised(data)
    if not scored.any():
        raise ValueError("no row of X can be predicted from the others, so no ridge has a score")
    errors, positive, (m, n) = np.full(len(ridges), np.nan), ridges > 0, data.raw.shape
    if positive.any() and n and not (isinstance(data.raw, Sparse) and min(m, n) > DENSE_SIDE):
        attempts = (
            _wide_errors(data, scored, ridges[positive])
            if m <= n
            else _tall_errors(
                fit_at(ridge=ridges.max())._fitted, leverage, scored, ridges[positive]
            )
        )
        with np.errstate(all="ignore"):  # what overflows is in doubt, and takes a fit
            for found in attempts:
                errors[positive] = np.where(np.isnan(found), errors[positive], found)
                if not np.isnan(errors[positive]).any():
                    break
    for k in tracked(np.flatnonzero(~np.isfinite(errors)).tolist(), "ridges"):
        residuals = fit_at(ridge=ridges[k]).loo_residuals()
        errors[k] = norms((data.u * residuals)[scored, None])[0]
    if np.isnan(errors).all():
        raise ValueError("ridges must hold a positive number, since some rows have leverage 1")
    best = float(ridges[np.nanargmin(errors)])
    return RidgeChoice(best, fit_at(ridge=best), errors**2 / data.weights[scored].sum())
