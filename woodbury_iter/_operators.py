"""LinearOperators that behave alike on every supported SciPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ._factors.product_form import Core
from ._matrices.base import Matrix
from ._matrices.inputs import as_array, as_right_side, refuse_masked
from ._matrices.real_form import NATIVE, RealForm
from ._support.linalg import Array, Map


class BlockOperator(LinearOperator):
    """An operator given by two functions that check and accept any vector or block."""

    def _forward(self, x: Any) -> Array:
        raise NotImplementedError

    def _backward(self, y: Any) -> Array:
        raise NotImplementedError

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
        return _Transpose(self) if self.dtype.kind == "c" else self._adjoint()


def _on_stack(function: Callable[[Any], Array], X: Any) -> Array:
    """Apply to a vector, a block, or a stack of blocks as one wide block."""
    if sp.issparse(X) or getattr(X, "ndim", 0) <= 2:
        return function(X)
    columns = np.moveaxis(X, -2, 0)
    Y = function(columns.reshape(len(columns), -1))
    return np.moveaxis(Y.reshape(len(Y), *columns.shape[1:]), 0, -2)


def _on_vectors(function: Callable[[Any], Array], x: Any, length: int) -> Array:
    if x.ndim == 1 or x.shape == (length, 1):
        return function(x)
    return _on_stack(function, x[..., None])[..., 0]


class _Adjoint(BlockOperator):
    def __init__(self, operator: BlockOperator) -> None:
        super().__init__(dtype=operator.dtype, shape=operator.shape[::-1])
        self._operator = operator

    def _forward(self, x: Any) -> Array:
        return self._operator._backward(x)

    def _backward(self, y: Any) -> Array:
        return self._operator._forward(y)

    def _adjoint(self) -> LinearOperator:
        return self._operator

    def __repr__(self) -> str:
        return f"{self._operator!r}.H"


class _Transpose(BlockOperator):
    def __init__(self, operator: BlockOperator) -> None:
        super().__init__(dtype=operator.dtype, shape=operator.shape[::-1])
        self._operator = operator

    def _forward(self, x: Any) -> Array:
        return self._operator._backward(as_array(x, "c").conj()).conj()

    def _backward(self, y: Any) -> Array:
        return self._operator._forward(as_array(y, "b").conj()).conj()


class HermitianOperator(BlockOperator):
    def __init__(self, function: Callable[[Any], Array], n: int, dtype: np.dtype[Any]) -> None:
        super().__init__(dtype=dtype, shape=(n, n))
        self._function = function

    def _forward(self, x: Any) -> Array:
        return self._function(x)

    def _backward(self, y: Any) -> Array:
        return self._function(y)

    def _adjoint(self) -> LinearOperator:
        return self


class MatrixOperator(BlockOperator):
    """A `Matrix` as users see it. Backends unwrap it, and so can still read its rows."""

    def __init__(self, matrix: Matrix, dtype: np.dtype[Any], form: RealForm = NATIVE) -> None:
        super().__init__(dtype=form.dtype(dtype), shape=form.shape(matrix))
        self._matrix, self._dtype, self._form = matrix, dtype, form
        if not form.parts:
            self._as_matrix = matrix

    def _product(self, product: Callable[[Array], Array], axis: int, x: Any) -> Array:
        X, ndim = as_right_side(x, "x", self.shape[axis])
        X = self._form.inward(X, axis)
        self._matrix.check_unchanged()
        Y = product(X.dense()).astype(np.result_type(self._dtype, X.dtype), copy=False)
        return self._form.join(Y[:, 0] if ndim == 1 else Y, 1 - axis)

    def _forward(self, x: Any) -> Array:
        return self._product(self._matrix.matmat, 1, x)

    def _backward(self, y: Any) -> Array:
        return self._product(self._matrix.rmatmat, 0, y)


class MapOperator(BlockOperator):
    """A map into the space of the unknowns, and from it too if ``square``."""

    def __init__(self, core: Core, dtype: np.dtype[Any], form: RealForm, square: bool) -> None:
        self._core, self._forms = core, (form if square else NATIVE, form)
        n = core.shape[0] // (form.parts or (1, 1))[1]
        super().__init__(dtype=form.dtype(dtype), shape=(n, n if square else core.shape[1]))

    def _product(self, product: Map, backward: bool, x: Any) -> Array:
        X, ndim = as_right_side(x, "x", self.shape[not backward])
        Y = product(self._forms[backward].split(X.dense(), 1))
        Y = self._forms[not backward].join(Y[:, 0] if ndim == 1 else Y, 1)
        return Y.astype(np.result_type(self.dtype, X.dtype), copy=False)

    def _forward(self, x: Any) -> Array:
        return self._product(self._core.apply, False, x)

    def _backward(self, y: Any) -> Array:
        return self._product(self._core.apply_adjoint, True, y)
