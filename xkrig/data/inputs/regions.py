"""Regions as a target: a centroid for each, and the quadrature points over which their means are taken."""

import dataclasses
import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from xkrig import limits
from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, crs_of
from xkrig.data.cf.labels import AXIS_MARK, variables_of
from xkrig.data.inputs.label_rasters import LabelRaster
from xkrig.data.inputs.polygons import Polygons, format_labels
from xkrig.data.inputs.rasters import interpolate_raster
from xkrig.data.inputs.space_matching import ThinnedXY, thinned_xy
from xkrig.data.inputs.targets import LocatedInputs, Places, match_spaces
from xkrig.data.inputs.time_axes import make_time_axis
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.coverage import RegionCells, area_scales, area_space
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space, looks_like_degrees

REGION = "region"  # The dimension of the regions in a result.
_CENTROID_NAMES = ("region_x", "region_y")  # The coordinates of the regions' centroids.
DEFAULT_POINTS = 256  # The usual number of quadrature points in a region.
MAX_POINTS = 2**16  # The greatest number of quadrature points in a region.
_POINTS_PER_SAMPLE = 16  # A region gets at least about this many points for each sample in it, up to that limit.
# The cover of a region that is empty or invalid, whose mean is NaN.
_EMPTY_COVER = RegionCells(np.full((2, 1), np.nan), np.full(1, np.nan), np.zeros((2, 1), int))


class Quadrature(NamedTuple):
    """The quadrature points of all regions, one region after another."""

    places: np.ndarray  # (2, point): x and y
    areas: np.ndarray  # (point,): the true area of each point's cell
    cell_sizes: np.ndarray  # (point,): the side of each point's cell, in the samples' unit of distance
    point_counts: np.ndarray  # (region,): the number of points in each region
    sample_counts: np.ndarray  # (region,): roughly how many samples lie in each region


@dataclasses.dataclass(frozen=True)
class Regions:
    """Polygons or a raster of labels, matched to the samples' space."""

    shapes: Polygons | LabelRaster
    located: LocatedInputs  # the samples, and a target that holds the centroid and the area of each region
    covers: list[RegionCells]  # each region as about `DEFAULT_POINTS` cells, with their true areas

    @classmethod
    def read(
        cls, obj: Labelled, regions: object, required_names: Iterable[Hashable], times: ArrayLike | None = None
    ) -> "Regions":
        """Read the `regions` argument for the samples `obj`.

        `required_names` are the variables, such as covariates, that the call will look up in the target.
        """
        shapes, (obj, layout, places) = match_regions(obj, regions)
        space = places.layout.space
        _check_memory(DEFAULT_POINTS, len(shapes.index))
        covers = [
            _cover_with_true_areas(shapes, position, DEFAULT_POINTS, space) for position in range(len(shapes.index))
        ]
        if (is_empty := np.array([cover is _EMPTY_COVER for cover in covers])).any():
            warn(
                f"The regions {format_labels(shapes.index[is_empty])} are empty, invalid, have no area or lie outside "
                "their CRS, so their means are NaN. shapely.make_valid mends an invalid polygon."
            )
        centroids = _centroid_dataset(shapes, covers, places)
        if isinstance(shapes, Polygons):
            columns = shapes.columns
        else:  # These are placeholders, which `expand_to_points` fills from the raster.
            columns = dict.fromkeys(places.source.coords, np.full(len(covers), np.nan))
        if lacking := [name for name in required_names if name not in columns]:
            raise KrigError(
                f"The regions have no numbers named {lacking[0]!r}. Give polygons a column with its mean over each, "
                "or a raster of labels a coordinate; or pass a raster instead of the name."
            )
        centroids = centroids.assign({name: (REGION, columns[name]) for name in required_names})
        centroids = centroids if times is None else centroids.assign_coords(make_time_axis(times, obj))
        centroid_layout = dataclasses.replace(places.layout, names=_CENTROID_NAMES, dims=(REGION,), rectilinear=False)
        return cls(shapes, LocatedInputs(obj, layout, Places(centroids, centroid_layout)), covers)

    def quadrature(self, sites: Sites, min_points: int) -> Quadrature:
        """Place about `min_points` points in each region, and more where many `sites` lie in it.

        The extra points resolve the kriging error between the sites.
        """
        _check_memory(min_points, len(self.covers))
        space = self.located.target.layout.space
        covers, cell_sizes, sample_counts = [], [], []
        tree = KDTree(
            sites.points[
                :, sites.has_coordinates & (sites.duplicate_labels == np.arange(sites.duplicate_labels.size))
            ].T
        )
        for position, cover in enumerate(self.covers):
            sizes = _cell_sizes(cover, space, sites.space)
            points = sites.space.points(*cover.centroids, source=space)
            finite = np.isfinite(sizes) & np.isfinite(points).all(axis=0)
            # Count the samples in a disc around each point that has the area of its cell.
            in_discs = tree.query_ball_point(points.T[finite], sizes[finite] / np.pi**0.5, return_length=True)
            sample_counts.append(int(np.sum(in_discs)))
            count = min(max(_POINTS_PER_SAMPLE * sample_counts[-1], min_points), MAX_POINTS)
            if count != DEFAULT_POINTS and cover is not _EMPTY_COVER:
                cover = _cover_with_true_areas(self.shapes, position, count, space)
                sizes = _cell_sizes(cover, space, sites.space)
            covers.append(cover)
            cell_sizes.append(sizes)
        default_places = np.hstack([cover.centroids for cover in self.covers])
        _warn_far_regions(tree, sites, sites.space.points(*default_places, source=space))
        # Shift the points slightly: one that fell on a sample would take its nugget, which has no area.
        places = np.hstack([cover.centroids + 1e-7 * np.ptp(cover.centroids, axis=1).max() for cover in covers])
        areas = np.hstack([cover.areas for cover in covers])
        counts = np.array([cover.areas.size for cover in covers])
        return Quadrature(places, areas, np.hstack(cell_sizes), counts, np.array(sample_counts))

    def expand_to_points(self, centroids: Places, quadrature: Quadrature) -> Places:
        """Expand the target `centroids`, which may have gained times, to the quadrature points of each region."""
        source, layout = centroids.source, centroids.layout
        assert isinstance(source, xr.Dataset)
        source = source.drop_vars(REGION).isel(
            {REGION: np.arange(quadrature.point_counts.size).repeat(quadrature.point_counts)}
        )
        axes = zip(_CENTROID_NAMES, quadrature.places, layout.scales, strict=False)
        source = source.assign_coords(
            {name: source[name].variable.copy(data=values / scale) for name, values, scale in axes}
        )
        for name in source.data_vars if isinstance(self.shapes, LabelRaster) else ():
            raster = self.shapes.places.source[name]  # type: ignore[union-attr]
            source[name] = interpolate_raster(raster, str(name), source, layout.without_time, source)
            source[name].attrs = raster.attrs
        return Places(source, layout)


