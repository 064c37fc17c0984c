"""Kriging of one variable at a time, gap filling, and inverse distance weighting."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.grid_mappings import variables_of
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.targets import Target, match_spaces
from xkrig.data.inputs.variables import field_names
from xkrig.data.outputs.coordinates import added, options_json, with_bounds
from xkrig.data.sources import keeps_sources
from xkrig.errors import KrigError, number
from xkrig.kernels import flags
from xkrig.models.base import Model, Nugget
from xkrig.multivariate.transform import with_transform
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.stages.checks import make_recipe, without_means
from xkrig.prediction.stages.graph import ChunkRequest, plan_chunks
from xkrig.prediction.stages.label import Fields, compute_fields, label, restore_means, wanted_cells
from xkrig.prediction.stages.options import Options, of_variable
from xkrig.prediction.stages.plan import Plan

ModelRequest = Model | str | Sequence[str] | Mapping[Any, Any] | None
_REFITTED_SLICES = 8  # Fits are slow, so blocks are small enough to spread over workers.


@keeps_sources
def predict(
    obj: Labelled,
    target: Labelled,
    model: ModelRequest = None,
    *,
    variables: Sequence[Hashable] | None = None,
    mean: Any = None,
    drift: Any = None,
    biased: bool = False,
    neighbors: Neighbors = "auto",
    error_variance: Any = None,
    filter_nugget: bool = False,
    block: bool | Sequence[int] | None = None,
    mask: Any = None,
    duplicates: str = "mean",
    refit: bool = False,
    variance: bool = True,
    diagnostics: bool = False,
    chunks: ChunkRequest = "auto",
) -> xr.Dataset:
    """Krige samples at a target's places. The result is lazy, and has `<name>` and `<name>_variance`.

    Args:
        obj: The samples: points or a grid. Dimensions other than the spatial ones are carried through.
            A Dataset's variables are kriged one by one; `model`, `mean` and `error_variance` may then be
            dicts by name.
        target: Any Dataset or DataArray with coordinates, in any CRS.
        model: A model; or a family's name, or None, to fit one by restricted likelihood.
        variables: Of a Dataset. By default, all that are numeric and spatial; or the MAF factors.
        mean: A known mean, as a number or a raster, for simple kriging.
        drift: "linear", "quadratic", a covariate, or a list of these. A covariate is a raster, or the
            name of a coordinate of the samples that the target holds too.
        biased: Dermanis's biased kriging, with its mean squared error as the variance.
        neighbors: "auto", "all", a count, or a `Neighborhood`.
        error_variance: The variance of the measurement errors: a number, an array or a name.
        filter_nugget: Treat the nugget as measurement error.
        block: Average over each cell: True for 4 points along each axis, or (ny, nx).
        mask: True where an estimate is wanted.
        duplicates: "mean" averages noise-free samples at one place; "raise" refuses them.
        refit: Fit the model's parameters again for each slice, and return them as `<name>_model`.
        variance: False skips the variance.
        diagnostics: Add `<name>_samples`, `<name>_nearest` and `<name>_flag`.
        chunks: "auto", a number of cells along each axis, a dict by dimension, or None to compute now.
    """
    options = Options(
        mean,
        drift,
        biased,
        neighbors,
        error_variance,
        filter_nugget,
        block,
        mask,
        duplicates,
        refit,
        variance,
        diagnostics,
    )
    return _each_variable(obj, target, model, variables, options, chunks, gaps_only=False)


@keeps_sources
def fill(
    obj: Labelled,
    model: ModelRequest = None,
    *,
    variables: Sequence[Hashable] | None = None,
    mean: Any = None,
    drift: Any = None,
    biased: bool = False,
    neighbors: Neighbors = "auto",
    error_variance: Any = None,
    filter_nugget: bool = False,
    mask: Any = None,
    duplicates: str = "mean",
    refit: bool = False,
    variance: bool = True,
    diagnostics: bool = False,
    chunks: ChunkRequest = "auto",
) -> xr.Dataset:
    """Krige the gaps of a raster, a stack or a station record, slice by slice.

    Observed cells stay as they are, with their error variance (0 unless given) as the variance.
    `mask` is true where gaps are to be filled. The other arguments are those of `predict`.
    """
    options = Options(
        mean,
        drift,
        biased,
        neighbors,
        error_variance,
        filter_nugget,
        None,
        mask,
        duplicates,
        refit,
        variance,
        diagnostics,
    )
    return _each_variable(obj, obj, model, variables, options, chunks, gaps_only=True)


@keeps_sources
def idw(
    obj: Labelled,
    target: Labelled,
    *,
    power: float = 2,
    neighbors: Neighbors = "all",
    variables: Sequence[Hashable] | None = None,
    mask: Any = None,
    duplicates: str = "mean",
    chunks: ChunkRequest = "auto",
) -> xr.Dataset:
    """Inverse distance weighting: a lazy estimate with no variance, exact at the samples.

    Weights fall as `distance ** -power`. The other arguments are those of `predict`.
    """
    power = number("power", power, above=0)
    if getattr(neighbors, "smooth", False):
        raise KrigError(
            "smooth=True fades samples with noise, which only kriging weighs. "
            'Use neighbors="all" for a map with no seams.'
        )
    options = Options(neighbors=neighbors, mask=mask, duplicates=duplicates, variance=False)
    obj, layout, where = match_spaces(obj, target)
    parts = []
    for samples in variables_alone(obj, variables, options, layout):
        plan = plan_chunks(chunks, samples.slice_chunks(), where, 1)
        (fields,) = compute_fields(samples, where, make_recipe(samples, Nugget(1), options, power=power), options, plan)
        recorded = {key: options.as_recorded(samples)[key] for key in ("neighbors", "mask", "duplicates")}
        records = {"xkrig_options": options_json(recorded | {"power": power})}
        parts.append(
            label(
                {samples.names[0]: fields},
                [samples.fields[0].attrs],
                samples,
                where,
                records,
                title="Inverse distance weighting",
            )
        )
    return joined(parts, chunks)


def variables_alone(obj: Labelled, variables: Any, options: Options, layout: Any) -> list[Samples]:
    """The samples of each variable. They may have different dimensions."""
    names: list[Any] = [None]
    if isinstance(obj, xr.Dataset):
        errors = (
            list(options.error_variance.values())
            if isinstance(options.error_variance, Mapping)
            else [options.error_variance]
        )
        names = [
            [name]
            for name in field_names(
                obj, layout, variables, [*Drift.of(options.drift).covariates, *errors, options.mask, options.mean]
            )
        ]
    elif variables is not None:
        raise KrigError("variables= picks from a Dataset, but the samples are a DataArray. Leave it out.")
    return [
        read_samples(obj, name, drift=options.drift, error_variance=options.error_variance, layout=layout)
        for name in names
    ]


def plan_variable(samples: Samples, request: ModelRequest, options: Options) -> tuple[Samples, Model, Plan, Options]:
    """One variable's samples less their known mean, its model, its recipe and its own options."""
    name = samples.fields[0].name
    options = dataclasses.replace(
        options, mean=of_variable(options.mean, name), error_variance=of_variable(options.error_variance, name)
    )
    samples, model = without_means(samples, options), of_variable(request, name)
    if not isinstance(model, Model):
        from xkrig.variography.fits.from_samples import choose_model

        if not isinstance(model, str | list | tuple | None) or (isinstance(model, str) and model.lstrip()[:1] == "{"):
            raise KrigError(
                f"model must be a Model, a family's name or None, but is a {type(model).__name__}. "
                "Fit a variogram with "
                ".krig.fit(), read JSON with xkrig.Model.from_json, or use .krig.cokrige for a Coregionalization."
            )
        model = choose_model(samples, model or "auto", known_mean=options.mean is not None and not options.biased)
    refit = None
    if options.refit:
        from xkrig.variography.fits.from_samples import refit_slice

        refit = functools.partial(
            refit_slice, model, samples.drift.degree, options.mean is not None and not options.biased
        )
    return samples, model, make_recipe(samples, model, options, refit=refit), options


