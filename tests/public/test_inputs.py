"""Inputs as people have them, bad inputs, and users' own operators."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from woodbury_iter import (
    AMG,
    LSMR,
    LSQR,
    DenseQR,
    Jacobi,
    PseudoinverseUpdate,
    Sketch,
    SparseCholesky,
    factorize,
    lstsq,
)

from ..helpers.backends import BACKENDS
from ..helpers.reference import H, Reference, random, relative_error
from ..helpers.sparse import legacy_matrix

pytestmark = pytest.mark.thinned

M, N, R = 24, 5, 2
BUILDERS = [factorize, DenseQR, SparseCholesky, LSQR, LSMR]


@pytest.fixture
def given(rng):
    """Whole numbers that fit every integer type, but whose products overflow the small ones."""
    shapes = {"A": (M, N), "b": (M,), "U": (M, R), "V": (N, R)}
    return {name: rng.integers(0, 128, shape).astype(float) for name, shape in shapes.items()}


def solutions(builder, A, b, U, V):
    solver = builder(A)
    return lstsq(solver, b, U, V).x, PseudoinverseUpdate(solver, U, V) @ b


def frame(X, dtype=None):
    """Return a pandas object whose labels are not positions."""
    result = (pd.Series if X.ndim == 1 else pd.DataFrame)(X, index=np.arange(len(X))[::-1])
    return result if dtype is None else result.astype(dtype)


def read_only(X):
    return np.broadcast_to(X, X.shape)


def unaligned(X):
    return np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)


KINDS = {
    "list": np.ndarray.tolist,
    "tuple of ints": lambda X: tuple(X.astype(int).tolist()),
    **{name: lambda X, name=name: X.astype(name) for name in ("i1", "u1", "i2", "u8", "O", "g")},
    "big-endian": lambda X: X.astype(">f8"),
    "big-endian ints": lambda X: X.astype(">i2"),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=-1)[..., ::2],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "np.matrix": lambda X: X.reshape(len(X), -1).view(np.matrix),
    "nothing masked": lambda X: np.ma.array(X, mask=False),
    "pandas": frame,
    "pandas Int8": lambda X: frame(X, "Int8"),
    "pandas Float64": lambda X: frame(X, "Float64"),
    "pandas sparse": lambda X: frame(X, pd.SparseDtype(float, 0)),
    "sparse": sp.coo_array,
    "sparse int8": lambda X: sp.coo_array(X.astype(np.int8)),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_kinds_of_array_give_the_same_answer(kind, given):
    A, b, U, V = given.values()
    reference = Reference(A, (U, V))
    for builder in BUILDERS:
        for x in solutions(builder, *map(kind, given.values())):
            assert (type(x), x.dtype) == (np.ndarray, np.float64)
            reference.check(x, b)
    reference.check(PseudoinverseUpdate(A, U, V).H @ kind(V), V, adjoint=True)
    assert relative_error(factorize(A).solve_gram(kind(V)), np.linalg.solve(A.T @ A, V)) < 1e-12


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, lambda X: frame(X, "boolean")])
def test_booleans_count_as_numbers(kind, given):
    A, b, U, V = (X > 50 for X in given.values())
    expected = np.linalg.lstsq(A + U.astype(float) @ V.T, b.astype(float))[0]
    for builder in BUILDERS:
        for x in solutions(builder, kind(A), b, kind(U), kind(V)):
            assert_allclose(x, expected, atol=1e-12, strict=True)


@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_sparse_format(layout, family, given):
    A, b, U, V = given.values()
    legacy = partial(legacy_matrix, layout=layout)
    kind = legacy if family == "matrix" else getattr(sp, f"{layout}_array")
    for builder in BUILDERS:
        for x in solutions(builder, kind(A), b, kind(U), kind(V)):
            Reference(A, (U, V)).check(x, b)


@pytest.mark.parametrize("dtype", [np.float64, np.int8])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_duplicate_unsorted_entries_with_long_indices_are_left_as_they_are(layout, dtype, given):
    def doubled(X):
        X = X.T if layout == "csc" else X
        m, n = X.shape
        values = np.tile(X[:, ::-1], 2).ravel().astype(dtype)
        parts = values, np.tile(np.arange(n)[::-1], 2 * m), 2 * n * np.arange(m + 1)
        S = sp.csr_array(parts, shape=X.shape)
        assert S.indices.dtype == np.int64
        return {"csr": S, "csc": S.T, "coo": S.tocoo()}[layout]

    A, b, U, V = given.values()
    for builder in *BUILDERS, lambda A: LSQR(A, preconditioner=AMG()):
        S, T = doubled(A), doubled(U)
        for x in solutions(builder, S, b, T, V):
            Reference(2 * A, (2 * U, V)).check(x, b)
        assert_array_equal(S.data, doubled(A).data)
        assert_array_equal(T.data, doubled(U).data)


@pytest.mark.parametrize("kind", [np.asarray, list, pd.Series, sp.coo_array])
def test_one_dimensional_factors(kind, given):
    A, b, U, V = given.values()
    for u, v in (kind(U[:, 0]), kind(V[:, 0])), (kind(U[:, 0]), V[:, :1]):
        for x in solutions(factorize, A, b, u, v):
            Reference(A, (U[:, 0], V[:, 0])).check(x, b)


@pytest.mark.parametrize("which", ["A", "b", "U", "V", "UV", "Ab", "bUV"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_real_and_complex_mix(backend, which, given, rng):
    A, b, U, V = (random(rng, *X.shape, complex_=name in which) for name, X in given.items())
    reference, c = Reference(A, (U, V)), random(rng, N, complex_="b" in which)
    for x in solutions(BACKENDS[backend], A, b, U, V):
        reference.check(x, b)
    reference.check(PseudoinverseUpdate(BACKENDS[backend](A), U, V).H @ c, c, adjoint=True)


@pytest.mark.parametrize(
    "types", ["ffff", "fdff", "ffdf", "fffd", "dfff", "fFff", "Fffd", "dfFf", "Ffff", ">f"]
)
def test_result_type_follows_numpy(types, given):
    types = [types] * 4 if types == ">f" else list(types)
    A, b, U, V = (X.astype(t) for X, t in zip(given.values(), types, strict=True))
    for builder in BUILDERS:
        for x in solutions(builder, A, b, U, V):
            assert x.dtype == np.result_type(*types)
            Reference(A, (U, V)).check(x, b)


@pytest.mark.parametrize("kind", [sp.coo_array, frame, lambda X: frame(X, "Float32")])
def test_single_precision_stays_single_in_any_container(kind, given):
    for x in solutions(factorize, *(kind(X.astype(np.float32)) for X in given.values())):
        assert x.dtype == np.float32


@pytest.mark.parametrize("backend", BACKENDS)
def test_shape_of_the_right_side_is_kept_and_zero_gives_zero(backend, given):
    A, b, U, V = given.values()
    for x in solutions(BACKENDS[backend], A, b[:, None], U, V):
        assert x.shape == (N, 1)
        Reference(A, (U, V)).check(x, b)
    for columns in (), (1,), (3,), (0,):
        for x in solutions(BACKENDS[backend], A, np.zeros((M, *columns)), U, V):
            assert_array_equal(x, np.zeros((N, *columns)), strict=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("backend", BACKENDS)
def test_extreme_scales(backend, scale, dtype, given, rng):
    A, b, U, V = (random(rng, *X.shape).astype(dtype) for X in given.values())
    for A_, b_, U_ in (
        (scale * A, scale * b, scale * U),
        (scale * A, b, scale * U),
        (A, scale * b, U),
    ):
        for x in solutions(BACKENDS[backend], A_, b_, U_, V):
            Reference(A_, (U_, V)).check(x, b_)


def with_entry(X, value):
    X = X.astype(float if isinstance(value, float) else object)
    X.flat[1] = value
    return X


SPOILED = {
    "nan": (lambda X: with_entry(X, np.nan), ValueError, "NaN"),
    "infinity": (lambda X: with_entry(X, -np.inf), ValueError, "infinity"),
    "sparse nan": (lambda X: sp.coo_array(with_entry(X, np.nan)), ValueError, "NaN"),
    "masked": (lambda X: np.ma.masked_invalid(with_entry(X, np.nan)), ValueError, "masked"),
    "NA": (lambda X: frame(with_entry(X, np.nan), "Int64"), ValueError, "missing"),
    "None": (lambda X: with_entry(X, None).tolist(), ValueError, "missing"),
    "text": (lambda X: X.astype(str), TypeError, "numeric"),
    "one word": (lambda X: frame(with_entry(X, "7")), TypeError, "numeric"),
    "dates": (lambda X: X.astype(int).astype("datetime64[D]"), TypeError, "numeric"),
    "dict": (lambda X: {"values": X}, TypeError, "numeric"),
    "ragged": (lambda X: [[1, 2], [3]], ValueError, "rectangular"),
}


@pytest.mark.parametrize(("spoil", "error", "cause"), SPOILED.values(), ids=SPOILED)
def test_bad_data_is_refused_by_name(spoil, error, cause, given):
    A, b, U, V = given.values()
    P = PseudoinverseUpdate(A, U, V)
    calls = [
        *(("A", builder, A) for builder in BUILDERS),
        ("U", lambda U: P.update(U, V), U),
        ("V", lambda V: P.update(U, V), V),
        ("U", lambda U: lstsq(P, b, U, V), U),
        ("V", lambda V: lstsq(P, b, U, V), V),
        ("b", lambda b: lstsq(P, b, U, V), b),
        ("b", lambda b: P @ b, b),
        ("b", P.solve, b),
        ("b", lambda b: P.solve(b, base_solution=V[:, 0]), b),
        ("c", lambda c: P.H @ c, V),
        ("C", factorize(A).solve_gram, V),
        ("base_solution", lambda x0: P.solve(b, base_solution=x0), V[:, 0]),
    ]
    for name, call, value in calls:
        with pytest.raises(error, match=rf"^{name} .*{cause}"):
            call(spoil(value))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones(M)}, "A must have two dimensions"),
        ({"A": np.ones((M, N, 1))}, "A must have .*dimensions"),
        ({"U": 1.0}, "U must have .*dimensions"),
        ({"b": np.ones(N)}, rf"b must have {M} rows.*\({N},\)"),
        ({"b": np.ones((1, M))}, f"b must have {M} rows"),
        ({"U": np.ones((M + 1, R))}, f"U must have {M} rows"),
        ({"U": np.ones((R, M))}, "U .*transposed"),
        ({"V": np.ones((R, N))}, "V .*transposed"),
        ({"V": np.ones((N, R + 1))}, "U and V must have equally many columns"),
        ({"V": None}, "V is None"),
        ({"U": None}, "U is None"),
    ],
)
def test_wrong_shapes(change, message, given):
    A, b, U, V = (given | change).values()
    with pytest.raises(ValueError, match=message):
        lstsq(A, b, U, V)
    with pytest.raises(ValueError, match=message):
        PseudoinverseUpdate(A, U, V) @ b


@pytest.mark.parametrize(
    ("build", "name", "values"),
    [
        (PseudoinverseUpdate, "rtol", [-1e-3, np.nan, 2, "tight", 1j]),
        (PseudoinverseUpdate, "refine", ["no"]),
        *((builder, "rcond", [-1, np.nan, 2, "auto"]) for builder in BUILDERS),
        (factorize, "rng", ["seed", -1]),
        (SparseCholesky, "engine", ["umfpack", None]),
        (LSQR, "maxiter", [0, 2.5, True]),
        (LSMR, "preconditioner", ["jacobi", Jacobi, 3, aslinearoperator(np.eye(N + 1))]),
        (lambda A, kind: Sketch(kind), "kind", ["fft"]),
        (lambda A, size: LSQR(A, preconditioner=Sketch(size=size)), "size", [0, N - 1, 7.5]),
        (lambda A, **kw: PseudoinverseUpdate(A).solve(A[:, 0], **kw), "callback", [1]),
        (
            lambda A, **kw: PseudoinverseUpdate(A).solve(A[:, 0], **kw),
            "base_solution",
            [[1], np.ones((N, 2))],
        ),
    ],
)
def test_bad_options_are_refused_by_name(build, name, values, given):
    for value in values:
        with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
            build(given["A"], **{name: value})


def vectors_only(A, shift):
    """Return ``A + diag(shift)``, written so that an (n, 1) argument broadcasts into nonsense."""
    return {"matvec": lambda x: A @ x + shift * x, "rmatvec": lambda y: H(A) @ y + shift.conj() * y}


@pytest.mark.parametrize("wrap", [LinearOperator, SimpleNamespace])
@pytest.mark.parametrize("preconditioner", ["auto", None, Jacobi(), Sketch()], ids=repr)
def test_operator_that_handles_only_vectors(preconditioner, wrap, rng):
    A, U, V, B = (random(rng, 9, k, complex_=True) for k in (9, R, R, 3))
    shift = 5 + random(rng, 9, complex_=True)
    operator = wrap(shape=A.shape, dtype=A.dtype, **vectors_only(A, shift))
    P = PseudoinverseUpdate(LSQR(operator, preconditioner=preconditioner), U, V)
    reference = Reference(A + np.diag(shift), (U, V))
    for block in B, B[:, :1], B[:, 0]:
        reference.check(P @ block, block)
        reference.check(P.H @ block, block, adjoint=True)


@pytest.mark.parametrize("preconditioner", ["auto", None])
def test_real_operator_that_reuses_its_buffers_gets_complex_data(preconditioner, given, rng):
    A, b, U, V = (random(rng, *X.shape, complex_=name != "A") for name, X in given.items())
    y, x = np.empty(M), np.empty(N)
    operator = LinearOperator(
        A.shape, lambda v: np.dot(A, v, out=y), lambda u: np.dot(A.T, u, out=x), dtype=float
    )
    for found in solutions(lambda A: LSMR(A, preconditioner=preconditioner), operator, b, U, V):
        Reference(A, (U, V)).check(found, b)


@pytest.mark.parametrize("build", [factorize, LSQR, LSMR, PseudoinverseUpdate])
def test_faulty_operators_are_refused_at_construction(build, rng):
    A = random(rng, M, N, complex_=True)
    for rmatvec, error, message in [
        (None, TypeError, "A has no rmatvec"),
        (lambda y: A.T @ y, ValueError, "not the adjoint"),
        (lambda y: (A.T @ y).conj(), ValueError, "not the adjoint"),
        (lambda y: 1.5 * H(A) @ y, ValueError, "not the adjoint"),
        (lambda y: np.full(N, np.nan), ValueError, "NaN"),
    ]:
        with pytest.raises(error, match=message):
            build(LinearOperator(A.shape, A.dot, rmatvec, dtype=complex))
    with pytest.raises(TypeError, match="dtype"):
        build(LinearOperator(A.shape, A.dot, H(A).dot, dtype=float))


@pytest.mark.parametrize(
    "build", [DenseQR, SparseCholesky, lambda A: LSQR(A, preconditioner=AMG())]
)
def test_backends_that_need_entries_refuse_an_operator(build, given):
    with pytest.raises(TypeError, match=r"needs its entries; use"):
        build(aslinearoperator(given["A"]))


@pytest.mark.parametrize("kind", [np.asarray, np.ndarray.tolist, sp.csr_array, aslinearoperator])
def test_any_object_with_two_members_is_a_backend(kind, given):
    A, b, U, V = given.values()
    solver = SimpleNamespace(A=kind(A), solve_gram=lambda C: np.linalg.solve(A.T @ A, C))
    Reference(A, (U, V)).check(lstsq(solver, b, U, V).x, b)
    solver.solve_gram = lambda C: C[1:]
    with pytest.raises(ValueError, match=r"solve_gram\(C\) must return the shape"):
        lstsq(solver, b, U, V)


@pytest.mark.parametrize("build", [DenseQR, lambda A: LSQR(A, preconditioner=Sketch())])
def test_absurd_allocation_is_refused_with_its_size_and_a_way_out(build):
    with pytest.raises(ValueError, match=r"[\d,]{5,} GB.*SparseCholesky"):
        build(sp.eye_array(10**6 + 1, 10**6, format="csr"))


@pytest.mark.parametrize(
    "call",
    [lambda P, C: P.T @ C, lambda P, C: C.T @ P, lambda P, C: factorize(list(C))],
    ids=["transpose", "from the left", "list of rows"],
)
def test_masks_are_not_dropped_on_the_way_in(call, given):
    P, C = PseudoinverseUpdate(given["A"]), np.ma.array(given["V"], mask=np.eye(N, R))
    with pytest.raises(ValueError, match="masked"):
        call(P, C)
