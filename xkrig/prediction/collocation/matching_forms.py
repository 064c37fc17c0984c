"""Kotsakis's covariance matching: undo collocation's smoothing at the least cost in error.

With L L' the covariance of the observations, B = Cus L^-T and a = L^-1 y, collocation is B a. The
matched field is F a, where F = Cu^(1/2) U V' for the SVD Cu^(1/2) B = U S V'.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import PchipInterpolator
from scipy.linalg import lapack

from xkrig.kernels.blas import one_thread
from xkrig.kernels.lanes import round_up
from xkrig.kernels.matmul import PANEL, multiply, pack_strips
from xkrig.kernels.toeplitz import Toeplitz, chebyshev_coefficients
from xkrig.prediction.collocation.fields import PlacedFunctionals
from xkrig.prediction.collocation.solver import FunctionalSolver
from xkrig.seeds import SEED
from xkrig.threads import parallel_map

_TILE_CELLS = 1024  # the cells that the streamed form handles at a time
_BATCH_FIELDS = 168  # the whole fields that the streamed form holds at a time
_POLYNOMIAL_ERROR = 0.005  # the error that the polynomial form aims at, in standard deviations of the field
_MAX_PRODUCTS = 1e9  # the limit on the number of cells times the polynomial's degree


class Match(NamedTuple):
    """The plain and the matched solution, each as flat arrays over the targets."""

    estimate: np.ndarray
    variance: np.ndarray
    matched: np.ndarray
    matched_variance: np.ndarray
    attributes: dict[str, Any]
    # Only the dense form has this (observation, target). Matching adds `change.T @ change` to the error covariance.
    change: np.ndarray | None = None


def _map_in_parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> tuple[Any, ...]:
    """Map a function over the items in parallel, with one BLAS thread in each."""
    with one_thread():
        return tuple(parallel_map(function, items))


def _matching_increments(solver: FunctionalSolver, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `change` = (F - B)' adds to the estimate and to its variance. The fitted drift takes no part."""
    added_variance = (change**2).sum(axis=0) - ((solver.system.drift_basis @ change) ** 2).sum(axis=0)
    return solver.innovations @ change, added_variance.clip(0)


def match_dense(solver: FunctionalSolver, targets: PlacedFunctionals, covariates: np.ndarray) -> Match:
    """Match exactly, with dense matrices and an untruncated SVD."""
    system = solver.system
    estimate, variance = np.full((2, targets.size), np.nan)
    located = np.flatnonzero(targets.has_coordinates & np.isfinite(covariates).all(axis=0))
    solution = solver.solve(targets.take(located), covariates[:, located])
    estimate[located], variance[located] = solution.estimates[0], solution.variances
    solved = np.flatnonzero(~np.isnan(estimate))
    matched, matched_variance = estimate.copy(), variance.copy()
    variance_reached = np.nan
    change = np.zeros((system.size, targets.size))
    if solved.size:
        solved_targets = targets.take(solved)
        prior = solver.field.covariance(solved_targets, solved_targets)
        total_variance = np.trace(prior)
        root = _matrix_root(prior)
        plain = (
            system.whitener
            @ solver.right_hand_sides(solved_targets, covariates[:, solved])[: system.size, : solved.size]
        )
        left, _, right = linalg.svd(plain @ root, full_matrices=False)
        filtered = left @ (right @ root.T)
        difference = filtered - plain
        shift, added_variance = _matching_increments(solver, difference)
        matched[solved] += shift
        matched_variance[solved] += added_variance
        variance_reached = float((filtered**2).sum() / total_variance)
        change[:, solved] = difference - system.drift_basis.T @ (system.drift_basis @ difference)
    attributes = {"variance_reached": min(variance_reached, 1.0), "matching": "dense"}
    return Match(estimate, variance, matched, matched_variance, attributes, change)


def _matrix_root(matrix: np.ndarray) -> np.ndarray:
    """A root R with R R' = `matrix`, and as many columns as its rank. The matrix is overwritten.

    Every such root gives the same F.
    """
    upper, order, rank, _ = lapack.dpstrf(matrix.T, tol=1e-15 * matrix.diagonal().max(), overwrite_a=True)
    return np.triu(upper[:rank]).T[np.argsort(order)]


