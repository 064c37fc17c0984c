"""Slopes of fitted models, and strain rates."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import xkrig
from tests.support import agree, both, cells, covariance, earth_centred, no_computing, points, survey
from xkrig import KrigError, Observations
from xkrig import functionals as f

PLACES = np.random.default_rng(0).uniform(-4, 4, (40, 2)) + np.array([10, 60])
TARGET = xkrig.grid(bounds=(7, 57, 13, 63), shape=(3, 3), crs=4326)
MODEL = xkrig.Nugget(0.01) + xkrig.Matern(4, 1e5, nu=2.5)
NAMES = ["strain_east", "strain_north", "strain_shear", "rotation", "dilatation"]


def frames(places):
    lon, lat = np.radians(places.T)
    east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return east, np.cross(up, east), up


def stations(east, north, places=PLACES, axes=("lon", "lat")):
    return xr.Dataset(
        {
            name: points(places, values, axes=axes).assign_attrs(units="mm/a")
            for name, values in (("e", east), ("n", north))
        }
    )


def rates(ds, target=TARGET, model=MODEL, **options):
    return ds.krig.strain_rate(target, model, east="e", north="n", **options)


def table(result, suffix=""):
    return np.array([result[name + suffix].values.ravel() for name in NAMES])


def turning(pole, places):
    return [(np.cross(pole, earth_centred(places)) * axis).sum(axis=1) for axis in frames(places)[:2]]


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, None])
def test_a_rigid_plate_only_turns(model):
    pole = np.array([3, -6, 4]) * 1e-6  # mm a year for each metre
    found = table(rates(stations(*turning(pole, PLACES)), model=model))
    assert abs(found[[0, 1, 2, 4]]).max() < 1e-6
    agree(found[3], frames(cells(TARGET))[2] @ pole * 1e6)


@pytest.mark.slow
def test_strain_is_the_textbook_formula_of_the_dense_velocities():
    """Velocities by a bordered system, and their strain by differences with the sphere's terms."""
    values, middle = np.random.default_rng(1).normal(size=80), cells(TARGET)
    centre = (earth_centred(PLACES).min(axis=0) + earth_centred(PLACES).max(axis=0)) / 2
    east, north, _ = (
        axis[0]
        for axis in frames(np.array([pyproj.Transformer.from_crs(4978, 4979, always_xy=True).transform(*centre)[:2]]))
    )
    shapes = [np.outer(east, east), np.outer(north, north), np.outer(east, north) + np.outer(north, east)]

    def described(places):
        vectors, at = np.vstack(frames(places)[:2]), np.tile(earth_centred(places), (2, 1))
        fields = [np.cross(axis, at) for axis in np.eye(3)] + [(at - centre) @ shape for shape in shapes]
        return vectors, at, np.column_stack([(field * vectors).sum(axis=1) for field in fields]) / 1e6

    def between(a, b):
        return (a[0] @ b[0].T) * covariance(MODEL.structures[0], a[1], b[1])

    known, step, geod = described(PLACES), 2e-3, pyproj.Geod(ellps="WGS84")
    system = np.block([[between(known, known) + 0.03 * np.eye(80), known[2]], [known[2].T, np.zeros((6, 6))]])
    with no_computing():
        result = rates(stations(values[:40], values[40:]), error_variance=0.02)
    for position, place in enumerate(middle):
        around = place + step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
        dx, dy = (geod.inv(*around[a], *around[a + 1])[2] for a in (1, 3))
        (at, along, across), turn = np.zeros((3, 5)), np.radians(2 * step) * np.sin(np.radians(place[1])) / dx
        at[0], along[1:3], across[3:] = turn, [1 / dx, -1 / dx], [1 / dy, -1 / dy]
        ee, nn, en, ne = (np.append(*pair) for pair in ((along, -at), (0 * at, across), (across, 0 * at), (at, along)))
        rows, near = 1e6 * np.array([ee, nn, (en + ne) / 2, (ne - en) / 2, ee + nn]), described(around)
        sides = np.vstack([between(known, near), near[2].T]) @ rows.T
        weights = np.linalg.solve(system, sides)
        agree(table(result)[:, position], values @ weights[:80], 1e-3)  # xkrig takes the last term on a sphere.
        variances = np.diag(rows @ between(near, near) @ rows.T - sides.T @ weights)
        agree(table(result, "_variance")[:, position], variances, 1e-3)
    agree(result.max_shear.values.ravel(), np.hypot((table(result)[0] - table(result)[1]) / 2, table(result)[2]))
    assert result.rotation.units == "1e-9 year-1" and "max_shear_variance" not in result


