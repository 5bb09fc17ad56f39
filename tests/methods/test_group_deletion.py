"""Groups are left out by updates, where a refit would hide a fault."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from woodbury_iter.regression import _influence, fit

from ..helpers.designs import design, dummies, forms
from ..public.test_diagnostics import jackknife, refits


@pytest.fixture
def no_refits(monkeypatch):
    monkeypatch.setattr(_influence, "_refit", lambda *_: pytest.fail("a group was refitted"))


@pytest.mark.usefixtures("no_refits")
def test_groups_that_cross_a_sparse_network(rng):
    """Their blocks read entries of the inverse that no single row does."""
    first, second = np.arange(1600) // 8, (np.arange(1600) + 4) // 8
    (X, y), groups = design("plain", rng, 1600), rng.permutation(1600) // 4
    model = fit(X, y, absorb=[first, second])
    found = model.leave_out(groups)
    for group in 0, 111, 399:
        assert_allclose(found[group], model.without(groups == group).coef, rtol=1e-9)


@forms
@pytest.mark.usefixtures("no_refits")
def test_groups_with_an_effect_and_slopes_of_their_own(rng, form):
    group = np.repeat(np.arange(10), np.r_[3, 2:11])
    (x, y), other, D = rng.standard_normal((2, 57)), np.arange(57) % 3, dummies(group)
    slopes = [D * rng.random((57, 1)) for _ in range(2)]
    slopes[0][-1] *= 1e-5
    X = np.column_stack([x, *slopes])
    Z = np.column_stack([X, D, dummies(other)])
    expected = jackknife(refits(Z, y, np.ones(57), group))[0]
    model = fit(form(X), y, absorb=[group, other])
    assert_allclose(model.standard_errors("jackknife", groups=group, columns=[0]), expected)
