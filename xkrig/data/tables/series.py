"""Pivot long tables, which have a row for each station and date, to (time, station)."""

import contextlib
import re
import unicodedata

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.cf.stations import pivot_over_time, too_sparse
from xkrig.data.cf.times import unit_in_name
from xkrig.data.tables.dates import DATE_NAME, holds_dates, parse_clock_times
from xkrig.data.tables.times import calendar_columns, clock_columns, combine_time_columns, date_columns, hints_at_time
from xkrig.errors import KrigError, warn

_MIN_ROWS_PER_STATION = 1.5  # With fewer rows per station, a table is a survey with some revisits, not time series.
_CHANCE_REVISITS = 0.05  # The share of a survey's rows that may repeat a place by chance, as where tracks cross.
_KEEP_POINTS_ADVICE = "or pass time=[] to keep the rows as points"


class Stations:
    """Groups a table's rows into stations: by their label or, if no labels repeat, by their coordinates.

    With `requested`, the user has asked for time series, and labels are used even if none repeats.
    """

    def __init__(self, ds: xr.Dataset, roles: dict[str, str], requested: bool) -> None:
        self.frame = pd.DataFrame({name: ds[name].values for name in ds})
        self.axes = [roles[role] for role in ("x", "y", "vertical") if role in roles]
        labels = self.frame[roles["station"]] if "station" in roles else pd.Series([""])
        self.by_label = bool((labels != "").any() and (requested or labels.duplicated().any()))
        self.keys = [roles["station"]] if self.by_label else self.axes
        self.groups = self.frame.groupby(self.keys, sort=False, dropna=False)
        self.station_index = self.groups.ngroup().to_numpy()  # the station of each row
        self.are_series = self.groups.ngroups <= len(self.frame) / _MIN_ROWS_PER_STATION

    def count_visits(self, names: list[str]) -> int:
        """Count the distinct combinations of a station and the values in the columns `names`."""
        return len(self.frame) - int(self.frame.duplicated(list({*self.keys, *names})).sum())

    def are_revisited(self, names: list[str]) -> bool:
        """Whether stations recur with different values in the columns `names`, more often than by chance."""
        by_chance = _CHANCE_REVISITS * len(self.frame)
        return (
            len(self.frame) - self.groups.ngroups > by_chance
            and self.count_visits(names) - self.groups.ngroups > by_chance
        )


def arrange_by_time(
    ds: xr.Dataset, roles: dict[str, str], times: list[str] | None, by_station: bool, dayfirst: bool | None
) -> xr.Dataset:
    """Pivot a table to (time, station) if the user asks for that or its stations repeat. Otherwise keep its points.

    `times` holds the time columns that the user named: None to find them, or [] to keep every row a point.
    `by_station` says that the user named the station column. Points get their dates as a coordinate.
    """
    requested = bool(times) or by_station
    if times == [] and not by_station:
        return ds
    stations = Stations(ds, roles, requested)
    data_columns = stations.frame.drop(columns=[name for role, name in roles.items() if role != "time"])
    names = times if times is not None else _find_time_columns(stations, data_columns, roles.get("time"))
    if not names:
        if by_station:
            raise KrigError(
                f"station= is for long tables, but none of {list(ds)} is the one column of dates. Name it with time=."
            )
        hints = [
            name
            for name in data_columns
            if stations.are_revisited([name]) and _looks_like_time(name, data_columns[name])
        ]
        if hints:
            return _warn_dates_mixed(ds, f"Stations repeat with different {hints}, which make no single time")
        return ds
    named_as_time = names[0] == roles.get("time")  # A column that is called the time is one, whatever it holds.
    if not requested and not (stations.are_series and (named_as_time or stations.are_revisited(names))):
        with contextlib.suppress(KrigError):  # The dates are only labels here, so doubtful ones may stay as text.
            ds, time = _parse_time_columns(ds, stations.frame, names, dayfirst, False)
            ds = ds.set_coords(time)
        ds = ds.set_coords(names[0]) if named_as_time else ds
        if stations.are_revisited(names):
            return _warn_dates_mixed(ds, f"Some stations repeat with different {names}")
        return ds

    ds, time = _parse_time_columns(ds, stations.frame, names, dayfirst, bool(times))
    if not requested and pd.unique(ds[time].values).size < 2:
        return ds.set_coords(time)
    if (
        requested
        and not by_station
        and too_sparse(len(data_columns), pd.unique(ds[time].values).size * stations.groups.ngroups)
    ):
        return ds.set_coords(time)  # Drifting floats and tracks stay points.
    distinct_counts = stations.groups.nunique()
    if stations.by_label and (moving := distinct_counts.index[(distinct_counts[stations.axes] > 1).any(axis=1)]).size:
        message = f"Station {moving[0]} has more than one position"
        if requested:
            raise KrigError(f"{message}. Give each position a label of its own, or leave out station= and time=.")
        return _warn_dates_mixed(ds.set_coords(time), message, "For time series, give each position a label of its own")
    if not (requested or named_as_time) and stations.count_visits(names) < len(data_columns):
        return _warn_dates_mixed(ds.set_coords(time), f"Stations have several rows for one {names}")
    if (
        not requested
        and ds[time].dtype.kind != "M"
        and (DATE_NAME.search(time.lower()) or holds_dates(time, ds[time].values))
    ):
        warn(
            f"{time!r} has entries like {ds[time].values.tolist()[0]!r}, which are kept as labels and not read as "
            f"dates. Write dates as 2024-01-31, or confirm with time={time!r}."
        )
    return _pivot_table(ds, stations, distinct_counts, time, [name for name in names if name in ds and name != time])


