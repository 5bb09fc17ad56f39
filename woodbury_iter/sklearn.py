"""A scikit-learn estimator over `woodbury_iter.regression.fit`. It needs the extra ``sklearn``."""

from copy import copy
from typing import Any, Self

import numpy as np

from ._matrices import frames
from ._matrices.base import Matrix
from ._matrices.inputs import as_array, as_flag, as_number, floating
from ._matrices.stored import Sparse
from ._support.linalg import Array
from .regression import Accumulator, Model, fit
from .regression._data import Design, as_design, as_weights
from .regression._running import Running
from .regression._sizes import refuse_huge

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "woodbury_iter.sklearn needs scikit-learn 1.6 or later: "
        "install woodbury-iter with the extra [sklearn]"
    ) from error

__all__ = ["WoodburyRegressor"]

_ACCEPTED: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
# A triangle takes the place of the rows up to this many features: always up to the first number,
# and up to the second once the rows are as many, unless they are sparse and its flops too many.
SMALL, AFFORDABLE, SPARSE_FLOPS = 256, 2048, 1e10
# Sums take the place of sparse rows if they cannot have more entries than this: about a gigabyte.
SUMS = 1e8


def _suits_triangle(X: Matrix, m: int) -> bool:
    n, is_sparse = X.shape[1], isinstance(X.split()[0][0], Sparse)
    return n <= SMALL or (n <= min(m, AFFORDABLE) and not (is_sparse and m * n * n > SPARSE_FLOPS))


def _extended(state: Model | Accumulator, *rows: Any) -> Model | Accumulator:
    if isinstance(state, Model):
        return state.extended(*rows)
    (state := copy(state)).add(*rows)
    return state


def _compacted(models: list[Model], more: int, ridge: float, intercept: bool) -> Any:
    """Trade the models' rows for a triangle or for sums, if that pays once ``more`` have come."""
    data, Y = models[0]._data, np.column_stack([each._data.y for each in models])
    X, m, n = data.raw, len(Y) + more, data.raw.shape[1]
    if _suits_triangle(X, m):
        return Running.of(
            Design(X, None, None, data.single, data.missing), Y, data.weights, intercept
        )
    if isinstance(X := X.split()[0][0], Sparse) and m >= n and min(X.gram_products, n * n) <= SUMS:
        rows = data.raw.sparse().astype(np.float32 if data.single.all() else float)
        empty = Accumulator(ridge=ridge, intercept=intercept)
        return [_extended(empty, rows, y, data.weights) for y in Y.T]
    return models


