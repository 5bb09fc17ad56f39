"""Run the benchmarks, and print their tables."""

from __future__ import annotations

import argparse
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path

try:
    from .harness import Case, Run, Unavailable
    from .report import environment
except ModuleNotFoundError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(f'{error}. The benchmarks need the extra "test": pip install ".[test]"')

SUITES = "paper", "sparse", "jobs", "bounds", "nonlinear", "regression"


def select(name: str) -> dict[str, Case]:
    """Return the cases that ``suite`` or ``suite:case`` names."""
    suite, _, case = name.partition(":")
    if suite not in SUITES:
        raise LookupError(f"no suite {suite!r}; choose from {', '.join(SUITES)}")
    cases = import_module(f"{__package__}.{suite}").CASES
    if case and case not in cases:
        raise LookupError(f"no case {case!r} in {suite}; choose from {', '.join(cases)}")
    return {f"{suite}:{key}": value for key, value in cases.items() if case in ("", key)}


def tables(case: Case, name: str, run: Run) -> Iterator[str]:
    """Run a case, and yield the text of each table as soon as it is ready."""
    try:
        yield from map(str, case(run))
    except Unavailable as reason:
        yield f"Skipped `{name}`: {reason}."


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        default=SUITES,
        metavar="SUITE[:CASE]",
        help=f"of {', '.join(SUITES)} (default: all)",
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that all runs")
    parser.add_argument("--out", type=Path, help="directory for the pictures (default: draw none)")
    options = parser.parse_args(arguments)
    try:
        cases = {label: case for name in options.names for label, case in select(name).items()}
    except LookupError as error:
        parser.error(str(error))
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)

    print(environment(), end="\n\n", flush=True)
    run = Run(options.quick, options.out)
    for label, case in cases.items():
        start = time.perf_counter()
        for text in tables(case, label, run):
            print(text, end="\n\n", flush=True)
        print(f"`{label}` took {time.perf_counter() - start:.0f} s.", end="\n\n", flush=True)


if __name__ == "__main__":
    sys.stdout.reconfigure(encoding="utf-8")  # a pipe on Windows lacks some of the symbols
    logging.basicConfig(level=logging.WARNING)  # or pyfixest would turn on every library's log
    main()
