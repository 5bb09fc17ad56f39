"""Nonlinear least-squares problems with exact Jacobians, which the tests use too."""

import gzip
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from numpy import cos, exp, pi, sin

Array = np.ndarray

# The imaginary step that gives a derivative exact to rounding.
COMPLEX_STEP = 1e-100
# NIST certifies this many digits.
CERTIFIED_DIGITS = 11


class Problem(NamedTuple):
    fun: Callable[[Array], Array]
    x0: Array
    jac: Callable[[Array], Any]


def _rational(b: Array, x: Array) -> Array:
    numerator, denominator = np.split(b, [len(b) // 2 + 1])
    return np.polyval(numerator[::-1], x) / (1 + x * np.polyval(denominator[::-1], x))


def _enso(b: Array, x: Array) -> Array:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / T) + s * sin(2 * pi * x / T) for T, c, s in cycles)


def _gauss(b: Array, x: Array) -> Array:
    peaks = sum(height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + peaks


_FAMILIES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _gauss,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: b[::2] @ exp(-np.outer(b[1::2], x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    # This copy certifies b1 for the angle in (0, π), which is arctan2(b3, x − b4).
    "Roszman1": lambda b, x: b[0] - b[1] * x - 0.5 + np.arctan((x - b[3]) / b[2]) / pi,
}
NIST = {name: model for names, model in _FAMILIES.items() for name in names.split()}


class Certified(NamedTuple):
    starts: list[Problem]
    x: Array
    deviations: Array
    residual_deviation: float


def nist(file: Path) -> Certified:
    """Read a nonlinear regression problem of NIST's Statistical Reference Datasets."""
    text = file.read_text()
    rows = re.findall(r"^\s*b\d+ *=(.*)", text, re.MULTILINE)
    *starts, certified, deviations = np.loadtxt(rows, unpack=True)
    y, *predictors = np.loadtxt(file, skiprows=60, unpack=True)
    response = np.log(y) if file.stem == "Nelson" else y

    def fun(b: Array) -> Array:
        with np.errstate(all="ignore"):  # a trial step may overflow
            return NIST[file.stem](b, *predictors) - response

    def jac(b: Array) -> Array:
        return np.column_stack(_derivatives(fun, b))

    sigma = float(re.findall(r"Residual Standard Deviation:(.*)", text)[0])
    return Certified([Problem(fun, x0, jac) for x0 in starts], certified, deviations, sigma)


def digits(values: Array, certified: Array) -> float:
    """Return the number of right digits in the worst entry."""
    error = np.max(np.abs(values / certified - 1))
    return float(-np.log10(np.clip(error, 10.0**-CERTIFIED_DIGITS, 1)))


def _derivatives(function: Callable[[Array], Array], values: Array) -> list[Array]:
    """Differentiate by each entry along the last axis of ``values``, with a complex step."""
    steps = 1j * COMPLEX_STEP * np.eye(values.shape[-1])
    return [function(values + step).imag / COMPLEX_STEP for step in steps]


def block_rows(blocks: Array, columns: Array, n: int) -> sp.csr_array:
    """Return the matrix in which the rows ``blocks[i]`` occupy the columns ``columns[i]``."""
    count, height, width = blocks.shape
    indices = np.repeat(columns, height, axis=0).ravel()
    starts = np.arange(0, blocks.size + 1, width)
    return sp.csr_array((blocks.ravel(), indices, starts), shape=(count * height, n))


def _reprojection(unknowns: Array) -> Array:
    """Return where each camera (nine numbers) sees its point (three more)."""
    rotation, shift, lens, X = np.split(unknowns, 4, axis=1)
    angle = np.sqrt(np.sum(rotation**2, axis=1, keepdims=True))
    axis = rotation / angle
    along = np.sum(axis * X, axis=1, keepdims=True) * axis
    P = along + cos(angle) * (X - along) + sin(angle) * np.cross(axis, X) + shift
    p = -P[:, :2] / P[:, 2:]
    square, (focal, k1, k2) = np.sum(p**2, axis=1), lens.T
    return (focal * (1 + k1 * square + k2 * square**2))[:, None] * p


def bundle(file: Path, points: int | None = None) -> Problem:
    """Read a problem of Bundle Adjustment in the Large, or the part with its first ``points``."""
    with gzip.open(file, "rt") as stream:
        cameras, all_points, count = map(int, stream.readline().split())
        numbers = np.array(stream.read().split(), dtype=float)
    points = points or all_points
    seen = numbers[: 4 * count].reshape(count, 4)
    seen = seen[seen[:, 1] < points]
    x0 = numbers[4 * count :][: 9 * cameras + 3 * points]
    camera, point = seen[:, :1].astype(int), seen[:, 1:2].astype(int)
    columns = np.hstack([9 * camera + np.arange(9), 9 * cameras + 3 * point + np.arange(3)])

    def fun(x: Array) -> Array:
        return (_reprojection(x[columns]) - seen[:, 2:]).ravel()

    def jac(x: Array) -> sp.csr_array:
        blocks = np.stack(_derivatives(_reprojection, x[columns]), axis=-1)
        return block_rows(blocks, columns, len(x))

    return Problem(fun, x0, jac)


def _peak(t: Array, centre: float, width: float) -> Array:
    return exp(-0.5 * ((t - centre) / width) ** 2)


# Each curve has a model, typical parameters, and the unit of each parameter: "y" for that of the
# data, "t" for a duration, "@" for an instant, "/" for a rate, "s" for a slope and "1" for none.
CURVES: dict[str, tuple[Callable[[Array, Array], Array], list[float], str]] = {
    "decay by rate": (lambda p, t: p[0] * exp(-p[1] * t), [3, 0.5], "y/"),
    "decay by time": (lambda p, t: p[0] * exp(-t / p[1]) + p[2], [3, 2, 0.5], "yty"),
    "two decays": (lambda p, t: p[::2] @ exp(-t / p[1::2, None]), [3, 0.5, 2, 4], "ytyt"),
    "saturation": (lambda p, t: p[0] * t / (p[1] + t), [3, 2], "yt"),
    "Hill": (lambda p, t: p[0] / (1 + (p[1] / t) ** p[2]) + p[3], [3, 3, 2, 0.5], "yt1y"),
    "stretched decay": (lambda p, t: p[0] * exp(-((t / p[1]) ** p[2])), [3, 2, 0.8], "yt1"),
    "ringing": (lambda p, t: p[0] * exp(-t / p[1]) * cos(p[2] * t), [3, 3, 0.7], "yt/"),
    "line": (lambda p, t: p[0] + p[1] * t, [2, 1], "ys"),
    "Gaussian": (lambda p, t: p[0] * _peak(t, p[1], p[2]) + p[3], [3, 5, 1, 0.5], "y@ty"),
    "Lorentzian": (lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2), [3, 5, 1], "y@t"),
    "logistic": (lambda p, t: p[0] / (1 + exp((p[1] - t) / p[2])), [3, 5, 1], "y@t"),
}


class CurveFit(NamedTuple):
    """A fit, with the units and origins that turn its unknowns into numbers near 1."""

    fun: Callable[[Array], Array]
    x0: Array
    bounds: tuple[float, float]
    truth: Array
    units: Array
    origins: Array
    data_unit: float

    def least_cost_near(self, x: Array) -> float:
        """Return the cost to which SciPy descends from ``x`` in those numbers, with tight tests."""

        def natural(z: Array) -> Array:
            return self.fun(self.origins + self.units * z) / self.data_unit

        bounds = [(side - self.origins) / self.units for side in self.bounds]
        start = np.clip((x - self.origins) / self.units, *bounds)
        tight = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12, "max_nfev": 200}
        # SciPy refuses a Jacobian that is not finite, and then has found nothing lower.
        with np.errstate(all="ignore"), suppress(ValueError):
            start = scipy.optimize.least_squares(natural, start, "3-point", bounds, **tight).x
        return float(np.sum((self.data_unit * natural(start)) ** 2) / 2)


