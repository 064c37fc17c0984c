"""Covariances between functionals of the disturbing potential, in spherical approximation."""

import dataclasses
import functools
import math
import threading
from typing import Any

import numpy as np

from xkrig import functionals
from xkrig.errors import KrigError, warn
from xkrig.functionals import Functional
from xkrig.geometry import units
from xkrig.geometry.projections import wgs84
from xkrig.geometry.space import Space
from xkrig.kernels.legendre import NodeSpacing, SeriesTable, interpolate_series, tabulate_series
from xkrig.models.degree_variances import GM, MILLIGAL, DegreeVariances
from xkrig.prediction.collocation.fields import PlacedFunctionals, cell_points, variances_by_shape

_BATCH = 500_000  # the number of covariances that are computed at a time
_ARCSECONDS = 648_000 / np.pi  # in a radian
# Below the sphere high degrees grow. Tscherning and Rapp's series diverges at 1,220 m.
MIN_HEIGHT = -500.0
_MAX_CELL_SIDE = 70_000.0  # m. The default quadrature is too coarse for a wider cell.
_lock = threading.Lock()


@functools.lru_cache(maxsize=32)
def _table(
    model: DegreeVariances, shifts: tuple[int | None, ...], order: int, max_angle: float, lifts: tuple[int, int]
) -> SeriesTable:
    """Tabulate the Legendre series between two functionals, or its derivative of this `order`.

    Each functional multiplies degree n by n plus its entry in `shifts`, or by 1 if that is None.
    """
    coefficients = model._potential_variances()
    for shift in shifts:
        coefficients *= 1 if shift is None else np.arange(coefficients.size) + shift
    return tabulate_series(coefficients, order, _node_spacing(model), max_angle, lifts)


@functools.lru_cache(maxsize=8)
def _node_spacing(model: DegreeVariances) -> NodeSpacing:
    """The spacing of the table's nodes, which resolves the ripples that jumps and sharp bends in the spectrum cause."""
    spectrum = np.pad(model._potential_variances()[model.first_degree :] * model.degrees**2.0, 2)
    sharp = np.flatnonzero(np.abs(np.diff(spectrum, 2)) > np.maximum(0.01 * spectrum[1:-1], 1e-10 * spectrum.sum()))
    last_degree = model.degrees[
        np.searchsorted(np.cumsum(spectrum[2:-2]), spectrum.sum() * (1 - 1e-4)).clip(max=len(model.values) - 1)
    ]
    return NodeSpacing(1 / float(last_degree), float(model.first_degree + sharp.max(initial=0)))


