"""The arguments of a call, as given; and as its result records them."""

import dataclasses
import inspect
import json
import secrets
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xkrig.aliases import (
    Automatic,
    BlockLike,
    ByVariable,
    ChunksLike,
    DriftLike,
    Levels,
    MeanLike,
    PerPlace,
    Realizations,
    Variables,
)
from xkrig.data.inputs.drift import Drift
from xkrig.errors import KrigError, choice, count, number
from xkrig.models.base import Model
from xkrig.models.marginal import LimitsLike, Marginal, read_limits
from xkrig.models.transforms import TransformLike, ValueTransform, read_transform
from xkrig.prediction.solvers.neighborhoods import Neighborhood, Neighbors, read_neighbors

ModelLike: TypeAlias = Model | str | Sequence[str] | None  # A model, or the families of one to fit.
_LONGEST_LIST, _MOST_REALIZATIONS = 64, 10**7
REALIZATION = "realization"
# The options that may be dicts by variable, with the value of a variable that the dict does not name.
BY_VARIABLE = dict.fromkeys(("model", "mean", "error_variance")) | dict.fromkeys(
    ("transform", "limits", "local_variance"), "auto"
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that the ways to predict share. From `mean` on, they are in the order of `xkrig_options`."""

    model: object = None
    variables: Variables | None = None
    chunks: ChunksLike = "auto"

    mean: ByVariable[MeanLike] | None = None
    drift: DriftLike | None = None
    biased: bool = False
    neighbors: Neighbors = "auto"
    error_variance: ByVariable[PerPlace] | None = None
    filter_nugget: bool = False
    block: BlockLike | None = None
    mask: PerPlace | None = None
    duplicates: str = "mean"
    refit: bool = False
    variance: bool = True
    diagnostics: bool = False
    transform: ByVariable[TransformLike] = None
    limits: ByVariable[LimitsLike | Automatic] = None
    local_variance: ByVariable[bool | Automatic] = False
    quantiles: Levels | None = None
    thresholds: Levels | None = None
    realizations: Realizations | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        read_neighbors(self.neighbors)
        choice("duplicates", self.duplicates, ("mean", "raise"))
        object.__setattr__(self, "quantiles", _read_levels("quantiles", self.quantiles, above=0, below=1))
        object.__setattr__(self, "thresholds", _read_levels("thresholds", self.thresholds))
        if self.seed is not None:
            object.__setattr__(self, "realizations", _read_realizations(self.realizations))
        if (self.mean is not None or self.biased) and Drift.parse(self.drift):
            raise KrigError(
                "drift= estimates the mean, while mean= and biased=True take it as known. Use one of them; "
                "a known trend can be given as a raster to mean=."
            )
        if self.biased and getattr(self.mean, "ndim", 0) > 0:
            raise KrigError("biased=True takes the mean as one number, not a raster. Subtract the raster first.")

    @property
    def known_mean(self) -> bool:
        """Whether the mean is taken from the values first. Biased kriging uses it as a prior instead."""
        return self.mean is not None and not self.biased

    @property
    def marginal(self) -> Marginal:
        """The transform and limits, once they are settled."""
        return Marginal(read_transform(self.transform), read_limits(self.limits))

    @property
    def levels(self) -> dict[str, np.ndarray]:
        """The probabilities of the quantiles and the thresholds that are asked for, by the result's dimension."""
        asked = {"quantile": self.quantiles, "threshold": self.thresholds}
        return {dim: np.array(levels) for dim, levels in asked.items() if levels is not None}

    @property
    def numbers(self) -> Sequence[int]:
        """Those of the realizations; none unless this is a simulation."""
        given = self.realizations
        return range(given) if isinstance(given, int) else given if isinstance(given, _Levels) else ()

    @property
    def fields(self) -> tuple[str, ...]:
        """What is computed in each cell, as suffixes of the variable's name."""
        variance = ("variance",) if self.variance else ()
        diagnostics = ("samples", "nearest", "flag") if self.diagnostics else ()
        return ("", *variance, *diagnostics)

    @property
    def inputs(self) -> list[object]:
        """The arguments that can name a variable, which is then not data."""
        return [Drift.parse(self.drift).covariates, self.error_variance, self.mean, self.mask]

    def for_variable(self, name: Hashable) -> "Options":
        """The options of a variable that is predicted alone."""
        own: dict[str, Any] = {
            key: given.get(name, unnamed)
            for key, unnamed in BY_VARIABLE.items()
            if isinstance(given := getattr(self, key), Mapping)
        }
        return dataclasses.replace(self, **own)

    def recorded(self, call: Callable[..., object], **more: object) -> str:
        """The JSON that repeats `call`: the options that it takes, and `more`. An array is named, not stored."""
        taken = inspect.signature(call).parameters.keys() - {"model", "variables", "chunks"}
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name in taken}
        if "drift" in given:
            given["drift"] = Drift.parse(self.drift).term_names or None
        if "block" in given:
            given["block"] = np.asarray(self.block).tolist()
        return as_json(given | more)


def is_auto(option: object) -> bool:
    """Whether an option is left to the call."""
    return isinstance(option, str) and option == "auto"


def _read_levels(name: str, given: Levels | None, **limits: float) -> "_Levels | None":
    if given is None:
        return None
    listed = np.ravel(np.array(given, object)) if np.ndim(given) < 2 else ()
    levels = _Levels(number(f"Each of {name}=", level, **limits) for level in listed)
    if not levels or len(set(levels)) < len(levels):
        raise KrigError(f"{name} must be a list of different numbers, but is {given!r}.")
    return levels


def read_seed(seed: object) -> int:
    """The argument `seed`, or a new one for None."""
    return secrets.randbits(31) if seed is None else count("seed", seed, at_least=0)


def _read_realizations(given: object) -> "int | _Levels":
    if isinstance(given, range | list | tuple | np.ndarray | xr.DataArray) and np.ndim(given) == 1:
        numbers = _Levels(count("Each of realizations=", own, at_least=0) for own in np.asarray(given).tolist())
        if not numbers or len(set(numbers)) < len(numbers) or max(numbers) >= 2**31:
            raise KrigError(
                f"realizations must be a count, or a list of different numbers below 2**31, but is {given!r}."
            )
        return numbers
    if (size := count("realizations", given)) > _MOST_REALIZATIONS:
        raise KrigError(f"{size:,} realizations are too many for one call. Draw some at a time, as range(0, 10_000).")
    return size


class _Levels(tuple[Any, ...]):
    """Numbers that are recorded in full, however many they are."""


def as_json(arguments: object) -> str:
    """Arguments as JSON, with a name in place of each array."""
    return json.dumps(_plain(arguments))


def _plain(value: object) -> object:
    if isinstance(value, Neighborhood):
        return dataclasses.asdict(value)
    if isinstance(value, ValueTransform):
        return value.name
    if isinstance(value, Mapping):
        return {str(key): _plain(own) for key, own in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.tolist()
    if isinstance(value, _Levels) or (isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST):
        return [_plain(own) for own in value]
    if isinstance(value, str | int | float | None):
        return value
    if getattr(value, "ndim", None) == 0 and getattr(value, "chunks", None) is None:
        return np.asarray(value).item()
    name = getattr(value, "name", None)
    return "array" if name is None else f"array:{name}"
