"""Which columns tell the time, and the one time that they make together."""

import re

import numpy as np
import pandas as pd

from xkrig.data.tables.dates import CLOCK, SERIALS, clock_times, dates, holds_dates, month_number
from xkrig.errors import KrigError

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


def part_of(name: str) -> str | None:
    """The part of a date that a column's name stands for."""
    return next((part for part, pattern in _PATTERNS.items() if pattern.fullmatch(name.lower())), None)


def hints_at_time(name: str, cells: pd.Series) -> bool:
    """Whether a column looks like some label of time, though no dates can be made of it."""
    if cells.dtype.kind == "f" and name.lower() == "t":  # A temperature.
        return False
    shared = cells.dtype.kind in "iu" and cells.nunique() <= len(cells) / 2
    if shared and (cells.between(*SERIALS).all() or cells.between(1e8, 5e9).all()):  # Days, or Unix seconds.
        return True
    named = _TIME_WORDS.search(name.lower()) or part_of(name) in ("year", "month", "day", "day of year", "hour")
    first = [str(cell) for cell in cells[:20] if cell]
    return bool(named or (first and all(CLOCK.fullmatch(text) or month_number(text) for text in first)))


def date_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that hold whole dates."""
    return [str(name) for name, cells in frame.items() if holds_dates(str(name), cells.to_numpy())]


def _named_parts(frame: pd.DataFrame, parts: tuple[str, ...], taken: list[str]) -> list[str]:
    """The columns of these parts, up to the first that is lacking. In YY MM DD hh mm, the order tells mm from MM."""
    found: list[str] = []
    for part in parts:
        names = [name for name in frame if _PATTERNS[part].fullmatch(name.lower()) and name not in taken + found]
        # min beside max, and mm with decimals, are measurements.
        names = [name for name in names if name.lower() != "min" or "max" not in map(str.lower, frame)]
        names = [name for name in names if name.lower() != "mm" or frame[name].dtype.kind != "f"]
        if not names:
            break
        found.append(names[0])
    return found


def calendar_columns(frame: pd.DataFrame) -> list[str]:
    """The columns of the year, month, day and so on, as far as their names show them."""
    options = [_named_parts(frame, _ORDER[:3], []), _named_parts(frame, ("year", "day of year"), [])]
    whole = next((own for own, size in zip(options, (3, 2), strict=True) if len(own) == size), None)
    return whole + _named_parts(frame, _ORDER[3:], whole) if whole else options[0]


def clock_columns(frame: pd.DataFrame, date: str) -> list[str]:
    """The columns that could give a date its time of day."""
    clocks = [name for name, cells in frame.items() if CLOCK.fullmatch(str(cells.iloc[0]))]
    return _named_parts(frame, _ORDER[3:], [date]) or (list(map(str, clocks)) if len(clocks) == 1 else [])


def stamps(frame: pd.DataFrame, names: list[str], dayfirst: bool | None, confirmed: bool) -> np.ndarray | None:
    """The time of each row, from a date or a year and the columns that refine it; None if they hold no dates."""
    first, *others = names
    values = frame[first].to_numpy()
    # A year that is named alone, or that counts a model's years, stays a number.
    yearly = not confirmed and part_of(first) == "year" and values.dtype.kind in "fiu" and not (values < 1000).any()
    if not holds_dates(first, values) and (others or yearly) and part_of(first) != "hour":
        found, others = _from_calendar(frame, names)
    elif (parsed := dates(first, values, dayfirst, confirmed=confirmed)) is None:
        return None
    else:
        found = parsed
    if len(others) > 3:
        raise KrigError(f"time= takes at most a year, month, day, hour, minute and second, but is {names}.")
    for name, unit in zip(others, ("h", "min", "s"), strict=False):
        if unit != "h":
            found = found + pd.to_timedelta(_numbers(frame, name, "minute or second", 0, 60), unit=unit).to_numpy()
        elif (clock := clock_times(name, frame[name].to_numpy(), hours=True)) is not None:
            found = found + clock
        else:
            raise KrigError(f"{name!r} holds no hours or clock times. Name the right columns with time=.")
    return found


def _numbers(frame: pd.DataFrame, name: str, part: str, least: int, most: int, *, whole: bool = False) -> np.ndarray:
    cells = frame[name]
    if part == "month" and cells.dtype.kind == "O":
        cells = cells.map({text: month_number(str(text)) or text for text in cells.unique()})
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    wrong = ~((values >= least) & (values <= most)) | (whole & (values % 1 > 0))
    if (wrong := wrong & (cells.notna() & (cells != "")).to_numpy()).any():
        raise KrigError(
            f"{name!r} has {frame[name][wrong].tolist()[0]!r}, which is no {part} from {least} to {most}. Correct it, "
            "name the right columns with time=, or pass time=[] to keep the rows as points."
        )
    return values


def _from_calendar(frame: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """The days that the first columns make, and the columns that are left."""
    parts = [part_of(name) for name in names]
    if len(set(parts[:3]) & set(_ORDER[:3])) == len(parts[:3]):  # Their names outrank the order of the list.
        names = sorted(names[:3], key=lambda name: _ORDER.index(str(part_of(name)))) + names[3:]
        parts = [part_of(name) for name in names]
    year = _numbers(frame, names[0], "year", 1000, 2999, whole=len(names) > 1)
    ordinal = parts[1:2] in (["day of year"], ["day"])
    month = _numbers(frame, names[1], "month", 1, 12, whole=True) if len(names) > 1 and not ordinal else 1.0
    period, used = ("Y", 2) if ordinal or len(names) == 1 else ("M", 3)
    count = np.floor(year) - 1970 if period == "Y" else (year - 1970) * 12 + month - 1
    starts, ends = ((count + step).astype(f"datetime64[{period}]").astype("datetime64[s]") for step in (0, 1))
    if len(names) < used:
        days = year % 1 * ((ends - starts) / np.timedelta64(1, "D"))
    else:
        days = _numbers(frame, names[used - 1], "day", 1, 367 if ordinal else 32) - 1
    found = starts + np.round(days * 86400).astype("timedelta64[s]")
    if (wrong := found >= ends).any():
        raise KrigError(
            f"The columns {names[:used]} have {frame[names[:used]][wrong].iloc[0].tolist()}, which is not a date. "
            "Drop such rows, or pass time=[] to keep the rows as points."
        )
    return found, names[used:]
