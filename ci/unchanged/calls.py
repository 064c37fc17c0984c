"""Every public call by name, along each of its paths. A name that starts with "refused" expects an error."""

import contextlib
import io
from functools import cache, partial

import numpy as np
import shapely
import xarray as xr

import xkrig
from ci.unchanged import inputs
from ci.unchanged.inputs import (
    ALPS,
    ANISOTROPIC,
    ANOMALY,
    CASTS,
    FEW,
    GRID,
    JOINT,
    LONG_RECORD,
    MANY,
    METRIC,
    MODEL,
    NESTED,
    OCEAN,
    PAIR,
    RAIN,
    RECORD,
    RELIEF,
    SECTION,
    SEPARABLE,
    SKEWED,
    SMOOTH,
    SOLID,
    SOME,
    STACK,
    SUM_IN_TIME,
    TRACKS,
    TURNED,
    VELOCITIES,
)
from tests.support import FIXTURES, SHARED
from xkrig import Exponential, Matern, Neighborhood, Nugget, Observations, Separable, Spherical, functionals

CALLS = {}


def add(prefix, function, cases):
    """Add a call for each case: the positional arguments, and last a dict of any others. A lambda is called first."""

    def call(*arguments):
        arguments = [value() if getattr(value, "__name__", "") == "<lambda>" else value for value in arguments]
        options = arguments.pop() if isinstance(arguments[-1], dict) else {}
        return function(*arguments, **options)

    for name, arguments in cases.items():
        full_name = f"refused: {prefix}{name[7:]}" if name.startswith("refused") else f"{prefix} {name}"
        assert full_name not in CALLS, full_name
        CALLS[full_name] = partial(call, *arguments)


COMPASS = {"directions": [0, 45, 90, 135]}
ELLIPSOID = {"directions": [(0, 0), (45, 0), (90, 0), (135, 0), (0, 90), (0, 45), (90, 45), (180, 45), (270, 45)]}
MARKED = RECORD.krig.locate(time="time")
KILOMETRES = inputs.in_kilometres(SOME)
GLOBE = inputs.on_the_globe(SOME)
LEVELS = {"quantiles": [0.1, 0.9], "thresholds": [1.0, 3.0]}
GRAVITY = xkrig.DegreeVariances.tscherning_rapp(361)
REGIONS = {"west": shapely.box(5, 5, 45, 90), "east": shapely.Point(70, 50).buffer(20)}
LAG = {"lag": 15, "lag_tolerance": 8}
MEAN_PROFILE = Matern(30, 1e18, nu=1.5, vertical_ratio=3e-16, unit="m")
LAYERED = Nugget(0.01) + Exponential(2, 1e6, vertical_ratio=4e-4, unit="m") + MEAN_PROFILE
omni = cache(lambda: SOME.krig.variogram())
directional = cache(lambda: TURNED.krig.variogram(**COMPASS))
lagged = cache(lambda: MARKED.krig.variogram(6))
lagged_compass = cache(lambda: inputs.record(SEPARABLE, 30, 14).krig.variogram(5, time_lags=3, **COMPASS))
crossed = cache(lambda: PAIR.krig.variogram())
log_model = cache(lambda: SKEWED.assign_attrs(units="mg/kg").krig.fit("exponential", transform="log"))

