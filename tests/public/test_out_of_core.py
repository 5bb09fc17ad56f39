"""Memory maps, and Dask arrays on threads and on a local cluster of worker processes."""

import itertools
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from woodbury_iter import LSQR, DenseQR, PseudoinverseUpdate, edits, factorize, lstsq
from woodbury_iter.distributed import DaskQR
from woodbury_iter.regression import Accumulator

from ..helpers.memory import allocating_under
from ..helpers.reference import Reference, conditioned, random, relative_error, with_spectrum


def assign(A, index, value):
    A = A.copy()
    A[index] = value
    return A


# Each edit, with its effect on a formed matrix.
EDITS = {
    "delete_rows": (
        lambda s, A: edits.delete_rows(s, [0, 17, -1]),
        lambda A: np.delete(A, [0, 17, -1], 0),
    ),
    "delete many rows": (lambda s, A: edits.delete_rows(s, slice(40)), lambda A: A[40:]),
    "append_rows": (
        lambda s, A: edits.append_rows(s, 2 * A[:2]),
        lambda A: np.vstack([A, 2 * A[:2]]),
    ),
    "replace_rows": (
        lambda s, A: edits.replace_rows(s, [-2, 3], A[5:7]),
        lambda A: assign(A, [-2, 3], A[5:7]),
    ),
    "scale_rows": (lambda s, A: edits.scale_rows(s, 4, 9), lambda A: assign(A, 4, 9 * A[4])),
    "delete_columns": (lambda s, A: edits.delete_columns(s, 0), lambda A: A[:, 1:]),
    "append_columns": (
        lambda s, A: edits.append_columns(s, A[::-1, 0]),
        lambda A: np.column_stack([A, A[::-1, 0]]),
    ),
    "replace_columns": (
        lambda s, A: edits.replace_columns(s, 1, A[:, 2]),
        lambda A: assign(A, np.s_[:, 1], A[:, 2]),
    ),
    "center": (lambda s, A: edits.center(s), lambda A: A - A.mean(axis=0)),
}


def mapped(folder, A):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


@pytest.mark.parametrize(
    ("dtype", "order"),
    [
        (np.float64, "C"),
        (np.float64, "F"),
        (np.float32, "C"),
        (np.complex128, "F"),
        (np.int16, "F"),
    ],
)
def test_memmap_keeps_the_promise(dtype, order, rng, tmp_path):
    complex_ = dtype is np.complex128
    A = (100 * random(rng, 9000, 32, complex_=complex_)).astype(dtype, order)
    U, V, b, c = (random(rng, *shape) for shape in [(9000, 2), (32, 2), (9000,), (32,)])
    stored, reference = mapped(tmp_path, A), Reference(A, (U, V))
    solver = factorize(stored)
    assert isinstance(solver, DenseQR)
    assert solver.A is stored
    reference.check(lstsq(solver, b, U, V).x, b)
    reference.check(PseudoinverseUpdate(solver, U, V).H @ c, c, adjoint=True)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Return a matrix of many row blocks, and a backend on its single-precision file."""
    A = np.random.default_rng(0).integers(-99, 100, (100_000, 60)).astype(np.float32)
    return A, factorize(mapped(tmp_path_factory.mktemp("large"), A))


@pytest.mark.parametrize("name", [*EDITS, "update", "refactorize", "sketch"])
def test_memmap_is_streamed(name, large, rng):
    A, solver = large
    u, v = random(rng, len(A)), random(rng, A.shape[1])
    edit, effect = EDITS.get(name) or (
        {
            "update": lambda s, A: PseudoinverseUpdate(s, u, v),
            "refactorize": lambda s, A: PseudoinverseUpdate(s, u, v).refactorize(),
            "sketch": lambda s, A: PseudoinverseUpdate(LSQR(s.A), u, v),
        }[name],
        lambda A: A + np.outer(u, v),
    )
    edited = effect(A.astype(float))
    x = edited.T @ random(rng, len(edited))
    b = edited @ x
    with allocating_under(8 * A.size * 0.6):  # a working copy has 8 bytes an entry
        P = edit(solver, A)
        result, adjoint = P @ b, P.H @ x
    assert relative_error(result, x) < 1e-5
    assert relative_error(edited.T @ adjoint, x) < 1e-5


CAPPED = """
import resource, sys
import numpy as np
from woodbury_iter import edits, factorize, lstsq

m, n, cap = map(int, sys.argv[2:])
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
A = np.memmap(sys.argv[1], float, "r", shape=(m, n))
try:
    np.array(A)
except MemoryError:
    pass
else:
    sys.exit(77)
