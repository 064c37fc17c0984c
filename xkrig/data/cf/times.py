"""Which coordinate is the time, and what its values mean: days in a calendar."""

import datetime
from collections.abc import Hashable
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.labels import CHOSEN, bounds_names, is_time, variables_of
from xkrig.data.cf.missing import cleaned
from xkrig.data.cf.recognition import chosen
from xkrig.errors import KrigError
from xkrig.geometry import units
from xkrig.geometry.units import MILLISECONDS

Object = TypeVar("Object", bound=xr.DataArray | xr.Dataset)

_FIRST_DAY = 2_440_588  # The Julian day of 1970-01-01. Counting from there keeps floats precise.
REAL, ELAPSED = "standard", "elapsed"
# The real world's calendars differ only in how they name its days.
_CALENDARS = {
    "gregorian": REAL,
    "proleptic_gregorian": REAL,
    "julian": REAL,
    "365_day": "noleap",
    "366_day": "all_leap",
}


class Times(NamedTuple):
    """Times to the millisecond, so that one instant is one number, however it was stored."""

    days: xr.Variable  # NaN where missing
    calendar: str

    def check_comparable(self, other: "Times") -> None:
        """Refuse a target's times that cannot be placed among these."""
        if self.calendar != other.calendar:
            ours, theirs = (
                "times with no date" if own == ELAPSED else f"dates in the {own} calendar"
                for own in (self.calendar, other.calendar)
            )
            remedy = "Give both as dates" if ELAPSED in (self.calendar, other.calendar) else "Use .convert_calendar()"
            raise KrigError(
                f"The samples have {ours}, and the target has {theirs}, so their times cannot be compared. "
                f"{remedy}, or make the target with xkrig.grid(samples, times=...)."
            )


def marked_time(obj: Labelled) -> Hashable | None:
    """The time that `locate` has marked."""
    return next(iter(chosen(obj, "time")), None)


def find_time(obj: Labelled, subject: str, like: Hashable | None = None) -> Hashable | None:
    """The name of an object's time, if it has one. A variable named `like` the samples' time counts."""
    held, edges = variables_of(obj), bounds_names(obj)
    if (name := marked_time(obj)) is not None or like in held:
        return like if name is None else name
    found = [
        name for name, own in held.items() if name not in edges and is_time(name, own, coordinate=name in obj.coords)
    ]
    stated = [name for name in found if is_time(name, held[name], coordinate=False)] or found
    varying = [name for name in found if held[name].ndim]
    best = [name for name in stated if name in varying] or stated + varying
    if len(best) > 1:
        raise KrigError(f"{subject}: the time could be any of {best}. Choose with .krig.locate(time=...).")
    return next(iter(best), None)


def with_time_marked(obj: Object, name: Hashable) -> Object:
    """A copy in which this is the time that counts."""
    if name == marked_time(obj):
        return obj
    result = cast(Object, obj.copy(deep=False))
    variables_of(result)[name].attrs[CHOSEN] = "time"
    return result


def in_utc(dates: object, form: str | None = None) -> np.ndarray:
    """Dates as numpy's. Those with no zone are taken to be in UTC, as CF has them."""
    return pd.to_datetime(dates, utc=True, format=form).tz_localize(None).to_numpy()


def read_times(name: Hashable, variable: xr.Variable) -> Times:
    """Dates of any calendar, timedeltas, or numbers with a unit. This computes dask-backed ones."""
    if variable.dtype.kind in "fiu":
        milliseconds, calendar = _of_numbers(name, variable)
    else:
        zoned = getattr(variable.dtype, "tz", None) is not None
        values = in_utc(variable.data) if zoned else np.ravel(variable.values)
        milliseconds, calendar = _of_dates(name, values)
    days = np.where(np.isfinite(milliseconds), np.round(milliseconds) / MILLISECONDS, np.nan)
    return Times(xr.Variable(variable.dims, days.reshape(variable.shape)), calendar)


def _of_dates(name: Hashable, values: np.ndarray) -> tuple[np.ndarray, str]:
    known = ~pd.isna(values)
    if values.dtype == object and all(hasattr(own, "calendar") for own in values[known]) and known.any():
        if len(calendars := {_CALENDARS.get(own.calendar, own.calendar) for own in values[known]}) > 1:
            raise KrigError(f"{name!r} mixes the calendars {sorted(calendars)}. Convert its dates to one.")
        milliseconds = np.full(values.size, np.nan)
        milliseconds[known] = [
            (own.toordinal() - _FIRST_DAY) * MILLISECONDS
            + 1000 * (3600 * own.hour + 60 * own.minute + own.second)
            + own.microsecond / 1000
            for own in values[known]
        ]
        return milliseconds, calendars.pop()
    if values.dtype == object and all(isinstance(own, datetime.date | np.datetime64) for own in values[known]):
        values = in_utc(values)
    if values.dtype.kind not in "Mm":
        raise KrigError(
            f"The time {name!r} has entries like {values[known][:1].tolist()[0]!r}, which are not dates or numbers. "
            "Convert them, as with pandas.to_datetime."
        )
    whole, part = np.divmod(values.astype(f"{values.dtype.kind}8[us]").astype(np.int64), 1000)
    return np.where(known, whole + (part >= 500), np.nan), REAL if values.dtype.kind == "M" else ELAPSED


def unit_in_name(name: Hashable) -> str | None:
    """The unit of a time that is called "day", "hours" or the like."""
    unit = str(name).lower().removesuffix("s")
    return unit if unit in ("second", "minute", "hour", "day", "week", "year") else None


def _of_numbers(name: Hashable, variable: xr.Variable) -> tuple[np.ndarray, str]:
    import cftime

    numbers = np.ravel(cleaned(variable, name).values).astype(float)
    unit, calendar = (
        units.canonical(variable.attrs.get("units")) or unit_in_name(name),
        variable.attrs.get("calendar", REAL),
    )
    if unit is None:
        raise KrigError(
            f"The time {name!r} is plain numbers with no unit. Set its units attribute, as in "
            f'obj[{name!r}].attrs["units"] = "days", or give dates.'
        )
    if (length := units.days(unit)) is not None:
        return numbers * (length * MILLISECONDS), ELAPSED
    try:
        (start, then), calendar = _of_dates(name, cftime.num2date(np.arange(2), unit, str(calendar).lower()))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise KrigError(
            f"The time {name!r} has the unit {unit!r} in the {calendar} calendar, which is not understood. Give dates, "
            'or a unit of fixed length such as "hours" or "days since 2000-01-01". '
            "Months and years since a date have none."
        ) from None
    return start + numbers * (then - start), calendar
