"""Whole jobs, each beside what its user would otherwise write.

A job takes the run and a generator. It returns two calls that compute the same array, ours and the
peer's, and what it does before that is not timed.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..harness import Run, difference
from ..report import Ratio, Row, Table
from . import candidates, growing, solvers

GROUPS = {
    "solvers": ("Inside SciPy's solvers", solvers.JOBS),
    "candidates": ("Many candidate changes", candidates.JOBS),
    "growing": ("Large sparse regressions", growing.JOBS),
}


def _race(group: str, run: Run) -> Iterator[Table]:
    (title, jobs), rows = GROUPS[group], []
    for name, job in jobs.items():
        ours, peer = map(run.time, job(run, np.random.default_rng(0)))
        row: Row = {"job": name, "ours": ours.seconds, "peer": peer.seconds}
        row["÷ the peer"] = Ratio(ours.seconds / peer.seconds)
        rows.append(row | {"results differ by": difference(ours.value, peer.value)})
    yield Table(title, rows)


CASES = {group: partial(_race, group) for group in GROUPS} | {"long_chain": solvers.long_chain}
