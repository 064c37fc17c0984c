"""The code of the manual and the examples runs, and its table of conversions is right."""

import ast
import itertools
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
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
    yield
    plt.close("all")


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
                variables = made.compute().data_vars.values() if isinstance(made, xr.Dataset) else [made.compute()]
                assert all(variable.notnull().any() for variable in variables), ast.unparse(statement)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_page(page):
    names, path = {}, ROOT / "docs" / page
    for block in blocks(ROOT / "docs/index.md", "python") if page != "index.md" else ():
        exec(block, names)
    commands = [shlex.split(line)[1:] for line in "".join(blocks(path, "sh")).splitlines() if line]
    code = "".join(blocks(path, "python"))
    outputs = re.findall(r'(?:to_netcdf|to_zarr|to_csv|savefig|write)\("(.*?)"', code)
    outputs += [after for words in commands for flag, after in itertools.pairwise(words) if flag in ("-o", "--plot")]
    for output in outputs:  # The quick start may have written it.
        Path(output).unlink(missing_ok=True)
    run_block(code, names)
    assert all(main([*words, "--traceback"]) == 0 for words in commands)
    assert [output for output in outputs if not os.path.getsize(output)] == []


def test_readme():
    places, values = survey(80, side=2)
    points(places, np.array([values, values**2]), "rain", ("lon", "lat")).rename(point="station").to_netcdf(
        "stations.nc"
    )
    (block,) = blocks(ROOT / "README.md", "python")
    exec(block, {})
    assert os.path.exists("rain.nc")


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "data", "output"),
    [
        ("covariance_matching", None, "covariance-matching.png"),
        ("alps_uplift", "data/points/alps-gps-velocity.csv.xz", "alps-uplift.nc"),
        ("jura_study", "data/points", "jura-swaths.png"),
    ],
)
def test_example(script, data, output):
    subprocess.run([sys.executable, ROOT / "examples" / f"{script}.py", *([shared(data)] if data else [])], check=True)
    assert os.path.exists(output)
