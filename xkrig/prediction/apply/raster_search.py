"""The cells of a large raster that some targets use, found by reading outwards until each has its neighbours."""

import dataclasses
import functools

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.tile_cache import TileCache
from xkrig.geometry.lattices import BoundingSpheres
from xkrig.kernels.search import list_neighbors
from xkrig.prediction.solvers.neighborhoods import Ellipse, Neighborhood, make_search

_BATCH = 2**20  # cells that are searched at a time
_GROWTH = 4  # of the radius, for targets that have not found enough


@dataclasses.dataclass(frozen=True)
class RasterSearch:
    """One neighbourhood among the cells of one slice, on one of the lattices of the sheets."""

    sheets: TileCache
    position: int
    layer: int
    ellipse: Ellipse
    neighbors: Neighborhood

    def cells(self, points: np.ndarray) -> np.ndarray:
        """All that targets at these points (row, target) use, in order."""
        balls, stride = self._stretched(self.sheets.raster.tile_spheres), self.sheets.strides[self.layer]
        radius = (
            1.5 * self.neighbors.max_samples**0.5 * stride * self.sheets.raster.lattice.cell_diagonal * self._stretch
        )
        found, limit = [np.empty(0, np.int64)], self.neighbors.radius or np.inf
        while points.size:
            places = self.ellipse.places(points)
            middle = (places.min(axis=1, keepdims=True) + places.max(axis=1, keepdims=True)) / 2
            spread, apart = _lengths(places - middle).max(), _lengths(balls.centers - middle)
            last = not 0 < radius < min(limit, (apart + balls.radii).max() + spread)
            radius = limit if last else radius
            near = (apart - balls.radii <= radius + spread) & ~self.sheets.known_empty[self.layer, self.position]
            cells, full = self._within(radius, points, places, balls, np.flatnonzero(near))
            found.append(cells)
            points, radius = points[:, ~(full | last)], _GROWTH * radius
        return union(found)

    @functools.cached_property
    def _stretch(self) -> float:
        return 1.0 if self.ellipse.stretch is None else float(np.linalg.norm(self.ellipse.stretch, 2))

    def _stretched(self, balls: BoundingSpheres) -> BoundingSpheres:
        return BoundingSpheres(self.ellipse.places(balls.centers), balls.radii * self._stretch * (1 + 1e-6))

    def _within(
        self, radius: float, points: np.ndarray, places: np.ndarray, balls: BoundingSpheres, near: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells that are used within a radius, and the targets for which those are enough."""
        tree = KDTree(places.T, leafsize=64, balanced_tree=False, compact_nodes=False)
        gaps = tree.query(balls.centers[:, near].T)[0] - balls.radii[near]
        pool, reach = [np.empty(0, np.int64)], None
        for sheet in near[np.argsort(gaps)][np.sort(gaps) <= radius].tolist():
            if self.sheets.known_empty[self.layer, self.position, sheet]:
                continue
            if reach is not None and (_lengths(places - balls.centers[:, [sheet]]) - balls.radii[sheet] > reach).all():
                continue
            wanted = None
            if self.sheets.strides[self.layer] == 1:
                patches = self._stretched(self.sheets.patch_spheres(sheet))
                farthest = radius if reach is None else reach.max()
                bound = farthest + patches.radii.max()
                wanted = tree.query(patches.centers.T, distance_upper_bound=bound)[0] - patches.radii <= farthest
                if not wanted.any():
                    continue
            pool.append(self.sheets.usable_cells(sheet, self.layer, self.position, wanted))
            if sum(own.size for own in pool[1:]) >= _BATCH:
                cells, lists, theirs = self._nearest(np.concatenate(pool), radius, points, places)
                squares = sum((own[lists] - row[:, None]) ** 2 for own, row in zip(theirs, places, strict=True))
                pool, reach = [cells], np.where(lists.min(axis=1) < 0, radius, np.sqrt(np.max(squares, axis=1)))
        cells, lists, _ = self._nearest(np.concatenate(pool), radius, points, places)
        return cells, lists.min(axis=1) >= 0

    def _nearest(
        self, cells: np.ndarray, radius: float, points: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of `cells` that are used; each target's list, with -1 for a free place; and the places it numbers."""
        if not cells.size:
            return cells, np.full((points.shape[1], 1), -1), points[:, :0]
        lattice, cells = self.sheets.raster.lattice, np.sort(cells)  # Ties go to the earlier cell.
        sites = lattice.sites(cells)
        # Cells at one place are averaged later, and so count once.
        labels = sites.duplicate_labels if any(own.any() for own in lattice.duplicate_masks) else np.arange(cells.size)
        first = np.flatnonzero(labels == np.arange(cells.size))
        theirs = self.ellipse.places(sites.points if first.size == cells.size else sites.points[:, first])
        neighbors = dataclasses.replace(self.neighbors, radius=None if np.isinf(radius) else radius)
        search = make_search(neighbors, theirs, np.zeros(first.size, np.int64), first)
        lists = list_neighbors(search, places, self.ellipse.axes(points, search), np.empty((0, 2), np.int64))
        used = np.zeros(first.size + 1, bool)  # The last one takes the free places.
        used[lists] = True
        kept = np.zeros(cells.size, bool)
        kept[first] = used[:-1]
        return cells[kept[labels]], lists, theirs


def union(parts: list[np.ndarray]) -> np.ndarray:
    """Of runs of cells that are each in order. `np.unique` would hash them, which takes ten times as long."""
    cells = np.sort(np.concatenate(parts), kind="stable")
    return cells[np.diff(cells, prepend=-1) > 0]


def _lengths(lags: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("in,in->n", lags, lags))
