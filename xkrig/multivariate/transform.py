"""The MAF transform as a Dataset stores it, and the way back. Format 1 is permanent."""

import dataclasses
import functools
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.cf.coordinates import with_coordinates
from xkrig.data.outputs.coordinates import plain_copy, point_to_crs
from xkrig.data.outputs.fields import described_fields, inherited
from xkrig.data.sources import keeps_sources
from xkrig.errors import KrigError, count

FORMAT = 1
_WORST: dict[str, Any] = {"samples": np.minimum, "nearest": np.minimum, "flag": np.maximum}  # of the factors
_STORED = ("maf_loadings", "maf_mean", "maf_autocorrelation")


@dataclasses.dataclass(frozen=True)
class MafTransform:
    """`factors = (variables - means) @ loadings`."""

    names: list[str]
    means: np.ndarray
    loadings: np.ndarray  # (variable, factor)
    attributes: list[dict[str, Any]]  # of each variable

    @property
    def factors(self) -> list[str]:
        """The names of the factors."""
        return [f"maf_{number}" for number in range(1, len(self.names) + 1)]

    def stored(self, autocorrelations: np.ndarray, settings: dict[str, Any]) -> xr.Dataset:
        """The variables that hold the transform."""
        about = {
            "long_name": "weight of each centred variable in each factor",
            "xkrig_format": FORMAT,
            "xkrig_inputs": json.dumps(self.attributes),
        }
        return xr.Dataset(
            {
                "maf_loadings": (("maf_input", "maf_factor"), self.loadings, about | settings),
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
    def of(cls, ds: Any) -> "MafTransform":
        """Read it back."""
        if not isinstance(ds, xr.Dataset) or not {"maf_loadings", "maf_mean"} <= set(ds.variables):
            raise KrigError(
                "There is no MAF transform here: maf_loadings and maf_mean are missing. "
                "Pass the whole Dataset from .krig.maf(), or its prediction."
            )
        loadings = _own(ds, "maf_loadings").transpose("maf_input", "maf_factor")
        if loadings.attrs.get("xkrig_format", FORMAT) != FORMAT:
            raise KrigError(
                f"The MAF transform has format {loadings.attrs['xkrig_format']}; this xkrig reads {FORMAT}. "
                "Upgrade xkrig."
            )
        names = [str(name) for name in ds["maf_input"].values]
        transform = cls(
            names,
            _own(ds, "maf_mean").values,
            loadings.values,
            json.loads(loadings.attrs.get("xkrig_inputs", "null")) or [{}] * len(names),
        )
        if [str(name) for name in ds["maf_factor"].values] != transform.factors or len(transform.attributes) != len(
            names
        ):
            raise KrigError(
                "The MAF transform has been cut or reordered along maf_input or maf_factor. "
                "Drop factors with keep= instead."
            )
        return transform

    def forward(self, values: Sequence[Any]) -> list[Any]:
        """The factors of any arrays."""
        return [
            sum((own - mean) * weight for own, mean, weight in zip(values, self.means, column, strict=True))
            for column in self.loadings.T
        ]

    def back(self, factors: dict[int, Any], *, variances: bool = False) -> list[Any]:
        """The variables from the factors numbered from 0; or their variances, the factors' errors being independent."""
        return [
            sum(
                (values * column[number] ** (1 + variances) for number, values in factors.items()),
                0.0 if variances else mean,
            )
            for mean, column in zip(self.means, np.linalg.inv(self.loadings).T, strict=True)
        ]


def _own(ds: xr.Dataset, name: str) -> xr.Variable:
    """A part of the transform, without the dimensions that `where` or `concat` spread it over."""
    variable = ds.variables[name]
    extra = [dim for dim in variable.dims if dim not in ("maf_input", "maf_factor")]
    if extra and (variable.max(extra) > variable.min(extra)).any():
        raise KrigError(
            f"{name} differs along {extra}: these factors come from several transforms. Turn each part back alone."
        )
    return variable.max(extra, keep_attrs=True) if extra else variable


def without_factors(ds: xr.Dataset) -> xr.Dataset:
    """A Dataset less any earlier factors and their transform."""
    made = [
        name
        for name in ds.variables
        if name in (*_STORED, "maf_input", "maf_factor") or re.fullmatch(r"maf_\d+(_[a-z]+)?", str(name))
    ]
    return ds.drop_vars(made) if "maf_loadings" in ds.variables else ds


def with_transform(result: xr.Dataset, source: Labelled) -> xr.Dataset:
    """A result of factors, with the transform that their samples held."""
    if (
        not isinstance(source, xr.Dataset)
        or "maf_loadings" not in source.variables
        or not any(re.fullmatch(r"maf_\d+", str(name)) for name in result.data_vars)
    ):
        return result
    held = {
        name: plain_copy(_own(source, name))
        for name in (*_STORED, "maf_input", "maf_factor")
        if name in source.variables
    }
    return result.assign(held)


@keeps_sources
def inverse_maf(ds: xr.Dataset, *, keep: int | Sequence[str | int] | None = None) -> xr.Dataset:
    """Turn MAF factors back into the variables, with variances where the factors have them.

    Args:
        ds: What `maf` returned, or a prediction of it.
        keep: How many of the most continuous factors to keep, or a list of their names or numbers from 1.
            The rest count as noise: they are set to their mean, 0, and add no variance.
    """
    transform = MafTransform.of(ds)
    ds, names = with_coordinates(ds), transform.factors
    wanted = (
        names
        if keep is None
        else range(1, count("keep", keep) + 1)
        if np.ndim(keep) == 0 and not isinstance(keep, str)
        else np.atleast_1d(keep).tolist()
    )  # type: ignore[arg-type]
    kept = [name if isinstance(name, str) else f"maf_{name}" for name in wanted]
    if lacking := [name for name in kept if name not in names or name not in ds] or not kept:
        raise KrigError(
            f"The factors {lacking} are not here; there are {[name for name in names if name in ds]}. "
            "Choose among those with keep=."
        )

    def of_factors(suffix: str) -> dict[int, xr.Variable]:
        held = all(name + suffix in ds for name in kept)
        return {names.index(name): ds.variables[name + suffix] for name in kept if held}

    first, variables = ds.variables[kept[0]], dict[str, xr.Variable]()
    fields = {"": transform.back(of_factors(""))}
    if of_factors("_variance"):
        fields["variance"] = transform.back(of_factors("_variance"), variances=True)
    for suffix, worst in _WORST.items():
        if parts := list(of_factors(f"_{suffix}").values()):
            fields[suffix] = [functools.reduce(worst, parts)] * len(names)
    for position, (name, source) in enumerate(zip(transform.names, transform.attributes, strict=True)):
        own = {suffix: values[position] for suffix, values in fields.items()}
        about = inherited(source, name) | {
            key: first.attrs[key] for key in ("cell_methods", "xkrig_options") if key in first.attrs
        }
        variables |= described_fields(
            name, own, about, ds[f"{kept[0]}_nearest"].attrs.get("units") if "nearest" in own else None
        )
    result = without_factors(ds).assign(variables)
    point_to_crs(result, list(variables))
    return result
