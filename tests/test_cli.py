import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from dask.callbacks import Callback

import xkrig
from tests.support import agree, points, record, survey
from xkrig.cli import main


@pytest.fixture(autouse=True)
def stations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    places, rain = survey(70, side=3)
    samples = points(places + np.array([5, 45]), rain, "rain", ("lon", "lat"))
    table = samples.to_dataframe().assign(snow=np.cos(places[:, 0] * 2) + rain / 3)
    table.to_csv("stations.csv", index=False)
    return samples


def run(command):
    assert main([*command.split(), "--traceback"]) == 0


@pytest.mark.slow
def test_predict_just_works_and_records_its_command(stations):
    run("predict stations.csv --var rain --spacing 0.1 -o rain.nc --plot rain.png")
    found = xr.load_dataset("rain.nc")
    model, options = xkrig.Model.from_json(found.rain.xkrig_model), json.loads(found.rain.xkrig_options)
    assert model.report.automatic
    agree(found.rain, stations.krig.predict(xkrig.grid(stations, spacing=0.1), model, **options).rain)
    assert (
        "xkrig predict stations.csv --var rain --spacing 0.1" in found.history and os.path.getsize("rain.png") > 10_000
    )


@pytest.mark.slow
def test_the_whole_chain(stations, capsys):
    run("variogram stations.csv --var RAIN -o vario.nc --plot vario.png")
    run("fit vario.nc --model gaussian --method tls -o model.json --plot fit.png")
    with open("model.json") as file:
        model = xkrig.Model.from_json(file.read())
    assert model == stations.krig.variogram().krig.fit("gaussian", method="tls")
    run("validate stations.csv --var rain --model model.json --folds 5 -o scores.json --plot scores.png")
    with open("scores.json") as file:
        agree(json.load(file)["rmse"], stations.krig.cross_validate(model, folds=5).rmse)
    run(
        "predict stations.csv --var rain --model model.json --shape 20 20 --radius 20000 --grid-crs EPSG:32632 -o "
        "gappy.nc"
    )
    run("fill gappy.nc --model exponential -o filled.nc --scheduler synchronous")
    assert xr.load_dataset("gappy.nc").rain.isnull().any() and xr.load_dataset("filled.nc").rain.notnull().all()
    run("maf stations.csv --lag 30000 -o factors.nc --plot factors.png")
    assert "maf_2" in xr.load_dataset("factors.nc")
    run("fit stations.csv --var rain snow -o both.json")
    run("predict stations.csv --var rain snow --model both.json --target gappy.nc -o both.nc")
    assert xr.load_dataset("both.nc").title.startswith("Cokriging") and "rmse" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("predict nothing.csv -o out.nc", "Cannot read"),
        ("predict stations.csv -o out.nc", "--var"),
        ("predict stations.csv --var rian -o out.nc", "Did you mean 'rain'"),
        ("predict stations.csv --var rain --spacing 1e-7 -o out.nc", "larger spacing"),
        ("predict stations.csv --var rain -o stations.csv", "is an input"),
        ("predict stations.csv --var rain --model stations.csv -o out.nc", "not JSON"),
        ("predict stations.csv --var rain -o out.xyz", "does not write"),
        ("predict stations.csv --var rain -o out.nc --scheduler fast", "--scheduler is"),
    ],
)
def test_errors_take_one_line_and_leave_no_file(command, cause, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and os.listdir() == ["stations.csv"]


@pytest.mark.parametrize("command", ["variogram", "fit", "predict", "fill", "validate", "maf", "demo"])
def test_help_has_examples(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"  xkrig {command}" in capsys.readouterr().out.split("examples:")[1]


@pytest.mark.threads
def test_an_interrupt_leaves_nothing_behind(model_file, capsys):
    def interrupt(*_):
        if list(Path().glob(".xkrig*/*.nc")):
            raise KeyboardInterrupt

    words = "predict stations.csv --var rain --model m.json --shape 9 9 -o out.nc"
    with Callback(posttask=interrupt):
        assert main(words.split()) == 130
    assert "interrupted" in capsys.readouterr().err and sorted(os.listdir()) == ["m.json", "stations.csv"]


@pytest.mark.slow
def test_a_terminated_process_leaves_nothing_behind(model_file):
    words = "predict stations.csv --var rain --model m.json --neighbors 4 --shape 3000 3000 -o out.nc"
    with subprocess.Popen([sys.executable, "-m", "xkrig", *words.split()], stderr=subprocess.PIPE) as process:
        while process.poll() is None and not any(file.stat().st_size for file in Path().glob(".xkrig*/*")):
            time.sleep(0.02)
        time.sleep(0.5)  # Chunks are being computed by now.
        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 130
    assert sorted(os.listdir()) == ["m.json", "stations.csv"]


def test_a_truncated_classic_file_is_refused_and_missing_marks_apply_to_netcdf(stations, capsys):
    stations.assign_coords(lon=stations.lon.where(stations.point > 0, -790.2)).to_netcdf(
        "whole.nc", format="NETCDF3_CLASSIC"
    )
    assert main(["variogram", "whole.nc"]) == 1 and "--missing" in capsys.readouterr().err
    run("variogram whole.nc --missing=-790.2")
    with open("whole.nc", "rb+") as file:
        file.truncate(os.path.getsize("whole.nc") - 300)
    assert main(["variogram", "whole.nc"]) == 1 and "cut short" in capsys.readouterr().err


MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(1, 8e4)


@pytest.fixture
def model_file():
    Path("m.json").write_text(MODEL.to_json())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["steps", "scalar times", "tables"])
def test_several_files_are_joined_and_their_time_bounds_kept(stations, model_file, form, capsys):
    days = pd.date_range("2024-01-01", periods=3)
    ds = xr.concat([stations + step for step in range(3)], pd.Index(days, name="time")).to_dataset()
    ds["edges"] = ("time", "side"), np.column_stack([days, days + pd.Timedelta("1D")])
    ds.time.attrs["bounds"], ds.time.encoding["units"] = "edges", "days since 2024-01-01"
    names = [f"{step}.{'csv' if form == 'tables' else 'nc'}" for step in range(3)]
    for step, name in enumerate(names):
        if form == "tables":
            stations[step::3].to_dataframe().to_csv(name, index=False)
        else:
            ds.isel(time=[step] if form == "steps" else step).to_netcdf(name)
    run(f"predict {' '.join(names[::-1])} --model m.json --shape 3 4 -o out.nc")
    found = xr.load_dataset("out.nc")
    agree(found.rain, (stations if form == "tables" else ds.rain).krig.predict(found, MODEL).rain)
    if form != "tables":
        np.testing.assert_array_equal(found[found.time.bounds], ds.edges)
    assert (
        main(["predict", *names, "--model", "m.json", "-o", names[2]]) == 1 and "is an input" in capsys.readouterr().err
    )


@pytest.mark.slow
def test_rasters_in_every_role_and_every_format(stations, model_file, capsys):
    grid = xkrig.grid(bounds=(5, 45, 8, 48), shape=(6, 7), crs=4326)
    relief = grid.assign(height=3 + np.cos(grid.lat) * np.sin(grid.lon), land=(grid.lat > 46) & (grid.lon > 0))
    relief.height.krig.write("dem.tif")
    relief.krig.write("static.zarr")
    column = stations.assign_coords(elev=3 + np.sin(stations.lon))
    column.to_dataframe().to_csv("high.csv", index=False)
    paired = {"drift": "elev"}
    for words, options in {
        "--mean dem.tif --mask static.zarr:land": {"mean": relief.height, "mask": relief.land},
        "--drift linear dem.tif": {"drift": ["linear", relief.height]},
        "--drift elev=dem.tif --mask land": paired | {"mask": relief.land},
        "--drift elev=height": paired,
    }.items():
        run(f"predict high.csv --var rain --model m.json --target static.zarr {words} -o out.zarr")
        expected = column.krig.predict(relief.assign(elev=relief.height), MODEL, **options)
        agree(xr.open_zarr("out.zarr").rain, expected.rain, gaps="mask" in words)
    run("predict high.csv --var rain --model m.json --target dem.tif --mask static.zarr:land -o gappy.tif")
    run("fill gappy.tif --var rain --model m.json -o filled.csv")
    gappy = stations.krig.predict(grid, MODEL, mask=relief.land).rain
    agree(pd.read_csv("filled.csv").rain, gappy.krig.fill(MODEL).rain[::-1].values.ravel())
    for words in (
        "--mean dem.tif -o dem.tif",
        "--mask static.zarr:land -o static.zarr",
        "--drift elev=dem.tif -o dem.tif",
    ):
        assert main(f"predict high.csv --var rain {words}".split()) == 1 and "is an input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        ("predict --mean 3 --drift linear", "--drift estimates the mean, while --mean take"),
        ("predict --error-variance=-1", "--error-variance must be"),
        ("predict --neighbors 0", "--neighbors must be"),
        ("predict --target stations.csv --block", "--block averages"),
        ("predict --spacing 1 --duplicates first", "--duplicates must be"),
        ("predict --mask nowhere.nc", "no such file"),
        ("variogram --max-lag=-1", "--max-lag must be"),
        ("variogram --bandwidth 5", "Give --directions too"),
    ],
)
def test_errors_name_flags(words, flag, capsys):
    command, *rest = words.split()
    assert main([command, "stations.csv", "--var", "rain", *rest, "-o", "out.nc"]) == 1
    said = capsys.readouterr().err
    assert flag in said and not re.search(r"\w=|\.krig|xkrig\.", said), said


