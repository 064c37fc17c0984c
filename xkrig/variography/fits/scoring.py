"""The maximum of a Gaussian likelihood by Fisher scoring, for any model that can whiten its samples."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from xkrig.status import count_round
from xkrig.variography.fits.parameter_space import Fitted, ParameterSpace

_STEP, _CATCHING_UP = 1e-5, 4  # rounds
Whitened = tuple[np.ndarray, np.ndarray]  # A group's columns (row, column) over their deviations, and those.


class Errors(NamedTuple):
    """A likelihood's terms."""

    objective: float  # the negative log-likelihood
    standardised: np.ndarray  # each value's error over its standard deviation
    log_deviations: np.ndarray

    @property
    def rms(self) -> float:
        """Of the errors themselves."""
        return float(np.sqrt(np.mean((self.standardised * np.exp(self.log_deviations)) ** 2)))


class Fit(NamedTuple, Generic[Fitted]):
    """A maximum of a likelihood."""

    space: ParameterSpace[Fitted]
    vector: np.ndarray
    objective: float  # The negative log-likelihood.
    information: np.ndarray  # Fisher's information on the vector's entries.

    @property
    def model(self) -> Fitted:
        """The fitted model."""
        return self.space.model(self.vector)


ErrorsAt = Callable[[list[np.ndarray]], list[Errors]]  # at each of several vectors of parameters


def errors_of(each: Sequence[Whitened], slices: Sequence[int], restricted: bool, penalty: float = 0.0) -> Errors:
    """The terms of groups whose columns are so many slices and then the drift, which each slice fits for itself."""
    objective, standardised, logs = penalty, [], []
    for count, (whitened, deviations) in zip(slices, each, strict=False):
        if not np.isfinite(deviations).all():
            return Errors(np.inf, np.empty(0), np.empty(0))
        basis, lengths = _orthonormal(whitened[:, count:])
        left = whitened[:, :count] - basis @ (basis.T @ whitened[:, :count])
        standardised.append(left.ravel())
        logs.append(np.repeat(np.log(deviations), count))
        objective += logs[-1].sum() + (standardised[-1] @ standardised[-1] + left.size * np.log(2 * np.pi)) / 2
        if restricted:
            objective += count * (np.log(lengths) - np.log(2 * np.pi) / 2).sum()
    return Errors(float(objective), np.concatenate(standardised), np.concatenate(logs))


def _orthonormal(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the columns, and the length that each adds to those before it."""
    if columns.shape[1] > 1:
        basis, triangle = np.linalg.qr(columns)
        return basis, np.abs(np.diag(triangle))
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, columns))  # The usual case, at a tenth of the overhead.
    return columns / lengths, lengths


def whitened_by(matrix: np.ndarray, columns: np.ndarray) -> Whitened:
    """Columns under a covariance matrix, which is overwritten. The deviations are NaN if it is singular."""
    lower, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return columns, np.full(len(matrix), np.nan)
    return blas.dtrsm(1.0, lower, columns.T, side=True, lower=True, trans_a=True).T, np.diag(lower).copy()


def maximise(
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
    (lower, upper), damping = space.bounds, 1e-3
    (here,), information = errors_at([vector]), np.zeros((vector.size, vector.size))
    for _ in range(rounds if vector.size and np.isfinite(here.objective) else 0):
        count_round()
        gradient, information = _score(errors_at, upper, vector, here)
        gain = 0.0
        for _ in range(8):
            step = _bounded_step(
                gradient, information, damping, np.maximum(lower - vector, -2), np.minimum(upper - vector, 2)
            )
            trial = np.clip(vector + step, lower, upper)
            (there,) = errors_at([trial])
            promised = -(gradient @ step + step @ information @ step / 2)
            if (gain := here.objective - there.objective) > 0:
                vector, here, damping = trial, there, damping / 10 if gain > promised / 2 else max(damping * 3, 0.03)
                break
            damping = max(damping * 10, 0.1)
            if promised < tolerance / 10:
                break
        if max(gain, promised if gain > 0 else 0) < max(tolerance, (here.objective - cutoff) / _CATCHING_UP):
            break
    return Fit(space, vector, here.objective, information)


def variances_of(information: np.ndarray) -> np.ndarray:
    """The variance of each parameter; infinite for one that has no effect."""
    lengths = np.sqrt(np.diag(information))
    moves, variances = lengths > 1e-7, np.full(lengths.size, np.inf)
    correlations = information[np.ix_(moves, moves)] / np.outer(lengths[moves], lengths[moves])
    variances[moves] = np.diag(np.linalg.inv(correlations + 1e-10 * np.eye(moves.sum()))) / lengths[moves] ** 2
    return variances


def _score(errors_at: ErrorsAt, upper: np.ndarray, vector: np.ndarray, here: Errors) -> tuple[np.ndarray, np.ndarray]:
    """The objective's gradient and Fisher's information, by forward differences."""
    steps = np.where(vector + _STEP > upper, -_STEP, _STEP)
    moved = errors_at(list(vector + np.diag(steps)))
    gradient, means, spreads = np.zeros(vector.size), *np.zeros((2, vector.size, here.standardised.size))
    for position, (step, there) in enumerate(zip(steps, moved, strict=True)):
        if np.isfinite(there.objective):
            gradient[position] = (there.objective - here.objective) / step
            spreads[position] = (there.log_deviations - here.log_deviations) / step
            means[position] = (there.standardised - here.standardised) / step + here.standardised * spreads[position]
    return gradient, means @ means.T + 2 * spreads @ spreads.T


def _bounded_step(
    gradient: np.ndarray, information: np.ndarray, damping: float, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    from scipy.optimize import lsq_linear

    curvature = information + np.diag((damping + 1e-9) * np.diag(information) + 1e-8 + 1e-3 * damping)
    root = np.linalg.cholesky(curvature).T
    return lsq_linear(root, -np.linalg.solve(root.T, gradient), (lowest, highest), method="bvls").x
