"""What pandas, polars, Arrow, xarray and Dask objects hold, found without importing them."""

import re
import sys
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.linalg import Array

# Dask's names for the tasks that move a frame's rows between partitions. The resulting order of
# rows depends on timing, and on which columns are selected. A persisted frame has no such tasks.
SHUFFLES = re.compile(
    "shuffle-(partition|transfer)|split-(task|simple)shuffle|inter-broadcastjoin|hash-join-transfer"
)
# From this size on, a double cannot tell neighbouring integers apart.
EXACT_INTEGERS = 2.0**53


def _is(value: Any, module: str, *names: str) -> bool:
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in names)


def _unlabelled(value: Any) -> Any:
    return value.data if _is(value, "xarray", "DataArray", "Variable") else value


def is_dask_array(value: Any) -> bool:
    return _is(value, "dask.array", "Array")


def is_dask(value: Any) -> bool:
    """Tell a Dask array, frame or series, also inside an xarray."""
    return is_dask_array(_unlabelled(value)) or _is(value, "dask.dataframe", "DataFrame", "Series")


def check_chunk(chunk: Any, name: str) -> None:
    """Refuse a chunk of a Dask array that is neither NumPy's nor SciPy's."""
    if not (isinstance(chunk, np.ndarray) or sp.issparse(chunk)):
        raise TypeError(
            f"{name} has chunks of type {type(chunk).__name__}; convert them with "
            f"{name}.map_blocks to NumPy arrays or SciPy sparse arrays"
        )


def _check_dask(value: Any, name: str) -> None:
    """Refuse a Dask collection with unknown chunks, or with rows that come in no fixed order.

    Such rows cannot be paired with those of any other argument, or of a second pass.
    """
    if is_dask_array(value):
        check_chunk(value._meta, name)
    graph = (value if is_dask_array(value) else value.optimize()).__dask_graph__()
    if any(SHUFFLES.match(str(key[0])) for key in graph if isinstance(key, tuple)):
        raise ValueError(
            f"{name} comes from a Dask merge, sort or shuffle, whose order of rows can differ "
            "in each run; call frame = frame.persist() first, and take every argument from that"
        )


def computed(value: Any, name: str) -> Any:
    """Bring whatever `is_dask` into memory, and return anything else as it is."""
    if not is_dask(value):
        return value
    _check_dask(_unlabelled(value), name)
    return value.compute()


def _decoded(column: Any) -> Any:
    """Undo Arrow's dictionary encoding, in which NumPy would take a null for another value."""
    is_encoded = _is(column, "pyarrow", "Array", "ChunkedArray") and is_categorical(column)
    return column.cast(column.type.value_type) if is_encoded else column


def plain(value: Any, name: str) -> Any:
    """Return what ``np.asarray`` can convert without mixing up rows or losing nulls."""
    if _is(value, "pyarrow", "Table", "RecordBatch"):
        return value.from_arrays(list(map(_decoded, value.columns)), value.column_names)
    return _decoded(computed(value, name))


def as_dask_array(value: Any, name: str) -> Any:
    """Convert whatever `is_dask`, reading no more than the lengths of a frame's partitions."""
    _check_dask(value := _unlabelled(value), name)
    if is_dask_array(value):
        return value
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        raise TypeError(f"{name} must be numeric, but has dtypes {', '.join(map(str, dtypes))}")
    dtype = np.result_type(*dtypes)
    # Optimising may join the partitions of a Parquet frame, so it must precede counting their rows.
    value = value.astype(dtype if dtype.kind in "fc" else float).optimize()
    return value.to_dask_array(lengths=True)


def columns(value: Any) -> list[tuple[Any, Any]] | None:
    """Return the name and values of each column of a frame, or None for anything else."""
    if _is(value, "pandas", "DataFrame"):
        return list(value.items())
    if _is(value, "polars", "DataFrame"):
        return [(column.name, column) for column in value.get_columns()]
    if _is(value, "pyarrow", "Table", "RecordBatch"):
        return list(zip(value.column_names, value.columns, strict=True))
    return None


def same_names(given: tuple[Any, ...], known: tuple[Any, ...]) -> bool:
    """Compare column names. Those that a library made up fit any that they share none with."""
    left, right = ([str(name).removeprefix("column_") for name in each] for each in (given, known))
    made_up = [str(j) for j in range(len(left))] in (left, right)
    return left == right or (made_up and set(left).isdisjoint(right))


