import os
import subprocess
import sys
from pathlib import Path

import pytest

import xkrig

pytestmark = pytest.mark.slow
PACKAGE = Path(xkrig.__file__).parent

USE_A_KERNEL = """
import xarray as xr, xkrig
field = xkrig.random_field(xr.Dataset(coords={"x": range(1000)}), xkrig.Exponential(1, 2), seed=1).field
assert 0.8 < field.values.std() < 1.2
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
    python(refuse + "tempfile.TemporaryFile = refuse" + USE_A_KERNEL + "assert asked", NUMBA_CACHE_DIR=str(tmp_path))
    assert not list(tmp_path.rglob("*.nb?"))
