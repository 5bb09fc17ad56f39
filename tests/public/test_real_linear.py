"""Operators that are linear over the reals only, against the real matrix that they are."""

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator

from woodbury_iter import LSMR, LSQR, Jacobi, PseudoinverseUpdate, edits, factorize, lstsq

from ..helpers.reference import H, random, relative_error

pytestmark = pytest.mark.thinned

F = np.fft.rfft(np.eye(12), 40, axis=0)
G = np.exp(1j * np.arange(12 * 21).reshape(21, 12) ** 2)


def operator(matvec, rmatvec, shape=F.shape, dtype=complex):
    return LinearOperator(shape, matvec, rmatvec, dtype=dtype)


def solve_real(function, n, b, real_unknowns=True):
    basis = np.eye(n) if real_unknowns else np.hstack([np.eye(n), 1j * np.eye(n)])
    M = np.column_stack([function(e) for e in basis.T])
    return basis @ np.linalg.lstsq(np.vstack([M.real, M.imag]), np.r_[b.real, b.imag])[0]


OPERATORS = {
    "drops the imaginary part": (operator(lambda x: F @ x.real, lambda y: (H(F) @ y).real), True),
    "refuses it": (operator(lambda x: np.fft.rfft(x, 40), lambda y: (H(F) @ y).real), True),
    "real dtype": (operator(F.dot, lambda y: (H(F) @ y).real, dtype=float), True),
    "pylops": (pylops.signalprocessing.FFT(12, nfft=40, real=True), True),
    "conjugates": (
        operator(lambda x: F @ x + G @ x.conj(), lambda y: H(F) @ y + G.T @ y.conj()),
        False,
    ),
    "real data": (operator(lambda x: (G @ x).real, lambda y: H(G) @ y.real), False),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize(
    "backend",
    [factorize, lambda A: LSMR(A, preconditioner=None), lambda A: LSQR(A, preconditioner=Jacobi())],
)
def test_solves_with_updates(name, backend, rng):
    A, real = OPERATORS[name]
    (m, n), solver = A.shape, backend(A)
    b, U, V = (random(rng, *shape, complex_=True) for shape in [(m,), (m, 2), (n, 2)])
    assert relative_error(lstsq(solver, b).x, solve_real(A.matvec, n, b, real)) < 1e-10

    def updated(x):
        return A.matvec(x) + U @ (H(V) @ x)

    P, expected = PseudoinverseUpdate(solver, U, V), solve_real(updated, n, b, real)
    assert P.shape == (n, m)
    assert relative_error(P @ b, expected) < 1e-10
    assert relative_error(lstsq(solver, b, U, V).x, expected) < 1e-10
    assert relative_error(P.matrix @ expected, updated(expected)) < 1e-12
    assert np.isclose(np.vdot(P.H @ expected, b).real, np.vdot(expected, expected).real)


def test_edits(rng):
    P, M = PseudoinverseUpdate(OPERATORS["pylops"][0]), OPERATORS["pylops"][0].todense()
    row, column = random(rng, 12, complex_=True), random(rng, 20, complex_=True)
    P = edits.scale_rows(edits.append_rows(edits.delete_rows(P, [1, 4]), row), [2], 2j)
    P = edits.center(edits.append_columns(edits.delete_columns(P, 3), column))
    M = np.vstack([np.delete(M, [1, 4], axis=0), row])
    M[2] *= 2j
    M, b = np.column_stack([np.delete(M, 3, axis=1), column]), random(rng, 20, complex_=True)
    assert relative_error(P @ b, solve_real((M - M.mean(axis=0)).dot, 12, b)) < 1e-10


@pytest.mark.parametrize("bend", [lambda y: y + 1, np.abs, np.tanh, lambda y: y.clip(-3, 3)])
def test_an_operator_that_is_not_linear_is_refused(bend):
    with pytest.raises(ValueError, match=r"A\.matvec is not linear"):
        factorize(operator(lambda x: bend(F.real @ x), F.real.T.dot, dtype=float))


def test_the_adjoint_of_half_an_operator_is_refused():
    with pytest.raises(TypeError, match="A has no matvec"):
        factorize(operator(F.dot, None).H)
