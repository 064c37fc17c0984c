"""A vertical on the globe, profiles in every layout, sections, and the fits that they need."""

import json

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, both, earth_centred, krige, nearest, points, simulate, survey
from xkrig import KrigError, functionals

MODEL = xkrig.Nugget(0.05) + xkrig.Exponential(1, 8e5, vertical_ratio=4e-4)
RANDOM = np.random.default_rng(0)
FEET, LEVELS = RANDOM.uniform([150, -20], [200, 30], (25, 2)), np.array([10.0, 100, 250, 600, 1000])
VALUES = 4 + 20 * np.exp(-LEVELS[:, None] / 300) + RANDOM.normal(0, 0.5, (5, 25))
PLACES = np.column_stack([np.tile(FEET, (5, 1)), LEVELS.repeat(25)])
DOWN = {"units": "m", "positive": "down"}
ROUND = xkrig.Nugget(0.05) + xkrig.Exponential(1, 8e5)


def profiles(values=VALUES, feet=FEET, levels=LEVELS, attributes=DOWN):
    coords = {"lon": ("profile", feet[:, 0]), "lat": ("profile", feet[:, 1]), "depth": ("depth", levels, attributes)}
    return xr.DataArray(values, coords, ("depth", "profile"), "z").krig.locate(vertical="depth")


GRID = xkrig.grid(profiles(), shape=(9, 11), levels=[50, 700])
CELLS = np.stack([axis.values.ravel() for axis in xr.broadcast(GRID.depth, GRID.lat, GRID.lon)[::-1]], axis=1)


def four(places):
    """The foot on the ellipsoid, and the depth over the vertical ratio."""
    return np.column_stack([earth_centred(places[:, :2]), places[:, 2] / 4e-4])


def textbook(places, values, targets, count=None, drift=None):
    places, targets = four(places), four(targets)
    return krige(ROUND, places, values, targets, choose=count and nearest(places, count), drift=drift)


@pytest.mark.parametrize("neighbors", ["all", 14])
def test_distance_is_the_chord_between_feet_and_the_scaled_depth(neighbors):
    found = profiles().krig.predict(GRID, MODEL, neighbors=neighbors, chunks=6)
    agree(both(found), textbook(PLACES, VALUES.ravel(), CELLS, None if neighbors == "all" else neighbors), 1e-8)


def test_tiles_of_close_cells_choose_their_own_neighbours():
    grid = xkrig.grid(profiles(), bounds=(170, 0, 172, 2), shape=(6, 6), levels=np.linspace(150, 200, 7))
    cells = np.stack([axis.values.ravel() for axis in xr.broadcast(grid.depth, grid.lat, grid.lon)[::-1]], axis=1)
    agree(both(profiles().krig.predict(grid, MODEL, neighbors=20)), textbook(PLACES, VALUES.ravel(), cells, 20), 1e-8)


@pytest.mark.slow
def test_every_layout_of_profiles_gives_the_same_map():
    plain = profiles()
    flat = plain.stack(obs=["profile", "depth"]).reset_index("obs", drop=False).drop_vars("profile")
    own_depths = xr.DataArray(
        VALUES.T,
        {
            "lon": plain.lon.variable,
            "lat": plain.lat.variable,
            "depth": (("profile", "level"), np.tile(LEVELS, (25, 1)), DOWN),
        },
        ("profile", "level"),
        "z",
    )
    rows = {
        "z": ("obs", flat.values),
        "depth": ("obs", flat.depth.values, DOWN),
        "lon": plain.lon.variable,
        "lat": plain.lat.variable,
    }
    contiguous = xr.Dataset(rows | {"size": ("profile", [5] * 25, {"sample_dimension": "obs"})})
    indexed = xr.Dataset(rows | {"owner": ("obs", np.arange(25).repeat(5), {"instance_dimension": "profile"})})
    expected = both(plain.krig.predict(GRID, MODEL))
    for layout in (plain.T, plain.chunk(profile=7), flat, own_depths, contiguous, indexed):
        agree(both(layout.krig.locate(vertical="depth").krig.predict(GRID, MODEL)), expected)


