"""Below some size, the cheapest way to solve after an update is LAPACK from scratch."""

from __future__ import annotations

from functools import cache
from math import sqrt
from typing import Any

import numpy as np
import scipy.linalg

from .._factors.estimate import Sensitivity
from .._factors.qr import QR_ERROR
from .._factors.rank_rule import GAP
from .._matrices.base import Matrix
from .._support.linalg import EPS, Array, adjoint, largest, norms
from .._support.results import Solution
from .messages import check_range
from .problem import Problem

# Up to this m n², a Householder QR takes less time than the Python calls of an update.
SMALL_FLOPS = 5e5


def solve_small(
    problem: Problem, U: Matrix, V: Matrix, B: Matrix, ndim: int, rtol: float
) -> Solution | None:
    """Return None unless the quick bound on a Householder QR meets ``rtol``.

    That bound fails for anything that is not finite, or not clearly of full rank.
    """
    A, settings = problem.matrix, problem.plan.settings
    (m, n), k = A.shape, B.shape[1]
    is_small = 0 < n <= m and 0 < k <= n and m * n * (n + U.shape[1]) <= SMALL_FLOPS
    if not is_small or problem.plan.name != "DenseQR" or problem.damp is not None:
        return None
    with np.errstate(all="ignore"):
        left, right = U.dense(), V.dense()
        d = A.scales + np.abs(right) @ norms(left)
        formed, b = A.dense() + left @ adjoint(right), B.dense()
        gels, trtri = _routines(np.result_type(formed, b))
        packed, solved, singular = gels(formed, b)
        F = trtri(packed[:n] * _upper(n))[0]
        by_rows = norms(F.T)
        known = Sensitivity(
            QR_ERROR * EPS, sqrt(by_rows @ by_rows), sqrt((d * by_rows) @ (d * by_rows))
        )
        X = solved[:n]
        error = largest(known.rounding(d, X, norms(solved[n:]), False) / norms(X))
    if singular or not (error <= rtol and GAP * n * settings.cut * known.scaled_norm < 1):
        return None
    x = (X[:, 0] if ndim == 1 else X).astype(
        np.result_type(problem.dtype, U.dtype, V.dtype, B.dtype)
    )
    solution = Solution(x, max(error, settings.eps / 2), 0, n, "DenseQR, by Householder QR afresh")
    if x.dtype != X.dtype:
        check_range(solution, X)
    return solution


@cache
def _routines(dtype: np.dtype[Any]) -> Any:
    return scipy.linalg.get_lapack_funcs(("gels", "trtri"), dtype=dtype)


@cache
def _upper(n: int) -> Array:
    return np.tri(n).T
