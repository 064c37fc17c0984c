"""Kriging in space and time."""

import json

import cftime
import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkrig
from tests.support import (
    SHAPES,
    agree,
    both,
    earth_centred,
    krige,
    nearest,
    no_computing,
    points,
    record,
    sites_of,
    time_gamma,
)
from xkrig import Exponential, KrigError, KrigWarning, Metric, Nugget, Separable, Spherical
from xkrig.models.structure import FAMILIES

METRIC = Nugget(0.1) + Metric(Exponential(1, 40), 12)
MIXED = (
    Nugget(0.1)
    + Exponential(0.2, 60, azimuth=30, ratio=0.5)
    + Separable(space=Nugget(0.3))
    + Separable(time=Nugget(0.1) + Spherical(0.2, 6))
    + Separable(Nugget(0.2) + Exponential(1, 40), Nugget(0.1) + Spherical(0.9, 5))
    + Metric(Spherical(0.3, 50), 9)
)
RECORD = record(MIXED)
GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(3, 4))
WHEN = np.array(["2019-12-30", "2020-01-07T07:12", "2020-01-11", "2020-02-20"], "M8[m]")


def expected(model, samples, like, **options):
    known = samples.notnull().values.ravel()
    places = sites_of(samples)[known]
    if count := options.pop("count", None):
        choose = nearest(places * [1, 1, 12], count)
        options["choose"] = lambda target: choose(target * [1, 1, 12])
    return krige(model, places, samples.values.ravel()[known], sites_of(like), **options)


def as_points(samples):
    sites = sites_of(samples)
    times = np.datetime64("2020-01-01") + (sites[:, 2] * 86_400_000).round().astype("m8[ms]")
    return points(sites[:, :2], samples.values.ravel(), time=times)


def long_record(steps=420, stations=5):
    random = np.random.default_rng(3)
    values = np.where(random.random((steps, stations)) < 0.1, np.nan, random.gamma(4, size=(steps, stations)))
    return points(random.uniform(0, 100, (stations, 2)), values).assign_coords(
        time=xr.date_range("2020", periods=steps)
    )


@pytest.mark.parametrize("name", ["separable", "productSum", "metric", "sumMetric"])
@pytest.mark.parametrize("neighbors", ["all", xkrig.Neighborhood(300, radius=1e9)])
def test_gstats_four_models(reference, name, neighbors):
    space, time = Nugget(1.2) + Exponential(6.8, 542), Nugget(0.5) + Spherical(8.7, 5.5)
    model = {
        "separable": Separable(Nugget(124 * 0.14) + Exponential(124 * 0.86, 558), Nugget(0.05) + Spherical(0.95, 5.6)),
        "productSum": Separable(space=space)
        + Separable(time=time)
        + Separable(space, Nugget(1.61 * 0.5) + Spherical(1.61 * 8.7, 5.5)),
        "metric": Metric(Nugget(17.4) + Exponential(123.4, 453), 189),
        "sumMetric": Separable(space=Nugget(2) + Spherical(16.4, 67))
        + Separable(time=Nugget(1) + Exponential(9.3, 0.9))
        + Metric(Nugget(7.3) + Spherical(91.5, 999), 185),
    }[name]
    rows, wanted = reference("pm10_samples"), reference("pm10_kriging")
    samples = points(rows[["x", "y"]], rows.value.values, day=rows.t.values).krig.locate(time="day")
    found = samples.krig.predict(points(wanted[["x", "y"]], day=wanted.t.values), model, neighbors=neighbors)
    agree(both(found), wanted[[f"{name}_estimate", f"{name}_variance"]].T, 1e-8)


@pytest.mark.parametrize("layout", [lambda samples: samples, as_points, lambda samples: samples.T[:, ::-1]])
def test_targets_between_and_beyond_the_times(layout):
    found = layout(RECORD).krig.predict(GRID.assign_coords(time=WHEN), MIXED)
    assert found.z.dims == ("time", "y", "x")
    agree(both(found), expected(MIXED, RECORD, found.z))


