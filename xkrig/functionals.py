"""Linear functionals of a field: what `collocate` observes and predicts."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from xkrig.aliases import Labelled
from xkrig.errors import KrigError, check_count, check_number
from xkrig.geometry import units

if TYPE_CHECKING:
    from scipy.sparse import sparray

__all__ = [
    "CellMean",
    "Combination",
    "DeflectionEast",
    "DeflectionNorth",
    "Derivative",
    "GeoidHeight",
    "GravityAnomaly",
    "GravityDisturbance",
    "Value",
]


class Functional:
    """The base class of linear functionals. Each is taken at every place of a set of observations or of a target."""

    _is_mean: ClassVar[bool] = False  # whether the functional averages over an area

    @property
    def _has_field_unit(self) -> bool:
        """Whether the functional has the unit and the meaning of the field itself, as a value or a cell's mean has."""
        return False

    @property
    def _point_functional(self) -> "Functional":
        """The functional at a point: the one that a `CellMean` averages, and for any other the functional itself."""
        return self

    @property
    def _with_default_height(self) -> "Functional":
        """The functional for places that have no vertical coordinate, where a height that is not given is 0."""
        return self

    @property
    def _row_count(self) -> int | None:
        """The number of the functional's results, or None if it has one for each place."""
        return None

    @property
    def _response_to_constant(self) -> float | np.ndarray:
        """The functional's value for a field that is 1 everywhere."""
        return 1.0

    def _site_source(self, obj: Labelled | None) -> Labelled | None:
        """The object at whose places the functional is taken: `obj`, unless the functional brings its sites."""
        return obj

    def _reorder_sites(self, order: np.ndarray, *, all_located: bool) -> "Functional":
        """The functional for its sites taken in this `order`. `all_located` says whether all have coordinates."""
        return self

    def _unit_factor(self, unit: object, value_unit: str | None, length_unit: str | None) -> float:
        """The factor from observations in `unit` to the functional's unit. It is 1 for observations with no unit.

        The field's values are in `value_unit`, and distances in `length_unit`.
        """
        return 1.0

    def _result_attributes(
        self, name: str, observed: "Functional", unit: str | None, length_unit: str | None
    ) -> dict[str, str]:
        """The CF attributes of a prediction of the functional, for the variable `name`.

        The first observations are of the functional `observed` and in `unit`. Distances are in `length_unit`.
        """
        return {"long_name": name}


@dataclasses.dataclass(frozen=True)
class Value(Functional):
    """The field itself."""

    @property
    def _has_field_unit(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class Derivative(Functional):
    """The slope towards `azimuth`, in degrees clockwise from north, per unit of distance.

    The default is along x, as on a profile. The model's structures must be differentiable, and its nugget is noise.
    """

    azimuth: float = 90.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "azimuth", check_number("azimuth", self.azimuth))

    @property
    def _response_to_constant(self) -> float:
        return 0.0

    def _unit_factor(self, unit: object, value_unit: str | None, length_unit: str | None) -> float:
        if not (unit := str(unit or "").strip()) or units.meters_per_unit(length_unit) is None:
            return 1.0
        if units.canonical(unit) == value_unit:  # Differenced values often still carry the values' unit.
            return 1.0
        numerator, denominator = units.split_gradient(unit)
        if value_unit is None:
            return 1.0 if denominator is None else 1 / units.conversion_factor(denominator, length_unit)
        # A slope is a difference, so a scale's offset does not count.
        if denominator is None:
            scale_and_offset = units.conversion(unit, f"({value_unit})/({length_unit})")
        else:
            scale_and_offset = units.conversion(numerator, value_unit)
        if scale_and_offset is None or (units.degrees_per_unit(unit) and units.meters_per_unit(value_unit)):
            raise KrigError(
                f"The slopes are in {unit!r}, which cannot be converted to {value_unit!r} for each {length_unit!r}. "
                "Convert them (an angle by its tangent), and set their 'units' attribute."
            )
        return scale_and_offset[0] / units.conversion_factor(denominator, length_unit)

    def _result_attributes(
        self, name: str, observed: Functional, unit: str | None, length_unit: str | None
    ) -> dict[str, str]:
        if not isinstance(observed, Derivative):
            unit = f"({unit})/{length_unit}" if unit and length_unit and observed._has_field_unit else None
        elif self._unit_factor(unit, None, length_unit) != 1:
            unit = f"({units.split_gradient(str(unit))[0]})/{length_unit}"
        return {"long_name": f"slope of {name} towards {self.azimuth:g} degrees"} | ({"units": unit} if unit else {})


