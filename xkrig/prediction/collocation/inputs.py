"""The labelled inputs of a collocation, checked and brought into one space."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Any

import dask
import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.data.cf.coordinates import find_layout
from xkrig.data.cf.missing import cleaned
from xkrig.data.inputs.aligned import aligned_input
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.targets import Target, match_spaces
from xkrig.data.outputs.coordinates import coordinates_on, result_coordinates
from xkrig.data.outputs.fields import inherited
from xkrig.errors import KrigError, number
from xkrig.geometry import units
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import check_degrees
from xkrig.geometry.trends import trend
from xkrig.models.base import Model
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.terms import Terms
from xkrig.prediction.collocation.fields import ModelField, PlacedFunctionals
from xkrig.prediction.collocation.gravity import GravityField, unit_factor
from xkrig.prediction.collocation.observations import Observations, read_matrix
from xkrig.prediction.collocation.solver import (
    FieldWithDrift,
    FunctionalSolver,
    ObservedArrays,
    filled,
    make_systems,
    systems_in_task,
    usable_parts,
)
from xkrig.prediction.stages.checks import mean_at
from xkrig.prediction.stages.label import covariates_at
from xkrig.prediction.stages.options import Options
from xkrig.prediction.stages.plan import check_against_sites, check_against_space


def _terms(model: Model, sites: Sites) -> Terms:
    terms, space = Terms.of(model, sites.space.unit), sites.space
    terms.check_dimension(space.dimension, space.description)
    check_against_space(terms, space.axes)
    if not terms.bounded:
        raise KrigError(
            "Collocation needs a covariance, which an unbounded model lacks. "
            "Use a model with a sill, or .krig.predict()."
        )
    return terms


def _places_of(functional: Any, obj: Any) -> Any:
    return functional.sites if isinstance(functional, functionals.Combination) else obj


def _check_columns(functional: Any, places: Target) -> None:
    size = math.prod(places.sizes.values())
    if isinstance(functional, functionals.Combination) and functional.matrix.shape[1] != size:
        raise KrigError(f"{functional!r} has {size} sites, and needs a column for each.")
    if isinstance(functional, functionals.Combination) and any(axis.isnull().any() for axis in places.coordinates):
        raise KrigError(f"Some sites of {functional!r} have no coordinates. Drop them, with their columns.")


def _check_mean(kinds: list[Any], mean: Any, drift: Drift, gravity_trend: bool) -> None:
    if (drift.covariates or np.ndim(mean) > 0 or isinstance(mean, str)) and any(
        kind != functionals.Value() for kind in kinds
    ):
        raise KrigError(
            "A raster as the mean or the drift has no known functionals. "
            "Subtract its effect from each kind of observation first."
        )
    if gravity_trend and len({type(kind) for kind in kinds}) > 1:
        raise KrigError(
            "A mean or trend of one gravity functional says nothing of another. "
            "Remove a reference field first, and leave mean=0."
        )


def _in_one_space(given: list[Observations], target: Any, any_axes: bool) -> tuple[list[Target], Target]:
    """The places of each group, and the target's. Those without a CRS share the first's, or else the target's."""
    pair = functools.partial(match_spaces, any_axes=any_axes)
    objects = [_places_of(own.functional, own.da) for own in given]
    base, layout, places = pair(objects[0], target)
    anchor = base if find_layout(base).space.crs is not None else places.source
    return [Target(base, layout), *(pair(anchor, own)[2] for own in objects[1:])], places


def _own_order(places: Target) -> np.ndarray:
    """For each place in xkrig's order, y before x, its number in the order of a DataArray's own dimensions."""
    dims = places.layout.dims
    own = [dim for dim in places.source.dims if dim in dims] if isinstance(places.source, xr.DataArray) else dims
    numbers = np.arange(math.prod(places.sizes.values())).reshape([places.sizes[dim] for dim in own])
    return xr.Variable(own, numbers).transpose(*dims).values.ravel()


def _in_order(functional: Any, places: Target) -> Any:
    if not isinstance(functional, functionals.Combination):
        return functional
    return functionals.Combination(functional.matrix[:, _own_order(places)], functional.sites)


