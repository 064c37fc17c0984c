"""Grid mappings, units and verticals put samples where PROJ, given the same in its own words, puts them."""

import itertools

import cf_units
import numpy as np
import pyproj
import pytest
import xarray as xr

import xkrig
from tests.support import agree, points, survey
from xkrig import KrigError, KrigWarning

EARTH = {"earth_radius": 6371000.0}
LON, LAT, SCALE = "longitude_of_projection_origin", "latitude_of_projection_origin", "scale_factor_at_projection_origin"
MERIDIAN, PARALLEL = "longitude_of_central_meridian", "standard_parallel"
MAPPINGS = [
    ("albers_conical_equal_area", {PARALLEL: [40, 60], MERIDIAN: 8, LAT: 45}, "aea +lat_1=40 +lat_2=60 +lat_0=45"),
    ("albers_conical_equal_area", {PARALLEL: 50, MERIDIAN: 8, LAT: 45}, "aea +lat_1=50 +lat_2=50 +lat_0=45"),
    ("azimuthal_equidistant", {LON: 8, LAT: 45}, "aeqd +lat_0=45"),
    (
        "geostationary",
        {LON: 8, "perspective_point_height": 35786e3, "fixed_angle_axis": "y"},
        "geos +h=35786e3 +sweep=x",
    ),
    ("lambert_azimuthal_equal_area", {LON: 8, LAT: 45}, "laea +lat_0=45"),
    ("lambert_conformal_conic", {PARALLEL: "40 60", MERIDIAN: 8, LAT: 45}, "lcc +lat_1=40 +lat_2=60 +lat_0=45"),
    ("lambert_conformal_conic", {PARALLEL: [40.0], LON: 8, LAT: 45}, "lcc +lat_1=40 +lat_0=45"),
    ("lambert_cylindrical_equal_area", {PARALLEL: 30, MERIDIAN: 8}, "cea +lat_ts=30"),
    ("mercator", {PARALLEL: 30, LON: 8}, "merc +lat_ts=30"),
    ("mercator", {SCALE: 0.9, MERIDIAN: 8}, "merc +k=0.9"),
    (
        "oblique_mercator",
        {"azimuth_of_central_line": 60, "rectified_grid_angle": 60, LON: 8, LAT: 45, SCALE: 1},
        "omerc +lonc=8 +lat_0=45 +alpha=60",
    ),
    ("orthographic", {LON: 8, LAT: 45}, "ortho +lat_0=45"),
    ("polar_stereographic", {LON: 8, LAT: 90, PARALLEL: 70}, "stere +lat_0=90 +lat_ts=70"),
    (
        "polar_stereographic",
        {"straight_vertical_longitude_from_pole": 8, LAT: -90, PARALLEL: 70},
        "stere +lat_0=-90 +lat_ts=-70",
    ),
    ("sinusoidal", {MERIDIAN: 8}, "sinu"),
    ("stereographic", {LON: 8, LAT: 45, SCALE: 0.9}, "stere +lat_0=45 +k=0.9"),
    ("transverse_mercator", {LON: 8, LAT: 45, SCALE: 0.9}, "tmerc +lat_0=45 +k=0.9"),
    ("vertical_perspective", {LON: 8, LAT: 45, "perspective_point_height": 9e6}, "nsper +lat_0=45 +h=9e6"),
]
PLACE = points([[10, 50]], axes=("lon", "lat"))
PLANE = xkrig.Linear(1)


LENGTHS = [("km", 1e3), ("100 km", 1e5), ("US_survey_feet", 1200 / 3937)]


def ruler(x, y, step, unit, mapping):
    """A raster about (x, y) whose variables are its own coordinates."""
    about = {"units": unit} if unit else {}
    axes = {name: (name, centre + step * np.array([-1.3, 0.2, 1.7]), about) for name, centre in (("x", x), ("y", y))}
    ds = xr.Dataset(coords=axes | {"crs": ((), 0, mapping)})
    east, north = (axis.variable.copy() for axis in xr.broadcast(ds.x, ds.y))
    return ds.assign(
        {name: (axis.dims, axis.values, {"grid_mapping": "crs"}) for name, axis in (("e", east), ("n", north))}
    )


