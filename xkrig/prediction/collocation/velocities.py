"""A field of horizontal velocities, and the covariances of its components and its strain.

The velocity is the level part of a vector whose three Cartesian components are independent, and share one model. That
is valid anywhere on the globe. With u that vector and n the unit vector up, the slope of the velocity's component a
along b is `a . du/db - (a . b) (n . u) / R`. The last term is the sphere's.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from xkrig import functionals
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.geometry import units
from xkrig.geometry.space import Space
from xkrig.prediction.collocation.drift import DriftColumns
from xkrig.prediction.collocation.fields import ModelField, PlacedFunctionals

_STRAINS = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])


@dataclasses.dataclass(frozen=True)
class Velocity(Functional):
    """The component to the east (0) or north (1), in the unit of the eastward observations."""

    axis: int

    def _unit_factor(self, unit: object, value_unit: str | None, length: str | None) -> float:
        return speed_factor(unit) / speed_factor(value_unit)


@dataclasses.dataclass(frozen=True)
class Strain(Functional):
    """A weighted sum of the velocity's slopes: `weights[a][b]` is that of component a along b."""

    weights: tuple[tuple[float, float], tuple[float, float]]


def speed_factor(unit: object) -> float:
    """What turns velocities into metres a year."""
    if (found := units.conversion(str(unit), "m/year") if unit else None) is None:
        has = f"the units {unit!r}" if unit else "no units"
        raise KrigError(f"The velocities have {has}. Set the attribute 'units' of both to a speed, such as 'mm/year'.")
    return found[0]


@dataclasses.dataclass(frozen=True)
class VelocityField:
    """Velocities on the globe, or on a plane that has no CRS."""

    scalar: ModelField  # of each Cartesian component

    def check(self, functional: Functional) -> None:
        self.scalar.check(functionals.Derivative(0))

    def place(self, functional: Functional, source: Space, *coordinates: np.ndarray) -> PlacedFunctionals:
        return dataclasses.replace(self.scalar.place(functionals.Value(), source, *coordinates), functional=functional)

    def frames(self, points: np.ndarray) -> np.ndarray:
        """East, north and up (3, 3, point)."""
        space = self.scalar.space
        return (
            space.local_frames(points) if space.geographic else np.repeat(np.eye(3)[..., None], points.shape[1], axis=2)
        )

    def parts(self, placed: PlacedFunctionals) -> Iterator[tuple[np.ndarray, PlacedFunctionals]]:
        """The terms of each functional: a vector (3, place), times the Cartesian components' value or slope."""
        functional, points = placed.functional, placed.points[0]
        frames = self.frames(points)
        if isinstance(functional, Velocity):
            yield frames[functional.axis], placed
            return
        weights = np.array(functional.weights)
        for along in np.flatnonzero(weights.any(axis=0)):
            yield np.tensordot(weights[:, along], frames[:2], 1), dataclasses.replace(placed, slopes=frames[along])
        if self.scalar.space.geographic and weights.trace():
            yield -weights.trace() * points / (points**2).sum(axis=0), placed

    def between(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        out = np.zeros((rows.size, columns.size))
        for first, here in self.parts(rows):
            for second, there in self.parts(columns):
                out += (first.T @ second) * self.scalar.between(here, there)
        return out

    def own(self, placed: PlacedFunctionals) -> np.ndarray:
        out, sill = np.zeros(placed.size), float(self.scalar.terms.sills.sum())
        for first, here in self.parts(placed):
            for second, there in self.parts(placed):
                sloped = here.slopes is not None or there.slopes is not None
                scalar = self.scalar.sloped(np.zeros_like(first), here.slopes, there.slopes) if sloped else sill
                out += (first * second).sum(axis=0) * scalar
        return out

    def typical_variance(self, placed: PlacedFunctionals) -> float:
        return np.inf  # A plate may move at any speed.


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlateMotion(DriftColumns):
    """Six unknowns: a rigid motion, about an Euler pole or in the plane, and a uniform strain."""

    field: VelocityField

    @property
    def precisions(self) -> np.ndarray:
        return np.zeros(6)

    @property
    def droppable(self) -> np.ndarray:
        return np.zeros(6, bool)

    def _of_trend(self, placed: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """Each column is a vector field `speed + gradient (point - origin)`."""
        frame, curved = self.field.frames(self.origin)[..., 0], self.field.scalar.space.geographic
        turns = np.cross(frame[:, None], np.eye(3)).swapaxes(1, 2)
        rigid, speeds = turns, turns @ self.origin[:, 0]
        if not curved:
            rigid, speeds = turns * np.array([0, 0, 1])[:, None, None], np.diag([self.step, self.step, 0])
        gradients = np.concatenate([rigid, frame[:2].T @ _STRAINS @ frame[:2]])
        speeds, columns = np.vstack([speeds, np.zeros((3, 3))]), np.zeros((6, placed.size))
        for vectors, own in self.field.parts(placed):
            if own.slopes is None:
                columns += ((speeds[..., None] + gradients @ (own.points[0] - self.origin)) * vectors).sum(axis=1)
            else:
                columns += (gradients @ own.slopes * vectors).sum(axis=1)
        return columns
