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
from .._support.linalg import EPS, Array, double, inner, nonzero, probes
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
        fields = np.zeros(4)
        forms: list[float] = []  # zᴴ(I − H) z for each column
        for alpha, beta, size in zip(alphas / damp, betas / damp, sizes, strict=True):
            gram = np.array([alpha**2 + beta**2 + 1, beta * np.roll(alpha, -1)])
            y = solveh_banded(gram, size * alpha[0] * np.eye(steps, 1), lower=True)  # λ y
            r = np.r_[size, -beta * y[:, 0]] - np.r_[alpha * y[:, 0], 0]
            if not forms:  # the column of b
                slope = decay(y, solveh_banded(gram, y, lower=True), length(y))
                fields[[0, 1, 3]] = length(r), length(y) / damp, slope
            forms.append(size * r[0])
        fields[2] = sum(forms[1:]) / PROBES
        return fields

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
        solver = LSQR(self._stacked(damp), preconditioner=None, maxiter=MAX_ITERATIONS)
        try:
            solution = lstsq(solver, padded(B, p))
            R, Lx = B - self.A.matmat(solution.x), self.L.matmat(solution.x[:, :1])
            slope = np.nan
            if self.method == "lcurve":
                solved = lstsq(solver, np.pad(Lx, ((m, 0), (0, 0)))).x
                slope = decay(damp * self.L.rmatmat(Lx), solved, length(Lx))
        except ConvergenceError:
            return Point()
        freedom = inner(B, R)[1:].sum() / PROBES
        iterations = max(solution.iterations, MIN_ITERATIONS)
        residual = length(R[:, 0])
        error = max(TOLERANCE, EPS / (residual or EPS))
        return Point(residual, length(Lx), freedom, slope, error, iterations)

    def solution(self, damp: float) -> Array:
        solver = LSQR(self._stacked(damp), preconditioner=None)
        return lstsq(solver, padded(self.b, self.L.shape[0])).x

    def _stacked(self, damp: float) -> LinearOperator:
        A, L, (m, n) = self.A, self.L, self.A.shape

        def forward(x: Array) -> Array:
            x = x.astype(double(x.dtype)).reshape(n, 1)
            return np.vstack([A.matmat(x), damp * L.matmat(x)])

        def backward(y: Array) -> Array:
            y = y.astype(double(y.dtype)).reshape(-1, 1)
            return A.rmatmat(y[:m]) + damp * L.rmatmat(y[m:])

        dtype = np.result_type(A.dtype, L.dtype)
        if max(A.roundoff, L.roundoff) > EPS:  # one single-precision operator makes the stack so
            dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        else:
            dtype = double(dtype)
        return LinearOperator((m + L.shape[0], n), forward, backward, dtype=dtype)
