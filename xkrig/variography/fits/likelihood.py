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
from xkrig.kernels.vecchia import ConditioningSets, innovations
from xkrig.models.base import Model, Sum
from xkrig.models.terms import Terms, batch_models
from xkrig.threads import parallel_map
from xkrig.variography.fits.fisher_scoring import (
    Fit,
    PredictionErrors,
    Whitened,
    maximize_likelihood,
    prediction_errors,
    whiten,
)
from xkrig.variography.fits.free_parameters import Scales
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.replicates import Replicates, vertical_spacing_ratio

MAX_EXACT_SAMPLES = 600  # The likelihood is exact if that costs no more than it does for one group of so many samples.
_MIN_WORK_FOR_THREADS = 7e5  # From so many pairs of samples times shapes on, an evaluation is split among threads.
_TASKS = 4  # The number of parts that it is then split into.
_SUBSAMPLE_TERMS = 2000  # The terms of a `subsampled` likelihood.
_SUBSAMPLE_GROUPS = 4  # The groups of a `subsampled` likelihood, which are the largest ones.
_SUBSAMPLE_EXACT_SAMPLES = 200  # The samples up to which a `subsampled` likelihood is exact.


class Likelihood:
    """The likelihood of groups of replicates, as a function of the model. It is exact if the samples are few.

    Otherwise it is Vecchia's, with a term for about `max_terms` of the samples. `restricted` asks for the restricted
    likelihood (REML). `speed` and `coarse` are those of `Replicates.conditioning_sets`.
    """

    def __init__(
        self,
        sites: Sites,
        groups: list[Replicates],
        restricted: bool,
        max_terms: float,
        speed: float = 1.0,
        *,
        coarse: bool = False,
        exact_up_to: int | None = None,
    ) -> None:
        self.sites = sites
        self.groups = groups
        self.restricted = restricted
        self.penalty: Callable[[Model], float] = lambda model: 0.0  # a term added to the negative log-likelihood
        self.vertical_ratio = vertical_spacing_ratio(sites)
        sizes = np.array([group.sample_count for group in groups], float)
        self.is_exact = bool((sizes**3).sum() <= (exact_up_to or MAX_EXACT_SAMPLES) ** 3)
        # A complete likelihood has a term for every sample, with all its neighbours, so no finer one exists.
        self.is_complete = self.is_exact or (sizes.sum() <= max_terms and not coarse)
        self.conditioning_sets: list[ConditioningSets] = []  # for each group, unless the likelihood is exact
        self.term_count = 0  # the number of samples that are predicted
        self.value_count = 0  # the number of those samples' values, in all slices
        share = max_terms / sizes.sum()
        for group in groups:
            term_count = group.sample_count
            if not self.is_exact:
                sets = group.conditioning_sets(share * group.sample_count, sites, self.vertical_ratio, speed, coarse)
                self.conditioning_sets.append(sets)
                term_count = len(sets.members)
            self.term_count += term_count
            self.value_count += group.slice_count * term_count

    @functools.cached_property
    def subsampled(self) -> "Likelihood":
        """A far cheaper likelihood whose maximum lies nearby, to find starts with; or this one, if it is cheap too."""
        if self.sites.space.has_time:
            return self
        groups = sorted(self.groups, key=lambda group: -group.slice_count * group.sample_count)[:_SUBSAMPLE_GROUPS]
        cheap = Likelihood(
            self.sites, groups, self.restricted, _SUBSAMPLE_TERMS, coarse=True, exact_up_to=_SUBSAMPLE_EXACT_SAMPLES
        )
        cheap.penalty = lambda model: self.penalty(model) * cheap.value_count / self.value_count
        return cheap if cheap._work < self._work / 2 else self

    @property
    def _work(self) -> float:
        """The cost of one evaluation, as a number of covariances. Each group adds an overhead."""
        pairs = [sets.members.size * sets.members.shape[1] / 2 for sets in self.conditioning_sets]
        return sum(pairs or [group.sample_count**2 for group in self.groups]) + 20_000 * len(self.groups)

    @functools.cached_property
    def cadence(self) -> Cadence:
        """The time step and span of the largest group. The samples must have times."""
        return Cadence.from_points(max(self.groups, key=lambda group: group.sample_count).points.T)

    @functools.cached_property
    def scales(self) -> Scales:
        """The variance of the values about their drift, and the lags that the samples have."""
        squares = sum(float((group.columns[:, : group.slice_count] ** 2).sum()) for group in self.groups)
        variance = squares / sum(group.slice_count * group.sample_count for group in self.groups)
        sites = self.sites if self.vertical_ratio is None else self.sites.horizontal
        extent = sites.extent or 1.0
        spacing = self.sites.scale_vertical(1 / (self.vertical_ratio or 1)).spacing
        scales = Scales(variance, min((spacing or extent) / 2, extent / 8), extent / 2, sites.space.unit)
        if self.sites.space.has_time:
            scales = scales._replace(days=(min(self.cadence.step / 2, self.cadence.span / 8), self.cadence.span / 2))
        if self.vertical_ratio is None:
            return scales
        low, high = sorted([self.vertical_ratio, np.ptp(self.sites.box[:, -1]) / extent])
        return scales._replace(vertical_ratios=tuple(np.geomspace(low / 3, 30 * high, 4)))

    def _covariance_arrays(self, terms: Terms) -> CovarianceArrays:
        return terms.covariance_arrays(self.sites.local_axes, self.sites.tolerance, self.sites.space.has_time)

    @functools.cached_property
    def _shared_points(self) -> list[tuple[np.ndarray, list[tuple[Replicates, np.ndarray | None]]]]:
        """The point sets (axis, point) whose covariance matrices an exact likelihood computes, each with its groups.

        A group comes with its rows in the matrix, or None for all. Groups share one matrix if that is cheaper.
        """
        site_indices, firsts = np.unique(
            np.concatenate([group.site_indices for group in self.groups]), return_index=True
        )
        if site_indices.size**2 >= sum(group.sample_count**2 for group in self.groups):
            return [((group.points - group.points[0]).T, [(group, None)]) for group in self.groups]
        points = np.concatenate([group.points for group in self.groups])[firsts]
        return [
            ((points - points[0]).T, [(group, site_indices.searchsorted(group.site_indices)) for group in self.groups])
        ]

    def _whiten_exactly(self, terms: Terms) -> list[Whitened]:
        """Whiten each group under one model, by the Cholesky factor of its whole covariance matrix."""
        model = self._covariance_arrays(terms)
        whitened = []
        for offsets, groups in self._shared_points:
            point_count = offsets.shape[1]
            variable_index = np.zeros(point_count, np.int64)
            shared = covariance_matrix(model, offsets, variable_index, offsets, variable_index)[0][:, :point_count]
            for group, rows in groups:
                matrix = shared if rows is None else shared[rows].take(rows, axis=1)
                matrix.flat[:: len(matrix) + 1] += group.noise
                whitened.append(whiten(matrix, group.columns))
        return whitened

    def _whiten_by_vecchia(self, models: list[Terms]) -> list[list[Whitened]]:
        """For each model, whiten each group by predicting its samples from their conditioning sets."""
        terms, batch = batch_models(models)
        arrays = self._covariance_arrays(terms)
        space_axes = self.sites.space.without_time.point_axes
        transforms = arrays.transforms[:-1]
        # The radius of all samples in each term's scaled coordinates sets the pseudo-sill of an unbounded term.
        radii = np.linalg.norm(transforms[:, :space_axes, :space_axes], 2, axis=(1, 2)) * self.sites.extent / 2
        if self.sites.space.has_time:
            radii += transforms[:, -1, -1] * self.cadence.span / 2
        task_count = _TASKS if self._work * len(arrays.tables) >= _MIN_WORK_FOR_THREADS else 1

        def predict_part(task: int) -> list[tuple[np.ndarray, np.ndarray]]:
            results = []
            for sets in self.conditioning_sets:
                members = np.array_split(sets.members, task_count)[task]
                results.append(innovations(arrays, radii**2, batch, sets._replace(members=members)))
            return results

        by_model: list[list[Whitened]] = [[] for _ in models]
        for group_parts in zip(*parallel_map(predict_part, range(task_count)), strict=True):
            errors, variances = (np.concatenate(parts, axis=1) for parts in zip(*group_parts, strict=True))
            deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
            standardized = errors / deviations[..., None]
            for index, whitened in enumerate(by_model):
                whitened.append((standardized[index], deviations[index]))
        return by_model

    def errors(self, model: Model) -> PredictionErrors:
        """The errors of predicting each value from earlier ones under a model, and the objective that they give.

        Each slice's drift is fitted by generalised least squares.
        """
        return self.errors_of_models([model])[0]

    def errors_of_models(self, models: list[Model]) -> list[PredictionErrors]:
        """The `errors` under each of several models. The terms that they have in common are evaluated once."""
        terms = [Terms.from_model(model, self.sites.space.unit) for model in models]
        by_model = map(self._whiten_exactly, terms) if self.is_exact else self._whiten_by_vecchia(terms)
        slice_counts = [group.slice_count for group in self.groups]
        return [
            prediction_errors(whitened, slice_counts, self.restricted, self.penalty(model))
            for model, whitened in zip(models, by_model, strict=True)
        ]

    def rescale_sills(self, space: ParameterSpace[Sum], vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Scale all free sills to suit the errors. Returns the approximate new objective, and the new vector."""
        errors = self.errors(space.model(vector))
        if not np.isfinite(errors.objective) or not space.is_sill.any():
            return errors.objective, vector
        factor = max(float(np.mean(errors.standardized**2)), 1e-12)
        gain = self.value_count * (factor - 1 - np.log(factor)) / 2
        return errors.objective - gain, np.clip(vector + np.log(factor) * space.is_sill, *space.bounds)

    def maximize(
        self, space: ParameterSpace[Sum], vector: np.ndarray, tolerance: float, rounds: int = 60, cutoff: float = np.inf
    ) -> Fit[Sum]:
        """Fisher scoring from `vector`, until a round gains less than `tolerance`, or too little to reach `cutoff`."""

        def errors_at(vectors: list[np.ndarray]) -> list[PredictionErrors]:
            return self.errors_of_models(list(map(space.model, vectors)))

        return maximize_likelihood(errors_at, space, vector, tolerance, rounds, cutoff)
