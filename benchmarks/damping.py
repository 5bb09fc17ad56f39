"""What `choose_damp` and `variances` cost beside the decompositions that they need."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from woodbury_iter import PseudoinverseUpdate, SparseCholesky, choose_damp
from woodbury_iter._sparse.selected import SelectedInverse

from .harness import ENGINES, Run, installed
from .loops import grid, noise
from .problems import Array, Problem, error, gaussian, superlu
from .report import Ratio, Row, Table, target


def _gcv_by_svd(A: Array, b: Array, damps: Array) -> Array:
    U, s, _ = np.linalg.svd(A, full_matrices=False)
    filters = s**2 / (s**2 + damps[:, None] ** 2)
    residuals = np.linalg.norm(b - (filters * (b @ U)) @ U.T, axis=1)
    return len(b) * (residuals / (len(b) - filters.sum(axis=1))) ** 2


def dense(run: Run) -> Iterator[Table]:
    m, n = run.size((5000, 500), (200, 20))
    A = gaussian(m, n) * np.geomspace(1, 1e-4, n) / m**0.5
    A = A @ np.linalg.qr(gaussian(n, n))[0]
    b, damps = A @ noise(n) + 0.01 * noise(m)[::-1], np.geomspace(1e-5, 10, 50)
    svd = run.time(lambda: np.linalg.svd(A, full_matrices=False)).seconds
    rows = []
    for name, L in ("the identity", None), ("first differences", np.diff(np.eye(n), axis=0)):
        ours, choice = run.time(lambda L=L: choose_damp(A, b, penalty=L, damps=damps))
        row: Row = {"penalty": name, "`choose_damp`": ours, "one SVD": svd}
        row["ratio"] = target(Ratio(ours / svd), "≤", 2)
        if L is None:
            row["error of the scores"] = error(choice.scores, _gcv_by_svd(A, b, damps))
        rows.append(row)
    yield Table(f"GCV with {len(damps)} candidates on a dense {m:,}×{n} matrix", rows)


def _gcv_by_loop(y: Array, L: sp.csr_array, damps: Array) -> Array:
    n, scores, inverse = len(y), [], None
    unit, roughness = sp.eye_array(n, format="csr"), (L.T @ L).tocsr()
    block = 1 + np.arange(n) // 2
    order = np.argsort(block & -block, kind="stable")  # nested dissection, as in `choose_damp`
    for damp in damps:
        inverse = SelectedInverse(unit + damp**2 * roughness, order, like=inverse)
        residual = np.linalg.norm(y - inverse.solve(y))
        scores.append(n * (residual / (n - inverse.diagonal().sum())) ** 2)
    return np.array(scores)


def smoother(run: Run) -> Iterator[Table]:
    n, damps = run.size(100_000, 1000), np.geomspace(1, 1e4, run.size(50, 5))
    y = np.sin(np.arange(n) / 50) + 0.3 * noise(n)
    L = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    ours, choice = run.time(lambda: choose_damp(sp.eye_array(n), y, penalty=L, damps=damps))
    loop, scores = run.time(_gcv_by_loop, y, L, damps)
    row: Row = {"`choose_damp`": ours, "loop": loop, "ratio": target(Ratio(ours / loop), "≤", 1.5)}
    yield Table(
        f"GCV with {len(damps)} candidates for a smoother of {n:,} points",
        [row | {"difference of the scores": error(choice.scores, scores)}],
        "The loop has the same ordering, and one symbolic analysis. For each candidate it "
        "factorises, solves once without refinement, and takes the trace by selected inversion.",
    )


def _updated_variances(solver: SparseCholesky, problem: Problem) -> Array:
    return PseudoinverseUpdate(solver, problem.U, problem.V).variances()


def _factorized(A: sp.csr_array) -> SparseCholesky:
    solver = SparseCholesky(A)
    assert PseudoinverseUpdate(solver).rank == A.shape[1]  # reading it builds the factor
    return solver


def variances(run: Run) -> Iterator[Table]:
    side, rows = run.size(300, 12), []
    problem = Problem.around(grid(side), 3)
    A, (X, Y) = problem.A, problem.gram_update()
    bare, solve = run.time(lambda: superlu(A.T @ A), once=True)
    sample = np.arange(0, side**2, side**2 // 10)
    units = (np.arange(side**2)[:, None] == sample).astype(float)
    Z, W = solve(X), solve(units)
    exact = (W - Z @ np.linalg.solve(np.eye(X.shape[1]) + Y.T @ Z, Y.T @ W))[sample].diagonal()
    for engine in ENGINES:
        with installed(engine):
            factor, solver = run.time(_factorized, A)
            ours, values = run.time(_updated_variances, solver, problem, once=True)
        row: Row = {"engine": engine, "factorisation": factor, "update and variances": ours}
        row |= {"ratio": target(Ratio(ours / factor), "≤", 5), "÷ `splu`": Ratio(ours / bare)}
        rows.append(row | {"error": error(values[sample], exact)})
    yield Table(
        f"All variances of a {side}×{side} grid after a dense update of rank 3",
        rows,
        f"Errors are those of {len(sample)} entries, against `splu` and Woodbury's identity.",
    )


CASES = {case.__name__: case for case in (dense, smoother, variances)}
