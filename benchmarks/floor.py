"""Dense solves against the least that they could cost."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from woodbury_iter import DenseQR, PseudoinverseUpdate, edits, lstsq

from .harness import ROOT, Run, allocated
from .problems import Array, Problem, cholesky, error, gaussian
from .report import Bytes, Error, Ratio, Row, Seconds, Table, target, targets

ERRORS = "Errors are relative, against a solution refined in extended precision."
LAZY = {"cvxopt", "dask", "distributed", "matplotlib", "pandas", "pyamg", "sklearn", "tqdm"}


def _reference(problem: Problem) -> Array:
    return problem.reference(cholesky(problem.A.T @ problem.A))


def headline(run: Run) -> Iterator[Table]:
    m, n, r = run.size((100_000, 500, 20), (2000, 50, 3))
    problem = Problem.around(gaussian(m, n), r)
    A, reference = problem.A, _reference(problem)
    setup, solver = run.time(DenseQR, A)
    (ours, floor), solution = problem.against_floor(run, solver), lstsq(solver, *problem.arguments)
    qr, numpy = run.time(problem.by_qr), run.time(np.linalg.lstsq, problem.formed(), problem.b)
    yield Table(
        f"One update, {problem}",
        [
            {"method": name, "time": seconds, "error": error(x, reference)}
            for name, seconds, x in [
                ("`lstsq(solver, b, U, V)`", ours, solution.x),
                ("QR from scratch", *qr),
                ("`numpy.linalg.lstsq`, matrix already formed", numpy.seconds, numpy.value[0]),
            ]
        ]
        + [{"method": "`DenseQR(A)`, once", "time": setup}],
        ERRORS,
    )
    thin = (m + n) * r * A.itemsize
    yield targets(
        "The same update, in ratios",
        {
            "speed-up over QR from scratch": target(Ratio(qr.seconds / ours), "≥", 65),
            "time ÷ one product AᵀU": target(Ratio(ours / floor), "≤", 1.5),
            "forward error": target(error(solution.x, reference), "≤", 3e-14),
            "extra memory ÷ the size of U and V": target(
                Ratio(allocated(lstsq, solver, *problem.arguments) / thin), "≤", 3
            ),
            "`DenseQR`: speed-up over numpy": target(Ratio(numpy.seconds / setup), "≥", 2),
            "`DenseQR`: extra memory ÷ the size of A": target(
                Ratio(allocated(DenseQR, A) / A.nbytes), "≤", 0.25
            ),
        },
        f"Memory is the peak by tracemalloc. A takes {Bytes(A.nbytes)}, U and V {Bytes(thin)}.",
    )


def layouts(run: Run) -> Iterator[Table]:
    m, rows = run.size(100_000, 500), list[Row]()
    for n, r, bound in (500, 20, 1.25), (1000, 10, 1.25), (100, 30, 1.8):
        drawn = Problem.around(gaussian(m, run.size(n, n // 10)), r)
        reference = _reference(drawn)
        for order, arrange in ("C", np.ascontiguousarray), ("F", np.asfortranarray):
            problem = replace(drawn, A=arrange(drawn.A))
            solver = DenseQR(problem.A)
            seconds, floor = problem.against_floor(run, solver)
            solution = lstsq(solver, *problem.arguments)
            rows.append(
                {
                    "problem": str(problem),
                    "order": order,
                    "lstsq": seconds,
                    "AᵀU": floor,
                    "ratio": target(Ratio(seconds / floor), "≤", bound),
                    "error": error(solution.x, reference),
                }
            )
    yield Table("Against one product of Aᵀ with U, in its faster layout", rows, ERRORS)


def _edited(run: Run, m: int, n: int) -> dict[str, tuple[Seconds, Error]]:
    A, c, new = gaussian(m, n), np.ones(n), np.random.default_rng(1).standard_normal((1, n))
    solver, G, old = DenseQR(A), A.T @ A, A[[m // 2]]
    gain, loss, results = new.T @ new, old.T @ old, {}
    for edit, arguments, gram in [
        (edits.delete_rows, ([m // 2],), G - loss),
        (edits.append_rows, (new,), G + gain),
        (edits.replace_rows, ([m // 2], new), G - loss + gain),
    ]:
        seconds, z = run.time(lambda f, rest: f(solver, *rest).gram_inverse @ c, edit, arguments)
        results[edit.__name__] = seconds, error(z, np.linalg.solve(gram, c))
    return results


def row_edit(run: Run) -> Iterator[Table]:
    few, many, n = run.size((20_000, 400_000, 200), (100, 2000, 10))
    short, tall = _edited(run, few, n), _edited(run, many, n)
    yield Table(
        f"A one-row edit and one `gram_inverse` product, n = {n}",
        [
            {
                "edit": f"`{name}`",
                f"{few:,} rows": short[name][0],
                f"{many:,} rows": seconds,
                "ratio": target(Ratio(seconds / short[name][0]), "≤", 2),
                "error": max(wrong, short[name][1]),
            }
            for name, (seconds, wrong) in tall.items()
        ],
        "Errors are relative, against LAPACK on the edited Gram matrix.",
    )


def tiny(run: Run) -> Iterator[Table]:
    problem = Problem.around(gaussian(200, 10), 1)
    solver, reference, (b, U, V) = DenseQR(problem.A), _reference(problem), problem.arguments
    ours = {
        "`lstsq(solver, b, U, V)`": lambda: lstsq(solver, b, U, V).x,
        "`PseudoinverseUpdate(solver, U, V) @ b`": lambda: PseudoinverseUpdate(solver, U, V) @ b,
    }
    peer, *times = run.race(problem.by_lstsq, *ours.values(), batch=run.size(100, 1))
    x = problem.by_lstsq()
    rows: list[Row] = [
        {"method": "`numpy.linalg.lstsq` from scratch", "time": peer, "error": error(x, reference)}
    ]
    for (name, solve), seconds in zip(ours.items(), times, strict=True):
        row: Row = {"method": name, "time": seconds, "error": error(solve(), reference)}
        rows.append(row | {"ratio": target(Ratio(seconds / peer), "≤", 10)})
    yield Table(f"Where Python's overhead rules, {problem}", rows, ERRORS)


def block(run: Run) -> Iterator[Table]:
    m, n, r, k = run.size((100_000, 500, 20, 100), (500, 20, 3, 10))
    problem = Problem.around(gaussian(m, n), r)
    P = PseudoinverseUpdate(DenseQR(problem.A), problem.U, problem.V)
    B = np.random.default_rng(2).standard_normal((m, k))
    columns, reference = np.ascontiguousarray(B.T), np.linalg.lstsq(problem.formed(), B)[0]
    together, apart = run.time(P.dot, B), run.time(lambda: np.transpose([P @ b for b in columns]))
    yield targets(
        f"{k} right-hand sides, {problem}",
        {
            "in one block": together.seconds,
            "one at a time": apart.seconds,
            "speed-up": target(Ratio(apart.seconds / together.seconds), "≥", 5),
            "error in one block": error(together.value, reference),
            "error one at a time": error(apart.value, reference),
        },
        "Errors are relative, against `numpy.linalg.lstsq`.",
    )


def _import(modules: str) -> tuple[float, set[str]]:
    """Return the time of an import in a fresh interpreter, and all that it loads."""
    code = (
        f"import sys, time; start = time.perf_counter(); import {modules}; "
        "print(time.perf_counter() - start, *sys.modules)"
    )
    seconds, *loaded = subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT, text=True
    ).split()
    return float(seconds), set(loaded)


def imports(run: Run) -> Iterator[Table]:
    (ours, loaded), (peer, _) = (
        min(_import(modules) for _ in range(run.size(3, 1)))
        for modules in ("woodbury_iter", "scipy.sparse.linalg")
    )
    yield targets(
        "Import, in a fresh interpreter",
        {
            "`import woodbury_iter`": Seconds(ours),
            "÷ `import scipy.sparse.linalg`": Ratio(ours / peer),
            "optional packages and PyAMG loaded": target(len(LAZY & loaded), "≤", 0),
        },
        ", ".join(sorted(LAZY & loaded)),
    )


CASES = {case.__name__: case for case in (headline, layouts, row_edit, tiny, block, imports)}
