"""Each promise of the pipeline, over every way in."""

import functools
import inspect
import json
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, no_computing, points, survey
from xkrig import KrigError
from xkrig import functionals as f

MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(0.9, 25)
GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(3, 4))
RASTER = (3 + xkrig.grid(GRID, spacing=10).y / 50 + 0 * xkrig.grid(GRID, spacing=10).x).rename("level")
CORRELATED = xkrig.Exponential(0.1, 5)  # As noise, it sends collocate to the solver of functionals.


def joint(model):
    sills = [[1, 0.5], [0.5, 1]]
    return xkrig.Coregionalization(
        ["a", "b"], [(part, sills) for part in (xkrig.Nugget(model.nugget), *model.structures)]
    )


class Way(NamedTuple):
    """A public function, with the arguments that choose one path through it."""

    function: Callable
    arguments: dict
    one_variable: bool = False
    one_slice: bool = False

    def takes(self, *names):
        return set(names) <= set(inspect.signature(self.function).parameters)

    def __call__(self, ds, target=GRID, model=MODEL, **options):
        if self.function is xkrig.strain_rate:
            return self.strain(ds, target, model, **options)
        several = self.function is xkrig.cokrige or self.arguments.get("method") == "cokriging"
        given = {"target": target, "model": joint(model) if several else model}
        if self.takes("regions"):
            given["regions"] = ((target.x > 40) & (target.y > 0)).assign_coords(target.data_vars)
        given = {name: value for name, value in given.items() if self.takes(name)}
        return self.function(ds.a if self.one_variable else ds, **given | self.arguments | options)

    def strain(self, ds, target, model, **options):
        """With the units and the smooth model that it needs, and one rate under the name that the tests look for."""
        ds = ds.assign({name: ds[name].assign_attrs(units="mm/year") for name in "ab"})
        ds = ds.assign_coords({name: ds[name].assign_attrs(units="km") for name in "xy"})
        model = xkrig.Matern(1, 5) if model is MODEL else model
        return xkrig.strain_rate(ds, target, model, **self.arguments | options).rename(strain_east="a")

    def essentials(self, result):
        """A result without a validation's scores, whose graph takes longer than all the rest."""
        return result[["estimate"]] if self.function is xkrig.cross_validate else result

    def estimate(self, result):
        return result.estimate.sel(quantity="a") if self.function is xkrig.cross_validate else result.a


WAYS = {
    "predict": Way(xkrig.predict, {}),
    "fill": Way(xkrig.fill, {}),
    "idw": Way(xkrig.idw, {}),
    "cokrige": Way(xkrig.cokrige, {}),
    "kmaf": Way(xkrig.kmaf, {"lag": 20, "lag_tolerance": 10}),
    "simulate": Way(xkrig.simulate, {"realizations": 2, "seed": 1}),
    "region_mean": Way(xkrig.region_mean, {}),
    "validate": Way(xkrig.cross_validate, {}),
    "validate by folds": Way(xkrig.cross_validate, {"folds": 3}),
    "validate cokriging": Way(xkrig.cross_validate, {"method": "cokriging"}),
    "validate kmaf": Way(xkrig.cross_validate, {"method": "kmaf", "lag": 20, "lag_tolerance": 10}),
    "collocate": Way(xkrig.collocate, {}, one_variable=True),
    "collocate with a noise model": Way(xkrig.collocate, {"error_covariance": CORRELATED}, one_variable=True),
    "collocate by tiles": Way(xkrig.collocate, {"error_covariance": CORRELATED, "neighbors": 35}, one_variable=True),
    "collocate cell means": Way(xkrig.collocate, {"functional": f.CellMean(5, 2)}, one_variable=True),
    "collocate in full": Way(xkrig.collocate, {"full_covariance": True}, one_variable=True, one_slice=True),
    "strain_rate": Way(xkrig.strain_rate, {"east": "a", "north": "b"}),
    "match": Way(xkrig.collocate, {"match_covariance": True}, one_variable=True, one_slice=True),
}
OTHERS = {
    "variogram": lambda ds: ds.krig.variogram(),
    "covariogram": lambda ds: ds.a.krig.covariogram(),
    "cloud": lambda ds: ds.a.krig.variogram_cloud(),
    "map": lambda ds: ds.a.krig.variogram_map(),
    "compare": lambda ds: ds.a.krig.variogram().krig.compare_models("spherical"),
    "maf": lambda ds: ds.krig.maf(lag=20),
    "inverse": lambda ds: ds.krig.maf(lag=20).krig.inverse_maf(),
    "decluster": lambda ds: ds.a.krig.decluster().to_dataset(),
    "swath": lambda ds: ds.krig.idw(GRID).krig.swath(ds),
    "random_field": lambda ds: ds.krig.random_field(MODEL),
    "locate": lambda ds: ds.krig.locate(crs=32632),
}


