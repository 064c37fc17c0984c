"""Add time as a kriging axis to the samples and the target."""

import datetime
from collections.abc import Hashable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, check_is_xarray, find_layout, normalize_coordinates
from xkrig.data.cf.labels import AXIS_MARK, cf_reference, variables_of
from xkrig.data.cf.times import XarrayObject, find_time, marked_time, read_times, to_utc, with_time_marked
from xkrig.data.inputs.targets import LocatedInputs, Places
from xkrig.errors import KrigError, warn


def find_and_mark_time(
    obj: XarrayObject, reason: str = "The model has a time part", subject: str = "the samples"
) -> XarrayObject:
    """Find an object's time coordinate and mark it. If there is none, the error gives the `reason` for needing one."""
    check_is_xarray(obj, subject.capitalize())
    if (name := find_time(obj, subject.capitalize())) is None:
        verb = "have" if subject.endswith("s") else "has"
        raise KrigError(
            f"{reason}, but {subject} {verb} no time among {list(variables_of(obj))}. "
            "Name it with .krig.locate(time=...), or leave time out of the call."
        )
    return with_time_marked(obj, name)


def varies_in_time(field: xr.DataArray) -> bool:
    """Whether a variable has a marked time coordinate with more than one distinct value."""
    if (name := marked_time(field)) is None:
        return False
    days = read_times(name, field[name].variable).days.values
    return bool(np.fmax.reduce(days, axis=None, initial=-np.inf) > np.fmin.reduce(days, axis=None, initial=np.inf))


def layout_with_time(field: xr.DataArray, layout: Layout) -> Layout:
    """Add a variable's marked time to its layout. A variable with no marked time is refused."""
    if (name := marked_time(field)) is None:
        raise KrigError(
            f"The model has a time part, but {field.name!r} does not vary in time. "
            "Leave it out with variables=, or give it a model of its own."
        )
    return layout.with_time(field, name)


def find_space_time_layout(obj: xr.DataArray, reason: str = "The model has a time part") -> tuple[xr.DataArray, Layout]:
    """Mark the time of samples that need no target, as in a fit. Returns them and their layout with that time."""
    obj = normalize_coordinates(find_and_mark_time(obj, reason), "The samples")
    return obj, layout_with_time(obj, find_layout(obj, "The samples"))


def add_time_axis(located: LocatedInputs, field: xr.DataArray) -> LocatedInputs:
    """Add the time axis of the variable `field` to both the samples and the target.

    A target with no time gets the samples' times.
    """
    obj = located.obj
    target, target_layout = located.target.source, located.target.layout
    layout = layout_with_time(field, located.layout)
    if target is obj and target_layout.dims == located.layout.dims:
        return LocatedInputs(obj, layout, Places(target, target_layout.with_time(obj, layout.time)))
    if (name := find_time(target, "The target", layout.time)) is None:
        name = layout.time
        target = _with_sample_times(obj, layout, target, target_layout)
    elif name == layout.time and target[name].dtype.kind in "fiu" and "units" not in target[name].attrs:
        time_attributes = {key: value for key, value in obj[name].attrs.items() if key in ("units", "calendar")}
        target = target.assign_coords({name: target[name].assign_attrs(time_attributes)})
    if isinstance(target, xr.Dataset):
        target = target.set_coords(name)
    if not target[name].size:
        raise KrigError(f"The target has no times: {name!r} is empty. Check the selection that made it.")
    target_layout = target_layout.with_time(target, name)
    layout.times(obj).check_comparable(target_layout.times(target))
    return LocatedInputs(obj, layout, Places(target, target_layout))


def warn_unused_times(located: LocatedInputs) -> None:
    """Warn if the target has marked times that will be ignored, because each slice is kriged separately."""
    target = located.target.source
    sample_variables = variables_of(located.obj)
    if (name := marked_time(target)) is None or located.layout.time is not None:
        return
    times = variables_of(target)[name]
    if not set(times.dims) & set(located.target.layout.dims) and not (
        name in sample_variables and sample_variables[name].equals(times)
    ):
        warn(
            f"The target's times, {name!r}, are not used: each slice is predicted apart, at the samples' own time. "
            "Give a model with a time part, or no model and samples marked by .krig.locate(time=...)."
        )


