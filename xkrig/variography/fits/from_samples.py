"""Fit a model to samples by likelihood: for `fit`, for a prediction with no model, and for each slice."""

import dataclasses

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.subsample import MIN_SAMPLES_TO_FIT, Subsample
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels.blas import one_thread
from xkrig.models.base import Model, Nugget, Sum, time_products, with_report
from xkrig.models.parameters import NUGGET
from xkrig.models.report import Report
from xkrig.models.space_time import Separable, in_data_units
from xkrig.models.terms import Terms
from xkrig.status import status_step
from xkrig.variography.fits.fisher_scoring import Fit, variances_from_information
from xkrig.variography.fits.fit_warnings import (
    NO_STRUCTURE,
    anisotropy_names,
    vertical_unit_entry,
    warn_at_bounds,
    warn_invalid_model,
    warn_unsupported_parameters,
)
from xkrig.variography.fits.fixed import FixedValues, fixed_in_data_units
from xkrig.variography.fits.free_parameters import ModelRequest, parse_families
from xkrig.variography.fits.likelihood import Likelihood
from xkrig.variography.fits.mean_profile import add_mean_profile, subtract_mean_profile
from xkrig.variography.fits.model_search import ModelSearch
from xkrig.variography.fits.replicates import Replicates, group_replicates
from xkrig.variography.fits.spatial_moves import ANISOTROPY_MOVES, fit_automatic, fit_differentiable
from xkrig.variography.fits.time_moves import condition_by_model, fit_in_time, fit_one_product, search_in_time

# A likelihood has one term for each sample, and its cost is bounded by using only some of them.
_SEARCH_TERMS = 12_000  # The terms on which a model in space is chosen.
_MAX_TERMS = 1_200_000  # The terms on which `fit` then finishes that model.
_SEARCH_TERMS_IN_TIME = 3000  # The terms on which a model of space and time is chosen.
_PREDICTION_TERMS_IN_TIME = 8000  # The terms on which a prediction then finishes that model.
_MAX_TERMS_IN_TIME = 30_000  # The terms on which `fit` finishes it.
_FEW_TERMS = 3000  # Up to so many terms, further starts and digits cost little.
_MAX_PATTERNS = 32  # The groups of slices, each with one pattern of gaps, that a fit uses.
_MAX_VALUES = 4_000_000  # The values that `fit` reads.
_ROUGH_PATTERNS = 8  # The groups of slices that `rough_model` uses.
_ROUGH_TERMS = 1500  # The terms that `rough_model` uses.
_GAIN_TO_FIND = 3.0  # Structure that beats a pure nugget by less log-likelihood than this draws a warning.
_GAIN_TO_KEEP = 2.0  # With a smaller gain than this, an automatic fit may be replaced by the pure nugget.


@dataclasses.dataclass(frozen=True)
class FitSettings:
    """What to fit to samples, and how."""

    request: ModelRequest = "auto"
    restricted: bool = True  # Whether the likelihood is the restricted one.
    anisotropy: bool | None = None  # None fits it where the likelihood calls for it.
    fixed: FixedValues = None
    known_mean: bool = False  # Whether a known mean has been subtracted from the values.
    differentiable: bool = False  # Whether an automatic choice must be a differentiable family.
    is_thorough: bool = False  # True for `fit`, which finishes on more terms than a prediction does.

    @property
    def is_automatic(self) -> bool:
        """Whether the family is left to the fit."""
        return isinstance(self.request, str) and self.request == "auto"


@status_step("fitting a model")
def fit_samples(samples: Samples, settings: FitSettings) -> Model:
    """Fit a model to one variable by likelihood. It has a report, and whatever is doubtful draws a warning."""
    subsample = Subsample(samples, _MAX_VALUES) if settings.is_thorough else Subsample(samples)
    sites, arrays = subsample.sites, subsample.arrays
    degree = samples.drift.degree
    with one_thread():
        groups = group_replicates(sites, arrays, degree, settings.known_mean)
        if not groups:
            return _constant_model(sites, arrays, degree, settings)
        if len(groups) > _MAX_PATTERNS:
            groups = [groups[position] for position in np.linspace(0, len(groups) - 1, _MAX_PATTERNS).astype(int)]
        fit_groups = _fit_with_time if sites.space.has_time else _fit_in_space
        likelihood, fit = fit_groups(sites, groups, settings)
        return _with_report(likelihood, fit, settings)


