"""Regions that are given as polygons."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.inputs.locating import locate
from xkrig.data.inputs.space_matching import ThinnedXY
from xkrig.errors import KrigError, optional_import, warn
from xkrig.geometry.coverage import RegionCells, cover_polygons

if TYPE_CHECKING:
    from shapely import Geometry

_ACCEPTED_TYPES = "a GeoDataFrame or GeoSeries, shapely polygons, or a DataArray of whole-number labels"
_MAX_EDGE_DEGREES = 270  # An edge that spans more degrees of longitude is taken to go the short way round the globe.


@dataclasses.dataclass(frozen=True)
class Polygons:
    """Regions as labelled shapely geometries."""

    index: pd.Index  # the regions' labels
    shapes: np.ndarray  # a geometry, or None, for each region
    crs: object
    columns: Mapping[Hashable, np.ndarray]  # the numeric columns of the table that the polygons came from
    geographic: bool = False  # whether the shapes are in degrees, and unwrapped at the antimeridian

    @classmethod
    def read(cls, regions: object) -> "Polygons":
        """Read polygons from a GeoDataFrame, a series, a dict, a list or a single geometry."""
        with optional_import("Polygons need shapely", "geo"):
            import shapely
        columns = {}
        if isinstance(regions, pd.DataFrame):
            columns = {
                name: column.to_numpy(float, na_value=np.nan)
                for name, column in regions.select_dtypes("number").items()
            }
            regions = regions.get(getattr(regions, "active_geometry_name", "geometry"))
        crs = getattr(regions, "crs", None)
        if isinstance(regions, shapely.Geometry):
            regions = [regions]
        if isinstance(regions, str | bytes) or not (
            isinstance(regions, Mapping | Sequence) or getattr(regions, "ndim", 0) == 1
        ):
            raise KrigError(
                f"regions must be {_ACCEPTED_TYPES}, not {regions!r:.60}. Read a file with geopandas.read_file."
            )
        series = regions if isinstance(regions, pd.Series) else pd.Series(regions, dtype=object)
        shapes = series.to_numpy(object, na_value=None)
        if not shapes.size:
            raise KrigError("There are no regions. Check the selection that made them.")
        if not (is_geometry := shapely.is_valid_input(shapes)).all():
            raise KrigError(f"regions must be {_ACCEPTED_TYPES}, but one is {shapes[~is_geometry][0]!r:.60}.")
        if isinstance(series.index, pd.MultiIndex):
            raise KrigError("The regions have an index of several levels. Give them one, as with .reset_index().")
        return cls(series.index, shapes, crs, columns)

    def places(self) -> xr.Dataset:
        """The centre of each polygon's bounding box, as a Dataset of points in the polygons' CRS."""
        import shapely

        x, y = (
            np.nan_to_num(shapely.bounds(self.shapes), nan=np.nan, posinf=np.nan, neginf=np.nan)
            .reshape(-1, 2, 2)
            .mean(axis=1)
            .T
        )
        centers = xr.Dataset(coords={"x": ("region", x), "y": ("region", y)})
        return locate(centers, x="x", y="y", crs=self.crs)  # type: ignore[arg-type]

    def rescale(self, scales: tuple[float, ...]) -> "Polygons":
        """Multiply x and y by `scales`, to convert the polygons to their space's unit, as from grads to degrees."""
        import shapely

        if scales == (1, 1):
            return self
        return dataclasses.replace(self, shapes=shapely.transform(self.shapes, lambda xy: xy * scales))

    def unwrap_on_globe(self, samples: ThinnedXY) -> "Polygons":
        """Treat the polygons as longitude and latitude, and unwrap those that jump at the antimeridian.

        `samples` are some samples' x and y. They are used to warn where a wide polygon seems meant the other way round.
        """
        import shapely

        shapes = self.shapes.copy()
        doubtful = []
        west, south, east, north = shapely.bounds(shapes).T
        if (beyond_pole := (south < -90.001) | (north > 90.001)).any():
            raise KrigError(
                f"The regions {format_labels(self.index[beyond_pole])} reach beyond a pole, so their y is no latitude. "
                "Check their CRS, and that longitude comes first."
            )
        for position in np.flatnonzero(east - west > _MAX_EDGE_DEGREES):
            original = shapes[position]
            if (parts := _polygon_parts(original)) and any(
                _longitude_jumps(ring).any() for part in parts for ring in _rings(part)
            ):
                unwrapped = [_unwrap_longitudes(part) for part in parts]
                shapes[position] = shapely.union_all(unwrapped) if shapely.is_valid(unwrapped).all() else None
                if (
                    samples is not None
                    and original.is_valid
                    and _count_inside(original, samples) > _count_inside(shapes[position], samples)
                ):
                    doubtful.append(position)
        if samples is not None:
            self._warn_wide_edges(samples, np.flatnonzero((east - west > 180) & (east - west <= _MAX_EDGE_DEGREES)))
        if doubtful:
            warn(
                f"The regions {format_labels(self.index[doubtful])} have an edge of over {_MAX_EDGE_DEGREES} "
                "degrees, which is taken to cross the seam of the longitudes, as from 170 to -170. "
                "If that is meant, write it as 170 to 190. If not, add vertices with .segmentize(90)."
            )
        return dataclasses.replace(self, shapes=shapes, geographic=True)

    def _warn_wide_edges(self, samples: tuple[np.ndarray, np.ndarray], wide: np.ndarray) -> None:
        """Warn of a box such as (120, -80), which is taken as written, where the samples lie the other way round."""
        doubtful = [
            position
            for position in wide
            if (shape := self.shapes[position]).is_valid
            and sum(_count_inside(_unwrap_longitudes(part, 180), samples) for part in _polygon_parts(shape))
            > 2 * _count_inside(shape, samples)
        ]
        if doubtful:
            warn(
                f"The regions {format_labels(self.index[doubtful])} have an edge of over 180 degrees, "
                "which is taken as it is written, but the samples lie the other way round. "
                "If that is meant, write 120 to -80 as 120 to 280."
            )

    def rings(self, position: int) -> list[list[np.ndarray]]:
        """For each part of the region at `position`, its outer ring (2, vertex) and its holes. Empty if invalid."""
        shape = self.shapes[position]
        return (
            [_rings(part) for part in _polygon_parts(shape) if part.area > 0]
            if shape is not None and shape.is_valid
            else []
        )

    def cover(self, position: int, count: int) -> RegionCells | None:
        """Discretise the region at `position` into about `count` cells; None if it is empty, invalid or has no area."""
        cover = cover_polygons(parts, count, self.geographic) if (parts := self.rings(position)) else None
        return cover if cover is not None and cover.areas.size else None


