"""Problems that change in a loop, beside a few lines of SciPy and beside solving from scratch."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from copy import deepcopy
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.linalg.lapack import dtpqrt, dtrtrs

from woodbury_iter import (
    DenseQR,
    PseudoinverseUpdate,
    RecursiveLeastSquares,
    SparseCholesky,
    edits,
    factorize,
    lstsq,
    regression,
)
from woodbury_iter._factors import qr

from .harness import Run, allocated, progress
from .problems import Array, Problem, error, gaussian, opposed, twins
from .report import Bytes, Ratio, Row, Seconds, Table, target, targets

# The name of an edit, and its arguments after the base.
Edit = tuple[Any, ...]

# Edits in a chain, and how many of the edited problems are also solved from scratch.
CHAIN, SAMPLED = 60, 3
KINDS = (
    "append_rows delete_rows replace_rows scale_rows "
    "append_columns delete_columns replace_columns center"
)


def noise(*shape: int) -> Array:
    return np.random.default_rng(1).standard_normal(shape)


def grid(side: int) -> sp.csr_array:
    """Return the differences between neighbours on a square grid, and a row that fixes one node."""
    D, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
    parts = sp.kron(D, eye, "csr"), sp.kron(eye, D, "csr"), sp.eye_array(1, side**2)
    return sp.csr_array(sp.vstack(parts))


def _per_step(run: Run, steps: int, loop: Callable[..., Array], *args: Any) -> tuple[Seconds, Any]:
    seconds, x = run.time(loop, *args)
    return Seconds(seconds / steps), x


def _compared(ours: tuple[Seconds, Any], peer: tuple[Seconds, Any], bound: float) -> Row:
    ratio = target(Ratio(ours[0] / peer[0]), "≤", bound)
    return {"ours": ours[0], "peer": peer[0], "ratio": ratio, "differ by": error(ours[1], peer[1])}


def _by_stream(data: Array, first: int, window: int | None = None) -> Array:
    stream = RecursiveLeastSquares(data.shape[1] - 1, window=window)
    stream.add(data[:first, :-1], data[:first, -1])
    for row in data[first:]:
        stream.add(row[:-1], row[-1])
        x = stream.solve().x
    return x


def _by_lapack(data: Array, first: int) -> Array:
    n = data.shape[1] - 1
    panel = min(16, n)
    T = dtpqrt(0, panel, np.zeros((n + 1, n + 1), order="F"), data[:first], True)[0]
    for row in data[first:, None]:
        T = dtpqrt(0, panel, T, row, True)[0]
        x = dtrtrs(T[:, :n], T[:n, n])[0]
    return x


def streams(run: Run) -> Iterator[Table]:
    rows: list[Row] = []
    steps = run.size(2000, 50)
    for n, bound in run.size([(20, 4), (200, 2)], [(5, 4)]):
        first = 4 * n
        data = gaussian(first + steps, n + 1)
        ours = _per_step(run, steps, _by_stream, data, first)
        peer = _per_step(run, steps, _by_lapack, data, first)
        rows.append({"loop": f"n = {n}", "against": "`tpqrt`, `trtrs`"})
        rows[-1] |= _compared(ours, peer, bound)
        windowed = _per_step(run, steps, _by_stream, data, first, first)
        exact = np.linalg.lstsq(data[-first:, :-1], data[-first:, -1])[0]
        rows.append({"loop": f"n = {n}, window of {first}", "against": "no window"})
        rows[-1] |= _compared(windowed, (ours[0], exact), 4)
        data[:, 0] = data[:, 1] + data[:, 2]
        dependent = _per_step(run, steps, _by_stream, data, first)
        exact = np.linalg.lstsq(data[:, :-1], data[:, -1])[0]
        rows.append({"loop": f"n = {n}, a dependent column", "against": "full rank"})
        rows[-1] |= _compared(dependent, (ours[0], exact), 10)
    yield Table(
        "`RecursiveLeastSquares`: add a row and solve",
        rows,
        f"Times are per step, over {steps:,} steps. The LAPACK calls work on the triangle of "
        "[A, b], and check neither the input nor the rank. The other solutions are compared with "
        "`numpy.linalg.lstsq` on the rows that count.",
    )


def _columns_by_edits(A: Array, b: Array, width: int) -> Array:
    P = PseudoinverseUpdate(A[:, :0])
    for j, column in enumerate(A.T):
        P = edits.append_columns(edits.delete_columns(P, 0) if j >= width else P, column)
        x = P @ b
    return x


def _columns_by_scipy(A: Array, b: Array, width: int) -> Array:
    Q, R = la.qr(A[:, :1], mode="economic")
    for j, column in enumerate(A.T):
        if j >= width:
            Q, R = la.qr_delete(Q, R, 0, which="col")
        if j:
            Q, R = la.qr_insert(Q, R, column, len(R), "col")
        x = la.solve_triangular(R, b @ Q)
    return x


def columns(run: Run) -> Iterator[Table]:
    rows: list[Row] = []
    for name, m, width, steps, bound in run.size(
        [
            ("forward selection", 500, 100, 100, 8),
            ("forward selection", 20_000, 200, 200, 2),
            ("window of columns", 100_000, 10, 100, 2),
        ],
        [("forward selection", 50, 6, 6, 8), ("window of columns", 50, 3, 8, 2)],
    ):
        problem = gaussian(steps, m).T, noise(m), width
        ours = _per_step(run, steps, _columns_by_edits, *problem)
        peer = _per_step(run, steps, _columns_by_scipy, *problem)
        rows.append({"loop": f"{name}, {m:,}×{width}"} | _compared(ours, peer, bound))
    yield Table(
        "Add a column and solve, beside SciPy's `qr_insert` and `qr_delete`",
        rows,
        "Times are per step, from no columns. A full window also loses its oldest column.",
    )


def _chain(base: Any, chain: list[Edit], b: Array) -> Array:
    for name, *arguments in chain:
        base = getattr(edits, name)(base, *arguments)
        x = base @ b[: base.shape[1]]
    return x


def _links(rng: np.random.Generator, side: int, count: int) -> sp.csr_array:
    """Return differences between diagonal neighbours on a `grid`."""
    i, eye = rng.integers(side - 1, size=(count, 2)) @ [side, 1], sp.eye_array(side**2).tocsr()
    return eye[i] - eye[i + side + 1]


def _fresh(A: Any, b: Array) -> Array:
    return lstsq(SparseCholesky(A), b[: A.shape[0]]).x


def graphs(run: Run) -> Iterator[Table]:
    rng, side, steps = np.random.default_rng(0), run.size(100, 8), run.size(200, 4)
    A, links = grid(side), [_links(rng, side, 3) for _ in range(steps)]
    b, solver = noise(A.shape[0] + 3 * steps), SparseCholesky(A)
    ours = _per_step(run, steps, _chain, solver, [("append_rows", B) for B in links], b)
    peer = run.time(_fresh, sp.vstack([A, *links], format="csr"), b)
    rows = [{"edit": f"3 more edges, {steps} times"} | _compared(ours, peer, 0.3)]
    for count in run.size((200, 800), (5,)):
        gone = rng.choice(A.shape[0] - 1, count, replace=False)
        ours = run.time(_chain, solver, [("delete_rows", gone)], b)
        peer = run.time(_fresh, _apply(A, "delete_rows", gone), b)
        rows.append({"edit": f"{count} rows deleted at once"} | _compared(ours, peer, 1.5))
    title = f"An edit and a solve on a grid of {side**2:,} nodes, beside a fresh `SparseCholesky`"
    yield Table(title, rows)


def _edit_only(base: Any, chain: list[Edit]) -> None:
    for name, *arguments in chain:
        base = getattr(edits, name)(base, *arguments)


def row_edits(run: Run) -> Iterator[Table]:
    n, count, times = run.size(20, 4), run.size(150, 6), {}
    for m in run.size((5000, 500_000), (50, 500)):
        rng, chain = np.random.default_rng(0), []
        for row in noise(count // 3, n):
            i, j = rng.integers(m, size=2)
            chain += [("append_rows", row), ("delete_rows", i), ("replace_rows", j, -2 * row)]
        times[f"{m:,}×{n}"] = run.time(_edit_only, factorize(gaussian(m, n)), chain).seconds
    short, tall = times.values()
    yield targets(
        f"{count} edits that append, delete and replace a row in turn, without solves",
        times | {"ratio": target(Ratio(tall / short), "≤", 2)},
    )


def _draw(rng: np.random.Generator, kind: str, A: Any, step: int) -> Edit:
    """Return an edit of one row or column. New entries are sparse if ``A`` is."""
    axis = int(kind.endswith("columns"))
    index, length = rng.integers(A.shape[axis] - step), A.shape[1 - axis]
    new = rng.standard_normal(length)
    if sp.issparse(A):
        where = rng.integers(length - 1) + np.arange(2)
        new = sp.csr_array((new[:2], where, [0, 2]), shape=(1, length))
    else:
        new = new[None]
    new = new.T if axis else new
    arguments = {"append": [new], "delete": [[index]], "replace": [[index], new]}
    return kind, *(arguments | {"scale": [[index], 2.0], "center": []})[kind.split("_")[0]]


def _apply(A: Any, kind: str, *arguments: Any) -> Any:
    """Make an edit without the library. A dense ``A`` may be overwritten."""
    if kind.endswith("columns"):
        flipped = (each.T if hasattr(each, "T") else each for each in arguments)
        return _apply(A.T, kind.replace("columns", "rows"), *flipped).T
    if kind == "center":
        return A - A.mean(axis=0)
    if kind == "append_rows":
        return sp.vstack([A, *arguments]).tocsr() if sp.issparse(A) else np.vstack([A, *arguments])
    rows, order = arguments[0], np.arange(A.shape[0])
    if kind == "delete_rows":
        return A[np.delete(order, rows)]
    new = arguments[1] * A[rows] if kind == "scale_rows" else arguments[1]
    if not sp.issparse(A):
        A[rows] = new
        return A
    order[rows] = len(order)
    return _apply(A, "append_rows", new)[order]


def chains(run: Run) -> Iterator[Table]:
    steps, rng = run.size(CHAIN, SAMPLED), np.random.default_rng(0)
    for A in gaussian(*run.size((20_000, 100), (60, 8))), grid(run.size(70, 5)):
        rows: list[Row] = []
        solver, b, is_sparse = factorize(A), noise(A.shape[0] + steps), sp.issparse(A)
        for kind in progress(KINDS.split()[: -1 if is_sparse else None]):
            chain = [_draw(rng, kind, A, step) for step in range(steps)]
            edited, fresh = A.copy(), []
            for step, edit in enumerate(chain, start=1):
                edited = _apply(edited, *edit)
                if step % (steps // SAMPLED) == 0:
                    given = edited, b[: edited.shape[0]]
                    fresh.append(min(run.time(lstsq, *given, once=True).seconds for _ in range(2)))
            total, x = run.time(_chain, solver, chain, b, once=True)
            peer = Seconds(np.mean(fresh))
            rows.append(
                {
                    "edit": f"`{kind}`",
                    "with a solve": target(Seconds(total / steps), "≤", 1.5 * peer + 1e-3),
                    "`lstsq` from scratch": peer,
                    "peak memory": allocated(_chain, solver, chain, b),
                    "differ by": error(x, lstsq(*given).x),
                }
            )
        size = Bytes(A.data.nbytes + A.indices.nbytes if is_sparse else A.nbytes)
        name = "a sparse grid" if is_sparse else "a dense matrix"
        yield Table(
            "Chains of {} edits on {}, {:,}×{:,} ({})".format(steps, name, *A.shape, size),
            rows,
            f"Times are per step. The solve from scratch is the mean of {SAMPLED} points along the "
            "chain, with the edited matrix already formed. Memory is that of NumPy's arrays, "
            "beyond the matrix and its first factorisation.",
        )


def batches(run: Run) -> Iterator[Table]:
    from woodbury_iter.sklearn import WoodburyRegressor

    count, height, n = run.size((40, 625, 50), (4, 20, 3))
    X, y = gaussian(count * height, n), noise(count * height)
    *earlier, last = zip(np.split(X, count), np.split(y, count), strict=True)
    estimator = WoodburyRegressor()
    for batch in earlier:
        estimator.partial_fit(*batch)
    copies = [deepcopy(estimator) for _ in range(3)]
    partial = min(run.time(each.partial_fit, *last, once=True).seconds for each in copies)
    refit, whole = run.time(WoodburyRegressor().fit, X, y)
    size = Bytes(len(pickle.dumps(copies[0])))
    yield targets(
        f"`partial_fit` on {count} batches of {height}×{n}, {Bytes(X.nbytes)} in all",
        {
            "the last batch": partial,
            "`fit` on all rows": refit,
            "speed-up": target(Ratio(refit / partial), "≥", 3),
            "pickled estimator": target(size, "≤", 10 * 8 * (n + 2) ** 2 + 10_000),
            "coefficients differ by": error(copies[0].coef_, whole.coef_),
        },
    )
    rows: list[Row] = []
    for m, n in run.size([(25_000, 50), (100_000, 200)], [(60, 3)]):
        X, y = gaussian(m, n), noise(m)
        model = regression.fit(X[:-5], y[:-5])
        ours, coef = run.time(lambda old, *new: old.extended(*new).coef, model, X[-5:], y[-5:])
        peer, exact = run.time(lambda X, y: regression.fit(X, y).coef, X, y)
        row: Row = {"design": f"{m:,}×{n}", "`extended`": ours, "`fit`": peer}
        row["speed-up"] = target(Ratio(peer / ours), "≥", 3)
        rows.append(row | {"differ by": error(coef, exact)})
    yield Table("`Model.extended` with 5 rows, beside `fit` on all rows", rows)


def householder() -> AbstractContextManager[Any]:
    """Keep dense factorisations from trying the Gram matrix."""
    return patch.object(qr, "GRAM_FLOPS", np.inf)


def _set_up(A: Array, b: Array) -> DenseQR:
    lstsq(solver := DenseQR(A), b)
    return solver


def dense_setup(run: Run) -> Iterator[Table]:
    import dask.array as da

    m, n = run.size((100_000, 500), (400, 10))
    A, x, rng = twins(gaussian(m // 2, n)), noise(n), np.random.default_rng(2)
    b = A @ x + opposed(rng, m)
    peer, found = run.time(lambda: np.linalg.lstsq(A, b)[0])
    rows: list[Row] = [{"`A`": "`numpy.linalg.lstsq`", "time": peer, "error": error(found, x)}]
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "A.npy", A)
        forms = {
            "in memory": A,
            "memory map": np.load(path, mmap_mode="r"),
            "Dask, threads": da.from_array(A, (m // 8, n), name=False).persist(),
        }
        for name, matrix in forms.items():
            seconds, solution = run.time(lstsq, matrix, b)
            row: Row = {"`A`": name, "time": seconds, "error": error(solution.x, x)}
            rows.append(row | {"speed-up": target(Ratio(peer / seconds), "≥", 3.5)})
    yield Table(f"`lstsq(A, b)` from nothing, {m:,}×{n}", rows, "The file is in the page cache.")

    rows, change = [], Problem.around(A, 10).arguments
    for condition in 1, 1e8:
        if condition > 1:
            A = A @ (np.geomspace(1, 1 / condition, n)[:, None] * np.linalg.qr(noise(n, n))[0])
        b = A @ x
        ours, solver = run.time(_set_up, A, b)
        with householder():
            peer, plain = run.time(_set_up, A, b)
        after = run.race(*(lambda each=each: lstsq(each, *change) for each in (solver, plain)))
        rows.append(
            {
                "condition": f"{condition:.0e}",
                "`DenseQR`": ours,
                "Householder": peer,
                "ratio": target(Ratio(ours / peer), "≤", 1.3),
                "error": error(lstsq(solver, b).x, x),
                "Householder's": error(lstsq(plain, b).x, x),
                "update": after[0],
                "÷ that after Householder": target(Ratio(after[0] / after[1]), "≤", 1.1),
            }
        )
    yield Table(
        "`DenseQR` with a solve, beside Householder QR alone, and an update of rank 10 after each",
        rows,
    )


CASES = {
    case.__name__: case
    for case in (streams, columns, graphs, row_edits, chains, batches, dense_setup)
}
