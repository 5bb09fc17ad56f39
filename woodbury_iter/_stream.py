"""`RecursiveLeastSquares`: check each row, and keep a triangle up to date."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import LinearOperator

from ._backends.dense_qr import DenseQR
from ._matrices.inputs import as_array, as_count, as_damping, as_number, floating
from ._methods.rank_rule import NOISE
from ._methods.triangles import FADED, NOISY, Conditioning, absorb, solve_if_easy, solve_triangle
from ._methods.window import Block, History
from ._pseudoinverse import PseudoinverseUpdate
from ._support import memory
from ._support.linalg import TINY, Array, norms
from ._support.results import ConvergenceError, Solution, warn

# Rows in a block: at least this many, or this share of n. A batch is cut into taller ones.
BLOCK, BLOCK_SHARE, BATCH_BLOCK = 32, 6, 2000
# Bounds on the conditioning are renewed once a column has grown by this factor.
MAX_GROWTH = 2
METHOD = "QR of the stream's rows"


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
        Acts as n initial rows ``diag(damp)``, which age but never leave a window.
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
        self._n, self._damp = as_count(n, "n"), as_damping(damp, as_count(n, "n"))
        self._window = None if window is None else as_count(window, "window")
        if not 0 < as_number(forgetting, "forgetting") <= 1:
            raise ValueError(f"forgetting must be above 0 and at most 1, not {forgetting!r}")
        self._fade = float(forgetting) ** 0.5
        self._rcond = None if rcond is None else as_number(rcond, "rcond", below=1)
        memory.require(64 * (n + 1) ** 2, f"a stream with n = {n}", "use edits on a sparse matrix")
        self._begin((), np.dtype(float), np.dtype(float))

    def _begin(self, tail: tuple[int, ...], row_type: Any, value_type: Any) -> None:
        """Lay out an empty stream, for values of shape ``tail`` in each row."""
        width = self._n + (tail[0] if tail else 1)
        height = min(max(BLOCK, self._n // BLOCK_SHARE), self._window or BATCH_BLOCK)
        self._tail, self._seen = tail, 0
        self._history = History(width, self._fade, self._window is not None)
        self._buffer, self._filled = np.zeros((height, width)), 0  # the newest rows
        self._leaving: Block | None = None  # the oldest, of which only some may count
        self._inner: Array | None = None  # the triangle of all but those; None if out of date
        self._known: tuple[Conditioning | None, int] | None = None  # of it, and since when
        self._adopt_types(row_type, value_type)

    def _adopt_types(self, row_type: Any, value_type: Any) -> None:
        self._types, self._dtype = (row_type, value_type), np.promote_types(row_type, value_type)
        self._eps = float(np.finfo(self._dtype).eps)
        default = NOISE * float(np.finfo(row_type).eps)
        self._cutoff = default if self._rcond is None else self._rcond
        self._is_plain = row_type == self._dtype == np.float64 and not self._tail  # and quick
        if self._dtype.kind == "c":
            self._buffer = self._buffer.astype(complex, copy=False)

    def _prepare(self, tail: tuple[int, ...], types: tuple[Any, Any]) -> None:
        if self._seen == 0:
            self._begin(tail, *types)
        elif types != self._types:
            self._adopt_types(*map(np.promote_types, types, self._types))
            self._known = None

    def _checked(self, rows: Any, values: Any) -> Array:
        """Return ``[rows, values]`` as a new block. Only then is the stream made ready for it."""
        A, b, n = as_array(rows, "rows"), as_array(values, "values"), self._n
        if A.ndim not in (1, 2) or A.shape[-1] != n:
            raise ValueError(f"rows must have shape ({n},) or (k, {n}), not {A.shape}")
        if A.ndim == 1:
            A, b = A[None], b if b.shape == (1,) and not self._tail else b[None]
        if b.ndim not in (1, 2) or len(b) != len(A) or b.shape[1:] == (0,):
            raise ValueError(f"values must have shape ({len(A)},) or ({len(A)}, p), not {b.shape}")
        if self._seen and b.shape[1:] != self._tail:
            raise ValueError(
                f"values must have shape {(len(A), *self._tail)} as before, not {b.shape}"
            )
        for name, part in ("rows", A), ("values", b):
            if not np.isfinite(part).all():
                raise ValueError(f"{name} contains NaN or infinity")
        row_type = floating(A.dtype, "rows")
        weak = type(values) in (int, float)  # as in NumPy, these keep single precision
        if len(A):
            self._prepare(
                b.shape[1:], (row_type, row_type if weak else floating(b.dtype, "values"))
            )
        return np.column_stack([A, b]).astype(np.result_type(self._buffer, A, b), copy=False)

    def add(self, rows: Any, values: Any) -> None:
        """Add rows. Bad input leaves the stream unchanged.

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
        n, i = self._n, self._filled
        usual = type(rows) is np.ndarray and rows.shape == (n,) and isinstance(values, float)
        if usual and self._seen and self._is_plain and rows.dtype == self._dtype:
            row = self._buffer[i]
            row[:n], row[n] = rows, values
            if np.count_nonzero(np.isfinite(row)) > n:
                return self._advance(1)
        block, start = self._checked(rows, values), 0
        while start < len(block):
            i, rest = self._filled, len(block) - start
            if i == 0 and rest > len(self._buffer) and not self._window:
                k = min(rest, BATCH_BLOCK)
                self._history.push(block[start : start + k])
                self._seen, self._inner = self._seen + k, None
            else:
                k = min(rest, len(self._buffer) - i)
                self._buffer[i : i + k] = block[start : start + k]
                self._advance(k)
            start += k

    def _advance(self, k: int) -> None:
        """Take in the next k rows of the buffer."""
        history, i = self._history, self._filled
        self._seen, self._filled = self._seen + k, i + k
        if self._filled == len(self._buffer):
            history.push(self._buffer.copy())
            self._filled, self._inner = 0, self._inner if self._leaving else None
        while self._window and history.count + self._filled > self._window:
            self._leaving, self._inner = history.pop(), None
        if self._inner is not None:
            rows = self._buffer[i : i + k]
            if self._fade != 1:
                self._inner *= self._fade**k
                rows = history.weighted(Block(rows, 0), 0) if k > 1 else rows
            self._inner = absorb(self._inner, rows)

    def _newest(self, T: Array) -> Array:
        rows = self._history.weighted(Block(self._buffer[: self._filled], 0), 0)
        return absorb(T, rows) if len(rows) else T

    def _triangle(self) -> Array:
        """Return the triangle of all that counts, which the caller must not change."""
        history, n = self._history, self._n
        if self._inner is None:
            T = self._newest(history.triangle(self._seen))
            if self._damp is not None:
                d = np.append(np.broadcast_to(self._damp, n), np.zeros(len(T) - n))
                T = absorb(T, np.diag(d * self._fade**self._seen), triangular=True)
            if self._fade != 1:
                T[np.abs(T) < FADED] = 0
            self._inner, self._known = T, None
        if self._leaving is None or (k := self.count - history.count - self._filled) == 0:
            return self._inner
        rows = history.weighted(Block(self._leaving.rows[-k:], self._leaving.end), self._seen)
        return absorb(self._inner.copy(order="F"), rows)

    def _conditioning(self, T: Array, d: Array) -> Conditioning | None:
        """Bound it from an earlier inner triangle, since more rows only raise singular values."""
        n, inner = self._n, self._inner
        assert inner is not None
        if self._known is None:
            R = inner[:n, :n]
            self._known = (
                Conditioning.of(R, d if T is inner else norms(R), self._cutoff),
                self._seen,
            )
        known, since = self._known
        if known:
            fade = self._fade ** (self._seen - since)
            growth = float((d / known.scales).max())
            if growth <= MAX_GROWTH * fade and fade * MAX_GROWTH >= 1:
                return Conditioning(known.norm / fade, known.scaled_norm * growth / fade, d)
        if since != self._seen:
            self._known = None
        return (
            None
            if T is inner and since == self._seen
            else Conditioning.of(T[:n, :n], d, self._cutoff)
        )

    def _solve(self, T: Array) -> tuple[Array, float, int]:
        d = norms(T[:, : self._n])
        if not d.max() < np.inf:
            raise ValueError("rows are so large that a column's norm overflows; rescale them")
        known, fades = self._conditioning(T, d), self._fade != 1
        X, error, rank = solve_triangle(T, d, self._cutoff, known, fades)
        if error >= NOISY and known:  # the bound may come from far fewer rows
            own = Conditioning.of(T[: self._n, : self._n], d, self._cutoff)
            if own and MAX_GROWTH * own.norm < known.norm:
                X, error, rank = solve_triangle(T, d, self._cutoff, own, fades)
        return X, error, rank

    def solve(self) -> Solution:
        """Return the least-norm solution for the rows that count, whatever their rank.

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
        """
        T = self._triangle()
        if self._known and self._known[0] and self._is_plain:
            fade = self._fade ** (self._seen - self._known[1])
            if easy := solve_if_easy(T, self._known[0].norm / (fade or TINY), self._cutoff):
                return Solution(easy[0], easy[1], 0, self._n, METHOD)
        X, error, rank = self._solve(T)
        x, good = X if self._tail else X[:, 0], error < np.inf
        if x.dtype != self._dtype:
            with np.errstate(over="ignore"):
                x = x.astype(self._dtype)
            good = good and bool(np.isfinite(x).all())
        solution = Solution(x, max(error, self._eps), 0, rank, METHOD, good)
        if not good:
            raise ConvergenceError(f"the solution overflows {x.dtype}; rescale the data", solution)
        n = self._n
        if error >= 1 and (norms(T[:n, n:]) > self._eps**0.5 * norms(T[:, n:])).any():
            warn(
                f"no digit of the solution can be trusted (estimated relative error {error:.1e}): "
                "the rows that count hardly excite some direction; raise rcond",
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
        return min(self._seen, self._window or self._seen)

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
        T, n = self._triangle(), self._n
        X = self._solve(T)[0]
        result = norms(T[:, n:] - T[:, :n] @ X)
        return result if self._tail else float(result[0])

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
        R = self._triangle()[: self._n, : self._n].copy()
        return PseudoinverseUpdate(DenseQR(R, rcond=self._cutoff)).gram_inverse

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
        if any(each._window or each._fade != 1 for each in (self, other)):
            raise ValueError("merge needs streams without a window or forgetting")
        if other._n != self._n or (self._seen and other._seen and other._tail != self._tail):
            raise ValueError("other must have the same n, and as many right-hand sides")
        if seen := other._seen:
            T = other._newest(other._history.triangle(seen))
            self._prepare(other._tail, other._types)
            self._history.cascade.add(T)
            self._history.end += seen
            self._seen, self._inner = self._seen + seen, None

    def __repr__(self) -> str:
        return f"<RecursiveLeastSquares: {self._n} unknowns, {self.count} rows>"