@pytest.mark.slow
def test_skewed_data_from_the_variogram_to_a_table(stations, capsys):
    run("variogram stations.csv --var rain --transform box_cox:0.5,1 -o vario.nc")
    run("fit vario.nc --model exponential --limits 0 none -o model.json")
    model = xkrig.Model.from_json(Path("model.json").read_text())
    assert (model.transform, model.limits) == (xkrig.BoxCox(0.5, 1), (0, None))
    options = "stations.csv --var rain --model model.json --local-variance --quantiles 0.05 0.95 --thresholds 3 -1e-3"
    run(f"predict {options} --shape 4 5 -o rain.csv")
    assert "BoxCox(power=0.5, shift=1), limits=(0.0, None), and local variance" in capsys.readouterr().out
    arguments = {"local_variance": True, "quantiles": [0.95], "thresholds": [3]}
    expected = stations.krig.predict(xkrig.grid(stations, shape=(4, 5)), model, **arguments)
    table = pd.read_csv("rain.csv")
    agree(table["rain_quantile_0.95"], expected.rain_quantile.values.ravel())
    agree(table["rain_exceedance_3"], expected.rain_exceedance.values.ravel())
    run(f"validate {options} -o scores.json")
    agree(
        json.loads(Path("scores.json").read_text())["brier_3"], stations.krig.cross_validate(model, **arguments).brier
    )
    assert main(["fill", "stations.csv", "--var", "rain", "--limits", "0", "3", "-o", "out.nc"]) == 1
    assert "Widen --limits" in capsys.readouterr().err


