"""Vecchia's approximation: each sample is predicted from a few earlier ones, a lane for each sample."""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import kernel, step
from xkrig.kernels.covariance import Covariance, set_tops, squared_lags, time_factor
from xkrig.kernels.curves import curve
from xkrig.kernels.lanes import WIDTH, add_product, aligned, lane, load, spread, store, subtract_product, where

_NOISE, _FILLED = 0, 1
_INVERSE, _FACTOR, _WEIGHT = 0, 1, 2


class Chain(NamedTuple):
    """Samples, and for some of them the earlier ones that they are predicted from."""

    points: np.ndarray  # (sample, axis)
    noise: np.ndarray  # (sample,)
    columns: np.ndarray  # (sample, column): values and drift
    lists: np.ndarray  # (row, place): earlier samples or -1, and last the sample itself


class Blends(NamedTuple):
    """Several models, each a weighted sum of some terms of one `Covariance`, whose own sills are not read.

    Those of a gradient differ in one term or none, and a term costs far more than a factorisation.
    """

    terms: np.ndarray  # (model, part)
    weights: np.ndarray  # (model, part); 0 for a part that only pads


class _Room(NamedTuple):
    offsets: np.ndarray  # (place, 2 + axis, WIDTH): the noise, 1 if the place is filled, and the offsets
    scaled: np.ndarray  # (1, axis, place * WIDTH), for one term
    terms: np.ndarray  # (pair of places, term, WIDTH)
    matrix: np.ndarray  # (place, place, WIDTH), the lower half
    scratch: np.ndarray  # (3, place, WIDTH)
    reach: np.ndarray
    tops: np.ndarray


