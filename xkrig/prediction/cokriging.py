"""Cokriging, and collocated cokriging, which updates it with rasters that are known at the targets."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
import xarray as xr

from xkrig.aliases import (
    BlockLike,
    ByVariable,
    ChunksLike,
    DriftLike,
    Duplicates,
    Labelled,
    MeanLike,
    PerPlace,
    Variables,
)
from xkrig.data.cf.labels import variables_of
from xkrig.data.inputs.rasters import interpolate_raster
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.targets import LocatedInputs, Places, match_spaces
from xkrig.data.inputs.unit_conversion import variance_unit_factor
from xkrig.data.inputs.variables import argument_for_variable, data_variable_names
from xkrig.data.outputs.fields import Fields
from xkrig.errors import KrigError, warn
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.terms import Terms
from xkrig.prediction.apply import apply
from xkrig.prediction.apply.graph import lazy_fields
from xkrig.prediction.apply.label import label
from xkrig.prediction.apply.plan import Plan, plan_kriging
from xkrig.prediction.options import Options
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.chunking import align_chunks
from xkrig.prediction.read.inputs import read_at_target
from xkrig.prediction.read.jobs import Job, read_job
from xkrig.prediction.solvers.kriging import Kriging
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.train.joint import train_jointly
from xkrig.refusals import refuse_combinations
from xkrig.status import with_status

JointModelLike: TypeAlias = Coregionalization | str | Sequence[str] | None
Collocated: TypeAlias = str | xr.DataArray | Sequence[str | xr.DataArray] | xr.Dataset | Mapping[str, xr.DataArray]


@with_status
@records_sources
def cokrige(
    ds: xr.Dataset,
    target: Labelled,
    model: JointModelLike = None,
    *,
    variables: Variables | None = None,
    collocated: Collocated | None = None,
    mean: ByVariable[MeanLike] | None = None,
    drift: DriftLike | None = None,
    neighbors: Neighbors = "auto",
    error_variance: ByVariable[PerPlace] | None = None,
    filter_nugget: bool = False,
    block: BlockLike | None = None,
    mask: PerPlace | None = None,
    duplicates: Duplicates = "mean",
    variance: bool = True,
    diagnostics: bool = False,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Krige each variable from all of them. A variable is NaN at the sites where it was not sampled.

    One system holds all the variables, with the covariances of a linear model of coregionalization, as in
    Zacché da Silva and Costa's comparison with MAF kriging.

    Args:
        ds: The samples.
        target: As in `predict`.
        model: A `Coregionalization`; or family names, or None, to fit one to the cross variograms.
        variables: Those that enter the system, and the result. By default, the model's.
        collocated: Secondary variables that are known at every target: a named raster, the name of a
            variable of the target, or a list of these. Each is used at the target and at the samples, where
            it is interpolated unless `ds` has it. With `block`, its mean over the block is used. Its
            `error_variance` counts at the targets too.
        mean: A dict of all the means, for simple cokriging. The default is ordinary cokriging.

    The other arguments are those of `predict`. `neighbors` counts the samples of each variable, and each
    variable has its own coefficients for `drift`.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> ds = xr.Dataset({"a": ("x", [0.0, np.nan]), "b": ("x", [0.0, 2.0])}, {"x": [0.0, 9.0]})
        >>> model = xkrig.Coregionalization(["a", "b"], [(xkrig.Spherical(1, 5), [[1, 0.5], [0.5, 1]])])
        >>> ds.krig.cokrige(ds, model, mean={"a": 0, "b": 0}).a.values.round(3)
        array([0., 1.])
    """
    options = Options.bind(locals())
    located = match_spaces(ds, target)
    rasters = _collocated_rasters(collocated, located.target)
    if variables is not None and rasters:
        chosen = [variables] if isinstance(variables, str) else variables
        options = dataclasses.replace(options, variables=list(dict.fromkeys([*chosen, *rasters])))
    job = read_jointly(_with_rasters(located, rasters), options)
    names = job.samples.names
    if set(rasters) - set(names) or len(rasters) == len(names):
        raise KrigError(
            f"collocated names {list(rasters)}, which must be some, but not all, of the model's variables {names}."
        )
    predictor = train_jointly(job.samples, job.options)
    if rasters:
        raster_values = {}
        for name, raster in rasters.items():
            position = names.index(name)
            raster_values[position] = read_at_target(
                raster, name, job.target, job.samples, like=job.samples.fields[position]
            )
        noise = {names.index(name): _noise_at(raster, name, job) for name, raster in rasters.items()}
        update = _CollocatedUpdate(raster_values, noise, len(names))
        estimates = [
            estimate for estimate in apply(predictor, job, update.plan, update.fields) if estimate.name not in rasters
        ]
    else:
        estimates = apply(predictor, job)
    target_variables = variables_of(located.target.source)
    recorded = [name if name in target_variables else raster.rename(name) for name, raster in rasters.items()]
    return label(estimates, "Cokriging", cokrige, collocated=recorded or None, variables=variables)


