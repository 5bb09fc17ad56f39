"""Measure the error of an answer whose estimate allows it no digit.

Estimates model rounding as random. Where the data repeat exactly or have exact zeros it is not, and
the answer can be right. Refinement with residuals in extended precision finds the true error
(Björck, 1967). It is applied to the conditions on a least-squares solution of least norm:

    r + A x = b,    Aᴴr = 0,    x = Aᴴz.

Full row rank makes ``r`` zero, and full column rank makes ``z`` needless.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._matrices.base import Matrix
from .._matrices.extended import Extended, added, product, rounded
from .._matrices.stored import Dense
from .._support.linalg import EPS, Array, adjoint, fill_zeros, graded_basis, largest, norms, probes
from .._support.results import CheckFailed
from .componentwise import CONFIRMED, SAMPLE_MARGIN, is_stationary, refined
from .pseudoinverse import Goal, Pseudoinverse
from .rank_rule import kept, noise_level
from .wide import SMALL_ENTRIES

# Given b, returns A⁺b and the projection of b onto the range.
Solve: TypeAlias = Callable[[Array], tuple[Array, Array]]

# The error is known once two corrections in a row are below this share of it. One alone may be
# small by chance. Most measurements take two or three steps.
SETTLED, MAX_STEPS = 0.1, 8
# A smaller error confirms an answer. One with no digit comes this close by chance once in 10,000.
TOLERANCE = CONFIRMED / SAMPLE_MARGIN


class _Side(NamedTuple):
    """The matrix or its adjoint."""

    matrix: Extended
    solve: Solve


def _corrections(A: _Side, Ah: _Side, rank: int, b: Array, x: Array) -> Iterator[Array]:
    """Yield the corrections to ``x``. Of ``r`` and ``z``, only the residuals are kept."""
    has_r, has_z = rank < b.shape[1], rank < len(x)
    f, g, h = b, np.zeros_like(x.T), np.zeros_like(x.T)  # of the three equations
    dx, dr, in_row_space = x, rounded(b) - A.solve(rounded(b))[1], x
    while True:
        f = added(f, -A.matrix.times(dx))
        if has_r:
            f, g = added(f, -dr.T), added(g, -Ah.matrix.times(dr))
        if has_z:
            h = added(h, -dx.T, Ah.matrix.times(Ah.solve(in_row_space)[0]))
        least_norm, in_range = A.solve(rounded(f) - Ah.solve(rounded(g))[0])
        in_row_space = least_norm - Ah.solve(rounded(h))[1]
        dx, dr = rounded(h) + in_row_space, rounded(f) - in_range
        yield dx


def _error(corrections: Iterator[Array]) -> float:
    """Return the norm of the sum of the corrections to a solution whose norm is about 1."""
    total, size = np.zeros(1), np.inf
    for correction in islice(corrections, MAX_STEPS):
        total = total + correction
        previous, size = size, largest(norms(correction))
        if not EPS * (error := largest(norms(total))) < TOLERANCE:  # no later step could undo it
            break
        if previous + size <= SETTLED * max(error, TOLERANCE):
            return error
    raise CheckFailed("refinement in extended precision does not converge")


def _substitute(U: Array, R: Array, Q: Array, trans: Any, b: Array) -> tuple[Array, Array]:
    t = adjoint(U) @ b
    return Q @ scipy.linalg.solve_triangular(R, t, trans, check_finite=False), U @ t


class Measurement:
    """Measures errors with a factor's ``inverse``, which overlooks no singular value."""

    def __init__(self, matrix: Matrix, inverse: Pseudoinverse, rank: int) -> None:
        self.matrix, self.inverse, self.rank = matrix, inverse, rank
        self.A = Extended.of(matrix)
        self.Ah = self.A.adjoint()

    def _by_factor(self, b: Array) -> tuple[Array, Array]:
        x = self.inverse.solve(Dense(b), Goal(estimated=False)).X
        return x, self.matrix.matmat(x)

    def _adjoint_by_factor(self, c: Array) -> tuple[Array, Array]:
        y = self.inverse.solve_adjoint(Dense(c), Goal(estimated=False)).X
        N = self.inverse.null_space
        has_basis = N is not None and self.rank + N.shape[1] == len(c)
        return y, self.inverse.project(c) if has_basis else self.matrix.rmatmat(y)

    @cached_property
    def _orthogonal(self) -> tuple[_Side, _Side]:
        """Solve by a complete orthogonal decomposition ``U R Qᴴ`` of what the rank rule keeps."""
        block, k, n = self.A.dense(), self.rank, self.matrix.shape[1]
        scaled = block / fill_zeros(self.matrix.scales)
        left, sigma, _ = np.linalg.svd(scaled, full_matrices=False)
        is_data = kept(sigma, noise_level(self.matrix))[k:]
        A = self.A.without(left[:, k:][:, is_data]) if is_data.any() else self.A
        rows = block if k == len(block) else adjoint(left[:, :k]) @ block
        Q = np.eye(n) if k == n else graded_basis(adjoint(rows))
        U, R = np.linalg.qr(A.dense() @ Q)
        forward = _Side(A, partial(_substitute, U, R, Q, "N"))
        return forward, _Side(A.adjoint(), partial(_substitute, Q, R, U, "C"))

    def _sides(self) -> Iterator[tuple[_Side, _Side]]:
        """A factor projects by products with ``A``, in which huge columns can swamp the others."""
        yield _Side(self.A, self._by_factor), _Side(self.Ah, self._adjoint_by_factor)
        if self.matrix.shape[0] * self.matrix.shape[1] <= SMALL_ENTRIES:
            with suppress(np.linalg.LinAlgError):
                yield self._orthogonal

    def _drops_data(self, b: Array, x: Array) -> bool:
        """Tell whether the rank rule has dropped light rows that determine ``x``."""
        if self.rank == min(self.matrix.shape):
            return False
        x = refined(self.matrix, self.inverse, b, x).X
        return not is_stationary(self.matrix, b, x, self.inverse.settings.eps)

    @np.errstate(all="ignore")  # a refinement that overflows confirms nothing
    def confirms(self, B: Array, X: Array, is_adjoint: bool, rows: int) -> bool:
        """Tell whether the first ``rows`` of every solution have the error `CONFIRMED` at most."""
        if not (sizes := norms(X[:rows])).all():
            return False
        # One random combination shows the errors of all the columns.
        # Its norm of ‖A‖^(−1/2) keeps both Aᴴr and z as far as possible from overflow.
        weights, norm = probes(X.shape[1], 1), largest(self.matrix.scales) ** -0.5
        weights = (weights + np.sign(weights)) * norm / sizes[:, None]
        b, x = product(sp.csr_array(B), weights.T), X @ weights
        for A, Ah in self._sides():
            A, Ah = (Ah, A) if is_adjoint else (A, Ah)
            with suppress(CheckFailed, np.linalg.LinAlgError):
                steps = (dx[:rows] / norm for dx in _corrections(A, Ah, self.rank, b, x))
                is_close = _error(steps) <= TOLERANCE
                return is_close and (is_adjoint or not self._drops_data(rounded(b), x))
        return False
