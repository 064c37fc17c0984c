"""Vecchia's approximation of the likelihood: each sample is predicted from a few earlier ones.

Each SIMD lane solves the small system of one sample.
"""

from typing import NamedTuple

import numpy as np

from xkrig.kernels.compiling import kernel, step
from xkrig.kernels.covariance import CovarianceArrays, set_pseudo_sills, squared_lags, time_factor
from xkrig.kernels.lanes import WIDTH, add_product, aligned_zeros, broadcast, lane, load, store, subtract_product, where
from xkrig.kernels.shape_tables import evaluate_shape

_NOISE, _FILLED = 0, 1  # The first two rows of each member in `_Workspace.offsets`.
_INVERSE, _FACTOR, _WEIGHT = 0, 1, 2  # The layers of `_Workspace.scratch`.


class ConditioningSets(NamedTuple):
    """Samples, and for some of them the earlier samples that they are predicted from."""

    points: np.ndarray  # (sample, axis)
    noise: np.ndarray  # (sample,): the variance of the measurement error
    columns: np.ndarray  # (sample, column): the values of each slice, and the drift
    members: np.ndarray  # (set, member): earlier samples or -1, and last the sample to predict


class ModelBatch(NamedTuple):
    """Several models, each a weighted sum of some terms of one covariance model, whose sills are not read.

    The models of a finite-difference gradient differ in one term or none, and a term costs far more than a
    factorisation, so each term is evaluated once for all models.
    """

    terms: np.ndarray  # (model, part): the term of each part
    weights: np.ndarray  # (model, part): the sill of each part; 0 for a part that only pads


class _Workspace(NamedTuple):
    """Work arrays for one vector of conditioning sets."""

    offsets: np.ndarray  # (member, 2 + axis, WIDTH): the noise, 1 if the member exists, and the offsets
    scaled: np.ndarray  # (1, axis, member * WIDTH): the offsets in one term's scaled coordinates
    terms: np.ndarray  # (pair of members, term, WIDTH): each term's covariance for a sill of 1
    matrix: np.ndarray  # (member, member, WIDTH), the lower half
    scratch: np.ndarray  # (3, member, WIDTH)
    squared_radii: np.ndarray  # (structure,): the samples' squared scaled radius
    pseudo_sills: np.ndarray  # (structure,)


