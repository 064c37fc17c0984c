"""The task that prepares a block of slices: it groups those that share a kriging system, and gives each a solver."""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays, check_numbers, check_usable
from xkrig.data.inputs.duplicates import average_duplicates, check_duplicates, group_equal_rows
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites
from xkrig.kernels import flags
from xkrig.kernels.blas import one_thread
from xkrig.limits import bytes_held
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.solvers import Deferred
from xkrig.prediction.solvers.groups import Pattern, SliceGroup, gather_observations
from xkrig.prediction.solvers.method import Method, SolverFactory

_MAX_FACTOR_BYTES = 200e6  # The memory that one block may hold in factorisations.


@dataclasses.dataclass(frozen=True)
class SolverSet:
    """The solvers of a block of slices, with all else that a chunk needs of that block."""

    plan: Plan[Method]
    shape: tuple[int, ...]  # The block's length along each carried dimension.
    groups: list[SliceGroup]
    models: list[str]  # The JSON of each slice's model, where they were refitted.

    # Without time, a block counts as the only window.
    borders: ClassVar[tuple[float, ...]] = ()

    @property
    def sets(self) -> list["SolverSet"]:
        """The solvers of each window, as in `WindowSolvers`."""
        return [self]

    def __sizeof__(self) -> int:
        return bytes_held(self)


class WindowSolvers(NamedTuple):
    """The solvers of a block of slices, in each window of time that a chunk's targets fall in."""

    borders: tuple[float, ...]  # The days at which one window takes over from the one before.
    sets: list[SolverSet]


def prepare_solvers(
    plan: Plan[Method], sites: Sites | None, arrays: SampleArrays, shape: tuple[int, ...], *, share: bool = True
) -> SolverSet:
    """Make the solvers of a block of slices of this `shape`. A faulty slice fails alone, and faulty sites fail all.

    With `share`, slices that have different gaps may use one solver, where that saves work.
    """
    faulty = np.full(math.prod(shape), sites is None)
    if sites is not None and not plan.checked:
        faulty = faulty_slices(plan, sites, arrays)
        check_usable(arrays, arrays.usable(sites), plan.names, in_task=True)
        if plan.duplicates == "mean" and not plan.duplicates_checked:
            check_duplicates(sites, arrays, plan.duplicates, plan.method.keeps_duplicates, in_task=True)
    groups = [SliceGroup.failed(np.flatnonzero(faulty), flags.INVALID_SAMPLES)] if faulty.any() else []
    sound, models = np.flatnonzero(~faulty), [""] * faulty.size
    if sites is None or not sound.size:
        return SolverSet(plan, shape, groups, models)
    with one_thread():
        if plan.refit is None:
            return SolverSet(plan, shape, groups + _group_slices(plan, sites, arrays, sound, share), models)
        for position in sound:
            one_slice, slice_plan = arrays.one_slice(position), plan
            if one_slice.usable(sites).any():
                slice_plan, models[position] = plan.refit.for_slice(plan, sites, one_slice)
            (group,) = _group_slices(slice_plan, sites, one_slice, np.array([0]), share)
            groups.append(dataclasses.replace(group, slices=np.array([position])))
    return SolverSet(plan, shape, groups, models)


def faulty_slices(plan: Plan[Method], sites: Sites, arrays: SampleArrays) -> np.ndarray:
    """A mask of the slices of dask-backed samples that the call would have refused. Each draws a warning."""
    faulty = np.zeros(arrays.values.shape[1], bool)
    if _find_fault(plan, sites, arrays):  # Faults are rare, so all slices are first checked at once.
        for position in range(faulty.size):
            if fault := _find_fault(plan, sites, arrays.one_slice(position)):
                faulty[position] = True
                warn(f"{fault} That slice is NaN.")
    return faulty


def _find_fault(plan: Plan[Method], sites: Sites, arrays: SampleArrays) -> str | None:
    """Why these samples must be refused, or None."""
    if plan.marginal and (impossible := np.count_nonzero(np.isinf(arrays.values))):
        return (
            f"{plan.names[0]!r} has {impossible:,} value(s) that are infinite, or impossible with {plan.marginal}. "
            "Change that, or mask them if they are faults."
        )
    try:
        check_numbers(arrays, plan.names)
        if plan.duplicates == "raise":
            check_duplicates(sites, arrays, plan.duplicates, plan.method.keeps_duplicates)
    except KrigError as error:
        return str(error)
    return None


