"""Imports point one way, and public names have real types and examples."""

import ast
import doctest
import graphlib
import inspect
import re
from pathlib import Path

import pytest
import xarray as xr

import xkrig

PACKAGE = Path(xkrig.__file__).parent
LAYERS = [
    "__init__ __main__ accessor cli plotting public",
    "fitting",
    "prediction",
    "prediction.train",
    "prediction.apply",
    "prediction.read",
    "prediction.options prediction.predictor",
    "prediction.solvers",
    "multivariate",
    "variography",
    "data.outputs data.tables",
    "data.inputs",
    "data.cf",
    "data",
    "models functionals",
    "geometry",
    "kernels",
    "aliases refusals seeds status threads limits errors version",
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
BARRED = {"kernels": {"xarray", "dask"}, "geometry": {"xarray", "dask"}, "prediction.solvers": {"xarray", "dask"}}
FUNCTIONS = [name for name in xkrig.__all__ if inspect.isfunction(getattr(xkrig, name))]


def name_of(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" and len(parts) > 1 else parts)


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def without_type_checking(module):
    """A module without its `if TYPE_CHECKING:` block, which only names types and is never run."""
    kept = [node for node in module.body if getattr(getattr(node, "test", None), "id", None) != "TYPE_CHECKING"]
    return ast.Module(kept, [])


def imported(code):
    """The modules and the other packages that some code imports, however late. A public name is `__init__`."""
    names = []
    for node in ast.walk(without_type_checking(ast.parse(code))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    inside = [name.split(".")[1:] for name in names if name.split(".")[0] == "xkrig"]
    return {longest(parts, MODULES) or "__init__" for parts in inside}, {name.split(".")[0] for name in names}


def longest(parts, known):
    return next((name for size in range(len(parts), 0, -1) if (name := ".".join(parts[:size])) in known), None)


def level(module):
    return LEVELS[longest(module.split("."), LEVELS)]


@pytest.mark.parametrize(
    ("code", "module"),
    [
        ("def late():\n    from xkrig import prediction", "prediction"),
        ("import xkrig.data.cf.missing", "data.cf.missing"),
        ("from xkrig.prediction.apply import plan", "prediction.apply.plan"),
        ("from xkrig import predict", "__init__"),
    ],
)
def test_every_form_of_import_is_seen(code, module):
    assert imported(code)[0] == {module}


def test_imports_point_down_the_layers_and_make_no_cycle():
    graph = {}
    for module, path in MODULES.items():
        graph[module], others = imported(path.read_text("utf-8"))
        assert [name for name in graph[module] if level(name) < level(module)] == [], module
        assert not others & BARRED.get(longest(module.split("."), BARRED), set()), module
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_is_typed_and_its_example_runs(name, tmp_path, monkeypatch):
    function = getattr(xkrig, name)
    signature = inspect.signature(function)
    written = inspect.getsource(function).partition('"""')[0]
    assert not re.search(r"\bAny\b", written) and signature.return_annotation is not signature.empty
    assert all(parameter.annotation is not parameter.empty for parameter in signature.parameters.values())
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_the_accessor_has_every_function_of_labelled_data():
    methods = {name for name in dir(xr.Dataset().krig) if not name.startswith("_")}
    assert methods == set(FUNCTIONS) - {"grid", "read_points"} | {"crs"}
