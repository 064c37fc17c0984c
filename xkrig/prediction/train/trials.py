"""Score candidates for one variable's transform and local variance, by folds of a bounded share of its samples."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.duplicates import average_duplicates
from xkrig.geometry.sites import Sites, SiteSubset
from xkrig.models.base import Model
from xkrig.models.marginal import Marginal
from xkrig.models.predictive import Predictive
from xkrig.models.terms import Terms
from xkrig.models.transforms import NormalScores
from xkrig.prediction.apply.held_out import Fold, predict_fold
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.solvers.kriging import Kriging
from xkrig.prediction.solvers.neighborhoods import Neighborhood
from xkrig.seeds import SEED
from xkrig.threads import parallel_map
from xkrig.variography.marginals import normal_score_table

_FOLDS = 5
_WANTED_VALUES, _MAX_SLICES = 5000, 48  # A trial takes slices until it has so many values, or so many slices.
_MAX_HELD_OUT = 2500  # The most sites that a trial's folds hold out in all.
_MAX_SITES, _PATCHES = 12_500, 40  # Of more sites, a trial takes this many in so many compact patches.
_MANY_SITES, _THINNED_SITES = 6000, 1500  # From so many sites on, a second trial has only this many.


class Candidate(NamedTuple):
    """One way to treat the values."""

    marginal: int  # The position of its transform and limits among those that are tried.
    local_variance: bool


class Losses(NamedTuple):
    """The losses of each held-out value, in the data's units."""

    crps: np.ndarray
    squared_errors: np.ndarray


class _HeldOut(NamedTuple):
    """The values that one fold held out, and a candidate's predictions of their latent values."""

    marginal: Marginal
    values: np.ndarray
    noise: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray


@dataclasses.dataclass(frozen=True)
class Trial:
    """Some slices at some sites, and the folds that they are cross-validated by."""

    sites: Sites
    arrays: SampleArrays
    degree: int  # The degree of the polynomial drift.
    known_mean: bool
    folds: list[Fold]

    def losses(self, model: Model, marginals: Sequence[Marginal]) -> dict[Candidate, Losses]:
        """The losses under each marginal, with and without a local variance, from the default `Neighborhood`.

        Only the model's shape counts, since the variances are rescaled to suit each marginal's errors.
        """
        space = self.sites.space
        terms = Terms.from_model(model, space.unit)
        method = Kriging(
            space=space, terms=terms, neighbors=Neighborhood(), degree=self.degree, known_mean=self.known_mean
        )
        fields = ("", "model_variance", "variance")
        plan = Plan(names=("trial",), method=method, fields=fields, local_variance=True, warned=True)
        folds = parallel_map(functools.partial(self._predict, plan, marginals), self.folds)
        return {
            candidate: _losses([fold[candidate] for fold in folds], rescale=not candidate.local_variance)
            for candidate in folds[0]
        }

    def _predict(self, plan: Plan[Kriging], marginals: Sequence[Marginal], fold: Fold) -> dict[Candidate, _HeldOut]:
        """Each candidate's predictions in one fold. Each marginal has a copy of the slices, and all share weights."""
        count = len(marginals)
        values = np.tile(self.arrays.values, (1, count, 1))
        others = (array if array.shape[1] == 1 else np.tile(array, (1, count, 1)) for array in self.arrays[1:])
        relearn = functools.partial(_to_latent, marginals)
        marginals, fields = predict_fold(plan, self.sites, SampleArrays(values, *others), fold, relearn)
        estimates, *variances = fields.reshape(len(plan.fields), count, -1)
        observed = np.broadcast_arrays(self.arrays.values[0][:, fold.scored], self.arrays.noise[0][:, fold.scored])
        predictions = {}
        for position, marginal in enumerate(marginals):
            for local, variance in zip((False, True), variances, strict=True):
                table = np.vstack([np.reshape(observed, (2, -1)), estimates[position], variance[position]])
                predictions[Candidate(position, local)] = _HeldOut(marginal, *table[:, ~np.isnan(table).any(axis=0)])
        return predictions


