"""Memory: refuse early a request that cannot fit, and tell dask how much an object holds."""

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

_ASSUMED_MEMORY = 16e9  # The bytes of memory to assume where the system does not say.
_CGROUP_ROOT = Path("/sys/fs/cgroup")  # The root of Linux's control groups.
_PROCESS_CGROUPS = Path("/proc/self/cgroup")  # The list of the control groups that this process is in.


@functools.cache
def total_memory() -> float:
    """Return the bytes of memory that this machine has, or that its container or batch job allows."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_MEMORY
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            total = min(total, float(path.read_text()))
    return total


def _limit_files() -> list[Path]:
    """Return the files that may hold a memory limit for this process's cgroup or one above it, in cgroup v1 and v2."""
    groups = [Path()]
    with contextlib.suppress(OSError, ValueError):
        lines = (line.split(":", 2) for line in _PROCESS_CGROUPS.read_text().splitlines())
        groups += [
            Path(group.lstrip("/"))
            for _, controllers, group in lines
            if not controllers or "memory" in controllers.split(",")
        ]
    folders = {folder for group in groups for folder in (group, *group.parents)}
    return [
        _CGROUP_ROOT / file
        for folder in folders
        for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes")
    ]


def active_client() -> "Client | None":
    """Return the client of the cluster that dask now computes on, or None."""
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].default_client()
    return None


def _worker_memory() -> float | None:
    """Return the smallest memory limit among a cluster's workers, or None if there is no cluster or no limit."""
    client = active_client()
    workers = client.scheduler_info().get("workers", {}).values() if client else ()
    return min(filter(None, (worker.get("memory_limit") for worker in workers)), default=None)


def require_memory(size: float, request: str, remedy: str, *, in_task: bool = False) -> None:
    """Raise an error if `size` bytes are more than half of the memory. `request` and `remedy` go into the message.

    Work that is done `in_task` is measured against a worker's memory, if there is a cluster.
    """
    worker = _worker_memory() if in_task and size > 1e7 else None
    if size > (worker or total_memory()) / 2:
        raise KrigError(
            f"{request} needs about {size / 1e9:,.1f} GB of memory, and {'a worker' if worker else 'this machine'} has "
            f"{(worker or total_memory()) / 1e9:,.1f} GB, of which one request may take half. {remedy}"
        )


def bytes_held(root: object) -> int:
    """Return the bytes of all arrays within an object, each counted once. dask spills and places results by size."""
    seen: dict[int, object] = {}
    total, pending = 0, [root]
    while pending:
        if id(obj := pending.pop()) in seen:
            continue
        seen[id(obj)] = obj
        if isinstance(obj, np.ndarray):
            total += 0 if isinstance(obj.base, np.ndarray) else obj.nbytes
            pending.append(obj.base)
        elif isinstance(obj, tuple | list):
            pending += [part for part in obj if not isinstance(part, float | int | str)]
        elif isinstance(obj, dict):
            pending += obj.values()
        elif isinstance(obj, functools.partial):
            pending += obj.args
        elif type(obj).__name__ == "KDTree":
            pending += [obj.data, obj.indices]  # type: ignore[attr-defined]
        elif type(obj).__module__.startswith("xkrig"):
            pending += getattr(obj, "__dict__", {}).values()
    return total
