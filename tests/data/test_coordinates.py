"""Coordinates, CRSs, grids, and the metadata of results."""

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
import xvec  # noqa: F401

import xkrig
from tests.support import agree, both, cells, points, survey
from xkrig import KrigError, KrigWarning

MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(1, 30_000)


def projected(crs=32632, corner=(500_000, 5_200_000)):
    places, values = survey(40, side=1e5)
    return points(places + corner, values).assign_attrs(units="K").krig.locate(crs=crs)


@pytest.mark.parametrize(
    ("names", "geographic"),
    [(("X", "Y"), False), (("Easting", "NORTHING"), False), (("LON", "Lat"), True), (("longitude", "latitude"), True)],
)
def test_usual_names_in_any_case(names, geographic):
    samples = points(*survey(5, side=10), axes=names)
    assert samples.krig.crs == (pyproj.CRS(4326) if geographic else None)
    assert samples.krig.variogram(max_lag=1e7).geometry == ("geographic" if geographic else "planar")


def test_attributes_beat_names_and_ambiguity_is_refused():
    samples = points(*survey(5, side=10), axes=("a", "b"))
    with pytest.raises(KrigError, match="found no x.*locate"):
        samples.krig.variogram()
    assert samples.krig.locate(x="a", y="b").krig.variogram(max_lag=20).pairs.sum() == 10 and not samples.a.attrs
    samples.a.attrs["units"], samples.b.attrs["standard_name"] = "degrees_east", "latitude"
    assert samples.krig.crs.is_geographic
    with pytest.raises(KrigError, match=r"any of \['a', 'c'\]"):
        samples.assign_coords(c=samples.a).krig.variogram()


@pytest.mark.parametrize(
    ("crs", "corner"),
    [
        (28992, (1e5, 4e5)),
        (3035, (4e6, 3e6)),
        (3857, (1e6, 6e6)),
        (32632, (5e5, 52e5)),
        (2263, (9e5, 2e5)),
        (4326, None),
    ],
)
@pytest.mark.parametrize("descending", [False, True])
def test_results_open_in_place_in_gdal(crs, corner, descending, tmp_path):
    samples = projected(crs, corner) if corner else points(*survey(40, side=1), axes=("lon", "lat"))
    grid = xkrig.grid(samples, shape=(7, 9))
    y = "y" if corner else "lat"
    result = samples.krig.predict(grid.isel({y: slice(None, None, -1 if descending else 1)}), MODEL)
    result.to_netcdf(tmp_path / "out.nc", encoding={"z": {"zlib": True}})
    with rasterio.open(f"netcdf:{tmp_path / 'out.nc'}:z") as file:
        assert file.crs.to_epsg() == crs
        agree(np.ravel(list(file.sample(cells(grid)))), result.z.sortby(y).values.ravel())
    for mode in (True, "all"):
        assert xr.load_dataset(tmp_path / "out.nc", decode_coords=mode).z.krig.crs == result.krig.crs == pyproj.CRS(crs)


def test_metadata_is_chosen_not_inherited(tmp_path):
    samples = projected().assign_attrs(standard_name="air_temperature", valid_range=[0, 9], comment="raw")
    samples.encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": 0}
    grid = xkrig.grid(samples, shape=(4, 4)).assign_attrs(featureType="point")
    grid.spatial_ref.attrs["GeoTransform"] = "0 1 0 0 0 1"
    result = samples.krig.predict(grid, MODEL, block=True)
    assert (
        not result.z.encoding
        and not {"valid_range", "comment"} & set(result.z.attrs)
        and "featureType" not in result.attrs
    )
    assert (result.z.grid_mapping, result.z.ancillary_variables, result.z.cell_methods) == (
        "spatial_ref",
        "z_variance",
        "area: mean",
    )
    assert (
        result.z_variance.units == "(K)^2"
        and "standard_name" not in result.z_variance.attrs
        and "GeoTransform" not in result.spatial_ref.attrs
    )
    agree(result[result.x.bounds].mean("bounds"), grid.x)
    result.to_netcdf(tmp_path / "out.nc")
    raw = xr.load_dataset(tmp_path / "out.nc", decode_cf=False)
    assert not any("_FillValue" in raw[name].attrs for name in ("x", "y", "x_bounds"))
    assert "units" not in points(*survey()).krig.predict(points([[1, 2]]), xkrig.Linear(1)).z_variance.attrs


