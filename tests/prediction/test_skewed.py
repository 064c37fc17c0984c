"""Transforms, limits, quantiles and probabilities, against closed forms and Monte Carlo on the textbook solver."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import xkrig
from tests.support import agree, both, krige, nearest, no_computing, points, simulate, survey
from xkrig import BoxCox, KrigError, KrigWarning

MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(0.8, 25)
PLACES, TARGETS = survey(90)[0], survey(25, 1)[0]
LATENT = simulate(MODEL, PLACES, 3)
SKEWED, TARGET = points(PLACES, np.exp(LATENT)), points(TARGETS)
RAIN = points(PLACES, np.maximum(LATENT + 0.3, 0) ** 2 * 4).assign_attrs(units="mm")
DRAWS = special.ndtri((np.arange(400_000) + 0.5) / 400_000)
GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(12, 14))


def days(count=6):
    values = np.maximum(simulate(MODEL, PLACES, 5, count) + 0.2, 0) ** 2 * np.arange(1, count + 1)[:, None]
    values[2], values[1, :7], values[4, 50:55] = 0, np.nan, np.nan
    return points(PLACES, values)


def repeated(call, result):
    return call(xkrig.Model.from_json(result.z.xkrig_model), **json.loads(result.z.xkrig_options))


@pytest.mark.parametrize("neighbors", ["all", 12])
@pytest.mark.parametrize("drift", [None, "linear"])
def test_a_log_gives_the_lognormal_distribution(neighbors, drift):
    choose = None if neighbors == "all" else nearest(PLACES, neighbors)
    mean, variance = krige(MODEL, PLACES, LATENT, TARGETS, choose=choose, drift=drift and (PLACES, TARGETS))
    expected = stats.lognorm(np.sqrt(variance), scale=np.exp(mean))
    options = {"drift": drift, "neighbors": neighbors, "quantiles": [0.05, 0.5], "thresholds": [-1, 0, 2]}
    result = SKEWED.krig.predict(TARGET, MODEL, transform="log", **options)
    agree(both(result), [expected.mean(), expected.var()])
    agree(result.z_quantile, expected.ppf([[0.05], [0.5]]))
    agree(result.z_exceedance, expected.sf([[-1], [0], [2]]))
    assert result.z_quantile.dims == ("quantile", "point") and result.z_exceedance.dims == ("threshold", "point")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("power", "shift", "limits"),
    [(1 / 3, 0, None), (0.5, 0, (0, 60)), (0, 1, (0, None)), (1, 0, (0, 60)), (2, 3, (0, None)), (-0.5, 1, (0, 80))],
)
def test_powers_and_limits_agree_with_monte_carlo(power, shift, limits):
    latent = special.boxcox(RAIN.values + shift, power)
    model = xkrig.Nugget(0.1 * latent.var()) + xkrig.Exponential(latent.var(), 25)
    mean, variance = krige(model, PLACES, latent, TARGETS[:8])
    drawn = mean[:, None] + np.sqrt(variance)[:, None] * DRAWS
    with np.errstate(divide="ignore"):
        values = np.maximum(1 + power * drawn, 0) ** (1 / power) if power else np.exp(drawn)
    values = np.clip(values - shift, *(limits or (0, None)))
    options = {"transform": BoxCox(power, shift), "limits": limits, "quantiles": [0.1, 0.9], "thresholds": [0, 3, 90]}
    result = RAIN.krig.predict(points(TARGETS[:8]), model, **options).compute()
    agree(both(result), [values.mean(axis=1), values.var(axis=1)], 3e-3)
    agree(result.z_quantile, np.quantile(values, [0.1, 0.9], axis=1), 1e-3)
    agree(result.z_exceedance, [(values > level).mean(axis=1) for level in (0, 3, 90)], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("samples", [SKEWED, RAIN, RAIN.round(), -SKEWED], ids=["distinct", "dry", "ties", "left"])
def test_normal_scores_agree_with_monte_carlo_and_are_exact_at_the_samples(samples):
    result = samples.krig.predict(TARGET, MODEL, transform="normal_score", quantiles=[0.3], thresholds=[0, 2])
    table = xkrig.Model.from_json(result.z.xkrig_model).transform
    scores = table.forward(samples.values)
    agree(special.ndtr(scores), (stats.rankdata(samples) - 0.5) / samples.size, 0.025)
    mean, variance = krige(MODEL, PLACES, scores, TARGETS)
    values = np.interp(mean[:, None] + np.sqrt(variance)[:, None] * DRAWS[2::5], table.scores, table.values)
    agree(both(result), [values.mean(axis=1), values.var(axis=1)], 5e-3)
    agree(result.z_exceedance, [(values > level).mean(axis=1) for level in (0, 2)], 1e-4)
    agree(both(samples.krig.predict(samples, MODEL, transform="normal_score")), [samples, 0 * samples], 1e-8)
    # The tails reach past the samples, but positive values stay positive.
    assert table.ends[1] > samples.max() and (
        table.ends[0] == 0 if samples.min() >= 0 else table.ends[0] < samples.min()
    )


def test_quantiles_and_probabilities_need_no_transform():
    samples, options = points(PLACES, LATENT), {"mean": 0.2, "error_variance": 0.05}
    mean, variance = krige(MODEL, PLACES, LATENT, TARGETS, mean=0.2, noise=0.05)
    result = samples.krig.predict(TARGET, MODEL, quantiles=0.975, thresholds=np.array([0.5]), variance=False, **options)
    agree(result.z_quantile[0], stats.norm.ppf(0.975, mean, np.sqrt(variance)))
    agree(result.z_exceedance[0], stats.norm.sf(0.5, mean, np.sqrt(variance)))
    assert set(result) == {"z", "z_quantile", "z_exceedance"}
    np.testing.assert_array_equal(result.z, samples.krig.predict(TARGET, MODEL, **options).z)


def test_limits_clip_around_a_known_mean():
    samples = points(PLACES, np.clip(LATENT, -1, 1))
    mean, variance = krige(MODEL, PLACES, samples.values, TARGETS, mean=0.4)
    values = np.clip(mean[:, None] + np.sqrt(variance)[:, None] * DRAWS[2::5], -1, 1)
    agree(both(samples.krig.predict(TARGET, MODEL, mean=0.4, limits=(-1, 1))), [values.mean(1), values.var(1)], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, BoxCox(0.4), "normal_score"])
@pytest.mark.parametrize("neighbors", ["all", 10])
def test_a_dry_day_and_a_dry_gauge_are_certain(transform, neighbors):
    stack, options = days(), {"limits": (0, None), "neighbors": neighbors, "quantiles": [0.99], "thresholds": [0]}
    result = stack.krig.predict(GRID, MODEL, transform=transform, **options).compute()
    assert not result.isel(time=2).to_array().any() and (result.z.drop_isel(time=2) > 0).all()
    alone = repeated(lambda *model, **more: stack[3].krig.predict(GRID, *model, **more), result)
    agree(alone.to_array(), result.isel(time=3).to_array())
    at_gauges = stack[3].krig.predict(stack[3], MODEL, transform=transform, **options)
    np.testing.assert_array_equal(at_gauges.z_exceedance[0], stack[3] > 0)


@pytest.mark.parametrize("options", [{}, {"drift": "quadratic"}])
def test_a_log_does_not_overflow_far_from_the_samples(options):
    target = points([[50, 50], [3e3, 0], [-1e7, 1e7]])
    result = SKEWED.krig.predict(target, xkrig.Linear(0.02), transform="log", diagnostics=True, **options)
    with pytest.warns(KrigWarning, match="would explode"):
        result = result.compute()
    assert np.isfinite(both(result).astype(np.float32)).all() and result.z_flag.values.tolist() == [0, 8, 8]
    assert options or result.z.max() < 10 * SKEWED.max()


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", ["all", 10])
def test_a_stack_is_lazy_and_the_same_in_any_chunks(neighbors):
    stack, mask = days(), GRID.x + GRID.y < 150
    options = {"transform": BoxCox(0.5), "local_variance": True, "quantiles": [0.2, 0.8], "thresholds": [1]}
    options |= {"neighbors": neighbors, "mask": mask, "limits": (0, None)}
    with no_computing():
        lazy = stack.chunk(time=1).krig.predict(GRID, MODEL, chunks=5, **options)
    whole = stack.krig.predict(GRID, MODEL, chunks=None, **options)
    xr.testing.assert_allclose(lazy.compute(), whole, rtol=1e-9, atol=1e-12)
    assert all((field.notnull() == mask).all() for field in whole.values())
    again = json.loads(whole.z.xkrig_options) | {"mask": mask}
    xr.testing.assert_allclose(stack.krig.predict(GRID, xkrig.Model.from_json(whole.z.xkrig_model), **again), whole)


@pytest.mark.slow
def test_fill_keeps_observed_cells_in_every_field():
    stack, options = days(), {"transform": BoxCox(0.5), "quantiles": [0.1, 0.9], "thresholds": [0, 1]}
    filled, gaps = stack.krig.fill(MODEL, **options).compute(), stack.isnull()
    predicted = stack.krig.predict(stack.isel(time=0), MODEL, **options)
    xr.testing.assert_allclose(filled.where(gaps), predicted.where(gaps))
    assert ((filled.z_quantile == stack) | gaps).all()
    assert ((filled.z_exceedance == (stack > filled.threshold)) | gaps).all()


@pytest.mark.slow
def test_refitted_slices_keep_the_transform():
    stack = xr.concat([SKEWED, SKEWED**2], "time")
    result = stack.krig.predict(TARGET, MODEL, transform="normal_score", refit=True).compute()
    model = xkrig.Model.from_json(result.z_model[1].item())
    assert model.transform is not None and model.sill != MODEL.sill
    agree(both(stack[1].krig.predict(TARGET, model)), both(result.isel(time=1)))


@pytest.mark.slow
def test_a_dataset_takes_options_by_name():
    ds = xr.Dataset({"a": SKEWED, "b": RAIN})
    options = {"transform": {"a": "log"}, "limits": {"b": (0, None)}}
    result = ds.krig.predict(TARGET, MODEL, **options)
    agree(both(result, "a"), both(SKEWED.krig.predict(TARGET, MODEL, transform="log")))
    agree(both(result, "b"), both(RAIN.krig.predict(TARGET, MODEL, limits=(0, None))))
    scores = ds.krig.cross_validate(MODEL, thresholds=[1], **options)
    xr.testing.assert_allclose(ds.krig.cross_validate(MODEL, **json.loads(scores.xkrig_options)), scores)


def test_a_value_outside_fails_only_its_dask_slice():
    stack = xr.concat([SKEWED, SKEWED.where(SKEWED > 0.3, 0)], "time").chunk()
    with pytest.warns(KrigWarning, match=rf"{int((SKEWED <= 0.3).sum())} value\(s\) .* transform='log'"):
        result = stack.krig.predict(TARGET, MODEL, transform="log", diagnostics=True).compute()
    agree(both(result.isel(time=0)), both(SKEWED.krig.predict(TARGET, MODEL, transform="log")))
    assert result.z[1].isnull().all() and (result.z_flag[1] == 6).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, rf"{int((RAIN == 0).sum())} value\(s\) at or below 0.*BoxCox\(0.5\)"),
        ({"transform": BoxCox(0.5, -1)}, rf"{int((RAIN < 1).sum())} value\(s\) below 1.*shift"),
        ({"limits": (0, 5)}, rf"{int((RAIN > 5).sum())} value\(s\) outside the limits.*Widen"),
        ({"limits": (3, 1)}, "low below high"),
        ({"limits": 0}, r"\(low, high\)"),
        ({"transform": "logg"}, "Did you mean 'log'"),
        ({"transform": np.log}, "must be one of"),
        ({"transform": BoxCox(-1, 1)}, "infinite mean"),
        ({"transform": BoxCox(0.5), "mean": 0}, "mean= is a mean of the data"),
        ({"transform": BoxCox(0.5), "biased": True}, "biased="),
        ({"transform": BoxCox(0.5), "error_variance": 1}, "error_variance="),
        ({"transform": BoxCox(0.5), "block": True}, "does not transform back"),
        ({"quantiles": [5, 95]}, "above 0 and below 1"),
        ({"thresholds": [1, 1]}, "different numbers"),
        ({"local_variance": "yes"}, "True, False"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(options, message):
    with pytest.raises(KrigError, match=message):
        RAIN.krig.predict(GRID, MODEL, **options)


def test_linear_methods_refuse_a_transformed_model():
    model = xkrig.Model.from_json(SKEWED.krig.predict(TARGET, MODEL, transform="log").z.xkrig_model)
    ds = xr.Dataset({"a": SKEWED, "b": RAIN})
    for call in (
        lambda: SKEWED.krig.collocate(TARGET, model),
        lambda: ds.krig.kmaf(TARGET, lag=15, model=model),
        lambda: ds.krig.fit(transform="log"),
        lambda: ds.krig.variogram(transform="log"),
    ):
        with pytest.raises(KrigError, match="linear"):
            call()
    with pytest.raises(KrigError, match="takes no limits="):
        ds.krig.cross_validate(method="cokriging", limits=(0, None))
    with pytest.raises(KrigError, match="does not hold under"):
        SKEWED.krig.predict(TARGET, model, transform="normal_score")
    with pytest.warns(KrigWarning, match="transformed them yourself"):
        agree(both(np.log(SKEWED).krig.predict(TARGET, model, transform=None)), krige(MODEL, PLACES, LATENT, TARGETS))
    with pytest.warns(KrigWarning, match="Fit it with the same transform"):
        SKEWED.krig.predict(TARGET, xkrig.Exponential(5000, 25), transform="log")


@pytest.mark.parametrize("folds", [None, np.arange(90) % 3])
def test_validation_scores_the_distribution_that_predict_gives(folds):
    options, levels = {"transform": BoxCox(0.5), "thresholds": [1]}, (np.arange(4000) + 0.5) / 4000
    scores = RAIN.krig.cross_validate(MODEL, folds=folds, **options)
    latent, labels = special.boxcox(RAIN.values, 0.5), np.arange(90) if folds is None else folds
    mean, variance = np.hstack(
        [
            krige(MODEL, PLACES[labels != label], latent[labels != label], PLACES[[site]])
            for site, label in enumerate(labels)
        ]
    )
    drawn = np.maximum(1 + (mean + np.sqrt(variance) * special.ndtri(levels)[:, None]) / 2, 0) ** 2
    truth, below = RAIN.values, stats.norm.cdf(latent, mean, np.sqrt(variance))
    agree(scores.estimate, drawn.mean(axis=0), 1e-3)
    agree(scores.crps, np.mean(2 * ((truth < drawn) - levels[:, None]) * (drawn - truth)), 1e-4)
    agree(scores.coverage, np.mean((drawn[100] <= truth) & (truth <= drawn[-100])))
    agree(scores.brier, [np.mean(((drawn > 1).mean(axis=0) - (truth > 1)) ** 2)], 1e-4)
    agree(scores.pit[truth > 0], below[truth > 0])
    assert stats.kstest((scores.pit / below)[truth == 0], "uniform").pvalue > 0.01


@pytest.mark.slow
def test_a_stack_has_scores_for_each_slice_in_any_chunks():
    stack, options = days(), {"transform": BoxCox(0.5), "local_variance": True}
    scores = stack.krig.cross_validate(MODEL, **options)
    alone = stack[4].krig.cross_validate(MODEL, **options)
    for name in ("rmse", "crps", "coverage"):
        agree(scores[f"slice_{name}"][4], alone[name])
    assert scores.slice_crps[2] == 0 and scores.slice_coverage[2] == 1 and "slice_rmse" not in alone
    xr.testing.assert_allclose(stack.chunk(time=2).krig.cross_validate(MODEL, **options).compute(), scores)


@pytest.mark.slow
@pytest.mark.parametrize("folds", [None, 2])
def test_refit_can_be_validated(folds):
    stack = xr.concat([points(PLACES, LATENT), points(PLACES, 10 * LATENT)], "time")
    scores = stack.krig.cross_validate(MODEL, refit=True, folds=folds)
    agree(scores.slice_crps[1], 10 * scores.slice_crps[0], 1e-2)
    assert 0.7 < scores.msse < 1.5


def test_a_single_precision_value_does_not_exceed_itself():
    samples = RAIN.round(1).astype("f4")
    filled = samples.krig.fill(MODEL, thresholds=[0.1, 0.3])
    assert (samples == 0.1).any() and (filled.z_exceedance == [samples > 0.1, samples > 0.3]).all()


def test_a_power_that_would_lose_the_digits_is_refused():
    with pytest.raises(KrigError, match="round-off"):
        (SKEWED * 1e-10).krig.predict(TARGET, MODEL, transform=BoxCox(2))


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_a_model_that_was_fitted_with_no_transform_is_doubted_under_one(lazy):
    model = np.log(SKEWED).krig.fit("exponential", fixed={"range": 25})
    with pytest.warns(KrigWarning, match="fitted with no transform"):
        found = (SKEWED.chunk() if lazy else SKEWED).krig.predict(TARGET, model, transform="log")
    agree(
        found.z,
        SKEWED.krig.predict(TARGET, SKEWED.krig.fit("exponential", fixed={"range": 25}, transform="log")).z,
        1e-6,
    )


@pytest.mark.parametrize(("factor", "words"), [(1e-3, "already"), (1e3, "only")])
def test_a_fitted_model_is_doubted_on_another_variable_of_another_scale(factor, words):
    samples = points(PLACES, LATENT)
    model = samples.krig.fit("exponential", fixed={"range": 25})
    with pytest.warns(KrigWarning, match=f"{words} .* to this variable"):
        (samples * factor).rename("other").krig.predict(TARGET, model)
    (samples * factor).krig.predict(TARGET, model)  # A calm day, or a wild one.
    (samples * factor).rename("other").krig.predict(TARGET, MODEL)  # Its sill may be arbitrary on purpose.


@pytest.mark.parametrize("binned", [False, True])
def test_a_fitted_model_is_doubted_on_values_in_another_unit(binned):
    samples = points(PLACES, LATENT).assign_attrs(units="inch")
    model = (samples.krig.variogram() if binned else samples).krig.fit("exponential", fixed={"range": 25})
    with pytest.warns(KrigWarning, match="fitted to values in 'inch'"):
        (samples * 25.4).assign_attrs(units="mm").chunk().krig.predict(TARGET, xkrig.Model.from_json(model.to_json()))
    samples.assign_attrs(units="in").krig.predict(TARGET, model)
