"""Long chains of edits, on every kind of storage: their answers, and what they keep."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import LSQR, PseudoinverseUpdate, edits

from ..helpers.backends import Counting
from ..helpers.memory import allocating_under
from ..helpers.reference import Reference, conditioned, random, relative_error
from .test_edits import Twin
from .test_out_of_core import mapped

pytestmark = pytest.mark.thinned


def chunked(A, height):
    return pytest.importorskip("dask.array").from_array(A, (height, *A.shape[1:]))


STORAGE = {
    "dense": lambda A, folder: A,
    "sparse": lambda A, folder: sp.csr_array(A),
    "operator": lambda A, folder: LSQR(Counting(A)),
    "memmap": lambda A, folder: mapped(folder, A),
    "dask": lambda A, folder: chunked(A, len(A) // 3 + 1),
}


@pytest.fixture(autouse=True)
def one_thread():
    """Run Dask's tasks in the caller, which is quicker for small ones."""
    try:
        import dask
    except ImportError:
        yield
    else:
        with dask.config.set(scheduler="synchronous"):
            yield


def twin_of(storage, A, folder):
    twin = Twin("qr", A)
    twin.P = PseudoinverseUpdate(STORAGE[storage](A, folder))
    return twin


@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("storage", STORAGE)
def test_mixed_chain(storage, complex_, tmp_path):
    rng = np.random.default_rng([list(STORAGE).index(storage), complex_])
    twin = twin_of(storage, random(rng, 40, 8), tmp_path)
    for step in range(5 if storage == "dask" else 20):
        twin.edit_at_random(rng, complex_ and step > 3)
        if step % 5 == 4:
            twin.check(rng)


def test_chain_on_a_matrix_too_large_to_copy(rng):
    twin = Twin("qr", random(rng, 9000, 36))
    for step in range(24):
        twin.edit_at_random(rng, False)
        if step % 8 == 7:
            A = twin.formed.real
            b = random(rng, len(A))
            assert relative_error(twin.P @ b, np.linalg.lstsq(A, b, 1e-12)[0]) < 1e-11


@pytest.mark.parametrize("axis", [0, 1], ids=["rows", "columns"])
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
def test_from_nothing_and_back(store, axis, rng):
    A = random(rng, 7, 5)
    append = (edits.append_rows, edits.append_columns)[axis]
    P = PseudoinverseUpdate(store(A.take([], axis)))
    for _ in range(2):
        for k in range(A.shape[axis]):
            P, part = append(P, A.take(k, axis)), A.take(range(k + 1), axis)
            b = random(rng, len(part))
            Reference(part).check(P @ b, b)
        P = (edits.delete_rows, edits.delete_columns)[axis](P, slice(None))
        assert not (P @ np.ones(P.shape[1])).any()


@pytest.mark.parametrize("gap", [1e-3, 1e-7, 1e-11, 0])
@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
def test_forward_selection_of_nearly_dependent_columns(complex_, gap, rng):
    A = random(rng, 80, 16, complex_=complex_)
    for j in range(3, 16, 3):
        A[:, j] = A[:, j - 1] - A[:, j - 3] + gap * A[:, j]
    b, P = random(rng, 80), PseudoinverseUpdate(A[:, :0])
    for k in range(1, 17):
        P, reference = edits.append_columns(P, A[:, k - 1]), Reference(A[:, :k])
        reference.check(P @ b, b)
        assert P.rank == reference.rank


@pytest.mark.parametrize("shrink", [1.0, 0.6])
def test_window_of_columns(shrink, rng):
    """As in Anderson acceleration, where the columns shrink and are nearly dependent."""
    C = np.cumsum(conditioned(rng, 100, 60, 1e3), axis=1) * shrink ** np.arange(60)
    b, P = random(rng, 100), PseudoinverseUpdate(C[:, :5])
    for k in range(5, 60):
        P = edits.delete_columns(edits.append_columns(P, C[:, k]), 0)
        Reference(C[:, k - 4 : k + 1]).check(P @ b, b)


def held_along(P, step, count, rng):
    """Return the memory that is held after each step and its solve."""
    held = []
    tracemalloc.start()
    try:
        for _ in range(count):
            P = step(P)
            P @ random(rng, P.shape[1])
            held.append(tracemalloc.get_traced_memory()[0])
        return held, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_of_a_window_of_columns(rng):
    A = random(rng, 40_000, 8)

    def step(P):
        return edits.delete_columns(edits.append_columns(P, random(rng, len(A))), 0)

    assert held_along(PseudoinverseUpdate(A), step, 60, rng)[1] < 6 * A.nbytes


def test_memory_of_replacing_columns(rng):
    A = random(rng, 40_000, 8)

    def step(P):
        return edits.replace_columns(P, rng.integers(8), random(rng, len(A)))

    assert held_along(PseudoinverseUpdate(A), step, 30, rng)[1] < 8 * A.nbytes


def test_memory_of_edits_along_both_axes(rng):
    A = random(rng, 40_000, 8)

    def step(P):
        P = edits.delete_rows(edits.append_rows(P, random(rng, 8)), 0)
        return edits.delete_columns(edits.append_columns(P, random(rng, len(A))), 0)

    held = held_along(PseudoinverseUpdate(A), step, 30, rng)[0]
    assert max(held[15:]) < 1.25 * max(held[:15])


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
def test_edits_that_refactorise_do_not_keep_earlier_matrices(store, rng):
    A = random(rng, 4000, 10)

    def step(P):
        return edits.scale_rows(P, rng.choice(len(A), 40, replace=False), 1.1)

    held = held_along(PseudoinverseUpdate(store(A)), step, 15, rng)[0]
    assert held[-1] < held[4] + 2 * A.nbytes


def test_row_edits_never_copy_a_large_matrix(rng):
    A = random(rng, 20_000, 60)
    P = PseudoinverseUpdate(A)
    P @ A[:, 0]

    def step(P):
        return edits.delete_rows(edits.append_rows(P, random(rng, 60)), rng.integers(len(A)))

    held, peak = held_along(P, step, 55, rng)
    assert peak < A.nbytes
    assert held[-1] < held[5] + A.nbytes / 10


def test_row_edits_without_a_solve_allocate_nothing_of_length_m(rng):
    A = random(rng, 400_000, 3)
    P = PseudoinverseUpdate(A)
    P @ A[:, 0]
    with allocating_under(len(A)):
        for i in range(10):
            P = edits.delete_rows(edits.append_rows(P, random(rng, 3)), 7 * i)
            P = edits.scale_rows(edits.replace_rows(P, i, random(rng, 3)), -i, 2.0)


def test_row_edits_on_dask_allocate_nothing_of_length_m(rng):
    """The tasks run here too, one at a time, so the limit leaves room for a few chunks."""
    da, m, height = pytest.importorskip("dask.array"), 1_000_000, 25_000
    A, b, new = random(rng, m, 2), random(rng, m), random(rng, 3, 2)
    P, rhs = PseudoinverseUpdate(chunked(A, height)), chunked(b, height)
    P @ rhs
    with allocating_under(4 * m):
        P = edits.append_rows(edits.delete_rows(P, [0, 1]), new[:2])
        P = edits.scale_rows(edits.replace_rows(P, 123_456, new[2]), [5, -1], [3.0, 0.5])
        x = P @ da.concatenate([rhs[2:], da.ones(2)])
    A = np.vstack([A[2:], new[:2]])
    A[123_456], A[[5, -1]] = new[2], A[[5, -1]] * [[3.0], [0.5]]
    assert relative_error(np.asarray(x), np.linalg.lstsq(A, np.append(b[2:], [1, 1]))[0]) < 1e-12
