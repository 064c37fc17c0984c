"""The first fit and the moves of the search for a model of space and time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from xkrig.geometry.cadence import Cadence
from xkrig.geometry.sites import Sites
from xkrig.models.base import Model, Nugget, Sum, spatial_structures
from xkrig.models.families import Exponential, Matern
from xkrig.models.parameters import parameters, with_parameters
from xkrig.models.space_time import Metric, Separable, TimePart
from xkrig.models.structure import Structure, along_vertical
from xkrig.models.terms import Terms
from xkrig.variography.fits.fisher_scoring import Fit
from xkrig.variography.fits.fixed import FixedValues, check_fixed_without_form, fixed_in_data_units
from xkrig.variography.fits.free_parameters import ModelRequest, parse_families
from xkrig.variography.fits.likelihood import Likelihood
from xkrig.variography.fits.model_search import ModelSearch, Move, Proposal
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.replicates import Replicates
from xkrig.variography.fits.starting_values import AZIMUTHS

Families: TypeAlias = tuple[Structure, Structure]  # The families of a short and of a long structure in space.

_TOLERANCE = 0.5  # The gain of log-likelihood at which a fit stops.
_ROUNDS = 20  # The rounds of a whole fit.
_TRIAL_ROUNDS = 3  # The rounds of the brief trial of another form.
_MIN_VALUES_FOR_MORE_TERMS = 80  # With fewer values, only one product is fitted.
_NEGLIGIBLE_SHARE = 0.004  # A term that has less of the variogram at every lag is dropped.
_SMOOTH = Matern(1, 1, nu=1.5)
_DEFAULT_FAMILIES: Families = (Exponential(1, 1), _SMOOTH)


def search_in_time(
    sites: Sites,
    groups: list[Replicates],
    restricted: bool,
    max_terms: int,
    fixed: FixedValues,
    anisotropy: bool | None,
) -> ModelSearch:
    """A search among models of space and time, which uses about `max_terms` terms of the samples' likelihood."""
    speed = Cadence.from_points(groups[0].points.T).default_speed
    likelihood = Likelihood(sites, groups, restricted, max_terms, speed)
    search = ModelSearch(likelihood, anisotropy=anisotropy, tolerance=_TOLERANCE)
    search.find_vertical_ratio(required=True)
    search.fixed = fixed
    return search


def condition_by_model(search: ModelSearch, model: Model, max_terms: int) -> None:
    """From here on, condition each sample of the likelihood on those that this model makes its neighbours."""
    previous = search.likelihood
    speed = previous.cadence.finite_speed(Terms.from_model(model, previous.scales.unit).speed)
    search.likelihood = Likelihood(previous.sites, previous.groups, previous.restricted, max_terms, speed)


def fit_in_time(search: ModelSearch, request: ModelRequest) -> Fit[Sum]:
    """Fit a given model in its form. For any other request, choose the best form of the named or default families."""
    if isinstance(request, Model):
        condition_by_model(search, request, search.likelihood.term_count)
        search.fixed = fixed_in_data_units(request, search.fixed, search.scales.unit)
        fit = search.fit_from_scratch(_parameter_space(search, request, user_start=True), tries=2)
        return search.improve(fit, [_add_anisotropy])

    check_fixed_without_form(search.fixed)
    named = [] if request == "auto" else parse_families(request, None)
    families = (named[0], named[-1]) if named else _DEFAULT_FAMILIES
    fit = fit_one_product(search, families[0])
    if not search.likelihood.cadence.revisited:
        condition_by_model(search, fit.model, search.likelihood.term_count)
        fit = _fit_from_starts(search, [fit.model])
    search.dispersion = search.dispersion_under(fit.model) ** 0.5
    moves: list[Move] = []
    if search.likelihood.value_count >= _MIN_VALUES_FOR_MORE_TERMS:
        moves += [functools.partial(_add_terms, families), functools.partial(_change_form, _smooth_in_time)]
        if min(family.max_dimension for family in families) > search.likelihood.sites.space.axes:
            moves.append(functools.partial(_change_form, _as_metric))
    return search.improve(fit, [*moves, _add_anisotropy])


