"""Sparse problems of many kinds, before and after changes, beside ``lsmr`` and ``splu``."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from woodbury_iter._backends.cholesky.backend import Cholesky

from woodbury_iter import ConvergenceError, SparseCholesky, factorize, lstsq
from woodbury_iter._matrices.inputs import as_base

from .harness import ENGINES, Run, collection, installed, limited, peak_memory, progress, shared
from .problems import Array, dense, error, lsmr, normal_equations
from .report import Bytes, Error, Ratio, Row, Seconds, Table, spread, target, targets

# Seconds for all our solves of one problem with one engine.
LIMIT = 300
# A peer is given as long as our first solve took, but within these seconds.
PEER_LIMITS = 1, 5
# The most that `backward_error` gives for a solution that is exact but for rounding: about √ε.
BACKWARD = 1e-8
# A peer's solution is right if it is this near to ours, or within 30 times our error estimate.
AGREEMENT = 1e-6
# The target for memory: this multiple of the factor and A, plus bytes that any solve touches.
MULTIPLE, FIXED = 10, 20e6
FILLS_BADLY = "spline_gaps", "texts", "crosswell"
LSMR, NORMAL, AUGMENTED = "`lsmr`", "`splu`, normal", "`splu`, augmented"


def backward_error(A: Any, x: Array, b: Array, U: Any = None, V: Any = None) -> Error:
    """Bound the relative change of ``A + U Vᵀ`` that makes ``x`` a least-squares solution."""
    U, V = (np.zeros((k, 1)) for k in A.shape) if U is None else (dense(U), dense(V))
    size = np.sqrt(sla.norm(A) ** 2 + 2 * np.vdot(U, A @ V) + np.vdot(U.T @ U, V.T @ V))
    r = b - A @ x - U @ (x @ V)
    residual, gradient = np.linalg.norm(r), np.linalg.norm(A.T @ r + V @ (r @ U))
    return Error(min(residual / np.linalg.norm(x), gradient / (residual or 1)) / size)


def augmented_system(A: Any, b: Array) -> Array:
    """Solve ``[[αI, A], [Aᵀ, −δI]]`` by SuperLU, with three steps of refinement."""
    (m, n), alpha = A.shape, 1e-10 * np.sqrt(sla.norm(A, 1) * sla.norm(A, np.inf))
    blocks = [[alpha * sp.eye_array(m), A], [A.T, -1e-6 * alpha * sp.eye_array(n)]]
    solve, s, x = sla.splu(sp.block_array(blocks, format="csc")).solve, np.zeros(m), np.zeros(n)
    for _ in range(4):
        step = solve(np.r_[b - alpha * s - A @ x, -(A.T @ s)])
        s, x = s + step[:m], x + step[m:]
    return x


class Solve(NamedTuple):
    """One of our solves. The backward error is infinite if the solve raised."""

    seconds: Seconds
    backward: Error
    warned: bool
    factored: bool
    x: Array | None  # only of a first solve, to which the peers are compared
    estimate: float

    @property
    def solved(self) -> bool:
        return self.backward <= BACKWARD


@dataclass
class Record:
    """What one engine achieved on one problem within the time limit."""

    first: Solve | None = None
    changed: list[Solve] = field(default_factory=list)
    afresh: list[Solve] = field(default_factory=list)
    memory: Bytes | None = None
    factor: Bytes | None = None

    @property
    def solves(self) -> list[Solve]:
        return [self.first, *self.changed] if self.first else []

    @property
    def seconds(self) -> float:
        return self.first.seconds if self.first and self.first.solved else np.inf


def _solve(run: Run, base: Any, A: Any, b: Array, *change: Any) -> Solve:
    """Time a first solve as the best of a few calls, and a change once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            seconds, solution = run.brief(lstsq, base, b, *change, once=bool(change))
            backward = backward_error(A, solution.x, b, *change)
        except ConvergenceError as failure:
            seconds, solution, backward = Seconds(np.inf), failure.solution, Error(np.inf)
    factored = "Cholesky" in solution.method or "augmented" in solution.method
    x = None if change else solution.x
    return Solve(seconds, backward, bool(caught), factored, x, solution.error_estimate)


