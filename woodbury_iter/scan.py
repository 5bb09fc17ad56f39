"""Score many candidate changes in one call.

Each function applies K candidates to ``base``, each one alone, and returns a `Scan`. A ``base`` is
whatever `PseudoinverseUpdate` takes, and brings its damping and its ``rtol``. The candidates share
their passes over ``A``. One that changes the rank, or would lose digits, is solved by itself.

Examples
--------
>>> from woodbury_iter import scan
>>> without = scan.delete_rows([[1], [1], [1], [1]], [2, 2, 9, 2])
>>> int(without.residual_norms.argmin())
2
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sized
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import edits
from ._core import Batches, Candidates, PseudoinverseUpdate, as_new_rows, find_rank
from ._matrices.base import Matrix, selector
from ._matrices.inputs import as_count, as_factors, as_index, as_right_side, check_finite
from ._matrices.owned import owned
from ._matrices.stored import Sparse
from ._support.caching import Snapshot, cached_property
from ._support.linalg import Array, norms
from ._support.progress import tracked

__all__ = ["Scan", "append_columns", "append_rows", "delete_columns", "delete_rows", "updates"]


class Scan(Snapshot):
    """The results for K candidates, which the functions of this module return.

    Each is computed when it is first asked for, from copies of the arguments.

    Examples
    --------
    >>> from woodbury_iter import scan
    >>> found = scan.delete_rows([[1, 0], [1, 0], [0, 1]], [1, 3, 5])
    >>> found.ranks
    array([2, 2, 1])
    >>> found.solutions().round(12)
    array([[3., 5.],
           [1., 5.],
           [2., 0.]])
    """

    def __init__(
        self,
        P: PseudoinverseUpdate,
        b: Array,
        groups: list[Candidates],
        alone: Callable[[int], tuple[PseudoinverseUpdate, Array]],
        *types: np.dtype[Any],
        new_columns: int = 0,
        deleted: Array | None = None,
    ) -> None:
        """``alone`` gives the operator and the ``b`` of a candidate, and ``deleted`` its column."""
        self._P, self._b, self._groups, self._alone = P, b, groups, alone
        self._new_columns, self._deleted = new_columns, deleted
        self._dtype = np.result_type(P.dtype, b, *types)
        self._count = sum(len(group.places) for group in groups)

    def _batches(self, wants_x: bool) -> Iterator[tuple[Array, Array]]:
        """An operator that is linear over the reals only has no complex small systems."""
        problem = self._P._problem
        if self._count and all(problem.system.shape) and not problem.plan.form.parts:
            b = self._b[:, None].astype(np.result_type(self._b, float))
            batches = Batches(problem, b, self._P._rtol, wants_x)
            for group in self._groups:
                yield from batches.run(group)

    @cached_property
    def _scores(self) -> tuple[Array, Array, Array]:
        """The residuals' norms, the ranks, and the log-determinants if there is a factor."""
        rank, logdet = _rank_and_logdet(self._P)
        norm, logdets = np.full((2, self._count), np.nan)
        ranks = np.full(self._count, rank + self._new_columns)
        for places, results in self._batches(wants_x=False):
            norm[places], logdets[places] = results[:, 0], logdet + results[:, 1]
        for k in tracked(np.flatnonzero(np.isnan(norm)).tolist(), "candidates alone"):
            P, b = self._alone(k)
            x, form, system = (P @ b)[:, None], P._problem.plan.form, P._problem.system
            r = system.matmat(form.split(x, 1).astype(np.result_type(x, float)))
            b = form.split(b[:, None], 0)
            norm[k] = norms(r - np.pad(b, ((0, len(r) - len(b)), (0, 0))))[0]
            ranks[k], logdets[k] = _rank_and_logdet(P)
        return norm.astype(np.finfo(self._dtype).dtype), ranks, logdets

    @property
    def residual_norms(self) -> Array:
        """``‖b − Â x‖`` for each candidate; with damping, ``√(‖b − Â x‖² + ‖damp ∘ x‖²)``.

        Examples
        --------
        >>> from woodbury_iter import scan
        >>> scan.append_columns([[1], [0], [0]], [1, 3, 4], [[0, 0], [1, 0], [0, 1]]).residual_norms
        array([4., 3.])
        """
        return self._scores[0].copy()

    @property
    def ranks(self) -> Array:
        """The rank of each candidate's matrix.

        Examples
        --------
        >>> from woodbury_iter import scan
        >>> scan.append_columns([[1], [1]], [1, 3], [[2, 0], [2, 1]]).ranks
        array([1, 2])
        """
        return self._scores[1].copy()

    @property
    def logdets(self) -> Array:
        """``log det(ÂᴴÂ)`` for each candidate, as `PseudoinverseUpdate.logdet` gives it.

        It is −inf where ``ÂᴴÂ`` is singular. On an iterative backend this raises TypeError.

        Examples
        --------
        >>> from woodbury_iter import scan
        >>> scan.delete_rows([[1, 0], [2, 0], [0, 1]], [0, 0, 0], [0, 2]).logdets.round(6)  # log 4
        array([1.386294,     -inf])
        """
        self._P.logdet()  # which says why there is none
        return self._scores[2].copy()

    def solutions(self, columns: Any = None) -> Array:
        """Return each candidate's solution of least norm.

        Parameters
        ----------
        columns : int, array_like of int or bool, or slice, optional
            The entries wanted; by default, all. They refer to the edited shape, so that −1 is an
            appended column.

        Returns
        -------
        (K, len(columns)) ndarray
            One row for each candidate. It is computed anew in each call.

        Examples
        --------
        >>> from woodbury_iter import scan
        >>> found = scan.append_columns([[1], [1], [1]], [1, 3, 5], [[0, 0], [1, 0], [2, 1]])
        >>> found.solutions([-1]).round(12)
        array([[2.],
               [3.]])
        """
        n = self._P.shape[0] + self._new_columns
        wanted = as_index(slice(None) if columns is None else columns, n, "columns")
        result = np.empty((self._count, len(wanted)), self._dtype)
        is_left = np.ones(self._count, bool)
        for places, X in self._batches(wants_x=True):
            index = wanted if self._deleted is None else wanted + (wanted >= self._deleted[places])
            result[places], is_left[places] = np.take_along_axis(X, np.atleast_2d(index), 1), False
        for k in tracked(np.flatnonzero(is_left).tolist(), "candidates alone"):
            P, b = self._alone(k)
            result[k] = (P @ b)[wanted]
        return result


