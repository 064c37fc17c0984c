"""Every kind of kriging against the textbook system."""

import itertools
import json
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import (
    SHAPES,
    agree,
    both,
    cells,
    covariance,
    earth_centred,
    gamma,
    krige,
    nearest,
    points,
    simulate,
    survey,
)
from xkrig import Exponential, KrigError, KrigWarning, Neighborhood, Nugget, Spherical
from xkrig.models.structure import FAMILIES

MODEL = Nugget(0.1) + Exponential(0.9, 25)
FINE = xkrig.grid(bounds=(30, 30, 66, 57), spacing=1.5)  # Fine enough for cells to share their work.


def monomials(places, degree):
    centred = (places - 50) / 50
    picks = [
        pick
        for size in range(1, degree + 1)
        for pick in itertools.combinations_with_replacement(range(places.shape[1]), size)
    ]
    return np.column_stack([centred[:, pick].prod(1) for pick in picks])


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 40))])
def test_random_combinations_of_options(seed):
    random = np.random.default_rng(seed)
    places, values = survey(120, seed)
    family = FAMILIES[random.choice([name for name in SHAPES if name != "bounded_linear"])]
    part = family(1.3, random.uniform(10, 40), azimuth=random.uniform(0, 180), ratio=random.choice([1, 0.4]))
    model, targets, options, expected = Nugget(0.1) + part, cells(FINE), {}, {}
    kind = random.choice(["ordinary", "simple", "linear", "quadratic", "covariate"])
    if kind == "simple" and part.bounded:
        options["mean"] = expected["mean"] = 2.5
    elif kind in ("linear", "quadratic"):
        degree = 1 + (kind == "quadratic")
        options["drift"], expected["drift"] = kind, (monomials(places, degree), monomials(targets, degree))
    elif kind == "covariate":
        options["drift"], expected["drift"] = "wave", (np.sin(places[:, :1] / 9), np.sin(targets[:, :1] / 9))
    if random.random() < 0.4:
        options["error_variance"] = expected["noise"] = random.uniform(0, 0.3, 120)
    if random.random() < 0.3 and kind != "quadratic":
        options["block"], expected["block"] = (
            (2, 3),
            np.array(list(itertools.product([-0.5, 0, 0.5], [-0.375, 0.375]))),
        )
    if random.random() < 0.75:
        sectors, radius = int(random.choice([1, 2, 4, 6])), float(random.choice([45, 1e4]))
        options["neighbors"] = Neighborhood(24, sectors=sectors, radius=radius, min_samples=10)
        expected["choose"] = nearest(places, 24, part if part.ratio < 1 else None, radius, sectors, 10)
    samples = points(places, values, wave=np.sin(places[:, 0] / 9))
    found = samples.krig.predict(FINE.assign(wave=np.sin(FINE.x / 9)), model, **options)
    agree(both(found), krige(model, places, values, targets, **expected), 1e-8)


@pytest.mark.parametrize("sectors", [1, 4, 8])
def test_ties_on_a_lattice_go_to_the_earlier_sample(sectors):
    places = np.random.default_rng(0).permutation(cells(xkrig.grid(bounds=(-2, -2, 50, 50), spacing=4)))
    values, grid = (
        np.random.default_rng(1).normal(size=len(places)),
        xr.Dataset(coords={"y": np.arange(14, 26, 0.5), "x": np.arange(-3, 9, 0.5)}),
    )
    found = points(places, values).krig.predict(grid, MODEL, neighbors=Neighborhood(16, sectors=sectors))
    agree(both(found), krige(MODEL, places, values, cells(grid), choose=nearest(places, 16, sectors=sectors)))


@pytest.mark.parametrize("layout", ["lines", "clusters", "far"])
def test_neighbours_are_exact_among_uneven_samples(layout):
    random = np.random.default_rng(2)
    places = {
        "lines": np.column_stack([random.uniform(0, 100, 600), random.integers(0, 6, 600) * 20.0]),
        "clusters": random.uniform(0, 100, (12, 2)).repeat(50, 0) + random.normal(size=(600, 2)) * 0.5,
        "far": random.uniform(300, 310, (600, 2)),
    }[layout]
    values = random.normal(size=600)
    found = points(places, values).krig.predict(FINE, MODEL, neighbors=12)
    agree(both(found), krige(MODEL, places, values, cells(FINE), choose=nearest(places, 12)))


