"""The methods that can apply one matrix's pseudoinverse, in the order in which they are tried.

A method is tried only if those before it do not apply, or raise `CheckFailed`. The order, and what
each method does, depend on the matrix and its backend alone: nothing here remembers a solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from functools import cached_property, partial
from operator import lt
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._matrices.base import Matrix
from .._matrices.proxies import Adjoint
from .._matrices.stacked import WithDamping
from .._methods.balanced.solve import Iterative
from .._methods.componentwise import suits_iteration
from .._methods.damped import Damped, refuse_wide_primal
from .._methods.dual import Dual
from .._methods.factorization import Factorization
from .._methods.measurement import Measurement
from .._methods.normal_equations import Budget, PlainIteration, can_iterate
from .._methods.pseudoinverse import Empty, Pseudoinverse
from .._methods.rank_rule import is_definite
from .._methods.square_root.qr import factor_by_qr, factor_dense
from .._methods.square_root.sketched import factor_sketch
from .._methods.square_root.truncation import invert_by_svd
from .._methods.wide import Wide
from .._support.linalg import Array
from .._support.results import CheckFailed, logger
from .backend import Backend, Prepare, is_wide
from .cost import dense_cost, iteration_cost

T = TypeVar("T")

# The dense methods take a shorter side and a QR up to these, which is about a minute. The SVD of a
# wide matrix also needs a dense copy, of up to 256 MB.
DENSE_SIDE, DENSE_FLOPS, DENSE_ENTRIES = 5000, 2e12, 2**25
# A QR that costs less than this, some hundredths of a second, is not worth trying to avoid.
QUICK = 3e7
# A measurement copies the entries. Up to this many, it takes some seconds and a few hundred MB.
MEASURED_ENTRIES = 2**22


class Method(IntEnum):
    ITERATION = 0  # conjugate gradients, until the next method is predicted to be cheaper
    UPDATED = 1  # the parent's factor, sketch or preconditioner, updated
    AFRESH = 2  # the backend's own, for this matrix
    AUGMENTED = 3  # a sparse LU of the augmented system
    QR = 4  # by row blocks, or of a sketch if the matrix is an operator
    SVD = 5  # of the scaled matrix or its triangle
    LSQR = 6  # or LSMR, without a preconditioner, for up to maxiter iterations


class Pending(NamedTuple):
    """How to get the factorisation from a parent's."""

    make: Callable[[], Factorization | None]
    is_fallback: bool  # whether the parent's is


