"""Stages 2 to 6, which every prediction goes through between `read` and `label`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from xkrig.data.outputs.fields import Fields, inherited_attributes
from xkrig.prediction.stages.finish import finish
from xkrig.prediction.stages.graph import lazy_fields
from xkrig.prediction.stages.label import Estimate
from xkrig.prediction.stages.plan import Plan, plan_kriging
from xkrig.prediction.stages.read import Job
from xkrig.prediction.stages.settle import settled
from xkrig.prediction.stages.transforms import Transform, transforms_of

Planner = Callable[[Job], Plan]
Evaluator = Callable[[Plan, Job], list[Fields]]


class Planned(NamedTuple):
    """A job after stage 3."""

    job: Job  # with its options settled
    steps: list[tuple[Transform, Job]]  # each transform, with the job that it changed
    changed: Job
    plan: Plan


def planned(job: Job, planner: Planner = plan_kriging) -> Planned:
    """Stages 2 and 3."""
    job = settled(job)
    steps, changed = [], job
    for transform in transforms_of(job.options):
        steps.append((transform, changed))
        changed = transform.forward(changed)
    return Planned(job, steps, changed, planner(changed))


def run(job: Job, planner: Planner = plan_kriging, evaluator: Evaluator = lazy_fields) -> list[Estimate]:
    """The lazy estimate of each of the job's variables. A method brings its own planner, or its own evaluator."""
    job, steps, changed, plan = planned(job, planner)
    estimates = estimates_of(job, finish(evaluator(plan, changed), steps, job), plan.model)
    return [dataclasses.replace(estimate, drift_terms=plan.drift_terms) for estimate in estimates]


def estimates_of(job: Job, fields: list[Fields], model: str | None) -> list[Estimate]:
    """The fields of each of the job's variables, with what `label` says of them."""
    parts = zip(job.samples.names, job.samples.fields, fields, strict=True)
    return [
        Estimate(
            name=name,
            fields=own,
            attributes=inherited_attributes(source.attrs, name),
            job=job.only(position),
            model=model,
        )
        for position, (name, source, own) in enumerate(parts)
    ]