def rough_model(sites: Sites, arrays: SampleArrays, degree: int) -> Model | None:
    """A quick exponential model, with no report and no warnings. None for constant values."""
    if not (groups := group_replicates(sites, arrays, degree, known_mean=False)[:_ROUGH_PATTERNS]):
        return None
    if sites.space.has_time:
        search = search_in_time(sites, groups, restricted=True, max_terms=_ROUGH_TERMS, fixed=None, anisotropy=False)
        fit = fit_one_product(search)
    else:
        search = ModelSearch(Likelihood(sites, groups, restricted=True, max_terms=_ROUGH_TERMS), tolerance=0.2)
        search.find_vertical_ratio(required=True)
        fit = search.fit_from_scratch(search.parameter_space("exponential"))
    return fit.model if np.isfinite(fit.objective) else None


def refit_slice(model: Model, degree: int, known_mean: bool, sites: Sites, arrays: SampleArrays) -> Model:
    """The model with its sills, ranges and any anisotropy fitted to one slice, if that has enough samples."""
    model = in_data_units(model, sites.space.unit)
    if arrays.usable(sites).sum() < MIN_SAMPLES_TO_FIT:
        return model
    if not (groups := group_replicates(sites, arrays, degree, known_mean)):
        return Sum(0.0, ())
    search = ModelSearch(Likelihood(sites, groups, restricted=True, max_terms=_SEARCH_TERMS / 3), tolerance=1e-3)
    anisotropy = anisotropy_names(
        horizontal=any(structure.ratio != 1 for structure in model.structures),
        vertical=any(structure.vertical_ratio != 1 for structure in model.structures),
    )
    space = search.parameter_space(model if model.sill else "exponential", anisotropy, free_shapes=False)
    fits = []
    if model.sill:  # One start is the given model, scaled to this slice's variance.
        variance = search.scales.variance
        factor = variance / float(model(search.scales.longest))
        scaled = tuple(dataclasses.replace(structure, psill=structure.psill * factor) for structure in model.structures)
        start = space.vector(Sum(max(model.nugget * factor, 1e-3 * variance), scaled))
        fits.append(search.fit_best([(space, [start])]))
    fits.append(search.fit_from_scratch(dataclasses.replace(space, user_start=False)))
    best = min(fits, key=lambda fit: round(fit.objective, 2))
    return best.model if np.isfinite(best.objective) else model


def _constant_model(sites: Sites, arrays: SampleArrays, degree: int, settings: FitSettings) -> Model:
    """The model of values that do not vary about their drift. A prediction can use it, but `fit` refuses them."""
    if settings.is_thorough:
        raise KrigError("The values are constant, or the drift explains them wholly, so there is nothing to fit.")
    if arrays.usable(sites).sum(axis=2).max() < 2 + 2 * degree + len(arrays.covariates):
        raise KrigError("There are too few samples to fit a model to. Give a model, or more samples.")
    time_parts = (Separable(time=Nugget(0)),) if sites.space.has_time else ()
    return Sum(0.0, (), Report({"method": "constant"}), time_parts=time_parts)


