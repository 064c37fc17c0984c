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
from xkrig.models.base import Model, Nugget, Sum, products_of, with_report
from xkrig.models.parameters import NUGGET
from xkrig.models.report import Report
from xkrig.models.space_time import Separable, in_data_units
from xkrig.models.terms import Terms
from xkrig.status import status_step
from xkrig.variography.fits.fit_warnings import (
    NO_STRUCTURE,
    anisotropy_names,
    vertical_entries,
    warn_of_bounds,
    warn_of_invalid_model,
    warn_of_parameters,
)
from xkrig.variography.fits.fixed import Held, fixed_in_data_units
from xkrig.variography.fits.free_parameters import ModelRequest, read_families
from xkrig.variography.fits.likelihood import Likelihood
from xkrig.variography.fits.mean_profile import with_profile, without_profile
from xkrig.variography.fits.model_search import ModelSearch
from xkrig.variography.fits.replicates import Replicates, gather
from xkrig.variography.fits.scoring import Fit, variances_of
from xkrig.variography.fits.spatial_moves import ANISOTROPY_MOVES, fit_automatic, fit_differentiable
from xkrig.variography.fits.time_moves import condition_by_model, fit_in_time, fit_one_product, search_in_time

# A likelihood has a term for each sample. The search uses so many, and `fit` then finishes on up to the larger number.
_SEARCH_TERMS, _MOST_TERMS = 12_000, 1_200_000
# The same with time: the terms of the search, those that finish a prediction's model, and those that finish `fit`.
_SEARCH_TERMS_IN_TIME, _PREDICTION_TERMS_IN_TIME, _MOST_TERMS_IN_TIME = 3000, 8000, 30_000
_FEW_TERMS = 3000  # Up to so many terms, further starts and digits cost little.
_MOST_PATTERNS, _MOST_VALUES = 32, 4_000_000  # The patterns of gaps that a fit uses, and the values that it reads.
_ROUGH_PATTERNS, _ROUGH_TERMS = 8, 1500  # The patterns of gaps and the terms of a rough model.
# The log-likelihood by which structure must beat a pure nugget to count as found, and to be kept at all.
_GAIN_TO_FIND, _GAIN_TO_KEEP = 3.0, 2.0


@dataclasses.dataclass(frozen=True)
class FitSettings:
    """What to fit to samples, and how."""

    request: ModelRequest = "auto"
    restricted: bool = True  # Whether the likelihood is the restricted one.
    anisotropy: bool | None = None
    fixed: Held = None
    known_mean: bool = False  # Whether a known mean has been taken from the values.
    differentiable: bool = False  # Whether an automatic choice must have slopes.
    thorough: bool = False  # True for `fit`, which finishes on all samples. A prediction makes do with the search.

    @property
    def automatic(self) -> bool:
        """Whether the family is left to the fit."""
        return isinstance(self.request, str) and self.request == "auto"


@status_step("fitting a model")
def fit_samples(samples: Samples, settings: FitSettings) -> Model:
    """Fit a model to one variable by likelihood. It has a report, and whatever is doubtful draws a warning."""
    subsample = Subsample(samples, _MOST_VALUES) if settings.thorough else Subsample(samples)
    sites, arrays, degree = subsample.sites, subsample.arrays, samples.drift.degree
    with one_thread():
        groups = gather(sites, arrays, degree, settings.known_mean)
        if not groups:
            return _constant_model(sites, arrays, degree, settings)
        if len(groups) > _MOST_PATTERNS:
            groups = [groups[position] for position in np.linspace(0, len(groups) - 1, _MOST_PATTERNS).astype(int)]
        likelihood, fit = (_fit_with_time if sites.space.has_time else _fit_in_space)(sites, groups, settings)
        return _with_report(likelihood, fit, settings)


def rough_model(sites: Sites, arrays: SampleArrays, degree: int) -> Model | None:
    """A quick exponential model, with no report and no warnings. None for constant values."""
    if not (groups := gather(sites, arrays, degree, False)[:_ROUGH_PATTERNS]):
        return None
    if sites.space.has_time:
        fit = fit_one_product(search_in_time(sites, groups, True, _ROUGH_TERMS, None, False))
    else:
        search = ModelSearch(Likelihood(sites, groups, True, _ROUGH_TERMS), tolerance=0.2)
        search.find_vertical_ratio(required=True)
        fit = search.fit_from_scratch(search.free("exponential"))
    return fit.model if np.isfinite(fit.objective) else None


