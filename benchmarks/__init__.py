"""Benchmarks of the public API against its peers: see ``python -m benchmarks --help``.

Each suite is a module whose ``CASES`` maps names to functions that take a `harness.Run` and
yield `report.Table` objects.
"""
