"""Labels of groups and of fixed effects, from any of the usual containers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from .._matrices import frames
from .._support.linalg import Array
from ._sizes import refuse_huge

# Integers are counted instead of sorted if their range is at most this many times their number.
DENSE_RANGE = 4


class Labels(NamedTuple):
    """Row i has the label ``levels[codes[i]]``, or none if its code is −1. Levels are sorted."""

    codes: Array
    levels: Array
    name: Any = None

    @property
    def size(self) -> int:
        return len(self.levels)

    def keys(self) -> list[Any]:
        return _keys(self.levels)

    def of(self, other: Labels) -> Array:
        """Return our code for each row of ``other``, or −1."""
        own, new = map(_keys, _comparable(self.levels, other.levels))
        known = dict(zip(own, range(self.size), strict=True))
        if known.keys().isdisjoint(new):
            self._check_type(other)
        return np.array([known.get(key, -1) for key in new] + [-1])[other.codes]

    def _check_type(self, other: Labels) -> None:
        types = [_type_name(each.levels[0]) for each in (self, other) if each.size]
        if len(set(types)) > 1:
            raise ValueError(
                f"none of the labels in absorb matched: the model's are of type {types[0]}, "
                f"and these of type {types[1]}; convert them to the model's type"
            )

    def extended(self, other: Labels) -> Labels:
        try:
            both = _coded(np.concatenate(_comparable(self.levels, other.levels)))
        except TypeError as error:
            raise ValueError("absorb must hold labels of the same type as the model's") from error
        if both.size == self.size + other.size:
            self._check_type(other)
        own, new = (np.append(part, -1) for part in np.split(both.codes, [self.size]))
        return Labels(np.append(own[self.codes], new[other.codes]), both.levels, self.name)


def _type_name(label: Any) -> str:
    if isinstance(label, date | np.datetime64):
        return "date with time zone" if getattr(label, "tzinfo", None) else "date"
    is_number = isinstance(label, Number | np.bool_) and not isinstance(label, np.timedelta64)
    return "number" if is_number else type(label).__name__.lower().removesuffix("64")


def _keys(levels: Array) -> list[Any]:
    return list(levels) if levels.dtype.kind in "mM" else levels.tolist()


def _in_own_precision(own: Array, new: Array) -> Array:
    """Replace each new level by the one own level that equals it in the lower precision."""
    lower = min(own.dtype, new.dtype, key=lambda dtype: dtype.itemsize)
    with np.errstate(over="ignore"):
        rounded, wanted = own.astype(lower), new.astype(lower)
    start, stop = (np.searchsorted(rounded, wanted, side) for side in ("left", "right"))
    result = np.where(stop - start == 1, own[np.minimum(start, len(own) - 1)], new)
    return wanted if lower == own.dtype and len(np.unique(wanted)) == len(new) else result


def _comparable(own: Array, new: Array) -> list[Array]:
    """Convert sets of levels to one type. Python's dates are equal to NumPy's only as NumPy's."""
    if own.dtype.kind == new.dtype.kind == "f" and own.dtype != new.dtype:
        new = _in_own_precision(own, new)
    levels: tuple[Array, ...] = own, new
    if any(each.dtype.kind == "M" for each in levels):
        levels = tuple(
            each.astype("M8")
            if each.dtype == object
            and all(isinstance(key, date) and not getattr(key, "tzinfo", None) for key in each)
            else each
            for each in levels
        )
    same = len({each.dtype.kind for each in levels}) == 1
    dtype = np.result_type(*levels) if same else object
    return [each.astype(dtype, copy=False) for each in levels]


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _coded(values: Array) -> Labels:
    kind = values.dtype.kind
    if kind in "iu" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= DENSE_RANGE * len(values) and high < 2**63:
            offsets = values.astype(np.intp) - low
            present = np.bincount(offsets) > 0
            codes = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
            return Labels(codes, np.flatnonzero(present) + low)
    if kind in "OUST":  # hashing is far quicker than sorting text
        items = values.tolist()
        levels = sorted(key for key in set(items) if not is_missing(key))
        known = dict(zip(levels, range(len(levels)), strict=True))
        codes = np.array([known.get(item, -1) for item in items], np.intp)
        return Labels(codes, np.fromiter(levels, object, len(levels)))
    distinct, codes = np.unique(values, return_inverse=True)
    valid = distinct == distinct
    return Labels(np.where(valid[codes], codes, -1), distinct[valid])


