"""Figures that know how to print themselves, and Markdown tables."""

import os
import platform
import re
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from threadpoolctl import threadpool_info

Row = dict[str, object]

PACKAGES = "numpy", "scipy", "pyamg", "cvxopt", "pyfixest", "dask"


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


class Seconds(float):
    def __str__(self) -> str:
        unit, size = ("s", 1) if self >= 1 else ("ms", 1e-3) if self >= 1e-3 else ("µs", 1e-6)
        return f"{_digits(self / size)} {unit}"


class Ratio(float):
    def __str__(self) -> str:
        return f"{_digits(self)}×"


class Error(float):
    """A relative error or difference that must be small, which the tests check."""

    def __str__(self) -> str:
        return f"{self:.1e}"


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[Row]
    note: str = ""

    def __str__(self) -> str:
        columns = list(dict.fromkeys(key for row in self.rows for key in row))
        cells = [columns, *([str(row.get(key, "")) for key in columns] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        body = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)
        return f"**{self.title}**\n\n{body}\n\n{self.note}".rstrip()


def environment() -> str:
    """Describe the hardware, the versions and the BLAS kernels."""
    processor, versions = platform.machine(), [f"Python {platform.python_version()}"]
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for package in PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    kernels = {
        f"{pool['internal_api']} {pool['version']} "
        f"({pool.get('architecture', 'default')} kernel, threads: {pool['num_threads']})"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    return f"{processor}, {cores} cores; {', '.join(versions)}; {', '.join(sorted(kernels))}."