def fit_one_product(search: ModelSearch, family: Structure = _DEFAULT_FAMILIES[0]) -> Fit[Sum]:
    """The fit of a nugget and one product of space and time; with a vertical, of a mean profile too."""
    scales = search.scales
    without_time: Model = Sum(0.1 * scales.variance, ())
    if search.vertical_ratio is not None:
        thickness = np.ptp(search.likelihood.sites.box[:, -1])
        without_time += along_vertical(Matern(scales.variance, 0.3 * thickness, nu=1.5, unit=scales.unit))
    ranges = itertools.product(np.geomspace(4 * scales.shortest, scales.longest, 3), _time_lags(search, 4))
    starts = [without_time + _product(search, family, scales.variance, length, days) for length, days in ranges]
    return _fit_from_starts(search, starts)


def _parameter_space(search: ModelSearch, model: Model, *, user_start: bool = False) -> ParameterSpace[Sum]:
    """The parameter space of a model with time. Only a user's start has free shape parameters.

    The azimuth and the ratio are free if the model is anisotropic; and if one of the two is fixed, the other is.
    """
    is_partly_fixed = not {"azimuth", "ratio"}.isdisjoint(search.fixed or ())
    is_anisotropic = is_partly_fixed or any(structure.ratio < 1 for structure in spatial_structures(model))
    names = ["azimuth", "ratio"] if is_anisotropic and search.anisotropy is not False else []
    return dataclasses.replace(search.parameter_space(model, names, free_shapes=user_start), user_start=user_start)


def _fit_from_starts(search: ModelSearch, starts: Sequence[Model], rounds: int = _ROUNDS) -> Fit[Sum]:
    """The fit from the best of several starting models, which differ only in their parameters."""
    space = _parameter_space(search, starts[0])
    scored = (
        search.likelihood.rescale_sills(space, space.vector(_parameter_space(search, start).base)) for start in starts
    )
    return search.likelihood.maximize(space, min(scored, key=lambda pair: pair[0])[1], search.tolerance, rounds)


def _try_briefly(search: ModelSearch, fit: Fit[Sum], starts: Sequence[Model]) -> Proposal | None:
    """Propose the result of a few rounds from the best of these starts, unless they are the fitted model itself."""
    return (
        None
        if starts[0] == fit.model
        else Proposal(_fit_from_starts(search, starts, _TRIAL_ROUNDS), more_rounds=_ROUNDS)
    )


def _product(search: ModelSearch, family: Structure, psill: float, length: float, days: float) -> TimePart:
    """A time part: the family in space, with the range `length`, times an exponential in time with the range `days`.

    An unbounded family gives a `Metric`. A single place says nothing of others, so its factor in space is a nugget.
    """
    if not search.likelihood.sites.extent:
        return Separable(Nugget(psill), Exponential(1, days))
    vertical_ratio = search.vertical_ratio or 1.0
    space = dataclasses.replace(
        family, psill=psill, range=length, unit=search.scales.unit, vertical_ratio=vertical_ratio
    )
    return Separable(space, Exponential(1, days)) if space.bounded else Metric(space, length / days)


def _time_lags(search: ModelSearch, count: int) -> np.ndarray:
    """So many time lags in days, spread over those that the record has."""
    min_days, max_days = search.scales.days
    return np.geomspace(2 * min_days, max_days, count)


