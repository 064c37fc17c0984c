"""Variograms and fits in space and time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkrig
from tests.support import agree, points, record, shared, sites_of, time_gamma
from xkrig import Exponential, KrigError, Metric, Nugget, Separable, Spherical
from xkrig.data.inputs.excerpts import space_time_excerpt
from xkrig.data.inputs.samples import read_samples
from xkrig.data.inputs.time_axes import find_space_time_layout

SEPARABLE = Nugget(0.1) + Separable(Exponential(1, 30), Exponential(1, 3))
METRIC = Nugget(0.1) + Metric(Exponential(1, 30), 8)
EDGES = [0, 20, 45, 70]


def by_pairs(sites, values, spans, power=2):
    """The pairs, mean distance, mean time lag and mean power of the difference, in each bin."""
    tails, heads = np.triu_indices(len(sites), 1)
    lags, changes = sites[tails] - sites[heads], np.abs(values[tails] - values[heads]) ** power
    distances, days, out = np.hypot(lags[:, 0], lags[:, 1]), np.abs(lags[:, 2]), []
    for early, late in spans:
        for near, far in zip([-1, *EDGES], EDGES, strict=False):
            inside = (distances > near) & (distances <= far) & (days > early) & (days <= late) & ~np.isnan(changes)
            out.append(
                [
                    inside.sum(),
                    *(column[inside].mean() if inside.any() else np.nan for column in (distances, days, changes)),
                ]
            )
    return np.transpose(out)


def columns(vario):
    return np.array(
        [column.values.ravel() for column in (vario.pairs, vario.distance, vario.time_distance, 2 * vario.gamma)]
    )


@pytest.mark.slow
def test_gstats_variogram(reference):
    rows = xkrig.read_points(shared("data/points/de_pm10_2005.csv.xz")).value.sel(time="2005-01")
    rows = rows.assign_coords(x=rows.x / 1000, y=rows.y / 1000)
    vario, wanted = rows.krig.variogram(np.arange(0, 301, 50), time_lags=range(5)), reference("pm10_variogram")
    agree(columns(vario)[[0, 1, 3]], [wanted.np, wanted.dist, 2 * wanted.gamma], 1e-8, gaps=True)


@pytest.mark.parametrize(("estimator", "power"), [("matheron", 2), ("madogram", 1)])
def test_a_stack_against_all_its_pairs(estimator, power):
    samples = record(SEPARABLE)[[5, 0, 1, 2, 9, 3, 7, 12, 8, 6]]
    wanted = by_pairs(sites_of(samples), samples.values.ravel(), [(-1, 0.5), (0.5, 1.5), (3.5, 4.5)], power)
    for lags in ([0, 1, 4], pd.to_timedelta([0, 24, 96], "h")):
        agree(
            columns(samples.chunk(time=3).krig.variogram(EDGES, time_lags=lags, estimator=estimator)), wanted, gaps=True
        )


@pytest.mark.slow
def test_points_with_drift_and_a_transform_against_all_their_pairs():
    random = np.random.default_rng(0)
    sites, values = (
        np.column_stack([random.uniform(0, 100, (50, 2)).repeat(3, 0), random.uniform(0, 9, 150).round(3)]),
        random.gamma(3, size=150),
    )
    samples = points(sites[:, :2], values, day=sites[:, 2]).krig.locate(time="day")
    vario = samples.krig.variogram(EDGES, time_lags=[0, 1, 3], drift="linear", transform="log")
    design = np.column_stack([np.ones(150), sites[:, :2]])
    left = np.log(values) - design @ np.linalg.lstsq(design, np.log(values))[0]
    agree(
        columns(vario),
        by_pairs(sites, left, [(-1, 0.5000001), (0.5000001, 2.0000001), (2.0000001, 4.0000001)]),
        gaps=True,
    )
    assert vario.krig.fit(METRIC, fixed={"range_1": 30, "speed_1": 8}).transform.name == "log"


def test_directions_share_out_the_pairs():
    samples = record(SEPARABLE).krig.locate(time="time")
    vario, whole = samples.krig.variogram(EDGES, directions=[0, 90], tolerance=45), samples.krig.variogram(EDGES)
    assert vario.gamma.dims == ("time_lag", "direction", "lag")
    agree(vario.pairs.sum("direction")[:, 1:], whole.pairs[:, 1:])
    agree(vario.gamma[1:, 1, 0], whole.gamma[1:, 0])
    assert "time_lag" not in samples.krig.variogram(time_lags=False).dims


@pytest.mark.parametrize(
    ("times", "least", "most"),
    [
        (pd.date_range("2020", periods=1500, freq="s"), 1 / 86_400, 0.01),
        (pd.date_range("2000", periods=60, freq="MS"), 31, 700),
        (pd.to_datetime(["2001-05-01", "2004-06-11", "2013-08-02"]).repeat(40), 1137, 4476),
        (
            pd.to_datetime(["2001-05-01", "2004-06-11", "2013-08-02"]).repeat(40)
            + pd.to_timedelta(np.tile(np.arange(40), 3), "h"),
            1 / 24,
            4500,
        ),
    ],
)
def test_default_lags_suit_the_data(times, least, most):
    random = np.random.default_rng(0)
    samples = points(random.uniform(0, 100, (len(times), 2)), random.normal(size=len(times)), time=times)
    vario = samples.krig.locate(time="time").krig.variogram(3)
    assert (
        vario.time_lag[0] == 0 and vario.time_lag[1] <= 1.1 * least and 0.4 * most < vario.time_lag[-1] <= 1.05 * most
    )
    assert (vario.pairs.sum("lag")[1:] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth",
    [
        SEPARABLE,
        METRIC + Separable(space=Nugget(0.3)),
        Separable(Nugget(1) + Spherical(2, 50), Nugget(0.2) + Spherical(0.8, 4)),
    ],
)
def test_a_fit_to_exact_bins_finds_the_model(truth):
    vario = record(SEPARABLE).krig.variogram(8, max_lag=90, time_lags=range(6))
    lags = np.stack(
        [vario.distance.fillna(0), 0 * vario.gamma.fillna(0), vario.time_lag.broadcast_like(vario.gamma)], -1
    )
    vario["gamma"].values = time_gamma(truth, lags.reshape(-1, 3), np.zeros((1, 3))).reshape(vario.gamma.shape)
    text = truth.to_json().replace("30.0", "77.0").replace("50.0", "20.0").replace("0.1", "0.5").replace("4.0", "9.0")
    found = vario.krig.fit(xkrig.Model.from_json(text))
    agree(found([[0], [5], [40]], [0, 1, 2.5]), truth([[0], [5], [40]], [0, 1, 2.5]), 1e-4)
    assert found.report.bins == (vario.pairs > 0).sum()


@pytest.mark.slow
def test_an_automatic_fit_to_bins_and_its_picture(tmp_path):
    record(SEPARABLE, 25, 40).krig.locate(time="time").krig.variogram(6, max_lag=80).to_netcdf(tmp_path / "v.nc")
    vario = xr.load_dataset(tmp_path / "v.nc")
    model = vario.krig.fit()
    agree(model([[0], [25]], [1, 5]), SEPARABLE([[0], [25]], [1, 5]), 0.15)
    by_distance, by_time = vario.krig.plot(model).axes
    lags, curve = by_time.lines[1].get_data()
    agree(curve, model(0, lags))
    assert len(by_distance.lines) == 2 * vario.time_lag.size and by_time.get_xlabel() == "time lag [day]"
    with pytest.raises(KrigError, match="gls"):
        vario.krig.fit(method="gls")


def objective(model, samples):
    known = samples.notnull().values.ravel()
    sites, values = sites_of(samples)[known], samples.values.ravel()[known]
    matrix = model.sill - time_gamma(model, sites, sites)
    weights = np.linalg.solve(matrix, np.ones(values.size))
    left = values - weights @ values / weights.sum()
    return (np.linalg.slogdet(2 * np.pi * matrix)[1] + left @ np.linalg.solve(matrix, left)) / 2


def test_the_exact_likelihood_is_the_textbooks():
    samples = record(METRIC, 8, 12)
    model = samples.krig.fit(METRIC, method="ml", fixed={"nugget": 0.1})
    agree(model.report.objective, objective(model, samples))
    assert model.nugget == 0.1 and set(model.report.standard_errors) == {"psill_1", "range_1", "speed_1"}


@pytest.mark.slow
def test_a_likelihood_fit_finds_both_ranges():
    start = Nugget(1) + Separable(Exponential(5, 200), Exponential(1, 2, unit="hour"))
    samples = record(SEPARABLE, 25, 30, gaps=0.05)
    model = samples.krig.fit(start, method="ml")
    (part,), errors = model.time_parts, model.report.standard_errors
    assert model.report.approximation == "vecchia" and part.time.sill == 1
    assert objective(model, samples) < objective(SEPARABLE, samples) < objective(model, samples) + 8
    assert 0 < errors["range_1"] < 8 and 0 < errors["time_range_1"] < 1


def test_an_excerpt_has_its_own_values_at_close_places_and_steps():
    cells = xkrig.grid(bounds=(0, 0, 60, 50), spacing=1, times=pd.date_range("2020", periods=200))
    obj, layout = find_space_time_layout((cells.time.dt.dayofyear * 1e4 + cells.y * 100 + cells.x).chunk(time=50))
    part = space_time_excerpt(read_samples(obj, layout=layout), 8000)
    x, y, _, days = part.sites.points
    agree(part.load().values.ravel(), (days - 18261) * 1e4 + y * 100 + x)
    assert part.site_count <= 8000 and part.sites.spacing < 2 and part.sites.extent > 60 and np.ptp(days) == 31


def test_tracks_have_pairs_between_their_passes():
    days = (0.07 * np.arange(20)[:, None] + np.arange(30) * 5 / 86_400).ravel()
    random = np.random.default_rng(0)
    samples = points(random.uniform(0, 100, (600, 2)), random.normal(size=600), day=days).krig.locate(time="day")
    assert (samples.krig.variogram(3).pairs.sum("lag") > 1000).sum() >= 5


@pytest.mark.slow
def test_fixed_ranges_are_in_the_units_of_their_model():
    samples = record(SEPARABLE, 8, 12)
    samples = samples.assign_coords({axis: samples[axis].assign_attrs(units="m") for axis in "xy"})
    start = Nugget(0.1) + Separable(Exponential(1, 0.02, unit="km"), Exponential(1, 48, unit="hour"))
    (part,) = samples.krig.fit(start, fixed={"range_1": 0.03, "time_range": 72}, anisotropy=True).time_parts
    agree([part.space.range, part.time.range], [30, 3])


@pytest.mark.slow
@pytest.mark.parametrize("start", [SEPARABLE, "auto"], ids=["from a model", "automatic"])
def test_an_azimuth_can_be_held_with_time(start):
    truth = Nugget(0.02) + Separable(Exponential(1, 60, azimuth=30, ratio=0.25), Exponential(1, 2))
    samples = record(truth, stations=25, steps=8).krig.locate(time="time")
    model = samples.krig.fit(start, fixed={"azimuth": 30})
    spatial = [structure for part in model.time_parts for structure in part.space.structures]
    assert {structure.azimuth for structure in spatial} == {30} and "azimuth" not in model.report.standard_errors
    assert 0.15 < spatial[0].ratio < 0.4
