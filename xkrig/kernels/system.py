"""The inputs and the output of every kriging solver, as named tuples of arrays."""

from typing import NamedTuple

import numpy as np


class SamplePoints(NamedTuple):
    """The observations. All slices share the points, covariates and noise, and differ only in their values."""

    points: np.ndarray  # (axis, sample)
    variable_index: np.ndarray  # (sample,): the variable that each sample observes
    covariates: np.ndarray  # (covariate, sample)
    noise: np.ndarray  # (sample,): the variance of the measurement error
    values: np.ndarray  # (sample, slice)

    def take(self, rows: np.ndarray, slices: np.ndarray) -> "SamplePoints":
        """Return the observations `rows`, with the values of the given `slices`."""
        points, variable_index, covariates, noise = (array.take(rows, axis=-1) for array in self[:4])
        return SamplePoints(
            points, variable_index, covariates, noise, np.ascontiguousarray(self.values[np.ix_(rows, slices)])
        )


class TargetPoints(NamedTuple):
    """The points or blocks at which to predict."""

    points: np.ndarray  # (axis, target)
    variable_index: np.ndarray  # (target,): the variable to predict
    covariates: np.ndarray  # (covariate, target)
    blocks: np.ndarray  # (point, axis, target): the points that each block averages; none for point targets
    excluded_labels: np.ndarray  # (target,): the label of the samples that each may not use; empty if all may be used


class Trend(NamedTuple):
    """The definition of the drift columns. Each is a product of two factors: 1, a coordinate, or a covariate.

    Solvers measure the factors from a nearby origin, which leaves the columns' span as it is and keeps
    them well conditioned.
    """

    axes: np.ndarray  # (coordinate, axis): from a point's offset to the drift's coordinates
    factors: np.ndarray  # (column, 2): indices into [1, *coordinates, *covariates]
    variable_weights: np.ndarray  # (column, variable): the multiple of the column that is in each variable's drift
    precisions: np.ndarray  # (column,): the prior precision of the column's coefficient; 0 for no prior

    @property
    def droppable(self) -> np.ndarray:
        """Which columns have no coordinate as a factor. A target that does not depend on such a column can omit it."""
        return ((self.factors == 0) | (self.factors > len(self.axes))).all(axis=1)

    def columns(self, offsets: np.ndarray, variable_index: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Return the drift (column, point), from offsets (axis, point) and covariates, each measured from an origin."""
        coordinates = np.einsum("ij,jn->in", self.axes, offsets)
        values = np.concatenate([np.ones((1, variable_index.size)), coordinates, covariates])
        return values[self.factors[:, 0]] * values[self.factors[:, 1]] * self.variable_weights[:, variable_index]


class Solution(NamedTuple):
    """A solver's results at some targets. The other fields broadcast against `estimates`."""

    estimates: np.ndarray  # (slice, target)
    variances: np.ndarray  # the kriging variances
    counts: np.ndarray  # the number of samples used
    flags: np.ndarray  # the codes in `flags`


def nan_solution(slices: int, targets: int, flag: int) -> Solution:
    """Return a `Solution` that is NaN everywhere, with `flag` as the reason."""
    blanks = np.full((slices + 1, targets), np.nan)
    return Solution(blanks[1:], blanks[0], np.zeros(targets, np.int32), np.full(targets, flag, np.int8))
