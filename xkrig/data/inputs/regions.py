"""Regions as a target: one place for each, and the points that their means are taken over."""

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
from xkrig.data.cf.labels import CHOSEN, variables_of
from xkrig.data.inputs.label_rasters import LabelRaster
from xkrig.data.inputs.polygons import Polygons, listed
from xkrig.data.inputs.rasters import raster_at
from xkrig.data.inputs.sharing import Outline, outline
from xkrig.data.inputs.targets import Located, Places, match_spaces
from xkrig.data.inputs.timing import time_axis
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.coverage import Cover, area_scales, surface_of
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space, looks_like_degrees

REGION, AXES = "region", ("region_x", "region_y")
POINTS, MOST_POINTS, _FOR_EACH_SAMPLE = 256, 2**16, 16
_NO_PLACE = Cover(np.full((2, 1), np.nan), np.full(1, np.nan), np.zeros((2, 1), int))


class Quadrature(NamedTuple):
    """The points of all regions, one region after another."""

    places: np.ndarray  # (2, point)
    areas: np.ndarray  # true ones
    sides: np.ndarray  # of each point's cell, in the samples' unit of distance
    counts: np.ndarray  # (region,)
    samples: np.ndarray  # (region,): about how many lie in each


@dataclasses.dataclass(frozen=True)
class Regions:
    """Polygons or labels, beside samples. The target of `located` has the centre and the area of each."""

    shapes: Polygons | LabelRaster
    located: Located
    covers: list[Cover]  # of about `POINTS` cells, with true areas

    @classmethod
    def of(cls, obj: Labelled, given: object, wanted: Iterable[Hashable], times: ArrayLike | None = None) -> "Regions":
        """`wanted` names what the call may look up in the target."""
        shapes, (obj, layout, places) = matched(obj, given)
        space = places.layout.space
        _require_points(POINTS, len(shapes.index))
        covers = [_true_cover(shapes, position, POINTS, space) for position in range(len(shapes.index))]
        if (lost := np.array([own is _NO_PLACE for own in covers])).any():
            warn(
                f"The regions {listed(shapes.index[lost])} are empty, invalid, have no area or lie outside their CRS, "
                "so their means are NaN. shapely.make_valid mends an invalid polygon."
            )
        centres = _centres(shapes, covers, places)
        held = shapes.columns if isinstance(shapes, Polygons) else dict.fromkeys(places.source.coords, lost * np.nan)
        if lacking := [name for name in wanted if name not in held]:
            raise KrigError(
                f"The regions have no numbers named {lacking[0]!r}. Give polygons a column with its mean over each, "
                "or a raster of labels a coordinate; or pass a raster instead of the name."
            )
        centres = centres.assign({name: (REGION, held[name]) for name in wanted})
        centres = centres if times is None else centres.assign_coords(time_axis(times, obj))
        theirs = dataclasses.replace(places.layout, names=AXES, dims=(REGION,), rectilinear=False)
        return cls(shapes, Located(obj, layout, Places(centres, theirs)), covers)

    def quadrature(self, sites: Sites, least: int) -> Quadrature:
        """About `least` points in each region, and more where it takes more to follow the errors between sites."""
        _require_points(least, len(self.covers))
        space, covers, sides, inside = self.located.places.layout.space, [], [], []
        tree = KDTree(sites.points[:, sites.placed & (sites.labels == np.arange(sites.labels.size))].T)
        for position, cover in enumerate(self.covers):
            own, points = _sides(cover, space, sites.space), sites.space.points(*cover.places, source=space)
            known = np.isfinite(own) & np.isfinite(points).all(axis=0)
            inside.append(
                int(np.sum(tree.query_ball_point(points.T[known], own[known] / np.pi**0.5, return_length=True)))
            )
            if (
                count := min(max(_FOR_EACH_SAMPLE * inside[-1], least), MOST_POINTS)
            ) != POINTS and cover is not _NO_PLACE:
                cover = _true_cover(self.shapes, position, count, space)
                own = _sides(cover, space, sites.space)
            covers.append(cover)
            sides.append(own)
        _doubt_distance(tree, sites, sites.space.points(*np.hstack([own.places for own in self.covers]), source=space))
        # A point that fell on a sample would take its nugget, which has no area.
        places = np.hstack([own.places + 1e-7 * np.ptp(own.places, axis=1).max() for own in covers])
        areas, counts = np.hstack([own.areas for own in covers]), np.array([own.areas.size for own in covers])
        return Quadrature(places, areas, np.hstack(sides), counts, np.array(inside))

    def at_points(self, centres: Places, quadrature: Quadrature) -> Places:
        """The target `centres`, which may have gained times, with each region's points in its place."""
        source, layout = centres.source, centres.layout
        assert isinstance(source, xr.Dataset)
        source = source.drop_vars(REGION).isel({REGION: np.arange(quadrature.counts.size).repeat(quadrature.counts)})
        axes = zip(AXES, quadrature.places, layout.scales, strict=False)
        source = source.assign_coords({name: source[name].variable.copy(data=own / scale) for name, own, scale in axes})
        for name in source.data_vars if isinstance(self.shapes, LabelRaster) else ():
            raster = self.shapes.places.source[name]  # type: ignore[union-attr]
            source[name] = raster_at(raster, str(name), source, layout.places, source)
            source[name].attrs = raster.attrs
        return Places(source, layout)


