"""The default path on sparse problems of many kinds, beside ``lsmr`` and the normal equations."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from woodbury_iter import PseudoinverseUpdate, SparseCholesky, edits, factorize, lstsq, regression
from woodbury_iter._backends.cholesky.backend import Cholesky
from woodbury_iter._matrices.inputs import as_matrix

from .harness import Run, allocated, collection, progress
from .problems import Array, Problem, superlu
from .report import Error, Ratio, Row, Seconds, Table, target

# lsmr is asked for our default rtol, and is cut off after this many iterations.
TOLERANCE, ITERATIONS = 1e-12, 10_000
ENGINES = "CHOLMOD", "SuperLU"
PANELS = "thin network", "firm by year", "match", "nested", "gravity"


def installed(engine: str) -> AbstractContextManager[Any]:
    """Hide the extra ``cholmod``, unless that is the engine."""
    return nullcontext() if engine == "CHOLMOD" else patch.dict(sys.modules, cvxopt=None)


def matrices(run: Run) -> Iterator[tuple[str, Any, Array]]:
    builders = collection().SPARSE
    for name in progress(run.size(list(builders), ["D_6", "padded"])):
        A = builders[name]()
        yield name, A, np.random.default_rng(0).standard_normal(A.shape[0])


def lsmr(A: Any, b: Array) -> tuple[Array, bool]:
    x, reason, *_ = sla.lsmr(A, b, atol=TOLERANCE, btol=TOLERANCE, conlim=0, maxiter=ITERATIONS)
    return x, reason != 7


def normal_equations(A: Any, b: Array) -> Array:
    """Solve on the shorter side by SuperLU, with two steps of refinement."""
    tall = A.shape[0] >= A.shape[1]
    solve, x = superlu(A.T @ A if tall else A @ A.T), np.zeros(A.shape[1])
    for _ in range(3):
        x += solve(A.T @ (b - A @ x)) if tall else A.T @ solve(b - A @ x)
    return x


def backward_error(A: Any, x: Array, b: Array) -> Error:
    r, size = b - A @ x, sla.norm(A)
    consistent = np.linalg.norm(r) / (size * np.linalg.norm(x))
    return Error(min(consistent, np.linalg.norm(A.T @ r) / (size * np.linalg.norm(r) or 1)))


def _profile(run: Run, times: dict[str, list[float]]) -> Table:
    """Return the share of problems that each method solves within a factor of the best."""
    ratios = np.array(list(times.values())) / np.min(list(times.values()), axis=0)
    if run.out:
        from matplotlib.figure import Figure

        figure, factors = Figure((6.4, 3.6), layout="constrained"), np.geomspace(1, 100, 400)
        axes = figure.subplots()
        for name, row in zip(times, ratios, strict=True):
            axes.step(factors, (row <= factors[:, None]).mean(axis=1), where="post", label=name)
        axes.set(xscale="log", xlim=(1, 100), ylim=(0, 1.03), ylabel="share of the problems")
        axes.set(xlabel="solved within this factor of the fastest method's time")
        axes.legend(loc="center right")
        figure.savefig(run.out / "profile.png", dpi=110)
    rows: list[Row] = [
        {"method": name} | {f"within {k}×": f"{np.mean(row <= k):.0%}" for k in (1, 2, 3, 10, 100)}
        for name, row in zip(times, ratios, strict=True)
    ]
    return Table("The share of problems solved within a factor of the best time", rows)


def one_solve(run: Run) -> Iterator[Table]:
    rows: list[Row] = []
    times: dict[str, list[float]] = {}
    for name, A, b in matrices(run):
        iterated, (_, converged) = run.time(lsmr, A, b)
        rank = lstsq(SparseCholesky(A), b).rank
        direct = run.time(normal_equations, A, b).seconds if rank == min(A.shape) else np.inf
        best = min(iterated, direct)
        row: Row = {"problem": name, "shape": "{:,}×{:,}".format(*A.shape)}
        row |= {
            "nullity": min(A.shape) - (rank or 0),
            "lsmr": "> " * (not converged) + str(iterated),
        }
        row["normal equations"] = direct if direct < np.inf else "singular"
        peers = {"SciPy lsmr": iterated if converged else np.inf, "normal equations": direct}
        for engine in ENGINES:
            with installed(engine):
                seconds, solution = run.time(lstsq, A, b)
            row[f"`lstsq`, {engine}"] = target(seconds, "≤", 3 * best + 0.05)
            peers[f"lstsq, {engine}"] = seconds
        rows.append(row | {"backward error": backward_error(A, solution.x, b)})
        for method, seconds in peers.items():
            times.setdefault(method, []).append(seconds)
    yield Table(
        "One solve from nothing, with and without the extra `cholmod`",
        rows,
        f"`lsmr` runs to tolerances of {TOLERANCE:g}; > marks a run cut off at {ITERATIONS:,} "
        "iterations. The normal equations are SuperLU's, refined twice.",
    )
    yield _profile(run, times)


def _changes(A: Any, b: Array, steps: list[tuple[Problem, Array]]) -> None:
    solver = factorize(A)
    for update, rows in steps:
        PseudoinverseUpdate(solver, update.U, update.V) @ b
        edits.delete_rows(solver, rows) @ np.delete(b, rows)


def changes(run: Run) -> Iterator[Table]:
    rows: list[Row] = []
    gains: dict[str, list[float]] = {engine: [] for engine in ENGINES}
    for name, A, b in matrices(run):
        rng = np.random.default_rng(1)
        steps = [(Problem.around(A, 5, seed=k), rng.choice(len(b), 5, False)) for k in range(10)]
        kept = np.delete(np.arange(len(b)), steps[0][1])
        peers = run.time(lsmr, steps[0][0].operator(), b), run.time(lsmr, A[kept], b[kept])
        peer = Seconds(10 * sum(each.seconds for each in peers))
        cut = not all(each.value[1] for each in peers)
        rows.append({"problem": name, "20 × lsmr": "> " * cut + str(peer)})
        for engine in ENGINES:
            with installed(engine):
                seconds = run.time(_changes, A, b, steps).seconds
            rows[-1][engine] = target(seconds, "≤", 2 * peer + 0.05)
            gains[engine].append(peer / seconds)
    medians = {engine: target(Ratio(np.median(gains[engine])), "≥", 3) for engine in ENGINES}
    yield Table(
        "`factorize`, ten dense updates of rank 5 and ten deletions of 5 rows, each with a solve",
        [*rows, {"problem": "median speed-up"} | medians],
        "`lsmr` is timed on one change of each kind, and multiplied by ten.",
    )


def _bare(A: Any, engine: str) -> None:
    cholesky = Cholesky(as_matrix(A), engine.lower())
    cholesky.gram.factorize(cholesky.engine)


def named(run: Run) -> Iterator[Table]:
    rows: list[Row] = []
    for name, A, b in matrices(run):
        rows.append({"problem": name})
        for engine in ENGINES:
            with installed(engine):
                bare = run.time(_bare, A, engine, once=True).seconds
                whole = run.time(lambda A, b: lstsq(SparseCholesky(A), b).rank, A, b, once=True)
            rows[-1] |= {f"{engine} alone": bare, engine: target(whole.seconds, "≤", 5 * bare + 2)}
    yield Table("`SparseCholesky` with its solution and rank, beside the bare factorisation", rows)


def standard_error(run: Run) -> Iterator[Table]:
    rows: list[Row] = []
    for name in progress(run.size(PANELS, PANELS[:1])):
        X = collection().panel(name)
        y = np.random.default_rng(1).standard_normal(X.shape[0])
        rows.append({"design": name})
        for engine in ENGINES:
            with installed(engine):
                fit, model = run.time(regression.fit, X, y, once=True)
                error = run.time(lambda m: m.standard_errors(columns=[0]), model, once=True).seconds
            rows[-1] |= {f"fit, {engine}": fit, f"error, {engine}": target(error, "≤", 5 * fit + 2)}
    yield Table("One standard error after a fit with dummies, which needs the rank", rows)


def scaling(run: Run) -> Iterator[Table]:
    cases, rows = collection(), []
    families: dict[str, Callable[[int], Any]] = {
        "components": lambda k: sp.block_diag([cases.gradient(4)] * (k // 4), format="csr"),
        "smoother": cases.smoother,
    }

    def solve(A: Any) -> int | None:
        return lstsq(SparseCholesky(A), np.ones(A.shape[0])).rank

    for name, build in families.items():
        pair = [build(k * run.size(20_000, 400)) for k in (1, 10)]
        times, sizes = (
            [run.time(solve, A).seconds for A in pair],
            [allocated(solve, A) for A in pair],
        )
        row: Row = {"problem": name, "columns": f"{pair[1].shape[1]:,}", "time": times[1]}
        growth = {"time": times[1] / times[0], "memory": sizes[1] / sizes[0]}
        rows.append(row | {f"growth of {key}": Ratio(value) for key, value in growth.items()})
    yield Table("`SparseCholesky` on ten times the components, or the length", rows)


CASES = {case.__name__: case for case in (one_solve, changes, named, standard_error, scaling)}
