"""Kriging as a method of prediction, and its choice of a solver for each group of slices."""

import dataclasses
import functools
import itertools

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.errors import KrigError
from xkrig.geometry.sites import Sites
from xkrig.geometry.trends import drift_origin, make_trend
from xkrig.kernels.system import SamplePoints
from xkrig.models.terms import Terms
from xkrig.prediction.solvers import Deferred, Solver, gappy
from xkrig.prediction.solvers.biased import with_prior
from xkrig.prediction.solvers.dense import DenseSolver
from xkrig.prediction.solvers.factored import FactoredSolver, factor_mixes
from xkrig.prediction.solvers.groups import Pattern, SliceGroup, gather_observations
from xkrig.prediction.solvers.local_variance import LocalVariance
from xkrig.prediction.solvers.method import PointMethod, SolverFactory
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.neighborhoods import Ellipse, uses_all
from xkrig.prediction.solvers.site_warnings import warn_of_unsuited_sites
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec

# The system of a constant field is singular. This nugget, far below any noise, lets it fit the constant and the drift.
_REGULARIZING_NUGGET = 1e-100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kriging(PointMethod):
    """The method that weighs values at points by a variogram model, of one variable or of several."""

    terms: Terms
    outputs: np.ndarray = dataclasses.field(default_factory=lambda: np.eye(1))  # (output, variable): what to predict.
    degree: int  # The degree of the polynomial drift.
    known_mean: bool  # Whether a known mean has been taken from the values.
    filter_nugget: bool = False
    variance: bool = True
    blocks: bool = False  # Whether the targets are means over cells.
    by_place: bool = False  # Whether a sample that is left out takes all the times of its place with it.
    needs_weights: bool = False  # Whether solvers must be able to give their weights, as means over regions need.

    uses_sparse_subsets = True

    @property
    def size_remedy(self) -> str:
        return 'Use neighbors="auto", or a count such as neighbors=32.'

    @property
    def keeps_duplicates(self) -> bool:
        return self.filter_nugget and self.outputs.shape[1] == 1 and bool(self.terms.sills[-1].any())

    @property
    def filtered_nuggets(self) -> np.ndarray | float:
        return np.diag(self.terms.sills[-1]) if self.filter_nugget else 0.0

    @property
    def time_reach(self) -> float:
        return self.terms.memory_days

    @property
    def signal_terms(self) -> Terms:
        """The terms of the field that is predicted, which lacks a filtered nugget."""
        return self.terms.without_nugget() if self.filter_nugget else self.terms

    def prior(self) -> tuple[float, float]:
        """For the biased predictor: every sample has the sill as its variance, and holds all of the mean."""
        return float(self.terms.sills.sum()), 1.0

    def ellipse(self, sites: Sites) -> Ellipse:
        return Ellipse.for_search(self.neighbors, self.terms, sites)

    def check_sites(self, sites: Sites) -> None:
        warn_of_unsuited_sites(self.terms, self.neighbors, sites)

    def solver_factory(self, sites: Sites, covariates: int, squared_mean: float | None = None) -> "KrigingFactory":
        """Set up what all systems at these sites share: the terms, the drift and the search ellipse."""
        terms, variables, extra_noise = self.terms, self.outputs.shape[1], 0.0
        if terms.is_constant:
            terms = Terms((), _REGULARIZING_NUGGET * np.eye(variables)[None])
        elif self.filter_nugget and variables == 1:
            terms, extra_noise = terms.without_nugget(), float(terms.sills[-1, 0, 0])
        # The kernels treat each output as one more variable, after those of the samples.
        mixes = np.vstack([np.eye(variables), self.outputs])
        terms = terms.linear_combinations(mixes)
        # These terms stay in the samples, but are no part of what is predicted.
        absent_at_targets = ([-1] if self.filter_nugget else []) + (terms.white_in_space if self.blocks else [])
        for term in absent_at_targets:
            terms.sills[term, variables:] = terms.sills[term, :, variables:] = 0
        drift = make_trend(sites, self.degree, covariates, variables, constant=not self.known_mean)
        drift = drift._replace(variable_weights=drift.variable_weights @ mixes.T)
        spec = SystemSpec(
            terms=terms,
            variables=variables,
            extra_noise=extra_noise,
            trend=drift if squared_mean is None else with_prior(drift, squared_mean),
            ellipse=self.ellipse(sites),
            local_axes=sites.local_axes,
            tolerance=sites.tolerance,
            origin=drift_origin(sites),
        )
        return KrigingFactory(self, spec, sites.without_time.duplicate_labels if self.by_place else None)


