"""Check the data of a regression, and lay it out as a least-squares matrix."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core import COARSENESS, ENTRY_ROUNDING, NOISE
from .._matrices import frames
from .._matrices.base import Matrix, selector
from .._matrices.edited import Edited
from .._matrices.inputs import (
    as_array,
    as_block,
    as_flag,
    as_index,
    check_choice,
    check_finite,
    floating,
)
from .._matrices.owned import owned
from .._matrices.passes import whole_columns
from .._matrices.patch import Edit
from .._matrices.stored import Dense, Sparse, written_out
from .._support.caching import cached_property
from .._support.linalg import EPS, Array
from ._labels import Labels, as_labels, is_missing
from ._sizes import refuse_huge

# Rows sampled to find columns whose mean dwarfs their spread.
SAMPLE = 256
# A mean this many times the spread costs three digits, and calls for a new shift.
STALE_SHIFT = 1e3
# A shift is exact, but the data was rounded at its size. Counting this share of it in a column's
# scale puts the default rank threshold at two units in the last place, in double precision and
# in single.
SHIFT_SHARE, SINGLE_SHIFT_SHARE = 2 / NOISE, 2 / ENTRY_ROUNDING


class Design(NamedTuple):
    """A checked ``X``, with what its frame says about it."""

    matrix: Matrix
    names: tuple[Any, ...] | None
    index_: Any  # pandas' row labels
    single: Array  # the mask of the columns in single precision
    missing: Array  # the mask of rows with a missing value, for which 0 stands


def rounded(X: Matrix, single: Array) -> Array:
    """Return the mask of the columns that single precision has rounded. Whole numbers are exact."""
    may_be_whole = single.any() and (single & whole_columns(X.rows(slice(SAMPLE)))).any()
    return single & ~whole_columns(X) if may_be_whole else single


def rule_scales(sizes: Array, offsets: Array, coarse: Array) -> Array:
    """Return the rank rule's scales in double precision, from the norms of columns and shifts.

    The cut for single precision is fewer machine epsilons, so a shift counts for more there.
    """
    single = COARSENESS * (sizes + SINGLE_SHIFT_SHARE * offsets)
    return np.where(coarse, single, sizes + SHIFT_SHARE * offsets)


def with_nan(value: Any, name: str) -> Any:
    """Turn every kind of missing value into NaN."""
    refuse_huge(value, name)
    if np.ma.is_masked(value):
        return value.astype(np.result_type(value.dtype, np.float32)).filled(np.nan)
    if sp.issparse(value) or (array := np.asarray(value := frames.plain(value, name))).dtype != "O":
        return value
    return np.where(np.vectorize(is_missing, [bool])(array), np.nan, array)


@np.errstate(invalid="ignore", over="ignore")  # an infinity stays, and is refused later
def _without_nan(matrix: Matrix) -> tuple[Matrix, Array]:
    """Return a copy with zeros for NaN, and the mask of their rows."""
    entries = matrix.sparse().copy() if isinstance(matrix, Sparse) else matrix.dense().copy()
    rows = np.isnan(entries @ np.ones(matrix.shape[1]))
    values: Any = entries.data if isinstance(matrix, Sparse) else entries
    values[np.isnan(values)] = 0
    return type(matrix)(entries, matrix.dtype), rows  # type: ignore[call-arg]


def _from_columns(columns: list[tuple[Any, Any]], drop: bool) -> tuple[Any, Array]:
    parts = []
    for name, column in columns:
        rows, values = frames.entries(column)
        parts.append((rows, values := as_vector(values, f"X's column {name!r}", drop=drop)))
        # With two categories, a slope and a dummy give the same fit.
        if frames.is_categorical(column) and len(np.unique(values[~np.isnan(values)])) > 2:
            raise ValueError(
                f"X's column {name!r} is categorical; give it as dummies or in absorb for an "
                "effect of each category, or convert it to numbers for one slope"
            )
    single = np.array([values.dtype == np.float32 for _, values in parts])
    return frames.assemble(parts, len(columns[0][1])), single


def as_design(
    X: Any,
    columns: int | None = None,
    *,
    copy: bool = False,
    drop: bool = False,
    least: int = 1,
    lazy: bool = False,
) -> Design:
    """Check ``X``. Where the number of ``columns`` is known, one row may be given as a vector.

    Otherwise it needs a row, and the ``least`` number of columns. If ``lazy``, a Dask array stays
    on the workers, and its entries are not checked.
    """
    lazy = lazy and frames.is_dask_array(X)
    if (frames.is_dask_array(X) and not lazy) or hasattr(X, "matvec"):
        raise TypeError(f"X must be an array, memory map, frame or sparse, not {type(X).__name__}")
    X = X if lazy else frames.computed(X, "X")
    parts, index, names, single = frames.columns(X), frames.index_of(X), None, np.zeros(1, bool)
    if frames.is_series(X) and columns in (None, 1):
        parts = [(getattr(X, "name", None), X)]
    elif frames.is_series(X) and index is not None:  # a row, labelled by the columns
        names, index = tuple(index), None
    if parts:
        (X, single), names = _from_columns(parts, drop), tuple(name for name, _ in parts)
    matrix, ndim = as_block(with_nan(X, "X") if drop else X, "X", copy=copy, lazy=lazy)
    if ndim == 1 and matrix.shape[0] == columns:
        matrix = Dense(matrix.dense().T, matrix.dtype)
    elif ndim == 1:
        raise ValueError(f"X must have two dimensions, but has shape {matrix.shape[:1]}")
    if matrix.dtype.kind == "c":
        raise TypeError("X must be real; for complex data use lstsq")
    if columns is None and (matrix.shape[0] == 0 or matrix.shape[1] < least):
        raise ValueError(f"X must have rows and columns, but has shape {matrix.shape}")
    if columns not in (None, matrix.shape[1]):
        raise ValueError(f"X must have {columns} columns like the model, not {matrix.shape[1]}")
    missing = np.broadcast_to(False, matrix.shape[0])
    if drop and not np.isfinite(matrix.scales).all():
        matrix, missing = _without_nan(matrix)
    if not lazy:
        check_finite(matrix, "X")
    single = single | np.full(matrix.shape[1], matrix.dtype == np.float32)
    return Design(matrix, None if names in ((None,), ("",)) else names, index, single, missing)


def as_vector(
    value: Any, name: str, length: int | None = None, index: Any = None, drop: bool = False
) -> Array:
    """Return a real vector as a copy, with NaN only if ``drop``. ``index`` labels ``X``'s rows."""
    frames.check_aligned(value, name, index)
    array = np.atleast_1d(as_array(with_nan(value, name) if drop else value, name))
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    if array.ndim != 1 or length not in (None, len(array)):
        raise ValueError(f"{name} must hold one value for each of {length} rows, not {array.shape}")
    if len(rows := np.flatnonzero(np.isinf(array) if drop else ~np.isfinite(array))):
        raise ValueError(f"{name} has a missing value, NaN or infinity in row {rows[0]}")
    return array.astype(floating(array.dtype, name))


