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

_BATCH = 500_000
_ARCSECONDS = 648_000 / np.pi
# Below the sphere high degrees grow. Tscherning and Rapp's series diverges at 1,220 m.
LOWEST_HEIGHT = -500.0
_WIDEST_CELL = 70_000.0  # m
_lock = threading.Lock()


@functools.lru_cache(maxsize=32)
def _table(
    model: DegreeVariances, shifts: tuple[int | None, ...], order: int, widest: float, lifts: tuple[int, int]
) -> SeriesTable:
    coefficients = model._potential_variances()
    for shift in shifts:
        coefficients *= 1 if shift is None else np.arange(coefficients.size) + shift
    return tabulate_series(coefficients, order, _lattice(model), widest, lifts)


@functools.lru_cache(maxsize=8)
def _lattice(model: DegreeVariances) -> NodeSpacing:
    """Ripples come from the degrees at which the spectrum jumps or bends sharply."""
    spectrum = np.pad(model._potential_variances()[model.first_degree :] * model.degrees**2.0, 2)
    sharp = np.flatnonzero(np.abs(np.diff(spectrum, 2)) > np.maximum(0.01 * spectrum[1:-1], 1e-10 * spectrum.sum()))
    last = model.degrees[
        np.searchsorted(np.cumsum(spectrum[2:-2]), spectrum.sum() * (1 - 1e-4)).clip(max=len(model.values) - 1)
    ]
    return NodeSpacing(1 / float(last), float(model.first_degree + sharp.max(initial=0)))


@dataclasses.dataclass(frozen=True)
class GravityField:
    """The disturbing potential. Its points are spherical: geodetic latitude counts as geocentric."""

    model: DegreeVariances
    lift: float = 0.0  # Degree n is damped by exp(-(n + 2) lift), as under a deeper Bjerhammar sphere.
    most_lift: float = 0.0  # Fields with any lift up to this one share their tables.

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
        if np.any(height < LOWEST_HEIGHT):
            raise KrigError(
                f"A height is {np.nanmin(height):g} m, and the covariance series holds down to {LOWEST_HEIGHT:g} m. "
                "Mask it; for marine gravity, use 0 and not the depth."
            )
        shifts, weights = cell_points(functional, source, _points_along)
        globe, points = source if source.geographic else Space(wgs84(), True, None, 2), []
        for east, north, _ in shifts:
            angles = globe.angles(*source.convert(coordinates[0] + east, coordinates[1] + north, globe))
            longitude, latitude, own = (np.ravel(array) for array in np.broadcast_arrays(*angles, height))
            up = np.array(
                [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
            )
            points.append(up * (self.model.radius + own))
        east = np.array([-np.sin(longitude), np.cos(longitude), 0 * longitude])
        slopes = None if point._azimuth is None else east if point._azimuth else np.cross(up, east, axis=0)
        return PlacedFunctionals(functional, np.array(points), weights, slopes)

    def _parts(self, placed: PlacedFunctionals) -> tuple[np.ndarray, np.ndarray]:
        """Unit vectors with their share of the lift (4, term, place); and what turns the series into the functional."""
        radius = np.linalg.norm(placed.points, axis=1)
        if placed.functional._point_functional._degree_shift is not None:
            scale = 1 / (radius * MILLIGAL)
        else:
            scale = radius**2 / GM if placed.slopes is None else -_ARCSECONDS * radius / GM
        lift = np.log(radius / self.model.radius) + self.lift / 2
        return np.vstack([placed.points.swapaxes(0, 1) / radius, lift[None]]), scale[0] * np.exp(-self.lift / 2)

    def _table(
        self, kinds: tuple[Any, Any], order: int, here: np.ndarray, there: np.ndarray, chord: float
    ) -> SeriesTable:
        # Limits are rounded outwards, so that all chunks share a few tables.
        widest = min(4.0 ** math.ceil(math.log(max(2 * math.asin(min(chord / 2, 1)), 0.06), 4)), math.pi)
        ends = np.array([here[3].min() + there[3].min(), here[3].max() + there[3].max()])
        ends = ends - self.lift + [0.0, max(self.lift, self.most_lift)]
        low, high = _lattice(self.model).lift_position(ends)
        span = min(math.floor(low / 4 + 1e-6) * 4, max(math.floor(low / 64) * 64, 0)), math.ceil(high / 64 - 1e-6) * 64
        with _lock:
            return _table(self.model, tuple(own._point_functional._degree_shift for own in kinds), order, widest, span)

    def between(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        (here, own_scale), (there, scale) = self._parts(rows), self._parts(columns)
        ends = [own[:3].reshape(3, -1) for own in (here, there)]
        chord = sum(np.linalg.norm(own - ends[0].mean(axis=1, keepdims=True), axis=0).max() for own in ends)
        table = functools.partial(
            self._table, (rows.functional, columns.functional), here=here, there=there, chord=chord
        )
        out, batch = np.zeros((rows.size, columns.size)), max(_BATCH // columns.size, 1)
        for start in range(0, rows.size, batch):
            part = slice(start, start + batch)
            first = None if rows.slopes is None else rows.slopes[:, part]
            for term, other in np.ndindex(rows.weights.size, columns.weights.size):
                a, b, second = here[:, term, part], there[:, other], columns.slopes
                # A slope acts on cos(angle), which is the product of the two unit vectors.
                turns = [u.T @ v for u, v in ((first, b[:3]), (a[:3], second)) if u is not None and v is not None]
                found = functools.reduce(np.multiply, turns, interpolate_series(table(len(turns)), a, b))
                if first is not None and second is not None:
                    found += interpolate_series(table(1), a, b) * (first.T @ second)
                out[part] += found * (rows.weights[term] * columns.weights[other])
            out[part] *= np.outer(own_scale[part], scale)
        return out

    def own(self, placed: PlacedFunctionals) -> np.ndarray:
        if placed.weights.size > 1:
            return variances_by_shape(self, placed, np.linalg.norm(placed.points[0], axis=0))
        points, scale = self._parts(placed)
        table = self._table((placed.functional,) * 2, int(placed.slopes is not None), points, points, 0.0)
        return interpolate_series(table, points[:, 0], points[:, 0], paired=True)[0] * scale**2

    def typical_variance(self, placed: PlacedFunctionals) -> float:
        potential, shift = self.model._potential_variances(), placed.functional._point_functional._degree_shift
        degrees = np.arange(potential.size)
        factors = (degrees + shift) ** 2 if shift is not None else 1 if placed.slopes is None else degrees**2 / 2
        return float(
            np.sum(potential * factors)
            * self._parts(placed.take(np.flatnonzero(placed.has_coordinates)[:1]))[1][0] ** 2
        )


def _points_along(cell: functionals.CellMean, source: Space) -> int:
    side = np.max(cell.size) * (111_000 if source.geographic else units.meters_per_unit(source.unit) or 1)
    if cell.points is None and side > _WIDEST_CELL:
        warn(f"The variance of {cell!r} comes out too high, by a tenth or more. Use smaller cells, or more points.")
    return cell.points or int(np.clip(2 + np.sqrt(side / 2000), 3, 8))