def _looks_like_time(name: str, cells: pd.Series) -> bool:
    """Whether a column holds dates, or looks like some other label of time."""
    return hints_at_time(name, cells) or holds_dates(name, cells.to_numpy())


def _warn_dates_mixed(
    ds: xr.Dataset, cause: str, remedy: str = "For time series, name the columns with time="
) -> xr.Dataset:
    """Warn that the rows stay separate points with all their dates mixed, and return the table unchanged."""
    warn(f"{cause}, so the table is read as separate points, with all dates mixed. {remedy}, {_KEEP_POINTS_ADVICE}.")
    return ds


def _find_time_columns(stations: Stations, data_columns: pd.DataFrame, time_column: str | None) -> list[str]:
    """The names of the columns that together give the time; [] if there are none, or several to choose from.

    `time_column` is the column whose name says that it is the date or the time, if any.
    """
    dated = date_columns(data_columns)
    calendar = calendar_columns(data_columns)
    changing = [name for name in dated if stations.are_revisited([name])]
    if time_column is not None:
        cells = data_columns[time_column].to_numpy()
        # Beside a date, `time` may be the clock alone.
        if (
            time_column in dated
            or not (dated or len(calendar) > 2)
            or time_column.lower() != "time"
            or not _is_clock(time_column, cells)
        ):
            return _date_and_clock_columns(stations, data_columns, time_column)
    if not changing and calendar and stations.are_revisited(calendar):
        return calendar
    if len(changing or dated) == 1:
        return _date_and_clock_columns(stations, data_columns, (changing or dated)[0])
    return calendar if len(calendar) > 2 and not changing else []


def _is_clock(name: str, cells: np.ndarray) -> bool:
    """Whether a column holds only times of day."""
    try:
        return parse_clock_times(name, cells, hours=True) is not None
    except KrigError:
        return False


def _date_and_clock_columns(stations: Stations, data_columns: pd.DataFrame, date: str) -> list[str]:
    """List the `date` column and those of its time of day: any that tell one day's rows apart, or one named `time`."""
    if not holds_dates(date, data_columns[date].to_numpy()):
        return [date]
    clock = clock_columns(data_columns, date)
    if stations.count_visits([date, *clock]) > stations.count_visits([date]):
        return [date, *clock]
    named_time = [name for name in data_columns if name.lower() == "time" and name != date]
    with contextlib.nullcontext() if stations.are_series else contextlib.suppress(KrigError):
        return [
            date,
            *(name for name in named_time if parse_clock_times(name, data_columns[name].to_numpy()) is not None),
        ]
    return [date]


