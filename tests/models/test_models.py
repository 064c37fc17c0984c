import dataclasses
import json
import pickle
from xml.etree import ElementTree

import numpy as np
import pytest

import xkrig
from tests.support import SHAPES, agree, both, gamma, krige, points, survey
from xkrig import Coregionalization, Exponential, KrigError, Model, Nugget, Spherical
from xkrig.models.structure import FAMILIES, Structure


@pytest.mark.parametrize("family", SHAPES)
def test_family_follows_its_formula_and_survives_json_and_pickle(family):
    part = FAMILIES[family](2.0, 30.0, azimuth=25, ratio=0.4)
    model, lags = Nugget(0.3) + part, np.linspace(0, 200, 41)
    for azimuth in (25, 70, 115):
        heading = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
        agree(model(lags, azimuth=azimuth), gamma(model, lags[:, None] * heading, np.zeros((1, 2)))[:, 0], 1e-12)
    agree(model(lags), model(lags, azimuth=25), 1e-12)
    for copy in (Model.from_json(model.to_json()), pickle.loads(pickle.dumps(model))):
        assert copy == model and hash(copy) == hash(model)
    assert "practical_range" in repr(model) and "<th>practical_range</th>" in model._repr_html_()
    if part.bounded:
        agree(model.covariance(lags) + model(lags), 2.3)
        agree(part(part.practical_range), 2.0 if part.compact else 1.9, 1e-8)
    else:
        assert model.sill == model.practical_range == np.inf
        with pytest.raises(KrigError, match="no covariance"):
            model.covariance(1)


def test_sums_flatten_and_are_immutable():
    model = sum([Nugget(0.1), Spherical(1, 5), Nugget(0.2), Exponential(2, 7)])
    assert model.nugget == pytest.approx(0.3) and model.sill == pytest.approx(3.3)
    assert model.structures == (Spherical(1, 5), Exponential(2, 7))
    assert Nugget(0) + Spherical(1, 5) == Spherical(1, 5) != Exponential(1, 5)
    assert xkrig.Hirvonen is xkrig.RationalQuadratic
    for frozen in (model, model.structures[0]):
        with pytest.raises(dataclasses.FrozenInstanceError):
            frozen.range = 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: Spherical(-1, 5),
        lambda: Spherical(1, 0),
        lambda: Spherical(1, np.nan),
        lambda: Spherical(1, "5"),
        lambda: Spherical(1, 5, ratio=2),
        lambda: Nugget(-1),
        lambda: xkrig.Power(1, 1, exponent=2),
        lambda: xkrig.Matern(1, 1, nu=0),
        lambda: Spherical(1, 5, unit="km") + Spherical(1, 5),
        lambda: xkrig.DegreeVariances([1, -1]),
        lambda: xkrig.DegreeVariances([1], first_degree=1),
    ],
)
def test_invalid_parameters_are_refused(make):
    with pytest.raises(KrigError):
        make()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: c.update(format=99), "Upgrade"),
        (lambda c: c.pop("format"), "format"),
        (lambda c: c.update(nugget="__import__('os')"), "finite number"),
        (lambda c: c.update(structures={}), "list"),
        (lambda c: c["structures"][0].update(family="os.system"), "one of"),
        (lambda c: c["structures"][0].update(rnage=3), "unknown keys"),
        (lambda c: c["structures"][0].pop("range"), "lacks"),
    ],
)
def test_json_is_validated(change, cause):
    content = json.loads((Nugget(1) + Spherical(1, 5)).to_json())
    change(content)
    with pytest.raises(KrigError, match=cause):
        Model.from_json(json.dumps(content))


def test_invalid_sill_matrix_is_refused_by_name_in_any_units():
    for scale in (np.ones(2), np.array([1e-8, 1e8])):
        with pytest.raises(KrigError, match="structure 2, Spherical.*semidefinite"):
            sills = np.array([[1, 1.2], [1.2, 1]]) * np.outer(scale, scale)
            Coregionalization(["a", "b"], [(Nugget(1), np.eye(2)), (Spherical(1, 8), sills)])


def test_coregionalization_gives_matrices_and_each_variables_model():
    model = Coregionalization(["a", "b"], [(Nugget(1), np.eye(2)), (Spherical(1, 8), [[2, 1], [1, 3]])])
    assert model["b"] == Nugget(1) + Spherical(3, 8)
    agree(model([0, 9]), [np.zeros((2, 2)), [[3, 1], [1, 4]]])
    assert Model.from_json(model.to_json()) == pickle.loads(pickle.dumps(model)) == model


