"""Users' LinearOperators, known only by their products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.counting import count_products
from .._support.linalg import EPS, Array, adjoint, by_parts, double, nonzero, norms, probes
from .base import Matrix, Rows
from .real_form import RealForm
from .stored import View

# The two sides of a test may differ by this power of the roundoff whatever the rtol. That passes
# operators with inner solves of modest accuracy, and no wrong formula.
TEST_POWER = 0.5
# A larger relative difference is a wrong formula, and not an approximation.
MAX_DIFFERENCE = 0.05
# A smaller one, in roundoffs, is the ordinary rounding of long sums.
ORDINARY = 1e3
# Two products with the same vector may differ by this many roundoffs, as threads reorder sums.
REPEATABLE = 8
# The cost of a product for each row and column, in the units of `Matrix.entries`, is taken to be
# that of an FFT. An operator as dear as a dense matrix would seldom be worth writing.
FAST_TRANSFORM = 16


def apply_by_columns(function: Callable[[Array], Any], X: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a user's function to fresh 1-D vectors of its own type, and return doubles.

    Users' functions often mishandle ``(n, 1)`` input, drop imaginary parts or write to
    their argument. Scaling by powers of two keeps single precision in range, and rounds nothing.
    """

    def apply(Z: Array) -> Array:
        size = np.exp2(np.floor(np.log2(nonzero(norms(Z)))))
        results = [
            np.asarray(function((z / s).astype(dtype, copy=False))).reshape(-1) * s
            for z, s in zip(Z.T, size, strict=True)
        ]
        Y = np.stack(results, axis=1)
        if Y.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError(f"an operator of dtype {dtype} returned complex values; fix its dtype")
        return Y.astype(double(dtype), copy=False)

    return apply(X) if dtype.kind == "c" else by_parts(apply, X)


class Operator(Matrix):
    """A matrix given by ``matvec`` and ``rmatvec``.

    `checked` measures two relative errors: its ``roundoff``, and the ``mismatch`` of its adjoint.
    """

    explicit, mismatch = False, 0.0
    form = RealForm()
    fingerprint: Array | None = None  # its product with a fixed vector, when it was passed

    def __init__(self, operator: Any, dtype: np.dtype[Any], is_adjoint: bool = False) -> None:
        self.operator, self.dtype, self.is_adjoint = operator, dtype, is_adjoint
        m, n = map(int, operator.shape)
        self.shape = (n, m) if is_adjoint else (m, n)
        self.roundoff = float(np.finfo(dtype).eps)

    def _apply(self, X: Array, backward: bool) -> Array:
        if X.shape[1] == 0:
            return np.zeros((self.shape[backward], 0))
        if backward != self.is_adjoint:
            return apply_by_columns(self.operator.rmatvec, X, self.dtype)
        count_products(X.shape[1] * (1 + (X.dtype.kind == "c" != self.dtype.kind)))
        return apply_by_columns(self.operator.matvec, X, self.dtype)

    def sample(self) -> Array:
        return self.matmat(probes(self.shape[1], 1))

    def check_unchanged(self) -> None:
        if self.fingerprint is None:
            return
        allowed = REPEATABLE * self.roundoff * norms(self.fingerprint)
        if not norms(self.sample() - self.fingerprint) <= allowed:
            raise ValueError(
                "the operator A has changed since it was passed, and cannot be copied; let its "
                "functions use arrays of their own, or pass it anew"
            )

    def matmat(self, X: Array) -> Array:
        return self._apply(X, backward=False)

    def rmatmat(self, Y: Array) -> Array:
        return self._apply(Y, backward=True)

    @property
    def entries(self) -> float:
        return FAST_TRANSFORM * sum(self.shape)

    def adjoint(self) -> Operator:
        other = Operator(self.operator, self.dtype, not self.is_adjoint)
        other.roundoff = self.roundoff
        return other

    def select(self, axis: int, L: sp.csr_array) -> Matrix:
        return View(self).select(axis, L)

    def rows(self, index: Rows) -> Matrix:
        return View(self).rows(index)


@dataclass(frozen=True)
class _RealOperator:
    """The real matrix of an operator that is linear over the reals."""

    operator: Any
    form: RealForm
    shape: tuple[int, int]
    real_data: bool  # its rows have imaginary parts all the same, for an update to fill

    def matvec(self, x: Array) -> Array:
        return self.form.split(np.ravel(self.operator.matvec(self.form.join(x, 1))), 0)

    def rmatvec(self, y: Array) -> Array:
        y = y[::2].copy() if self.real_data else self.form.join(y, 0)
        return self.form.split(np.ravel(self.operator.rmatvec(y)), 1)


