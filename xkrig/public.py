"""The public names, as `__init__.pyi` lists them.

numba, scipy, dask and pyproj take a second to import, so each name loads on first use.
"""

import ast
import importlib
from pathlib import Path

_STUB = ast.parse(Path(__file__).with_name("__init__.pyi").read_text(encoding="utf-8"))
HOMES = {
    alias.name: str(node.module) for node in _STUB.body if isinstance(node, ast.ImportFrom) for alias in node.names
}


def load(name: str) -> object:
    """What a public name stands for."""
    if name not in HOMES:
        raise AttributeError(f"module 'xkrig' has no attribute {name!r}")
    if HOMES[name] == "xkrig":
        return importlib.import_module(f"xkrig.{name}")
    return getattr(importlib.import_module(HOMES[name]), name)
