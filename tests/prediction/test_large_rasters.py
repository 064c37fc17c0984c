"""Rasters that are read tile by tile, against the same ones in memory and against the dense solver."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, both, no_computing, points
from xkrig import KrigError, KrigWarning, Neighborhood
from xkrig.data.inputs.block_reader import BlockReader

in_small_tiles = pytest.mark.usefixtures("small_tiles")
MODEL = xkrig.Nugget(0.05) + xkrig.Exponential(1, 10)
TURNED = xkrig.Nugget(0.05) + xkrig.Exponential(1, 10, azimuth=30, ratio=0.3)


def raster(rows=130, columns=134, gaps=0.008, **axes):
    """With scattered gaps, and one that is wider than a chunk."""
    random = np.random.default_rng(0)
    down, along = np.ogrid[:rows, :columns]
    values = np.sin(down / 8) * np.cos(along / 10) + 0.2 * random.standard_normal((rows, columns))
    values[(random.random(values.shape) < gaps) | ((down - 75) ** 2 + (along - 50) ** 2 < 42**2)] = np.nan
    return xr.DataArray(values, axes or {"y": np.arange(rows)[::-1] * 1.0, "x": np.arange(columns) * 1.0}, name="z")


def some(like, share=0.06):
    return like.copy(data=np.random.default_rng(1).random(like.shape) < share)


def same(call, whole, chunks=33):
    lazy = whole.chunk(dict.fromkeys(whole.dims[-2:], chunks))
    with no_computing():
        found = call(lazy)
    assert any(name.startswith("xkrig-slices") for name in found.z.data.dask.layers)
    xr.testing.assert_allclose(found.compute(), call(whole).compute(), rtol=1e-9, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {"neighbors": 12, "diagnostics": True}),
        (TURNED, {"neighbors": 12, "drift": "linear", "diagnostics": True, "quantiles": [0.1]}),
        (TURNED, {"neighbors": Neighborhood(8, sectors=4, radius=15, min_samples=3), "mean": 0.2}),
    ],
)
@in_small_tiles
def test_tiles_give_the_numbers_of_the_whole(model, options):
    whole = raster()
    same(lambda scene: scene.krig.fill(model, mask=some(whole), **options), whole)


@pytest.mark.slow
@in_small_tiles
@pytest.mark.threads
def test_little_room_changes_no_number(override):
    for key, value in {"cached values": 0, "searched cells": 1000, "solved targets": 100}.items():
        override(key, value)
    whole = raster()
    same(lambda scene: scene.krig.fill(MODEL, mask=some(whole), neighbors=12), whole, 68)


@in_small_tiles
def test_the_globe_with_its_poles_and_both_ends_of_its_longitudes():
    whole = raster(121, 185, lat=np.linspace(90, -90, 121), lon=np.linspace(-180, 180, 185))
    whole[1:7, 25:] = whole[50:67, :3] = np.nan
    places = np.random.default_rng(0).uniform([-180, -90], [180, 90], (300, 2))
    target = points(np.vstack([places, [[179.9, 0], [-179.9, 5], [10, 89.9], [40, -89.99]]]), axes=("lon", "lat"))
    same(
        lambda scene: scene.krig.predict(target, xkrig.Nugget(0.1) + xkrig.Exponential(1, 1e6), neighbors=12), whole, 50
    )


@pytest.mark.slow
@in_small_tiles
def test_anisotropy_on_the_globe_keeps_the_frame_of_the_whole():
    whole = raster(lat=np.linspace(40, 50, 130), lon=np.linspace(0, 12, 134))
    model = xkrig.Nugget(0.1) + xkrig.Exponential(1, 1e5, azimuth=30, ratio=0.3)
    same(lambda scene: scene.krig.fill(model, mask=some(whole), neighbors=12), whole)


@pytest.mark.parametrize("alike", [True, False])
@in_small_tiles
@pytest.mark.threads
def test_stacks_with_noise_and_a_covariate_onto_blocks(alike):
    first = raster()
    second = 2 * first if alike else first.copy(data=first.values[::-1])
    whole = xr.concat([first, second, second * np.nan][: 3 - alike], "time")
    relief = np.hypot(*xr.broadcast(first.y[::9], first.x[::9])).reindex(y=first.y, x=first.x, method="nearest")
    target = xkrig.grid(bounds=(1, 1, 126, 126), shape=(12, 14))
    options = {"neighbors": 12, "drift": np.sin(relief), "error_variance": first.fillna(0) ** 2, "block": 2}
    same(lambda scene: scene.krig.predict(target, MODEL, **options), whole)


@in_small_tiles
def test_inverse_distances():
    whole, target = raster(), xkrig.grid(bounds=(-12, 1, 126, 126), shape=(12, 14))
    whole[:34, 34:68] = whole[34:68, :34] = np.nan  # Whole tiles of a chunk that has values elsewhere.
    same(lambda scene: scene.krig.idw(target, neighbors=8), whole, 68)


@pytest.mark.slow
@in_small_tiles
def test_the_automatic_neighbourhood_of_a_huge_raster_is_the_same_in_any_chunks():
    whole = raster(362, 365)
    target = points(np.array([[50.1, 286.4], [82.3, 275.2], [225.3, 5.1]]))
    same(lambda scene: scene.krig.predict(target, MODEL, diagnostics=True), whole, 100)
    found = whole.krig.predict(target, MODEL, diagnostics=True)
    nearest = whole.krig.predict(target, MODEL, neighbors=24)
    assert (found.z_samples > 45).all() and (found.z_variance < nearest.z_variance).all()
    window = whole[20:130, :110]
    agree(both(nearest)[:, :2], both(window.krig.predict(target, MODEL, neighbors=24))[:, :2])


def endless(side=10_000, chunk_side=500, read=None):
    """A plane with a little noise, whose chunks note that they were read."""

    def chunk(block_id):
        None if read is None else read.append(block_id)
        down, along = np.ogrid[:chunk_side, :chunk_side]
        noise = np.random.default_rng(block_id).standard_normal((chunk_side, chunk_side))
        return (down + 2 * along + chunk_side * (block_id[0] + 2 * block_id[1])) / 1000 + 0.5 * noise

    data = da.map_blocks(chunk, chunks=((chunk_side,) * (side // chunk_side),) * 2, meta=np.empty((0, 0)))
    return xr.DataArray(data, {"y": np.arange(side) * 1.0, "x": np.arange(side) * 1.0}, name="z")


@pytest.mark.slow
def test_a_raster_beyond_memory_is_read_only_near_the_targets():
    huge, target = endless(read=(read := [])), points(np.array([[5250.5, 250.5]]))
    found = huge.krig.predict(target, MODEL, neighbors=16).compute()
    assert set(read) == {(0, 10)}
    agree(both(found), both(huge[:500, 5000:5500].compute().krig.predict(target, MODEL, neighbors=16)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drift", "mean", "mask"])
def test_other_rasters_are_read_by_windows(name):
    places = np.random.default_rng(0).uniform(5100, 5900, (30, 2))
    samples, target = points(places, np.arange(30.0)), xkrig.grid(bounds=(5100, 5100, 5900, 5900), shape=(3, 7))
    huge = endless(read=(read := []))[::-1]
    huge = (huge * 1000 % 2 > 1) if name == "mask" else huge
    with no_computing():
        found = samples.krig.predict(target, xkrig.Exponential(1, 300), **{name: huge})
    found = both(found)
    assert {index for block in read for index in block} == {10, 11}
    window = huge.sel(y=slice(6000, 5000), x=slice(5000, 6000)).compute()
    np.testing.assert_allclose(found, both(samples.krig.predict(target, xkrig.Exponential(1, 300), **{name: window})))


@pytest.mark.slow
def test_variograms_and_fits_read_a_bounded_sample(override):
    override("boxes along a side", 3)
    huge = endless(read=(read := []))
    vario = huge.krig.variogram([0, 3, 6])
    assert vario.attrs["sampled"] == 1 and len(set(read)) <= 50
    np.testing.assert_allclose(vario.gamma, 0.25, rtol=0.03)
    with pytest.warns(KrigWarning, match="No spatial structure"):
        assert abs(huge.krig.fit("exponential", method="wls", drift="linear")(1e3) / 0.25 - 1) < 0.03


@pytest.mark.slow
def test_a_sample_of_a_mostly_empty_raster_finds_its_values(override):
    override("boxes along a side", 3)
    huge = endless(3000)
    vario = huge.where((huge.x > 2800) & (huge.y < 200)).krig.variogram([0, 3])
    assert vario.pairs.item() > 5000 and abs(vario.gamma.item() / 0.25 - 1) < 0.1


def test_what_needs_all_cells_is_refused_with_its_name():
    huge = endless(60_000, 5000)
    with pytest.raises(KrigError, match="smooth=True takes all 3,600,000,000 cells"):
        huge.krig.fill(MODEL, neighbors=Neighborhood(smooth=True))
    with pytest.raises(KrigError, match="Use a window"):
        huge.krig.variogram_cloud()
    with no_computing(), pytest.warns(KrigWarning, match="far below the spacing"):
        huge.krig.fill(xkrig.Exponential(1, 1e-3))


@pytest.mark.parametrize(
    ("chunks", "borders"), [(100, [0, 300, 600, 700]), (700, [0, 700]), ((10, 690), [0, 700]), (None, [0, 700])]
)
def test_small_chunks_are_read_together(chunks, borders):
    variable = xr.Variable("x", np.zeros(700))
    assert (
        BlockReader.from_variables([variable.chunk({"x": chunks}) if chunks else variable]).block_borders("x").tolist()
        == borders
    )
