"""The collocation equations of a set of observed functionals, and their solver."""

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
    matrix: np.ndarray | None = None  # the noise covariance, if it was given as a matrix
    # The field of a noise model without its nugget, and the observations' places in that field's space.
    model: tuple[ModelField, PlacedFunctionals] | None = None
    bias: int | None = None  # the index of the set's unknown offset among the biases, if it has one

    def take(self, indices: np.ndarray) -> "ObservedFunctionals":
        """The observations at these indices, with their noise."""
        matrix = None if self.matrix is None else self.matrix[np.ix_(indices, indices)]
        model = None if self.model is None else (self.model[0], self.model[1].take(indices))
        return ObservedFunctionals(self.placed.take(indices), matrix, model, self.bias)

    def noise(self) -> np.ndarray | float:
        """The covariance matrix of the correlated noise, or 0 if there is none."""
        if self.model is not None:
            return self.model[0].covariance(self.model[1], self.model[1])
        return 0.0 if self.matrix is None else self.matrix

    def noise_variances(self) -> np.ndarray | float:
        """The diagonal of `noise`."""
        if self.model is not None:
            return float(self.model[0].terms.sills.sum())
        return 0.0 if self.matrix is None else np.diag(self.matrix)


@dataclasses.dataclass(frozen=True)
class Equations:
    """All that defines a collocation system. Its rows run through the sets of observations in order."""

    field: Field
    sets: Sequence[ObservedFunctionals]
    noise: np.ndarray  # (observation,): the variance of the white noise
    drift: np.ndarray  # (column, observation)
    values: np.ndarray  # (observation, slice)

    def spans(self) -> Iterator[tuple[ObservedFunctionals, slice]]:
        """Each set of observations, with the slice of the rows that it takes up."""
        return zip(self.sets, (slice(*span) for span in itertools.pairwise(_first_rows(self.sets))), strict=True)

    def take(self, indices: np.ndarray) -> "Equations":
        """The equations of the observations at these ascending indices."""
        sets = take_observations(self.sets, indices)
        return Equations(self.field, sets, self.noise[indices], self.drift[:, indices], self.values[indices])

    def matrix(self) -> np.ndarray:
        """The covariance matrix of the observations, with white and correlated noise."""
        matrix = np.empty((self.noise.size,) * 2)
        spans = list(self.spans())
        for position, (row_set, rows) in enumerate(spans):
            for column_set, columns in spans[:position]:
                matrix[rows, columns] = self.field.covariance(row_set.placed, column_set.placed)
                matrix[columns, rows] = matrix[rows, columns].T
            matrix[rows, rows] = self.field.covariance(row_set.placed, row_set.placed)
            matrix[rows, rows] += row_set.noise()
        matrix[np.diag_indices(self.noise.size)] += self.noise
        return matrix


def _first_rows(sets: Sequence[ObservedFunctionals]) -> np.ndarray:
    """The first row of each set, and then the total number of rows."""
    return np.cumsum([0, *(observed.placed.size for observed in sets)])


def take_observations(sets: Sequence[ObservedFunctionals], indices: np.ndarray) -> list[ObservedFunctionals]:
    """Select observations by ascending indices that run through all the sets. A set with none is left out."""
    starts = _first_rows(sets)
    parts = zip(sets, np.split(indices, np.searchsorted(indices, starts[1:-1])), starts, strict=False)
    return [observed.take(rows - start) for observed, rows, start in parts if rows.size]


