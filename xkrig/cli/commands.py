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
from xkrig.cli.demo import TRUE_MODEL, synthetic_survey
from xkrig.cli.drift import add_paired_covariates, read_drift
from xkrig.cli.files import CommandOptions, InputData, name_or_raster, open_input, open_target, read_model
from xkrig.cli.gravity import gravity_model_from_flags, observed_functional, run_collocation
from xkrig.cli.outputs import can_plot, check_outputs, first_slice_plotter, print_models, save, save_picture, save_text
from xkrig.cli.regions import as_table, open_regions
from xkrig.data.cf.coordinates import find_layout
from xkrig.data.cf.times import marked_time
from xkrig.errors import KrigError, check_count, optional_import
from xkrig.models.base import has_time, marginal_of
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.transforms import TransformLike
from xkrig.status import with_status
from xkrig.variography.stored_variograms import is_variogram


def run(options: CommandOptions) -> None:
    """Check the output paths, and run the command on the chosen dask scheduler."""
    check_outputs(options)
    with _scheduler(options.scheduler):
        _COMMANDS[options.command](options)


@contextlib.contextmanager
def _scheduler(name: str | None) -> Iterator[None]:
    """Use the dask scheduler that --scheduler names: a local one, new worker processes, or a running cluster."""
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
    client_options: dict[str, Any] = {"scheduler_file" if os.path.isfile(name) else "address": name, "timeout": 10}
    if name == "processes":
        client_options = {"threads_per_worker": 1, "n_workers": os.cpu_count(), "dashboard_address": None}
    with Client(**client_options):
        yield


def _kriging_arguments(options: CommandOptions) -> dict[str, Any]:
    """Translate the kriging flags that this command has into keyword arguments for the library."""
    neighbors = options.neighbors
    if options.radius is not None or options.smooth:
        if neighbors == "all":
            raise KrigError("--radius and --smooth belong to a moving neighbourhood. Give --neighbors a count.")
        neighbors = xkrig.Neighborhood(
            32 if neighbors == "auto" else neighbors, radius=options.radius, smooth=options.smooth
        )
    arguments = {
        name: getattr(options, name)
        for name in ("error_variance", "filter_nugget", "duplicates", "diagnostics")
        if name in options
    }
    arguments |= {name: name_or_raster(getattr(options, name), options) for name in ("mean", "mask") if name in options}
    if "no_variance" in options:
        arguments["variance"] = not options.no_variance
    if getattr(options, "refit", False):
        arguments["refit"] = True
    return arguments | _distribution_arguments(options) | {"drift": read_drift(options), "neighbors": neighbors}


def _distribution_arguments(options: CommandOptions) -> dict[str, Any]:
    """Translate the flags for skewed and bounded data into keyword arguments, leaving out those not given."""
    names = ("transform", "limits", "local_variance", "quantiles", "thresholds")
    arguments = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    if arguments.get("transform", "").lower() == "none":
        arguments["transform"] = None
    if (limits := arguments.get("limits")) in ([None], ["auto"]):
        arguments["limits"] = limits[0]
    elif limits is not None and (len(limits) != 2 or "auto" in limits):
        raise KrigError("--limits takes LOW and HIGH, with none for an open end, as in '--limits 0 none'.")
    return arguments


def _empirical_variogram(
    options: CommandOptions, samples: Any, transform: TransformLike, in_time: bool = False
) -> xr.Dataset:
    """Compute the empirical variogram that the flags describe. `in_time` adds time lags even without --time-lags."""
    arguments = {
        name: getattr(options, name) for name in ("max_lag", "directions", "tolerance", "bandwidth", "estimator")
    }
    arguments["time_lags"] = options.time_lags or (True if options.time_lags == [] or in_time else None)
    return xkrig.variogram(samples, options.bins, drift=read_drift(options), transform=transform, **arguments)


def _run_variogram(options: CommandOptions) -> None:
    vario = _empirical_variogram(
        options, open_input(options).samples(), _distribution_arguments(options).get("transform")
    )
    if not (options.output or options.plot):
        print(vario[["distance", "gamma", "pairs"]].reset_coords(drop=True).to_dataframe().to_string())
    save(options, vario)


