"""The command line. Every failure is one line on standard error, and an exit status other than 0."""

import contextlib
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from xkrig.cli.arguments import build_parser
from xkrig.cli.messages import rewrite_with_flags
from xkrig.errors import KrigError, KrigWarning


@contextlib.contextmanager
def _command_line_handlers() -> Iterator[None]:
    """Print each warning once and on one line, and make SIGTERM unwind like a keyboard interrupt."""
    seen: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"xkrig: warning: {rewrite_with_flags(message)}", file=sys.stderr)

    main_thread = threading.current_thread() is threading.main_thread()
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler) if main_thread else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", KrigWarning)
            warnings.showwarning = show
            yield
    finally:
        if main_thread:
            signal.signal(signal.SIGTERM, previous_handler)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = build_parser().parse_args(words)
    options.history = shlex.join(["xkrig", *words])
    try:
        with _command_line_handlers():
            from xkrig.cli import commands
            from xkrig.status import quiet

            with quiet(options.quiet):
                commands.run(options)
    except KeyboardInterrupt:
        print("xkrig: interrupted; no file was left half-written.", file=sys.stderr)
        return 130
    except Exception as error:
        if options.traceback:
            raise
        expected = isinstance(error, KrigError | OSError)
        text = (
            rewrite_with_flags(error)
            if expected
            else f"{type(error).__name__}: {rewrite_with_flags(error)} (--traceback shows where)"
        )
        print(f"xkrig: error: {text}", file=sys.stderr)
        return 1
    return 0
