"""Dates and clock times from a column's text or numbers. What is ambiguous is refused, never guessed."""

import re
import warnings

import numpy as np
import pandas as pd

from xkrig.errors import KrigError, warn

# English, German, French, Spanish, Italian, Portuguese and Dutch.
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
_MONTH = re.compile(rf"(?<![^\W\d])(?:{'|'.join(f'({own})' for own in _MONTHS.values())})(?![^\W\d])\.?", re.IGNORECASE)
_DAY_MONTH = re.compile(r"(?<![\d/.-])(\d{1,2})([/.-])(\d{1,2})\2(\d{2,4})(?![\d/])")
_SHORT_YEAR = re.compile(r"^(\d\d?)[-/. ]*([A-Z][a-z]{2})[-/. ]*(\d\d)(?![\d:])")
_YEAR = r"(1[6-9]|2[0-2])\d\d"
_PACKED = re.compile(rf"{_YEAR}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){{0,2}})?")
_DATE = re.compile(
    rf"([^\W\d]+,? )?({_YEAR}([/.-])\d\d?\4\d\d?|\d\d?([/.-])\d\d?\5({_YEAR}|\d\d)|{_YEAR}\d{{4}}T\d+Z?)([ T_,].*)?"
    rf"|{_YEAR}[/-](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[/-]{_YEAR}"
)
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")
CLOCK = re.compile(r"([01]?\d|2[0-4]):([0-5]\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE)
DATE_NAME = re.compile(r"(?<![a-z])(date|datum|fecha)|(date|datum)(?![a-z])|^data[ _]?ora")
SERIALS = (10_000, 80_000)  # 1927 to 2119


def month_number(text: str) -> int | None:
    """The month that a name stands for."""
    return match.lastindex if (match := _MONTH.fullmatch(text.strip())) else None


def _texts(distinct: np.ndarray) -> list[str]:
    return ["" if pd.isna(own) else f"{own:.15g}" if isinstance(own, float) else str(own) for own in distinct.tolist()]


def looks_like_date(text: str) -> bool:
    """Whether a text is written as dates are, though it may be an ambiguous one."""
    named = _MONTH.search(text) and re.fullmatch(
        r"([A-Z][a-z]+,? )?(?=.*\d\d)([-\d\s/.,:+]|de|[apAP][mM])*", _MONTH.sub(" ", text)
    )
    return bool(named or _DATE.fullmatch(text) or _PACKED.fullmatch(text))


def holds_dates(name: str, values: np.ndarray) -> bool:
    """Whether a column is dates: by its contents or, for a count of days, by its name too."""
    if values.dtype.kind == "M":
        return True
    texts = [text for text in _texts(pd.unique(values[:100_000])[:200]) if text]
    if values.dtype.kind in "fiu":
        return bool(texts) and (all(map(_PACKED.fullmatch, texts)) or _from_numbers(name, values) is not None)
    return sum(map(looks_like_date, texts)) > len(texts) / 2


def _from_numbers(name: str, values: np.ndarray) -> np.ndarray | None:
    """Dates from numbers that only the column's name explains: 202401, or a count of days."""
    known, dated = values[~np.isnan(values)], DATE_NAME.search(name.lower())
    if name.lower() == "mjd" and (np.abs(known) < 1e5).all():
        origin = "1858-11-17"
    elif dated and ((known >= SERIALS[0]) & (known < SERIALS[1])).all():
        origin = "1899-12-30"
    elif (dated or name.lower() == "yyyymm") and all(
        _PACKED.fullmatch(f"{own:.15g}01") and own < 1e6 for own in pd.unique(known)
    ):
        return pd.to_datetime(_texts(values), format="%Y%m").to_numpy()
    else:
        return None
    return (pd.Timestamp(origin) + pd.to_timedelta(np.round(values * 86400.0), unit="s")).to_numpy()


def dates(name: str, values: np.ndarray, dayfirst: bool | None, *, confirmed: bool = False) -> np.ndarray | None:
    """A column's dates in UTC; None if it holds something else. Unless `confirmed`, conventions are warned of."""
    if values.dtype.kind == "M":
        return values
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    written, convention = _texts(distinct), None
    texts = [_MONTH.sub(lambda match: list(_MONTHS)[(match.lastindex or 1) - 1], text) for text in written]
    texts = [re.sub(r" (UTC|GMT)$", "Z", text).replace(" de ", " ") for text in texts]
    texts = [f"{text[:8]}T{text[8:]}" if len(text) > 8 and _PACKED.fullmatch(text) else text for text in texts]
    found = _from_numbers(name, distinct) if values.dtype.kind in "fiu" else None
    if found is not None:
        if name.lower() != "mjd" and np.nanmax(distinct, initial=0) < SERIALS[1]:
            convention = "as a spreadsheet's count of days"
    elif values.dtype.kind in "fiub" and not all(re.fullmatch(r"([12]\d{7}(T\d+)?)?", text) for text in texts):
        return None
    else:
        if any(map(_SHORT_YEAR.match, texts)):
            convention = "with the day first and years from 1950 to 2049"
        texts = [
            _SHORT_YEAR.sub(lambda own: f"{own[1]} {own[2]} {1950 + (int(own[3]) + 50) % 100}", text) for text in texts
        ]
        found = _parsed(name, _year_first(name, texts, dayfirst), written)
    if found is not None and convention and not confirmed and any(written):
        first = next(position for position, text in enumerate(written) if text)
        warn(
            f"{name!r} is read {convention}, so {written[first]} is {np.datetime_as_string(found[first], 'D')}. "
            f"Confirm that with time={name!r}, or write dates as 2024-01-31."
        )
    return None if found is None else found[codes]


def _year_first(name: str, texts: list[str], dayfirst: bool | None) -> list[str]:
    parts = [match for match in map(_DAY_MONTH.search, texts) if match]
    if not parts:
        return texts
    day, month = (any(int(match[group]) > 12 for match in parts) for group in (1, 3))
    dotted = all(match[2] == "." for match in parts)
    if dayfirst is None and day == month and (day or not dotted):
        raise KrigError(
            f"{name!r} has dates like {parts[0][0]!r}, where day and month can be told apart only with "
            "dayfirst=True or dayfirst=False."
        )
    if any(len(match[4]) != 4 for match in parts):
        raise KrigError(
            f"{name!r} has dates like {parts[0][0]!r}, whose century is unknown. Write the years with four digits."
        )
    order = r"\4-\3-\1" if (not month if dayfirst is None else dayfirst) else r"\4-\1-\3"
    return [_DAY_MONTH.sub(order, text) for text in texts]


def _parsed(name: str, texts: list[str], written: list[str]) -> np.ndarray | None:
    dated = np.array([bool(re.search(r"\d{4}", text)) for text in texts])
    if not dated.any():
        return None
    ended = [re.subn(r"(?<=[ T])24(?=(:?00)*Z?$)", "00", text) for text in texts]  # 24:00 is the next day's 00:00.
    texts, late = [text for text, _ in ended], [days for _, days in ended]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        if found.isna()[dated].any() and not any(re.match(r"\d{4}-\d", text) for text in texts):
            found = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    if failed := [text for text, lost in zip(written, found.isna() | ~dated, strict=True) if lost and text]:
        raise KrigError(
            f"{name!r} has {failed[0]!r}, which is not a date. Write dates as 2024-01-31, any zone as in "
            "2024-01-31T06:00+01:00, or pass time=[] to keep the rows as points."
        )
    if len({bool(_ZONE.search(text)) for text in texts if ":" in text}) > 1:
        warn(f"{name!r} has times with and without a zone. Those without are read as UTC; add theirs if that is wrong.")
    return found.tz_localize(None).to_numpy() + np.array(late, "timedelta64[D]")


def clock_times(name: str, values: np.ndarray, *, hours: bool = False) -> np.ndarray | None:
    """The times of day in a column like 06:30 or 0630 or, if it may be `hours`, like 6.5; otherwise None."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    if hours and values.dtype.kind in "fiu" and not ((distinct < 0) | (distinct > 24)).any():
        return pd.to_timedelta(np.round(values * 3600.0), unit="s").to_numpy()
    packed = distinct.dtype.kind == "i" and distinct.max() >= 100
    matches = [CLOCK.fullmatch(f"{own // 100}:{own % 100:02}" if packed else str(own)) for own in distinct]
    clocks = [match for match in matches if match]
    if not clocks:
        return None
    if len(clocks) < len(matches):
        raise KrigError(f"{name!r} mixes clock times with other entries. Write them all like 06:00.")
    whole = [int(own[1]) % 12 + 12 * (own[4].lower() == "pm") if own[4] else int(own[1]) for own in clocks]
    seconds = [3600 * hour + 60 * int(own[2]) + float(own[3] or 0) for hour, own in zip(whole, clocks, strict=True)]
    return pd.to_timedelta(seconds, unit="s").to_numpy()[codes]
