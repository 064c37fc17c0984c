"""Check a model against the data, and turn it into the arrays that kernels read."""

import dataclasses
from typing import Any

import numpy as np

from xkrig.errors import KrigError
from xkrig.kernels.covariance import Covariance
from xkrig.kernels.curves import ROWS, TERMS, tabulate
from xkrig.kernels.lanes import aligned
from xkrig.models.base import FAMILIES, Model, Structure, Sum
from xkrig.models.coregionalization import Coregionalization


@dataclasses.dataclass(frozen=True)
class Terms:
    """Any model as structures with sill matrices, in the data's unit. The nugget's matrix comes last."""

    structures: tuple[Structure, ...]
    sills: np.ndarray  # (structure + 1, variable, variable)

    @classmethod
    def of(cls, model: Model | Coregionalization, unit: str | None) -> "Terms":
        """The terms of a model that have a sill above 0."""
        pairs: Any = model.structures
        if isinstance(model, Model):
            pairs = [(part, np.ones((1, 1))) for part in (Sum(model.nugget, ()), *model.structures)]
        nugget = sum(part.nugget * matrix for part, matrix in pairs)
        kept = [(part, part.psill * b) for part, b in pairs if part.structures and (part.psill * b).any()]
        return cls(tuple(part.in_unit(unit) for part, _ in kept), np.array([*(b for _, b in kept), nugget]))

    @property
    def bounded(self) -> bool:
        """Whether there is a covariance."""
        return all(part.bounded for part in self.structures)

    @property
    def longest(self) -> Structure | None:
        """The structure that reaches farthest, other than a mean profile."""
        parts = [part for part in self.structures if not part.level] or self.structures
        if len(parts) == 1:
            return parts[0]
        return max(parts, key=lambda part: part.practical_range, default=None)

    def mixed(self, mixes: np.ndarray) -> "Terms":
        """The terms of the variables `mixes @ variables`."""
        return Terms(self.structures, mixes @ self.sills @ mixes.T)

    def without_nugget(self) -> "Terms":
        """The same structures alone."""
        return Terms(self.structures, np.concatenate([self.sills[:-1], 0 * self.sills[-1:]]))

    def check_dimension(self, dimension: int, place: str) -> None:
        """Refuse a structure that can give negative variances in this many dimensions."""
        for part in self.structures:
            if part.max_dimension < dimension:
                valid = [name for name, family in FAMILIES.items() if family.max_dimension >= dimension]
                raise KrigError(
                    f"The {part.family} model is valid only up to {part.max_dimension:g}-D, but {place}. "
                    f"Use another family: {', '.join(valid)}."
                )

    def covariance(self, frame: np.ndarray, grain: float) -> Covariance:
        """The kernels' arrays. `frame` has the rows east, north and up; points within `grain` coincide.

        They hold addresses of compiled code, so each process makes its own.
        """
        transforms = [part.scaling(frame) for part in self.structures]
        tables, addresses = aligned(len(transforms), ROWS, TERMS), np.zeros(len(transforms), np.int64)
        for position, part in enumerate(self.structures):
            tables[position], addresses[position] = tabulate(part.shape, part.shape_values)
        headroom = np.array([part.headroom for part in self.structures], float)
        return Covariance(
            np.array([*transforms, np.eye(len(frame)) / grain]),
            np.ascontiguousarray(self.sills),
            tables,
            addresses,
            headroom,
        )
