"""The public class `Observations`, and the parsing and checking of its functional and its noise."""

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
    def _functional(self) -> Functional:
        """The `functional`, typed as what it always is after `__post_init__`."""
        return read_functional(self.functional)


def read_functional(functional: Functional | str | None) -> Functional:
    """Parse the argument `functional`. None is `Value()`, and text is a functional as `xkrig_options` records it."""
    if isinstance(functional, str):
        with contextlib.suppress(AttributeError, SyntaxError, TypeError, ValueError):
            functional = _build_from_syntax(ast.parse(functional, mode="eval").body)
    if not isinstance(functional, Functional | None):
        raise KrigError(
            "functional must be one from xkrig.functionals, such as Derivative(90) or GeoidHeight(), but is "
            f"{functional!r}."
        )
    return functional or functionals.Value()


def _build_from_syntax(node: Any) -> Any:
    """Build the functional or the literal that a syntax tree stands for, without evaluating any code."""
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    name = getattr(node.func, "id", None)
    if name not in functionals.__all__ or node.args:
        raise ValueError(name)
    return getattr(functionals, name)(
        **{str(keyword.arg): _build_from_syntax(keyword.value) for keyword in node.keywords}
    )


def with_model_default(model: object, functional: Functional) -> Functional:
    """The functional with the model's default filled in: in the gravity field, a `CellMean` is that of the anomaly."""
    needs_default = (
        isinstance(model, DegreeVariances) and isinstance(functional, functionals.CellMean) and functional.of is None
    )
    return dataclasses.replace(functional, of=functionals.GravityAnomaly()) if needs_default else functional  # type: ignore[type-var]


def leading_set(observation_sets: Sequence[Observations]) -> Observations:
    """The set that gives the field its unit: the first set that is in the field's unit, or else the first of all."""
    return next(
        (observations for observations in observation_sets if observations._functional._has_field_unit),
        observation_sets[0],
    )


def read_observation_sets(
    obj: xr.DataArray | Observations | Sequence[Observations],
    error_variance: PerPlace | None,
    error_covariance: NoiseLike | str | None,
    model: object,
) -> list[Observations]:
    """Turn the first arguments of `collocate` into a list of `Observations`, and check that their units agree.

    An `error_covariance` that is text is the JSON of a model, as a result records it.
    """
    if isinstance(obj, xr.DataArray):
        if isinstance(error_covariance, str) and error_covariance.startswith("{"):
            error_covariance = Model.from_json(error_covariance)
        return [Observations(obj, None, error_variance, error_covariance)]
    observation_sets: list[Any] = list(obj) if isinstance(obj, list | tuple) else [obj]
    if not observation_sets or not all(isinstance(observations, Observations) for observations in observation_sets):
        raise KrigError(
            "collocate takes a DataArray, or a list of xkrig.Observations. Select one variable of a Dataset."
        )
    if error_variance is not None or error_covariance is not None:
        raise KrigError(
            "With a list of Observations, each carries its own noise. "
            "Move error_variance and error_covariance into them."
        )
    observation_sets = [
        dataclasses.replace(observations, functional=with_model_default(model, observations._functional))
        for observations in observation_sets
    ]
    in_field_unit = [observations.da for observations in observation_sets if observations._functional._has_field_unit]
    if len(distinct_units := {units.canonical(values.attrs.get("units")) for values in in_field_unit} - {None}) > 1:
        raise KrigError(
            f"The observed values are in different units, {sorted(map(str, distinct_units))}. Convert them to one."
        )
    return observation_sets


def recorded_noise(noise: NoiseLike | None) -> object:
    """Correlated noise as a result records it: a model's JSON, the word "array", or None."""
    if isinstance(noise, Model):
        check_linear(noise, "Collocation")
        return noise.to_json()
    return None if noise is None else "array"


def read_noise_matrix(matrix: Any, size: int) -> np.ndarray:
    """Check a noise covariance matrix, and return it as floats (size, size). Rows with a NaN variance go unchecked."""
    array = np.asarray(matrix)
    if array.dtype.kind not in "fiu" or array.size != size**2 or array.ndim % 2 or array.ndim == 0:
        raise KrigError(
            f"error_covariance must be a Model or a {size} x {size} matrix, but has the shape {array.shape}. "
            "For white noise use error_variance."
        )
    array = array.reshape(size, size).astype(float)
    present = np.flatnonzero(~np.isnan(np.diag(array)))
    correlation = array[np.ix_(present, present)]
    scale = np.sqrt(np.abs(np.diag(correlation))) + 1e-150
    correlation = correlation / np.outer(scale, scale)
    try:
        if not np.abs(correlation - correlation.T).max(initial=0) <= 1e-8:
            raise np.linalg.LinAlgError
        np.linalg.cholesky(correlation + 1e-8 * np.eye(present.size))
    except np.linalg.LinAlgError:
        raise KrigError(
            "error_covariance must be finite, symmetric and positive semidefinite. Check how it was made."
        ) from None
    return array


def in_label_order(matrix: Any, da: xr.DataArray) -> Any:
    """Reorder a labelled covariance matrix to follow the labels of `da`. Any other matrix is returned unchanged."""
    dim = next((dim for dim in getattr(matrix, "indexes", ()) if dim in da.indexes), None)
    if dim is None or matrix.ndim != 2:
        return matrix
    rows = matrix.indexes[dim].get_indexer(da.indexes[dim])
    if (rows < 0).any():
        raise KrigError(f"error_covariance lacks some labels of {dim!r}. Put it on the observations' own.")
    column_dim = next(name for name in matrix.dims if name != dim)
    has_column_labels = column_dim in matrix.indexes and set(matrix.indexes[column_dim]) == set(matrix.indexes[dim])
    return matrix.isel(
        {dim: rows, column_dim: matrix.indexes[column_dim].get_indexer(da.indexes[dim]) if has_column_labels else rows}
    )
