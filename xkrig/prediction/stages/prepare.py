"""Stage 4: sort a block of slices into those that share their observations, and give each group a solver."""

import dataclasses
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
from xkrig.prediction.solvers import Deferred
from xkrig.prediction.solvers.factory import KrigingFactory
from xkrig.prediction.solvers.groups import Method, Pattern, SliceGroup, SolverFactory, gathered
from xkrig.prediction.solvers.system import squared_means
from xkrig.prediction.stages.checks import check_against_sites
from xkrig.prediction.stages.plan import Plan

_KEPT_FACTORS = 200e6  # Bytes of factorisations that one block may hold.


@dataclasses.dataclass(frozen=True)
class SolverSet:
    """All that chunks need of a block of slices."""

    plan: Plan
    shape: tuple[int, ...]
    groups: list[SliceGroup]
    models: list[str]  # JSON for each slice, where they were refitted

    def __sizeof__(self) -> int:
        return bytes_held(self)


class WindowSolvers(NamedTuple):
    """The same with time: the solvers of the windows that a chunk's times fall in."""

    borders: tuple[float, ...]
    sets: list[SolverSet]


def sites_in_task(plan: Plan, layout: Layout, checked: bool, *coordinates: np.ndarray) -> Sites | None:
    """The sites, with the checks that the call could not make unless they are `checked`; None on a fault."""
    try:
        if layout.space.geographic and not checked:
            check_degrees(coordinates[0], coordinates[1], layout.names, "The samples")
        sites = make_sites(layout.space, *coordinates)
    except KrigError as error:
        warn(f"{error} The result is NaN.")
        return None
    if not checked and plan.method.terms is not None:
        check_against_sites(plan.method.terms, plan.method.neighbors, sites)
    return sites


def prepare(
    plan: Plan, sites: Sites | None, arrays: SampleArrays, shape: tuple[int, ...], *, share: bool = True
) -> SolverSet:
    """Solvers for a block of slices of this `shape`. Unless they `share`, other gaps get another system."""
    faulty = np.full(math.prod(shape), sites is None)
    if sites is not None and not plan.checked:
        faulty = faulty_slices(plan, sites, arrays)
        check_usable(arrays, arrays.usable(sites), plan.names, in_task=True)
        if plan.duplicates == "mean" and not plan.repeats_checked:
            check_duplicates(sites, arrays, plan.duplicates, plan.method.all_noisy, in_task=True)
    groups = [SliceGroup.failed(np.flatnonzero(faulty), flags.INVALID_SAMPLES)] if faulty.any() else []
    sound, models = np.flatnonzero(~faulty), [""] * faulty.size
    if sites is None or not sound.size:
        return SolverSet(plan, shape, groups, models)
    with one_thread():
        if plan.refit is None:
            return SolverSet(plan, shape, groups + _groups(plan, plan.method, sites, arrays, sound, share), models)
        for position in sound:
            single, method = arrays.one_slice(position), plan.method
            if single.usable(sites).any():
                method, models[position] = plan.refit(sites, single)
            (group,) = _groups(plan, method, sites, single, np.array([0]), share)
            groups.append(dataclasses.replace(group, slices=np.array([position])))
    return SolverSet(plan, shape, groups, models)


def faulty_slices(plan: Plan, sites: Sites, arrays: SampleArrays) -> np.ndarray:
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
                check_duplicates(sites, part, plan.duplicates, plan.method.all_noisy)
        except KrigError as error:
            if position >= 0:
                faulty[position] = True
                warn(f"{error} That slice is NaN.")
        else:
            if position < 0:
                break
    return faulty


def _groups(
    plan: Plan, method: Method, sites: Sites, arrays: SampleArrays, slices: np.ndarray, share: bool
) -> list[SliceGroup]:
    arrays = average_duplicates(sites, arrays, plan.method.all_noisy)[0]
    usable, factory = arrays.usable(sites), method.among(sites, len(arrays.covariates))
    tables, means = _inputs_that_vary(arrays, slices), None
    if plan.squared_mean is not None:
        means = squared_means(plan.squared_mean, method.prior, arrays, usable, tell=not plan.checked)
        tables.append(means[slices, None])
    groups = []
    for members in (slices[same] for same in group_equal_rows(slices.size, tables)):
        own = factory if means is None else factory.with_squared_mean(means[members[0]])
        masks = usable[:, members].transpose(1, 0, 2).reshape(members.size, -1)
        patterns = [Pattern(members[same], masks[same[0]]) for same in group_equal_rows(members.size, [masks])]
        shared = own.shared(sites, arrays, patterns) if share and len(patterns) > 1 else None
        if shared is not None:
            patterns = [pattern for pattern in patterns if pattern.slices[0] not in shared.slices]
        made = [*([] if shared is None else [shared]), *(_alone(own, sites, arrays, pattern) for pattern in patterns)]
        groups += [_with_spread(plan, own, sites, arrays, group) for group in made]
    return _factorised(groups)


def _with_spread(
    plan: Plan, factory: SolverFactory, sites: Sites, arrays: SampleArrays, group: SliceGroup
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
    if plan.local_variance and isinstance(factory, KrigingFactory):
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
    places, solver = known.points[: sites.space.timeless.rows], factory.solver(known, labels)
    return SliceGroup(pattern.slices, solver, rows, places, known.covariates, certain=factory.constant)


def _factorised(groups: list[SliceGroup]) -> list[SliceGroup]:
    """The groups, with as many deferred systems factorised now as the block has room for."""
    room, kept = _KEPT_FACTORS, []
    for group in groups:
        if isinstance(group.solver, Deferred) and room > 0:
            group, room = dataclasses.replace(group, solver=group.solver.made()), room - 16 * group.rows.size**2
        kept.append(group)
    return kept
