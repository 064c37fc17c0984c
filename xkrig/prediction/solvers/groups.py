"""Slices that share a solver."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.duplicates import group_equal_rows
from xkrig.geometry.sites import Sites
from xkrig.kernels.system import SamplePoints, Solution
from xkrig.prediction.solvers import Failed, Placed, Solver
from xkrig.prediction.solvers.local_variance import LocalVariance


class Pattern(NamedTuple):
    """Slices with the same gaps."""

    slices: np.ndarray
    usable: np.ndarray  # through (variable, site)


@dataclasses.dataclass(frozen=True)
class SliceGroup:
    """Some slices and their solver."""

    slices: np.ndarray
    solver: Solver[Any]
    rows: np.ndarray  # The observations, numbered through (variable, site).
    points: np.ndarray  # their places
    covariates: np.ndarray  # (covariate, observation)
    usable: np.ndarray | None = None  # (slice, observation), where the slices differ
    certain: bool | np.ndarray = False  # The estimates have no variance: of all slices, or of each (slice, 1).
    local: LocalVariance | None = None
    extremes: np.ndarray | None = None  # (2, slice, 1): the least and the greatest value

    @classmethod
    def failed(cls, slices: np.ndarray, flag: int) -> "SliceGroup":
        """Slices that are NaN, for the reason `flag`."""
        return cls(slices, Failed(slices.size, flag), np.empty(0, int), np.empty((3, 0)), np.empty((0, 0)))

    def scaled(self, solution: Solution, targets: Placed) -> Solution:
        """The solver's solution at the targets, with the variances of these slices."""
        return self._scaled(solution, None if self.local is None else self.local.at(targets.centres))

    def leave_out(self) -> Solution:
        """The solution at each observation from the others, likewise."""
        return self._scaled(self.solver.leave_out(), None if self.local is None else self.local.leave_out())

    def _scaled(self, solution: Solution, factors: np.ndarray | None) -> Solution:
        variances = solution.variances if factors is None else solution.variances * factors
        return solution._replace(
            variances=variances * np.logical_not(self.certain) if np.any(self.certain) else variances
        )

    def extrapolates(self, covariates: np.ndarray) -> np.ndarray:
        """The targets with a covariate that lies beyond its range at the samples by more than that range's width."""
        if not self.covariates.size:
            return np.zeros(covariates.shape[1], bool)
        low, high = self.covariates.min(axis=1, keepdims=True), self.covariates.max(axis=1, keepdims=True)
        return ((covariates < 2 * low - high) | (covariates > 2 * high - low)).any(axis=0)

    @functools.cached_property
    def trees(self) -> list[tuple[slice | np.ndarray, KDTree]]:
        """For the distance to the nearest sample: slices of this group, and a tree of their samples."""
        if self.usable is None:
            return [(slice(None), KDTree(self.points.T))] if self.rows.size else []
        groups = group_equal_rows(len(self.usable), [self.usable])
        return [(same, KDTree(self.points[:, self.usable[same[0]]].T)) for same in groups]


def gathered(
    sites: Sites, arrays: SampleArrays, slices: np.ndarray, rows: np.ndarray
) -> tuple[SamplePoints, np.ndarray]:
    """The observations `rows` of slices that share their noise and covariates, and the site of each."""
    kinds, site = np.divmod(rows, sites.points.shape[1])
    noise, covariates = (array[:, min(slices[0], array.shape[1] - 1)] for array in (arrays.noise, arrays.covariates))
    values = np.ascontiguousarray(arrays.values[kinds[:, None], slices, site[:, None]])
    points = sites.points.take(site, axis=1)
    return SamplePoints(points, kinds, covariates.take(site, axis=1), noise[kinds, site], values), site
