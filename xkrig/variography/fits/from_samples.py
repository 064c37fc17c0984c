"""Fit a model to samples by likelihood: for `fit`, for a prediction with no model, and for each slice."""

import dataclasses
from typing import Any

import numpy as np

from xkrig.data.inputs.arrays import Arrays
from xkrig.data.inputs.overview import FEWEST_SAMPLES, Overview
from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels.blas import one_thread
from xkrig.models.base import Model, Nugget, Sum, products_of, with_report
from xkrig.models.report import Report
from xkrig.models.space_time import Separable
from xkrig.models.terms import Terms
from xkrig.status import doing
from xkrig.variography.fits.fit_warnings import (
    NO_STRUCTURE,
    check_validity,
    doubt_bounds,
    doubt_parameters,
    free_geometry,
    vertical_entries,
)
from xkrig.variography.fits.likelihood import Fit, Likelihood
from xkrig.variography.fits.mean_profile import with_profile, without_profile
from xkrig.variography.fits.model_search import ModelSearch
from xkrig.variography.fits.replicates import gather
from xkrig.variography.fits.scoring import variances_of
from xkrig.variography.fits.time_search import TimeSearch
from xkrig.variography.fits.unknowns import Unknowns, read_families

DIFFERENTIABLE = object()  # A request for the automatic choice among models that have slopes.
# The search uses so many samples' terms; `fit` then finishes on all, up to the larger number.
_SEARCH_TERMS, MOST_TERMS = 12_000, 1_200_000
_MOST_PATTERNS, _MOST_VALUES = 32, 4_000_000
_ROUGH_PATTERNS, _ROUGH_TERMS = 8, 1500
_TIME_TERMS = (3000, 8000, 30_000)  # With time: for the search, to finish a prediction's, and to finish `fit`.
_FEWEST_TO_TURN = 40
_FEW_TERMS = 3000  # Up to so many, further starts and digits cost little.
# The log-likelihood by which structure must beat a pure nugget to count as found, and to be kept.
_FOUND, _KEPT = 3.0, 2.0


@doing("fitting a model")
def _fit(
    sites: Sites,
    arrays: Arrays,
    degree: int,
    known_mean: bool,
    request: Any,
    method: str,
    anisotropy: bool | None,
    fixed: Any,
    *,
    finish: bool,
) -> Model:
    groups, space = gather(sites, arrays, degree, known_mean), sites.space
    smooth = request is DIFFERENTIABLE
    automatic = smooth or (isinstance(request, str) and request == "auto")
    if not groups:
        if finish:
            raise KrigError("The values are constant, or the drift explains them wholly, so there is nothing to fit.")
        if arrays.usable(sites).sum(axis=2).max() < 2 + 2 * degree + len(arrays.covariates):
            raise KrigError("There are too few samples to fit a model to. Give a model, or more samples.")
        return Sum(0.0, (), Report({"method": "constant"}), time_parts=(Separable(time=Nugget(0)),) * space.timed)
    if len(groups) > _MOST_PATTERNS:
        groups = [groups[position] for position in np.linspace(0, len(groups) - 1, _MOST_PATTERNS).astype(int)]
    if space.timed:
        in_time = TimeSearch.among(sites, groups, method == "reml", _TIME_TERMS[0], fixed, anisotropy)
        return _fit_in_time(in_time, request, method, known_mean, finish)
    likelihood = Likelihood(sites, groups, method == "reml", _SEARCH_TERMS, hasty=automatic)
    search, scales = ModelSearch(likelihood, fixed), likelihood.scales
    freedom, structured = sum(own.freedom for own in groups), False
    if freedom < FEWEST_SAMPLES - 1 and not fixed and (automatic or not finish):
        warn(
            f"{likelihood.count} samples are too few to fit a model. "
            f"{'A Matérn' if smooth else 'An exponential'} one, with a practical range of about half their extent, "
            "is scaled to them."
        )
        family, shape = ("matern", {"nu": 1.5}) if smooth else ("exponential", {})
        fit = search.from_scratch(search.open(family, (), nugget=0, range=scales.longest / (3 + 2 * smooth), **shape))
    elif smooth:
        search.find_flatness(_surely_flat(space, anisotropy))
        _check_finite(fit := _turned(search, search.differentiable(), anisotropy))
    elif automatic:
        fit = _doubted(search, _automatic(search, anisotropy, known_mean), automatic)[0]
    else:
        if anisotropy is not False and not isinstance(request, Model):
            search.find_flatness(_surely_flat(space, anisotropy))
        unknowns = search.open(request)
        search.fixed = unknowns.in_own_unit(fixed)
        _check_families(unknowns.base, space, method == "reml" and not known_mean, freedom - len(unknowns.slots))
        fit = search.from_scratch(unknowns, tries=1 + (likelihood.terms < _FEW_TERMS))
        started_turned = (
            unknowns.given and anisotropy is None and any(not part.isotropic for part in fit.model.structures)
        )
        fit, structured = _doubted(search, _turned(search, fit, started_turned or anisotropy), automatic)
    if (finish or automatic) and not likelihood.whole:
        likelihood = Likelihood(sites, groups, method == "reml", MOST_TERMS if finish else _SEARCH_TERMS)
        likelihood.penalty = search.likelihood.penalty
    tolerance = 1e-5 if likelihood.terms <= _FEW_TERMS else 0.05 + 1e-6 * likelihood.terms
    if automatic and not finish and likelihood.count > _FEW_TERMS:
        tolerance = search.tolerance
    fit = likelihood.maximise(fit.unknowns, fit.vector, tolerance, 60 if likelihood.terms < 1e5 else 6)
    if structured:
        doubt_parameters(fit.unknowns, fit.vector)
    check_validity(fit.model, space.dimension, sites.has_one_north)
    return _reported(likelihood, fit, method, automatic)


