"""Split a large raster of samples into small tiles, so that a task reads and caches only those near its targets."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.arrays import SampleArrays, check_usable, to_sample_arrays
from xkrig.data.inputs.block_reader import BlockReader, group_by_block, split_evenly
from xkrig.data.inputs.samples import Samples
from xkrig.geometry.lattices import BoundingSpheres, Lattice
from xkrig.geometry.sites import Sites
from xkrig.limits import bytes_held

_TILE_SIDE = 256  # The greatest number of cells along a side of a tile.
_PATCH_SIDE = 16  # The number of cells along a side of a patch, the smallest part of a tile that a search selects.
_MAX_CACHED_VALUES = (
    2**23
)  # The number of values that a task caches, plus an allowance for the block that it last read.


@dataclasses.dataclass(frozen=True)
class TiledRaster:
    """One variable's samples as a raster that has not been read. It is read in blocks, and each block holds tiles."""

    inputs: BlockReader  # the values, their error variances, and the covariates
    dims: tuple[Hashable, ...]  # the dimensions of y and x
    lattice: Lattice
    names: tuple[str, ...]  # the variable's name, for messages
    checked: bool  # whether the call has already warned of unusable values

    def __sizeof__(self) -> int:
        return bytes_held([variable.data for variable in self.inputs.variables])

    @classmethod
    def from_samples(cls, samples: Samples) -> "TiledRaster":
        """Wrap samples that are a map on 1-D axes, without reading them."""
        inputs = BlockReader.from_variables([*samples.values, *samples.noise, *samples.covariates])
        return cls(inputs, samples.layout.dims, samples.lattice, tuple(samples.names), not samples.is_lazy)

    @functools.cached_property
    def block_borders(self) -> list[np.ndarray]:
        """The borders, along y and along x, of the blocks that are read at a time."""
        return [self.inputs.block_borders(dim) for dim in self.dims]

    @functools.cached_property
    def tile_borders(self) -> list[np.ndarray]:
        """The borders of the tiles along y and along x. Each tile lies within one block."""
        return [
            np.unique([edge for ends in itertools.pairwise(axis_borders) for edge in split_evenly(*ends, _TILE_SIDE)])
            for axis_borders in self.block_borders
        ]

    @functools.cached_property
    def tile_spheres(self) -> BoundingSpheres:
        """A bounding sphere for each tile."""
        return self.lattice.bounding_spheres(*self.tile_borders)


class _Tile(NamedTuple):
    """The samples of one tile, in memory."""

    arrays: SampleArrays  # each (variable or covariate, slice or 1, row, column)
    usable: np.ndarray  # a mask (slice, row, column)


