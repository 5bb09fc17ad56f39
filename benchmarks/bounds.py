"""Bounds and equality constraints, against SciPy and the quadratic-programming solver PIQP."""

import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from numpy.linalg import norm

from woodbury_iter import PseudoinverseUpdate
from woodbury_iter.optimize import lsq_linear, nnls

from .harness import Run, data, progress, shared
from .problems import Array, error
from .quadratic import OPTIMA, as_least_squares
from .report import Error, Ratio, Row, Seconds, Table, target

NO_PIQP = "PIQP is skipped, because the package `piqp` is not installed."
PIQP_TOLERANCE = 1e-9
# SciPy's `lsq_linear` takes from 25 s to minutes on these without converging, so it is stopped.
STOPPED, STOPPED_AFTER = ("lp_stocfor3_T", "positive_trend"), 3
# The size of a change of b or A, relative to what it changes.
CHANGE, RANK = 1e-3, 5
# Tiny, relaxometry, spectral libraries, square, wide, thin and large.
NNLS_SHAPES = (8, 5), (32, 40), (1000, 128), (224, 498), (400, 400), (100_000, 5), (3000, 500)


def _problems(run: Run) -> Iterator[tuple[str, Any, Array, tuple[float, float]]]:
    makers = shared("bounded_cases")["BOUNDED"]
    for name in progress(run.size(list(makers), ["well1850", "mixture"])):
        A, b, bounds = makers[name]()
        yield name, A[:, : run.size(None, 40)], b, bounds


def _optimality(A: Any, b: Array, bounds: Any, x: Array) -> Error:
    """Return the largest entry of the projected gradient, which needs no exact zeros."""
    return Error(abs(x - np.clip(x - A.T @ (A @ x - b), *bounds)).max())


def _piqp(A: Any, b: Array, bounds: Any, equality: Any = (None, None)) -> Array:
    import piqp

    G, (C, d) = A.T @ A, equality
    if sp.issparse(A):
        solver, G = piqp.SparseSolver(), sp.csc_matrix(G).sorted_indices()
        C = None if C is None else sp.csc_matrix(C).sorted_indices()
    else:
        solver, G = piqp.DenseSolver(), np.asfortranarray(G)
    solver.settings.eps_abs = solver.settings.eps_rel = PIQP_TOLERANCE
    lower, upper = (np.broadcast_to(side, A.shape[1]).astype(float) for side in bounds)
    solver.setup(G, -(A.T @ b), C, d, x_l=lower, x_u=upper)
    solver.solve()
    return np.array(solver.result.x)


def _scipy(name: str, A: Any, b: Array, bounds: Any) -> Array:
    if not sp.issparse(A):
        return scipy.optimize.nnls(A, b)[0]
    with warnings.catch_warnings(action="ignore"):
        max_iter = STOPPED_AFTER if name in STOPPED else None
        return scipy.optimize.lsq_linear(A, b, bounds, max_iter=max_iter).x


def _note(text: str) -> str:
    with_piqp = f"PIQP runs to a tolerance of {PIQP_TOLERANCE:g}, and its time includes `AᵀA`."
    return f"{text} {with_piqp if find_spec('piqp') else NO_PIQP}"


def bounded(run: Run) -> Iterator[Table]:
    rows = []
    for name, A, b, bounds in _problems(run):
        ours, result = run.time(lsq_linear, A, b, bounds)
        theirs, x = run.time(_scipy, name, A, b, bounds)
        row: Row = {"problem": f"`{name}`", "time": ours, "steps": result.nit}
        row["optimality"] = target(_optimality(A, b, bounds, result.x), "≤", 1e-8)
        row |= {"SciPy": theirs, "SciPy's optimality": _optimality(A, b, bounds, x)}
        row["SciPy ÷ ours"] = target(Ratio(theirs / ours), "≥", 3 if sp.issparse(A) else 2)
        if find_spec("piqp"):
            theirs, x = run.time(_piqp, A, b, bounds)
            row |= {"PIQP": theirs, "PIQP's optimality": _optimality(A, b, bounds, x)}
            row["ours ÷ PIQP"] = target(Ratio(ours / theirs), "≤", 3)
        rows.append(row)
    yield Table(
        "Least squares with bounds",
        rows,
        _note(
            "Optimality is the largest entry of the projected gradient. SciPy is `nnls` on dense "
            f"matrices and `lsq_linear` on sparse ones. It is stopped after {STOPPED_AFTER} "
            f"iterations on `{STOPPED[0]}` and `{STOPPED[1]}`, so those ratios are lower bounds."
        ),
    )