def _fit_in_space(sites: Sites, groups: list[Replicates], settings: FitSettings) -> tuple[Likelihood, Fit[Sum]]:
    """Fit a model with no time: a default, a differentiable, an automatic or a requested one.

    The search runs on a bounded number of the likelihood's terms, and the winner is finished on more. Returns that
    last likelihood and the fit.
    """
    is_automatic = settings.is_automatic
    is_thorough = settings.is_thorough
    likelihood = Likelihood(sites, groups, settings.restricted, _SEARCH_TERMS, coarse=is_automatic)
    search = ModelSearch(likelihood, settings.fixed, settings.anisotropy)
    freedom = sum(group.degrees_of_freedom for group in groups)
    has_structure = False
    if freedom < MIN_SAMPLES_TO_FIT - 1 and not settings.fixed and (is_automatic or not is_thorough):
        fit = _scale_default_model(search, settings.differentiable)
    elif settings.differentiable:
        _find_vertical_ratio(search)
        fit = fit_differentiable(search)
        _check_finite(fit)
    elif is_automatic:
        fit, _ = _compare_with_nugget(search, _choose_with_any_profile(search, settings.known_mean), may_drop=True)
    else:
        fit, has_structure = _compare_with_nugget(search, _fit_requested(search, settings, freedom), may_drop=False)

    if (is_thorough or is_automatic) and not likelihood.is_complete:
        likelihood = Likelihood(sites, groups, settings.restricted, _MAX_TERMS if is_thorough else _SEARCH_TERMS)
        likelihood.penalty = search.likelihood.penalty
    tolerance = 1e-5 if likelihood.term_count <= _FEW_TERMS else 0.05 + 1e-6 * likelihood.term_count
    if is_automatic and not is_thorough and likelihood.value_count > _FEW_TERMS:
        tolerance = search.tolerance
    rounds = 60 if likelihood.term_count < 1e5 else 6
    fit = likelihood.maximize(fit.space, fit.vector, tolerance, rounds)
    if has_structure:
        warn_unsupported_parameters(fit.space, fit.vector, search.scales)
    warn_invalid_model(fit.model, sites.space.dimension, sites.has_one_north)
    return likelihood, fit


def _fit_with_time(sites: Sites, groups: list[Replicates], settings: FitSettings) -> tuple[Likelihood, Fit[Sum]]:
    """Search among models of space and time, and finish the winner on more terms. Returns the last likelihood too."""
    request = settings.request
    search = search_in_time(
        sites, groups, settings.restricted, _SEARCH_TERMS_IN_TIME, settings.fixed, settings.anisotropy
    )
    likelihood = search.likelihood
    user_start = isinstance(request, Model)
    if likelihood.value_count < MIN_SAMPLES_TO_FIT:
        raise KrigError(
            f"{likelihood.value_count} samples are too few to fit a model of space and time to. Give a model."
        )
    if not settings.is_automatic:
        form = request if isinstance(request, Model) else Sum(0.0, tuple(parse_families(request, search.scales.unit)))
        _check_families(form, sites.space, settings)
    fit = fit_in_time(search, request)
    _check_finite(fit)
    if search.fit_pure_nugget().objective - fit.objective < _GAIN_TO_FIND + len(fit.space.free) / 2:
        warn(NO_STRUCTURE)
    elif user_start:
        warn_at_bounds(fit.space, fit.vector)
    if not likelihood.is_complete:
        condition_by_model(search, fit.model, _MAX_TERMS_IN_TIME if settings.is_thorough else _PREDICTION_TERMS_IN_TIME)
    tolerance = 1e-3 if likelihood.is_exact else 1.0
    rounds = 30 if user_start else 3
    return search.likelihood, search.likelihood.maximize(fit.space, fit.vector, tolerance, rounds)


def _scale_default_model(search: ModelSearch, differentiable: bool) -> Fit[Sum]:
    """For samples that are too few to fit a model to: set the range from their extent, and fit only the sill."""
    warn(
        f"{search.likelihood.value_count} samples are too few to fit a model. "
        f"{'A Matérn' if differentiable else 'An exponential'} one, with a practical range of about half their extent, "
        "is scaled to them."
    )
    longest = search.scales.longest
    search.fixed = {"nugget": 0} | ({"range": longest / 5, "nu": 1.5} if differentiable else {"range": longest / 3})
    return search.fit_from_scratch(search.parameter_space("matern" if differentiable else "exponential"))


def _fit_requested(search: ModelSearch, settings: FitSettings, freedom: int) -> Fit[Sum]:
    """Fit the named families or a starting model, to samples with so many degrees of `freedom`."""
    request = settings.request
    if search.anisotropy is not False and not isinstance(request, Model):
        _find_vertical_ratio(search)
    search.fixed = fixed_in_data_units(request, search.fixed, search.scales.unit)
    parameters = search.parameter_space(request)
    _check_families(parameters.base, search.likelihood.sites.space, settings)
    if freedom < len(parameters.free):
        raise KrigError(
            "There are more free parameters than samples to fit them to. Hold some with fixed=, or give more samples."
        )
    fit = search.fit_from_scratch(parameters, tries=2 if search.likelihood.term_count < _FEW_TERMS else 1)
    if search.anisotropy is None and parameters.user_start and not all(part.isotropic for part in fit.model.structures):
        search.anisotropy = True
    return search.improve(fit, ANISOTROPY_MOVES)


