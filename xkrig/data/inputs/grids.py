"""Regular grids to predict on."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkrig.aliases import CRSLike, Labelled
from xkrig.data.cf import grid_mappings as mappings
from xkrig.data.cf.coordinates import Layout, find_layout, normalize_coordinates
from xkrig.data.cf.labels import AXIS_MARK
from xkrig.data.cf.recognition import axis_attributes
from xkrig.data.cf.spaces import crs_unit, vertical_attributes
from xkrig.data.inputs.cells import CELL_SIZE, cell_edges
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.time_axes import make_time_axis
from xkrig.errors import KrigError, check_count, check_number
from xkrig.geometry.longitudes import Arc
from xkrig.geometry.projections import parse_crs
from xkrig.geometry.space import Space, check_degrees

# A larger grid is refused, since its spacing is probably in the wrong unit.
MAX_AXIS_LENGTH = 10**7
MAX_CELLS = 10**11
_DEFAULT_CELLS = 200  # The number of cells along the longer side, if neither spacing nor shape is given.


@records_sources
def grid(
    like: Labelled | None = None,
    *,
    bounds: Sequence[float] | None = None,
    spacing: float | Sequence[float] | None = None,
    shape: Sequence[int] | None = None,
    levels: ArrayLike | None = None,
    times: ArrayLike | None = None,
    crs: CRSLike | None = None,
) -> xr.Dataset:
    """A regular grid of cell centres, with its CRS and no data.

    Its axes have the CF attributes that GDAL and other readers need to place a result.

    Args:
        like: Data to cover. It gives the CRS too, unless `crs` does.
        bounds: The outer edges (xmin, ymin, xmax, ymax) in the grid's CRS; (xmin, xmax) for a profile.
            A longitude xmax below xmin crosses the antimeridian.
        spacing: The size of a cell, or (dy, dx). Where it does not divide the bounds, the grid runs past
            xmax and ymax. Without `bounds`, the edges fall on its multiples.
        shape: The number of cells (ny, nx), instead of `spacing`. With neither, the longer side has 200.
        levels: The values of a vertical axis, which makes the grid 3-D, or a section.
        times: The times to predict at, where time joins the places: dates, or text or numbers that are read as the
            times of `like` are. Without them, such a call uses the samples' times.
        crs: The grid's CRS.

    Examples:
        >>> import xkrig
        >>> xkrig.grid(bounds=(0, 40, 6, 44), spacing=2, crs=4326).lon.values
        array([1., 3., 5.])
    """
    if like is None and bounds is None:
        raise KrigError("A grid needs data to cover (like=) or bounds=(xmin, ymin, xmax, ymax).")
    if spacing is not None and shape is not None:
        raise KrigError("Give spacing or shape, not both: each follows from the other.")
    like = None if like is None else normalize_coordinates(like, "like")
    layout = None if like is None else find_layout(like, "like")
    space = _grid_space(layout, crs, bounds)
    # A grid is in the unit of its CRS, which may be the grad rather than the degree.
    per_degree = space.to_crs_unit if space.geographic else 1.0
    if bounds is not None:
        spans = _parse_bounds(bounds, space)
    else:
        assert like is not None and layout is not None
        spans = [(low * per_degree, high * per_degree) for low, high in _data_extent(like, layout, space)]
    # Edges fall on multiples of the spacing, unless they are given or come from a raster in the same CRS.
    snap_to_spacing = (
        bounds is None and layout is not None and not (layout.rectilinear and layout.space.axes > 1 and crs is None)
    )

    if shape is not None:
        counts = [check_count("shape", size) for size in _per_axis("shape", shape, space.axes)]
        steps = [(high - low) / size for (low, high), size in zip(spans, counts, strict=True)]
    else:
        cell_size = max(high - low for low, high in spans) / _DEFAULT_CELLS if spacing is None else spacing
        if np.ndim(cell_size) == 0 and spacing is None and not cell_size:
            steps = [0.0]
        else:
            steps = [check_number("spacing", step, above=0) for step in _per_axis("spacing", cell_size, space.axes)]
    if min(steps) == 0:
        raise KrigError("The data cover no area, so the cells have no size. Give bounds or spacing.")
    if shape is None:
        if snap_to_spacing:
            spans = [(math.floor(low / step) * step, high) for (low, high), step in zip(spans, steps, strict=True)]
        counts = [max(math.ceil((high - low) / step - 1e-6), 1) for (low, high), step in zip(spans, steps, strict=True)]
    if max(counts) > MAX_AXIS_LENGTH or math.prod(counts) > MAX_CELLS:
        unit = "degrees" if space.geographic else space.axis_unit or "the coordinates' unit"
        raise KrigError(
            f"This grid would have {' x '.join(f'{size:,}' for size in counts[::-1])} cells, or "
            f"{16e-9 * math.prod(counts):,.0f} GB of results. Use a larger spacing; it is in {unit}."
        )

    axes = [low + step * (np.arange(size) + 0.5) for (low, _), step, size in zip(spans, steps, counts, strict=True)]
    if space.geographic:  # A grid that runs past its bounds must not pass a pole, or repeat a meridian.
        axes = [
            axes[0][: max(math.ceil(360 * per_degree / steps[0] - 0.5), 1)],
            axes[1][np.abs(axes[1]) <= 90 * per_degree],
        ]
        if not axes[1].size:
            raise KrigError(f"The spacing {steps[1]:g} is too large: on a geographic grid it is in degrees.")
    names = ("rlon", "rlat") if space.rotated else ("lon", "lat") if space.geographic else ("x", "y")
    coordinates: dict[Hashable, xr.Variable] = (
        {} if levels is None else _vertical_coordinate(levels, like, layout, space)
    )
    coordinates = coordinates if times is None else make_time_axis(times, like) | coordinates
    for position in reversed(range(space.axes)):
        attributes: dict[str, Any] = axis_attributes(space, position)
        if axes[position].size == 1:
            attributes[CELL_SIZE] = steps[position]
        if per_degree != 1:
            attributes["units"] = f"{1 / per_degree:.10g} degree"
        coordinates[names[position]] = xr.Variable(names[position], axes[position], attributes, {"_FillValue": None})
    if space.crs is not None:
        existing = None
        if crs is None and like is not None and layout is not None:
            existing = mappings.matching_mapping(like, layout.grid_mapping, space.crs)
        coordinates[mappings.DEFAULT_NAME] = mappings.make_mapping_variable(space.crs, existing, space.axis_unit)
    return xr.Dataset(coords=coordinates)


def _per_axis(name: str, value: Any, axis_count: int) -> list[Any]:
    """Expand one number, or a sequence with y first, to a list with a value for each axis and x first."""
    values = [value] * axis_count if np.ndim(value) == 0 else list(value)[::-1]
    if len(values) != axis_count:
        raise KrigError(f"{name} must be one number or one for each of {axis_count} axes, y first, but is {value!r}.")
    return values


def _grid_space(layout: Layout | None, crs: CRSLike | None, bounds: Sequence[float] | None) -> Space:
    """The horizontal space of a new grid: that of `crs` if it is given, or else that of the data's `layout`."""
    if layout is not None:
        axis_count = layout.space.horizontal_axes
    else:
        axis_count = 1 if bounds is not None and np.size(bounds) == 2 else 2
    if crs is None:
        source = Space(None, False, None, axis_count) if layout is None else layout.space
        return Space(source.crs, source.geographic, source.axis_unit, axis_count)
    parsed = parse_crs(crs)
    if layout is not None and layout.space.crs == parsed:
        return _grid_space(layout, None, bounds)
    return Space(parsed, parsed.is_geographic, crs_unit(parsed), axis_count)


