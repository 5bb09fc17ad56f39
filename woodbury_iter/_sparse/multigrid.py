"""Multigrid V-cycles for a positive definite ``G``, on hierarchies that PyAMG coarsens."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._support.linalg import Array, Map, adjoint
from .lu import inverse_of
from .sparsity import MINIMUM_DEGREE, SYMMETRIC, narrow

# Levels this small are solved directly.
COARSEST = 300
# Ruge and Stüben's second pass adds coarse points, which keeps convergence fast on irregular or
# weighted meshes. On networks it fills the coarse levels, so it ends at this growth in entries.
SECOND_PASS_GROWTH = 1.2


class _Coarsening(NamedTuple):
    G: Any
    P: Any
    coarse: Any  # PᴴG P
    order: Array  # in which to relax the unknowns on the way down


def _classical(G: sp.csr_array) -> Iterator[_Coarsening]:
    """Coarsen by picking points. Relaxing those first converges faster, and sweeps faster too."""
    from pyamg import ruge_stuben_solver

    second_pass = True
    while G.shape[0] > COARSEST:
        level, *below = ruge_stuben_solver(
            G,
            CF=("RS", {"second_pass": second_pass}),
            interpolation="classical" if second_pass else "direct",  # the first needs that pass
            max_levels=2,
            keep=True,
        ).levels
        if second_pass and not (below and below[0].A.nnz <= SECOND_PASS_GROWTH * G.nnz):
            second_pass = False
        elif below:
            yield _Coarsening(G, level.P, below[0].A, np.argsort(~level.splitting, kind="stable"))
            G = below[0].A
        else:
            return


def _aggregated(G: sp.csr_array) -> Iterator[_Coarsening]:
    """Coarsen by smoothed aggregation, with each row weighted by its Gershgorin bound.

    PyAMG's default weight is a spectral radius, estimated with NumPy's global random generator.
    """
    from pyamg import smoothed_aggregation_solver

    smooth = ("jacobi", {"weighting": "local"})
    hierarchy = smoothed_aggregation_solver(G, smooth=smooth, max_coarse=COARSEST)
    for level, below in pairwise(hierarchy.levels):
        yield _Coarsening(level.A, level.P, below.A, np.arange(level.A.shape[0]))


class _Level:
    """A Gauss–Seidel sweep from zero, a coarse correction ``M_c``, and the sweep in reverse.

    With ``G = L + D + Lᴴ`` that is the map below, in which no residual has to be formed:

        (D + Lᴴ)⁻¹ [D + (L P) M_c (L P)ᴴ] (D + L)⁻¹
    """

    def __init__(self, G: sp.csr_array, P: sp.csr_array, coarse: Map) -> None:
        from pyamg.relaxation.relaxation import gauss_seidel

        lower, self.D, self.coarse = sp.tril(G, format="csr"), G.diagonal().real, coarse
        self.down = partial(gauss_seidel, narrow(lower), sweep="forward")
        self.up = partial(gauss_seidel, narrow(adjoint(lower).tocsr()), sweep="backward")
        self.LP = sp.tril(G, -1, format="csr") @ P
        self.LPh = adjoint(self.LP)

    def __call__(self, b: Array) -> Array:
        x = np.zeros_like(b)
        self.down(x, b)
        self.up(x, self.D * x + self.LP @ self.coarse(self.LPh @ x))
        return x


def _on_vector(on_block: Map, b: Array) -> Array:
    return on_block(b[:, None])[:, 0]


def default_cycle(G: sp.csr_array) -> Map:
    """Use classical coarsening for graph Laplacians, and smoothed aggregation otherwise."""
    is_laplacian = G.dtype.kind == "f" and np.count_nonzero(G.data > 0) == G.shape[0]
    steps = list(_classical(G) if is_laplacian else _aggregated(G))
    coarsest = steps[-1].coarse if steps else G
    # Where nothing is left to aggregate, PyAMG adds a coarse unknown that touches no fine one.
    coarsest = narrow(sp.csc_array(coarsest + sp.diags_array(1.0 * (coarsest.diagonal() == 0))))
    order = np.arange(coarsest.shape[0])
    inverse, _ = inverse_of(splu(coarsest, MINIMUM_DEGREE, **SYMMETRIC), order)
    cycle: Map = partial(_on_vector, inverse.matmat)
    for step in reversed(steps):
        P, order = sp.csr_array(step.P)[step.order][:, order], step.order
        cycle = _Level(sp.csr_array(step.G)[order][:, order], P, cycle)
    position = np.argsort(order)
    return lambda b: cycle(b[order])[position]


def built_cycle(build: Callable[[Any], Any], G: sp.csr_array) -> Map:
    """Use the hierarchy ``build(G)``, with its own smoothers."""
    hierarchy = build(G)
    if not hasattr(hierarchy, "levels"):
        raise TypeError(f"build must return a PyAMG hierarchy, not {type(hierarchy).__name__}")

    return hierarchy.aspreconditioner().matvec