class _Trial:
    """One of an operator's two products, tried on a few random vectors."""

    def __init__(self, operator: Any, product: str, name: str, dtype: np.dtype[Any]) -> None:
        self.operator, self.product, self.name, self.dtype = operator, product, name, dtype
        self.error = 0.0
        forward = product == "matvec"
        self.Z = probes(int(operator.shape[forward]), 4, seed=2 - forward)

    def __call__(self, z: Array) -> Array:
        real = np.finfo(self.dtype).dtype
        z = z.astype(np.promote_types(real, np.complex64) if z.dtype.kind == "c" else real)
        count_products(self.product == "matvec")
        try:
            result = np.array(getattr(self.operator, self.product)(z)).reshape(-1, 1)
        except (NotImplementedError, AttributeError, RecursionError) as error:
            raise self._missing() from error
        except TypeError as error:  # SciPy's way to fail on the adjoint of half an operator
            if "NoneType" not in str(error):
                raise
            raise self._missing() from error
        if not np.isfinite(result).all():
            raise ValueError(f"{self.name} returned NaN or infinity for a finite vector")
        return result.astype(double(result.dtype))

    def _missing(self) -> TypeError:
        return TypeError(
            f"{self.name} has no {self.product}; least squares needs products with both "
            f"{self.name} and its adjoint"
        )

    def probe(self, complex_: bool, k: int = 0) -> Array:
        return self.Z[:, 2 * k] + 1j * self.Z[:, 2 * k + 1] if complex_ else self.Z[:, 2 * k]

    @staticmethod
    def difference(left: Array, right: Array) -> float:
        return float(norms(left - right)[0] / nonzero(norms(left) + norms(right))[0])

    def image(self, complex_: bool) -> Array:
        """Return the products with two probes, having measured how linear they are."""
        x, y = self.probe(complex_), self.probe(complex_, 1)
        images = np.hstack([self(x), self(y)])
        self.error = self.difference(self(0.7 * y - 3 * x), images @ [[-3], [0.7]])
        if self.error > MAX_DIFFERENCE:
            raise ValueError(
                f"{self.name}.{self.product} is not linear: the product with a sum of vectors is "
                "not the sum of their products (does it add an offset, clip, or draw at random?)"
            )
        return images

    def probes(self, complex_: bool) -> Array:
        return np.column_stack([self.probe(complex_), self.probe(complex_, 1)])

    def takes_complex(self) -> bool:
        """NumPy's ``rfft`` is one function that does not."""
        try:
            self(self.probe(True))
        except TypeError:
            return False
        return True


def checked(operator: Any, dtype: np.dtype[Any], name: str) -> Operator:
    """Wrap an operator, having tested that it is linear and that ``rmatvec`` is its adjoint."""
    forward, backward = (_Trial(operator, each, name, dtype) for each in ("matvec", "rmatvec"))
    complex_x = dtype.kind == "c" and forward.takes_complex()
    Ax = forward.image(complex_x)
    complex_y = bool(Ax.imag.any()) or (dtype.kind == "c" and not Ax.any())
    Ahy = backward.image(complex_y)
    if dtype.kind != "c" and Ahy.imag.any():
        raise TypeError(f"{name} has dtype {dtype} but returned complex values; fix its dtype")
    if complex_x and Ahy.any() and not Ahy.imag.any():  # the unknowns are real
        complex_x, Ax = False, forward.image(False)
    x, y = forward.probes(complex_x), backward.probes(complex_y)
    # Each side of yᴴ(A x) = (Aᴴy)ᴴx is a Gaussian variable with this spread.
    spread = nonzero(norms(Ax) + norms(Ahy)).mean()
    mismatch = float(np.abs((adjoint(y) @ (Ax / spread) - adjoint(Ahy / spread) @ x).real).max())
    if mismatch > MAX_DIFFERENCE:
        raise ValueError(
            f"{name}.rmatvec is not the adjoint of {name}.matvec; it must apply the "
            "conjugate transpose (is a conjugate missing?)"
        )
    is_real = dtype.kind != "c" and not complex_y
    error = max(forward.error, backward.error)
    tolerance = max(float(np.finfo(dtype).eps) ** TEST_POWER, 10 * error)
    if is_real or (
        complex_x and forward.difference(forward(1j * x[:, 0]), 1j * Ax[:, :1]) <= tolerance
    ):
        result = Operator(operator, dtype)
    else:
        form, (m, n) = RealForm((2, 1 + complex_x)), map(int, operator.shape)
        shape = 2 * m, n * (1 + complex_x)
        result = Operator(
            _RealOperator(operator, form, shape, not complex_y), np.finfo(dtype).dtype
        )
        result.form = form
    if error > ORDINARY * result.roundoff:
        result.roundoff = 2 * error  # as the typical rounding error is half of ε
    if mismatch > max(10 * result.roundoff, ORDINARY * EPS):
        result.mismatch = mismatch
    result.fingerprint = result.sample()
    return result


def check_rtol(matrix: Matrix, eps: float, mismatch: float, rtol: float) -> None:
    """Refuse an ``rtol`` that the errors in an operator of precision ``eps`` put out of reach."""
    if (error := max(matrix.roundoff, mismatch)) > max(eps**TEST_POWER, rtol):
        fault = (
            "A.rmatvec is not the adjoint of A.matvec" if error == mismatch else "A is not linear"
        )
        raise ValueError(
            f"{fault} beyond a relative error of {error:.0e}, which is too much for "
            f"rtol={rtol:.0e}; rtol={10 ** np.ceil(np.log10(error)):.0e} would do"
        )
