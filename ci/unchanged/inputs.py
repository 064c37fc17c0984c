"""Seeded inputs for `calls.py`. None of them comes from xkrig's own numerics."""

import numpy as np
import pandas as pd
import xarray as xr

import xkrig
from tests.support import points, record, simulate

MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(0.9, 25)
ANISOTROPIC = xkrig.Nugget(0.05) + xkrig.Spherical(1, 60, azimuth=30, ratio=0.4)
NESTED = xkrig.Nugget(0.05) + xkrig.Matern(0.5, 4, nu=1.5) + xkrig.Exponential(1, 60, azimuth=100, ratio=0.5)
SMOOTH = xkrig.Nugget(0.01) + xkrig.Matern(1, 15, nu=2.5)
SEPARABLE = xkrig.Nugget(0.1) + xkrig.Separable(xkrig.Exponential(1, 40), xkrig.Exponential(1, 4))
METRIC = xkrig.Nugget(0.1) + xkrig.Metric(xkrig.Exponential(1, 40), 8)
SUM_IN_TIME = (
    xkrig.Nugget(0.1)
    + xkrig.Spherical(0.2, 30)
    + xkrig.Separable(space=xkrig.Nugget(0.2))
    + xkrig.Separable(
        xkrig.Nugget(0.1) + xkrig.Matern(1, 20, nu=1.5, azimuth=20, ratio=0.7),
        xkrig.Nugget(0.2) + xkrig.Exponential(0.5, 48, unit="hour") + xkrig.Gaussian(0.3, 200, unit="hour"),
    )
    + xkrig.Metric(xkrig.Exponential(0.2, 10) + xkrig.Stable(0.1, 50, exponent=1.2), 5)
)
JOINT = xkrig.Coregionalization(
    ["a", "b"], [(xkrig.Nugget(0.1), [[1, 0.2], [0.2, 1]]), (xkrig.Exponential(1, 25), [[1, 0.6], [0.6, 1]])]
)
GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(7, 9))
GRID = GRID.assign_coords(relief=np.sin(GRID.y / 30) + np.cos(GRID.x / 20))
RELIEF = (lambda grid: np.sin(grid.y / 30) + np.cos(grid.x / 20))(xkrig.grid(GRID, spacing=2)).rename("relief")


def survey(size, model=MODEL, seed=0, slices=None):
    places = np.random.default_rng(seed).uniform(0, 100, (size, 2))
    relief = np.sin(places[:, 1] / 30) + np.cos(places[:, 0] / 20)
    return points(places, 3 + simulate(model, places, seed + 1, slices), relief=relief, error=0.02 + places[:, 0] / 1e3)


def in_kilometres(samples):
    return samples.assign_coords({axis: samples[axis].assign_attrs(units="km") for axis in "xy"})


def on_the_globe(samples, side=10):
    lon, lat = (samples[axis].values * side / 100 for axis in "xy")
    return samples.drop_vars(["x", "y"]).assign_coords(lon=("point", lon + 5), lat=("point", lat + 40))


def with_gaps(samples, share, seed=0):
    return samples.where(np.random.default_rng(seed).random(samples.shape) > share)


def waves(rows, columns, seed=0):
    random, y, x = np.random.default_rng(seed), np.arange(float(rows)), np.arange(float(columns))
    values = sum(np.sin(a * x + b * y[:, None] + c) for a, b, c in random.normal(0, 0.08, (12, 3)))
    raster = xr.DataArray(values + random.normal(0, 0.1, values.shape), {"y": y, "x": x}, name="z")
    return raster.where(np.hypot(raster.y - rows / 2, raster.x - columns / 3) > 9)


def profiles(count=30, unit="m", days=None):
    random = np.random.default_rng(3)
    lon, lat = random.uniform([-40, 20], [-20, 40], (count, 2)).T
    depth = xr.Variable("depth", [5.0, 50, 100, 200, 400, 800], {"units": unit, "positive": "down"})
    warmth = 4 + (30 - 0.3 * lat) * np.exp(-depth.values[:, None] / 300) + random.normal(0, 0.1, (6, count))
    coordinates = {"depth": depth, "lon": ("profile", lon), "lat": ("profile", lat)}
    if days:
        hours = pd.to_timedelta(random.integers(0, 24 * days, count), "h")
        coordinates["time"] = ("profile", pd.Timestamp("2020-01-01") + hours)
    casts = xr.DataArray(warmth, coordinates, ("depth", "profile"), "z")
    return casts.krig.locate(vertical="depth", time="time" if days else None)


def gravity_survey(size=150):
    random = np.random.default_rng(4)
    table = pd.DataFrame(random.uniform([9, 46, 300], [11, 47, 2500], (size, 3)), columns=["lon", "lat", "h"])
    table["z"] = 20 * np.sin(6 * table.lon) * np.cos(9 * table.lat) + 0.01 * table.h + random.normal(size=size)
    return xkrig.read_points(table, vertical="h").z.assign_attrs(units="mGal")


FEW, SOME, MANY = survey(8), survey(120), survey(1500, NESTED)
TURNED = survey(300, ANISOTROPIC, 2)
STACK = with_gaps(survey(70, slices=14), 0.1).assign_coords(time=xr.date_range("2020-01-01", periods=14))
SKEWED = np.exp(1.5 * (SOME - 3))
RAIN = (SOME - 2.8).clip(0) ** 2
PAIR = xr.Dataset({"a": SOME, "b": 0.6 * SOME + survey(120, slices=2)[1]})
RECORD = record(SEPARABLE, 14, 24)
LONG_RECORD = record(METRIC, 9, 170, seed=1)
TRACKS = RECORD.stack(visit=("time", "point")).reset_index("visit").dropna("visit").drop_vars("point")
TRACKS = TRACKS.assign_coords(x=TRACKS.x + np.arange(TRACKS.size) % 7).krig.locate(time="time")
BLOCK = np.random.default_rng(5).uniform(0, 100, (250, 3))
SOLID = points(BLOCK, simulate(xkrig.Nugget(0.02) + xkrig.Exponential(1, 50, dip=25, vertical_ratio=0.2), BLOCK, 6))
SECTION = SOLID.drop_vars("y").krig.locate(x="x", vertical="height")
CASTS = profiles()
OCEAN = xkrig.grid(CASTS, spacing=5, levels=[20, 150, 600])
ANOMALY = gravity_survey()
ALPS = xkrig.grid(bounds=(9, 46, 11, 47), spacing=0.25, crs="EPSG:4326")
VELOCITIES = in_kilometres(PAIR.assign({name: PAIR[name].assign_attrs(units="mm/year") for name in PAIR}))
