"""Random chains of changes, with every public quantity judged after each step.

``python -m tests.helpers.chains FIRST LAST`` runs the seeds from FIRST to LAST, both included.
"""

import copy
import pickle
import sys
import traceback
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from woodbury_iter import PseudoinverseUpdate, RecursiveLeastSquares, edits, factorize, lstsq

from .backends import BACKENDS, DIRECT, ROOTED, Counting
from .exact import Model, double, norm
from .judge import FALSE_WARNING, INTERNAL, MAX_ITERATIONS, WRONG, Failure, Judge, watched
from .reference import random

BARE = {"bare-dense": np.asarray, "bare-sparse": sp.csr_array, "bare-operator": Counting}
STARTS = [*BACKENDS, *BARE, "stream"]
DTYPES = ["float64"] * 5 + ["complex128", "float32", "float32", "complex64"]
SHAPES = [(4, 3), (6, 3), (9, 4), (10, 6), (4, 4), (5, 1), (1, 3), (2, 4), (3, 7), (5, 8)]
MAX_STEPS = 4


class Draws:
    """The random data of one chain, which keeps to one type and one kind of entry."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.dtype = np.dtype(self.pick(DTYPES))
        self.single = np.finfo(self.dtype).bits == 32
        self.integers = self.chance(0.4)
        self.decades = self.pick([0, 0, 0, 4, 15])  # over which the columns' units spread

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def subset(self, size, most=2):
        return self.rng.permutation(size)[: self.rng.integers(1, most + 1)]

    def block(self, *shape):
        X = random(self.rng, *shape, complex_=self.dtype.kind == "c")
        return (np.round(1.3 * X) if self.integers else X).astype(self.dtype)

    def units(self, n):
        """Return powers of two, which keep exact dependencies exact."""
        return 2 ** np.round(np.log2(10) * self.decades * self.rng.uniform(-0.5, 0.5, n))

    def large(self):
        """Return a factor that takes from a fifth to nearly all of the digits."""
        return float(np.finfo(self.dtype).eps) ** -self.rng.uniform(0.2, 0.9)

    def column(self, M):
        """Return a random, zero, repeated or nearly repeated column for ``M``."""
        old, new = self.pick(M.T), self.block(len(M)) * self.units(1)
        near = old + abs(old).max(initial=0) * self.block(len(M)) / self.large()
        return self.pick([new, new, 0 * new, old, old * self.units(1), near]).astype(self.dtype)

    def rows(self, k, units):
        B = self.block(k, len(units)) * units
        B[0] *= self.pick([1, 1, 1, 1, 0, self.large()])
        return B.astype(self.dtype)

    def matrix(self, m, n):
        """Return a matrix, and the units of its columns."""
        units = self.units(n)
        A = self.rows(m, units)
        if self.chance(0.2):
            A *= self.rng.random((m, n)) < 0.6
        for _ in range(self.pick([0, 0, 1, 2])):
            A[:, self.rng.integers(n)] = self.column(A)
        if self.chance(0.1):
            A[-1] = A[0]
        return A, units

    def damp(self, units):
        """Return a number, or a vector that may have zeros."""
        level = self.pick([1.0, 1.0, 0.01, 30.0, 1 / self.large()])
        vector = level * self.pick([units, self.rng.uniform(0.5, 2, len(units))])
        some = vector * (self.rng.random(len(units)) < 0.6)
        return self.pick([level, level, level, vector, some, some, 0.0])


class Chain:
    """An operator and its model, changed together. The steps do not depend on the checks."""

    STEPS = (
        *("update", "update", "cancel", "damp", "damp", "center", "scale_rows"),
        *("append_rows", "delete_rows", "replace_rows"),
        *("append_columns", "delete_columns", "replace_columns"),
        *("like", "refactorize", "pickle", "deepcopy"),
    )

    def __init__(self, start, seed):
        self.start, self.draws = start, Draws([seed, 1])
        self.probes = Draws([seed, 2])
        self.probes.dtype = self.draws.dtype
        self.log, self.needless = [f"{start}, {self.draws.dtype}"], []
        self.begin()

    def begin(self):
        A, self.units = self.draws.matrix(*self.draws.pick(SHAPES))
        if self.draws.chance(0.3):  # any complex numbers then come with the changes
            A = A.real.copy()
        limit = {"maxiter": MAX_ITERATIONS} if self.start.startswith(("lsqr", "lsmr")) else {}
        self.first = self.base = (BACKENDS | BARE)[self.start](A, **limit)
        self.origin = A, self.units
        self.model = Model.of(A, self.draws.dtype, operator="operator" in self.start)
        self.once = partial(lstsq, self.base)  # the one-call form of the last step

    @property
    def P(self):
        known = isinstance(self.base, PseudoinverseUpdate)
        return self.base if known else PseudoinverseUpdate(self.base)

    def step(self, name):
        if not len(self.model.A) and name not in ("damp", "refactorize", "pickle", "deepcopy"):
            name = "append_rows"
        self.log.append(name)
        self.once = None
        watched(getattr(self, name))

    def _add(self, U, V):
        U, V = U.astype(self.draws.dtype), V.astype(self.draws.dtype)
        self.once = partial(lstsq, self.base, U=U, V=V)
        self.base = PseudoinverseUpdate(self.base, self._stored(U), V)
        self.model = self.model.updated(U, V)

    def _stored(self, X):
        return sp.csr_array(X) if self.draws.chance(0.2) else X

    def _edit(self, edit, *arguments, model):
        self.base, self.model = edit(self.base, *arguments), model

    def update(self):
        draws, M = self.draws, self.model.matrix
        r = draws.pick([1, 1, 2, 3])
        V = draws.block(M.shape[1], r) * self.units[:, None]
        if draws.chance(0.5):
            V[~M.any(axis=0)] = 0
        self._add(draws.block(len(M), r) * draws.pick([1, 1, 1, 1, draws.large()]), V)

    def cancel(self):
        """Subtract a column, or all but another column, or the last term that was added."""
        draws, model = self.draws, self.model
        M, j = model.matrix, draws.subset(len(self.units), 1)
        if model.U.size and draws.chance(0.4):
            self._add(-model.U[:, -1:], model.V[:, -1:])
        else:
            self._add(draws.column(M)[:, None] - M[:, j], np.eye(M.shape[1])[:, j])

    def damp(self):
        damp = self.draws.damp(self.units)
        self.log[-1] += f"={damp:.0e}" if np.ndim(damp) == 0 else "=vector"
        self.once = partial(lstsq, self.base, damp=damp)
        self.base = PseudoinverseUpdate(self.base, damp=damp)
        self.model = replace(self.model, damp=damp)

    def center(self):
        self._edit(edits.center, model=self.model.centered())

    def _some_rows(self):
        """Return a few rows, or the largest, which may be an outlier."""
        M = self.model.matrix
        largest = abs(M / self.units).max(axis=1).argmax(keepdims=True)
        return self.draws.pick([largest, self.draws.subset(len(M), 3)])

    def scale_rows(self):
        draws, rows, weights = self.draws, self._some_rows(), np.ones(len(self.model.A))
        factor = draws.pick([0, -2, 0.3, draws.large(), 1 / draws.large()])
        weights[rows] = factor = np.finfo(draws.dtype).dtype.type(factor)
        self._edit(edits.scale_rows, rows, factor, model=self.model.with_rows(np.diag(weights)))

    def append_rows(self):
        m, B = len(self.model.A), self.draws.rows(self.draws.pick([1, 1, 3]), self.units)
        model = self.model.with_rows(np.eye(m + len(B), m), np.pad(B, [(m, 0), (0, 0)]))
        self._edit(edits.append_rows, self._stored(B), model=model)

    def delete_rows(self):
        rows = self._some_rows()
        model = self.model.with_rows(np.delete(np.eye(len(self.model.A)), rows, axis=0))
        self._edit(edits.delete_rows, rows, model=model)

    def replace_rows(self):
        rows, new = self._some_rows(), np.zeros(self.model.A.shape, self.draws.dtype)
        kept = np.eye(len(new))
        kept[rows], new[rows] = 0, self.draws.rows(len(rows), self.units)
        model = self.model.with_rows(kept, new)
        self._edit(edits.replace_rows, rows, self._stored(new[rows]), model=model)

    def append_columns(self):
        n, C = len(self.units), self.draws.column(self.model.matrix)[:, None]
        self.units = np.append(self.units, self.draws.units(1))
        model = self.model.with_columns(np.eye(n, n + 1), np.pad(C, [(0, 0), (n, 0)]))
        self._edit(edits.append_columns, self._stored(C), model=model)

    def delete_columns(self):
        n = len(self.units)
        columns = self.draws.subset(n)[: n - 1]
        self.units = np.delete(self.units, columns)
        model = self.model.with_columns(np.delete(np.eye(n), columns, axis=1))
        self._edit(edits.delete_columns, columns, model=model)

    def replace_columns(self):
        j, new = self.draws.subset(len(self.units), 1), np.zeros_like(self.model.matrix)
        kept, C = np.eye(len(self.units)), self.draws.column(self.model.matrix)[:, None]
        kept[j], new[:, j] = 0, C
        self._edit(edits.replace_columns, j, C, model=self.model.with_columns(kept, new))

    def like(self):
        """Start again, from new values on the first matrix's pattern."""
        A, self.units = self.origin
        shape = self.draws.pick([A.shape, (len(A), 1)])
        A = (A * self.draws.rng.integers(1, 4, shape)).astype(A.dtype)
        earlier = factorize(self.first) if self.start in BARE else self.first
        given = self.first if self.start in BARE else earlier.A
        if isinstance(given, LinearOperator):
            self.base = factorize(Counting(A), like=earlier)
        else:
            self.base = factorize(sp.csr_array(A) if sp.issparse(given) else A, like=earlier)
        self.model = Model.of(A, self.draws.dtype, self.model.operator)

    def refactorize(self):
        self.base = self.P.refactorize()

    def pickle(self):
        self.base = pickle.loads(pickle.dumps(self.base))

    def deepcopy(self):
        self.base = copy.deepcopy(self.base)

    def _right_side(self, M):
        """Return a random vector, or one in the range of ``M`` to rounding."""
        consistent = M @ (self.probes.block(M.shape[1]) / self.units)
        free = self.probes.block(len(M))
        return self.probes.pick([free, free, consistent]).astype(self.draws.dtype)

    def _solve(self, judge, name, call, b):
        found, said = judge.attempt(name, call)
        if found is None:
            return None
        if found.x.dtype != self.draws.dtype or not found.converged:
            judge.fail(WRONG, f"{name} has type {found.x.dtype}, converged={found.converged}")
        judge.rank(f"the rank of {name}", watched(lambda: found.rank)[0])
        judge.solution(name, found.x, b, said, found.error_estimate)
        return found.x

    def check(self):
        factored = self.start in (*ROOTED, "bare-dense", "bare-sparse")
        judge = Judge(self.model, factored, built_in=self.start != "custom")
        judge.needless = self.needless
        P = watched(lambda: self.P)[0]
        self._check_solves(judge, P)
        self._check_the_rest(judge, P)

    def _check_solves(self, judge, P):
        probes, n = self.probes, len(self.units)
        b, c = self._right_side(self.model.matrix), probes.block(n)
        x, said = judge.attempt("P @ b", lambda: P @ b)
        if x is not None:
            judge.solution("P @ b", x, b, said)
        guess = probes.pick([None, None, x, probes.block(n), 1e9 * probes.block(n)])
        name = "lstsq" if guess is None else "lstsq from x0"
        self._solve(judge, name, partial(self.once or partial(lstsq, P), b, x0=guess), b)
        y, said = judge.attempt("P.H @ c", lambda: P.H @ c)
        if y is not None:
            judge.solution("P.H @ c", y, c, said, adjoint=True)

    def _check_the_rest(self, judge, P):
        truth, c = judge.truth, np.ones(len(self.units), self.draws.dtype)
        error = norm(P.matrix @ c - self.model.matrix @ c)
        judge.within("P.matrix", error, 30 * truth.eps * truth.s * norm(c))
        rank = judge.attempt("rank", lambda: P.rank)[0]
        judge.rank("rank", rank)
        self._check_gram_inverse(judge, P)
        F = judge.attempt("inverse_factor", lambda: _formed(P.inverse_factor))[0]
        if F is not None:
            judge.inverse_factor(F)
        elif judge.factored and judge.easy and truth.rank == truth.n:
            judge.fail(WRONG, "inverse_factor is None")
        readers = {"logdet": self.start in (*DIRECT, "bare-dense", "bare-sparse")}
        readers |= {"variances": True, "null_space": rank is not None}
        for name, promised in readers.items():
            try:
                value = judge.attempt(name, getattr(P, name))[0]
            except TypeError:  # the documented refusal where there is no factor
                if promised:
                    raise
                continue
            if value is not None:
                getattr(judge, name)(value)

    def _check_gram_inverse(self, judge, owner):
        c = random(self.probes.rng, len(self.units)).astype(self.draws.dtype)
        product = judge.attempt("gram_inverse", lambda: owner.gram_inverse @ c)[0]
        if product is not None:
            judge.gram_inverse(product, c)


