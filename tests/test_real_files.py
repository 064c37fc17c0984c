"""Files as they really are, from the shared data folder."""

import functools
import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
from compliance_checker.runner import CheckSuite

import xkrig
from tests.support import agree, shared
from xkrig import Exponential, KrigError, KrigWarning, Nugget

pytestmark = pytest.mark.filterwarnings("ignore::xkrig.KrigWarning")
RASTERS = {
    "air_temperature_small": "air",
    "atlantic_profiles": "theta",
    "bcsd_obs_1999": "tas",
    "colorado_elev": "z",
    "earth-geoid-10arcmin": "geoid",
    "earth-topography-10arcmin": "topography",
    "small_rotPole_precipitation": "pr",
    "test_lcc": "tas",
    "toa_brightness_polar": "data",
    "tos_O1_2001-2002": "tos",
    "tos_ocean_bipolar_grid": "tos",
}


def table(name, **options):
    return xkrig.read_points(shared(f"data/points/{name}"), **options)


@functools.cache
def checkers():
    (suite := CheckSuite()).load_all_available_checkers()
    return suite


def cf_faults(path):
    suite = checkers()
    with suite.load_dataset(str(path)) as ds:
        checks, crashes = suite.run_all(ds, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    assert not crashes
    return [
        message for check in checks if check.weight == 3 and check.value[0] < check.value[1] for message in check.msgs
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "decode"),
    # Bounds and mappings are variables, and not coordinates, without decode_coords="all".
    [(file, "all") for file in RASTERS]
    + [(file, True) for file in ("bcsd_obs_1999", "small_rotPole_precipitation", "test_lcc", "tos_ocean_bipolar_grid")],
)
def test_rasters_are_filled_and_come_back_whole(file, decode, tmp_path):
    name, ds = RASTERS[file], xr.load_dataset(shared(f"data/grids/{file}.nc"), decode_coords=decode)
    spatial = ds[name].dims[-2:]
    every = {"earth": 30, "color": 6, "small": 3, "tos_O": 3, "tos_o": 4, "toa_b": 3}.get(file[:5], 1)
    ds = ds.isel(dict.fromkeys(spatial, slice(None, None, every)) | dict.fromkeys(ds[name].dims[:-2], slice(2)))
    truth = ds[name].where(ds[name] < 1e30).load()
    holes = (np.random.default_rng(0).random(truth.shape) < 0.1) & truth.notnull()
    ds[name] = ds[name].copy(data=np.where(holes, np.nan, ds[name]))
    model = (
        ds[[name, *(other for other in ds.data_vars if not ds[other].ndim)]]
        .krig.variogram(6)
        .isel(first=0, second=0)
        .krig.fit("exponential")
    )
    result = ds.krig.fill(Nugget(1e-3 * model.sill) + model, variables=[name], mask=truth.notnull(), neighbors=16)
    result.to_netcdf(tmp_path / "out.nc")
    back = xr.load_dataset(tmp_path / "out.nc", decode_coords=decode)
    assert back.krig.crs == back[name].krig.crs == ds.krig.crs is not None
    for coordinate in truth.coords:
        if truth[coordinate].ndim:
            np.testing.assert_array_equal(back[coordinate], truth[coordinate])
    if "time" in truth.dims:
        assert back.time.dt.calendar == truth.time.dt.calendar
    assert (back[name].isnull() == truth.isnull()).all() and (back[name] - truth).where(
        holes
    ).std() < 0.85 * truth.std()
    if decode == "all":
        assert not cf_faults(tmp_path / "out.nc")


