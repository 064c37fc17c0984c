"""Slow, obvious versions of what xkrig computes, and seeded data. They use none of its numerics."""

import contextlib
import os
from pathlib import Path

import dask
import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

SHARED = Path(os.environ.get("XKRIG_SHARED", Path(__file__).parents[2] / "shared"))
FIXTURES = Path(__file__).parent / "fixtures"

SHAPES = {
    "spherical": lambda r, s: np.where(r < 1, 1.5 * r - 0.5 * r**3, 1),
    "pentaspherical": lambda r, s: np.where(r < 1, 15 / 8 * r - 5 / 4 * r**3 + 3 / 8 * r**5, 1),
    "cubic": lambda r, s: np.where(r < 1, 7 * r**2 - 35 / 4 * r**3 + 7 / 2 * r**5 - 3 / 4 * r**7, 1),
    "circular": lambda r, s: 1 - 2 / np.pi * (np.arccos(r.clip(0, 1)) - r * np.sqrt((1 - r**2).clip(0))),
    "bounded_linear": lambda r, s: np.minimum(r, 1),
    "hole_effect": lambda r, s: 1 - np.sinc(r / np.pi),
    "exponential": lambda r, s: 1 - np.exp(-r),
    "gaussian": lambda r, s: 1 - np.exp(-(r**2)),
    "whittle": lambda r, s: 1 - r * special.kv(1, r),
    "matern": lambda r, s: 1 - 2 ** (1 - s.nu) / special.gamma(s.nu) * r**s.nu * special.kv(s.nu, r),
    "rational_quadratic": lambda r, s: r**2 / (1 + r**2),
    "stable": lambda r, s: 1 - np.exp(-(r**s.exponent)),
    "power": lambda r, s: r**s.exponent,
    "linear": lambda r, s: r,
    "logarithmic": lambda r, s: np.log(1 + r),
}


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs {name} in the shared data folder (set XKRIG_SHARED)")
    return SHARED / name


def points(places, values=None, name="z", axes=("x", "y", "height"), **coords):
    """Samples, or a target, from an array (point, axis)."""
    places = np.asarray(places, float)
    coords = {key: ("point", column) for key, column in (dict(zip(axes, places.T, strict=False)) | coords).items()}
    if values is None:
        obj = xr.Dataset(coords=coords)
    else:
        obj = xr.DataArray(values, coords, ("time", "point")[-np.ndim(values) :], name)
    return obj.krig.locate(vertical=axes[2]) if places.shape[1] == 3 else obj


def cells(grid):
    """A grid's centres (cell, 2), row by row."""
    x, y = (grid[name].values for name in (("x", "y") if "x" in grid.coords else ("lon", "lat")))
    return np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)


def earth_centred(places):
    height = places[:, 2] if places.shape[1] == 3 else np.zeros(len(places))
    return np.transpose(pyproj.Transformer.from_crs(4979, 4978, always_xy=True).transform(*places[:, :2].T, height))


def rotated(lags, part):
    """Lags (..., axis) along the major, minor and third axes, each over its ratio, by three turns."""
    east, north, up = np.moveaxis(lags @ np.eye(lags.shape[-1], 3), -1, 0)
    azimuth, dip, rake = np.radians([part.azimuth, getattr(part, "dip", 0), getattr(part, "rake", 0)])
    ahead, right = (east * np.sin(azimuth) + north * np.cos(azimuth), east * np.cos(azimuth) - north * np.sin(azimuth))
    ahead, up = ahead * np.cos(dip) - up * np.sin(dip), ahead * np.sin(dip) + up * np.cos(dip)
    right, up = right * np.cos(rake) - up * np.sin(rake), right * np.sin(rake) + up * np.cos(rake)
    return np.stack([ahead, right / part.ratio, up / getattr(part, "vertical_ratio", 1)], -1)


def gamma(model, a, b, nugget=True):
    distances = cdist(a, b)
    total = model.nugget * ((distances > 0) if nugget else np.ones(distances.shape))
    for part in model.structures:
        # Only isotropic models are tried with more than three axes.
        r = (distances if a.shape[1] > 3 else cdist(rotated(a - a[0], part), rotated(b - a[0], part))) / part.range
        total = total + part.psill * np.where(r > 0, SHAPES[part.family](np.where(r > 0, r, 1), part), 0)
    return total


def covariance(model, a, b):
    return model.sill - gamma(model, a, b)