@pytest.mark.parametrize("family", sorted(SHAPES))
def test_every_family_in_both_kinds(family):
    part = FAMILIES[family](1, 6)
    line = RECORD[:8].assign_coords(y=0 * RECORD.y).drop_vars("y")
    models = [Separable(space=part) + Separable(time=part)]
    models += ([Separable(part, part)] if part.bounded else []) + [Metric(part, 2)] * (part.max_dimension > 1)
    model = sum(models, Nugget(0.3))
    target = xr.Dataset(coords={"x": [3.0, 50.0], "time": WHEN[:2]})
    found = line.krig.predict(target, model, neighbors=xkrig.Neighborhood(100, radius=1e9))
    agree(both(found), expected(model, line.assign_coords(y=0), found.z.assign_coords(y=0)), 1e-8)


def test_the_nearest_in_the_metric():
    found = RECORD.krig.predict(xkrig.grid(bounds=(40, 40, 60, 60), shape=(6, 6), times=WHEN), METRIC, neighbors=20)
    agree(both(found), expected(METRIC, RECORD, found.z, count=20))


@pytest.mark.slow
def test_fill_keeps_values_and_gives_the_samples_times():
    found = RECORD.krig.fill(MIXED, diagnostics=True)
    agree(both(found), expected(MIXED, RECORD, RECORD))
    assert (found.z_nearest == 0).all()
    xr.testing.assert_equal(RECORD.krig.predict(GRID, MIXED).time.variable, RECORD.time.variable)
    xr.testing.assert_allclose(as_points(RECORD).krig.predict(GRID, MIXED), RECORD.krig.predict(GRID, MIXED))


@pytest.mark.slow
def test_drift_noise_and_a_known_mean():
    def heat(obj):
        return np.sin(obj.time.dt.day / 3) * obj.x

    noise, target = 0.01 * RECORD.x, GRID.assign_coords(time=WHEN)
    found = RECORD.assign_coords(heat=heat(RECORD)).krig.predict(
        target.assign(heat=heat(target)), MIXED, drift=["linear", "heat"], error_variance=noise, diagnostics=True
    )
    known = RECORD.notnull().values.ravel()
    columns = [
        np.column_stack([sites_of(sites)[:, :2], heat(sites).broadcast_like(sites).values.ravel()])
        for sites in (RECORD, found.z)
    ]
    noises = noise.broadcast_like(RECORD).values.ravel()[known]
    agree(both(found), expected(MIXED, RECORD, found.z, drift=(columns[0][known], columns[1]), noise=noises))
    assert list(found.drift.values) == ["constant", "x", "y", "heat"] and found.z_coefficient.notnull().all()
    agree(both(RECORD.krig.predict(target, MIXED, mean=9.0)), expected(MIXED, RECORD, found.z, mean=9.0))


@pytest.mark.slow
def test_rasters_are_read_at_the_targets_own_times():
    days = RECORD.time[::3]
    mean = (days.dt.day + 0 * xkrig.grid(bounds=(-50, -50, 150, 150), shape=(2, 2)).x).expand_dims(y=[0.0, 100.0])
    mean = mean.interp(time=RECORD.time, kwargs={"fill_value": "extrapolate"}).rename("mean")
    target = GRID.assign_coords(time=RECORD.time[[7, 2]].values)
    found = RECORD.krig.predict(target, METRIC, mean=mean, mask=target.time.dt.day > 4)
    plain = (RECORD - RECORD.time.dt.day).rename("z").krig.predict(target, METRIC, mean=0)
    agree(found.z[0], plain.z[0] + 8)
    assert found.z[1].isnull().all()


@pytest.mark.slow
def test_a_transform_and_limits():
    found = RECORD.krig.predict(GRID.assign_coords(time=WHEN), METRIC, transform=xkrig.BoxCox(1), quantiles=[0.5])
    agree(both(found), expected(METRIC, RECORD, found.z), 1e-6)
    found = np.exp(RECORD).krig.fill(METRIC, transform="log")
    mean, variance = expected(METRIC, RECORD, RECORD)
    agree(found.z.values.ravel(), np.exp(mean + variance.clip(0) / 2), 1e-7)
    assert RECORD.clip(10).krig.fill(METRIC, limits=(10, None), quantiles=[0.01]).z_quantile.min() == 10


