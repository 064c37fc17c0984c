"""Covariances between points, for any model and any number of variables."""

from typing import Any, NamedTuple

import numpy as np

from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.curves import curve
from xkrig.kernels.lanes import WIDTH, add_product, aligned, lane, load, padded, spread, store, where
from xkrig.kernels.tree import more_of


class Covariance(NamedTuple):
    """A model as arrays. The nugget is the last of the terms, after the structures."""

    transforms: np.ndarray  # (term, axis, axis): a lag to a scaled lag; for the nugget, in units of round-off
    sills: np.ndarray  # (term, variable, variable)
    tables: np.ndarray  # (curve, row, coefficient): of each structure, and then of their factors in time
    addresses: np.ndarray  # (curve,)
    headroom: np.ndarray  # (structure,): 0 where bounded
    seconds: np.ndarray  # (structure,): the curve of a factor in time, which is the last axis; 0 for none
    paces: np.ndarray  # (structure,): turns a squared time lag, as the nugget scales it, into that curve's


class Points(NamedTuple):
    """Points laid out for SIMD, each term in its own scaled coordinates."""

    scaled: np.ndarray  # (term, axis, point)
    sills: np.ndarray  # (term, variable, point): the sill between any variable and each point's own


def room_for_points(model: Covariance, size: int) -> Points:
    """An empty `Points`."""
    terms, variables, _ = model.sills.shape
    return Points(aligned(terms, model.transforms.shape[1], padded(size)), aligned(terms, variables, padded(size)))


@step
def scale_points(model: Covariance, offsets: np.ndarray, kinds: np.ndarray, size: int, points: Points) -> None:
    """Fill `points` from offsets (axis, point) to a nearby origin, and from each point's variable."""
    for term in range(model.sills.shape[0]):
        for axis in range(model.transforms.shape[1]):
            along_x = model.transforms[term, axis, 0]
            along_y = model.transforms[term, axis, 1]
            along_z = model.transforms[term, axis, 2]
            for first in range(0, size, WIDTH):
                value = load(offsets, (0, first)) * along_x
                value = add_product(value, load(offsets, (1, first)), along_y)
                value = add_product(value, load(offsets, (2, first)), along_z)
                for other in range(3, offsets.shape[0]):
                    value = add_product(value, load(offsets, (other, first)), model.transforms[term, axis, other])
                store(points.scaled, (term, axis, first), value)
        for variable in range(model.sills.shape[1]):
            for point in range(size):
                sill = model.sills[term, variable, kinds[point]]
                points.sills[term, variable, point] = sill


@inlined
def squared_lags(scaled: np.ndarray, term: int, first: int, x: Any, y: Any, z: Any, u: Any, v: Any) -> Any:
    """Squared scaled distances to the points from `first` on, from (x, y, z) and (u, v) along any further axes."""
    dx = load(scaled, (term, 0, first)) - x
    dy = load(scaled, (term, 1, first)) - y
    dz = load(scaled, (term, 2, first)) - z
    total = add_product(add_product(dx * dx, dy, dy), dz, dz)
    if scaled.shape[1] > 3:
        lag = load(scaled, (term, 3, first)) - u
        total = add_product(total, lag, lag)
        if scaled.shape[1] > 4:
            lag = load(scaled, (term, 4, first)) - v
            total = add_product(total, lag, lag)
    return total


@inlined
def time_factor(model: Covariance, term: int, lag: Any) -> Any:
    """The correlation in time of a structure that has such a factor, at time lags as the nugget scales them."""
    second = model.seconds[term]
    return 1.0 - curve(model.tables, second, model.addresses[second], lag * lag * model.paces[term])


@step
def set_tops(model: Covariance, reach: np.ndarray, tops: np.ndarray) -> None:
    """The constant from which each variogram is taken to give a covariance.

    It is 1 for a bounded structure. For an unbounded one any constant gives the same ordinary
    kriging, and this one keeps the matrix positive definite within the squared scaled radius `reach`.
    """
    for structure in range(tops.size):
        tops[structure] = 1.0
        if model.headroom[structure] > 0 and reach[structure] > 0:
            widest = curve(model.tables, structure, model.addresses[structure], spread(4 * reach[structure]))
            tops[structure] = model.headroom[structure] * lane(widest, 0)


@step
def fill_rows(
    model: Covariance,
    tops: np.ndarray,
    rows: Points,
    kinds: np.ndarray,
    size: int,
    columns: Points,
    span: tuple[int, int, int],
    upper: bool,
    share: float,
    fresh: bool,
    out: np.ndarray,
) -> None:
    """Covariances from `size` points to the `span` (first, stop, column in `out`) of other points.

    `upper` skips most of what lies below the diagonal. A `share` above 0 marks one of a block's
    points: it has that weight, and no nugget. Unless `fresh`, the values add to those in `out`.
    """
    first, stop, shift = span[0], span[1], span[2] - span[0]
    nugget = tops.size
    for row in range(size):
        kind = kinds[row]
        start = row - row % WIDTH if upper else first
        x, y, z = rows.scaled[nugget, 0, row], rows.scaled[nugget, 1, row], rows.scaled[nugget, 2, row]
        u, v = more_of(rows.scaled[nugget], row)
        if fresh:
            limit = 1.0 if share == 0 else -1.0
            for column in range(start, stop, WIDTH):
                coincide = squared_lags(columns.scaled, nugget, column, x, y, z, u, v) <= limit
                store(out, (row, column + shift), where(coincide, load(columns.sills, (nugget, kind, column)), 0.0))
        for term in range(nugget):
            x, y, z = rows.scaled[term, 0, row], rows.scaled[term, 1, row], rows.scaled[term, 2, row]
            u, v = more_of(rows.scaled[term], row)
            top, address, last = tops[term], model.addresses[term], rows.scaled.shape[1] - 1
            for column in range(start, stop, WIDTH):
                shape = curve(model.tables, term, address, squared_lags(columns.scaled, term, column, x, y, z, u, v))
                sill = load(columns.sills, (term, kind, column)) * (share if share > 0 else 1.0)
                if model.seconds[term]:
                    lag = load(columns.scaled, (nugget, last, column)) - rows.scaled[nugget, last, row]
                    sill = sill * time_factor(model, term, lag)
                store(out, (row, column + shift), add_product(load(out, (row, column + shift)), sill, top - shape))


