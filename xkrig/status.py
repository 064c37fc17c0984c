"""A line that shows what a long call is doing. It appears only where someone can watch, and leaves nothing behind."""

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
PATIENCE, _TICK = 1.5, 0.25  # seconds before the line appears, and between its changes
_shown: list["_Line | None"] = []  # At most one, that of the outermost call. None keeps all quiet.


def watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Line(Callback):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.step, self.rounds, self.width = name, "", 0, 0
        self.started, self.ended, self.tasks = time.monotonic(), threading.Event(), (0.0, 0, 0)

    def _start_state(self, graph: Any, state: Any) -> None:
        self.tasks = time.monotonic(), 0, len(state["ready"]) + len(state["waiting"])

    def _posttask(self, key: object, result: object, graph: Any, state: Any, worker: object) -> None:
        self.tasks = self.tasks[0], len(state["finished"]), self.tasks[2]

    def text(self) -> str:
        (since, done, total), now = self.tasks, time.monotonic()
        parts = [self.step, f"round {self.rounds}" * bool(self.rounds)]
        parts += [f"{done / total:.0%} computed"] if done < total and now - since > 2 * _TICK else []
        return f"xkrig.{self.name}: " + ", ".join([*filter(None, parts), f"{now - self.started:.0f} s"])

    def show(self) -> None:
        wait = PATIENCE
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
    def showing(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _shown or threading.current_thread() is not threading.main_thread() or not watched():
            return function(*arguments, **keywords)
        _shown.append(line := _Line(function.__name__))
        (ticker := threading.Thread(target=line.show, daemon=True)).start()
        try:
            with line:
                return function(*arguments, **keywords)
        finally:
            _shown.pop()
            line.ended.set()
            ticker.join()

    return showing


@contextlib.contextmanager
def quiet(wanted: bool = True) -> Iterator[None]:
    """Show no line within the block."""
    _shown.extend([None] * wanted)
    try:
        yield
    finally:
        del _shown[len(_shown) - wanted :]


def doing(step: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Name the step that a function is."""

    def named(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def naming(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            line = (_shown[0] if _shown else None) or _Line("")
            before, line.step = line.step, step
            try:
                return function(*arguments, **keywords)
            finally:
                line.step, line.rounds = before, 0

        return naming

    return named


def tried() -> None:
    """Count a round of a fit."""
    if _shown and (line := _shown[0]):
        line.rounds += 1
