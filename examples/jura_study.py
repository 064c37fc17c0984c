"""Zacché da Silva and Costa's study of the Jura soils: cokriging against MAF kriging, with their parameters.

    python examples/jura_study.py FOLDER [PICTURE]

FOLDER holds jura_pred.csv and jura_grid.csv, as written from the R package gstat (data by Atteia, Dubois
and Webster). Their coordinates Xloc and Yloc are in km.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import xkrig
from xkrig import Nugget, Spherical

METALS = ["Co", "Cr", "Ni"]
COREGIONALIZATION = xkrig.Coregionalization(
    METALS,
    [
        (Nugget(1), [[0.88, 1.7, 2.2], [1.7, 24.02, 6.24], [2.2, 6.24, 7.62]]),
        (Spherical(1, 0.8, azimuth=45, ratio=0.5), [[0.88, 0.66, 2.011], [0.66, 18.91, 0.75], [2.011, 0.75, 5.12]]),
        (Spherical(1, 1.0, azimuth=45, ratio=0.5), [[11, 15.3, 17.85], [15.3, 77.74, 55.16], [17.85, 55.16, 55.04]]),
    ],
)
FACTOR_MODELS = [
    Nugget(nugget) + Spherical(short, 0.5) + Spherical(long, major, azimuth=45, ratio=1 / major)
    for nugget, short, long, major in [(0.3, 0.25, 0.45, 1.8), (0.4, 0.2, 0.4, 1.6), (0.2, 0.1, 0.7, 1.5)]
]
SEARCH = xkrig.Neighborhood(8, min_samples=2, radius=0.8, azimuth=45, ratio=0.5)
MAF = {"lag": 0.5, "lag_tolerance": 0.1}
PAPER = {
    "declustered mean": [9.45, 35.65, 20.70],
    "cokriging mean": [9.36, 36.00, 20.65],
    "kmaf mean": [9.46, 35.91, 20.63],
    "cokriging validation correlation": [0.79, 0.65, 0.79],
    "kmaf validation correlation": [0.80, 0.63, 0.76],
    "cokriging map correlation": [0.60, 0.79, 0.74],  # Co-Cr, Co-Ni and Cr-Ni
    "kmaf map correlation": [0.53, 0.78, 0.68],
}


def study(folder):
    """The paper's Tables 1, 5 and 6 and its validation; and each method's swaths along x and y."""
    soil = xkrig.read_points(Path(folder) / "jura_pred.csv", x="Xloc", y="Yloc")[METALS]
    centres = xkrig.read_points(Path(folder) / "jura_grid.csv", x="Xloc", y="Yloc")
    x, y = centres.Xloc.values, centres.Yloc.values
    grid = xkrig.grid(bounds=(x.min() - 0.025, y.min() - 0.025, x.max() + 0.025, y.max() + 0.025), spacing=0.05)
    inside = (0 * grid.y * grid.x).astype(bool)
    inside.values[np.rint((y - y.min()) / 0.05).astype(int), np.rint((x - x.min()) / 0.05).astype(int)] = True

    weights = soil.Co.krig.decluster(domain=inside)
    blocks = {"neighbors": SEARCH, "block": (5, 5), "mask": inside, "chunks": None}
    maps = {
        "cokriging": soil.krig.cokrige(grid, COREGIONALIZATION, **blocks),
        "kmaf": soil.krig.kmaf(grid, model=FACTOR_MODELS, **MAF, **blocks),
    }
    checks = {
        "cokriging": soil.krig.cross_validate(COREGIONALIZATION, method="cokriging", neighbors=SEARCH),
        "kmaf": soil.krig.cross_validate(FACTOR_MODELS, method="kmaf", neighbors=SEARCH, **MAF),
    }
    rows = {"declustered mean": [float((soil[name] * weights).sum()) for name in METALS]}
    for method, result in maps.items():
        table = result[METALS].to_dataframe()
        rows[f"{method} mean"] = table.mean().to_numpy()
        rows[f"{method} validation correlation"] = checks[method].correlation.values
        rows[f"{method} map correlation"] = table.corr().to_numpy()[np.triu_indices(3, 1)]
    swaths = {
        (method, axis): result.krig.swath(soil, along=axis, weights=weights)
        for method, result in maps.items()
        for axis in "xy"
    }
    return pd.DataFrame(rows, METALS).T, swaths


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    found, swaths = study(sys.argv[1])
    print(pd.concat({"xkrig": found, "paper": pd.DataFrame(PAPER, METALS).T}, axis=1).round(2).to_string())
    figure, axes = plt.subplots(4, 3, figsize=(12, 11), layout="constrained")
    for ((method, _), swath), row in zip(swaths.items(), axes, strict=True):
        swath.krig.plot(ax=row)
        row[1].set_title(method)
    figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "jura-swaths.png")
