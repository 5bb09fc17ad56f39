"""Square systems, matrices whose entries drift, and networks that grow."""

import gc
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from woodbury_iter import LSQR, PseudoinverseUpdate, SparseCholesky, edits, factorize, lstsq

from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, random, relative_error, with_spectrum
from ..helpers.sparse import gradient, update_for

T = sp.diags_array([-1.3, 2, -0.7], offsets=[-1, 0, 1], shape=(11, 11))
SQUARE = {
    "dense": lambda rng: random(rng, 30, 30),
    "complex": lambda rng: random(rng, 30, 30, complex_=True),
    "convection": lambda rng: sp.kronsum(T, T),
    "complex convection": lambda rng: sp.kronsum(T, 1j * T),
    "diagonal": lambda rng: sp.diags_array(rng.uniform(1, 9, 120)),
    "triangular": lambda rng: sp.tril(sp.kronsum(T, T)),
    "saddle point": lambda rng: sp.block_array([[T, T.T], [T, None]]),
    "Neumann": lambda rng: gradient(11).T @ gradient(11),
    "singular": lambda rng: with_spectrum(rng, 30, 30, np.arange(1, 29)),
    "ill-conditioned": lambda rng: with_spectrum(rng, 30, 30, np.geomspace(1, 1e-11, 30)),
}


def dense(K):
    return K.toarray() if sp.issparse(K) else K


@pytest.mark.parametrize("kind", SQUARE)
def test_a_square_matrix_before_and_after_an_update(kind, rng):
    K = SQUARE[kind](rng)
    (U, V), b = update_for(rng, K, 2, K.dtype.kind == "c"), random(rng, K.shape[0])
    P = PseudoinverseUpdate(K)
    for Q, reference in (P, Reference(dense(K))), (P.update(U, V), Reference(dense(K), (U, V))):
        reference.check(Q @ b, b)
        reference.check(Q.H @ b, b, adjoint=True)
        assert Q.rank == reference.rank
        expected = 2 * np.linalg.slogdet(reference.matrix)[1] if reference.full else -np.inf
        assert Q.logdet() == pytest.approx(expected, abs=1e-13 * reference.kappa)


@pytest.mark.parametrize("kind", ["dense", "convection", "diagonal"])
def test_an_update_that_makes_it_singular_gives_the_least_norm(kind, rng):
    K = SQUARE[kind](rng)
    v, b = random(rng, K.shape[0], 1), random(rng, K.shape[0])
    u = -(K @ v) / (H(v) @ v)
    solution = lstsq(factorize(K), b, u, v)
    Reference(dense(K), (u, v)).check(solution.x, b)
    assert solution.rank == len(b) - 1


def weighted(A, weights):
    return sp.csr_array(sp.diags_array(weights) @ A)


def cube(side=12):
    D, eye = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
    return sp.vstack([sp.kron(gradient(side), eye), sp.kron(sp.eye_array(side**2), D)], "csr")


@pytest.mark.parametrize("drift", [0.01, 2.0])
@pytest.mark.parametrize("is_wide", [False, True])
def test_drifting_weights_give_the_least_norm_in_bounded_memory(drift, is_wide, rng):
    A, weights, sizes = cube(), 1.0, []
    solver = SparseCholesky(A.T if is_wide else A)
    for _ in range(4):
        weights = weights * np.exp(drift * rng.uniform(-1, 1, A.shape[0]))
        B = weighted(A, weights).T.tocsr() if is_wide else weighted(A, weights)
        solver, x = factorize(B, like=solver), B.T @ random(rng, B.shape[0])
        assert relative_error(lstsq(solver, B @ x).x, x) < 1e-10
        sizes.append(len(pickle.dumps(solver)))
    assert sizes[-1] < 1.2 * sizes[0]
    assert PseudoinverseUpdate(solver).rank == A.shape[1] - 1


