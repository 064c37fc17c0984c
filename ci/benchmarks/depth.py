"""Whole profiles held out: the automatic 3-D model beside the automatic call on each level alone."""

import warnings

import numpy as np
import xarray as xr

from ci.benchmarks.common import run_cases, timed
from ci.benchmarks.skewed import folds, table


def profiles(values, lon, lat, levels, unit):
    depth = ("depth", np.array(levels, float), {"units": unit, "positive": "down"})
    return xr.DataArray(values, {"lon": ("point", lon), "lat": ("point", lat), "depth": depth}, ("depth", "point"), "z")


def compare(name, samples, used):
    squares, seconds = [], 0.0
    for train, test in folds(samples, 5, used):
        layered = train.krig.locate(vertical="depth")
        took, whole = timed(lambda casts=layered, at=test: casts.krig.predict(at).z.compute(), 1)
        by_level = train.krig.predict(test.isel(depth=0, drop=True)).z
        squares.append([float(((predicted - test) ** 2).mean()) for predicted in (whole, by_level)])
        seconds += took / used
    whole, by_level = np.sqrt(np.mean(squares, axis=0))
    print(
        f"{name}: RMSE {whole:.4g} in {seconds:.0f} s; level by level {by_level:.4g}; {whole / by_level:.3f}",
        flush=True,
    )


def argo():
    rows = table("argo2016.csv.xz").drop_duplicates(["lon", "lat"])
    values = rows[["temp100", "temp150", "temp200"]].values.T
    compare("argo2016", profiles(values, rows.lon.values, rows.lat.values, [100, 150, 200], "dbar"), 1)


def thermocline():
    """200 profiles over 40 degrees, whose surface temperature and depth of decay both wander."""
    random = np.random.default_rng(0)
    (lon, lat), levels = random.uniform([-60, 5], [-20, 45], (200, 2)).T, np.linspace(5, 1500, 20)

    def wander(scale):
        east, north = random.normal(0, 1 / scale, (2, 60))
        return (
            np.cos(np.outer(lon, east) + np.outer(lat, north) + random.uniform(0, 2 * np.pi, 60)).sum(axis=1) / 30**0.5
        )

    decay = np.exp(-levels[:, None] / (300 + 40 * wander(8)))
    values = 4 + (25.5 - 0.3 * lat + wander(5)) * decay + random.normal(0, 0.05, decay.shape)
    compare("thermocline", profiles(values, lon, lat, levels, "m"), 5)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_cases({"argo": argo, "thermocline": thermocline})
