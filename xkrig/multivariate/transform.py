"""The MAF transform, how a Dataset stores it, and its inverse. Format 1 is permanent."""

import dataclasses
import functools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkrig.aliases import Keep, Labelled
from xkrig.data.cf.coordinates import normalize_coordinates
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.outputs.coordinates import copy_coordinate, set_grid_mapping
from xkrig.data.outputs.fields import FIELDS, Fields, field_name, inherited_attributes, label_fields
from xkrig.errors import KrigError, check_count

FORMAT = 1

_STORED = ("maf_loadings", "maf_mean", "maf_autocorrelation")


@dataclasses.dataclass(frozen=True)
class MafTransform:
    """The linear map from variables to their factors: `factors = (variables - means) @ loadings`."""

    names: list[str]  # the variables' names
    means: np.ndarray  # (variable,)
    loadings: np.ndarray  # (variable, factor)
    attributes: list[dict[str, Any]]  # each variable's attributes, which the inverse restores

    @property
    def factors(self) -> list[str]:
        """The names of the factors."""
        return [f"maf_{number}" for number in range(1, len(self.names) + 1)]

    def to_dataset(self, autocorrelations: np.ndarray, settings: dict[str, Any]) -> xr.Dataset:
        """Return a Dataset of the variables that store the transform. `settings` become attributes of the loadings."""
        attributes = {
            "long_name": "weight of each centred variable in each factor",
            "xkrig_format": FORMAT,
            "xkrig_inputs": json.dumps(self.attributes),
        }
        return xr.Dataset(
            {
                "maf_loadings": (("maf_input", "maf_factor"), self.loadings, attributes | settings),
                "maf_mean": ("maf_input", self.means, {"long_name": "mean of each variable"}),
                "maf_autocorrelation": (
                    "maf_factor",
                    autocorrelations,
                    {"long_name": "autocorrelation at the lag", "units": "1"},
                ),
            },
            coords={
                "maf_input": ("maf_input", self.names, {"long_name": "variable"}),
                "maf_factor": ("maf_factor", self.factors, {"long_name": "factor"}),
            },
        )

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> "MafTransform":
        """Read the transform that a Dataset stores."""
        if not isinstance(ds, xr.Dataset) or not {"maf_loadings", "maf_mean"} <= set(ds.variables):
            raise KrigError(
                "There is no MAF transform here: maf_loadings and maf_mean are missing. "
                "Pass the whole Dataset from .krig.maf(), or its prediction."
            )
        loadings = _stored_variable(ds, "maf_loadings").transpose("maf_input", "maf_factor")
        if loadings.attrs.get("xkrig_format", FORMAT) != FORMAT:
            raise KrigError(
                f"The MAF transform has format {loadings.attrs['xkrig_format']}; this xkrig reads {FORMAT}. "
                "Upgrade xkrig."
            )
        names = [str(name) for name in ds["maf_input"].values]
        transform = cls(
            names,
            _stored_variable(ds, "maf_mean").values,
            loadings.values,
            json.loads(loadings.attrs.get("xkrig_inputs", "null")) or [{}] * len(names),
        )
        stored_factors = [str(name) for name in ds["maf_factor"].values]
        if stored_factors != transform.factors or len(transform.attributes) != len(names):
            raise KrigError(
                "The MAF transform has been cut or reordered along maf_input or maf_factor. "
                "Drop factors with keep= instead."
            )
        return transform

    def forward(self, values: Sequence[xr.Variable]) -> list[xr.Variable]:
        """Return the factors' values, from the values of the variables."""
        return [
            functools.reduce(
                np.add,
                ((variable - mean) * weight for variable, mean, weight in zip(values, self.means, column, strict=True)),
            )
            for column in self.loadings.T
        ]

    def kept_factors(self, keep: Keep | None) -> list[str]:
        """Return the names of the factors that the argument `keep` asks for."""
        if keep is None:
            return self.factors
        names_or_count = [keep] if isinstance(keep, str) else keep
        listed = names_or_count if np.ndim(names_or_count) else range(1, check_count("keep", keep) + 1)
        kept = [name if isinstance(name, str) else f"maf_{name}" for name in listed]  # type: ignore[union-attr]
        _check_kept(kept, self.factors)
        return kept

    def inverse(self, factors: Mapping[str, Fields]) -> list[Fields]:
        """Transform the factors' result fields, such as estimate and variance, back into those of each variable.

        Only fields that all the given factors have are returned. The factors' errors count as independent.
        """
        weights = np.linalg.inv(self.loadings)[[self.factors.index(name) for name in factors]]
        variables: list[Fields] = [{} for _ in self.names]
        for suffix, field_type in FIELDS.items():
            if field_type.dimension or not all(suffix in fields for fields in factors.values()):
                continue
            parts = [fields[suffix] for fields in factors.values()]
            for fields, mean, variable_weights in zip(variables, self.means, weights.T, strict=True):
                if field_type.units == "value":
                    fields[suffix] = sum(
                        (part * weight for part, weight in zip(parts, variable_weights, strict=True)), mean
                    )
                elif field_type.is_variance and field_type.units == "squared":
                    fields[suffix] = functools.reduce(
                        np.add, (part * weight**2 for part, weight in zip(parts, variable_weights, strict=True))
                    )
                elif field_type.combine_factors is not None:
                    fields[suffix] = functools.reduce(field_type.combine_factors, parts)
        return variables


