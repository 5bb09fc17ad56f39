"""Quadratic programs of Maros and Mészáros that are constrained least squares."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

# The published optima, to eight digits.
OPTIMA = {
    "DPKLO1": 3.7009622e-1,
    "AUG3D": 5.5406773e2,
    "AUG3DC": 7.7126244e2,
    "AUG2DC": 1.8183681e6,
    "DTOC3": 2.3526248e2,
    "AUG3DCQP": 9.9336215e2,
    "CONT-050": -4.5638509,
}
# The files write a missing bound as a number at least this large.
NO_BOUND = 1e19


def as_least_squares(file: Path) -> tuple[Any, ...]:
    """Return ``A``, ``b``, the bounds, the equalities, and what the objective adds to the cost.

    The objective is ``xᵀP x / 2 + qᵀx + r`` with a diagonal ``P``. The last n constraints are the
    bounds, and the others are equalities.
    """
    program = scipy.io.loadmat(file, spmatrix=False)
    q, r, *sides = (program[key].ravel().astype(float) for key in "qrlu")
    lower, upper = (
        np.where(abs(side) < NO_BOUND, side, np.copysign(np.inf, side)) for side in sides
    )
    root, n = np.sqrt(program["P"].diagonal().astype(float)), len(q)
    A, b = sp.diags_array(root, format="csr")[root > 0], -q[root > 0] / root[root > 0]
    equality = sp.csr_array(program["A"], dtype=float)[:-n], lower[:-n]
    return A, b, (lower[-n:], upper[-n:]), equality, r[0] - b @ b / 2
