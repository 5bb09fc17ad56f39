"""``P.correction()``, against NumPy's pseudoinverse and the classical formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError, inv, pinv

from woodbury_iter import PseudoinverseUpdate, edits

from ..helpers.backends import BACKENDS
from ..helpers.reference import H, conditioned, random, relative_error, with_spectrum

pytestmark = pytest.mark.thinned

both_fields = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])


def problem(m, n, r, complex_=False):
    rng = np.random.default_rng(0)
    A = 10 * conditioned(rng, m, n, 10, complex_)
    return A, random(rng, m, r, complex_=complex_), random(rng, n, r, complex_=complex_)


def assert_corrects(P, before, after, r, tolerance=1e-11):
    (F, G), (m, n) = P.correction(), before.shape
    assert (F.shape, G.shape) == ((n, 2 * r), (m, 2 * r))
    assert relative_error(pinv(before) + F @ H(G), pinv(after)) < tolerance


@both_fields
@pytest.mark.parametrize("shape", [(20, 7), (7, 20)], ids=["tall", "wide"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_matches_pinv(backend, shape, complex_):
    A, U, V = problem(*shape, 2, complex_)
    assert_corrects(PseudoinverseUpdate(BACKENDS[backend](A), U, V), A, A + U @ H(V), 2)


@both_fields
def test_matches_meyers_rank_one_formula(complex_):
    """Theorem 5 of Meyer (1973), in which ``v`` lies in the row space of ``A``."""
    A, u, v = problem(20, 7, 1, complex_)
    k, h = pinv(A) @ u, H(v) @ pinv(A)
    w, beta = u - A @ k, np.conj(1 + H(v) @ k).item()
    hh, ww = np.vdot(h, h).real, np.vdot(w, w).real
    p, q = -(ww / beta) * pinv(A) @ H(h) - k, -(hh / beta) * H(w) - h
    expected = pinv(A) @ H(h) @ H(w) / beta - beta / (hh * ww + abs(beta) ** 2) * p @ q
    F, G = PseudoinverseUpdate(A, u[:, 0], v[:, 0]).correction()
    assert relative_error(F @ H(G), expected) < 1e-12


@both_fields
def test_is_woodburys_formula_for_a_square_matrix(complex_):
    A, U, V = problem(9, 9, 3, complex_)
    expected = -inv(A) @ U @ inv(np.eye(3) + H(V) @ inv(A) @ U) @ H(V) @ inv(A)
    F, G = PseudoinverseUpdate(A, U, V).correction()
    assert relative_error(F @ H(G), expected) < 1e-12


def test_counts_all_updates_since_the_factorisation():
    A, U, V = problem(20, 7, 3)
    first = PseudoinverseUpdate(A, U[:, :2], V[:, :2])
    last, after = (sp.csr_array(U[:, 2:]), V[:, 2:]), A + U @ V.T
    assert_corrects(PseudoinverseUpdate(A), A, A, 0)
    assert_corrects(first.update(*last), A, after, 3)
    assert_corrects(first.refactorize().update(*last), A + U[:, :2] @ V[:, :2].T, after, 1)


def test_long_chain_still_refers_to_the_first_matrix():
    A, U, V = problem(20, 4, 40)
    P = PseudoinverseUpdate(A)
    for u, v in zip(U.T, V.T, strict=True):
        P = P.update(u, v)
    assert_corrects(P, A, A + U @ V.T, 40)


@both_fields
def test_edits_that_keep_the_shape(complex_):
    A, U, V = problem(20, 7, 2, complex_)
    P = edits.replace_columns(edits.replace_rows(A, [3, 5], V.T), 1, U[:, 0])
    after = A.copy()
    after[[3, 5]], after[:, 1] = V.T, U[:, 0]
    after[0] *= 4
    assert_corrects(edits.center(edits.scale_rows(P, 0, 4)), A, after - after.mean(axis=0), 5)


def test_edit_too_large_to_be_an_update(rng):
    """It refactorises by itself, but the correction is still relative to the user's ``A``."""
    A, B = random(rng, 100, 6), random(rng, 50, 6)
    F, G = edits.replace_rows(A, slice(50), B).correction()
    assert (F.shape, G.shape) == ((6, 100), (100, 100))
    expected = np.linalg.pinv(np.vstack([B, A[50:]]))
    assert relative_error(np.linalg.pinv(A) + F @ G.T, expected) < 1e-11


def test_ill_conditioned_matrix():
    rng = np.random.default_rng(0)
    A, U, V = conditioned(rng, 40, 8, 1e7), random(rng, 40, 2) / 6, random(rng, 8, 2) / 3
    F, G = PseudoinverseUpdate(A, U, V).correction()
    assert relative_error(F @ G.T, pinv(A + U @ V.T) - pinv(A)) < 1e-7


def test_keeps_single_precision():
    A, U, V = (X.astype(np.float32) for X in problem(20, 7, 2))
    P = PseudoinverseUpdate(A, U, V)
    assert [X.dtype for X in P.correction()] == [np.float32] * 2
    assert_corrects(P, A, A + U @ V.T, 2, tolerance=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_needs_full_rank(backend):
    A, U, V = problem(20, 7, 1)
    singular = with_spectrum(np.random.default_rng(1), 20, 7, np.ones(6))
    with pytest.raises(LinAlgError, match="factorised matrix has rank 6 of 7"):
        PseudoinverseUpdate(BACKENDS[backend](singular), U, V).correction()
    with pytest.raises(LinAlgError, match="updated matrix has rank 6 of 7"):
        PseudoinverseUpdate(BACKENDS[backend](A), -A[:, 0], np.eye(7)[0]).correction()


def test_needs_an_unchanged_shape():
    A, U, V = problem(20, 7, 1)
    P = edits.delete_rows(A, 0)
    for changed in P, P.update(U[1:], V), edits.append_rows(P, A[0]):
        with pytest.raises(ValueError, match="shape"):
            changed.correction()
    assert_corrects(P.refactorize().update(U[1:], V), A[1:], A[1:] + U[1:] @ V.T, 1)
