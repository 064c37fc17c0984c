"""Observed functionals, and the one system that they make."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from xkrig.errors import warn
from xkrig.kernels import flags
from xkrig.kernels.dense import FactorizedSystem
from xkrig.kernels.lanes import round_up
from xkrig.kernels.matmul import PANEL
from xkrig.kernels.system import Solution, nan_solution
from xkrig.prediction.collocation.drift import DriftColumns
from xkrig.prediction.collocation.fields import Field, ModelField, PlacedFunctionals
from xkrig.prediction.solvers import Solver


@dataclasses.dataclass(frozen=True)
class ObservedFunctionals:
    """One set of observations at their places, with their correlated noise."""

    placed: PlacedFunctionals
    matrix: np.ndarray | None = None
    model: tuple[ModelField, PlacedFunctionals] | None = None  # without its nugget, and the places in its space
    bias: int | None = None  # The number of its own unknown offset.

    def take(self, which: np.ndarray) -> "ObservedFunctionals":
        """Some of them."""
        matrix = None if self.matrix is None else self.matrix[np.ix_(which, which)]
        model = None if self.model is None else (self.model[0], self.model[1].take(which))
        return ObservedFunctionals(self.placed.take(which), matrix, model, self.bias)

    def noise(self) -> np.ndarray | float:
        """The covariance of the correlated noise."""
        if self.model is not None:
            return self.model[0].between(self.model[1], self.model[1])
        return 0.0 if self.matrix is None else self.matrix

    def noise_variances(self) -> np.ndarray | float:
        """The diagonal of `noise`."""
        if self.model is not None:
            return float(self.model[0].terms.sills.sum())
        return 0.0 if self.matrix is None else np.diag(self.matrix)


@dataclasses.dataclass(frozen=True)
class Equations:
    """Sets of observations, one after the other."""

    field: Field
    sets: Sequence[ObservedFunctionals]
    noise: np.ndarray  # white
    drift: np.ndarray  # (column, observation)
    values: np.ndarray  # (observation, slice)

    def spans(self) -> Iterator[tuple[ObservedFunctionals, slice]]:
        """Each set, with its rows."""
        return zip(self.sets, (slice(*span) for span in itertools.pairwise(_starts(self.sets))), strict=True)

    def take(self, which: np.ndarray) -> "Equations":
        """Some of them, by numbers that rise."""
        own = self.noise[which], self.drift[:, which], self.values[which]
        return Equations(self.field, some_of(self.sets, which), *own)

    def matrix(self) -> np.ndarray:
        """Their covariance, with all noise."""
        matrix, spans = np.empty((self.noise.size,) * 2), list(self.spans())
        for position, (own, rows) in enumerate(spans):
            for other, columns in spans[:position]:
                matrix[rows, columns] = self.field.between(own.placed, other.placed)
                matrix[columns, rows] = matrix[rows, columns].T
            matrix[rows, rows] = self.field.between(own.placed, own.placed)
            matrix[rows, rows] += own.noise()
        matrix[np.diag_indices(self.noise.size)] += self.noise
        return matrix


def _starts(sets: Sequence[ObservedFunctionals]) -> np.ndarray:
    return np.cumsum([0, *(own.placed.size for own in sets)])


def some_of(sets: Sequence[ObservedFunctionals], which: np.ndarray) -> list[ObservedFunctionals]:
    """The observations with these rising numbers, which run through the sets. A set with none is left out."""
    starts = _starts(sets)
    parts = zip(sets, np.split(which, np.searchsorted(which, starts[1:-1])), starts, strict=False)
    return [own.take(part - start) for own, part, start in parts if part.size]


class FunctionalSolver(Solver[PlacedFunctionals]):
    """The factorised system of some observations. Without `columns`, they have no drift."""

    def __init__(self, equations: Equations, columns: DriftColumns | None, variance: bool) -> None:
        self.equations, self.field, self.columns, self.variance = equations, equations.field, columns, variance
        priors = (np.empty(0), np.empty(0, bool)) if columns is None else (columns.precisions, columns.droppable)
        self.system = FactorizedSystem(equations.matrix(), equations.drift, *priors)
        self.system.prepare_variances()
        self.duals = self.system.dual_weights(equations.values)

    def drift(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The drift columns of targets."""
        return np.empty((0, wanted.size)) if self.columns is None else self.columns.at(wanted, covariates)

    def solve(self, targets: PlacedFunctionals, covariates: np.ndarray) -> Solution:
        size, batch = targets.size, max(2_000_000 // self.system.size, 256)
        solution = nan_solution(len(self.duals), size, flags.REGULARIZED if self.system.jitter else flags.OK)
        for start in range(0, size, batch):
            part = slice(start, start + batch)
            some = targets.take(part)
            sides = self.sides(some, covariates[:, part])
            solution.estimates[:, part] = self.duals @ sides[:, : some.size]
            if self.variance:
                own = np.pad(self.field.own(some), (0, sides.shape[1] - some.size))
                solution.variances[part] = self.system.variances(sides, own)[: some.size].clip(0)
            solution.flags[part][self.system.undetermined(sides[self.system.size :, : some.size])] = (
                flags.SINGULAR_DRIFT
            )
        return without_undetermined(solution)

    def leave_out(self) -> Solution:
        singles = np.arange(self.system.size)
        return self.system.leave_out(self.equations.values, singles, self.equations.noise)

    def coefficients(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mixes (column, mix) of the drift's coefficients, for each slice; and their variances."""
        return self.system.drift_coefficients(self.equations.values, parts)

    def solvable(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The targets that have a place, and a drift that the observations fix."""
        known = wanted.has_coordinates & np.isfinite(covariates).all(axis=0)
        return known & ~self.system.undetermined(self.drift(wanted, covariates))

    def sides(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """[covariances; drift] of the targets, padded to whole panels."""
        sides = np.zeros((self.duals.shape[1], round_up(wanted.size, PANEL)))
        parts = [self.field.between(own.placed, wanted) for own in self.equations.sets]
        np.concatenate([*parts, self.drift(wanted, covariates)], out=sides[:, : wanted.size])
        return sides

    def error_covariance(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The covariance matrix of the errors."""
        possible = np.flatnonzero(self.solvable(wanted, covariates))
        out, some = np.full((wanted.size, wanted.size), np.nan), wanted.take(possible)
        if possible.size:
            sides = self.sides(some, covariates[:, possible])[:, : possible.size]
            errors = self.system.error_covariance(sides, self.field.between(some, some))
            np.fill_diagonal(errors, np.diag(errors).clip(0))
            out[np.ix_(possible, possible)] = (errors + errors.T) / 2
        return out

    @functools.cached_property
    def innovations(self) -> np.ndarray:
        """The first slice's values less the fitted drift, whitened."""
        whitened = self.system.whitener @ self.equations.values[:, 0]
        return whitened - self.system.drift_basis.T @ (self.system.drift_basis @ whitened)


def without_undetermined(solution: Solution) -> Solution:
    """NaN, and a warning, where the observations cannot fix the drift."""
    if (lost := solution.flags == flags.SINGULAR_DRIFT).any():
        warn(
            "The observations cannot fix the mean or the trend, so targets are NaN. "
            "Give more values, spread over the area, or a known mean or a simpler drift."
        )
        solution.estimates[:, lost] = solution.variances[lost] = np.nan
    return solution
