"""The pieces of the one linear predictor, as the solvers take and return them."""

from typing import NamedTuple

import numpy as np


class SamplePoints(NamedTuple):
    """The observations. Slices share them all but the values."""

    points: np.ndarray  # (axis, sample)
    kinds: np.ndarray  # (sample,): the variable
    covariates: np.ndarray  # (covariate, sample)
    noise: np.ndarray  # (sample,): the variance of the measurement error
    values: np.ndarray  # (sample, slice)

    def take(self, rows: np.ndarray, slices: np.ndarray) -> "SamplePoints":
        """Some of the observations, in some of the slices."""
        points, kinds, covariates, noise = (array.take(rows, axis=-1) for array in self[:4])
        return SamplePoints(points, kinds, covariates, noise, np.ascontiguousarray(self.values[np.ix_(rows, slices)]))


class TargetPoints(NamedTuple):
    """The targets."""

    points: np.ndarray  # (axis, target)
    kinds: np.ndarray  # (target,): the variable
    covariates: np.ndarray  # (covariate, target)
    blocks: np.ndarray  # (point, axis, target): what each block averages over; no points for point targets
    skipped: np.ndarray  # (target,): the label of samples that it may not use; empty if it may use all


class Trend(NamedTuple):
    """Drift columns. Each is a product of two factors: 1, the coordinates, or the covariates.

    Solvers measure the factors from a nearby origin, which leaves the columns' span as it is and keeps
    them well conditioned.
    """

    axes: np.ndarray  # (coordinate, axis): a lag to the coordinates
    factors: np.ndarray  # (column, 2): 0 for 1; then the coordinates; then the covariates
    amounts: np.ndarray  # (column, variable): how much of the column each variable has
    precisions: np.ndarray  # (column,): of the prior on its coefficient; 0 for none

    @property
    def droppable(self) -> np.ndarray:
        """The columns without coordinates: a target that does not depend on one can do without it."""
        return ((self.factors == 0) | (self.factors > len(self.axes))).all(axis=1)

    def columns(self, offsets: np.ndarray, kinds: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The matrix (column, point), from offsets (axis, point) and covariates, both measured from an origin."""
        coordinates = np.einsum("ij,jn->in", self.axes, offsets)
        values = np.concatenate([np.ones((1, kinds.size)), coordinates, covariates])
        return values[self.factors[:, 0]] * values[self.factors[:, 1]] * self.amounts[:, kinds]


class Solution(NamedTuple):
    """What a solver returns."""

    estimates: np.ndarray  # (slice, target)
    variances: np.ndarray  # This and the rest broadcast against the estimates.
    counts: np.ndarray  # the samples used
    flags: np.ndarray


def unsolved(slices: int, targets: int, flag: int) -> Solution:
    """NaN everywhere, for the reason `flag`."""
    nothing = np.full((slices + 1, targets), np.nan)
    return Solution(nothing[1:], nothing[0], np.zeros(targets, np.int32), np.full(targets, flag, np.int8))
