"""Sparse Cholesky factorisation of ``AᴴA``.

A singular Gram matrix often factorises without complaint, and squaring loses the singular
values below √ε. So the scaled Gram matrix is shifted by a few roundoffs, and the directions
in which the shift matters are taken out of the factor and judged against ``A`` itself.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._matrices.base import Matrix
from .._matrices.inputs import as_base, check_choice
from .._matrices.proxies import Surrogate
from .._matrices.stored import Sparse
from .._matrices.updated import foldable
from .._methods.factorization import Change
from .._methods.product_form import Core, Reflector
from .._methods.pseudoinverse import Settings
from .._methods.square_root.certificate import weak_directions
from .._methods.square_root.factorization import SquareRoot, embedded
from .._problem.fallbacks import Backend
from .._support import memory
from .._support.linalg import EPS, Array, adjoint, estimate_norm, nonzero
from .._support.results import CheckFailed
from . import sparsity
from .base import Solver, require_entries, settings_for
from .engines import Cholmod, SuperLU, has_cholmod

# Shifts to try, in roundoffs of the Gram matrix. Very long columns can need the larger ones.
SHIFTS = (8, 800, 80_000)
# Eigenvalues within this factor of the shift are suspects, which leaves a defect of 1e-3.
SHIFT_MATTERS = 1e3
# SuperLU holds L and U, and then L again, each with its indices.
BYTES_PER_ENTRY = 48


def memory_limit() -> sparsity.Cost:
    return sparsity.Cost(memory.budget() / BYTES_PER_ENTRY, np.inf)


def tall_entries(matrix: Matrix) -> sp.csr_array:
    """Return the sparse matrix whose Gram matrix would be factorised."""
    light = foldable(matrix)[0]
    return (light if matrix.shape[0] >= matrix.shape[1] else light.adjoint()).sparse()


@dataclass(frozen=True)
class _Unscaled:
    """``D⁻¹`` times an inverse factor of the scaled matrix."""

    core: Core
    d: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.core.shape

    def apply(self, Y: Array) -> Array:
        return self.core.apply(Y) / self.d

    def apply_adjoint(self, X: Array) -> Array:
        return self.core.apply_adjoint(X / self.d)


def factor_by_cholesky(engine: type[Any], matrix: Matrix, settings: Settings) -> SquareRoot:
    """Factorise, leaving out dense rows and bringing them back as an update."""
    A = matrix.sparse()
    dense = sparsity.dense_rows(A)
    if not dense.any():
        return _factor(engine, matrix, A, settings)
    light, V = Surrogate(Sparse(A[~dense]), matrix), adjoint(A[dense].toarray())
    appended = Change(light, matrix, None, V, known=(np.zeros_like(V), np.eye(V.shape[1])))
    return _factor(engine, light, light.sparse(), settings).updated(appended)


def _factor(engine: type[Any], matrix: Matrix, A: sp.csr_array, settings: Settings) -> SquareRoot:
    scales, n = matrix.scales, A.shape[1]
    live = np.bincount(A.indices[A.data != 0], minlength=n) > 0
    if not live.any():
        return SquareRoot.of_zero(matrix, settings)
    scaled = sp.csr_array((A.data / nonzero(scales)[A.indices], A.indices, A.indptr), shape=A.shape)
    G = sparsity.gram(scaled if live.all() else scaled[:, live])
    size = max(1.0, estimate_norm(G.dot, G.dot, G.shape[0]))
    for roundoffs in SHIFTS:
        shift = roundoffs * EPS * size
        try:
            core = engine(sparsity.narrow(sp.csc_array(G + shift * sp.eye_array(G.shape[0]))))
        except ArithmeticError:
            continue
        except MemoryError as error:
            raise CheckFailed(
                "the sparse factor does not fit in memory, or in SuperLU's 7e7 entries "
                "(the extra [cholmod] has no such limit)"
            ) from error
        factor = embedded(_Unscaled(core, scales[live, None]), live, scales)
        Y = weak_directions(factor.F, scales, np.sqrt(SHIFT_MATTERS * shift), np.sqrt(shift))
        rest = replace(factor, F=factor.F.splice(Reflector(Y)))
        try:
            return SquareRoot.certified(matrix, rest, factor.F.apply(Y), settings)
        except CheckFailed:
            continue
    raise CheckFailed("the Gram matrix is too ill-conditioned for Cholesky")


class SparseCholesky(Solver):
    """Backend by sparse Cholesky factorisation of ``AᴴA``.

    It suits sparse ``A`` whose factor has modest fill: meshes, networks, fixed effects. A few
    dense rows are split off and handled as an update.

    Parameters
    ----------
    A : (m, n) sparse or array_like
    engine : {"auto", "superlu", "cholmod"}
        CHOLMOD comes with the extra ``cholmod``; ``"auto"`` takes it where it is installed.
    rcond : float, optional
        As for `DenseQR`; it refers to singular values of ``A``, not of ``AᴴA``.
    """

    def __init__(self, A: Any, *, engine: str = "auto", rcond: float | None = None) -> None:
        check_choice(engine, "engine", ("auto", "superlu", "cholmod"))
        if engine == "auto":
            engine = "cholmod" if has_cholmod() else "superlu"
        elif engine == "cholmod" and not has_cholmod():
            raise ImportError(
                "engine='cholmod' needs cvxopt: install woodbury-iter with the extra [cholmod]"
            )
        matrix, dtype = as_base(A)
        require_entries(matrix, "SparseCholesky")
        settings = settings_for(matrix, dtype, rcond)
        cost = sparsity.cholesky_cost(tall_entries(matrix), memory_limit(), memory_limit())
        what = f"SparseCholesky on A of shape {matrix.shape}"
        memory.require(BYTES_PER_ENTRY * cost.entries, what, "use LSQR or LSMR")
        self._start(A, matrix, dtype, cholesky_backend(matrix, settings, engine))


def cholesky_backend(matrix: Matrix, settings: Settings, engine: str) -> Backend:
    prepare = partial(factor_by_cholesky, Cholmod if engine == "cholmod" else SuperLU)
    split = int(sparsity.dense_rows(tall_entries(matrix)).sum())
    note = f"engine {engine}" + (f"; {split} dense rows split off" if split else "")
    return Backend("SparseCholesky", settings, prepare, foldable, note=note)
