"""Reshape wide tables, which have a column for each date, into long ones."""

import re

import numpy as np
import pandas as pd

from xkrig.data.tables.dates import SERIAL_DAY_RANGE, looks_like_date, parse_dates
from xkrig.errors import warn

_PREFIX = re.compile(r"([^\W\d]+?)[ _.-]*(\d.*)")
_YEAR = re.compile(r"(1[7-9]|2[0-2])\d\d")


def _split_name(name: str) -> tuple[str, str] | None:
    """Split a name like 2024-01-31, X2024.01.31, rain_20240131 or 2024 into a variable and a date; or return None."""
    variable, text = "value", name
    if not looks_like_date(name.replace("_", "/")) and (match := _PREFIX.fullmatch(name)):
        variable = "value" if match[1] == "X" else match[1]
        text = match[2]
    text = re.sub(r"^(\d{4})\.(\d\d)$", r"\1-\2", text.replace("_", "/"))  # Names have _ where the file had /.
    # A name with a bare year, such as pop_2020, stays a separate variable.
    return (variable, text) if looks_like_date(text) or (variable == "value" and _YEAR.fullmatch(text)) else None


def wide_to_long(
    table: pd.DataFrame, roles: dict[str, str], attributes: dict[str, dict[str, str]], dayfirst: bool | None
) -> pd.DataFrame | None:
    """Reshape a wide table to a row for each station and date, with the dates in `time`; None if it is not wide.

    The new columns' attributes are added to `attributes`.
    """
    date_columns = {name: parts for name in table if name not in roles.values() and (parts := _split_name(name))}
    texts = list(dict.fromkeys(text for _, text in date_columns.values()))
    first_day, last_day = SERIAL_DAY_RANGE
    serial_names = [name for name in table if name.isdecimal() and first_day <= int(name) < last_day]
    if len(serial_names) > 1:
        warn(
            f"The columns {serial_names[:3]} may be named by a spreadsheet's count of days, but are kept as separate "
            "variables. Name them like 2024-01-31 for a time axis, or pass time=[] to confirm."
        )
    # If some columns are named by numbers that are not dates, all of them may be wavelengths or the like.
    if len(texts) < 2 or any(name.isdigit() and name not in date_columns for name in table):
        return None
    times = parse_dates("The header", np.array(texts, object), dayfirst)
    if times is None:
        return None
    rows = np.tile(np.arange(len(table)), len(texts))
    long = table.drop(columns=list(date_columns)).iloc[rows]
    columns = {parts: name for name, parts in date_columns.items()}
    new_columns = {"time": np.repeat(times, len(table))}
    new_attributes: dict[str, dict[str, str]] = {"time": {}}
    for variable in dict.fromkeys(variable for variable, _ in date_columns.values()):
        names = [columns.get((variable, text)) for text in texts]
        new_columns[variable] = np.concatenate(
            [table[name].to_numpy() if name else np.full(len(table), np.nan) for name in names]
        )
        stated_units = {attributes[name].get("units") for name in names if name} - {None}
        if len(stated_units) > 1 or len(columns) < len(date_columns):  # The columns are not one quantity.
            return None
        new_attributes[variable] = {"units": str(stated_units.pop())} if stated_units else {}
    clashes = {name: f"{name}_label" for name in new_columns if name in long}
    attributes |= {new: attributes[name] for name, new in clashes.items()} | new_attributes
    return long.rename(columns=clashes).assign(**new_columns)
