"""Random problems over shape, rank, conditioning, scale, type and kind of update."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, fields
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy.linalg import LinAlgWarning

from woodbury_iter import ConvergenceError, PseudoinverseUpdate, lstsq
from woodbury_iter._factors import verification

from .backends import BACKENDS, ROOTED, paired, real_linear, unpaired
from .reference import H, Reference, random, with_spectrum

CHOICES = {
    "backend": list(BACKENDS),
    "shape": [(9, 4), (1, 1), (7, 1), (1, 6), (8, 8), (5, 12), (20, 45), (60, 15), (260, 24)],
    "rank": ["full", "full", "less one", "half", "zero columns", "repeated columns", "zero"],
    "cond": [1, 1e2, 1e4, 1e6, 1e9, 1e12],
    "scale": [1, 1, 1e-30, 1e30],
    "spread": [1, 1, 1, 1e3, 1e9],
    "dtype": ["float64", "float64", "complex128", "float32", "complex64"],
    "update": [
        "random", "none", "large", "many", "stacked", "lower", "repair", "shrink",
        "cancel", "nearly cancel", "zero rows", "dominant rows", "keep",
    ],
    "residual": [1, 0, 1e-8],
    "twist": [
        "none", "none", "none", "none", "scaled rows", "penalty rows", "intercept", "real-linear",
    ],
    "implicit": [False, True],  # whether a Cholesky factor treats its null space as a large one
    "size": [1] * 15 + [6],  # multiplies the shape, for nullities of up to 135
}  # fmt: skip


def implicit_null_spaces():
    """Make a Cholesky factor treat any null space as a large one."""
    return patch.multiple(verification, SEARCH_WIDTH=0, SEARCH_FLOPS=0)


@dataclass(frozen=True)
class Problem:
    backend: str
    shape: tuple
    rank: str
    cond: float
    scale: float
    spread: float
    dtype: str
    update: str
    residual: float
    twist: str
    implicit: bool
    size: int
    seed: int

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        options = (CHOICES[field.name] for field in fields(cls)[:-1])
        return cls(*(choices[rng.integers(len(choices))] for choices in options), seed)

    @property
    def sides(self):
        size = self.size if self.backend in ROOTED else 1  # the others would take seconds
        return tuple(size * side for side in self.shape)

    def build(self):
        """Return ``A``, a list of updates ``(U, V)``, and a source of random blocks."""
        rng, (m, n), dtype = np.random.default_rng(self.seed), self.sides, np.dtype(self.dtype)
        single, complex_ = np.finfo(dtype).eps > 1e-10, dtype.kind == "c"
        power = 0.4 if single else 1  # the same difficulty, with fewer digits

        def draw(*shape):
            return random(rng, *shape, complex_=complex_)

        k = {"less one": min(m, n) - 1, "half": min(m, n) // 2, "zero": 0}.get(self.rank, min(m, n))
        A = with_spectrum(rng, m, n, np.geomspace(1, self.cond**-power, k), complex_)
        if self.rank == "zero columns":
            A[:, ::3] = 0
        if self.rank == "repeated columns":
            A[:, -1] = A[:, 0]
        if self.twist == "scaled rows":
            A *= 10 ** (power * rng.uniform(-4, 4, (m, 1)))
        if self.twist == "penalty rows":
            A[0, 0] = A[-1, -1] = 10 ** (power * rng.uniform(6, 16))
        if self.twist == "intercept":  # followed by the dummies of one factor, which sum to it
            levels = n // 2
            A[:, 0], A[:, 1 : 1 + levels] = (
                1,
                np.arange(m)[:, None] % max(levels, 1) == range(levels),
            )
        A, updates = self._updates(A, draw, power)
        units = self.spread ** (power * rng.uniform(-0.5, 0.5, n))
        updates = [
            ((U * self.scale).astype(dtype), (V * units[:, None]).astype(dtype)) for U, V in updates
        ]
        return (A * units * self.scale).astype(dtype), updates, draw

    def _updates(self, A, draw, power):
        (m, n), kind = A.shape, self.update

        def generic(r):
            return draw(m, r) / np.sqrt(m), draw(n, r) / np.sqrt(n)

        left, _, right = np.linalg.svd(A, full_matrices=False)
        Q, rows = np.linalg.qr(draw(n, min(2, n)))[0], np.eye(m)[:, : min(2, m)]
        if kind == "dominant rows":
            A = A + 10 ** (5 * power) * rows @ draw(rows.shape[1], n)
        U, V = generic(2)
        return A, {
            "none": [],
            "random": [(U, V)],
            "large": [(10 ** (5 * power) * U, V)],
            "many": [generic(n + 2)],
            "stacked": [(U, V), generic(1), (-U, V), (-A @ Q, Q)],
            "lower": [(-A @ Q, Q)],
            "repair": [(left[:, -3:], H(right[-3:]))],
            "shrink": [(-(1 - 10 ** (-5 * power)) * A @ Q, Q)],
            "cancel": [(-A, np.eye(n))],
            "nearly cancel": [(-(1 - 10 ** (-4 * power)) * A, np.eye(n))],
            "zero rows": [(-rows, H(A) @ rows)],
            "dominant rows": [(-rows, H(A) @ rows)],
            "keep": [(U, H(A) @ generic(2)[0])],
        }[kind]

    def _solve(self, A, updates, b, c):
        """Return the solution by ``P`` and by ``lstsq``, and ``P.H @ c``.

        A real-linear problem has pairs of rows of a real ``A`` as one complex row.
        """
        pair, backend = np.asarray, BACKENDS[self.backend]
        if (
            self.twist == "real-linear"
            and A.dtype.kind == "f"
            and len(A) % 2 == 0
            and A[1::2].any()
        ):
            pair, backend = paired, partial(real_linear, self.backend)
        before = P = PseudoinverseUpdate(backend(A))
        for U, V in updates:
            before, P = P, P.update(pair(U), V)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", LinAlgWarning)
            solution = P.solve(pair(b))
        warned = any("no digit" in str(warning.message) for warning in seen)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)
            y = P.H @ c
            once = lstsq(before, pair(b), pair(U), V) if updates else solution
        return solution, once, y if pair is np.asarray else unpaired(y), warned

    def outcome(self):
        """Solve with ``P``, ``P.H`` and ``lstsq``; return what happened, and any details.

        "right" keeps the promise, and "raised" is a `ConvergenceError` that it allows.
        "warned" keeps it too, where it promises no digit, and says so.
        "unclear" has no gap at the rank threshold, so that no one answer is right.
        """
        (A, updates, draw), (m, n) = self.build(), self.sides
        reference = Reference(A, *updates)
        with np.errstate(under="ignore"):
            b = (reference.matrix if A.dtype.kind == "c" else reference.matrix.real) @ draw(n)
            b = (b + self.residual * self.scale * draw(m)).astype(A.dtype)
            c = (self.scale * draw(n)).astype(A.dtype)
        try:
            with implicit_null_spaces() if self.implicit else nullcontext():
                solution, once, y, warned = self._solve(A, updates, b, c)
        except ConvergenceError as error:
            easy = reference.kappa <= 1e6 and reference.clear_gap and reference.eps < 1e-12
            allowed = not easy or "maxiter" in str(error) or self.backend == "custom"
            return "raised" if allowed else "refused", str(error)
        if not reference.clear_gap:
            return "unclear", ""
        if solution.x.dtype != A.dtype or y.dtype != A.dtype:
            return "wrong", f"dtypes {solution.x.dtype}, {y.dtype}"
        if solution.rank != reference.rank and (
            self.backend in ROOTED or solution.rank is not None
        ):
            return "wrong", f"rank {solution.rank}, not {reference.rank}"
        verdicts = (
            reference.judge(solution.x, b),
            reference.judge(once.x, b),
            reference.judge(y, c, True),
        )
        if not all(verdict.kept for verdict in verdicts):
            return "wrong", str(verdicts)
        if self.backend in ROOTED and reference.full and reference.kappa < 1e14:
            zero = np.linalg.norm(
                H(reference.matrix) @ b
            ) <= 1e3 * reference.eps * reference.s * np.linalg.norm(b.astype(complex))
            if verdicts[0].error > 3 and not (warned or zero):
                return "unwarned", f"{verdicts[0]}, estimate {solution.error_estimate}"
        if warned:
            return "warned", ""
        if self.backend in ROOTED and reference.full and reference.kappa < 1e11:
            for verdict, each in zip(verdicts, (solution, once), strict=False):
                if verdict.error > 10 * each.error_estimate:
                    return "optimistic", f"{verdict}, estimate {each.error_estimate}"
        return "right", ""
