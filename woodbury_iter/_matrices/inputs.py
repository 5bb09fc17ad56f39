"""Checks and conversions for what users pass in. Nothing here writes to its input."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable
from reprlib import repr as brief
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.linalg import SAFE_MAX, SAFE_MIN, Array, double, in_safe_range, largest
from .._support.memory import TooLarge, budget, require
from . import frames
from .base import Matrix, selector
from .frames import is_dask
from .operator import Operator, checked
from .owned import owned
from .stored import Dense, Sparse
from .updated import LowRank

# Bytes in a double, which is the least that an entry takes once it is computed with.
ENTRY_BYTES = 8


def floating(dtype: Any, name: str) -> np.dtype[Any]:
    """Return the single or double precision type that stands for ``dtype``."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "biufc":
        raise TypeError(f"{name} must be numeric, but has dtype {dtype}")
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def refuse_masked(value: Any, name: str) -> None:
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.is_masked(part) for part in parts if isinstance(part, np.ma.MaskedArray)):
        raise ValueError(f"{name} has masked values; fill them or remove their rows")


def _require_room(shape: tuple[int, ...], name: str) -> None:
    """Refuse an argument that is small only because its entries are not written out.

    An empty axis counts as 1, since vectors along the other axis are still needed.
    """
    size = ENTRY_BYTES * math.prod(max(length, 1) for length in shape)
    require(size, f"{name}, written out with shape {shape},", "check its shape")


def _require_vectors(shape: tuple[int, ...], name: str) -> None:
    """Refuse a sparse matrix or an operator whose product with a vector would not fit."""
    size = ENTRY_BYTES * float(max(shape))
    require(size, f"{name} has shape {shape}, so that one vector", "check its shape")


def _is_broadcast(array: Array) -> bool:
    return 0 in array.strides and 0 in array.squeeze().strides  # a new axis has stride 0 too


