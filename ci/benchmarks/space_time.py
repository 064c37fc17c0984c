"""The automatic call with time beside the same without, on held-out values; and a workload beside krigekit."""

import time
import warnings

import numpy as np
import xarray as xr

import xkrig
from ci.benchmarks.common import SHARED, apart, centres, points, run_cases, square, timed, uniform
from ci.benchmarks.skewed import table

RECORDS = {"de_pm10_2005": 32632, "noaa_tmax_1993": None}
SPLITS = 3
STEPS, SPEED = 60, 20
TARGET_DAYS = np.arange(STEPS) + 0.3  # On the samples' own days, a station's past and future would tie.


def record(name):
    rows = xkrig.read_points(SHARED / f"data/points/{name}.csv.xz", crs=RECORDS[name])
    return rows.value.transpose("time", "station").rename("z")


def errors(predict, truth, held=...):
    """The squared errors, whether each 95% interval holds its value, and the seconds."""
    seconds, result = timed(lambda: predict().compute(), 1)
    misses, deviations = (result.z - truth).values[held], result.z_variance.values[held] ** 0.5
    return np.mean(misses**2), np.mean(abs(misses) <= 1.96 * deviations), seconds


def compare(name, joined, apart):
    (squares, coverage, seconds), without = np.mean(joined, axis=0), np.mean(apart, axis=0)[0]
    each = " ".join(f"{(ours[0] / theirs[0]) ** 0.5:.3f}" for ours, theirs in zip(joined, apart, strict=True))
    print(
        f"{name}: RMSE {squares**0.5:.4g}, and {without**0.5:.4g} without time: {(squares / without) ** 0.5:.3f} "
        f"({each}); coverage {coverage:.3f}; {seconds:.0f} s",
        flush=True,
    )


def gaps():
    """5% of the values are hidden at random, and 5% in outages of five days."""
    for name in RECORDS:
        whole, scores = record(name), []
        for seed in range(SPLITS):
            random = np.random.default_rng(seed)
            starts = random.random(whole.shape) < 0.01
            outages = np.any([np.roll(starts, day, axis=0) for day in range(5)], axis=0)
            held = (outages | (random.random(whole.shape) < 0.05)) & whole.notnull().values
            rest = whole.where(~held)
            scores.append([errors(gappy.krig.fill, whole, held) for gappy in (rest.krig.locate(time="time"), rest)])
        compare(name, *zip(*scores, strict=True))


def stations():
    whole = record("de_pm10_2005")
    for name, samples in {"with time": whole.krig.locate(time="time"), "without": whole}.items():
        seconds, scores = timed(samples.krig.cross_validate, 1)
        print(f"Whole stations, {name}: RMSE {scores.rmse:.3f}; coverage {scores.coverage:.3f}; {seconds:.0f} s")


def floats():
    rows, scores = table("argo2016.csv.xz"), []
    whole = points(rows[["lon", "lat"]].values, rows.temp100.values, ("lon", "lat"))
    whole = whole.assign_coords(day=("point", rows.day.values, {"units": "day"}))
    for seed in range(SPLITS):
        held = np.random.default_rng(seed).random(whole.size) < 0.2
        rest, truth = whole[~held], whole[held]
        both = (rest.krig.locate(time="day"), rest)
        scores.append([errors(lambda samples=samples, at=truth: samples.krig.predict(at), truth) for samples in both])
    compare("argo2016", *zip(*scores, strict=True))


def workload(package):
    (places, values), grid = uniform(200, STEPS), square(50)

    def ours():
        days = {"time": ("time", np.arange(STEPS), {"units": "day"})}
        model = xkrig.Metric(xkrig.Exponential(0.9, 60), SPEED)
        target = grid.assign_coords(time=TARGET_DAYS)
        result = points(places, values).assign_coords(days).krig.predict(target, model, neighbors=50).compute()
        return result.z.values, result.z_variance.values

    def theirs():
        from krigekit import SpaceTimeKriging

        def with_days(sites, days):
            return np.column_stack([np.tile(np.pad(sites, [(0, 0), (0, 1)]), (STEPS, 1)), np.repeat(days, len(sites))])

        kriging = SpaceTimeKriging(nvar=1)
        kriging.set_st_model("sum_metric", "linear", at=1000, time_sill=1000 * SPEED / 180)
        kriging.set_obs(1, with_days(places, np.arange(STEPS)), values.ravel())
        kriging.set_vgm(1, 1, "exp", sill=0, a_major=180)
        kriging.set_vgm_temporal(1, 1, "exp", sill=0, at_k=1)
        kriging.set_vgm_joint_sills(1, 1, 0.9)
        kriging.set_grid(with_days(centres(grid), TARGET_DAYS))
        kriging.set_search(1, time_at=SPEED, nmax=50)
        kriging.solve()
        return kriging.get_results(copy=True)

    seconds, result = timed(ours, 25) if package == "xkrig" else timed(theirs, 2)
    return seconds, np.ravel(result).astype(float).tolist()


def speed():
    ((ours, found), memory), ((theirs, expected), other) = (
        apart(workload, package) for package in ("xkrig", "krigekit")
    )
    differences = np.abs(np.subtract(found, expected))
    print(f"ST: xkrig {ours:.3f} s, {memory:.0f} MB; krigekit {theirs:.2f} s, {other:.0f} MB: {theirs / ours:.1f} x")
    print(
        f"    99.9% of the results agree to {np.quantile(differences, 0.999):.0e}, and all to {differences.max():.0e}"
    )


def long_record(years):
    import dask.array as da

    places, steps = uniform(1000)[0], 365 * years
    values = da.random.default_rng(0).normal(size=(steps, 1000), chunks=(100, -1))
    days = xr.date_range("1970-01-01", periods=steps)
    samples = points(places, values).assign_coords(time=days)
    model, start = xkrig.Metric(xkrig.Nugget(0.1) + xkrig.Exponential(0.9, 60), SPEED), time.perf_counter()
    samples.krig.predict(square(20), model, neighbors=32).z.mean().compute()
    return time.perf_counter() - start


def memory():
    for years in (5, 50):
        seconds, megabytes = apart(long_record, years)
        print(f"1,000 stations over {years} years, onto 20 x 20 cells a day: {seconds:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xkrig.KrigWarning)
    run_cases({case.__name__: case for case in (speed, memory, gaps, stations, floats)})
