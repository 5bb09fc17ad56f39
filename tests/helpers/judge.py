"""Hold each public quantity to what the manual promises, and to no more."""

import warnings
from itertools import count
from unittest.mock import patch

import numpy as np
from scipy.linalg import LinAlgWarning

from woodbury_iter import ConvergenceError

from .backends import Counting
from .exact import EPS, Truth, double, norm
from .reference import H

WRONG, DISHONEST, FALSE_WARNING = "wrong result", "dishonest estimate", "false warning"
INTERNAL, REFUSED, STALL = "internal error", "refused", "stall"
FAILURES = {
    WRONG: "a quantity outside its promised bound",
    DISHONEST: "an error over 30 times `error_estimate`, and no warning",
    FALSE_WARNING: "no digit, for an answer that has six; or no gap, where there is one",
    INTERNAL: "any other exception or warning",
    REFUSED: "a `ConvergenceError` on a problem that the promise covers",
    STALL: "a thousand iterations on a tiny matrix",
}

# The manual's constant: in the bound on the error, and between the error and its estimate.
MARGIN = 30
# An estimate below this counts as this.
LEAST_ESTIMATE = 1e-13
# The relative error of an answer that has six digits.
SIX_DIGITS = 1e-6
# Up to this condition number, a built-in backend may not raise in double precision.
EASY = 1e6
# A row this much heavier than another may be refused, with a pointer to equalities.
HEAVY = 1e10
# In exact arithmetic a Krylov method ends within 12 iterations on these matrices.
MAX_ITERATIONS = 1000
# Products with an operator in one call. They reveal iterations that no `Solution` reports.
MAX_PRODUCTS = 4 * MAX_ITERATIONS
# A solution is zero to rounding if its scaled gradient at 0 is within this many ε of nothing.
ZERO_GRADIENT = 1e3
# "Nearly orthonormal": singular values within this factor of 1, which leaves room for a sketch.
DISTORTION = 5


class Failure(AssertionError):
    def __init__(self, outcome, detail):
        super().__init__(f"{outcome}: {detail}")
        self.outcome, self.detail = outcome, detail


def watched(call, name="a step"):
    """Return what ``call`` returns, and the text of its warnings about accuracy."""
    products, matvec = count(1), Counting._matvec

    def limited(operator, x):
        if next(products) > MAX_PRODUCTS:
            raise Failure(STALL, f"{name} takes over {MAX_PRODUCTS} products")
        return matvec(operator, x)

    with warnings.catch_warnings(record=True) as seen, patch.object(Counting, "_matvec", limited):
        warnings.simplefilter("error")
        warnings.simplefilter("always", LinAlgWarning)
        value = call()
    texts = [str(each.message) for each in seen]
    return value, " ".join(text for text in texts if "no digit" in text or "no gap" in text)