def _run_fit(options: CommandOptions) -> None:
    """Fit a model to a variogram file or to samples: by likelihood, or else by way of an empirical variogram."""
    source = open_input(options).samples()
    start: Any = gravity_model_from_flags(options, read_model(options)) or "auto"
    has_bin_flags = (
        options.directions
        or options.max_lag
        or options.bandwidth
        or options.time_lags is not None
        or (options.bins, options.estimator) != (15, "matheron")
    )
    if is_variogram(source) and (has_bin_flags or options.drift):
        raise KrigError(
            f"{options.input[0]} is a variogram already. Give the options for its bins and drift to 'xkrig variogram'."
        )
    method: Any = options.method or ("wls" if has_bin_flags or isinstance(source, xr.Dataset) else "reml")
    by_likelihood = method in ("reml", "ml")
    noise = options.error_variance
    arguments = _distribution_arguments(options)
    vario = source if is_variogram(source) else None
    if vario is None and not by_likelihood:
        # An automatic transform or limit is chosen from the samples, which a fit to the variogram does not see.
        if "auto" in arguments.values():
            marginal = marginal_of(xkrig.fit(source, drift=read_drift(options), error_variance=noise, **arguments))
            arguments = {"transform": marginal.transform, "limits": marginal.limits}
        vario = _empirical_variogram(
            options, source, arguments.get("transform", marginal_of(start).transform), has_time(start)
        )
    arguments |= {"functional": observed_functional(options)} if options.observed else {}
    model = xkrig.fit(
        source if by_likelihood or vario is None else vario,
        start,
        method=method,
        drift=read_drift(options) if by_likelihood else None,
        anisotropy=options.anisotropy,
        fixed=dict(options.fixed or ()),
        error_variance=source.coords.get(noise, noise),
        **arguments,
    )
    print(model, model.report, sep="\n")
    if options.output:
        save_text(options, model.to_json())
    if options.plot:
        vario = (
            _empirical_variogram(options, source, marginal_of(model).transform, has_time(model))
            if vario is None
            else vario
        )
        save_picture(options, xkrig.plot(vario, model))


def _make_target(options: CommandOptions, inputs: InputData, model: object) -> xr.Dataset:
    """Open --target, or build a grid from the flags. Any covariates that --drift pairs with columns are added."""
    grid_arguments = {name: getattr(options, name) for name in ("bounds", "spacing", "shape", "levels", "times")}
    grid_arguments["crs"] = options.grid_crs
    if options.target and any(value is not None for value in grid_arguments.values()):
        raise KrigError(
            "--target gives the places, so --spacing, --shape, --bounds, --levels, --times and --grid-crs do not "
            "apply. Use one or the other."
        )
    if options.times and not (has_time(model) or (model is None and marked_time(inputs.ds))):
        raise KrigError("--times needs a --model with a time part, or else --time and no --model.")
    target = open_target(options) if options.target else xkrig.grid(inputs.samples(), **grid_arguments)
    return add_paired_covariates(target, inputs.ds, options)


def _run_predict(options: CommandOptions) -> None:
    model = read_model(options)
    inputs = open_input(options, model)
    target = _make_target(options, inputs, model)
    method: Any = xkrig.cokrige if isinstance(model, Coregionalization) and not options.refit else xkrig.predict
    if method is xkrig.cokrige and (refused := _distribution_arguments(options)):
        raise KrigError(f"Cokriging is linear, and takes no {next(iter(refused))}=. Use a model of one variable.")
    # The whole Dataset is passed, since it holds the bounds and any MAF transform.
    result = method(
        inputs.ds, target, model, variables=inputs.names, block=options.block or None, **_kriging_arguments(options)
    )
    save(options, print_models(result), first_slice_plotter(inputs.samples()))


def _run_simulate(options: CommandOptions) -> None:
    if options.resume and options.seed is None:
        raise KrigError("--resume needs the --seed of the earlier try, which that printed.")
    model = read_model(options)
    inputs = open_input(options, model, several=options.lag is not None)
    size = check_count("--realizations", options.realizations)
    first = options.first
    result = xkrig.simulate(
        inputs.ds,
        _make_target(options, inputs, model),
        model,
        realizations=range(first, first + size) if first else size,
        seed=options.seed,
        variables=inputs.names,
        lag=options.lag,
        lag_tolerance=options.lag_tolerance,
        **_kriging_arguments(options),
    )
    print(f"Seed: {result[inputs.names[0]].attrs['xkrig_seed']}")
    save(
        options,
        result if options.lag is not None or isinstance(model, Coregionalization) else print_models(result),
        first_slice_plotter(inputs.samples()),
    )


