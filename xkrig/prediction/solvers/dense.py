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
from xkrig.prediction.solvers import BATCH, Solver
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec

# Taking observations out of a factorisation loses as many digits as its condition number has.
_CORRECTABLE = 1e6


@dataclasses.dataclass(frozen=True)
class _Gaps:
    """Slices that lack the same few of a system's observations."""

    slices: np.ndarray
    missing: np.ndarray
    whiten: np.ndarray
    strips: np.ndarray  # of `whiten`


class DenseSolver(Solver[PlacedPoints]):
    """Kriging with all observations. Slices with a few gaps correct the one factorisation."""

    def __init__(self, spec: SystemSpec, known: SamplePoints, labels: np.ndarray) -> None:
        self.spec, self.known, self.labels = spec, known, labels
        self.origin, self.covariate_origin = known.points.mean(axis=1, keepdims=True), known.covariates[:, :1]
        self.offsets = known.points - self.origin
        matrix = covariance_matrix(
            spec.covariance(), self.offsets, known.variable_index, self.offsets, known.variable_index
        )[0][:, : labels.size]
        matrix[np.diag_indices(labels.size)] += known.noise
        drift = spec.trend.columns(self.offsets, known.variable_index, known.covariates - self.covariate_origin)
        self.system = FactorizedSystem(matrix, drift, spec.trend.precisions, spec.trend.droppable)
        self.gaps: list[_Gaps] = []

    def take_gaps(self, slices: np.ndarray, missing: np.ndarray) -> bool:
        """Serve slices that lack the observations `missing`, if that can be done accurately."""
        found = (
            self.system.condition < _CORRECTABLE
            and not self.system.jitter
            and self.system.drop_observations(missing, self.known.values[:, slices])
        )
        if found:
            self.known.values[:, slices] = found[0]
            self.gaps.append(_Gaps(slices, missing, found[1], pack_strips(found[1])))
        return bool(found)

    def finish(self, variance: bool) -> "DenseSolver":
        """Work out the rows that chunks multiply by, once."""
        self.variance, self.duals = variance, pack_strips(self.system.dual_weights(self.known.values))
        self.ever_missing = np.unique(np.concatenate([np.empty(0, int), *(gaps.missing for gaps in self.gaps)]))
        self.missing_weights = pack_strips(self.system.weights[self.ever_missing]) if self.gaps and variance else None
        if variance:
            self.system.prepare_variances()
        return self

    def sides(self, model: CovarianceArrays, wanted: TargetPoints, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """[covariances; drift] of some targets, and their own variances."""
        trend, kinds, size = self.spec.trend, wanted.variable_index[part], self.labels.size
        offsets = (wanted.blocks[..., part] if len(wanted.blocks) else wanted.points[:, part]) - self.origin
        sides, own = covariance_matrix(
            model,
            self.offsets,
            self.known.variable_index,
            offsets,
            kinds,
            spare_rows=len(trend.factors),
            multiple=PANEL,
        )
        covariates = wanted.covariates[:, part] - self.covariate_origin
        sides[size:] = 0
        sides[size:, : kinds.size] = np.mean(
            [trend.columns(run, kinds, covariates) for run in offsets.reshape(-1, len(self.origin), kinds.size)], axis=0
        )
        return sides, own

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        wanted = self.spec.at(targets, covariates)
        slices, size, model = self.known.values.shape[1], wanted.variable_index.size, self.spec.covariance()
        estimates, variances = np.empty((slices, size)), np.full((slices if self.gaps else 1, size), np.nan)
        reasons = np.full(size, flags.REGULARIZED if self.system.jitter else flags.OK, np.int8)
        batch = round_up(max(BATCH // self.labels.size, 1024 if self.gaps else 192), PANEL)
        for start in range(0, size, batch):
            part, filled = slice(start, start + batch), min(batch, size - start)
            sides, own = self.sides(model, wanted, part)
            estimates[:, part] = multiply(self.duals, sides)[:slices, :filled]
            reasons[part][self.system.undetermined(sides[self.labels.size :, :filled])] = flags.SINGULAR_DRIFT
            if self.variance:
                variances[:, part] = np.maximum(self.system.variances(sides, own)[:filled], 0)
            if self.missing_weights is not None:
                weights = multiply(self.missing_weights, sides)
                for gaps in self.gaps:
                    lost = weights[np.searchsorted(self.ever_missing, gaps.missing)]
                    variances[gaps.slices, part] += multiply(gaps.strips, lost, lower=True, squared=True)[0, :filled]
        singular = reasons == flags.SINGULAR_DRIFT
        estimates[:, singular] = variances[:, singular] = np.nan
        counts = np.full((slices, 1), self.labels.size)
        for gaps in self.gaps:
            counts[gaps.slices] -= gaps.missing.size
        return Solution(estimates, variances, counts, reasons)

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each drift column (slice, column), measured from the drift's own origin; and their variances."""
        size, spec = self.labels.size, self.spec
        origin = np.concatenate(
            [[0.0], spec.trend.axes @ (self.origin[:, 0] - spec.origin), self.covariate_origin[:, 0]]
        )
        parts = origin_shift_matrix(spec.trend, spec.variables, origin)
        estimates, variances = self.system.drift_coefficients(self.known.values, parts)
        variances = np.tile(variances, (len(estimates), 1))
        for gaps in self.gaps:
            variances[gaps.slices] += ((gaps.whiten @ self.system.weights[gaps.missing, size:] @ parts) ** 2).sum(
                axis=0
            )
        # An unbounded model has no level of its own, so the constant has no meaning.
        lost = ~spec.trend.factors.any(axis=1) & (not spec.terms.bounded)
        return np.where(lost, np.nan, estimates), np.where(lost, np.nan, variances)

    def leave_out(self) -> Solution:
        sills, kinds, variables = self.spec.terms.sills[-1], self.known.variable_index, self.spec.variables
        noise = self.known.noise + sills[kinds, kinds] - sills[kinds + variables, kinds + variables]
        return self.system.leave_out(self.known.values, self.labels, noise)
