"""The free parameters of a model as a vector of numbers of order one, whatever the data's units."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from xkrig.models.base import Sum
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.parameters import SILLS, Address, parameter_label, parameters, structure_at, with_parameters

Fitted = TypeVar("Fitted", Sum, DegreeVariances)  # The classes of model that can be fitted.
_ANGLES = ("azimuth", "dip", "rake")


class Parameter(NamedTuple):
    """One free parameter. Its entry in a vector is `value / scale`, or the logarithm of that."""

    addresses: tuple[Address, ...]  # Several structures may share the one value.
    scale: float
    logarithmic: bool
    lowest: float
    highest: float
    linear: bool = False  # Whether the variogram is linear in this parameter, as it is in most sills.

    @property
    def name(self) -> str:
        """The parameter's name without any number, such as "range"."""
        return self.addresses[0].name


@dataclasses.dataclass(frozen=True)
class ParameterSpace(Generic[Fitted]):
    """A model of space, time or gravity with some parameters left free. `base` has the values of all others."""

    base: Fitted
    free: tuple[Parameter, ...]
    user_start: bool = False  # Whether the free values of `base` are a start that the user gave.

    @functools.cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest vector."""
        lowest = self.encode([parameter.lowest for parameter in self.free])
        return lowest, self.encode([parameter.highest for parameter in self.free])

    @property
    def is_sill(self) -> np.ndarray:
        """A mask of the entries that the variogram is linear in."""
        return np.array([parameter.linear for parameter in self.free], bool)

    def encode(self, values: Sequence[float]) -> np.ndarray:
        """The vector for a value of each free parameter. Values beyond the bounds are moved onto them."""
        entries = []
        for parameter, value in zip(self.free, values, strict=True):
            scaled = min(max(value, parameter.lowest), parameter.highest) / parameter.scale
            entries.append(math.log(scaled) if parameter.logarithmic else scaled)
        return np.array(entries)

    def decode(self, vector: np.ndarray) -> list[float]:
        """The value of each free parameter, in the unit that the model has it in."""
        values = []
        for parameter, entry in zip(self.free, vector, strict=True):
            value = parameter.scale * (math.exp(entry) if parameter.logarithmic else entry)
            values.append(min(max(value, parameter.lowest), parameter.highest))
        return values

    def values_in(self, model: Fitted) -> list[float]:
        """The value of each free parameter in a model that has the same terms as `base`."""
        values = parameters(model)
        return [values.get(parameter.addresses[0], 0.0) for parameter in self.free]  # A factor omits a nugget of 0.

    def vector(self, model: Fitted) -> np.ndarray:
        """The vector for a model that has the same terms as `base`."""
        return self.encode(self.values_in(model))

    def model(self, vector: np.ndarray) -> Fitted:
        """The model for a vector."""
        pairs = zip(self.free, self.decode(vector), strict=True)
        values = {address: value for parameter, value in pairs for address in parameter.addresses}
        for address, period in self._azimuth_periods.items():
            values[address] %= period
        return with_parameters(self.base, values)

    @functools.cached_property
    def _azimuth_periods(self) -> dict[Address, float]:
        """The degrees after which each free azimuth repeats: 180, or 360 for a tilted ellipsoid."""
        free = {address for parameter in self.free for address in parameter.addresses}
        periods = {}
        for address in free:
            if address.name == "azimuth" and isinstance(self.base, Sum):
                structure = structure_at(self.base, address)
                is_tilted = address._replace(name="dip") in free or structure.dip or structure.rake
                periods[address] = 360.0 if is_tilted else 180.0
        return periods

    @property
    def labels(self) -> list[str]:
        """The name of each free parameter in a report. It has a number unless it can belong to only one term."""
        if not isinstance(self.base, Sum):
            return [parameter.name for parameter in self.free]
        labels = []
        for parameter in self.free:
            if self.base.time_parts:
                is_numbered = parameter.name not in ("azimuth", "ratio")
            else:
                is_numbered = len(self.base.structures) > 1 and len(parameter.addresses) == 1
            labels.append(parameter_label(self.base, parameter.addresses[0]) if is_numbered else parameter.name)
        return labels

    def standard_errors(self, vector: np.ndarray, variances: np.ndarray) -> dict[str, float]:
        """The parameters' standard errors by label, from the variances of the vector's entries."""
        pairs = zip(self.free, self.decode(vector), strict=True)
        slopes = [value if parameter.logarithmic else parameter.scale for parameter, value in pairs]
        return dict(zip(self.labels, (np.sqrt(np.maximum(variances, 0)) * slopes).tolist(), strict=True))

    def at_bounds(self, vector: np.ndarray) -> list[str]:
        """The labels of the parameters that a fit pressed against a bound which the model itself does not have."""
        labels = []
        for label, parameter, entry, low, high in zip(self.labels, self.free, vector, *self.bounds, strict=True):
            # A ratio of 1 is isotropy, and an exponent of 2 the Gaussian model.
            has_natural_top = parameter.name == "ratio" or parameter.highest == 2
            at_bound = entry < low + 1e-3 or (entry > high - 1e-3 and not has_natural_top)
            if at_bound and parameter.name not in (*SILLS, *_ANGLES):
                labels.append(label)
        return labels
