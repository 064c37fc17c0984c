import ast
import os
import subprocess
import sys
from pathlib import Path

import xkrig

PACKAGE = Path(xkrig.__file__).parent
LAYERS = [
    ["accessor", "cli", "plotting", "__init__", "__main__"],
    ["prediction"],
    ["variography"],
    ["multivariate"],
    ["data"],
    ["models", "functionals"],
    ["kernels"],
    ["limits", "errors"],
]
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


def test_works_where_no_cache_can_be_written():
    # Permissions do not bind root, so every cache folder is made to fail as a read-only one does.
    python("import tempfile\ndef refuse(*_, **__): raise PermissionError\ntempfile.TemporaryFile = refuse" + KRIGE)


def test_imports_point_down_the_layers():
    level = {name: position for position, names in enumerate(LAYERS) for name in names}
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [alias.name for alias in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for parts in (name.split(".") for name in names):
                assert parts[0] != "xkrig" or len(parts) == 1 or level[parts[1]] >= level[own], (path, parts)
                assert own != "kernels" or parts[0] not in ("xarray", "dask"), path
