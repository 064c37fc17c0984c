"""Find the columns that hold a date or a part of one, and combine them into one time."""

import re

import numpy as np
import pandas as pd

from xkrig.data.tables.dates import CLOCK, SERIAL_DAY_RANGE, holds_dates, month_number, parse_clock_times, parse_dates
from xkrig.errors import KrigError

# The usual column names for each part of a date, in several languages.
_PARTS = {
    "year": r"year|yr|yyyy|yy|jahr|ann[eé]e|a[nñ]o|anio|anno|jaar|år|rok|dec(imal)?[ _]?(year|yr)",
    "month": r"month|mon|mo|mth|mm|monat|mois|m[eê]s|mese|maand",
    "day": r"day|dy|da|dd|dom|day[ _]?of[ _]?month|tag|jour|d[ií]a|giorno|dag",
    "day of year": r"doy|yday|jday|ddd|day[ _]?of[ _]?(the[ _])?year|jul(ian)?[ _]?day|julian",
    "hour": r"hour|hr|hh|hhmm|stunde|heure|hora|ora|uur|time|zeit|uhrzeit",
    "minute": r"minute|min|mi|mn|mm|minuto|minuut",
    "second": r"second|sec|ss|sekunde|seconde|segundo",
}
_PATTERNS = {
    part: re.compile(rf"((obs|observation|sample|local|utc|date)[ _.]?)?({words})([ _.]?(utc|gmt|local|obs))?")
    for part, words in _PARTS.items()
}
_ORDER = ("year", "month", "day", "hour", "minute", "second")
_TIME_WORDS = re.compile(
    r"date|datum|fecha|time|zeit|year|jahr|month|monat|epoch|season|period"
    r"|(?<![a-z])(week|wk|woche|quarter|step|day|hour|campaign|visit|m?jd|dekad|pentad)(?![a-z])|^t$"
)


def date_part_of(name: str) -> str | None:
    """The part of a date that a column's name stands for, such as "year" or "hour"; or None."""
    return next((part for part, pattern in _PATTERNS.items() if pattern.fullmatch(name.lower())), None)


def hints_at_time(name: str, cells: pd.Series) -> bool:
    """Whether a column looks like some label of time, though no dates can be made of it."""
    if cells.dtype.kind == "f" and name.lower() == "t":  # A column T of floats is a temperature.
        return False
    repeated_integers = cells.dtype.kind in "iu" and cells.nunique() <= len(cells) / 2
    if repeated_integers and (
        cells.between(*SERIAL_DAY_RANGE).all() or cells.between(1e8, 5e9).all()
    ):  # Days, or Unix seconds.
        return True
    is_date_part = date_part_of(name) in ("year", "month", "day", "day of year", "hour")
    has_time_name = _TIME_WORDS.search(name.lower()) or is_date_part
    first_texts = [str(cell) for cell in cells[:20] if cell]
    return bool(
        has_time_name or (first_texts and all(CLOCK.fullmatch(text) or month_number(text) for text in first_texts))
    )


def date_columns(frame: pd.DataFrame) -> list[str]:
    """The names of the columns that hold whole dates."""
    return [str(name) for name, cells in frame.items() if holds_dates(str(name), cells.to_numpy())]


def _find_part_columns(frame: pd.DataFrame, parts: tuple[str, ...], taken: list[str]) -> list[str]:
    """Find a column for each of the date's `parts` in turn, outside `taken`, and stop at the first that has none.

    In YY MM DD hh mm, the order of the columns tells the minute from the month.
    """
    columns: list[str] = []
    for part in parts:
        names = [name for name in frame if _PATTERNS[part].fullmatch(name.lower()) and name not in taken + columns]
        # min beside max, and mm with decimals, are measurements.
        names = [name for name in names if name.lower() != "min" or "max" not in map(str.lower, frame)]
        names = [name for name in names if name.lower() != "mm" or frame[name].dtype.kind != "f"]
        if not names:
            break
        columns.append(names[0])
    return columns


def calendar_columns(frame: pd.DataFrame) -> list[str]:
    """The names of the columns of the year, month, day and so on, as far as their names show them."""
    candidates = [_find_part_columns(frame, _ORDER[:3], []), _find_part_columns(frame, ("year", "day of year"), [])]
    full_date = next((columns for columns, size in zip(candidates, (3, 2), strict=True) if len(columns) == size), None)
    return full_date + _find_part_columns(frame, _ORDER[3:], full_date) if full_date else candidates[0]


