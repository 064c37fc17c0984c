"""Sort a block of slices into those that share their observations, and give each kind a solver."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from xkrig.data.inputs.arrays import Arrays, as_arrays, check_numbers
from xkrig.data.inputs.repeats import check_repeats, group_equal_rows, merged
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites, make_sites
from xkrig.geometry.space import Space, check_degrees
from xkrig.kernels import flags
from xkrig.kernels.blas import one_thread
from xkrig.kernels.system import SamplePoints
from xkrig.models.base import Sum
from xkrig.models.terms import Terms
from xkrig.prediction.solvers import Failed, Solver
from xkrig.prediction.solvers.by_distance import InverseDistance
from xkrig.prediction.solvers.dense import Deferred, DenseSolver
from xkrig.prediction.solvers.moving import MovingSolver
from xkrig.prediction.solvers.neighborhoods import Neighborhood, uses_all
from xkrig.prediction.solvers.system import SystemSpec, squared_means
from xkrig.prediction.stages.plan import Plan, check_against_sites

_KEPT_FACTORS = 200e6  # Bytes of factorisations that one block may hold.


@dataclasses.dataclass(frozen=True)
class SliceGroup:
    """Some slices and their solver."""

    slices: np.ndarray
    solver: Solver
    rows: np.ndarray  # The observations, numbered through (variable, site).
    points: np.ndarray
    usable: np.ndarray | None = None  # (slice, observation), where the slices differ
    constant: bool = False

    @functools.cached_property
    def trees(self) -> list[tuple[Any, Any]]:
        """For the distance to the nearest sample: slices of this part, and a tree of their samples."""
        from scipy.spatial import KDTree

        if self.usable is None:
            return [(slice(None), KDTree(self.points.T))] if self.rows.size else []
        return [(same, KDTree(self.points[:, self.usable[same[0]]].T)) for same in group_equal_rows([self.usable])]


@dataclasses.dataclass(frozen=True)
class SolverSet:
    """All that chunks need of a block of slices."""

    recipe: Plan
    space: Space
    shape: tuple[int, ...]
    parts: list[SliceGroup]
    models: list[str]  # JSON for each slice, where they were refitted


def sites_in_task(
    recipe: Plan, space: Space, names: tuple[Any, ...], shown: bool, *coordinates: np.ndarray
) -> Sites | None:
    """The sites, with the checks that the call could not make unless it was `shown` them; None on a fault."""
    try:
        if space.geographic and not shown:
            check_degrees(coordinates[0], coordinates[1], names, "The samples")
        sites = make_sites(space, *coordinates)
    except KrigError as error:
        warn(f"{error} The result is NaN.")
        return None
    if not shown:
        check_against_sites(recipe.terms, recipe.neighbors, sites)
    return sites


def prepare_blocks(
    recipe: Plan, space: Space, spatial: int, counts: tuple[int, int], sites: Sites | None, *blocks: np.ndarray
) -> SolverSet:
    """`prepare`, from the blocks of the values, the noise and the covariates, of which there are `counts`."""
    shape = blocks[0].shape[: blocks[0].ndim - spatial]
    slices = int(np.prod(shape))
    if sites is None:
        return SolverSet(recipe, space, shape, [_failed(np.arange(slices), flags.INVALID_SAMPLES)], [""] * slices)
    arrays = as_arrays(
        sites.points.shape[1], blocks[: counts[0]], blocks[counts[0] : sum(counts)], blocks[sum(counts) :]
    )
    return dataclasses.replace(prepare(recipe, sites, arrays), shape=shape)


def prepare(recipe: Plan, sites: Sites, arrays: Arrays, *, share: bool = True) -> SolverSet:
    """Solvers for every slice. Unless they `share`, slices with different gaps get different systems."""
    slices = arrays.values.shape[1]
    faulty = np.zeros(slices, bool) if recipe.checked else _faults(recipe, sites, arrays)
    parts, models = ([_failed(np.flatnonzero(faulty), flags.INVALID_SAMPLES)] * bool(faulty.any()), [""] * slices)
    with one_thread():
        if recipe.refit is None:
            parts += _parts(recipe, recipe.terms, sites, arrays, np.flatnonzero(~faulty), share)
        for position in np.flatnonzero(~faulty) if recipe.refit else ():
            assert recipe.refit is not None
            single = arrays.one_slice(position)
            if not single.usable(sites).any():
                parts.append(_failed(np.array([position]), flags.TOO_FEW_SAMPLES))
                continue
            model = recipe.refit(sites, single)
            models[position] = Sum(model.nugget, model.structures).to_json()
            (part,) = _parts(recipe, Terms.of(model, sites.space.unit), sites, single, np.array([0]), share)
            parts.append(dataclasses.replace(part, slices=np.array([position])))
    return SolverSet(recipe, sites.space, (slices,), parts, models)


def _failed(slices: np.ndarray, flag: int) -> SliceGroup:
    return SliceGroup(slices, Failed(slices.size, 0, flag), np.empty(0, int), np.empty((3, 0)))


def _faults(recipe: Plan, sites: Sites, arrays: Arrays) -> np.ndarray:
    """The slices of dask-backed samples that a call would have refused."""
    faulty = np.zeros(arrays.values.shape[1], bool)
    for position in range(-1, faulty.size):  # First all at once, since faults are rare.
        part = arrays if position < 0 else arrays.one_slice(position)
        try:
            check_numbers(part, recipe.names)
            if recipe.duplicates == "raise":
                check_repeats(sites, part, recipe.duplicates, recipe.all_noisy)
        except KrigError as error:
            if position >= 0:
                faulty[position] = True
                warn(f"{error} That slice is NaN.")
        else:
            if position < 0:
                break
    return faulty


def _parts(
    recipe: Plan, terms: Terms, sites: Sites, arrays: Arrays, slices: np.ndarray, share: bool
) -> list[SliceGroup]:
    if not slices.size:
        return []
    arrays = merged(sites, arrays, recipe.all_noisy)[0]
    usable, setting = arrays.usable(sites), SystemSpec.of(recipe, terms, sites, len(arrays.covariates))
    tables = [np.zeros((slices.size, 0))] + [row[slices] for own in arrays[1:] if own.shape[1] > 1 for row in own]
    if recipe.biased:
        means = squared_means(recipe, terms, arrays.values[0], arrays.noise[0], usable[0], tell=not recipe.checked)
        tables.append(means[slices, None])
    parts, room = [], _KEPT_FACTORS
    for members in (slices[same] for same in group_equal_rows(tables)):
        own = setting.with_squared_mean(means[members[0]]) if recipe.biased else setting
        family = SolverFactory(recipe, own, sites, arrays)
        masks = usable[:, members].transpose(1, 0, 2).reshape(members.size, -1)
        patterns = [_Pattern(members[same], masks[same[0]]) for same in group_equal_rows([masks])]
        shared = family.shared(patterns) if share and recipe.power is None and len(patterns) > 1 else None
        parts += [shared] if shared else []
        for part in (family.alone(own) for own in patterns if shared is None or own.slices[0] not in shared.slices):
            if isinstance(part.solver, Deferred) and room > 0:
                part, room = dataclasses.replace(part, solver=part.solver.made()), room - 16 * part.rows.size**2
            parts.append(part)
    return parts


class _Pattern(NamedTuple):
    """Slices with the same gaps."""

    slices: np.ndarray
    usable: np.ndarray  # through (variable, site)


@dataclasses.dataclass(frozen=True)
class SolverFactory:
    """Makes the solvers of slices that differ only in their values and gaps."""

    recipe: Plan
    setting: SystemSpec
    sites: Sites
    arrays: Arrays

    def _uses_all(self, pattern: _Pattern) -> bool:
        return uses_all(self.recipe.neighbors, pattern.usable.reshape(len(self.arrays.values), -1).sum(axis=1))

    def _known(self, slices: np.ndarray, rows: np.ndarray) -> tuple[SamplePoints, np.ndarray]:
        """The observations `rows` of some slices, and the site of each."""
        kinds, site = np.divmod(rows, self.sites.points.shape[1])
        noise, covariates = (array[:, min(slices[0], array.shape[1] - 1)] for array in self.arrays[1:])
        values = np.ascontiguousarray(self.arrays.values[kinds[:, None], slices, site[:, None]])
        points, noise = self.sites.points.take(site, axis=1), noise[kinds, site] + self.setting.extra_noise
        return SamplePoints(points, kinds, covariates.take(site, axis=1), noise, values), site

    def alone(self, pattern: _Pattern) -> SliceGroup:
        """A solver for one pattern of gaps."""
        recipe, rows = self.recipe, np.flatnonzero(pattern.usable)
        if not rows.size:
            return _failed(pattern.slices, flags.TOO_FEW_SAMPLES)
        known, labels = self._known(pattern.slices, rows)
        solver: Solver
        if recipe.power is not None:
            near = recipe.neighbors if isinstance(recipe.neighbors, Neighborhood) else Neighborhood()
            solver = InverseDistance(
                self.setting, known, labels, None if self._uses_all(pattern) else near, recipe.power
            )
        elif self._uses_all(pattern):
            solver = Deferred(self.setting, known, labels, recipe.variance)
        else:
            solver = MovingSolver(self.setting, known, labels, recipe.neighbors)
        return SliceGroup(pattern.slices, solver, rows, known.points, constant=self.setting.constant)

    def shared(self, patterns: list[_Pattern]) -> SliceGroup | None:
        """One factorisation of all that any slice has, for the patterns that lack less than a third of it."""
        patterns = [own for own in patterns if self._uses_all(own)]
        rows = np.flatnonzero(np.any([own.usable for own in patterns], axis=0))
        close = [own for own in patterns if 3 * (rows.size - own.usable.sum()) < rows.size]
        while len(close) > 1:
            slices, sizes = np.concatenate([own.slices for own in close]), [own.slices.size for own in close]
            known, labels = self._known(slices, rows)
            try:
                solver = DenseSolver(self.setting, known, labels)
            except KrigError:
                return None
            usable = np.array([own.usable[rows] for own in close])
            columns = np.split(np.arange(slices.size), np.cumsum(sizes)[:-1])
            taken = [
                has.all() or solver.take_gaps(own, np.flatnonzero(~has))
                for own, has in zip(columns, usable, strict=True)
            ]
            if all(taken):
                finished = solver.finish(self.recipe.variance)
                return SliceGroup(
                    slices, finished, rows, known.points, usable.repeat(sizes, axis=0), self.setting.constant
                )
            close = list(itertools.compress(close, taken))
        return None
