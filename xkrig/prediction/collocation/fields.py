"""Covariances between functionals of a field with a variogram model: Kotsakis's equations (4) and (5)."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from xkrig import functionals
from xkrig.errors import KrigError, warn
from xkrig.functionals import Functional
from xkrig.geometry import units
from xkrig.geometry.directions import direction_vector
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels.covariance import covariance_matrix
from xkrig.models.terms import Terms

_MAX_POINTS = 24
_BATCH = 2_000_000  # Covariances worked on at a time.


@dataclasses.dataclass(frozen=True)
class PlacedFunctionals:
    """Functionals at their places. Each is a weighted sum of values, or of slopes, at points."""

    functional: Any  # of the kind that its field knows
    points: np.ndarray  # (term, row, place)
    weights: np.ndarray  # (term,)
    slopes: np.ndarray | None = None  # (row, place): the unit vector along which each is a slope
    matrix: np.ndarray | None = None  # (functional, place): mixes the places' results

    @property
    def size(self) -> int:
        """How many functionals there are."""
        return self.points.shape[2] if self.matrix is None else len(self.matrix)

    @property
    def has_coordinates(self) -> np.ndarray:
        """Which have coordinates."""
        return np.isfinite(self.points).all(axis=(0, 1)) if self.matrix is None else np.ones(self.size, bool)

    @property
    def centers(self) -> np.ndarray:
        """The middle (row, functional) of each one's points."""
        points = self.points.mean(axis=0)
        return points if self.matrix is None else points.mean(axis=1, keepdims=True).repeat(self.size, axis=1)

    def take(self, which: slice | np.ndarray | list[int]) -> "PlacedFunctionals":
        """Some of them."""
        if self.matrix is not None:
            return dataclasses.replace(self, matrix=self.matrix[which])
        return dataclasses.replace(
            self, points=self.points[..., which], slopes=None if self.slopes is None else self.slopes[:, which]
        )

    def mixed(self, values: np.ndarray) -> np.ndarray:
        """Results (..., place) as (..., functional)."""
        return values if self.matrix is None else values @ self.matrix.T


