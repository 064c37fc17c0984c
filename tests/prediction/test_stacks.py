"""Carried dimensions, laziness and schedulers."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xkrig
from tests.support import agree, both, cells, krige, nearest, no_computing, points, simulate, survey
from xkrig import Exponential, KrigWarning, Nugget

MODEL = Nugget(0.1) + Exponential(0.9, 25)
GRID = xkrig.grid(bounds=(20, 20, 60, 50), shape=(9, 11))


def gappy_stack():
    random, (places, _) = np.random.default_rng(0), survey(50)
    stack = random.normal(size=(10, 50))
    stack[random.random(stack.shape) < np.array([0, 0, 0.05, 0.1, 0.2, 0.7, 0, 0, 0.1, 0])[:, None]] = np.nan
    stack[6], stack[7], stack[9] = 0, np.nan, stack[2] * 2
    return places, stack


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", ["all", 12])
@pytest.mark.parametrize("options", [{}, {"mean": 0.0}, {"drift": "linear"}], ids=str)
def test_each_slice_has_its_own_gaps(options, neighbors):
    places, stack = gappy_stack()
    found = points(places, stack).krig.predict(GRID, MODEL, neighbors=neighbors, diagnostics=True, **options).compute()
    assert found.z.dims == ("time", "y", "x") and (found.z[6] == 0).all() and found.z_variance[7].isnull().all()
    for step in set(range(10)) - {7}:
        known = ~np.isnan(stack[step])
        drift = (places[known], cells(GRID)) if "drift" in options else None
        choose = None if neighbors == "all" else nearest(places[known], 12)
        expected = krige(
            MODEL, places[known], stack[step, known], cells(GRID), mean=options.get("mean"), drift=drift, choose=choose
        )
        agree(both(found.isel(time=step)), expected)
        assert (found.z_samples[step] == (known.sum() if neighbors == "all" else min(12, known.sum()))).all()
        agree(
            found.z_nearest[step].values.ravel(), np.linalg.norm(cells(GRID)[:, None] - places[known], axis=-1).min(1)
        )


@pytest.mark.threads
def test_slices_share_their_factorisation(spy):
    made = spy("dense factorisation")
    points(*gappy_stack()).krig.predict(GRID, MODEL, chunks=4).compute()
    assert len(made) == 2  # One for the slices with few gaps, and one for the slice that is mostly gaps.


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", ["all", 12])
def test_noise_covariates_and_masks_may_vary_by_slice(neighbors):
    random, (places, stack) = np.random.default_rng(1), gappy_stack()
    samples = points(places, stack[:5]).assign_coords(
        noise=(("time", "point"), random.uniform(0, 1, (5, 50))), other=(("point", "time"), random.normal(size=(50, 5)))
    )
    target = GRID.assign(other=(("time", "y", "x"), random.normal(size=(5, 9, 11))))
    options = {"drift": "other", "error_variance": "noise", "neighbors": neighbors}
    found = samples.krig.predict(target, MODEL, mask=target.other > -1, chunks={"time": 2, "x": 4}, **options)
    for step in range(5):
        alone = samples.isel(time=step).krig.predict(target.isel(time=step), MODEL, **options)
        agree(both(found.isel(time=step)), both(alone.where(target.other[step] > -1)), gaps=True)


@pytest.mark.slow
def test_several_carried_dimensions_and_any_calendar(tmp_path):
    places, stack = gappy_stack()
    times = xr.date_range("2001-02-28", periods=5, calendar="360_day", use_cftime=True)
    samples = xr.DataArray(
        stack.reshape(2, 5, 50), points(places).coords, ("member", "time", "point"), "z"
    ).assign_coords(time=times)
    found = samples.transpose("member", "point", "time").chunk(time=2, point=7).krig.predict(GRID, MODEL)
    found.to_netcdf(tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as back:
        assert back.z.dims == ("member", "time", "y", "x") and (back.time.values == times.values).all()
        agree(both(back), both(points(places, stack).krig.predict(GRID, MODEL)), gaps=True)


@pytest.mark.slow
def test_calls_with_a_model_compute_nothing():
    samples = points(*gappy_stack()).assign_coords(height=("point", np.arange(50.0))).chunk(time=3)
    target = GRID.assign(height=GRID.y + GRID.x).chunk(x=4)
    with no_computing():
        options = {"drift": "height", "error_variance": samples * 0 + 0.1, "diagnostics": True}
        found = samples.krig.predict(target, MODEL, mask=target.height > 50, block=True, **options)
        for lazy in (
            found,
            samples.krig.fill(MODEL),
            samples.krig.idw(target),
            samples.krig.cross_validate(MODEL),
            samples.krig.predict(target, MODEL, mean=target.height, refit=True),
        ):
            assert all(variable.chunks is not None for name, variable in lazy.data_vars.items() if variable.ndim)
    assert found.chunksizes == {"time": (3, 3, 3, 1), "y": (9,), "x": (4, 4, 3), "drift": (2,)}
    agree(
        both(found),
        both(samples.compute().krig.predict(target.compute(), MODEL, mask=target.height > 50, block=True, **options)),
        gaps=True,
    )


def test_a_window_computes_only_its_own_chunks_and_both_fields_in_one_pass(spy):
    solved, ran = spy("moving solve"), []
    result = points(*survey()).krig.predict(xkrig.grid(GRID, shape=(4000, 4000)), MODEL, neighbors=8, chunks=200)
    with Callback(pretask=lambda key, *_: ran.append(key)):
        result.isel(x=slice(2000, 2010), y=slice(190, 210)).compute()
    assert [arguments[1].has_coordinates.size for arguments, _ in solved] == [40_000, 40_000] and len(ran) < 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "neighbors", ["all", 16, xkrig.Neighborhood(16, sectors=4, radius=30)], ids=["all", "nearest", "sectors"]
)
@pytest.mark.threads
def test_chunks_never_change_a_number(neighbors):
    samples, grid = points(*gappy_stack()), xkrig.grid(GRID, shape=(17, 11))
    whole = both(samples.krig.predict(grid, MODEL, neighbors=neighbors, chunks=-1))
    for chunks in ("auto", None, 7, {"x": 1, "time": 6}):
        agree(both(samples.krig.predict(grid, MODEL, neighbors=neighbors, chunks=chunks)), whole, 1e-12, gaps=True)


@pytest.mark.parametrize("lazy", [False, True])
def test_fill_keeps_observed_cells_and_kriges_the_rest(lazy):
    random = np.random.default_rng(0)
    raster = xr.DataArray(random.normal(size=(3, 9, 11)), GRID.coords, ("time", "y", "x"), "z").astype("float32")
    raster = raster.where(random.random(raster.shape) < 0.7)
    found = (raster.chunk(time=1, x=5) if lazy else raster).krig.fill(MODEL, mask=GRID.x < 55).compute()
    assert (
        found.z.where(raster.notnull()).equals(raster.astype(float))
        and found.z_variance.where(raster.notnull()).max() == 0
    )
    for step in range(3):
        values = raster[step].values.ravel().astype(float)
        gaps = np.isnan(values)
        expected = krige(MODEL, cells(GRID)[~gaps], values[~gaps], cells(GRID)[gaps])
        agree(both(found.isel(time=step))[:, gaps], np.where(cells(GRID)[gaps, 0] < 55, expected, np.nan), gaps=True)


@pytest.mark.slow
def test_refit_follows_each_slice_and_survives_dry_and_empty_ones(tmp_path):
    places = survey(200)[0]
    stack = simulate(MODEL, places, 0, 5) * np.array([1, 30, 0, np.nan, 1])[:, None]
    stack[4, 4:] = np.nan
    samples = points(places, stack)
    samples.krig.predict(GRID, MODEL, refit=True).to_netcdf(tmp_path / "out.nc")
    found = xr.load_dataset(tmp_path / "out.nc")
    assert found.z_model.dims == ("time",) and found.z_model[3] == "" and found.z[3].isnull().all()
    assert (found.z[2] == 0).all() and (found.z_variance[2] == 0).all()
    models = [xkrig.Model.from_json(found.z_model[step].item()) for step in (0, 1, 4)]
    assert 400 < models[1](10) / models[0](10) < 2000 and models[2] == MODEL
    agree(models[1](10), samples[1].krig.fit("exponential", anisotropy=False)(10), 0.01)
    agree(both(found.isel(time=1)), both(samples[1].krig.predict(GRID, models[1])))


@pytest.mark.slow
def test_worker_processes_give_the_same_numbers():
    result = points(*gappy_stack()).krig.predict(GRID, Nugget(0.1) + xkrig.Circular(1, 40), neighbors=8, chunks=6)
    expected = both(result)
    with dask.config.set(scheduler="processes", num_workers=1):
        np.testing.assert_array_equal(both(result), expected)


def test_an_automatic_model_of_a_constant_gives_that_constant():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KrigWarning)
        agree(both(points(survey()[0], np.full(60, 4.0)).krig.predict(GRID)), [[4] * 99, [0] * 99])


@pytest.mark.slow
def test_a_model_is_found_in_a_mostly_empty_stack(override):
    override("subsampled slices", 20)
    places = survey(50)[0]
    stack = np.full((71, 50), np.nan)
    stack[11] = simulate(Exponential(1, 30), places, 0)
    agree(points(places, stack).chunk(time=25).krig.predict(GRID).z[11], points(places, stack[11]).krig.predict(GRID).z)


def test_a_datasets_time_bounds_are_carried():
    ds = points(*gappy_stack()).to_dataset().assign(limits=(("time", "side"), np.arange(10)[:, None] + [-0.5, 0.5]))
    found = ds.assign_coords(time=("time", np.arange(10), {"bounds": "limits"})).krig.predict(GRID, MODEL)
    agree(found[found.time.bounds], ds.limits)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (xkrig.Nugget(0.1) + xkrig.Exponential(1, 30, azimuth=30, ratio=0.5), {"drift": "linear"}),
        (xkrig.Nugget(0.1) + xkrig.Spherical(1, 30), {"mean": 1.0, "error_variance": 0.2, "block": 2}),
        (xkrig.Power(1, 10, exponent=1.5), {"drift": "upland"}),
        (xkrig.Matern(1, 30, nu=2.5), {}),
    ],
)
@pytest.mark.threads
def test_many_patterns_of_gaps_give_what_each_slice_gives_alone(model, options, spy):
    """On a lattice, which has ties; with a hole too wide for the spare neighbours, and a covariate that is mostly 0."""
    random, grid = np.random.default_rng(0), xkrig.grid(bounds=(0, 0, 100, 100), shape=(8, 7))
    places = cells(xkrig.grid(bounds=(0, 0, 100, 100), shape=(16, 14)))
    values = np.where(random.random((14, len(places))) < 0.06, np.nan, random.normal(size=(14, len(places))))
    values[3] = np.where(np.hypot(*(places - 50).T) < 20, np.nan, values[4] * 0 + 1)
    values[3, np.isnan(values[4])] = 2
    samples, grid = (
        points(places, values, upland=1.0 * (places[:, 0] > 80)),
        grid.assign(upland=0 * grid.x + 0 * grid.y),
    )
    used = spy("kriging with gaps")
    found = samples.krig.predict(grid, model, neighbors=10, diagnostics=True, **options).compute()
    alone = samples.krig.predict(grid, model, neighbors=10, diagnostics=True, chunks={"time": 7}, **options)
    xr.testing.assert_allclose(found, alone.compute(), rtol=1e-8, atol=1e-10)
    assert len(used) == 1
    if not options:
        known = ~np.isnan(values[0])
        expected = krige(model, places[known], values[0, known], cells(grid), choose=nearest(places[known], 10))
        agree(both(found.isel(time=0)), expected, 1e-7)
