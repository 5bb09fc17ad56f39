"""Sparse matrices from several fields. Each is seeded, so that it is the same in every run."""

from functools import reduce

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.interpolate import BSpline

from .harness import Array, data


def public(name: str) -> sp.csr_array:
    """Return a matrix of the SuiteSparse Matrix Collection."""
    entries = scipy.io.mmread(data(f"matrices/{name}.mtx.gz"), spmatrix=False)
    return sp.csr_array(entries, dtype=float)


def from_rows(columns: Array, values: Array | list[float], n: int) -> sp.csr_array:
    """Return the matrix whose row i has ``values[i]`` in ``columns[i]``. Repeats are summed."""
    rows = np.arange(len(columns)).repeat(columns.shape[1])
    entries = np.broadcast_to(values, columns.shape).ravel()
    places = rows.astype(np.int32), columns.ravel().astype(np.int32)
    return sp.csr_array((entries, places), shape=(len(columns), n))


def dummies(labels: Array, levels: int) -> sp.csr_array:
    return from_rows(labels[:, None], [1.0], levels)


def differences(n: int, order: int = 1) -> sp.csr_array:
    D = sp.eye_array(n, format="csr")
    return reduce(lambda D, _: D[1:] - D[:-1], range(order), D)


def grid_edges(side: int, dimensions: int = 2) -> sp.csr_array:
    """Return the differences along the edges of a grid. The constants are its null space."""
    nodes = np.arange(side**dimensions).reshape((side,) * dimensions)
    lines = [np.moveaxis(nodes, axis, 0) for axis in range(dimensions)]
    ends = [np.column_stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines]
    return from_rows(np.vstack(ends), [-1.0, 1.0], nodes.size)


def screened_grid(side: int, screening: float, dimensions: int = 2) -> sp.csr_array:
    """Return those rows after a multiple of the identity, which gives full rank."""
    parts = screening * sp.eye_array(side**dimensions), grid_edges(side, dimensions)
    return sp.vstack(parts, format="csr")


def reweighted(A: sp.csr_array, decades: float) -> sp.csr_array:
    """Weight the rows by up to ``10**±decades``, as near the end of an interior-point method."""
    weights = 10 ** np.random.default_rng(0).uniform(-decades, decades, A.shape[0])
    return sp.csr_array(sp.diags_array(weights) @ A)


def smoother(n: int, weight: float) -> sp.csr_array:
    """Return the matrix of Whittaker's smoother with third differences. The data come last."""
    return sp.vstack([weight * differences(n, 3), sp.eye_array(n)], format="csr")


def blur(n: int) -> sp.csr_array:
    """Return a Gaussian blur without a penalty, whose condition number is about 2e8."""
    taps = np.arange(25)
    return sp.csr_array(
        from_rows(np.arange(n)[:, None] + taps, np.exp(-((taps - 12) ** 2) / 8), n + 24).T
    )


def tomography(side: int, rays: int) -> sp.csr_array:
    """Return random chords of an image. The Gram matrix is nearly full."""
    rng, along = np.random.default_rng(0), np.linspace(0, 1, 2 * side)
    left, right = side * rng.random((2, rays, 1))
    u, v = np.broadcast_arrays(0.999 * side * along, left + (right - left) * along)
    u, v, is_turned = u.astype(int), v.astype(int), rng.random((rays, 1)) < 0.5
    return from_rows(np.where(is_turned, side * u + v, side * v + u), [0.5], side**2)


def spline_with_gaps(knots: int, points: int) -> sp.csr_array:
    """Return bicubic B-splines at scattered points around holes, so that some columns are tiny."""
    rng = np.random.default_rng(0)
    z, holes = rng.random((points, 2)) @ [1, 1j], rng.random((12, 2)) @ [1, 1j]
    z = z[abs(z[:, None] - holes).min(axis=1) > 0.09]
    t = np.pad(np.linspace(0, 1, knots - 2), 3, "edge")
    X, Y = (BSpline.design_matrix(part, t, 3) for part in (z.real, z.imag))
    columns = knots * X.indices.reshape(-1, 4).repeat(4, 1) + np.tile(Y.indices.reshape(-1, 4), 4)
    values = X.data.reshape(-1, 4).repeat(4, 1) * np.tile(Y.data.reshape(-1, 4), 4)
    return from_rows(columns, values, knots**2)


def word_counts(documents: int, words: int) -> sp.csr_array:
    """Return a wide tf-idf matrix by Zipf's law, in which a tenth of the documents are copies."""
    rng, shares = np.random.default_rng(0), 1 / np.arange(3, words + 3) ** 1.15
    texts = rng.choice(words, (documents, 15), p=shares / shares.sum())
    texts[::10] = texts[1::10]
    rarity = 1 + np.log(documents / np.bincount(texts.ravel()).clip(1))
    return from_rows(texts, rarity[texts], words)


def careers(workers: int, firms: int, moving: float) -> list[Array]:
    """Return the worker, firm and year of ten rows a worker, who moves with that probability."""
    rng = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(10 * workers), 10)
    spell = np.cumsum((year == 0) | (rng.random(len(year)) < moving))
    return [worker, rng.integers(firms, size=spell[-1] + 1)[spell], year]


def effects(factors: list[Array]) -> sp.csr_array:
    """Return all the dummies of some factors, which are therefore dependent."""
    return sp.hstack([dummies(labels, labels.max() + 1) for labels in factors], format="csr")
