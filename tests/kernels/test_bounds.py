"""Drive every kernel at awkward sizes. With XKRIG_CHECK_BOUNDS=1, any access outside an array fails the test."""

import ast
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests import support
from tests.support import agree, both, krige, nearest, points, survey
from xkrig import Neighborhood
from xkrig.kernels.compiling import inlined, kernel, step
from xkrig.kernels.error_sums import variances_of_sums
from xkrig.kernels.lanes import WIDTH, broadcast, lane, load, store
from xkrig.kernels.legendre import NodeSpacing, interpolate_series, tabulate_series
from xkrig.kernels.matmul import PANEL, STRIP, multiply, pack_strips
from xkrig.kernels.moving import KrigingWeights
from xkrig.kernels.packing import CHECK_BOUNDS
from xkrig.kernels.search import Search, list_neighbors
from xkrig.kernels.selection import TILE
from xkrig.kernels.shape_tables import TABLE_COEFFICIENTS, TABLE_ROWS, evaluate_shape
from xkrig.kernels.smoothing import sum_over_neighbors
from xkrig.kernels.system import SamplePoints, TargetPoints
from xkrig.kernels.tree import LEAF_SIZE, build_forest
from xkrig.kernels.vecchia import ConditioningSets, ModelBatch, innovations
from xkrig.kernels.waves import sum_waves
from xkrig.models.terms import Terms

checked_only = pytest.mark.skipif(not CHECK_BOUNDS, reason="needs the kernels' checked mode (set XKRIG_CHECK_BOUNDS=1)")

MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(1, 30)
AROUND_VECTOR = [1, WIDTH - 1, WIDTH, WIDTH + 1]
AROUND_LEAF = [*AROUND_VECTOR, LEAF_SIZE - 1, LEAF_SIZE, LEAF_SIZE + 1]
AROUND_TILE = [*AROUND_VECTOR, TILE - 1, TILE, TILE + 1]
READ, WRITE, LOAD, STORE, SUB_ARRAY, LANE = range(6)
DRIVERS = []  # Each test that takes a size, with one size at which to run it.


@inlined
def _read(array, row, column):
    return array[row, column]


@step
def _read_in_steps(array, row, column):
    return _read(array, row, column)


@kernel
def _access(array, operation, row, column):
    if operation == READ:
        return _read_in_steps(array, row, column)
    if operation == LOAD:
        return lane(load(array, (row, column)), 0)
    if operation == SUB_ARRAY:
        return array[row][column]
    if operation == LANE:
        return lane(broadcast(0.0), column)
    if operation == WRITE:
        array[row, column] = 1.0
    else:
        store(array, (row, column), broadcast(1.0))
    return 0.0


@kernel
def _shape_at(tables, table, squared):
    return lane(evaluate_shape(tables, table, 0, broadcast(squared)), 0)


@checked_only
@pytest.mark.parametrize("operation", [READ, WRITE, LOAD, STORE, SUB_ARRAY])
def test_an_access_outside_either_axis_raises_and_writes_nothing(operation):
    memory = np.zeros((5, 2 * WIDTH))
    array = memory[1:4]  # An access that a fault let through would still land in `memory`.
    last_column = WIDTH if operation in (LOAD, STORE) else 2 * WIDTH - 1
    for row, column in ((3, 0), (-1, 0), (1, last_column + 1), (1, -1)):
        with pytest.raises(IndexError, match="out of bounds in .*test_bounds._(access|read)"):
            _access(array, operation, row, column)
    assert not memory.any()
    _access(array, operation, 0, 0)
    _access(array, operation, 2, last_column)
    assert memory.sum() == {WRITE: 2, STORE: 2 * WIDTH}.get(operation, 0)


@checked_only
def test_a_lane_outside_the_vector_raises():
    _access(np.zeros((1, 1)), LANE, 0, WIDTH - 1)
    with pytest.raises(IndexError, match="A lane"):
        _access(np.zeros((1, 1)), LANE, 0, WIDTH)


@checked_only
def test_a_row_outside_a_shape_table_raises():
    memory = np.zeros((2, TABLE_ROWS, TABLE_COEFFICIENTS))
    for squared in (0.0, 1.0, np.inf, np.nan):
        assert _shape_at(memory[:1], 0, squared) == 0
    for tables, table in ((memory[:1], 1), (memory[:1, :-1], 0), (memory.reshape(4, TABLE_ROWS, -1), 0)):
        with pytest.raises(IndexError):
            _shape_at(tables, table, np.inf)


