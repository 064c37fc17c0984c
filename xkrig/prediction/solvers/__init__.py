"""Solvers: each predicts the slices that share one kriging system. They know no labels, and no dask."""

import dataclasses
from collections.abc import Callable
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from xkrig.errors import KrigError, warn
from xkrig.kernels import flags
from xkrig.kernels.system import Solution, nan_solution

BATCH_SIZE = 400_000  # The number of covariances that a solver works on at a time.
ILL_CONDITIONED = (
    "The kriging system is ill-conditioned, and was regularised with the least added nugget that works. "
    "Add a Nugget or an error_variance, or use a less smooth model. In predict, diagnostics=True flags the cells."
)


class PlacedTargets(Protocol):
    """Targets as points in the samples' space, in the form that one kind of solver takes."""

    @property
    def centers(self) -> np.ndarray:
        """The point (axis, target) of each target, or the centre of its cell."""

    @property
    def has_coordinates(self) -> np.ndarray:
        """A mask of the targets whose coordinates are all finite."""

    def take(self, which: slice | np.ndarray) -> Self:
        """The targets that a slice, a mask or indices select."""


Targets = TypeVar("Targets", bound=PlacedTargets)


class Solver(Generic[Targets]):
    """Predicts the slices of one group from their observations."""

    def factorized(self) -> "Solver[Targets]":
        """The solver that does the work: this one, unless it is `Deferred`."""
        return self

    def solve(self, targets: Targets, covariates: np.ndarray) -> Solution:
        """The estimates and variances at the targets, with the outputs of each target side by side.

        `covariates` are those of the drift (covariate, target).
        """
        raise NotImplementedError

    def leave_out(self) -> Solution:
        """Cross-validate: predict each observation from those at other sites."""
        raise KrigError("Only kriging can be validated. Use a variogram model.")


@dataclasses.dataclass(frozen=True)
class Failed(Solver[Targets]):
    """The solver of slices that cannot be predicted. It gives NaN everywhere, and the `flag` that says why."""

    slice_count: int
    flag: int

    def solve(self, targets: Targets, covariates: np.ndarray) -> Solution:
        return self.leave_out()

    def leave_out(self) -> Solution:
        return nan_solution(self.slice_count, 1, self.flag)


@dataclasses.dataclass(frozen=True)
class Deferred(Solver[Targets]):
    """A system that is not factorised yet.

    A block factorises as many as fit in memory. One that stays deferred is factorised anew for each `solve`.
    """

    slice_count: int
    factorize: Callable[[], Solver[Targets]]

    def factorized(self) -> Solver[Targets]:
        """Factorise the system now. If that fails, the solver gives NaN everywhere."""
        try:
            return self.factorize()
        except KrigError:
            return Failed(self.slice_count, flags.UNSOLVABLE)

    def solve(self, targets: Targets, covariates: np.ndarray) -> Solution:
        return self.factorized().solve(targets, covariates)

    def leave_out(self) -> Solution:
        return self.factorized().leave_out()


def warn_of_flags(solution: Solution, *, warned: bool = False) -> None:
    """Warn of unsolvable systems, and of regularised ones unless the call has `warned` of those."""
    if not warned and (solution.flags == flags.REGULARIZED).any():
        warn(ILL_CONDITIONED)
    if (solution.flags == flags.UNSOLVABLE).any():
        warn(
            "Some kriging systems cannot be solved even when regularised, and their cells are NaN. "
            "Add a Nugget to the model."
        )
