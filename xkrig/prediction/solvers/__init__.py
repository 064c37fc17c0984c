"""Solvers for slices that share a system. No labels, and no dask."""

import dataclasses
from collections.abc import Callable
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from xkrig.errors import KrigError, warn
from xkrig.kernels import flags
from xkrig.kernels.system import Solution, nan_solution

BATCH = 400_000  # Covariances worked on at a time.
ILL_CONDITIONED = (
    "The kriging system is ill-conditioned, and was regularised with the least added nugget that works. "
    "Add a Nugget or an error_variance, or use a less smooth model. In predict, diagnostics=True flags the cells."
)


class Placed(Protocol):
    """Targets at their places, in the form that one kind of solver takes."""

    @property
    def centres(self) -> np.ndarray:
        """Their points (row, target)."""

    @property
    def known(self) -> np.ndarray:
        """Which have coordinates."""

    def take(self, which: slice | np.ndarray) -> Self:
        """Some of them."""


Targets = TypeVar("Targets", bound=Placed)


class Solver(Generic[Targets]):
    """Predicts some slices of a block."""

    def factorized(self) -> "Solver[Targets]":
        """The solver that does the work: this one, unless it is `Deferred`."""
        return self

    def solve(self, targets: Targets, covariates: np.ndarray) -> Solution:
        """The solution at any targets, with the outputs of each side by side."""
        raise NotImplementedError

    def leave_out(self) -> Solution:
        """The solution at each observation, from those with other labels."""
        raise KrigError("Only kriging can be validated. Use a variogram model.")


@dataclasses.dataclass(frozen=True)
class Failed(Solver[Targets]):
    """NaN for all, with the reason."""

    slices: int
    flag: int

    def solve(self, targets: Targets, covariates: np.ndarray) -> Solution:
        return self.leave_out()

    def leave_out(self) -> Solution:
        return nan_solution(self.slices, 1, self.flag)


@dataclasses.dataclass(frozen=True)
class Deferred(Solver[Targets]):
    """A system that each chunk factorises for itself, where a block's many would not fit in memory."""

    slices: int
    factorise: Callable[[], Solver[Targets]]

    def factorized(self) -> Solver[Targets]:
        """The solver, or NaN for all if there is none."""
        try:
            return self.factorise()
        except KrigError:
            return Failed(self.slices, flags.UNSOLVABLE)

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
