"""Neighbourhoods: which samples each target uses, and the searches that find them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from xkrig.errors import KrigError, check_choice, check_count, check_number
from xkrig.geometry.cadence import Cadence
from xkrig.geometry.directions import apply_frame, direction_vector, ellipsoid_axes
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels.search import Search
from xkrig.kernels.tree import build_forest
from xkrig.models.terms import Terms

MAX_NEIGHBORS = 2000  # The most samples in a moving neighbourhood, of all variables together.
# "auto" uses all samples up to so many sites, and so many observations of all variables together.
MAX_DENSE_SITES, MAX_DENSE_OBSERVATIONS = 1000, 4000
# Beyond that it uses so many nearest samples, and so many from each of ever sparser subsets, down to one of this size.
NEAREST_SAMPLES, SAMPLES_PER_SUBSET, SPARSEST_SUBSET = 24, 16, 32


@dataclasses.dataclass(frozen=True)
class Neighborhood:
    """A moving neighbourhood. Ties go to the earlier sample.

    Args:
        max_samples: How many of the nearest samples are used; in cokriging, of each variable.
        min_samples: With fewer than this, the target is NaN.
        radius: How far to search along the ellipse's major axis, in the data's unit of distance. With time, a
            day counts as the distance that the model makes it worth.
        sectors: Split the ellipse into so many equal sectors, clockwise from its major axis, and take
            the nearest `max_samples // sectors` in each.
        azimuth: The major axis of the search ellipse. By default, that of the longest structure.
        ratio: Its minor radius over its major one. By default, that of the longest structure.
        smooth: Fade each sample's weight to nothing towards the edge, so that maps have no seams.
    """

    max_samples: int = 32
    _: dataclasses.KW_ONLY
    min_samples: int = 1
    radius: float | None = None
    sectors: int = 1
    azimuth: float | None = None
    ratio: float | None = None
    smooth: bool = False

    def __post_init__(self) -> None:
        for name in ("max_samples", "min_samples", "sectors"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))
        limits: dict[str, dict[str, float]] = {
            "radius": {"above": 0},
            "azimuth": {},
            "ratio": {"above": 0, "at_most": 1},
        }
        for name, limit in limits.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_number(name, getattr(self, name), **limit))
        capacity = self.max_samples // self.sectors * self.sectors
        if self.min_samples > capacity:
            raise KrigError(
                f"max_samples={self.max_samples} in {self.sectors} sector(s) allows {capacity} samples, "
                f"fewer than min_samples={self.min_samples}. Raise max_samples."
            )
        if self.smooth and self.sectors > 1:
            raise KrigError(
                "smooth=True cannot have sectors: a sample that changes sector makes a seam. Drop one of them."
            )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class NeighborhoodWithSubsets(Neighborhood):
    """The nearest samples, and some more from each of several given subsets."""

    members: np.ndarray  # (subset, site): a mask of each subset.
    per_subset: int


Neighbors: TypeAlias = Literal["auto", "all"] | int | Neighborhood | Mapping[str, float | None]


def read_neighbors(neighbors: Neighbors) -> str | Neighborhood:
    """The argument as "auto", "all" or a `Neighborhood`. A mapping is one as `xkrig_options` records it."""
    if isinstance(neighbors, str):
        return check_choice("neighbors, unless it is a count,", neighbors, ("auto", "all"))
    if isinstance(neighbors, Mapping):
        return Neighborhood(**neighbors)  # type: ignore[arg-type]
    return neighbors if isinstance(neighbors, Neighborhood) else Neighborhood(check_count("neighbors", neighbors))


def uses_all(neighbors: str | Neighborhood, counts: np.ndarray) -> bool:
    """Whether every target uses all samples, of which each variable has `counts`."""
    if isinstance(neighbors, str):
        return neighbors == "all" or (counts.max() <= MAX_DENSE_SITES and counts.sum() <= MAX_DENSE_OBSERVATIONS)
    unlimited = neighbors.radius is None and neighbors.sectors == 1
    return unlimited and counts.max() <= neighbors.max_samples and counts.sum() >= neighbors.min_samples


@dataclasses.dataclass(frozen=True)
class Ellipse:
    """A search ellipse: the scaling of coordinates under which a neighbourhood is a sphere."""

    space: Space
    azimuth: float
    stretch: np.ndarray | None  # Scales a lag across, along and normal to the major axis. None if isotropic.
    speed: float = 1.0  # With time, the distance that a day is worth.
    epoch: float = 0.0  # The day from which times are counted, so that round-off stays small.

    @classmethod
    def for_search(cls, neighbors: str | Neighborhood, terms: Terms | None, sites: Sites) -> "Ellipse":
        """The ellipse of the model's longest structure, with any azimuth or ratio of the neighbourhood instead."""
        longest = terms.longest_structure if terms else None
        shape = {"azimuth": 0.0, "ratio": 1.0, "dip": 0.0, "rake": 0.0, "vertical_ratio": 1.0}
        for source in (longest if longest is not None and not longest.isotropic else None, neighbors):
            shape |= {name: value for name in shape if (value := getattr(source, name, None)) is not None}
        isotropic = shape["ratio"] == shape["vertical_ratio"] == 1
        stretch = None if isotropic else apply_frame(ellipsoid_axes(**shape), sites.local_axes)
        if not (terms and sites.space.has_time and sites.has_coordinates.any()):
            return cls(sites.space, shape["azimuth"], stretch)
        points, speed = sites.points[:, sites.has_coordinates], terms.speed
        speed = speed if 0 < speed < np.inf else Cadence.from_points(points).finite_speed(speed)
        return cls(sites.space, shape["azimuth"], stretch, speed, float(np.floor(points[-1].min())))

    def scale_points(self, points: np.ndarray) -> np.ndarray:
        """Scale points (axis, point) by the ellipse. Each is computed alone, so that chunks agree to the last bit."""
        if self.space.has_time:
            in_space = dataclasses.replace(self, space=self.space.without_time)
            # On a flat map, time takes the idle third axis, which kernels keep in a register.
            axes = None if self.space.geographic or self.space.has_vertical else 2
            return np.vstack([in_space.scale_points(points[:-1])[:axes], (points[-1:] - self.epoch) * self.speed])
        if self.stretch is None:
            return points
        return functools.reduce(
            np.add, (column[:, None] * row for column, row in zip(self.stretch.T, points, strict=True))
        )

    def sector_axes(self, points: np.ndarray, search: Search) -> np.ndarray:
        """The directions (target or 1, 6) across and along the major axis, from which sectors count."""
        if self.stretch is not None:
            return np.eye(3)[:2].reshape(1, 6)
        horizontal = direction_vector([self.azimuth + 90, self.azimuth]).round(15)
        if not self.space.geographic or len(search.sector_normals) <= 2:
            return horizontal.reshape(1, 6)
        return np.einsum("ai,ijn->naj", horizontal, self.space.local_frames(points)).reshape(-1, 6).copy()


