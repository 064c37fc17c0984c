"""Warn of samples whose metadata suggest that kriging their values as one map would mislead."""

import re

import pandas as pd
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.labels import times_and_levels_of, variables_of
from xkrig.errors import warn
from xkrig.geometry.sites import Sites

_DIRECTION_STANDARD_NAMES = r"(.*_)?(from|to)_direction(_.*)?|direction_of_.*|.*_(orientation|course|azimuth_angle)"
_DIRECTION_NAMES = r"(.*[_ ])?(direction|dir|wd|wdir|winddir|mwd|drct|dd|aspect|azimuth)([_ \d].*)?"


def warn_compass_direction(field: xr.DataArray) -> None:
    """Warn if a variable is a compass direction, since the mean of directions on both sides of north points south."""
    attributes = field.attrs
    by_standard_name = re.fullmatch(_DIRECTION_STANDARD_NAMES, str(attributes.get("standard_name")))
    by_name = any(
        re.fullmatch(_DIRECTION_NAMES, str(name), re.IGNORECASE) for name in (field.name, attributes.get("long_name"))
    )
    if by_standard_name or (by_name and re.match("deg|°|rad", str(attributes.get("units")), re.IGNORECASE)):
        warn(
            f"{field.name!r} is a direction, and the mean of 350 and 10 degrees is not 180. Krige its east and north "
            "components, or its sine and cosine, and take the angle of the result."
        )


def warn_mixed_slices(obj: Labelled, field: xr.DataArray, layout: Layout) -> None:
    """Warn where the samples of one slice lie at different times or levels."""
    labels = times_and_levels_of(obj)
    for name, kind in labels.items():
        variable = variables_of(obj)[name]
        spatial = [dim for dim in variable.dims if dim in layout.dims]
        carried = [dim for dim in variable.dims if dim not in layout.dims]
        if (
            name in (*layout.names, layout.time)
            or not (spatial and carried)
            or not set(variable.dims) <= set(field.dims)
        ):
            continue
        # A dimension whose coordinate is itself a time or a level already defines the slices.
        carried = [dim for dim in carried if kind == "time" or labels.get(dim) != "time"]
        if carried and not any(labels.get(dim) == kind for dim in carried):
            remedy = (
                f"Name it with .krig.locate(vertical={name!r}), or interpolate" if kind == "level" else "Interpolate"
            )
            warn(
                f"{name!r} differs from place to place, so each slice along {carried[-1]!r} mixes several {kind}s. "
                f"{remedy} the samples to common {kind}s first."
            )


def warn_mixed_duplicates(obj: Labelled, layout: Layout, sites: Sites) -> None:
    """Warn where samples at one place lie at different times or levels, since a map treats them as duplicates."""
    for name, kind in times_and_levels_of(obj).items():
        variable = variables_of(obj)[name]
        if (
            name in (*layout.names, layout.time)
            or variable.chunks is not None
            or not set(variable.dims) <= set(layout.dims)
        ):
            continue
        if not sites.duplicates.size:
            return
        codes = pd.factorize(
            variable.to_base_variable().set_dims({dim: obj.sizes[dim] for dim in layout.dims}).values.ravel()
        )[0]
        if (codes != codes[sites.duplicate_labels]).any():
            remedy = f"Name it with .krig.locate({'vertical' if kind == 'level' else 'time'}={name!r})"
            warn(
                f"Samples at one place differ in {name!r}, and all their {kind}s go into one map. "
                f"{remedy}, or select one {kind}."
            )


def warn_mean_of_other_step(mean: object, field: xr.DataArray) -> None:
    """Warn if a known mean and the samples each have a single step along a dimension, but not the same one.

    If the samples have several steps, a mean with one is plainly meant for all of them.
    """
    for dim, index in mean.indexes.items() if isinstance(mean, xr.DataArray) else ():
        if dim in field.indexes and len(index) == field.sizes[dim] == 1 and not index.equals(field.indexes[dim]):
            warn(
                f"The mean is for {dim} {index[0]}, and the samples are for {field.indexes[dim][0]}. "
                "It is used all the same; if that is meant, drop its label with .squeeze(drop=True)."
            )
