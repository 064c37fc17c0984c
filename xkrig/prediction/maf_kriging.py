"""Kriging of MAF factors: turn the variables into factors, krige each factor, and turn the results back."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import xarray as xr

from xkrig.aliases import (
    BlockLike,
    ByVariable,
    ChunksLike,
    Direction,
    DriftLike,
    Duplicates,
    Keep,
    Labelled,
    MeanLike,
    PerPlace,
    Variables,
)
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import LocatedInputs, match_spaces
from xkrig.data.inputs.variables import data_variable_names
from xkrig.multivariate.factors import check_maf_input
from xkrig.prediction.apply import apply
from xkrig.prediction.apply.label import label
from xkrig.prediction.options import ModelLike, Options
from xkrig.prediction.read.jobs import Job, read_job
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.train.joint import FactorSettings, train_factors
from xkrig.refusals import refuse_combinations
from xkrig.status import with_status

FactorModels: TypeAlias = ByVariable[ModelLike] | Sequence[ModelLike]


@with_status
@records_sources
def kmaf(
    ds: xr.Dataset,
    target: Labelled,
    variables: Variables | None = None,
    *,
    lag: float,
    model: FactorModels = None,
    lag_tolerance: float | None = None,
    direction: Direction | None = None,
    weights: PerPlace | None = None,
    keep: Keep | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    biased: bool = False,
    neighbors: Neighbors = "auto",
    error_variance: None = None,
    filter_nugget: bool = False,
    block: BlockLike | None = None,
    mask: PerPlace | None = None,
    duplicates: Duplicates = "mean",
    refit: bool = False,
    variance: bool = True,
    diagnostics: bool = False,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """`maf`, `predict` and `inverse_maf` in one lazy call, with their arguments.

    The factors are nearly uncorrelated, so kriging each alone comes close to cokriging, with no joint model to fit.
    This is Zacché da Silva and Costa's KMAF. Only sites that have all the variables are used.

    `model` is one for all factors, a list or a dict (`{"maf_1": ...}`), or None to choose each. Each result's
    `xkrig_model` holds the factors' models by name, and can be passed as it is.
    With `refit`, those of each slice are in `maf_1_model` and so on.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> x = np.arange(100.0)
        >>> ds = xr.Dataset({"a": ("x", np.sin(x / 9)), "b": ("x", np.cos(x / 4))}, {"x": x})
        >>> result = ds.krig.kmaf(xr.Dataset(coords={"x": [4.5]}), lag=1, model=xkrig.Linear(1))
        >>> result.a.values.round(2), result.b.values.round(2)
        (array([0.48]), array([0.43]))
    """
    options = Options.bind(locals())
    settings = FactorSettings(lag=lag, lag_tolerance=lag_tolerance, direction=direction, weights=weights)
    job = read_for_factors(match_spaces(ds, target), options, weights)
    predictor = train_factors(job.samples, job.options, settings, keep)
    return label(apply(predictor, job), "MAF kriging", kmaf, **settings, keep=keep, variables=variables)


def read_for_factors(located: LocatedInputs, options: Options, weights: PerPlace | None) -> Job:
    """Read the variables that the MAF transform combines into one job, and refuse options that it cannot take."""
    refuse_combinations({"factors", *options.features})
    ds = check_maf_input(located.obj)
    names = data_variable_names(ds, located.layout, options.variables, [options.named_inputs, weights])
    return read_job(located._replace(obj=ds), dataclasses.replace(options, variables=names))