def match_streamed(
    solver: FunctionalSolver, targets: PlacedFunctionals, covariates: np.ndarray, prior: Toeplitz
) -> Match:
    """Match few observations on a large even grid: F = Cu B (B' Cu B)^(-1/2), with FFTs for Cu.

    B' Cu B squares the condition number. So B's columns are first rotated into order of strength, and
    scaled alike. The product then keeps its precision in the weak ones, and Cu B fits in single precision.
    """
    system, size = solver.system, solver.system.size
    tiles = [slice(start, min(start + _TILE_CELLS, targets.size)) for start in range(0, targets.size, _TILE_CELLS)]

    def right_hand_sides(cells: Any) -> np.ndarray:
        return solver.right_hand_sides(targets.take(cells), covariates[:, cells])

    probe_cells = np.random.default_rng(SEED).permutation(targets.size)[: 4 * size]
    strengths, rotation = linalg.svd(right_hand_sides(probe_cells)[:size].T @ system.whitener.T, full_matrices=False)[
        1:
    ]
    kept = strengths > 1e-11 * strengths[0]
    strengths, rotation = strengths[kept], rotation[kept]
    combinations = rotation @ system.whitener / strengths[:, None]
    smoothed = np.empty((len(combinations), targets.size), np.float32)
    gram = np.zeros((len(combinations),) * 2)
    spectrum_peak = float(np.abs(prior.spectrum).max())
    for start in range(0, len(combinations), _BATCH_FIELDS):
        rows = slice(start, start + _BATCH_FIELDS)
        gram[rows] = (
            _apply_prior(combinations[rows], right_hand_sides, tiles, prior, spectrum_peak, smoothed[rows])
            @ combinations.T
        )

    # Each entry is more precise where the weaker column is the smoothed one.
    gram = np.tril(gram) + np.tril(gram, -1).T
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    usable = np.diag(gram) > 1e-12 * np.diag(gram).max()
    upper, order, rank, _ = lapack.dpstrf(gram / np.outer(scale, scale) * np.outer(usable, usable), tol=1e-10)
    order, upper = order - 1, np.triu(upper)[:rank]
    left, _, right = linalg.svd(upper * (scale * strengths)[order] @ rotation[order], full_matrices=False)
    weights = np.zeros((size, len(combinations)))
    weights[:, order[:rank]] = (
        linalg.solve_triangular(upper[:, :rank], left @ right).T / scale[order[:rank]] * np.sqrt(spectrum_peak)
    )
    to_filter, to_plain = pack_strips(weights), pack_strips(system.whitener)
    out = np.empty((5, targets.size))  # the four arrays of a `Match`, and the matched field's own variance
    prior_variance = float(prior.covariance_by_shift[tuple(length - 1 for length in prior.shape)])

    def solve_tile(cells: slice) -> None:
        count = cells.stop - cells.start
        padded = right_hand_sides(cells)
        fields = np.zeros((len(combinations), round_up(count, PANEL)))
        fields[:, :count] = smoothed[:, cells]
        filtered = multiply(to_filter, fields)[:size, :count]
        plain = multiply(to_plain, padded, lower=True)[:size, :count]
        unpadded = padded[:, :count]
        estimate = np.where(system.undetermined(unpadded[size:]), np.nan, solver.duals[0] @ unpadded)
        variance = prior_variance - (plain**2).sum(axis=0) + ((system.drift_misfit @ unpadded) ** 2).sum(axis=0)
        variance = variance.clip(0) + 0 * estimate  # It is NaN where the estimate is.
        shift, added_variance = _matching_increments(solver, filtered - plain)
        out[:, cells] = estimate, variance, estimate + shift, variance + added_variance, (filtered**2).sum(axis=0)

    _map_in_parallel(solve_tile, tiles)
    attributes = {"variance_reached": min(float(out[4].mean() / prior_variance), 1.0), "matching": "streamed"}
    return Match(out[0], out[1], out[2], out[3], attributes)


def _apply_prior(
    combinations: np.ndarray,
    right_hand_sides: Callable[[slice], np.ndarray],
    tiles: list[slice],
    prior: Toeplitz,
    spectrum_peak: float,
    out: np.ndarray,
) -> np.ndarray:
    """Multiply `combinations` (field, observation) of the observations' covariance fields by Cu / `spectrum_peak`.

    The fields go into `out`. Returns their inner products (field, observation) with each observation's covariances.
    """
    count, size = combinations.shape
    strips = pack_strips(combinations)
    fields = np.empty((count, tiles[-1].stop))

    def combine(cells: slice) -> None:
        fields[:, cells] = multiply(strips, right_hand_sides(cells))[:count, : cells.stop - cells.start]

    def convolve(row: int) -> None:
        out[row] = fields[row] = prior(fields[row].reshape(prior.shape)).ravel() / spectrum_peak

    def gather(tile_group: list[slice]) -> np.ndarray:
        return sum(
            (fields[:, cells] @ right_hand_sides(cells)[:size, : cells.stop - cells.start].T for cells in tile_group),
            np.zeros((count, size)),
        )

    _map_in_parallel(combine, tiles)
    _map_in_parallel(convolve, range(count))
    return np.sum(_map_in_parallel(gather, [tiles[start::8] for start in range(8)]), axis=0)


