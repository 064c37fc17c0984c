"""The code of the manual and the examples runs, and its table of conversions is right."""

import ast
import contextlib
import copy
import functools
import itertools
import math
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import distributed
import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, points, shared, survey
from xkrig.cli import main

ROOT = Path(__file__).parents[1]
PAGES = sorted(
    page.name
    for page in (ROOT / "docs").glob("*.md")
    if re.search("```(python|sh)\n", page.read_text("utf-8")) and page.stem != "performance"
)
# Masks and selections, a search that may find nothing, bins that may be empty, and a raster that is yet to be filled.
MAY_HAVE_GAPS = r"mask=|\.where\(|radius=|variogram\(|scene\.zarr"
CONVERSIONS = re.findall(
    r"^\| (gstat|PyKrige|GSTools|scikit-gstat) \| `(.*)` \| `(.*)` \|$",
    (ROOT / "docs/conventions.md").read_text("utf-8"),
    re.M,
)


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text("utf-8"), re.S)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def check_result(made, statement):
    """No value is infinite or a negative variance, and none is missing unless the statement has a reason."""
    for name, variable in (made if isinstance(made, xr.Dataset) else {made.name: made}).items():
        if variable.dtype.kind == "f":
            values, where = variable.values, f"{name} of {statement}"
            assert name == "practical_range" or not np.isinf(values).any(), where
            assert np.isnan(values).mean() <= (0.7 if re.search(MAY_HAVE_GAPS, statement) else 0), where
            assert not (str(name).endswith("_variance") and (values < 0).any()), where


def run_block(code, names):
    """Run a block, and compute every result that it makes or shows: a lazy one proves nothing."""
    for statement in ast.parse(code).body:
        before, shown = dict(names), []
        if isinstance(statement, ast.Expr):
            shown = [eval(compile(ast.Expression(statement.value), "<manual>", "eval"), names)]
        else:
            exec(compile(ast.Module([statement], []), "<manual>", "exec"), names)
        for made in [*shown, *(value for name, value in names.items() if value is not before.get(name))]:
            if isinstance(made, xr.Dataset | xr.DataArray):
                check_result(made.compute(), ast.unparse(statement))


def run_page(page, names):
    path = ROOT / "docs" / page
    commands = [shlex.split(line)[1:] for line in "".join(blocks(path, "sh")).splitlines() if line]
    code = "".join(blocks(path, "python"))
    outputs = re.findall(r'(?:to_netcdf|to_zarr|to_csv|savefig|write)\("(.*?)"', code)
    outputs += [after for words in commands for flag, after in itertools.pairwise(words) if flag in ("-o", "--plot")]
    run_block(code, names)
    assert all(main([*words, "--traceback"]) == 0 for words in commands)
    assert [output for output in outputs if not os.path.getsize(output)] == []