@pytest.mark.slow
def test_a_new_family_works_everywhere():
    class Tanh(Structure):
        @staticmethod
        def shape(r, *_):
            return np.tanh(r)

    SHAPES["tanh"] = lambda r, s: np.tanh(r)
    try:
        places, values = survey()
        samples, model = points(places, values), Nugget(0.2) + Tanh(1, 20)
        for neighbors in ("all", xkrig.Neighborhood(60, radius=999)):
            found = samples.krig.predict(points(places + 1), model, neighbors=neighbors)
            agree(both(found), krige(model, places, values, places + 1))
        assert Model.from_json(model.to_json()) == model
        assert "tanh" in samples.krig.variogram().krig.compare_models(["tanh", "linear"])["family"]
    finally:
        del FAMILIES["tanh"], SHAPES["tanh"]


TIMED = (
    xkrig.Nugget(1)
    + xkrig.Exponential(2, 10, unit="km")
    + xkrig.Separable(space=xkrig.Nugget(4))
    + xkrig.Separable(time=xkrig.Nugget(8))
    + xkrig.Separable(xkrig.Exponential(16, 5000, unit="m"), xkrig.BoundedLinear(1, 48, unit="hour"))
    + xkrig.Metric(xkrig.Exponential(32, 5000, unit="m"), 4000)
)


def test_the_covariance_in_space_and_time():
    decay = np.exp([-0.3, -0.6, -0.8, -1.0])
    wanted = [
        [63, 2 + 4 + 8 + 32 * decay[2]],
        [2 * decay[0] + 8 + 48 * decay[1], 2 * decay[0] + 8 * decay[1] + 32 * decay[3]],
    ]
    np.testing.assert_allclose(TIMED.covariance([[0], [3]], [0, 1]), wanted)
    np.testing.assert_allclose(TIMED(3, np.timedelta64(24, "h")), 63 - wanted[1][1])


def test_time_parts_are_stored_in_format_2():
    assert xkrig.Model.from_json(TIMED.to_json()) == TIMED != TIMED + xkrig.Separable(time=xkrig.Nugget(1))
    assert '"format": 2' in TIMED.to_json() and "Metric(model=Exponential(psill=32, range=5," in repr(TIMED)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: xkrig.Separable(), "needs a model"),
        (lambda: xkrig.Separable(xkrig.Linear(1), xkrig.Exponential(1, 1)), "unbounded"),
        (lambda: xkrig.Separable(time=xkrig.Exponential(1, 1, unit="moon")), "'moon'"),
        (lambda: xkrig.Separable(time=xkrig.Exponential(1, 1, unit="m")), "no time"),
        (lambda: xkrig.Separable(xkrig.Exponential(1, 1, unit="hour")), "time="),
        (lambda: xkrig.Separable(time=xkrig.Exponential(1, 1, ratio=0.5)), "one axis"),
        (lambda: xkrig.Metric(TIMED, 1), "no time part"),
        (lambda: xkrig.Metric(xkrig.Exponential(1, 1), 0), "speed"),
        (lambda: xkrig.Model.from_json(TIMED.to_json().replace('"speed"', '"sped"')), "speed"),
    ],
)
def test_faulty_time_parts(make, words):
    with pytest.raises(xkrig.KrigError, match=words):
        make()


@pytest.mark.slow
def test_a_listed_spectrum_that_equals_model_4_keeps_its_report():
    listed = json.loads(xkrig.DegreeVariances([1.0], 5).to_json())
    listed |= {"degree_variances": xkrig.DegreeVariances.tscherning_rapp(5).values, "report": {"method": "reml"}}
    model = xkrig.Model.from_json(json.dumps(listed))
    again = xkrig.Model.from_json(model.to_json())
    assert again == model and again.report == {"method": "reml"}


def test_names_stay_text_in_a_notebook():
    name, report = "<script>a & b</script>", {"method": "wls", "standard_errors": {"<b>": 0.123456}}
    joint = xkrig.Coregionalization([name, "z"], [(xkrig.Nugget(1), [[2, 1], [1, 3]])])
    models = [joint, xkrig.Nugget(1) + xkrig.Spherical(2, 30), xkrig.DegreeVariances.tscherning_rapp(361, depth=900)]
    shown = []
    for model in models:
        fitted = xkrig.Model.from_json(json.dumps(json.loads(model.to_json()) | {"report": report}))
        page = ElementTree.fromstring(f"<div>{fitted._repr_html_()}</div>")
        assert {node.tag for node in page.iter()} == {"div", "table", "caption", "tr", "th", "td"}
        shown.append([[cell.text for cell in row] for row in page.iter("tr")])
        assert shown[-1][-1] == ["standard_errors: <b>", "0.1235"]
    assert [name, "2", "1"] in shown[0] and ["depth", "900 m"] in shown[2]