@pytest.mark.slow
def test_units_maps_and_tiles_do_not_matter():
    east, north = np.sin(PLACES[:, 0] / 2), np.cos(PLACES[:, 1] / 3)
    expected = rates(stations(east, north), error_variance=(0.01, 0.04)).compute()
    projected = np.column_stack(pyproj.Transformer.from_crs(4326, 3035, always_xy=True).transform(*PLACES.T))
    other = (
        stations(east, north / 1000, projected, ("x", "y")).krig.locate(crs=3035).assign(doubt=("point", [4e-8] * 40))
    )
    other.n.attrs["units"] = "m/year"
    agree(table(rates(other, error_variance={"e": 0.01, "n": "doubt"})), table(expected), 1e-4)
    local = rates(stations(east, north), error_variance=(0.01, 0.04), neighbors=60)
    assert np.mean((table(local) - table(expected)) ** 2 / table(expected, "_variance")) < 0.1**2
    assert xkrig.Model.from_json(rates(other, model=None).rotation.xkrig_model).structures[0].differentiable


def test_what_strain_needs_is_named():
    ds = stations(*PLACES.T)
    with pytest.raises(KrigError, match="no units"):
        rates(ds.assign(n=ds.n.drop_attrs(deep=False)))
    with pytest.raises(KrigError, match="not differentiable"):
        rates(ds, model=xkrig.Exponential(1, 1e5))
    with pytest.raises(KrigError, match="distances with a unit"):
        rates(flat := stations(*PLACES.T, axes=("x", "y")), flat, xkrig.Gaussian(1, 2))


def test_a_nugget_is_noise_to_a_slope_even_at_repeats():
    places, values = survey(30)
    places[1], smooth = places[0], xkrig.Matern(1, 20, nu=1.5)
    samples, options = points(places, values), {"functional": f.Derivative(30)}
    by_hand = samples.krig.collocate(samples, smooth, error_variance=0.2, **options)
    agree(both(samples.krig.collocate(samples, smooth + xkrig.Nugget(0.2), **options)), both(by_hand))


@pytest.mark.slow
def test_the_automatic_model_has_slopes():
    places = np.random.default_rng(0).uniform(0, 100, (120, 2))
    samples = points(places, 50 + np.sin(places[:, 0] / 15) + np.random.default_rng(1).normal(0, 0.02, 120))
    found = samples.krig.collocate(samples, functional=f.Derivative(90))
    assert np.std(found.z - np.cos(places[:, 0] / 15) / 15) < 0.1 / 15


@pytest.mark.slow
def test_slopes_are_converted():
    def metres(values, unit):
        samples = points([[0, 0], [400, 300]], values).assign_attrs(units=unit)
        return samples.assign_coords({axis: samples[axis].assign_attrs(units="m") for axis in "xy"})

    def run(scale, unit):
        given = [
            Observations(metres([1.0, 2], "m")),
            Observations(metres([0.002 * scale] * 2, unit), f.Derivative(), 1e-8 * scale**2),
        ]
        return both(xkrig.collocate(given, points([[200, 0]]), xkrig.Gaussian(1, 500)))

    for scale, unit in ((1000, "m/km"), (1e5, "cm km-1"), (100, "%")):
        agree(run(scale, unit), run(1, ""))
    with pytest.raises(KrigError, match="cannot be converted"):
        run(1, "K/km")


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "factor"), [("mm/a", 1), ("m/year", 1e-3)])
def test_the_fitted_model_finds_the_noise_in_any_unit(unit, factor):
    ds = stations(*factor * np.random.default_rng(2).normal(0, 0.5, (2, 40)))
    ds.e.attrs["units"] = ds.n.attrs["units"] = unit
    result = rates(ds, model=None)
    model = xkrig.Model.from_json(result.rotation.attrs["xkrig_model"])
    assert 0.15 < model.nugget / factor**2 < 0.35
    assert (table(result, "_variance") ** 0.5).max() < 10
    assert abs(table(result) / table(result, "_variance") ** 0.5).max() < 4


def test_a_component_with_no_values_is_refused():
    with pytest.raises(KrigError, match="'n' has 0 values"):
        rates(stations(np.ones(40), np.full(40, np.nan)))
