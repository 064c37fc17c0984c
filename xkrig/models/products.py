"""The terms of a model as products of factors, each of which declares the axes along which it varies."""

import enum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from xkrig.models.structure import Structure


class Axes(enum.Flag):
    """The axes along which a term of a model varies. It is constant along the others."""

    HORIZONTAL = enum.auto()
    VERTICAL = enum.auto()
    TIME = enum.auto()
    SPACE = HORIZONTAL | VERTICAL


class Factor(NamedTuple):
    """A correlation function along some axes. It has the shape and range of a structure, whose sill is ignored."""

    axes: Axes
    structure: "Structure | None" = None  # None for white noise along these axes. A range in time alone is in days.
    speed: float = 0.0  # The distance that is equivalent to one day, for a factor along both space and time.

    @property
    def time_range(self) -> float | None:
        """The range in time, or None if the factor has none."""
        if self.structure is None or Axes.TIME not in self.axes:
            return None
        return self.structure.range / self.speed if self.axes & Axes.SPACE else self.structure.range

    def variogram(self, lag: np.ndarray, time_lag: np.ndarray, direction: np.ndarray | None = None) -> np.ndarray:
        """The variogram for a sill of 1, at lags of 0 or more, along unit vectors or else along the major axis."""
        if self.axes == Axes.TIME:
            lag, direction = time_lag, None
        if self.structure is None:
            return np.sign(lag)
        inverse_range = 1 / self.structure.range
        if direction is not None:
            inverse_range = np.linalg.norm(direction @ self.structure.scaling().T, axis=-1)
        return self.structure.unit_variogram(
            np.hypot(lag * inverse_range, time_lag * self.speed / self.structure.range)
        )


class Product(NamedTuple):
    """One term of a model: a partial sill times one factor, or times a factor in space and then one in time."""

    psill: float
    factors: tuple[Factor, ...]

    @classmethod
    def from_structure(cls, structure: "Structure") -> "Product":
        """A structure as a term with one factor."""
        return cls(structure.psill, (Factor(structure._axes, structure),))

    @property
    def axes(self) -> Axes:
        """The axes along which any factor varies."""
        return self.factors[0].axes | self.factors[-1].axes

    @property
    def space_structure(self) -> "Structure | None":
        """The structure of the factor in space, or None if the term has no range in space."""
        return self.factors[0].structure if self.axes & Axes.SPACE else None

    @property
    def time_range(self) -> float | None:
        """The range in time, or None if the term has none."""
        return self.factors[-1].time_range

    @property
    def speed(self) -> float:
        """The distance that is equivalent to one day in a `Metric` term, and 0 in any other term."""
        return self.factors[0].speed

    @property
    def bounded(self) -> bool:
        """Whether the term has a sill."""
        return all(factor.structure is None or factor.structure.bounded for factor in self.factors)

    @property
    def white_axes(self) -> Axes:
        """The axes along which the term is white noise."""
        white = [factor.axes for factor in self.factors if factor.structure is None]
        return white[0] | white[-1] if white else Axes(0)

    def with_space_structure(self, structure: "Structure") -> "Product":
        """The term with another structure in its factor in space."""
        return Product(self.psill, (self.factors[0]._replace(structure=structure), *self.factors[1:]))

    def variogram(self, lag: np.ndarray, time_lag: np.ndarray, direction: np.ndarray | None = None) -> np.ndarray:
        """The term's variogram, at lags of 0 or more, along unit vectors or else along the major axis."""
        first, *others = (factor.variogram(lag, time_lag, direction) for factor in self.factors)
        second = others[0] if others else 0 * (lag + time_lag)
        return self.psill * (first + second - first * second)  # The correlations, 1 - variogram, multiply.
