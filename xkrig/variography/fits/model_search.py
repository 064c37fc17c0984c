"""Search among families, nestings and anisotropies for the best penalised likelihood."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xkrig.data.inputs.overview import FEWEST_SAMPLES
from xkrig.models.base import Model, Structure, Sum
from xkrig.models.families import Exponential, Matern, Spherical, Whittle
from xkrig.variography.fits.likelihood import Fit, Likelihood
from xkrig.variography.fits.unknowns import Unknowns, applicable, tilts

_FEWEST_TO_NEST, _FEWEST_FOR_THREE = 60, 3000
# The log-likelihood that another family must gain. Too smooth a model does more harm than too rough a one.
_SPHERICAL_COST = 0.5
_SMOOTHER: dict[Structure, float] = {
    Whittle(1, 1): 2.0,
    Matern(1, 1, nu=1.5): 3.5,
    Matern(1, 1, nu=2.5): 5.0,
    Matern(1, 1, nu=5): 6.5,
}
_ROUGH, _SKETCHED = 0.02, 0.15  # tolerances


@dataclasses.dataclass
class ModelSearch:
    """Fits of one data set, with the parameters in `fixed` held."""

    likelihood: Likelihood
    fixed: Any
    tolerance: float = _ROUGH
    dispersion: float = 1.0  # Outliers make differences of likelihood scatter more, by this factor.
    flatness: float | None = None  # Where each structure has a vertical ratio of its own, the one to start from.

    @property
    def cost(self) -> float:
        """Of one more parameter: between Akaike's criterion and Schwarz's."""
        return self.dispersion * np.log(self.likelihood.count) * 3 / 8

    def open(self, request: Any, geometry: Sequence[str] = (), **held: Any) -> Unknowns:
        """A model with all its parameters free but those fixed or `held`."""
        return self._unknowns(request, {**held, **(self.fixed or {})} if held else self.fixed, geometry)

    def _unknowns(self, request: Any, fixed: Any, geometry: Sequence[str]) -> Unknowns:
        scales = self.likelihood.scales
        if self.flatness is None:
            return Unknowns.of(request, fixed, geometry, scales, log_sills=True)
        geometry, scales = (
            list(dict.fromkeys([*geometry, "vertical_ratio"])),
            scales._replace(flatnesses=(self.flatness,)),
        )
        return Unknowns.of(request, fixed, geometry, scales, log_sills=True, own_verticals=True)

    def find_flatness(self, surely: bool) -> None:
        """From here on, give each structure a vertical ratio: `surely`, or if that earns its cost.

        An ocean is a thousand times wider than deep, so no search could start from a ball.
        """
        request, fixed = Exponential(1, 1, unit=self.likelihood.scales.unit), self.fixed or {}
        if self.likelihood.flatness is None or "vertical_ratio" in fixed:
            return
        plain = ModelSearch(self.likelihood, None, self.tolerance)
        flat = plain.from_scratch(plain.open(request.family, ["vertical_ratio"]))
        if surely or self.worthier(plain.from_scratch(plain.open(request.family)), flat) is flat:
            self.flatness = flat.model.vertical_ratio

    def best_of(self, unknowns: Unknowns, trials: list[np.ndarray], tries: int = 1, bar: float = np.inf) -> Fit:
        """The best maximum from the best few trials. One that cannot get below `bar` is left unfinished."""
        return self.race([(unknowns, trials)], tries, bar)

    def race(self, entrants: list[tuple[Unknowns, list[np.ndarray]]], tries: int = 1, bar: float = np.inf) -> Fit:
        """The same among several models. All run on the likelihood's sketch, and only the winner is finished."""
        whole, fits = self.likelihood, list[Fit]()
        quick = whole.sketch
        for unknowns, trials in entrants:
            scored = sorted((quick.rescaled(unknowns, trial) for trial in trials), key=lambda pair: pair[0])
            for _, trial in scored[:tries]:
                lead = min([bar, *(fit.objective for fit in fits)]) if quick is whole else np.inf
                fits.append(quick.maximise(unknowns, trial, min(self.tolerance, _SKETCHED), bar=lead))
        if quick is whole:
            return min(fits, key=lambda fit: fit.objective)
        starts = [(*whole.rescaled(fit.unknowns, fit.vector), fit.unknowns) for fit in fits]
        _, vector, unknowns = min(starts, key=lambda start: start[0])
        return whole.maximise(unknowns, vector, self.tolerance, bar=bar)

    def from_scratch(self, unknowns: Unknowns, tries: int = 1, bar: float = np.inf) -> Fit:
        """The maximum from a spread of starts, and from the user's if there is one."""
        trials = list(unknowns.trials(12 if any(part.compact for part in unknowns.base.structures) else 5))
        trials = trials[:: len(trials) // 40 + 1]
        if unknowns.slots and unknowns.slots[0].name == "nugget":
            trials += [trial + np.log(10) * (np.arange(trial.size) == 0) for trial in trials]
        fit = self.best_of(unknowns, trials, tries, bar)
        if unknowns.given:
            own = self.likelihood.maximise(unknowns, unknowns.vector(unknowns.base), self.tolerance)
            return own if own.objective < fit.objective + self.tolerance else fit
        return fit

    def turned(self, fit: Fit, geometry: Sequence[str]) -> Fit:
        """The same structures with anisotropy."""
        opened = self.open(fit.model, geometry)
        kept = {(slot.name, slot.structures) for slot in fit.unknowns.slots}
        slots = tuple(slot for slot in opened.slots if (slot.name, slot.structures) in kept or slot.name in geometry)
        unknowns = dataclasses.replace(fit.unknowns, base=opened.base, slots=slots)
        turns: list[dict[str, Any]] = [{}]
        if "dip" in geometry:
            turns += tilts(geometry)
        elif "ratio" in geometry:
            turns = [{"azimuth": azimuth, "ratio": 0.6} for azimuth in (0, 45, 90, 135)]
        if "vertical_ratio" in geometry and "dip" not in geometry and self.flatness is None:
            turns = [turn | {"vertical_ratio": flat} for turn in turns for flat in (1, 0.1, 0.01)]
        trials = []
        for turn in turns:
            longer = 1.3 if turn else 1
            parts = (
                p if p.level else dataclasses.replace(p, range=p.range * longer, **turn) for p in opened.base.structures
            )
            trials.append(unknowns.vector(Sum(fit.model.nugget, tuple(parts))))
        if "dip" not in geometry:
            return self.best_of(unknowns, trials)
        return self.likelihood.maximise(
            unknowns, unknowns.tidied(self.best_of(unknowns, trials, 2).vector), self.tolerance
        )

    def family(self, *parts: Structure) -> Unknowns:
        """Structures with their shape parameters held, unless `fixed` holds them otherwise."""
        fixed = dict(applicable(self.fixed, [part.family for part in parts]) or {})
        if any(part.shape_parameters for part in parts):
            fixed.setdefault("nu", [getattr(part, "nu", None) for part in parts])
        unknowns = self._unknowns(Sum(0.0, parts), fixed, ())
        return dataclasses.replace(unknowns, given=False)

    def nested(self, fit: Fit) -> Fit:
        """A short structure under a long one: the fitted family or a smooth one, with a rough or a smooth one."""
        (part,), scales, entrants = fit.model.structures, self.likelihood.scales, []
        like: dict[str, Any] = {"unit": part.unit, "vertical_ratio": part.vertical_ratio}
        rough, smooth = Exponential(1, 1, **like), Matern(1, 1, nu=1.5, **like)
        nugget = max(fit.model.nugget, 0.01 * float(fit.model(scales.shortest)))
        ranges = np.geomspace(2 * scales.shortest, max(min(part.range, scales.longest / 4), 4 * scales.shortest), 3)
        for short, long in [(part, rough), (part, smooth), *[(smooth, rough)] * (part.family != "matern")]:
            unknowns, trials = self.family(short, long), []
            for near, share in itertools.product(ranges, (0.3, 3)):
                amount = float(fit.model(3 * near)) - fit.model.nugget
                first = dataclasses.replace(short, range=near, psill=amount)
                for far in (6 * near, scales.longest):
                    second = dataclasses.replace(long, range=far, psill=amount * share * np.sqrt(far / near))
                    trials.append(unknowns.vector(Sum(nugget, (first, second))))
            entrants.append((unknowns, trials))
        return self.pruned(self.race(entrants, bar=fit.objective - self.cost))

    def with_third(self, fit: Fit) -> Fit:
        """One more exponential structure, at any scale."""
        scales, model = self.likelihood.scales, fit.model
        unknowns, trials = self.family(*model.structures, Exponential(1, 1, unit=scales.unit)), []
        lower = tuple(dataclasses.replace(part, psill=0.7 * part.psill) for part in model.structures)
        for length in np.geomspace(4 * scales.shortest, scales.longest, 6):
            third = Exponential(0.4 * float(model(length)), length, unit=scales.unit, vertical_ratio=self.flatness or 1)
            trials.append(unknowns.vector(Sum(model.nugget, (*lower, third))))
        return self.pruned(self.best_of(unknowns, trials, bar=fit.objective - self.cost))

    def with_offsets(self, fit: Fit) -> Fit:
        """One more structure, which barely reaches the next profile but runs far along its own."""
        scales, model = self.likelihood.scales, fit.model
        unknowns, trials = self.family(*model.structures, Exponential(1, 1, unit=scales.unit)), []
        thickness, length = np.ptp(self.likelihood.sites.box[:, -1]), scales.shortest / 8
        for share, reach in itertools.product((0.3, 1), (0.1, 1, 10)):
            amount = share * float(model(2 * scales.shortest))
            own = Exponential(amount, length, vertical_ratio=reach * thickness / length, unit=scales.unit)
            trials.append(unknowns.vector(Sum(model.nugget / 2, (*model.structures, own))))
        return self.best_of(unknowns, trials)

    def pruned(self, fit: Fit) -> Fit:
        """The fit without structures that add next to nothing at any lag, shortest structure first."""
        scales, model = self.likelihood.scales, fit.model
        lags = np.geomspace(scales.shortest, 2 * scales.longest, 12)
        kept = sorted(
            (part for part in model.structures if (part(lags) > 0.003 * model(lags)).any()),
            key=lambda part: part.practical_range,
        )
        if not kept or tuple(kept) == model.structures:
            return fit
        unknowns = self.family(*kept)
        return self.likelihood.maximise(unknowns, unknowns.vector(Sum(model.nugget, tuple(kept))), self.tolerance)

    def worthier(self, plain: Fit, richer: Fit, extra: int | None = None) -> Fit:
        """The richer fit, if it pays for its further parameters."""
        extra = extra or max(len(richer.unknowns.slots) - len(plain.unknowns.slots), 1)
        return richer if richer.objective < plain.objective - extra * self.cost else plain

    def dispersion_under(self, model: Model) -> float:
        """From the tails of a model's errors; 1 for normal ones."""
        errors = self.likelihood.errors(model).standardised
        return max((np.mean(errors**4) / np.mean(errors**2) ** 2 - 1) / 2, 1.0) if errors.size else 1.0

    def take_caution(self, model: Model) -> None:
        """From here on, ask more of a richer model where errors have long tails, and of extreme anisotropy."""
        self.dispersion = self.dispersion_under(model)
        self.likelihood.penalty = functools.partial(_caution, self.dispersion)

    def differentiable(self) -> Fit:
        """The Matérn model that has slopes, and is no smoother than it needs to be."""
        scales, smooth, fits = self.likelihood.scales, [part for part in _SMOOTHER if part.differentiable], []
        for part in smooth:
            unknowns = self.family(dataclasses.replace(part, unit=scales.unit))
            # What is shorter than the spacing looks like noise, and as a structure it would have any slope.
            slots = (own._replace(lowest=scales.shortest) if own.name == "range" else own for own in unknowns.slots)
            fits.append(self.from_scratch(dataclasses.replace(unknowns, slots=tuple(slots))))
        self.take_caution(fits[0].model)
        return min(zip(fits, smooth, strict=True), key=lambda pair: pair[0].objective + _SMOOTHER[pair[1]])[0]

    def automatic(self) -> Fit:
        """Start from the exponential model, and take a richer one only where it earns its cost."""
        unit, count = self.likelihood.scales.unit, self.likelihood.count
        for name, family in {"nu": "matern", "exponent": "stable"}.items():
            if name in (self.fixed or ()):
                return self.from_scratch(self.open(family))
        # Choices turn on whole parameters' costs, so the last digits of each candidate do not matter.
        self.tolerance = max(self.tolerance, min(count / 4000, 1.0), count / 20_000)
        best = self.from_scratch(self.family(Exponential(1, 1, unit=unit)))
        self.take_caution(best.model)
        if count < 2 * FEWEST_SAMPLES:
            return best
        # With a vertical, the globe has four axes, in which the spherical model is not valid.
        spherical = best
        if self.likelihood.sites.space.rows <= 3:
            spherical = self.from_scratch(self.family(Spherical(1, 1, unit=unit)), bar=best.objective)
        least = min(best.objective, spherical.objective)
        best = spherical if spherical.objective < best.objective - _SPHERICAL_COST * self.dispersion else best
        for part, cost in _SMOOTHER.items():
            fit = self.from_scratch(self.family(dataclasses.replace(part, unit=unit)), bar=best.objective)
            if fit.objective > best.objective:
                break  # Smoother ones would do worse still.
            if fit.objective + cost * self.dispersion < least:
                best, least = fit, fit.objective + cost * self.dispersion
        if count >= _FEWEST_TO_NEST and not set(self.fixed or ()) - {"nugget"}:
            best = self.worthier(best, self.nested(best))
            if self.flatness is not None and self.likelihood.sites.feet.repeats.size:
                best = self.worthier(best, self.with_offsets(best), 1)  # Its sill is nearly all of it.
            if len(best.model.structures) == 2 and count >= _FEWEST_FOR_THREE:
                best = self.worthier(best, self.with_third(best))
        return best


def _caution(dispersion: float, model: Model) -> float:
    """A weak prior against extreme anisotropy, which costs more when wrong than it gains when right."""
    return float(1.5 * dispersion * max((np.log(part.ratio) ** 2 for part in model.structures), default=0.0))
