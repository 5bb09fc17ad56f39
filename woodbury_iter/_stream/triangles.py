"""Least squares of any rank from the triangle ``[R, C; 0, ρ]`` of ``[A, B]``.

Let ``D`` hold the column scales, and ``V`` the right singular vectors of ``R D⁻¹`` that the rank
rule drops. Adding the equations ``Vᴴ D x = 0`` gives a triangle of full rank, which is solved by
substitution. Projecting off the null space, which ``D⁻¹V`` spans, then gives the least norm.
Further rows can join that triangle in O(n²) each, as long as they leave the null space alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dtrtrs, ztrtrs

from .._core import kept
from .._matrices.passes import qr_add_rows
from .._support.linalg import (
    EPS,
    TINY,
    Array,
    Map,
    adjoint,
    fill_zeros,
    graded_basis,
    largest,
    length,
    nonzero,
    norms,
    orthonormalize,
    probes,
)

# The backward error of a triangle, relative to each column's norm: the most seen in the tests.
ROUNDOFF = 2 * EPS
# The factor by which a norm from two power steps, or from a few random vectors, may be too low.
MARGIN = 4
# In a column with a smaller norm, underflow has cost more than rounding.
UNDERFLOW = TINY / EPS
# A Householder reflection that makes a pivot grow by this factor costs the pivot's row two digits.
MAX_PIVOT_GROWTH = 100


def add_weighted_rows(T: Array, rows: Array) -> Array:
    """Return the triangle of ``[T; rows]``, and keep the digits of light rows too.

    Heavy rows wipe out the light rows that serve as their pivots. The pivots are then taken from
    rows of zeros, which amounts to modified Gram–Schmidt.
    """
    result = qr_add_rows(T, rows)
    before, after = np.abs(T.diagonal()[:-1]), np.abs(result.diagonal()[:-1])
    if (after / MAX_PIVOT_GROWTH > before).any() and before.any():
        return qr_add_rows(np.zeros_like(result), np.vstack([T, rows]))
    return result


class Inverse(NamedTuple):
    """A triangle ``T`` of full rank, and an orthonormal basis of the null space that it had."""

    T: Array
    null: Array

    def substitute(self, Y: Array, transposed: bool = False) -> Array:
        """Return ``R⁻¹Y``, or ``R⁻ᴴY``."""
        trtrs = ztrtrs if self.T.dtype.kind == "c" or Y.dtype.kind == "c" else dtrtrs
        return trtrs(self.T[:, : len(Y)], Y, 0, 2 * transposed)[0]

    def project(self, X: Array) -> Array:
        """Remove the part in the null space. Each pass gains 16 digits on a part that is huge."""
        while self.null.size:
            part = adjoint(self.null) @ X
            X = X - self.null @ part
            if not (norms(part) > EPS**0.5 * norms(X) + UNDERFLOW).any():
                break
        return X

    def solve(self) -> Array:
        return self.project(self.substitute(self.T[: len(self.null), len(self.null) :]))

    def gram_solve(self, Y: Array) -> Array:
        """Return ``(AᴴA)⁺ Y``."""
        return self.project(self.substitute(self.substitute(self.project(Y), True)))

    def norm(self, M: Map) -> float:
        """Estimate ``‖M R⁻¹‖`` for a Hermitian ``M``, by two steps of the power method."""
        x = probes(len(self.null), 1)
        for _ in range(2):
            y = M(self.substitute(x / (length(x) or 1)))
            x = self.substitute(M(y / (length(y) or 1)), True)
        return length(x)


class Ranked(NamedTuple):
    """A triangle under the rank rule. Its norms remain upper bounds as rows are added."""

    inverse: Inverse
    column_norms: Array
    sizes: Array  # the same, with no zeros
    pivots: Array  # the sizes of the diagonal entries
    norm: float  # ‖A⁺‖
    scaled_norm: float  # the same for columns of norm 1
    rule_norm: float  # ‖(A D⁻¹)⁺‖
    dropped: Array  # the vectors D⁻¹V
    tilt: float  # the size of A's columns in the null basis, whose errors grow with that
    null_residual: float  # a bound on the singular values that were dropped
    growth: float = 1.0  # a bound on the factor by which added rows have raised a column's norm

    def plus(self, rows: Array) -> Ranked:
        """Add rows in O(n²) each, and note how far they may have moved the rank."""
        (T, null), A, residual = self.inverse, rows[:, : len(self.sizes)], self.null_residual
        growth = math.hypot(self.growth, length((A / self.sizes).ravel()))
        if null.size:
            residual = math.hypot(residual, largest(norms(A @ self.dropped)))
            growth = np.inf if A[:, self.column_norms == 0].any() else growth
        return Ranked(Inverse(qr_add_rows(T, rows), null), *self[1:-2], residual, growth)

    def error(self, X: Array) -> float:
        """Return ``κ + κ²ρ`` in its column-scaled form: the error in units of the roundoff."""
        worst = self.tilt
        for j, residual in enumerate(self.inverse.T[-1, len(X) :].tolist()):
            if not (size := length(x := X[:, j])) < np.inf:
                return np.inf
            absolute = length(self.column_norms * x) + self.scaled_norm * abs(residual)
            worst = max(worst, (absolute + UNDERFLOW) / (size or np.inf))
        return self.norm * worst * self.growth


def clearance(rule_norm: float, n: int, rcond: float) -> float:
    """Return the factor by which the singular value ``1 / rule_norm`` surely exceeds the cut."""
    return 1 / (MARGIN * rcond * n**0.5 * rule_norm + TINY)


@np.errstate(over="ignore", invalid="ignore")  # an overflow shows in the solution or its error
def ranked(T: Array, d: Array, rcond: float, units: Array | float = 1.0) -> Ranked:
    """Apply the rank rule for the scales ``d · units``. Only a rank in doubt takes an SVD."""
    n, sizes = len(d), fill_zeros(d)
    scales, is_regular = sizes * units, T.diagonal()[:-1].all()
    inverse = Inverse(T, np.zeros((n, 0)))
    dropped, residual = inverse.null, 0.0
    rule_norm = inverse.norm(lambda X: scales[:, None] * X) if is_regular else np.inf
    if not clearance(rule_norm, n, rcond) > 1:
        _, sigma, Vh = np.linalg.svd(T[:n, :n] / scales)
        # An exact dependence counts even if rcond is 0.
        rank = np.count_nonzero(kept(sigma, rcond, 0.0 if is_regular else EPS))
        rule_norm, residual = 1 / float(sigma[rank - 1]) if rank else 0.0, largest(sigma[rank:])
        dropped = null = adjoint(constraints := Vh[rank:]) / scales[:, None]
        if 0 < rank < n and residual * rule_norm <= EPS**0.5:  # then both bases span one space
            null = _null_vectors(T[:, :n], sizes, constraints)
            constraints = adjoint(orthonormalize(scales[:, None] * null))
        if rank < n:
            rows = constraints * scales / np.min(units)
            inverse = Inverse(with_constraints(T, rows), graded_basis(null))
    return Ranked(
        inverse,
        column_norms=d,
        sizes=sizes,
        pivots=np.abs(inverse.T.diagonal()[:-1]),
        norm=inverse.norm(inverse.project),
        scaled_norm=rule_norm if np.isscalar(units) else inverse.norm(lambda X: d[:, None] * X),
        rule_norm=rule_norm,
        dropped=dropped,
        tilt=largest(norms(d[:, None] * inverse.null)) if dropped.size else 0.0,
        null_residual=residual,
    )


def _null_vectors(R: Array, scales: Array, Vh: Array) -> Array:
    """Find the null space again, by giving one unknown the value 1 in each vector, and others 0.

    An SVD has errors of ε in every entry, which swamp the entries for tiny columns. This has not.
    """
    k, n = Vh.shape
    free = scipy.linalg.qr(Vh, mode="r", pivoting=True)[1][:k]
    equations = np.hstack([np.eye(n)[free] * scales, np.eye(k)])
    T = add_weighted_rows(np.pad(R, [(0, 0), (0, k)]), equations)
    return Inverse(T, np.zeros((n, 0))).solve()


def solve_excited(T: Array, d: Array, rcond: float) -> Array:
    """Solve without the directions whose loss of excitation lets rounding errors swamp them.

    These are the singular values below √ε, and the columns so small that their projections on the
    largest column underflow.
    """
    is_excited = d * (d / fill_zeros(d).max()) > UNDERFLOW
    T = np.asfortranarray(T * np.pad(is_excited, (0, T.shape[1] - len(d)), constant_values=True))
    return ranked(T, d * is_excited, max(rcond, EPS**0.5)).inverse.solve()


def with_constraints(T: Array, rows: Array) -> Array:
    """Return the triangle with the further equations ``rows @ x = 0``."""
    return add_weighted_rows(T, np.pad(rows, [(0, 0), (0, T.shape[1] - rows.shape[1])]))


def componentwise_error(T: Array, support: Array, inverse: Inverse, X: Array) -> float:
    """Estimate the relative error as that of the normal equations, entry by entry.

        δx = (AᴴA)⁺ g,    |g| ≤ ε |A|ᴴ (|A| |x| + |b|)

    This squares the condition number, but sees that a large residual cannot disturb a column that
    is zero in its row, such as an indicator that has long been idle. ``support`` bounds ``‖b‖``
    over the other rows. The null vectors are solutions too, and their errors count alike.
    """
    n, sizes = len(X), nonzero(norms(X))
    scales = fill_zeros(norms(T[:, :n]))[:, None]
    solutions = np.abs(np.hstack([X / sizes, inverse.null])).max(axis=1, keepdims=True)
    both = np.abs(np.vstack([T[:n], inverse.T[:n]]) if inverse.null.size else T[:n])
    S = both[:, :n] / scales.T
    fit = S @ (scales * solutions) + (both[:, n:] / sizes).max(axis=1, keepdims=True)
    # A small pivot is what cancellation left, so its row has the errors of a larger row.
    pivots = S[np.arange(len(S)), np.arange(len(S)) % n, None]
    fit = np.minimum(fit / np.maximum(pivots, EPS), fit.max())
    # This is the bound on D⁻¹g. An entry that underflowed has an error of up to TINY.
    bound = ROUNDOFF * (S.T @ fit + support[:, None] / sizes.min()) + TINY / scales * fit.sum()
    scaled = Inverse(inverse.T[:, :n] / scales.T, inverse.null[:, :0])
    errors = inverse.project(scaled.gram_solve(bound * probes(n, MARGIN)) / scales)
    return float(np.nan_to_num(largest(norms(errors)), nan=np.inf, posinf=np.inf))
