"""Two inputs must lie in one space: what one side lacks, it shares with the other if that is plausible."""

import dataclasses

import numpy as np

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout, degrees_of, find_layout
from xkrig.data.cf.labels import downward_by_name
from xkrig.errors import KrigError, warn
from xkrig.geometry import units
from xkrig.geometry.longitudes import within_half_a_turn
from xkrig.geometry.space import Space, looks_like_degrees

Outline = tuple[np.ndarray, np.ndarray] | None


def outline(obj: Labelled, layout: Layout) -> Outline:
    """Some thousands of an object's x and y; None where they are dask-backed, or are a profile's."""
    axes = layout.coordinates(obj)[: layout.space.level_axes]
    if len(axes) < 2 or any(axis.chunks is not None for axis in axes):
        return None
    count = int(4000 ** (1 / max(len(layout.dims), 1)))
    picks = [
        {dim: np.linspace(0, size - 1, min(size, count)).astype(int) for dim, size in axis.sizes.items()}
        for axis in axes
    ]
    x, y = np.broadcast_arrays(*(axis.isel(pick).values for axis, pick in zip(axes, picks, strict=True)))
    known = np.isfinite(x) & np.isfinite(y)
    return (x[known], y[known]) if known.any() else None


def sharing(bare: Layout, own: Outline, space: Space, others: Outline, side: str) -> Layout:
    """A layout with no CRS, in that of the other side."""
    plainly_not = bare.space.geographic and not space.rotated
    if bare.space.axis_unit is not None:
        plainly_not |= not (
            units.degrees(bare.space.axis_unit) == 1 if space.geographic else units.metres(bare.space.axis_unit)
        )
    if own is not None and space.geographic:
        plainly_not |= not looks_like_degrees(*own)
    elif own is not None and others is not None and bare.space.axis_unit is None:
        plainly_not |= 100 * np.abs(own).max() < np.hypot(*others).min()
    if plainly_not:
        polygons = ", or for polygons geopandas.GeoSeries(..., crs=...)" * (side == "regions")
        raise KrigError(
            f"The coordinates {bare.horizontal} of the {side} have no CRS, and plainly are not in the other side's, "
            f"{getattr(space.crs, 'name', None)!r}. Give theirs with .krig.locate(crs=...){polygons}."
        )
    unit = None if space.geographic else bare.space.axis_unit or space.axis_unit
    shared = dataclasses.replace(
        bare.space, crs=space.crs, geographic=space.geographic and bare.space.level_axes > 1, axis_unit=unit
    )
    if own is not None and others is not None and side != "regions":  # Those have a check of their own.
        _doubt_distance(np.array(shared.convert(*own, space)), np.array(others), bare, space, side)
    return dataclasses.replace(bare, space=shared)


def _doubt_distance(own: np.ndarray, others: np.ndarray, bare: Layout, space: Space, side: str) -> None:
    """Warn where a borrowed CRS puts the places far from the other side's, as it does a local grid."""
    if space.geographic:
        own[0] = within_half_a_turn(own[0], others[0].mean())
    gap = np.linalg.norm(np.maximum(own.min(axis=1) - others.max(axis=1), others.min(axis=1) - own.max(axis=1)).clip(0))
    if gap > max(np.linalg.norm(np.ptp(places, axis=1)) for places in (own, others)) > 0:
        there, here = (places.mean(axis=1).round(1).tolist() for places in (own, others))
        warn(
            f"The coordinates {bare.horizontal} of the {side} have no CRS, and are taken to be in the other side's, "
            f"{getattr(space.crs, 'name', None)!r}. That puts them far apart: near {there}, against {here}. "
            "Give theirs with .krig.locate(crs=...), or name the other side's with .krig.locate(x=..., y=...)."
        )


