import warnings

import numpy as np
import pytest
from scipy import optimize

import xkrig
from tests.support import agree, both, covariance, points, simulate, survey
from xkrig import Exponential, KrigError, KrigWarning, Matern, Nugget

TRUTH = Nugget(0.2) + Exponential(1, 12)


def field(model=TRUTH, size=200, seed=0, draws=None):
    places = survey(size, seed)[0]
    return places, 5 + simulate(model, places, seed + 1, draws)


def parameters(model):
    return [model.nugget, model.psill, model.range]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_maximum_is_that_of_the_dense_likelihood(method):
    places, values = field(size=120)
    noise, columns = np.linspace(0, 0.1, 120), np.linalg.qr(np.column_stack([np.ones(120), places]))[0]

    def negative(logs):
        nugget, psill, length = np.exp(logs)
        matrix = covariance(Nugget(nugget) + Exponential(psill, length), places, places) + np.diag(noise)
        inverse = np.linalg.inv(matrix)
        normal = columns.T @ inverse @ columns
        left = values - columns @ np.linalg.solve(normal, columns.T @ inverse @ values)
        restricted = (np.linalg.slogdet(normal)[1] - 3 * np.log(2 * np.pi)) * (method == "reml")
        return (np.linalg.slogdet(matrix)[1] + left @ inverse @ left + 120 * np.log(2 * np.pi) + restricted) / 2

    best = optimize.minimize(
        negative, np.log([0.2, 1, 12]), method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-9}
    )
    found = points(places, values).krig.fit(
        "exponential", method=method, drift="linear", error_variance=noise, anisotropy=False
    )
    np.testing.assert_allclose(parameters(found), np.exp(best.x), rtol=0.01, atol=1e-12)
    assert found.report.objective == pytest.approx(best.fun, abs=1e-4)


@pytest.mark.slow
@pytest.mark.threads
def test_vecchia_is_close_to_the_exact_fit(override):
    samples = points(*field(size=550))
    exact = samples.krig.fit("exponential", drift="linear")
    override("exact likelihood samples", 10)
    found = samples.krig.fit("exponential", drift="linear")
    assert (exact.report.approximation, found.report.approximation) == ("exact", "vecchia")
    errors = np.array(list(exact.report.standard_errors.values()))
    assert (np.abs(np.subtract(parameters(found), parameters(exact))) < 0.25 * errors).all()
    assert found.report.objective == pytest.approx(exact.report.objective, abs=1.5)


@pytest.mark.slow
def test_smoothness_anisotropy_and_replicates_with_gaps():
    places, stack = field(Nugget(0.05) + Matern(1, 9, nu=1.3, azimuth=120, ratio=0.4), 250, draws=20)
    stack[np.random.default_rng(0).random(stack.shape) < 0.1] = np.nan
    found = points(places, stack + np.arange(20)[:, None] * 10).krig.fit("matern")
    for name, truth in {"nugget": 0.05, "psill": 1, "range": 9, "nu": 1.3, "azimuth": 120, "ratio": 0.4}.items():
        assert abs(getattr(found, name) - truth) < 3 * found.report.standard_errors[name] < 0.6 * truth


def test_standard_errors_are_those_of_fishers_information():
    """`ci/benchmarks/run calibration` compares them with the scatter of repeated fields."""
    places, stack = field(size=100, draws=12)
    found = points(places, stack).krig.fit("exponential", anisotropy=False)
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    correlations = np.exp(-distances / found.range)
    inverse = np.linalg.inv(covariance(found, places, places))
    projection = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    slopes = projection @ [np.eye(100), correlations, found.psill * correlations * distances / found.range**2]
    information = 12 / 2 * np.einsum("aij,bji->ab", slopes, slopes)
    stated = list(found.report.standard_errors.values())
    np.testing.assert_allclose(stated, np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.1)


@pytest.mark.slow
def test_the_choice_prefers_the_simple_and_finds_the_complex():
    plain = points(*field(size=300)).krig.fit()
    assert len(plain.structures) == 1 and plain.ratio == 1
    turned = points(*field(Nugget(0.05) + Exponential(1, 30, azimuth=50, ratio=0.2), 400)).krig.fit()
    assert abs(turned.structures[-1].azimuth - 50) < 8 and turned.structures[-1].ratio < 0.35
    nested = points(*field(Nugget(0.01) + Matern(0.5, 1) + Matern(2, 20), 1500)).krig.fit()
    assert len(nested.structures) == 2


@pytest.mark.slow
@pytest.mark.threads
def test_the_choice_is_deterministic_recorded_and_free_of_units():
    places, values = field(size=100)
    first, again = (points(places, values).krig.predict(points(places + 1)) for _ in range(2))
    assert first.identical(again) and xkrig.Model.from_json(first.z.xkrig_model).report.automatic
    for length, size in ((1e3, 1e-6), (1e-3, 1e6)):
        scaled = points(places * length, values * size).krig.predict(points((places + 1) * length))
        agree(both(scaled) / [[size], [size**2]], both(first), 1e-3)


@pytest.mark.parametrize("size", [2, 5, 20])
def test_few_samples_fall_back_on_something_sensible(size):
    places, values = field(size=size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate, variance = both(points(places, values).krig.predict(points(survey(50, 3)[0])))
    assert any("too few" in str(warning.message) for warning in caught) == (size < 10)
    assert values.min() - 0.2 <= estimate.min() <= estimate.max() <= values.max() + 0.2
    assert 0.3 < variance.mean() / values.var(ddof=1) < 3


@pytest.mark.slow
def test_white_noise_constants_and_unbounded_models():
    places, values = field()
    with pytest.warns(KrigWarning, match="No spatial structure"):
        assert not points(places, np.random.default_rng(0).normal(size=200)).krig.fit().structures
    with pytest.raises(KrigError, match="constant"):
        points(places, np.ones(200)).krig.fit()
    with pytest.raises(KrigError, match="reml"):
        points(places, values).krig.fit("linear", method="ml")
    walk = np.cumsum(np.random.default_rng(0).normal(size=2000))
    assert points(np.arange(2000)[:, None], walk).krig.fit("power", fixed={"nugget": 0}).exponent == pytest.approx(
        1, abs=0.06
    )
    assert points(places, values).krig.fit("spherical", method="tls").report.method == "tls"


def test_a_doubtful_range_is_quoted_as_it_is_returned():
    places = survey(150)[0]
    with pytest.warns(KrigWarning, match="cannot support") as caught:
        model = points(places, simulate(Exponential(1, 3000), places, 4) + places[:, 0] / 200).krig.fit("exponential")
    assert f"{model.practical_range:.4g}" in str(caught[0].message)


def test_a_fixed_range_keeps_its_unit_when_anisotropy_is_fitted():
    samples = points(*field(size=80))
    samples = samples.assign_coords({axis: samples[axis].assign_attrs(units="m") for axis in "xy"})
    agree(samples.krig.fit(Exponential(1, 0.02, unit="km"), fixed={"range": 0.012}, anisotropy=True).range, 12)
