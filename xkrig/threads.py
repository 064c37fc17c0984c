"""Run a call's small eager jobs in parallel, on dask's threads."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

import dask.threaded

Item = TypeVar("Item")
Result = TypeVar("Result")


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function to each item on dask's threads, and return the results in order.

    The inputs are already in memory, so no cluster is used, and no graph is optimised.
    """
    tasks = {f"part-{number}": (functools.partial(function, item),) for number, item in enumerate(items)}
    if len(tasks) < 2:
        return [task() for (task,) in tasks.values()]
    return list(dask.threaded.get(tasks, list(tasks), callbacks=[]))
