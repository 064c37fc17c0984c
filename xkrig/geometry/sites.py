"""The places of the samples, as plain points."""

import dataclasses
import functools

import numpy as np

from xkrig.geometry.space import TIME_GRAIN, Space
from xkrig.limits import bytes_held

# Anisotropy on the globe needs one north for all sites.
GREATEST_TILT = 20.0
_SKEW = (0.7548776662466927, 0.5698402909980532, 0.3247, 0.2178539, 0.1319507)


@dataclasses.dataclass(frozen=True)
class Sites:
    """Points (row, site) in a space. Those without coordinates are NaN.

    With time, a site is a place at one time. Lengths and directions are then those of the places.
    """

    space: Space
    points: np.ndarray

    def __sizeof__(self) -> int:
        return bytes_held(self)

    @functools.cached_property
    def placed(self) -> np.ndarray:
        """Which sites have coordinates."""
        return np.isfinite(self.points).all(axis=0)

    @property
    def _known(self) -> np.ndarray:
        points = self.points[:-1] if self.space.timed else self.points
        return points if self.placed.all() else points[:, self.placed]

    @functools.cached_property
    def places(self) -> "Sites":
        """The same without their times."""
        return Sites(self.space.timeless, self.points[:-1]) if self.space.timed else self

    @functools.cached_property
    def box(self) -> np.ndarray:
        """The lowest and the highest corner."""
        known = self._known
        return np.array([known.min(axis=1), known.max(axis=1)]) if known.size else np.zeros((2, len(known)))

    @property
    def centre(self) -> np.ndarray:
        """The mean of the places."""
        return self._known.mean(axis=1)

    @property
    def extent(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    @property
    def grain(self) -> float:
        """The distance within which points differ only by round-off, and so are one place."""
        return 32 * np.finfo(float).eps * max(float(np.abs(self.box).max()), 1e-100)

    @functools.cached_property
    def local_axes(self) -> np.ndarray:
        """The rows east, north and up at the centre of the sites.

        Where the vertical is an axis of its own, that is up, and a fourth row has the globe's sag below its tangent.
        """
        axes = np.eye(self.space.timeless.rows)
        axes[:3, :3] = self._tangent
        return self.space.plain_axes @ axes

    @functools.cached_property
    def _tangent(self) -> np.ndarray:
        return self.space.frames(self.centre) if self.space.geographic and self.placed.any() else np.eye(3)

    @functools.cached_property
    def feet(self) -> "Sites":
        """The places without any vertical."""
        return self.stretched(0.0) if self.space.has_vertical else self.places

    def stretched(self, factor: float) -> "Sites":
        """The places with the vertical multiplied by a factor."""
        own = self.places
        return own if factor == 1 else Sites(own.space, np.vstack([own.points[:-1], factor * own.points[-1:]]))

    @functools.cached_property
    def tilts(self) -> np.ndarray:
        """The degrees by which a site's own east, north and up depart from those at the centre, at most."""
        if not (self.space.geographic and self.placed.any()):
            return np.zeros(3)
        local = self.space.frames(self._known[:, :: max(self._known.shape[1] // 20_000, 1)])
        return np.degrees(np.arccos(np.einsum("ijn,ij->in", local, self._tangent).min(axis=1).clip(-1, 1)))

    @property
    def has_one_north(self) -> bool:
        """Whether an azimuth means much the same at all sites."""
        return bool(self.tilts[1] <= GREATEST_TILT)

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """For each site, the first site at the same place and time."""
        labels, points = np.arange(self.points.shape[1]), self.points
        if self.space.timed:
            points = np.vstack([points[:-1], points[-1:] * (self.grain / TIME_GRAIN)])
        # One sort along a skew line finds the few suspects; only those need a full comparison.
        shadow = shadow_of(points)
        if not (np.diff(np.sort(shadow)) <= 2 * self.grain).any():
            return labels
        order = np.argsort(shadow)
        close = np.diff(shadow[order]) <= 2 * self.grain
        suspect = np.append(close, False) | np.append(False, close)
        runs, order = np.append(0, np.cumsum(~close))[suspect], order[suspect]
        order = order[np.lexsort((*points[:, order], runs))]
        apart = np.append(True, np.linalg.norm(np.diff(points[:, order]), axis=0) > self.grain)
        labels[order] = np.minimum.reduceat(order, np.flatnonzero(apart))[np.cumsum(apart) - 1]
        return labels

    @functools.cached_property
    def repeats(self) -> np.ndarray:
        """The sites that share their place, grouped by place."""
        again = self.labels != np.arange(self.labels.size)
        again[self.labels[again]] = True
        sites = np.flatnonzero(again)
        return sites[np.argsort(self.labels[sites], kind="stable")]

    @functools.cached_property
    def spacing(self) -> float:
        """The median distance to the nearest other place; 0 if there is only one."""
        from scipy.spatial import KDTree

        own = self.places
        places = own.points[:, own.placed & (own.labels == np.arange(own.labels.size))].T
        if len(places) < 2:
            return 0.0
        tree = KDTree(places, balanced_tree=False, compact_nodes=False)
        return float(np.median(tree.query(places[:: max(len(places) // 2000, 1)], 2)[0][:, 1]))


@dataclasses.dataclass(frozen=True)
class SomeSites(Sites):
    """Some of many sites. Their frame and their grain are those of all."""

    outline: Sites  # all of them, or enough to show their extent
    middle: np.ndarray

    @functools.cached_property
    def box(self) -> np.ndarray:
        return self.outline.box

    @property
    def centre(self) -> np.ndarray:
        return self.middle

    @functools.cached_property
    def tilts(self) -> np.ndarray:
        return self.outline.tilts


def shadow_of(points: np.ndarray) -> np.ndarray:
    """Points (row, point) along a skew line, on which different ones hardly ever meet."""
    return functools.reduce(np.add, (share * row for share, row in zip(_SKEW, points, strict=False)))


def make_sites(space: Space, *coordinates: np.ndarray) -> Sites:
    """Sites from x, y, the vertical and the time, which broadcast together."""
    return Sites(space, space.points(*coordinates).reshape(space.rows, -1))
