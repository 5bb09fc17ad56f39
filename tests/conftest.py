import numpy as np
import pytest


@pytest.fixture
def rng():
    """The same generator for every test, whatever ran before it."""
    return np.random.default_rng(0)