def refit_slice(model: Model, degree: int, known_mean: bool, sites: Sites, arrays: SampleArrays) -> Model:
    """The model with its sills, ranges and any anisotropy fitted to one slice, if that has enough samples."""
    model = in_data_units(model, sites.space.unit)
    if arrays.usable(sites).sum() < MIN_SAMPLES_TO_FIT:
        return model
    if not (groups := gather(sites, arrays, degree, known_mean)):
        return Sum(0.0, ())
    search = ModelSearch(Likelihood(sites, groups, True, _SEARCH_TERMS / 3), tolerance=1e-3)
    anisotropy = anisotropy_names(
        horizontal=any(structure.ratio != 1 for structure in model.structures),
        vertical=any(structure.vertical_ratio != 1 for structure in model.structures),
    )
    space, fits = search.free(model if model.sill else "exponential", anisotropy, free_shapes=False), []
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
    """The model of values that do not vary about their drift. A prediction can use it, but it is no fit."""
    if settings.thorough:
        raise KrigError("The values are constant, or the drift explains them wholly, so there is nothing to fit.")
    if arrays.usable(sites).sum(axis=2).max() < 2 + 2 * degree + len(arrays.covariates):
        raise KrigError("There are too few samples to fit a model to. Give a model, or more samples.")
    time_parts = (Separable(time=Nugget(0)),) if sites.space.has_time else ()
    return Sum(0.0, (), Report({"method": "constant"}), time_parts=time_parts)


def _fit_in_space(sites: Sites, groups: list[Replicates], settings: FitSettings) -> tuple[Likelihood, Fit[Sum]]:
    """Search on a bounded number of terms, and then finish the winner on more. Returns the last likelihood too."""
    automatic, thorough = settings.automatic, settings.thorough
    likelihood = Likelihood(sites, groups, settings.restricted, _SEARCH_TERMS, coarse=automatic)
    search = ModelSearch(likelihood, settings.fixed, settings.anisotropy)
    freedom, has_structure = sum(group.freedom for group in groups), False
    if freedom < MIN_SAMPLES_TO_FIT - 1 and not settings.fixed and (automatic or not thorough):
        fit = _scale_default_model(search, settings.differentiable)
    elif settings.differentiable:
        _find_vertical_ratio(search)
        _check_finite(fit := fit_differentiable(search))
    elif automatic:
        fit, _ = _compare_with_nugget(search, _choose_with_any_profile(search, settings.known_mean), may_drop=True)
    else:
        fit, has_structure = _compare_with_nugget(search, _fit_requested(search, settings, freedom), may_drop=False)

    if (thorough or automatic) and not likelihood.complete:
        likelihood = Likelihood(sites, groups, settings.restricted, _MOST_TERMS if thorough else _SEARCH_TERMS)
        likelihood.penalty = search.likelihood.penalty
    tolerance = 1e-5 if likelihood.terms <= _FEW_TERMS else 0.05 + 1e-6 * likelihood.terms
    if automatic and not thorough and likelihood.count > _FEW_TERMS:
        tolerance = search.tolerance
    fit = likelihood.maximise(fit.space, fit.vector, tolerance, 60 if likelihood.terms < 1e5 else 6)
    if has_structure:
        warn_of_parameters(fit.space, fit.vector, search.scales)
    warn_of_invalid_model(fit.model, sites.space.dimension, sites.has_one_north)
    return likelihood, fit


def _fit_with_time(sites: Sites, groups: list[Replicates], settings: FitSettings) -> tuple[Likelihood, Fit[Sum]]:
    """Search among models of space and time, and finish the winner on more terms. Returns the last likelihood too."""
    request = settings.request
    search = search_in_time(
        sites, groups, settings.restricted, _SEARCH_TERMS_IN_TIME, settings.fixed, settings.anisotropy
    )
    likelihood, user_start = search.likelihood, isinstance(request, Model)
    if likelihood.count < MIN_SAMPLES_TO_FIT:
        raise KrigError(f"{likelihood.count} samples are too few to fit a model of space and time to. Give a model.")
    if not settings.automatic:
        form = request if isinstance(request, Model) else Sum(0.0, tuple(read_families(request, search.scales.unit)))
        _check_families(form, sites.space, settings)
    fit = fit_in_time(search, request)
    _check_finite(fit)
    if search.fit_pure_nugget().objective - fit.objective < _GAIN_TO_FIND + len(fit.space.free) / 2:
        warn(NO_STRUCTURE)
    elif user_start:
        warn_of_bounds(fit.space, fit.vector)
    if not likelihood.complete:
        condition_by_model(search, fit.model, _MOST_TERMS_IN_TIME if settings.thorough else _PREDICTION_TERMS_IN_TIME)
    tolerance, rounds = 1e-3 if likelihood.exact else 1.0, 30 if user_start else 3
    return search.likelihood, search.likelihood.maximise(fit.space, fit.vector, tolerance, rounds)


def _scale_default_model(search: ModelSearch, differentiable: bool) -> Fit[Sum]:
    """Fit only the sill of a model whose range follows from the extent of the samples, since they are too few."""
    warn(
        f"{search.likelihood.count} samples are too few to fit a model. "
        f"{'A Matérn' if differentiable else 'An exponential'} one, with a practical range of about half their extent, "
        "is scaled to them."
    )
    longest = search.scales.longest
    search.fixed = {"nugget": 0} | ({"range": longest / 5, "nu": 1.5} if differentiable else {"range": longest / 3})
    return search.fit_from_scratch(search.free("matern" if differentiable else "exponential"))


