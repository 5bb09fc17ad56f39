"""Whole numbers in single precision are exact, so ``[year², year, 1]`` has rank 3."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from woodbury_iter import DenseQR, RecursiveLeastSquares, factorize
from woodbury_iter.regression import fit, rolling
from woodbury_iter.sklearn import WoodburyRegressor

from ..helpers.designs import forms

YEAR = 2018 + np.arange(40) % 4
Y = (YEAR - 2019.0) ** 2  # which is year² − 4038 year + 2019²
TRUTH = np.array([1, -4038, 2019**2])


def columns(rng, ones, is_mixed):
    """A mixed design has one more column, which single precision does round."""
    x = rng.standard_normal(40)
    X = np.column_stack([YEAR**2, YEAR, *[np.ones(40)] * ones, *[x] * is_mixed])
    return X.astype(np.float32)


mixed = pytest.mark.parametrize("is_mixed", [False, True])
intercepts = pytest.mark.parametrize("intercept", [False, True])


def check(coef, level, intercept):
    assert_allclose([*coef[:2], level if intercept else coef[2]], TRUTH, rtol=1e-5)
    assert_allclose(coef[3 - intercept :], 0, atol=1e-5)


@forms
@mixed
@intercepts
@pytest.mark.parametrize(
    ("is_weighted", "backend"), [(False, factorize), (True, factorize), (True, DenseQR)]
)
def test_fit(rng, is_weighted, backend, intercept, is_mixed, form):
    X, y, w = columns(rng, not intercept, is_mixed), np.float32(Y), rng.uniform(0.5, 2, 40)
    w = w if is_weighted else np.ones(40)
    model = fit(form(X[:30]), y[:30], weights=w[:30], intercept=intercept, backend=backend)
    for each in model, model.extended(form(X[30:]), y[30:], w[30:] / 3).without([0]):
        check(each.coef, each.intercept, intercept)
        assert (each.rank, each.coef.dtype) == (3 - intercept + is_mixed, np.float32)


def test_later_rows_can_make_a_column_rounded(rng):
    x = np.append(3 * np.arange(5), 9 * rng.standard_normal(20))
    X = np.float32(np.column_stack([x, x / 3]))
    model = fit(X[:5], x[:5]).extended(X[5:], x[5:])
    assert model.rank == 1
    assert_allclose(model.coef, [0.9, 0.3], rtol=1e-5)


def test_rounded_columns_beside_whole_ones_are_still_dependent(rng):
    x = rng.standard_normal(40)
    X = np.float32(np.column_stack([x, x / 3, YEAR % 2]))
    y, stream = x + YEAR % 2, RecursiveLeastSquares(3)
    stream.add(X, y)
    for coef in fit(X, y).coef, stream.solve().x, *rolling(X, y, 30).coef:
        assert_allclose(coef, [0.9, 0.3, 1], rtol=1e-5)


@mixed
@intercepts
def test_rolling_and_partial_fit(rng, intercept, is_mixed):
    X = columns(rng, not intercept, is_mixed)
    result = rolling(X, Y, window=24, intercept=intercept)
    for coef, level in zip(result.coef, result.intercept, strict=True):
        check(coef, level, intercept)
    estimator = WoodburyRegressor(fit_intercept=intercept).fit(X[:9], Y[:9])
    check(estimator.partial_fit(X[9:], Y[9:]).coef_, estimator.intercept_, intercept)


@mixed
@pytest.mark.parametrize("options", [{}, {"window": 20}, {"forgetting": 0.98}], ids=str)
def test_stream(rng, options, is_mixed):
    X = columns(rng, True, is_mixed)
    stream = RecursiveLeastSquares(X.shape[1], **options)
    if "window" in options:  # fractions that have left the window do not count
        stream.add(X[:3] / 7, Y[:3])
    for k, (row, value) in enumerate(zip(X, Y, strict=True)):
        stream.add(row, value)
        if k >= 20:
            solution = stream.solve()
            check(solution.x, 0, intercept=False)
            assert solution.rank == 3 + is_mixed
