import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, both, cells, gamma, nearest, no_computing, points, survey
from xkrig import Coregionalization, KrigError, Nugget, Spherical

SILLS = [np.array([[0.2, 0.1], [0.1, 0.3]]), np.array([[1, 1.1], [1.1, 2.0]])]
MODEL = Coregionalization(["a", "b"], [(Nugget(1), SILLS[0]), (Spherical(1, 50), SILLS[1])])
GRID = xkrig.grid(bounds=(30, 30, 54, 48), spacing=2)
CHECKED = slice(None, None, 5)  # The cells that the slow textbook solver is asked for.


def two_variables():
    places, values = survey(60)
    other = 2 * values + np.random.default_rng(1).normal(size=60)
    return places, xr.Dataset(
        {"a": points(places, np.where(np.arange(60) % 3, np.nan, values)), "b": points(places, other)}
    )


def textbook(rows, kinds, values, target, kind, means=None, block=None, nugget=True):
    def between(a, a_kinds, b, others, point=True):
        terms = [(1 - gamma(part, a, b, point)) * sills[np.ix_(a_kinds, others)] for part, sills in MODEL.structures]
        return terms[0] + terms[1]

    support = target[None] if block is None else target + block
    wanted, point = [kind] * len(support), block is None and nugget
    side, prior = (
        between(rows, kinds, support, wanted, point).mean(1),
        between(support, wanted, support, wanted, point).mean(),
    )
    columns = np.eye(2)[kinds][:, : 2 * (means is None)]
    matrix = np.block([[between(rows, kinds, rows, kinds), columns], [columns.T, np.zeros((columns.shape[1],) * 2)]])
    side = np.append(side, np.eye(2)[kind][: columns.shape[1]])
    weights, means = np.linalg.solve(matrix, side), np.array(means or [0, 0])
    return means[kind] + weights[: len(rows)] @ (values - means[kinds]), prior - weights @ side


def observations(places, ds, target, count):
    parts = []
    for kind, name in enumerate("ab"):
        known = np.flatnonzero(ds[name].notnull())
        used = known[nearest(places[known], count)(target)]
        parts.append((places[used], np.full(used.size, kind), ds[name].values[used]))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


@pytest.mark.parametrize("count", [60, 7])
@pytest.mark.parametrize("case", ["ordinary", "simple", "block", "filtered"])
def test_variables_at_different_sites(case, count):
    places, ds = two_variables()
    options = {
        "simple": {"mean": {"a": 3, "b": 6}},
        "block": {"block": (2, 2)},
        "filtered": {"filter_nugget": True},
    }.get(case, {})
    expected = {
        "simple": {"means": [3, 6]},
        "block": {"block": np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 2},
        "filtered": {"nugget": False},
    }.get(case, {})
    with no_computing():
        found = ds.chunk().krig.cokrige(GRID, MODEL, neighbors=count, chunks=8, **options)
    for kind, name in enumerate("ab"):
        agree(
            both(found, name).T[CHECKED],
            [textbook(*observations(places, ds, cell, count), cell, kind, **expected) for cell in cells(GRID)[CHECKED]],
        )


@pytest.mark.parametrize("count", [60, 7])
@pytest.mark.parametrize("means", [None, [3, 6]])
def test_a_collocated_raster_counts_as_one_more_observation(means, count):
    places, ds = two_variables()
    raster = (6 + np.sin(GRID.y) + np.cos(GRID.x)).rename("b")
    found = ds.krig.cokrige(
        GRID, MODEL, collocated=raster, neighbors=count, mean=means and dict(zip("ab", means, strict=True))
    )
    assert set(found.data_vars) == {"a", "a_variance"}
    for cell, value, kriged in list(zip(cells(GRID), raster.values.ravel(), both(found, "a").T, strict=True))[CHECKED]:
        rows, kinds, values = observations(places, ds, cell, count)
        agree(kriged, textbook(np.vstack([rows, cell]), np.append(kinds, 1), np.append(values, value), cell, 0, means))


def test_a_collocated_raster_is_interpolated_to_the_samples():
    places, ds = two_variables()
    wide = xkrig.grid(bounds=(0, 0, 100, 100), spacing=5)
    raster = (wide.y / 20 + wide.x / 30).rename("b")
    given = ds.assign(b=("point", places @ [1 / 30, 1 / 20])).krig.cokrige(wide.assign(b=raster), MODEL, collocated="b")
    agree(both(ds[["a"]].krig.cokrige(wide, MODEL, collocated=raster), "a"), both(given, "a"))


@pytest.mark.parametrize("count", [60, 7])
def test_validation_removes_all_variables_at_a_site(count):
    places, ds = two_variables()
    found = ds.krig.cross_validate(MODEL, method="cokriging", neighbors=count)
    for site in (0, 33):
        rest = observations(np.delete(places, site, 0), ds.drop_isel(point=site), places[site], count)
        agree(
            np.transpose([found.estimate[:, site], found.variance[:, site]]),
            [textbook(*rest, places[site], kind) for kind in (0, 1)],
        )


