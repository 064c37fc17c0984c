"""Solvers for slices that share a system. No labels, and no dask."""

import dataclasses
from typing import Protocol

from xkrig.kernels.system import Solution, TargetPoints, unsolved

BATCH = 400_000  # Covariances worked on at a time.


class Solver(Protocol):
    """Predicts some slices of a block."""

    def solve(self, wanted: TargetPoints) -> Solution:
        """The solution at any targets."""

    def leave_out(self) -> Solution:
        """The solution at each observation, from those with other labels."""


@dataclasses.dataclass(frozen=True)
class Failed:
    """NaN for all, with the reason."""

    slices: int
    observations: int
    flag: int

    def solve(self, wanted: TargetPoints) -> Solution:
        return unsolved(self.slices, wanted.kinds.size, self.flag)

    def leave_out(self) -> Solution:
        return unsolved(self.slices, self.observations, self.flag)