def case(name, *values, suffix=""):
    """Plain validation stands for the slower kinds in the quick loop."""
    marks = [pytest.mark.slow] if name.startswith("validate ") else []
    return pytest.param(*values, id=name + suffix, marks=marks)


def ways(*arguments, where=lambda way: True):
    chosen = [case(name, way) for name, way in WAYS.items() if way.takes(*arguments) and where(way)]
    return pytest.mark.parametrize("way", chosen)


every_call = pytest.mark.parametrize("call", [case(name, call) for name, call in (WAYS | OTHERS).items()])


def mixes(way):
    """Whether a transform is fitted to all the samples first, which reads them and counts each repeat."""
    return "lag" in way.arguments


@functools.cache
def _soil():
    places, a = survey(40)
    ds = xr.Dataset({"a": points(places, a), "b": points(places, a**2 + np.cos(places[:, 0]))})
    return ds.where(ds.point != 39)


def soil():
    """Two variables at 40 sites, with a gap at the last."""
    return _soil().copy(deep=True)


def stack():
    ds = xr.concat([soil() * (1 + step) for step in range(4)], "time")
    ds = ds.assign(limits=(("time", "side"), np.arange(4)[:, None] + [0.0, 1]))
    return ds.assign_coords(time=("time", np.arange(4) + 0.5, {"bounds": "limits"}))


def warnings_of(call, select=lambda result: result):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = select(call()).compute()
    return result, " ".join(str(warning.message) for warning in caught)


@every_call
def test_the_samples_file_is_never_replaced(call, tmp_path):
    soil().to_netcdf(path := tmp_path / "in.nc")
    result = call(xr.load_dataset(path))
    for written in (result, *result.data_vars.values()):
        with pytest.raises(KrigError, match="is an input"):
            written.krig.to_netcdf(path)
    xr.testing.assert_identical(xr.load_dataset(path), soil())


@ways()
def test_files_of_targets_and_rasters_are_never_replaced(way, tmp_path):
    inputs = {"target": RASTER[::4, ::4], "mean": RASTER, "drift": RASTER, "mask": xr.DataArray(1)}
    for name, value in inputs.items():
        if way.takes(name) and (name == "target" or "functional" not in way.arguments):
            value.to_netcdf(path := tmp_path / f"{name}.nc")
            with pytest.raises(KrigError, match="is an input"):
                way.estimate(way(soil(), **{name: xr.load_dataarray(path)})).krig.to_netcdf(path)


@every_call
def test_inputs_are_not_modified(call):
    ds = soil().isel(point=[*range(40), 0])
    ds.a.values[4], ds.a.encoding["source"] = 9.969209968386869e36, "/nowhere/a.nc"
    target = GRID.copy(deep=True)
    before = [given.copy(deep=True) for given in (ds, target)]
    options = {"block": True} if isinstance(call, Way) and call.takes("block") else {}
    warnings_of(lambda: call(ds, target, **options) if isinstance(call, Way) else call(ds))
    for now, earlier in zip((ds, target), before, strict=True):
        xr.testing.assert_identical(now, earlier)
        assert all(now[name].encoding == earlier[name].encoding for name in now.variables)


