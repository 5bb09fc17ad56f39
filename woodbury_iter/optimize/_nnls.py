"""`nnls`: non-negative least squares, for one right-hand side or many."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core import MatrixOperator
from .._matrices.base import Matrix
from .._support.linalg import Array, norms
from .._support.progress import tracked
from ._arguments import as_limit, as_system, as_values, require_real
from ._lawson_hanson import is_dense, nonnegative, reduced
from ._linear import lsq_linear


def _searched(A: Matrix, b: Array, x0: Array | None, maxiter: int | None) -> Array:
    operator = MatrixOperator(A, np.dtype(float))
    result = lsq_linear(operator, b, (0, np.inf), max_iter=maxiter, x0=x0)
    if not result.success:
        cause = "maxiter was reached" if result.status == 0 else "A is too ill-conditioned"
        raise RuntimeError(f"nnls did not meet the optimality conditions: {cause}")
    return result.x


def nnls(
    A: Any, b: Any, maxiter: int | None = None, *, x0: Any = None, atol: Any = None
) -> tuple[Array, Any]:
    """Minimise ``‖A x − b‖`` subject to ``x ≥ 0``.

    Parameters
    ----------
    A : (m, n) matrix, LinearOperator, AtASolver or PseudoinverseUpdate
        Real, of any shape and rank, as for `lsq_linear`.
    b : (m,) or (m, k) array_like
        The right-hand side, or one in each column. As in SciPy, one column counts as a vector.
    maxiter : int, optional
        The most changes of the active set for each right-hand side. If Lawson and Hanson's method
        needs more, `lsq_linear` gets as many, each of which may move many unknowns.
    x0 : (n,) or (n, k) array_like, optional
        A guess. Its entries that are not positive are the first active set.
    atol : optional
        Without effect, as in SciPy.

    Returns
    -------
    x : (n,) or (n, k) ndarray
        The solution, with exact zeros. Without ``x0``, and if ``A`` is dense or small, the columns
        that it uses are independent.
    rnorm : float or (k,) ndarray
        ``‖A x − b‖``, without any damping.

    Raises
    ------
    RuntimeError
        If the optimality conditions are not met.

    Examples
    --------
    >>> from woodbury_iter.optimize import nnls
    >>> x, rnorm = nnls([[1, 0], [0, 1]], [2, -3])
    >>> x.round(12), round(rnorm, 12)
    (array([2., 0.]), 3.0)
    """
    matrix, b, _, m = as_system(A, b)
    n = matrix.shape[1]
    maxiter = as_limit(maxiter or None, "maxiter")
    x0 = None if x0 is None else as_values(x0, "x0", n)
    require_real(A=matrix, b=b, x0=x0)
    B, guesses = b[:, None] if b.ndim == 1 else b, None if x0 is None else np.column_stack([x0])
    if x0 is not None and x0.size != n * B.shape[1]:
        raise ValueError(f"x0 must have shape {(n, *b.shape[1:])}, but has shape {x0.shape}")

    X = np.empty((n, B.shape[1]))
    R, C = reduced(matrix.dense(), B) if x0 is None and is_dense(matrix, B.size) else (None, B)
    for j in tracked(range(B.shape[1]), "right-hand sides"):
        x = None if R is None else nonnegative(R, C[:, j], maxiter)
        guess = None if guesses is None else guesses[:, j]
        X[:, j] = _searched(matrix, B[:, j], guess, maxiter) if x is None else x
    rnorms = norms(matrix.matmat(X)[:m] - B[:m])
    return (X[:, 0], float(rnorms[0])) if B.shape[1] == 1 else (X, rnorms)
