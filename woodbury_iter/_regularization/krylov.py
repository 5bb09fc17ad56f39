"""Matrices that are known by their products.

The trace is Hutchinson's estimate: ``m − trace H`` is the mean of ``zᴴ(I − H) z`` over vectors
``z`` of random signs, and ``(I − H) z`` is the residual for the right-hand side ``z``.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solveh_banded
from scipy.sparse.linalg import LinearOperator

from .._core import LSQR, MatrixOperator, golub_kahan, lstsq
from .._matrices.base import Matrix
from .._matrices.inputs import scale_columns
from .._matrices.stacked import Stacked
from .._matrices.stored import Dense
from .._support.linalg import EPS, Array, inner, nonzero, probes
from .._support.results import ConvergenceError
from .family import Family, Point, decay, length, padded

# Random vectors. The estimate's standard deviation is at most √(2 trace H / PROBES).
PROBES = 8
# Iterations at the first test of convergence, and at most: enough for λ down to about ‖A‖ / 1000.
MIN_ITERATIONS, MAX_ITERATIONS = 16, 8192
# The relative accuracy at which an iteration ends, far below the trace's sampling error.
TOLERANCE = 1e-7


def _right_sides(b: Array, method: str) -> Array:
    """Return ``b`` and, if the method needs the trace, the random signs beside it."""
    return np.hstack([b, np.sign(probes(len(b), PROBES * (method == "gcv")))])


class Bidiagonalized(Family):
    """The Golub–Kahan process ``A V = U B``, which serves every λ if there is no penalty matrix.

    The norms follow from the bidiagonal ``B`` alone, so no basis is stored.
    """

    def __init__(self, A: Matrix, b: Array, method: str) -> None:
        super().__init__(A, None, b, method)
        self.process = golub_kahan(A, None, _right_sides(b, method))
        self.entries: list[tuple[Array, Array]] = []  # β and α of each step

    def _projected(self, damp: float, steps: int) -> Array:
        """Return the first four fields of a `Point`, from ``min ‖β₁e₁ − B y‖² + λ²‖y‖²``."""
        while len(self.entries) <= steps:
            self.entries.append(next(self.process)[:2])
        betas, alphas = np.transpose(self.entries[: steps + 1], (1, 2, 0))
        sizes, alphas, betas = betas[:, 0], alphas[:, :-1], betas[:, 1:]
        forms = []  # zᴴ(I − H) z for each column, of which that of b comes last
        for alpha, beta, size in zip(
            alphas[::-1] / damp, betas[::-1] / damp, sizes[::-1], strict=True
        ):
            gram = np.array([alpha**2 + beta**2 + 1, beta * np.roll(alpha, -1)])
            y = solveh_banded(gram, size * alpha[0] * np.eye(steps, 1), lower=True)  # λ y
            r = np.r_[size, -beta * y[:, 0]] - np.r_[alpha * y[:, 0], 0]
            forms.append(size * r[0])
        slope = decay(y, solveh_banded(gram, y, lower=True), length(y))
        return np.array([length(r), length(y) / damp, sum(forms[:-1]) / PROBES, slope])

    def at(self, damp: float) -> Point:
        steps, fields = MIN_ITERATIONS, np.full(4, np.inf)
        while steps <= MAX_ITERATIONS:
            try:
                earlier, fields = fields, self._projected(damp, steps)
            except np.linalg.LinAlgError:  # λ² is lost in rounding
                break
            change = np.max(np.abs(fields - earlier) / nonzero(fields))
            if change <= TOLERANCE:
                residual, size, freedom, slope = fields
                rounding = EPS / (residual or EPS)
                return Point(residual, size, freedom, slope, max(change, rounding), steps)
            steps += steps // 3
        return Point()

    def solution(self, damp: float) -> Array:
        solver = LSQR(MatrixOperator(self.A, self.A.dtype), preconditioner=None)
        return lstsq(solver, self.b, damp=damp).x


class Iterated(Family):
    """LSQR on ``[A; λL]`` for each λ: with a penalty matrix, they share no Krylov space."""

    L: Matrix

    def at(self, damp: float) -> Point:
        m, p, B = len(self.b), self.L.shape[0], _right_sides(self.b, self.method)
        solver = self._solver(damp, MAX_ITERATIONS)
        try:
            solution = lstsq(solver, padded(B, p))
            R, Lx = B - self.A.matmat(solution.x), self.L.matmat(solution.x[:, :1])
            solved = (
                lstsq(solver, np.pad(Lx, ((m, 0), (0, 0)))).x if self.method == "lcurve" else None
            )
        except ConvergenceError:
            return Point()
        slope = np.nan if solved is None else decay(damp * self.L.rmatmat(Lx), solved, length(Lx))
        residual, freedom = length(R[:, 0]), inner(B, R)[1:].sum() / PROBES
        error = max(TOLERANCE, EPS / (residual or EPS))
        return Point(
            residual, length(Lx), freedom, slope, error, max(solution.iterations, MIN_ITERATIONS)
        )

    def solution(self, damp: float) -> Array:
        return lstsq(self._solver(damp), padded(self.b, self.L.shape[0])).x

    def _solver(self, damp: float, maxiter: int | None = None) -> LSQR:
        """One operator in single precision makes the stack so. Stored entries count as exact."""
        K = Stacked(self.A, scale_columns(self.L, np.full(self.L.shape[1], damp)))
        precision = np.float32 if max(self.A.roundoff, self.L.roundoff) > EPS else np.float64
        stack = LinearOperator(
            K.shape,
            lambda x: K.matmat(Dense(x.reshape(-1, 1)).dense()),
            lambda y: K.rmatmat(Dense(y.reshape(-1, 1)).dense()),
            dtype=np.result_type(precision, np.complex64 if K.dtype.kind == "c" else precision),
        )
        return LSQR(stack, preconditioner=None, maxiter=maxiter)
