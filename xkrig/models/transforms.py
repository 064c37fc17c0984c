"""Transforms between the data's values and latent ones that are Gaussian."""

import dataclasses
import math
import re
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from xkrig.errors import KrigError, check_choice, check_number

MAX_DEVIATE = 8.0  # A normal variable has next to no probability beyond so many standard deviations.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
ArrayPair: TypeAlias = tuple[np.ndarray, np.ndarray]


def normal_density(deviates: np.ndarray) -> np.ndarray:
    """The density of the standard normal distribution."""
    return np.exp(-0.5 * deviates * deviates) / math.sqrt(2 * math.pi)


@dataclasses.dataclass(frozen=True)
class ValueTransform:
    """An increasing map from the data's values to latent Gaussian ones. This base class is the identity."""

    @property
    def name(self) -> str | None:
        """The text that selects this transform in `transform=`, or None for the identity."""
        return None

    @property
    def fitted(self) -> bool:
        """Whether all the transform's parameters are known."""
        return True

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value that `inverse` can return."""
        return -math.inf, math.inf

    def answers(self, request: "ValueTransform") -> bool:
        """Whether this transform is `request`, or is what fitting the open parameters of `request` could give."""
        return self == request

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform values, which must lie within `ends`, to latent ones."""
        return values

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        """Transform latent values back to the data's values."""
        return latent

    def span(self, values: np.ndarray) -> ArrayPair:
        """The least and the greatest latent value that gives each value. They differ where values were tied."""
        latent = self.forward(values)
        return latent, latent

    def moments(self, mean: np.ndarray, deviation: np.ndarray, between: ArrayPair, centre: np.ndarray) -> ArrayPair:
        """The first two partial moments about `centre` of the values `inverse(mean + deviation * u)`.

        They are integrals over the standard normal deviate u, from `between[0]` to `between[1]`.
        """
        edges = np.clip(between, -MAX_DEVIATE, MAX_DEVIATE)
        return _piecewise_linear_moments(edges, (mean - centre)[None], deviation[None])

    def __repr__(self) -> str:
        return repr(self.name)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BoxCox(ValueTransform):
    """The transform `((value + shift) ** power - 1) / power`. Power 0 is the logarithm, and equals `"log"`.

    Args:
        power: None fits one between 0 and 2 to the samples.
        shift: Added to the values first, which must then be above 0; or at least 0, if the power is above 0.

    Examples:
        >>> import xkrig
        >>> xkrig.BoxCox(0) == "log", xkrig.BoxCox(0.5)
        (True, BoxCox(power=0.5))
    """

    power: float | None = None
    shift: float = 0

    def __post_init__(self) -> None:
        if self.power is not None:
            object.__setattr__(self, "power", check_number("BoxCox: power", self.power, at_least=-5, at_most=5))
        object.__setattr__(self, "shift", check_number("BoxCox: shift", self.shift))

    @property
    def name(self) -> str:
        if self.power == self.shift == 0:
            return "log"
        parameters = ("" if self.power is None else repr(self.power)) + (f",{self.shift!r}" if self.shift else "")
        return f"box_cox:{parameters}".rstrip(":")

    @property
    def fitted(self) -> bool:
        return self.power is not None

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0 - self.shift, math.inf  # Plain negation would turn a shift of 0 into -0.0.

    def answers(self, request: ValueTransform) -> bool:
        return isinstance(request, BoxCox) and request.shift == self.shift and request.power in (None, self.power)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return special.boxcox(values + self.shift, self.power)

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            logarithm = np.log1p(np.maximum(self.power * latent, -1)) / self.power if self.power else latent
            return np.exp(logarithm) - self.shift

    def moments(self, mean: np.ndarray, deviation: np.ndarray, between: ArrayPair, centre: np.ndarray) -> ArrayPair:
        power = self.power or 0.0
        base = 1 + power * mean
        # The second moment's integrand is greatest at the deviate `peak`: under a logarithm, twice the deviation.
        root = np.sqrt(np.maximum(base**2 + 8 * power * deviation**2, 0))
        peak = 4 * deviation / np.maximum(base + root, deviation / 6)
        start, stop = (np.clip(edge, -MAX_DEVIATE, MAX_DEVIATE + peak) for edge in between)
        half_width = (stop - start) / 2
        deviates = start + half_width * (1 + _NODES[:, None])
        offsets = self.inverse(mean + deviation * deviates) - centre
        weighted = normal_density(deviates) * offsets
        return half_width * _quadrature_sum(weighted), half_width * _quadrature_sum(weighted * offsets)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, BoxCox):
            return self.name == other.name
        return isinstance(other, str) and self.name == other

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        if self == "log":
            return "'log'"
        power = "None" if self.power is None else f"{self.power:.6g}"
        shift = f", shift={self.shift:.6g}" if self.shift else ""
        return f"BoxCox(power={power}{shift})"


