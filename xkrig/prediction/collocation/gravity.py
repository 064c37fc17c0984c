"""Covariances between functionals of the disturbing potential, in spherical approximation."""

import dataclasses
import functools
import math
import threading
from typing import Any

import numpy as np

from xkrig import functionals
from xkrig.errors import KrigError
from xkrig.geometry import units
from xkrig.geometry.projections import wgs84
from xkrig.geometry.space import Space
from xkrig.kernels.legendre import Lattice, SeriesTable, look_up, tabulate_series
from xkrig.models.degree_variances import GM, MILLIGAL, DegreeVariances
from xkrig.prediction.collocation.fields import PlacedFunctionals

_BATCH = 500_000
_ARCSECONDS = 648_000 / np.pi
# Below the sphere high degrees grow. Tscherning and Rapp's series diverges at 1,220 m.
LOWEST_HEIGHT = -500.0
_lock = threading.Lock()


@functools.lru_cache(maxsize=32)
def _table(
    model: DegreeVariances, shifts: tuple[int | None, ...], order: int, widest: float, lifts: tuple[int, int]
) -> SeriesTable:
    coefficients = np.zeros(model.degrees[-1] + 1)
    coefficients[model.first_degree :] = model._potential() * np.prod(
        [np.ones(len(model.values)) if s is None else model.degrees + s for s in shifts], axis=0
    )
    return tabulate_series(coefficients, order, _lattice(model), widest, lifts)


@functools.lru_cache(maxsize=8)
def _lattice(model: DegreeVariances) -> Lattice:
    """Ripples come from the degrees at which the spectrum jumps or bends sharply."""
    spectrum = np.pad(model._potential() * model.degrees**2.0, 2)
    sharp = np.flatnonzero(np.abs(np.diff(spectrum, 2)) > np.maximum(0.01 * spectrum[1:-1], 1e-10 * spectrum.sum()))
    last = model.degrees[
        np.searchsorted(np.cumsum(spectrum[2:-2]), spectrum.sum() * (1 - 1e-4)).clip(max=len(model.values) - 1)
    ]
    return Lattice(1 / float(last), float(model.first_degree + sharp.max(initial=0)))


@dataclasses.dataclass(frozen=True)
class GravityField:
    """The disturbing potential. Its points are spherical: geodetic latitude counts as geocentric."""

    model: DegreeVariances

    def check(self, functional: Any) -> None:
        """Refuse a functional that this field does not have."""
        if not isinstance(functional, functionals._Gravity):
            raise KrigError(
                f"With DegreeVariances, say what each quantity is instead of {functional!r}: pass "
                "[xkrig.Observations(da, functionals.GravityAnomaly())], and functional=functionals.GeoidHeight() "
                "or the like."
            )

    def place(self, functional: Any, source: Space, *coordinates: np.ndarray) -> PlacedFunctionals:
        if source.crs is None or source.level_axes < 2:
            raise KrigError(
                "The gravity field needs places on the Earth: "
                "longitude and latitude, or a CRS from .krig.locate(crs=...)."
            )
        if functional.height is not None and len(coordinates) > 2:
            raise KrigError(f"{functional!r} has a height, and so have its places. Leave out one of them.")
        if source.vertical_unit and units.metres(source.vertical_unit) is None:
            raise KrigError(f"The gravity field needs heights, not {source.vertical_unit!r}. Convert them to metres.")
        globe = source if source.geographic else Space(wgs84(), True, None, 2)
        height = source.height(coordinates[2], "m") if len(coordinates) > 2 else functional.height or 0.0
        angles = globe.angles(*source.convert(coordinates[0], coordinates[1], globe))
        longitude, latitude, height = (np.ravel(array) for array in np.broadcast_arrays(*angles, height))
        if (height < LOWEST_HEIGHT).any():
            raise KrigError(
                f"A height is {np.nanmin(height):g} m, and the covariance series holds down to {LOWEST_HEIGHT:g} m. "
                "Mask it; for marine gravity, use 0 and not the depth."
            )
        up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0 * longitude])
        slopes = None if functional._azimuth is None else east if functional._azimuth else np.cross(up, east, axis=0)
        return PlacedFunctionals(functional, (up * (self.model.radius + height))[None], np.ones(1), slopes)

    def _parts(self, placed: PlacedFunctionals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Unit vectors, each place's share of the lift, and what turns the series into the functional's unit."""
        radius = np.linalg.norm(placed.points[0], axis=0)
        lift = np.log(radius / self.model.radius)
        if placed.functional._degree_shift is not None:
            scale = 1 / (radius * MILLIGAL)
        else:
            scale = radius**2 / GM if placed.slopes is None else -_ARCSECONDS * radius / GM
        return placed.points[0] / radius, lift, scale

    def _series(
        self, rows: PlacedFunctionals, columns: PlacedFunctionals, order: int, chords: np.ndarray, lifts: np.ndarray
    ) -> np.ndarray:
        # Limits are rounded outwards, so that all chunks share a few tables.
        widest = min(4.0 ** math.ceil(math.log(max(2 * math.asin(min(chords.max() / 2, 1)), 0.06), 4)), math.pi)
        low, high = _lattice(self.model).along_lifts(np.array([lifts.min(), lifts.max()]))
        span = (
            min(math.floor(low / 4 + 1e-6) * 4, max(math.floor(low / 64) * 64, 0)),
            math.ceil(high / 64 - 1e-6) * 64,
        )
        with _lock:
            table = _table(
                self.model, (rows.functional._degree_shift, columns.functional._degree_shift), order, widest, span
            )
        return look_up(table, chords, lifts)

    def between(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        (here, own_lift, own_scale), out = self._parts(rows), np.empty((rows.size, columns.size))
        batch = max(_BATCH // rows.size, 1)
        for start in range(0, columns.size, batch):
            some = columns.take(slice(start, start + batch))
            there, lift, scale = self._parts(some)
            chords = np.sqrt(sum((here[axis, :, None] - there[axis]) ** 2 for axis in range(3)))
            series = functools.partial(
                self._series,
                rows,
                some,
                chords=chords,
                lifts=own_lift[:, None] + (lift if np.ptp(lift) > 1e-14 else lift[0]),
            )
            # A slope acts on cos(angle), which is the product of the two unit vectors.
            turns = [a.T @ b for a, b in ((rows.slopes, there), (here, some.slopes)) if a is not None and b is not None]
            found = series(len(turns)) * math.prod(turns)
            if rows.slopes is not None and some.slopes is not None:
                found += series(1) * (rows.slopes.T @ some.slopes)
            out[:, start : start + batch] = found * own_scale[:, None] * scale
        return out

    def own(self, placed: PlacedFunctionals) -> np.ndarray:
        _, lift, scale = self._parts(placed)
        return self._series(placed, placed, int(placed.slopes is not None), np.zeros(lift.size), 2 * lift) * scale**2
