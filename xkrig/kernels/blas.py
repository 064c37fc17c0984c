"""Keep BLAS to one thread inside tasks, since dask is the only parallel engine."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  Its own copy of BLAS must be loaded before the controller looks.
import threadpoolctl

_lock = threading.Lock()
_users: list[list[int]] = []  # Each holds the thread counts from before the first came.


@functools.cache
def _libraries() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # threadpoolctl 3.8 lets only the thread that set a limit change it, and another will restore this one.
        getattr(library, "clear_controlling_thread", lambda: None)()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit is process-wide, so the first to enter sets it and the last to leave restores it."""
    with _lock:
        _users.append(_users[0] if _users else [library.num_threads for library in _libraries()])
        if len(_users) == 1:
            _set_threads([1] * len(_users[0]))
    try:
        yield
    finally:
        with _lock:
            counts = _users.pop()
            if not _users:
                _set_threads(counts)