@pytest.mark.parametrize("lazy", [False, True])
@ways()
def test_repeats_are_averaged_and_samples_without_a_place_left_out_with_warnings(way, lazy):
    faulty = soil().isel(point=[*range(40), 0])
    faulty.a.values[[0, 40]] += [0.5, -0.5]
    nowhere = (soil() + 9).isel(point=[1, 2]).assign_coords(x=("point", [np.nan] * 2))
    faulty = xr.concat([faulty, nowhere], "point")
    # More sites would change which of the others share a fold, so the folds are given as labels.
    options = {"folds": np.arange(43) % 40 % 3} if "folds" in way.arguments else {}
    found, said = warnings_of(lambda: way(faulty.chunk() if lazy else faulty, **options), way.essentials)
    assert "repeat" in said and "left out" in said and "ill-conditioned" not in said
    if not mixes(way):
        found = way.estimate(found)
        others = {"point": slice(1, 39 + (way.function is xkrig.fill))} if "point" in found.dims else {}
        expected = way.estimate(way(soil(), **{name: labels[:40] for name, labels in options.items()}))
        agree(found.isel(others), expected.isel(others))


@ways("duplicates")
def test_repeats_can_be_refused(way):
    with pytest.raises(KrigError, match="repeat a location"):
        way(soil().isel(point=[*range(40), 0]), duplicates="raise")


@pytest.mark.parametrize("lazy", [False, True])
@ways("model")
def test_ill_conditioning_and_samples_without_a_mean_are_warned_of(way, lazy):
    options = {"mean": RASTER[:8]} if way.takes("mean") and "functional" not in way.arguments else {}
    ds = soil().chunk() if lazy else soil()
    said = warnings_of(lambda: way(ds, model=xkrig.Gaussian(1, 900), **options), way.essentials)[1]
    assert ("mean is missing" in said) == bool(options)
    assert ("ill-conditioned" in said) == ("error_covariance" not in way.arguments)


@ways(where=lambda way: not way.one_slice)
def test_a_faulty_lazy_slice_spoils_only_itself(way):
    ds = stack()
    ds.a.values[1, 3] = np.inf
    with pytest.raises(KrigError, match="infinite"):
        way(ds)
    options = {"diagnostics": True} if way.takes("diagnostics") else {}
    found, said = warnings_of(lambda: way(ds.chunk(time=2), **options), way.essentials)
    spoilt = {"time": 1} | ({"point": [3, 39]} if way.function is xkrig.fill else {})
    assert "That slice is NaN" in said and way.estimate(found)[spoilt].isnull().all()
    assert not options or (found.a_flag[spoilt] == 6).all()
    sound = way.estimate(found)[{"time": [0, 2, 3]}]
    assert sound.count() >= 0.97 * sound.size
    if not mixes(way):
        agree(sound, way.estimate(way(stack()))[{"time": [0, 2, 3]}], gaps=True)


@ways("mean", "mask", "diagnostics", "target")
def test_every_nan_has_a_flag_that_says_why(way):
    wide = xkrig.grid(bounds=(0, 0, 200, 100), shape=(2, 4))
    found = way(soil(), wide, mean=RASTER, mask=wide.y < 50, diagnostics=True).compute()
    np.testing.assert_array_equal(found.a_flag, [[0, 0, 5, 5], [1, 1, 1, 1]])
    for name in ("a", "a_variance", "a_nearest"):
        np.testing.assert_array_equal(found[name].isnull(), found.a_flag != 0)
    np.testing.assert_array_equal(found.a_samples == 0, found.a_flag != 0)


@ways("chunks", where=lambda way: not way.one_slice)
def test_chunks_are_those_asked_for_and_change_no_number(way):
    spatial = {"x": 3} if way.takes("target") else {"region": 1} if way.takes("regions") else {"point": 30}
    found, whole = way(stack(), chunks={"time": 1} | spatial), way(stack(), chunks=None)
    assert found.chunksizes["time"] == (1, 1, 1, 1) and all(found.chunksizes[dim][0] == spatial[dim] for dim in spatial)
    assert not whole.chunks
    agree(found.a, whole.a, 1e-12)


@ways(where=lambda way: not (mixes(way) or way.arguments.get("match_covariance")))
def test_a_call_with_a_model_computes_no_values(way):
    ds = soil().chunk().assign_coords(soil().coords)
    with no_computing():
        assert way.estimate(way(ds)).chunks


@ways(where=lambda way: not way.one_variable)
def test_time_bounds_are_carried(way):
    found = way(stack())
    agree(found[found.time.bounds], stack().limits)


@ways("target")
def test_the_targets_bounds_are_carried(way):
    target = GRID.assign(edges=(("x", "side"), GRID.x.values[:, None] + [-10, 15]))
    found = way(soil(), target.assign_coords(x=GRID.x.assign_attrs(bounds="edges")))
    agree(found[found.x.bounds], target.edges)


