"""Change rows and columns without refactorising.

Each function takes any ``base`` that `PseudoinverseUpdate` takes, and returns the
`PseudoinverseUpdate` of the edited matrix. Indices follow NumPy: integers, integer arrays,
negative indices, slices and boolean masks. After an edit, indices, ``b`` and ``x`` refer to
the edited shape. What is deleted or replaced is gone exactly, however large it was.

Examples
--------
>>> from woodbury_iter import edits
>>> P = edits.delete_rows([[1, 0], [0, 1], [1e12, 1e12]], [-1])
>>> (edits.append_rows(P, [1, 1]) @ [1, 2, 6]).round(12)
array([2., 3.])
"""

from collections.abc import Callable
from typing import Any

from ._problem import editing
from ._problem.editing import appended, deleted, replaced, scaled
from ._problem.problem import Problem
from ._pseudoinverse import PseudoinverseUpdate, resolve

__all__ = [
    "append_columns",
    "append_rows",
    "center",
    "delete_columns",
    "delete_rows",
    "replace_columns",
    "replace_rows",
    "scale_rows",
]


def _edit(base: Any, edit: Callable[..., Problem], *arguments: Any) -> PseudoinverseUpdate:
    problem, rtol, refine = resolve(base)
    return PseudoinverseUpdate._of(edit(problem, *arguments), rtol, refine)


def delete_rows(base: Any, rows: Any) -> PseudoinverseUpdate:
    """Delete rows, as ``np.delete(A, rows, axis=0)`` does."""
    return _edit(base, deleted, 0, rows)


def append_rows(base: Any, B: Any) -> PseudoinverseUpdate:
    """Append the rows of ``B``, which is k×n or a single row."""
    return _edit(base, appended, 0, B)


def replace_rows(base: Any, rows: Any, B: Any) -> PseudoinverseUpdate:
    """Replace rows, as ``A[rows] = B`` does."""
    return _edit(base, replaced, 0, rows, B)


def scale_rows(base: Any, rows: Any, factors: Any) -> PseudoinverseUpdate:
    """Multiply each of ``rows`` by its factor, or all by one. Scale ``b`` too, to reweight."""
    return _edit(base, scaled, rows, factors)


def delete_columns(base: Any, columns: Any) -> PseudoinverseUpdate:
    """Delete columns, as ``np.delete(A, columns, axis=1)`` does."""
    return _edit(base, deleted, 1, columns)


def append_columns(base: Any, C: Any) -> PseudoinverseUpdate:
    """Append the columns of ``C``, which is m×k or a single column."""
    return _edit(base, appended, 1, C)


def replace_columns(base: Any, columns: Any, C: Any) -> PseudoinverseUpdate:
    """Replace columns, as ``A[:, columns] = C`` does."""
    return _edit(base, replaced, 1, columns, C)


def center(base: Any) -> PseudoinverseUpdate:
    """Subtract each column's mean, as a rank-one update, so that sparse data stays sparse."""
    return _edit(base, editing.center)