def make_search(
    neighbors: str | Neighborhood, scaled_points: np.ndarray, variable_index: np.ndarray, labels: np.ndarray
) -> Search:
    """The kernels' search among samples at `scaled_points`, which are of the variables `variable_index`.

    Each variable and each sparser subset gets a tree. A group (tree, quota, sector) takes the `quota` nearest of its
    tree, within one sector, or within any for -1.
    """
    subsets = [np.flatnonzero(variable_index == variable) for variable in np.flatnonzero(np.bincount(variable_index))]
    if isinstance(neighbors, str):
        quotas = [NEAREST_SAMPLES] * len(subsets)
        for subset in list(subsets):
            sparser = sparser_subsets(scaled_points, subset)
            subsets, quotas = subsets + sparser, quotas + [SAMPLES_PER_SUBSET] * len(sparser)
        groups = [(tree, quota, -1) for tree, quota in enumerate(quotas)]
        neighbors = Neighborhood()
    else:
        # A smooth neighbourhood's edge is the first sample that it leaves out.
        quota = neighbors.max_samples // neighbors.sectors + neighbors.smooth
        sectors = range(neighbors.sectors) if neighbors.sectors > 1 else [-1]
        groups = [
            (tree, min(quota, len(subset) + 1), sector) for tree, subset in enumerate(subsets) for sector in sectors
        ]
    if isinstance(neighbors, NeighborhoodWithSubsets):
        for subset in (np.flatnonzero(mask) for mask in neighbors.members[:, labels] if mask.any()):
            groups.append((len(subsets), neighbors.per_subset, -1))
            subsets.append(subset)
    sector_azimuths = 360 * (np.arange(neighbors.sectors + 1) % neighbors.sectors) / neighbors.sectors
    sector_normals = direction_vector(90 + sector_azimuths)[:, :2].round(15)
    radius = np.inf if neighbors.radius is None else neighbors.radius
    return Search(
        build_forest(scaled_points, subsets),
        np.array(groups, np.int64),
        sector_normals,
        labels,
        radius,
        neighbors.min_samples,
        bool(neighbors.smooth),
    )


def sparser_subsets(all_points: np.ndarray, samples: np.ndarray) -> list[np.ndarray]:
    """Subsets with one sample in each cell of ever coarser grids, each about a quarter of the one before.

    The nearest samples of a flight line, a cluster or a gap's edge all lie together. Those of the sparser
    subsets lie on the next line, in the next cluster and across the gap.
    """
    points = all_points[:, samples]
    points = points - points.min(axis=1, keepdims=True)
    cell_size = max(float(points.max()), 1e-300) * 2 / samples.size**0.75
    subsets: list[np.ndarray] = []
    last_size = samples.size
    while samples.size > SPARSEST_SUBSET:
        cells = np.floor(points / cell_size)
        span = cells.max() + 1
        keys = cells[0]
        for row in cells[1:]:
            keys = keys * span + row
        off_center = ((points / cell_size - cells - 0.5) ** 2).sum(axis=0)
        order = np.argsort(off_center, kind="stable")
        kept = np.sort(order[np.unique(keys[order], return_index=True)[1]])
        samples, points, cell_size = samples[kept], points[:, kept], 2 * cell_size
        if samples.size <= last_size / 3:
            subsets.append(samples)
            last_size = samples.size
    return subsets