def as_weights(
    weights: Any, length: int, name: str = "weights", index: Any = None, drop: bool = False
) -> Array:
    if weights is None:
        return np.ones(length)
    array = as_vector(weights, name, length, index, drop).astype(float, copy=False)
    if len(rows := np.flatnonzero(array < 0)):
        raise ValueError(f"{name} must not be negative, but row {rows[0]} has {array[rows[0]]}")
    return array


def as_columns(columns: Any, names: tuple[Any, ...] | None, n: int) -> Array:
    """Read ``columns`` as an index, or if it is no valid index as names."""
    if columns is None or isinstance(columns, slice):
        return as_index(columns or slice(None), n, "columns")
    refuse_huge(columns, "columns")
    given = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
    known, counts = {name: j for j, name in enumerate(names or ())}, Counter(names or ())
    unknown = [each for each in given if not isinstance(each, Hashable) or each not in known]
    if unknown and any(isinstance(each, str) for each in given):
        raise ValueError(f"columns holds {unknown[0]!r}, which is no column name of X")
    if unknown or all(isinstance(each, bool | np.bool_) for each in given):
        return as_index(columns, n, "columns")
    by_name = [known[each] for each in given]
    is_index = all(isinstance(each, Integral) and -n <= int(each) < n for each in given)
    if is_index and by_name != [each % n for each in map(int, given)]:
        raise ValueError(
            "columns holds integers that pick other columns of X as names than as "
            "positions; pass a mask, such as X.columns.isin(names), or a slice"
        )
    if twice := [name for name in given if counts[name] > 1 and not is_index]:
        raise ValueError(f"columns holds {twice[0]!r}, which names several columns of X")
    return np.array(by_name)


