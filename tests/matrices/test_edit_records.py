"""Edits that are kept as a record, as those of a large matrix are, and not made in a copy."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import PseudoinverseUpdate, edits
from woodbury_iter._matrices import patch

from ..helpers.reference import random, relative_error
from ..public import test_edit_chains as public
from ..public.test_edit_chains import STORAGE, twin_of
from ..public.test_edits import Twin

pytestmark = pytest.mark.thinned
one_thread = public.one_thread  # a fixture
test_window_of_columns = public.test_window_of_columns


@pytest.mark.parametrize("storage", STORAGE)
def test_mixed_chain(storage, tmp_path):
    public.test_mixed_chain(storage, True, tmp_path)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Keep edits of small matrices as a record too, with several pieces."""
    monkeypatch.setattr(patch, "BLOCK_ENTRIES", 0)
    monkeypatch.setattr(patch, "SMALL_PIECE", 0)


@pytest.mark.parametrize("axis", [0, 1], ids=["rows", "columns"])
@pytest.mark.parametrize("storage", STORAGE)
def test_chain_along_one_axis(storage, axis, tmp_path):
    rng = np.random.default_rng([list(STORAGE).index(storage), axis])
    twin = twin_of(storage, random(rng, 30, 6), tmp_path)
    for step in range(20 if storage == "dask" else 30):
        edit_along(twin, axis, rng, step > 12)
        if step == 6:
            twin.update(*(random(rng, size) for size in twin.A.shape))
        if step % 10 == 9 or step == 2:
            twin.check(rng)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_a_solve_after_every_edit(storage, rng, tmp_path):
    twin = twin_of(storage, random(rng, 30, 6), tmp_path)
    for step in range(30):
        edit_along(twin, step % 2, rng, False)
        twin.check(rng)


@pytest.mark.parametrize("storage", STORAGE)
def test_every_original_row_leaves(storage, rng, tmp_path):
    twin = twin_of(storage, random(rng, 12, 3), tmp_path)
    for step in range(8):
        twin.append(0, random(rng, 2, 3))
        twin.delete(0, [0, 1])
        if step in (1, 5, 7):
            twin.check(rng)


def test_an_edited_operator_pickles(rng):
    twin = Twin("qr", random(rng, 30, 6))
    for step in range(12):
        edit_along(twin, step // 6, rng, False)
    twin.P = pickle.loads(pickle.dumps(twin.P))
    twin.check(rng)


def edit_along(twin, axis, rng, complex_):
    """Make an edit along one axis, so that it joins the same record as the one before."""
    length, k = twin.A.shape[axis], int(rng.integers(1, 4))
    lines = rng.choice(length, min(k, length - 1), replace=False)
    shape = list(twin.A.shape)
    shape[axis] = len(lines)
    block, kind = random(rng, *shape, complex_=complex_), rng.integers(4 - axis)
    if kind == 0 and length > 5:
        twin.delete(axis, lines)
    elif kind <= 1:
        twin.append(axis, block)
    elif kind == 2:
        twin.replace(axis, lines, block)
    else:
        twin.scale(lines, rng.choice([0, -1, 3, 0.5j if complex_ else 0.5], len(lines)))


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_appended_dense_columns_stay_dense(storage, rng):
    m = 40_000
    A = random(rng, m, 2) if storage == "dense" else sp.eye_array(m, 2, format="csr")
    C, b, P = random(rng, m, 12), random(rng, m), PseudoinverseUpdate(A)
    for column in C.T:
        P = edits.append_columns(P, column)
    expected = np.linalg.lstsq(np.hstack([sp.csr_array(A).toarray(), C]), b)[0]
    assert relative_error(P @ b, expected) < 1e-12
    pieces = P._problem.matrix.patch.pieces
    assert pieces
    assert all(isinstance(piece.block, patch.Dense) for piece in pieces)