def test_a_lasting_offset_averages_out_over_a_block():
    smooth, target = Metric(Exponential(1, 40), 12), GRID.assign_coords(time=WHEN[1:2])
    model, samples = smooth + Separable(space=Nugget(0.5)), RECORD[:9].dropna("point", how="all")
    found = samples.krig.predict(target, model, block=2)
    known = samples.notnull().values.ravel()
    sites, corners = sites_of(samples)[known], np.array([[x / 4, y / 3, 0] for x in (-25, 25) for y in (-25, 25)])
    matrix = np.pad(model.sill - time_gamma(model, sites, sites), (0, 1), constant_values=1)
    matrix[-1, -1], cell = 0, sites_of(found.z)[5] + corners
    side = np.append(1 - time_gamma(smooth, sites, cell).mean(1), 1)
    weights = np.linalg.solve(matrix, side)
    prior = 1 - time_gamma(smooth, cell, cell).mean()
    agree(both(found)[:, 5], [weights[:-1] @ samples.values.ravel()[known], prior - weights @ side])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("count", [None, 12])
def test_a_stack_of_rasters_is_filled_and_regridded_across_its_times(count, lazy):
    random, days = np.random.default_rng(0), RECORD.time.values[[0, 1, 3, 7, 12]]
    # North is up, and the axes are uneven so that no two neighbours tie.
    axes = {"time": days, "y": np.sort(random.uniform(0, 100, 5))[::-1], "x": np.sort(random.uniform(0, 100, 6))}
    stack = xr.DataArray(random.normal(size=(5, 5, 6)), axes, name="z").where(random.random((5, 5, 6)) > 0.2)
    stack[2] = np.nan  # Only the other days can fill this one.
    given, neighbors = stack.chunk(time=2, x=4) if lazy else stack, count or "all"
    filled = given.krig.fill(METRIC, neighbors=neighbors)
    mapped = given.krig.predict(GRID.assign_coords(time=WHEN), METRIC, neighbors=neighbors)
    assert filled.z.dims == mapped.z.dims == ("time", "y", "x")
    agree(both(filled), expected(METRIC, stack, stack, count=count))
    agree(both(mapped), expected(METRIC, stack, mapped.z, count=count))


@pytest.mark.parametrize("neighbors", ["all", xkrig.Neighborhood(200, radius=1e9)], ids=["dense", "moving"])
def test_moorings_are_kriged_in_depth_and_time(neighbors):
    random, down = np.random.default_rng(0), {"units": "m", "positive": "down"}
    space = Exponential(1, 60, azimuth=90, dip=30, vertical_ratio=0.2)  # A dip tells down from up.
    model = Nugget(0.1) + Separable(space, Spherical(1, 5)) + Metric(Exponential(0.3, 40), 12)
    coords = {name: ("mooring", random.uniform(0, 100, 6), {"units": "m"}) for name in "xy"}
    coords |= {"time": RECORD.time.values[4:11], "depth": ("depth", [2.0, 9, 25], down)}
    values = np.where(random.random((7, 3, 6)) < 0.15, np.nan, random.normal(size=(7, 3, 6)))
    samples = xr.DataArray(values, coords, ("time", "depth", "mooring"), "z").krig.locate(vertical="depth")
    grid = xkrig.grid(samples, shape=(2, 3), levels=[5, 20], times=WHEN[1:3])

    def sites(obj):
        return np.insert(sites_of(obj), 2, -obj.depth.broadcast_like(obj).transpose(*obj.dims).values.ravel(), axis=1)

    known = ~np.isnan(values.ravel())
    mapped, filled = (
        samples.krig.predict(grid, model, neighbors=neighbors),
        samples.krig.fill(model, neighbors=neighbors),
    )
    assert mapped.z.dims == ("time", "depth", "y", "x")
    for found in (mapped, filled):
        agree(both(found), krige(model, sites(samples)[known], values.ravel()[known], sites(found.z)))


