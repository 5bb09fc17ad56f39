"""Scans, leverages and covariances, against LAPACK on each formed matrix."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from woodbury_iter import (
    LSQR,
    PseudoinverseUpdate,
    SparseCholesky,
    edits,
    factorize,
    progress,
    scan,
)

from ..helpers.backends import BACKENDS, FACTORED, Counting, paired, real_linear
from ..helpers.memory import allocating_under
from ..helpers.reference import H, Reference, conditioned, random, with_spectrum
from ..helpers.sparse import gradient, update_for

pytestmark = pytest.mark.thinned

SHAPES = {"tall": (12, 5, 5), "deficient": (12, 5, 3), "square": (6, 6, 6), "wide": (5, 8, 5)}
RCOND = 1e-10  # far from every singular value of the matrices here, relative to the largest


def matrix(rng, shape, complex_=False):
    m, n, rank = SHAPES[shape]
    return with_spectrum(rng, m, n, np.geomspace(3, 0.3, rank), complex_)


def scans(rng, base, A, b, damp=0.0, store=np.asarray):
    """Yield a scan of each kind, with the matrix, right side and damping of each candidate.

    Some candidates are zero, some lie in the span of ``A``, and some cancel a column.
    """
    (m, n), draw = A.shape, partial(random, rng, complex_=np.iscomplexobj(A))
    U = np.column_stack([draw(m, 3), -A[:, 0]])
    V = np.column_stack([draw(n), H(A) @ draw(m), np.zeros(n), np.eye(n)[0]])
    for r in 1, 2:
        changed = [A + U[:, k : k + r] @ H(V[:, k : k + r]) for k in range(0, 4, r)]
        yield scan.updates(base, b, store(U), store(V), rank=r), [(M, b, damp) for M in changed]
    rows = [0, [-1, 2], 3, [], [1, 1]]
    formed = [(np.delete(A, k, 0), np.delete(b, k), damp) for k in rows]
    yield scan.delete_rows(base, b, rows), formed
    B, values = H(V[:, :3]), draw(3)
    formed = [(np.vstack([A, B[k]]), np.append(b, values[k]), damp) for k in range(3)]
    yield scan.append_rows(base, b, store(B), values), formed
    formed = [(np.delete(A, k, 1), b, np.delete(damp * np.ones(n), k)) for k in (-1, 1)]
    yield scan.delete_columns(base, b, [-1, 1]), formed
    C, wider = (
        np.c_[draw(m), A @ draw(n), np.zeros(m)],
        np.append(damp, 0) if np.ndim(damp) else damp,
    )
    yield scan.append_columns(base, b, store(C)), [(np.c_[A, c], b, wider) for c in C.T]


def stacked(A, damp):
    return np.vstack([A, damp * np.eye(A.shape[1])])


def check(found, formed, has_factor=True):
    X = found.solutions()
    assert len(X) == len(formed)
    for k, (A, b, damp) in enumerate(formed):
        M, b = stacked(A, damp), np.pad(b, (0, A.shape[1]))
        x, _, rank, values = np.linalg.lstsq(M, b, RCOND)
        assert_allclose(X[k], x, atol=1e-10 * norm(x))
        assert_allclose(found.residual_norms[k], norm(b - M @ x), atol=1e-11 * norm(b))
        assert found.ranks[k] == rank
        if has_factor:
            logdet = 2 * np.log(values).sum() if rank == len(x) else -np.inf
            assert_allclose(found.logdets[k], logdet, atol=1e-9)


def check_diagonals(P, A, damp=0.0):
    inverse, m = np.linalg.pinv(stacked(A, damp), RCOND), len(A)
    expected = np.einsum("ij,ji->i", A, inverse[:, :m]).real
    assert_allclose(P.leverage(), expected, atol=1e-10, strict=True)
    assert_allclose(P.leverage([-1, 0, 0]), expected[[-1, 0, 0]], atol=1e-10)
    part = inverse[[2, 0, -1]]
    assert_allclose(P.covariance([2, 0, -1]), part @ H(part), atol=1e-9 * norm(part) ** 2)


@pytest.mark.parametrize(
    ("name", "shape", "complex_"),
    [
        *((name, "tall", k % 2 == 0) for k, name in enumerate(BACKENDS)),
        *((name, "deficient", k % 2 == 1) for k, name in enumerate(BACKENDS)),
        *((name, "wide", name != "qr") for name in ("qr", "superlu", "lsqr-plain")),
        *((name, "square", name == "qr") for name in ("qr", "superlu", "lsqr-sketch")),
    ],
)
def test_every_backend(rng, name, shape, complex_):
    A = matrix(rng, shape, complex_)
    base, b = BACKENDS[name](A), random(rng, len(A), complex_=complex_)
    for found, formed in scans(rng, base, A, b):
        check(found, formed, name in FACTORED)
    check_diagonals(PseudoinverseUpdate(base), A)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("shape", "change"),
    [
        ("square", "none"),
        ("square", "updated"),
        ("tall", "updated"),
        ("tall", "edited"),
        ("deficient", "damped"),
        ("wide", "damped"),
        ("tall", "partly damped"),
    ],
)
def test_a_changed_base_and_sparse_candidates(rng, shape, change, store):
    A, damp = matrix(rng, shape, complex_=change == "updated"), 0.0
    P = PseudoinverseUpdate(store(A))
    if change == "updated":
        U, V = update_for(rng, A, 2, True)
        P, A = P.update(U, V), A + U @ H(V)
    elif change == "edited":
        P, A = edits.center(edits.delete_columns(P, 1)), np.delete(A - A.mean(axis=0), 1, 1)
    elif change != "none":
        damp = 0.5 if change == "damped" else np.arange(5.0) % 3
        P = PseudoinverseUpdate(P, damp=damp)
    for found, formed in scans(rng, P, A, random(rng, len(A)), damp, store):
        check(found, formed)
    check_diagonals(P, A, damp)


def test_memory_maps_and_dask(rng, tmp_path):
    da = pytest.importorskip("dask.array")
    A, b = matrix(rng, "tall"), random(rng, 12)
    np.save(tmp_path / "A.npy", A)
    for base in np.load(tmp_path / "A.npy", mmap_mode="r"), da.from_array(A, chunks=(6, 5)):
        P = PseudoinverseUpdate(base)
        for found, formed in scans(rng, P, A, b):
            check(found, formed)
        check_diagonals(P, A)


def test_an_operator_that_is_linear_over_the_reals(rng):
    A, b = matrix(rng, "tall"), random(rng, 12)
    P = PseudoinverseUpdate(real_linear("lsqr-sketch", A))
    formed = [(np.delete(A, [k, k + 1], 0), np.delete(b, [k, k + 1]), 0) for k in range(0, 12, 2)]
    check(scan.delete_rows(P, paired(b)), formed, has_factor=False)
    assert_allclose(P.leverage(), np.diag(A @ np.linalg.pinv(A)).reshape(6, 2).sum(axis=1))


def network(side):
    """Return the differences on a grid, and on a spur of two edges, each of which is a bridge."""
    nodes, last = sp.eye_array(side**2 + 2, format="csr"), side**2 - 1
    spur = nodes[[last, last + 1]] - nodes[[last + 1, last + 2]]
    return sp.vstack([gradient(side) @ nodes[:-2], spur], "csr")


@pytest.mark.parametrize("kind", ["free", "complex", "damped", "updated", "dense row", "truncated"])
def test_every_row_and_column_of_a_network(rng, kind):
    A, damp = network(9), 0.3 * (kind == "damped")
    if kind == "complex":
        A = A @ sp.diags_array(np.exp(1j * np.arange(83)))
    elif kind == "dense row":
        A = sp.vstack([A, np.ones((1, 83))], "csr")
    elif kind == "truncated":
        A = sp.vstack([1e-12 * sp.eye_array(1, 83), A], "csr")
    P = PseudoinverseUpdate(SparseCholesky(A, rcond=RCOND if kind == "truncated" else None))
    P, A, b = PseudoinverseUpdate(P, damp=damp), A.toarray(), random(rng, A.shape[0])
    if kind == "updated":
        U, V = update_for(rng, A, 2, True)
        P, A = P.update(U, V), A + U @ H(V)
    check_diagonals(P, A, damp)
    if kind in ("free", "updated"):
        formed = [(np.delete(A, k, 0), np.delete(b, k), damp) for k in range(len(A))]
        check(scan.delete_rows(P, b), formed)
    elif kind == "damped":
        check(scan.delete_columns(P, b), [(np.delete(A, k, 1), b, damp) for k in range(83)])


def test_an_outage_that_splits_a_network(rng):
    lines, ground = network(4).T, sp.eye_array(18, 1)
    K, power = lines @ lines.T + ground @ ground.T, random(rng, 18)
    found = scan.updates(K, power, -lines, lines)
    check(found, [(K.toarray() - np.outer(a, a), power, 0) for a in lines.T.toarray()])
    assert_array_equal(np.flatnonzero(found.logdets == -np.inf), [24, 25])


@pytest.mark.parametrize("name", ["qr", "superlu", "sparse-qr", "lsqr-sketch", "bare square"])
@pytest.mark.parametrize("cond", [1e2, 1e5, 1e9])
def test_each_solution_keeps_the_promise_of_a_single_call(rng, name, cond):
    """The candidates come ever nearer to losing a direction, or mend the weakest one."""
    m = 6 if name == "bare square" else 20
    A, x = conditioned(rng, m, 6, cond), random(rng, 6)
    base, b = BACKENDS.get(name, factorize)(A), A @ x + random(rng, m) / cond
    left, _, right = np.linalg.svd(A, full_matrices=False)
    near = np.array([1e-1, 1e-3, 1e-6])
    U = np.c_[left[:, :1] * (near - 1), left[:, -1], random(rng, m)]
    V = np.c_[right[[0, 0, 0, -1]].T, random(rng, 6)]
    for x, u, v in zip(scan.updates(base, b, U, V).solutions(), U.T, V.T, strict=True):
        Reference(A, (u, v)).check(x, b)
    C = A[:, :1] + near * random(rng, m, 1)
    for x, c in zip(scan.append_columns(base, b, C).solutions(), C.T, strict=True):
        Reference(np.c_[A, c]).check(x, b)
    B = np.vstack([right[-1], 1e4 * right[0]])
    for x, row in zip(scan.append_rows(base, b, B, [1, 1]).solutions(), B, strict=True):
        Reference(np.vstack([A, row])).check(x, np.append(b, 1))
    for k, x in enumerate(scan.delete_columns(base, b).solutions()):
        Reference(np.delete(A, k, 1)).check(x, b)


@pytest.mark.parametrize("seed", range(6))
def test_an_iteration_that_leaves_more_than_rounding_in_its_residuals(seed):
    rng = np.random.default_rng(seed)
    A = with_spectrum(rng, 5, 8, np.geomspace(1, 1e-7, 3)) * np.geomspace(0.01, 100, 8)
    b, u, v = A @ random(rng, 8), random(rng, 5), A.T @ random(rng, 5)
    base = LSQR(sp.csr_array(A))
    Reference(A[1:]).check(scan.delete_rows(base, b, 0).solutions()[0], b[1:])
    Reference(A, (u, v)).check(scan.updates(base, b, u, v).solutions()[0], b)


@pytest.mark.parametrize("where", ["b", "A"])
@pytest.mark.parametrize("size", [1e4, 1e12])
def test_a_deleted_outlier_leaves_no_trace(rng, where, size):
    A, b = matrix(rng, "tall"), random(rng, 12)
    x, square = np.linalg.lstsq(A[1:], b[1:])[:2]
    {"b": b, "A": A[:, 2]}[where][0] *= size
    found = scan.delete_rows(A, b)
    assert_allclose(found.solutions()[0], x, rtol=1e-11)
    assert_allclose(found.residual_norms[0], square[0] ** 0.5, rtol=1e-11)


@pytest.mark.parametrize(("a", "c"), [(1e-120, 1.0), (1e60, 1e-170), (1.0, 1e160)])
def test_units_do_not_matter(rng, a, c):
    A, b, C = matrix(rng, "tall"), random(rng, 12), random(rng, 12, 2)
    for plain, scaled in [
        (scan.delete_rows(A, b), scan.delete_rows(a * A, c * b)),
        (scan.delete_columns(A, b), scan.delete_columns(a * A, c * b)),
        (scan.append_columns(A, b, C), scan.append_columns(a * A, c * b, a * C)),
    ]:
        assert_allclose(scaled.solutions() * a / c, plain.solutions())
        assert_allclose(scaled.residual_norms / c, plain.residual_norms)
        assert_allclose(scaled.logdets - 2 * plain.ranks * np.log(a), plain.logdets)


def test_types_follow_the_data(rng):
    A, b = np.float32(matrix(rng, "tall")), np.float32(random(rng, 12))
    found = scan.delete_rows(A, b)
    assert found.solutions().dtype == found.residual_norms.dtype == np.float32
    assert_allclose(found.solutions(), scan.delete_rows(A.astype(float), b).solutions(), atol=1e-5)
    A, C = matrix(rng, "tall"), random(rng, 12, 2, complex_=True)
    check(scan.append_columns(A, b, C), [(np.c_[A, c], b, 0) for c in C.T])


def test_entries_are_chosen_in_the_edited_shape(rng):
    A = matrix(rng, "tall")
    for found, _ in scans(rng, A, A, random(rng, 12)):
        X = found.solutions()
        for columns in -1, [3, 0, 3], slice(1, 3), np.arange(X.shape[1]) > 1, []:
            assert_allclose(found.solutions(columns), X[:, columns].reshape(len(X), -1))


def test_the_arguments_and_results_stay_the_callers(rng):
    A, b, U, V = matrix(rng, "tall"), random(rng, 12), random(rng, 12, 5), random(rng, 5, 5)
    index = np.arange(3)

    def started():
        return [
            scan.updates(A, b, U, V),
            scan.append_rows(A, b, V, b[:5]),
            scan.append_columns(A, b, U),
            scan.delete_rows(A, b, index),
            scan.delete_columns(A, b, index),
        ]

    expected, later = [(each.solutions(), each.residual_norms) for each in started()], started()
    for array in A, b, U, V, index:
        array.fill(0)
    for found, (X, norms) in zip(later, expected, strict=True):
        found.residual_norms.fill(7)
        assert_allclose(found.solutions(), X)
        assert_allclose(found.residual_norms, norms)


def test_no_candidates_give_empty_arrays(rng):
    A, b = matrix(rng, "tall"), random(rng, 12)
    for found, n in [
        (scan.updates(A, b, np.zeros((12, 0)), np.zeros((5, 0)), rank=2), 5),
        (scan.delete_rows(A, b, []), 5),
        (scan.append_rows(A, b, np.zeros((0, 5)), []), 5),
        (scan.delete_columns(A, b, []), 4),
        (scan.append_columns(A, b, sp.csr_array((12, 0))), 6),
    ]:
        assert found.residual_norms.shape == found.ranks.shape == found.logdets.shape == (0,)
        assert found.solutions().shape == (0, n)
    P = PseudoinverseUpdate(A)
    assert P.leverage([]).shape == (0,) and P.covariance([]).shape == (0, 0)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_a_matrix_without_entries(rng, store):
    b, C = random(rng, 3), random(rng, 3, 2)
    formed = [(c[:, None], b, 0) for c in C.T]
    check(scan.append_columns(store(np.zeros((3, 0))), b, C), formed)
    check(scan.delete_columns(store(C[:, :1]), b), [(np.zeros((3, 0)), b, 0)])
    formed = [(C[k, None], b[k, None], 0) for k in range(3)]
    check(scan.append_rows(store(np.zeros((0, 2))), [], C, b), formed)
    check(scan.delete_rows(store(C), b, [[0, 1, 2]]), [(np.zeros((0, 2)), b[:0], 0)])
    damped = PseudoinverseUpdate(store(np.zeros((0, 2))), damp=0.5)
    check(scan.append_rows(damped, [], C, b), [(A, c, 0.5) for A, c, _ in formed])
    check(scan.append_columns(damped, [], np.zeros((0, 1))), [(np.zeros((0, 3)), b[:0], 0.5)])
    check(scan.delete_columns(damped, [], 0), [(np.zeros((0, 1)), b[:0], 0.5)])
    check(scan.updates(damped, [], np.zeros((0, 1)), b[:2]), [(np.zeros((0, 2)), b[:0], 0.5)])
    for shape in (0, 3), (70, 0), (70, 3):
        assert_array_equal(PseudoinverseUpdate(store(np.zeros(shape))).leverage(), [0] * shape[0])
    A = np.zeros((5, 3))
    for found, formed in scans(rng, store(A), A, random(rng, 5)):
        check(found, formed)


ONES, EYE = np.ones(3), np.eye(3, 2)


@pytest.mark.parametrize(
    ("function", "arguments", "name"),
    [
        *((scan.delete_rows, [b], "b") for b in ([1, 2], EYE, [1, 2, np.nan], "abc")),
        *((scan.delete_rows, [ONES, k], "rows") for k in (3, [0.5], [[0, 7]], [[[0]]], "a")),
        *((scan.delete_columns, [ONES, k], "columns") for k in (-3, [[0, 1]], [True])),
        (scan.updates, [ONES, np.eye(2), np.eye(2)], "U"),
        (scan.updates, [ONES, EYE, np.ones((2, 3))], "U and V"),
        (scan.updates, [ONES, EYE, sp.csr_array([[1, np.inf], [0, 1]])], "V"),
        *((partial(scan.updates, rank=r), [ONES, EYE, np.eye(2)], "rank") for r in (0, 3, 1.5)),
        *((scan.append_rows, [ONES, B, ONES], "B") for B in (np.eye(3), EYE * np.nan)),
        *((scan.append_rows, [ONES, EYE, v], "values") for v in ([1], EYE, ONES * np.inf)),
        *((scan.append_columns, [ONES, C], "C") for C in (np.eye(2), EYE * np.nan, None)),
        (lambda A: scan.delete_columns(A, ONES).solutions([1]), [], "columns"),
        (lambda A: PseudoinverseUpdate(A).leverage([3]), [], "rows"),
        (lambda A: PseudoinverseUpdate(A).covariance([2]), [], "columns"),
    ],
)
def test_a_bad_argument_is_named(function, arguments, name):
    with pytest.raises((ValueError, TypeError), match=rf"^{name}\b"):
        function(EYE, *arguments)


def test_determinants_need_a_factor():
    with pytest.raises(TypeError, match="needs a factor"):
        _ = scan.delete_rows(LSQR(EYE, preconditioner=None), ONES).logdets


def test_a_candidate_that_changes_the_rank_does_not_send_the_others_alone(rng):
    A, b, C = matrix(rng, "tall"), random(rng, 12), random(rng, 12, 300)
    operator = Counting(A)
    P, products = PseudoinverseUpdate(LSQR(operator)), []
    for first in C[:, 0].copy(), A[:, 0]:
        C[:, 0], operator.products = first, 0
        ranks = scan.append_columns(P, b, C).ranks
        products.append(operator.products)
    assert_array_equal(ranks, [5] + 299 * [6])
    assert products[1] < 2 * products[0]


def test_memory_does_not_grow_with_the_candidates(rng):
    """Dense candidates, or all the solutions, would take 160 MB or more."""
    A, b = random(rng, 10_000, 5), random(rng, 10_000)
    C = sp.random_array((10_000, 8000), density=3e-4, rng=rng) + sp.eye_array(10_000, 8000)
    B = sp.random_array((100_000, 200), density=0.01, rng=rng, format="csr")
    tall, values = random(rng, 600, 200), random(rng, 100_000)
    with allocating_under(10**8):
        last = scan.append_columns(A, b, C).solutions([-1])[-1, 0]
        size = scan.append_rows(tall, b[:600], B, values).residual_norms[-1]
    assert_allclose(last, np.linalg.lstsq(np.c_[A, C[:, [-1]].toarray()], b)[0][-1])
    taller = np.vstack([tall, B[[-1]].toarray()])
    assert_allclose(size**2, np.linalg.lstsq(taller, np.append(b[:600], values[-1]))[1])


def test_all_rows_of_a_large_updated_grid_need_no_dense_inverse(rng):
    A = gradient(70)
    P, b = edits.center(SparseCholesky(A)), random(rng, A.shape[0])
    with allocating_under(4 * A.shape[1] ** 2):
        found = scan.delete_rows(P, b).residual_norms
    without, rest = edits.delete_rows(P, 77), np.delete(b, 77)
    assert_allclose(found[77], norm(rest - without.matrix @ (without @ rest)), rtol=1e-11)


def test_a_scan_shows_a_bar(rng, monkeypatch):
    bars = []
    tqdm = pytest.importorskip("tqdm")
    monkeypatch.setattr(tqdm, "tqdm", lambda items, desc, **_: bars.append(desc) or items)
    with progress():
        scan.delete_rows(matrix(rng, "tall"), random(rng, 12)).solutions()
    assert "scan" in bars


@pytest.mark.parametrize("rows", [[0, 3, 5], [[0, 1], [2, 3], [4]]])
def test_a_generator_of_rows_loses_no_candidate(rng, rows):
    A, b = rng.standard_normal((12, 3)), rng.standard_normal(12)
    found = scan.delete_rows(A, b, (each for each in rows))
    assert_array_equal(found.solutions(), scan.delete_rows(A, b, rows).solutions())