def find_shift(X: Matrix, weights: Array, old: Array | None = None) -> Array:
    """Return a typical value of each column that stays near one, such as a timestamp; else 0.

    Implicit centring would cancel most digits of such a column. Subtracting a value within
    a factor of two is exact, and costs no sparsity, since the column is full. An ``old`` shift
    stays, unless the mean that it leaves dwarfs the spread.
    """
    active, shift = np.flatnonzero(weights), np.zeros(X.shape[1]) if old is None else old.copy()
    sample = X.rows(active[np.linspace(0, len(active) - 1, min(SAMPLE, len(active))).astype(int)])
    ends = sample.rows(np.array([0, sample.shape[0] - 1])).dense()
    full = np.flatnonzero(ends.all(axis=0) | (shift != 0))
    values = sample.select(1, selector(full, X.shape[1])).dense()
    typical = np.sort(values, axis=0)[len(values) // 2]
    spread = np.abs(values - typical).max(axis=0)
    is_stale = (np.abs(typical - shift[full]) > STALE_SHIFT * spread) & (spread > 0)
    new = typical * (spread < np.abs(typical) / 2)
    shift[full] = new if old is None else np.where(is_stale, new, shift[full])
    return shift


def shifted(X: Matrix, shift: Array) -> Matrix:
    if not len(columns := np.flatnonzero(shift)):
        return X
    if isinstance(X, Dense):
        return X.shifted(shift)
    edited = Edited(X, Edit(1, columns, Dense((X.columns(columns) - shift[columns]).T))).target
    edited.dtype = X.dtype  # the shift is exact, so the precision stays
    return written_out(edited) if isinstance(X, Sparse) else edited


@dataclass(frozen=True)
class Data:
    """The data of a fit, with ``X = raw − shift``, or further rows for one.

    A row with a missing value has zeros, and the weight zero.
    """

    raw: Matrix
    y: Array
    weights: Array
    shift: Array
    names: tuple[Any, ...] | None
    index: Any
    single: Array  # the mask of the columns that came in single precision
    coarse: Array  # of those that it has rounded, unless that is all and ``raw`` is single itself
    factors: tuple[Labels, ...]
    missing: Array
    drops: bool  # whether further rows may have missing values
    ridge: float = 0.0
    intercept: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Hold the data once. An edited matrix keeps a copy, and a sparse one its Gram matrix."""
        raw, dtype = self.raw, self.raw.dtype
        if isinstance(raw.split()[0][0], Sparse):
            raw = Sparse(raw.sparse(), dtype)
        elif not isinstance(raw, Dense):
            raw = Dense(raw.dense().astype(dtype, copy=False))
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"raw": raw}

    @cached_property
    def X(self) -> Matrix:
        return shifted(self.raw, self.shift)

    @property
    def damp(self) -> float | None:
        return self.ridge**0.5 or None

    @cached_property
    def u(self) -> Array:
        """The weighted constant column."""
        return np.sqrt(self.weights)

    @cached_property
    def weighted(self) -> Matrix:
        """``W^½ X``."""
        return weigh(self.X, self.weights)

    @property
    def threshold(self) -> float:
        """The default rank threshold, as a share of a column's scale."""
        return NOISE * EPS * (COARSENESS if self.raw.dtype == np.float32 else 1)

    @cached_property
    def slack(self) -> Array:
        """What the rank rule adds to each column's scale, for how coarsely it was rounded."""
        offsets = np.abs(self.shift) * np.sqrt(self.weights.sum())
        if self.raw.dtype == np.float32:
            return SINGLE_SHIFT_SHARE * offsets
        coarse = self.coarse & (not self.ridge)  # which determines what rounding does not
        sizes = self.weighted.scales * coarse if coarse.any() else 0 * offsets
        return rule_scales(sizes, offsets, coarse)

    def new_rows(self, X: Any, *, copy: bool = False) -> Design:
        """Check further rows of ``X``."""
        design, own = as_design(X, self.raw.shape[1], copy=copy, drop=self.drops), self.names
        if frames.is_series(X) and design.index_ is not None and tuple(design.index_[:2]) == own:
            return design._replace(index_=None)  # a row of a model with one column
        if own and design.names and not frames.same_names(design.names, own):
            raise ValueError(f"X must have the model's columns {own}, not {design.names}")
        return design

    def without(self, rows: Array) -> Data:
        return replace(
            self,
            raw=Edited(self.raw, Edit(0, rows)),
            y=np.delete(self.y, rows),
            weights=np.delete(self.weights, rows),
            index=None if self.index is None else self.index.delete(rows),
            factors=tuple(f._replace(codes=np.delete(f.codes, rows)) for f in self.factors),
            missing=np.delete(self.missing, rows),
        )

    def extended(self, rows: Data) -> Data:
        return replace(
            self,
            raw=Edited(self.raw, Edit(0, len(self.y) + np.arange(len(rows.y)), rows.raw)),
            y=np.append(self.y, rows.y),
            weights=np.append(self.weights, rows.weights),
            single=self.single & rows.single,
            coarse=self.coarse | (rows.coarse & self.single & (self.raw.dtype == float)),
            index=None
            if self.index is None or rows.index is None
            else self.index.append(rows.index),
            factors=tuple(map(Labels.extended, self.factors, rows.factors)),
            missing=np.append(self.missing, rows.missing),
        )


def as_rows(
    X: Design, y: Any, weights: Any, absorb: Any, drop: bool, like: tuple[Labels, ...] | None = None
) -> Data:
    """Check what goes with the rows of ``X``. Further labels must be ``like`` a model's."""
    (m, n), index = X.matrix.shape, frames.index_of(y) if X.index_ is None else X.index_
    y, weights = as_vector(y, "y", m, index, drop), as_weights(weights, m, "weights", index, drop)
    factors, missing = as_labels(absorb, "absorb", m, index, drop, like), X.missing
    if drop:
        gaps = [missing, np.isnan(y), np.isnan(weights), *(each.codes < 0 for each in factors)]
        missing = np.logical_or.reduce(gaps)
        y[missing], weights[missing] = 0, 0
    precision = X.single, rounded(X.matrix, X.single)
    return Data(
        X.matrix, y, weights, np.zeros(n), X.names, index, *precision, factors, missing, drop
    )


def as_data(X: Any, y: Any, weights: Any, intercept: Any, absorb: Any, missing: Any) -> Data:
    """Check these arguments of `fit`. The result has no ridge."""
    intercept = as_flag(intercept, "intercept")
    check_choice(missing, "missing", ("raise", "drop"))
    design = as_design(X, drop=missing == "drop", least=int(absorb is None))
    rows = as_rows(design, y, weights, absorb, missing == "drop")
    if not rows.weights.any():
        cause = "every row has a missing value" if rows.missing.all() else "weights are all zero"
        raise ValueError(f"{cause}: at least one row has to count")
    raw = owned(rows.raw, "X")
    raw.dtype = raw.dtype if rows.coarse.all() else np.dtype(float)  # that of the rank rule
    return replace(
        rows,
        raw=raw,
        shift=find_shift(raw, rows.weights) if intercept or rows.factors else rows.shift,
        intercept=intercept and not rows.factors,
        coarse=rows.coarse & ~rows.coarse.all(),
    )


def weigh(X: Matrix, weights: Array) -> Matrix:
    m = len(weights)
    return X if (weights == 1).all() else X.select(0, selector(np.arange(m), m, np.sqrt(weights)))