def _parse_bounds(bounds: Sequence[float], space: Space) -> list[tuple[float, float]]:
    """Check `bounds`, and return (low, high) for each axis. An xmax across the antimeridian gains 360 degrees."""
    if np.ndim(bounds) != 1 or len(bounds) != 2 * space.axes:
        raise KrigError(
            f"bounds must be {'(xmin, ymin, xmax, ymax)' if space.axes > 1 else '(xmin, xmax)'}, but is {bounds!r}."
        )
    edges = np.array([check_number("bounds", edge) for edge in bounds]).reshape(2, -1).T
    if space.geographic:
        check_degrees(edges[0], edges[1], ("x", "y"), "bounds")
        edges[0, 1] += 360 * (edges[0, 1] < edges[0, 0])
    if (edges[:, 1] <= edges[:, 0]).any():
        raise KrigError(f"bounds are (xmin, ymin, xmax, ymax), each max above its min, but are {tuple(bounds)}.")
    return [(low, high) for low, high in edges]


def _data_extent(like: Labelled, layout: Layout, space: Space) -> list[tuple[float, float]]:
    """The data's (low, high) along each axis of `space`: a raster's outer edges, or the outermost points."""
    axes = [axis.values for axis in layout.coordinates(like)[: layout.space.horizontal_axes]]
    if layout.space.geographic:
        check_degrees(axes[0], axes[1], layout.names, "like")
    if layout.rectilinear and len(axes) == 2 and min(axis.size for axis in axes) > 1:
        x, y = (np.unique(cell_edges(like, layout, position)) for position in range(2))
        x, y = (np.append(axis[:: axis.size // 500 + 1], axis[-1]) for axis in (x, y))
        axes = [x[None, :], y[:, None]]
    converted = layout.space.convert(axes[0], axes[-1], space)[: space.axes]
    finite = [axis[np.isfinite(axis)] for axis in converted]
    if not all(axis.size for axis in finite):
        raise KrigError("like has no coordinates that lie in the grid's CRS. Give bounds instead.")
    spans = [(float(axis.min()), float(axis.max())) for axis in finite]
    if space.geographic:
        check_degrees(finite[0], finite[1], layout.names, "like")
        arc = Arc.enclosing(finite[0])
        width = spans[0][1] - spans[0][0]
        if not layout.space.geographic and arc.width > 270:  # A projected area this wide may surround a pole.
            if not _contains_pole(axes, layout.space, space, spans[1]):
                return spans
            return [(-180.0, 180.0), (spans[1][0], 90.0) if sum(spans[1]) > 0 else (-90.0, spans[1][1])]
        if arc.width < width - 30:  # The data straddle the seam of their longitudes: take the short way.
            west = arc.west - 360 * (arc.west + arc.width > 360)
            spans[0] = (west, west + arc.width)
        elif width > 360:
            spans[0] = (spans[0][0], spans[0][0] + 360)
    return spans


def _contains_pole(axes: list[np.ndarray], source: Space, space: Space, latitudes: tuple[float, float]) -> bool:
    """Whether the pole nearer to `latitudes` lies within the bounding box of the projected coordinates `axes`."""
    pole = space.convert(np.zeros(1), np.full(1, math.copysign(90, sum(latitudes))), source)
    return all(np.nanmin(axis) < place[0] < np.nanmax(axis) for axis, place in zip(axes, pole, strict=True))


def _vertical_coordinate(
    levels: ArrayLike, like: Labelled | None, layout: Layout | None, space: Space
) -> dict[Hashable, xr.Variable]:
    """The grid's vertical coordinate by name. It takes the name and attributes of any vertical of `like`."""
    values = np.array([check_number("levels", level) for level in np.atleast_1d(levels)])
    name: Hashable = "z"
    attributes = {"positive": "up", "long_name": "height"} | ({"units": space.unit} if space.unit else {})
    if like is not None and layout is not None and layout.vertical is not None:
        name = layout.vertical
        attributes = vertical_attributes(name, layout.space) | {
            key: value
            for key, value in like[name].attrs.items()
            if key in ("units", "positive", "standard_name", "long_name")
        }
    return {name: xr.Variable(name, values, attributes | {"axis": "Z", AXIS_MARK: "vertical"}, {"_FillValue": None})}
