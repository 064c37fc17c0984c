"""Several variables at once: cokriging, and kriging of MAF factors."""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout
from xkrig.data.inputs.rasters import raster_at
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.targets import Target, match_spaces
from xkrig.data.outputs.coordinates import options_json
from xkrig.data.sources import keeps_sources
from xkrig.errors import KrigError
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.terms import Terms
from xkrig.prediction.kriging import check_keys
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.stages.checks import make_recipe, without_means
from xkrig.prediction.stages.graph import ChunkRequest, plan_chunks
from xkrig.prediction.stages.label import Fields, block_counts, compute_fields, label, restore_means
from xkrig.prediction.stages.options import Options


def plan_variables(
    ds: Any, layout: Layout, model: Any, variables: Any, options: Options
) -> tuple[Samples, Coregionalization]:
    """The samples of several variables less their known means, and their model in the same order."""
    if not isinstance(ds, xr.Dataset):
        raise KrigError("Cokriging needs a Dataset of several variables. For one, use .krig.predict().")
    if options.biased or options.refit:
        raise KrigError("biased= and refit= are for one variable at a time. Leave them out.")
    check_keys(ds, mean=options.mean)
    if isinstance(model, Coregionalization):
        variables = list(model.variables) if variables is None else variables
    elif not isinstance(model, str | list | tuple | None):
        raise KrigError(
            f"Cokriging takes a Coregionalization, family names or None as its model, not a {type(model).__name__}. "
            "Fit one with ds.krig.variogram().krig.fit()."
        )
    samples = without_means(
        read_samples(ds, variables, drift=options.drift, error_variance=options.error_variance, layout=layout), options
    )
    if not isinstance(model, Coregionalization):
        from xkrig.variography.fitting import fit_binned

        model = fit_binned(samples, model or "auto", several=True)
    if unknown := set(samples.names) - set(model.variables):
        raise KrigError(
            f"The model has the variables {list(model.variables)}, and lacks {sorted(unknown)}. Fit it to all of them."
        )
    rows = [model.variables.index(name) for name in samples.names]
    pairs = [(part, matrix[np.ix_(rows, rows)]) for part, matrix in model.structures]
    return samples, Coregionalization(samples.names, pairs, report=model.report)


