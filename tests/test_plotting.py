import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import agree, points, survey

MODEL = xkrig.Nugget(0.1) + xkrig.Spherical(1, 50, azimuth=90, ratio=0.5)


@pytest.fixture
def rain():
    yield points(*survey(90), "rain").assign_attrs(units="mm").krig.locate(crs=32632)
    plt.close("all")


def labels(figure):
    figure.canvas.draw()
    return {text for ax in figure.axes for text in (ax.get_xlabel(), ax.get_ylabel())}


def test_variograms_show_the_model_by_direction_and_the_pairs(rain):
    vario = rain.krig.variogram(directions=[0, 90])
    figure = vario.krig.plot(MODEL)
    assert {"distance [m]", "semivariance [mm²]", "pairs"} <= labels(figure)
    for line, azimuth in zip(figure.axes[0].lines[1:4:2], (0, 90), strict=True):
        agree(line.get_ydata(), MODEL(line.get_xdata(), azimuth=azimuth))
    agree([bar.get_height() for bar in figure.axes[1].patches], vario.pairs.values.ravel())
    assert "azimuth [° clockwise from north]" in labels(vario.krig.plot(kind="surface"))


@pytest.mark.slow
def test_every_other_kind_has_labelled_axes(rain):
    ds = xr.Dataset({"rain": rain, "snow": rain**2 + rain.x / 9})
    result = rain.krig.predict(xkrig.grid(rain, spacing=5), MODEL)
    profile = rain.drop_vars(["y", "spatial_ref"]).copy()
    profile.attrs = {}
    for figure, text in [
        (rain.krig.variogram_cloud().krig.plot(MODEL), "half the squared difference [mm²]"),
        (rain.krig.variogram_map().krig.plot(), "lag eastward [m]"),
        (rain.krig.covariogram().krig.plot(MODEL), "covariance [mm²]"),
        (ds.krig.covariogram().krig.plot(), "correlation"),
        (ds.krig.variogram().krig.plot(ds.krig.fit()), "semivariance"),
        (rain.krig.variogram().krig.compare_models(["linear", "cubic"]).krig.plot(), "wls objective"),
        (rain.krig.cross_validate(MODEL).krig.plot(), "observed [mm]"),
        (result.krig.swath(rain).krig.plot(), "mean rain [mm]"),
        (result.krig.plot(samples=rain), "standard deviation [mm]"),
        (rain.krig.plot(), "x [m]"),
        (profile.krig.predict(xkrig.grid(profile), xkrig.Linear(1)).krig.plot(samples=profile), "x [m]"),
    ]:
        assert text in labels(figure)


def test_maps_show_the_standard_deviation_and_want_one_slice(rain):
    result = rain.expand_dims(time=2).krig.predict(xkrig.grid(rain, spacing=5), MODEL)
    with pytest.raises(xkrig.KrigError, match="isel"):
        result.krig.plot()
    ax = result.isel(time=0).krig.plot(samples=rain).axes[1]
    agree(ax.collections[0].get_array(), np.sqrt(result.rain_variance[0]))
    agree(ax.get_xlim(), [0, 100])
