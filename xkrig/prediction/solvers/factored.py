"""Cokriging as the kriging of uncorrelated factors, where that is exact.

It is so where all variables have the same sites and no noise, and one mix of them makes all sill matrices diagonal.
Any two matrices have such a mix, as a nugget and one structure do.
"""

import dataclasses

import numpy as np
from scipy import linalg

from xkrig.kernels import flags
from xkrig.kernels.system import SamplePoints, Solution, Trend
from xkrig.prediction.solvers import Solver
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.neighborhoods import Neighborhood
from xkrig.prediction.solvers.system import PlacedPoints, SystemSpec

_WORST_CONDITION = 1e6  # of the variables' correlations


def factor_mixes(spec: SystemSpec, known: SamplePoints, labels: np.ndarray) -> np.ndarray | None:
    """The matrix (factor, variable), if there are such factors."""
    count = spec.variables
    if count < 2 or labels.size % count or known.noise.any() or spec.trend.precisions.any():
        return None
    kinds, sites = known.variable_index.reshape(count, -1), labels.reshape(count, -1)
    if (kinds != np.arange(count)[:, None]).any() or (sites != sites[0]).any():
        return None
    sills = spec.terms.sills[:, :count, :count]
    deviations = np.sqrt(np.diag(total := sills.sum(axis=0)))
    if not deviations.all() or np.linalg.cond(total / np.outer(deviations, deviations)) > _WORST_CONDITION:
        return None
    mixes = linalg.eigh(np.tensordot(np.sqrt(np.arange(len(sills))), sills, 1), total)[1].T
    return mixes if np.abs(mixes @ sills @ mixes.T * (1 - np.eye(count))).max() < 1e-13 else None


class FactoredSolver(Solver[PlacedPoints]):
    """What the `whole` solver gives, from a far smaller system for each factor."""

    def __init__(
        self,
        whole: MovingSolver,
        labels: np.ndarray,
        neighbors: str | Neighborhood,
        mixes: np.ndarray,
        outputs: np.ndarray,
    ) -> None:
        spec, known, count = whole.spec, whole.known, len(mixes)
        size, columns = labels.size // count, len(spec.trend.factors) // count
        first = known.take(np.arange(size), np.arange(known.values.shape[1]))
        values = np.tensordot(mixes, known.values.reshape(count, size, -1), 1)
        trend = Trend(spec.trend.axes, spec.trend.factors[:columns], np.ones((columns, 2)), np.zeros(columns))
        self.whole, self.back, self.factors = whole, outputs @ np.linalg.inv(mixes), []
        for mix, own in zip(mixes, values, strict=True):
            sills = np.maximum(mix @ spec.terms.sills[:, :count, :count] @ mix, 0)[:, None, None] * np.ones((2, 2))
            terms = dataclasses.replace(spec.terms, sills=sills)
            single = dataclasses.replace(spec, terms=terms, variables=1, trend=trend)
            self.factors.append(MovingSolver(single, first._replace(values=own), labels[:size], neighbors))

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        estimates, variances, counts, reasons = map(
            np.array, zip(*(own.solve(targets, covariates) for own in self.factors), strict=True)
        )
        outputs = len(self.back)
        solution = Solution(
            np.tensordot(estimates, self.back, (0, 1)).reshape(estimates.shape[1], -1),
            np.tensordot(variances, self.back**2, (0, 1)).ravel(),
            counts.sum(axis=0).repeat(outputs),
            np.full(variances.shape[1] * outputs, flags.OK, np.int8),
        )
        if (doubtful := (reasons != flags.OK).any(axis=0)).any():
            own = np.flatnonzero(doubtful)
            for whole, found in zip(solution, self.whole.solve(targets.take(own), covariates[:, own]), strict=True):
                whole[..., doubtful.repeat(outputs)] = found
        return solution

    def leave_out(self) -> Solution:
        return self.whole.leave_out()
