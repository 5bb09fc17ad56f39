"""Least squares after a low-rank change: ``(A + U Vᴴ)⁺ b`` from work already done on ``A``.

The modules ``edits``, ``optimize``, ``regression``, ``sklearn`` and ``distributed`` build on these
names.
"""

from ._backends.base import AtASolver
from ._backends.dense_qr import DenseQR
from ._backends.factorize import factorize
from ._backends.iterative import LSMR, LSQR
from ._backends.sparse import SparseCholesky, SparseQR
from ._methods.amg import AMG
from ._methods.incomplete import IncompleteCholesky
from ._methods.jacobi import Jacobi
from ._methods.sketch import Sketch
from ._pseudoinverse import PseudoinverseUpdate, lstsq
from ._regularization.choose import choose_damp
from ._stream.stream import RecursiveLeastSquares
from ._support.progress import progress
from ._support.results import ConvergenceError, Solution

__version__ = "0.2.0"

__all__ = [
    "AMG",
    "LSMR",
    "LSQR",
    "AtASolver",
    "ConvergenceError",
    "DenseQR",
    "IncompleteCholesky",
    "Jacobi",
    "PseudoinverseUpdate",
    "RecursiveLeastSquares",
    "Sketch",
    "Solution",
    "SparseCholesky",
    "SparseQR",
    "choose_damp",
    "factorize",
    "lstsq",
    "progress",
]
