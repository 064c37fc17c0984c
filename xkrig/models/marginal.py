"""How the data's values follow from a Gaussian field: through a transform, and then clipped to limits."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from xkrig.errors import KrigError, check_number
from xkrig.models.transforms import UNCHANGED, BoxCox, Pair, ValueTransform

Limits: TypeAlias = tuple[float | None, float | None]
LimitsLike: TypeAlias = Sequence[float | None] | np.ndarray | None
NO_LIMITS: Limits = (None, None)
# Packed and single-precision files put a value that is at a limit a little beyond it.
_ROUND_OFF = 2e-7


@dataclasses.dataclass(frozen=True)
class Marginal:
    """A transform and limits. It is false where there are neither."""

    transform: ValueTransform = UNCHANGED
    limits: Limits = NO_LIMITS

    def __bool__(self) -> bool:
        return self.transform != UNCHANGED or self.limits != NO_LIMITS

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest possible value."""
        (low, high), (least, greatest) = self.limits, self.transform.ends
        return least if low is None else max(low, least), greatest if high is None else min(high, greatest)

    @property
    def latent_ends(self) -> tuple[float, float]:
        """The latent values up to which, and from which, the value is at an end."""
        least, greatest = self.transform.span(np.array(self.ends))
        return float(greatest[0]), float(least[1])

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The latent values, of values that are not `outside`."""
        return self.transform.forward(np.clip(values, *self.ends))

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        """The values, which are exact at the ends."""
        (low, high), (first, last) = self.ends, self.latent_ends
        inside = np.clip(self.transform.inverse(latent), low, high)
        return np.where(latent <= first, low, np.where(latent >= last, high, inside))

    def span(self, values: np.ndarray) -> Pair:
        """The latent values below which the value is less than each of these, and above which it is greater."""
        low, high = self.ends
        least, greatest = self.transform.span(np.clip(values, low, high))
        return (
            np.where(values <= low, -np.inf, np.where(values > high, np.inf, least)),
            np.where(values < low, -np.inf, np.where(values >= high, np.inf, greatest)),
        )

    def outside(self, values: np.ndarray) -> np.ndarray:
        """The finite values that are beyond the limits, or that the transform cannot take."""
        return self._beyond_limits(values) | self._beyond_domain(values)

    def complaint(self, name: str, values: np.ndarray) -> str:
        """Why values that are `outside` are refused, with their count and the remedy."""
        beyond = self._beyond_limits(values)
        wrong = values[beyond if beyond.any() else self._beyond_domain(values)]
        extent = f"{wrong.min():g}" + f" to {wrong.max():g}" * bool(np.ptp(wrong))
        found, transform = f"{name!r} has {wrong.size:,} value(s)", self.transform
        if beyond.any():
            return (
                f"{found} outside the limits {self.limits}: {extent}. "
                "Widen limits=, or clip or mask those values if they are faults."
            )
        if not isinstance(transform, BoxCox):
            return (
                f"{found} beyond the model's table of normal scores, which spans {transform.ends[0]:g} to "
                f"{transform.ends[1]:g}: {extent}. Fit the model to these samples."
            )
        remedy = "xkrig.BoxCox(0.5), which takes zeros" if wrong.min() == -transform.shift else "a BoxCox with a shift"
        return (
            f"{found} {'at or ' * self._refuses_end}below {transform.ends[0]:g}, which the transform {transform!r} "
            f'cannot take: {extent}. Use transform="normal_score" or {remedy}; or mask those values if they are faults.'
        )

    @property
    def _refuses_end(self) -> bool:
        return isinstance(self.transform, BoxCox) and self.transform.power is not None and self.transform.power <= 0

    def _beyond_limits(self, values: np.ndarray) -> np.ndarray:
        low, high = Marginal(limits=self.limits).ends
        return ((values < low - _ROUND_OFF * abs(low)) | (values > high + _ROUND_OFF * abs(high))) & np.isfinite(values)

    def _beyond_domain(self, values: np.ndarray) -> np.ndarray:
        low, high = self.transform.ends
        return ((values <= low if self._refuses_end else values < low) | (values > high)) & np.isfinite(values)

    def __repr__(self) -> str:
        parts = [f"transform={self.transform!r}"] * (self.transform != UNCHANGED)
        return ", ".join(parts + [f"limits={self.limits}"] * (self.limits != NO_LIMITS))


GAUSSIAN = Marginal()


def read_limits(given: object) -> Limits:
    """The argument `limits`. An infinite end is an open one."""
    if given is None:
        return NO_LIMITS
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(np.array(given, object)) != (2,):
        raise KrigError(f"limits must be (low, high), with None for an open end, as in (0, None); but is {given!r}.")
    low, high = (
        None if end is None or end == infinite else check_number("Each of the limits", end)
        for end, infinite in zip(given, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low >= high:
        raise KrigError(f"limits must be (low, high) with low below high, but is {given!r}.")
    return low, high
