import functools
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import xkrig
from tests.support import agree, covariance, points, simulate, survey
from xkrig import Exponential, KrigError, KrigWarning, Nugget, Spherical
from xkrig.models.structure import FAMILIES

METHODS = ["ols", "wls", "wls-empirical", "gls", "tls", "tls-svd"]
TRUTH = Nugget(0.2) + Spherical(1, 25)
EDGES = np.arange(0, 1501, 100)


@functools.cache
def replicates(model=TRUTH, draws=60, size=350):
    places = survey(size)[0]
    return points(places, simulate(model, places, 0, draws))


@functools.cache
def scaled_variogram(length=1, size=1):
    samples = replicates(draws=120, size=180)
    return (samples * size).assign_coords(x=samples.x * length, y=samples.y * length).krig.variogram()


def parameters(model):
    return [model.nugget, *(value for part in model.structures for value in (part.psill, part.range))]


def least_squares_fit(vario, lag_errors, least_nugget):
    """The exponential model and objective by Schaffrin and Uzun's (3.7); with lag errors, by total least squares."""
    gamma, lags, pairs = (vario[name].values for name in ("gamma", "distance", "pairs"))

    def residuals(vector):
        nugget, psill, hundreds, shifts = *vector[:3], vector[3:]
        moved = lags if lag_errors is None else lags + shifts * lag_errors
        misfit = np.sqrt(pairs) * (1 - (nugget + psill * (1 - np.exp(-moved / (100 * hundreds)))) / gamma)
        return misfit if lag_errors is None else np.append(misfit / np.sqrt(2), shifts)

    start = np.append([0.1, 0.5, 3], np.zeros(0 if lag_errors is None else lags.size))
    lowest = np.append(least_nugget, np.full(start.size - 1, -np.inf))
    fit = optimize.least_squares(residuals, start, "3-point", (lowest, np.inf), xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return fit.x[:3] * [1, 1, 100], 2 * fit.cost


def test_meuse_ordinary_least_squares_agrees_with_gstat(meuse):
    model = meuse.krig.variogram(EDGES).krig.fit("spherical", method="ols")
    np.testing.assert_allclose(parameters(model), [0.0603, 0.582, 925], rtol=1e-3)
    assert model.report.objective == pytest.approx(0.0117734, abs=1e-7) and model.unit == "m"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shifted", "expected", "objective"),
    [
        ("wls-empirical", False, [-0.01831, 0.69732, 388.84], 2 * 16.554),
        ("tls-svd", False, [-0.01831, 0.69732, 388.84], 2 * 16.554),
        ("tls", False, [-0.01860, 0.69752, 388.49], 16.539),
        ("tls", True, [-0.03081, 0.70175, 362.62], 15.039),
    ],
)
def test_meuse_total_least_squares_figures(meuse, method, shifted, expected, objective):

    vario = meuse.krig.variogram(EDGES)
    lag_error = vario.distance_std if shifted else vario.distance_std / np.sqrt(vario.pairs)
    errors = lag_error.values if method == "tls" else None
    # The published figures have a negative nugget, which xkrig never gives. So they check the test's own minimiser,
    # and that, with the nugget bounded, checks xkrig.
    unbounded, least = least_squares_fit(vario, errors, -np.inf)
    np.testing.assert_allclose(unbounded, expected, rtol=5e-5, atol=1e-5)
    assert least == pytest.approx(objective, abs=2e-3)
    bounded, least = least_squares_fit(vario, errors, 0)
    model = vario.krig.fit("exponential", method=method, lag_error=lag_error if shifted else None)
    np.testing.assert_allclose(parameters(model), bounded, rtol=5e-5, atol=1e-5)
    assert model.report.objective == pytest.approx(least, abs=2e-3) and model.nugget == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_recovers_known_parameters_in_any_units(method):
    model = scaled_variogram().krig.fit("spherical", method=method)
    np.testing.assert_allclose(parameters(model), parameters(TRUTH), rtol=0.07)
    assert model.report.method == method and ("lambda0" in model.report) == (method == "tls-svd")
    for length, size in ((1e3, 1e-6), (1e-3, 1e6)):
        scaled = scaled_variogram(length, size).krig.fit("spherical", method=method)
        np.testing.assert_allclose(
            np.divide(parameters(scaled), [size**2, size**2, length]), parameters(model), rtol=1e-5
        )


