"""The promise of accuracy, on many of the tests' random problems."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial

from threadpoolctl import threadpool_limits

from tests.helpers.problems import Problem

from .harness import Run, processes, progress
from .report import Row, Table, target, targets

ALLOWED = {
    "right": "kept the promise",
    "warned": "warned that no digit can be trusted",
    "raised": "raised a `ConvergenceError` that the promise allows",
    "unclear": "no gap at the rank threshold, so no one right answer",
}
FORBIDDEN = {
    "wrong": "silently wrong",
    "unwarned": "no digit right, and no warning",
    "refused": "raised on a problem that the promise covers",
    "optimistic": "`error_estimate` over 10× too small",
    "crashed": "any other exception",
}
LISTED = 20


def _outcome(seed: int) -> tuple[str, str]:
    try:
        return Problem.drawn(seed).outcome()
    except Exception as exception:  # one crash must not lose the rest of the run
        return "crashed", repr(exception)


def outcomes(run: Run) -> Iterator[Table]:
    seeds = range(run.size(10_000, 50))
    with processes(2, partial(threadpool_limits, 1)) as pool:
        results = list(progress(pool.map(_outcome, seeds, chunksize=25), len(seeds)))
    total, backends = Counter(kind for kind, _ in results), defaultdict[str, Counter[str]](Counter)
    failures: list[Row] = []
    for seed, (kind, detail) in enumerate(results):
        backend = Problem.drawn(seed).backend
        backends[backend][kind] += 1
        if kind in FORBIDDEN:
            detail = " ".join(detail.replace("|", "/").split())[:120]
            failures.append({"seed": seed, "backend": backend, "outcome": kind, "detail": detail})
    yield targets(
        f"{len(seeds):,} random problems",
        {f"{kind}: {meaning}": total[kind] for kind, meaning in ALLOWED.items()}
        | {
            f"{kind}: {meaning}": target(total[kind], "≤", 0) for kind, meaning in FORBIDDEN.items()
        },
    )
    yield Table(
        "By backend",
        [
            {"backend": backend} | {kind: counts[kind] for kind in ALLOWED | FORBIDDEN}
            for backend, counts in sorted(backends.items())
        ],
    )
    if failures:
        note = "`tests.helpers.problems.Problem.drawn(seed).outcome()` repeats one."
        yield Table("The first failures", failures[:LISTED], note)


CASES = {"outcomes": outcomes}
