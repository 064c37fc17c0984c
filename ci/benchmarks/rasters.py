"""A raster larger than the memory that is allowed, filled from Zarr to Zarr."""

import os
import signal
import tempfile
import threading
import time

import dask.array as da
import numpy as np
import xarray as xr

import xkrig  # noqa: F401
from ci.benchmarks.common import MODEL, apart, run_cases, timed

CHUNK = 2000


def chunk(block_info):
    """Waves and noise. A tenth is missing: half of that in single cells, and half under clouds of up to 400 cells."""
    (top, bottom), (left, right) = block_info[None]["array-location"]
    down, along = (indices.astype(np.float32) for indices in np.ogrid[top:bottom, left:right])
    random = np.random.default_rng([top, left])
    values = np.sin(along / 70) * np.cos(down / 90) + 0.4 * random.standard_normal((bottom - top, right - left), "f4")
    clouds = np.sin(along / 131) * np.sin(down / 97) + np.sin(along / 419 + 1) * np.sin(down / 577) > 1.17
    return np.where(clouds | (random.random(values.shape, "f4") < 0.05), np.nan, values)


def store(side, folder):
    chunks = da.core.normalize_chunks(CHUNK, (side, side))
    data, axis = da.map_blocks(chunk, chunks=chunks, meta=np.empty((0, 0), "f4")), np.arange(side) * 1.0
    xr.DataArray(data, {"y": axis, "x": axis}, name="z").to_zarr(f"{folder}/in.zarr", consolidated=False)
    return float(opened(folder).isnull().mean())


def opened(folder):
    return xr.open_zarr(f"{folder}/in.zarr", consolidated=False).z


def filled(folder, neighbors, name="out"):
    def work():
        opened(folder).krig.fill(MODEL, neighbors=neighbors).krig.write(f"{folder}/{name}.zarr", resume=True)

    return timed(work, 1)[0]


def fill(sides, neighbors):
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            gaps = store(side, folder)
            seconds, peak = apart(filled, folder, neighbors)
            print(f"{side:,} x {side:,} cells, {gaps:.1%} gaps, neighbors={neighbors}: {seconds:.0f} s, {peak:.0f} MB")


def cluster(side=20_000):
    """Two workers of 1.5 GB, of which one is killed on the way."""
    from distributed import Client

    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 1.5e9}
    with tempfile.TemporaryDirectory() as folder:
        store(side, folder)
        with Client(**settings, host="127.0.0.1", dashboard_address=None) as client:
            victim = next(iter(client.run(os.getpid).values()))
            threading.Timer(side / 500, os.kill, (victim, signal.SIGKILL)).start()
            start = time.perf_counter()
            filled(folder, 32)
            seconds, killed = time.perf_counter() - start, victim not in client.run(os.getpid).values()
        found, window = xr.open_zarr(f"{folder}/out.zarr").z, dict.fromkeys("xy", slice(1500, 2500))
        expected = opened(folder).isel(window).compute().krig.fill(MODEL, neighbors=32).z[300:-300, 300:-300]
        print(
            f"{side:,} x {side:,} cells on a cluster: {seconds:.0f} s; a worker was killed: {killed}; "
            f"{int(found.isnull().sum())} gaps left; a window differs by {float(abs(found - expected).max()):.0e}"
        )


if __name__ == "__main__":
    run_cases(
        {
            "tenth": lambda: fill([6325], 32),
            "whole": lambda: fill([20_000], 32),
            "automatic": lambda: fill([6325], "auto"),
            "cluster": cluster,
        }
    )
