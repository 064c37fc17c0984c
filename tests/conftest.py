import gc
import os
import pkgutil
import sys

import dask
import numpy as np
import pandas as pd
import pytest

import xkrig
from tests.support import shared

os.environ["MPLBACKEND"] = "Agg"


def pytest_collection_finish():
    """Spare the garbage collector its walks over all that has been imported."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def scheduler(request):
    """Threads cost more than they gain on small inputs, so only marked tests have them."""
    threads = request.node.get_closest_marker("threads")
    with dask.config.set({} if threads else {"scheduler": "synchronous", "num_workers": 1}):
        yield


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def meuse():
    table = xkrig.read_points(shared("data/points/meuse.csv"), crs="EPSG:28992")
    return np.log(table.zinc).assign_coords(root=np.sqrt(table.dist)).rename("z")


@pytest.fixture(scope="session")
def jura():
    return xkrig.read_points(shared("data/points/jura_pred.csv"), x="Xloc", y="Yloc")[["Co", "Cr", "Ni"]]


@pytest.fixture(scope="session")
def reference():
    return lambda name: pd.read_csv(shared(f"reference/{name}.csv"))


# What tests replace inside xkrig, to bring a size threshold down to a small input or to see which path was taken.
PRIVATE = {
    "large raster": "data.inputs.samples.LARGE_RASTER",
    "huge raster": "data.inputs.samples.HUGE_RASTER",
    "least block side": "data.inputs.block_reader._MIN_SIDE",
    "tile side": "data.inputs.tile_cache._TILE_SIDE",
    "cached values": "data.inputs.tile_cache._MAX_CACHED_VALUES",
    "searched cells": "prediction.apply.raster_search._BATCH",
    "solved targets": "prediction.apply.raster_tiles._RUN",
    "boxes along a side": "data.inputs.excerpts._BOXES_PER_SIDE",
    "subsampled slices": "data.inputs.subsample._MAX_SLICES",
    "exact likelihood samples": "variography.fits.likelihood.MAX_EXACT_SAMPLES",
    "most pairs": "variography.pair_sums.MAX_PAIRS",
    "sampled pairs": "variography.pair_sums._SAMPLED_PAIRS",
    "demo gauges": "cli.demo._GAUGES",
    "dense matching fits": "prediction.collocation.matching._fits_dense",
    "dense factorisation": "prediction.solvers.dense.FactorizedSystem",
    "moving solve": "prediction.solvers.moving.MovingSolver.solve",
    "kriging with gaps": "prediction.solvers.gappy.krige_with_gaps",
    "factors of cokriging": "prediction.solvers.kriging.factor_mixes",
}


def _owner_and_name(key):
    path, _, name = f"xkrig.{PRIVATE[key]}".rpartition(".")
    return pkgutil.resolve_name(path), name


@pytest.fixture
def override(monkeypatch):
    """A function that sets an entry of `PRIVATE` for one test, in all modules if it is a public constant."""
    for name in xkrig.__all__:  # A module that was first imported during the test would keep the new value.
        getattr(xkrig, name)

    def override(key, value):
        owner, name = _owner_and_name(key)
        original, owners = getattr(owner, name), [owner]
        if name.isupper() and not name.startswith("_"):
            modules = [module for path, module in sys.modules.items() if path.startswith("xkrig.")]
            owners = [module for module in modules if vars(module).get(name) is original]
        for owner in owners:
            monkeypatch.setattr(owner, name, value)

    return override


@pytest.fixture
def spy(override):
    """A function that gives the list in which the (arguments, result) of each call of an entry of `PRIVATE` go."""

    def spy(key):
        original, calls = getattr(*_owner_and_name(key)), []

        def noted(*arguments):
            calls.append((arguments, result := original(*arguments)))
            return result

        override(key, noted)
        return calls

    return spy


@pytest.fixture
def small_tiles(override):
    """The thresholds of large rasters, at a quarter of their side."""
    for key, value in {"large raster": 2**14, "huge raster": 2**17, "least block side": 64, "tile side": 64}.items():
        override(key, value)
