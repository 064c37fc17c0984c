"""The discrete sampling geometries of CF appendix H. Each value tells its station, its day and its depth."""

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, points
from xkrig import KrigError, KrigWarning

LON, LAT = [7.0, 8, 9], [46.0, 47, 46.5]
PLACES = {"lon": ("station", LON), "lat": ("station", LAT)}
TARGET = points(np.column_stack([LON, LAT]), axes=("lon", "lat"))
MODEL = xkrig.Exponential(1, 1e5)
DOWN = {"positive": "down", "units": "m"}


def dates(days):
    return np.datetime64("2020-01-01", "ns") + np.array(days, float) * np.timedelta64(86_400 * 10**9, "ns")


def coded(station, day=0, depth=0):
    return np.add(station, 100.0 * np.array(day)) + 1000 * np.array(depth)


def check(obj, rows, time="time", depth="depth"):
    """Kriging is exact, so each row (station, day, depth) must come back in its own slice."""
    found = obj.krig.predict(TARGET, MODEL).compute()
    assert set(found) == {"z", "z_variance"} and "station" not in found.dims
    for station, day, level in rows:
        labels = {key: value for key, value in ((time, dates(day)), (depth, level)) if key in found.dims}
        agree(found.z.sel(labels).values[station], coded(station, day, level))
    return found


SERIES = [(0, 0, 0), (0, 1, 0), (1, 1, 0), (1, 2, 0), (1, 3, 0), (2, 3, 0)]
PROFILES = [(0, 0, 5), (0, 0, 10), (1, 0, 10), (1, 0, 20), (1, 0, 30), (2, 0, 5), (2, 0, 30)]
BOTH = [(station, day, depth) for station, day, _ in SERIES for depth in ([5, 10] if station else [10, 20])]


def label(rows, kind):
    _, days, depths = np.transpose(rows)
    return ("TIME", dates(days), {"standard_name": "time"}) if kind == "timeSeries" else ("depth", depths * 1.0, DOWN)


@pytest.mark.parametrize("form", ["contiguous", "indexed", "incomplete", "incomplete array", "transposed array"])
@pytest.mark.parametrize(("kind", "rows"), [("timeSeries", SERIES), ("profile", PROFILES)])
def test_series_and_profiles(kind, rows, form, tmp_path):
    owners, (name, labels, about) = np.array(rows)[:, 0], label(rows, kind)
    ds = xr.Dataset(
        {"z": ("obs", coded(*np.transpose(rows)))}, PLACES | {name: ("obs", labels, about)}, {"featureType": kind}
    )
    if form == "contiguous":
        ds["size"] = "station", np.bincount(owners), {"sample_dimension": "obs"}
    elif form == "indexed":
        ds = ds.assign(which=("obs", owners, {"instance_dimension": "station"})).isel(obs=slice(None, None, -1))
    else:
        places = xr.Variable(
            ("station", "step"), [[*np.flatnonzero(owners == owner), -1, -1][:3] for owner in range(3)]
        )
        padded = {key: ds[key].variable[places].where(places >= 0) for key in ("z", name)}
        ds = ds.drop_dims("obs").assign(padded).set_coords(name).assign_coords(step=[0, 1, 2])
    ds.to_netcdf(tmp_path / "a.nc")
    ds = xr.load_dataset(tmp_path / "a.nc")
    found = check({"incomplete array": ds.z, "transposed array": ds.z.T}.get(form, ds), rows, time="TIME")
    assert found.z.dims == (name, "point")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["ragged", "padded"])
def test_series_of_profiles(form):
    owners, days, depths = np.reshape(BOTH, (-1, 2, 3)).transpose(2, 0, 1)
    ds = xr.Dataset(coords=PLACES, attrs={"featureType": "timeSeriesProfile"})
    if form == "ragged":
        ds["which"] = "profile", owners[:, 0], {"instance_dimension": "station"}
        ds["size"] = "profile", [2] * len(owners), {"sample_dimension": "obs"}
        ds["z"] = "obs", coded(owners, days, depths).ravel()
        ds = ds.assign_coords(time=("profile", dates(days[:, 0])), depth=("obs", depths.ravel() * 1.0, DOWN))
    else:
        picks = np.array([[0, 1, -1], [2, 3, 4], [5, -1, -1]])
        day, depth = (np.where(picks[..., None] < 0, np.nan, column[picks]) for column in (days, depths))
        dims = ("station", "profile", "level")
        ds["z"] = dims, coded(np.arange(3)[:, None, None], day, depth)
        ds = ds.assign_coords(time=(dims[:2], dates(day[..., 0])), depth=(dims, depth, DOWN))
    assert check(ds, BOTH).z.dims == check(ds.chunk(), BOTH).z.dims == ("time", "depth", "point")
    deep = ds.krig.locate(vertical="depth")
    found = deep.krig.predict(TARGET.assign_coords(depth=("point", [10.0] * 3)), MODEL)
    agree(found.z.sel(time=dates(1))[:2], coded([0, 1], 1, 10))


def test_orthogonal_profiles_in_slices_and_in_3d():
    ds = xr.Dataset(
        {"z": (("station", "depth"), coded(np.arange(3)[:, None], 0, [5, 10]))},
        PLACES | {"depth": ("depth", [5.0, 10], DOWN)},
    )
    check(ds, [(1, 0, 5), (2, 0, 10)])
    found = ds.z.krig.locate(vertical="depth").krig.predict(TARGET.assign_coords(depth=("point", [10.0] * 3)), MODEL)
    agree(found.z, coded([0, 1, 2], 0, 10))


