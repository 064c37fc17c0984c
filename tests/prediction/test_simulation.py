"""Realizations against the dense textbook solver, and their numbers against themselves."""

import json

import dask
import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import (
    agree,
    cells,
    covariance,
    earth_centred,
    gamma,
    no_computing,
    points,
    record,
    rotated,
    sites_of,
    survey,
    time_gamma,
)
from xkrig import Exponential, KrigError, Metric, Nugget, Separable, Spherical

MODEL = Nugget(0.1) + Exponential(0.5, 20, azimuth=30, ratio=0.5) + Spherical(0.4, 60)
GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(12, 10))
PLACES, VALUES = survey(30)
SAMPLES = points(PLACES, VALUES)
TARGETS = np.array([[50, 50], [52, 51], [45, 62], [0, 100], [130, 40.0]])
MANY = 1600


def conditional(matrix, size, values, *, drift=None, noise=0.0):
    """The mean and covariance of the entries after the first `size`, by the bordered system."""
    drift = np.ones((len(matrix), 1)) if drift is None else drift
    count = drift.shape[1]
    among_samples = matrix[:size, :size] + noise * np.eye(size)
    system = np.block([[among_samples, drift[:size]], [drift[:size].T, np.zeros((count, count))]])
    sides = np.vstack([matrix[:size, size:], drift[size:].T])
    weights = np.linalg.solve(system, sides)
    return values @ weights[:size], matrix[size:, size:] - weights.T @ sides


def check_moments(draws, mean, matrix):
    """Within 4.5 standard errors of Monte Carlo."""
    draws, variances = np.reshape(np.asarray(draws), (len(draws), -1)), np.diag(matrix)
    assert (abs(draws.mean(axis=0) - mean) < 4.5 * np.sqrt(variances / len(draws))).all()
    assert (
        abs(np.cov(draws.T) - matrix) < 4.5 * np.sqrt((np.outer(variances, variances) + matrix**2) / len(draws))
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ordinary", "simple and noisy", "drift and filtered"])
def test_realizations_have_the_exact_conditional_moments(case):
    both = np.vstack([PLACES, TARGETS])
    given = MODEL + Nugget(0.9) if "filtered" in case else MODEL
    model = Nugget(0) + MODEL.structures[0] + MODEL.structures[1] if "filtered" in case else MODEL
    options, known = {
        "ordinary": ({}, {}),
        "simple and noisy": ({"mean": 0, "error_variance": 0.6}, {"drift": both[:, :0], "noise": 0.6}),
        "drift and filtered": (
            {"drift": "linear", "filter_nugget": True},
            {"drift": np.column_stack([np.ones(len(both)), both]), "noise": 1.0},
        ),
    }[case]
    draws = SAMPLES.krig.simulate(points(TARGETS), given, realizations=MANY, seed=1, **options).z
    assert draws.dims == ("realization", "point")
    check_moments(draws, *conditional(covariance(model, both, both), 30, VALUES, **known))


@pytest.mark.slow
def test_noisy_repeats_have_errors_of_their_own():
    twice = points([[0, 0], [0, 0]], [1.0, 1.0])
    draws = twice.krig.simulate(twice[:1], Exponential(1, 5), mean=0, error_variance=1, realizations=MANY, seed=1).z
    check_moments(draws, 2 / 3, np.array([[1 / 3]]))


@pytest.mark.slow
def test_a_moving_neighbourhood_has_the_variance_within_three_percent():
    places, values = survey(200)
    grid = xkrig.grid(bounds=(0, 0, 100, 100), shape=(20, 20))
    both = np.vstack([places, cells(grid)])
    exact = np.diag(conditional(covariance(MODEL, both, both), 200, values)[1])
    draws = points(places, values).krig.simulate(grid, MODEL, realizations=160, seed=1, neighbors=16).z
    assert abs(np.mean(draws.var("realization", ddof=1).values.ravel() / exact) - 1) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        *(getattr(xkrig, name)(2, 20) for name in ("Spherical", "Circular", "Pentaspherical", "Cubic")),
        *(getattr(xkrig, name)(2, 8) for name in ("Exponential", "Gaussian", "HoleEffect", "Hirvonen", "Whittle")),
        xkrig.Matern(2, 6, nu=2.5),
        xkrig.Stable(2, 8, exponent=0.4),
        xkrig.BoundedLinear(2, 20),
    ],
    ids=lambda part: part.family,
)
def test_each_family_has_its_variogram(part):
    lags = np.array([0, 1, 3, 9, 20.0])
    spread = (47 * np.arange(1500 if part.max_dimension == 1 else 40)[:, None] + lags).ravel()
    target = xr.Dataset(coords=dict.fromkeys("yx"[part.max_dimension == 1 :], spread))
    field = xkrig.random_field(target, part, realizations=32, seed=2).field.values
    expected = gamma(part, np.zeros((1, 1)), lags[1:, None])[0]
    for rows in (field.reshape(-1, 5), field.swapaxes(1, -1).reshape(-1, 5)):
        assert abs(np.mean((rows[:, 1:] - rows[:, :1]) ** 2, axis=0) / 2 / expected - 1).max() < 0.03


