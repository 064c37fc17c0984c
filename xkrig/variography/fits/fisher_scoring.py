"""Maximise a Gaussian likelihood by Fisher scoring, for any model that can whiten its samples."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from xkrig.status import count_round
from xkrig.variography.fits.parameter_space import Fitted, ParameterSpace

_DIFFERENCE_STEP = 1e-5  # The step of finite differences, in the entries of a parameter vector.
_ROUNDS_TO_CUTOFF = 4  # A fit is given up if so many more rounds like the last would not reach its cutoff.
# For one group: its columns' standardised prediction errors (sample, column), and their standard deviations (sample,).
Whitened = tuple[np.ndarray, np.ndarray]


class PredictionErrors(NamedTuple):
    """The errors of predicting each value from earlier ones under one model, and the likelihood that they give."""

    objective: float  # the negative log-likelihood, plus any penalty
    standardized: np.ndarray  # each value's error over its standard deviation
    log_deviations: np.ndarray  # the logarithm of each value's standard deviation

    @property
    def rms(self) -> float:
        """The root mean square of the errors, in the unit of the values."""
        return float(np.sqrt(np.mean((self.standardized * np.exp(self.log_deviations)) ** 2)))


class Fit(NamedTuple, Generic[Fitted]):
    """A maximum of a likelihood."""

    space: ParameterSpace[Fitted]
    vector: np.ndarray
    objective: float  # The negative log-likelihood, plus any penalty.
    information: np.ndarray  # Fisher's information on the vector's entries.

    @property
    def model(self) -> Fitted:
        """The fitted model."""
        return self.space.model(self.vector)


ErrorsAt = Callable[[list[np.ndarray]], list[PredictionErrors]]  # evaluates a likelihood at several parameter vectors.


def prediction_errors(
    groups: Sequence[Whitened], slice_counts: Sequence[int], restricted: bool, penalty: float = 0.0
) -> PredictionErrors:
    """The errors and the objective of whitened groups, with the drift fitted to each slice.

    A group's columns are its `slice_counts` slices and then its drift. `restricted` asks for the restricted
    likelihood, and `penalty` is added to the objective, which is infinite if a covariance matrix was singular.
    """
    objective = penalty
    standardized, log_deviations = [], []
    for count, (whitened, deviations) in zip(slice_counts, groups, strict=False):
        if not np.isfinite(deviations).all():
            return PredictionErrors(np.inf, np.empty(0), np.empty(0))
        basis, norms = _orthonormalize(whitened[:, count:])
        residuals = whitened[:, :count] - basis @ (basis.T @ whitened[:, :count])
        standardized.append(residuals.ravel())
        log_deviations.append(np.repeat(np.log(deviations), count))
        squares = standardized[-1] @ standardized[-1]
        objective += log_deviations[-1].sum() + (squares + residuals.size * np.log(2 * np.pi)) / 2
        if restricted:
            objective += count * (np.log(norms) - np.log(2 * np.pi) / 2).sum()
    return PredictionErrors(float(objective), np.concatenate(standardized), np.concatenate(log_deviations))


def _orthonormalize(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the columns, and the norm of what each column adds to those before it."""
    if columns.shape[1] > 1:
        basis, triangle = np.linalg.qr(columns)
        return basis, np.abs(np.diag(triangle))
    norms = np.sqrt(np.einsum("ij,ij->j", columns, columns))  # The usual case, at a tenth of the overhead.
    return columns / norms, norms


def whiten(matrix: np.ndarray, columns: np.ndarray) -> Whitened:
    """Whiten columns by the Cholesky factor of a covariance matrix, which is overwritten.

    The standard deviations are NaN if the matrix is singular.
    """
    lower, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return columns, np.full(len(matrix), np.nan)
    return blas.dtrsm(1.0, lower, columns.T, side=True, lower=True, trans_a=True).T, np.diag(lower).copy()


