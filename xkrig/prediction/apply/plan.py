"""Set up a predictor's method for one job, check it against the samples, and put all that tasks need in a `Plan`."""

import dataclasses
import json
from typing import Generic, TypeVar

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.samples import Samples
from xkrig.errors import warn
from xkrig.geometry.sites import Sites
from xkrig.geometry.trends import term_names
from xkrig.models.base import Model, Sum, marginal_of, with_marginal
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.json_formats import marginal_entries
from xkrig.models.marginal import GAUSSIAN, Marginal
from xkrig.models.terms import Terms
from xkrig.prediction.apply.checks import (
    CheckedSamples,
    can_check_duplicates,
    check_model_fits_values,
    check_samples,
    checked_terms,
    is_surely_ill_conditioned,
)
from xkrig.prediction.apply.windows import Windows
from xkrig.prediction.predictor import Predictor
from xkrig.prediction.read.jobs import Job
from xkrig.prediction.solvers import ILL_CONDITIONED
from xkrig.prediction.solvers.biased import BiasedMean, Prior
from xkrig.prediction.solvers.inverse_distance import InverseDistance
from xkrig.prediction.solvers.kriging import Kriging
from xkrig.prediction.solvers.method import Method
from xkrig.prediction.solvers.neighborhoods import uses_all
from xkrig.refusals import given, refuse_combinations
from xkrig.variography.fits.from_samples import refit_slice

AnyMethod = TypeVar("AnyMethod", bound=Method)
Planned = TypeVar("Planned", bound=Method, covariant=True)  # A plan of kriging is a plan of some method.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan(Generic[Planned]):
    """How tasks predict one job, as plain values that they can carry. They never look at options or labels."""

    names: tuple[str, ...]  # The variables, for messages.
    method: Planned
    fields: tuple[str, ...]  # What is computed at each target, by suffix.
    outputs: int = 1  # One for each variable, and for each linear combination of them that is wanted.
    duplicates: str | None = None  # "mean" or "raise". None averages them without a warning.
    biased: BiasedMean | None = None
    refit: "Refit | None" = None
    drift_terms: tuple[str, ...] = ()  # The terms whose coefficients are reported.
    marginal: Marginal = GAUSSIAN  # The values that tasks see are its latent ones.
    certain_at: tuple[float, ...] = ()  # The transformed limits. A slice that lies wholly at one has no variance.
    local_variance: bool = False
    has_time: bool = False  # Whether time is an axis of the sites.
    checked: bool = True  # Whether the call has checked the values. Otherwise tasks do, since they are dask-backed.
    duplicates_checked: bool = True  # Whether the call has at least checked for samples at one place.
    warned: bool = False  # Whether the call has already warned that the system is ill-conditioned.


@dataclasses.dataclass(frozen=True)
class Refit:
    """Fits a model's parameters again to each slice."""

    method: Kriging
    model: Model

    @property
    def text_type(self) -> np.dtype:
        """A string type that is long enough for the JSON of any refitted model."""
        of_marginal = len(json.dumps(marginal_entries(self.model))) if marginal_of(self.model) else 0
        return np.dtype(f"U{400 * len(self.method.terms.structures) + 800 + of_marginal}")

    def for_slice(self, plan: Plan[Method], sites: Sites, arrays: SampleArrays) -> tuple[Plan[Method], str]:
        """The plan with the model of the one slice in `arrays`, and that model as JSON."""
        model = refit_slice(self.model, self.method.degree, self.method.known_mean, sites, arrays)
        method = dataclasses.replace(self.method, terms=Terms.from_model(model, sites.space.unit))
        biased = plan.biased and plan.biased._replace(prior=method.prior)
        text = Sum(model.nugget, model.structures, None, marginal_of(self.model)).to_json()
        return dataclasses.replace(plan, method=method, biased=biased), text


