import contextlib

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import xkrig
from tests.support import agree, both, krige, points, survey
from xkrig import Exponential, KrigError, KrigWarning, Neighborhood, Nugget

MODEL = Nugget(0.1) + Exponential(0.9, 25)
OPTIONS = [
    {},
    {"mean": 3.0},
    {"drift": "linear"},
    {"error_variance": 0.2},
    {"filter_nugget": True},
    {"biased": True, "mean": 2.0},
]


@pytest.mark.parametrize(
    "neighbors",
    ["all", 9, Neighborhood(12, sectors=4), Neighborhood(9, smooth=True)],
    ids=["all", "nearest", "sectors", "smooth"],
)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_leave_one_out_equals_predicting_without_each_sample(options, neighbors):
    samples = points(*survey(30))
    found = samples.krig.cross_validate(MODEL, neighbors=neighbors, **options)[
        ["estimate", "variance", "zscore"]
    ].compute()
    # A smooth neighbourhood scales its noise by the spacing of all samples, the one left out included.
    tolerance = 0.02 if getattr(neighbors, "smooth", False) else 1e-9
    for left in (0, 11, 29):
        expected = both(
            samples.drop_isel(point=left).krig.predict(samples[[left]], MODEL, neighbors=neighbors, **options)
        )[:, 0]
        agree([found.estimate[left], found.variance[left]], expected, tolerance)
    noise = options.get("error_variance", 0.1 * options.get("filter_nugget", 0))
    agree(found.zscore, (samples - found.estimate) / np.sqrt(found.variance + noise))


@pytest.mark.slow
@pytest.mark.parametrize("folds", [4, "blocks", "line", np.arange(64) % 3], ids=["number", "blocks", "name", "array"])
def test_folds_equal_predicting_without_each_fold(folds):
    places, values = survey(64)
    stack = np.array([values, np.where(values > 3.8, np.nan, values**2)])
    samples = points(places, stack, line=np.array(list("abcd")).repeat(16))
    found = samples.krig.cross_validate(MODEL, folds=folds)
    assert len(set(np.bincount(found.fold))) <= 2
    for fold in np.unique(found.fold)[:3]:
        held = found.fold.values == fold
        expected = samples[:, ~held].krig.predict(samples[:, held], MODEL)
        agree(found.estimate[:, held], expected.z.where(samples[:, held].notnull()), gaps=True)
    if isinstance(folds, str) and folds == "blocks":
        assert found.x.groupby(found.fold).std().mean() < 10


@pytest.mark.slow
def test_scores_follow_their_definitions():
    found = points(*survey(20)).krig.cross_validate(MODEL)
    seen, told, deviation = found.observed.values, found.estimate.values, np.sqrt(found.variance.values)
    crps = [
        integrate.quad(lambda t, m=m, s=s: stats.norm.cdf(t, m, s) ** 2, -20, y)[0]
        + integrate.quad(lambda t, m=m, s=s: stats.norm.sf(t, m, s) ** 2, y, 20)[0]
        for y, m, s in zip(seen, told, deviation, strict=True)
    ]
    expected = {
        "rmse": np.sqrt(np.mean((seen - told) ** 2)),
        "mae": np.mean(np.abs(seen - told)),
        "bias": np.mean(seen - told),
        "relative_error": np.mean(told / seen - 1),
        "correlation": np.corrcoef(seen, told)[0, 1],
        "msse": np.mean(((seen - told) / deviation) ** 2),
        "coverage": np.mean(np.abs(seen - told) < 1.96 * deviation),
        "crps": np.mean(crps),
    }
    agree([found[name] for name in expected], list(expected.values()), 1e-7)


KEEPS_TWIN = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="Leave-one-out keeps the twin of a repeat that has an error variance."
)


@pytest.mark.parametrize(("folds", "noise"), [(None, 0), (3, 0), pytest.param(None, 0.1, marks=KEEPS_TWIN), (3, 0.1)])
def test_a_repeat_never_predicts_its_twin(folds, noise):
    places, values = survey(30)
    readings = values + np.random.default_rng(1).normal(0, 0.3, (2, 30))
    samples = points(np.tile(places, (2, 1)), readings.ravel())
    with contextlib.nullcontext() if noise else pytest.warns(KrigWarning, match="repeat"):
        found = samples.krig.cross_validate(MODEL, folds=folds, error_variance=noise or None)[
            ["estimate", "variance"]
        ].compute()
    labels = np.arange(30) if folds is None else found.fold.values[:30]
    if folds:
        agree(labels, points(places, values).krig.cross_validate(MODEL, folds=folds).fold)
    for site in (0, 11, 29):
        # Two readings count as their mean, with half their error variance.
        rest = labels != labels[site]
        expected = krige(MODEL, places[rest], readings.mean(0)[rest], places[[site]], noise=noise / 2)
        agree([found.estimate[site::30], found.variance[site::30]], expected.repeat(2, axis=1))


@pytest.mark.slow
def test_rasters_and_datasets_keep_their_shape():
    grid = xkrig.grid(bounds=(0, 0, 60, 50), spacing=10, crs=32632)
    ds = xr.Dataset({"a": np.sin(grid.y / 9) + grid.x / 30, "b": grid.y * grid.x / 900})
    found = ds.krig.cross_validate(MODEL)
    assert (
        found.residual.dims == ("quantity", "y", "x")
        and found.rmse.dims == ("quantity",)
        and found.krig.crs == grid.krig.crs
    )
    agree(found.sel(quantity="b").estimate, ds.b.krig.cross_validate(MODEL).estimate)
    for options, cause in (
        ({"folds": 1}, "at least 2"),
        ({"folds": 99}, "too few for 99 folds"),
        ({"folds": "rows"}, "must be one of"),
        ({"folds": np.zeros((5, 6))}, "in one fold"),
        ({"method": "kmaf"}, "needs lag="),
        ({"lag": 3}, "does not take"),
    ):
        with pytest.raises(KrigError, match=cause):
            ds.krig.cross_validate(MODEL, **options)


def test_plain_labels_follow_the_datas_own_order():
    grid = xkrig.grid(bounds=(0, 0, 60, 50), spacing=10)
    raster, labels = grid.x / 30 + np.sin(grid.y), grid.x + 0 * grid.y > 20
    assert raster.dims == ("x", "y")
    agree(*(raster.krig.cross_validate(MODEL, folds=folds).estimate for folds in (labels, labels.values)))