def _warn_far_regions(tree: KDTree, sites: Sites, points: np.ndarray) -> None:
    """Warn if all the regions' `points` lie far from the samples, which suggests a wrong CRS."""
    points = points[:, np.isfinite(points).all(axis=0)]
    gap = tree.query(points[:, :: points.shape[1] // 5000 + 1].T)[0].min(initial=np.inf)
    if tree.n > 2 and 3 * sites.extent < gap < np.inf:
        warn(
            f"Every region is at least {gap / sites.extent:.0f} times as far from the samples as those spread. "
            "Check the CRS of both, and the signs of longitudes."
        )


def _check_memory(points_per_region: int, region_count: int) -> None:
    """Refuse a number of quadrature points that would not fit in memory."""
    remedy = "Take some regions at a time, or lower points=."
    limits.require_memory(
        200 * points_per_region * region_count,
        f"Averaging {region_count:,} regions over {points_per_region:,} points each",
        remedy,
    )


def match_regions(obj: Labelled, regions: object) -> tuple[Polygons | LabelRaster, LocatedInputs]:
    """Read the `regions` argument as shapes, and match their space with the samples' as `match_spaces` does."""
    if isinstance(regions, xr.Dataset):
        raise KrigError(f"regions is a Dataset. Select its variable of labels, among {list(regions.data_vars)}.")
    polygons = None if isinstance(regions, xr.DataArray) and regions.dtype != object else Polygons.read(regions)
    target = regions if polygons is None else polygons.places()
    assert isinstance(target, xr.DataArray | xr.Dataset)
    located = match_spaces(obj, target, any_axes=True, side="regions")
    sample_layout, region_layout = located.layout, located.target.layout
    for side, layout in (("samples", sample_layout), ("regions", region_layout)):
        if layout.space.horizontal_axes != 2 or layout.space.has_vertical:
            raise KrigError(
                f"Regions are areas of a map, but the {side} lie in {layout.names}. They need x and y, and no "
                "vertical: after .krig.locate(vertical=False), levels are slices that each get a mean."
            )
    sample_xy = thinned_xy(located.obj, sample_layout)
    region_xy = thinned_xy(located.target.source, region_layout)
    if crs_of(target) is None and not sample_layout.space.geographic:
        _check_same_crs(sample_xy, region_xy, sample_layout)
    if polygons is None:
        return LabelRaster.from_places(located.target), located
    polygons = polygons.rescale(region_layout.scales[:2])
    if region_layout.space.geographic:
        polygons = polygons.unwrap_on_globe(
            None if sample_xy is None else sample_layout.space.convert(*sample_xy, region_layout.space)
        )
    return polygons, located


def _check_same_crs(samples: ThinnedXY, regions: ThinnedXY, layout: Layout) -> None:
    """Refuse regions with no CRS whose coordinates plainly are not in the CRS of planar samples."""
    if samples is None or regions is None:
        return
    sample_xy, region_xy = np.array(samples), np.array(regions)
    gap = np.linalg.norm(region_xy - sample_xy.mean(axis=1, keepdims=True), axis=0).min()
    extent = max(np.linalg.norm(np.ptp(xy, axis=1)) for xy in (sample_xy, region_xy))
    degrees = looks_like_degrees(*region_xy) and 100 * np.abs(region_xy).max() < np.hypot(*sample_xy).min()
    if degrees or gap > (1000 if layout.space.crs is None else 20) * extent > 0:
        region_center, sample_center = (xy.mean(axis=1).round(1).tolist() for xy in (region_xy, sample_xy))
        raise KrigError(
            "The regions state no CRS, and plainly lie in another than the samples: "
            f"near {region_center}, against {sample_center}. "
            "Give each side its own: polygons with geopandas.GeoSeries(..., crs=...), the rest with .krig.locate."
        )


def _cover_with_true_areas(shapes: Polygons | LabelRaster, position: int, count: int, space: Space) -> RegionCells:
    """Discretise the region at `position` into about `count` cells, with their true areas on the ground."""
    if (cover := shapes.cover(position, count)) is None:
        return _EMPTY_COVER
    scales = area_scales(space, cover.centroids, area_space(space))
    if not np.isfinite(scales).all():
        return _EMPTY_COVER
    # Where the map's scale varies much, it also varies within each cell. Finer cells are then measured and merged.
    if np.ptp(scales) > 0.2 * scales.max() and cover.areas.size < 16 * DEFAULT_POINTS:
        cover = shapes.cover(position, 17 * count) or cover
        scales = area_scales(space, cover.centroids, area_space(space))
    cover = cover._replace(areas=cover.areas * scales)
    factor = math.isqrt(cover.areas.size // count)
    return cover.coarsen(factor, space.geographic) if factor > 1 else cover


def _cell_sizes(cover: RegionCells, source: Space, space: Space) -> np.ndarray:
    """The side of a square with the area of each cell, measured in `space`. The cover's x and y are in `source`."""
    if cover is _EMPTY_COVER:
        return cover.areas
    ratios = area_scales(source, cover.centroids, space) / area_scales(source, cover.centroids, area_space(source))
    return np.sqrt(cover.areas * ratios)


def _centroid_dataset(shapes: Polygons | LabelRaster, covers: list[RegionCells], places: Places) -> xr.Dataset:
    """A Dataset with the label, the area and the centroid of each region, and their grid mapping."""
    layout = places.layout
    variables = variables_of(places.source)
    centroids = np.transpose([cover.centroid(layout.space.geographic) for cover in covers])
    labels = np.asarray(shapes.index)
    unit = area_space(layout.space).unit
    attributes = {"long_name": "region" if shapes.index.name is None else str(shapes.index.name)}
    area_attributes = {"long_name": "area of the region"}
    if unit and (area_unit := units.squared(unit)):
        area_attributes["units"] = area_unit
    coordinates = {
        REGION: xr.Variable(REGION, labels, attributes),
        "region_area": xr.Variable(REGION, [cover.areas.sum() for cover in covers], area_attributes),
    }
    for axis, name, source_name, values, scale in zip(
        "xy", _CENTROID_NAMES, layout.names, centroids, layout.scales, strict=False
    ):
        kept = {key: value for key, value in variables[source_name].attrs.items() if key in ("units", "standard_name")}
        attributes = {"long_name": f"{axis} of the region's centroid", AXIS_MARK: axis}
        coordinates[name] = xr.Variable(REGION, values / scale, kept | attributes)
    return xr.Dataset(
        coords=coordinates
        | ({} if layout.grid_mapping is None else {layout.grid_mapping: variables[layout.grid_mapping]})
    )