@checked_only
def test_the_checked_mode_keeps_out_of_the_cache():
    for module, name in entry_points():
        assert inspect.getclosurevars(getattr(module, name)).nonlocals["compiled"].stats.cache_path is None


def at_sizes(sizes):
    """Run a test at each size, and count it among those that must reach every kernel."""

    def decorator(test):
        DRIVERS.append((test, sizes[-1]))
        return pytest.mark.parametrize("size", sizes)(test)

    return decorator


def cluster(size, axes=2):
    """Return targets so close together that they share a tile, though not all of their neighbours."""
    return np.random.default_rng(size).uniform(46, 54, (size, axes))


def predicted(locations, values, targets, model=MODEL, **options):
    return both(points(locations, values).krig.predict(points(targets), model, chunks=None, **options))


def nearest_search(coordinates, count):
    """Return a search for the `count` nearest of some points (axis, point)."""
    labels = np.arange(coordinates.shape[1])
    return Search(
        build_forest(coordinates, [labels]), np.array([[0, count, -1]]), np.zeros((2, 2)), labels, np.inf, 1, False
    )


def distances(first, second):
    return np.linalg.norm(first[:, None] - second, axis=-1)


def kernel_model():
    return Terms.from_model(MODEL, None).covariance_arrays(np.eye(3), 1e-12)


@at_sizes(AROUND_TILE)
def test_a_tile_of_targets_with_a_drift(size):
    (locations, values), targets = survey(80), cluster(size)
    expected = krige(MODEL, locations, values, targets, drift=(locations, targets), choose=nearest(locations, 13))
    agree(predicted(locations, values, targets, neighbors=13, drift="linear"), expected)


@at_sizes(AROUND_TILE)
def test_a_covariate(size):
    (locations, values), targets = survey(80), cluster(size)
    drift = np.sin(locations[:, 0] / 9), np.sin(targets[:, 0] / 9)
    samples = points(locations, values, slope=drift[0])
    result = samples.krig.predict(points(targets, slope=drift[1]), MODEL, neighbors=WIDTH + 2, drift="slope")
    agree(both(result), krige(MODEL, locations, values, targets, drift=drift, choose=nearest(locations, WIDTH + 2)))


@at_sizes(AROUND_TILE)
def test_a_number_of_neighbors(size):
    (locations, values), targets = survey(3 * size), cluster(TILE)
    expected = krige(MODEL, locations, values, targets, mean=3, choose=nearest(locations, size))
    agree(predicted(locations, values, targets, neighbors=size, mean=3), expected)


@at_sizes(AROUND_TILE)
def test_sectors_and_a_radius(size):
    (locations, values), targets = survey(150), np.vstack([cluster(size), [[500, 500]]])
    expected = krige(MODEL, locations, values, targets, choose=nearest(locations, 15, radius=20, sectors=5))
    neighbors = Neighborhood(15, radius=20, sectors=5)
    agree(predicted(locations, values, targets, neighbors=neighbors), expected, gaps=True)


@at_sizes(AROUND_VECTOR)
def test_ties_on_a_grid_with_an_unbounded_model(size):
    locations, targets = (support.cells(xkrig.grid(bounds=(0, 0, 8, 8), spacing=spacing)) for spacing in (1, 0.5))
    model, values = xkrig.Linear(1), np.sin(locations @ [1, 2])
    targets = targets[: TILE + 1] + 0.25
    expected = krige(model, locations, values, targets, choose=nearest(locations, size))
    agree(predicted(locations, values, targets, model, neighbors=size), expected)


@at_sizes(AROUND_TILE)
def test_a_smooth_neighborhood_gives_a_target_the_same_in_a_tile_and_alone(size):
    (locations, values), targets = survey(80), cluster(size)
    neighbors = Neighborhood(WIDTH + size % 3, smooth=True)
    alone = [predicted(locations, values, targets[[target]], neighbors=neighbors) for target in (0, -1)]
    agree(predicted(locations, values, targets, neighbors=neighbors)[:, [0, -1]], np.hstack(alone))


@at_sizes(AROUND_TILE)
def test_blocks(size):
    (locations, values), grid = survey(40), xkrig.grid(bounds=(45, 48, 45 + max(size, 2) / 8, 48.25), spacing=1 / 8)
    block = np.array([[-1, 0], [0, 0], [1, 0]]) / 24
    for count in (9, 40):
        expected = krige(MODEL, locations, values, support.cells(grid), block=block, choose=nearest(locations, count))
        agree(both(points(locations, values).krig.predict(grid, MODEL, neighbors=count, block=(1, 3))), expected)


