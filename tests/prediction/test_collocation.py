import functools

import numpy as np
import pytest
import xarray as xr
from scipy import special

import xkrig
from tests.support import agree, both, cells, covariance, no_computing, points, survey
from xkrig import DegreeVariances, KrigError, Observations
from xkrig import functionals as f

SMOOTH = xkrig.Hirvonen(2, 25, azimuth=30, ratio=0.6)
TARGETS = np.random.default_rng(7).uniform(10, 90, (12, 2))
GRAVITY = [f.GeoidHeight, f.GravityAnomaly, f.GravityDisturbance, f.DeflectionNorth, f.DeflectionEast]


def solve(matrix, sides, prior, values):
    weights = np.linalg.solve(matrix, sides)
    return weights.T @ values, prior - sides.T @ weights


@pytest.mark.parametrize("noise", ["white", "each", "matrix", "model"])
def test_every_kind_of_noise_and_the_full_covariance(noise):
    places, values = survey(40)
    values[3], known = np.nan, np.arange(40) != 3
    correlated = xkrig.Nugget(0.05) + xkrig.Exponential(0.2, 10)
    matrix = {"white": 0.1 * np.eye(40), "each": np.diag(np.linspace(0.1, 1, 40))}.get(
        noise, covariance(correlated, places, places)
    )
    options = {"white": {"error_variance": 0.1}, "each": {"error_variance": np.diag(matrix)}}.get(
        noise, {"error_covariance": matrix if noise == "matrix" else correlated}
    )
    total = (covariance(SMOOTH, places, places) + matrix)[np.ix_(known, known)]
    estimate, errors = solve(
        total, covariance(SMOOTH, places[known], TARGETS), covariance(SMOOTH, TARGETS, TARGETS), values[known] - 3
    )
    for full in (False, True):
        with no_computing():
            found = (
                points(places, values)
                .chunk()
                .assign_coords(points(places).coords)
                .krig.collocate(points(TARGETS), SMOOTH, mean=3, full_covariance=full, **options)
            )
        agree(both(found), [estimate + 3, np.diag(errors)])
    assert found.z_covariance.dims == ("point", "point_other")
    agree(found.z_covariance, errors)


@pytest.mark.parametrize(
    "options",
    [{"drift": "quadratic"}, {"mean": None}, {"biased": True}, {"biased": True, "mean": 2.0}, {"drift": "wave"}],
    ids=str,
)
def test_trends_and_stacks_agree_with_kriging(options):
    places, values = survey(40)
    stack = points(places, np.array([values, np.where(values > 4, np.nan, 2 * values)]), wave=np.sin(places[:, 0]))
    grid = xkrig.grid(bounds=(0, 0, 100, 100), shape=(5, 7))
    grid = grid.assign(wave=np.sin(grid.x))
    found = stack.krig.collocate(grid, SMOOTH, error_covariance=0.1 * np.eye(40), chunks=3, **options)
    agree(both(found), both(stack.krig.predict(grid, SMOOTH, error_variance=0.1, **options)))


def stencil(functional):
    """Offsets and weights that give a functional by numerical differentiation or integration."""
    if isinstance(functional, f.Derivative):
        heading = np.array([np.sin(np.radians(functional.azimuth)), np.cos(np.radians(functional.azimuth))])
        return np.outer([0.002, -0.002], heading), np.array([250, -250])
    if isinstance(functional, f.CellMean):
        nodes, weights = np.polynomial.legendre.leggauss(5)
        offsets = np.stack(np.meshgrid(nodes * functional.size[1], nodes * functional.size[0]), -1) / 2
        return offsets.reshape(-1, 2), np.outer(weights, weights).ravel() / 4
    return np.zeros((1, 2)), np.ones(1)


def numerical(model, first, a, second, b):
    (here, weights), (there, others) = stencil(first), stencil(second)
    matrix = covariance(model, (a[:, None] + here).reshape(-1, 2), (b[:, None] + there).reshape(-1, 2))
    return np.einsum("p,ipjq,q->ij", weights, matrix.reshape(len(a), len(weights), len(b), -1), others)


