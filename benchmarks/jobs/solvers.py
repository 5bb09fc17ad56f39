"""Jobs in which the library is an operator, a factor or a preconditioner."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.random import Generator

from woodbury_iter import LSQR, Jacobi, PseudoinverseUpdate, SparseCholesky, edits, factorize, lstsq

from ..harness import Array, Call, Run
from ..matrices import effects, from_rows, public, screened_grid
from ..peers import gram_update, symmetric_lu, woodbury
from ..report import Ratio, Row, Seconds, Table


def tiny_update(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Solve 200 times after an update of a 200×10 matrix. The peer forms it and starts afresh."""
    A, (b, u), v = rng.normal(size=(200, 10)), rng.normal(size=(2, 200)), rng.normal(size=10)
    solver, calls = factorize(A), range(run.size(200, 2))
    return (
        lambda: [lstsq(solver, b, u, v).x for _ in calls],
        lambda: [np.linalg.lstsq(A + u[:, None] * v, b)[0] for _ in calls],
    )


def least_singular_values(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Run ``svds`` on the pseudoinverse of an updated grid. The peer is the paper's formula."""
    A = screened_grid(run.size(100, 8), 0.05)
    U, V = (rng.normal(0, 1 / 30, (size, 3)) for size in A.shape)
    solve = woodbury(symmetric_lu(A.T @ A).solve, *gram_update(A.T @ U, U, V))

    def adjoint(c: Array) -> Array:
        z = solve(c)
        return A @ z + U @ (V.T @ z)

    ours = PseudoinverseUpdate(SparseCholesky(A), U, V)
    peer = sla.LinearOperator(
        ours.shape, lambda b: solve(A.T @ b + V @ (U.T @ b)), adjoint, dtype=float
    )
    return lambda: sla.svds(ours, 4, rng=0)[1], lambda: sla.svds(peer, 4, rng=0)[1]


def square_pde(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Factorise convection and diffusion, add a nonlocal term of rank 3, and solve ten times."""
    side = run.size(200, 12)
    line = sp.diags_array([-1.3, 2.0, -0.7], offsets=[-1, 0, 1], shape=(side, side))
    K = sp.kronsum(line, line, "csc")
    (U, V), loads = rng.normal(0, 1 / side, (2, side**2, 3)), rng.normal(size=(10, side**2))

    def ours() -> list[Array]:
        P = PseudoinverseUpdate(factorize(K), U, V)
        return [P @ b for b in loads]

    return ours, lambda: list(map(woodbury(sla.splu(K, "MMD_AT_PLUS_A").solve, U, V), loads))


def diagonal_plus_low_rank(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Find both terms of a Gaussian likelihood whose covariance is ``D + W Wᵀ``."""
    m, r = run.size(50_000, 300), 20
    d, W, y = rng.uniform(0.5, 2, m), rng.normal(size=(m, r)), rng.normal(size=m)

    def ours() -> tuple[float, float]:
        P = PseudoinverseUpdate(sp.diags_array(d), W, W)
        return y @ (P @ y), P.logdet() / 2

    def peer() -> tuple[float, float]:
        scaled = W.T / d
        capacitance, c = np.eye(r) + scaled @ W, scaled @ y
        form = y @ (y / d) - c @ np.linalg.solve(capacitance, c)
        return form, np.log(d).sum() + np.linalg.slogdet(capacitance)[1]

    return ours, peer


def mixed_model(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Find the deviance of two crossed random effects at five ratios of the variances."""
    m, levels = run.size((70_000, (3000, 1100)), (600, (30, 11)))
    Z, y = effects([rng.integers(k, size=m) for k in levels]), rng.normal(size=m)
    n, damps = Z.shape[1], np.geomspace(0.5, 8, 5)

    def deviance(damp: float, u: Array, logdet: float) -> float:
        squares = norm(y - Z @ u) ** 2 + norm(damp * u) ** 2
        return logdet - 2 * n * np.log(damp) + m * np.log(squares)

    def ours() -> Iterator[float]:
        P = Z
        for damp in damps:
            P = PseudoinverseUpdate(P, damp=damp)
            yield deviance(damp, P @ y, P.logdet())

    def peer() -> Iterator[float]:
        G, c = Z.T @ Z, Z.T @ y
        for damp in damps:
            factor = symmetric_lu(G + damp**2 * sp.eye_array(n))
            yield deviance(damp, factor.solve(c), np.log(factor.U.diagonal()).sum())

    return lambda: list(ours()), lambda: list(peer())


def drifting_weights(
    run: Run, rng: Generator, side: int, dimensions: int, drift: float = 0.02
) -> tuple[Call, Call]:
    """Solve five times on a grid whose row weights drift.

    The peer is ``cg`` with the first factor. After a large change it is our own fresh factor.
    """
    A = screened_grid(run.size(side, 6), 0.03, dimensions)
    (m, n), first, old = A.shape, SparseCholesky(A), symmetric_lu(A.T @ A)
    b, weights = rng.normal(size=m), np.exp(rng.normal(0, drift, (5, m)).cumsum(axis=0))
    steps = [(sp.csr_array(A.multiply(w[:, None])), w * b) for w in weights]

    def ours() -> Iterator[Array]:
        solver = first
        for B, c in steps:
            solver = factorize(B, like=solver)
            yield lstsq(solver, c).x

    def by_cg(B: sp.csr_array, c: Array) -> Array:
        G = sla.LinearOperator((n, n), lambda v: B.T @ (B @ v), dtype=float)
        return sla.cg(G, B.T @ c, rtol=1e-13, M=sla.LinearOperator((n, n), old.solve, dtype=float))[
            0
        ]

    def afresh(B: sp.csr_array, c: Array) -> Array:
        return lstsq(SparseCholesky(B), c).x

    peer = by_cg if drift < 0.1 else afresh
    return lambda: list(ours()), lambda: [peer(*step) for step in steps]


def _network(rng: Generator, n: int) -> tuple[sp.csr_array, Array]:
    """Fix node 0, and measure each other against the one before and one about 50 before."""
    node = np.arange(1, n)
    earlier = np.column_stack([node - 1, (node - rng.integers(45, 55, n - 1)).clip(0)])
    links = from_rows(np.column_stack([node.repeat(2), earlier.ravel()]), [1.0, -1.0], n)
    return sp.vstack([sp.eye_array(1, n), links], format="csr"), rng.normal(size=2 * n - 1)


def _grow(P: PseudoinverseUpdate, A: sp.csr_array, b: Array) -> Iterator[Array]:
    """Add the remaining nodes of the network one at a time, and yield each solution."""
    for n in range(P.shape[0] + 1, A.shape[1] + 1):
        m = 2 * n - 1
        P = edits.append_rows(edits.append_columns(P, sp.csr_array((m - 2, 1))), A[m - 2 : m, :n])
        yield P @ b[:m]


def growing_network(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Add a node with two measurements and solve, 40 times. The peer factorises again."""
    n, steps = run.size((40_000, 40), (200, 3))
    A, b = _network(rng, n + steps)
    first, *stages = (A[: 2 * k - 1, :k] for k in range(n, n + steps + 1))
    P = PseudoinverseUpdate(SparseCholesky(first))
    return (
        lambda: list(_grow(P, A, b))[-1],
        lambda: [symmetric_lu(B.T @ B).solve(B.T @ b[: B.shape[0]]) for B in stages][-1],
    )


def long_chain(run: Run) -> Iterator[Table]:
    n, steps = run.size((10_000, 1000), (200, 10))
    A, b = _network(np.random.default_rng(0), n + steps)
    P = PseudoinverseUpdate(SparseCholesky(A[: 2 * n - 1, :n]))
    clock = [time.perf_counter(), *(time.perf_counter() for _ in _grow(P, A, b))]
    means = np.diff(clock).reshape(5, -1).mean(axis=1)
    row: Row = {f"fifth {k}": Seconds(mean) for k, mean in enumerate(means, start=1)}
    row["last ÷ first"] = Ratio(means[-1] / means[0])
    yield Table(
        f"The mean time of a step of `growing_network`, over {steps:,} steps from {n:,} nodes",
        [row],
    )


def jacobi_study(run: Run, rng: Generator) -> tuple[Call, Call]:
    """Iterate to Gould and Scott's rule, set-up included. The peer is CGLS on scaled columns."""
    A, gtol = screened_grid(8, 0.05) if run.quick else public("lp_dfl001_T"), 1e-6
    b = rng.normal(size=A.shape[0])

    def ours() -> float:
        return lstsq(LSQR(A, preconditioner=Jacobi(), gtol=gtol), b).history.residual_norms[-1]

    def peer() -> float:
        squares, At, r, last = A.power(2).sum(axis=0), A.T, b.copy(), np.inf
        x, p, g = np.zeros(A.shape[1]), np.zeros(A.shape[1]), At @ b
        ratio = gtol * norm(g) / norm(b)
        while norm(g) > ratio * norm(r):
            z = g / squares
            energy = g @ z
            p, last = z + energy / last * p, energy
            q = A @ p
            length = energy / (q @ q)
            x += length * p
            r -= length * q
            g = At @ r
        return norm(r)

    return ours, peer


JOBS = {
    "tiny_update": tiny_update,
    "least_singular_values": least_singular_values,
    "square_pde": square_pde,
    "diagonal_plus_low_rank": diagonal_plus_low_rank,
    "mixed_model": mixed_model,
    "drifting_weights, 3-D": partial(drifting_weights, side=26, dimensions=3),
    "drifting_weights, 2-D": partial(drifting_weights, side=200, dimensions=2),
    "drifting_weights, large change": partial(drifting_weights, side=26, dimensions=3, drift=1),
    "growing_network": growing_network,
    "jacobi_study": jacobi_study,
}
