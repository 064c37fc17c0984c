"""Four correlated metals as MAF factors, and a simulation that keeps their correlations.

Data: the Meuse survey by Rikken and van Rijn, from the R package sp (Pebesma and Bivand), as scikit-gstat ships it.
"""

from importlib.resources import files

import matplotlib.pyplot as plt

import xkrig

METALS = ["cadmium", "copper", "lead", "zinc"]
soil = xkrig.read_points(files("skgstat") / "data/samples/meuse.txt", crs="EPSG:28992")[METALS]
for name in METALS:
    soil[name].attrs["units"] = "mg/kg"

factors = soil.krig.maf(lag=200)
print("Autocorrelation of the factors at 200 m:", factors.maf_autocorrelation.values.round(2))

grid = xkrig.grid(soil, spacing=25)
bank = soil.zinc.krig.predict(grid, xkrig.Linear(1), diagnostics=True).zinc_nearest < 230
smoothest = factors.maf_1.krig.predict(grid, mask=bank)
drawn = soil.krig.simulate(grid, lag=200, realizations=1, seed=1, transform="normal_score", mask=bank).compute()

figure, axes = plt.subplots(1, 4, figsize=(16, 4.6), layout="constrained", gridspec_kw={"wspace": 0.08})
smoothest.maf_1.krig.plot(samples=soil, ax=axes[0])
drawn.lead.krig.plot(ax=axes[1])
drawn.zinc.krig.plot(ax=axes[2])
axes[3].plot(drawn.lead.values.ravel(), drawn.zinc.values.ravel(), ".", markersize=2, label="simulated cells")
axes[3].plot(soil.lead, soil.zinc, "k.", label="samples")
axes[3].set(xlabel="lead [mg/kg]", ylabel="zinc [mg/kg]")
axes[3].legend()
for ax, title in zip(axes, ["The smoothest factor", "Simulated lead", "Zinc, drawn with it", "Both"], strict=True):
    ax.set_title(title)
figure.suptitle("Metals in the topsoil of the Meuse flood plain")
figure.savefig("joint_simulation.png")
