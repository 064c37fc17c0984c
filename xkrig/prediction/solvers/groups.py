"""Groups of slices that share a solver, and the observations that they have."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.duplicates import group_equal_rows
from xkrig.geometry.sites import Sites
from xkrig.kernels.system import SamplePoints, Solution
from xkrig.prediction.solvers import Failed, PlacedTargets, Solver
from xkrig.prediction.solvers.local_variance import LocalVariance


class Pattern(NamedTuple):
    """Slices that have the same gaps."""

    slices: np.ndarray
    usable: np.ndarray  # A mask of their observations, flattened from (variable, site).


@dataclasses.dataclass(frozen=True)
class SliceGroup:
    """Some slices of a block, their solver, and what scales the variances that it gives."""

    slices: np.ndarray  # Their positions in the block.
    solver: Solver[Any]
    rows: np.ndarray  # The solver's observations, as flat indices into (variable, site).
    points: np.ndarray  # (axis, observation): the observations' places, without any time.
    covariates: np.ndarray  # (covariate, observation)
    usable: np.ndarray | None = None  # (slice, observation), if the slices have different gaps.
    certain: bool | np.ndarray = False  # Whether the estimates have no variance: of all slices, or of each (slice, 1).
    local_variance: LocalVariance | None = None
    extremes: np.ndarray | None = None  # (2, slice, 1): the least and the greatest value of each slice.

    @classmethod
    def failed(cls, slices: np.ndarray, flag: int) -> "SliceGroup":
        """Slices that are NaN everywhere, for the reason `flag`."""
        return cls(slices, Failed(slices.size, flag), np.empty(0, int), np.empty((3, 0)), np.empty((0, 0)))

    def scale_variances(self, solution: Solution, targets: PlacedTargets) -> Solution:
        """The solver's solution at the targets, with any local variance applied, and no variance where `certain`."""
        return self._scale(solution, self.local_variance.factors_at(targets.centers) if self.local_variance else None)

    def leave_out(self) -> Solution:
        """Predict each observation from the others, with its variance scaled as a target's would be."""
        return self._scale(self.solver.leave_out(), self.local_variance.leave_out() if self.local_variance else None)

    def _scale(self, solution: Solution, factors: np.ndarray | None) -> Solution:
        variances = solution.variances if factors is None else solution.variances * factors
        if np.any(self.certain):
            variances = variances * np.logical_not(self.certain)
        return solution._replace(variances=variances)

    def extrapolates(self, covariates: np.ndarray) -> np.ndarray:
        """A mask of the targets at which a covariate lies beyond its sampled range by more than that range's width."""
        if not self.covariates.size:
            return np.zeros(covariates.shape[1], bool)
        low, high = self.covariates.min(axis=1, keepdims=True), self.covariates.max(axis=1, keepdims=True)
        return ((covariates < 2 * low - high) | (covariates > 2 * high - low)).any(axis=0)

    @functools.cached_property
    def trees(self) -> list[tuple[slice | np.ndarray, KDTree]]:
        """For each pattern of gaps: its slices in this group, and a tree that gives the distance to their samples."""
        if self.usable is None:
            return [(slice(None), KDTree(self.points.T))] if self.rows.size else []
        patterns = group_equal_rows(len(self.usable), [self.usable])
        return [(members, KDTree(self.points[:, self.usable[members[0]]].T)) for members in patterns]


def gather_observations(
    sites: Sites, arrays: SampleArrays, slices: np.ndarray, rows: np.ndarray
) -> tuple[SamplePoints, np.ndarray]:
    """Some observations as kernels take them, and the index of each one's site.

    `rows` are flat indices into (variable, site). The `slices` must have the same noise and covariates.
    """
    variable, site = np.divmod(rows, sites.points.shape[1])
    noise, covariates = (array[:, min(slices[0], array.shape[1] - 1)] for array in (arrays.noise, arrays.covariates))
    values = np.ascontiguousarray(arrays.values[variable[:, None], slices, site[:, None]])
    points = sites.points.take(site, axis=1)
    return SamplePoints(points, variable, covariates.take(site, axis=1), noise[variable, site], values), site
