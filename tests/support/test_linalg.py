"""The small helpers, where a plain formula would go wrong."""

from math import fsum

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from woodbury_iter._support.linalg import accurate_sums, norms


def test_sums_are_rounded_once(rng):
    terms = np.column_stack([np.full(100_000, 0.1), rng.lognormal(0, 3, 100_000)])
    assert_array_equal(accurate_sums(terms), [fsum(column) for column in terms.T])


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_norms_neither_overflow_nor_underflow(size):
    assert_allclose(norms(size * np.array([[3.0, 0], [4, 0]])), [5 * size, 0])
