"""The last step of a prediction: its fields become a Dataset. No other step writes attributes or bounds."""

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
    attributes: dict[str, Any]  # The attributes of the predicted quantity.
    job: Job  # The job of this variable alone, as it was read.
    predictor: Predictor
    drift_terms: tuple[str, ...] = ()  # The labels of the dimension `drift`.
    # Further attributes of single fields, by suffix.
    field_attributes: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    companions: Mapping[str, xr.Variable] = dataclasses.field(default_factory=dict)  # Further variables, by name.


def estimates_of(
    predictor: Predictor, job: Job, fields: list[Fields], drift_terms: tuple[str, ...] = ()
) -> list[Estimate]:
    """An estimate for each of the job's variables, from its fields. Variances that were not asked for are dropped."""
    estimates = []
    for position, (name, computed) in enumerate(zip(job.samples.names, fields, strict=True)):
        wanted = {key: field for key, field in computed.items() if job.options.variance or not FIELDS[key].is_variance}
        estimate = Estimate(
            name=name,
            fields=wanted,
            attributes=inherited_attributes(job.samples.fields[position].attrs, name),
            job=job.select_variable(position),
            predictor=predictor,
            drift_terms=drift_terms,
        )
        estimates.append(estimate)
    return estimates


def label(
    estimates: Sequence[Estimate], method: str, call: Callable[..., object], **call_options: object
) -> xr.Dataset:
    """The Dataset that the public function `call` returns. It is computed now if `chunks` is None.

    `method` goes into its title, and `call_options` into `xkrig_options`, beside the options that all calls share.
    """
    variables: dict[str, xr.Variable] = {}
    for estimate in estimates:
        options = dataclasses.replace(estimate.job.options, **estimate.predictor.choices)
        variables = merge_results(variables, _label_estimate(estimate, options.recorded(call, **call_options)))
    names = ", ".join(estimate.name for estimate in estimates if "" in estimate.fields)
    result = assemble_dataset(variables, [estimate.job for estimate in estimates], f"{method} of {names}")
    if "drift" in result.dims and (terms := max(estimate.drift_terms for estimate in estimates)):
        result = result.assign_coords(drift=("drift", list(terms), {"long_name": "term of the drift"}))
    return result.compute() if estimates[0].job.options.chunks is None else result


def assemble_dataset(variables: Mapping[str, xr.Variable], jobs: Sequence[Job], title: str) -> xr.Dataset:
    """A Dataset of the variables, with the coordinates, bounds, CRS and MAF transform of their jobs' inputs."""
    by_layout = {(job.samples.carried_dims, job.target.layout.time_dims): job for job in jobs}
    coordinates, *others = map(_result_coordinates, by_layout.values())
    if others:
        coordinates = xr.merge([coordinates, *others], compat="override", join="override", combine_attrs="override")
    # A matrix between all targets has each of their dimensions twice.
    new_dims = {dim for variable in variables.values() for dim in variable.dims} - set(coordinates.dims)
    doubled = {f"{dim}_other": coordinates[dim].values for dim in coordinates.indexes if f"{dim}_other" in new_dims}
    coordinates = coordinates.assign_coords(doubled).assign_coords(_level_coordinates(jobs))
    result, spatial = with_data(coordinates, variables, title), _spatial_dims_and_axes(jobs[0])
    for name in variables:
        result.variables[name].attrs = with_valid_cell_methods(result.variables[name].attrs, result, spatial)
    result = with_cell_measures(result, jobs[0].target, list(variables))
    return copy_transform(result, jobs[0].samples.source)


def _level_coordinates(jobs: Sequence[Job]) -> dict[str, xr.Variable]:
    """The coordinates `quantile`, `threshold` and `realization`, where they are asked for."""
    units = {str(field.attrs.get("units") or "") for job in jobs for field in job.samples.fields}
    unit = {"units": units.pop()} if len(units) == 1 and "" not in units else {}
    attributes = {
        "quantile": {"long_name": "probability of a value up to the quantile", "units": "1"},
        "threshold": {"long_name": "threshold"} | unit,
        REALIZATION: {"long_name": "number of the realization", "standard_name": "realization", "units": "1"},
    }
    levels = jobs[0].options.levels
    if numbers := jobs[0].options.realization_numbers:
        levels[REALIZATION] = np.array(numbers, np.int32)
    return {dim: xr.Variable(dim, values, attributes[dim], {"_FillValue": None}) for dim, values in levels.items()}


def _label_estimate(estimate: Estimate, options: str) -> dict[str, xr.Variable]:
    """The named variables of one estimate, with their attributes. `options` is the JSON that repeats the call."""
    attributes, layout = estimate.attributes, estimate.job.target.layout
    if estimate.job.target.block:
        attributes = as_cell_means(
            attributes,
            ["area"] if layout.space.horizontal_axes == layout.space.axes == 2 else layout.names,
            _spatial_dims_and_axes(estimate.job),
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


def _result_coordinates(job: Job) -> xr.Dataset:
    """The target's coordinates and those that the samples carry through, with their bounds and those of any cells."""
    samples, target = job.samples, job.target
    coordinates = result_coordinates(
        target, samples.fields[0], samples.carried_dims, (*samples.layout.names, samples.layout.time)
    )
    for axis, edges, scale in zip(target.layout.names, target.edges, target.layout.scales, strict=False):
        bounds = xr.Variable((*coordinates[axis].dims, "bounds"), edges / scale, encoding={"_FillValue": None})
        coordinates = coordinates.assign_coords({f"{axis}_bounds": bounds})
        coordinates.variables[axis].attrs["bounds"] = f"{axis}_bounds"
    return with_bounds(
        with_bounds(coordinates, samples.source, samples.carried_dims), target.source, target.layout.dims
    )


def _spatial_dims_and_axes(job: Job) -> set[Hashable]:
    return {*job.samples.layout.without_time.dims, *job.samples.layout.horizontal}
