"""Prediction from a large raster: each chunk's task reads the cells that its targets use, and solves from those."""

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
from xkrig.prediction.apply.raster_search import RasterSearch, sorted_union
from xkrig.prediction.read.jobs import Job
from xkrig.prediction.solvers import PlacedTargets
from xkrig.prediction.solvers.groups import SliceGroup
from xkrig.prediction.solvers.method import Method, PointMethod
from xkrig.prediction.solvers.neighborhoods import NEAREST_SAMPLES, Ellipse, Neighborhood, NeighborhoodWithSubsets

# neighbors="auto" thins the raster by each of these strides, and takes so many more cells of each, to reach over gaps.
_STRIDES, _CELLS_PER_STRIDE = (4, 16, 64), 12
_STRIP_SIZE, _RUN = 2**19, 2**16  # The targets that are placed at a time, and how many of them share their solvers.


def reason_for_whole_raster(plan: Plan[Method], samples: Samples) -> str | None:
    """The option that needs all of a raster's cells at once, as a message names it; or None."""
    method = plan.method
    if not isinstance(method, PointMethod) or len(plan.names) > 1:
        return "This method"
    neighbors = method.neighbors if isinstance(method.neighbors, Neighborhood) else Neighborhood()
    reasons = {
        'neighbors="all"': method.neighbors == "all",
        "smooth=True": neighbors.smooth,
        "A search by sectors with no radius": neighbors.sectors > 1 and neighbors.radius is None,
        "local_variance=True": plan.local_variance,
        "refit=True": plan.refit is not None,
        "biased=True with no mean": plan.biased is not None and plan.biased.mean is None,
        "diagnostics=True with covariates": "flag" in plan.fields and bool(samples.covariates),
    }
    return next((name for name, present in reasons.items() if present), None)


def works_by_tiles(plan: Plan[Method], samples: Samples) -> bool:
    """Whether to work tile by tile: from a huge raster, or from a large one in chunks where that changes no number."""
    if not samples.is_raster or samples.site_count <= LARGE_RASTER or reason_for_whole_raster(plan, samples):
        return False
    in_chunks = any(len(samples.values[0].chunksizes.get(dim, ())) > 1 for dim in samples.layout.dims)
    return samples.site_count > HUGE_RASTER or (in_chunks and plan.method.neighbors != "auto" and not plan.certain_at)


@dataclasses.dataclass(frozen=True)
class RasterSlices:
    """A block of a raster's slices, which the tasks that use it read for themselves."""

    plan: Plan[PointMethod]
    slices: dict[Hashable, slice]
    raster: TiledRaster


def lazy_raster_slices(plan: Plan[Any], job: Job) -> xr.Variable:
    """An array on the carried dimensions, each of whose chunks is a `RasterSlices`."""
    raster, carried = TiledRaster.from_samples(job.samples), job.samples.carried_dims
    plan, sizes = dataclasses.replace(plan, certain_at=()), tuple(job.target.chunks[dim] for dim in carried)
    raster_key = f"xkrig-raster-{tokenize(raster)}"
    name = f"xkrig-slices-{tokenize(raster_key, plan, sizes)}"
    tasks: dict[Any, Any] = {raster_key: (literal(raster),)}
    for index, part in zip(np.ndindex(*map(len, sizes)), da.core.slices_from_chunks(sizes), strict=True):
        tasks[(name, *index)] = (
            functools.partial(RasterSlices, plan, dict(zip(carried, part, strict=True))),
            raster_key,
        )
    return xr.Variable(carried, da.Array(tasks, name, sizes, meta=np.empty((0,) * len(sizes), object)))