@pytest.mark.parametrize("neighbors", ["all", 20])
@pytest.mark.parametrize("axes", [1, 3])
def test_profiles_and_volumes(axes, neighbors):
    part = (
        Spherical(1, 60, azimuth=30, dip=20, rake=35, ratio=0.6, vertical_ratio=0.3)
        if axes == 3
        else xkrig.BoundedLinear(1, 30)
    )
    model, (places, values) = Nugget(0.1) + part, survey(80, axes=axes)
    targets = np.random.default_rng(5).uniform(45, 55, (150, axes))
    found = points(places, values).krig.predict(points(targets), model, neighbors=neighbors, drift="linear")
    choose = None if neighbors == "all" else nearest(places, 20, part)
    agree(
        both(found),
        krige(model, places, values, targets, choose=choose, drift=(monomials(places, 1), monomials(targets, 1))),
    )


def test_levels_make_a_volume_and_depth_counts_downwards():
    places, values = survey(40, axes=3)
    model = Exponential(1, 40, dip=30, ratio=0.5, vertical_ratio=0.3)
    samples = points(places * [1, 1, -1], values)
    samples.height.attrs["positive"] = "down"
    grid = xkrig.grid(samples, shape=(2, 3), levels=[-10, -60])
    found = samples.krig.predict(grid, model)
    assert found.z.dims == ("height", "y", "x")
    targets = np.column_stack([np.tile(cells(grid), (2, 1)), np.repeat([10, 60], 6)])
    agree(both(found), krige(model, places, values, targets))


@pytest.mark.parametrize("neighbors", ["all", 12])
@pytest.mark.parametrize("corner", [(170, -10), (-10, 70)], ids=["antimeridian", "pole"])
def test_longitude_and_latitude_use_the_chord(corner, neighbors):
    places, values = survey(70, side=20)
    places += corner
    grid, model = (
        xkrig.grid(bounds=(*np.add(corner, 8), *np.add(corner, (12, 20))), shape=(30, 12), crs=4326),
        Nugget(0.1) + Spherical(1, 9e5),
    )
    ours, theirs = earth_centred(places), earth_centred(cells(grid))
    expected = krige(model, ours, values, theirs, choose=None if neighbors == "all" else nearest(ours, 12))
    for turn in (0, 180):
        wrapped = np.column_stack([(places[:, 0] + turn) % 360 - turn, places[:, 1]])
        agree(
            both(points(wrapped, values, axes=("lon", "lat")).krig.predict(grid, model, neighbors=neighbors)), expected
        )


@pytest.mark.slow
def test_anisotropy_blocks_and_sectors_on_the_globe():
    places, values = survey(150, side=4)
    places += (10, 45)
    samples, grid = (
        points(places, values, axes=("lon", "lat")),
        xkrig.grid(bounds=(11.5, 46.5, 12.5, 47.5), shape=(20, 20), crs=4326),
    )
    ours, theirs = earth_centred(places), earth_centred(cells(grid))

    def frame(point):
        up = point * [1, 1, 1 / (1 - 0.00669437999014)]
        east = np.cross([0, 0, 1], up)
        return np.array([axis / np.linalg.norm(axis) for axis in (east, np.cross(up, east), up)])

    model, centre = Nugget(0.1) + Spherical(1, 2e5, azimuth=40, ratio=0.4), frame(ours.mean(0))
    agree(both(samples.krig.predict(grid, model)), krige(model, ours @ centre.T, values, theirs @ centre.T), 1e-8)
    model = Nugget(0.1) + Spherical(1, 2e5)
    expected = krige(
        model,
        ours,
        values,
        theirs,
        choose=lambda target: nearest((ours - target) @ frame(target).T, 16, sectors=4)(np.zeros(3)),
    )
    agree(both(samples.krig.predict(grid, model, neighbors=Neighborhood(16, sectors=4))), expected)
    finer = samples.krig.predict(xkrig.grid(grid, shape=(40, 40)), model).z.coarsen(lat=2, lon=2).mean()
    agree(samples.krig.predict(grid, model, block=(2, 2)).z, finer)