def test_the_globe_with_depth_and_time_has_five_axes():
    random = np.random.default_rng(0)
    places, days = random.uniform([-30, 10, 0], [10, 50, 900], (70, 3)), random.uniform(0, 30, 70).round(3)
    samples = points(places, random.normal(size=70), axes=("lon", "lat", "depth"), day=days).krig.locate(time="day")
    model = Nugget(0.1) + Metric(Exponential(1, 1500, unit="km", vertical_ratio=2e-4), 100)
    scaled = np.column_stack([earth_centred(places[:, :2]) / 1000, places[:, 2] / 0.2, 100 * days])
    plain = Nugget(0.1) + Exponential(1, 1500)
    wanted = krige(plain, scaled[:60], samples.values[:60], scaled[60:], choose=nearest(scaled[:60], 15))
    agree(both(samples[:60].krig.predict(samples[60:], model, neighbors=15)), wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    "times",
    [
        lambda n: xr.date_range("1500-02-25", periods=n, calendar="360_day", use_cftime=True),
        lambda n: xr.date_range("2400-02-25", periods=n, calendar="noleap", use_cftime=True),
        lambda n: pd.date_range("2020-03-25", periods=n, freq="24h", tz="Europe/Berlin"),
        lambda n: pd.to_timedelta(np.arange(n), "D"),
        lambda n: ("time", 24 * np.arange(n), {"units": "hours since 1990-1-1", "calendar": "all_leap"}),
        lambda n: ("time", 1440.0 * np.arange(n), {"units": "minutes"}),
    ],
)
def test_any_calendar_or_unit(times):
    agree(both(RECORD.assign_coords(time=times(20)).krig.fill(MIXED)), both(RECORD.krig.fill(MIXED)))


@pytest.mark.slow
def test_real_calendars_and_units_are_converted():
    julian = [cftime.datetime(2019, 12, 25, 7, 12, calendar="julian")]
    hours = ("time", [151.2], {"units": "hours since 2020-01-01"})
    hourly = Nugget(0.1) + Separable(Exponential(1, 40), Exponential(1, 72, unit="hour"))
    wanted = both(
        RECORD.krig.predict(
            GRID.assign_coords(time=WHEN[1]), Nugget(0.1) + Separable(Exponential(1, 40), Exponential(1, 3))
        )
    )
    for target in (
        GRID.assign_coords(time=julian),
        GRID.assign_coords(time=hours),
        GRID.assign_coords(valid=WHEN[1:2]),
    ):
        agree(both(RECORD.krig.predict(target, hourly)), wanted)


def test_a_grid_reads_times_as_its_samples_do():
    samples = RECORD.assign_coords(time=xr.date_range("2001-02-20", periods=20, calendar="360_day", use_cftime=True))
    assert xkrig.grid(samples, times="2001-02-30").time.item() == samples.time[10].item()
    numbered = RECORD.assign_coords(time=("time", np.arange(20), {"units": "hour"}))
    assert xkrig.grid(numbered, times=[1.5]).time.units == "hour"
    with pytest.raises(KrigError, match="dates like"):
        xkrig.grid(RECORD, times=["2001-02-30"])


@pytest.mark.parametrize(
    ("samples", "target", "words"),
    [
        (RECORD[0].drop_vars("time"), GRID, "have no time"),
        (RECORD, GRID.assign_coords(time=[cftime.Datetime360Day(2020, 1, 1)]), "standard calendar.*360_day calendar"),
        (RECORD, GRID.assign_coords(time=pd.to_timedelta([1], "D")), "cannot be compared"),
        (RECORD.assign_coords(time=np.arange(20)), GRID, "no unit"),
        (RECORD.assign_coords(time=("time", np.arange(20), {"units": "moons"})), GRID, "'moons'"),
        (RECORD.assign_coords(time=("time", np.arange(20), {"units": "months since 2000-01-01"})), GRID, "Months"),
        (RECORD.assign_coords(time=list("abcdefghijklmnopqrst")), GRID, "not dates"),
    ],
)
def test_times_that_are_not_understood(samples, target, words):
    with pytest.raises(KrigError, match=words):
        samples.krig.predict(target, METRIC)


