"""Sort a block of slices into those that share their observations, and give each kind a solver."""

import dataclasses
import functools
from typing import Any

import numpy as np

from xkrig.data.repeats import alike, check_repeats, merged
from xkrig.data.samples import Arrays, as_arrays, check_numbers, make_sites
from xkrig.data.sites import Sites
from xkrig.data.space import Space, check_degrees
from xkrig.errors import KrigError, warn
from xkrig.kernels import flags
from xkrig.kernels.blas import one_thread
from xkrig.kernels.system import Known
from xkrig.models.arrays import Terms
from xkrig.models.base import Sum
from xkrig.prediction.neighborhoods import Neighborhood, uses_all
from xkrig.prediction.recipe import Recipe, Setting, check_against_sites, squared_means
from xkrig.prediction.solvers import Deferred, Everywhere, Failed, InverseDistance, Nearby, Solver

_KEPT_FACTORS = 200e6  # Bytes of factorisations that one block may hold.


@dataclasses.dataclass(frozen=True)
class Part:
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
        return [(same, KDTree(self.points[:, self.usable[same[0]]].T)) for same in alike([self.usable])]


@dataclasses.dataclass(frozen=True)
class Prepared:
    """All that chunks need of a block of slices."""

    recipe: Recipe
    space: Space
    shape: tuple[int, ...]
    parts: list[Part]
    models: list[str]  # JSON for each slice, where they were refitted


def sites_in_task(
    recipe: Recipe, space: Space, names: tuple[Any, ...], shown: bool, *coordinates: np.ndarray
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
    recipe: Recipe, space: Space, spatial: int, counts: tuple[int, int], sites: Sites | None, *blocks: np.ndarray
) -> Prepared:
    """`prepare`, from the blocks of the values, the noise and the covariates, of which there are `counts`."""
    shape = blocks[0].shape[: blocks[0].ndim - spatial]
    slices = int(np.prod(shape))
    if sites is None:
        return Prepared(recipe, space, shape, [_failed(np.arange(slices), flags.INVALID_SAMPLES)], [""] * slices)
    arrays = as_arrays(
        sites.points.shape[1], blocks[: counts[0]], blocks[counts[0] : sum(counts)], blocks[sum(counts) :]
    )
    return dataclasses.replace(prepare(recipe, sites, arrays), shape=shape)


def prepare(recipe: Recipe, sites: Sites, arrays: Arrays, *, share: bool = True) -> Prepared:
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
    return Prepared(recipe, sites.space, (slices,), parts, models)


def _failed(slices: np.ndarray, flag: int) -> Part:
    return Part(slices, Failed(slices.size, 0, flag), np.empty(0, int), np.empty((3, 0)))


def _faults(recipe: Recipe, sites: Sites, arrays: Arrays) -> np.ndarray:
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


def _parts(recipe: Recipe, terms: Terms, sites: Sites, arrays: Arrays, slices: np.ndarray, share: bool) -> list[Part]:
    if not slices.size:
        return []
    arrays = merged(sites, arrays, recipe.all_noisy)[0]
    usable, size = arrays.usable(sites), sites.labels.size
    setting = Setting.of(recipe, terms, sites, len(arrays.covariates))
    # Slices share a system where all but their values and gaps is alike.
    tables = [np.zeros((slices.size, 0))] + [row[slices] for a in arrays[1:] if a.shape[1] > 1 for row in a]
    means = None
    if recipe.biased:
        means = squared_means(recipe, terms, arrays.values[0], arrays.noise[0], usable[0], tell=not recipe.checked)
        tables.append(means[slices, None])

    def observed(members: np.ndarray, rows: np.ndarray) -> tuple[Known, np.ndarray]:
        kinds, site = np.divmod(rows, size) if len(usable) > 1 else (np.zeros(rows.size, np.int64), rows)
        noise, covariates = (array[:, min(members[0], array.shape[1] - 1)] for array in arrays[1:])
        values = arrays.values[kinds[:, None], members, site[:, None]]
        points = sites.points if rows.size == size and len(usable) == 1 else sites.points.take(site, axis=1)
        known = Known(
            points,
            kinds,
            covariates.take(site, axis=1),
            noise[kinds, site] + setting.extra_noise,
            np.ascontiguousarray(values),
        )
        return known, site

    parts, room = [], _KEPT_FACTORS
    for family in (slices[members] for members in alike(tables)):
        own = setting if means is None else setting.with_squared_mean(means[family[0]])
        masks = usable[:, family].transpose(1, 0, 2).reshape(family.size, -1)
        patterns = [(same, masks[same[0]]) for same in alike([masks])]
        counts = [mask.reshape(-1, size).sum(axis=1) for _, mask in patterns]
        whole = [bool(count.any()) and uses_all(recipe.neighbors, count) for count in counts]
        served = np.zeros(family.size, bool)
        if share and recipe.power is None and sum(whole) > 1:
            part = _shared(
                recipe, own, observed, family, masks, [p for p, all_ in zip(patterns, whole, strict=True) if all_]
            )
            if part is not None:
                parts.append(part)
                served = np.isin(family, part.slices)
        for (same, mask), all_of_them in zip(patterns, whole, strict=True):
            if served[same[0]]:
                continue
            members, rows = family[same], np.flatnonzero(mask)
            if not rows.size:
                parts.append(_failed(members, flags.TOO_FEW_SAMPLES))
                continue
            known, labels = observed(members, rows)
            solver: Solver
            if recipe.power is not None:
                near = recipe.neighbors if isinstance(recipe.neighbors, Neighborhood) else Neighborhood()
                solver = InverseDistance(own, known, labels, None if all_of_them else near, recipe.power)
            elif all_of_them:
                solver = Deferred(own, known, labels, recipe.variance)
                if room > 0:
                    solver, room = solver.made(), room - 16 * rows.size**2
            else:
                solver = Nearby(own, known, labels, recipe.neighbors)
            parts.append(Part(members, solver, rows, known.points, constant=setting.constant))
    return parts


def _shared(
    recipe: Recipe,
    setting: Setting,
    observed: Any,
    family: np.ndarray,
    masks: np.ndarray,
    patterns: list[tuple[np.ndarray, np.ndarray]],
) -> Part | None:
    """One factorisation of all that any slice has, for the slices that lack less than a third of it."""
    rows = np.flatnonzero(np.any([mask for _, mask in patterns], axis=0))
    close = [(same, mask) for same, mask in patterns if 3 * (rows.size - mask.sum()) < rows.size]
    if len(close) < 2:
        return None
    while close:
        members = np.concatenate([same for same, _ in close])
        known, labels = observed(family[members], rows)
        try:
            solver = Everywhere(setting, known, labels)
        except KrigError:
            return None
        starts = np.cumsum([0] + [same.size for same, _ in close])
        taken = [
            mask[rows].all() or solver.take_gaps(np.arange(start, start + same.size), np.flatnonzero(~mask[rows]))
            for start, (same, mask) in zip(starts, close, strict=False)
        ]
        if all(taken):
            return Part(
                family[members],
                solver.finish(recipe.variance),
                rows,
                known.points,
                masks[members][:, rows],
                setting.constant,
            )
        close = [pattern for pattern, accurate in zip(close, taken, strict=True) if accurate and sum(taken) > 1]
    return None
