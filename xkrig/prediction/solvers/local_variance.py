"""By how much the errors near each target are larger or smaller than the model says."""

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.duplicates import group_equal_rows
from xkrig.kernels.smoothing import sum_over_neighbors
from xkrig.kernels.system import SamplePoints
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.neighborhoods import ALL_SITES, Neighborhood, make_search, sparser_subsets
from xkrig.prediction.solvers.system import SystemSpec
from xkrig.seeds import hashed_uniform

_KRIGED_FROM, _AVERAGED = 24, 30  # The samples behind each z-score, and the z-scores behind each factor.
_SLICE_WEIGHT = 0.5  # Of the slice's own level, beside a weight of 1 for a sample at the target.
_FEWEST_SCORES, _SPARSEST = 3, 60
# A target starts to be in a gap, and wholly is, this many times as far from the samples as they are from each other.
_GAP = (1.2, 3.0)
_FOLDS = 5


class _Layer:
    """The squared leave-one-out z-scores among some samples. Unless it is the `last`, it knows their spacing too."""

    def __init__(self, spec: SystemSpec, known: SamplePoints, last: bool) -> None:
        squares, usable = np.full(known.values.T.shape, np.nan), ~np.isnan(known.values.T)
        for slices in group_equal_rows(len(usable), [usable]):
            if (rows := np.flatnonzero(usable[slices[0]])).size >= _FEWEST_SCORES:
                squares[np.ix_(slices, rows)] = _squared_scores(spec, known.take(rows, slices))
        counts, kept = np.isfinite(squares).sum(axis=1), np.isfinite(squares).any(axis=0)
        self.scored = counts[:, None] >= _FEWEST_SCORES
        if not self.scored.any():
            return
        # By the mean size of the scores, since that of their squares would carry rough country into calm.
        self.levels = np.pi / 2 * (np.nansum(np.sqrt(squares), axis=1) / np.maximum(counts, 1))[:, None] ** 2
        self.places, size = np.ascontiguousarray(spec.ellipse.places(known.points[:, kept])), int(kept.sum())
        spacing = [] if last else [KDTree(self.places.T, balanced_tree=False).query(self.places.T, [2])[0].T]
        self.values = np.ascontiguousarray(np.vstack([squares[:, kept], *spacing]))
        listed = Neighborhood(min(_AVERAGED + 1 + size - int(counts[self.scored[:, 0]].min()), size))
        self.search = make_search(listed, self.places, np.zeros(size, np.int64), np.arange(size))

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors (slice, target), and how far each target is in a gap of these samples, from 0 to 1."""
        slices, nowhere = len(self.scored), np.zeros(places.shape[1])
        if not self.scored.any():
            return np.ones((slices, places.shape[1])), nowhere
        totals, weights, nearest = sum_over_neighbors(self.search, self.places, self.values, _AVERAGED, places)
        factors = (totals[:slices] + _SLICE_WEIGHT * self.levels) / (weights[:slices] + _SLICE_WEIGHT)
        apart = nowhere if len(totals) == slices else nearest[-1] * (weights[-1] + 1e-9) / (totals[-1] + 1e-100)
        return np.where(self.scored, factors, 1), np.interp(apart, _GAP, (0, 1))


@dataclasses.dataclass(frozen=True)
class LocalVariance:
    """Factors for the variances of some slices, whose values are NaN in their gaps.

    Errors along a flight line say little of those between lines, and errors across one cell little of those across
    a cloud. So a target in a gap takes its factor from ever sparser subsets, each validated on its own.
    """

    spec: SystemSpec
    known: SamplePoints
    labels: np.ndarray
    parts: list[tuple[np.ndarray, list[_Layer]]]  # slices, and their layers from the densest on

    @classmethod
    def of(cls, spec: SystemSpec, known: SamplePoints, labels: np.ndarray) -> "LocalVariance":
        """Those of observations at the sites `labels`."""
        usable = ~np.isnan(known.values.T)
        if labels.size <= ALL_SITES:  # One search then serves all slices, whatever their gaps.
            return cls(spec, known, labels, [(np.arange(len(usable)), [_Layer(spec, known, last=True)])])
        parts = []
        for slices in group_equal_rows(len(usable), [usable]):
            rows = np.flatnonzero(usable[slices[0]])
            sparser = sparser_subsets(spec.ellipse.places(known.points), rows) if rows.size > ALL_SITES else []
            subsets = [rows, *(subset for subset in sparser if subset.size >= _SPARSEST)]
            parts.append((slices, [_Layer(spec, known.take(own, slices), own is subsets[-1]) for own in subsets]))
        return cls(spec, known, labels, parts)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The factors (slice, target) at points (row, target)."""
        places = self.spec.ellipse.places(points)
        factors = np.empty((self.known.values.shape[1], places.shape[1]))
        for slices, layers in self.parts:
            factors[slices] = _blended(layers, places)
        return factors

    def leave_out(self) -> np.ndarray:
        """The factors (slice, observation), each from samples that leave out its own.

        Its neighbours' z-scores would betray an outlier, so they too are worked out without it.
        """
        factors, folds = np.empty(self.known.values.T.shape), (hashed_uniform(self.labels) * _FOLDS).astype(int)
        for fold in np.unique(folds):
            rest = np.flatnonzero(folds != fold)
            others = LocalVariance.of(self.spec, self.known.take(rest, np.arange(len(factors))), self.labels[rest])
            factors[:, folds == fold] = others.at(self.known.points[:, folds == fold])
        return factors


def _blended(layers: list[_Layer], places: np.ndarray) -> np.ndarray:
    factors, in_gap = layers[0].at(places)
    if (passed := np.flatnonzero(in_gap)).size:
        factors[:, passed] += in_gap[passed] * (_blended(layers[1:], places[:, passed]) - factors[:, passed])
    return factors


def _squared_scores(spec: SystemSpec, known: SamplePoints) -> np.ndarray:
    solution = MovingSolver(spec, known, np.arange(known.variable_index.size), Neighborhood(_KRIGED_FROM)).leave_out()
    variances = solution.variances + known.noise
    return (known.values.T - solution.estimates) ** 2 / np.where(variances > 0, variances, np.nan)