def as_array(value: Any, name: str) -> Array:
    """Return a numeric array, without a copy where there already is one."""
    if type(value) is not np.ndarray:
        refuse_masked(value, name)
        if sp.issparse(value) or frames.is_dask_array(value):
            _require_room(value.shape, name)
        elif isinstance(value, range):  # len() fails beyond sys.maxsize
            _require_room((len(value[: sys.maxsize]),), name)
        value = frames.plain(value, name)
    try:
        array = value.toarray() if sp.issparse(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    except MemoryError as error:
        raise TooLarge(f"{name} does not fit in memory as an array: {error}") from error
    if _is_broadcast(array) or not array.size:
        _require_room(array.shape, name)
    if array.dtype == object:
        array = _from_objects(array, value, name)
    floating(array.dtype, name)
    return array


def _from_objects(array: Array, value: Any, name: str) -> Array:
    """Convert Python numbers, which is how pandas hands over nullable and mixed columns."""
    kinds = set(map(type, array.flat))
    strange = {kind.__name__ for kind in kinds if not issubclass(kind, numbers.Number | np.bool_)}
    if strange - {"NAType", "NoneType"} or (strange and array.ndim == 0):
        raise TypeError(f"{name} must be numeric, but holds {', '.join(sorted(strange))}")
    if strange:
        raise ValueError(f"{name} has missing values; fill them or remove their rows")
    declared = np.atleast_1d(np.asarray(getattr(value, "dtypes", None), dtype=object))
    if all(getattr(dtype, "numpy_dtype", dtype) == np.float32 for dtype in declared):
        return array.astype(np.float32)
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    try:
        return array.astype(complex if is_complex else float)
    except OverflowError as error:
        raise ValueError(f"{name} holds a number too large for double precision") from error


def _is_mapped(value: Any) -> bool:
    while isinstance(value, np.ndarray) and not isinstance(value, np.memmap):
        value = value.base
    return isinstance(value, np.memmap)


def as_block(
    value: Any, name: str, *, copy: bool = False, lazy: bool = False
) -> tuple[Matrix, int]:
    """Wrap a vector or matrix of any kind as columns, unchecked; also return its ``ndim``.

    A Dask array stays where it is if ``lazy``, and is computed otherwise.
    """
    is_plain = type(value) is np.ndarray and value.dtype == float and 0 < value.nbytes <= budget()
    if is_plain and value.ndim in (1, 2):  # the usual case, which needs none of the checks below
        array = value.copy("F") if copy else value
        columns = array[:, None] if array.ndim == 1 else array
        return Dense(columns, mapped=_is_mapped(array)), array.ndim
    if is_dask(value) and lazy:
        value = frames.as_dask_array(value, name)
    elif is_dask(value):
        if frames.is_dask_array(value):
            _require_room(value.shape, name)
        value = frames.computed(value, name)
    if frames.is_sparse(value):
        parts = [frames.entries(column) for _, column in value.items()]
        value = frames.assemble([(rows, as_array(v, name)) for rows, v in parts], len(value))
    if not (is_dask(value) or sp.issparse(value)):
        value = as_array(value, name)
    ndim, dtype = value.ndim, floating(value.dtype, name)
    if ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two dimensions, but has shape {value.shape}")
    if isinstance(value, np.ndarray):
        if copy:
            _require_room(value.shape, name)
        array = value.astype(double(dtype), order="F") if copy else value  # thin blocks, by columns
        return Dense(array[:, None] if ndim == 1 else array, dtype, mapped=_is_mapped(array)), ndim
    if sp.issparse(value):
        _require_vectors(value.shape, name)
        return Sparse(_canonical(value, dtype, copy), dtype), ndim
    if np.isnan(value.shape).any():
        raise ValueError(f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes() first")
    from .chunked import Chunked

    return Chunked.from_dask(value[:, None] if ndim == 1 else value, dtype, name), ndim


def _canonical(value: Any, dtype: np.dtype[Any], copy: bool) -> sp.csr_array:
    """Return CSR in double precision without duplicates, sharing memory where it can."""
    if value.ndim == 1:
        value = value.tocoo().reshape((value.shape[0], 1))
    if value.format == "coo" and value.dtype not in (double(dtype), bool):
        # Duplicates must be summed after conversion, where they cannot overflow.
        value = sp.coo_array((value.data.astype(double(dtype)), value.coords), shape=value.shape)
    rows = value.tocsr()
    parts = (rows.data.astype(double(dtype), copy=False), rows.indices, rows.indptr)
    array = sp.csr_array(parts, shape=rows.shape)
    if copy or not array.has_canonical_format:
        array = array.copy()
        array.sum_duplicates()
    return array


def check_finite(matrix: Matrix, name: str) -> None:
    """Check the entries through the column norms, which are needed anyway."""
    if not largest(matrix.scales) < np.inf:
        column = np.flatnonzero(~np.isfinite(matrix.scales))[0]
        where = f" in column {column}" if matrix.shape[1] > 1 else ""
        raise ValueError(
            f"{name} contains NaN or infinity{where} (missing values are not allowed), "
            "or is so large that its norm overflows and needs rescaling"
        )


def as_matrix(value: Any, name: str = "A", admit: Callable[[Matrix], None] | None = None) -> Matrix:
    """Wrap and check a matrix or operator. ``admit`` may refuse it before any entry is read."""
    own = getattr(value, "_as_matrix", None)  # our own operators need no wrapping or checks
    if isinstance(own, Matrix):
        return own
    matrix: Matrix
    if hasattr(value, "matvec") and hasattr(value, "shape"):
        matrix, ndim = as_operator(value, name), 2
    else:
        matrix, ndim = as_block(value, name, lazy=True)
    if ndim != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {matrix.shape[:1]}")
    if admit:
        admit(matrix)
    if 0 in matrix.shape:
        return matrix if isinstance(matrix, Sparse) else Dense(np.zeros(matrix.shape), matrix.dtype)
    if isinstance(matrix, Operator):
        return checked(value, matrix.dtype, name)
    check_finite(matrix, name)
    return matrix


def as_base(
    A: Any, admit: Callable[[Matrix], None] | None = None, *, keep: bool = False
) -> tuple[Matrix, np.dtype[Any]]:
    """Wrap and check the matrix of a backend; return also the type that sets its precision.

    With ``keep``, the matrix may still be read after the call has returned.
    """
    matrix = as_matrix(A, "A", admit)
    if hasattr(A, "_as_matrix"):
        return matrix, floating(A.dtype, "A")
    return owned(matrix, "A") if keep else matrix, matrix.dtype


def as_operator(value: Any, name: str) -> Operator:
    """Wrap a LinearOperator, unchecked."""
    if len(value.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {value.shape}")
    _require_vectors(value.shape, name)
    dtype = getattr(value, "dtype", None)
    if dtype is None:
        dtype = np.asarray(value.matvec(np.zeros(value.shape[1]))).dtype
    return Operator(value, floating(dtype, name))


def as_factors(
    U: Any, V: Any, shape: tuple[int, int], *, copy: bool, lazy: bool
) -> tuple[Matrix, Matrix]:
    """Wrap ``U`` and ``V`` and check their shapes, but not yet their entries."""
    if U is None or V is None:
        raise ValueError(f"U and V go together, but {'U' if U is None else 'V'} is None")
    left = as_block(U, "U", copy=copy, lazy=lazy)[0]
    right = left if V is U and not left.distributed else as_block(V, "V", copy=copy)[0]
    for name, factor, rows, what in ("U", left, shape[0], "row"), ("V", right, shape[1], "column"):
        if factor.shape[0] != rows:
            hint = f"; it looks transposed, so pass {name}.conj().T" * (factor.shape[1] == rows)
            raise ValueError(
                f"{name} must have {rows} rows, one for each {what} of A, "
                f"but has shape {factor.shape}{hint}"
            )
    if left.shape[1] != right.shape[1]:
        raise ValueError(
            f"U and V must have equally many columns, but have shapes {left.shape} "
            f"and {right.shape}"
        )
    return left, right


def as_update(U: Matrix, V: Matrix) -> LowRank:
    """Check the entries of the factors, and balance them if ``UᴴU`` would overflow."""
    check_finite(U, "U")
    check_finite(V, "V")
    size = extreme_sizes(U)
    if sum(u * v for u, v in zip(U.scales.tolist(), V.scales.tolist(), strict=True)) == np.inf:
        raise ValueError("U and V are so large that their product overflows")
    if size is None:
        return LowRank(U, V)
    return LowRank(scale_columns(U, 1 / size), scale_columns(V, size))


def extreme_sizes(block: Matrix) -> Array | None:
    """Return powers of two that bring huge or tiny columns near 1, or None if there are none."""
    size = block.scales
    if in_safe_range(size) or in_safe_range(size[size > 0]):
        return None
    exponent = np.clip(np.frexp(size)[1], -1000, 1000)
    return np.where((size > SAFE_MIN) & (size < SAFE_MAX), 1.0, 2.0**exponent)


def scale_columns(block: Matrix, factors: Array) -> Matrix:
    return block.select(1, selector(np.arange(len(factors)), len(factors), factors))


def as_right_side(value: Any, name: str, rows: int, *, lazy: bool = False) -> tuple[Matrix, int]:
    """Wrap right-hand sides and check their shape, but not yet their entries."""
    block, ndim = as_block(value, name, lazy=lazy)
    if block.shape[0] != rows:
        raise ValueError(f"{name} must have {rows} rows, but has shape {block.shape[:ndim]}")
    return block, ndim


def _unwrapped(value: Any) -> Any:
    """Return the scalar in an array of no dimensions, and any other value as it is."""
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def as_number(value: Any, name: str, *, below: float = np.inf) -> float:
    """Check a real number in ``[0, below)``."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {brief(value)}")
    try:
        number = float(value)
    except OverflowError as error:
        raise ValueError(f"{name} is too large for double precision") from error
    if not 0 <= number < below:
        limit = "finite" if below == np.inf else f"below {below:g}"
        raise ValueError(f"{name} must be non-negative and {limit}, not {brief(value)}")
    return number


def as_count(value: Any, name: str) -> int:
    """Check a positive integer. No loop reaches ``sys.maxsize``, so larger ones are cut to it."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {brief(value)}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {brief(int(value))}")
    return min(int(value), sys.maxsize)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(_unwrapped(value), bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {brief(value)}")
    return bool(value)


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {brief(value)}")


def as_seed(rng: Any) -> int:
    """Draw one seed, so that later draws need no shared, mutable generator."""
    if isinstance(rng, np.ndarray | range):
        as_array(rng, "rng")  # refuses a huge sequence, which NumPy would read to its end
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed, a Generator or None, not {brief(rng)}") from error


def as_index(index: Any, length: int, name: str) -> Array:
    """Return the positions that a NumPy index picks, at a cost free of ``length`` if it can."""
    if isinstance(index, slice):
        try:
            return np.arange(*index.indices(length))
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} is not a valid slice: {error}") from error
    array = np.atleast_1d(as_array(index, name))
    if array.size and np.asarray(index).dtype == object:  # nullable types, or beyond 64 bits
        array = np.array(np.atleast_1d(np.asarray(index)).tolist())
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension, but has shape {array.shape}")
    if array.dtype == bool:
        if len(array) != length or np.ndim(index) == 0:
            raise BadIndex(f"{name} is a mask of length {len(array)}, but there are {length}")
        return np.flatnonzero(array)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, a slice or a mask, but has dtype {array.dtype}")
    outside = array[(array < -length) | (array >= length)]
    if outside.size:
        raise BadIndex(f"{name} holds {outside[0]}, which is out of range for length {length}")
    return array.astype(np.intp) % max(length, 1)


class BadIndex(ValueError, IndexError):
    """A ValueError like all bad input, and an IndexError as in NumPy."""


def as_damping(damp: Any, n: int, name: str = "damp") -> Array | float | None:
    """Check a scalar, or one value for each column. None stands for no damping."""
    if not isinstance(damp, np.ndarray) and np.isscalar(damp):
        return as_number(damp, name) or None
    array = as_array(damp, name)
    if array.dtype.kind in "bc":
        raise TypeError(f"{name} must be real numbers, but has dtype {array.dtype}")
    if array.shape not in ((), (n,)):
        raise ValueError(f"{name} must be one number or {n}, but has shape {array.shape}")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be non-negative and finite")
    return None if not array.any() else array.astype(float) if array.ndim else float(array)