def test_what_keeps_times_apart_refuses_a_time_model():
    for call in (
        lambda: RECORD.krig.fill(METRIC, refit=True),
        lambda: RECORD.krig.collocate(GRID, METRIC),
        lambda: xkrig.Coregionalization(["a"], [(Metric(Exponential(1, 4), 1), [[1]])]),
        lambda: RECORD.krig.variogram().krig.fit(METRIC),
    ):
        with pytest.raises(KrigError, match="time part"):
            call()
    with pytest.raises(KrigError, match="Metric adds time"):
        RECORD.krig.fill(Metric(xkrig.Circular(1, 40), 3))


def test_a_plain_model_keeps_marked_slices_apart():
    model = Nugget(0.1) + Exponential(1, 40)
    agree(both(RECORD.krig.locate(time="time").krig.fill(model)), both(RECORD.krig.fill(model)))


def test_repeats_of_a_place_and_a_time():
    full = RECORD.fillna(9)
    twice = xr.concat([full + (full.time == full.time[3]), full[[3]] - 1], "time").rename("z")
    target = GRID.assign_coords(time=WHEN)
    with pytest.warns(KrigWarning, match="12 sample.s. repeat a location and a time"):
        agree(both(twice.krig.predict(target, MIXED)), both(full.krig.predict(target, MIXED)))
    with pytest.raises(KrigError, match="repeat"):
        twice.krig.predict(target, MIXED, duplicates="raise")


def test_other_dimensions_are_still_carried():
    members = xr.concat([RECORD, 2 * RECORD.roll(point=1)], "member").transpose("time", "member", "point")
    found = members.chunk(member=1).krig.predict(GRID, MIXED, error_variance=0.001 * RECORD.time.dt.day)
    assert found.z.dims == ("member", "time", "y", "x")
    alone = members.isel(member=1).krig.predict(GRID, MIXED, error_variance=0.001 * RECORD.time.dt.day)
    agree(both(found.isel(member=1)), both(alone))


@pytest.mark.parametrize("neighbors", ["all", xkrig.Neighborhood(200, radius=1e9)])
@pytest.mark.parametrize("folds", [None, "values", 3])
def test_validation_leaves_out_stations_or_values(folds, neighbors):
    samples = RECORD[:7, :8]
    found = samples.krig.cross_validate(MIXED, folds=folds, neighbors=neighbors)
    sites, values = sites_of(samples), samples.values.ravel()
    labels = {None: sites[:, 0], "values": np.arange(values.size), 3: np.tile(found.coords.get("fold", 0), 7)}[folds]
    for site in np.flatnonzero(~np.isnan(values))[::5]:
        rest = (labels != labels[site]) & ~np.isnan(values)
        wanted = krige(MIXED, sites[rest], values[rest], sites[[site]])[:, 0]
        agree([found.estimate.values.flat[site], found.variance.values.flat[site]], wanted)
    assert found.slice_rmse.dims == ("time",)


@pytest.mark.slow
def test_windows_change_no_number():
    samples = long_record(stations=3)
    target = points([[30, 40]] * 140, time=samples.time.values[::-3] + np.timedelta64(5, "h"))
    found = samples.krig.predict(target, METRIC, neighbors=9)
    assert sum("xkrig-sites" in str(key) for key in found.z.data.dask) > 3
    agree(both(found), expected(METRIC, samples, found.z, count=9))


@pytest.mark.slow
@pytest.mark.parametrize(("options", "folds"), [({}, 2), ({"transform": "log", "local_variance": True}, None)])
def test_chunks_and_order_change_no_number(options, folds):
    samples, model = long_record(300, 5), Separable(space=Nugget(0.02)) + Metric(Exponential(0.2, 40), 12)
    shuffled = samples[np.random.default_rng(0).permutation(300)]
    for call in (
        lambda given, **more: given.krig.fill(model, **more),
        lambda given, **more: given.krig.predict(GRID.isel(x=[1], y=[0, 2]), model, **more),
    ):
        wanted = both(call(samples, **options))
        agree(both(call(samples.chunk(time=37, point=4), chunks={"time": 101}, **options)), wanted)
        agree(both(call(shuffled, **options).sortby("time")), wanted)
    scores = [
        given.krig.cross_validate(model, folds=folds, **options)[["variance", "rmse"]].compute()
        for given in (samples, shuffled.chunk(time=150))
    ]
    agree(scores[1].sortby("time").variance, scores[0].variance, gaps=True)
    agree(scores[1].rmse, scores[0].rmse)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_step_of_fifty_years_reads_a_few_chunks(transform):
    read = []

    def block(block_id=None):
        read.append(block_id[0])
        return np.random.default_rng(block_id).gamma(9, size=(50, 6))

    values = dask.array.map_blocks(block, chunks=((50,) * 365, (6,)), meta=np.empty((0, 0)))
    samples = points(sites_of(RECORD)[:6, :2], values).assign_coords(time=xr.date_range("1970", periods=18250))
    with no_computing():
        found = samples.krig.predict(GRID, Metric(Exponential(0.1, 40), 12), transform=transform)
    assert found.z[9000].notnull().all() and 180 in read and len(set(read)) <= 7


