"""Grid the uplift of the Alps from GPS velocities and their errors, by collocation.

    python examples/alps_uplift.py TABLE

TABLE is alps-gps-velocity.csv.xz of the Fatiando a Terra datasets (Sánchez et al. 2018, CC BY 4.0).
"""

import sys

import xkrig

stations = xkrig.read_points(sys.argv[1])
uplift = stations.velocity_up_mmyr.rename("uplift").assign_attrs(units="mm/yr")
noise = stations.velocity_up_error_mmyr**2

model = uplift.krig.fit(error_variance=noise)
scores = uplift.krig.cross_validate(model, error_variance=noise)
print(f"{model}\nLeave-one-out RMSE {scores.rmse:.2f} mm/yr; 95% intervals cover {scores.coverage:.0%}")

grid = xkrig.grid(bounds=(4, 43, 17, 49), spacing=0.05, crs="EPSG:4326")
result = uplift.krig.collocate(grid, model, mean=None, error_variance=noise)
result.krig.to_netcdf("alps-uplift.nc")
result.krig.plot(samples=uplift).savefig("alps-uplift.png")
