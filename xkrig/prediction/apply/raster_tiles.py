"""Stages 4 and 5 from a large raster: each chunk reads the cells that its targets use, and solves from those alone."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.core import literal

from xkrig.data.inputs.samples import HUGE_RASTER, LARGE_RASTER, Samples
from xkrig.data.inputs.tile_cache import TileCache, TiledRaster
from xkrig.kernels import flags
from xkrig.prediction.apply.evaluate import ChunkInputs, evaluate_in_strips, fill_strip
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.apply.prepare import SolverSet, prepare_solvers
from xkrig.prediction.apply.raster_search import RasterSearch, union
from xkrig.prediction.read.jobs import Job
from xkrig.prediction.solvers import Placed
from xkrig.prediction.solvers.groups import SliceGroup
from xkrig.prediction.solvers.method import Method, PointMethod
from xkrig.prediction.solvers.neighborhoods import NEAREST, Ellipse, Layered, Neighborhood

# "auto" takes so many more cells from a lattice of each stride, which reach across a gap.
_STRIDES, _FROM_EACH = (4, 16, 64), 12
_STRIP, _RUN = 2**19, 2**16  # Targets that are placed at a time, and those of them that are solved at a time.


def obstacle(plan: Plan[Method], samples: Samples) -> str | None:
    """What, if anything, needs all of a raster's samples at once."""
    method = plan.method
    if not isinstance(method, PointMethod) or len(plan.names) > 1:
        return "This method"
    neighbors = method.neighbors if isinstance(method.neighbors, Neighborhood) else Neighborhood()
    found = {
        'neighbors="all"': method.neighbors == "all",
        "smooth=True": neighbors.smooth,
        "A search by sectors with no radius": neighbors.sectors > 1 and neighbors.radius is None,
        "local_variance=True": plan.local_variance,
        "refit=True": plan.refit is not None,
        "biased=True with no mean": plan.biased is not None and plan.biased.mean is None,
        "diagnostics=True with covariates": "flag" in plan.fields and bool(samples.covariates),
    }
    return next((name for name, present in found.items() if present), None)


def by_tiles(plan: Plan[Method], samples: Samples) -> bool:
    """Whether to work tile by tile: from a huge raster, or from a large one in chunks where that changes no number."""
    if not samples.is_raster or samples.site_count <= LARGE_RASTER or obstacle(plan, samples):
        return False
    cut = any(len(samples.values[0].chunksizes.get(dim, ())) > 1 for dim in samples.layout.dims)
    return samples.site_count > HUGE_RASTER or (cut and plan.method.neighbors != "auto" and not plan.certain_at)


@dataclasses.dataclass(frozen=True)
class RasterSlices:
    """A block of slices of a raster, unread."""

    plan: Plan[PointMethod]
    slices: dict[Hashable, slice]
    raster: TiledRaster


def lazy_slices(plan: Plan[Any], job: Job) -> xr.Variable:
    """An array on the carried dimensions, each of whose chunks is a `RasterSlices`."""
    raster, carried = TiledRaster.from_samples(job.samples), job.samples.carried_dims
    plan, sizes = dataclasses.replace(plan, certain_at=()), tuple(job.target.chunks[dim] for dim in carried)
    whole = f"xkrig-raster-{tokenize(raster)}"
    name = f"xkrig-slices-{tokenize(whole, plan, sizes)}"
    tasks: dict[Any, Any] = {whole: (literal(raster),)}
    for index, part in zip(np.ndindex(*map(len, sizes)), da.core.slices_from_chunks(sizes), strict=True):
        tasks[(name, *index)] = (functools.partial(RasterSlices, plan, dict(zip(carried, part, strict=True))), whole)
    return xr.Variable(carried, da.Array(tasks, name, sizes, meta=np.empty((0,) * len(sizes), object)))


def evaluate_tile(inputs: ChunkInputs, block: RasterSlices, *arrays: np.ndarray) -> np.ndarray:
    """`evaluate`, with solvers that are made for each run of targets."""
    coordinates = np.broadcast_arrays(*arrays[: inputs.space.axes])
    few = [own[tuple(slice(None, None, size // 64 + 1) for size in own.shape)] for own in coordinates]
    tile = _Tile(block, np.nan_to_num(block.plan.method.place(inputs.space, few, ()).centres))
    shape = tuple(own.stop - own.start for own in block.slices.values())
    return evaluate_in_strips(inputs, block.plan, shape, tile.fill, arrays, _STRIP)


class _Tile:
    def __init__(self, block: RasterSlices, targets: np.ndarray) -> None:
        method = block.plan.method
        self.plan, self.method, self.lattice = block.plan, method, block.raster.lattice
        self.ellipse = method.ellipse(self.lattice.outline)
        self.strides = _STRIDES if method.neighbors == "auto" and method.uses_sparse_subsets else ()
        given = method.neighbors if isinstance(method.neighbors, Neighborhood) else Neighborhood()
        self.neighbors = Neighborhood(NEAREST) if self.strides else given
        self.sheets = TileCache(block.raster, block.slices, (1, *self.strides), targets)

    def fill(self, targets: Placed, mask: np.ndarray | None, covariates: list[np.ndarray], out: np.ndarray) -> None:
        mask = np.ones((1, targets.known.size), bool) if mask is None else mask
        wanted = mask & targets.known
        for ends in itertools.pairwise([0, *np.flatnonzero(wanted.any(axis=0))[_RUN::_RUN], mask.shape[1]]):
            run = slice(*ends)
            own = targets.take(run)
            for slices, cells in self._selections(own.centres, wanted[:, run]):
                asked, *drift = (table[slices if len(table) > 1 else slice(None), run] for table in (mask, *covariates))
                fill_strip(self._solvers(cells, slices), own, asked, drift, out[:, :, slices, run])

    def _selections(self, points: np.ndarray, wanted: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices, and the cells that their targets use. With the same gaps they share those, and so their weights."""
        if self.sheets.has_same_gaps:
            cells = self._cells(0, points[:, wanted.any(axis=0)])
            if self.sheets.has_same_gaps:
                yield slice(0, self.sheets.slice_count), cells
                return
        for position in range(self.sheets.slice_count):
            yield slice(position, position + 1), self._cells(position, points[:, wanted[position % len(wanted)]])

    def _cells(self, position: int, points: np.ndarray) -> np.ndarray:
        wants = [(0, self.ellipse, self.neighbors)]
        wants += [(1 + layer, self.ellipse, Neighborhood(_FROM_EACH)) for layer in range(len(self.strides))]
        if "nearest" in self.plan.fields:
            wants.append((0, Ellipse(self.ellipse.space, 0.0, None), Neighborhood(1)))
        return union([RasterSearch(self.sheets, position, *want).cells(points) for want in wants])

    def _solvers(self, cells: np.ndarray, slices: slice) -> SolverSet:
        count = slices.stop - slices.start
        if not cells.size:
            return SolverSet(self.plan, (count,), [SliceGroup.failed(np.arange(count), flags.TOO_FEW_SAMPLES)], [])
        neighbors = self.neighbors
        if self.strides:
            members = np.array([self.lattice.survives_thinning(stride, cells) for stride in self.strides])
            neighbors = Layered(NEAREST, members=members, from_each=_FROM_EACH)
        plan = dataclasses.replace(self.plan, method=dataclasses.replace(self.method, neighbors=neighbors))
        return prepare_solvers(plan, *self.sheets.samples_at(cells, slices), (count,))