def landing(ds, place=PLACE):
    found = ds.krig.predict(place, PLANE, drift="linear", chunks=None)
    return np.array([found.e.item(), found.n.item()])


@pytest.mark.parametrize(
    ("name", "parameters", "words", "unit", "metres"),
    [
        pytest.param(*mapping, *length, id=f"{mapping[2]} in {length[0]}")
        for mapping, length in zip(MAPPINGS, itertools.cycle(LENGTHS), strict=False)
    ]
    + [pytest.param(*mapping, "m", 1, id=f"{mapping[2]} in m") for mapping in MAPPINGS[::6]],
)
def test_every_mapping_of_appendix_f_in_any_length(name, parameters, words, unit, metres):
    right = np.array(pyproj.Proj(f"+proj={words} +lon_0=8 +R=6371000 +x_0=4e5 +y_0=-1e5")(10, 50)) / metres
    offsets = {"false_easting": 4e5 / metres, "false_northing": -1e5 / metres}
    if unit != "m":  # PROJ is slow to look up the default.
        offsets |= {"longitude_of_prime_meridian": 0.0}
    ds = ruler(*right, 1e4 / metres, unit, {"grid_mapping_name": name} | parameters | EARTH | offsets)
    np.testing.assert_allclose(landing(ds), right, atol=1 / metres)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "radians"), [("rad", 1), ("microradian", 1e-6)])
def test_scan_angles_as_samples_and_as_target(unit, radians):
    _, parameters, words = MAPPINGS[3]
    right = np.array(pyproj.Proj(f"+proj={words} +lon_0=8 +R=6371000")(10, 50)) / 35786e3 / radians
    ds = ruler(*right, 1e-3 / radians, unit, {"grid_mapping_name": "geostationary"} | parameters | EARTH)
    agree(landing(ds), right, 1e-7)
    found = ds.krig.predict(ds, PLANE, block=True, drift="linear")
    assert found.x.units == unit and (found.x.values == ds.x.values).all()
    agree(found.x_bounds.mean("bounds"), ds.x)
    agree(found.e, ds.e.T, 1e-7)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({LAT: 45}, "no longitude_of_projection_origin"),
        ({LON: 8, LAT: 45, "earth_radius": 6371.0}, "taken to be in km"),
        ({LON: 8, LAT: 45, "false_easting": 4321e3}, "too large for its axes"),
    ],
)
def test_what_a_mapping_leaves_open_is_said(parameters, cause):
    with pytest.warns(KrigWarning, match=cause):
        assert ruler(0, 0, 1, "km", {"grid_mapping_name": "lambert_azimuthal_equal_area"} | parameters).krig.crs


@pytest.mark.slow
def test_a_sphere_given_by_one_axis_and_a_crs_given_by_its_code():
    sphere = {"grid_mapping_name": "sinusoidal", LON: 0, "semi_major_axis": 6371007.0, "inverse_flattening": 0.0}
    assert ruler(0, 0, 1, "m", sphere).krig.crs.ellipsoid.semi_minor_metre == 6371007
    assert ruler(0, 0, 1, "m", {"epsg_code": "EPSG:3035"}).krig.crs.to_epsg() == 3035


@pytest.mark.parametrize(("unit", "code"), [("pixel", 32632), ("degree", 32632), ("m", 4326), ("percent", 4326)])
def test_a_unit_that_does_not_suit_the_crs_is_refused(unit, code):
    with pytest.raises(KrigError, match=f"'{unit}'.* no (length|angle)"):
        landing(ruler(1, 1, 1, unit, pyproj.CRS(code).to_cf()))


