"""Bring two inputs into one space. A side with no CRS or vertical direction borrows the other's, if plausible."""

import dataclasses

import numpy as np

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, find_layout, lon_lat_layout
from xkrig.data.cf.labels import downward_by_name
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.longitudes import wrap_longitudes
from xkrig.geometry.space import Space, looks_like_degrees

ThinnedXY = tuple[np.ndarray, np.ndarray] | None  # The x and y of some of an object's places, if they can be read.


def thinned_xy(obj: Labelled, layout: Layout) -> ThinnedXY:
    """The x and y of a few thousand evenly picked places, for quick checks.

    Returns None for a profile, and for coordinates that are dask-backed or all missing.
    """
    axes = layout.coordinates(obj)[: layout.space.horizontal_axes]
    if len(axes) < 2 or any(axis.chunks is not None for axis in axes):
        return None
    count = int(4000 ** (1 / max(len(layout.dims), 1)))
    indexers = [
        {dim: np.linspace(0, size - 1, min(size, count)).astype(int) for dim, size in axis.sizes.items()}
        for axis in axes
    ]
    x, y = np.broadcast_arrays(*(axis.isel(indexer).values for axis, indexer in zip(axes, indexers, strict=True)))
    finite = np.isfinite(x) & np.isfinite(y)
    return (x[finite], y[finite]) if finite.any() else None


def borrow_crs(layout: Layout, xy: ThinnedXY, space: Space, other_xy: ThinnedXY, side: str) -> Layout:
    """Give a `layout` that has no CRS the CRS of `space`, or refuse if its coordinates plainly are not in that CRS.

    `xy` and `other_xy` are thinned coordinates of the two sides. `side` names the side with no CRS in messages.
    """
    implausible = layout.space.geographic and not space.rotated
    if layout.space.axis_unit is not None:
        implausible |= not (
            units.degrees_per_unit(layout.space.axis_unit) == 1
            if space.geographic
            else units.meters_per_unit(layout.space.axis_unit)
        )
    if xy is not None and space.geographic:
        implausible |= not looks_like_degrees(*xy)
    elif xy is not None and other_xy is not None and layout.space.axis_unit is None:
        implausible |= 100 * np.abs(xy).max() < np.hypot(*other_xy).min()
    if implausible:
        polygon_advice = ", or for polygons geopandas.GeoSeries(..., crs=...)" if side == "regions" else ""
        raise KrigError(
            f"The coordinates {layout.horizontal} of the {side} have no CRS, and plainly are not in the other side's, "
            f"{getattr(space.crs, 'name', None)!r}. Give theirs with .krig.locate(crs=...){polygon_advice}."
        )
    unit = None if space.geographic else layout.space.axis_unit or space.axis_unit
    shared = dataclasses.replace(
        layout.space, crs=space.crs, geographic=space.geographic and layout.space.horizontal_axes > 1, axis_unit=unit
    )
    if xy is not None and other_xy is not None and side != "regions":  # Regions are checked separately.
        _warn_far_apart(np.array(shared.convert(*xy, space)), np.array(other_xy), layout, space, side)
    return dataclasses.replace(layout, space=shared)


def _warn_far_apart(xy: np.ndarray, other_xy: np.ndarray, layout: Layout, space: Space, side: str) -> None:
    """Warn where a borrowed CRS puts the places far from the other side's, as happens to a local grid."""
    if space.geographic:
        xy[0] = wrap_longitudes(xy[0], other_xy[0].mean())
    gap = np.linalg.norm(
        np.maximum(xy.min(axis=1) - other_xy.max(axis=1), other_xy.min(axis=1) - xy.max(axis=1)).clip(0)
    )
    if gap > max(np.linalg.norm(np.ptp(places, axis=1)) for places in (xy, other_xy)) > 0:
        center, other_center = (places.mean(axis=1).round(1).tolist() for places in (xy, other_xy))
        warn(
            f"The coordinates {layout.horizontal} of the {side} have no CRS, and are taken to be in the other side's, "
            f"{getattr(space.crs, 'name', None)!r}. That puts them far apart: near {center}, against {other_center}. "
            "Give theirs with .krig.locate(crs=...), or name the other side's with .krig.locate(x=..., y=...)."
        )


def warn_mapping_mismatch(obj: Labelled, layout: Layout, xy: ThinnedXY, side: str) -> None:
    """Warn where a grid mapping puts the places `xy` far from the longitude and latitude that the object also holds."""
    lon_lat_axes = lon_lat_layout(obj)
    if (
        xy is None
        or lon_lat_axes is None
        or lon_lat_axes.names == layout.horizontal
        or lon_lat_axes.dims != layout.dims[-2:]
    ):
        return
    lon_lat = thinned_xy(obj, lon_lat_axes)
    if lon_lat is None or lon_lat[0].shape != xy[0].shape or not looks_like_degrees(*lon_lat):
        return
    points = lon_lat_axes.space.points(*lon_lat)
    gap = np.median(np.linalg.norm(lon_lat_axes.space.points(*xy, source=layout.space) - points, axis=0))
    if gap > max(0.02 * np.ptp(points, axis=1).max(), 1000):
        x, y = lon_lat_axes.names
        warn(
            f"The grid mapping of the {side} puts them {gap / 1000:,.0f} km from their own {x!r} and {y!r}. "
            f"The mapping is used; to use those instead, call .krig.locate(x={x!r}, y={y!r}, crs=4326)."
        )


