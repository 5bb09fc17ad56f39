"""Single passes over a matrix that return something small."""

from functools import cache, partial, reduce
from operator import add, and_
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._support.linalg import EPS, Array, accurate_sums, adjoint, norms, qr_triangle
from .base import BLOCK_ENTRIES, Matrix, blocks
from .stored import Sparse
from .updated import LowRank

# Blocks this tall amortise the cost of a call to LAPACK, or of a round of products. A power
# of two would make columns collide in the cache.
MIN_HEIGHT = 2000
# Columns in a panel at which LAPACK's ``geqrt`` and ``tpqrt`` were measured to be fastest.
QR_PANEL, TPQRT_PANEL = 64, 16
# Single precision holds every whole number up to this one.
LARGEST_WHOLE = 2**24


def qr_add_rows(R: Array | None, rows: Array) -> Array:
    """Return the triangular factor of ``[R; rows]``, and change neither argument.

    None stands for a square of zeros. If ``R`` is wider than tall, its last columns are
    right-hand sides, and its last row holds their residual norms. Each right-hand side is then
    updated as if it were the only one, so that memory is linear in their number.
    """
    R = np.zeros((rows.shape[1],) * 2) if R is None else R
    (n, width), m = R.shape, len(rows)
    dtype, trans = (complex, "C") if "c" in (R.dtype.kind, rows.dtype.kind) else (float, "T")
    if not rows.size:
        return R.astype(dtype)
    tpqrt, tpmqrt, geqrt, gemqrt = _qr_routines(dtype)
    panel = TPQRT_PANEL if n > TPQRT_PANEL else n
    # Rows that are themselves a triangle take a third of the flops.
    triangular = m if QR_PANEL < m <= n and not np.tril(rows, -1).any() else 0
    if n < width:
        left, V, T, _ = tpqrt(triangular, panel, R[:, :n], rows[:, :n])
        right, rest, _ = tpmqrt(triangular, V, T, R[:, n:], rows[:, n:], trans=trans)
        right[-1] = np.hypot(np.abs(right[-1]), norms(rest))
        return np.concatenate([left.T, right.T]).T  # stored by columns
    if m <= QR_PANEL or triangular:
        return tpqrt(triangular, panel, R, rows)[0]

    # For a tall block, this is tpqrt with the recursive panels of geqrt. The panels of tpqrt go
    # column by column, and threads that meet after every column spend their time waiting.
    R, top = R.astype(dtype, order="F"), min(QR_PANEL, n)
    W = np.empty((top + m, n), dtype, order="F")
    W[top:] = rows
    for j in range(0, n, top):  # a panel's reflectors touch only its own rows of R
        k = min(top, n - j)
        W[:k, j:], W[k:top, j:] = R[j : j + k, j:], 0
        V, T, _ = geqrt(k, W[:, j : j + k], overwrite_a=True)
        if j + k < n:
            W[:, j + k :] = gemqrt(V, T, W[:, j + k :], trans=trans, overwrite_c=True)[0]
        R[j : j + k, j : j + k], R[j : j + k, j + k :] = np.triu(V[:k]), W[:k, j + k :]
    return R


@cache
def _qr_routines(dtype: type) -> Any:
    return scipy.linalg.get_lapack_funcs(("tpqrt", "tpmqrt", "geqrt", "gemqrt"), dtype=dtype)


