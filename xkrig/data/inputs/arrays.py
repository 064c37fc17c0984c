"""Hold samples in memory as plain numpy arrays, and check their values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xkrig.errors import KrigError, format_count, warn
from xkrig.geometry.sites import Sites

_REQUIREMENTS = "coordinates, a time, an error variance or a covariate (is the drift raster large enough?)"


class SampleArrays(NamedTuple):
    """Samples in memory. Each array has the shape (variable or covariate, slice, site).

    An array that is the same in all slices may have a slice axis of length 1.
    """

    values: np.ndarray
    noise: np.ndarray  # the measurement error variances
    covariates: np.ndarray

    @property
    def complete(self) -> np.ndarray:
        """A mask (variable, slice, site) of the values that are present, with an error variance and all covariates."""
        return ~np.isnan(self.values) & ~np.isnan(self.noise) & np.isfinite(self.covariates).all(axis=0)

    def usable(self, sites: Sites) -> np.ndarray:
        """A mask (variable, slice, site) of the `complete` values whose sites also have coordinates."""
        return self.complete & sites.has_coordinates

    def one_slice(self, position: int | np.integer) -> "SampleArrays":
        """Select the slice at `position`, keeping a slice axis of length 1."""
        return SampleArrays(*(array[:, [min(int(position), array.shape[1] - 1)]] for array in self))


def flatten_to_sites(block: Any, site_count: int) -> np.ndarray:
    """Reshape an input to (slice or 1, site). One that varies only by place is repeated for all the sites' times."""
    if not np.ndim(block):
        return np.broadcast_to(block, (1, site_count))
    return np.reshape(block, (-1, site_count)) if np.size(block) >= site_count else np.resize(block, (1, site_count))


def to_sample_arrays(
    site_count: int, values: Sequence[Any], noise: Sequence[Any], covariates: Sequence[Any]
) -> SampleArrays:
    """Flatten and stack blocks, one for each variable or covariate, whose last axes together span the sites."""

    def stack(blocks: Sequence[Any]) -> np.ndarray:
        flat = [flatten_to_sites(block, site_count) for block in blocks]
        if not flat:
            return np.empty((0, 1, site_count))
        return flat[0][None] if len(flat) == 1 else np.stack(np.broadcast_arrays(*flat))

    return SampleArrays(stack(values), stack(noise), stack(covariates))


def check_numbers(arrays: SampleArrays, names: Sequence[str]) -> None:
    """Refuse infinite values and negative error variances."""
    for name, values, noise in zip(names, arrays.values, arrays.noise, strict=True):
        if infinite := np.count_nonzero(np.isinf(values)):
            raise KrigError(
                f"{name!r} has {infinite} infinite value(s), as from log(0). Mask them with .where(np.isfinite)."
            )
        if (((noise < 0) | np.isinf(noise)) & ~np.isnan(values)).any():
            raise KrigError(
                f"The error_variance of {name!r} must be finite and at least 0. Mask the samples where it is not."
            )


def check_usable(arrays: SampleArrays, usable: np.ndarray, names: Sequence[str], *, in_task: bool = False) -> None:
    """Warn of values that are left out because they lack coordinates, a time, an error variance or a covariate.

    A variable with no usable value is refused, except `in_task`, where only one block of the samples is seen.
    """
    for name, is_usable, values in zip(names, usable, arrays.values, strict=True):
        lacking = np.count_nonzero(~np.isnan(values)) - np.count_nonzero(is_usable)
        if not (in_task or is_usable.any()):
            raise KrigError(
                f"{name!r} has no usable samples: " + (f"all lack {_REQUIREMENTS}." if lacking else "all are missing.")
            )
        if lacking:
            warn(
                f"{format_count(lacking, in_task).capitalize()} value(s) of {name!r} lack {_REQUIREMENTS}, "
                "and are left out."
            )
