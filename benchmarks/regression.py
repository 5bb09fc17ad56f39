"""Absorbed effects beside pyfixest, and the choice of damping beside an SVD by hand."""

import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

from woodbury_iter import choose_damp
from woodbury_iter.regression import fit

from .harness import Array, Call, Run, Unavailable, difference
from .matrices import careers
from .report import Ratio, Row, Table


def _panels(run: Run) -> dict[str, list[Array]]:
    """Return the labels of each panel's factors. The first factor is the cluster."""
    worker, firm, year = careers(*run.size((100_000, 10_000), (100, 5)), 0.1)
    i, j, t = np.indices((100, 100, 10)).reshape(3, -1)
    large = {
        "worker and year": [worker, year],
        "worker, firm and year": [worker, firm, year],
        "the same with few movers": careers(10_000, 2000, 0.02),
        "trade: pair, exporter by year, importer by year": [100 * i + j, 10 * i + t, 10 * j + t],
    }
    return run.size(large, {"worker, firm and year": [worker, firm, year]})


def _ours(x: Array, y: Array, factors: list[Array]) -> tuple[Array, Array]:
    model = fit(x[:, None], y, absorb=factors)
    return model.coef, model.standard_errors("HC1", groups=factors[0])


def _feols(x: Array, y: Array, factors: list[Array]) -> Call:
    """Return a call of pyfixest, with its quickest solver, on a frame that is built beforehand."""
    import pandas as pd
    import pyfixest

    if not hasattr(pyfixest, "LsmrDemeaner"):
        raise Unavailable("this pyfixest has no `within` solver; version 0.60 has")
    labels = {f"f{k}": each for k, each in enumerate(factors)}
    frame, formula = pd.DataFrame({"y": y, "x": x} | labels), f"y ~ x | {' + '.join(labels)}"
    options = {"vcov": {"CRV1": "f0"}, "demeaner": pyfixest.LsmrDemeaner(backend="within")}

    def call() -> tuple[Array, Array]:
        with warnings.catch_warnings(action="ignore"):  # it warns of singletons
            model = pyfixest.feols(formula, frame, **options)
        return model.coef().to_numpy(), model.se().to_numpy()

    return call


def absorbed(run: Run) -> Iterator[Table]:
    if not find_spec("pyfixest"):
        raise Unavailable("pyfixest is not installed")
    rows, normal = list[Row](), np.random.default_rng(1).standard_normal
    for name, factors in _panels(run).items():
        effects = sum(normal(labels.max() + 1)[labels] for labels in factors)
        x = effects / 2 + normal(len(effects))
        sample = x, x + effects + normal(len(x)), factors
        if not rows:  # the first call of each imports more
            _ours(*sample), _feols(*sample)()
        ours, peer = run.time(_ours, *sample), run.time(_feols(*sample))
        row: Row = {"effects": name, "rows": f"{len(x):,}", "ours": ours.seconds}
        row |= {"`feols`": peer.seconds, "÷ `feols`": Ratio(ours.seconds / peer.seconds)}
        rows.append(row | {"slopes differ by": difference(peer.value[0], ours.value[0])})
    yield Table("One slope with its clustered error", rows, "`feols` uses its `within` solver.")


def _gcv_by_svd(A: Array, b: Array, damps: Array) -> Array:
    U, s, _ = np.linalg.svd(A, full_matrices=False)
    filters = s**2 / (s**2 + damps[:, None] ** 2)
    residuals = np.linalg.norm(b - (filters * (b @ U)) @ U.T, axis=1)
    return len(b) * (residuals / (len(b) - filters.sum(axis=1))) ** 2


def damping(run: Run) -> Iterator[Table]:
    (m, n), normal = run.size((5000, 500), (200, 20)), np.random.default_rng(0).standard_normal
    A = normal((m, n)) * np.geomspace(1, 1e-4, n) / m**0.5 @ np.linalg.qr(normal((n, n)))[0]
    b, damps = A @ normal(n) + 0.01 * normal(m), np.geomspace(1e-5, 10, 50)
    ours = run.time(partial(choose_damp, damps=damps), A, b)
    peer = run.time(_gcv_by_svd, A, b, damps)
    row: Row = {"`choose_damp`": ours.seconds, "an SVD by hand": peer.seconds}
    row["÷ by hand"] = Ratio(ours.seconds / peer.seconds)
    row["scores differ by"] = difference(ours.value.scores, peer.value)
    yield Table(f"GCV with {len(damps)} candidates on a dense {m:,}×{n} matrix", [row])


CASES = {case.__name__: case for case in (absorbed, damping)}