@at_sizes(AROUND_TILE)
def test_all_samples_with_a_shape_that_the_table_lacks(size):
    (locations, values), targets = survey(size + 1, side=60), cluster(size)
    model = xkrig.Nugget(0.1) + xkrig.Circular(1, 30)
    agree(predicted(locations, values, targets, model, neighbors="all"), krige(model, locations, values, targets))


@at_sizes(AROUND_VECTOR)
def test_cross_validation(size):
    locations, values = survey(LEAF_SIZE + 1)
    result = points(locations, values).krig.cross_validate(MODEL, neighbors=size)
    expected = krige(MODEL, locations, values, locations, choose=lambda at: nearest(locations, size + 1)(at)[1:])
    agree(result.estimate, expected[0])


@at_sizes(AROUND_VECTOR)
def test_slices_with_gaps(size):
    random, locations, targets = np.random.default_rng(0), survey(30)[0], cluster(size)
    values = random.normal(size=(16, 30))
    order = np.argsort(distances(targets[:1], locations)[0])
    for position, row in enumerate(values):
        row[order[position : position + 3]] = np.nan
    for options in ({"neighbors": size}, {"neighbors": size + 2 * WIDTH, "drift": "linear"}):
        result = predicted(locations, values, targets, **options).reshape(2, len(values), size)
        for position, row in enumerate(values):
            present = locations[~np.isnan(row)]
            drift = (present, targets) if "drift" in options else None
            choose = nearest(present, options["neighbors"])
            agree(result[:, position], krige(MODEL, present, row[~np.isnan(row)], targets, drift=drift, choose=choose))


@at_sizes(AROUND_TILE)
def test_two_variables_at_different_sites(size):
    (locations, values), targets = survey(50), cluster(size)
    sills, variable = np.array([[1, 0.6], [0.6, 2]]), np.arange(50) % 2
    structure = xkrig.Exponential(1, 30)
    ds = xr.Dataset({name: points(locations, np.where(variable == i, values, np.nan)) for i, name in enumerate("ab")})
    model = xkrig.Coregionalization(["a", "b"], [(structure, sills)])
    result = both(ds.krig.cokrige(points(targets), model, neighbors=WIDTH + 1, chunks=None), "b")
    for target, estimate_and_variance in zip(targets, result.T, strict=True):
        used = np.concatenate([2 * nearest(locations[i::2], WIDTH + 1)(target) + i for i in range(2)])
        index = np.append(variable[used], 1)
        where = np.vstack([locations[used], target])
        joint = support.covariance(structure, where, where) * sills[np.ix_(index, index)]
        constants = np.eye(2)[index[:-1]]
        right_hand_side = np.append(joint[-1, :-1], [0, 1])
        matrix = np.block([[joint[:-1, :-1], constants], [constants.T, np.zeros((2, 2))]])
        weights = np.linalg.solve(matrix, right_hand_side)
        agree(estimate_and_variance, [weights[:-2] @ values[used], joint[-1, -1] - weights @ right_hand_side])


@at_sizes(AROUND_TILE)
def test_a_vertical_on_the_globe_is_a_fourth_axis(size):
    (locations, values), targets = survey(120, axes=3), cluster(size, 3)
    locations, targets = (array * [1e-5, 1e-5, 1] for array in (locations, targets))
    axes = ("lon", "lat", "height")
    result = points(locations, values, axes=axes).krig.predict(points(targets, axes=axes), MODEL, neighbors=9)
    locations, targets = (np.column_stack([support.earth_centred(a[:, :2]), a[:, 2]]) for a in (locations, targets))
    expected = krige(
        MODEL, locations, values, targets, choose=lambda at: distances(at[None], locations)[0].argsort()[:9]
    )
    agree(both(result), expected, 1e-7)


@at_sizes(AROUND_VECTOR)
def test_a_separable_model_in_space_and_time(size):
    model = xkrig.Nugget(0.1) + xkrig.Separable(xkrig.Exponential(1, 30), xkrig.Exponential(1, 3))
    record = support.record(model, stations=size + 1, steps=6)
    sites, values = support.sites_of(record), record.values.ravel()
    result = record.krig.predict(points(cluster(size)), model, neighbors=Neighborhood(record.size, radius=1e9))
    expected = krige(model, sites[~np.isnan(values)], values[~np.isnan(values)], support.sites_of(result.z))
    agree(both(result), expected)


