"""Kotsakis's two experiments, on synthetic gravity anomalies: collocation smooths, and matching undoes that.

python examples/covariance_matching.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xkrig

SIGNAL, NOISE = xkrig.Hirvonen(225, 10), 1025  # mGal^2 and km; mGal^2
random = np.random.default_rng(2)


def experiment(**axes):
    """A draw of the signal on a grid, the same with noise, and both estimates."""
    places = np.stack([axis.ravel() for axis in np.meshgrid(*axes.values(), indexing="ij")], axis=1)
    covariance = SIGNAL.covariance(np.linalg.norm(places[:, None] - places, axis=-1))
    draw = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(places))) @ random.standard_normal(len(places))
    truth = xr.DataArray(draw.reshape([axis.size for axis in axes.values()]), axes, name="anomaly")
    observed = truth + random.normal(0, NOISE**0.5, truth.shape)
    found = observed.krig.collocate(observed, SIGNAL, error_variance=NOISE, match_covariance=True)
    fields = {"true": truth, "observed": observed, "collocation": found.anomaly, "matched": found.anomaly_matched}
    for name, variance in (("collocation", found.anomaly_variance), ("matched", found.anomaly_matched_variance)):
        error = np.sqrt(((fields[name] - truth) ** 2).mean())
        print(
            f"{len(axes)}-D {name}: sd {fields[name].std():.2f} (true {truth.std():.2f}), "
            f"RMS error {error:.2f} (expected {np.sqrt(variance.mean()):.2f})"
        )
    return fields


profile = experiment(x=np.arange(401) / 4)
area = experiment(y=np.arange(26.0), x=np.arange(26.0))
figure, panels = plt.subplots(2, 4, figsize=(14, 6.5), layout="constrained")
for (name, line), (top, bottom) in zip(profile.items(), panels.T, strict=True):
    top.plot(line.x, line, linewidth=0.8)
    top.plot(line.x, profile["true"], color="black", linewidth=0.8)
    top.set(title=name, xlabel="km", ylabel="mGal")
    mesh = bottom.pcolormesh(area[name].x, area[name].y, area[name], vmin=-45, vmax=45, cmap="RdBu_r")
    bottom.set(xlabel="km", ylabel="km", aspect="equal")
figure.colorbar(mesh, ax=panels[1], label="mGal")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "covariance-matching.png")