def test_grads_and_the_meridian_of_paris():
    right = np.array(pyproj.Transformer.from_crs(4326, 4807, always_xy=True).transform(10, 50))
    ds = ruler(*right, 0.01, None, pyproj.CRS(4807).to_cf())
    for samples in (ds, ds.krig.locate()):
        agree(landing(samples), right, 1e-6)
    agree(xkrig.grid(ds, shape=(3, 3)).lon, ds.x)


def test_the_long_syntax_gives_longitude_and_latitude_their_own_crs():
    ds = ruler(6e5, 22e5, 1e4, "m", pyproj.CRS(27572).to_cf())
    lon, lat = pyproj.Transformer.from_crs(27572, 4326, always_xy=True).transform(ds.e.values, ds.n.values)
    ds = ds.assign_coords(lon=(ds.e.dims, lon), lat=(ds.e.dims, lat))
    with pytest.warns(KrigWarning, match="meridian of Paris"):
        assert ds.krig.locate(x="lon", y="lat").krig.crs.to_epsg() == 4326
    ds = ds.assign_coords(other=((), 0, pyproj.CRS(4258).to_cf()))
    for field in ds.values():
        field.attrs["grid_mapping"] = "crs: x y other: lat lon"
    assert (ds.krig.crs.to_epsg(), ds.krig.locate(x="lon", y="lat").krig.crs.to_epsg()) == (27572, 4258)


def test_rotated_axes_that_rioxarray_has_marked():
    pytest.importorskip("rioxarray")
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude"} | pole)
    right = np.array(pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(10, 50))
    agree(landing(ruler(*right, 0.01, None, crs.to_cf()).rio.write_coordinate_system()), right, 1e-5)


def test_radians_stale_ranges_and_bounds_across_the_seam():
    places, values = survey(side=8)
    field, model = points(places - [4, 0], values, axes=("lon", "lat")), xkrig.Exponential(1, 2e5)
    target = xr.Dataset(coords={"lon": [-2.0, 0.0], "lat": [3.0, 5.0]})
    expected = field.krig.predict(target, model, block=True).z
    icon = target.assign_coords(
        {name: (name, np.radians(target[name].values), {"units": "radian"}) for name in target.dims}
    )
    edges = (("lon", "side"), [[357.0, 359], [359, 1]])
    shifted = target.assign_coords(lon=("lon", [-2.0, 0], {"valid_range": [0.0, 360], "bounds": "edges"}), edges=edges)
    for blocks in (icon, shifted):
        found = field.krig.predict(blocks, model, block=True)
        agree(found.z, expected)
        agree(found.lon, blocks.lon)
    assert field.krig.predict(icon, model).lon.units == "radian"


@pytest.mark.parametrize("lazy", [False, True])
def test_coordinates_repeated_along_time_are_one_grid(lazy):
    rows, columns = np.indices((5, 6))
    grid = {"XLONG": 7 + 0.1 * columns + 0.01 * rows, "XLAT": 46 + 0.1 * rows}
    dims = ("Time", "south_north", "west_east")
    field = xr.DataArray(
        np.arange(3.0)[:, None, None] + 0 * rows, {name: (dims, [axis] * 3) for name, axis in grid.items()}, dims, "z"
    )
    found = (field.chunk(Time=1) if lazy else field).krig.idw(PLACE)
    agree(found.z, [[0], [1], [2]])
    with pytest.warns(KrigWarning, match="vary along 'Time'"):
        field.assign_coords(XLAT=field.XLAT + field / 100).krig.idw(PLACE)


def test_pole_rows_and_both_ends_of_the_longitudes_are_no_repeats():
    lat, lon = np.linspace(-90, 90, 7), np.linspace(-180, 180, 7)
    field = xr.DataArray(lat[:, None] + 0 * lon, {"lat": lat, "lon": lon}, name="z")
    for samples in (field, field.chunk()):
        agree(
            samples.krig.predict(points([[33, 90], [180, 30]], axes=("lon", "lat")), xkrig.Exponential(1, 3e6)).z,
            [90, 30],
        )


