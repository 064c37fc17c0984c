"""Keep BLAS to one thread inside tasks, since dask is the only parallel engine."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  Its own copy of BLAS must be loaded before the controller looks.
import threadpoolctl

_lock = threading.Lock()
_saved_counts: list[list[int]] = []  # One entry for each open `one_thread`: the libraries' original thread counts.


@functools.cache
def _libraries() -> list[Any]:
    """Return a controller for each BLAS library that is loaded."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # threadpoolctl 3.8 lets only the thread that set a limit change it, and another will restore this one.
        getattr(library, "clear_controlling_thread", lambda: None)()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    The limit is process-wide, so the first thread to enter sets it and the last to leave restores it.
    """
    with _lock:
        _saved_counts.append(_saved_counts[0] if _saved_counts else [library.num_threads for library in _libraries()])
        if len(_saved_counts) == 1:
            _set_threads([1] * len(_saved_counts[0]))
    try:
        yield
    finally:
        with _lock:
            counts = _saved_counts.pop()
            if not _saved_counts:
                _set_threads(counts)
