"""By how much the errors near each target are larger or smaller than the model says."""

import dataclasses

import numpy as np

from xkrig.data.inputs.repeats import group_equal_rows
from xkrig.kernels.smoothing import smoothed
from xkrig.kernels.system import SamplePoints
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.neighborhoods import ALL_SITES, Neighborhood, make_search, sparser_subsets
from xkrig.prediction.solvers.system import SystemSpec
from xkrig.seeds import scrambled

_KRIGED_FROM, _AVERAGED = 24, 30  # The samples behind each z-score, and the z-scores behind each factor.
_SLICE_WEIGHT = 0.15  # Of the slice's mean, beside a weight of 1 for a sample at the target.
_FEWEST_SCORES, _SPARSEST = 3, 150
# A target's nearest sample is this share of the way to the edge of its neighbours where it starts to be in a gap,
# and where it wholly is.
_HOLLOW = (0.2, 0.5)
_FOLDS = 5


class _Layer:
    """The squared leave-one-out z-scores (slice, sample) among some samples."""

    def __init__(self, spec: SystemSpec, known: SamplePoints) -> None:
        squares, usable = np.full(known.values.T.shape, np.nan), ~np.isnan(known.values.T)
        for slices in group_equal_rows(len(usable), [usable]):
            if (rows := np.flatnonzero(usable[slices[0]])).size >= _FEWEST_SCORES:
                squares[np.ix_(slices, rows)] = _squared_scores(spec, _taken(known, rows, slices))
        counts, kept = np.isfinite(squares).sum(axis=1), np.isfinite(squares).any(axis=0)
        self.scored = counts >= _FEWEST_SCORES
        self.means = np.nansum(squares, axis=1) / np.maximum(counts, 1)
        self.squares = np.ascontiguousarray(squares[:, kept])
        self.places = np.ascontiguousarray(spec.ellipse.places(known.points[:, kept]))
        if self.scored.any():
            size = int(kept.sum())
            listed = Neighborhood(min(_AVERAGED + 1 + size - int(counts[self.scored].min()), size))
            self.search = make_search(listed, self.places, np.zeros(size, np.int64), np.arange(size))

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors (slice, target), and how far each target is in a gap of these samples, from 0 to 1."""
        if not self.scored.any():
            return np.ones((self.scored.size, places.shape[1])), np.zeros(places.shape[1])
        totals, weights, hollows = smoothed(self.search, self.places, self.squares, _AVERAGED, places)
        factors = (totals + _SLICE_WEIGHT * self.means[:, None]) / (weights + _SLICE_WEIGHT)
        return np.where(self.scored[:, None], factors, 1), np.interp(hollows[0], _HOLLOW, (0, 1))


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
            return cls(spec, known, labels, [(np.arange(len(usable)), [_Layer(spec, known)])])
        parts = []
        for slices in group_equal_rows(len(usable), [usable]):
            rows = np.flatnonzero(usable[slices[0]])
            sparser = sparser_subsets(spec.ellipse.places(known.points), rows) if rows.size > ALL_SITES else []
            subsets = [rows, *(subset for subset in sparser if subset.size >= _SPARSEST)]
            parts.append((slices, [_Layer(spec, _taken(known, subset, slices)) for subset in subsets]))
        return cls(spec, known, labels, parts)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The factors (slice, target) at points (3, target)."""
        places = self.spec.ellipse.places(points)
        factors = np.empty((self.known.values.shape[1], places.shape[1]))
        for slices, layers in self.parts:
            factors[slices] = _blended(layers, places)
        return factors

    def leave_out(self) -> np.ndarray:
        """The factors (slice, observation), each from samples that leave out its own.

        Its neighbours' z-scores would betray an outlier, so they too are worked out without it.
        """
        factors, folds = np.empty(self.known.values.T.shape), (scrambled(self.labels) * _FOLDS).astype(int)
        for fold in np.unique(folds):
            rest = np.flatnonzero(folds != fold)
            others = LocalVariance.of(self.spec, _taken(self.known, rest, np.arange(len(factors))), self.labels[rest])
            factors[:, folds == fold] = others.at(self.known.points[:, folds == fold])
        return factors


def _blended(layers: list[_Layer], places: np.ndarray) -> np.ndarray:
    factors, in_gap = layers[0].at(places)
    if len(layers) > 1 and (passed := np.flatnonzero(in_gap)).size:
        factors[:, passed] += in_gap[passed] * (_blended(layers[1:], places[:, passed]) - factors[:, passed])
    return factors


def _squared_scores(spec: SystemSpec, known: SamplePoints) -> np.ndarray:
    solution = MovingSolver(spec, known, np.arange(known.kinds.size), Neighborhood(_KRIGED_FROM)).leave_out()
    variances = solution.variances + known.noise
    return (known.values.T - solution.estimates) ** 2 / np.where(variances > 0, variances, np.nan)


def _taken(known: SamplePoints, rows: np.ndarray, slices: np.ndarray) -> SamplePoints:
    points, kinds, covariates, noise = (array.take(rows, axis=-1) for array in known[:4])
    return SamplePoints(points, kinds, covariates, noise, np.ascontiguousarray(known.values[np.ix_(rows, slices)]))
