"""The variogram families. Each is one function of r = distance / range.

A subclass of `Structure` with a `shape` works in fits, kriging, JSON and the command line. Write
the shape with numpy functions: kernels compile it for the distances at which a table of polynomials is too inexact.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from xkrig.models.structure import ShapeParameter, Structure


class Spherical(Structure):
    """`1.5 r - 0.5 r^3`, and 1 from r = 1. Valid up to 3-D."""

    max_dimension = 3
    compact = True

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        r = np.minimum(r, 1.0)
        return r * (1.5 - 0.5 * r * r)


class Exponential(Structure):
    """`1 - exp(-r)`."""

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        return -np.expm1(-r)


class Gaussian(Structure):
    """`1 - exp(-r^2)`. So smooth that it usually needs a nugget."""

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        return -np.expm1(-r * r)

    @staticmethod
    def shape_slopes(r: np.ndarray, *_: float) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(-r * r), -np.exp(-r * r)


class Circular(Structure):
    """`1 - (2 / pi) (acos r - r sqrt(1 - r^2))`, and 1 from r = 1. Valid up to 2-D."""

    max_dimension = 2
    compact = True

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        r = np.minimum(r, 1.0)
        return (np.arcsin(r) + r * np.sqrt(1 - r * r)) / (np.pi / 2)


class Pentaspherical(Structure):
    """`15/8 r - 5/4 r^3 + 3/8 r^5`, and 1 from r = 1. Valid up to 5-D."""

    max_dimension = 5
    compact = True

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        r = np.minimum(r, 1.0)
        return r * (15 / 8 - r * r * (5 / 4 - 3 / 8 * r * r))


class Cubic(Structure):
    """`7 r^2 - 35/4 r^3 + 7/2 r^5 - 3/4 r^7`, and 1 from r = 1. Valid up to 3-D."""

    max_dimension = 3
    compact = True

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        r = np.minimum(r, 1.0)
        return r * r * (7 - r * (35 / 4 - r * r * (7 / 2 - 3 / 4 * r * r)))

    @staticmethod
    def shape_slopes(r: np.ndarray, *_: float) -> tuple[np.ndarray, np.ndarray]:
        r = np.minimum(r, 1.0)
        return 7 - r * (105 - r * r * (70 - 21 * r * r)) / 8, -105 / 16 * (1 - r * r) ** 2 / r


class BoundedLinear(Structure):
    """`min(r, 1)`. Valid on profiles only."""

    max_dimension = 1
    compact = True

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        return np.minimum(r, 1.0)


class HoleEffect(Structure):
    """`1 - sin(r) / r`. Valid up to 3-D."""

    max_dimension = 3

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        return 1 - np.sin(r) / r

    @staticmethod
    def shape_slopes(r: np.ndarray, *_: float) -> tuple[np.ndarray, np.ndarray]:
        return special.spherical_jn(1, r) / (2 * r), -special.spherical_jn(2, r) / (4 * r * r)


class RationalQuadratic(Structure):
    """`r^2 / (1 + r^2)`: Hirvonen's covariance, and also named `Hirvonen`."""

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        return r * r / (1 + r * r)

    @staticmethod
    def shape_slopes(r: np.ndarray, *_: float) -> tuple[np.ndarray, np.ndarray]:
        return (1 + r * r) ** -2, -2 * (1 + r * r) ** -3


Hirvonen = RationalQuadratic


class Whittle(Structure):
    """`1 - r K1(r)`: the Matérn model with `nu` 1."""

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        return np.maximum(1 - r * special.k1(r), 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Matern(Structure):
    """`1 - 2^(1 - nu) / Gamma(nu) r^nu K_nu(r)`. Fields grow smoother with `nu`; 0.5 is exponential."""

    nu: float = 1.5
    shape_parameters: ClassVar = {"nu": ShapeParameter({"above": 0, "at_most": 30}, 0.1, 5.0)}

    @staticmethod
    def shape(r: np.ndarray, *parameters: float) -> np.ndarray:
        (nu,) = parameters
        # Outside these limits K_nu overflows or vanishes, and the variogram is 0 or 1 to round-off.
        r = np.clip(r, 10 ** (-250 / max(nu, 1)), 600.0)
        return np.maximum(1 - 2 / special.gamma(nu) * (r / 2) ** nu * special.kv(nu, r), 0.0)

    @staticmethod
    def shape_slopes(r: np.ndarray, *parameters: float) -> tuple[np.ndarray, np.ndarray]:
        (nu,) = parameters
        r = np.clip(r, 10 ** (-250 / max(nu, 1)), 600.0)  # The limits are those of `shape`.
        first, second = ((r / 2) ** (nu - k) * special.kv(nu - k, r) / special.gamma(nu) for k in (1, 2))
        return first / 2, -second / 8

    @property
    def differentiable(self) -> bool:
        return self.nu > 1


@dataclass(frozen=True, eq=False, repr=False)
class Stable(Structure):
    """`1 - exp(-r^exponent)`, with `exponent` in (0, 2]."""

    exponent: float = 1.5
    shape_parameters: ClassVar = {"exponent": ShapeParameter({"above": 0, "at_most": 2}, 0.2, 2.0)}

    @staticmethod
    def shape(r: np.ndarray, *parameters: float) -> np.ndarray:
        return -np.expm1(-(r ** parameters[0]))

    shape_slopes = staticmethod(Gaussian.shape_slopes)  # Only the exponent 2, the Gaussian model, has slopes.

    @property
    def differentiable(self) -> bool:
        return self.exponent == 2


@dataclass(frozen=True, eq=False, repr=False)
class Power(Structure):
    """`r^exponent`, with `exponent` in (0, 2). Unbounded: `psill` is the value at `range`."""

    range: float = 1.0
    exponent: float = 1.0
    bounded = False
    shape_parameters: ClassVar = {"exponent": ShapeParameter({"above": 0, "below": 2}, 0.05, 1.95)}

    @staticmethod
    def shape(r: np.ndarray, *parameters: float) -> np.ndarray:
        return r ** parameters[0]

    @property
    def headroom(self) -> float:
        return max(2.0, 2 / (2 - self.exponent))


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Structure):
    """`r`. Unbounded: `psill` is the value at `range`."""

    range: float = 1.0
    bounded = False

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        return r


@dataclass(frozen=True, eq=False, repr=False)
class Logarithmic(Structure):
    """`log(1 + r)`. Unbounded."""

    range: float = 1.0
    bounded = False

    @staticmethod
    def shape(r: np.ndarray, *_: float) -> np.ndarray:
        return np.log1p(r)
