"""The accuracy promise on tall problems of full rank."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg

from woodbury_iter import (
    LSMR,
    LSQR,
    ConvergenceError,
    DenseQR,
    PseudoinverseUpdate,
    SparseCholesky,
    lstsq,
)

from ..helpers import data
from ..helpers.backends import BACKENDS, ROOTED
from ..helpers.reference import H, Reference, conditioned, random, relative_error

pytestmark = pytest.mark.thinned

# The cases on which the paper's formula alone loses digits, and the condition number of A.
CASES = {
    "cond 1e4": 1e4,
    "cond 1e8": 1e8,
    "cond 1e12": 1e12,
    "large U": 10,
    "repairs": 1e8,
    "spoils": 10,
}
FIELDS = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])


@cache
def case(name, complex_, m, n, r=3):
    rng = np.random.default_rng(1)
    A = conditioned(rng, m, n, CASES[name], complex_)
    U, V = (random(rng, size, r, complex_=complex_) / np.sqrt(size) for size in (m, n))
    left, values, right = np.linalg.svd(A, full_matrices=False)
    if name == "large U":
        U = 1e6 * U
    elif name == "repairs":
        A = (left * np.r_[np.geomspace(1, 0.1, n - r), np.full(r, 1e-8)]) @ right
        U, V = left[:, -r:], H(right[-r:])
    elif name == "spoils":
        U, V = left[:, -r:] * (1e-7 - values[-r:]), H(right[-r:])
    reference = Reference(A, (U, V))
    b = (A + U @ H(V)) @ random(rng, n, complex_=complex_) + 1e-10 * random(rng, m)
    return A, U, V, b, random(rng, n, complex_=complex_), reference


@FIELDS
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("backend", BACKENDS)
def test_hard_cases_are_answered_accurately_or_refused(backend, name, complex_):
    # Without a factor, 40 ill-conditioned columns take thousands of iterations.
    shape = (600, 40) if backend in ROOTED else (60, 7)
    A, U, V, b, c, reference = case(name, complex_, *shape)
    try:
        solver = BACKENDS[backend](A)
        P = PseudoinverseUpdate(solver, U, V)
        for solution in P.solve(b), lstsq(solver, b, U, V):
            reference.check(solution.x, b)
            if backend in ROOTED:
                assert solution.rank == A.shape[1]
                assert reference.judge(solution.x, b).error <= 10 * solution.error_estimate
        reference.check(P.H @ c, c, adjoint=True)
    except ConvergenceError:
        if backend == "qr" or reference.kappa <= 1e6:
            raise


def plain(rng, complex_=False, cond=100, m=150, n=12, r=3):
    U, V = (random(rng, size, r, complex_=complex_) / np.sqrt(size) for size in (m, n))
    return conditioned(rng, m, n, cond, complex_), U, V, random(rng, m, complex_=complex_)


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize(("cond", "residual"), [(10, 0), (10, 1), (1e5, 0), (1e5, 1)])
@pytest.mark.parametrize("backend", ROOTED)
def test_error_estimate_is_neither_optimistic_nor_useless(backend, cond, residual, rtol, rng):
    A, U, V, noise = plain(rng, cond=cond)
    b, reference = (A + U @ V.T) @ random(rng, 12) + residual * noise, Reference(A, (U, V))
    solution = lstsq(BACKENDS[backend](A), b, U, V, rtol=rtol)
    verdict = reference.judge(solution.x, b, rtol=rtol)
    assert verdict.kept
    assert verdict.error / 10 <= solution.error_estimate <= 100 * verdict.bound


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_column_of_a_block_is_accurate_on_its_own(backend, rng):
    A, U, V, b = plain(rng, complex_=True, cond=1e4)
    B = np.column_stack([1e12 * b, 0 * b, 1e-12 * (A + U @ H(V)) @ random(rng, 12), b.real])
    Reference(A, (U, V)).check(lstsq(BACKENDS[backend](A), B, U, V).x, B)


@pytest.mark.parametrize("backend", BACKENDS)
def test_right_side_orthogonal_to_the_range(backend, rng):
    A, U, V, b = plain(rng)
    A[-1], U[-1], b[:-1] = 0, 0, 0
    Reference(A, (U, V)).check(lstsq(BACKENDS[backend](A), b, U, V).x, b)


RESHUFFLES = {
    "large U": lambda U, V: (1e9 * U, 1e-9 * V),
    "large V": lambda U, V: (1e-9 * U, 1e9 * V),
    "by column": lambda U, V: (U * [1e9, 1, 1e-9], V * [1e-9, 1, 1e9]),
    "repeated in U": lambda U, V: (U[:, [0, 0, 0]], V),
    "repeated in V": lambda U, V: (U, V[:, [0, 1, 0]]),
    "repeated in both": lambda U, V: (np.hstack([U, U]), np.hstack([V, V])),
    "zero columns": lambda U, V: (U * [0, 1, 1], V * [1, 0, 1]),
}


@pytest.mark.parametrize("backend", BACKENDS)
def test_unbalanced_and_repeated_factors_do_no_harm(backend, rng):
    A, U, V, b = plain(rng, complex_=True)
    solver = BACKENDS[backend](A)
    for name, reshuffle in RESHUFFLES.items():
        update = reshuffle(U, V)
        reference = Reference(A, update)
        for x in PseudoinverseUpdate(solver, *update) @ b, lstsq(solver, b, *update).x:
            assert reference.judge(x, b).kept, name


@FIELDS
@pytest.mark.parametrize("backend", BACKENDS)
def test_single_precision(backend, complex_, rng):
    dtype = np.complex64 if complex_ else np.float32
    A, U, V, b = (X.astype(dtype) for X in plain(rng, complex_))
    P = PseudoinverseUpdate(BACKENDS[backend](A), U, V)
    x = P @ b
    assert P.dtype == x.dtype == (P.H @ x).dtype == dtype
    Reference(A, (U, V)).check(x, b)


@cache
def real_problem(name):
    """Return a real matrix with an update, LAPACK's solution, and the bound for either."""
    rng, A = np.random.default_rng(2), data.matrix(name)
    (m, n), complex_ = A.shape, A.dtype.kind == "c"
    b = random(rng, m, complex_=True) if complex_ else data.rhs(name)
    U, V = (random(rng, size, 3, complex_=complex_) / np.sqrt(size) for size in (m, n))
    U *= abs(A).max()
    M = A.toarray() + U @ H(V)
    x, _, _, values = scipy.linalg.lstsq(M, b)
    kappa, rho = values[0] / values[-1], np.linalg.norm(b - M @ x) / values[0] / np.linalg.norm(x)
    return A, U, V, b, x, max(1e-12, 30 * np.finfo(float).eps * (kappa + kappa**2 * rho))


@pytest.mark.parametrize("backend", [DenseQR, SparseCholesky, LSQR, LSMR])
@pytest.mark.parametrize("name", ["well1033", "illc1033", "well1850", "photogrammetry", "young1c"])
def test_real_matrices_agree_with_lapack(name, backend):
    A, U, V, b, expected, bound = real_problem(name)
    solution = lstsq(backend(A), b, U, V)
    assert relative_error(solution.x, expected) <= min(bound, 1e-6)
    assert solution.rank in (A.shape[1], None)
