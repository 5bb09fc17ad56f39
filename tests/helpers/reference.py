"""Independent references: LAPACK on the formed matrix, refined in extended precision."""

from dataclasses import dataclass

import numpy as np

from .extended import Extended


def H(X):
    return X.conj().T


def random(rng, *shape, complex_=False):
    X = rng.standard_normal(shape)
    return (X + 1j * rng.standard_normal(shape)) / np.sqrt(2) if complex_ else X


def with_spectrum(rng, m, n, values, complex_=False):
    """Return a random m×n matrix with these nonzero singular values."""
    k = len(values)
    left, right = (np.linalg.qr(random(rng, size, k, complex_=complex_))[0] for size in (m, n))
    return (left * values) @ H(right)


def conditioned(rng, m, n, cond, complex_=False):
    return with_spectrum(rng, m, n, np.geomspace(1, 1 / cond, min(m, n)), complex_)


def relative_error(x, expected):
    return float(np.linalg.norm(x - expected) / np.linalg.norm(expected))


@dataclass
class Verdict:
    error: float  # relative, or absolute where the solution is zero
    bound: float

    @property
    def kept(self):
        return bool(self.error <= self.bound or self.bound >= 1)  # no digit is promised then


class Reference:
    """The promise for ``A + Σ U Vᴴ``, from the SVD of the formed matrix."""

    def __init__(self, A, *updates, rcond=None):
        self.eps = float(np.finfo(A.dtype if A.dtype.kind in "fc" else float).eps)
        self.rtol = 1e-12 if self.eps < 1e-12 else 1e-5
        rcond = 32 * self.eps if rcond is None else rcond
        self.extended = Extended(A.astype(complex))
        d, self.s = np.linalg.norm(A.astype(complex), axis=0), np.linalg.norm(A.astype(complex), 2)
        for U, V in updates:
            U, V = (X.reshape(len(X), -1).astype(complex) for X in (U, V))
            self.extended += Extended(U) @ Extended(H(V))
            d = d + np.abs(V) @ np.linalg.norm(U, axis=0)
            self.s += np.linalg.norm(U, axis=0) @ np.linalg.norm(V, axis=0)
        self.matrix, d = self.extended.rounded, np.where(d > 0, d, 1)
        left, scaled, right = np.linalg.svd(self.matrix / d, full_matrices=False)
        threshold = rcond * max(scaled[0], 1)
        k = self.rank = int((scaled > threshold).sum())
        # Entries stored in single precision are cut lower than an operator's products, at 4 ε.
        lowest = min(threshold / 8, 2 * self.eps if self.eps > 1e-10 else np.inf)
        self.clear_gap = not ((scaled > lowest) & (scaled < threshold * 30)).any()
        self.full = k == min(A.shape)
        dropped = scaled[k:].max(initial=0) > 8 * self.eps * max(scaled[0], 1)
        kept = (left[:, :k] * scaled[:k]) @ right[:k] * d if dropped else self.matrix
        left, sigma, right = np.linalg.svd(kept, full_matrices=False)
        self.sigma = max(sigma[k - 1], 1e-30 * self.s) if k else np.inf
        self.kappa = self.s / self.sigma
        self.pinv = (H(right[:k]) / np.maximum(sigma[:k], self.sigma)) @ H(left[:, :k])

    def solve(self, b, adjoint=False):
        M, Mh, pinv = self.extended, self.extended.adjoint(), self.pinv
        if adjoint:
            M, Mh, pinv = Mh, M, H(pinv)
        x, b = Extended(pinv @ b), Extended(np.asarray(b, complex))
        for _ in range(4 if self.full and self.kappa < 1e14 else 0):
            if pinv.shape[0] < pinv.shape[1]:
                x += Extended(pinv @ (H(pinv) @ (Mh @ (b - M @ x)).rounded))
            else:  # the least-norm solution is Mᴴz, and this moves x there and onto M x = b
                x = Mh @ (Extended(H(pinv)) @ x)
                x += Extended(pinv @ (b - M @ x).rounded)
        return x.rounded

    def judge(self, x, b, adjoint=False, rtol=None):
        """Compare one solution with the promised bound."""
        b = b.astype(complex)
        exact, M = self.solve(b, adjoint), H(self.matrix) if adjoint else self.matrix
        # Without full rank the reference is itself only as good as LAPACK.
        eps, size = self.eps / 2 if self.full else self.eps, np.linalg.norm(exact)
        if size == 0:
            limit = 30 * eps * self.kappa * np.linalg.norm(b) / self.sigma
            return Verdict(float(np.linalg.norm(x)), limit)
        rho = np.linalg.norm(b - M @ exact) / (self.s * size)
        bound = max(rtol or self.rtol, 30 * eps * (self.kappa + self.kappa**2 * rho))
        return Verdict(relative_error(x, exact), bound)

    def check(self, x, b, adjoint=False, rtol=None):
        for column, rhs in zip(x.reshape(len(x), -1).T, b.reshape(len(b), -1).T, strict=True):
            verdict = self.judge(column, rhs, adjoint, rtol)
            assert verdict.kept, verdict