def clock_columns(frame: pd.DataFrame, date: str) -> list[str]:
    """The columns that could give a date its time of day."""
    clocks = [name for name, cells in frame.items() if CLOCK.fullmatch(str(cells.iloc[0]))]
    return _find_part_columns(frame, _ORDER[3:], [date]) or (list(map(str, clocks)) if len(clocks) == 1 else [])


def combine_time_columns(
    frame: pd.DataFrame, names: list[str], dayfirst: bool | None, confirmed: bool
) -> np.ndarray | None:
    """Combine a date or a year, and the columns that refine it, into each row's time. None if they hold no dates.

    `confirmed` says that the user named these columns.
    """
    first, *finer_columns = names
    values = frame[first].to_numpy()
    # A year that is named alone, or that counts a model's years, stays a number.
    is_calendar_year = (
        not confirmed and date_part_of(first) == "year" and values.dtype.kind in "fiu" and not (values < 1000).any()
    )
    if not holds_dates(first, values) and (finer_columns or is_calendar_year) and date_part_of(first) != "hour":
        times, finer_columns = _dates_from_parts(frame, names)
    elif (parsed := parse_dates(first, values, dayfirst, confirmed=confirmed)) is None:
        return None
    else:
        times = parsed
    if len(finer_columns) > 3:
        raise KrigError(f"time= takes at most a year, month, day, hour, minute and second, but is {names}.")
    for name, unit in zip(finer_columns, ("h", "min", "s"), strict=False):
        if unit != "h":
            times = (
                times + pd.to_timedelta(_read_date_part(frame, name, "minute or second", 0, 60), unit=unit).to_numpy()
            )
        elif (clock := parse_clock_times(name, frame[name].to_numpy(), hours=True)) is not None:
            times = times + clock
        else:
            raise KrigError(f"{name!r} holds no hours or clock times. Name the right columns with time=.")
    return times


def _read_date_part(
    frame: pd.DataFrame, name: str, part: str, low: int, high: int, *, whole: bool = False
) -> np.ndarray:
    """Read one `part` of a date as floats, and refuse values outside `low` to `high`. Months may be given by name."""
    cells = frame[name]
    if part == "month" and cells.dtype.kind == "O":
        cells = cells.map({text: month_number(str(text)) or text for text in cells.unique()})
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    wrong = ~((values >= low) & (values <= high)) | (whole & (values % 1 > 0))
    if (wrong := wrong & (cells.notna() & (cells != "")).to_numpy()).any():
        raise KrigError(
            f"{name!r} has {frame[name][wrong].tolist()[0]!r}, which is no {part} from {low} to {high}. Correct it, "
            "name the right columns with time=, or pass time=[] to keep the rows as points."
        )
    return values


def _dates_from_parts(frame: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Build dates from the first columns: a decimal year, a year and a day of the year, or a year, month and any day.

    Also returns the names of the columns that were not used.
    """
    parts = [date_part_of(name) for name in names]
    if len(set(parts[:3]) & set(_ORDER[:3])) == len(parts[:3]):  # Their names outrank the order of the list.
        names = sorted(names[:3], key=lambda name: _ORDER.index(str(date_part_of(name)))) + names[3:]
        parts = [date_part_of(name) for name in names]
    year = _read_date_part(frame, names[0], "year", 1000, 2999, whole=len(names) > 1)
    by_day_of_year = parts[1:2] in (["day of year"], ["day"])
    month = (
        _read_date_part(frame, names[1], "month", 1, 12, whole=True) if len(names) > 1 and not by_day_of_year else 1.0
    )
    period, used = ("Y", 2) if by_day_of_year or len(names) == 1 else ("M", 3)
    periods_since_1970 = np.floor(year) - 1970 if period == "Y" else (year - 1970) * 12 + month - 1
    starts, ends = (
        (periods_since_1970 + step).astype(f"datetime64[{period}]").astype("datetime64[s]") for step in (0, 1)
    )
    if len(names) < used:
        days = year % 1 * ((ends - starts) / np.timedelta64(1, "D"))
    else:
        days = _read_date_part(frame, names[used - 1], "day", 1, 367 if by_day_of_year else 32) - 1
    times = starts + np.round(days * 86400).astype("timedelta64[s]")
    if (wrong := times >= ends).any():
        raise KrigError(
            f"The columns {names[:used]} have {frame[names[:used]][wrong].iloc[0].tolist()}, which is not a date. "
            "Drop such rows, or pass time=[] to keep the rows as points."
        )
    return times, names[used:]