@dataclasses.dataclass(frozen=True)
class GravityField:
    """The `Field` of the disturbing potential. Its points are spherical: geodetic latitude counts as geocentric."""

    model: DegreeVariances
    lift: float = 0.0  # Degree n is damped by exp(-(n + 2) lift), as under a deeper Bjerhammar sphere.
    max_lift: float = 0.0  # Fields with any lift up to this one share their tables.

    def check(self, functional: Functional) -> None:
        """Refuse a functional that this field does not have."""
        if not isinstance(functional._point_functional, functionals._Gravity):
            raise KrigError(
                f"With DegreeVariances, say what each quantity is instead of {functional!r}: pass "
                "[xkrig.Observations(da, functionals.GravityAnomaly())], and functional=functionals.GeoidHeight() "
                "or the like."
            )

    def place(self, functional: Functional, source: Space, *coordinates: np.ndarray) -> PlacedFunctionals:
        point = functional._point_functional
        assert isinstance(point, functionals._Gravity)
        if source.crs is None or source.horizontal_axes < 2:
            raise KrigError(
                "The gravity field needs places on the Earth: "
                "longitude and latitude, or a CRS from .krig.locate(crs=...)."
            )
        if point.height is not None and len(coordinates) > 2:
            raise KrigError(f"{functional!r} has a height, and so have its places. Leave out one of them.")
        if source.vertical_unit and units.meters_per_unit(source.vertical_unit) is None:
            raise KrigError(f"The gravity field needs heights, not {source.vertical_unit!r}. Convert them to metres.")
        height = source.height(coordinates[2], "m") if len(coordinates) > 2 else point.height or 0.0
        if np.any(height < MIN_HEIGHT):
            raise KrigError(
                f"A height is {np.nanmin(height):g} m, and the covariance series holds down to {MIN_HEIGHT:g} m. "
                "Mask it; for marine gravity, use 0 and not the depth."
            )
        shifts, weights = cell_points(functional, source, _points_per_side)
        globe = source if source.geographic else Space(wgs84(), True, None, 2)
        points = []
        for east, north, _ in shifts:
            angles = globe.angles(*source.convert(coordinates[0] + east, coordinates[1] + north, globe))
            longitude, latitude, heights = (np.ravel(array) for array in np.broadcast_arrays(*angles, height))
            up = np.array(
                [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
            )
            points.append(up * (self.model.radius + heights))
        east = np.array([-np.sin(longitude), np.cos(longitude), 0 * longitude])
        slopes = None
        if point._azimuth is not None:  # A deflection of the vertical is a slope to the east or to the north.
            slopes = east if point._azimuth else np.cross(up, east, axis=0)
        return PlacedFunctionals(functional, np.array(points), weights, slopes)

    def _series_arguments(self, placed: PlacedFunctionals) -> tuple[np.ndarray, np.ndarray]:
        """The series' arguments (4, term, place), and the factors (place,) that turn the series into the functional.

        The arguments are the point's unit vector and its share of the lift.
        """
        radius = np.linalg.norm(placed.points, axis=1)
        if placed.functional._point_functional._degree_shift is not None:
            scale = 1 / (radius * MILLIGAL)
        else:
            scale = radius**2 / GM if placed.slopes is None else -_ARCSECONDS * radius / GM
        lift = np.log(radius / self.model.radius) + self.lift / 2
        return np.vstack([placed.points.swapaxes(0, 1) / radius, lift[None]]), scale[0] * np.exp(-self.lift / 2)

    def _table(
        self, pair: tuple[Any, Any], order: int, row_points: np.ndarray, column_points: np.ndarray, chord: float
    ) -> SeriesTable:
        """The series table for a `pair` of functionals, which covers the points' lifts and chords up to `chord`."""
        # Limits are rounded outwards, so that all chunks share a few tables.
        max_angle = min(4.0 ** math.ceil(math.log(max(2 * math.asin(min(chord / 2, 1)), 0.06), 4)), math.pi)
        ends = np.array([row_points[3].min() + column_points[3].min(), row_points[3].max() + column_points[3].max()])
        ends = ends - self.lift + [0.0, max(self.lift, self.max_lift)]
        low, high = _node_spacing(self.model).lift_position(ends)
        span = min(math.floor(low / 4 + 1e-6) * 4, max(math.floor(low / 64) * 64, 0)), math.ceil(high / 64 - 1e-6) * 64
        with _lock:
            return _table(
                self.model,
                tuple(functional._point_functional._degree_shift for functional in pair),
                order,
                max_angle,
                span,
            )

    def covariance(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        row_points, row_scale = self._series_arguments(rows)
        column_points, column_scale = self._series_arguments(columns)
        unit_vectors = [vectors[:3].reshape(3, -1) for vectors in (row_points, column_points)]
        chord = sum(
            np.linalg.norm(vectors - unit_vectors[0].mean(axis=1, keepdims=True), axis=0).max()
            for vectors in unit_vectors
        )
        table = functools.partial(
            self._table,
            (rows.functional, columns.functional),
            row_points=row_points,
            column_points=column_points,
            chord=chord,
        )
        out = np.zeros((rows.size, columns.size))
        batch_size = max(_BATCH // columns.size, 1)
        for start in range(0, rows.size, batch_size):
            batch = slice(start, start + batch_size)
            row_slopes = None if rows.slopes is None else rows.slopes[:, batch]
            for row_term, column_term in np.ndindex(rows.weights.size, columns.weights.size):
                row_arguments, column_arguments = row_points[:, row_term, batch], column_points[:, column_term]
                column_slopes = columns.slopes
                # A slope acts on cos(angle), which is the product of the two unit vectors.
                cosine_slopes = [
                    u.T @ v
                    for u, v in ((row_slopes, column_arguments[:3]), (row_arguments[:3], column_slopes))
                    if u is not None and v is not None
                ]
                covariances = functools.reduce(
                    np.multiply,
                    cosine_slopes,
                    interpolate_series(table(len(cosine_slopes)), row_arguments, column_arguments),
                )
                if row_slopes is not None and column_slopes is not None:
                    covariances += interpolate_series(table(1), row_arguments, column_arguments) * (
                        row_slopes.T @ column_slopes
                    )
                out[batch] += covariances * (rows.weights[row_term] * columns.weights[column_term])
            out[batch] *= np.outer(row_scale[batch], column_scale)
        return out

    def variances(self, placed: PlacedFunctionals) -> np.ndarray:
        if placed.weights.size > 1:
            return variances_by_shape(self, placed, np.linalg.norm(placed.points[0], axis=0))
        points, scale = self._series_arguments(placed)
        table = self._table((placed.functional,) * 2, int(placed.slopes is not None), points, points, 0.0)
        return interpolate_series(table, points[:, 0], points[:, 0], paired=True)[0] * scale**2

    def typical_variance(self, placed: PlacedFunctionals) -> float:
        potential = self.model._potential_variances()
        shift = placed.functional._point_functional._degree_shift
        degrees = np.arange(potential.size)
        factors = (degrees + shift) ** 2 if shift is not None else 1 if placed.slopes is None else degrees**2 / 2
        return float(
            np.sum(potential * factors)
            * self._series_arguments(placed.take(np.flatnonzero(placed.has_coordinates)[:1]))[1][0] ** 2
        )


def _points_per_side(cell: functionals.CellMean, source: Space) -> int:
    """The number of quadrature points along a cell's side. It warns if the default is too few for the cell."""
    side = np.max(cell.size) * (111_000 if source.geographic else units.meters_per_unit(source.unit) or 1)
    if cell.points is None and side > _MAX_CELL_SIDE:
        warn(f"The variance of {cell!r} comes out too high, by a tenth or more. Use smaller cells, or more points.")
    return cell.points or int(np.clip(2 + np.sqrt(side / 2000), 3, 8))