@dataclasses.dataclass(frozen=True, repr=False)
class NormalScores(ValueTransform):
    """The normal-score transform: linear between the knots of a table, flat beyond it. A tied value has two knots."""

    scores: tuple[float, ...] = ()  # the normal score of each knot; empty until the table is fitted
    values: tuple[float, ...] = ()  # the data's value at each knot

    @property
    def name(self) -> str:
        return "normal_score"

    @property
    def fitted(self) -> bool:
        return bool(self.scores)

    @property
    def ends(self) -> tuple[float, float]:
        return (self.values[0], self.values[-1]) if self.fitted else super().ends

    def answers(self, request: ValueTransform) -> bool:
        return request in (self, NormalScores())

    def forward(self, values: np.ndarray) -> np.ndarray:
        least, greatest = self.span(values)
        # A tied value takes the score of its middle rank.
        return np.where(least < greatest, special.ndtri((special.ndtr(least) + special.ndtr(greatest)) / 2), least)

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        return np.interp(latent, self.scores, self.values)

    def span(self, values: np.ndarray) -> ArrayPair:
        knots, scores = np.array(self.values), np.array(self.scores)
        # Among equal knots, `interp` takes the last one. In the mirrored table it therefore takes the first.
        least = -np.interp(-values, -knots[::-1], -scores[::-1])
        greatest = np.interp(values, knots, scores)
        return np.where(greatest - least > 1e-9, least, greatest), greatest

    def moments(self, mean: np.ndarray, deviation: np.ndarray, between: ArrayPair, centre: np.ndarray) -> ArrayPair:
        scores, values = np.array(self.scores)[:, None], np.array(self.values)[:, None]
        slopes = np.diff(values, axis=0) / np.diff(scores, axis=0)
        edges = np.clip((scores - mean) / deviation, *np.clip(between, -MAX_DEVIATE, MAX_DEVIATE))
        return _piecewise_linear_moments(
            edges, values[:-1] - centre + slopes * (mean - scores[:-1]), slopes * deviation
        )


TransformLike: TypeAlias = Literal["log", "normal_score"] | str | ValueTransform | None
IDENTITY = ValueTransform()  # the identity


def _quadrature_sum(terms: np.ndarray) -> np.ndarray:
    """The weighted sum of terms (node, cell). It avoids BLAS, whose rounding would depend on the size of a chunk."""
    return (terms * _WEIGHTS[:, None]).sum(axis=0)


def _piecewise_linear_moments(edges: np.ndarray, intercepts: np.ndarray, slopes: np.ndarray) -> ArrayPair:
    """The first two partial moments of a piecewise linear function of a standard normal deviate u, in closed form.

    Between each two `edges` (edge, cell), the function is `intercept + slope * u`.
    """
    densities = normal_density(edges)
    # These three are the integrals of 1, u and u^2 times the density, over each piece.
    mass = np.diff(special.ndtr(edges), axis=0)
    first = -np.diff(densities, axis=0)
    second = mass - np.diff(edges * densities, axis=0)
    mean = intercepts * mass + slopes * first
    return mean.sum(axis=0), (intercepts * (mean + slopes * first) + slopes * slopes * second).sum(axis=0)


def parse_transform(transform: object) -> ValueTransform:
    """Parse the argument `transform`. Stored options and the command line write a `BoxCox` as "box_cox:POWER,SHIFT"."""
    if transform is None or isinstance(transform, ValueTransform):
        return transform or IDENTITY
    if isinstance(transform, str) and (
        match := re.fullmatch(r"box[_-]?cox(?::([^,]*)(?:,(.+))?)?", transform, re.IGNORECASE)
    ):
        try:
            power = float(match[1]) if match[1] else None
            shift = float(match[2] or 0)
        except ValueError:
            raise KrigError(
                f"transform must be like 'box_cox:0.5', or 'box_cox:0,1' with a shift, not {transform!r}."
            ) from None
        return BoxCox(power, shift)
    name = check_choice("transform, unless None or a BoxCox,", transform, ("log", "normal_score", "box_cox"))
    return BoxCox(0) if name == "log" else NormalScores()
