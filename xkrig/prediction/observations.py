"""Observed functionals with their noise, and the one system that they make."""

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.data.repeats import alike
from xkrig.data.samples import Arrays, check_numbers
from xkrig.data.space import Space
from xkrig.errors import KrigError, warn
from xkrig.kernels.blas import one_thread
from xkrig.kernels.dense import System
from xkrig.kernels.lanes import padded
from xkrig.kernels.product import PANEL
from xkrig.kernels.system import Trend
from xkrig.prediction.chunks import ILL_CONDITIONED
from xkrig.prediction.propagation import Field, ModelField, Placed
from xkrig.prediction.recipe import NEGATIVE_SQUARED_MEAN


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """One kind of observation, for `collocate`.

    Args:
        da: The values at their places. Those of a `Combination` need no coordinates, and follow its rows.
        functional: What was observed, from `xkrig.functionals`. The default is the field's value.
        error_variance: White noise: a number, an array, or a coordinate's name.
        error_covariance: Correlated noise: a matrix over all the places, or a `Model`. It adds to the white.
    """

    da: xr.DataArray
    functional: Any = None
    error_variance: Any = None
    error_covariance: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.da, xr.DataArray):
            raise KrigError(f"Observations take a DataArray, not a {type(self.da).__name__}. Select one variable.")
        object.__setattr__(self, "functional", read_functional(self.functional))


def read_functional(functional: Any) -> Any:
    """The argument, with `Value()` for None."""
    if not isinstance(functional, functionals._Functional | None):
        raise KrigError(
            "functional must be one from xkrig.functionals, such as Derivative(90) or GeoidHeight(), but is "
            f"{functional!r}."
        )
    return functional or functionals.Value()


def read_matrix(matrix: Any, size: int) -> np.ndarray:
    """A noise covariance matrix, checked."""
    array = np.asarray(matrix)
    if array.dtype.kind not in "fiu" or array.size != size**2 or array.ndim % 2 or array.ndim == 0:
        raise KrigError(
            f"error_covariance must be a Model or a {size} x {size} matrix, but has the shape {array.shape}. "
            "For white noise use error_variance."
        )
    array = array.reshape(size, size).astype(float)
    known = np.flatnonzero(~np.isnan(np.diag(array)))
    part = array[np.ix_(known, known)]
    scale = np.sqrt(np.abs(np.diag(part))) + 1e-150
    part = part / np.outer(scale, scale)
    try:
        if not np.abs(part - part.T).max(initial=0) <= 1e-8:
            raise np.linalg.LinAlgError
        np.linalg.cholesky(part + 1e-8 * np.eye(known.size))
    except np.linalg.LinAlgError:
        raise KrigError(
            "error_covariance must be finite, symmetric and positive semidefinite. Check how it was made."
        ) from None
    return array


@dataclasses.dataclass(frozen=True)
class Group:
    """`Observations` as plain arrays, in the functional's unit, less any known mean."""

    functional: Any
    space: Space
    coordinates: tuple[np.ndarray, ...]
    values: np.ndarray  # (slice, place)
    noise: np.ndarray  # (slice or 1, place)
    covariates: np.ndarray  # (covariate, place)
    correlated: Any  # a matrix, the `ModelField` of the noise, or None


@dataclasses.dataclass(frozen=True)
class Frame:
    """What the observations and the targets share: the field, and its drift measured from an origin."""

    field: Field
    trend: Trend
    origin: np.ndarray
    step: float
    plain_drift: bool = False  # The drift is of the observed quantity itself, not of a field behind it.

    def drift(self, placed: Placed, covariates: np.ndarray) -> np.ndarray:
        """The drift columns (column, functional)."""
        placed = dataclasses.replace(placed, slopes=None) if self.plain_drift else placed
        return placed.drift(self.trend, self.origin, self.step, covariates)


