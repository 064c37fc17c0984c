"""Discretise a region into small cells, each with the exact area and centroid of the part that the region covers."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkrig.geometry import units
from xkrig.geometry.longitudes import to_lon_lat, to_unit_vectors
from xkrig.geometry.projections import horizontal_crs
from xkrig.geometry.space import Space

_MAX_CELLS_ACROSS = 2000  # The most cells across one polygon, which bounds the memory for a thin, slanting one.


class RegionCells(NamedTuple):
    """The cells of a regular lattice that a region covers, wholly or in part."""

    centroids: np.ndarray  # (2, cell): x and y of the centroid of the covered part
    areas: np.ndarray  # (cell,): the covered area
    cells: np.ndarray  # (2, cell): the column and the row

    def coarsen(self, factor: int, geographic: bool) -> "RegionCells":
        """Return the same region on a lattice that is `factor` times as coarse."""
        cells = (self.cells - self.cells.min(axis=1, keepdims=True)) // factor
        _, first, coarse_cell = np.unique(
            cells[1] * (cells[0].max() + 1) + cells[0], return_index=True, return_inverse=True
        )
        areas = np.bincount(coarse_cell, self.areas)
        coordinates = to_unit_vectors(self.centroids) if geographic else self.centroids
        means = np.array([np.bincount(coarse_cell, coordinate * self.areas) for coordinate in coordinates]) / areas
        return RegionCells(to_lon_lat(means, self.centroids[0, first]) if geographic else means, areas, cells[:, first])

    def centroid(self, geographic: bool) -> np.ndarray:
        """Return the region's centroid as x and y."""
        planar = np.average(self.centroids, 1, self.areas)
        return to_lon_lat(to_unit_vectors(self.centroids) @ self.areas, planar[0]) if geographic else planar


def cover_polygons(parts: Sequence[Sequence[np.ndarray]], count: int, geographic: bool) -> RegionCells:
    """Cover polygons with about `count` cells. Areas are in the units of x times y.

    Each of `parts` is a closed outer ring (2, vertex), followed by its holes.
    """
    boxes = np.array([[rings[0].min(axis=1), rings[0].max(axis=1)] for rings in parts])
    origin, widths = boxes[:, 0].min(axis=0), np.ptp(boxes.reshape(-1, 2), axis=0)
    axis_scales = np.array([max(np.cos(np.radians(origin[1] + widths[1] / 2)), 0.1) if geographic else 1.0, 1.0])
    area = (
        sum(abs(_signed_area(rings[0])) - sum(abs(_signed_area(hole)) for hole in rings[1:]) for rings in parts)
        * axis_scales[0]
    )
    longest = (np.ptp(boxes, axis=1) * axis_scales).max()
    side = max(np.sqrt(max(area, 0) / count), longest / min(count, _MAX_CELLS_ACROSS))
    steps = widths / np.ceil(widths * axis_scales / side - 1e-9).clip(1)
    part_covers = [
        _cover_with_unit_cells([(ring - origin[:, None]) / steps[:, None] for ring in rings]) for rings in parts
    ]
    cover = RegionCells(*(np.hstack(arrays) for arrays in zip(*part_covers, strict=True)))
    cover = cover.coarsen(1, False) if len(parts) > 1 and cover.areas.size else cover
    while cover.areas.size > 4 * count:  # Many small islands each take a cell.
        cover = cover.coarsen(2, False)
    return RegionCells(origin[:, None] + cover.centroids * steps[:, None], cover.areas * steps.prod(), cover.cells)


def _signed_area(ring: np.ndarray) -> float:
    """Return the signed area of a closed ring (2, vertex), which is positive if it runs anticlockwise."""
    x, y = ring - ring[:, :1]
    return float((x[1:] + x[:-1]) @ np.diff(y) / 2)


def _cover_with_unit_cells(rings: Sequence[np.ndarray]) -> RegionCells:
    """Cover one polygon with unit cells, by Green's theorem.

    Each piece of an edge adds the area and the moments of what lies to its left in its row of cells.
    """
    oriented = [
        ring if (_signed_area(ring) > 0) == (position == 0) else ring[:, ::-1] for position, ring in enumerate(rings)
    ]
    corner = np.floor(oriented[0].min(axis=1, keepdims=True))
    size = np.ceil(oriented[0].max(axis=1, keepdims=True) - corner).clip(1).astype(int)
    cut = [_cut_at_lines(ring - corner) for ring in oriented]
    start, stop = np.hstack([ring[:, :-1] for ring in cut]), np.hstack([ring[:, 1:] for ring in cut])
    cells = np.floor((start + stop) / 2).clip(0, size - 1).astype(int)
    (u, v), (du, dv) = (start + stop) / 2 - cells, stop - start
    edge_moments = u * dv, (u * u + du * du / 12) * dv / 2, (u * v + du * dv / 12) * dv
    columns, rows = size[:, 0]

    def by_cell(values: Sequence[np.ndarray]) -> np.ndarray:
        sums = [np.bincount(cells[1] * columns + cells[0], row, rows * columns) for row in values]
        return np.reshape(sums, (3, rows, columns))

    full_cells = by_cell((dv, dv / 2, v * dv))
    sums = by_cell(edge_moments) + np.cumsum(full_cells[..., ::-1], axis=2)[..., ::-1] - full_cells
    kept = np.nonzero(sums[0] > max(1e-9 * sums[0].max(), 1e-13))
    areas, *moments = sums[:, kept[0], kept[1]]
    cells = np.array(kept[::-1]) + corner.astype(int)
    return RegionCells(cells + (np.array(moments) / areas).clip(0, 1), areas, cells)


def _cut_at_lines(ring: np.ndarray) -> np.ndarray:
    """Return the ring with a further vertex wherever it crosses a whole-number x or y."""
    vertices = np.arange(ring.shape[1])
    positions = [vertices.astype(float)]
    for coordinate in ring:
        floors = np.floor(coordinate)
        counts = np.abs(np.diff(floors)).astype(int)
        edges = np.repeat(vertices[:-1], counts)
        lines = (
            np.minimum(floors[:-1], floors[1:])[edges] + 1 + np.arange(edges.size) - (counts.cumsum() - counts)[edges]
        )
        positions.append(edges + (lines - coordinate[edges]) / np.diff(coordinate)[edges])
    ordered = np.sort(np.concatenate(positions))
    return np.array([np.interp(ordered, vertices, coordinate) for coordinate in ring])


def area_scales(source: Space, locations: np.ndarray, space: Space) -> np.ndarray:
    """Return the area in `space` of a unit square of `source` at each of the locations (2, location)."""
    step = 1e-5 if source.geographic else 1e-7 * max(float(np.abs(locations).max()), 1e-100)
    if not source.geographic and (unit := units.meters_per_unit(source.axis_unit)):
        step = max(step, 0.1 / unit) if source.crs is not None else step
    x, y = locations
    here, east, north = (
        space.points(*xy, source=source) for xy in ((x, y), (x + step, y), (x, y - np.copysign(step, y)))
    )
    return np.linalg.norm(np.cross(east - here, north - here, axis=0), axis=0) / step**2


def area_space(space: Space) -> Space:
    """Return the space in which true areas are measured: a projection's ellipsoid, or else the space itself."""
    globe = None if space.geographic or space.crs is None else horizontal_crs(space.crs).geodetic_crs
    return space if globe is None else dataclasses.replace(space, crs=globe, geographic=True, axis_unit=None)