add(
    "variogram",
    xkrig.variogram,
    {
        "plain": (SOME,),
        "directions": (TURNED, COMPASS | {"bandwidth": 20, "estimator": "cressie"}),
        "drift": (SOME, {"drift": ["linear", "relief"], "estimator": "madogram"}),
        "by slice": (STACK, {"pool": False}),
        "raster": (lambda: inputs.waves(60, 70), COMPASS),
        "cross": (PAIR,),
        "pseudo": (PAIR.assign(a=PAIR.a.where(PAIR.x < 50), b=PAIR.b.where(PAIR.x >= 45)),),
        "scores": (RAIN, {"transform": "normal_score"}),
        "power": (SKEWED, {"transform": xkrig.BoxCox()}),
        "time": (MARKED,),
        "tracks": (TRACKS,),
        "depth": (CASTS,),
    },
)
add("covariogram", xkrig.covariogram, {"plain": (SOME,), "cross": (PAIR, COMPASS), "mean": (SOME, {"mean": 3})})
add("cloud", xkrig.variogram_cloud, {"plain": (SOME,), "bins": (SOME, {"bins": 5, "max_pairs": 500})})
add("map", xkrig.variogram_map, {"points": (TURNED,), "raster": (lambda: inputs.waves(40, 30),)})
add(
    "compare",
    xkrig.compare_models,
    {"all": (omni,), "gls": (omni, ["matern", "spherical"], {"method": "gls", "fixed": {"nu": 1}, "rank_by": "rms"})},
)
METHODS = ("ols", "wls", "wls-empirical", "gls", "tls", "tls-svd")
add("fit bins", xkrig.fit, {method: (omni, "exponential", {"method": method}) for method in METHODS})
add(
    "fit bins",
    xkrig.fit,
    {
        "auto": (omni,),
        "auto directional": (directional,),
        "auto nu": (omni, {"fixed": {"nu": 1.5}}),
        "nested": (directional, ["spherical", "exponential"]),
        "three": (omni, ["spherical", "spherical", "matern"]),
        "start": (directional, NESTED),
        "start isotropic": (directional, ANISOTROPIC, {"anisotropy": False}),
        "fixed": (directional, "matern", {"fixed": {"nugget": 0, "azimuth": 30, "nu": 1}}),
        "fixed ratio": (directional, "spherical", {"fixed": {"ratio": 1}}),
        "fixed list": (omni, ["spherical", "stable"], {"fixed": {"range": [10, None], "exponent": 1}}),
        "fixed short": (omni, "spherical", {"fixed": {"range": 0.01}}),
        "fixed unit": (lambda: KILOMETRES.krig.variogram(), Spherical(1, 3e4, unit="m"), {"fixed": {"range": 4e4}}),
        "unbounded": (omni, "power", {"error_variance": 0.02}),
        "nugget": (omni, "nugget"),
        "white": (lambda: inputs.survey(200, Nugget(1)).krig.variogram(),),
        "ellipsoid": (lambda: SOLID.krig.variogram(8, **ELLIPSOID), "exponential"),
        "section": (SECTION, "exponential", {"method": "wls", "anisotropy": True}),
        "layer": (CASTS, "exponential", {"method": "wls", "anisotropy": True}),
        "mean profile": (CASTS, LAYERED, {"method": "wls", "anisotropy": True}),
        "samples": (SOME, "spherical", {"method": "tls", "lag_error": 1.0, "error_variance": "error"}),
        "transform": (lambda: SKEWED.krig.variogram(transform="log"), "spherical", {"limits": (0, 500)}),
        "joint": (crossed,),
        "joint start": (crossed, JOINT, {"fixed": {"nugget": 0}}),
        "joint samples": (PAIR, "spherical", {"anisotropy": True, "fixed": {"range": 50}}),
        "time auto": (lagged,),
        "time family": (lagged, "spherical", {"fixed": {"nugget": 0.1}}),
        "time unbounded": (lagged, "linear"),
        "time separable": (lagged, SEPARABLE, {"fixed": {"range_1": 50}}),
        "time metric": (lagged, METRIC, {"fixed": {"speed": 9}, "method": "ols"}),
        "time sum": (lagged_compass, SUM_IN_TIME, {"fixed": {"time_range_3_1": 30, "nu": 1.5, "azimuth": 20}}),
        "time directions": (lagged_compass, SEPARABLE),
        "refused name": (omni, "spherical", {"fixed": {"nu": 1}}),
        "refused list": (omni, "spherical", {"fixed": {"range": [1, 2]}}),
        "refused no dict": (omni, "spherical", {"fixed": [1]}),
        "refused negative range": (omni, "spherical", {"fixed": {"range": -1}}),
        "refused negative nugget": (omni, "spherical", {"fixed": {"nugget": -1}}),
        "refused text": (omni, "spherical", {"fixed": {"psill": "a"}}),
        "refused directions": (omni, {"anisotropy": True}),
        "refused drift": (omni, {"drift": "linear"}),
        "refused time model": (omni, SEPARABLE),
        "refused no time model": (lagged, MODEL),
        "refused time gls": (lagged, {"method": "gls"}),
        "refused time name": (lagged, SEPARABLE, {"fixed": {"speed": 1}}),
        "refused time list": (lagged, SEPARABLE, {"fixed": {"range": [1]}}),
        "refused time open form": (lagged, {"fixed": {"range": 1}}),
        "refused joint sill": (crossed, {"fixed": {"psill": 1}}),
        "refused other transform": (omni, {"transform": "log"}),
    },
)
add(
    "fit samples",
    xkrig.fit,
    {
        "auto": (SOME,),
        "few": (FEW,),
        "many": (MANY,),
        "very many": (lambda: inputs.waves(70, 90),),
        "turned": (TURNED,),
        "ml": (SOME, "matern", {"method": "ml", "drift": "relief"}),
        "nested": (TURNED, ["spherical", "exponential"], {"anisotropy": True}),
        "start": (TURNED, NESTED),
        "fixed": (TURNED, "stable", {"fixed": {"nugget": 0.05, "azimuth": 30}, "anisotropy": True}),
        "fixed auto": (SOME, {"fixed": {"exponent": 1.2}}),
        "fixed range auto": (SOME, {"fixed": {"range": 30}}),
        "fixed unit": (KILOMETRES, Spherical(1, 3e4, unit="m"), {"fixed": {"range": 4e4}, "anisotropy": True}),
        "unbounded": (SOME, "power"),
        "white": (lambda: inputs.survey(200, Nugget(1)),),
        "noise": (SOME, "exponential", {"error_variance": "error"}),
        "stack": (STACK,),
        "globe": (GLOBE,),
        "transform": (SKEWED, {"transform": "auto", "limits": "auto"}),
        "power": (SKEWED, "exponential", {"transform": xkrig.BoxCox()}),
        "rain": (RAIN, {"transform": "auto", "limits": "auto"}),
        "from a log model": (SKEWED, log_model),
        "solid": (SOLID,),
        "solid family": (SOLID, "spherical", {"fixed": {"vertical_ratio": 0.3}}),
        "section": (SECTION, "exponential"),
        "depth": (CASTS,),
        "pressure": (lambda: inputs.profiles(unit="dbar"),),
        "depth start": (CASTS, LAYERED, {"anisotropy": True, "fixed": {"nu": 1.5}}),
        "time auto": (MARKED,),
        "time long": (lambda: LONG_RECORD.krig.locate(time="time"),),
        "time family": (MARKED, "spherical", {"fixed": {"nugget": 0.1}, "anisotropy": True}),
        "time unbounded": (MARKED, "power"),
        "time separable": (RECORD, SEPARABLE, {"fixed": {"time_range_1": 4}}),
        "time metric": (RECORD, METRIC, {"anisotropy": True}),
        "time sum": (RECORD[:12], SUM_IN_TIME, {"fixed": {"range": 25, "time_range_3_2": 150, "speed_4": 4}}),
        "time sum in days": (RECORD[:12], SUM_IN_TIME, {"fixed": {"range": 25, "speed_4": 4}}),
        "time units": (
            inputs.in_kilometres(RECORD),
            Nugget(0.1) + xkrig.Metric(Exponential(1, 4e4, unit="m"), 8000),
            {"fixed": {"speed_1": 9000, "range": 5e4}},
        ),
        "time one place": (MARKED[:, :1],),
        "time tracks": (TRACKS,),
        "time depth": (lambda: inputs.profiles(20, days=60),),
        "time depth start": (
            lambda: inputs.profiles(20, days=60),
            Nugget(0.01) + MEAN_PROFILE + Separable(LAYERED.structures[0], Exponential(1, 90)),
        ),
        "gravity": (ANOMALY, GRAVITY, {"drift": "h"}),
        "gravity fixed": (ANOMALY, GRAVITY, {"fixed": {"depth": 2000}, "error_variance": 1.0, "method": "ml"}),
        "gravity whole": (ANOMALY[:60], xkrig.DegreeVariances.tscherning_rapp(), {"fixed": {"noise": 1}}),
        "gravity spectrum": (
            ANOMALY[:60],
            xkrig.DegreeVariances(np.geomspace(1, 0.01, 900), 101, reference_error=np.linspace(0, 1, 99)),
        ),
        "refused gravity name": (ANOMALY, GRAVITY, {"fixed": {"range": 1}}),
        "refused gravity depth": (ANOMALY, GRAVITY, {"fixed": {"depth": 1}}),
        "refused gravity no dict": (ANOMALY, GRAVITY, {"fixed": 1}),
        "refused gravity transform": (ANOMALY, GRAVITY, {"transform": "log"}),
        "refused constant": (0 * SOME,),
        "refused unbounded ml": (SOME, "linear", {"method": "ml"}),
        "refused noise": (SKEWED, {"transform": "log", "error_variance": 0.1}),
        "refused negative": (SOME - 3, {"transform": "log"}),
        "refused joint transform": (PAIR, {"transform": "log"}),
    },
)

