"""Loaders for the public data in ``../shared/data``, which is read in place.

Without the data a test skips, except where ``CI`` is set: there it fails.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

ROOT = Path(__file__).resolve().parents[3] / "shared" / "data"
ABSENT = "the public test data, ../shared/data, is absent: see docs/contributing.md"
NIST = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
NIST += [f"Wampler{k}" for k in range(1, 6)]


def path(name):
    file = ROOT / name
    if not file.exists():
        stop = pytest.fail if "CI" in os.environ else pytest.skip
        stop(f"the test data ../shared/data/{name} is absent" if ROOT.exists() else ABSENT)
    return file


def _market(name):
    return scipy.io.mmread(path(f"matrices/{name}.mtx.gz"), spmatrix=False)


def matrix(name):
    """Return a Matrix Market matrix as a CSR array in double precision."""
    A = sp.csr_array(_market(name))
    return A.astype(np.result_type(A.dtype, float))


def rhs(name):
    """Return the right-hand side that comes with a matrix, as a vector."""
    b = _market(f"{name}_b")
    return (b.toarray() if sp.issparse(b) else b).ravel().astype(float)


def table(name):
    """Return a table as a pandas frame."""
    import pandas as pd

    return pd.read_csv(path(f"tables/{name}.csv.gz"))


class Certified(NamedTuple):
    X: np.ndarray  # the design; its first column is all ones if ``intercept``
    y: np.ndarray
    coef: np.ndarray
    standard_errors: np.ndarray
    intercept: bool


def nist(name):
    """Return a NIST regression problem with its certified values."""
    file = path(f"nist/{name}.dat")
    found = re.findall(r"^\s*B(\d+) +(\S+) +(\S+)\s*$", file.read_text(), re.MULTILINE)
    powers, coef, errors = np.array(found, dtype=float).T
    y, *x = np.loadtxt(file, skiprows=60, unpack=True)
    X = x[0][:, None] ** powers if len(x) == 1 else np.column_stack([np.ones_like(y), *x])
    return Certified(X, y, coef, errors, bool(powers[0] == 0))