def _one(column: Any, name: str, m: int, index: Any) -> Labels:
    frames.check_aligned(column := frames.plain(column, name), name, index)
    if getattr(column, "nlevels", 1) > 1:
        raise TypeError(f"{name} is a MultiIndex; pass its to_frame(), or one of its levels")
    categorical = getattr(getattr(column, "array", column), "categories", None)
    if categorical is not None and len(column) == m:
        codes, used = np.asarray(getattr(column, "array", column).codes), np.asarray(categorical)
        seen = _coded(codes)
        inner = _coded(used[seen.levels[seen.levels >= 0]])
        recoded = np.append([-1] * (seen.size - len(inner.codes)), inner.codes).astype(np.intp)
        return Labels(recoded[seen.codes], inner.levels)
    try:
        values = np.atleast_1d(frames.label_array(column))
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error
    if values.shape != (m,):
        raise ValueError(f"{name} must hold one label for each of {m} rows, not {values.shape}")
    try:
        labels = _coded(values)
    except TypeError as error:
        raise ValueError(f"{name} has missing labels, or labels of mixed types") from error
    if np.ma.is_masked(column):
        return labels._replace(codes=np.where(np.ma.getmaskarray(column), -1, labels.codes))
    return labels


def _check_not_rows(square: Sequence[Any], name: str, k: int, factors: Sequence[Labels]) -> None:
    """Refuse k sequences of k labels, unless it is clear that they are factors and not rows.

    It is clear if they have names, or if ``factors`` know the labels in question only that way.
    """
    titles = [getattr(part, "name", None) for part in square]
    if all(isinstance(title, str) and not frames.is_made_up(title) for title in titles):
        return
    given = [_one(part, name, k, None) for part in square]
    table = [[[*each.keys(), None][code] for code in each.codes] for each in given]
    differing = [(i, j) for i, j in np.ndindex(k, k) if table[i][j] != table[j][i]]
    known = defaultdict(set, enumerate(set(each.keys()) for each in factors))
    fits_factors = any(table[i][j] in known[i] for i, j in differing)
    fits_rows = any(table[i][j] in known[j] for i, j in differing)
    if differing and (fits_rows or not fits_factors):
        raise ValueError(
            f"{name} holds {k} sequences of as many labels, which could be factors or "
            "rows; pass a frame, or a 2-D array with a column for each factor"
        )


def _in_order_of(factors: Sequence[Labels], given: list[Labels]) -> list[Labels]:
    """Put each of the ``given`` in the place of the factor of its name, and the rest in order."""
    own, new = [each.name for each in factors], [each.name for each in given]
    shared = [name for name in own if name is not None and own.count(name) == new.count(name) == 1]
    rest = (each for each in given if each.name not in shared)
    result = [given[new.index(name)] if name in shared else next(rest) for name in own]
    for name, each in zip(own, result, strict=True):
        if name != each.name and not (frames.is_made_up(name) or frames.is_made_up(each.name)):
            raise ValueError(
                f"absorb has {each.name!r} in place of the model's factor {name!r}; rename it, "
                "or pass arrays without names to match the factors by position"
            )
    return result


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0  # a ragged list has no ndim


def as_labels(
    value: Any, name: str, m: int, index: Any, optional: Array | bool, like: Sequence[Labels] = ()
) -> list[Labels]:
    """Check one array, a list of arrays or a frame. Only ``optional`` rows may lack a label.

    Further labels for the factors ``like`` are returned in the order of those.
    """
    refuse_huge(value, name)
    if (named := frames.columns(value := frames.computed(value, name))) is not None:
        parts = [column for _, column in named]
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        parts = list(value.T)
    elif isinstance(value, list | tuple) and value and _is_sequence(value[0]):
        by_rows = len(value) == m != len(value[0])
        try:
            parts = list(zip(*value, strict=True)) if by_rows else list(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold equally many labels in each row") from error
        if not by_rows and len(value) == m:
            _check_not_rows(value, name, m, like)
    elif isinstance(value, list | tuple) and m == 1:
        parts = [[label] for label in value]
    else:
        parts = [value]
    if not parts:
        raise ValueError(f"{name} must hold at least one array of labels")
    named = named or [(getattr(part, "name", None), part) for part in parts]
    result = [_one(part, name, m, index)._replace(name=title) for title, part in named]
    if any(((labels.codes < 0) & np.logical_not(optional)).any() for labels in result):
        raise ValueError(f"{name} has missing labels")
    return _in_order_of(like, result) if len(like) == len(result) else result


def crossed(first: Labels, second: Labels) -> Labels:
    """Return the labels of the pairs."""
    pairs = _coded(first.codes * (second.size + 1) + second.codes)
    return pairs._replace(codes=np.where((first.codes < 0) | (second.codes < 0), -1, pairs.codes))
