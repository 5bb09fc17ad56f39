"""The backends with a sparse factor."""

from __future__ import annotations

from typing import Any

from .._matrices.inputs import as_base, check_choice
from .._methods.base import require_entries
from .._solve.given import new_problem
from .._solve.plan import Choice
from .._sparse.cvxopt import has_cholmod
from .base import Solver


class SparseCholesky(Solver):
    """Backend by sparse Cholesky factorisation of ``AᴴA``.

    It suits sparse ``A`` whose factor has modest fill: meshes, networks, fixed effects. Its cost
    does not depend on the nullity. A few dense rows are split off and handled as an update.
    If ``AᴴA`` proves too ill-conditioned, `SparseQR` takes over.

    Parameters
    ----------
    A : (m, n) sparse or array_like
        The matrix. It is copied.
    engine : {"auto", "superlu", "cholmod"}
        CHOLMOD comes with the extra ``cholmod``; ``"auto"`` takes it where it is installed.
    rcond : float, optional
        As for `DenseQR`; it refers to singular values of ``A``, not of ``AᴴA``.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from woodbury_iter import SparseCholesky, lstsq
    >>> solver = SparseCholesky(sp.csr_array([[1, 0], [0, 1], [1, 1]]))
    >>> lstsq(solver, [1, 2, 6]).x.round(8)
    array([2., 3.])
    """

    def __init__(self, A: Any, *, engine: str = "auto", rcond: float | None = None) -> None:
        check_choice(engine, "engine", ("auto", "superlu", "cholmod"))
        if engine == "cholmod" and not has_cholmod():
            raise ImportError(
                "engine='cholmod' needs cvxopt: install woodbury-iter with the extra [cholmod]"
            )
        matrix, dtype = as_base(A, keep=True)
        require_entries(matrix, "SparseCholesky", "LSQR or LSMR")
        self._start(A, new_problem(matrix, dtype, Choice("SparseCholesky", engine), rcond=rcond))


class SparseQR(Solver):
    """Backend by sparse QR factorisation, which does not square the condition number.

    It suits sparse ``A`` that is ill-conditioned or has heavy rows, of any shape and rank. It
    typically takes two to five times as long as `SparseCholesky`. A few dense rows are split off
    and handled as an update.

    Parameters
    ----------
    A : (m, n) sparse or array_like
        The matrix. It is copied.
    rcond : float, optional
        As for `DenseQR`.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from woodbury_iter import SparseQR, lstsq
    >>> solver = SparseQR(sp.csr_array([[1, 1], [1e-9, 0], [0, 1e-9]]))
    >>> lstsq(solver, [3, 1e-9, 2e-9]).x.round(6)
    array([1., 2.])
    """

    def __init__(self, A: Any, *, rcond: float | None = None) -> None:
        matrix, dtype = as_base(A, keep=True)
        require_entries(matrix, "SparseQR", "LSQR or LSMR")
        self._start(A, new_problem(matrix, dtype, Choice("SparseQR"), rcond=rcond))