def _ours(run: Run, engine: str, A: Any, b: Array, changes: list[Any]) -> Iterator[Record]:
    """Yield the record after each step, so that a time limit loses only the last."""
    with installed(engine):
        lstsq(SparseCholesky(sp.eye_array(3, 2)), np.ones(3))  # loads the engine
        idle, record = peak_memory(), Record()
        record.first = _solve(run, A, A, b)
        yield record
        solver = factorize(A)
        for change in changes:
            record.changed.append(_solve(run, solver, A, b, *change))
            record.memory = Bytes(peak_memory() - idle)
            yield record
        for change in changes[:2]:
            record.afresh.append(_solve(run, A, A, b, *change))
            yield record
        if any(solve.factored for solve in record.solves):
            entries = Cholesky(as_base(A)[0], engine.lower()).gram.analysis.counts.sum()
            record.factor = Bytes(12 * (entries + A.nnz))
            yield record


def _direct(run: Run, method: Callable[..., Array], A: Any, b: Array) -> Iterator[Any]:
    with suppress(RuntimeError, MemoryError), np.errstate(all="ignore"):  # singular, or too large
        yield run.brief(method, A, b)
        return
    yield None


def _peers(run: Run, name: str, A: Any, b: Array, records: list[Record]) -> Row:
    """Return the time of each peer that is right, and for the others what went wrong."""
    done = [record for record in records if record.seconds < np.inf]
    limit = float(np.clip(max((record.seconds for record in done), default=np.inf), *PEER_LIMITS))
    ours = done[0].first if done else None

    def judge(seconds: Seconds, x: Array) -> object:
        with np.errstate(all="ignore"):
            agrees = not ours or error(x, ours.x) <= max(AGREEMENT, 30 * ours.estimate)
            return seconds if agrees and backward_error(A, x, b) <= BACKWARD else "wrong"

    trial = run.brief(lsmr, A, b, 20, once=True).seconds
    seconds, (x, capped) = run.brief(lsmr, A, b, int(20 * max(1, 1.2 * limit / trial)))
    row = {LSMR: f"> {seconds}" if capped else judge(seconds, x)}
    for peer, method in (NORMAL, normal_equations), (AUGMENTED, augmented_system):
        if peer == AUGMENTED and name in FILLS_BADLY:
            row[peer] = "not run"
        elif results := limited(limit, _direct, run, method, A, b):
            row[peer] = judge(*results[0]) if results[0] else "fails"
        else:
            row[peer] = f"> {Seconds(limit)}"
    return row


def _first_solves(peers: dict[str, Row], records: dict[str, dict[str, Record]]) -> Iterator[Table]:
    rows, summary = [], {}
    ratios: dict[str, dict[str, float]] = {engine: {} for engine in ENGINES}
    for name, times in peers.items():
        best = min(map(_seconds, times.values()))
        rows.append({"problem": name} | times)
        for engine in ENGINES:
            seconds = cell = Seconds(records[engine][name].seconds)
            if best < np.inf:
                cell, ratios[engine][name] = target(seconds, "≤", 3 * best + 0.05), seconds / best
            rows[-1][f"`lstsq`, {engine}"] = cell
    yield Table(
        "A first solve, with and without the extra `cholmod`",
        rows,
        "The target is 3 times the best peer that is right, plus 50 ms. A peer is wrong if its "
        f"backward error exceeds {BACKWARD:g}, or if it differs from our solution by more than "
        f"{AGREEMENT:g} and 30 times our estimate, as one that is not of least norm does. > marks "
        f"a peer cut off after about our own time, but {PEER_LIMITS[0]} to {PEER_LIMITS[1]} s. "
        f"The augmented system fills badly on {', '.join(FILLS_BADLY)}, and is not run there.",
    )
    for engine in ENGINES:
        summary |= spread(f"{engine} ÷ best peer", ratios[engine])
    summary["problems that no peer solves in its time"] = len(peers) - len(ratios[ENGINES[0]])
    yield targets("First solves in summary", summary)


def _seconds(cell: object) -> float:
    return cell if isinstance(cell, Seconds) else np.inf


