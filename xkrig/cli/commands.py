"""What each command does: open the files, call the library, write the results."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import dask
import xarray as xr

import xkrig
from xkrig.cli.demo import TRUE_MODEL, survey
from xkrig.cli.drift import read_drift, with_paired
from xkrig.cli.files import CommandOptions, Input, name_or_raster, open_input, open_target, read_model
from xkrig.cli.gravity import collocated, observed_kind, with_first_degree
from xkrig.cli.outputs import announced, can_plot, check_outputs, first_slice, save, save_picture, save_text
from xkrig.cli.regions import as_table, open_regions
from xkrig.data.cf.coordinates import find_layout
from xkrig.data.cf.times import marked_time
from xkrig.errors import KrigError, count, optional_import
from xkrig.models.base import has_time, marginal_of
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.transforms import TransformLike
from xkrig.status import with_status
from xkrig.variography.stored import is_variogram


def run(options: CommandOptions) -> None:
    """Do the command."""
    check_outputs(options)
    with _scheduler(options.scheduler):
        _COMMANDS[options.command](options)


@contextlib.contextmanager
def _scheduler(name: str | None) -> Iterator[None]:
    if name in (None, "threads", "synchronous"):
        with dask.config.set(scheduler=name) if name else contextlib.nullcontext():
            yield
        return
    if name != "processes" and ":" not in name and not os.path.isfile(name):
        raise KrigError(
            "--scheduler is threads, processes, synchronous, an address such as tcp://host:8786, or a scheduler "
            f"file, not {name!r}."
        )
    with optional_import("A cluster needs distributed", "cluster"):
        from distributed import Client
    where: dict[str, Any] = {"scheduler_file" if os.path.isfile(name) else "address": name, "timeout": 10}
    if name == "processes":
        where = {"threads_per_worker": 1, "n_workers": os.cpu_count(), "dashboard_address": None}
    with Client(**where):
        yield


def _kriging(options: CommandOptions) -> dict[str, Any]:
    neighbors = options.neighbors
    if options.radius is not None or options.smooth:
        if neighbors == "all":
            raise KrigError("--radius and --smooth belong to a moving neighbourhood. Give --neighbors a count.")
        neighbors = xkrig.Neighborhood(
            32 if neighbors == "auto" else neighbors, radius=options.radius, smooth=options.smooth
        )
    own = {
        name: getattr(options, name)
        for name in ("error_variance", "filter_nugget", "duplicates", "diagnostics")
        if name in options
    }
    own |= {name: name_or_raster(getattr(options, name), options) for name in ("mean", "mask") if name in options}
    extra = {"variance": not options.no_variance} if "no_variance" in options else {}
    extra |= {"refit": True} if getattr(options, "refit", False) else {}
    return own | extra | _distribution(options) | {"drift": read_drift(options), "neighbors": neighbors}


def _distribution(options: CommandOptions) -> dict[str, Any]:
    """Those of the arguments for skewed data that were given."""
    names = ("transform", "limits", "local_variance", "quantiles", "thresholds")
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    if given.get("transform", "").lower() == "none":
        given["transform"] = None
    if (ends := given.get("limits")) in ([None], ["auto"]):
        given["limits"] = ends[0]
    elif ends is not None and (len(ends) != 2 or "auto" in ends):
        raise KrigError("--limits takes LOW and HIGH, with none for an open end, as in '--limits 0 none'.")
    return given


def _binned(options: CommandOptions, samples: Any, transform: TransformLike, in_time: bool = False) -> xr.Dataset:
    given = {name: getattr(options, name) for name in ("max_lag", "directions", "tolerance", "bandwidth", "estimator")}
    given["time_lags"] = options.time_lags or (True if options.time_lags == [] or in_time else None)
    return xkrig.variogram(samples, options.bins, drift=read_drift(options), transform=transform, **given)


def _variogram(options: CommandOptions) -> None:
    vario = _binned(options, open_input(options).samples(), _distribution(options).get("transform"))
    if not (options.output or options.plot):
        print(vario[["distance", "gamma", "pairs"]].reset_coords(drop=True).to_dataframe().to_string())
    save(options, vario)


def _fit(options: CommandOptions) -> None:
    source = open_input(options).samples()
    start: Any = with_first_degree(options, read_model(options)) or "auto"
    binned = (
        options.directions
        or options.max_lag
        or options.bandwidth
        or options.time_lags is not None
        or (options.bins, options.estimator) != (15, "matheron")
    )
    if is_variogram(source) and (binned or options.drift):
        raise KrigError(
            f"{options.input[0]} is a variogram already. Give the options for its bins and drift to 'xkrig variogram'."
        )
    method: Any = options.method or ("wls" if binned or isinstance(source, xr.Dataset) else "reml")
    likelihood, noise = method in ("reml", "ml"), options.error_variance
    shape, vario = _distribution(options), source if is_variogram(source) else None
    if vario is None and not likelihood:
        if "auto" in shape.values():  # These are chosen from the samples, which the fit to the bins does not see.
            chosen = marginal_of(xkrig.fit(source, drift=read_drift(options), error_variance=noise, **shape))
            shape = {"transform": chosen.transform, "limits": chosen.limits}
        vario = _binned(options, source, shape.get("transform", marginal_of(start).transform), has_time(start))
    shape |= {"functional": observed_kind(options)} if options.observed else {}
    model = xkrig.fit(
        source if likelihood or vario is None else vario,
        start,
        method=method,
        drift=read_drift(options) if likelihood else None,
        anisotropy=options.anisotropy,
        fixed=dict(options.fixed or ()),
        error_variance=source.coords.get(noise, noise),
        **shape,
    )
    print(model, model.report, sep="\n")
    if options.output:
        save_text(options, model.to_json())
    if options.plot:
        vario = _binned(options, source, marginal_of(model).transform, has_time(model)) if vario is None else vario
        save_picture(options, xkrig.plot(vario, model))


def _target(options: CommandOptions, given: Input, model: object) -> xr.Dataset:
    cells = {name: getattr(options, name) for name in ("bounds", "spacing", "shape", "levels", "times")} | {
        "crs": options.grid_crs
    }
    if options.target and any(value is not None for value in cells.values()):
        raise KrigError(
            "--target gives the places, so --spacing, --shape, --bounds, --levels, --times and --grid-crs do not "
            "apply. Use one or the other."
        )
    if options.times and not (has_time(model) or (model is None and marked_time(given.ds))):
        raise KrigError("--times needs a --model with a time part, or else --time and no --model.")
    target = open_target(options) if options.target else xkrig.grid(given.samples(), **cells)
    return with_paired(target, given.ds, options)


def _predict(options: CommandOptions) -> None:
    given = open_input(options, model := read_model(options))
    target = _target(options, given, model)
    method: Any = xkrig.cokrige if isinstance(model, Coregionalization) and not options.refit else xkrig.predict
    if method is xkrig.cokrige and (refused := _distribution(options)):
        raise KrigError(f"Cokriging is linear, and takes no {next(iter(refused))}=. Use a model of one variable.")
    # The whole Dataset, which holds the bounds and any MAF transform.
    result = method(given.ds, target, model, variables=given.names, block=options.block or None, **_kriging(options))
    save(options, announced(result), first_slice(given.samples()))


def _simulate(options: CommandOptions) -> None:
    if options.resume and options.seed is None:
        raise KrigError("--resume needs the --seed of the earlier try, which that printed.")
    given = open_input(options, model := read_model(options), several=options.lag is not None)
    size, first = count("--realizations", options.realizations), options.first
    result = xkrig.simulate(
        given.ds,
        _target(options, given, model),
        model,
        realizations=range(first, first + size) if first else size,
        seed=options.seed,
        variables=given.names,
        lag=options.lag,
        lag_tolerance=options.lag_tolerance,
        **_kriging(options),
    )
    print(f"Seed: {result[given.names[0]].attrs['xkrig_seed']}")
    save(
        options,
        result if options.lag is not None or isinstance(model, Coregionalization) else announced(result),
        first_slice(given.samples()),
    )


def _regions(options: CommandOptions) -> None:
    given = open_input(options, model := read_model(options))
    regions = open_regions(options, given.ds)
    result = xkrig.region_mean(
        given.ds, regions, model, variables=given.names, points=options.points, times=options.times, **_kriging(options)
    )
    announced(result)
    if not options.output:
        print(as_table(result.compute()).to_string())
    save(options, result, first_slice(given.samples(), regions))


def _collocate(options: CommandOptions) -> None:
    given = open_input(options, model := read_model(options))
    vertical = find_layout(given.ds).vertical
    # The grid is a map unless it has levels, whatever heights the samples have.
    flat = (
        given
        if options.levels or options.target or vertical is None
        else Input(given.ds.drop_vars([vertical]), given.names)
    )
    result = collocated(options, given.samples(), _target(options, flat, model), model)
    save(options, announced(result), first_slice(given.samples()))


def _fill(options: CommandOptions) -> None:
    given = open_input(options)
    result = xkrig.fill(given.ds, read_model(options), variables=given.names, **_kriging(options))
    save(options, announced(result), first_slice())


@with_status
def cross_validate(options: CommandOptions) -> xr.Dataset:
    """The scores, in memory. The line of progress bears this name."""
    model = read_model(options)
    samples = open_input(options, model).samples()
    method: Literal["kriging", "cokriging"] = "cokriging" if isinstance(model, Coregionalization) else "kriging"
    given = {"folds": options.folds, "functional": observed_kind(options)} | _kriging(options)
    return xkrig.cross_validate(samples, model, method=method, **given).compute()


def _validate(options: CommandOptions) -> None:
    result = cross_validate(options)
    table = result[[name for name, own in result.data_vars.items() if set(own.dims) <= {"quantity"}]]
    table = table.assign(
        {f"brier_{level:g}": result["brier"].sel(threshold=level, drop=True) for level in options.thresholds or ()}
    )
    table = table.reset_coords(drop=True)
    scores = {str(name): own.to_pandas() if own.ndim else own.item() for name, own in table.data_vars.items()}
    print(
        table.to_dataframe().T.to_string()
        if table.dims
        else "\n".join(f"{name:15}{value:.5g}" for name, value in scores.items())
    )
    if options.output and options.output.lower().endswith(".json"):
        plain = {
            name: json.loads(own.to_json()) if table.dims else own if own == own else None
            for name, own in scores.items()
        }
        save_text(options, json.dumps(plain, indent=2))
        options.output = None
    save(options, result)


def _maf(options: CommandOptions) -> None:
    given = open_input(options, several=True)
    factors = xkrig.maf(given.ds[given.names], lag=options.lag, lag_tolerance=options.lag_tolerance)
    print(factors["maf_autocorrelation"].to_series().to_string())
    save(options, factors, first_slice())


def _demo(options: CommandOptions) -> None:
    rain = survey()
    print(f"A synthetic survey: {rain.size} made-up rain gauges in {rain.krig.crs.name}, drawn from\n  {TRUE_MODEL}")
    model = rain.krig.variogram(directions=[0, 45, 90, 135]).krig.fit("spherical")
    print(f"Fitted to its directional variogram:\n  {model}")
    scores = rain.krig.cross_validate(model)
    print(f"Leave-one-out RMSE {scores['rmse']:.1f} mm; the 95% intervals cover {scores['coverage']:.0%}.")
    if options.output and not options.plot:
        if can_plot():
            options.plot = str(Path(options.output).with_suffix(".png"))
        else:
            print("No picture: it needs matplotlib. Install it, or the extra xkrig[plot].")
    result = rain.krig.predict(xkrig.grid(rain, spacing=250), model)
    save(options, result.assign_attrs(comment="Synthetic data, not measurements."), first_slice(rain))


_COMMANDS = {
    "variogram": _variogram,
    "fit": _fit,
    "predict": _predict,
    "fill": _fill,
    "simulate": _simulate,
    "regions": _regions,
    "collocate": _collocate,
    "validate": _validate,
    "maf": _maf,
    "demo": _demo,
}
