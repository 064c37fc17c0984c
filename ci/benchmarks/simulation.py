"""Simulation beside the peers, a large ensemble to Zarr, and many basins."""

import contextlib
import tempfile
import time

import numpy as np

import xkrig
from ci.benchmarks.common import MODEL, apart, centres, points, run_cases, square, timed, uniform

PEERS = {"C": ["boitata", "boitata_bands", "krigekit"], "U": ["gstlearn"]}
MEMBERS = 20


def xkrig_run(workload):
    if workload == "U":
        grid = square(1000)
        return lambda: xkrig.random_field(grid, MODEL, seed=1).field.values
    samples, grid = points(*uniform(1000)), square(200)
    return lambda: samples.krig.simulate(grid, MODEL, realizations=MEMBERS, seed=1, neighbors=32).z.values


def boitata_run(workload, bands=False):
    import boitata

    model = boitata.Variogram([boitata.Structure("exponential", 0.9, 180)], nugget=0.1)
    # On a BlockModel all realizations share their weights, which is its fastest way.
    search, targets = boitata.Search(1e9, max_samples=32), boitata.BlockModel((0, 0), (5, 5), (200, 200))
    method = boitata.TurningBands(model, search=search) if bands else boitata.SGS(model, search)
    return lambda: method.fit(*uniform(1000)).simulate(targets, n=MEMBERS, seed=1, keep=True).realizations


def boitata_bands_run(workload):
    return boitata_run(workload, bands=True)


def krigekit_run(workload):
    import krigekit

    model, targets = {"vtype": "exp", "nugget": 0.1, "sill": 0.9, "a_major": 180}, centres(square(200))

    def run():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # It leaves files where it runs.
            return krigekit.sequential_gaussian_simulation(*uniform(1000), targets, model, nsim=MEMBERS, nmax=32)

    return run


def gstlearn_run(workload):
    import gstlearn

    model = gstlearn.Model.createFromParam(gstlearn.ECov.EXPONENTIAL, range=60, sill=0.9, flagRange=False)
    model.addCovFromParam(gstlearn.ECov.NUGGET, sill=0.1)

    def run():
        grid = gstlearn.DbGrid.create(nx=[1000, 1000], dx=[1, 1])
        gstlearn.simtub(None, grid, model, nbtuba=300)
        return grid["Simu"]

    return run


def measure(package, workload):
    seconds, result = timed(globals()[f"{package}_run"](workload), 7 if package == "xkrig" else 3)
    return seconds, int(np.isfinite(result).sum()), float(np.var(result))


def compare(workload):
    ours, count, variance = apart(measure, "xkrig", workload)[0]
    print(f"{workload}: xkrig {ours:.3f} s for {count:,} values, whose variance is {variance:.2f}")
    for peer in PEERS[workload]:
        seconds, count, variance = apart(measure, peer, workload)[0]
        print(f"    {peer} {seconds:.2f} s: {seconds / ours:.1f} x ({count:,} values, variance {variance:.2f})")


def to_zarr(side, realizations):
    result = points(*uniform(1000)).krig.simulate(square(side), MODEL, realizations=realizations, seed=1, neighbors=32)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result.krig.write(f"{folder}/members.zarr", progress=False)
        return time.perf_counter() - start, result.z.data.chunksize


def ensemble():
    for side, realizations in ((1000, 100), (3000, 100)):
        (seconds, chunk), memory = apart(to_zarr, side, realizations)
        print(f"{realizations} x {side} x {side} cells to Zarr in chunks of {chunk}: {seconds:.0f} s, {memory:.0f} MB")


def basin_means(days, gaps, options):
    import shapely

    outer = shapely.box(0, 0, 1000, 1000)
    seeds = shapely.multipoints(np.random.default_rng(2).uniform(0, 1000, (1000, 2)))
    regions = shapely.segmentize(shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds)), outer), 0.5)
    places, values = uniform(1000, days)
    values[np.random.default_rng(1).random(values.shape) < gaps] = np.nan
    samples = points(places, np.exp(values) if "transform" in options else values)
    samples[:1].krig.region_mean(regions[:2], MODEL, **options).compute()
    seconds, result = timed(lambda: samples.krig.region_mean(regions, MODEL, **options).compute(), 1)
    assert result.z_variance.count() == 1000 * days
    return seconds


def basins():
    print("1,000 basins and 1,000 stations:")
    for options, gaps, days in (
        ({}, 0, 365),
        ({}, 0.05, 365),
        ({"neighbors": 32}, 0, 365),
        ({"neighbors": 32}, 0.05, 30),
        ({"transform": "log"}, 0, 30),
    ):
        seconds, memory = apart(basin_means, days, gaps, options)
        print(f"    {options or 'defaults'}, {gaps:.0%} gaps, {days} days: {seconds:.1f} s, {memory:.0f} MB")


if __name__ == "__main__":
    run_cases({"C": lambda: compare("C"), "U": lambda: compare("U"), "ensemble": ensemble, "basins": basins})
