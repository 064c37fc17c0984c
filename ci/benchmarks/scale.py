"""Memory, growth with size, start-up, and use of the cores."""

import pickle
import subprocess
import sys
import tempfile
import time
import warnings

import dask
import numpy as np

import xkrig
from ci.benchmarks.common import MODEL, SHARED, apart, points, run_cases, square, timed, uniform


def to_file(samples, side):
    with tempfile.TemporaryDirectory() as folder:
        data = points(*uniform(samples))
        data[:100].krig.predict(square(8), MODEL, neighbors=32).compute()
        return timed(lambda: data.krig.predict(square(side), MODEL, neighbors=32).to_netcdf(f"{folder}/out.nc"), 1)[0]


def memory():
    for samples, side in ((10_000, 10_000), (10_000, 3162), (100_000, 3162), (1_000_000, 3162)):
        seconds, peak = apart(to_file, samples, side)
        print(f"{samples:,} samples, {side:,} x {side:,} cells, to netCDF: {seconds:.1f} s, {peak:.0f} MB")


def britain_to_file(neighbors):
    warnings.simplefilter("ignore", xkrig.KrigWarning)
    start = time.perf_counter()
    survey = xkrig.read_points(SHARED / "data/points/britain-magnetic.csv.xz").total_field_anomaly_nt
    model = survey.krig.variogram(max_lag=20_000).krig.fit("exponential")
    with tempfile.TemporaryDirectory() as folder:
        survey.krig.predict(xkrig.grid(survey, shape=(2000, 2000)), model, neighbors=neighbors).to_netcdf(
            f"{folder}/out.nc"
        )
    return time.perf_counter() - start


def britain():
    for neighbors in (32, "auto"):
        seconds, peak = apart(britain_to_file, neighbors)
        print(f"Britain, table to 2000 x 2000 netCDF, neighbors={neighbors}: {seconds:.1f} s, {peak:.0f} MB")


def graph():
    samples = points(*uniform(10_000))
    seconds, result = timed(lambda: samples.krig.predict(square(100_000), MODEL, neighbors=32))
    print(f"Graph of 100,000 x 100,000 cells, {result.z.data.npartitions:,} chunks: {seconds:.2f} s")


def start_up():
    def python(code, **environment):
        command = ["env", *(f"{key}={value}" for key, value in environment.items()), sys.executable, "-c", code]
        return timed(lambda: subprocess.run(command, check=True), 1)[0]

    code = "import time, xarray; start = time.perf_counter(); import xkrig; print(time.perf_counter() - start)"
    print(f"import xkrig adds {float(subprocess.check_output([sys.executable, '-c', code])):.3f} s")
    meuse = f"import xkrig; z = xkrig.read_points({str(SHARED / 'data/points/meuse.csv')!r}, crs=28992).zinc; "
    call = "z.krig.predict(xkrig.grid(z, spacing=40), xkrig.Spherical(1, 900), neighbors={!r}).compute()"
    for name, job in {"all samples": call.format("all"), "16 nearest": call.format(16)}.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (python(meuse + job, NUMBA_CACHE_DIR=cache) for _ in range(3))
        print(f"A new process kriges Meuse, {name}: {cold:.1f} s the first time ever, then {min(warm):.1f} s")


def cores():
    from distributed import Client

    for name, (count, side, neighbors) in {"L": (10_000, 3000, 32), "G": (1000, 500, "all")}.items():
        result = points(*uniform(count)).krig.predict(square(side), MODEL, neighbors=neighbors).mean()
        threads = [timed(lambda workers=workers, job=result: job.compute(num_workers=workers))[0] for workers in (1, 2)]
        workers = []
        for size in (1, 2):
            with Client(n_workers=size, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
                workers.append(timed(result.compute)[0])
        print(
            f"{name}, {side} x {side} cells: two threads give {threads[0] / threads[1]:.2f} x one; "
            f"two worker processes {workers[0] / workers[1]:.2f} x"
        )


def tasks():
    from distributed import Client

    samples = points(*uniform(10_000))
    result = samples.krig.predict(square(100_000), MODEL, neighbors=32)
    whole = samples.krig.predict(square(1024), MODEL, neighbors=32, chunks=-1)
    graph_ = whole.z.data.dask
    prepared = dask.get(graph_, next(key for key in graph_ if str(key).startswith("('xkrig-prepare")))
    seconds = timed(lambda: whole.compute(scheduler="synchronous"))[0]
    print(f"One chunk of L, {whole.z.size:,} cells: {seconds:.2f} s on one core, {whole.nbytes / 1e6:.1f} MB out")
    print(
        f"Sent once to each worker: {len(pickle.dumps(prepared)) / 1e6:.2f} MB; "
        f"automatic chunks {result.z.data.chunksize}"
    )
    tiny = samples.krig.predict(square(320), MODEL, neighbors=32, chunks=8)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        tiny.compute()
        before = client.run_on_scheduler(time.process_time)
        tiny.compute()
        print(
            f"Scheduler and client: {(client.run_on_scheduler(time.process_time) - before) / 1600 * 1000:.1f} ms for "
            "each chunk"
        )
    with tempfile.TemporaryDirectory() as folder:
        large = whole.compute().expand_dims(copy=np.arange(20)).chunk(copy=1)
        print(
            f"One netCDF file takes {large.nbytes / 1e6 / timed(lambda: large.to_netcdf(f'{folder}/out.nc'))[0]:.0f} "
            "MB/s"
        )


if __name__ == "__main__":
    run_cases(
        {"memory": memory, "britain": britain, "graph": graph, "start-up": start_up, "cores": cores, "tasks": tasks}
    )
