"""The marginal distribution: values follow from a latent Gaussian field by a transform, and are clipped to limits."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from xkrig.errors import KrigError, check_number
from xkrig.models.transforms import IDENTITY, ArrayPair, BoxCox, ValueTransform

Limits: TypeAlias = tuple[float | None, float | None]
LimitsLike: TypeAlias = Sequence[float | None] | np.ndarray | None
NO_LIMITS: Limits = (None, None)
# The relative tolerance at a limit, since packed and single-precision files put a value there a little beyond it.
_ROUND_OFF = 2e-7


@dataclasses.dataclass(frozen=True)
class Marginal:
    """The transform and the limits of a variable's values. A marginal with neither is false."""

    transform: ValueTransform = IDENTITY
    limits: Limits = NO_LIMITS

    def __bool__(self) -> bool:
        return self.transform != IDENTITY or self.limits != NO_LIMITS

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value that both the limits and the transform allow."""
        low_limit, high_limit = self.limits
        least, greatest = self.transform.ends
        low = least if low_limit is None else max(low_limit, least)
        high = greatest if high_limit is None else min(high_limit, greatest)
        return low, high

    @property
    def latent_ends(self) -> tuple[float, float]:
        """The greatest latent value that gives the lower of the `ends`, and the least that gives the upper."""
        least, greatest = self.transform.span(np.array(self.ends))
        return float(greatest[0]), float(least[1])

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform values to latent ones. The caller must have refused those that the marginal `rules_out`."""
        return self.transform.forward(np.clip(values, *self.ends))

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        """Transform latent values back to values. Those beyond the `latent_ends` give exactly the `ends`."""
        low, high = self.ends
        latent_low, latent_high = self.latent_ends
        inside = np.clip(self.transform.inverse(latent), low, high)
        return np.where(latent <= latent_low, low, np.where(latent >= latent_high, high, inside))

    def span(self, values: np.ndarray) -> ArrayPair:
        """The least and the greatest latent value that gives each value. At an end, the interval reaches infinity."""
        low, high = self.ends
        least, greatest = self.transform.span(np.clip(values, low, high))
        return (
            np.where(values <= low, -np.inf, np.where(values > high, np.inf, least)),
            np.where(values < low, -np.inf, np.where(values >= high, np.inf, greatest)),
        )

    def rules_out(self, values: np.ndarray) -> np.ndarray:
        """A mask of the finite values that are beyond the limits, or that the transform cannot take."""
        return self._beyond_limits(values) | self._beyond_domain(values)

    def refusal_message(self, name: str, values: np.ndarray) -> str:
        """The message that refuses the ruled-out `values` of the variable `name`, with their count and a remedy."""
        beyond = self._beyond_limits(values)
        wrong = values[beyond if beyond.any() else self._beyond_domain(values)]
        extent = f"{wrong.min():g} to {wrong.max():g}" if np.ptp(wrong) else f"{wrong.min():g}"
        subject = f"{name!r} has {wrong.size:,} value(s)"
        transform = self.transform
        if beyond.any():
            return (
                f"{subject} outside the limits {self.limits}: {extent}. "
                "Widen limits=, or clip or mask those values if they are faults."
            )
        if not isinstance(transform, BoxCox):
            return (
                f"{subject} beyond the model's table of normal scores, which spans {transform.ends[0]:g} to "
                f"{transform.ends[1]:g}: {extent}. Fit the model to these samples."
            )
        remedy = "xkrig.BoxCox(0.5), which takes zeros" if wrong.min() == -transform.shift else "a BoxCox with a shift"
        below = "at or below" if self._excludes_lower_end else "below"
        return (
            f"{subject} {below} {transform.ends[0]:g}, which the transform {transform!r} "
            f'cannot take: {extent}. Use transform="normal_score" or {remedy}; or mask those values if they are faults.'
        )

    @property
    def _excludes_lower_end(self) -> bool:
        """Whether the transform cannot take its lower end itself, as the logarithm cannot take 0."""
        return isinstance(self.transform, BoxCox) and self.transform.power is not None and self.transform.power <= 0

    def _beyond_limits(self, values: np.ndarray) -> np.ndarray:
        """A mask of the finite values that are beyond the limits by more than round-off."""
        low, high = Marginal(limits=self.limits).ends
        return ((values < low - _ROUND_OFF * abs(low)) | (values > high + _ROUND_OFF * abs(high))) & np.isfinite(values)

    def _beyond_domain(self, values: np.ndarray) -> np.ndarray:
        """A mask of the finite values that the transform cannot take."""
        low, high = self.transform.ends
        too_low = values <= low if self._excludes_lower_end else values < low
        return (too_low | (values > high)) & np.isfinite(values)

    def __repr__(self) -> str:
        transform = [] if self.transform == IDENTITY else [f"transform={self.transform!r}"]
        limits = [] if self.limits == NO_LIMITS else [f"limits={self.limits}"]
        return ", ".join(transform + limits)


GAUSSIAN = Marginal()  # no transform and no limits


def parse_limits(limits: object) -> Limits:
    """Check the argument `limits`, and return it as (low, high), with None for an open or infinite end."""
    if limits is None:
        return NO_LIMITS
    if not isinstance(limits, list | tuple | np.ndarray) or np.shape(np.array(limits, object)) != (2,):
        raise KrigError(f"limits must be (low, high), with None for an open end, as in (0, None); but is {limits!r}.")
    low, high = (
        None if end is None or end == infinite else check_number("Each of the limits", end)
        for end, infinite in zip(limits, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low >= high:
        raise KrigError(f"limits must be (low, high) with low below high, but is {limits!r}.")
    return low, high
