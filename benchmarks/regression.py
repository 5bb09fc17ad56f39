"""Regression by updates, against statsmodels, scikit-learn and refits."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm

from woodbury_iter.regression import fit, rolling

from . import problems
from .harness import Run, Timed, data, isolated, progress
from .problems import Array, Problem, dummies, error, krylov, opposed, superlu, twins
from .report import Ratio, Row, Seconds, Table, target

# pandas, statsmodels and scikit-learn are imported where they are used, so that they do not
# count in the peak memory of processes that have no need of them.


def _with_ones(X: Array) -> Array:
    return np.column_stack([np.ones(len(X)), X])


def _refits(X: Array, y: Array, subsets: list[Any]) -> Array:
    """Return LAPACK's slopes on each subset of the rows."""
    return np.array([np.linalg.lstsq(_with_ones(X[rows]), y[rows])[0][1:] for rows in subsets])


def _sample(count: int, size: int) -> Array:
    return np.linspace(0, count - 1, size).astype(int)


def _duel(ours: Timed, peer: Timed, bound: float, sample: Array, reference: Array) -> Row:
    return {
        "ours": ours.seconds,
        "statsmodels": peer.seconds,
        "speed-up": target(Ratio(peer.seconds / ours.seconds), "≥", bound),
        "our error": error(ours.value[sample], reference),
        "its error": error(peer.value[sample], reference),
    }


def leave_one_out(run: Run) -> Iterator[Table]:
    import pandas as pd
    from statsmodels.regression.linear_model import OLS

    frame = pd.read_csv(data("tables/diamonds.csv.gz")).sample(run.size(3000, 300), random_state=0)
    y = np.log(frame.pop("price").to_numpy(float))
    X, sample = pd.get_dummies(frame, drop_first=True).to_numpy(float), _sample(len(y), 20)
    ours = run.time(lambda: fit(X, y).leave_out())
    peer = run.time(lambda: OLS(y, _with_ones(X)).fit().get_influence().params_not_obsi[:, 1:])
    reference = _refits(X, y, [np.arange(len(y)) != row for row in sample])
    yield Table(
        "Leave-one-out coefficients on diamonds, {:,}×{}".format(*X.shape),
        [_duel(ours, peer, 100, sample, reference)],
        f"Both include the first fit. Errors are against LAPACK's refits for {len(sample)} rows.",
    )


def _by_lsmr(X: sp.csr_array, y: Array) -> Array:
    scales = 1 / norm(X, axis=0)
    return scales * krylov("lsmr", X @ sp.diags_array(scales), y)[0]


def _by_superlu(X: sp.csr_array, y: Array) -> Array:
    X = X[:, :-1]  # one dummy less gives full rank
    return superlu(X.T @ X)(X.T @ y)


def _by_cholmod(X: sp.csr_array, y: Array) -> Array:
    from cvxopt import cholmod, matrix, spmatrix

    X = X[:, :-1]
    G, x = sp.tril(X.T @ X, format="csc").tocoo(), matrix(X.T @ y)
    cholmod.linsolve(spmatrix(G.data, G.row.astype(int), G.col.astype(int)), x)
    return np.ravel(x)


def _exact(X: sp.csr_array, y: Array) -> Array:
    X = X[:, :-1]
    problem = Problem(X, y, np.zeros((len(y), 0)), np.zeros((X.shape[1], 0)))
    return problem.reference(problems.cholesky((X.T @ X).toarray()))


def leave_groups_out(run: Run) -> Iterator[Table]:
    frame, slopes = problems.insteval(run), [0, 1]
    covariates = sp.csr_array(frame[["service", "lectage"]].to_numpy(float))
    X = sp.hstack([covariates, dummies(frame.s, frame.d)], format="csr")
    y, groups = frame.y.to_numpy(float), frame.s.to_numpy()
    students = np.unique(groups)
    sample, subsets = _sample(len(students), 4), []
    for student in students[sample]:
        kept = X[groups != student]
        subsets.append((kept[:, np.unique(kept.indices)], y[groups != student]))

    def refit(method: Callable[[sp.csr_array, Array], Array]) -> Array:
        return np.array([method(*subset)[slopes] for subset in subsets])

    peers = {"lsmr, columns scaled": _by_lsmr, "SuperLU": _by_superlu}
    peers |= {"CHOLMOD": _by_cholmod} if find_spec("cvxopt") else {}
    reference, rows = refit(_exact), list[dict[str, Any]]()
    for name, peer in progress(peers.items()):
        seconds, coef = run.time(refit, peer)
        each, wrong = Seconds(seconds / len(sample)), error(coef, reference)
        rows.append({"method": f"refit by {name}", "per group": each, "error": wrong})
    fastest = min(row["per group"] for row in rows)
    for name, columns in {"all coefficients": None, "the two slopes": slopes}.items():
        seconds, coef = run.time(lambda c: fit(X, y).leave_out(groups, columns=c), columns)
        each = Seconds(seconds / len(students))
        rows.append(
            {
                "method": f"`leave_out`, {name}",
                "per group": each,
                "error": error(coef[sample][:, slopes], reference),
                "over the fastest refit": target(Ratio(fastest / each), "≥", 20),
            }
        )
    yield Table(
        "InstEval without each of {:,} students, {:,}×{:,}".format(len(students), *X.shape),
        rows,
        "The model has two slopes, and student and lecturer dummies. `leave_out` does every "
        f"group and includes the first fit; the refits are timed on a sample of {len(sample)}. "
        "Errors are of the slopes on that sample, against solutions refined in extended precision.",
    )


