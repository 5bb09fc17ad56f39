"""`RecursiveLeastSquares`: check each row, and keep a triangle up to date.

All that a stream has seen is one immutable `_State`, which `add` and `merge` replace in a single
assignment. So an interruption loses a whole call or nothing, and read-only arrays do no harm.

Rows wait until they fill a block, which joins the history. The rank and the conditioning are found
once a block, for the history. A solve adds the waiting rows to that triangle, and starts afresh
only if they may have changed the rank or if the error may be large.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import LinearOperator

from .._core import COARSENESS, GAP, NOISE, HermitianOperator
from .._matrices.inputs import (
    as_array,
    as_count,
    as_damping,
    as_number,
    as_right_side,
    check_finite,
    floating,
)
from .._matrices.passes import LARGEST_WHOLE, MIN_HEIGHT
from .._support import memory, storage
from .._support.linalg import EPS, Array, double, largest, norms
from .._support.results import ConvergenceError, Solution, warn
from .triangles import (
    MARGIN,
    ROUNDOFF,
    UNDERFLOW,
    Inverse,
    Ranked,
    clearance,
    componentwise_error,
    ranked,
    solve_excited,
)
from .window import BLOCK_DEPTH, History, Rows, Tree, aged

# A block has this many rows, or n over this share if that is more. The O(n³) work of a block then
# costs O(n²) a row, and a window's triangles take a few times the memory of its rows.
BLOCK, BLOCK_SHARE = 32, 6
# An error estimate below the default rtol is not worth sharpening.
NEGLIGIBLE = 1e-12
DOUBLE = np.dtype(float)
EPSILONS = {np.dtype(code): float(np.finfo(code).eps) for code in "fdFD"}
LAYOUT = {
    **{"window": ("i", 0), "forgetting": ("f", 0), "damp": ("f", 1), "rcond": ("f", 0)},
    **{"triangle": ("fc", 2), "support": ("f", 1), "idle": ("f", 1), "depths": ("f", 1)},
    **{"rows": ("fc", 2), "seen": ("i", 0), "in_single": ("i", 0), "rounded": ("i", 1)},
    **{"dtype": ("U", 0), "flat": ("b", 0)},
}


class _State(NamedTuple):
    history: History
    values: np.dtype[Any]  # of one row: the type of x as its base, and their shape
    rounded: Array  # for each column, a late row in which single precision had a fraction, or 0
    seen: int = 0
    in_single: int = 0  # the newest rows, as far back as all came in single precision
    waiting: tuple[Array, ...] = ()  # the newest rows of [A, B], in the pieces in which they came
    height: int = 0  # the rows in those pieces


class _Fit(NamedTuple):
    """A solution. Its triangle is weighted as when the history last grew."""

    X: Array
    error: float
    inverse: Inverse
    idle: Array | float  # the part of the residual that the triangle leaves out
    warning: str = ""


def _gram_solve(inverse: Inverse, weight: float, y: Any) -> Array:
    block, ndim = as_right_side(y, "x", len(inverse.null))
    check_finite(block, "x")
    return inverse.gram_solve(block.dense())[:, 0 if ndim == 1 else slice(None)] / weight**2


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
        self._cut = NOISE * EPS if self._rcond is None else self._rcond
        memory.require(64 * (n + 1) ** 2, f"a stream with n = {n}", "use edits on a sparse matrix")

        # The history must hold most of the weight, or its conditioning says little.
        memory_rows = max(self._decay / (1 - self._decay), 1) if self._decay < 1 else np.inf
        share = self._window // 3 + 1 if self._window else np.inf
        self._block = int(min(max(BLOCK, n // BLOCK_SHARE), memory_rows, share))
        # This many rows join the history at once, at most.
        safe = BLOCK_DEPTH / -math.log10(self._decay) if self._decay < 1 else np.inf
        self._step = self._block if self._window else math.ceil(min(MIN_HEIGHT, safe))
        # A window or a merge must tell the rows of damp from the others. Otherwise they are the
        # history's first rows, and keep their weight relative to those of an idle column.
        self._keeps_damp_apart = self._window is not None or self._decay == 1
        self._state = self._empty(DOUBLE)
        # These caches change only the time: each begins with what it was computed from.
        self._last_fit: tuple[_State, _Fit] | None = None
        self._update: tuple[History, tuple[int, ...], int, Ranked, Array | float] | None = None

    def _empty(self, values: np.dtype[Any]) -> _State:
        capacity = None if self._window is None else (self._window + 1) // self._block - 1
        tree = Tree.empty(self._n, math.prod(values.shape))
        if self._damp is not None and not self._keeps_damp_apart:
            tree = tree.plus(self._penalty(self._damp, tree))
        return _State(History(self._decay, capacity, tree), values, np.zeros(self._n, int))

    def _accepting(self, values: np.dtype[Any]) -> _State:
        """Return the state, with its type widened to take rows with such values."""
        state, own = self._state, self._state.values
        if not state.seen:
            return self._empty(values)
        widened = np.dtype((np.promote_types(own.base, values.base), own.shape))
        return state if widened == own else state._replace(values=widened)

    def _checked(self, rows: Any, values: Any) -> tuple[Array, bool, _State]:
        """Return a new block ``[rows, values]``, whether the rows are in single precision, and a
        state that can take them."""
        n, state = self._n, self._state
        is_one_row = type(rows) is np.ndarray and rows.shape == (n,) and isinstance(values, float)
        if is_one_row and state.seen and rows.dtype == state.values == DOUBLE:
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
        if state.seen and math.prod(b.shape[1:]) != math.prod(own := state.values.shape):
            raise ValueError(f"values must have shape {(len(A), *own)} as before, not {b.shape}")
        row_type = floating(A.dtype, "rows")
        is_weak = type(values) in (int, float)  # as in NumPy, these keep single precision
        result = row_type if is_weak else np.promote_types(row_type, floating(b.dtype, "values"))
        block = np.column_stack([A, b]).astype(double(result), copy=False)
        if not np.isfinite(block).all():
            name = "values" if np.isfinite(block[:, :n]).all() else "rows"
            raise ValueError(f"{name} contains NaN or infinity")
        return block, EPSILONS[row_type] > EPS, self._accepting(np.dtype((result, b.shape[1:])))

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
        if not len(block):
            return
        history, kind, rounded, seen, in_single, waiting, height = state
        waiting, height = (*waiting, block), height + len(block)
        if is_single and (self._window or not rounded.all()):  # only a window forgets a fraction
            A, numbers = block[:, : self._n], seen + 1 + np.arange(len(block))[:, None]
            is_rounded = (A.round() != A) | (np.abs(A) > LARGEST_WHOLE)
            rounded = np.maximum(rounded, (numbers * is_rounded).max(axis=0))
        # Without a window, the history starts as soon as it can be of use.
        full = self._block if seen >= self._block or self._window else min(self._block, 2 * self._n)
        if height >= full:
            joined, height = np.concatenate(waiting), height % full
            whole = joined[: len(joined) - height]
            for start in range(0, len(whole), self._step):
                history = history.pushed(whole[start : start + self._step].copy())
            waiting = (joined[-height:].copy(),) if height else ()
        seen, in_single = seen + len(block), (in_single + len(block)) * is_single
        self._state = _State(history, kind, rounded, seen, in_single, waiting, height)

    def _coarse(self, damp: Any = None) -> tuple[int, ...]:
        """Return the columns that the rank rule judges at single precision.

        That takes rows which NumPy would stack as single. Whole numbers are exact even there.
        """
        state, dampings = self._state, [each for each in (self._damp, damp) if each is not None]
        is_single = state.in_single and state.in_single >= self.count and self._rcond is None
        if not is_single or (dampings and np.all(sum(dampings))):
            return ()
        return tuple((state.rounded > state.seen - self.count).nonzero()[0].tolist())

    @property
    def _weight(self) -> float:
        """The factor by which rows have aged since the history last grew."""
        return float(self._decay**self._state.height)

    def _penalty(self, damp: Array | float, tree: Tree) -> Rows:
        return Rows(np.eye(self._n, sum(tree.shape)) * np.reshape(damp, (-1, 1)), np.zeros(self._n))

    def _history_triangle(self) -> Rows:
        """Return the triangle of the history and of ``damp``, weighted as at the history's end."""
        history, age = self._state.history, self._state.seen - self._state.height
        if self._damp is None or not self._keeps_damp_apart:
            return history.triangle()
        return history.triangle().plus(
            self._penalty(self._damp, history.tree).times(self._decay**age)
        )

    def _with_other_rows(self, triangle: Rows) -> Rows:
        """Add the rows that count but are not in the history: the newest, and a window's oldest."""
        history, *_, waiting, height = self._state
        newest = [(np.concatenate(waiting), -height)] if waiting else []
        for rows, age in *newest, *history.oldest(self.count - height):
            triangle = triangle.plus(Rows.of(rows, self._n, self._decay, age))
        return triangle

    def _ranked(self, triangle: Rows, coarse: tuple[int, ...]) -> Ranked:
        """Nothing is known once forgetting has taken some column out of the range of doubles."""
        if not (d := norms(triangle.data[:, : self._n])).max() < np.inf:
            raise ValueError("rows are so large that a column's norm overflows; rescale them")
        units = np.where(np.isin(range(self._n), coarse), COARSENESS, 1.0) if coarse else 1.0
        known = ranked(triangle.data, d, self._cut, units)
        has_underflowed = self._decay < 1 and triangle.support[d < UNDERFLOW].any()
        return known._replace(growth=np.inf) if has_underflowed else known

    def _fit_by_update(self) -> _Fit | None:
        """Solve in O(n²) a row, unless the history's rank and conditioning do not suffice."""
        (history, values, _, _, _, waiting, height), coarse = self._state, self._coarse()
        if not (self._update and self._update[0] is history and self._update[1] == coarse):
            triangle = self._history_triangle()
            self._update = history, coarse, 0, self._ranked(triangle, coarse), triangle.idle
        _, _, done, known, idle = self._update
        age = sum(map(len, waiting[done:])) - height
        for rows in waiting[done:]:
            known = known.plus(aged(rows, self._decay, age := age - len(rows)))
        self._update = history, coarse, len(waiting), known, idle
        for rows, age in history.oldest(self.count - height) if self._window else ():
            known = known.plus(aged(rows, self._decay, age))

        is_clear = GAP * known.growth < clearance(known.rule_norm, self._n, self._cut)
        if not (is_clear and known.null_residual <= min(self._cut, NOISE * EPS)):
            return None
        X, unit = known.inverse.solve(), COARSENESS if coarse else 1.0
        if not (error := (ROUNDOFF + unit * known.null_residual) * known.error(X)) <= NEGLIGIBLE:
            is_stale = (np.abs(known.inverse.T.diagonal()[:-1]) > MARGIN * known.pivots).any()
            if is_stale or not error <= max(unit * EPS, EPSILONS[values.base]) ** 0.5:
                return None  # the estimate may be far too high
        return _Fit(X, error, known.inverse, idle)

    @np.errstate(over="ignore", invalid="ignore")  # an overflow shows in the solution or its error
    def _fit_afresh(self, damp: Array | float | None = None) -> _Fit:
        triangle, coarse = self._with_other_rows(self._history_triangle()), self._coarse(damp)
        if damp is not None:
            triangle = triangle.plus(self._penalty(damp / self._weight, self._state.history.tree))
        (T, support, idle), known = triangle, self._ranked(triangle, coarse)
        X, d, is_in_range = known.inverse.solve(), known.column_norms, known.growth < np.inf
        error = ROUNDOFF * known.error(X) if is_in_range else np.inf
        if is_in_range and not error < EPS**0.5:
            error = min(componentwise_error(T, support, known.inverse, X), error)
        has_gap = not coarse or GAP * known.null_residual * known.rule_norm < 1
        warning = (
            "the rank is uncertain: the singular values have no gap where the rounding of single "
            "precision cuts them off; pass rcond or damp, or use float64"
        ) * (not has_gap)
        # A solution that is zero to rounding has no digits to lose.
        rounding = NOISE * EPS * support.min(where=d > 0, initial=np.inf)
        if not (error < 1 or (is_in_range and largest(norms(T[:-1, self._n :])) <= rounding)):
            warning = (
                f"no digit of the solution can be trusted (estimated relative error {error:.1e}): "
                "the rows that count hardly excite some direction; pass damp, or raise rcond"
            )
            if self._decay < 1:
                X = solve_excited(T, d, self._cut * (COARSENESS if coarse else 1))
        return _Fit(X, error, known.inverse, idle, warning)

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
        values, damp = self._state.values, None if damp is None else as_damping(damp, self._n)
        fit = self._fit() if damp is None else self._fit_afresh(damp)
        x, is_finite = (fit.X if values.shape else fit.X[:, 0]).copy(), True
        if x.dtype != values.base or not fit.error < np.inf:
            with np.errstate(over="ignore"):
                is_finite = bool(np.isfinite(x := x.astype(values.base)).all())
        error, rank = max(fit.error, EPSILONS[x.dtype]), len(x) - fit.inverse.null.shape[1]
        solution = Solution(x, error, 0, rank, "QR of the stream's rows", is_finite)
        if not is_finite:
            raise ConvergenceError(f"the solution overflows {x.dtype}; rescale the data", solution)
        if fit.warning:
            warn(fit.warning, LinAlgWarning)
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
        result = self._weight * np.hypot(np.abs(fit.inverse.T[-1, self._n :]), fit.idle)
        return result if self._state.values.shape else float(result[0])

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
        inverse = self._fit().inverse
        return HermitianOperator(
            partial(_gram_solve, inverse, self._weight), self._n, inverse.T.dtype
        )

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
        widths = {math.prod(each.values.shape) for each in (self._state, theirs) if each.seen}
        if other._n != self._n or len(widths) > 1:
            raise ValueError("other must have the same n, and as many right-hand sides")
        if theirs.seen:
            state = self._accepting(theirs.values)
            tree = state.history.tree.plus(other._with_other_rows(theirs.history.triangle()))
            self._state = state._replace(
                history=state.history._replace(tree=tree),
                rounded=np.maximum(state.rounded, theirs.rounded),
                seen=state.seen + theirs.seen,
                in_single=state.in_single + theirs.in_single,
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
        n, (history, values, rounded, seen, in_single, waiting, _) = self._n, self._state
        # Of a window, the rows are saved and no triangle.
        T, support, idle = Rows.zeros(*history.tree.shape) if self._window else history.triangle()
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
            rows=np.concatenate([T[:0], *history.blocks, *waiting])[-self.count :],
            seen=seen,
            in_single=in_single,
            rounded=rounded,
            dtype=values.base.name,
            flat=not values.shape,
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
            state = stream._empty(np.dtype((floating(dtype, "dtype"), () if flat else (p,))))
            tree = Tree((Rows(np.asfortranarray(T), support, idle), *state.history.tree.levels[1:]))
            history = state.history._replace(tree=tree, depths=np.where(depths < 0, np.nan, depths))
            stream._state = state._replace(history=history, seen=seen - len(rows))
            stream.add(rows[:, :n], rows[:, n:])
            stream._state = stream._state._replace(
                values=state.values, rounded=rounded, in_single=in_single
            )
        return stream

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_update": None, "_last_fit": None}

    def __repr__(self) -> str:
        return f"<RecursiveLeastSquares: {self._n} unknowns, {self.count} rows>"
