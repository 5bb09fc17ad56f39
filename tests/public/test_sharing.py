"""Solvers and operators travel between processes and threads, and survive exceptions."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from woodbury_iter import LSQR, ConvergenceError, PseudoinverseUpdate, Sketch, lstsq

from ..helpers.backends import BACKENDS, Counting
from ..helpers.reference import Reference, conditioned, random, relative_error, with_spectrum

pytestmark = pytest.mark.thinned

M, N = 80, 8
every_backend = pytest.mark.parametrize("backend", BACKENDS)


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def problem(rng, m=M, n=N, rank=N):
    A = with_spectrum(rng, m, n, np.geomspace(1, 0.1, rank))
    return A, random(rng, m) / 10, random(rng, n) / 3, random(rng, m)


@pytest.mark.parametrize(("m", "n", "rank"), [(M, N, N), (M, N, N - 3), (N, 20, N - 1)])
@every_backend
def test_pickles_solve_and_update_like_the_original(backend, m, n, rank, rng):
    A, u, v, b = problem(rng, m, n, rank)
    solver, reference = BACKENDS[backend](A), Reference(A, (u, v))
    P = PseudoinverseUpdate(solver, u, v)
    fresh, x0 = pickled(P), np.linalg.lstsq(A, b)[0]
    P.solve(b, base_solution=x0)  # fills the caches
    for Q in fresh, pickled(P), copy.deepcopy(P), PseudoinverseUpdate(pickled(solver), u, v):
        assert (Q.shape, Q.dtype, Q.rank) == (P.shape, P.dtype, P.rank)
        reference.check(Q @ b, b)
    Reference(A, (u, v), (b, v)).check(fresh.update(b, v).refactorize() @ b, b)
    for view, y in (P.H, v), (P.T, v), (P.matrix, v), (P.gram_inverse, v):
        assert relative_error(pickled(view) @ y, view @ y) < 1e-12


@every_backend
def test_pickle_keeps_the_options(backend, rng):
    A, u, v, b = problem(rng)
    for options in {"refine": False}, {"rtol": 1e-2}:
        P = PseudoinverseUpdate(BACKENDS[backend](A), u, v, **options)
        before, after = P.solve(b), pickled(P).solve(b)
        assert after.iterations == before.iterations
        assert after.error_estimate == pytest.approx(before.error_estimate, 0.1, 0, nan_ok=True)


@pytest.mark.parametrize("backend", ["superlu", "lsqr-sketch"])
def test_a_long_chain_pickles(backend, rng):
    A, *_, b = problem(rng)
    U, V = random(rng, M, 300) / 100, random(rng, N, 300)
    P = PseudoinverseUpdate(BACKENDS[backend](A))
    for u, v in zip(U.T, V.T, strict=True):
        P = P.update(u, v)
    Reference(A, (U, V)).check(pickled(P) @ b, b)


def test_convergence_error_pickles_with_its_solution(rng):
    with pytest.raises(ConvergenceError) as caught:
        lstsq(LSQR(conditioned(rng, M, N, 1e3), preconditioner=None, maxiter=2), random(rng, M))
    error = pickled(caught.value)
    assert str(error) == str(caught.value)
    assert_array_equal(error.solution.x, caught.value.solution.x)


@pytest.fixture
def eager_switching():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.usefixtures("eager_switching")
@every_backend
def test_threads_get_what_one_thread_would(backend, rng):
    A, u, v, _ = problem(rng, rank=N - 2)
    shared, private = (PseudoinverseUpdate(BACKENDS[backend](A), u, v) for _ in range(2))
    sides, barrier = random(rng, 4, M), Barrier(4)

    def work(P, b):
        x = P.solve(b, base_solution=v).x
        return np.concatenate([x, P.H @ x, P.update(b, v) @ u])

    def together(b):
        barrier.wait()  # so that all meet the caches empty
        return work(shared, b)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(together, sides))
    for result, b in zip(results, sides, strict=True):
        assert relative_error(result, work(private, b)) < 1e-12


def interrupt(x):
    raise KeyboardInterrupt


@every_backend
def test_usable_after_bad_input_and_an_interrupt(backend, rng):
    A, u, v, b = problem(rng)
    P, untouched = (PseudoinverseUpdate(BACKENDS[backend](A), u, v) for _ in range(2))
    with pytest.raises(KeyboardInterrupt):
        P.solve(b, callback=interrupt)
    with pytest.raises(ValueError, match="NaN"):
        P @ (np.nan * b)
    with pytest.raises(ValueError, match="NaN"):
        lstsq(P, b, np.nan * u, v)
    assert_array_equal(P @ b, untouched @ b)
    assert_array_equal(P.update(b, v) @ u, untouched.update(b, v) @ u)


class Flaky(Counting):
    """Fails once, at a chosen product."""

    fails_at = None

    def _matvec(self, x):
        if self.fails_at is not None and self.products >= self.fails_at:
            self.fails_at = None
            raise OSError("the disk is away")
        return super()._matvec(x)


@pytest.mark.parametrize("after", [0, 3])
@pytest.mark.parametrize("preconditioner", [None, Sketch()], ids=repr)
def test_usable_after_the_users_operator_fails(preconditioner, after, rng):
    A, u, v, b = problem(rng, m=400)
    operator = Flaky(A)
    P = PseudoinverseUpdate(LSQR(operator, preconditioner=preconditioner), u, v)
    operator.fails_at = operator.products + after
    with pytest.raises(OSError, match="disk"):
        P @ b
    Reference(A, (u, v)).check(P @ b, b)


def test_usable_after_exhausting_maxiter(rng):
    d = np.arange(1.0, 41)
    P = PseudoinverseUpdate(LSQR(np.diag(d), preconditioner=None, maxiter=10))
    with pytest.raises(ConvergenceError, match="maxiter"):
        P @ random(rng, 40)
    assert relative_error(P @ np.eye(40)[3], np.eye(40)[3] / 4) < 1e-12
