"""Null spaces that are large, and unevenly scaled or beside a nearly singular set of columns."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import PseudoinverseUpdate, SparseCholesky, edits, lstsq

from ..helpers.reference import random, relative_error
from ..helpers.sparse import update_for

SEED = 32  # of a matrix with a condition number below 20, and an inverse factor of norm 5e5


def repeated_rows(seed, n=500):
    """A well-conditioned matrix, of which most bases of columns are ill-conditioned."""
    rng, k = np.random.default_rng(seed), int(0.7 * n)
    entries = rng.uniform(0.2, 1, 5 * k), (np.arange(5 * k) // 5, rng.integers(n, size=5 * k))
    return sp.csr_array(entries, shape=(k, n))[np.arange(2 * k) % k]


def assert_solves(P, rng):
    formed, b, c = P.matrix @ np.eye(P.shape[0]), *(random(rng, k) for k in P.shape[::-1])
    inverse = np.linalg.pinv(formed, rtol=1e-11)
    assert relative_error(P @ b, inverse @ b) < 2e-13
    assert relative_error(P.H @ c, inverse.conj().T @ c) < 2e-13
    x, y = inverse @ b, formed @ c  # consistent systems show a part in the null space best
    assert relative_error(P @ (formed @ x), x) < 2e-13
    assert relative_error(P.H @ (formed.conj().T @ y), y) < 2e-13


@pytest.mark.parametrize("form", ["tall", "wide", "complex"])
def test_a_nearly_singular_basis_costs_neither_digits_nor_the_rank(form, rng):
    A = repeated_rows(SEED)
    A = {"tall": A, "wide": A[:450], "complex": A * np.exp(1j * np.arange(500))}[form]
    solver = SparseCholesky(sp.csr_array(A))
    P = PseudoinverseUpdate(solver)
    solution = P.solve(random(rng, A.shape[0]))
    assert solution.error_estimate < 1e-10
    assert solution.rank == np.linalg.matrix_rank(A.toarray())
    assert_solves(pickle.loads(pickle.dumps(P)), rng)
    assert_solves(P.update(*update_for(rng, A.real, 2)), rng)
    assert_solves(edits.delete_rows(P, [1, 5, 351]), rng)
    assert_solves(edits.delete_columns(P, [0, 7]), rng)


@pytest.mark.parametrize("seed", range(2))
def test_an_update_leaves_nothing_in_the_null_space(seed):
    rng, A = np.random.default_rng(seed), repeated_rows(SEED)
    (U, V), b = update_for(rng, A, 2), random(rng, A.shape[0])
    expected = np.linalg.pinv(A.toarray() + U @ V.T, rtol=1e-11) @ b
    assert relative_error(PseudoinverseUpdate(SparseCholesky(A), U, V) @ b, expected) < 2e-13


@pytest.mark.parametrize("size", [1e-120, 1, 1e120])
def test_a_large_null_space_takes_few_steps(size, rng):
    A, b = repeated_rows(SEED), random(rng, 700)
    solution = lstsq(SparseCholesky(size * A), b)
    assert relative_error(size * solution.x, np.linalg.lstsq(A.toarray(), b)[0]) < 2e-13
    assert solution.iterations < 10


def test_a_nearly_singular_basis_keeps_its_digits_under_a_given_rcond(rng):
    A = repeated_rows(SEED)
    P = PseudoinverseUpdate(SparseCholesky(A, rcond=1e-13))  # iteration cannot apply an rcond
    assert_solves(P, rng)
    assert_solves(P.update(*update_for(rng, A, 2)), rng)


def test_nothing_is_left_in_the_null_space():
    rng = np.random.default_rng(5)
    entries = random(rng, 4000), (np.arange(4000) // 8, rng.integers(600, size=4000))
    repeated = sp.csr_array(entries, shape=(500, 600))[rng.integers(500, size=1500)]
    A = sp.csr_array(repeated.T * np.exp(1j * np.arange(1500)))  # exact copies would round alike
    b = A @ random(rng, 1500)
    solution = lstsq(SparseCholesky(A), b)
    assert relative_error(solution.x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-13