@pytest.mark.parametrize("part", [Exponential(1, 60), Spherical(1, 5000)])
def test_fine_detail_is_no_few_stripes(part):
    """With equal shares of the variance, one wave has 33% and 89% of the power of the steps between cells."""
    field = xkrig.random_field(xkrig.grid(bounds=(0, 0, 128, 128), spacing=1), part, seed=1).field.values[0]
    steps = np.diff(np.diff(field, axis=0), axis=1) * np.outer(np.hanning(127), np.hanning(127))
    power = np.sort(abs(np.fft.rfft2(steps)).ravel() ** 2)
    assert power[-9:].sum() < 0.2 * power.sum()


@pytest.mark.slow
def test_a_tilted_model_holds_in_three_dimensions():
    model = Spherical(1, 60, azimuth=40, ratio=0.5, dip=25, rake=10, vertical_ratio=0.3)
    places = survey(6, axes=3, side=25)[0]
    draws = xkrig.random_field(points(places), model, realizations=MANY, seed=1, mean=4).field
    assert np.linalg.norm(rotated(places - places[0], model), axis=1).max() > 30
    check_moments(draws, 4, covariance(model, places, places))


@pytest.mark.slow
@pytest.mark.parametrize("deep", [False, True])
def test_the_globe_has_no_seam(deep):
    degrees = np.array([[179, 0], [-178, 2], [170, 89], [-20, 88], [175, -5.0]])
    depths, model = np.array([0, 20, 0, 60, 10.0]), Spherical(1, 1.5e6, vertical_ratio=1e-4 if deep else 1)
    target = points(np.column_stack([degrees, depths])[:, : 2 + deep], axes=("lon", "lat", "depth"))
    places = np.column_stack([earth_centred(degrees), 1e4 * deep * depths])
    draws = xkrig.random_field(target, model, realizations=MANY, seed=1).field
    check_moments(draws, 0, covariance(Spherical(1, 1.5e6), places, places))


def test_one_place_on_the_globe_has_one_value():
    target = points([[-180, 10], [180, 10], [350, 5], [-10, 5], [0, 90], [77, 90]], axes=("lon", "lat"))
    draws = xkrig.random_field(target, Nugget(1) + Exponential(1, 1e6), seed=1).field.values[0]
    agree(draws[::2], draws[1::2], 1e-8)


def test_an_anisotropic_field_on_the_globe_can_be_extended():
    grid, model = xkrig.grid(bounds=(5, 45, 9, 48), spacing=0.1, crs=4326), Exponential(1, 2e5, azimuth=90, ratio=0.2)
    whole = xkrig.random_field(grid, model, seed=1).field
    assert (whole.diff("lat") ** 2).mean() > 4 * (whole.diff("lon") ** 2).mean()
    agree(xkrig.random_field(grid.isel(lon=slice(9)), model, **json.loads(whole.xkrig_options)).field, whole[..., :9])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        Nugget(0.1) + Metric(Exponential(1, 60), 20) + Separable(space=Nugget(0.4)) + Separable(time=Nugget(0.3)),
        Separable(Nugget(0.4) + Spherical(1, 90), Nugget(0.3) + Exponential(0.7, 2)),
    ],
)
def test_time_joins_the_realizations(model):
    samples = record(model, stations=4, steps=3, gaps=0)
    samples[1, 0] = np.nan
    target = points([[samples.x[0], samples.y[0]], [40, 50], [60, 50]]).assign_coords(
        time=samples.time[1:2].values[0] + np.array([0, 36], "m8[h]")
    )
    draws = samples.krig.simulate(target, model, realizations=MANY, seed=1).z
    known = samples.notnull().values.ravel()
    both = np.vstack([sites_of(samples)[known], sites_of(draws[0])])
    check_moments(draws, *conditional(model.sill - time_gamma(model, both, both), 11, samples.values.ravel()[known]))


@pytest.mark.parametrize("options", [{}, {"neighbors": 8, "transform": "log", "local_variance": True}])
def test_a_sample_with_no_noise_is_honoured_on_a_grid_far_from_the_origin(options):
    grid = xkrig.grid(bounds=(5e5, 6e6, 5e5 + 100, 6e6 + 100), shape=(12, 10))
    chosen, model = np.arange(3, 120, 4), Nugget(0.05) + xkrig.Stable(0.1, 20, exponent=0.3)
    draws = points(cells(grid)[chosen], VALUES).krig.simulate(grid, model, realizations=3, seed=1, **options).z
    agree(draws.values.reshape(3, -1)[:, chosen], np.tile(VALUES, (3, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"neighbors": 8, "error_variance": 0.2, "limits": (2.5, None)}])
