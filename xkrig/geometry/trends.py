"""The columns of a drift among particular sites."""

import itertools
from collections.abc import Sequence

import numpy as np

from xkrig.geometry.sites import Sites
from xkrig.kernels.system import Trend

# Sites farther than this many degrees from their centre fold over in its east and north.
_REGIONAL = 60.0


def trend(sites: Sites, degree: int, covariates: int, variables: int = 1, constant: bool = True) -> Trend:
    """The drift columns: for each variable, a constant, the polynomial and the covariates.

    On the globe the polynomial is in east and north at the centre of the sites. For sites all over the
    globe it is in the three Earth-centred coordinates, which gives the first spherical harmonics.
    """
    worldwide = bool(degree) and sites.tilts[2] > _REGIONAL
    space, rows = sites.space, len(sites.local_axes)
    axes = range(1, rows + 1) if worldwide else (1, 3) if space.section else range(1, space.axes + 1)
    factors = [(0, 0)] if constant else []
    factors += [(axis, 0) for axis in axes if degree >= 1]
    factors += [pair for pair in itertools.combinations_with_replacement(axes, 2) if degree >= 2]
    if worldwide and degree >= 2 and not (space.solid and space.has_vertical):
        factors.remove((rows, rows))  # On the ellipsoid it follows from the others.
    factors += [(1 + rows + covariate, 0) for covariate in range(covariates)]
    amounts = np.repeat(np.eye(variables), len(factors), axis=0)
    table = np.array(factors * variables, np.int64).reshape(-1, 2)
    return Trend(np.pad(sites.local_axes, [(0, 0), (0, int(space.timed))]).copy(), table, amounts, np.zeros(len(table)))


def design(sites: Sites, degree: int, which: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Orthonormal columns (site, column) that span the drift at the sites `which`, of one variable."""
    points = sites.points[:, which]
    columns = trend(sites, degree, len(covariates)).columns(
        points - points.mean(axis=1, keepdims=True), np.zeros(points.shape[1], int), covariates - covariates[:, :1]
    )
    lengths = np.linalg.norm(columns, axis=1)
    columns = columns[lengths > 0] / lengths[lengths > 0, None]
    basis, strengths, _ = np.linalg.svd(columns.T, full_matrices=False)
    return basis[:, strengths > 1e-9 * strengths[0]]


def drift_origin(sites: Sites) -> np.ndarray:
    """Where the polynomial's coordinates are 0: a plane's own origin, or on the globe the foot of the sites' centre."""
    origin = np.zeros(len(sites.points))
    if sites.space.geographic and sites.placed.any():
        origin[:3] = sites.points[:3, sites.placed].mean(axis=1)
    return origin


def term_names(sites: Sites, degree: int, covariates: Sequence[str]) -> list[str]:
    """What each drift column of one variable is called."""
    axes = ("east", "north", "up", "outward") if sites.space.geographic else ("x", "y", "vertical")
    factors = ["", *axes[: len(sites.local_axes)], *covariates]
    pairs = trend(sites, degree, len(covariates)).factors
    return ["*".join(factors[factor] for factor in pair if factor) or "constant" for pair in pairs]


def shift_of_columns(columns: Trend, variables: int, origin: np.ndarray) -> np.ndarray:
    """How much (column, column) of each plain column is in those whose factors are measured from `origin`."""
    place = {
        (int(own.argmax()), *sorted(pair)): row
        for row, (pair, own) in enumerate(zip(columns.factors, columns.amounts[:, :variables], strict=True))
    }
    parts = np.zeros((len(place), len(place)))
    for (variable, a, b), row in place.items():  # (a - a0) (b - b0), where the factor 0 is 1 and has no origin
        for (first, left), (second, right) in itertools.product(
            ((a, 1.0), (0, -origin[a])), ((b, 1.0), (0, -origin[b]))
        ):
            parts[row, place[variable, *sorted((first, second))]] += left * right
    return parts
