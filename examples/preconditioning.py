"""A study of preconditioners for LSQR after a low-rank change, in the manner of Gould and Scott.

Each preconditioner is built for A, and then serves A + U Vᵀ: stale, and updated. Every run stops
by the same rule. Pass Matrix Market files, or nothing for three matrices that are made here.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import norm
from scipy.spatial import KDTree

from woodbury_iter import (
    AMG,
    LSQR,
    ConvergenceError,
    IncompleteCholesky,
    Jacobi,
    PseudoinverseUpdate,
    Sketch,
    Solution,
    lstsq,
)

try:
    from matplotlib.figure import Figure
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. This example needs the extra "examples": pip install ".[examples]"')

# To try your own, add a function of A that returns an approximation of inv(A.H @ A).
PRECONDITIONERS: dict[str, Callable[[sp.csr_array], object]] = {
    "none": lambda A: None,
    "Jacobi": lambda A: Jacobi(),
    "incomplete Cholesky": lambda A: IncompleteCholesky(),
    "multigrid": lambda A: AMG(),
    "sketch": lambda A: Sketch(),
}
NEIGHBOURS = 12


class Run(NamedTuple):
    preconditioner: str
    state: str
    setup: float
    seconds: float  # of the solve, with any update of the preconditioner
    solution: Solution

    @property
    def total(self) -> float:
        return self.setup + self.seconds if self.solution.converged else np.inf


def own_matrices(n: int, rng: np.random.Generator) -> dict[str, sp.csr_array]:
    """Return a levelling network, a deblurring problem, and a design with unequal columns."""
    stations, eye = rng.random((n, 2)), sp.eye_array(n, format="csr")
    i = np.repeat(np.arange(n), NEIGHBOURS)
    j = KDTree(stations).query(stations, NEIGHBOURS + 1)[1][:, 1:].ravel()
    levelling = sp.diags_array(10 ** (1.5 * stations[i, 0])) @ (eye[i] - eye[j])
    offsets = np.arange(-4, 5)
    blur = sp.diags_array(list(np.exp(-(offsets**2) / 4)), offsets=list(offsets), shape=(n, n))
    design = sp.random_array((8 * n, n), density=4 / n, rng=rng)
    return {
        "levelling": sp.vstack([levelling, eye[[0]]], format="csr"),
        "deblurring": sp.vstack([blur, eye / 50], format="csr"),
        "design": sp.csr_array(design @ sp.diags_array(np.geomspace(1, 100, n))),
    }


def read(path: Path) -> sp.csr_array:
    """Return the matrix of a file, transposed if it is wide, as is usual in such studies."""
    A = sp.csr_array(scipy.io.mmread(path, spmatrix=False)) * 1.0
    return A if A.shape[0] >= A.shape[1] else sp.csr_array(A.T)


def timed(*arguments: object) -> tuple[float, Solution]:
    start = time.perf_counter()
    try:
        solution = lstsq(*arguments)
    except ConvergenceError as error:
        solution = error.solution
    return time.perf_counter() - start, solution


def study(A: sp.csr_array, args: argparse.Namespace, rng: np.random.Generator) -> Iterator[Run]:
    """Yield the runs on one matrix. Each term of the change is as large as a typical column."""
    (m, n), options = A.shape, {"gtol": args.gtol, "maxiter": args.maxiter}
    U, b = rng.standard_normal((m, args.rank)) / m**0.5, rng.standard_normal(m)
    V = rng.standard_normal((n, args.rank)) * norm(A, axis=0)[:, None] / n**0.5
    for name, make in PRECONDITIONERS.items():
        start = time.perf_counter()
        try:
            solver = LSQR(A, preconditioner=make(A), **options)
        except MemoryError as error:
            print(f"{name} is left out: {error}")
            continue
        setup, before = time.perf_counter() - start, PseudoinverseUpdate(solver)
        if (M := before.preconditioner) is not None:
            stale = LSQR(before.update(U, V).matrix, preconditioner=M, **options)
            yield Run(name, "stale", setup, *timed(stale, b))
        yield Run(name, "updated" * (M is not None), setup, *timed(solver, b, U, V))


def draw(results: dict[str, list[Run]]) -> "Figure":
    """Draw each matrix's convergence curves, and Dolan and Moré's performance profile."""
    rows = len(results) // 2 + 1
    figure = Figure(figsize=(11, 3.6 * rows), layout="constrained")
    ratios: dict[tuple[str, str], list[float]] = {}

    def style(name: str, state: str) -> dict[str, str]:
        colour, label = f"C{list(PRECONDITIONERS).index(name)}", f"{name} {state}"
        return {"color": colour, "linestyle": "--" if state == "stale" else "-", "label": label}

    for k, (title, runs) in enumerate(results.items()):
        axes, best = figure.add_subplot(rows, 2, k + 1), min(run.total for run in runs)
        for run in runs:
            history = run.solution.history
            curve = history.gradient_norms / history.residual_norms
            axes.loglog(
                np.arange(len(curve)) + 1, curve, marker=".", markevery=[-1], **style(*run[:2])
            )
            ratios.setdefault(run[:2], []).append(run.total / best if best < np.inf else np.inf)
        axes.set(title=title, xlabel="iteration", ylabel="‖Aᵀr‖ / ‖r‖")
    axes, limits = figure.add_subplot(rows, 2, len(results) + 1), np.geomspace(1, 1000, 300)
    for key, found in ratios.items():
        solved = (np.array(found)[:, None] <= limits).sum(axis=0) / len(results)
        axes.semilogx(limits, solved, **style(*key))
    axes.set(title="performance profile", xlabel="time over the best", ylabel="share solved")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="Matrix Market files")
    parser.add_argument("--size", type=int, default=800, help="columns without files (800)")
    parser.add_argument("--rank", type=int, default=10, help="rank of the change (10)")
    parser.add_argument("--gtol", type=float, default=1e-6, help="stopping rule (1e-6)")
    parser.add_argument("--maxiter", type=int, default=20_000, help="iterations (20000)")
    parser.add_argument("--plot", type=Path, default="preconditioning.png", help="output")
    args, rng = parser.parse_args(argv), np.random.default_rng(0)
    if args.size <= NEIGHBOURS or min(args.rank, args.maxiter) < 1 or not 0 < args.gtol < 1:
        parser.error(f"need --size > {NEIGHBOURS}, --rank >= 1, --maxiter >= 1, 0 < --gtol < 1")
    try:
        matrices = {str(path): read(path) for path in args.files} or own_matrices(args.size, rng)
    except (OSError, ValueError, EOFError) as error:
        parser.error(f"a file cannot be read as Matrix Market: {error}")

    results: dict[str, list[Run]] = {}
    for title, A in matrices.items():
        print(f"\n{title}: {A.shape[0]} x {A.shape[1]}, {A.nnz} entries")
        print(f"{'preconditioner':28} set-up, s  iterations  products   solve, s")
        for run in study(A, args, rng):
            found, label = run.solution, f"{run.preconditioner} {run.state}"
            figures = (
                f"{run.setup:9.3f} {found.iterations:11} {found.products:9} {run.seconds:10.3f}"
            )
            print(f"{label:28} {figures}{'  not converged' * (not found.converged)}")
            results.setdefault(title, []).append(run)
    draw(results).savefig(args.plot)
    print(f"\nplot saved to {args.plot}")


if __name__ == "__main__":
    main()