@dataclasses.dataclass(frozen=True, repr=False)
class CellMean(Functional):
    """The mean over a cell about each place. The nugget averages out.

    Args:
        size: The cell's side, or (dy, dx), in the unit of the coordinates: degrees for longitude and latitude.
        points: Gauss-Legendre points along each side. By default 8, or up to 24 where the model's range is short;
            in the gravity field, 3 to 8.
        of: In the gravity field, what is averaged: `GravityAnomaly()` by default, a disturbance or a geoid height.
    """

    size: float | tuple[float, float]
    points: int | None = None
    of: "_Gravity | None" = dataclasses.field(default=None, kw_only=True)

    _is_mean = True

    def __repr__(self) -> str:
        averaged = "" if self.of is None else f", of={self.of!r}"
        return f"CellMean(size={self.size!r}, points={self.points!r}{averaged})"

    @property
    def _has_field_unit(self) -> bool:
        return self.of is None

    @property
    def _point_functional(self) -> Functional:
        return self.of or Value()

    @property
    def _with_default_height(self) -> Functional:
        return self if self.of is None else dataclasses.replace(self, of=self.of._with_default_height)

    def _unit_factor(self, unit: object, value_unit: str | None, length_unit: str | None) -> float:
        return self._point_functional._unit_factor(unit, value_unit, length_unit)

    def _result_attributes(
        self, name: str, observed: Functional, unit: str | None, length_unit: str | None
    ) -> dict[str, str]:
        return self._point_functional._result_attributes(name, observed, unit, length_unit)

    def __post_init__(self) -> None:
        if self.of is not None and not (isinstance(self.of, _Gravity) and self.of._azimuth is None):
            raise KrigError(f"of must be GravityAnomaly(), GravityDisturbance() or GeoidHeight(), but is {self.of!r}.")
        sides = tuple(check_number("size", side, above=0) for side in np.atleast_1d(self.size))
        if len(sides) not in (1, 2) or check_count("points", 8 if self.points is None else self.points) > 64:
            raise KrigError(
                f"CellMean takes one side or (dy, dx), and at most 64 points, but has {self.size!r} and {self.points}."
            )
        object.__setattr__(self, "size", sides if len(sides) == 2 else sides[0])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Combination(Functional):
    """`matrix @ field(sites)`: Dermanis's G. Each row is one observation or one prediction.

    Args:
        matrix: The weights, with a column for each site.
        sites: A Dataset or DataArray whose coordinates are the sites; those of a grid count as its values do
            in `ravel()`, or row by row for a Dataset.
    """

    matrix: "ArrayLike | sparray"
    sites: Labelled

    def __post_init__(self) -> None:
        matrix = np.array(self.matrix.toarray() if hasattr(self.matrix, "toarray") else self.matrix, ndmin=2)
        if matrix.ndim != 2 or matrix.dtype.kind not in "fiub" or not np.isfinite(matrix).all():
            raise KrigError(
                "A Combination's matrix must hold finite numbers, with a row for each combination and a column for "
                "each site."
            )
        object.__setattr__(self, "matrix", matrix.astype(float))

    def __repr__(self) -> str:
        return "Combination({} x {})".format(*self._weights.shape)

    @property
    def _weights(self) -> np.ndarray:
        return np.asarray(self.matrix)

    @property
    def _row_count(self) -> int:
        return len(self._weights)

    @property
    def _response_to_constant(self) -> np.ndarray:
        return self._weights.sum(axis=1)

    def _site_source(self, obj: Labelled | None) -> Labelled:
        return self.sites

    def _reorder_sites(self, order: np.ndarray, *, all_located: bool) -> "Combination":
        if self._weights.shape[1] != order.size:
            raise KrigError(f"{self!r} has {order.size} sites, and needs a column for each.")
        if not all_located:
            raise KrigError(f"Some sites of {self!r} have no coordinates. Drop them, with their columns.")
        return Combination(self._weights[:, order], self.sites)


