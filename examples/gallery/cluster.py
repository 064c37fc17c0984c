"""Thirty years of 300 stations onto 8 million cells, computed and written to Zarr by a dask cluster.

Data: annual air temperatures from a Met Office climate model under the scenario A1B, from iris-sample-data (Open
Government Licence). Some of its cells stand in for stations.
"""

import iris_sample_data
import numpy as np
import xarray as xr
from distributed import Client

import xkrig

with Client(processes=False, dashboard_address=None):  # or your cluster's address
    run = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc", decode_coords="all", chunks={"time": -1})
    field = run.air_temperature.sel(time=slice("2070", None))
    cells = np.unravel_index(np.random.default_rng(0).permutation(field[0].size)[:300], field[0].shape)
    stations = field.isel(latitude=xr.Variable("station", cells[0]), longitude=xr.Variable("station", cells[1]))

    model = stations.krig.fit(drift="linear")
    grid = xkrig.grid(bounds=(-135, 15, -45, 60), shape=(360, 720), crs="EPSG:4326")
    result = stations.krig.predict(grid, model, drift="linear", neighbors=xkrig.Neighborhood(32, smooth=True))
    result.krig.write("temperature.zarr", resume=True)  # After a failure, the same call goes on.

    last = xr.open_zarr("temperature.zarr", decode_coords="all").isel(time=-1)
    last.air_temperature.attrs["long_name"] = "air temperature"
    figure = last.drop_vars(["time", "forecast_reference_time"]).krig.plot(samples=stations)
    figure.suptitle(f"Mean air temperature of {last.time.dt.year.item()} over North America, under the scenario A1B")
    figure.savefig("cluster.png")