def check_keys(obj: Labelled, **arguments: Any) -> None:
    """Refuse a dict by variable that names something else, since a misspelt name would be ignored."""
    known = set(obj.data_vars) if isinstance(obj, xr.Dataset) else {obj.name}
    for name, value in arguments.items():
        if isinstance(value, Mapping) and (unknown := set(value) - known):
            raise KrigError(
                f"{name} names {sorted(map(str, unknown))}, but the variables are {sorted(map(str, known))}."
            )


def _each_variable(
    obj: Any,
    target: Any,
    request: ModelRequest,
    variables: Any,
    options: Options,
    chunks: ChunkRequest,
    gaps_only: bool,
) -> xr.Dataset:
    obj, layout, where = match_spaces(obj, target)
    check_keys(obj, model=request, mean=options.mean)
    if isinstance(options.mask, str) and options.mask in variables_of(obj) and gaps_only:
        options = dataclasses.replace(options, mask=obj[options.mask])
    parts = []
    for given in variables_alone(obj, variables, options, layout):
        layers = 1 + options.variance + 3 * options.diagnostics
        plan = plan_chunks(
            chunks, given.slice_chunks(_REFITTED_SLICES) if options.refit else given.slice_chunks(), where, layers
        )
        samples, model, recipe, own = plan_variable(given, request, options)
        run = dataclasses.replace(own, mask=_gaps(given, where, own.mask)) if gaps_only else own
        fields = compute_fields(samples, where, recipe, run, plan)
        restore_means(fields, samples, where, own, plan)
        if gaps_only:
            _keep_observed(fields[0], given, plan)
        recorded = {key: value for key, value in own.as_recorded(samples).items() if key != "block" or not gaps_only}
        records = {"xkrig_model": model.to_json(), "xkrig_options": options_json(recorded)}
        parts.append(
            label({samples.names[0]: fields[0]}, [samples.fields[0].attrs], samples, where, records, bool(own.block))
        )
        parts[-1] = with_bounds(parts[-1], obj, given.dims if gaps_only else given.carried)
    return with_transform(joined(parts, chunks), obj)


def _gaps(samples: Samples, target: Target, mask: Any) -> xr.Variable:
    gaps = samples.values[0].isnull()
    return gaps if mask is None else gaps & wanted_cells(mask, samples, target)


def _keep_observed(fields: Fields, samples: Samples, chunks: Any) -> None:
    observed = samples.values[0].chunk(chunks)
    kept = {"": observed, "variance": samples.noise[0], "nearest": 0.0, "flag": flags.OK}
    for name in fields.keys() & kept.keys():
        fields[name] = fields[name].where(observed.isnull(), kept[name]).astype(fields[name].dtype)


def joined(parts: list[xr.Dataset], chunks: ChunkRequest) -> xr.Dataset:
    """The results of several variables as one, computed if no chunks are wanted."""
    result = parts[0]
    for part in parts[1:]:
        added(result.data_vars, part.data_vars)
        title = f"{result.attrs['title']}, {next(iter(part.data_vars))}"
        result = xr.merge([result, part], compat="override", join="override", combine_attrs="override").assign_attrs(
            title=title
        )
    return result.compute() if chunks is None else result
