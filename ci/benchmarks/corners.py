"""Workload L with each harder option, as a multiple of its plain time."""

import numpy as np
import xarray as xr

import xkrig
from ci.benchmarks.common import MODEL, points, run_cases, square, timed, uniform
from xkrig import Neighborhood, Nugget

PLACES, VALUES = uniform(10_000)
GRID = square(1000)


def kriged(places=PLACES, target=GRID, model=MODEL, axes=("x", "y"), neighbors=32, **options):
    return lambda: points(places, VALUES, axes).krig.predict(target, model, neighbors=neighbors, **options).compute()


def cases():
    random, nested = np.random.default_rng(1), xkrig.Exponential(0.4, 30, azimuth=120, ratio=0.7)
    turned = {"x": 0.9 * GRID.x + 0.1 * GRID.y + 10 * np.sin(GRID.y / 90), "y": 0.9 * GRID.y - 0.1 * GRID.x + 100}
    curved = xr.Dataset(
        coords={name: (("j", "i"), coordinate.transpose("y", "x").values) for name, coordinate in turned.items()}
    )
    degrees = xkrig.grid(bounds=(0, 40, 10, 50), shape=(1000, 1000), crs=4326)
    three = xr.Dataset({name: points(PLACES, VALUES + random.standard_normal(10_000)) for name in "abc"})
    joint = xkrig.Coregionalization(
        ["a", "b", "c"], [(Nugget(0.1), np.eye(3)), (MODEL.structures[0], 0.5 + np.eye(3) / 2)]
    )
    return {
        "Matérn": kriged(model=Nugget(0.1) + xkrig.Matern(0.9, 40, nu=1.3)),
        "nested-anisotropy": kriged(model=Nugget(0.1) + nested + xkrig.Spherical(0.5, 200, azimuth=30, ratio=0.5)),
        "longitude-latitude": kriged(
            PLACES / 100 + [0, 40], degrees, Nugget(0.1) + xkrig.Exponential(0.9, 6e4), ("lon", "lat")
        ),
        "linear-drift": kriged(drift="linear"),
        "quadratic-drift": kriged(drift="quadratic"),
        "4-sectors": kriged(neighbors=Neighborhood(32, sectors=4)),
        "8-sectors": kriged(neighbors=Neighborhood(32, sectors=8)),
        "curvilinear": kriged(target=curved),
        "clustered": kriged(PLACES[:100].repeat(100, axis=0) + 8 * random.standard_normal((10_000, 2))),
        "flight-lines": kriged(
            np.column_stack([PLACES[:, 0], PLACES[:, 1] // 50 * 50 + random.normal(25, 0.3, 10_000)])
        ),
        "smooth": kriged(neighbors=Neighborhood(32, smooth=True)),
        "automatic-neighbourhood": kriged(neighbors="auto"),
        "cokriging-of-3": lambda: three.krig.cokrige(GRID, joint, neighbors=32).compute(),
        "KMAF-of-3": lambda: three.krig.kmaf(GRID, lag=20, model=MODEL, neighbors=32).compute(),
    }


def compare(name, work):
    seconds, plain = timed(work)[0], timed(kriged())[0]
    print(f"{name:25}{seconds:7.3f} s {seconds / plain:6.2f} x")


if __name__ == "__main__":
    run_cases({name: lambda name=name, work=work: compare(name, work) for name, work in cases().items()})
