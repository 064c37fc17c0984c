"""The arguments of a call, as given."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples
from xkrig.errors import KrigError, choice
from xkrig.prediction.solvers.neighborhoods import Neighborhood, Neighbors, read_neighbors


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments that all kinds of kriging share, as given."""

    mean: Any = None
    drift: Any = None
    biased: bool = False
    neighbors: Neighbors = "auto"
    error_variance: Any = None
    filter_nugget: bool = False
    block: Any = None
    mask: Any = None
    duplicates: str = "mean"
    refit: bool = False
    variance: bool = True
    diagnostics: bool = False

    def __post_init__(self) -> None:
        read_neighbors(self.neighbors)
        choice("duplicates", self.duplicates, ("mean", "raise"))
        if (self.mean is not None or self.biased) and Drift.of(self.drift):
            raise KrigError(
                "drift= estimates the mean, while mean= and biased=True take it as known. Use one of them; "
                "a known trend can be given as a raster to mean=."
            )
        if self.biased and np.ndim(self.mean) > 0:
            raise KrigError("biased=True takes the mean as one number, not a raster. Subtract the raster first.")

    def as_recorded(self, samples: Samples) -> dict[str, Any]:
        """The arguments that repeat the call."""
        neighbors = read_neighbors(self.neighbors)
        shown = dataclasses.asdict(neighbors) if isinstance(neighbors, Neighborhood) else neighbors
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return given | {
            "neighbors": shown if isinstance(self.neighbors, Neighborhood) else self.neighbors,
            "drift": samples.drift.words or None,
        }


def of_variable(value: Any, name: Any) -> Any:
    """An argument that may be a dict by variable."""
    return value.get(name) if isinstance(value, Mapping) else value
