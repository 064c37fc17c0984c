"""Masks, covariates and backgrounds, as other files hold them."""

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, covariance, points, survey
from xkrig import KrigError, KrigWarning

MODEL = xkrig.Nugget(0.05) + xkrig.Exponential(1, 5e4)
GRID = xkrig.grid(bounds=(-1, 46, 1, 48), spacing=0.2, crs=4326)
RELIEF = (900 + 500 * np.cos(4 * GRID.lat) * np.sin(5 * GRID.lon)).drop_attrs(deep=False).rename("height")
PLACES = np.random.default_rng(0).uniform([-0.9, 46.1], [0.9, 47.9], (40, 2))
SAMPLES = points(PLACES, 10 + PLACES[:, 0] + np.sin(9 * PLACES[:, 1]), axes=("lon", "lat")).assign_attrs(units="degC")
FORMS = {
    "band": lambda raster: raster.expand_dims(band=[1]),
    "another time": lambda raster: raster.expand_dims(time=[1970]),
    "single precision": lambda raster: raster.assign_coords(lon=raster.lon.astype("f4"), lat=raster.lat.astype("f4")),
    "other names": lambda raster: raster.rename(lon="longitude", lat="latitude").T,
    "0 to 360, north first": lambda raster: raster.assign_coords(lon=raster.lon % 360).sortby("lon")[::-1],
    "2-D coordinates": lambda raster: xr.DataArray(
        raster.values,
        {
            name: (("j", "i"), raster[name].broadcast_like(raster).transpose(*raster.dims).values)
            for name in raster.dims
        },
        ("j", "i"),
    ),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("argument", ["mask", "drift", "mean"])
def test_any_form_of_a_raster_gives_the_same_map(argument, form):
    stack, raster = SAMPLES.expand_dims(time=[1, 2]), RELIEF > 900 if argument == "mask" else RELIEF / 100
    found, expected = (stack.krig.predict(GRID, MODEL, **{argument: given}).z for given in (form(raster), raster))
    # A mesh is bilinear in space, and axes are so in degrees.
    agree(found, expected, 2e-3 if form is FORMS["2-D coordinates"] else 1e-4, gaps=argument == "mask")


def test_a_curvilinear_background_is_bilinear_and_ends_at_its_edge():
    rows, columns = np.indices((12, 14))
    x, y = 10 * columns + 2 * rows + 0.2 * rows * columns - 30, 11 * rows - columns - 5
    background = xr.DataArray(3 + 0.1 * x - 0.2 * y, {"x": (("j", "i"), x), "y": (("j", "i"), y)}, ("j", "i"))
    places, targets = survey(30, side=80)[0], np.array([[5, 7], [63.3, 71.9], [500, 50]])
    found = points(places, 3 + places @ [0.1, -0.2]).krig.predict(
        points(targets), xkrig.Exponential(1, 9), mean=background
    )
    agree(found.z, [*(3 + targets[:2] @ [0.1, -0.2]), np.nan], 1e-7, gaps=True)


def test_a_mask_on_another_grid_is_read_at_the_nearest_cell():
    coarse = xkrig.grid(bounds=(-1, 46, 1, 47), spacing=(0.5, 1), crs=4326)
    with pytest.warns(KrigWarning, match="does not reach all of the target"):
        found = SAMPLES.krig.predict(GRID, MODEL, mask=(coarse.lat > 0) & (coarse.lon > 0))
    np.testing.assert_array_equal(found.z.notnull(), (GRID.lat < 47) & (GRID.lon > 0))


@pytest.mark.parametrize(("unit", "scale", "offset"), [("K", 1, 273.15), ("deg F", 1.8, 32), ("Celsius", 1, 0)])
def test_means_and_covariates_are_converted(unit, scale, offset):
    mean = RELIEF / 100
    other = (mean * scale + offset).assign_attrs(units=unit)
    agree(*(SAMPLES.krig.predict(GRID, MODEL, mean=given).z for given in (other, mean)))
    samples = SAMPLES.assign_coords(guess=("point", 9 + PLACES[:, 0], {"units": "degC"}))
    agree(*(samples.krig.predict(GRID.assign(guess=guess), MODEL, drift="guess").z for guess in (other, mean)))


def test_units_that_cannot_agree_are_refused_and_stale_ones_doubted():
    with pytest.raises(KrigError, match="'mm', which cannot be converted"):
        SAMPLES.krig.predict(GRID, MODEL, mean=RELIEF.assign_attrs(units="mm"))
    with pytest.warns(KrigWarning, match="numbers agree as they are"):
        found = SAMPLES.krig.predict(GRID, MODEL, mean=(RELIEF / 90).assign_attrs(units="K"))
    agree(found.z, SAMPLES.krig.predict(GRID, MODEL, mean=RELIEF / 90).z)


def test_a_station_in_a_land_cell_beside_the_sea_is_kept():
    land = xr.DataArray([[np.nan, 2, 4], [np.nan, 6, 8]], {"y": [0.0, 1], "x": [0.0, 1, 2]})
    samples = points([[0.6, 0.25], [1.5, 0.5], [0.4, 0.5]], [3.0, 5, 100])
    with pytest.warns(KrigWarning, match="missing at 1 sample"):
        agree(samples.krig.predict(points([[0.9, 0.5], [2, 1]]), xkrig.Exponential(1, 1), mean=land).z, [4, 8])


@pytest.mark.parametrize("neighbors", ["all", 12])
def test_a_covariate_far_outside_its_sampled_range_is_flagged(neighbors):
    places, values = survey()
    samples, target = points(places, values, c=np.linspace(1, 2, 60)), points(places[:4] + 1, c=[1.5, 2.9, 3.1, -0.1])
    found = samples.krig.predict(target, xkrig.Exponential(1, 20), drift="c", neighbors=neighbors, diagnostics=True)
    assert found.z_flag.values.tolist() == [0, 0, 8, 8] and found.z.notnull().all()
    assert found.z_flag.flag_meanings.split()[8] == "extrapolated" and ("z_coefficient" in found) == (
        neighbors == "all"
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_drift_coefficients_are_those_of_generalised_least_squares(lazy):
    (places, values), model = survey(50), xkrig.Nugget(0.1) + xkrig.Exponential(1, 20)
    x, y = (places + 200).T
    stack = np.array([values, np.where(np.arange(50) % 9, 2 * values, np.nan), np.full(50, np.nan)])
    samples = points(places + 200, stack, c=5 + np.cos(x))
    found = (samples.chunk() if lazy else samples).krig.predict(
        samples[0], model, drift=["quadratic", "c"], diagnostics=True
    )
    assert found.drift.values.tolist() == ["constant", "x", "y", "x*x", "x*y", "y*y", "c"]
    assert found.z_coefficient.dims == ("time", "drift") and found.z_coefficient[2].isnull().all()
    for step, known in enumerate(~np.isnan(stack[:2])):
        whiten = np.linalg.inv(np.linalg.cholesky(covariance(model, places[known], places[known])))
        inverse = np.linalg.pinv(whiten @ np.column_stack([x**0, x, y, x * x, x * y, y * y, samples.c])[known]) @ whiten
        np.testing.assert_allclose(found.z_coefficient[step], inverse @ stack[step, known], rtol=1e-6)
        errors = inverse @ covariance(model, places[known], places[known]) @ inverse.T
        np.testing.assert_allclose(found.z_coefficient_variance[step], np.diag(errors), rtol=1e-6)


def test_each_cokriged_variable_has_its_own_coefficients():
    places = survey(30)[0]
    ds = xr.Dataset({"a": points(places, 1 + places @ [2, 3]), "b": points(places, -4 + places @ [0.5, 0])})
    model = xkrig.Coregionalization(["a", "b"], [(xkrig.Exponential(1, 20), [[1, 0.5], [0.5, 1]])])
    found = ds.krig.cokrige(ds, model, drift="linear", diagnostics=True)
    agree([found.a_coefficient, found.b_coefficient], [[1, 2, 3], [-4, 0.5, 0]], 1e-8)


@pytest.mark.parametrize(
    ("name", "attributes"),
    [("z", {"standard_name": "sea_surface_wave_from_direction"}), ("wind_dir", {"units": "degrees"})],
)
def test_a_direction_draws_a_warning(name, attributes):
    with pytest.warns(KrigWarning, match="east and north components"):
        SAMPLES.rename(name).assign_attrs(attributes).krig.predict(GRID, MODEL)


@pytest.mark.slow
def test_stale_units_are_doubted_beside_dask_backed_samples_too():
    with pytest.warns(KrigWarning, match="is converted, but their numbers agree"):
        SAMPLES.chunk().krig.predict(GRID, MODEL, mean=(RELIEF / 90).assign_attrs(units="K")).compute()
    agree(
        *(
            SAMPLES.chunk().krig.predict(GRID, MODEL, mean=given).z
            for given in (RELIEF / 90, (RELIEF / 90 + 273.15).assign_attrs(units="K"))
        )
    )
    grid, rain = xkrig.grid(bounds=(0, 0, 100, 100), spacing=20, crs=32632), points(*survey()).assign_attrs(units="mm")
    of_axes, model = (3 + 0 * grid.y * grid.x).drop_attrs(deep=False).assign_attrs(units="m"), xkrig.Exponential(1, 20)
    with pytest.warns(KrigWarning, match="unit of its axes"):
        agree(rain.chunk().krig.predict(grid, model, mean=of_axes).z, rain.krig.predict(grid, model, mean=3).z)


@pytest.mark.parametrize(
    ("ours", "theirs", "scale"),
    [
        ({"units": "%"}, {"units": "1"}, 0.01),
        ({"units": "psu"}, {"units": "1e-3"}, 1),
        ({"units": "mm/yr"}, {"units": "m/a"}, 1e-3),
        ({"units": "m", "positive": "down"}, {"units": "km", "positive": "up"}, -1e-3),
    ],
)
def test_other_spellings_and_directions(ours, theirs, scale):
    samples, mean = SAMPLES.assign_attrs(ours), RELIEF / 90
    agree(*(samples.krig.predict(GRID, MODEL, mean=given).z for given in ((mean * scale).assign_attrs(theirs), mean)))


def test_the_unit_of_an_error_variance_counts():
    samples = SAMPLES.assign_attrs(units="mm").assign_coords(error=("point", np.full(40, 0.002), {"units": "cm2"}))
    agree(*(samples.krig.predict(GRID, MODEL, error_variance=noise).z for noise in ("error", 0.2)))
    samples.error.attrs["units"], samples.error.encoding["dtype"] = "mm", "f4"
    with pytest.warns(KrigWarning, match="like a standard error"):
        samples.krig.predict(GRID, MODEL, error_variance="error")


def test_a_mean_of_another_time_is_named():
    def at(field, units=None):
        return field.expand_dims(time=2).assign_coords(time=("time", [0, 1], {"units": units}))

    with pytest.warns(KrigWarning, match="mean is for time 3"):
        SAMPLES.expand_dims(time=[1]).krig.predict(GRID, MODEL, mean=RELIEF.expand_dims(time=[3]))
    with pytest.raises(KrigError, match="from another date"):
        at(SAMPLES, "hours since 2000-01-01").krig.predict(GRID, MODEL, mean=at(RELIEF, "days since 1990-01-01"))


def test_a_named_mean_has_the_samples_unit_where_the_target_gives_none():
    samples, target = SAMPLES.assign_coords(guess=("point", 9 + PLACES[:, 0])), GRID.assign(guess=RELIEF / 90)
    kelvin = samples.assign_coords(guess=(samples.guess + 273.15).assign_attrs(units="K"))
    agree(
        kelvin.krig.predict(target + 273.15, MODEL, mean="guess").z, samples.krig.predict(target, MODEL, mean="guess").z
    )


def test_a_squared_error_in_another_unit_is_doubted_and_the_remedy_converts_it():
    rain = SAMPLES.assign_attrs(units="mm")
    noise = xr.full_like(rain, 0.0003**2).assign_attrs(units="m")
    with pytest.warns(KrigWarning, match=r"set its units to '\(m\)\^2'"):
        rain.krig.predict(GRID, MODEL, error_variance=noise)
    found = rain.krig.predict(GRID, MODEL, error_variance=noise.assign_attrs(units="(m)^2"))
    agree(found.z_variance, rain.krig.predict(GRID, MODEL, error_variance=0.09).z_variance)


def test_a_local_grid_that_is_taken_for_degrees_is_doubted():
    local = points(PLACES - PLACES.min(axis=0), SAMPLES.values)
    with pytest.warns(KrigWarning, match="far apart"):
        local.krig.predict(GRID, MODEL)
    points(np.add(PLACES, [360, 0]), SAMPLES.values).krig.predict(GRID, MODEL)


def test_classes_as_a_drift_are_refused_with_the_way_out():
    with pytest.raises(KrigError, match="'rock' is text. For classes"):
        SAMPLES.assign_coords(rock=("point", ["a", "b"] * 20)).krig.predict(GRID, MODEL, drift="rock")


@pytest.mark.parametrize(
    ("unit", "stated", "size"),
    [("mg/kg", "mg/kg", 1), ("%", "%", 1), ("mg/kg", "(g/kg)^2", 1e-6), ("1e-3", "1e-6", 1), ("ppm", "mg2 kg-2", 1)],
)
def test_an_error_variance_of_a_pure_number_is_converted_only_if_it_is_written_as_a_square(unit, stated, size):
    samples = SAMPLES.assign_attrs(units=unit)
    found = samples.krig.predict(
        GRID, MODEL, error_variance=xr.full_like(samples, 0.2 * size).assign_attrs(units=stated)
    )
    agree(found.z, samples.krig.predict(GRID, MODEL, error_variance=0.2).z)
