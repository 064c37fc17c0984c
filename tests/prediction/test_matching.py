import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import xkrig
from tests.support import agree, both, cells, covariance, points, simulate, survey
from xkrig import KrigError, KrigWarning

HIRVONEN, ROUGH = xkrig.Hirvonen(225, 10), xkrig.Exponential(225, 12, azimuth=30, ratio=0.5)


def noisy_grid(shape, seed=0):
    grid = xkrig.grid(bounds=(0, 0, shape[1], shape[0]), spacing=1)
    values = np.random.default_rng(seed).normal(0, 35, shape) + 20 * np.sin(grid.x.values / 7)
    return xr.DataArray(values, grid.coords, ("y", "x"), "z")


def test_the_papers_profile_has_its_expected_errors():
    """`ci/benchmarks/run calibration` has the paper's area."""
    samples = points(np.arange(401)[:, None] / 4, np.ones(401))
    found = samples.krig.collocate(samples, HIRVONEN, error_variance=1025, match_covariance=True)
    errors = np.sqrt([found.z_variance.mean(), found.z_matched_variance.mean(), 225 - found.z_variance.mean()])
    np.testing.assert_allclose(errors, [5.330, 5.624, 14.021], atol=6e-4)
    assert found.z_matched.variance_reached == pytest.approx(1, abs=1e-9)


def test_equals_the_printed_filter_where_that_can_be_evaluated():
    model, (places, values), targets = xkrig.Exponential(2, 15), survey(60), survey(20, 1)[0]
    prior, sides = covariance(model, targets, targets), covariance(model, places, targets)
    weights = np.linalg.solve(covariance(model, places, places) + 0.3 * np.eye(60), sides)
    root, explained = linalg.sqrtm(prior), sides.T @ weights
    rest = np.eye(20) - (printed := root @ np.linalg.inv(linalg.sqrtm(root @ explained @ root)) @ root)  # (31)
    found = points(places, values).krig.collocate(
        points(targets), model, error_variance=0.3, mean=3, match_covariance=True
    )
    agree(
        both(found, "z_matched"),
        [3 + printed @ weights.T @ (values - 3), np.diag(prior - explained + rest @ explained @ rest.T)],
        1e-7,
    )  # (24)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"drift": "linear"}], ids=str)
def test_monte_carlo_covariance_and_bound(options):
    places, random = np.arange(12.0)[:, None] * 5, np.random.default_rng(0)
    results = [
        points(places, unit).krig.collocate(
            points(places), HIRVONEN, error_variance=400, match_covariance=True, **options
        )
        for unit in np.eye(12)
    ]
    truth = simulate(HIRVONEN, places, 1, 40_000)
    observed = truth + 20 * random.standard_normal(truth.shape)
    plain, matched = (
        observed @ np.array([result[name] for result in results]) for name in ("z", "z_matched")
    )  # Both are linear.
    if not options:
        np.testing.assert_allclose(np.cov(matched.T), covariance(HIRVONEN, places, places), atol=6)
    np.testing.assert_allclose(np.var(matched - truth, axis=0), results[0].z_matched_variance, rtol=0.03)
    assert np.var(plain - truth) < np.var(matched - truth) < 2 * np.var(plain - truth)  # (28)


def test_matching_matters_more_as_the_noise_grows():
    samples = points(np.arange(100.0)[:, None], np.ones(100))
    results = [
        samples.krig.collocate(samples, HIRVONEN, error_variance=225 / ratio**2, match_covariance=True)
        for ratio in (1.5, 0.5, 0.1)
    ]
    losses = [float(result.z_matched_variance.mean() / result.z_variance.mean()) for result in results]
    assert 1 < losses[0] < losses[1] < losses[2] < 2


def test_a_trend_is_removed_and_restored():
    places, values = survey(40)
    plane, options = (places @ [0.3, -0.2] + 7, {"error_variance": 0.3, "drift": "linear", "match_covariance": True})
    plain, tilted = (
        points(places, values + trend).krig.collocate(points(places), xkrig.Exponential(1, 20), **options)
        for trend in (0, plane)
    )
    agree(tilted.z_matched - plain.z_matched, plane)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "model", "options"),
    [
        ("streamed", HIRVONEN, {}),
        ("streamed", ROUGH, {"drift": "linear"}),
        ("polynomial", HIRVONEN, {"drift": "linear"}),
        ("polynomial", ROUGH, {}),
    ],
)
def test_large_forms_agree_with_the_dense_one(form, model, options, override):
    grid = noisy_grid((30, 36) if form == "streamed" else (22, 26))  # The first has more than one tile of cells.
    places, values = survey(150, side=30)
    samples = grid if form == "polynomial" else points(places, 30 * values)

    def matched():
        with pytest.warns(KrigWarning, match="too few") if form == "streamed" else np.errstate():
            return samples.krig.collocate(grid, model, error_variance=400, match_covariance=True, **options)

    dense = matched()
    override("dense matching fits", lambda *_: False)
    large = matched()
    assert (dense.z_matched.matching, large.z_matched.matching) == ("dense", form)
    agree(large.z, dense.z, 1e-6)
    assert np.sqrt(((large.z_matched - dense.z_matched) ** 2).mean()) < 15 * (1e-4 if form == "streamed" else 0.01)
    for name in ("z_variance", "z_matched_variance"):
        np.testing.assert_allclose(large[name], dense[name], rtol=1e-4 if form == "streamed" else 0.03)
    agree(large.z_matched.variance_reached, dense.z_matched.variance_reached, 1e-5 if form == "streamed" else 5e-3)
    assert form == "streamed" or large.z_matched.variance_reached != 1  # It is that of the polynomial, not of its aim.


def test_past_the_limits_it_says_what_would_fit():
    grid = noisy_grid((300, 300))
    with pytest.raises(KrigError, match="What fits"):
        grid.where(grid < 80).krig.collocate(grid, HIRVONEN, error_variance=1025, match_covariance=True)
    with pytest.raises(KrigError, match="GB"):
        points(cells(grid)[:5], np.ones(5)).krig.collocate(grid, HIRVONEN, full_covariance=True)


def test_the_matched_fields_error_covariance_is_equation_24():
    (places, values), model = survey(12), xkrig.Exponential(2, 40)
    targets = places[:5] + 3
    found = points(places, values).krig.collocate(
        points(targets), model, error_variance=0.5, match_covariance=True, full_covariance=True
    )
    prior, across = covariance(model, targets, targets), covariance(model, targets, places)
    plain = across @ np.linalg.solve(covariance(model, places, places) + 0.5 * np.eye(12), across.T)
    root = linalg.sqrtm(prior)
    rest = np.eye(5) - root @ np.linalg.inv(linalg.sqrtm(root @ plain @ root)) @ root
    agree(found.z_matched_covariance, prior - plain + rest @ plain @ rest.T)
    agree(np.diag(found.z_matched_covariance), found.z_matched_variance)