def _fit_in_time(search: TimeSearch, request: Any, method: str, known_mean: bool, finish: bool) -> Model:
    likelihood, given = search.likelihood, isinstance(request, Model)
    if likelihood.count < FEWEST_SAMPLES:
        raise KrigError(f"{likelihood.count} samples are too few to fit a model of space and time to. Give a model.")
    if given or request != "auto":
        form = request if given else Sum(0.0, tuple(read_families(request, likelihood.scales.unit)[0]))
        _check_families(form, likelihood.sites.space, method == "reml" and not known_mean, 0)
    fit = search.best(request)
    blank = search.from_scratch(Unknowns.of([], None, (), likelihood.scales, log_sills=True))
    _check_finite(fit)
    if blank.objective - fit.objective < _FOUND + len(fit.unknowns.slots) / 2:
        warn(NO_STRUCTURE)
    elif given:
        doubt_bounds(fit.unknowns, fit.vector)
    if not likelihood.whole:
        search.at_speed_of(fit.model, _TIME_TERMS[1 + finish])
    fit = search.likelihood.maximise(fit.unknowns, fit.vector, 1e-3 if likelihood.exact else 1.0, 30 if given else 3)
    return _reported(search.likelihood, fit, method, request == "auto")


def _surely_flat(space: Space, anisotropy: bool | None) -> bool:
    """A vertical that is no length has no ratio of 1 to fall back on."""
    return bool(anisotropy or vertical_entries(space.vertical_unit))


def _automatic(search: ModelSearch, anisotropy: bool | None, known_mean: bool) -> Fit:
    """The chosen model, with a mean profile where the values follow the vertical."""
    likelihood, own = search.likelihood, search
    layered = likelihood.flatness is not None and anisotropy is not False
    if layered and not (known_mean or search.fixed) and (groups := without_profile(likelihood.groups)):
        own = ModelSearch(Likelihood(likelihood.sites, groups, likelihood.restricted, _SEARCH_TERMS), None)
    if layered:
        own.find_flatness(_surely_flat(likelihood.sites.space, anisotropy))
    fit = _turned(own, own.automatic(), anisotropy)
    return fit if own is search else with_profile(own, fit, likelihood)


def _turned(search: ModelSearch, fit: Fit, anisotropy: bool | None) -> Fit:
    """The fit with anisotropy, if that is asked for or, by default, if it earns its cost."""
    sites = search.likelihood.sites
    wanted = anisotropy or (anisotropy is None and sites.has_one_north and search.likelihood.count >= _FEWEST_TO_TURN)
    level, vertical = sites.space.level_axes > 1, sites.space.has_vertical
    if not (wanted and fit.model.structures):
        return fit
    if level or (vertical and search.flatness is None):
        turned = search.turned(fit, free_geometry(True, level, vertical))
        fit = turned if anisotropy else search.worthier(fit, turned)
    # Angles mean nothing between a length and a pressure.
    if search.likelihood.flatness is None or vertical_entries(sites.space.vertical_unit):
        return fit
    return search.worthier(fit, search.turned(fit, free_geometry(True, level, True, True)))


def _doubted(search: ModelSearch, fit: Fit, automatic: bool) -> tuple[Fit, bool]:
    """The fit, and whether the samples bear it out. An automatic one that many do not becomes a pure nugget."""
    _check_finite(fit)
    blank = search.from_scratch(Unknowns.of([], None, (), search.likelihood.scales, log_sills=True))
    gain = blank.objective - fit.objective
    if fit.model.structures and gain < _FOUND and not search.fixed:
        warn(NO_STRUCTURE)
        # Outliers can hide structure, and weak structure does less harm than none.
        dropped = automatic and search.likelihood.count >= 100 and gain < _KEPT / search.dispersion**2
        return blank if dropped else fit, False
    return fit, True


