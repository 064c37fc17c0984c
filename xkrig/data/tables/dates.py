"""Parse dates and clock times from a column's text or numbers. What is ambiguous is refused, never guessed."""

import re
import warnings

import numpy as np
import pandas as pd

from xkrig.errors import KrigError, warn

# The names of the months in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = {
    "Jan": "jan|january|januar|januari|jän|jänner|janv|janvier|ene|enero|gen|gennaio|janeiro",
    "Feb": "feb|february|februar|februari|f[eé]vr?|f[eé]vrier|febrero|febbraio|fevereiro",
    "Mar": "mar|march|mär|märz|mrz|mars|marzo|março|mrt|maart",
    "Apr": "apr|april|avr|avril|abr|abril|aprile",
    "May": "may|mai|mayo|mag|maggio|maio|mei",
    "Jun": "jun|june|juni|juin|junio|giu|giugno|junho",
    "Jul": "jul|july|juli|juil|juillet|julio|lug|luglio|julho",
    "Aug": "aug|august|augustus|ao[uû]t|ago|agosto",
    "Sep": "sep|sept|september|septembre|septiembre|set|settembre|setembro",
    "Oct": "oct|october|okt|oktober|octobre|octubre|ott|ottobre|out|outubro",
    "Nov": "nov|november|novembre|noviembre|novembro",
    "Dec": "d[eé]c|december|dez|dezember|d[eé]cembre|dic|diciembre|dicembre|dezembro",
}
_MONTH_GROUPS = "|".join(f"({names})" for names in _MONTHS.values())  # A group's number is that of its month.
_MONTH = re.compile(rf"(?<![^\W\d])(?:{_MONTH_GROUPS})(?![^\W\d])\.?", re.IGNORECASE)
_DAY_MONTH = re.compile(r"(?<![\d/.-])(\d{1,2})([/.-])(\d{1,2})\2(\d{2,4})(?![\d/])")
_SHORT_YEAR = re.compile(r"^(\d\d?)[-/. ]*([A-Z][a-z]{2})[-/. ]*(\d\d)(?![\d:])")
_YEAR = r"(1[6-9]|2[0-2])\d\d"
# Matches a date with no separators: YYYYMMDD, and any hh, mm and ss.
_COMPACT_DATE = re.compile(rf"{_YEAR}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){{0,2}})?")
_DATE = re.compile(
    rf"([^\W\d]+,? )?({_YEAR}([/.-])\d\d?\4\d\d?|\d\d?([/.-])\d\d?\5({_YEAR}|\d\d)|{_YEAR}\d{{4}}T\d+Z?)([ T_,].*)?"
    rf"|{_YEAR}[/-](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[/-]{_YEAR}"
)
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")
CLOCK = re.compile(r"([01]?\d|2[0-4]):([0-5]\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE)
DATE_NAME = re.compile(r"(?<![a-z])(date|datum|fecha)|(date|datum)(?![a-z])|^data[ _]?ora")
SERIAL_DAY_RANGE = (10_000, 80_000)  # The spreadsheet day numbers that are taken for dates: the years 1927 to 2119.


def month_number(text: str) -> int | None:
    """The number, 1 to 12, of the month with this name; or None."""
    return match.lastindex if (match := _MONTH.fullmatch(text.strip())) else None


def _as_texts(values: np.ndarray) -> list[str]:
    """Format values as text, with "" for missing ones."""
    return [
        "" if pd.isna(value) else f"{value:.15g}" if isinstance(value, float) else str(value)
        for value in values.tolist()
    ]


def looks_like_date(text: str) -> bool:
    """Whether a text is written as dates are, though it may be an ambiguous one."""
    has_month_name = _MONTH.search(text) and re.fullmatch(
        r"([A-Z][a-z]+,? )?(?=.*\d\d)([-\d\s/.,:+]|de|[apAP][mM])*", _MONTH.sub(" ", text)
    )
    return bool(has_month_name or _DATE.fullmatch(text) or _COMPACT_DATE.fullmatch(text))


def holds_dates(name: str, values: np.ndarray) -> bool:
    """Whether a column holds dates, judged by its contents and, for a count of days, by its name too."""
    if values.dtype.kind == "M":
        return True
    texts = [text for text in _as_texts(pd.unique(values[:100_000])[:200]) if text]
    if values.dtype.kind in "fiu":
        return bool(texts) and (
            all(map(_COMPACT_DATE.fullmatch, texts)) or _dates_from_numbers(name, values) is not None
        )
    return sum(map(looks_like_date, texts)) > len(texts) / 2


def _dates_from_numbers(name: str, values: np.ndarray) -> np.ndarray | None:
    """Convert numbers that are dates only by the column's name: 202401, or a count of days. Otherwise None."""
    present = values[~np.isnan(values)]
    named_as_date = DATE_NAME.search(name.lower())
    if name.lower() == "mjd" and (np.abs(present) < 1e5).all():
        origin = "1858-11-17"
    elif named_as_date and ((present >= SERIAL_DAY_RANGE[0]) & (present < SERIAL_DAY_RANGE[1])).all():
        origin = "1899-12-30"
    elif (named_as_date or name.lower() == "yyyymm") and all(
        _COMPACT_DATE.fullmatch(f"{number:.15g}01") and number < 1e6 for number in pd.unique(present)
    ):
        return pd.to_datetime(_as_texts(values), format="%Y%m").to_numpy()
    else:
        return None
    return (pd.Timestamp(origin) + pd.to_timedelta(np.round(values * 86400.0), unit="s")).to_numpy()


def parse_dates(name: str, values: np.ndarray, dayfirst: bool | None, *, confirmed: bool = False) -> np.ndarray | None:
    """Parse a column as dates in UTC, or return None if it holds something else.

    An assumed convention, such as a spreadsheet's count of days, draws a warning unless the column is `confirmed`.
    """
    if values.dtype.kind == "M":
        return values
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    original_texts = _as_texts(distinct)
    convention = None
    texts = [_MONTH.sub(lambda match: list(_MONTHS)[(match.lastindex or 1) - 1], text) for text in original_texts]
    texts = [re.sub(r" (UTC|GMT)$", "Z", text).replace(" de ", " ") for text in texts]
    texts = [f"{text[:8]}T{text[8:]}" if len(text) > 8 and _COMPACT_DATE.fullmatch(text) else text for text in texts]
    parsed = _dates_from_numbers(name, distinct) if values.dtype.kind in "fiu" else None
    if parsed is not None:
        if name.lower() != "mjd" and np.nanmax(distinct, initial=0) < SERIAL_DAY_RANGE[1]:
            convention = "as a spreadsheet's count of days"
    elif values.dtype.kind in "fiub" and not all(re.fullmatch(r"([12]\d{7}(T\d+)?)?", text) for text in texts):
        return None
    else:
        if any(map(_SHORT_YEAR.match, texts)):
            convention = "with the day first and years from 1950 to 2049"
        texts = [
            _SHORT_YEAR.sub(lambda match: f"{match[1]} {match[2]} {1950 + (int(match[3]) + 50) % 100}", text)
            for text in texts
        ]
        parsed = _parse_texts(name, _year_first(name, texts, dayfirst), original_texts)
    if parsed is not None and convention and not confirmed and any(original_texts):
        first = next(position for position, text in enumerate(original_texts) if text)
        warn(
            f"{name!r} is read {convention}, so {original_texts[first]} is "
            f"{np.datetime_as_string(parsed[first], 'D')}. "
            f"Confirm that with time={name!r}, or write dates as 2024-01-31."
        )
    return None if parsed is None else parsed[codes]


def _year_first(name: str, texts: list[str], dayfirst: bool | None) -> list[str]:
    """Rewrite dates like 31/01/2024 as 2024-01-31. Refuses an unclear order of day and month, and two-digit years."""
    matches = [match for match in map(_DAY_MONTH.search, texts) if match]
    if not matches:
        return texts
    first_is_day, second_is_day = (any(int(match[group]) > 12 for match in matches) for group in (1, 3))
    dotted = all(match[2] == "." for match in matches)
    if dayfirst is None and first_is_day == second_is_day and (first_is_day or not dotted):
        raise KrigError(
            f"{name!r} has dates like {matches[0][0]!r}, where day and month can be told apart only with "
            "dayfirst=True or dayfirst=False."
        )
    if any(len(match[4]) != 4 for match in matches):
        raise KrigError(
            f"{name!r} has dates like {matches[0][0]!r}, whose century is unknown. Write the years with four digits."
        )
    if dayfirst is None:
        dayfirst = not second_is_day
    order = r"\4-\3-\1" if dayfirst else r"\4-\1-\3"
    return [_DAY_MONTH.sub(order, text) for text in texts]


def _parse_texts(name: str, texts: list[str], original_texts: list[str]) -> np.ndarray | None:
    """Parse normalised texts as dates in UTC; None if none of them has a year. Messages quote `original_texts`."""
    has_year = np.array([bool(re.search(r"\d{4}", text)) for text in texts])
    if not has_year.any():
        return None
    rewritten = [re.subn(r"(?<=[ T])24(?=(:?00)*Z?$)", "00", text) for text in texts]  # 24:00 is the next day's 00:00.
    texts = [text for text, _ in rewritten]
    extra_days = [days for _, days in rewritten]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        if parsed.isna()[has_year].any() and not any(re.match(r"\d{4}-\d", text) for text in texts):
            parsed = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    if failed := [
        text for text, unparsed in zip(original_texts, parsed.isna() | ~has_year, strict=True) if unparsed and text
    ]:
        raise KrigError(
            f"{name!r} has {failed[0]!r}, which is not a date. Write dates as 2024-01-31, any zone as in "
            "2024-01-31T06:00+01:00, or pass time=[] to keep the rows as points."
        )
    if len({bool(_ZONE.search(text)) for text in texts if ":" in text}) > 1:
        warn(f"{name!r} has times with and without a zone. Those without are read as UTC; add theirs if that is wrong.")
    return parsed.tz_localize(None).to_numpy() + np.array(extra_days, "timedelta64[D]")


def parse_clock_times(name: str, values: np.ndarray, *, hours: bool = False) -> np.ndarray | None:
    """Parse times of day like 06:30 or 0630, and with `hours` also like 6.5, as timedeltas. Otherwise None."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    if hours and values.dtype.kind in "fiu" and not ((distinct < 0) | (distinct > 24)).any():
        return pd.to_timedelta(np.round(values * 3600.0), unit="s").to_numpy()
    is_hhmm = distinct.dtype.kind == "i" and distinct.max() >= 100
    matches = [CLOCK.fullmatch(f"{cell // 100}:{cell % 100:02}" if is_hhmm else str(cell)) for cell in distinct]
    clocks = [match for match in matches if match]
    if not clocks:
        return None
    if len(clocks) < len(matches):
        raise KrigError(f"{name!r} mixes clock times with other entries. Write them all like 06:00.")
    whole_hours = [
        int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1]) for clock in clocks
    ]
    seconds = [
        3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0) for hour, clock in zip(whole_hours, clocks, strict=True)
    ]
    return pd.to_timedelta(seconds, unit="s").to_numpy()[codes]
