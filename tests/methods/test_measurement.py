"""Products in extended precision, and the errors that refinement measures with them."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import DenseQR, PseudoinverseUpdate
from woodbury_iter._matrices import extended
from woodbury_iter._matrices.stored import Dense, Sparse
from woodbury_iter._matrices.updated import LowRank, plus

from ..helpers.exact import Model, Truth
from ..helpers.reference import random

fractions = np.frompyfunc(Fraction, 1, 1)


def real_form(X):
    return fractions(np.block([[X.real, -X.imag], [X.imag, X.real]]))


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("block_entries", [7, 1000])
def test_a_product_has_over_twice_the_digits(rng, monkeypatch, complex_, block_entries):
    monkeypatch.setattr(extended, "BLOCK_ENTRIES", block_entries)
    A, U, V, x = (
        random(rng, *shape, complex_=complex_) for shape in [(9, 5), (9, 2), (5, 2), (5, 1)]
    )
    A[[0, 4, 8]] = 0
    matrix = extended.Extended.of(plus(Sparse(sp.csr_array(A)), LowRank(Dense(U), Dense(V))))
    entries = real_form(A) + real_form(U) @ real_form(V).T
    for M, exact, v in (matrix, entries, x), (matrix.adjoint(), entries.T, U[:, :1]):
        found = sum(real_form(component[:, None]) for component in M.times(v))
        assert abs(found - exact @ real_form(v)).max() < 1e-38


@pytest.mark.parametrize("is_adjoint", [False, True])
@pytest.mark.parametrize("columns", [[0, 1, 2], [0, 1, 2, 2], [0, 1, 2, 3, 4, 5, 6, 7]])
def test_an_error_is_found_in_any_direction_and_any_column(rng, columns, is_adjoint):
    A = (random(rng, 6, 8) * 2.0 ** rng.integers(-20, 20, 8))[:, columns]
    truth, B = Truth(Model.of(A, A.dtype)), random(rng, A.shape[is_adjoint], 3)
    X = np.column_stack([truth.solve(b, is_adjoint) for b in B.T])
    measurement = PseudoinverseUpdate(DenseQR(A))._problem.fallbacks.measurement
    assert measurement.confirms(B, X, is_adjoint, len(X))
    for i, j in np.ndindex(X.shape):
        wrong = X.copy()
        wrong[i, j] += 1e-3 * np.linalg.norm(X[:, j])
        assert not measurement.confirms(B, wrong, is_adjoint, len(X))
