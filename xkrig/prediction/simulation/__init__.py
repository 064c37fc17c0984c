"""Realizations that honour the samples: of one variable at a time, jointly, or through MAF factors."""

import numpy as np
import xarray as xr

from xkrig.aliases import (
    Automatic,
    ByVariable,
    ChunksLike,
    Direction,
    DriftLike,
    Duplicates,
    Labelled,
    MeanLike,
    PerPlace,
    Realizations,
    Variables,
)
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import match_spaces
from xkrig.errors import KrigError, warn
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.marginal import LimitsLike
from xkrig.models.transforms import TransformLike
from xkrig.prediction.apply import apply
from xkrig.prediction.apply.label import label
from xkrig.prediction.cokriging import read_jointly
from xkrig.prediction.maf_kriging import FactorModels, read_for_factors
from xkrig.prediction.options import Options, read_seed
from xkrig.prediction.read.jobs import read_for_kriging
from xkrig.prediction.simulation.conditioning import conditional_realizations
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.train import train
from xkrig.prediction.train.joint import FactorSettings, train_factors, train_jointly
from xkrig.status import with_status


@with_status
@records_sources
def simulate(
    obj: Labelled,
    target: Labelled,
    model: FactorModels | Coregionalization = None,
    *,
    realizations: Realizations,
    seed: int | None = None,
    variables: Variables | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    neighbors: Neighbors = "auto",
    error_variance: ByVariable[PerPlace] | None = None,
    filter_nugget: bool = False,
    mask: PerPlace | None = None,
    duplicates: Duplicates = "mean",
    transform: ByVariable[TransformLike] = "auto",
    limits: ByVariable[LimitsLike | Automatic] = "auto",
    local_variance: ByVariable[bool | Automatic] = "auto",
    lag: float | None = None,
    lag_tolerance: float | None = None,
    direction: Direction | None = None,
    weights: PerPlace | None = None,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Draw fields that honour the samples and are as rough as the model. The result is lazy, with `realization` first.

    Each is the kriging estimate plus the error that kriging makes on a field drawn from the model. Over many, the mean
    and the variance are those of `predict`. A value follows from the seed, the realization's number and the place, so
    a window of the target, other chunks and more realizations all repeat it.

    Args:
        obj: The samples. A Dataset's variables are independent, unless `model` or `lag` joins them.
        target: As in `predict`.
        model: As in `predict`, and bounded; a `Coregionalization` for joint realizations; or with `lag`, as in `kmaf`.
        realizations: How many; or their numbers, such as `range(100, 200)` to add to the first hundred.
        seed: A whole number. None draws one, which `xkrig_options` and the attribute `xkrig_seed` record.
        transform: As in `predict`. Variables that are joined each take theirs first, and "auto" is then None.
        lag: Simulate the MAF factors at this lag, and turn them back. `lag_tolerance`, `direction` and `weights` are
            those of `maf`.

    The other arguments are those of `predict`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> rain = xr.DataArray([1.0, 3.0], {"x": [0.0, 2.0]}, name="rain")
        >>> line = xr.Dataset(coords={"x": [0.0, 1.0, 2.0]})
        >>> members = rain.krig.simulate(line, xkrig.Exponential(1, 2), realizations=500, seed=1).rain
        >>> members.dims, members.std("realization").values.round(1)
        (('realization', 'x'), array([0. , 0.7, 0. ]))
    """
    options = Options.bind(locals(), variance=False, seed=read_seed(seed))
    maf_settings = FactorSettings(lag_tolerance=lag_tolerance, direction=direction, weights=weights)
    if lag is None and (stray := [name for name, value in maf_settings.items() if value is not None]):
        raise KrigError(f"{stray[0]}= belongs to simulation through MAF factors. Give lag= too, or leave it out.")
    if lag is None and not isinstance(model, Coregionalization):
        estimates = []
        for job in read_for_kriging(obj, target, options):
            estimates += apply(train(job.samples, job.options), job, evaluator=conditional_realizations)
        return label(estimates, "Simulation", simulate)

    if lag is None:
        title, settings = "Joint simulation", FactorSettings()
        job = read_jointly(match_spaces(obj, target), options)
        predictor = train_jointly(job.samples, job.options)
    else:
        title, settings = "Simulation through MAF factors", FactorSettings(lag=lag) | maf_settings
        job = read_for_factors(match_spaces(obj, target), options, weights)
        _warn_of_partial_sites(job.samples)
        predictor = train_factors(job.samples, job.options, settings)
    marginals = dict(zip(job.samples.names, predictor.joint_marginals, strict=True))
    return label(
        apply(predictor, job, evaluator=conditional_realizations),
        title,
        simulate,
        transform={name: marginal.transform for name, marginal in marginals.items()},
        limits={name: marginal.limits for name, marginal in marginals.items()},
        **settings,
        variables=variables,
    )


def _warn_of_partial_sites(samples: Samples) -> None:
    """Warn of values at sites that lack another variable, since MAF drops them. Lazy samples are not checked."""
    is_sampled = np.array([] if samples.is_lazy else [values.notnull().values for values in samples.values], bool)
    if unused_count := np.count_nonzero(is_sampled & ~is_sampled.all(axis=0)):
        warn(
            f"{unused_count:,} value(s) are at sites that lack another variable. MAF leaves them out, so realizations "
            "do not honour them. A Coregionalization as the model uses them all."
        )
