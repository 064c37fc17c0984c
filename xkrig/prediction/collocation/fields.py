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

_MAX_POINTS = 24  # the most quadrature points along a cell's side, unless the user asks for more
_BATCH = 2_000_000  # the number of covariances that are computed at a time


@dataclasses.dataclass(frozen=True)
class PlacedFunctionals:
    """Functionals at their places. Each is a weighted sum of values, or of slopes, at points."""

    functional: Any  # a `Functional` of a type that the field supports
    points: np.ndarray  # (term, axis, place)
    weights: np.ndarray  # (term,)
    slopes: np.ndarray | None = None  # (axis, place): for derivatives, the unit vectors that they are along
    matrix: np.ndarray | None = None  # (functional, place): for a `Combination`, its weights

    @property
    def size(self) -> int:
        """The number of functionals."""
        return self.points.shape[2] if self.matrix is None else len(self.matrix)

    @property
    def has_coordinates(self) -> np.ndarray:
        """Whether each functional has finite coordinates."""
        return np.isfinite(self.points).all(axis=(0, 1)) if self.matrix is None else np.ones(self.size, bool)

    @property
    def centers(self) -> np.ndarray:
        """The mean (axis, functional) of each functional's points."""
        points = self.points.mean(axis=0)
        return points if self.matrix is None else points.mean(axis=1, keepdims=True).repeat(self.size, axis=1)

    def take(self, indices: slice | np.ndarray | list[int]) -> "PlacedFunctionals":
        """The functionals at these indices."""
        if self.matrix is not None:
            return dataclasses.replace(self, matrix=self.matrix[indices])
        return dataclasses.replace(
            self, points=self.points[..., indices], slopes=None if self.slopes is None else self.slopes[:, indices]
        )

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Turn values (..., place) into (..., functional), by a `Combination`'s matrix if there is one."""
        return values if self.matrix is None else values @ self.matrix.T


