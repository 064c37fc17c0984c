"""The steps, edges and sub-cells of a grid with 1-D axes."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import Layout
from xkrig.data.cf.labels import cf_reference, variables_of
from xkrig.errors import KrigError
from xkrig.geometry.longitudes import Arc

# An axis of length 1 does not show the size of its cell, so `grid` records the size in this attribute.
CELL_SIZE = "cell_size"


def even_step(axis: np.ndarray) -> float | None:
    """The step of an evenly spaced axis, allowing for the round-off of its type; otherwise None."""
    if axis.size < 2:
        return None
    step = (float(axis[-1]) - float(axis[0])) / (axis.size - 1)
    tolerance = 2 * np.finfo(axis.dtype if axis.dtype.kind == "f" else float).eps * np.abs(axis).max()
    deviation = np.abs(axis - (float(axis[0]) + step * np.arange(axis.size))).max()
    return step if step != 0 and deviation <= tolerance + 1e-9 * abs(step) else None


def grid_steps(obj: Labelled, layout: Layout) -> tuple[float, ...] | None:
    """The signed cell size along each spatial dimension, with x last, of an even planar grid; otherwise None."""
    space = layout.space
    variables = variables_of(obj)
    axes = [variables[name] for name in layout.names]  # They keep their dtype, which sets the tolerance.
    if (
        not layout.rectilinear
        or space.geographic
        or space.section
        or space.has_time
        or any(axis.chunks for axis in axes)
    ):
        return None
    steps = [(even_step(axis.values) or 0.0) * scale for axis, scale in zip(axes, layout.scales, strict=False)]
    steps[2:] = [space.height(step, space.unit) for step in steps[2:]]
    return tuple(steps[::-1]) if all(steps) else None


def cell_edges(obj: Labelled, layout: Layout, position: int) -> np.ndarray:
    """The edges (cell, 2) of the cells along the axis at `position`: its CF bounds, or halfway to each neighbour."""
    name = layout.names[position]
    variables = variables_of(obj)
    axis = variables[name]
    bounds = variables.get(cf_reference(axis, "bounds"))
    centers = layout.axis(obj, position).values
    is_longitude = layout.space.geographic and position == 0
    if bounds is not None and bounds.ndim > 1 and set(axis.dims) < set(bounds.dims):
        ordered_bounds = bounds.transpose(
            ..., *axis.dims, next(dim for dim in bounds.dims[::-1] if dim not in axis.dims)
        )
        if ordered_bounds.shape[-1] == 2:  # Take the first copy, since open_mfdataset repeats bounds along time.
            edges = np.asarray(ordered_bounds[(0,) * (ordered_bounds.ndim - 2)].values, float) * layout.scales[position]
            # Shift longitudes by whole turns towards the centre, so that (355, 5) around 0 is ten degrees wide.
            return edges - 360 * np.round((edges - centers[:, None]) / 360.001) if is_longitude else edges
    if centers.size == 1 and CELL_SIZE in axis.attrs:
        return centers[:, None] + np.array([-0.5, 0.5]) * float(axis.attrs[CELL_SIZE])
    unwrapped = centers
    if is_longitude and centers.size > 1:  # Unwrap the longitudes, starting after their widest gap.
        unwrapped = (centers - Arc.enclosing(centers).west + 1e-9) % 360
    distinct, cell = np.unique(unwrapped.round(12) if layout.space.geographic else unwrapped, return_inverse=True)
    if distinct.size < 2 or not np.isfinite(distinct).all():
        raise KrigError(
            f"The size of the cells along {name!r} is unknown: it needs two or more values, or CF bounds. "
            "Make the target with xkrig.grid."
        )
    steps = np.diff(distinct)
    edges = centers[:, None] + np.stack([-np.append(steps[0], steps), np.append(steps, steps[-1])], axis=1)[cell] / 2
    edges = edges[:, ::-1] if unwrapped[1] < unwrapped[0] else edges
    return edges.clip(-90, 90) if layout.space.geographic and position == 1 else edges


def sub_cells(block: tuple[int, ...], edges: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """Yield, for each point of a block discretisation, its coordinates in all cells.

    `block` is the number of points along each axis. `edges` holds the lower and then the upper edges of each axis.
    """
    for fractions in itertools.product(*((np.arange(count) + 0.5) / count for count in block)):
        yield [
            low + fraction * (high - low)
            for fraction, low, high in zip(fractions, edges[::2], edges[1::2], strict=True)
        ]
