"""Large sparse and matrix-free problems, against SciPy's Krylov solvers and fresh factors."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pyamg
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from woodbury_iter import (
    AMG,
    LSMR,
    LSQR,
    Jacobi,
    PseudoinverseUpdate,
    Sketch,
    SparseCholesky,
    factorize,
    lstsq,
)

from . import problems
from .harness import Run, allocated, collection, data, isolated, progress
from .problems import Array, Problem, dummies, error, krylov, shifted_gram, superlu
from .report import Bytes, Error, Ratio, Row, Seconds, Table, target, targets

Build = Callable[[Any], Any]
Peer = Callable[[Problem], tuple[Array, int | None]]


def _iterated(name: str, problem: Problem) -> tuple[Array, int]:
    return krylov(name, problem.operator(), problem.b)


def _direct(method: Callable[[Problem], Array], problem: Problem) -> tuple[Array, None]:
    return method(problem), None


def _one_call(problem: Problem) -> tuple[Array, int]:
    solution = lstsq(problem.A, *problem.arguments)
    return solution.x, solution.iterations


LSMR_PEER, GRAM_PEER, ONE_CALL = "SciPy lsmr", "dense Gram Cholesky", "`lstsq(A, b, U, V)`"
SKETCH, MULTIGRID = "LSQR, Sketch", "LSQR, AMG"
KRYLOV: dict[str, Peer] = {f"SciPy {name}": partial(_iterated, name) for name in ("lsmr", "lsqr")}
GRAM: dict[str, Peer] = {GRAM_PEER: partial(_direct, Problem.by_normal_equations)}
AUTO: dict[str, Build] = {"`factorize`": factorize}
ENGINES: dict[str, Build] = {
    f"Cholesky, {engine}": partial(SparseCholesky, engine=engine.lower())
    for engine in ("SuperLU", "CHOLMOD")
    if engine == "SuperLU" or find_spec("cvxopt")
}


def _both(preconditioner: Any) -> dict[str, Build]:
    return {
        f"{method.__name__}, {type(preconditioner).__name__}": partial(
            method, preconditioner=preconditioner
        )
        for method in (LSQR, LSMR)
    }


def _collinear(m: int, n: int, density: float = 0.01) -> sp.csr_array:
    """Return pairs of columns, from barely to nearly parallel, for a condition near 500."""
    rng = np.random.default_rng(0)
    first = sp.random_array(
        (m, n // 2), density=density, format="csr", rng=rng, data_sampler=rng.standard_normal
    )
    second = first.copy()
    second.data += np.geomspace(1, 4.6e-3, n // 2)[first.indices] * rng.standard_normal(first.nnz)
    return sp.hstack([first, second], format="csr")


def _gradient(side: int) -> sp.csr_array:
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    identity = sp.eye_array(side)
    parts = sp.kron(identity, step, format="csr"), sp.kron(step, identity, format="csr")
    return sp.vstack(parts, format="csr")


def _reference(problem: Problem) -> Array:
    return problem.reference(superlu(shifted_gram(problem.A)))


@dataclass(frozen=True)
class Result:
    setup: float
    update: Seconds
    iterations: int | None
    error: Error
    memory: Bytes

    @property
    def total(self) -> float:
        return self.setup + self.update

    def row(self) -> Row:
        return {
            "set-up": Seconds(self.setup) if self.setup else "",
            "per update": self.update,
            "iterations": "" if self.iterations is None else self.iterations,
            "error": self.error,
            "peak memory": self.memory,
        }

    def against(self, peer: "Result") -> Row:
        saved = peer.update - self.update
        return {
            "speed-up": Ratio(peer.update / self.update),
            "with set-up": Ratio(peer.update / self.total),
            "updates to break even": math.ceil(self.setup / saved) if saved > 0 else "never",
        }


def _backend(run: Run, problem: Problem, build: Build) -> tuple[Any, ...]:
    setup, solver = run.time(build, problem.A)
    update, solution = run.time(lstsq, solver, *problem.arguments)
    return setup, update, solution.x, solution.iterations


def _scratch(run: Run, problem: Problem, peer: Peer) -> tuple[Any, ...]:
    seconds, answer = run.time(peer, problem)
    return 0, seconds, *answer


def _measure(
    run: Run, problem: Problem, reference: Array, backends: dict[str, Build], peers: dict[str, Peer]
) -> dict[str, Result]:
    """Run each method in a process of its own, so that memory taken by C code counts too."""
    results = {}
    for name, method in progress((backends | peers).items()):
        job = _backend if name in backends else _scratch
        (setup, update, x, iterations), memory = isolated(job, run, problem, method)
        results[name] = Result(setup, update, iterations, error(x, reference), memory)
    return results


def _idle(problem: Problem) -> Bytes:
    return isolated(str, problem)[1]


def _table(title: str, problem: Problem, results: dict[str, Result]) -> Table:
    peer = results[LSMR_PEER]
    return Table(
        f"{title}, {problem}",
        [
            {"method": name} | result.row() | (result.against(peer) if result.setup else {})
            for name, result in results.items()
        ],
        f"Speed-up and break-even are against {LSMR_PEER} at tolerances of "
        f"{problems.TOLERANCE:g}. Errors are relative, against a solution refined in "
        "extended precision. Memory is that of a whole process; with only the data it is "
        f"{_idle(problem)}.",
    )


def collinear(run: Run) -> Iterator[Table]:
    problem = Problem.around(_collinear(*run.size((100_000, 500), (3000, 20))), 10)
    peers = KRYLOV | GRAM | {"numpy lstsq": partial(_direct, Problem.by_lstsq)}
    results = _measure(run, problem, _reference(problem), _both(Sketch()) | AUTO, peers)
    cond = np.sqrt(np.linalg.cond((problem.A.T @ problem.A).toarray()))
    yield _table(f"Nearly collinear pairs of columns, 1% dense, cond {cond:.0f}", problem, results)
    ours, peer = results[SKETCH], results[LSMR_PEER].update
    yield targets(
        f"{SKETCH} against {LSMR_PEER}",
        {
            "iterations": target(ours.iterations or 0, "≤", 50),
            "error": target(ours.error, "≤", 1e-11),
            "speed-up per update": target(Ratio(peer / ours.update), "≥", 30),
            "speed-up with set-up": target(Ratio(peer / ours.total), "≥", 10),
        },
    )


def grid(run: Run) -> Iterator[Table]:
    side = run.size(300, 20)
    problem = Problem.around(_gradient(side), 3)
    results = _measure(run, problem, _reference(problem), ENGINES | _both(AMG()) | AUTO, KRYLOV)
    yield _table(f"Gradient on a {side}×{side} grid", problem, results)
    yield targets(
        "Speed-up per update",
        {
            name: target(Ratio(results[LSMR_PEER].update / results[name].update), "≥", bound)
            for name, bound in (dict.fromkeys(ENGINES, 25) | {MULTIGRID: 10}).items()
        },
        "With dense U and V the updated matrix is dense, and too large to factorise from scratch.",
    )


def fit2p(run: Run) -> Iterator[Table]:
    A, b = (
        sp.csr_array(scipy.io.mmread(data(f"matrices/lp_fit2p_T{part}.mtx.gz"), spmatrix=False))
        for part in ("", "_b")
    )
    problem = Problem.around(A[:, : run.size(None, 100)], 3, b.toarray().ravel())
    reference = problem.reference(problems.cholesky(shifted_gram(problem.A).toarray()))
    results = _measure(run, problem, reference, ENGINES | AUTO, KRYLOV | GRAM)
    yield _table("lp_fit2p transposed, which has dense rows", problem, results)
    yield targets(
        f"Speed-up over {GRAM_PEER}, set-up included",
        {
            name: target(Ratio(results[GRAM_PEER].total / results[name].total), "≥", 10)
            for name in ENGINES
        },
    )


def insteval(run: Run) -> Iterator[Table]:
    frame = problems.insteval(run)
    problem = Problem.around(dummies(frame.s, frame.d), 3, frame.y.to_numpy(float))
    backends = ENGINES | {"LSQR, Jacobi": _both(Jacobi())["LSQR, Jacobi"]} | AUTO
    results = _measure(run, problem, _reference(problem), backends, KRYLOV | GRAM)
    yield _table("InstEval, student and lecturer dummies", problem, results)


def easy(run: Run) -> Iterator[Table]:
    problem = Problem.around(problems.scattered(*run.size((1_000_000, 100_000), (2000, 200))), 3)
    results = _measure(run, problem, problem.reference(), AUTO, {ONE_CALL: _one_call} | KRYLOV)
    yield _table("Random, 5 entries a row", problem, results)
    ours = results[ONE_CALL]
    yield targets(
        f"{ONE_CALL} on that problem",
        {
            f"time ÷ {LSMR_PEER}": target(Ratio(ours.total / results[LSMR_PEER].total), "≤", 2),
            "peak memory": target(ours.memory, "≤", 2e9),
        },
    )


def scaling(run: Run) -> Iterator[Table]:
    m, n, side = run.size((100_000, 500, 200), (3000, 20, 10))
    rows: list[Row] = []
    for preconditioner, matrices in [
        (Sketch(), (_collinear(k * m, n) for k in (1, 10))),
        (AMG(), (_gradient(round(side * k**0.5)) for k in (1, 10))),
    ]:
        (name, build), _ = _both(preconditioner).items()
        figures: list[Any] = []
        for A in matrices:
            problem = Problem.around(A, 10 if name == SKETCH else 3)
            result = _measure(run, problem, _reference(problem), {name: build}, {})[name]
            extra = Bytes(max(result.memory - _idle(problem), 1))
            rows.append({"method": name, "problem": str(problem)} | result.row())
            rows[-1]["beyond the data"] = extra
            figures.append((result.setup, result.update, result.iterations, extra))
        keys = "set-up", "per update", "iterations", "beyond the data"
        growth = zip(keys, np.divide(figures[1], figures[0]), strict=True)
        rows.append({"method": name, "problem": "growth"} | {k: Ratio(v) for k, v in growth})
    yield Table(
        "Ten times the rows (sketch), and ten times the unknowns (AMG)",
        rows,
        "Linear cost means growth of 1× in iterations, and of 10× in time and memory.",
    )


def factor_scaling(run: Run) -> Iterator[Table]:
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


class Counting(LinearOperator):
    """A real matrix that counts the vectors that it, or its transpose, is applied to."""

    def __init__(self, A: sp.csr_array) -> None:
        super().__init__(dtype=A.dtype, shape=A.shape)
        self.A, self.count = A, 0

    def _matmat(self, X: Array) -> Array:
        self.count += X.shape[1]
        return self.A @ X

    def _rmatmat(self, Y: Array) -> Array:
        self.count += Y.shape[1]
        return self.A.T @ Y

    def taken(self) -> int:
        """Return the count since the last call."""
        count, self.count = self.count, 0
        return count


def _counts(problem: Problem, reference: Array, preconditioner: Any) -> Row:
    A, (b, U, V) = Counting(problem.A), problem.arguments
    solver, setup = LSQR(A, preconditioner=preconditioner), A.taken()
    _, base = lstsq(solver, b), A.taken()
    x, updated = PseudoinverseUpdate(solver, U, V) @ b, A.taken()
    unrefined, route = PseudoinverseUpdate(solver, U, V, refine=False) @ b, A.taken()
    bound = 1.5 * base + 2 * U.shape[1]
    return {
        "set-up": setup,
        "base solve": base,
        "updated solve": target(updated, "≤", bound)
        if isinstance(preconditioner, Sketch)
        else updated,
        "÷ base": Ratio(updated / base),
        "error": error(x, reference),
        "`refine=False`": route,
        "its error": error(unrefined, reference),
    }


def products(run: Run) -> Iterator[Table]:
    m, n, side = run.size((10_000, 100, 50), (300, 14, 5))
    mesh = _gradient(side)
    # The paper's route needs full rank, so one more row fixes the constant.
    mesh = sp.vstack([mesh, sp.eye_array(1, side**2)], format="csr")
    cycle = pyamg.ruge_stuben_solver(sp.csr_array(mesh.T @ mesh)).aspreconditioner()
    simple = {"none": None, "Jacobi": Jacobi()}
    sketches = {f"Sketch, {kind}": Sketch(kind) for kind in ("sparse", "dct", "gaussian")}
    for title, problem, preconditioners in [
        ("nearly collinear pairs", Problem.around(_collinear(m, n, 0.05), 10), simple | sketches),
        ("gradient on a grid", Problem.around(mesh, 3), simple | {"a PyAMG cycle": cycle}),
    ]:
        reference = _reference(problem)
        yield Table(
            f"Products of LSQR with A or Aᵀ: {title}, {problem}",
            [
                {"preconditioner": name} | _counts(problem, reference, preconditioner)
                for name, preconditioner in progress(preconditioners.items())
            ],
            "A is a LinearOperator, and a block counts once per column. The updated solve includes "
            "the update.",
        )


CASES = {
    case.__name__: case
    for case in (collinear, grid, fit2p, insteval, easy, scaling, factor_scaling, products)
}
