"""`RecursiveLeastSquares`: check each row, and keep a triangle up to date.

All that a stream has seen is one immutable `_State`, which `add` and `merge` replace in a single
assignment. So an interruption loses a whole call or nothing, and read-only arrays do no harm.

Rows wait until they fill a block, which joins the history. The rank and the conditioning are found
once a block, for the history. A solve adds the waiting rows to that triangle, and starts afresh
only if they may have changed the rank or if the error may be large.
"""

from __future__ import annotations

import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import LinearOperator

from .._core import ENTRY_ROUNDING, GAP, NOISE, HermitianOperator
from .._matrices.inputs import as_array, as_count, as_damping, as_number, as_right_side, floating
from .._matrices.passes import LARGEST_WHOLE, MIN_HEIGHT, qr_add_rows
from .._support import memory, storage
from .._support.linalg import EPS, Array, double, fill_zeros, largest, norms
from .._support.results import ConvergenceError, Solution, warn
from .triangles import (
    MARGIN,
    ROUNDOFF,
    UNDERFLOW,
    Conditioning,
    Inverse,
    clearance,
    componentwise_error,
    invert,
    solve_excited,
    vector_norm,
)
from .window import BLOCK_DEPTH, History, Rows, Tree

# A block has this many rows, or n over this share if that is more. The O(n³) work of a block then
# costs O(n²) a row, and a window's triangles take a few times the memory of its rows.
BLOCK, BLOCK_SHARE = 32, 6
# An error estimate below the default rtol is not worth sharpening.
NEGLIGIBLE = 1e-12
METHOD = "QR of the stream's rows"
LAYOUT = {
    **{"window": ("i", 0), "forgetting": ("f", 0), "damp": ("f", 1), "rcond": ("f", 0)},
    **{"triangle": ("fc", 2), "support": ("f", 1), "idle": ("f", 1), "depths": ("f", 1)},
    **{"rows": ("fc", 2), "seen": ("i", 0), "in_single": ("i", 0), "rounded": ("i", 1)},
    **{"dtype": ("U", 0), "flat": ("b", 0)},
}


class _Types(NamedTuple):
    result: np.dtype[Any]
    values_shape: tuple[int, ...]  # in one row


DOUBLE = np.dtype(float)
PLAIN = _Types(DOUBLE, ())
SINGLE_EPS = float(np.finfo(np.float32).eps)
COARSENESS = ENTRY_ROUNDING * SINGLE_EPS / (NOISE * EPS)


class _State(NamedTuple):
    history: History
    waiting: tuple[Array, ...]  # the newest rows of [A, B], in the pieces in which they came
    height: int  # the rows in those pieces
    seen: int
    in_single: int  # the newest rows, as far back as all came in single precision
    types: _Types
    rounded: Array  # for each column, the last row in which single precision had a fraction


class _Cut(NamedTuple):
    """The rank rule. The scales of the ``coarse`` columns alone are raised to single precision."""

    rcond: float
    floor: float = 0.0
    coarse: tuple[int, ...] = ()

    def units(self, n: int) -> Array | float:
        return np.where(np.isin(range(n), self.coarse), COARSENESS, 1.0) if self.coarse else 1.0


class _Base(NamedTuple):
    """The conditioning of one history, and the limits within which more rows keep its rank."""

    history: History
    cut: _Cut
    sizes: Array  # of the columns, with no zeros
    known: Conditioning
    max_growth: float
    max_null_residual: float
    idle: Array | float  # the part of the residual that the triangle leaves out


class _Update(NamedTuple):
    """The history's triangle with some rows added, all weighted as when the history last grew."""

    base: _Base
    inverse: Inverse
    growth: float  # a bound on the factor by which any column's norm has grown
    null_residual: float  # a bound on the scaled singular values that were dropped
    pieces: int = 0  # that were added, and their rows
    height: int = 0

    def plus(self, rows: Array) -> _Update:
        base, (T, null), growth, null_residual, pieces, height = self
        A, known = rows[:, : len(null)], base.known
        growth = math.hypot(growth, vector_norm((A / base.sizes).ravel()))
        if null.size:
            null_residual = math.hypot(null_residual, largest(norms(A @ known.dropped)))
            if A[:, known.column_norms == 0].any():
                growth = np.inf
        inverse = Inverse(qr_add_rows(T, rows), null)
        return _Update(base, inverse, growth, null_residual, pieces + 1, height + len(A))