def read_jointly(located: LocatedInputs, options: Options) -> Job:
    """Read a Dataset's variables into one job. By default they are those of the model, if it names any."""
    model = options.model
    if not isinstance(located.obj, xr.Dataset):
        raise KrigError("Cokriging needs a Dataset of several variables. For one, use .krig.predict().")
    refuse_combinations({"cokriging", *options.features})
    if not isinstance(model, Coregionalization | str | list | tuple | None):
        raise KrigError(
            f"Cokriging takes a Coregionalization, family names or None as its model, not a {type(model).__name__}. "
            "Fit one with ds.krig.variogram().krig.fit()."
        )
    if isinstance(model, Coregionalization) and options.variables is None:
        names_by_text = {str(name): name for name in located.obj.data_vars}  # A model's names are text.
        options = dataclasses.replace(options, variables=[names_by_text.get(name, name) for name in model.variables])
    return read_job(located, options)


def _collocated_rasters(collocated: Collocated | None, places: Places) -> dict[str, xr.DataArray]:
    """Parse the argument `collocated` into rasters by name."""
    if isinstance(collocated, xr.Dataset | Mapping):
        return {str(name): raster for name, raster in collocated.items()}
    if collocated is None:
        return {}
    rasters = {}
    source = places.source
    for raster in collocated if isinstance(collocated, list | tuple) else [collocated]:
        if isinstance(raster, str) and raster in variables_of(source):
            raster = source[raster]
        elif isinstance(raster, str) and isinstance(source, xr.DataArray) and raster == source.name:
            raster = source
        if not isinstance(raster, xr.DataArray) or raster.name is None:
            raise KrigError(
                "collocated takes rasters named like the model's variables, or names of the target's variables. "
                "Use .rename(name)."
            )
        rasters[str(raster.name)] = raster
    return rasters


def _with_rasters(located: LocatedInputs, rasters: dict[str, xr.DataArray]) -> LocatedInputs:
    """Add each raster to the samples, interpolated at their sites, unless they already have that variable."""
    ds, layout = located.obj, located.layout
    for name, raster in rasters.items():
        if isinstance(ds, xr.Dataset) and name not in ds.data_vars:
            values = ds[name].variable if name in ds.coords else interpolate_raster(raster, name, ds, layout, ds)
            sizes = ds[data_variable_names(ds, layout)[0]].sizes
            ds = ds.drop_vars(name, errors="ignore").assign({name: values.set_dims(sizes)})
    return located._replace(obj=ds)


