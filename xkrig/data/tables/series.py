"""Long tables, with a row for each station and date, as (time, station)."""

import contextlib
import re
import unicodedata

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.cf.stations import spread_over_time, too_sparse
from xkrig.data.cf.times import unit_in_name
from xkrig.data.tables.dates import DATE_NAME, clock_times, holds_dates
from xkrig.data.tables.times import calendar_columns, clock_columns, date_columns, hints_at_time, stamps
from xkrig.errors import KrigError, warn

_ROWS_FOR_A_STATION = 1.5  # With fewer, it is a survey with some revisits.
_CHANCE_REVISITS = 0.05  # This share of a survey's rows may meet another's place, as where tracks cross.
_KEEP = "or pass time=[] to keep the rows as points"


class Stations:
    """Which rows belong together: those of one label or, without labels that repeat, of one place."""

    def __init__(self, ds: xr.Dataset, roles: dict[str, str], asked: bool) -> None:
        self.frame = pd.DataFrame({name: ds[name].values for name in ds})
        self.axes = [roles[role] for role in ("x", "y", "vertical") if role in roles]
        labels = self.frame[roles["station"]] if "station" in roles else pd.Series([""])
        self.labelled = bool((labels != "").any() and (asked or labels.duplicated().any()))
        self.keys = [roles["station"]] if self.labelled else self.axes
        self.groups = self.frame.groupby(self.keys, sort=False, dropna=False)
        self.owners = self.groups.ngroup().to_numpy()
        self.repeat = self.groups.ngroups <= len(self.frame) / _ROWS_FOR_A_STATION

    def visits(self, names: list[str]) -> int:
        """How many different rows the stations and these columns make."""
        return len(self.frame) - int(self.frame.duplicated(list({*self.keys, *names})).sum())

    def revisited(self, names: list[str]) -> bool:
        """Whether stations come back with other values in these columns, more than by chance."""
        least = _CHANCE_REVISITS * len(self.frame)
        return len(self.frame) - self.groups.ngroups > least and self.visits(names) - self.groups.ngroups > least


def with_time(
    ds: xr.Dataset, roles: dict[str, str], times: list[str] | None, by_station: bool, dayfirst: bool | None
) -> xr.Dataset:
    """The table as (time, station) if that is asked for or its stations repeat; otherwise as points with any dates."""
    asked = bool(times) or by_station
    if times == [] and not by_station:
        return ds
    stations = Stations(ds, roles, asked)
    others = stations.frame.drop(columns=[name for role, name in roles.items() if role != "time"])
    names = times if times is not None else _find_time(stations, others, roles.get("time"))
    if not names:
        if by_station:
            raise KrigError(
                f"station= is for long tables, but none of {list(ds)} is the one column of dates. Name it with time=."
            )
        hints = [name for name in others if stations.revisited([name]) and _looks_timely(name, others[name])]
        return _mixed(ds, f"Stations repeat with different {hints}, which make no single time") if hints else ds
    usual = names[0] == roles.get("time")  # A column that is called the time is one, whatever it holds.
    if not asked and not (stations.repeat and (usual or stations.revisited(names))):
        with contextlib.suppress(KrigError):  # The dates are only labels here, so doubtful ones may stay as text.
            ds, time = _with_dates(ds, stations.frame, names, dayfirst, False)
            ds = ds.set_coords(time)
        ds = ds.set_coords(names[0]) if usual else ds
        return _mixed(ds, f"Some stations repeat with different {names}") if stations.revisited(names) else ds

    ds, time = _with_dates(ds, stations.frame, names, dayfirst, bool(times))
    if not asked and pd.unique(ds[time].values).size < 2:
        return ds.set_coords(time)
    if asked and not by_station and too_sparse(len(others), pd.unique(ds[time].values).size * stations.groups.ngroups):
        return ds.set_coords(time)  # Floats or tracks.
    distinct = stations.groups.nunique()
    if stations.labelled and (moving := distinct.index[(distinct[stations.axes] > 1).any(axis=1)]).size:
        found = f"Station {moving[0]} has more than one position"
        if asked:
            raise KrigError(f"{found}. Give each position a label of its own, or leave out station= and time=.")
        return _mixed(ds.set_coords(time), found, "For time series, give each position a label of its own")
    if not (asked or usual) and stations.visits(names) < len(others):
        return _mixed(ds.set_coords(time), f"Stations have several rows for one {names}")
    if (
        not asked
        and ds[time].dtype.kind != "M"
        and (DATE_NAME.search(time.lower()) or holds_dates(time, ds[time].values))
    ):
        warn(
            f"{time!r} has entries like {ds[time].values.tolist()[0]!r}, which are kept as labels and not read as "
            f"dates. Write dates as 2024-01-31, or confirm with time={time!r}."
        )
    return _spread(ds, stations, distinct, time, [name for name in names if name in ds and name != time])


def _looks_timely(name: str, cells: pd.Series) -> bool:
    return hints_at_time(name, cells) or holds_dates(name, cells.to_numpy())