def _stored_variable(ds: xr.Dataset, name: str) -> xr.Variable:
    """Return one variable of the stored transform, without the dimensions that `where` or `concat` spread it over."""
    variable = ds.variables[name]
    extra = [dim for dim in variable.dims if dim not in ("maf_input", "maf_factor")]
    if extra and (variable.max(extra) > variable.min(extra)).any():
        raise KrigError(
            f"{name} differs along {extra}: these factors come from several transforms. Turn each part back alone."
        )
    return variable.max(extra, keep_attrs=True) if extra else variable


def without_factors(ds: xr.Dataset) -> xr.Dataset:
    """Return a Dataset without any earlier factors and their transform."""
    maf_names = [
        name
        for name in ds.variables
        if name in (*_STORED, "maf_input", "maf_factor") or re.fullmatch(r"maf_\d+(_[a-z]+)*", str(name))
    ]
    return ds.drop_vars(maf_names) if "maf_loadings" in ds.variables else ds


def is_factor(samples: Samples) -> bool:
    """Return whether the samples are those of a MAF factor."""
    return bool(re.fullmatch(r"maf_\d+", samples.names[0]))


def copy_transform(result: xr.Dataset, source: Labelled) -> xr.Dataset:
    """Copy the MAF transform from `source` into a result that holds factors. Any other result stays as it is."""
    if (
        not isinstance(source, xr.Dataset)
        or "maf_loadings" not in source.variables
        or not any(re.fullmatch(r"maf_\d+", str(name)) for name in result.data_vars)
    ):
        return result
    stored = {
        name: copy_coordinate(_stored_variable(source, name))
        for name in (*_STORED, "maf_input", "maf_factor")
        if name in source.variables
    }
    return result.assign(stored)


def _check_kept(kept: list[str], present: list[str]) -> None:
    """Refuse a choice of factors that is empty, or that names one which is not `present`."""
    if (lacking := [name for name in kept if name not in present]) or not kept:
        raise KrigError(f"The factors {lacking} are not here; there are {present}. Choose among those with keep=.")


@records_sources
def inverse_maf(ds: xr.Dataset, *, keep: Keep | None = None) -> xr.Dataset:
    """Turn MAF factors back into the variables, with variances where the factors have them.

    The variables are their means plus the factors times the inverse of the loadings: the back-transform of
    Zacché da Silva and Costa. Variances are carried back as if the factors' errors were independent.

    Args:
        ds: What `maf` returned, or a prediction of it.
        keep: How many of the most continuous factors to keep, or a list of their names or numbers from 1.
            The rest count as noise: they are set to their mean, 0, and add no variance.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> x = np.arange(100.0)
        >>> ds = xr.Dataset({"a": ("x", np.sin(x / 9)), "b": ("x", np.cos(2 * x))}, {"x": x})
        >>> factors = ds.krig.maf(lag=1).drop_vars(["a", "b"])
        >>> np.allclose(factors.krig.inverse_maf().a, ds.a)
        True
    """
    transform = MafTransform.from_dataset(ds)
    ds = normalize_coordinates(ds)
    kept = transform.kept_factors(keep)
    _check_kept(kept, [name for name in transform.factors if name in ds])
    factors = {
        name: {suffix: ds.variables[field_name(name, suffix)] for suffix in FIELDS if field_name(name, suffix) in ds}
        for name in kept
    }
    first = factors[kept[0]]
    variables: dict[str, xr.Variable] = {}
    shared = {key: first[""].attrs[key] for key in ("cell_methods", "xkrig_options") if key in first[""].attrs}
    distance_unit = first["nearest"].attrs.get("units") if "nearest" in first else None
    for name, source, fields in zip(transform.names, transform.attributes, transform.inverse(factors), strict=True):
        variables |= label_fields(name, fields, inherited_attributes(source, name) | shared, distance_unit)
    refitted = [name for factor in kept if (name := field_name(factor, "model")) in ds]
    result = without_factors(ds).assign(variables | {name: ds.variables[name] for name in refitted})
    set_grid_mapping(result, list(variables))
    return result
