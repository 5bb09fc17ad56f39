"""A scikit-learn estimator over `woodbury_iter.regression.fit`. It needs the extra ``sklearn``."""

from typing import Any, Self

import numpy as np

from . import regression
from ._matrices import frames
from ._matrices.inputs import as_flag, as_number
from ._support.linalg import Array
from .regression._data import as_weights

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


def _with_types(X: Any, array: Any) -> Any:
    """Prefer a frame to scikit-learn's array of it, which has lost the types of its columns."""
    columns = frames.columns(X)
    return (
        X
        if columns
        and all(column.dtype != object for _, column in columns if hasattr(column, "dtype"))
        else array
    )


class WoodburyRegressor(RegressorMixin, BaseEstimator):
    """Least squares or ridge regression whose `partial_fit` is exact.

    Parameters
    ----------
    alpha : float
        The ridge penalty.
    fit_intercept : bool

    Attributes
    ----------
    coef_ : (n_features,) ndarray
    intercept_ : float
    """

    def __init__(self, alpha: float = 0.0, fit_intercept: bool = True) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept

    def _validated(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> tuple[Any, Any, Array]:
        for name, value in ("y", y), ("sample_weight", sample_weight):
            frames.check_aligned(value, name, frames.index_of(X))
        # The model keeps its rows, and callers reuse their buffers.
        array, y = validate_data(self, X, y, reset=reset, y_numeric=True, copy=True, **_ACCEPTED)
        X = _with_types(X, array)
        if np.isscalar(sample_weight):
            sample_weight = np.full(len(y), sample_weight)
        return X, y, as_weights(sample_weight, len(y), "sample_weight")

    def _keep(self, model: regression.Model) -> Self:
        self._model, self.coef_, self.intercept_ = model, model.coef.copy(), model.intercept
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to these rows alone."""
        ridge, intercept = (
            as_number(self.alpha, "alpha"),
            as_flag(self.fit_intercept, "fit_intercept"),
        )
        fresh = type(self)(ridge, intercept)  # a failure must leave this estimator as it was
        X, y, weights = fresh._validated(X, y, sample_weight, reset=True)
        fresh._options = ridge, intercept
        fresh._keep(regression.fit(X, y, weights=weights, ridge=ridge, intercept=intercept))
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update({k: v for k, v in vars(fresh).items() if k not in fresh.get_params()})
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows. The result equals `fit` on all rows so far, which the estimator keeps."""
        if not hasattr(self, "_model"):
            return self.fit(X, y, sample_weight)
        if self._options != (self.alpha, self.fit_intercept):
            raise ValueError("alpha or fit_intercept has changed since the last fit; call fit")
        return self._keep(self._model.extended(*self._validated(X, y, sample_weight, reset=False)))

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED) @ self.coef_ + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
