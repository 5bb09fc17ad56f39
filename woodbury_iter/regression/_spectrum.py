"""Dense decompositions of a design on its shorter side, for the hat matrix of a ridge.

Each comes from the Gram matrix, which is quick but squares the condition number, or from the
triangle of a QR factorisation. A wide design uses its transpose: with an orthonormal `dual_basis`
``N`` and ``B = XᵀN``, it has ``I − H = ridge N (BᵀB + ridge I)⁻¹ Nᵀ``.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._matrices.base import Matrix, selector
from .._matrices.passes import gram_matrix, sparse_gram, triangle
from .._matrices.stored import Sparse
from .._support import memory
from .._support.linalg import EPS, Array, invert_triangle, nonzero, norm_bound, norms, qr_triangle
from ._data import Data
from ._effects import dummies

# The longest side that is decomposed as a dense matrix where there is another way: 200 MB.
DENSE_SIDE = 5000
# Bounds on relative errors, which are seldom reached. Beyond the first a QR factorisation repays
# its cost, and beyond the second a fit for each ridge does.
GRAM_TOLERANCE, QR_TOLERANCE = 1e-9, 1e-6
# Scaled dummies have singular values, and their complement has rows, of rounding or far above this.
ZERO_DUMMY = 1e-11


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of ``BᵀB``, and how far they can be trusted."""

    squares: Array
    vectors: Array
    gram_error: float  # the norm of the rounding errors in BᵀB, over the tolerance
    matrix_error: float  # the same for errors in B
    tolerance: float

    def error(self, growth: Array | float) -> Array:
        """Return an error over its tolerance, if errors in ``BᵀB`` grow by this factor."""
        return np.asarray(self.gram_error * growth + self.matrix_error * np.sqrt(growth))

    def resolves(self, ridge: float) -> bool:
        """Tell whether every eigenvalue is accurate once the ridge is added to it."""
        return bool(self.error(1 / (self.squares.min(initial=np.inf) + ridge)) <= 1)


def _gram(A: Matrix, basis: Array | None) -> tuple[Array, float]:
    """Return ``BᵀB`` for ``B = A basis``, and its `Spectrum.gram_error`."""
    n = A.shape[1]
    memory.require(40 * n * n, f"the hat matrix, with {n}×{n} arrays,", "fit less data")
    G = sparse_gram(A).toarray() if isinstance(A, Sparse) else gram_matrix(A)
    error = EPS * float(norms(G.reshape(-1, 1))[0]) / GRAM_TOLERANCE
    return G if basis is None else basis.T @ G @ basis, error


def spectra(A: Matrix, basis: Array | None = None) -> Iterator[Spectrum]:
    """Yield ever more accurate spectra of ``B = A basis``."""
    G, error = _gram(A, basis)
    if error < np.inf:
        squares, vectors = np.linalg.eigh(G)
        yield Spectrum(np.maximum(squares, 0), vectors, error, 0.0, GRAM_TOLERANCE)
    R = triangle(A)
    _, sigma, Vt = np.linalg.svd(R if basis is None else R @ basis, full_matrices=False)
    error = EPS * float(norms(R.reshape(-1, 1))[0]) / QR_TOLERANCE
    yield Spectrum(sigma**2, Vt.T, 0.0, error, QR_TOLERANCE)


def dual_basis(data: Data) -> Array:
    """Return a basis of what is orthogonal to the intercept or effects, in the rows with weight."""
    rows, m = np.flatnonzero(data.weights), len(data.y)
    D = np.column_stack([data.u * data.intercept, dummies(data.factors, data.u).toarray()])[rows]
    vectors, sigma, _ = np.linalg.svd(D / nonzero(norms(D)))
    basis = selector(rows, m).T @ vectors[:, np.count_nonzero(sigma > ZERO_DUMMY) :]
    return basis * (norms(basis.T) > ZERO_DUMMY)[:, None]


def complement_root(data: Data) -> Array:
    """Return ``Y`` with ``Y Yᵀ = I − H`` in the rows with weight, for a wide ridge."""
    A, basis = data.weighted.adjoint(), dual_basis(data)
    root = data.ridge**0.5 * np.eye(basis.shape[1])
    with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
        G, error = _gram(A, basis)
        T = invert_triangle(np.linalg.cholesky(G + root**2).T)
        if error * norm_bound(T) ** 2 <= 1:
            return basis @ (data.ridge**0.5 * T)
    T = invert_triangle(qr_triangle(np.vstack([triangle(A) @ basis, root])))
    return basis @ (data.ridge**0.5 * T)