def column(name, crs=32632, **attributes):
    levels = np.array([5.0, 20, 50])
    coordinates = {"x": ("n", 0 * levels), "y": ("n", 0 * levels), name: ("n", levels, attributes)}
    return xr.DataArray(levels, coordinates, "n", "v").krig.locate(vertical=name, crs=crs)


def levels(name, values, **attributes):
    return xr.Dataset(
        coords={"x": [0.0], "y": [0.0], name: (name, np.array(values, float), attributes | {"axis": "Z"})}
    )


@pytest.mark.parametrize(
    ("samples", "target"),
    [
        (column("depth"), levels("depth", [5, 20], positive="down")),
        (column("depth"), levels("z", [-5, -20], positive="UP")),
        (column("z", positive="down"), levels("height", [-5, -20])),
        (column("z", standard_name="depth", units="m"), levels("z", [0.005, 0.02], units="km")),
        (column("p", units="hPa"), levels("level", [500, 2000], units="Pa", positive="down")),
        (column("z", "EPSG:26910+6360"), levels("h", np.array([5, 20]) * 1200 / 3937, units="m")),
    ],
)
def test_verticals_meet_whatever_their_direction_and_unit(samples, target):
    found = samples.krig.predict(target, xkrig.Exponential(1, 30))
    agree(found.v.values.ravel(), [5, 20])
    assert {"positive", "units"} <= found[found.v.dims[0]].attrs.keys()
    again = samples.krig.predict(xkrig.grid(samples, spacing=1e-9, levels=[5, 20]), xkrig.Exponential(1, 30))
    agree(again.v.values.ravel(), [5, 20], 1e-6)


@pytest.mark.parametrize(
    ("attributes", "target", "cause"),
    [
        ({"units": "hPa"}, {"units": "m"}, "Convert one"),
        ({"units": "m"}, {"standard_name": "ocean_sigma_coordinate", "units": "1"}, "Convert one"),
        ({}, {"positive": "down"}, "which way it counts"),
        ({"positive": "deep"}, {}, '"up" or "down"'),
    ],
)
def test_verticals_that_cannot_meet_are_refused(attributes, target, cause):
    with pytest.raises(KrigError, match=cause):
        column("z", **attributes).krig.predict(levels("level", [5], **target), xkrig.Exponential(1, 30))


@pytest.mark.parametrize("code", [3413, 3031, 27572, 2056, 2263, 2314, 3035, 3395, 5070])
def test_what_is_written_places_the_grid_with_or_without_its_wkt(code):
    target = xkrig.grid(bounds=(0, 0, 10, 10), spacing=5, crs=code)
    assert cf_units.Unit(target.x.units).convert(1, "m") == pytest.approx(
        pyproj.CRS(code).axis_info[0].unit_conversion_factor
    )
    bare = {key: value for key, value in target.spatial_ref.attrs.items() if key != "crs_wkt"}
    assert ("grid_mapping_name" in bare) == (code not in (27572, 2314))  # CF has no grads, and no Cassini.
    if "grid_mapping_name" in bare:
        read = target.assign_coords(spatial_ref=((), 0, bare)).krig.crs
        metres = cf_units.Unit(target.x.units).convert(1e5, "m")
        agree(pyproj.Proj(read)(metres, metres, inverse=True), pyproj.Proj(code)(1e5, 1e5, inverse=True), 1e-6)


def test_a_mapping_that_was_joined_along_time_is_still_the_crs():
    ds = ruler(0, 0, 1, "m", pyproj.CRS(3035).to_cf()).reset_coords("crs")
    assert xr.concat([ds, ds], "time", data_vars="all").krig.crs.to_epsg() == 3035
