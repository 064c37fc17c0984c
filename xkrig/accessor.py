"""The `.krig` accessor. Each method calls the typed function of the same name, and keeps no state."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import xarray as xr

from xkrig.public import load

if TYPE_CHECKING:
    import pyproj


class _Method:
    """A descriptor that binds the public function of its name to the accessor's object, with its signature and help."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, accessor: "KrigAccessor | None", owner: type) -> Callable[..., Any]:
        function: Any = load(self.name)
        return function if accessor is None else function.__get__(accessor._object)


@xr.register_dataarray_accessor("krig")
@xr.register_dataset_accessor("krig")
class KrigAccessor:
    """Variograms, fits, kriging, collocation and MAF on a DataArray or Dataset."""

    def __init__(self, obj: xr.DataArray | xr.Dataset) -> None:
        self._object = obj

    @property
    def crs(self) -> "pyproj.CRS | None":
        """The CRS of x and y, or None."""
        from xkrig.data.cf.coordinates import crs_of

        return crs_of(self._object)

    locate = _Method()
    variogram = _Method()
    covariogram = _Method()
    variogram_cloud = _Method()
    variogram_map = _Method()
    fit = _Method()
    compare_models = _Method()
    predict = _Method()
    fill = _Method()
    idw = _Method()
    simulate = _Method()
    random_field = _Method()
    region_mean = _Method()
    cross_validate = _Method()
    cokrige = _Method()
    maf = _Method()
    inverse_maf = _Method()
    kmaf = _Method()
    decluster = _Method()
    swath = _Method()
    collocate = _Method()
    strain_rate = _Method()
    plot = _Method()
    to_netcdf = _Method()
    write = _Method()
