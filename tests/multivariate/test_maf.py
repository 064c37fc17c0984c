import warnings

import numpy as np
import pytest
import rioxarray
import xarray as xr

import xkrig
from tests.support import agree, both, cells, no_computing, points, shared, simulate, survey
from xkrig import Exponential, KrigError, Nugget

GRID = xkrig.grid(bounds=(0, 0, 100, 80), spacing=5, crs=32632)
FACTORS = ["maf_1", "maf_2", "maf_3"]


def mixture(places):
    fields = [
        simulate(part, places, seed) for seed, part in enumerate([Exponential(1, 40), Exponential(1, 8), Nugget(1)])
    ]
    return np.array([[1, 0.5, 0.2], [300, -200, 100], [1e-3, 1e-3, -2e-3]]) @ fields + [[5], [900], [0.1]]


def scattered():
    places = survey(150)[0]
    return xr.Dataset(
        {
            name: points(places, values).assign_attrs(units="ppm")
            for name, values in zip("abc", mixture(places), strict=True)
        }
    ).krig.locate(crs=32632)


def test_jura_autocorrelations(jura):
    found = jura.krig.maf(lag=0.5, lag_tolerance=0.1)
    np.testing.assert_allclose(found.maf_autocorrelation, [0.41595, 0.01282, -0.12742], atol=1e-5)
    assert found.maf_loadings.pairs == 1220


@pytest.mark.parametrize("weighted", [False, True])
def test_factors_are_white_at_zero_and_uncorrelated_at_the_lag(weighted):
    ds = scattered()
    ds["a"][:5] = np.nan
    weights = ds.a.krig.decluster() if weighted else None
    found = ds.krig.maf(lag=10, weights=weights)
    values = found[FACTORS].to_array().values[:, 5:]
    agree(np.cov(values, aweights=weights[5:] if weighted else None), np.eye(3))
    agree(found.krig.variogram([7.5, 12.5]).gamma[..., 0], np.diag(1 - found.maf_autocorrelation))
    assert (
        (np.diff(found.maf_autocorrelation) < 0).all()
        and found.maf_1[:5].isnull().all()
        and found.maf_1.krig.crs == ds.krig.crs
    )
    other = ds[["c", "a", "b"]].assign(b=ds.b * 1e6).krig.maf(lag=10, weights=weights)
    agree(other[FACTORS].to_array(), found[FACTORS].to_array(), 1e-8, gaps=True)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"lag": 5}, {"lag": 15, "direction": 90}], ids=str)
def test_rasters_give_the_factors_of_their_points(options):
    values = mixture(cells(GRID))
    values[1, ::7] = np.nan
    raster = GRID.assign({name: (("y", "x"), band.reshape(16, 20)) for name, band in zip("abc", values, strict=True)})
    expected = xr.Dataset({name: points(cells(GRID), band) for name, band in zip("abc", values, strict=True)}).krig.maf(
        lag_tolerance=2.5, **options
    )
    for given in (raster, raster.chunk(x=6, y=5)):
        found = given.krig.maf(**options)
        agree(found.maf_2.values.ravel(), expected.maf_2, gaps=True)
    assert found.maf_1.chunks is not None


@pytest.mark.slow
def test_the_way_back_after_netcdf_and_prediction(tmp_path):
    ds, model = scattered(), Nugget(0.2) + Exponential(0.8, 15)
    ds.krig.maf(lag=10).to_netcdf(tmp_path / "factors.nc")
    factors = xr.load_dataset(tmp_path / "factors.nc")
    agree(factors.drop_vars(list("abc")).krig.inverse_maf()[list("abc")].to_array(), ds.to_array())
    with no_computing():
        kriged = factors.krig.predict(GRID, model)
    kriged.to_netcdf(tmp_path / "kriged.nc")
    back = xr.load_dataset(tmp_path / "kriged.nc").krig.inverse_maf()
    assert (
        set(back.data_vars) == {"a", "b", "c", "a_variance", "b_variance", "c_variance"}
        and back.b.units == "ppm"
        and back.b.krig.crs == ds.krig.crs
    )
    # With one model for all factors, the transform changes nothing but the variance's scale.
    agree(both(back, "b"), both(ds.b.krig.predict(GRID, model), "b") * [[1], [ds.b.var(ddof=1)]])
    agree(both(ds.krig.kmaf(GRID, lag=10, model=model), "b"), both(back, "b"))
    slope = xr.cov(ds.b, factors.maf_1)
    for keep in (1, ["maf_1"], [1]):
        agree(factors.krig.inverse_maf(keep=keep).b, ds.b.mean() + slope * factors.maf_1)


@pytest.mark.slow
def test_kmaf_chooses_models_and_validates_in_the_variables():
    ds = scattered()
    models = [Exponential(1, 30), Nugget(0.3) + Exponential(0.7, 8), Nugget(1)]
    found = ds.krig.cross_validate(models, method="kmaf", lag=10, neighbors=12)
    rest = (
        ds.krig.maf(lag=10)
        .drop_isel(point=4)
        .krig.predict(ds.isel(point=[4]), dict(zip(FACTORS, models, strict=True)), neighbors=12)
    )
    agree(
        [found.estimate.sel(quantity="b")[4], found.variance.sel(quantity="b")[4]],
        both(rest.krig.inverse_maf(), "b")[:, 0],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No spatial structure")  # The last factor is nearly white.
        automatic = ds.krig.kmaf(GRID, lag=10, block=True, diagnostics=True)
    assert automatic.a.chunks is not None and automatic.a.notnull().all() and (automatic.a_flag == 0).all()


def test_faults_are_named():
    ds = scattered()
    for faulty, lag, cause in [
        (ds.assign(d=ds.a * 0 + 0.1), 10, r"\['d'\] are constant"),
        (ds.assign(d=ds.a - 2 * ds.c), 10, r"\['a', 'c', 'd'\] are collinear"),
        (ds, 500, "Only 0 pair"),
    ]:
        with pytest.raises(KrigError, match=cause):
            faulty.krig.maf(lag=lag)
    with pytest.raises(KrigError, match="no MAF transform"):
        ds.krig.inverse_maf()


@pytest.mark.slow
def test_landsat_bands_go_there_and_back(tmp_path):
    bands = rioxarray.open_rasterio(shared("data/grids/L7_ETMs.tif"), band_as_variable=True, chunks=128)
    bands = bands.isel(x=slice(150), y=slice(160))
    bands.krig.maf(lag=28.5).krig.to_netcdf(tmp_path / "factors.nc")
    factors = xr.load_dataset(tmp_path / "factors.nc", decode_coords="all")
    back = factors.drop_vars(list(bands)).krig.inverse_maf()
    np.testing.assert_allclose(back.to_array(), bands.to_array(), rtol=0, atol=1e-9)
    assert back.band_1.rio.crs == factors.maf_6.rio.crs == bands.rio.crs


def test_masked_factors_turn_back_and_models_belong_to_factors():
    ds = scattered()
    factors = ds.krig.maf(lag=10)
    agree(factors.where(ds.x > 20).krig.inverse_maf().b, ds.b.where(ds.x > 20), gaps=True)
    with pytest.raises(KrigError, match="models of the factors"):
        ds.krig.kmaf(GRID, lag=10, model={"a": Exponential(1, 5)})
