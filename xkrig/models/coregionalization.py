"""The linear model of coregionalization."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xkrig.errors import KrigError, check_choice
from xkrig.models.base import Model, Nugget, Sum, check_linear
from xkrig.models.display import html_table
from xkrig.models.report import Report, report_html
from xkrig.models.storage import Stored
from xkrig.models.structure import Structure


class Coregionalization(Stored["Coregionalization"]):
    """Direct and cross variograms of several variables, as structures times sill matrices.

    Args:
        variables: The names of the variables, in the order of the matrices' rows.
        structures: Pairs of a nugget or one structure, and its symmetric positive semidefinite sill
            matrix. The matrix is multiplied by the structure's `psill`, usually 1.

    `model["Co"]` is the model of one variable, and `model(h)` the matrix of variograms.
    """

    variables: tuple[str, ...]
    structures: tuple[tuple[Nugget | Structure, np.ndarray], ...]
    report: Report | None

    def __init__(
        self,
        variables: Sequence[Hashable],
        structures: Sequence[tuple[Model, ArrayLike]],
        *,
        report: Report | None = None,
    ) -> None:
        names = tuple(map(str, variables))
        if isinstance(variables, str) or not names or len(set(names)) < len(names):
            raise KrigError(f"variables must be a list of different names, but is {variables!r}.")
        if not structures:
            raise KrigError("A coregionalization needs at least one (structure, sill matrix) pair.")
        checked = tuple(_check_structure(position, pair, names) for position, pair in enumerate(structures, 1))
        vars(self).update(variables=names, structures=checked, report=report)

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"Models are immutable: make a new one to change {name!r}.")

    def __call__(self, distance: ArrayLike, **direction: ArrayLike) -> np.ndarray:
        """The direct and cross variograms at the distances, with the shape (..., variable, variable)."""
        return np.sum([np.multiply.outer(part(distance, **direction), sills) for part, sills in self.structures], 0)

    def covariance(self, distance: ArrayLike, **direction: ArrayLike) -> np.ndarray:
        """The direct and cross covariances at the distances, with the shape (..., variable, variable)."""
        terms = [np.multiply.outer(part.covariance(distance, **direction), sills) for part, sills in self.structures]
        return np.sum(terms, 0)

    def __getitem__(self, variable: str) -> Model:
        row = self.variables.index(check_choice("The variable", variable, self.variables))
        parts = (dataclasses.replace(part, psill=part.psill * sills[row, row]) for part, sills in self.structures)
        return sum(parts, Sum(0.0, ()))

    def _key(self) -> tuple[Any, ...]:
        """The values by which coregionalizations are compared and hashed. The report is not among them."""
        return (self.variables, *((part, sills.tobytes()) for part, sills in self.structures))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coregionalization) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        lines = [f"Coregionalization of {', '.join(self.variables)}"]
        for part, matrix in self.structures:
            lines += [f"{part!r} times", np.array2string(matrix, precision=4)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        tables = []
        for part, matrix in self.structures:
            rows = ([name, *(f"{sill:.4g}" for sill in row)] for name, row in zip(self.variables, matrix, strict=True))
            tables.append(html_table(["", *self.variables], rows, f"{part!r} times"))
        return "".join(tables) + report_html(self.report)


def _check_structure(position: int, pair: Any, names: tuple[str, ...]) -> tuple[Nugget | Structure, np.ndarray]:
    """Check a (model, sill matrix) pair, and return its one term and its symmetric, read-only matrix.

    `position` numbers the pair in messages, and `names` are the variables.
    """
    try:
        model, sills = pair
        matrix = np.array(sills, dtype=float)
    except (TypeError, ValueError):
        raise KrigError(f"Structure {position} must be a (model, sill matrix) pair, but is {pair!r}.") from None
    if not isinstance(model, Model) or len(model.structures) + (model.nugget > 0) > 1:
        raise KrigError(f"Structure {position} must be a Nugget or one structure, but is {model!r}.")
    check_linear(model, "A Coregionalization")
    part = model.structures[0] if model.structures else Nugget(model.nugget)
    subject = f"The sill matrix of structure {position}, {part!r},"
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise KrigError(f"{subject} must hold {len(names)} x {len(names)} finite numbers, for {names}.")
    # The sills are checked as correlations, so that a variable in large units cannot hide the faults of a small one.
    deviations = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-200))
    correlations = matrix / np.outer(deviations, deviations)
    if np.abs(correlations - correlations.T).max() > 1e-8:
        raise KrigError(f"{subject} is not symmetric. Give each cross sill the same value twice.")
    if (min_eigenvalue := np.linalg.eigvalsh(correlations)[0]) < -1e-10:
        raise KrigError(
            f"{subject} is not positive semidefinite (as correlations, its least eigenvalue is {min_eigenvalue:.3g}). "
            "Lower the cross sills, or fit the model with ds.krig.variogram().krig.fit()."
        )
    matrix = (matrix + matrix.T) / 2
    matrix.flags.writeable = False
    return part, matrix
