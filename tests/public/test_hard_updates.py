"""Updates that destroy most of what the factorisation knew, and long chains of them."""

from types import SimpleNamespace

import numpy as np
import pytest

from woodbury_iter import (
    LSMR,
    LSQR,
    ConvergenceError,
    PseudoinverseUpdate,
    lstsq,
)

from ..helpers.backends import BACKENDS, ROOTED
from ..helpers.reference import H, Reference, conditioned, random

pytestmark = pytest.mark.thinned

M, N = 120, 10


def check_or_refuse(backend, A, U, V, rng):
    """Only a problem with κ above 1e6 may be refused, and by `DenseQR` none."""
    reference, c = Reference(A, (U, V)), random(rng, N)
    assert reference.clear_gap
    b, solver = (A + U @ H(V)) @ random(rng, N), BACKENDS[backend](A)
    try:
        P = PseudoinverseUpdate(solver, U, V)
        reference.check(P @ b, b)
        reference.check(lstsq(solver, b, U, V).x, b)
        reference.check(P.H @ c, c, adjoint=True)
    except ConvergenceError:
        if backend == "qr" or reference.kappa <= 1e6:
            raise
    else:
        assert P.rank == reference.rank or (P.rank is None and backend not in ROOTED)


@pytest.mark.parametrize("left", [1e-4, 1e-10])
@pytest.mark.parametrize("directions", [2, N])
@pytest.mark.parametrize("backend", BACKENDS)
def test_near_total_cancellation(backend, directions, left, rng):
    A, Q = conditioned(rng, M, N, 10, True), np.linalg.qr(random(rng, N, directions))[0]
    check_or_refuse(backend, A, -(1 - left) * A @ Q, Q, rng)


@pytest.mark.parametrize("backend", BACKENDS)
def test_total_cancellation_gives_zero(backend, rng):
    A = random(rng, M, N)
    solution = lstsq(BACKENDS[backend](A), random(rng, M), -A, np.eye(N))
    assert not solution.x.any()
    assert solution.rank == 0 or (solution.rank is None and backend not in ROOTED)


@pytest.mark.parametrize(("cond", "weight"), [(10, 1e3), (10, 1e9), (1e6, 1e4)])
@pytest.mark.parametrize("backend", BACKENDS)
def test_removing_dominant_rows(backend, cond, weight, rng):
    A = conditioned(rng, M, N, cond)
    A[:3] = weight * random(rng, 3, N)
    check_or_refuse(backend, A, -np.eye(M, 3), A[:3].T, rng)


@pytest.mark.parametrize("backend", BACKENDS)
def test_rank_falls_and_recovers_along_a_chain(backend, rng):
    A, b = random(rng, M, N), random(rng, M)
    P, updates = PseudoinverseUpdate(BACKENDS[backend](A)), []
    for sign, column, rank in (-1, 0, N - 1), (-1, 4, N - 2), (1, 0, N - 1), (1, 4, N):
        updates.append((sign * A[:, column], np.eye(N)[column]))
        P = P.update(*updates[-1])
        assert P.rank == rank or (P.rank is None and backend not in ROOTED)
        Reference(A, *updates).check(P @ b, b)


@pytest.mark.parametrize("backend", ["qr", "superlu", "lsqr-plain"])
def test_a_thousand_stacked_updates(backend, rng):
    A, b = random(rng, 40, 6), random(rng, 40)
    U, V = random(rng, 40, 1000) / 10, random(rng, 6, 1000)
    P = PseudoinverseUpdate(BACKENDS[backend](A))
    for u, v in zip(U.T, V.T, strict=True):
        P = P.update(u, v)
    Reference(A, (U, V)).check(P @ b, b)


@pytest.mark.parametrize("method", [LSQR, LSMR])
def test_exhausted_maxiter_raises_with_the_best_solution(method, rng):
    A, b, u, v = conditioned(rng, M, N, 1e3), random(rng, M), random(rng, M), random(rng, N)
    solver = method(A, preconditioner=None, maxiter=3)
    P = PseudoinverseUpdate(solver, u, v)
    for solve in lambda: P.H @ v, lambda: solver.solve_gram(v), lambda: P @ b, lambda: P.solve(b):
        with pytest.raises(ConvergenceError, match=r"maxiter=3.*try") as caught:
            solve()
    best = caught.value.solution
    assert isinstance(caught.value, np.linalg.LinAlgError)
    assert best.iterations == 3
    assert best.error_estimate > 1e-6
    assert np.linalg.norm(b - (A + np.outer(u, v)) @ best.x) < np.linalg.norm(b)


@pytest.mark.parametrize(("scale", "cause"), [(1e-30, "overflow"), (1e30, "underflow")])
def test_a_solution_out_of_range_raises(scale, cause, rng):
    A, b = random(rng, M, N).astype(np.float32), random(rng, M).astype(np.float32)
    with pytest.raises(ConvergenceError, match=cause):
        lstsq(scale * A, b / scale)


def test_an_update_that_overflows_is_refused(rng):
    A, b, u, v = random(rng, M, N), random(rng, M), random(rng, M), random(rng, N)
    with pytest.raises((ValueError, ConvergenceError), match="overflow"):
        lstsq(A, b, 1e200 * u, 1e200 * v)


@pytest.mark.parametrize(
    "solve",
    [lambda C: C, lambda C: -C, np.zeros_like, lambda C: C * np.nan, lambda C: C[::-1]],
    ids=["identity", "negative", "zero", "nan", "indefinite"],
)
def test_a_wrong_backend_gives_no_wrong_answer(solve, rng):
    A, b, u, v = random(rng, M, N), random(rng, M), random(rng, M), random(rng, N)
    try:
        x = lstsq(SimpleNamespace(A=A, solve_gram=solve), b, u, v).x
    except ConvergenceError:
        return
    Reference(A, (u, v)).check(x, b)
