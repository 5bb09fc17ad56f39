"""Changing an array after passing it never changes a result, and habits from SciPy are refused."""

import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from woodbury_iter import LSQR, PseudoinverseUpdate, edits, factorize, lstsq
from woodbury_iter.regression import fit

from ..helpers.backends import BACKENDS, FACTORED
from ..helpers.reference import random

pytestmark = pytest.mark.thinned


def spoil(*arrays):
    for array in arrays:
        (array.data if sp.issparse(array) else array)[...] *= -3


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("start", [factorize, PseudoinverseUpdate, LSQR])
def test_a_backend_solves_for_the_matrix_as_it_was_passed(start, store, rng):
    first, b, u, v = random(rng, 40, 5), random(rng, 40), random(rng, 40), random(rng, 5)
    A, U, V = store(first), u.copy(), v.copy()
    P = PseudoinverseUpdate(start(A), U, V)
    spoil(A, U, V)
    changed = first + np.outer(u, v)
    assert_allclose(P @ b, np.linalg.lstsq(changed, b)[0])
    assert_allclose(P.refactorize().variances(), np.linalg.inv(changed.T @ changed).diagonal())


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_edits_keep_their_own_rows_and_columns(store, rng):
    first, rows, column = random(rng, 30, 4), random(rng, 2, 4), random(rng, 32, 1)
    A, B, C, b = store(first), store(rows), store(column), random(rng, 32)
    P = edits.append_columns(edits.append_rows(A, B), C)
    spoil(A, B, C)
    assert_allclose(P @ b, np.linalg.lstsq(np.hstack([np.vstack([first, rows]), column]), b)[0])


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_a_solution_and_a_model_are_read_late(store, rng):
    first, y = random(rng, 300, 120), random(rng, 300)
    X = store(first)
    solution, model = lstsq(X, y), fit(X, y.copy())
    (X.data if sp.issparse(X) else X)[...] = 0
    assert solution.rank == 120
    assert_allclose(model.standard_errors(), fit(first, y).standard_errors())


def test_a_memory_map_that_has_changed_is_refused(rng, tmp_path):
    A = np.memmap(tmp_path / "A.bin", float, "w+", shape=(50, 4))
    A[:] = random(rng, 50, 4)
    solver = factorize(A)
    A[17, 2] += 1e-6
    with pytest.raises(ValueError, match=r"A has changed since it was passed.*memory map"):
        lstsq(solver, random(rng, 50))


def test_an_operator_that_has_changed_is_refused(rng):
    A = random(rng, 50, 4)
    solver = factorize(LinearOperator(A.shape, A.dot, A.T.dot, dtype=float))
    A[17, 2] += 1e-3
    with pytest.raises(ValueError, match="has changed"):
        lstsq(solver, random(rng, 50))


def test_no_backend_has_a_solve_that_could_be_taken_for_scipys():
    assert not any(hasattr(make(np.eye(2)), "solve") for make in BACKENDS.values())
    with pytest.raises(TypeError, match="solve_gram"):
        lstsq(SimpleNamespace(A=np.eye(2), solve=np.asarray), [1, 2])


@pytest.mark.parametrize("backend", FACTORED)
def test_whole_numbers_in_single_precision_are_not_noise(backend, rng):
    year = np.arange(2000.0, 2020)
    A, b = np.vander(year, 3), random(rng, 20).astype("float32")
    solution = lstsq(BACKENDS[backend](A.astype("float32")), b)
    assert solution.rank == 3
    assert_allclose(solution.x, np.polyfit(year, b.astype(float), 2), rtol=1e-4)


@pytest.mark.parametrize("backend", FACTORED)
def test_variances_beside_a_repeated_timestamp(backend, rng):
    t, x = np.round(1.7e9 + rng.uniform(0, 1e5, 50)), random(rng, 50)
    single = np.linalg.pinv(np.column_stack([np.ones(50), x, t - t.mean()]))
    found = PseudoinverseUpdate(BACKENDS[backend](np.column_stack([np.ones(50), x, t, t])))
    expected = (single**2).sum(axis=1)[[1, 2, 2]] / [1, 4, 4]
    assert_allclose(found.variances()[1:], expected, rtol=1e-6)


@pytest.mark.parametrize("backend", FACTORED)
def test_logdet_along_a_long_chain_of_row_updates(backend, rng):
    A = random(rng, 8, 6)
    P = PseudoinverseUpdate(BACKENDS[backend](A))
    for step in range(100):
        row, change = np.eye(8)[step % 8], random(rng, 6) - A[step % 8]
        P, A = P.update(row, change), A + np.outer(row, change)
    assert P.logdet() == pytest.approx(np.linalg.slogdet(A.T @ A)[1], abs=1e-10)


@pytest.mark.parametrize("backend", FACTORED)
@pytest.mark.parametrize("least", [1e-13, 1e-14, 3e-15, 1e-16])
def test_logdet_is_finite_exactly_where_the_rank_is_full(backend, least, rng):
    A = random(rng, 20, 3)
    P = PseudoinverseUpdate(
        BACKENDS[backend](np.column_stack([A, A[:, 0] + least * random(rng, 20)]))
    )
    assert np.isfinite(P.logdet()) == (P.rank == 4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", [(12, 4), (3, 7)])
def test_a_zero_column_without_damping_after_an_update(backend, shape, rng):
    (m, n), A = shape, random(rng, *shape)
    b, u, v, damp = random(rng, m), random(rng, m), random(rng, n), np.ones(n)
    A[:, 0] = v[0] = damp[0] = 0
    x = PseudoinverseUpdate(BACKENDS[backend](A), damp=damp).update(u, v) @ b
    stacked = np.vstack([A + np.outer(u, v), np.diag(damp)])
    assert_allclose(x, np.linalg.lstsq(stacked, np.pad(b, (0, n)))[0], atol=1e-11)


def test_nothing_that_only_its_own_thread_can_free_is_kept():
    """SciPy's SuperLU objects leak if another thread drops them."""

    def kinds(root):
        seen, queue = {id(root)}, [root]
        for each in queue:
            new = [item for item in gc.get_referents(each) if id(item) not in seen]
            new = [item for item in new if not (callable(item) and hasattr(item, "__globals__"))]
            queue += [item for item in new if not isinstance(item, type | type(tracemalloc))]
            seen |= set(map(id, new))
        return {type(each).__name__ + type(each).__module__ for each in queue}

    T = sp.diags_array([-1.0, 2.1, -1], offsets=[-1, 0, 1], shape=(300, 300))
    with ThreadPoolExecutor(1) as pool:
        solvers = pool.map(factorize, [T, sp.vstack([T, T])])
    assert not any(kind.startswith("SuperLUbuiltins") for each in solvers for kind in kinds(each))
