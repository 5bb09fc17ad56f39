"""Small dense helpers. Vectors travel in blocks: 2-D arrays in double precision."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2, dznrm2

Array: TypeAlias = NDArray[Any]
Map: TypeAlias = Callable[[Array], Array]

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)

# A product of three norms in this range lies within the range of doubles, 1e±308.
SAFE_MIN, SAFE_MAX = 1e-100, 1e100
# The largest condition number at which columns are orthonormalised through their Gram matrix.
# The error is then ε κ² ≈ 2e-10, which one Newton–Schulz step squares to below ε.
GRADED = 1e3
# Columns that sparse products and solves take at a time: LAPACK's usual block size.
PANEL = 32
# Entries in one dot product. OpenBLAS starts threads, and waits for them, above 10,000.
SHORT = 8192
# Values up to which a Python loop compares faster than two NumPy reductions; a rough figure.
FEW = 32
# Drawing probes costs more than a cheap solve, so recent ones of up to this size are kept: 2 MB.
REMEMBERED = 2**18


def adjoint(X: Any) -> Any:
    """Return ``Xᴴ``, without a copy if ``X`` is real."""
    return X.conj().T if X.dtype.kind == "c" else X.T


def double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the double precision type, real or complex, in which ``dtype`` is computed."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def dot(x: Array, y: Array) -> float:
    """Return the real part of ``xᴴy`` by short dot products, which beat `einsum` threefold."""
    if len(x) <= SHORT:
        return float(np.vdot(x, y).real)
    starts = range(0, len(x), SHORT)
    return sum([float(np.vdot(x[j : j + SHORT], y[j : j + SHORT]).real) for j in starts])


def inner(X: Array, Y: Array) -> Array:
    """Return the real part of ``xⱼᴴ yⱼ`` for each pair of columns."""
    if X.shape[1] == 1 == Y.shape[1]:
        return np.array([dot(X, Y)])
    return np.einsum("ij,ij->j", X.conj(), Y).real


def norms(X: Array) -> Array:
    """Return the 2-norm of each column, safe from overflow and underflow."""
    if X.shape[1] == 1 and SAFE_MIN < (size := dot(X, X) ** 0.5) < SAFE_MAX:
        return np.array([size])
    result = np.sqrt(inner(X, X))
    if not in_safe_range(result) and len(X):
        with np.errstate(invalid="ignore", over="ignore"):
            unsafe = ~((result > SAFE_MIN) & (result < SAFE_MAX))
            rest = np.abs(X[:, unsafe])
            peak = np.maximum(rest.max(axis=0), TINY)
            rest /= peak
            result[unsafe] = peak * np.sqrt(inner(rest, rest))
    return result


def length(x: Array) -> float:
    """Return the 2-norm of a vector, safe from overflow, in a fifth of the time of NumPy's."""
    return float(dznrm2(x) if x.dtype.kind == "c" else dnrm2(x))


def in_safe_range(values: Array) -> bool:
    """Tell whether all values lie between ``SAFE_MIN`` and ``SAFE_MAX``; NaN does not."""
    if len(values) <= FEW:
        return all(SAFE_MIN < value < SAFE_MAX for value in values.tolist())
    return bool(values.min(initial=1) > SAFE_MIN and values.max(initial=1) < SAFE_MAX)


def largest(values: Array) -> float:
    """Return the largest of some non-negative values, or 0 if there are none."""
    if values.size == 1:
        return float(values.item())
    return float(np.maximum.reduce(values, axis=None, initial=0.0))


def least_positive(values: Array) -> float:
    """Return the least of the positive values, or infinity if there are none."""
    return float(np.min(values, where=values > 0, initial=np.inf))


def nonzero(values: Array) -> Array:
    """Replace zeros by ones, for use as a divisor where ``0 / 0`` should be 0."""
    return values if np.count_nonzero(values) == np.size(values) else values + (values == 0)


def fill_zeros(sizes: Array) -> Array:
    """Give zero columns the largest size; a 1 would be arbitrary beside huge or tiny data."""
    return np.where(sizes > 0, sizes, largest(sizes) or 1.0)


def by_parts(real_map: Map, X: Array) -> Array:
    """Apply a real linear map to a block that may be complex, in real arithmetic."""
    if X.dtype.kind != "c":
        return real_map(X)
    interleaved = np.ascontiguousarray(X).view(np.float64)
    return np.ascontiguousarray(real_map(interleaved)).view(np.complex128)


def panels(X: Array, width: int = PANEL) -> list[Array]:
    return [X[:, j : j + width] for j in range(0, max(X.shape[1], 1), width)]


