"""Local variance: the factor by which the errors near each target are larger or smaller than the model says."""

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.duplicates import group_equal_rows
from xkrig.kernels.smoothing import sum_over_neighbors
from xkrig.kernels.system import SamplePoints
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.neighborhoods import MAX_DENSE_SITES, Neighborhood, make_search, sparser_subsets
from xkrig.prediction.solvers.system import SystemSpec
from xkrig.seeds import hashed_uniform

_SAMPLES_PER_SCORE, _SCORES_PER_FACTOR = (
    24,
    30,
)  # The number of samples behind each z-score, and of z-scores behind each factor.
_SLICE_WEIGHT = 0.5  # The weight of the whole slice's mean, beside a weight of 1 for a sample at the target.
_MIN_SCORES = 3  # A slice with fewer z-scores keeps the model's variance.
_MIN_SUBSET_SIZE = 60  # The fewest samples in a sparser subset.
# A target starts to be in a gap, and wholly is, this many times as far from the samples as they are from each other.
_GAP_DISTANCES = (1.2, 3.0)
_FOLDS = 5


class _ZScores:
    """The squared leave-one-out z-scores of some samples, ready to be averaged near any target.

    Unless these samples are the `last` and sparsest subset, their spacing is averaged too, which shows gaps.
    """

    def __init__(self, spec: SystemSpec, samples: SamplePoints, last: bool) -> None:
        squares, usable = np.full(samples.values.T.shape, np.nan), ~np.isnan(samples.values.T)
        for slices in group_equal_rows(len(usable), [usable]):
            if (rows := np.flatnonzero(usable[slices[0]])).size >= _MIN_SCORES:
                squares[np.ix_(slices, rows)] = _squared_scores(spec, samples.take(rows, slices))
        counts, kept = np.isfinite(squares).sum(axis=1), np.isfinite(squares).any(axis=0)
        self.scored = counts[:, None] >= _MIN_SCORES
        if not self.scored.any():
            return
        # This comes from the mean absolute score, since the mean square would carry rough country into calm.
        self.slice_means = np.pi / 2 * (np.nansum(np.sqrt(squares), axis=1) / np.maximum(counts, 1))[:, None] ** 2
        self.places, size = np.ascontiguousarray(spec.ellipse.scale_points(samples.points[:, kept])), int(kept.sum())
        spacing = [] if last else [KDTree(self.places.T, balanced_tree=False).query(self.places.T, [2])[0].T]
        self.values = np.ascontiguousarray(np.vstack([squares[:, kept], *spacing]))
        listed = Neighborhood(min(_SCORES_PER_FACTOR + 1 + size - int(counts[self.scored[:, 0]].min()), size))
        self.search = make_search(listed, self.places, np.zeros(size, np.int64), np.arange(size))

    def factors_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors (slice, target) at scaled points, and how deep each lies in a gap of the samples, from 0 to 1."""
        slices, zeros = len(self.scored), np.zeros(places.shape[1])
        if not self.scored.any():
            return np.ones((slices, places.shape[1])), zeros
        totals, weights, nearest = sum_over_neighbors(self.search, self.places, self.values, _SCORES_PER_FACTOR, places)
        factors = (totals[:slices] + _SLICE_WEIGHT * self.slice_means) / (weights[:slices] + _SLICE_WEIGHT)
        relative_distance = (
            zeros if len(totals) == slices else nearest[-1] * (weights[-1] + 1e-9) / (totals[-1] + 1e-100)
        )
        return np.where(self.scored, factors, 1), np.interp(relative_distance, _GAP_DISTANCES, (0, 1))


@dataclasses.dataclass(frozen=True)
class LocalVariance:
    """Factors for the variances of some slices, whose values are NaN in their gaps.

    Errors along a flight line say little of those between lines, and errors across one cell little of those across
    a cloud. So a target in a gap takes its factor from ever sparser subsets, each validated on its own.
    """

    spec: SystemSpec
    samples: SamplePoints
    labels: np.ndarray  # Samples that have the same label are left out together.
    patterns: list[tuple[np.ndarray, list[_ZScores]]]  # Slices, and their z-scores from the densest subset on.

    @classmethod
    def from_samples(cls, spec: SystemSpec, samples: SamplePoints, labels: np.ndarray) -> "LocalVariance":
        """Cross-validate the samples, and past the size of a dense system their sparser subsets too."""
        usable = ~np.isnan(samples.values.T)
        if labels.size <= MAX_DENSE_SITES:  # One search then serves all slices, whatever their gaps.
            return cls(spec, samples, labels, [(np.arange(len(usable)), [_ZScores(spec, samples, last=True)])])
        patterns = []
        for slices in group_equal_rows(len(usable), [usable]):
            rows = np.flatnonzero(usable[slices[0]])
            sparser = (
                sparser_subsets(spec.ellipse.scale_points(samples.points), rows) if rows.size > MAX_DENSE_SITES else []
            )
            subsets = [rows, *(subset for subset in sparser if subset.size >= _MIN_SUBSET_SIZE)]
            patterns.append(
                (slices, [_ZScores(spec, samples.take(subset, slices), subset is subsets[-1]) for subset in subsets])
            )
        return cls(spec, samples, labels, patterns)

    def factors_at(self, points: np.ndarray) -> np.ndarray:
        """The factors (slice, target) at points (axis, target)."""
        places = self.spec.ellipse.scale_points(points)
        factors = np.empty((self.samples.values.shape[1], places.shape[1]))
        for slices, by_density in self.patterns:
            factors[slices] = _blend_factors(by_density, places)
        return factors

    def leave_out(self) -> np.ndarray:
        """The factors (slice, observation) for a validation, each from a fold of samples that lacks that observation.

        Its neighbours' z-scores would betray an outlier, so they too are computed without it.
        """
        factors, folds = np.empty(self.samples.values.T.shape), (hashed_uniform(self.labels) * _FOLDS).astype(int)
        for fold in np.unique(folds):
            rest = np.flatnonzero(folds != fold)
            others = LocalVariance.from_samples(
                self.spec, self.samples.take(rest, np.arange(len(factors))), self.labels[rest]
            )
            factors[:, folds == fold] = others.factors_at(self.samples.points[:, folds == fold])
        return factors


def _blend_factors(by_density: list[_ZScores], places: np.ndarray) -> np.ndarray:
    """The factors of the densest samples, which give way to those of sparser subsets as a target enters a gap."""
    factors, in_gap = by_density[0].factors_at(places)
    if (members := np.flatnonzero(in_gap)).size:
        factors[:, members] += in_gap[members] * (
            _blend_factors(by_density[1:], places[:, members]) - factors[:, members]
        )
    return factors


def _squared_scores(spec: SystemSpec, samples: SamplePoints) -> np.ndarray:
    """The squared leave-one-out z-scores (slice, sample). NaN where the variance is 0."""
    solution = MovingSolver(
        spec, samples, np.arange(samples.variable_index.size), Neighborhood(_SAMPLES_PER_SCORE)
    ).leave_out()
    variances = solution.variances + samples.noise
    return (samples.values.T - solution.estimates) ** 2 / np.where(variances > 0, variances, np.nan)
