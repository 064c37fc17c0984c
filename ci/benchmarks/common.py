"""What the benchmarks share: the standard problem, timing, and peak memory."""

import functools
import json
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import xkrig

ROOT, RELEASED = Path(__file__).parents[2], "bb3394d"
SHARED = Path(os.environ.get("XKRIG_SHARED", ROOT.parent / "shared"))
MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(0.9, 60)


def points(places, values=None, axes=("x", "y")):
    coordinates = {name: ("point", axis) for name, axis in zip(axes, np.transpose(places), strict=True)}
    if values is None:
        return xr.Dataset(coords=coordinates)
    return xr.DataArray(values, coordinates, ("time", "point")[-np.ndim(values) :], "z")


def uniform(size, steps=None):
    """Samples in a 1000 x 1000 square."""
    random = np.random.default_rng(0)
    places = random.uniform(0, 1000, (size, 2))
    waves = np.sin(places[:, 0] / 70) * np.cos(places[:, 1] / 90)
    return places, waves + 0.4 * random.standard_normal((steps, size) if steps else size)


def square(side):
    return xkrig.grid(bounds=(0, 0, 1000, 1000), shape=(side, side))


def centres(grid):
    return np.stack(np.meshgrid(grid.x, grid.y), -1).reshape(-1, 2)


def timed(work, repeats=3):
    """The least time of a few runs, and the last result."""
    times = []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_megabytes():
    """Of this process alone: the kernel's own figure also counts the parent's at the fork."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def apart(function, *arguments, **environment):
    """Call a function of a benchmark in a new process. Returns its result and that process's peak memory."""
    module = sys.modules[function.__module__].__spec__.name
    call = f"benchmark.{function.__name__}(*{arguments!r})"
    code = f"import json, {module} as benchmark, {__name__} as common; "
    code += f"print(json.dumps([{call}, common.peak_megabytes()]))"
    done = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, env=os.environ | environment
    )
    return json.loads(done.stdout.splitlines()[-1])


@functools.cache
def _released_source():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", RELEASED, "xkrig"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "x", "-C", folder.name], input=archive.stdout, check=True)
    return folder


def released(function, *arguments):
    """Call a function of a benchmark in a process whose xkrig is that of commit `RELEASED`."""
    module, folder = sys.modules[function.__module__].__spec__.name, _released_source().name
    call = f"benchmark.{function.__name__}(*pickle.load(sys.stdin.buffer))"
    code = f"import pickle, sys, xkrig, {module} as benchmark; assert xkrig.__file__.startswith({folder!r}); "
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", f"{code}pickle.dump({call}, sys.stdout.buffer)"],
        input=pickle.dumps(arguments),
        stdout=subprocess.PIPE,
        check=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)]), "PYTHONSAFEPATH": "1"},
    )
    return pickle.loads(done.stdout)


def run_cases(cases):
    """Run the cases named on the command line, or all of them."""
    for name in sys.argv[1:] or cases:
        cases[name]()
