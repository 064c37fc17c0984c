"""A covariance model of the gravity field on the sphere."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, choice, count, number
from xkrig.models.storage import Entries, Stored, check_keys

GM = 3.986004418e14  # m^3 / s^2. Normal gravity is GM / r^2.
MILLIGAL = 1e-5
_LAST_DEGREE = 48_000  # Tscherning and Rapp's terms have then fallen by 1e-8.
MOST_DEGREES = 100_000
_TSCHERNING_RAPP = "tscherning_rapp"  # It is stored by name, since its list is long.


@dataclasses.dataclass(frozen=True, repr=False)
class DegreeVariances(Stored["DegreeVariances"], key="degree_variances"):
    """The gravity field's variance in each spherical-harmonic degree.

    Args:
        values: The variances from `first_degree` on: of the gravity anomaly in mGal^2, or of the geoid in m^2.
        first_degree: The lowest degree, 2 or more. For remove-restore, one above the reference field's last.
        quantity: "anomaly" or "geoid".
        radius: Of the sphere on which they hold, in m. Heights count from it.
    """

    values: Sequence[float]
    first_degree: int = 2
    _: dataclasses.KW_ONLY
    quantity: str = "anomaly"
    radius: float = 6_371_000.0

    def __post_init__(self) -> None:
        try:
            values = np.array(self.values, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        object.__setattr__(self, "first_degree", count("first_degree", self.first_degree, at_least=2))
        if (
            values.ndim != 1
            or not (np.isfinite(values) & (values >= 0)).all()
            or not values.any()
            or values.size + self.first_degree > MOST_DEGREES
        ):
            raise KrigError(
                "Degree variances must be a list of finite numbers, at least 0 and not all 0, up to degree "
                f"{MOST_DEGREES:,}."
            )
        choice("quantity", self.quantity, ("anomaly", "geoid"))
        object.__setattr__(self, "values", tuple(values.tolist()))
        object.__setattr__(self, "radius", number("radius", self.radius, above=0))

    @classmethod
    def tscherning_rapp(cls, first_degree: int = 2) -> "DegreeVariances":
        """Tscherning and Rapp's model 4, from `first_degree` on."""
        first = min(count("first_degree", first_degree, at_least=2), MOST_DEGREES)
        n = np.arange(first, first + _LAST_DEGREE, dtype=float)
        return cls(
            np.where(n == 2, 7.5, 425.28 * (n - 1) / (np.maximum(n - 2, 1) * (n + 24)) * 0.999617 ** (n + 2)).tolist(),
            first_degree,
        )

    @property
    def degrees(self) -> np.ndarray:
        """The degree of each value."""
        return np.arange(len(self.values)) + self.first_degree

    @property
    def variance(self) -> float:
        """The sum of the values."""
        return float(np.sum(self.values))

    def covariance(self, distance: ArrayLike) -> np.ndarray:
        """The covariance of the quantity, on the sphere, at chords in metres: what a covariogram estimates."""
        cosines = 1 - (np.asarray(distance, dtype=float) / self.radius) ** 2 / 2
        return np.polynomial.legendre.legval(cosines, np.pad(self.values, (self.first_degree, 0)))

    def _potential(self) -> np.ndarray:
        """The degree variances of the disturbing potential, in (m^2 / s^2)^2."""
        factor = GM / self.radius**2 if self.quantity == "geoid" else self.radius * MILLIGAL / (self.degrees - 1)
        return np.array(self.values) * factor**2

    def _entries(self) -> Entries:
        if self == DegreeVariances.tscherning_rapp(self.first_degree):
            return {"degree_variances": _TSCHERNING_RAPP, "first_degree": self.first_degree}
        names = ("first_degree", "quantity", "radius")
        return {"degree_variances": self.values} | {name: getattr(self, name) for name in names}

    @classmethod
    def _from_entries(cls, entries: Entries) -> "DegreeVariances":
        values = entries["degree_variances"]
        more = set() if values == _TSCHERNING_RAPP else {"quantity", "radius"}
        check_keys("The model", entries, {"degree_variances", "first_degree"} | more, set())
        if values == _TSCHERNING_RAPP:
            return cls.tscherning_rapp(entries["first_degree"])
        return cls(values, entries["first_degree"], quantity=entries["quantity"], radius=entries["radius"])

    def __repr__(self) -> str:
        unit = "m^2" if self.quantity == "geoid" else "mGal^2"
        degrees = f"degrees {self.first_degree} to {self.degrees[-1]}"
        return f"DegreeVariances({self.quantity}, {degrees}, {self.variance:.6g} {unit})"