@at_sizes(AROUND_VECTOR)
def test_searches_at_several_speeds_give_a_target_the_same_in_a_tile_and_alone(size):
    model = xkrig.Nugget(0.1) + xkrig.Separable(xkrig.Exponential(1, 30), xkrig.Exponential(1, 3))
    locations, days = survey(40)[0], xr.date_range("2020-01-01", periods=30)  # Too many samples to use them all.
    record = points(locations, np.random.default_rng(0).normal(size=(30, 40))).assign_coords(time=days)
    # Only a target at a station searches the anchored tree.
    targets = points(np.vstack([cluster(size), locations[:1]])).assign_coords(time=days[10:12] + np.timedelta64(6, "h"))
    together = record.krig.predict(targets, model, chunks=None)
    for target in (0, size):
        one = {"point": [target], "time": [1]}
        agree(both(together.isel(one)), both(record.krig.predict(targets.isel(one), model, chunks=None)))


@at_sizes(AROUND_LEAF)
def test_lists_of_neighbors_in_three_to_five_axes(size):
    for axes in (3, 4, 5):
        for sample_count in (size, 8 * size):
            locations, targets = survey(sample_count, axes=axes)[0], cluster(3, axes)
            search = nearest_search(locations.T, size)
            neighbors = list_neighbors(search, targets.T, np.zeros((1, 6)), np.empty((0, 2), np.int64))
            expected = distances(targets, locations).argsort(axis=1)[:, :size]
            np.testing.assert_array_equal(np.sort(neighbors), np.sort(expected))


@at_sizes(AROUND_LEAF)
def test_cross_variograms_by_direction_with_gaps(size):
    locations, first = survey(size + 2)
    second = np.where(np.arange(first.size) % 5 == 4, np.nan, first**2)
    edges, azimuths = np.array([0.0, 40, 80, 150]), [0, 60, 120]
    ds = xr.Dataset({"a": points(locations, first), "b": points(locations, second)})
    result = ds.krig.variogram(edges, directions=azimuths, tolerance=30, pseudo=False).sel(first="a", second="b")
    tails, heads = np.triu_indices(first.size, 1)
    lags = locations[heads] - locations[tails]
    products = (first[heads] - first[tails]) * (second[heads] - second[tails])
    bearings, lengths = (np.degrees(np.arctan2(*lags.T)) + 30) % 180, np.hypot(*lags.T)
    counts, sums = (
        np.histogram2d(bearings, lengths, [[0, 60, 120, 180], edges], weights=np.nan_to_num(weights))[0]
        for weights in (products * 0 + 1, products)
    )
    agree(result.pairs.transpose("direction", "lag"), counts)
    agree((2 * result.gamma * result.pairs).fillna(0).transpose("direction", "lag"), sums)


@at_sizes([1, STRIP - 1, STRIP, STRIP + 1])
def test_matrix_products(size):
    random = np.random.default_rng(0)
    for width in (PANEL, 3 * PANEL):
        left, right = np.tril(random.normal(size=(size, size))), random.normal(size=(size, width))
        agree(multiply(pack_strips(left.T), right)[:size], left.T @ right)
        agree(multiply(pack_strips(left), right, lower=True, squared=True)[0], ((left @ right) ** 2).sum(axis=0))


@at_sizes(AROUND_VECTOR)
def test_weighted_sums_over_neighbors(size):
    (locations, values), targets = survey(size + 2, axes=3), cluster(size, 3)
    values = np.array([values, np.where(np.arange(values.size) < 2, np.nan, values)])
    coordinates = locations.T.copy()
    totals, _, closest = sum_over_neighbors(nearest_search(coordinates, size + 2), coordinates, values, size, targets.T)
    for position, row in enumerate(values):
        lengths = distances(targets, locations[~np.isnan(row)])
        radii = np.sort(lengths)[:, [size]] if lengths.shape[1] > size else np.inf
        agree(totals[position], (1 - (lengths / radii) ** 2).clip(0) ** 2 @ row[~np.isnan(row)])
        agree(closest[position], lengths.min(axis=1))


