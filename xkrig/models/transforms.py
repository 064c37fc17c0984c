"""Transforms between the data's values and latent ones that are Gaussian."""

import dataclasses
import math
import re
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from xkrig.errors import KrigError, check_choice, check_number

FAR = 8.0  # A normal variable has next to no probability beyond so many standard deviations.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
Pair: TypeAlias = tuple[np.ndarray, np.ndarray]


def density(deviates: np.ndarray) -> np.ndarray:
    """Of the standard normal distribution."""
    return np.exp(-0.5 * deviates * deviates) / math.sqrt(2 * math.pi)


@dataclasses.dataclass(frozen=True)
class ValueTransform:
    """A rising map of the values. This one leaves them as they are."""

    @property
    def name(self) -> str | None:
        """The value of `transform=` that asks for it."""
        return None

    @property
    def fitted(self) -> bool:
        """Whether it has all its parameters."""
        return True

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value that the inverse gives."""
        return -math.inf, math.inf

    def answers(self, request: "ValueTransform") -> bool:
        """Whether this is the requested transform, once that is fitted."""
        return self == request

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The latent values, of values within `ends`."""
        return values

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        """The values."""
        return latent

    def span(self, values: np.ndarray) -> Pair:
        """The least and the greatest latent value that gives each value. They differ where values were tied."""
        latent = self.forward(values)
        return latent, latent

    def moments(self, mean: np.ndarray, deviation: np.ndarray, between: Pair, centre: np.ndarray) -> Pair:
        """Integrals of `inverse(mean + deviation u) - centre` and of its square, over normal deviates u `between`."""
        edges = np.clip(between, -FAR, FAR)
        return _moments_of_lines(edges, (mean - centre)[None], deviation[None])

    def __repr__(self) -> str:
        return repr(self.name)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BoxCox(ValueTransform):
    """The transform `((value + shift) ** power - 1) / power`. Power 0 is the logarithm, and equals `"log"`.

    Args:
        power: None fits one between 0 and 2 to the samples.
        shift: Added to the values first, which must then be at least 0; above 0 unless the power is.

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
        return 0.0 - self.shift, math.inf

    def answers(self, request: ValueTransform) -> bool:
        return isinstance(request, BoxCox) and request.shift == self.shift and request.power in (None, self.power)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return special.boxcox(values + self.shift, self.power)

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            logarithm = np.log1p(np.maximum(self.power * latent, -1)) / self.power if self.power else latent
            return np.exp(logarithm) - self.shift

    def moments(self, mean: np.ndarray, deviation: np.ndarray, between: Pair, centre: np.ndarray) -> Pair:
        power = self.power or 0.0
        base = 1 + power * mean
        # The square's integrand peaks this far out, which is twice the deviation under a logarithm.
        root = np.sqrt(np.maximum(base**2 + 8 * power * deviation**2, 0))
        peak = 4 * deviation / np.maximum(base + root, deviation / 6)
        first, last = (np.clip(edge, -FAR, FAR + peak) for edge in between)
        half = (last - first) / 2
        deviates = first + half * (1 + _NODES[:, None])
        change = self.inverse(mean + deviation * deviates) - centre
        weighted = density(deviates) * change
        return half * _summed(weighted), half * _summed(weighted * change)

    def __eq__(self, other: object) -> bool:
        return self.name == (other.name if isinstance(other, BoxCox) else other if isinstance(other, str) else None)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        power = "None" if self.power is None else f"{self.power:.6g}"
        return "'log'" if self == "log" else f"BoxCox(power={power}{f', shift={self.shift:.6g}' * bool(self.shift)})"


@dataclasses.dataclass(frozen=True, repr=False)
class NormalScores(ValueTransform):
    """Straight lines between the knots of a table, and flat beyond it. A tied value has two knots."""

    scores: tuple[float, ...] = ()
    values: tuple[float, ...] = ()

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

    def span(self, values: np.ndarray) -> Pair:
        knots, scores = np.array(self.values), np.array(self.scores)
        # Of equal knots, interp takes the last; so of the mirrored table, the first.
        least, greatest = -np.interp(-values, -knots[::-1], -scores[::-1]), np.interp(values, knots, scores)
        return np.where(greatest - least > 1e-9, least, greatest), greatest

    def moments(self, mean: np.ndarray, deviation: np.ndarray, between: Pair, centre: np.ndarray) -> Pair:
        scores, values = np.array(self.scores)[:, None], np.array(self.values)[:, None]
        slopes = np.diff(values, axis=0) / np.diff(scores, axis=0)
        edges = np.clip((scores - mean) / deviation, *np.clip(between, -FAR, FAR))
        return _moments_of_lines(edges, values[:-1] - centre + slopes * (mean - scores[:-1]), slopes * deviation)


TransformLike: TypeAlias = Literal["log", "normal_score"] | str | ValueTransform | None
UNCHANGED = ValueTransform()


def _summed(terms: np.ndarray) -> np.ndarray:
    """By the quadrature's weights. BLAS would round differently from one size of chunk to another."""
    return (terms * _WEIGHTS[:, None]).sum(axis=0)


def _moments_of_lines(edges: np.ndarray, levels: np.ndarray, slopes: np.ndarray) -> Pair:
    """Of `level + slope * u` between each two edges (edge, cell) of the normal deviate u, in closed form."""
    heights = density(edges)
    mass, first = np.diff(special.ndtr(edges), axis=0), -np.diff(heights, axis=0)
    second = mass - np.diff(edges * heights, axis=0)
    mean = levels * mass + slopes * first
    return mean.sum(axis=0), (levels * (mean + slopes * first) + slopes * slopes * second).sum(axis=0)


def read_transform(given: object) -> ValueTransform:
    """The argument `transform`. "box_cox:POWER,SHIFT" is a `BoxCox` as options and the command line write it."""
    if given is None or isinstance(given, ValueTransform):
        return given or UNCHANGED
    if isinstance(given, str) and (match := re.fullmatch(r"box[_-]?cox(?::([^,]*)(?:,(.+))?)?", given, re.IGNORECASE)):
        try:
            power, shift = float(match[1]) if match[1] else None, float(match[2] or 0)
        except ValueError:
            raise KrigError(
                f"transform must be like 'box_cox:0.5', or 'box_cox:0,1' with a shift, not {given!r}."
            ) from None
        return BoxCox(power, shift)
    name = check_choice("transform, unless None or a BoxCox,", given, ("log", "normal_score", "box_cox"))
    return BoxCox(0) if name == "log" else NormalScores()
