"""A verified inverse factor: from QR or Cholesky, and then updated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._matrices.base import Matrix, selector
from ..._support.linalg import Array
from ..._support.results import CheckFailed
from ..factorization import Change, Factorization, FewerColumns, NewColumns, Update
from ..product_form import Core, ProductForm
from ..pseudoinverse import Pseudoinverse, Settings
from ..rank_rule import noise_level
from .columns import append_columns, delete_columns
from .factor import InverseFactor
from .solve import HARMLESS
from .truncation import apply_rank_rule
from .update import update
from .verification import MAX_NONORTHOGONALITY, classify, verify, verify_null_space

# Past this, the bound on the nonorthogonality is replaced by a measurement, at the cost of a pass.
MEASURE_ABOVE = 1e-3
# How often a change and its solve apply the factor.
APPLICATIONS = 12


@dataclass(frozen=True)
class SquareRoot(Factorization):
    """A verified factor. Only what is null to rounding error is left out of it."""

    matrix: Matrix
    factor: InverseFactor
    settings: Settings
    # Row edits can shrink the scales, against which the null space was accurate and refinement
    # stops. Finding them costs a pass, so it waits for the first solve that needs them.
    rows_edited: bool = False

    @classmethod
    def verified(
        cls, matrix: Matrix, factor: InverseFactor, candidates: Array, settings: Settings
    ) -> SquareRoot:
        """Judge the candidates, and measure the factor unless its bounds are good enough."""
        if candidates.shape[1] or not factor.nonorthogonality <= MEASURE_ABOVE:
            cutoff = min(settings.rcond, noise_level(matrix))
            factor = classify(matrix, factor.rescaled(matrix.scales), candidates, cutoff)
            factor = verify(matrix, factor, noise_level(matrix))
            if not factor.nonorthogonality <= MAX_NONORTHOGONALITY:
                raise CheckFailed("the factor is too inaccurate for refinement to converge")
        return cls(matrix, factor, settings)

    @classmethod
    def of_zero(cls, matrix: Matrix, settings: Settings) -> SquareRoot:
        live = np.zeros(matrix.shape[1], bool)
        factor = embedded(ProductForm.of(np.zeros((0, 0))), live, matrix.scales)
        return cls(
            matrix,
            replace(
                factor, norm=0.0, scaled_norm=0.0, logdet=0.0, nonorthogonality=matrix.roundoff
            ),
            settings,
        )

    @property
    def update_cost(self) -> float:
        return APPLICATIONS * self.factor.F.cost + self.factor.N.cost

    def updated(self, change: Change) -> SquareRoot:
        old, after, eps = self.factor, change.after, change.after.roundoff
        rows_edited = self.rows_edited
        if isinstance(change, Update):
            (AhU, UhU), scales = change.products, change.scales(old.scales)
            factor, candidates = update(old, change.V, AhU, UhU, scales, eps)
            rows_edited |= change.U is None
        elif isinstance(change, NewColumns):
            factor, candidates = append_columns(old, *change.products, after.scales, eps)
        else:
            assert isinstance(change, FewerColumns)
            factor, candidates = delete_columns(old, change.columns, eps)
            factor = factor.rescaled(after.scales) if change.is_adjoint else factor
        factor = SquareRoot.verified(after, factor, candidates, self.settings).factor
        factor = replace(factor, inherited=max(factor.inherited, old.nonorthogonality))
        return type(self)(after, factor, self.settings, rows_edited)

    def pseudoinverse(self, truncate: bool = True) -> Pseudoinverse:
        matrix, factor = self.matrix, self.factor
        if self.rows_edited and (factor.nullity or factor.nonorthogonality > HARMLESS):
            factor = verify_null_space(matrix, factor.rescaled(matrix.scales), noise_level(matrix))
        return apply_rank_rule(matrix, factor, self.settings, truncate)


def embedded(core: Core, live: Array, scales: Array) -> InverseFactor:
    """Return the factor whose ``core`` covers the ``live`` columns; the others are zero."""
    n = len(live)
    F = core if isinstance(core, ProductForm) else ProductForm(core)
    if not live.all():
        F = F.select(np.where(live, np.cumsum(live) - 1, -1))
    N = np.zeros((n, 0)) if live.all() else selector(np.flatnonzero(~live), n).T
    return InverseFactor(F, ProductForm.of(N), scales)
