"""Dense factors: QR or the Gram matrix, the LU of a square matrix, and the SVD."""

from __future__ import annotations

from .._factors.base import Factor, Settings
from .._factors.qr import factor_by_gram, factor_by_qr
from .._factors.square import Square, dense_lu
from .._factors.square_root import SquareRoot
from .._factors.truncation import keep_by_svd
from .._matrices.base import Matrix
from .._matrices.cost import allows_dense_qr, dense_cost
from .._matrices.stored import Dense
from .._matrices.updated import column_units
from .._support import memory
from .._support.linalg import double
from .base import Method, never, refuse_wide_primal

# Square arrays alive at once: R, its scaled copy, the identity, and the inverse twice.
SQUARE_COPIES = 5
# The SVD of a wide matrix needs a dense copy, of up to this many entries: 256 MB.
SVD_ENTRIES = 2**25


def require_room(matrix: Matrix) -> None:
    """Refuse a matrix whose triangular factor would not fit in memory."""
    m, n = matrix.shape
    name, side = ("DaskQR", n) if matrix.distributed else ("DenseQR", min(m, n))
    size = SQUARE_COPIES * side**2 * double(matrix.dtype).itemsize
    what = f"{name} on A of shape ({m}, {n}), with its {side}×{side} factor,"
    memory.require(size, what, "use SparseCholesky, LSQR or LSMR")


def has_room(matrix: Matrix) -> bool:
    return SQUARE_COPIES * matrix.shape[1] ** 2 * double(matrix.dtype).itemsize <= memory.budget()


def admit_dense(matrix: Matrix) -> None:
    """Refuse a dense or Dask matrix by its shape, before a pass that could take hours."""
    if isinstance(matrix, Dense) or (matrix.distributed and not matrix.sparse_chunks):
        require_room(matrix)


def by_householder(matrix: Matrix, settings: Settings) -> Factor:
    refuse_wide_primal(matrix)
    factor = factor_by_qr(matrix, settings.rcond)
    return SquareRoot(matrix, settings, "DenseQR, by Householder QR", factor, is_dense=True)


def _by_gram_or_householder(matrix: Matrix, settings: Settings) -> Factor:
    refuse_wide_primal(matrix)
    if (factor := factor_by_gram(matrix)) is None:
        return by_householder(matrix, settings)
    name = "DenseQR, by Cholesky of the Gram matrix"
    return SquareRoot(matrix, settings, name, factor, is_dense=True)


def is_square(system: Matrix) -> bool:
    return system.shape[0] == system.shape[1]


def _by_lu(matrix: Matrix, settings: Settings) -> Factor:
    lu = dense_lu(matrix.dense(), column_units(matrix))
    return Square(matrix, settings, "LU of the square matrix", *lu)


def _allows_svd(system: Matrix) -> bool:
    m, n = system.shape
    return m * n <= SVD_ENTRIES or (system.explicit and m > n and allows_dense_qr(system))


def _by_svd(matrix: Matrix, settings: Settings) -> Factor:
    kept = keep_by_svd(matrix, settings)
    return SquareRoot(matrix, settings, "SVD", kept.factor, by_svd=kept)


DENSE_QR = Method(_by_gram_or_householder, cost=dense_cost, is_direct=True)
DENSE_LU = Method(_by_lu, is_square, cost=dense_cost, is_direct=True, is_shortcut=True)
SVD = Method(_by_svd, _allows_svd, never, is_direct=True, is_inherited=False, is_fallback=True)
