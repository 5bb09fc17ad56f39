"""`factorize`: pick the backend that suits a matrix."""

from typing import Any

from .._matrices.base import Matrix
from .._matrices.inputs import as_base, as_seed
from .._matrices.stored import Sparse
from . import sparsity
from .base import Solver, settings_for
from .dask_qr import DaskQR
from .dense_qr import DenseQR, qr_backend
from .engines import has_cholmod
from .iterative import LSQR, iterative_backend
from .preconditioners.auto import is_easy
from .sparse_cholesky import SparseCholesky, cholesky_backend, memory_limit, tall_entries

# A sparse matrix fuller than this is faster to treat by dense row blocks, unless it is narrow.
NEARLY_DENSE, NARROW = 0.25, 100
# SuperLU does about this many flops a second, and CHOLMOD this many times more.
FLOPS_PER_SECOND, CHOLMOD_SPEEDUP = 3e9, 8
# A factorisation is cheap if it takes a second, or as long as some hundreds of products.
FLOPS_PER_ENTRY = 2000
# One that takes up to this many seconds is still better than a slow iteration.
PATIENT_SECONDS = 100


def _choose(matrix: Matrix) -> tuple[type[Solver], str]:
    m, n = matrix.shape
    lead = matrix.split()[0][0]
    if matrix.distributed:
        return DaskQR, "A is a Dask array"
    if not matrix.explicit:
        return LSQR, "A is known only by its products"
    if not isinstance(lead, Sparse):
        return DenseQR, "A is dense"
    if lead.array.nnz > NEARLY_DENSE * m * n and min(m, n) > NARROW:
        return DenseQR, "A is nearly dense"
    A, speed = tall_entries(matrix), CHOLMOD_SPEEDUP if has_cholmod() else 1
    cheap = memory_limit()._replace(flops=speed * max(FLOPS_PER_SECOND, FLOPS_PER_ENTRY * A.nnz))
    patient = cheap._replace(flops=max(cheap.flops, speed * FLOPS_PER_SECOND * PATIENT_SECONDS))
    cost = sparsity.cholesky_cost(A, cheap, patient)
    predicted = f"the Cholesky factor may have {cost.entries:,.0f} entries"
    if cost.within(cheap):
        return SparseCholesky, f"A is sparse and {predicted}"
    if not cost.within(patient):
        return LSQR, f"{predicted}, which is too many"
    if sparsity.is_incidence(A) or is_easy(matrix):
        return LSQR, f"{predicted}, and iteration converges quickly"
    return SparseCholesky, f"iteration converges slowly and {predicted}"


def factorize(A: Any, *, rcond: float | None = None, rng: Any = 0) -> Solver:
    """Pick and build the backend that suits ``A``.

    The result's ``repr``, and the logger ``woodbury_iter`` at level INFO, tell what was chosen
    and why. No factorisation is started that is predicted to exceed half of memory.

    Parameters
    ----------
    A : (m, n) array_like, sparse, memory map, LinearOperator or Dask array
        Held by reference: do not change it while the backend is in use.
    rcond : float, optional
        As for `DenseQR`.
    rng : seed, Generator or None
        As for `LSQR`.

    Examples
    --------
    >>> from woodbury_iter import factorize
    >>> factorize([[1, 2], [2, 4], [3, 6]])
    <DenseQR: 3x2 float64, rank 1; chosen because A is dense>
    """
    (matrix, dtype), seed = as_base(A), as_seed(rng)
    kind, reason = _choose(matrix)
    settings = settings_for(matrix, dtype, rcond, seed=seed)
    if kind is LSQR:
        backend = iterative_backend("LSQR", matrix, settings, "auto")
    elif kind is SparseCholesky:
        backend = cholesky_backend(matrix, settings, "cholmod" if has_cholmod() else "superlu")
    else:
        backend = qr_backend(matrix, settings)
    solver = kind.__new__(kind)  # its constructor would read A again
    solver._start(A, matrix, dtype, backend, f"chosen because {reason}")
    return solver
