"""Warnings that all kinds of fit share, and the helpers that name their anisotropy and their vertical's unit."""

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
    is_free = {
        "azimuth": horizontal,
        "ratio": horizontal,
        "vertical_ratio": vertical,
        "dip": tilted,
        "rake": tilted and horizontal,
    }
    return [name for name in is_free if is_free[name]]


def warn_unsupported_parameters(
    space: ParameterSpace[Sum], vector: np.ndarray, scales: Scales, is_redundant: bool = False
) -> None:
    """Warn of collapsed structures; or else of ranges beyond what the lags can show; or else of parameters at a bound.

    `is_redundant` says that the caller has found a model with fewer structures to fit as well.
    """
    model = space.model(vector)
    structures = model.structures
    contributions = [
        structure.psill * float(structure.unit_variogram(scales.longest / structure.range))
        for structure in structures
        if Axes.HORIZONTAL in structure._axes
    ]
    has_twins = any(
        type(a) is type(b) and abs(np.log(a.range / b.range)) < 0.1 and a.ratio == b.ratio
        for a, b in itertools.combinations(structures, 2)
    )
    if len(contributions) > 1 and (is_redundant or has_twins or min(contributions) < 1e-3 * sum(contributions)):
        warn(
            f"Some of the {len(structures)} structures have collapsed: fewer would fit as well. "
            "Drop one, or hold its range with fixed=."
        )
        return
    has_warned = False
    with_free_range = [structure_at(model, free.addresses[0]) for free in space.free if free.name == "range"]
    for structure in with_free_range:
        practical_range = structure.practical_range
        subject = f"The data cannot support the {structure.family} structure's practical range of {practical_range:.4g}"
        if practical_range > 2.5 * scales.longest:
            warn(
                f"{subject}: the lags end at {scales.longest:.4g}, and show no sill. "
                "Use longer lags, a drift, or an unbounded family such as 'power'."
            )
            has_warned = True
        elif practical_range < scales.shortest:
            warn(
                f"{subject}: the shortest lag is {scales.shortest:.4g}, so it acts as a nugget. "
                "Use shorter lags, or drop it."
            )
            has_warned = True
    if not has_warned:
        warn_at_bounds(space, vector)


def warn_at_bounds(space: ParameterSpace[Sum], vector: np.ndarray) -> None:
    """Warn of parameters that a fit left at a bound."""
    if names := space.at_bounds(vector):
        warn(
            f"The fit left {', '.join(names)} at a bound, so the data do not fix it. "
            "Hold it with fixed=, or use another family."
        )


def warn_invalid_model(model: Model, dimension: int, has_one_north: bool) -> None:
    """Warn of a family that is not valid in the data's dimension, and of an azimuth where north varies widely."""
    for structure in spatial_structures(model):
        if structure.max_dimension < dimension:
            warn(
                f"The {structure.family} model is valid only up to {structure.max_dimension:g}-D, so it cannot krige "
                f"these {dimension}-D data. Use another family for that."
            )
    if not has_one_north and any(structure.ratio < 1 for structure in spatial_structures(model)):
        warn(
            "North turns by over 20 degrees across these sites, so the fitted azimuth holds only near their centre. "
            "Use anisotropy=False, or a projection."
        )


def vertical_unit_entry(unit: str | None) -> dict[str, str]:
    """The report's entry for the vertical's unit, which `vertical_ratio` depends on. Empty if that is a length."""
    return {"vertical_unit": unit} if unit and units.meters_per_unit(unit) is None else {}
