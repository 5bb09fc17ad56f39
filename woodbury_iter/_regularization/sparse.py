"""One ordering of ``G = AᴴA + λ²LᴴL``, then a factor and a selected inversion for each λ.

Dense updates and dense rows stay out of the factor: ``G = G₀ + Y C Yᴴ``. With ``W = G₀⁻¹Y``,
Woodbury's identity gives ``G⁻¹ = G₀⁻¹ − W K Wᴴ`` for ``K = (I + C YᴴW)⁻¹ C``.

A singular matrix is pinned: its diagonal is raised at one unknown for each null vector. Then its
inverse is a generalised inverse of the singular matrix, which gives the same fit and trace.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._core import PseudoinverseUpdate, SparseQR, best_effort, factorize, lstsq
from .._matrices.base import Matrix, selector
from .._matrices.stored import Sparse
from .._matrices.updated import factors, split_sparse
from .._sparse import sparsity
from .._sparse.analysis import analyse
from .._sparse.selected import SelectedInverse, shallow_order
from .._support import memory
from .._support.linalg import EPS, Array, adjoint, nonzero
from .._support.results import CheckFailed
from .family import Family, Point, decay, length, padded

# Refinement ends at this relative change in the norms, or after this many steps.
SETTLED, MAX_STEPS = 1e-8, 8
# Below this share of ‖b‖, λ‖L x‖ needs no relative accuracy, since x may lie in L's null space.
NEGLIGIBLE = 1e-10
# The step in log λ of a central difference, whose error is about its square.
SHIFT = 1e-2


class _Term:
    """A matrix ``M = S + U Vᴴ`` with sparse rows in ``S``, and ``MᴴM = gram + Y C Yᴴ``."""

    def __init__(self, M: Matrix) -> None:
        stored, updates = split_sparse(M)
        S, (U, V) = stored.sparse(), factors(updates, M.shape)
        dense = sparsity.dense_rows(S)
        rows = np.flatnonzero(dense)
        self.M, self.S = M, selector(np.arange(len(dense)), len(dense), 1.0 - dense) @ S
        self.U = np.hstack([U, selector(rows, len(dense)).T.toarray()])
        self.V = np.hstack([V, adjoint(S[rows].toarray())])
        self.gram, unit = sparsity.gram(self.S), np.eye(self.V.shape[1])
        self.Y = np.hstack([self.V, adjoint(self.S) @ self.U])
        self.C = np.block([[adjoint(self.U) @ self.U, unit], [unit, 0 * unit]])


class _Inverse:
    """The inverse of ``G₀ + Y C Yᴴ``."""

    def __init__(self, Z: SelectedInverse, Y: Array, C: Array) -> None:
        self.Z, self.W = Z, Z.solve(Y) if Y.size else Y
        coupling = C @ (adjoint(Y) @ self.W)
        capacitance = np.eye(len(C)) + coupling
        self.K = np.linalg.solve(capacitance, C)
        self.shares = np.linalg.solve(capacitance, coupling).diagonal()  # of C YᴴG⁻¹Y

    def solve(self, g: Array) -> Array:
        return self.Z.solve(g) - self.W @ (self.K @ (adjoint(self.W) @ g))

    def trace(self, term: _Term, start: int) -> float:
        """Return ``trace(M G⁻¹ Mᴴ)`` for the term whose columns of ``Y`` begin at ``start``."""
        image = term.S @ self.W
        sparse_part = self.Z.trace_with(term.gram) - np.vdot(image, image @ self.K)
        return float((sparse_part + self.shares[start : start + len(term.C)].sum()).real)


class Factored(Family):
    """A sparse matrix and a stored penalty. Raises `TooLarge` if the factor would not fit.

    Without a penalty, a wide matrix takes the dual form ``(A Aᴴ + λ²I) y = b``, ``x = Aᴴy``.
    """

    def __init__(self, A: Matrix, L: Matrix | None, b: Array, method: str) -> None:
        super().__init__(A, L, b, method)
        self.dual = L is None and A.shape[0] < A.shape[1]
        n = min(A.shape) if L is None else A.shape[1]
        self.fit = _Term(A.adjoint() if self.dual else A)
        self.penalty = _Term(Sparse(sp.eye_array(n, format="csr")) if L is None else L)
        S = sp.vstack([self.fit.S, self.balance * self.penalty.S], format="csr")
        S = S @ sp.diags_array(1 / nonzero(Sparse(S).scales))
        # This pattern keeps the entries that cancel at one λ alone.
        pattern = abs(self.fit.gram) + abs(self.penalty.gram) + sp.eye_array(n, format="csr")
        analysis = analyse(S, pattern)
        memory.require(analysis.bytes, "the Cholesky factor", "pass an operator")
        order = shallow_order(pattern, analysis)
        self.first = SelectedInverse(sparsity.gram(S), order, pattern=pattern, pin=True)
        # G₀ needs the pins of the first factor, and G one for each null vector of the whole stack.
        self.pins = self.factor_pins = np.zeros(0, int)
        if L is not None and (self.first.pinned.size or self.fit.V.size or self.penalty.V.size):
            null = self._stacked(self.balance).null_space()
            self.pins = scipy.linalg.qr(adjoint(null), mode="r", pivoting=True)[1][: null.shape[1]]
            self.factor_pins = self.first.pinned

    def _inverse(self, damp: float) -> _Inverse:
        G = self.fit.gram + damp**2 * self.penalty.gram
        n, diagonal = G.shape[0], G.diagonal().real
        weights = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        present = weights * np.bincount(self.factor_pins, minlength=n)
        missing = weights * np.bincount(self.pins, minlength=n) - present
        moved = np.flatnonzero(missing)
        Y = np.hstack([self.fit.Y, self.penalty.Y, selector(moved, n).T.toarray()])
        C = scipy.linalg.block_diag(self.fit.C, damp**2 * self.penalty.C, np.diag(missing[moved]))
        return _Inverse(SelectedInverse(G + sp.diags_array(present), like=self.first), Y, C)

    def _refined(self, G: _Inverse, damp: float) -> tuple[Array, Array, float]:
        """Return the residual, ``L x``, and their relative change in the last refinement step."""
        A, L, b = self.A, self.penalty.M, self.b
        r, Lx, change = b, np.zeros((A.shape[1] if self.dual else L.shape[0], 1)), np.inf
        z: Any = 0
        for _ in range(MAX_STEPS):
            if self.dual:
                z = z + G.solve(b - A.matmat(Lx) - damp**2 * z)
                new = damp**2 * z, A.rmatmat(z)
            else:
                z = z + G.solve(A.rmatmat(r) - damp**2 * L.rmatmat(Lx))
                new = b - A.matmat(z), L.matmat(z)
            change = max(
                (length(new[0] - r) + EPS) / (length(new[0]) or EPS),
                length(new[1] - Lx) / (length(new[1]) + NEGLIGIBLE / max(damp, self.balance)),
            )
            r, Lx = new
            if change <= SETTLED:
                break
        return r, Lx, change

    def at(self, damp: float) -> Point:
        try:
            G = self._inverse(damp)
        except (CheckFailed, np.linalg.LinAlgError):  # G is singular to rounding
            return Point()
        r, Lx, error = self._refined(G, damp)
        point = Point(length(r), length(Lx), error=error)
        if self.method == "lcurve":
            g = damp * (r / damp**2 if self.dual else self.penalty.M.rmatmat(Lx))
            image = self.A.matmat(self.A.rmatmat(g)) if self.dual else g
            return point._replace(decay=decay(image, G.solve(g), point.penalty_norm))
        if self.method == "gcv":
            fitted = G.trace(self.fit, 0)
            removed = damp**2 * G.trace(self.penalty, len(self.fit.C))
            freedom = removed if self.dual else len(r) - fitted
            # The two traces add up to the rank, but for rounding.
            rank = self.fit.M.shape[1] - len(self.pins)
            rounding = (abs(fitted + removed - rank) + EPS * rank) / max(freedom, EPS)
            return point._replace(freedom=freedom, error=max(error, rounding))
        return point

    def at_stiff(self, damp: float) -> Point:
        """Take sparse QRs. ``λ² trace(L G⁻¹ Lᴴ)`` is the slope of ``log det G`` in ``log λ²``."""
        (m, n), L = self.A.shape, self.penalty.M
        if self.dual or len(self.pins):
            return Point()
        try:
            below, P, above = (
                self._stacked(damp * np.exp(k * SHIFT), SparseQR) for k in (-1, 0, 1)
            )
        except memory.TooLarge:
            return Point()
        if min(below.rank or 0, above.rank or 0) < n:
            return Point()
        x = best_effort(P, padded(self.b, L.shape[0]))
        r, Lx = self.b - self.A.matmat(x), L.matmat(x)
        freedom = m - n + (above.logdet() - below.logdet()) / (4 * SHIFT)
        solved = best_effort(P, np.pad(Lx, ((m, 0), (0, 0))))
        slope = decay(damp * L.rmatmat(Lx), solved, length(Lx))
        rounding = EPS * length(L.scales[:, None] * x) / (length(Lx) or 1.0)
        error = rounding if self.method == "lcurve" else EPS * damp / self.balance
        return Point(
            length(r), length(Lx), freedom, slope, max(error, SHIFT**2 / max(freedom, EPS))
        )

    def solution(self, damp: float) -> Array:
        if self.L is None:
            return super().solution(damp)
        return lstsq(self._stacked(damp), padded(self.b, self.L.shape[0])).x

    def _stacked(
        self, damp: float, backend: Callable[[Any], Any] = factorize
    ) -> PseudoinverseUpdate:
        top, bottom = self.fit, self.penalty
        S = sp.vstack([top.S, damp * bottom.S], format="csr")
        U, V = scipy.linalg.block_diag(top.U, damp * bottom.U), np.hstack([top.V, bottom.V])
        return PseudoinverseUpdate(backend(S), U, V)
