"""`factorize`: the backend that the plan picks."""

from __future__ import annotations

from typing import Any

from .._matrices.inputs import as_base, as_seed
from .._methods.dense import admit_dense
from .._solve.given import new_problem
from .base import AtASolver, Solver
from .dask_qr import DaskQR
from .dense_qr import DenseQR
from .iterative import LSMR, LSQR
from .sparse import SparseCholesky, SparseQR

KINDS = {kind.__name__: kind for kind in (DaskQR, DenseQR, LSMR, LSQR, SparseCholesky, SparseQR)}


def factorize(
    A: Any, *, rcond: float | None = None, rng: Any = 0, like: AtASolver | None = None
) -> Solver:
    """Pick and build the backend that suits ``A``.

    The result's ``repr``, and the logger ``woodbury_iter`` at level INFO, tell what was chosen
    and why. No factorisation is started that is predicted to exceed half of memory.

    Parameters
    ----------
    A : (m, n) array_like, sparse, memory map, LinearOperator or Dask array
        An array in memory is copied. Anything else is checked as it is used, and refused if it
        has changed.
    rcond : float, optional
        As for `DenseQR`.
    rng : seed, Generator or None
        As for `LSQR`.
    like : AtASolver, optional
        A backend of a matrix with the same pattern. Its choice of method, and the ordering of
        its factor, are reused, but not its ``rcond``. If the entries have changed little, solves
        iterate with its sparse factor. With another pattern or shape it is ignored.

    Returns
    -------
    AtASolver
        Pass it to `lstsq` or `PseudoinverseUpdate`.

    Examples
    --------
    >>> from woodbury_iter import factorize
    >>> factorize([[1, 2], [2, 4], [3, 6]])
    <DenseQR: 3x2 float64, rank 1; chosen because A is dense>
    """
    if like is not None and not isinstance(like, AtASolver):
        raise TypeError(
            f"like must be a backend, such as factorize returns, not {type(like).__name__}"
        )
    matrix, dtype = as_base(A, admit_dense, keep=True)
    earlier = like._problem if isinstance(like, Solver) else None
    problem = new_problem(matrix, dtype, like=earlier, rcond=rcond, seed=as_seed(rng))
    solver = object.__new__(KINDS[problem.plan.name])  # its constructor would read A again
    solver._start(A, problem)
    return solver
