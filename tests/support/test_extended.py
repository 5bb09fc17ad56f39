"""The references' extended precision, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from ..helpers.extended import Extended

exactly = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("spread", [0, 30])
@pytest.mark.parametrize("phase", [1, 1 + 1j])
def test_a_residual_has_more_digits_than_a_long_double(form, spread, phase, rng):
    units = 10 ** rng.uniform(-spread, spread, 300)
    M, x = rng.standard_normal((6, 300)) * units, rng.standard_normal(300) / units
    b = M @ x
    residual = Extended(phase * b) - Extended(form(phase * M)) @ Extended(x)
    error = exactly(residual.rounded.real) - (exactly(b) - exactly(M) @ exactly(x))
    assert (abs(error) < 1e-21 * (abs(M) @ abs(x))).all()