def _changes(engine: str, records: dict[str, Record], count: int) -> Iterator[Table]:
    rows, factored, worst, memory = [], {}, {}, {}
    for name, record in records.items():
        solves = record.solves
        row: Row = {"problem": name, "finished": len(solves)}
        row["solved"] = target(sum(solve.solved for solve in solves), "≥", count + 1)
        row["warned"] = sum(solve.warned for solve in solves)
        row["backward error"] = max((solve.backward for solve in solves), default="")
        if len(record.afresh) == 2:
            times = [solve.seconds for solve in record.changed]
            ratios = [seconds / record.afresh[k % 2].seconds for k, seconds in enumerate(times)]
            worst[name] = max(ratios)
            row |= {"change": Seconds(np.median(times)), "÷ afresh": Ratio(np.median(ratios))}
            row["at worst"] = target(Ratio(worst[name]), "≤", 1)
            if record.factor:
                factored[name] = np.median(ratios)
        row["memory"] = record.memory or ""
        if record.factor:
            row["memory"] = target(record.memory, "≤", MULTIPLE * record.factor + FIXED)
            row["factor and A"] = record.factor
            memory[name] = max(0, record.memory - FIXED) / record.factor
        rows.append(row)
    yield Table(
        f"A first solve and {count} changes of rank 3, {engine}",
        rows,
        f"Solved means a backward error of at most {BACKWARD:g}; the largest is shown. A problem "
        f"is cut off after {LIMIT} s in all. Dense changes and row edits alternate, and the first "
        "of each kind is also solved afresh. Memory is the growth of the process's peak; the "
        f"Cholesky factor and A count 12 bytes an entry, and the target is {MULTIPLE} times those "
        f"plus {Bytes(FIXED)}. An LU factor of the augmented system is not counted among them.",
    )
    beyond = f"memory beyond {Bytes(FIXED)} ÷ factor and A"
    summary = spread("slowest change ÷ afresh", worst) | spread(beyond, memory)
    summary |= spread("median change ÷ afresh, with a factor", factored, "≤", 0.25)
    yield targets(f"Changes in summary, {engine}", summary)


def _plot(ratios: dict[str, Array], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, factors = Figure((6.4, 3.6), layout="constrained"), np.geomspace(1, 10, 400)
    axes = figure.subplots()
    for name, row in ratios.items():
        shares = (row <= factors[:, None]).mean(axis=1)
        axes.step(factors, shares, where="post", label=name.replace("`", ""))
    axes.set(xscale="log", xlim=(1, 10), ylim=(0, 1.03), ylabel="share of the problems")
    axes.set_xticks([1, 2, 3, 5, 10], ["1", "2", "3", "5", "10"])
    axes.minorticks_off()
    axes.set(xlabel="solved within this factor of the fastest method's time")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=110)


def _profile(run: Run, times: dict[str, list[float]]) -> Table:
    """Return the share of problems that each method solves within a factor of the best."""
    best = np.nan_to_num(np.min(list(times.values()), axis=0), posinf=1)
    ratios = {name: row / best for name, row in times.items()}
    if run.out:
        _plot(ratios, run.out / "profile.png")
    rows: list[Row] = [
        {"method": name} | {f"within {k}×": f"{np.mean(row <= k):.0%}" for k in (1, 2, 3, 10)}
        for name, row in ratios.items()
    ]
    note = "A method that was wrong or cut off counts as not solving the problem."
    return Table("The share of problems solved within a factor of the best time", rows, note)


def _builders(run: Run, hard: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    cases = collection()
    weighted = {
        f"{name}, reweighted": partial(cases.reweighted, name)
        for name in ("lp_ken_11_T", "lp_pds_20_T")
    }
    small = {
        "D_6": cases.SPARSE["D_6"],
        "interior_point": partial(hard["interior_point"], side=15),
        "deconvolution": partial(hard["deconvolution"], n=300),
    }
    return run.size(hard | cases.SPARSE | weighted, small)


def solves(run: Run) -> Iterator[Table]:
    names, count, peers = shared("hard_cases"), run.size(10, 2), {}
    builders, draw = _builders(run, names["HARD"]), names["changes"]
    records: dict[str, dict[str, Record]] = {engine: {} for engine in ENGINES}
    for name, build in progress(builders.items()):
        A = sp.csr_array(build())
        b, changes = np.random.default_rng(0).standard_normal(A.shape[0]), list(draw(A, 0, count))
        for engine in ENGINES:
            steps = limited(LIMIT, _ours, run, engine, A, b, changes)
            records[engine][name] = steps[-1] if steps else Record()
        peers[name] = _peers(run, name, A, b, [records[engine][name] for engine in ENGINES])
    yield from _first_solves(peers, records)
    for engine in ENGINES:
        yield from _changes(engine, records[engine], count)
    times = {k: [_seconds(row[k]) for row in peers.values()] for k in (LSMR, NORMAL, AUGMENTED)}
    for engine in ENGINES:
        times[f"`lstsq`, {engine}"] = [record.seconds for record in records[engine].values()]
    yield _profile(run, times)


CASES = {"solves": solves}
