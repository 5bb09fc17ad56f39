"""What a study of preconditioners relies on: one stopping rule, true counts, and no hidden work."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr, lsqr, spilu, splu

from woodbury_iter import (
    AMG,
    LSMR,
    LSQR,
    ConvergenceError,
    IncompleteCholesky,
    Jacobi,
    PseudoinverseUpdate,
    Sketch,
    edits,
    factorize,
    lstsq,
)

from ..helpers import data
from ..helpers.reference import H, Reference, conditioned, random
from ..helpers.sparse import gradient, scattered, update_for

RECIPES = [None, Jacobi(), IncompleteCholesky(), AMG(), Sketch()]


def counting(A):
    counts = []
    operator = LinearOperator(A.shape, lambda x: counts.append(1) or A @ x, A.T.dot, dtype=float)
    return operator, counts


def slope(A, r):
    return norm(H(A) @ r) / norm(r)


@pytest.mark.parametrize(("method", "peer"), [(LSQR, lsqr), (LSMR, lsmr)])
def test_gtol_gives_scipys_iterate(method, peer, rng):
    A, b = conditioned(rng, 200, 60, 5), random(rng, 200)
    found = lstsq(method(A, preconditioner=None, gtol=1e-3), b)
    limit = {"iter_lim" if peer is lsqr else "maxiter": found.iterations}
    assert_allclose(found.x, peer(A, b, atol=0, btol=0, conlim=0, **limit)[0], rtol=1e-9)
    assert np.isnan(found.error_estimate)
    assert found.products == found.iterations + 1


@pytest.mark.parametrize("method", [LSQR, LSMR])
@pytest.mark.parametrize("recipe", RECIPES, ids=str)
def test_gtol_stops_at_the_first_iterate_that_meets_the_rule(method, recipe, rng):
    A = gradient(12) @ sp.diags_array(rng.uniform(1, 9, 144))
    (U, V), b, seen = update_for(rng, A, 2), random(rng, A.shape[0]), []
    solver, changed = method(A, preconditioner=recipe, gtol=1e-6), A.toarray() + U @ V.T
    found = lstsq(solver, b, U, V, monitor=lambda step: seen.append(b - changed @ step.x))
    is_met = [slope(changed, r) <= 1e-6 * slope(changed, b) for r in seen]
    assert is_met == [False] * (found.iterations - 1) + [True]
    assert_allclose(found.history.residual_norms, norm(seen, axis=1), rtol=1e-8)
    gradients = norm(seen @ changed, axis=1)
    assert_allclose(found.history.gradient_norms, gradients, rtol=1e-4, atol=1e-11)


def test_gtol_with_edits_damping_and_a_guess(rng):
    A, b = scattered(300, 60, 4), random(rng, 298)
    solver = LSQR(aslinearoperator(A), preconditioner=Jacobi(), gtol=1e-10)
    P = PseudoinverseUpdate(edits.delete_rows(solver, [0, 1]), damp=0.5)
    x = np.linalg.solve((A[2:].T @ A[2:]).toarray() + np.eye(60) / 4, A[2:].T @ b)
    assert_allclose(P @ b, x, atol=1e-8)
    assert P.solve(b, x0=x).iterations == 0


def test_gtol_has_no_fallback(rng):
    solver = LSQR(conditioned(rng, 50, 20, 1e4), preconditioner=None, gtol=1e-9, maxiter=5)
    with pytest.raises(ConvergenceError) as failure:
        lstsq(solver, random(rng, 50))
    assert len(failure.value.solution.history.residual_norms) == 5


@pytest.mark.parametrize("preconditioner", [None, Jacobi(), Sketch(), np.asarray], ids=str)
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_products_are_counted_truly_and_a_constructor_solves_nothing(preconditioner, gtol, rng):
    operator, counts = counting(gradient(14))
    solver = LSQR(operator, preconditioner=preconditioner, gtol=gtol)
    assert len(counts) <= (220 if preconditioner == Sketch() else 8)
    for _ in range(2):
        counts.clear()
        found = lstsq(solver, random(rng, operator.shape[0]), *update_for(rng, operator, 2))
        assert found.products == len(counts)
        assert len(found.history.gradient_norms) == found.iterations


def test_a_direct_solve_has_no_history(rng):
    found = lstsq(random(rng, 9, 3), random(rng, 9))
    assert found.history.residual_norms.shape == found.history.gradient_norms.shape == (0,)


@pytest.mark.parametrize("preconditioner", [None, Jacobi(), Sketch()], ids=str)
@pytest.mark.parametrize("damp", [None, 0.01])
def test_a_looser_rtol_never_costs_more(preconditioner, damp, rng):
    A, b = conditioned(rng, 300, 80, 300), random(rng, 300)
    costs = [
        lstsq(LSQR(A, preconditioner=preconditioner), b, damp=damp, rtol=rtol).products
        for rtol in (1e-1, 1e-3, 1e-8, None)
    ]
    assert costs == sorted(costs)


STRUCTURES = {
    "tall": lambda rng: scattered(200, 60, 3),
    "wide": lambda rng: scattered(200, 60, 3).T,
    "complex": lambda rng: scattered(200, 60, 3) @ sp.diags_array(np.exp(1j * np.arange(60))),
    "rank deficient": lambda rng: sp.hstack([gradient(8), sp.csr_array((112, 2))]),
    "dense row": lambda rng: sp.vstack([gradient(20), np.ones((1, 400))]),
}


@pytest.mark.parametrize("kind", STRUCTURES)
def test_incomplete_cholesky_is_definite_and_solves_after_an_update(kind, rng):
    A = sp.csr_array(STRUCTURES[kind](rng))
    (U, V), b = update_for(rng, A, 2), random(rng, A.shape[0])
    solver = LSQR(A, preconditioner=IncompleteCholesky(drop_tol=0.1))
    Reference(A.toarray(), (U, V)).check(lstsq(solver, b, U, V).x, b)
    assert "entries and shift" in repr(solver)
    tall = A.T if kind == "wide" else A
    M = PseudoinverseUpdate(
        LSQR(tall, preconditioner=IncompleteCholesky(), gtol=0.1)
    ).preconditioner
    assert np.linalg.eigvalsh(M @ np.eye(tall.shape[1])).min() > 0


@pytest.mark.parametrize("name", ["illc1033", "well1850", "photogrammetry", "lp_d2q06c_T"])
def test_incomplete_cholesky_needs_a_quarter_of_jacobis_iterations(name, rng):
    A = data.matrix(name)
    b, recipes = random(rng, A.shape[0]), (IncompleteCholesky(), Jacobi())
    few, many = (lstsq(LSQR(A, preconditioner=M, gtol=1e-6), b).iterations for M in recipes)
    assert 4 * few <= many


def test_what_cannot_precondition_says_what_to_pass(rng):
    A = sp.vstack([gradient(6), sp.eye_array(36)], format="csc")
    G, b = sp.csc_array(A.T @ A), random(rng, A.shape[0])
    with pytest.raises(TypeError, match="needs its entries"):
        LSQR(aslinearoperator(A), preconditioner=IncompleteCholesky())
    for factor in splu(G), spilu(G):
        with pytest.raises(TypeError, match=r"preconditioner=factor\.solve"):
            LSQR(A, preconditioner=factor)
    with pytest.raises(ConvergenceError, match=r"positive definite.*IncompleteCholesky"):
        lstsq(LSQR(A, preconditioner=np.negative, gtol=1e-6), b)
    assert "the whole matrix" in repr(LSQR(A, preconditioner=Sketch()))


def test_a_wild_guess_does_not_fool_the_rule(rng):
    A, b = conditioned(rng, 200, 60, 5), random(rng, 200)
    x = lstsq(LSQR(A, preconditioner=Jacobi(), gtol=1e-6), b, x0=1e16 * random(rng, 60)).x
    assert slope(A, b - A @ x) <= 1e-6 * slope(A, b)


def test_like_does_not_pass_on_gtol(rng):
    A, b = conditioned(rng, 200, 60, 5), random(rng, 200)
    solver = factorize(A, like=LSQR(A, preconditioner=None, gtol=0.1))
    assert_allclose(lstsq(solver, b).x, np.linalg.lstsq(A, b)[0], rtol=1e-9)


def test_the_history_of_a_column_ends_where_it_stops(rng):
    A = conditioned(rng, 200, 60, 50)
    B = np.column_stack([A @ random(rng, 60), random(rng, 200)])
    found = lstsq(LSQR(A, preconditioner=None, gtol=1e-2), B)
    assert_allclose(found.history.residual_norms[-1], norm(B - A @ found.x, axis=0))


def test_a_singular_factor_serves_a_matrix_of_higher_rank(rng):
    old = gradient(12)
    new, b = old.copy(), random(rng, old.shape[0])
    new.data *= rng.uniform(0.99, 1.01, new.nnz)
    found = lstsq(LSQR(new, preconditioner=factorize(old), maxiter=200), b)
    assert_allclose(found.x, np.linalg.lstsq(new.toarray(), b)[0], rtol=1e-8)


def test_an_empty_block_needs_no_iteration(rng):
    F = PseudoinverseUpdate(LSQR(random(rng, 3, 7), preconditioner=Sketch())).inverse_factor
    assert (F @ np.zeros((3, 0))).shape == (7, 0)
