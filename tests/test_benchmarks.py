"""The benchmarks run at tiny sizes, and what they time is right."""

import pytest
from threadpoolctl import threadpool_limits

from benchmarks import floor, paper, sparse
from benchmarks.__main__ import main
from benchmarks.harness import Run
from benchmarks.report import Error


@pytest.fixture(autouse=True)
def one_thread():
    """On a busy machine, BLAS threads make tiny problems a hundred times slower."""
    with threadpool_limits(1):
        yield


@pytest.mark.parametrize("case", [paper.grid, floor.row_edit, sparse.products])
def test_every_method_agrees_with_the_reference(case):
    tables = case(Run(quick=True))
    cells = [cell for table in tables for row in table.rows for cell in row.values()]
    errors = [cell for cell in cells if isinstance(cell, Error)]
    assert errors
    assert all(error < 1e-6 for error in errors)


def test_a_suite_rewrites_only_its_own_section(tmp_path):
    page = tmp_path / "benchmarks.md"
    page.write_text("before\n<!-- paper -->\nstale\n<!-- /paper -->\nafter\n")
    main(["paper", "--quick", "--out", str(tmp_path)])
    text = page.read_text(encoding="utf-8")
    assert text.startswith("before\n<!-- paper -->\n")
    assert text.endswith("<!-- /paper -->\nafter\n")
    assert "stale" not in text
    assert (tmp_path / "speedup.png").exists()