rng = np.random.default_rng(0)
u, v, x = rng.standard_normal(m), rng.standard_normal(n), rng.standard_normal(n)
solver, b = factorize(A), A @ x
print(np.abs(lstsq(solver, b + u * (v @ x), u, v).x - x).max())
print(np.abs(edits.delete_rows(solver, 0) @ b[1:] - x).max())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mappings in RLIMIT_DATA")
def test_file_four_times_larger_than_the_memory_cap(rng, tmp_path):
    cap, n, file = 256 * 2**20, 128, tmp_path / "A.bin"
    m = 4 * cap // (8 * n)
    A = np.memmap(file, float, "w+", shape=(m, n))
    for start in range(0, m, m // 16):  # the rest of the file is holes, which take no disk
        A[start : start + 64] = random(rng, 64, n)
    del A
    command = [sys.executable, "-c", CAPPED, str(file), str(m), str(n), str(cap)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    file.unlink()
    if done.returncode == 77:
        pytest.skip("this system does not enforce RLIMIT_DATA")
    assert done.returncode == 0, done.stderr
    assert [float(error) < 1e-11 for error in done.stdout.split()] == [True] * 2


@pytest.fixture
def da():
    """Return ``dask.array``, on the threaded scheduler even while the cluster runs."""
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    with dask.config.set(scheduler="threads"):
        yield pytest.importorskip("dask.array")


CHUNKS = {
    "even": (30, -1),
    "single": (-1, -1),
    "uneven and short": ((3, 50, 1, 0, 36), -1),
    "split by column": (45, 3),
}


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("chunks", CHUNKS.values(), ids=CHUNKS)
def test_dask_layouts(chunks, sparse, da, rng):
    A, U, V, b, c = (
        random(rng, *shape, complex_=True) for shape in [(90, 7), (90, 2), (7, 2), (90, 2), (7,)]
    )
    lazy = da.from_array(A, chunks=chunks)
    solver = factorize(lazy.map_blocks(sp.csr_array) if sparse else lazy)
    assert isinstance(solver, DaskQR)
    P, reference = PseudoinverseUpdate(solver, U, V), Reference(A, (U, V))
    reference.check(P @ b, b)
    reference.check(P.H @ c, c, adjoint=True)


@pytest.mark.parametrize("kinds", ["U", "b", "UVb"])
def test_dask_updates_and_right_sides(kinds, da, rng):
    A, U, V, b = (random(rng, *shape) for shape in [(90, 7), (90, 2), (7, 2), (90,)])
    given = {"U": U, "V": V, "b": b}
    given |= {name: da.from_array(given[name], chunks=40) for name in kinds}
    solver = DaskQR(da.from_array(A, chunks=(25, -1)))
    for x in (
        PseudoinverseUpdate(solver, given["U"], given["V"]) @ given["b"],
        lstsq(solver, **given).x,
    ):
        assert type(x) is np.ndarray
        Reference(A, (U, V)).check(x, b)


@pytest.mark.parametrize("case", ["ill-conditioned", "singular", "loses rank", "wide", "single"])
def test_dask_keeps_the_promise(case, da, rng):
    m, n = (6, 15) if case == "wide" else (90, 7)
    A, u, v, b = conditioned(rng, m, n, 10), random(rng, m) / 9, random(rng, n) / 3, random(rng, m)
    if case == "ill-conditioned":
        A = conditioned(rng, m, n, 1e10)
        b = A @ v + u * (v @ v)
    elif case == "singular":
        A = with_spectrum(rng, m, n, [3, 2, 1])
    elif case == "loses rank":
        u, v = -A @ v, v / (v @ v)
    elif case == "single":
        A, u, v, b = (X.astype(np.float32) for X in (A, u, v, b))
    solution, reference = (
        lstsq(da.from_array(A, chunks=(m // 3, -1)), b, u, v),
        Reference(A, (u, v)),
    )
    reference.check(solution.x, b)
    assert (solution.rank, solution.x.dtype) == (reference.rank, A.dtype)


@pytest.mark.parametrize("name", EDITS)
def test_dask_edits(name, da, rng):
    A, (edit, effect) = random(rng, 90, 7), EDITS[name]
    P, edited = edit(da.from_array(A, chunks=(30, -1)), A), effect(A)
    b = random(rng, len(edited))
    Reference(edited).check(P @ b, b)
    Reference(edited).check(P.refactorize() @ da.from_array(b, chunks=50), b)


def test_dask_huge_row_leaves_no_trace(da, rng):
    A, b = random(rng, 91, 7), random(rng, 90)
    A[0] *= 1e12
    Reference(A[1:]).check(edits.delete_rows(da.from_array(A, chunks=(30, -1)), 0) @ b, b)


def test_dask_bad_input(da, rng):
    A, b = random(rng, 90, 7), random(rng, 90)
    lazy, spoilt = da.from_array(A, chunks=(30, -1)), da.from_array(assign(b, 80, np.nan), 30)
    for call, message in (
        (lambda: factorize(lazy[lazy[:, 0] > 0]), "A has unknown chunk sizes"),
        (lambda: factorize(lazy * spoilt[:, None]), "A contains NaN"),
        (lambda: factorize(lazy[:, 0]), "A must have two dimensions"),
        (lambda: lstsq(lazy, spoilt), "b contains NaN"),
        (lambda: lstsq(lazy, spoilt[spoilt > 0]), "b has unknown chunk sizes"),
        (lambda: lstsq(lazy, b, spoilt, A[0]), "U contains NaN"),
        (lambda: lstsq(lazy, lazy[1:, 0]), "b must have 90 rows"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="A must be a Dask array"):
        DaskQR(A)


def test_dask_update_reads_each_chunk_once(da, rng):
    A, U, V, b = (random(rng, *shape) for shape in [(900, 7), (900, 2), (7, 2), (900,)])
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    solver = DaskQR(da.from_array(A, chunks=(300, -1)).map_blocks(read, meta=A[:0]))
    reads.clear()
    x = lstsq(solver, b + A.sum(axis=1), U / 30, V).x
    assert sum(reads) == len(A)
    Reference(A, (U / 30, V)).check(x, b + A.sum(axis=1))


def test_dask_configuration_is_left_intact(da):
    """The first computation imports ``distributed``, whose defaults a later cluster needs."""
    script = (
        "import dask.array, woodbury_iter;"
        "woodbury_iter.factorize(dask.array.ones((9, 2), chunks=3));"
        "import distributed;"
        "dask.config.get('distributed.comm.timeouts')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_no_setting_of_dask_or_blas_changes_during_a_solve(da):
    import dask
    from threadpoolctl import threadpool_info, threadpool_limits

    def settings():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return repr(dask.config.config), {pool["num_threads"] for pool in pools}

    def read(block):
        during.append(settings())
        return block

    A, during = da.from_array(np.eye(6, 2), chunks=(3, 2)).map_blocks(read, meta=np.eye(0)), []
    with threadpool_limits(2):
        before = settings()
        lstsq(A, np.ones(6))
    assert during
    assert all(seen == before for seen in during)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None}
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        local_directory=str(tmp_path_factory.mktemp("workers")),
        # With the dashboard off the scheduler still serves HTTP: keep that on a free local port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with cluster.get_client() as connected:
        yield connected


def test_cluster_sends_nothing_of_length_m_to_the_client(client, rng):
    import dask.array as da

    m, n, generator = 1_000_000, 5, da.random.default_rng(0)
    A = generator.standard_normal((m, n), chunks=(m // 4, -1))
    U = generator.standard_normal((m, 2), chunks=(m // 3, -1))
    V, x = random(rng, n, 2), random(rng, n)
    b = A @ x + U @ (V.T @ x)
    A, U, b = client.persist([A, U, b])
    factorize(A[:9])  # imports allocate too
    with allocating_under(8 * m / 2):
        solver = factorize(A)
        P = PseudoinverseUpdate(solver, U, V)
        results = P @ b, lstsq(solver, b, U, V).x
    assert max(relative_error(result, x) for result in results) < 1e-12


def test_cluster_with_sparse_chunks_and_local_vectors(client, rng):
    import dask.array as da

    A = np.hstack([np.eye(size)[rng.integers(size, size=300)] for size in (6, 4)])
    u, v, b = random(rng, 300), A[0], random(rng, 300)
    P = PseudoinverseUpdate(da.from_array(A, chunks=(110, -1)).map_blocks(sp.csr_array), u, v)
    Reference(A, (u, v)).check(P @ b, b)
    assert P.rank == 9


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
def test_cluster_survives_the_death_of_a_worker_in_mid_pass(client, rng, tmp_path, form):
    import dask.array as da

    A, U, V, b = (random(rng, *shape) for shape in [(400, 7), (400, 2), (7, 2), (400,)])
    chunks, fuse = da.from_array(A, chunks=(100, -1)).persist(), tmp_path / "fuse"
    workers = set()

    def read(block):
        """End the worker that first reads a chunk after the fuse is laid, with all its data."""
        if os.getpid() in workers:
            try:
                fuse.unlink()
            except FileNotFoundError:
                return block
            os._exit(1)
        return block

    def with_a_death(call):
        workers.update(client.run(os.getpid).values())
        lazy = chunks.map_blocks(read, meta=A[:0]).map_blocks(form)
        result = call(lazy)
        assert not fuse.exists()
        client.wait_for_workers(2, timeout=60)
        return result

    def solve(lazy):
        P = PseudoinverseUpdate(lazy, U, V)
        fuse.touch()
        return P @ b

    def accumulate(lazy):
        fuse.touch()
        (total := Accumulator(intercept=False)).add(lazy, b)
        return total.solve().coef

    Reference(A, (U, V)).check(with_a_death(solve), b)
    if form is sp.csr_array:
        assert relative_error(with_a_death(accumulate), np.linalg.lstsq(A, b)[0]) < 1e-12


def test_an_edited_dask_operator_pickles(rng, da):
    A, c, b = rng.normal(size=(90, 5)), rng.normal(size=90), rng.normal(size=90)
    P = pickle.loads(pickle.dumps(edits.append_columns(da.from_array(A, chunks=(40, -1)), c)))
    np.testing.assert_allclose(P @ b, np.linalg.lstsq(np.column_stack([A, c]), b)[0], rtol=1e-11)


def panel(da, groups, height, chunks=4):
    """Return lazy dummies of groups of ``height`` rows, and of the two halves of each group."""
    rows = da.arange(groups * height, chunks=groups * height // chunks)

    def block(i):
        ones = sp.eye_array(groups, format="csr")[i // height]
        return sp.hstack([ones, sp.eye_array(2, format="csr")[i % 2]], format="csr")

    shape = rows.chunks[0], (groups + 2,)
    return rows, rows.map_blocks(block, new_axis=1, chunks=shape, meta=sp.csr_array((0, 0)))


@pytest.mark.parametrize(
    ("name", "damp"), [*zip(EDITS, itertools.cycle([None, 0.5])), ("update", None), ("update", 0.5)]
)
def test_sparse_chunks_follow_changes(name, damp, da, rng):
    A = np.hstack([np.eye(size)[rng.integers(size, size=90)] for size in (4, 3)])
    u, v = random(rng, 90), random(rng, 7)
    update = (
        lambda s, A: PseudoinverseUpdate(s, da.from_array(u), v),
        lambda A: A + np.outer(u, v),
    )
    edit, effect = EDITS.get(name, update)
    lazy = da.from_array(A, chunks=(30, -1)).map_blocks(sp.csr_array)
    P, edited = edit(PseudoinverseUpdate(lazy, damp=damp), A), effect(A)
    b, n = random(rng, len(edited)), edited.shape[1]
    stacked = np.vstack([edited, (damp or 0) * np.eye(n)])
    expected = np.linalg.lstsq(stacked, np.append(b, np.zeros(n)))[0]
    assert max(relative_error(each @ b, expected) for each in (P, P.refactorize())) < 1e-11


@pytest.mark.parametrize("case", ["ill-conditioned", "huge", "wide", "many null vectors"])
def test_hard_sparse_chunks(case, da, rng):
    A = conditioned(rng, 90, 7, 1e10 if case == "ill-conditioned" else 10)
    if case == "many null vectors":
        A = np.hstack([np.eye(300)[np.arange(900) // 3]] * 2)
    A = A.T if case == "wide" else A * (1e200 if case == "huge" else 1)
    b = A @ random(rng, A.shape[1])
    solution = lstsq(da.from_array(A, chunks=(len(A) // 2, -1)).map_blocks(sp.csr_array), b)
    assert relative_error(solution.x, np.linalg.lstsq(A, b)[0]) < 1e-5
    assert solution.rank == np.linalg.matrix_rank(A)


def test_sparse_chunks_may_be_too_wide_for_a_triangle(da):
    rows, A = panel(da, 60_000, 2)
    x = lstsq(A, rows // 2 % 2 - 0.5).x
    np.testing.assert_allclose(x, np.append(np.arange(60_000) % 2 - 0.5, [0, 0]), atol=1e-10)


def test_cluster_keeps_sparse_chunks_on_the_workers(client):
    import dask.array as da

    m, x, v = 1_000_000, np.append(np.arange(50) - 24.5, [0, 0]), np.eye(52)[0]
    rows, A = panel(da, 50, m // 50, chunks=2)
    A, b, u = client.persist([A, rows // (m // 50) - 24.5, 1.0 * (rows % 3 == 0)])
    total = Accumulator()
    lstsq(panel(da, 4, 2)[1], np.ones(8))  # imports allocate too
    with allocating_under(8 * m / 2):
        solver = factorize(A)
        results = lstsq(solver, b).x, lstsq(solver, b, damp=1e-4).x
        updated = lstsq(solver, b + u * x[0], u, v).x
        total.add(A, b)
    assert max(relative_error(each, x) for each in (*results, total.solve().coef)) < 1e-9
    assert relative_error(updated, x) < 1e-9
