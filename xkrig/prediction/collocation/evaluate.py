"""Evaluate a collocation of functionals.

Matching, combinations and the full covariance need the whole target at once, so they bypass the tasks for chunks.
"""

import dataclasses
import functools
import math

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xkrig import limits
from xkrig.data.inputs.targets import Target
from xkrig.data.outputs.fields import Fields
from xkrig.errors import KrigError
from xkrig.kernels.blas import one_thread
from xkrig.prediction.apply import apply
from xkrig.prediction.apply.evaluate import fill_strip
from xkrig.prediction.apply.graph import lazy_fields, lazy_solvers, stack_blocks, unstack_fields
from xkrig.prediction.apply.label import Estimate
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.apply.prepare import SolverSet
from xkrig.prediction.collocation.fields import PlacedFunctionals
from xkrig.prediction.collocation.inputs import CollocationInputs
from xkrig.prediction.collocation.local import LocalSolver
from xkrig.prediction.collocation.matching import functional_solver, match
from xkrig.prediction.collocation.matching_forms import Match
from xkrig.prediction.collocation.method import Collocation
from xkrig.prediction.collocation.solver import FunctionalSolver
from xkrig.prediction.read.chunking import align_chunks
from xkrig.prediction.read.jobs import Job


def evaluate_collocation(inputs: CollocationInputs, matched: bool, full_covariance: bool) -> tuple[Estimate, Fields]:
    """Return the estimate, with any matched field and error covariance, and the fields of any biases."""
    carried = inputs.job.samples.carried_dims
    method = inputs.method
    if (matched or full_covariance) and carried:
        raise KrigError(
            f"Matching and the full covariance are for one slice, and the observations have the dimensions {carried}. "
            "Select one."
        )
    if full_covariance:
        request = f"The covariance of {inputs.target_count:,} targets"
        limits.require_memory(
            32 * inputs.target_count**2, request, "Use a smaller target, or leave out full_covariance."
        )
    if matched:  # The forms of matching check their own size limits, and all of them give the variance.
        method = dataclasses.replace(method, variance=True, remedy=method.remedy if full_covariance else None)
    match_attributes: dict[str, object] = {}
    biases: Fields = {}

    def evaluator(plan: Plan[Collocation], job: Job) -> list[Fields]:
        solvers = lazy_solvers(plan, job) if full_covariance or method.columns.biases or not matched else None
        if matched:
            match_result = match(inputs, plan, job.samples, dense=full_covariance)
            match_attributes.update(match_result.attributes)
            fields = _matched_fields(match_result, job.target)
        elif solvers is not None and method.target_functional._row_count is not None:
            fields = _combination_fields(inputs, plan, solvers)
        else:
            (fields,) = lazy_fields(plan, job, solvers)
        if solvers is not None and full_covariance:
            fields |= {"covariance": _lazy_covariance(inputs, solvers)}
            if matched and match_result.change is not None:
                covariance = fields["covariance"]
                fields["matched_covariance"] = covariance + (match_result.change.T @ match_result.change).reshape(
                    covariance.shape
                )
        if solvers is not None and method.columns.biases:
            biases.update(_bias_fields(inputs, solvers))
        return [fields]

    (estimate,) = apply(inputs.predictor, inputs.job, dataclasses.replace(inputs, method=method).plan, evaluator)
    return dataclasses.replace(
        estimate, field_attributes={"matched": match_attributes, "matched_variance": match_attributes}
    ), biases


def _matched_fields(result: Match, target: Target) -> Fields:
    """The four arrays of a `Match` as fields in the target's shape."""
    arrays = {
        "": result.estimate,
        "variance": result.variance,
        "matched": result.matched,
        "matched_variance": result.matched_variance,
    }
    shape = tuple(target.sizes.values())
    return {suffix: xr.Variable(tuple(target.sizes), np.reshape(array, shape)) for suffix, array in arrays.items()}


def _combination_fields(inputs: CollocationInputs, plan: Plan[Collocation], solvers: da.Array) -> Fields:
    """The lazy fields of a target that is a `Combination`, with one task for each block of slices."""
    samples, target = inputs.job.samples, inputs.job.target
    shape = tuple(target.sizes.values())
    stacked = stack_blocks(
        functools.partial(_evaluate_all_targets, inputs.whole_target()[0], shape), solvers, len(plan.fields), shape
    )
    (fields,) = unstack_fields(plan, (*samples.carried_dims, *target.sizes), stacked)
    return {suffix: align_chunks(field, target.chunks) for suffix, field in fields.items()}


def _evaluate_all_targets(targets: PlacedFunctionals, shape: tuple[int, ...], solvers: SolverSet) -> np.ndarray:
    """The task that evaluates all targets for one block of slices, as (field, slices..., targets...)."""
    out = np.empty((len(solvers.plan.fields), 1, math.prod(solvers.shape), targets.size))
    fill_strip(solvers, targets, None, [], out)
    return out.reshape(-1, *solvers.shape, *shape)


def _lazy_covariance(inputs: CollocationInputs, solvers: da.Array) -> xr.Variable:
    """The lazy error covariance between all targets. Its second set of dimensions is named `<dim>_other`."""
    sizes = inputs.job.target.sizes
    sizes |= {f"{dim}_other": size for dim, size in sizes.items()}
    shape = tuple(sizes.values())
    targets = dask.delayed(inputs.whole_target, traverse=False)()
    matrix = dask.delayed(_error_covariance)(solvers.to_delayed(optimize_graph=False).item(), targets)
    return xr.Variable(tuple(sizes), da.from_delayed(matrix, (inputs.target_count,) * 2, float).reshape(shape))


def _error_covariance(solvers: SolverSet, target: tuple[PlacedFunctionals, np.ndarray]) -> np.ndarray:
    """The task that computes the targets' error covariance, which is NaN if the system failed."""
    solver = functional_solver(solvers)
    return np.full((target[0].size,) * 2, np.nan) if solver is None else solver.error_covariance(*target)


def _bias_fields(inputs: CollocationInputs, solvers: da.Array) -> Fields:
    """The lazy estimate and variance of each set's bias, in the set's given unit. A set with no bias gets 0."""
    bias_indices = [-1 if observed.bias is None else observed.bias for observed in inputs.method.observed]
    combinations = np.equal.outer(np.arange(inputs.method.columns.biases), bias_indices) / np.array(inputs.unit_factors)
    stacked = stack_blocks(functools.partial(_bias_block, combinations), solvers, 2, [len(bias_indices)])
    dims = (*inputs.job.samples.carried_dims, "observations")
    return {"": xr.Variable(dims, stacked[0]), "variance": xr.Variable(dims, stacked[1])}


def _bias_block(combinations: np.ndarray, solvers: SolverSet) -> np.ndarray:
    """The task that estimates `combinations` (bias, set) of the biases, as (estimate or variance, slices..., set)."""
    out = np.full((2, math.prod(solvers.shape), combinations.shape[1]), np.nan)
    for group in solvers.groups:
        with one_thread():
            solver = group.solver.factorized()
            if isinstance(solver, FunctionalSolver | LocalSolver) and solver.columns is not None:
                trend_count = solver.columns.precisions.size - len(combinations)
                out[0, group.slices], out[1, group.slices] = solver.coefficients(
                    np.pad(combinations, [(trend_count, 0), (0, 0)])
                )
    return out.reshape(2, *solvers.shape, -1)
