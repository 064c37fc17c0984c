"""Profiles of the upper tropical Atlantic to a field in three dimensions, seen as a map and as a section.

Data: profiles from a Met Office ocean model, from iris-sample-data (Open Government Licence).
"""

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xkrig

ocean = xr.load_dataset(f"{iris_sample_data.path}/atlantic_profiles.nc")
casts = (ocean.theta - 273.15).rename("temperature").drop_attrs(deep=False).assign_attrs(units="degC")
casts = casts.sel(depth=slice(0, 200), lat=casts.lat[::2]).stack(profile=["lat", "lon"]).reset_index("profile")
casts = casts.krig.locate(vertical="depth")

grid = xkrig.grid(casts, spacing=0.25, levels=np.arange(5, 200, 5))
field = casts.krig.predict(grid)

figure, axes = plt.subplots(2, 2, figsize=(13, 5.5), layout="constrained")
field.sel(depth=80).krig.plot(samples=casts, ax=axes[0])
field.sel(lat=-6, method="nearest").krig.plot(ax=axes[1])
for ax, title in zip(axes.flat, ["At 80 m", "Its error", "Along 6°S", "Its error"], strict=True):
    ax.set_title(title)
figure.suptitle(f"Potential temperature of the tropical Atlantic, {casts.time.dt.strftime('%B %Y').item()}")
figure.savefig("ocean_profiles.png")
