"""What `factorize` and ``"auto"`` choose, what they say about it, and the optional extras."""

import logging
import subprocess
import sys
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from woodbury_iter import (
    AMG,
    LSMR,
    LSQR,
    AtASolver,
    DenseQR,
    Jacobi,
    PseudoinverseUpdate,
    Sketch,
    SparseCholesky,
    edits,
    factorize,
    lstsq,
)
from woodbury_iter._support import memory
from woodbury_iter.distributed import DaskQR

from ..helpers.reference import random, relative_error, with_spectrum
from ..helpers.sparse import gradient, scattered, two_way, update_for


@pytest.fixture
def rng():
    return np.random.default_rng(1)


MATRICES = {
    "dense": lambda: scattered(60, 8, 8).toarray(),
    "nearly dense": lambda: scattered(300, 120, 120),
    "small sparse": lambda: scattered(300, 120, 3),
    "operator": lambda: aslinearoperator(scattered(300, 20, 3)),
    "grid": lambda: gradient(105),
    "wide grid": lambda: gradient(105).T,
    "two-way": lambda: two_way(50_000, 10_000, 300),
    "expander": lambda: scattered(60_000, 10_000, 5),
    "large expander": lambda: scattered(150_000, 30_000, 5),
    "unequal expander": lambda: sp.csr_array(build("expander") * np.geomspace(1, 1e3, 10_000)),
}


@cache
def build(name):
    return MATRICES[name]()


def assert_solves(P, rng, tolerance=1e-11):
    """Recover a vector from the row space, which is therefore the minimum-norm solution."""
    x = P.matrix.H @ random(rng, P.shape[1])
    b = P.matrix @ x
    assert relative_error(P @ b, x) < tolerance
    assert relative_error(P.H @ (P.matrix.H @ b), b) < tolerance


@pytest.mark.parametrize(
    ("name", "backend", "reason"),
    [
        ("dense", DenseQR, "A is dense"),
        ("nearly dense", DenseQR, "nearly dense"),
        ("small sparse", SparseCholesky, "sparse"),
        ("operator", LSQR, "products"),
        ("grid", SparseCholesky, "factor"),
        ("wide grid", SparseCholesky, "factor"),
        ("two-way", SparseCholesky, "factor"),
        ("large expander", LSQR, "factor"),
    ],
)
def test_factorize_chooses_and_says_why(name, backend, reason, rng, caplog):
    A = build(name)
    with caplog.at_level(logging.INFO, "woodbury_iter"):
        solver = factorize(A)
    assert type(solver) is backend
    assert isinstance(solver, AtASolver)
    assert solver.A is A
    assert repr(solver).startswith(f"<{backend.__name__}: {A.shape[0]}x{A.shape[1]} float64")
    assert reason in repr(solver).partition("because")[2]
    assert repr(solver) in caplog.text
    P = PseudoinverseUpdate(solver, *update_for(rng, A, 2))
    assert f"{backend.__name__}, update of rank 2" in repr(P)
    assert_solves(P, rng)


@pytest.mark.parametrize(
    ("name", "chosen", "most"),
    [
        ("small sparse", "Sketch", 60),
        ("operator", "Sketch", 60),
        ("grid", "AMG", 30),
        ("wide grid", "AMG", 30),
        ("expander", "None", 100),
        ("unequal expander", "Jacobi", 100),
    ],
)
def test_auto_preconditioner(name, chosen, most, rng):
    A = build(name)
    solver, x = LSMR(A), A.T @ random(rng, A.shape[0])
    assert f"preconditioner {chosen}" in repr(solver)
    solution = lstsq(solver, A @ x)
    assert relative_error(solution.x, x) < 1e-11
    assert solution.iterations <= most


def test_logging_is_silent_by_default(rng, caplog, capsys):
    with caplog.at_level(logging.WARNING, "woodbury_iter"):
        lstsq(build("small sparse"), random(rng, 300))
    assert (caplog.text, *capsys.readouterr()) == ("", "", "")


