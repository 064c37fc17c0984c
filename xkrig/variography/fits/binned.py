"""Fit and compare models on an empirical variogram, and say what is doubtful about the fit."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkrig.errors import KrigError, check_choice, check_number, warn
from xkrig.geometry.directions import direction_vector
from xkrig.models.base import Model, Nugget, Sum, has_time, with_marginal, with_report
from xkrig.models.marginal import Marginal
from xkrig.models.report import Report
from xkrig.models.structure import FAMILIES
from xkrig.variography.fits.bin_covariance import BinCovariance
from xkrig.variography.fits.fit_warnings import (
    NO_STRUCTURE,
    anisotropy_names,
    vertical_entries,
    warn_of_bounds,
    warn_of_invalid_model,
    warn_of_parameters,
)
from xkrig.variography.fits.fixed import Held, check_any_time_form, fixed_for_families, fixed_in_data_units
from xkrig.variography.fits.free_parameters import NEEDS_TIME, ModelRequest, Scales, free_parameters, read_families
from xkrig.variography.fits.least_squares import DIVIDES_BY_GAMMA, METHODS, Outcome, Problem, gls_covariance
from xkrig.variography.fits.time_forms import standard_forms
from xkrig.variography.stored import VariogramBins

# How many standard deviations a structure must stand above white noise. It is high, since the best of
# many shapes is tested.
_SIGNIFICANT = 3.3
_TIME_PARAMETER_COST = 0.04  # The share of the objective that one more parameter of a space-time form must gain.


def scales_of(table: VariogramBins) -> Scales:
    """The level and the lags of a table."""
    lags, days = (
        own if own.size else np.ones(1)
        for own in (table.distance[(table.pairs > 0) & (table.distance > 0)], table.days[table.days > 0])
    )
    scales = Scales(float(np.abs(table.gamma).mean()), float(lags.min()), float(lags.max()), table.unit)
    if 0 < (flatness := float(table.rises[-1]) / scales.longest) < 0.03:  # An ocean is far wider than deep.
        scales = scales._replace(vertical_ratios=(flatness, *scales.vertical_ratios))
    return scales._replace(days=(float(days.min()), float(days.max())))


def resolvable_anisotropy(table: VariogramBins, anisotropy: bool | None, fixed: Any) -> list[str]:
    """The parameters of anisotropy that the table's directions can fix."""
    directions = (
        table.binning.directions[np.unique(table.cells[0])] if len(table.binning.directions) else np.empty((0, 2))
    )
    level = np.unique(directions[np.abs(directions[:, 1]) < 45, 0].round(6) % 180).size
    steep = bool((np.abs(directions[:, 1]) >= 45).any()) and level > 0
    held = isinstance(fixed, Mapping) and fixed.get("azimuth") is not None
    enough = level >= (2 if held else 3)
    if anisotropy and not (enough or steep):
        raise KrigError(
            f"Anisotropy needs three or more directions, or two with a fixed azimuth, and the variogram has {level}. "
            "Compute it with directions=[0, 45, 90, 135]."
        )
    wanted = (
        anisotropy if anisotropy is not None else (enough or (steep and len(directions) >= 3)) and table.has_one_north
    )
    # An ellipsoid has six parameters, and a section's ellipse three.
    axes = direction_vector(*directions.T)
    known = int(np.linalg.matrix_rank((axes[:, :, None] * axes[:, None]).reshape(-1, 9), 1e-6)) if axes.size else 0
    tilted = known == 6 or (known == 3 and int(table.attributes["axes"]) == 2 and "vertical_unit" in table.attributes)
    return anisotropy_names(enough or known == 6, steep or tilted, tilted) if wanted else []


