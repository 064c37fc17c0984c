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

_MAX_CONDITION = 1e6  # The greatest condition number of the variables' correlation matrix.


def factor_mixes(spec: SystemSpec, samples: SamplePoints, labels: np.ndarray) -> np.ndarray | None:
    """The matrix (factor, variable) that turns the variables into uncorrelated factors, or None if there is none."""
    count = spec.variables
    if count < 2 or labels.size % count or samples.noise.any() or spec.trend.precisions.any():
        return None
    variable_index, sites = samples.variable_index.reshape(count, -1), labels.reshape(count, -1)
    if (variable_index != np.arange(count)[:, None]).any() or (sites != sites[0]).any():
        return None
    sills = spec.terms.sills[:, :count, :count]
    deviations = np.sqrt(np.diag(total := sills.sum(axis=0)))
    if not deviations.all() or np.linalg.cond(total / np.outer(deviations, deviations)) > _MAX_CONDITION:
        return None
    mixes = linalg.eigh(np.tensordot(np.sqrt(np.arange(len(sills))), sills, 1), total)[1].T
    return mixes if np.abs(mixes @ sills @ mixes.T * (1 - np.eye(count))).max() < 1e-13 else None


class FactoredSolver(Solver[PlacedPoints]):
    """Gives what the `cokriging` solver does, from a far smaller system for each factor."""

    def __init__(
        self,
        cokriging: MovingSolver,
        labels: np.ndarray,
        neighbors: str | Neighborhood,
        mixes: np.ndarray,
        outputs: np.ndarray,
    ) -> None:
        spec, samples, count = cokriging.spec, cokriging.samples, len(mixes)
        size, columns = labels.size // count, len(spec.trend.factors) // count
        of_first_variable = samples.take(np.arange(size), np.arange(samples.values.shape[1]))
        values = np.tensordot(mixes, samples.values.reshape(count, size, -1), 1)
        trend = Trend(spec.trend.axes, spec.trend.factors[:columns], np.ones((columns, 2)), np.zeros(columns))
        self.cokriging, self.to_outputs, self.factors = cokriging, outputs @ np.linalg.inv(mixes), []
        for mix, factor_values in zip(mixes, values, strict=True):
            sills = np.maximum(mix @ spec.terms.sills[:, :count, :count] @ mix, 0)[:, None, None] * np.ones((2, 2))
            terms = dataclasses.replace(spec.terms, sills=sills)
            single = dataclasses.replace(spec, terms=terms, variables=1, trend=trend)
            self.factors.append(
                MovingSolver(single, of_first_variable._replace(values=factor_values), labels[:size], neighbors)
            )

    def solve(self, targets: PlacedPoints, covariates: np.ndarray) -> Solution:
        """Krige each factor and mix the results. A target that any factor flags is cokriged in full instead."""
        estimates, variances, counts, factor_flags = map(
            np.array, zip(*(factor.solve(targets, covariates) for factor in self.factors), strict=True)
        )
        outputs = len(self.to_outputs)
        solution = Solution(
            np.tensordot(estimates, self.to_outputs, (0, 1)).reshape(estimates.shape[1], -1),
            np.tensordot(variances, self.to_outputs**2, (0, 1)).ravel(),
            counts.sum(axis=0).repeat(outputs),
            np.full(variances.shape[1] * outputs, flags.OK, np.int8),
        )
        if (doubtful := (factor_flags != flags.OK).any(axis=0)).any():
            members = np.flatnonzero(doubtful)
            for result, values in zip(
                solution, self.cokriging.solve(targets.take(members), covariates[:, members]), strict=True
            ):
                result[..., doubtful.repeat(outputs)] = values
        return solution

    def leave_out(self) -> Solution:
        return self.cokriging.leave_out()
