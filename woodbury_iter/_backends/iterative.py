"""LSQR and LSMR: backends that need only products with ``A`` and ``Aᴴ``."""

from functools import partial
from typing import Any, ClassVar

from .._factors.krylov import lsmr, lsqr
from .._matrices.base import Matrix
from .._matrices.inputs import (
    as_base,
    as_count,
    as_number,
    as_seed,
)
from .._matrices.real_form import form_of
from .._methods.base import Preconditioner
from .._methods.given import Given, as_map, require_order
from .._methods.jacobi import divide_twice
from .._solve import quantities
from .._solve.given import new_problem
from .._solve.plan import Choice
from .._solve.solve import known_rank
from .._support.linalg import Array, Map, double, fill_zeros
from .base import Solver


def _definite(M: Map, d: Array, C: Array) -> Array:
    """Add Jacobi's preconditioner, so weakly that it at most doubles the condition number."""
    return M(C) + divide_twice(d[:, None], C)


def _as_recipe(preconditioner: Any, matrix: Matrix) -> Preconditioner | Given | str | None:
    is_automatic = isinstance(preconditioner, str) and preconditioner == "auto"
    if preconditioner is None or is_automatic or isinstance(preconditioner, Preconditioner):
        return preconditioner
    form = form_of(matrix)
    n = form.shape(matrix)[1]
    if not isinstance(preconditioner, Solver):
        M = as_map(preconditioner, n, double(form.dtype(matrix.dtype)), form)
        return Given(M, matrix, repr(preconditioner))
    old = preconditioner._problem  # whose solve_gram could be a whole iteration
    require_order((old.matrix.shape[1],) * 2, matrix.shape[1])
    if (lent := quantities.preconditioner(old, is_factored=True)) is None:
        raise ValueError(
            f"preconditioner is {preconditioner!r}, which has no factor or preconditioner to lend; "
            "pass SparseCholesky(old), or IncompleteCholesky()"
        )
    if known_rank(old) not in (
        None,
        matrix.shape[1],
    ):  # the new matrix may reach into the null space of the old
        lent = partial(_definite, lent, old.system.scaled_norm * fill_zeros(old.system.scales))
    return Given(lent, matrix, repr(preconditioner))


class _Iterative(Solver):
    _krylov: ClassVar[Any]
    _name: ClassVar[str]

    def __init__(
        self,
        A: Any,
        *,
        preconditioner: Any = "auto",
        maxiter: int | None = None,
        rcond: float | None = None,
        rng: Any = 0,
        gtol: float | None = None,
    ) -> None:
        matrix, dtype = as_base(A, keep=True)
        options: dict[str, Any] = {
            "krylov": type(self)._krylov,
            "rcond": rcond,
            "seed": as_seed(rng),
        }
        options["maxiter"] = None if maxiter is None else as_count(maxiter, "maxiter")
        options["gtol"] = None if gtol is None else as_number(gtol, "gtol", below=1)
        is_chosen = not (preconditioner is None or isinstance(preconditioner, str))
        recipe, passed = (
            _as_recipe(preconditioner, matrix),
            type(preconditioner).__name__ * is_chosen,
        )
        choice = Choice(self._name, preconditioner=recipe, passed=passed)
        self._start(A, new_problem(matrix, dtype, choice, **options))


class LSQR(_Iterative):
    """Backend by preconditioned LSQR, for sparse or matrix-free ``A``.

    An update updates the preconditioner, and then one Krylov solve runs on ``A + U Vᴴ``.

    Parameters
    ----------
    A : (m, n) array_like, sparse or LinearOperator
        The matrix, which is copied. An operator is refused if its products change.
    preconditioner : "auto", None, a recipe, LinearOperator, function or AtASolver
        The recipes are `Sketch`, `Jacobi`, `IncompleteCholesky` and `AMG`. Anything else must
        approximate ``(AᴴA)⁻¹``, and be Hermitian positive definite. A backend lends its factor.
    maxiter : int, optional
        Iterations that one solve may take before it raises `ConvergenceError`. The default
        is 20,000, or 4 min(m, n) if that is more.
    rcond : float, optional
        As for `DenseQR`.
    rng : seed, Generator or None
        Source of a sketch's randomness. None draws fresh entropy.
    gtol : float, optional
        Run the method once and do nothing else, until ``‖Âᴴr‖ / ‖r‖ ≤ gtol ‖Âᴴb‖ / ‖b‖`` or
        ``‖r‖ ≤ gtol ‖b‖``. There is no estimate, and a preconditioner may forgo the least norm.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import aslinearoperator
    >>> from woodbury_iter import LSQR, lstsq
    >>> solver = LSQR(aslinearoperator(np.array([[1, 0], [0, 1], [1, 1]])))
    >>> lstsq(solver, [1, 2, 6]).x.round(8)
    array([2., 3.])
    """

    _krylov, _name = staticmethod(lsqr), "LSQR"


class LSMR(_Iterative):
    """Backend by LSMR, whose ``Aᴴr`` falls monotonically in the norm of the preconditioner.

    Parameters
    ----------
    A : (m, n) array_like, sparse or LinearOperator
        The matrix, which is copied. An operator is refused if its products change.
    preconditioner : "auto", None, a recipe, LinearOperator, function or AtASolver
        As for `LSQR`.
    maxiter : int, optional
        Iterations that one solve may take, as for `LSQR`.
    rcond : float, optional
        As for `DenseQR`.
    rng : seed, Generator or None
        Source of a sketch's randomness. None draws fresh entropy.
    gtol : float, optional
        The stopping rule of a single run, as for `LSQR`.

    Examples
    --------
    >>> from woodbury_iter import LSMR, lstsq
    >>> solver = LSMR([[1, 0], [0, 1], [1, 1]])
    >>> lstsq(solver, [1, 2, 6]).x.round(8)
    array([2., 3.])
    """

    _krylov, _name = staticmethod(lsmr), "LSMR"
