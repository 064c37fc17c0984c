"""What results say of themselves, in every format, and what other programs make of it."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkrig
from tests.support import agree, both, points, survey
from xkrig import KrigError
from xkrig.data.outputs import atomic_writes, zarr_stores

MODEL = xkrig.Nugget(0.05) + xkrig.Exponential(1, 5e4)
GRID = xkrig.grid(bounds=(7, 46, 9, 48), shape=(4, 5), crs=4326)
ABOUT = {"units": "K", "standard_name": "air_temperature", "units_metadata": "temperature: on_scale"}


def stations(corner=(7, 46), **attributes):
    places, values = survey(30, side=2)
    days = pd.date_range("2024-01-01", periods=3)
    ds = (
        points(places + corner, values + np.arange(3)[:, None], axes=("lon", "lat"))
        .assign_attrs(ABOUT | attributes)
        .to_dataset()
    )
    ds["edges"] = ("time", "side"), np.column_stack([days, days + pd.Timedelta("1D")])
    return ds.assign_coords(time=("time", days, {"bounds": "edges"}))


def result(**options):
    return stations().krig.predict(GRID, MODEL, **options)


def curvilinear():
    rows, columns = np.indices((6, 7))
    ds = xr.Dataset({"guess": (("j", "i"), 1.0 * rows, {"cell_measures": "area: cell_area"})})
    ds["cell_area"] = ("j", "i"), 1e8 + 1e7 * rows, {"units": "m2", "standard_name": "cell_area"}
    for name, unit, centres, signs in (
        ("lon", "east", 7 + 0.3 * columns + 0.02 * rows, [-1, 1, 1, -1]),
        ("lat", "north", 46 + 0.3 * rows, [-1, -1, 1, 1]),
    ):
        ds.coords[name] = ("j", "i"), centres, {"units": f"degrees_{unit}", "bounds": f"{name}_corners"}
        ds[f"{name}_corners"] = ("j", "i", "side"), centres[..., None] + 0.15 * np.array(signs)
    return ds


def run(program, *words, text=None):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    done = subprocess.run([program, *map(str, words)], capture_output=True, text=True, input=text, check=True)
    assert "warning" not in (done.stderr + done.stdout).lower(), done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "target", [GRID, curvilinear(), xkrig.grid(GRID, shape=(4, 5), crs=32632)], ids=["plain", "mesh", "utm"]
)
def test_cdo_averages_and_remaps_a_result_as_it_does_its_target(target, tmp_path):
    found = stations(cell_methods="time: mean").krig.predict(target, MODEL, diagnostics=True)
    found.krig.to_netcdf(path := tmp_path / "out.nc")
    assert "Bounds = true" in run("cdo", "sinfon", path)
    if "x" in target.coords:
        return
    weights = target.cell_area if "cell_area" in target else np.cos(np.radians(target.lat))
    means = run("cdo", "-s", "outputf,%.8f", "-fldmean", "-selname,z", path).split()
    agree(np.array(means, float), found.z.weighted(weights).mean(found.z.dims[1:]), 1e-4)
    run("cdo", "-s", "remapcon,r180x90", "-selname,z", path, tmp_path / "coarse.nc")
    assert found.z.min() < xr.load_dataset(tmp_path / "coarse.nc").z.mean() < found.z.max()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["north", "south", "3-D", "mesh", "drift"])
def test_the_required_checks_of_cf_pass(case, tmp_path):
    samples = stations({"north": (-45, 72), "south": (10, -75)}.get(case, (7, 46)), cell_methods="time: mean")
    target = xkrig.grid(samples, shape=(3, 4), crs={"north": 3413, "south": 3031}.get(case))
    if case == "3-D":
        samples = samples.assign_coords(depth=("point", np.arange(30.0))).krig.locate(vertical="depth")
        target = xkrig.grid(samples, shape=(3, 4), levels=[5, 10])
    options = {"drift": "linear", "diagnostics": True} if case == "drift" else {"block": case != "mesh"}
    samples.krig.predict(curvilinear().drop_vars("guess") if case == "mesh" else target, MODEL, **options).krig.write(
        path := tmp_path / "out.nc"
    )
    runner = pytest.importorskip("compliance_checker.runner")
    runner.CheckSuite().load_all_available_checkers()
    passed, _ = runner.ComplianceChecker.run_checker(
        str(path), ["cf:1.11"], 0, "lenient", output_filename=str(tmp_path / "report")
    )
    assert passed, (tmp_path / "report").read_text()


@pytest.mark.parametrize(
    ("given", "block", "written"),
    [
        ("area: time: mean", True, "time: mean area: mean"),
        (
            "area: mean where sea time: maximum (interval: 1 hr comment: area: x)",
            True,
            "time: maximum (interval: 1 hr comment: area: x) area: mean",
        ),
        ("point: mean time: sum", False, "area: mean time: sum"),
        ("time: mean within years time: mean over years", False, None),
    ],
)
def test_cell_methods_stay_true(given, block, written):
    assert stations(cell_methods=given).krig.predict(GRID, MODEL, block=block).z.attrs.get("cell_methods") == written


def test_climatologies_scalar_times_and_units_keep_their_meaning(tmp_path):
    ds = stations(cell_methods="time: mean within years time: mean over years")
    ds.time.attrs = {"climatology": "edges"}
    for given in (ds, ds.isel(time=1)):
        given.krig.predict(GRID, MODEL).krig.to_netcdf(tmp_path / "out.nc")
        back = xr.load_dataset(tmp_path / "out.nc")
        np.testing.assert_array_equal(back[back.time.climatology], given.edges)
        assert back.z.cell_methods == ds.z.cell_methods
    assert (back.z.units_metadata, back.z_variance.units_metadata) == (
        "temperature: on_scale",
        "temperature: difference",
    )
    assert "units" not in stations(units="dBZ").krig.predict(GRID, MODEL).z_variance.attrs


def test_times_with_a_zone_and_several_missing_marks_are_written(tmp_path):
    ds = stations().drop_vars("edges").assign_coords(time=pd.date_range("2024-01-01", periods=3, tz="Europe/Paris"))
    ds.z.encoding["missing_value"] = np.array([-8.0, -9.0])
    for written in (ds, ds.krig.idw(GRID)):
        written.krig.to_netcdf(tmp_path / "out.nc")
        assert xr.load_dataset(tmp_path / "out.nc").time[0] == np.datetime64("2023-12-31T23:00")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_netcdf_and_zarr_hold_everything(suffix, tmp_path):
    whole = (
        stations().chunk(time=(1, 2)).krig.predict(curvilinear(), MODEL, refit=True, diagnostics=True, drift="linear")
    )
    for written in (result(), whole := whole.persist()):  # The second replaces the first.
        written.krig.write(path := tmp_path / f"out{suffix}", progress=False)
    with xr.open_dataset(path, decode_coords="all") as back:
        xr.testing.assert_equal(back.drop_vars("z_model"), whole.drop_vars("z_model"))
        assert back.z.krig.crs == whole.krig.crs and back.z_model.values.tolist() == whole.z_model.values.tolist()
    assert os.listdir(tmp_path) == [path.name]


def test_an_evenly_chunked_stack_has_even_chunks():
    stack = stations().z[0].drop_vars("time").expand_dims(time=1500)
    for size in (731, 1024):
        *whole, last = stack.chunk(time=size).krig.predict(GRID, MODEL).chunksizes["time"]
        assert len(set(whole)) == 1 and last <= whole[0]


class Flaky:
    """Counts the chunks that pass, and fails at one of them."""

    def __init__(self):
        self.seen, self.failing = [], True

    def __dask_tokenize__(self):
        return "flaky"

    def __call__(self, block, block_id=None):
        if self.failing and len(self.seen) == 4:
            raise KeyboardInterrupt
        self.seen.append(block_id)
        return block

    def result(self):
        found = result(chunks=2)
        return found.assign(z=found.z.copy(data=found.z.data.map_blocks(self, meta=found.z.data._meta)))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".tif", ".csv"])
def test_a_failure_leaves_the_earlier_output_and_nothing_else(suffix, tmp_path):
    (result() + 1).krig.write(path := tmp_path / f"out{suffix}", progress=False)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        Flaky().result().krig.write(path, progress=False)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before


@pytest.mark.slow
def test_zarr_resumes_where_it_stopped_and_only_the_same_call(tmp_path):
    flaky, path = Flaky(), tmp_path / "out.zarr"
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        flaky.result().krig.write(path, resume=True)
    assert not path.exists()
    with pytest.raises(KrigError, match="another call"):
        result(chunks=2, neighbors=5).krig.write(path, resume=True)
    flaky.failing = False
    for _ in range(2):
        flaky.result().krig.write(path, resume=True)
    assert len(flaky.seen) <= 7 and os.listdir(tmp_path) == ["out.zarr"]  # Six chunks, of which one was under way.
    agree(both(xr.open_zarr(path)), both(result()))


def write_resumably(path):
    stations().krig.predict(GRID, drift=curvilinear().guess, neighbors=9).krig.write(path, resume=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*are left out")
def test_a_new_process_knows_its_own_call(tmp_path):
    write_resumably(path := tmp_path / "out.zarr")
    written = {file: file.stat().st_mtime_ns for file in (path / "z").rglob("*")}
    code = "import sys; from tests.data.test_output import write_resumably; write_resumably(sys.argv[1])"
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code, path], check=True, env=environment, cwd=Path(__file__).parents[2]
    )
    assert written and {file: file.stat().st_mtime_ns for file in (path / "z").rglob("*")} == written


@pytest.mark.slow
def test_wrong_places_to_write_are_refused(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "thesis.tex").write_text("years of work")
    stations().to_zarr(tmp_path / "in.zarr", consolidated=False)
    fed = xr.open_zarr(tmp_path / "in.zarr", consolidated=False).z.krig.idw(GRID)
    for call, cause in [
        (lambda: result().krig.write(tmp_path / "mine.zarr"), "no Zarr store"),
        (lambda: fed.krig.write(tmp_path / "in.zarr"), "is an input"),
        (lambda: result().krig.write(tmp_path / "a.xyz"), "not known"),
        (lambda: result().krig.write(tmp_path / "a.nc", resume=True), "Only a Zarr store"),
        (lambda: result().krig.to_netcdf(tmp_path / "a.tif"), "another format"),
        (lambda: stations().krig.write(tmp_path / "a.tif"), "1-D x and y"),
        (lambda: result().isel(lon=[0, 1, 3]).krig.write(tmp_path / "a.tif"), "even cells"),
    ]:
        with pytest.raises(KrigError, match=cause):
            call()
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", "mine.zarr"]


@pytest.mark.parametrize("form", ["south first", "north first", "east first", "km"])
def test_a_geotiff_has_each_step_in_its_place(form, tmp_path):
    rasterio, target = pytest.importorskip("rasterio"), xkrig.grid(GRID, shape=(4, 5), crs=32632)
    x, y = target.x.values[1], target.y.values[3]
    expected = stations().krig.predict(target, MODEL).isel(x=1, y=3)
    if form == "km":
        target = target.assign_coords({name: (name, target[name].values / 1000, {"units": "km"}) for name in "xy"})
    target = target.isel(
        {{"north first": "y", "east first": "x"}.get(form): slice(None, None, -1)}, missing_dims="ignore"
    )
    stations().krig.predict(target, MODEL, chunks=3).krig.write(path := tmp_path / "out.tif")
    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 32632 and np.isnan(file.nodata) and file.transform.e < 0 and file.units[0] == "K"
        assert file.descriptions[1::3] == ("z time=2024-01-02", "z_variance time=2024-01-02")
        agree(next(file.sample([(x, y)])), both(expected).ravel())
        agree(file.xy(0, 1), (x, y))


def test_proj_shifts_heights_by_the_geotiff_of_a_geoid(tmp_path):
    seen = xkrig.Observations(stations().z[0].drop_attrs(deep=False) * 10, xkrig.functionals.GravityAnomaly(), 1.0)
    geoid = xkrig.collocate(
        [seen], GRID, xkrig.DegreeVariances(np.full(100, 3.0), 200), functional=xkrig.functionals.GeoidHeight()
    )
    geoid.krig.write(path := tmp_path / "geoid.tif")
    cell = geoid.z.isel(lat=1, lon=3)
    shifted = run(
        "cct",
        "-d",
        6,
        "+proj=vgridshift",
        f"+grids={path}",
        "+multiplier=1",
        text=f"{float(cell.lon)} {float(cell.lat)} 100 0\n",
    )
    agree(float(shifted.split()[2]), 100 + cell, 1e-7)


def test_a_csv_file_has_a_row_for_each_place_and_step_and_keeps_text_as_text(tmp_path):
    names = ["=1+1", "Zürich, HB", "007", "-x"]
    target = points(survey(4, side=2)[0] + [7, 46], axes=("lon", "lat"), label=names)
    found = stations().rename(z="@z").krig.predict(target, MODEL, mask=np.array([1, 1, 1, 0]))
    found.krig.write(path := tmp_path / "out.csv")
    header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    assert header == ["time", "lon", "lat", "label", "'@z", "'@z_variance"] and path.read_bytes()[:3] == b"\xef\xbb\xbf"
    assert [row[3] for row in rows[:4]] == ["'=1+1", "Zürich, HB", "007", "'-x"] and rows[4][0] == "2024-01-02T00:00:00"
    np.testing.assert_array_equal([float(row[4] or "nan") for row in rows], found["@z"].values.ravel())


def test_cdo_reads_points_and_scalar_coordinates(tmp_path):
    one = stations().isel(time=1).assign_coords(member=3)
    one.krig.fill(MODEL).krig.to_netcdf(path := tmp_path / "out.nc")
    assert run("cdo", "-s", "showdate", path).split() == ["2024-01-02"] and "unstructured" in run("cdo", "sinfon", path)
    assert {"time", "member", "lon"} <= set(xr.load_dataset(path).z.coords)


@pytest.mark.slow
def test_a_full_disk_keeps_the_finished_chunks(tmp_path, monkeypatch):
    written, put = [], zarr_stores._write_chunk

    def until_full(array, region, block):
        if len(written) == room:
            raise OSError(28, "No space left on device")
        written.append((array.path, str(region)))
        return put(array, region, block)

    monkeypatch.setattr(zarr_stores, "_write_chunk", until_full)
    room, path = 5, tmp_path / "out.zarr"
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="finished chunks are kept"):
        result(chunks=2).krig.write(path, resume=True)
    room = -1
    result(chunks=2).krig.write(path, resume=True)
    assert len(written) == len(set(written)) == 12
    agree(both(xr.open_zarr(path)), both(result()))


def test_the_next_write_clears_what_a_killed_one_left_and_spares_a_living_one(tmp_path):
    path, other = tmp_path / "out.nc", tmp_path / "other.nc"
    with atomic_writes.atomic_write(path) as scratch, atomic_writes.atomic_write(other) as unrelated:
        scratch.write_text("under way")
        unrelated.write_text("under way")
        for file in (scratch, unrelated):  # A copy is not locked, like the folder of a process that has ended.
            shutil.copytree(file.parent, f"{file.parent}-killed")
        result().krig.write(path)
        left = {folder.name for folder in tmp_path.glob(".xkrig-*")}
        assert left == {scratch.parent.name, unrelated.parent.name, f"{unrelated.parent.name}-killed"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Consolidated metadata")
def test_a_store_whose_input_was_changed_in_place_is_not_resumed(tmp_path):
    given, path = result().z.compute().to_dataset().drop_attrs(), tmp_path / "out.zarr"
    given.to_zarr(source := tmp_path / "in.zarr")

    def write():
        xr.open_zarr(source).z.krig.fill(xkrig.Linear(1)).krig.write(path, resume=True)

    write()
    write()
    (given + 100).drop_vars(given.coords).to_zarr(source, mode="r+")
    with pytest.raises(KrigError, match="input that has changed"):
        write()