def evaluate_tile(inputs: ChunkInputs, block: RasterSlices, *arrays: np.ndarray) -> np.ndarray:
    """Like `evaluate_chunk`, but it reads the raster itself, and makes solvers for each run of its targets."""
    coordinates = np.broadcast_arrays(*arrays[: inputs.space.axes])
    some_targets = [axis[tuple(slice(None, None, size // 64 + 1) for size in axis.shape)] for axis in coordinates]
    chunk = _ChunkFromRaster(block, np.nan_to_num(block.plan.method.place(inputs.space, some_targets, ()).centers))
    shape = tuple(span.stop - span.start for span in block.slices.values())
    return evaluate_in_strips(inputs, block.plan, shape, chunk.fill, arrays, _STRIP_SIZE)


class _ChunkFromRaster:
    """Fills one chunk of a result from the raster's cells near it. `targets` are some of that chunk's points."""

    def __init__(self, block: RasterSlices, targets: np.ndarray) -> None:
        method = block.plan.method
        self.plan, self.method, self.lattice = block.plan, method, block.raster.lattice
        self.ellipse = method.ellipse(self.lattice.outline)
        self.strides = _STRIDES if method.neighbors == "auto" and method.uses_sparse_subsets else ()
        requested = method.neighbors if isinstance(method.neighbors, Neighborhood) else Neighborhood()
        self.neighbors = Neighborhood(NEAREST_SAMPLES) if self.strides else requested
        self.tiles = TileCache(block.raster, block.slices, (1, *self.strides), targets)

    def fill(
        self, targets: PlacedTargets, mask: np.ndarray | None, covariates: list[np.ndarray], out: np.ndarray
    ) -> None:
        """Like `fill_strip`, with solvers that are made from the cells which each run of targets uses."""
        mask = np.ones((1, targets.has_coordinates.size), bool) if mask is None else mask
        wanted = mask & targets.has_coordinates
        for ends in itertools.pairwise([0, *np.flatnonzero(wanted.any(axis=0))[_RUN::_RUN], mask.shape[1]]):
            run = slice(*ends)
            run_targets = targets.take(run)
            for slices, cells in self._cells_by_slices(run_targets.centers, wanted[:, run]):
                run_mask, *drift = (
                    table[slices if len(table) > 1 else slice(None), run] for table in (mask, *covariates)
                )
                fill_strip(self._solvers(cells, slices), run_targets, run_mask, drift, out[:, :, slices, run])

    def _cells_by_slices(self, points: np.ndarray, wanted: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices, with the cells that their targets use. With the same gaps, slices share their weights."""
        if self.tiles.has_same_gaps:
            cells = self._cells_used(0, points[:, wanted.any(axis=0)])
            if self.tiles.has_same_gaps:  # The tiles that the search has just read may have shown other gaps.
                yield slice(0, self.tiles.slice_count), cells
                return
        for slice_index in range(self.tiles.slice_count):
            yield (
                slice(slice_index, slice_index + 1),
                self._cells_used(slice_index, points[:, wanted[slice_index % len(wanted)]]),
            )

    def _cells_used(self, slice_index: int, points: np.ndarray) -> np.ndarray:
        """The cells of one slice that these targets use: their neighbours, and for diagnostics each one's nearest."""
        searches = [(0, self.ellipse, self.neighbors)]
        searches += [(1 + layer, self.ellipse, Neighborhood(_CELLS_PER_STRIDE)) for layer in range(len(self.strides))]
        if "nearest" in self.plan.fields:
            searches.append((0, Ellipse(self.ellipse.space, 0.0, None), Neighborhood(1)))
        return sorted_union([RasterSearch(self.tiles, slice_index, *search).cells(points) for search in searches])

    def _solvers(self, cells: np.ndarray, slices: slice) -> SolverSet:
        """The solvers of some slices, whose samples are just these cells."""
        count = slices.stop - slices.start
        if not cells.size:
            return SolverSet(self.plan, (count,), [SliceGroup.failed(np.arange(count), flags.TOO_FEW_SAMPLES)], [])
        neighbors = self.neighbors
        if self.strides:
            members = np.array([self.lattice.survives_thinning(stride, cells) for stride in self.strides])
            neighbors = NeighborhoodWithSubsets(NEAREST_SAMPLES, members=members, per_subset=_CELLS_PER_STRIDE)
        plan = dataclasses.replace(self.plan, method=dataclasses.replace(self.method, neighbors=neighbors))
        return prepare_solvers(plan, *self.tiles.samples_at(cells, slices), (count,))
