"""A covariance model of the gravity field on the sphere."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, check_choice, check_count, check_number
from xkrig.models.display import table
from xkrig.models.report import Report, report_html
from xkrig.models.storage import Stored

GM = 3.986004418e14  # m^3 / s^2. Normal gravity is GM / r^2.
MILLIGAL, RADIUS = 1e-5, 6_371_000.0
MOST_DEGREES = 100_000
# Tscherning and Rapp's model 4. Its s is the squared ratio of the Bjerhammar sphere's radius to the Earth's.
AMPLITUDE, _DAMPING = 425.28, 0.999617
DEPTH = RADIUS * (1 - math.sqrt(_DAMPING))
LEAST_DEPTH, GREATEST_DEPTH = 650.0, 200_000.0  # A shallower one would need too many degrees.
_TERMS = 48_000  # At its own depth, they have then fallen by 1e-8.


@dataclasses.dataclass(frozen=True, repr=False)
class DegreeVariances(Stored["DegreeVariances"]):
    """The gravity field's variance in each spherical-harmonic degree.

    Args:
        values: The variances from `first_degree` on: of the gravity anomaly in mGal^2, or of the geoid in m^2.
        first_degree: The lowest degree, 2 or more. For remove-restore, one above the reference field's last.
        quantity: "anomaly" or "geoid".
        radius: Of the sphere on which they hold, in m. Heights count from it.
        reference_error: The reference field's error degree variances of the same quantity, from degree 2 up to
            `first_degree`; or their sum, which is spread evenly.
        noise: The error variance of observations that state none, and whose functional is in `noise_unit`.
        noise_unit: "mGal", "m" or "arcsec".

    `amplitude` and `depth` are those of Tscherning and Rapp's form, or else None. A fitted model has a `report`.
    """

    values: Sequence[float]
    first_degree: int = 2
    _: dataclasses.KW_ONLY
    quantity: str = "anomaly"
    radius: float = RADIUS
    reference_error: float | Sequence[float] = 0.0
    noise: float = 0.0
    noise_unit: str = "mGal"
    amplitude: float | None = dataclasses.field(default=None, init=False, compare=False)
    depth: float | None = dataclasses.field(default=None, init=False, compare=False)
    report: Report | None = dataclasses.field(default=None, init=False, compare=False)

    def __post_init__(self) -> None:
        first, values = check_count("first_degree", self.first_degree, at_least=2), _variances(self.values)
        if values.ndim != 1 or not values.any() or values.size + first > MOST_DEGREES:
            raise KrigError(
                "Degree variances must be a list of finite numbers, at least 0 and not all 0, up to degree "
                f"{MOST_DEGREES:,}."
            )
        errors = _variances(self.reference_error)
        if errors.shape not in ((), (first - 2,)) or (first == 2 and errors.any()):
            raise KrigError(
                f"reference_error must be a sum of at least 0, or the variances of the {first - 2} degrees from 2 to "
                f"{first - 1}. It needs a first_degree that is one above the reference field's last."
            )
        vars(self).update(
            values=tuple(values.tolist()),
            first_degree=first,
            quantity=check_choice("quantity", self.quantity, ("anomaly", "geoid")),
            radius=check_number("radius", self.radius, above=0),
            reference_error=tuple(errors.tolist()) if errors.ndim else float(errors),
            noise=check_number("noise", self.noise, at_least=0),
            noise_unit=check_choice("noise_unit", self.noise_unit, ("mGal", "m", "arcsec")),
        )

    @classmethod
    def tscherning_rapp(
        cls,
        first_degree: int = 2,
        *,
        amplitude: float = AMPLITUDE,
        depth: float = DEPTH,
        reference_error: float | Sequence[float] = 0.0,
    ) -> "DegreeVariances":
        """Tscherning and Rapp's `A (n - 1) / ((n - 2) (n + 24)) s^(n + 2)`, from `first_degree` on.

        The defaults are their model 4. `amplitude` is A in mGal^2, and `depth` that of the Bjerhammar sphere in m, so
        that s is `(1 - depth / radius)^2`. A deeper sphere gives a smoother field.
        """
        first = check_count("first_degree", first_degree, at_least=2)
        amplitude = check_number("amplitude", amplitude, above=0)
        depth = check_number("depth, in m,", depth, at_least=LEAST_DEPTH, at_most=GREATEST_DEPTH)
        terms = round(_TERMS * DEPTH / depth)
        check_number("first_degree, at this depth,", first, at_most=MOST_DEGREES - terms)
        n = np.arange(first, first + terms, dtype=float)
        damping = _DAMPING * ((RADIUS - depth) / (RADIUS - DEPTH)) ** 2
        values = amplitude * (n - 1) / (np.maximum(n - 2, 1) * (n + 24)) * damping ** (n + 2)
        values[n == 2] = 7.5 * (amplitude / AMPLITUDE) * (damping / _DAMPING) ** 4
        model = cls(values.tolist(), first_degree, reference_error=reference_error)
        vars(model).update(amplitude=amplitude, depth=depth)
        return model

    def _with(self, report: Report | None, **changes: Any) -> "DegreeVariances":
        """The same spectrum with this report, and other errors or noise."""
        model = dataclasses.replace(self, **changes)
        vars(model).update(amplitude=self.amplitude, depth=self.depth, report=report)
        return model

    def _error_shares(self) -> np.ndarray:
        """Each degree's share of the reference field's error, from degree 2 on."""
        errors = np.broadcast_to(self.reference_error, self.first_degree - 2)
        return errors / errors.sum() if errors.any() else np.full(errors.size, 1 / errors.size)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Of numbers alone, so that it holds in any process. Tables are looked up by it all the time."""
        return hash((self.values, self.first_degree, self.reference_error))

    @property
    def degrees(self) -> np.ndarray:
        """The degree of each value."""
        return np.arange(len(self.values)) + self.first_degree

    @property
    def variance(self) -> float:
        """The sum of the values and of the reference field's errors."""
        return float(np.sum(self.values) + np.sum(self.reference_error))

    def covariance(self, distance: ArrayLike, height: float = 0.0) -> np.ndarray:
        """The covariance of the quantity, at chords in metres and one height: what a covariogram estimates."""
        return self._covariance(distance, check_number("height", height), self.quantity)

    def _covariance(self, distance: ArrayLike, height: float, quantity: str) -> np.ndarray:
        potential, radius = self._potential(), self.radius + height
        degrees = np.arange(potential.size)
        factors = radius**2 / GM if quantity == "geoid" else (degrees - 1) / (radius * MILLIGAL)
        cosines = 1 - (np.asarray(distance, dtype=float) / self.radius) ** 2 / 2
        return np.polynomial.legendre.legval(
            cosines, potential * factors**2 * (self.radius / radius) ** (2 * degrees + 2)
        )

    def _potential(self) -> np.ndarray:
        """The degree variances of the disturbing potential from degree 0 on, in (m^2 / s^2)^2."""
        below = self.first_degree - 2
        errors = (
            self.reference_error if np.ndim(self.reference_error) else np.divide([self.reference_error] * below, below)
        )
        values = np.concatenate([errors, self.values])
        factor = (
            GM / self.radius**2 if self.quantity == "geoid" else self.radius * MILLIGAL / (np.arange(values.size) + 1)
        )
        return np.append([0.0, 0.0], values * factor**2)

    @property
    def _plain(self) -> bool:
        """Whether it is a spectrum alone, or model 4, with no errors and no fit."""
        standard = self.amplitude in (None, AMPLITUDE) and self.depth in (None, DEPTH) and self.report is None
        return standard and not (np.any(self.reference_error) or self.noise)

    def _shown(self) -> dict[str, str]:
        unit = "m^2" if self.quantity == "geoid" else "mGal^2"
        shown = {"quantity": self.quantity, "spectrum": f"degrees {self.first_degree} to {self.degrees[-1]}"}
        shown["variance"] = f"{self.variance:.6g} {unit}"
        if not self._plain:
            shown |= (
                {} if self.depth is None else {"amplitude": f"{self.amplitude:.5g}", "depth": f"{self.depth:.5g} m"}
            )
            shown["reference_error"] = f"{np.sum(self.reference_error):.4g}"
            shown["noise"] = f"{self.noise:.4g} {self.noise_unit}^2"
        return shown

    def __repr__(self) -> str:
        parts = (text if place < 3 else f"{name}={text}" for place, (name, text) in enumerate(self._shown().items()))
        return f"DegreeVariances({', '.join(parts)})"

    def _repr_html_(self) -> str:
        return table((), self._shown().items(), "Degree variances") + report_html(self.report)


def _variances(given: object) -> np.ndarray:
    """The numbers; or an array of no use, unless all are finite and at least 0."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        return np.empty((0, 0))
    return values if (np.isfinite(values) & (values >= 0)).all() else np.empty((0, 0))