def _add_terms(families: Families, search: ModelSearch, fit: Fit[Sum]) -> Proposal:
    """Propose short- and long-range terms, a slowly changing spatial term, and two effects of fixed stations."""
    scales, model = search.scales, fit.model
    short, long = families
    min_days, max_days = scales.days
    starts = []
    nearby_gamma = float(model(2 * scales.shortest))
    lengths = np.geomspace(3 * scales.shortest, max(scales.longest / 4, 4 * scales.shortest), 3)
    for short_range, days, widening in itertools.product(lengths, _time_lags(search, 4)[:3], (3, 10)):
        long_range = min(widening * short_range, scales.longest)
        short_sill, long_sill = (
            float(model(length)) - model.nugget + 0.01 * nearby_gamma for length in (short_range, long_range)
        )
        start: Model = Sum(max(model.nugget / 2, 0.03 * nearby_gamma), model.structures)
        start += _product(search, short, short_sill / 2, short_range, days)
        start += _product(search, long, long_sill, long_range, widening * days)
        start += _product(search, short, long_sill / 5, long_range, 2 * max_days)
        if search.likelihood.cadence.revisited and search.likelihood.sites.extent:
            start += Separable(Nugget(nearby_gamma / 6), Exponential(1, 2 * max_days))
            start += Separable(Nugget(nearby_gamma / 10), Exponential(1, 3 * min_days))
        starts.append(start)
    return Proposal(_prune(search, _fit_from_starts(search, starts)), extra_parameters=3)


def _prune(search: ModelSearch, fit: Fit[Sum]) -> Fit[Sum]:
    """The fit without the time parts that add next to nothing at any lag. With a vertical, all of them stay."""
    scales, model = search.scales, fit.model
    lags = np.append(0, np.geomspace(scales.shortest, 2 * scales.longest, 8))[:, None]
    days = np.append(0, _time_lags(search, 8))
    kept = [part for part in model.time_parts if (part(lags, days) > _NEGLIGIBLE_SHARE * model(lags, days)).any()]
    if not kept or len(kept) == len(model.time_parts) or search.vertical_ratio is not None:
        return fit
    return _fit_from_starts(search, [sum(kept, Sum(model.nugget, model.structures))], rounds=1)


def _change_form(change: Callable[[Model, Structure], TimePart], search: ModelSearch, fit: Fit[Sum]) -> Proposal | None:
    """Propose another form for the short- and long-range terms, which are the first two time parts."""
    model = fit.model
    changed = [
        change(part.space, part.time.structures[0])
        if isinstance(part, Separable) and part.space and part.time
        else part
        for part in model.time_parts[:2]
    ]
    return _try_briefly(search, fit, [sum((*changed, *model.time_parts[2:]), Sum(model.nugget, model.structures))])


def _smooth_in_time(space: Model, time: Structure) -> TimePart:
    """A product with a Matérn factor in time in place of the exponential one."""
    return Separable(space, dataclasses.replace(_SMOOTH, range=time.range / 2, unit=time.unit))


def _as_metric(space: Model, time: Structure) -> TimePart:
    """A product as a `Metric`, whose speed is the ratio of its two ranges. A nugget in space stays a product."""
    return Metric(space, space.structures[0].range / time.range) if space.structures else Separable(space, time)


def _add_anisotropy(search: ModelSearch, fit: Fit[Sum]) -> Proposal | None:
    """Propose one azimuth and one ratio for all terms. By default, a user's start keeps what it has or lacks."""
    sites = search.likelihood.sites
    by_default = sites.has_one_north and not fit.space.user_start
    tries_anisotropy = by_default if search.anisotropy is None else search.anisotropy
    addresses = [address for address in parameters(fit.model) if address.name in ("azimuth", "ratio")]
    if not (tries_anisotropy and sites.space.horizontal_axes > 1 and addresses):
        return None
    starts = [
        with_parameters(fit.model, {address: azimuth if address.name == "azimuth" else 0.7 for address in addresses})
        for azimuth in AZIMUTHS
    ]
    return (
        Proposal(_fit_from_starts(search, starts), required=True)
        if search.anisotropy
        else _try_briefly(search, fit, starts)
    )