class WoodburyRegressor(RegressorMixin, BaseEstimator):
    """Least squares or ridge regression whose `partial_fit` is exact.

    Parameters
    ----------
    alpha : float
        The ridge penalty.
    fit_intercept : bool
        Whether to fit an intercept, which is not penalised.

    Attributes
    ----------
    coef_ : (n_features,) or (n_targets, n_features) ndarray
        The coefficients, with a row for each column of a 2-D ``y``.
    intercept_ : float or (n_targets,) ndarray
        Zero without ``fit_intercept``.

    Examples
    --------
    >>> from woodbury_iter.sklearn import WoodburyRegressor
    >>> estimator = WoodburyRegressor().fit([[0], [1]], [1, 3]).partial_fit([[2]], [5])
    >>> estimator.predict([[3]]).round(12)
    array([7.])
    """

    coef_: Array
    intercept_: Any
    _options: tuple[float, bool]

    def __init__(self, alpha: float = 0.0, fit_intercept: bool = True) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept

    def _validated(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> tuple[Any, Any, Array]:
        for name, value in ("X", X), ("y", y), ("sample_weight", sample_weight):
            refuse_huge(value, name)
            frames.check_aligned(value, name, frames.index_of(X))
        X, y = frames.computed(X, "X"), frames.plain(y, "y")
        array, y = validate_data(
            self,
            frames.plain(X, "X"),
            y,
            reset=reset,
            y_numeric=True,
            multi_output=True,
            **_ACCEPTED,
        )
        y = as_array(y, "y")
        if np.isscalar(sample_weight):
            sample_weight = np.full(len(y), sample_weight)
        weights = as_weights(sample_weight, len(y), "sample_weight")
        # A frame is preferred to scikit-learn's array of it, which has lost its columns' types.
        types = [getattr(column, "dtype", None) for _, column in frames.columns(X) or ()]
        is_typed = types and not any(each == np.object_ for each in types)
        return X if is_typed else array, y.astype(floating(y.dtype, "y")), weights

    def _add(self, X: Any, y: Any, sample_weight: Any, state: Any) -> None:
        """Add rows to a triangle, or to an accumulator or a model for each target, or to None."""
        X, y, weights = self._validated(X, y, sample_weight, reset=state is None)
        design, Y, (ridge, intercept) = as_design(X), y.reshape(len(y), -1), self._options
        earlier = y if state is None else self.coef_
        if state is None and not weights.any():
            raise ValueError("the weights in sample_weight are all zero: some row has to count")
        if state is not None and Y.shape[1] != (targets := np.size(self.intercept_)):
            raise ValueError(f"y must have {targets} columns as before, not {Y.shape[1]}")

        if isinstance(state, list) and isinstance(state[0], Model):
            state = _compacted(state, len(y), ridge, intercept)
        if isinstance(state, Running):
            state = state.extended(design, Y, weights)
        elif state is not None:
            state = [_extended(each, X, t, weights) for each, t in zip(state, Y.T, strict=True)]
        elif _suits_triangle(design.matrix, len(y)):
            state = Running.of(design, Y, weights, intercept)
        else:
            state = [fit(X, t, weights=weights, ridge=ridge, intercept=intercept) for t in Y.T]

        if isinstance(state, Running):
            coef, level = state.solve(ridge)
        else:
            fits = [each if isinstance(each, Model) else each.solve() for each in state]
            coef, level = np.array([f.coef for f in fits]), np.array([f.intercept for f in fits])
        dtype, flat = np.result_type(earlier, design.matrix.dtype, y), earlier.ndim == 1
        self._state, self.coef_ = state, (coef[0] if flat else coef).astype(dtype)
        self.intercept_ = float(level[0]) if flat else level.astype(dtype)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to these rows alone.

        Parameters
        ----------
        X : (n_samples, n_features) array_like, frame or sparse
            The rows.
        y : (n_samples,) or (n_samples, n_targets) array_like
            Their targets.
        sample_weight : float or (n_samples,) array_like, optional
            Their non-negative weights, 1 by default.

        Returns
        -------
        WoodburyRegressor
            This estimator.

        Examples
        --------
        >>> from woodbury_iter.sklearn import WoodburyRegressor
        >>> WoodburyRegressor().fit([[0], [1]], [1, 3]).coef_.round(12)
        array([2.])
        """
        fresh = copy(self)  # a failure must leave this estimator as it was
        fresh._options = (
            as_number(self.alpha, "alpha"),
            as_flag(self.fit_intercept, "fit_intercept"),
        )
        fresh._add(X, y, sample_weight, None)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(vars(fresh))
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows. The result equals `fit` on all rows so far.

        Parameters
        ----------
        X : (n_samples, n_features) array_like, frame or sparse
            The rows to add.
        y : (n_samples,) or (n_samples, n_targets) array_like
            Their targets.
        sample_weight : float or (n_samples,) array_like, optional
            Their non-negative weights, 1 by default.

        Returns
        -------
        WoodburyRegressor
            This estimator.

        Examples
        --------
        >>> from woodbury_iter.sklearn import WoodburyRegressor
        >>> estimator = WoodburyRegressor().partial_fit([[0], [1]], [1, 3])
        >>> estimator.partial_fit([[2], [3]], [4, 8]).coef_.round(12)
        array([2.2])
        """
        if not hasattr(self, "_state"):
            return self.fit(X, y, sample_weight)
        if self._options != (self.alpha, self.fit_intercept):
            raise ValueError("alpha or fit_intercept has changed since the last fit; call fit")
        self._add(X, y, sample_weight, self._state)
        return self

    def predict(self, X: Any) -> Array:
        """Return ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : (n_samples, n_features) array_like, frame or sparse
            Rows with the features of the fit.

        Returns
        -------
        (n_samples,) or (n_samples, n_targets) ndarray
            The predictions.

        Examples
        --------
        >>> from woodbury_iter.sklearn import WoodburyRegressor
        >>> WoodburyRegressor().fit([[0], [1]], [1, 3]).predict([[2]]).round(12)
        array([5.])
        """
        check_is_fitted(self)
        refuse_huge(X, "X")
        rows = validate_data(self, frames.plain(X, "X"), reset=False, **_ACCEPTED)
        return rows @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags
