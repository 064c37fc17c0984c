"""The terms of --drift, and the target's side of those that are paired."""

import xarray as xr

from xkrig.cli.files import CommandOptions, drift_terms, name_or_raster
from xkrig.data.inputs.aligned import named
from xkrig.data.inputs.rasters import raster_at
from xkrig.data.inputs.targets import match_spaces
from xkrig.prediction.stages.chunking import plan_chunks
from xkrig.prediction.stages.read import block_counts


def read_drift(options: CommandOptions) -> list[str | xr.DataArray] | None:
    """The terms of the drift. Of COLUMN=RASTER that is the column: `with_paired` gives the target its side."""
    return [name_or_raster(term, options) for term, _ in drift_terms(options)] or None


def with_paired(target: xr.Dataset, samples: xr.Dataset, options: CommandOptions) -> xr.Dataset:
    """The target, with each raster or variable that a drift term pairs with a column under that column's name."""
    for column, word in drift_terms(options):
        if not word:
            continue
        if isinstance(found := name_or_raster(word, options), str):
            values = named(found, "--drift, in the target", target).variable
        else:
            places = match_spaces(samples, target).places
            chunks, block = plan_chunks("auto", {}, places, 1), block_counts(getattr(options, "block", None), places)
            values = raster_at(found, "--drift", places.source, places.layout, samples, chunks, block)
            values.attrs = {key: found.attrs[key] for key in ("units",) if key in found.attrs}
        target = target.drop_vars(column, errors="ignore").assign({column: values})
    return target