@pytest.mark.parametrize("wanted", [f.Value(), f.Derivative(200), f.CellMean((6, 9))], ids=repr)
@pytest.mark.parametrize(
    "family",
    [xkrig.Hirvonen, xkrig.Gaussian, xkrig.Cubic, xkrig.HoleEffect, lambda *a, **k: xkrig.Matern(*a, nu=1.7, **k)],
)
def test_mixed_functionals_match_numerical_differentiation_and_integration(family, wanted):
    model, (places, values) = (family(2, 60 if family is xkrig.Cubic else 20, azimuth=30, ratio=0.6), survey(12))
    kinds = [
        (f.Value(), places[:5], 0.1),
        (f.Derivative(40), places[4:9], 0.001),
        (f.CellMean((8, 4)), places[9:], 0.05),
    ]
    values = np.concatenate([values[:5], values[4:9] / 50, values[9:]])
    matrix = np.block([[numerical(model, *a[:2], *b[:2]) for b in kinds] for a in kinds]) + np.diag(
        np.repeat([0.1, 0.001, 0.05], [5, 5, 3])
    )
    sides = np.vstack([numerical(model, *group[:2], wanted, TARGETS[:3]) for group in kinds])
    estimate, errors = solve(matrix, sides, numerical(model, wanted, TARGETS[:3], wanted, TARGETS[:3]), values)
    groups = [
        Observations(points(sites, part), kind, noise)
        for (kind, sites, noise), part in zip(kinds, np.split(values, [5, 10]), strict=True)
    ]
    found = both(xkrig.collocate(groups, points(TARGETS[:3]), model, functional=wanted))
    for field, expected in zip(found, (estimate, np.diag(errors)), strict=True):
        np.testing.assert_allclose(field, expected, atol=2e-3 * np.abs(expected).max())


def test_functionals_of_a_fitted_trend_are_exact():
    places = survey(30)[0]
    x, y = places.T
    groups = [
        Observations(points(places, 1 + 0.01 * x * x - 0.2 * y)[:15], None, 0.1),
        Observations(points(places, 0.02 * x)[15:], f.Derivative(90), 0.1),
    ]
    x, y = TARGETS.T
    for wanted, expected in ((f.Derivative(0), -0.2), (f.CellMean(6), 1 + 0.01 * (x * x + 3) - 0.2 * y)):
        agree(xkrig.collocate(groups, points(TARGETS), SMOOTH, drift="quadratic", functional=wanted).z, expected, 1e-8)


def test_slopes_on_profiles_and_on_the_globe():
    x = np.linspace(0, 10, 40)
    found = points(x[:, None], np.sin(x)).krig.collocate(
        points(x[5:-5, None]), xkrig.Gaussian(1, 2), error_variance=1e-8, functional=f.Derivative()
    )
    agree(found.z, np.cos(x[5:-5]), 1e-3)
    places, values = survey(30, side=3)
    samples, model = (points(places + np.array([178.5, 60]), values, axes=("lon", "lat")), xkrig.Hirvonen(1, 1e5))
    pair = samples.krig.collocate(
        points([[180 - 1e-4, 61], [180 + 1e-4, 61]], axes=("lon", "lat")), model, error_variance=0.1
    ).z.values
    slope = samples.krig.collocate(
        points([[180, 61]], axes=("lon", "lat")), model, error_variance=0.1, functional=f.Derivative(90)
    ).z
    np.testing.assert_allclose(slope, np.diff(pair) / (2e-4 * 54_107.4), rtol=1e-4)


