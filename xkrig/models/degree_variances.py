"""A covariance model of the gravity field on the sphere."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, check_choice, check_count, check_number
from xkrig.models.display import html_table
from xkrig.models.report import Report, report_html
from xkrig.models.storage import Stored

GM = 3.986004418e14  # m^3 / s^2. Normal gravity is GM / r^2.
MILLIGAL = 1e-5  # m / s^2
EARTH_RADIUS = 6_371_000.0  # The Earth's mean radius, in m.
_MAX_DEGREE = 100_000
# The defaults are Tscherning and Rapp's model 4.
_DEFAULT_AMPLITUDE = 425.28  # Their A, in mGal^2.
_DEFAULT_DAMPING = 0.999617  # Their s: the squared ratio of the Bjerhammar sphere's radius to the Earth's.
_DEFAULT_DEPTH = EARTH_RADIUS * (1 - math.sqrt(_DEFAULT_DAMPING))  # The depth of that sphere, in m.
_DEFAULT_DEGREE_COUNT = 48_000  # At the default depth, so many degrees damp the variances by a factor of 1e-8.
MIN_DEPTH = 650.0  # A shallower sphere would need too many degrees.
MAX_DEPTH = 200_000.0


@dataclasses.dataclass(frozen=True, repr=False)
class DegreeVariances(Stored["DegreeVariances"]):
    """The gravity field's variance in each spherical-harmonic degree.

    Args:
        values: The variances from `first_degree` on: of the gravity anomaly in mGal^2, or of the geoid in m^2.
        first_degree: The lowest degree, 2 or more. For remove-restore, one above the reference field's last.
        quantity: "anomaly" or "geoid".
        radius: The radius of the sphere on which the variances hold, in m. Heights count from it.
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
    radius: float = EARTH_RADIUS
    reference_error: float | Sequence[float] = 0.0
    noise: float = 0.0
    noise_unit: str = "mGal"
    amplitude: float | None = dataclasses.field(default=None, init=False, compare=False)
    depth: float | None = dataclasses.field(default=None, init=False, compare=False)
    report: Report | None = dataclasses.field(default=None, init=False, compare=False)

    def __post_init__(self) -> None:
        first = check_count("first_degree", self.first_degree, at_least=2)
        values = _parse_variances(self.values)
        if values.ndim != 1 or not values.any() or values.size + first > _MAX_DEGREE:
            raise KrigError(
                "Degree variances must be a list of finite numbers, at least 0 and not all 0, up to degree "
                f"{_MAX_DEGREE:,}."
            )
        errors = _parse_variances(self.reference_error)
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
        amplitude: float = _DEFAULT_AMPLITUDE,
        depth: float = _DEFAULT_DEPTH,
        reference_error: float | Sequence[float] = 0.0,
    ) -> "DegreeVariances":
        """Tscherning and Rapp's `A (n - 1) / ((n - 2) (n + 24)) s^(n + 2)`, from `first_degree` on.

        The defaults are their model 4. `amplitude` is A in mGal^2, and `depth` that of the Bjerhammar sphere in m, so
        that s is `(1 - depth / radius)^2`. A deeper sphere gives a smoother field.
        """
        first = check_count("first_degree", first_degree, at_least=2)
        amplitude = check_number("amplitude", amplitude, above=0)
        depth = check_number("depth, in m,", depth, at_least=MIN_DEPTH, at_most=MAX_DEPTH)
        degree_count = round(_DEFAULT_DEGREE_COUNT * _DEFAULT_DEPTH / depth)
        check_number("first_degree, at this depth,", first, at_most=_MAX_DEGREE - degree_count)
        n = np.arange(first, first + degree_count, dtype=float)
        damping = _DEFAULT_DAMPING * ((EARTH_RADIUS - depth) / (EARTH_RADIUS - _DEFAULT_DEPTH)) ** 2
        values = amplitude * (n - 1) / (np.maximum(n - 2, 1) * (n + 24)) * damping ** (n + 2)
        # The formula has a pole at degree 2, for which model 4 states 7.5 mGal^2.
        values[n == 2] = 7.5 * (amplitude / _DEFAULT_AMPLITUDE) * (damping / _DEFAULT_DAMPING) ** 4
        model = cls(values.tolist(), first_degree, reference_error=reference_error)
        vars(model).update(amplitude=amplitude, depth=depth)
        return model

    def _with_report(self, report: Report | None, **changes: Any) -> "DegreeVariances":
        """A copy of the model with this report, and with any `changes` to its reference error or its noise."""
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
        """The hash, cached since it keys many look-ups of tables. It uses no text, so it is the same in any process."""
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
        """The covariance of the model's quantity at one height, by chord in metres: what a covariogram estimates."""
        return self._covariance_of(distance, check_number("height", height), self.quantity)

    def _covariance_of(self, distance: ArrayLike, height: float, quantity: str) -> np.ndarray:
        """The covariance of the "geoid" in m^2 or of the "anomaly" in mGal^2, at one height, by chord in metres."""
        potential = self._potential_variances()
        radius = self.radius + height
        degrees = np.arange(potential.size)
        to_quantity = radius**2 / GM if quantity == "geoid" else (degrees - 1) / (radius * MILLIGAL)
        cosines = 1 - (np.asarray(distance, dtype=float) / self.radius) ** 2 / 2
        coefficients = potential * to_quantity**2 * (self.radius / radius) ** (2 * degrees + 2)
        return np.polynomial.legendre.legval(cosines, coefficients)

    def _potential_variances(self) -> np.ndarray:
        """The degree variances of the disturbing potential from degree 0 on, in (m^2 / s^2)^2."""
        error_degrees = self.first_degree - 2
        errors = (
            self.reference_error
            if np.ndim(self.reference_error)
            else np.divide([self.reference_error] * error_degrees, error_degrees)
        )
        values = np.concatenate([errors, self.values])
        to_potential = (
            GM / self.radius**2 if self.quantity == "geoid" else self.radius * MILLIGAL / (np.arange(values.size) + 1)
        )
        return np.append([0.0, 0.0], values * to_potential**2)

    @property
    def _is_basic(self) -> bool:
        """Whether the model is a bare spectrum or model 4, with no reference error, noise or report."""
        is_default = self.amplitude in (None, _DEFAULT_AMPLITUDE) and self.depth in (None, _DEFAULT_DEPTH)
        return is_default and self.report is None and not (np.any(self.reference_error) or self.noise)

    def _summary(self) -> dict[str, str]:
        """The properties that are shown of the model, as text by name."""
        unit = "m^2" if self.quantity == "geoid" else "mGal^2"
        summary = {
            "quantity": self.quantity,
            "spectrum": f"degrees {self.first_degree} to {self.degrees[-1]}",
            "variance": f"{self.variance:.6g} {unit}",
        }
        if self._is_basic:
            return summary
        if self.depth is not None:
            summary |= {"amplitude": f"{self.amplitude:.5g}", "depth": f"{self.depth:.5g} m"}
        return summary | {
            "reference_error": f"{np.sum(self.reference_error):.4g}",
            "noise": f"{self.noise:.4g} {self.noise_unit}^2",
        }

    def __repr__(self) -> str:
        summary = self._summary()
        unnamed = [summary.pop("quantity"), summary.pop("spectrum"), summary.pop("variance")]
        named = [f"{name}={text}" for name, text in summary.items()]
        return f"DegreeVariances({', '.join(unnamed + named)})"

    def _repr_html_(self) -> str:
        return html_table((), self._summary().items(), "Degree variances") + report_html(self.report)


def _parse_variances(argument: object) -> np.ndarray:
    """The argument as floats. Unless all are finite and at least 0, an empty 2-D array, which the callers refuse."""
    try:
        values = np.array(argument, dtype=float)
    except (TypeError, ValueError):
        return np.empty((0, 0))
    return values if (np.isfinite(values) & (values >= 0)).all() else np.empty((0, 0))
