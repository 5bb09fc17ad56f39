"""Check the arguments of an edit, and apply it to a problem. Axis 0 is rows, and 1 columns."""

from typing import Any

import numpy as np

from .._matrices.base import Matrix
from .._matrices.inputs import as_array, as_block, as_index, check_finite, floating
from .._matrices.passes import column_sums
from .._matrices.patch import Edit
from .._matrices.stored import Dense
from .._matrices.updated import LowRank
from .._support.linalg import Array, accurate_sums, double
from .problem import Problem

INDEX_NAMES, BLOCK_NAMES = ("rows", "columns"), ("B", "C")


def as_new_rows(problem: Problem, axis: int, value: Any) -> Matrix:
    """Return a copy of new rows, or of new columns as the rows of their adjoint."""
    name, length = BLOCK_NAMES[axis], problem.shape[1 - axis]
    block, ndim = as_block(value, name, copy=True)
    check_finite(block, name)
    if axis == 0 and ndim == 1:
        block = Dense(block.dense().T, block.dtype)
    rows = block.adjoint() if axis == 1 else block
    if rows.shape[1] != length:
        shape = block.shape if ndim == 2 else (rows.shape[1],)
        raise ValueError(
            f"{name} must have {length} {INDEX_NAMES[1 - axis]} like A, but has shape {shape}"
        )
    return rows


def _targets(problem: Problem, axis: int, index: Any) -> tuple[Array, Array, int]:
    """Return the distinct indices, the last mention of each (as NumPy takes), and the count."""
    given = as_index(index, problem.shape[axis], INDEX_NAMES[axis])
    indices, from_end = np.unique(given[::-1], return_index=True)
    return indices, len(given) - 1 - from_end, len(given)


def _edited(problem: Problem, edit: Edit, dtype: Any) -> Problem:
    form, axis = problem.plan.form, edit.axis
    if not form.parts:
        return problem.edited(edit, dtype)
    indices, new = form.indices(edit.indices, axis), edit.new and form.entries(edit.new, axis)
    if edit.factors is not None:  # a complex factor mixes the two parts of its row
        old = form.join(problem.matrix.rows(indices).dense(), 0)
        new = Dense(form.split(edit.factors[:, None] * old, 0))
    return problem.edited(Edit(axis, indices, new), np.finfo(dtype).dtype)


def deleted(problem: Problem, axis: int, index: Any) -> Problem:
    indices = _targets(problem, axis, index)[0]
    return _edited(problem, Edit(axis, indices), problem.dtype)


def appended(problem: Problem, axis: int, value: Any) -> Problem:
    new = as_new_rows(problem, axis, value)
    return _edited(
        problem, Edit(axis, problem.shape[axis] + np.arange(new.shape[0]), new), new.dtype
    )


def replaced(problem: Problem, axis: int, index: Any, value: Any) -> Problem:
    indices, source, count = _targets(problem, axis, index)
    if np.isscalar(value):
        dtype = np.result_type(problem.dtype, as_array(value, BLOCK_NAMES[axis]).item())
        value = np.full(problem.shape[1 - axis], value, dtype)
    new = as_new_rows(problem, axis, value)
    if new.shape[0] not in (1, count):
        raise ValueError(
            f"{BLOCK_NAMES[axis]} has {new.shape[0]} {INDEX_NAMES[axis]}, "
            f"but {INDEX_NAMES[axis]} selects {count}"
        )
    return _edited(problem, Edit(axis, indices, new.rows(source % max(new.shape[0], 1))), new.dtype)


def scaled(problem: Problem, rows: Any, factors: Any) -> Problem:
    indices, source, count = _targets(problem, 0, rows)
    array = as_array(factors, "factors")
    if array.shape not in ((), (1,), (count,), (count, 1)):
        raise ValueError(f"factors must be one number or {count}, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError("factors contains NaN or infinity")
    weak = type(factors) in (int, float, complex)  # as in NumPy, these keep single precision
    dtype = np.result_type(problem.dtype, factors) if weak else floating(array.dtype, "factors")
    array = array.astype(double(array.dtype)).ravel()
    return _edited(problem, Edit(0, indices, factors=array[source % max(len(array), 1)]), dtype)


def centered(
    problem: Problem, u: Array, sums: Array, slack: Array | float = 0.0
) -> tuple[Problem, Array]:
    """Project the real ``u`` out of every column, given ``uᵀA``; return also the multiples removed.

    ``slack`` is added to the columns' scales.
    """
    square = accurate_sums(u * u)
    means = sums / (square or 1.0)
    term = LowRank(Dense(u[:, None]), Dense(-means.conj()[:, None]), slack)
    return problem.updated(
        term, problem.dtype, (sums.conj()[:, None], np.full((1, 1), square))
    ), means


def center(problem: Problem) -> Problem:
    ones = np.ones(problem.shape[0])
    for u in (ones, 1j * ones)[: problem.matrix.shape[0] // max(len(ones), 1)]:
        u = problem.plan.form.split(u, 0)
        problem = centered(problem, u, column_sums(problem.matrix, Dense(u[:, None])))[0]
    return problem
