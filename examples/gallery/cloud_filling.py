"""Clouds filled in three months of sea temperatures, and the errors beside those that were stated.

Data: the Met Office's OSTIA analysis, from iris-sample-data (Open Government Licence). The clouds are synthetic.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xkrig

ostia = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc", decode_coords="all")
truth = ostia.surface_temperature.sel(time=slice("2007-09", "2007-11"), longitude=slice(220, 285)).rename("temperature")
cover = xkrig.random_field(truth.isel(time=0), xkrig.Whittle(1, 200e3), realizations=3, seed=2).field
cloudy = truth.where(cover.values < 0.5)

filled = cloudy.krig.fill(mask=truth.notnull()).compute()  # The mask keeps the land empty.

errors = (filled.temperature - truth).where(cloudy.isnull())
stated = filled.temperature_variance.where(errors.notnull())
print(f"RMS error {np.sqrt((errors**2).mean()):.2f} K; stated {np.sqrt(stated.mean()):.2f} K")

figure, axes = plt.subplots(3, figsize=(11, 6.5), layout="constrained")
cloudy.isel(time=1).krig.plot(ax=axes[0])
filled.isel(time=1).krig.plot(ax=axes[1:])
for ax, title in zip(
    axes, ["Under clouds, which are grey like the land", "Filled", "Standard deviation of the error"], strict=True
):
    ax.set(title=title, facecolor="0.8")
figure.suptitle("Sea surface temperature of the eastern equatorial Pacific, October 2007")
figure.savefig("cloud_filling.png")
