"""Training makes every decision, and applying makes none."""

import dataclasses
import pickle

import pytest

import xkrig
from tests.support import agree, both, points, simulate, survey
from xkrig.prediction.apply import apply
from xkrig.prediction.options import Options, TrainingOptions
from xkrig.prediction.read.jobs import read_for_kriging
from xkrig.prediction.train import train
from xkrig.variography.fits.likelihood import Likelihood

GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(3, 4))
AUTOMATIC = {"transform": "auto", "limits": "auto", "local_variance": "auto"}


def rain(size=80):
    places = survey(size)[0]
    return points(places, 500 * simulate(xkrig.Exponential(1, 12), places, 1).clip(0) ** 2)


def job_of(samples, **arguments):
    return read_for_kriging(samples, GRID, Options(**AUTOMATIC | arguments))[0]


@pytest.mark.parametrize(
    "arguments",
    [{}, {"mean": 500, "neighbors": 10}, {"model": "exponential", "transform": "normal_score", "local_variance": True}],
    ids=["automatic", "known mean", "family"],
)
def test_apply_needs_only_the_predictor(arguments, monkeypatch):
    expected, job = both(rain().krig.predict(GRID, **arguments)), job_of(rain(), **arguments)
    predictor = pickle.loads(pickle.dumps(train(job.samples, job.options)))
    # With every training option back at its default, and no likelihood to fit by, only the predictor can tell.
    job = dataclasses.replace(job, options=dataclasses.replace(job.options, **vars(TrainingOptions())))
    monkeypatch.delattr(Likelihood, "errors")
    (estimate,) = apply(predictor, job)
    agree([estimate.fields[suffix].values.ravel() for suffix in ("", "variance")], expected, 1e-13)


def test_a_predictor_is_immutable_and_holds_no_samples():
    job = job_of(rain(400), model=xkrig.Exponential(1, 20), limits=(0, None), local_variance=True)
    predictor = train(job.samples, job.options)
    assert len(pickle.dumps(predictor)) < 2000
    with pytest.raises(dataclasses.FrozenInstanceError):
        predictor.local_variance = False