@pytest.mark.parametrize(
    ("family", "method"),
    [(family, METHODS[(position + shift) % 6]) for position, family in enumerate(FAMILIES) for shift in (0, 3)],
)
def test_every_family_is_found_in_its_own_curve(family, method):
    vario = replicates(draws=1, size=80).isel(time=0).drop_vars("y").krig.variogram(14)
    part = FAMILIES[family](
        1.5, 20 if FAMILIES[family].compact else 4 if FAMILIES[family].bounded else float(vario.distance.max())
    )
    vario["gamma"].values = (Nugget(0.3) + part)(vario.distance)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KrigWarning)
        found = vario.krig.fit(family, method=method)
    np.testing.assert_allclose(parameters(found), [0.3, 1.5, part.range], rtol=1e-4)


NESTED = Nugget(0.1) + Spherical(0.5, 8) + Spherical(1, 40)
ANISOTROPIC = Nugget(0.1) + Spherical(1, 40, azimuth=160, ratio=0.4)


@functools.cache
def variogram_of(model):
    options = {"bins": 20, "max_lag": 55} if model is NESTED else {"bins": 8, "directions": [0, 45, 90, 135]}
    return replicates(model, 300, 200).krig.variogram(**options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wls", "gls", "tls-svd"])
def test_a_nested_model_is_found(method):
    found = variogram_of(NESTED).krig.fit(["spherical", "spherical"], method=method)
    np.testing.assert_allclose(parameters(found), parameters(NESTED), rtol=0.12, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ols", "wls-empirical", "gls", "tls"])
def test_an_anisotropic_model_is_found(method):
    (part,) = variogram_of(ANISOTROPIC).krig.fit("spherical", method=method).structures
    np.testing.assert_allclose([part.range, part.azimuth, part.ratio], [40, 160, 0.4], rtol=0.1)
    assert abs(part.azimuth - 160) < 3


@pytest.mark.slow
def test_vertical_anisotropy():
    places = survey(500, axes=3)[0] * [1, 1, 0.2]
    samples = points(places, simulate(Nugget(0.1) + Spherical(1, 40, vertical_ratio=0.25), places, 0, 60))
    vario = samples.krig.variogram(20, max_lag=50, directions=[(0, 0), (60, 0), (120, 0), (0, 90)], tolerance=15)
    assert vario.krig.fit("spherical").vertical_ratio == pytest.approx(0.25, rel=0.15)


@pytest.mark.slow
def test_fixed_values_starts_and_measurement_error():
    vario = scaled_variogram()
    assert vario.krig.fit("matern", fixed={"nugget": 0.1, "nu": 1.5}).structures[0].nu == 1.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KrigWarning)
        held = vario.krig.fit(["exponential", "spherical"], fixed={"range": [3, None], "nugget": 0})
    assert (
        held.nugget == 0
        and held.structures[0].range == 3
        and set(held.report.standard_errors) == {"psill_1", "psill_2", "range_2"}
    )
    plain = vario.krig.fit("spherical")
    agree(parameters(vario.krig.fit(Spherical(50, 2))), parameters(plain), 1e-5)
    agree(
        parameters(vario.krig.fit("spherical", error_variance=0.15)), np.subtract(parameters(plain), [0.15, 0, 0]), 1e-5
    )
    np.testing.assert_allclose(
        parameters(replicates(draws=120, size=180).krig.variogram(estimator="madogram").krig.fit("spherical")),
        parameters(plain),
        rtol=0.05,
    )
    for options, cause in (
        ({"fixed": {"sill": 1}}, "Did you mean 'psill'"),
        ({"fixed": {"range": [1, 2]}}, "one entry for each"),
        ({"method": "mle"}, "Did you mean 'ml'"),
        ({"method": "reml"}, "need the samples themselves"),
        ({"anisotropy": True}, "three or more directions"),
        ({"lag_error": 1}, "lag_error weighs"),
    ):
        with pytest.raises(KrigError, match=cause):
            vario.krig.fit("spherical", **options)


def covariance_of_bins(vario, model, places):
    """A bin is a quadratic form z' A z, and two such have the covariance 2 tr(A C B C)."""
    distances, matrix = np.linalg.norm(places[:, None] - places, axis=-1), covariance(model, places, places)
    forms = []
    for low, high in zip(vario.lag_lower.values, vario.lag_upper.values, strict=True):
        links = (distances > low) & (distances <= high)
        forms.append((np.diag(links.sum(1)) - links) / links.sum() @ matrix)
    return 2 * np.einsum("aij,bji->ab", forms, forms, optimize=True)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "size"), [("wls", 150), ("tls", 600), ("gls", 150)])
