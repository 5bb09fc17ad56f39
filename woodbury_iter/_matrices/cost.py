"""Predicted costs, on which every choice of method rests.

The unit is one entry of a sparse matrix in a product with a vector, which is two flops and about
a nanosecond. Costs come from sizes and never from a clock, so that a choice can be repeated. The
constants are rounded from profiles of chains of edits, and of the public sparse matrices.
"""

from typing import NamedTuple

from .base import Matrix

# A flop of a dense factorisation or matrix product.
DENSE_FLOP = 0.03
# The interpreter's share in one iteration, and in any factorisation.
ITERATION_OVERHEAD, FACTOR_OVERHEAD = 2e4, 1e6
# The dense methods take a shorter side and a QR up to these, which is about a minute.
DENSE_SIDE, DENSE_FLOPS = 5000, 2e12
# A dense QR that costs less than this, some hundredths of a second, is not worth avoiding.
QUICK = 3e7
# The dearest sparse factor that is built unasked: about two minutes.
MAX_COST = 1e11
# Building a preconditioner, in plain iterations.
BUILD_ITERATIONS = 100


class Cost(NamedTuple):
    """The costs of factorising afresh, and of applying the factor to one vector."""

    build: float
    apply: float

    def is_worth_updating(self, n: int, k: int) -> bool:
        """Tell whether an update of rank k costs less, for a factor with n rows.

        It takes 3k solves, the QR of an n×2k block and the SVD of a 3k×2k block.
        """
        return 3 * k * self.apply + n * k * k + 5 * k**3 <= self.build + FACTOR_OVERHEAD

    def is_outgrown(self, update_cost: float) -> bool:
        """Tell whether a chain of updates has cost as much as starting afresh.

        The ``update_cost`` counts entries of dense blocks, each of which is half a unit.
        """
        return update_cost / 2 > self.build + FACTOR_OVERHEAD


def iteration_cost(matrix: Matrix) -> float:
    """Two products, and some operations on vectors."""
    return ITERATION_OVERHEAD + 2 * matrix.entries + 2 * sum(matrix.shape)


def dense_cost(matrix: Matrix) -> Cost:
    """The Gram matrix or QR, four passes over the matrix, and the inverse of the triangle."""
    n, m = sorted(matrix.shape)
    return Cost(DENSE_FLOP * (m + 3 * n) * n * n + 2 * m * n, DENSE_FLOP * n * n)


def iterative_cost(matrix: Matrix) -> Cost:
    return Cost(BUILD_ITERATIONS * iteration_cost(matrix), 2 * iteration_cost(matrix))


def allows_dense_qr(matrix: Matrix) -> bool:
    short, long = sorted(matrix.shape)
    return short <= DENSE_SIDE and long * short**2 <= DENSE_FLOPS


def dense_qr_is_quick(matrix: Matrix) -> bool:
    return dense_cost(matrix).build <= QUICK
