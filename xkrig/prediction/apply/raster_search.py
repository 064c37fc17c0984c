"""The cells of a large raster that some targets use, found by reading outwards until each has its neighbours."""

import dataclasses
import functools

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.tile_cache import TileCache
from xkrig.geometry.lattices import BoundingSpheres
from xkrig.kernels.search import list_neighbors
from xkrig.prediction.solvers.neighborhoods import Ellipse, Neighborhood, make_search

_BATCH = 2**20  # The number of cells that are searched at a time.
_GROWTH = 4  # The factor by which the radius grows for targets that have not found enough cells.


@dataclasses.dataclass(frozen=True)
class RasterSearch:
    """Finds one neighbourhood among the cells of one slice: all of them, or one thinned `layer` of the tile cache."""

    tiles: TileCache
    slice_index: int
    layer: int
    ellipse: Ellipse
    neighbors: Neighborhood

    def cells(self, points: np.ndarray) -> np.ndarray:
        """The sorted flat indices of all cells that the targets at these points (axis, target) use."""
        spheres, stride = self._scale_spheres(self.tiles.raster.tile_spheres), self.tiles.strides[self.layer]
        radius = (
            1.5 * self.neighbors.max_samples**0.5 * stride * self.tiles.raster.lattice.cell_diagonal * self._max_stretch
        )
        rounds, limit = [np.empty(0, np.int64)], self.neighbors.radius or np.inf
        while points.size:
            scaled_points = self.ellipse.scale_points(points)
            middle = (scaled_points.min(axis=1, keepdims=True) + scaled_points.max(axis=1, keepdims=True)) / 2
            spread, tile_distances = _lengths(scaled_points - middle).max(), _lengths(spheres.centers - middle)
            is_last_round = not 0 < radius < min(limit, (tile_distances + spheres.radii).max() + spread)
            radius = limit if is_last_round else radius
            near = (tile_distances - spheres.radii <= radius + spread) & ~self.tiles.known_empty[
                self.layer, self.slice_index
            ]
            cells, complete = self._search_within(radius, points, scaled_points, spheres, np.flatnonzero(near))
            rounds.append(cells)
            points, radius = points[:, ~(complete | is_last_round)], _GROWTH * radius
        return sorted_union(rounds)

    @functools.cached_property
    def _max_stretch(self) -> float:
        return 1.0 if self.ellipse.stretch is None else float(np.linalg.norm(self.ellipse.stretch, 2))

    def _scale_spheres(self, spheres: BoundingSpheres) -> BoundingSpheres:
        """Spheres that hold the given ones once those are scaled by the search ellipse."""
        return BoundingSpheres(
            self.ellipse.scale_points(spheres.centers), spheres.radii * self._max_stretch * (1 + 1e-6)
        )

    def _search_within(
        self, radius: float, points: np.ndarray, scaled_points: np.ndarray, spheres: BoundingSpheres, near: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Read the `near` tiles, nearest first, and search them within a radius.

        Returns the cells that are used, and a mask of the targets that found all their neighbours.
        """
        tree = KDTree(scaled_points.T, leafsize=64, balanced_tree=False, compact_nodes=False)
        tile_distances = tree.query(spheres.centers[:, near].T)[0] - spheres.radii[near]
        pool, reach = [np.empty(0, np.int64)], None
        for tile in near[np.argsort(tile_distances)][np.sort(tile_distances) <= radius].tolist():
            if self.tiles.known_empty[self.layer, self.slice_index, tile]:
                continue
            if (
                reach is not None
                and (_lengths(scaled_points - spheres.centers[:, [tile]]) - spheres.radii[tile] > reach).all()
            ):
                continue
            near_patches = None
            if self.tiles.strides[self.layer] == 1:
                patches = self._scale_spheres(self.tiles.patch_spheres(tile))
                farthest = radius if reach is None else reach.max()
                bound = farthest + patches.radii.max()
                near_patches = tree.query(patches.centers.T, distance_upper_bound=bound)[0] - patches.radii <= farthest
                if not near_patches.any():
                    continue
            pool.append(self.tiles.usable_cells(tile, self.layer, self.slice_index, near_patches))
            if sum(cells_of_tile.size for cells_of_tile in pool[1:]) >= _BATCH:
                cells, neighbors, cell_points = self._keep_nearest(np.concatenate(pool), radius, points, scaled_points)
                squares = sum(
                    (of_cells[neighbors] - of_targets[:, None]) ** 2
                    for of_cells, of_targets in zip(cell_points, scaled_points, strict=True)
                )
                pool, reach = [cells], np.where(neighbors.min(axis=1) < 0, radius, np.sqrt(np.max(squares, axis=1)))
        cells, neighbors, _ = self._keep_nearest(np.concatenate(pool), radius, points, scaled_points)
        return cells, neighbors.min(axis=1) >= 0

    def _keep_nearest(
        self, cells: np.ndarray, radius: float, points: np.ndarray, scaled_points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Search among candidate `cells`.

        Returns those that some target uses; each target's neighbours, with -1 where it lacks one; and the scaled points
        that those lists index.
        """
        if not cells.size:
            return cells, np.full((points.shape[1], 1), -1), points[:, :0]
        lattice, cells = self.tiles.raster.lattice, np.sort(cells)  # Ties go to the earlier cell.
        sites = lattice.sites(cells)
        # Cells at one place are averaged later, and so count once.
        labels = (
            sites.duplicate_labels if any(mask.any() for mask in lattice.duplicate_masks) else np.arange(cells.size)
        )
        first = np.flatnonzero(labels == np.arange(cells.size))
        cell_points = self.ellipse.scale_points(sites.points if first.size == cells.size else sites.points[:, first])
        neighbors = dataclasses.replace(self.neighbors, radius=None if np.isinf(radius) else radius)
        search = make_search(neighbors, cell_points, np.zeros(first.size, np.int64), first)
        lists = list_neighbors(
            search, scaled_points, self.ellipse.sector_axes(points, search), np.empty((0, 2), np.int64)
        )
        used = np.zeros(first.size + 1, bool)  # The last one takes the free places.
        used[lists] = True
        kept = np.zeros(cells.size, bool)
        kept[first] = used[:-1]
        return cells[kept[labels]], lists, cell_points


def sorted_union(parts: list[np.ndarray]) -> np.ndarray:
    """The sorted union of arrays that are each sorted. `np.unique` would hash them, which takes ten times as long."""
    cells = np.sort(np.concatenate(parts), kind="stable")
    return cells[np.diff(cells, prepend=-1) > 0]


def _lengths(lags: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("in,in->n", lags, lags))
