"""`choose_damp`: check the arguments, pick the way to evaluate a λ, and search."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._core import problem_of
from .._matrices import inputs
from .._matrices.base import Matrix
from .._matrices.real_form import RealForm, form_of
from .._matrices.stored import Dense, Sparse
from .._support import memory
from .._support.linalg import Array, probes
from .._support.progress import tracked
from .._support.results import warn
from .dense import Decomposed
from .family import Family, length
from .krylov import Bidiagonalized, Iterated
from .search import Search
from .sparse import Factored

# Entries of [A; L] up to which any matrix is formed. Its SVD takes a fraction of a second, gives
# exact traces, and does not square the condition number.
SMALL = 2**19
# Bytes that a decomposition needs for each entry of a triangular factor: twelve arrays of doubles.
DECOMPOSITION_BYTES = 96


@dataclass(frozen=True, eq=False)
class DampChoice:
    """What `choose_damp` returns; its docstring describes the fields."""

    damp: float
    x: Array
    damps: Array
    scores: Array
    residual_norms: Array
    penalty_norms: Array


def _family(A: Matrix, L: Matrix | None, b: Array, method: str) -> Family:
    """Choose by the size and storage of the matrices. What would not fit in memory iterates."""
    m, n = A.shape
    if (m if L is None else m + max(n, L.shape[0])) * n <= SMALL:
        return Decomposed(A if A.explicit else _formed(A), L, b, method)
    if isinstance(A.split()[0][0], Sparse):
        if L is None or L.explicit:
            with suppress(memory.TooLarge):
                return Factored(A, L, b, method)
    elif A.explicit and DECOMPOSITION_BYTES * n * (min(m, n) if L is None else n) < memory.budget():
        return Decomposed(A, L, b, method)
    return Bidiagonalized(A, b, method) if L is None else Iterated(A, L, b, method)


def _formed(operator: Matrix) -> Matrix:
    formed = Dense(operator.dense())
    formed.roundoff = operator.roundoff
    return formed


def _as_penalty(penalty: Any, n: int, form: RealForm) -> Matrix:
    """Check the penalty, and let it act on the real unknowns of a real-linear operator."""
    L = inputs.as_matrix(penalty, "penalty")
    if form_of(L).parts:
        raise TypeError("penalty must be linear over the complex numbers, or real")
    if L.shape[1] != n or not L.shape[0]:
        raise ValueError(f"penalty must have {n} columns and some rows, but has shape {L.shape}")
    if not form.parts:
        return L
    real = LinearOperator(
        (2 * L.shape[0], n * form.parts[1]),
        lambda x: form.split(L.matmat(form.join(x.reshape(-1, 1), 1)), 0),
        lambda y: form.split(L.rmatmat(form.join(y.reshape(-1, 1), 0)), 1),
        dtype=float,
    )
    return inputs.as_operator(real, "penalty")


def _as_candidates(damps: Any) -> list[float]:
    array = inputs.as_array(damps, "damps")
    if array.ndim != 1 or not array.size:
        raise ValueError(f"damps must be a list of candidates, but has shape {array.shape}")
    if inputs.as_damping(array, len(array), "damps") is None or not array.all():
        raise ValueError("damps must be positive; for a damp of 0, call lstsq")
    return [float(damp) for damp in array]


def _as_noise(noise: Any, method: str) -> float:
    if (noise is None) == (method == "discrepancy"):
        raise ValueError(
            "noise, the norm of the error in b, goes with method='discrepancy' and no other, "
            f"but noise is {noise!r} and method is {method!r}"
        )
    return 0.0 if noise is None else inputs.as_number(noise, "noise")


def _best(search: Search, given: list[float] | None) -> float:
    """Return the best candidate, with a warning if a better one may have been missed."""
    if given is None:
        search.run()
    unknown = [damp for damp in tracked(given or [], "candidates") if np.isnan(search.score(damp))]
    cause = "the damped problem is too ill-conditioned there for a sparse factor or an iteration"
    if not search.known():
        raise np.linalg.LinAlgError(f"none of the damps has a score: {cause}; pass a dense matrix")
    if unknown:
        warn(f"{len(unknown)} of the damps have the score NaN: {cause}", UserWarning)
    best = search.best()
    if len(search.points) > 1 and (end := search.end()):
        advice = "widen damps" if given else "look at the scores"
        place = f"is at an end of the candidates: none scores better than the {end}"
        warn(f"the best damp, {best:.3g}, {place}; {advice}", UserWarning)
    return best


def choose_damp(
    base: Any,
    b: Any,
    *,
    penalty: Any = None,
    method: str = "gcv",
    noise: float | None = None,
    damps: Any = None,
) -> DampChoice:
    """Choose λ in ``min ‖b − Â x‖² + λ²‖L x‖²``, and solve that problem.

    Parameters
    ----------
    base : AtASolver, matrix, LinearOperator or PseudoinverseUpdate
        ``Â``, of any shape and rank. Any ``damp`` of its own is replaced.
    b : (m,) array_like
        The right-hand side.
    penalty : (p, n) array_like, sparse or LinearOperator, optional
        ``L``, such as a matrix of differences. The default is the identity.
    method : {"gcv", "lcurve", "discrepancy"}
        The score to minimise. For ``r = b − Â x`` and ``Â x = H b``, these are
        ``m ‖r‖² / (m − trace H)²``, minus the curvature of ``(log ‖r‖, log ‖L x‖)``, and
        ``|‖r‖ − noise|``. For a large operator the trace is estimated, with a fixed seed.
        A minimum of GCV that nearly interpolates the data yields to a much smoother local minimum,
        unless its score is significantly lower.
    noise : float, optional
        The norm of the error in ``b``, which ``"discrepancy"`` needs.
    damps : (k,) array_like, optional
        Positive candidates for λ. By default they are searched for.

    Returns
    -------
    DampChoice
        The best ``damp`` and its solution ``x``, which is as accurate as that of `lstsq`. The
        arrays ``damps``, ``scores``, ``residual_norms`` and ``penalty_norms`` have one entry for
        each candidate, in the order given or else by increasing λ.

    Warns
    -----
    UserWarning
        If the best candidate is at an end, or a given one is too ill-conditioned to be scored.

    Examples
    --------
    >>> from woodbury_iter import choose_damp
    >>> choice = choose_damp([[1], [1], [1], [1]], [1, 3, 1, 3], method="discrepancy", noise=8**0.5)
    >>> round(choice.damp, 6), choice.x.round(6)
    (2.0, array([1.]))
    """
    inputs.check_choice(method, "method", ("gcv", "lcurve", "discrepancy"))
    level, given = _as_noise(noise, method), None if damps is None else _as_candidates(damps)
    if problem := problem_of(base):
        A, dtype, form = problem.matrix, problem.dtype, problem.plan.form
    else:
        A, dtype = inputs.as_base(base)
        form = form_of(A)
    m, n = form.shape(A)
    if not (m and n):
        raise ValueError(f"base must have rows and columns, but has shape {m, n}")
    B, ndim = inputs.as_right_side(b, "b", m)
    if B.shape[1] != 1:
        raise ValueError(
            f"b must be one right-hand side, but has shape {B.shape}; pass one column at a time"
        )
    inputs.check_finite(B, "b")
    L = None if penalty is None else _as_penalty(penalty, n, form)
    data = form.inward(B, 0).dense()
    if form.parts and not (data[1::2].any() or A.matmat(probes(A.shape[1], 1))[1::2].any()):
        A, data = A.rows(slice(0, None, 2)), data[::2]  # imaginary parts that are not data

    size = length(data) or 1.0
    search = Search(_family(A, L, data / size, method), level / size)
    damp = _best(search, given)
    X = form.join(size * search.family.solution(damp), 1)
    precision = np.finfo(np.promote_types(dtype, B.dtype)).dtype
    X = X.astype(np.promote_types(precision, np.complex64) if X.dtype.kind == "c" else precision)
    x = X[:, 0] if ndim == 1 else X
    tried = given or search.known()
    unit = {"gcv": size * size, "lcurve": 1.0, "discrepancy": size}[method]
    scores = np.array([unit * float(search.score(each)) for each in tried])
    residuals, penalties = size * np.array([search.points[each][:2] for each in tried]).T
    return DampChoice(float(damp), x, np.array(tried), scores, residuals, penalties)
