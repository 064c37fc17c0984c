"""Search for a model of space and time by likelihood."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from xkrig.aliases import Fixed
from xkrig.geometry.cadence import Cadence
from xkrig.geometry.sites import Sites
from xkrig.models.base import LEVEL_RANGE, Model, Nugget, Structure, Sum, TimePart, spatial_structures
from xkrig.models.families import Exponential, Matern
from xkrig.models.space_time import Metric, Separable
from xkrig.models.terms import Terms
from xkrig.variography.fits.likelihood import Fit, Likelihood
from xkrig.variography.fits.model_search import ModelSearch
from xkrig.variography.fits.replicates import Replicates
from xkrig.variography.fits.time_unknowns import TimeUnknowns, check_searchable
from xkrig.variography.fits.unknowns import read_families

_TOLERANCE, _ROUNDS, _TRIAL_ROUNDS = 0.5, 20, 3
_FEWEST_TO_ADD = 80
_NEGLIGIBLE = 0.004  # A term's greatest share of the variogram.
_SMOOTH = Matern(1, 1, nu=1.5)


@dataclasses.dataclass
class TimeSearch(ModelSearch):
    """Starts from one product of space and time, and adds what records commonly have where it earns its cost."""

    tolerance: float = _TOLERANCE
    anisotropy: bool | None = None
    families: tuple[Structure, Structure] = (Exponential(1, 1), _SMOOTH)  # of a short and a long structure in space

    @classmethod
    def among(
        cls,
        sites: Sites,
        groups: list[Replicates],
        restricted: bool,
        terms: int,
        fixed: Fixed | None,
        anisotropy: bool | None,
    ) -> "TimeSearch":
        """The search of these samples, from about so many `terms` of their likelihood."""
        cadence = Cadence.of(groups[0].points.T)
        search = cls(Likelihood(sites, groups, restricted, terms, cadence.speed), None, anisotropy=anisotropy)
        search.find_flatness(True)
        search.fixed = fixed
        return search

    def at_speed_of(self, model: Model, terms: int) -> None:
        """From here on, predict each sample from those that this model makes its neighbours."""
        old = self.likelihood
        speed = old.cadence.usable(Terms.of(model, old.scales.unit).speed)
        self.likelihood = Likelihood(old.sites, old.groups, old.restricted, terms, speed)

    def best(self, request: object) -> Fit:
        """The fit from a model, or the best of those of some families, or of any."""
        if isinstance(request, Model):
            self.at_speed_of(request, self.likelihood.terms)
            self.fixed = TimeUnknowns.in_own_units(request, self.fixed, self.likelihood.scales)
            return self.with_anisotropy(self.from_scratch(self.opened(request, given=True), 2))
        check_searchable(self.fixed)
        if request != "auto" and (families := read_families(request, None)[0]):
            self.families = families[0], families[-1]
        fit = self.first()
        if not self.likelihood.cadence.fixed:
            self.at_speed_of(fit.model, self.likelihood.terms)
            fit = self.from_starts([fit.model])
        return self.improved(fit)

    def opened(self, model: Model, *, given: bool = False) -> TimeUnknowns:
        """A model with its parameters free. Only one that is `given` has free shapes."""
        turned = self.anisotropy is not False and any(part.ratio < 1 for part in spatial_structures(model))
        geometry = ["ratio"] * turned + ["vertical_ratio"] * (self.flatness is not None)
        scales = self.likelihood.scales
        return TimeUnknowns.about(model, self.fixed, geometry, scales, log_sills=True, shapes=given, given=given)

    def from_starts(self, models: Sequence[Model], rounds: int = _ROUNDS) -> Fit:
        """The maximum from the best of some models that differ only in their parameters."""
        unknowns = self.opened(models[0])
        starts = (self.likelihood.rescaled(unknowns, unknowns.vector(self.opened(model).base)) for model in models)
        return self.likelihood.maximise(unknowns, min(starts, key=lambda pair: pair[0])[1], self.tolerance, rounds)

    def tried(self, fit: Fit, models: Sequence[Model]) -> Fit:
        """The fit or, if a few rounds show it to be worthier, one from these models."""
        if models[0] == fit.model or self.worthier(fit, other := self.from_starts(models, _TRIAL_ROUNDS)) is fit:
            return fit
        return self.likelihood.maximise(other.unknowns, other.vector, self.tolerance, _ROUNDS)

    def product(self, family: Structure, psill: float, length: float, days: float) -> TimePart:
        """A family in space, and an exponential in time. One place says nothing of others, so it gets a nugget."""
        if not self.likelihood.sites.extent:
            return Separable(Nugget(psill), Exponential(1, days))
        unit = self.likelihood.scales.unit
        space = dataclasses.replace(family, psill=psill, range=length, unit=unit, vertical_ratio=self.flatness or 1.0)
        return Separable(space, Exponential(1, days)) if space.bounded else Metric(space, length / days)

    def first(self) -> Fit:
        """A nugget and one product; and with a vertical, a mean profile."""
        scales, plain = self.likelihood.scales, Nugget(0.1 * self.likelihood.scales.variance) + Sum(0.0, ())
        if self.flatness is not None:
            ratio = 0.3 * np.ptp(self.likelihood.sites.box[:, -1]) / LEVEL_RANGE
            plain += Matern(scales.variance, LEVEL_RANGE, nu=1.5, vertical_ratio=ratio, unit=scales.unit)
        lengths, times = np.geomspace(4 * scales.shortest, scales.longest, 3), self._times(4)
        parts = (self.product(self.families[0], scales.variance, *both) for both in itertools.product(lengths, times))
        return self.from_starts([plain + part for part in parts])

    def _times(self, count: int) -> np.ndarray:
        brief, lasting = self.likelihood.scales.days
        return np.geomspace(2 * brief, lasting, count)

    def richer(self, fit: Fit) -> Fit:
        """The first fit as weather of two sizes, a map that changes slowly, and each place's own ways."""
        scales, (short, long), (brief, lasting) = self.likelihood.scales, self.families, self.likelihood.scales.days
        model, starts = fit.model, []
        small = float(model(2 * scales.shortest))
        lengths = np.geomspace(3 * scales.shortest, max(scales.longest / 4, 4 * scales.shortest), 3)
        for near, days, wider in itertools.product(lengths, self._times(4)[:3], (3, 10)):
            far = min(wider * near, scales.longest)
            within, beyond = (float(model(length)) - model.nugget + 0.01 * small for length in (near, far))
            start: Model = Sum(max(model.nugget / 2, 0.03 * small), model.structures)
            start += self.product(short, within / 2, near, days) + self.product(long, beyond, far, wider * days)
            start += self.product(short, beyond / 5, far, 2 * lasting)
            if self.likelihood.cadence.fixed and self.likelihood.sites.extent:
                start += Separable(Nugget(small / 6), Exponential(1, 2 * lasting))
                start += Separable(Nugget(small / 10), Exponential(1, 3 * brief))
            starts.append(start)
        return self.pruned(self.from_starts(starts))

    def pruned(self, fit: Fit) -> Fit:
        """The fit without the parts that add next to nothing at any lag."""
        scales, model = self.likelihood.scales, fit.model
        lags = np.append(0, np.geomspace(scales.shortest, 2 * scales.longest, 8))[:, None]
        days = np.append(0, self._times(8))
        kept = [part for part in model.time_parts if (part(lags, days) > _NEGLIGIBLE * model(lags, days)).any()]
        if not kept or len(kept) == len(model.time_parts) or self.flatness is not None:
            return fit
        return self.from_starts([sum(kept, Sum(model.nugget, model.structures))], 1)

    def improved(self, fit: Fit) -> Fit:
        """The best fit of all, from the `first`."""
        space, self.dispersion = self.likelihood.sites.space, self.dispersion_under(fit.model) ** 0.5
        if self.likelihood.count >= _FEWEST_TO_ADD:
            fit = self.worthier(fit, self.richer(fit), 3)
            fit = self.tried(fit, [_with_weather(fit.model, _smooth_in_time)])
            if min(part.max_dimension for part in self.families) > space.axes:
                fit = self.tried(fit, [_with_weather(fit.model, _as_metric)])
        return self.with_anisotropy(fit)

    def with_anisotropy(self, fit: Fit) -> Fit:
        """The fit with one azimuth and ratio: if that is asked for or, by default, if it earns its cost."""
        sites, parts = self.likelihood.sites, spatial_structures(fit.model)
        wanted = self.anisotropy or (self.anisotropy is None and sites.has_one_north and not fit.unknowns.given)
        if not (wanted and sites.space.level_axes > 1 and any(not part.level for part in parts)):
            return fit
        free = TimeUnknowns.about(fit.model, None, ["ratio"], self.likelihood.scales)
        turned = [free.holding({"azimuth": azimuth, "ratio": 0.7}).base for azimuth in (0, 45, 90, 135)]
        return self.from_starts(turned) if self.anisotropy else self.tried(fit, turned)


def _with_weather(model: Model, change: Callable[[Model, Structure], TimePart]) -> Model:
    """The model with a change to its first two parts, as `TimeSearch.richer` orders them."""
    parts = [
        change(part.space, part.time.structures[0])
        if isinstance(part, Separable) and part.space and part.time
        else part
        for part in model.time_parts[:2]
    ]
    return sum((*parts, *model.time_parts[2:]), Sum(model.nugget, model.structures))


def _smooth_in_time(space: Model, time: Structure) -> TimePart:
    return Separable(space, dataclasses.replace(_SMOOTH, range=time.range / 2, unit=time.unit))


def _as_metric(space: Model, time: Structure) -> TimePart:
    return Metric(space, space.structures[0].range / time.range) if space.structures else Separable(space, time)