def krige(model, places, values, targets, *, mean=None, drift=None, noise=0.0, block=None, choose=None):
    """The bordered system, target by target. `drift` is (columns at samples, columns at targets)."""
    out, noise = np.full((2, len(targets)), np.nan), np.broadcast_to(noise, len(places))
    top, variogram = 0.0 if mean is None else model.sill, gamma
    if model.time_parts:
        variogram = lambda model, a, b, _=None: time_gamma(model, a, b)  # noqa: E731
    offsets = np.zeros((1, places.shape[1])) if block is None else block
    whole = top - variogram(model, places, places) + np.diag(noise)
    sides = top - np.mean([variogram(model, places, targets + offset, block is None) for offset in offsets], axis=0)
    prior = top - variogram(model, offsets, offsets, block is None).mean()
    columns, wanted = np.ones((len(places), int(mean is None))), np.ones((len(targets), int(mean is None)))
    if drift is not None:
        columns, wanted = np.column_stack([columns, drift[0]]), np.column_stack([wanted, drift[1]])
    matrix = np.block([[whole, columns], [columns.T, np.zeros((wanted.shape[1],) * 2)]])
    sides = np.vstack([sides, wanted.T])
    for position, target in enumerate(targets):
        used = np.arange(len(places)) if choose is None else choose(target)
        if len(used):
            rows = np.append(used, np.arange(len(places), len(matrix)))
            weights = np.linalg.solve(matrix[np.ix_(rows, rows)], sides[rows, position])
            estimate = (mean or 0) + weights[: len(used)] @ (values[used] - (mean or 0))
            out[:, position] = estimate, prior - weights @ sides[rows, position]
    return out


def nearest(places, count, ellipse=None, radius=np.inf, sectors=1, least=1):
    """A function from a target to its neighbours."""

    def choose(target):
        lags = places - target if ellipse is None else rotated(places - target, ellipse)[:, [1, 0, 2]]
        squares, azimuths = (lags**2).sum(1), np.degrees(np.arctan2(lags[:, 0], lags[:, min(1, lags.shape[1] - 1)]))
        order = np.argsort(squares, kind="stable")[: np.sum(squares <= radius**2)]
        sector = np.round(azimuths[order], 9) % 360 // (360 / sectors)
        used = np.concatenate([order[sector == number][: count // sectors] for number in range(sectors)])
        return used if len(used) >= least else used[:0]

    return choose


def simulate(model, places, seed, draws=None):
    matrix = covariance(model, places, places) + 1e-10 * model.sill * np.eye(len(places))
    normal = np.random.default_rng(seed).standard_normal((len(places), draws or 1))
    return (np.linalg.cholesky(matrix) @ normal).T[0 if draws is None else slice(None)]


def survey(size=60, seed=0, axes=2, side=100):
    random = np.random.default_rng(seed)
    places = random.uniform(0, side, (size, axes))
    return places, 3 + np.sin(places.sum(1) / side * 6) + 0.3 * random.standard_normal(size)


def both(result, name="z"):
    """The estimates and variances (2, ...) with the target's dimensions flat."""
    result = result.compute()
    return np.array([result[field].values.ravel() for field in (name, f"{name}_variance")])


def agree(found, expected, tolerance=1e-9, *, gaps=False):
    """Equal within the tolerance. NaN agrees with NaN only if `gaps` are expected, and never everywhere."""
    found = np.asarray(found, float)  # A lazy one is computed once.
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=gaps)
    assert not np.isnan(found).all(), "There is no number to compare."


@contextlib.contextmanager
def no_computing():
    def refuse(*_, **__):
        raise AssertionError("A dask graph was computed.")

    with dask.config.set(scheduler=refuse):
        yield


def time_gamma(model, a, b):
    """The variogram between points whose last axis is the time in days, by the definitions of the time parts."""
    here, there, then, now = a[:, :-1], b[:, :-1], a[:, -1:], b[:, -1:]
    total = gamma(model, here, there) + model.nugget * ((here[:, None] == there).all(-1) & (then != now.T))
    for part in model.time_parts:
        if hasattr(part, "speed"):
            total = total + gamma(
                part.model, *(np.hstack([sites[:, :-1], part.speed * sites[:, -1:]]) for sites in (a, b))
            )
        elif part.space is None or part.time is None:
            total = total + (gamma(part.time, then, now) if part.space is None else gamma(part.space, here, there))
        else:
            total = total + part.sill - covariance(part.space, here, there) * covariance(part.time, then, now)
    return total


def record(model, stations=12, steps=20, seed=0, gaps=0.15, side=100):
    """Daily values (time, point) drawn from a model, with gaps."""
    random = np.random.default_rng(seed)
    places, days = random.uniform(0, side, (stations, 2)), xr.date_range("2020-01-01", periods=steps)
    empty = points(places, np.zeros((steps, stations))).assign_coords(time=days)
    sites = sites_of(empty)
    matrix = model.sill * (1 + 1e-10 * np.eye(len(sites))) - time_gamma(model, sites, sites)
    values = (np.linalg.cholesky(matrix) @ random.standard_normal(len(sites))).reshape(steps, stations)
    return empty.copy(data=np.where(random.random(values.shape) < gaps, np.nan, 10 + values))


def sites_of(obj):
    """The (x, y, day) of each entry of a DataArray."""
    days = (obj.time - np.datetime64("2020-01-01")) / np.timedelta64(1, "D")
    return np.stack([axis.broadcast_like(obj).transpose(*obj.dims).values.ravel() for axis in (obj.x, obj.y, days)], 1)
