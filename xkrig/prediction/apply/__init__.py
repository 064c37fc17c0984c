"""The second half of a prediction. It builds the lazy result of a `Predictor` at a target, and changes no decision."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

from xkrig.data.outputs.fields import Fields
from xkrig.prediction.apply.graph import lazy_fields
from xkrig.prediction.apply.label import Estimate, estimates_of
from xkrig.prediction.apply.plan import Plan, plan_kriging
from xkrig.prediction.apply.transforms import transform_job
from xkrig.prediction.predictor import MafModel, Predictor
from xkrig.prediction.read.jobs import Job

Planner: TypeAlias = Callable[[Predictor, Job], Plan[Any]]  # Sets up a method, and checks it against the samples.
Evaluator: TypeAlias = Callable[[Plan[Any], Job], list[Fields]]  # Builds the lazy fields of each variable.


def apply(
    predictor: Predictor, job: Job, planner: Planner = plan_kriging, evaluator: Evaluator = lazy_fields
) -> list[Estimate]:
    """The lazy estimate of each of the job's variables: transform the samples, plan, evaluate, and transform back.

    By default it kriges at the job's target. Another method brings its own `planner`, and another kind of result,
    such as realizations or held-out predictions, its own `evaluator`.
    """
    transformed = transform_job(predictor, job)
    fields: list[Fields] = []
    refitted_factors = []
    for system_predictor, system_job in _kriging_systems(predictor, transformed.job):
        plan = planner(system_predictor, system_job)
        fields += evaluator(plan, system_job)
        if isinstance(predictor.model, MafModel) and "model" in fields[-1]:
            refitted_factors.append(_refitted_models(system_predictor, system_job, fields[-1]))
    return estimates_of(predictor, job, transformed.back(fields), plan.drift_terms) + refitted_factors


def _kriging_systems(predictor: Predictor, job: Job) -> list[tuple[Predictor, Job]]:
    """What is solved on its own: all the job's variables together, or each MAF factor with its own model."""
    if not isinstance(predictor.model, MafModel):
        return [(predictor, job)]
    models = enumerate(predictor.model.models)
    return [(dataclasses.replace(predictor, model=model), job.select_variable(position)) for position, model in models]


def _refitted_models(predictor: Predictor, job: Job, fields: Fields) -> Estimate:
    """The models that `refit` gave one MAF factor. They belong to no variable, so they keep the factor's name."""
    (estimate,) = estimates_of(predictor, job, [{"model": fields["model"]}])
    return dataclasses.replace(estimate, attributes={"long_name": estimate.name})