@at_sizes([*AROUND_VECTOR, 2 * WIDTH + 1])
def test_variances_of_sums_of_errors(size):
    random, (locations, values) = np.random.default_rng(0), survey(size + 2, axes=3)
    targets, noise = cluster(size + 1, 3), random.random(size + 2)
    chosen = np.array([random.permutation(size + 2)[:3] for _ in targets])
    kriging_weights, sum_weights = random.normal(size=chosen.shape), random.normal(size=(2, size + 1))
    samples = SamplePoints(
        locations.T.copy(), np.zeros(size + 2, np.int64), np.empty((0, size + 2)), noise, values[:, None]
    )
    target_points = TargetPoints(
        targets.T.copy(),
        np.zeros(size + 1, np.int64),
        np.empty((0, size + 1)),
        np.empty((0, 3, size + 1)),
        np.empty(0, np.int64),
    )
    weights, edges = KrigingWeights(chosen, kriging_weights), np.array([0, size, size + 1])
    result = variances_of_sums(kernel_model(), np.zeros((3, 1)), samples, target_points, weights, edges, sum_weights)
    errors = np.eye(size + 1, 2 * size + 3)
    np.put_along_axis(errors, size + 1 + chosen, -kriging_weights, axis=1)
    everywhere = np.vstack([targets, locations])
    joint = support.covariance(MODEL, everywhere, everywhere) + np.diag(np.append(np.zeros(size + 1), noise))
    for run, part in enumerate([slice(size), slice(size, None)]):
        combinations = sum_weights[:, part] @ errors[part]
        agree(result[:, run], np.diag(combinations @ joint @ combinations.T))


@at_sizes([*AROUND_VECTOR, 2 * WIDTH + 1])
def test_innovations_from_all_earlier_samples_are_those_of_the_cholesky_factor(size):
    locations, values = survey(size, axes=3)
    members = np.where(np.tri(size, k=-1), np.arange(size), -1).astype(np.int32)
    members[:, -1] = np.arange(size)
    sets = ConditioningSets(locations, np.full(size, 0.2), values[:, None], members)
    errors, variances = innovations(
        kernel_model(), np.zeros(1), ModelBatch(np.array([[0, 1]]), np.array([[1, 0.1]])), sets
    )
    factor = np.linalg.cholesky(support.covariance(MODEL, locations, locations) + 0.2 * np.eye(size))
    agree(variances[0], np.diag(factor) ** 2)
    agree(errors[0, :, 0], np.linalg.solve(factor, values) * np.diag(factor))


@at_sizes([1, WIDTH + 1, 511, 512, 513])  # Waves are summed for 512 points at a time.
def test_sums_of_waves(size):
    random = np.random.default_rng(0)
    frequencies, amplitudes, phases = random.normal(size=(2, 2, 384)), random.random(384), random.random((2, 1, 384))
    if size % 2:  # Pairs that agree along the columns take the shorter product.
        frequencies[1, 1] = frequencies[0, 1]
    for shape in ((size, 1), (2, size)):
        rows, columns = (random.random((1, length)) for length in shape)
        grid = np.array(np.meshgrid(rows, columns, indexing="ij"))
        turns = np.einsum("maw,arc->rcmw", frequencies, grid) + phases[:, 0]
        agree(
            sum_waves(frequencies, amplitudes, phases, rows, columns)[0], np.cos(2 * np.pi * turns).sum(2) @ amplitudes
        )


@at_sizes(AROUND_VECTOR)
def test_legendre_series_out_to_the_antipode(size):
    random, degrees = np.random.default_rng(0), np.arange(12)
    coefficients = 0.7**degrees
    table = tabulate_series(coefficients, 0, NodeSpacing(0.1, 12.0), np.pi, (0, 8))
    directions = random.normal(size=(3, size))
    columns = np.vstack([directions / np.linalg.norm(directions, axis=0), np.linspace(0, 0.016, size)])
    rows = np.hstack([columns, columns * [[-1], [-1], [-1], [1]]])
    polynomials = np.polynomial.legendre.legvander(rows[:3].T @ columns[:3], degrees[-1])
    expected = polynomials * np.exp(-(degrees + 1) * np.add.outer(rows[3], columns[3])[..., None]) @ coefficients
    agree(interpolate_series(table, rows, columns), expected, 1e-6)
    agree(interpolate_series(table, columns, columns, paired=True)[0], np.diag(expected), 1e-6)


def entry_points():
    """Yield the module and the name of each function that is marked `@kernel`."""
    for path in (Path(xkrig.__file__).parent / "kernels").glob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list):
                yield importlib.import_module(f"xkrig.kernels.{path.stem}"), node.name


def test_these_tests_reach_every_entry_point(monkeypatch):
    def noting(entry_point, key):
        def run(*arguments):
            unreached.discard(key)
            return entry_point(*arguments)

        return run

    unreached = set()
    for module, name in entry_points():
        unreached.add(key := f"{module.__name__}.{name}")
        monkeypatch.setattr(module, name, noting(getattr(module, name), key))
    assert unreached
    for test, size in DRIVERS:
        test(size)
    assert not unreached
