"""Sizes, clocks and memory gauges shared by the suites."""

import multiprocessing
import re
import runpy
import sys
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar
from unittest.mock import patch

from tqdm import tqdm

from .report import Bytes, Seconds, Table

T = TypeVar("T")

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"

# NumPy and SciPy each have an OpenBLAS, whose threads spin for a while after a call.
PAUSE = 0.15
# A call this slow is timed once: neither warm-up nor noise matters much to it.
SLOW = 1.5
# Any other is repeated for about this long, within these counts.
BUDGET, FEWEST, MOST = 0.8, 3, 15
# Calls shorter than this are timed in batches.
BATCH = 0.01
# Calls of each function in a race, and in one turn where they are kept apart.
RACED, BURST = 30, 6
# In a suite of many problems, a call is repeated only until this many seconds have passed.
BRIEF = 0.15

ENGINES = "CHOLMOD", "SuperLU"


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

    def time(self, function: Callable[..., Any], *args: Any, once: bool = False) -> Timed:
        """Return the best time of a few calls after a warm-up, and the result."""
        time.sleep(self.size(PAUSE, 0))
        start = time.perf_counter()
        value = function(*args)
        best = time.perf_counter() - start
        if not (once or self.quick or best > SLOW):
            number = max(1, int(BATCH / best))
            repeat = min(MOST, max(FEWEST, int(BUDGET / best)))
            times = timeit.repeat(lambda: function(*args), number=number, repeat=repeat)
            best = min(best, min(times) / number)
        return Timed(Seconds(best), value)

    def brief(self, function: Callable[..., Any], *args: Any, once: bool = False) -> Timed:
        """Return the best time of the few calls that fit in a moment, and the result."""
        times: list[float] = []
        while sum(times) < BRIEF and len(times) < (1 if once or self.quick else MOST):
            start = time.perf_counter()
            value = function(*args)
            times.append(time.perf_counter() - start)
        return Timed(Seconds(min(times)), value)

    def race(
        self, *functions: Callable[[], Any], apart: bool = False, batch: int = 1
    ) -> list[Seconds]:
        """Return the best time of each, taking turns so that a busy spell slows all alike.

        Functions that use different BLAS libraries must be kept ``apart``: each turn is then a
        pause and a few calls. Very short ones need a ``batch``, to run with warm caches.
        """
        calls = self.size(BURST, 1) if apart else 1

        def turn(function: Callable[[], Any]) -> float:
            time.sleep(self.size(PAUSE, 0) * apart)
            return min(timeit.repeat(function, number=batch, repeat=calls)) / batch

        time.sleep(self.size(PAUSE, 0))
        rounds = [[turn(f) for f in functions] for _ in range(self.size(RACED // calls, 1))]
        return [Seconds(min(times)) for times in zip(*rounds, strict=True)]


Case = Callable[[Run], Iterator[Table]]


def progress(items: Iterable[T], total: int | None = None) -> Iterable[T]:
    return tqdm(items, total=total, leave=False, disable=None)


def data(name: str) -> Path:
    if not (DATA / name).exists():
        raise Unavailable(f"../shared/data/{name} is absent")
    return DATA / name


def collection() -> Any:
    """Return the module that builds the collected sparse problems and panels."""
    return SimpleNamespace(**runpy.run_path(str(data("../cases.py"))))


def shared(name: str) -> dict[str, Any]:
    """Return the names in a further file of problems, which imports the collection."""
    with patch.dict(sys.modules, cases=collection()):
        return runpy.run_path(str(data(f"../{name}.py")))


def installed(engine: str) -> AbstractContextManager[Any]:
    """Hide the extra ``cholmod``, unless that is the engine."""
    return nullcontext() if engine == "CHOLMOD" else patch.dict(sys.modules, cvxopt=None)


def allocated(function: Callable[..., Any], *args: Any) -> Bytes:
    """Return the most memory that a call holds in Python objects and NumPy arrays."""
    tracemalloc.start()
    try:
        function(*args)
        return Bytes(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


def peak_memory() -> Bytes:
    """Return the most resident memory that this process has had."""
    with suppress(OSError, IndexError):  # on Linux, ru_maxrss can be inherited from the parent
        status = Path("/proc/self/status").read_text()
        return Bytes(1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0]))
    if sys.platform == "win32":
        raise Unavailable("Windows has no module resource, which measures the peak memory")
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return Bytes(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _context() -> Any:
    """New processes have the library imported, and none of this one's memory."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["woodbury_iter", "pyamg", __name__])
    return context


def processes(count: int, initializer: Callable[[], object] | None = None) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, _context(), initializer)


def _send(pipe: Any, steps: Callable[..., Iterator[Any]], *args: Any) -> None:
    pipe.send("started")
    for item in steps(*args):
        pipe.send(item)


def limited(seconds: float, steps: Callable[..., Iterator[T]], *args: Any) -> list[T]:
    """Return what a generator yields in a fresh process, until it ends, fails or is out of time."""
    receiver, sender = _context().Pipe(duplex=False)
    process, items = _context().Process(target=_send, args=(sender, steps, *args)), []
    process.start()
    sender.close()
    try:
        with receiver, suppress(EOFError):
            receiver.recv()
            deadline = time.perf_counter() + seconds
            while receiver.poll(max(0, deadline - time.perf_counter())):
                items.append(receiver.recv())
    finally:
        process.kill()
        process.join()
    return items


def _with_peak(function: Callable[..., T], *args: Any) -> tuple[T, Bytes]:
    return function(*args), peak_memory()


def isolated(function: Callable[..., T], *args: Any) -> tuple[T, Bytes]:
    """Call ``function`` in a fresh process; return its result and that process's peak memory."""
    with processes(1) as pool:
        return pool.submit(_with_peak, function, *args).result()