@pytest.mark.slow
def test_dermanis_predictors_with_a_design_matrix():
    random, (places, _), mu = np.random.default_rng(0), survey(20), 2.0
    design, rows, y = random.normal(size=(8, 20)), random.normal(size=(3, 12)), random.normal(size=8)
    noise = covariance(xkrig.Exponential(0.3, 20), places[:8], places[:8])
    inverse = np.linalg.inv(design @ covariance(SMOOTH, places, places) @ design.T + noise)
    c, m = covariance(SMOOTH, TARGETS, places) @ design.T, design @ np.full(20, mu)
    group = Observations(
        xr.DataArray(y, dims="row", name="z"), f.Combination(design, points(places)), error_covariance=noise
    )
    alphas = 1, m @ inverse @ y / (m @ inverse @ m), m @ inverse @ y / (1 + m @ inverse @ m)
    for alpha, options in zip(alphas, [{"mean": mu}, {"mean": None}, {"mean": mu, "biased": True}], strict=True):
        expected = alpha * mu + c @ inverse @ (y - alpha * m)
        agree(xkrig.collocate([group], points(TARGETS), SMOOTH, **options).z, expected)
        agree(
            xkrig.collocate([group], None, SMOOTH, functional=f.Combination(rows, points(TARGETS)), **options).z,
            rows @ expected,
        )
    errors = covariance(SMOOTH, TARGETS, TARGETS) - c @ inverse @ c.T
    agree(
        xkrig.collocate([group], None, SMOOTH, functional=f.Combination(rows, points(TARGETS))).z_variance,
        np.diag(rows @ errors @ rows.T),
    )


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (xkrig.Exponential(1, 30), {"functional": f.Derivative(0)}, "not differentiable"),
        (xkrig.Matern(1, 30, nu=1), {"functional": f.Derivative(0)}, "not differentiable"),
        (xkrig.Linear(1), {"full_covariance": True}, "covariance"),
        (SMOOTH, {"functional": f.GeoidHeight()}, "DegreeVariances"),
        (DegreeVariances([1, 2]), {}, "say what each quantity is"),
        (SMOOTH, {"error_covariance": -np.eye(60)}, "semidefinite"),
        (SMOOTH, {"error_covariance": np.eye(3)}, "60 x 60"),
        (SMOOTH, {"functional": f.Combination(np.eye(3), points(TARGETS))}, "column for each"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises(KrigError, match=cause):
        points(*survey()).krig.collocate(points(TARGETS), model, **options)


def on_the_globe(places, values=None):
    return points(places, values, axes=("lon", "lat", "height"))


def gravity_stencil(kind, place):
    """Places and weights that give a gravity functional of T by differences."""
    radius, step = 6_371_000 + place[2], 5e-4
    gravity = 3.986004418e14 / radius**2
    if kind is f.GeoidHeight:
        return place[None], np.array([1 / gravity])
    if kind in (f.GravityAnomaly, f.GravityDisturbance):
        return place + np.outer([40, -40, 0], [0, 0, 1]), 1e5 * np.array(
            [-1 / 80, 1 / 80, -2 / radius * (kind is f.GravityAnomaly)]
        )
    north = kind is f.DeflectionNorth
    length = radius * np.radians(2 * step) * (1 if north else np.cos(np.radians(place[1])))
    return place + np.outer([step, -step], [not north, north, 0]), np.array(
        [-1, 1]
    ) / gravity / length * 648_000 / np.pi


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [DegreeVariances.tscherning_rapp(361), DegreeVariances(300 / np.arange(20, 500), 20)], ids=repr
)
def test_gravity_covariances_match_differences_of_the_potentials(model):
    n, (a, b) = model.degrees, np.array([[10, 46, 2500], [10.1, 46.07, 3200.0]])
    spectrum = np.array(model.values) * (6_371_000 * 1e-5 / (n - 1)) ** 2

    @functools.cache
    def potential(p, q):
        lon, lat = np.radians(np.subtract(p, q)[:2])
        cosine = 1 - 2 * (
            np.sin(lat / 2) ** 2 + np.cos(np.radians(p[1])) * np.cos(np.radians(q[1])) * np.sin(lon / 2) ** 2
        )
        damping = (6_371_000**2 / (6_371_000 + p[2]) / (6_371_000 + q[2])) ** (n + 1.0)
        return special.legendre_p_all(n[-1], cosine)[0, n[0] :] @ (spectrum * damping)

    def expected(first, p, second, q):
        (here, weights), (there, others) = gravity_stencil(first, p), gravity_stencil(second, q)
        return weights @ np.array([[potential(tuple(x), tuple(y)) for y in there] for x in here]) @ others

    for position, first in enumerate(GRAVITY):
        # The long series is slow, so it takes each quantity once on each side.
        for second in GRAVITY if n.size < 1000 else [GRAVITY[position - 2]]:
            found = both(
                xkrig.collocate(
                    [Observations(on_the_globe([a], [1.0]), first())], on_the_globe([b]), model, functional=second()
                )
            )[:, 0]
            prior, cross, other = (
                expected(first, a, first, a),
                expected(first, a, second, b),
                expected(second, b, second, b),
            )
            np.testing.assert_allclose(
                [found[0] * prior / np.sqrt(prior * other), found[1] / other],
                [cross / np.sqrt(prior * other), 1 - cross**2 / prior / other],
                atol=1e-3,
            )


@pytest.mark.slow
def test_tscherning_rapp_sums_to_its_published_variance():
    model = DegreeVariances.tscherning_rapp()
    assert model.variance == pytest.approx(1795.0, abs=0.05)
    assert xkrig.Model.from_json(model.to_json()) == model and len(model.to_json()) < 200
    far = xkrig.collocate(
        [Observations(on_the_globe([[0, 0, 0]], [0.0]), f.GravityAnomaly(), 1e15)],
        points([[90, 40]], axes=("lon", "lat")),
        model,
    )
    assert far.z_variance.values[0] == pytest.approx(1795.0, abs=0.05) and far.z.units == "mGal"


