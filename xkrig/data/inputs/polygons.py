"""Regions that are given as polygons."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xkrig.data.inputs.locating import locate
from xkrig.data.inputs.sharing import Outline
from xkrig.errors import KrigError, optional_import, warn
from xkrig.geometry.coverage import Cover, covered

if TYPE_CHECKING:
    from shapely import Geometry

_KINDS = "a GeoDataFrame or GeoSeries, shapely polygons, or a DataArray of whole-number labels"
_WRAPS = 270  # An edge that is longer, in degrees, goes the short way round.


@dataclasses.dataclass(frozen=True)
class Polygons:
    """Shapes by label."""

    index: pd.Index
    shapes: np.ndarray
    crs: object
    columns: Mapping[Hashable, np.ndarray]
    geographic: bool = False

    @classmethod
    def of(cls, given: object) -> "Polygons":
        """From a table, a series, a dict, a list or one shape."""
        with optional_import("Polygons need shapely", "geo"):
            import shapely
        columns = {}
        if isinstance(given, pd.DataFrame):
            columns = {
                name: own.to_numpy(float, na_value=np.nan) for name, own in given.select_dtypes("number").items()
            }
            given = given.get(getattr(given, "active_geometry_name", "geometry"))
        crs = getattr(given, "crs", None)
        if isinstance(given, shapely.Geometry):
            given = [given]
        if isinstance(given, str | bytes) or not (
            isinstance(given, Mapping | Sequence) or getattr(given, "ndim", 0) == 1
        ):
            raise KrigError(f"regions must be {_KINDS}, not {given!r:.60}. Read a file with geopandas.read_file.")
        series = given if isinstance(given, pd.Series) else pd.Series(given, dtype=object)
        shapes = series.to_numpy(object, na_value=None)
        if not shapes.size:
            raise KrigError("There are no regions. Check the selection that made them.")
        if not (known := shapely.is_valid_input(shapes)).all():
            raise KrigError(f"regions must be {_KINDS}, but one is {shapes[~known][0]!r:.60}.")
        if isinstance(series.index, pd.MultiIndex):
            raise KrigError("The regions have an index of several levels. Give them one, as with .reset_index().")
        return cls(series.index, shapes, crs, columns)

    def places(self) -> xr.Dataset:
        """The middle of each one's box, in their CRS."""
        import shapely

        x, y = (
            np.nan_to_num(shapely.bounds(self.shapes), nan=np.nan, posinf=np.nan, neginf=np.nan)
            .reshape(-1, 2, 2)
            .mean(axis=1)
            .T
        )
        return locate(xr.Dataset(coords={"x": ("region", x), "y": ("region", y)}), x="x", y="y", crs=self.crs)  # type: ignore[arg-type]

    def scaled(self, scales: tuple[float, ...]) -> "Polygons":
        """The same in the unit of their space, as from grads to degrees."""
        import shapely

        same = scales == (1, 1)
        return (
            self if same else dataclasses.replace(self, shapes=shapely.transform(self.shapes, lambda xy: xy * scales))
        )

    def on_globe(self, samples: Outline) -> "Polygons":
        """The same in degrees, with no jump at the antimeridian. `samples` tell whether a wide box is in doubt."""
        import shapely

        shapes, doubtful = self.shapes.copy(), []
        west, south, east, north = shapely.bounds(shapes).T
        if (wrong := (south < -90.001) | (north > 90.001)).any():
            raise KrigError(
                f"The regions {listed(self.index[wrong])} reach beyond a pole, so their y is no latitude. "
                "Check their CRS, and that longitude comes first."
            )
        for position in np.flatnonzero(east - west > _WRAPS):
            given = shapes[position]
            if (parts := _parts(given)) and any(_jumps(ring).any() for part in parts for ring in _rings(part)):
                joined = [_unwrapped(part) for part in parts]
                shapes[position] = shapely.union_all(joined) if shapely.is_valid(joined).all() else None
                if (
                    samples is not None
                    and given.is_valid
                    and _holds(given, samples) > _holds(shapes[position], samples)
                ):
                    doubtful.append(position)
        if samples is not None:
            self._doubt_wide_edges(samples, np.flatnonzero((east - west > 180) & (east - west <= _WRAPS)))
        if doubtful:
            warn(
                f"The regions {listed(self.index[doubtful])} have an edge of over {_WRAPS} degrees, which is taken to "
                "cross the seam of the longitudes, as from 170 to -170. If that is meant, write it as 170 to 190. "
                "If not, add vertices with .segmentize(90)."
            )
        return dataclasses.replace(self, shapes=shapes, geographic=True)

    def _doubt_wide_edges(self, samples: tuple[np.ndarray, np.ndarray], wide: np.ndarray) -> None:
        """Warn of a box such as (120, -80), which is taken as written, where the samples lie the other way round."""
        doubtful = [
            position
            for position in wide
            if (given := self.shapes[position]).is_valid
            and sum(_holds(_unwrapped(part, 180), samples) for part in _parts(given)) > 2 * _holds(given, samples)
        ]
        if doubtful:
            warn(
                f"The regions {listed(self.index[doubtful])} have an edge of over 180 degrees, which is taken as it is "
                "written, but the samples lie the other way round. If that is meant, write 120 to -80 as 120 to 280."
            )

    def rings(self, position: int) -> list[list[np.ndarray]]:
        """The outer ring (2, vertex) and the holes of each part of a region, unless that is invalid."""
        shape = self.shapes[position]
        return [_rings(part) for part in _parts(shape) if part.area > 0] if shape is not None and shape.is_valid else []

    def cover(self, position: int, count: int) -> Cover | None:
        """About `count` cells of one region; None if it is empty, invalid or has no area."""
        cover = covered(parts, count, self.geographic) if (parts := self.rings(position)) else None
        return cover if cover is not None and cover.areas.size else None


