"""The eight edits, against the same edits made by NumPy on the formed matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from woodbury_iter import DenseQR, PseudoinverseUpdate, edits

from ..helpers.backends import BACKENDS, DIRECT, ROOTED
from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, random, relative_error, with_spectrum
from ..helpers.sparse import legacy_matrix

pytestmark = pytest.mark.thinned

DELETE = edits.delete_rows, edits.delete_columns
APPEND = edits.append_rows, edits.append_columns
REPLACE = edits.replace_rows, edits.replace_columns


class Twin:
    """An operator, and the ``A + U Vᴴ`` that it should invert, edited side by side."""

    def __init__(self, backend, A):
        self.P, self.A = PseudoinverseUpdate(BACKENDS[backend](A)), A.astype(complex)
        self.factors = [np.zeros((size, 0), complex) for size in A.shape]
        self.knows_rank = backend in ROOTED

    @property
    def formed(self):
        return self.A + self.factors[0] @ H(self.factors[1])

    def delete(self, axis, lines):
        self.P, self.A = DELETE[axis](self.P, lines), np.delete(self.A, lines, axis)
        self.factors[axis] = np.delete(self.factors[axis], lines, 0)

    def append(self, axis, block):
        self.P, self.A = APPEND[axis](self.P, block), np.concatenate([self.A, block], axis)
        self.factors[axis] = np.pad(self.factors[axis], [(0, block.shape[axis]), (0, 0)])

    def replace(self, axis, lines, block):
        self.P = REPLACE[axis](self.P, lines, block)
        self.A[(slice(None),) * axis + (lines,)], self.factors[axis][lines] = block, 0

    def scale(self, rows, factors):
        self.P = edits.scale_rows(self.P, rows, factors)
        for X in self.A, self.factors[0]:
            X[rows] *= factors[:, None]

    def _add(self, *new):
        self.factors = [np.column_stack(pair) for pair in zip(self.factors, new, strict=True)]

    def center(self):
        self.P = edits.center(self.P)
        self._add(np.ones(len(self.A)), -self.formed.mean(axis=0).conj())

    def update(self, u, v):
        self.P = self.P.update(u, v)
        self._add(u, v)

    def edit_at_random(self, rng, complex_):
        kind, axis = (
            rng.choice(["delete", "append", "replace"] * 2 + ["other"] * 3),
            rng.integers(2),
        )
        (m, n), k = self.A.shape, int(rng.integers(1, 4))
        length = self.A.shape[axis]
        lines = rng.choice(length, min(k, length - 1), replace=False) - length * rng.integers(2)
        block = random(rng, *((m, len(lines)) if axis else (len(lines), n)), complex_=complex_)
        if rng.random() < 0.3:  # copies, which lower the rank or fail to raise it
            block = self.A.take(rng.integers(length, size=len(lines)), axis)
            block = block if self.P.dtype.kind == "c" else block.real
        if kind == "delete":
            self.delete(axis, lines)
        elif kind == "append":
            self.append(axis, block)
        elif kind == "replace":
            self.replace(axis, lines, block)
        elif k == 1:
            self.center()
        elif k == 2:
            self.update(random(rng, m, complex_=complex_), random(rng, n, complex_=complex_))
        else:
            rows = rng.choice(m, min(3, m), replace=False)
            self.scale(rows, rng.choice([0, -1, 30, 0.5j if complex_ else 0.5], len(rows)))

    def check(self, rng):
        reference, (m, n) = Reference(self.A, self.factors), self.A.shape
        assert self.P.shape == (n, m)
        b, c = (random(rng, size, complex_=self.P.dtype.kind == "c") for size in (m, n))
        assert_allclose(self.P.matrix @ c, self.formed @ c, rtol=0, atol=1e-13 * reference.s)
        reference.check(self.P @ b, b)
        reference.check(self.P.H @ c, c, adjoint=True)
        if self.knows_rank:
            assert self.P.rank == reference.rank


@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize(("m", "n", "rank"), [(24, 6, 6), (8, 7, 7), (12, 8, 4), (5, 9, 5)])
@pytest.mark.parametrize("backend", BACKENDS)
def test_random_chain(backend, m, n, rank, complex_):
    rng = np.random.default_rng([list(BACKENDS).index(backend), m, complex_])
    twin = Twin(backend, with_spectrum(rng, m, n, np.geomspace(5, 0.5, rank), complex_))
    for step in range(9):
        twin.edit_at_random(rng, complex_)
        if step % 3 == 2:
            twin.check(rng)


@pytest.mark.parametrize("backend", ["qr", "superlu", "lsqr-sketch"])
def test_long_random_chain(backend, rng):
    twin = Twin(backend, random(rng, 40, 10))
    for step in range(60):
        twin.edit_at_random(rng, False)
        if step % 20 == 19:
            twin.check(rng)


@pytest.mark.parametrize("seed", [178, 277, 536])
def test_chains_that_end_near_the_default_rtol(seed):
    """With these seeds an unrefined answer is wrong by just over 1e-12."""
    rng = np.random.default_rng(seed)
    twin = Twin("qr", random(rng, 5, 3))
    for step in range(12):
        twin.edit_at_random(rng, False)
        if step > 5:
            twin.check(rng)


def test_sliding_window_neither_drifts_nor_overflows_the_stack(rng):
    X, y, window, steps = random(rng, 420, 3), random(rng, 420), 20, 400
    P = PseudoinverseUpdate(X[:window])
    for row in X[window:]:
        P = edits.delete_rows(edits.append_rows(P, row), 0)
    Reference(X[steps:]).check(P @ y[steps:], y[steps:])


@pytest.mark.parametrize("backend", BACKENDS)
def test_tall_turns_wide_and_back(backend, rng):
    twin = Twin(backend, random(rng, 9, 6))
    for edit in (
        lambda: twin.delete(0, [0, 2, 4, 6, 8]),
        lambda: twin.append(0, random(rng, 5, 6, complex_=True)),
        lambda: twin.append(1, random(rng, 9, 5)),
        twin.center,
        lambda: twin.delete(1, slice(1, None)),
    ):
        edit()
        twin.check(rng)


@pytest.mark.parametrize("backend", BACKENDS)
def test_dummies_lose_and_regain_rank(backend, rng):
    group = np.arange(30) % 5
    twin = Twin(backend, np.column_stack([np.eye(5)[group], random(rng, 30, 2)]))
    for edit, rank in (
        (lambda: twin.delete(0, group == 1), 6),
        (lambda: twin.append(1, np.ones((24, 1))), 6),
        (lambda: twin.append(0, np.eye(8)[[1]]), 7),
        (lambda: twin.delete(1, [0]), 7),
        (twin.center, 6),
    ):
        edit()
        twin.check(rng)
        assert np.linalg.matrix_rank(twin.formed) == rank


@pytest.mark.parametrize("how", ["delete", "replace", "append and delete", "scale"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_huge_row_leaves_no_trace(backend, how, rng):
    A = random(rng, 30, 5)
    A[7] *= 1 if how == "append and delete" else 1e12
    twin = Twin(backend, A)
    if how == "delete":
        twin.delete(0, [7])
    elif how == "replace":
        twin.replace(0, [7], random(rng, 1, 5))
    elif how == "scale":
        twin.scale([7], np.array([1e-12]))
    else:
        twin.append(0, 1e12 * random(rng, 1, 5))
        twin.delete(0, [-1])
    twin.check(rng)


@pytest.mark.parametrize("size", [1e6, 1e12])
@pytest.mark.parametrize(("m", "n", "rank"), [(12, 5, 3), (6, 6, 5), (3, 8, 3)])
@pytest.mark.parametrize("backend", ROOTED)
def test_huge_rows_leave_no_trace_in_the_null_space(backend, m, n, rank, size, rng):
    """A null vector found while the rows were there is accurate only at their scale."""
    A = with_spectrum(rng, m, n, np.ones(rank))
    A[:, 0] = 0
    twin = Twin(backend, A)
    twin.append(0, size * random(rng, 2, n))
    twin.append(1, np.vstack([A @ random(rng, n, 1), random(rng, 2, 1)]))
    twin.delete(0, [-2, -1])
    twin.check(rng)


@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("backend", BACKENDS)
def test_extreme_columns_leave_no_trace(backend, size, rng):
    twin = Twin(backend, random(rng, 30, 5) * [1, size, 1, size, 1])
    twin.delete(1, [1])
    twin.replace(1, [2], random(rng, 30, 1))
    twin.check(rng)


@pytest.mark.parametrize("backend", ROOTED)
def test_huge_row_of_an_update_leaves_no_trace(backend, rng):
    twin, u = Twin(backend, random(rng, 30, 5)), random(rng, 30)
    u[3] = 1e12
    twin.update(u, random(rng, 5))
    twin.delete(0, [3])
    twin.check(rng)


@pytest.mark.parametrize("backend", BACKENDS)
def test_edits_too_large_to_be_low_rank(backend, rng):
    twin = Twin(backend, random(rng, 150, 8))
    twin.delete(0, slice(None, None, 2))
    twin.append(1, random(rng, 75, 20))
    twin.check(rng)
    twin.scale(np.arange(75), rng.uniform(0.5, 2, 75))
    twin.delete(0, [3])
    twin.check(rng)


INDICES = {
    "integer": 3,
    "negative": -1,
    "numpy integer": np.int8(2),
    "list": [5, -7, 0],
    "repeats": [4, 1, 4, -8],
    "unsigned": np.array([7, 2], np.uint8),
    "range": range(1, 4),
    "slice": slice(2, 5),
    "reversed slice": slice(None, None, -3),
    "slice past the end": slice(10, 99),
    "mask": np.arange(12) % 5 == 0,
    "list mask": [True] + [False] * 11,
    "empty": [],
}


@pytest.mark.parametrize("index", INDICES.values(), ids=INDICES)
def test_indices_follow_numpy(index, rng):
    A = random(rng, 12, 12)
    solver, new = DenseQR(A), random(rng, *A[index].shape)
    factors, replaced, transposed, scaled = random(rng, *new.shape[:-1]), *(A.copy() for _ in "abc")
    replaced[index], transposed[:, index] = new, new.T
    scaled[index] *= factors[..., None]
    for P, expected in (
        (edits.delete_rows(solver, index), np.delete(A, index, 0)),
        (edits.delete_columns(solver, index), np.delete(A, index, 1)),
        (edits.replace_rows(solver, index, new), replaced),
        (edits.replace_columns(solver, index, new.T), transposed),
        (edits.scale_rows(solver, index, factors), scaled),
    ):
        assert relative_error(P @ np.eye(len(expected)), np.linalg.pinv(expected)) < 1e-11


def test_narrow_index_type_on_a_long_axis(rng):
    A, rows = random(rng, 300, 3), np.array([-1, 5], np.int8)
    P = edits.delete_rows(A, rows)
    assert_array_equal(P.matrix @ np.eye(3), np.delete(A, [-1, 5], 0))


@pytest.mark.parametrize("new", [2.5, np.arange(4.0), np.arange(4.0)[None]], ids=np.ndim)
def test_replacement_broadcasts(new, rng):
    A = random(rng, 9, 4)
    P, expected = edits.replace_rows(A, [1, 6], new), A.copy()
    expected[[1, 6]] = new
    assert relative_error(P @ np.eye(9), np.linalg.pinv(expected)) < 1e-12


@pytest.mark.parametrize("form", [sp.csr_array, legacy_matrix, np.ndarray.tolist])
@pytest.mark.parametrize("backend", ["qr", "superlu"])
def test_new_lines_may_be_sparse_or_lists(backend, form, rng):
    A, B, C = random(rng, 9, 4), random(rng, 2, 4, complex_=True), random(rng, 11, 2, complex_=True)
    P = edits.append_columns(edits.append_rows(BACKENDS[backend](A), form(B)), form(C))
    expected = np.hstack([np.vstack([A, B]), C])
    assert relative_error(P @ np.eye(11), np.linalg.pinv(expected)) < 1e-12


def test_edits_copy_their_arguments_and_spare_their_base(rng):
    A, B, rows, factors = random(rng, 9, 4), random(rng, 2, 4), np.array([1, 2]), np.array([2.0, 3])
    A.flags.writeable = False
    base, expected = PseudoinverseUpdate(A), np.vstack([A, B])
    P = edits.scale_rows(edits.append_rows(base, B), rows, factors)
    expected[rows] *= factors[:, None]
    B[:], rows[:], factors[:] = 0, 0, 0
    assert relative_error(P @ np.eye(11), np.linalg.pinv(expected)) < 1e-12
    assert relative_error(base @ np.eye(9), np.linalg.pinv(A)) < 1e-12


@pytest.mark.parametrize(
    ("edit", "dtype"),
    [
        (lambda A: edits.delete_rows(A, 0), np.float32),
        (edits.center, np.float32),
        (lambda A: edits.scale_rows(A, 0, 2.0), np.float32),
        (lambda A: edits.scale_rows(A, 0, 2j), np.complex64),
        (lambda A: edits.append_rows(A, np.ones(4, np.float32)), np.float32),
        (lambda A: edits.append_columns(A, np.ones(9)), np.float64),
    ],
)
def test_types_follow_numpy(edit, dtype, rng):
    P = edit(random(rng, 9, 4).astype(np.float32))
    assert P.dtype == (P @ np.ones(P.shape[1], np.float32)).dtype == dtype


def test_edits_inherit_rcond_and_refine(rng):
    A, b = with_spectrum(rng, 20, 3, [1, 1, 1e-6]), random(rng, 19)
    assert edits.delete_rows(DenseQR(A), 0).rank == 3
    assert edits.delete_rows(DenseQR(A, rcond=1e-3), 0).rank == 2
    unchecked = PseudoinverseUpdate(A, refine=False)
    assert np.isnan(edits.delete_rows(unchecked, 0).solve(b).error_estimate)


@pytest.mark.parametrize("backend", DIRECT)
def test_row_edits_allocate_nothing_of_length_m(backend, rng):
    m, B = 200_000, random(rng, 2, 4)
    solver = BACKENDS[backend](random(rng, m, 4))

    with allocating_under(m):  # one byte a row
        P = edits.delete_rows(solver, [5, -1])
        P = edits.append_rows(P, B)
        P = edits.replace_rows(P, slice(70, 72), B)
        P = edits.scale_rows(P, [9, m // 2], 3.0)
        assert edits.delete_rows(P, m // 3).rank == 4


def test_centering_keeps_sparse_data_sparse(rng):
    m, n = 20_000, 400
    A = sp.random_array((m, n), density=0.005, format="csr", rng=rng)
    solver, x = BACKENDS["superlu"](A), random(rng, n)
    b = A @ x - (A @ x).mean()

    with allocating_under(8 * m * n / 4):
        assert relative_error(edits.center(solver) @ (b + 1), x) < 1e-12


@pytest.mark.parametrize(
    ("edit", "arguments", "error", "message"),
    [
        (edits.delete_rows, ([6],), IndexError, "rows holds 6.*length 6"),
        (edits.delete_rows, (-7,), IndexError, "rows holds -7"),
        (edits.delete_columns, (3,), IndexError, "columns holds 3.*length 3"),
        (edits.delete_rows, ([True, False],), IndexError, "rows is a mask of length 2"),
        (edits.delete_rows, ([1.0],), TypeError, "rows must be integers"),
        (edits.delete_rows, ("a",), TypeError, "rows"),
        (edits.delete_rows, (None,), TypeError, "rows"),
        (edits.delete_rows, ([[0, 1]],), ValueError, "rows must have one dimension"),
        (edits.delete_rows, (slice(0, 2, 0),), ValueError, "rows is not a valid slice"),
        (edits.append_rows, (np.ones(4),), ValueError, r"B must have 3 columns.*\(4,\)"),
        (edits.append_rows, (np.ones((1, 1, 3)),), ValueError, "B must have one or two"),
        (edits.append_rows, ([1, np.nan, 1],), ValueError, "B contains NaN"),
        (edits.append_columns, (np.ones((1, 6)),), ValueError, r"C must have 6 rows.*\(1, 6\)"),
        (edits.append_columns, (np.full(6, np.inf),), ValueError, "C contains NaN or infinity"),
        (edits.replace_rows, ([0, 1, 2], np.ones((2, 3))), ValueError, "B has 2 rows.*selects 3"),
        (edits.replace_columns, (0, np.ones((6, 2))), ValueError, "C has 2 columns.*selects 1"),
        (edits.replace_rows, (0, np.nan), ValueError, "B contains NaN"),
        (edits.scale_rows, ([0, 1], [1, 2, 3]), ValueError, "factors must be one number or 2"),
        (edits.scale_rows, (0, np.inf), ValueError, "factors contains NaN or infinity"),
        (edits.scale_rows, (0, "2"), TypeError, "factors must be numeric"),
    ],
)
def test_bad_input(edit, arguments, error, message, rng):
    with pytest.raises(error, match=message):
        edit(random(rng, 6, 3), *arguments)


def test_indices_and_b_refer_to_the_edited_shape(rng):
    P = edits.delete_rows(random(rng, 6, 3), 0)
    with pytest.raises(IndexError, match="length 5"):
        edits.delete_rows(P, 5)
    with pytest.raises(ValueError, match="b must have 5 rows"):
        P @ np.ones(6)
