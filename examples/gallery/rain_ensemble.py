"""Daily rain at 90 gauges to an ensemble of maps, and to basin totals with their intervals.

The data are synthetic.
"""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import shapely
import xarray as xr

import xkrig

grid = xkrig.grid(bounds=(500e3, 5200e3, 600e3, 5280e3), spacing=1000, crs="EPSG:32632")
weather = xkrig.random_field(grid, xkrig.Matern(1, 12e3, nu=1), realizations=14, seed=3).field
weather = weather.rename(realization="time").assign_coords(time=xr.date_range("2024-06-01", periods=14))
rows, columns = (
    xr.Variable("gauge", indices) for indices in np.divmod(np.random.default_rng(0).permutation(8000)[:90], 100)
)
gauges = (6 * (weather.isel(y=rows, x=columns) + 0.3).clip(0) ** 1.5).round(1).compute()
gauges = gauges.rename("rain").drop_attrs(deep=False).assign_attrs(units="mm")

model = gauges.krig.fit(transform="auto", limits="auto")
print(model)

wettest = gauges.isel(time=int(gauges.mean("gauge").argmax("time")))
members = wettest.krig.simulate(grid, model, realizations=3, seed=1)

shapes = [shapely.Point(530e3, 5235e3).buffer(20e3), shapely.Point(575e3, 5255e3).buffer(12e3)]
basins = geopandas.GeoDataFrame(geometry=shapes, index=["West", "East"], crs="EPSG:32632")
means = gauges.krig.region_mean(basins, model, quantiles=[0.05, 0.95]).compute()
print("Totals in million m³:", (means.rain.sum("time") * means.region_area / 1e9).round(1).to_series().to_dict())

figure = plt.figure(figsize=(13, 7), layout="constrained")
top, bottom = figure.subfigures(2)
members.krig.plot(samples=wettest, ax=(maps := top.subplots(1, 3)))
for ax in maps:
    basins.boundary.plot(ax=ax, color="white", linewidth=1)
for ax, name in zip(bottom.subplots(1, 2, sharey=True), basins.index, strict=True):
    means.sel(region=name).krig.plot(ax=ax)
figure.suptitle("Synthetic daily rain: three realizations of the wettest day, and the means over two basins")
figure.savefig("rain_ensemble.png")