def _windows(run: Run, m: int, n: int, window: int, bound: float) -> Row:
    from statsmodels.regression.rolling import RollingOLS

    X, rng = problems.gaussian(m, n), np.random.default_rng(1)
    y, design = 1 + X @ rng.standard_normal(n) + rng.standard_normal(m), _with_ones(X)
    ours = run.time(lambda: rolling(X, y, window).coef)
    peer = run.time(
        lambda: RollingOLS(y, design, window).fit(params_only=True).params[window - 1 :, 1:]
    )
    sample = _sample(m - window + 1, 10)
    reference = _refits(X, y, [slice(start, start + window) for start in sample])
    return {"data": f"{m:,}×{n}", "window": window} | _duel(ours, peer, bound, sample, reference)


def windows(run: Run) -> Iterator[Table]:
    sizes = run.size(
        [(100_000, 5, 250, 1), (3000, 200, 1000, 3)], [(200, 5, 30, 1), (120, 20, 60, 3)]
    )
    yield Table(
        "`rolling` against `RollingOLS(...).fit(params_only=True)`",
        [_windows(run, *size) for size in progress(sizes)],
        "Errors are against LAPACK's refits of 10 windows, from the first to the last.",
    )


def _fixed_effects(m: int, levels: tuple[int, int]) -> tuple[sp.csr_array, Array, Array]:
    """Return a design of three slopes and two factors, ``y``, and the least-norm coefficients."""
    rng = np.random.default_rng(0)
    factors = (twins(rng.permutation(m // 2) % count) for count in levels)
    slopes = sp.csr_array(twins(rng.standard_normal((m // 2, 3))))
    X, effects = sp.hstack([slopes, dummies(*factors)], format="csr"), map(rng.random, levels)
    coef = np.concatenate([rng.standard_normal(3), *(each - each.mean() for each in effects)])
    return X, 1 + X @ coef + opposed(rng, m), coef


def _fit_large(run: Run, m: int, levels: tuple[int, int], tol: float | None) -> Row:
    """Fit by scikit-learn at tolerance ``tol``, or by this library if that is None."""
    X, y, coef = _fixed_effects(m, levels)
    if tol is None:
        seconds, found = run.time(lambda: fit(X, y).coef, once=True)
    else:
        from sklearn.linear_model import LinearRegression

        seconds, found = run.time(lambda: LinearRegression(tol=tol).fit(X, y).coef_, once=True)
    return {"time": seconds, "error": error(found, coef)}


def large(run: Run) -> Iterator[Table]:
    m, levels = run.size((5_000_000, (99_000, 1000)), (4000, (90, 10)))
    methods = {"`fit`": None} | {f"`LinearRegression(tol={tol})`": tol for tol in (1e-6, 1e-14)}
    rows: list[dict[str, Any]] = []
    for name, tol in progress(methods.items()):
        row, memory = isolated(_fit_large, run, m, levels, tol)
        peak = target(memory, "≤", 4e9) if tol is None else memory
        rows.append({"method": name} | row | {"peak memory": peak})
    yield Table(
        f"One fit: {m:,} rows, three slopes and {levels[0]:,} + {levels[1]:,} dummies",
        [row | {"time ÷ ours": Ratio(row["time"] / rows[0]["time"])} for row in rows],
        "Each runs in a fresh process, whose memory includes the data. scikit-learn's default "
        "tolerance is 1e-6. Rows come in equal pairs with opposite noise, so errors are against "
        "the exact coefficients.",
    )


CASES = {case.__name__: case for case in (leave_one_out, leave_groups_out, windows, large)}