def format_labels(labels: pd.Index) -> str:
    """Format the first 20 labels for a message, with a count of the rest."""
    shown = ", ".join(map(repr, labels[:20].tolist()))
    return f"{shown} and {len(labels) - 20:,} more" if len(labels) > 20 else shown


def _polygon_parts(shape: "Geometry") -> list["Geometry"]:
    """The non-empty polygons within a geometry, which may be a nested collection."""
    if hasattr(shape, "geoms"):
        return [part for member in shape.geoms for part in _polygon_parts(member)]
    return [shape] if shape.geom_type == "Polygon" and not shape.is_empty else []


def _rings(part: "Geometry") -> list[np.ndarray]:
    """The vertices (2, vertex) of a polygon's outer ring, and then of each hole."""
    import shapely

    return [shapely.get_coordinates(ring).T for ring in shapely.get_rings(part)]


def _longitude_jumps(ring: np.ndarray, longest: float = _MAX_EDGE_DEGREES) -> np.ndarray:
    """The turns of 360 degrees (-1, 0 or 1) to add after each edge of a ring, to unwrap its longitudes.

    An edge that spans exactly 360 degrees is the side of a band, and one along a pole has no length. Neither jumps.
    """
    steps = np.diff(ring[0])
    full_turn = np.abs(np.abs(steps) - 360) < 1e-6
    polar = (np.abs(ring[1, 1:]) > 89.999) & (np.abs(ring[1, :-1]) > 89.999)
    return np.where((np.abs(steps) > longest) & ~full_turn & ~polar, -np.sign(steps), 0)


def _unwrap_longitudes(part: "Geometry", longest: float = _MAX_EDGE_DEGREES) -> "Geometry":
    """Make a polygon's longitudes continuous. A ring that goes round the globe encloses the nearer pole."""
    import shapely

    rings: list[np.ndarray] = []
    for ring in _rings(part):
        x, y = ring[0] + 360 * np.append(0, np.cumsum(_longitude_jumps(ring, longest))), ring[1]
        if abs(x[-1] - x[0]) > 180:
            start = int(np.argmax(y[:-1] * np.sign(y.mean())))
            pole = np.copysign(90, y.mean())
            x, y = np.append(x[start:], x[1 : start + 1] + x[-1] - x[0]), np.append(y[start:], y[1 : start + 1])
            x, y = np.append(x, [x[-1], x[0]]), np.append(y, [pole, pole])
        rings.append(np.column_stack([x - (360 * np.floor((x.min() - rings[0][:, 0].min()) / 360) if rings else 0), y]))
    return shapely.Polygon(rings[0], rings[1:])


def _count_inside(shape: "Geometry", places: tuple[np.ndarray, np.ndarray]) -> int:
    """Count the points, given as longitudes and latitudes, that lie in a shape, allowing for a shift of 360 degrees."""
    import shapely

    return sum(int(shapely.contains_xy(shape, places[0] + turn, places[1]).sum()) for turn in (-360, 0, 360))
