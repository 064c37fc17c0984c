"""Stage 7: fields become a Dataset. No other stage writes attributes, bounds or the MAF transform."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkrig.data.outputs.cell_methods import as_cell_means, with_valid_cell_methods
from xkrig.data.outputs.coordinates import merge_results, result_coordinates, with_bounds, with_cell_measures, with_data
from xkrig.data.outputs.fields import FIELDS, Fields, field_name, inherited_attributes, label_fields
from xkrig.multivariate.transform import copy_transform
from xkrig.prediction.options import REALIZATION
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.jobs import Job


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate:
    """The finished fields of one variable."""

    name: str
    fields: Fields
    attributes: dict[str, Any]  # of the quantity
    job: Job  # The job of this variable alone, as it was read.
    predictor: Predictor
    drift_terms: tuple[str, ...] = ()
    field_attributes: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)  # by suffix
    companions: Mapping[str, xr.Variable] = dataclasses.field(default_factory=dict)  # with names of their own


def estimates_of(
    predictor: Predictor, job: Job, fields: list[Fields], drift_terms: tuple[str, ...] = ()
) -> list[Estimate]:
    """An estimate for each of the job's variables, from its fields. Variances that were not asked for are dropped."""
    estimates = []
    for position, (name, computed) in enumerate(zip(job.samples.names, fields, strict=True)):
        estimate = Estimate(
            name=name,
            fields={
                key: field for key, field in computed.items() if job.options.variance or not FIELDS[key].is_variance
            },
            attributes=inherited_attributes(job.samples.fields[position].attrs, name),
            job=job.select_variable(position),
            predictor=predictor,
            drift_terms=drift_terms,
        )
        estimates.append(estimate)
    return estimates


def label(
    estimates: Sequence[Estimate], method: str, call: Callable[..., object], **more_options: object
) -> xr.Dataset:
    """The result of `call`, computed if it wants no chunks. `more_options` are those of its own that repeat it."""
    variables: dict[str, xr.Variable] = {}
    for estimate in estimates:
        options = dataclasses.replace(estimate.job.options, **estimate.predictor.choices)
        variables = merge_results(variables, _described(estimate, options.recorded(call, **more_options)))
    names = ", ".join(estimate.name for estimate in estimates if "" in estimate.fields)
    result = assembled(variables, [estimate.job for estimate in estimates], f"{method} of {names}")
    if "drift" in result.dims and (terms := max(estimate.drift_terms for estimate in estimates)):
        result = result.assign_coords(drift=("drift", list(terms), {"long_name": "term of the drift"}))
    return result.compute() if estimates[0].job.options.chunks is None else result


def assembled(variables: Mapping[str, xr.Variable], jobs: Sequence[Job], title: str) -> xr.Dataset:
    """The variables with the coordinates, bounds, CRS and MAF transform that their jobs' inputs have."""
    frames = [
        _coordinates(job)
        for job in {(job.samples.carried_dims, job.target.layout.time_dims): job for job in jobs}.values()
    ]
    frame = frames[0]
    if len(frames) > 1:
        frame = xr.merge(frames, compat="override", join="override", combine_attrs="override")
    # A matrix between all targets has each of their dimensions twice.
    doubled = {dim for own in variables.values() for dim in own.dims}
    others = {f"{dim}_other": frame[dim].values for dim in frame.indexes if f"{dim}_other" in doubled - set(frame.dims)}
    frame = frame.assign_coords(others).assign_coords(_levels(jobs))
    result, spatial = with_data(frame, variables, title), _spatial_names(jobs[0])
    for name in variables:
        result.variables[name].attrs = with_valid_cell_methods(result.variables[name].attrs, result, spatial)
    result = with_cell_measures(result, jobs[0].target, list(variables))
    return copy_transform(result, jobs[0].samples.source)


def _levels(jobs: Sequence[Job]) -> dict[str, xr.Variable]:
    """The coordinates `quantile`, `threshold` and `realization`, where they are asked for."""
    units = {str(field.attrs.get("units") or "") for job in jobs for field in job.samples.fields}
    unit = {"units": units.pop()} if len(units) == 1 and "" not in units else {}
    about = {
        "quantile": {"long_name": "probability of a value up to the quantile", "units": "1"},
        "threshold": {"long_name": "threshold"} | unit,
        REALIZATION: {"long_name": "number of the realization", "standard_name": "realization", "units": "1"},
    }
    levels = jobs[0].options.levels
    if numbers := jobs[0].options.realization_numbers:
        levels[REALIZATION] = np.array(numbers, np.int32)
    return {dim: xr.Variable(dim, own, about[dim], {"_FillValue": None}) for dim, own in levels.items()}


def _described(estimate: Estimate, options: str) -> dict[str, xr.Variable]:
    attributes, layout = estimate.attributes, estimate.job.target.layout
    if estimate.job.target.block:
        attributes = as_cell_means(
            attributes,
            ["area"] if layout.space.horizontal_axes == layout.space.axes == 2 else layout.names,
            _spatial_names(estimate.job),
        )
    model = {"xkrig_model": text} if (text := estimate.predictor.model_json) else {}
    if (seed := estimate.job.options.seed) is not None:
        attributes = attributes | {"xkrig_seed": seed if seed < 2**63 else str(seed)}
    distance_unit = estimate.job.samples.layout.space.unit
    variables = label_fields(
        estimate.name, estimate.fields, attributes | model | {"xkrig_options": options}, distance_unit
    )
    for suffix in estimate.fields.keys() & estimate.field_attributes.keys():
        variables[field_name(estimate.name, suffix)].attrs.update(estimate.field_attributes[suffix])
    return merge_results(variables, estimate.companions)


def _coordinates(job: Job) -> xr.Dataset:
    samples, target = job.samples, job.target
    frame = result_coordinates(
        target, samples.fields[0], samples.carried_dims, (*samples.layout.names, samples.layout.time)
    )
    for axis, edges, scale in zip(target.layout.names, target.edges, target.layout.scales, strict=False):
        bounds = xr.Variable((*frame[axis].dims, "bounds"), edges / scale, encoding={"_FillValue": None})
        frame = frame.assign_coords({f"{axis}_bounds": bounds})
        frame.variables[axis].attrs["bounds"] = f"{axis}_bounds"
    return with_bounds(with_bounds(frame, samples.source, samples.carried_dims), target.source, target.layout.dims)


def _spatial_names(job: Job) -> set[Hashable]:
    return {*job.samples.layout.without_time.dims, *job.samples.layout.horizontal}
