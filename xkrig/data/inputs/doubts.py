"""Warnings of samples whose labels say that one map of their plain values would mislead."""

import re

import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.labels import slice_labels, variables_of
from xkrig.errors import warn
from xkrig.geometry.sites import Sites

_DIRECTION = r"(.*_)?(from|to)_direction(_.*)?|direction_of_.*|.*_(orientation|course|azimuth_angle)"
_DIRECTION_NAMES = r"(.*[_ ])?(direction|dir|wd|wdir|winddir|mwd|drct|dd|aspect|azimuth)([_ \d].*)?"


def doubt_direction(field: xr.DataArray) -> None:
    """Warn of a compass direction, whose mean across north points south."""
    attributes = field.attrs
    stated = re.fullmatch(_DIRECTION, str(attributes.get("standard_name")))
    named = any(
        re.fullmatch(_DIRECTION_NAMES, str(name), re.IGNORECASE) for name in (field.name, attributes.get("long_name"))
    )
    if stated or (named and re.match("deg|°|rad", str(attributes.get("units")), re.IGNORECASE)):
        warn(
            f"{field.name!r} is a direction, and the mean of 350 and 10 degrees is not 180. Krige its east and north "
            "components, or its sine and cosine, and take the angle of the result."
        )


def doubt_slices(obj: Labelled, field: xr.DataArray, layout: Layout) -> None:
    """Warn where the samples of one slice lie at different times or levels."""
    labels = slice_labels(obj)
    for name, word in labels.items():
        own = variables_of(obj)[name]
        spatial, carried = ([dim for dim in own.dims if (dim in layout.dims) == kind] for kind in (True, False))
        if name in (*layout.names, layout.time) or not (spatial and carried) or not set(own.dims) <= set(field.dims):
            continue
        # A dimension with its own times, or its own levels, says what the slices are.
        carried = [dim for dim in carried if word == "time" or labels.get(dim) != "time"]
        if carried and not any(labels.get(dim) == word for dim in carried):
            remedy = (
                f"Name it with .krig.locate(vertical={name!r}), or interpolate" if word == "level" else "Interpolate"
            )
            warn(
                f"{name!r} differs from place to place, so each slice along {carried[-1]!r} mixes several {word}s. "
                f"{remedy} the samples to common {word}s first."
            )


def doubt_repeats(obj: Labelled, layout: Layout, sites: Sites) -> None:
    """Warn where samples at one place lie at different times or levels, which a map takes for repeats."""
    for name, word in slice_labels(obj).items():
        own = variables_of(obj)[name]
        if name in (*layout.names, layout.time) or own.chunks is not None or not set(own.dims) <= set(layout.dims):
            continue
        if not sites.repeats.size:
            return
        labels = pd.factorize(
            own.to_base_variable().set_dims({dim: obj.sizes[dim] for dim in layout.dims}).values.ravel()
        )[0]
        if (labels != labels[sites.labels]).any():
            remedy = f"Name it with .krig.locate({'vertical' if word == 'level' else 'time'}={name!r})"
            warn(
                f"Samples at one place differ in {name!r}, and all their {word}s go into one map. "
                f"{remedy}, or select one {word}."
            )


def doubt_step(mean: object, field: xr.DataArray) -> None:
    """Warn of a mean of one step under samples of another. Under several steps, it is plainly meant for all."""
    for dim, own in mean.indexes.items() if isinstance(mean, xr.DataArray) else ():
        if dim in field.indexes and len(own) == field.sizes[dim] == 1 and not own.equals(field.indexes[dim]):
            warn(
                f"The mean is for {dim} {own[0]}, and the samples are for {field.indexes[dim][0]}. It is used all the "
                "same; if that is meant, drop its label with .squeeze(drop=True)."
            )
