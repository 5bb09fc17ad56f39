"""Easy problems stay with their own method, where a fallback would hide a fault."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from woodbury_iter import DenseQR, PseudoinverseUpdate, SparseCholesky, edits, lstsq

from ..helpers.backends import BACKENDS, DIRECT
from ..helpers.reference import Reference, random, relative_error, with_spectrum
from ..helpers.sparse import scattered, update_for
from ..public.test_damping import matrix


@pytest.mark.parametrize("name", BACKENDS)
def test_no_solve_is_called_a_fallback_without_cause(name, rng):
    A, b = matrix(rng, "tall"), random(rng, 70)
    solver, (U, V) = BACKENDS[name](A), update_for(rng, A, 1)
    for options in {}, {"damp": 0.5}, {"U": U, "V": V}, {"U": U, "V": V, "damp": 0.5}:
        assert "fallback" not in lstsq(solver, b, **options).method, options


@pytest.mark.parametrize("seed", range(4))
def test_an_intercept_in_the_first_column_spoils_no_factor(seed):
    rng = np.random.default_rng(seed)
    shares = [rng.lognormal(0, 1.5, count) for count in (150, 250)]
    parts = [
        sp.eye_array(len(p)).tocsr()[rng.choice(len(p), 20_000, p=p / p.sum())] for p in shares
    ]
    assert "stands in" not in repr(SparseCholesky(sp.hstack([np.ones((20_000, 1)), *parts])))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("rank", [20, 18])
def test_an_easy_problem_needs_no_fallback(rng, caplog, backend, rank):
    """Without this, a fallback would hide a backend that never works."""
    A, b = with_spectrum(rng, 300, 20, np.linspace(1, 2, rank)), random(rng, 300)
    U, V = random(rng, 300, 2), A.T @ random(rng, 300, 2)
    with caplog.at_level(logging.INFO, "woodbury_iter"):
        x = lstsq(BACKENDS[backend](A), b, U, V).x
    Reference(A, (U, V)).check(x, b)
    assert "next method" not in caplog.text


@pytest.mark.parametrize("backend", [DenseQR, SparseCholesky])
def test_a_long_chain_folds_itself_but_not_at_every_step(backend, rng, caplog):
    n = 700  # with fewer columns, multiplying the chain out is cheaper than factorising
    A = sp.vstack([sp.eye_array(n), sp.diags_array(random(rng, n))], format="csr")
    P, x = PseudoinverseUpdate(backend(A)), random(rng, n)
    b = A @ x
    with caplog.at_level(logging.INFO, "woodbury_iter"):
        for row, column in rng.integers(n, size=(80, 2)):
            u, v = np.eye(2 * n, 1, -row), np.eye(n, 1, -column) / 4
            P, b = P.update(sp.csr_array(u), sp.csr_array(v)), b + u @ (v.T @ x)
    assert 1 <= caplog.text.count("fresh factorisation") <= 16
    assert relative_error(P @ b, x) < 1e-12


@pytest.mark.parametrize("engine", DIRECT[1:])
def test_centring_beside_a_large_null_space_needs_no_fallback(engine, rng):
    worker = np.repeat(np.arange(4000), 4)
    factors = worker, worker // 4, rng.integers(5, size=len(worker))
    ones, rows = np.ones(len(worker)), np.arange(len(worker))
    A = sp.hstack([sp.csr_array((ones, (rows, labels))) for labels in factors], format="csr")
    b = rng.standard_normal(len(worker))
    P = edits.center(SparseCholesky(A, engine=engine))
    found = P.solve(b)
    assert "fallback" not in found.method
    assert found.rank == 4000 + 5 - 2
    assert relative_error(found.x, lsmr(P.matrix, b, atol=1e-15, btol=1e-15)[0]) < 1e-10


@pytest.mark.parametrize("shape", [(3000, 1500), (1500, 3000)])
def test_a_damped_matrix_whose_factor_fills_in_is_left_to_iteration(shape, rng):
    assert "no preconditioner" in lstsq(scattered(*shape, 6), random(rng, shape[0]), damp=1).method
