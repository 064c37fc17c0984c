"""What all pictures share: their panels, and the one slice that they show."""

from collections.abc import Hashable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from xkrig.errors import KrigError


def panels(
    ax: Any, rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4), **options: Any
) -> tuple[Any, np.ndarray]:
    """Return a figure and its axes (row, column): those in `ax`, or else new ones of `size` inches each."""
    if ax is None:
        return plt.subplots(
            rows, columns, figsize=(size[0] * columns, size[1] * rows), squeeze=False, layout="constrained", **options
        )
    axes = np.array(ax, dtype=object).ravel()
    if axes.size != rows * columns:
        raise KrigError(
            f"This picture has {rows * columns} panels, and ax has {axes.size}. Give that many, or draw one DataArray."
        )
    return axes[0].figure, axes.reshape(rows, columns)


def one_slice(obj: Any, dims: tuple[Hashable, ...], drawn_dims: tuple[Hashable, ...]) -> Any:
    """Drop those of `dims` that are not `drawn_dims`, and refuse any of them that is longer than 1."""
    extra = [dim for dim in dims if dim not in drawn_dims]
    if long := [dim for dim in extra if obj.sizes[dim] > 1]:
        raise KrigError(f"A picture shows one slice, and this has {long}. Select one, as with .isel({long[0]}=0).")
    return obj.isel(dict.fromkeys(extra, 0))