@pytest.mark.parametrize(("file", "name"), [("small_rotPole_precipitation", "pr"), ("test_lcc", "tas")])
def test_a_variable_that_lost_its_mapping_uses_longitude_and_latitude(file, name):
    plain, whole = (
        xr.load_dataset(shared(f"data/grids/{file}.nc"), decode_coords=mode)[name][0, :20, :20]
        for mode in (True, "all")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", KrigWarning)
        ours, theirs = (raster.krig.variogram(1, max_lag=1e7).distance for raster in (plain, whole))
    np.testing.assert_allclose(ours, theirs, rtol=4e-3)  # The ellipsoid against the mapping's sphere.


@pytest.mark.slow
def test_kilometre_axes_under_a_crs_in_metres(tmp_path):
    target = xr.load_dataset(shared("data/grids/lcc_km.nc")).isel(x=slice(None, None, 20), y=slice(None, None, 20))
    stations = table("NorthAmericanRainfall2.csv.xz")
    result = (
        stations.longitude.reset_coords(drop=True)
        .assign_coords(stations.coords)
        .rename("z")
        .krig.predict(target, xkrig.Linear(1, 1e5), drift="linear", neighbors=16)
    )
    result.to_netcdf(tmp_path / "out.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'out.nc'}:z") as file:
        (longitude,), _ = rasterio.warp.transform(file.crs, 4326, *np.transpose([file.xy(5, 7)]))
        assert file.read(1)[5, 7] == pytest.approx(longitude, abs=0.02) and -110 < longitude < -100
    assert result.x.units == "km" and not cf_faults(tmp_path / "out.nc")


@pytest.mark.slow
def test_meuse_from_table_to_file(meuse, tmp_path):
    model = meuse.krig.variogram().krig.fit("spherical")
    meuse.krig.predict(xkrig.grid(meuse, spacing=40), model, block=True, diagnostics=True).to_netcdf(
        tmp_path / "out.nc"
    )
    with rasterio.open(f"netcdf:{tmp_path / 'out.nc'}:z") as file:
        assert file.crs.to_epsg() == 28992
        assert (
            np.corrcoef(np.ravel(list(file.sample(zip(meuse.x.values, meuse.y.values, strict=True)))), meuse)[0, 1]
            > 0.97
        )
    # CF has no name for the Dutch oblique stereographic projection, so that CRS is in crs_wkt alone.
    assert not [fault for fault in cf_faults(tmp_path / "out.nc") if "grid_mapping" not in fault]
    assert meuse.krig.predict(table("meuse_grid.csv"), model).z.notnull().all()


@pytest.mark.slow
def test_argo_has_no_seam_at_the_antimeridian(tmp_path):
    argo = table("argo2016.csv.xz").temp100[::4]
    argo.krig.predict(xkrig.grid(bounds=(-180, -70, 180, 70), spacing=2, crs=4326), "exponential").to_netcdf(
        tmp_path / "out.nc"
    )
    found = xr.load_dataset(tmp_path / "out.nc").temp100
    steps = abs(found - found.roll(lon=1)).mean("lat")
    assert steps[0] < 1.5 * steps[[*range(-8, 0), *range(1, 9)]].mean() and not cf_faults(tmp_path / "out.nc")


@pytest.mark.slow
def test_rainfall_with_its_errors_and_topography(tmp_path):
    stations = table("NorthAmericanRainfall2.csv.xz")
    relief = xr.load_dataset(shared("data/grids/earth-topography-10arcmin.nc")).topography
    options = {"drift": relief, "error_variance": stations.precipSE**2}
    stations.precip.krig.predict(xkrig.grid(stations, spacing=0.5), "exponential", **options).to_netcdf(
        tmp_path / "out.nc"
    )
    found = xr.load_dataset(tmp_path / "out.nc").precip
    scores = stations.precip.krig.cross_validate(xkrig.Model.from_json(found.xkrig_model), **options)
    assert found.notnull().all() and scores.correlation > 0.93 and scores.coverage > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("decode", [True, "all"])
@pytest.mark.threads
def test_all_months_of_the_climate_divisions(decode, tmp_path):
    with xr.open_dataset(shared("data/points/climdiv_prcp.nc"), decode_coords=decode, chunks={"time": 300}) as ds:
        model = Nugget(0.1) + Exponential(4, 8e5)
        ds.krig.predict(xkrig.grid(ds, spacing=2), model).krig.to_netcdf(tmp_path / "out.nc")
        found = xr.load_dataset(tmp_path / "out.nc").climdiv_prcp_inches
        assert found.sizes["time"] == 1500 and (found.time == ds.time).all()
        agree(found[700], ds.climdiv_prcp_inches[:, 700].krig.predict(found, model).climdiv_prcp_inches)


@pytest.mark.slow
def test_surface_reports_name_their_impossible_longitude():
    reports = xr.load_dataset(shared("data/points/95031812_sao.cdf"), decode_times=False).krig.locate()
    with pytest.raises(KrigError, match="impossible for a longitude, such as -790"):
        reports["T"].krig.variogram()
    assert reports["T"].where(reports.lon > -180).krig.cross_validate().correlation > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("cluster.dat", "Primary"),
        ("alps-gps-velocity.csv.xz", "velocity_up_mmyr"),
        ("jura_val.csv", "Co"),
        ("southern-africa-gravity.csv.xz", "gravity_mgal"),
    ],
)
def test_tables_go_from_one_line_to_a_file(file, name, tmp_path):
    samples = table(file)[name][:250]
    samples.krig.predict(xkrig.grid(samples, shape=(20, 20))).krig.to_netcdf(tmp_path / "out.nc")
    found = xr.load_dataset(tmp_path / "out.nc")
    assert found.krig.crs == samples.krig.crs
    assert samples.krig.cross_validate(xkrig.Model.from_json(found[name].xkrig_model)).rmse < 0.9 * samples.std()


@pytest.mark.slow
def test_a_mapping_that_contradicts_the_files_own_longitudes_is_named():
    stations = table("alps-gps-velocity.csv.xz")
    rotated = xr.load_dataset(shared("data/grids/small_rotPole_precipitation.nc"))
    with pytest.warns(KrigWarning, match="km from their own 'lon' and 'lat'"):
        stations.height_m.krig.predict(rotated, Exponential(1, 1e5))
    rotated.rotated_pole.attrs.update(grid_north_pole_latitude=39.25, grid_north_pole_longitude=-162.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", KrigWarning)
        found, expected = (
            stations.height_m.krig.predict(target, Exponential(1, 1e5)).height_m
            for target in (rotated, rotated.krig.locate(x="lon", y="lat", crs=4326))
        )
    np.testing.assert_allclose(found, expected, atol=0.5)
