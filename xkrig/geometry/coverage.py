"""A region as small cells, each with the exact area and centroid of its part."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkrig.geometry import units
from xkrig.geometry.longitudes import as_degrees, as_vectors
from xkrig.geometry.projections import horizontal
from xkrig.geometry.space import Space

_MOST_ACROSS = 2000  # Cells along one part, which bounds the memory that a thin, slanting one takes.


class Cover(NamedTuple):
    """Points that stand for the cells of a lattice."""

    places: np.ndarray  # (2, cell): x and y
    areas: np.ndarray
    cells: np.ndarray  # (2, cell): the column and the row

    def merged(self, factor: int, geographic: bool) -> "Cover":
        """The same on a lattice that is `factor` times as coarse."""
        cells = (self.cells - self.cells.min(axis=1, keepdims=True)) // factor
        _, first, owners = np.unique(cells[1] * (cells[0].max() + 1) + cells[0], return_index=True, return_inverse=True)
        areas = np.bincount(owners, self.areas)
        rows = as_vectors(self.places) if geographic else self.places
        means = np.array([np.bincount(owners, row * self.areas) for row in rows]) / areas
        return Cover(as_degrees(means, self.places[0, first]) if geographic else means, areas, cells[:, first])

    def centre(self, geographic: bool) -> np.ndarray:
        """The centroid."""
        plain = np.average(self.places, 1, self.areas)
        return as_degrees(as_vectors(self.places) @ self.areas, plain[0]) if geographic else plain


def covered(parts: Sequence[Sequence[np.ndarray]], count: int, geographic: bool) -> Cover:
    """About `count` cells over polygons, each a closed outer ring (2, vertex) and its holes. Areas are in x and y."""
    boxes = np.array([[rings[0].min(axis=1), rings[0].max(axis=1)] for rings in parts])
    origin, widths = boxes[:, 0].min(axis=0), np.ptp(boxes.reshape(-1, 2), axis=0)
    stretch = np.array([max(np.cos(np.radians(origin[1] + widths[1] / 2)), 0.1) if geographic else 1.0, 1.0])
    area = sum(abs(_area(rings[0])) - sum(abs(_area(hole)) for hole in rings[1:]) for rings in parts) * stretch[0]
    longest = (np.ptp(boxes, axis=1) * stretch).max()
    side = max(np.sqrt(max(area, 0) / count), longest / min(count, _MOST_ACROSS))
    steps = widths / np.ceil(widths * stretch / side - 1e-9).clip(1)
    each = [_in_unit_cells([(ring - origin[:, None]) / steps[:, None] for ring in rings]) for rings in parts]
    cover = Cover(*(np.hstack(own) for own in zip(*each, strict=True)))
    cover = cover.merged(1, False) if len(parts) > 1 and cover.areas.size else cover
    while cover.areas.size > 4 * count:  # Many islands
        cover = cover.merged(2, False)
    return Cover(origin[:, None] + cover.places * steps[:, None], cover.areas * steps.prod(), cover.cells)


def _area(ring: np.ndarray) -> float:
    x, y = ring - ring[:, :1]
    return float((x[1:] + x[:-1]) @ np.diff(y) / 2)


def _in_unit_cells(rings: Sequence[np.ndarray]) -> Cover:
    """By Green's theorem: a piece of an edge adds what lies between it and the left side, in its row of cells."""
    turned = [ring if (_area(ring) > 0) == (position == 0) else ring[:, ::-1] for position, ring in enumerate(rings)]
    first = np.floor(turned[0].min(axis=1, keepdims=True))
    size = np.ceil(turned[0].max(axis=1, keepdims=True) - first).clip(1).astype(int)
    cut = [_cut_at_lines(ring - first) for ring in turned]
    start, stop = np.hstack([own[:, :-1] for own in cut]), np.hstack([own[:, 1:] for own in cut])
    cells = np.floor((start + stop) / 2).clip(0, size - 1).astype(int)
    (u, v), (du, dv) = (start + stop) / 2 - cells, stop - start
    own = u * dv, (u * u + du * du / 12) * dv / 2, (u * v + du * dv / 12) * dv
    columns, rows = size[:, 0]

    def by_cell(values: Sequence[np.ndarray]) -> np.ndarray:
        sums = [np.bincount(cells[1] * columns + cells[0], row, rows * columns) for row in values]
        return np.reshape(sums, (3, rows, columns))

    whole = by_cell((dv, dv / 2, v * dv))
    sums = by_cell(own) + np.cumsum(whole[..., ::-1], axis=2)[..., ::-1] - whole
    kept = np.nonzero(sums[0] > max(1e-9 * sums[0].max(), 1e-13))
    areas, *moments = sums[:, kept[0], kept[1]]
    cells = np.array(kept[::-1]) + first.astype(int)
    return Cover(cells + (np.array(moments) / areas).clip(0, 1), areas, cells)


def _cut_at_lines(ring: np.ndarray) -> np.ndarray:
    """The ring with a vertex wherever it crosses a whole x or y."""
    vertices = np.arange(ring.shape[1])
    shares = [vertices.astype(float)]
    for along in ring:
        whole = np.floor(along)
        counts = np.abs(np.diff(whole)).astype(int)
        edges = np.repeat(vertices[:-1], counts)
        lines = np.minimum(whole[:-1], whole[1:])[edges] + 1 + np.arange(edges.size) - (counts.cumsum() - counts)[edges]
        shares.append(edges + (lines - along[edges]) / np.diff(along)[edges])
    ordered = np.sort(np.concatenate(shares))
    return np.array([np.interp(ordered, vertices, along) for along in ring])


def area_scales(source: Space, places: np.ndarray, space: Space) -> np.ndarray:
    """The area in `space` of a unit square of `source` at each place (2, place)."""
    step = 1e-5 if source.geographic else 1e-7 * max(float(np.abs(places).max()), 1e-100)
    if not source.geographic and (unit := units.metres(source.axis_unit)):
        step = max(step, 0.1 / unit) if source.crs is not None else step
    x, y = places
    here, east, north = (
        space.points(*own, source=source) for own in ((x, y), (x + step, y), (x, y - np.copysign(step, y)))
    )
    return np.linalg.norm(np.cross(east - here, north - here, axis=0), axis=0) / step**2


def surface_of(space: Space) -> Space:
    """Where true areas are measured: the ellipsoid of a projection, and otherwise the space itself."""
    globe = None if space.geographic or space.crs is None else horizontal(space.crs).geodetic_crs
    return space if globe is None else dataclasses.replace(space, crs=globe, geographic=True, axis_unit=None)