class Field(Protocol):
    """A random field whose functionals have covariances."""

    def check(self, functional: Functional) -> None:
        """Refuse a functional that this field does not have."""

    def place(self, functional: Functional, source: Space, *coordinates: np.ndarray) -> PlacedFunctionals:
        """Put a functional at coordinates in `source`, which broadcast together."""

    def covariance(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        """The covariance matrix between two sets of placed functionals."""

    def variances(self, placed: PlacedFunctionals) -> np.ndarray:
        """The prior variance of each functional."""

    def typical_variance(self, placed: PlacedFunctionals) -> float:
        """A cheap approximation to the functionals' variance, for checks of the values' magnitude."""


def cell_points(
    functional: Functional, source: Space, points_per_side: Callable[[functionals.CellMean, Space], int]
) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Legendre points of a cell mean, as shifts (point, 3) from its centre, and their weights.

    Any other functional has one point, with no shift.
    """
    if not isinstance(functional, functionals.CellMean):
        return np.zeros((1, 3)), np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(points_per_side(functional, source))
    node_indices = np.array(list(itertools.product(range(nodes.size), repeat=source.horizontal_axes)))
    shifts = np.zeros((len(node_indices), 3))
    shifts[:, : node_indices.shape[1]] = (
        nodes[node_indices] / 2 * np.broadcast_to(functional.size, 2)[::-1][: node_indices.shape[1]]
    )
    return shifts, np.prod(weights[node_indices] / 2, axis=1)


def variances_by_shape(field: Field, placed: PlacedFunctionals, *extra_keys: np.ndarray) -> np.ndarray:
    """The variance of each functional, computed once for all cells that have the same shape and `extra_keys`.

    On the globe, the cells in one row of a grid have the same shape.
    """
    extents = np.linalg.norm(placed.points[[-1, placed.weights.size // 2]] - placed.points[0], axis=1)
    keys = np.log(np.vstack([extents, *extra_keys]) + 1e-300).round(8)
    _, first, inverse = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    cells = (placed.take([position]) for position in first)
    return np.array([field.covariance(cell, cell)[0, 0] for cell in cells])[inverse.ravel()]


@dataclasses.dataclass(frozen=True)
class ModelField:
    """The `Field` of a bounded variogram model."""

    terms: Terms
    space: Space
    local_axes: np.ndarray  # east, north and up, for the model's anisotropy
    tolerance: float  # the distance within which two points count as one

    @classmethod
    def from_sites(cls, terms: Terms, sites: Sites) -> "ModelField":
        """The field in the space of the sites, with anisotropy in their local frame."""
        return cls(terms, sites.space, sites.local_axes, sites.tolerance)

    def check(self, functional: Functional) -> None:
        if isinstance(functional._point_functional, functionals._Gravity):
            raise KrigError(
                f"{functional!r} needs a model of the gravity field. "
                "Use xkrig.DegreeVariances, or treat the quantity as a Value()."
            )
        if not isinstance(functional, functionals.Derivative):
            return
        if rough := [structure.family for structure in self.terms.structures if not structure.differentiable]:
            raise KrigError(
                f"The model is not differentiable, because of its {' and '.join(rough)}. Use Gaussian, Hirvonen, "
                "Cubic, HoleEffect or Matern with nu above 1; or no model, to have one chosen."
            )
        if self.space.horizontal_axes == 1 and functional.azimuth % 180 != 90:
            raise KrigError("A profile runs along x, which is the azimuth 90. Use Derivative(90).")

    def _points_per_side(self, cell: functionals.CellMean, source: Space) -> int:
        """The number of quadrature points along a side that keeps a cell's variance within about 1%."""
        side = np.max(cell.size) * (
            111_000 if source.geographic else units.conversion_factor(source.unit, self.space.unit or source.unit)
        )
        needed = max(
            (
                math.ceil(6.5 * side / (structure.practical_range * structure.ratio))
                for structure in self.terms.structures
            ),
            default=0,
        )
        if cell.points is None and needed > 1.5 * _MAX_POINTS:
            warn(
                f"{cell!r} spans many ranges of the model, so its variance comes out too high. "
                "Use smaller cells, or more points."
            )
        return cell.points or min(max(needed, 8), _MAX_POINTS)

    def place(self, functional: Functional, source: Space, *coordinates: np.ndarray) -> PlacedFunctionals:
        shifts, weights = cell_points(functional, source, self._points_per_side)
        points = np.array(
            [
                self.space.points(
                    *(axis + offset for axis, offset in zip(coordinates, shift, strict=False)), source=source
                ).reshape(self.space.point_axes, -1)
                for shift in shifts
            ]
        )
        slopes = None
        if isinstance(functional, functionals.Derivative):
            direction = direction_vector(functional.azimuth).round(15)
            slopes = (
                np.einsum("i,ijn->jn", direction, self.space.local_frames(points[0]))
                if self.space.geographic
                else np.repeat(direction[:, None], points.shape[2], 1)
            )
            slopes = np.pad(slopes, ((0, self.space.point_axes - 3), (0, 0)))
        return PlacedFunctionals(functional, points, weights, slopes, getattr(functional, "matrix", None))

    def covariance(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        averaged = rows.functional._is_mean or columns.functional._is_mean
        model = (self.terms.without_nugget() if averaged else self.terms).covariance_arrays(
            self.local_axes, self.tolerance
        )
        out = np.zeros((rows.points.shape[2], columns.points.shape[2]))
        origin = rows.points[0, :, :1]
        term_count = columns.weights.size
        row_variables = np.zeros(len(out), np.int64)
        row_slopes = None if rows.slopes is None else rows.slopes[:, :, None]
        batch_size = max(_BATCH // (len(out) * term_count), 1)
        for start in range(0, out.shape[1], batch_size):
            batch = slice(start, start + batch_size)
            column_points = (columns.points[..., batch] - origin).transpose(1, 0, 2).reshape(len(origin), -1)
            column_slopes = None if columns.slopes is None else np.tile(columns.slopes[:, batch], term_count)[:, None]
            count = column_points.shape[1]
            for weight, row_points in zip(rows.weights, rows.points - origin, strict=True):
                if row_slopes is None and column_slopes is None:
                    padded = covariance_matrix(
                        model, row_points, row_variables, column_points, np.zeros(count, np.int64)
                    )
                    covariances = padded[0][:, :count]
                else:
                    covariances = self.slope_covariance(
                        row_points[:, :, None] - column_points[:, None], row_slopes, column_slopes
                    )
                if term_count == rows.weights.size == 1:
                    out[:, batch] += covariances
                else:
                    by_term = covariances.reshape(len(out), term_count, -1)
                    out[:, batch] += weight * np.einsum("t,ntm->nm", columns.weights, by_term)
        return rows.combine(columns.combine(out).T).T

    def slope_covariance(self, lags: np.ndarray, first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray:
        """Covariances of derivatives, at `lags` (axis, ...) from the second point to the first.

        `first` and `second` are the directions of the derivatives at the two points. One may be None, for a value.
        """
        total = np.zeros(lags.shape[1:])
        vectors = [lags, *(direction for direction in (first, second) if direction is not None)]
        for structure, sill in zip(self.terms.structures, self.terms.sills[:-1, 0, 0], strict=True):
            scaling = structure.scaling(self.local_axes)
            lag, *directions = (np.einsum("ij,j...->i...", scaling, vector) for vector in vectors)
            distance = np.maximum(np.linalg.norm(lag, axis=0), 1e-30)
            slope, curvature = structure.shape_slopes(distance, *structure.shape_values)
            projections = [(lag * direction).sum(axis=0) for direction in directions]
            if len(directions) == 2:
                inner_product = (directions[0] * directions[1]).sum(axis=0)
                total += sill * (4 * curvature * projections[0] * projections[1] + 2 * slope * inner_product)
            else:
                total += sill * 2 * slope * projections[0] * (-1 if second is None else 1)
        return total

    def variances(self, placed: PlacedFunctionals) -> np.ndarray:
        if placed.matrix is not None:
            return np.einsum(
                "ij,ij->i", self.covariance(placed, dataclasses.replace(placed, matrix=None)), placed.matrix
            )
        if placed.slopes is not None:
            return self.slope_covariance(np.zeros_like(placed.slopes), placed.slopes, placed.slopes)
        return variances_by_shape(self, placed)

    def typical_variance(self, placed: PlacedFunctionals) -> float:
        if placed.matrix is None:
            placed = placed.take(np.flatnonzero(placed.has_coordinates)[:1])
        return float(self.variances(placed).max())
