"""Fit a model of space and time to a variogram that has time lags."""

import dataclasses
from typing import Any

from xkrig.errors import KrigError
from xkrig.models.base import Model, Nugget, Structure, Sum, has_time
from xkrig.models.families import Exponential
from xkrig.models.space_time import Metric, Separable
from xkrig.variography.fits.binned import Fitter, scales_of
from xkrig.variography.fits.fit_warnings import check_validity, doubt_bounds
from xkrig.variography.fits.least_squares import Problem
from xkrig.variography.fits.time_unknowns import TimeUnknowns, check_searchable
from xkrig.variography.fits.unknowns import read_families

_PARAMETER_COST = 0.04  # The share of the objective that one more parameter must gain.


class TimeFitter(Fitter):
    """How such bins scatter together is not known, so there is no "gls", and there are no standard errors."""

    def problem(self, request: Any, fixed: Any, *, given: bool = True) -> Problem:
        geometry = [name for name in self.geometry if name in ("ratio", "vertical_ratio")]
        unknowns = TimeUnknowns.about(request, fixed, geometry, scales_of(self.table), given=given)
        return Problem(self.table, unknowns, self.error)

    def fit(self, request: Any) -> Sum:
        if self.method == "gls":
            raise KrigError('method="gls" needs the covariance of the bins, which time lags lack. Use "wls".')
        if isinstance(request, Model) and not has_time(request):
            raise KrigError(
                "The variogram has time lags, and the model has no time part. Start from a Separable or a Metric, "
                "or select the time lag 0 with .sel(time_lag=0)."
            )
        if isinstance(request, Model):
            problems = [self.problem(request, TimeUnknowns.in_own_units(request, self.fixed, scales_of(self.table)))]
        else:
            check_searchable(self.fixed)
            families = read_families("exponential" if request == "auto" else request, self.table.unit)[0]
            problems = [self.problem(form, self.fixed, given=False) for form in self._forms(families)]
            problems = [own for own in problems if len(own.unknowns.slots) < self.table.gamma.size] or problems
        fits = [(problem, self.solve(problem)) for problem in problems]
        problem, outcome = min(fits, key=lambda fit: fit[1].objective * (1 + _PARAMETER_COST) ** len(fit[1].vector))
        if isinstance(request, Model):
            doubt_bounds(problem.unknowns, outcome.vector)
        check_validity(
            problem.unknowns.model(outcome.vector), self.table.attributes["dimension"], self.table.has_one_north
        )
        return self.reported(problem, outcome)

    def _forms(self, families: list[Structure]) -> list[Model]:
        """Separable, metric, product-sum and sum-metric, as in Gräler, Pebesma and Heuvelink; those that are valid."""
        scales, time = scales_of(self.table), Nugget(0.1) + Exponential(0.9, 1)
        if not (families and self.table.distance.any()):
            return [Separable(Nugget(1), Exponential(1, 1))]
        space = Sum(0.0, tuple(dataclasses.replace(part, range=scales.longest) for part in families))
        margins = Separable(space=Nugget(1) + space) + Separable(time=time)
        forms: list[Model] = []
        if all(part.bounded for part in families):
            forms += [Separable(Nugget(1) + space, time), margins + Separable(space, Exponential(1, 1))]
        if not forms or all(part.max_dimension > self.table.attributes["axes"] for part in families):
            forms += [Metric(space, 1), margins + Metric(space, 1)]
        return forms
