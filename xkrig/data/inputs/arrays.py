"""Samples in memory, as bare arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xkrig.errors import KrigError, how_many, warn
from xkrig.geometry.sites import Sites

_LACKED = "coordinates, a time, an error variance or a covariate (is the drift raster large enough?)"


class Arrays(NamedTuple):
    """Samples in memory. Each array is (variable or covariate, slice, site); a slice axis of 1 serves all."""

    values: np.ndarray
    noise: np.ndarray
    covariates: np.ndarray

    @property
    def complete(self) -> np.ndarray:
        """The values that have an error variance and all their covariates."""
        return ~np.isnan(self.values) & ~np.isnan(self.noise) & np.isfinite(self.covariates).all(axis=0)

    def usable(self, sites: Sites) -> np.ndarray:
        """Those that also have a place."""
        return self.complete & sites.placed

    def one_slice(self, position: int | np.integer) -> "Arrays":
        """The same for a single slice."""
        return Arrays(*(array[:, [min(int(position), array.shape[1] - 1)]] for array in self))


def by_site(block: Any, size: int) -> np.ndarray:
    """An input as (slice or 1, site). One of the places alone serves all their times."""
    if not np.ndim(block):
        return np.broadcast_to(block, (1, size))
    return np.reshape(block, (-1, size)) if np.size(block) >= size else np.resize(block, (1, size))


def as_arrays(size: int, values: Sequence[Any], noise: Sequence[Any], covariates: Sequence[Any]) -> Arrays:
    """Flatten blocks whose last axes are those of `size` sites."""

    def stacked(blocks: Sequence[Any]) -> np.ndarray:
        flat = [by_site(block, size) for block in blocks]
        return (
            flat[0][None]
            if len(flat) == 1
            else np.stack(np.broadcast_arrays(*flat))
            if flat
            else np.empty((0, 1, size))
        )

    return Arrays(stacked(values), stacked(noise), stacked(covariates))


def check_numbers(arrays: Arrays, names: Sequence[str]) -> None:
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


def check_usable(arrays: Arrays, usable: np.ndarray, names: Sequence[str], *, in_task: bool = False) -> None:
    """Warn of values that are left out for want of something else. A call also refuses a variable with none left."""
    for name, found, given in zip(names, usable, arrays.values, strict=True):
        lacking = np.count_nonzero(~np.isnan(given)) - np.count_nonzero(found)
        if not (in_task or found.any()):
            raise KrigError(
                f"{name!r} has no usable samples: " + (f"all lack {_LACKED}." if lacking else "all are missing.")
            )
        if lacking:
            warn(f"{how_many(lacking, in_task).capitalize()} value(s) of {name!r} lack {_LACKED}, and are left out.")
