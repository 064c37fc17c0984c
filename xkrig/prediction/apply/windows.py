"""The stretches of time that a long record is kriged in. They follow from its times and the model, never its chunks."""

import dataclasses
import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkrig.data.inputs.samples import Samples
from xkrig.prediction.solvers.neighborhoods import Neighborhood

_HALO_STEPS = (32, 256)  # A halo has as many time steps as the model reaches, within these bounds.
_MOVING_SAMPLES = 2**17  # Where the places move, a halo has at least so many samples.
# A halo is cut to so many values, as one of rasters must be, but never to fewer than so many steps.
_MAX_VALUES, _MIN_STEPS = 2**20, 3
_CORE_BLOCKS = 2  # The number of time blocks that a window serves.


@dataclasses.dataclass(frozen=True)
class Windows:
    """The samples in order of time, cut into time blocks.

    A window predicts the times of two blocks, its core, and reads one more block on each side, its halo.
    """

    dim: Hashable | None = None  # The dimension that is cut. None makes one window of all samples.
    order: np.ndarray | None = None  # The indices that sort that dimension by time. None if it is sorted.
    blocks: tuple[int, ...] = (1,)  # The length of each time block along it.
    borders: tuple[float, ...] = ()  # The days at which one window takes over from the one before.

    @classmethod
    def from_samples(cls, samples: Samples, duration: float, neighbors: str | Neighborhood) -> "Windows":
        """The windows for a model that reaches over `duration` days."""
        days = samples.coordinates[-1].squeeze()
        if days.ndim != 1:
            return cls()
        (dim,), order = days.dims, np.argsort(days.values, kind="stable")
        times = days.values[order]
        step_starts = np.flatnonzero(np.append(True, np.diff(times) > 0))
        step = (times[step_starts[-1]] - times[0]) / max(step_starts.size - 1, 1)
        samples_per_step, (min_steps, max_steps) = samples.site_count / step_starts.size, _HALO_STEPS
        if dim not in samples.layout.time_dims:
            min_steps, max_steps = max(min_steps, math.ceil(_MOVING_SAMPLES / samples_per_step)), step_starts.size
        halo = max(min(duration / step if step > 0 else 0, max_steps), min_steps, getattr(neighbors, "max_samples", 0))
        halo = max(int(min(halo, _MAX_VALUES / samples_per_step)), _MIN_STEPS)
        block_starts = (
            step_starts[:1]
            if neighbors == "all" or step_starts.size <= (_CORE_BLOCKS + 2) * halo
            else step_starts[::halo]
        )
        borders = (
            times[block_starts[_CORE_BLOCKS::_CORE_BLOCKS] - 1] + times[block_starts[_CORE_BLOCKS::_CORE_BLOCKS]]
        ) / 2
        blocks = tuple(np.diff(block_starts, append=times.size).tolist())
        return cls(dim, None if (np.diff(order) == 1).all() else order, blocks, tuple(borders.tolist()))

    def __len__(self) -> int:
        return len(self.borders) + 1

    @property
    def core_sizes(self) -> tuple[int, ...]:
        """The length of each window's core along `dim`."""
        return tuple(
            sum(self.blocks[first : first + _CORE_BLOCKS]) for first in range(0, len(self.blocks), _CORE_BLOCKS)
        )

    def blocks_of(self, window: int) -> range:
        """The time blocks that a window reads: its core and its halo."""
        return range(max(_CORE_BLOCKS * window - 1, 0), min(_CORE_BLOCKS * (window + 1) + 1, len(self.blocks)))

    def core_of(self, window: int) -> slice:
        """Where a window's core lies along `dim`, among all that the window reads."""
        halo = self.blocks[_CORE_BLOCKS * window - 1] if window else 0
        return slice(halo, halo + sum(self.blocks[_CORE_BLOCKS * window : _CORE_BLOCKS * (window + 1)]))

    def splits(self, variable: xr.Variable) -> bool:
        """Whether an input varies along `dim`, and so is cut into time blocks too."""
        return variable.sizes.get(self.dim, 1) > 1

    def sort(self, variable: xr.Variable) -> xr.Variable:
        """An input in order of time."""
        return variable.isel({self.dim: self.order}) if self.order is not None and self.splits(variable) else variable

    def unsort(self, variable: xr.Variable) -> xr.Variable:
        """A field in the samples' own order again."""
        return variable if self.order is None else variable.isel({self.dim: np.argsort(self.order)})


def window_at(borders: tuple[float, ...], days: np.ndarray) -> np.ndarray:
    """The window that serves each time. The last takes those that are missing."""
    return np.searchsorted(borders, days)
