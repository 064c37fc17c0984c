"""A structure: one term of a model, with a partial sill, a range, a shape and any anisotropy."""

import dataclasses
import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, check_choice, check_number
from xkrig.geometry import units
from xkrig.geometry.directions import apply_frame, ellipsoid_axes
from xkrig.models.base import Model
from xkrig.models.products import Axes

FAMILIES: dict[str, type["Structure"]] = {}  # Each subclass of `Structure` with a shape, by its family's name.
ANGLES_AND_RATIO = ("azimuth", "ratio", "dip", "rake")
ANISOTROPY = (*ANGLES_AND_RATIO, "vertical_ratio")  # The names of all the parameters of anisotropy.
# A structure that varies along the vertical alone is stored as one with this range. Other code asks for its `_axes`.
_UNLIMITED_RANGE = 1e18
_EAST_NORTH_UP = np.eye(3)


class ShapeParameter(NamedTuple):
    """The values that a shape parameter, such as `nu`, may take, and the narrower bounds within which it is fitted."""

    limits: dict[str, float]  # keywords of `check_number`
    lowest: float  # the lower bound of a fit
    highest: float  # the upper bound of a fit


@dataclass(frozen=True, eq=False, repr=False)
class Structure(Model):
    """One term of a model: `psill * shape(distance / range)`.

    Args:
        psill: The partial sill.
        range: The scale of distance along the major axis.
        azimuth: The major axis, in degrees clockwise from north.
        ratio: The minor range over the major one, in (0, 1].
        dip: In 3-D, the degrees by which the major axis points below the horizontal.
        rake: In 3-D, the turn about the major axis in degrees; positive lowers its right-hand side.
        vertical_ratio: In 3-D, the third range over the major one. For a vertical that is no length, such as
            pressure, it is in the vertical's unit for each unit of the data's distance.
        unit: The unit of `range`, such as "km". By default it is that of the data.
    """

    psill: float
    range: float
    _: KW_ONLY
    azimuth: float = 0.0
    ratio: float = 1.0
    dip: float = 0.0
    rake: float = 0.0
    vertical_ratio: float = 1.0
    unit: str | None = None

    family: ClassVar[str]
    max_dimension: ClassVar[float] = math.inf
    bounded: ClassVar[bool] = True
    compact: ClassVar[bool] = False  # Whether the sill is reached exactly at `range`.
    shape_parameters: ClassVar[dict[str, ShapeParameter]] = {}

    def __init_subclass__(cls) -> None:
        cls.family = re.sub(r"(?<!^)(?=[A-Z])", "_", cls.__name__).lower()
        # Unpickling a class that a notebook defined starts from an empty copy, which must not be registered.
        if "shape" in vars(cls):
            FAMILIES[cls.family] = cls

    def __post_init__(self) -> None:
        limits: dict[str, Any] = {
            "psill": {"at_least": 0},
            "range": {"above": 0},
            "azimuth": {},
            "ratio": {"above": 0, "at_most": 1},
            "dip": {"at_least": -90, "at_most": 90},
            "rake": {},
            "vertical_ratio": {"above": 0},
        } | {name: parameter.limits for name, parameter in self.shape_parameters.items()}
        for name, limit in limits.items():
            label = "ratio (minor range over major range)" if name == "ratio" else name
            object.__setattr__(
                self, name, check_number(f"{type(self).__name__}: {label}", getattr(self, name), **limit)
            )
        if not isinstance(self.unit, str | None):
            raise KrigError(f"unit must be text such as 'km', but is {self.unit!r}.")
        object.__setattr__(self, "unit", units.canonical(self.unit))

    @staticmethod
    def shape(r: np.ndarray, *parameters: float) -> np.ndarray:
        """The variogram for `psill` 1 at scaled distances r > 0."""
        raise NotImplementedError

    @staticmethod
    def shape_slopes(r: np.ndarray, *parameters: float) -> tuple[np.ndarray, np.ndarray]:
        """The first two derivatives of `shape` with respect to r^2. Only smooth families have them."""
        raise NotImplementedError

    @property
    def differentiable(self) -> bool:
        """Whether fields of this model are differentiable, so that their slopes exist."""
        return type(self).shape_slopes is not Structure.shape_slopes

    @property
    def structures(self) -> tuple["Structure", ...]:
        return (self,)

    @property
    def shape_values(self) -> tuple[float, ...]:
        """The values of the family's shape parameters, in the order in which `shape` takes them."""
        return tuple(getattr(self, name) for name in self.shape_parameters)

    @property
    def isotropic(self) -> bool:
        """Whether the range is the same in all directions."""
        return self.ratio == 1 and self.vertical_ratio == 1

    @property
    def headroom(self) -> float:
        """The pseudo-sill of an unbounded structure, as a multiple of its greatest value; 0 for a bounded one.

        The pseudo-sill less the variogram acts as a covariance.
        """
        return 0.0 if self.bounded else 2.0

    def unit_variogram(self, scaled: ArrayLike) -> np.ndarray:
        """The variogram for `psill` 1 at distances over the range. Unlike `shape`, it takes 0 too."""
        r = np.asarray(scaled, dtype=float)
        return np.where(r == 0, 0.0, self.shape(np.clip(r, 1e-100, 1e100), *self.shape_values))

    @property
    def _axes(self) -> Axes:
        """The axes along which the structure varies. The margin allows for a range in another unit."""
        return Axes.VERTICAL if self.range >= _UNLIMITED_RANGE / 1e4 and self.vertical_ratio < 1 else Axes.SPACE

    @property
    def level(self) -> bool:
        """Whether the structure is a mean profile, which varies along the vertical alone."""
        return self._axes == Axes.VERTICAL

    def scaling(self, frame: np.ndarray = _EAST_NORTH_UP) -> np.ndarray:
        """The matrix that maps a lag vector to one whose length is the distance over the range in its direction.

        The rows of `frame` are east, north and up, in the lag's coordinates.
        """
        if self.isotropic:
            return np.eye(len(frame)) / self.range
        axes = ellipsoid_axes(self.azimuth, self.ratio, self.dip, self.rake, self.vertical_ratio)
        return apply_frame(axes, frame) / self.range

    def in_unit(self, unit: str | None) -> "Structure":
        """The structure with its range converted to `unit`."""
        if unit == self.unit:
            return self
        return dataclasses.replace(self, range=self.range * units.conversion_factor(self.unit, unit), unit=unit)

    def _arguments(self) -> Mapping[str, object]:
        """The values that are shown of the structure: its sill, ranges and shape, and any other that is no default."""
        shown = {"psill": self.psill, "range": self.range, "practical_range": self.practical_range}
        for field in dataclasses.fields(self):
            if field.name in self.shape_parameters or getattr(self, field.name) != field.default:
                shown[field.name] = getattr(self, field.name)
        return shown


def family_by_name(name: object) -> type[Structure]:
    """The class of the family with a name such as "hole_effect"."""
    families = FAMILIES | {"hirvonen": FAMILIES["rational_quadratic"]}
    return families[check_choice("A model's family", name.lower() if isinstance(name, str) else name, families)]


def valid_families(dimension: float) -> list[str]:
    """The names of the families that are valid in a space of this dimension."""
    return [name for name, family in FAMILIES.items() if family.max_dimension >= dimension]


def along_vertical(structure: Structure) -> Structure:
    """The structure as a mean profile: its range applies along the vertical, and it is constant horizontally."""
    return dataclasses.replace(structure, range=_UNLIMITED_RANGE, vertical_ratio=structure.range / _UNLIMITED_RANGE)
