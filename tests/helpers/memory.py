"""A limit on the memory that a block of code holds in Python objects and NumPy arrays."""

import tracemalloc
from contextlib import contextmanager


@contextmanager
def allocating_under(limit):
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < limit
