"""Column scaling."""

from dataclasses import dataclass
from functools import partial

from .._factors.balanced import Balanced
from .._factors.base import Factor, Settings
from .._factors.iterative import Iterative
from .._matrices.base import Matrix
from .._matrices.updated import Sum
from .._support.linalg import Array, fill_zeros
from .base import Method, Preconditioner


def divide_twice(d: Array, C: Array) -> Array:
    return C / d / d  # d² might overflow


def _prepare(matrix: Matrix, settings: Settings) -> Factor:
    d = Sum(*matrix.split()).scales  # its own, also where it is the adjoint of another
    M = Balanced(partial(divide_twice, fill_zeros(d)[:, None]))
    return Iterative(matrix, settings, settings.using("Jacobi"), M)


@dataclass(frozen=True)
class Jacobi(Preconditioner):
    """Precondition by the diagonal of ``AᴴA``, which cures columns of unequal size.

    For a LinearOperator the diagonal is estimated from 24 products.

    Examples
    --------
    >>> from woodbury_iter import LSQR, Jacobi, lstsq
    >>> solver = LSQR([[1000, 0], [0, 1], [1000, 1]], preconditioner=Jacobi())
    >>> lstsq(solver, [1, 2, 6]).x.round(8)
    array([2.e-03, 3.e+00])
    """

    def _method(self, matrix: Matrix) -> Method:
        return Method(_prepare)
