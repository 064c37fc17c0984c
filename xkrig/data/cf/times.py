"""Find an object's time coordinate, and convert its values to days in a calendar."""

import datetime
from collections.abc import Hashable
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.labels import AXIS_MARK, bounds_names, is_time, variables_of
from xkrig.data.cf.missing import decode_values
from xkrig.data.cf.recognition import marked_as
from xkrig.errors import KrigError
from xkrig.geometry import units
from xkrig.geometry.units import MILLISECONDS_PER_DAY

XarrayObject = TypeVar("XarrayObject", bound=xr.DataArray | xr.Dataset)

_EPOCH_JULIAN_DAY = 2_440_588  # The Julian day of 1970-01-01. Counting from there keeps floats precise.
STANDARD = "standard"  # The calendar of real dates.
ELAPSED = "elapsed"  # Stands in for a calendar where times are durations with no date.
# Synonyms of calendars. The real-world calendars count the same days under different dates, so they are one here.
_CALENDARS = {
    "gregorian": STANDARD,
    "proleptic_gregorian": STANDARD,
    "julian": STANDARD,
    "365_day": "noleap",
    "366_day": "all_leap",
}


class Times(NamedTuple):
    """Times in days, rounded to the millisecond so that an instant gives the same number however it was stored."""

    days: xr.Variable  # since 1970-01-01 unless the times are durations; NaN where missing
    calendar: str

    def check_comparable(self, other: "Times") -> None:
        """Refuse the target's times, `other`, if their calendar differs from that of these, the samples' times."""
        if self.calendar != other.calendar:
            sample_kind, target_kind = (
                "times with no date" if calendar == ELAPSED else f"dates in the {calendar} calendar"
                for calendar in (self.calendar, other.calendar)
            )
            remedy = "Give both as dates" if ELAPSED in (self.calendar, other.calendar) else "Use .convert_calendar()"
            raise KrigError(
                f"The samples have {sample_kind}, and the target has {target_kind}, so their times cannot be compared. "
                f"{remedy}, or make the target with xkrig.grid(samples, times=...)."
            )


def marked_time(obj: Labelled) -> Hashable | None:
    """The name of the time coordinate that `locate` has marked, or None."""
    return next(iter(marked_as(obj, "time")), None)


def find_time(obj: Labelled, subject: str, sample_time: Hashable | None = None) -> Hashable | None:
    """The name of an object's time variable, or None. `subject` names the object in messages.

    A time marked by `locate` wins, then a variable called `sample_time`, then what the CF attributes suggest.
    """
    variables = variables_of(obj)
    bounds = bounds_names(obj)
    if (name := marked_time(obj)) is not None or sample_time in variables:
        return sample_time if name is None else name
    candidates = [
        name
        for name, variable in variables.items()
        if name not in bounds and is_time(name, variable, coordinate=name in obj.coords)
    ]
    explicit = [name for name in candidates if is_time(name, variables[name], coordinate=False)] or candidates
    varying = [name for name in candidates if variables[name].ndim]
    best = [name for name in explicit if name in varying] or explicit + varying
    if len(best) > 1:
        raise KrigError(f"{subject}: the time could be any of {best}. Choose with .krig.locate(time=...).")
    return next(iter(best), None)


def with_time_marked(obj: XarrayObject, name: Hashable) -> XarrayObject:
    """Return the object with the variable `name` marked as its time axis. The input is not changed."""
    if name == marked_time(obj):
        return obj
    result = cast(XarrayObject, obj.copy(deep=False))
    variables_of(result)[name].attrs[AXIS_MARK] = "time"
    return result


def to_utc(dates: object, date_format: str | None = None) -> np.ndarray:
    """Convert dates to numpy's datetime64 in UTC. Dates with no zone are taken to be in UTC, as in CF."""
    return pd.to_datetime(dates, utc=True, format=date_format).tz_localize(None).to_numpy()