def _rank_and_logdet(P: PseudoinverseUpdate) -> tuple[int, float]:
    return find_rank(P._problem), P.logdet() if P._problem.plan.own.is_direct else np.nan


def _vector(value: Any, name: str, length: int) -> Array:
    """Return a checked copy, in the precision that it was given in."""
    block = as_right_side(value, name, length)[0]
    if block.shape[1] != 1:
        raise ValueError(f"{name} must be one vector, but has shape {block.shape}")
    check_finite(block, name)
    return block.dense()[:, 0].astype(block.dtype)


def _start(base: Any, b: Any) -> tuple[PseudoinverseUpdate, Array, Matrix, Matrix]:
    """Return the operator, a copy of ``b``, and the adjoints of an empty ``U`` and ``V``."""
    P = PseudoinverseUpdate(base, refine=True)
    no_V, no_U = (Sparse(sp.csr_array((0, length))) for length in P.shape)
    return P, _vector(b, "b", P.shape[1]), no_U, no_V


def _kept(columns: Matrix, name: str) -> Matrix:
    """Return a checked copy."""
    check_finite(columns, name)
    return owned(columns, name)


def _part(rows: Matrix, k: int, size: int = 1) -> Any:
    """Return the rows of one candidate, as the public functions take them."""
    part = rows.rows(slice(k * size, (k + 1) * size))
    return part.sparse() if isinstance(part, Sparse) else part.dense()


def updates(base: Any, b: Any, U: Any, V: Any, *, rank: int = 1) -> Scan:
    """Add each of K updates ``Uₖ Vₖᴴ`` alone.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    b : (m,) array_like
        The right-hand side.
    U : (m, K * rank) array_like or sparse
        The left factors, side by side.
    V : (n, K * rank) array_like or sparse
        The right factors. A complex ``V`` is conjugated.
    rank : int, optional
        The columns of ``U`` and ``V`` in each candidate.

    Returns
    -------
    Scan
        The results for each ``A + Uₖ Vₖᴴ``.

    Examples
    --------
    >>> from woodbury_iter import scan
    >>> scan.updates([[1, 0], [0, 1]], [4, 6], [[1, 0], [0, 2]], [[1, 0], [0, 1]]).solutions()
    array([[2., 6.],
           [4., 2.]])
    """
    (P, b, *_), r = _start(base, b), as_count(rank, "rank")
    U, V = map(_kept, as_factors(U, V, P.shape[::-1], copy=False, lazy=False), "UV")
    if U.shape[1] % r:
        raise ValueError(f"rank must divide the {U.shape[1]} columns of U and V, but is {r}")
    Uh, Vh, lengths = U.adjoint(), V.adjoint(), U.scales.reshape(-1, r)
    group = Candidates(np.arange(len(lengths)), Uh, Vh, p=r, q=r, lengths=lengths)
    return Scan(
        P,
        b,
        [group],
        lambda k: (P.update(_part(Uh, k, r).conj().T, _part(Vh, k, r).conj().T), b),
        Uh.dtype,
        Vh.dtype,
    )


