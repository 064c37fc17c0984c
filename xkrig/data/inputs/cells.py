"""The cells of a grid with 1-D axes: their steps, their edges and their parts."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.labels import pointer, variables_of
from xkrig.errors import KrigError
from xkrig.geometry.longitudes import Arc

# An axis of one cell cannot show its cell's size, so `grid` notes it in this attribute.
CELL_SIZE = "cell_size"


def even_step(axis: np.ndarray) -> float | None:
    """The step of an evenly spaced axis, allowing for the round-off of its type; otherwise None."""
    if axis.size < 2:
        return None
    step = (float(axis[-1]) - float(axis[0])) / (axis.size - 1)
    grain = 2 * np.finfo(axis.dtype if axis.dtype.kind == "f" else float).eps * np.abs(axis).max()
    drift = np.abs(axis - (float(axis[0]) + step * np.arange(axis.size))).max()
    return step if step != 0 and drift <= grain + 1e-9 * abs(step) else None


def grid_steps(obj: Labelled, layout: Layout) -> tuple[float, ...] | None:
    """The steps along the spatial dimensions of an even planar grid; otherwise None."""
    space, held = layout.space, variables_of(obj)
    axes = [held[name] for name in layout.names]  # In their own type, whose round-off counts.
    if not layout.rectilinear or space.geographic or space.section or space.timed or any(axis.chunks for axis in axes):
        return None
    steps = [(even_step(axis.values) or 0.0) * scale for axis, scale in zip(axes, layout.scales, strict=False)]
    steps[2:] = [space.height(step, space.unit) for step in steps[2:]]
    return tuple(steps[::-1]) if all(steps) else None


def cell_edges(obj: Labelled, layout: Layout, position: int) -> np.ndarray:
    """The two edges (cell, 2) of the cells along an axis: its CF bounds, or else halfway to each neighbour."""
    name, variables = layout.names[position], variables_of(obj)
    axis = variables[name]
    bounds = variables.get(pointer(axis, "bounds"))
    centres, longitude = layout.axis(obj, position).values, layout.space.geographic and position == 0
    if bounds is not None and bounds.ndim > 1 and set(axis.dims) < set(bounds.dims):
        sides = bounds.transpose(..., *axis.dims, next(dim for dim in bounds.dims[::-1] if dim not in axis.dims))
        if sides.shape[-1] == 2:  # open_mfdataset repeats them along time.
            edges = np.asarray(sides[(0,) * (sides.ndim - 2)].values, float) * layout.scales[position]
            # (355, 5) about the longitude 0 is ten degrees wide.
            return edges - 360 * np.round((edges - centres[:, None]) / 360.001) if longitude else edges
    if centres.size == 1 and CELL_SIZE in axis.attrs:
        return centres[:, None] + np.array([-0.5, 0.5]) * float(axis.attrs[CELL_SIZE])
    places = centres
    if longitude and centres.size > 1:  # Longitudes run on from their widest gap.
        places = (centres - Arc.through(centres).west + 1e-9) % 360
    distinct, cell = np.unique(places.round(12) if layout.space.geographic else places, return_inverse=True)
    if distinct.size < 2 or not np.isfinite(distinct).all():
        raise KrigError(
            f"The size of the cells along {name!r} is unknown: it needs two or more values, or CF bounds. "
            "Make the target with xkrig.grid."
        )
    steps = np.diff(distinct)
    edges = centres[:, None] + np.stack([-np.append(steps[0], steps), np.append(steps, steps[-1])], axis=1)[cell] / 2
    edges = edges[:, ::-1] if places[1] < places[0] else edges
    return edges.clip(-90, 90) if layout.space.geographic and position == 1 else edges


def sub_cells(block: tuple[int, ...], edges: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """The coordinates of each sub-cell's centre, from the lower and upper edges along each axis."""
    for shares in itertools.product(*((np.arange(count) + 0.5) / count for count in block)):
        yield [low + share * (high - low) for share, low, high in zip(shares, edges[::2], edges[1::2], strict=True)]