def check_mapping(obj: Labelled, layout: Layout, own: Outline, side: str) -> None:
    """Warn where a grid mapping puts the places far from the object's own longitude and latitude."""
    degrees = degrees_of(obj)
    if own is None or degrees is None or degrees.names == layout.horizontal or degrees.dims != layout.dims[-2:]:
        return
    stated = outline(obj, degrees)
    if stated is None or stated[0].shape != own[0].shape or not looks_like_degrees(*stated):
        return
    points = degrees.space.points(*stated)
    gap = np.median(np.linalg.norm(degrees.space.points(*own, source=layout.space) - points, axis=0))
    if gap > max(0.02 * np.ptp(points, axis=1).max(), 1000):
        x, y = degrees.names
        warn(
            f"The grid mapping of the {side} puts them {gap / 1000:,.0f} km from their own {x!r} and {y!r}. "
            "The mapping "
            f"is used; to use those instead, call .krig.locate(x={x!r}, y={y!r}, crs=4326)."
        )


def check_swap(samples: tuple[np.ndarray, np.ndarray], target: tuple[np.ndarray, np.ndarray]) -> None:
    """Warn of a target that misses the samples only because longitude and latitude are swapped."""

    def overlaps(x: np.ndarray, y: np.ndarray) -> bool:
        turn = np.nanmean(x) - within_half_a_turn(np.nanmean(x), samples[0].mean())
        pairs = zip(samples, (x - turn, y), strict=True)
        return all(
            np.nanmax(b) >= a.min() - np.ptp(a) / 4 and np.nanmin(b) <= a.max() + np.ptp(a) / 4 for a, b in pairs
        )

    if np.isfinite(target[0]).any() and not overlaps(*target) and overlaps(*target[::-1]):
        warn(
            "The target lies away from the samples, but would cover them with longitude and latitude swapped. "
            "Check both, and name them with .krig.locate(x=..., y=...)."
        )


def shared_with(raster: Labelled, own: Layout, obj: Labelled, layout: Layout, name: str) -> Layout:
    """A raster's layout, in the CRS of the places that it is read at if it has none."""
    if own.space.crs is None and layout.space.crs is not None:
        if layout.space.geographic and len(own.horizontal) > 1:
            own = find_layout(raster, name, prefer_degrees=True)
        if own.space.crs is None:
            return sharing(own, outline(raster, own), layout.space, outline(obj, layout), name)
    return own


def doubt_sign(obj: Labelled, ours: Layout, target: Labelled, theirs: Layout) -> None:
    """Warn of depths that are all given as heights."""
    depths, levels = ours.axis(obj, len(ours.names) - 1), theirs.axis(target, len(theirs.names) - 1)
    downward = ours.space.downward and theirs.space.downward and depths.chunks is None and levels.chunks is None
    if downward and not (depths < 0).any() and (levels < 0).all():
        warn(
            f"{theirs.vertical!r} counts downwards, so the target's negative levels lie above the surface. Negate them."
        )


def with_shared_vertical(ours: Layout, theirs: Layout) -> Layout:
    """The target's layout, whose vertical agrees with the samples' in unit and direction, or else is refused."""
    a, b, names = ours.space, theirs.space, (ours.vertical, theirs.vertical)
    if a.vertical_unit and b.vertical_unit and units.conversion(b.vertical_unit, a.vertical_unit) is None:
        raise KrigError(
            f"The samples' vertical {names[0]!r} is in {a.vertical_unit!r}, and the target's {names[1]!r} is in "
            f"{b.vertical_unit!r}. Convert one of them."
        )
    datums = [own.crs.sub_crs_list[-1].datum for own in (a, b) if own.crs is not None and own.crs.is_compound]
    if len(datums) == 2 and datums[0] != datums[1]:
        warn("The samples' and the target's heights count from different datums, and are not converted. Convert one.")
    if (a.downward is None) == (b.downward is None):
        return theirs
    # One side does not say which way it counts. Its name must then tell.
    unsaid, stated = (names[0], b.downward) if a.downward is None else (names[1], a.downward)
    guessed = stated if names[0] == names[1] else downward_by_name(unsaid)
    if guessed is None and stated:
        raise KrigError(
            f"One vertical counts downwards, and {unsaid!r} does not say which way it counts. "
            'Set its attribute positive to "up" or "down".'
        )
    own = {"mirrored": bool(guessed)} if a.downward is None else {"downward": bool(guessed)}
    return dataclasses.replace(theirs, space=dataclasses.replace(b, **own))  # type: ignore[arg-type]
