"""Observed functionals with their noise, and the one system that they make."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.errors import KrigError


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """One kind of observation, for `collocate`.

    Args:
        da: The values at their places. Those of a `Combination` need no coordinates, and follow its rows.
        functional: What was observed, from `xkrig.functionals`. The default is the field's value.
        error_variance: White noise: a number, an array, or a coordinate's name.
        error_covariance: Correlated noise: a matrix over all the places, or a `Model`. It adds to the white.
    """

    da: xr.DataArray
    functional: Any = None
    error_variance: Any = None
    error_covariance: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.da, xr.DataArray):
            raise KrigError(f"Observations take a DataArray, not a {type(self.da).__name__}. Select one variable.")
        object.__setattr__(self, "functional", read_functional(self.functional))


def read_functional(functional: Any) -> Any:
    """The argument, with `Value()` for None."""
    if not isinstance(functional, functionals._Functional | None):
        raise KrigError(
            "functional must be one from xkrig.functionals, such as Derivative(90) or GeoidHeight(), but is "
            f"{functional!r}."
        )
    return functional or functionals.Value()


def read_matrix(matrix: Any, size: int) -> np.ndarray:
    """A noise covariance matrix, checked."""
    array = np.asarray(matrix)
    if array.dtype.kind not in "fiu" or array.size != size**2 or array.ndim % 2 or array.ndim == 0:
        raise KrigError(
            f"error_covariance must be a Model or a {size} x {size} matrix, but has the shape {array.shape}. "
            "For white noise use error_variance."
        )
    array = array.reshape(size, size).astype(float)
    known = np.flatnonzero(~np.isnan(np.diag(array)))
    part = array[np.ix_(known, known)]
    scale = np.sqrt(np.abs(np.diag(part))) + 1e-150
    part = part / np.outer(scale, scale)
    try:
        if not np.abs(part - part.T).max(initial=0) <= 1e-8:
            raise np.linalg.LinAlgError
        np.linalg.cholesky(part + 1e-8 * np.eye(known.size))
    except np.linalg.LinAlgError:
        raise KrigError(
            "error_covariance must be finite, symmetric and positive semidefinite. Check how it was made."
        ) from None
    return array