def _with_sample_times(obj: Labelled, layout: Layout, target: Labelled, target_layout: Layout) -> xr.Dataset:
    """Give the target the samples' times: their time axis with its bounds, or the distinct times of their points."""
    variables = variables_of(obj)
    time = variables[layout.time]
    if set(time.dims) <= set(layout.time_dims):
        names = [
            name
            for name, coordinate in obj.coords.items()
            if coordinate.ndim and set(coordinate.dims) <= set(time.dims)
        ]
        names += [name for key in ("bounds", "climatology") if (name := cf_reference(time, key)) in variables]
        time_coordinates = {name: variables[name] for name in (layout.time, *names)}
    else:
        days = np.ravel(layout.times(obj).days.values)
        first = np.unique(days, return_index=True)[1]
        values = np.ravel(time.values)[first[np.isfinite(days[first])]]
        time_coordinates = {layout.time: xr.Variable(layout.time, values, time.attrs, time.encoding)}
    dims: set[Hashable] = set(time_coordinates[layout.time].dims)
    if clash := dims & set(target_layout.dims):
        raise KrigError(f"The target's places lie along {clash.pop()!r}, as the samples' times do. Give it times too.")
    if isinstance(target, xr.DataArray):
        has_free_name = target.name is not None and target.name not in target.coords
        target = target.to_dataset(name=target.name if has_free_name else AXIS_MARK)
    if any(target.sizes.get(dim, size) != size for dim, size in time_coordinates[layout.time].sizes.items()):
        target = target.drop_dims(dims, errors="ignore")
    return target.assign_coords(time_coordinates)


def make_time_axis(times: ArrayLike, like: Labelled | None) -> dict[Hashable, xr.Variable]:
    """Build a target's marked time coordinate from the `times` argument, as a dict of one variable.

    The time of `like` gives the name, the calendar in which text is read, and the unit of plain numbers.
    """
    name = None if like is None else find_time(like, "like")
    like_time = None if like is None or name is None else variables_of(like)[name]
    if isinstance(times, list | tuple):
        times = [time.values[()] if isinstance(time, xr.DataArray) else time for time in times]
    values = np.atleast_1d(np.asarray(times))
    attributes = dict(getattr(times, "attrs", {}))
    if values.ndim > 1 or not values.size:
        raise KrigError(f"times must be a list of one or more times, but has the shape {values.shape}.")
    if all(isinstance(text, str) for text in values):
        values = _parse_dates(values, like_time)
    elif values.dtype.kind in "fiu" and like_time is not None and like_time.dtype.kind in "fiu":
        attributes = like_time.attrs | attributes
    elif values.dtype.kind in "fiu" and "units" not in attributes:
        raise KrigError(f"times are plain numbers, such as {values[0]}, but those of the data are not. Give dates.")
    elif values.dtype == object and all(isinstance(date, datetime.date) for date in values):
        values = to_utc(values)
    name = name or "time"
    kept = {key: attributes[key] for key in ("units", "calendar", "standard_name", "long_name") if key in attributes}
    axis = xr.Variable(name, values, kept, {"_FillValue": None})
    if np.isnan(read_times(name, axis).days.values).any():
        raise KrigError("times has missing entries. Leave them out.")
    axis.attrs[AXIS_MARK] = "time"
    return {name: axis}


def _parse_dates(texts: np.ndarray, like: xr.Variable | None) -> np.ndarray:
    """Parse ISO 8601 dates, in the calendar of the time variable `like`."""
    first = None if like is None or like.dtype != object else like.values.flat[0]
    calendar = getattr(first, "calendar", None if like is None else like.attrs.get("calendar"))
    try:
        if calendar is None:
            return to_utc(texts, "ISO8601")
        return np.array([xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0] for text in texts])
    except ValueError:
        raise KrigError(
            f"times must be dates like 2024-01-31 or 2024-01-31T06:00 in the {calendar or 'standard'} calendar, "
            f"but are {texts[:5].tolist()}."
        ) from None
