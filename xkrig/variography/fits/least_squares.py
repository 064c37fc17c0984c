"""Fit one model to the bins of a variogram, by ordinary, weighted, generalised or total least squares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize

from xkrig.models.base import Model, Nugget, Sum
from xkrig.variography.fits.bin_covariance import BinCovariance
from xkrig.variography.fits.free_parameters import Scales, with_longest_axis_major
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.starting_values import starting_vectors
from xkrig.variography.stored_variograms import VariogramBins

METHODS = ("ols", "wls", "wls-empirical", "gls", "tls", "tls-svd")
DIVIDES_BY_GAMMA = ("wls-empirical", "tls", "tls-svd")  # The methods whose weights divide by the empirical variogram.
_DIFFERENCE_STEP = 1e-6  # The step of finite differences, in the entries of a parameter vector.
# A model at a bin's mean lag is not quite the bin's mean. "gls" must not trust differences below this share.
_BIN_ERROR = 0.01


@dataclasses.dataclass(frozen=True)
class Solution:
    """The minimum of a `LeastSquaresProblem`."""

    vector: np.ndarray  # the free parameters
    objective: float  # the sum of the squared residuals
    weights: np.ndarray  # (bin, bin): the matrix that turns misfits into the residuals that were minimised
    report_entries: dict[str, Any] = dataclasses.field(default_factory=dict)  # what the method adds to the report


def finite_difference_jacobian(
    function: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """The Jacobian (output, parameter) of a function, by central differences that stay within the bounds."""
    columns = []
    for step in np.eye(vector.size) * _DIFFERENCE_STEP:
        above, below = np.minimum(vector + step, bounds[1]), np.maximum(vector - step, bounds[0])
        columns.append((function(above) - function(below)) / (above - below).sum())
    return np.array(columns).T if columns else np.empty((function(vector).size, 0))


@dataclasses.dataclass(frozen=True)
class LeastSquaresProblem:
    """The bins of a variogram, and a model whose free parameters are to be fitted to them."""

    bins: VariogramBins
    space: ParameterSpace[Sum]
    scales: Scales
    error_variance: float  # the known measurement error, which the bins hold but the nugget must not
    lag_error: np.ndarray  # (bin,): the standard deviation of each bin's lag, for "tls"

    def curve(self, vector: np.ndarray, distance: np.ndarray | None = None) -> np.ndarray:
        """The value that a parameter vector predicts in each bin, at `distance` or else at the bin's mean one."""
        return self.bins.model_values(self.space.model(vector), distance) + self.error_variance

    def noisy_model(self, vector: np.ndarray) -> Model:
        """The model of the measured values: that of the vector, with the measurement error added to its nugget."""
        return self.space.model(vector) + Nugget(self.error_variance)

    def solve(self, method: str) -> Solution:
        """The best fit by any of the `METHODS` but "gls", for which there is `solve_gls`."""
        gamma = self.bins.gamma
        root_pairs = np.sqrt(self.bins.pairs)
        variance = self.scales.variance
        if method == "ols":
            vector, cost = self._minimize_globally(lambda curve: (gamma - curve) / variance, np.ones(gamma.size))
            return Solution(vector, cost * variance**2, np.eye(gamma.size))
        empirical_weights = root_pairs / np.maximum(gamma, 1e-300 if method in DIVIDES_BY_GAMMA else 1e-3 * variance)
        if method == "wls":
            floor = 1e-12 * variance
            vector, cost = self._minimize_globally(
                lambda curve: root_pairs * (gamma / np.maximum(curve, floor) - 1), empirical_weights
            )
            return Solution(vector, cost, np.diag(root_pairs / np.maximum(self.curve(vector), floor)))
        if method == "tls-svd":
            solutions = (self._solve_tls_svd(start, empirical_weights) for start in self._starts(empirical_weights))
            return min(solutions, key=lambda solution: solution.objective)
        vector, cost = self._minimize_globally(lambda curve: empirical_weights * (gamma - curve), empirical_weights)
        if method == "tls":
            return self._solve_tls(vector, empirical_weights / np.sqrt(2))
        return Solution(vector, cost, np.diag(empirical_weights))

    def solve_gls(self, bin_covariance: BinCovariance) -> Solution:
        """Generalised least squares from the "wls" fit. The bins' covariance is updated until the curve settles."""
        vector = self.solve("wls").vector
        for _ in range(12):
            before = self.curve(vector)
            solution = self.solve_with_covariance(gls_covariance(bin_covariance, self.noisy_model(vector)), vector)
            vector = solution.vector
            if np.abs(self.curve(vector) - before).max() < 1e-4 * before.max():
                break
        return solution

    def solve_with_covariance(self, covariance: np.ndarray, start: np.ndarray) -> Solution:
        """Generalised least squares under one fixed covariance of the bins, from the vector `start`."""
        weights = linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)
        vector, cost = _minimize(
            lambda trial: weights @ (self.bins.gamma - self.curve(trial)), start, self.space.bounds
        )
        return Solution(vector, cost, weights)

    def _starts(self, weights: np.ndarray) -> list[np.ndarray]:
        """Any start of the user's, and the best few of a grid of ranges and azimuths, each with its best sills."""
        space = self.space
        is_sill = space.is_sill
        structure_count = len(space.base.structures)
        range_count = {0: 1, 1: 16, 2: 7}.get(structure_count, 6)
        weights = weights / np.linalg.norm(weights * self.bins.gamma)
        scored = []
        for trial in starting_vectors(space, self.scales, range_count):
            # The curve is linear in the sills, so non-negative least squares finds the best ones.
            trial[is_sill] = 0
            fixed_part = self.curve(trial)
            misfit = weights * (self.bins.gamma - fixed_part)
            columns = [weights * (self.curve(trial + unit) - fixed_part) for unit in np.eye(trial.size)[is_sill]]
            if columns:
                trial[is_sill], cost = optimize.nnls(np.transpose(columns), misfit)
            else:
                cost = np.linalg.norm(misfit)
            scored.append((round(float(cost), 10), np.clip(trial, *space.bounds)))
        best = [trial for _, trial in sorted(scored, key=lambda pair: pair[0])[: 2 + structure_count]]
        return [space.vector(space.base), *best] if space.user_start else best

    def _minimize_globally(
        self, residuals_of_curve: Callable[[np.ndarray], np.ndarray], weights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Minimise roughly from each start, and finish the best. Returns its vector and its sum of squares.

        The `weights` of the bins serve only to choose the starts. Among equally good fits, the first start wins.
        """

        def residuals(vector: np.ndarray) -> np.ndarray:
            return residuals_of_curve(self.curve(vector))

        fits = [_minimize(residuals, start, self.space.bounds, tolerance=1e-6) for start in self._starts(weights)]
        least_cost = min(cost for _, cost in fits)
        best = next(vector for vector, cost in fits if cost <= least_cost * (1 + 1e-5))
        return _minimize(residuals, with_longest_axis_major(self.space, best), self.space.bounds)

    def _solve_tls(self, start: np.ndarray, weights: np.ndarray) -> Solution:
        """Total least squares: each bin may also move along the lag axis, at the cost of its squared shift.

        The unknowns are the parameters, and then each bin's shift in units of its `lag_error`.
        """
        parameter_count, bin_count = start.size, self.bins.gamma.size

        def misfit(vector: np.ndarray, shifts: np.ndarray) -> np.ndarray:
            distance = np.abs(self.bins.distance + shifts * self.lag_error)
            return weights * (self.bins.gamma - self.curve(vector, distance))

        def slopes_along_lags(vector: np.ndarray, shifts: np.ndarray) -> np.ndarray:
            return (misfit(vector, shifts + 1e-4) - misfit(vector, shifts - 1e-4)) / 2e-4

        def residuals(unknowns: np.ndarray) -> np.ndarray:
            vector, shifts = np.split(unknowns, [parameter_count])
            return np.append(misfit(vector, shifts), shifts)

        def jacobian(unknowns: np.ndarray) -> np.ndarray:
            vector, shifts = np.split(unknowns, [parameter_count])
            by_parameter = finite_difference_jacobian(
                functools.partial(misfit, shifts=shifts), vector, self.space.bounds
            )
            by_shift = np.diag(slopes_along_lags(vector, shifts))
            return np.block([[by_parameter, by_shift], [np.zeros((bin_count, parameter_count)), np.eye(bin_count)]])

        lower, upper = self.space.bounds
        unbounded = np.full(bin_count, np.inf)
        bounds = np.append(lower, -unbounded), np.append(upper, unbounded)
        unknowns, cost = _minimize(residuals, np.append(start, np.zeros(bin_count)), bounds, jacobian)
        vector, shifts = np.split(unknowns, [parameter_count])
        effective_weights = weights / np.hypot(1, slopes_along_lags(vector, shifts))
        return Solution(vector, cost, np.diag(effective_weights), {"lag_shifts": shifts * self.lag_error})

    def _solve_tls_svd(self, vector: np.ndarray, weights: np.ndarray) -> Solution:
        """Schaffrin and Uzun's step, equations (3.12) to (3.24), on scaled parameters: damped, and iterated."""
        lower, upper = self.space.bounds

        def residuals(trial: np.ndarray) -> np.ndarray:
            return weights * (self.bins.gamma - self.curve(trial))

        lambda0 = 0.0  # the least eigenvalue of the normal matrix that is augmented by the misfit
        condition_holds = False
        for _ in range(200):
            misfit = residuals(vector)
            cost = (misfit**2).sum()
            design = -finite_difference_jacobian(residuals, vector, (lower, upper))
            descent = design.T @ misfit
            at_bound = ((vector <= lower) & (descent <= 0)) | ((vector >= upper) & (descent >= 0))
            free = ~at_bound & design.any(axis=0)
            if not free.any():
                break
            normal = design[:, free].T @ design[:, free]
            lambda0 = float(np.linalg.svd(np.column_stack([design[:, free], misfit]), compute_uv=False)[-1] ** 2)
            condition_holds = bool(lambda0 < np.linalg.eigvalsh(normal)[0] * (1 - 1e-3))
            # Where the paper's condition fails, its step does not exist, and that of ordinary least squares stands in.
            shift = lambda0 if condition_holds else 0.0
            for damping in (0, *np.logspace(-8, 4, 13)):
                damped = normal + (damping * np.trace(normal) - shift) * np.eye(len(normal))
                trial = vector.copy()
                trial[free] += np.linalg.lstsq(damped, descent[free])[0]
                trial = np.clip(trial, lower, upper)
                if (gain := cost - (residuals(trial) ** 2).sum()) > 0:
                    vector = trial
                    break
            if gain <= 1e-14 * cost:
                break
        report_entries = {"lambda0": lambda0, "lambda0_condition": condition_holds}
        return Solution(vector, float((residuals(vector) ** 2).sum()), np.diag(weights), report_entries)

    def parameter_variances(self, solution: Solution, covariance: np.ndarray) -> np.ndarray:
        """The sandwich estimate of the variance of each entry of the vector; infinite for one that has no effect.

        The fit is locally linear in the bins, which have this `covariance`.
        """
        design = solution.weights @ finite_difference_jacobian(self.curve, solution.vector, self.space.bounds)
        norms = np.linalg.norm(design, axis=0)
        has_effect = norms > 1e-9 * norms.max(initial=0)
        inverse = np.linalg.pinv(design[:, has_effect] / norms[has_effect], rcond=1e-12)
        sensitivity = inverse @ solution.weights / norms[has_effect, None]
        variances = np.full(norms.size, np.inf)
        variances[has_effect] = np.einsum("ij,jk,ik->i", sensitivity, covariance, sensitivity)
        return variances


def _minimize(
    residuals: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray] | None = None,
    tolerance: float = 1e-14,
) -> tuple[np.ndarray, float]:
    """The local minimum of a sum of squared residuals from `start`, within the bounds: its vector and that sum."""
    vector = start
    if start.size:
        scale = max(np.linalg.norm(residuals(start)), 1e-8)  # Dividing by this makes the tolerances relative.
        derivatives = jacobian or functools.partial(finite_difference_jacobian, residuals, bounds=bounds)
        optimum = optimize.least_squares(
            lambda trial: residuals(trial) / scale,
            start,
            lambda trial: derivatives(trial) / scale,
            bounds,
            ftol=tolerance,
            xtol=tolerance,
            gtol=tolerance,
            max_nfev=120 if tolerance < 1e-9 else 30,
        )
        # The solver only nears a bound, but a nugget that wants to be 0 should be exactly 0.
        vector = np.where(optimum.x < bounds[0] + 1e-9, bounds[0], optimum.x)
    return vector, float((residuals(vector) ** 2).sum())


def gls_covariance(bin_covariance: BinCovariance, model: Model) -> np.ndarray:
    """The covariance by which "gls" weighs the bins: their scatter under the model, and the error of binning."""
    values = bin_covariance.bins.model_values(model)
    return bin_covariance.covariance(model) + np.diag((_BIN_ERROR * np.maximum(values, 1e-6 * values.max())) ** 2)
