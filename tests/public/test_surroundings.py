"""Other platforms, broken installations, other threads, and graphs that do not repeat."""

import ast
import sys
import threading
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyamg
import pytest
import scipy.sparse as sp
import xarray as xr

import woodbury_iter
from woodbury_iter import AMG, LSQR, SparseCholesky, edits, factorize, lstsq
from woodbury_iter.regression import fit

from ..helpers.designs import dummies, forms, refit
from ..helpers.reference import random, relative_error
from ..helpers.sparse import gradient

SOURCES = sorted(Path(woodbury_iter.__file__).parent.rglob("*.py"))


@forms
@pytest.mark.parametrize("weight", [1, 1 / 50_000, 0.3])
def test_centring_needs_no_long_double(form, weight, rng, monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    monkeypatch.setattr(np, "clongdouble", np.complex128)
    X = np.column_stack([random(rng, 50_000), dummies(rng.integers(5, size=50_000))])
    y = random(rng, 50_000)
    model, expected = fit(form(X), y, weights=np.full(50_000, weight)), refit(X, y)[0]
    assert model.rank == edits.center(form(weight * X)).rank == 5
    assert relative_error(model.coef, expected) < 1e-11
    assert not any("longdouble" in path.read_text("utf-8") for path in SOURCES)


def test_messages_print_on_a_windows_console():
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
        text = "".join(map(str, texts))
        assert text.encode("cp1252", "replace").decode("cp1252") == text, path


def test_a_broken_cvxopt_is_as_good_as_none(tmp_path, monkeypatch):
    (tmp_path / "cvxopt.py").write_text("raise ImportError('a library is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cvxopt", raising=False)
    assert "engine superlu" in repr(SparseCholesky(sp.eye_array(5)))


def test_multigrid_does_not_repeat_another_threads_draws():
    draws = []

    def build(G):
        thread = threading.Thread(target=lambda: draws.append(np.random.random()))  # noqa: NPY002
        thread.start()
        thread.join()
        return pyamg.smoothed_aggregation_solver(G)

    for _ in range(2):
        LSQR(gradient(10), preconditioner=AMG(build))
    assert len(set(draws)) == 2


@pytest.mark.parametrize("name", ["A", "b", "U"])
def test_a_graph_that_does_not_repeat_is_refused(name, rng):
    def drifting(block):
        return block + (rng.random(block.shape) < 0.01)

    given = {key: da.from_array(random(rng, 600, 3), (100, 3)) for key in "AbU"}
    given[name] = given[name].map_blocks(drifting, meta=np.zeros((0, 0)))
    with pytest.raises(ValueError, match=rf"{name}\.persist\(\)"):
        woodbury_iter.PseudoinverseUpdate(given["A"], given["U"], np.eye(3)) @ given["b"]


@pytest.mark.parametrize(
    "lazy",
    [lambda X: xr.DataArray(da.from_array(X, 100)), lambda X: dd.from_pandas(pd.DataFrame(X), 6)],
)
def test_labelled_dask_data_stays_on_the_workers(lazy, rng):
    A, b = random(rng, 600, 3), random(rng, 600, 1)

    def scheduler(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        assert all(np.size(part) < 100 for part in dask.core.flatten(results))
        return results

    with dask.config.set(scheduler=scheduler):
        solver = factorize(lazy(A))
        x = lstsq(solver, lazy(b)).x
    assert "DaskQR" in repr(solver)
    assert relative_error(x, np.linalg.lstsq(A, b)[0]) < 1e-12
