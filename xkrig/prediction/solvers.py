"""Solvers for slices that share their observations: with all of them, the nearby ones, or by distance."""

import dataclasses
import functools
from typing import Protocol

import numpy as np

from xkrig.errors import KrigError
from xkrig.kernels import flags
from xkrig.kernels.covariance import Covariance, covariances
from xkrig.kernels.dense import System
from xkrig.kernels.lanes import padded
from xkrig.kernels.moving import krige_nearby
from xkrig.kernels.product import PANEL, in_strips, multiply
from xkrig.kernels.search import nearest_lists
from xkrig.kernels.system import Known, Solution, Wanted, unsolved
from xkrig.prediction.neighborhoods import Neighborhood, make_search
from xkrig.prediction.recipe import Setting

_BATCH = 400_000  # Covariances worked on at a time.
# Taking observations out of a factorisation loses as many digits as its condition number has.
_CORRECTABLE = 1e6


class Solver(Protocol):
    """Predicts some slices of a block."""

    def solve(self, wanted: Wanted) -> Solution:
        """The solution at any targets."""

    def leave_out(self) -> Solution:
        """The solution at each observation, from those with other labels."""


def _own_places(known: Known, labels: np.ndarray, variables: int) -> Wanted:
    return Wanted(known.points, known.kinds + variables, known.covariates, np.empty((0, 3, labels.size)), labels)


def _variables(setting: Setting) -> int:
    return setting.terms.sills.shape[1] // 2  # Validation asks for each variable once.


class Nearby:
    """Kriging in a moving neighbourhood."""

    def __init__(self, setting: Setting, known: Known, labels: np.ndarray, neighbors: str | Neighborhood) -> None:
        self.setting, self.known = setting, known
        places = setting.ellipse.places(known.points)
        self.search = make_search(neighbors, places, known.kinds, labels)
        self.fade_scales = self._fade_scales(places) if self.search.smooth else np.empty(0)

    def _fade_scales(self, places: np.ndarray) -> np.ndarray:
        """The variogram across each sample's own neighbourhood: noise on this scale halves its weight."""
        from scipy.spatial import KDTree

        scales, sills = np.empty(self.known.kinds.size), self.setting.terms.sills
        for kind, quota in zip(np.unique(self.known.kinds), self.search.groups[:, 1], strict=True):
            own = self.known.kinds == kind
            reach = KDTree(places[:, own].T).query(places[:, own].T, [min(quota, own.sum())])[0][:, 0]
            reach = np.where(reach > 0, np.minimum(reach, self.search.radius), self.search.radius)
            scales[own] = sills[-1, kind, kind] + self.known.noise[own]
            for part, sill in zip(self.setting.terms.structures, sills, strict=False):
                scales[own] += sill[kind, kind] * part.unit_variogram(np.where(np.isinf(reach), 1, reach / part.range))
        return scales

    def solve(self, wanted: Wanted) -> Solution:
        ellipse = self.setting.ellipse
        places, axes = ellipse.places(wanted.points), ellipse.axes(wanted.points, self.search)
        return krige_nearby(
            self.setting.covariance(),
            self.setting.trend,
            self.known,
            self.search,
            self.fade_scales,
            wanted,
            places,
            axes,
        )

    def leave_out(self) -> Solution:
        return self.solve(_own_places(self.known, self.search.labels, _variables(self.setting)))


@dataclasses.dataclass(frozen=True)
class _Gaps:
    """Slices that lack the same few of a system's observations."""

    slices: np.ndarray
    missing: np.ndarray
    whiten: np.ndarray  # in strips


