import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, cells, earth_centred, points, survey
from xkrig import KrigError

EDGES = np.arange(0, 1501, 100)


def brute_force(places, a, b, lower, upper, direction=None, tolerance=22.5, bandwidth=np.inf, one_sided=False):
    """For each bin, its pairs' distances and their values (a, b) at tails and heads, over all slices."""
    tails, heads = np.nonzero(
        ~np.eye(len(places), dtype=bool) if one_sided else np.triu(np.ones((len(places),) * 2), 1)
    )
    lags = np.pad(places[heads] - places[tails], [(0, 0), (0, 3 - places.shape[1])])
    distance, inside = np.linalg.norm(lags, axis=1), True
    if direction is not None:
        azimuth, dip = np.radians(direction if np.ndim(direction) else (direction, 0))
        along = lags @ [np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), -np.sin(dip)]
        angle = np.arccos(((along if one_sided else np.abs(along)) / distance).clip(-1, 1))
        inside = (np.degrees(angle) <= tolerance + 1e-6) & (distance * np.sin(angle) <= bandwidth + 1e-9)
    for low, high in zip(lower, upper, strict=True):
        used = inside & (distance > low) & (distance <= high)
        ends = np.array([np.atleast_2d(field)[:, end[used]] for field in (a, b) for end in (tails, heads)])
        known = ~np.isnan(ends[[0, 3]] if one_sided else ends).any(0)
        yield np.broadcast_to(distance[used], known.shape)[known], ends[:, known]


def check(vario, places, a, b=None, estimator="matheron", **options):
    rows = []
    for lag, (distances, ends) in enumerate(
        brute_force(places, a, a if b is None else b, vario.lag_lower.values, vario.lag_upper.values, **options)
    ):
        assert vario.pairs[lag] == distances.size
        change, expected = ends[1] - ends[0], [np.nan] * 3
        if distances.size:
            robust = np.mean(np.abs(change) ** 0.5) ** 4 / (0.457 + 0.494 / change.size)
            gamma = {
                "matheron": np.mean(change * (ends[3] - ends[2])),
                "cressie": robust,
                "madogram": np.mean(np.abs(change)),
            }[estimator] / 2
            expected = [gamma, distances.mean(), distances.std()]
        rows.append(expected)
    agree([vario[name] for name in ("gamma", "distance", "distance_std")], np.transpose(rows), gaps=True)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("omni", {}),
        ("directional", {"directions": [0, 45, 90, 135]}),
        ("cressie", {"estimator": "cressie"}),
        ("residual", {"drift": "root"}),
    ],
)
def test_meuse_agrees_with_gstat(meuse, reference, case, options):
    table, found = reference("meuse_variogram").query("case == @case"), meuse.krig.variogram(EDGES, **options)
    for name in ("pairs", "distance", "gamma"):
        agree(found[name].values[found.pairs.values > 0], table[name], 1e-8)


