"""Least squares after a low-rank change: ``(A + U Vᴴ)⁺ b`` from work already done on ``A``.

The modules ``edits``, ``regression``, ``sklearn`` and ``distributed`` build on these names.
"""

from ._backends.base import AtASolver
from ._backends.choice import factorize
from ._backends.dense_qr import DenseQR
from ._backends.iterative import LSMR, LSQR
from ._backends.sparse_cholesky import SparseCholesky
from ._preconditioners.amg import AMG
from ._preconditioners.jacobi import Jacobi
from ._preconditioners.sketch import Sketch
from ._solution import ConvergenceError, Solution
from ._update import PseudoinverseUpdate, lstsq

__all__ = [
    "AMG",
    "LSMR",
    "LSQR",
    "AtASolver",
    "ConvergenceError",
    "DenseQR",
    "Jacobi",
    "PseudoinverseUpdate",
    "Sketch",
    "Solution",
    "SparseCholesky",
    "factorize",
    "lstsq",
]
