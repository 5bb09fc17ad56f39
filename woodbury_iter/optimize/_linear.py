"""`lsq_linear`: check the arguments, search, and say what was found."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._matrices.inputs import as_number, check_choice
from .._support.linalg import largest, norms
from ._arguments import (
    as_bounds,
    as_equality,
    as_limit,
    as_system,
    as_values,
    require_real,
    require_vector,
)
from ._constrained import ROUNDOFFS, Constrained, Point, row_scale_range
from ._lawson_hanson import is_small
from ._search import is_feasible, search

# A problem is solved again if its solution shows the size of an equality to be off by this factor.
# Up to there, the weights still work and the tolerances lose few digits.
MISJUDGED = 100
MESSAGES = {
    1: "The optimality conditions hold.",
    0: "max_iter was reached before the optimality conditions held.",
    -1: "The optimality conditions could not be met to tol: the problem is too ill-conditioned.",
    -2: "The equalities are inconsistent: no x satisfies C x = d.",
    -3: "The problem is infeasible: no x within the bounds satisfies C x = d.",
}


def _cause_of_failure(problem: Constrained) -> int:
    if is_feasible(problem):
        return -1
    return -3 if is_feasible(problem.without_bounds()) else -2


def lsq_linear(
    A: Any,
    b: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    tol: float | None = None,
    lsq_solver: str | None = None,
    lsmr_tol: Any = None,
    max_iter: float | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
    equality: Any = None,
    x0: Any = None,
) -> OptimizeResult:
    """Minimise ``‖A x − b‖`` within bounds, and subject to ``C x = d``.

    Parameters
    ----------
    A : (m, n) matrix, LinearOperator, AtASolver or PseudoinverseUpdate
        Of any shape and rank. Updates are never formed, and damping is part of the cost.
    b : (m,) array_like
        The right-hand side.
    bounds : (lower, upper) or scipy.optimize.Bounds
        One number or n on each side. Equal bounds fix an unknown. Finite bounds need real data.
    method : "trf" or "bvls"
        Accepted for SciPy's sake, and without effect.
    tol : float, optional
        The error allowed in the optimality conditions, relative to the size of their terms. The
        default is 100 roundoffs.
    lsq_solver, lsmr_tol : optional
        Without effect.
    max_iter : int, optional
        The most steps to take. The search ends by itself without it.
    verbose, lsmr_maxiter : optional
        Without effect.
    equality : (C, d), optional
        A (p, n) matrix, dense or sparse, and one number or p. Rows may be redundant.
    x0 : (n,) array_like, optional
        A guess. Its entries on or beyond a bound are the first active set.

    Returns
    -------
    OptimizeResult
        ``x`` is within the bounds; without any it is the minimiser of least norm. ``fun`` is
        ``A x − b``, and ``cost`` is half its squared norm. ``active_mask`` is −1 or 1 where ``x``
        equals its lower or upper bound. ``multipliers`` is the ``y`` for which
        ``Aᴴ(A x − b) + Cᴴy`` vanishes on the free unknowns, and ``optimality`` is the largest entry
        of that gradient that no bound accounts for. ``nit`` counts steps. ``success`` is True if
        ``status`` is 1, and otherwise ``message`` gives the cause. ``unbounded_sol`` is a tuple
        that starts with the solution without bounds, or None with ``x0`` or ``equality``.

    Examples
    --------
    >>> from woodbury_iter.optimize import lsq_linear
    >>> A = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    >>> result = lsq_linear(A, [0.9, 0.5, -0.4], (0, 1), equality=([1, 1, 1], 1))
    >>> result.x.round(12), result.active_mask, result.multipliers.round(12)
    (array([0.7, 0.3, 0. ]), array([ 0,  0, -1]), array([0.2]))
    """
    check_choice(method, "method", ("trf", "bvls"))
    matrix, b, form, m = as_system(A, b)
    n = matrix.shape[1]
    (lower, upper), (C, d) = as_bounds(bounds, n), as_equality(equality, n)
    x0 = None if x0 is None else require_vector(as_values(x0, "x0", n), "x0")
    tol = ROUNDOFFS * matrix.roundoff if tol is None else as_number(tol, "tol", below=1)
    max_iter = as_limit(max_iter, "max_iter")
    if np.isfinite(np.stack([lower, upper])).any():
        require_real(A=matrix, b=b, C=C, d=d, x0=x0)
    else:
        x0 = None  # steps from zero keep the least norm
    b = require_vector(b, "b").astype(np.result_type(matrix.dtype, b, C.dtype, d))

    least, most = row_scale_range(matrix, C)
    problem = Constrained(matrix, b, lower, upper, C, d, tol, np.sqrt(least) * np.sqrt(most))
    unbounded = None
    if x0 is None and len(d) == 0:  # this is also the first step of the search
        x0 = search(problem.without_bounds(), None, None)[0].x
        unbounded = x0, *(np.linalg.lstsq(matrix.dense(), b)[1:] if is_small(matrix) else ())
    if unbounded and np.array_equal(unbounded[0], problem.clip(unbounded[0])):
        point, nit = Point(problem, unbounded[0].copy(), d), 0
    else:
        point, nit = search(problem, x0, max_iter)
    # If the columns differ in size, only a solution can tell which of them set an equality's size.
    size = max(norms(b[:, None])[0], largest(matrix.scales * abs(point.x))) or 1.0
    row_scales = ((abs(C) @ abs(point.x) + abs(d)) / size).clip(least, most)
    if largest(abs(np.log(row_scales / problem.row_scales))) > np.log(MISJUDGED):
        problem = replace(problem, row_scales=row_scales)
        point, nit = search(problem, x0, max_iter)
    status = 1 if point.error <= tol else 0 if nit == max_iter else _cause_of_failure(problem)
    return OptimizeResult(
        x=point.x,
        cost=np.linalg.norm(point.residual) ** 2 / 2,
        fun=form.join(point.residual[:m], 0),
        optimality=largest(point.violations),
        active_mask=point.active_mask,
        multipliers=point.y,
        unbounded_sol=unbounded,
        nit=nit,
        status=status,
        message=MESSAGES[status],
        success=status == 1,
    )
