"""Kriging with all observations at once, from their covariance matrix and their drift columns.

Simple, ordinary, universal and biased kriging, cokriging and collocation differ only in those inputs. A target's
right-hand side is its covariances with the observations, followed by its drift values.
"""

import functools

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from xkrig.errors import KrigError
from xkrig.kernels import flags
from xkrig.kernels.flags import CONDITION_LIMIT, DRIFT_LIMIT, FIRST_JITTER, LAST_JITTER
from xkrig.kernels.matmul import multiply, pack_strips
from xkrig.kernels.system import Solution, nan_solution


def inverse_cholesky(matrix: np.ndarray) -> tuple[np.ndarray | None, float]:
    """Return the inverse of a covariance matrix's lower Cholesky factor, and a measure of its conditioning.

    The measure is the mean inverse eigenvalue of the correlation matrix. If the matrix is not positive definite, the
    two are None and infinity.
    """
    upper, failed = lapack.dpotrf(matrix.T, clean=True)
    if failed:
        return None, np.inf
    inverse = lapack.dtrtri(upper, overwrite_c=True)[0].T
    return inverse, float(np.einsum("ij,ij,j->", inverse, inverse, np.diag(matrix))) / len(matrix)


class FactorizedSystem:
    """A kriging system of all observations, factorised once for any number of targets and slices.

    Args:
        matrix: The covariance of the observations, noise included. If it is ill-conditioned, its diagonal is raised
            in place by the share `jitter`.
        drift: The drift columns (column, observation).
        precisions: The prior precision of each column's coefficient; 0 for no prior.
        droppable: Which columns may be left out where neither data nor target depend on them.
    """

    def __init__(self, matrix: np.ndarray, drift: np.ndarray, precisions: np.ndarray, droppable: np.ndarray) -> None:
        self.size = len(matrix)
        self.jitter = 0.0
        diagonal = np.diag(matrix).copy()
        while True:
            inverse, self.condition = inverse_cholesky(matrix)
            if inverse is not None and self.condition <= CONDITION_LIMIT:
                break
            if self.jitter >= LAST_JITTER:
                raise KrigError(
                    "The covariance matrix of the observations is not positive definite. "
                    "Use a model with a sill above 0, and error covariances that are positive semidefinite."
                )
            self.jitter = max(10 * self.jitter, FIRST_JITTER)
            np.fill_diagonal(matrix, diagonal * (1 + self.jitter))
        self.whitener = inverse  # Times the observations, it gives uncorrelated values of variance 1.

        # Gram-Schmidt on the whitened drift, with each prior as one more observation.
        columns = np.hstack([drift @ inverse.T, np.diag(np.sqrt(precisions))])
        combinations = np.eye(len(drift))
        independent = np.zeros(len(drift), bool)
        squared_norms = (columns**2).sum(axis=1)
        for column in range(len(drift)):
            for _ in range(2):  # The second pass removes the round-off of the first.
                projections = columns[independent] @ columns[column]
                columns[column] -= projections @ columns[independent]
                combinations[column] -= projections @ combinations[independent]
            length = np.linalg.norm(columns[column])
            if length**2 > DRIFT_LIMIT * squared_norms[column]:
                columns[column] /= length
                combinations[column] /= length
                independent[column] = True
        self.drift_basis = columns[independent, : self.size]  # An orthonormal basis of the whitened drift.
        self._basis_combinations = combinations[independent]  # The combination of drift columns that each basis row is.
        self.singular = bool((~independent & ~droppable).any())
        # Combinations of drift columns that vanish at the observations, and must vanish at a target too.
        self._null_space = combinations[~independent]
        self._null_limits = DRIFT_LIMIT * squared_norms[~independent] * diagonal.min()

    def prepare_variances(self) -> None:
        """Pack the matrices that `variances` multiplies by, once for all chunks."""
        self._strips = pack_strips(self.whitener), pack_strips(self.drift_misfit)

    @functools.cached_property
    def drift_misfit(self) -> np.ndarray:
        """The matrix that turns a target's right-hand side into the whitened error that fitting the drift adds."""
        return np.hstack([-self.drift_basis @ self.whitener, self._basis_combinations])

    def dual_weights(self, values: np.ndarray) -> np.ndarray:
        """Return the dual kriging weights (slice, row) of values (observation, slice).

        Their product with a target's right-hand side is its estimate.
        """
        whitened = values.T @ self.whitener.T
        fitted = whitened @ self.drift_basis.T
        return np.hstack([(whitened - fitted @ self.drift_basis) @ self.whitener, fitted @ self._basis_combinations])

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The matrix (observation, row) that turns a target's right-hand side into its kriging weights.

        Its square part is the precision matrix of the observations, with the drift unknown.
        """
        misfit = self.drift_misfit
        weights = -misfit[:, : self.size].T @ misfit
        weights[:, : self.size] += self.whitener.T @ self.whitener
        return weights

    def variances(self, right_hand_sides: np.ndarray, prior_variances: np.ndarray) -> np.ndarray:
        """Return the kriging variances for right-hand sides (row, target), padded to a multiple of `PANEL` targets.

        Round-off may leave them below 0. Call `prepare_variances` first.
        """
        lower, misfit = self._strips
        variances = prior_variances - multiply(lower, right_hand_sides, lower=True, squared=True)[0]
        return variances + (multiply(misfit, right_hand_sides) ** 2).sum(axis=0) if len(misfit) else variances

    def error_covariance(self, right_hand_sides: np.ndarray, prior_covariance: np.ndarray) -> np.ndarray:
        """Return the covariance (target, target) of the kriging errors, for right-hand sides (row, target).

        It is the targets' own, less what the observations explain, plus what fitting the drift adds.
        """
        explained, misfit = self.whitener @ right_hand_sides[: self.size], self.drift_misfit @ right_hand_sides
        return prior_covariance - explained.T @ explained + misfit.T @ misfit

    def undetermined(self, drift: np.ndarray) -> np.ndarray:
        """Return which targets have drift values (column, target) that the observations cannot determine."""
        remainders = np.einsum("ij,jn->in", self._null_space, drift)
        return (remainders**2 > self._null_limits[:, None]).any(axis=0) | self.singular

    def drift_coefficients(self, values: np.ndarray, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimate linear combinations (column, combination) of the drift's coefficients.

        Returns the estimates (slice, combination) and their variances, both NaN where they are undetermined.
        """
        blanks = np.where(self.undetermined(combinations), np.nan, 0.0)
        estimates = self.dual_weights(values)[:, self.size :] @ combinations
        variances = ((self._basis_combinations @ combinations) ** 2).sum(axis=0)
        return estimates + blanks, variances + blanks

    def leave_out(self, values: np.ndarray, labels: np.ndarray, noise: np.ndarray) -> Solution:
        """Cross-validate: predict each observation from those with other labels. The variances exclude `noise`.

        A label's block of the precision matrix is the inverse of its error covariance.
        """
        duals, misfit = self.dual_weights(values)[:, : self.size], self.drift_misfit[:, : self.size]
        solution = nan_solution(values.shape[1], self.size, flags.SINGULAR_DRIFT)
        order = np.argsort(labels, kind="stable")
        starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)[1:]
        for size in np.unique(sizes) if not self.singular else ():
            rows = order[starts[sizes == size, None] + np.arange(size)]
            # Each label's block of the precision: its value with a known drift, less the part that the drift takes.
            known_drift, drift_part = (
                np.einsum("kni,knj->nij", *[matrix[:, rows]] * 2) for matrix in (self.whitener, misfit)
            )
            scale = np.diagonal(known_drift, axis1=1, axis2=2)[..., None] ** -0.5
            solvable = np.linalg.eigvalsh((known_drift - drift_part) * scale * scale.swapaxes(1, 2))[:, 0] > 1e-10
            rows, error_covariance = rows[solvable], np.linalg.inv((known_drift - drift_part)[solvable])
            solution.estimates[:, rows] = values.T[:, rows] - np.einsum(
                "sni,nij->snj", duals[:, rows], error_covariance
            )
            solution.variances[rows] = np.maximum(np.diagonal(error_covariance, axis1=1, axis2=2) - noise[rows], 0)
            solution.flags[rows] = flags.REGULARIZED if self.jitter else flags.OK
        return solution

    def drop_observations(self, missing: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Leave out the observations `missing` without factorising again.

        Returns the values with the missing ones kriged from the rest, and the matrix that whitens those kriging
        errors. A target's variance grows by the squared norm of that matrix times its weights on the missing
        observations. Returns None if the rest cannot determine the drift.
        """
        precision = self.weights[np.ix_(missing, missing)]
        scale = np.sqrt(np.einsum("ij,ij->j", self.whitener[:, missing], self.whitener[:, missing]))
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