def listed(labels: pd.Index) -> str:
    """Some labels, for a message."""
    return ", ".join(map(repr, labels[:20].tolist())) + f" and {len(labels) - 20:,} more" * (len(labels) > 20)


def _parts(shape: "Geometry") -> list["Geometry"]:
    if hasattr(shape, "geoms"):
        return [part for member in shape.geoms for part in _parts(member)]
    return [shape] if shape.geom_type == "Polygon" and not shape.is_empty else []


def _rings(part: "Geometry") -> list[np.ndarray]:
    import shapely

    return [shapely.get_coordinates(ring).T for ring in shapely.get_rings(part)]


def _jumps(ring: np.ndarray, longest: float = _WRAPS) -> np.ndarray:
    """The turns to add after each edge. One of a whole turn is the side of a band, or a pole."""
    steps = np.diff(ring[0])
    whole = np.abs(np.abs(steps) - 360) < 1e-6
    polar = (np.abs(ring[1, 1:]) > 89.999) & (np.abs(ring[1, :-1]) > 89.999)
    return np.where((np.abs(steps) > longest) & ~whole & ~polar, -np.sign(steps), 0)


def _unwrapped(part: "Geometry", longest: float = _WRAPS) -> "Geometry":
    """A polygon whose longitudes run on. A ring that goes round the globe encloses the nearer pole."""
    import shapely

    rings: list[np.ndarray] = []
    for ring in _rings(part):
        x, y = ring[0] + 360 * np.append(0, np.cumsum(_jumps(ring, longest))), ring[1]
        if abs(x[-1] - x[0]) > 180:
            start, pole = int(np.argmax(y[:-1] * np.sign(y.mean()))), np.copysign(90, y.mean())
            x, y = np.append(x[start:], x[1 : start + 1] + x[-1] - x[0]), np.append(y[start:], y[1 : start + 1])
            x, y = np.append(x, [x[-1], x[0]]), np.append(y, [pole, pole])
        rings.append(np.column_stack([x - (360 * np.floor((x.min() - rings[0][:, 0].min()) / 360) if rings else 0), y]))
    return shapely.Polygon(rings[0], rings[1:])


def _holds(shape: "Geometry", places: tuple[np.ndarray, np.ndarray]) -> int:
    import shapely

    return sum(int(shapely.contains_xy(shape, places[0] + turn, places[1]).sum()) for turn in (-360, 0, 360))