class Field(Protocol):
    """A random field whose functionals have covariances."""

    def check(self, functional: Functional) -> None:
        """Refuse a functional that this field does not have."""

    def place(self, functional: Functional, source: Space, *coordinates: np.ndarray) -> PlacedFunctionals:
        """Put a functional at coordinates in `source`, which broadcast together."""

    def between(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        """The covariance matrix."""

    def own(self, placed: PlacedFunctionals) -> np.ndarray:
        """The variances."""

    def typical_variance(self, placed: PlacedFunctionals) -> float:
        """About that of each, at little cost."""


def cell_points(
    functional: Functional, source: Space, order: Callable[[functionals.CellMean, Space], int]
) -> tuple[np.ndarray, np.ndarray]:
    """The shifts (point, 3) from a place to the points that a functional is a mean of, and their weights."""
    if not isinstance(functional, functionals.CellMean):
        return np.zeros((1, 3)), np.ones(1)
    nodes, shares = np.polynomial.legendre.leggauss(order(functional, source))
    picks = np.array(list(itertools.product(range(nodes.size), repeat=source.horizontal_axes)))
    shifts = np.zeros((len(picks), 3))
    shifts[:, : picks.shape[1]] = nodes[picks] / 2 * np.broadcast_to(functional.size, 2)[::-1][: picks.shape[1]]
    return shifts, np.prod(shares[picks] / 2, axis=1)


def variances_by_shape(field: Field, placed: PlacedFunctionals, *more: np.ndarray) -> np.ndarray:
    """Cells of one shape have one variance, if they agree in any `more`. On the globe, that is a row of a grid."""
    sides = np.linalg.norm(placed.points[[-1, placed.weights.size // 2]] - placed.points[0], axis=1)
    keys = np.log(np.vstack([sides, *more]) + 1e-300).round(8)
    _, first, same = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    return np.array([field.between(one := placed.take([position]), one)[0, 0] for position in first])[same.ravel()]


@dataclasses.dataclass(frozen=True)
class ModelField:
    """A field with a bounded variogram model."""

    terms: Terms
    space: Space
    local_axes: np.ndarray
    grain: float

    @classmethod
    def among(cls, terms: Terms, sites: Sites) -> "ModelField":
        """The field, with anisotropy in the frame of the sites."""
        return cls(terms, sites.space, sites.local_axes, sites.tolerance)

    def check(self, functional: Functional) -> None:
        if isinstance(functional._point_functional, functionals._Gravity):
            raise KrigError(
                f"{functional!r} needs a model of the gravity field. "
                "Use xkrig.DegreeVariances, or treat the quantity as a Value()."
            )
        if not isinstance(functional, functionals.Derivative):
            return
        if rough := [part.family for part in self.terms.structures if not part.differentiable]:
            raise KrigError(
                f"The model is not differentiable, because of its {' and '.join(rough)}. Use Gaussian, Hirvonen, "
                "Cubic, HoleEffect or Matern with nu above 1; or no model, to have one chosen."
            )
        if self.space.horizontal_axes == 1 and functional.azimuth % 180 != 90:
            raise KrigError("A profile runs along x, which is the azimuth 90. Use Derivative(90).")

    def _order(self, cell: functionals.CellMean, source: Space) -> int:
        """The points along a side that keep a cell's variance within about 1%."""
        side = np.max(cell.size) * (
            111_000 if source.geographic else units.conversion_factor(source.unit, self.space.unit or source.unit)
        )
        needed = max(
            (math.ceil(6.5 * side / (part.practical_range * part.ratio)) for part in self.terms.structures), default=0
        )
        if cell.points is None and needed > 1.5 * _MAX_POINTS:
            warn(
                f"{cell!r} spans many ranges of the model, so its variance comes out too high. "
                "Use smaller cells, or more points."
            )
        return cell.points or min(max(needed, 8), _MAX_POINTS)

    def place(self, functional: Functional, source: Space, *coordinates: np.ndarray) -> PlacedFunctionals:
        shifts, weights = cell_points(functional, source, self._order)
        points = np.array(
            [
                self.space.points(
                    *(axis + own for axis, own in zip(coordinates, shift, strict=False)), source=source
                ).reshape(self.space.point_axes, -1)
                for shift in shifts
            ]
        )
        slopes = None
        if isinstance(functional, functionals.Derivative):
            level = direction_vector(functional.azimuth).round(15)
            slopes = (
                np.einsum("i,ijn->jn", level, self.space.local_frames(points[0]))
                if self.space.geographic
                else np.repeat(level[:, None], points.shape[2], 1)
            )
            slopes = np.pad(slopes, ((0, self.space.point_axes - 3), (0, 0)))
        return PlacedFunctionals(functional, points, weights, slopes, getattr(functional, "matrix", None))

    def between(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        averaged = rows.functional._is_mean or columns.functional._is_mean
        model = (self.terms.without_nugget() if averaged else self.terms).covariance_arrays(self.local_axes, self.grain)
        out = np.zeros((rows.points.shape[2], columns.points.shape[2]))
        origin, kinds = rows.points[0, :, :1], np.zeros(len(out), np.int64)
        batch = max(_BATCH // (len(out) * columns.weights.size), 1)
        for start in range(0, out.shape[1], batch):
            part = slice(start, start + batch)
            there = (columns.points[..., part] - origin).transpose(1, 0, 2).reshape(len(origin), -1)
            for weight, here in zip(rows.weights, rows.points - origin, strict=True):
                if rows.slopes is None and columns.slopes is None:
                    found = covariance_matrix(model, here, kinds, there, np.zeros(there.shape[1], np.int64))[0][
                        :, : there.shape[1]
                    ]
                else:
                    ahead = (
                        None
                        if columns.slopes is None
                        else np.tile(columns.slopes[:, part], columns.weights.size)[:, None]
                    )
                    found = self.sloped(
                        here[:, :, None] - there[:, None],
                        None if rows.slopes is None else rows.slopes[:, :, None],
                        ahead,
                    )
                out[:, part] += (
                    found
                    if columns.weights.size == rows.weights.size == 1
                    else weight
                    * np.einsum("t,ntm->nm", columns.weights, found.reshape(len(out), columns.weights.size, -1))
                )
        return rows.mixed(columns.mixed(out).T).T

    def sloped(self, lags: np.ndarray, first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray:
        """Covariances at lags (row, ...) from the second point to the first, differentiated along the given vectors."""
        total = np.zeros(lags.shape[1:])
        for part, sill in zip(self.terms.structures, self.terms.sills[:-1, 0, 0], strict=True):
            turn = part.scaling(self.local_axes)
            lag, a, b = (None if v is None else np.einsum("ij,j...->i...", turn, v) for v in (lags, first, second))
            slope, bend = part.shape_slopes(np.maximum(np.linalg.norm(lag, axis=0), 1e-30), *part.shape_values)  # type: ignore[arg-type]
            along = [(lag * v).sum(axis=0) for v in (a, b) if v is not None]
            if a is not None and b is not None:
                total += sill * (4 * bend * along[0] * along[1] + 2 * slope * (a * b).sum(axis=0))
            else:
                total += sill * 2 * slope * along[0] * (-1 if b is None else 1)
        return total

    def own(self, placed: PlacedFunctionals) -> np.ndarray:
        if placed.matrix is not None:
            return np.einsum("ij,ij->i", self.between(placed, dataclasses.replace(placed, matrix=None)), placed.matrix)
        if placed.slopes is not None:
            return self.sloped(np.zeros_like(placed.slopes), placed.slopes, placed.slopes)
        return variances_by_shape(self, placed)

    def typical_variance(self, placed: PlacedFunctionals) -> float:
        return float(
            self.own(
                placed if placed.matrix is not None else placed.take(np.flatnonzero(placed.has_coordinates)[:1])
            ).max()
        )
