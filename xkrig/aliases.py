"""The types of public arguments."""

import xarray as xr

Labelled = xr.DataArray | xr.Dataset