def read_times(name: Hashable, variable: xr.Variable) -> Times:
    """Convert dates of any calendar, timedeltas, or numbers with a unit to `Times`. Dask-backed ones are computed."""
    if variable.dtype.kind in "fiu":
        milliseconds, calendar = _numbers_to_milliseconds(name, variable)
    else:
        has_zone = getattr(variable.dtype, "tz", None) is not None
        values = to_utc(variable.data) if has_zone else np.ravel(variable.values)
        milliseconds, calendar = _dates_to_milliseconds(name, values)
    days = np.where(np.isfinite(milliseconds), np.round(milliseconds) / MILLISECONDS_PER_DAY, np.nan)
    return Times(xr.Variable(variable.dims, days.reshape(variable.shape)), calendar)


def _dates_to_milliseconds(name: Hashable, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Convert dates or timedeltas to milliseconds, with NaN where missing. Also returns their calendar."""
    present = ~pd.isna(values)
    if values.dtype == object and all(hasattr(date, "calendar") for date in values[present]) and present.any():
        if len(calendars := {_CALENDARS.get(date.calendar, date.calendar) for date in values[present]}) > 1:
            raise KrigError(f"{name!r} mixes the calendars {sorted(calendars)}. Convert its dates to one.")
        milliseconds = np.full(values.size, np.nan)
        milliseconds[present] = [
            (date.toordinal() - _EPOCH_JULIAN_DAY) * MILLISECONDS_PER_DAY
            + 1000 * (3600 * date.hour + 60 * date.minute + date.second)
            + date.microsecond / 1000
            for date in values[present]
        ]
        return milliseconds, calendars.pop()
    if values.dtype == object and all(isinstance(date, datetime.date | np.datetime64) for date in values[present]):
        values = to_utc(values)
    if values.dtype.kind not in "Mm":
        raise KrigError(
            f"The time {name!r} has entries like {values[present][:1].tolist()[0]!r}, which are not dates or numbers. "
            "Convert them, as with pandas.to_datetime."
        )
    whole_milliseconds, microseconds = np.divmod(values.astype(f"{values.dtype.kind}8[us]").astype(np.int64), 1000)
    return np.where(
        present, whole_milliseconds + (microseconds >= 500), np.nan
    ), STANDARD if values.dtype.kind == "M" else ELAPSED


def unit_in_name(name: Hashable) -> str | None:
    """The unit that a time's name implies, such as "hour" for "hours"; or None."""
    unit = str(name).lower().removesuffix("s")
    return unit if unit in ("second", "minute", "hour", "day", "week", "year") else None


def _numbers_to_milliseconds(name: Hashable, variable: xr.Variable) -> tuple[np.ndarray, str]:
    """Convert numbers in a unit like "hours" or "days since 2000-01-01" to milliseconds, and return their calendar."""
    import cftime

    numbers = np.ravel(decode_values(variable, name).values).astype(float)
    unit = units.canonical(variable.attrs.get("units")) or unit_in_name(name)
    calendar = variable.attrs.get("calendar", STANDARD)
    if unit is None:
        raise KrigError(
            f"The time {name!r} is plain numbers with no unit. Set its units attribute, as in "
            f'obj[{name!r}].attrs["units"] = "days", or give dates.'
        )
    if (unit_in_days := units.days_per_unit(unit)) is not None:
        return numbers * (unit_in_days * MILLISECONDS_PER_DAY), ELAPSED
    try:
        (epoch, one_unit_later), calendar = _dates_to_milliseconds(
            name, cftime.num2date(np.arange(2), unit, str(calendar).lower())
        )
    except (ValueError, TypeError, KeyError, AttributeError):
        raise KrigError(
            f"The time {name!r} has the unit {unit!r} in the {calendar} calendar, which is not understood. Give dates, "
            'or a unit of fixed length such as "hours" or "days since 2000-01-01". '
            "Months and years since a date have none."
        ) from None
    return epoch + numbers * (one_unit_later - epoch), calendar
