"""A transform and limits stay with variograms and models."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import special

import xkrig
from tests.support import agree, both, points, simulate, survey
from xkrig import BoxCox, KrigError
from xkrig.variography.marginals import piled_limits

MODEL = xkrig.Nugget(0.05) + xkrig.Exponential(1, 25)
PLACES = survey(150)[0]
SKEWED = points(PLACES, np.exp(simulate(MODEL, PLACES, 0))).assign_attrs(units="ppm")


@pytest.mark.parametrize(("power", "level"), [(0, 0), (0.5, 3), (1, 6), (0.4, -2.3)])
def test_a_power_is_found_under_a_trend_and_beside_zeros(power, level):
    places = survey(800)[0]
    latent = level + simulate(MODEL, places, 1) + places[:, 0] / 50 - 1
    samples = points(places, np.maximum(1 + power * latent, 0) ** (1 / power) if power else np.exp(latent))
    found = json.loads(samples.krig.variogram(transform=BoxCox()).transform)["power"]
    assert abs(found - power) < (0.3 if power == 1 else 0.13)


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["log", BoxCox(), BoxCox(0.3, 1), "normal_score"])
def test_a_transform_goes_from_the_variogram_by_files_to_the_map(transform, tmp_path):
    SKEWED.chunk().krig.variogram(transform=transform).to_netcdf(tmp_path / "vario.nc")
    vario = xr.load_dataset(tmp_path / "vario.nc")
    model = vario.krig.fit("exponential", limits=(None, 500), fixed={"range": 25})
    latent = SKEWED.copy(data=model.transform.forward(SKEWED.values))
    agree(vario.gamma, latent.krig.variogram().gamma)
    assert vario.gamma.units == "1" and vario.xkrig_format == json.loads(model.to_json())["format"] == 2
    for again in (xkrig.Model.from_json(model.to_json()), pickle.loads(pickle.dumps(model)), model + xkrig.Nugget(0)):
        assert again == model and hash(again) == hash(model) and again.limits == (None, 500)
    bare = xkrig.Nugget(model.nugget) + model.structures[0]
    assert bare != model and bare.transform is bare.limits is None
    given = SKEWED.krig.predict(points(PLACES[:9] + 1), bare, transform=transform, limits=(None, 500))
    agree(both(SKEWED.krig.predict(points(PLACES[:9] + 1), model)), both(given))
    assert xkrig.Model.from_json(vario.krig.compare_models("spherical").model.item()).transform == model.transform


@pytest.mark.slow
@pytest.mark.parametrize("method", ["reml", "wls"])
def test_a_fit_under_a_transform_is_that_of_the_transformed_values(method):
    model = SKEWED.krig.fit("exponential", method=method, transform=BoxCox(0.2), fixed={"range": 25})
    plain = special.boxcox(SKEWED, 0.2).krig.fit("exponential", method=method, fixed={"range": 25})
    agree(model([1, 30]), plain([1, 30]))
    assert model.transform == BoxCox(0.2) == SKEWED.krig.fit(model, fixed={"range": 25}).transform


def test_a_variogram_is_fitted_only_under_its_own_transform():
    with pytest.raises(KrigError, match="computed with transform=None"):
        SKEWED.krig.variogram().krig.fit(transform="log")
    with pytest.raises(KrigError, match=r"3 value\(s\) at or below 0"):
        SKEWED.where(np.arange(150) > 2, 0).chunk().krig.variogram(transform="log")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.random.default_rng(0).normal(20, 2, 5000).round(), (None, None)),
        (np.random.default_rng(0).integers(3, 12, 5000), (None, None)),
        (np.random.default_rng(0).poisson(1, 500), (0, None)),
        (np.random.default_rng(0).normal(90, 10, 300).clip(0, 100).round(), (None, 100)),
        ([0, 0, 0.2, 1, 7], (0, None)),
        ([0] * 111 + [1] * 44, (0, 1)),
        ([4, 4, 4], (None, None)),
    ],
)
def test_only_a_pile_is_a_limit(values, expected):
    assert piled_limits(np.sort(values)) == expected


@pytest.mark.parametrize(
    "entry",
    [
        {"transform": "log"},
        {"transform": {"kind": "logit"}},
        {"transform": {"kind": "box_cox", "power": None, "shift": 0}},
        {"transform": {"kind": "normal_score", "scores": [0, 1], "values": [2, 1]}},
        {"limits": [1, "2"]},
    ],
)
def test_a_damaged_model_is_refused(entry):
    with pytest.raises(KrigError):
        xkrig.Model.from_json(json.dumps({"format": 2, "nugget": 1, "structures": []} | entry))
