"""Zinc in the topsoil of a flood plain: from variograms to the chance of passing a limit.

Data: the Meuse survey by Rikken and van Rijn, from the R package sp (Pebesma and Bivand), as scikit-gstat ships it.
"""

from importlib.resources import files

import matplotlib.pyplot as plt

import xkrig

soil = xkrig.read_points(files("skgstat") / "data/samples/meuse.txt", crs="EPSG:28992")
zinc = soil.zinc.assign_attrs(units="mg/kg")

directional = zinc.krig.variogram(10, max_lag=1500, directions=[0, 45, 90, 135], transform="log")
vario = zinc.krig.variogram(15, max_lag=1500, transform="log")
ranking = vario.krig.compare_models()
model = vario.krig.fit("spherical", method="tls")
print(model)

grid = xkrig.grid(zinc, spacing=20)
result = zinc.krig.predict(grid, model, thresholds=[500], diagnostics=True)
result = result.where(result.zinc_nearest < 230)  # the surveyed bank only

figure = plt.figure(figsize=(13, 8.5), layout="constrained")
top, bottom = (part.subplots(1, 3) for part in figure.subfigures(2, height_ratios=[3, 4]))
directional.krig.plot(ax=top[0])
ranking.krig.plot(ax=top[1])
vario.krig.plot(model, ax=top[2])
for ax, title in zip(top, ["By direction", "The families, ranked", "Total least squares"], strict=True):
    ax.set_title(title)
result.krig.plot(variable="zinc", samples=zinc, ax=bottom)
for ax, title in zip(bottom, ["Estimate", "Its error", "Chance of over 500 mg/kg"], strict=True):
    ax.set_title(title)
figure.suptitle("Zinc in the topsoil of the Meuse flood plain")
figure.savefig("soil_metals.png")
