"""The arguments that the public calls share: as they are given, and as a result records them."""

import dataclasses
import inspect
import json
import secrets
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self, TypeAlias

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
from xkrig.errors import KrigError, check_choice, check_count, check_number
from xkrig.models.base import Model
from xkrig.models.marginal import LimitsLike
from xkrig.models.transforms import TransformLike, ValueTransform
from xkrig.prediction.solvers.neighborhoods import Neighborhood, Neighbors, read_neighbors
from xkrig.refusals import given, refuse_combinations

ModelLike: TypeAlias = Model | str | Sequence[str] | None  # A model, or the families of one to fit.
REALIZATION = "realization"
# The options that may be dicts by variable, with the value for a variable that the dict does not name.
BY_VARIABLE = {
    "model": None,
    "mean": None,
    "error_variance": None,
    "transform": "auto",
    "limits": "auto",
    "local_variance": "auto",
}
# The options that a result's attribute `xkrig_options` records, in its order.
_RECORDED = (
    *("mean", "drift", "biased", "neighbors", "error_variance", "filter_nugget", "block", "mask", "duplicates"),
    *("refit", "variance", "diagnostics", "transform", "limits", "local_variance", "quantiles", "thresholds"),
    *("realizations", "seed"),
)
_LONGEST_LIST = 64  # A longer list is recorded as an array is, by name.
_MAX_REALIZATIONS = 10**7


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """The arguments that shape the estimate. `train` turns them into a `Predictor`, and decides each "auto"."""

    model: object = None
    mean: ByVariable[MeanLike] | None = None
    drift: DriftLike | None = None
    biased: bool = False
    neighbors: Neighbors = "auto"
    error_variance: ByVariable[PerPlace] | None = None
    filter_nugget: bool = False
    block: BlockLike | None = None  # Means over cells rule out a transform.
    duplicates: str = "mean"
    refit: bool = False
    transform: ByVariable[TransformLike] = None
    limits: ByVariable[LimitsLike | Automatic] = None
    local_variance: ByVariable[bool | Automatic] = False

    @property
    def known_mean(self) -> bool:
        """Whether a given mean is taken from the values first. Biased kriging uses it as a prior instead."""
        return self.mean is not None and not self.biased

    @property
    def chooses_model(self) -> bool:
        """Whether the call names neither a model nor its families."""
        return self.model is None or is_auto(self.model)

    @property
    def features(self) -> set[str]:
        """What these options ask for, in the words of the table of refused combinations."""
        choices = {name: getattr(self, name) for name in ("transform", "limits")}
        choices["local_variance"] = self.local_variance or None
        return given(
            mean=self.mean,
            drift=bool(Drift.parse(self.drift)),
            biased=bool(self.biased),
            smooth=getattr(read_neighbors(self.neighbors), "smooth", None) or None,
            error_variance=self.error_variance,
            filter_nugget=bool(self.filter_nugget),
            block=self.block,
            refit=bool(self.refit),
            **{"raster mean": getattr(self.mean, "ndim", 0) > 0},
            **{name: value for name, value in choices.items() if not is_auto(value)},
        )

    def for_variable(self, name: Hashable) -> Self:
        """The options of one variable, with its entry in place of each dict by variable."""
        entries: dict[str, Any] = {
            option: value.get(name, default)
            for option, default in BY_VARIABLE.items()
            if isinstance(value := getattr(self, option), Mapping)
        }
        return dataclasses.replace(self, **entries)


