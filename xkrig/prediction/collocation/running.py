"""The pipeline for functionals. What needs the whole target at once takes the place of stage 5's chunks."""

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
from xkrig.prediction.collocation.filters import Match
from xkrig.prediction.collocation.inputs import CollocationInputs
from xkrig.prediction.collocation.local import LocalSolver
from xkrig.prediction.collocation.matching import functional_solver, match
from xkrig.prediction.collocation.method import Collocation
from xkrig.prediction.collocation.solver import FunctionalSolver
from xkrig.prediction.read.chunking import align_chunks
from xkrig.prediction.read.jobs import Job


def run_functionals(inputs: CollocationInputs, matched: bool, full_covariance: bool) -> tuple[Estimate, Fields]:
    """The estimate, with the matched field and the errors' covariance if they are wanted, and any biases."""
    carried, method = inputs.job.samples.carried_dims, inputs.method
    if (matched or full_covariance) and carried:
        raise KrigError(
            f"Matching and the full covariance are for one slice, and the observations have the dimensions {carried}. "
            "Select one."
        )
    if full_covariance:
        request = f"The covariance of {inputs.cells:,} targets"
        limits.require_memory(32 * inputs.cells**2, request, "Use a smaller target, or leave out full_covariance.")
    if matched:  # Its forms have limits of their own, and all give the variance.
        method = dataclasses.replace(method, variance=True, remedy=method.remedy if full_covariance else None)
    reached: dict[str, object] = {}
    biases: Fields = {}

    def evaluator(plan: Plan[Collocation], job: Job) -> list[Fields]:
        solvers = lazy_solvers(plan, job) if full_covariance or method.columns.biases or not matched else None
        if matched:
            found = match(inputs, plan, job.samples, dense=full_covariance)
            reached.update(found.attributes)
            fields = _matched_fields(found, job.target)
        elif solvers is not None and method.wanted._row_count is not None:
            fields = _combinations(inputs, plan, solvers)
        else:
            (fields,) = lazy_fields(plan, job, solvers)
        if solvers is not None and full_covariance:
            fields |= {"covariance": _covariance(inputs, solvers)}
            if matched and found.change is not None:
                plain = fields["covariance"]
                fields["matched_covariance"] = plain + (found.change.T @ found.change).reshape(plain.shape)
        if solvers is not None and method.columns.biases:
            biases.update(_biases(inputs, solvers))
        return [fields]

    (estimate,) = apply(inputs.predictor, inputs.job, dataclasses.replace(inputs, method=method).plan, evaluator)
    return dataclasses.replace(estimate, field_attributes={"matched": reached, "matched_variance": reached}), biases


def _matched_fields(found: Match, target: Target) -> Fields:
    arrays = {
        "": found.estimate,
        "variance": found.variance,
        "matched": found.matched,
        "matched_variance": found.matched_variance,
    }
    shape = tuple(target.sizes.values())
    return {suffix: xr.Variable(tuple(target.sizes), np.reshape(own, shape)) for suffix, own in arrays.items()}


def _combinations(inputs: CollocationInputs, plan: Plan[Collocation], solvers: da.Array) -> Fields:
    samples, target = inputs.job.samples, inputs.job.target
    shape = tuple(target.sizes.values())
    stacked = stack_blocks(
        functools.partial(_at_once, inputs.whole_target()[0], shape), solvers, len(plan.fields), shape
    )
    (fields,) = unstack_fields(plan, (*samples.carried_dims, *target.sizes), stacked)
    return {suffix: align_chunks(field, target.chunks) for suffix, field in fields.items()}


def _at_once(targets: PlacedFunctionals, shape: tuple[int, ...], solvers: SolverSet) -> np.ndarray:
    out = np.empty((len(solvers.plan.fields), 1, math.prod(solvers.shape), targets.size))
    fill_strip(solvers, targets, None, [], out)
    return out.reshape(-1, *solvers.shape, *shape)


def _covariance(inputs: CollocationInputs, solvers: da.Array) -> xr.Variable:
    sizes = inputs.job.target.sizes
    sizes |= {f"{dim}_other": size for dim, size in sizes.items()}
    shape = tuple(sizes.values())
    whole = dask.delayed(inputs.whole_target, traverse=False)()
    matrix = dask.delayed(_error_covariance)(solvers.to_delayed(optimize_graph=False).item(), whole)
    return xr.Variable(tuple(sizes), da.from_delayed(matrix, (inputs.cells,) * 2, float).reshape(shape))


def _error_covariance(solvers: SolverSet, target: tuple[PlacedFunctionals, np.ndarray]) -> np.ndarray:
    solver = functional_solver(solvers)
    return np.full((target[0].size,) * 2, np.nan) if solver is None else solver.error_covariance(*target)


def _biases(inputs: CollocationInputs, solvers: da.Array) -> Fields:
    """Each set's bias in its own unit, which is 0 for one that has none."""
    numbers = [-1 if own.bias is None else own.bias for own in inputs.method.observed]
    parts = np.equal.outer(np.arange(inputs.method.columns.biases), numbers) / np.array(inputs.factors)
    both = stack_blocks(functools.partial(_bias_block, parts), solvers, 2, [len(numbers)])
    dims = (*inputs.job.samples.carried_dims, "observations")
    return {"": xr.Variable(dims, both[0]), "variance": xr.Variable(dims, both[1])}


def _bias_block(parts: np.ndarray, solvers: SolverSet) -> np.ndarray:
    out = np.full((2, math.prod(solvers.shape), parts.shape[1]), np.nan)
    for group in solvers.groups:
        with one_thread():
            solver = group.solver.factorized()
            if isinstance(solver, FunctionalSolver | LocalSolver) and solver.columns is not None:
                trend = solver.columns.precisions.size - len(parts)
                out[0, group.slices], out[1, group.slices] = solver.coefficients(np.pad(parts, [(trend, 0), (0, 0)]))
    return out.reshape(2, *solvers.shape, -1)