def innovations(model: Covariance, reach: np.ndarray, blends: Blends, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """The errors (model, row, column) of predicting each listed sample from its list, and their variances."""
    (rows, size), axes, models = chain.lists.shape, chain.points.shape[1], len(blends.terms)
    room = _Room(
        aligned(size, 2 + axes, WIDTH),
        aligned(1, axes, size * WIDTH),
        aligned(size * (size + 1) // 2, len(model.transforms), WIDTH),
        aligned(size + 3, size, WIDTH),
        aligned(3, size, WIDTH),
        reach,
        np.empty_like(reach),
    )
    errors, variances = np.empty((models, rows, chain.columns.shape[1])), np.empty((models, rows))
    _innovate(model, blends, chain, room, errors, variances)
    return errors, variances


@step
def _fill_terms(model: Covariance, chain: Chain, first: int, room: _Room) -> None:
    size, offsets, scaled = chain.lists.shape[1], room.offsets, room.scaled
    axes = chain.points.shape[1]
    for position in range(WIDTH):
        row = min(first + position, chain.lists.shape[0] - 1)
        own = chain.lists[row, size - 1]
        for place in range(size):
            listed = chain.lists[row, place]
            sample = listed if listed >= 0 else own
            for axis in range(axes):
                offsets[place, 2 + axis, position] = chain.points[sample, axis] - chain.points[own, axis]
            offsets[place, _NOISE, position], offsets[place, _FILLED, position] = chain.noise[sample], listed >= 0
    nugget, last = room.tops.size, scaled.shape[1] - 1
    for term in range(nugget + 1):
        for place in range(size):
            for axis in range(last + 1):
                value = spread(0.0)
                for along in range(axes):
                    value = add_product(
                        value, load(offsets, (place, 2 + along, 0)), model.transforms[term, axis, along]
                    )
                store(scaled, (0, axis, place * WIDTH), value)
        for place in range(size):
            here, pair = place * WIDTH, place * (place + 1) // 2
            x, y, z = load(scaled, (0, 0, here)), load(scaled, (0, 1, here)), load(scaled, (0, 2, here))
            u, v = load(scaled, (0, min(3, last), here)), load(scaled, (0, last, here))
            for other in range(place + 1):
                lag = squared_lags(scaled, 0, other * WIDTH, x, y, z, u, v)
                if term == nugget:
                    value = where(lag <= 1.0, 1.0, 0.0)
                else:
                    value = room.tops[term] - curve(model.tables, term, model.addresses[term], lag)
                    if model.seconds[term]:
                        days = load(offsets, (place, 1 + axes, 0)) - load(offsets, (other, 1 + axes, 0))
                        value = value * time_factor(model, term, days * model.transforms[nugget, last, last])
                store(room.terms, (pair + other, term, 0), value)


@step
def _blend(terms: np.ndarray, weights: np.ndarray, room: _Room) -> None:
    offsets, matrix = room.offsets, room.matrix
    for place in range(offsets.shape[0]):
        filled, pair = load(offsets, (place, _FILLED, 0)), place * (place + 1) // 2
        for other in range(place + 1):
            value = spread(0.0)
            for part in range(terms.size):
                value = add_product(value, load(room.terms, (pair + other, terms[part], 0)), weights[part])
            store(matrix, (place, other, 0), value * filled * load(offsets, (other, _FILLED, 0)))
        diagonal = load(matrix, (place, place, 0)) + load(offsets, (place, _NOISE, 0))
        store(matrix, (place, place, 0), where(filled > 0.0, diagonal, 1.0))  # An empty place is unrelated to all.


@step
def _weigh(room: _Room) -> None:
    """Factorise the matrix as LDL', four rows at a time, and find the weights of the last place's error."""
    matrix, scratch, size = room.matrix, room.scratch, room.offsets.shape[0]
    for column in range(size):
        for k in range(column):
            store(scratch, (_FACTOR, k, 0), load(matrix, (column, k, 0)) * load(scratch, (_INVERSE, k, 0)))
        for row in range(column, size, 4):
            a, b = load(matrix, (row, column, 0)), load(matrix, (row + 1, column, 0))
            c, d = load(matrix, (row + 2, column, 0)), load(matrix, (row + 3, column, 0))
            for k in range(column):
                share = load(scratch, (_FACTOR, k, 0))
                a = subtract_product(a, share, load(matrix, (row, k, 0)))
                b = subtract_product(b, share, load(matrix, (row + 1, k, 0)))
                c = subtract_product(c, share, load(matrix, (row + 2, k, 0)))
                d = subtract_product(d, share, load(matrix, (row + 3, k, 0)))
            store(matrix, (row, column, 0), a)
            store(matrix, (row + 1, column, 0), b)
            store(matrix, (row + 2, column, 0), c)
            store(matrix, (row + 3, column, 0), d)
        pivot = load(matrix, (column, column, 0))
        store(scratch, (_INVERSE, column, 0), where(pivot > 0.0, 1.0 / pivot, np.nan))
    store(scratch, (_WEIGHT, size - 1, 0), spread(1.0))
    for column in range(size - 2, -1, -1):
        total = spread(0.0)
        for row in range(size - 1, column, -1):
            total = subtract_product(total, load(matrix, (row, column, 0)), load(scratch, (_WEIGHT, row, 0)))
        store(scratch, (_WEIGHT, column, 0), total * load(scratch, (_INVERSE, column, 0)))


@kernel
def _innovate(
    model: Covariance, blends: Blends, chain: Chain, room: _Room, errors: np.ndarray, variances: np.ndarray
) -> None:
    rows, size = chain.lists.shape
    set_tops(model, room.reach, room.tops)
    for first in range(0, rows, WIDTH):
        _fill_terms(model, chain, first, room)
        for blend in range(errors.shape[0]):
            _blend(blends.terms[blend], blends.weights[blend], room)
            _weigh(room)
            for position in range(min(WIDTH, rows - first)):
                row = first + position
                variances[blend, row] = lane(load(room.matrix, (size - 1, size - 1, 0)), position)
                for column in range(errors.shape[2]):
                    error = 0.0
                    for place in range(size):
                        sample = max(chain.lists[row, place], 0)
                        error += room.scratch[_WEIGHT, place, position] * chain.columns[sample, column]
                    errors[blend, row, column] = error