class Judge:
    """Each method raises a `Failure`, or returns if the value is right or none is the right one.

    ``factored`` tells whether there is a factor or sketch, and ``built_in`` whose backend it is.
    """

    def __init__(self, model, factored=True, built_in=True):
        self.truth = truth = Truth(model)
        self.factored, self.needless = factored, []  # warnings, which a few right answers may get
        # Iteration without a factor cannot see a singular value below its tolerance.
        self.decided = truth.clear_gap and (factored or truth.least_scaled > truth.rtol)
        self.easy = self.decided and built_in and truth.eps == EPS and truth.kappa <= EASY
        # What the rank rule drops is a perturbation of the data, as their rounding is.
        self.first_order = MARGIN * (truth.eps + truth.dropped) * truth.kappa
        self.second_order = self.first_order * truth.kappa

    def fail(self, outcome, detail):
        truth = self.truth
        raise Failure(
            outcome,
            f"{detail} ({truth.m}×{truth.n}, rank {truth.rank}, κ {truth.kappa:.0e}, "
            f"least scaled value {truth.least_scaled:.0e}, dropped {truth.dropped:.0e})",
        )

    def within(self, name, error, bound):
        if not error <= bound:
            self.fail(WRONG, f"{name} errs by {error:.1e}, where {bound:.1e} is allowed")

    def attempt(self, name, call):
        """Return the value of ``call`` and its warnings; the value is None after a fair refusal."""
        try:
            value, said = watched(call, name)
        except ConvergenceError as error:
            if error.solution.iterations >= MAX_ITERATIONS:
                self.fail(STALL, f"{name} raised after {error.solution.iterations} iterations")
            if self.easy and not ("equality=" in str(error) and self._has_heavy_rows()):
                self.fail(REFUSED, f"{name} raised: {error}")
            return None, ""
        if getattr(value, "iterations", 0) > MAX_ITERATIONS:
            self.fail(STALL, f"{name} took {value.iterations} iterations")
        if "no gap" in said and self.truth.clear_gap:
            self.needless.append(f"{name} warned: {said}")
        return value, said

    def solution(self, name, x, b, said="", estimate=None, adjoint=False):
        """Judge ``x`` by the promise, and then its warning and its estimate by its error."""
        truth = self.truth
        M = H(truth.system) if adjoint else truth.system
        if x.shape != (truth.m if adjoint else truth.n,) or not np.isfinite(x).all():
            self.fail(WRONG, f"{name} is {x}")
        if not self.decided:
            return
        b = np.pad(double(b), (0, len(M) - len(b)))
        exact = truth.solve(b, adjoint)
        size, error = norm(exact), norm(x - exact[: len(x)])
        # The promise's bound times ‖x*‖ is this many ε κ, also where x* = 0.
        sensitivity = size + norm(truth.pinv) * norm(b - M @ exact)
        if self.first_order < 1:
            self.within(name, error, max(truth.rtol * size, self.first_order * sensitivity))
        if self._is_zero_to_rounding(b, adjoint):
            return
        if "no digit" in said and self._has_six_digits(x, b, adjoint):
            self.needless.append(f"{name} has a relative error of {error / size:.1e}: {said}")
        if said:
            return
        # The result is rounded to its type, and the rule may drop its small values in several ways.
        unavoidable = truth.eps * size + MARGIN * truth.dropped * truth.kappa * sensitivity
        if estimate is None:  # without a warning it was below 1, for the entries that are returned
            if error > MARGIN * (norm(exact[: len(x)]) + unavoidable):
                self.fail(DISHONEST, f"{name} has no digit, and gave no warning")
            return
        if not error <= MARGIN * max(estimate, LEAST_ESTIMATE) * size + unavoidable:
            self.fail(DISHONEST, f"{name} errs by {error / size:.1e}, estimate {estimate:.1e}")
        if estimate >= 1 and error >= size + unavoidable:
            self.fail(DISHONEST, f"{name} errs by {error / size:.1e}, and gave no warning")

    def _has_heavy_rows(self):
        sizes = np.abs(self.truth.system).max(axis=1)
        return sizes.max() > HEAVY * sizes[sizes > 0].min()

    def _has_six_digits(self, x, b, adjoint):
        """Centring and scaling round, as they do in NumPy. A warning is due if that decides x."""
        truths = self.truth, Truth(self.truth.model.as_held())
        solutions = (truth.solve(b, adjoint)[: len(x)] for truth in truths)
        return all(norm(x - exact) < SIX_DIGITS * norm(exact) for exact in solutions)

    def _is_zero_to_rounding(self, b, adjoint):
        truth = self.truth
        scaled = truth.system / truth.scales
        b = b * truth.scales if adjoint else b
        gradient = scaled[: truth.m] @ b if adjoint else H(scaled) @ b
        return norm(gradient) <= ZERO_GRADIENT * truth.eps * norm(b)

    def residual_norm(self, value, b):
        truth = self.truth
        if self.decided and self.first_order < 1:
            b = np.pad(b, (0, len(truth.system) - len(b)))
            exact = norm(b - truth.system @ truth.solve(b))
            bound = max(truth.rtol, self.first_order) * norm(b)
            self.within("residual_norm", abs(value - exact), bound)

    def rank(self, name, rank):
        if self.decided and rank != self.truth.rank and (self.factored or rank is not None):
            self.fail(WRONG, f"{name} is {rank}")

    def logdet(self, value):
        truth = self.truth
        if not self.decided:
            return
        if np.isnan(value) or (value == -np.inf) != (truth.rank < truth.n):
            self.fail(WRONG, f"logdet is {value}")
        if truth.rank == truth.n and self.first_order < 1:
            logs = 2 * np.log(np.linalg.svd(truth.system, compute_uv=False))
            rounding = MARGIN * truth.eps * abs(logs).sum()
            self.within("logdet", abs(value - logs.sum()), truth.n * self.second_order + rounding)

    def _of_gram_inverse(self, name, value, part):
        if self.decided and self.second_order < 1:
            G = self.truth.pinv @ H(self.truth.pinv)
            bound = max(self.truth.rtol, self.second_order) * norm(G)
            self.within(name, norm(value - part(G)), bound)

    def gram_inverse(self, product, c):
        c = double(c)
        self._of_gram_inverse("gram_inverse", product / norm(c), lambda G: G @ c / norm(c))

    def variances(self, values):
        self._of_gram_inverse("variances", values, np.diag)

    def inverse_factor(self, F):
        truth = self.truth
        if not self.decided:
            return
        if F.shape != (truth.n, truth.rank):
            self.fail(WRONG, f"inverse_factor has shape {F.shape}")
        if self.first_order < 1 and truth.rank:
            values = np.linalg.svd(truth.system @ F, compute_uv=False)
            if not 1 / DISTORTION < values[-1] <= values[0] < DISTORTION:
                self.fail(WRONG, f"inverse_factor gives singular values {values[[0, -1]]}")

    def null_space(self, N):
        truth = self.truth
        if not self.decided:
            return
        if N.shape != (truth.n, truth.n - truth.rank):
            self.fail(WRONG, f"null_space has shape {N.shape}")
        self.within("NᴴN of null_space", norm(H(N) @ N - np.eye(N.shape[1])), truth.rtol)
        if self.first_order < 1:
            outside = norm(truth.pinv @ (truth.system @ N))
            self.within("null_space", outside, max(truth.rtol, self.first_order))
