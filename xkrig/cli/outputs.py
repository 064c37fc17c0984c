"""What a command writes: files, pictures, and the models that it used."""

import contextlib
import datetime
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

import xkrig
from xkrig.aliases import Labelled, RegionsLike
from xkrig.cli.files import CommandOptions, drift_terms, file_in
from xkrig.data.cf.coordinates import find_layout, with_coordinates
from xkrig.data.inputs.variables import field_names
from xkrig.data.outputs.safety import replacing, writable
from xkrig.data.outputs.writing import NETCDF, SUFFIXES
from xkrig.errors import KrigError
from xkrig.prediction.stages.options import REALIZATION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = Callable[[xr.Dataset], "Figure"]
_PICTURES = (".png", ".pdf", ".svg", ".jpg")


def check_outputs(options: CommandOptions) -> None:
    """Refuse names that cannot be written, or must not be, before any work is done."""
    if options.output is not None and options.output.lower().endswith(_PICTURES) and not options.plot:
        options.output, options.plot = None, options.output
    words = [
        *getattr(options, "input", ()),
        *(getattr(options, name, None) for name in ("target", "mask", "mean", "regions")),
    ]
    words += [*(getattr(options, "model", None) or ()), *(word for term in drift_terms(options) for word in term)]
    inputs = [path for word in words if isinstance(word, str) and (path := file_in(word))]
    tables = tuple(own for own in SUFFIXES if "tif" not in own)
    endings = {"fit": (".json",), "validate": (*SUFFIXES, ".json"), "regions": tables}.get(options.command, SUFFIXES)
    for flag, path, allowed in (("-o", options.output, endings), ("--plot", options.plot, _PICTURES)):
        if path is not None:
            writable(path, inputs)
            if Path(path).suffix.lower() not in allowed:
                remedy = f"End the name in {' or '.join(allowed)}."
                raise KrigError(f"xkrig {options.command} does not write {path!r} for {flag}. {remedy}")
    if options.plot and not can_plot():
        raise KrigError("Pictures need matplotlib. Install it, or the extra xkrig[plot].")


def can_plot() -> bool:
    """Whether matplotlib is there. It is then set to draw with no screen."""
    try:
        import matplotlib
    except ImportError:
        return False
    matplotlib.use("Agg")
    return True


def save(options: CommandOptions, result: xr.Dataset, draw: Drawing = xkrig.plot) -> None:
    """Write the result, and draw from the file where it holds all of it, so that nothing is computed twice."""
    if options.output:
        stamp = f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ}: {options.history}"
        earlier = (result.attrs.get("history"), getattr(options, "earlier_history", None))
        lines = [line for text in (stamp, *earlier) if text for line in str(text).split("\n")]
        xkrig.write(
            result.assign_attrs(history="\n".join(dict.fromkeys(lines))),
            options.output,
            resume=getattr(options, "resume", False),
            progress=not options.quiet,
        )
        print(f"Wrote {options.output}")
    if options.plot:
        whole = Path(options.output or "").suffix.lower() in (*NETCDF, ".zarr")
        with xr.open_dataset(options.output) if whole else contextlib.nullcontext(result) as source:
            save_picture(options, draw(source))


def save_picture(options: CommandOptions, figure: "Figure") -> None:
    """Write what --plot names."""
    with replacing(options.plot) as scratch:
        figure.savefig(scratch, dpi=130)
    print(f"Wrote {options.plot}")


def save_text(options: CommandOptions, text: str) -> None:
    """Write what -o names."""
    with replacing(options.output) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")
    print(f"Wrote {options.output}")


def first_slice(samples: Labelled | None = None, regions: "RegionsLike | None" = None) -> Drawing:
    """Draws a result's first map."""

    def draw(ds: xr.Dataset) -> "Figure":
        layout = find_layout(located := with_coordinates(ds))
        flat = layout.dims[-2:] if layout.rectilinear else layout.dims
        dims = ds[field_names(located, layout)[0]].dims
        first = ds.isel({dim: [0] for dim in dims if dim not in (*flat, REALIZATION)})
        return xkrig.plot(first, samples=samples, regions=regions)

    return draw


def announced(result: xr.Dataset) -> xr.Dataset:
    """The result, once the model of each of its variables has been printed."""
    for name, variable in result.data_vars.items():
        if "xkrig_model" in variable.attrs:
            local = json.loads(variable.attrs["xkrig_options"]).get("local_variance")
            print(
                f"{name}: {xkrig.Model.from_json(variable.attrs['xkrig_model'])}{', and local variance' * bool(local)}"
            )
    return result