def _aligned(matrix: Any, da: xr.DataArray) -> Any:
    """A labelled matrix in the order of the observations' labels."""
    dim = next((dim for dim in getattr(matrix, "indexes", ()) if dim in da.indexes), None)
    if dim is None or matrix.ndim != 2:
        return matrix
    rows = matrix.indexes[dim].get_indexer(da.indexes[dim])
    if (rows < 0).any():
        raise KrigError(f"error_covariance lacks some labels of {dim!r}. Put it on the observations' own.")
    other = next(own for own in matrix.dims if own != dim)
    labelled = other in matrix.indexes and set(matrix.indexes[other]) == set(matrix.indexes[dim])
    return matrix.isel({dim: rows, other: matrix.indexes[other].get_indexer(da.indexes[dim]) if labelled else rows})


def _check_units(given: list[Observations]) -> None:
    plain = [own for own in given if isinstance(own.functional, functionals.Value | functionals.CellMean)]
    if len(found := {units.canonical(own.da.attrs.get("units")) for own in plain} - {None}) > 1:
        raise KrigError(f"The observed values are in different units, {sorted(map(str, found))}. Convert them to one.")


def _axes(places: Target) -> tuple[np.ndarray, ...]:
    return tuple(axis.set_dims(places.layout.dims).values for axis in places.coordinates)


def _all_sites(sources: list[Target]) -> Sites:
    space, points = sources[0].layout.space, []
    for source in sources:
        axes = _axes(source)
        if source.layout.space.geographic:
            check_degrees(axes[0], axes[1], source.layout.names, "The observations")
        points.append(space.points(*axes, source=source.layout.space).reshape(3, -1))
    return Sites(space, np.hstack(points))


def _row_labels(wanted: functionals.Combination, target: Any, observed: Target) -> Target | None:
    """The target, if it has a place for each predicted combination."""
    labels = None if target is None or target is wanted.sites else match_spaces(observed.source, target)[2]
    return labels if labels and math.prod(labels.sizes.values()) == len(wanted.matrix) else None