def plan_kriging(
    predictor: Predictor, job: Job, *, outputs: np.ndarray | None = None, by_place: bool = False
) -> Plan[Kriging]:
    """The plan to krige a job's variables, or the linear combinations `outputs` (output, variable) of them.

    It refuses a model that cannot go with the options, and warns of one that does not suit the samples.
    With `by_place`, a sample that a validation leaves out takes all the times of its place with it.
    """
    model, samples, space = predictor.model, job.samples, job.samples.layout.space
    assert isinstance(model, Model | Coregionalization)
    method = Kriging(
        space=space,
        terms=checked_terms(model, space),
        neighbors=predictor.neighbors,
        outputs=np.eye(len(samples.values)) if outputs is None else outputs,
        degree=samples.drift.degree,
        known_mean=predictor.known_mean,
        filter_nugget=predictor.filter_nugget,
        variance=bool(job.options.variance),
        blocks=bool(job.target.block),
        by_place=by_place and space.has_time,
    )
    of_model = given(**{"unbounded model": not method.terms.bounded, "time model": space.has_time})
    refuse_combinations(of_model | given(mean=predictor.known_mean, biased=predictor.biased, refit=predictor.refit))
    plan, (arrays, counts) = make_plan(predictor, job, method, method.prior, len(method.outputs))
    one_system = uses_all(method.neighbors, counts)
    if job.options.diagnostics and samples.drift and one_system and len(windows_of(plan, samples)) == 1:
        plan = dataclasses.replace(plan, drift_terms=_drift_terms(samples))
    if predictor.refit and isinstance(model, Model):
        return dataclasses.replace(plan, refit=Refit(method, with_marginal(model, predictor.marginal)))
    check_model_fits_values(predictor, method.terms, samples, arrays)
    if arrays is not None and not plan.has_time and is_surely_ill_conditioned(method, samples.sites, arrays, counts):
        warn(ILL_CONDITIONED)
        return dataclasses.replace(plan, warned=True)
    return plan


def plan_inverse_distance(power: float, predictor: Predictor, job: Job) -> Plan[InverseDistance]:
    """The plan to weigh samples by a power of their distance, which needs no model."""
    method = InverseDistance(space=job.samples.layout.space, neighbors=predictor.neighbors, power=power)
    return make_plan(predictor, job, method)[0]


def make_plan(
    predictor: Predictor, job: Job, method: AnyMethod, prior: Prior | None = None, outputs: int = 1
) -> tuple[Plan[AnyMethod], CheckedSamples]:
    """The plan of any method, after the checks that all share; and what those checks saw of the samples.

    `prior` is what the biased predictor needs of a method that has one.
    """
    samples, options, marginal = job.samples, job.options, predictor.marginal
    biased = None
    if predictor.biased and prior is not None:
        biased = BiasedMean(float(job.target.means[0]) if job.target.means else None, prior)
    has_time = samples.layout.time is not None
    # With time, the guards of a transform need the extremes of each window, which only its tasks see.
    extremes = ("least", "greatest") if has_time and (marginal or options.levels) else ()
    exact = not (predictor.known_mean or predictor.biased or samples.has_noise)
    plan = Plan(
        names=tuple(samples.names),
        method=method,
        fields=options.fields + extremes,
        outputs=outputs,
        duplicates=None if samples.is_lon_lat_grid else predictor.duplicates,
        biased=biased,
        marginal=marginal,
        certain_at=_latent_limits(marginal) if exact else (),
        local_variance=bool(predictor.local_variance and options.variance),
        has_time=has_time,
        checked=not samples.is_lazy,
        duplicates_checked=can_check_duplicates(samples),
    )
    # Refitted slices each have a sill of their own, so the given one says nothing of their squared means.
    return plan, check_samples(samples, method, plan.duplicates, None if predictor.refit else biased)


def windows_of(plan: Plan[Method], samples: Samples) -> Windows:
    """The stretches of time that are kriged together. They are kept out of the plan, which every task carries."""
    return Windows.from_samples(samples, plan.method.time_reach, plan.method.neighbors) if plan.has_time else Windows()


def _latent_limits(marginal: Marginal) -> tuple[float, ...]:
    """The latent values of the least and the greatest possible value, where those are finite."""
    latent = marginal.forward(np.array(marginal.ends))
    return tuple(latent[np.isfinite(latent) & np.isfinite(marginal.ends)].tolist())


def _drift_terms(samples: Samples) -> tuple[str, ...]:
    """The names of the drift's terms, for the result's dimension `drift`."""
    space, drift = samples.layout.space.without_time, samples.drift
    # Only a polynomial on the globe depends on where the sites are, so only that reads dask-backed ones.
    needs_sites = space.geographic and drift.degree
    sites = samples.without_time.outline_sites if needs_sites else Sites(space, np.empty((space.point_axes, 0)))
    return tuple(term_names(sites, drift.degree, drift.covariate_names))
