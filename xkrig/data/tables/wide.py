"""Wide tables, with a column for each date, as long ones."""

import re

import numpy as np
import pandas as pd

from xkrig.data.tables.dates import SERIALS, dates, looks_like_date
from xkrig.errors import warn

_PREFIX = re.compile(r"([^\W\d]+?)[ _.-]*(\d.*)")
_YEAR = re.compile(r"(1[7-9]|2[0-2])\d\d")


def _split(name: str) -> tuple[str, str] | None:
    """The variable and the date in a name like 2024-01-31, X2024.01.31, rain_20240131 or 2024."""
    variable, text = "value", name
    if not looks_like_date(name.replace("_", "/")) and (match := _PREFIX.fullmatch(name)):
        variable, text = "value" if match[1] == "X" else match[1], match[2]
    text = re.sub(r"^(\d{4})\.(\d\d)$", r"\1-\2", text.replace("_", "/"))  # Names have _ where the file had /.
    # pop_2020 is a variable of its own.
    return (variable, text) if looks_like_date(text) or (variable == "value" and _YEAR.fullmatch(text)) else None


def lengthened(
    table: pd.DataFrame, roles: dict[str, str], attributes: dict[str, dict[str, str]], dayfirst: bool | None
) -> pd.DataFrame | None:
    """The table with a row for each station and date, and the dates in `time`; None if it is not wide."""
    dated = {name: own for name in table if name not in roles.values() and (own := _split(name))}
    texts = list(dict.fromkeys(text for _, text in dated.values()))
    if len(counts := [name for name in table if name.isdecimal() and SERIALS[0] <= int(name) < SERIALS[1]]) > 1:
        warn(
            f"The columns {counts[:3]} may be named by a spreadsheet's count of days, but are kept as separate "
            "variables. Name them like 2024-01-31 for a time axis, or pass time=[] to confirm."
        )
    if len(texts) < 2 or any(name.isdigit() and name not in dated for name in table):  # Wavelengths, say.
        return None
    times = dates("The header", np.array(texts, object), dayfirst)
    if times is None:
        return None
    rows = np.tile(np.arange(len(table)), len(texts))
    long = table.drop(columns=list(dated)).iloc[rows]
    columns = {own: name for name, own in dated.items()}
    added = {"time": np.repeat(times, len(table))}
    about: dict[str, dict[str, str]] = {"time": {}}
    for variable in dict.fromkeys(own for own, _ in dated.values()):
        names = [columns.get((variable, text)) for text in texts]
        added[variable] = np.concatenate(
            [table[own].to_numpy() if own else np.full(len(table), np.nan) for own in names]
        )
        stated = {attributes[own].get("units") for own in names if own} - {None}
        if len(stated) > 1 or len(columns) < len(dated):  # They are not one quantity.
            return None
        about[variable] = {"units": str(stated.pop())} if stated else {}
    clashes = {name: f"{name}_label" for name in added if name in long}
    attributes |= {new: attributes[name] for name, new in clashes.items()} | about
    return long.rename(columns=clashes).assign(**added)
