"""Algebraic multigrid on ``AᴴA``, through PyAMG."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._matrices.base import Matrix
from ..._matrices.updated import LowRank, split_sparse
from ..._methods.balanced.factorization import Preconditioned
from ..._methods.balanced.update import Balanced
from ..._methods.factorization import Factorization, split_updates
from ..._methods.pseudoinverse import Settings
from ..._support.linalg import Array, by_parts, largest
from .. import sparsity
from .base import Preconditioner
from .multigrid import built_cycle, default_cycle

# Gradient matrices are singular. This relative shift makes the cycle positive definite, and
# lies below the least eigenvalue of any mesh with fewer than 1e5 points a side.
SHIFT = 1e-10
# PyAMG multiplies entries of AᴴA, and its classical interpolation prints once they pass about 1e15.
# A is scaled unless its largest column norm is within this factor of 1, which leaves room for the
# growth of the entries on coarse levels.
MODERATE = 1e3
# The first release of PyAMG that accepts SciPy's sparse arrays. pyproject.toml has the same floor.
OLDEST_PYAMG = (5, 3)


def _require_recent_pyamg() -> None:
    """Name an outdated PyAMG, which an installer that ignores our requirements can leave."""
    from pyamg import __version__ as version

    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_PYAMG:
        oldest = ".".join(map(str, OLDEST_PYAMG))
        raise ImportError(
            f"AMG needs PyAMG {oldest} or later, but {version} is installed; "
            f'upgrade it with pip install "pyamg>={oldest}"'
        )


class _Cycle:
    """One cycle on ``unit² G``. Hierarchies do not pickle, so it is pickled as its recipe."""

    def __init__(self, G: sp.csr_array, build: Callable[[Any], Any] | None, unit: float) -> None:
        self.G, self.build, self.unit = G, build, unit
        _require_recent_pyamg()
        self._cycle = built_cycle(build, G) if build else default_cycle(G)

    def __call__(self, C: Array) -> Array:
        if C.dtype.kind == "c" and self.G.dtype.kind != "c":
            return by_parts(self, C)
        columns = np.ascontiguousarray(C.T / self.unit, self.G.dtype)
        return (
            np.array([self._cycle(column) for column in columns]).reshape(columns.shape).T
            / self.unit
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.G, self.build, self.unit)


@dataclass(frozen=True)
class AMG(Preconditioner):
    """Precondition by a multigrid cycle on ``AᴴA``: for gradient, incidence and PDE matrices.

    Parameters
    ----------
    build : callable, optional
        Maps the CSR matrix ``AᴴA``, its diagonal raised by a factor of 1 + 1e-10, to a PyAMG
        hierarchy with a symmetric cycle, such as ``pyamg.ruge_stuben_solver``. The default is
        classical coarsening for graph Laplacians, and smoothed aggregation otherwise. Very large
        or small entries are first scaled to about 1.

    Notes
    -----
    The default hierarchies use no random numbers, so their results repeat exactly. A ``build``
    is called as it is. Some of PyAMG's builders, smoothed aggregation among them, draw from
    NumPy's global generator. The solution then has the same accuracy in every run, but its last
    digits and the count of iterations repeat only if you seed that generator.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from woodbury_iter import AMG, LSQR, lstsq
    >>> gradient = sp.eye_array(3, 4, k=1) - sp.eye_array(3, 4)
    >>> lstsq(LSQR(gradient, preconditioner=AMG()), [2, 2, 2]).x.round(8)
    array([-3., -1.,  1.,  3.])
    """

    build: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.build is not None and not callable(self.build):
            raise TypeError(f"build must be callable or None, not {self.build!r}")

    def _check(self, matrix: Matrix) -> None:
        if not matrix.explicit:
            raise TypeError(
                "A is a LinearOperator, but AMG needs its entries; use Sketch() or Jacobi()"
            )

    def _split(self, matrix: Matrix) -> tuple[Matrix, tuple[LowRank, ...]]:
        return split_sparse(matrix)

    def _prepare(self, matrix: Matrix, settings: Settings) -> Factorization:
        matrix, updates = split_updates(matrix)
        A, size = sparsity.without_dense_rows(matrix.sparse()), largest(matrix.scales) or 1.0
        unit = 1.0 if 1 / MODERATE < size < MODERATE else size
        G = sparsity.gram(A if unit == 1 else A / unit)
        diagonal = G.diagonal().real
        shift = np.where(diagonal > 0, SHIFT * diagonal, largest(diagonal) or 1.0)
        G = sparsity.narrow(sp.csr_array(G + sp.diags_array(shift)))
        M = Balanced(_Cycle(G, self.build, unit))
        return Preconditioned(matrix, M, settings.using("AMG")).after(updates)
