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
from xkrig.data import results
from xkrig.data.drift import Drift, trend
from xkrig.data.repeats import alike
from xkrig.data.samples import Samples, read_samples
from xkrig.data.sites import Sites
from xkrig.data.space import check_degrees
from xkrig.data.targets import Target, pair_up
from xkrig.data.values import cleaned, companion
from xkrig.errors import KrigError, number, warn
from xkrig.kernels.blas import one_thread
from xkrig.models.arrays import Terms
from xkrig.models.base import Model
from xkrig.models.degree_variances import DegreeVariances
from xkrig.prediction.gravity import GravityField, unit_factor
from xkrig.prediction.observations import Frame, Group, Observations, Solved, read_matrix, usable
from xkrig.prediction.planning import Options, mean_at
from xkrig.prediction.propagation import ModelField, Placed
from xkrig.prediction.recipe import check_against_sites, check_against_space
from xkrig.prediction.running import covariates_at


def _terms(model: Model, sites: Sites) -> Terms:
    terms, space = Terms.of(model, sites.space.unit), sites.space
    terms.check_dimension(space.dimension, space.description)
    check_against_space(terms, space.axes)
    if not terms.bounded:
        raise KrigError(
            "Collocation needs a covariance, which an unbounded model lacks. Use a model with a sill, or .krig.predict()."
        )
    return terms


def _places_of(functional: Any, obj: Any) -> Any:
    return functional.sites if isinstance(functional, functionals.Combination) else obj


def _check_columns(functional: Any, places: Target) -> None:
    size = math.prod(places.sizes.values())
    if isinstance(functional, functionals.Combination) and functional.matrix.shape[1] != size:
        raise KrigError(f"{functional!r} has {size} sites, and needs a column for each.")
    if isinstance(functional, functionals.Combination) and any(
        axis.isnull().any() for axis in places.coordinates
    ):
        raise KrigError(f"Some sites of {functional!r} have no coordinates. Drop them, with their columns.")


