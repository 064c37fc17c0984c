"""What a method of prediction offers the pipeline. Kriging, inverse distance weighting and collocation fulfil it."""

import abc
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels.system import SamplePoints
from xkrig.prediction.solvers import PlacedTargets, Solver
from xkrig.prediction.solvers.groups import Pattern, SliceGroup
from xkrig.prediction.solvers.local_variance import LocalVariance
from xkrig.prediction.solvers.neighborhoods import Ellipse, Neighborhood
from xkrig.prediction.solvers.system import PlacedPoints


class SolverFactory(Protocol):
    """Makes the solvers of slices that have the same sites, noise and covariates, and differ in values and gaps."""

    @abc.abstractmethod
    def solver(self, samples: SamplePoints, site_index: np.ndarray) -> Solver[Any]:
        """The solver of some observations, each of which lies at the site that `site_index` gives."""

    @property
    def constant(self) -> bool:
        """Whether the model describes a constant field, so that estimates have no variance."""
        return False

    def shared_solver(self, sites: Sites, arrays: SampleArrays, patterns: list[Pattern]) -> SliceGroup | None:
        """One solver for several patterns of gaps, or None if that would save no work."""
        return None

    def local_variance(self, samples: SamplePoints, site_index: np.ndarray) -> LocalVariance | None:
        """The local scaling of the variance, from observations that are NaN in their gaps. None if there is none."""
        return None


class Method(Protocol):
    """A way to predict, as plain values that tasks can carry."""

    neighbors: str | Neighborhood  # Which samples a target uses.

    @abc.abstractmethod
    def solver_factory(self, sites: Sites, covariates: int, squared_mean: float | None = None) -> SolverFactory:
        """The factory for these sites and so many covariates. A `squared_mean` makes the predictor the biased one."""

    @abc.abstractmethod
    def place(
        self, source: Space, coordinates: Sequence[np.ndarray], sub_cells: Iterable[Sequence[np.ndarray]] = ()
    ) -> PlacedTargets:
        """The targets at coordinates in the space `source`. Blocks also have the coordinates of their `sub_cells`."""

    @abc.abstractmethod
    def at_sites(self, sites: Sites, indices: np.ndarray) -> PlacedTargets:
        """Some of the observations as targets, for cross-validation."""

    def check_sites(self, sites: Sites) -> None:
        """Warn of a model or a search that does not suit these sites."""
        return None

    @property
    def size_remedy(self) -> str | None:
        """What to do where one system of all samples is too large. None if the method makes no such system."""
        return None

    @property
    def keeps_duplicates(self) -> bool:
        """Whether samples at one place each count as an observation, though none states an error variance."""
        return False

    @property
    def filtered_nuggets(self) -> np.ndarray | float:
        """The variance of each variable that the method takes for measurement error, and so does not predict."""
        return 0.0

    @property
    def time_reach(self) -> float:
        """The days over which a sample can inform a target, where time is an axis."""
        return 0.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class PointMethod(Method):
    """A method that weighs values at points, and finds a target's neighbours by a search ellipse."""

    space: Space
    neighbors: str | Neighborhood

    # Whether neighbors="auto" adds samples from sparser subsets, which reach across gaps, to the nearest ones.
    uses_sparse_subsets: ClassVar[bool]

    @abc.abstractmethod
    def ellipse(self, sites: Sites) -> Ellipse:
        """The ellipse by which neighbours are found among these sites."""

    def place(
        self, source: Space, coordinates: Sequence[np.ndarray], sub_cells: Iterable[Sequence[np.ndarray]] = ()
    ) -> PlacedPoints:
        centres, *blocks = (
            self.space.points(*axes, source=source).reshape(self.space.point_axes, -1)
            for axes in (coordinates, *sub_cells)
        )
        return PlacedPoints(centres, np.reshape(blocks, (len(blocks), *centres.shape)))

    def at_sites(self, sites: Sites, indices: np.ndarray) -> PlacedPoints:
        return PlacedPoints(sites.points[:, indices], np.empty((0, len(sites.points), indices.size)))