@pytest.mark.slow
def test_drift_validation_and_filling_see_the_depth():
    east_north = earth_centred(FEET).mean(axis=0)
    level = np.linalg.svd((east_north / [1, 1, 1 - 0.00669437999014])[None])[2][1:]
    columns = [
        np.column_stack([earth_centred(sites[:, :2]) @ level.T / 1e6, sites[:, 2] / 1e3]) for sites in (PLACES, CELLS)
    ]
    for neighbors in (None, 40):
        found = profiles().krig.predict(GRID, MODEL, drift="linear", neighbors=neighbors or "all")
        agree(both(found), textbook(PLACES, VALUES.ravel(), CELLS, neighbors, columns), 1e-7)
    others = np.arange(125) % 25 != 3
    expected = textbook(PLACES[others], VALUES.ravel()[others], PLACES[~others])[0]
    agree(
        profiles().krig.cross_validate(MODEL, folds=xr.DataArray(np.arange(25), dims="profile")).estimate[:, 3],
        expected,
    )
    agree(profiles(np.where(others.reshape(5, 25), VALUES, np.nan)).krig.fill(MODEL).z[:, 3], expected)


@pytest.mark.slow
def test_collocation_has_the_same_distance():
    found = profiles().krig.collocate(GRID, MODEL, full_covariance=True)
    agree(both(found), krige(ROUND, four(PLACES), VALUES.ravel(), four(CELLS), mean=0), 1e-8)
    smooth, step = xkrig.Gaussian(1, 8e5, vertical_ratio=4e-4), 1e-3
    at = [points([[170, 5 + shift, 300]], axes=("lon", "lat", "depth")) for shift in (0, -step, step)]
    slope = profiles().krig.collocate(at[0], smooth, error_variance=0.1, functional=functionals.Derivative(0)).z
    south, north = (profiles().krig.predict(target, smooth, error_variance=0.1, mean=0).z.values for target in at[1:])
    agree(1e6 * slope, 1e6 * (north - south) / (2 * step * 110_583), 1e-3)


@pytest.mark.slow
def test_pressure_is_a_vertical_whose_unit_a_fitted_model_keeps():
    decibars, pascals = (
        profiles(levels=LEVELS * size, attributes={"units": unit}) for size, unit in ((1, "dbar"), (1e4, "Pa"))
    )
    grid = xkrig.grid(decibars, shape=(9, 11), levels=[50, 700])
    agree(both(decibars.krig.predict(grid, MODEL)), textbook(PLACES, VALUES.ravel(), CELLS), 1e-8)
    fitted = xkrig.Model.from_json(decibars.krig.fit("exponential", fixed={"range": 1e6}, anisotropy=None).to_json())
    agree(both(pascals.krig.predict(grid, fitted)), both(decibars.krig.predict(grid, fitted)), 1e-7)
    with pytest.raises(KrigError, match="fitted to a vertical in 'dbar'"):
        profiles().krig.predict(GRID, fitted)
    with pytest.raises(KrigError, match="needs heights"):
        xkrig.collocate(
            [xkrig.Observations(decibars, functionals.GravityAnomaly())], grid, xkrig.DegreeVariances([1.0], 3)
        )


def test_a_variogram_measures_the_vertical_along_each_profile():
    vario = profiles().krig.variogram([0, 100, 200], directions=[(0, 90)], tolerance=1)
    agree(vario.gamma[0], [np.mean((VALUES[a] - VALUES[b]) ** 2) / 2 for a, b in ((0, 1), (1, 2))])
    agree(vario.distance[0], [90, 150])


