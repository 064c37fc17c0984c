"""Means over regions against fine quadrature, gstat, and the truth of simulated fields."""

import json

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from scipy import special

import xkrig
from tests.support import agree, cells, gamma, nearest, no_computing, points, record, shared, simulate, survey
from xkrig import Exponential, KrigError, KrigWarning, Nugget, Separable, Spherical

MODEL = Nugget(0.1) + Exponential(0.9, 25, azimuth=30, ratio=0.6)
PLACES, VALUES = survey(40)
SAMPLES = points(PLACES, VALUES)
HOLED = shapely.box(10, 10, 50, 40).difference(shapely.box(20, 20, 35, 30))
APART = shapely.MultiPolygon([shapely.box(60, 70, 75, 90), shapely.box(85, 5, 110, 20)])
FINE = cells(xkrig.grid(bounds=(0, 0, 120, 100), spacing=1))


def quadrature(model, shape, *, known=False, linear=False, noise=0.0, count=None, step=1):
    """The inner points of a shape, their estimates and the covariance of their errors, from the weights of each."""
    inside = FINE[shapely.contains_xy(shape, *FINE.T)][::step] + 1e-6
    both, weights = np.vstack([PLACES, inside]), np.zeros((len(inside), 40))
    matrix = known * model.sill - gamma(model, both, both) if known else -gamma(model, both, both)
    matrix[np.diag_indices(40)] += noise
    drift = np.column_stack([np.ones(len(both)), both])[:, : 3 if linear else int(not known)]
    for row, place in enumerate(inside):
        used = np.arange(40) if count is None else nearest(PLACES, count, model.structures[0])(place)
        system = np.block([[matrix[np.ix_(used, used)], drift[used]], [drift[used].T, np.zeros((drift.shape[1],) * 2)]])
        weights[row, used] = np.linalg.solve(system, np.append(matrix[used, 40 + row], drift[40 + row]))[: used.size]
    errors = np.hstack([-weights, np.eye(len(inside))])
    return weights @ VALUES, errors @ matrix @ errors.T


def check_close(result, mean, variance):
    assert abs(float(result.z) - mean) < 0.03 * variance**0.5 and abs(float(result.z_variance) / variance - 1) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "known"),
    [
        (MODEL, {}, {}),
        (MODEL, {"mean": 0}, {"known": True}),
        (MODEL, {"drift": "linear", "error_variance": 0.3}, {"linear": True, "noise": 0.3}),
        (MODEL, {"neighbors": 8, "error_variance": 0.3}, {"count": 8, "noise": 0.3}),
        (xkrig.Linear(0.02), {}, {}),
        (xkrig.Linear(0.02), {"neighbors": 8}, {"count": 8}),
    ],
)
def test_means_agree_with_fine_quadrature(model, options, known):
    found = SAMPLES.krig.region_mean([HOLED, APART], model, **options).compute()
    agree(found.region_area, [1050, 675])
    for position, shape in enumerate([HOLED, APART]):
        estimates, errors = quadrature(model, shape, **known)
        check_close(found.isel(region=position), estimates.mean(), errors.mean() - model.nugget / len(errors))


@pytest.mark.slow
@pytest.mark.parametrize("count", [None, 8])
def test_a_lognormal_mean_has_the_closed_form(count):
    found = np.exp(SAMPLES).krig.region_mean(APART, MODEL, transform="log", neighbors=count or "all").compute()
    latent, errors = quadrature(MODEL, APART, count=count)
    means = np.exp(latent + np.diag(errors) / 2)
    variance = means @ np.expm1(errors - MODEL.nugget * np.eye(len(errors))) @ means / means.size**2
    check_close(found.squeeze(), means.mean(), variance)


