"""Jobs on large sparse regressions, which grow or are held in chunks."""

import dask
import dask.array as da
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.linalg import cg

from woodbury_iter import SparseCholesky, lstsq
from woodbury_iter.regression import Accumulator, fit

from ..harness import Array, Call, Run
from ..matrices import dummies, effects

RIDGE = {"ridge": 1.0, "intercept": False}


def _rows(run: Run, rng: Generator, share: float = 1) -> tuple[sp.csr_array, Array]:
    """Return a share of a million rows, with three factors of unequal popularity and 3 slopes."""
    m, levels = run.size((int(share * 1e6), (1500, 400, 97)), (int(share * 3000), (15, 4, 3)))
    blocks = [dummies((k * rng.random(m) ** 2).astype(int), k) for k in levels]
    return sp.hstack([*blocks, rng.normal(size=(m, 3))], format="csr"), rng.normal(size=m)


def daily_rows(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Add 1 % more rows and solve, on five days. The peer is ``cg`` on the summed Gram matrix."""
    (X, y), days = _rows(run, rng), [_rows(run, rng, 0.01) for _ in range(5)]
    past, sums = Accumulator(**RIDGE), (X.T @ X + sp.eye_array(X.shape[1]), y @ X)
    past.add(X, y)

    def ours() -> Array:
        total = Accumulator(**RIDGE)
        total.merge(past)
        for day in days:
            total.add(*day)
            coef = total.solve().coef
        return coef

    def peer() -> Array:
        (G, c), coef = sums, None
        for new, z in days:
            G, c = G + new.T @ new, c + z @ new
            coef = cg(G, c, coef, rtol=1e-13, M=sp.diags_array(1 / G.diagonal()))[0]
        return coef

    return ours, peer


def sparse_ridge(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Fit once. The peer is Cholesky of the dense Gram matrix, with two steps of refinement."""
    X, y = _rows(run, rng)

    def peer() -> Array:
        coef = np.zeros(X.shape[1])
        factor = la.cho_factor((X.T @ X).toarray() + np.eye(len(coef)))
        for _ in range(3):
            coef += la.cho_solve(factor, (y - X @ coef) @ X - coef)
        return coef

    return lambda: fit(X, y, **RIDGE).coef, peer


def sparse_chunks(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Solve with 60,000 dummies in a Dask array. The peer is our own solve in memory."""
    m, height = run.size((600_000, 50_000), (2000, 1000))
    X, y = effects([np.arange(m) // 10, rng.integers(20, size=m)]), rng.normal(size=m)
    blocks = [dask.delayed(X[start : start + height]) for start in range(0, m, height)]
    shape, meta = (height, X.shape[1]), sp.csr_array((0, 0))
    chunked = da.concatenate([da.from_delayed(block, shape, float, meta) for block in blocks])
    return lambda: lstsq(chunked, y, damp=1.0).x, lambda: lstsq(SparseCholesky(X), y, damp=1.0).x


def extended(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Extend a model by 1 % more rows. The peer is our own fit of all the rows."""
    (X, y), (new, z) = _rows(run, rng), _rows(run, rng, 0.01)
    model, whole = fit(X, y, **RIDGE), (sp.vstack([X, new], format="csr"), np.append(y, z))
    return lambda: model.extended(new, z).coef, lambda: fit(*whole, **RIDGE).coef


JOBS = {job.__name__: job for job in (daily_rows, sparse_ridge, sparse_chunks, extended)}