# These options go through every call that takes them.
SHARED_OPTIONS = {
    "given": (SOME, MODEL, {}),
    "auto": (SOME, None, {}),
    "family": (SOME, "spherical", {}),
    "moving": (MANY, NESTED, {}),
    "auto moving": (MANY, None, {}),
    "count": (SOME, ANISOTROPIC, {"neighbors": Neighborhood(12, radius=40, sectors=4, min_samples=3)}),
    "mean": (SOME, MODEL, {"mean": 3, "limits": (0, None)}),
    "auto mean": (SOME, None, {"mean": RELIEF + 3}),
    "drift": (SOME, MODEL, {"drift": ["linear", RELIEF], "error_variance": "error"}),
    "auto drift": (SOME, None, {"drift": RELIEF, "filter_nugget": True}),
    "filtered": (SOME.isel(point=[*range(120), 0, 1]), MODEL, {"filter_nugget": True}),
    "repeats": (SOME.isel(point=[*range(120), 0, 1]), MODEL, {}),
    "log": (SKEWED, MODEL, {"transform": "log"}),
    "log model": (SKEWED, log_model, {"local_variance": True}),
    "auto skewed": (SKEWED, None, {}),
    "auto rain": (RAIN, None, {}),
    "family scores": (RAIN, "exponential", {"transform": "normal_score"}),
    "stack": (STACK, MODEL, {}),
    "lazy stack": (np.exp(STACK).chunk(time=5), MODEL, {"transform": "log", "neighbors": 16}),
    "auto stack": (STACK, None, {}),
    "dataset": (PAIR, {"a": MODEL}, {"limits": {"b": (0, None)}}),
    "time": (RECORD, SUM_IN_TIME, {}),
    "time windows": (np.exp(LONG_RECORD / 5).chunk(time=40), METRIC, {"transform": "log"}),
    "auto time": (MARKED, None, {}),
    "constant": (0 * SOME + 2, None, {}),
    "refused mean and drift": (SOME, MODEL, {"mean": 3, "drift": "linear"}),
    "refused mean and log": (SKEWED, MODEL, {"mean": 3, "transform": "log"}),
    "refused unbounded mean": (SOME, xkrig.Linear(1), {"mean": 3}),
    "refused other transform": (SKEWED, log_model, {"transform": "normal_score"}),
    "refused model": (SOME, 3.0, {}),
    "refused local": (SOME, MODEL, {"local_variance": 2}),
}
for name, (samples, model, options) in SHARED_OPTIONS.items():
    add("predict", xkrig.predict, {name: (samples, GRID, model, options | LEVELS | {"diagnostics": True})})
    add("validate", xkrig.cross_validate, {name: (samples, model, options | LEVELS)})
    add("simulate", xkrig.simulate, {name: (samples, GRID, model, options | {"realizations": 3, "seed": 1})})
    add("regions", xkrig.region_mean, {name: (samples, REGIONS, model, options | LEVELS | {"points": 40})})
    if "auto" not in name:
        add("folds", xkrig.cross_validate, {name: (samples, model, options | {"folds": 3})})

