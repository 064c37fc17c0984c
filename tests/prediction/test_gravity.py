"""A gravity survey from fit to geoid, against sums of Legendre polynomials and dense solutions."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.polynomial import legendre

import xkrig
from tests.support import agree, both, cells, no_computing, points
from xkrig import DegreeVariances, KrigError, KrigWarning, Observations
from xkrig import functionals as f

RADIUS, GM = 6_371_000, 3.986004418e14
MODEL = DegreeVariances(3e4 / np.arange(40.0, 240) ** 2, 40, reference_error=20)
GRID = xkrig.grid(bounds=(22, -3, 28, 3), shape=(5, 6), crs=4326)
GEOID = f.GeoidHeight(0)


def series(model, a, b, kinds=("anomaly", "anomaly")):
    """Covariances between places (lon, lat, height)."""
    below = model.first_degree - 2
    values = np.concatenate([[0, 0], np.full(below, model.reference_error / max(below, 1)), model.values])
    degrees = np.arange(values.size)
    potential = values * (RADIUS * 1e-5 / np.maximum(degrees - 1, 1)) ** 2
    (lon, lat), (other_lon, other_lat) = np.radians(a[:, :2].T)[..., None], np.radians(b[:, :2].T)
    cosines = np.sin(lat) * np.sin(other_lat) + np.cos(lat) * np.cos(other_lat) * np.cos(lon - other_lon)
    radii = RADIUS + a[:, 2:], RADIUS + b[:, 2]
    scale = RADIUS**2 / radii[0] / radii[1]
    for kind, radius in zip(kinds, radii, strict=True):
        potential = potential * (degrees - 1) ** (kind == "anomaly")
        scale = scale * (1e5 / radius if kind == "anomaly" else radius**2 / GM)
    ratio, total, before, now = RADIUS**2 / radii[0] / radii[1], 0, 0 * cosines, 1 + 0 * cosines
    for n, weight in enumerate(potential):
        total = total + weight * now
        before, now = now, ((2 * n + 1) * cosines * ratio * now - n * ratio**2 * before) / (n + 1)
    return total * scale


def located(places, values=None):
    return points(places, values, axes=("lon", "lat", "height"))


def survey(size, model=MODEL, side=10, noise=1.0):
    random = np.random.default_rng(size)
    places = np.column_stack([random.uniform(-0.5, 0.5, (size, 2)) * side + [25, 0], random.uniform(0, 2000, size)])
    matrix = series(model, places, places) + noise * np.eye(size)
    return places, np.linalg.cholesky(matrix) @ random.normal(size=size), matrix


def bordered(matrix, columns, values, sides, wanted, prior):
    """Estimates and variances, and the coefficients with theirs."""
    inverse = np.linalg.inv(np.block([[matrix, columns], [columns.T, np.zeros((columns.shape[1],) * 2)]]))
    sides, size = np.vstack([sides, wanted]), len(values)
    found = np.array([values @ (inverse @ sides)[:size], prior - np.einsum("in,ij,jn->n", sides, inverse, sides)])
    return found, np.array([inverse[size:, :size] @ values, -np.diag(inverse)[size:]])


PLACES, VALUES, MATRIX = survey(150)
ANOMALIES, CELLS = located(PLACES, VALUES).assign_attrs(units="mGal"), np.pad(cells(GRID), [(0, 0), (0, 1)])


def mixed():
    """Anomalies with a height term, and levelled points in cm with an offset."""
    levelled = np.array([[23, 1, 0], [26, -2, 0], [27, 2, 0.0]])
    heights = np.array([31.0, 33, 29.5])
    given = [
        Observations(ANOMALIES + 0.1 * ANOMALIES.height.values, f.GravityAnomaly(), 1.0),
        Observations(located(levelled, 100 * heights).assign_attrs(units="cm"), f.GeoidHeight(), 4.0, bias=True),
    ]
    across, geoids = series(MODEL, PLACES, levelled, ("anomaly", "geoid")), ("geoid", "geoid")
    matrix = np.block([[MATRIX, across], [across.T, series(MODEL, levelled, levelled, geoids) + 4e-4 * np.eye(3)]])
    columns = np.zeros((153, 3))
    columns[:150, 0], columns[:150, 1], columns[150:, 2] = 1, PLACES[:, 2], 1
    sides = np.vstack([series(MODEL, PLACES, CELLS, ("anomaly", "geoid")), series(MODEL, levelled, CELLS, geoids)])
    values, prior = np.append(given[0].da, heights), series(MODEL, CELLS[:1], CELLS[:1], geoids)[0, 0]
    return given, *bordered(matrix, columns, values, sides, np.zeros((3, 30)), prior)


def test_a_bias_and_a_height_term_match_the_bordered_system():
    given, expected, coefficients = mixed()
    with no_computing():
        found = xkrig.collocate(given, GRID, MODEL, functional=GEOID, drift="height")
    agree(both(found), expected, 1e-5)
    agree([found.bias, found.bias_variance], [[0, 100 * coefficients[0, 2]], [0, 1e4 * coefficients[1, 2]]], 1e-5)
    assert found.bias.dims == ("observations",) and found.bias.units == "cm" and "not restored" in found.z.comment
    assert found.z.long_name == "geoid height at a height of 0 m"
    assert json.loads(found.z.xkrig_observations)[1]["bias"]


@pytest.mark.slow
def test_tiles_stay_near_the_full_solution_in_any_chunks():
    given, expected, coefficients = mixed()
    options = {"functional": GEOID, "drift": "height", "neighbors": 100}
    found = xkrig.collocate(given, GRID, MODEL, **options).compute()
    estimate, variance = both(found)
    assert np.sqrt(np.mean((estimate - expected[0]) ** 2 / expected[1])) < 0.4
    np.testing.assert_allclose(np.sqrt(variance), np.sqrt(expected[1]), rtol=0.1)
    assert abs(found.bias[1] / 100 - coefficients[0, 2]) < 0.4 * np.sqrt(coefficients[1, 2])
    np.testing.assert_allclose(found.bias_variance[1] / 1e4, coefficients[1, 2], rtol=0.2)
    agree(both(xkrig.collocate(given, GRID.isel(lat=[1, 2]), MODEL, chunks=3, **options)), both(found.isel(lat=[1, 2])))

    line = points(np.column_stack([np.linspace(21, 29, 4000), np.full(4000, 0.3)]), axes=("lon", "lat"))
    local, full = (xkrig.collocate(given[:1], line, MODEL, **options | {"neighbors": count}).z for count in (40, "all"))
    misfit = (local - full).values
    assert abs(np.diff(misfit)).max() < 0.05 * misfit.std()  # A tile's edge would step by about all of it.


@pytest.mark.parametrize("options", [{}, {"drift": "height"}, {"folds": np.arange(150)[::-1] % 150 // 50}], ids=str)
def test_validation_leaves_samples_out(options):
    found = (
        ANOMALIES.copy(data=VALUES / 1000)
        .assign_attrs(units="Gal")
        .krig.cross_validate(MODEL._with_report(None, noise=1), **options)
    )
    columns = np.column_stack([np.ones(150), PLACES[:, 2]])[:, : 2 * ("drift" in options)]
    for left in (0, 70, 149):
        rest = options.get("folds", np.arange(150)) != options.get("folds", np.arange(150))[left]
        parts = (
            MATRIX[np.ix_(rest, rest)],
            columns[rest],
            VALUES[rest],
            MATRIX[rest, left, None],
            columns[left, :, None],
        )
        estimate, variance = bordered(*parts, MATRIX[left, left])[0][:, 0]
        agree([found.estimate[left], found.zscore[left]], [estimate, (VALUES[left] - estimate) / variance**0.5], 1e-5)
    assert found.rmse.units == "mGal" and found.zscore.dims == ("point",)


@pytest.mark.parametrize("neighbors", ["all", 60])
def test_a_gross_error_has_the_greatest_score(neighbors):
    spoilt = ANOMALIES + 400 * (np.arange(150) == 17)
    scores = spoilt.krig.cross_validate(MODEL, error_variance=1.0, neighbors=neighbors, drift="height").zscore
    assert abs(scores).argmax("point") == 17 and scores[17] > 5


def restricted_objective(model, places, values, columns):
    matrix = series(model, places, places) + model.noise * np.eye(len(values))
    inverse, basis = np.linalg.inv(matrix), np.linalg.qr(columns)[0]
    left = values - basis @ np.linalg.solve(basis.T @ inverse @ basis, basis.T @ inverse @ values)
    logs = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(basis.T @ inverse @ basis)[1]
    return (logs + left @ inverse @ left + (len(values) - basis.shape[1]) * np.log(2 * np.pi)) / 2


@pytest.mark.slow
def test_the_fit_is_the_maximum_of_the_textbook_likelihood():
    places, values, _ = survey(70, DegreeVariances.tscherning_rapp(121, depth=60_000, reference_error=9), 3, 0.2)
    values, columns = values + 0.05 * places[:, 2], np.column_stack([np.ones(70), places[:, 2]])
    model = located(places, values).krig.fit(DegreeVariances.tscherning_rapp(121, depth=30_000), drift="height")
    least = restricted_objective(model, places, values, columns)
    assert model.report.objective == pytest.approx(least, abs=1e-3)
    form = {name: getattr(model, name) for name in ("amplitude", "depth", "reference_error")}
    for name, factor in (("amplitude", 1.2), ("amplitude", 0.8), ("depth", 1.05), ("depth", 0.95)):
        other = DegreeVariances.tscherning_rapp(121, **form | {name: form[name] * factor})
        assert restricted_objective(other._with_report(None, noise=model.noise), places, values, columns) > least
    again = xkrig.Model.from_json(model.to_json())
    assert again == model and again.depth == model.depth and again.report.height == model.report.height


def test_a_spectrum_of_ones_own_is_scaled_and_stated_noise_is_not_fitted():
    model = (2 * ANOMALIES).krig.fit(MODEL, error_variance=4.0, fixed={"reference_error": 80})
    assert model.noise == 0 and model.reference_error == 80 and 3 < model.values[0] / MODEL.values[0] < 5.3
    assert 0.5 < ANOMALIES.krig.fit(MODEL).noise < 2
    for options, message in (
        ({"fixed": {"depth": 1}}, "fixed"),
        ({"method": "wls"}, "likelihood"),
        ({"transform": "log"}, "transform"),
    ):
        with pytest.raises(KrigError, match=message):
            ANOMALIES.krig.fit(MODEL, **options)


@pytest.mark.slow
def test_a_models_noise_serves_only_those_that_state_none():
    noisy, levelled = MODEL._with_report(None, noise=1.0), Observations(ANOMALIES[:3] / 100, f.GeoidHeight())
    levelled.da.attrs["units"] = "m"
    expected = xkrig.collocate(
        [Observations(ANOMALIES, f.GravityAnomaly(), 1.0), levelled], GRID, MODEL, functional=GEOID
    )
    for stated, model in ((None, noisy), (1.0, MODEL._with_report(None, noise=9.0))):
        given = [Observations(ANOMALIES, f.GravityAnomaly(), stated), levelled]
        agree(both(xkrig.collocate(given, GRID, model, functional=GEOID)), both(expected))


@pytest.mark.slow
def test_mean_anomalies_are_means_of_point_anomalies():
    nodes = np.stack(np.meshgrid(*[(np.arange(12) - 5.5) / 24] * 2, [0]), -1).reshape(-1, 3) + np.array([25, 1, 0])
    prior, sides = series(MODEL, nodes, nodes).mean(), series(MODEL, nodes, CELLS, ("anomaly", "geoid")).mean(axis=0)
    cell = points([[25, 1]], [10.0], axes=("lon", "lat"))
    found = xkrig.collocate([Observations(cell, f.CellMean(0.5))], GRID, MODEL, functional=f.GeoidHeight())
    agree(both(found)[0], 10 * sides / prior, 2e-3)
    near = np.argsort(np.hypot(*(PLACES[:, :2] - [25, 1]).T))[:12]
    given = [Observations(ANOMALIES[near], f.GravityAnomaly(), 1.0)]
    found = xkrig.collocate(given, cell, MODEL, functional=f.CellMean(0.5, of=f.GravityAnomaly(0)))
    weights = np.linalg.solve(MATRIX[np.ix_(near, near)], VALUES[near])
    agree(found.z, [series(MODEL, nodes, PLACES[near]).mean(axis=0) @ weights], 2e-3)
    agree(xkrig.collocate(given, cell, MODEL, **json.loads(found.z.xkrig_options)).z, found.z)


@pytest.mark.slow
def test_traps_are_named():
    def run(values, **options):
        return xkrig.collocate([Observations(values, f.GravityAnomaly(), 1.0)], GRID, MODEL, **options)

    with pytest.warns(KrigWarning, match="continued to the height 0"):
        assert run(ANOMALIES).z.long_name == "gravity anomaly at a height of 0 m"
    assert run(ANOMALIES, functional=f.GeoidHeight(1500)).z.long_name == "height anomaly at a height of 1500 m"
    for options in ({}, {"drift": "linear"}):
        with pytest.warns(KrigWarning, match="absolute gravity"):
            run(ANOMALIES + 978_000, functional=GEOID, **options)
    with no_computing():
        lazy = run(ANOMALIES.copy(data=(ANOMALIES * 1000).chunk().data), functional=GEOID)
    with pytest.warns(KrigWarning, match="over 30 times"):
        lazy.compute()
    with pytest.warns(KrigWarning, match="over 30 times"):
        points([[0, 0], [1, 1]], [800.0, 801]).krig.collocate(points([[2, 2]]), xkrig.Gaussian(1, 1))
    with pytest.raises(KrigError, match="count alone"):
        run(ANOMALIES, functional=GEOID, neighbors=xkrig.Neighborhood(50, radius=1e5))
    with pytest.raises(KrigError, match="all observations at once"):
        run(ANOMALIES, functional=GEOID, neighbors=50, full_covariance=True)


@pytest.mark.slow
def test_a_gravity_model_is_drawn_in_the_units_of_the_covariogram():
    flat = ANOMALIES.drop_vars("height")
    for values, factor in ((flat, 1), ((flat * 1e-5).assign_attrs(units="m s-2"), 1e-10)):
        lags, curve = values.krig.covariogram().krig.plot(MODEL).axes[0].lines[1].get_data()
        weights = np.concatenate([[0, 0], np.full(38, 20 / 38), MODEL.values])
        agree(curve / factor, legendre.legval(1 - (lags / RADIUS) ** 2 / 2, weights))


@pytest.mark.parametrize(("unit", "factor"), [("mGal", 1), ("m s-2", 1e-5)])
def test_a_gravity_model_is_drawn_in_the_units_of_a_madogram(unit, factor):
    values = (ANOMALIES.drop_vars("height") * factor).assign_attrs(units=unit)
    lags, curve = values.krig.variogram(estimator="madogram").krig.plot(MODEL).axes[0].lines[1].get_data()
    weights = np.concatenate([[0, 0], np.full(38, 20 / 38), MODEL.values])
    gamma = weights.sum() - legendre.legval(1 - (lags / RADIUS) ** 2 / 2, weights)
    agree((curve / factor)[1:], np.sqrt(gamma[1:] / np.pi), 1e-6)


def test_a_stack_has_a_bias_for_each_slice():
    places, model = np.random.default_rng(0).uniform(0, 100, (30, 2)), xkrig.Exponential(1, 30)
    datum = points(places, np.sin(places.T / 20))
    shifted = datum[:, :10] + xr.DataArray([5.0, -2], dims="time")
    found = xkrig.collocate(
        [Observations(datum), Observations(shifted, None, 1e-4, bias=True)], datum, model, mean=None
    )
    agree(found.bias, [[0, 5], [0, -2]])
    with pytest.raises(KrigError, match="datum"):
        xkrig.collocate([Observations(datum, bias=True)], datum, model, mean=None)


def test_a_mean_is_in_the_unit_of_the_observations():
    small = located(PLACES, 1000 * (VALUES + 7)).assign_attrs(units="uGal")
    found, plain = (
        xkrig.collocate(
            [Observations(observed, f.GravityAnomaly(), noise)], located(PLACES[:5] + 0.1), MODEL, mean=mean
        )
        for observed, noise, mean in ((small, 1e6, 7000), (located(PLACES, VALUES), 1, 0))
    )
    agree(both(found), both(plain) + np.array([[7], [0]]))


@pytest.mark.parametrize("stated", [{}, {"units": "m"}])
def test_a_height_as_drift_is_converted_like_the_height(stated):
    da = located(PLACES, VALUES + 0.1 * PLACES[:, 2])
    da = da.assign_coords(height=da.height.assign_attrs(stated))
    results = []
    for height, unit in ((1500, "m"), (1.5, "km")):
        target = GRID.assign_coords(height=("height", [height], {"units": unit, "axis": "Z", "positive": "up"}))
        results.append(both(xkrig.collocate([Observations(da, f.GravityAnomaly(), 1)], target, MODEL, drift="height")))
    agree(*results)


def test_a_model_warns_without_the_drift_or_the_heights_of_its_fit():
    da = located(PLACES, VALUES + 0.1 * PLACES[:, 2])
    model = da.krig.fit(MODEL, drift="height")
    with pytest.warns(KrigWarning, match="fitted with the drift"):
        xkrig.collocate([Observations(da, f.GravityAnomaly())], GRID, model, functional=GEOID)
    level = points(PLACES[:, :2], VALUES, axes=("lon", "lat"))
    with pytest.warns(KrigWarning, match="mean height of"):
        xkrig.collocate([Observations(level, f.GravityAnomaly())], GRID, model, drift="linear")


def test_a_drift_is_doubted_between_anomalies_and_disturbances():
    anomalies = Observations(located(PLACES, VALUES), f.GravityAnomaly(), 1)
    disturbances = Observations(located(PLACES[:9] + 0.1, VALUES[:9]), f.GravityDisturbance(), 1)
    for observed, wanted in (([anomalies, disturbances], GEOID), ([anomalies], f.GravityDisturbance(0))):
        with pytest.warns(KrigWarning, match="GravityDisturbance is taken to be free of it"):
            xkrig.collocate(observed, GRID, MODEL, functional=wanted, drift="height")
