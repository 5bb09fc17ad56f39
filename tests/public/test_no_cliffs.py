"""Work grows with the entries of a sparse matrix, and not with its null or weak directions."""

from itertools import cycle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from benchmarks.matrices import word_counts
from woodbury_iter import (
    LSQR,
    Jacobi,
    PseudoinverseUpdate,
    SparseCholesky,
    edits,
    lstsq,
    regression,
)

from ..helpers import data
from ..helpers.backends import DIRECT
from ..helpers.memory import allocating_under
from ..helpers.reference import random, relative_error
from ..helpers.sparse import gradient, update_for

both_engines = pytest.mark.parametrize("engine", DIRECT[1:])


def components(count):
    return sp.block_diag([gradient(3)] * count, format="csr")


def smoother(n, penalty=1e12):
    D = sp.diags_array([-1.0, 3.0, -3.0, 1.0], offsets=range(4), shape=(n - 3, n))
    return sp.vstack([penalty**0.5 * D, sp.eye_array(n)], format="csr")


def iterated(A, b):
    return lsmr(A, b, atol=1e-15, btol=1e-15, conlim=0, maxiter=10_000)[0]


@both_engines
def test_a_large_null_space_is_never_stored(engine, rng):
    A, b = components(1500), random(rng, 18_000)
    with allocating_under(13_500 * 1500):  # an eighth of a dense basis
        solution = lstsq(SparseCholesky(A, engine=engine), b)
    assert solution.rank == 8 * 1500
    assert relative_error(solution.x, iterated(A, b)) < 1e-12


@pytest.mark.parametrize(
    ("engine", "change"),
    list(zip(cycle(DIRECT[1:]), ["update", "cut", "join", "column", "center"])),
)
def test_an_implicit_null_space_follows_changes(engine, change, rng):
    A = sp.csr_array(components(140) * rng.uniform(0.5, 2, 1260))
    solver = SparseCholesky(A, engine=engine)
    P = {
        "update": lambda: PseudoinverseUpdate(solver, *update_for(rng, A, 3)),
        "cut": lambda: edits.delete_rows(solver, A[:, [0]].nonzero()[0]),
        "join": lambda: edits.append_rows(solver, np.eye(1260)[3] - np.eye(1260)[30]),
        "column": lambda: edits.delete_columns(solver, [5, 700]),
        "center": lambda: edits.center(solver),
    }[change]()
    formed, b = P.matrix @ np.eye(P.shape[0]), random(rng, P.shape[1])
    x, _, rank, _ = np.linalg.lstsq(formed, b, rcond=1e-11)
    assert P.rank == rank
    assert relative_error(P @ b, x) < 1e-11
    assert relative_error(P.H @ (formed.T @ (formed @ x)), formed @ x) < 1e-11


@both_engines
def test_null_vectors_that_no_pivot_shows(engine, rng):
    A, b = data.matrix("Maragal_3"), random(rng, 1690)
    solution = lstsq(SparseCholesky(A, engine=engine), b)
    assert solution.rank == 613
    assert relative_error(solution.x, np.linalg.lstsq(A.toarray(), b, rcond=1e-12)[0]) < 1e-11


@both_engines
def test_weak_directions_need_only_a_few_iterations(engine, rng):
    A, x = smoother(5000), np.sin(np.arange(5000) / 300)
    solution = lstsq(SparseCholesky(A, engine=engine), A @ x)
    assert (solution.rank, solution.iterations < 30) == (5000, True)
    assert relative_error(solution.x, x) < 1e-8


def test_a_null_space_too_large_for_a_preconditioner_costs_no_accuracy():
    A = components(1000)
    solver = LSQR(A, preconditioner=Jacobi())
    with pytest.warns(Warning, match="dropped"):
        x = edits.delete_rows(solver, [0]) @ np.ones(11_999)
    assert relative_error(x, iterated(A[1:], np.ones(11_999))) < 1e-12


def test_interior_point_weights_on_a_singular_matrix(rng):
    """Weights do not change the solution of a consistent system."""
    A = data.matrix("lp_ken_11_T")
    x, weighted = (
        A.T @ random(rng, A.shape[0]),
        sp.diags_array(10 ** rng.uniform(-6, 6, A.shape[0])) @ A,
    )
    solution = lstsq(weighted, weighted @ x)
    assert relative_error(solution.x, x) < solution.error_estimate < 1e-2
    assert solution.rank == 14_573


def test_a_standard_error_with_many_redundant_dummies(rng):
    unit = np.arange(4000) // 4
    dummies = [sp.eye_array(1000).tocsr()[labels] for labels in (unit, unit // 2)]
    x, y = random(rng, 2, 4000)
    model = regression.fit(sp.hstack([x[:, None], *dummies]), y)
    x, y = (v - np.bincount(unit, v)[unit] / 4 for v in (x, y))
    error = np.linalg.norm(y - x * (x @ y) / (x @ x)) / np.sqrt(2999 * (x @ x))
    assert model.rank == 1000
    assert model.standard_errors(columns=[0]) == pytest.approx(error, rel=1e-10)


@pytest.mark.parametrize(("documents", "words"), [(500, 3000), (1000, 20_000)])
def test_word_counts_with_copied_documents_take_as_few_products_as_lsmr(documents, words, rng):
    A, b = word_counts(documents, words), random(rng, documents)
    x, _, iterations, *_ = lsmr(A, b, atol=1e-15, btol=1e-15, conlim=0, maxiter=10_000)
    solution = lstsq(A, b)
    assert relative_error(solution.x, x) < 1e-11
    assert solution.products < 1.5 * iterations
