"""Read the terms of --drift, and add to the target the covariates that are paired with the samples' columns."""

import xarray as xr

from xkrig.cli.files import CommandOptions, drift_terms, name_or_raster
from xkrig.data.inputs.alignment import get_variable
from xkrig.data.inputs.rasters import interpolate_raster
from xkrig.data.inputs.targets import match_spaces
from xkrig.prediction.read.chunking import plan_chunks
from xkrig.prediction.read.inputs import block_counts


def read_drift(options: CommandOptions) -> list[str | xr.DataArray] | None:
    """Translate --drift into the `drift=` argument.

    A term COLUMN=RASTER gives only the column's name here. `add_paired_covariates` puts the raster on the target.
    """
    return [name_or_raster(term, options) for term, _ in drift_terms(options)] or None


def add_paired_covariates(target: xr.Dataset, samples: xr.Dataset, options: CommandOptions) -> xr.Dataset:
    """For each drift term COLUMN=OTHER, add the raster or variable OTHER to the target under the name COLUMN."""
    for column, paired in drift_terms(options):
        if not paired:
            continue
        if isinstance(covariate := name_or_raster(paired, options), str):
            values = get_variable(covariate, "--drift, in the target", target).variable
        else:
            places = match_spaces(samples, target).target
            chunks = plan_chunks("auto", {}, places, 1)
            block = block_counts(getattr(options, "block", None), places)
            values = interpolate_raster(covariate, "--drift", places.source, places.layout, samples, chunks, block)
            values.attrs = {key: covariate.attrs[key] for key in ("units",) if key in covariate.attrs}
        target = target.drop_vars(column, errors="ignore").assign({column: values})
    return target