# The factors from the units that observations may be in, in lower case, to those of the gravity functionals.
_TO_METERS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0}
_TO_MILLIGALS = {
    "mgal": 1.0,
    "milligal": 1.0,
    "gal": 1e3,
    "ugal": 1e-3,
    "µgal": 1e-3,
    "microgal": 1e-3,
    "ms-2": 1e5,
    "m/s2": 1e5,
    "ums-2": 0.1,
    "um/s2": 0.1,
}
_TO_ARCSECONDS = {
    "arcsec": 1.0,
    "arcsecond": 1.0,
    "arc_second": 1.0,
    "mas": 1e-3,
    "rad": 648_000 / np.pi,
    "radian": 648_000 / np.pi,
    "degree": 3600.0,
}


@dataclasses.dataclass(frozen=True)
class _Gravity(Functional):
    """A functional of the disturbing potential T, at the data's vertical coordinate or else at `height` metres."""

    height: float | None = None

    long_name: ClassVar[str]
    unit: ClassVar[str]
    _unit_factors: ClassVar[dict[str, float]]  # the factor to `unit` from each unit that observations may be in
    _degree_shift: ClassVar[int | None] = None  # If set, degree n of the potential is multiplied by n plus this.
    _azimuth: ClassVar[float | None] = None  # If set, the functional is a slope in this direction.

    def __post_init__(self) -> None:
        if self.height is not None:
            object.__setattr__(self, "height", check_number("height", self.height))

    def _unit_factor(self, unit: object, value_unit: str | None, length_unit: str | None) -> float:
        if not unit:
            return 1.0
        key = (units.canonical(unit) or "").lower().replace(" ", "").replace("^", "").replace("**", "")
        factor = self._unit_factors.get(key) or self._unit_factors.get(key.removesuffix("s"))
        if factor is None:
            raise KrigError(
                f"The {self.long_name} has the units {unit!r}. "
                f"Convert it to one of {list(self._unit_factors)}, and set its 'units' attribute."
            )
        return factor

    def _result_attributes(
        self, name: str, observed: Functional, unit: str | None, length_unit: str | None
    ) -> dict[str, str]:
        where = "the height of each place" if self.height is None else f"a height of {self.height:g} m"
        return {"long_name": f"{self._display_name} at {where}", "units": self.unit}

    @property
    def _display_name(self) -> str:
        """The name of the quantity in a result's `long_name`."""
        return self.long_name

    @property
    def _with_default_height(self) -> "_Gravity":
        return dataclasses.replace(self, height=self.height or 0.0)


class GeoidHeight(_Gravity):
    """`T / gamma`, in m: the geoid height or, above the sphere, the height anomaly."""

    long_name = "geoid height"
    unit = "m"
    _unit_factors = _TO_METERS

    @property
    def _display_name(self) -> str:
        return self.long_name if self.height == 0 else "height anomaly"


class GravityAnomaly(_Gravity):
    """`-dT/dr - 2 T / r`, in mGal."""

    long_name = "gravity anomaly"
    unit = "mGal"
    _unit_factors = _TO_MILLIGALS
    _degree_shift = -1


class GravityDisturbance(_Gravity):
    """`-dT/dr`, in mGal."""

    long_name = "gravity disturbance"
    unit = "mGal"
    _unit_factors = _TO_MILLIGALS
    _degree_shift = 1


class DeflectionNorth(_Gravity):
    """The north deflection of the vertical, xi: minus the geoid's slope to the north, in arcseconds."""

    long_name = "north deflection of the vertical"
    unit = "arcsec"
    _unit_factors = _TO_ARCSECONDS
    _azimuth = 0.0


class DeflectionEast(_Gravity):
    """The east deflection of the vertical, eta: minus the geoid's slope to the east, in arcseconds."""

    long_name = "east deflection of the vertical"
    unit = "arcsec"
    _unit_factors = _TO_ARCSECONDS
    _azimuth = 90.0
