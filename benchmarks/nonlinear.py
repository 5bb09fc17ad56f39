"""Nonlinear least squares: certified digits, two large sparse problems, and several minima."""

import runpy
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse.linalg as sla

from woodbury_iter.optimize import find_minima, least_squares

from . import nonlinear_problems as problems
from .harness import ROOT, Run, data, progress
from .nonlinear_problems import Array, Problem, digits
from .report import Error, Ratio, Row, Seconds, Table, target, targets

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 1000}
SOLVERS = {"SciPy": scipy.optimize.least_squares, "`least_squares`": least_squares}
# A cost within this factor of a minimum's counts as that minimum.
NEAR = 1.001
CURVES_NOTE = (
    "Every second fit has the bounds (0, ∞), and all options are the defaults. A fit is reached if "
    "its cost is within 0.1 % of the minimum near the true parameters. A success is false if "
    "SciPy, in units of 1 and with tight tolerances, lowers its cost by more than that."
)
# SciPy is stopped on the bundle problem at its first Jacobian after this many seconds.
SCIPY_SECONDS = 40
# The cost to reach on the bundle problem, and the default ftol, at which Gauss–Newton stops too.
BUNDLE_COST, FTOL = 13_350, 1e-8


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
        if solver is least_squares:
            row["four digits"] = target(solved, "≥", len(fits) - 1)
            row["mean digits"] = target(mean, "≥", 9.4)
            row["time ÷ SciPy's"] = target(Ratio(seconds / rows[-1]["time"]), "≤", 2)
            worst = min(
                digits(
                    case.residual_deviation * fit.pseudoinverse.variances() ** 0.5, case.deviations
                )
                for (case, fit), good in zip(fits, right >= 4, strict=True)
                if good
            )
            row["least digits of a standard deviation"] = target(round(worst, 1), "≥", 4)
        rows.append(row)
    yield Table(
        f"NIST's {len(cases)} nonlinear regression problems, each from both starts",
        rows,
        "The tolerances are 1e-15, and `max_nfev` is 1,000. A fit has the digits of its worst "
        "parameter, at most 11. Standard deviations are those of the solved fits, from "
        "`variances()` and the certified residual deviation.",
    )


def _fit_all(solver: Callable[..., Any], fits: list[problems.CurveFit]) -> list[Any]:
    with np.errstate(all="ignore"):
        return [solver(fit.fun, fit.x0, bounds=fit.bounds) for fit in fits]


def _curves(run: Run, decades: float, count: int) -> list[Row]:
    fits, rows = [problems.curve_fit(seed, decades) for seed in range(count)], []
    least = [fit.least_cost_near(fit.truth) for fit in progress(fits)]
    for name, solver in SOLVERS.items():
        seconds, results = run.time(_fit_all, solver, fits)
        triples = zip(fits, results, least, strict=True)
        missed = [(fit, result) for fit, result, cost in triples if result.cost > NEAR * cost]
        false = sum(r.success and r.cost > NEAR * fit.least_cost_near(r.x) for fit, r in missed)
        row: Row = {"solver": name, "minima reached": count - len(missed), "false successes": false}
        row |= {"evaluations": sum(result.nfev for result in results), "time": seconds}
        if solver is least_squares:
            row["minima reached"] = target(count - len(missed), "≥", rows[0]["minima reached"])
            row["false successes"] = target(false, "≤", 0)
            if not decades:  # in other units, SciPy saves time by stopping at once
                row["time ÷ SciPy's"] = target(Ratio(seconds / rows[0]["time"]), "≤", 2)
        rows.append(row)
    return rows


def curves(run: Run) -> Iterator[Table]:
    count = run.size(1000, 6)
    title = f"{count:,} curve fits in units from 1e-15 to 1e15"
    yield Table(title, _curves(run, 15, count), CURVES_NOTE)


def tiny(run: Run) -> Iterator[Table]:
    count = run.size(440, 6)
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
    problem = problems.bundle(data("bundle/problem-49-7776-pre.txt.gz"), run.size(None, 200))
    limit = run.size(SCIPY_SECONDS, 0.5)
    peer = _history(scipy.optimize.least_squares, problem, limit, ftol=1e-4, x_scale="jac")
    seconds, costs = _history(least_squares, problem, limit, ftol=1e-5)
    peer_seconds, peer_cost = peer[:, peer[1].argmin()]
    reached = seconds[costs <= peer_cost].min(initial=np.inf)
    results = {
        "our cost at `ftol=1e-5`": target(round(costs.min(), 1), "≤", BUNDLE_COST),
        "our time": Seconds(seconds[-1]),
        "SciPy's cost at `ftol=1e-4`": round(peer_cost, 1),
        "SciPy's time": Seconds(peer_seconds),
        "SciPy was stopped early": "yes" if peer[0, -1] > limit else "no",
        "our time to SciPy's cost": Seconds(reached),
        "speed-up": target(Ratio(peer_seconds / reached), "≥", 4),
    }
    yield targets(
        f"Bundle adjustment of the Ladybug scene, with {len(problem.x0):,} unknowns",
        results,
        'Both have the exact sparse Jacobian, and SciPy has `x_scale="jac"`. Either is stopped '
        f"after {limit} s, and its cost is then the least that it has reached.",
    )


def _gauss_newton(problem: Problem) -> tuple[float, int]:
    """Return the cost and the number of steps of undamped Gauss–Newton on the normal equations."""
    x, previous = problem.x0, np.inf
    for steps in range(100):
        f = problem.fun(x)
        cost = f @ f / 2
        if abs(previous - cost) < FTOL * cost:
            return cost, steps
        J = problem.jac(x)
        x, previous = x - sla.splu((J.T @ J).tocsc()).solve(J.T @ f), cost
    raise RuntimeError("Gauss–Newton did not converge")


def pose_graph(run: Run) -> Iterator[Table]:
    poses = run.size(3500, 100)
    problem = problems.pose_graph(poses)
    ours, result = run.time(least_squares, *problem)
    bare, (cost, steps) = run.time(_gauss_newton, problem)
    results = {
        "`least_squares`": f"{ours}, {result.nit} steps",
        "Gauss–Newton on `splu`": f"{bare}, {steps} steps",
        "ratio": target(Ratio(ours / bare), "≤", 2),
        "the costs differ by": Error(abs(result.cost / cost - 1)),
    }
    yield targets(f"A synthetic 2-D pose graph with {poses:,} poses, from dead reckoning", results)


def deflation(run: Run) -> Iterator[Table]:
    lattice = runpy.run_path(str(ROOT / "examples" / "deflated_gauss_newton.py"))["lattice"]()
    n, wanted = run.size((1000, lattice.minima), (50, 5))
    bratu, exact = problems.bratu(n, 1.0)
    rows: list[Row] = []
    for name, problem, count in [
        ("the example's lattice", (lattice.f, lattice.start, lattice.J), wanted),
        (f"Bratu's problem, {n:,} unknowns", bratu, len(exact)),
    ]:
        seconds, results = run.time(partial(find_minima, runs=count), *problem)
        found = target(len(results), "≥", count)
        rows.append({"problem": name, "`runs`": count, "minima": found, "time": seconds})
    distance = max(abs(exact - result.x).max(axis=1).min() for result in results)
    note = f"Bratu's solutions are within {distance:.1e} of those of the differential equation."
    yield Table("Distinct minima from one start", rows, note)


CASES = {case.__name__: case for case in (nist, curves, tiny, bundle, pose_graph, deflation)}