@pytest.mark.slow
def test_time_joins_the_places():
    model = xkrig.Nugget(0.1) + xkrig.Metric(xkrig.Exponential(1, 40), 12)
    samples = record(model, 7, 11)
    samples.to_netcdf("record.nc")
    samples.to_dataframe().reset_index().rename(columns={"point": "station"}).to_csv("record.csv", index=False)
    Path("model.json").write_text(model.to_json())
    run("predict record.nc --model model.json --shape 2 2 --times 2020-01-03T12:00 -o map.nc --plot map.png")
    found = xr.load_dataset("map.nc")
    agree(found.z, samples.krig.predict(xkrig.grid(samples, shape=(2, 2), times="2020-01-03T12:00"), model).z)
    for given, timed in (("record.nc --time", True), ("record.csv --time time", True), ("record.csv", False)):
        run(f"fill {given} -o filled.nc")
        assert ("time_parts" in xr.load_dataset("filled.nc").z.xkrig_model) == timed
    for given, timed in (("nc --time time", True), ("csv --time time", False), ("csv --time-lags 0 1", True)):
        run(f"variogram record.{given} -o vario.nc")
        assert ("time_lag" in xr.load_dataset("vario.nc").dims) == timed


@pytest.mark.slow
def test_simulate_continues_an_ensemble(stations, capsys):
    model = xkrig.Exponential(1, 1e5)
    Path("model.json").write_text(model.to_json())
    run("simulate stations.csv --var rain --model model.json --spacing 0.2 --realizations 2 --first 3 -o more.nc")
    seed = int(re.search(r"Seed: (\d+)", capsys.readouterr().out)[1])
    expected = stations.krig.simulate(xkrig.grid(stations, spacing=0.2), model, realizations=5, seed=seed)
    agree(xr.load_dataset("more.nc").rain, expected.rain[3:])


@pytest.mark.slow
def test_regions_reads_a_layer_in_another_crs_and_writes_a_table(stations):
    model, boxes = xkrig.Exponential(1, 1e5), [shapely.box(5, 45, 6, 46), shapely.box(6, 46, 8, 47)]
    Path("model.json").write_text(model.to_json())
    basins = geopandas.GeoDataFrame({"River": ["=Po", "Rhône"]}, geometry=boxes, crs=4326).to_crs(3035)
    for layer in ("basins", "lakes"):
        basins.to_file("water.gpkg", layer=layer)
    run("regions stations.csv --var rain --model model.json --regions water.gpkg:basins --id river -o means.csv")
    table = pd.read_csv("means.csv")
    assert table.region.tolist() == ["'=Po", "Rhône"]
    agree(table.rain_variance, stations.krig.region_mean(basins, model).rain_variance)


@pytest.mark.slow
def test_a_table_of_anomalies_becomes_a_geoid(stations):
    import rasterio

    table = pd.read_csv("stations.csv")
    table.assign(h=1000 + 100 * table.snow, rain=20 * table.rain).to_csv("survey.csv", index=False)
    survey = "survey.csv --var rain --vertical h --drift h"
    run(f"fit {survey} --first-degree 121 -o gravity.json --plot fit.png")
    run(f"validate {survey} --model gravity.json -o scores.json")
    assert 0.7 < json.loads(Path("scores.json").read_text())["msse"] < 1.5
    run(f"collocate {survey} --first-degree 121 --spacing 0.5 -o geoid.tif --plot geoid.png")
    given = xkrig.Observations(xkrig.read_points("survey.csv", vertical="h").rain, xkrig.functionals.GravityAnomaly())
    model, geoid = xkrig.Model.from_json(Path("gravity.json").read_text()), xkrig.functionals.GeoidHeight(0)
    expected = xkrig.collocate([given], xkrig.grid(stations, spacing=0.5), model, functional=geoid, drift="h")
    with rasterio.open("geoid.tif") as file:
        agree(file.read(1)[::-1], expected.rain)
        assert file.descriptions[0] == "geoid_undulation"