def is_made_up(name: Any) -> bool:
    """Tell the names that libraries give to columns that have none."""
    return name is None or name == "" or str(name).removeprefix("column_").isdigit()


def check_positions(rows: Any, index: Any) -> None:
    """Refuse integers from pandas that pick other rows as labels of ``index`` than as positions."""
    if index is None or not (_is(rows, "pandas", "Index", "Series") and rows.dtype.kind in "iu"):
        return
    labels = index.get_level_values(0)
    by_label = np.flatnonzero(labels.isin(rows))
    if (len(by_label) or labels.dtype.kind in "iuf") and set(by_label) != set(rows):
        raise ValueError(
            "rows comes from pandas, and picks other rows as labels than as positions; pass "
            "X.index.isin(rows) to remove rows by label, or rows.to_numpy() to do so by position"
        )


def is_series(value: Any) -> bool:
    return (
        _is(value, "pandas", "Series")
        or _is(value, "polars", "Series")
        or _is(value, "pyarrow", "Array", "ChunkedArray")
    )


def index_of(value: Any) -> Any:
    """Return the row labels of a pandas or xarray object, or None."""
    if _is(value, "xarray", "DataArray") and value.ndim:
        return value.indexes.get(value.dims[0])
    return value.index if _is(value, "pandas", "DataFrame", "Series") else None


def is_categorical(column: Any) -> bool:
    dtype = column.type if _is(column, "pyarrow", "Array", "ChunkedArray") else column.dtype
    return str(dtype).lower().startswith(("categor", "dictionary", "enum"))


def _is_sparse(dtype: Any) -> bool:
    fill = dtype.fill_value if _is(dtype, "pandas", "SparseDtype") else None
    return isinstance(fill, Number | np.bool_) and bool(fill == 0)


def is_sparse(value: Any) -> bool:
    """Tell a pandas frame with sparse columns, such as ``get_dummies(sparse=True)`` gives."""
    return _is(value, "pandas", "DataFrame") and any(map(_is_sparse, value.dtypes))


def entries(column: Any) -> tuple[Array | None, Any]:
    """Return the rows that a column stores, or None for all, and their values."""
    if not _is_sparse(getattr(column, "dtype", None)):
        return None, column
    return column.array.sp_index.to_int_index().indices, column.array.sp_values


def assemble(parts: list[tuple[Array | None, Array]], m: int) -> Any:
    """Join checked `entries` into a matrix, which is sparse if some of them are."""
    dtype = np.result_type(*(values for _, values in parts))
    if all(rows is None for rows, _ in parts):
        return np.stack([values for _, values in parts], dtype=dtype).T
    rows = np.concatenate([np.arange(m) if rows is None else rows for rows, _ in parts])
    data = np.concatenate([values for _, values in parts], dtype=dtype)
    pointers = np.cumsum([0, *(len(values) for _, values in parts)])
    matrix = sp.csc_array((data, rows, pointers), shape=(m, len(parts)))
    matrix.eliminate_zeros()
    return matrix


def check_aligned(value: Any, name: str, index: Any) -> None:
    """Refuse a pandas object whose rows are those of ``index`` in another order."""
    own = index_of(value)
    if own is None or index is None or len(own) != len(index) or own.equals(index):
        return
    if own.nlevels == index.nlevels and own.isin(index).all() and index.isin(own).all():
        raise ValueError(
            f"{name} has the row labels of X in another order; pass {name}.loc[X.index] to match "
            f"rows by label, or {name}.to_numpy() to match them by position"
        )


def label_array(column: Any) -> Array:
    """Return a column as an array, of objects where NumPy's own conversion would merge labels.

    NumPy turns integers into floats beside a missing value, and NaN into text beside text.
    """
    array = np.asarray(column)
    if isinstance(column, list | tuple) and array.dtype.kind in "US":
        return np.array(column, object)
    if array.dtype != float or not (np.abs(array) >= EXACT_INTEGERS).any():
        return array
    items = column.to_pylist() if _is(column, "pyarrow", "Array", "ChunkedArray") else column
    return np.array([each.item() if hasattr(each, "item") else each for each in items], object)
