"""The paper's experiment: Gaussian data, over a grid of widths and update ranks."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from woodbury_iter import DenseQR, PseudoinverseUpdate, lstsq

from .harness import Run, progress
from .problems import Problem, cholesky, error, gaussian
from .report import Ratio, Table, target, targets

RANKS = 10, 20, 30
# The peers that start from scratch cost the same for every r, and are timed at this one.
MIDDLE = 20
SCRATCH = {
    "QR": Problem.by_qr,
    "numpy lstsq": Problem.by_lstsq,
    "normal equations": Problem.by_normal_equations,
}
PLAIN, GIVEN = "plain", "plain given x0"


def _given_x0(solver: DenseQR, problem: Problem, x0: Any) -> Any:
    return PseudoinverseUpdate(solver, problem.U, problem.V).solve(problem.b, base_solution=x0).x


def _width(run: Run, m: int, n: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the row of the peers that start from scratch, and one row for each rank."""
    A = gaussian(m, n)
    setup, solver = run.time(DenseQR, A, once=True)
    solve, problems = cholesky(A.T @ A), {r: Problem.around(A, r) for r in RANKS}
    references = {r: problem.reference(solve) for r, problem in problems.items()}
    scratch, rows = {"n": n, "DenseQR(A)": setup}, []
    for name, peer in SCRATCH.items():
        scratch[name], x = run.time(peer, problems[MIDDLE], once=True)
        scratch[f"error: {name}"] = error(x, references[MIDDLE])
    for r, problem in problems.items():
        x0 = solve(A.T @ problem.b)
        ours, by_paper = partial(lstsq, solver, *problem.arguments), problem.by_paper
        seconds, plain, given = run.race(
            ours, partial(by_paper, solve), partial(by_paper, solve, x0), apart=True
        )
        raced, floor = problem.against_floor(run, solver)
        stepwise = run.time(_given_x0, solver, problem, x0)
        peers = {name: scratch[name] for name in SCRATCH} | {PLAIN: plain, GIVEN: given}
        rows.append(
            {"n": n, "r": r, "lstsq": seconds}
            | {f"over {name}": Ratio(peer / seconds) for name, peer in peers.items()}
            | {
                "lstsq ÷ floor": Ratio(raced / floor),
                "P.solve given x0 ÷ floor": Ratio(stepwise.seconds / floor),
                "error": max(error(x, references[r]) for x in (ours().x, stepwise.value)),
                "error: plain": error(by_paper(solve), references[r]),
            }
        )
    return scratch, rows


def _plot(rows: list[dict[str, Any]], m: int, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(f"lstsq(solver, b, U, V) on Gaussian data, m = {m:,}")
    panels = {
        "over QR": "speed-up over QR from scratch",
        "lstsq ÷ floor": "time ÷ that of one product AᵀU",
    }
    left, right = figure.subplots(1, 2)
    for axes, (key, label) in zip((left, right), panels.items(), strict=True):
        for r, marker in zip(RANKS, "os^", strict=True):
            points = [(row["n"], row[key]) for row in rows if row["r"] == r]
            axes.plot(*zip(*points, strict=True), marker=marker, label=f"r = {r}")
        axes.set(xlabel="columns n", ylabel=label, ylim=(0, 1.1 * max(row[key] for row in rows)))
        axes.grid(alpha=0.3)
    left.axhline(20, color="grey", linestyle="--", label="the paper's least, 20×")
    right.axhline(1, color="grey", linestyle="--")
    left.legend()
    figure.savefig(path, dpi=130)


def grid(run: Run) -> Iterator[Table]:
    m, widths = run.size((100_000, range(100, 1001, 100)), (500, range(40, 81, 40)))
    results = [_width(run, m, n) for n in progress(widths)]
    rows = [row for _, each in results for row in each]
    if run.out:
        _plot(rows, m, run.out / "speedup.png")

    def least(name: str) -> Ratio:
        return min(row[f"over {name}"] for row in rows)

    yield Table(
        f"Speed-up of lstsq(solver, b, U, V), m = {m:,}",
        rows,
        '"Plain" is the paper\'s algorithm in NumPy and SciPy, and the floor is one product of '
        "Aᵀ with U. Errors are relative, against a solution refined in extended precision; "
        "ours is the worse of `lstsq` and `P.solve`.",
    )
    yield Table(
        "Set-up, and the peers that start from scratch",
        [scratch for scratch, _ in results],
        f"These cost the same for every r, so each is timed once per n, at r = {MIDDLE}.",
    )
    yield targets(
        "The worst point of the grid",
        {
            "speed-up over QR from scratch": target(least("QR"), "≥", 20),
            "speed-up over the plain algorithm": target(least(PLAIN), "≥", 1),
            "time ÷ the plain algorithm given x0": target(Ratio(1 / least(GIVEN)), "≤", 1.25),
            "error": max(row["error"] for row in rows),
        },
    )


CASES = {"grid": grid}
