"""The time of the call with no model, and its held-out scores, beside those of the release."""

import json
import warnings

import numpy as np
import xarray as xr
from scipy import special

import xkrig
from ci.benchmarks import accuracy
from ci.benchmarks.common import points, released, run_cases, timed
from ci.benchmarks.skewed import DEGREES, folds, survey, table


def problems():
    """Samples, and the held-out truth."""
    rows = table("noaa_tmax_1993.csv.xz")
    values = rows.pivot(index="time", columns="station", values="value").values
    stack = points(rows.groupby("station").first()[list(DEGREES)].values, values, DEGREES)
    scene = next(iter(accuracy.scenes()))[1].compute()
    holes = accuracy.clouds(scene.shape, 0)
    sets = {
        "argo2016": survey(table("argo2016.csv.xz"), "lon", "lat", "temp100"),
        "NorthAmericanRainfall2": survey(table("NorthAmericanRainfall2.csv.xz"), "longitude", "latitude", "precip"),
        "noaa_tmax_1993": stack,
    }
    found = {name: folds(dataset, 5, 1)[0] for name, dataset in sets.items()}
    return found | {"Landsat": (scene.where(~holes).rename("z"), xr.DataArray(scene.where(holes).values))}


def call(samples, truth):
    return (samples.krig.predict(truth) if "point" in samples.dims else samples.krig.fill()).compute()


def measured(name):
    """Seconds, RMSE, the CRPS of a normal distribution, and what was chosen."""
    samples, truth = problems()[name]
    seconds, result = timed(lambda: call(samples, truth), 2)
    known = truth.notnull().values
    errors, deviations = (result.z.values - truth.values)[known], np.sqrt(result.z_variance.values[known])
    scores = errors / deviations
    crps = deviations * (
        scores * special.erf(scores / 2**0.5) + (2 * np.exp(-(scores**2)) / np.pi) ** 0.5 - np.pi**-0.5
    )
    options, model = json.loads(result.z.xkrig_options), xkrig.Model.from_json(result.z.xkrig_model)
    choice = [part.family for part in model.structures], options.get("transform"), options.get("local_variance")
    return seconds, np.sqrt(np.mean(errors**2)), crps.mean(), choice


def compare():
    ratios = []
    for name in problems():
        new, old = measured(name), released(measured, name)
        ratios.append(old[0] / new[0])
        print(
            f"{name:24}{new[0]:5.2f} s, released {old[0]:5.2f} s: {ratios[-1]:.1f} x; "
            f"RMSE {new[1] / old[1]:.3f}, CRPS {new[2] / old[2]:.3f} of its; {new[3]}, released {old[3][0]}",
            flush=True,
        )
    print(f"Geometric mean: {np.exp(np.log(ratios).mean()):.2f} times sooner")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_cases({"compare": compare})
