"""Local variance, and the choices of the automatic call."""

import json

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, both, krige, points, simulate, survey

MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(0.9, 15)
PLACES, TARGETS = survey(400)[0], survey(20, 1)[0]
LATENT = simulate(MODEL, PLACES, 0)


def uneven(places, seed=0):
    """Ten times as rough in the east as in the west."""
    return simulate(MODEL, places, seed) * 10 ** (places[:, 0] / 100)


def chosen(result):
    options = json.loads(result.z.xkrig_options)
    return options["transform"], options["limits"], options["local_variance"]


@pytest.mark.parametrize("sill", [1, 4])
def test_the_factor_is_the_datas_sill_over_the_models_and_leaves_the_estimates(sill):
    places, targets = PLACES[:150], np.vstack([TARGETS, [[1e4, 1e4]]])
    stack = sill**0.5 * simulate(MODEL, places, 1, 100)
    result = points(places, stack).krig.predict(points(targets), MODEL, local_variance=True).compute()
    estimates, variances = krige(MODEL, places, stack[0], targets)
    agree(result.z[0], estimates)
    factors = result.z_variance.mean("time").values / variances
    # The first are among the samples, and the last is far from all.
    np.testing.assert_allclose([factors[:-1].mean(), factors[-1]], sill, rtol=0.05)


def test_the_factor_comes_from_the_thirty_nearest_samples_and_most_from_the_nearest():
    """Under a nugget of 1 about a mean of 0, each value is its own z-score and the variance is the factor."""
    ranks = np.argsort(np.linalg.norm(PLACES[:40] - 50, axis=1))
    stack = np.ones((40, 40))
    stack[np.arange(40), ranks] = 5  # In each slice, the one large score lies one sample further out.
    result = points(PLACES[:40], stack).krig.predict(points([[50, 50]]), xkrig.Nugget(1), mean=0, local_variance=True)
    factors = result.z_variance.values[:, 0]
    assert (np.diff(factors[:31]) < 0).all() and factors[0] > 2
    agree(factors[30:], factors[30])
    assert 1 < factors[30] < 1.1  # The slice as a whole has a little weight too.


@pytest.mark.slow
def test_it_has_no_steps_even_where_sparser_samples_take_over():
    places = survey(1600)[0]
    places = places[np.hypot(*(places - 50).T) > 15]
    samples = points(places, np.random.default_rng(0).normal(size=len(places)) * (1 + places[:, 0] / 20))
    steps = []
    for size in (2000, 20_000):
        line = points(np.stack([np.linspace(20, 80, size), np.full(size, 50)], axis=1))
        local, even = (
            both(samples.krig.predict(line, MODEL, neighbors=8, local_variance=scaled))[1] for scaled in (True, False)
        )
        steps.append(abs(np.diff(np.log(local / even))).max())
    assert steps[1] < 0.15 * steps[0]


def test_errors_along_lines_do_not_stand_for_those_between_them():
    """Each line is smooth, and has a level of its own. By the nearest samples alone, intervals hold next to nothing."""
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(0, 100, 0.5), np.arange(0, 100, 4.0)))
    levels = np.random.default_rng(0).normal(size=(25, 12))[y.astype(int) // 4]
    values = (levels * np.sin(x[:, None] / 30 * np.arange(1, 13) + np.arange(12))).sum(axis=1)
    held, places = y % 8 == 4, np.stack([x, y], axis=1)
    result = points(places[~held], values[~held]).krig.predict(points(places[held]), MODEL, local_variance=True)
    mean, variance = both(result)
    assert np.mean((values[held] - mean) ** 2 < 3.84 * variance) > 0.7


def test_a_left_out_outlier_does_not_widen_its_own_interval():
    spiked = LATENT + 50 * (np.arange(400) == 7)
    plain, changed = (
        points(PLACES, values).krig.cross_validate(MODEL, local_variance=True) for values in (LATENT, spiked)
    )
    agree(changed.variance[7], plain.variance[7])
    assert changed.variance.max() > 20 * plain.variance.max()


@pytest.mark.slow
def test_uneven_data_get_honest_intervals_everywhere():
    places = survey(1500)[0]
    values, held = uneven(places), np.arange(1500) >= 500
    result = points(places[~held], values[~held]).krig.predict(points(places[held]), quantiles=[0.025, 0.975])
    low, high = result.z_quantile.values
    covered = (low <= values[held]) & (values[held] <= high)
    assert chosen(result)[2] and all(0.88 < covered[places[held, 0] // 34 == part].mean() < 0.99 for part in range(3))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_gaussian_data_are_left_alone(seed):
    samples = points(PLACES[:150], 6 + simulate(MODEL, PLACES[:150], seed))
    result = samples.krig.predict(points(TARGETS))
    assert chosen(result) == (None, None, False) and json.loads(result.z.xkrig_model)["format"] == 1
    agree(both(result), krige(xkrig.Model.from_json(result.z.xkrig_model), PLACES[:150], samples.values, TARGETS))


@pytest.mark.slow
def test_skewed_data_get_a_transform_that_is_recorded_and_printed():
    samples, target = points(PLACES[:200], np.exp(1.2 * LATENT[:200])), points(TARGETS)
    result = samples.krig.predict(target)
    model, options = xkrig.Model.from_json(result.z.xkrig_model), json.loads(result.z.xkrig_options)
    assert model.transform is not None and f"transform={model.transform!r}" in repr(model)
    assert model.report.crps[options["transform"]] < 0.95 * model.report.crps["none"]
    for given in (model, None):
        agree(both(samples.krig.predict(target, given, **options)), both(result))
    assert samples.krig.fit("exponential", transform="auto").transform is not None
    assert chosen(samples.krig.predict(target, "exponential")) == (None, None, False)
    assert chosen(samples.krig.predict(target, error_variance=0.01))[0] is None
    assert chosen(samples.krig.predict(target, mean=2))[0] is None


@pytest.mark.slow
def test_ice_stays_between_its_limits():
    samples = points(PLACES[:150], np.clip(50 + 70 * LATENT[:150], 0, 100))
    result = samples.krig.predict(xkrig.grid(samples, shape=(30, 30)), quantiles=[0.01, 0.99])
    assert chosen(result)[1] == [0, 100] and result.z.min() >= 0 and result.z.max() <= 100
    assert (result.z_quantile.min(), result.z_quantile.max()) == (0, 100)


@pytest.mark.slow
def test_a_slice_that_the_choice_did_not_look_at_is_not_lost(override):
    override("subsampled slices", 3)
    stack = points(PLACES[:60], np.maximum(np.exp(1.5 * simulate(MODEL, PLACES[:60], 0, 7)), 0.3))
    stack[1, 0] = -2
    result = stack.chunk(time=1).krig.predict(points(TARGETS))
    assert chosen(result)[1] is None and result.z.notnull().all()
    xr.testing.assert_allclose(result, stack.krig.predict(points(TARGETS)))


@pytest.mark.slow
def test_rain_is_unlikely_among_dry_gauges():
    samples = points(PLACES[:120], np.maximum(LATENT[:120] + PLACES[:120, 0] / 25 - 3, 0) ** 2)
    chance = samples.krig.predict(points([[5, 30], [5, 70]]), thresholds=0).z_exceedance
    assert chance.max() < 0.2
