"""The choice of a ridge, against refits without each row and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import RidgeCV

from woodbury_iter.regression import choose_ridge, fit

from ..helpers.designs import dummies, forms, mapped, some_weights

RIDGES = np.array([10, 1e-3, 0.3, 1e3])


def score(X, y, w, ridge, free):
    """Refit without each row that the unpenalised columns ``free`` do not need."""
    rows, A = np.flatnonzero(w), np.column_stack([X, free])
    penalty, squares, total = ridge**0.5 * np.eye(X.shape[1], A.shape[1]), 0.0, 0.0
    for i in rows:
        rest = rows[rows != i]
        if np.linalg.matrix_rank(free[rest]) == np.linalg.matrix_rank(free[rows]):
            u = np.sqrt(w[rest])
            B = np.vstack([u[:, None] * A[rest], penalty])
            scales = np.maximum(np.abs(B).max(axis=0), 1e-300)
            x = np.linalg.lstsq(B / scales, np.pad(u * y[rest], (0, len(penalty))), 1e-14)[0]
            squares, total = squares + w[i] * (y[i] - A[i] / scales @ x) ** 2, total + w[i]
    return squares / total


def sample(rng, m, n):
    X = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.25)
    return X, 3 + X @ rng.standard_normal(n) + rng.standard_normal(m)


@forms
@pytest.mark.parametrize(
    ("n", "free"),
    [(5, "intercept"), (27, "nothing"), (27, "effects"), (60, "nothing"), (60, "effects")],
)
def test_scores_equal_refits(rng, n, free, form):
    (X, y), w = sample(rng, 30, n), some_weights(rng, 30)
    factors = [np.r_[-1, np.arange(29) // 6], np.arange(30) % 3]  # with a singleton
    options, columns = {
        "nothing": ({"intercept": False}, np.zeros((30, 1))),
        "intercept": ({}, np.ones((30, 1))),
        "effects": ({"absorb": factors}, np.hstack(list(map(dummies, factors)))),
    }[free]
    w[0] = 2
    choice = choose_ridge(form(X), y, RIDGES, weights=w, **options)
    expected = [score(X, y, w, ridge, columns) for ridge in RIDGES]
    assert_allclose(choice.scores, expected, rtol=1e-8)
    assert choice.ridge == RIDGES[np.argmin(expected)]
    assert_allclose(
        choice.model.coef, fit(X, y, weights=w, ridge=choice.ridge, **options).coef, atol=1e-9
    )


@forms
@pytest.mark.parametrize("shape", [(200, 20), (40, 300)])
def test_agrees_with_scikit_learn(rng, shape, form):
    X, y = sample(rng, *shape)
    peer = RidgeCV(RIDGES, store_cv_results=True).fit(X, y)
    choice = choose_ridge(form(X), y, RIDGES)
    assert choice.ridge == peer.alpha_
    assert_allclose(choice.scores, peer.cv_results_.mean(axis=0), rtol=1e-8)


@forms
@pytest.mark.parametrize("n", [6, 50])
@pytest.mark.parametrize(
    "kind", ["units", "extreme units", "copies", "singleton", "outlier", "heavy"]
)
def test_awkward_designs(rng, kind, n, form):
    (X, y), w, ridges = sample(rng, 24, n), np.ones(24), [1e-7, 1e-2, 10]
    if kind.endswith("units"):
        X[:, 3] = rng.standard_normal(24) * (1e5 if kind == "units" else 1e13)
    elif kind == "copies":
        X[:, 1], X[1] = X[:, 0], X[0]
    elif kind == "singleton":
        X[:, 0] = np.arange(24) == 4
    elif kind == "outlier":
        X[5, 2] = 1e7
    else:
        w[5] = 1e10
    expected = [score(X, y, w, ridge, np.ones((24, 1))) for ridge in ridges]
    assert_allclose(choose_ridge(form(X), y, ridges, weights=w).scores, expected, rtol=1e-6)


@pytest.mark.parametrize("n", [4, 50])
def test_frames_files_timestamps_and_missing_values(rng, tmp_path, n):
    X, y = sample(rng, 30, n)
    X[:, 0] = rng.integers(9, size=30)
    expected = [score(X[1:], y[1:], np.ones(29), ridge, np.ones((29, 1))) for ridge in RIDGES]
    X[:, 0] += 1.7e12
    y[0] = np.nan
    for given in pd.DataFrame(X), mapped(X, tmp_path), sp.csr_array(X):
        assert_allclose(choose_ridge(given, y, RIDGES, missing="drop").scores, expected, rtol=1e-8)


def test_a_ridge_of_zero(rng):
    X, y = sample(rng, 40, 3)
    expected = score(X, y, np.ones(40), 0, np.ones((40, 1)))
    assert_allclose(choose_ridge(X, y, 0).scores, [expected])
    X, y = sample(rng, 10, 40)
    choice = choose_ridge(X, y, [0, 1])
    assert_array_equal(np.isnan(choice.scores), [True, False])
    assert choice.ridge == 1
    with pytest.raises(ValueError, match="ridges"):
        choose_ridge(X, y, [0])


def test_a_large_sparse_design(rng):
    """Each column is the dummy of two rows, so the other row alone predicts a row."""
    y = rng.standard_normal((20_000, 2))
    X = sp.eye_array(20_000, format="csr")[np.arange(40_000) // 2]
    expected = [np.mean((y - y[:, ::-1] / (1 + ridge)) ** 2) for ridge in RIDGES]
    assert_allclose(choose_ridge(X, y.ravel(), RIDGES, intercept=False).scores, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"ridges": bad}, "ridges") for bad in ([], [-1], [np.nan], [[1, 2]], [1j], ["a"], None)),
        ({"ridge": 1}, "'ridge'"),
        ({"alpha": 1}, "'alpha'"),
        ({"missing": "omit"}, "missing"),
        ({"backend": 3}, "backend"),
        ({"weights": [1, 1]}, "weights"),
        ({"weights": [1, 0, 0]}, "no row"),
        ({"absorb": [0, 1, 2]}, "no row"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        choose_ridge([[0], [1], [3]], [1, 3, 2], **{"ridges": [1], **options})
