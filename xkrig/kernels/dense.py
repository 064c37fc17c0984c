"""The linear predictor with all observations at once: a covariance matrix, and drift columns.

Simple, ordinary, universal and biased kriging, cokriging and collocation differ only in what they put in.
"""

import functools

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from xkrig.errors import KrigError
from xkrig.kernels import flags
from xkrig.kernels.flags import CONDITION_LIMIT, DRIFT_LIMIT, FIRST_JITTER, LAST_JITTER
from xkrig.kernels.product import in_strips, multiply
from xkrig.kernels.system import Solution, unsolved


def whitener(matrix: np.ndarray) -> tuple[np.ndarray | None, float]:
    """The inverse of the lower Cholesky factor, and the mean inverse eigenvalue of the correlations."""
    upper, failed = lapack.dpotrf(matrix.T, clean=True)
    if failed:
        return None, np.inf
    inverse = lapack.dtrtri(upper, overwrite_c=True)[0].T
    return inverse, float(np.einsum("ij,ij,j->", inverse, inverse, np.diag(matrix))) / len(matrix)


class System:
    """A factorised system.

    Args:
        matrix: The covariance of the observations, noise included. Its diagonal may be raised in place.
        drift: The columns (column, observation).
        precisions: Of the prior on each column's coefficient; 0 for none.
        droppable: The columns that may be left out where neither data nor target depend on them.
    """

    def __init__(self, matrix: np.ndarray, drift: np.ndarray, precisions: np.ndarray, droppable: np.ndarray) -> None:
        self.size, self.jitter, diagonal = len(matrix), 0.0, np.diag(matrix).copy()
        while True:
            inverse, self.condition = whitener(matrix)
            if inverse is not None and self.condition <= CONDITION_LIMIT:
                break
            if self.jitter >= LAST_JITTER:
                raise KrigError(
                    "The covariance matrix of the observations is not positive definite. "
                    "Use a model with a sill above 0, and error covariances that are positive semidefinite."
                )
            self.jitter = max(10 * self.jitter, FIRST_JITTER)
            np.fill_diagonal(matrix, diagonal * (1 + self.jitter))
        self.whiten = inverse

        # Gram-Schmidt on the whitened drift, with each prior as one more observation.
        columns = np.hstack([drift @ inverse.T, np.diag(np.sqrt(precisions))])
        mixes, kept = np.eye(len(drift)), np.zeros(len(drift), bool)
        wholes = (columns**2).sum(axis=1)
        for column in range(len(drift)):
            for _ in range(2):
                shares = columns[kept] @ columns[column]
                columns[column] -= shares @ columns[kept]
                mixes[column] -= shares @ mixes[kept]
            length = np.linalg.norm(columns[column])
            if length**2 > DRIFT_LIMIT * wholes[column]:
                columns[column], mixes[column], kept[column] = (columns[column] / length, mixes[column] / length, True)
        self.basis, self.mixes = columns[kept, : self.size], mixes[kept]
        self.singular = bool((~kept & ~droppable).any())
        self._idle, self._idle_limits = mixes[~kept], DRIFT_LIMIT * wholes[~kept] * diagonal.min()

    def prepare(self) -> None:
        """Lay out the rows that `variances` multiplies by, once for all chunks."""
        self._strips = in_strips(self.whiten), in_strips(self.drift_misfit)

    @functools.cached_property
    def drift_misfit(self) -> np.ndarray:
        """Rows that turn a target's [covariances; drift] into its whitened error from the fitted drift."""
        return np.hstack([-self.basis @ self.whiten, self.mixes])

    def duals(self, values: np.ndarray) -> np.ndarray:
        """Rows that turn a target's [covariances; drift] into its estimate, for values (observation, slice)."""
        whitened = values.T @ self.whiten.T
        fitted = whitened @ self.basis.T
        return np.hstack([(whitened - fitted @ self.basis) @ self.whiten, fitted @ self.mixes])

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Rows that turn a target's [covariances; drift] into its weights.

        The square part is the precision of the observations, with the drift unknown.
        """
        misfit = self.drift_misfit
        weights = -misfit[:, : self.size].T @ misfit
        weights[:, : self.size] += self.whiten.T @ self.whiten
        return weights

    def variances(self, sides: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Error variances, from [covariances; drift] (row, target) padded to whole panels. Not clipped."""
        lower, misfit = self._strips
        variances = own - multiply(lower, sides, lower=True, squared=True)[0]
        return variances + (multiply(misfit, sides) ** 2).sum(axis=0) if len(misfit) else variances

    def undetermined(self, drift: np.ndarray) -> np.ndarray:
        """The targets whose drift (column, target) the observations cannot fix."""
        left = np.einsum("ij,jn->in", self._idle, drift)
        return (left**2 > self._idle_limits[:, None]).any(axis=0) | self.singular

    def coefficients(self, values: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mixes (column, mix) of the drift's coefficients for each slice, and their variances. NaN if undetermined."""
        lost = np.where(self.undetermined(parts), np.nan, 0.0)
        return self.duals(values)[:, self.size :] @ parts + lost, ((self.mixes @ parts) ** 2).sum(axis=0) + lost

    def leave_out(self, values: np.ndarray, labels: np.ndarray, noise: np.ndarray) -> Solution:
        """Each observation from those with other labels, with variances less `noise`.

        A label's block of the precision matrix is the inverse of its error covariance.
        """
        duals, misfit = self.duals(values)[:, : self.size], self.drift_misfit[:, : self.size]
        solution = unsolved(values.shape[1], self.size, flags.SINGULAR_DRIFT)
        order = np.argsort(labels, kind="stable")
        starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)[1:]
        for size in np.unique(sizes) if not self.singular else ():
            rows = order[starts[sizes == size, None] + np.arange(size)]
            whole, fitted = (np.einsum("kni,knj->nij", *[own[:, rows]] * 2) for own in (self.whiten, misfit))
            scale = np.diagonal(whole, axis1=1, axis2=2)[..., None] ** -0.5
            sound = np.linalg.eigvalsh((whole - fitted) * scale * scale.swapaxes(1, 2))[:, 0] > 1e-10
            rows, errors = rows[sound], np.linalg.inv((whole - fitted)[sound])
            solution.estimates[:, rows] = values.T[:, rows] - np.einsum("sni,nij->snj", duals[:, rows], errors)
            solution.variances[rows] = np.maximum(np.diagonal(errors, axis1=1, axis2=2) - noise[rows], 0)
            solution.flags[rows] = flags.REGULARISED if self.jitter else flags.OK
        return solution

    def without(self, missing: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Leave observations out without factorising again.

        Returns the values with the missing ones kriged from the rest, and the matrix that whitens those
        errors. A target's variance grows by the square of that matrix times the missing ones' weights.
        Returns None where the rest cannot fix the drift.
        """
        precision = self.weights[np.ix_(missing, missing)]
        scale = np.sqrt(np.einsum("ij,ij->j", self.whiten[:, missing], self.whiten[:, missing]))
        try:
            lower = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            return None
        if (np.diag(lower) < 1e-4 * scale).any():
            return None
        inverse = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)
        filled = values.copy()
        filled[missing] = 0.0
        filled[missing] = -inverse.T @ (inverse @ (self.weights[missing, : self.size] @ filled))
        return filled, inverse
