"""Regression data, and refits from scratch to compare with."""

from math import fsum

import numpy as np
import pytest
import scipy.sparse as sp

from .backends import BACKENDS

forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=["dense", "sparse"])


def refit(X, y, weights=None, ridge=0.0, intercept=True):
    """Return coef, intercept and rank by an SVD, after centring twice with exact sums."""
    w = np.ones(len(y)) if weights is None else weights
    Z, w = np.column_stack([X, y]).astype(float)[w > 0], w[w > 0]
    first = Z[np.argmax(w)] * intercept
    Z, mean = Z - first, 0
    for _ in range(2):
        step = np.array([fsum(w * column) for column in Z.T]) / fsum(w) * intercept
        Z, mean = Z - step, mean + step
    Z = np.sqrt(w)[:, None] * Z
    n, mean = X.shape[1], mean + first
    Z = np.vstack([Z, np.sqrt(ridge) * np.eye(n, n + 1)])
    d = np.linalg.norm(Z[:, :n], axis=0)
    d[d == 0] = 1
    U, sigma, Vt = np.linalg.svd(Z[:, :n] / d, full_matrices=False)
    rank = int((sigma > 1e-12).sum())
    coef = Vt[:rank].T @ (U[:, :rank].T @ Z[:, n] / sigma[:rank]) / d
    null = np.linalg.qr((Vt[rank:] / d).T)[0]
    coef -= null @ (null.T @ coef)
    return coef, float(mean[n] - mean[:n] @ coef), rank


def dummies(labels):
    return (labels[:, None] == np.unique(labels)).astype(float)


def design(kind, rng, m=48):
    """Return X and y of one of the kinds in `DESIGNS`."""
    Z = rng.standard_normal((m, 3)) + np.array([0, 1, 5])
    first, second = dummies(np.arange(m) // 6), dummies(rng.permutation(m) % 4)
    extra = {
        "plain": [],
        "reference-category": [first[:, 1:]],
        "two-way": [first, second],
        "singletons": [np.eye(m)[:, [1, -2]]],
        "collinear": [Z[:, 0] - 2 * Z[:, 1], np.zeros(m), np.full(m, 0.1)],
        "wide": [rng.standard_normal((m, m + 9))],
    }[kind]
    X = np.column_stack([Z, *extra])
    return X, 3 + X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(m)


DESIGNS = ["plain", "reference-category", "two-way", "singletons", "collinear", "wide"]


def some_weights(rng, m):
    return rng.uniform(0.2, 5, m) * (np.arange(m) % 7 != 3)


def mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def on(name):
    """Return a backend of the table as `fit` wants it."""
    return lambda A: BACKENDS[name](A.toarray() if sp.issparse(A) else A)