class FunctionalSolver(Solver[PlacedFunctionals]):
    """The factorised system of some observations. Without `columns`, they have no drift."""

    def __init__(self, equations: Equations, columns: DriftColumns | None, variance: bool) -> None:
        self.equations = equations
        self.field = equations.field
        self.columns = columns
        self.variance = variance
        priors = (np.empty(0), np.empty(0, bool)) if columns is None else (columns.precisions, columns.droppable)
        self.system = FactorizedSystem(equations.matrix(), equations.drift, *priors)
        self.system.prepare_variances()
        self.duals = self.system.dual_weights(equations.values)

    def drift(self, targets: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The drift columns (column, target) at the targets."""
        return np.empty((0, targets.size)) if self.columns is None else self.columns.at(targets, covariates)

    def solve(self, targets: PlacedFunctionals, covariates: np.ndarray) -> Solution:
        size = targets.size
        batch_size = max(2_000_000 // self.system.size, 256)
        solution = nan_solution(len(self.duals), size, flags.REGULARIZED if self.system.jitter else flags.OK)
        for start in range(0, size, batch_size):
            batch = slice(start, start + batch_size)
            batch_targets = targets.take(batch)
            right_hand_sides = self.right_hand_sides(batch_targets, covariates[:, batch])
            solution.estimates[:, batch] = self.duals @ right_hand_sides[:, : batch_targets.size]
            if self.variance:
                prior_variances = np.pad(
                    self.field.variances(batch_targets), (0, right_hand_sides.shape[1] - batch_targets.size)
                )
                solution.variances[batch] = self.system.variances(right_hand_sides, prior_variances)[
                    : batch_targets.size
                ].clip(0)
            undetermined = self.system.undetermined(right_hand_sides[self.system.size :, : batch_targets.size])
            solution.flags[batch][undetermined] = flags.SINGULAR_DRIFT
        return without_undetermined(solution)

    def leave_out(self) -> Solution:
        folds = np.arange(self.system.size)
        return self.system.leave_out(self.equations.values, folds, self.equations.noise)

    def coefficients(self, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimate `combinations` (column, combination) of the drift's coefficients in each slice, with variances."""
        return self.system.drift_coefficients(self.equations.values, combinations)

    def solvable(self, targets: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """Whether each target has coordinates and covariates, and a drift that the observations determine."""
        is_located = targets.has_coordinates & np.isfinite(covariates).all(axis=0)
        return is_located & ~self.system.undetermined(self.drift(targets, covariates))

    def right_hand_sides(self, targets: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The right-hand sides [covariances; drift] of the targets, with columns padded to whole panels."""
        right_hand_sides = np.zeros((self.duals.shape[1], round_up(targets.size, PANEL)))
        covariances = [self.field.covariance(observed.placed, targets) for observed in self.equations.sets]
        np.concatenate([*covariances, self.drift(targets, covariates)], out=right_hand_sides[:, : targets.size])
        return right_hand_sides

    def error_covariance(self, targets: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The covariance matrix of the targets' errors, with NaN for targets that cannot be solved."""
        solvable = np.flatnonzero(self.solvable(targets, covariates))
        out = np.full((targets.size, targets.size), np.nan)
        if solvable.size:
            solvable_targets = targets.take(solvable)
            right_hand_sides = self.right_hand_sides(solvable_targets, covariates[:, solvable])[:, : solvable.size]
            errors = self.system.error_covariance(
                right_hand_sides, self.field.covariance(solvable_targets, solvable_targets)
            )
            np.fill_diagonal(errors, np.diag(errors).clip(0))
            out[np.ix_(solvable, solvable)] = (errors + errors.T) / 2
        return out

    @functools.cached_property
    def innovations(self) -> np.ndarray:
        """The first slice's values less the fitted drift, whitened."""
        whitened = self.system.whitener @ self.equations.values[:, 0]
        return whitened - self.system.drift_basis.T @ (self.system.drift_basis @ whitened)


def without_undetermined(solution: Solution) -> Solution:
    """Set the solution to NaN where the observations cannot determine the drift, and warn of that."""
    if (undetermined := solution.flags == flags.SINGULAR_DRIFT).any():
        warn(
            "The observations cannot fix the mean or the trend, so targets are NaN. "
            "Give more values, spread over the area, or a known mean or a simpler drift."
        )
        solution.estimates[:, undetermined] = solution.variances[undetermined] = np.nan
    return solution
