import os

# Tests run in parallel processes, where BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import re
from collections import defaultdict

import numpy as np
import pytest

from tests.helpers import data

# A grid with fewer cases than this is always run whole.
LARGE_GRID = 8


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="run thinned grids whole")


def pytest_configure(config):
    config.addinivalue_line("markers", "thinned: run every second case of a large parameter grid")


def _positions(cases):
    """Return for each case of one test its position along each ``parametrize``."""
    given = [mark.args[0] for mark in cases[0].iter_markers("parametrize")]
    axes = [(re.findall(r"\w+", str(names)), {}) for names in given]
    return [
        [
            seen.setdefault(tuple(id(case.callspec.params[name]) for name in names), len(seen))
            for names, seen in axes
        ]
        for case in cases
    ]


def pytest_collection_modifyitems(config, items):
    """Keep the black squares of each grid that is marked ``thinned``.

    Every value of every parameter still runs, and with three or more parameters every pair does.
    """
    grids, dropped = defaultdict(list), set()
    for item in items:
        if item.get_closest_marker("thinned") and not config.getoption("--every-case", False):
            grids[item.function].append(item)
    for cases in grids.values():
        positions = _positions(cases)
        if len(cases) >= LARGE_GRID and np.count_nonzero(np.max(positions, axis=0)) > 1:
            dropped |= {case for case, at in zip(cases, positions, strict=True) if sum(at) % 2}
    config.hook.pytest_deselected(items=[item for item in items if item in dropped])
    items[:] = [item for item in items if item not in dropped]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Give all skips for want of the data one place, so that the summary has one line for them.

    pytest would place a skip in a fixture at each test that uses the fixture.
    """
    report = yield
    if report.skipped and isinstance(report.longrepr, tuple) and data.ABSENT in report.longrepr[2]:
        report.longrepr = data.__file__, data.path.__code__.co_firstlineno, data.ABSENT
    return report


@pytest.fixture
def rng():
    """The same generator for every test, whatever ran before it."""
    return np.random.default_rng(0)