@pytest.mark.slow
@pytest.mark.parametrize("drift", [None, "linear"])
def test_a_section_is_x_and_the_vertical(drift, tmp_path):
    (places, values), model = (
        survey(),
        xkrig.Nugget(0.1) + xkrig.Spherical(1, 60, azimuth=90, dip=25, vertical_ratio=0.3),
    )
    section = points(places, values, axes=("along", "depth")).assign_coords(depth=("point", places[:, 1], DOWN))
    section = section.krig.locate(x="along", vertical="depth")
    grid = xkrig.grid(section, shape=7, levels=[10, 40, 80])
    depth, x = (axis.values.ravel() for axis in xr.broadcast(grid.depth, grid.x))
    ours, theirs = (np.column_stack([a, 0 * a, -b]) for a, b in (places.T, (x, depth)))
    result = section.krig.predict(grid, model, drift=drift)
    agree(both(result), krige(model, ours, values, theirs, drift=drift and (ours[:, ::2], theirs[:, ::2])))
    result.krig.write(tmp_path / "section.nc")
    stored = xr.load_dataset(tmp_path / "section.nc")
    agree(both(section.krig.predict(stored, model, drift=drift)), both(result))
    assert stored.krig.plot(samples=section).axes[0].yaxis_inverted()


@pytest.mark.slow
def test_the_automatic_model_finds_the_mean_profile_and_the_vertical_scale():
    random, levels = np.random.default_rng(1), np.linspace(5, 1500, 12)
    feet = random.uniform([-60, 5], [-20, 45], (22, 2))
    places = np.column_stack([np.tile(feet, (12, 1)), levels.repeat(22)])
    values = 4 + 24 * np.exp(-levels[:, None] / 200) + simulate(ROUND, four(places), 0).reshape(12, 22)
    result = profiles(values, feet, levels).krig.predict(
        xkrig.grid(profiles(values, feet, levels), shape=(5, 5), levels=[5, 1400])
    )
    model = xkrig.Model.from_json(result.z.xkrig_model)
    *others, profile = model.structures
    assert profile.range > 1e14 and all(part.max_dimension == np.inf for part in model.structures)
    assert 2e-4 < others[0].vertical_ratio < 8e-4 and json.loads(model.to_json())["format"] == 1
    agree(result.z.mean(["lat", "lon"]), [27.4, 4], 0.2)


TILTED = xkrig.Nugget(0.02) + xkrig.Exponential(1, 60, azimuth=240, ratio=0.5, dip=30, rake=-20, vertical_ratio=0.2)


def angles(model):
    return [model.azimuth, model.dip, model.rake]


@pytest.mark.slow
def test_a_likelihood_finds_dip_and_rake():
    places = survey(300, axes=3, side=130)[0]
    fitted = points(places, simulate(TILTED, places, 0, 12)).krig.fit("exponential")
    np.testing.assert_allclose(angles(fitted), angles(TILTED), atol=6)
    np.testing.assert_allclose([fitted.ratio, fitted.vertical_ratio], [0.5, 0.2], rtol=0.15)


@pytest.mark.slow
def test_a_variogram_in_enough_directions_gives_dip_and_rake():
    directions = [(0, 0), (60, 0), (120, 0), (0, 90), *((azimuth, 45) for azimuth in range(0, 360, 90))]
    vario = points(*survey(200, axes=3)).krig.variogram(6, directions=directions, tolerance=12, max_lag=90)
    vario["gamma"].values = TILTED(
        vario.distance, azimuth=vario.direction.values[:, None], dip=vario.dip.values[:, None]
    )
    np.testing.assert_allclose(angles(vario.krig.fit("exponential")), angles(TILTED), atol=2)


@pytest.mark.slow
def test_a_section_gives_its_dip():
    places = survey(250, side=100)[0]
    model = xkrig.Nugget(0.02) + xkrig.Exponential(1, 40, azimuth=90, dip=-20, vertical_ratio=0.2)
    values = simulate(model, np.insert(places, 1, 0, axis=1), 0, 8)
    fitted = points(places, values, axes=("x", "height")).krig.locate(x="x", vertical="height").krig.fit("exponential")
    assert fitted.azimuth == 90 and abs(fitted.dip + 20) < 3


