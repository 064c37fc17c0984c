"""The first fit and the moves of the search for a model in space: families, nested structures and anisotropy."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xkrig.data.inputs.subsample import MIN_SAMPLES_TO_FIT
from xkrig.models.base import Model, Sum
from xkrig.models.families import Exponential, Matern, Spherical, Whittle
from xkrig.models.products import Axes
from xkrig.models.structure import Structure
from xkrig.variography.fits.fisher_scoring import Fit
from xkrig.variography.fits.fit_warnings import anisotropy_names, vertical_unit_entry
from xkrig.variography.fits.free_parameters import with_longest_axis_major
from xkrig.variography.fits.model_search import ModelSearch, Move, Proposal
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.starting_values import AZIMUTHS, tilted_ellipsoids

_MIN_VALUES_FOR_ANISOTROPY = 40  # With fewer values, anisotropy is not tried by default.
_MIN_VALUES_FOR_TWO = 60  # With fewer values, no second structure is tried.
_MIN_VALUES_FOR_THREE = 3000  # With fewer values, no third structure is tried.
_SPHERICAL_COST = 0.5  # The log-likelihood that the spherical family must gain over the exponential.
# The same for each smoother family. Too smooth a model does more harm than too rough.
_SMOOTH_COSTS: dict[Structure, float] = {
    Whittle(1, 1): 2.0,
    Matern(1, 1, nu=1.5): 3.5,
    Matern(1, 1, nu=2.5): 5.0,
    Matern(1, 1, nu=5): 6.5,
}
_NEGLIGIBLE_SHARE = 0.003  # A structure that has less of the variogram at every lag is dropped.


def fit_automatic(search: ModelSearch) -> Fit[Sum]:
    """The best family, with further structures and anisotropy where they earn their cost."""
    count = search.likelihood.value_count
    fixed = set(search.fixed or ())
    for shape_parameter, family in {"nu": "matern", "exponent": "stable"}.items():
        if shape_parameter in fixed:
            return search.improve(search.fit_from_scratch(search.parameter_space(family)), ANISOTROPY_MOVES)
    # Choices turn on the cost of whole parameters, so the last digits of each candidate do not matter.
    search.tolerance = max(search.tolerance, min(count / 4000, 1.0), count / 20_000)
    fit = _fit_family(search, Exponential(1, 1))
    _allow_for_outliers(search, fit.model)
    if count >= 2 * MIN_SAMPLES_TO_FIT:
        fit = _best_family(search, fit)
    nesting = _NESTING_MOVES if count >= _MIN_VALUES_FOR_TWO and fixed <= {"nugget"} else ()
    return search.improve(fit, (*nesting, *ANISOTROPY_MOVES))


def fit_differentiable(search: ModelSearch) -> Fit[Sum]:
    """The best differentiable Matérn model, which is no smoother than it needs to be."""
    scales = search.scales
    fits = {}
    for family in [family for family in _SMOOTH_COSTS if family.differentiable]:
        space = _free_structures(search, dataclasses.replace(family, unit=scales.unit))
        # Variation that is shorter than the spacing looks like noise, and as a structure it could have any slope.
        free = (entry._replace(lowest=scales.shortest) if entry.name == "range" else entry for entry in space.free)
        fits[family] = search.fit_from_scratch(dataclasses.replace(space, free=tuple(free)))
    _allow_for_outliers(search, next(iter(fits.values())).model)
    best = min(fits, key=lambda family: fits[family].objective + _SMOOTH_COSTS[family])
    return search.improve(fits[best], ANISOTROPY_MOVES)


def _free_structures(search: ModelSearch, *structures: Structure) -> ParameterSpace[Sum]:
    """The parameter space of a nugget and these structures, with their shape parameters held."""
    return dataclasses.replace(search.parameter_space(Sum(0.0, structures), free_shapes=False), user_start=False)


def _fit_family(search: ModelSearch, family: Structure, cutoff: float = np.inf) -> Fit[Sum]:
    """The fit of a nugget and one structure of this family. It is left unfinished if it cannot get below `cutoff`."""
    space = _free_structures(search, dataclasses.replace(family, unit=search.scales.unit))
    return search.fit_from_scratch(space, cutoff=cutoff)


def _best_family(search: ModelSearch, exponential: Fit[Sum]) -> Fit[Sum]:
    """The exponential fit, unless the spherical or a smoother family gains enough over it."""
    best = exponential
    to_beat = exponential.objective
    # With a vertical the globe has four axes, too many for the spherical family.
    if search.likelihood.sites.space.point_axes <= 3:
        spherical = _fit_family(search, Spherical(1, 1), best.objective)
        to_beat = min(to_beat, spherical.objective)
        if spherical.objective < best.objective - _SPHERICAL_COST * search.dispersion:
            best = spherical
    for family, cost in _SMOOTH_COSTS.items():
        fit = _fit_family(search, family, best.objective)
        if fit.objective > best.objective:
            break  # Smoother families would do worse still.
        if (penalized := fit.objective + cost * search.dispersion) < to_beat:
            best, to_beat = fit, penalized
    return best


def _allow_for_outliers(search: ModelSearch, model: Model) -> None:
    """From here on, ask more of a richer model if the errors have long tails, and penalise extreme anisotropy."""
    search.dispersion = search.dispersion_under(model)
    search.likelihood.penalty = functools.partial(_anisotropy_penalty, search.dispersion)


def _anisotropy_penalty(dispersion: float, model: Model) -> float:
    """A weak prior against extreme anisotropy, which costs more when it is wrong than it gains when it is right."""
    return float(1.5 * dispersion * max((np.log(structure.ratio) ** 2 for structure in model.structures), default=0.0))


def _add_second_structure(search: ModelSearch, fit: Fit[Sum]) -> Proposal:
    """Propose two structures: a short one of the fitted or a smooth family, and a long one that is rough or smooth."""
    model, scales = fit.model, search.scales
    (fitted,) = model.structures
    shared: dict[str, Any] = {"unit": fitted.unit, "vertical_ratio": fitted.vertical_ratio}
    rough, smooth = Exponential(1, 1, **shared), Matern(1, 1, nu=1.5, **shared)
    nugget = max(model.nugget, 0.01 * float(model(scales.shortest)))
    ranges = np.geomspace(2 * scales.shortest, max(min(fitted.range, scales.longest / 4), 4 * scales.shortest), 3)
    pairs = [(fitted, rough), (fitted, smooth)] + ([] if fitted.family == "matern" else [(smooth, rough)])
    candidates = []
    for short, long in pairs:
        space = _free_structures(search, short, long)
        starts = []
        for short_range, share in itertools.product(ranges, (0.3, 3)):
            psill = float(model(3 * short_range)) - model.nugget
            first = dataclasses.replace(short, range=short_range, psill=psill)
            for long_range in (6 * short_range, scales.longest):
                long_psill = psill * share * np.sqrt(long_range / short_range)
                second = dataclasses.replace(long, range=long_range, psill=long_psill)
                starts.append(space.vector(Sum(nugget, (first, second))))
        candidates.append((space, starts))
    return Proposal(_prune(search, search.fit_best(candidates, cutoff=fit.objective - search.parameter_cost)))


def _add_profile_offsets(search: ModelSearch, fit: Fit[Sum]) -> Proposal | None:
    """Propose an offset for each vertical profile: a structure that runs far along it, but barely reaches the next."""
    sites, scales, model = search.likelihood.sites, search.scales, fit.model
    if search.vertical_ratio is None or not sites.horizontal.duplicates.size:
        return None
    space = _free_structures(search, *model.structures, Exponential(1, 1, unit=scales.unit))
    starts = []
    thickness = np.ptp(sites.box[:, -1])
    horizontal_range = scales.shortest / 8
    for share, vertical_share in itertools.product((0.3, 1), (0.1, 1, 10)):
        psill = share * float(model(2 * scales.shortest))
        offsets = Exponential(
            psill, horizontal_range, vertical_ratio=vertical_share * thickness / horizontal_range, unit=scales.unit
        )
        starts.append(space.vector(Sum(model.nugget / 2, (*model.structures, offsets))))
    return Proposal(search.fit_best([(space, starts)]), extra_parameters=1)  # Its sill is nearly all that counts.


def _add_third_structure(search: ModelSearch, fit: Fit[Sum]) -> Proposal | None:
    """Propose an exponential structure, at any scale, in addition to two that are there."""
    scales, model = search.scales, fit.model
    if len(model.structures) != 2 or search.likelihood.value_count < _MIN_VALUES_FOR_THREE:
        return None
    space = _free_structures(search, *model.structures, Exponential(1, 1, unit=scales.unit))
    starts = []
    lowered = tuple(dataclasses.replace(structure, psill=0.7 * structure.psill) for structure in model.structures)
    for length in np.geomspace(4 * scales.shortest, scales.longest, 6):
        psill = 0.4 * float(model(length))
        third = Exponential(psill, length, unit=scales.unit, vertical_ratio=search.vertical_ratio or 1)
        starts.append(space.vector(Sum(model.nugget, (*lowered, third))))
    return Proposal(_prune(search, search.fit_best([(space, starts)], cutoff=fit.objective - search.parameter_cost)))


def _prune(search: ModelSearch, fit: Fit[Sum]) -> Fit[Sum]:
    """The fit without the structures that add next to nothing at any lag, and with the shortest one first."""
    scales, model = search.scales, fit.model
    lags = np.geomspace(scales.shortest, 2 * scales.longest, 12)
    kept = [structure for structure in model.structures if (structure(lags) > _NEGLIGIBLE_SHARE * model(lags)).any()]
    kept.sort(key=lambda structure: structure.practical_range)
    if not kept or tuple(kept) == model.structures:
        return fit
    space = _free_structures(search, *kept)
    return search.likelihood.maximize(space, space.vector(Sum(model.nugget, tuple(kept))), search.tolerance)


def _add_anisotropy(search: ModelSearch, fit: Fit[Sum]) -> Proposal | None:
    """Propose an azimuth and a ratio on a map, and a vertical ratio if there is a vertical."""
    space = search.likelihood.sites.space
    on_map = space.horizontal_axes > 1
    if not (_tries_anisotropy(search, fit) and (on_map or (space.has_vertical and search.vertical_ratio is None))):
        return None
    anisotropic = _fit_anisotropic(search, fit, anisotropy_names(on_map, space.has_vertical))
    return Proposal(anisotropic, required=bool(search.anisotropy))


def _add_tilt(search: ModelSearch, fit: Fit[Sum]) -> Proposal | None:
    """Propose a dip and a rake. The vertical must be a length, since there are no angles to a pressure."""
    likelihood, space = search.likelihood, search.likelihood.sites.space
    if (
        not _tries_anisotropy(search, fit)
        or likelihood.vertical_ratio is None
        or vertical_unit_entry(space.vertical_unit)
    ):
        return None
    return Proposal(_fit_anisotropic(search, fit, anisotropy_names(space.horizontal_axes > 1, True, tilted=True)))


def _tries_anisotropy(search: ModelSearch, fit: Fit[Sum]) -> bool:
    """Whether to try anisotropy: as the user asked, or by default with enough values and much the same north."""
    likelihood = search.likelihood
    by_default = likelihood.sites.has_one_north and likelihood.value_count >= _MIN_VALUES_FOR_ANISOTROPY
    return bool(fit.model.structures and (by_default if search.anisotropy is None else search.anisotropy))


def _fit_anisotropic(search: ModelSearch, fit: Fit[Sum], names: Sequence[str]) -> Fit[Sum]:
    """Fit the structures of `fit` again, with the parameters of anisotropy in `names` free as well."""
    freed = search.parameter_space(fit.model, names)
    already_free = {parameter.addresses for parameter in fit.space.free}
    free = tuple(
        parameter for parameter in freed.free if parameter.addresses in already_free or parameter.name in names
    )
    space = dataclasses.replace(fit.space, base=freed.base, free=free)
    anisotropies: list[dict[str, Any]] = [{}]
    if "dip" in names:
        anisotropies += tilted_ellipsoids(names)
    elif "ratio" in names:
        anisotropies = [{"azimuth": azimuth, "ratio": 0.6} for azimuth in AZIMUTHS]
    if "vertical_ratio" in names and "dip" not in names and search.vertical_ratio is None:
        anisotropies = [other | {"vertical_ratio": ratio} for other in anisotropies for ratio in (1, 0.1, 0.01)]
    starts = []
    for anisotropy in anisotropies:
        stretch = 1.3 if anisotropy else 1  # The major range is longer than the isotropic one.
        structures = tuple(
            dataclasses.replace(structure, range=structure.range * stretch, **anisotropy)
            if Axes.HORIZONTAL in structure._axes
            else structure
            for structure in freed.base.structures
        )
        starts.append(space.vector(Sum(fit.model.nugget, structures)))
    if "dip" not in names:
        return search.fit_best([(space, starts)])
    tilted = search.fit_best([(space, starts)], tries=2)
    return search.likelihood.maximize(space, with_longest_axis_major(space, tilted.vector), search.tolerance)


_NESTING_MOVES: tuple[Move, ...] = (_add_second_structure, _add_profile_offsets, _add_third_structure)
ANISOTROPY_MOVES: tuple[Move, ...] = (_add_anisotropy, _add_tilt)
