"""The example of a regression on a data frame."""

import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from . import test_examples
from .test_examples import EXAMPLES, hide, is_png, load, numbers

run = test_examples.run  # a fixture


class TestSparseRegression:
    @pytest.fixture
    def table(self):
        return load("sparse_regression").simulate(12).round(5)

    def test_finds_the_planted_students(self, run):
        output = run("sparse_regression", "--students 60 --top 3")
        rows = np.loadtxt(output.splitlines()[-4:-1])
        assert set(rows[:, 0]) == {0, 1, 2}

        y, x, student, lecturer = load("sparse_regression").simulate(60).to_numpy().T
        X = np.column_stack([x, *(f[:, None] == np.unique(f) for f in (student, lecturer))])
        assert_allclose(numbers(output, "\nworkload")[0], np.linalg.lstsq(X, y)[0][0], atol=1e-6)
        assert numbers(output, "clusters:") == [60]
        assert "dropped" not in output
        for label, _, estimate, refitted, _ in rows:
            expected = np.linalg.lstsq(X[student != label], y[student != label])[0][0]
            assert_allclose([estimate, refitted], expected, atol=1e-6)
        assert is_png("sparse_regression.png")

    def test_drops_rows_with_missing_values_and_says_how_many(self, table, tmp_path, capsys):
        analyse, holed = load("sparse_regression").analyse, table.astype({"student": str})
        for column in range(4):
            holed.iloc[2 + column, column] = None
        analyse(holed, plot=tmp_path / "holed.png")
        found = capsys.readouterr().out.splitlines()
        analyse(holed.dropna(), plot=tmp_path / "kept.png")
        assert numbers(found[0], "dropped") == [4, len(table), 1, 1, 1, 1]
        assert found[1:-1] == capsys.readouterr().out.splitlines()[:-1]

    def test_the_help_needs_no_extras(self, monkeypatch, capsys):
        hide(monkeypatch, "matplotlib", "pandas", "tqdm")
        monkeypatch.setattr(sys, "argv", ["sparse_regression", "--help"])
        with pytest.raises(SystemExit, match=r"^0$"):
            runpy.run_path(str(EXAMPLES / "sparse_regression.py"), run_name="__main__")
        assert "--students" in capsys.readouterr().out

    def test_refuses_a_regressor_that_the_effects_absorb(self, table):
        with pytest.raises(ValueError, match="explained by the fixed effects"):
            load("sparse_regression").analyse(table.assign(workload=table.student % 3))
