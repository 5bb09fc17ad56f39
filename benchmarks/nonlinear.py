"""Nonlinear least squares: curve fits, certified digits and a large sparse problem."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import scipy.optimize

from woodbury_iter.optimize import least_squares

from . import nonlinear_problems as problems
from .harness import Run, data
from .nonlinear_problems import Array, Problem, digits
from .report import Ratio, Row, Seconds, Table

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 1000}
SOLVERS = {"SciPy": scipy.optimize.least_squares, "`least_squares`": least_squares}
# A cost within this factor of a minimum's counts as that minimum.
NEAR = 1.001
CURVES_NOTE = (
    "Every second fit has the bounds (0, ∞), and all options are the defaults. A fit is reached if "
    "its cost is within 0.1 % of the minimum near the true parameters. A success is false if "
    "SciPy, in units of 1 and with tight tolerances, lowers its cost by more than that."
)
# Either solver is stopped on the bundle problem at its first Jacobian after this many seconds.
BUNDLE_SECONDS = 20


def _solve_all(solver: Callable[..., Any], cases: list[problems.Certified], jac: Any) -> list[Any]:
    starts = [(case, start) for case in cases for start in case.starts]
    with np.errstate(all="ignore"):  # SciPy squares residuals that overflow
        return [(case, solver(s.fun, s.x0, jac or s.jac, **TIGHT)) for case, s in starts]


def nist(run: Run) -> Iterator[Table]:
    names = run.size(list(problems.NIST), ["Misra1a", "Thurber"])
    cases = [problems.nist(data(f"nist_nonlinear/{name}.dat")) for name in names]
    rows: list[Row] = []
    for jac, (name, solver) in product((None, "cs"), SOLVERS.items()):
        seconds, fits = run.time(_solve_all, solver, cases, jac)
        right = np.array([digits(fit.x, case.x) for case, fit in fits])
        solved, mean = int(np.sum(right >= 4)), round(float(right.mean()), 2)
        row: Row = {"solver": name, "Jacobian": jac or "exact", "four digits": solved}
        row |= {"mean digits": mean, "time": seconds}
        row["evaluations"] = sum(fit.nfev for _, fit in fits)
        rows.append(row)
    yield Table(
        f"NIST's {len(cases)} nonlinear regression problems, each from both starts",
        rows,
        "The tolerances are 1e-15, and `max_nfev` is 1,000. A fit has the digits of its worst "
        "parameter, at most 11.",
    )


def _fit_all(solver: Callable[..., Any], fits: list[problems.CurveFit]) -> list[Any]:
    with np.errstate(all="ignore"):
        return [solver(fit.fun, fit.x0, bounds=fit.bounds) for fit in fits]


def _curves(run: Run, decades: float, count: int) -> list[Row]:
    fits, rows = [problems.curve_fit(seed, decades) for seed in range(count)], []
    least = [fit.least_cost_near(fit.truth) for fit in fits]
    for name, solver in SOLVERS.items():
        seconds, results = run.time(_fit_all, solver, fits)
        triples = zip(fits, results, least, strict=True)
        missed = [(fit, result) for fit, result, cost in triples if result.cost > NEAR * cost]
        false = sum(r.success and r.cost > NEAR * fit.least_cost_near(r.x) for fit, r in missed)
        row: Row = {"solver": name, "minima reached": count - len(missed), "false successes": false}
        row |= {"evaluations": sum(result.nfev for result in results), "time": seconds}
        rows.append(row)
    return rows


def curves(run: Run) -> Iterator[Table]:
    count = run.size(1000, 4)
    title = f"{count:,} curve fits in units from 1e-15 to 1e15"
    yield Table(title, _curves(run, 15, count), CURVES_NOTE)


def tiny(run: Run) -> Iterator[Table]:
    count = run.size(440, 4)
    yield Table(f"{count:,} curve fits in units of 1", _curves(run, 0, count), CURVES_NOTE)


class _OutOfTime(Exception):
    pass


def _history(solver: Callable[..., Any], problem: Problem, limit: float, **options: Any) -> Array:
    """Return the seconds and the cost at each evaluation, until a Jacobian is past ``limit``."""
    history, start = [], time.perf_counter()

    def fun(x: Array) -> Array:
        f = problem.fun(x)
        history.append((time.perf_counter() - start, f @ f / 2))
        return f

    def jac(x: Array) -> Any:
        if history and history[-1][0] > limit:
            raise _OutOfTime
        return problem.jac(x)

    with suppress(_OutOfTime):
        solver(fun, problem.x0, jac, **options)
    return np.array(history).T


def bundle(run: Run) -> Iterator[Table]:
    problem = problems.bundle(data("bundle/problem-49-7776-pre.txt.gz"), run.size(None, 60))
    limit = run.size(BUNDLE_SECONDS, 0.1)
    peer = _history(scipy.optimize.least_squares, problem, limit, ftol=1e-4, x_scale="jac")
    seconds, costs = _history(least_squares, problem, limit, ftol=1e-5)
    peer_seconds, peer_cost = peer[:, peer[1].argmin()]
    reached = seconds[costs <= peer_cost].min(initial=np.inf)
    results = {
        "SciPy's cost at `ftol=1e-4`": round(peer_cost, 1),
        "its time": Seconds(peer_seconds),
        "it was stopped": "yes" if peer[0, -1] > limit else "no",
        "our time to that cost": Seconds(reached),
        "÷ SciPy": Ratio(reached / peer_seconds),
        "our cost at `ftol=1e-5`": round(costs.min(), 1),
        "our time": Seconds(seconds[-1]),
    }
    yield Table(
        f"Bundle adjustment of the Ladybug scene, with {len(problem.x0):,} unknowns",
        [results],
        'Both have the exact sparse Jacobian, and SciPy has `x_scale="jac"`. Either is stopped '
        f"after {limit} s, and its cost is then the least that it has reached.",
    )


CASES = {case.__name__: case for case in (curves, tiny, nist, bundle)}