@ways("variables", "chunks", where=lambda way: not mixes(way))
def test_the_maf_transform_is_carried(way):
    factors = soil().krig.maf(lag=20)
    model = xkrig.Coregionalization(["maf_1", "maf_2"], joint(MODEL).structures)
    several = way.function is xkrig.cokrige
    found = factors.krig.cokrige(GRID, model) if several else way(factors)
    weights = np.linalg.inv(factors.maf_loadings.values)[:, 0]
    agree(found.krig.inverse_maf().a, factors.maf_mean.values[0] + weights[0] * found.maf_1 + weights[1] * found.maf_2)


def test_refitted_models_of_factors_are_kept():
    direct = soil().krig.kmaf(GRID, lag=20, model=MODEL, refit=True)
    in_steps = soil().krig.maf(lag=20).krig.predict(GRID, MODEL, refit=True).krig.inverse_maf()
    for name in ("maf_1_model", "maf_2_model"):
        assert (
            xkrig.Model.from_json(str(direct[name].values))
            == xkrig.Model.from_json(str(in_steps[name].values))
            != MODEL
        )


@ways()
def test_the_recorded_options_repeat_the_call(way):
    wanted = {"drift": "linear", "variance": False, "block": np.array([2, 3]), "power": 3, "keep": 1, "name": "a"}
    if not way.one_variable and way.function is not xkrig.strain_rate:
        wanted["neighbors"] = xkrig.Neighborhood(12, radius=90)
    if not mixes(way):
        wanted["error_variance"] = 0.1
    first = way(soil(), **{name: value for name, value in wanted.items() if way.takes(name)})
    recorded = json.loads(first.attrs.get("xkrig_options") or first.a.xkrig_options)
    bare = way._replace(arguments={"method": way.arguments["method"]} if "method" in way.arguments else {})
    xr.testing.assert_identical(bare(soil(), **recorded), first)
    assert not way.estimate(way(soil())).equals(way.estimate(first))


@pytest.mark.parametrize(
    ("way", "argument"),
    [
        case(name, way, argument, suffix=f"-{argument}")
        for name, way in WAYS.items()
        for argument in ("drift", "mean", "mask", "error_variance")
        if way.takes("variables", argument) and not (mixes(way) and argument == "error_variance")
    ],
)
def test_a_variable_that_an_argument_names_is_not_data(way, argument):
    ds, target = (given.assign(extra=1.5 + np.cos(given.x / 11) + 0 * given.y) for given in (soil(), GRID))
    found, expected = (way(given, target, **{argument: "extra"}) for given in (ds, ds.set_coords("extra")))
    assert "extra" not in [*found.data_vars, *np.ravel(found.coords.get("quantity", []))]
    agree(way.estimate(found), way.estimate(expected), gaps=True)


@ways("error_variance", where=mixes)
def test_factors_refuse_an_error_variance(way):
    with pytest.raises(KrigError, match="error_variance"):
        way(soil(), error_variance=0.1)


@ways("drift", "target", where=lambda way: "functional" not in way.arguments)
def test_a_lazy_target_does_not_borrow_the_samples_covariate(way):
    covariate = (soil().x / 10).rename("height")
    elsewhere = xr.Dataset(coords={"x": soil().x.variable + 1, "y": soil().y.variable})
    with pytest.raises(KrigError, match="very same places"):
        way(soil(), elsewhere, drift=covariate)
    found, said = warnings_of(lambda: way(soil(), elsewhere.chunk(), drift=covariate))
    assert found.a.isnull().all() and "very same places" in said
    here = xr.Dataset(coords=soil().coords)
    agree(
        *(
            warnings_of(lambda target=target: way(soil(), target, drift=covariate))[0].a
            for target in (here, here.chunk())
        )
    )


def test_variance_false_keeps_the_full_covariance_and_the_matched_field():
    found = soil().a.krig.collocate(GRID, MODEL, full_covariance=True, match_covariance=True, variance=False)
    assert set(found) == {"a", "a_covariance", "a_matched", "a_matched_covariance"}
    agree(
        np.diag(found.a_covariance.values.reshape(12, 12)),
        soil().a.krig.collocate(GRID, MODEL).a_variance.values.ravel(),
    )
