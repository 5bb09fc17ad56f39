"""``preconditioner="auto"``: choose by shape and structure, and by a short trial if in doubt."""

from functools import partial
from itertools import islice

from .._factors.base import Factor, Settings
from .._factors.krylov import lsqr
from .._matrices.base import Matrix
from .._matrices.stacked import Stacked
from .._matrices.stored import Sparse
from .._sparse import sparsity
from .._support.linalg import largest, least_positive, nonzero, norms, probes
from .amg import AMG
from .base import Method, Preconditioner
from .jacobi import Jacobi, divide_twice
from .sketch import Sketch
from .unpreconditioned import UNPRECONDITIONED

# Up to the first size a sketch costs a fraction of a second; up to the second, some seconds.
ALWAYS_SKETCH, MAY_SKETCH = 1000, 5000
# A matrix is easy if this many column-scaled iterations reduce a residual by this factor.
TRIAL_ITERATIONS, TRIAL_REDUCTION = 100, 1e-8
# Any preconditioner costs an extra solve in search of a null space, which pays only
# when the column norms differ by more than this.
UNEQUAL_COLUMNS = 10


def is_easy(matrix: Matrix) -> bool:
    """Tell whether a random consistent system is solved quickly with column scaling alone."""
    d = nonzero(matrix.scales)[:, None]
    b = matrix.matmat(probes(len(d), 1) / d)
    iterates = islice(lsqr(matrix, partial(divide_twice, d), b), TRIAL_ITERATIONS)
    target = TRIAL_REDUCTION * norms(b)[0]
    return any(iterate.residual[0] <= target for iterate in iterates)


def choose(matrix: Matrix) -> tuple[Preconditioner | None, str]:
    """Return a preconditioner and the reason for it."""
    m, n = matrix.shape
    if min(m, n) <= ALWAYS_SKETCH:
        return Sketch(), "one side of A is short"
    lead = matrix.split()[0][0]
    lead = lead.top if isinstance(lead, Stacked) else lead
    is_graph = isinstance(lead, Sparse) and sparsity.is_incidence(
        (lead if m >= n else lead.adjoint()).sparse()
    )
    if (is_graph or min(m, n) <= MAY_SKETCH) and not is_easy(matrix):
        if is_graph:
            return AMG(), "A is a gradient or incidence matrix"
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
