"""Fit and compare models on an empirical variogram, and warn of what is doubtful about a fit."""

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
from xkrig.models.structure import FAMILIES, valid_families
from xkrig.variography.fits.bin_covariance import BinCovariance
from xkrig.variography.fits.fit_warnings import (
    NO_STRUCTURE,
    anisotropy_names,
    vertical_unit_entry,
    warn_at_bounds,
    warn_invalid_model,
    warn_unsupported_parameters,
)
from xkrig.variography.fits.fixed import FixedValues, check_fixed_without_form, fixed_for_families, fixed_in_data_units
from xkrig.variography.fits.free_parameters import NEEDS_TIME, ModelRequest, Scales, free_parameters, parse_families
from xkrig.variography.fits.least_squares import (
    DIVIDES_BY_GAMMA,
    METHODS,
    LeastSquaresProblem,
    Solution,
    gls_covariance,
)
from xkrig.variography.fits.time_forms import standard_forms
from xkrig.variography.stored_variograms import VariogramBins

# How many standard deviations a structure must stand above white noise. It is high, since the best of
# many shapes is tested.
_MIN_SIGNIFICANCE = 3.3
_TIME_PARAMETER_COST = 0.04  # The share of the objective that one more parameter of a space-time form must gain.


def scales_from_bins(bins: VariogramBins) -> Scales:
    """The typical variance of a variogram's bins, and their shortest and longest lags in space and in time."""
    shortest, longest = _min_and_max(bins.distance[(bins.pairs > 0) & (bins.distance > 0)])
    days = _min_and_max(bins.days[bins.days > 0])
    scales = Scales(float(np.abs(bins.gamma).mean()), shortest, longest, bins.unit, days=days)
    aspect_ratio = float(bins.height_differences[-1]) / longest
    if 0 < aspect_ratio < 0.03:  # An ocean is far wider than deep, so it needs a start that is as flat.
        return scales._replace(vertical_ratios=(aspect_ratio, *scales.vertical_ratios))
    return scales


