"""Strain rates from horizontal velocities, by collocation."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import xarray as xr

from xkrig.aliases import ByVariable, ChunksLike, Labelled, PerPlace
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.variables import argument_for_variable, check_variable_names
from xkrig.data.outputs.coordinates import with_bounds
from xkrig.errors import KrigError, check_choice
from xkrig.geometry import units
from xkrig.models.base import Model, Nugget, check_linear
from xkrig.prediction.apply.graph import lazy_fields, lazy_solvers
from xkrig.prediction.apply.label import Estimate, label
from xkrig.prediction.apply.prepare import SolverSet
from xkrig.prediction.collocation.inputs import read_collocation
from xkrig.prediction.collocation.method import Collocation
from xkrig.prediction.collocation.observations import Observations
from xkrig.prediction.collocation.pooling import PooledSamples, PooledSites
from xkrig.prediction.collocation.velocities import Strain, Velocity, speed_factor
from xkrig.prediction.options import Options
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.train import train
from xkrig.status import with_status

# Each result's long name, and its weights on the slopes of the (east, north) velocity along (east, north).
_QUANTITIES = {
    "strain_east": ("east-west strain rate, extension positive", ((1, 0), (0, 0))),
    "strain_north": ("north-south strain rate, extension positive", ((0, 0), (0, 1))),
    "strain_shear": ("east-north component of the strain rate tensor", ((0, 0.5), (0.5, 0))),
    "rotation": ("rotation rate, counter-clockwise positive", ((0, -0.5), (0.5, 0))),
    "dilatation": ("dilatation rate", ((1, 0), (0, 1))),
}
_UNIT = "1e-9 year-1"
_ROUND_OFF = 1e-11  # A residual below this share of the largest velocity counts as 0.
_MIN_STATIONS = 3


@with_status
@records_sources
def strain_rate(
    obj: xr.Dataset,
    target: Labelled,
    model: Model | None = None,
    *,
    east: Hashable,
    north: Hashable,
    error_variance: ByVariable[PerPlace] | tuple[PerPlace, PerPlace] | None = None,
    neighbors: Neighbors = "auto",
    variance: bool = True,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """The horizontal strain rate tensor with its errors, in nanostrain a year, lazily.

    The result has `strain_east`, `strain_north`, `strain_shear`, `rotation` and `dilatation`, each with `_variance`,
    and `max_shear`. A rigid plate has no strain, so the velocities may be in any reference frame.

    Args:
        obj: The stations.
        target: The places to predict at.
        model: The differentiable covariance of either component, in the unit of `east`, once a rigid motion and a
            uniform strain are taken out. Its nugget is noise. By default it is fitted.
        east: The name of the eastward velocities. Their attribute `units` must be a speed.
        north: The name of the northward ones.
        error_variance: Of both, as in `predict`; or a pair, or a dict by their names.
        neighbors: As in `collocate`. "auto" uses all of up to 2,000 stations.
        variance: False skips the variances.
        chunks: As in `predict`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> axes = {name: (name, [0.0, 50.0, 100.0], {"units": "km"}) for name in "yx"}
        >>> still = xr.DataArray(0.0, xr.Coordinates(axes), attrs={"units": "mm/year"})
        >>> stations = xr.Dataset({"east": still.copy(data=still + still.x / 100), "north": still})
        >>> rates = stations.krig.strain_rate(stations, east="east", north="north")
        >>> round(float(rates.strain_east.mean()), 6)  # 1 mm a year over 100 km
        10.0
    """
    if not isinstance(obj, xr.Dataset) or not isinstance(model, Model | None):
        raise KrigError("strain_rate takes a Dataset that has both components, and a Model or None.")
    check_linear(model, "Collocation")
    components = _read_components(obj, east, north, error_variance)
    options = Options.bind(locals(), error_variance=None)  # Each component carries its own noise.
    model = _fit_model(components, options) if model is None else model
    inputs = read_collocation(components, target, model, Velocity(0), options)
    if (meters_per_unit := units.meters_per_unit(inputs.job.samples.sites.space.unit)) is None:
        raise KrigError(
            "Strain needs distances with a unit. Give the stations a CRS with .krig.locate(crs=...), "
            "or set the 'units' attribute of x and y."
        )
    scale = 1e9 * speed_factor(components[0].da.attrs.get("units")) / meters_per_unit
    job, plan = inputs.job, inputs.plan(inputs.predictor, inputs.job)
    solvers = lazy_solvers(plan, job)
    estimates = []
    for name, (long_name, weights) in _QUANTITIES.items():
        method = dataclasses.replace(inputs.method, target_functional=Strain(weights))
        quantity_solvers = solvers.map_blocks(functools.partial(_with_method, method), meta=solvers._meta)
        fields = {
            suffix: field * scale ** (2 if suffix else 1)
            for suffix, field in lazy_fields(plan, job, quantity_solvers)[0].items()
        }
        attributes = {"long_name": long_name, "units": _UNIT}
        estimates.append(Estimate(name=name, fields=fields, attributes=attributes, job=job, predictor=inputs.predictor))
    east_strain, north_strain, shear = (estimate.fields[""] for estimate in estimates[:3])
    max_shear = {"": (((east_strain - north_strain) / 2) ** 2 + shear**2) ** 0.5}
    attributes = {"long_name": "greatest shear strain rate: half the difference of the principal rates", "units": _UNIT}
    estimates.append(dataclasses.replace(estimates[0], name="max_shear", fields=max_shear, attributes=attributes))
    recorded = {"east": str(east), "north": str(north), "error_variance": error_variance}
    # The components were read one by one, and only their Dataset holds the bounds of their times.
    return with_bounds(label(estimates, "Collocation", strain_rate, **recorded), obj, job.samples.carried_dims)


def _with_method(method: Collocation, solvers: SolverSet) -> SolverSet:
    """The same factorised systems under a `method` that predicts another functional."""
    return dataclasses.replace(solvers, plan=dataclasses.replace(solvers.plan, method=method))


def _read_components(ds: xr.Dataset, east: Hashable, north: Hashable, noise: Any) -> list[Observations]:
    """Check the eastward and northward velocities, and return them as `Observations` with their noise."""
    names = [check_choice(argument, name, ds.data_vars) for argument, name in (("east", east), ("north", north))]
    if east == north:
        raise KrigError(f"east and north both name {east!r}. Name the two components.")
    noise = dict(zip(names, noise, strict=True)) if isinstance(noise, tuple | list) and len(noise) == 2 else noise
    check_variable_names(ds, error_variance=noise)
    observed = []
    for axis, name in enumerate(names):
        speed_factor(ds[name].attrs.get("units"))
        if ds[name].chunks is None and ds[name].count() < _MIN_STATIONS:
            raise KrigError(
                f"Strain needs both components at {_MIN_STATIONS} stations or more, "
                f"but {name!r} has {int(ds[name].count())} values. Check that it was read as numbers."
            )
        component_noise = argument_for_variable(noise, name)
        observed.append(
            Observations(
                ds[name],
                Velocity(axis),
                ds[component_noise] if isinstance(component_noise, str) and component_noise in ds else component_noise,
            )
        )
    return observed


def _fit_model(components: list[Observations], options: Options) -> Model:
    """Fit the model that both components share, to their residuals from a rigid motion and a uniform strain."""
    inputs = read_collocation(components, components[0].da, Nugget(0), Velocity(0), options)
    samples, method = inputs.job.samples, inputs.method
    arrays = samples.load()
    station_count = samples.site_count // 2
    columns = np.hstack(
        [method.columns.at(observed.placed, np.empty((0, station_count))) for observed in method.observed]
    ).T
    residuals = np.full(arrays.values[0].shape, np.nan)
    for residual, values, usable in zip(residuals, arrays.values[0], samples.check(arrays)[0], strict=True):
        residual[usable] = values[usable] - columns[usable] @ np.linalg.lstsq(columns[usable], values[usable])[0]
        residual[abs(residual) < _ROUND_OFF * np.abs(values[usable]).max(initial=0)] = 0

    dims = ("component", *samples.layout.dims)
    noise = np.broadcast_to(arrays.noise[0], residuals.shape)
    residual_variable, noise_variable = (
        xr.Variable(dims, array.reshape(-1, station_count)) for array in (residuals, noise)
    )
    sites = PooledSites(samples.sites.space, samples.sites.points[:, :station_count], np.zeros(station_count, int))
    stations = PooledSamples(
        samples.source,
        samples.fields,
        samples.layout,
        dims[:1],
        (residual_variable,),
        (noise_variable,),
        (),
        Drift(1),
        pooled_sites=sites,
    )
    return cast(Model, train(stations, options, differentiable=True).model)