class TileCache:
    """The tiles that one task has read from some slices of a raster. Cells and tiles are numbered row by row.

    Args:
        raster: The samples.
        slices: The range to read along each carried dimension.
        strides: The stride of each thinned lattice whose cells can be asked for. The first is 1, for all cells.
        targets: Some target points (axis, target). The tiles nearest to them stay cached the longest.
    """

    def __init__(
        self, raster: TiledRaster, slices: Mapping[Hashable, slice], strides: tuple[int, ...], targets: np.ndarray
    ) -> None:
        self.raster = raster
        self.slices = dict(slices)
        self.strides = strides
        self.target_tree = KDTree(targets.T)
        self.slice_count = math.prod(span.stop - span.start for span in slices.values())  # the number of slices
        self.tiles_per_row = raster.tile_borders[1].size - 1
        # A mask (lattice, slice, tile) of the tiles that were read and found to have no usable cell.
        self.known_empty = np.zeros((len(strides), self.slice_count, raster.tile_spheres.radii.size), bool)
        self.has_same_gaps = True  # whether all the blocks read so far have the same gaps in every slice
        self._cache: dict[int, _Tile] = {}

    def patch_spheres(self, tile: int) -> BoundingSpheres:
        """A bounding sphere for each patch of a tile."""
        return self.raster.lattice.bounding_spheres(
            *(np.r_[span.start : span.stop : _PATCH_SIDE, span.stop] for span in self._tile_box(tile))
        )

    def usable_cells(self, tile: int, layer: int, position: int, patches: np.ndarray | None = None) -> np.ndarray:
        """The flat indices of a tile's usable cells, in the slice at `position`.

        The cells are those of the thinned lattice with the stride `strides[layer]` or, if a mask of `patches` is
        given, all those in the selected patches.
        """
        usable = self._get_tile(tile).usable[position]
        rows, columns = self._tile_box(tile)
        lattice = self.raster.lattice
        if patches is None:
            row_index, column_index = lattice.thinned_cells(self.strides[layer], rows, columns)
            cells = row_index * lattice.x.size + column_index
            return cells[usable[row_index - rows.start, column_index - columns.start]]
        selected = patches.reshape(-(-len(usable) // _PATCH_SIDE), -1).repeat(_PATCH_SIDE, 0).repeat(_PATCH_SIDE, 1)
        row_index, column_index = np.nonzero(usable & selected[: usable.shape[0], : usable.shape[1]])
        return (row_index + rows.start) * lattice.x.size + column_index + columns.start

    def samples_at(self, cells: np.ndarray, slices: slice) -> tuple[Sites, SampleArrays]:
        """The sites and the sample arrays of some usable cells, given by flat index, in a range of the slices."""
        rows, columns = np.divmod(cells, self.raster.lattice.x.size)
        gathered: list[np.ndarray] = []
        for (row, column), in_tile in group_by_block(self.raster.tile_borders, rows, columns):
            tile = row * self.tiles_per_row + column
            arrays = [part[:, slices] if part.shape[1] > 1 else part for part in self._get_tile(tile).arrays]
            gathered = gathered or [np.empty((*part.shape[:2], cells.size)) for part in arrays]
            row_index = rows[in_tile] - self.raster.tile_borders[0][row]
            column_index = columns[in_tile] - self.raster.tile_borders[1][column]
            for output, part in zip(gathered, arrays, strict=True):
                output[..., in_tile] = part[..., row_index, column_index]
        return self.raster.lattice.sites(cells), SampleArrays(*gathered)

    def _tile_box(self, tile: int) -> list[slice]:
        """The rows and the columns of the raster that a tile covers."""
        tile_indices = divmod(tile, self.tiles_per_row)
        return [
            slice(*axis_borders[index : index + 2])
            for axis_borders, index in zip(self.raster.tile_borders, tile_indices, strict=True)
        ]

    def _get_tile(self, tile: int) -> _Tile:
        """Return a tile from the cache, first reading its block if it is not there."""
        if tile not in self._cache:
            block_size = self._read_block(tile)
            self._evict(_MAX_CACHED_VALUES // self.slice_count + block_size // 2, tile)
        return self._cache[tile]

    def _read_block(self, requested: int) -> int:
        """Read the block that holds the `requested` tile, and cache its tiles. Returns the block's number of cells."""
        raster = self.raster
        box = []
        for borders, span in zip(raster.block_borders, self._tile_box(requested), strict=True):
            block = np.searchsorted(borders, span.start, "right")
            box.append(slice(*borders[block - 1 : block + 1]))
        values, noise, *covariates = raster.inputs.read(self.slices | dict(zip(raster.dims, box, strict=True)))
        shape = values.shape[-2:]
        arrays = to_sample_arrays(math.prod(shape), [values], [noise], covariates)
        usable = arrays.complete & raster.lattice.has_coordinates(*box).ravel()
        if not raster.checked:
            check_usable(arrays, usable, raster.names, in_task=True)
        arrays = SampleArrays(*(array.reshape(*array.shape[:2], *shape) for array in arrays))
        usable = usable[0].reshape(-1, *shape)
        self.has_same_gaps = self.has_same_gaps and bool((usable[1:] == usable[0]).all())
        spans = (
            np.searchsorted(axis_borders, [part.start, part.stop])
            for axis_borders, part in zip(raster.tile_borders, box, strict=True)
        )
        for row, column in itertools.product(*(range(*span) for span in spans)):
            tile = row * self.tiles_per_row + column
            rows, columns = self._tile_box(tile)
            tile_rows, tile_columns = _relative_slice(rows, box[0]), _relative_slice(columns, box[1])
            self._record_empty(tile, usable[:, tile_rows, tile_columns])
            if tile == requested or not self.known_empty[0, :, tile].all():
                self._cache.pop(tile, None)
                parts = SampleArrays(*(_detach(part[..., tile_rows, tile_columns]) for part in arrays))
                self._cache[tile] = _Tile(parts, usable[:, tile_rows, tile_columns].copy())
        return math.prod(shape)

    def _record_empty(self, tile: int, usable: np.ndarray) -> None:
        """Record in `known_empty` on which lattices, and in which slices, a tile has no usable cell."""
        rows, columns = self._tile_box(tile)
        self.known_empty[0, :, tile] = ~usable.any(axis=(1, 2))
        for layer, stride in enumerate(self.strides[1:], 1):
            row_index, column_index = self.raster.lattice.thinned_cells(stride, rows, columns)
            self.known_empty[layer, :, tile] = ~usable[:, row_index - rows.start, column_index - columns.start].any(
                axis=1
            )

    def _evict(self, capacity: int, needed: int) -> None:
        """Shrink the cache to `capacity` cells, always keeping the tile `needed`.

        The tiles farthest from the targets go first and, among equally near ones, the oldest.
        """
        tiles = np.array(list(self._cache))[::-1]
        spheres = self.raster.tile_spheres
        distances = np.maximum(self.target_tree.query(spheres.centers[:, tiles].T)[0] - spheres.radii[tiles], 0)
        for tile in tiles[np.argsort(distances, kind="stable")].tolist():
            capacity -= self._cache[tile].usable[0].size
            if capacity < 0 and tile != needed:
                del self._cache[tile]


def _relative_slice(part: slice, whole: slice) -> slice:
    """Express the range `part` relative to the start of the range `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def _detach(part: np.ndarray) -> np.ndarray:
    """Copy a view of a block, so that the block can be freed. A broadcast constant takes no memory, and is kept."""
    return part.copy() if part.strides[-1] else part
