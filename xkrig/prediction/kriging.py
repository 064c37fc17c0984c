"""Kriging of one variable at a time, gap filling, and inverse distance weighting."""

import functools

import xarray as xr

from xkrig.aliases import (
    Automatic,
    BlockLike,
    ByVariable,
    ChunksLike,
    DriftLike,
    Duplicates,
    Labelled,
    Levels,
    MeanLike,
    PerPlace,
    Variables,
)
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import match_spaces
from xkrig.errors import check_number
from xkrig.models.marginal import LimitsLike
from xkrig.models.transforms import TransformLike
from xkrig.prediction.apply import apply
from xkrig.prediction.apply.label import label
from xkrig.prediction.apply.plan import plan_inverse_distance
from xkrig.prediction.options import ModelLike, Options
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.jobs import read_for_kriging, read_jobs
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.train import train
from xkrig.refusals import refuse_combinations
from xkrig.status import with_status


@with_status
@records_sources
def predict(
    obj: Labelled,
    target: Labelled,
    model: ByVariable[ModelLike] = None,
    *,
    variables: Variables | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    biased: bool = False,
    neighbors: Neighbors = "auto",
    error_variance: ByVariable[PerPlace] | None = None,
    filter_nugget: bool = False,
    block: BlockLike | None = None,
    mask: PerPlace | None = None,
    duplicates: Duplicates = "mean",
    refit: bool = False,
    transform: ByVariable[TransformLike] = "auto",
    limits: ByVariable[LimitsLike | Automatic] = "auto",
    local_variance: ByVariable[bool | Automatic] = "auto",
    quantiles: Levels | None = None,
    thresholds: Levels | None = None,
    variance: bool = True,
    diagnostics: bool = False,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Krige samples at a target's places. The result is lazy, and has `<name>` and `<name>_variance`.

    Each estimate is the weighted sum of samples that has the least expected squared error under the model, and
    the variance is that error. See Schaffrin and Uzun's equations (1.15) to (1.24), and Dermanis for `biased`.

    Args:
        obj: The samples: points or a grid. Dimensions other than the spatial ones are carried through.
            A Dataset's variables are kriged one by one; `model`, `mean`, `error_variance`, `transform`,
            `limits` and `local_variance` may then be dicts by name.
        target: Any Dataset or DataArray with coordinates, in any CRS. Where time joins, it may have times
            of its own; otherwise it gets those of the samples.
        model: A model; or a family's name, or None, to fit one by restricted likelihood, which reads samples during
            the call. Time joins the places if the model has a time part, or if it is None and `locate` has
            marked a time.
        variables: Of a Dataset. By default, all that are numeric and spatial; or the MAF factors.
        mean: A known mean, as a number or a raster, for simple kriging.
        drift: "linear", "quadratic", a covariate, or a list of these. A covariate is a raster, or the
            name of a coordinate of the samples that the target holds too.
        biased: Dermanis's biased kriging, with its mean squared error as the variance.
        neighbors: "all", a count of nearest samples, or a `Neighborhood`. "auto" uses all samples where they are
            few, and otherwise the nearest ones with some from further away.
        error_variance: The variance of the measurement errors: a number, an array or a name.
        filter_nugget: Treat the nugget as measurement error.
        block: Average over each cell: True for 4 points along each axis, or (ny, nx).
        mask: True where an estimate is wanted.
        duplicates: "mean" averages noise-free samples at one place; "raise" refuses them.
        refit: Fit the model's parameters again for each slice, and return them as `<name>_model`.
        transform: None, "log", "normal_score" or a `BoxCox`. The model then describes the transformed values,
            and the result is the mean and variance in the data's units. "auto" is the model's own or, with no
            model, the one that cross-validates clearly best.
        limits: (low, high), with None for an open end. They clip the predictive distribution, so a limit can
            have a probability. "auto" is the model's own or, with no model, an end at which samples pile up.
        local_variance: Scale the variance by the size of the cross-validation errors near each target.
            "auto" is off with a model, and with none it is on where it scores clearly better.
        quantiles: Probabilities. They add `<name>_quantile`, on the dimension `quantile`.
        thresholds: Values. They add `<name>_exceedance`, the probability of more, on the dimension `threshold`.
        variance: False skips the variance.
        diagnostics: Add `<name>_samples`, `<name>_nearest` and `<name>_flag`.
        chunks: "auto", a number of cells along each axis, a dict by dimension, or None to compute now.

    Examples:
        >>> import xarray as xr, xkrig
        >>> rain = xr.DataArray([1.0, 3.0], {"x": [0.0, 2.0]}, name="rain")
        >>> result = rain.krig.predict(xr.Dataset(coords={"x": [0.0, 0.5]}), xkrig.Linear(1))
        >>> result.rain.values.round(3), result.rain_variance.values.round(3)
        (array([1. , 1.5]), array([0.  , 0.75]))
    """
    options = Options.bind(locals())
    estimates = []
    for job in read_for_kriging(obj, target, options):
        predictor = train(job.samples, job.options)
        estimates += apply(predictor, job)
    return label(estimates, "Kriging", predict)


@with_status
@records_sources
def fill(
    obj: Labelled,
    model: ByVariable[ModelLike] = None,
    *,
    variables: Variables | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    biased: bool = False,
    neighbors: Neighbors = "auto",
    error_variance: ByVariable[PerPlace] | None = None,
    filter_nugget: bool = False,
    mask: PerPlace | None = None,
    duplicates: Duplicates = "mean",
    refit: bool = False,
    transform: ByVariable[TransformLike] = "auto",
    limits: ByVariable[LimitsLike | Automatic] = "auto",
    local_variance: ByVariable[bool | Automatic] = "auto",
    quantiles: Levels | None = None,
    thresholds: Levels | None = None,
    variance: bool = True,
    diagnostics: bool = False,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Krige the gaps of a raster, a stack or a station record: slice by slice, or from space and time together.

    It is `predict` at the samples' own places, with the same equations and arguments. Observed cells stay as they
    are, with their error variance (0 unless given) as the variance. `mask` is true where gaps are to be filled.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> rain = xr.DataArray([1.0, np.nan, 3.0], {"x": [0.0, 1.0, 2.0]}, name="rain")
        >>> rain.krig.fill(xkrig.Exponential(1, 2)).rain.values.round(3)
        array([1., 2., 3.])
    """
    options = Options.bind(locals(), keep_observed=True)
    estimates = []
    for job in read_for_kriging(obj, obj, options):
        estimates += apply(train(job.samples, job.options), job)
    return label(estimates, "Kriging", fill)


@with_status
@records_sources
def idw(
    obj: Labelled,
    target: Labelled,
    *,
    power: float = 2,
    neighbors: Neighbors = "all",
    variables: Variables | None = None,
    mask: PerPlace | None = None,
    duplicates: Duplicates = "mean",
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Inverse distance weighting: a lazy estimate with no variance, exact at the samples.

    Weights fall as `distance ** -power`, and sum to 1. It is what Al-Abdalla compares kriging with. The other
    arguments are those of `predict`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> rain = xr.DataArray([0.0, 10.0], {"x": [0.0, 3.0]}, name="rain")
        >>> rain.krig.idw(xr.Dataset(coords={"x": [1.0]})).rain.values.round(3)
        array([2.])
    """
    options = Options.bind(locals(), variance=False)
    power = check_number("power", power, above=0)
    refuse_combinations({"inverse distance", *options.features})
    predictor, estimates = Predictor.of(None, options), []
    for job in read_jobs(match_spaces(obj, target), options):
        estimates += apply(predictor, job, planner=functools.partial(plan_inverse_distance, power))
    return label(estimates, "Inverse distance weighting", idw, power=power)
