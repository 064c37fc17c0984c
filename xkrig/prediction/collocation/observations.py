"""Observed functionals with their noise, read and checked."""

import ast
import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkrig import functionals
from xkrig.aliases import PerPlace
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.geometry import units
from xkrig.models.base import Model, check_linear
from xkrig.models.degree_variances import DegreeVariances

NoiseLike: TypeAlias = Model | ArrayLike | xr.DataArray


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """One kind of observation, for `collocate`.

    Args:
        da: The values at their places. Those of a `Combination` need no coordinates, and follow its rows.
        functional: What was observed, from `xkrig.functionals`. The default is the field's value.
        error_variance: White noise: a number, an array, or a coordinate's name.
        error_covariance: Correlated noise: a matrix over all the places, or a `Model`. It adds to the white.
        bias: Whether all of them hold one unknown offset, as levelled heights do. It is estimated with the rest.

    Examples:
        >>> import xarray as xr, xkrig
        >>> slopes = xr.DataArray([0.1, 0.3], {"x": [0.0, 5.0]})
        >>> xkrig.Observations(slopes, xkrig.functionals.Derivative(), error_variance=0.01).functional
        Derivative(azimuth=90.0)
    """

    da: xr.DataArray
    functional: Functional | None = None
    error_variance: PerPlace | None = None
    error_covariance: NoiseLike | None = None
    bias: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.da, xr.DataArray):
            raise KrigError(f"Observations take a DataArray, not a {type(self.da).__name__}. Select one variable.")
        if not isinstance(self.bias, bool | np.bool_):
            raise KrigError(f"bias must be True or False, but is {self.bias!r}. Subtract a known one from the values.")
        object.__setattr__(self, "functional", read_functional(self.functional))

    @property
    def _kind(self) -> Functional:
        return read_functional(self.functional)


def read_functional(functional: Functional | str | None) -> Functional:
    """The argument, with `Value()` for None. Text is a functional as `xkrig_options` records it."""
    if isinstance(functional, str):
        with contextlib.suppress(AttributeError, SyntaxError, TypeError, ValueError):
            functional = _built(ast.parse(functional, mode="eval").body)
    if not isinstance(functional, Functional | None):
        raise KrigError(
            "functional must be one from xkrig.functionals, such as Derivative(90) or GeoidHeight(), but is "
            f"{functional!r}."
        )
    return functional or functionals.Value()


def _built(node: Any) -> Any:
    """What parsed text stands for. It is never evaluated."""
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    name = getattr(node.func, "id", None)
    if name not in functionals.__all__ or node.args:
        raise ValueError(name)
    return getattr(functionals, name)(**{str(keyword.arg): _built(keyword.value) for keyword in node.keywords})


def under(model: object, functional: Functional) -> Functional:
    """The functional as a model means it: in the gravity field, a cell's mean is by default that of the anomaly."""
    bare = isinstance(model, DegreeVariances) and isinstance(functional, functionals.CellMean) and functional.of is None
    return dataclasses.replace(functional, of=functionals.GravityAnomaly()) if bare else functional  # type: ignore[type-var]


def leading(groups: Sequence[Observations]) -> Observations:
    """The set that gives the field its unit: the first of the field's own values, or else the first."""
    return next((group for group in groups if group._kind._has_field_unit), groups[0])


def read_groups(
    obj: xr.DataArray | Observations | Sequence[Observations],
    error_variance: PerPlace | None,
    error_covariance: NoiseLike | str | None,
    model: object,
) -> list[Observations]:
    """The first arguments of `collocate` as observations. Text as the covariance is the JSON of a model."""
    if isinstance(obj, xr.DataArray):
        recorded = isinstance(error_covariance, str) and error_covariance.startswith("{")
        return [
            Observations(
                obj, None, error_variance, Model.from_json(str(error_covariance)) if recorded else error_covariance
            )
        ]
    groups: list[Any] = list(obj) if isinstance(obj, list | tuple) else [obj]
    if not groups or not all(isinstance(group, Observations) for group in groups):
        raise KrigError(
            "collocate takes a DataArray, or a list of xkrig.Observations. Select one variable of a Dataset."
        )
    if error_variance is not None or error_covariance is not None:
        raise KrigError(
            "With a list of Observations, each carries its own noise. "
            "Move error_variance and error_covariance into them."
        )
    groups = [dataclasses.replace(group, functional=under(model, group._kind)) for group in groups]
    plain = [group.da for group in groups if group._kind._has_field_unit]
    if len(found := {units.canonical(values.attrs.get("units")) for values in plain} - {None}) > 1:
        raise KrigError(f"The observed values are in different units, {sorted(map(str, found))}. Convert them to one.")
    return groups


def recorded_noise(noise: NoiseLike | None) -> object:
    """Correlated noise as a result records it."""
    if isinstance(noise, Model):
        check_linear(noise, "Collocation")
        return noise.to_json()
    return None if noise is None else "array"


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


def in_label_order(matrix: Any, da: xr.DataArray) -> Any:
    """A labelled matrix in the order of the observations' labels."""
    dim = next((dim for dim in getattr(matrix, "indexes", ()) if dim in da.indexes), None)
    if dim is None or matrix.ndim != 2:
        return matrix
    rows = matrix.indexes[dim].get_indexer(da.indexes[dim])
    if (rows < 0).any():
        raise KrigError(f"error_covariance lacks some labels of {dim!r}. Put it on the observations' own.")
    other = next(own for own in matrix.dims if own != dim)
    labelled = other in matrix.indexes and set(matrix.indexes[other]) == set(matrix.indexes[dim])
    return matrix.isel({dim: rows, other: matrix.indexes[other].get_indexer(da.indexes[dim]) if labelled else rows})