@pytest.mark.threads
def test_numbers_follow_from_the_seed_the_realization_and_the_place(options):
    stack = xr.concat([SAMPLES.clip(2.5), SAMPLES.clip(2.5).where(SAMPLES.x > 20)], "time")
    stack["time"] = xr.date_range("2020-01-01", periods=2)

    def draw(samples=stack, target=GRID, **more):
        return samples.krig.simulate(target, MODEL, **{"realizations": 18, "seed": 7} | options | more).z

    whole = draw().compute()
    assert whole.dims == ("realization", "time", "y", "x")
    agree(draw(stack.chunk(time=1), chunks={"x": 7, "y": 7, "realization": 10}), whole, 1e-12)
    agree(draw(target=GRID.isel(x=[7, 2], y=slice(3, 6))), whole[..., 3:6, [7, 2]], 1e-12)
    agree(draw(target=points(cells(GRID) * (1 + 2e-16))), whole.values.reshape(18, 2, -1))
    agree(draw(realizations=21)[:18], whole, 1e-12)
    agree(draw(realizations=[17, 3]), whole[[17, 3]], 1e-12)
    agree(draw(stack[1]), whole[:, 1], 1e-12)
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_array_equal(draw(), whole)
    assert (draw(seed=8, realizations=3) != whole[:3]).mean() > 0.7


def test_a_drawn_seed_is_recorded():
    first, second = (SAMPLES.krig.simulate(GRID, MODEL, realizations=1).z for _ in range(2))
    assert first.xkrig_seed != second.xkrig_seed
    xr.testing.assert_identical(SAMPLES.krig.simulate(GRID, MODEL, **json.loads(first.xkrig_options)).z, first)


@pytest.mark.slow
def test_slices_and_variables_are_independent():
    ds = xr.Dataset(dict.fromkeys("ab", xr.concat([SAMPLES] * 2, "level")))
    draws = ds.krig.simulate(points(TARGETS[:1]), MODEL, realizations=320, seed=1).to_array().squeeze()
    assert abs(np.corrcoef(draws.transpose(..., "realization").values.reshape(4, -1)) - np.eye(4)).max() < 0.2


@pytest.mark.slow
def test_skewed_realizations_have_the_distribution_of_predict():
    places, values = survey(80)
    rain = points(places, np.maximum((values - 2.8) * np.exp(places[:, 0] / 60), 0) ** 2)
    stack = xr.concat([rain, 0 * rain], "time")
    options = {"transform": xkrig.BoxCox(0.5), "limits": (0, None), "local_variance": True, "neighbors": 16}
    target, model = points([[5, 90], [20, 50], [90, 60], [95, 95]]), Nugget(0.5) + Exponential(4, 20)
    draws = stack.krig.simulate(target, model, realizations=MANY, seed=1, **options).z.values
    expected = stack.krig.predict(target, model, thresholds=[0], quantiles=[0.9], **options).isel(time=0).compute()
    assert (draws[:, 1] == 0).all() and draws.min() == 0 and 0.1 < (draws[:, 0] == 0).mean() < 0.9
    assert (abs(draws[:, 0].mean(0) - expected.z) < 4.5 * np.sqrt(expected.z_variance / MANY)).all()
    assert abs((draws[:, 0] > 0).mean(0) - expected.z_exceedance).max() < 0.05
    assert abs((draws[:, 0] <= expected.z_quantile.values).mean(0) - 0.9)[expected.z_quantile[0] > 0].max() < 0.03


@pytest.mark.slow
def test_masks_and_empty_slices_are_missing():
    stack, wanted = xr.concat([SAMPLES, SAMPLES * np.nan], "time").chunk(), GRID.x + GRID.y < 90
    with no_computing():
        draws = stack.assign_coords(SAMPLES.coords).krig.simulate(GRID, MODEL, realizations=2, seed=1, mask=wanted).z
    assert (draws[:, 0].notnull() == wanted).all() and draws[:, 1].isnull().all()
    assert (xkrig.random_field(GRID, MODEL, mask=wanted).field.notnull() == wanted).all()


JOINT = xkrig.Coregionalization(
    ["a", "b"], [(Nugget(1), [[0.2, -0.1], [-0.1, 0.3]]), (Spherical(1, 50), [[1, 1.6], [1.6, 4]])]
)