@step
def fill_targets(
    model: Covariance,
    tops: np.ndarray,
    samples: Points,
    kinds: np.ndarray,
    size: int,
    targets: Points,
    target_kinds: np.ndarray,
    width: int,
    support: int,
    out: np.ndarray,
    column: int,
    own: np.ndarray,
) -> None:
    """Covariances from samples to `width` targets, and each target's `own` variance.

    `support` is 0 for points. For blocks it counts the points in each, which follow in runs of `width`.
    """
    runs = max(support, 1)
    share = 1 / support if support else 0.0
    for run in range(runs):
        span = (run * width, (run + 1) * width, column)
        fill_rows(model, tops, samples, kinds, size, targets, span, False, share, run == 0, out)

    nugget = tops.size
    for target in range(width):
        kind = target_kinds[target]
        total = 0.0 if support else model.sills[nugget, kind, kind]
        for term in range(nugget):
            total += tops[term] * model.sills[term, kind, kind]
        own[target] = total
    for term in range(nugget if support > 1 else 0):
        for first in range(0, width, WIDTH):
            within = spread(0.0)
            for here in range(first, support * width, width):
                x, y, z = (
                    load(targets.scaled, (term, 0, here)),
                    load(targets.scaled, (term, 1, here)),
                    load(targets.scaled, (term, 2, here)),
                )
                last = targets.scaled.shape[1] - 1
                u, v = load(targets.scaled, (term, min(3, last), here)), load(targets.scaled, (term, last, here))
                for there in range(first, here, width):
                    lags = squared_lags(targets.scaled, term, there, x, y, z, u, v)
                    within += curve(model.tables, term, model.addresses[term], lags)
            for position in range(WIDTH):
                kind = target_kinds[first + position]
                own[first + position] -= 2 * share * share * model.sills[term, kind, kind] * lane(within, position)


@kernel
def _fill_matrix(
    model: Covariance,
    reach: np.ndarray,
    tops: np.ndarray,
    offsets: np.ndarray,
    kinds: np.ndarray,
    samples: Points,
    target_offsets: np.ndarray,
    target_kinds: np.ndarray,
    targets: Points,
    support: int,
    out: np.ndarray,
    own: np.ndarray,
) -> None:
    """The steps above for one whole matrix (sample, target)."""
    size = out.shape[0]
    set_tops(model, reach, tops)
    scale_points(model, offsets, kinds, size, samples)
    scale_points(model, target_offsets, target_kinds, target_kinds.size, targets)
    fill_targets(model, tops, samples, kinds, size, targets, target_kinds, own.size, support, out, 0, own)


def reach_of(model: Covariance, offsets: np.ndarray) -> np.ndarray:
    """The squared scaled radius of some offsets, for each unbounded structure."""
    reach = np.zeros(model.headroom.size)
    for structure in np.flatnonzero(model.headroom):
        reach[structure] = (np.einsum("ij,jn->in", model.transforms[structure], offsets) ** 2).sum(axis=0).max()
    return reach


def covariances(
    model: Covariance,
    offsets: np.ndarray,
    kinds: np.ndarray,
    targets: np.ndarray,
    target_kinds: np.ndarray,
    *,
    spare_rows: int = 0,
    multiple: int = WIDTH,
    system: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (sample, target) and each target's own variance, with targets padded to a `multiple`.

    Samples are `offsets` (axis, sample) from a nearby origin. `targets` is (axis, target) for points, or
    (point, axis, target) for blocks. The matrix has `spare_rows` more rows for the caller to fill. An unbounded
    model's constant suits the offsets of the whole `system`, which by default are these samples.
    """
    size, width = kinds.size, padded(target_kinds.size, multiple)
    support = len(targets) if targets.ndim == 3 else 0
    rows, columns = np.zeros((len(offsets), padded(size))), np.zeros((len(offsets), max(support, 1), width))
    rows[:, :size] = offsets
    columns[..., : target_kinds.size] = targets.swapaxes(0, 1) if support else targets[:, None]
    column_kinds = np.zeros(columns.shape[1:], np.int64)
    column_kinds[:, : target_kinds.size] = target_kinds
    reach = reach_of(model, offsets if system is None else system)
    out, own = np.empty((size + spare_rows, width)), np.empty(width)
    _fill_matrix(
        model,
        reach,
        np.empty_like(reach),
        rows,
        np.ascontiguousarray(kinds, np.int64),
        room_for_points(model, size),
        columns.reshape(len(offsets), -1),
        column_kinds.ravel(),
        room_for_points(model, column_kinds.size),
        support,
        out[:size],
        own,
    )
    return out, own
