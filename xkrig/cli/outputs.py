"""Write a command's files and pictures, and print the models that it used."""

import contextlib
import datetime
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

import xkrig
from xkrig.aliases import Labelled, RegionsLike
from xkrig.cli.files import CommandOptions, drift_terms, existing_path
from xkrig.data.cf.coordinates import find_layout, normalize_coordinates
from xkrig.data.inputs.variables import data_variable_names
from xkrig.data.outputs.atomic_writes import atomic_write, resolve_output
from xkrig.data.outputs.writing import NETCDF_SUFFIXES, SUFFIXES
from xkrig.errors import KrigError
from xkrig.prediction.options import REALIZATION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = Callable[[xr.Dataset], "Figure"]  # A function that draws a result.
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def check_outputs(options: CommandOptions) -> None:
    """Refuse output paths that cannot be written, or would overwrite an input, before any work is done.

    A picture's name given to -o is moved to --plot.
    """
    if options.output is not None and options.output.lower().endswith(_PICTURE_SUFFIXES) and not options.plot:
        options.output, options.plot = None, options.output
    arguments = [
        *getattr(options, "input", ()),
        *(getattr(options, name, None) for name in ("target", "mask", "mean", "regions")),
    ]
    arguments += [
        *(getattr(options, "model", None) or ()),
        *(argument for term in drift_terms(options) for argument in term),
    ]
    inputs = [path for argument in arguments if isinstance(argument, str) and (path := existing_path(argument))]
    table_suffixes = tuple(suffix for suffix in SUFFIXES if "tif" not in suffix)
    suffixes_by_command = {"fit": (".json",), "validate": (*SUFFIXES, ".json"), "regions": table_suffixes}
    suffixes = suffixes_by_command.get(options.command, SUFFIXES)
    for flag, path, allowed in (("-o", options.output, suffixes), ("--plot", options.plot, _PICTURE_SUFFIXES)):
        if path is not None:
            resolve_output(path, inputs)
            if Path(path).suffix.lower() not in allowed:
                remedy = f"End the name in {' or '.join(allowed)}."
                raise KrigError(f"xkrig {options.command} does not write {path!r} for {flag}. {remedy}")
    if options.plot and not can_plot():
        raise KrigError("Pictures need matplotlib. Install it, or the extra xkrig[plot].")


def can_plot() -> bool:
    """Whether matplotlib is installed. If so, it is set to draw without a screen."""
    try:
        import matplotlib
    except ImportError:
        return False
    matplotlib.use("Agg")
    return True


def save(options: CommandOptions, result: xr.Dataset, draw: Drawing = xkrig.plot) -> None:
    """Write the result to -o, and its picture to --plot.

    The picture is drawn from the written file if that holds the whole result, so that nothing is computed twice.
    """
    if options.output:
        stamp = f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ}: {options.history}"
        earlier_histories = (result.attrs.get("history"), getattr(options, "earlier_history", None))
        lines = [line for text in (stamp, *earlier_histories) if text for line in str(text).split("\n")]
        xkrig.write(
            result.assign_attrs(history="\n".join(dict.fromkeys(lines))),
            options.output,
            resume=getattr(options, "resume", False),
            progress=not options.quiet,
        )
        print(f"Wrote {options.output}")
    if options.plot:
        file_is_complete = Path(options.output or "").suffix.lower() in (*NETCDF_SUFFIXES, ".zarr")
        with xr.open_dataset(options.output) if file_is_complete else contextlib.nullcontext(result) as source:
            save_picture(options, draw(source))


def save_picture(options: CommandOptions, figure: "Figure") -> None:
    """Write a figure to the path of --plot."""
    with atomic_write(options.plot) as scratch:
        figure.savefig(scratch, dpi=130)
    print(f"Wrote {options.plot}")


def save_text(options: CommandOptions, text: str) -> None:
    """Write text to the path of -o."""
    with atomic_write(options.output) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")
    print(f"Wrote {options.output}")


def first_slice_plotter(samples: Labelled | None = None, regions: "RegionsLike | None" = None) -> Drawing:
    """Return a function that draws the first slice of a result, with any samples and regions on top."""

    def draw(ds: xr.Dataset) -> "Figure":
        layout = find_layout(located := normalize_coordinates(ds))
        map_dims = layout.dims[-2:] if layout.rectilinear else layout.dims
        dims = ds[data_variable_names(located, layout)[0]].dims
        first = ds.isel({dim: [0] for dim in dims if dim not in (*map_dims, REALIZATION)})
        return xkrig.plot(first, samples=samples, regions=regions)

    return draw


def print_models(result: xr.Dataset) -> xr.Dataset:
    """Print the model of each variable of a result, and return the result unchanged."""
    for name, variable in result.data_vars.items():
        if "xkrig_model" in variable.attrs:
            local = json.loads(variable.attrs["xkrig_options"]).get("local_variance")
            model = xkrig.Model.from_json(variable.attrs["xkrig_model"])
            print(f"{name}: {model}{', and local variance' if local else ''}")
    return result
