"""A call's method, answer and success depend on its arguments alone."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, lsmr, spsolve

from woodbury_iter import (
    LSQR,
    ConvergenceError,
    PseudoinverseUpdate,
    SparseCholesky,
    edits,
    factorize,
    lstsq,
)

from ..helpers.chains import STARTS, Chain, Draws, steps_of
from ..helpers.judge import watched
from ..helpers.reference import random, relative_error
from ..helpers.sparse import gradient, scattered

READINGS = {
    "solve": lambda P, b, c: described(P.solve(b)),
    "lstsq": lambda P, b, c: described(lstsq(P, b, x0=c)),
    "adjoint": lambda P, b, c: (P.H @ c).tobytes(),
    "gram_inverse": lambda P, b, c: (P.gram_inverse @ c).tobytes(),
    "inverse_factor": lambda P, b, c: (F := P.inverse_factor) and (F.H @ c).tobytes(),
    "preconditioner": lambda P, b, c: (M := P.preconditioner) and (M @ c).tobytes(),
    "logdet": lambda P, b, c: P.logdet(),
    "rank": lambda P, b, c: P.rank,
}


def described(found):
    return found.x.tobytes(), found.error_estimate, found.iterations, found.method


def read(P, name, seed=0):
    """Return all that a caller can see of one reading, a refusal included, for exact comparison."""
    rng, (n, m) = np.random.default_rng(seed), P.shape
    b, c = (random(rng, size).astype(P.dtype) for size in (m, n))
    try:
        return watched(partial(READINGS[name], P, b, c))
    except (ConvergenceError, TypeError) as error:
        return repr(error)


def use(P):
    for name in reversed(READINGS):
        read(P, name, seed=1)


def end_of_chain(start, seed, busy):
    """Return the last operator. If ``busy``, its parents and their other children were used."""
    chain = Chain(start, seed)
    for name in steps_of(chain, seed):
        if busy:
            sibling = copy.copy(chain)
            sibling.draws = Draws(seed)
            sibling.draws.dtype = chain.draws.dtype
            sibling.step("update")
            use(sibling.P)
            use(chain.P)
        chain.step(name)
    return chain.P


@pytest.mark.parametrize("start", [start for start in STARTS if start != "stream"])
def test_results_are_bit_identical_whatever_came_before(start):
    seed = STARTS.index(start)
    used = end_of_chain(start, seed, busy=True)
    use(used)
    for name in READINGS:
        assert read(used, name) == read(end_of_chain(start, seed, busy=False), name), name


@pytest.mark.parametrize("earlier", ["many solves", "own rank", "sibling's rank", "parent's rank"])
def test_the_default_method_of_a_large_problem_does_not_follow_its_history(rng, earlier):
    """The matrix is well conditioned and its factor fills in, so either method could be chosen."""
    A, u, v = scattered(12_000, 1500, 5), random(rng, 12_000) / 100, random(rng, 1500) / 40
    solver = factorize(A)
    P = PseudoinverseUpdate(solver, u, v)
    if earlier == "many solves":
        for seed in range(25):
            read(P, "solve", seed)
    else:
        others = {"own rank": P, "parent's rank": PseudoinverseUpdate(solver)}
        assert others.get(earlier, PseudoinverseUpdate(solver, -u, v)).rank == 1500
    fresh = PseudoinverseUpdate(factorize(A), u, v)
    assert read(P, "solve") == read(fresh, "solve")
    assert (P.inverse_factor is None) == (fresh.inverse_factor is None)


def wide_ridge(rng, decades, damp, free):
    """Return a problem whose first ``free`` columns have no penalty, and its solution."""
    A, b = random(rng, 50, 5500) * np.logspace(0, -decades, 50)[:, None], random(rng, 50)
    A[:, :free] = np.vander(np.linspace(-1, 1, 50), free)
    complement = np.linalg.qr(A[:, :free], mode="complete")[0][:, free:].T
    left, values, right = np.linalg.svd(complement @ A[:, free:], full_matrices=False)
    penalised = (b @ complement.T @ left * values / (values**2 + damp**2)) @ right
    rest = np.linalg.lstsq(A[:, :free], b - A[:, free:] @ penalised)[0]
    return A, b, np.where(np.arange(5500) < free, 0, damp), np.append(rest, penalised)


def test_a_solve_that_worked_keeps_working(rng):
    A, b, damp, exact = wide_ridge(rng, 3.5, 0.05, free=1)
    P = PseudoinverseUpdate(A, damp=damp)
    first = P @ b
    assert relative_error(first, exact) < 1e-8
    for _ in range(14):
        assert np.array_equal(P @ b, first)


@pytest.mark.parametrize("free", [1, 3])
def test_a_wide_ridge_with_unpenalised_columns_is_not_refused(rng, free):
    A, b, damp, exact = wide_ridge(rng, 5, 0.002, free)
    assert relative_error(lstsq(A, b, damp=damp).x, exact) < 1e-6


@pytest.mark.parametrize("distance", [1e-10, 1e-8])
def test_the_default_method_sees_two_small_and_nearly_equal_columns(rng, distance):
    A, b = scattered(24_000, 3000, 5), random(rng, 24_000)
    columns = random(rng, 24_000, 2) * (rng.random((24_000, 2)) < 0.002)
    first, second = 1e-4 * columns[:, :1], 1e-4 * (columns[:, :1] + distance * columns[:, 1:])
    # Subtracting such close numbers is exact, and the difference is a well-conditioned basis.
    basis = sp.hstack([A, first * 1e4, (second - first) * (1e4 / distance)])
    y = lsmr(basis, b, atol=1e-15, btol=1e-15)[0]
    last = y[-1] * 1e4 / distance
    exact = np.append(y[:-2], [1e4 * y[-2] - last, last])
    found, said = watched(lambda: lstsq(sp.hstack([A, first, second], "csr"), b))
    assert said or relative_error(found.x, exact) <= 30 * found.error_estimate


@pytest.mark.parametrize("reused", ["U", "V"])
def test_a_late_reading_of_the_rank_ignores_what_became_of_the_arguments(rng, reused):
    A = scattered(12_000, 1500, 5)
    cancelling = {"U": A[:, [7]].toarray(), "V": -np.eye(1500, 1, -7)}
    found = lstsq(A, random(rng, 12_000), **cancelling)
    cancelling[reused] *= 0.5
    assert found.rank == 1499


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda P: pickle.loads(pickle.dumps(P))])
def test_an_operator_can_be_copied_while_another_thread_solves(rng, duplicate):
    A, u, v, b = sp.csr_array(random(rng, 30, 6)), random(rng, 30), random(rng, 6), np.ones(31)
    exact = np.linalg.lstsq(np.vstack([A + np.outer(u, v), v]), b)[0]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(1) as pool:
            for _ in range(30):
                P = edits.append_rows(PseudoinverseUpdate(SparseCholesky(A), u, v), v)
                solving, twin = pool.submit(P.matvec, b), duplicate(P)
                while not solving.done():
                    twin = duplicate(P)
                assert np.allclose([solving.result(), twin @ b], exact)
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize(("share", "weight"), [(0.3, 1e8), (0.1, 1e10)])
def test_thousands_of_unknowns_under_many_heavy_rows(rng, share, weight):
    """The grid is too large for a dense method, and its Laplacian is imposed at some nodes."""
    G, n = gradient(75), 75**2
    laplacian, heavy = (G.T @ G).tocsr(), rng.random(n) < share
    light, C = sp.vstack([G, laplacian[~heavy], sp.eye_array(1, n)], "csr"), laplacian[heavy]
    truth = random(rng, n)
    y, d = light @ truth + 0.01 * random(rng, light.shape[0]), C @ truth
    saddle = sp.block_array([[light.T @ light, C.T], [C, None]], format="csc")
    constrained = spsolve(saddle, np.append(light.T @ y, d))[:n]
    A, b = sp.vstack([light, weight * C], "csr"), np.append(y, weight * d)
    x = watched(lambda: lstsq(A, b).x)[0]
    assert relative_error(x, constrained) < 1e-14 * weight


@pytest.mark.parametrize("as_given", [np.asarray, aslinearoperator])
def test_a_long_chain_on_the_users_preconditioner_does_not_grow(rng, as_given):
    A, sizes = random(rng, 16, 3), {}
    P = LSQR(A.copy(), preconditioner=as_given(np.linalg.inv(A.T @ A)))
    for step in range(1, 301):
        A[step % 16] = random(rng, 3)
        P = edits.replace_rows(P, step % 16, A[step % 16])
        if step % 75 == 0:
            sizes[step] = len(pickle.dumps(P))
    assert sizes[300] < 2 * sizes[75]
    x = watched(lambda: P @ np.ones(16))[0]
    assert np.allclose(x, np.linalg.lstsq(A, np.ones(16))[0])
