"""Check the data of a regression, and lay it out as a least-squares matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import as_array, as_block, check_finite, floating, is_dask
from .._linalg import Array
from .._matrices.base import Matrix, selector
from .._matrices.lazy import Edit, Edited
from .._matrices.stored import Dense, Sparse
from .._operators import MatrixOperator

# Rows sampled to find columns whose mean dwarfs their spread.
SAMPLE = 256
# With a ridge, X this many times wider than tall is a few dense rows under a diagonal.
VERY_WIDE = 8


def column_names(X: Any) -> tuple[Any, ...] | None:
    return tuple(X.columns) if hasattr(X, "columns") and hasattr(X, "iloc") else None


def as_design(X: Any, columns: int | None = None, *, copy: bool = False) -> Matrix:
    """Check ``X``. Where the number of ``columns`` is known, one row may be given as a vector."""
    if is_dask(X) or hasattr(X, "matvec"):
        raise TypeError(f"X must be an array, memory map, frame or sparse, not {type(X).__name__}")
    if names := column_names(X):
        labels = [f"X's column {name!r}" for name in names]
        X = np.stack([as_vector(X.iloc[:, j], label) for j, label in enumerate(labels)]).T
    matrix, ndim = as_block(X, "X", copy=copy)
    if ndim == 1 and matrix.shape[0] == columns:
        matrix = Dense(matrix.dense().T, matrix.dtype)
    elif ndim == 1:
        raise ValueError(f"X must have two dimensions, but has shape {matrix.shape[:1]}")
    if matrix.dtype.kind == "c":
        raise TypeError("X must be real; for complex data use lstsq")
    if 0 in matrix.shape and columns is None:
        raise ValueError(f"X must have rows and columns, but has shape {matrix.shape}")
    if columns not in (None, matrix.shape[1]):
        raise ValueError(f"X must have {columns} columns like the model, not {matrix.shape[1]}")
    check_finite(matrix, "X")
    return matrix


def as_vector(value: Any, name: str, length: int | None = None) -> Array:
    """Return a finite real vector, as a copy."""
    array = np.atleast_1d(as_array(value, name))
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    if array.ndim != 1 or length not in (None, len(array)):
        raise ValueError(f"{name} must hold one value for each of {length} rows, not {array.shape}")
    if not np.isfinite(array).all():
        row = np.flatnonzero(~np.isfinite(array))[0]
        raise ValueError(f"{name} has a missing value, NaN or infinity in row {row}")
    return array.astype(floating(array.dtype, name))


def as_weights(weights: Any, length: int, name: str = "weights") -> Array:
    if weights is None:
        return np.ones(length)
    array = as_vector(weights, name, length).astype(float)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, but row {array.argmin()} has {array.min()}")
    return array


def find_shift(X: Matrix, weights: Array) -> Array:
    """Return a typical value of each column that stays near one, such as a timestamp; else 0.

    Implicit centring would cancel most digits of such a column. Subtracting a value within
    a factor of two is exact, and costs no sparsity, since the column is full.
    """
    n, active = X.shape[1], np.flatnonzero(weights)
    sample = X.rows(active[np.linspace(0, len(active) - 1, min(SAMPLE, len(active))).astype(int)])
    full = np.flatnonzero(sample.rows(np.array([0, sample.shape[0] - 1])).dense().all(axis=0))
    values, shift = sample.select(1, selector(full, n)).dense(), np.zeros(n)
    typical = np.sort(values, axis=0)[len(values) // 2]
    shift[full] = typical * (np.abs(values - typical) < np.abs(typical) / 2).all(axis=0)
    return shift


def shifted(X: Matrix, shift: Array) -> Matrix:
    if not shift.any():
        return X
    if isinstance(X, Dense):
        return Dense(X.array, X.dtype, mapped=X.mapped, shift=shift)
    ones = sp.csr_array(np.ones((X.shape[0], 1)))
    return Sparse(X.sparse() - ones @ sp.csr_array(shift[None]), X.dtype)


@dataclass(frozen=True)
class Data:
    """The data of a fit. Its matrix is ``[√ridge I; W^½ X]``, with ``X`` already shifted."""

    X: Matrix
    y: Array
    weights: Array
    shift: Array
    ridge: float
    intercept: bool
    names: tuple[Any, ...] | None

    def __post_init__(self) -> None:
        if not self.weights.any():
            raise ValueError("weights must not all be zero: at least one row has to count")

    @property
    def offset(self) -> int:
        """The matrix row of the first observation."""
        return self.X.shape[1] if self.ridge else 0

    @cached_property
    def u(self) -> Array:
        """The weighted constant column."""
        return np.sqrt(self.weights)

    @cached_property
    def weighted(self) -> Matrix:
        """``W^½ X``."""
        return weigh(self.X, self.weights)

    def padded(self, column: Array) -> Array:
        return np.concatenate([np.zeros(self.offset), column])

    def new_rows(self, X: Any, *, copy: bool = False) -> Matrix:
        """Check and shift further rows of ``X``."""
        names = column_names(X)
        if names and self.names and names != self.names:
            raise ValueError(f"X must have the model's columns {self.names}, not {names}")
        return shifted(as_design(X, self.X.shape[1], copy=copy), self.shift)

    def for_backend(self) -> Any:
        """Return the matrix in the form that ``X`` came in; a memory map stays on disk."""
        A, (m, n), dtype = self.weighted, self.X.shape, self.X.dtype
        root = Sparse(np.sqrt(self.ridge) * sp.eye_array(n, format="csr"))
        if isinstance(self.X, Dense) and self.X.mapped:
            if self.ridge:
                A = A.select(0, selector(np.arange(-n, m).clip(-1), m))
                A = Edit(0, np.arange(n), root).apply(A)
            return MatrixOperator(A, dtype)
        if isinstance(A, Sparse) or (self.ridge and n > VERY_WIDE * m):
            entries = sp.vstack([root.array, A.sparse()], "csr") if self.ridge else A.sparse()
            return entries.astype(dtype, copy=False)
        block = np.vstack([root.dense(), A.dense()]) if self.ridge else A.dense()
        return block.astype(dtype, copy=False)

    def without(self, rows: Array) -> Data:
        X, y, weights = Edited(self.X, Edit(0, rows)), self.y, self.weights
        return replace(self, X=X, y=np.delete(y, rows), weights=np.delete(weights, rows))

    def extended(self, X: Matrix, y: Array, weights: Array) -> Data:
        X = Edited(self.X, Edit(0, len(self.y) + np.arange(len(y)), X))
        return replace(self, X=X, y=np.append(self.y, y), weights=np.append(self.weights, weights))


def weigh(X: Matrix, weights: Array) -> Matrix:
    m = len(weights)
    return X if (weights == 1).all() else X.select(0, selector(np.arange(m), m, np.sqrt(weights)))
