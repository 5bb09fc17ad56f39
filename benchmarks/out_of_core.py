"""Matrices that one process does not hold: on a Dask cluster, and in a memory map."""

import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from woodbury_iter import factorize, lstsq

from .harness import Run, Unavailable, isolated, peak_memory, progress
from .problems import Array, Problem, error, opposed, twins
from .report import Bytes, Ratio, Row, Table, target, targets

EXACT = "Rows come in equal pairs with opposite noise, so errors are against the exact solution."
# Bytes of private memory that the process with the memory map may take.
CAP = 800_000_000


@dataclass(frozen=True)
class Stream:
    """A Gaussian problem that is drawn block by block, and has the solution ``x``."""

    blocks: int
    height: int
    n: int
    r: int
    formed: bool = False  # A + U Vᵀ takes the place of A

    @property
    def m(self) -> int:
        return self.blocks * self.height

    @cached_property
    def x(self) -> Array:
        return np.random.default_rng(0).standard_normal(self.n)

    @cached_property
    def V(self) -> Array:
        return np.random.default_rng(1).standard_normal((self.n, self.r))

    def block(self, index: int) -> tuple[Array, Array, Array]:
        """Return some rows of ``A``, ``b`` and ``U``."""
        rng = np.random.default_rng(2 + index)
        A, U = (twins(rng.standard_normal((self.height // 2, k))) for k in (self.n, self.r))
        b = A @ self.x + U @ (self.x @ self.V) + opposed(rng, self.height)
        return A + U @ self.V.T if self.formed else A, b, U

    def __str__(self) -> str:
        return f"{self.m:,}×{self.n} ({Bytes(8 * self.m * self.n)}), r = {self.r}"


@contextmanager
def _on_cluster(stream: Stream) -> Iterator[tuple[Any, Problem]]:
    """Start two fresh worker processes, and yield a client and the problem that they hold."""
    import dask
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    blocks = [dask.delayed(stream.block, nout=3)(index) for index in range(stream.blocks)]
    arrays = [
        da.concatenate([da.from_delayed(each[k], (stream.height, *rest), float) for each in blocks])
        for k, rest in enumerate([(stream.n,), (), (stream.r,)])
    ]
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=None,  # nothing spills to disk, so the peak is the true need
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        A, b, U = dask.persist(*arrays)
        wait([A, b, U])
        yield client, Problem(A, b, U, stream.V)


def _peaks(client: Any) -> str:
    return ", ".join(str(Bytes(peak)) for peak in sorted(client.run(peak_memory).values()))


def cluster(run: Run) -> Iterator[Table]:
    import dask.array as da

    stream, key = run.size(Stream(80, 25_000, 200, 10), Stream(4, 200, 10, 2)), "peak per worker"
    with _on_cluster(stream) as (client, problem):
        rows: list[Row] = [
            {"step": "holding the data", "time": "", "error": "", key: _peaks(client)}
        ]
        setup, solver = run.time(factorize, problem.A)
        rows.append({"step": "`factorize(A)`", "time": setup, key: _peaks(client)})
        update, solution = run.time(lstsq, solver, *problem.arguments)
        row: Row = {"step": "`lstsq(solver, b, U, V)`", "time": update, key: _peaks(client)}
        rows.append(row | {"error": error(solution.x, stream.x)})
    with _on_cluster(replace(stream, formed=True)) as (client, problem):
        peer, x = run.time(lambda: da.linalg.lstsq(problem.A, problem.b)[0].compute())
        row = {"step": "`dask.array.linalg.lstsq`", "time": peer, key: _peaks(client)}
        rows.append(row | {"error": error(x, stream.x)})
    note = f"The peer has a fresh cluster, which holds A + U Vᵀ already formed. {EXACT}"
    yield Table(f"Two Dask worker processes, {stream}", rows, note)
    yield targets(
        "Speed-up over `dask.array.linalg.lstsq`",
        {
            "factorisation": target(Ratio(peer / setup), "≥", 1),
            "update and solve": target(Ratio(peer / update), "≥", 10),
        },
    )


def _write(stream: Stream, folder: Path) -> None:
    for index in progress(range(stream.blocks)):
        for name, part in zip("AbU", stream.block(index), strict=True):
            with (folder / name).open("ab") as file:
                part.tofile(file)


def _under_cap(run: Run, stream: Stream, folder: Path) -> dict[str, object]:
    import resource  # not at the top, since Windows has none

    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    try:
        np.empty(CAP, np.uint8)
        raise Unavailable("this system does not enforce RLIMIT_DATA")
    except MemoryError:
        pass
    A = np.memmap(folder / "A", float, "r", shape=(stream.m, stream.n))
    b, U = np.fromfile(folder / "b"), np.fromfile(folder / "U").reshape(stream.m, -1)
    problem = Problem(A, b, U, stream.V)
    setup, solver = run.time(factorize, A)
    update, solution = run.time(lstsq, solver, *problem.arguments)
    peer, x = run.time(problem.by_normal_equations)
    return {
        f"file ÷ the cap of {Bytes(CAP)}": target(Ratio(A.nbytes / CAP), "≥", 4),
        "`factorize(A)`": setup,
        "`lstsq(solver, b, U, V)`": update,
        "its time ÷ one product AᵀU": Ratio(update / problem.against_floor(run, solver)[1]),
        "its speed-up over normal equations from scratch": Ratio(peer / update),
        "its error": error(solution.x, stream.x),
        "error of the normal equations": error(x, stream.x),
    }


def memory_map(run: Run) -> Iterator[Table]:
    stream = run.size(Stream(100, 10_000, 400, 10), Stream(4, 200, 10, 2))
    if sys.platform != "linux":
        raise Unavailable("only on Linux does RLIMIT_DATA cap all private memory")
    with tempfile.TemporaryDirectory() as name:
        if shutil.disk_usage(name).free < 10 * stream.m * stream.n:
            raise Unavailable(f"the temporary directory has no room for {stream}")
        _write(stream, Path(name))
        results, _ = isolated(_under_cap, run, stream, Path(name))
    yield targets(
        f"A memory map, {stream}, under a cap on data memory",
        results,
        "RLIMIT_DATA caps the process but not the system's page cache, so these are not the "
        f"times of a cold disk. {EXACT}",
    )


CASES = {case.__name__: case for case in (cluster, memory_map)}
