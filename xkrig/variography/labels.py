"""Build the Dataset of a variogram or a covariogram, with its coordinates and attributes, from sums over pairs."""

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
from xkrig.variography.stored_variograms import FIRST_FORMAT, LATEST_FORMAT
from xkrig.variography.time_bins import TimeBins


def result_attributes(samples: Samples) -> dict[str, Any]:
    """The attributes that describe the samples behind a variogram, a covariogram, a cloud or a map."""
    space = samples.layout.space
    return {
        "xkrig_format": FIRST_FORMAT,
        "variable": ", ".join(str(field.name) for field in samples.fields if field.name is not None),
        "geometry": "geographic" if space.geographic else "planar",
        "dimension": space.dimension,
        "axes": space.axes,
        "distance_unit": space.unit or "",
        "drift": ", ".join(samples.drift.term_names),
    } | ({"vertical_unit": space.vertical_unit or ""} if space.has_vertical else {})


def length_attributes(samples: Samples, long_name: str) -> dict[str, str]:
    """The attributes of a variable that is a distance, in the unit of the samples' coordinates."""
    unit = samples.layout.space.unit
    return {"long_name": long_name} | ({"units": unit} if unit else {})


def variogram_dataset(
    samples: Samples,
    binning: Binning,
    kernel_bins: Bins,
    sums: np.ndarray,
    sampled_shares: np.ndarray,
    statistics: dict[str, tuple[np.ndarray, dict[str, Any]]],
    is_multivariate: bool,
    pool: bool,
    time_bins: TimeBins | None = None,
) -> xr.Dataset:
    """A Dataset of the `statistics`, each its values and attributes, with the distances and counts of their pairs.

    `sums`, `sampled_shares` and `kernel_bins` are what `sum_sample_pairs` or `sum_time_pairs` returned.
    Warns if there are no pairs.
    """
    pairs = sums[..., 0]
    sampled_shares = sampled_shares * samples.sampled_fraction**2
    is_sampled = sampled_shares.min() < 1
    if not pairs.any():
        unit = samples.layout.space.unit or "the coordinates' unit"
        warn(
            f"No pair of samples falls in any bin: they reach {binning.upper[-1]:g}, in {unit}. "
            "Raise max_lag, or widen the tolerance."
        )
    elif time_bins is not None and time_bins.lags[-1] and not pairs[:, time_bins.lags > 0].any():
        warn(f"No pair of samples is {time_bins.lags[time_bins.lags > 0].tolist()} days apart. Hours need timedeltas.")
    with np.errstate(invalid="ignore"):
        # The kernels sum each distance as an offset from its bin's lower edge.
        mean_offset = sums[..., 1] / pairs
        mean_square = sums[..., 2] / pairs
    variance = mean_square - mean_offset**2
    deviation = np.sqrt(np.where(variance < 1e-13 * mean_square, 0, variance))
    variables = statistics | {
        "distance": (kernel_bins.lower + mean_offset, length_attributes(samples, "mean distance of the pairs")),
        "distance_std": (deviation, length_attributes(samples, "standard deviation of the pairs' distances")),
        "pairs": (pairs.astype(np.int64), {"long_name": "number of pairs", "units": "1"}),
    }

    carried = {} if pool else {dim: samples.values[0].sizes[dim] for dim in samples.carried_dims}
    if clashes := set(carried) & {"first", "second", "direction", "lag", "time_lag"}:
        raise KrigError(
            f"The carried dimensions {sorted(map(str, clashes))} have names that a variogram uses. Rename them."
        )
    sizes: dict[Hashable, int] = dict.fromkeys(("first", "second") if is_multivariate else (), len(samples.values))
    sizes |= carried
    attributes = result_attributes(samples) | {"tolerance": binning.tolerance, "sampled": int(is_sampled)}
    if time_bins is not None:
        with np.errstate(invalid="ignore"):
            mean_time_lag = sums[..., 4] / pairs
        variables["time_distance"] = mean_time_lag, {"long_name": "mean time lag of the pairs", "units": "day"}
        sizes["time_lag"] = time_bins.lags.size
        attributes["xkrig_format"] = LATEST_FORMAT
    if len(binning.directions):
        sizes["direction"] = len(binning.directions)
    sizes["lag"] = binning.lower.size
    dims, shape = tuple(sizes), tuple(sizes.values())
    result = xr.Dataset(
        {name: (dims, values.reshape(shape), attrs) for name, (values, attrs) in variables.items()},
        coords=coordinates_on(samples.fields[0], tuple(carried), scalars=False),
        attrs=attributes,
    ).transpose(*carried, ...)

    coords = result.coords
    coords["lag"] = "lag", binning.centers, length_attributes(samples, "centre of the bin")
    coords["lag_lower"] = "lag", np.maximum(binning.lower, 0), length_attributes(samples, "lower edge, left out")
    coords["lag_upper"] = "lag", binning.upper, length_attributes(samples, "upper edge, included")
    if len(binning.directions):
        azimuths, dips = binning.directions.T
        coords["direction"] = "direction", azimuths, {"long_name": "azimuth", "units": "degrees"}
        if samples.layout.space.has_vertical:
            coords["dip"] = "direction", dips, {"long_name": "dip below the horizontal", "units": "degrees"}
    if time_bins is not None:
        coords["time_lag"] = "time_lag", time_bins.lags, {"long_name": "time lag", "units": "day"}
    if is_multivariate:
        result = result.assign_coords(first=samples.names, second=samples.names)
    if binning.bandwidth is not None:
        result.attrs["bandwidth"] = binning.bandwidth
    if is_sampled:
        share_attributes = {"long_name": "share of all pairs that was sampled", "units": "1"}
        result.coords["sampled_share"] = "lag", sampled_shares, share_attributes
        result.attrs["sampling_seed"] = SEED
    return result