def orthonormalize(X: Array) -> Array:
    """Return an orthonormal basis that keeps the relative accuracy of small rows of ``X``.

    Multiplication from the right keeps that accuracy. Where ``X`` is too ill-conditioned for its
    Gram matrix, Householder QR does nearly as well, with sorted rows and pivoted columns.
    """
    Q = X / nonzero(norms(X))
    if X.shape[1] <= 1:
        return Q
    squares, vectors = np.linalg.eigh(adjoint(Q) @ Q)
    if squares[0] * GRADED**2 > squares[-1]:
        Q = Q @ (vectors / np.sqrt(squares))
        return Q @ (1.5 * np.eye(len(squares)) - 0.5 * adjoint(Q) @ Q)  # a Newton–Schulz step
    return graded_basis(X)


def graded_basis(X: Array) -> Array:
    """Orthonormalise without mixing: each vector stays as small as it can in the small rows."""
    order = np.argsort(-np.abs(X).max(axis=1, initial=0), kind="stable")
    Q = np.empty((len(X), min(X.shape)), X.dtype)
    Q[order] = scipy.linalg.qr(X[order], mode="economic", pivoting=True, check_finite=False)[0]
    return Q


def _drawn(rows: int, columns: int, seed: int) -> Array:
    Z = np.random.default_rng([seed, rows]).standard_normal((rows, columns))
    Z.flags.writeable = False
    return Z


_remembered = lru_cache(maxsize=32)(_drawn)


def probes(rows: int, columns: int, seed: int = 0) -> Array:
    """Return Gaussian test vectors, the same ones every time so that results repeat."""
    return (_remembered if rows * columns <= REMEMBERED else _drawn)(rows, columns, seed)


def power_method(forward: Map, backward: Map, columns: int, steps: int = 2) -> tuple[float, Array]:
    """Estimate an operator's 2-norm from below, and its first left singular vector."""
    x = probes(columns, 1)
    for _ in range(steps):
        y = forward(x / nonzero(norms(x)))
        y = y / nonzero(norms(y))
        x = backward(y)
    return float(norms(x)[0]), y


def estimate_norm(forward: Map, backward: Map, columns: int, steps: int = 2) -> float:
    return power_method(forward, backward, columns, steps)[0]


def norm_bound(X: Array) -> float:
    """Bound ``‖X‖`` by the 1-norm of ``XᴴX``, which is sharp for nearly orthogonal columns."""
    if X.shape[1] == 1:
        return largest(norms(X))
    size = float(np.abs(X[:, :1]).max(initial=0))
    unit = size if size > SAFE_MAX or 0 < size < SAFE_MIN else 1.0
    X = X if unit == 1 else X / unit
    return unit * largest(np.abs(adjoint(X) @ X).sum(axis=0)) ** 0.5


def _column_sums(terms: Array) -> Array:
    return np.asarray(terms.sum(axis=0))


def accurate_sums(terms: Array, total: Map = _column_sums, spread: Map = np.asarray) -> Array:
    """Sum with one rounding, using doubles alone.

    Each term is split at a power of two above the sum of the magnitudes, so that the high parts
    add up exactly (Rump, Ogita and Oishi, 2008). ``total`` adds terms, and ``spread`` gives each
    term the sum that it is in.
    """
    if terms.dtype.kind == "c":
        real, imaginary = (accurate_sums(T, total, spread) for T in (terms.real, terms.imag))
        return real + 1j * imaginary
    exponent = np.frexp(total(np.abs(terms)))[1] + 1
    cut = spread(np.ldexp(1.0, np.minimum(exponent, 1022)))  # a larger one could overflow below
    high = (terms + cut) - cut
    return np.asarray(total(high) + total(terms - high), float)


def eigh(G: Array) -> tuple[Array, Array]:
    """Diagonalise a Hermitian matrix. A rank-one change has a 1×1 matrix, which skips LAPACK."""
    return (G[0].real, np.ones((1, 1))) if len(G) == 1 else np.linalg.eigh(G)


def qr_triangle(X: Array) -> Array:
    """Return only ``R`` of the QR factorisation, of one matrix or of a stack."""
    return np.asarray(np.linalg.qr(X, mode="r"))


def log_product(diagonal: Array) -> float:
    """Return ``log |det|`` of a triangular matrix from its diagonal, or NaN if it is singular."""
    return float(np.log(np.abs(diagonal)).sum()) if diagonal.all() else np.nan


def invert_triangle(R: Array) -> Array:
    """Invert an upper triangular matrix by halves, within NumPy's BLAS."""
    if len(R) <= 2 * PANEL:
        return np.linalg.inv(R)
    k, X = len(R) // 2, np.zeros_like(R)
    with np.errstate(over="ignore", invalid="ignore"):
        X[k:, k:] = invert_triangle(R[k:, k:])
        X[:k, :k] = invert_triangle(R[:k, :k])
        X[:k, k:] = np.linalg.solve(R[:k, :k], -R[:k, k:] @ X[k:, k:])
    return X
