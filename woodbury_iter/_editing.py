"""Check the arguments of an edit, and apply it to a state. Axis 0 is rows, and 1 columns."""

from typing import Any

import numpy as np

from ._inputs import as_array, as_block, as_index, check_finite, floating
from ._linalg import Array, double
from ._matrices.base import Matrix
from ._matrices.lazy import Edit
from ._matrices.passes import column_sums
from ._matrices.stored import Dense
from ._matrices.updated import LowRank
from ._state import State

INDEX_NAMES, BLOCK_NAMES = ("rows", "columns"), ("B", "C")


def _lines(state: State, axis: int, value: Any) -> Matrix:
    """Return a copy of new rows, or of new columns as the rows of their adjoint."""
    name, length = BLOCK_NAMES[axis], state.matrix.shape[1 - axis]
    block, ndim = as_block(value, name, copy=True)
    check_finite(block, name)
    if axis == 0 and ndim == 1:
        block = Dense(block.dense().T, block.dtype)
    lines = block.adjoint() if axis == 1 else block
    if lines.shape[1] != length:
        shape = block.shape if ndim == 2 else (lines.shape[1],)
        raise ValueError(
            f"{name} must have {length} {INDEX_NAMES[1 - axis]} like A, but has shape {shape}"
        )
    return lines


def _targets(state: State, axis: int, index: Any) -> tuple[Array, Array, int]:
    """Return the distinct lines, the last mention of each (which wins in NumPy), and the count."""
    given = as_index(index, state.matrix.shape[axis], INDEX_NAMES[axis])
    lines, from_end = np.unique(given[::-1], return_index=True)
    return lines, len(given) - 1 - from_end, len(given)


def deleted(state: State, axis: int, index: Any) -> State:
    lines = _targets(state, axis, index)[0]
    if len(lines) == state.matrix.shape[axis]:
        raise ValueError(f"{INDEX_NAMES[axis]} selects all {len(lines)}; at least one must remain")
    return state.edited(Edit(axis, lines), state.dtype)


def appended(state: State, axis: int, value: Any) -> State:
    new = _lines(state, axis, value)
    return state.edited(
        Edit(axis, state.matrix.shape[axis] + np.arange(new.shape[0]), new), new.dtype
    )


def replaced(state: State, axis: int, index: Any, value: Any) -> State:
    lines, source, count = _targets(state, axis, index)
    if np.isscalar(value):
        dtype = np.result_type(state.dtype, as_array(value, BLOCK_NAMES[axis]).item())
        value = np.full(state.matrix.shape[1 - axis], value, dtype)
    new = _lines(state, axis, value)
    if new.shape[0] not in (1, count):
        raise ValueError(
            f"{BLOCK_NAMES[axis]} has {new.shape[0]} {INDEX_NAMES[axis]}, "
            f"but {INDEX_NAMES[axis]} selects {count}"
        )
    return state.edited(Edit(axis, lines, new.rows(source % max(new.shape[0], 1))), new.dtype)


def scaled(state: State, rows: Any, factors: Any) -> State:
    lines, source, count = _targets(state, 0, rows)
    array = as_array(factors, "factors")
    if array.shape not in ((), (1,), (count,), (count, 1)):
        raise ValueError(f"factors must be one number or {count}, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError("factors contains NaN or infinity")
    weak = type(factors) in (int, float, complex)  # as in NumPy, these keep single precision
    dtype = np.result_type(state.dtype, factors) if weak else floating(array.dtype, "factors")
    array = array.astype(double(array.dtype)).ravel()
    return state.edited(Edit(0, lines, factors=array[source % max(len(array), 1)]), dtype)


def centered(state: State, u: Array, removed: Array | None = None) -> tuple[State, Array]:
    """Project the real vector ``u`` out of every column; return also the multiples removed.

    ``removed`` is added to the columns' scales, in multiples of ``u``.
    """
    U = Dense(u[:, None])
    means = column_sums(state.matrix, U) / float(np.sum(u * u, dtype=np.longdouble))
    term = LowRank(U, Dense(-means.conj()[:, None]))
    if removed is not None:
        term.scales = term.scales + U.scales * np.abs(removed)
    return state.updated(term, state.dtype), means