def _run_regions(options: CommandOptions) -> None:
    model = read_model(options)
    inputs = open_input(options, model)
    regions = open_regions(options, inputs.ds)
    result = xkrig.region_mean(
        inputs.ds,
        regions,
        model,
        variables=inputs.names,
        points=options.points,
        times=options.times,
        **_kriging_arguments(options),
    )
    print_models(result)
    if not options.output:
        print(as_table(result.compute()).to_string())
    save(options, result, first_slice_plotter(inputs.samples(), regions))


def _run_collocate(options: CommandOptions) -> None:
    model = read_model(options)
    inputs = open_input(options, model)
    vertical = find_layout(inputs.ds).vertical
    # The grid is a map unless it has levels, whatever heights the samples have.
    if options.levels or options.target or vertical is None:
        grid_source = inputs
    else:
        grid_source = InputData(inputs.ds.drop_vars([vertical]), inputs.names)
    result = run_collocation(options, inputs.samples(), _make_target(options, grid_source, model), model)
    save(options, print_models(result), first_slice_plotter(inputs.samples()))


def _run_fill(options: CommandOptions) -> None:
    inputs = open_input(options)
    result = xkrig.fill(inputs.ds, read_model(options), variables=inputs.names, **_kriging_arguments(options))
    save(options, print_models(result), first_slice_plotter())


@with_status
def cross_validate(options: CommandOptions) -> xr.Dataset:
    """Cross-validate, and compute the scores. The progress line shows this function's name."""
    model = read_model(options)
    samples = open_input(options, model).samples()
    method: Literal["kriging", "cokriging"] = "cokriging" if isinstance(model, Coregionalization) else "kriging"
    arguments = {"folds": options.folds, "functional": observed_functional(options)} | _kriging_arguments(options)
    return xkrig.cross_validate(samples, model, method=method, **arguments).compute()


def _run_validate(options: CommandOptions) -> None:
    """Cross-validate and print the scores. A .json output gets the scores alone; any other gets the whole result."""
    result = cross_validate(options)
    table = result[[name for name, variable in result.data_vars.items() if set(variable.dims) <= {"quantity"}]]
    table = table.assign(
        {f"brier_{level:g}": result["brier"].sel(threshold=level, drop=True) for level in options.thresholds or ()}
    )
    table = table.reset_coords(drop=True)
    scores = {
        str(name): variable.to_pandas() if variable.ndim else variable.item()
        for name, variable in table.data_vars.items()
    }
    print(
        table.to_dataframe().T.to_string()
        if table.dims
        else "\n".join(f"{name:15}{value:.5g}" for name, value in scores.items())
    )
    if options.output and options.output.lower().endswith(".json"):
        if table.dims:
            json_scores = {name: json.loads(score.to_json()) for name, score in scores.items()}
        else:  # NaN, the only value that differs from itself, becomes null.
            json_scores = {name: score if score == score else None for name, score in scores.items()}
        save_text(options, json.dumps(json_scores, indent=2))
        options.output = None
    save(options, result)


def _run_maf(options: CommandOptions) -> None:
    inputs = open_input(options, several=True)
    factors = xkrig.maf(inputs.ds[inputs.names], lag=options.lag, lag_tolerance=options.lag_tolerance)
    print(factors["maf_autocorrelation"].to_series().to_string())
    save(options, factors, first_slice_plotter())


def _run_demo(options: CommandOptions) -> None:
    rain = synthetic_survey()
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
    save(options, result.assign_attrs(comment="Synthetic data, not measurements."), first_slice_plotter(rain))


_COMMANDS = {
    "variogram": _run_variogram,
    "fit": _run_fit,
    "predict": _run_predict,
    "fill": _run_fill,
    "simulate": _run_simulate,
    "regions": _run_regions,
    "collocate": _run_collocate,
    "validate": _run_validate,
    "maf": _run_maf,
    "demo": _run_demo,
}
