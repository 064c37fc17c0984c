import numpy as np
import pytest
import shapely
import xarray as xr

import xkrig
from tests.support import agree, points, survey


@pytest.mark.parametrize(
    "domain",
    [None, (10, -20, 80, 70), [(0, 0), (100, 0), (100, 100), (50, 30), (0, 100)]],
    ids=["default", "bounds", "concave"],
)
def test_voronoi_weights_are_the_clipped_areas(domain):
    places, values = survey(40)
    outline = (
        shapely.Polygon(domain)
        if isinstance(domain, list)
        else shapely.box(*(domain or (*places.min(0), *places.max(0))))
    )
    polygons = shapely.voronoi_polygons(shapely.MultiPoint(places), extend_to=outline.buffer(500), ordered=True).geoms
    agree(
        points(places, values).krig.decluster(domain=domain),
        [polygon.intersection(outline).area / outline.area for polygon in polygons],
    )


@pytest.mark.slow
def test_grids_repeats_and_gaps():
    places, values = survey(40)
    exact = points(places, values).krig.decluster(domain=(0, 0, 50, 100))
    grid = xkrig.grid(bounds=(0, 0, 100, 100), spacing=10)
    np.testing.assert_allclose(points(places, values).krig.decluster(domain=grid.x + 0 * grid.y < 50), exact, atol=2e-4)
    found = points(np.vstack([places, places[[0, 1]]]), np.append(values, [1, np.nan])).krig.decluster(
        domain=(0, 0, 50, 100)
    )
    agree(found, np.concatenate([[exact[0] / 2], exact[1:], [exact[0] / 2, 0]]))


def test_the_globe_and_profiles():
    octahedron = points([[0, 0], [90, 0], [180, 0], [270, 0], [0, 90], [0, -90]], np.ones(6), axes=("lon", "lat"))
    agree(octahedron.krig.decluster(), 1 / 6)
    pair = points([[10, 10], [10, 50]], [1.0, 2], axes=("lon", "lat")).krig.decluster(domain=(9, 0, 11, 60))
    assert pair[0] == pytest.approx(np.sin(np.radians(30)) / np.sin(np.radians(60)), abs=0.005)
    agree(points([[4], [0], [10]], np.ones(3)).krig.decluster(), [0.5, 0.2, 0.3])


def test_cell_weights_give_a_cluster_the_weight_of_one_sample():
    places = np.array([[0, 0], [100, 0], [0, 100], *np.full((7, 2), 53.0) + np.arange(7)[:, None] * 1e-3])
    agree(points(places, np.ones(10)).krig.decluster("cell", size=20), [0.25] * 3 + [0.25 / 7] * 7)


@pytest.mark.slow
def test_swaths_are_weighted_means_in_strips():
    places, values = survey(80)
    samples, grid = points(places, values), xkrig.grid(bounds=(0, 0, 100, 100), spacing=5)
    result, weights = samples.krig.predict(grid, xkrig.Exponential(1, 20), chunks=7), samples.krig.decluster()
    found = result.krig.swath(samples, along="y", bins=[0, 40, 100, 120], weights=weights)
    south = places[:, 1] <= 40
    agree(
        found.observed,
        [np.average(values[half], weights=weights[half]) for half in (south, ~south)] + [np.nan],
        gaps=True,
    )
    agree(found.estimate, [result.z[:8].mean(), result.z[8:].mean(), np.nan], gaps=True)
    assert found.samples.values.tolist() == [south.sum(), 80 - south.sum(), 0]
    assert result.krig.swath(xr.Dataset({"z": samples})).estimate.dims == ("quantity", "swath")


def test_a_swath_of_one_step_uses_that_steps_samples():
    places, values = survey()
    stack = points(places, np.array([values, values + 50])).assign_coords(time=[3, 4])
    result = stack.krig.predict(xkrig.grid(stack, spacing=10), xkrig.Exponential(1, 20))
    agree(result.sel(time=4).krig.swath(stack, bins=1).observed, values.mean() + 50)
