"""Which parameters of a variogram model a fit leaves free, and within which bounds."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xkrig.errors import KrigError, warn
from xkrig.geometry.directions import ellipsoid_parameters
from xkrig.models.base import Model, Sum, has_time
from xkrig.models.parameters import SILLS, Address, factors_at, parameters, structure_at, with_parameters
from xkrig.models.products import Axes
from xkrig.models.space_time import in_data_units
from xkrig.models.structure import ANGLES_AND_RATIO, ANISOTROPY, Structure, family_by_name
from xkrig.variography.fits.fixed import FixedValues, held_values
from xkrig.variography.fits.parameter_space import Parameter, ParameterSpace

# A model to start from, a family's name, or a list of names to nest.
ModelRequest: TypeAlias = Model | str | Sequence[str]
NEEDS_TIME = "The model has a time part, so it is fitted to one variable's samples, or to a variogram with time_lags=."
_MIN_RATIO = 0.02  # The lower bound of a fitted ratio of the minor range to the major one.


class Scales(NamedTuple):
    """The variance and the lags of the data, which set the bounds and the starting values of a fit."""

    variance: float
    shortest: float  # The shortest lag.
    longest: float  # The longest lag.
    unit: str | None  # The unit of the lags.
    vertical_ratios: tuple[float, ...] = (1.0, 0.1)  # The vertical ratios to start from.
    days: tuple[float, float] = (1.0, 1.0)  # The shortest and the longest time lag.


def parse_families(request: ModelRequest, unit: str | None) -> list[Structure]:
    """The structures of a model without time, or a unit structure for each named family, with ranges in `unit`."""
    if has_time(request):
        raise KrigError(NEEDS_TIME)
    if isinstance(request, Model):
        return [structure.in_unit(unit) for structure in request.structures]
    names = list(request) if isinstance(request, list | tuple) else [request]
    return [family_by_name(name)(1.0, 1.0, unit=unit) for name in names if name != "nugget"]


def free_parameters(
    request: ModelRequest,
    fixed: FixedValues,
    anisotropy: Sequence[str],
    scales: Scales,
    *,
    log_sills: bool = False,
    free_shapes: bool = True,
    separate_verticals: bool = False,
) -> ParameterSpace[Sum]:
    """Free a model's sills, ranges, speeds and shapes, and the parameters named in `anisotropy`, less those `fixed`.

    `fixed` is in the data's units. With `separate_verticals`, structures never share their vertical ratio.
    """
    user_start = isinstance(request, Model)
    if isinstance(request, Model):
        start = in_data_units(request, scales.unit)
    else:  # The range of an unbounded structure is not fitted: it says where `psill` is measured.
        families = parse_families(request, scales.unit)
        start = Sum(0.0, tuple(dataclasses.replace(family, range=scales.longest) for family in families))
    held = held_values(start, fixed)
    if "dip" in anisotropy and "azimuth" not in anisotropy:  # A section runs along x.
        held = {address: 90.0 for address in parameters(start) if address.name == "azimuth"} | held
    base = with_parameters(start, held)
    _warn_short_fixed_ranges(base, held, scales)

    addresses = [address for address in parameters(start) if address not in held]
    free = []
    for address in addresses:
        if address.name in SILLS:
            free.append(_sill_parameter(start, address, scales, log_sills))
        elif address.name == "speed":
            free.append(_speed_parameter(address, scales))
        elif address.name == "range" and structure_at(base, address).bounded:
            free.append(_range_parameter(base, address, scales))
        elif free_shapes and (shape := structure_at(base, address).shape_parameters.get(address.name)):
            free.append(Parameter((address,), 1.0, True, shape.lowest, shape.highest))
    for name in anisotropy:
        named = [address for address in addresses if address.name == name]
        if name == "azimuth":  # A structure whose ratio is held at 1 has no azimuth.
            named = [address for address in named if held.get(address._replace(name="ratio")) != 1]
        is_separate = name == "vertical_ratio" and separate_verticals
        is_separate |= user_start and not base.time_parts and _anisotropies_differ(base, name)
        free += _anisotropy_parameters(base, named, scales, is_separate)
    return ParameterSpace(base, tuple(free), user_start)


def with_longest_axis_major(space: ParameterSpace[Sum], vector: np.ndarray) -> np.ndarray:
    """The vector of the same model with its longest axis as the major one, if one ellipsoid is shared and all free."""
    count = len(space.base.structures)
    shared = {parameter.name for parameter in space.free if len(parameter.addresses) == count}
    if not shared >= set(ANISOTROPY) or sum(parameter.name == "range" for parameter in space.free) < count:
        return vector
    model = space.model(vector)
    structures = (dataclasses.replace(part, **ellipsoid_parameters(part.scaling())) for part in model.structures)  # type: ignore[arg-type]
    return space.vector(Sum(model.nugget, tuple(structures)))


def _sill_parameter(model: Model, address: Address, scales: Scales, logarithmic: bool) -> Parameter:
    """A free nugget or partial sill. In a product of space and time, those in time are only shares of their factor."""
    factors = factors_at(model, address)
    time_sill = (factors["time"].sill or 1) if len(factors) == 2 else 1
    if len(factors) == 2 and address.factor == "time":
        return Parameter((address,), time_sill, True, 1e-6 * time_sill, 1e3 * time_sill)
    scale = scales.variance / time_sill
    return Parameter((address,), scale, logarithmic, scale * 1e-9 if logarithmic else 0.0, scale * 1e6, linear=True)


def _range_parameter(model: Model, address: Address, scales: Scales) -> Parameter:
    """A free range. Its practical range may fall to a quarter of the shortest lag.

    In a model with time, the practical range is taken to be three ranges, as for the exponential family.
    """
    shortest, longest = scales.days if address.factor == "time" else (scales.shortest, scales.longest)
    if model.time_parts:
        lowest = shortest / 12
    else:
        lowest = shortest / dataclasses.replace(structure_at(model, address), range=1.0).practical_range / 4
    return Parameter((address,), longest, True, lowest, 30 * longest)


def _speed_parameter(address: Address, scales: Scales) -> Parameter:
    """The free speed of a `Metric`, within bounds that lie well beyond all ratios of the lags in space and time."""
    min_days, max_days = scales.days
    lowest, highest = scales.shortest / max_days / 300, 300 * scales.longest / min_days
    return Parameter((address,), scales.longest / max_days, True, lowest, highest)


def _anisotropy_parameters(
    model: Model, addresses: list[Address], scales: Scales, separate: bool
) -> Iterator[Parameter]:
    """The free parameters for one name of anisotropy: one that the structures share, or a `separate` one for each."""
    shareable = []
    for address in addresses:
        structure = structure_at(model, address)
        # These vertical ratios are bounded about their present values: that of a mean profile can have any size, and in
        # a model with time each comes from an earlier fit.
        if address.name == "vertical_ratio" and (structure._axes == Axes.VERTICAL or model.time_parts):
            ratio = structure.vertical_ratio
            yield Parameter((address,), ratio, True, ratio / 1e3, ratio * 1e3)
        else:
            shareable.append(address)
    min_start, max_start = min(1, *scales.vertical_ratios[:1]), max(1, *scales.vertical_ratios)
    scales_and_bounds = {
        "azimuth": (math.degrees(1), False, -np.inf, np.inf),
        "ratio": (1.0, True, _MIN_RATIO, 1.0),
        "dip": (math.degrees(1), False, -90.0, 90.0),
        "rake": (math.degrees(1), False, -np.inf, np.inf),
        "vertical_ratio": (1.0, True, 1e-6 * min_start, 1e3 * max_start),
    }
    for group in [[address] for address in shareable] if separate or not shareable else [shareable]:
        yield Parameter(tuple(group), *scales_and_bounds[group[0].name])


def _anisotropies_differ(model: Model, name: str) -> bool:
    """Whether the structures have different anisotropies. Vertical ratios count only if `name` is that parameter."""
    names = ANISOTROPY if name == "vertical_ratio" else ANGLES_AND_RATIO
    structures = [structure for structure in model.structures if Axes.HORIZONTAL in structure._axes]
    return len({tuple(getattr(structure, name) for name in names) for structure in structures}) > 1


def _warn_short_fixed_ranges(model: Model, held: dict[Address, float], scales: Scales) -> None:
    """Warn of a fixed range that is far below the shortest lag, as one in degrees would be."""
    for address, value in held.items():
        in_space = address.name == "range" and address.factor != "time"
        if in_space and structure_at(model, address).practical_range < 0.1 * scales.shortest:
            warn(
                f"The fixed range, {value:g}, is far below the shortest lag, {scales.shortest:g}. "
                f"It is in {scales.unit or 'the unit of the coordinates'}, never in degrees of longitude."
            )