class _Fit(NamedTuple):
    X: Array
    error: float
    inverse: Inverse
    idle: Array | float
    weight: float = 1.0  # by which the triangle is yet to be multiplied
    has_gap: bool = True  # False only at the default cut for single precision
    is_zero: bool = False  # to rounding, so that it has no digits to lose


@cache
def _epsilon(dtype: np.dtype[Any]) -> float:
    return float(np.finfo(dtype).eps)


def _gram_solve(fit: _Fit, y: Any) -> Array:
    block, ndim = as_right_side(y, "x", len(fit.X))
    if not np.isfinite(Y := block.dense()).all():
        raise ValueError("x contains NaN or infinity")
    X = fit.inverse.gram_solve(Y) / fit.weight**2
    return X[:, 0] if ndim == 1 else X


class RecursiveLeastSquares:
    """Least squares over a stream of rows, at a cost that does not grow with the rows seen.

    It is as accurate at every step as a solve from scratch. It is mutable, and so not for
    sharing between threads.

    Parameters
    ----------
    n : int
        The number of unknowns.
    window : int, optional
        Only the last ``window`` rows count. Without it, no more than a block of rows is held.
    forgetting : float
        In (0, 1]. A row that is k rows old has its squared residual weighted by ``forgetting**k``.
    damp : float or (n,) array_like
        Acts as n initial rows ``diag(damp)``, which age but never leave a window. For a penalty
        that does not age, see `solve`.
    rcond : float, optional
        As for `DenseQR`.

    Examples
    --------
    >>> from woodbury_iter import RecursiveLeastSquares
    >>> stream = RecursiveLeastSquares(2, window=3)
    >>> for t, y in enumerate([1e9, 3, 5, 7]):
    ...     stream.add([1, t], y)
    >>> stream.solve().x.round(12)
    array([1., 2.])
    """

    def __init__(
        self,
        n: int,
        *,
        window: int | None = None,
        forgetting: float = 1.0,
        damp: Any = 0.0,
        rcond: float | None = None,
    ) -> None:
        self._n = n = as_count(n, "n")
        self._damp = as_damping(damp, n)
        self._window = None if window is None else as_count(window, "window")
        if not 0 < as_number(forgetting, "forgetting") <= 1:
            raise ValueError(f"forgetting must be above 0 and at most 1, not {forgetting!r}")
        self._forgetting, self._decay = float(forgetting), float(forgetting) ** 0.5
        self._rcond = None if rcond is None else as_number(rcond, "rcond", below=1)
        memory.require(64 * (n + 1) ** 2, f"a stream with n = {n}", "use edits on a sparse matrix")

        # The history must hold most of the weight, or its conditioning says little.
        self._block = max(BLOCK, n // BLOCK_SHARE)
        if self._window:
            self._block = min(self._block, self._window // 3 + 1)
        self._step = MIN_HEIGHT  # the most rows that join a history without a window at once
        if self._decay < 1:
            self._block = min(self._block, max(int(self._decay / (1 - self._decay)), 1))
            self._step = min(MIN_HEIGHT, math.ceil(BLOCK_DEPTH / -math.log10(self._decay)))
        # A window or a merge must tell the rows of damp from the others. Otherwise they are the
        # history's first rows, and keep their weight relative to those of an idle column.
        self._keeps_damp_apart = self._window is not None or self._decay == 1
        self._state = self._empty(PLAIN)
        # These caches change only the time: each holds what it was computed from.
        self._last_fit: tuple[_State, _Fit] | None = None
        self._update: _Update | None = None

    def _empty(self, types: _Types) -> _State:
        capacity = None if self._window is None else (self._window + 1) // self._block - 1
        tree = Tree.empty(self._n, math.prod(types.values_shape))
        if self._damp is not None and not self._keeps_damp_apart:
            tree = tree.plus(self._penalty(self._damp, tree))
        return _State(
            History(self._decay, capacity, tree), (), 0, 0, 0, types, np.zeros(self._n, int)
        )

    def _accepting(self, types: _Types) -> _State:
        """Return the state, with its types widened to take rows of these types."""
        state, own = self._state, self._state.types
        if not state.seen:
            return self._empty(types)
        widened = own._replace(result=np.promote_types(own.result, types.result))
        return state if widened == own else state._replace(types=widened)

    def _checked(self, rows: Any, values: Any) -> tuple[Array, bool, _State]:
        """Return a new block ``[rows, values]``, whether the rows are in single precision, and a
        state that can take them."""
        n, state = self._n, self._state
        is_one_row = type(rows) is np.ndarray and rows.shape == (n,) and isinstance(values, float)
        if is_one_row and state.seen and rows.dtype == DOUBLE and state.types == PLAIN:
            block = np.empty((1, n + 1))  # the checks below cost more than a small solve
            block[0, :n], block[0, n] = rows, values
            if np.count_nonzero(np.isfinite(block)) > n:
                return block, False, state

        A, b = as_array(rows, "rows"), as_array(values, "values")
        if A.ndim not in (1, 2) or A.shape[-1] != n:
            raise ValueError(f"rows must have shape ({n},) or (k, {n}), not {A.shape}")
        if A.ndim == 1:
            A, b = A[None], b if b.shape == (1,) else b[None]
        if b.ndim not in (1, 2) or len(b) != len(A) or b.shape[1:] == (0,):
            raise ValueError(f"values must have shape ({len(A)},) or ({len(A)}, p), not {b.shape}")
        if state.seen and math.prod(b.shape[1:]) != math.prod(state.types.values_shape):
            expected = (len(A), *state.types.values_shape)
            raise ValueError(f"values must have shape {expected} as before, not {b.shape}")
        for name, part in ("rows", A), ("values", b):
            if not np.isfinite(part).all():
                raise ValueError(f"{name} contains NaN or infinity")
        row_type = result = floating(A.dtype, "rows")
        if type(values) not in (int, float):  # as in NumPy, these keep single precision
            result = np.promote_types(row_type, floating(b.dtype, "values"))
        block = np.column_stack([A, b]).astype(double(result), copy=False)
        if len(A):
            state = self._accepting(_Types(result, b.shape[1:]))
        return block, _epsilon(row_type) > EPS, state

    def add(self, rows: Any, values: Any) -> None:
        """Add rows: all of them, or after bad input or an interruption, none.

        Parameters
        ----------
        rows : (n,) or (k, n) array_like
            One row of ``A``, or k of them, the oldest first.
        values : number, or (k,) or (k, p) array_like
            Their entries of ``b``. One row may also come with p values. Each call must give
            the same p.

        Examples
        --------
        >>> stream = RecursiveLeastSquares(1)
        >>> stream.add([[1], [1]], [2, 4])
        >>> stream.count
        2
        """
        block, is_single, state = self._checked(rows, values)
        history, waiting, height, seen, in_single, types, rounded = state
        full = self._block
        if seen < full and not self._window:  # start the history as soon as it can be of use
            full = min(full, 2 * self._n)
        if len(block):
            waiting, height = (*waiting, block), height + len(block)
            in_single = in_single + len(block) if is_single else 0
        if is_single:
            A = block[:, : self._n]
            is_rounded = (A.round() != A) | (np.abs(A) > LARGEST_WHOLE)
            numbers = seen + 1 + np.arange(len(A))[:, None]
            rounded = np.maximum(rounded, (numbers * is_rounded).max(axis=0, initial=0))
        if height >= full:
            joined, height = np.concatenate(waiting), height % full
            whole = joined[: len(joined) - height]
            step = self._block if self._window else self._step
            for start in range(0, len(whole), step):
                history = history.pushed(whole[start : start + step].copy())
            waiting = (joined[-height:].copy(),) if height else ()
        self._state = _State(history, waiting, height, seen + len(block), in_single, types, rounded)

    def _row_epsilon(self) -> float:
        """Return the machine epsilon of the rows that count, were they stacked by NumPy."""
        in_single = self._state.in_single
        return SINGLE_EPS if in_single and in_single >= self.count else EPS

    def _cut(self, damp: Any = None) -> _Cut:
        """Whole numbers are exact in single precision, so its floor is not for their columns."""
        if self._rcond is not None:
            return _Cut(self._rcond)
        state, eps = self._state, self._row_epsilon()
        if eps == EPS or np.all(sum(each for each in (self._damp, damp) if each is not None)):
            return _Cut(NOISE * EPS)
        coarse = tuple(np.flatnonzero(state.rounded > state.seen - self.count).tolist())
        if len(coarse) == self._n:
            return _Cut(NOISE * EPS, ENTRY_ROUNDING * eps)
        return _Cut(NOISE * EPS, NOISE * EPS * bool(coarse), coarse)

    def _penalty(self, damp: Array | float, tree: Tree) -> Rows:
        return Rows(np.eye(self._n, sum(tree.shape)) * np.reshape(damp, (-1, 1)), np.zeros(self._n))

    def _history_triangle(self) -> Rows:
        """Return the triangle of the history and of ``damp``, weighted as at the history's end."""
        state = self._state
        triangle = state.history.triangle()
        if self._damp is None or not self._keeps_damp_apart:
            return triangle
        weight = self._decay ** (state.seen - state.height)
        return triangle.plus(self._penalty(self._damp, state.history.tree).times(weight))

    def _oldest_rows(self) -> Array | None:
        """Return the rows that have left the history but not yet the window, without weights."""
        history, height = self._state.history, self._state.height
        if history.dropped is None:
            return None
        k = self.count - height - self._block * (len(history.back) + len(history.front))
        return history.dropped[-k:] if k else None

    def _with_waiting_rows(self, triangle: Rows) -> Rows:
        state = self._state
        if not state.waiting:
            return triangle
        rows = Rows.of(np.concatenate(state.waiting), self._n, self._decay)
        return triangle.times(self._decay**state.height).plus(rows)

    def _aged(self, rows: Array, age: int) -> Array:
        """Weight consecutive rows, of which the first is ``age`` rows old."""
        if self._decay == 1:
            return rows
        if len(rows) == 1:
            return rows * self._decay**age
        return rows * self._decay ** np.arange(age, age - len(rows), -1)[:, None]

    def _column_norms(self, T: Array) -> Array:
        d = norms(T[:, : self._n])
        if not d.max() < np.inf:
            raise ValueError("rows are so large that a column's norm overflows; rescale them")
        return d

    def _has_underflowed(self, d: Array, support: Array) -> bool:
        """Tell whether forgetting has taken some column out of the range of doubles."""
        return self._decay < 1 and bool(support[d < UNDERFLOW].any())

    def _start_update(self, cut: _Cut) -> _Update:
        state, (rcond, floor, _) = self._state, cut
        T, support, idle = self._history_triangle()
        d = self._column_norms(T)
        inverse, known = invert(T, d * cut.units(self._n), rcond, floor)
        max_growth = clearance(known.scaled_norm, self._n, rcond, floor) / GAP
        if self._has_underflowed(d, support):
            max_growth = 0.0
        rounding = max(min(rcond, NOISE * EPS), floor)
        base = _Base(state.history, cut, fill_zeros(d), known, max_growth, rounding, idle)
        return _Update(base, inverse, 1.0, known.largest_dropped)

    def _fit_by_update(self) -> _Fit | None:
        """Solve in O(n²) a row, unless the history's rank and conditioning do not suffice."""
        state, update, n = self._state, self._update, self._n
        eps, cut = self._row_epsilon(), self._cut()
        if not (update and update.base.history is state.history and update.base.cut == cut):
            update = self._start_update(cut)
        for rows in state.waiting[update.pieces :]:
            update = update.plus(self._aged(rows, -1 - update.height))
        self._update = update
        if self._window and (oldest := self._oldest_rows()) is not None:
            update = update.plus(self._aged(oldest, self.count - state.height - 1))

        base, inverse, growth, null_residual, _, _ = update
        if not (growth < base.max_growth and null_residual <= base.max_null_residual):
            return None
        X, T, known = inverse.solve(), inverse.T, base.known
        error = (ROUNDOFF + null_residual) * growth * known.error(X, T[n, n:])
        if not error <= NEGLIGIBLE:
            is_stale = (np.abs(T.diagonal()[:n]) > MARGIN * known.pivots).any()
            if is_stale or not error <= eps**0.5:
                return None  # the estimate may be far too high
        return _Fit(X, error, inverse, base.idle, self._decay**state.height)

    @np.errstate(over="ignore", invalid="ignore")  # an overflow shows in the solution or its error
    def _fit_afresh(self, damp: Array | float | None = None) -> _Fit:
        n, (rcond, floor, _) = self._n, (cut := self._cut(damp))
        triangle = self._with_waiting_rows(self._history_triangle())
        if (oldest := self._oldest_rows()) is not None:
            weight = self._decay ** (self.count - len(oldest))
            triangle = triangle.plus(Rows.of(oldest, n, self._decay).times(weight))
        if damp is not None:
            triangle = triangle.plus(self._penalty(damp, self._state.history.tree))
        T, support, idle = triangle
        d = self._column_norms(T)

        inverse, known = invert(T, d * cut.units(n), rcond, floor)
        X = inverse.solve()
        error = ROUNDOFF * known.error(X, inverse.T[n, n:])
        if not error < EPS**0.5:
            error = min(componentwise_error(T, support, inverse, X), error)
        has_gap = not floor or GAP * known.largest_dropped * known.scaled_norm < 1
        if self._has_underflowed(d, support):
            error = np.inf
        elif largest(norms(T[:n, n:])) <= NOISE * EPS * support.min(where=d > 0, initial=np.inf):
            return _Fit(X, error, inverse, idle, has_gap=has_gap, is_zero=True)
        if self._decay < 1 and not error < 1:
            X = solve_excited(T, d, rcond, ENTRY_ROUNDING * SINGLE_EPS if floor else 0.0)
        return _Fit(X, error, inverse, idle, has_gap=has_gap)

    def _fit(self) -> _Fit:
        if self._last_fit is None or self._last_fit[0] is not self._state:
            self._last_fit = self._state, self._fit_by_update() or self._fit_afresh()
        return self._last_fit[1]

    def solve(self, *, damp: Any = None) -> Solution:
        """Return the least-norm solution for the rows that count, whatever their rank.

        Parameters
        ----------
        damp : float or (n,) array_like, optional
            Adds ``‖damp · x‖²`` to the sum of squares, for this solve only and at a cost of O(n³).
            The penalty does not age, so ``x`` stays bounded while the rows excite few directions.

        Returns
        -------
        Solution
            Its ``x`` has shape ``(n,)``, or ``(n, p)`` for p values in each row.

        Examples
        --------
        >>> stream = RecursiveLeastSquares(2)
        >>> stream.add([1, 1], 4)
        >>> stream.solve().x.round(12)
        array([2., 2.])
        >>> stream.solve(damp=2**0.5).x.round(12)
        array([1., 1.])
        """
        n, (dtype, values_shape) = self._n, self._state.types
        damp = None if damp is None else as_damping(damp, n)
        fit = self._fit() if damp is None else self._fit_afresh(damp)
        x, rank = fit.X if values_shape else fit.X[:, 0], n - fit.inverse.null.shape[1]
        error, is_finite = max(fit.error, _epsilon(dtype)), True
        if dtype == x.dtype and error < np.inf:
            x = x.copy()
        else:
            with np.errstate(over="ignore"):
                x = x.astype(dtype)
            is_finite = bool(np.isfinite(x).all())
        solution = Solution(x, error, 0, rank, METHOD, is_finite)
        if not is_finite:
            raise ConvergenceError(f"the solution overflows {dtype}; rescale the data", solution)
        if not fit.has_gap:
            warn(
                f"the rank of {rank} is uncertain: the singular values have no gap where the "
                "rounding of single precision cuts them off; pass rcond or damp, or use float64",
                LinAlgWarning,
            )
        if error >= 1 and not fit.is_zero:
            warn(
                f"no digit of the solution can be trusted (estimated relative error {error:.1e}): "
                "the rows that count hardly excite some direction; pass damp, or raise rcond",
                LinAlgWarning,
            )
        return solution

    @property
    def count(self) -> int:
        """The number of rows that count: all so far, or the last ``window``.

        Examples
        --------
        >>> stream = RecursiveLeastSquares(1, window=2)
        >>> stream.add([[1], [1], [1]], [2, 4, 6])
        >>> stream.count
        2
        """
        return min(self._state.seen, self._window or self._state.seen)

    @property
    def residual_norm(self) -> Any:
        """The weighted ``‖b − A x‖``, with the rows of ``damp``; one for each right-hand side.

        Examples
        --------
        >>> stream = RecursiveLeastSquares(1)
        >>> stream.add([[1], [0]], [2, 3])
        >>> round(float(stream.residual_norm), 12)
        3.0
        """
        fit = self._fit()
        result = fit.weight * np.hypot(np.abs(fit.inverse.T[-1, self._n :]), fit.idle)
        return result if self._state.types.values_shape else float(result[0])

    @property
    def gram_inverse(self) -> LinearOperator:
        """``(AᴴA)⁺`` for the weighted rows as they are now, as an n×n LinearOperator.

        Examples
        --------
        >>> stream = RecursiveLeastSquares(1)
        >>> stream.add([[1], [1]], [2, 4])
        >>> (stream.gram_inverse @ [1]).round(12)
        array([0.5])
        """
        fit = self._fit()
        return HermitianOperator(partial(_gram_solve, fit), self._n, fit.inverse.T.dtype)

    def merge(self, other: RecursiveLeastSquares) -> None:
        """Add the rows of another stream, but not its ``damp``.

        Parameters
        ----------
        other : RecursiveLeastSquares
            It is left unchanged. Neither stream may have a window or forgetting.

        Examples
        --------
        >>> left, right = RecursiveLeastSquares(1), RecursiveLeastSquares(1)
        >>> left.add([1], 2)
        >>> right.add([1], 4)
        >>> left.merge(right)
        >>> left.solve().x.round(12)
        array([3.])
        """
        if not isinstance(other, RecursiveLeastSquares):
            raise TypeError(f"other must be a RecursiveLeastSquares, not {type(other).__name__}")
        if any(each._window or each._decay != 1 for each in (self, other)):
            raise ValueError("merge needs streams without a window or forgetting")
        theirs = other._state
        widths = {math.prod(each.types.values_shape) for each in (self._state, theirs) if each.seen}
        if other._n != self._n or len(widths) > 1:
            raise ValueError("other must have the same n, and as many right-hand sides")
        if theirs.seen:
            state = self._accepting(theirs.types)
            tree = state.history.tree.plus(other._with_waiting_rows(theirs.history.triangle()))
            history = state.history._replace(tree=tree)
            seen, in_single = state.seen + theirs.seen, state.in_single + theirs.in_single
            rounded = np.maximum(state.rounded, theirs.rounded)
            self._state = state._replace(
                history=history, seen=seen, in_single=in_single, rounded=rounded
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
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     RecursiveLeastSquares(2).save(folder + "/stream.npz")
        """
        n, (history, waiting, _, seen, in_single, types, rounded) = self._n, self._state
        (T, support, idle), blocks = history.triangle(), waiting
        if self._window:  # its rows are saved, and no triangle
            T, support, idle = Rows.zeros(*history.tree.shape)
            oldest = [] if (rows := self._oldest_rows()) is None else [rows]
            blocks = (
                *oldest,
                *(block for block, _ in history.front[::-1]),
                *history.back,
                *waiting,
            )
        storage.save(
            path,
            "RecursiveLeastSquares",
            window=self._window or 0,
            forgetting=self._forgetting,
            damp=np.zeros(n) + (0 if self._damp is None else self._damp),
            rcond=-1.0 if self._rcond is None else self._rcond,
            triangle=T,
            support=support,
            idle=np.zeros(T.shape[1] - n) + idle,
            depths=np.zeros(n) + np.nan_to_num(history.depths, nan=-1),
            rows=np.concatenate([T[:0], *blocks]),
            seen=seen,
            in_single=in_single,
            rounded=rounded,
            dtype=types.result.name,
            flat=not types.values_shape,
        )

    @classmethod
    def load(cls, path: Any) -> RecursiveLeastSquares:
        """Read what `save` wrote, in this release or an earlier one. No code in the file is run.

        Parameters
        ----------
        path : str or Path
            The file. One that is damaged, of another kind or newer raises a ValueError.

        Returns
        -------
        RecursiveLeastSquares
            With the rows and options of the saved one.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     RecursiveLeastSquares(2).save(folder + "/stream.npz")
        ...     RecursiveLeastSquares.load(folder + "/stream.npz")
        <RecursiveLeastSquares: 2 unknowns, 0 rows>
        """
        with storage.loading(path, "RecursiveLeastSquares", LAYOUT) as saved:
            window, forgetting, damp, rcond, T, support, idle, depths, rows, *rest = saved.values()
            (seen, in_single, rounded, dtype, flat), n, p = rest, len(damp), len(idle)
            sizes = *T.shape, rows.shape[1], len(support), len(depths), len(rounded)
            is_whole = len(rows) == min(seen, window) if window else len(rows) <= seen
            if sizes != (n + 1, n + p, n + p, n, n, n) or not is_whole or (flat and p != 1):
                raise ValueError("its arrays do not fit each other")
            rcond = None if rcond < 0 else rcond
            stream = cls(n, window=window or None, forgetting=forgetting, damp=damp, rcond=rcond)
            state = stream._empty(_Types(floating(dtype, "dtype"), () if flat else (p,)))
            tree = state.history.tree
            tree = Tree((Rows(np.asfortranarray(T), support, idle), *tree.levels[1:]))
            history = state.history._replace(tree=tree, depths=np.where(depths < 0, np.nan, depths))
            stream._state = state._replace(history=history, seen=seen - len(rows))
            stream.add(rows[:, :n], rows[:, n:])
            stream._state = stream._state._replace(
                in_single=in_single, types=state.types, rounded=rounded
            )
        return stream

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_update": None, "_last_fit": None}

    def __repr__(self) -> str:
        return f"<RecursiveLeastSquares: {self._n} unknowns, {self.count} rows>"
