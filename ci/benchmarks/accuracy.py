"""Held-out error of the one-line call, beside gstat's and PyKrige's automatic fits."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rioxarray
import xarray as xr
from scipy import ndimage

import xkrig
from ci.benchmarks.common import SHARED, points, run_cases, timed

SPLITS = 4


def table(name, **options):
    return xkrig.read_points(SHARED / "data/points" / name, **options)


def flat(values, x, y, degrees=False):
    """Distinct places with a value, in km if they were degrees, since the peers work on a plane."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    if degrees:
        x, y = np.divide(pyproj.Proj(proj="aeqd", lon_0=np.median(x), lat_0=np.median(y))(x, y), 1000)
    return pd.DataFrame({"x": x, "y": y, "z": np.asarray(values, float)}).dropna().drop_duplicates(["x", "y"])


def station_sets():
    meuse, alps, rain = (table("meuse.csv"), table("alps-gps-velocity.csv.xz"), table("NorthAmericanRainfall2.csv.xz"))
    jura = xr.concat([table(f"jura_{part}.csv", x="Xloc", y="Yloc") for part in ("pred", "val")], "point")
    argo, gravity, cluster = (table("argo2016.csv.xz"), table("southern-africa-gravity.csv.xz"), table("cluster.dat"))
    argo = argo.where((abs(argo.lon - 320) < 25) & (abs(argo.lat - 30) < 20), drop=True)
    months = xr.load_dataset(SHARED / "data/points/climdiv_prcp.nc").climdiv_prcp_inches
    sets = {
        f"meuse {name}": flat(values, meuse.x, meuse.y)
        for name, values in {"log zinc": np.log(meuse.zinc), "lead": meuse.lead, "elevation": meuse.elev}.items()
    }
    sets |= {f"jura {name}": flat(jura[name], jura.Xloc, jura.Yloc) for name in ("Cd", "Co", "Cr", "Ni", "Pb")}
    sets |= {
        f"alps {name}": flat(alps[f"velocity_{name}_mmyr"], alps.longitude, alps.latitude, True)
        for name in ("up", "north")
    }
    sets |= {f"rainfall {name}": flat(rain[name], rain.longitude, rain.latitude, True) for name in ("precip", "trend")}
    sets |= {f"divisions {step}": flat(months[:, step], months.lon, months.lat, True) for step in (600, 1206)}
    sets["argo"] = flat(argo.temp100, argo.lon, argo.lat, True)
    sets["gravity"] = flat(gravity.gravity_mgal, gravity.longitude, gravity.latitude, True)
    sets["cluster"] = flat(cluster.Primary, cluster.Xlocation, cluster.Ylocation)
    return sets


def simulated_sets():
    models = {
        "exponential": xkrig.Nugget(0.2) + xkrig.Exponential(1, 15),
        "spherical": xkrig.Nugget(0.05) + xkrig.Spherical(1, 30),
        "smooth": xkrig.Nugget(0.01) + xkrig.Matern(1, 6, nu=2.5),
        "anisotropic": xkrig.Nugget(0.1) + xkrig.Exponential(1, 30, azimuth=60, ratio=0.3),
        "nested": xkrig.Spherical(0.5, 10) + xkrig.Gaussian(1, 30),
    }
    random = np.random.default_rng(0)
    for name, model in models.items():
        x, y = random.uniform(0, 100, (2, 1500))
        east, north = x[:, None] - x, y[:, None] - y
        matrix = model.covariance(np.hypot(east, north), azimuth=np.degrees(np.arctan2(east, north)))
        yield f"simulated {name}", flat(np.linalg.cholesky(matrix) @ random.standard_normal(1500), x, y)


def splits(sets):
    """Seeded splits, with 100 to 500 samples to train on."""
    for name, rows in sets.items():
        for split in range(SPLITS):
            shuffled, size = (
                rows.sample(frac=1, random_state=split),
                min(int(0.72 * len(rows)), (100, 200, 350, 500)[split]),
            )
            yield name, shuffled[:size], shuffled[size : size + 1500]


def by_xkrig(train, test, **options):
    result = points(train[["x", "y"]].values, train.z.values).krig.predict(points(test[["x", "y"]].values), **options)
    return result.compute().to_array().values


def by_pykrige(train, test):
    from pykrige.ok import OrdinaryKriging

    return np.array(
        OrdinaryKriging(train.x, train.y, train.z, "spherical").execute("points", test.x.values, test.y.values)
    )


def by_gstat(problems):
    """NaN where its fit fails, or where R is not installed."""
    if not shutil.which("Rscript"):
        print("gstat is left out: install R and its package gstat (Debian: r-cran-gstat).")
        return [np.full((2, len(test)), np.nan) for _, _, test in problems]
    with tempfile.TemporaryDirectory() as folder:
        for number, (_, train, test) in enumerate(problems):
            train.to_csv(f"{folder}/{number}.train.csv", index=False)
            test.to_csv(f"{folder}/{number}.test.csv", index=False)
        subprocess.run(
            ["Rscript", Path(__file__).with_name("gstat_automatic.R"), folder], check=True, capture_output=True
        )
        return [pd.read_csv(f"{folder}/{number}.gstat.csv").to_numpy(float).T for number in range(len(problems))]


def scores(found, truth):
    errors = found[0] - truth
    return np.sqrt(np.mean(errors**2)), np.mean(errors**2 <= 1.96**2 * found[1]) if np.isfinite(
        errors
    ).all() else np.nan