def test_anisotropy_over_a_continent_warns():
    places, values = survey(30, side=70)
    samples = points(places, values, axes=("lon", "lat"))
    with pytest.warns(KrigWarning, match="Local north"):
        samples.krig.predict(samples, Spherical(1, 4e6, azimuth=30, ratio=0.5))


@pytest.mark.parametrize("neighbors", ["all", 30])
@pytest.mark.parametrize("drift", ["linear", "quadratic"])
def test_drift_is_well_conditioned_far_from_the_origin(drift, neighbors):
    places, values = survey(90)
    options, shift = {"drift": drift, "neighbors": neighbors}, np.array([2.0**22, 2.0**23])
    places = (places + shift) - shift
    near, far = (
        points(places + offset, values).krig.predict(points(cells(FINE) + offset), MODEL, **options)
        for offset in (0, shift)
    )
    agree(both(far), both(near))


@pytest.mark.parametrize("neighbors", ["all", 40])
def test_worldwide_drift_reproduces_the_first_harmonics(neighbors):
    random = np.random.default_rng(0)
    places = np.column_stack([random.uniform(-180, 180, 300), np.degrees(np.arcsin(random.uniform(-1, 1, 300)))])
    grid = xkrig.grid(bounds=(-180, -90, 180, 90), spacing=15, crs=4326)

    def field(sites):
        x, y, z = earth_centred(sites).T / 6.4e6
        return 1 + x - 2 * z + x * y + 3 * z * z

    found = points(places, field(places), axes=("lon", "lat")).krig.predict(
        grid, Exponential(1, 2e6), drift="quadratic", neighbors=neighbors
    )
    agree(both(found)[0], field(cells(grid)), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", ["all", Neighborhood(60, radius=999)], ids=["dense", "moving"])
def test_dermanis_three_predictors(neighbors):
    (places, y), targets, mu = survey(), cells(FINE)[::9], 2.0
    noise, ones = np.diag(np.linspace(0.05, 0.2, 60)), np.ones(60)
    inverse, c = np.linalg.inv(covariance(MODEL, places, places) + noise), covariance(MODEL, targets, places)

    def found(**options):
        return both(
            points(places, y).krig.predict(
                points(targets), MODEL, error_variance=np.diag(noise), neighbors=neighbors, **options
            )
        )

    alphas = (
        1,
        ones @ inverse @ y / (ones @ inverse @ ones) / mu,
        mu * ones @ inverse @ y / (1 + mu**2 * ones @ inverse @ ones),
    )
    for alpha, options in zip(alphas, [{"mean": mu}, {}, {"mean": mu, "biased": True}], strict=True):  # (4), (5), (6)
        agree(found(**options)[0], alpha * mu + c @ inverse @ (y - alpha * mu))
    moment, of_gamma = (
        np.mean(y**2 - np.diag(noise)),
        np.linalg.inv(gamma(MODEL, places, places) - noise),
    )  # (21), (20)
    beta = moment * ones @ of_gamma @ y / (moment * ones @ of_gamma @ ones - 1)
    agree(found(biased=True)[0], beta + gamma(MODEL, targets, places) @ of_gamma @ (y - beta))
    raised = c + mu**2
    error = MODEL.sill + mu**2 - np.einsum("ij,jk,ik->i", raised, np.linalg.inv(np.linalg.inv(inverse) + mu**2), raised)
    agree(found(mean=mu, biased=True)[1], error)
    assert (found(mean=mu)[1] <= error).all() and (error <= found()[1]).all()


def test_a_negative_squared_mean_becomes_zero():
    places, values = survey()
    samples = points(places, (values - values.mean()) / 10)
    with pytest.warns(KrigWarning, match="negative"):
        found = samples.krig.predict(FINE, MODEL, biased=True)
    agree(both(found), both(samples.krig.predict(FINE, MODEL, mean=0)))


def test_a_raster_mean_is_removed_and_restored():
    places, values = survey()
    coarse = xkrig.grid(bounds=(0, 0, 100, 100), spacing=10)
    found = points(places, values).krig.predict(FINE, MODEL, mean=0.02 * coarse.x - 0.01 * coarse.y)
    expected = krige(MODEL, places, values - places @ [0.02, -0.01], cells(FINE), mean=0)
    agree(both(found), [expected[0] + cells(FINE) @ [0.02, -0.01], expected[1]])


@pytest.mark.parametrize("neighbors", ["all", 10])
def test_mask_diagnostics_and_no_variance(neighbors):
    places, values = survey()
    samples, mask = points(places, values), FINE.y + FINE.x < 90
    whole = samples.krig.predict(FINE, MODEL, neighbors=neighbors)
    found = samples.krig.predict(
        FINE, MODEL, neighbors=neighbors, mask=mask, diagnostics=True, variance=False, chunks=7
    ).compute()
    assert set(found.data_vars) == {"z", "z_samples", "z_nearest", "z_flag"}
    agree(found.z, whole.z.where(mask), gaps=True)
    agree(found.z_samples, mask * (60 if neighbors == "all" else 10))
    distances = np.linalg.norm(cells(FINE)[:, None] - places, axis=-1).min(1).reshape(mask.shape)
    agree(found.z_nearest, np.where(mask, distances, np.nan), gaps=True)
    assert (np.array(found.z_flag.flag_meanings.split())[found.z_flag] == np.where(mask, "ok", "masked")).all()


def test_a_search_ellipse_of_its_own():
    places, values = survey(150)
    found = points(places, values).krig.predict(
        FINE, MODEL, neighbors=Neighborhood(10, radius=30, azimuth=70, ratio=0.3)
    )
    agree(
        both(found),
        krige(
            MODEL, places, values, cells(FINE), choose=nearest(places, 10, SimpleNamespace(azimuth=70, ratio=0.3), 30)
        ),
    )


@pytest.mark.slow
def test_smooth_maps_have_no_seams_and_lose_little():
    places = np.random.default_rng(0).uniform(0, 100, (1500, 2))
    values = simulate(MODEL, places, 1)
    samples, held = points(places[:500], values[:500]), points(places[500:])

    def largest_step(size, smooth):
        line = points(np.column_stack([np.linspace(20, 80, size), np.full(size, 50.123)]))
        return np.abs(np.diff(both(samples.krig.predict(line, MODEL, neighbors=Neighborhood(12, smooth=smooth))))).max(
            axis=1
        )

    assert (largest_step(40_000, True) < 0.12 * largest_step(4000, True)).all()
    assert (largest_step(40_000, False) > 0.5 * largest_step(4000, False)).all()
    for size in (12, 32):
        plain, smooth = (
            both(samples.krig.predict(held, MODEL, neighbors=Neighborhood(size, smooth=blended)))[0] - values[500:]
            for blended in (False, True)
        )
        assert np.sqrt((smooth**2).mean()) < 1.01 * np.sqrt((plain**2).mean())
    options = {"neighbors": Neighborhood(12, smooth=True, radius=12), "drift": "linear"}
    agree(
        both(samples.krig.predict(FINE, MODEL, **options)), both(samples.krig.predict(FINE, MODEL, chunks=5, **options))
    )


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["lines", "clusters", "gap"])
def test_the_automatic_neighbourhood_stays_close_to_all_samples(layout):
    random = np.random.default_rng(4)
    scattered = random.uniform(0, 100, (4000, 2))
    places = {
        "lines": np.column_stack([np.tile(np.linspace(0, 100, 300), 6), np.repeat(np.arange(6) * 20.0, 300)]),
        "clusters": scattered[:20].repeat(90, 0) + random.normal(size=(1800, 2)),
        "gap": scattered[np.linalg.norm(scattered - 50, axis=1) > 30][:1800],
    }[layout]
    model = Nugget(0.05) + Exponential(1, 30)
    samples, grid = points(places, simulate(model, places, 0)), xkrig.grid(bounds=(25, 25, 75, 75), spacing=2)
    exact, automatic, plain = (
        both(samples.krig.predict(grid, model, neighbors=search)) for search in ("all", "auto", 64)
    )
    assert (automatic[1] / exact[1]).mean() < 1.03
    assert np.std(automatic[0] - exact[0]) < min(0.17 * np.sqrt(exact[1].mean()), 0.6 * np.std(plain[0] - exact[0]))
    agree(both(samples.krig.predict(grid, model, chunks=7)), automatic)


