"""``damp``, against the dense matrix with its rows of damping and against SciPy's ``lsqr``."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from woodbury_iter import (
    DenseQR,
    PseudoinverseUpdate,
    SparseCholesky,
    edits,
    factorize,
    lstsq,
)

from ..helpers.backends import BACKENDS, ROOTED, Counting, paired, real_linear, unpaired
from ..helpers.memory import allocating_under
from ..helpers.reference import H, random, relative_error, with_spectrum
from ..helpers.sparse import scattered, update_for
from .test_out_of_core import EDITS, mapped

pytestmark = pytest.mark.thinned

BARE = {"array": np.asarray, "sparse": sp.csr_array, "operator": Counting}
BASES = BACKENDS | BARE
# One backend for each form of the method.
KINDS = ["qr", "superlu", "lsqr-sketch", "lsqr-plain", "lsmr-jacobi", "custom"]
SHAPES = {"tall": (70, 6, 6), "wide": (6, 20, 6), "deficient": (70, 6, 4), "flat": (6, 20, 3)}


def matrix(rng, shape, complex_=False):
    m, n, rank = SHAPES[shape]
    return with_spectrum(rng, m, n, np.geomspace(3, 0.3, rank), complex_)


def damping(kind, n):
    vector = np.linspace(0.2, 2, n)
    return {"scalar": 0.5, "vector": vector, "zeros": vector * (np.arange(n) % 3 == 1)}[kind]


def stacked(A, damp):
    return np.vstack([A, np.diag(np.broadcast_to(damp, A.shape[1]))])


def inverse(A, damp):
    return np.linalg.pinv(stacked(A, damp), 1e-10)[:, : len(A)]


def check(P, A, damp, rng):
    X, complex_ = inverse(A, damp), np.iscomplexobj(A)
    b, c = (random(rng, size, complex_=complex_) for size in A.shape)
    assert P.shape == X.shape
    assert relative_error(P @ b, X @ b) < 1e-10
    assert relative_error(P.H @ c, H(X) @ c) < 1e-10
    assert P.rank in (None, np.linalg.matrix_rank(stacked(A, damp), 1e-10))


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(
        owner, name, lambda *args, **more: calls.append(args) or original(*args, **more)
    )
    return calls


@pytest.mark.parametrize(
    ("shape", "kind", "complex_"),
    [
        ("tall", "vector", True),
        ("deficient", "scalar", False),
        ("deficient", "zeros", True),
        ("wide", "vector", False),
        ("flat", "scalar", True),
        ("flat", "zeros", False),
    ],
)
@pytest.mark.parametrize("name", BASES)
def test_damped_operator(name, shape, kind, complex_, rng):
    A = matrix(rng, shape, complex_)
    damp, C = damping(kind, A.shape[1]), random(rng, A.shape[1], 2)
    P, S = PseudoinverseUpdate(BASES[name](A), damp=damp), stacked(A, damp)
    check(P, A, damp, rng)
    assert P.rank is not None or name not in ROOTED
    assert relative_error(P.matrix @ C, A @ C) < 1e-14
    assert relative_error(P.gram_inverse @ C, np.linalg.pinv(H(S) @ S, 1e-12) @ C) < 1e-9


@pytest.mark.parametrize(
    ("shape", "kind"), [("deficient", "zeros"), ("wide", "scalar"), ("wide", "vector")]
)
@pytest.mark.parametrize("name", BASES)
def test_updates_before_and_after_damping(name, shape, kind, rng):
    A = matrix(rng, shape, kind == "vector")
    base, damp, b = BASES[name](A), damping(kind, A.shape[1]), random(rng, len(A), 2)
    U, V = update_for(rng, A, 2, kind != "zeros")
    after = A + U @ H(V)
    check(PseudoinverseUpdate(base, damp=damp).update(U, V), after, damp, rng)
    assert relative_error(lstsq(base, b, U, V, damp=damp).x, inverse(after, damp) @ b) < 1e-10


@pytest.mark.parametrize(
    ("wide", "kind"), [(0, "scalar"), (0, "zeros"), (1, "scalar"), (1, "vector")]
)
@pytest.mark.parametrize("name", KINDS)
def test_edits_inherit_damping(name, wide, kind, rng):
    A = random(rng, *((42, 46) if wide else (90, 5)), complex_=kind == "scalar") / 10
    damp = damping(kind, A.shape[1])
    P = PseudoinverseUpdate(BACKENDS[name](A), damp=damp)
    for edit, (apply, formed) in EDITS.items():
        after = damp
        if kind != "scalar":
            after = {"delete_columns": damp[1:], "append_columns": np.r_[damp, 0]}.get(edit, damp)
        b = random(rng, len(formed(A)))
        assert relative_error(apply(P, A) @ b, inverse(formed(A), after) @ b) < 1e-10, edit


@pytest.mark.parametrize("name", KINDS)
def test_a_chain_of_edits_from_wide_to_tall_and_back(name, rng):
    A = random(rng, 3, 6)
    P = PseudoinverseUpdate(BACKENDS[name](A), damp=0.3)
    for axis in [0, 0, 0, 1, 1, 1]:
        new = random(rng, *((len(A), 4) if axis else (3, A.shape[1])))
        P = (edits.append_columns if axis else edits.append_rows)(P, new)
        A = np.concatenate([A, new], axis)
        check(P, A, 0.3, rng)
    check(P.refactorize(), A, 0.3, rng)
    check(PseudoinverseUpdate(P, damp=0), A, 0, rng)


@pytest.mark.parametrize("shape", ["tall", "flat"])
@pytest.mark.parametrize("name", KINDS)
def test_a_new_damp_replaces_the_old(name, shape, rng):
    A = matrix(rng, shape)
    P, (U, V) = PseudoinverseUpdate(BASES[name](A), damp=2), update_for(rng, A, 1)
    for damp in damping("vector", A.shape[1]), 0, 0.1:
        check(P := PseudoinverseUpdate(P, damp=damp), A, damp, rng)
    check(PseudoinverseUpdate(P), A, 0.1, rng)
    check(PseudoinverseUpdate(P, U, V, damp=3), A + U @ V.T, 3, rng)
    check(PseudoinverseUpdate(P, U, V, damp=0), A + U @ V.T, 0, rng)


@pytest.mark.parametrize("shape", ["deficient", "wide"])
@pytest.mark.parametrize("name", BASES)
def test_agrees_with_scipy_also_in_single_precision(name, shape, rng):
    A = matrix(rng, shape, shape == "wide")
    b, single = random(rng, len(A)), np.complex64 if shape == "wide" else np.float32
    expected = lsqr(A, b, damp=0.7, atol=1e-15, btol=1e-15)[0]
    assert relative_error(lstsq(BASES[name](A), b, damp=0.7).x, expected) < 1e-11
    x = lstsq(BASES[name](A.astype(single)), b.astype(np.float32), damp=0.7).x
    assert x.dtype == single
    assert relative_error(x, expected) < 2e-5


@pytest.mark.parametrize("damp", [1e-200, 1e-7, 1e7])
@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize("name", ["qr", "superlu", "lsqr-sketch", "lsqr-plain", "array"])
def test_tiny_and_huge_damping(name, shape, damp, rng):
    A = matrix(rng, shape)
    b, (left, sigma, right) = random(rng, len(A)), np.linalg.svd(A, full_matrices=False)
    expected, size = right.T @ (sigma / (sigma**2 + damp**2) * (left.T @ b)), 1 + damp**2
    assert relative_error(size * lstsq(BASES[name](A), b, damp=damp).x, size * expected) < 1e-10


@pytest.mark.parametrize("tiny", [1e-6, 1e-20, 1e-200])
@pytest.mark.parametrize("name", ["qr", "superlu", "lsqr-sketch", "lsmr-jacobi", "array"])
def test_a_wide_matrix_with_hardly_any_damping_in_some_columns(name, tiny, rng):
    A, damp = matrix(rng, "wide"), np.r_[tiny, tiny, np.ones(18)]
    check(PseudoinverseUpdate(BASES[name](A), damp=damp), A, damp, rng)


@pytest.mark.parametrize("name", ["qr", "lsqr-sketch", "array", "operator"])
def test_an_undamped_column_of_a_very_wide_matrix_needs_no_square_array(name, rng):
    A, b, damp = random(rng, 4, 6000), random(rng, 4), np.r_[0, np.ones(5999)]
    base = BASES[name](A)
    with allocating_under(50e6):
        x = lstsq(base, b, damp=damp).x
    assert np.linalg.norm(A.T @ (b - A @ x) - damp**2 * x) < 1e-10


@pytest.mark.parametrize("shape", [(2, 5), (5, 2)])
def test_a_zero_matrix_gives_zero_in_silence(shape):
    P = PseudoinverseUpdate(np.zeros(shape), damp=1e-30)
    assert not (P @ np.ones(shape[0])).any()
    assert not (P.H @ np.ones(shape[1])).any()


@pytest.mark.parametrize("shape", ["deficient", "wide"])
@pytest.mark.parametrize("name", KINDS)
def test_unrefined_and_pickled(name, shape, rng):
    A = matrix(rng, shape)
    U, V = update_for(rng, A, 1)
    P = PseudoinverseUpdate(BASES[name](A), U, V, damp=0.5, refine=False)
    check(pickle.loads(pickle.dumps(P)), A + U @ V.T, 0.5, rng)


@pytest.mark.parametrize("storage", ["memmap", "dask"])
@pytest.mark.parametrize(("shape", "kind"), [("deficient", "zeros"), ("wide", "scalar")])
def test_out_of_core(shape, storage, kind, rng, tmp_path):
    A = matrix(rng, shape)
    damp, b, (U, V) = damping(kind, A.shape[1]), random(rng, len(A)), update_for(rng, A, 1)
    if storage == "dask":
        da = pytest.importorskip("dask.array")
        stored, given = da.from_array(A, (40, -1)), da.from_array(b, 40)
    else:
        stored, given = mapped(tmp_path, A), b
    assert relative_error(lstsq(stored, given, damp=damp).x, inverse(A, damp) @ b) < 1e-10
    P = PseudoinverseUpdate(factorize(stored), damp=damp)
    check(P.update(U, V), A + U @ V.T, damp, rng)
    check(edits.delete_rows(P, 0), A[1:], damp, rng)


@pytest.mark.parametrize("kind", ["scalar", "vector"])
@pytest.mark.parametrize("shape", ["deficient", "wide"])
@pytest.mark.parametrize("name", ["lsqr-sketch", "lsqr-plain", "lsmr-jacobi"])
def test_real_linear_operator(name, shape, kind, rng):
    A = matrix(rng, shape)
    damp, b, c = damping(kind, A.shape[1]), *(random(rng, size) for size in A.shape)
    P = PseudoinverseUpdate(real_linear(name, A), damp=damp)
    assert relative_error(P @ paired(b), inverse(A, damp) @ b) < 1e-10
    assert relative_error(unpaired(P.H @ c), inverse(A, damp).T @ c) < 1e-10


def test_base_solution_is_that_of_the_undamped_matrix(rng):
    A = matrix(rng, "tall")
    b, (U, V) = random(rng, len(A)), update_for(rng, A, 1)
    P = PseudoinverseUpdate(DenseQR(A), damp=0.5).update(U, V)
    x = P.solve(b, base_solution=np.linalg.lstsq(A, b)[0]).x
    assert relative_error(x, inverse(A + U @ V.T, 0.5) @ b) < 1e-11


@pytest.mark.parametrize("shape", [(3000, 1500), (1500, 3000)])
def test_a_matrix_whose_factor_fills_in(shape, rng):
    A, b = scattered(*shape, 6), random(rng, shape[0])
    expected = lsqr(A, b, damp=1, atol=1e-15, btol=1e-15)[0]
    solution = lstsq(A, b, damp=1)
    assert relative_error(solution.x, expected) < 1e-11
    assert solution.rank == shape[1]


def test_damp_is_copied(rng):
    A, damp = matrix(rng, "tall"), np.ones(6)
    P = PseudoinverseUpdate(SparseCholesky(A), damp=damp)
    damp[:] = 5
    check(P, A, 1, rng)


@pytest.mark.parametrize(
    "damp", [-1, np.nan, np.inf, 1j, True, "1", [1, 2, 3], [1, -1], [1, np.nan], [[1, 1]], [1j, 1]]
)
def test_bad_damping_is_refused_by_name(damp):
    for base in np.eye(2), DenseQR(np.eye(2)):
        with pytest.raises((TypeError, ValueError), match=r"^damp "):
            PseudoinverseUpdate(base, damp=damp)
        with pytest.raises((TypeError, ValueError), match=r"^damp "):
            lstsq(base, [1, 2], damp=damp)
