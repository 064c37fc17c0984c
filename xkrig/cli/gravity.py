"""The gravity options of the command line: the model, the observed functional and the predicted one."""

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


def observed_functional(options: CommandOptions) -> Functional | None:
    """The functional that --observed names, or None."""
    return options.observed and getattr(functionals, FUNCTIONALS[options.observed])()


def gravity_model_from_flags(options: CommandOptions, model: object) -> object:
    """Tscherning and Rapp's model from --first-degree on, or `model` if that flag is not given."""
    if options.first_degree is None:
        return model
    if model is not None:
        raise KrigError("--first-degree fits a new gravity model, and --model gives one. Use one or the other.")
    return DegreeVariances.tscherning_rapp(options.first_degree)


def run_collocation(options: CommandOptions, samples: object, target: xr.Dataset, model: object) -> xr.Dataset:
    """Compute the result of `xkrig collocate`. A gravity model is fitted first, unless `model` gives one."""
    gravity_model = gravity_model_from_flags(options, model)
    drift = read_drift(options)
    if not isinstance(samples, xr.DataArray):
        raise KrigError("xkrig collocate takes one variable. Choose it with --var.")
    if not isinstance(gravity_model, DegreeVariances | None):
        raise KrigError("xkrig collocate needs a gravity model. Give --first-degree, or use 'xkrig predict'.")
    if gravity_model is None:
        print("No --first-degree is given, so the values are taken to hold all degrees, with no reference field.")
        gravity_model = DegreeVariances.tscherning_rapp()
    observed = observed_functional(options) or functionals.GravityAnomaly()
    if options.height is not None and options.functional == (options.observed or "anomaly"):
        vertical = find_layout(samples).vertical
        if vertical in Drift.parse(drift).covariates and vertical not in target.variables:
            raise KrigError(f"--drift {vertical} needs heights in the target. Give --levels instead of --height.")
    if model is None:
        gravity_model = xkrig.fit(
            samples, gravity_model, functional=observed, drift=drift, error_variance=options.error_variance
        )
    is_geoid_map = options.functional == "geoid" and not find_layout(target).space.has_vertical
    height = 0.0 if options.height is None and is_geoid_map else options.height
    return xkrig.collocate(
        [xkrig.Observations(samples, observed, options.error_variance)],
        target,
        gravity_model,
        functional=getattr(functionals, FUNCTIONALS[options.functional])(height),
        drift=drift,
        neighbors=options.neighbors,
        name=options.functional.replace("-", "_"),
        variance=not options.no_variance,
    )
