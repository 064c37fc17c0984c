"""The stretches of time that a long record is kriged in. They follow from its times and the model, never its chunks."""

import dataclasses
import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkrig.data.inputs.samples import Samples
from xkrig.prediction.solvers.neighborhoods import Neighborhood

# A halo has as many steps as the model reaches, within these bounds; and places that move have this many samples.
_STEPS, _MOVING_SAMPLES = (32, 256), 2**17
# Unless it would then hold more than so many values, as one of rasters would. It keeps a few steps even so.
_MOST_VALUES, _FEWEST_STEPS = 2**20, 3
_CORE = 2  # blocks


@dataclasses.dataclass(frozen=True)
class Windows:
    """The samples in order of time, in blocks. A window serves the times of two, and has one more on each side."""

    dim: Hashable | None = None  # along which they are cut; None for one window of all
    order: np.ndarray | None = None  # None if they are in order
    blocks: tuple[int, ...] = (1,)
    borders: tuple[float, ...] = ()  # the days at which one window takes over from the last

    @classmethod
    def of(cls, samples: Samples, duration: float, neighbors: str | Neighborhood) -> "Windows":
        """Those for a model that reaches over `duration` days."""
        days = samples.coordinates[-1].squeeze()
        if days.ndim != 1:
            return cls()
        (dim,), order = days.dims, np.argsort(days.values, kind="stable")
        times = days.values[order]
        firsts = np.flatnonzero(np.append(True, np.diff(times) > 0))
        step = (times[firsts[-1]] - times[0]) / max(firsts.size - 1, 1)
        each, (least, most) = samples.site_count / firsts.size, _STEPS
        if dim not in samples.layout.time_dims:
            least, most = max(least, math.ceil(_MOVING_SAMPLES / each)), firsts.size
        halo = max(min(duration / step if step > 0 else 0, most), least, getattr(neighbors, "max_samples", 0))
        halo = max(int(min(halo, _MOST_VALUES / each)), _FEWEST_STEPS)
        cuts = firsts[:1] if neighbors == "all" or firsts.size <= (_CORE + 2) * halo else firsts[::halo]
        borders = (times[cuts[_CORE::_CORE] - 1] + times[cuts[_CORE::_CORE]]) / 2
        blocks = tuple(np.diff(cuts, append=times.size).tolist())
        return cls(dim, None if (np.diff(order) == 1).all() else order, blocks, tuple(borders.tolist()))

    def __len__(self) -> int:
        return len(self.borders) + 1

    @property
    def cores(self) -> tuple[int, ...]:
        """How many entries along `dim` each window serves."""
        return tuple(sum(self.blocks[first : first + _CORE]) for first in range(0, len(self.blocks), _CORE))

    def blocks_of(self, window: int) -> range:
        """The blocks that a window reads."""
        return range(max(_CORE * window - 1, 0), min(_CORE * (window + 1) + 1, len(self.blocks)))

    def core_of(self, window: int) -> slice:
        """The entries that it serves, among those that it reads."""
        halo = self.blocks[_CORE * window - 1] if window else 0
        return slice(halo, halo + sum(self.blocks[_CORE * window : _CORE * (window + 1)]))

    def cuts(self, variable: xr.Variable) -> bool:
        """Whether an input varies along `dim`."""
        return variable.sizes.get(self.dim, 1) > 1

    def sorted(self, variable: xr.Variable) -> xr.Variable:
        """An input in order of time."""
        return variable.isel({self.dim: self.order}) if self.order is not None and self.cuts(variable) else variable

    def unsorted(self, variable: xr.Variable) -> xr.Variable:
        """A field in the samples' own order again."""
        return variable if self.order is None else variable.isel({self.dim: np.argsort(self.order)})


def window_at(borders: tuple[float, ...], days: np.ndarray) -> np.ndarray:
    """The window that serves each time. The last takes those that are missing."""
    return np.searchsorted(borders, days)
