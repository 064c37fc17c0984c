"""Cross-validation of several ways to treat one variable's values, on a bounded share of its samples."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.duplicates import average_duplicates
from xkrig.geometry.sites import Sites, SomeSites
from xkrig.models.base import Model
from xkrig.models.marginal import Marginal
from xkrig.models.predictive import Predictive
from xkrig.models.terms import Terms
from xkrig.models.transforms import NormalScores
from xkrig.prediction.solvers.factory import Kriging
from xkrig.prediction.solvers.neighborhoods import Neighborhood
from xkrig.prediction.stages.evaluate import at_sites
from xkrig.prediction.stages.plan import Plan
from xkrig.prediction.stages.prepare import prepare
from xkrig.seeds import SEED
from xkrig.threads import side_by_side
from xkrig.variography.marginals import score_table

_FOLDS, _HELD_VALUES, _MOST_SLICES = 5, 5000, 48
_MANY_SITES, _THINNED_SITES = 6000, 1500
_HELD_SITES, _MOST_SITES, _PATCHES = 2500, 12_500, 40


class Losses(NamedTuple):
    """Of each held-out value, in the data's units."""

    crps: np.ndarray
    squared_errors: np.ndarray


@dataclasses.dataclass(frozen=True)
class Trial:
    """Some slices, and the sites that each fold holds out of them."""

    sites: Sites
    arrays: SampleArrays
    degree: int
    known_mean: bool
    folds: list[np.ndarray]

    @classmethod
    def of(cls, sites: Sites, arrays: SampleArrays, degree: int, known_mean: bool) -> list["Trial"]:
        """One at the samples' own density; and for many samples a sparse one, whose errors are those in wide gaps."""
        arrays = average_duplicates(sites, arrays, False)[0]
        usable, random = arrays.usable(sites)[0], np.random.default_rng(SEED)
        filled = np.flatnonzero(usable.any(axis=1))
        wanted = min(-(-_HELD_VALUES * filled.size // usable.sum()), filled.size, _MOST_SLICES)
        slices = filled[np.linspace(0, filled.size - 1, wanted).round().astype(int)]
        arrays = SampleArrays(*(array[:, slices] if array.shape[1] > 1 else array for array in arrays))
        places = random.permutation(np.unique(sites.labels[usable[slices].any(axis=0)]))
        trials = []
        for used in [_in_patches(sites, places), *[places[:_THINNED_SITES]] * (places.size >= _MANY_SITES)]:
            held = used[:_HELD_SITES]
            parts = np.array_split(held, -(-_FOLDS * held.size // used.size))
            kept = np.flatnonzero(np.isin(sites.labels, used))
            folds = [np.flatnonzero(np.isin(sites.labels[kept], part)) for part in parts if part.size]
            some = SomeSites(sites.space, sites.points[:, kept], sites, sites.centre)
            trials.append(cls(some, SampleArrays(*(array[..., kept] for array in arrays)), degree, known_mean, folds))
        return trials

    def losses(self, model: Model, marginals: Sequence[Marginal]) -> dict[tuple[int, bool], Losses]:
        """By the marginal's position, and by whether the variance is local. The model gives the shape alone."""
        found: dict[tuple[int, bool], list[tuple[Marginal, np.ndarray]]] = {}
        for fold in side_by_side(lambda held: list(self._predicted(model, marginals, held)), self.folds):
            for key, marginal, columns in fold:
                found.setdefault(key, []).append((marginal, columns))
        return {key: _losses(folds, rescale=not key[1]) for key, folds in found.items()}

    def _predicted(
        self, model: Model, marginals: Sequence[Marginal], held: np.ndarray
    ) -> Iterator[tuple[tuple[int, bool], Marginal, np.ndarray]]:
        """For each way: the held values, their noise, and their latent estimates and variances."""
        values, rest = self.arrays.values[0], self.arrays.values[0].copy()
        rest[:, held] = np.nan
        marginals = [_without_leak(marginal, rest) for marginal in marginals]
        # Each marginal's values are further slices, which share the weights.
        noise, covariates = (np.tile(own, (1, len(marginals) if own.shape[1] > 1 else 1, 1)) for own in self.arrays[1:])
        latent = SampleArrays(
            np.concatenate([marginal.forward(rest) for marginal in marginals])[None], noise, covariates
        )
        local = prepare(self._plan(model), self.sites, latent, latent.values.shape[1:2])
        even = dataclasses.replace(local, groups=[dataclasses.replace(group, local=None) for group in local.groups])
        given = np.broadcast_arrays(values[:, held], self.arrays.noise[0][:, held])
        for solvers in (even, local):
            fields = at_sites(solvers, self.sites, latent, held, None).reshape(2, len(marginals), -1)
            for position, marginal in enumerate(marginals):
                columns = np.vstack([np.reshape(given, (2, -1)), fields[:, position]])
                yield (position, solvers is local), marginal, columns[:, ~np.isnan(columns).any(axis=0)]

    def _plan(self, model: Model) -> Plan:
        method = Kriging(
            space=self.sites.space,
            terms=Terms.of(model, self.sites.space.unit),
            neighbors=Neighborhood(),
            outputs=np.eye(1),
            degree=self.degree,
            known_mean=self.known_mean,
            filter_nugget=False,
            variance=True,
        )
        return Plan(
            names=("trial",),
            method=method,
            model=None,
            outputs=1,
            fields=("", "variance"),
            duplicates=None,
            squared_mean=None,
            local_variance=True,
            checked=True,
            repeats_checked=True,
            warned=True,
        )


def _in_patches(sites: Sites, places: np.ndarray) -> np.ndarray:
    """Of many places in a random order, those nearest to the first few, so that they keep their density."""
    if places.size <= _MOST_SITES or sites.space.timed:
        return places
    points = sites.feet.points[:, places].T
    near = KDTree(points, balanced_tree=False).query(points[:_PATCHES], _MOST_SITES // _PATCHES)[1]
    return places[np.unique(near)]


def _without_leak(marginal: Marginal, values: np.ndarray) -> Marginal:
    """With a table of scores that has not seen the held values."""
    if not isinstance(marginal.transform, NormalScores) or np.isnan(values).all():
        return marginal
    return dataclasses.replace(marginal, transform=score_table(np.sort(values[~np.isnan(values)])))


def _losses(folds: list[tuple[Marginal, np.ndarray]], rescale: bool) -> Losses:
    """To `rescale` the variances gives the model the sill that suits these latent values."""
    squares = np.concatenate(
        [
            (marginal.forward(values) - estimates) ** 2 / np.maximum(variances + noise, 1e-300)
            for marginal, (values, noise, estimates, variances) in folds
        ]
    )
    level, parts = squares.mean() if rescale and squares.size else 1.0, []
    for marginal, (values, noise, estimates, variances) in folds:
        with np.errstate(over="ignore", invalid="ignore"):  # A way that overflows loses.
            predictive = Predictive(marginal, estimates, np.sqrt(level * variances + noise))
            within = np.clip(values, *marginal.ends)
            parts.append([predictive.crps(within) + abs(values - within), (predictive.moments()[0] - values) ** 2])
    return Losses(*np.hstack(parts))
