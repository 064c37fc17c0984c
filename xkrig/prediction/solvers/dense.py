"""Kriging with all observations in one system."""

import dataclasses

import numpy as np

from xkrig.geometry.trends import origin_shift_matrix
from xkrig.kernels import flags
from xkrig.kernels.covariance import CovarianceArrays, covariance_matrix
from xkrig.kernels.dense import FactorizedSystem
from xkrig.kernels.lanes import round_up
from xkrig.kernels.matmul import PANEL, multiply, pack_strips
from xkrig.kernels.system import SamplePoints, Solution, TargetPoints
from xkrig.prediction.solvers import BATCH_SIZE, Solver
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec

# Taking observations out of a factorisation loses as many digits as its condition number has, so that is bounded.
_MAX_CONDITION_FOR_GAPS = 1e6


@dataclasses.dataclass(frozen=True)
class _Gaps:
    """Slices that lack the same few of a system's observations."""

    slices: np.ndarray
    missing: np.ndarray  # The indices of the observations that they lack.
    whitener: np.ndarray  # Whitens the errors with which the other observations predict those.
    strips: np.ndarray  # The whitener, packed for the matrix kernel.


class DenseSolver(Solver[PlacedPoints]):
    """Kriging in which every target uses all observations, from one factorisation.

    Call `pack` before solving. Slices with a few gaps correct the factorisation: first call `add_gaps` for each
    pattern of them.
    """

    def __init__(self, spec: SystemSpec, samples: SamplePoints, labels: np.ndarray) -> None:
        self.spec, self.samples, self.labels = spec, samples, labels
        self.origin, self.covariate_origin = samples.points.mean(axis=1, keepdims=True), samples.covariates[:, :1]
        self.offsets = samples.points - self.origin
        matrix = covariance_matrix(
            spec.covariance(), self.offsets, samples.variable_index, self.offsets, samples.variable_index
        )[0][:, : labels.size]
        matrix[np.diag_indices(labels.size)] += samples.noise
        drift = spec.trend.columns(self.offsets, samples.variable_index, samples.covariates - self.covariate_origin)
        self.system = FactorizedSystem(matrix, drift, spec.trend.precisions, spec.trend.droppable)
        self.gaps: list[_Gaps] = []

    def add_gaps(self, slices: np.ndarray, missing: np.ndarray) -> bool:
        """Let these slices lack the observations `missing`. Returns False if that cannot be done accurately."""
        correction = (
            self.system.condition < _MAX_CONDITION_FOR_GAPS
            and not self.system.jitter
            and self.system.drop_observations(missing, self.samples.values[:, slices])
        )
        if correction:
            self.samples.values[:, slices] = correction[0]
            self.gaps.append(_Gaps(slices, missing, correction[1], pack_strips(correction[1])))
        return bool(correction)

    def pack(self, variance: bool) -> "DenseSolver":
        """Compute the matrices that every chunk multiplies by, packed for the matrix kernel. Returns the solver."""
        self.variance, self.dual_weights = variance, pack_strips(self.system.dual_weights(self.samples.values))
        self.ever_missing = np.unique(np.concatenate([np.empty(0, int), *(gaps.missing for gaps in self.gaps)]))
        self.missing_weights = pack_strips(self.system.weights[self.ever_missing]) if self.gaps and variance else None
        if variance:
            self.system.prepare_variances()
        return self

    def right_hand_sides(
        self, model: CovarianceArrays, points: TargetPoints, part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """The right-hand sides (row, target) of a `part` of the targets, and their variances before kriging.

        The rows are the covariances with the observations, and then the drift. The targets are padded to whole panels.
        """
        trend, variable_index, size = self.spec.trend, points.variable_index[part], self.labels.size
        offsets = (points.blocks[..., part] if len(points.blocks) else points.points[:, part]) - self.origin
        right_hand_sides, prior_variances = covariance_matrix(
            model,
            self.offsets,
            self.samples.variable_index,
            offsets,
            variable_index,
            spare_rows=len(trend.factors),
            multiple=PANEL,
        )
        covariates = points.covariates[:, part] - self.covariate_origin
        right_hand_sides[size:] = 0
        right_hand_sides[size:, : variable_index.size] = np.mean(
            [
                trend.columns(sub_cell, variable_index, covariates)
                for sub_cell in offsets.reshape(-1, len(self.origin), variable_index.size)
            ],
            axis=0,
        )
        return right_hand_sides, prior_variances

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        """A target's right-hand side times the dual weights is its estimate. Whitened, it gives its variance."""
        points = self.spec.target_points(targets, covariates)
        slices, size, model = self.samples.values.shape[1], points.variable_index.size, self.spec.covariance()
        estimates, variances = np.empty((slices, size)), np.full((slices if self.gaps else 1, size), np.nan)
        target_flags = np.full(size, flags.REGULARIZED if self.system.jitter else flags.OK, np.int8)
        batch = round_up(max(BATCH_SIZE // self.labels.size, 1024 if self.gaps else 192), PANEL)
        for start in range(0, size, batch):
            part, count = slice(start, start + batch), min(batch, size - start)
            right_hand_sides, prior_variances = self.right_hand_sides(model, points, part)
            estimates[:, part] = multiply(self.dual_weights, right_hand_sides)[:slices, :count]
            target_flags[part][self.system.undetermined(right_hand_sides[self.labels.size :, :count])] = (
                flags.SINGULAR_DRIFT
            )
            if self.variance:
                variances[:, part] = np.maximum(self.system.variances(right_hand_sides, prior_variances)[:count], 0)
            if self.missing_weights is not None:
                weights = multiply(self.missing_weights, right_hand_sides)
                for gaps in self.gaps:
                    lost_weights = weights[np.searchsorted(self.ever_missing, gaps.missing)]
                    variances[gaps.slices, part] += multiply(gaps.strips, lost_weights, lower=True, squared=True)[
                        0, :count
                    ]
        singular = target_flags == flags.SINGULAR_DRIFT
        estimates[:, singular] = variances[:, singular] = np.nan
        counts = np.full((slices, 1), self.labels.size)
        for gaps in self.gaps:
            counts[gaps.slices] -= gaps.missing.size
        return Solution(estimates, variances, counts, target_flags)

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The drift's coefficients (slice, column), measured from the reported origin, and their variances."""
        size, spec = self.labels.size, self.spec
        origin = np.concatenate(
            [[0.0], spec.trend.axes @ (self.origin[:, 0] - spec.origin), self.covariate_origin[:, 0]]
        )
        combinations = origin_shift_matrix(spec.trend, spec.variables, origin)
        estimates, variances = self.system.drift_coefficients(self.samples.values, combinations)
        variances = np.tile(variances, (len(estimates), 1))
        for gaps in self.gaps:
            variances[gaps.slices] += (
                (gaps.whitener @ self.system.weights[gaps.missing, size:] @ combinations) ** 2
            ).sum(axis=0)
        # An unbounded model has no level of its own, so the constant has no meaning.
        meaningless = ~spec.trend.factors.any(axis=1) & (not spec.terms.bounded)
        return np.where(meaningless, np.nan, estimates), np.where(meaningless, np.nan, variances)

    def leave_out(self) -> Solution:
        nuggets, index, variables = self.spec.terms.sills[-1], self.samples.variable_index, self.spec.variables
        noise = self.samples.noise + nuggets[index, index] - nuggets[index + variables, index + variables]
        return self.system.leave_out(self.samples.values, self.labels, noise)