@dataclasses.dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """The arguments that say what a result holds. They are all that `apply` reads beside the `Predictor`."""

    mask: PerPlace | None = None
    variance: bool = True
    diagnostics: bool = False
    quantiles: Levels | None = None
    thresholds: Levels | None = None
    realizations: Realizations | None = None
    seed: int | None = None
    keep_observed: bool = False  # The target is the samples' own places, and only their gaps are predicted.
    chunks: ChunksLike = "auto"

    @property
    def levels(self) -> dict[str, np.ndarray]:
        """The probabilities of the quantiles and the thresholds that are asked for, by the result's dimension."""
        asked = {"quantile": self.quantiles, "threshold": self.thresholds}
        return {dim: np.array(levels) for dim, levels in asked.items() if levels is not None}

    @property
    def realization_numbers(self) -> Sequence[int]:
        """The number of each realization. There are none unless this is a simulation."""
        if isinstance(self.realizations, int):
            return range(self.realizations)
        return self.realizations if isinstance(self.realizations, _Numbers) else ()

    @property
    def fields(self) -> tuple[str, ...]:
        """What is computed in each cell, as suffixes of the variable's name. The estimate's is empty."""
        variance = ("variance",) if self.variance else ()
        diagnostics = ("samples", "nearest", "flag") if self.diagnostics else ()
        return ("", *variance, *diagnostics)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(TrainingOptions, OutputOptions):
    """All the arguments that the public calls share, checked."""

    variables: Variables | None = None

    @classmethod
    def bind(cls, arguments: Mapping[str, Any], **overrides: Any) -> "Options":
        """The options among a public call's `arguments`, which it passes as `locals()`."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments} | overrides)

    def __post_init__(self) -> None:
        check_choice("duplicates", self.duplicates, ("mean", "raise"))
        object.__setattr__(self, "quantiles", _read_levels("quantiles", self.quantiles, above=0, below=1))
        object.__setattr__(self, "thresholds", _read_levels("thresholds", self.thresholds))
        if self.seed is not None:
            object.__setattr__(self, "realizations", _read_realizations(self.realizations))
        refuse_combinations(self.features)

    @property
    def named_inputs(self) -> list[object]:
        """The arguments that can name a variable of the samples, which is then not predicted."""
        return [Drift.parse(self.drift).covariates, self.error_variance, self.mean, self.mask]

    def recorded(self, call: Callable[..., object], **others: object) -> str:
        """The JSON that repeats `call`: the options that it takes, and `others`. An array is named, not stored."""
        parameters = inspect.signature(call).parameters
        arguments = {name: getattr(self, name) for name in _RECORDED if name in parameters}
        if "drift" in arguments:
            arguments["drift"] = Drift.parse(self.drift).term_names or None
        if "block" in arguments:
            arguments["block"] = np.asarray(self.block).tolist()
        return as_json(arguments | others)


def is_auto(option: object) -> bool:
    """Whether an option is left to the call."""
    return isinstance(option, str) and option == "auto"


def _read_levels(name: str, argument: Levels | None, **limits: float) -> "_Numbers | None":
    """Check the argument `quantiles` or `thresholds`: distinct numbers within these `limits`."""
    if argument is None:
        return None
    listed = np.ravel(np.array(argument, object)) if np.ndim(argument) < 2 else ()
    levels = _Numbers(check_number(f"Each of {name}=", level, **limits) for level in listed)
    if not levels or len(set(levels)) < len(levels):
        raise KrigError(f"{name} must be a list of different numbers, but is {argument!r}.")
    return levels


def read_seed(seed: object) -> int:
    """The argument `seed`, or a new one for None."""
    return secrets.randbits(31) if seed is None else check_count("seed", seed, at_least=0)


def _read_realizations(argument: object) -> "int | _Numbers":
    """Check the argument `realizations`: a count, or a list of distinct numbers."""
    if isinstance(argument, range | list | tuple | np.ndarray | xr.DataArray) and np.ndim(argument) == 1:
        numbers = _Numbers(
            check_count("Each of realizations=", entry, at_least=0) for entry in np.asarray(argument).tolist()
        )
        if not numbers or len(set(numbers)) < len(numbers) or max(numbers) >= 2**31:
            raise KrigError(
                f"realizations must be a count, or a list of different numbers below 2**31, but is {argument!r}."
            )
        return numbers
    if (size := check_count("realizations", argument)) > _MAX_REALIZATIONS:
        raise KrigError(f"{size:,} realizations are too many for one call. Draw some at a time, as range(0, 10_000).")
    return size


class _Numbers(tuple[Any, ...]):
    """Numbers that are recorded in full, however many they are."""


def as_json(arguments: object) -> str:
    """Arguments as JSON, with a name in place of each array."""
    return json.dumps(_to_json_value(arguments))


def _to_json_value(value: object) -> object:
    """A value as JSON can hold it. An array becomes its name."""
    if isinstance(value, Neighborhood):
        return dataclasses.asdict(value)
    if isinstance(value, ValueTransform):
        return value.name
    if isinstance(value, Mapping):
        return {str(key): _to_json_value(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.tolist()
    if isinstance(value, _Numbers) or (isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST):
        return [_to_json_value(entry) for entry in value]
    if isinstance(value, str | int | float | None):
        return value
    if getattr(value, "ndim", None) == 0 and getattr(value, "chunks", None) is None:
        return np.asarray(value).item()
    name = getattr(value, "name", None)
    return "array" if name is None else f"array:{name}"
