"""`lsq_linear` and `nnls` beside SciPy's functions of the same names."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from woodbury_iter.optimize import lsq_linear, nnls

from . import matrices
from .harness import Array, Call, Run, difference
from .report import Ratio, Row, Seconds, Table

NONNEGATIVE = 0, np.inf
# SciPy's `lsq_linear` can take minutes, so it is cut off after this many seconds.
LIMIT = 5
# Tiny, relaxometry, a spectral library, wide, thin and large.
NNLS_SHAPES = (8, 5), (32, 40), (1000, 128), (224, 498), (100_000, 5), (3000, 500)


def _problems(run: Run) -> Iterator[tuple[str, Any, Array, tuple[float, float]]]:
    normal = np.random.default_rng(0).standard_normal
    for m, n in run.size([(30, 6), (300, 60), (3000, 600)], [(30, 6)]):
        yield f"dense {m:,}×{n}, in a box", normal((m, n)), normal(m), (-(m**-0.5), m**-0.5)
    for name in run.size(["illc1033", "well1850", "lp_stocfor3_T"], []):
        A = matrices.public(name)
        yield f"`{name}`, x ≥ 0", A, normal(A.shape[0]), NONNEGATIVE
    A = matrices.tomography(*run.size((32, 3000), (4, 60)))
    image = np.maximum(normal(A.shape[1]), 0)
    yield "tomography, x ≥ 0", A, A @ image + normal(A.shape[0]), NONNEGATIVE
    A = 3 * matrices.screened_grid(run.size(150, 5), 1 / 3)
    m, n = A.shape
    noisy = 0.5 + np.sin(np.arange(n) / 700) + normal(n)
    yield "denoising, in a box", A, np.pad(noisy, (0, m - n)), (0, 1)
    n = run.size(5000, 20)
    noisy, A = np.sin(np.arange(n) / 100) + normal(n), matrices.smoother(n, run.size(1e3, 1))
    yield "a smooth trend, x ≥ 0", A, np.pad(noisy, (n - 3, 0)), NONNEGATIVE


def _scipy(A: Any, b: Array, bounds: Any, method: str) -> Call:
    def call() -> float:
        with warnings.catch_warnings(action="ignore"):
            return scipy.optimize.lsq_linear(A, b, bounds, method).cost

    return call


def bounded(run: Run) -> Iterator[Table]:
    rows = []
    for name, A, b, bounds in _problems(run):
        ours, methods = run.time(lsq_linear, A, b, bounds), ["trf", "bvls"][: 2 - sp.issparse(A)]
        peers = [run.time_within(LIMIT, _scipy, A, b, bounds, method) for method in methods]
        row: Row = {"problem": name, "ours": ours.seconds if ours.value.success else "fails"}
        if peer := min(filter(None, peers), default=None):
            row |= {"SciPy": peer.seconds, "÷ SciPy": Ratio(ours.seconds / peer.seconds)}
            row["its cost ÷ ours − 1"] = f"{peer.value / ours.value.cost - 1:.0e}"
        else:
            row |= {"SciPy": f"> {Seconds(LIMIT)}", "÷ SciPy": f"< {Ratio(ours.seconds / LIMIT)}"}
        rows.append(row)
    yield Table(
        "`lsq_linear`", rows, 'On a dense matrix, SciPy is the quicker of "trf" and "bvls".'
    )


def _nnls(run: Run, name: str, A: Array, k: int) -> Row:
    (m, n), normal = A.shape, np.random.default_rng(1).standard_normal
    B = A @ np.maximum(normal((n, k)), 0) + normal((m, k))
    peer = partial(scipy.optimize.nnls, A, maxiter=100 * n)
    ours, theirs = run.time(nnls, A, B), run.time(lambda: [peer(b)[1] for b in B.T])
    row: Row = {"matrix": f"{m:,}×{n:,}, {name}", "right-hand sides": k, "ours": ours.seconds}
    row |= {"SciPy": theirs.seconds, "÷ SciPy": Ratio(ours.seconds / theirs.seconds)}
    # An exact fit has no residual to compare with, so the data's norm is the unit.
    size = np.linalg.norm(B, axis=0)
    return row | {"residuals differ by": difference(size + ours.value[1], size + theirs.value)}


def nonnegative(run: Run) -> Iterator[Table]:
    rows, rng = [], np.random.default_rng(0)
    for m, n in run.size(NNLS_SHAPES, NNLS_SHAPES[:2]):
        decays = np.exp(-np.outer(np.linspace(0, 1, m), np.geomspace(0.3, 3000, n)))
        rows += [_nnls(run, "uniform", rng.random((m, n)), 1), _nnls(run, "decays", decays, 1)]
    rows.append(_nnls(run, "uniform", rng.random((200, 20)), run.size(1000, 10)))
    yield Table("`nnls` on dense matrices", rows)


CASES = {"bounded": bounded, "nnls": nonnegative}
