"""The one interface through which the algebra sees a matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import reduce
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from .._support.caching import Snapshot, cached_property
from .._support.counting import count_products
from .._support.linalg import EPS, PANEL, Array, estimate_norm, nonzero, norms, panels, probes
from .._support.progress import tracked

T = TypeVar("T")
Rows: TypeAlias = "slice | Array"

# Entries in a dense copy of a row block: 2 MB of doubles, to stay in the processor's cache.
BLOCK_ENTRIES = 2**18
# Products that estimate an operator's column norms. k probes err by about 1/√(2k), here 15 %.
NORM_PROBES = 24
# The time of a product for each dense entry, relative to a sparse entry; a rough figure.
DENSE_ENTRY = 0.3


class Matrix(Snapshot, ABC):
    """A matrix that offers products and row blocks, however it is stored.

    Attributes
    ----------
    shape, dtype
        As the user sees them. Products are in double precision whatever ``dtype`` is.
    roundoff : float
        The relative precision of a product.
    explicit : bool
        Whether rows can be read cheaply; False if the matrix is known by its products.
    height : int or None
        Rows to take at a time when products are fused, or None for all at once.
    distributed : bool
        Whether the rows live on workers.
    sparse_chunks : bool
        Whether they do, and are sparse there.
    mapped : bool
        Whether the rows are read from a file.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    roundoff: float = EPS
    explicit: bool = True
    height: int | None = None
    distributed: bool = False
    sparse_chunks: bool = False
    mapped: bool = False

    @abstractmethod
    def matmat(self, X: Array) -> Array:
        """Return ``A X``."""

    @abstractmethod
    def rmatmat(self, Y: Array) -> Array:
        """Return ``Aᴴ Y``."""

    @abstractmethod
    def rows(self, index: Rows) -> Matrix:
        """Return some rows, at a cost free of the number of other rows if ``explicit``."""

    @abstractmethod
    def select(self, axis: int, L: sp.csr_array) -> Matrix:
        """Return ``L A`` (axis 0) or ``A Lᴴ`` (axis 1); see `selector`."""

    @abstractmethod
    def adjoint(self) -> Matrix:
        """Return ``Aᴴ``."""

    def dense(self) -> Array:
        """Return the entries, which the caller must not change. Meant for row blocks."""
        m, n = self.shape
        return self.matmat(np.eye(n)) if n <= m else self.rmatmat(np.eye(m)).conj().T

    def columns(self, index: Array) -> Array:
        """Return some columns as a dense block."""
        return self.matmat(selector(index, self.shape[1]).T.toarray())

    def sparse(self) -> sp.csr_array:
        """Return the entries in CSR form, which the caller must not change."""
        pieces = [sp.csr_array(block.dense()) for (block,) in blocks(self, height=self.copy_height)]
        return sp.csr_array(sp.vstack(pieces, format="csr"))

    def premultiply(self, S: Any) -> Array:
        """Return ``S A`` for a real ``S``, dense or sparse. Meant for row blocks."""
        return np.asarray(S @ self.dense())

    def split(self) -> tuple[tuple[Matrix, ...], tuple[Any, ...]]:
        """Return the matrix as parts with disjoint supports, and added low-rank terms."""
        return (self,), ()

    def with_scales(self, scales: Array) -> Self:
        """Return the same matrix, for which another pass has found the `scales`."""
        same = copy(self)
        same.scales = scales
        return same

    def check_unchanged(self) -> None:
        """Raise a ValueError if the user has changed an operator within this matrix."""
        return

    def count(self, vectors: int) -> None:
        """Note products for `Solution.products`. An operator notes its own, one by one."""
        if self.explicit:
            count_products(vectors)

    def sweep(self, task: Callable[..., T], combine: Callable[[T, T], T], *beside: Matrix) -> T:
        """Run ``task(A, *beside)`` where the rows live, and combine the results.

        The matrices ``beside`` have the same rows as ``A``. A distributed matrix runs the
        task on each chunk, and any other matrix runs it once.
        """
        return task(self, *beside)

    @property
    def entries(self) -> float:
        """The cost of a product, as the number of sparse entries that would take as long."""
        return DENSE_ENTRY * self.shape[0] * self.shape[1]

    @property
    def copy_height(self) -> int:
        """Rows in a block that may be copied densely."""
        return max(BLOCK_ENTRIES // max(self.shape[1], 1), 1)

    @cached_property
    def scales(self) -> Array:
        """The size of each column before cancellation, ``‖A eⱼ‖ + Σₖ ‖uₖ‖ |Vⱼₖ|``."""
        m, n = self.shape
        if self.explicit:
            return self.sweep(_column_norms, np.hypot)
        if n <= NORM_PROBES:
            return np.concatenate([norms(self.columns(np.array([j]))) for j in range(n)])
        samples = [self.rmatmat(probes(m, 1, seed=1 + k)) for k in range(NORM_PROBES)]
        return norms(np.hstack(samples).T) / np.sqrt(NORM_PROBES)

    @property
    def scaled_norm_bound(self) -> float:
        """An upper bound on `scaled_norm` that costs nothing."""
        return self.shape[1] ** 0.5

    @cached_property
    def scaled_norm(self) -> float:
        """The reference for ``rcond``: ``max(‖A D⁻¹‖, 1)``, with ``D = diag(scales)``.

        Scaled columns have size 1 before cancellation, so the floor of 1 keeps the rounding
        errors of a cancelled matrix from counting as rank.
        """
        d = nonzero(self.scales)[:, None]

        def gram(x: Array) -> Array:
            return normal_residual(self, x / d)[0] / d

        return max(1.0, estimate_norm(gram, gram, self.shape[1], steps=3) ** 0.5)


def selector(source: Array, size: int, weights: Array | None = None) -> sp.csr_array:
    """Return the matrix whose row i is ``weights[i]`` times unit row ``source[i]``.

    A source of −1 or a weight of 0 gives an empty row, so that an omitted entry takes
    no part in any arithmetic.
    """
    present = source >= 0 if weights is None else (source >= 0) & (weights != 0)
    index_type = np.int32 if max(size, len(source)) < 2**31 else np.int64
    pointers = np.zeros(len(source) + 1, index_type)
    np.cumsum(present, out=pointers[1:])
    columns = source[present].astype(pointers.dtype)
    values = np.ones(len(columns)) if weights is None else weights[present]
    return sp.csr_array((values, columns, pointers), shape=(len(source), size))


def blocks(*matrices: Matrix, height: int | None) -> Iterator[tuple[Matrix, ...]]:
    """Yield matching row blocks of matrices that have the same rows."""
    m = matrices[0].shape[0]
    if height is None or m <= height:
        yield matrices
        return
    starts = range(0, m, height)
    for start in tracked(starts, "pass over the file") if matrices[0].mapped else starts:
        yield tuple(matrix.rows(slice(start, start + height)) for matrix in matrices)


def folded(task: Callable[..., T], combine: Callable[[T, T], T], *rows: Matrix, height: int) -> T:
    """Run a task on matching row blocks, and combine the results pairwise."""
    m = rows[0].shape[0]
    return _folded(task, combine, rows, height, range(m)) if m > height else task(*rows)


def _folded(
    task: Callable[..., T], combine: Callable[[T, T], T], rows: Any, height: int, span: range
) -> T:
    """A closure that calls itself would keep the rows alive until the garbage collector runs."""
    if len(span) <= height:
        return task(*(matrix.rows(slice(span.start, span.stop)) for matrix in rows))
    halves = span[: len(span) // 2], span[len(span) // 2 :]
    return combine(*(_folded(task, combine, rows, height, half) for half in halves))


def is_distributed(matrix: Matrix) -> bool:
    """Tell whether the rows live on workers, also after changes and damping."""
    return getattr(matrix, "top", matrix).split()[0][0].distributed


def _column_norms(A: Matrix) -> Array:
    if A.shape[0] <= A.copy_height:
        return norms(A.dense())
    by_block = (norms(block.dense()) for (block,) in blocks(A, height=A.copy_height))
    return reduce(np.hypot, by_block)


def residual(A: Matrix, X: Array | None, B: Array, is_adjoint: bool = False) -> Array:
    """Return ``B − A X``, or ``B − AᴴX``. A missing ``X`` is zero."""
    if X is None:
        return B
    A.count(X.shape[1])
    return B - (A.rmatmat(X) if is_adjoint else A.matmat(X))


def is_wide(matrix: Matrix) -> bool:
    return matrix.shape[0] < matrix.shape[1]


def normal_residual(A: Matrix, X: Array | None, B: Matrix | None = None) -> tuple[Array, Array]:
    """Return ``Aᴴ R`` and the column norms of ``R = B − A X``, reading ``A`` once.

    A missing ``X`` or ``B`` is zero.
    """
    if B is None and X is not None and A.height is None and X.shape[1] > PANEL:
        gradients, sizes = zip(*(normal_residual(A, panel) for panel in panels(X)), strict=True)
        return np.hstack(gradients), np.concatenate(sizes)

    A.count(0 if X is None else X.shape[1])

    def on_block(block: Matrix, *rhs: Matrix) -> tuple[Array, Array]:
        if X is None:
            R = rhs[0].dense()
        else:
            R = rhs[0].dense() - block.matmat(X) if rhs else block.matmat(-X)
        return block.rmatmat(R), norms(R)

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return a[0] + b[0], np.hypot(a[1], b[1])

    def task(*local: Matrix) -> tuple[Array, Array]:
        return reduce(combine, (on_block(*b) for b in blocks(*local, height=local[0].height)))

    return A.sweep(task, combine, *([] if B is None else [B]))