class BinnedFit:
    """Fits any number of models to one variogram by one method, with or without time lags."""

    def __init__(
        self, vario: xr.Dataset, method: str, anisotropy: bool | None, fixed: Any, error_variance: Any, lag_error: Any
    ) -> None:
        self.method, self.fixed, table = check_choice("method", method, METHODS), fixed, VariogramBins.of(vario)
        if table.gamma.ndim > 1:
            raise KrigError("This variogram has several variables. Select one with .sel(first=name, second=name).")
        if not table.gamma.size:
            raise KrigError(
                "The variogram has no pairs in any bin. Compute it with a larger max_lag, or from more samples."
            )
        if not table.gamma.any():
            raise KrigError(
                "The variogram is 0 at every lag: the values are constant, or the drift explains them wholly. "
                "There is nothing to fit."
            )
        if (table.gamma < 0).any():
            raise KrigError(
                "The variogram is negative in places, as only a cross variogram can be. Fit all the variables together."
            )
        self.table = table.only(table.gamma > 0) if method in DIVIDES_BY_GAMMA else table
        self.scales, self.timed = scales_of(self.table), "time_lag" in vario.dims
        self.anisotropy = resolvable_anisotropy(self.table, anisotropy, fixed)
        if self.timed:
            self.anisotropy = [name for name in self.anisotropy if name not in ("dip", "rake")]
        errors = 0.0 if error_variance is None else error_variance
        self.error = check_number("error_variance", np.nanmean(errors) if np.ndim(errors) else errors, at_least=0)
        self.lag_error = (
            self.table.distance_std / np.sqrt(self.table.pairs) if lag_error is None else self._by_bin(vario, lag_error)
        )

    def _by_bin(self, vario: xr.Dataset, lag_error: Any) -> np.ndarray:
        like = vario["gamma"].transpose(..., "lag")
        if "time_lag" in like.dims and np.ndim(lag_error):
            raise KrigError("With time lags, lag_error must be one distance for all bins.")
        try:
            values = (
                lag_error.broadcast_like(like).transpose(*like.dims)
                if isinstance(lag_error, xr.DataArray)
                else lag_error
            )
            flat = np.broadcast_to(np.asarray(values, float), like.shape).reshape(-1, like.shape[-1])[*self.table.cells]
        except (TypeError, ValueError):
            flat = np.array(np.nan)
        if not (np.isfinite(flat) & (flat >= 0)).all():
            raise KrigError(f"lag_error must be a distance of at least 0, or one for each of the {like.shape} bins.")
        return flat

    @functools.cached_property
    def scatter(self) -> BinCovariance:
        """How the bins scatter together."""
        return BinCovariance(self.table)

    def problem(self, request: ModelRequest, fixed: Held, *, user_start: bool = True) -> Problem:
        """The least-squares problem of a model, whose own values count as a start if it is a `user_start`."""
        space = free_parameters(request, fixed, self.anisotropy, self.scales)
        space = dataclasses.replace(space, user_start=space.user_start and user_start)
        return Problem(self.table, space, self.scales, self.error)

    def solve(self, problem: Problem, covariance: np.ndarray | None = None) -> Outcome:
        """Fit it."""
        if len(problem.space.free) > self.table.gamma.size:
            raise KrigError(
                f"The model has {len(problem.space.free)} free parameters, but only {self.table.gamma.size} "
                "bin(s) have pairs. "
                "Use more bins or samples, hold some with fixed=, or fit the samples with da.krig.fit()."
            )
        return problem.solve(self.method, lambda: self.scatter, self.lag_error, covariance)

    def ranked(self, problems: list[Problem]) -> list[tuple[Problem, Outcome]]:
        """The fit of each model, best first. Those with more parameters than the bins can fix are left out."""
        most_parameters = self.table.gamma.size - 1 if self.timed else self.table.gamma.size
        problems = [problem for problem in problems if len(problem.space.free) <= most_parameters] or problems
        covariance = None
        if self.method == "gls":  # Objectives compare only under one covariance: that of the best "wls" fit.
            fits = [(problem, problem.solve("wls", lambda: self.scatter, self.lag_error)) for problem in problems]
            problem, outcome = min(fits, key=lambda pair: pair[1].objective)
            covariance = gls_covariance(self.scatter, problem.noisy_model(outcome.vector))
        fits = [(problem, self.solve(problem, covariance)) for problem in problems]
        # In space the cost only breaks ties: where a family is a special case of another, the simpler one wins.
        cost = _TIME_PARAMETER_COST if self.timed else 1e-7
        return sorted(fits, key=lambda pair: pair[1].objective * (1 + cost) ** len(pair[0].space.free))

    def of_families(self, families: list[str]) -> list[Problem]:
        """A problem for each family, with the fixed parameters that it has."""
        return [self.problem(family, fixed_for_families(self.fixed, [family])) for family in families]

    def candidates(self, request: ModelRequest) -> list[Problem] | None:
        """The problems among which a request leaves the choice, or None if it names one model."""
        attributes, automatic = self.table.attributes, isinstance(request, str) and request == "auto"
        if self.timed and not isinstance(request, Model):
            check_any_time_form(self.fixed)
            families = read_families("exponential" if automatic else request, self.table.unit)
            forms = standard_forms(
                families if self.table.distance.any() else [], self.scales.longest, attributes["axes"]
            )
            return [self.problem(form, self.fixed, user_start=False) for form in forms]
        if not automatic:
            return None
        layered = attributes.get("geometry") == "geographic" and attributes["axes"] == 3  # That space has four axes.
        dimension = np.inf if layered else attributes["dimension"]
        valid = [name for name, family in FAMILIES.items() if family.max_dimension >= dimension]
        shapes = {"nu", "exponent"} & set(self.fixed if isinstance(self.fixed, Mapping) else ())
        return self.of_families([name for name in valid if shapes <= FAMILIES[name].shape_parameters.keys()] or valid)

    def reported(self, problem: Problem, outcome: Outcome, **more: Any) -> Sum:
        """The fitted model with its report."""
        model, misfit = (problem.space.model(outcome.vector), self.table.gamma - problem.curve(outcome.vector))
        entries = {
            "method": self.method,
            "objective": outcome.objective,
            "rms": float(np.sqrt(np.mean(misfit**2))),
            "bins": misfit.size,
        }
        entries |= {"error_variance": self.error} if self.error else {}
        entries |= vertical_entries(self.table.attributes.get("vertical_unit"))
        return with_report(model, Report(entries | more | outcome.extras))

    def significance(self, curve: np.ndarray) -> float:
        """By how many standard deviations the bins follow a curve's shape, were the values white noise."""
        table = self.table
        level = np.average(table.gamma, weights=table.pairs)
        precision = np.linalg.inv(self.scatter.covariance(Nugget(1)))
        precision -= np.outer(precision.sum(axis=0), precision.sum(axis=0)) / precision.sum()  # The level is unknown.
        shape = np.cbrt(curve / level)  # Cube roots of variances are nearly normal.
        if np.ptp(shape) < 0.004:
            return 0.0
        return float(3 * shape @ precision @ np.cbrt(table.gamma / level) / np.sqrt(shape @ precision @ shape))

    def redundant(self, problem: Problem, outcome: Outcome, covariance: np.ndarray) -> bool:
        """Whether a nested model with one structure less gives the same curve, within the bins' scatter."""
        parts, curve = problem.space.model(outcome.vector).structures, problem.curve(outcome.vector)
        if len(parts) < 2 or set(self.fixed or ()) - {"nugget"}:
            return False
        table = dataclasses.replace(self.table, gamma=curve)
        for dropped in range(len(parts)):
            simpler = dataclasses.replace(
                self.problem(Sum(0.0, parts[:dropped] + parts[dropped + 1 :]), self.fixed), table=table
            )
            change = simpler.curve(simpler.solve("wls", lambda: self.scatter, self.lag_error).vector) - curve
            if change @ np.linalg.solve(covariance, change) < 2:
                return True
        return False

    def fit(self, request: ModelRequest) -> Sum:
        """The fitted model with its report, after any warnings."""
        self._check_time(request)
        if (candidates := self.candidates(request)) is None:
            problem = self.problem(request, fixed_in_data_units(request, self.fixed, self.table.unit))
            outcome = self.solve(problem)
        else:
            problem, outcome = self.ranked(candidates)[0]
        if not self.timed:
            return self._with_standard_errors(problem, outcome, automatic=candidates is not None)
        # How bins with time lags scatter together is not known, so there are no tests and no standard errors.
        if candidates is None:
            warn_of_bounds(problem.space, outcome.vector)
        model = self.reported(problem, outcome)
        warn_of_invalid_model(model, self.table.attributes["dimension"], self.table.has_one_north)
        return model

    def _check_time(self, request: ModelRequest) -> None:
        """Refuse a model that has a time part unless the variogram has time lags, and the reverse."""
        if not self.timed and has_time(request):
            raise KrigError(NEEDS_TIME)
        if self.timed and self.method == "gls":
            raise KrigError('method="gls" needs the covariance of the bins, which time lags lack. Use "wls".')
        if self.timed and isinstance(request, Model) and not has_time(request):
            raise KrigError(
                "The variogram has time lags, and the model has no time part. Start from a Separable or a Metric, "
                "or select the time lag 0 with .sel(time_lag=0)."
            )

    def _with_standard_errors(self, problem: Problem, outcome: Outcome, automatic: bool) -> Sum:
        """The model of a fit in space, tested against the bins' scatter. An automatic one may become a pure nugget."""
        attributes, evidence = self.table.attributes, self.significance(problem.curve(outcome.vector))
        unstructured = bool(problem.space.base.structures) and evidence < _SIGNIFICANT
        if unstructured:
            warn(NO_STRUCTURE)
            # With few sites, real structure can fail the test, and a pure nugget would do more harm.
            if automatic and not self.fixed and (attributes["site_count"] >= 100 or evidence < 1):
                problem = self.problem([], None)
                outcome = self.solve(problem)
        model = problem.noisy_model(outcome.vector)
        covariance = self.scatter.covariance(model)
        if not unstructured:
            floor = np.diag((0.01 * problem.curve(outcome.vector)) ** 2)
            redundant = self.redundant(problem, outcome, covariance + floor)
            warn_of_parameters(problem.space, outcome.vector, self.scales, redundant)
        if "vertical_ratio" in self.anisotropy and self.table.flattened.mean() > 0.25:
            warn(
                "The sites lie in so thin a layer that level bins mix all its depths, and fix the ranges poorly. "
                "Fit the samples themselves, with da.krig.fit(); or on a grid, give a bandwidth below its levels' step."
            )
        warn_of_invalid_model(model, attributes["dimension"], self.table.has_one_north)
        variances = problem.parameter_variances(outcome, covariance)
        return self.reported(problem, outcome, standard_errors=problem.space.standard_errors(outcome.vector, variances))

    def compare(self, families: list[str], marginal: Marginal) -> xr.Dataset:
        """A table of the families' fits, best first."""
        models = [with_marginal(self.reported(*fit), marginal) for fit in self.ranked(self.of_families(families))]
        parts = [model.structures[0] for model in models]
        length = {"units": self.table.unit} if self.table.unit else {}
        columns = {
            "nugget": ([model.nugget for model in models], {}),
            "psill": ([part.psill for part in parts], {}),
            "range": ([part.range for part in parts], length),
            "practical_range": ([part.practical_range for part in parts], length),
            "objective": ([model.report["objective"] for model in models if model.report], {}),
            "rms": ([model.report["rms"] for model in models if model.report], {}),
            "valid": ([bool(part.max_dimension >= self.table.attributes["dimension"]) for part in parts], {}),
            "model": ([model.to_json() for model in models], {}),
        }
        return xr.Dataset(
            {name: ("family", values, about) for name, (values, about) in columns.items()},
            coords={"family": [part.family for part in parts]},
            attrs={"xkrig_kind": "comparison", "method": self.method},
        )
