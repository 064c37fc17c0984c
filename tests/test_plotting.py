import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.collections import PolyCollection, QuadMesh

import xkrig
from tests.support import agree, points, survey
from xkrig.data.cf.coordinates import find_layout
from xkrig.plotting.cells import map_coordinates

MODEL = xkrig.Nugget(0.1) + xkrig.Spherical(1, 50, azimuth=90, ratio=0.5)


@pytest.fixture
def rain():
    return points(*survey(90), "rain").assign_attrs(units="mm").krig.locate(crs=32632)


def labels(figure):
    figure.set_layout_engine("none")  # Laying out takes most of the time, and moves no label.
    figure.draw_without_rendering()
    return {text for ax in figure.axes for text in (ax.get_xlabel(), ax.get_ylabel())}


@pytest.mark.slow
def test_variograms_show_the_model_by_direction_and_the_pairs(rain):
    vario = rain.krig.variogram(directions=[0, 90])
    figure = vario.krig.plot(MODEL)
    assert {"distance [m]", "semivariance [mm²]", "pairs"} <= labels(figure)
    for line, azimuth in zip(figure.axes[0].lines[1:4:2], (0, 90), strict=True):
        agree(line.get_ydata(), MODEL(line.get_xdata(), azimuth=azimuth))
    agree([bar.get_height() for bar in figure.axes[1].patches], vario.pairs.values.ravel())
    assert "azimuth [° clockwise from north]" in labels(vario.krig.plot(kind="surface"))


@pytest.mark.slow
def test_every_other_kind_has_labelled_axes(rain):
    ds = xr.Dataset({"rain": rain, "snow": rain**2 + rain.x / 9})
    result = rain.krig.predict(xkrig.grid(rain, spacing=5), MODEL)
    profile = rain.drop_vars(["y", "spatial_ref"]).copy()
    profile.attrs = {}
    for figure, text in [
        (rain.krig.variogram_cloud().krig.plot(MODEL), "half the squared difference [mm²]"),
        (rain.krig.variogram_map().krig.plot(), "lag eastward [m]"),
        (rain.krig.covariogram().krig.plot(MODEL), "covariance [mm²]"),
        (ds.krig.covariogram().krig.plot(), "correlation"),
        (ds.krig.variogram().krig.plot(ds.krig.fit()), "semivariance"),
        (rain.krig.variogram().krig.compare_models(["linear", "cubic"]).krig.plot(), "wls objective"),
        (rain.krig.cross_validate(MODEL).krig.plot(), "observed [mm]"),
        (result.krig.swath(rain).krig.plot(), "mean rain [mm]"),
        (result.krig.plot(samples=rain), "standard deviation [mm]"),
        (rain.krig.plot(), "x [m]"),
        (profile.krig.predict(xkrig.grid(profile), xkrig.Linear(1)).krig.plot(samples=profile), "x [m]"),
    ]:
        assert text in labels(figure)


def test_maps_show_the_standard_deviation_and_want_one_slice(rain):
    result = rain.expand_dims(time=2).krig.predict(xkrig.grid(rain, spacing=5), MODEL)
    with pytest.raises(xkrig.KrigError, match="isel"):
        result.krig.plot()
    ax = result.isel(time=0).krig.plot(samples=rain).axes[1]
    agree(ax.collections[0].get_array(), np.sqrt(result.rain_variance[0]))
    agree(ax.get_xlim(), [0, 100])


