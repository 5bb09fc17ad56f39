"""The benchmarks run at tiny sizes on public names, and what they time is right."""

import ast
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks import sparse
from benchmarks.__main__ import SUITES, main, select
from benchmarks.harness import ROOT, Run, Unavailable, limited
from benchmarks.report import Error, Seconds

CASES = {name: case for suite in SUITES for name, case in select(suite).items()}


@pytest.fixture(autouse=True)
def one_thread():
    """On a busy machine, BLAS threads make tiny problems a hundred times slower."""
    with threadpool_limits(1):
        yield


@pytest.mark.parametrize("name", CASES)
def test_every_peer_computes_what_we_do(name):
    try:
        rows = [row for table in CASES[name](Run(quick=True)) for row in table.rows]
    except Unavailable as reason:
        pytest.skip(str(reason))
    assert rows
    for row in rows:
        assert all(cell < 1e-6 for cell in row.values() if isinstance(cell, Error)), row


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("changed", [False, True])
def test_every_sparse_contestant_solves_an_easy_problem(wide, changed, rng):
    A = sp.csr_array(rng.standard_normal((8, 20) if wide else (20, 8)))
    update = tuple(rng.standard_normal((size, sparse.RANK)) for size in A.shape) * changed
    row = sparse.race(Run(quick=True), A, rng.standard_normal(A.shape[0]), update, sparse.PEERS)
    assert all(isinstance(row[name], Seconds) for name in (sparse.OURS, *sparse.PEERS)), row


def test_the_backward_error_tells_the_updated_solution_from_the_old_one(rng):
    A, b = sp.random_array((40, 8), density=0.5, rng=rng), rng.standard_normal(40)
    U, V = rng.standard_normal((40, 2)), rng.standard_normal((8, 2))
    new, old = (np.linalg.lstsq(M, b)[0] for M in (A + U @ V.T, A.toarray()))
    assert sparse.backward_error(A, b, (U, V), new) < 1e-13
    assert sparse.backward_error(A, b, (), old) < 1e-13
    assert sparse.backward_error(A, b, (U, V), old) > 1e-3


def test_tables_are_printed_and_pictures_drawn_only_on_request(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["paper", "--quick"])
    assert "| ---" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    main(["paper", "sparse", "--quick", "--out", str(tmp_path)])
    assert sorted(file.name for file in tmp_path.iterdir()) == ["profile.png", "speedup.png"]


def test_a_call_in_another_process_gives_its_value_or_is_cut_off():
    assert limited(Run(quick=True), 60, partial, abs, -3).value == 3
    assert limited(Run(quick=True), 0, partial, time.sleep, 60) is None


def test_only_public_names_are_imported():
    for path in (ROOT / "benchmarks").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and "woodbury_iter" in (node.module or ""):
                assert "._" not in node.module, path


def test_the_help_needs_no_extra():
    hide = "import runpy, sys; sys.modules.update(matplotlib=None, threadpoolctl=None); "
    command = [sys.executable, "-c", hide + "runpy.run_module('benchmarks', run_name='__main__')"]
    result = subprocess.run([*command, "--help"], cwd=ROOT, capture_output=True, check=True)
    assert b"--quick" in result.stdout
