"""Matrices without rows or columns, from which a loop can start and at which it can end."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import PseudoinverseUpdate, edits, factorize, lstsq

from ..helpers.backends import BACKENDS, DIRECT, Counting
from ..helpers.reference import random

pytestmark = pytest.mark.thinned

BASES = BACKENDS | {"array": np.asarray, "sparse": sp.csr_array, "operator": Counting}
SHAPES = [(0, 3), (3, 0), (0, 0)]


def check(P, A, damp, rng):
    (m, n), b, c = A.shape, random(rng, len(A)), random(rng, A.shape[1])
    X = np.linalg.pinv(np.vstack([A, damp * np.eye(n)]), 1e-12)[:, :m]
    np.testing.assert_allclose(P @ b, X @ b, atol=1e-10, strict=True)
    np.testing.assert_allclose(P.H @ c, X.T @ c, atol=1e-10, strict=True)
    assert P.rank in (None, n if damp else min(m, n))


@pytest.mark.parametrize("damp", [0, 2])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", BASES)
def test_the_solution_is_zero(name, shape, damp, rng):
    (m, n), A = shape, np.zeros(shape)
    base = BASES[name](A)
    P = PseudoinverseUpdate(base, damp=damp)
    for each in P, P.update(np.ones(m), np.ones(n)), P.refactorize(), pickle.loads(pickle.dumps(P)):
        check(each, A, damp, rng)
    check(PseudoinverseUpdate(P, refine=False), A, damp, rng)
    solution = lstsq(
        base, np.ones((m, 2)), np.ones(m), np.ones(n), damp=damp, x0=np.ones((n, 2)), monitor=id
    )
    np.testing.assert_array_equal(solution.x, np.zeros((n, 2)), strict=True)
    assert solution.converged
    np.testing.assert_allclose(P.gram_inverse @ np.ones(n), np.full(n, damp and 1 / damp**2))
    np.testing.assert_array_equal(P.matrix @ np.ones(n), np.zeros(m), strict=True)
    assert f"{n}x{m}" in repr(P)


@pytest.mark.parametrize("damp", [0, 0.5])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("name", BASES)
def test_a_loop_from_nothing_and_back(name, axis, damp, rng):
    full = random(rng, *((3, 5) if axis else (5, 3)))
    append = edits.append_columns if axis else edits.append_rows
    delete = edits.delete_columns if axis else edits.delete_rows
    P = PseudoinverseUpdate(BASES[name](full.take([], axis)), damp=damp)
    for k in range(5):
        P = append(P, full.take(k, axis))
        check(P, full.take(range(k + 1), axis), damp, rng)
    for k in 2, 0:
        P = delete(P, slice(k, None))
        check(P, full.take(range(k), axis), damp, rng)
    check(append(P, full), full, damp, rng)


@pytest.mark.parametrize("name", BASES)
def test_both_sides_can_start_from_nothing(name, rng):
    A = random(rng, 4, 2)
    P = edits.append_rows(BASES[name](np.zeros((0, 0))), np.zeros((4, 0)))
    check(edits.append_columns(P, A), A, 0, rng)


@pytest.mark.parametrize("shape", SHAPES)
def test_centring_changes_nothing(shape, rng):
    check(edits.center(np.zeros(shape)), np.zeros(shape), 0, rng)


@pytest.mark.parametrize("name", DIRECT)
def test_determinants(name):
    assert PseudoinverseUpdate(BACKENDS[name](np.zeros((3, 0)))).logdet() == 0
    solver = BACKENDS[name](np.zeros((0, 3)))
    assert PseudoinverseUpdate(solver).logdet() == -np.inf
    assert PseudoinverseUpdate(solver, damp=2).logdet() == pytest.approx(3 * np.log(4))
    assert edits.append_rows(solver, 2 * np.eye(3)).logdet() == pytest.approx(3 * np.log(4))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, Counting])
def test_types_and_the_backend_itself(wrap, dtype, shape):
    A = wrap(np.zeros(shape, dtype))
    solver = factorize(A, like=factorize(A))
    assert lstsq(solver, np.ones(shape[0], dtype)).x.dtype == dtype
    np.testing.assert_array_equal(solver.solve_gram(np.ones(shape[1])), np.zeros(shape[1]))
    assert "rank 0" in repr(solver)