def curve_fit(seed: int, decades: float = 15) -> CurveFit:
    """Return a noisy curve in units within ``10**±decades``. Odd seeds have the bounds (0, ∞).

    The start is off by factors up to 3. An instant is off by up to 1.5 widths, and its origin is
    up to ``10**(decades / 2)`` widths away, as that of a Unix time is.
    """
    rng = np.random.default_rng(seed)
    model, typical, kinds = list(CURVES.values())[seed // 2 % len(CURVES)]
    y, t = 10 ** rng.uniform(-decades, decades, 2)
    units = np.array([{"y": y, "t": t, "@": t, "/": 1 / t, "s": y / t, "1": 1}[k] for k in kinds])
    is_instant = np.array([kind == "@" for kind in kinds])
    origins = is_instant * t * 10 ** rng.uniform(0, decades / 2)
    times = origins.max() + t * np.linspace(0.1, 10, 60)
    truth, errors = typical * rng.uniform(0.7, 1.4, len(kinds)), rng.uniform(-1, 1, len(kinds))
    x0 = origins + units * np.where(is_instant, truth + 1.5 * errors, truth * 3**errors)
    truth = origins + units * truth
    data = model(truth, times) + 0.02 * y * rng.standard_normal(len(times))

    def fun(p: Array) -> Array:
        with np.errstate(all="ignore"):
            return model(p, times) - data

    return CurveFit(fun, x0, (0 if seed % 2 else -np.inf, np.inf), truth, units, origins, y)
