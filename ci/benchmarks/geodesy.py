"""Gravity models fitted to a real survey, local collocation, and the strain of a rigid plate."""

import time

import numpy as np
import pandas as pd
import xarray as xr

import xkrig
from ci.benchmarks.common import SHARED, apart, run_cases, timed
from xkrig import functionals

FIXED = xkrig.DegreeVariances.tscherning_rapp(361)
AREAS = {
    "Highveld": (27.5, -26.5),
    "Karoo": (23, -31.5),
    "Cape": (19.5, -33.5),
    "Natal": (30, -29),
    "Namibia": (17, -22),
}
GEOID = functionals.GeoidHeight(height=0)


def survey():
    """Free-air anomalies, from GRS 80's normal gravity."""
    (path,) = (SHARED / "data" / "points").glob("southern-africa-gravity*")
    table = pd.read_csv(path).rename(columns={"height_sea_level_m": "height"})
    sine = np.sin(np.radians(table.latitude)) ** 2
    normal = 978032.67715 * (1 + 0.001931851353 * sine) / np.sqrt(1 - 0.0066943800229 * sine)
    table["anomaly"] = table.pop("gravity_mgal") - normal + 0.3086 * table.height
    return anomalies(table)


def anomalies(table):
    vertical = "height" if "height" in table else None
    return xkrig.read_points(table, vertical=vertical).anomaly.assign_attrs(units="mGal")


def observed(values, **noise):
    return [xkrig.Observations(values, functionals.GravityAnomaly(), **noise)]


def fit_area(area, drift):
    everything, (east, north) = survey(), AREAS[area]
    nearest = np.argsort(np.hypot(everything.longitude - east, everything.latitude - north).values)[:900]
    some = everything[np.random.default_rng(0).permutation(nearest)]
    train, test = (subset.copy(data=subset - some[:700].mean()) for subset in (some[:700], some[700:]))
    train[:30].krig.cross_validate(xkrig.DegreeVariances([10.0] * 50), error_variance=1e4)  # Loads the kernels.
    seconds, model = timed(lambda: train.krig.fit(FIXED, drift=drift), 1)
    found = xkrig.collocate(observed(train), test, model, drift=drift).compute()
    plain = xkrig.collocate(observed(train, error_variance=1), test, FIXED, drift=drift).compute()
    scores = ((found.anomaly - test) ** 2 / (found.anomaly_variance + model.noise)).mean()
    return seconds, float(scores), *(float(np.sqrt(((result.anomaly - test) ** 2).mean())) for result in (found, plain))


def fits():
    for area in AREAS:
        for drift in (None, "height"):
            (seconds, scores, fitted, fixed), _ = apart(fit_area, area, drift)
            print(
                f"{area}, drift {drift}: {seconds:.1f} s, z^2 {scores:.2f}, RMSE {fitted:.2f}, fixed {fixed:.2f} mGal"
            )


def drawn(size, side, seed=0):
    """Anomalies with the fixed model's spectrum, as a sum of plane waves, and 1 mGal of noise."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(0, side, (size, 2)) + np.array([20, -side / 2]), columns=["lon", "lat"])
    degrees = random.choice(FIXED.degrees, 1000, p=np.array(FIXED.values) / FIXED.variance)
    turns, values = random.uniform(0, 2 * np.pi, (2, degrees.size)), random.standard_normal(size)
    east, north = np.radians(table.lon.values), np.radians(table.lat.values)
    for degree, turn, phase in zip(degrees, *turns, strict=True):
        waves = np.cos(degree * (east * np.cos(turn) + north * np.sin(turn)) + phase)
        values += np.sqrt(2 * FIXED.variance / degrees.size) * waves
    return anomalies(table.assign(anomaly=values))


def local_against_full():
    given, grid = (
        observed(drawn(4000, 6), error_variance=1),
        xkrig.grid(bounds=(20, -3, 26, 3), shape=(120, 120), crs=4326),
    )
    full = xkrig.collocate(given, grid, FIXED, functional=GEOID).compute()
    line = xr.Dataset(coords={"lon": ("point", np.linspace(21, 25, 20_001)), "lat": ("point", np.full(20_001, 0.4))})
    along = xkrig.collocate(given, line, FIXED, functional=GEOID, variance=False).anomaly.values
    for neighbors in (500, 1000):
        options = {"functional": GEOID, "neighbors": neighbors}
        seconds, local = timed(lambda: xkrig.collocate(given, grid, FIXED, **options).compute(), 1)  # noqa: B023
        ratio = np.sqrt(local.anomaly_variance / full.anomaly_variance).values
        misfit = float(np.sqrt(((local.anomaly - full.anomaly) ** 2 / full.anomaly_variance).mean()))
        steps = np.diff(xkrig.collocate(given, line, FIXED, variance=False, **options).anomaly.values - along)
        print(
            f"{neighbors} neighbours: {seconds:.1f} s; errors {ratio.min():.3f} to {ratio.max():.3f} of the full ones; "
            f"RMS difference {misfit:.2f} of them; its greatest step in 22 m, {1000 * abs(steps).max():.3f} mm"
        )


def geoid(source):
    values = survey() if source == "survey" else drawn(source, np.sqrt(source) / 20)
    start = time.perf_counter()
    grid = xkrig.grid(values.drop_vars("height", errors="ignore"), shape=(400, 400))
    found = xkrig.collocate(observed(values, error_variance=1), grid, FIXED, functional=GEOID, neighbors=500).compute()
    assert np.isfinite(found.anomaly + found.anomaly_variance).all()
    return values.size, time.perf_counter() - start


def large(*sources):
    for source in sources:
        (size, seconds), memory = apart(geoid, source)
        print(f"{size:,} anomalies onto 400 x 400 cells: {seconds:.0f} s, {memory:.0f} MB")


def plate():
    random = np.random.default_rng(0)
    for latitude, side in ((46, 6), (10, 30), (70, 15)):
        east, north = random.uniform(-side / 2, side / 2, (2, 200)) + np.array([[10], [latitude]])
        turn, up = np.radians(east + 80), np.radians(north)  # About a pole on the equator, 90 degrees away.
        speeds = {"east": -50 * np.cos(turn) * np.sin(up), "north": 50 * np.sin(turn)}
        stations = xkrig.read_points(
            pd.DataFrame({"lon": east, "lat": north, "ve": speeds["east"], "vn": speeds["north"]})
        )
        for name in ("ve", "vn"):
            stations[name].attrs["units"] = "mm/year"
        rates = stations.krig.strain_rate(xkrig.grid(stations, shape=(40, 40)), east="ve", north="vn").compute()
        worst = max(float(abs(rates[name]).max()) for name in ("strain_east", "strain_north", "strain_shear"))
        print(f"A rigid plate of {side} degrees at latitude {latitude}: at most {worst:.3f} nanostrain a year")


if __name__ == "__main__":
    cases = {"fit": fits, "local": local_against_full, "survey": lambda: large("survey"), "plate": plate}
    run_cases(cases | {"synthetic": lambda: large(50_000, 500_000)})
