"""Fit one model to the bins of a variogram, by any of the least-squares principles."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize

from xkrig.models.base import Nugget, Sum
from xkrig.variography.fits.bin_covariance import BinCovariance
from xkrig.variography.fits.free_parameters import Scales, with_longest_axis_major
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.starting_values import starting_vectors
from xkrig.variography.stored import VariogramBins

METHODS = ("ols", "wls", "wls-empirical", "gls", "tls", "tls-svd")
DIVIDES_BY_GAMMA = ("wls-empirical", "tls", "tls-svd")
_STEP = 1e-6
# A model at a bin's mean lag is not quite the bin's mean. "gls" must not trust differences below this share.
_BIN_ERROR = 0.01


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A fit."""

    vector: np.ndarray
    objective: float
    weights: np.ndarray  # (bin, bin): the matrix that turns misfits into the residuals that were minimised
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)


def slopes(
    function: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """The Jacobian by central differences that stay within the bounds."""
    columns = []
    for step in np.eye(vector.size) * _STEP:
        above, below = np.minimum(vector + step, bounds[1]), np.maximum(vector - step, bounds[0])
        columns.append((function(above) - function(below)) / (above - below).sum())
    return np.array(columns).T if columns else np.empty((function(vector).size, 0))


@dataclasses.dataclass(frozen=True)
class Problem:
    """Bins and an open model. `error` is measurement error, which the bins hold but the nugget must not."""

    table: VariogramBins
    space: ParameterSpace[Sum]
    scales: Scales
    error: float = 0.0

    def curve(self, vector: np.ndarray, distance: np.ndarray | None = None) -> np.ndarray:
        """What the model expects in each bin."""
        return self.table.modelled(self.space.model(vector), distance) + self.error

    def noisy_model(self, vector: np.ndarray) -> Any:
        """The model of the measured values."""
        return self.space.model(vector) + Nugget(self.error)

    def solve(
        self,
        method: str,
        scatter: Callable[[], BinCovariance],
        lag_error: np.ndarray,
        covariance: np.ndarray | None = None,
    ) -> Outcome:
        """The best fit. "gls" iterates on the bins' covariance, unless it is given."""
        gamma, roots, size = self.table.gamma, np.sqrt(self.table.pairs), self.scales.variance
        empirical = roots / np.maximum(gamma, 1e-300 if method in DIVIDES_BY_GAMMA else 1e-3 * size)
        if method == "ols":
            vector, cost = self._best(lambda curve: (gamma - curve) / size, np.ones(gamma.size))
            return Outcome(vector, cost * size**2, np.eye(gamma.size))
        if method in ("wls", "gls"):
            vector, cost = self._best(lambda curve: roots * (gamma / np.maximum(curve, 1e-12 * size) - 1), empirical)
            if method == "gls":
                return self._generalised(vector, scatter, covariance)
            return Outcome(vector, cost, np.diag(roots / np.maximum(self.curve(vector), 1e-12 * size)))
        if method == "tls-svd":
            return min(
                (self._printed_step(start, empirical) for start in self._starts(empirical)), key=lambda o: o.objective
            )
        vector, cost = self._best(lambda curve: empirical * (gamma - curve), empirical)
        if method == "tls":
            return self._total(vector, empirical / np.sqrt(2), lag_error)
        return Outcome(vector, cost, np.diag(empirical))

    def _starts(self, weights: np.ndarray) -> list[np.ndarray]:
        """The best few of a grid of ranges and azimuths, each with its best sills. And the user's start."""
        space, linear = self.space, self.space.sills
        nested, scored = len(space.base.structures), []
        weights = weights / np.linalg.norm(weights * self.table.gamma)
        for trial in starting_vectors(space, self.scales, {0: 1, 1: 16, 2: 7}.get(nested, 6)):
            trial[linear] = 0
            rest = self.curve(trial)
            misfit = weights * (self.table.gamma - rest)
            columns = [weights * (self.curve(trial + unit) - rest) for unit in np.eye(trial.size)[linear]]
            trial[linear], cost = (
                optimize.nnls(np.transpose(columns), misfit) if columns else ([], np.linalg.norm(misfit))
            )
            scored.append((round(float(cost), 10), np.clip(trial, *space.bounds)))
        best = [trial for _, trial in sorted(scored, key=lambda pair: pair[0])[: 2 + nested]]
        return [space.vector(space.base)] * space.user_start + best

    def _descend(
        self,
        residuals: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
        bounds: Any,
        jacobian: Any = None,
        tolerance: float = 1e-14,
    ) -> tuple[np.ndarray, float]:
        if start.size:
            scale = max(np.linalg.norm(residuals(start)), 1e-8)  # So that the tolerances are relative.
            jacobian = jacobian or (lambda vector: slopes(residuals, vector, bounds))
            found = optimize.least_squares(
                lambda v: residuals(v) / scale,
                start,
                lambda v: jacobian(v) / scale,
                bounds,
                ftol=tolerance,
                xtol=tolerance,
                gtol=tolerance,
                max_nfev=120 if tolerance < 1e-9 else 30,
            )
            start = np.where(found.x < bounds[0] + 1e-9, bounds[0], found.x)
        return start, float((residuals(start) ** 2).sum())

    def _best(self, misfit: Callable[[np.ndarray], np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, float]:
        def residuals(vector: np.ndarray) -> np.ndarray:
            return misfit(self.curve(vector))

        fits = [self._descend(residuals, start, self.space.bounds, tolerance=1e-6) for start in self._starts(weights)]
        least = min(cost for _, cost in fits)
        best = next(vector for vector, cost in fits if cost <= least * (1 + 1e-5))
        return self._descend(residuals, with_longest_axis_major(self.space, best), self.space.bounds)

    def _weighted(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return weights @ (self.table.gamma - self.curve(vector))

    def _generalised(
        self, vector: np.ndarray, scatter: Callable[[], BinCovariance], covariance: np.ndarray | None
    ) -> Outcome:
        for _ in range(1 if covariance is not None else 12):
            matrix = covariance if covariance is not None else gls_covariance(scatter(), self.noisy_model(vector))
            weights = linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)
            before = self.curve(vector)
            vector, cost = self._descend(functools.partial(self._weighted, weights), vector, self.space.bounds)
            if np.abs(self.curve(vector) - before).max() < 1e-4 * before.max():
                break
        return Outcome(vector, cost, weights)

    def _total(self, vector: np.ndarray, weights: np.ndarray, lag_error: np.ndarray) -> Outcome:
        """Move each bin along the lag axis too, at a cost of its shift in standard errors, squared."""
        gamma, size, bins = self.table.gamma, vector.size, self.table.gamma.size

        def misfit(parameters: np.ndarray, shifts: np.ndarray) -> np.ndarray:
            return weights * (gamma - self.curve(parameters, np.abs(self.table.distance + shifts * lag_error)))

        def along_lags(both: np.ndarray) -> np.ndarray:
            return (misfit(both[:size], both[size:] + 1e-4) - misfit(both[:size], both[size:] - 1e-4)) / 2e-4

        def jacobian(both: np.ndarray) -> np.ndarray:
            own = slopes(lambda parameters: misfit(parameters, both[size:]), both[:size], self.space.bounds)
            return np.block([[own, np.diag(along_lags(both))], [np.zeros((bins, size)), np.eye(bins)]])

        bounds = tuple(
            np.append(side, np.full(bins, end)) for side, end in zip(self.space.bounds, (-np.inf, np.inf), strict=True)
        )
        both, cost = self._descend(
            lambda v: np.append(misfit(v[:size], v[size:]), v[size:]),
            np.append(vector, np.zeros(bins)),
            bounds,
            jacobian,
        )
        return Outcome(
            both[:size], cost, np.diag(weights / np.hypot(1, along_lags(both))), {"lag_shifts": both[size:] * lag_error}
        )

    def _printed_step(self, vector: np.ndarray, weights: np.ndarray) -> Outcome:
        """Schaffrin and Uzun's equations (3.12) to (3.24), on scaled parameters, damped and iterated."""
        lower, upper = self.space.bounds

        def residuals(trial: np.ndarray) -> np.ndarray:
            return weights * (self.table.gamma - self.curve(trial))

        least, met = 0.0, False
        for _ in range(200):
            misfit, design = residuals(vector), -slopes(residuals, vector, (lower, upper))
            pull = design.T @ misfit
            free = ~(((vector <= lower) & (pull <= 0)) | ((vector >= upper) & (pull >= 0))) & design.any(axis=0)
            if not free.any():
                break
            normal = design[:, free].T @ design[:, free]
            least = float(np.linalg.svd(np.column_stack([design[:, free], misfit]), compute_uv=False)[-1] ** 2)
            met = bool(least < np.linalg.eigvalsh(normal)[0] * (1 - 1e-3))
            # Where the paper's condition fails, its step does not exist, and the ordinary one stands in.
            for damping in (0, *np.logspace(-8, 4, 13)):
                trial, shifted = (
                    vector.copy(),
                    normal + (damping * np.trace(normal) - least * met) * np.eye(len(normal)),
                )
                trial[free] += np.linalg.lstsq(shifted, pull[free])[0]
                trial = np.clip(trial, lower, upper)
                if (gain := (misfit**2).sum() - (residuals(trial) ** 2).sum()) > 0:
                    vector = trial
                    break
            if gain <= 1e-14 * (misfit**2).sum():
                break
        return Outcome(
            vector,
            float((residuals(vector) ** 2).sum()),
            np.diag(weights),
            {"lambda0": least, "lambda0_condition": met},
        )

    def parameter_variances(self, outcome: Outcome, covariance: np.ndarray) -> np.ndarray:
        """The sandwich estimate: the fit is locally linear in the bins, whose covariance is known."""
        design = outcome.weights @ slopes(self.curve, outcome.vector, self.space.bounds)
        lengths = np.linalg.norm(design, axis=0)
        moves = lengths > 1e-9 * lengths.max(initial=0)
        gain = np.linalg.pinv(design[:, moves] / lengths[moves], rcond=1e-12) @ outcome.weights / lengths[moves, None]
        variances = np.full(lengths.size, np.inf)
        variances[moves] = np.einsum("ij,jk,ik->i", gain, covariance, gain)
        return variances


def gls_covariance(scatter: BinCovariance, model: Sum) -> np.ndarray:
    """The covariance by which "gls" weighs the bins."""
    values = scatter.table.modelled(model)
    return scatter.covariance(model) + np.diag((_BIN_ERROR * np.maximum(values, 1e-6 * values.max())) ** 2)
