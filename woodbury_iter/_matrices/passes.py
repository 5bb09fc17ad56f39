"""Single passes over a matrix that return something small."""

from functools import partial, reduce

import numpy as np
import scipy.linalg

from .._linalg import Array, adjoint, double
from .base import BLOCK_ENTRIES, Matrix, blocks
from .blas import gram, side_by_side
from .stored import Sparse
from .tiles import SHARE, shared_out, threads_for, tiled_product
from .updated import LowRank

# Blocks this tall amortise the cost of a call to LAPACK, or of a round of products. A power
# of two would make columns collide in the cache.
MIN_HEIGHT = 2000
# The panel width at which tpqrt is fastest.
QR_PANEL = 32


def _absorb(R: Array | None, block: Array) -> Array:
    """Return the triangular factor of ``[R; block]``, overwriting ``R``."""
    n = block.shape[1]
    R = np.zeros((n, n), block.dtype, order="F") if R is None else R
    (tpqrt,) = scipy.linalg.get_lapack_funcs(("tpqrt",), (R, block))
    return tpqrt(0, min(QR_PANEL, n), R, block, overwrite_a=True)[0] if block.size else R


def triangle(A: Matrix, X: Array | None = None) -> Array:
    """Return the square factor ``R`` of the Householder QR of ``A``, or of ``A X``."""

    def task(local: Matrix) -> Array:
        if X is None:
            height: int | None = max(local.copy_height, MIN_HEIGHT)
        else:
            tall = max(16 * BLOCK_ENTRIES // X.shape[1], MIN_HEIGHT)
            height = min(local.height or tall, tall) if local.explicit else None
        R = None
        for (block,) in blocks(local, height=height):
            R = _absorb(R, block.dense() if X is None else block.matmat(X))
        return np.asarray(R)

    return A.sweep(task, lambda R, S: _absorb(np.array(R, order="F"), S))


def cross_products(A: Matrix, *factors: Matrix) -> tuple[Array, Array]:
    """Return ``Aᴴ W`` and ``Wᴴ W`` for ``W = [U, b, …]``, reading everything once."""
    width = sum(factor.shape[1] for factor in factors)

    def on_block(block: Matrix, *parts: Matrix, tiled: bool = False) -> tuple[Array, Array]:
        join = side_by_side if block.height else np.hstack
        with np.errstate(over="ignore", invalid="ignore"):  # the factors may be unchecked
            W = join([part.dense() for part in parts]) if parts[1:] else parts[0].dense()
            WhW = gram(W)[:width, :width]  # before A pushes W out of the cache
            AhW = tiled_product(block.dense(), W) if tiled else block.rmatmat(W)
        return AhW[:, :width], WhW

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            return a[0] + b[0], a[1] + b[1]

    def task(*local: Matrix) -> tuple[Array, Array]:
        if threads := threads_for(*local):
            shares = list(blocks(*local, height=SHARE))
            return reduce(combine, shared_out(partial(on_block, tiled=True), shares, threads))
        # Blocks of W stay in cache. A sparse or edited A has no height: slicing it costs a copy.
        own = local[0].height
        height = own and MIN_HEIGHT * (1 + min(2 * BLOCK_ENTRIES // width, 16 * own) // MIN_HEIGHT)
        return reduce(combine, (on_block(*block) for block in blocks(*local, height=height)))

    return A.sweep(task, combine, *factors)


def column_sums(A: Matrix, weights: Matrix) -> Array:
    """Return ``wᵀ A`` for one real column ``w``, summed in extended precision.

    Means that are off by √m ε would hide that dummies sum to the constant column.
    """
    long = np.clongdouble if A.dtype.kind == "c" else np.longdouble

    def on_term(term: Matrix, w: Matrix) -> Array:
        if isinstance(term, LowRank):
            return on_term(term.U, w) @ adjoint(term.V.dense())
        if isinstance(term, Sparse):
            return term.array.T @ w.dense()[:, 0].astype(np.longdouble)
        if not term.explicit:
            return term.rmatmat(w.dense())[:, 0].conj()
        pairs = blocks(term, w, height=term.copy_height)
        return np.asarray(sum((a.dense() * b.dense()).sum(axis=0, dtype=long) for a, b in pairs))

    def task(local: Matrix, w: Matrix) -> Array:
        parts, updates = local.split()
        return np.asarray(sum(on_term(term, w) for term in (*parts, *updates)))

    return A.sweep(task, lambda a, b: a + b, weights).astype(double(A.dtype))
