"""The synthetic survey that `xkrig demo` uses."""

import numpy as np
import xarray as xr

import xkrig

TRUE_MODEL = xkrig.Nugget(400) + xkrig.Spherical(10_000, 25_000, azimuth=60, ratio=0.5, unit="m")
_GAUGES = 800


def synthetic_survey() -> xr.DataArray:
    """Simulate annual rain from `TRUE_MODEL` at scattered gauges, with a fixed seed."""
    random = np.random.default_rng(3)
    x, y = random.uniform([450_000, 5_200_000], [570_000, 5_290_000], (_GAUGES, 2)).T
    east, north = x[:, None] - x, y[:, None] - y
    covariance = TRUE_MODEL.covariance(np.hypot(east, north), azimuth=np.degrees(np.arctan2(east, north)))
    values = 800 + np.linalg.cholesky(covariance) @ random.standard_normal(_GAUGES)
    attributes = {"long_name": "synthetic annual rain", "units": "mm"}
    rain = xr.DataArray(values, {"x": ("gauge", x), "y": ("gauge", y)}, "gauge", "rain", attributes)
    return xkrig.locate(rain, crs="EPSG:32632")