@dataclasses.dataclass(frozen=True)
class Survey:
    """Observations and a target. The groups' arrays may still be lazy, but their coordinates are not."""

    groups: list[Group]
    first: xr.DataArray
    samples: Samples | None  # the first observations, unless they are combinations
    carried: dict[Hashable, int]
    frame: Frame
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
    ) -> "Survey":
        """Read and check the arguments."""
        Options(mean=mean, drift=drift, biased=biased)
        gravity, columns = isinstance(model, DegreeVariances), Drift.of(drift)
        pair = functools.partial(pair_up, any_axes=gravity)
        base, layout, places = pair(_places_of(given[0].functional, given[0].da), _places_of(wanted, target))
        if layout.space.crs is not None:
            sources = [Target(base, layout)] + [
                pair(places.source, _places_of(g.functional, g.da))[2] for g in given[1:]
            ]
        else:
            sources = [pair(base, _places_of(g.functional, g.da))[2] for g in given]
        sources = [
            own if own.layout.space.crs or not layout.space.crs else pair(base, own.source)[2]
            for own in sources
        ]
        coordinates = [
            tuple(cleaned(axis, "").values for axis in own.layout.coordinates(own.source)) for own in sources
        ]
        for own, axes in zip(sources, coordinates, strict=True):
            if own.layout.space.geographic:
                check_degrees(axes[0], axes[1], own.layout.names, "The observations")
        sites = Sites(
            layout.space,
            np.hstack(
                [
                    layout.space.points(*axes, source=own.layout.space).reshape(3, -1)
                    for own, axes in zip(sources, coordinates, strict=True)
                ]
            ),
        )
        field: Any = (
            GravityField(model)
            if isinstance(model, DegreeVariances)
            else ModelField.among(_terms(model, sites), sites)
        )
        kinds = [*(g.functional for g in given), wanted]
        for functional, own in zip(kinds, [*sources, places], strict=True):
            field.check(functional)
            _check_columns(functional, own)
        if not gravity:
            check_against_sites(field.terms, "all", sites)
        numeric = mean is None or (np.ndim(mean) == 0 and not isinstance(mean, str))
        if (columns.covariates or not numeric) and any(kind != functionals.Value() for kind in kinds):
            raise KrigError(
                "A raster as the mean or the drift has no known functionals. Subtract its effect from each kind of observation first."
            )
        if gravity and (mean is None or mean != 0 or biased) and len({type(kind) for kind in kinds}) > 1:
            raise KrigError(
                "A mean or trend of one gravity functional says nothing of another. Remove a reference field first, and leave mean=0."
            )

        rows = trend(sites, columns.degree, len(columns.covariates), constant=mean is None or biased)
        frame = Frame(
            field,
            rows,
            sites.box.mean(axis=0)[:, None],
            sites.extent or 1.0,
            np.zeros((len(columns.covariates), 1)),
            gravity,
        )
        groups, carried, first = [], None, None
        for own, source, axes in zip(given, sources, coordinates, strict=True):
            group, samples, dims = _read_group(
                own, source, axes, frame, sites, None if biased else mean, drift
            )
            if carried not in (None, dims):
                raise KrigError(
                    f"All observations must have the same slices, but some have {carried} and some {dims}."
                )
            groups, carried, first = [*groups, group], dims, first if groups else samples
        labels: Target | None = places
        if isinstance(wanted, functionals.Combination):
            labels = None if target is None else pair(base, target)[2]
            labels = (
                labels
                if labels
                and math.prod(labels.sizes.values()) == len(wanted.matrix)
                and target is not wanted.sites
                else None
            )
        squared = None if not biased else np.nan if mean is None else number("mean", mean) ** 2
        survey = cls(
            groups,
            given[0].da,
            first,
            carried or {},
            frame,
            wanted,
            places,
            labels,
            None if biased else mean,
            squared,
        )
        if not any(
            dask.is_dask_collection(part) for g in groups for part in (g.values, g.noise, g.covariates)
        ):
            _masks(frame, groups, strict=True)
        corner = [
            axis[(0,) * axis.ndim].values if axis.chunks is None else np.zeros(())
            for axis in places.coordinates
        ]
        if gravity:
            field.place(wanted, places.layout.space, *corner)
        return survey

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The result's dimensions, besides the carried ones."""
        return {"combination": len(self.wanted.matrix)} if self.labels is None else self.labels.sizes

    @property
    def count(self) -> int:
        """The observations in a slice, gaps included if the values are lazy."""
        return sum(
            g.values.shape[1]
            if dask.is_dask_collection(g.values)
            else int((~np.isnan(g.values)).sum(axis=1).max())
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
        if (
            len(self.groups) > 1
            or not same
            or group.functional != self.wanted
            or group.correlated is not None
        ):
            return None
        (group,) = self.load()
        return (
            float(group.noise[0, 0])
            if np.isfinite(group.values).all() and np.ptp(group.noise) == 0 and group.noise[0, 0] > 0
            else None
        )

    def load(self) -> list[Group]:
        """The groups, in memory."""
        return _filled(self.groups, *dask.compute([(g.values, g.noise, g.covariates) for g in self.groups]))

    def systems(self) -> list[Solved]:
        """The factorised systems, now."""
        return _systems(self.frame, self.squared_mean, self.load(), strict=True)

    def lazy_systems(self) -> Any:
        """The factorised systems, as one task."""
        empty = [
            dataclasses.replace(g, values=np.empty(0), noise=np.empty(0), covariates=np.empty(0))
            for g in self.groups
        ]
        arrays = [(g.values, g.noise, g.covariates) for g in self.groups]
        return dask.delayed(functools.partial(_systems_in_task, self.frame, self.squared_mean, empty))(arrays)

    def target_covariates(self, chunks: Any = None) -> list[xr.Variable]:
        """The drift's covariates at the targets."""
        return covariates_at(self.samples, self.places, chunks) if self.samples else []

    def whole_target(self) -> tuple[Placed, np.ndarray]:
        """All targets at once, and their covariates."""
        axes = [cleaned(axis, "").values for axis in self.places.layout.coordinates(self.places.source)]
        placed = self.frame.field.place(self.wanted, self.places.layout.space, *axes)
        return placed, np.reshape(
            [own.set_dims(self.places.sizes).values for own in self.target_covariates()], (-1, placed.size)
        )

    def level(self, chunks: Any) -> Any:
        """The known mean's share in each prediction."""
        if self.mean is None or isinstance(self.wanted, functionals.Derivative):
            return 0.0
        if isinstance(self.wanted, functionals.Combination):
            return xr.Variable(
                tuple(self.sizes),
                self.mean * self.wanted.matrix.sum(axis=1).reshape(tuple(self.sizes.values())),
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
            return results.inherited(source, name) | (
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
            return xr.Dataset(coords=results.coordinates_on(self.first, tuple(self.carried), scalars=False))
        return results.frame(
            self.labels, self.first, tuple(self.carried), self.samples.layout.names if self.samples else ()
        )


def _read_group(
    given: Observations,
    source: Target,
    axes: tuple[np.ndarray, ...],
    frame: Frame,
    sites: Sites,
    mean: Any,
    drift: Any,
) -> tuple[Group, Samples | None, dict[Hashable, int]]:
    functional, samples, da = given.functional, None, given.da
    if isinstance(functional, functionals.Combination):
        size = len(functional.matrix)
        if not da.ndim or da.shape[-1] != size:
            raise KrigError(
                f"{functional!r} needs {size} values along the last dimension, but they have the shape {da.shape}."
            )
        values, carried = cleaned(da.variable, da.name), da.dims[:-1]
        noise = companion(
            0.0 if given.error_variance is None else given.error_variance, "error_variance", da, da.dims[-1:]
        ).set_dims(da.sizes)
        values, covariates = values - (mean or 0.0) * functional.matrix.sum(axis=1), []
    else:
        samples = read_samples(
            source.source, drift=drift, error_variance=given.error_variance, layout=source.layout
        )
        size, carried, values, covariates = (
            samples.size,
            samples.carried,
            samples.values[0],
            list(samples.covariates),
        )
        noise = samples.noise[0].set_dims(values.sizes)
        if any(set(own.dims) & set(carried) for own in covariates):
            raise KrigError(
                "Covariates that change from slice to slice need .krig.predict(). Select one slice, or one layer of them."
            )
    factor = (
        unit_factor(functional, da.attrs.get("units"))
        if isinstance(functional, functionals._Gravity)
        else 1.0
    )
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
        correlated = read_matrix(correlated, size) * factor**2
    columns = np.stack([own.data.reshape(size) for own in covariates]) if covariates else np.empty((0, size))
    group = Group(
        functional,
        source.layout.space,
        axes,
        values.data.reshape(-1, size),
        noise.data.reshape(-1, size) * factor**2,
        columns,
        correlated,
    )
    return group, samples, {dim: da.sizes[dim] for dim in carried}


def _filled(groups: list[Group], arrays: list[tuple[np.ndarray, ...]]) -> list[Group]:
    return [
        dataclasses.replace(group, values=v, noise=n, covariates=c)
        for group, (v, n, c) in zip(groups, arrays, strict=True)
    ]


def _masks(frame: Frame, groups: list[Group], *, strict: bool) -> tuple[list[Placed], list[np.ndarray]]:
    placed = [frame.field.place(group.functional, group.space, *group.coordinates) for group in groups]
    masks = [usable(group, own) for group, own in zip(groups, placed, strict=True)]
    if strict and not any(mask.any() for mask in masks):
        raise KrigError(
            "There are no usable observations: all are missing, or lack coordinates or an error variance."
        )
    return placed, masks


def _systems(frame: Frame, squared_mean: float | None, groups: list[Group], *, strict: bool) -> list[Solved]:
    placed, masks = _masks(frame, groups, strict=strict)
    tables = [*masks, *(group.noise for group in groups)]
    if squared_mean is not None and np.isnan(squared_mean):  # Each slice then has its own.
        tables.append(np.arange(len(masks[0]))[:, None])
    shared = [(same, [mask[same[0]] for mask in masks]) for same in alike(tables)]
    return [
        Solved(frame, groups, placed, same, own, squared_mean)
        for same, own in shared
        if any(mask.any() for mask in own)
    ]


def _systems_in_task(
    frame: Frame, squared_mean: float | None, groups: list[Group], arrays: list[tuple[np.ndarray, ...]]
) -> list[Solved]:
    try:
        with one_thread():
            return _systems(frame, squared_mean, _filled(groups, arrays), strict=False)
    except KrigError as error:
        warn(f"{error} The result is NaN.")
        return []