@pytest.mark.parametrize("nugget", [0.05, 0])
def test_means_agree_with_gstat(nugget):
    meuse = pd.read_csv(shared("data/points/meuse.csv"))
    expected = pd.read_csv(shared("reference/meuse_polygon_means.csv"), index_col=0)
    shapes = {
        name: shapely.Polygon(rings[~rings.hole][["x", "y"]], [rings[rings.hole][["x", "y"]]] * int(rings.hole.any()))
        for name, rings in pd.read_csv(shared("reference/meuse_polygons.csv")).groupby("polygon")
    }
    found = points(meuse[["x", "y"]], np.log(meuse.zinc)).krig.region_mean(
        shapes, Nugget(nugget) + Spherical(0.59, 897)
    )
    table = expected.join(found.to_dataframe())
    variance = table[f"variance_nugget_{nugget}"]
    # gstat's 500 points are unweighted, and miss up to 3% of a shape's area.
    assert (abs(table.z - table[f"estimate_nugget_{nugget}"]) < 0.1 * variance**0.5).all()
    assert (abs(table.z_variance / variance - 1) < 0.02).all()


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log"])
def test_intervals_cover_the_truth(transform):
    boxes = [shapely.box(10, 10, 30, 25), shapely.box(60, 70, 66, 76), shapely.box(55, 10, 95, 50)]
    inside = [cells(xkrig.grid(bounds=box.bounds, shape=(20, 20))) for box in boxes]
    latent = simulate(MODEL, np.vstack([PLACES, *inside]), 3, draws=500)
    values = np.exp(latent) if transform else latent
    found = points(PLACES, values[:, :40]).krig.region_mean(boxes, MODEL, transform=transform, quantiles=[0.025, 0.975])
    truth, (low, high) = values[:, 40:].reshape(500, 3, -1).mean(axis=2), found.z_quantile.values
    assert 0.93 < np.mean((low < truth) & (truth < high)) < 0.97


@pytest.mark.slow
def test_rain_agrees_with_the_mean_of_realizations():
    places, values = survey(80)
    rain = points(places, np.maximum((values - 2.8) * np.exp(places[:, 0] / 60), 0) ** 2)
    options = {"transform": xkrig.BoxCox(0.5), "limits": (0, None), "local_variance": True}
    model, box = Nugget(0.2) + Exponential(4, 20), shapely.box(10, 30, 40, 60)
    stack = xr.concat([rain, 0 * rain], "time")
    found = stack.krig.region_mean(box, model, quantiles=[0.1, 0.9], thresholds=[0, 0.2], **options).squeeze().compute()
    draws = rain.krig.simulate(xkrig.grid(bounds=box.bounds, spacing=1.5), model, realizations=1600, seed=1, **options)
    means, wet = draws.z.mean(["y", "x"]).values, found.isel(time=0)
    assert abs(means.mean() - wet.z) < 0.1 * means.std() and abs(means.var() / wet.z_variance - 1) < 0.15
    assert abs((means[:, None] < wet.z_quantile.values).mean(axis=0) - [0.1, 0.9]).max() < 0.03
    assert abs((means > 0.2).mean() - wet.z_exceedance[1]) < 0.04
    assert (found.isel(time=1).to_array() == 0).all()


@pytest.mark.parametrize("options", [{}, {"neighbors": 8}, {"transform": "log", "local_variance": True}])
def test_a_stack_with_gaps_is_its_slices_in_any_chunks(options):
    stack = xr.concat([SAMPLES, SAMPLES.where(SAMPLES.point % 9 > 0) ** 2, SAMPLES * np.nan, SAMPLES + 1], "time")
    found = stack.krig.region_mean([HOLED, APART], MODEL, **options).to_array().compute()
    with no_computing():
        lazy = (
            stack.chunk(time=1)
            .assign_coords(SAMPLES.coords)
            .krig.region_mean([HOLED, APART], MODEL, chunks=1, **options)
        )
    assert lazy.z.chunks == ((1,) * 4, (1, 1)) and found[:, 2].isnull().all()
    agree(lazy.to_array(), found, gaps=True)


@pytest.mark.slow
def test_time_joins_the_means():
    model = Nugget(0.1) + Separable(space=Nugget(0.2)) + Separable(Exponential(1, 40), Spherical(1, 4))
    samples, grid = record(model, steps=4), xkrig.grid(bounds=(20, 20, 60, 60), spacing=40)
    found = samples.krig.region_mean(shapely.box(20, 20, 60, 60), model).squeeze().compute()
    expected = samples.krig.predict(grid, model, block=(32, 32)).squeeze().compute()
    for step in range(4):
        check_close(found.isel(time=step), float(expected.z[step]), float(expected.z_variance[step]))


def test_thresholds_of_a_linear_mean_are_normal():
    found = SAMPLES.krig.region_mean(HOLED, MODEL, thresholds=[3]).compute()
    agree(found.z_exceedance[0], special.ndtr((found.z - 3) / np.sqrt(found.z_variance)))


@pytest.mark.parametrize("shape", [shapely.Polygon([(3, 7), (95, 81), (95, 81.01)]), HOLED.buffer(3), APART])
def test_cells_have_the_exact_area_and_centroid(shape):
    found = (SAMPLES.x + 2 * SAMPLES.y).rename("z").krig.region_mean(shape, MODEL, drift="linear").squeeze()
    agree([found.region_area, found.region_x, found.region_y], [shape.area, shape.centroid.x, shape.centroid.y])
    agree(found.z, shape.centroid.x + 2 * shape.centroid.y, 1e-6)