def _check_finite(fit: Fit) -> None:
    if not np.isfinite(fit.objective):
        raise KrigError(
            "The model's covariance matrix is singular for these samples. "
            "Let the nugget be fitted, or use a less smooth family."
        )


def _check_families(model: Model, space: Space, contrasts: bool, spare: int) -> None:
    terms = Terms(model.structures, np.empty(0), products_of(model))
    terms.check_dimension(space)
    if not terms.bounded and not contrasts:
        raise KrigError(
            'An unbounded model has a likelihood only for differences. Use method="reml", with the mean unknown.'
        )
    if spare < 0:
        raise KrigError(
            "There are more free parameters than samples to fit them to. Hold some with fixed=, or give more samples."
        )


def _reported(likelihood: Likelihood, fit: Fit, method: str, automatic: bool) -> Model:
    model, unknowns = fit.model, fit.unknowns
    # On a log scale a nugget only nears 0. A smooth model keeps that trace, which keeps its systems sound.
    if "nugget" in unknowns.named(list(fit.vector)) and not any(part.differentiable for part in model.structures):
        bare = Sum(0.0, model.structures)
        if bare.structures and not model.time_parts and likelihood.errors(bare).objective <= fit.objective:
            model = bare
    errors = likelihood.errors(model)
    entries = {
        "method": method,
        "objective": errors.objective - likelihood.penalty(model),
        "rms": errors.rms,
        "standard_errors": unknowns.standard_errors(fit.vector, variances_of(fit.information)),
        "samples": likelihood.count,
        "approximation": "exact" if likelihood.exact else "vecchia",
        "automatic": automatic,
    } | vertical_entries(likelihood.sites.space.vertical_unit)
    return with_report(model, Report(entries))


def fit_samples(samples: Samples, request: Any, method: str, anisotropy: bool | None, fixed: Any) -> Model:
    """What `fit` does with "reml" and "ml"."""
    overview = Overview(samples, _MOST_VALUES)
    with one_thread():
        return _fit(
            overview.sites,
            overview.arrays,
            samples.drift.degree,
            False,
            request,
            method,
            anisotropy,
            fixed,
            finish=True,
        )


def choose_model(samples: Samples, request: Any, known_mean: bool) -> Model:
    """The model of a prediction that was given none, or only a family."""
    overview = Overview(samples)
    with one_thread():
        return _fit(
            overview.sites, overview.arrays, samples.drift.degree, known_mean, request, "reml", None, None, finish=False
        )


def rough_model(sites: Sites, arrays: Arrays, degree: int) -> Model | None:
    """A quick exponential model, which says nothing of itself; None for constant values."""
    if not (groups := gather(sites, arrays, degree, False)):
        return None
    if sites.space.timed:
        fit = TimeSearch.among(sites, groups[:_ROUGH_PATTERNS], True, _ROUGH_TERMS, None, False).first()
    else:
        search = ModelSearch(Likelihood(sites, groups[:_ROUGH_PATTERNS], True, _ROUGH_TERMS), None, 0.2)
        search.find_flatness(True)
        fit = search.from_scratch(search.open("exponential"))
    return fit.model if np.isfinite(fit.objective) else None


def refit_slice(model: Model, degree: int, known_mean: bool, sites: Sites, arrays: Arrays) -> Model:
    """The model with its sills, ranges and any anisotropy fitted to one slice, if that has enough samples."""
    model = Sum(model.nugget, tuple(part.in_unit(sites.space.unit) for part in model.structures))
    groups = gather(sites, arrays, degree, known_mean)
    if arrays.usable(sites).sum() < FEWEST_SAMPLES:
        return model
    if not groups:
        return Sum(0.0, ())
    likelihood = Likelihood(sites, groups, True, _SEARCH_TERMS / 3)
    shapes = {
        name: [getattr(part, name, None) for part in model.structures]
        for part in model.structures
        for name in part.shape_parameters
    }
    search = ModelSearch(likelihood, shapes, 1e-3)
    turned = [any(getattr(part, name) != 1 for part in model.structures) for name in ("ratio", "vertical_ratio")]
    unknowns = search.open(model if model.sill else "exponential", free_geometry(True, *turned))
    fits = [search.from_scratch(dataclasses.replace(unknowns, given=False))]
    if model.sill:  # The given shape, at this slice's level.
        level = likelihood.scales.variance / float(model(likelihood.scales.longest))
        scaled = tuple(dataclasses.replace(part, psill=part.psill * level) for part in model.structures)
        fits.insert(
            0,
            search.best_of(
                unknowns, [unknowns.vector(Sum(max(model.nugget * level, 1e-3 * likelihood.scales.variance), scaled))]
            ),
        )
    best = min(fits, key=lambda fit: round(fit.objective, 2))
    return best.model if np.isfinite(best.objective) else model
