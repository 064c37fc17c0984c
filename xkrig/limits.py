"""Refuse at once what cannot fit in memory, and tell dask what an object holds."""

import contextlib
import functools
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xkrig.errors import KrigError

if TYPE_CHECKING:
    from distributed import Client

_ASSUMED = 16e9  # Where the system does not say.
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def memory() -> float:
    """The bytes of memory that this machine has, or that its container or batch job allows."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return _ASSUMED
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            total = min(total, float(path.read_text()))
    return total


def _limit_files() -> list[Path]:
    """Of this process's control group and all above it, in both versions."""
    groups = [Path()]
    with contextlib.suppress(OSError, ValueError):
        lines = (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines())
        groups += [Path(group.lstrip("/")) for _, kinds, group in lines if not kinds or "memory" in kinds.split(",")]
    folders = {folder for group in groups for folder in (group, *group.parents)}
    return [
        _GROUPS / own
        for folder in folders
        for own in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes")
    ]


def active_client() -> "Client | None":
    """That of any cluster that dask now computes on."""
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].default_client()
    return None


def _worker_memory() -> float | None:
    """That of the smallest worker, if a cluster has any with a limit."""
    client = active_client()
    workers = client.scheduler_info().get("workers", {}).values() if client else ()
    return min(filter(None, (worker.get("memory_limit") for worker in workers)), default=None)


def require(size: float, request: str, remedy: str, *, in_task: bool = False) -> None:
    """Refuse a request for more than half of the memory. What is done `in_task` has that of a cluster's workers."""
    worker = _worker_memory() if in_task and size > 1e7 else None
    if size > (worker or memory()) / 2:
        raise KrigError(
            f"{request} needs about {size / 1e9:,.1f} GB of memory, and {'a worker' if worker else 'this machine'} has "
            f"{(worker or memory()) / 1e9:,.1f} GB, of which one request may take half. {remedy}"
        )


def bytes_held(root: object) -> int:
    """Of all the arrays within an object, each counted once. dask spills and places results by their size."""
    seen: dict[int, object] = {}
    total, pending = 0, [root]
    while pending:
        if id(own := pending.pop()) in seen:
            continue
        seen[id(own)] = own
        if isinstance(own, np.ndarray):
            total += 0 if isinstance(own.base, np.ndarray) else own.nbytes
            pending.append(own.base)
        elif isinstance(own, tuple | list):
            pending += [part for part in own if not isinstance(part, float | int | str)]
        elif isinstance(own, dict):
            pending += own.values()
        elif isinstance(own, functools.partial):
            pending += own.args
        elif type(own).__name__ == "KDTree":
            pending += [own.data, own.indices]  # type: ignore[attr-defined]
        elif type(own).__module__.startswith("xkrig"):
            pending += getattr(own, "__dict__", {}).values()
    return total