@pytest.mark.parametrize("is_grounded_later", [False, True])
def test_a_change_of_rank_among_like_matrices_is_noticed(is_grounded_later, rng):
    grounded = sp.vstack([cube(), sp.eye_array(1, 12**3)], format="csr")
    floating = grounded.copy()
    floating.data[-1] = 0
    old, new = (floating, grounded) if is_grounded_later else (grounded, floating)
    x = 1 + random(rng, 12**3)
    solution = lstsq(factorize(new, like=SparseCholesky(old)), new @ x)
    assert relative_error(solution.x, x if is_grounded_later else x - x.mean()) < 1e-10
    assert solution.rank == 12**3 - (not is_grounded_later)


def test_a_like_matrix_lends_its_own_preconditioner(rng):
    old = sp.vstack([cube(), sp.eye_array(12**3)], format="csr")
    new, x = weighted(old, rng.uniform(0.99, 1.01, old.shape[0])), random(rng, 12**3)
    M = PseudoinverseUpdate(factorize(new, like=SparseCholesky(old))).preconditioner
    assert relative_error(M @ (new.T @ (new @ x)), x) < 1e-8


def test_an_old_backend_lends_a_factor_and_not_an_iteration(rng):
    old = sp.vstack([cube(), sp.eye_array(12**3)], format="csr")
    new, x = weighted(old, rng.uniform(0.99, 1.01, old.shape[0])), random(rng, 12**3)
    solution = lstsq(LSQR(new, preconditioner=factorize(old)), new @ x)
    assert relative_error(solution.x, x) < 1e-12
    assert solution.products < 30


def test_a_network_grows_by_an_empty_column_and_its_rows(rng):
    A = sp.vstack([gradient(12), sp.eye_array(1, 144)]).toarray()
    P = PseudoinverseUpdate(sp.csr_array(A))
    for n in range(144, 184):
        P = edits.append_columns(P, sp.csr_array((len(A), 1)))
        assert P.rank == n
        rows = np.eye(n + 1)[[n, n]] - np.eye(n + 1)[rng.choice(n, 2, replace=False)]
        P, A = (
            edits.append_rows(P, sp.csr_array(rows)),
            np.vstack([np.pad(A, [(0, 0), (0, 1)]), rows]),
        )
    b = random(rng, len(A))
    assert_allclose(P @ b, np.linalg.lstsq(A, b)[0], rtol=1e-10)
    assert P.logdet() == pytest.approx(np.linalg.slogdet(A.T @ A)[1])


def test_an_edit_that_makes_a_nearly_singular_matrix_singular_keeps_all_digits():
    K = np.array([[3.0, -3, 0], [-3, 6, -3], [0, -3, 3]]) + 1e-11 * np.eye(3)
    P = PseudoinverseUpdate(sp.csr_array(K), np.eye(3)[0], K[2] - K[0])
    pinv, c = np.linalg.pinv(K[[2, 1, 2]], rtol=1e-13), np.array([1.0, 2, 4])
    assert np.allclose(P.H @ c, pinv.T @ c, rtol=1e-11, atol=0)
    assert np.allclose(P.variances(), (pinv**2).sum(axis=1), rtol=1e-10, atol=0)


def test_a_loop_frees_its_factors_without_the_garbage_collector(rng):
    K, b = rng.standard_normal((200, 200)), rng.standard_normal(200)
    gc.disable()
    try:
        with allocating_under(8 * K.nbytes):
            for _ in range(10):
                PseudoinverseUpdate(K) @ b
    finally:
        gc.enable()


def test_a_zero_on_the_diagonal_gives_no_warning():
    P = PseudoinverseUpdate(sp.diags_array([1.0, 0, 2]), [0, 1, 0], [0, 1, 0])
    assert np.allclose(P @ [1, 2, 4], [1, 2, 2])


@pytest.mark.parametrize("side", [12, 20])
def test_the_factor_of_the_same_matrix_is_a_preconditioner(side, rng):
    A = sp.vstack([cube(side), 0.5 * sp.eye_array(side**3)], format="csr")
    x = random(rng, side**3)
    solution = lstsq(LSQR(A, preconditioner=SparseCholesky(A)), A @ x)
    assert relative_error(solution.x, x) < 1e-12
    assert solution.products < 10
