"""Store the outputs of the calls in `calls.py`, or compare them with stored ones, bit for bit."""

import contextlib
import json
import pickle
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xkrig
from ci.unchanged.calls import CALLS

# These attributes hold the time of a run, the path of a temporary folder, or a hash of the task graph.
VOLATILE = ("history", "source", "xkrig_sources", "xkrig_call")


def flatten(value, path=""):
    """Yield (path, array or text) for everything that a user can see of a result."""
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name=value.name or "unnamed")
    if isinstance(value, xr.Dataset):
        yield f"{path}/layout", repr([(name, part.dims, part.chunks) for name, part in value.variables.items()])
        yield from flatten(value.attrs, f"{path}/attrs")
        for name, variable in value.compute().variables.items():
            yield f"{path}/{name}", variable.values
            yield from flatten(variable.attrs, f"{path}/{name}/attrs")
            yield from flatten(variable.encoding, f"{path}/{name}/encoding")
    elif hasattr(value, "to_json"):
        yield f"{path}/text", f"{type(value).__name__} {value!r} {value._repr_html_()}"
        yield from flatten(json.loads(value.to_json()), f"{path}/json")
    elif isinstance(value, dict):
        yield f"{path}/keys", repr(list(value))
        for key, entry in value.items():
            if key not in VOLATILE:
                yield from flatten(entry, f"{path}/{key}")
    elif isinstance(value, list | tuple):
        for position, entry in enumerate(value):
            yield from flatten(entry, f"{path}/{position}")
    else:
        yield path, np.asarray(value) if isinstance(value, np.ndarray | float) else repr(value)


def output_of(call):
    """What a call returns or refuses, and the warnings that it gives."""
    with (
        warnings.catch_warnings(record=True) as caught,
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
    ):
        warnings.simplefilter("always")
        try:
            output = dict(flatten(call()))
        except xkrig.KrigError as error:
            output = {"error": str(error)}
    messages = {str(warning.message) for warning in caught if warning.category is xkrig.KrigWarning}
    return output | {"warnings": repr(sorted(messages))}


def differences(old, new):
    """Yield a line for each entry that is not the same."""
    for path in dict.fromkeys([*old, *new]):
        before, after = old.get(path), new.get(path)
        if not (isinstance(before, np.ndarray) and isinstance(after, np.ndarray)):
            if str(before) != str(after):
                yield f"{path}: {str(before)[:400]} -> {str(after)[:400]}"
        elif (before.shape, before.dtype) != (after.shape, after.dtype):
            yield f"{path}: {before.dtype}{before.shape} -> {after.dtype}{after.shape}"
        elif not np.array_equal(before, after, equal_nan=before.dtype.kind in "fmM"):
            change = np.nanmax(abs(after - before)) / np.nanmax(abs(before)) if before.dtype.kind == "f" else np.nan
            yield f"{path}: changed, by {change:.2g} of its greatest value"


def main(action, folder, *words):
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    chosen = {name: call for name, call in CALLS.items() if not words or any(word in name for word in words)}
    changed = 0
    for name, call in chosen.items():
        path = folder / (re.sub(r"\W+", "_", name) + ".pickle")
        if action == "store" and not path.exists():
            output = output_of(call)
            path.write_bytes(pickle.dumps(output))
            if "error" in output and not name.startswith("refused"):
                print(f"{name} is refused: {output['error']}")
        elif action == "compare" and (lines := list(differences(pickle.loads(path.read_bytes()), output_of(call)))):
            changed += 1
            print(name, *lines[:6], sep="\n    ", flush=True)
    if action == "compare":
        print(f"{len(chosen) - changed} calls are unchanged, and {changed} have changed.")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
