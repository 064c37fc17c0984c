"""Long tables, with a row for each station and date, as (time, station)."""

import contextlib
import re

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.cf.stations import spread_over_time
from xkrig.data.tables.cells import dates
from xkrig.errors import KrigError, warn

_ROWS_FOR_A_STATION = 1.5  # With fewer, it is a survey with some revisits.
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE)


def as_series(ds: xr.Dataset, roles: dict[str, str], asked: bool, dayfirst: bool | None) -> xr.Dataset:
    """The table as (time, station) if that is `asked` for or its stations repeat; otherwise as points with dates."""
    if "time" not in roles:
        raise KrigError(
            f"station= is for long tables, but none of {list(ds)} holds dates. Name that column with time=."
        )
    axes, time = [roles[role] for role in ("x", "y", "vertical") if role in roles], roles["time"]
    frame = pd.DataFrame({name: ds[name].values for name in ds})
    labelled = "station" in roles and (asked or frame[roles["station"]].duplicated().any())
    keys = [roles["station"]] if labelled else axes
    groups = frame.groupby(keys, sort=False, dropna=False)
    if not asked and groups.ngroups > len(frame) / _ROWS_FOR_A_STATION:
        with contextlib.suppress(KrigError):  # The dates are only labels here, so doubtful ones may stay as text.
            ds = _with_dates(ds, time, dayfirst)
        return ds.set_coords(time)
    ds, distinct = _with_dates(ds, time, dayfirst), groups.nunique()
    if not asked and pd.unique(ds[time].values).size < 2:
        return ds.set_coords(time)
    if labelled and (moving := distinct.index[(distinct[axes] > 1).any(axis=1)]).size:
        found = f"Station {moving[0]} has more than one position"
        if asked:
            raise KrigError(f"{found}. Give each position a label of its own, or leave out station= and time=.")
        warn(
            f"{found}, so the table is read as separate points, with all dates mixed. "
            "For time series, give each position a label of its own."
        )
        return ds.set_coords(time)

    # What never changes at a station belongs to the station, unless it is all there is to interpolate.
    others = [name for name in distinct if name in ds and name != time]
    steady = [name for name in others if (distinct[name] <= 1).all()]
    varying = any(frame[name].dtype.kind in "fi" for name in others if name not in steady)
    steady = [
        name
        for name in steady
        if name in axes or frame[name].dtype.kind not in "fi" or (varying and frame[name].notna().all())
    ]
    firsts, labels = (
        groups.first().reset_index(),
        {"station": "station_name"} | ({keys[0]: "station"} if labelled else {}),
    )
    fixed = {
        labels.get(name, name): ("station", np.asarray(firsts[name], ds[name].dtype), ds[name].attrs)
        for name in [*keys, *steady]
    }
    rest = ds.drop_vars([*keys, *steady])
    rest = rest.rename(
        {
            own: new
            for own, new in {"time": "time_label", "station": "station_name"}.items()
            if own in rest and own != time
        }
    )
    rest = rest.rename({time: "time"} if time != "time" else {})
    return spread_over_time(rest.assign_coords(fixed), "point", "time", "station", groups.ngroup().to_numpy())


def _with_dates(ds: xr.Dataset, time: str, dayfirst: bool | None) -> xr.Dataset:
    """The table with its dates parsed, and with any column of clock times added to them."""
    stamps = ds[time].values if ds[time].dtype.kind == "M" else dates(time, ds[time].values, dayfirst)
    if stamps is None:
        return ds
    for name in [name for name in ds if str(name).lower() == "time" and name != time]:
        codes, distinct = pd.factorize(ds[name].values, use_na_sentinel=False)
        texts = [
            f"{own // 100}:{own % 100:02}" if distinct.dtype.kind == "i" and distinct.max() >= 100 else str(own)
            for own in distinct
        ]
        if clocks := [match for match in map(_CLOCK.fullmatch, texts) if match]:
            if len(clocks) < len(texts):
                raise KrigError(f"{name!r} mixes clock times with other entries. Write them all like 06:00.")
            hours = [int(own[1]) % 12 + 12 * (own[4].lower() == "pm") if own[4] else int(own[1]) for own in clocks]
            seconds = [
                3600 * hour + 60 * int(own[2]) + float(own[3] or 0) for hour, own in zip(hours, clocks, strict=True)
            ]
            stamps, ds = stamps + pd.to_timedelta(seconds, unit="s").to_numpy()[codes], ds.drop_vars([name])
    return ds.assign({time: ("point", stamps)})
