"""LSQR and LSMR: backends that need only products with ``A`` and ``Aᴴ``."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from .._inputs import as_count, as_matrix, as_operator, as_seed
from .._linalg import Array, Map
from .._matrices.real_form import RealForm
from .._preconditioners import auto
from .._preconditioners.base import Preconditioner
from .._solve import krylov
from .._work.base import Method
from .._work.preconditioned import Plain
from .base import AtASolver, Backend, Given
from .custom import UserSolve, prepare_given


def _in_real_form(M: Map, form: RealForm, C: Array) -> Array:
    return form.split(M(form.join(C, 1)), 1)


def _as_map(preconditioner: Any, n: int, form: RealForm) -> Map:
    M: Map
    if isinstance(preconditioner, AtASolver):
        solve = UserSolve(preconditioner, "preconditioner", form)
        shape, M = (solve.n, solve.n), solve
    elif hasattr(preconditioner, "shape"):
        wrap = as_operator if hasattr(preconditioner, "matvec") else as_matrix
        matrix = wrap(preconditioner, "preconditioner")
        shape, M = matrix.shape, partial(_in_real_form, matrix.matmat, form)
    else:
        raise (ValueError if isinstance(preconditioner, str) else TypeError)(
            "preconditioner must be 'auto', None, Sketch(), Jacobi(), AMG(), a LinearOperator "
            f"or an AtASolver, not {preconditioner!r}"
        )
    if shape != (n, n):
        raise ValueError(f"preconditioner must be {n}×{n} like inv(A.H @ A), but has shape {shape}")
    return M


class _Iterative(Backend):
    _krylov: ClassVar[Any]

    def __init__(
        self,
        A: Any,
        *,
        preconditioner: Any = "auto",
        maxiter: int | None = None,
        rcond: float | None = None,
        rng: Any = 0,
    ) -> None:
        given, seed, reason = Given.of(A), as_seed(rng), ""
        maxiter = None if maxiter is None else as_count(maxiter, "maxiter")
        settings = given.settings(rcond, krylov=type(self)._krylov, maxiter=maxiter, seed=seed)
        if isinstance(preconditioner, str) and preconditioner == "auto":
            preconditioner, reason = auto.choose(given.matrix)
        method = Method(type(self).__name__, settings, Plain, direct=False, flips=False)
        if isinstance(preconditioner, Preconditioner):
            preconditioner._check(given.matrix)
            prepare, fold = preconditioner._prepare, preconditioner._fold
            method = replace(method, prepare=prepare, fold=fold, flips=True)
        elif preconditioner is not None:
            M = _as_map(preconditioner, given.form.shape(given.matrix)[1], given.form)
            method = replace(
                method, prepare=partial(prepare_given, M, given.matrix, None), fold=None
            )
        if preconditioner is not None and not reason:
            method = replace(method, passed=type(preconditioner).__name__)
        note = f"preconditioner {preconditioner!r}" + (f", as {reason}" if reason else "")
        super().__init__(given, method, note)


class LSQR(_Iterative):
    """Backend by preconditioned LSQR, for sparse or matrix-free ``A``.

    An update updates the preconditioner, and then one Krylov solve runs on ``A + U Vᴴ``.

    Parameters
    ----------
    A : (m, n) array_like, sparse or LinearOperator
    preconditioner : "auto", None, Sketch, Jacobi, AMG, LinearOperator or AtASolver
        The last two must approximate ``(AᴴA)⁻¹``, and be Hermitian positive definite.
    maxiter : int, optional
        Iterations that one solve may take before it raises `ConvergenceError`. The default
        is 20,000, or 4 min(m, n) if that is more.
    rcond : float, optional
        As for `DenseQR`.
    rng : seed, Generator or None
        Source of a sketch's randomness. None draws fresh entropy.
    """

    _krylov = staticmethod(krylov.lsqr)


class LSMR(_Iterative):
    """Backend by preconditioned LSMR, whose ``‖Aᴴr‖`` falls monotonically.

    The parameters are those of `LSQR`.
    """

    _krylov = staticmethod(krylov.lsmr)
