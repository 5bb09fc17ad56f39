"""Both engines of `SparseCholesky`: dense rows, dense columns, and the cost of an update."""

import pickle
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import lsmr

from woodbury_iter import (
    PseudoinverseUpdate,
    SparseCholesky,
    lstsq,
)
from woodbury_iter._sparse import cholesky as engines
from woodbury_iter._sparse.analysis import analyse, dense_columns

from ..helpers import data
from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, random, relative_error
from ..helpers.sparse import gradient, two_way, update_for

needs_cholmod = pytest.mark.skipif(not find_spec("cvxopt"), reason="needs the extra cholmod")


both_engines = pytest.mark.parametrize(
    "engine", ["superlu", pytest.param("cholmod", marks=needs_cholmod)]
)


@both_engines
@pytest.mark.parametrize("name", ["well1033", "illc1033", "Maragal_2", "lp_e226"])
def test_engines_on_collected_matrices(engine, name, rng):
    A = data.matrix(name)
    solver, b = SparseCholesky(A, engine=engine), random(rng, A.shape[0])
    assert f"engine {engine}" in repr(solver)
    U, V = update_for(rng, A, 2)
    x, _, rank, _ = np.linalg.lstsq(A + U @ V.T, b, rcond=1e-12)
    solution = lstsq(solver, b, U, V)
    assert relative_error(solution.x, x) < 1e-9
    assert solution.rank == rank


@both_engines
@pytest.mark.parametrize("rest", ["full rank", "singular", "with empty columns"])
def test_dense_rows_are_split_off(engine, rest, rng):
    light = sp.vstack([gradient(10), sp.eye_array(100 * (rest == "full rank"), 100)]).toarray()
    light[:, :4] *= rest != "with empty columns"
    A = rng.permutation(np.vstack([light, random(rng, 3, 100, complex_=True)]))
    solver, b = SparseCholesky(sp.csr_array(A), engine=engine), random(rng, len(A))
    assert "3 dense rows" in repr(solver)
    U, V = update_for(rng, A, 2, complex_=True)
    Reference(A).check(lstsq(solver, b).x, b)
    Reference(A, (U, V)).check(PseudoinverseUpdate(solver, U, V).refactorize() @ b, b)
    gram_inverse = np.linalg.pinv(H(A) @ A, 1e-12)
    assert relative_error(solver.solve_gram(V), gram_inverse @ V) < 1e-9


@both_engines
def test_dense_rows_of_lp_fit2p(engine):
    A, b = data.matrix("lp_fit2p_T"), data.rhs("lp_fit2p_T")
    x = lsmr(A, b, atol=1e-15, btol=1e-15)[0]

    with allocating_under(8 * A.shape[1] ** 2 / 2):
        assert relative_error(lstsq(SparseCholesky(A, engine=engine), b).x, x) < 1e-8


def with_dense_columns(rng, complex_=False):
    """Return one slope and the dummies of 600 small and 4 large groups."""
    m = 3000
    A = sp.hstack([random(rng, m, 1), two_way(m, 600, 4)], "csr")
    return sp.csr_array(A * np.exp(1j * np.arange(605))) if complex_ else A


def test_dense_columns_are_eliminated_last(rng):
    A = with_dense_columns(rng)
    G, long = sp.csr_array(A.T @ A + sp.eye_array(605)), [0, 601, 602, 603, 604]
    order = analyse(sp.csr_array(A), G).order
    assert_array_equal(np.sort(order[-5:]), long)
    assert_array_equal(np.sort(order), np.arange(605))


def test_dense_columns_are_never_so_many_that_their_clique_outgrows_the_matrix():
    star = sp.csr_array(np.eye(101) + np.eye(101)[0] + np.eye(101)[:, [0]])
    assert dense_columns(sp.block_diag([star] * 10, "csr")).sum() == 10
    assert not dense_columns(sp.block_diag([star] * 1000, "csr")).any()


@both_engines
@pytest.mark.parametrize("complex_", [False, True])
def test_design_with_dense_columns(engine, complex_, rng):
    A = with_dense_columns(rng, complex_)
    (U, V), b = update_for(rng, A, 2), random(rng, A.shape[0])
    x, _, rank, _ = np.linalg.lstsq(A + U @ V.T, b, rcond=1e-12)
    solver = SparseCholesky(A, engine=engine)
    solution = lstsq(solver, b, U, V)
    assert relative_error(solution.x, x) < 1e-11
    assert solution.rank == rank
    assert_array_equal(lstsq(pickle.loads(pickle.dumps(solver)), b, U, V).x, solution.x)


@both_engines
def test_a_mild_update_takes_2r_triangular_solves(engine, rng, monkeypatch):
    A, r, columns = gradient(40), 3, []
    solver, (U, V) = SparseCholesky(A, engine=engine), update_for(rng, A, r)
    kind = engines.Cholmod if engine == "cholmod" else engines.SuperLU
    solve = kind._solve

    def counted(self, X, is_adjoint):
        columns.append(X.shape[1])
        return solve(self, X, is_adjoint)

    monkeypatch.setattr(kind, "_solve", counted)
    P = PseudoinverseUpdate(solver, U, V)
    assert sum(columns) == 2 * r
    x = random(rng, A.shape[1])
    assert relative_error(P @ (A @ x + U @ (x @ V)), x) < 1e-12
    assert sum(columns) <= 2 * r + 8


@pytest.mark.parametrize("A", [gradient(25), two_way(900, 600, 40)], ids=["grid", "two-way"])
def test_the_analysis_counts_the_factor_exactly(A):
    G = sp.csr_array(A.T @ A + sp.eye_array(A.shape[1]))
    analysis = analyse(sp.csr_array(A), G)
    L = np.linalg.cholesky(G[analysis.order][:, analysis.order].toarray())
    assert_array_equal(analysis.head, np.count_nonzero(L, axis=0)[: len(analysis.head)])
