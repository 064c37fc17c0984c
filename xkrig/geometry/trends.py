"""The drift columns for a set of sites: a constant, a polynomial in the coordinates, and covariates."""

import itertools
from collections.abc import Sequence

import numpy as np

from xkrig.geometry.sites import Sites
from xkrig.kernels.system import Trend

# With sites more than so many degrees from their centre, east and north there no longer serve as coordinates.
_MAX_REGIONAL_TILT = 60.0


def make_trend(sites: Sites, degree: int, covariates: int, variables: int = 1, constant: bool = True) -> Trend:
    """Define the drift columns: for each variable, a constant, a polynomial of that `degree`, and the covariates.

    On the globe the polynomial is in east and north at the centre of the sites. For sites all over the
    globe it is in the three Earth-centred coordinates, which gives the first spherical harmonics.
    """
    worldwide = bool(degree) and sites.tilts[2] > _MAX_REGIONAL_TILT
    space, rows = sites.space, len(sites.local_axes)
    regional_axes = (1, 3) if space.section else range(1, space.axes + 1)
    axes = range(1, rows + 1) if worldwide else regional_axes
    factors = [(0, 0)] if constant else []
    factors += [(axis, 0) for axis in axes if degree >= 1]
    factors += [pair for pair in itertools.combinations_with_replacement(axes, 2) if degree >= 2]
    if worldwide and degree >= 2 and not (space.solid and space.has_vertical):
        factors.remove((rows, rows))  # On the ellipsoid, this square follows from the other columns.
    factors += [(1 + rows + covariate, 0) for covariate in range(covariates)]
    variable_weights = np.repeat(np.eye(variables), len(factors), axis=0)
    table = np.array(factors * variables, np.int64).reshape(-1, 2)
    return Trend(
        np.pad(sites.local_axes, [(0, 0), (0, int(space.has_time))]).copy(),
        table,
        variable_weights,
        np.zeros(len(table)),
    )


def orthonormal_drift(sites: Sites, degree: int, site_index: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Return orthonormal columns (site, column) that span one variable's drift at the sites `site_index`."""
    points = sites.points[:, site_index]
    columns = make_trend(sites, degree, len(covariates)).columns(
        points - points.mean(axis=1, keepdims=True), np.zeros(points.shape[1], int), covariates - covariates[:, :1]
    )
    lengths = np.linalg.norm(columns, axis=1)
    columns = columns[lengths > 0] / lengths[lengths > 0, None]
    basis, singular_values, _ = np.linalg.svd(columns.T, full_matrices=False)
    return basis[:, singular_values > 1e-9 * singular_values[0]]


def drift_origin(sites: Sites) -> np.ndarray:
    """Return the point at which the polynomial's coordinates are 0.

    On a plane that is the plane's origin. On the globe it is the centre of the sites, at a vertical of 0.
    """
    origin = np.zeros(len(sites.points))
    if sites.space.geographic and sites.has_coordinates.any():
        origin[:3] = sites.points[:3, sites.has_coordinates].mean(axis=1)
    return origin


def term_names(sites: Sites, degree: int, covariates: Sequence[str]) -> list[str]:
    """Return the name of each drift column of one variable, such as "constant" or "x*y"."""
    axes = ("east", "north", "up", "outward") if sites.space.geographic else ("x", "y", "vertical")
    factors = ["", *axes[: len(sites.local_axes)], *covariates]
    pairs = make_trend(sites, degree, len(covariates)).factors
    return ["*".join(factors[factor] for factor in pair if factor) or "constant" for pair in pairs]


def origin_shift_matrix(columns: Trend, variables: int, origin: np.ndarray) -> np.ndarray:
    """Return the matrix that expands the drift columns with factors measured from `origin` in the unshifted ones.

    Its rows are the shifted columns, and its columns the unshifted ones.
    """
    column_index = {
        (int(weights.argmax()), *sorted(pair)): row
        for row, (pair, weights) in enumerate(
            zip(columns.factors, columns.variable_weights[:, :variables], strict=True)
        )
    }
    expansion = np.zeros((len(column_index), len(column_index)))
    # Multiply out (a - a0) (b - b0). Factor number 0 is the constant 1, which has no origin.
    for (variable, a, b), row in column_index.items():
        for (first, left), (second, right) in itertools.product(
            ((a, 1.0), (0, -origin[a])), ((b, 1.0), (0, -origin[b]))
        ):
            expansion[row, column_index[variable, *sorted((first, second))]] += left * right
    return expansion