def test_a_target_in_another_crs_or_unit():
    samples = projected()
    grid = xkrig.grid(samples, shape=(5, 6), crs=4326)
    moved = np.transpose(pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*cells(grid).T))
    found = samples.krig.predict(grid, MODEL, chunks=2)
    expected = both(samples.krig.predict(points(moved), MODEL))
    agree(both(found), expected)
    assert (
        found.krig.crs == pyproj.CRS(4326) and samples.krig.predict(points(moved), MODEL).krig.crs == samples.krig.crs
    )
    in_km = points(moved / 1000)
    in_km.x.attrs["units"] = in_km.y.attrs["units"] = "km"
    agree(both(samples.krig.predict(in_km, MODEL)), expected)


def test_a_side_without_a_crs_must_plausibly_share_the_other():
    with pytest.raises(KrigError, match="plainly are not"):
        projected().krig.predict(points([[9.5, 47.2]]), MODEL)
    with pytest.raises(KrigError, match="plainly are not"):
        projected().drop_vars("spatial_ref").drop_attrs().krig.predict(
            points([[9.5, 47.2]], axes=("lon", "lat")), MODEL
        )


def test_the_pointer_is_read_wherever_it_is_and_its_loss_is_never_silent():
    samples = projected()
    ds = samples.to_dataset().reset_coords("spatial_ref")
    assert ds.krig.crs == samples.drop_attrs(deep=False).krig.crs == pyproj.CRS(32632)
    assert samples.assign_attrs(grid_mapping="spatial_ref: x y").krig.crs == pyproj.CRS(32632)
    with pytest.warns(KrigWarning, match='decode_coords="all".*Dataset accessor'):
        assert ds.z.krig.crs is None
    both_kinds = samples.assign_coords(lon=("point", samples.x.values * 1e-5), lat=("point", samples.y.values * 1e-5))
    assert both_kinds.krig.variogram().geometry == "planar"
    assert both_kinds.drop_vars("spatial_ref").krig.variogram().geometry == "geographic"


def test_impossible_and_swapped_coordinates_are_named():
    places, values = survey(20, side=10)
    for shift, cause in (
        ((35, 130), "look swapped"),
        ((-800, 0), "impossible for a longitude"),
        ((5e5, 5e6), "projected"),
    ):
        with pytest.raises(KrigError, match=cause):
            points(places + shift, values, axes=("lon", "lat")).krig.variogram()
    with pytest.warns(KrigWarning, match="swapped"):
        points(places + np.array([50, 5]), values, axes=("lon", "lat")).krig.predict(
            points([[10, 55]], axes=("lon", "lat")), MODEL
        )
    with pytest.raises(KrigError, match="not\\s+geographic"):
        points(places, values, axes=("lon", "lat")).krig.locate(crs=32632)


@pytest.mark.slow
def test_grids():
    grid = xkrig.grid(bounds=(0, 10, 6, 14), shape=(2, 3))
    assert (
        dict(grid.sizes) == {"y": 2, "x": 3}
        and grid.x.values.tolist() == [1, 3, 5]
        and grid.y.values.tolist() == [11, 13]
    )
    assert xkrig.grid(bounds=(0, 0, 1, 0.7), spacing=0.1).sizes == {"y": 7, "x": 10}
    xr.testing.assert_equal(xkrig.grid(grid, spacing=2), grid)
    across = xkrig.grid(points([[176.2, 0.5], [-177.4, 3.5]], axes=("lon", "lat")), spacing=1)
    assert across.lon.values[[0, -1]].tolist() == [176.5, 182.5] and across.lat.size == 4
    world = xkrig.grid(
        points(np.column_stack([np.linspace(20.3, 380.2, 99), np.linspace(-89.9, 89.9, 99)]), axes=("lon", "lat")),
        spacing=7,
    )
    assert np.ptp(world.lon.values) < 360 and abs(world.lat).max() <= 90
    for options, cause in (
        ({}, "needs data to cover"),
        ({"bounds": (0, 5, 0, 9)}, "each max above its min"),
        ({"bounds": (0, 0, 1, 1), "spacing": 0}, "spacing must be"),
        ({"bounds": (0, 0, 1, 1), "spacing": 1, "shape": (1, 1)}, "not both"),
        ({"bounds": (0, 0, 1, 1), "crs": "nonsense"}, "not a known CRS"),
    ):
        with pytest.raises(KrigError, match=cause):
            xkrig.grid(**options)


