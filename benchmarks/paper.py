"""The paper's experiment: Gaussian data, over a grid of widths and update ranks."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
from matplotlib.figure import Figure

from woodbury_iter import factorize, lstsq

from .harness import Array, Run, difference
from .peers import Solve, gram_update, woodbury
from .report import Ratio, Table

RANKS = 10, 20, 30
OVER_QR, OVER_FLOOR = "speed-up over QR", "÷ one product AᵀU"


def _by_qr(A: Array, b: Array, U: Array, V: Array) -> Array:
    c, R = la.qr_multiply(A + U @ V.T, b, overwrite_a=True)
    return la.solve_triangular(R, c)


def _by_numpy(A: Array, b: Array, U: Array, V: Array) -> Array:
    return np.linalg.lstsq(A + U @ V.T, b)[0]


def _by_paper(solve: Solve, A: Array, b: Array, U: Array, V: Array) -> Array:
    return woodbury(solve, *gram_update((U.T @ A).T, U, V))(b @ A + V @ (b @ U))


def _width(run: Run, m: int, n: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the row of what starts from scratch, and one row for each rank."""
    normal = np.random.default_rng(0).standard_normal
    A, b = normal((m, n)), normal(m)
    updates = {r: (normal((m, r)), normal((n, r))) for r in RANKS}
    setup, solver = run.time(factorize, A)
    # The peers that start from scratch cost the same for every rank, and are timed at one.
    qr, numpy = (run.time(peer, A, b, *updates[RANKS[1]]) for peer in (_by_qr, _by_numpy))
    scratch = {"n": n, "`factorize`": setup, "QR": qr.seconds, "NumPy": numpy.seconds}
    scratch["we differ from QR by"] = difference(lstsq(solver, b, *updates[RANKS[1]]).x, qr.value)
    rows, solve = [], partial(np.matmul, np.linalg.inv(A.T @ A))
    for r, (U, V) in updates.items():
        ours, plain = run.time(lstsq, solver, b, U, V), run.time(_by_paper, solve, A, b, U, V)
        row = {"n": n, "r": r, "`lstsq`": ours.seconds, OVER_QR: Ratio(qr.seconds / ours.seconds)}
        row["over NumPy"] = Ratio(numpy.seconds / ours.seconds)
        row["over the formula"] = Ratio(plain.seconds / ours.seconds)
        row[OVER_FLOOR] = Ratio(ours.seconds / run.time(np.matmul, U.T, A).seconds)
        rows.append(row | {"the formula differs by": difference(plain.value, ours.value.x)})
    return scratch, rows


def _plot(rows: list[dict[str, Any]], m: int, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(f"lstsq(solver, b, U, V) on Gaussian data, m = {m:,}")
    panels = {
        OVER_QR: "speed-up over QR from scratch",
        OVER_FLOOR: "time ÷ that of one product AᵀU",
    }
    left, right = figure.subplots(1, 2)
    for axes, (key, label) in zip((left, right), panels.items(), strict=True):
        for r, marker in zip(RANKS, "os^", strict=True):
            points = [(row["n"], row[key]) for row in rows if row["r"] == r]
            axes.plot(*zip(*points, strict=True), marker=marker, label=f"r = {r}")
        axes.set(xlabel="columns n", ylabel=label, ylim=(0, 1.1 * max(row[key] for row in rows)))
        axes.grid(alpha=0.3)
    right.axhline(1, color="grey", linestyle="--")
    left.legend()
    figure.savefig(path, dpi=130)


def grid(run: Run) -> Iterator[Table]:
    m, widths = run.size((100_000, (100, 250, 500, 1000)), (500, (40, 80)))
    results = [_width(run, m, n) for n in widths]
    rows = [row for _, each in results for row in each]
    if run.out:
        _plot(rows, m, run.out / "speedup.png")
    yield Table(
        f"An update of rank r and a solve, {m:,}×n",
        rows,
        "The formula is the paper's, in NumPy, given the inverse of the Gram matrix.",
    )
    yield Table("What starts from scratch", [scratch for scratch, _ in results])


CASES = {"grid": grid}
