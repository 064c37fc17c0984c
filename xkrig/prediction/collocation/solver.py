"""The collocation of functionals as a method of prediction, and the one system that its observations make."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from xkrig.data.inputs.arrays import Arrays
from xkrig.errors import warn
from xkrig.functionals import Functional
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels import flags
from xkrig.kernels.dense import System
from xkrig.kernels.lanes import padded
from xkrig.kernels.product import PANEL
from xkrig.kernels.system import SamplePoints, Solution, Trend, unsolved
from xkrig.prediction.collocation.fields import Field, ModelField, PlacedFunctionals
from xkrig.prediction.solvers import Deferred, Solver
from xkrig.prediction.solvers.groups import Pattern
from xkrig.prediction.solvers.system import with_prior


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


@dataclasses.dataclass(frozen=True)
class ObservedFunctionals:
    """One set of observations at their places, with their correlated noise."""

    placed: PlacedFunctionals
    matrix: np.ndarray | None = None
    model: tuple[ModelField, PlacedFunctionals] | None = None  # without its nugget, and the places in its space

    def take(self, which: np.ndarray) -> "ObservedFunctionals":
        """Some of them."""
        matrix = None if self.matrix is None else self.matrix[np.ix_(which, which)]
        model = None if self.model is None else (self.model[0], self.model[1].take(which))
        return ObservedFunctionals(self.placed.take(which), matrix, model)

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Collocation:
    """The `Method` for any functionals, and its own `SolverFactory`. Sites are numbered through the `observed`."""

    random: FieldWithDrift
    observed: tuple[ObservedFunctionals, ...]
    wanted: Functional
    variance: bool
    size_remedy: str | None

    neighbors = "all"
    terms = None  # The model was checked against the places of all functionals.
    all_noisy = constant = False

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        variances, shares = [], []
        for own in self.observed:
            known, variance = np.flatnonzero(own.placed.known), np.zeros(own.placed.size)
            if known.size:
                variance[known] = self.random.field.own(own.placed.take(known))
            variances.append(variance + own.noise_variances())
            shares.append(self.random.drift(own.placed, np.empty((0, variance.size)))[0])
        return np.concatenate(variances), np.concatenate(shares)

    def among(self, sites: Sites, covariates: int) -> "Collocation":
        return self

    def place(
        self, source: Space, coordinates: Sequence[np.ndarray], sub_cells: Iterable[Sequence[np.ndarray]] = ()
    ) -> PlacedFunctionals:
        return self.random.field.place(self.wanted, source, *coordinates)

    def with_squared_mean(self, squared_mean: float) -> "Collocation":
        random = dataclasses.replace(self.random, trend=with_prior(self.random.trend, squared_mean))
        return dataclasses.replace(self, random=random)

    def solver(self, known: SamplePoints, labels: np.ndarray) -> Solver[PlacedFunctionals]:
        return Deferred(known.values.shape[1], functools.partial(FunctionalSolver, self, known, labels))

    def shared(self, sites: Sites, arrays: Arrays, patterns: list[Pattern]) -> None:
        return None


class FunctionalSolver(Solver[PlacedFunctionals]):
    """The factorised system of the observations at the sites `labels`."""

    def __init__(self, method: Collocation, known: SamplePoints, labels: np.ndarray) -> None:
        self.random, self.values, self.variance = method.random, known.values, method.variance
        starts = np.cumsum([0, *(own.placed.size for own in method.observed)])
        spans = [slice(*span) for span in itertools.pairwise(np.searchsorted(labels, starts))]
        used = [
            (own.take(labels[rows] - start), rows)
            for own, rows, start in zip(method.observed, spans, starts, strict=False)
            if rows.stop > rows.start
        ]
        self.placed, matrix = [own.placed for own, _ in used], np.empty((labels.size, labels.size))
        for position, (own, rows) in enumerate(used):
            for other, columns in used[:position]:
                matrix[rows, columns] = self.random.field.between(own.placed, other.placed)
                matrix[columns, rows] = matrix[rows, columns].T
            matrix[rows, rows] = self.random.field.between(own.placed, own.placed)
            matrix[rows, rows] += own.noise()
        matrix[np.diag_indices(labels.size)] += known.noise
        drift = np.concatenate([self.random.drift(own.placed, known.covariates[:, rows]) for own, rows in used], axis=1)
        self.system = System(matrix, drift, self.random.trend.precisions, self.random.trend.droppable)
        self.system.prepare()
        self.duals = self.system.duals(self.values)

    def solve(self, targets: PlacedFunctionals, covariates: np.ndarray) -> Solution:
        size, batch = targets.size, max(2_000_000 // self.system.size, 256)
        solution = unsolved(len(self.duals), size, flags.REGULARISED if self.system.jitter else flags.OK)
        for start in range(0, size, batch):
            part = slice(start, start + batch)
            some = targets.take(part)
            sides = self.sides(some, covariates[:, part])
            solution.estimates[:, part] = self.duals @ sides[:, : some.size]
            if self.variance:
                own = np.pad(self.random.field.own(some), (0, sides.shape[1] - some.size))
                solution.variances[part] = self.system.variances(sides, own)[: some.size].clip(0)
            solution.flags[part][self.system.undetermined(sides[self.system.size :, : some.size])] = (
                flags.SINGULAR_DRIFT
            )
        if (lost := solution.flags == flags.SINGULAR_DRIFT).any():
            warn(
                "The observations cannot fix the mean or the trend, so targets are NaN. "
                "Give mean=, a simpler drift, or more values."
            )
            solution.estimates[:, lost] = solution.variances[lost] = np.nan
        return solution

    def solvable(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The targets that have a place, and a drift that the observations fix."""
        known = wanted.known & np.isfinite(covariates).all(axis=0)
        return known & ~self.system.undetermined(self.random.drift(wanted, covariates))

    def sides(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """[covariances; drift] of the targets, padded to whole panels."""
        sides = np.zeros((self.duals.shape[1], padded(wanted.size, PANEL)))
        parts = [self.random.field.between(own, wanted) for own in self.placed]
        np.concatenate([*parts, self.random.drift(wanted, covariates)], out=sides[:, : wanted.size])
        return sides

    def error_covariance(self, wanted: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """The covariance matrix of the errors."""
        possible = np.flatnonzero(self.solvable(wanted, covariates))
        out, some = np.full((wanted.size, wanted.size), np.nan), wanted.take(possible)
        if possible.size:
            sides = self.sides(some, covariates[:, possible])[:, : possible.size]
            explained, misfit = (self.system.whiten @ sides[: self.system.size], self.system.drift_misfit @ sides)
            errors = self.random.field.between(some, some) - explained.T @ explained + misfit.T @ misfit
            np.fill_diagonal(errors, np.diag(errors).clip(0))
            out[np.ix_(possible, possible)] = (errors + errors.T) / 2
        return out

    @functools.cached_property
    def innovations(self) -> np.ndarray:
        """The first slice's values less the fitted drift, whitened."""
        whitened = self.system.whiten @ self.values[:, 0]
        return whitened - self.system.basis.T @ (self.system.basis @ whitened)
