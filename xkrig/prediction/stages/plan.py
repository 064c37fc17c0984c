"""Stage 3: choose the model, check it against the samples, and fix every decision as a plain value."""

import dataclasses
import json

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites
from xkrig.geometry.trends import term_names
from xkrig.models.base import Model, Nugget, Sum, marginal_of, was_fitted, with_marginal
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.entries import marginal_entries
from xkrig.models.marginal import GAUSSIAN, Marginal
from xkrig.models.terms import Terms
from xkrig.prediction.solvers import ILL_CONDITIONED
from xkrig.prediction.solvers.factory import Kriging
from xkrig.prediction.solvers.groups import Method
from xkrig.prediction.solvers.neighborhoods import read_neighbors, uses_all
from xkrig.prediction.stages.checks import (
    Seen,
    check_samples,
    check_sill,
    checked_terms,
    doubt_level,
    doubt_unit,
    shows_repeats,
    surely_ill_conditioned,
)
from xkrig.prediction.stages.read import Job
from xkrig.prediction.stages.windows import Windows
from xkrig.variography.fits.from_samples import FitSettings, fit_samples, refit_slice


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """How to predict. Tasks carry it, and later stages never look at the options."""

    names: tuple[str, ...]
    method: Method
    model: str | None  # as JSON
    outputs: int  # one for each variable, and perhaps for mixes of them
    fields: tuple[str, ...]
    duplicates: str | None  # None averages them and says nothing.
    squared_mean: float | None  # of the biased predictor; NaN to estimate it for each slice
    refit: "Refit | None" = None
    drift_terms: tuple[str, ...] = ()  # whose coefficients are wanted
    marginal: Marginal = GAUSSIAN  # The values are its latent ones.
    certain_at: tuple[float, ...] = ()  # A slice whose values are all one of these has no variance.
    local_variance: bool = False
    timed: bool = False  # Time joins the places.
    checked: bool  # The call has seen the values, and said what there was to say.
    repeats_checked: bool  # It has at least seen which samples repeat a place.
    warned: bool = False  # It has also said that the system is ill-conditioned.


@dataclasses.dataclass(frozen=True)
class Refit:
    """Fits a model's parameters again to one slice."""

    method: Kriging
    model: Model

    @property
    def text_type(self) -> np.dtype:
        """Of a refitted model's JSON."""
        more = len(json.dumps(marginal_entries(self.model))) if marginal_of(self.model) else 0
        return np.dtype(f"U{400 * len(self.method.terms.structures) + 800 + more}")

    def __call__(self, sites: Sites, arrays: SampleArrays) -> tuple[Method, str]:
        model = refit_slice(self.model, self.method.degree, self.method.known_mean, sites, arrays)
        method = dataclasses.replace(self.method, terms=Terms.of(model, sites.space.unit))
        return method, Sum(model.nugget, model.structures, None, marginal_of(self.model)).to_json()


def make_plan(job: Job, method: Method, model: str | None, outputs: int = 1) -> tuple[Plan, Seen]:
    """The plan of any method, after the checks that all share; and what those saw of the samples."""
    samples, options, squared_mean = job.samples, job.options, None
    if options.biased:
        squared_mean = float(job.target.means[0]) ** 2 if job.target.means else np.nan
    duplicates, timed = None if samples.is_lon_lat_grid else options.duplicates, samples.layout.time is not None
    plan = Plan(
        names=tuple(samples.names),
        method=method,
        model=model,
        outputs=outputs,
        fields=options.fields + ("least", "greatest") * bool(timed and (options.marginal or options.levels)),
        timed=timed,
        duplicates=duplicates,
        squared_mean=squared_mean,
        marginal=options.marginal,
        certain_at=()
        if options.mean is not None or options.biased or samples.has_noise
        else _at_ends(options.marginal),
        local_variance=bool(options.local_variance and options.variance),
        checked=not samples.is_lazy,
        repeats_checked=shows_repeats(samples),
    )
    # Refitted slices each have a sill of their own, so the given one says nothing of their squared means.
    return plan, check_samples(samples, method, duplicates, None if options.refit else squared_mean)


def windows_of(plan: Plan, samples: Samples) -> Windows:
    """The stretches of time that are kriged together. They are no part of the plan, which every task carries."""
    terms = plan.method.terms
    return Windows.of(samples, terms.duration, plan.method.neighbors) if plan.timed and terms else Windows()


