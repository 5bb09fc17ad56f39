"""Sizes, clocks and time limits shared by the suites."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .report import Error, Seconds, Table

T = TypeVar("T")
Array = NDArray[Any]
Call = Callable[[], Any]

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"

# NumPy and SciPy each have an OpenBLAS, whose threads spin for a while after a call.
PAUSE = 0.15
# A call is repeated until this many seconds have passed, but at most this often.
BUDGET, MOST = 0.6, 10
# The seconds that a new process gets for its imports and for what is prepared before the timing.
PREPARATION = 15


class Unavailable(Exception):
    """A case cannot run here, and is skipped."""


class Timed(NamedTuple):
    seconds: Seconds
    value: Any


@dataclass(frozen=True)
class Run:
    """The settings of a run. Plots go to ``out``, or nowhere if that is None."""

    quick: bool
    out: Path | None = None

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def repeats(self, function: Callable[..., Any], *args: Any) -> Iterator[Timed]:
        """Yield the time and the result of each of the calls that fit in the budget."""
        time.sleep(self.size(PAUSE, 0))
        deadline = time.perf_counter() + BUDGET
        for _ in range(self.size(MOST, 1)):
            start = time.perf_counter()
            value = function(*args)
            yield Timed(Seconds(time.perf_counter() - start), value)
            if time.perf_counter() > deadline:
                return

    def time(self, function: Callable[..., Any], *args: Any) -> Timed:
        """Return the best of those."""
        return min(self.repeats(function, *args), key=lambda timed: timed.seconds)

    def time_within(self, limit: float, prepare: Callable[..., Call], *args: Any) -> Timed | None:
        """Time the call that ``prepare`` returns, or return None if it fails or takes too long.

        A quick run has no limit, and so needs no process that can be stopped.
        """
        return self.time(prepare(*args)) if self.quick else limited(self, limit, prepare, *args)


Case = Callable[[Run], Iterator[Table]]


def _serve(pipe: Any, run: Run, prepare: Callable[..., Call], *args: Any) -> None:
    call = prepare(*args)
    pipe.send("ready")
    for timed in run.repeats(call):
        pipe.send(timed)


def limited(run: Run, limit: float, prepare: Callable[..., Call], *args: Any) -> Timed | None:
    """Time a call in a new process, which is stopped if one call takes over ``limit`` seconds."""
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context: Any = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    if can_fork:
        context.set_forkserver_preload(
            ["benchmarks.bounds", "benchmarks.sparse", "cvxopt.cholmod", "pyamg"]
        )
    receiver, sender = context.Pipe(duplex=False)
    process, results = context.Process(target=_serve, args=(sender, run, prepare, *args)), []
    process.start()
    sender.close()
    try:
        with receiver, suppress(EOFError, BrokenPipeError):
            if receiver.poll(PREPARATION) and receiver.recv():
                while receiver.poll(limit + PAUSE):
                    results.append(receiver.recv())
    finally:
        process.kill()
        process.join()
    return min(results, key=lambda timed: timed.seconds, default=None)


def difference(x: Any, reference: Any) -> Error:
    return Error(np.linalg.norm(np.subtract(x, reference)) / np.linalg.norm(reference))


def data(name: str) -> Path:
    if not (DATA / name).exists():
        raise Unavailable(f"../shared/data/{name} is absent")
    return DATA / name
