"""The command line's arguments and help."""

import argparse
import re
from typing import Any, NoReturn

import xkrig

# Each command's purpose, and then its examples.
_COMMANDS = {
    "variogram": (
        "compute an empirical variogram",
        "xkrig variogram soil.csv --var zinc --directions 0 45 90 135 -o vario.nc --plot vario.png",
    ),
    "fit": (
        "fit a model to a variogram file or to samples",
        "xkrig fit vario.nc --model spherical --method tls -o model.json",
        "xkrig fit soil.csv --var zinc -o model.json",
        "xkrig fit survey.csv --var anomaly --vertical height --first-degree 361 -o gravity.json",
    ),
    "predict": (
        "krige samples onto a grid or other places",
        "xkrig predict stations.csv --var rain --spacing 0.1 -o rain.nc",
        "xkrig predict stations.nc --var rain --target dem.nc --drift elevation --model model.json -o rain.nc",
        "xkrig predict gauges.csv --var rain --limits 0 none --quantiles 0.05 0.95 --thresholds 1 20 -o rain.nc",
    ),
    "fill": (
        "krige the gaps of a raster or a stack",
        "xkrig fill scene.nc --var temperature -o filled.nc --plot filled.png",
        "xkrig fill stations.nc --var pm10 --time -o filled.nc",
    ),
    "simulate": (
        "draw realizations that honour the samples",
        "xkrig simulate gauges.csv --var rain --spacing 0.05 --realizations 100 --seed 1 -o members.zarr",
        "xkrig simulate soil.csv --var Co Cr Ni --lag 500 --realizations 50 -o members.nc --plot members.png",
    ),
    "regions": (
        "krige the mean over each polygon or label",
        "xkrig regions gauges.nc --var rain --regions basins.gpkg --id name --quantiles 0.05 0.95 -o basins.csv",
    ),
    "collocate": (
        "take gravity anomalies to a geoid, or to another functional",
        "xkrig collocate survey.csv --var anomaly --vertical height --first-degree 361 --spacing 0.02 -o geoid.tif",
        "xkrig collocate survey.csv --var anomaly --model gravity.json --functional anomaly --height 3000 -o up.nc",
    ),
    "validate": (
        "cross-validate a model, and print its scores",
        "xkrig validate soil.csv --var zinc --model model.json --folds blocks -o scores.json",
    ),
    "maf": ("add minimum/maximum autocorrelation factors", "xkrig maf soil.csv --var Co Cr Ni --lag 500 -o factors.nc"),
    "demo": ("run the whole job on a built-in synthetic survey", "xkrig demo"),
}


# The class in `xkrig.functionals` for each name on the command line.
FUNCTIONALS = {
    "geoid": "GeoidHeight",
    "anomaly": "GravityAnomaly",
    "disturbance": "GravityDisturbance",
    "deflection-north": "DeflectionNorth",
    "deflection-east": "DeflectionEast",
}


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports errors on one line, and reads -1e-3 as a number."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Before Python 3.13, -1e-3 would pass for a flag.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xkrig: error: {message}. See '{self.prog} --help'.\n")


