"""``preconditioner="auto"``: choose by shape and structure, and by a short trial if in doubt."""

from functools import partial
from itertools import islice
from math import log

from .._factors.base import Factor, Settings
from .._factors.krylov import lsqr
from .._matrices.base import Matrix
from .._matrices.cost import MAX_COST, iteration_cost
from .._matrices.stacked import Stacked
from .._matrices.stored import Sparse
from .._sparse import sparsity
from .._sparse.gram import Gram
from .._support.linalg import EPS, largest, least_positive, nonzero, probes
from .amg import AMG
from .base import Method, Preconditioner
from .incomplete import IncompleteCholesky
from .jacobi import Jacobi, divide_twice
from .sketch import Sketch
from .unpreconditioned import UNPRECONDITIONED

# Up to the first size a sketch costs a fraction of a second; up to the second, some seconds.
ALWAYS_SKETCH, MAY_SKETCH = 1000, 5000
# A trial takes this many column-scaled iterations. A matrix is easy if a solve is predicted to take
# up to the second number. From the third on, an incomplete factor has paid on the public matrices.
TRIAL, EASY, HARD = 100, 200, 1000
# Any preconditioner costs an extra solve in search of a null space, which pays only
# when the column norms differ by more than this.
UNEQUAL_COLUMNS = 10


def _predicted_iterations(matrix: Matrix) -> float:
    """Extrapolate from the second half of a trial on a random consistent system."""
    d = nonzero(matrix.scales)[:, None]
    b = matrix.matmat(probes(len(d), 1) / d)
    residuals = []
    for iterate in islice(lsqr(matrix, partial(divide_twice, d), b), TRIAL):
        residuals.append(float(iterate.residual[0]))
        if residuals[-1] <= EPS**0.5 * residuals[0]:
            return 2 * len(residuals)
    rate = log(residuals[TRIAL // 2] / residuals[-1]) / (TRIAL / 2)
    return TRIAL + log(residuals[-1] / residuals[0] / EPS) / max(rate, EPS)


def choose(matrix: Matrix) -> tuple[Preconditioner | None, str]:
    """Return a preconditioner and the reason for it."""
    m, n = matrix.shape
    if min(m, n) <= ALWAYS_SKETCH:
        return Sketch(), "one side of A is short"
    lead = matrix.split()[0][0]
    lead = lead.top if isinstance(lead, Stacked) else lead
    tall = (lead if m >= n else lead.adjoint()) if isinstance(lead, Sparse) else None
    iterations = _predicted_iterations(matrix) if tall or min(m, n) <= MAY_SKETCH else 0
    if tall and iterations > EASY and sparsity.is_incidence(tall.sparse()):
        return AMG(), "A is a gradient or incidence matrix"
    cost = min(iterations * iteration_cost(matrix), MAX_COST)
    if tall and iterations > HARD and Gram(tall).analysis_cost < cost:
        return IncompleteCholesky(), "iteration converges slowly without one"
    if iterations > EASY and min(m, n) <= MAY_SKETCH:
        return Sketch(), "iteration converges slowly without one"
    sizes = (matrix if m >= n else matrix.adjoint()).scales
    if largest(sizes) > UNEQUAL_COLUMNS * least_positive(sizes):
        return Jacobi(), "the columns of A differ in size"
    return None, "the columns of A are alike in size and nothing stronger would pay"


def prepare(matrix: Matrix, settings: Settings) -> Factor:
    """Build the preconditioner that suits a tall matrix, in place of one that cannot be had."""
    preconditioner = choose(matrix)[0]
    method = UNPRECONDITIONED if preconditioner is None else preconditioner._method(matrix)
    return method.prepare(matrix, settings)


AUTOMATIC_FALLBACK = Method(prepare, is_fallback=True)