def test_a_dataset_gives_each_variable_alone():
    places, values = survey()
    ds = xr.Dataset(
        {"a": points(places, values), "b": points(places, np.array([values, -values])), "name": ("point", ["s"] * 60)}
    )
    models = {"a": MODEL, "b": Spherical(1, 40)}
    found = ds.krig.predict(FINE, models)
    assert set(found.data_vars) == {"a", "a_variance", "b", "b_variance"}
    for name, model in models.items():
        xr.testing.assert_identical(found[name], ds[name].krig.predict(FINE, model)[name])
    with pytest.raises(KrigError, match="model names"):
        ds.krig.predict(FINE, {"c": MODEL})


@pytest.mark.slow
def test_the_recorded_options_repeat_the_call():
    samples = points(*survey()).rename(None)
    first = samples.krig.predict(
        FINE, neighbors=Neighborhood(9, sectors=3), drift="linear", error_variance=0.01, block=(2, 2)
    )
    again = samples.krig.predict(
        FINE, xkrig.Model.from_json(first.estimate.xkrig_model), **json.loads(first.estimate.xkrig_options)
    )
    xr.testing.assert_equal(first, again)


def test_inverse_distance_in_a_neighbourhood():
    places, values = survey()
    found = points(places, values).krig.idw(FINE, power=3, neighbors=Neighborhood(5, radius=9))
    expected = []
    for target in cells(FINE):
        used = nearest(places, 5, radius=9)(target)
        weights = np.linalg.norm(places[used] - target, axis=1) ** -3
        expected.append(np.average(values[used], weights=weights) if used.size else np.nan)
    agree(found.z.values.ravel(), expected, gaps=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": xkrig.BoundedLinear(1, 30)}, "only up to 1-D"),
        ({"model": xkrig.Linear(1), "mean": 0}, "covariance"),
        ({"model": Spherical(1, 30, dip=10)}, "more dimensions"),
        ({"model": Spherical(1, 30, unit="km")}, "cannot be converted"),
        ({"model": Nugget(0)}, "sill is 0"),
        ({"model": 3}, "must be a Model"),
        ({"mean": 1, "drift": "linear"}, "one of them"),
        ({"drift": "elevation"}, "not among"),
        ({"neighbors": 0}, "whole number"),
        ({"neighbors": "nearest"}, "one of"),
        ({"error_variance": -1}, "at least 0"),
        ({"error_variance": np.ones(3)}, "shape"),
        ({"block": (0, 2)}, "whole number"),
        ({"chunks": {"lat": 3}}, "dimensions are"),
        ({"chunks": 0}, "chunks must"),
        ({"duplicates": "first"}, "one of"),
    ],
)
def test_bad_arguments_are_refused_by_the_call(options, cause):
    with pytest.raises(KrigError, match=cause):
        points(*survey()).krig.predict(FINE, **{"model": MODEL} | options)


def test_models_in_other_units_are_converted_and_degrees_are_doubted():
    places, values = survey(side=5)
    samples = points(places, values, axes=("lon", "lat"))
    target = points(places + 0.1, axes=("lon", "lat"))
    agree(
        both(samples.krig.predict(target, Spherical(1, 200, unit="km"))),
        both(samples.krig.predict(target, Spherical(1, 2e5))),
    )
    with pytest.warns(KrigWarning, match="metres, not degrees"):
        samples.krig.predict(target, Spherical(1, 2))
    with pytest.raises(KrigError, match="count as 3-D"):
        samples.krig.predict(target, xkrig.Circular(1, 2e5))