def _noise_at(raster: xr.DataArray, name: str, job: Job) -> xr.Variable:
    """The error variance of a collocated raster, at the targets."""
    samples = job.samples
    position = samples.names.index(name)
    error_variance = argument_for_variable(job.options.error_variance, name)
    for source in (raster, job.target.source):
        if isinstance(error_variance, str) and error_variance in variables_of(source):
            variances = source[error_variance]
            factor = variance_unit_factor(variances, samples.fields[position])
            at_targets = read_at_target(variances, "error_variance", job.target, samples)
            return align_chunks(at_targets, job.target.chunks) * factor
    noise = samples.noise[position]
    if set(noise.dims) & set(samples.layout.dims):
        warn(
            f"The error variance of {name!r} is known only at the samples, so its mean there is taken for the "
            "raster. To avoid that, name a coordinate that both have."
        )
        noise = noise.where(samples.values[position].notnull()).mean(samples.layout.dims)
    return align_chunks(noise, job.target.chunks)


@dataclasses.dataclass(frozen=True)
class _CollocatedUpdate:
    """Conditions the estimates on the values of some variables at the targets.

    That needs the covariances between their errors, which follow from the variances of sums of two variables.
    """

    raster_values: dict[int, xr.Variable]  # the collocated values at the targets, by the variable's position
    noise: dict[int, xr.Variable]  # the error variances of the collocated values
    variable_count: int

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of variables that include a collocated one, whose error covariances are needed."""
        return [
            pair
            for pair in itertools.combinations(range(self.variable_count), 2)
            if set(pair) & self.raster_values.keys()
        ]

    def plan(self, predictor: Predictor, job: Job) -> Plan[Kriging]:
        """The planner: krige each variable, and the standardised sum of each of the `pairs`."""
        model = cast(Coregionalization, predictor.model)
        identity = np.eye(self.variable_count)
        scales = _standard_deviations(Terms.from_model(model, job.samples.layout.space.unit))
        outputs = np.vstack([identity, *((identity[a] + identity[b]) / scales for a, b in self.pairs)])
        return plan_kriging(predictor, job.with_variance(), outputs=outputs)

    def fields(self, plan: Plan[Kriging], job: Job) -> list[Fields]:
        """The evaluator: cokrige, and then condition the estimates and their errors on each raster in turn."""
        outputs = lazy_fields(plan, job)
        scales = _standard_deviations(plan.method.terms)
        positions = range(self.variable_count)
        estimates = [outputs[a][""] for a in positions]
        covariances = {(a, a): outputs[a]["variance"] for a in positions}
        for (a, b), pair_sum in zip(self.pairs, outputs[self.variable_count :], strict=True):
            separate_variance = covariances[a, a] / scales[a] ** 2 + covariances[b, b] / scales[b] ** 2
            covariances[a, b] = covariances[b, a] = (
                (pair_sum["variance"] - separate_variance) * scales[a] * scales[b] / 2
            )
        for secondary, value in self.raster_values.items():
            residual = value - job.target.means[secondary] if job.target.means else value
            # The estimate comes first, so that the difference has its order of axes.
            innovation = -(estimates[secondary] - align_chunks(residual, job.target.chunks))
            filtered_nugget = plan.method.terms.sills[-1, secondary, secondary] * (
                plan.method.filter_nugget and not job.target.block
            )
            innovation_variance = covariances[secondary, secondary] + self.noise[secondary] + filtered_nugget
            usable = innovation.notnull() & (innovation_variance > 1e-10 * scales[secondary] ** 2)
            gains = [
                (covariances[a, secondary] / innovation_variance.where(usable, 1)).where(usable, 0) for a in positions
            ]
            covariances = {
                (a, b): covariance - gains[a] * covariances[secondary, b].where(usable, 0)
                for (a, b), covariance in covariances.items()
            }
            estimates = [estimates[a] + gains[a] * innovation.where(usable, 0) for a in positions]
        return [outputs[a] | {"": estimates[a], "variance": covariances[a, a].clip(0)} for a in positions]


def _standard_deviations(terms: Terms) -> np.ndarray:
    """The standard deviation of each variable: the root of its total sill."""
    return np.sqrt(np.einsum("sii->i", terms.sills))
