"""The factor of an earlier matrix as the preconditioner of one whose entries have drifted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._factors.balanced import Balanced
from .._factors.base import Factor, Settings
from .._factors.iterative import Iterative
from .._factors.wide import Transposed
from .._matrices.base import Matrix
from .._matrices.cost import Cost, iteration_cost
from .._matrices.proxies import Adjoint, original
from .._support.results import CheckFailed, OutOfIterations
from .base import Method

# A solve, with its restart and the probe for a change of rank, takes this many times the
# iterations of that probe.
RUNS = 3.5


class Anchor(NamedTuple):
    """The last factor in a sequence of like matrices, and what it cost."""

    factor: Factor
    cost: Cost


@dataclass(frozen=True)
class Earlier:
    """``factor`` iterates on the new matrix. It has found that the earlier factor suits it."""

    old: Factor
    factor: Iterative

    @classmethod
    def tried(cls, matrix: Matrix, settings: Settings, anchor: Anchor) -> Earlier | None:
        """Return None unless a probe predicts that iteration costs less than a new factor.

        The same probe finds any new null vector, and fails if an old one is null no longer.
        """
        old, cost = anchor
        tall = old.tall if isinstance(old, Transposed) else old
        if settings.truncates(matrix) or tall.null_space is None or not tall.preconditioner:
            return None
        patience = int(cost.build / RUNS / (2 * cost.apply + iteration_cost(matrix)))
        name, M = settings.using("the factor of an earlier matrix"), Balanced(tall.preconditioner)
        system = Adjoint(matrix) if old.is_adjoint else matrix
        factor = Iterative(system, settings, name, M, True, max(patience, 1), tall)
        try:
            return cls(old, factor) if factor.null_space else None
        except (CheckFailed, OutOfIterations):
            return None

    def _uses_adjoint(self, matrix: Matrix) -> bool:
        return self.old.is_adjoint

    def _applies(self, system: Matrix) -> bool:
        return system.shape == original(self.factor.matrix).shape

    def _prepare(self, matrix: Matrix, settings: Settings) -> Factor:
        is_same = original(matrix) is original(self.factor.matrix)
        return self.factor if is_same else replace(self.factor, matrix=matrix)

    @property
    def method(self) -> Method:
        options: dict[str, Any] = {"is_inherited": False, "is_shortcut": True}
        return Method(self._prepare, self._applies, self._uses_adjoint, **options)
