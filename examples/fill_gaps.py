"""Cut a hole in a sea-surface temperature analysis, fill it with no arguments, and check the result.

The data are the Met Office's OSTIA, as the package iris-sample-data ships them (Open Government Licence).
"""

from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

import xkrig  # noqa: F401  Adds `.krig`.

ds = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc", decode_coords="all")
truth = ds.surface_temperature.isel(time=0).sel(longitude=slice(160, 270))
hole = (abs(truth.longitude - 220) < 8) & (abs(truth.latitude) < 2.5)

filled = truth.where(~hole).krig.fill(mask=truth.notnull()).compute()  # The mask keeps land empty.
errors = (filled.surface_temperature - truth).where(hole)
stated = filled.surface_temperature_variance.where(hole)
print(f"RMS error {np.sqrt((errors**2).mean()):.2f} K; stated {np.sqrt(stated.mean()):.2f} K")
filled.krig.to_netcdf("filled.nc")
