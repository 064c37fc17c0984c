"""Temperature over hills, from 40 stations or from a coarse grid, with the relief as a drift.

Data: a 100 m run of the Met Office's Unified Model, from iris-sample-data (Open Government Licence). Its
potential temperature is brought to the ground's height, and some cells stand in for stations.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xkrig  # noqa: F401  Adds `.krig`.

run = xr.load_dataset(f"{iris_sample_data.path}/hybrid_height.nc", decode_coords="all").isel(model_level_number=0)
run = run.reset_coords("surface_altitude").drop_vars(["level_height", "sigma", "model_level_number"])
relief = run.surface_altitude
truth = run.air_potential_temperature - 0.0098 * relief - 273.15  # down the dry adiabat
truth = truth.rename("temperature").drop_attrs(deep=False).assign_attrs(units="degC")

rows, columns = (xr.Variable("station", indices) for indices in np.random.default_rng(0).integers(100, size=(2, 40)))
stations = truth.isel(grid_latitude=rows, grid_longitude=columns)
plain = stations.krig.predict(relief)
drifted = stations.krig.predict(relief, "linear", drift=relief)

# A coarse cell's value belongs to its mean height, so both sides name their own.
coarse = truth.assign_coords(height=relief).coarsen(grid_latitude=10, grid_longitude=10).mean()
downscaled = coarse.krig.predict(truth.assign_coords(height=relief), "linear", drift="height")

figure, axes = plt.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
maps = {"40 stations": plain, "40 stations and the relief": drifted, "1 km grid and the relief": downscaled}
for ax, (title, result) in zip(axes.flat, [*maps.items(), ("The model's own field", truth.to_dataset())], strict=True):
    result.temperature.krig.plot(samples=stations if "stations" in title else None, ax=ax)
    error = np.sqrt(((result.temperature - truth) ** 2).mean()).values
    ax.set_title(f"{title}: RMS error {error:.2f} °C" if error else title)
    ax.set(xlabel="rotated longitude [°]", ylabel="rotated latitude [°]")
    ax.collections[0].set_clim(truth.min(), truth.max())
figure.suptitle(f"Air temperature near the ground, {truth.time.dt.strftime('%Y-%m-%d %H:%M').item()} UTC")
figure.savefig("temperature_map.png")
