"""Predict samples from the other samples: the one fold engine, for `cross_validate` and for the trials of `train`."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.data.inputs.duplicates import average_duplicates
from xkrig.data.outputs.fields import Fields
from xkrig.geometry.sites import Sites
from xkrig.kernels.blas import one_thread
from xkrig.prediction.apply.blocks import Block, map_sample_blocks
from xkrig.prediction.apply.evaluate import fill_strip
from xkrig.prediction.apply.graph import stack_blocks, unstack_fields
from xkrig.prediction.apply.plan import Plan, windows_of
from xkrig.prediction.apply.prepare import faulty_slices, prepare_solvers
from xkrig.prediction.read.jobs import Job
from xkrig.prediction.solvers import warn_of_flags
from xkrig.prediction.solvers.method import Method

_SLICES_IN_A_BLOCK = 256
Learned = TypeVar("Learned")


class Fold(NamedTuple):
    """Sites that are left out together."""

    left_out: np.ndarray  # A mask of the sites whose values are hidden.
    scored: np.ndarray  # The indices of those that are predicted: all but the ones in a time window's halo.


def predict_fold(
    plan: Plan[Method],
    sites: Sites,
    arrays: SampleArrays,
    fold: Fold,
    relearn: Callable[[SampleArrays], tuple[Learned, SampleArrays]],
) -> tuple[Learned, np.ndarray]:
    """Predict a fold's values from all the others.

    `relearn` sees only those others. It fits again whatever must not know the fold, and returns that with the samples
    to predict from. The result is what it learned, and the plan's fields (field, variable, slice, scored site).
    """
    learned, training = relearn(arrays._replace(values=np.where(fold.left_out, np.nan, arrays.values)))
    solvers = prepare_solvers(plan, sites, training, training.values.shape[1:2])
    targets = plan.method.at_sites(sites, fold.scored)
    has_value = (~np.isnan(arrays.values[..., fold.scored])).any(axis=0)
    fields = np.empty((len(plan.fields), *arrays.values.shape[:2], fold.scored.size))
    fill_strip(solvers, targets, has_value, list(arrays.covariates[..., fold.scored]), fields)
    return learned, fields


def held_out_fields(fold_labels: xr.Variable | None, plan: Plan[Method], job: Job) -> list[Fields]:
    """The evaluator of a validation: each sample predicted from the other folds, or with no labels from all others.

    Each variable's fields include `noise`, the variance that a measurement adds to that of the prediction.
    """
    samples, windows = job.samples, windows_of(plan, job.samples)
    chunks = samples.slice_chunks(_SLICES_IN_A_BLOCK) if plan.refit is None else job.target.chunks
    labels = [] if fold_labels is None else [samples.broadcast_input(fold_labels)]
    blocks = map_sample_blocks(functools.partial(_predict_block, plan), plan, samples, chunks, *labels)
    shape = [windows.core_sizes if dim == windows.dim else size for dim, size in job.target.sizes.items()]
    stacked = stack_blocks(np.asarray, blocks, len(plan.fields) * plan.outputs, shape, has_time=plan.has_time)
    nuggets = np.broadcast_to(plan.method.filtered_nuggets, plan.outputs)
    return [
        {suffix: windows.unsort(field) for suffix, field in fields.items()}
        | {"noise": (noise + nugget).set_dims(samples.values[0].sizes)}
        for fields, noise, nugget in zip(
            unstack_fields(plan, samples.dims, stacked), samples.noise, nuggets, strict=True
        )
    ]


def _predict_block(plan: Plan[Method], block: Block) -> np.ndarray:
    """The held-out fields of a block of slices, shaped (field and variable, carried..., the sites' dimensions...)."""
    sites, arrays = block.sites, block.arrays
    fields = np.full((len(plan.fields), *arrays.values.shape), np.nan)
    if sites is not None and not block.extras:
        _leave_one_out(plan, sites, arrays, fields)
    elif sites is not None:
        if not plan.checked:  # Otherwise the fold that leaves out a faulty value would be scored against it.
            faulty = faulty_slices(plan, sites, arrays)
            arrays = arrays._replace(values=np.where(faulty[:, None], np.nan, arrays.values))
        labels, in_core = block.extras[0][0], np.zeros(block.site_shape, bool)
        in_core[block.core] = True
        scored = in_core.ravel() & (labels >= 0)
        for label in np.unique(labels[scored]):
            fold = Fold(labels == label, np.flatnonzero((labels == label) & scored))
            fields[..., fold.scored] = predict_fold(plan, sites, arrays, fold, lambda training: (None, training))[1]
    fields = np.where(np.isnan(arrays.values - fields[0]), np.nan, fields)
    return fields.reshape(-1, *block.shape, *block.site_shape)[(slice(None),) * (1 + len(block.shape)) + block.core]


def _leave_one_out(plan: Plan[Method], sites: Sites, arrays: SampleArrays, fields: np.ndarray) -> None:
    """Fill `fields` (field, variable, slice, site) by the solvers' shortcut for leaving out one site at a time."""
    for group in prepare_solvers(plan, sites, arrays, arrays.values.shape[1:2], share=False).groups:
        with one_thread():
            solution = group.leave_out()
        warn_of_flags(solution, warned=plan.warned)
        variable, site = np.divmod(group.rows, sites.duplicate_labels.size)
        fields[0][variable, group.slices[:, None], site] = solution.estimates
        fields[1][variable, group.slices[:, None], site] = solution.variances
        if len(fields) > 2 and group.extremes is not None:
            fields[2:, :, group.slices] = group.extremes[:, None]
    # Duplicates that were averaged were left out as one sample, so each gets that sample's prediction.
    averaged_at = average_duplicates(sites, arrays, plan.method.keeps_duplicates)[1]
    averaged_at = np.broadcast_to(averaged_at, (*fields.shape[:-1], sites.duplicates.size))
    fields[..., sites.duplicates] = np.take_along_axis(fields, averaged_at, axis=-1)