class Everywhere:
    """Kriging with all observations. Slices with a few gaps correct the one factorisation."""

    def __init__(self, setting: Setting, known: Known, labels: np.ndarray) -> None:
        self.setting, self.known, self.labels = setting, known, labels
        self.origin, self.covariate_origin = known.points.mean(axis=1, keepdims=True), known.covariates[:, :1]
        self.offsets = known.points - self.origin
        matrix = covariances(setting.covariance(), self.offsets, known.kinds, self.offsets, known.kinds)[0][
            :, : labels.size
        ]
        matrix[np.diag_indices(labels.size)] += known.noise
        drift = setting.trend.columns(self.offsets, known.kinds, known.covariates - self.covariate_origin)
        self.system = System(matrix, drift, setting.trend.precisions, setting.trend.droppable)
        self.gaps: list[_Gaps] = []

    def take_gaps(self, slices: np.ndarray, missing: np.ndarray) -> bool:
        """Serve slices that lack the observations `missing`, if that can be done accurately."""
        found = (
            self.system.condition < _CORRECTABLE
            and not self.system.jitter
            and self.system.without(missing, self.known.values[:, slices])
        )
        if found:
            self.known.values[:, slices] = found[0]
            self.gaps.append(_Gaps(slices, missing, in_strips(found[1])))
        return bool(found)

    def finish(self, variance: bool) -> "Everywhere":
        """Work out the rows that chunks multiply by, once."""
        self.variance, self.duals = variance, in_strips(self.system.duals(self.known.values))
        self.ever_missing = np.unique(np.concatenate([np.empty(0, int), *(gaps.missing for gaps in self.gaps)]))
        self.missing_weights = in_strips(self.system.weights[self.ever_missing]) if self.gaps and variance else None
        if variance:
            self.system.prepare()
        return self

    def _sides(self, model: Covariance, wanted: Wanted, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """[covariances; drift] of some targets, and their own variances."""
        trend, kinds, size = self.setting.trend, wanted.kinds[part], self.labels.size
        offsets = (wanted.blocks[..., part] if len(wanted.blocks) else wanted.points[:, part]) - self.origin
        sides, own = covariances(
            model, self.offsets, self.known.kinds, offsets, kinds, spare_rows=len(trend.factors), multiple=PANEL
        )
        covariates = wanted.covariates[:, part] - self.covariate_origin
        sides[size:] = 0
        sides[size:, : kinds.size] = np.mean(
            [trend.columns(run, kinds, covariates) for run in offsets.reshape(-1, 3, kinds.size)], axis=0
        )
        return sides, own

    def solve(self, wanted: Wanted) -> Solution:
        slices, size, model = self.known.values.shape[1], wanted.kinds.size, self.setting.covariance()
        estimates, variances = np.empty((slices, size)), np.full((slices if self.gaps else 1, size), np.nan)
        reasons = np.full(size, flags.REGULARISED if self.system.jitter else flags.OK, np.int8)
        batch = padded(max(_BATCH // self.labels.size, 1024 if self.gaps else 192), PANEL)
        for start in range(0, size, batch):
            part, filled = slice(start, start + batch), min(batch, size - start)
            sides, own = self._sides(model, wanted, part)
            estimates[:, part] = multiply(self.duals, sides)[:slices, :filled]
            reasons[part][self.system.undetermined(sides[self.labels.size :, :filled])] = flags.SINGULAR_DRIFT
            if self.variance:
                variances[:, part] = np.maximum(self.system.variances(sides, own)[:filled], 0)
            if self.missing_weights is not None:
                weights = multiply(self.missing_weights, sides)
                for gaps in self.gaps:
                    lost = weights[np.searchsorted(self.ever_missing, gaps.missing)]
                    variances[gaps.slices, part] += multiply(gaps.whiten, lost, lower=True, squared=True)[0, :filled]
        singular = reasons == flags.SINGULAR_DRIFT
        estimates[:, singular] = variances[:, singular] = np.nan
        counts = np.full((slices, 1), self.labels.size)
        for gaps in self.gaps:
            counts[gaps.slices] -= gaps.missing.size
        return Solution(estimates, variances, counts, reasons)

    def leave_out(self) -> Solution:
        """In closed form: a label's block of the precision matrix is the inverse of its error covariance."""
        size, values = self.labels.size, self.known.values
        precision, duals = self.system.weights[:, :size], self.system.duals(values)[:, :size]
        solution = unsolved(values.shape[1], size, flags.SINGULAR_DRIFT)
        scale = np.einsum("ij,ij->j", self.system.whiten, self.system.whiten) ** -0.5
        order = np.argsort(self.labels, kind="stable")
        sills, kinds, variables = self.setting.terms.sills[-1], self.known.kinds, _variables(self.setting)
        noise = self.known.noise + sills[kinds, kinds] - sills[kinds + variables, kinds + variables]
        for rows in np.split(order, np.flatnonzero(np.diff(self.labels[order])) + 1):
            block = precision[np.ix_(rows, rows)]
            if not self.system.singular and np.linalg.eigvalsh(block * np.outer(scale[rows], scale[rows]))[0] > 1e-10:
                errors = np.linalg.inv(block)
                solution.estimates[:, rows] = values[rows].T - duals[:, rows] @ errors
                solution.variances[rows] = np.maximum(np.diag(errors) - noise[rows], 0)
                solution.flags[rows] = flags.REGULARISED if self.system.jitter else flags.OK
        return solution


@dataclasses.dataclass(frozen=True)
class Deferred:
    """A system that each chunk factorises for itself, where a block's many would not fit in memory."""

    setting: Setting
    known: Known
    labels: np.ndarray
    variance: bool

    def made(self) -> Solver:
        """The solver, or NaN for all if there is none."""
        try:
            return Everywhere(self.setting, self.known, self.labels).finish(self.variance)
        except KrigError:
            return Failed(self.known.values.shape[1], self.labels.size, flags.UNSOLVABLE)

    def solve(self, wanted: Wanted) -> Solution:
        return self.made().solve(wanted)

    def leave_out(self) -> Solution:
        return self.made().leave_out()


@dataclasses.dataclass(frozen=True)
class Failed:
    """NaN for all, with the reason."""

    slices: int
    observations: int
    flag: int

    def solve(self, wanted: Wanted) -> Solution:
        return unsolved(self.slices, wanted.kinds.size, self.flag)

    def leave_out(self) -> Solution:
        return unsolved(self.slices, self.observations, self.flag)


class InverseDistance:
    """Weights that fall with a power of the distance."""

    def __init__(
        self, setting: Setting, known: Known, labels: np.ndarray, neighbors: Neighborhood | None, power: float
    ) -> None:
        self.setting, self.known, self.labels, self.power = setting, known, labels, power
        self.places = setting.ellipse.places(known.points)
        self.search = None if neighbors is None else make_search(neighbors, self.places, known.kinds, labels)

    @functools.cached_property
    def _batch(self) -> int:
        width = self.labels.size if self.search is None else self.search.groups[:, 1].sum() * self.known.values.shape[1]
        return max(int(_BATCH // width), 1)

    def solve(self, wanted: Wanted) -> Solution:
        solution = unsolved(self.known.values.shape[1], wanted.kinds.size, flags.OK)
        ellipse, values = self.setting.ellipse, self.known.values
        for start in range(0, wanted.kinds.size, self._batch):
            part = slice(start, start + self._batch)
            places, used = ellipse.places(wanted.points[:, part]), np.arange(self.labels.size)[None]
            if self.search is not None:
                used = nearest_lists(
                    self.search, places, ellipse.axes(wanted.points[:, part], self.search), np.empty((0, 2), np.int64)
                )
            squares = sum((self.places[axis][used] - places[axis, :, None]) ** 2 for axis in range(3))
            squares = np.where(used < 0, np.inf, np.maximum(squares, self.setting.grain**2))
            least = squares.min(axis=1, keepdims=True)
            with np.errstate(invalid="ignore"):
                weights = np.where(
                    least > self.setting.grain**2, (least / squares) ** (self.power / 2), squares == least
                )
                weights /= weights.sum(axis=1, keepdims=True)
            if self.search is None:
                solution.estimates[:, part] = (weights @ values).T
            else:
                enough = (used >= 0).sum(axis=1) >= self.search.least
                solution.estimates[:, part] = np.where(enough, np.einsum("tk,tks->st", weights, values[used]), np.nan)
        return solution

    def leave_out(self) -> Solution:
        raise KrigError("Inverse distance weighting has no variance to validate. Use a model.")
