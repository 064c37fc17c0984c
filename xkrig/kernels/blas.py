"""Keep BLAS to one thread inside tasks, since dask is the only parallel engine."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  Its own copy of BLAS must be loaded before the controller looks.
import threadpoolctl

_lock = threading.Lock()
_users: list[Any] = []
_controller = functools.cache(threadpoolctl.ThreadpoolController)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit is process-wide, so the first to enter sets it and the last to leave restores it."""
    with _lock:
        _users.append(_users[0] if _users else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()