def _find_vertical_ratio(search: ModelSearch) -> None:
    """Let the search find a vertical ratio. A vertical that is no length always gets one, since 1 means nothing."""
    vertical_unit = search.likelihood.sites.space.vertical_unit
    search.find_vertical_ratio(required=bool(search.anisotropy or vertical_unit_entry(vertical_unit)))


def _choose_with_any_profile(search: ModelSearch, known_mean: bool) -> Fit[Sum]:
    """The automatic model, with a mean profile where the values follow the vertical."""
    likelihood = search.likelihood
    if likelihood.vertical_ratio is None or search.anisotropy is False:
        return fit_automatic(search)
    residuals = None if known_mean or search.fixed else subtract_mean_profile(likelihood.groups)
    if residuals:
        residual_likelihood = Likelihood(likelihood.sites, residuals, likelihood.restricted, _SEARCH_TERMS)
        search = ModelSearch(residual_likelihood, anisotropy=search.anisotropy)
    _find_vertical_ratio(search)
    fit = fit_automatic(search)
    return add_mean_profile(search, fit, likelihood) if residuals else fit


def _compare_with_nugget(search: ModelSearch, fit: Fit[Sum], may_drop: bool) -> tuple[Fit[Sum], bool]:
    """The fit, and False with a warning if its structures do not clearly beat a pure nugget.

    A fit with held parameters, or with no structure, passes. If `may_drop`, and many samples show no structure, the
    pure nugget is returned in its place.
    """
    _check_finite(fit)
    pure_nugget = search.fit_pure_nugget()
    gain = pure_nugget.objective - fit.objective
    if not (fit.model.structures and gain < _GAIN_TO_FIND) or search.fixed:
        return fit, True
    warn(NO_STRUCTURE)
    # Outliers can hide structure, and weak structure does less harm than none.
    dropped = may_drop and search.likelihood.value_count >= 100 and gain < _GAIN_TO_KEEP / search.dispersion**2
    return pure_nugget if dropped else fit, False


def _check_finite(fit: Fit[Sum]) -> None:
    """Refuse a fit whose covariance matrix was singular wherever it was tried."""
    if not np.isfinite(fit.objective):
        raise KrigError(
            "The model's covariance matrix is singular for these samples. "
            "Let the nugget be fitted, or use a less smooth family."
        )


def _check_families(model: Model, space: Space, settings: FitSettings) -> None:
    """Refuse families that are not valid in this space, or that have no likelihood of the kind asked for."""
    terms = Terms(model.structures, np.empty(0), time_products(model))
    terms.check_dimension(space)
    if not terms.bounded and (settings.known_mean or not settings.restricted):
        raise KrigError(
            'An unbounded model has a likelihood only for differences. Use method="reml", with the mean unknown.'
        )


def _with_report(likelihood: Likelihood, fit: Fit[Sum], settings: FitSettings) -> Model:
    """The fitted model with its report. A nugget that the likelihood does not need is set to exactly 0."""
    model = fit.model
    # On a log scale a nugget only nears 0. A smooth model keeps that trace, so its kriging stays well conditioned.
    has_free_nugget = any(NUGGET in parameter.addresses for parameter in fit.space.free)
    is_smooth = any(structure.differentiable for structure in model.structures)
    if has_free_nugget and model.structures and not (model.time_parts or is_smooth):
        without_nugget = Sum(0.0, model.structures)
        if likelihood.errors(without_nugget).objective <= fit.objective:
            model = without_nugget
    errors = likelihood.errors(model)
    entries = {
        "method": "reml" if settings.restricted else "ml",
        "objective": errors.objective - likelihood.penalty(model),
        "rms": errors.rms,
        "standard_errors": fit.space.standard_errors(fit.vector, variances_from_information(fit.information)),
        "samples": likelihood.value_count,
        "approximation": "exact" if likelihood.is_exact else "vecchia",
        "automatic": settings.is_automatic,
    }
    return with_report(model, Report(entries | vertical_unit_entry(likelihood.sites.space.vertical_unit)))
