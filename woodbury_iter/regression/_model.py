"""`fit` and `Model`: check the arguments, and hand out read-only results."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._backends.base import AtASolver
from .._backends.choice import factorize
from .._matrices import frames
from .._matrices.inputs import as_flag, as_index, as_number, check_choice
from .._pseudoinverse import resolve
from .._support.linalg import Array
from . import _covariance as covariance
from . import _influence as influence
from ._data import Data, as_design, as_vector, as_weights, find_shift, shifted
from ._fitted import Fitted
from ._hat import Hat


def fit(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    ridge: float = 0.0,
    intercept: bool = True,
    backend: Callable[[Any], AtASolver] = factorize,
) -> Model:
    """Minimise ``Σ wᵢ (yᵢ − c − xᵢᵀβ)² + ridge ‖β‖²``; of several minimisers, take the least ‖β‖.

    Parameters
    ----------
    X : (m, n) array_like, frame, memory map or sparse
        Real numbers. It is held by reference, so do not change it while the model is in use.
    y : (m,) array_like
    weights : (m,) array_like, optional
        Non-negative. Rows of weight zero do not count.
    ridge : float
    intercept : bool
        Whether to fit ``c``, which is not penalised. Sparse data stays sparse.
    backend : callable
        Maps a matrix to an `AtASolver`.

    Examples
    --------
    >>> from woodbury_iter.regression import fit
    >>> model = fit([[0], [1], [2], [3]], [1, 3, 5, 100])
    >>> model.without([3]).coef.round(12)
    array([2.])
    """
    ridge, intercept = as_number(ridge, "ridge"), as_flag(intercept, "intercept")
    if not callable(backend):
        raise TypeError(f"backend must map a matrix to an AtASolver, but is {backend!r}")
    design = as_design(X)
    design = design._replace(index_=frames.index_of(y)) if design.index_ is None else design
    (m, n), index = design.matrix.shape, design.index_
    y, weights = as_vector(y, "y", m, index), as_weights(weights, m, index=index)
    shift = find_shift(design.matrix, weights) if intercept and weights.any() else np.zeros(n)
    data = Data(design.matrix, y, weights, shift, ridge, intercept, *design[1:])
    solver = backend(data.for_backend())
    if not isinstance(solver, AtASolver):
        raise TypeError(f"backend must return an AtASolver, not {type(solver).__name__}")
    problem = resolve(solver)[0]
    if problem.matrix.shape != (data.offset + m, n):
        raise ValueError("backend must return a solver whose A is the matrix that it was given")
    return Model(Fitted(data, problem))


class Model:
    """An immutable linear model. Make one with `fit`."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._data = fitted, fitted.data
        self._dtype = np.promote_types(fitted.base.dtype, fitted.data.y.dtype)

    def _read_only(self, values: Array) -> Array:
        result = values.astype(self._dtype, copy=False).view()
        result.flags.writeable = False
        return result

    @property
    def coef(self) -> Array:
        """``β``, without the intercept."""
        return self._read_only(self._fitted.coef)

    @property
    def intercept(self) -> float:
        """``c``; 0 if none was fitted."""
        fitted = self._fitted
        return float(fitted.level - (fitted.means + self._data.shift) @ fitted.coef)

    @property
    def rank(self) -> int | None:
        """The rank of the weighted ``X``, centred if there is an intercept.

        With a ridge it is that of the penalised problem. None if the backend cannot know.
        """
        return self._fitted.problem.fallbacks.rank()

    @property
    def residuals(self) -> Array:
        """``y`` less the predictions, unweighted."""
        return self._read_only(self._fitted.residuals)

    def predict(self, X: Any) -> Array:
        """Return ``c + X β``."""
        rows = shifted(self._data.new_rows(X).matrix, self._data.shift)
        dtype = np.promote_types(self._dtype, rows.dtype)
        return (self._fitted.level + self._fitted.deviations(rows)).astype(dtype, copy=False)

    def without(self, rows: Any) -> Model:
        """Return the model without some rows, given by any NumPy index."""
        m = len(self._data.y)
        frames.check_aligned(rows, "rows", self._data.index)
        rows = np.unique(as_index(rows, m, "rows"))
        if len(rows) == m:
            raise ValueError(f"rows selects all {m}; at least one must remain")
        return Model(self._fitted.without(rows)) if len(rows) else self

    def extended(self, X: Any, y: Any, weights: Any = None) -> Model:
        """Return the model with more rows, which are copied."""
        rows = self._data.new_rows(X, copy=True)
        k, index = rows.matrix.shape[0], rows.index_
        y, weights = as_vector(y, "y", k, index), as_weights(weights, k, index=index)
        return Model(self._fitted.extended(rows, y, weights)) if k else self

    @cached_property
    def _hat(self) -> Hat:
        return Hat(self._fitted)

    @cached_property
    def _leverage(self) -> Array:
        return self._hat.diagonal()

    def _loo_residuals(self) -> Array:
        return influence.loo_residuals(self._fitted, self._hat, self._leverage)

    def _columns(self, columns: Any) -> Array:
        return as_index(slice(None) if columns is None else columns, len(self.coef), "columns")

    def leverage(self) -> Array:
        """Return the diagonal of the hat matrix, with the intercept's share."""
        return self._leverage.astype(self._dtype)

    def loo_residuals(self) -> Array:
        """Return each row's unweighted residual under the fit without it; NaN at leverage 1."""
        return self._loo_residuals().astype(self._dtype, copy=False)

    def leave_out(self, groups: Any = None, *, columns: Any = None) -> Array:
        """Return the coefficients with each group left out, one row per group.

        Parameters
        ----------
        groups : (m,) array_like, optional
            Labels, taken in ``np.unique`` order. By default each row is its own group.
        columns : index, optional
            The coefficients to return.

        Notes
        -----
        Each row equals ``without(group).coef``, also where a group takes its own dummy
        with it. It is NaN if no row of positive weight would remain.
        """
        codes, count = influence.group_codes(groups, len(self._data.y), self._data.index)
        refits = influence.leave_out(self._fitted, self._hat, codes, count, self._columns(columns))
        return refits.astype(self._dtype, copy=False)

    def standard_errors(
        self, kind: str = "classical", *, groups: Any = None, columns: Any = None
    ) -> Array:
        """Return standard errors of ``coef``.

        Parameters
        ----------
        kind : {"classical", "HC1", "HC3", "jackknife"}
            The jackknife has the factor (G − 1) / G, about the mean of the G refits.
        groups : (m,) array_like, optional
            Clusters, for ``"HC1"`` and ``"jackknife"``.
        columns : index, optional
            The coefficients to return; the cost grows with their number.

        Notes
        -----
        The result is NaN for a coefficient that is not identified, without residual degrees
        of freedom, and in ``"HC3"`` for a coefficient that depends on a row of leverage 1.
        """
        check_choice(kind, "kind", ("classical", "HC1", "HC3", "jackknife"))
        if self._data.ridge:
            raise ValueError("standard errors need ridge = 0, since a ridge estimate is biased")
        if groups is not None and kind in ("classical", "HC3"):
            raise ValueError(f"groups needs kind 'HC1' or 'jackknife', not {kind!r}")
        fitted, wanted = self._fitted, self._columns(columns)
        codes, count = influence.group_codes(groups, len(self._data.y), self._data.index)
        result, known = np.full(len(wanted), np.nan), ~fitted.unidentified[wanted]
        wanted = wanted[known]
        if kind == "classical":
            result[known] = covariance.classical(fitted, wanted)
        elif kind == "HC1":
            result[known] = covariance.hc1(fitted, wanted, codes, count)
        elif kind == "HC3":
            result[known] = covariance.hc3(fitted, wanted, self._loo_residuals())
        else:
            refits = influence.leave_out(fitted, self._hat, codes, count, wanted, strict=True)
            result[known] = covariance.jackknife(
                fitted, refits[np.unique(codes[self._data.weights > 0])]
            )
        return result.astype(self._dtype, copy=False)

    def __repr__(self) -> str:
        m, n = self._data.raw.shape
        return (
            f"<Model: {m} rows, {n} columns, rank {self.rank}, on {self._fitted.base.backend.name}>"
        )
