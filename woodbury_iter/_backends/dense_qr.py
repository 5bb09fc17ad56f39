"""Householder QR that keeps only ``R``."""

from typing import Any

from .._matrices.inputs import as_base
from .._methods.base import require_entries
from .._methods.dense import admit_dense
from .._solve.given import new_problem
from .._solve.plan import Choice
from .base import Solver


class DenseQR(Solver):
    """Backend by Householder QR over row blocks.

    It is the most accurate one, and suits any ``A`` whose shorter side is up to some thousands.

    Parameters
    ----------
    A : (m, n) array_like, memory map or sparse
        The matrix. It is copied, unless it is a memory map or too large.
    rcond : float, optional
        Singular values of the column-scaled matrix below ``rcond`` times the largest count
        as zero. The default is 32 machine epsilons.

    Examples
    --------
    >>> from woodbury_iter import DenseQR, lstsq
    >>> solver = DenseQR([[1, 0], [0, 1], [1, 1]])
    >>> lstsq(solver, [1, 2, 6]).x.round(8)
    array([2., 3.])
    """

    def __init__(self, A: Any, *, rcond: float | None = None) -> None:
        matrix, dtype = as_base(A, admit_dense, keep=True)
        require_entries(matrix, "DenseQR", "LSQR or LSMR")
        backend = "DaskQR" if matrix.distributed else "DenseQR"
        self._start(A, new_problem(matrix, dtype, Choice(backend), rcond=rcond))
