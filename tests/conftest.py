import os

import numpy as np
import pandas as pd
import pytest

import xkrig
from tests.support import shared

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def meuse():
    table = xkrig.read_points(shared("data/points/meuse.csv"), crs="EPSG:28992")
    return np.log(table.zinc).assign_coords(root=np.sqrt(table.dist)).rename("z")


@pytest.fixture(scope="session")
def jura():
    return xkrig.read_points(shared("data/points/jura_pred.csv"), x="Xloc", y="Yloc")[["Co", "Cr", "Ni"]]


@pytest.fixture(scope="session")
def reference():
    return lambda name: pd.read_csv(shared(f"reference/{name}.csv"))