def _fit_requested(search: ModelSearch, settings: FitSettings, freedom: int) -> Fit[Sum]:
    """Fit the named families or a starting model, to samples with so many degrees of `freedom`."""
    request = settings.request
    if search.anisotropy is not False and not isinstance(request, Model):
        _find_vertical_ratio(search)
    search.fixed = fixed_in_data_units(request, search.fixed, search.scales.unit)
    space = search.free(request)
    _check_families(space.base, search.likelihood.sites.space, settings)
    if freedom < len(space.free):
        raise KrigError(
            "There are more free parameters than samples to fit them to. Hold some with fixed=, or give more samples."
        )
    fit = search.fit_from_scratch(space, tries=2 if search.likelihood.terms < _FEW_TERMS else 1)
    if search.anisotropy is None and space.user_start and not all(part.isotropic for part in fit.model.structures):
        search.anisotropy = True
    return search.improve(fit, ANISOTROPY_MOVES)


def _find_vertical_ratio(search: ModelSearch) -> None:
    """A vertical that is no length has no ratio of 1 to fall back on, so it always gets one."""
    vertical_unit = search.likelihood.sites.space.vertical_unit
    search.find_vertical_ratio(required=bool(search.anisotropy or vertical_entries(vertical_unit)))


def _choose_with_any_profile(search: ModelSearch, known_mean: bool) -> Fit[Sum]:
    """The automatic model, with a mean profile where the values follow the vertical."""
    likelihood = search.likelihood
    if likelihood.vertical_ratio is None or search.anisotropy is False:
        return fit_automatic(search)
    residuals = None if known_mean or search.fixed else without_profile(likelihood.groups)
    if residuals:
        of_residuals = Likelihood(likelihood.sites, residuals, likelihood.restricted, _SEARCH_TERMS)
        search = ModelSearch(of_residuals, anisotropy=search.anisotropy)
    _find_vertical_ratio(search)
    fit = fit_automatic(search)
    return with_profile(search, fit, likelihood) if residuals else fit


def _compare_with_nugget(search: ModelSearch, fit: Fit[Sum], may_drop: bool) -> tuple[Fit[Sum], bool]:
    """The fit, and whether it clearly beats a pure nugget. If many samples refute it, the nugget may replace it."""
    _check_finite(fit)
    pure_nugget = search.fit_pure_nugget()
    gain = pure_nugget.objective - fit.objective
    if not (fit.model.structures and gain < _GAIN_TO_FIND) or search.fixed:
        return fit, True
    warn(NO_STRUCTURE)
    # Outliers can hide structure, and weak structure does less harm than none.
    dropped = may_drop and search.likelihood.count >= 100 and gain < _GAIN_TO_KEEP / search.dispersion**2
    return pure_nugget if dropped else fit, False


def _check_finite(fit: Fit[Sum]) -> None:
    if not np.isfinite(fit.objective):
        raise KrigError(
            "The model's covariance matrix is singular for these samples. "
            "Let the nugget be fitted, or use a less smooth family."
        )


def _check_families(model: Model, space: Space, settings: FitSettings) -> None:
    """Refuse families that are not valid in this space, or that have no likelihood of the kind asked for."""
    terms = Terms(model.structures, np.empty(0), products_of(model))
    terms.check_dimension(space)
    if not terms.bounded and (settings.known_mean or not settings.restricted):
        raise KrigError(
            'An unbounded model has a likelihood only for differences. Use method="reml", with the mean unknown.'
        )


def _with_report(likelihood: Likelihood, fit: Fit[Sum], settings: FitSettings) -> Model:
    model = fit.model
    # On a log scale a nugget only nears 0. A smooth model keeps that trace, which keeps its systems sound.
    free_nugget = any(NUGGET in parameter.addresses for parameter in fit.space.free)
    if free_nugget and model.structures and not (model.time_parts or any(s.differentiable for s in model.structures)):
        without_nugget = Sum(0.0, model.structures)
        if likelihood.errors(without_nugget).objective <= fit.objective:
            model = without_nugget
    errors = likelihood.errors(model)
    entries = {
        "method": "reml" if settings.restricted else "ml",
        "objective": errors.objective - likelihood.penalty(model),
        "rms": errors.rms,
        "standard_errors": fit.space.standard_errors(fit.vector, variances_of(fit.information)),
        "samples": likelihood.count,
        "approximation": "exact" if likelihood.exact else "vecchia",
        "automatic": settings.automatic,
    }
    return with_report(model, Report(entries | vertical_entries(likelihood.sites.space.vertical_unit)))
