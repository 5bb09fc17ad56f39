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

    def of(self, other: Labels) -> Array:
        """Return our code for each row of ``other``, or −1."""
        own, new = map(keys_of, _comparable(self.levels, other.levels))
        known = dict(zip(own, range(self.size), strict=True))
        return np.array([known.get(key, -1) for key in new] + [-1])[other.codes]

    def extended(self, other: Labels) -> Labels:
        both = _coded(np.concatenate(_comparable(self.levels, other.levels)))
        own, new = (np.append(part, -1) for part in np.split(both.codes, [self.size]))
        return Labels(np.append(own[self.codes], new[other.codes]), both.levels, self.name)


def _type_name(label: Any) -> str:
    if isinstance(label, date | np.datetime64):
        return "date with time zone" if getattr(label, "tzinfo", None) else "date"
    is_number = isinstance(label, Number | np.bool_) and not isinstance(label, np.timedelta64)
    kind = next((each for each in (str, bytes, tuple) if isinstance(label, each)), type(label))
    return "number" if is_number else kind.__name__.lower().removesuffix("64")


def keys_of(levels: Array) -> list[Any]:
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
    if len(set(types := [_type_name(each[0]) for each in (own, new) if len(each)])) > 1:
        raise ValueError(
            f"none of the labels in absorb matched: the model's are of type {types[0]}, "
            f"and these of type {types[1]}; convert them to the same type as the model's"
        )
    if own.dtype.kind == new.dtype.kind == "f" and own.dtype != new.dtype:
        new = _in_own_precision(own, new)
    if "M" in (own.dtype.kind, new.dtype.kind):
        own, new = (each if each.dtype.kind == "M" else each.astype("M8") for each in (own, new))
    dtype = np.result_type(own, new) if own.dtype.kind == new.dtype.kind else object
    return [each.astype(dtype, copy=False) for each in (own, new)]


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _coded(values: Array) -> Labels:
    if values.dtype.kind in "iu" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= DENSE_RANGE * len(values) and high < 2**63:
            offsets = values.astype(np.intp) - low
            present = np.bincount(offsets) > 0
            codes = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
            return Labels(codes, np.flatnonzero(present) + low)
    if values.dtype.kind in "OUST":  # hashing is far quicker than sorting text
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
    if hasattr(array := getattr(column, "array", column), "categories") and len(column) == m:
        seen = _coded(np.asarray(array.codes))  # whose first level is −1 if labels are missing
        inner = _coded(np.asarray(array.categories)[seen.levels[seen.levels >= 0]])
        recoded = np.pad(inner.codes, (seen.size - len(inner.codes), 0), constant_values=-1)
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
    table = [[[*keys_of(each.levels), None][code] for code in each.codes] for each in given]
    differing = [(i, j) for i, j in np.ndindex(k, k) if table[i][j] != table[j][i]]
    known = defaultdict(set, enumerate(set(keys_of(each.levels)) for each in factors))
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
    if len(own) != len(new):
        raise ValueError(f"absorb must hold {len(own)} factors like the model, not {len(new)}")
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


def _columns(value: Any, name: str, m: int, like: Sequence[Labels]) -> Sequence[Any]:
    """Split anything but a frame into one sequence of labels for each factor."""
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return list(value.T)
    if not (isinstance(value, list | tuple) and value):
        return [value]
    if not (isinstance(value[0], list | tuple) or np.ndim(value[0])):  # a ragged list has no ndim
        return [[label] for label in value] if m == 1 else [value]
    if len(value) == m == len(value[0]):
        _check_not_rows(value, name, m, like)
    try:
        return list(zip(*value, strict=True)) if len(value) == m != len(value[0]) else value
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold equally many labels in each row") from error


def as_labels(
    value: Any,
    name: str,
    m: int,
    index: Any,
    optional: Array | bool,
    like: Sequence[Labels] | None = None,
) -> tuple[Labels, ...]:
    """Check None, one array, a list of arrays or a frame. Only ``optional`` rows may lack a label.

    Further labels for the factors ``like`` are returned in the order of those.
    """
    refuse_huge(value, name)
    named = [] if value is None else frames.columns(value := frames.computed(value, name))
    if named is None:
        named = [
            (getattr(part, "name", None), part) for part in _columns(value, name, m, like or ())
        ]
    if value is not None and not named:
        raise ValueError(f"{name} must hold at least one array of labels")
    result = [_one(part, name, m, index)._replace(name=title) for title, part in named]
    if any(((labels.codes < 0) & np.logical_not(optional)).any() for labels in result):
        raise ValueError(f"{name} has missing labels")
    return tuple(result if like is None else _in_order_of(like, result))


def crossed(first: Labels, second: Labels) -> Labels:
    """Return the labels of the pairs."""
    pairs = _coded(first.codes * (second.size + 1) + second.codes)
    return pairs._replace(codes=np.where((first.codes < 0) | (second.codes < 0), -1, pairs.codes))
