"""The one system that observed functionals make."""

import dataclasses
import functools
from typing import Any

import numpy as np

from xkrig import functionals
from xkrig.data.inputs.arrays import Arrays, check_numbers
from xkrig.data.inputs.repeats import group_equal_rows
from xkrig.errors import KrigError, warn
from xkrig.geometry.space import Space
from xkrig.kernels.blas import one_thread
from xkrig.kernels.dense import System
from xkrig.kernels.lanes import padded
from xkrig.kernels.product import PANEL
from xkrig.kernels.system import Trend
from xkrig.prediction.collocation.fields import Field, ModelField, PlacedFunctionals
from xkrig.prediction.solvers.system import NEGATIVE_SQUARED_MEAN
from xkrig.prediction.stages.evaluate import ILL_CONDITIONED


@dataclasses.dataclass(frozen=True)
class ObservedArrays:
    """`Observations` as plain arrays, in the functional's unit, less any known mean."""

    functional: Any
    space: Space
    coordinates: tuple[np.ndarray, ...]
    values: np.ndarray  # (slice, place)
    noise: np.ndarray  # (slice or 1, place)
    covariates: np.ndarray  # (covariate, place)
    correlated: Any  # a matrix, the `ModelField` of the noise, or None


@dataclasses.dataclass(frozen=True)
class FieldWithDrift:
    """What the observations and the targets share: the field, and its drift measured from an origin."""

    field: Field
    trend: Trend
    origin: np.ndarray
    step: float
    plain_drift: bool = False  # The drift is of the observed quantity itself, not of a field behind it.

    def drift(self, placed: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The drift columns (column, functional)."""
        placed = dataclasses.replace(placed, slopes=None) if self.plain_drift else placed
        return placed.drift(self.trend, self.origin, self.step, covariates)


class FunctionalSolver:
    """The factorised system of the observations that some slices share."""

    def __init__(
        self,
        frame: FieldWithDrift,
        groups: list[ObservedArrays],
        placed: list[PlacedFunctionals],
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

    def sides(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """[covariances; drift] of the targets, padded to whole panels."""
        sides = np.zeros((self.duals.shape[1], padded(wanted.size, PANEL)))
        parts = [self.frame.field.between(own, wanted) for own in self.placed]
        np.concatenate([*parts, self.frame.drift(wanted, covariates)], out=sides[:, : wanted.size])
        return sides

    def solve(self, wanted: PlacedFunctionals, covariates: np.ndarray, variance: bool = True) -> np.ndarray:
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

    def error_covariance(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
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


def _add_noise(block: np.ndarray, group: ObservedArrays, mask: np.ndarray, layer: int) -> None:
    white = group.noise[min(layer, len(group.noise) - 1), mask]
    if isinstance(group.correlated, ModelField):  # Its nugget is white too, even between repeats.
        field = dataclasses.replace(group.correlated, terms=group.correlated.terms.without_nugget())
        places = field.place(functionals.Value(), group.space, *group.coordinates).take(mask)
        block += field.between(places, places)
        white = white + group.correlated.terms.sills[-1, 0, 0]
    elif group.correlated is not None:
        block += group.correlated[np.ix_(mask, mask)]
    block[np.diag_indices(len(block))] += white


def _usable(group: ObservedArrays, placed: PlacedFunctionals) -> np.ndarray:
    """Which of a group's values (slice, place) can be used."""
    check_numbers(Arrays(group.values[None], group.noise[None], group.covariates), ["An observation"])
    known = placed.known & np.isfinite(group.covariates).all(axis=0)
    if isinstance(group.correlated, np.ndarray):
        known &= ~np.isnan(np.diag(group.correlated))
    return ~np.isnan(group.values) & ~np.isnan(group.noise) & known


def filled(groups: list[ObservedArrays], arrays: list[tuple[np.ndarray, ...]]) -> list[ObservedArrays]:
    """The groups with their values, noise and covariates replaced."""
    return [
        dataclasses.replace(group, values=v, noise=n, covariates=c)
        for group, (v, n, c) in zip(groups, arrays, strict=True)
    ]


def usable_parts(
    frame: FieldWithDrift, groups: list[ObservedArrays], *, strict: bool
) -> tuple[list[PlacedFunctionals], list[np.ndarray]]:
    """Each group's functionals, and which of its values can be used. If `strict`, some must."""
    placed = [frame.field.place(group.functional, group.space, *group.coordinates) for group in groups]
    masks = [_usable(group, own) for group, own in zip(groups, placed, strict=True)]
    if strict and not any(mask.any() for mask in masks):
        raise KrigError("There are no usable observations: all are missing, or lack coordinates or an error variance.")
    return placed, masks


def make_systems(
    frame: FieldWithDrift, squared_mean: float | None, groups: list[ObservedArrays], *, strict: bool
) -> list[FunctionalSolver]:
    """One system for each pattern of gaps and noise."""
    placed, masks = usable_parts(frame, groups, strict=strict)
    tables = [*masks, *(group.noise for group in groups)]
    if squared_mean is not None and np.isnan(squared_mean):  # Each slice then has its own.
        tables.append(np.arange(len(masks[0]))[:, None])
    shared = [(same, [mask[same[0]] for mask in masks]) for same in group_equal_rows(tables)]
    return [
        FunctionalSolver(frame, groups, placed, same, own, squared_mean)
        for same, own in shared
        if any(mask.any() for mask in own)
    ]


def systems_in_task(
    frame: FieldWithDrift,
    squared_mean: float | None,
    groups: list[ObservedArrays],
    arrays: list[tuple[np.ndarray, ...]],
) -> list[FunctionalSolver]:
    """`make_systems`, where a fault gives a warning and no system."""
    try:
        with one_thread():
            return make_systems(frame, squared_mean, filled(groups, arrays), strict=False)
    except KrigError as error:
        warn(f"{error} The result is NaN.")
        return []
