"""Many candidate changes of one problem, each reduced to one small Hermitian system.

Every kind of change brings p unknowns ``t`` with the columns ``U``, and q equations:

    minimise ‖b − A x − U t‖² + ‖damp t‖² + ‖e‖²,    subject to    Vᴴx − t + damp e = values.

An update has ``t = Vᴴx``. A new column has no equation, and nor has a deleted row, which a unit
column fits exactly. A deleted column is the equation ``xⱼ = 0``. So is a new row an equation, with
``damp = 1`` and the residual ``e``.

With ``x0 = A⁺b``, its residual ``r0``, ``G = (AᴴA)⁺`` and ``P = A⁺U``, the multipliers ``λ`` solve

    [ S   Mᴴ ] [ t ]   [ Uᴴr0          ]        S = UᴴU − (A P)ᴴA P + damp²,
    [ M  −T  ] [ λ ] = [ Vᴴx0 − values ],       M = I + VᴴP,    T = VᴴG V + damp².

Then ``x = x0 − P t + G V λ``, the squared residual falls by the product of this solution with its
right side, and this determinant multiplies that of ``AᴴA``. All that holds if the null space stays
as it is, and is accurate if little cancels. The entries are found by the cheapest route first, and
a candidate that no route vouches for is left to the caller.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._factors.product_form import Core
from .._factors.rank_rule import GAP, noise_level
from .._matrices.base import Matrix
from .._matrices.stored import Sparse
from .._support.linalg import (
    SAFE_MAX,
    SAFE_MIN,
    Array,
    Map,
    adjoint,
    fill_zeros,
    nonzero,
    norms,
    power_method,
)
from .._support.progress import tracked
from .leverage import leverage
from .problem import Problem
from .quantities import UNIT_ENTRIES, apply, find_rank, first_factor, null_vectors, variances
from .solve import ADJOINT, FORWARD
from .unrefined import ONCE

# The most unit columns that are written out at a time. A larger candidate is cheaper as an edit.
WIDTH = 512
# A solve may be off by rtol, or by this multiple of ε κ. Our estimates keep a margin below that.
PROMISE, MARGIN = 30, 3


class Candidates(NamedTuple):
    """Candidates of one size. ``Uh`` has ``p`` rows for each of them, and ``Vh`` has ``q``."""

    places: Array  # among all candidates
    Uh: Matrix
    Vh: Matrix
    p: int = 0
    q: int = 0
    damp: float = 0.0
    values: Array | float = 0.0
    lengths: Array | float = 1.0  # of the columns of U, in one row for each candidate
    are_units: bool = False  # whether U and V hold unit vectors

    def some(self, which: Array) -> Candidates:
        """Return those with the ascending indices ``which``; a run of them without a copy."""
        Uh, Vh = (
            rows.rows(
                slice(size * which[0], size * (which[-1] + 1))
                if which[-1] - which[0] < len(which)
                else (size * which[:, None] + np.arange(size)).ravel()
            )
            for rows, size in ((self.Uh, self.p), (self.Vh, self.q))
        )
        values, lengths = (
            each[which] if isinstance(each, np.ndarray) else each
            for each in (self.values, self.lengths)
        )
        return self._replace(
            places=self.places[which], Uh=Uh, Vh=Vh, values=values, lengths=lengths
        )


class Entries(NamedTuple):
    """What a route finds for each candidate, without ``damp`` and ``I``."""

    S: Array
    M: Array
    T: Array
    Uhr: Array
    sizes: Array  # of the p + q unknowns; an entry is off by the route's error times two of them
    Phg: Array  # for the weakest direction g
    step: Callable[[Array, Array], Array]  # takes t and λ to x − x0


def _stack(rows: Matrix, count: int) -> Array:
    """Return the adjoint as a stack of columns, whose middle axis counts the candidates."""
    return adjoint(rows.dense()).reshape(rows.shape[1], count, rows.shape[0] // count)


def _mapped(linear: Map, X: Array, length: int) -> Array:
    """Apply a map to all the columns of a stack at once."""
    shape = length, *X.shape[1:]
    return linear(X.reshape(len(X), -1)).reshape(shape) if X.size else np.zeros(shape)


def _grams(X: Array, Y: Array) -> Array:
    """Return ``XₖᴴYₖ`` for each candidate. For single columns, BLAS would miss the cache."""
    if Y.shape[2] == 1:
        return np.einsum("ikp,ikq->kpq", X.conj(), Y)
    return X.conj().transpose(1, 2, 0) @ Y.transpose(1, 0, 2)


def _along(X: Array, x: Array) -> Array:
    """Return ``Xₖᴴx`` for each candidate."""
    return _mapped(adjoint(x).__matmul__, X, 1)[0].conj()


def _combined(X: Array, weights: Array) -> Array:
    return np.einsum("ikp,kp->ik", X, weights)


def _lengths(*grams: Array) -> Array:
    return np.hstack([np.abs(each.diagonal(axis1=1, axis2=2)) for each in grams]) ** 0.5


class Weakness:
    """Where a problem is weak, for the column scales ``d``.

    ``mu`` estimates ``‖d A⁺‖``, which the direction ``g`` attains. ``z`` is ``G g``, so that
    ``gᴴz = mu²``, and ``null`` has random null vectors with ``‖d x‖ = 1``.
    """

    def __init__(self, problem: Problem) -> None:
        system, self.rank = problem.system, find_rank(problem)
        forward, back = (
            partial(apply, problem, way, is_factored=True) for way in (FORWARD, ADJOINT)
        )
        self.d = d = fill_zeros(system.scales)[:, None]
        self.g = (
            d * power_method(lambda y: d * forward(y), lambda x: back(d * x), system.shape[0])[1]
        )
        self.mu, self.null = float(norms(y := back(self.g))[0]), d[:, :0]
        self.z = forward(y)
        if self.rank < len(d):
            Z = null_vectors(problem, 2) / d
            Z -= forward(system.matmat(Z))  # which leaves rounding relative to the null part alone
            self.null = Z / norms(d * Z)


class Batches:
    """Solves candidates for one problem and one column ``b``, with solutions if ``wants_x``."""

    def __init__(self, problem: Problem, b: Array, rtol: float, wants_x: bool) -> None:
        self.problem, self.rtol, self.wants_x = problem, rtol, wants_x
        self.forward = partial(apply, problem, FORWARD, is_factored=True)
        self.weak = problem.derive(Weakness)
        self.x0, self.r0 = self._fit(b)
        self.error = problem.system.roundoff * self.weak.mu  # of a checked solve

    def _fit(self, B: Array) -> tuple[Array, Array]:
        """Return ``X = A⁺B`` and its residual, which has the rows of damping.

        The small systems need a residual that is orthogonal to ``A`` but for rounding. An accurate
        ``X`` does not ensure that, so it is refined once if the gradient is larger.
        """
        system, d = self.problem.system, self.weak.d
        B = np.pad(B, ((0, system.shape[0] - len(B)), (0, 0)))
        R = B - system.matmat(X := self.forward(B))
        rounding = PROMISE * system.roundoff * (norms(B) + norms(d * X))
        if (norms(system.rmatmat(R / nonzero(rounding)) / d) > 1).any():
            R = B - system.matmat(X := X + self.forward(R))
        return X, R if self.weak.rank < len(R) else np.zeros_like(R)

    def _tolerance(self, condition: Array | float) -> Array:
        return np.maximum(self.rtol, PROMISE * self.problem.plan.settings.eps * condition) / MARGIN

    def _stays_square(self, group: Candidates) -> bool:
        """Tell the updates of an invertible matrix."""
        return group.p == group.q > 0 and self.problem.system.shape == (self.weak.rank,) * 2

    def _by_diagonals(self, block: Candidates) -> Entries:
        """Without solutions, single rows and columns need only their leverages and variances."""
        p, q, k, rows = block.p, block.q, len(block.places), block.Uh.sparse().indices
        S = 1 - leverage(self.problem, rows).reshape(k, p, p)
        T = variances(self.problem, block.Vh.sparse().indices).reshape(k, q, q)
        Uhr, sizes = self.r0[rows].reshape(k, p), _lengths(np.ones_like(S), T)
        return Entries(S, np.zeros((k, q, p)), T, Uhr, sizes, 0 * Uhr, NotImplemented)

    def _by_factor(self, F: Core, block: Candidates) -> Entries:
        """With ``G = F Fᴴ``, one product with ``A`` gives everything."""
        A, Uh, r0, k = self.problem.matrix, block.Uh, self.r0, len(block.places)
        if isinstance(Uh, Sparse):  # then only some rows count
            rows = np.unique(Uh.sparse().indices)
            A, Uh, r0 = A.rows(rows), Sparse(Uh.sparse()[:, rows]), r0[rows]
        (n, rank), U, V = F.shape, _stack(Uh, k), _stack(block.Vh, k)
        C, W = (_mapped(F.rmatmat, X, rank) for X in (_mapped(A.rmatmat, U, n), V))
        UhU = (
            np.square(block.lengths * np.ones((k, 1)))[..., None] if block.p == 1 else _grams(U, U)
        )
        T = _grams(W, W)
        return Entries(
            S=UhU - _grams(C, C),
            M=_grams(W, C),
            T=T,
            Uhr=_along(U, r0[: len(U)]),
            sizes=_lengths(UhU, T),
            Phg=_along(C, F.rmatmat(self.weak.g)),
            step=lambda t, lam: F.matmat(_combined(W, lam) - _combined(C, t)),
        )

    def _by_solves(self, block: Candidates) -> Entries:
        """Checked solves serve every backend, and square neither κ nor what cancels in ``S``."""
        m, k = self.problem.system.shape[0], len(block.places)
        U, V = _stack(block.Uh, k), _stack(block.Vh, k)
        fit = self._fit(U.reshape(len(U), k * block.p))
        P, R = (each.reshape(len(each), k, block.p) for each in fit)
        Y = _mapped(partial(apply, self.problem, ADJOINT, is_factored=True), V, m)
        S, T = _grams(R, R), _grams(Y, Y)
        return Entries(
            S=S,
            M=_grams(V, P),
            T=T,
            Uhr=_along(R, self.r0),
            sizes=np.sqrt(_lengths(_grams(U, U), T) * _lengths(S, T)),
            Phg=_along(P, self.weak.g),
            step=lambda t, lam: (
                (self.forward(_combined(Y, lam)) if Y.size else 0) - _combined(P, t)
            ),
        )

    def _by_inverse(self, inverse: Map, block: Candidates) -> Entries:
        """An update of an invertible matrix leaves no residual, so that ``λ = 0``."""
        d, k = self.weak.d[:, None], len(block.places)
        P, V = _mapped(inverse, _stack(block.Uh, k), len(d)), _stack(block.Vh, k)
        M, sizes = _grams(V, P), _lengths(*(_grams(X, X) for X in (d * P, V / d)))
        Phg = _along(P, self.weak.g)
        return Entries(0 * M, M, 0 * M, 0 * Phg, sizes, Phg, lambda t, _: _combined(P, -t))

    def _routes(self, group: Candidates) -> Iterator[tuple[Callable[..., Entries], float, float]]:
        """Yield the routes that may serve, each with its error and the columns in its blocks."""
        (m, n), mu = self.problem.system.shape, self.weak.mu
        built, width = first_factor(self.problem, is_factored=True), UNIT_ENTRIES / max(m, n)
        loss = built.factor.loss if built else np.inf
        # A solution takes F once more, which magnifies the error. A determinant is owed only ε κ².
        error, owed = (loss * mu, mu) if self.wants_x else (loss, mu**2)
        if self._stays_square(group):
            if loss <= self._tolerance(mu):
                once = partial(apply, self.problem, ONCE, is_factored=True)
                yield partial(self._by_inverse, once), max(loss, self.error), width
            yield partial(self._by_inverse, lambda U: self._fit(U)[0]), self.error, width
            return
        if group.are_units and group.p + group.q == 1 and not self.wants_x:
            yield self._by_diagonals, self.error * mu, len(group.places)
        if built and error <= self._tolerance(owed) and (F := built.factor.inverse_factor):
            # A sparse U is written out only in the rows that the block touches.
            entries = max(group.Uh.entries, 1) / max(group.Uh.shape[0], 1)
            wider = np.clip(WIDTH / entries**0.5 if group.p else np.inf, width, UNIT_ENTRIES / n)
            yield partial(self._by_factor, F), error, wider
        yield self._by_solves, self.error, width

    def _keeps_rank(self, block: Candidates, sizes: Array, gain: Array, VhN: list[Array]) -> Array:
        """Tell if ``V`` misses the null space, and no singular value can come near the cut."""
        weak, system, settings = self.weak, self.problem.system, self.problem.plan.settings
        u, w = np.split(sizes, [block.p], axis=1)
        growth = 1 + (u.sum(axis=1) + block.damp) * w.sum(axis=1)  # of the columns' scales
        cut = max(settings.rcond * system.scaled_norm, settings.floor)
        misses = (np.abs([0 * w, *VhN]) <= noise_level(system) * w).all(axis=(0, 2))
        is_truncated = settings.rcond_given and weak.rank < len(weak.d)
        return misses & (GAP * cut * weak.mu * gain * growth < 1) & (not is_truncated)

    def _solved(self, block: Candidates, entries: Entries, error: float) -> tuple[Array, Array]:
        """Solve the small systems. Return the mask of those to be trusted, and all results."""
        weak, p, q, k = self.weak, block.p, block.q, len(block.places)
        S, T = entries.S + block.damp**2 * np.eye(p), entries.T + block.damp**2 * np.eye(q)
        M, sizes = entries.M + np.eye(q, p), np.hypot(entries.sizes, block.damp)
        is_sure: Array = np.asarray(((sizes > SAFE_MIN) & (sizes < SAFE_MAX)).all(axis=1))
        K = np.block([[S, M.conj().mT], [M, -T]]) / sizes[:, None] / sizes[..., None]
        values, Q = np.linalg.eigh(np.where(is_sure[:, None, None], K, 0))
        gain = np.abs(values).max(axis=1, initial=1) / np.abs(values).min(axis=1, initial=np.inf)

        # The second right side is for b = A z. It shows how much of the weakest direction is
        # left: a candidate that mends it is owed more digits than the base has.
        products = block.Vh.matmat(np.hstack([self.x0, weak.z, weak.null]))
        Vhx, Vhz, *VhN = (column.reshape(k, q) for column in products.T)
        sides = np.dstack([[entries.Uhr, 0 * entries.Phg], [Vhx - block.values, Vhz]]) / sizes
        y, probe = (Q @ (Q.conj().mT @ sides[..., None] / values[..., None]))[..., 0]
        left = weak.mu**2 + np.vecdot(np.hstack([-entries.Phg, Vhz]), probe / sizes)  # gᴴx
        mu = np.minimum(np.abs(left) / weak.mu, weak.mu)
        tolerance = self._tolerance(mu)
        is_sure &= self._keeps_rank(block, sizes, gain, VhN) & (self.error * gain <= tolerance)

        r0, size = norms(self.r0), norms(y.T)
        unit = nonzero(np.hypot(r0, size))[:, None]  # in which no square underflows
        square = (r0 / unit[:, 0]) ** 2 - np.vecdot(sides[0] / unit, y / unit).real
        lost = self.error * (r0 / unit[:, 0]) ** 2 + error * (size / unit[:, 0]) ** 2
        if self._stays_square(block):
            square = lost = np.zeros(k)
        is_sure &= lost <= tolerance * square
        if not self.wants_x:  # the base's own determinant is off by ε κ²
            is_sure &= np.maximum(error * gain, self.error * weak.mu) <= self._tolerance(mu**2)
            growth = np.log(np.abs(values) * sizes**2).sum(axis=1)
            return is_sure, np.column_stack([unit[:, 0] * np.sqrt(square), growth])

        t, lam = np.split(np.where(is_sure[:, None], y / sizes, 0), [p], axis=1)
        x = self.x0 + entries.step(t, lam)
        before, after = norms(weak.d * self.x0), norms(weak.d * x)
        is_sure &= error * gain * np.maximum(before, after) <= tolerance * after
        return is_sure, x.T if q else np.hstack([x.T, t])

    def run(self, group: Candidates) -> Iterator[tuple[Array, Array]]:
        """Yield the places of some candidates, with a row of results for each.

        That is ``x``, with ``t`` if no equation ties it; or else the residual's norm and the growth
        of the log-determinant.
        """
        size, is_left = max(group.p, group.q, 1), np.ones(len(group.places), bool)
        for route, error, width in self._routes(group) if size <= WIDTH else ():
            left, count = np.flatnonzero(is_left), max(int(width / size), 1)
            for start in tracked(range(0, len(left), count), "scan"):
                block = group.some(which := left[start : start + count])
                with np.errstate(all="ignore"):  # what is not finite is not trusted
                    is_sure, results = self._solved(block, route(block), error)
                is_left[which] = ~is_sure
                yield block.places[is_sure], results[is_sure]
