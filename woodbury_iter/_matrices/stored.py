"""Matrices whose entries are stored: NumPy arrays, memory maps and SciPy sparse arrays."""

from __future__ import annotations

from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.caching import cached_property
from .._support.linalg import SAFE_MAX, SAFE_MIN, Array, Map, adjoint, by_parts, double, nonzero
from .._support.memory import require
from .base import Matrix, Rows, blocks, folded, selector

# Entries in a block that is used in place, 8 MB of doubles: enough for BLAS to run at full speed,
# and few enough to be still in cache for the second product of a fused pair.
FUSED_ENTRIES = 2**20
# Columns of a Gram matrix from which the number of its entries is predicted.
GRAM_SAMPLE = 64
# A sparse Gram matrix is summed from blocks of this many rows, which stay in the cache and so halve
# the time, and of at least this many rows for each column, so that adding them up costs little.
GRAM_HEIGHT, GRAM_ASPECT = 2**15, 16
# A double and a 32-bit index.
BYTES_PER_GRAM_ENTRY = 12
# Rows are subtracted from a Gram matrix until its rounding errors have grown by this factor.
MAX_CANCELLATION = 16


class Dense(Matrix):
    """An array, of any numeric type, layout and byte order.

    An array that BLAS cannot use in place is converted one row block at a time. The matrix is
    ``array − shift``, conjugated if ``conjugate``.
    """

    def __init__(
        self,
        array: Array,
        dtype: np.dtype[Any] | None = None,
        *,
        mapped: bool = False,
        conjugate: bool = False,
        shift: Array | None = None,
    ) -> None:
        self.array, self.mapped, self.conjugate = array, mapped, conjugate
        self.shift = None if shift is None else np.broadcast_to(shift, array.shape)
        self.shape = (array.shape[0], array.shape[1])
        self.dtype = array.dtype if dtype is None else dtype
        self._in_place = (
            array.dtype == double(self.dtype)
            and array.itemsize in array.strides
            and min(array.strides) >= 0
            and array.flags.aligned
            and shift is None
        )
        self.height = self.copy_height
        if self._in_place:
            self.height = max(FUSED_ENTRIES // max(self.shape[1], 1), 1)

    def _derived(self, array: Array, shift: Array | None, conjugate: bool) -> Dense:
        return Dense(array, self.dtype, mapped=self.mapped, conjugate=conjugate, shift=shift)

    def rows(self, index: Rows) -> Dense:
        shift = None if self.shift is None else self.shift[index]
        return self._derived(self.array[index], shift, self.conjugate)

    def adjoint(self) -> Dense:
        shift = None if self.shift is None else self.shift.T
        return self._derived(self.array.T, shift, not self.conjugate)

    def select(self, axis: int, L: sp.csr_array) -> Matrix:
        return View(self).select(axis, L)

    def shifted(self, shift: Array) -> Dense:
        """Return the array less ``shift`` in every row, without a copy."""
        return self._derived(self.array, shift, self.conjugate)

    def _stored(self) -> Array:
        if self._in_place:
            return self.array
        converted = self.array.astype(double(self.dtype))
        if self.shift is not None:
            converted -= self.shift
        return converted

    def dense(self) -> Array:
        return self._stored().conj() if self.conjugate else self._stored()

    def columns(self, index: Array) -> Array:
        return adjoint(self.adjoint().rows(index).dense())

    def _is_one_block(self) -> bool:
        """Tell whether a product takes all the rows at once."""
        return self._in_place or self.shape[0] <= self.copy_height

    def _times(self, product: Map, X: Array, conjugate: bool) -> Array:
        if self.dtype.kind != "c":
            return by_parts(product, X)
        return product(X.conj()).conj() if conjugate else product(X)

    def matmat(self, X: Array) -> Array:
        if self._is_one_block():
            return self._times(self._stored().__matmul__, X, self.conjugate)
        return np.vstack([block.matmat(X) for (block,) in blocks(self, height=self.height)])

    def rmatmat(self, Y: Array) -> Array:
        if self._is_one_block():
            return self._times(self._stored().T.__matmul__, Y, not self.conjugate)
        pairs = blocks(self, Dense(Y), height=self.height)
        return np.asarray(sum(block.rmatmat(part.dense()) for block, part in pairs))


class Sparse(Matrix):
    """A CSR or CSC array in double precision, without duplicate entries."""

    def __init__(self, array: Any, dtype: np.dtype[Any] | None = None) -> None:
        self.array = array
        self.shape = (int(array.shape[0]), int(array.shape[1]))
        self.dtype = array.dtype if dtype is None else dtype

    # If this is an edited matrix: the `summed` of the earlier one, the rows lost, and those gained.
    heritage: tuple[tuple[sp.csr_array, Array], Matrix, list[Matrix]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the views of the array, which a pickle would hold as copies."""
        return {k: v for k, v in vars(self).copy().items() if k not in ("_transposed", "halves")}

    @cached_property
    def _transposed(self) -> Any:
        return self.array.T

    @cached_property
    def _by_rows(self) -> sp.csr_array:
        return self.array.tocsr()

    def matmat(self, X: Array) -> Array:
        return self.array @ X if self.dtype.kind == "c" else by_parts(self.array.__matmul__, X)

    def rmatmat(self, Y: Array) -> Array:
        if self.dtype.kind == "c":
            return (self._transposed @ Y.conj()).conj()
        return by_parts(self._transposed.__matmul__, Y)

    def rows(self, index: Rows) -> Sparse:
        return Sparse(self._by_rows[index], self.dtype)

    def select(self, axis: int, L: sp.csr_array) -> Sparse:
        product = L @ self._by_rows if axis == 0 else self._by_rows @ adjoint(L).tocsr()
        product.sort_indices()  # or SciPy would later do so in place, which reorders sums
        return Sparse(product, selected_type(self.dtype, L))

    @property
    def entries(self) -> float:
        return float(self.array.nnz)

    @cached_property
    def gram_products(self) -> float:
        """The multiplications in ``AᴴA``."""
        lengths = np.diff(self._by_rows.indptr).astype(float)
        return float(np.square(lengths).sum())

    @cached_property
    def summed(self) -> tuple[sp.csr_array, Array]:
        """``AᴴA`` with unsorted indices, and the squares that each diagonal entry was made from."""
        if self.heritage:
            (G, squares), lost, gained = self.heritage
            gains = sum((_gram(rows) for rows in gained), sp.csr_array(G.shape))
            G, squares = G + (gains - _gram(lost)), squares + gains.diagonal().real
            live = self.scales > 0  # in an emptied column only rounding is left
            if (squares * live <= MAX_CANCELLATION * self.scales**2).all():
                return G if live.all() else sp.csr_array(G * live * live[:, None]), squares * live
        height = max(GRAM_HEIGHT, GRAM_ASPECT * self.shape[1])
        G = folded(_gram, add, self, height=height)
        return G, G.diagonal().real

    @property
    def has_gram(self) -> bool:
        """Whether `summed` takes no pass over all rows."""
        return bool(self.heritage) or "summed" in vars(self)

    @cached_property
    def thin_gram(self) -> Sparse | None:
        """``AᴴA``, if a product with it reads fewer entries than those with ``A`` and ``Aᴴ``."""
        A, (m, n) = self._by_rows, self.shape
        if self.has_gram:
            return Sparse(G) if (G := self.summed[0]).nnz < 2 * A.nnz + m else None
        sample = A[:, :: max(n // GRAM_SAMPLE, 1)]
        counts = np.sort(np.diff((sample.T.tocsr() @ A).indptr))
        predicted = n * counts[: max(len(counts) - 1, 1)].mean()  # one dense column is not typical
        return Sparse(self.summed[0]) if predicted < 2 * A.nnz + m else None

    @cached_property
    def halves(self) -> tuple[Matrix, Matrix]:
        """The rows in two parts with equally many entries."""
        A = self._by_rows
        k = int(A.indptr.searchsorted(A.nnz // 2))
        ends = (0, k), (k, self.shape[0])
        upper, lower = (Sparse(_row_view(A, start, stop), self.dtype) for start, stop in ends)
        return upper, lower

    def adjoint(self) -> Sparse:
        return Sparse(adjoint(self.array), self.dtype)

    def dense(self) -> Array:
        return self.array.toarray()

    def sparse(self) -> sp.csr_array:
        return self._by_rows

    def premultiply(self, S: Any) -> Array:
        product = S @ self.array
        return product.toarray() if sp.issparse(product) else product

    @cached_property
    def scales(self) -> Array:
        A, (m, n) = self.array, self.shape
        size, peak = np.abs(A.data), np.zeros(n)
        least = size.min(initial=1) or size.min(initial=1, where=size > 0)
        if least > SAFE_MIN and size.max(initial=1) < SAFE_MAX:
            size *= size
            squares = type(A)((size, A.indices, A.indptr), shape=A.shape)
            return np.sqrt(np.ones(m) @ squares)
        column = A.indices if A.format == "csr" else np.repeat(np.arange(n), np.diff(A.indptr))
        with np.errstate(all="ignore"):  # NaN is for the caller to report
            np.maximum.at(peak, column, size)
            size /= nonzero(peak)[column]
            return peak * np.sqrt(np.bincount(column, size * size, minlength=n))


def written_out(X: Matrix) -> Matrix:
    """Return one array in place of views and edits, unless ``X`` is read from a file."""
    if (lead := X.split()[0][0]).mapped or isinstance(X, Sparse):
        return X
    return Sparse(X.sparse(), X.dtype) if isinstance(lead, Sparse) else Dense(X.dense(), X.dtype)


def _gram(rows: Matrix) -> sp.csr_array:
    A, n = rows.sparse(), rows.shape[1]
    pattern = sp.csr_array((np.ones(A.nnz), A.indices, A.indptr), shape=A.shape)
    entries = np.minimum(np.diff(A.indptr).astype(float) @ pattern, n).sum()
    what = f"A.H @ A, with up to {entries:.1e} entries,"
    require(BYTES_PER_GRAM_ENTRY * entries, what, "use LSQR or LSMR with Jacobi()")
    return sp.csr_array(adjoint(A).tocsr() @ A)


def _row_view(A: sp.csr_array, start: int, stop: int) -> sp.csr_array:
    """Return some rows without the copy that slicing makes."""
    entries, pointers = slice(A.indptr[start], A.indptr[stop]), A.indptr[start : stop + 1]
    parts = A.data[entries], A.indices[entries], pointers - pointers[0]
    return sp.csr_array(parts, shape=(stop - start, A.shape[1]))


def selected_type(dtype: np.dtype[Any], L: sp.csr_array | None) -> np.dtype[Any]:
    """Return the type after a selection, which is complex if the weights are."""
    return dtype if L is None or L.dtype.kind != "c" else np.result_type(dtype, np.complex64)


class View(Matrix):
    """``L A Rᴴ``, where the selectors pick, pad and weight rows and columns. No copy is made."""

    def __init__(
        self, core: Matrix, L: sp.csr_array | None = None, R: sp.csr_array | None = None
    ) -> None:
        self.core, self.L, self.R = core, L, R
        self.shape = (
            (core if L is None else L).shape[0],
            core.shape[1] if R is None else R.shape[0],
        )
        self.dtype = selected_type(selected_type(core.dtype, L), R)
        self.roundoff, self.explicit = core.roundoff, core.explicit
        # Gathering rows costs a copy, which is worthwhile only to avoid reading a file twice.
        self.mapped = core.mapped
        self.height = self.copy_height if core.mapped else None

    @cached_property
    def _Lh(self) -> Any:
        return adjoint(self.L)

    @cached_property
    def _Rh(self) -> Any:
        return adjoint(self.R)

    @cached_property
    def scales(self) -> Array:
        if self.L is None and self.R is not None and self.explicit:
            return abs(self.R) @ self.core.scales
        if self.L is not None and self.explicit and 2 * self.L.nnz < self.shape[0]:  # mostly zeros
            return self.rows(np.flatnonzero(np.diff(self.L.indptr))).scales
        return super().scales

    def matmat(self, X: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # in rows that are left out
            Y = self.core.matmat(X if self.R is None else self._Rh @ X)
        return Y if self.L is None else self.L @ Y

    def rmatmat(self, Y: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            X = self.core.rmatmat(Y if self.L is None else self._Lh @ Y)
        return X if self.R is None else self.R @ X

    def select(self, axis: int, L: sp.csr_array) -> View:
        if axis == 0:
            return type(self)(self.core, L if self.L is None else L @ self.L, self.R)
        return type(self)(self.core, self.L, L if self.R is None else L @ self.R)

    @property
    def entries(self) -> float:
        return self.core.entries + sum(self.shape)

    def check_unchanged(self) -> None:
        self.core.check_unchanged()

    def adjoint(self) -> View:
        return View(self.core.adjoint(), self.R, self.L)

    def rows(self, index: Rows) -> Matrix:
        if not self.explicit:
            return self.select(0, selector(np.arange(self.shape[0])[index], self.shape[0]))
        if self.L is None:
            return View(self.core.rows(index), None, self.R)
        L = self.L[index]
        local = sp.csr_array((L.data, np.arange(L.nnz), L.indptr), shape=(L.shape[0], L.nnz))
        return View(Dense(self.core.rows(L.indices).dense()), local, self.R)

    def dense(self) -> Array:
        if not self.explicit:
            return super().dense()
        if self.L is not None and self.L.nnz < self.core.shape[0]:
            return self.rows(slice(None)).dense()
        block = self.core.dense() if self.L is None else self.L @ self.core.dense()
        return block if self.R is None else block @ adjoint(self.R)
