"""The example that places sensors, against determinants and inverses of the formed matrices."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / "sensor_placement.py"))


def test_each_site_has_the_largest_determinant(example):
    rows, damp = example["field"](7)
    sites, G = example["greedy"](rows, damp, 6), np.diag(damp**2.0)
    for site in sites:
        logdets = np.linalg.slogdet(G + rows[:, :, None] * rows[:, None])[1]
        assert_allclose(logdets[site], logdets.max(), rtol=1e-10)
        G = G + np.outer(rows[site], rows[site])
    expected = example["NOISE"] * np.diag(rows @ np.linalg.solve(G, rows.T)) ** 0.5
    assert_allclose(example["errors"](rows, damp, sites), expected)


def test_greedy_sites_beat_random_ones(example, capsys, tmp_path):
    example["main"](["--side", "12", "--sensors", "15", "--plot", str(tmp_path / "sites.png")])
    greedy, random = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[:2])
    assert greedy < 0.8 * random
    assert (tmp_path / "sites.png").read_bytes().startswith(b"\x89PNG")


def test_more_sensors_than_sites_are_refused(example):
    with pytest.raises(SystemExit, match="2"):
        example["main"](["--side", "2", "--sensors", "5"])
