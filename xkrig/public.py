"""The public names, as `__init__.pyi` lists them.

numba, scipy, dask and pyproj take a second to import, so each name loads on first use.
"""

import ast
import importlib
from pathlib import Path

_STUB = ast.parse(Path(__file__).with_name("__init__.pyi").read_text(encoding="utf-8"))
# The module that defines each public name.
MODULE_BY_NAME = {
    alias.name: str(node.module) for node in _STUB.body if isinstance(node, ast.ImportFrom) for alias in node.names
}


def load(name: str) -> object:
    """Import and return the object that has a public name."""
    if name not in MODULE_BY_NAME:
        raise AttributeError(f"module 'xkrig' has no attribute {name!r}")
    if MODULE_BY_NAME[name] == "xkrig":
        return importlib.import_module(f"xkrig.{name}")
    return getattr(importlib.import_module(MODULE_BY_NAME[name]), name)