def _parse_time_columns(
    ds: xr.Dataset, frame: pd.DataFrame, names: list[str], dayfirst: bool | None, confirmed: bool
) -> tuple[xr.Dataset, str]:
    """Parse the time columns `names`, and return the table and the name of its time.

    That name is the date column's, or `time` if the dates were built from a year, a month and so on.
    """
    first_is_date = holds_dates(names[0], frame[names[0]].to_numpy())
    if len(names) == 1 and first_is_date:
        clocks = [name for name in frame if name.lower() == "time" and name != names[0]]
        names = names + [
            name for name in clocks if confirmed and parse_clock_times(name, frame[name].to_numpy()) is not None
        ]
    times = combine_time_columns(frame, names, dayfirst, confirmed)
    if times is None or np.isnat(times).all():
        return ds, names[0]
    ds = ds.drop_vars([name for name in names[1:] if name.lower() == "time"])
    if (len(names) > 1 or frame[names[0]].dtype.kind in "fiu") and not first_is_date:
        return ds.rename({"time": "time_label"} if "time" in ds else {}).assign(time=("point", times)), "time"
    return ds.assign({names[0]: ("point", times)}), names[0]


def _check_spellings(stations: pd.DataFrame, label: str, axes: list[str]) -> None:
    """Warn where one station is split in two by the way its label was typed."""
    normalized = [re.sub(r"\W", "", unicodedata.normalize("NFKC", str(text)).casefold()) for text in stations[label]]
    if (is_variant := stations[axes].assign(**{label: normalized}).duplicated(keep=False)).any():
        warn(
            f"The labels {stations[label][is_variant].tolist()[:4]} are spelled alike and share a place, but count as "
            "separate stations. Spell each station's label one way."
        )


def _pivot_table(
    ds: xr.Dataset, stations: Stations, distinct_counts: pd.DataFrame, time: str, parts: list[str]
) -> xr.Dataset:
    """Pivot the table to (time, station). `parts` are the columns, such as the year, that the time was built from.

    `distinct_counts` is the number of distinct values of each column at each station. A column that never changes
    at a station becomes a coordinate of the stations, unless such columns are all there is to interpolate.
    """
    frame = stations.frame
    keys = stations.keys
    data_columns = [name for name in distinct_counts if name in ds and name not in (time, *parts)]
    constant = [name for name in data_columns if (distinct_counts[name] <= 1).all()]
    has_varying_numbers = any(frame[name].dtype.kind in "fi" for name in data_columns if name not in constant)
    constant = [
        name
        for name in constant
        if name in stations.axes
        or frame[name].dtype.kind not in "fi"
        or (has_varying_numbers and frame[name].notna().all())
    ]
    first_rows = stations.groups.first().reset_index()
    if stations.by_label:
        _check_spellings(first_rows, keys[0], stations.axes)
    new_names = {"station": "station_name", "time": "time_label"} | ({keys[0]: "station"} if stations.by_label else {})
    station_coordinates = {
        new_names.get(name, name): ("station", np.asarray(first_rows[name], ds[name].dtype), ds[name].attrs)
        for name in [*keys, *constant]
    }
    rest = ds.drop_vars([*keys, *constant, *parts])
    clashes = {"time": "time_label", "station": "station_name"}
    rest = rest.rename({old: new for old, new in clashes.items() if old in rest and old != time})
    if rest[time].dtype.kind in "fiu" and (unit := unit_in_name(time)) not in (None, "year"):
        rest[time].attrs.setdefault("units", unit)
    rest = rest.rename({time: "time"} if time != "time" else {})
    series = pivot_over_time(
        rest.assign_coords(station_coordinates), "point", "time", "station", stations.station_index
    )
    if not parts:
        return series
    rows = np.unique(ds[time].values, return_index=True)[1]
    return series.assign_coords({name: ("time", ds[name].values[rows]) for name in parts})