def maximize_likelihood(
    errors_at: ErrorsAt,
    space: ParameterSpace[Fitted],
    vector: np.ndarray,
    tolerance: float,
    rounds: int,
    cutoff: float = np.inf,
) -> Fit[Fitted]:
    """Maximise a likelihood from `vector`, until a round gains less than `tolerance`.

    It also stops where the objective cannot get below `cutoff` at that pace. Steps are damped as by Levenberg and
    Marquardt.
    """
    lower, upper = space.bounds
    damping = 1e-3
    (current,) = errors_at([vector])
    information = np.zeros((vector.size, vector.size))
    for _ in range(rounds if vector.size and np.isfinite(current.objective) else 0):
        count_round()
        gradient, information = _gradient_and_information(errors_at, upper, vector, current)
        gain = 0.0
        for _ in range(8):
            step = _bounded_step(
                gradient, information, damping, np.maximum(lower - vector, -2), np.minimum(upper - vector, 2)
            )
            trial = np.clip(vector + step, lower, upper)
            (trial_errors,) = errors_at([trial])
            predicted_gain = -(gradient @ step + step @ information @ step / 2)
            if (gain := current.objective - trial_errors.objective) > 0:
                vector, current = trial, trial_errors
                damping = damping / 10 if gain > predicted_gain / 2 else max(damping * 3, 0.03)
                break
            damping = max(damping * 10, 0.1)
            if predicted_gain < tolerance / 10:
                break
        min_gain = max(tolerance, (current.objective - cutoff) / _ROUNDS_TO_CUTOFF)
        if max(gain, predicted_gain if gain > 0 else 0) < min_gain:
            break
    return Fit(space, vector, current.objective, information)


def variances_from_information(information: np.ndarray) -> np.ndarray:
    """The variance of each entry of a parameter vector, from Fisher's information; infinite if it has no effect."""
    scales = np.sqrt(np.diag(information))
    has_effect = scales > 1e-7
    variances = np.full(scales.size, np.inf)
    correlations = information[np.ix_(has_effect, has_effect)] / np.outer(scales[has_effect], scales[has_effect])
    inverse = np.linalg.inv(correlations + 1e-10 * np.eye(has_effect.sum()))
    variances[has_effect] = np.diag(inverse) / scales[has_effect] ** 2
    return variances


def _gradient_and_information(
    errors_at: ErrorsAt, upper: np.ndarray, vector: np.ndarray, current: PredictionErrors
) -> tuple[np.ndarray, np.ndarray]:
    """The objective's gradient and Fisher's information, by forward differences."""
    steps = np.where(vector + _DIFFERENCE_STEP > upper, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
    all_moved = errors_at(list(vector + np.diag(steps)))
    gradient = np.zeros(vector.size)
    # The slopes (parameter, value) of each prediction over its standard deviation, and of that deviation's logarithm.
    mean_slopes, deviation_slopes = np.zeros((2, vector.size, current.standardized.size))
    for entry, (step, moved) in enumerate(zip(steps, all_moved, strict=True)):
        if np.isfinite(moved.objective):
            gradient[entry] = (moved.objective - current.objective) / step
            deviation_slopes[entry] = (moved.log_deviations - current.log_deviations) / step
            error_slopes = (moved.standardized - current.standardized) / step
            mean_slopes[entry] = error_slopes + current.standardized * deviation_slopes[entry]
    return gradient, mean_slopes @ mean_slopes.T + 2 * deviation_slopes @ deviation_slopes.T


def _bounded_step(
    gradient: np.ndarray, information: np.ndarray, damping: float, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """The damped Newton step that is best among those between `lowest` and `highest`."""
    from scipy.optimize import lsq_linear

    curvature = information + np.diag((damping + 1e-9) * np.diag(information) + 1e-8 + 1e-3 * damping)
    root = np.linalg.cholesky(curvature).T
    return lsq_linear(root, -np.linalg.solve(root.T, gradient), (lowest, highest), method="bvls").x
