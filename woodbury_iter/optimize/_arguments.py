"""Check the arguments of `lsq_linear` and `nnls`."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import problem_of
from .._matrices.base import Matrix
from .._matrices.inputs import as_array, as_base, as_count, as_matrix, as_right_side, check_finite
from .._matrices.real_form import RealForm, form_of
from .._matrices.stored import View
from .._support.linalg import Array, double, largest
from ._subproblem import with_rows

# The norm of A's largest column must lie between this and its reciprocal. Its square then stays
# within the range of doubles, 1e±308, with room for a further factor of ε² or 1 / ε².
LEAST_NORM = 1e-130


def as_system(A: Any, b: Any) -> tuple[Matrix, Array, RealForm, int]:
    """Return ``A`` and ``b`` with any rows of damping, their real form, and the rows without."""
    if problem := problem_of(A):
        matrix, damp, form = problem.matrix, problem.damp, problem.plan.form
    else:
        matrix, damp = as_base(A)[0], None
        form = form_of(matrix)
    b = form.split(as_values(b, "b", form.shape(matrix)[0]), 0)
    m, n = matrix.shape
    if n != form.shape(matrix)[1]:
        raise TypeError("A must have real unknowns if it is linear over the reals only")
    if form.parts:  # from here on it is an ordinary real matrix
        matrix = View(matrix)
    if damp is not None:
        matrix = with_rows(matrix, sp.diags_array(np.broadcast_to(damp, n), format="csr"))
        b = np.concatenate([b, np.zeros((n, *b.shape[1:]))])
    if (size := largest(matrix.scales)) and not LEAST_NORM < size < 1 / LEAST_NORM:
        raise ValueError(f"A has columns of norm {size:.0e}, too extreme to square; rescale it")
    return matrix, b, form, m


def as_values(value: Any, name: str, rows: int) -> Array:
    """Return a finite vector or block in double precision."""
    block, ndim = as_right_side(value, name, rows)
    check_finite(block, name)
    values = block.dense().astype(double(block.dtype))
    return values[:, 0] if ndim == 1 else values


def as_limit(value: Any, name: str) -> int | None:
    """Check an optional limit on a count. As in SciPy, it may be written as a float."""
    if isinstance(value, float) and value >= 1:
        value = int(min(value, sys.maxsize))
    return None if value is None else as_count(value, name)


def require_vector(values: Array, name: str) -> Array:
    if values.ndim != 1:
        raise ValueError(f"{name} must have one dimension, but has shape {values.shape}")
    return values


def require_real(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None and value.dtype.kind == "c":
            raise TypeError(f"{name} must be real where there are bounds, but is complex")


def as_each(value: Any, name: str, n: int) -> Array:
    """Return one real number for each unknown."""
    values = as_array(value, name)
    require_real(**{name: values})
    if values.shape not in ((), (1,), (n,)):
        raise ValueError(f"{name} must hold one number or {n}, not shape {values.shape}")
    return np.broadcast_to(values, n).astype(float)


def as_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """Return the lower and upper bound of each unknown, from a pair or SciPy's ``Bounds``."""
    try:
        lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds must be a pair (lower, upper) or a Bounds: {error}") from error
    lower, upper = as_each(lower, "bounds", n), as_each(upper, "bounds", n)
    if np.isnan(np.stack([lower, upper])).any():
        raise ValueError("bounds contains NaN; use -inf or inf where there is no bound")
    empty = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if empty.size:
        j = empty[0]
        raise ValueError(
            f"bounds leave no value for unknown {j}: lower bound {lower[j]}, upper bound {upper[j]}"
        )
    return lower, upper


def as_equality(equality: Any, n: int) -> tuple[sp.csr_array, Array]:
    """Return ``C`` and ``d``, which have no rows for None. One equality may be a vector."""
    if equality is None:
        return sp.csr_array((0, n)), np.zeros(0)
    if not isinstance(equality, tuple | list) or len(equality) != 2:
        raise TypeError("equality must be a pair (C, d), which stands for C x = d")
    C, d = equality
    if not hasattr(C, "matvec"):
        C = C if sp.issparse(C) else as_array(C, "C")
        C = C.reshape((1, -1)) if C.ndim == 1 else C
    C = as_matrix(C, "C").sparse()
    if C.shape[1] != n:
        raise ValueError(f"C must have {n} columns like A, but has shape {C.shape}")
    d = np.full(C.shape[0], d) if np.ndim(d) == 0 else d
    return C, require_vector(as_values(d, "d", C.shape[0]), "d")
