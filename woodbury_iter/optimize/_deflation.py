"""`find_minima`: Gauss–Newton with deflation, after Bloor Riley, Webb and Baker.

The known minima ``y`` are made poles of ``μ(x) = ∏ (1 + ‖x − y‖⁻²)``. The Jacobian of ``μ f`` is
``μ (J + f gᵀ)``, with ``g = ∇ log μ``. So the deflated step ``−(J + f gᵀ)⁺ f`` comes from the
factorisation for the plain step, by an update of rank one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core import best_effort
from .._matrices.inputs import as_count
from .._support.linalg import Array, length, nonzero
from ._minima import are_distinct, is_stationary
from ._model import FIRST_DAMPING, Model
from ._nonlinear import least_squares
from ._objective import Objective, Point

# gᵀp is the rate at which the step p raises log μ. Above this, p heads for a known minimum.
DEFLATE_ABOVE = 0.01
# A deflated step is unbounded where J + f gᵀ is singular, so the cost is kept below this multiple
# of a basin's height. With 1e4 and 1e6, some searches missed outer minima of the example's lattice.
CLIMB = 1e7
# The radius of the poles, as multiples of the width of a basin. An attempt that finds nothing new
# moves on to the next, and the search ends when each has failed twice in a row.
RADII = 3, 1, 9, 1 / 3
PATIENCE = 2 * len(RADII)
# A small share of a distance: of the radius, for the random shift of a start; and of the way to the
# nearest pole, for the step at which a run has settled.
SMALL = 1e-3
# A function counts as nonlinear where it leaves its tangent by this share of its change.
NONLINEAR = 0.05
# The search for that distance doubles it this often at most, from a share of x that then reaches x.
DOUBLINGS = 20
# A run may take this many steps, and as many again for each known minimum that it has to pass.
STEPS = 30
# The defaults for the undeflated finish of a run, which let it go on until rounding stops it.
FINISH = {"ftol": 1e-14, "xtol": 1e-12, "gtol": None, "max_nfev": 1000}
# The options of the fit that tests for a saddle point.
CHECK: dict[str, Any] = FINISH | {"callback": None, "verbose": 0}
# The share of the cost by which that fit must fall, which is far above what its tolerances leave.
FALL = 1e-9


def _basin(start: Point, end: Point) -> tuple[Array, float]:
    """Estimate the width of a basin of attraction, in the unit of each unknown, and its height.

    The way from ``end`` to ``start`` is doubled until ``f`` is nonlinear along it.
    """
    D = nonzero(np.maximum(start.column_norms, end.column_norms))
    d = start.x - end.x + (end.x if end.x.any() else 1 / D) / 2**DOUBLINGS
    for _ in range(DOUBLINGS):
        if not (_is_linear(end, d) and _is_linear(end, -d)):
            break
        d = 2 * d
    return length(D * d) / D, start.cost + length(end.J @ d) ** 2 / 2


def _is_linear(point: Point, d: Array) -> bool:
    """Tell whether the step ``d`` stays within the bounds, and ``f`` near its tangent."""
    other, change = point.objective.at(point.x + d), point.J @ d
    error = length(other.f - point.f - change)
    return np.array_equal(other.x, point.x + d) and error <= NONLINEAR * length(change)


def _shifted(point: Point, radius: Any, height: float, rng: np.random.Generator) -> Point:
    """Move off any pole, bound or plane of symmetry, by little in both ``x`` and the cost."""
    objective, n, side = point.objective, len(point.x), point.active_mask
    norms = np.maximum(point.column_norms, objective.start.column_norms)
    size = np.minimum(radius, abs(height) ** 0.5 / nonzero(norms))
    shift = SMALL * size * rng.normal(0, n**-0.5, n)
    return objective.tentative(point.x + np.where(side, -side * abs(shift), shift), np.inf) or point


def _deflated_run(point: Point, poles: Array, radius: Array, highest: float) -> Point:
    """Take deflated steps where plain ones would near a pole, until the point settles."""
    model = None
    for _ in range(STEPS * (1 + len(poles))):
        offsets = (point.x - poles) / radius
        squares = np.sum(offsets**2, axis=1)
        g = -2 * (1 / nonzero(squares) / (1 + squares)) @ offsets / radius
        D = nonzero(point.column_norms)
        model = Model(point, D, model, convexity=1.0)
        model.damp(FIRST_DAMPING)
        q, ceiling = D * (model.step(point.objective.bounds) - point.x), point.cost
        if g @ (q / D) > DEFLATE_ABOVE:
            assert model.P is not None
            q, ceiling = best_effort(model.P.update(model.r, g / D), -model.r), highest
        trial = _backtrack(point, q / D, ceiling, SMALL * squares.min() ** 0.5 * radius)
        if trial is None:
            break
        point = trial
    return point


def _backtrack(point: Point, p: Array, ceiling: float, least: Array) -> Point | None:
    """Halve ``p`` until the cost is below ``ceiling``. Return None if that leaves a tiny step."""
    while least.all() and 1 < length(p / least) < np.inf:
        if trial := point.objective.tentative(point.x + p, ceiling):
            return trial
        p = p / 2
    return None


def find_minima(
    fun: Callable[..., Any], x0: Any, jac: Any = "2-point", *, runs: int = 10, **options: Any
) -> list[OptimizeResult]:
    """Find several local minima of ``½ ‖f(x)‖²`` from one start, by deflation.

    Every run starts at ``x0`` and is repelled by the minima of the earlier runs. `least_squares`
    then finishes it on the undeflated problem. No number of runs is sure to find every minimum.

    Parameters
    ----------
    fun, x0, jac
        As for `least_squares`.
    runs : int
        The most runs, each of which adds one minimum. A run makes up to eight attempts, with poles
        of different radii. If they all fail, the search ends.
    **options
        Those of `least_squares`, but with tolerances at rounding level by default. The tolerances,
        ``max_nfev``, ``verbose`` and ``callback`` apply to the finish of each run. A callback that
        raises ``StopIteration`` ends the search.

    Returns
    -------
    list of OptimizeResult
        The result of `least_squares` for each distinct minimum, in the order found. Minima that
        a straight valley joins count as one. A run that ends on a saddle point goes on from
        a random point beside it.

    Examples
    --------
    >>> from woodbury_iter.optimize import find_minima
    >>> results = find_minima(lambda x: x**3 - x, 2.0, runs=3)
    >>> sorted(round(result.x[0]) for result in results)
    [-1, 0, 1]
    """
    runs, options = as_count(runs, "runs"), FINISH | options
    objective, rng = Objective(fun, x0, jac, **options), np.random.default_rng(0)
    start, x = objective.start, objective.start.x
    found: dict[Point, OptimizeResult] = {}
    poles: list[Array] = []
    failures = in_a_row = 0
    while (result := least_squares(fun, x, jac, **options)).status != -2:
        point, count = objective.at(result.x), len(found)
        if not poles:
            width, height = _basin(start, point)
        # A lower point replaces those from which the cost falls to it.
        joined = [known for known in found if not are_distinct(point, known)]
        if all(point.cost < known.cost - known.rounding for known in joined):
            if result.success:
                # A fit from beside a minimum comes back, and one from beside a saddle point falls.
                beside = _shifted(point, np.inf, point.cost, rng).x
                check = least_squares(fun, beside, jac, **options | CHECK)
                if check.cost < point.cost - FALL * abs(point.cost) - point.rounding:
                    x = check.x
                    continue
            poles.append(point.x)
            if result.success and is_stationary(point):
                found = {known: found[known] for known in found if known not in joined}
                found[point] = result
        failed = len(found) <= count
        failures += failed
        in_a_row = in_a_row + 1 if failed else 0
        if len(found) == runs or in_a_row == PATIENCE:
            break
        radius = RADII[failures % len(RADII)] * width
        first = _shifted(start, radius, height, rng)
        x = _deflated_run(first, np.array(poles), radius, CLIMB * height).x
    return list(found.values())
