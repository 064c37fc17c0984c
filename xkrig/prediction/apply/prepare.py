"""Stage 4: sort a block of slices into those that share their observations, and give each group a solver."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from xkrig.data.cf.coordinates import Layout
from xkrig.data.inputs.arrays import SampleArrays, check_numbers, check_usable
from xkrig.data.inputs.duplicates import average_duplicates, check_duplicates, group_equal_rows
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites, make_sites
from xkrig.geometry.space import check_degrees
from xkrig.kernels import flags
from xkrig.kernels.blas import one_thread
from xkrig.limits import bytes_held
from xkrig.prediction.apply.plan import Plan
from xkrig.prediction.solvers import Deferred
from xkrig.prediction.solvers.groups import Pattern, SliceGroup, gathered
from xkrig.prediction.solvers.method import Method, SolverFactory

_KEPT_FACTORS = 200e6  # Bytes of factorisations that one block may hold.


@dataclasses.dataclass(frozen=True)
class SolverSet:
    """All that chunks need of a block of slices."""

    plan: Plan[Method]
    shape: tuple[int, ...]
    groups: list[SliceGroup]
    models: list[str]  # JSON for each slice, where they were refitted

    def __sizeof__(self) -> int:
        return bytes_held(self)


class WindowSolvers(NamedTuple):
    """The same with time: the solvers of the windows that a chunk's times fall in."""

    borders: tuple[float, ...]
    sets: list[SolverSet]


def sites_in_task(plan: Plan[Method], layout: Layout, checked: bool, *coordinates: np.ndarray) -> Sites | None:
    """The sites, with the checks that the call could not make unless they are `checked`; None on a fault."""
    try:
        if layout.space.geographic and not checked:
            check_degrees(coordinates[0], coordinates[1], layout.names, "The samples")
        sites = make_sites(layout.space, *coordinates)
    except KrigError as error:
        warn(f"{error} The result is NaN.")
        return None
    if not checked:
        plan.method.check_sites(sites)
    return sites


def prepare(
    plan: Plan[Method], sites: Sites | None, arrays: SampleArrays, shape: tuple[int, ...], *, share: bool = True
) -> SolverSet:
    """Solvers for a block of slices of this `shape`. Unless they `share`, other gaps get another system."""
    faulty = np.full(math.prod(shape), sites is None)
    if sites is not None and not plan.checked:
        faulty = faulty_slices(plan, sites, arrays)
        check_usable(arrays, arrays.usable(sites), plan.names, in_task=True)
        if plan.duplicates == "mean" and not plan.repeats_checked:
            check_duplicates(sites, arrays, plan.duplicates, plan.method.keeps_repeats, in_task=True)
    groups = [SliceGroup.failed(np.flatnonzero(faulty), flags.INVALID_SAMPLES)] if faulty.any() else []
    sound, models = np.flatnonzero(~faulty), [""] * faulty.size
    if sites is None or not sound.size:
        return SolverSet(plan, shape, groups, models)
    with one_thread():
        if plan.refit is None:
            return SolverSet(plan, shape, groups + _groups(plan, sites, arrays, sound, share), models)
        for position in sound:
            single, slice_plan = arrays.one_slice(position), plan
            if single.usable(sites).any():
                slice_plan, models[position] = plan.refit.for_slice(plan, sites, single)
            (group,) = _groups(slice_plan, sites, single, np.array([0]), share)
            groups.append(dataclasses.replace(group, slices=np.array([position])))
    return SolverSet(plan, shape, groups, models)


def faulty_slices(plan: Plan[Method], sites: Sites, arrays: SampleArrays) -> np.ndarray:
    """The slices of dask-backed samples that a call would have refused."""
    faulty = np.zeros(arrays.values.shape[1], bool)
    for position in range(-1, faulty.size):  # First all at once, since faults are rare.
        part = arrays if position < 0 else arrays.one_slice(position)
        try:
            if plan.marginal and (wrong := np.count_nonzero(np.isinf(part.values))):
                raise KrigError(
                    f"{plan.names[0]!r} has {wrong:,} value(s) that are infinite, or impossible with {plan.marginal}. "
                    "Change that, or mask them if they are faults."
                )
            check_numbers(part, plan.names)
            if plan.duplicates == "raise":
                check_duplicates(sites, part, plan.duplicates, plan.method.keeps_repeats)
        except KrigError as error:
            if position >= 0:
                faulty[position] = True
                warn(f"{error} That slice is NaN.")
        else:
            if position < 0:
                break
    return faulty


def _groups(
    plan: Plan[Method], sites: Sites, arrays: SampleArrays, slices: np.ndarray, share: bool
) -> list[SliceGroup]:
    """Group these `slices` by what their system depends on and by their gaps, and give each group a solver."""
    arrays = average_duplicates(sites, arrays, plan.method.keeps_repeats)[0]
    usable, system_inputs, squared_means = arrays.usable(sites), _inputs_that_vary(arrays, slices), None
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
        new_groups += [_alone(factory, sites, arrays, pattern) for pattern in patterns]
        groups += [_with_spread(plan, factory, sites, arrays, group) for group in new_groups]
    return _factorised(groups)


def _with_spread(
    plan: Plan[Method], factory: SolverFactory, sites: Sites, arrays: SampleArrays, group: SliceGroup
) -> SliceGroup:
    """The group with any local variance, and with certainty for each slice that lies wholly at one limit."""
    if not (plan.local_variance or plan.certain_at or "least" in plan.fields) or not group.rows.size:
        return group
    known, labels = gathered(sites, arrays, group.slices, group.rows)
    extremes = np.stack([np.nanmin(known.values, axis=0), np.nanmax(known.values, axis=0)])[..., None]
    group = dataclasses.replace(group, extremes=extremes)
    if factory.constant:
        return group
    if plan.certain_at:
        at_end = np.isclose(extremes, plan.certain_at, rtol=1e-13, atol=0).all(axis=0)
        group = dataclasses.replace(group, certain=np.asarray(np.any(at_end, axis=1))[:, None])
    if plan.local_variance:
        group = dataclasses.replace(group, local=factory.local_variance(known, labels))
    return group


def _inputs_that_vary(arrays: SampleArrays, slices: np.ndarray) -> list[np.ndarray]:
    """The noise and covariates, each (slice, site), that differ between slices. Such slices cannot share a system."""
    return [table[slices] for table in (*arrays.noise, *arrays.covariates) if len(table) > 1]


def _alone(factory: SolverFactory, sites: Sites, arrays: SampleArrays, pattern: Pattern) -> SliceGroup:
    rows = np.flatnonzero(pattern.usable)
    if not rows.size:
        return SliceGroup.failed(pattern.slices, flags.TOO_FEW_SAMPLES)
    known, labels = gathered(sites, arrays, pattern.slices, rows)
    places, solver = known.points[: sites.space.without_time.point_axes], factory.solver(known, labels)
    return SliceGroup(pattern.slices, solver, rows, places, known.covariates, certain=factory.constant)


def _factorised(groups: list[SliceGroup]) -> list[SliceGroup]:
    """The groups, with as many deferred systems factorised now as the block has room for."""
    room, kept = _KEPT_FACTORS, []
    for group in groups:
        if isinstance(group.solver, Deferred) and room > 0:
            group, room = dataclasses.replace(group, solver=group.solver.made()), room - 16 * group.rows.size**2
        kept.append(group)
    return kept
