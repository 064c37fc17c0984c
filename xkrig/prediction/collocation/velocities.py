"""A field of horizontal velocities, and the covariances of its components and its strain.

The velocity is the horizontal part of a vector whose three Cartesian components are independent, and share one model.
That is valid anywhere on the globe. With u that vector and n the unit vector up, the slope of the velocity's component
a along b is `a . du/db - (a . b) (n . u) / R`. The last term is the sphere's.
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

# The three uniform strains: east-west, north-south and shear.
_STRAINS = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])


@dataclasses.dataclass(frozen=True)
class Velocity(Functional):
    """The velocity's component to the east (axis 0) or north (axis 1), in the unit of the eastward observations."""

    axis: int

    def _unit_factor(self, unit: object, value_unit: str | None, length: str | None) -> float:
        return speed_factor(unit) / speed_factor(value_unit)


@dataclasses.dataclass(frozen=True)
class Strain(Functional):
    """A weighted sum of the velocity's slopes: `weights[a][b]` is that of component a along b."""

    weights: tuple[tuple[float, float], tuple[float, float]]


def speed_factor(unit: object) -> float:
    """The factor that turns velocities in this unit into metres a year."""
    if (conversion := units.conversion(str(unit), "m/year") if unit else None) is None:
        description = f"the units {unit!r}" if unit else "no units"
        raise KrigError(
            f"The velocities have {description}. Set the attribute 'units' of both to a speed, such as 'mm/year'."
        )
    return conversion[0]


@dataclasses.dataclass(frozen=True)
class VelocityField:
    """The `Field` of horizontal velocities on the globe, or on a plane that has no CRS."""

    scalar: ModelField  # the field of each Cartesian component

    def check(self, functional: Functional) -> None:
        self.scalar.check(functionals.Derivative(0))

    def place(self, functional: Functional, source: Space, *coordinates: np.ndarray) -> PlacedFunctionals:
        return dataclasses.replace(self.scalar.place(functionals.Value(), source, *coordinates), functional=functional)

    def frames(self, points: np.ndarray) -> np.ndarray:
        """The unit vectors east, north and up at each point, as (direction, axis, point)."""
        space = self.scalar.space
        return (
            space.local_frames(points) if space.geographic else np.repeat(np.eye(3)[..., None], points.shape[1], axis=2)
        )

    def cartesian_terms(self, placed: PlacedFunctionals) -> Iterator[tuple[np.ndarray, PlacedFunctionals]]:
        """Yield the terms that add up to each functional.

        A term is a vector (3, place), dotted with the value or the slope of the Cartesian components.
        """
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

    def covariance(self, rows: PlacedFunctionals, columns: PlacedFunctionals) -> np.ndarray:
        out = np.zeros((rows.size, columns.size))
        for row_vectors, row_term in self.cartesian_terms(rows):
            for column_vectors, column_term in self.cartesian_terms(columns):
                out += (row_vectors.T @ column_vectors) * self.scalar.covariance(row_term, column_term)
        return out

    def variances(self, placed: PlacedFunctionals) -> np.ndarray:
        out = np.zeros(placed.size)
        sill = float(self.scalar.terms.sills.sum())
        for row_vectors, row_term in self.cartesian_terms(placed):
            for column_vectors, column_term in self.cartesian_terms(placed):
                has_slopes = row_term.slopes is not None or column_term.slopes is not None
                covariance = (
                    self.scalar.slope_covariance(np.zeros_like(row_vectors), row_term.slopes, column_term.slopes)
                    if has_slopes
                    else sill
                )
                out += (row_vectors * column_vectors).sum(axis=0) * covariance
        return out

    def typical_variance(self, placed: PlacedFunctionals) -> float:
        return np.inf  # A plate may move at any speed.


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlateMotion(DriftColumns):
    """The drift of velocities: a rigid motion, about an Euler pole or in the plane, and a uniform strain.

    Each of the two has three unknowns.
    """

    field: VelocityField

    @property
    def precisions(self) -> np.ndarray:
        return np.zeros(6)

    @property
    def droppable(self) -> np.ndarray:
        return np.zeros(6, bool)

    def _trend_columns(self, placed: PlacedFunctionals, covariates: np.ndarray) -> np.ndarray:
        """Each column is a vector field `speed + gradient (point - origin)`."""
        frame = self.field.frames(self.origin)[..., 0]
        rotations = np.cross(frame[:, None], np.eye(3)).swapaxes(1, 2)
        rigid, speeds = rotations, rotations @ self.origin[:, 0]
        if not self.field.scalar.space.geographic:  # A plane has two translations and one rotation.
            rigid, speeds = rotations * np.array([0, 0, 1])[:, None, None], np.diag([self.step, self.step, 0])
        gradients = np.concatenate([rigid, frame[:2].T @ _STRAINS @ frame[:2]])
        speeds = np.vstack([speeds, np.zeros((3, 3))])
        columns = np.zeros((6, placed.size))
        for vectors, term in self.field.cartesian_terms(placed):
            if term.slopes is None:
                columns += ((speeds[..., None] + gradients @ (term.points[0] - self.origin)) * vectors).sum(axis=1)
            else:
                columns += (gradients @ term.slopes * vectors).sum(axis=1)
        return columns