def test_fills_and_values_outside_the_valid_range_are_not_data(tmp_path):
    places, values = survey(40, side=1e5)
    values = np.round(values, 2)
    expected = both(points(places[2:], values[2:]).krig.predict(points(places[:2]), MODEL))
    packed = points(places, np.append([-32767, 30_000], np.rint((values[2:] - 3) * 100)).astype("int16"))
    packed.assign_attrs(scale_factor=0.01, add_offset=3.0, valid_range=np.array([-32767, 2000], "int16")).to_netcdf(
        tmp_path / "packed.nc"
    )
    plain = points(places, np.append([9.969209968386869e36, 99], values[2:])).assign_attrs(valid_max=50.0)
    for samples in (plain, plain.chunk(), xr.load_dataarray(tmp_path / "packed.nc")):
        agree(both(samples.krig.predict(points(places[:2]), MODEL)), expected)


def test_a_global_raster_as_drift_has_no_seam():
    world = xkrig.grid(bounds=(0, -90, 360, 90), spacing=10, crs=4326)
    raster = world.lat + 50 * np.sin(np.radians(world.lon))
    places = np.random.default_rng(0).permutation(cells(world))[:30]
    samples = points(places - [360, 0], 2 * (places[:, 1] + 50 * np.sin(np.radians(places[:, 0]))), axes=("lon", "lat"))
    agree(
        samples.krig.predict(
            points([[0, 5], [360, 15]], axes=("lon", "lat")), xkrig.Exponential(1, 3e6), drift=raster
        ).z,
        [10, 30],
    )


@pytest.mark.parametrize("form", ["contiguous", "indexed", "incomplete"])
def test_ragged_station_files(form, tmp_path):
    places, times = survey(3, side=2)[0], np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "M8[ns]")
    stack = np.array([[1, 2, np.nan], [4, np.nan, 6], [7, 8, 9]])
    owners, steps = np.nonzero(~np.isnan(stack.T))
    ds = xr.Dataset(
        {"lon": ("point", places[:, 0]), "lat": ("point", places[:, 1])}, attrs={"featureType": "timeSeries"}
    )
    if form == "incomplete":
        order = np.argsort(np.isnan(stack.T), axis=1, kind="stable")
        values = np.take_along_axis(stack.T, order, 1)
        ds = ds.assign(
            z=(("point", "obs"), values),
            time=(("point", "obs"), np.where(np.isnan(values), np.datetime64("NaT"), times[order])),
        )
    else:
        index = (
            ("point", np.bincount(owners), {"sample_dimension": "obs"})
            if form == "contiguous"
            else ("obs", owners, {"instance_dimension": "point"})
        )
        ds = ds.assign(z=("obs", stack[steps, owners]), time=("obs", times[steps]), index=index)
    ds.to_netcdf(tmp_path / "ragged.nc")
    target = points([[1, 1]], axes=("lon", "lat"))
    found = xr.load_dataset(tmp_path / "ragged.nc").krig.predict(target, MODEL)
    assert (found.time.values == times).all()
    agree(both(found), both(points(places, stack, axes=("lon", "lat")).krig.predict(target, MODEL)))


def test_xvec_points_as_samples_and_targets(tmp_path):
    samples = projected()
    cube = xr.DataArray(
        samples.values, {"geometry": shapely.points(samples.x, samples.y)}, name="z"
    ).xvec.set_geom_indexes("geometry", crs=32632)
    assert cube.krig.crs == samples.krig.crs
    grid = xkrig.grid(cube, shape=(3, 3))
    agree(both(cube.krig.predict(grid, MODEL)), both(samples.krig.predict(grid, MODEL)))
    samples.krig.predict(cube, MODEL).krig.to_netcdf(tmp_path / "out.nc")
    agree(xr.load_dataset(tmp_path / "out.nc").z, samples)


def test_grids_round_a_pole_and_cells_across_the_seam(tmp_path):
    polar = xkrig.grid(xkrig.grid(bounds=(-2e6, -2e6, 2e6, 2e6), spacing=5e5, crs=3413), spacing=1, crs=4326)
    assert polar.lon.size == 360 and polar.lat.max() > 89
    samples, across = (
        points(*survey(20, side=9), axes=("lon", "lat")),
        xkrig.grid(bounds=(-10, 0, 15, 10), spacing=5, crs=4326),
    )
    model, wrapped = xkrig.Exponential(1, 5e5), across.assign_coords(lon=across.lon % 360).sortby("lon")
    found = samples.krig.predict(wrapped, model, block=True)
    agree(found.z.roll(lon=2), samples.krig.predict(across, model, block=True).z)
    samples.krig.predict(across.stack(cell=["lat", "lon"]), model).krig.to_netcdf(tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc").z.dims == ("cell",)
