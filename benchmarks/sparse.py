"""Sparse problems of many kinds, before and after a change, beside ``lsmr`` and ``splu``."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from matplotlib.figure import Figure
from numpy.linalg import norm

from woodbury_iter import factorize, lstsq

from . import matrices
from .harness import Array, Call, Run, difference
from .peers import gram_update, symmetric_lu, woodbury
from .report import Ratio, Row, Seconds, Table

Update = tuple[Array, Array] | tuple[()]

# We get this many seconds for a call. A peer gets this multiple of our time, within these seconds.
OUR_LIMIT, PATIENCE, PEER_LIMITS = 10, 3, (0.5, 4)
# The most that `backward_error` gives for a solution that is exact but for rounding: about √ε.
BACKWARD = 1e-8
# A peer's solution is right if it is this near to ours, or within 30 times our error estimate.
AGREEMENT = 1e-6
RANK, REFINEMENTS = 3, 2
PUBLIC = (
    "Maragal_3 Maragal_4 gemat1 mk10-b2 bibd_16_8 D_6 lp_ken_11_T lp_ken_18_T lp_pds_20_T "
    "lp_qap12_T lp_maros_r7_T lp_dfl001_T lp_d2q06c_T lp_cre_b_T"
)
PROBLEMS: dict[str, Callable[[], sp.csr_array]] = {
    **{name: partial(matrices.public, name) for name in PUBLIC.split()},
    "grid": lambda: matrices.grid_edges(200),
    "small components": lambda: sp.block_diag([matrices.grid_edges(4)] * 5000, format="csr"),
    "workers and firms": lambda: matrices.effects(matrices.careers(10_000, 2000, 0.02)),
    "smoother": lambda: matrices.smoother(20_000, 1e6),
    "deconvolution": lambda: matrices.blur(8000),
    "tomography": lambda: matrices.tomography(48, 5000),
    "splines with gaps": lambda: matrices.spline_with_gaps(80, 65_000),
    "tf-idf": lambda: matrices.word_counts(3000, 12_000),
    "grid, reweighted": lambda: matrices.reweighted(matrices.grid_edges(110), 4),
    "lp_ken_11_T, reweighted": lambda: matrices.reweighted(matrices.public("lp_ken_11_T"), 6),
}
QUICK = {
    "smoother": lambda: matrices.smoother(60, 1),
    "tf-idf": lambda: matrices.word_counts(30, 120),
}


def _operator(A: Any, update: Update) -> Any:
    if not update:
        return A
    (U, V), At = update, A.T
    return sla.LinearOperator(
        A.shape, lambda x: A @ x + U @ (x @ V), lambda y: At @ y + V @ (y @ U), dtype=float
    )


def backward_error(A: Any, b: Array, update: Update, x: Array) -> float:
    """Bound the change, relative to ``A``, that makes ``x`` a least-squares solution."""
    M = _operator(A, update)
    r = b - M @ x
    return min(norm(r) / norm(x), norm(M.T @ r) / (norm(r) or 1)) / sla.norm(A)


# Each contestant returns the call to time. After an update, its work on A alone is not timed.


def _ours(A: Any, b: Array, update: Update) -> Call:
    base = factorize(A) if update else A

    def call() -> tuple[Array, float, bool]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = lstsq(base, b, *update)
        return solution.x, solution.error_estimate, bool(caught)

    return call


def _lsmr(A: Any, b: Array, update: Update) -> Call:
    return lambda: sla.lsmr(_operator(A, update), b, 0, 1e-14, 1e-14, 0, 10**7)[0]


def _normal(A: Any, b: Array, update: Update) -> Call:
    """Solve the normal equations of the shorter side, with refinement."""
    is_tall, M = A.shape[0] >= A.shape[1], _operator(A, update)
    T, factors = (A, update) if is_tall else (A.T, update[::-1])
    kept = symmetric_lu(T.T @ T).solve if update else None

    def call() -> Array:
        if kept:
            solve = woodbury(kept, *gram_update(T.T @ factors[0], *factors))
        else:
            solve = symmetric_lu(T.T @ T).solve
        x = np.zeros(A.shape[1])
        for _ in range(1 + REFINEMENTS):
            x += solve(M.T @ (b - M @ x)) if is_tall else M.T @ solve(b - M @ x)
        return x

    return call


def _augmented(A: Any, b: Array, update: Update) -> Call:
    """Solve ``[[αI, A], [Aᵀ, −δI]]``, with refinement."""
    (m, n), M = A.shape, _operator(A, update)
    alpha = 1e-10 * np.sqrt(sla.norm(A, 1) * sla.norm(A, np.inf))
    blocks = [[alpha * sp.eye_array(m), A], [A.T, -1e-6 * alpha * sp.eye_array(n)]]
    kept = sla.splu(sp.block_array(blocks, format="csc")).solve if update else None

    def call() -> Array:
        if kept:
            X = la.block_diag(*update)
            solve = woodbury(kept, X, np.roll(X, RANK, axis=1))
        else:
            solve = sla.splu(sp.block_array(blocks, format="csc")).solve
        s, x = np.zeros(m), np.zeros(n)
        for _ in range(2 + REFINEMENTS):
            step = solve(np.r_[b - alpha * s - M @ x, -(M.T @ s)])
            s, x = s + step[:m], x + step[m:]
        return x

    return call


def _guarded(peer: Callable[..., Call], *problem: Any) -> Call:
    """Make a peer return None where its matrix is singular or too large."""
    prepared = peer(*problem)

    def call() -> Array | None:
        try:
            with np.errstate(all="ignore"):
                return prepared()
        except (RuntimeError, MemoryError, np.linalg.LinAlgError):
            return None

    return call


OURS = "`lstsq`"
PEERS = {"`lsmr`": _lsmr, "`splu`, normal": _normal, "`splu`, augmented": _augmented}


@np.errstate(all="ignore")
def race(run: Run, A: Any, b: Array, update: Update, peers: list[str]) -> Row:
    """Return the time of each contestant that is right, and for the others what went wrong."""
    ours, row = run.time_within(OUR_LIMIT, _ours, A, b, update), {OURS: "no answer"}
    is_right = False
    if ours:
        x, estimate, warned = ours.value
        is_right = not warned and backward_error(A, b, update, x) <= BACKWARD
        row[OURS] = ours.seconds if is_right else "warns" if warned else "wrong"
    limit = float(np.clip(PATIENCE * _seconds(row[OURS]), *PEER_LIMITS))
    for name in peers:
        peer = run.time_within(limit, _guarded, PEERS[name], A, b, update)
        if peer is None or peer.value is None:
            row[name] = "fails" if peer else f"> {Seconds(limit)}"
            continue
        agrees = not is_right or difference(peer.value, x) <= max(AGREEMENT, 30 * estimate)
        is_solution = backward_error(A, b, update, peer.value) <= BACKWARD
        row[name] = peer.seconds if agrees and is_solution else "wrong"
    if is_right and (best := min(map(_seconds, map(row.get, PEERS)))) < np.inf:
        row["÷ the best peer"] = Ratio(_seconds(row[OURS]) / best)
    return row


def _seconds(cell: object) -> float:
    return cell if isinstance(cell, Seconds) else np.inf


def _summary(rows: list[Any]) -> Row:
    ratios = [row["÷ the best peer"] for row in rows if "÷ the best peer" in row]
    solved = [{name for name in row if _seconds(row[name]) < np.inf} for row in rows]
    result: Row = {"we solve": f"{sum(OURS in names for names in solved)} of {len(rows)}"}
    result["some peer solves"] = sum(bool(names - {OURS}) for names in solved)
    picks = {"÷ the best peer: median": median, "best": min, "worst": max}
    return result | {label: Ratio(pick(ratios or [np.nan])) for label, pick in picks.items()}


def _plot(tables: dict[str, list[Row]], path: Path) -> None:
    """Draw the share of the problems that each method solves within a factor of the best time."""
    figure, factors = Figure((10, 3.8), layout="constrained"), np.geomspace(1, 30, 400)
    for axes, (title, rows) in zip(figure.subplots(1, 2), tables.items(), strict=True):
        times = np.array([[_seconds(row.get(name)) for row in rows] for name in (OURS, *PEERS)])
        best = np.nan_to_num(times.min(axis=0), posinf=1)
        for name, ratios in zip((OURS, *PEERS), times / best, strict=True):
            shares = (ratios <= factors[:, None]).mean(axis=1)
            axes.step(factors, shares, where="post", label=name.replace("`", ""))
        axes.set(xscale="log", xlim=(1, 30), ylim=(0, 1.03), title=title)
        axes.set(
            xlabel="solved within this factor of the best time", ylabel="share of the problems"
        )
        axes.set_xticks([1, 2, 3, 10, 30], ["1", "2", "3", "10", "30"])
        axes.minorticks_off()
        axes.axvline(PATIENCE, color="grey", linestyle=":")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def solves(run: Run) -> Iterator[Table]:
    first, changed = list[Row](), list[Row]()
    for name, build in run.size(PROBLEMS, QUICK).items():
        A, normal = build(), np.random.default_rng(0).standard_normal
        (m, n), sizes = A.shape, sla.norm(A, axis=0)
        scale = np.median(sizes[sizes > 0]) / np.sqrt(m * n)
        b, update = normal(m), (scale * normal((m, RANK)), normal((n, RANK)))
        first.append({"problem": name} | race(run, A, b, (), list(PEERS)))
        peers = [peer for peer in PEERS if _seconds(first[-1][peer]) < np.inf]
        changed.append({"problem": name} | race(run, A, b, update, peers))
    tables = {"A first solve": first, f"A dense change of rank {RANK}": changed}
    if run.out:
        _plot(tables, run.out / "profile.png")
    note = (
        f"A solution is wrong if its backward error exceeds {BACKWARD:g}, or if it differs from "
        f"ours by over {AGREEMENT:g} and 30 times our estimate, as one not of least norm does. "
        "> marks a peer that was cut off. Only those that made the first solve get the change."
    )
    yield from (Table(title, rows, note) for title, rows in tables.items())
    yield Table("In summary", [{"": title} | _summary(rows) for title, rows in tables.items()])


CASES = {"solves": solves}