def region(form, longitudes):
    lon, lat = np.meshgrid(longitudes, [10.0, 12, 14])
    if form == "rectilinear":
        return xr.DataArray(lat, {"lat": lat[:, 0], "lon": lon[0]}, name="v")
    if form == "curvilinear":
        return xr.DataArray(lat, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i"), name="v")
    return xr.DataArray(lat.ravel(), {"lat": ("p", lat.ravel()), "lon": ("p", lon.ravel())}, "p", name="v")


@pytest.mark.parametrize("form", ["rectilinear", "curvilinear", "points"])
@pytest.mark.parametrize(
    ("longitudes", "centre"),
    [([1.0, 3, 357, 359], 0), ([177.0, 179, -179, -177], 180), ([-179.0, -177, 177, 179], 180)],
)
def test_a_region_across_a_seam_is_one_piece(form, longitudes, centre):
    ax = region(form, longitudes).krig.plot(samples=region("points", longitudes)).axes[0]
    np.testing.assert_allclose(ax.get_xlim(), [centre - 4, centre + 4], atol=0.01 if form != "points" else 1)
    assert set(ax.collections[-1].get_offsets()[:, 0] - centre) == {-3, -1, 1, 3}
    assert isinstance(ax.collections[0], QuadMesh) == (form != "points")


@pytest.mark.slow
def test_a_global_grid_keeps_its_seam_and_has_cells_where_it_tears():
    longitudes = np.arange(5.0, 360, 10)
    agree(region("rectilinear", longitudes).krig.plot().axes[0].get_xlim(), [0, 360])
    field = region("curvilinear", longitudes)
    field["lon"] = (field.lon + 4 * field.lat) % 360
    cells = field.krig.plot().axes[0].collections[0]
    assert isinstance(cells, PolyCollection) and len(cells.get_paths()) >= field.size
    assert max(np.ptp(path.vertices[:, 0]) for path in cells.get_paths()) < 20


@pytest.mark.parametrize("form", ["curvilinear", "points"])
def test_cells_follow_their_bounds(form):
    ds = region(form, [1.0, 3]).to_dataset()
    for name, offsets in {"lon": [-0.5, 0.5, 0.5, -0.5], "lat": [-0.2, -0.2, 0.2, 0.2]}.items():
        ds[f"{name}_bounds"] = ds[name].variable + xr.Variable("vertex", offsets)
        ds[name].attrs["bounds"] = f"{name}_bounds"
    cells = ds.krig.plot().axes[0].collections[0]
    agree(cells.get_paths()[0].vertices[:4], [[0.5, 9.8], [1.5, 9.8], [1.5, 10.2], [0.5, 10.2]])
    agree(cells.get_array(), ds.v.values.ravel())


def test_radians_are_shown_as_degrees():
    ds = region("points", [1.0, 3]).to_dataset()
    turned = ds.assign_coords({name: np.radians(ds[name]).assign_attrs(units="radian") for name in ("lon", "lat")})
    places = map_coordinates(turned, find_layout(turned), ("p",), True)
    agree([places.x, places.y], [ds.lon, ds.lat])
    assert places.x.units == "degrees_east"


@pytest.mark.parametrize(
    ("start", "calendar", "title"),
    [("2024-01-31", "standard", "2024-01-31"), ("2001-02-30 06:00", "360_day", "2001-02-30 06:00")],
)
def test_the_title_is_the_date(start, calendar, title):
    field = region("rectilinear", [1.0, 3]).expand_dims(time=xr.date_range(start, periods=1, calendar=calendar))
    assert [drawn.krig.plot().axes[0].get_title() for drawn in (field, field[0])] == [title] * 2


@pytest.mark.parametrize("repeats", [1, 12])
def test_long_names_fit_and_dollars_stay_text(repeats):
    name = r"Daily Maximum Near-Surface Cost in $\nonsense^$ " * repeats
    figure = region("rectilinear", np.arange(20.0)).assign_attrs(long_name=name, units="US$ m-2").krig.plot()
    figure.canvas.draw()
    text = figure.axes[1].yaxis.label
    assert text.get_text().endswith(r"[US\$ m-2]")
    assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())


def test_the_users_own_formulas_stay(rain):
    ax = plt.subplots()[1]
    ax.set_title("$x^2$")
    rain.krig.plot(ax=ax)
    assert ax.get_title() == "$x^2$"


@pytest.mark.parametrize(
    ("crs", "unit", "size", "shown"),
    [("+proj=geos +h=35786000 +R=6371000", "radian", 35786000, "[m]"), ("EPSG:4807", "grade", 0.9, "[°E]")],
)
def test_samples_lie_on_a_map_whose_axes_are_other_angles(crs, unit, size, shown):
    axes = {name: (name, [0.01, 0.02, 0.03], {"units": unit}) for name in "yx"}
    field = xr.DataArray(np.eye(3), axes, name="v").krig.locate(crs=crs)
    ax = field.krig.plot(samples=field).axes[0]
    agree(ax.get_xlim(), np.array([0.005, 0.035]) * size)
    agree(np.unique(ax.collections[-1].get_offsets()[:, 0].data), field.x * size)
    assert ax.get_xlabel().endswith(shown)