def _group_slices(
    plan: Plan[Method], sites: Sites, arrays: SampleArrays, slices: np.ndarray, share: bool
) -> list[SliceGroup]:
    """Group these `slices` by what their system depends on and then by their gaps, and give each group a solver."""
    arrays = average_duplicates(sites, arrays, plan.method.keeps_duplicates)[0]
    usable, squared_means = arrays.usable(sites), None
    # Slices cannot share a system if they differ in noise, covariates or the biased predictor's mean.
    system_inputs = [table[slices] for table in (*arrays.noise, *arrays.covariates) if len(table) > 1]
    if plan.biased is not None:
        squared_means = plan.biased.squared_means(arrays, usable, warns=not plan.checked)
        system_inputs.append(squared_means[slices, None])
    factory_for = functools.cache(functools.partial(plan.method.solver_factory, sites, len(arrays.covariates)))
    groups = []
    for members in (slices[same] for same in group_equal_rows(slices.size, system_inputs)):
        factory = factory_for(None if squared_means is None else squared_means[members[0]])
        masks = usable[:, members].transpose(1, 0, 2).reshape(members.size, -1)
        patterns = [Pattern(members[same], masks[same[0]]) for same in group_equal_rows(members.size, [masks])]
        new_groups = []
        if share and len(patterns) > 1 and (shared := factory.shared_solver(sites, arrays, patterns)):
            new_groups.append(shared)
            patterns = [pattern for pattern in patterns if pattern.slices[0] not in shared.slices]
        new_groups += [_group_of_pattern(factory, sites, arrays, pattern) for pattern in patterns]
        groups += [_with_variance_scaling(plan, factory, sites, arrays, group) for group in new_groups]
    return _factorize_within_memory(groups)


def _group_of_pattern(factory: SolverFactory, sites: Sites, arrays: SampleArrays, pattern: Pattern) -> SliceGroup:
    """The slices that have one pattern of gaps, with a solver of their own."""
    rows = np.flatnonzero(pattern.usable)
    if not rows.size:
        return SliceGroup.failed(pattern.slices, flags.TOO_FEW_SAMPLES)
    samples, site_index = gather_observations(sites, arrays, pattern.slices, rows)
    places = samples.points[: sites.space.without_time.point_axes]
    solver = factory.solver(samples, site_index)
    return SliceGroup(pattern.slices, solver, rows, places, samples.covariates, certain=factory.constant)


def _with_variance_scaling(
    plan: Plan[Method], factory: SolverFactory, sites: Sites, arrays: SampleArrays, group: SliceGroup
) -> SliceGroup:
    """The group with its extremes, any local variance, and no variance in a slice that lies wholly at one limit."""
    if not (plan.local_variance or plan.certain_at or "least" in plan.fields) or not group.rows.size:
        return group
    samples, site_index = gather_observations(sites, arrays, group.slices, group.rows)
    extremes = np.stack([np.nanmin(samples.values, axis=0), np.nanmax(samples.values, axis=0)])[..., None]
    if factory.constant:
        return dataclasses.replace(group, extremes=extremes)
    at_each_limit = np.asarray(np.isclose(extremes, plan.certain_at, rtol=1e-13, atol=0).all(axis=0))
    at_a_limit = np.asarray(at_each_limit.any(axis=1, keepdims=True))
    local_variance = factory.local_variance(samples, site_index) if plan.local_variance else None
    return dataclasses.replace(group, extremes=extremes, certain=at_a_limit, local_variance=local_variance)


def _factorize_within_memory(groups: list[SliceGroup]) -> list[SliceGroup]:
    """Factorise as many deferred systems as a block may hold. The others stay `Deferred`."""
    spare_bytes, factorized = _MAX_FACTOR_BYTES, []
    for group in groups:
        if isinstance(group.solver, Deferred) and spare_bytes > 0:
            group = dataclasses.replace(group, solver=group.solver.factorized())
            spare_bytes -= 16 * group.rows.size**2
        factorized.append(group)
    return factorized
