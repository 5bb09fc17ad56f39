"""Limits on memory are seen, and running into one is survived."""

import numpy as np
import pytest

from woodbury_iter import SparseCholesky, lstsq
from woodbury_iter._sparse import cholesky as engines
from woodbury_iter._support.memory import cgroup_limits

from ..helpers.reference import random, relative_error
from ..helpers.sparse import gradient


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/a/b", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_is_seen(tmp_path, line, file):
    files = {
        "proc/self/cgroup": line,
        "sys/fs/cgroup/memory.max": "max",
        f"sys/fs/cgroup/{file}": "4096\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert set(cgroup_limits(tmp_path)) == {4096}


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf")])
def test_superlu_out_of_memory_falls_back(error, monkeypatch, rng):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(engines, "splu", fail)
    A, b = gradient(14), random(rng, 364)
    solver = SparseCholesky(A, engine="superlu")
    assert "does not fit in memory" in repr(solver)
    assert relative_error(lstsq(solver, b).x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-12
