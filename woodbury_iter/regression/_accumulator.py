"""`Accumulator`: check the rows, keep their `Sums`, and hand out read-only results."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning

from .._matrices import frames
from .._matrices.base import selector
from .._matrices.inputs import as_flag, as_number, as_right_side
from .._sparse.normal import Answer, NormalEquations
from .._support import storage
from .._support.linalg import EPS, TINY, Array, inner, panels
from .._support.results import warn
from ._data import as_columns, as_design, as_vector, as_weights
from ._sums import FIRST, NO_ROWS, ONE, Sums, Y

Names = tuple[Any, ...] | None

# The data's own rounding, in machine epsilons of its type, as in the rank rule of `fit`.
ROUNDING, SINGLE_EPS = 2, float(np.finfo(np.float32).eps)
LAYOUT = {
    **{"ridge": ("f", 0), "intercept": ("b", 0), "count": ("i", 0), "terms": ("i", 0)},
    **{"data": ("f", 1), "indices": ("i", 1), "indptr": ("i", 1)},
    **{"shift": ("f", 1), "moments": ("f", 2), "coarse": ("b", 1), "names": ("U", 1)},
}


def _matched(own: Names, n: int, given: Names, k: int, name: str) -> tuple[Names, Array]:
    """Return the names of ``n`` columns once ``k`` have joined them, and the places of those."""
    names, places = own or given, np.arange(k)
    if own and given:
        is_numbered = {all(map(frames.is_made_up, each)) for each in (own, given)}
        if len(is_numbered) > 1 and frames.same_names(given, own):
            raise ValueError(
                f"either {name} or the earlier rows have numbers for column names; name the "
                "columns alike, or pass an array to match them by position"
            )
        known = {str(each): each for each in (*own, *given)}  # a file holds names as text
        alone = set(map(str, own)) ^ set(map(str, given))
        if twins := [text for text in known if text in alone and text + ".0" in alone]:
            raise ValueError(
                f"{name} and the earlier rows name a column {twins[0]} and {twins[0]}.0, as when a "
                "missing value turns labels into floats; name them alike, or if they are different "
                "columns, give both in one frame"
            )
        place = {text: j for j, text in enumerate(known)}
        names, places = tuple(known.values()), np.array([place[str(each)] for each in given])
    elif names:
        names += tuple(f"x{j}" for j in range(len(names), max(n, k)))
    if names and (len(set(map(str, names))) < len(names) or len(set(places)) < k):
        raise ValueError(f"{name} brings several columns of one name, which cannot be matched")
    return names, places


@dataclass(frozen=True, eq=False)
class Accumulated:
    """The result of `Accumulator.solve`, whose docstring describes the fields."""

    coef: Array
    intercept: float
    names: Names
    count: int
    rank: int
    residual_norm: float
    error_estimate: float
    _equations: NormalEquations = field(repr=False)
    _answer: Answer = field(repr=False)

    def standard_errors(self, columns: Any = None) -> Array:
        """Return the classical standard errors, at the cost of a solve for each.

        Parameters
        ----------
        columns : index or names, optional
            The coefficients to return; by default, all.

        Returns
        -------
        ndarray
            NaN for a coefficient that is not identified, or without residual degrees of freedom.

        Examples
        --------
        >>> from woodbury_iter.regression import Accumulator
        >>> total = Accumulator()
        >>> total.add([[0], [1], [2], [3]], [1, 3, 4, 8])
        >>> total.solve().standard_errors().round(3)
        array([0.424])
        """
        equations, (x, _, rank, identified, solve) = self._equations, self._answer
        if equations.ridge:
            raise ValueError("standard errors need ridge = 0, since a ridge estimate is biased")
        wanted = equations.free + as_columns(columns, self.names, len(self.coef))
        result, freedom = np.full(len(wanted), np.nan), self.count - rank
        known = identified[wanted] & (freedom > 0)
        for part in panels(np.flatnonzero(known)[None]):
            units = selector(wanted[part[0]], len(x)).T.toarray()
            result[part[0]] = self.residual_norm * np.sqrt(inner(units, solve(units)) / freedom)
        if known.any() and self.residual_norm < equations.rounding(x):
            warn(
                "no digit of the standard errors can be certified: the fit is so close that the "
                "rounding of the sums hides its residual; use fit",
                LinAlgWarning,
            )
        return result


class Accumulator:
    """The regression of all rows so far. It keeps sparse sums and no rows, and is mutable.

    Parameters
    ----------
    ridge : float
        The non-negative weight of the penalty on ``β``.
    intercept : bool
        Whether to fit one, which is not penalised.

    Notes
    -----
    The sums square the condition number, and there are no rows to refine against. So it loses twice
    the digits that `fit` does, as ``error_estimate`` shows. It computes in double precision.

    Examples
    --------
    >>> from woodbury_iter.regression import Accumulator
    >>> total = Accumulator()
    >>> total.add([[0], [1]], [1, 3])
    >>> total.add([[2], [3]], [4, 8])
    >>> total.solve().coef.round(12)
    array([2.2])
    """

    def __init__(self, *, ridge: float = 0.0, intercept: bool = True) -> None:
        self._ridge, self._intercept = as_number(ridge, "ridge"), as_flag(intercept, "intercept")
        self._state: tuple[Sums, Names] = NO_ROWS, None  # replaced whole, or not at all

    def _join(self, new: Sums, given: Names, name: str) -> None:
        sums, own = self._state
        n, k = len(sums.shift) - FIRST, len(new.shift) - FIRST
        names, places = _matched(own, n, given, k, name)
        width = len(names) if names else max(n, k)
        total = sums.placed(np.arange(n), width).plus(new.placed(places, width))
        if not np.isfinite(total.moments).all():
            raise ValueError(f"{name} or its y contains NaN or infinity, or its squares overflow")
        self._state = total, names

    def add(self, X: Any, y: Any, weights: Any = None) -> None:
        """Add rows: all of them, or after bad input or an interruption, none.

        Parameters
        ----------
        X : (m, n) array_like, frame, memory map, sparse or Dask array
            Frames are matched by name, and a name that one lacks is a column of zeros. Anything
            else is matched by position, and may be wider than the earlier rows but not narrower.
            New columns are zero in earlier rows. A Dask array is summed on the workers.
        y : (m,) array_like
            The response.
        weights : (m,) array_like, optional
            Non-negative. Rows of weight zero do not count.

        Examples
        --------
        >>> from woodbury_iter.regression import Accumulator
        >>> total = Accumulator(intercept=False)
        >>> total.add([[1]], [2])
        >>> total.add([[1, 1]], [5])
        >>> total.solve().coef.round(12)
        array([2., 3.])
        """
        sums, own = self._state
        design = as_design(X, *getattr(X, "shape", ())[1:2], lazy=True)
        (m, k), n = design.matrix.shape, len(sums.shift) - FIRST
        if k < max(n, 1) and not (own and design.names):
            raise ValueError(f"X must have at least {max(n, 1)} columns, not {k}")
        if not design.matrix.distributed:
            y = as_vector(y, "y", m, design.index_)
            weights = as_weights(weights, m, index=design.index_)
        given = {"y": y} if weights is None else {"y": y, "weights": weights}
        beside = [as_right_side(value, name, m, lazy=True)[0] for name, value in given.items()]
        self._join(Sums.of(design.matrix, design.single, sums.rows, *beside), design.names, "X")

    def merge(self, other: Accumulator) -> None:
        """Add the rows of another accumulator. Its ``ridge`` and ``intercept`` do not matter.

        Parameters
        ----------
        other : Accumulator
            It is left unchanged. Columns are matched as in `add`, but either may be the wider.

        Examples
        --------
        >>> from woodbury_iter.regression import Accumulator
        >>> left, right = Accumulator(), Accumulator()
        >>> left.add([[0]], [1])
        >>> right.add([[1]], [3])
        >>> left.merge(right)
        >>> left.solve().coef.round(12)
        array([2.])
        """
        if not isinstance(other, Accumulator):
            raise TypeError(f"other must be an Accumulator, not {type(other).__name__}")
        self._join(*other._state, "other")

    def solve(self) -> Accumulated:
        """Return the fit to all rows so far; of several minimisers, that of least ``‖β‖``.

        Returns
        -------
        Accumulated
            It has ``coef``, ``intercept`` and ``rank`` as a `Model` does, the ``names`` of the
            columns or None, the ``count`` of rows with weight, and ``standard_errors(columns)``.
            ``residual_norm`` is that of the weighted residuals, to some 1e-6 of the spread of y.
            ``error_estimate`` estimates an upper bound on the relative error of ``coef``.

        Warns
        -----
        LinAlgWarning
            If no digit can be certified, as where columns are nearly, but not exactly, dependent.
            Where they are so to about ten digits, that cannot be told from exact dependence.

        Examples
        --------
        >>> from woodbury_iter.regression import Accumulator
        >>> total = Accumulator()
        >>> total.add([[1, 0], [0, 1]], [1, 3])
        >>> result = total.solve()
        >>> result.coef.round(12), result.rank
        (array([-1.,  1.]), 1)
        """
        (sums, names), free = self._state, int(self._intercept)
        if not sums.rows:
            raise ValueError("there is nothing to solve: add a row of positive weight first")
        shift = sums.shift * free
        G, squares = sums.about(shift), sums.moments[1]
        if ((squares < TINY / EPS) & (G[[0]].toarray()[0] != 0))[Y:].any():
            raise ValueError("the squares of y or of a column of X underflow; rescale it")
        noise = ROUNDING * np.where(sums.coarse, SINGLE_EPS, EPS) * np.sqrt(squares)
        equations = NormalEquations(G, sums.terms, noise[FIRST - free :], self._ridge, free)
        x, error, rank, *_ = answer = equations.solve()
        # A solution that is zero to rounding has no digits to lose.
        is_zero = (np.abs(equations.g[:, 0]) <= equations.E * equations.e).all()
        if not (error < 1 or is_zero):
            warn(
                f"no digit of coef can be certified (estimated relative error {error:.1e}): the "
                "sums square the condition number, and some columns are nearly dependent; drop "
                "those, use a larger ridge or an intercept, or use fit",
                LinAlgWarning,
            )
        x.flags.writeable = False
        explained = inner(x, 2 * equations.g - equations.G @ x)[0]
        return Accumulated(
            coef=x[free:, 0],
            intercept=float(x[:free].sum() + shift[Y] - shift[FIRST:] @ x[free:, 0]),
            names=names,
            count=sums.rows,
            rank=int(len(x) if self._ridge else rank) - free,
            residual_norm=float(max(equations.total - explained, 0.0) ** 0.5),
            error_estimate=max(error, EPS),
            _equations=equations,
            _answer=answer,
        )

    def save(self, path: Any) -> None:
        """Write an ``.npz`` file. After an interruption or a full disk, an old one is still whole.

        Parameters
        ----------
        path : str or Path
            The name of the file, to which no suffix is added.

        Examples
        --------
        >>> import tempfile
        >>> from woodbury_iter.regression import Accumulator
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Accumulator().save(folder + "/total.npz")
        """
        (G, *rest, count, terms), names = self._state
        U, texts = sp.triu(G, format="csr"), np.array([str(each) for each in names or ()], str)
        values = self._ridge, self._intercept, count, terms, U.data, U.indices, U.indptr, *rest
        storage.save(path, "Accumulator", **dict(zip(LAYOUT, (*values, texts), strict=True)))

    @classmethod
    def load(cls, path: Any) -> Accumulator:
        """Read what `save` wrote, in this release or an earlier one. No code in the file is run.

        Parameters
        ----------
        path : str or Path
            The file. One that is damaged, of another kind or newer raises a ValueError.

        Returns
        -------
        Accumulator
            With the rows and options of the saved one. Its column names are text.

        Examples
        --------
        >>> import tempfile
        >>> from woodbury_iter.regression import Accumulator
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Accumulator(ridge=2).save(folder + "/total.npz")
        ...     Accumulator.load(folder + "/total.npz")
        <Accumulator: 0 rows, 0 columns, ridge 2>
        """
        with storage.loading(path, "Accumulator", LAYOUT) as saved:
            ridge, intercept, count, terms, *parts, shift, moments, coarse, names = saved.values()
            total, size = cls(ridge=ridge, intercept=intercept), len(shift)
            U = sp.csr_array(tuple(parts), shape=(size, size))
            U.check_format(full_check=True)
            are_named = len(set(names)) == len(names) in (0, size - FIRST)
            fits = moments.shape == (2, len(coarse)) == (2, size) and size >= FIRST and are_named
            if not fits or min(count, terms, moments[1].min()) < 0 or (count and U[ONE, ONE] <= 0):
                raise ValueError("its arrays do not fit each other")
            G = sp.csr_array(sp.triu(U) + sp.triu(U, 1).T)
            sums = Sums(G, shift, moments, coarse, count, terms)
            total._state = sums, tuple(names.tolist()) or None
        return total

    def __repr__(self) -> str:
        rows, n = self._state[0].rows, len(self._state[0].shift) - FIRST
        return f"<Accumulator: {rows} rows, {n} columns, ridge {self._ridge:g}>"
