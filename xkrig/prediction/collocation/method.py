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
from xkrig.prediction.collocation.solver import Equations, FunctionalSolver, ObservedFunctionals, take_observations
from xkrig.prediction.solvers import Deferred, Solver
from xkrig.prediction.solvers.biased import with_prior
from xkrig.prediction.solvers.method import Method, SolverFactory
from xkrig.prediction.solvers.neighborhoods import Neighborhood, Neighbors, read_neighbors

_MAX_AUTOMATIC_GLOBAL = 4000  # With neighbors="auto", up to so many observations make one system.
_AUTOMATIC_NEIGHBORS = 1000  # Beyond that, each tile's system has so many.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Collocation(Method, SolverFactory):
    """The `Method` for any functionals, which is also its `SolverFactory`.

    Site indices run through the sets in `observed`, in order.
    """

    field: Field
    columns: DriftColumns
    observed: tuple[ObservedFunctionals, ...]
    target_functional: Functional
    variance: bool
    neighbors: str | Neighborhood
    remedy: str | None  # the advice to give if one system of all observations is too large

    @property
    def size_remedy(self) -> str | None:
        return self.remedy

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's prior variance with its correlated noise, and its value in the first drift column."""
        variances, mean_responses = [], []
        for observed in self.observed:
            located = np.flatnonzero(observed.placed.has_coordinates)
            variance = np.zeros(observed.placed.size)
            if located.size:
                variance[located] = self.field.variances(observed.placed.take(located))
            variances.append(variance + observed.noise_variances())
            mean_responses.append(self.columns.at(observed.placed, np.empty((0, variance.size)))[0])
        return np.concatenate(variances), np.concatenate(mean_responses)

    def solver_factory(self, sites: Sites, covariates: int, squared_mean: float | None = None) -> "Collocation":
        return self if squared_mean is None else self.with_squared_mean(squared_mean)

    def place(
        self, source: Space, coordinates: Sequence[np.ndarray], sub_cells: Iterable[Sequence[np.ndarray]] = ()
    ) -> PlacedFunctionals:
        return self.field.place(self.target_functional, source, *coordinates)

    def at_sites(self, sites: Sites, indices: np.ndarray) -> PlacedFunctionals:
        (observed,) = self.observed
        return observed.placed.take(indices)

    def with_squared_mean(self, squared_mean: float) -> "Collocation":
        """The method of the biased predictor, whose prior on the mean has this second moment."""
        columns = dataclasses.replace(self.columns, trend=with_prior(self.columns.trend, squared_mean))
        return dataclasses.replace(self, columns=columns)

    def equations(self, samples: SamplePoints, site_index: np.ndarray) -> Equations:
        """The equations of the `samples`, which are the observations at `site_index`."""
        equations = Equations(
            self.field, take_observations(self.observed, site_index), samples.noise, samples.covariates, samples.values
        )
        drift = [
            self.columns.at(observed.placed, samples.covariates[:, rows], observed.bias)
            for observed, rows in equations.spans()
        ]
        return dataclasses.replace(equations, drift=np.hstack(drift))

    def solver(self, samples: SamplePoints, site_index: np.ndarray) -> Solver[PlacedFunctionals]:
        return Deferred(samples.values.shape[1], functools.partial(self._factorize, samples, site_index))

    def _factorize(self, samples: SamplePoints, site_index: np.ndarray) -> Solver[PlacedFunctionals]:
        """Build the solver: tile by tile if the neighbourhood is smaller than the samples, or else one system."""
        equations, neighbors = self.equations(samples, site_index), self.neighbors
        if isinstance(neighbors, Neighborhood) and neighbors.max_samples < site_index.size:
            return LocalSolver(equations, self.columns, self.variance, neighbors.max_samples)
        return FunctionalSolver(equations, self.columns, self.variance)


def read_neighbor_count(argument: Neighbors, observation_count: int, global_feature: str | None) -> str | Neighborhood:
    """Parse `neighbors` as "all" or a neighbourhood that is a plain count.

    `global_feature` names any requested feature that needs all observations in one system.
    """
    neighbors = read_neighbors(argument)
    if isinstance(neighbors, str):
        is_local = neighbors == "auto" and observation_count > _MAX_AUTOMATIC_GLOBAL and global_feature is None
        return Neighborhood(_AUTOMATIC_NEIGHBORS) if is_local else "all"
    if global_feature is not None:
        raise KrigError(f'{global_feature} needs all observations at once. Leave neighbors="all".')
    if dataclasses.replace(neighbors, smooth=False) != Neighborhood(neighbors.max_samples):
        raise KrigError(
            "With functionals or correlated noise, a neighbourhood has no radius, sectors, ellipse or least size. "
            f"Give the count alone, as neighbors={neighbors.max_samples}."
        )
    return neighbors
