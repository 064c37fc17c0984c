"""Variograms, kriging and collocation for xarray. Importing it adds the `.krig` accessor."""

import importlib
from typing import TYPE_CHECKING, Any

from xkrig import accessor as _accessor  # noqa: F401  Registers `.krig`.
from xkrig.errors import KrigError, KrigWarning

__version__ = "0.1.0"

# numba, scipy, dask and pyproj take a second to import, so each name loads on first use.
_HOMES = {
    "data.coordinates": "locate",
    "data.grids": "grid",
    "data.tables": "read_points",
    "data.writing": "to_netcdf",
    "models.base": "Model Nugget",
    "models.coregionalization": "Coregionalization",
    "models.degree_variances": "DegreeVariances",
    "models.families": "BoundedLinear Circular Cubic Exponential Gaussian Hirvonen HoleEffect Linear Logarithmic "
    "Matern Pentaspherical Power RationalQuadratic Spherical Stable Whittle",
    "multivariate.declustering": "decluster",
    "multivariate.factors": "maf",
    "multivariate.swaths": "swath",
    "multivariate.transform": "inverse_maf",
    "plotting": "plot",
    "prediction.cokriging": "cokrige kmaf",
    "prediction.collocation": "collocate",
    "prediction.kriging": "fill idw predict",
    "prediction.neighborhoods": "Neighborhood",
    "prediction.observations": "Observations",
    "prediction.validation": "cross_validate",
    "variography.empirical": "covariogram variogram",
    "variography.exploring": "variogram_cloud variogram_map",
    "variography.fitting": "compare_models fit",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name == "functionals":
        return importlib.import_module("xkrig.functionals")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'xkrig' has no attribute {name!r}")
    return getattr(importlib.import_module(f"xkrig.{_HOME_OF[name]}"), name)
