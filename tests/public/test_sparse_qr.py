"""Sparse factors where the null space is too large for a basis, or the rows are stiff."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning

from woodbury_iter import PseudoinverseUpdate, SparseCholesky, SparseQR, edits, factorize, lstsq

from ..helpers import data
from ..helpers.reference import relative_error
from ..helpers.sparse import gradient

backends = pytest.mark.parametrize("backend", [SparseCholesky, SparseQR])


@pytest.fixture(autouse=True)
def without_cholmod(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxopt", None)


def islands(rng, decades, count=170):
    """A network of many components, each of which adds a null vector."""
    A = sp.block_diag([gradient(2)] * count)
    return sp.csr_array(sp.diags_array(10 ** rng.uniform(-decades, decades, A.shape[0])) @ A)


@backends
@pytest.mark.parametrize("kind", ["tall", "complex", "wide"])
def test_every_quantity_after_an_update(rng, backend, kind):
    A = sp.vstack([islands(rng, 1), islands(rng, 1)[:50]], format="csr")
    A = A @ sp.diags_array(np.exp(1j * rng.random(A.shape[1]))) if kind == "complex" else A
    A = sp.csr_array(A.T if kind == "wide" else A)
    U, V, B = (rng.standard_normal((k, 2)) for k in (*A.shape, A.shape[0]))
    P, formed = PseudoinverseUpdate(backend(A), U, V / 30), A + U @ V.T / 30
    pinv = np.linalg.pinv(formed, rtol=1e-12)
    gram = pinv @ pinv.conj().T
    assert relative_error(P @ B, pinv @ B) < 1e-10
    assert relative_error(P.H @ V, pinv.conj().T @ V) < 1e-10
    assert P.rank == 512
    assert P.logdet() == -np.inf
    assert relative_error(P.variances(), gram.diagonal().real) < 1e-8
    assert relative_error(P.preconditioner @ V, gram @ V) < 1e-2
    N = P.null_space()
    assert N.shape[1] == A.shape[1] - 512
    assert np.abs(formed @ N).max() < 1e-11


@backends
def test_inverse_factor_whitens_the_matrix(rng, backend):
    A = islands(rng, 1)
    U, V = (rng.standard_normal((k, 2)) / 5 for k in A.shape)
    P = PseudoinverseUpdate(backend(A), U, V)
    F = P.inverse_factor
    Y = rng.standard_normal((P.rank, 3))
    assert relative_error(F.H @ (P.matrix.H @ (P.matrix @ (F @ Y))), Y) < 1e-3


@backends
def test_rows_that_fill_the_null_space_give_a_determinant(rng, backend):
    A = islands(rng, 1)
    anchors = sp.eye_array(A.shape[1], format="csr")[::4]
    V = anchors.T.toarray() + rng.standard_normal((A.shape[1], anchors.shape[0])) / 100
    U = rng.standard_normal((A.shape[0], V.shape[1]))
    expected = 2 * np.log(np.linalg.svd(A + U @ V.T, compute_uv=False)).sum()
    assert PseudoinverseUpdate(backend(A), U, V).logdet() == pytest.approx(expected, abs=1e-6)
    formed = sp.vstack([A, anchors]).toarray()
    expected = np.linalg.slogdet(formed.T @ formed)[1]
    assert edits.append_rows(backend(A), anchors).logdet() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("make", [factorize, SparseQR])
def test_stiff_rows_keep_their_digits(rng, make):
    weights = 10 ** rng.uniform(-4, 4, 2 * 30 * 29)
    A = sp.csr_array(sp.diags_array(weights) @ gradient(30))
    x = rng.standard_normal(900)
    found = lstsq(make(A), A @ x)
    assert relative_error(found.x, x - x.mean()) < 1e-9
    assert found.rank == 899


def test_null_vectors_that_span_twelve_decades_of_row_weights():
    network = data.matrix("lp_ken_11_T")
    weights = 10 ** np.random.default_rng(0).uniform(-6, 6, network.shape[0])
    A = sp.csr_array(sp.diags_array(weights) @ network)
    x = network.T @ np.random.default_rng(1).standard_normal(A.shape[0])
    assert relative_error(lstsq(A, A @ x).x, x) < 1e-7


def test_columns_in_tiny_units_beside_a_large_null_space(rng):
    network = sp.vstack([islands(rng, 0)] * 2)
    A = sp.hstack([network, 1e-12 * sp.random_array((1360, 3), density=0.1, rng=rng)], "csr")
    x = np.r_[network.T @ rng.standard_normal(1360), np.full(3, 1e12)]
    assert relative_error(lstsq(SparseQR(A), A @ x).x, x) < 1e-10


def test_without_a_gap_a_solve_warns_and_does_not_diverge(rng):
    A = sp.csr_array(sp.diags_array(10 ** rng.uniform(-9, 9, 2 * 40 * 39)) @ gradient(40))
    U, V, b = (rng.standard_normal(k) for k in (*A.shape, A.shape[0]))
    P = PseudoinverseUpdate(SparseQR(A), U, 1e8 * V)
    with pytest.warns(LinAlgWarning, match="no digit"):
        x = P @ b
    assert np.linalg.norm(b - P.matrix @ x) <= 2 * np.linalg.norm(b)


def test_dense_rows_that_barely_touch_the_null_space(rng):
    """Of the 21 dense rows, 9 touch it clearly, 2 by a millionth, and 10 not at all."""
    A = data.matrix("Maragal_4")
    x = A.T @ rng.standard_normal(A.shape[0])
    found = lstsq(SparseCholesky(A), A @ x)
    assert relative_error(found.x, x) < 1e-8
    assert found.rank == 801


def test_an_update_that_lowers_the_rank_of_stiff_rows(rng):
    A = islands(rng, 2.7)
    q = A @ (rng.standard_normal(A.shape[1]) / sp.linalg.norm(A, axis=0))
    q /= np.linalg.norm(q)
    P, formed = PseudoinverseUpdate(factorize(A), -q, A.T @ q), A - np.outer(q, A.T @ q)
    x = formed.T @ rng.standard_normal(A.shape[0])
    assert relative_error(P @ (formed @ x), x) < 1e-7
    assert P.rank == 509


def test_one_heavy_row_leaves_the_rank_as_it_is(rng):
    A = islands(rng, 0, count=300)
    weights = np.r_[3e5, np.ones(A.shape[0] - 1)]
    assert PseudoinverseUpdate(SparseCholesky(sp.diags_array(weights) @ A)).rank == 900


@pytest.mark.parametrize("weight", [1e9, 1e11])
def test_a_heavy_new_row_leaves_other_components_their_variances(rng, weight):
    A = islands(rng, 0, count=200)
    row = weight * (np.eye(1, 800, 3) - np.eye(1, 800, 90))
    assert edits.append_rows(SparseCholesky(A), row).variances([400]) == pytest.approx(5 / 16)


def test_an_update_that_barely_touches_the_null_space_raises_the_rank(rng):
    A = islands(rng, 0, count=200)
    u, v = rng.standard_normal(800) / 28, A.T @ rng.standard_normal(800) / 40
    v[:4] += 2e-12
    assert PseudoinverseUpdate(SparseCholesky(A), u, v).rank == 601
