"""Each form of the update keeps its invariant, with no fallback to hide behind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from woodbury_iter._factors.balanced import Balanced
from woodbury_iter._factors.product_form import ProductForm, Reflector
from woodbury_iter._factors.qr import factor_by_qr
from woodbury_iter._factors.update import update
from woodbury_iter._factors.woodbury import Woodbury
from woodbury_iter._matrices.stored import Dense

from ..helpers.reference import H, random, with_spectrum

EPS = np.finfo(float).eps
M, N, R = 60, 30, 2


@pytest.fixture(params=[False, True], ids=["real", "complex"])
def given(request, rng):
    return [random(rng, *shape, complex_=request.param) for shape in [(M, N), (M, R), (N, R)]]


def test_the_papers_formula_solves_the_updated_problem(given, rng):
    (A, U, V), b = given, random(rng, M, 1)
    form = Woodbury(lambda C: np.linalg.solve(H(A) @ A, C), V, H(A) @ U, H(U) @ U)
    x = form.solution(np.linalg.lstsq(A, b)[0], H(U) @ b)
    assert_allclose(x, np.linalg.lstsq(A + U @ H(V), b)[0], atol=1e-11)


@pytest.mark.parametrize("rank", [N, N - 1, N - 5])
def test_the_updated_inverse_factor_makes_the_matrix_orthonormal(given, rank, rng):
    _, U, V = given
    A = with_spectrum(rng, M, N, np.linspace(1, 9, rank), U.dtype.kind == "c")
    old, new = factor_by_qr(Dense(A), 32 * EPS), A + U @ H(V)
    factor, candidates = update(old, V, H(A) @ U, H(U) @ U, np.linalg.norm(new, axis=0), EPS)
    Q = new @ factor.F.dense()
    assert (factor.rank, candidates.size) == (min(N, rank + R), 0)
    assert np.linalg.norm(H(Q) @ Q - np.eye(factor.rank), 2) <= factor.nonorthogonality < 1e-8
    assert np.abs(new @ factor.N.dense()).max(initial=0) < 1e-13


def test_a_direction_that_the_update_annuls_becomes_a_suspect(given):
    A, q = given[0], np.linalg.qr(given[2])[0][:, :1]
    old, U = factor_by_qr(Dense(A), 32 * EPS), -A @ q
    factor, candidates = update(old, q, H(A) @ U, H(U) @ U, old.scales, EPS)
    assert factor.rank == N - 1
    assert_allclose(np.abs(H(q) @ candidates), np.linalg.norm(candidates))


@pytest.mark.parametrize("exact", [True, False])
def test_the_balanced_form_is_definite_and_exact_where_it_can_be(given, exact):
    A, U, V = given
    G, new = H(A) @ A, A + U @ H(V)
    old = np.linalg.inv(G if exact else np.diag(G.diagonal()))
    X = np.hstack([V, H(A) @ U])
    updated = Balanced(old.dot).updated(Dense(new), X, X[:, :0])(np.eye(N))
    assert_allclose(updated, H(updated), atol=1e-14)
    assert np.linalg.eigvalsh(updated).min() > 0
    Z = np.eye(N) if exact else old @ X
    assert_allclose(updated @ H(new) @ new @ Z, Z, atol=1e-10)


def test_an_exchange_swaps_directions_and_has_an_adjoint(given, monkeypatch):
    monkeypatch.setattr("woodbury_iter._factors.product_form.LOW_RANK_OVERHEAD", -(10**6))
    monkeypatch.setattr("woodbury_iter._factors.product_form.SMALL", -1)
    B, X, W = given
    exchanged = ProductForm.of(B).exchange(Reflector(W), X)
    Q = np.linalg.qr(W, mode="complete")[0]
    assert len(exchanged.factors) == 1
    assert_allclose(exchanged.dense(), np.hstack([B @ Q[:, R:], X]), atol=1e-13)
    assert_allclose(exchanged.rmatmat(np.eye(M)), H(exchanged.dense()), atol=1e-13)
