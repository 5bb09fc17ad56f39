"""Preconditioning by an incomplete Cholesky factor of ``AᴴA``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp

from .._factors.balanced import Balanced
from .._factors.base import Factor, Settings
from .._factors.iterative import Iterative
from .._factors.maps import Outer, Product, over
from .._matrices.base import Matrix
from .._matrices.change import split_updates
from .._matrices.inputs import as_number
from .._matrices.stored import Sparse
from .._matrices.updated import split_sparse
from .._sparse import sparsity
from .._sparse.gram import Gram, split_dense_rows
from .._sparse.incomplete import incomplete_cholesky
from .._sparse.substitution import root
from .base import Method, Preconditioner, require_entries


@dataclass(frozen=True)
class IncompleteCholesky(Preconditioner):
    """Precondition by an incomplete Cholesky factor of the scaled and shifted ``AᴴA``.

    It suits any sparse matrix whose complete factor is too large. The shift is raised until the
    factor is positive definite, and the backend's ``repr`` gives it, with the number of entries.

    Parameters
    ----------
    drop_tol : float
        Entries of the factor below this share of their column are dropped.
    fill_factor : float
        The most entries that the factor may have, as a multiple of those of ``AᴴA``.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from woodbury_iter import LSQR, IncompleteCholesky, lstsq
    >>> A = sp.csr_array([[1, 0], [0, 1], [1, 1]])
    >>> lstsq(LSQR(A, preconditioner=IncompleteCholesky()), [1, 2, 6]).x.round(8)
    array([2., 3.])
    """

    drop_tol: float = 1e-2
    fill_factor: float = 10

    def __post_init__(self) -> None:
        as_number(self.drop_tol, "drop_tol", below=1)
        if as_number(self.fill_factor, "fill_factor") < 1:
            raise ValueError(f"fill_factor must be at least 1, not {self.fill_factor!r}")

    def _method(self, matrix: Matrix) -> Method:
        require_entries(matrix, "IncompleteCholesky", "Sketch() or Jacobi()")
        return Method(self._prepare, split=split_sparse)

    def _prepare(self, matrix: Matrix, settings: Settings) -> Factor:
        light, updates = split_updates(matrix)
        gram = Gram(light)
        light, rows = split_dense_rows(gram)
        d = Sparse(gram.A).scales
        d = np.where(gram.live, d, gram.d)  # a column without entries has only its unit diagonal
        A = gram.A @ sp.diags_array(1 / d)
        G = sp.csr_array(sparsity.gram(A) + sp.diags_array(1.0 * ~gram.live))
        order = np.argsort(~gram.live, kind="stable")
        if gram.live.any():
            order[: gram.live.sum()] = order[gram.analysis.order]
        L, shift = incomplete_cholesky(G, order, self.drop_tol, self.fill_factor)
        name = f"an IncompleteCholesky factor of {L.nnz:,} entries and shift {shift:.1e}"
        M = Balanced(Outer(Product(over(d), root(L, order))))
        factor = Iterative(light, settings, settings.using(name), M)
        return reduce(Iterative.follow, rows + updates, factor)
