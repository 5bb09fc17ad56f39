"""The most memory that a call holds in Python objects and NumPy arrays."""

import tracemalloc


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
