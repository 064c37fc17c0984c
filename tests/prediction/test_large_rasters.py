"""Rasters that are read tile by tile, against the same ones in memory and against the dense solver."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, both, no_computing, points
from xkrig import KrigError, KrigWarning, Neighborhood
from xkrig.data.inputs import tile_cache
from xkrig.data.inputs.block_reader import BlockReader
from xkrig.prediction.stages import raster_search, raster_tiles

pytestmark = pytest.mark.slow
MODEL = xkrig.Nugget(0.05) + xkrig.Exponential(1, 40)
TURNED = xkrig.Nugget(0.05) + xkrig.Exponential(1, 40, azimuth=30, ratio=0.3)


def raster(rows=520, columns=530, gaps=0.002, **axes):
    """With scattered gaps, and one that is wider than a chunk."""
    random = np.random.default_rng(0)
    down, along = np.ogrid[:rows, :columns]
    values = np.sin(down / 30) * np.cos(along / 40) + 0.2 * random.standard_normal((rows, columns))
    values[(random.random(values.shape) < gaps) | ((down - 300) ** 2 + (along - 200) ** 2 < 170**2)] = np.nan
    return xr.DataArray(values, axes or {"y": np.arange(rows)[::-1] * 1.0, "x": np.arange(columns) * 1.0}, name="z")


def some(like, share=0.01):
    return like.copy(data=np.random.default_rng(1).random(like.shape) < share)


def same(call, whole, chunks=130):
    lazy = whole.chunk(dict.fromkeys(whole.dims[-2:], chunks))
    with no_computing():
        found = call(lazy)
    assert any(name.startswith("xkrig-slices") for name in found.z.data.dask.layers)
    xr.testing.assert_allclose(found.compute(), call(whole).compute(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {"neighbors": 12, "diagnostics": True}),
        (TURNED, {"neighbors": 12, "drift": "linear", "diagnostics": True, "quantiles": [0.1]}),
        (TURNED, {"neighbors": Neighborhood(8, sectors=4, radius=60, min_samples=3), "mean": 0.2}),
    ],
)
def test_tiles_give_the_numbers_of_the_whole(model, options):
    whole = raster()
    same(lambda scene: scene.krig.fill(model, mask=some(whole), **options), whole)


def test_little_room_changes_no_number(monkeypatch):
    monkeypatch.setattr(tile_cache, "_MAX_CACHED_VALUES", 0)
    monkeypatch.setattr(raster_search, "_BATCH", 3000)
    monkeypatch.setattr(raster_tiles, "_RUN", 100)
    whole = raster()
    same(lambda scene: scene.krig.fill(MODEL, mask=some(whole), neighbors=12), whole, 270)


def test_the_globe_with_its_poles_and_both_ends_of_its_longitudes():
    whole = raster(361, 741, lat=np.linspace(90, -90, 361), lon=np.linspace(-180, 180, 741))
    whole[1:20, 100:] = whole[150:200, :9] = np.nan
    places = np.random.default_rng(0).uniform([-180, -90], [180, 90], (300, 2))
    target = points(np.vstack([places, [[179.9, 0], [-179.9, 5], [10, 89.9], [40, -89.99]]]), axes=("lon", "lat"))
    same(
        lambda scene: scene.krig.predict(target, xkrig.Nugget(0.1) + xkrig.Exponential(1, 1e6), neighbors=12),
        whole,
        200,
    )


def test_anisotropy_on_the_globe_keeps_the_frame_of_the_whole():
    whole = raster(lat=np.linspace(40, 50, 520), lon=np.linspace(0, 12, 530))
    model = xkrig.Nugget(0.1) + xkrig.Exponential(1, 1e5, azimuth=30, ratio=0.3)
    same(lambda scene: scene.krig.fill(model, mask=some(whole), neighbors=12), whole)


@pytest.mark.parametrize("alike", [True, False])
def test_stacks_with_noise_and_a_covariate_onto_blocks(alike):
    first = raster()
    second = 2 * first if alike else first.copy(data=first.values[::-1])
    whole = xr.concat([first, second, second * np.nan][: 3 - alike], "time")
    relief = np.hypot(*xr.broadcast(first.y[::9], first.x[::9])).reindex(y=first.y, x=first.x, method="nearest")
    target = xkrig.grid(bounds=(5, 5, 505, 505), shape=(12, 14))
    options = {"neighbors": 12, "drift": np.sin(relief), "error_variance": first.fillna(0) ** 2, "block": 2}
    same(lambda scene: scene.krig.predict(target, MODEL, **options), whole)


def test_inverse_distances():
    whole, target = raster(), xkrig.grid(bounds=(-50, 5, 505, 505), shape=(12, 14))
    same(lambda scene: scene.krig.idw(target, neighbors=8), whole)


def test_the_automatic_neighbourhood_of_a_huge_raster_is_the_same_in_any_chunks():
    whole = raster(1450, 1460)
    target = points(np.array([[200.0, 1149.5], [330, 1100.2], [900.3, 20]]))
    same(lambda scene: scene.krig.predict(target, MODEL, diagnostics=True), whole, 400)
    found = whole.krig.predict(target, MODEL, diagnostics=True)
    nearest = whole.krig.predict(target, MODEL, neighbors=24)
    assert (found.z_samples > 45).all() and (found.z_variance < nearest.z_variance).all()
    window = whole[100:500, :400]
    agree(both(nearest)[:, :2], both(window.krig.predict(target, MODEL, neighbors=24))[:, :2])


def endless(side=60_000, read=None):
    """A plane with a little noise, whose chunks note that they were read."""

    def chunk(block_id):
        None if read is None else read.append(block_id)
        down, along = np.ogrid[:500, :500]
        noise = np.random.default_rng(block_id).standard_normal((500, 500))
        return (down + 500 * block_id[0] + 2 * (along + 500 * block_id[1])) / 1000 + 0.5 * noise

    data = da.map_blocks(chunk, chunks=((500,) * (side // 500),) * 2, meta=np.empty((0, 0)))
    return xr.DataArray(data, {"y": np.arange(side) * 1.0, "x": np.arange(side) * 1.0}, name="z")


def test_a_raster_beyond_memory_is_read_only_near_the_targets():
    huge, target = endless(read=(read := [])), points(np.array([[30_250.5, 250.5]]))
    found = huge.krig.predict(target, MODEL, neighbors=16).compute()
    assert set(read) == {(0, 60)}
    agree(both(found), both(huge[:500, 30_000:30_500].compute().krig.predict(target, MODEL, neighbors=16)))


@pytest.mark.parametrize("name", ["drift", "mean", "mask"])
def test_other_rasters_are_read_by_windows(name):
    places = np.random.default_rng(0).uniform(30_100, 30_900, (30, 2))
    samples, target = points(places, np.arange(30.0)), xkrig.grid(bounds=(30_100,) * 2 + (30_900,) * 2, shape=(3, 7))
    huge = endless(read=(read := []))[::-1]
    huge = (huge * 1000 % 2 > 1) if name == "mask" else huge
    with no_computing():
        found = samples.krig.predict(target, xkrig.Exponential(1, 300), **{name: huge})
    found = both(found)
    assert {index for block in read for index in block} == {60, 61}
    window = huge.sel(y=slice(31_000, 30_000), x=slice(30_000, 31_000)).compute()
    np.testing.assert_allclose(found, both(samples.krig.predict(target, xkrig.Exponential(1, 300), **{name: window})))


def test_variograms_and_fits_read_a_bounded_sample():
    huge = endless(read=(read := []))
    vario = huge.krig.variogram([0, 3, 6])
    assert vario.attrs["sampled"] == 1 and len(set(read)) <= 200
    np.testing.assert_allclose(vario.gamma, 0.25, rtol=0.03)
    with pytest.warns(KrigWarning, match="No spatial structure"):
        assert abs(huge.krig.fit("exponential", method="wls", drift="linear")(1e3) / 0.25 - 1) < 0.03


def test_a_sample_of_a_mostly_empty_raster_finds_its_values():
    huge = endless(3500)
    vario = huge.where((huge.x > 3300) & (huge.y < 200)).krig.variogram([0, 3])
    assert vario.pairs.item() > 5000 and abs(vario.gamma.item() / 0.25 - 1) < 0.1


def test_what_needs_all_cells_is_refused_with_its_name():
    with pytest.raises(KrigError, match="smooth=True takes all 3,600,000,000 cells"):
        endless().krig.fill(MODEL, neighbors=Neighborhood(smooth=True))
    with pytest.raises(KrigError, match="Use a window"):
        endless().krig.variogram_cloud()
    with no_computing(), pytest.warns(KrigWarning, match="far below the spacing"):
        endless().krig.fill(xkrig.Exponential(1, 1e-3))


@pytest.mark.parametrize(
    ("chunks", "borders"), [(100, [0, 300, 600, 700]), (700, [0, 700]), ((10, 690), [0, 700]), (None, [0, 700])]
)
def test_small_chunks_are_read_together(chunks, borders):
    variable = xr.Variable("x", np.zeros(700))
    assert (
        BlockReader.from_variables([variable.chunk({"x": chunks}) if chunks else variable]).block_borders("x").tolist()
        == borders
    )