@pytest.fixture(scope="module")
def quick_start(tmp_path_factory):
    """The folder and the names that the first page leaves for all others."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("quick start")):
        run_page("index.md", names := {})
    return folder, names


@pytest.mark.slow
def test_the_quick_start_maps_its_gauges(quick_start):
    names = quick_start[1]
    assert names["scores"].rmse < 0.7 * names["rain"].std() and 0.9 < names["scores"].coverage < 0.99
    assert (
        xr.corr(names["result"].rain.sel(x=names["rain"].x, y=names["rain"].y, method="nearest"), names["rain"]) > 0.9
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if page not in ("index.md", "command-line.md")])
def test_page(page, quick_start, monkeypatch):
    # Worker processes take seconds to start, and test_cluster.py has them.
    monkeypatch.setattr(distributed, "Client", functools.partial(distributed.Client, processes=False))
    names = quick_start[1]
    run_page(page, names | {"random": copy.deepcopy(names["random"])})


@pytest.mark.slow
def test_the_page_of_commands_and_its_demo_says_that_it_is_synthetic(quick_start, capsys, override):
    override("demo gauges", 150)
    shutil.copy(quick_start[0] / "gauges.csv", ".")
    run_page("command-line.md", {})
    assert {"synthetic", "Fitted"} <= set(capsys.readouterr().out.split()) and os.path.exists("xkrig-demo.png")
    assert xr.load_dataset("xkrig-demo.nc").krig.crs.to_epsg() == 32632
    for file in ("xkrig-demo.nc", "rain.nc", "filled.nc", "wet.nc", "members.nc"):
        check_result(xr.load_dataset(file), file)


@pytest.mark.slow
def test_readme():
    places, values = survey(80, side=2)
    points(places, np.array([values, values**2]), "rain", ("lon", "lat")).rename(point="station").to_netcdf(
        "stations.nc"
    )
    (block,) = blocks(ROOT / "README.md", "python")
    exec(block, {})
    check_result(written := xr.load_dataset("rain.nc"), "rain.nc")
    at_stations = written.rain[0].interp(
        lon=xr.Variable("station", places[:, 0]), lat=xr.Variable("station", places[:, 1])
    )
    assert xr.corr(at_stations, xr.DataArray(values, dims="station")) > 0.9


def test_the_gallery_has_every_script():
    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    shown = re.findall(r'outcome\("(\w+)"\)', page)
    assert shown == re.findall(r'--8<-- "examples/gallery/(\w+).py"', page)
    assert sorted(shown) == sorted(path.stem for path in (ROOT / "examples/gallery").glob("*.py"))


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8") + (ROOT / "docs/conventions.md").read_text("utf-8")
    assert [name for name in xkrig.__all__ if f"::: xkrig.{name}\n" not in text and f"`{name}`" not in text] == []


@pytest.mark.slow
@pytest.mark.parametrize(("package", "theirs", "ours"), CONVERSIONS)
def test_conversion(package, theirs, ours):
    lags, azimuth = np.array([3.0, 11, 28, 50]), 100
    east, north = np.outer([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))], lags)
    model = eval(ours, {name: getattr(xkrig, name) for name in xkrig.__all__} | vars(math))
    if package == "gstat":
        if (
            not shutil.which("Rscript")
            or subprocess.run(["Rscript", "-e", "library(gstat)"], capture_output=True).returncode
        ):
            pytest.skip("needs R and its package gstat")
        line = f"variogramLine({theirs}, dist_vector = c(3, 11, 28, 50), dir = c(sin(a), cos(a), 0))"
        code = f"library(gstat); a <- {azimuth} * pi / 180; cat(format({line}$gamma, digits = 15))"
        expected = np.array(subprocess.check_output(["Rscript", "-e", code]).split(), float)
    elif package == "PyKrige":
        kriging = eval(
            f"make([0.0, 1e9], [0.0, 0], [1.0, 2], {theirs})",
            {"make": pytest.importorskip("pykrige.ok").OrdinaryKriging},
        )
        ends = [
            pytest.importorskip("pykrige.core")._adjust_for_anisotropy(
                np.transpose([east, north]), [0, 0], [kriging.anisotropy_scaling], [kriging.anisotropy_angle]
            )
        ]
        expected = kriging.variogram_function(kriging.variogram_model_parameters, np.linalg.norm(ends[0], axis=1))
    elif package == "GSTools":
        expected = eval(theirs, vars(pytest.importorskip("gstools")) | {"pi": math.pi}).vario_spatial([east, north])
    else:
        expected = eval(theirs, vars(pytest.importorskip("skgstat.models")) | {"h": lags})
    agree(model(lags, azimuth=azimuth), expected, 1e-6)


@pytest.fixture
def run_example(monkeypatch):
    """A function that runs a script as the shell would, and gives its names."""

    def run_example(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")

    return run_example


@pytest.mark.slow
def test_the_matching_example_restores_the_variance(run_example):
    profile = run_example("covariance_matching")["profile"]
    assert profile["collocation"].std() < profile["matched"].std() < profile["observed"].std()
    assert xr.corr(profile["matched"], profile["true"]) > 0.8 and os.path.getsize("covariance-matching.png")


@pytest.mark.slow
def test_the_alps_rise_faster_than_the_po_plain(run_example):
    run_example("alps_uplift", shared("data/points/alps-gps-velocity.csv.xz"))
    check_result(written := xr.load_dataset("alps-uplift.nc"), "alps-uplift.nc")
    assert written.uplift.interp(lon=8.5, lat=46.5) > written.uplift.interp(lon=11.5, lat=45) + 1


@pytest.mark.slow
def test_the_jura_study_is_reproduced(run_example):
    names = run_example("jura_study", shared("data/points"))
    for row, expected in names["PAPER"].items():
        tolerance = {"rtol": 0.025} if "mean" in row else {"atol": 0.03}
        np.testing.assert_allclose(names["found"].loc[row], expected, **tolerance)
    assert all(xr.corr(swath.estimate, swath.observed) > 0.9 for swath in names["swaths"].values())
    assert os.path.getsize("jura-swaths.png")