@pytest.mark.slow
def test_auto_uses_a_stations_history_and_its_days_neighbours():
    model = Nugget(0.05) + Separable(space=Nugget(1)) + Separable(Exponential(1, 60), Exponential(1, 1))
    samples = record(model, 28, 40, gaps=0.05)
    samples[20:25, 0] = np.nan
    found, best = (samples.krig.fill(model, neighbors=search).z_variance.values for search in ("auto", "all"))
    gaps = samples.isnull().values
    assert (best[gaps] <= found[gaps]).all() and (found[gaps] < 1.1 * best[gaps]).all() and (found > best + 1e-6).any()


@pytest.mark.slow
def test_the_automatic_call_gains_from_time_and_can_be_repeated():
    model = Nugget(0.05) + Separable(space=Nugget(0.5)) + Separable(Exponential(1, 60), Exponential(1, 2))
    whole = record(model, 16, 25, gaps=0)
    held = np.random.default_rng(1).random(whole.shape) < 0.3
    samples = whole.where(~held)
    found = samples.krig.locate(time="time").krig.fill()
    errors = [
        float(((result.z - whole) ** 2).sum())
        for result in (found, samples.krig.fill(model), samples.krig.fill(transform=None, local_variance=False))
    ]
    assert errors[0] < 1.15 * errors[1] < 0.7 * errors[2]
    again = samples.krig.fill(xkrig.Model.from_json(found.z.xkrig_model), **json.loads(found.z.xkrig_options))
    agree(both(again), both(found))


@pytest.mark.slow
def test_a_constant_record_and_a_single_time():
    marked = RECORD.krig.locate(time="time")
    agree(both((0 * marked + 3).rename("z").krig.predict(GRID.assign_coords(time=WHEN))), [[3] * 48, [0] * 48])
    assert not xkrig.Model.from_json(
        (0 * marked[0] + marked.x).rename("z").krig.fill(transform=None).z.xkrig_model
    ).time_parts


@pytest.mark.slow
def test_a_long_gap_keeps_its_stations_level():
    samples = long_record(400, 4)
    whole = (0 * samples.fillna(0) + np.sin(samples.time.dt.dayofyear / 58) + 3 * samples.point).rename("z")
    model = Nugget(0.01) + Separable(space=Nugget(10)) + Separable(time=Exponential(1, 100))
    filled = whole.where((whole.point < 3) | (abs(whole.time.dt.dayofyear - 200) > 100)).krig.fill(model)
    assert abs(filled.z - whole).max() < 0.05


def test_a_covariate_of_time_alone():
    trend = RECORD.time.dt.day
    agree(
        both(RECORD.krig.predict(GRID, METRIC, drift=trend)),
        both(RECORD.assign_coords(trend=trend).krig.predict(GRID.assign(trend=trend), METRIC, drift="trend")),
    )


def test_doubtful_times_are_named():
    with pytest.warns(KrigWarning, match="times, 'time', are not used"):
        RECORD.krig.predict(xkrig.grid(RECORD, shape=(2, 2), times=WHEN), Exponential(1, 40))
    with pytest.raises(KrigError, match="could be any of"):
        RECORD.rename(time="valid").assign_coords(time=WHEN[0]).krig.fill(METRIC)
    with pytest.raises(KrigError, match="timedelta"):
        Exponential(1, np.timedelta64(10**9, "ns"))
    with pytest.raises(KrigError, match="Give dates"):
        xkrig.grid(RECORD, times=[6])
