"""The words on a picture: shown as they were written, and within their panel."""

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

_MOST_LINES = 4
_DIGIT, _USUAL_TICK = 0.64, 3  # widths in font sizes; the second is what matplotlib allows a tick


def label(variable: xr.DataArray, text: str | None = None) -> str:
    """A name with its unit."""
    unit = str(variable.attrs.get("units", "1")).replace("degrees_east", "°E").replace("degrees_north", "°N")
    unit = unit.replace("degC", "°C")
    unit = f"{root}²" if (root := unsquared(unit)) and root.isalpha() else unit.replace("^2", "²")
    return (text or str(variable.attrs.get("long_name", variable.name))) + ("" if unit == "1" else f" [{unit}]")


def date_of(obj: xr.Dataset) -> str:
    """The one time of a slice, in any calendar; or nothing."""
    # A forecast has its reference time too.
    for coordinate in sorted(obj.coords.values(), key=_rank):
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


def _rank(coordinate: xr.DataArray) -> tuple[bool, bool]:
    return coordinate.attrs.get("standard_name") != "time", coordinate.name != "time"


def texts_of(axes: Iterable[Axes]) -> dict[Text, str]:
    """What the titles and axis labels say."""
    return {text: text.get_text() for ax in axes for text in (ax.title, ax.xaxis.label, ax.yaxis.label)}


def fit_texts(axes: Iterable[Axes], earlier: dict[Text, str]) -> None:
    """Wrap the titles and labels that differ from the `earlier` ones, and keep $ from starting a formula."""
    for ax in axes:
        panel = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
        for text, written in texts_of([ax]).items():
            if written and written != earlier.get(text):
                length = text_to_path.get_text_width_height_descent(written, text.get_fontproperties(), False)[0]
                room = (panel.height if text is ax.yaxis.label else panel.width) * 72 / ax.figure.dpi
                fitted = written if length <= room else _wrapped(written, max(int(len(written) * room / length), 12))
                text.set_text(fitted.replace("$", r"\$"))


def fit_ticks(axes: Iterable[Axes]) -> None:
    """Short dates, and map coordinates written out, with few enough along x that they stay apart."""
    for ax in axes:
        for axis in (ax.xaxis, ax.yaxis):
            formatter, largest = axis.get_major_formatter(), max(map(abs, axis.get_view_interval()))
            if isinstance(formatter, AutoDateFormatter):
                axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
            elif isinstance(formatter, ScalarFormatter) and 1e4 <= largest < 1e8:
                formatter.set_scientific(False)
                formatter.set_useOffset(False)
                if axis is ax.xaxis and isinstance(axis.get_major_locator(), MaxNLocator):
                    axis.set_major_locator(_Apart(steps=[1, 2, 2.5, 5, 10]))


class _Apart(MaxNLocator):
    """As many ticks along x as have room for their digits, at the size that the panel ends up with."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        digits = max(len(f"{end:.0f}") for end in (vmin, vmax))
        room = _USUAL_TICK * (self.axis.get_tick_space() + 0.5)  # type: ignore[union-attr]
        self.set_params(nbins=int(np.clip(room / (_DIGIT * digits + 0.5), 1, 8)))
        return super().tick_values(vmin, vmax)


def _wrapped(text: str, width: int) -> str:
    """Lines of at most `width` letters. A very long name is cut short, but never its unit."""
    name, unit = match.groups() if (match := re.fullmatch(r"(.+) (\[.*\])", text, re.DOTALL)) else (text, "")
    lines = textwrap.wrap(name, width, max_lines=_MOST_LINES, placeholder="…") or [""]
    if len(lines[-1]) + len(unit) < width:
        return f"{chr(10).join(lines)} {unit}".rstrip()
    return "\n".join(lines + textwrap.wrap(unit, width))