def _integer_or_word(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_TIMES_SETTINGS: dict[str, Any] = {
    "nargs": "+",
    "type": _number_or_name,
    "metavar": "DATE",
    "help": "with time (default: the samples')",
}


def _parse_fixed(text: str) -> tuple[str, float]:
    """Parse NAME=VALUE, a parameter that --fixed holds constant."""
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like nugget=0") from None


def _add_input_flags(command: argparse.ArgumentParser, _: str) -> None:
    command.add_argument(
        "input", nargs="+", help="netCDF, Zarr, GeoTIFF or a table; several are joined, along time if they have one"
    )
    command.add_argument(
        "--var", nargs="+", action="extend", metavar="NAME", help="the variable(s); needed where there are several"
    )
    places = command.add_argument_group("coordinates, where they are not found by themselves")
    for name, text in (
        ("x", "x or longitude"),
        ("y", "y or latitude"),
        ("vertical", "height or depth, which makes the data 3-D"),
    ):
        places.add_argument(f"--{name}", metavar="NAME", help=text)
    places.add_argument(
        "--time",
        nargs="?",
        const=True,
        metavar="NAME",
        help="join space and time; of a table, also its column of dates, several such as year,month,day, or none",
    )
    places.add_argument("--crs", help="the CRS that the input's coordinates are in, such as EPSG:28992")
    table = command.add_argument_group("tables, where they are ambiguous")
    for name, text in (
        ("station", "the column of station labels"),
        ("encoding", "such as cp1250"),
        ("separator", "between cells"),
        ("decimal", ". or ,"),
        ("sheet", "of a workbook, or the layer of a GeoPackage"),
    ):
        table.add_argument(f"--{name}", help=text)
    table.add_argument(
        "--missing", nargs="*", action="extend", type=_number_or_name, metavar="MARK", help="marks for a missing value"
    )
    table.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")


def _add_variogram_flags(command: argparse.ArgumentParser, _: str) -> None:
    group = command.add_argument_group("the variogram; distances are in metres for longitude and latitude")
    group.add_argument("--bins", type=int, default=15, help="the number of lags (default: 15)")
    group.add_argument("--max-lag", type=float, help="the longest lag (default: a third of the diagonal)")
    group.add_argument("--directions", type=float, nargs="+", metavar="AZIMUTH", help="degrees clockwise from north")
    group.add_argument("--tolerance", type=float, default=22.5, help="the half-angle about each direction")
    group.add_argument("--bandwidth", type=float, help="the greatest distance from a direction's line")
    group.add_argument("--estimator", default="matheron", help="matheron, cressie or madogram")
    group.add_argument("--time-lags", type=float, nargs="*", metavar="DAYS", help="add lags in time (default: to suit)")


def _add_kriging_flags(command: argparse.ArgumentParser, _: str) -> None:
    group = command.add_argument_group("kriging")
    group.add_argument("--model", nargs="+", help="a JSON file, or families to fit (default: chosen from the data)")
    group.add_argument("--neighbors", type=_integer_or_word, default="auto", help="auto, all, or a count")
    group.add_argument("--radius", type=float, help="of the search")
    group.add_argument("--smooth", action="store_true", help="use a neighbourhood whose maps have no seams")
    group.add_argument(
        "--mean", type=_number_or_name, help="a known mean, for simple kriging: a number, a name or FILE[:NAME]"
    )
    group.add_argument("--filter-nugget", action="store_true", help="treat the nugget as measurement error")
    group.add_argument("--duplicates", default="mean", help="mean or raise, for samples at one place")


def _parse_limit(text: str) -> float | str | None:
    """Parse one end of --limits: a number, "none" or "auto"."""
    if text.lower() in ("none", "auto"):
        return None if text.lower() == "none" else "auto"
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, none or auto") from None


def _add_distribution_flags(command: argparse.ArgumentParser, name: str) -> None:
    predicts = name not in ("variogram", "fit")
    default = "auto, which is the model's own if there is one" if predicts else "none"
    group = command.add_argument_group(f"skewed, bounded and uneven data; by default {default}")
    group.add_argument("--transform", help="auto, none, log, normal_score, box_cox, or box_cox:POWER[,SHIFT]")
    if name != "variogram":
        group.add_argument(
            "--limits", nargs="+", type=_parse_limit, metavar="END", help="LOW HIGH, as in '0 none'; or auto, or none"
        )
    if predicts:
        group.add_argument(
            "--local-variance", action=argparse.BooleanOptionalAction, help="scale the variance by the errors nearby"
        )
    if predicts and name != "simulate":
        group.add_argument("--quantiles", nargs="+", type=float, metavar="P", help="add these, as in 0.05 0.95")
        group.add_argument("--thresholds", nargs="+", type=float, metavar="VALUE", help="add the probability of more")


def _add_target_flags(command: argparse.ArgumentParser, name: str) -> None:
    group = command.add_argument_group("the target; by default, a grid over the samples")
    group.add_argument("--target", metavar="FILE", help="a file whose places to predict at")
    group.add_argument("--spacing", type=float, help="the size of a cell; in degrees for longitude and latitude")
    group.add_argument("--shape", type=int, nargs=2, metavar=("NY", "NX"), help="the number of cells")
    group.add_argument(
        "--bounds", type=float, nargs=4, metavar=("XMIN", "YMIN", "XMAX", "YMAX"), help="the outer edges"
    )
    group.add_argument("--levels", type=float, nargs="+", help="the vertical axis, for 3-D data")
    group.add_argument("--times", **_TIMES_SETTINGS)
    group.add_argument("--grid-crs", metavar="CRS", help="the grid's CRS, if not the samples'")
    if name == "predict":
        group.add_argument("--block", action="store_true", help="average over each cell")


def _add_realization_flags(command: argparse.ArgumentParser, _: str) -> None:
    group = command.add_argument_group("realizations")
    group.add_argument("--realizations", type=int, required=True, metavar="COUNT", help="how many")
    group.add_argument("--first", type=int, default=0, metavar="NUMBER", help="of the first, to add to earlier ones")
    group.add_argument("--seed", type=int, help="a whole number (default: a new one, which is printed and recorded)")


def _add_region_flags(command: argparse.ArgumentParser, _: str) -> None:
    group = command.add_argument_group("regions")
    group.add_argument(
        "--regions",
        required=True,
        metavar="FILE[:NAME]",
        help="polygons in GeoPackage, GeoJSON, GeoParquet or a shapefile, with any layer; or a raster of labels",
    )
    group.add_argument("--id", metavar="COLUMN", help="that names each polygon (default: its row, from 0)")
    group.add_argument("--regions-crs", metavar="CRS", help="their CRS, where the file states none or a wrong one")
    group.add_argument("--times", **_TIMES_SETTINGS)
    group.add_argument("--points", type=int, help="the least number of points that stand for a region")


def _add_gravity_flags(command: argparse.ArgumentParser, name: str) -> None:
    group = command.add_argument_group("the gravity field; in mGal, m and arcsec unless the file states other units")
    group.add_argument("--observed", choices=FUNCTIONALS, help="what the samples are (default: anomaly)")
    if name != "validate":
        group.add_argument(
            "--first-degree",
            type=int,
            metavar="DEGREE",
            help="fit Tscherning and Rapp's model from here on: one above the removed reference field's last, or 2",
        )
    if name == "collocate":
        group.add_argument("--model", nargs=1, metavar="FILE", help="a gravity model as JSON, to use as it is")
        group.add_argument("--functional", choices=FUNCTIONALS, default="geoid", help="the result (default: geoid)")
        group.add_argument("--height", type=float, help="of the result, in m (default: the target's; 0 for a geoid)")
        group.add_argument("--neighbors", type=_integer_or_word, default="auto", help="auto, all, or a count")


def _add_maf_flags(command: argparse.ArgumentParser, name: str) -> None:
    purpose = ", which join several variables" if name == "simulate" else ""
    group = command.add_argument_group("MAF factors" + purpose)
    group.add_argument("--lag", type=float, required=name == "maf", help="the distance at which they are uncorrelated")
    group.add_argument("--lag-tolerance", type=float, help="its half-width")


def _add_fit_flags(command: argparse.ArgumentParser, _: str) -> None:
    group = command.add_argument_group("the fit")
    group.add_argument(
        "--model", nargs="+", help="a family, several to nest, or a JSON file to start from (default: auto)"
    )
    group.add_argument(
        "--method", help="ols, wls, wls-empirical, gls, tls, tls-svd, reml or ml (default: reml; wls for a variogram)"
    )
    group.add_argument("--fixed", nargs="+", type=_parse_fixed, metavar="NAME=VALUE", help="values to hold")
    group.add_argument("--anisotropy", action=argparse.BooleanOptionalAction, help="whether to fit azimuth and ratio")


def _add_output_flags(command: argparse.ArgumentParser, name: str) -> None:
    formats = {"fit": ".json", "validate": ".nc, .zarr, .csv or .json", "regions": ".nc, .zarr or .csv"}
    command.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        required=name in ("predict", "fill", "simulate", "collocate", "maf"),
        default="xkrig-demo.nc" if name == "demo" else None,
        help=f"the result, {formats.get(name, '.nc, .zarr, .tif or .csv')}; or .png for its picture alone",
    )
    command.add_argument("--plot", metavar="FILE", help="also write a picture")
    command.add_argument(
        "--scheduler", help="threads, processes, synchronous, or a dask cluster's address or scheduler file"
    )
    command.add_argument("--quiet", action="store_true", help="show no progress")
    command.add_argument("--traceback", action="store_true", help="show where an error arose")


