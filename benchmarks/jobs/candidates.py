"""Jobs that score many candidate changes. Each peer is the batched formula, unchecked."""

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from woodbury_iter import factorize, scan

from ..harness import Array, Call, Run
from ..matrices import grid_edges, screened_grid
from ..peers import gram_update, symmetric_lu, woodbury


def many_updates(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Solve for one ``b`` after each of many dense updates of rank 2."""
    m, n, count = run.size((20_000, 200, 100), (200, 10, 5))
    A, b = rng.normal(size=(m, n)), rng.normal(size=m)
    U, V = (rng.normal(size=(size, 2 * count)) for size in (m, n))
    solver, inverse = factorize(A), np.linalg.inv(A.T @ A)

    def peer() -> list[Array]:
        Atb, Utb, groups = b @ A, b @ U, [np.hsplit(X, count) for X in (A.T @ U, U, V)]
        return [
            woodbury(inverse.dot, *gram_update(Atu, u, v))(Atb + v @ c)
            for Atu, u, v, c in zip(*groups, Utb.reshape(count, 2), strict=True)
        ]

    return lambda: scan.updates(solver, b, U, V, rank=2).solutions(), peer


def line_outages(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Find the angles of a power network after the loss of each of some lines."""
    side, count = run.size((95, 300), (12, 5))
    A, edges = screened_grid(side, 0.05), grid_edges(side)
    K, power = sp.csc_array(A.T @ A), rng.normal(size=side**2)
    lines = edges[rng.permutation(edges.shape[0])[:count]]
    solver, solve = factorize(K), symmetric_lu(K).solve

    def peer() -> Array:
        angles, shifts = solve(power), solve(lines.T.toarray()).T
        flows = lines @ angles / (1 - lines.multiply(shifts).sum(axis=1))
        return angles + flows[:, None] * shifts

    return lambda: scan.updates(solver, power, -lines.T, lines.T).solutions(), peer


def association_scan(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Find the coefficient of each of many genotypes, added alone to 20 covariates."""
    m, count = run.size((10_000, 2000), (200, 10))
    X, y = rng.normal(size=(m, 20)), rng.random(m)
    C, solver, Q = rng.binomial(2, 0.3, (m, count)).astype(float), factorize(X), np.linalg.qr(X)[0]

    def peer() -> Array:
        explained = Q.T @ C
        squares = np.einsum("ik,ik->k", C, C) - np.einsum("ik,ik->k", explained, explained)
        return (y - Q @ (y @ Q)) @ C / squares

    return lambda: scan.append_columns(solver, y, C).solutions([-1]).ravel(), peer


def sensor_placement(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Find the log-determinant after each of many rows is added alone."""
    A, B = rng.normal(size=(120, 100)), rng.normal(size=(run.size(5000, 10), 100))
    solver, inverse, before = factorize(A), np.linalg.inv(A.T @ A), np.linalg.slogdet(A.T @ A)[1]
    return (
        lambda: scan.append_rows(solver, np.zeros(len(A)), B, np.zeros(len(B))).logdets,
        lambda: before + np.log1p(np.einsum("ki,ki->k", B, B @ inverse)),
    )


JOBS = {j.__name__: j for j in (many_updates, line_outages, association_scan, sensor_placement)}
