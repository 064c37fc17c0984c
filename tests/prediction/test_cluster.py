"""A real cluster of worker processes on this machine."""

import os
import signal
import threading
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, as_completed, futures_of, get_task_stream

import xkrig
from tests.prediction.test_large_rasters import raster, some
from tests.prediction.test_time import METRIC, long_record
from tests.prediction.test_time import expected as expected_in_time
from tests.support import agree, both, points, survey
from xkrig import functionals
from xkrig.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.threads]

MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(0.9, 25)
GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(40, 50), crs=32632)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def test_same_numbers_as_threads_and_files_written_by_workers(client, tmp_path):
    places, values = survey(300)
    samples = points(places, np.array([values, np.where(values > 4, np.nan, values)])).chunk(time=1)
    slopes = samples.krig.collocate(
        GRID, xkrig.Gaussian(1, 20), error_variance=0.1, functional=functionals.Derivative(), chunks=25
    )
    for number, result in enumerate(
        [*(samples.krig.predict(GRID, MODEL, neighbors=neighbors, chunks=25) for neighbors in ("all", 16)), slopes]
    ):
        expected = both(result.compute(scheduler="threads"))
        np.testing.assert_array_equal(both(result), expected)
        result.to_netcdf(tmp_path / f"plain{number}.nc")
        result.krig.to_netcdf(tmp_path / f"safe{number}.nc", progress=True)
        result.to_zarr(tmp_path / f"{number}.zarr", consolidated=False)
        for back in (
            *(xr.load_dataset(tmp_path / f"{kind}{number}.nc") for kind in ("plain", "safe")),
            xr.open_zarr(tmp_path / f"{number}.zarr", consolidated=False),
        ):
            np.testing.assert_array_equal(both(back), expected)
            assert back.krig.crs == GRID.krig.crs
    agree(samples.krig.variogram().gamma, samples.compute().krig.variogram().gamma)


def test_realizations_are_those_of_threads(client):
    members = points(*survey(300)).krig.simulate(GRID, MODEL, realizations=2, neighbors=16, chunks=25).z
    np.testing.assert_array_equal(members, members.compute(scheduler="threads"))


def test_time_joins_the_places_on_workers(client):
    samples = long_record()
    target = points([[30, 40]] * 35, time=samples.time.values[::-12] + np.timedelta64(5, "h"))
    found = samples.chunk(time=100).krig.predict(target, METRIC, neighbors=9, chunks=12)
    with get_task_stream() as ran:
        found = found.compute()
    assert ran.data
    agree(both(found), expected_in_time(METRIC, samples, found.z, count=9))


def test_samples_travel_once_and_lazy_ones_not_at_all(client):
    import cloudpickle

    samples = points(*survey(50_000))
    few, many = (
        len(cloudpickle.dumps(dict(samples.krig.predict(GRID, MODEL, neighbors=8, chunks=chunks).z.data.dask)))
        for chunks in (50, 3)
    )
    assert many < few + 200_000 and few < 3e6
    axes = xkrig.grid(GRID, shape=(1300, 1300))
    raster = xr.DataArray(da.random.default_rng(0).random((1300, 1300), chunks=500), axes.coords, ("y", "x"), "z")
    scattered = xr.DataArray(
        raster.data.ravel(),
        {name: ("point", da.random.default_rng(seed).random(1300**2) * 100) for seed, name in enumerate("xy")},
        "point",
        "z",
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        for lazy in (raster, scattered):
            assert abs(lazy.krig.predict(GRID, MODEL, neighbors=8).z.mean() - 0.5) < 0.01


def test_ill_conditioning_reaches_the_client(client):
    x, heard = np.arange(30.0), threading.Event()
    result = (
        points(np.column_stack([x, 0 * x]), np.sin(x / 12))
        .chunk()
        .krig.predict(GRID[["x", "y"]], xkrig.Gaussian(1, 50))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, category, *_: (
            category is xkrig.KrigWarning and "regularised" in str(message) and heard.set()
        )
        result.compute()
        assert heard.wait(30)


def test_the_command_line_uses_a_cluster(cluster, tmp_path, monkeypatch):
    (samples := points(*survey())).to_netcdf(tmp_path / "in.nc")
    (tmp_path / "model.json").write_text(MODEL.to_json())
    monkeypatch.chdir(tmp_path)
    words = f"predict in.nc --model model.json --shape 9 9 -o out.nc --scheduler {cluster.scheduler_address}"
    earlier = cluster.scheduler.n_tasks
    assert main(words.split()) == 0 and cluster.scheduler.n_tasks > earlier
    agree(both(xr.load_dataset("out.nc")), both(samples.krig.predict(xkrig.grid(samples, shape=(9, 9)), MODEL)))


def test_a_raster_is_filled_by_tiles_whether_or_not_it_is_persisted(client):
    whole = raster(520, 530, gaps=0.0005)
    options = {"neighbors": 8, "mask": some(whole, 0.02)}
    expected = both(whole.krig.fill(MODEL, **options).compute(scheduler="threads"))
    for lazy in (whole.chunk(270), whole.chunk(270).persist()):
        agree(both(lazy.krig.fill(MODEL, **options)), expected, gaps=True)


def test_memory_limits_are_those_of_the_workers(client, monkeypatch):
    monkeypatch.setattr(client, "scheduler_info", lambda: {"workers": {"a": {"memory_limit": 2e8}}})
    with pytest.raises(xkrig.KrigError, match=r"a worker has 0\.2 GB"):
        points(*survey(3000)).krig.predict(GRID, MODEL, neighbors="all")


# This is the last, so that no other test waits for a new worker.
def test_a_killed_worker_loses_nothing(client):
    result = points(*survey(3000)).krig.predict(xkrig.grid(GRID, shape=(400, 400)), MODEL, neighbors=24, chunks=50)
    expected, victim = both(result.compute(scheduler="threads")), next(iter(client.run(os.getpid).values()))
    running = client.persist(result)
    futures = futures_of(running)
    next(as_completed(futures))
    assert not all(future.done() for future in futures)
    os.kill(victim, signal.SIGKILL)
    np.testing.assert_array_equal(both(running), expected)
