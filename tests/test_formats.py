"""Files that earlier releases wrote: format 1 is that of commit bb3394d.

They are never written again: a new format gets a new folder, with what it adds.
"""

import json

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import FIXTURES, agree, both

NESTED = xkrig.Nugget(0.1) + xkrig.Matern(1, 200, nu=1.5, azimuth=30, ratio=0.5) + xkrig.Spherical(0.5, 700)


@pytest.fixture
def folder():
    return FIXTURES / "format_1"


def stored(folder, name, kind=xkrig.Model):
    return kind.from_json((folder / f"{name}.json").read_text())


def test_models_keep_their_parameters(folder):
    assert stored(folder, "nested_model") == NESTED
    assert stored(folder, "degree_variances", xkrig.DegreeVariances) == xkrig.DegreeVariances([4.0, 2.0, 1.0], 3)
    assert stored(folder, "tscherning_rapp", xkrig.DegreeVariances) == xkrig.DegreeVariances.tscherning_rapp(121)
    joint = stored(folder, "coregionalization", xkrig.Coregionalization)
    assert joint.variables == ("a", "b")
    np.testing.assert_allclose(joint(250.0), np.diag([0.1, 0.2]) + 0.6875 * np.array([[1, 0.5], [0.5, 0.4]]))


def test_a_fitted_model_keeps_its_report(folder):
    written = json.loads((folder / "fitted_model.json").read_text())["report"]
    assert json.loads(stored(folder, "fitted_model").to_json())["report"].items() >= written.items()


@pytest.mark.slow
def test_a_variogram_can_still_be_fitted(folder):
    model = xr.load_dataset(folder / "variogram.nc").krig.fit("spherical", method="wls")
    lags = np.linspace(50, 600, 12)
    np.testing.assert_allclose(model(lags), stored(folder, "fitted_model")(lags), rtol=1e-3)


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_factors_go_back_to_the_samples_of_the_result(folder, decode_coords):
    factors = xr.load_dataset(folder / "maf.nc", decode_coords=decode_coords)
    samples = factors.drop_vars(["a", "b"]).krig.inverse_maf()
    result = xr.load_dataset(folder / "result.nc", decode_coords=decode_coords)
    assert result.krig.crs.to_epsg() == samples.krig.crs.to_epsg() == 32632
    model = xkrig.Model.from_json(result.a.xkrig_model)
    again = samples.a.krig.predict(result, model)
    np.testing.assert_allclose(again[["a", "a_variance"]].to_array(), result[["a", "a_variance"]].to_array(), atol=1e-9)


@pytest.mark.slow
def test_kriged_factors_go_back_to_the_variables(folder):
    kriged, factors = (xr.load_dataset(folder / f"{name}.nc") for name in ("kriged_factors", "maf"))
    model = xkrig.Model.from_json(kriged.maf_1.xkrig_model)
    again = factors.krig.predict(kriged, model, **json.loads(kriged.maf_1.xkrig_options)).krig.inverse_maf()
    for name, found in kriged.krig.inverse_maf()[["a", "b", "a_variance", "b_flag", "b_nearest"]].items():
        agree(found, again[name])


def test_a_cross_variogram_can_still_be_fitted(folder):
    model, lags = xr.load_dataset(folder / "cross_variogram.nc").krig.fit("spherical"), np.linspace(50, 600, 12)
    agree(model(lags), stored(folder, "fitted_coregionalization")(lags), 1e-3)


def test_a_collocation_can_be_repeated_from_its_record(folder):
    result, samples = (xr.load_dataset(folder / f"{name}.nc", decode_coords="all") for name in ("collocation", "maf"))
    options = json.loads(result.a.xkrig_options)
    noise = options.pop("observations")[0]["error_variance"]
    again = samples.a.krig.collocate(
        result, xkrig.Model.from_json(result.a.xkrig_model), error_variance=noise, **options
    )
    agree(both(again, "a"), both(result, "a"))


@pytest.mark.parametrize("name", ["power", "scores"])
def test_a_transform_and_limits_still_give_their_map(name):
    folder = FIXTURES / "format_2"
    result, samples = (xr.load_dataset(folder / f"{stem}.nc") for stem in (f"{name}_result", "rain"))
    model = xkrig.Model.from_json(result.rain.xkrig_model)
    xr.testing.assert_allclose(samples.krig.predict(result, model, **json.loads(result.rain.xkrig_options)), result)
    again = xr.load_dataset(folder / f"{name}_variogram.nc").krig.fit(
        "exponential", limits=(0, None), fixed={"range": 20}
    )
    assert (again.transform, again.limits) == (model.transform, model.limits)
    agree(again([5, 30]), model([5, 30]), 1e-3)


@pytest.mark.slow
def test_a_model_and_a_variogram_of_space_and_time():
    folder = FIXTURES / "format_2"
    result, samples, vario = (
        xr.load_dataset(folder / f"time_{stem}.nc") for stem in ("result", "samples", "variogram")
    )
    model = xkrig.Model.from_json(result.z.xkrig_model)
    assert [type(part) for part in model.time_parts] == [xkrig.Separable, xkrig.Metric]
    xr.testing.assert_allclose(samples.krig.predict(result, model, **json.loads(result.z.xkrig_options)), result)
    agree(vario.krig.fit(model, fixed={"range_2": 30, "speed_2": 8})([0, 20], 1), model([0, 20], 1), 1e-3)


def test_a_fitted_gravity_model_and_a_pseudo_cross_variogram():
    folder = FIXTURES / "format_2"
    model, written = stored(folder, "gravity_model"), json.loads((folder / "gravity_model.json").read_text())
    assert json.loads(model.to_json()) == written and model.depth == written["depth"] and model.noise > 0
    sills = xr.load_dataset(folder / "pseudo_variogram.nc").krig.fit("spherical").structures[1][1]
    assert sills[0, 1] / np.sqrt(sills[0, 0] * sills[1, 1]) > 0.7