@dataclasses.dataclass(frozen=True)
class CollocationInputs:
    """Observations and a target. The groups' arrays may still be lazy, but their coordinates are not."""

    groups: list[ObservedArrays]
    first: xr.DataArray
    samples: Samples | None  # the first observations, unless they are combinations
    carried: dict[Hashable, int]
    frame: FieldWithDrift
    wanted: Any
    places: Target
    labels: Target | None  # what the result lies on; None for bare rows
    mean: Any
    squared_mean: float | None  # for the biased predictor; NaN to estimate it

    @classmethod
    def of(
        cls,
        given: list[Observations],
        target: Any,
        model: Model | DegreeVariances,
        wanted: Any,
        mean: Any,
        drift: Any,
        biased: bool,
    ) -> "CollocationInputs":
        """Read and check the arguments."""
        Options(mean=mean, drift=drift, biased=biased)
        columns, kinds = Drift.of(drift), [*(own.functional for own in given), wanted]
        gravity, known_mean = isinstance(model, DegreeVariances), None if biased else mean
        _check_mean(kinds, mean, columns, gravity and (mean is None or np.ndim(mean) > 0 or mean != 0 or biased))
        sources, places = _in_one_space(given, _places_of(wanted, target), gravity)
        sites = _all_sites(sources)
        _check_units(given)
        field = (
            GravityField(model) if isinstance(model, DegreeVariances) else ModelField.among(_terms(model, sites), sites)
        )
        for functional, source in zip(kinds, [*sources, places], strict=True):
            field.check(functional)
            _check_columns(functional, source)
        if isinstance(field, ModelField):
            check_against_sites(field.terms, "all", sites)
        elif all(axis.chunks is None for axis in places.coordinates):  # Names a missing CRS, or too low a height.
            field.place(
                wanted, places.layout.space, *(np.nanmin(axis.values, keepdims=True) for axis in places.coordinates)
            )

        rows = trend(sites, columns.degree, len(columns.covariates), constant=known_mean is None)
        frame = FieldWithDrift(field, rows, sites.box.mean(axis=0)[:, None], sites.extent or 1.0, gravity)
        read = [_read_group(own, source, sites, known_mean, drift) for own, source in zip(given, sources, strict=True)]
        groups, (_, first, carried) = [group for group, _, _ in read], read[0]
        if different := [dims for _, _, dims in read if dims != carried]:
            raise KrigError(
                f"All observations must have the same slices, but some have {carried} and some {different[0]}."
            )
        if not any(dask.is_dask_collection(part) for own in groups for part in (own.values, own.noise, own.covariates)):
            usable_parts(frame, groups, strict=True)
        labels = _row_labels(wanted, target, sources[0]) if isinstance(wanted, functionals.Combination) else places
        squared = None if not biased else np.nan if mean is None else number("mean", mean) ** 2
        return cls(
            groups, given[0].da, first, carried, frame, _in_order(wanted, places), places, labels, known_mean, squared
        )

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The result's dimensions, besides the carried ones."""
        return {"combination": len(self.wanted.matrix)} if self.labels is None else self.labels.sizes

    @property
    def count(self) -> int:
        """The observations in a slice, gaps included if the values are lazy."""
        return sum(
            g.values.shape[1] if dask.is_dask_collection(g.values) else int((~np.isnan(g.values)).sum(axis=1).max())
            for g in self.groups
        )

    @property
    def stationary(self) -> bool:
        """Whether the covariance of two targets depends only on the difference of their coordinates."""
        field = self.frame.field
        flat = (
            isinstance(field, ModelField)
            and not field.space.geographic
            and field.space.crs == self.places.layout.space.crs
        )
        return flat and not isinstance(self.wanted, functionals.Combination)

    def even_noise(self) -> float | None:
        """The one error variance of observations that are the target's every cell; otherwise None."""
        group, axes = self.groups[0], self.places.layout.coordinates(self.places.source)
        same = len(axes) == len(group.coordinates) and all(
            np.array_equal(a.values, b) for a, b in zip(axes, group.coordinates, strict=True)
        )
        if len(self.groups) > 1 or not same or group.functional != self.wanted or group.correlated is not None:
            return None
        (group,) = self.load()
        return (
            float(group.noise[0, 0])
            if np.isfinite(group.values).all() and np.ptp(group.noise) == 0 and group.noise[0, 0] > 0
            else None
        )

    def load(self) -> list[ObservedArrays]:
        """The groups, in memory."""
        return filled(self.groups, *dask.compute([(g.values, g.noise, g.covariates) for g in self.groups]))

    def systems(self) -> list[FunctionalSolver]:
        """The factorised systems, now."""
        return make_systems(self.frame, self.squared_mean, self.load(), strict=True)

    def lazy_systems(self) -> Any:
        """The factorised systems, as one task."""
        empty = [
            dataclasses.replace(g, values=np.empty(0), noise=np.empty(0), covariates=np.empty(0)) for g in self.groups
        ]
        arrays = [(g.values, g.noise, g.covariates) for g in self.groups]
        return dask.delayed(functools.partial(systems_in_task, self.frame, self.squared_mean, empty))(arrays)

    def target_covariates(self, chunks: Any = None) -> list[xr.Variable]:
        """The drift's covariates at the targets."""
        return covariates_at(self.samples, self.places, chunks) if self.samples else []

    def whole_target(self) -> tuple[PlacedFunctionals, np.ndarray]:
        """All targets at once, and their covariates."""
        placed = self.frame.field.place(self.wanted, self.places.layout.space, *_axes(self.places))
        return placed, np.reshape(
            [own.set_dims(self.places.sizes).values for own in self.target_covariates()], (-1, placed.size)
        )

    def level(self, chunks: Any) -> Any:
        """The known mean's share in each prediction."""
        if self.mean is None or isinstance(self.wanted, functionals.Derivative):
            return 0.0
        if isinstance(self.wanted, functionals.Combination):
            return xr.Variable(
                tuple(self.sizes), self.mean * self.wanted.matrix.sum(axis=1).reshape(tuple(self.sizes.values()))
            )
        return (
            mean_at(self.mean, self.places.source, self.places.layout, self.samples, chunks)
            if self.samples
            else self.mean
        )

    def attributes(self, name: str) -> dict[str, Any]:
        """The attributes of the predicted quantity, with the units that follow from the first observations."""
        source, seen, wanted = self.first.attrs, self.groups[0].functional, self.wanted
        if isinstance(wanted, functionals._Gravity):
            return {"long_name": wanted.long_name, "units": wanted.unit}
        plain = (functionals.Value, functionals.CellMean)
        if isinstance(seen, plain) and isinstance(wanted, plain):
            return inherited(source, name) | (
                {"cell_methods": "area: mean"} if isinstance(wanted, functionals.CellMean) else {}
            )
        unit, length = source.get("units"), self.groups[0].space.unit
        if isinstance(wanted, functionals.Derivative):
            unit = (
                unit
                if isinstance(seen, functionals.Derivative)
                else f"({unit})/{length}"
                if unit and length and isinstance(seen, plain)
                else None
            )
            return {"long_name": f"slope of {name} towards {wanted.azimuth:g} degrees"} | (
                {"units": unit} if unit else {}
            )
        return {"long_name": name}

    def result_frame(self) -> xr.Dataset:
        """The result's coordinates."""
        if self.labels is None:
            return xr.Dataset(coords=coordinates_on(self.first, tuple(self.carried), scalars=False))
        return result_coordinates(
            self.labels, self.first, tuple(self.carried), self.samples.layout.names if self.samples else ()
        )