def _switch(text: str) -> dict[str, Any]:
    """The settings of a flag that takes no value, with `text` as its help."""
    return {"action": "store_true", "help": text}


_KRIGING_COMMANDS = "predict fill simulate regions validate"
# Each function that adds a group of flags, with the commands that have the group. It gets a command's parser and name.
_GROUPS = (
    (_add_input_flags, f"variogram fit {_KRIGING_COMMANDS} collocate maf"),
    (_add_variogram_flags, "variogram fit"),
    (_add_fit_flags, "fit"),
    (_add_kriging_flags, _KRIGING_COMMANDS),
    (_add_distribution_flags, f"variogram fit {_KRIGING_COMMANDS}"),
    (_add_gravity_flags, "fit validate collocate"),
    (_add_target_flags, "predict simulate collocate"),
    (_add_realization_flags, "simulate"),
    (_add_maf_flags, "simulate maf"),
    (_add_region_flags, "regions"),
)
_DRIFT_HELP = "linear, quadratic, a name, a raster FILE[:NAME], or COLUMN=FILE[:NAME] or COLUMN=NAME to pair them"
_NOISE_HELP = "of the measurements: a number or a variable's name"
_MASK_HELP = "true where estimates are wanted: FILE[:NAME], or a name of the target"
_FOLDS_HELP = "a number, blocks, values, or a variable of labels (default: leave out each site)"
# Each single flag, with the commands that have it and its settings.
_FLAGS: tuple[tuple[str, str, dict[str, Any]], ...] = (
    ("--drift", f"variogram fit {_KRIGING_COMMANDS} collocate", {"nargs": "+", "metavar": "TERM", "help": _DRIFT_HELP}),
    ("--error-variance", f"fit {_KRIGING_COMMANDS} collocate", {"type": _number_or_name, "help": _NOISE_HELP}),
    ("--mask", "predict fill simulate regions", {"help": _MASK_HELP}),
    ("--resume", "predict fill simulate regions collocate", _switch("skip the chunks that a .zarr already has")),
    ("--refit", "predict fill", _switch("fit the model again for each slice")),
    ("--diagnostics", "predict fill", _switch("add each cell's sample count, nearest distance and flag")),
    ("--no-variance", "predict fill regions collocate", _switch("skip the variance")),
    ("--folds", "validate", {"type": _integer_or_word, "help": _FOLDS_HELP}),
)


def build_parser() -> argparse.ArgumentParser:
    """Build the argument parser for all commands."""
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    examples = "examples:\n" + "\n".join(f"  {_COMMANDS[name][1]}" for name in ("demo", "predict"))
    main = _Parser(
        prog="xkrig",
        description="Variograms and kriging, from and to netCDF, Zarr, GeoTIFF and tables.",
        epilog=examples,
        **style,
    )
    main.add_argument("--version", action="version", version=f"xkrig {xkrig.__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, *example_lines) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            epilog="examples:\n  " + "\n  ".join(example_lines),
            **style,
        )
        _add_output_flags(command, name)
        for add_group, command_names in _GROUPS:
            if name in command_names.split():
                add_group(command, name)
        for flag, command_names, settings in _FLAGS:
            if name in command_names.split():
                command.add_argument(flag, **settings)
    return main
