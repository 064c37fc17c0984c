"""The error, the warning, and the argument checks that every layer shares."""

import contextlib
import datetime
import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import SupportsInt

_PACKAGE = os.path.dirname(__file__) + os.sep


class KrigError(ValueError):
    """Bad input. The message says what was found and what to do."""

    __module__ = "xkrig"


class KrigWarning(UserWarning):
    """Doubtful input, or a result that needs a second look."""

    __module__ = "xkrig"


def on_a_worker() -> bool:
    """Return whether this code runs inside a task on a dask cluster."""
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker() is not None
    return False


def warn(message: str) -> None:
    """Issue a `KrigWarning` at the user's line of code or, inside a task on a cluster, in the client's process."""
    if on_a_worker():
        sys.modules["distributed"].warn(message, KrigWarning)
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, KrigWarning, stacklevel=level)


@contextlib.contextmanager
def optional_import(need: str, extra: str) -> Iterator[None]:
    """Turn a failed import into an error that states the `need` and the `extra` that meets it."""
    try:
        yield
    except ImportError:
        raise KrigError(f"{need}. Install it, or the extra xkrig[{extra}].") from None


def check_number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return the argument `name` as a finite float within the given limits, or raise an error that states them."""
    if isinstance(value, datetime.timedelta) or getattr(getattr(value, "dtype", None), "kind", None) == "m":
        raise KrigError(f'{name} must be a plain number, not a timedelta. Times count in days, or take unit="hour".')
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and math.isfinite(result := float(value))
        and (above is None or result > above)
        and (at_least is None or result >= at_least)
        and (below is None or result < below)
        and (at_most is None or result <= at_most)
    ):
        return result
    rule = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if limit is not None)
    raise KrigError(f"{name} must be a finite number{' ' + rule if rule else ''}, but is {value!r}.")


def check_count(name: str, value: object, *, at_least: int = 1) -> int:
    """Return the argument `name` as a whole number of at least `at_least`, or raise an error that says so."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < at_least:
        raise KrigError(f"{name} must be a whole number of at least {at_least}, but is {value!r}.")
    return int(value)


def check_choice(name: str, value: object, options: Iterable[object]) -> str:
    """Return the argument `name` if it is one of `options`, or raise an error that lists them and the closest."""
    names = [str(option) for option in options]
    if isinstance(value, str) and value in names:
        return value
    close = difflib.get_close_matches(str(value).lower(), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise KrigError(f"{name} must be one of {', '.join(map(repr, names))}, but is {value!r}.{hint}")


def format_count(number: SupportsInt, in_task: bool) -> str:
    """Format a count for a warning.

    A task sees only one block, so it says "some": all tasks then give the same warning, which shows once.
    """
    return "some" if in_task else f"{int(number):,}"