@keeps_sources
def cokrige(
    ds: xr.Dataset,
    target: Labelled,
    model: Coregionalization | str | Sequence[str] | None = None,
    *,
    variables: Sequence[Hashable] | None = None,
    collocated: Any = None,
    mean: Any = None,
    drift: Any = None,
    neighbors: Neighbors = "auto",
    error_variance: Any = None,
    filter_nugget: bool = False,
    block: bool | Sequence[int] | None = None,
    mask: Any = None,
    duplicates: str = "mean",
    variance: bool = True,
    diagnostics: bool = False,
    chunks: ChunkRequest = "auto",
) -> xr.Dataset:
    """Krige each variable from all of them. A variable is NaN at the sites where it was not sampled.

    Args:
        ds: The samples.
        target: As in `predict`.
        model: A `Coregionalization`; or family names, or None, to fit one to the cross variograms.
        variables: Those that enter the system, and the result. By default, the model's.
        collocated: Secondary variables that are known at every target: a named raster, the name of a
            variable of the target, or a list of these. Each is used at the target and at the samples, where
            it is interpolated unless `ds` has it. With `block`, its mean over the block is used.
        mean: A dict of all the means, for simple cokriging. The default is ordinary cokriging.

    The other arguments are those of `predict`. `neighbors` counts the samples of each variable, and each
    variable has its own coefficients for `drift`.
    """
    options = Options(
        mean,
        drift,
        False,
        neighbors,
        error_variance,
        filter_nugget,
        block,
        mask,
        duplicates,
        False,
        variance,
        diagnostics,
    )
    obj, layout, where = match_spaces(ds, target)
    rasters = _secondary(collocated, where)
    for name, raster in rasters.items():
        if isinstance(obj, xr.Dataset) and name not in obj.data_vars:
            held = obj[name].variable if name in obj.coords else raster_at(raster, name, obj, layout, obj)
            obj = obj.drop_vars(name, errors="ignore").assign(
                {name: held.set_dims(obj[read_samples(obj, layout=layout).names[0]].sizes)}
            )
    samples, model = plan_variables(
        obj, layout, model, variables and list(dict.fromkeys([*variables, *rasters])), options
    )
    if set(rasters) - set(samples.names) or len(rasters) == len(samples.names):
        raise KrigError(
            f"collocated names {list(rasters)}, which must be some, but not all, of the model's variables "
            f"{samples.names}."
        )

    # The variances of sums give the covariances between the errors, which conditioning on a raster needs.
    size, known = len(samples.names), [samples.names.index(name) for name in rasters]
    scales = np.sqrt(np.einsum("sii->i", Terms.of(model, layout.space.unit).sills))
    couples = [pair for pair in itertools.combinations(range(size), 2) if set(pair) & set(known)]
    outputs = np.vstack([np.eye(size), *(np.eye(size)[list(pair)].sum(axis=0) / scales for pair in couples)])
    run = dataclasses.replace(options, variance=variance or bool(rasters))
    recipe = make_recipe(samples, model, run, outputs=outputs)
    plan = plan_chunks(chunks, samples.slice_chunks(), where, len(recipe.fields) * len(outputs))
    fields = compute_fields(samples, where, recipe, run, plan)
    restore_means(fields[:size], samples, where, run, plan)
    values = [
        raster_at(raster, name, where.source, where.layout, samples.fields[0], plan, block_counts(block, where))
        for name, raster in rasters.items()
    ]
    _condition(fields, couples, scales, dict(zip(known, values, strict=True)))

    wanted = [position for position in range(size) if position not in known]
    named = {
        samples.names[p]: {key: own for key, own in fields[p].items() if variance or key != "variance"} for p in wanted
    }
    recorded = {key: value for key, value in options.as_recorded(samples).items() if key not in ("biased", "refit")}
    records = {
        "xkrig_model": model.to_json(),
        "xkrig_options": options_json(recorded | {"collocated": list(rasters) or None}),
    }
    result = label(named, [samples.fields[p].attrs for p in wanted], samples, where, records, bool(block), "Cokriging")
    return result.compute() if chunks is None else result


def _secondary(collocated: Any, target: Target) -> dict[str, xr.DataArray]:
    if isinstance(collocated, xr.Dataset | Mapping):
        return {str(name): collocated[name] for name in collocated}
    rasters = {}
    for part in [] if collocated is None else collocated if isinstance(collocated, list | tuple) else [collocated]:
        source = target.source
        if isinstance(part, str):
            part = (
                source[part]
                if part in getattr(source, "data_vars", ()) or part in source.coords
                else source
                if part == getattr(source, "name", None)
                else None
            )
        if not isinstance(part, xr.DataArray) or part.name is None:
            raise KrigError(
                "collocated takes rasters named like the model's variables, or names of the target's variables. "
                "Use .rename(name)."
            )
        rasters[str(part.name)] = part
    return rasters


def _condition(
    fields: list[Fields], couples: list[tuple[int, int]], scales: np.ndarray, values: dict[int, xr.Variable]
) -> None:
    """Update the estimates with the true values of some variables at the targets, one after another."""
    size = scales.size
    errors = {(a, a): fields[a]["variance"] for a in range(size if values else 0)}
    for (a, b), both in zip(couples, fields[size:], strict=True):
        alone = errors[a, a] / scales[a] ** 2 + errors[b, b] / scales[b] ** 2
        errors[a, b] = errors[b, a] = (both["variance"] - alone) * scales[a] * scales[b] / 2
    for known, value in values.items():
        surprise = -(fields[known][""] - value.chunk({dim: fields[known][""].chunksizes[dim] for dim in value.dims}))
        useful = surprise.notnull() & (errors[known, known] > 1e-10 * scales[known] ** 2)
        gains = [(errors[a, known] / errors[known, known].where(useful, 1)).where(useful, 0) for a in range(size)]
        errors = {(a, b): own - gains[a] * errors[known, b].where(useful, 0) for (a, b), own in errors.items()}
        for a in range(size):
            fields[a] |= {"": fields[a][""] + gains[a] * surprise.where(useful, 0), "variance": errors[a, a].clip(0)}