def test_factorize_passes_on_its_options(rng):
    A, b = with_spectrum(rng, 200, 3, [1, 1, 1e-5]), random(rng, 200)
    for form in np.asarray, sp.csr_array, aslinearoperator:
        ranks = [lstsq(factorize(form(A), rcond=rcond), b).rank for rcond in (None, 1e-3)]
        assert ranks == [3, 2]
    first, again, other = (lstsq(factorize(aslinearoperator(A), rng=k), b).x for k in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.parametrize(
    "backend", [DenseQR, SparseCholesky, lambda A: LSQR(A, preconditioner=Sketch())]
)
def test_refuses_what_would_exhaust_memory(backend, monkeypatch):
    monkeypatch.setattr(memory, "budget", lambda: 2**28)
    with pytest.raises(ValueError, match=r"would need about .* GB.*use"):
        backend(scattered(30_000, 30_000, 4))


def test_auto_engine_takes_cholmod_where_present():
    engine = "cholmod" if find_spec("cvxopt") else "superlu"
    assert f"engine {engine}" in repr(SparseCholesky(build("small sparse")))
    with pytest.raises(ValueError, match=r"engine must be one of.*'umfpack'"):
        SparseCholesky(build("small sparse"), engine="umfpack")


@pytest.mark.parametrize("backend", [DenseQR, SparseCholesky])
def test_direct_backends_need_entries(backend):
    with pytest.raises(TypeError, match="needs its entries; use LSQR"):
        backend(build("operator"))


CHANGES = {
    "update": lambda s, rng: PseudoinverseUpdate(s, *update_for(rng, s.A, 2)),
    "isolate a column": lambda s, rng: edits.delete_rows(s, s.A[:, [7]].nonzero()[0]),
    "copy a column": lambda s, rng: edits.append_columns(s, s.A[:, [4]]),
    "center": lambda s, rng: edits.center(s),
}


@pytest.mark.parametrize("backend", ["superlu", "amg"])
@pytest.mark.parametrize(
    ("change", "nullity"),
    [("update", 0), ("isolate a column", 2), ("copy a column", 2), ("center", 2)],
)
def test_singular_grid_too_large_for_dense_methods(backend, change, nullity, rng):
    A = build("grid")
    solver = (
        LSQR(A, preconditioner=AMG()) if backend == "amg" else SparseCholesky(A, engine=backend)
    )
    P = CHANGES[change](solver, rng)
    assert_solves(P, rng)
    assert P.rank == (None if backend == "amg" else P.shape[0] - nullity)


def test_singular_two_way_design_with_jacobi(rng):
    A = build("two-way")
    solver = LSQR(A[:, A.sum(axis=0) > 0], preconditioner=Jacobi())
    assert_solves(CHANGES["update"](solver, rng), rng)


@pytest.mark.parametrize(
    ("package", "call", "extra"),
    [
        ("cvxopt", lambda: SparseCholesky(np.eye(2), engine="cholmod"), "cholmod"),
        ("dask", lambda: DaskQR(np.eye(2)), "dask"),
    ],
)
def test_missing_extra_is_named(package, call, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"woodbury-iter.*\[{extra}\]"):
        call()


def test_superlu_stands_in_for_a_missing_cholmod(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxopt", None)
    assert "engine superlu" in repr(factorize(build("small sparse")))


def test_import_loads_no_optional_package_nor_pyamg():
    script = (
        "import sys, woodbury_iter, woodbury_iter.edits, woodbury_iter.distributed;"
        "woodbury_iter.lstsq([[1.0], [2.0]], [1.0, 2.0]);"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    optional = {"pyamg", "cvxopt", "dask", "distributed", "sklearn", "pandas", "matplotlib", "tqdm"}
    assert "woodbury_iter" in loaded
    assert not loaded & optional


def test_auto_preconditions_a_hard_problem_of_middling_width():
    A = abs(gradient(33)) @ (sp.eye_array(33**2) + sp.eye_array(33**2, k=1))
    assert "IncompleteCholesky" in repr(LSQR(A))
    assert "Sketch" in repr(LSQR(aslinearoperator(A)))