def _formed(F):
    return None if F is None else F @ np.eye(F.shape[1])


class StreamChain(Chain):
    """A stream, and all the rows that it was given."""

    STEPS = ("add_row", "add_rows", "add_rows", "idle", "merge", "pickle", "deepcopy")

    def begin(self):
        draws, n = self.draws, self.draws.pick([1, 2, 3, 5])
        self.source, self.units = draws.matrix(12 * MAX_STEPS, n)  # its columns may be dependent
        self.window, self.fade = draws.pick([None, None, 2, 7]), draws.pick([1, 1, 0.875])
        self.prior = draws.pick([0.0, draws.damp(self.units)])
        self.log[0] += f", window={self.window}, forgetting={self.fade**2:.2f}"
        self.log[0] += ", damped" * bool(np.any(self.prior))
        options = {"window": self.window, "forgetting": self.fade**2, "damp": self.prior}
        self.base = RecursiveLeastSquares(n, **options)
        self.rows, self.values = self.source[:0], draws.block(0)
        self.add_rows()

    def step(self, name):
        self.log.append(name)
        watched(getattr(self, name))

    def _noted(self, rows):
        values = self._values(rows)
        self.rows, self.values = np.vstack([self.rows, rows]), np.append(self.values, values)
        return rows, values

    def _values(self, rows):
        consistent = (rows @ (1 / self.units)).astype(rows.dtype)
        return self.draws.pick([self.draws.block(len(rows)), consistent])

    def _next(self, k):
        self.source = np.roll(self.source, k, axis=0)
        return self.draws.pick([self.source[:k], self.source[:k], self.draws.rows(k, self.units)])

    def add_row(self):
        rows, values = self._noted(self._next(1))
        self.base.add(rows[0], values[0])

    def add_rows(self):
        self.base.add(*self._noted(self._next(self.draws.pick([2, 5, 9]))))

    def idle(self):
        """Add rows of zeros, enough to pass the end of a block."""
        self.base.add(*self._noted(np.zeros((35, len(self.units)), self.draws.dtype)))

    def merge(self):
        if self.window or self.fade != 1:
            return self.add_rows()
        other = RecursiveLeastSquares(len(self.units), damp=self.draws.pick([0.0, 1.0]))
        other.add(*self._noted(self._next(4)))
        self.base.merge(other)

    def check(self):
        stream, seen = self.base, len(self.rows)
        count = min(seen, self.window or seen)
        weights = self.fade ** np.arange(count - 1.0, -1, -1)
        rows, b = self.rows[-count:], weights * double(self.values[-count:])
        # One row of zeros stands for all of them, which keeps the model small.
        live = rows.any(axis=1)
        model = Model.of(rows[live], self.draws.dtype)
        model = model.with_rows(np.vstack([np.diag(weights[live]), np.zeros(live.sum())]))
        b = np.append(b[live], norm(b[~live]))
        judge = Judge(replace(model, damp=self.prior * self.fade**seen))
        judge.needless = self.needless

        if stream.count != count:
            judge.fail(WRONG, f"count is {stream.count}, not {count}")
        self._solve(judge, "solve", stream.solve, b)
        self._check_gram_inverse(judge, stream)
        judge.residual_norm(judge.attempt("residual_norm", lambda: stream.residual_norm)[0], b)


