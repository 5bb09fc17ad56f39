"""Preconditioning by the QR of a random sketch."""

from dataclasses import dataclass

from .._factors.base import Factor, Settings
from .._factors.embeddings import KINDS, default_size, draws
from .._factors.sketch import draw_sketch
from .._factors.square_root import SquareRoot
from .._matrices.base import Matrix
from .._matrices.cost import DENSE_FLOP, allows_dense_qr, dense_cost, iteration_cost
from .._matrices.inputs import as_count, check_choice
from .._matrices.stacked import undamped
from .._support.linalg import double
from .._support.memory import require
from .base import Method, Preconditioner, refuse_wide_primal
from .dense import by_householder


@dataclass(frozen=True)
class Sketch(Preconditioner):
    """Precondition by the QR of a random sketch: some 30 iterations whatever the conditioning.

    It suits tall matrices with up to some thousands of columns, and reveals the rank.

    Parameters
    ----------
    kind : {"sparse", "dct", "gaussian"}
        Sparse signs; random signs, a DCT and row sampling (Blendenpik); or Gaussian (LSRN).
    size : int, optional
        Rows of the sketch, at least n. The default is about 8n up to n = 1000, and 4n beyond
        that or for ``"gaussian"``. A matrix with no more rows is its own sketch.

    Examples
    --------
    >>> import numpy as np
    >>> from woodbury_iter import LSQR, Sketch, lstsq
    >>> A = np.random.default_rng(0).standard_normal((500, 3))
    >>> solution = lstsq(LSQR(A, preconditioner=Sketch()), A @ [1, 2, 3])
    >>> solution.x.round(8), solution.rank
    (array([1., 2., 3.]), 3)
    """

    kind: str = "sparse"
    size: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.kind, "kind", tuple(KINDS))
        if self.size is not None:
            as_count(self.size, "size")

    def _rows(self, n: int) -> int:
        return default_size(self.kind, n) if self.size is None else max(int(self.size), n)

    def _method(self, matrix: Matrix) -> Method:
        n, m = sorted(matrix.shape)
        if self.size is not None and self.size < n:
            raise ValueError(f"size must be at least {n}, the shorter side of A, not {self.size}")
        rows = min(self._rows(n), m)
        size = (3 * rows + 5 * n) * n * double(matrix.dtype).itemsize
        require(size, f"a {rows}×{n} Sketch", "use Jacobi(), AMG() or SparseCholesky")
        return Method(self._prepare)

    def _cost(self, matrix: Matrix) -> float:
        """For an operator: one product for each column, and the QR of the sketch."""
        n, m = sorted(matrix.shape)
        return n * iteration_cost(matrix) / 2 + DENSE_FLOP * 2 * (min(self._rows(n), m) + n) * n * n

    def _prepare(self, matrix: Matrix, settings: Settings) -> Factor:
        refuse_wide_primal(matrix)
        size = self._rows(matrix.shape[1])
        embeddings = draws(self.kind, size, matrix.shape[0], settings.seed)
        sketch, factor = draw_sketch(matrix, embeddings, settings.rcond)
        name = "Sketch" if size < matrix.shape[0] else "a Sketch that is the whole matrix"
        return SquareRoot(matrix, settings, settings.using(name), factor, sketch)


def _allows_qr(system: Matrix) -> bool:
    return allows_dense_qr(undamped(system))


def _by_qr(matrix: Matrix, settings: Settings) -> Factor:
    return (by_householder if matrix.explicit else Sketch()._prepare)(matrix, settings)


# The QR of the matrix by row blocks, or of a sketch of an operator.
QR_FALLBACK = Method(_by_qr, _allows_qr, cost=dense_cost, is_direct=True, is_fallback=True)