def on_globe():
    return points(PLACES * [0.4, 0.5] + [160, 20], VALUES, axes=("lon", "lat"))


@pytest.mark.slow
def test_the_antimeridian_and_other_systems_give_one_mean():
    box, model = shapely.box(170, 30, 190, 60), Exponential(1, 1e6)
    split = shapely.MultiPolygon([shapely.box(170, 30, 180, 60), shapely.box(-180, 30, -170, 60)])
    jumping = shapely.Polygon([(170, 30), (-170, 30), (-170, 60), (170, 60)])
    grid = xkrig.grid(bounds=box.bounds, spacing=0.25, crs=4326)
    mean = on_globe().krig.predict(grid, model).z.weighted(np.cos(np.radians(grid.lat))).mean().compute()
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box.segmentize(0.1))[0])
    mercator = geopandas.GeoSeries([box], crs=4326).to_crs(3832)
    labels = xr.ones_like(grid.lat * grid.lon, dtype=int)
    for regions in ([box, split, jumping], mercator, labels):
        found = on_globe().krig.region_mean(regions, model).compute()
        assert abs(found.z - mean).max() < 0.003 and abs(found.region_area / area - 1).max() < 1e-3


def test_a_ring_round_a_pole_is_its_cap_and_a_wide_box_is_in_doubt():
    ring = shapely.Polygon([(east, 70) for east in range(-170, 180, 20)])
    found = on_globe().krig.region_mean([ring, shapely.box(-180, 70, 180, 90)], Exponential(1, 1e6)).compute()
    agree(found.region_area[0], found.region_area[1])
    agree(found.z[0], found.z[1], 1e-3)
    with pytest.warns(KrigWarning, match="170 to 190"):
        on_globe()[on_globe().lon < 175].krig.region_mean(shapely.box(-179, 0, 179, 80), Exponential(1, 1e6))


@pytest.mark.parametrize("curvilinear", [False, True])
def test_labels_are_the_polygons_of_their_cells(curvilinear):
    grid = xkrig.grid(bounds=(0, 0, 120, 100), spacing=5).isel(y=slice(None, None, -1))
    x, y = xr.broadcast(grid.x, grid.y)
    labels = x.copy(
        data=np.select([shapely.contains_xy(shape, x.values, y.values) for shape in (HOLED, APART)], [0, 7], -9)
    )
    if curvilinear:
        labels = xr.DataArray(labels.values, {"x": (("i", "j"), x.values), "y": (("i", "j"), y.values)}, ("i", "j"))
    found = SAMPLES.krig.region_mean(labels.drop_attrs().assign_attrs(_FillValue=-9), MODEL).compute()
    expected = SAMPLES.krig.region_mean({0: HOLED, 7: APART}, MODEL).compute()
    agree(found.region_area, expected.region_area)
    for label in (0, 7):
        check_close(found.sel(region=label), *expected.sel(region=label).to_array().values)


def test_a_sample_at_a_cells_centre_adds_no_nugget():
    grid = xkrig.grid(bounds=(0, 0, 16, 16), spacing=1)
    samples = points(cells(grid)[::37], VALUES[:7])
    found = samples.krig.region_mean(shapely.box(0, 0, 16, 16), Nugget(1)).compute()
    agree(found.to_array().squeeze(), [VALUES[:7].mean(), 1 / 7])


@pytest.mark.slow
def test_masks_and_covariates():
    grid = xkrig.grid(bounds=(0, 0, 100, 100), spacing=2)
    height = (grid.y * 3 + 0 * grid.x).rename("height")
    part = SAMPLES.krig.region_mean(
        shapely.box(10, 10, 50, 40), MODEL, mask=height.x + 0 * height < 30, points=9000
    ).compute()
    check_close(part.squeeze(), *SAMPLES.krig.region_mean(shapely.box(10, 10, 30, 40), MODEL).to_array().values[:, 0])
    with pytest.warns(KrigWarning, match="lacks a covariate"):
        by_raster = SAMPLES.krig.region_mean([HOLED, APART], MODEL, drift=height).compute()
    assert by_raster.z.isnull().values.tolist() == [False, True]
    table = geopandas.GeoDataFrame({"height": [3 * HOLED.centroid.y]}, geometry=[HOLED])
    by_name = SAMPLES.assign_coords(height=3 * SAMPLES.y).krig.region_mean(table, MODEL, drift="height")
    agree(by_name.to_array()[:, 0], by_raster.to_array()[:, 0], 1e-3)