@pytest.mark.slow
def test_a_sum_keeps_the_unit_of_its_vertical_and_a_cut_is_drawn_as_a_section():
    places, values = survey(30, axes=3, side=3)
    samples = points(places * [1, 1, 100], values, axes=("lon", "lat", "pressure"))
    samples.pressure.attrs["units"] = "dbar"
    pascals = samples.assign_coords(
        pressure=samples.pressure.copy(data=1e4 * samples.pressure).assign_attrs(units="Pa")
    )
    entries = json.loads(xkrig.Exponential(1, 2e5, vertical_ratio=5e-4).to_json()) | {
        "report": {"vertical_unit": "dbar"}
    }
    model = xkrig.Model.from_json(json.dumps(entries)) + xkrig.Nugget(0.1)
    grid = xkrig.grid(samples, shape=(3, 4), levels=[50, 100, 200])
    found = samples.krig.predict(grid, model)
    agree(both(pascals.krig.predict(grid, model)), both(found))
    ax = found.isel(lat=1).krig.plot().axes[0]
    assert "pressure" in ax.get_ylabel() and ax.yaxis_inverted() and ax.get_title().startswith("lat 1.")
    with pytest.warns(xkrig.KrigWarning, match="above the surface"):
        samples.krig.predict(xkrig.grid(samples, shape=(3, 4), levels=[-50]), model)


@pytest.mark.slow
def test_errors_within_profiles_do_not_set_the_variance_between_them():
    random, heights = np.random.default_rng(0), np.arange(6.0)
    feet = random.uniform(0, 100, (20, 2))
    roughness = np.where(feet[:, :1] < 50, 0.02, 1.0)
    values = random.normal(size=(20, 1)) + roughness * random.normal(size=(20, 6))
    casts = points(np.column_stack([feet.repeat(6, axis=0), np.tile(heights, 20)]), values.ravel())
    assert '"local_variance": false' in casts.krig.predict(casts[:1], transform=None).z.xkrig_options


@pytest.mark.slow
def test_a_variogram_gives_the_vertical_ratio_of_a_thin_layer():
    feet, levels = np.random.default_rng(0).uniform([-40, 20], [-20, 40], (100, 2)), np.arange(0, 500, 25.0)
    truth = xkrig.Exponential(1, 3e5, vertical_ratio=3e-4)
    fields = xkrig.random_field(profiles(np.zeros((20, 100)), feet, levels), truth, realizations=48, seed=1).field
    edges = [0, 30, 60, 110, 160, 260, 400, 500, *np.linspace(5e4, 1e6, 12)]
    with pytest.warns(xkrig.KrigWarning, match="mix all its depths"):
        fitted = fields.compute().krig.variogram(edges, directions=[(0, 0), (90, 0), (0, 90)]).krig.fit("exponential")
    np.testing.assert_allclose([fitted.range, fitted.range * fitted.vertical_ratio], [3e5, 90], rtol=0.3)


def test_a_model_that_was_fitted_to_lengths_is_doubted_on_pressure():
    fitted = xkrig.Model.from_json(json.dumps(json.loads(MODEL.to_json()) | {"report": {"method": "reml"}}))
    casts = profiles(attributes={"units": "bar"})
    with pytest.warns(xkrig.KrigWarning, match="not fitted to a vertical in 'bar'"):
        casts.krig.predict(casts, fitted)


def test_whole_profiles_are_left_out_by_the_name_of_their_dimension():
    found = profiles().krig.cross_validate(MODEL, folds="profile").estimate[:, 0]
    others = PLACES[:, 0] != FEET[0, 0]
    agree(found, textbook(PLACES[others], VALUES.ravel()[others], PLACES[~others])[0])


@pytest.mark.parametrize("axis", ["x", "y"])
def test_a_horizontal_axis_cannot_be_unmarked(axis):
    with pytest.raises(xkrig.KrigError, match=f"{axis}=False must be one of"):
        profiles().krig.locate(**{axis: False})


def test_an_unmarked_vertical_is_slices_again():
    flat, grid = profiles().krig.locate(vertical=False), GRID.drop_vars("depth")
    level = points(FEET, VALUES[1], axes=("lon", "lat"))
    agree(flat.krig.predict(grid, ROUND).z[1], level.krig.predict(grid, ROUND).z)
