"""Householder QR that keeps only ``R``."""

from typing import Any

from .._linalg import double
from .._memory import require
from .._work.base import Method
from .._work.factored import factor_by_qr
from .base import Backend, Given

# Square arrays alive at once: R, its scaled copy, the identity, and the inverse twice.
SQUARE_COPIES = 5


def check_triangle_fits(given: Given, side: int, backend: str) -> None:
    (m, n), size = given.matrix.shape, SQUARE_COPIES * side**2 * double(given.dtype).itemsize
    what = f"{backend} on A of shape ({m}, {n}), with its {side}×{side} factor,"
    require(size, what, "use SparseCholesky, LSQR or LSMR, or let factorize choose")


class DenseQR(Backend):
    """Backend by Householder QR over row blocks, with no copy of ``A``.

    It is the most accurate one, and suits any ``A`` whose shorter side is up to some thousands.

    Parameters
    ----------
    A : (m, n) array_like, memory map or sparse
    rcond : float, optional
        Singular values of the column-scaled matrix below ``rcond`` times the largest count
        as zero. The default is 32 machine epsilons.
    """

    def __init__(self, A: Any, *, rcond: float | None = None) -> None:
        given = Given.of(A)
        given.require_entries("DenseQR")
        check_triangle_fits(given, min(given.matrix.shape), "DenseQR")
        super().__init__(given, Method("DenseQR", given.settings(rcond), factor_by_qr))
