"""Variograms, kriging and collocation for xarray. Importing it adds the `.krig` accessor."""

import importlib
from typing import TYPE_CHECKING, Any

from xkrig import accessor as _accessor  # noqa: F401  Registers `.krig`.
from xkrig.errors import KrigError, KrigWarning
from xkrig.version import __version__ as __version__

if TYPE_CHECKING:
    from xkrig import functionals
    from xkrig.data.cf.coordinates import locate
    from xkrig.data.inputs.grids import grid
    from xkrig.data.outputs.writing import to_netcdf
    from xkrig.data.tables import read_points
    from xkrig.models.base import Model, Nugget
    from xkrig.models.coregionalization import Coregionalization
    from xkrig.models.degree_variances import DegreeVariances
    from xkrig.models.families import (
        BoundedLinear,
        Circular,
        Cubic,
        Exponential,
        Gaussian,
        Hirvonen,
        HoleEffect,
        Linear,
        Logarithmic,
        Matern,
        Pentaspherical,
        Power,
        RationalQuadratic,
        Spherical,
        Stable,
        Whittle,
    )
    from xkrig.multivariate.declustering import decluster
    from xkrig.multivariate.factors import maf
    from xkrig.multivariate.swaths import swath
    from xkrig.multivariate.transform import inverse_maf
    from xkrig.plotting import plot
    from xkrig.prediction.cokriging import cokrige
    from xkrig.prediction.collocation import collocate
    from xkrig.prediction.collocation.observations import Observations
    from xkrig.prediction.kriging import fill, idw, predict
    from xkrig.prediction.maf_kriging import kmaf
    from xkrig.prediction.solvers.neighborhoods import Neighborhood
    from xkrig.prediction.validation import cross_validate
    from xkrig.variography.empirical import covariogram, variogram
    from xkrig.variography.exploring import variogram_cloud, variogram_map
    from xkrig.variography.fitting import compare_models, fit

__all__ = [
    "BoundedLinear",
    "Circular",
    "Coregionalization",
    "Cubic",
    "DegreeVariances",
    "Exponential",
    "Gaussian",
    "Hirvonen",
    "HoleEffect",
    "KrigError",
    "KrigWarning",
    "Linear",
    "Logarithmic",
    "Matern",
    "Model",
    "Neighborhood",
    "Nugget",
    "Observations",
    "Pentaspherical",
    "Power",
    "RationalQuadratic",
    "Spherical",
    "Stable",
    "Whittle",
    "cokrige",
    "collocate",
    "compare_models",
    "covariogram",
    "cross_validate",
    "decluster",
    "fill",
    "fit",
    "functionals",
    "grid",
    "idw",
    "inverse_maf",
    "kmaf",
    "locate",
    "maf",
    "plot",
    "predict",
    "read_points",
    "swath",
    "to_netcdf",
    "variogram",
    "variogram_cloud",
    "variogram_map",
]

# numba, scipy, dask and pyproj take a second to import, so each name loads on first use.
_HOMES = {
    "data.cf.coordinates": "locate",
    "data.inputs.grids": "grid",
    "data.tables": "read_points",
    "data.outputs.writing": "to_netcdf",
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
    "prediction.cokriging": "cokrige",
    "prediction.maf_kriging": "kmaf",
    "prediction.collocation": "collocate",
    "prediction.kriging": "fill idw predict",
    "prediction.solvers.neighborhoods": "Neighborhood",
    "prediction.collocation.observations": "Observations",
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


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
