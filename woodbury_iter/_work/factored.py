"""Work that is an accurate root: from QR or Cholesky, and then updated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._algebra.basis import Basis, Core
from .._algebra.rank import MAX_DEFECT, certify, noise_level, settle, verify_null_space
from .._algebra.root import Root, update
from .._linalg import Array, adjoint, estimate_norm, norms
from .._matrices.base import Matrix, selector
from .._matrices.lazy import Flipped
from .._matrices.passes import MIN_HEIGHT, triangle
from .._solution import Unresolved
from .._solve.inverse import Inverse, Settings
from .base import Change
from .truncation import apply_rank_rule

# Past this, the bound on the defect is replaced by a measurement, at the cost of a pass.
MEASURE_ABOVE = 1e-3
# A singular value of R within this many roundoffs of zero may be the QR's own error.
QR_SUSPECT = 1e3
# Roundoffs of backward error in the QR of one block; the blocks' errors add up at random.
QR_ERROR = 8
# Stages that a chain may always hold, and beyond that their cost per column of the matrix.
FREE_STAGES, CHAIN_ENTRIES_PER_COLUMN = 16, 512


@dataclass(frozen=True)
class Factored:
    """A certified root. Only what is null to rounding error is left out of it."""

    matrix: Matrix
    root: Root
    settings: Settings
    # Row edits can shrink the scales, against which the null space was accurate. Checking
    # costs a pass, so it waits for the first solve.
    rows_edited: bool = False

    @classmethod
    def certified(cls, matrix: Matrix, root: Root, suspects: Array, settings: Settings) -> Factored:
        """Judge the suspects, and measure the root unless its bounds are good enough."""
        if suspects.shape[1] or not root.defect <= MEASURE_ABOVE:
            cutoff = min(settings.rcond, noise_level(matrix))
            root = settle(matrix, root.rescaled(matrix.scales), suspects, cutoff)
            root = certify(matrix, root, noise_level(matrix))
            if not root.defect <= MAX_DEFECT:
                raise Unresolved("the factor is too inaccurate for refinement to converge")
        return cls(matrix, root, settings)

    @classmethod
    def of_zero(cls, matrix: Matrix, settings: Settings) -> Factored:
        live = np.zeros(matrix.shape[1], bool)
        root = embedded(Basis.of(np.zeros((0, 0))), live, matrix.scales)
        return cls(
            matrix, replace(root, norm=0.0, scaled_norm=0.0, defect=matrix.roundoff), settings
        )

    @property
    def overgrown(self) -> bool:
        F = self.root.F
        return len(F.stages) > FREE_STAGES and F.cost > CHAIN_ENTRIES_PER_COLUMN * F.shape[0]

    def updated(self, change: Change) -> Factored:
        root = self.root.padded(change.padding) if change.padding else self.root
        AhU, UhU = change.products
        if change.U is None and not isinstance(change.after, Flipped):
            # Exact scales would cost a pass; these are at least as large.
            scales = np.hypot(root.scales, norms((AhU + change.V).T))
        else:
            scales = change.after.scales
        root, suspects = update(root, change.V, AhU, UhU, scales, change.after.roundoff)
        work = Factored.certified(change.after, root, suspects, self.settings)
        work = replace(work, rows_edited=self.rows_edited or change.U is None)
        if change.removal is None:
            return work
        columns, matrix = change.removal
        return replace(work, matrix=matrix, root=work.root.without(columns))

    def inverse(self) -> Inverse:
        matrix, root = self.matrix, self.root
        if self.rows_edited and root.nullity:
            root = verify_null_space(matrix, root.rescaled(matrix.scales), noise_level(matrix))
        return apply_rank_rule(matrix, root, self.settings)


def embedded(core: Core, live: Array, scales: Array) -> Root:
    """Return the root whose ``core`` covers the ``live`` columns; the others are zero."""
    n = len(live)
    F = Basis(core)
    if not live.all():
        F = F.select(selector(np.flatnonzero(live), n).T)
    return Root(F, Basis.of(selector(np.flatnonzero(~live), n).T), scales)


def factor_by_qr(matrix: Matrix, settings: Settings) -> Factored:
    """Factorise by Householder QR over row blocks, and keep ``F = R⁻¹``.

    The explicit inverse is as good as substitution once refinement checks the result. It
    also keeps every later step inside NumPy's BLAS, whose threads SciPy's would compete with.
    """
    R = triangle(matrix)
    live = norms(R) > 0
    if not live.any():
        return Factored.of_zero(matrix, settings)
    if not live.all():
        R = np.linalg.qr(R[:, live], mode="r")
    d = matrix.scales[live]
    R = R / d
    level = QR_SUSPECT * matrix.roundoff * max(1.0, float(np.linalg.norm(R)))
    inverse, suspects = _invert(R, level), R[:, :0]
    if inverse is None:
        _, sigma, Vh = np.linalg.svd(R)
        V, weak = adjoint(Vh), sigma <= level
        inverse, suspects = V[:, ~weak] / sigma[~weak], V[:, weak]
    root = embedded(Basis.of(inverse / d[:, None]), live, matrix.scales)
    if suspects.size == 0:  # Householder QR is backward stable, so this needs no certificate
        size = max(1.0, estimate_norm(R.dot, adjoint(R).dot, len(R)))
        growth = QR_ERROR + (matrix.shape[0] / MIN_HEIGHT) ** 0.5
        defect = growth * matrix.roundoff * size * float(np.linalg.norm(inverse))
        root = replace(root.with_estimated_norms(), defect=defect)
    X = np.zeros((len(live), suspects.shape[1]), suspects.dtype)
    X[live] = suspects / d[:, None]
    return Factored.certified(matrix, root, X, settings)


def _invert(R: Array, level: float) -> Array | None:
    """Return ``R⁻¹``, or None if a singular value may be below ``level``."""
    if np.abs(R.diagonal()).min() <= level:
        return None
    inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)), check_finite=False)
    with np.errstate(over="ignore"):
        return inverse if np.linalg.norm(inverse) * level < 1 else None
