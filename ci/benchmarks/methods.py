"""Times and errors of the raster variogram, the likelihood, the gravity field, matching and total least squares."""

import functools
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import blas

import xkrig
from ci.benchmarks.common import SHARED, apart, points, released, run_cases, timed, uniform
from xkrig import functionals
from xkrig.prediction.collocation import matching as forms

HIRVONEN = xkrig.Hirvonen(225, 10)


def noisy_raster(side):
    axis = np.arange(float(side))
    values = 20 * np.sin(axis[:, None] / 9) * np.cos(axis / 13) + np.random.default_rng(0).normal(0, 32, (side, side))
    return xr.DataArray(values, {"y": axis, "x": axis}, name="z")


def raster():
    gappy = noisy_raster(2000).where(lambda times: times < 30)
    seconds = timed(lambda: gappy.krig.variogram(directions=[0, 45, 90, 135]), 2)[0]
    print(f"Gappy 2000 x 2000 raster: variogram {seconds:.1f} s, map {timed(gappy.krig.variogram_map, 2)[0]:.1f} s")
    many = points(*uniform(4_000_000))
    print(f"4 million points, sampled: {timed(many.krig.variogram, 1)[0]:.1f} s")


def likelihood():
    zinc = np.log(xkrig.read_points(SHARED / "data/points/meuse.csv").zinc)
    print(
        "Meuse, automatic model and map: "
        f"{timed(lambda: zinc.krig.predict(xkrig.grid(zinc, spacing=40)).compute())[0]:.2f} s"
    )
    for size in (100_000, 1_000_000):
        samples = points(*uniform(size))
        print(
            f"REML of {size:,} samples: "
            f"{timed(lambda given=samples: given.krig.fit('exponential', anisotropy=False), 1)[0]:.1f} s"
        )


def geoid_seconds(neighbors="all"):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        random.uniform([20, -32, 0, -40], [26, -26, 2500, 40], (5000, 4)), columns=["lon", "lat", "h", "anomaly"]
    )
    seen = xkrig.Observations(xkrig.read_points(table, vertical="h").anomaly, functionals.GravityAnomaly(), 1.0)
    grid, model = (
        xkrig.grid(bounds=(20, -32, 26, -26), shape=(200, 200), crs=4326),
        xkrig.DegreeVariances.tscherning_rapp(121),
    )
    geoid = functionals.GeoidHeight(0)
    return timed(lambda: xkrig.collocate([seen], grid, model, functional=geoid, neighbors=neighbors).compute(), 1)[0]


def gravity():
    print(
        "Geoid and its error, 5,000 anomalies onto 200 x 200 cells: {:.0f} s, {:.0f} MB".format(*apart(geoid_seconds))
    )


def matched(form, side, count, model=HIRVONEN):
    warnings.simplefilter("ignore", xkrig.KrigWarning)
    grid, (places, values) = noisy_raster(side), uniform(count or 1)
    samples = grid if form == "polynomial" else points(places * side / 1000, 30 * values)
    return samples.krig.collocate(
        grid, model, error_variance=1025 if form == "polynomial" else 25, match_covariance=True
    )


def matching_seconds(form, side, count):
    return timed(lambda: matched(form, side, count), 1)[0]


def matching():
    for form, side, count in (("polynomial", 1000, 0), ("streamed", 500, 2000)):
        print(
            f"Matching, {form}, {side} x {side} cells: "
            + "{:.0f} s, {:.0f} MB".format(*apart(matching_seconds, form, side, count))
        )


def beside_the_release():
    before = released(geoid_seconds)
    for neighbors in ("all", 500):
        seconds = apart(geoid_seconds, neighbors)[0]
        print(
            f"Geoid, neighbors={neighbors}: {seconds:.1f} s, {before / seconds:.1f} times sooner than released with all"
        )
    seconds, before = (
        apart(matching_seconds, "polynomial", 1000, 0)[0],
        released(matching_seconds, "polynomial", 1000, 0),
    )
    print(f"Polynomial matching: {seconds:.1f} s, {before / seconds:.1f} times sooner than released")


def product():
    """The squared lengths of a triangular matrix times columns, as the variances need them, on two threads."""
    from xkrig.kernels.blas import one_thread
    from xkrig.kernels.matmul import multiply, pack_strips
    from xkrig.threads import parallel_map

    for size in (200, 1000, 5000):
        random = np.random.default_rng(0)
        lower, columns = np.asfortranarray(np.tril(random.random((size, size)))), random.random((size, 400))
        ways = {
            "own kernel": functools.partial(multiply, pack_strips(lower), lower=True, squared=True),
            "dgemm": lambda sides, lower=lower: ((lower @ sides) ** 2).sum(axis=0),
            "dtrmm": lambda sides, lower=lower: (blas.dtrmm(1, lower, sides.T, side=1, lower=1, trans_a=1) ** 2).sum(
                axis=1
            ),
        }
        with one_thread():
            jobs = {name: functools.partial(parallel_map, way, [columns] * 8) for name, way in ways.items()}
            print(f"{size} samples:", ", ".join(f"{name} {timed(job)[0] * 1000:.1f} ms" for name, job in jobs.items()))


def matching_errors():
    for form, count in (("polynomial", 0), ("streamed", 500)):
        for model in (HIRVONEN, xkrig.Exponential(225, 10)):
            forms._fits_dense = lambda *_: True
            dense = matched(form, 51, count, model)
            forms._fits_dense = lambda *_: False
            large = matched(form, 51, count, model)
            field = np.sqrt(((large.z_matched - dense.z_matched) ** 2).mean()) / 15
            variance = abs(large.z_matched_variance / dense.z_matched_variance - 1).max()
            print(
                f"{form}, {model.family}, against the dense form: field {field:.1e} of its sd; "
                f"variance within {variance:.1e}"
            )


def total_least_squares():
    warnings.simplefilter("ignore", xkrig.KrigWarning)
    survey = xkrig.read_points(SHARED / "data/points/britain-magnetic.csv.xz")
    patch = survey.isel(point=(abs(survey.longitude + 1.5) < 0.35) & (abs(survey.latitude - 52.6) < 0.22))
    held, field = pd.factorize(patch.line_and_segment.values)[0] % 5 == 0, patch.total_field_anomaly_nt
    vario = field[~held].krig.variogram(30, max_lag=15_000)
    print(f"{(~held).sum()} samples to fit, {held.sum()} held out")
    fits = {name: {"method": name} for name in ("wls", "wls-empirical", "tls")}
    for family in ("spherical", "whittle"):
        for name, options in (fits | {"tls, distance_std": {"method": "tls", "lag_error": vario.distance_std}}).items():
            model = vario.krig.fit(family, **options)
            error = np.sqrt(
                ((field[~held].krig.predict(field[held], model, neighbors="all")[field.name] - field[held]) ** 2).mean()
            ).values
            print(
                f"{family:10}{name:18} objective {model.report.objective:8.2f}  RMS misfit {model.report.rms:7.2f}  "
                f"held-out RMSE {error:.3f}"
            )


if __name__ == "__main__":
    cases = (raster, likelihood, gravity, matching, beside_the_release, product, matching_errors, total_least_squares)
    run_cases({case.__name__.replace("_", "-"): case for case in cases})