def test_jura_cross_variograms_agree_with_gstat(jura, reference):
    found = jura.krig.variogram(np.append(0, np.arange(1, 11) * 0.2 + 0.00005))
    assert found.gamma.dims == ("first", "second", "lag")
    for names, table in reference("jura_cross_variogram").groupby("variables"):
        pair = found.sel(first=names.split(".")[0], second=names.split(".")[-1])
        agree([pair.distance, pair.gamma], table[["distance", "gamma"]].T, 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_random_options_match_brute_force(seed):
    random = np.random.default_rng(seed)
    places = survey(130, seed, axes=2 + seed % 2)[0]
    stack = np.where(random.random((3, 130)) < 0.2, np.nan, random.normal(size=(3, 130)))
    estimator, directions = (
        ("matheron", "cressie", "madogram")[seed % 3],
        [(random.uniform(0, 360), seed % 2 * random.uniform(-90, 90)) for _ in range(2)],
    )
    cone = {"tolerance": random.uniform(10, 90), "bandwidth": random.uniform(10, 60)}
    samples = points(places, stack).chunk(time=2) if seed > 7 else points(places, stack)
    options = {
        "max_lag": 70,
        "lag_tolerance": [None, 2, 11][seed // 4],
        "directions": directions,
        "estimator": estimator,
        **cone,
    }
    pooled, apart = (samples.krig.variogram(6, pool=pool, **options) for pool in (True, False))
    assert apart.gamma.dims == ("time", "direction", "lag")
    for position, direction in enumerate(directions):
        check(pooled.isel(direction=position), places, stack, estimator=estimator, direction=direction, **cone)
        check(
            apart.isel(direction=position, time=2), places, stack[2], estimator=estimator, direction=direction, **cone
        )


@pytest.mark.parametrize("lazy", [False, True])
def test_gappy_rasters_have_the_pairs_of_brute_force(lazy):
    random, grid = (np.random.default_rng(0), xr.Dataset(coords={"y": np.arange(13.0)[::-1] * 2, "x": np.arange(17.0)}))
    a, b = np.where(random.random((2, 2, 13, 17)) < 0.3, np.nan, 1e4 + random.normal(size=(2, 2, 13, 17)))
    ds = xr.Dataset({"a": (("time", "y", "x"), a), "b": (("time", "y", "x"), b)}, grid.coords)
    found = (ds.chunk(time=1, x=5) if lazy else ds).krig.variogram(
        np.arange(11), directions=[0, 45, 120], tolerance=45, bandwidth=4
    )
    for direction in (0, 45, 120):
        for second, other in (("a", a), ("b", b)):
            pair = found.sel(first="a", second=second, direction=direction)
            check(
                pair,
                cells(grid),
                a.reshape(2, -1),
                other.reshape(2, -1),
                direction=direction,
                tolerance=45,
                bandwidth=4,
            )


@pytest.mark.slow
def test_a_large_gappy_raster_has_exactly_its_neighbouring_pairs():
    random = np.random.default_rng(0)
    values = np.where(random.random((1000, 1000)) < 0.3, np.nan, random.normal(size=(1000, 1000)))
    found = xr.DataArray(values, {"y": np.arange(1000) * 0.1, "x": np.arange(1000) * 0.1}).krig.variogram([0, 0.1, 30])
    changes = np.append(np.diff(values, axis=0), np.diff(values, axis=1))
    assert found.pairs[0] == np.isfinite(changes).sum() and not found.sampled
    agree(found.gamma[0], np.nanmean(changes**2) / 2)


@pytest.mark.slow
@pytest.mark.threads
def test_sampling_is_seeded_recorded_and_fills_the_short_lags(override):
    samples = points(*survey(8000))
    exact = samples.krig.variogram()
    override("most pairs", 1e6)
    override("sampled pairs", 1e6)
    found = samples.krig.variogram()
    xr.testing.assert_identical(found, samples.krig.variogram())
    assert found.sampled and found.sampled_share[-1] < 0.3 and found.pairs[0] == exact.pairs[0]
    np.testing.assert_allclose(found.gamma, exact.gamma, rtol=0.06)


def test_an_empty_bin_is_nan_with_no_pairs():
    found = points(np.array([[0], [1], [2], [10]]), [1.0, 2, 4, 8]).krig.variogram([0, 1.5, 3, 6, 12])
    assert found.pairs.values.tolist() == [2, 1, 0, 3] and np.isnan(found.gamma[2])


@pytest.mark.parametrize("form", ["points", "ascending", "descending"])
def test_azimuths_count_clockwise_from_north(form):
    grid = xr.Dataset(coords={"y": np.arange(3.0)[:: -1 if form == "descending" else 1], "x": np.arange(3.0)})
    samples = points(cells(grid), cells(grid).sum(1)) if form == "points" else grid.x + grid.y
    agree(samples.krig.variogram([1.2, 1.6], directions=[45, 135]).gamma[:, 0], [2, 0])


def test_tolerance_is_a_half_angle():
    pair = points([[0, 0], [10, 3]], [0.0, 1])
    assert pair.krig.variogram([0, 20], directions=[90], tolerance=20).pairs.item() == 1
    with pytest.warns(xkrig.KrigWarning, match="No pair"):
        assert pair.krig.variogram([0, 20], directions=[90], tolerance=15).pairs.item() == 0


@pytest.mark.parametrize(
    ("places", "azimuth"),
    [
        ([[179.5, 0], [-179.5, 0]], 90),
        ([[179.5, 0], [180.5, 0]], 90),
        ([[5, 88.9], [5, 89.9]], 0),
        ([[0, 89.3], [90, 89.3]], 90),
    ],
)
def test_no_seam_at_the_antimeridian_or_the_poles(places, azimuth):
    found = points(places, [0.0, 1], axes=("lon", "lat")).krig.variogram(
        [0, 2e5], directions=[azimuth, azimuth + 90], tolerance=1
    )
    assert found.pairs.values.ravel().tolist() == [1, 0] and found.distance[0, 0] == pytest.approx(111_000, rel=0.01)
    agree(found.distance[0, 0], np.linalg.norm(np.diff(earth_centred(np.array(places, float)), axis=0)))


@pytest.mark.parametrize("raster", [False, True])
@pytest.mark.parametrize("mean", [None, 0])
@pytest.mark.parametrize("direction", [None, 60])
def test_cross_covariograms_match_brute_force(direction, mean, raster):
    random, grid = np.random.default_rng(0), xkrig.grid(bounds=(0, 0, 90, 80), spacing=10)
    places = cells(grid) if raster else survey(72)[0]
    a, b = np.where(random.random((2, 72)) < 0.3, np.nan, 5 + random.normal(size=(2, 72)))
    ds = xr.Dataset(
        {n: grid.y * 0 + grid.x * 0 + v.reshape(8, 9) if raster else points(places, v) for n, v in (("a", a), ("b", b))}
    )
    found = (
        ds.krig.covariogram([0, 25, 45], directions=direction and [direction], mean=mean)
        .sel(first="a", second="b")
        .squeeze()
    )
    for lag, (_, (tail, _, _, head)) in enumerate(
        brute_force(places, a, b, [0, 25], [25, 45], direction, one_sided=True)
    ):
        tail, head = (ends - (ends.mean() if mean is None else 0) for ends in (tail, head))
        agree(
            [found.covariance[lag], found.correlation[lag]],
            [np.mean(tail * head), tail @ head / np.sqrt((tail @ tail) * (head @ head))],
        )


def test_the_cloud_holds_every_pair_or_a_stated_sample():
    places, values = survey(50)
    found = points(places, values).krig.variogram_cloud()
    assert found.sizes["pair"] == 1225 and not found.sampled
    change = values[found["head"]] - values[found["tail"]]
    agree(
        [found.gamma, found.root_difference, found.distance],
        [change**2 / 2, np.abs(change) ** 0.5, np.linalg.norm(places[found["head"]] - places[found["tail"]], axis=1)],
    )
    some = points(*survey(20_000)).krig.variogram_cloud(max_lag=10, max_pairs=500)
    assert some.sizes["pair"] == 500 and some.sampled and some.distance.max() <= 10


def test_the_map_is_the_same_from_a_raster_and_from_its_points():
    random, grid = (np.random.default_rng(0), xr.Dataset(coords={"y": np.arange(12.0)[::-1], "x": np.arange(15.0)}))
    raster = (grid.y + grid.x + random.normal(size=(12, 15))).where(random.random((12, 15)) < 0.8)
    found = raster.krig.variogram_map(max_lag=4)
    scattered = points(cells(grid), raster.values.ravel()).krig.variogram_map(4, max_lag=4)
    agree([found.gamma, found.pairs], [scattered.gamma, scattered.pairs], gaps=True)
    changes = raster.shift(x=-2, y=1) - raster
    agree(found.gamma.sel(lag_x=2, lag_y=1), (changes**2).mean() / 2)
    assert found.pairs.sel(lag_x=-2, lag_y=-1) == changes.count()


@pytest.mark.parametrize(
    "options",
    [
        {"bins": [3, 2]},
        {"bins": 0},
        {"bins": 2.5},
        {"max_lag": -1},
        {"estimator": "robust"},
        {"tolerance": 120},
        {"bandwidth": 3},
        {"directions": [(0, 30)]},
    ],
    ids=str,
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(KrigError, match=next(iter(options)).removesuffix("s")):
        points(*survey()).krig.variogram(**options)


def test_the_binned_cloud_averages_to_the_variogram():
    samples, edges = points(*survey(60)), [5, 10, 30, 45]
    cloud, vario = samples.krig.variogram_cloud(bins=edges), samples.krig.variogram(edges)
    agree(cloud.gamma.groupby("lag").mean(), vario.gamma)
    agree(cloud.krig.plot().axes[0].lines[0].get_data(), [vario.lag, vario.gamma])


@pytest.mark.slow
def test_families_can_be_ranked_by_their_misfit():
    vario = points(*survey(200)).krig.variogram()
    table = vario.krig.compare_models(["linear", "gaussian", "spherical", "exponential"], rank_by="rms")
    assert (np.diff(table.rms) > 0).all() and "RMS" in table.krig.plot().axes[0].get_xlabel()
