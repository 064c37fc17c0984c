"""Sums over pairs as a labelled Dataset."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xkrig.data.inputs.samples import Samples
from xkrig.data.outputs.coordinates import coordinates_on
from xkrig.errors import KrigError, warn
from xkrig.kernels.pairs import Bins
from xkrig.seeds import SEED
from xkrig.variography.bins import Binning
from xkrig.variography.stored import FORMAT, LAST_FORMAT
from xkrig.variography.time_bins import TimeBins


def described(samples: Samples) -> dict[str, Any]:
    """The attributes that say what a variographic result is of."""
    space = samples.layout.space
    return {
        "xkrig_format": FORMAT,
        "variable": ", ".join(str(field.name) for field in samples.fields if field.name is not None),
        "geometry": "geographic" if space.geographic else "planar",
        "dimension": space.dimension,
        "axes": space.axes,
        "distance_unit": space.unit or "",
        "drift": ", ".join(samples.drift.term_names),
    } | ({"vertical_unit": space.vertical_unit or ""} if space.has_vertical else {})


def length_attributes(samples: Samples, long_name: str) -> dict[str, str]:
    """The attributes of a distance."""
    unit = samples.layout.space.unit
    return {"long_name": long_name} | ({"units": unit} if unit else {})


def labelled(
    samples: Samples,
    binning: Binning,
    bins: Bins,
    sums: np.ndarray,
    shares: np.ndarray,
    found: dict[str, tuple[np.ndarray, dict[str, Any]]],
    several: bool,
    pool: bool,
    time_bins: TimeBins | None = None,
) -> xr.Dataset:
    """The values that were `found`, beside the distances and the number of their pairs."""
    pairs, shares = sums[..., 0], shares * samples.sampled_fraction**2
    if not pairs.any():
        unit = samples.layout.space.unit or "the coordinates' unit"
        warn(
            f"No pair of samples falls in any bin: they reach {binning.upper[-1]:g}, in {unit}. "
            "Raise max_lag, or widen the tolerance."
        )
    elif time_bins is not None and time_bins.lags[-1] and not pairs[:, time_bins.lags > 0].any():
        warn(f"No pair of samples is {time_bins.lags[time_bins.lags > 0].tolist()} days apart. Hours need timedeltas.")
    with np.errstate(invalid="ignore"):
        past, squares = sums[..., 1] / pairs, sums[..., 2] / pairs
    deviation = np.sqrt(np.where(squares - past**2 < 1e-13 * squares, 0, squares - past**2))
    found |= {
        "distance": (bins.lower + past, length_attributes(samples, "mean distance of the pairs")),
        "distance_std": (deviation, length_attributes(samples, "standard deviation of the pairs' distances")),
        "pairs": (pairs.astype(np.int64), {"long_name": "number of pairs", "units": "1"}),
    }
    if time_bins is not None:
        with np.errstate(invalid="ignore"):
            found["time_distance"] = sums[..., 4] / pairs, {"long_name": "mean time lag of the pairs", "units": "day"}
    carried = {} if pool else {dim: samples.values[0].sizes[dim] for dim in samples.carried_dims}
    if clash := set(carried) & {"first", "second", "direction", "lag", "time_lag"}:
        raise KrigError(
            f"The carried dimensions {sorted(map(str, clash))} have names that a variogram uses. Rename them."
        )
    sizes: dict[Hashable, int] = dict.fromkeys(("first", "second") if several else (), len(samples.values)) | carried
    sizes |= {} if time_bins is None else {"time_lag": time_bins.lags.size}
    sizes |= ({"direction": len(binning.directions)} if len(binning.directions) else {}) | {"lag": binning.lower.size}
    result = xr.Dataset(
        {name: (tuple(sizes), values.reshape(tuple(sizes.values())), about) for name, (values, about) in found.items()},
        coords=coordinates_on(samples.fields[0], tuple(carried), scalars=False),
        attrs=described(samples) | {"tolerance": binning.tolerance, "sampled": int(shares.min() < 1)},
    ).transpose(*carried, ...)
    result.coords["lag"] = ("lag", (binning.lower + binning.upper) / 2, length_attributes(samples, "centre of the bin"))
    result.coords["lag_lower"] = (
        "lag",
        np.maximum(binning.lower, 0),
        length_attributes(samples, "lower edge, left out"),
    )
    result.coords["lag_upper"] = "lag", binning.upper, length_attributes(samples, "upper edge, included")
    if len(binning.directions):
        result.coords["direction"] = (
            "direction",
            binning.directions[:, 0],
            {"long_name": "azimuth", "units": "degrees"},
        )
        if samples.layout.space.has_vertical:
            result.coords["dip"] = (
                "direction",
                binning.directions[:, 1],
                {"long_name": "dip below the horizontal", "units": "degrees"},
            )
    if time_bins is not None:
        result.coords["time_lag"] = "time_lag", time_bins.lags, {"long_name": "time lag", "units": "day"}
        result.attrs["xkrig_format"] = LAST_FORMAT
    if several:
        result = result.assign_coords(first=samples.names, second=samples.names)
    if binning.bandwidth is not None:
        result.attrs["bandwidth"] = binning.bandwidth
    if shares.min() < 1:
        result.coords["sampled_share"] = (
            "lag",
            shares,
            {"long_name": "share of all pairs that was sampled", "units": "1"},
        )
        result.attrs["sampling_seed"] = SEED
    return result
