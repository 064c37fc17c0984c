"""The collocation of functionals as a method of prediction."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels.system import SamplePoints
from xkrig.prediction.collocation.drift import DriftColumns
from xkrig.prediction.collocation.fields import Field, PlacedFunctionals
from xkrig.prediction.collocation.local import LocalSolver
from xkrig.prediction.collocation.solver import Equations, FunctionalSolver, ObservedFunctionals, some_of
from xkrig.prediction.solvers import Deferred, Solver
from xkrig.prediction.solvers.biased import with_prior
from xkrig.prediction.solvers.method import Method, SolverFactory
from xkrig.prediction.solvers.neighborhoods import Neighborhood, Neighbors, read_neighbors

_AUTOMATIC_ALL, _AUTOMATIC_NEIGHBORS = 4000, 1000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Collocation(Method, SolverFactory):
    """The `Method` for any functionals, and its own `SolverFactory`. Sites are numbered through the `observed`."""

    field: Field
    columns: DriftColumns
    observed: tuple[ObservedFunctionals, ...]
    wanted: Functional
    variance: bool
    neighbors: str | Neighborhood
    remedy: str | None  # What to do if one system of all observations is too large.

    @property
    def size_remedy(self) -> str | None:
        return self.remedy

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        variances, shares = [], []
        for own in self.observed:
            known, variance = np.flatnonzero(own.placed.has_coordinates), np.zeros(own.placed.size)
            if known.size:
                variance[known] = self.field.own(own.placed.take(known))
            variances.append(variance + own.noise_variances())
            shares.append(self.columns.at(own.placed, np.empty((0, variance.size)))[0])
        return np.concatenate(variances), np.concatenate(shares)

    def solver_factory(self, sites: Sites, covariates: int, squared_mean: float | None = None) -> "Collocation":
        return self if squared_mean is None else self.with_squared_mean(squared_mean)

    def place(
        self, source: Space, coordinates: Sequence[np.ndarray], sub_cells: Iterable[Sequence[np.ndarray]] = ()
    ) -> PlacedFunctionals:
        return self.field.place(self.wanted, source, *coordinates)

    def at_sites(self, sites: Sites, indices: np.ndarray) -> PlacedFunctionals:
        (only,) = self.observed
        return only.placed.take(indices)

    def with_squared_mean(self, squared_mean: float) -> "Collocation":
        columns = dataclasses.replace(self.columns, trend=with_prior(self.columns.trend, squared_mean))
        return dataclasses.replace(self, columns=columns)

    def equations(self, known: SamplePoints, labels: np.ndarray) -> Equations:
        """The observations at the sites `labels`."""
        sets = Equations(self.field, some_of(self.observed, labels), known.noise, known.covariates, known.values)
        drift = [self.columns.at(own.placed, known.covariates[:, rows], own.bias) for own, rows in sets.spans()]
        return dataclasses.replace(sets, drift=np.hstack(drift))

    def solver(self, samples: SamplePoints, site_index: np.ndarray) -> Solver[PlacedFunctionals]:
        return Deferred(samples.values.shape[1], functools.partial(self._factorised, samples, site_index))

    def _factorised(self, known: SamplePoints, labels: np.ndarray) -> Solver[PlacedFunctionals]:
        equations, neighbors = self.equations(known, labels), self.neighbors
        if isinstance(neighbors, Neighborhood) and neighbors.max_samples < labels.size:
            return LocalSolver(equations, self.columns, self.variance, neighbors.max_samples)
        return FunctionalSolver(equations, self.columns, self.variance)


def read_count(given: Neighbors, observations: int, whole: str | None) -> str | Neighborhood:
    """`neighbors` as "all" or a plain count. `whole` is what, if anything, needs all observations at once."""
    neighbors = read_neighbors(given)
    if isinstance(neighbors, str):
        local = neighbors == "auto" and observations > _AUTOMATIC_ALL and whole is None
        return Neighborhood(_AUTOMATIC_NEIGHBORS) if local else "all"
    if whole is not None:
        raise KrigError(f'{whole} needs all observations at once. Leave neighbors="all".')
    if dataclasses.replace(neighbors, smooth=False) != Neighborhood(neighbors.max_samples):
        raise KrigError(
            "With functionals or correlated noise, a neighbourhood has no radius, sectors, ellipse or least size. "
            f"Give the count alone, as neighbors={neighbors.max_samples}."
        )
    return neighbors