def test_standard_errors_follow_from_the_covariance_of_the_bins(method, size):
    """`ci/benchmarks/run calibration` compares them with the scatter of repeated fields."""
    places, model = survey(size)[0], Nugget(0.3) + Spherical(1, 18)
    vario = points(places, simulate(model, places, 0)).krig.variogram(9, max_lag=36)
    lags = vario.distance.values
    vario["gamma"].values = model(lags)
    scatter, inside = covariance_of_bins(vario, model, places), np.minimum(lags / 18, 1)
    slopes = np.column_stack([np.ones(9), 1.5 * inside - 0.5 * inside**3, 1.5 * (inside**3 - inside) / 18])
    weighted = slopes.T @ (np.linalg.inv(scatter) if method == "gls" else np.diag(vario.pairs / model(lags) ** 2))
    gains = np.linalg.solve(weighted @ slopes, weighted)
    stated = list(vario.krig.fit("spherical", method=method).report.standard_errors.values())
    np.testing.assert_allclose(stated, np.sqrt(np.diag(gains @ scatter @ gains.T)), rtol=0.1)


@pytest.mark.slow
def test_a_variogram_is_fitted_the_same_after_netcdf(tmp_path):
    vario = replicates(size=100).krig.variogram(8, directions=[0, 60, 120], bandwidth=20)
    vario.to_netcdf(tmp_path / "vario.nc")
    model = xr.load_dataset(tmp_path / "vario.nc").krig.fit("spherical", method="gls")
    assert model == vario.krig.fit("spherical", method="gls")
    assert xkrig.Model.from_json(model.to_json()).report == model.report


@pytest.mark.slow
def test_comparison_ranks_every_family_and_auto_takes_the_best_valid_one():
    vario = replicates(size=100).krig.variogram()
    vario["gamma"].values = (Nugget(0.2) + xkrig.BoundedLinear(1, 20))(vario.distance)
    table = vario.krig.compare_models()
    assert (
        set(table.family.values) == set(FAMILIES)
        and (np.diff(table.objective) >= -1e-6 * table.objective.values[1:]).all()
    )
    assert table.family[0] == "bounded_linear" and not table.valid[0]
    assert vario.krig.fit() == xkrig.Model.from_json(table.model[1].item())


@pytest.mark.slow
@pytest.mark.parametrize("size", [150, 400])
def test_white_noise_warns_of_no_structure(size):
    samples = points(survey(size)[0], np.random.default_rng(9).normal(size=size))
    with pytest.warns(KrigWarning, match="No spatial structure"):
        assert not samples.krig.variogram().krig.fit().structures


