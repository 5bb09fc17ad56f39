"""LinearOperators that behave alike on every supported SciPy."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ._factors.maps import Core
from ._matrices.base import Matrix
from ._matrices.inputs import as_array, as_right_side, refuse_masked
from ._matrices.real_form import NATIVE, RealForm
from ._support.linalg import Array, Map


class BlockOperator(LinearOperator):
    """An operator given by two functions that check and accept any vector or block."""

    def __init__(self, shape: tuple[int, int], dtype: Any, forward: Map, backward: Map) -> None:
        super().__init__(dtype=dtype, shape=shape)
        self._forward, self._backward = forward, backward

    def dot(self, x: Any) -> Any:
        # SciPy would drop a mask, compute a Dask array, and name no argument in its errors.
        """Multiply, as SciPy's ``LinearOperator.dot`` does.

        Parameters
        ----------
        x : array_like, LinearOperator or scalar
            The right operand.

        Returns
        -------
        ndarray or LinearOperator
            The product: an operator, if ``x`` is one or is a scalar.

        Examples
        --------
        >>> from woodbury_iter import PseudoinverseUpdate
        >>> PseudoinverseUpdate([[1], [1]]).dot([1, 3]).round(12)
        array([2.])
        """
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return self._matmat(x)

    def __rmul__(self, x: Any) -> Any:
        refuse_masked(x, "the left operand")
        return super().__rmul__(x)

    def _matmat(self, X: Any) -> Array:
        return _on_stack(self._forward, X)

    def _rmatmat(self, X: Any) -> Array:
        return _on_stack(self._backward, X)

    def _matvec(self, x: Any) -> Array:
        return _on_vectors(self._forward, x, self.shape[1])

    def _rmatvec(self, x: Any) -> Array:
        return _on_vectors(self._backward, x, self.shape[0])

    def _adjoint(self) -> LinearOperator:
        return _Adjoint(self)

    def _transpose(self) -> LinearOperator:
        if self.dtype.kind != "c":
            return self._adjoint()
        products = (
            partial(_conjugated, self._backward, "c"),
            partial(_conjugated, self._forward, "b"),
        )
        return BlockOperator(self.shape[::-1], self.dtype, *products)


def _on_stack(function: Map, X: Any) -> Array:
    """Apply to a vector, a block, or a stack of blocks as one wide block."""
    if sp.issparse(X) or getattr(X, "ndim", 0) <= 2:
        return function(X)
    columns = np.moveaxis(X, -2, 0)
    Y = function(columns.reshape(len(columns), -1))
    return np.moveaxis(Y.reshape(len(Y), *columns.shape[1:]), 0, -2)


def _on_vectors(function: Map, x: Any, length: int) -> Array:
    if x.ndim == 1 or x.shape == (length, 1):
        return function(x)
    return _on_stack(function, x[..., None])[..., 0]


def _conjugated(function: Map, name: str, x: Any) -> Array:
    return function(as_array(x, name).conj()).conj()


class _Adjoint(BlockOperator):
    def __init__(self, operator: BlockOperator) -> None:
        super().__init__(
            operator.shape[::-1], operator.dtype, operator._backward, operator._forward
        )
        self._operator = operator

    def _adjoint(self) -> LinearOperator:
        return self._operator

    def __repr__(self) -> str:
        return f"{self._operator!r}.H"


class HermitianOperator(BlockOperator):
    def __init__(self, function: Map, n: int, dtype: np.dtype[Any]) -> None:
        super().__init__((n, n), dtype, function, function)

    def _adjoint(self) -> LinearOperator:
        return self


def _product(core: Core, dtype: np.dtype[Any], form: RealForm, axis: int, x: Any) -> Array:
    X, ndim = as_right_side(x, "x", form.shape(core)[axis])
    X = form.inward(X, axis)
    if isinstance(core, Matrix):
        core.check_unchanged()
    Y = (core.matmat if axis else core.rmatmat)(X.dense())
    Y = Y.astype(np.result_type(dtype, X.dtype), copy=False)
    return form.join(Y[:, 0] if ndim == 1 else Y, 1 - axis)


class MatrixOperator(BlockOperator):
    """One of our maps as users see it. Backends unwrap a `Matrix`, and so can read its rows."""

    def __init__(self, core: Core, dtype: np.dtype[Any], form: RealForm = NATIVE) -> None:
        products = (partial(_product, core, dtype, form, axis) for axis in (1, 0))
        super().__init__(form.shape(core), form.dtype(dtype), *products)
        if isinstance(core, Matrix) and not form.parts:
            self._as_matrix = core
