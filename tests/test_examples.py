"""Run every example at a small size, and check what it finds against independent references."""

import gzip
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from woodbury_iter import AtASolver, edits

EXAMPLES = Path(__file__).parents[1] / "examples"


def load(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Return a function that runs an example in an empty directory and gives its output."""
    monkeypatch.chdir(tmp_path)

    def run(name, arguments=""):
        load(name).main(arguments.split())
        output = capsys.readouterr().out
        output.encode("cp1252")  # the encoding of a pipe on Windows
        return output

    return run


def numbers(output, label):
    """Return the numbers that follow ``label`` on its line."""
    rest = re.search(rf"{re.escape(label)}(.*)", output)[1]
    return [float(text) for text in re.findall(r"-?\d+\.?\d*(?:e[+-]\d+)?", rest)]


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def hide(monkeypatch, *packages):
    for name in [*packages, *(name for name in sys.modules if name.split(".")[0] in packages)]:
        monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.parametrize(
    ("name", "package", "extra"),
    [
        ("custom_backend", "matplotlib", "examples"),
        ("deflated_gauss_newton", "matplotlib", "examples"),
        ("preconditioning", "matplotlib", "examples"),
        ("sparse_regression", "pandas", "examples"),
        ("out_of_core", "dask", "dask,examples"),
    ],
)
def test_a_missing_package_names_its_extra(monkeypatch, name, package, extra):
    hide(monkeypatch, package)
    with pytest.raises(SystemExit, match=re.escape(f'pip install ".[{extra}]"')):
        load(name)


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_the_help_prints_on_windows(name, capsys):
    with pytest.raises(SystemExit, match=r"^0$"):
        load(name).main(["--help"])
    assert capsys.readouterr().out.encode("cp1252")


class TestQuickstart:
    def test_needs_no_extras(self, run, monkeypatch):
        hide(monkeypatch, "matplotlib", "pandas", "tqdm", "dask", "distributed", "sklearn")
        output = run("quickstart")
        assert "SparseCholesky" in output
        assert numbers(output, "relative error:")[0] < 1e-10

    @pytest.mark.parametrize("form", ["sparse", "dense", "complex", "wide", "integer"])
    def test_reads_compressed_matrix_market(self, run, form):
        A = np.random.default_rng(0).integers(-3, 4, (30, 8))
        forms = {"sparse": A / 3, "complex": A + 1j * A[::-1], "wide": A.T / 3, "integer": A}
        with gzip.open("A.mtx.gz", "wb") as file:
            scipy.io.mmwrite(file, A / 3 if form == "dense" else sp.coo_array(forms[form]))
        assert numbers(run("quickstart", "A.mtx.gz"), "relative error:")[0] < 1e-11

    BANNER = b"%%MatrixMarket matrix coordinate real general\n"

    @pytest.mark.parametrize(
        ("name", "content", "message"),
        [
            ("A.mtx", None, "no such file"),
            ("A.mtx", b"1,2\n3,4\n", "cannot be read"),
            ("A.mtx", BANNER + b"2 2 2\n1 1 1\n", "cannot be read"),
            ("A.mtx.gz", b"not compressed", "cannot be read"),
            ("A.mtx", BANNER + b"2 2 1\n1 1 nan\n", "NaN"),
            ("A.mtx", BANNER + b"2 2 0\n", "no nonzero"),
        ],
    )
    def test_explains_a_bad_file(self, run, name, content, message):
        if content is not None:
            Path(name).write_bytes(content)
        with pytest.raises(SystemExit, match=f"{name}: .*{message}"):
            run("quickstart", name)


class TestDeflatedGaussNewton:
    def test_finds_all_of_himmelblau(self, run):
        output = run("deflated_gauss_newton", "--runs 4")
        assert numbers(output, "Himmelblau:") == [4, 4]
        assert numbers(output, "Lattice:") == [4, 42]
        assert is_png("deflated_gauss_newton.png")

    def test_minima_are_true_and_distinct(self):
        example = load("deflated_gauss_newton")
        himmelblau = [(3, 2), (-2.805118, 3.131313), (-3.779310, -3.283186), (3.584428, -1.848127)]
        # The bowl moves the minima of the lattice only a little from the zeros of its products.
        sums, differences = np.pi * np.arange(-3, 4), np.pi * np.arange(-2.5, 3)
        lattice = [((s + d) / 2, (s - d) / 2) for s in sums for d in differences]
        for problem, known, runs, tolerance in [
            (example.himmelblau(), himmelblau, 4, 1e-5),
            (example.lattice(), lattice, 42, 1e-2),
        ]:
            results = example.find_minima(problem.f, problem.start, problem.J, runs=runs)
            distances = cdist([result.x for result in results], known)
            assert distances.min(axis=1).max() < tolerance
            assert len(set(distances.argmin(axis=1))) == runs


def test_updated_preconditioners_beat_stale_ones(run):
    output = run("preconditioning", "--size 120 --rank 6 --plot curves.png")
    for name in ["incomplete Cholesky", "multigrid", "sketch"]:
        stale, updated = numbers(output, f"{name} stale"), numbers(output, f"{name} updated")
        assert updated[1] < min(stale[1], numbers(output, "none")[1])
    assert "not converged" not in output
    assert is_png("curves.png")


def test_the_study_reads_matrix_market_files(run, capsys):
    scipy.io.mmwrite(
        "wide.mtx", sp.eye_array(20, 30, dtype=int) + sp.eye_array(20, 30, k=3, dtype=int)
    )
    assert "wide.mtx: 30 x 20, 40 entries" in run("preconditioning", "wide.mtx --rank 2")
    Path("other.mtx").write_text("a,b\n1,2\n")
    with pytest.raises(SystemExit):
        run("preconditioning", "other.mtx")
    assert "Matrix Market" in capsys.readouterr().err


class TestCustomBackend:
    def test_removing_corrupted_samples_restores_the_signal(self, run):
        output = run("custom_backend", "--samples 512 --corrupted 5")
        assert numbers(output, "all samples:")[0] > 0.5
        assert numbers(output, "samples removed:")[0] < 0.05
        assert is_png("custom_backend.png")

    @pytest.mark.parametrize("n", [16, 17])
    def test_agrees_with_lapack(self, n):
        rng = np.random.default_rng(0)
        solver = load("custom_backend").Deconvolution(rng.random(n), 0.1)
        assert isinstance(solver, AtASolver)
        A, b = np.column_stack([solver.A @ e for e in np.eye(n)]), rng.standard_normal(2 * n - 2)
        assert_allclose(solver.solve_gram(A.T @ A), np.eye(n), atol=1e-11)
        expected = np.linalg.lstsq(np.delete(A, [1, 5], axis=0), b)[0]
        assert_allclose(edits.delete_rows(solver, [1, 5]) @ b, expected, atol=1e-10)


class TestOutOfCore:
    SMALL = "--rows 2000 --columns 10 --chunk 700 --rank 2 --updates 2"

    def test_starts_a_local_cluster(self, run):
        output = run("out_of_core", f"{self.SMALL} --workers 1")
        assert "DaskQR" in output and "tcp://127.0.0.1:" in output
        assert numbers(output, "largest relative error:")[0] < 1e-12

    def test_joins_a_cluster_and_leaves_it_running(self, run):
        from distributed import Client, LocalCluster

        with LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster:
            address = cluster.scheduler_address
            output = run("out_of_core", f"{self.SMALL} --persist --scheduler {address}")
            with Client(address) as client:
                assert client.submit(abs, -1).result() == 1
        assert address in output
        assert numbers(output, "largest relative error:")[0] < 1e-12