def _doubt_distance(tree: KDTree, sites: Sites, points: np.ndarray) -> None:
    points = points[:, np.isfinite(points).all(axis=0)]
    gap = tree.query(points[:, :: points.shape[1] // 5000 + 1].T)[0].min(initial=np.inf)
    if tree.n > 2 and 3 * sites.extent < gap < np.inf:
        warn(
            f"Every region is at least {gap / sites.extent:.0f} times as far from the samples as those spread. "
            "Check the CRS of both, and the signs of longitudes."
        )


def _require_points(each: int, regions: int) -> None:
    remedy = "Take some regions at a time, or lower points=."
    limits.require(200 * each * regions, f"Averaging {regions:,} regions over {each:,} points each", remedy)


def matched(obj: Labelled, given: object) -> tuple[Polygons | LabelRaster, Located]:
    """The shapes of the argument `regions`, and both sides with a CRS that only one has given to both."""
    if isinstance(given, xr.Dataset):
        raise KrigError(f"regions is a Dataset. Select its variable of labels, among {list(given.data_vars)}.")
    polygons = None if isinstance(given, xr.DataArray) and given.dtype != object else Polygons.of(given)
    target = given if polygons is None else polygons.places()
    assert isinstance(target, xr.DataArray | xr.Dataset)
    located = match_spaces(obj, target, any_axes=True, side="regions")
    ours, theirs = located.layout, located.places.layout
    for side, layout in (("samples", ours), ("regions", theirs)):
        if layout.space.level_axes != 2 or layout.space.has_vertical:
            raise KrigError(
                f"Regions are areas of a map, but the {side} lie in {layout.names}. They need x and y, and no "
                "vertical: after .krig.locate(vertical=False), levels are slices that each get a mean."
            )
    here, there = outline(located.obj, ours), outline(located.places.source, theirs)
    if crs_of(target) is None and not ours.space.geographic:
        _check_same_crs(here, there, ours)
    if polygons is None:
        return LabelRaster.of(located.places), located
    polygons = polygons.scaled(theirs.scales[:2])
    if theirs.space.geographic:
        polygons = polygons.on_globe(None if here is None else ours.space.convert(*here, theirs.space))
    return polygons, located


def _check_same_crs(samples: Outline, regions: Outline, layout: Layout) -> None:
    """Refuse regions with no CRS whose numbers cannot be in that of planar samples."""
    if samples is None or regions is None:
        return
    ours, theirs = np.array(samples), np.array(regions)
    gap = np.linalg.norm(theirs - ours.mean(axis=1, keepdims=True), axis=0).min()
    extent = max(np.linalg.norm(np.ptp(own, axis=1)) for own in (ours, theirs))
    degrees = looks_like_degrees(*theirs) and 100 * np.abs(theirs).max() < np.hypot(*ours).min()
    if degrees or gap > (1000 if layout.space.crs is None else 20) * extent > 0:
        there, here = (own.mean(axis=1).round(1).tolist() for own in (theirs, ours))
        raise KrigError(
            f"The regions state no CRS, and plainly lie in another than the samples: near {there}, against {here}. "
            "Give each side its own: polygons with geopandas.GeoSeries(..., crs=...), the rest with .krig.locate."
        )


def _true_cover(shapes: Polygons | LabelRaster, position: int, count: int, space: Space) -> Cover:
    if (cover := shapes.cover(position, count)) is None:
        return _NO_PLACE
    scales = area_scales(space, cover.places, surface_of(space))
    if not np.isfinite(scales).all():
        return _NO_PLACE
    if np.ptp(scales) > 0.2 * scales.max() and cover.areas.size < 16 * POINTS:  # Each cell's scale varies too.
        cover = shapes.cover(position, 17 * count) or cover
        scales = area_scales(space, cover.places, surface_of(space))
    cover = cover._replace(areas=cover.areas * scales)
    factor = math.isqrt(cover.areas.size // count)
    return cover.merged(factor, space.geographic) if factor > 1 else cover


def _sides(cover: Cover, source: Space, space: Space) -> np.ndarray:
    if cover is _NO_PLACE:
        return cover.areas
    ratios = area_scales(source, cover.places, space) / area_scales(source, cover.places, surface_of(source))
    return np.sqrt(cover.areas * ratios)


def _centres(shapes: Polygons | LabelRaster, covers: list[Cover], places: Places) -> xr.Dataset:
    layout, held = places.layout, variables_of(places.source)
    centres = np.transpose([own.centre(layout.space.geographic) for own in covers])
    labels, unit = np.asarray(shapes.index), surface_of(layout.space).unit
    about = {"long_name": "region" if shapes.index.name is None else str(shapes.index.name)}
    area = {"long_name": "area of the region"} | ({"units": own} if unit and (own := units.squared(unit)) else {})
    coordinates = {
        REGION: xr.Variable(REGION, labels, about),
        "region_area": xr.Variable(REGION, [own.areas.sum() for own in covers], area),
    }
    for axis, name, given, own, scale in zip("xy", AXES, layout.names, centres, layout.scales, strict=False):
        kept = {key: value for key, value in held[given].attrs.items() if key in ("units", "standard_name")}
        about = {"long_name": f"{axis} of the region's centroid", CHOSEN: axis}
        coordinates[name] = xr.Variable(REGION, own / scale, kept | about)
    return xr.Dataset(coords=coordinates | ({} if layout.mapping is None else {layout.mapping: held[layout.mapping]}))