# The share of the chains in which a right answer may get a warning.
NEEDLESS_SHARE = 0.03


def begin_chain(start, seed):
    return (StreamChain if start == "stream" else Chain)(start, seed)


def start_of(seed):
    return STARTS[seed % len(STARTS)]


def steps_of(chain, seed):
    rng = np.random.default_rng(seed)
    return rng.choice(chain.STEPS, rng.integers(1, MAX_STEPS + 1)).tolist()


def run_chain(seed):
    """Return "right" or one of `judge.FAILURES`, and the backend, the steps and what failed."""
    log = [start_of(seed)]
    try:
        chain = watched(partial(begin_chain, start_of(seed), seed))[0]
        log = chain.log
        if chain.probes.chance(0.3):  # the first matrix has had the most tests elsewhere
            chain.check()
        for name in steps_of(chain, seed):
            chain.step(name)
            chain.check()
    except Failure as failure:
        return failure.outcome, f"{' → '.join(log)}: {failure.detail}"
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}:{frame.lineno}"
        return INTERNAL, f"{' → '.join(log)}: {error!r} at {place}"
    return FALSE_WARNING if chain.needless else "right", " → ".join(log + chain.needless[:1])


def main(first, last):
    counts = Counter()
    for seed in range(first, last + 1):
        outcome, detail = run_chain(seed)
        counts[outcome] += 1
        if outcome != "right":
            print(f"{seed}: {outcome}: {detail}", flush=True)
    print(dict(counts.most_common()))
    needless = counts.pop(FALSE_WARNING, 0)
    return counts["right"] != counts.total() or needless > NEEDLESS_SHARE * (last + 1 - first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
