"""Join the time to the places of samples and target."""

import datetime
from collections.abc import Hashable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, check_labelled, find_layout, with_coordinates
from xkrig.data.cf.labels import CHOSEN, pointer, variables_of
from xkrig.data.cf.times import Object, find_time, in_utc, marked_time, read_times, with_time_marked
from xkrig.data.inputs.targets import Located, Places
from xkrig.errors import KrigError, warn


def with_time_found(obj: Object, need: str = "The model has a time part", subject: str = "the samples") -> Object:
    """Samples with their time marked, for a call that has this `need` of it."""
    check_labelled(obj, subject.capitalize())
    if (name := find_time(obj, subject.capitalize())) is None:
        verb = "have" if subject.endswith("s") else "has"
        raise KrigError(
            f"{need}, but {subject} {verb} no time among {list(variables_of(obj))}. "
            "Name it with .krig.locate(time=...), or leave time out of the call."
        )
    return with_time_marked(obj, name)


def spans_time(field: xr.DataArray) -> bool:
    """Whether a variable has a marked time, with more than one value."""
    if (name := marked_time(field)) is None:
        return False
    days = read_times(name, field[name].variable).days.values
    return bool(np.fmax.reduce(days, axis=None, initial=-np.inf) > np.fmin.reduce(days, axis=None, initial=np.inf))


def timed_layout(field: xr.DataArray, layout: Layout) -> Layout:
    """A variable's layout with its marked time."""
    if (name := marked_time(field)) is None:
        raise KrigError(
            f"The model has a time part, but {field.name!r} does not vary in time. "
            "Leave it out with variables=, or give it a model of its own."
        )
    return layout.with_time(field, name)


def with_time_layout(obj: xr.DataArray, need: str = "The model has a time part") -> tuple[xr.DataArray, Layout]:
    """Samples that are not to be predicted anywhere, and their layout with their time."""
    obj = with_coordinates(with_time_found(obj, need), "The samples")
    return obj, timed_layout(obj, find_layout(obj, "The samples"))


def in_time(located: Located, field: xr.DataArray) -> Located:
    """The same for one variable, with time on both sides. A target that has none gets the samples' times."""
    obj, (source, theirs) = located.obj, (located.places.source, located.places.layout)
    layout = timed_layout(field, located.layout)
    if source is obj and theirs.dims == located.layout.dims:
        return Located(obj, layout, Places(source, theirs.with_time(obj, layout.time)))
    if (name := find_time(source, "The target", layout.time)) is None:
        name, source = layout.time, _with_times_of(obj, layout, source, theirs)
    elif name == layout.time and source[name].dtype.kind in "fiu" and "units" not in source[name].attrs:
        stated = {key: own for key, own in obj[name].attrs.items() if key in ("units", "calendar")}
        source = source.assign_coords({name: source[name].assign_attrs(stated)})
    if isinstance(source, xr.Dataset):
        source = source.set_coords(name)
    if not source[name].size:
        raise KrigError(f"The target has no times: {name!r} is empty. Check the selection that made it.")
    theirs = theirs.with_time(source, name)
    layout.times(obj).check_comparable(theirs.times(source))
    return Located(obj, layout, Places(source, theirs))


def doubt_unused_times(located: Located) -> None:
    """Warn of a target that asks for times of its own, in a call that keeps the slices apart."""
    target, held = located.places.source, variables_of(located.obj)
    if (name := marked_time(target)) is None or located.layout.time is not None:
        return
    times = variables_of(target)[name]
    if not set(times.dims) & set(located.places.layout.dims) and not (name in held and held[name].equals(times)):
        warn(
            f"The target's times, {name!r}, are not used: each slice is predicted apart, at the samples' own time. "
            "Give a model with a time part, or no model and samples marked by .krig.locate(time=...)."
        )


def _with_times_of(obj: Labelled, layout: Layout, target: Labelled, theirs: Layout) -> xr.Dataset:
    held, time = variables_of(obj), variables_of(obj)[layout.time]
    if set(time.dims) <= set(layout.steps):
        names = [name for name, own in obj.coords.items() if own.ndim and set(own.dims) <= set(time.dims)]
        names += [name for key in ("bounds", "climatology") if (name := pointer(time, key)) in held]
        more = {name: held[name] for name in (layout.time, *names)}
    else:
        days = np.ravel(layout.times(obj).days.values)
        first = np.unique(days, return_index=True)[1]
        values = np.ravel(time.values)[first[np.isfinite(days[first])]]
        more = {layout.time: xr.Variable(layout.time, values, time.attrs, time.encoding)}
    dims: set[Hashable] = set(more[layout.time].dims)
    if clash := dims & set(theirs.dims):
        raise KrigError(f"The target's places lie along {clash.pop()!r}, as the samples' times do. Give it times too.")
    if isinstance(target, xr.DataArray):
        named = target.name is not None and target.name not in target.coords
        target = target.to_dataset(name=target.name if named else CHOSEN)
    if any(target.sizes.get(dim, size) != size for dim, size in more[layout.time].sizes.items()):
        target = target.drop_dims(dims, errors="ignore")
    return target.assign_coords(more)


def time_axis(times: ArrayLike, like: Labelled | None) -> dict[Hashable, xr.Variable]:
    """A target's time. It takes the name of that of `like`, whose calendar text is in, and whose unit numbers have."""
    name = None if like is None else find_time(like, "like")
    own = None if like is None or name is None else variables_of(like)[name]
    if isinstance(times, list | tuple):
        times = [own.values[()] if isinstance(own, xr.DataArray) else own for own in times]
    values, attributes = np.atleast_1d(np.asarray(times)), dict(getattr(times, "attrs", {}))
    if values.ndim > 1 or not values.size:
        raise KrigError(f"times must be a list of one or more times, but has the shape {values.shape}.")
    if all(isinstance(text, str) for text in values):
        values = _dates(values, own)
    elif values.dtype.kind in "fiu" and own is not None and own.dtype.kind in "fiu":
        attributes = own.attrs | attributes
    elif values.dtype.kind in "fiu" and "units" not in attributes:
        raise KrigError(f"times are plain numbers, such as {values[0]}, but those of the data are not. Give dates.")
    elif values.dtype == object and all(isinstance(date, datetime.date) for date in values):
        values = in_utc(values)
    name = name or "time"
    kept = {key: attributes[key] for key in ("units", "calendar", "standard_name", "long_name") if key in attributes}
    axis = xr.Variable(name, values, kept, {"_FillValue": None})
    if np.isnan(read_times(name, axis).days.values).any():
        raise KrigError("times has missing entries. Leave them out.")
    axis.attrs[CHOSEN] = "time"
    return {name: axis}


def _dates(texts: np.ndarray, like: xr.Variable | None) -> np.ndarray:
    """ISO 8601 dates, in the calendar of `like`."""
    first = None if like is None or like.dtype != object else like.values.flat[0]
    calendar = getattr(first, "calendar", None if like is None else like.attrs.get("calendar"))
    try:
        if calendar is None:
            return in_utc(texts, "ISO8601")
        return np.array([xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0] for text in texts])
    except ValueError:
        raise KrigError(
            f"times must be dates like 2024-01-31 or 2024-01-31T06:00 in the {calendar or 'standard'} calendar, "
            f"but are {texts[:5].tolist()}."
        ) from None
