"""The samples' sites as Euclidean points, with their extent, spacing, local axes and duplicates."""

import dataclasses
import functools

import numpy as np

from xkrig.geometry.space import TIME_TOLERANCE, Space
from xkrig.limits import bytes_held

# Anisotropy on the globe needs one north for all sites. A site's north may differ from it by so many degrees.
MAX_TILT = 20.0
# The direction of a line that is oblique to any regular grid.
_SKEW = (0.7548776662466927, 0.5698402909980532, 0.3247, 0.2178539, 0.1319507)


@dataclasses.dataclass(frozen=True)
class Sites:
    """Points (axis, site) in a space. They have three axes or more, even in 2-D. A site without coordinates is NaN.

    With time, a site is a location at one time. Lengths and directions are then those of the locations alone.
    """

    space: Space
    points: np.ndarray

    def __sizeof__(self) -> int:
        return bytes_held(self)

    @functools.cached_property
    def has_coordinates(self) -> np.ndarray:
        """Which sites have finite coordinates."""
        return np.isfinite(self.points).all(axis=0)

    @property
    def _valid_points(self) -> np.ndarray:
        """The points (axis, site) of the sites that have coordinates, without any time."""
        points = self.points[:-1] if self.space.has_time else self.points
        return points if self.has_coordinates.all() else points[:, self.has_coordinates]

    @functools.cached_property
    def without_time(self) -> "Sites":
        """These sites without their time axis."""
        return Sites(self.space.without_time, self.points[:-1]) if self.space.has_time else self

    @functools.cached_property
    def box(self) -> np.ndarray:
        """The bounding box (2, axis) of the locations: its lowest and its highest corner."""
        points = self._valid_points
        return np.array([points.min(axis=1), points.max(axis=1)]) if points.size else np.zeros((2, len(points)))

    @property
    def center(self) -> np.ndarray:
        """The mean of the locations' points."""
        return self._valid_points.mean(axis=1)

    @property
    def extent(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    @property
    def tolerance(self) -> float:
        """The distance within which points differ only by round-off, and so count as one location."""
        return 32 * np.finfo(float).eps * max(float(np.abs(self.box).max()), 1e-100)

    @functools.cached_property
    def local_axes(self) -> np.ndarray:
        """The directions east, north and up at the centre of the sites, as the rows of a matrix.

        On the globe, a vertical coordinate is a separate axis of the points. That axis is then up, and a fourth row
        measures how far the globe curves away from its tangent plane.
        """
        axes = np.eye(self.space.without_time.point_axes)
        axes[:3, :3] = self._tangent_frame
        return self.space.default_frame @ axes

    @functools.cached_property
    def _tangent_frame(self) -> np.ndarray:
        """The rows east, north and outward at the centre of the sites; the identity on a plane."""
        return (
            self.space.local_frames(self.center) if self.space.geographic and self.has_coordinates.any() else np.eye(3)
        )

    @functools.cached_property
    def horizontal(self) -> "Sites":
        """These sites without their time, and with any vertical coordinate set to 0."""
        return self.scale_vertical(0.0) if self.space.has_vertical else self.without_time

    def scale_vertical(self, factor: float) -> "Sites":
        """Return these sites without their time, and with the vertical coordinate multiplied by `factor`."""
        spatial = self.without_time
        return (
            spatial
            if factor == 1
            else Sites(spatial.space, np.vstack([spatial.points[:-1], factor * spatial.points[-1:]]))
        )

    @functools.cached_property
    def tilts(self) -> np.ndarray:
        """The greatest angles, in degrees, between east, north and up at any site and those at the centre."""
        if not (self.space.geographic and self.has_coordinates.any()):
            return np.zeros(3)
        local = self.space.local_frames(self._valid_points[:, :: max(self._valid_points.shape[1] // 20_000, 1)])
        return np.degrees(np.arccos(np.einsum("ijn,ij->in", local, self._tangent_frame).min(axis=1).clip(-1, 1)))

    @property
    def has_one_north(self) -> bool:
        """Whether an azimuth means much the same at all sites."""
        return bool(self.tilts[1] <= MAX_TILT)

    @functools.cached_property
    def duplicate_labels(self) -> np.ndarray:
        """For each site, the number of the first site at the same location and time."""
        labels, points = np.arange(self.points.shape[1]), self.points
        if self.space.has_time:
            points = np.vstack([points[:-1], points[-1:] * (self.tolerance / TIME_TOLERANCE)])
        # One sort along a skew line finds the few possible duplicates; only those need a full comparison.
        projection = skew_projection(points)
        if not (np.diff(np.sort(projection)) <= 2 * self.tolerance).any():
            return labels
        order = np.argsort(projection)
        close = np.diff(projection[order]) <= 2 * self.tolerance
        suspect = np.append(close, False) | np.append(False, close)
        runs, order = np.append(0, np.cumsum(~close))[suspect], order[suspect]
        order = order[np.lexsort((*points[:, order], runs))]
        starts_group = np.append(True, np.linalg.norm(np.diff(points[:, order]), axis=0) > self.tolerance)
        labels[order] = np.minimum.reduceat(order, np.flatnonzero(starts_group))[np.cumsum(starts_group) - 1]
        return labels

    @functools.cached_property
    def duplicates(self) -> np.ndarray:
        """The numbers of the sites that coincide with another site, with each group of duplicates together."""
        duplicated = self.duplicate_labels != np.arange(self.duplicate_labels.size)
        duplicated[self.duplicate_labels[duplicated]] = True
        sites = np.flatnonzero(duplicated)
        return sites[np.argsort(self.duplicate_labels[sites], kind="stable")]

    @functools.cached_property
    def spacing(self) -> float:
        """The median distance from a location to the nearest other one; 0 if there is only one."""
        from scipy.spatial import KDTree

        spatial = self.without_time
        locations = spatial.points[
            :, spatial.has_coordinates & (spatial.duplicate_labels == np.arange(spatial.duplicate_labels.size))
        ].T
        if len(locations) < 2:
            return 0.0
        tree = KDTree(locations, balanced_tree=False, compact_nodes=False)
        return float(np.median(tree.query(locations[:: max(len(locations) // 2000, 1)], 2)[0][:, 1]))


@dataclasses.dataclass(frozen=True)
class SiteSubset(Sites):
    """A subset of many sites that keeps the local axes and the tolerance of the whole set."""

    outline: Sites  # the whole set, or enough of its sites to show its extent
    full_center: np.ndarray  # the centre of the whole set

    @functools.cached_property
    def box(self) -> np.ndarray:
        return self.outline.box

    @property
    def center(self) -> np.ndarray:
        return self.full_center

    @functools.cached_property
    def tilts(self) -> np.ndarray:
        return self.outline.tilts


def skew_projection(points: np.ndarray) -> np.ndarray:
    """Project points (axis, point) onto a skew line, on which distinct points hardly ever coincide."""
    return functools.reduce(
        np.add, (component * coordinate for component, coordinate in zip(_SKEW, points, strict=False))
    )


def make_sites(space: Space, *coordinates: np.ndarray) -> Sites:
    """Make sites from x, y, the vertical and the time, which broadcast together."""
    return Sites(space, space.points(*coordinates).reshape(space.point_axes, -1))
