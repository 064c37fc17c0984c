"""A status line that shows what a long call is doing. It appears only in a terminal or notebook, and is erased."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from dask.callbacks import Callback

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
DELAY = 1.5  # Seconds before the line appears.
_TICK = 0.25  # Seconds between its updates.
# The line of the outermost public call, if one is running. An entry of None suppresses the line.
_active_lines: list["_StatusLine | None"] = []


def is_interactive() -> bool:
    """Return whether standard error goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _StatusLine(Callback):
    """The status line of one call. As a dask callback, it also counts the finished tasks."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self.step = ""
        self.rounds = 0
        self.width = 0  # The longest text so far, which each new text must cover.
        self.started = time.monotonic()
        self.ended = threading.Event()
        self.tasks = (0.0, 0, 0)  # The current graph's starting time, finished tasks and total tasks.

    def _start_state(self, graph: Any, state: Any) -> None:
        self.tasks = time.monotonic(), 0, len(state["ready"]) + len(state["waiting"])

    def _posttask(self, key: object, result: object, graph: Any, state: Any, worker: object) -> None:
        self.tasks = self.tasks[0], len(state["finished"]), self.tasks[2]

    def text(self) -> str:
        since, done, total = self.tasks
        now = time.monotonic()
        parts = [self.step, f"round {self.rounds}" if self.rounds else ""]
        parts += [f"{done / total:.0%} computed"] if done < total and now - since > 2 * _TICK else []
        return f"xkrig.{self.name}: " + ", ".join([*filter(None, parts), f"{now - self.started:.0f} s"])

    def show(self) -> None:
        """Update the line until the call ends, and then erase it. This runs in a separate thread."""
        wait = DELAY
        while not self.ended.wait(wait):
            self.write(self.text())
            wait = _TICK
        if self.width:
            self.write("")

    def write(self, text: str) -> None:
        # The cursor goes back to the start, so that a warning covers the line.
        print(f"\r{text:{self.width}}\r", end="", file=sys.stderr, flush=True)
        self.width = max(self.width, len(text))


def with_status(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public function show its progress once it has taken a while."""

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _active_lines or threading.current_thread() is not threading.main_thread() or not is_interactive():
            return function(*arguments, **keywords)
        line = _StatusLine(function.__name__)
        _active_lines.append(line)
        ticker = threading.Thread(target=line.show, daemon=True)
        ticker.start()
        try:
            with line:
                return function(*arguments, **keywords)
        finally:
            _active_lines.pop()
            line.ended.set()
            ticker.join()

    return wrapper


@contextlib.contextmanager
def quiet(enabled: bool = True) -> Iterator[None]:
    """Suppress the status line within the block, if `enabled`."""
    added = [None] if enabled else []
    _active_lines.extend(added)
    try:
        yield
    finally:
        del _active_lines[len(_active_lines) - len(added) :]


def status_step(step: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a decorator that shows `step` in the status line while its function runs."""

    def decorator(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            line = (_active_lines[0] if _active_lines else None) or _StatusLine("")
            outer_step, line.step = line.step, step
            try:
                return function(*arguments, **keywords)
            finally:
                line.step, line.rounds = outer_step, 0

        return wrapper

    return decorator


def count_round() -> None:
    """Add one to the rounds of a fit that the status line shows."""
    if _active_lines and (line := _active_lines[0]):
        line.rounds += 1
