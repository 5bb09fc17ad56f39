"""``variances`` and ``null_space``, against the SVD of the formed matrix."""

from itertools import cycle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

from woodbury_iter import LSQR, PseudoinverseUpdate, SparseCholesky, edits, progress

from ..helpers.backends import BACKENDS, DIRECT, Counting, paired, real_linear, unpaired
from ..helpers.memory import allocating_under
from ..helpers.reference import H
from ..helpers.sparse import gradient, update_for
from .test_damping import SHAPES, damping, matrix, stacked

pytestmark = pytest.mark.thinned

ENGINES = [name for name in DIRECT if name != "qr"]
CASES = [("tall", False), ("deficient", True), ("wide", True), ("flat", False)]
RCOND = 1e-10  # far from every singular value of the matrices here, relative to the largest


def check_variances(P, M):
    expected = np.sum(abs(np.linalg.pinv(M, RCOND)) ** 2, axis=1)
    variances = P.variances()
    assert variances.dtype == float
    np.testing.assert_allclose(variances, expected, rtol=1e-8, atol=1e-10 * expected.max())


def check_null_space(P, M):
    N, expected = P.null_space(), null_space(M, RCOND)
    assert N.shape == expected.shape
    assert P.rank in (None, M.shape[1] - N.shape[1])
    np.testing.assert_allclose(H(N) @ N, np.eye(N.shape[1]), atol=1e-12)
    np.testing.assert_allclose(N @ H(N), expected @ H(expected), atol=1e-9)


def check(P, M):
    check_variances(P, M)
    check_null_space(P, M)


def changes(rng, base, A):
    """Yield operators made from ``base``, each with its formed matrix, damping included."""
    complex_, (m, n) = np.iscomplexobj(A), A.shape
    U, V = update_for(rng, A, 2, complex_)
    P, M = PseudoinverseUpdate(base, U, V), A + U @ H(V)
    yield PseudoinverseUpdate(base), A
    yield P, M
    yield P.update(-U, V), A
    yield edits.center(base), A - A.mean(axis=0)
    yield edits.delete_rows(P, [0, 2]), np.delete(M, [0, 2], axis=0)
    yield edits.delete_columns(base, [1]), np.delete(A, 1, axis=1)
    yield edits.append_columns(base, A[:, 0]), np.column_stack([A, A[:, 0]])
    yield edits.replace_columns(base, 0, np.zeros(m)), A * (np.arange(n) > 0)
    for kind in ("scalar", "zeros"):
        damp = damping(kind, n)
        yield PseudoinverseUpdate(P, damp=damp), stacked(M, damp)


def grid(side, kind):
    """Return differences on a grid: of full rank, with one null vector, or wide with many."""
    G = gradient(side)
    anchored = sp.vstack([G, sp.eye_array(1, side**2)], "csr")
    phases = sp.diags_array(np.exp(1j * np.arange(side**2)))
    return {"anchored": anchored, "free": G, "complex": G @ phases, "wide": G.T}[kind]


@pytest.mark.parametrize(
    ("name", "shape", "complex_"),
    [
        (name, *case)
        for k, name in enumerate(BACKENDS)
        for case in (CASES if name in ("qr", "superlu") else [CASES[k % 4]])
    ],
)
def test_after_updates_edits_and_damping(name, shape, complex_, rng):
    A = matrix(rng, shape, complex_)
    for P, M in changes(rng, BACKENDS[name](A), A):
        check(P, M)


@pytest.mark.parametrize(
    ("kind", "engine"), list(zip(["anchored", "free", "complex", "wide"], cycle(ENGINES)))
)
def test_with_enough_columns_for_selected_inversion(engine, kind, rng):
    A = grid(9, kind)
    for P, M in changes(rng, SparseCholesky(A, engine=engine), A.toarray()):
        check(P, M)


@pytest.mark.parametrize("name", ["lsqr-sketch", "lsqr-plain", "lsmr-jacobi"])
@pytest.mark.parametrize("shape", SHAPES)
def test_real_unknowns_with_complex_data(name, shape, rng):
    A = matrix(rng, shape)
    U, V = update_for(rng, A, 1)
    P = PseudoinverseUpdate(real_linear(name, A), paired(U), V)
    check(P, unpaired(paired(A) + paired(U) @ V.T))
    assert P.null_space().dtype == float


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array, Counting])
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (4, 3), (2, 70)])
def test_a_matrix_without_entries(storage, shape):
    A, n = storage(np.zeros(shape)), shape[1]
    P, damped = PseudoinverseUpdate(A), PseudoinverseUpdate(A, damp=2)
    np.testing.assert_array_equal(P.variances(), np.zeros(n), strict=True)
    np.testing.assert_allclose(P.null_space() @ P.null_space().T, np.eye(n), atol=1e-12)
    np.testing.assert_allclose(damped.variances(), np.full(n, 0.25))
    assert damped.null_space().shape == (n, 0)


@pytest.mark.parametrize("name", ["qr", "superlu", "lsqr-plain"])
def test_columns_are_chosen_as_by_indexing(name):
    A = grid(9, "anchored").toarray()
    P, expected = PseudoinverseUpdate(BACKENDS[name](A)), np.diag(np.linalg.inv(A.T @ A))
    for columns in (5, -1, [7, 0, 7], [], slice(3, None, 20), np.arange(81) % 9 > 0):
        wanted = np.atleast_1d(expected[columns])
        np.testing.assert_allclose(P.variances(columns), wanted, rtol=1e-9, strict=True)


@pytest.mark.parametrize("columns", [3, [-4], [0.5], "a", [[0, 1]], [True, False], [np.nan], 1j])
def test_bad_columns_are_named(columns):
    with pytest.raises((ValueError, TypeError), match="columns"):
        PseudoinverseUpdate(np.eye(3)).variances(columns)


@pytest.mark.parametrize("name", DIRECT)
def test_the_results_belong_to_the_caller(name, rng):
    A = matrix(rng, "deficient")
    P = PseudoinverseUpdate(BACKENDS[name](A))
    P.variances().fill(7)
    P.null_space().fill(7)
    check(P, A)


def test_a_network_of_many_islands():
    island = np.diff(np.eye(4), axis=0)
    P = PseudoinverseUpdate(sp.kron(sp.eye_array(300), island, format="csr"))
    np.testing.assert_allclose(P.variances(), np.tile((np.linalg.pinv(island) ** 2).sum(1), 300))


def test_without_a_factor_only_the_columns_asked_are_paid_for():
    A = Counting(grid(9, "anchored"))
    P = PseudoinverseUpdate(LSQR(A, preconditioner=None))
    P.variances([3])
    for_one = A.products
    P.variances()
    assert A.products > 20 * for_one


def test_a_huge_null_space_is_refused_with_its_size():
    P = PseudoinverseUpdate(sp.eye_array(3, 10**6, format="csr"))
    with allocating_under(10**9), pytest.raises(MemoryError, match=r"\d [GT]i?B") as refusal:
        P.null_space()
    assert isinstance(refusal.value, ValueError)


def test_solving_for_each_column_shows_a_bar(monkeypatch):
    bars, tqdm = [], pytest.importorskip("tqdm")
    monkeypatch.setattr(tqdm, "tqdm", lambda items, desc, **_: bars.append(desc) or items)
    P = PseudoinverseUpdate(LSQR(grid(4, "anchored"), preconditioner=None))
    P.variances()
    assert not bars
    with progress():
        P.variances()
    assert "variances" in bars