@pytest.mark.slow
def test_a_geoid_is_recovered_from_anomalies_within_its_stated_error():
    random, n = np.random.default_rng(0), np.arange(12, 41)
    model, scores = DegreeVariances(200 / n, 12), []
    places = np.column_stack([random.uniform(-30, 30, (600, 2)), random.uniform(0, 3000, 600)])
    grid = xkrig.grid(bounds=(-18, -18, 18, 18), spacing=4, crs=4326)

    def harmonics(sites):
        found = special.sph_legendre_p_all(40, 40, np.radians(90 - sites[:, 1]))[0][12:, :41]
        return (
            found
            * np.exp(1j * np.arange(41)[:, None] * np.radians(sites[:, 0]))
            * np.sqrt(4 * np.pi * (2 - (np.arange(41) == 0)))[:, None]
        )

    at_samples, at_cells = harmonics(places), harmonics(cells(grid))
    for _ in range(8):
        coefficients = (random.normal(size=(29, 41)) + 1j * random.normal(size=(29, 41))) * np.sqrt(
            200 / n / (2 * n + 1)
        )[:, None]
        by_degree = np.einsum("nm,nmp->np", coefficients, at_samples).real
        anomaly = (by_degree * (6_371_000 / (6_371_000 + places[:, 2])) ** (n[:, None] + 2)).sum(0) + random.normal(
            size=600
        )
        geoid = np.einsum("nm,nmp,n->p", coefficients, at_cells, 1e-5 * 6_371_000**3 / 3.986004418e14 / (n - 1)).real
        seen = on_the_globe(places, anomaly * 1e-5).assign_attrs(units="m s-2")
        found = xkrig.collocate(
            [Observations(seen, f.GravityAnomaly(), 1e-10)], grid, model, functional=f.GeoidHeight(0), name="geoid"
        )
        estimate, variance = both(found, "geoid")
        assert np.std(estimate - geoid) < 0.1 * np.std(geoid) and found.geoid.units == "m"
        scores.append((estimate - geoid) ** 2 / variance)
    assert 0.8 < np.mean(scores) < 1.25
    with pytest.raises(KrigError, match="units 'K'"):
        xkrig.collocate([Observations(seen.assign_attrs(units="K"), f.GravityAnomaly())], grid, model)


@pytest.mark.slow
def test_matrices_follow_the_datas_own_order_and_labels():
    grid = xkrig.grid(bounds=(0, 0, 60, 40), spacing=20)
    raster, noise = (grid.x / 30 + np.sin(grid.y)).rename("z"), np.arange(1.0, 7).reshape(3, 2)
    expected = both(raster.krig.collocate(points(TARGETS), SMOOTH, error_variance=noise))
    agree(both(raster.krig.collocate(points(TARGETS), SMOOTH, error_covariance=np.diag(noise.ravel()))), expected)
    agree(raster.krig.collocate(None, SMOOTH, functional=f.Combination(np.eye(6), raster)).z, raster.values.ravel())
    samples = points(*survey(6)).assign_coords(point=np.arange(6))
    matrix = xr.DataArray(np.diag(noise.ravel()) + 0.1, {"point": np.arange(6), "other": np.arange(6)})
    agree(
        *(both(ordered.krig.collocate(grid, SMOOTH, error_covariance=matrix)) for ordered in (samples, samples[::-1]))
    )


@pytest.mark.slow
def test_large_cells_get_more_points_and_faults_are_named():
    far, lags = points([[1e4, 1e4]], [0.0]), np.random.default_rng(0).triangular(-100, 0, 100, (2, 10**6))
    found = far.krig.collocate(points([[0, 0]]), xkrig.Exponential(1, 10), functional=f.CellMean(100))
    np.testing.assert_allclose(found.z_variance, np.exp(-np.hypot(*lags) / 10).mean(), rtol=0.02)
    with pytest.warns(xkrig.KrigWarning, match="cannot fix the mean"):
        assert xkrig.collocate([Observations(far, f.Derivative())], far, SMOOTH, mean=None).z.isnull().all()
    with pytest.raises(KrigError, match="different units"):
        xkrig.collocate([Observations(far.assign_attrs(units=unit)) for unit in ("m", "mm")], far, SMOOTH)
    model = DegreeVariances([3.0, 2.0], 2)
    agree(model.covariance([0, 6_371_000]), [5, 3 * special.eval_legendre(2, 0.5) + 2 * special.eval_legendre(3, 0.5)])