class Fallbacks:
    """Builds each method once, when it is first needed. One that fails leaves its cause."""

    def __init__(
        self,
        matrix: Matrix,
        backend: Backend,
        pending: Pending | None,
        changed: bool,
        damp: Array | float | None,
    ) -> None:
        self.plain, self.damp, self.backend, self._pending = matrix, damp, backend, pending
        self.matrix = matrix if damp is None else WithDamping(matrix, damp)
        self._factorizations: list[Any] = [...] * len(Method)
        self._inverses: list[Any] = [...] * len(Method)
        self.causes = [""] * len(Method)
        self._own = {Method.ITERATION} if backend.is_cheaper else set()
        if pending:
            self.follow(pending)
        if backend.split or not changed:  # a user's preconditioner serves only its own matrix
            self._own.add(Method.AFRESH)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the measurement's copies of the entries."""
        return {name: value for name, value in vars(self).copy().items() if name != "measurement"}

    def follow(self, pending: Pending) -> None:
        """Say how to update a parent's factorisation, before anything has been built."""
        self._pending = pending
        if not pending.is_fallback:
            self._own.add(Method.UPDATED)

    def is_fallback(self, method: Method) -> bool:
        """Tell whether a method does without the backend's own factor or preconditioner."""
        return method not in self._own

    def __iter__(self) -> Iterator[tuple[Method, Pseudoinverse]]:
        """Yield each method that has a pseudoinverse. The last one always has."""
        first, updated, afresh, *rest = Method
        # Unless it was chosen, plain iteration follows the preconditioner, to avoid a slow QR.
        return self.of(Method if self.backend.is_cheaper else (updated, afresh, first, *rest))

    def of(self, methods: Iterable[Method]) -> Iterator[tuple[Method, Pseudoinverse]]:
        """Yield those of the given methods that have a pseudoinverse."""
        if 0 in self.matrix.shape:
            yield Method.AFRESH, Empty(self.matrix, self.backend.settings)
        for method in methods:
            if inverse := self._inverse(method):
                yield method, inverse

    def factored(self) -> Iterator[tuple[Method, Pseudoinverse]]:
        """Yield the methods without the plain iteration that a solve would try first."""
        return self.of(list(Method)[1:]) if self.backend.is_cheaper else iter(self)

    def rank(self) -> int | None:
        if is_definite(self.matrix, self.backend.settings.rcond):
            return self.matrix.shape[1]
        for _, inverse in self.factored():
            try:
                return inverse.find_rank()
            except CheckFailed as cause:
                logger.info("trying the next method, because %s", cause)
        return None

    def freshest(self, read: Callable[[Pseudoinverse], T | None]) -> T | None:
        """Read something from a factor that does not carry the errors of an earlier matrix.

        Refinement cannot mend a determinant or a factor, so such a factor is built again. Only a
        quick QR is tried after that, or any QR if there is nothing else to read.
        """
        stale = None
        for method, inverse in self.factored():
            value = read(inverse)
            if value is not None and inverse.is_fresh:
                return value
            stale = stale if value is None else value
            is_last = stale is not None and method >= Method.AFRESH and not self._qr_is_quick
            if is_last or (value is None and not (self.backend.direct or self.backend.augment)):
                break
        return stale

    def revealing(self) -> Iterator[tuple[Method, Pseudoinverse]]:
        """Yield the methods that give the rank and the null space.

        An iteration can only probe for them. So the QR goes first if it is quick, or if the
        columns differ so much in size that probing could miss a null vector.
        """
        if (
            self.rank() is None
            and self.has_qr
            and (self._qr_is_quick or not suits_iteration(self.matrix))
        ):
            return self.of(list(Method)[Method.QR :])
        return self.factored()

    @cached_property
    def measurement(self) -> Measurement | None:
        """What measures errors, if the entries can be held and there is a factor or a sketch."""
        matrix, backend = self.plain, self.backend
        entries = matrix.entries if matrix.explicit else matrix.shape[0] * matrix.shape[1]
        if backend.settings.mismatch or entries > MEASURED_ENTRIES:
            return None
        own = (Method.UPDATED, Method.AFRESH) if backend.direct else ()
        for _, inverse in self.of((*own, Method.QR, Method.SVD)):
            if inverse.rank is not None:
                return Measurement(self.matrix, inverse, inverse.rank)
        return None

    def best(self, afresh: bool = False) -> tuple[Method, Factorization] | None:
        """Return the factorisation to update, or None if solves start with plain iteration."""
        return None if self.backend.is_cheaper else self.first_factorization(afresh)

    def first_factorization(self, afresh: bool = False) -> tuple[Method, Factorization] | None:
        """Return the first factorisation that can be built; if ``afresh``, not an updated one."""
        if 0 in self.matrix.shape:
            return None
        from_scratch = Method.AFRESH, Method.AUGMENTED, Method.QR
        for method in from_scratch if afresh else (Method.UPDATED, *from_scratch):
            if method is Method.QR and not self.backend.is_cheaper and self._budget():
                break
            if factorization := self._factorization(method):
                return method, factorization
        return None

    @contextmanager
    def _noting_failure(self, method: Method) -> Iterator[None]:
        try:
            yield
        except (CheckFailed, np.linalg.LinAlgError) as cause:
            logger.info("trying the next method, because %s", cause)
            self.causes[method] = str(cause)

    def _inverse(self, method: Method) -> Pseudoinverse | None:
        if self._inverses[method] is ...:
            inverse = None
            with self._noting_failure(method):
                if method in (Method.ITERATION, Method.SVD, Method.LSQR):
                    inverse = self._without_factorization(method)
                elif factorization := self._factorization(method):
                    inverse = factorization.pseudoinverse()
            self._inverses[method] = inverse
        return self._inverses[method]

    def _factorization(self, method: Method) -> Factorization | None:
        pending = self._pending  # read first, since another thread may be about to drop it
        if self._factorizations[method] is ...:
            factorization = None
            with self._noting_failure(method):
                if method is not Method.UPDATED:
                    factorization = self._from_scratch(method)
                elif pending:
                    factorization = pending.make()
            self._factorizations[method] = factorization
            if method is Method.UPDATED:
                self._pending = None  # which frees the parent
        return self._factorizations[method]

    def _without_factorization(self, method: Method) -> Pseudoinverse | None:
        matrix, settings = self.matrix, self.backend.settings
        if method is Method.ITERATION:
            return PlainIteration(matrix, settings, budget) if (budget := self._budget()) else None
        if method is Method.LSQR:
            return Iterative(matrix, settings)
        m, n = matrix.shape
        by_blocks = matrix.explicit and m > n and _is_small(matrix)
        return invert_by_svd(matrix, settings) if by_blocks or m * n <= DENSE_ENTRIES else None

    def _from_scratch(self, method: Method) -> Factorization | None:
        backend = self.backend
        if method is Method.QR:
            prepare: Prepare = factor_by_qr if self.matrix.explicit else factor_sketch
            return self._prepare(prepare, is_wide) if self.has_qr else None
        if method is Method.AFRESH:
            return self._prepare(backend.prepare, backend.uses_adjoint)
        if (augment := backend.augment) is None or (self._qr_is_quick and self.has_qr):
            return None
        return self._prepare(
            lambda A, options: augment(A, options, not self.has_qr), backend.uses_adjoint
        )

    def _prepare(
        self, prepare: Prepare, uses_adjoint: Callable[[Matrix], bool] | None
    ) -> Factorization:
        """Factorise the matrix, or its adjoint or dual form if ``uses_adjoint`` says so."""
        matrix = self.plain
        settings, damp = self.backend.settings, self.damp
        wide = bool(uses_adjoint and uses_adjoint(matrix))
        if damp is None and not wide:
            return prepare(matrix, settings)
        if damp is None:
            adjoint = Adjoint(matrix)
            return Wide(adjoint, prepare(adjoint, settings))
        dual = Dual.of(matrix, damp) if wide else None
        tall = WithDamping(dual.tall(matrix), dual.delta) if dual else WithDamping(matrix, damp)
        if prepare in (factor_dense, factor_by_qr) and uses_adjoint:
            refuse_wide_primal(tall)
        return Damped(matrix, damp, prepare(tall, settings), dual)

    @property
    def has_qr(self) -> bool:
        return self.backend.prepare is not factor_dense and _is_small(self.plain)

    @property
    def _qr_is_quick(self) -> bool:
        return dense_cost(self.plain).build <= QUICK

    def _budget(self) -> Budget | None:
        """Return the budget of plain iteration, if that is to be tried."""
        backend, matrix, is_cheaper = self.backend, self.matrix, self.backend.is_cheaper
        if not (is_cheaper or backend.direct) and self.has_qr:
            is_cheaper = None if self._qr_is_quick else partial(lt, dense_cost(self.plain).build)
        if is_cheaper and can_iterate(matrix, backend.settings):
            return Budget(iteration_cost(matrix), is_cheaper, *backend.reuse)
        return None


def _is_small(matrix: Matrix) -> bool:
    short, long = sorted(matrix.shape)
    return short <= DENSE_SIDE and long * short**2 <= DENSE_FLOPS