def _mixed(ds: xr.Dataset, cause: str, remedy: str = "For time series, name the columns with time=") -> xr.Dataset:
    warn(f"{cause}, so the table is read as separate points, with all dates mixed. {remedy}, {_KEEP}.")
    return ds


def _find_time(stations: Stations, others: pd.DataFrame, usual: str | None) -> list[str]:
    """The columns that make the time; none if there are none, or several to choose from."""
    dated, calendar = date_columns(others), calendar_columns(others)
    changing = [name for name in dated if stations.revisited([name])]
    if usual is not None:
        cells = others[usual].to_numpy()
        # Beside a date, `time` may be the clock alone.
        if usual in dated or not (dated or len(calendar) > 2) or usual.lower() != "time" or not _is_clock(usual, cells):
            return _with_clock(stations, others, usual)
    if not changing and calendar and stations.revisited(calendar):
        return calendar
    if len(changing or dated) == 1:
        return _with_clock(stations, others, (changing or dated)[0])
    return calendar if len(calendar) > 2 and not changing else []


def _is_clock(name: str, cells: np.ndarray) -> bool:
    try:
        return clock_times(name, cells, hours=True) is not None
    except KrigError:
        return False


def _with_clock(stations: Stations, others: pd.DataFrame, date: str) -> list[str]:
    """The date with its time of day: a column `time`, or any other that tells a station's rows of one day apart."""
    if not holds_dates(date, others[date].to_numpy()):
        return [date]
    clock = clock_columns(others, date)
    if stations.visits([date, *clock]) > stations.visits([date]):
        return [date, *clock]
    named = [name for name in others if name.lower() == "time" and name != date]
    with contextlib.nullcontext() if stations.repeat else contextlib.suppress(KrigError):
        return [date, *(name for name in named if clock_times(name, others[name].to_numpy()) is not None)]
    return [date]


def _with_dates(
    ds: xr.Dataset, frame: pd.DataFrame, names: list[str], dayfirst: bool | None, confirmed: bool
) -> tuple[xr.Dataset, str]:
    """The table with its times parsed, and their name: that of the date's column, or `time` if made of parts."""
    dated = holds_dates(names[0], frame[names[0]].to_numpy())
    if len(names) == 1 and dated:
        clocks = [name for name in frame if name.lower() == "time" and name != names[0]]
        names = names + [name for name in clocks if confirmed and clock_times(name, frame[name].to_numpy()) is not None]
    found = stamps(frame, names, dayfirst, confirmed)
    if found is None or np.isnat(found).all():
        return ds, names[0]
    ds = ds.drop_vars([name for name in names[1:] if name.lower() == "time"])
    if (len(names) > 1 or frame[names[0]].dtype.kind in "fiu") and not dated:
        return ds.rename({"time": "time_label"} if "time" in ds else {}).assign(time=("point", found)), "time"
    return ds.assign({names[0]: ("point", found)}), names[0]


def _check_spellings(stations: pd.DataFrame, label: str, axes: list[str]) -> None:
    """Warn where one station is split in two by the way its label was typed."""
    plain = [re.sub(r"\W", "", unicodedata.normalize("NFKC", str(own)).casefold()) for own in stations[label]]
    if (alike := stations[axes].assign(**{label: plain}).duplicated(keep=False)).any():
        warn(
            f"The labels {stations[label][alike].tolist()[:4]} are spelled alike and share a place, but count as "
            "separate stations. Spell each station's label one way."
        )


def _spread(ds: xr.Dataset, stations: Stations, distinct: pd.DataFrame, time: str, parts: list[str]) -> xr.Dataset:
    """(time, station). What never changes at a station belongs to it, unless it is all there is to interpolate."""
    frame, keys = stations.frame, stations.keys
    others = [name for name in distinct if name in ds and name not in (time, *parts)]
    steady = [name for name in others if (distinct[name] <= 1).all()]
    varying = any(frame[name].dtype.kind in "fi" for name in others if name not in steady)
    steady = [
        name
        for name in steady
        if name in stations.axes or frame[name].dtype.kind not in "fi" or (varying and frame[name].notna().all())
    ]
    firsts = stations.groups.first().reset_index()
    if stations.labelled:
        _check_spellings(firsts, keys[0], stations.axes)
    labels = {"station": "station_name", "time": "time_label"} | ({keys[0]: "station"} if stations.labelled else {})
    fixed = {
        labels.get(name, name): ("station", np.asarray(firsts[name], ds[name].dtype), ds[name].attrs)
        for name in [*keys, *steady]
    }
    rest = ds.drop_vars([*keys, *steady, *parts])
    clashes = {"time": "time_label", "station": "station_name"}
    rest = rest.rename({own: new for own, new in clashes.items() if own in rest and own != time})
    if rest[time].dtype.kind in "fiu" and (unit := unit_in_name(time)) not in (None, "year"):
        rest[time].attrs.setdefault("units", unit)
    rest = rest.rename({time: "time"} if time != "time" else {})
    series = spread_over_time(rest.assign_coords(fixed), "point", "time", "station", stations.owners)
    if not parts:
        return series
    rows = np.unique(ds[time].values, return_index=True)[1]
    return series.assign_coords({name: ("time", ds[name].values[rows]) for name in parts})