def innovations(
    model: CovarianceArrays, squared_radii: np.ndarray, batch: ModelBatch, sets: ConditioningSets
) -> tuple[np.ndarray, np.ndarray]:
    """Predict the last sample of each conditioning set from the others, under each model of the batch.

    Returns the prediction errors (model, set, column) and their variances (model, set).
    """
    rows, size = sets.members.shape
    axes = sets.points.shape[1]
    models = len(batch.terms)
    work = _Workspace(
        aligned_zeros(size, 2 + axes, WIDTH),
        aligned_zeros(1, axes, size * WIDTH),
        aligned_zeros(size * (size + 1) // 2, len(model.transforms), WIDTH),
        aligned_zeros(size + 3, size, WIDTH),
        aligned_zeros(3, size, WIDTH),
        squared_radii,
        np.empty_like(squared_radii),
    )
    errors, variances = np.empty((models, rows, sets.columns.shape[1])), np.empty((models, rows))
    _fill_innovations(model, batch, sets, work, errors, variances)
    return errors, variances


@step
def _fill_terms(model: CovarianceArrays, sets: ConditioningSets, first: int, work: _Workspace) -> None:
    """Write each term's covariances between the members of the vector of sets that starts at `first`."""
    size, offsets, scaled = sets.members.shape[1], work.offsets, work.scaled
    axes = sets.points.shape[1]
    for position in range(WIDTH):
        row = min(first + position, sets.members.shape[0] - 1)
        predicted = sets.members[row, size - 1]
        for member in range(size):
            listed = sets.members[row, member]
            sample = listed if listed >= 0 else predicted
            for axis in range(axes):
                offsets[member, 2 + axis, position] = sets.points[sample, axis] - sets.points[predicted, axis]
            offsets[member, _NOISE, position], offsets[member, _FILLED, position] = sets.noise[sample], listed >= 0
    nugget, last = work.pseudo_sills.size, scaled.shape[1] - 1
    for term in range(nugget + 1):
        for member in range(size):
            for axis in range(last + 1):
                value = broadcast(0.0)
                for along in range(axes):
                    value = add_product(
                        value, load(offsets, (member, 2 + along, 0)), model.transforms[term, axis, along]
                    )
                store(scaled, (0, axis, member * WIDTH), value)
        for member in range(size):
            start, pair = member * WIDTH, member * (member + 1) // 2
            x, y, z = load(scaled, (0, 0, start)), load(scaled, (0, 1, start)), load(scaled, (0, 2, start))
            u, v = load(scaled, (0, min(3, last), start)), load(scaled, (0, last, start))
            for other in range(member + 1):
                squared = squared_lags(scaled, 0, other * WIDTH, x, y, z, u, v)
                if term == nugget:
                    value = where(squared <= 1.0, 1.0, 0.0)
                else:
                    value = work.pseudo_sills[term] - evaluate_shape(model.tables, term, model.addresses[term], squared)
                    if model.time_tables[term]:
                        days = load(offsets, (member, 1 + axes, 0)) - load(offsets, (other, 1 + axes, 0))
                        value = value * time_factor(model, term, days * model.transforms[nugget, last, last])
                store(work.terms, (pair + other, term, 0), value)


@step
def _sum_terms(terms: np.ndarray, weights: np.ndarray, work: _Workspace) -> None:
    """Fill `work.matrix` with one model's covariances: the weighted sum of its terms, plus the noise."""
    offsets, matrix = work.offsets, work.matrix
    for member in range(offsets.shape[0]):
        filled, pair = load(offsets, (member, _FILLED, 0)), member * (member + 1) // 2
        for other in range(member + 1):
            value = broadcast(0.0)
            for part in range(terms.size):
                value = add_product(value, load(work.terms, (pair + other, terms[part], 0)), weights[part])
            store(matrix, (member, other, 0), value * filled * load(offsets, (other, _FILLED, 0)))
        diagonal = load(matrix, (member, member, 0)) + load(offsets, (member, _NOISE, 0))
        store(matrix, (member, member, 0), where(filled > 0.0, diagonal, 1.0))  # A missing member gets a unit row.


@step
def _solve_weights(work: _Workspace) -> None:
    """Factorise the matrix as LDL', four rows at a time, and find the weights of the last member's prediction error."""
    matrix, scratch, size = work.matrix, work.scratch, work.offsets.shape[0]
    for column in range(size):
        for k in range(column):
            store(scratch, (_FACTOR, k, 0), load(matrix, (column, k, 0)) * load(scratch, (_INVERSE, k, 0)))
        for row in range(column, size, 4):
            a, b = load(matrix, (row, column, 0)), load(matrix, (row + 1, column, 0))
            c, d = load(matrix, (row + 2, column, 0)), load(matrix, (row + 3, column, 0))
            for k in range(column):
                multiplier = load(scratch, (_FACTOR, k, 0))
                a = subtract_product(a, multiplier, load(matrix, (row, k, 0)))
                b = subtract_product(b, multiplier, load(matrix, (row + 1, k, 0)))
                c = subtract_product(c, multiplier, load(matrix, (row + 2, k, 0)))
                d = subtract_product(d, multiplier, load(matrix, (row + 3, k, 0)))
            store(matrix, (row, column, 0), a)
            store(matrix, (row + 1, column, 0), b)
            store(matrix, (row + 2, column, 0), c)
            store(matrix, (row + 3, column, 0), d)
        pivot = load(matrix, (column, column, 0))
        store(scratch, (_INVERSE, column, 0), where(pivot > 0.0, 1.0 / pivot, np.nan))
    store(scratch, (_WEIGHT, size - 1, 0), broadcast(1.0))
    for column in range(size - 2, -1, -1):
        total = broadcast(0.0)
        for row in range(size - 1, column, -1):
            total = subtract_product(total, load(matrix, (row, column, 0)), load(scratch, (_WEIGHT, row, 0)))
        store(scratch, (_WEIGHT, column, 0), total * load(scratch, (_INVERSE, column, 0)))


@kernel
def _fill_innovations(
    model: CovarianceArrays,
    batch: ModelBatch,
    sets: ConditioningSets,
    work: _Workspace,
    errors: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Fill `errors` (model, set, column) and `variances` (model, set), one vector of sets at a time."""
    rows, size = sets.members.shape
    set_pseudo_sills(model, work.squared_radii, work.pseudo_sills)
    for first in range(0, rows, WIDTH):
        _fill_terms(model, sets, first, work)
        for model_index in range(errors.shape[0]):
            _sum_terms(batch.terms[model_index], batch.weights[model_index], work)
            _solve_weights(work)
            for position in range(min(WIDTH, rows - first)):
                row = first + position
                variances[model_index, row] = lane(load(work.matrix, (size - 1, size - 1, 0)), position)
                for column in range(errors.shape[2]):
                    error = 0.0
                    for member in range(size):
                        sample = max(sets.members[row, member], 0)
                        error += work.scratch[_WEIGHT, member, position] * sets.columns[sample, column]
                    errors[model_index, row, column] = error
