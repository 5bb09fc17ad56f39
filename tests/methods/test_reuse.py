"""Factors, orderings and sketches are made once, and only when they are needed."""

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import (
    LSQR,
    DenseQR,
    PseudoinverseUpdate,
    Sketch,
    SparseCholesky,
    edits,
    factorize,
    lstsq,
)
from woodbury_iter._factors import embeddings
from woodbury_iter._methods.base import Method
from woodbury_iter._sparse import cholesky as engines
from woodbury_iter._sparse import gram as cholesky

from ..helpers.backends import BACKENDS, DIRECT
from ..helpers.reference import H, random, relative_error
from ..helpers.sparse import gradient, scattered, update_for
from ..public.test_controls import logdet
from ..public.test_damping import check, counted, damping, matrix
from ..public.test_no_cliffs import components, iterated, smoother


@pytest.mark.parametrize("name", DIRECT)
def test_a_wide_factor_follows_changes_under_unequal_damping(name, rng, monkeypatch):
    A, damp, row = matrix(rng, "wide", True), damping("vector", 20), random(rng, 20, complex_=True)
    P, (U, V) = PseudoinverseUpdate(BACKENDS[name](A), damp=damp), update_for(rng, A, 2, True)
    afresh = counted(monkeypatch, Method, "build")
    check(P.update(U, V), A + U @ H(V), damp, rng)
    check(edits.append_rows(P, row), np.vstack([A, row]), damp, rng)
    check(edits.delete_rows(P, 0), A[1:], damp, rng)
    check(edits.replace_rows(P, 0, row), np.vstack([row, A[1:]]), damp, rng)
    assert not afresh


@pytest.mark.parametrize("shape", [(400, 10), (10, 400)])
def test_a_sketch_is_not_drawn_again(shape, rng, monkeypatch):
    A = random(rng, *shape)
    P = PseudoinverseUpdate(LSQR(A, preconditioner=Sketch()))
    draws = counted(monkeypatch, embeddings, "_by_blocks")
    for damp in 0.1, 2:
        check(P := PseudoinverseUpdate(P, damp=damp), A, damp, rng)
    assert not draws


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", DIRECT[1:])
def test_a_sparse_factor_keeps_its_ordering(name, wide, rng, monkeypatch):
    A = gradient(7).T if wide else gradient(7)
    solver, orderings = BACKENDS[name](A), counted(monkeypatch, cholesky, "analyse")
    for damp in 0.1, damping("vector", A.shape[1]):
        check(PseudoinverseUpdate(solver, damp=damp), A.toarray(), damp, rng)
    assert not orderings


@pytest.mark.parametrize("shape", [(300, 10), (10, 300)])
def test_a_dense_factor_is_not_made_again(shape, rng, monkeypatch):
    A = random(rng, *shape)
    solver = DenseQR(A)
    afresh = counted(monkeypatch, Method, "build")
    P = PseudoinverseUpdate(solver, damp=0.1)
    check(P, A, 0.1, rng)
    check(PseudoinverseUpdate(P, damp=3), A, 3, rng)
    assert not afresh


def test_a_bare_matrix_is_factorised_once_and_on_its_short_side(rng, monkeypatch):
    A, b = scattered(30, 5000, 20), random(rng, 30)
    factors = counted(monkeypatch, cholesky.Gram, "by_cholesky")
    x = PseudoinverseUpdate(A, damp=0.5) @ b
    assert [gram.G.shape for gram, *_ in factors] == [(30, 30)]
    assert relative_error(x, A.T @ np.linalg.solve(A @ A.T + np.eye(30) / 4, b)) < 1e-11


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", DIRECT[1:])
def test_like_reuses_the_ordering(name, wide, rng, monkeypatch):
    A = sp.csr_array(gradient(8).T if wide else gradient(8))
    solver, b = BACKENDS[name](A), random(rng, A.shape[0])
    orderings = counted(monkeypatch, cholesky, "analyse")
    for complex_ in False, True, False:
        A = sp.csr_array((random(rng, A.nnz, complex_=complex_), A.indices, A.indptr), A.shape)
        solver = factorize(A, like=solver)
        assert solver.A is A
        assert name in repr(solver)
        assert relative_error(lstsq(solver, b).x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-10
    assert not orderings


@pytest.mark.parametrize("name", DIRECT)
def test_logdet_as_the_rank_falls_and_rises(name, rng, monkeypatch):
    A, new = random(rng, 40, 5) * np.geomspace(1e-2, 1e3, 5), random(rng, 40)
    solver, v = BACKENDS[name](A), np.full(5, 5**-0.5)
    afresh = counted(monkeypatch, Method, "build")
    P = PseudoinverseUpdate(solver, -A @ v, v)
    assert P.logdet() == -np.inf
    assert P.update(new, v).logdet() == pytest.approx(
        logdet(A + np.outer(new - A @ v, v)), abs=1e-4
    )
    P = edits.append_columns(solver, A[:, 0] + A[:, 1])
    assert P.logdet() == -np.inf
    assert edits.delete_columns(P, 0).logdet() == pytest.approx(logdet(A), abs=1e-8)
    assert not afresh


@pytest.fixture
def factors(monkeypatch):
    """The shapes of the Gram matrices that get factorised."""
    shapes, build = [], engines.Engine.__init__

    def recorded(self, G, *rest):
        shapes.append(G.shape[0])
        build(self, G, *rest)

    monkeypatch.setattr(engines.Engine, "__init__", recorded)
    return shapes


def test_an_easy_problem_gets_no_factor_until_its_rank_is_read(factors, rng):
    A, b = components(3000), random(rng, 36_000)
    solution = lstsq(A, b)
    assert relative_error(solution.x, iterated(A, b)) < 1e-12
    assert factors == []
    assert solution.rank == 8 * 3000
    assert set(factors) == {27_000}


def test_a_hard_problem_gets_its_factor_soon(factors, rng):
    solution = lstsq(smoother(20_000), random(rng, 39_997))
    assert (factors, solution.iterations < 30) == ([20_000], True)


def test_empty_rows_do_not_choose_the_side(factors, rng):
    A = sp.vstack([scattered(300, 900, 4), sp.csr_array((900, 900))], format="csr")
    b = random(rng, 1200)
    assert relative_error(lstsq(SparseCholesky(A), b).x, iterated(A, b)) < 1e-10
    assert factors == [300]
