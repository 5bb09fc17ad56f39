import os

# Tests run in parallel processes, where BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest

from tests.helpers import data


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
