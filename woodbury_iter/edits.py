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

from ._core import (
    Problem,
    PseudoinverseUpdate,
    appended,
    deleted,
    editing,
    replaced,
    resolve,
    scaled,
)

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
    """Delete rows, as ``np.delete(A, rows, axis=0)`` does.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    rows : int, array_like of int or bool, or slice
        The rows to delete.

    Returns
    -------
    PseudoinverseUpdate
        The pseudoinverse of the edited matrix, for a ``b`` without those rows.

    Examples
    --------
    >>> from woodbury_iter import edits
    >>> P = edits.delete_rows([[1, 0], [0, 1], [9, 9]], [2])
    >>> (P @ [1, 2]).round(12)
    array([1., 2.])
    """
    return _edit(base, deleted, 0, rows)


def append_rows(base: Any, B: Any) -> PseudoinverseUpdate:
    """Append the rows of ``B``, which is k×n or a single row.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    B : (n,) or (k, n) array_like or sparse
        The new rows, which go below the others.

    Returns
    -------
    PseudoinverseUpdate
        The pseudoinverse of the edited matrix, for a ``b`` of m + k rows.

    Examples
    --------
    >>> from woodbury_iter import edits
    >>> P = edits.append_rows([[1, 0], [0, 1]], [1, 1])
    >>> (P @ [1, 2, 6]).round(12)
    array([2., 3.])
    """
    return _edit(base, appended, 0, B)


def replace_rows(base: Any, rows: Any, B: Any) -> PseudoinverseUpdate:
    """Replace rows, as ``A[rows] = B`` does.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    rows : int, array_like of int or bool, or slice
        The k rows to replace.
    B : (n,) or (k, n) array_like or sparse
        Their new values. A single row stands for each of them.

    Returns
    -------
    PseudoinverseUpdate
        The pseudoinverse of the edited matrix, of unchanged shape.

    Examples
    --------
    >>> from woodbury_iter import edits
    >>> P = edits.replace_rows([[1, 0], [9, 9]], [1], [0, 2])
    >>> (P @ [1, 6]).round(12)
    array([1., 3.])
    """
    return _edit(base, replaced, 0, rows, B)


def scale_rows(base: Any, rows: Any, factors: Any) -> PseudoinverseUpdate:
    """Multiply each of ``rows`` by its factor, or all by one. Scale ``b`` too, to reweight.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    rows : int, array_like of int or bool, or slice
        The k rows to scale.
    factors : number or (k,) array_like
        The multipliers. For a weight w in the sum of squares, pass √w.

    Returns
    -------
    PseudoinverseUpdate
        The pseudoinverse of the edited matrix, of unchanged shape.

    Examples
    --------
    >>> from woodbury_iter import edits
    >>> P = edits.scale_rows([[1], [1]], [1], 2)
    >>> (P @ [1, 2 * 6]).round(12)
    array([5.])
    """
    return _edit(base, scaled, rows, factors)


def delete_columns(base: Any, columns: Any) -> PseudoinverseUpdate:
    """Delete columns, as ``np.delete(A, columns, axis=1)`` does.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    columns : int, array_like of int or bool, or slice
        The columns to delete.

    Returns
    -------
    PseudoinverseUpdate
        The pseudoinverse of the edited matrix, whose ``x`` lacks those entries.

    Examples
    --------
    >>> from woodbury_iter import edits
    >>> P = edits.delete_columns([[1, 9], [1, 7]], [1])
    >>> (P @ [1, 3]).round(12)
    array([2.])
    """
    return _edit(base, deleted, 1, columns)


def append_columns(base: Any, C: Any) -> PseudoinverseUpdate:
    """Append the columns of ``C``, which is m×k or a single column.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    C : (m,) or (m, k) array_like or sparse
        The new columns, which go after the others.

    Returns
    -------
    PseudoinverseUpdate
        The pseudoinverse of the edited matrix, whose ``x`` has n + k entries.

    Examples
    --------
    >>> from woodbury_iter import edits
    >>> P = edits.append_columns([[1], [1], [1]], [0, 1, 2])
    >>> (P @ [1, 3, 5]).round(12)
    array([1., 2.])
    """
    return _edit(base, appended, 1, C)


def replace_columns(base: Any, columns: Any, C: Any) -> PseudoinverseUpdate:
    """Replace columns, as ``A[:, columns] = C`` does.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    columns : int, array_like of int or bool, or slice
        The k columns to replace.
    C : (m,) or (m, k) array_like or sparse
        Their new values. A single column stands for each of them.

    Returns
    -------
    PseudoinverseUpdate
        The pseudoinverse of the edited matrix, of unchanged shape.

    Examples
    --------
    >>> from woodbury_iter import edits
    >>> P = edits.replace_columns([[1, 9], [1, 9], [1, 9]], [1], [0, 1, 2])
    >>> (P @ [1, 3, 5]).round(12)
    array([1., 2.])
    """
    return _edit(base, replaced, 1, columns, C)


def center(base: Any) -> PseudoinverseUpdate:
    """Subtract each column's mean, as a rank-one update, so that sparse data stays sparse.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.

    Returns
    -------
    PseudoinverseUpdate
        The pseudoinverse of the edited matrix, ``A − A.mean(axis=0)``.

    Examples
    --------
    >>> from woodbury_iter import edits
    >>> P = edits.center([[1], [2], [3]])
    >>> (P @ [10, 12, 14]).round(12)
    array([2.])
    """
    return _edit(base, editing.center)