def triangle(A: Matrix, X: Array | None = None) -> Array:
    """Return the square factor ``R`` of the Householder QR of ``A``, or of ``A X``."""

    def task(local: Matrix) -> Array:
        if X is None:
            height: int | None = max(local.copy_height, MIN_HEIGHT)
        elif X.shape[1] <= local.shape[0] and X.shape[1] * local.shape[0] <= BLOCK_ENTRIES:
            return qr_triangle(local.matmat(X))  # too small to repay waking SciPy's threads
        else:
            tall = max(16 * BLOCK_ENTRIES // X.shape[1], MIN_HEIGHT)
            height = min(local.height or tall, tall) if local.explicit else None
        R = None
        for (block,) in blocks(local, height=height):
            R = qr_add_rows(R, block.dense() if X is None else block.matmat(X))
        return np.asarray(R)

    A.count(0 if X is None else X.shape[1])
    return A.sweep(task, qr_add_rows)


def gram_matrix(A: Matrix) -> Array:
    """Return ``AᴴA``."""

    def task(local: Matrix) -> Array:
        tall = (
            block.dense() for (block,) in blocks(local, height=max(local.copy_height, MIN_HEIGHT))
        )
        return np.asarray(sum(adjoint(X) @ X for X in tall))

    return A.sweep(task, np.add)


def sparse_gram(A: Matrix) -> sp.csr_array:
    """Return ``AᴴA``, which the caller must not change. A stored matrix keeps its own."""

    def task(local: Matrix) -> sp.csr_array:
        return (local if isinstance(local, Sparse) else Sparse(local.sparse())).summed[0]

    return A.sweep(task, add)


def _side_by_side(parts: list[Array]) -> Array:
    """Join thin blocks, and add a zero column if that makes their product faster.

    OpenBLAS's kernels take four columns at a time, and three left over cost two more rounds.
    """
    spare = sum(part.shape[1] for part in parts) % 4 == 3
    return np.concatenate([*parts, np.zeros((len(parts[0]), int(spare)))], axis=1)


def cross_products(A: Matrix, *factors: Matrix) -> tuple[Array, Array]:
    """Return ``Aᴴ W`` and ``Wᴴ W`` for ``W = [U, b, …]``, reading everything once."""
    width = sum(factor.shape[1] for factor in factors)

    def on_block(block: Matrix, *parts: Matrix) -> tuple[Array, Array]:
        join: Any = _side_by_side if block.height else np.hstack
        with np.errstate(over="ignore", invalid="ignore"):  # the factors may be unchecked
            W = join([part.dense() for part in parts]) if parts[1:] else parts[0].dense()
            WhW = (adjoint(W) @ W)[:width, :width]  # before A pushes W out of the cache
            AhW = block.rmatmat(W)
        return AhW[:, :width], WhW

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            return a[0] + b[0], a[1] + b[1]

    def task(*local: Matrix) -> tuple[Array, Array]:
        # Blocks of W stay in cache. A sparse or edited A has no height: slicing it costs a copy.
        own = local[0].height
        height = own and MIN_HEIGHT * (1 + min(2 * BLOCK_ENTRIES // width, 16 * own) // MIN_HEIGHT)
        return reduce(combine, (on_block(*block) for block in blocks(*local, height=height)))

    return A.sweep(task, combine, *factors)


def whole_columns(matrix: Matrix) -> Array:
    """Return the mask of the columns that single precision has not rounded.

    They hold whole numbers that it stores exactly, and no update in single precision adds others.
    """

    def on_block(block: Matrix) -> Array:
        S = block.sparse()
        is_rounded = (S.data != S.data.round()) | (np.abs(S.data) > LARGEST_WHOLE)
        return np.bincount(S.indices[is_rounded], minlength=S.shape[1]) == 0

    def task(local: Matrix) -> Array:
        height = None if isinstance(local, Sparse) or not local.explicit else local.copy_height
        return reduce(np.logical_and, (on_block(each) for (each,) in blocks(local, height=height)))

    parts, updates = matrix.split()
    masks: list[Array] = [part.sweep(task, and_) for part in parts]
    for term in updates:
        if np.finfo(term.dtype).eps > EPS:
            is_rounded = ~(whole_columns(term.U) & whole_columns(term.V))
            masks.append(~term.V.columns(np.flatnonzero(is_rounded)).any(axis=1))
    return np.logical_and.reduce(masks)


def column_sums(A: Matrix, weights: Matrix) -> Array:
    """Return ``wᵀ A`` for one real column ``w``, with errors that do not grow with the rows.

    Means that are off by √m ε would hide that dummies sum to the constant column.
    """

    def on_term(term: Matrix, w: Matrix) -> Array:
        if isinstance(term, LowRank):
            return on_term(term.U, w) @ adjoint(term.V.dense())
        if isinstance(term, Sparse):
            S = term.sparse()
            terms = S.data * np.repeat(w.dense()[:, 0], np.diff(S.indptr))
            total = partial(np.bincount, S.indices, minlength=S.shape[1])
            return accurate_sums(terms, total, lambda cut: cut[S.indices])
        if not term.explicit:
            return term.rmatmat(w.dense())[:, 0].conj()
        pairs = blocks(term, w, height=term.copy_height)
        return accurate_sums(np.array([accurate_sums(a.dense() * b.dense()) for a, b in pairs]))

    def task(local: Matrix, w: Matrix) -> Array:
        parts, updates = local.split()
        return np.array([on_term(term, w) for term in (*parts, *updates)])

    return accurate_sums(A.sweep(task, lambda a, b: np.vstack([a, b]), weights))
