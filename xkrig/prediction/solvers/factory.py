"""Kriging as a method of prediction: it picks the dense solver, the moving one, or inverse distances."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.errors import KrigError
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.geometry.trends import drift_origin, trend
from xkrig.kernels.system import SamplePoints
from xkrig.models.terms import Terms
from xkrig.prediction.solvers import Deferred, Solver, gappy
from xkrig.prediction.solvers.by_distance import InverseDistance
from xkrig.prediction.solvers.dense import DenseSolver
from xkrig.prediction.solvers.factored import FactoredSolver, factor_mixes
from xkrig.prediction.solvers.groups import Pattern, SliceGroup, gathered
from xkrig.prediction.solvers.local_variance import LocalVariance
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.neighborhoods import Ellipse, Neighborhood, uses_all
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec, with_prior

# A model of a constant field has no variance. This much stands in, so that its system can be solved.
_VANISHING = 1e-100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kriging:
    """The `Method` for values at points."""

    space: Space
    terms: Terms
    neighbors: str | Neighborhood
    outputs: np.ndarray  # (output, variable): the mixes of the variables that are wanted
    degree: int
    known_mean: bool  # It has been taken from the values.
    filter_nugget: bool
    variance: bool
    blocks: bool = False  # The targets are means over cells.
    by_place: bool = False  # A sample that is left out takes all times of its place with it.
    weighed: bool = False  # Solvers must be able to give their weights.
    power: float | None = None  # of inverse distance weighting, which then takes kriging's place

    @property
    def size_remedy(self) -> str | None:
        return 'Use neighbors="auto", or a count such as neighbors=32.' if self.power is None else None

    @property
    def all_noisy(self) -> bool:
        return self.filter_nugget and self.outputs.shape[1] == 1 and bool(self.terms.sills[-1].any())

    def prior(self) -> tuple[float, float]:
        return float(self.terms.sills.sum()), 1.0

    def among(self, sites: Sites, covariates: int) -> "KrigingFactory":
        terms, variables = self.terms, self.outputs.shape[1]
        mixes = np.vstack([np.eye(variables), self.outputs])
        constant, extra_noise = terms.constant, 0.0
        if constant:
            terms = Terms((), _VANISHING * np.eye(variables)[None])
        elif self.filter_nugget and variables == 1:
            terms, extra_noise = terms.without_nugget(), float(terms.sills[-1, 0, 0])
        terms = terms.mixed(mixes)
        if self.filter_nugget:  # The samples' nuggets stay correlated with each other, but not with the targets.
            terms.sills[-1, variables:] = terms.sills[-1, :, variables:] = 0
        for term in terms.white_in_space if self.blocks else ():
            terms.sills[term, variables:] = terms.sills[term, :, variables:] = 0
        columns = trend(sites, self.degree, covariates, variables, constant=not self.known_mean)
        spec = SystemSpec(
            terms=terms,
            variables=variables,
            extra_noise=extra_noise,
            trend=columns._replace(amounts=columns.amounts @ mixes.T),
            ellipse=Ellipse.of(self.neighbors, terms, sites),
            local_axes=sites.local_axes,
            grain=sites.grain,
            origin=drift_origin(sites),
        )
        return KrigingFactory(self, spec, constant, sites.places.labels if self.by_place else None)

    def place(
        self, source: Space, coordinates: Sequence[np.ndarray], sub_cells: Iterable[Sequence[np.ndarray]]
    ) -> PlacedPoints:
        centres, *blocks = (
            self.space.points(*own, source=source).reshape(self.space.rows, -1) for own in (coordinates, *sub_cells)
        )
        return PlacedPoints(centres, np.reshape(blocks, (len(blocks), *centres.shape)))

    def at_sites(self, sites: Sites, which: np.ndarray) -> PlacedPoints:
        return PlacedPoints(sites.points[:, which], np.empty((0, len(sites.points), which.size)))


@dataclasses.dataclass(frozen=True)
class KrigingFactory:
    """The `SolverFactory` of kriging."""

    method: Kriging
    spec: SystemSpec
    constant: bool
    owners: np.ndarray | None = None  # The label that each site is left out by, if not its own.

    def with_squared_mean(self, squared_mean: float) -> "KrigingFactory":
        spec = dataclasses.replace(self.spec, trend=with_prior(self.spec.trend, squared_mean))
        return dataclasses.replace(self, spec=spec)

    def solver(self, known: SamplePoints, labels: np.ndarray) -> Solver[PlacedPoints]:
        neighbors, power, labels = self.method.neighbors, self.method.power, self._owners(labels)
        all_used = uses_all(neighbors, np.bincount(known.kinds))
        if power is not None:
            near = neighbors if isinstance(neighbors, Neighborhood) else Neighborhood()
            return InverseDistance(self.spec, known, labels, None if all_used else near, power)
        if all_used:
            return Deferred(known.values.shape[1], functools.partial(self._finished, known, labels))
        solver = MovingSolver(self.spec, self._with_nugget(known), labels, neighbors)
        plain = not (self.method.filter_nugget or solver.search.smooth)
        if plain and (mixes := factor_mixes(self.spec, known, labels)) is not None:
            return FactoredSolver(solver, labels, neighbors, mixes, self.method.outputs)
        return solver

    def shared(self, sites: Sites, arrays: SampleArrays, patterns: list[Pattern]) -> SliceGroup | None:
        """One solver of all that any slice has, for the patterns that lack little of it."""
        if self.method.power is not None:
            return None
        dense = [own for own in patterns if self._uses_all(own)]
        moving = [own for own in patterns if not self._uses_all(own)]
        return self._shared_moving(sites, arrays, moving) or self._shared_dense(sites, arrays, dense)

    def _shared_moving(self, sites: Sites, arrays: SampleArrays, patterns: list[Pattern]) -> SliceGroup | None:
        neighbors, rows = self.method.neighbors, np.flatnonzero(np.any([own.usable for own in patterns], axis=0))
        close = [own for own in patterns if own.usable.sum() >= (1 - gappy.MOST_LACKING) * rows.size]
        plain = self.spec.variables == 1 and not sites.space.timed and gappy.suits(neighbors, rows.size)
        if not plain or self.method.weighed or len(close) < gappy.FEWEST_PATTERNS or isinstance(neighbors, str):
            return None
        slices = np.sort(np.concatenate([own.slices for own in close]))
        known, labels = gathered(sites, arrays, slices, rows)
        solver = gappy.GappySolver(self.spec, self._with_nugget(known), labels, neighbors)
        return SliceGroup(slices, solver, rows, known.points, known.covariates, solver.usable, self.constant)

    def _shared_dense(self, sites: Sites, arrays: SampleArrays, patterns: list[Pattern]) -> SliceGroup | None:
        rows = np.flatnonzero(np.any([own.usable for own in patterns], axis=0))
        close = [own for own in patterns if 3 * (rows.size - own.usable.sum()) < rows.size]
        while len(close) > 1:
            slices, sizes = np.concatenate([own.slices for own in close]), [own.slices.size for own in close]
            known, labels = gathered(sites, arrays, slices, rows)
            try:
                solver = DenseSolver(self.spec, self._with_nugget(known), labels)
            except KrigError:
                return None
            usable = np.array([own.usable[rows] for own in close])
            columns = np.split(np.arange(slices.size), np.cumsum(sizes)[:-1])
            taken = [
                has.all() or solver.take_gaps(own, np.flatnonzero(~has))
                for own, has in zip(columns, usable, strict=True)
            ]
            if all(taken):
                finished = solver.finish(self.method.variance)
                places, usable = known.points[: sites.space.timeless.rows], usable.repeat(sizes, axis=0)
                return SliceGroup(slices, finished, rows, places, known.covariates, usable, self.constant)
            close = list(itertools.compress(close, taken))
        return None

    def local_variance(self, known: SamplePoints, labels: np.ndarray) -> LocalVariance:
        """That of observations at the sites `labels`, whose values are NaN in their gaps."""
        return LocalVariance.of(self.spec, self._with_nugget(known), self._owners(labels))

    def _owners(self, sites: np.ndarray) -> np.ndarray:
        return sites if self.owners is None else self.owners[sites]

    def _uses_all(self, pattern: Pattern) -> bool:
        return uses_all(self.method.neighbors, pattern.usable.reshape(self.spec.variables, -1).sum(axis=1))

    def _with_nugget(self, known: SamplePoints) -> SamplePoints:
        return known._replace(noise=known.noise + self.spec.extra_noise)

    def _finished(self, known: SamplePoints, labels: np.ndarray) -> DenseSolver:
        return DenseSolver(self.spec, self._with_nugget(known), labels).finish(self.method.variance)