add(
    "predict",
    xkrig.predict,
    {
        "plain": (SOME, GRID, MODEL),
        "computed": (SOME, GRID, MODEL, {"chunks": None, "variance": False, "mask": GRID.x < 60}),
        "no variance": (SKEWED, GRID, {"variance": False}),
        "biased": (STACK, GRID, MODEL, {"biased": True}),
        "auto biased": (SOME, GRID, {"biased": True, "mean": 3}),
        "block": (SOME, GRID, MODEL, {"block": (2, 3), "drift": RELIEF}),
        "auto block": (SKEWED, GRID, {"block": True}),
        "smooth": (SOME, GRID, MODEL, {"neighbors": Neighborhood(16, smooth=True)}),
        "refit": (STACK[:3], GRID, ANISOTROPIC, {"refit": True}),
        "auto refit": (np.exp(STACK[:3]), GRID, {"refit": True}),
        "gappy": (STACK, GRID, MODEL, {"neighbors": 12}),
        "unbounded": (SOME, GRID, xkrig.Power(1, exponent=1.5), {"drift": "relief", "diagnostics": True}),
        "ill-conditioned": (SOME, GRID, xkrig.Gaussian(1, 900)),
        "zero sill": (SOME, GRID, Nugget(0), {"error_variance": 0.1, "diagnostics": True}),
        "zero sill moving": (SOME, GRID, Nugget(0), {"drift": "linear", "neighbors": 10}),
        "dry day": (xr.concat([RAIN, 0 * RAIN], "time"), GRID, MODEL, {"limits": (0, None)} | LEVELS),
        "other scale": (SOME / 100, GRID, log_model),
        "other unit": (SOME.assign_attrs(units="m"), GRID, lambda: SOME.assign_attrs(units="cm").krig.fit("cubic")),
        "untransformed": (SKEWED, GRID, log_model, {"transform": None}),
        "short range": (SOME, GRID, Exponential(1, 0.01)),
        "globe": (GLOBE, lambda: xkrig.grid(GLOBE, spacing=2), {"drift": "linear", "diagnostics": True}),
        "depth": (CASTS, OCEAN, LAYERED, {"neighbors": 20}),
        "auto depth": (CASTS, OCEAN),
        "auto time depth": (lambda: inputs.profiles(20, days=60), OCEAN.assign_coords(time=RECORD.time[:2])),
        "times": (RECORD, xkrig.grid(GRID, spacing=30, times=["2020-01-03T12"]), SEPARABLE, {"block": True}),
        "tiles": (lambda: inputs.waves(520, 520).chunk(200), GRID, MODEL, {"neighbors": 12, "diagnostics": True}),
        "huge": (lambda: inputs.waves(1500, 1450), GRID, Nugget(0.01) + Matern(5, 12)),
        "factors": (lambda: PAIR.krig.maf(**LAG), GRID),
        "refused refit in time": (RECORD, GRID, SEPARABLE, {"refit": True}),
        "refused biased raster": (SOME, GRID, MODEL, {"biased": True, "mean": RELIEF}),
        "refused block and log": (SKEWED, GRID, log_model, {"block": True}),
        "refused negative power": (SKEWED, GRID, MODEL, {"transform": xkrig.BoxCox(-1)}),
        "refused zero sill": (SOME, GRID, Nugget(0)),
        "refused dimension": (SOME, GRID, xkrig.BoundedLinear(1, 5)),
    },
)
add(
    "fill",
    xkrig.fill,
    {
        "stack": (STACK, MODEL, LEVELS | {"error_variance": 0.1, "diagnostics": True}),
        "raster": (lambda: inputs.waves(60, 70),),
        "sparse trial": (lambda: np.exp(inputs.waves(120, 110) / 2),),
        "time": (MARKED,),
        "long": (LONG_RECORD, SEPARABLE, {"limits": (0, None)}),
    },
)
add(
    "idw",
    xkrig.idw,
    {
        "all": (STACK, GRID),
        "nearest": (PAIR, GRID, {"neighbors": Neighborhood(5, radius=9, azimuth=30, ratio=0.5), "power": 1}),
        "auto": (MANY, GRID, {"neighbors": "auto"}),
        "auto few": (SOME.isel(point=[*range(120), 0]), GRID, {"neighbors": "auto", "mask": GRID.x < 60}),
        "short radius": (SOME, GRID, {"neighbors": Neighborhood(radius=0.01)}),
        "globe": (GLOBE.chunk(), lambda: xkrig.grid(GLOBE, spacing=2), {"neighbors": 8}),
        "depth": (CASTS, OCEAN),
        "tiles": (lambda: inputs.waves(520, 520).chunk(200), GRID, {"neighbors": 6}),
        "huge": (lambda: inputs.waves(1500, 1450), GRID, {"neighbors": "auto"}),
        "refused smooth": (SOME, GRID, {"neighbors": Neighborhood(smooth=True)}),
    },
)
add(
    "cokrige",
    xkrig.cokrige,
    {
        "given": (PAIR, GRID, JOINT, {"diagnostics": True, "drift": "linear"}),
        "auto": (PAIR, GRID),
        "factored": (PAIR, GRID, JOINT, {"neighbors": 10, "block": True}),
        "means": (inputs.with_gaps(PAIR.a, 0.3).to_dataset().assign(b=PAIR.b), GRID, JOINT, {"mean": {"a": 3, "b": 5}}),
        "collocated": (PAIR, GRID, JOINT, {"collocated": (RELIEF + 5).rename("b"), "filter_nugget": True}),
        "collocated mean": (
            PAIR,
            GRID,
            JOINT,
            {"collocated": (RELIEF + 5).rename("b"), "mean": {"a": 3, "b": 5}, "variance": False},
        ),
        "refused model": (PAIR, GRID, MODEL),
        "refused variable": (PAIR.assign(c=PAIR.a), GRID, JOINT, {"variables": ["a", "c"]}),
    },
)
add(
    "kmaf",
    xkrig.kmaf,
    {
        "auto": (PAIR, GRID, LAG),
        "given": (PAIR, GRID, LAG | {"model": [MODEL, SMOOTH], "keep": 1, "diagnostics": True}),
        "mean": (PAIR, GRID, LAG | {"mean": {"a": 3, "b": RELIEF + 5}, "model": "spherical"}),
        "biased": (PAIR, GRID, LAG | {"mean": {"a": 3, "b": 5}, "model": MODEL, "biased": True}),
        "refit": (PAIR, GRID, LAG | {"model": MODEL, "refit": True}),
        "refused noise": (PAIR, GRID, LAG | {"error_variance": 0.1}),
        "refused transform": (PAIR, GRID, lambda: LAG | {"model": log_model()}),
    },
)
add(
    "validate",
    xkrig.cross_validate,
    {
        "blocks": (SKEWED, {"folds": "blocks"}),
        "labels": (STACK, MODEL, {"folds": (SOME.x[:70] // 30).values[:70], "biased": True}),
        "values": (RECORD, SEPARABLE, {"folds": "values"}),
        "days": (LONG_RECORD, METRIC, {"folds": LONG_RECORD.time.dt.month}),
        "profiles": (CASTS, LAYERED, {"folds": "profile"}),
        "refit": (STACK[:2], MODEL, {"refit": True, "folds": 2}),
        "faulty slice": (STACK.where(STACK.time != STACK.time[1], np.inf).chunk(time=4), MODEL, {"folds": 2}),
        "cokriging": (PAIR, JOINT, {"method": "cokriging", "filter_nugget": True}),
        "auto cokriging": (PAIR, {"method": "cokriging", "folds": 4}),
        "kmaf": (PAIR, LAG | {"method": "kmaf"}),
        "gravity": (ANOMALY, GRAVITY, {"error_variance": 1.0, "drift": "h"}),
        "slopes": (SOME, SMOOTH, {"functional": functionals.Derivative(), "folds": 3, "error_variance": 1.0}),
        "refused cokriging limits": (PAIR, JOINT, {"method": "cokriging", "limits": (0, None)}),
        "refused cokriging refit": (PAIR, JOINT, {"method": "cokriging", "refit": True}),
        "refused cokriging biased": (PAIR, JOINT, {"method": "cokriging", "biased": True}),
        "refused kmaf levels": (PAIR, LAG | LEVELS | {"method": "kmaf"}),
        "refused gravity filter": (ANOMALY, GRAVITY, {"filter_nugget": True}),
        "refused gravity transform": (ANOMALY, GRAVITY, {"transform": "log"}),
    },
)
DRAWS = {"realizations": [4, 20], "seed": 2}
add(
    "simulate",
    xkrig.simulate,
    {
        "joint": (PAIR, GRID, JOINT, DRAWS),
        "joint log": (np.exp(PAIR), GRID, JOINT, DRAWS | {"transform": "log", "limits": {"a": (0, 900)}}),
        "joint means": (PAIR, GRID, JOINT, DRAWS | {"mean": {"a": 3, "b": 5}, "limits": {"a": (0, None)}}),
        "joint other sill": (np.exp(PAIR / 9), GRID, JOINT, DRAWS | {"transform": xkrig.BoxCox(-0.0)}),
        "factors": (np.exp(PAIR), GRID, DRAWS | LAG | {"transform": {"a": "normal_score"}}),
        "local": (SOME, GRID, MODEL, DRAWS | {"local_variance": True, "mean": 3}),
        "depth": (CASTS, OCEAN, LAYERED, DRAWS),
        "refused joint local": (PAIR, GRID, JOINT, DRAWS | {"local_variance": True}),
        "refused no lag": (PAIR, GRID, DRAWS | {"lag_tolerance": 3}),
    },
)
add(
    "field",
    xkrig.random_field,
    {
        "plain": (GRID, NESTED, DRAWS | {"mean": RELIEF, "mask": GRID.x < 60}),
        "log": (GRID, log_model, DRAWS | {"mean": 1}),
        "joint": (GRID, JOINT, DRAWS),
        "time": (xkrig.grid(GRID, spacing=30, times=["2020-01-03", "2020-01-04"]), SUM_IN_TIME, DRAWS),
        "globe": (ALPS, Exponential(1, 5e4, azimuth=30, ratio=0.5), DRAWS),
    },
)
add(
    "regions",
    xkrig.region_mean,
    {
        "plain": (STACK, REGIONS, MODEL, {"variance": False, "mask": RELIEF > 0}),
        "times": (RECORD, REGIONS, SEPARABLE, {"times": ["2020-01-03T12"]}),
        "dry day": (xr.concat([RAIN, 0 * RAIN], "time"), REGIONS, MODEL, {"limits": (0, None)}),
        "refused joint": (PAIR, REGIONS, JOINT),
    },
)
SLOPES = Observations(SOME[:20] / 50, functionals.Derivative(0), error_variance=0.01)
ANOMALIES = [Observations(ANOMALY, functionals.GravityAnomaly(), error_variance=1.0)]
GEOID = {"functional": functionals.GeoidHeight(height=0)}
add(
    "collocate",
    xkrig.collocate,
    {
        "plain": (SOME, GRID, MODEL, {"mean": 3, "error_variance": 0.1}),
        "auto": (SOME, GRID),
        "auto mean": (SOME, GRID, {"mean": 3, "functional": functionals.CellMean(8, 2)}),
        "auto slope": (SOME, GRID, {"functional": functionals.Derivative()}),
        "biased": (STACK, GRID, MODEL, {"biased": True, "error_covariance": Exponential(0.1, 5)}),
        "sets": ([Observations(SOME, bias=True), SLOPES], GRID, SMOOTH, {"mean": 3}),
        "tiles": (SOME, GRID, MODEL, {"error_covariance": Exponential(0.1, 5), "neighbors": 40, "drift": "linear"}),
        "matched": (SOME, GRID, MODEL, {"match_covariance": True, "full_covariance": True, "mean": 3}),
        "matched alone": (SOME, GRID, MODEL, {"match_covariance": True, "mean": None, "variance": False}),
        "matched raster": (
            lambda: inputs.waves(80, 80).fillna(0),
            inputs.waves(80, 80),
            xkrig.Hirvonen(6, 9),
            {"match_covariance": True, "error_variance": 1.0},
        ),
        "combination": (SOME, None, MODEL, {"functional": functionals.Combination(np.ones((2, 63)) / 63, GRID)}),
        "geoid": (ANOMALIES, ALPS, GRAVITY, GEOID | {"drift": "h"}),
        "geoid tiles": (ANOMALIES, ALPS, GRAVITY, GEOID | {"neighbors": 60}),
        "refused unbounded": (SOME, GRID, xkrig.Linear(1), {"functional": functionals.CellMean(5)}),
        "refused transform": (SKEWED, GRID, log_model),
    },
)
COMPONENTS = {"east": "a", "north": "b"}
add(
    "strain",
    xkrig.strain_rate,
    {
        "auto": (VELOCITIES, GRID, COMPONENTS),
        "given": (VELOCITIES, GRID, SMOOTH, COMPONENTS | {"error_variance": "error", "variance": False}),
    },
)
add("maf", xkrig.maf, {"plain": (PAIR, LAG), "weights": (PAIR, LAG | {"weights": "error", "direction": 45})})
add("inverse", xkrig.inverse_maf, {"kriged": (lambda: PAIR.krig.maf(**LAG).krig.predict(GRID, MODEL),)})
add("decluster", xkrig.decluster, {"voronoi": (SOME,), "cell": (SOME, "cell")})
add("swath", xkrig.swath, {"plain": (lambda: SOME.krig.predict(GRID, MODEL), SOME)})
add("grid", xkrig.grid, {"crs": (GLOBE, {"spacing": 1e5, "crs": 3035}), "shape": (SOME, {"shape": (3, 4)})})
add("locate", xkrig.locate, {"crs": (SOME, {"crs": 32632})})
add("model", lambda model: (model, model([0, 1, 20], 2, azimuth=30), model.practical_range), {"sum": (SUM_IN_TIME,)})
add("model", lambda model: (model, model([1, 2e4], azimuth=0, dip=60), model.practical_range), {"depth": (LAYERED,)})
for path in sorted(FIXTURES.glob("*/*.json")):
    add("stored", xkrig.Model.from_json, {f"{path.parent.name} {path.stem}": (path.read_text(),)})


def written(suffix):
    STACK[:2].krig.locate(crs=32632).krig.predict(GRID, MODEL).krig.write(f"out.{suffix}", progress=False)
    if suffix == "csv":
        return xkrig.read_points("out.csv")
    return xr.load_dataset(f"out.{suffix}", engine="rasterio" if suffix == "tif" else None)


def drawn(obj, *arguments):
    import matplotlib.pyplot as plt

    xkrig.plot(obj, *arguments)
    plt.gcf().canvas.draw()
    pixels = np.array(plt.gcf().canvas.buffer_rgba())
    plt.close("all")
    return pixels


def command(line):
    from xkrig.cli import main

    inputs.in_kilometres(np.exp(PAIR)).to_netcdf("in.nc")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = main([*line.split(), "-o", "out.nc", "--quiet"])
    return status, printed.getvalue(), xr.load_dataset("out.nc")


add("write", written, {suffix: (suffix,) for suffix in ("nc", "zarr", "tif", "csv")})
add(
    "plot",
    drawn,
    {
        "variogram": (directional, ANISOTROPIC),
        "time": (lagged, SEPARABLE),
        "cross": (crossed, JOINT),
        "map": (lambda: SOME.krig.predict(GRID, MODEL),),
        "section": (lambda: CASTS.krig.predict(OCEAN, LAYERED).isel(lat=0),),
        "validation": (lambda: SOME.krig.cross_validate(MODEL),),
    },
)
add(
    "command",
    command,
    {
        "predict": ("predict in.nc --var a --spacing 20 --quantiles 0.5",),
        "variogram": ("variogram in.nc --var a b",),
        "validate": ("validate in.nc --var a --model spherical --folds 3",),
        "maf": ("maf in.nc --var a b --lag 15",),
        "simulate": ("simulate in.nc --var a --spacing 20 --realizations 2 --seed 1",),
    },
)


def automatic_on(file, variable, **reading):
    samples = xkrig.read_points(SHARED / "data/points" / file, **reading)[variable]
    return samples.krig.predict(xkrig.grid(samples, shape=(6, 6)))


if SHARED.exists():
    add(
        "real",
        automatic_on,
        {
            "meuse": ("meuse.csv", "zinc", {"crs": 28992}),
            "jura": ("jura_pred.csv", "Cd", {"x": "Xloc", "y": "Yloc"}),
            "aral": ("aral.csv", "chl"),
            "rain": ("NorthAmericanRainfall2.csv.xz", "precip"),
        },
    )