def delete_rows(base: Any, b: Any, rows: Any = None) -> Scan:
    """Delete each of K rows, or groups of rows, alone. Their entries of ``b`` go with them.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    b : (m,) array_like
        The right-hand side, with all its rows.
    rows : array_like of int or bool, slice, or sequence of those, optional
        Candidate k deletes ``rows[k]``, which is one index or several. By default it deletes row k.

    Returns
    -------
    Scan
        The results for each ``np.delete(A, rows[k], axis=0)``.

    Examples
    --------
    >>> from woodbury_iter import scan
    >>> scan.delete_rows([[1], [1], [1]], [1, 3, 8], [2, [0, 1]]).solutions().round(12)
    array([[2.],
           [8.]])
    """
    P, b, _, no_V = _start(base, b)
    m, rows = len(b), slice(None) if rows is None else rows
    # An iterator can be read only once, so each of its items counts as a group.
    is_flat = not np.iterable(rows) or (isinstance(rows, Sized) and all(map(np.isscalar, rows)))
    members = (
        as_index(rows, m, "rows")[:, None]
        if is_flat
        else [np.unique(as_index(each, m, "rows")) for each in rows]
    )
    sizes, groups = np.ones(len(members), int) if is_flat else np.array([*map(len, members)]), []
    for p in np.unique(sizes).tolist():
        places = np.flatnonzero(sizes == p)
        index = np.ravel(members) if is_flat else np.concatenate([members[k] for k in places])
        groups.append(Candidates(places, Sparse(selector(index, m)), no_V, p=p, are_units=True))
    return Scan(
        P, b, groups, lambda k: (edits.delete_rows(P, members[k]), np.delete(b, members[k]))
    )


def append_rows(base: Any, b: Any, B: Any, values: Any) -> Scan:
    """Append each of K rows alone.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    b : (m,) array_like
        The right-hand side of the present rows.
    B : (K, n) array_like or sparse
        One candidate in each row.
    values : (K,) array_like
        The entry that each of them adds to ``b``.

    Returns
    -------
    Scan
        The results for each ``A`` with ``B[k]`` below it.

    Examples
    --------
    >>> from woodbury_iter import scan
    >>> scan.append_rows([[1]], [1], [[1], [3]], [3, 3]).solutions().round(12)
    array([[2.],
           [1.]])
    """
    P, b, no_U, _ = _start(base, b)
    rows = as_new_rows(P._problem, 0, B)
    new = _vector([values] if np.isscalar(values) else values, "values", rows.shape[0])
    group = Candidates(np.arange(len(new)), no_U, rows, q=1, damp=1.0, values=new[:, None])
    return Scan(
        P,
        b,
        [group],
        lambda k: (edits.append_rows(P, _part(rows, k)), np.append(b, new[k])),
        rows.dtype,
        new.dtype,
    )


def delete_columns(base: Any, b: Any, columns: Any = None) -> Scan:
    """Delete each of K columns alone.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was.
    b : (m,) array_like
        The right-hand side.
    columns : int, array_like of int or bool, or slice, optional
        Candidate k deletes ``columns[k]``. By default it deletes column k.

    Returns
    -------
    Scan
        The results for each ``np.delete(A, columns[k], axis=1)``, whose ``x`` has n − 1 entries.

    Examples
    --------
    >>> from woodbury_iter import scan
    >>> scan.delete_columns([[1, 0], [0, 1]], [3, 4]).residual_norms
    array([3., 4.])
    """
    P, b, no_U, _ = _start(base, b)
    index = as_index(slice(None) if columns is None else columns, P.shape[0], "columns")
    units = Sparse(selector(index, P.shape[0]))
    return Scan(
        P,
        b,
        [Candidates(np.arange(len(index)), no_U, units, q=1, are_units=True)],
        lambda k: (edits.delete_columns(P, index[k]), b),
        new_columns=-1,
        deleted=index[:, None],
    )


def append_columns(base: Any, b: Any, C: Any) -> Scan:
    """Append each of K columns alone.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        The work already done on ``A``. It is left as it was. A new column shares a ``damp`` that is
        one number, and has none if that is an array.
    b : (m,) array_like
        The right-hand side.
    C : (m, K) array_like or sparse
        One candidate in each column.

    Returns
    -------
    Scan
        The results for each ``A`` with ``C[:, k]`` after it, whose ``x`` has n + 1 entries.

    Examples
    --------
    >>> from woodbury_iter import scan
    >>> scan.append_columns([[1], [1], [1]], [1, 3, 5], [0, 1, 2]).solutions().round(12)
    array([[1., 2.]])
    """
    P, b, _, no_V = _start(base, b)
    C, damp = _kept(as_right_side(C, "C", len(b))[0], "C"), P._problem.damp
    Ch, damp = C.adjoint(), damp if isinstance(damp, float) else 0.0
    return Scan(
        P,
        b,
        [Candidates(np.arange(C.shape[1]), Ch, no_V, p=1, damp=damp, lengths=C.scales[:, None])],
        lambda k: (edits.append_columns(P, _part(Ch, k).conj().T), b),
        C.dtype,
        new_columns=1,
    )
