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

_TILE, _FIELDS = 1024, 168  # Cells, and whole fields, that the streamed form handles at a time.
_POLYNOMIAL_ERROR = 0.005  # of the field's standard deviation
_MAX_PRODUCTS = 1e9  # cells times the polynomial's degree


class Match(NamedTuple):
    """Both solutions, flat."""

    estimate: np.ndarray
    variance: np.ndarray
    matched: np.ndarray
    matched_variance: np.ndarray
    attributes: dict[str, Any]
    change: np.ndarray | None = None  # Of the dense form: its square is what matching adds to the errors' covariance.


def _each(function: Callable[[Any], Any], items: Iterable[Any]) -> tuple[Any, ...]:
    """Side by side, with one thread of BLAS in each."""
    with one_thread():
        return tuple(parallel_map(function, items))


def _added(solver: FunctionalSolver, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `change` = (F - B)' adds to the estimate and to its variance. The fitted drift takes no part."""
    return solver.innovations @ change, (
        (change**2).sum(axis=0) - ((solver.system.drift_basis @ change) ** 2).sum(axis=0)
    ).clip(0)


def match_dense(solver: FunctionalSolver, wanted: PlacedFunctionals, covariates: np.ndarray) -> Match:
    """The exact form, with an untruncated SVD."""
    estimate, variance = np.full((2, wanted.size), np.nan)
    placed = np.flatnonzero(wanted.has_coordinates & np.isfinite(covariates).all(axis=0))
    solution = solver.solve(wanted.take(placed), covariates[:, placed])
    estimate[placed], variance[placed] = solution.estimates[0], solution.variances
    possible = np.flatnonzero(~np.isnan(estimate))
    some, matched, matched_variance, share = wanted.take(possible), estimate.copy(), variance.copy(), np.nan
    change = np.zeros((solver.system.size, wanted.size))
    if possible.size:
        prior = solver.field.between(some, some)
        total, root = np.trace(prior), _root(prior)
        plain = (
            solver.system.whitener @ solver.sides(some, covariates[:, possible])[: solver.system.size, : possible.size]
        )
        left, _, right = linalg.svd(plain @ root, full_matrices=False)
        filtered = left @ (right @ root.T)
        difference = filtered - plain
        shift, loss = _added(solver, difference)
        matched[possible] += shift
        matched_variance[possible] += loss
        share = float((filtered**2).sum() / total)
        change[:, possible] = difference - solver.system.drift_basis.T @ (solver.system.drift_basis @ difference)
    return Match(
        estimate,
        variance,
        matched,
        matched_variance,
        {"variance_reached": min(share, 1.0), "matching": "dense"},
        change,
    )


def _root(matrix: np.ndarray) -> np.ndarray:
    """R with R R' the matrix, which is overwritten, and a column for each of its ranks. Any such root gives one F."""
    upper, order, rank, _ = lapack.dpstrf(matrix.T, tol=1e-15 * matrix.diagonal().max(), overwrite_a=True)
    return np.triu(upper[:rank]).T[np.argsort(order)]


def match_streamed(
    solver: FunctionalSolver, wanted: PlacedFunctionals, covariates: np.ndarray, prior: Toeplitz
) -> Match:
    """Few observations on a large even grid: F = Cu B (B' Cu B)^(-1/2), with FFTs for Cu.

    B' Cu B squares the condition number. So B's columns are first turned to fall from strong to weak, and
    scaled alike; the product then keeps its precision in the weak ones, and Cu B fits in single precision.
    """
    system, size = solver.system, solver.system.size
    tiles = [slice(start, min(start + _TILE, wanted.size)) for start in range(0, wanted.size, _TILE)]

    def sides(cells: Any) -> np.ndarray:
        return solver.sides(wanted.take(cells), covariates[:, cells])

    some = np.random.default_rng(SEED).permutation(wanted.size)[: 4 * size]
    strengths, turn = linalg.svd(sides(some)[:size].T @ system.whitener.T, full_matrices=False)[1:]
    kept = strengths > 1e-11 * strengths[0]
    strengths, turn = strengths[kept], turn[kept]
    mixes = turn @ system.whitener / strengths[:, None]
    smoothed, gram = np.empty((len(mixes), wanted.size), np.float32), np.zeros((len(mixes),) * 2)
    level = float(np.abs(prior.spectrum).max())
    for start in range(0, len(mixes), _FIELDS):
        rows = slice(start, start + _FIELDS)
        gram[rows] = _smooth(mixes[rows], sides, tiles, prior, level, smoothed[rows]) @ mixes.T

    # Each entry is more precise where the weaker column is the smoothed one.
    gram = np.tril(gram) + np.tril(gram, -1).T
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    usable = np.diag(gram) > 1e-12 * np.diag(gram).max()
    upper, order, rank, _ = lapack.dpstrf(gram / np.outer(scale, scale) * np.outer(usable, usable), tol=1e-10)
    order, upper = order - 1, np.triu(upper)[:rank]
    left, _, right = linalg.svd(upper * (scale * strengths)[order] @ turn[order], full_matrices=False)
    weights = np.zeros((size, len(mixes)))
    weights[:, order[:rank]] = (
        linalg.solve_triangular(upper[:, :rank], left @ right).T / scale[order[:rank]] * np.sqrt(level)
    )
    to_filter, to_plain, out = pack_strips(weights), pack_strips(system.whitener), np.empty((5, wanted.size))
    own = float(prior.covariance_by_shift[tuple(length - 1 for length in prior.shape)])

    def finish(cells: slice) -> None:
        found, count = sides(cells), cells.stop - cells.start
        fields = np.zeros((len(mixes), round_up(count, PANEL)))
        fields[:, :count] = smoothed[:, cells]
        filtered, plain, found = (
            multiply(to_filter, fields)[:size, :count],
            multiply(to_plain, found, lower=True)[:size, :count],
            found[:, :count],
        )
        estimate = np.where(system.undetermined(found[size:]), np.nan, solver.duals[0] @ found)
        variance = (own - (plain**2).sum(axis=0) + ((system.drift_misfit @ found) ** 2).sum(axis=0)).clip(
            0
        ) + 0 * estimate
        shift, loss = _added(solver, filtered - plain)
        out[:, cells] = estimate, variance, estimate + shift, variance + loss, (filtered**2).sum(axis=0)

    _each(finish, tiles)
    return Match(
        out[0],
        out[1],
        out[2],
        out[3],
        {"variance_reached": min(float(out[4].mean() / own), 1.0), "matching": "streamed"},
    )


def _smooth(
    mixes: np.ndarray,
    sides: Callable[[slice], np.ndarray],
    tiles: list[slice],
    prior: Toeplitz,
    level: float,
    into: np.ndarray,
) -> np.ndarray:
    """Write Cu / level times some mixes of the observations' covariances, and return their products with those."""
    (count, size), strips = mixes.shape, pack_strips(mixes)
    fields = np.empty((count, tiles[-1].stop))

    def mix(cells: slice) -> None:
        fields[:, cells] = multiply(strips, sides(cells))[:count, : cells.stop - cells.start]

    def convolve(row: int) -> None:
        into[row] = fields[row] = prior(fields[row].reshape(prior.shape)).ravel() / level

    def gather(part: list[slice]) -> np.ndarray:
        return sum(
            (fields[:, cells] @ sides(cells)[:size, : cells.stop - cells.start].T for cells in part),
            np.zeros((count, size)),
        )

    _each(mix, tiles)
    _each(convolve, range(count))
    return np.sum(_each(gather, [tiles[start::8] for start in range(8)]), axis=0)


def match_filtered(
    values: np.ndarray, noise: float, drift: np.ndarray, precisions: np.ndarray, prior: Toeplitz
) -> Match:
    """A whole grid with even white noise, onto itself. All matrices then share the eigenvectors of Cu.

    Collocation keeps the share w = e / (e + noise) of the part with eigenvalue e, and matching keeps
    sqrt(w). The first is solved exactly, and the difference is a polynomial of the matrix.
    """
    most = int(_MAX_PRODUCTS / values.size)
    fields = [values, *drift.reshape(-1, *values.shape)]
    solution, *columns = (
        own.ravel() for own in _each(lambda field: prior.solve(field, noise, min(most, 5000)), fields)
    )
    duals = np.reshape(columns, (-1, values.size))
    inverse = np.linalg.inv(duals @ drift.T + np.diag(precisions))
    coefficients = inverse @ (drift @ solution)
    estimate = values.ravel() - noise * (solution - coefficients @ duals)

    def change(eigenvalues: np.ndarray) -> np.ndarray:
        share = eigenvalues / (eigenvalues + noise)
        return np.sqrt(share) - share

    top, typical = (float(prior.spectrum.max()), np.quantile(prior.eigenvalues(), 1 - np.geomspace(1e-6, 1, 2000)))
    shares, degree = np.gradient(np.geomspace(1e-6, 1, 2000)), 16
    while True:
        series = chebyshev_coefficients(change, top, degree)
        misses = np.polynomial.chebyshev.chebval(2 * typical.clip(0, top) / top - 1, series) - change(typical)
        error = float(np.sqrt((shares * misses**2 * (typical + noise)).sum() / prior.covariance_by_shift.max()))
        if error <= _POLYNOMIAL_ERROR or degree >= min(most, 20_000):
            break
        degree = min(int(degree * 1.3), most)
    residual = values - (coefficients @ drift).reshape(values.shape)
    shift, (variance, matched_variance) = _each(
        lambda job: job(),
        [lambda: prior.apply_chebyshev(series, top, residual).ravel(), lambda: _edge_variances(prior, noise)],
    )
    of_drift = noise**2 * np.einsum("in,ij,jn->n", duals, inverse, duals)
    kept = typical / (typical + noise) + change(typical) + misses
    reached = float((shares * kept**2 * (typical + noise)).sum() / (shares * typical).sum())
    attributes = {"variance_reached": reached, "matching": "polynomial", "matching_error": error}
    return Match(estimate, variance + of_drift, estimate + shift, matched_variance + of_drift, attributes)


def _edge_variances(prior: Toeplitz, noise: float) -> np.ndarray:
    """Both error variances. They change only near the edges, so a few cells of a window give them all."""
    eigenvalues, spike = prior.eigenvalues(), np.zeros(prior.shape)
    spike[0, 0] = 1
    response = prior.filter(spike, eigenvalues / (eigenvalues + noise)) ** 2
    reaches = [
        int(np.searchsorted(np.cumsum(own), 0.999 * own.sum())) for own in (response.sum(axis=1), response.sum(axis=0))
    ]
    window = prior.window(tuple(min(size, 6 * reach + 25) for size, reach in zip(prior.shape, reaches, strict=True)))
    functions = [lambda e: e * noise / (e + noise), lambda e: 2 * e * (1 - np.sqrt(e / (e + noise)))]
    steps = int(np.clip(4 * np.sqrt(window.spectrum.max() / noise), 60, 600))
    depths = [
        np.unique(np.append(0, np.geomspace(1, max(size // 2, 1), 7).round()).clip(max=(size - 1) // 2).astype(int))
        for size in window.shape
    ]
    # The top corners are the bottom ones turned over. They are alike too unless the model is oblique.
    oblique = not np.allclose(window.covariance_by_shift, window.covariance_by_shift[::-1], rtol=1e-9, atol=0)
    insets = [
        np.minimum(np.minimum(np.arange(size), np.arange(size)[::-1]), own[-1])
        for size, own in zip(prior.shape, depths, strict=True)
    ]
    corners = []
    for far in (False, True)[: 1 + oblique]:
        found = np.array(
            [
                [window.diagonal_entry((y, window.shape[1] - 1 - x if far else x), functions, steps) for x in depths[1]]
                for y in depths[0]
            ]
        )
        for axis in range(2):
            found = (
                PchipInterpolator(depths[axis], found, axis)(insets[axis])
                if depths[axis].size > 1
                else found.take(insets[axis], axis)
            )
        corners.append(found)
    halves = [np.arange(size) < size / 2 for size in prior.shape]
    return np.where((halves[0][:, None] == halves[1])[..., None], corners[0], corners[-1]).reshape(-1, 2).T