@dataclasses.dataclass(frozen=True)
class KrigingFactory(SolverFactory):
    """Picks the solver of a kriging system: one with all samples, a moving one, or a faster equivalent of that."""

    method: Kriging
    spec: SystemSpec
    place_labels: np.ndarray | None = None  # The place of each site, if a validation leaves out whole places.

    @property
    def constant(self) -> bool:
        return self.method.terms.is_constant

    def solver(self, samples: SamplePoints, site_index: np.ndarray) -> Solver[PlacedPoints]:
        """The solver for these observations.

        If every target uses them all, it is a dense one whose factorisation is deferred. Otherwise it has a moving
        neighbourhood, and solves several variables as independent factors where that gives the same numbers.
        """
        neighbors, labels = self.method.neighbors, self._labels(site_index)
        if uses_all(neighbors, np.bincount(samples.variable_index)):
            return Deferred(samples.values.shape[1], functools.partial(self._dense_solver, samples, labels))
        solver = MovingSolver(self.spec, self._with_filtered_nugget(samples), labels, neighbors)
        may_factor = not (self.method.filter_nugget or solver.search.smooth)
        if may_factor and (mixes := factor_mixes(self.spec, samples, labels)) is not None:
            return FactoredSolver(solver, labels, neighbors, mixes, self.method.outputs)
        return solver

    def shared_solver(self, sites: Sites, arrays: SampleArrays, patterns: list[Pattern]) -> SliceGroup | None:
        """One solver with every observation that any of the patterns has, for the patterns that lack few of those."""
        dense = [pattern for pattern in patterns if self._uses_all(pattern)]
        moving = [pattern for pattern in patterns if not self._uses_all(pattern)]
        return self._shared_moving(sites, arrays, moving) or self._shared_dense(sites, arrays, dense)

    def _shared_moving(self, sites: Sites, arrays: SampleArrays, patterns: list[Pattern]) -> SliceGroup | None:
        """A `GappySolver` for the nearly full patterns, if there are enough of them for it to pay."""
        neighbors, rows = (
            self.method.neighbors,
            np.flatnonzero(np.any([pattern.usable for pattern in patterns], axis=0)),
        )
        nearly_full = [
            pattern for pattern in patterns if pattern.usable.sum() >= (1 - gappy.MAX_MISSING_SHARE) * rows.size
        ]
        supported = self.spec.variables == 1 and not sites.space.has_time and gappy.supports(neighbors, rows.size)
        if (
            not supported
            or self.method.needs_weights
            or len(nearly_full) < gappy.MIN_PATTERNS
            or isinstance(neighbors, str)
        ):
            return None
        slices = np.sort(np.concatenate([pattern.slices for pattern in nearly_full]))
        samples, site_index = gather_observations(sites, arrays, slices, rows)
        solver = gappy.GappySolver(self.spec, self._with_filtered_nugget(samples), site_index, neighbors)
        return SliceGroup(slices, solver, rows, samples.points, samples.covariates, solver.usable, self.constant)

    def _shared_dense(self, sites: Sites, arrays: SampleArrays, patterns: list[Pattern]) -> SliceGroup | None:
        """One factorisation for the patterns that lack under a third of the observations, corrected for their gaps.

        A pattern whose correction would be inaccurate is dropped, and the others are tried again.
        """
        rows = np.flatnonzero(np.any([pattern.usable for pattern in patterns], axis=0))
        nearly_full = [pattern for pattern in patterns if 3 * (rows.size - pattern.usable.sum()) < rows.size]
        while len(nearly_full) > 1:
            slices, sizes = (
                np.concatenate([pattern.slices for pattern in nearly_full]),
                [pattern.slices.size for pattern in nearly_full],
            )
            samples, site_index = gather_observations(sites, arrays, slices, rows)
            try:
                solver = DenseSolver(self.spec, self._with_filtered_nugget(samples), site_index)
            except KrigError:
                return None
            usable = np.array([pattern.usable[rows] for pattern in nearly_full])
            columns = np.split(np.arange(slices.size), np.cumsum(sizes)[:-1])
            taken = [
                present.all() or solver.add_gaps(members, np.flatnonzero(~present))
                for members, present in zip(columns, usable, strict=True)
            ]
            if all(taken):
                finished = solver.pack(self.method.variance)
                places, usable = samples.points[: sites.space.without_time.point_axes], usable.repeat(sizes, axis=0)
                return SliceGroup(slices, finished, rows, places, samples.covariates, usable, self.constant)
            nearly_full = list(itertools.compress(nearly_full, taken))
        return None

    def local_variance(self, samples: SamplePoints, site_index: np.ndarray) -> LocalVariance:
        """The local scaling of the variance, from observations whose values are NaN in their gaps."""
        return LocalVariance.from_samples(self.spec, self._with_filtered_nugget(samples), self._labels(site_index))

    def _labels(self, site_index: np.ndarray) -> np.ndarray:
        """The label by which each observation is left out in a validation: its site, or else its place."""
        return site_index if self.place_labels is None else self.place_labels[site_index]

    def _uses_all(self, pattern: Pattern) -> bool:
        return uses_all(self.method.neighbors, pattern.usable.reshape(self.spec.variables, -1).sum(axis=1))

    def _with_filtered_nugget(self, samples: SamplePoints) -> SamplePoints:
        """The samples with any filtered nugget added to their noise."""
        return samples._replace(noise=samples.noise + self.spec.extra_noise)

    def _dense_solver(self, samples: SamplePoints, labels: np.ndarray) -> DenseSolver:
        """Factorise the system of all these observations."""
        return DenseSolver(self.spec, self._with_filtered_nugget(samples), labels).pack(self.method.variance)
