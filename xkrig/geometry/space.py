"""What coordinates mean, and how they become points between which distance is Euclidean."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pyproj

from xkrig.errors import KrigError
from xkrig.geometry import units
from xkrig.geometry.projections import horizontal_crs, transformer

_MEAN_RADIUS = 6371008.8  # The Earth's mean radius in metres, for a CRS with no ellipsoid.
TIME_TOLERANCE = 1e-9  # Times within so many days coincide. That is less than the millisecond to which they are read.


@dataclasses.dataclass(frozen=True)
class Space:
    """A coordinate system, which turns coordinates into Euclidean points.

    On the globe, points are Earth-centred metres, so distance is the chord. There, a vertical coordinate is a fourth
    axis beside the three of the point on the ellipsoid, so that layers follow the globe.
    """

    crs: pyproj.CRS | None
    geographic: bool  # x and y are degrees, true or about a rotated pole
    axis_unit: str | None  # the unit of x and y, on a plane
    axes: int  # 1 for a profile, 2 for a map or a section, 3 for a map with a vertical
    vertical_unit: str | None = None
    downward: bool | None = None  # whether the vertical counts downwards; None, where unstated, means upwards
    mirrored: bool = False  # The vertical is flipped, to agree with samples that do not state their direction.
    section: bool = False  # x and a vertical, with no y
    solid: bool = False  # On the globe, heights lift the points themselves, as the gravity field needs.
    has_time: bool = False  # Points have a last axis for the time, in days.

    @property
    def has_vertical(self) -> bool:
        """Whether the last coordinate is a vertical."""
        return self.axes == 3 or self.section

    @property
    def horizontal_axes(self) -> int:
        """The number of horizontal coordinates."""
        return self.axes - self.has_vertical

    @property
    def point_axes(self) -> int:
        """The number of axes of a point. Any vertical is the last spatial axis, and any time comes after it."""
        return 3 + (self.geographic and self.has_vertical and not self.solid) + self.has_time

    @property
    def default_frame(self) -> np.ndarray:
        """The rows east, north and up for a horizontally isotropic model, which needs no sites to orient it."""
        axes = np.eye(self.without_time.point_axes)
        return axes[[0, 1, 3, 2]] if len(axes) > 3 else axes

    @functools.cached_property
    def without_time(self) -> "Space":
        """This space without its time axis."""
        return dataclasses.replace(self, has_time=False) if self.has_time else self

    @property
    def unit(self) -> str | None:
        """The unit of distance."""
        return "m" if self.geographic else self.axis_unit

    @property
    def dimension(self) -> int:
        """The dimension in which a model must be valid."""
        return 3 if self.geographic else self.axes

    @property
    def description(self) -> str:
        """The dimension, as a clause for messages."""
        return "longitude and latitude count as 3-D" if self.geographic else f"the data are {self.axes}-D"

    @property
    def rotated(self) -> bool:
        """Whether x and y are degrees about a rotated pole."""
        return self.geographic and (self.crs is None or horizontal_crs(self.crs).is_derived)

    @functools.cached_property
    def _wkt(self) -> str | None:
        return None if self.crs is None else self.crs.to_wkt()

    @functools.cached_property
    def to_crs_unit(self) -> float:
        """The factor from the unit of x and y to that of the CRS, as for km under a CRS in metres, or one in grads."""
        size = np.pi / 180 if self.geographic else units.meters_per_unit(self.axis_unit)
        if self.crs is None or size is None:
            return 1.0
        factor = size / self.crs.axis_info[0].unit_conversion_factor
        return 1.0 if abs(factor - 1) < 1e-5 else factor  # "ft" often stands for the survey foot.

    @functools.cached_property
    def _globe(self) -> tuple[float, float, float, str | None]:
        """The major radius, the squared eccentricity, the radians in a unit, and the unrotated CRS's WKT or None."""
        if self.crs is None or self.crs.ellipsoid is None:
            return _MEAN_RADIUS, 0.0, np.pi / 180, None
        crs_2d, ellipsoid = horizontal_crs(self.crs), self.crs.ellipsoid
        unrotated = crs_2d.source_crs if crs_2d.is_derived and crs_2d.source_crs else crs_2d
        major = ellipsoid.semi_major_metre
        radians = unrotated.axis_info[0].unit_conversion_factor if unrotated is not crs_2d else np.pi / 180
        radians = np.pi / 180 if abs(radians * 180 / np.pi - 1) < 1e-9 else radians
        return (
            major,
            1 - (ellipsoid.semi_minor_metre / major) ** 2,
            radians,
            None if unrotated is crs_2d else unrotated.to_wkt(),
        )

    def convert(self, x: np.ndarray, y: np.ndarray, other: "Space") -> tuple[np.ndarray, np.ndarray]:
        """Convert x and y into another space's CRS and unit. Locations outside its domain become NaN."""
        if self._wkt is None or other._wkt is None or self._wkt == other._wkt:
            same = self.geographic or None in (self.axis_unit, other.axis_unit) or self.axis_unit == other.axis_unit
            factor = 1.0 if same else units.conversion_factor(self.axis_unit, other.axis_unit, "One set of coordinates")
            return (x, y) if factor == 1 else (x * factor, y * factor)
        x, y = np.broadcast_arrays(x * self.to_crs_unit, y * self.to_crs_unit)
        converted = np.array(transformer(self._wkt, other._wkt).transform(x, y)) / other.to_crs_unit
        converted[:, ...] = np.where(np.isfinite(converted).all(axis=0), converted, np.nan)
        return converted[0], converted[1]

    def angles(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the true, unrotated longitude and latitude in radians."""
        _, _, radians, unrotated = self._globe
        if unrotated is not None:
            x, y = np.broadcast_arrays(x, y)
            x, y = transformer(str(self._wkt), unrotated).transform(x, y)
        return np.multiply(x, radians), np.multiply(y, radians)

    def height(self, z: Any, unit: str | None) -> Any:
        """Return the vertical coordinate `z` as positive upwards, and in `unit` if both units are lengths."""
        source_meters, target_meters = units.meters_per_unit(self.vertical_unit), units.meters_per_unit(unit)
        return (
            z
            * (-1 if bool(self.downward) != self.mirrored else 1)
            * (source_meters / target_meters if source_meters and target_meters else 1)
        )

    def _height_from(self, z: Any, source: "Space") -> Any:
        """Return the vertical coordinate of `source` as positive upwards, in this space's unit of distance."""
        if source.vertical_unit and self.vertical_unit and source.vertical_unit != self.vertical_unit:
            scale, offset = units.conversion(source.vertical_unit, self.vertical_unit) or (1.0, 0.0)
            z, source = z * scale + offset, dataclasses.replace(source, vertical_unit=self.vertical_unit)
        return source.height(z, self.unit)

    def vertical_from(self, z: Any, source: "Space") -> Any:
        """Convert another space's vertical coordinate to this space's vertical unit and direction."""
        return self._height_from(z, source) / self.height(1.0, self.unit)

    def points(self, *coordinates: Any, source: "Space | None" = None) -> np.ndarray:
        """Return Euclidean points (axis, ...) from x, y, the vertical and the time, which broadcast together.

        The coordinates are those of `source`, which by default is this space.
        """
        source = source or self
        if self.has_time:
            places = self.without_time.points(*coordinates[:-1], source=source)
            return np.stack(np.broadcast_arrays(*places, coordinates[-1]))
        xyz = (coordinates[0], 0.0, *coordinates[1:]) if source.section else coordinates
        x, y, z = (np.asarray(axis, dtype=float) for axis in (*xyz, 0.0, 0.0)[:3])
        z = self._height_from(z, source)
        x, y = source.convert(x, y, self)
        points = np.empty((self.point_axes, *np.broadcast_shapes(x.shape, y.shape, z.shape)))
        if not self.geographic:
            points[0], points[1], points[2] = x, y, z
            return points
        if self.point_axes > 3:
            points[3], z = z, np.zeros(())
        major, eccentricity, _, _ = self._globe
        with np.errstate(invalid="ignore"):
            longitude, latitude = self.angles(x, y)
            latitude = np.where(np.abs(latitude) < np.pi / 2 + 1e-6, latitude, np.nan)
            normal_radius = major / np.sqrt(1 - eccentricity * np.sin(latitude) ** 2)
            axis_distance = (normal_radius + z) * np.cos(latitude)
            points[0], points[1] = axis_distance * np.cos(longitude), axis_distance * np.sin(longitude)
            points[2] = (normal_radius * (1 - eccentricity) + z) * np.sin(latitude)
        return points

    def max_distance(self, along_x: Any, along_y: Any, y_nearest_equator: Any) -> Any:
        """Return an upper bound on the distance between locations whose x and y differ by so much.

        On the globe, neither location may be nearer to the equator than the latitude `y_nearest_equator`.
        """
        if not self.geographic:
            return np.hypot(along_x, along_y)
        major, eccentricity, _, _ = self._globe
        return (
            np.radians(np.hypot(along_x * np.cos(np.radians(y_nearest_equator)), along_y)) * major / (1 - eccentricity)
        )

    @property
    def polar_stretch(self) -> float:
        """The factor on an Earth-centred point's z that gives the direction of the ellipsoid's normal there."""
        return 1 / (1 - self._globe[1]) if self.geographic else 1.0

    def local_frames(self, points: np.ndarray) -> np.ndarray:
        """Return the unit vectors east, north and up (3, 3, ...) at points (axis, ...) of the globe."""
        longitude = np.arctan2(points[1], points[0])
        latitude = np.arctan2(points[2] * self.polar_stretch, np.hypot(points[0], points[1]))
        east = np.array([-np.sin(longitude), np.cos(longitude), 0 * longitude])
        north = np.array([-east[1] * np.sin(latitude), east[0] * np.sin(latitude), np.cos(latitude)])
        return np.array([east, north, [east[1] * north[2], -east[0] * north[2], np.sin(latitude)]])


def looks_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether every x could be a longitude, and every y a latitude."""
    return not ((np.abs(y) > 90 + 1e-4).any() or (x < -360).any() or (x > 720).any())


def check_degrees(x: np.ndarray, y: np.ndarray, names: tuple[Any, ...], subject: str) -> None:
    """Refuse impossible longitudes and latitudes, and name the likely cause."""
    if looks_like_degrees(x, y):
        return
    if looks_like_degrees(x, 0 * y):
        name, values = names[1], y[np.abs(y) > 90]
    else:
        name, values = names[0], x[(x < -360) | (x > 720)]
    if looks_like_degrees(y, x):
        remedy = f"Longitude and latitude look swapped: try .krig.locate(x={names[1]!r}, y={names[0]!r})."
    else:
        remedy = (
            "If these are faults, drop them with .where(..., drop=True). "
            "If the coordinates are projected, give their CRS with .krig.locate(crs=...)."
        )
    kind = "latitude" if name == names[1] else "longitude"
    raise KrigError(
        f"{subject}: {name!r} has {values.size} value(s) impossible for a {kind}, such as {values[0]:.7g}. {remedy}"
    )