def _min_and_max(lags: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of some lags, or 1 for both if there are none."""
    return (float(lags.min()), float(lags.max())) if lags.size else (1.0, 1.0)


def resolvable_anisotropy(bins: VariogramBins, anisotropy: bool | None, fixed: Any) -> list[str]:
    """The names of the parameters of anisotropy to fit: those that the variogram's directions can determine.

    `anisotropy` and `fixed` are the arguments of `fit`.
    """
    directions = bins.binning.directions
    if len(directions):
        directions = directions[np.unique(bins.cells[0])]  # those that have pairs
    is_steep = np.abs(directions[:, 1]) >= 45
    azimuth_count = np.unique(directions[~is_steep, 0].round(6) % 180).size
    has_fixed_azimuth = isinstance(fixed, Mapping) and fixed.get("azimuth") is not None
    resolves_horizontal = azimuth_count >= (2 if has_fixed_azimuth else 3)
    resolves_vertical = bool(is_steep.any()) and azimuth_count > 0
    if anisotropy and not (resolves_horizontal or resolves_vertical):
        raise KrigError(
            "Anisotropy needs three or more directions, or two with a fixed azimuth, and the variogram has "
            f"{azimuth_count}. Compute it with directions=[0, 45, 90, 135]."
        )
    if anisotropy is None:
        anisotropy = (resolves_horizontal or (resolves_vertical and len(directions) >= 3)) and bins.has_one_north
    if not anisotropy:
        return []
    # The rank counts what the directions determine of a quadratic form: an ellipsoid has 6 parameters, an ellipse 3.
    vectors = direction_vector(*directions.T)
    rank = int(np.linalg.matrix_rank((vectors[:, :, None] * vectors[:, None]).reshape(-1, 9), 1e-6))
    is_section = int(bins.attributes["axes"]) == 2 and "vertical_unit" in bins.attributes
    resolves_tilt = rank == 6 or (rank == 3 and is_section)
    return anisotropy_names(resolves_horizontal or rank == 6, resolves_vertical or resolves_tilt, resolves_tilt)


class BinnedFit:
    """Fits any number of models to one direct variogram, with or without time lags. It takes `fit`'s arguments."""

    def __init__(
        self, vario: xr.Dataset, method: str, anisotropy: bool | None, fixed: Any, error_variance: Any, lag_error: Any
    ) -> None:
        self.method = check_choice("method", method, METHODS)
        self.fixed = fixed
        bins = VariogramBins.from_dataset(vario)
        if bins.gamma.ndim > 1:
            raise KrigError("This variogram has several variables. Select one with .sel(first=name, second=name).")
        if not bins.gamma.size:
            raise KrigError(
                "The variogram has no pairs in any bin. Compute it with a larger max_lag, or from more samples."
            )
        if not bins.gamma.any():
            raise KrigError(
                "The variogram is 0 at every lag: the values are constant, or the drift explains them wholly. "
                "There is nothing to fit."
            )
        if (bins.gamma < 0).any():
            raise KrigError(
                "The variogram is negative in places, as only a cross variogram can be. Fit all the variables together."
            )
        self.bins = bins.select(bins.gamma > 0) if method in DIVIDES_BY_GAMMA else bins
        self.scales = scales_from_bins(self.bins)
        self.has_time_lags = "time_lag" in vario.dims
        self.anisotropy = resolvable_anisotropy(self.bins, anisotropy, fixed)
        if self.has_time_lags:
            self.anisotropy = [name for name in self.anisotropy if name not in ("dip", "rake")]
        errors = 0.0 if error_variance is None else error_variance
        self.error_variance = check_number(
            "error_variance", np.nanmean(errors) if np.ndim(errors) else errors, at_least=0
        )
        self.lag_error = self._parse_lag_error(vario, lag_error)

    def _parse_lag_error(self, vario: xr.Dataset, lag_error: Any) -> np.ndarray:
        """The argument `lag_error` for each bin that has pairs. The default is the standard error of its distance."""
        if lag_error is None:
            return self.bins.distance_std / np.sqrt(self.bins.pairs)
        gamma = vario["gamma"].transpose(..., "lag")
        if self.has_time_lags and np.ndim(lag_error):
            raise KrigError("With time lags, lag_error must be one distance for all bins.")
        try:
            if isinstance(lag_error, xr.DataArray):
                lag_error = lag_error.broadcast_like(gamma).transpose(*gamma.dims)
            by_direction = np.broadcast_to(np.asarray(lag_error, float), gamma.shape).reshape(-1, gamma.shape[-1])
            by_bin = by_direction[*self.bins.cells]
        except (TypeError, ValueError):
            by_bin = np.array(np.nan)
        if not (np.isfinite(by_bin) & (by_bin >= 0)).all():
            raise KrigError(f"lag_error must be a distance of at least 0, or one for each of the {gamma.shape} bins.")
        return by_bin

    @functools.cached_property
    def bin_covariance(self) -> BinCovariance:
        """The covariance between the bins, for any model."""
        return BinCovariance(self.bins)

    def _problem(self, request: ModelRequest, fixed: FixedValues, *, user_start: bool = True) -> LeastSquaresProblem:
        """The problem of fitting one model. With `user_start`, a `Model`'s values are one of the starts."""
        space = free_parameters(request, fixed, self.anisotropy, self.scales)
        space = dataclasses.replace(space, user_start=space.user_start and user_start)
        return LeastSquaresProblem(self.bins, space, self.scales, self.error_variance, self.lag_error)

    def _check_parameter_count(self, problem: LeastSquaresProblem) -> None:
        """Refuse a model that has more free parameters than there are bins."""
        if len(problem.space.free) > self.bins.gamma.size:
            raise KrigError(
                f"The model has {len(problem.space.free)} free parameters, but only {self.bins.gamma.size} "
                "bin(s) have pairs. "
                "Use more bins or samples, hold some with fixed=, or fit the samples with da.krig.fit()."
            )

    def _solve(self, problem: LeastSquaresProblem) -> Solution:
        """Fit one model by the chosen method."""
        self._check_parameter_count(problem)
        return problem.solve_gls(self.bin_covariance) if self.method == "gls" else problem.solve(self.method)

    def _rank(self, problems: list[LeastSquaresProblem]) -> list[tuple[LeastSquaresProblem, Solution]]:
        """Each problem with its solution, best first. Those with more parameters than the bins can fix are left out."""
        max_parameters = self.bins.gamma.size - 1 if self.has_time_lags else self.bins.gamma.size
        problems = [problem for problem in problems if len(problem.space.free) <= max_parameters] or problems
        for problem in problems:
            self._check_parameter_count(problem)
        fits = [(problem, problem.solve("wls" if self.method == "gls" else self.method)) for problem in problems]
        if self.method == "gls":  # Objectives compare only under one covariance: that of the best "wls" fit.
            best, solution = min(fits, key=lambda fit: fit[1].objective)
            covariance = gls_covariance(self.bin_covariance, best.noisy_model(solution.vector))
            fits = [(problem, problem.solve_with_covariance(covariance, wls.vector)) for problem, wls in fits]
        # In space the cost only breaks ties: where a family is a special case of another, the simpler one wins.
        parameter_cost = _TIME_PARAMETER_COST if self.has_time_lags else 1e-7
        return sorted(fits, key=lambda fit: fit[1].objective * (1 + parameter_cost) ** len(fit[0].space.free))

    def _family_problems(self, families: list[str]) -> list[LeastSquaresProblem]:
        """A problem for each family, in which those of the fixed parameters are held that the family has."""
        return [self._problem(family, fixed_for_families(self.fixed, [family])) for family in families]

    def _candidates(self, request: ModelRequest) -> list[LeastSquaresProblem] | None:
        """The problems among which a request leaves the choice, or None if it names one model."""
        attributes = self.bins.attributes
        is_automatic = isinstance(request, str) and request == "auto"
        if self.has_time_lags and not isinstance(request, Model):
            check_fixed_without_form(self.fixed)
            families = parse_families("exponential" if is_automatic else request, self.bins.unit)
            forms = standard_forms(
                families if self.bins.distance.any() else [], self.scales.longest, attributes["axes"]
            )
            return [self._problem(form, self.fixed, user_start=False) for form in forms]
        if not is_automatic:
            return None
        # The globe with a vertical has four axes, so it gets only the families that are valid in any dimension.
        is_layered_globe = attributes.get("geometry") == "geographic" and attributes["axes"] == 3
        valid = valid_families(np.inf if is_layered_globe else attributes["dimension"])
        fixed_shapes = {"nu", "exponent"} & set(self.fixed if isinstance(self.fixed, Mapping) else ())
        with_fixed_shapes = [name for name in valid if fixed_shapes <= FAMILIES[name].shape_parameters.keys()]
        return self._family_problems(with_fixed_shapes or valid)

    def _model_with_report(self, problem: LeastSquaresProblem, solution: Solution, **extra_entries: Any) -> Sum:
        """The fitted model, with a report that also holds any `extra_entries`."""
        model = problem.space.model(solution.vector)
        misfit = self.bins.gamma - problem.curve(solution.vector)
        entries = {
            "method": self.method,
            "objective": solution.objective,
            "rms": float(np.sqrt(np.mean(misfit**2))),
            "bins": misfit.size,
        }
        if self.error_variance:
            entries["error_variance"] = self.error_variance
        entries |= vertical_unit_entry(self.bins.attributes.get("vertical_unit"))
        return with_report(model, Report(entries | extra_entries | solution.report_entries))

    def _significance(self, curve: np.ndarray) -> float:
        """How closely the bins follow a curve's shape, in standard deviations of what white noise would give."""
        bins = self.bins
        level = np.average(bins.gamma, weights=bins.pairs)
        precision = np.linalg.inv(self.bin_covariance.covariance(Nugget(1)))
        column_sums = precision.sum(axis=0)
        precision -= np.outer(column_sums, column_sums) / precision.sum()  # This projects out the unknown level.
        shape = np.cbrt(curve / level)  # Cube roots of variances are nearly normal.
        if np.ptp(shape) < 0.004:
            return 0.0
        return float(3 * shape @ precision @ np.cbrt(bins.gamma / level) / np.sqrt(shape @ precision @ shape))

    def _has_redundant_structure(
        self, problem: LeastSquaresProblem, solution: Solution, covariance: np.ndarray
    ) -> bool:
        """Whether a nested model with one structure less gives the same curve, within the bins' `covariance`."""
        structures = problem.space.model(solution.vector).structures
        if len(structures) < 2 or set(self.fixed or ()) - {"nugget"}:
            return False
        curve = problem.curve(solution.vector)
        fitted_bins = dataclasses.replace(self.bins, gamma=curve)
        for dropped in range(len(structures)):
            others = Sum(0.0, structures[:dropped] + structures[dropped + 1 :])
            simpler = dataclasses.replace(self._problem(others, self.fixed), bins=fitted_bins)
            difference = simpler.curve(simpler.solve("wls").vector) - curve
            if difference @ np.linalg.solve(covariance, difference) < 2:
                return True
        return False

    def fit(self, request: ModelRequest) -> Sum:
        """Fit the requested model, or the best of those that it leaves open. The result has a report."""
        self._check_time(request)
        if (candidates := self._candidates(request)) is None:
            problem = self._problem(request, fixed_in_data_units(request, self.fixed, self.bins.unit))
            solution = self._solve(problem)
        else:
            problem, solution = self._rank(candidates)[0]
        if not self.has_time_lags:
            return self._with_standard_errors(problem, solution, is_automatic=candidates is not None)
        # How bins with time lags scatter together is not known, so there are no tests and no standard errors.
        if candidates is None:
            warn_at_bounds(problem.space, solution.vector)
        model = self._model_with_report(problem, solution)
        warn_invalid_model(model, self.bins.attributes["dimension"], self.bins.has_one_north)
        return model

    def _check_time(self, request: ModelRequest) -> None:
        """Refuse a model that has a time part unless the variogram has time lags, and the reverse."""
        if not self.has_time_lags and has_time(request):
            raise KrigError(NEEDS_TIME)
        if self.has_time_lags and self.method == "gls":
            raise KrigError('method="gls" needs the covariance of the bins, which time lags lack. Use "wls".')
        if self.has_time_lags and isinstance(request, Model) and not has_time(request):
            raise KrigError(
                "The variogram has time lags, and the model has no time part. Start from a Separable or a Metric, "
                "or select the time lag 0 with .sel(time_lag=0)."
            )

    def _with_standard_errors(self, problem: LeastSquaresProblem, solution: Solution, is_automatic: bool) -> Sum:
        """The model of a fit in space, with standard errors, after warnings of whatever the bins cannot support.

        An automatic fit that shows no structure may be replaced by a pure nugget.
        """
        attributes = self.bins.attributes
        significance = self._significance(problem.curve(solution.vector))
        lacks_structure = bool(problem.space.base.structures) and significance < _MIN_SIGNIFICANCE
        if lacks_structure:
            warn(NO_STRUCTURE)
            # With few sites, real structure can fail the test, and a pure nugget would do more harm.
            if is_automatic and not self.fixed and (attributes["site_count"] >= 100 or significance < 1):
                problem = self._problem([], None)
                solution = self._solve(problem)
        model = problem.noisy_model(solution.vector)
        covariance = self.bin_covariance.covariance(model)
        if not lacks_structure:
            floor = np.diag((0.01 * problem.curve(solution.vector)) ** 2)
            is_redundant = self._has_redundant_structure(problem, solution, covariance + floor)
            warn_unsupported_parameters(problem.space, solution.vector, self.scales, is_redundant)
        if "vertical_ratio" in self.anisotropy and self.bins.in_thin_layer.mean() > 0.25:
            warn(
                "The sites lie in so thin a layer that level bins mix all its depths, and fix the ranges poorly. "
                "Fit the samples themselves, with da.krig.fit(); or on a grid, give a bandwidth below its levels' step."
            )
        warn_invalid_model(model, attributes["dimension"], self.bins.has_one_north)
        variances = problem.parameter_variances(solution, covariance)
        standard_errors = problem.space.standard_errors(solution.vector, variances)
        return self._model_with_report(problem, solution, standard_errors=standard_errors)

    def compare(self, families: list[str], marginal: Marginal) -> xr.Dataset:
        """The table that `compare_models` returns, best first. Each model in it gets this `marginal`."""
        fits = self._rank(self._family_problems(families))
        models = [with_marginal(self._model_with_report(*fit), marginal) for fit in fits]
        structures = [model.structures[0] for model in models]
        length_attributes = {"units": self.bins.unit} if self.bins.unit else {}
        columns = {
            "nugget": ([model.nugget for model in models], {}),
            "psill": ([structure.psill for structure in structures], {}),
            "range": ([structure.range for structure in structures], length_attributes),
            "practical_range": ([structure.practical_range for structure in structures], length_attributes),
            "objective": ([model.report["objective"] for model in models if model.report], {}),
            "rms": ([model.report["rms"] for model in models if model.report], {}),
            "valid": (
                [bool(structure.max_dimension >= self.bins.attributes["dimension"]) for structure in structures],
                {},
            ),
            "model": ([model.to_json() for model in models], {}),
        }
        return xr.Dataset(
            {name: ("family", values, attributes) for name, (values, attributes) in columns.items()},
            coords={"family": [structure.family for structure in structures]},
            attrs={"xkrig_kind": "comparison", "method": self.method},
        )
