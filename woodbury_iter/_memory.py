"""Refuse allocations that cannot succeed, before they are tried."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

# Assumed where the system does not tell.
DEFAULT_MEMORY = 16 * 2**30


class TooLarge(ValueError, MemoryError):
    """A bad choice of backend, and what would have been a MemoryError."""


@cache
def budget() -> int:
    """Return the bytes that one factorisation may use: half of the machine or container."""
    total = DEFAULT_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit in "memory.max", "memory/memory.limit_in_bytes":
        with suppress(ValueError, OSError):
            total = min(total, int(Path("/sys/fs/cgroup", limit).read_text()))
    return total // 2


def require(size: float, what: str, advice: str) -> None:
    if size > budget():
        raise TooLarge(
            f"{what} would need about {size / 1e9:,.0f} GB, over the limit of "
            f"{budget() / 1e9:,.0f} GB (half of memory); {advice}"
        )