def stations():
    problems, rows = list(splits(station_sets() | dict(simulated_sets()))), []
    for (name, train, test), gstat in zip(problems, by_gstat(problems), strict=True):
        ours, theirs, other = (
            scores(predicted, test.z.values) for predicted in (by_xkrig(train, test), gstat, by_pykrige(train, test))
        )
        rows.append((name, ours[0] / theirs[0], ours[0] / other[0], ours[1], theirs[1], other[1]))
    found = pd.DataFrame(
        rows, columns=["set", "RMSE / gstat", "RMSE / PyKrige", "coverage", "gstat's", "PyKrige's"]
    ).set_index("set")
    ratios, coverage = found.iloc[:, :2], found.iloc[:, 2:]
    by_set = [ratios.groupby("set", sort=False).median(), coverage.groupby("set", sort=False).mean()]
    print(pd.concat(by_set, axis=1).round(3).to_string())
    print(f"Mean coverage in all {len(found)} problems:", coverage.mean().round(3).to_dict())
    for name, ratio in ratios.items():
        sound = ratio[ratio > 0.5]  # A peer's few blow-ups would swamp the mean.
        print(
            f"{name}: geometric mean {np.exp(np.log(sound).mean()):.3f}, worst {ratio.max():.3f}, "
            f"{(ratio > 1.05).sum()} over 1.05. "
            f"Left out: {ratio.size - sound.size} where the peer failed or doubled it."
        )


def scenes():
    """Rasters of about 300 x 500 cells, or as large as they are."""
    bands = rioxarray.open_rasterio(SHARED / "data/grids/L7_ETMs.tif").astype(float)
    brightness = xr.load_dataset(SHARED / "data/grids/toa_brightness_polar.nc", decode_coords="all")["data"]
    yield "Landsat band 4", bands.sel(band=4)
    yield "Landsat band 5", bands.sel(band=5)
    yield "brightness", brightness.where(brightness < 1e30)
    yield "Colorado relief", xr.load_dataset(SHARED / "data/grids/colorado_elev.nc").z[:300]
    random, waves = (
        np.random.default_rng(1),
        np.hypot(np.fft.fftfreq(1024)[:, None], np.fft.rfftfreq(1024)) * 2 * np.pi,
    )
    spectrum = sum(
        sill * 2 * np.pi * scale**2 * (1 + (scale * waves) ** 2) ** -1.5
        for sill, scale in ((1.2, 3), (2, 25), (6, 200))
    )
    field = np.fft.irfft2(np.fft.rfft2(random.standard_normal((1024, 1024))) * np.sqrt(spectrum))[:300, :500]
    yield (
        "simulated, with a trend",
        xr.DataArray(field + np.arange(500) / 60, {"y": np.arange(300.0), "x": np.arange(500.0)}),
    )


def clouds(shape, seed):
    """Ragged holes over 30% of a scene, up to about a hundred cells wide."""
    random = np.random.default_rng(seed)
    layers = [ndimage.gaussian_filter(random.standard_normal(shape), scale) for scale in (2, 7, 30)]
    cover = sum(weight * layer / layer.std() for weight, layer in zip((0.35, 0.5, 1), layers, strict=True))
    return cover > np.quantile(cover, 0.7)


def gaps():
    for seed, (name, scene) in enumerate(scenes()):
        holes = clouds(scene.shape, seed) & scene.notnull().values
        cloudy, truth = scene.where(~holes).rename("z"), scene.values[holes]
        seconds, found = timed(lambda gappy=cloudy: gappy.krig.fill(mask=None).compute(), 1)
        model = xkrig.Model.from_json(found.z.xkrig_model)
        usual = cloudy.krig.fill(cloudy.krig.variogram().krig.fit("exponential"), neighbors=64).compute()
        (rmse, coverage), (plain, _) = (scores(filled.to_array().values[:, holes], truth) for filled in (found, usual))
        nearest = cloudy.values[tuple(ndimage.distance_transform_edt(cloudy.isnull().values, return_indices=True)[1])][
            holes
        ]
        print(
            f"{name}: RMSE {rmse:.4g}, coverage {coverage:.3f}, {seconds:.1f} s; "
            f"64 nearest with a variogram fit {plain:.4g}; "
            f"nearest value {np.sqrt(np.mean((nearest - truth) ** 2)):.4g}\n    {model}"
        )


def lines():
    survey = table("britain-magnetic.csv.xz")
    for name, (lon, lat) in {"Midlands": (-1.5, 52.6), "Highlands": (-4.5, 57.0), "Wales": (-3.7, 52.3)}.items():
        patch = survey.isel(point=(abs(survey.longitude - lon) < 0.5) & (abs(survey.latitude - lat) < 0.3))
        held = pd.factorize(patch.line_and_segment.values)[0] % 5 == 0
        rows = flat(patch.total_field_anomaly_nt, patch.longitude, patch.latitude, True)
        train, test = rows[~held[rows.index]], rows[held[rows.index]]
        found = {
            "xkrig": by_xkrig(train, test),
            "gstat": by_gstat([(name, train, test)])[0],
            "PyKrige": by_pykrige(train, test),
        }
        print(
            f"{name}, {len(train)} samples:",
            {peer: np.round(scores(predicted, test.z.values), 3).tolist() for peer, predicted in found.items()},
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_cases({"stations": stations, "gaps": gaps, "lines": lines})