def warn_swapped_lon_lat(samples: tuple[np.ndarray, np.ndarray], target: tuple[np.ndarray, np.ndarray]) -> None:
    """Warn of a target that misses the samples only because longitude and latitude are swapped."""

    def overlaps(x: np.ndarray, y: np.ndarray) -> bool:
        """Whether the box around some points meets the samples' box, widened by a quarter on each side."""
        turn = np.nanmean(x) - wrap_longitudes(np.nanmean(x), samples[0].mean())
        pairs = zip(samples, (x - turn, y), strict=True)
        return all(
            np.nanmax(axis) >= sample_axis.min() - np.ptp(sample_axis) / 4
            and np.nanmin(axis) <= sample_axis.max() + np.ptp(sample_axis) / 4
            for sample_axis, axis in pairs
        )

    if np.isfinite(target[0]).any() and not overlaps(*target) and overlaps(*target[::-1]):
        warn(
            "The target lies away from the samples, but would cover them with longitude and latitude swapped. "
            "Check both, and name them with .krig.locate(x=..., y=...)."
        )


def raster_layout_with_crs(raster: Labelled, raster_layout: Layout, obj: Labelled, layout: Layout, name: str) -> Layout:
    """Return a raster's layout. If it has no CRS, it borrows that of `obj`, at whose places it will be read."""
    if raster_layout.space.crs is None and layout.space.crs is not None:
        if layout.space.geographic and len(raster_layout.horizontal) > 1:
            raster_layout = find_layout(raster, name, prefer_degrees=True)
        if raster_layout.space.crs is None:
            return borrow_crs(
                raster_layout, thinned_xy(raster, raster_layout), layout.space, thinned_xy(obj, layout), name
            )
    return raster_layout


def warn_negative_depths(obj: Labelled, sample_layout: Layout, target: Labelled, target_layout: Layout) -> None:
    """Warn if the vertical counts downwards and the target's levels are all negative, while no sample's depth is."""
    depths = sample_layout.axis(obj, len(sample_layout.names) - 1)
    levels = target_layout.axis(target, len(target_layout.names) - 1)
    downward = (
        sample_layout.space.downward
        and target_layout.space.downward
        and depths.chunks is None
        and levels.chunks is None
    )
    if downward and not (depths < 0).any() and (levels < 0).all():
        warn(
            f"{target_layout.vertical!r} counts downwards, so the target's negative levels lie above the surface. "
            "Negate them."
        )


def match_verticals(sample_layout: Layout, target_layout: Layout) -> Layout:
    """Return the target's layout, with the direction of its vertical settled against the samples'.

    Refuses verticals whose units cannot be converted, or whose directions cannot be told.
    """
    sample_space, target_space = sample_layout.space, target_layout.space
    names = (sample_layout.vertical, target_layout.vertical)
    if (
        sample_space.vertical_unit
        and target_space.vertical_unit
        and units.conversion(target_space.vertical_unit, sample_space.vertical_unit) is None
    ):
        raise KrigError(
            f"The samples' vertical {names[0]!r} is in {sample_space.vertical_unit!r}, "
            f"and the target's {names[1]!r} is in {target_space.vertical_unit!r}. Convert one of them."
        )
    datums = [
        space.crs.sub_crs_list[-1].datum
        for space in (sample_space, target_space)
        if space.crs is not None and space.crs.is_compound
    ]
    if len(datums) == 2 and datums[0] != datums[1]:
        warn("The samples' and the target's heights count from different datums, and are not converted. Convert one.")
    if (sample_space.downward is None) == (target_space.downward is None):
        return target_layout
    # One side does not say which way it counts. Its name must then tell.
    if sample_space.downward is None:
        undirected_name, other_is_downward = names[0], target_space.downward
    else:
        undirected_name, other_is_downward = names[1], sample_space.downward
    downward = other_is_downward if names[0] == names[1] else downward_by_name(undirected_name)
    if downward is None and other_is_downward:
        raise KrigError(
            f"One vertical counts downwards, and {undirected_name!r} does not say which way it counts. "
            'Set its attribute positive to "up" or "down".'
        )
    if sample_space.downward is None:
        matched_space = dataclasses.replace(target_space, mirrored=bool(downward))
    else:
        matched_space = dataclasses.replace(target_space, downward=bool(downward))
    return dataclasses.replace(target_layout, space=matched_space)
