"""Agreement with R gstat."""

import numpy as np
import pytest

import xkrig
from tests.support import agree, both, points, shared
from xkrig import Neighborhood, Nugget, Spherical

M = Nugget(0.05) + Spherical(0.59, 900)
FAMILIES = {
    "exponential": xkrig.Exponential(0.59, 400),
    "gaussian": xkrig.Gaussian(0.59, 400),
    "circular": xkrig.Circular(0.59, 400),
    "pentaspherical": xkrig.Pentaspherical(0.59, 400),
    "whittle": xkrig.Whittle(0.59, 400),
    "hole_effect": xkrig.HoleEffect(0.59, 400),
    "matern": xkrig.Matern(0.59, 400, nu=1.3),
    "power": xkrig.Power(0.59, 400, exponent=1.5),
    "nested": xkrig.Exponential(0.2, 150, azimuth=120, ratio=0.7) + Spherical(0.4, 1200, azimuth=30, ratio=0.5),
}
CASES = {name: {"model": Nugget(0.05) + part} for name, part in FAMILIES.items()} | {
    "ordinary": {},
    "simple": {"mean": 5.9},
    "linear_drift": {"drift": "linear"},
    "external_drift": {"drift": "root"},
    "nearest16": {"neighbors": 16},
    "nearest16_drift": {"neighbors": 16, "drift": "root"},
    "radius": {"neighbors": Neighborhood(16, min_samples=4, radius=300.5)},
    "filtered": {"filter_nugget": True},
    "errors": {"model": Spherical(0.59, 900), "error_variance": "noise"},
}
EVERYONE = ["all", Neighborhood(155, radius=1e6)]  # by the dense solver, and by the moving one


@pytest.mark.parametrize("neighbors", EVERYONE, ids=["dense", "moving"])
@pytest.mark.parametrize("case", CASES)
def test_meuse_kriging(meuse, reference, case, neighbors):
    table = reference("meuse_kriging")
    samples = meuse.assign_coords(noise=0.02 + 0.2 * meuse.root**2)
    target = points(table[["x", "y"]], root=np.sqrt(table.dist.values))
    found = samples.krig.predict(target, **{"model": M, "neighbors": neighbors} | CASES[case])
    agree(both(found), table[[case, f"{case}_variance"]].T, 1e-8, gaps=True)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", EVERYONE, ids=["dense", "moving"])
def test_meuse_blocks(meuse, reference, neighbors):
    for row in (table := reference("meuse_kriging")).iloc[[*range(0, len(table), 30), -3, -2, -1]].itertuples():
        cell = xkrig.grid(bounds=(row.x - 20, row.y - 20, row.x + 20, row.y + 20), shape=(1, 1))
        agree(
            both(meuse.krig.predict(cell, M, block=(4, 4), neighbors=neighbors))[:, 0],
            [row.block, row.block_variance],
            1e-8,
        )


def test_meuse_inverse_distance(meuse, reference):
    table = reference("meuse_kriging")
    found = meuse.krig.idw(points(table[["x", "y"]]))
    agree(found.z, table.idw, 1e-8)
    assert list(found.data_vars) == ["z"]


@pytest.mark.parametrize(("case", "neighbors"), [("ordinary", "all"), ("nearest16", 16)])
def test_meuse_leave_one_out(meuse, reference, case, neighbors):
    found = meuse.krig.cross_validate(M, neighbors=neighbors)
    agree([found.estimate, found.variance], reference("meuse_leave_one_out")[[case, f"{case}_variance"]].T, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", ["all", Neighborhood(259, radius=100)], ids=["dense", "moving"])
@pytest.mark.parametrize("prefix", ["", "sparse_"])
def test_jura_cokriging(jura, reference, prefix, neighbors):
    from examples.jura_study import COREGIONALIZATION

    target = xkrig.read_points(shared("data/points/jura_val.csv"), x="Xloc", y="Yloc")
    samples = jura.assign(Co=jura.Co.where(np.arange(259) % 3 == 0)) if prefix else jura
    found, table = (
        samples.krig.cokrige(target, COREGIONALIZATION, neighbors=neighbors, chunks=None),
        reference("jura_cokriging"),
    )
    for name in ("Co", "Cr", "Ni"):
        agree(both(found, name), table[[prefix + name, f"{prefix}{name}_variance"]].T, 1e-8)
