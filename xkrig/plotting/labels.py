"""Titles, axis labels and ticks: shown as they were written, and fitted within their panel."""

import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from xkrig.geometry.units import unsquared

_MAX_LINES = 4  # A wrapped label is cut short after so many lines.
_DIGIT_WIDTH = 0.64  # The width of a digit, in font sizes.
_TICK_WIDTH = 3  # The width that matplotlib allows for a tick's label, in font sizes.


def label(variable: xr.DataArray, text: str | None = None) -> str:
    """Return an axis label: `text`, or else the variable's name, followed by the variable's unit."""
    unit = str(variable.attrs.get("units", "1")).replace("degrees_east", "°E").replace("degrees_north", "°N")
    unit = unit.replace("degC", "°C")
    unit = f"{root}²" if (root := unsquared(unit)) and root.isalpha() else unit.replace("^2", "²")
    return (text or str(variable.attrs.get("long_name", variable.name))) + ("" if unit == "1" else f" [{unit}]")


def date_of(obj: xr.Dataset) -> str:
    """Return the single time of a slice as text, in any calendar; or "" if it has none."""
    # A forecast also has a reference time, so the coordinate that is called time is tried first.
    for coordinate in sorted(obj.coords.values(), key=_time_first):
        if coordinate.dtype.kind not in "MO" or (times := pd.unique(coordinate.values.ravel())).size != 1:
            continue
        if coordinate.dtype.kind == "M" and not np.isnat(times[0]):
            written = str(np.datetime_as_string(times[0], "s"))
        elif hasattr(times[0], "calendar"):
            written = times[0].isoformat(timespec="seconds")
        else:
            continue
        return written.removesuffix(":00").removesuffix("T00:00").replace("T", " ")
    return ""


def _time_first(coordinate: xr.DataArray) -> tuple[bool, bool]:
    """Return a sort key that puts first a coordinate whose standard name, or else whose name, is "time"."""
    return coordinate.attrs.get("standard_name") != "time", coordinate.name != "time"


def texts_of(axes: Iterable[Axes]) -> dict[Text, str]:
    """Return the current wording of the titles and axis labels."""
    return {text: text.get_text() for ax in axes for text in (ax.title, ax.xaxis.label, ax.yaxis.label)}


def fit_texts(axes: Iterable[Axes], earlier: dict[Text, str]) -> None:
    """Wrap the titles and labels that differ from the `earlier` ones, and keep $ from starting a formula."""
    for ax in axes:
        panel = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
        for text, written in texts_of([ax]).items():
            if written and written != earlier.get(text):
                length = text_to_path.get_text_width_height_descent(written, text.get_fontproperties(), False)[0]
                available = (panel.height if text is ax.yaxis.label else panel.width) * 72 / ax.figure.dpi
                fitted = (
                    written if length <= available else _wrap(written, max(int(len(written) * available / length), 12))
                )
                text.set_text(fitted.replace("$", r"\$"))


def fit_ticks(axes: Iterable[Axes]) -> None:
    """Shorten dates, and write map coordinates out in full, with few enough ticks along x that they do not overlap."""
    for ax in axes:
        for axis in (ax.xaxis, ax.yaxis):
            formatter, largest = axis.get_major_formatter(), max(map(abs, axis.get_view_interval()))
            if isinstance(formatter, AutoDateFormatter):
                axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
            elif isinstance(formatter, ScalarFormatter) and 1e4 <= largest < 1e8:
                formatter.set_scientific(False)
                formatter.set_useOffset(False)
                if axis is ax.xaxis and isinstance(axis.get_major_locator(), MaxNLocator):
                    axis.set_major_locator(_SpacedLocator(steps=[1, 2, 2.5, 5, 10]))


class _SpacedLocator(MaxNLocator):
    """A locator of as many ticks along x as have room for their digits, at the panel's final size."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        digits = max(len(f"{end:.0f}") for end in (vmin, vmax))
        available = _TICK_WIDTH * (self.axis.get_tick_space() + 0.5)  # type: ignore[union-attr]
        self.set_params(nbins=int(np.clip(available / (_DIGIT_WIDTH * digits + 0.5), 1, 8)))
        return super().tick_values(vmin, vmax)


def _wrap(text: str, width: int) -> str:
    """Wrap a label into lines of at most `width` characters. A very long name is cut short, but never its unit."""
    name, unit = match.groups() if (match := re.fullmatch(r"(.+) (\[.*\])", text, re.DOTALL)) else (text, "")
    lines = textwrap.wrap(name, width, max_lines=_MAX_LINES, placeholder="…") or [""]
    if len(lines[-1]) + len(unit) < width:
        return f"{chr(10).join(lines)} {unit}".rstrip()
    return "\n".join(lines + textwrap.wrap(unit, width))
