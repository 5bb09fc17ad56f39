import os

# Tests run in parallel processes, where BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest


@pytest.fixture
def rng():
    """The same generator for every test, whatever ran before it."""
    return np.random.default_rng(0)
