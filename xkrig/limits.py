"""Refuse at once what cannot fit in memory."""

import functools
import os
from pathlib import Path

from xkrig.errors import KrigError

_ASSUMED = 16e9  # Where the system does not say.


@functools.cache
def memory() -> float:
    """The bytes of memory that this machine, or its container, has."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return _ASSUMED
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require(size: float, request: str, remedy: str) -> None:
    """Refuse a request for more than half of the memory."""
    if size > memory() / 2:
        raise KrigError(
            f"{request} needs about {size / 1e9:,.1f} GB of memory, and this machine has {memory() / 1e9:,.1f} GB. "
            f"{remedy}"
        )