def equalities(run: Run) -> Iterator[Table]:
    rows = []
    for name in progress(run.size(list(OPTIMA), ["DPKLO1"])):
        *problem, (C, d), constant = as_least_squares(data(f"constrained/{name}.mat"))
        ours, result = run.time(lambda p=problem, e=(C, d): lsq_linear(*p, equality=e))
        row: Row = {"problem": name, "unknowns": f"{C.shape[1]:,}", "equalities": f"{len(d):,}"}
        miss = Error(abs((result.cost + constant) / OPTIMA[name] - 1))
        row["error of the optimum"] = target(miss, "≤", 1e-7)
        row |= {"largest error of C x = d": Error(abs(C @ result.x - d).max()), "time": ours}
        if find_spec("piqp"):
            theirs = run.time(_piqp, *problem, (C, d)).seconds
            row |= {"time": target(ours, "≤", Seconds(10 * theirs + 0.1)), "PIQP": theirs}
        rows.append(row)
    note = _note("The published optima have eight digits.")
    yield Table("Quadratic programs of Maros and Mészáros, as least squares", rows, note)


def warm(run: Run) -> Iterator[Table]:
    rows = []
    for name, A, b, bounds in _problems(run):
        rng, x0 = np.random.default_rng(1), lsq_linear(A, b, bounds).x
        U, V = (rng.standard_normal((size, RANK)) / size**0.5 for size in A.shape)
        column = (A * A).sum() ** 0.5 / A.shape[1] ** 0.5
        changes = {
            "new `b`": (A, b + CHANGE * b.std() * rng.standard_normal(len(b)) * (b != 0)),
            f"rank {RANK}": (PseudoinverseUpdate(A, CHANGE * column * U, V), b),
        }
        row: Row = {"problem": f"`{name}`"}
        for change, given in changes.items():
            problem = *given, bounds
            cold, exact = run.time(lsq_linear, *problem, once=True)
            started, result = run.time(lambda p=problem, x0=x0: lsq_linear(*p, x0=x0), once=True)
            if not (exact.success and result.success):
                raise RuntimeError(f"{name}, {change}: {exact.message} {result.message}")
            row[f"{change}: cold"] = cold
            row[f"{change}: from `x0` ÷ cold"] = target(Ratio(started / cold), "≤", 1 / 3)
        rows.append(row)
    note = (
        f"The nonzero entries of `b` change by {CHANGE:g} of its standard deviation. The update is "
        f"dense, and its norm is {CHANGE:g} of a typical column's."
    )
    yield Table("A solve from the previous solution", rows, note)


def many(run: Run) -> Iterator[Table]:
    (m, n), k, rng, rows = (200, 20), run.size(1000, 20), np.random.default_rng(0), []
    offsets = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)
    matrices = {
        "Gaussian": rng.standard_normal((m, n)),
        "uniform": rng.random((m, n)),
        "overlapping peaks": np.exp(-((offsets / 0.08) ** 2)),
    }
    for name, A in matrices.items():
        B = A @ np.maximum(rng.standard_normal((n, k)), 0) + 0.1 * rng.standard_normal((m, k))
        ours, (X, _) = run.time(nnls, A, B)
        theirs, exact = run.time(lambda A=A, B=B: [scipy.optimize.nnls(A, b)[0] for b in B.T])
        row: Row = {"matrix": name, "condition number": f"{np.linalg.cond(A):.0f}", "time": ours}
        row |= {"SciPy": theirs, "SciPy ÷ ours": target(Ratio(theirs / ours), "≥", 1)}
        rows.append(row | {"differ by": error(X, np.transpose(exact))})
    yield Table(f"`nnls` for {k:,} right-hand sides of {m}×{n}, against a loop over SciPy's", rows)


def _dictionaries(m: int, n: int) -> dict[str, Array]:
    rng, t = np.random.default_rng(0), np.linspace(0, 1, m)[:, None]
    return {
        "Gaussian": rng.standard_normal((m, n)),
        "spectra": rng.random((m, n)),
        "decays": np.exp(-t * np.geomspace(0.3, 3000, n)),
        "peaks": np.exp(-(((t - np.linspace(0, 1, n)) * n / 6) ** 2)),
    }


def dense_nnls(run: Run) -> Iterator[Table]:
    rows, rng = [], np.random.default_rng(1)
    for m, n in progress(run.size(NNLS_SHAPES, NNLS_SHAPES[:2])):
        for name, A in _dictionaries(m, n).items():
            b = A @ np.maximum(rng.standard_normal(n), 0) + rng.standard_normal(m)
            ours, (_, rnorm) = run.brief(nnls, A, b)
            theirs, (_, least) = run.brief(partial(scipy.optimize.nnls, maxiter=100 * n), A, b)
            row: Row = {"matrix": f"{m:,}×{n:,}, {name}", "SciPy": theirs}
            row["time"] = target(ours, "≤", Seconds(1.5 * theirs + 2e-4))
            rows.append(row | {"residuals differ by": Error(abs(rnorm - least) / norm(b))})
    yield Table("`nnls` on dense matrices", rows, "The target is 1.5 times SciPy's, plus 0.2 ms.")


CASES = {case.__name__: case for case in (bounded, equalities, warm, many, dense_nnls)}