def make_trials(sites: Sites, arrays: SampleArrays, degree: int, known_mean: bool) -> list[Trial]:
    """A trial at the samples' own density; and for many samples a sparse one, whose errors are those in wide gaps."""
    arrays = average_duplicates(sites, arrays, False)[0]
    usable = arrays.usable(sites)[0]
    filled = np.flatnonzero(usable.any(axis=1))
    slice_count = min(-(-_WANTED_VALUES * filled.size // usable.sum()), filled.size, _MAX_SLICES)
    slices = filled[np.linspace(0, filled.size - 1, slice_count).round().astype(int)]
    arrays = SampleArrays(*(array[:, slices] if array.shape[1] > 1 else array for array in arrays))
    places = np.random.default_rng(SEED).permutation(np.unique(sites.duplicate_labels[usable[slices].any(axis=0)]))
    selections = [_in_patches(sites, places)]
    if places.size >= _MANY_SITES:
        selections.append(places[:_THINNED_SITES])
    trials = []
    for selection in selections:
        held_out, kept = selection[:_MAX_HELD_OUT], np.flatnonzero(np.isin(sites.duplicate_labels, selection))
        parts = np.array_split(held_out, -(-_FOLDS * held_out.size // selection.size))
        masks = (np.isin(sites.duplicate_labels[kept], part) for part in parts if part.size)
        folds = [Fold(left_out=mask, scored=np.flatnonzero(mask)) for mask in masks]
        kept_sites = SiteSubset(sites.space, sites.points[:, kept], sites, sites.center)
        kept_arrays = SampleArrays(*(array[..., kept] for array in arrays))
        trials.append(Trial(kept_sites, kept_arrays, degree, known_mean, folds))
    return trials


def _in_patches(sites: Sites, places: np.ndarray) -> np.ndarray:
    """Of too many places in a random order, those nearest to the first few, so that they keep their density."""
    if places.size <= _MAX_SITES or sites.space.has_time:
        return places
    points = sites.horizontal.points[:, places].T
    nearest = KDTree(points, balanced_tree=False).query(points[:_PATCHES], _MAX_SITES // _PATCHES)[1]
    return places[np.unique(nearest)]


def _to_latent(marginals: Sequence[Marginal], training: SampleArrays) -> tuple[list[Marginal], SampleArrays]:
    """Transform each marginal's copy of a fold's training values. A table of scores is made from those values alone."""
    values = np.split(training.values[0], len(marginals))[0]
    present = values[~np.isnan(values)]
    relearned = [
        dataclasses.replace(marginal, transform=normal_score_table(np.sort(present)))
        if isinstance(marginal.transform, NormalScores) and present.size
        else marginal
        for marginal in marginals
    ]
    latent = np.concatenate([marginal.forward(values) for marginal in relearned])
    return relearned, training._replace(values=latent[None])


def _losses(folds: list[_HeldOut], rescale: bool) -> Losses:
    """The losses of all folds. To `rescale` the variances gives the model the sill that suits these latent values."""
    squared_zscores = np.concatenate(
        [
            (fold.marginal.forward(fold.values) - fold.estimates) ** 2 / np.maximum(fold.variances + fold.noise, 1e-300)
            for fold in folds
        ]
    )
    factor, losses = squared_zscores.mean() if rescale and squared_zscores.size else 1.0, []
    for marginal, values, noise, estimates, variances in folds:
        with np.errstate(over="ignore", invalid="ignore"):  # A candidate that overflows loses.
            predictive = Predictive(marginal, estimates, np.sqrt(factor * variances + noise))
            possible = np.clip(values, *marginal.ends)
            crps = predictive.crps(possible) + abs(values - possible)
            losses.append([crps, (predictive.moments()[0] - values) ** 2])
    return Losses(*np.hstack(losses))
