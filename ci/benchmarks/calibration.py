"""Studies that are too long for the tests. Each prints its figures, and fails if one is out of bounds."""

import warnings

import numpy as np
import xarray as xr

import xkrig
from ci.benchmarks.common import SHARED, points, run_cases


def fields(model, size, draws):
    """Independent Gaussian fields at the same scattered sites."""
    places = np.random.default_rng(0).uniform(0, 100, (size, 2))
    root = np.linalg.cholesky(model.covariance(np.linalg.norm(places[:, None] - places, axis=-1)))
    return points(places, (root @ np.random.default_rng(0).standard_normal((size, draws))).T)


def standard_errors():
    """The median stated standard error of nugget, partial sill and range, over their scatter among repeated fields."""
    spherical = xkrig.Nugget(0.3) + xkrig.Spherical(1, 18)
    for method, size in (("wls", 250), ("tls", 1200), ("gls", 250), ("reml", 300)):
        if method == "reml":
            draws = fields(xkrig.Nugget(0.3) + xkrig.Exponential(1, 7), size, 50)
            fits = [draw.krig.fit("exponential", anisotropy=False) for draw in draws]
        else:
            draws = fields(spherical, size, 40)
            fits = [draw.krig.variogram(12, max_lag=36).krig.fit("spherical", method=method) for draw in draws]
        stated = np.median([list(fit.report.standard_errors.values()) for fit in fits], axis=0)
        ratios = stated / np.std([[fit.nugget, fit.psill, fit.range] for fit in fits], axis=0)
        print(f"{method}, {size} samples: stated error over scatter {ratios.round(2)}")
        np.testing.assert_allclose(ratios, 1, atol=0.3 if method == "reml" else 0.35)


def white_noise():
    """How often a fit to the variogram of white noise finds a structure."""
    for size in (150, 3000):
        found = 0
        for seed in range(4):
            places = np.random.default_rng(seed).uniform(0, 100, (size, 2))
            noise = points(places, np.random.default_rng(seed + 9).normal(size=size))
            found += bool(noise.krig.variogram().krig.fit().structures)
        print(f"{size} samples of white noise: a structure in {found} of 4")
        assert not found


def matching():
    """The expected errors of Kotsakis's experiment on 51 x 51 cells, without and with covariance matching."""
    samples = xr.DataArray(np.ones((51, 51)), {"y": np.arange(51.0), "x": np.arange(51.0)}, name="z")
    found = samples.krig.collocate(samples, xkrig.Hirvonen(225, 10), error_variance=1025, match_covariance=True)
    errors = np.sqrt([found.z_variance.mean(), found.z_matched_variance.mean(), 225 - found.z_variance.mean()])
    print(f"RMS errors, plain and matched, and the plain field's standard deviation: {errors.round(3)} mGal")
    np.testing.assert_allclose(errors, [4.505, 4.850, 14.308], atol=6e-4)


def flight_lines():
    """The whole British aeromagnetic survey, from its table to a grid."""
    survey = xkrig.read_points(SHARED / "data/points/britain-magnetic.csv.xz").total_field_anomaly_nt
    model = survey.krig.variogram(max_lag=20_000).krig.fit("exponential")
    found = survey.krig.predict(xkrig.grid(survey, shape=(300, 200)), model)[survey.name].compute()
    correlation = float(xr.corr(found.sel(lon=survey.longitude, lat=survey.latitude, method="nearest"), survey))
    print(f"{survey.size:,} samples and their nearest cells: correlation {correlation:.2f}")
    assert correlation > 0.8


if __name__ == "__main__":
    warnings.simplefilter("ignore", xkrig.KrigWarning)
    run_cases({case.__name__: case for case in (standard_errors, white_noise, matching, flight_lines)})
