"""Gravity anomalies to a geoid with its error, and to a grid of anomalies that keeps their variance.

The data are synthetic: the anomalies that are left once a reference field to degree 360 is removed.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import xkrig
from xkrig import functionals

random = np.random.default_rng(1)
survey = pd.DataFrame({"lon": random.uniform(24, 26, 600), "lat": random.uniform(-1, 1, 600)})
chords, lags = 111_195 * cdist(survey, survey), np.linspace(0, 320e3, 400)
truth = xkrig.DegreeVariances.tscherning_rapp(361, amplitude=200, depth=4000)
covariance = np.interp(chords, lags, truth.covariance(lags)) + 25 * np.eye(600)  # with 5 mGal of noise
survey["anomaly (mGal)"] = np.linalg.cholesky(covariance) @ random.standard_normal(600)
anomaly = xkrig.read_points(survey).anomaly

model = anomaly.krig.fit(xkrig.DegreeVariances.tscherning_rapp(first_degree=361))
print(model)

observed = [xkrig.Observations(anomaly, functionals.GravityAnomaly())]
area = xkrig.grid(bounds=(24, -1, 26, 1), spacing=0.04, crs="EPSG:4326")
geoid = xkrig.collocate(observed, area, model, functional=functionals.GeoidHeight(height=0), name="geoid")
gridded = xkrig.collocate(observed, xkrig.grid(area, shape=(24, 24)), model, match_covariance=True)

figure, axes = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
anomaly.krig.covariogram(max_lag=100e3).krig.plot(model, ax=axes[0, 0])
geoid.geoid.attrs["long_name"] = "geoid height"
geoid.krig.plot(samples=anomaly, ax=axes[0, 1:])
for ax, title in zip(axes[0], ["The fitted covariance", "Geoid", "Its error"], strict=True):
    ax.set_title(title)
fields = {"Observed": anomaly, "Collocation": gridded.anomaly, "Covariance matching": gridded.anomaly_matched}
for ax, (title, field) in zip(axes[1], fields.items(), strict=True):
    field.assign_attrs(long_name="gravity anomaly").krig.plot(ax=ax)
    ax.collections[0].set(cmap="RdBu_r", clim=(-45, 45))
    ax.set_title(f"{title}: standard deviation {field.std():.1f} mGal")
figure.suptitle("A synthetic gravity survey, from degree 361 on")
figure.savefig("geoid.png")
