"""Inputs that break other kriging packages."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, both, cells, krige, points, survey
from xkrig import Exponential, KrigError, KrigWarning, Neighborhood, Nugget

MODEL = Nugget(0.1) + Exponential(0.9, 25)
GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(10, 10))


def meanings(result):
    return np.array(result.z_flag.flag_meanings.split())[result.z_flag.values.ravel()]


def peak_bytes(work, warm_up=None):
    (warm_up or work)()  # Compiling is not counted.
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_many_samples_need_no_square_array():
    samples = points(*survey(200_000))
    assert peak_bytes(lambda: samples.krig.predict(GRID, MODEL, neighbors=16, chunks=None)) < 100e6
    with pytest.raises(KrigError, match=r"200,000 samples needs about .* GB.*neighbors="):
        samples.krig.predict(GRID, MODEL, neighbors="all")


@pytest.mark.slow
def test_memory_follows_the_chunk():
    result = points(*survey(4)).krig.predict(xkrig.grid(GRID, shape=(1500, 1500)), MODEL, variance=False, chunks=125)
    assert peak_bytes(result.z.mean().compute, result.z[0, 0].compute) < 8e6  # The grid alone is 18 MB.


def test_a_curvilinear_target_keeps_its_shape():
    places, values = survey()
    rows, columns = np.indices((100, 140))
    target = xr.Dataset(coords={"x": (("j", "i"), 0.6 * columns + 0.2 * rows), "y": (("j", "i"), rows - 0.1 * columns)})
    found = points(places, values).krig.predict(target, MODEL, chunks=33)
    assert found.z.sizes == {"j": 100, "i": 140}
    agree(
        both(found)[:, ::97],
        krige(MODEL, places, values, np.column_stack([target.x.values.ravel(), target.y.values.ravel()])[::97]),
    )


@pytest.mark.parametrize("neighbors", ["all", 2])
def test_repeats_are_averaged_with_one_warning(neighbors):
    places, model = np.array([[0, 0], [0, 0], [1, 0], [0, 1.0]]), Exponential(1, 2)
    samples, target = points(places, [1, 3, 2, 4.0]), points([[0, 0], [0.3, 0.4]])
    with pytest.warns(KrigWarning, match="repeat a location") as caught:
        found = both(samples.krig.predict(target, model, neighbors=neighbors))
    assert len(caught) == 1
    agree(found, both(points(places[1:], [2, 2, 4.0]).krig.predict(target, model, neighbors=neighbors)))
    agree(found[:, 0], [2, 0])
    with pytest.raises(KrigError, match="repeat a location"):
        samples.krig.predict(target, model, duplicates="raise")
    noisy = samples.krig.predict(target, Nugget(0.1) + model, error_variance=0.5)
    agree(both(noisy), krige(Nugget(0.1) + model, places, samples.values, np.array([[0, 0], [0.3, 0.4]]), noise=0.5))


def test_repeats_are_averaged_slice_by_slice():
    places, values = survey(12)
    places[5] = places[9] = places[2]
    stack = np.tile(values, (3, 1))
    stack[1, 2] = stack[2, [2, 5, 9]] = np.nan
    with pytest.warns(KrigWarning, match="repeat"):
        found = points(places, stack).krig.predict(points(places[[2]]), MODEL).compute()
    agree(found.z[:2, 0], [values[[2, 5, 9]].mean(), values[[5, 9]].mean()])
    assert found.z_variance[2, 0] > 0.1


@pytest.mark.parametrize("neighbors", ["all", 20])
def test_an_ill_conditioned_system_is_regularised_and_says_so(neighbors):
    x, targets = np.arange(30.0), np.linspace(0, 29, 200)
    samples = points(np.column_stack([x, 0 * x]), np.sin(x / 12))
    line, options = (points(np.column_stack([targets, 0 * targets])), {"neighbors": neighbors, "diagnostics": True})
    with pytest.warns(KrigWarning, match="regularised"):
        found = samples.krig.predict(line, xkrig.Gaussian(1, 50), **options).compute()
    np.testing.assert_allclose(found.z, np.sin(targets / 12), atol=1e-3)
    assert set(meanings(found)) == {"regularised"} and (found.z_variance >= 0).all()
    lazy = samples.chunk().krig.predict(line, xkrig.Gaussian(1, 50), chunks=17, **options)
    with pytest.warns(KrigWarning, match="regularised"):
        agree(both(lazy), both(found))


@pytest.mark.parametrize("neighbors", ["all", 12])
@pytest.mark.parametrize("model", [MODEL, Exponential(1, 25), xkrig.Linear(1)], ids=["nugget", "plain", "unbounded"])
def test_exact_at_the_samples_and_never_negative_beside_them(model, neighbors):
    places, values = survey()
    samples = points(places, values)
    agree(both(samples.krig.predict(samples, model, neighbors=neighbors)), [values, 0 * values], 1e-11)
    assert (both(samples.krig.predict(points(places + 1e-12), model, neighbors=neighbors))[1] >= 0).all()


def test_a_drift_that_the_neighbours_cannot_fix_is_nan_there_only():
    cluster, values = survey(25, side=10)
    places = np.vstack([cluster[5:] + 90, np.column_stack([np.arange(5.0), 2 * np.arange(5.0)])])
    samples, target = points(places, values), points([[2, 1], [95, 95]])
    found = samples.krig.predict(target, MODEL, drift="linear", neighbors=5, diagnostics=True).compute()
    assert list(meanings(found)) == ["singular_drift", "ok"]
    assert np.isnan(both(found)[:, 0]).all() and np.isfinite(both(found)[:, 1]).all()
    for given, neighbors in ((samples, 2), (samples[20:], "all")):
        assert set(
            meanings(given.krig.predict(target, MODEL, drift="linear", neighbors=neighbors, diagnostics=True))
        ) == {"singular_drift"}


@pytest.mark.parametrize("neighbors", ["all", 8])
def test_a_constant_covariate_is_harmless_only_where_the_target_shares_it(neighbors):
    places, values = survey()
    samples, target = (
        points(places, values, land=np.ones(60)),
        points([[50, 50], [51, 50], [52, 50]], land=[1, 0, np.nan]),
    )
    found = samples.krig.predict(target, MODEL, drift="land", neighbors=neighbors, diagnostics=True)
    assert list(meanings(found)) == ["ok", "singular_drift", "missing_target"]
    agree(both(found)[:, 0], both(samples.krig.predict(target, MODEL, neighbors=neighbors))[:, 0])


@pytest.mark.parametrize("neighbors", ["all", 8])
def test_a_north_up_raster_as_drift(neighbors):
    places, fine = survey(15)[0], xkrig.grid(GRID, spacing=2).isel(y=slice(None, None, -1))
    elevation = 300 + 4 * fine.y + 0.1 * fine.x * fine.y
    samples = points(places, 20 - 0.0065 * (300 + 4 * places[:, 1] + 0.1 * places.prod(1)))
    for target in (fine, GRID):
        found = samples.krig.predict(target, MODEL, drift=elevation, neighbors=neighbors)
        agree(found.z, 20 - 0.0065 * (300 + 4 * target.y + 0.1 * target.x * target.y))


def test_a_target_beyond_the_radius_is_nan():
    found = points([[0, 0]], [5.0]).krig.predict(
        points([[7, 0], [0.5, 0]]), MODEL, neighbors=Neighborhood(radius=1), diagnostics=True
    )
    agree(found.z, [np.nan, 5], gaps=True)
    agree(found.z_nearest, [7, 0.5])
    assert list(meanings(found)) == ["too_few_samples", "ok"]


def test_uneven_descending_axes_are_kept():
    target = xr.Dataset(coords={"x": [0, 1, 3, 4, 8, 9, 15.0], "y": [9, 7, 4, 3, 0.0]})
    found = points([[8.1, 3.9]], [1.0]).krig.predict(target, MODEL).compute()
    assert found.z.dims == ("y", "x") and (found.x == target.x).all() and (found.y.values == target.y.values).all()
    assert np.unravel_index(found.z_variance.values.argmin(), (5, 7)) == (2, 4)


def test_faulty_values_are_refused_or_if_lazy_flagged():
    places, values = survey()
    stack = points(places, np.array([values, np.where(values > 4, np.inf, values)]))
    for faulty, cause in (
        (stack, "infinite"),
        (stack * np.nan, "all are missing"),
        (stack[:, :0], "no samples"),
        (stack.astype(str), "not real numbers"),
    ):
        with pytest.raises(KrigError, match=cause):
            faulty.krig.predict(GRID, MODEL)
    lazy = stack.chunk().krig.predict(GRID, MODEL, diagnostics=True)
    with pytest.warns(KrigWarning, match="infinite"):
        found = lazy.compute()
    agree(both(found.isel(time=0)), krige(MODEL, places, values, cells(GRID)))
    assert set(meanings(found.isel(time=1))) == {"invalid_samples"} and found.z[1].isnull().all()


def test_requests_that_cannot_fit_are_refused_at_once():
    samples = points(*survey())
    for request, cause in [
        (lambda: xkrig.grid(samples, spacing=1e-5), "cells, or .* GB"),
        (lambda: samples.krig.variogram(bins=10**9), "limit"),
        (
            lambda: samples.krig.predict(xkrig.grid(samples, shape=(300_000, 300_000)), MODEL, chunks=None),
            "GB of memory",
        ),
        (lambda: samples.krig.predict(xkrig.grid(samples, shape=(100_000, 100_000)), MODEL, chunks=10), "too many"),
        (lambda: points(*survey(9000)).krig.predict(GRID, MODEL, neighbors=5000), "at most"),
    ]:
        with pytest.raises(KrigError, match=cause):
            request()


@pytest.mark.parametrize("option", ["drift", "mean"])
def test_blocks_average_their_rasters_too(option):
    fine = xkrig.grid(GRID, spacing=1)
    raster, samples = np.sin(fine.y / 2) + np.cos(fine.x / 3), points(*survey())
    points_of_blocks = samples.krig.predict(xkrig.grid(GRID, shape=(20, 30)), MODEL, **{option: raster})
    agree(
        samples.krig.predict(GRID, MODEL, block=(2, 3), **{option: raster}).z,
        points_of_blocks.z.coarsen(y=2, x=3).mean(),
    )


def test_inputs_that_only_look_aligned_are_named():
    places, values = survey(side=5)
    samples = points(places, values, height=values)
    for call, cause in [
        (lambda: samples.sortby("x").krig.predict(GRID, MODEL, error_variance=samples**2), "another order"),
        (lambda: samples.sortby("x").krig.cross_validate(MODEL, folds=samples > 3), "another order"),
        (lambda: samples.rename("x").krig.predict(GRID, MODEL), "both a result and"),
        (lambda: xr.Dataset({"z": samples, "z_variance": samples}).krig.predict(GRID, MODEL), "both be named"),
    ]:
        with pytest.raises(KrigError, match=cause):
            call()
    with pytest.warns(KrigWarning, match="vary along 'time'"):
        xr.concat([samples, samples.assign_coords(x=samples.x + 1)], "time", coords="all").krig.predict(GRID, MODEL)


@pytest.mark.slow
@pytest.mark.parametrize(("drift", "terms"), [("linear", 3), ("quadratic", 6)])
def test_fewer_neighbours_than_drift_terms_never_give_a_number(drift, terms):
    random = np.random.default_rng(0)
    samples = points(random.uniform([178, -18], [180, -16], (400, 2)), random.normal(size=400), axes=("lon", "lat"))
    target, model = xkrig.grid(samples, shape=(300, 300)), xkrig.Nugget(0.001) + xkrig.Power(1, 5e4, exponent=1.5)
    too_few, enough = (samples.krig.predict(target, model, drift=drift, neighbors=n).z for n in (terms - 1, terms))
    assert too_few.isnull().all() and enough.notnull().all()