@pytest.mark.slow
def test_doubtful_fits_warn_and_constants_are_refused():
    samples = replicates()[0]
    with pytest.warns(KrigWarning, match="collapsed"):
        samples.krig.variogram().krig.fit(["spherical"] * 3)
    with pytest.warns(KrigWarning, match="cannot support"):
        (samples / 10 + samples.x).krig.variogram().krig.fit("exponential")
    for constant in (samples * 0 + 0.1, samples.x * 0.3):
        with pytest.raises(KrigError, match="constant"):
            constant.krig.variogram(drift="linear").krig.fit()
    with pytest.raises(KrigError, match="Select one"):
        replicates().krig.variogram(pool=False).krig.fit()


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 6])
def test_coregionalization_is_recovered_in_very_different_units(count):
    random, places = np.random.default_rng(0), survey(250)[0]
    mixes, scales = (
        random.normal(size=(2, count, count)) * np.array([0.4, 1])[:, None, None],
        np.logspace(-6, 6, count),
    )
    fields = [
        simulate(part, places, seed, 40 * count).reshape(count, 40, -1)
        for seed, part in enumerate([Nugget(1), Exponential(1, 9)])
    ]
    values = np.einsum("sij,sjtn,i->itn", mixes, np.array(fields), scales)
    values[0, :, 100:] = np.nan
    model = (
        xr.Dataset({f"v{n}": points(places, variable) for n, variable in enumerate(values)})
        .krig.variogram()
        .krig.fit("exponential")
    )
    assert model.structures[1][0].range == pytest.approx(9, rel=0.1)
    deviations = np.sqrt(np.einsum("sij,sij->i", mixes, mixes))
    for (_, found), mix in zip(model.structures, mixes, strict=True):
        np.testing.assert_allclose(
            (found / np.outer(scales, scales) - mix @ mix.T) / np.outer(deviations, deviations), 0, atol=0.12
        )


@pytest.mark.slow
def test_a_fixed_range_is_in_its_models_unit_and_a_fixed_shape_picks_its_family():
    vario = replicates(size=120).krig.locate(crs=32632).krig.variogram()
    assert vario.krig.fit(Spherical(1, 0.02, unit="km"), fixed={"range": 0.025}).range == pytest.approx(25)
    assert vario.krig.fit(fixed={"nu": 1.5}).structures[0].nu == 1.5
    with pytest.warns(KrigWarning) as caught:
        vario.krig.fit("spherical", fixed={"range": 0.025})
    assert "far below the shortest lag" in str(caught[0].message)


@pytest.mark.parametrize("method", [None, "wls", "ols"])
def test_only_total_least_squares_takes_a_lag_error(method):
    places, values = survey()
    ds = xr.Dataset({"a": points(places, values), "b": points(places, values**2)})
    for obj in (ds, ds.a, ds.krig.variogram(), ds.a.krig.variogram()):
        with pytest.raises(KrigError, match="lag_error"):
            obj.krig.fit("spherical", method=method, lag_error=5)


@pytest.mark.slow
def test_generalised_least_squares_weighs_by_the_covariance_of_the_bins():
    places, vario = (
        survey(120)[0],
        replicates(Nugget(0.5) + Spherical(1, 25), size=120)[3].krig.variogram(8, max_lag=48),
    )
    found, plain = (vario.krig.fit("spherical", method=method, fixed={"range": 25}) for method in ("gls", "wls"))
    # Each bin is also taken to miss the model by 1%.
    scatter = covariance_of_bins(vario, found, places) + np.diag((0.01 * found(vario.distance.values)) ** 2)
    # With the range held the fit is linear, so it has a closed form.
    columns = np.column_stack([np.ones(8), Spherical(1, 25)(vario.distance.values)])
    weighted = np.linalg.solve(scatter, columns)
    expected = np.linalg.solve(columns.T @ weighted, weighted.T @ vario.gamma.values)
    # The fit takes each bin's own scatter at its mean lag, which moves the sills by some thousandths.
    np.testing.assert_allclose(parameters(found)[:2], expected, atol=0.01)
    assert np.abs(parameters(plain)[:2] - expected).max() > 0.1