def _read_group(
    given: Observations, source: Target, sites: Sites, mean: Any, drift: Any
) -> tuple[ObservedArrays, Samples | None, dict[Hashable, int]]:
    functional, samples, da = _in_order(given.functional, source), None, given.da
    if isinstance(functional, functionals.Combination):
        size = len(functional.matrix)
        if not da.ndim or da.shape[-1] != size:
            raise KrigError(
                f"{functional!r} needs {size} values along the last dimension, but they have the shape {da.shape}."
            )
        values, carried = cleaned(da.variable, da.name), da.dims[:-1]
        noise = aligned_input(
            0.0 if given.error_variance is None else given.error_variance, "error_variance", da, da.dims[-1:]
        ).set_dims(da.sizes)
        values, covariates = values - (mean or 0.0) * functional.matrix.sum(axis=1), []
    else:
        samples = read_samples(source.source, drift=drift, error_variance=given.error_variance, layout=source.layout)
        size, carried, values, covariates = (samples.size, samples.carried, samples.values[0], list(samples.covariates))
        noise = samples.noise[0].set_dims(values.sizes)
        if any(set(own.dims) & set(carried) for own in covariates):
            raise KrigError(
                "Covariates that change from slice to slice need .krig.predict(). "
                "Select one slice, or one layer of them."
            )
    factor = unit_factor(functional, da.attrs.get("units")) if isinstance(functional, functionals._Gravity) else 1.0
    values = values * factor
    if samples is not None and mean is not None and not isinstance(functional, functionals.Derivative):
        values = values - mean_at(mean, samples.fields[0], samples.layout, samples)

    correlated = given.error_covariance
    if isinstance(correlated, Model):
        if samples is None:
            raise KrigError(
                "Combinations have no places for a model of their noise. Give error_covariance as a matrix."
            )
        terms = _terms(correlated, sites)
        correlated = ModelField.among(Terms(terms.structures, terms.sills * factor**2), sites)
    elif correlated is not None:
        order = np.arange(size) if samples is None else _own_order(source)
        correlated = read_matrix(_aligned(correlated, da), size)[np.ix_(order, order)] * factor**2
    columns = np.stack([own.data.reshape(size) for own in covariates]) if covariates else np.empty((0, size))
    group = ObservedArrays(
        functional,
        source.layout.space,
        _axes(source),
        values.data.reshape(-1, size),
        noise.data.reshape(-1, size) * factor**2,
        columns,
        correlated,
    )
    return group, samples, {dim: da.sizes[dim] for dim in carried}