def test_faulty_polygons_are_nan_alone_and_the_result_joins_their_table(tmp_path):
    crossed = shapely.Polygon([(0, 0), (9, 9), (9, 0), (0, 9)])
    shapes = {"empty": shapely.Polygon(), "=good": HOLED, "crossed": crossed, "none": None, "dot": shapely.Point(1, 1)}
    table = geopandas.GeoDataFrame({"area": range(5), "x": 0}, list(shapes), geometry=list(shapes.values()), crs=32632)
    with pytest.warns(KrigWarning, match="'empty', 'crossed', 'none', 'dot' are") as caught:
        found = SAMPLES.krig.region_mean(table, MODEL).compute()
    assert len(caught) == 1 and found.krig.crs.to_epsg() == 32632
    found.krig.write(tmp_path / "means.nc")
    joined = table.join(xr.load_dataset(tmp_path / "means.nc").to_dataframe())
    agree(joined.z.dropna().loc[["=good"]], SAMPLES.krig.region_mean(table[1:2], MODEL).z)
    assert joined.z.count() == 1


UTM = points(PLACES * 100 + [5e5, 5.2e6], VALUES)


@pytest.mark.parametrize(
    ("samples", "regions", "message"),
    [
        (UTM, shapely.box(9, 46, 10, 47), "state no CRS"),
        (UTM.krig.locate(crs=32632), shapely.box(9, 46, 10, 47), "no CRS"),
        (UTM.krig.locate(crs=32632), shapely.box(2.6e6, 1.2e6, 2.61e6, 1.21e6), "state no CRS"),
        (on_globe(), shapely.box(5e5, 5e6, 6e5, 6e6), "no CRS.*GeoSeries"),
        (SAMPLES, [], "no regions"),
        (SAMPLES, "basins.gpkg", "read_file"),
        (SAMPLES, [HOLED, 3], "one is 3"),
        (SAMPLES, xr.DataArray(np.full((2, 2), 0.5), {"y": [0, 1], "x": [0, 1]}), "whole numbers"),
        (points(*survey(9, axes=3)), HOLED, "no vertical"),
    ],
)
def test_bad_regions_are_refused(samples, regions, message):
    with pytest.raises(KrigError, match=message):
        samples.krig.region_mean(regions, MODEL)


def test_polygons_in_grads_lie_where_they_do_in_degrees():
    samples, model = points(PLACES / 100 + [2, 48], VALUES, axes=("lon", "lat")), Exponential(1, 3e4)
    box = geopandas.GeoSeries([shapely.box(2.2, 48.2, 2.6, 48.5)], crs=4326)
    found, expected = (samples.krig.region_mean(regions, model).compute() for regions in (box.to_crs(4807), box))
    check_close(found.squeeze(), *expected.to_array().values[:, 0])
    agree(found.region_y, box.to_crs(4807)[0].centroid.y, 1e-4)


def test_regions_far_from_all_samples_are_in_doubt():
    with pytest.warns(KrigWarning, match="signs of longitudes"):
        points(PLACES / 100 + [-91, 40], VALUES, axes=("lon", "lat")).krig.region_mean(
            shapely.box(90, 40, 91, 41), Exponential(1, 3e4)
        )


def test_a_box_across_the_pacific_is_doubted_if_it_is_written_the_other_way_round():
    with pytest.warns(KrigWarning, match="120 to 280"):
        on_globe().krig.region_mean(shapely.box(120, 20, -80, 70), Exponential(1, 1e6))
    on_globe().krig.region_mean(shapely.box(20, 20, 220, 70), Exponential(1, 1e6))


@pytest.mark.slow
def test_means_at_other_times():
    model = Nugget(0.1) + Separable(Exponential(1, 40), Spherical(1, 4))
    samples = record(model, steps=4)
    times = samples.time.values[1:3] + np.timedelta64(6, "h")
    found = samples.krig.region_mean(shapely.box(20, 20, 60, 60), model, times=times).squeeze().compute()
    grid = xkrig.grid(samples, bounds=(20, 20, 60, 60), spacing=40, times=times)
    expected = samples.krig.predict(grid, model, block=(32, 32)).squeeze().compute()
    assert (found.time == times).all()
    for step in range(2):
        check_close(found.isel(time=step), float(expected.z[step]), float(expected.z_variance[step]))
    for one in (found.time[1], [found.time[1]], json.loads(found.z.xkrig_options)["times"][1:]):
        agree(samples.krig.region_mean(shapely.box(20, 20, 60, 60), model, times=one).z.squeeze(), found.z[1])
