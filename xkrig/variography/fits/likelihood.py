"""The Gaussian likelihood of samples, exact or by Vecchia's approximation, and its maximum.

Both forms predict each sample from earlier ones: from all of them, or from the nearest few. The errors
and their variances give the likelihood, and their slopes give Fisher's information.
"""

import functools
from collections.abc import Callable

import numpy as np

from xkrig.geometry.cadence import Cadence
from xkrig.geometry.sites import Sites
from xkrig.kernels.covariance import CovarianceArrays, covariance_matrix
from xkrig.kernels.vecchia import innovations
from xkrig.models.base import Model, Sum
from xkrig.models.terms import Terms, batch_of
from xkrig.threads import parallel_map
from xkrig.variography.fits.free_parameters import Scales
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.replicates import Replicates, flatness_of
from xkrig.variography.fits.scoring import Errors, Fit, Whitened, errors_of, maximise, whitened_by

EXACT_SAMPLES = 600
_TASKS, _WORTH_THREADS = 4, 7e5  # pairs of samples times curves
_SKETCH_TERMS, _SKETCH_GROUPS, _SKETCH_EXACT = 2000, 4, 200


class Likelihood:
    """The likelihood of groups of replicates, from about `most` samples' terms. The rest is as in `chain`."""

    def __init__(
        self,
        sites: Sites,
        groups: list[Replicates],
        restricted: bool,
        most: float,
        speed: float = 1.0,
        *,
        coarse: bool = False,
        exact_up_to: int | None = None,
    ) -> None:
        self.sites, self.groups, self.restricted = sites, groups, restricted
        self.penalty: Callable[[Model], float] = lambda model: 0.0
        sizes = np.array([group.noise.size for group in groups], float)
        self.exact = bool((sizes**3).sum() <= (exact_up_to or EXACT_SAMPLES) ** 3)
        self.complete = self.exact or (sizes.sum() <= most and not coarse)
        self.vertical_ratio, share = flatness_of(sites), most / sizes.sum()
        self.chains = [
            group.chain(share * group.noise.size, sites, self.vertical_ratio, speed, coarse)
            for group in groups
            if not self.exact
        ]
        self.terms = int(sizes.sum() if self.exact else sum(len(chain.members) for chain in self.chains))
        self.count = sum(
            g.slices * (g.noise.size if self.exact else len(self.chains[i].members)) for i, g in enumerate(groups)
        )

    @functools.cached_property
    def subsampled(self) -> "Likelihood":
        """A far cheaper one whose maximum lies nearby, to find starts with; or this one, if it is cheap itself."""
        if self.sites.space.has_time:
            return self
        groups = sorted(self.groups, key=lambda group: -group.slices * group.noise.size)[:_SKETCH_GROUPS]
        own = Likelihood(self.sites, groups, self.restricted, _SKETCH_TERMS, coarse=True, exact_up_to=_SKETCH_EXACT)
        own.penalty = lambda model: self.penalty(model) * own.count / self.count
        return own if own._work < self._work / 2 else self

    @property
    def _work(self) -> float:
        """Of one evaluation, in covariances. Each group has its overhead too."""
        pairs = [chain.members.size * chain.members.shape[1] / 2 for chain in self.chains]
        return sum(pairs or [group.noise.size**2 for group in self.groups]) + 20_000 * len(self.groups)

    @functools.cached_property
    def cadence(self) -> Cadence:
        """Of samples that have times."""
        return Cadence.from_points(max(self.groups, key=lambda group: group.noise.size).points.T)

    @functools.cached_property
    def scales(self) -> Scales:
        """The variance about the drift, and the lags that the samples have."""
        squares = sum(float((group.columns[:, : group.slices] ** 2).sum()) for group in self.groups)
        variance = squares / sum(group.slices * group.noise.size for group in self.groups)
        sites = self.sites if self.vertical_ratio is None else self.sites.horizontal
        extent, spacing = sites.extent or 1.0, self.sites.scale_vertical(1 / (self.vertical_ratio or 1)).spacing
        scales = Scales(variance, min((spacing or extent) / 2, extent / 8), extent / 2, sites.space.unit)
        if self.sites.space.has_time:
            scales = scales._replace(days=(min(self.cadence.step / 2, self.cadence.span / 8), self.cadence.span / 2))
        if self.vertical_ratio is None:
            return scales
        thickness = np.ptp(self.sites.box[:, -1]) / extent
        starts = np.geomspace(min(self.vertical_ratio, thickness) / 3, 30 * max(self.vertical_ratio, thickness), 4)
        return scales._replace(vertical_ratios=tuple(starts))

    def _covariance(self, terms: Terms) -> CovarianceArrays:
        return terms.covariance(self.sites.local_axes, self.sites.tolerance, self.sites.space.has_time)

    @functools.cached_property
    def _pools(self) -> list[tuple[np.ndarray, list[tuple[Replicates, np.ndarray | None]]]]:
        """Points whose covariances are worked out at once, and the groups that take their part of those."""
        numbers, first = np.unique(np.concatenate([group.sites for group in self.groups]), return_index=True)
        if numbers.size**2 >= sum(group.noise.size**2 for group in self.groups):
            return [((group.points - group.points[0]).T, [(group, None)]) for group in self.groups]
        points = np.concatenate([group.points for group in self.groups])[first]
        rows = [np.searchsorted(numbers, group.sites) for group in self.groups]
        return [((points - points[0]).T, list(zip(self.groups, rows, strict=True)))]

    def _exactly(self, terms: Terms) -> list[Whitened]:
        model, found = self._covariance(terms), []
        for offsets, members in self._pools:
            kinds = np.zeros(offsets.shape[1], np.int64)
            whole = covariance_matrix(model, offsets, kinds, offsets, kinds)[0][:, : kinds.size]
            for group, rows in members:
                matrix = whole if rows is None else whole[rows].take(rows, axis=1)
                matrix.flat[:: len(matrix) + 1] += group.noise
                found.append(whitened_by(matrix, group.columns))
        return found

    def _by_chains(self, models: list[Terms]) -> list[list[Whitened]]:
        terms, blends = batch_of(models)
        model, rows = self._covariance(terms), self.sites.space.without_time.point_axes
        transforms = model.transforms[:-1]
        reach = np.linalg.norm(transforms[:, :rows, :rows], 2, axis=(1, 2)) * self.sites.extent / 2
        if self.sites.space.has_time:
            reach += transforms[:, -1, -1] * self.cadence.span / 2
        parts = _TASKS if self._work * len(model.tables) >= _WORTH_THREADS else 1

        def of_part(part: int) -> list[Whitened]:
            own = (chain._replace(members=np.array_split(chain.members, parts)[part]) for chain in self.chains)
            return [innovations(model, reach**2, blends, chain) for chain in own]

        found: list[list[Whitened]] = [[] for _ in models]
        for pieces in zip(*parallel_map(of_part, range(parts)), strict=True):
            errors, variances = (np.concatenate(own, axis=1) for own in zip(*pieces, strict=True))
            deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
            for own, *both in zip(found, errors / deviations[..., None], deviations, strict=True):
                own.append((both[0], both[1]))
        return found

    def _errors(self, model: Model, each: list[Whitened]) -> Errors:
        return errors_of(each, [group.slices for group in self.groups], self.restricted, self.penalty(model))

    def errors(self, model: Model) -> Errors:
        """The terms under a model, with each slice's drift fitted by generalised least squares."""
        return self.several([model])[0]

    def several(self, models: list[Model]) -> list[Errors]:
        """The same under several models. What they have in common is worked out once."""
        terms = [Terms.of(model, self.sites.space.unit) for model in models]
        whitened = map(self._exactly, terms) if self.exact else self._by_chains(terms)
        return list(map(self._errors, models, whitened))

    def rescaled(self, space: ParameterSpace[Sum], vector: np.ndarray) -> tuple[float, np.ndarray]:
        """A trial with all free sills scaled to suit the errors, and about the objective that it then has."""
        here = self.errors(space.model(vector))
        if not np.isfinite(here.objective) or not space.sills.any():
            return here.objective, vector
        ratio = max(float(np.mean(here.standardised**2)), 1e-12)
        gain = self.count * (ratio - 1 - np.log(ratio)) / 2
        return here.objective - gain, np.clip(vector + np.log(ratio) * space.sills, *space.bounds)

    def maximise(
        self, space: ParameterSpace[Sum], vector: np.ndarray, tolerance: float, rounds: int = 60, cutoff: float = np.inf
    ) -> Fit[Sum]:
        """Fisher scoring, until a round gains less than `tolerance`, or too little ever to get below `cutoff`."""

        def errors_at(vectors: list[np.ndarray]) -> list[Errors]:
            return self.several([space.model(own) for own in vectors])

        return maximise(errors_at, space, vector, tolerance, rounds, cutoff)