class Solved:
    """The factorised system of the observations that some slices share."""

    def __init__(
        self,
        frame: Frame,
        groups: list[Group],
        placed: list[Placed],
        slices: np.ndarray,
        masks: list[np.ndarray],
        squared_mean: float | None,
    ) -> None:
        used = [
            (group, own.take(mask), mask) for group, own, mask in zip(groups, placed, masks, strict=True) if mask.any()
        ]
        self.frame, self.slices, self.placed = frame, slices, [own for _, own, _ in used]
        self.values = np.concatenate([group.values[np.ix_(slices, mask)].T for group, _, mask in used])
        stops = np.cumsum([0] + [own.size for own in self.placed])
        matrix = np.empty((stops[-1], stops[-1]))
        for a, (group, own, mask) in enumerate(used):
            rows = slice(stops[a], stops[a + 1])
            for b in range(a + 1):
                matrix[rows, stops[b] : stops[b + 1]] = frame.field.between(own, self.placed[b])
                if b < a:
                    matrix[stops[b] : stops[b + 1], rows] = matrix[rows, stops[b] : stops[b + 1]].T
            _add_noise(matrix[rows, rows], group, mask, slices[0])
        drift = np.concatenate([frame.drift(own, group.covariates[:, mask]) for group, own, mask in used], axis=1)
        precisions, droppable = frame.trend.precisions, frame.trend.droppable
        if squared_mean is not None:
            if np.isnan(squared_mean):  # Dermanis's (21), for any functionals.
                squared_mean = float((self.values[:, 0] ** 2 - np.diag(matrix)).sum() / max((drift**2).sum(), 1e-300))
                if squared_mean < 0:
                    warn(NEGATIVE_SQUARED_MEAN)
            precisions = np.array([1 / max(squared_mean, 1e-100 * matrix.diagonal().min())])
        self.system = System(matrix, drift, precisions, droppable)
        if self.system.jitter:
            warn(ILL_CONDITIONED)
        self.system.prepare()
        self.duals = self.system.duals(self.values)

    def sides(self, wanted: Placed, covariates: np.ndarray) -> np.ndarray:
        """[covariances; drift] of the targets, padded to whole panels."""
        sides = np.zeros((self.duals.shape[1], padded(wanted.size, PANEL)))
        parts = [self.frame.field.between(own, wanted) for own in self.placed]
        np.concatenate([*parts, self.frame.drift(wanted, covariates)], out=sides[:, : wanted.size])
        return sides

    def solve(self, wanted: Placed, covariates: np.ndarray, variance: bool = True) -> np.ndarray:
        """Estimates and variances (2, slice, target); NaN where a target lacks a place or the drift is not fixed."""
        out = np.full((2, self.slices.size, wanted.size), np.nan)
        possible = np.flatnonzero(wanted.known & np.isfinite(covariates).all(axis=0))
        batch = max(2_000_000 // self.system.size, 256)
        for part in (possible[start : start + batch] for start in range(0, possible.size, batch)):
            some = wanted.take(part)
            sides = self.sides(some, covariates[:, part])
            out[0][:, part] = self.duals @ sides[:, : part.size]
            if variance:
                own = np.pad(self.frame.field.own(some), (0, sides.shape[1] - part.size))
                out[1][:, part] = self.system.variances(sides, own)[: part.size].clip(0)
            if (lost := self.system.undetermined(sides[self.system.size :, : part.size])).any():
                warn(
                    "The observations cannot fix the mean or the trend, so targets are NaN. "
                    "Give mean=, a simpler drift, or more values."
                )
                out[..., part[lost]] = np.nan
        return out

    def error_covariance(self, wanted: Placed, covariates: np.ndarray) -> np.ndarray:
        """The covariance matrix of the errors."""
        possible = np.flatnonzero(~np.isnan(self.solve(wanted, covariates, False)[0, 0]))
        out, some = np.full((wanted.size, wanted.size), np.nan), wanted.take(possible)
        if possible.size:
            sides = self.sides(some, covariates[:, possible])[:, : possible.size]
            explained, misfit = (self.system.whiten @ sides[: self.system.size], self.system.drift_misfit @ sides)
            errors = self.frame.field.between(some, some) - explained.T @ explained + misfit.T @ misfit
            np.fill_diagonal(errors, np.diag(errors).clip(0))
            out[np.ix_(possible, possible)] = (errors + errors.T) / 2
        return out

    @functools.cached_property
    def innovations(self) -> np.ndarray:
        """The first slice's values less the fitted drift, whitened."""
        whitened = self.system.whiten @ self.values[:, 0]
        return whitened - self.system.basis.T @ (self.system.basis @ whitened)


def _add_noise(block: np.ndarray, group: Group, mask: np.ndarray, layer: int) -> None:
    white = group.noise[min(layer, len(group.noise) - 1), mask]
    if isinstance(group.correlated, ModelField):  # Its nugget is white too, even between repeats.
        field = dataclasses.replace(group.correlated, terms=group.correlated.terms.without_nugget())
        places = field.place(functionals.Value(), group.space, *group.coordinates).take(mask)
        block += field.between(places, places)
        white = white + group.correlated.terms.sills[-1, 0, 0]
    elif group.correlated is not None:
        block += group.correlated[np.ix_(mask, mask)]
    block[np.diag_indices(len(block))] += white


def _usable(group: Group, placed: Placed) -> np.ndarray:
    """Which of a group's values (slice, place) can be used."""
    check_numbers(Arrays(group.values[None], group.noise[None], group.covariates), ["An observation"])
    known = placed.known & np.isfinite(group.covariates).all(axis=0)
    if isinstance(group.correlated, np.ndarray):
        known &= ~np.isnan(np.diag(group.correlated))
    return ~np.isnan(group.values) & ~np.isnan(group.noise) & known


def filled(groups: list[Group], arrays: list[tuple[np.ndarray, ...]]) -> list[Group]:
    """The groups with their values, noise and covariates replaced."""
    return [
        dataclasses.replace(group, values=v, noise=n, covariates=c)
        for group, (v, n, c) in zip(groups, arrays, strict=True)
    ]


def usable_parts(frame: Frame, groups: list[Group], *, strict: bool) -> tuple[list[Placed], list[np.ndarray]]:
    """Each group's functionals, and which of its values can be used. If `strict`, some must."""
    placed = [frame.field.place(group.functional, group.space, *group.coordinates) for group in groups]
    masks = [_usable(group, own) for group, own in zip(groups, placed, strict=True)]
    if strict and not any(mask.any() for mask in masks):
        raise KrigError("There are no usable observations: all are missing, or lack coordinates or an error variance.")
    return placed, masks


def make_systems(frame: Frame, squared_mean: float | None, groups: list[Group], *, strict: bool) -> list[Solved]:
    """One system for each pattern of gaps and noise."""
    placed, masks = usable_parts(frame, groups, strict=strict)
    tables = [*masks, *(group.noise for group in groups)]
    if squared_mean is not None and np.isnan(squared_mean):  # Each slice then has its own.
        tables.append(np.arange(len(masks[0]))[:, None])
    shared = [(same, [mask[same[0]] for mask in masks]) for same in alike(tables)]
    return [
        Solved(frame, groups, placed, same, own, squared_mean)
        for same, own in shared
        if any(mask.any() for mask in own)
    ]


def systems_in_task(
    frame: Frame, squared_mean: float | None, groups: list[Group], arrays: list[tuple[np.ndarray, ...]]
) -> list[Solved]:
    """`make_systems`, where a fault gives a warning and no system."""
    try:
        with one_thread():
            return make_systems(frame, squared_mean, filled(groups, arrays), strict=False)
    except KrigError as error:
        warn(f"{error} The result is NaN.")
        return []