@pytest.mark.slow
def test_quantiles_share_their_colours_and_a_validation_shows_its_pit(rain):
    result = rain.krig.predict(xkrig.grid(rain, shape=(6, 7)), MODEL, quantiles=[0.05, 0.95], thresholds=[3]).compute()
    maps = {ax.get_title(): ax.collections[0] for ax in result.krig.plot().axes if ax.get_title()}
    assert list(maps) == ["5% quantile", "95% quantile", "above 3 [mm]"]
    agree(maps["95% quantile"].get_array(), result.rain_quantile[1])
    assert maps["5% quantile"].get_clim() == (result.rain_quantile.min(), result.rain_quantile.max())
    assert maps["above 3 [mm]"].get_clim() == (0, 1)
    assert result.rain_exceedance.sel(threshold=3).krig.plot().axes[0].get_title() == "above 3 [mm]"
    line = points(*survey(20, axes=1)).krig.predict(
        points(survey(9, axes=1)[0]), xkrig.Linear(1), quantiles=0.1, thresholds=3
    )
    assert [len(ax.lines) for ax in line.krig.plot().axes] == [2, 1]
    scores = rain.krig.cross_validate(MODEL)
    heights = [bar.get_height() for bar in scores.krig.plot().axes[2].patches]
    agree(heights, np.histogram(scores.pit, 20, (0, 1), density=True)[0])
    assert len(scores.krig.plot(ax=plt.subplots(1, 2)[1]).axes) == 2


@pytest.mark.slow
def test_a_few_realizations_share_their_colours(rain):
    members = rain.krig.simulate(xkrig.grid(rain, spacing=10), MODEL, realizations=9, seed=1)
    maps = [ax for ax in members.krig.plot().axes if ax.get_title()]
    assert [ax.get_title() for ax in maps] == [f"realization {number}" for number in range(6)]
    assert len({ax.collections[0].get_clim() for ax in maps}) == 1
    agree(maps[4].collections[0].get_array(), members.rain[4])


@pytest.mark.slow
def test_regions_are_drawn_as_their_shapes(rain):
    shapes = {"a": shapely.box(0, 0, 40, 90).difference(shapely.box(9, 9, 20, 20)), "b": shapely.box(50, 0, 90, 30)}
    means = rain.krig.region_mean(shapes, MODEL).isel(region=[1, 0])
    drawn = means.krig.plot(regions=shapes).axes[0].collections[0]
    agree(drawn.get_array(), means.rain)
    assert [len(path.to_polygons()) for path in drawn.get_paths()] == [1, 2]
    days = xr.concat([rain, 2 * rain], "time").assign_coords(time=xr.date_range("2020-01-01", periods=2))
    one = days.krig.region_mean(shapes, MODEL).sel(region="b")
    agree(one.krig.plot().axes[0].lines[0].get_ydata(), one.rain)
    grid = xkrig.grid(rain, spacing=10)
    labels = (grid.y > 50) * 5 + 0 * grid.x
    means = rain.krig.region_mean(labels, MODEL)
    agree(means.krig.plot(regions=labels).axes[0].collections[0].get_array(), means.rain.sel(region=labels))


@pytest.mark.slow
def test_a_regions_title_goes_on_its_own_panel_and_ticks_are_short():
    places, values = survey(30)
    days = points(5e6 + 1e3 * places, np.array([values] * 9)).assign_coords(time=xr.date_range("2024-06-01", periods=9))
    grid = xkrig.grid(days, shape=(4, 4))
    means = days.krig.region_mean((grid.x > 5.05e6) * 1 + 0 * grid.y, xkrig.Exponential(1, 3e4))
    figure, axes = plt.subplots(3)
    for number in (0, 1):
        means.sel(region=number).krig.plot(ax=axes[number])
    days[0].krig.plot(ax=axes[2])
    figure.canvas.draw()
    assert [ax.get_title() for ax in axes[:2]] == ["region 0", "region 1"]
    assert max(len(label.get_text()) for label in axes[0].get_xticklabels()) <= 3
    assert "5100000" in [label.get_text() for label in axes[2].get_xticklabels()]


@pytest.mark.parametrize(("inches", "fewest"), [(2.2, 2), (6.4, 5)])
def test_long_ticks_stay_apart_and_a_wide_axis_has_several(inches, fewest):
    places, values = survey(60)
    figure, ax = plt.subplots(figsize=(inches, 3))
    points(3e4 * places, values).krig.variogram().krig.plot(ax=ax)
    figure.canvas.draw()
    low, high = ax.get_xlim()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels() if low <= label.get_position()[0] <= high]
    assert len(boxes) >= fewest and all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
