"""The gravity field on the command line: its model, what was observed, and what is wanted."""

import xarray as xr

import xkrig
from xkrig import functionals
from xkrig.cli.arguments import FUNCTIONALS
from xkrig.cli.drift import read_drift
from xkrig.cli.files import CommandOptions
from xkrig.data.cf.coordinates import find_layout
from xkrig.data.inputs.drift import Drift
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.models.degree_variances import DegreeVariances


def observed_kind(options: CommandOptions) -> Functional | None:
    """What `--observed` names."""
    return options.observed and getattr(functionals, FUNCTIONALS[options.observed])()


def with_first_degree(options: CommandOptions, model: object) -> object:
    """The model that `--first-degree` stands for, or else the given one."""
    if options.first_degree is None:
        return model
    if model is not None:
        raise KrigError("--first-degree fits a new gravity model, and --model gives one. Use one or the other.")
    return DegreeVariances.tscherning_rapp(options.first_degree)


def collocated(options: CommandOptions, samples: object, target: xr.Dataset, model: object) -> xr.Dataset:
    """The result of `xkrig collocate`, with a model that is fitted first unless it is given."""
    start, drift = with_first_degree(options, model), read_drift(options)
    if not isinstance(samples, xr.DataArray):
        raise KrigError("xkrig collocate takes one variable. Choose it with --var.")
    if not isinstance(start, DegreeVariances | None):
        raise KrigError("xkrig collocate needs a gravity model. Give --first-degree, or use 'xkrig predict'.")
    if start is None:
        print("No --first-degree is given, so the values are taken to hold all degrees, with no reference field.")
        start = DegreeVariances.tscherning_rapp()
    kind = observed_kind(options) or functionals.GravityAnomaly()
    if options.height is not None and options.functional == (options.observed or "anomaly"):
        vertical = find_layout(samples).vertical
        if vertical in Drift.of(drift).covariates and vertical not in target.variables:
            raise KrigError(f"--drift {vertical} needs heights in the target. Give --levels instead of --height.")
    if model is None:
        start = xkrig.fit(samples, start, functional=kind, drift=drift, error_variance=options.error_variance)
    flat_geoid = options.functional == "geoid" and not find_layout(target).space.has_vertical
    height = 0.0 if options.height is None and flat_geoid else options.height
    return xkrig.collocate(
        [xkrig.Observations(samples, kind, options.error_variance)],
        target,
        start,
        functional=getattr(functionals, FUNCTIONALS[options.functional])(height),
        drift=drift,
        neighbors=options.neighbors,
        name=options.functional.replace("-", "_"),
        variance=not options.no_variance,
    )