def test_a_single_station_and_a_single_profile():
    for dim, labels in (("time", dates([0, 1])), ("depth", [5.0, 10])):
        one = xr.DataArray([3.0, 4], {dim: labels, "lon": 7.0, "lat": 46.0}, dim, "z")
        agree(one.krig.predict(TARGET, MODEL).z, [[3] * 3, [4] * 3])


@pytest.mark.parametrize("form", ["ragged", "padded", "profiles"])
def test_the_fixes_of_trajectories_are_points(form):
    ds = xr.Dataset({"z": ("station", [0.0, 1, 2])}, PLACES | {"time": ("station", dates([0, 0, 1]))})
    if form == "ragged":
        ds["size"] = "track", [2, 1], {"sample_dimension": "station"}
    elif form == "padded":
        ds = ds.pad(station=(0, 1)).coarsen(station=2).construct(station=("track", "fix"))
    else:
        ds["which"] = "station", [0, 0, 1], {"instance_dimension": "track"}
        ds["size"] = "station", [2, 2, 2], {"sample_dimension": "obs"}
        ds = ds.assign(
            z=("obs", coded([0, 0, 1, 1, 2, 2], 0, [5, 10] * 3)), name=("track", [1, 2], {"cf_role": "trajectory_id"})
        )
        ds = ds.assign_coords(depth=("obs", [5.0, 10] * 3, DOWN))
    check(
        ds.assign_attrs(featureType="trajectoryProfile" if form == "profiles" else "trajectory"),
        [(owner, 0, 5 if form == "profiles" else 0) for owner in range(3)],
    )


def test_times_and_depths_are_never_mixed_in_silence():
    depths = np.array([[0, 10.0], [100, 200], [1000, 2000]])
    own_depths = xr.DataArray(
        depths, PLACES | {"depth": (("station", "level"), depths, DOWN)}, ("station", "level"), "z"
    )
    with pytest.warns(KrigWarning, match="mixes several levels.*vertical='depth'"):
        own_depths.krig.predict(TARGET, MODEL)
    twice = points([[7, 46], [7, 46], [8, 47]], [1.0, 2, 3], axes=("lon", "lat"), when=dates([0, 1, 0]))
    with pytest.warns(KrigWarning, match="differ in 'when'"):
        twice.krig.predict(TARGET, MODEL, error_variance=0.1)


def test_the_time_bounds_of_rows_lie_on_time_alone():
    owners, days, _ = np.transpose(SERIES)
    ds = xr.Dataset(
        {"z": ("obs", coded(owners, days)), "edges": (("obs", "side"), dates(days[:, None] + [-1, 0]))},
        PLACES | {"time": ("obs", dates(days), {"bounds": "edges"})},
    )
    found = check(ds.assign(which=("obs", owners, {"instance_dimension": "station"})), SERIES)
    np.testing.assert_array_equal(found.edges, dates(np.arange(4)[:, None] + [-1, 0]))


def test_padded_times_that_cannot_be_decoded_are_named(tmp_path):
    days = [[0, 1], [1, 9.969209968386869e36], [0, 1]]
    ds = xr.Dataset({"z": (("station", "step"), coded([[0], [1], [2]], [[0, 1], [1, np.nan], [0, 1]]))}, PLACES)
    ds.assign_coords(time=(ds.z.dims, days, {"units": "days since 2020-01-01"})).to_netcdf(
        tmp_path / "a.nc", encoding={"time": {"_FillValue": None}}
    )
    with xr.open_dataset(tmp_path / "a.nc") as ds, pytest.raises(KrigError, match="decode_times=False"):
        ds.krig.predict(TARGET, MODEL)
    agree(
        xr.load_dataset(tmp_path / "a.nc", decode_times=False).krig.predict(TARGET, MODEL).z.sel(time=1),
        [100, 101, 102],
    )


@pytest.mark.parametrize(
    ("steps", "label"),
    [
        ({"time": dates(range(8))}, {"elevation": [[100.0, 100, 300]] * 7 + [[110, 100, 300]]}),
        ({"member": range(8)}, {"height": [[2.0, 2, 10]] * 8}),
        ({"member": range(8)}, {"installed": dates([[0, 5, 9]] * 8)}),
        ({"year": range(2000, 2008)}, {"wettest": dates(365 * np.arange(8)[:, None] + [0, 5, 9])}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*differs from place to place")
def test_other_labels_of_a_stack_do_not_lay_it_out_anew(steps, label):
    dims, ((name, values),) = (*steps, "station"), label.items()
    stack = xr.DataArray(coded(np.arange(3), np.arange(8)[:, None]), PLACES | steps | {name: (dims, values)}, dims, "z")
    agree(stack.krig.predict(TARGET, MODEL).z, stack)


def test_the_height_of_a_sensor_makes_no_profile():
    owners, days, _ = np.transpose(SERIES)
    ds = xr.Dataset(
        {"z": ("obs", coded(owners, days))},
        PLACES | {"time": ("obs", dates(days)), "height": ("obs", [2.0, 3, 2, 2, 3, 2])},
    )
    assert check(ds.assign(which=("obs", owners, {"instance_dimension": "station"})), SERIES).z.dims == (
        "time",
        "point",
    )
