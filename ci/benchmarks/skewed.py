"""Held-out scores of the call with no arguments on skewed and uneven data, beside the stationary Gaussian release."""

import json
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.spatial import KDTree

from ci.benchmarks import accuracy
from ci.benchmarks.common import SHARED, points, released, run_cases

LEVELS = (np.arange(100) + 0.5) / 100  # The third and the third last bound the 95% interval.
WET = 1.0  # mm
DEGREES = ("lon", "lat")


def table(name):
    return pd.read_csv(SHARED / "data/points" / name)


def predicted(problems, whole=False):
    """For each (samples, truth): the mean, the quantiles and the chance of over 1 at the truth; seconds; choices."""
    found = []
    for samples, truth in problems:
        start, levels = time.perf_counter(), {"quantiles": LEVELS, "thresholds": [WET]} if whole else {}
        raster = samples.shape == truth.shape and "point" not in samples.dims
        result = samples.krig.fill(**levels) if raster else samples.krig.predict(truth, **levels)
        known = truth.notnull().values
        mean, deviation = result[["z", "z_variance"]].to_array().values[:, known] ** [[1], [0.5]]
        seconds = time.perf_counter() - start
        if whole:
            quantiles, wet = result.z_quantile.values[:, known], result.z_exceedance.values[0, known]
        else:
            quantiles, wet = mean + deviation * special.ndtri(LEVELS)[:, None], special.ndtr((mean - WET) / deviation)
        options = json.loads(result.z.xkrig_options)
        choice = f"{options.get('transform') or 'none'}{' local' * options.get('local_variance', False)}"
        found.append((mean, quantiles, wet, seconds, choice + f" {options.get('limits') or ''}".rstrip()))
    return found


def scores(found, problems):
    mean, quantiles, wet = (np.concatenate([outcome[part] for outcome in found], axis=-1) for part in range(3))
    truth = np.concatenate([held_out.values[held_out.notnull().values] for _, held_out in problems])
    return {
        "crps": np.mean(2 * ((truth < quantiles) - LEVELS[:, None]) * (quantiles - truth)),
        "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
        "covered": (quantiles[2] <= truth) & (truth <= quantiles[-3]),
        "brier": np.mean((wet - (truth > WET)) ** 2),
        "least": mean.min(),
        "seconds": np.mean([outcome[3] for outcome in found]),
    }


def roughness(samples, truth):
    """The standard deviation of the ten samples nearest to each test site."""
    places, targets = (
        np.stack([sites.lon * np.cos(np.radians(sites.lat)), sites.lat], axis=1) for sites in (samples, truth)
    )
    return samples.values[KDTree(places).query(targets, 10)[1]].std(axis=1)


def compare(sets, by_fifths=False):
    """Print each set's scores beside the release's, and the geometric means of their ratios."""
    ratios = []
    for name, problems in sets.items():
        found = predicted(problems, whole=True)
        new, old = scores(found, problems), scores(released(predicted, problems), problems)
        ratios.append([new[score] / old[score] for score in ("crps", "rmse")])
        parts = np.array_split(np.argsort(roughness(*problems[0])), 5) if by_fifths else [slice(None)]
        covered = [" ".join(f"{version['covered'][part].mean():.3f}" for part in parts) for version in (new, old)]
        print(
            f"{name:24} CRPS {ratios[-1][0]:.3f}, RMSE {ratios[-1][1]:.3f}; coverage {covered[0]} ({covered[1]}); "
            f"{new['seconds']:.1f} s ({old['seconds']:.1f}); {dict(Counter(outcome[4] for outcome in found))}",
            flush=True,
        )
    print("Geometric mean: CRPS {:.3f}, RMSE {:.3f}".format(*np.exp(np.log(ratios).mean(axis=0))))
    return new, old


def folds(samples, count, used=None):
    labels = np.random.default_rng(1).permutation(samples.sizes["point"]) % count
    return [(samples.isel(point=labels != fold), samples.isel(point=labels == fold)) for fold in range(used or count)]


def survey(rows, x, y, name, axes=DEGREES):
    rows = rows.dropna(subset=name).drop_duplicates([x, y])
    return points(rows[[x, y]].values, rows[name].values.astype(float), axes)


def surveys():
    sets = {
        "argo2016": survey(table("argo2016.csv.xz"), "lon", "lat", "temp100"),
        "NorthAmericanRainfall2": survey(table("NorthAmericanRainfall2.csv.xz"), "longitude", "latitude", "precip"),
        "southern-africa-gravity": survey(
            table("southern-africa-gravity.csv.xz"), "longitude", "latitude", "height_sea_level_m"
        ),
        "britain-magnetic": survey(table("britain-magnetic.csv.xz"), "longitude", "latitude", "total_field_anomaly_nt"),
    }
    compare({name: folds(samples, 5, 1) for name, samples in sets.items()}, by_fifths=True)


def lines():
    rows = table("britain-magnetic.csv.xz").query("abs(longitude + 4) < 1.2 and abs(latitude - 56) < 0.8")
    held = pd.factorize(rows.line_and_segment)[0] % 5 == 0
    parts = tuple(
        survey(subset, "longitude", "latitude", "total_field_anomaly_nt") for subset in (rows[~held], rows[held])
    )
    compare({"whole flight lines": [parts]}, by_fifths=True)


def rain():
    rows = table("noaa_precip_1993.csv.xz")
    millimetres = 25.4 * rows.pivot(index="time", columns="station", values="value").values
    samples = points(rows.groupby("station").first()[list(DEGREES)].values, millimetres, DEGREES)
    for version in compare({"noaa_precip_1993": folds(samples, 5)}):
        print({score: round(float(version[score]), 4) for score in ("crps", "rmse", "brier", "least")})


def small():
    jura, meuse = pd.concat([table(f"jura_{part}.csv") for part in ("pred", "val")]), table("meuse.csv")
    sets = {
        f"jura {name}": survey(jura, "Xloc", "Yloc", name, "xy") for name in ["Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"]
    }
    sets |= {f"meuse {name}": survey(meuse, "x", "y", name, "xy") for name in ("cadmium", "copper", "lead", "zinc")}
    compare({name: folds(samples, 5) for name, samples in sets.items()})


def gaussian():
    sets = {}
    for name, *parts in accuracy.splits(dict(accuracy.simulated_sets())):
        sets.setdefault(name, []).append(tuple(points(table[["x", "y"]].values, table.z.values) for table in parts))
    compare(sets)


def gaps():
    sets = {}
    for seed, (name, scene) in enumerate(accuracy.scenes()):
        holes = accuracy.clouds(scene.shape, seed)
        sets[name] = [(scene.where(~holes).rename("z").compute(), xr.DataArray(scene.where(holes).values))]
    compare(sets)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_cases({case.__name__: case for case in (surveys, lines, rain, small, gaussian, gaps)})
