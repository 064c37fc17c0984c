"""Fit a model to samples by likelihood, and choose its family, nesting and anisotropy."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xkrig.data.samples import Arrays, Samples, check_numbers
from xkrig.data.sites import Sites
from xkrig.errors import KrigError, warn
from xkrig.kernels.blas import one_thread
from xkrig.models.arrays import Terms
from xkrig.models.base import Model, Structure, Sum
from xkrig.models.families import Exponential, Matern, Spherical, Whittle
from xkrig.models.report import Report
from xkrig.variography.doubts import NO_STRUCTURE, check_validity, doubt_parameters, free_geometry
from xkrig.variography.likelihood import Fit, Likelihood, gather
from xkrig.variography.unknowns import Unknowns, applicable

# The search uses so many samples' terms; `fit` then finishes on all, up to the larger number.
_SEARCH_TERMS, MOST_TERMS = 12_000, 1_200_000
_MOST_SLICES, _MOST_PATTERNS, _MOST_VALUES = 400, 32, 4_000_000
FEWEST_SAMPLES = 10
_FEWEST_TO_NEST, _FEWEST_TO_TURN = 60, 40
# The log-likelihood that another family must gain. Too smooth a model does more harm than too rough a one.
_SPHERICAL_COST = 0.5
_SMOOTHER: dict[Structure, float] = {
    Whittle(1, 1): 2.0,
    Matern(1, 1, nu=1.5): 3.5,
    Matern(1, 1, nu=2.5): 5.0,
    Matern(1, 1, nu=5): 6.5,
}
_ROUGH, _FINE = 0.02, 1e-5


@dataclasses.dataclass
class _Search:
    """Fits of one data set."""

    likelihood: Likelihood
    fixed: Any
    tolerance: float = _ROUGH
    dispersion: float = 1.0  # Outliers make differences of likelihood scatter more, by this factor.

    @property
    def cost(self) -> float:
        """Of one more parameter: between Akaike's criterion and Schwarz's."""
        return self.dispersion * np.log(self.likelihood.count) * 3 / 8

    def open(self, request: Any, geometry: Sequence[str] = (), **held: Any) -> Unknowns:
        return Unknowns.of(
            request,
            {**held, **(self.fixed or {})} if held else self.fixed,
            geometry,
            self.likelihood.scales,
            log_sills=True,
        )

    def best_of(self, unknowns: Unknowns, trials: list[np.ndarray], tries: int = 1) -> Fit:
        scored = sorted((self.likelihood.rescaled(unknowns, trial) for trial in trials), key=lambda pair: pair[0])
        return min(
            (self.likelihood.maximise(unknowns, trial, self.tolerance) for _, trial in scored[:tries]),
            key=lambda fit: fit.objective,
        )

    def from_scratch(self, unknowns: Unknowns, tries: int = 1) -> Fit:
        trials = list(unknowns.trials(12 if any(part.compact for part in unknowns.base.structures) else 5))
        trials = trials[:: len(trials) // 40 + 1]
        if unknowns.slots and unknowns.slots[0].name == "nugget":
            trials += [trial + np.log(10) * (np.arange(trial.size) == 0) for trial in trials]
        fit = self.best_of(unknowns, trials, tries)
        if unknowns.given:
            own = self.likelihood.maximise(unknowns, unknowns.vector(unknowns.base), self.tolerance)
            return own if own.objective < fit.objective + self.tolerance else fit
        return fit

    def turned(self, fit: Fit, geometry: Sequence[str]) -> Fit:
        """The same structures with anisotropy."""
        slots = self.open(fit.model, geometry).slots
        kept = {(slot.name, slot.structures) for slot in fit.unknowns.slots}
        slots = tuple(slot for slot in slots if (slot.name, slot.structures) in kept or slot.name in geometry)
        unknowns = dataclasses.replace(fit.unknowns, base=fit.model, slots=slots)
        trials = []
        for azimuth in (0, 45, 90, 135) if "ratio" in geometry else (0,):
            for flat in (1, 0.1, 0.01) if "vertical_ratio" in geometry else (1,):
                level: dict[str, Any] = {"azimuth": azimuth, "ratio": 0.6} if "ratio" in geometry else {}
                parts = (
                    dataclasses.replace(p, range=p.range * 1.3, vertical_ratio=flat, **level)
                    for p in fit.model.structures
                )
                trials.append(unknowns.vector(Sum(fit.model.nugget, tuple(parts))))
        return self.best_of(unknowns, trials)

    def family(self, *parts: Structure) -> Unknowns:
        """Structures with their shape parameters held, unless `fixed` holds them otherwise."""
        fixed = dict(applicable(self.fixed, [part.family for part in parts]) or {})
        if any(part.shape_parameters for part in parts):
            fixed.setdefault("nu", [getattr(part, "nu", None) for part in parts])
        unknowns = Unknowns.of(Sum(0.0, parts), fixed, (), self.likelihood.scales, log_sills=True)
        return dataclasses.replace(unknowns, given=False)

    def nested(self, fit: Fit) -> Fit:
        """The structure with a second one, longer or shorter."""
        (part,), scales, fits = fit.model.structures, self.likelihood.scales, []
        for other in dict.fromkeys([Exponential(1, 1, unit=part.unit), Matern(1, 1, nu=1.5, unit=part.unit)]):
            for first in dict.fromkeys([part.family, "matern"] if other.family == "exponential" else [part.family]):
                short = part if first == part.family else Matern(part.psill, part.range, nu=1.5, unit=part.unit)
                unknowns, trials = self.family(short, other), []
                for near in np.geomspace(
                    2 * scales.shortest, max(min(short.range, scales.longest / 4), 4 * scales.shortest), 3
                ):
                    for far in (6 * near, scales.longest):
                        for share in (0.3, 3):
                            amount = float(fit.model(3 * near)) - fit.model.nugget
                            parts = (
                                dataclasses.replace(short, range=near, psill=amount),
                                dataclasses.replace(other, range=far, psill=amount * share * np.sqrt(far / near)),
                            )
                            trials.append(
                                unknowns.vector(
                                    Sum(max(fit.model.nugget, 0.01 * float(fit.model(scales.shortest))), parts)
                                )
                            )
                fits.append(self.best_of(unknowns, trials))
        return min(fits, key=lambda fit: fit.objective)

    def automatic(self) -> Fit:
        """Start from the exponential model, and take a richer one only where it earns its cost."""
        unit, count = self.likelihood.scales.unit, self.likelihood.count
        best = self.from_scratch(self.family(Exponential(1, 1, unit=unit)))
        errors = self.likelihood.errors(best.model).standardised
        if errors.size:
            self.dispersion = max((np.mean(errors**4) / np.mean(errors**2) ** 2 - 1) / 2, 1.0)
        self.likelihood.penalty = functools.partial(_caution, self.dispersion)
        if count < 2 * FEWEST_SAMPLES:
            return best
        spherical = self.from_scratch(self.family(Spherical(1, 1, unit=unit)))
        least = min(best.objective, spherical.objective)
        best = spherical if spherical.objective < best.objective - _SPHERICAL_COST * self.dispersion else best
        for part, cost in _SMOOTHER.items():
            fit = self.from_scratch(self.family(dataclasses.replace(part, unit=unit)))
            if fit.objective > best.objective:
                break  # Smoother ones would do worse still.
            if fit.objective + cost * self.dispersion < least:
                best, least = fit, fit.objective + cost * self.dispersion
        if count >= _FEWEST_TO_NEST and not {"range", "psill"} & set(self.fixed or ()):
            nested = self.nested(best)
            best = nested if nested.objective < best.objective - self.cost else best
        return best


def _caution(dispersion: float, model: Model) -> float:
    """A weak prior against extreme anisotropy, which costs more when wrong than it gains when right."""
    return float(1.5 * dispersion * max((np.log(part.ratio) ** 2 for part in model.structures), default=0.0))


def _load(samples: Samples, most_values: float) -> Arrays:
    """Slices evenly spread over the stack, as many as a fit can use."""
    count = int(min(samples.slices, _MOST_SLICES, max(most_values // samples.size, 3)))
    arrays = samples.load(
        None if count == samples.slices else np.linspace(0, samples.slices - 1, count).round().astype(int)
    )
    check_numbers(arrays, samples.names)
    if not arrays.usable(samples.sites).any():
        samples.check(arrays if samples.lazy else samples.load())
    return arrays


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
    automatic = isinstance(request, str) and request == "auto"
    if not groups:
        if finish:
            raise KrigError("The values are constant, or the drift explains them wholly, so there is nothing to fit.")
        if arrays.usable(sites).sum(axis=2).max() < 2 + 2 * degree + len(arrays.covariates):
            raise KrigError("There are too few samples to fit a model to. Give a model, or more samples.")
        return Sum(0.0, (), Report({"method": "constant"}))
    if len(groups) > _MOST_PATTERNS:
        groups = [groups[position] for position in np.linspace(0, len(groups) - 1, _MOST_PATTERNS).astype(int)]
    likelihood = Likelihood(sites, groups, method == "reml", _SEARCH_TERMS)
    search, scales = _Search(likelihood, fixed), likelihood.scales
    freedom = sum(g.slices * (g.noise.size - g.columns.shape[1] + g.slices) for g in groups)
    geometry = free_geometry(anisotropy or (anisotropy is None and sites.has_one_north), space.axes > 1, space.axes > 2)

    if freedom < FEWEST_SAMPLES - 1 and not fixed and (automatic or not finish):
        warn(
            f"{likelihood.count} samples are too few to fit a model. "
            "An exponential one, with a practical range of half their extent, is scaled to them."
        )
        fit = search.from_scratch(search.open("exponential", nugget=0, range=scales.longest / 3))
    else:
        if automatic:
            fit = search.automatic()
        else:
            unknowns = search.open(request)
            _check_families(
                unknowns.base,
                space.dimension,
                space.description,
                method == "reml" and not known_mean,
                freedom - len(unknowns.slots),
            )
            fit = search.from_scratch(unknowns, tries=1 + (likelihood.terms < 3000))
        already = any(not part.isotropic for part in fit.model.structures) and isinstance(request, Model)
        if geometry and fit.model.structures and (anisotropy or already or likelihood.count >= _FEWEST_TO_TURN):
            turned = search.turned(fit, geometry)
            extra = len(turned.unknowns.slots) - len(fit.unknowns.slots)
            if turned.objective < fit.objective - (0 if anisotropy or already else extra * search.cost) or anisotropy:
                fit = turned
        if not np.isfinite(fit.objective):
            raise KrigError(
                "The model's covariance matrix is singular for these samples. "
                "Let the nugget be fitted, or use a less smooth family."
            )
        blank = _Search(likelihood, None).from_scratch(Unknowns.of([], None, (), scales, log_sills=True))
        if fit.model.structures and blank.objective - fit.objective < 3.0 and not fixed:
            warn(NO_STRUCTURE)
            fit = (
                blank
                if automatic and likelihood.count >= 100 and blank.objective - fit.objective < 2 / search.dispersion**2
                else fit
            )
        elif not automatic:
            doubt_parameters(fit.unknowns, fit.vector)
    if not likelihood.whole and finish:
        likelihood = Likelihood(sites, groups, method == "reml", MOST_TERMS)
    fit = likelihood.maximise(
        fit.unknowns,
        fit.vector,
        _FINE if likelihood.terms <= 3000 else 0.05 + 1e-6 * likelihood.terms,
        60 if likelihood.terms < 1e5 else 6,
    )
    check_validity(fit.model, space.dimension, sites.has_one_north)
    return _reported(likelihood, fit, method, automatic)


def _check_families(model: Model, dimension: int, description: str, contrasts: bool, spare: int) -> None:
    terms = Terms(model.structures, np.empty(0))
    terms.check_dimension(dimension, description)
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
        if bare.structures and likelihood.errors(bare).objective <= fit.objective:
            model = bare
    lengths = np.sqrt(np.diag(fit.information))
    moves, variances = lengths > 1e-7, np.full(lengths.size, np.inf)
    correlations = fit.information[np.ix_(moves, moves)] / np.outer(lengths[moves], lengths[moves])
    variances[moves] = np.diag(np.linalg.inv(correlations + 1e-10 * np.eye(moves.sum()))) / lengths[moves] ** 2
    errors = likelihood.errors(model)
    entries = {
        "method": method,
        "objective": errors.objective - likelihood.penalty(model),
        "rms": float(np.sqrt(np.mean((errors.standardised * np.exp(errors.log_deviations)) ** 2))),
        "standard_errors": unknowns.standard_errors(fit.vector, variances),
        "samples": likelihood.count,
        "approximation": "exact" if likelihood.exact else "vecchia",
        "automatic": automatic,
    }
    return Sum(model.nugget, model.structures, Report(entries))


def fit_samples(samples: Samples, request: Any, method: str, anisotropy: bool | None, fixed: Any) -> Model:
    """What `fit` does with "reml" and "ml"."""
    with one_thread():
        return _fit(
            samples.sites,
            _load(samples, _MOST_VALUES),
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
    with one_thread():
        return _fit(
            samples.sites,
            _load(samples, _MOST_VALUES / 20),
            samples.drift.degree,
            known_mean,
            request,
            "reml",
            None,
            None,
            finish=False,
        )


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
    search = _Search(likelihood, shapes, 1e-3)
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
