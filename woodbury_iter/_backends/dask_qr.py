"""Tree QR of a Dask array. The algebra is that of `DenseQR`; only the sweeps differ."""

from importlib.util import find_spec
from typing import Any

from .._matrices.frames import is_dask
from .._matrices.inputs import as_base
from .._methods.dense import admit_dense
from .._solve.given import new_problem
from .._solve.plan import Choice
from .base import Solver


class DaskQR(Solver):
    """Backend for a row-chunked Dask array: tree QR that keeps only ``R``.

    ``A`` stays on the workers, and so do ``U`` and ``b`` if they are Dask arrays. Each pass
    recomputes ``A`` from its graph, so ``persist`` it if it fits in the cluster's memory.

    Parameters
    ----------
    A : (m, n) dask.array.Array
        Chunks may be dense or SciPy sparse, of any heights. Those split by column are joined.
        Sparse ones stay sparse: the workers sum ``AᴴA``, which is factorised as by
        `SparseCholesky`. The tree QR then serves only if that proves too ill-conditioned.
    rcond : float, optional
        As for `DenseQR`.

    Examples
    --------
    >>> import dask.array as da
    >>> from woodbury_iter import lstsq
    >>> from woodbury_iter.distributed import DaskQR
    >>> solver = DaskQR(da.from_array([[1, 0], [0, 1], [1, 1]], chunks=2))
    >>> lstsq(solver, [1, 2, 6]).x.round(8)
    array([2., 3.])
    """

    def __init__(self, A: Any, *, rcond: float | None = None) -> None:
        if find_spec("dask") is None:
            raise ImportError("DaskQR needs Dask: install woodbury-iter with the extra [dask]")
        if not is_dask(A):
            raise TypeError(f"A must be a Dask array, not {type(A).__name__}; use DenseQR")
        matrix, dtype = as_base(A, admit_dense)
        self._start(A, new_problem(matrix, dtype, Choice("DaskQR"), rcond=rcond))