@pytest.mark.parametrize("neighbors", ["all", 10])
def test_units_do_not_matter(neighbors):
    _, ds = two_variables()
    scale = np.array([1e-6, 1e7])
    model = Coregionalization(["a", "b"], [(part, sills * np.outer(scale, scale)) for part, sills in MODEL.structures])
    found = ds.assign(a=ds.a * scale[0], b=ds.b * scale[1]).krig.cokrige(GRID, model, neighbors=neighbors)
    agree(found.a / scale[0], ds.krig.cokrige(GRID, MODEL, neighbors=neighbors).a)


@pytest.mark.slow
def test_a_variable_that_is_a_multiple_of_another_is_usable():
    a = points(*survey())
    ds = xr.Dataset({"a": a, "b": 2 * a})
    found = ds.krig.cokrige(GRID)
    agree(found.b, 2 * found.a, 1e-6)
    agree(found.a, a.krig.predict(GRID, xkrig.Model.from_json(found.a.xkrig_model)["a"]).z, 1e-4)
    with pytest.raises(KrigError, match="Coregionalization"):
        ds.krig.cokrige(GRID, Spherical(1, 5))


@pytest.mark.parametrize("named", [False, True])
def test_a_collocated_rasters_noise_counts_at_the_target(named):
    (places, values), targets = survey(15), np.array([[40.0, 50], [70, 20]])
    model = xkrig.Coregionalization(["a", "b"], [(xkrig.Exponential(1, 30), [[1, 0.8], [0.8, 1]])])
    ds = xr.Dataset({"a": points(places, values), "b": points(places, values**2)}).assign_coords(doubt=0.5)
    noise = np.array([0.5, 2 if named else 0.5])
    options = {"mean": {"a": 0, "b": 0}, "error_variance": {"b": "doubt" if named else 0.5}}
    found = ds.krig.cokrige(points(targets, [1.0, -2], "b", doubt=noise), model, collocated="b", **options)
    for position, (place, value) in enumerate(zip(targets, [1.0, -2], strict=True)):
        extra = xr.Dataset({"a": points([place], [np.nan]), "b": points([place], [value])})
        more = xr.concat([ds.drop_vars("doubt"), extra], "point")
        stated = {"b": np.append(np.full(15, 0.5), noise[position])}
        expected = more.krig.cokrige(points([place]), model, mean=options["mean"], error_variance=stated)
        agree(both(found, "a")[:, position], both(expected, "a")[:, 0])


@pytest.mark.slow
def test_variables_with_no_shared_site_are_fitted_by_their_pseudo_cross_variogram():
    places, shape = np.random.default_rng(0).uniform(0, 100, (700, 2)), xkrig.Spherical(1, 15)
    first, second = xkrig.random_field(points(places), shape, realizations=2, seed=1).field.values
    odd, b = np.arange(700) % 2 == 1, 300 - 20 * (0.8 * first + 0.6 * second)
    ds = xr.Dataset({"a": points(places, np.where(odd, first, np.nan)), "b": points(places, np.where(odd, np.nan, b))})
    vario = ds.krig.variogram(10, max_lag=30)
    tails, heads = ((ends - ends.mean()) / ends.std() for ends in (first[odd], b[~odd]))
    inside = np.linalg.norm(places[odd, None] - places[~odd], axis=2) <= 3
    expected = -((tails[:, None] + heads) ** 2)[inside].mean() / 2 * first[odd].std() * b[~odd].std()
    agree([vario.gamma[0, 1, 0], vario.pairs[1, 0, 0]], [expected, inside.sum()])
    sills = vario.krig.fit("spherical").structures[1][1]
    assert sills[0, 1] / np.sqrt(sills[0, 0] * sills[1, 1]) == pytest.approx(-0.8, abs=0.15)
    assert "pseudo" in vario.krig.plot(vario.krig.fit("spherical")).axes[1].get_title()
    with pytest.raises(xkrig.KrigError, match="no pair in any bin"):
        ds.krig.variogram(pseudo=False).krig.fit()


@pytest.mark.parametrize(
    "options", [{}, {"drift": "linear", "diagnostics": True}, {"mean": {"a": 1, "b": 2e3}, "block": 2}]
)
def test_factors_give_the_numbers_of_the_whole_system(options, spy, override):
    places, values = survey(80)
    ds = xr.Dataset({"a": points(places, values), "b": points(places, 1e3 * np.roll(values, 1))})
    parts = [(xkrig.Nugget(1), [[0.2, 0], [0, 0]]), (xkrig.Exponential(1, 30), [[1, -600], [-600, 1e6]])]
    grid, made = xkrig.grid(bounds=(0, 0, 100, 100), shape=(5, 4)), spy("factors of cokriging")
    lazy = ds.krig.cokrige(grid, xkrig.Coregionalization(["a", "b"], parts), neighbors=9, **options)
    found = lazy.compute()
    override("factors of cokriging", lambda *given: None)
    assert made[0][1] is not None
    xr.testing.assert_allclose(found, lazy.compute(), rtol=1e-9, atol=1e-11)


def test_variables_may_be_named_by_numbers():
    ds = two_variables()[1]
    found = ds.rename(a=1, b=2).krig.cokrige(GRID, Coregionalization([1, 2], MODEL.structures))
    agree(found["1"], ds.krig.cokrige(GRID, MODEL).a)
