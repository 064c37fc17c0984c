"""Parse the arguments that define a variogram's lag bins and directions."""

import dataclasses
from typing import Any

import numpy as np

from xkrig.errors import KrigError, check_count, check_number
from xkrig.geometry.directions import direction_vector
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels.pairs import Bins

_MAX_BINS = 10_000
# The relative margin on the edges of bins and cones. On a grid, pairs lie exactly there, and round-off must not decide.
_EDGE_MARGIN = 1e-11


def parse_edges(bins: Any, stop: float, start: float = 0.0) -> np.ndarray:
    """Parse the argument `bins`: a list of edges, or a count of equal bins between `start` and `stop`."""
    bin_count = check_count("bins, unless it is a list of edges,", bins) if np.ndim(bins) == 0 else np.size(bins) - 1
    if bin_count > _MAX_BINS:
        raise KrigError(
            f"bins asks for {bin_count:,} bins, and the limit is {_MAX_BINS:,}. A few dozen is usual; "
            "for a width, pass the edges."
        )
    if np.ndim(bins) == 0:
        return np.linspace(start, stop, bin_count + 1)
    edges = np.array([check_number("A bin edge", edge) for edge in bins])
    if bin_count < 1 or (np.diff(edges) <= 0).any():
        raise KrigError(f"bins must be a count, or two or more increasing edges, but is {edges.tolist()}.")
    return edges


def resolve_max_lag(sites: Sites, max_lag: float | None) -> float:
    """The greatest lag: `max_lag` or, if that is None, a third of the diagonal of the sites' bounding box."""
    if sites.extent == 0:
        raise KrigError(
            "The samples are all at one place, so there are no pairs. A variogram needs two or more places."
        )
    return sites.extent / 3 if max_lag is None else check_number("max_lag", max_lag, above=0)


@dataclasses.dataclass(frozen=True)
class Binning:
    """The lag bins (lower, upper] of a variogram, and the cones about any directions."""

    lower: np.ndarray
    upper: np.ndarray
    directions: np.ndarray  # (direction, 2): azimuth and dip in degrees; empty for all directions together
    tolerance: float = 22.5  # the half-angle of each cone, in degrees
    bandwidth: float | None = None  # the greatest distance from a cone's axis

    @classmethod
    def from_arguments(
        cls,
        sites: Sites,
        bins: Any,
        max_lag: Any,
        lag_tolerance: Any,
        directions: Any,
        tolerance: Any,
        bandwidth: Any,
        has_time: bool = False,
    ) -> "Binning":
        """Check and parse the arguments of `variogram`. If `has_time`, even a single place has pairs."""
        edges = parse_edges(bins, resolve_max_lag(sites, max_lag) if sites.extent or not has_time else 1.0)
        if edges[0] < 0 or (np.ndim(bins) and max_lag is not None and edges[-1] > max_lag * (1 + 1e-9)):
            raise KrigError(
                f"The bin edges run from {edges[0]:g} to {edges[-1]:g}, but must lie between 0 and any max_lag."
            )
        lower, upper = edges[:-1], edges[1:]
        if lag_tolerance is not None:
            half_width = check_number("lag_tolerance", lag_tolerance, above=0)
            centers = (lower + upper) / 2
            lower, upper = centers - half_width, centers + half_width
        if bandwidth is not None and directions is None:
            raise KrigError("bandwidth is measured from a direction's line. Give directions= too, or leave it out.")
        return cls(
            lower,
            upper,
            parse_directions(directions, sites.space),
            check_number("tolerance, a half-angle in degrees,", tolerance, above=0, at_most=90),
            None if bandwidth is None else check_number("bandwidth", bandwidth, above=0),
        )

    @property
    def centers(self) -> np.ndarray:
        """The centre of each lag bin."""
        return (self.lower + self.upper) / 2

    def for_kernels(self, space: Space | None, round_off: float, one_sided: bool = False) -> Bins:
        """The bins as kernels take them, with their edges moved out by the distance `round_off`.

        Without a `space`, lags are east, north and up already. If `one_sided`, a lag and its opposite differ.
        """
        lower, upper = (np.maximum(edges, 0) * (1 + _EDGE_MARGIN) + round_off for edges in (self.lower, self.upper))
        cosine = max(np.cos(np.radians(self.tolerance) + 100 * _EDGE_MARGIN), 0.0)
        squared_bandwidth = (
            np.inf if self.bandwidth is None else (self.bandwidth + round_off) ** 2 + 1e-14 * upper[-1] ** 2
        )
        polar_stretch = space.polar_stretch if space is not None and space.geographic else 0.0
        headings = direction_vector(*self.directions.T).round(15)
        return Bins(lower, upper, headings, float(cosine), float(squared_bandwidth), one_sided, polar_stretch)


def parse_directions(directions: Any, space: Space) -> np.ndarray:
    """Parse the argument `directions`, which has azimuths or (azimuth, dip) pairs, into rows (azimuth, dip)."""
    if directions is None:
        return np.empty((0, 2))
    if space.axes == 1:
        raise KrigError("A 1-D profile has no directions. Leave them out, or mark y with .krig.locate(y=...).")
    listed = list(directions) if np.iterable(directions) and not isinstance(directions, str) else [directions]
    pairs = [tuple(direction) if np.ndim(direction) else (direction, 0) for direction in listed]
    if not 0 < len(pairs) <= 360 or any(len(pair) != 2 for pair in pairs):
        raise KrigError("directions must be 1 to 360 azimuths, or (azimuth, dip) pairs, in degrees.")
    rows = np.array(
        [
            (check_number("An azimuth", azimuth), check_number("A dip", dip, at_least=-90, at_most=90))
            for azimuth, dip in pairs
        ]
    )
    if not space.has_vertical and rows[:, 1].any():
        raise KrigError("A direction with a dip needs 3-D data. Mark the vertical with .krig.locate(vertical=...).")
    return rows
