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
from .._matrices.updated import Sum
from .._operators import MatrixOperator

# Rows sampled to find columns whose mean dwarfs their spread.
SAMPLE = 256
# A mean this many times the spread costs three digits, and calls for a new shift.
STALE_SHIFT = 1e3
# A shift is exact, but the data was rounded at its size. Counting this share of it in a column's
# scale puts the default rank threshold at two units in the last place.
SHIFT_SHARE = 1 / 16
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


def _sample(X: Matrix, weights: Array, also: Array) -> tuple[Array, Array, Array]:
    """Return the columns that look full or are in ``also``, with typical values and spreads."""
    active = np.flatnonzero(weights)
    picks = active[np.linspace(0, len(active) - 1, min(SAMPLE, len(active))).astype(int)]
    sample = Sum(*X.split()).rows(picks)
    full = np.flatnonzero(sample.rows(np.array([0, len(picks) - 1])).dense().all(axis=0) | also)
    values = sample.select(1, selector(full, X.shape[1])).dense()
    typical = np.sort(values, axis=0)[len(values) // 2]
    return full, typical, np.abs(values - typical).max(axis=0)


def find_shift(X: Matrix, weights: Array) -> Array:
    """Return a typical value of each column that stays near one, such as a timestamp; else 0.

    Implicit centring would cancel most digits of such a column. Subtracting a value within
    a factor of two is exact, and costs no sparsity, since the column is full.
    """
    shift = np.zeros(X.shape[1])
    full, typical, spread = _sample(X, weights, shift != 0)
    shift[full] = typical * (spread < np.abs(typical) / 2)
    return shift


def shifted(X: Matrix, shift: Array) -> Matrix:
    columns = np.flatnonzero(shift)
    if len(columns) == 0:
        return X
    if isinstance(X, Dense):
        return Dense(X.array, X.dtype, mapped=X.mapped, shift=shift)
    edited = Edit(1, columns, Dense((X.columns(columns) - shift[columns]).T)).apply(X)
    return Sparse(edited.sparse(), X.dtype) if isinstance(X, Sparse) else edited


@dataclass(frozen=True)
class Data:
    """The data of a fit. Its matrix is ``[√ridge I; W^½ X]``, with ``X = raw − shift``."""

    raw: Matrix
    y: Array
    weights: Array
    shift: Array
    ridge: float
    intercept: bool
    names: tuple[Any, ...] | None

    def __post_init__(self) -> None:
        if not self.weights.any():
            raise ValueError("weights must not all be zero: at least one row has to count")

    @cached_property
    def X(self) -> Matrix:
        return shifted(self.raw, self.shift)

    @property
    def offset(self) -> int:
        """The matrix row of the first observation."""
        return self.raw.shape[1] if self.ridge else 0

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
        """Check further rows of ``X``."""
        names = column_names(X)
        if names and self.names and names != self.names:
            raise ValueError(f"X must have the model's columns {self.names}, not {names}")
        return as_design(X, self.raw.shape[1], copy=copy)

    def matrix(self) -> Matrix:
        """Return ``[√ridge I; W^½ X]``, without copying a dense ``X``."""
        if not self.ridge:
            return self.weighted
        m, n = self.X.shape
        root = Sparse(np.sqrt(self.ridge) * sp.eye_array(n, format="csr"))
        padded = self.weighted.select(0, selector(np.arange(-n, m).clip(-1), m))
        return Edit(0, np.arange(n), root).apply(padded)

    def for_backend(self) -> Any:
        """Return the matrix in the form that ``X`` came in; a memory map stays on disk."""
        A, X, (m, n) = self.matrix(), self.raw, self.raw.shape
        if isinstance(X, Dense) and X.mapped:
            return MatrixOperator(A, X.dtype)
        as_sparse = isinstance(X, Sparse) or (self.ridge and n > VERY_WIDE * m)
        return (A.sparse() if as_sparse else A.dense()).astype(X.dtype, copy=False)

    @property
    def shift_is_stale(self) -> bool:
        """Whether edits have left a column whose shifted mean dwarfs its spread."""
        if not self.intercept:
            return False
        full, typical, spread = _sample(self.raw, self.weights, self.shift != 0)
        offset = np.abs(typical - self.shift[full])
        return bool(((offset > STALE_SHIFT * spread) & (spread > 0)).any())

    def without(self, rows: Array) -> Data:
        raw, y, weights = Edited(self.raw, Edit(0, rows)), self.y, self.weights
        return replace(self, raw=raw, y=np.delete(y, rows), weights=np.delete(weights, rows))

    def extended(self, X: Matrix, y: Array, weights: Array) -> Data:
        raw = Edited(self.raw, Edit(0, len(self.y) + np.arange(len(y)), X))
        y, weights = np.append(self.y, y), np.append(self.weights, weights)
        return replace(self, raw=raw, y=y, weights=weights)


def weigh(X: Matrix, weights: Array) -> Matrix:
    m = len(weights)
    return X if (weights == 1).all() else X.select(0, selector(np.arange(m), m, np.sqrt(weights)))
