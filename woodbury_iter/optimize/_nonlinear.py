"""`least_squares`: check the arguments, iterate, and say what was found."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core import pseudoinverse_like
from .._matrices.inputs import as_number, check_choice
from .._support.linalg import EPS, length
from ._arguments import as_limit
from ._levenberg_marquardt import Fit
from ._objective import Objective, scaled

# From Python 3.14, a signature evaluates its annotations unless it is told not to. The number is
# that of ``annotationlib.Format.STRING``.
UNEVALUATED: dict[str, Any] = {"annotation_format": 4} if sys.version_info >= (3, 14) else {}
# SciPy's default for max_nfev, for each unknown.
EVALUATIONS = 100
MESSAGES = {
    -2: "The callback raised StopIteration.",
    0: "max_nfev was reached before any tolerance was met.",
    1: "The residuals are orthogonal to the Jacobian, to within gtol.",
    2: "The decrease of the cost is below ftol.",
    3: "The step is below xtol.",
    4: "The decrease of the cost is below ftol, and the step is below xtol.",
}


def _as_tolerances(**given: float | None) -> list[float]:
    ftol, xtol, gtol = (0.0 if v is None else as_number(v, name) for name, v in given.items())
    if max(ftol, xtol, gtol) < EPS:
        raise ValueError(f"one of ftol, xtol and gtol must be at least machine epsilon, {EPS:.2e}")
    return [ftol, max(xtol, EPS), gtol]


def _takes_result(callback: Callable[..., Any]) -> bool:
    with suppress(ValueError):  # some built-in functions have no signature
        return list(inspect.signature(callback, **UNEVALUATED).parameters) == [
            "intermediate_result"
        ]
    return False


def _run(fit: Fit, verbose: int, callback: Callable[..., Any] | None) -> int:
    """Print each step and pass it to the callback; return how many there were."""
    if verbose == 2:
        print(f"Iteration{'Total nfev':>12}{'Cost':>14}{'Step norm':>12}{'Optimality':>12}")
    last = fit.point
    for nit, point in enumerate(fit.points()):
        nfev, step, last = fit.objective.nfev, length(point.x - last.x), point
        if verbose == 2:
            print(f"{nit:9}{nfev:12}{point.cost:14.6e}{step:12.2e}{point.optimality:12.2e}")
        try:
            if nit and callback is not None and _takes_result(callback):
                state = OptimizeResult(x=point.x.copy(), fun=point.f.copy(), cost=point.cost)
                callback(intermediate_result=OptimizeResult(state, nit=nit, nfev=nfev))
            elif nit and callback is not None:
                callback(point.x.copy())
        except StopIteration:
            fit.status = -2
            break
    return nit


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: float | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Any = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """Minimise ``½ Σ ρ(fᵢ(x)²)`` within bounds, by the Levenberg–Marquardt method.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` returns the m real residuals. A step to where one is not finite is shortened.
    x0 : (n,) array_like or float
        The start, within the bounds.
    jac : callable, "2-point", "3-point" or "cs"
        ``jac(x)`` returns an m×n array, sparse matrix or LinearOperator, of any rank. The strings
        ask for forward, central or complex-step differences.
    bounds : (lower, upper) or scipy.optimize.Bounds
        One number or n on each side. Equal bounds fix an unknown. Steps stay inside, and only the
        last one may end on a bound.
    method : "trf", "dogbox" or "lm"
        Accepted for SciPy's sake, and without effect.
    ftol, xtol, gtol : float or None
        Stop once a step would lower the cost by less than the share ``ftol``; or would move each
        unknown by less than ``xtol`` times both its size and its distance from ``x0``; or the
        cosine between the residuals and the range of the Jacobian is below ``gtol``. None switches
        a test off.
    x_scale : optional
        Without effect: the units of the unknowns are taken from the Jacobian.
    loss : "linear", "soft_l1", "huber", "cauchy", "arctan" or callable
        ``ρ``, as in SciPy. A callable maps ``z = f²`` to the rows ``ρ(z)``, ``ρ′(z)``, ``ρ″(z)``.
    f_scale : float
        The residual ``C`` at which outliers begin: the loss is ``C² ρ(f² / C²)``.
    diff_step : float or (n,) array_like, optional
        The differences take the step ``x * diff_step``, unless that has no effect. By default, the
        steps are found by trial.
    tr_solver, tr_options : optional
        Without effect.
    jac_sparsity : (m, n) array_like or sparse, optional
        Zero where the Jacobian always is. Differences then give a sparse Jacobian, in one
        evaluation for each group of columns that share no row.
    max_nfev : int, optional
        The most evaluations of ``fun``, without those for differences. The default is 100 n.
    verbose : 0, 1 or 2
        Print nothing, a final report, or also a line for each step.
    args, kwargs : tuple and dict, optional
        Further arguments of ``fun`` and ``jac``.
    callback : callable, optional
        Called after each step with ``x``, or, if its parameter is named ``intermediate_result``,
        with a result of ``x``, ``fun``, ``cost``, ``nit`` and ``nfev``. It may raise
        ``StopIteration``.
    workers : optional
        Without effect.

    Returns
    -------
    OptimizeResult
        SciPy's ``x``, ``cost``, ``fun``, ``jac``, ``grad``, ``optimality``, ``active_mask``,
        ``nfev``, ``njev``, ``status``, ``message`` and ``success``. ``nit`` counts the steps, and
        ``pseudoinverse`` is the `PseudoinverseUpdate` of ``jac``.

    Examples
    --------
    >>> from woodbury_iter.optimize import least_squares
    >>> result = least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    >>> result.x.round(6), result.success
    (array([1., 1.]), True)
    """
    check_choice(method, "method", ("trf", "dogbox", "lm"))
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    objective = Objective(
        fun, x0, jac, bounds, loss, f_scale, diff_step, jac_sparsity, args, kwargs
    )
    start, tolerances = objective.start, _as_tolerances(ftol=ftol, xtol=xtol, gtol=gtol)
    fit = Fit(start, tolerances, as_limit(max_nfev, "max_nfev") or EVALUATIONS * len(start.x))
    nit = _run(fit, verbose, callback)

    point, status, J = fit.point, fit.status, fit.point.J
    if objective.loss is not None:  # so that JᵀJ approximates the Hessian of the cost
        J = scaled(J, np.sqrt(np.maximum(point.curvature, EPS)), np.ones_like(point.x))
    if verbose:
        print(
            f"{MESSAGES[status]}\nFunction evaluations {objective.nfev}, initial cost "
            f"{start.cost:.4e}, final cost {point.cost:.4e}, optimality {point.optimality:.2e}."
        )
    return OptimizeResult(
        x=point.x,
        cost=point.cost,
        fun=point.f,
        jac=J,
        grad=point.gradient,
        optimality=point.optimality,
        active_mask=point.active_mask,
        nfev=objective.nfev,
        njev=objective.njev,
        nit=nit,
        status=status,
        message=MESSAGES[status],
        success=status > 0,
        pseudoinverse=pseudoinverse_like(J, fit.model.P),
    )
