"""The benchmarks run at tiny sizes, and what they time is right."""

import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks import damping, easy, floor, hard, paper, sparse
from benchmarks.__main__ import main
from benchmarks.harness import ROOT, Run, limited
from benchmarks.report import Error, Table, target


@pytest.fixture(autouse=True)
def one_thread():
    """On a busy machine, BLAS threads make tiny problems a hundred times slower."""
    with threadpool_limits(1):
        yield


@pytest.mark.parametrize(
    "case", [paper.grid, floor.row_edit, sparse.products, damping.variances, easy.small]
)
def test_every_method_agrees_with_the_reference(case):
    tables = case(Run(quick=True))
    cells = [cell for table in tables for row in table.rows for cell in row.values()]
    errors = [cell for cell in cells if isinstance(cell, Error)]
    assert errors
    assert all(error < 1e-6 for error in errors)


def test_tables_are_printed_and_pictures_drawn_only_on_request(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["paper", "--quick"])
    assert "| ---" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    main(["paper", "--quick", "--out", str(tmp_path)])
    assert [file.name for file in tmp_path.iterdir()] == ["speedup.png"]


def test_a_table_counts_the_targets_that_are_met():
    rows = [{"case": k, "count": target(k, "≤", 2)} for k in (1, 2, 3)]
    assert str(Table("title", rows)).split()[-7:] == ["targets", "met", "|", "2", "of", "3", "|"]


def test_the_backward_error_tells_the_updated_solution_from_the_old_one():
    rng = np.random.default_rng(0)
    A, b = sp.random_array((40, 8), density=0.5, rng=rng), rng.standard_normal(40)
    U, V = rng.standard_normal((40, 2)), rng.standard_normal((8, 2))
    new, old = (np.linalg.lstsq(M, b)[0] for M in (A + U @ V.T, A.toarray()))
    assert hard.backward_error(A, new, b, U, V) < 1e-14
    assert hard.backward_error(A, old, b) < 1e-14
    assert hard.backward_error(A, old, b, U, V) > 1e-3


def _stalls():
    yield "first"
    time.sleep(60)
    yield "second"


def test_a_process_that_stalls_keeps_its_earlier_results():
    assert limited(1, _stalls) == ["first"]


def test_the_help_needs_no_extra():
    hide = "import runpy, sys; sys.modules.update(tqdm=None, threadpoolctl=None); "
    command = [sys.executable, "-c", hide + "runpy.run_module('benchmarks', run_name='__main__')"]
    result = subprocess.run([*command, "--help"], cwd=ROOT, capture_output=True, check=True)
    assert b"--quick" in result.stdout


def test_the_benchmarks_load_without_the_module_resource():
    code = "import sys; sys.modules['resource'] = None; import benchmarks.out_of_core"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
