import os
import subprocess
import sys
from pathlib import Path

import pytest

import xkrig

pytestmark = pytest.mark.slow
PACKAGE = Path(xkrig.__file__).parent

KRIGE = """
import xarray as xr, xkrig
samples = xr.DataArray([1.0, 3.0], {"x": [0.0, 2.0]})
assert abs(samples.krig.predict(xr.Dataset(coords={"x": [1.0]}), xkrig.Linear(1)).estimate.values[0] - 2) < 1e-12
"""


def python(code, **environment):
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent, env=os.environ | environment)


def test_importing_loads_nothing_heavy():
    heavy = {"numba", "scipy", "dask", "pyproj", "matplotlib"}
    python(
        f"import sys, xarray; before = set(sys.modules); import xkrig; assert not {heavy} & (set(sys.modules) - before)"
    )


def test_works_where_no_cache_can_be_written(tmp_path):
    # Permissions do not bind root, so every cache folder is made to fail as a read-only one does.
    refuse = "import tempfile\nasked = []\ndef refuse(*_, **where): asked.append(where); raise PermissionError\n"
    python(refuse + "tempfile.TemporaryFile = refuse" + KRIGE + "assert asked", NUMBA_CACHE_DIR=str(tmp_path))
    assert not list(tmp_path.rglob("*.nb?"))