def _at_ends(marginal: Marginal) -> tuple[float, ...]:
    latent = marginal.forward(np.array(marginal.ends))
    return tuple(latent[np.isfinite(latent) & np.isfinite(marginal.ends)].tolist())


def plan_kriging(job: Job, model: Model | Coregionalization | None = None, outputs: np.ndarray | None = None) -> Plan:
    """The plan to krige with `model`, by default that of the options. `outputs` are mixes of the variables."""
    given = job.options.model if model is None else None
    model = with_marginal(_single_model(job), job.options.marginal) if model is None else model
    method = _kriging(job, model, outputs)
    if not method.terms.bounded and (job.options.known_mean or job.options.biased):
        raise KrigError(
            "Simple and biased kriging need a covariance, which an unbounded model lacks. "
            "Leave out mean= and biased=, or use a model with a sill."
        )
    plan, (arrays, counts) = make_plan(job, method, model.to_json(), len(method.outputs))
    reported = job.options.diagnostics and job.samples.drift and uses_all(method.neighbors, counts)
    if reported and len(windows_of(plan, job.samples)) == 1:
        plan = dataclasses.replace(plan, drift_terms=_drift_terms(job.samples))
    if job.options.refit and plan.timed:
        raise KrigError(
            "refit=True fits each slice alone, but a model with a time part joins them. Use one or the other."
        )
    if job.options.refit and isinstance(model, Model):
        return dataclasses.replace(plan, refit=Refit(method, model))
    if isinstance(given, Model):
        doubt_unit(given, job.samples)
    if arrays is None:
        return plan
    check_sill(method.terms, job.samples, arrays)
    if isinstance(given, Model) and _may_be_of_other_values(given, job):
        doubt_level(method.terms, job.samples, arrays, bool(plan.marginal.transform.name))
    if not plan.timed and surely_ill_conditioned(method, job.samples.sites, arrays, counts):
        warn(ILL_CONDITIONED)
        return dataclasses.replace(plan, warned=True)
    return plan


def _may_be_of_other_values(model: Model, job: Job) -> bool:
    """A calm day has little of its own variable's variance, and a hand-made sill may be 1 on purpose."""
    if not was_fitted(model):
        return bool(job.options.marginal.transform.name)
    return getattr(model.report, "variable", job.samples.names[0]) != job.samples.names[0]


def plan_inverse_distance(power: float, job: Job) -> Plan:
    """The plan to weigh by distance, which needs no model."""
    return make_plan(job, dataclasses.replace(_kriging(job, Nugget(1), None), power=power), None)[0]


def _single_model(job: Job) -> Model:
    model = job.options.model
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | list | tuple | None) or (isinstance(model, str) and model.lstrip()[:1] == "{"):
        raise KrigError(
            f"model must be a Model, a family's name or None, but is a {type(model).__name__}. Fit a variogram with "
            ".krig.fit(), or read JSON with xkrig.Model.from_json. A Coregionalization is for .krig.cokrige, and "
            "DegreeVariances are for xkrig.collocate."
        )
    return fit_samples(job.samples, FitSettings(model or "auto", known_mean=job.options.known_mean))


def _drift_terms(samples: Samples) -> tuple[str, ...]:
    space, drift, samples = samples.layout.space.timeless, samples.drift, samples.without_time
    # Only a polynomial on the globe depends on where the sites are, and only that reads dask-backed ones.
    sites = samples.outline_sites if space.geographic and drift.degree else Sites(space, np.empty((space.rows, 0)))
    return tuple(term_names(sites, drift.degree, drift.covariate_names))


def _kriging(job: Job, model: Model | Coregionalization, outputs: np.ndarray | None) -> Kriging:
    samples, options = job.samples, job.options
    return Kriging(
        space=samples.layout.space,
        terms=checked_terms(model, samples.layout.space),
        neighbors=read_neighbors(options.neighbors),
        outputs=np.eye(len(samples.values)) if outputs is None else outputs,
        degree=samples.drift.degree,
        known_mean=options.known_mean,
        filter_nugget=bool(options.filter_nugget),
        variance=bool(options.variance),
        blocks=bool(job.target.block),
    )
