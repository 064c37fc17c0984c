"""The command line. Every failure is one line on standard error, and an exit status other than 0."""

import contextlib
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from xkrig.cli.arguments import parser
from xkrig.errors import KrigError, KrigWarning

# Remedies are written for Python. These make them fit the command line.
_REMEDIES = (
    (r"\.krig\.locate\(x=([^,]*), y=([^)]*)\)", r"--x \1 --y \2"),
    (r"\.krig\.locate\((crs|vertical)=\.\.\.\)", r"--\1"),
    (r"xkrig\.grid\(levels=\.\.\.\)", "give the grid's --levels"),
    (r"drop them with \.where\(\.\.\., drop=True\)", "name them with --missing=VALUE"),
    (r"Add it with \.assign_coords.*", "Check the name. A drift needs a --target that holds it too, or a raster file."),
    (r"\bdayfirst=True or dayfirst=False", "--dayfirst or --no-dayfirst"),
    (r"\bmissing=\[\]", "--missing with no value"),
    (r"\b(missing)=\[([^\]]*)\]", r"--\1=\2"),
    (r"\bvariables=", "--var"),
    (
        r"\b(x|y|time|station|missing|encoding|separator|decimal|sheet|neighbors|duplicates|drift|mean|fixed|directions|crs)=(?=[\s.,;]|$)",
        r"--\1",
    ),
    (r"\b(decimal|neighbors|duplicates)=(?=[\"\d])", r"--\1 "),
)


def _line(message: object) -> str:
    text = " ".join(str(message).split())
    for pattern, replacement in _REMEDIES:
        text = re.sub(pattern, replacement, text)
    return text


@contextlib.contextmanager
def _tidy_process() -> Iterator[None]:
    """Warnings take one line and come once, and a request to stop unwinds like an interrupt."""
    seen: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"xkrig: warning: {_line(message)}", file=sys.stderr)

    main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler) if main_thread else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", KrigWarning)
            warnings.showwarning = show
            yield
    finally:
        if main_thread:
            signal.signal(signal.SIGTERM, earlier)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = parser().parse_args(words)
    options.history = shlex.join(["xkrig", *words])
    try:
        with _tidy_process():
            from xkrig.cli import commands

            commands.run(options)
    except KeyboardInterrupt:
        print("xkrig: interrupted; no file was left half-written.", file=sys.stderr)
        return 130
    except Exception as error:
        if options.traceback:
            raise
        expected = isinstance(error, KrigError | OSError)
        print(
            "xkrig: error: "
            f"{_line(error) if expected else f'{type(error).__name__}: {_line(error)} (--traceback shows where)'}",
            file=sys.stderr,
        )
        return 1
    return 0