def joint_covariance(places):
    return sum(np.kron(sills, covariance(part, places, places)) for part, sills in JOINT.structures)


@pytest.mark.slow
def test_joint_realizations_have_the_moments_of_cokriging():
    ds = xr.Dataset({"a": SAMPLES.where(SAMPLES.point < 15), "b": SAMPLES**2})
    draws = ds.krig.simulate(points(TARGETS), JOINT, realizations=MANY, seed=1)
    order = np.r_[:15, 35:65, 30:35, 65:70]
    matrix = joint_covariance(np.vstack([PLACES, TARGETS]))[np.ix_(order, order)]
    expected = conditional(matrix, 45, np.append(VALUES[:15], VALUES**2), drift=np.eye(2)[order // 35])
    check_moments(np.hstack([draws.a, draws.b]), *expected)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log"])
def test_maf_keeps_the_cross_variograms(transform):
    places = survey(700, side=500)[0]
    values = np.linalg.cholesky(joint_covariance(places)) @ np.random.default_rng(1).standard_normal(1400)
    ds = xr.Dataset({"a": points(places, values[:700]), "b": points(places, values[700:])})
    grid, given = xkrig.grid(bounds=(0, 0, 500, 500), spacing=10), np.exp(ds) if transform else ds
    draws = given.krig.simulate(
        grid, lag=15, model="spherical", realizations=4, seed=1, neighbors=16, transform=transform
    )
    fields = (np.log(draws) if transform else draws).to_array().values
    assert abs(np.corrcoef(fields.reshape(2, -1))[0, 1] - np.corrcoef(values.reshape(2, -1))[0, 1]) < 0.05
    for lag in (1, 3):
        steps = (fields[..., lag:] - fields[..., :-lag]).reshape(2, -1)
        assert (
            abs(np.cov(steps) / 2 - JOINT(10 * lag)) < 0.2 * np.sqrt(np.outer(*[np.diag(JOINT(10 * lag))] * 2))
        ).all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (xkrig.Linear(1), {}, "no sill.*Exponential"),
        (MODEL, {"realizations": 0}, "at least 1"),
        (MODEL, {"realizations": [1, 1]}, "different numbers"),
        (MODEL, {"realizations": 10**9}, "too many"),
        (MODEL, {"seed": 1.5}, "whole number"),
        (MODEL, {"weights": "w"}, "Give lag="),
        (MODEL, {"realizations": 1000, "chunks": None, "target": xkrig.grid(GRID, spacing=0.01)}, "write it to a file"),
    ],
)
def test_bad_requests_are_refused_at_once(model, options, message):
    with pytest.raises(KrigError, match=message):
        SAMPLES.krig.simulate(model=model, **{"target": GRID, "realizations": 2} | options)


def test_a_family_with_no_spectrum_in_four_dimensions_is_refused():
    grid = xkrig.grid(bounds=(5, 45, 9, 48), spacing=1, crs=4326, times=["2020-01-01"])
    with pytest.raises(KrigError, match="in 4 dimensions"):
        xkrig.random_field(grid, Metric(xkrig.HoleEffect(1, 1e5), 1e4))


@pytest.mark.slow
def test_joined_variables_warn_of_a_raw_model_and_of_sites_left_out():
    ds = xr.Dataset({"a": 2 * SAMPLES, "b": SAMPLES**2})
    with pytest.warns(xkrig.KrigWarning, match="Fit it to transformed values"):
        ds.krig.simulate(GRID, JOINT, realizations=1, transform="log")
    with pytest.warns(xkrig.KrigWarning, match="5 value.*do not honour"):
        ds.assign(a=ds.a.where(ds.point > 4)).krig.simulate(GRID, MODEL, lag=20, lag_tolerance=10, realizations=1)


@pytest.mark.slow
def test_a_selected_slice_has_the_draws_of_its_label():
    stack = xr.concat([SAMPLES] * 2, "month").assign_coords(month=[6, 7])
    whole, july = (given.krig.simulate(GRID, MODEL, realizations=1, seed=1).z for given in (stack, stack.sel(month=7)))
    agree(july, whole.sel(month=7))


@pytest.mark.slow
def test_the_recorded_models_of_factors_repeat_the_draws():
    ds = xr.Dataset({"a": SAMPLES, "b": SAMPLES**2 + np.cos(SAMPLES.x)})
    options = {"lag": 30, "lag_tolerance": 20, "realizations": 1, "seed": 1}
    first = ds.krig.simulate(GRID, [MODEL, Exponential(1, 9)], **options)
    agree(ds.krig.simulate(GRID, first.a.xkrig_model, **options).b, first.b)
    with pytest.raises(KrigError, match="went through factors"):
        ds.krig.simulate(GRID, MODEL.to_json(), **options)