def match_polynomial(
    values: np.ndarray, noise: float, drift: np.ndarray, precisions: np.ndarray, prior: Toeplitz
) -> Match:
    """Match a whole grid with even white noise onto itself. All matrices then share the eigenvectors of Cu.

    Collocation keeps the share w = e / (e + noise) of the part with eigenvalue e, and matching keeps
    sqrt(w). The first is solved exactly, and the difference is a polynomial of the matrix.
    """
    max_products = int(_MAX_PRODUCTS / values.size)
    fields = [values, *drift.reshape(-1, *values.shape)]
    solution, *columns = (
        solved.ravel()
        for solved in _map_in_parallel(lambda field: prior.solve(field, noise, min(max_products, 5000)), fields)
    )
    duals = np.reshape(columns, (-1, values.size))
    inverse = np.linalg.inv(duals @ drift.T + np.diag(precisions))
    coefficients = inverse @ (drift @ solution)
    estimate = values.ravel() - noise * (solution - coefficients @ duals)

    def gain_change(eigenvalues: np.ndarray) -> np.ndarray:
        share = eigenvalues / (eigenvalues + noise)
        return np.sqrt(share) - share

    # Raise the degree until the error is small, judged at quantiles that crowd towards the largest eigenvalue.
    spectrum_peak = float(prior.spectrum.max())
    tail_probabilities = np.geomspace(1e-6, 1, 2000)
    quantiles = np.quantile(prior.eigenvalues(), 1 - tail_probabilities)
    weights = np.gradient(tail_probabilities)
    degree = 16
    while True:
        series = chebyshev_coefficients(gain_change, spectrum_peak, degree)
        misfits = np.polynomial.chebyshev.chebval(
            2 * quantiles.clip(0, spectrum_peak) / spectrum_peak - 1, series
        ) - gain_change(quantiles)
        error = float(np.sqrt((weights * misfits**2 * (quantiles + noise)).sum() / prior.covariance_by_shift.max()))
        if error <= _POLYNOMIAL_ERROR or degree >= min(max_products, 20_000):
            break
        degree = min(int(degree * 1.3), max_products)
    residual = values - (coefficients @ drift).reshape(values.shape)
    shift, (variance, matched_variance) = _map_in_parallel(
        lambda job: job(),
        [lambda: prior.apply_chebyshev(series, spectrum_peak, residual).ravel(), lambda: _edge_variances(prior, noise)],
    )
    drift_variance = noise**2 * np.einsum("in,ij,jn->n", duals, inverse, duals)
    gain = quantiles / (quantiles + noise) + gain_change(quantiles) + misfits
    reached = float((weights * gain**2 * (quantiles + noise)).sum() / (weights * quantiles).sum())
    attributes = {"variance_reached": reached, "matching": "polynomial", "matching_error": error}
    return Match(estimate, variance + drift_variance, estimate + shift, matched_variance + drift_variance, attributes)


def _edge_variances(prior: Toeplitz, noise: float) -> np.ndarray:
    """The plain and the matched error variance (2, cell).

    They change only near the grid's edges, so they are interpolated from a few cells of a small window.
    """
    eigenvalues = prior.eigenvalues()
    impulse = np.zeros(prior.shape)
    impulse[0, 0] = 1
    response = prior.filter(impulse, eigenvalues / (eigenvalues + noise)) ** 2
    reaches = [
        int(np.searchsorted(np.cumsum(profile), 0.999 * profile.sum()))
        for profile in (response.sum(axis=1), response.sum(axis=0))
    ]
    window = prior.window(tuple(min(size, 6 * reach + 25) for size, reach in zip(prior.shape, reaches, strict=True)))
    functions = [
        lambda eigenvalue: eigenvalue * noise / (eigenvalue + noise),
        lambda eigenvalue: 2 * eigenvalue * (1 - np.sqrt(eigenvalue / (eigenvalue + noise))),
    ]
    steps = int(np.clip(4 * np.sqrt(window.spectrum.max() / noise), 60, 600))
    depths = [
        np.unique(np.append(0, np.geomspace(1, max(size // 2, 1), 7).round()).clip(max=(size - 1) // 2).astype(int))
        for size in window.shape
    ]
    # The top corners are the bottom ones turned over. They are alike too unless the model is oblique.
    is_oblique = not np.allclose(window.covariance_by_shift, window.covariance_by_shift[::-1], rtol=1e-9, atol=0)
    insets = [
        np.minimum(np.minimum(np.arange(size), np.arange(size)[::-1]), axis_depths[-1])
        for size, axis_depths in zip(prior.shape, depths, strict=True)
    ]
    corners = []
    for is_far_corner in (False, True)[: 1 + is_oblique]:
        variances = np.array(
            [
                [
                    window.diagonal_entry((y, window.shape[1] - 1 - x if is_far_corner else x), functions, steps)
                    for x in depths[1]
                ]
                for y in depths[0]
            ]
        )
        for axis in range(2):
            variances = (
                PchipInterpolator(depths[axis], variances, axis)(insets[axis])
                if depths[axis].size > 1
                else variances.take(insets[axis], axis)
            )
        corners.append(variances)
    halves = [np.arange(size) < size / 2 for size in prior.shape]
    return np.where((halves[0][:, None] == halves[1])[..., None], corners[0], corners[-1]).reshape(-1, 2).T
