"""A null space that is held as a projector, not as a basis, is as accurate and stays cheap."""

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import PseudoinverseUpdate, SparseCholesky, lstsq
from woodbury_iter._sparse import cholesky as engines

from ..helpers.backends import DIRECT
from ..helpers.problems import implicit_null_spaces
from ..helpers.reference import random, relative_error
from ..helpers.sparse import update_for
from ..public import test_awkward_null_spaces as public


@pytest.fixture(autouse=True)
def without_a_basis():
    """Small matrices would otherwise always get one."""
    with implicit_null_spaces():
        yield


@pytest.mark.parametrize("form", ["wide", "complex"])
def test_a_nearly_singular_set_of_columns(form, rng):
    public.test_a_nearly_singular_basis_costs_neither_digits_nor_the_rank(form, rng)


test_an_update = public.test_an_update_leaves_nothing_in_the_null_space
test_few_steps = public.test_a_large_null_space_takes_few_steps
test_a_given_rcond = public.test_a_nearly_singular_basis_keeps_its_digits_under_a_given_rcond
test_nothing_is_left = public.test_nothing_is_left_in_the_null_space


def matches(rng, workers=1500, firms=60):
    """Dummies of workers, firms and their pairs, which make the first two kinds redundant."""
    worker = np.repeat(np.arange(workers), rng.integers(1, 12, workers))
    firm = (7 * worker + rng.geometric(0.6, len(worker))) % firms
    codes = [np.unique(z, return_inverse=True)[1] for z in (worker, firm, firms * worker + firm)]
    return sp.hstack([sp.eye_array(z.max() + 1, format="csr")[z] for z in codes], format="csr")


@pytest.fixture
def solves(monkeypatch):
    """The widths of the triangular solves."""
    widths = []
    for name in "matmat", "rmatmat":
        solve = getattr(engines.Engine, name)
        monkeypatch.setattr(
            engines.Engine, name, lambda self, X, f=solve: widths.append(X.shape[1]) or f(self, X)
        )
    return widths


@pytest.mark.parametrize("engine", DIRECT[1:])
def test_groups_of_unequal_size_make_no_projection_slow(engine, solves, rng):
    A = matches(rng)
    solver, x = SparseCholesky(A, engine=engine), A.T @ random(rng, A.shape[0])
    solves.clear()
    solution = lstsq(solver, A @ x)
    assert relative_error(solution.x, x) < 1e-13
    assert sum(solves) < 60
    assert solution.rank == A.shape[1] - 1560


def test_columns_of_unequal_size_make_no_projection_slow(solves, rng):
    A = matches(rng)
    A = sp.csr_array(A * 10 ** rng.uniform(-1, 1, A.shape[1]))
    solver, y = SparseCholesky(A), random(rng, A.shape[0])
    U, V = update_for(rng, A, 2)
    x = A.T @ y + V @ (y @ U)
    P = PseudoinverseUpdate(solver, U, V)
    solves.clear()
    assert relative_error(P @ (P.matrix @ x), x) < 1e-11
    assert sum(solves) < 1000
