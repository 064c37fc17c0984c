"""Warnings that every kind of fit gives alike."""

import itertools

import numpy as np

from xkrig.errors import warn
from xkrig.geometry import units
from xkrig.models.base import Model, Sum, spatial_structures
from xkrig.models.parameters import structure_at
from xkrig.models.products import Axes
from xkrig.variography.fits.free_parameters import Scales
from xkrig.variography.fits.parameter_space import ParameterSpace

NO_STRUCTURE = (
    "No spatial structure was found: the values cannot be told from a pure nugget, so kriging will give little more "
    "than their mean. Any structure may be shorter than the lags that the samples have."
)


def anisotropy_names(horizontal: bool, vertical: bool, tilted: bool = False) -> list[str]:
    """The parameters of anisotropy to fit: those in the horizontal plane, the vertical ratio, and any tilt."""
    names = (["azimuth", "ratio"] if horizontal else []) + (["vertical_ratio"] if vertical else [])
    return names + (["dip", "rake"] if horizontal else ["dip"]) if tilted else names


def warn_of_parameters(space: ParameterSpace[Sum], vector: np.ndarray, scales: Scales, redundant: bool = False) -> None:
    """Warn of collapsed structures, ranges beyond what the lags can show, and parameters at a bound."""
    model = space.model(vector)
    parts = model.structures
    amounts = [
        part.psill * float(part.unit_variogram(scales.longest / part.range))
        for part in parts
        if Axes.HORIZONTAL in part._axes
    ]
    twins = any(
        type(a) is type(b) and abs(np.log(a.range / b.range)) < 0.1 and a.ratio == b.ratio
        for a, b in itertools.combinations(parts, 2)
    )
    if len(amounts) > 1 and (redundant or twins or min(amounts) < 1e-3 * sum(amounts)):
        warn(
            f"Some of the {len(parts)} structures have collapsed: fewer would fit as well. "
            "Drop one, or hold its range with fixed=."
        )
        return
    doubted = False
    for part in (structure_at(model, parameter.addresses[0]) for parameter in space.free if parameter.name == "range"):
        if part.practical_range > 2.5 * scales.longest:
            warn(
                f"The data cannot support the {part.family} structure's practical range of "
                f"{part.practical_range:.4g}: the lags end at "
                f"{scales.longest:.4g}, and show no sill. "
                "Use longer lags, a drift, or an unbounded family such as 'power'."
            )
        elif part.practical_range < scales.shortest:
            warn(
                f"The data cannot support the {part.family} structure's practical range of "
                f"{part.practical_range:.4g}: the shortest "
                f"lag is {scales.shortest:.4g}, so it acts as a nugget. Use shorter lags, or drop it."
            )
        else:
            continue
        doubted = True
    if not doubted:
        warn_of_bounds(space, vector)


def warn_of_bounds(space: ParameterSpace[Sum], vector: np.ndarray) -> None:
    """Warn of parameters at a bound."""
    if names := space.at_bounds(vector):
        warn(
            f"The fit left {', '.join(names)} at a bound, so the data do not fix it. "
            "Hold it with fixed=, or use another family."
        )


def warn_of_invalid_model(model: Model, dimension: int, has_one_north: bool) -> None:
    """Warn of a fitted model that kriging will refuse, or doubt."""
    for part in spatial_structures(model):
        if part.max_dimension < dimension:
            warn(
                f"The {part.family} model is valid only up to {part.max_dimension:g}-D, so it cannot krige these "
                f"{dimension}-D data. Use another family for that."
            )
    if not has_one_north and any(part.ratio < 1 for part in spatial_structures(model)):
        warn(
            "North turns by over 20 degrees across these sites, so the fitted azimuth holds only near their centre. "
            "Use anisotropy=False, or a projection."
        )


def vertical_entries(unit: str | None) -> dict[str, str]:
    """What a report says of a vertical that is no length, since `vertical_ratio` then carries its unit."""
    return {"vertical_unit": unit} if unit and units.meters_per_unit(unit) is None else {}
