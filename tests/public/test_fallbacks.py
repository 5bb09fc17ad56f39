"""A fallback takes over when a factorisation has gone bad."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from woodbury_iter import LSMR, LSQR, ConvergenceError, PseudoinverseUpdate, edits, lstsq

from ..helpers.backends import BACKENDS, Textbook
from ..helpers.reference import Reference, random, relative_error, with_spectrum

pytestmark = pytest.mark.thinned


def test_repr_tells_of_a_fallback(rng):
    A = random(rng, 30, 5)
    assert "stands in" in repr(LSQR(A, preconditioner=-np.eye(5)))
    assert "stands in" not in repr(LSQR(A, preconditioner=np.eye(5)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("size", [1e7, 1e20])
def test_a_preconditioner_does_not_outlive_the_huge_line_it_was_built_for(rng, backend, size):
    A, b = random(rng, 120, 40), random(rng, 120)
    row, column = A.copy(), A.copy()
    row[3] *= size
    column[:, 3] *= size
    Reference(A).check(edits.replace_rows(BACKENDS[backend](row), [3], A[3]) @ b, b)
    Reference(A).check(edits.replace_columns(BACKENDS[backend](column), [3], A[:, 3]) @ b, b)


def test_a_wildly_uneven_preconditioner_cannot_fake_convergence(rng):
    A, b = random(rng, 120, 40), random(rng, 120)
    M = np.diag(np.where(np.arange(40) < 2, 1, 1e-40))
    with pytest.raises(ConvergenceError, match="maxiter"):
        lstsq(LSMR(A, preconditioner=M, maxiter=200), b)


def test_truncation_of_an_operator_uses_its_exact_column_norms(rng):
    A = with_spectrum(rng, 120, 40, np.r_[np.geomspace(1, 0.1, 37), [1e-5] * 3])
    A, b = A / np.linalg.norm(A, axis=0), random(rng, 120)
    x = lstsq(LSMR(aslinearoperator(A), rcond=1e-3), b).x
    assert relative_error(x, np.linalg.pinv(A, 1e-3) @ b) < 1e-12


def test_refactorize_gives_a_users_backend_a_new_origin_after_a_change_of_shape(rng):
    A, u, v = random(rng, 60, 8), random(rng, 59), random(rng, 8)
    F, G = edits.delete_rows(Textbook(A), [0]).refactorize().update(u, v).correction()
    expected = np.linalg.pinv(A[1:] + np.outer(u, v))
    assert relative_error(np.linalg.pinv(A[1:]) + F @ G.T, expected) < 1e-11


@pytest.mark.parametrize("backend", [name for name in BACKENDS if name != "custom"])
@pytest.mark.parametrize("size", [1e-155, 1e155])
def test_data_whose_square_is_out_of_range(rng, backend, size):
    A, b, c = (
        with_spectrum(rng, 260, 12, np.geomspace(1, 0.01, 9)),
        random(rng, 260),
        random(rng, 12),
    )
    P, reference = PseudoinverseUpdate(BACKENDS[backend](size * A)), Reference(A)
    reference.check(P @ (size * b), b)
    reference.check(P.H @ (size * c), c, adjoint=True)


def test_a_column_of_huge_data_can_be_appended(rng):
    A, b = random(rng, 30, 6), random(rng, 30)
    x = edits.append_columns(1e160 * A[:, :5], 1e160 * A[:, 5]) @ b
    Reference(A).check(1e160 * x, b)
