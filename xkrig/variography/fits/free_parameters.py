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
from xkrig.models.structure import ANISOTROPY, Structure, family_named
from xkrig.variography.fits.fixed import Held, held_values
from xkrig.variography.fits.parameter_space import Parameter, ParameterSpace

# A model to start from, a family's name, or a list of names to nest.
ModelRequest: TypeAlias = Model | str | Sequence[str]
NEEDS_TIME = "The model has a time part, so it is fitted to one variable's samples, or to a variogram with time_lags=."
_LEAST_RATIO = 0.02


class Scales(NamedTuple):
    """The variance and the lags of the data, which set the bounds and the starting values of a fit."""

    variance: float
    shortest: float  # The shortest lag.
    longest: float  # The longest lag.
    unit: str | None  # The unit of the lags.
    vertical_ratios: tuple[float, ...] = (1.0, 0.1)  # The values to start from.
    days: tuple[float, float] = (1.0, 1.0)  # The shortest and the longest time lag.


def read_families(request: ModelRequest, unit: str | None) -> list[Structure]:
    """The structures that a request for a model without time names, with their ranges in `unit`."""
    if has_time(request):
        raise KrigError(NEEDS_TIME)
    if isinstance(request, Model):
        return [structure.in_unit(unit) for structure in request.structures]
    names = list(request) if isinstance(request, list | tuple) else [request]
    return [family_named(name)(1.0, 1.0, unit=unit) for name in names if name != "nugget"]


def free_parameters(
    request: ModelRequest,
    fixed: Held,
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
        families = read_families(request, scales.unit)
        start = Sum(0.0, tuple(dataclasses.replace(family, range=scales.longest) for family in families))
    held = held_values(start, fixed)
    if "dip" in anisotropy and "azimuth" not in anisotropy:  # A section runs along x.
        held = {address: 90.0 for address in parameters(start) if address.name == "azimuth"} | held
    base = with_parameters(start, held)
    _warn_of_short_ranges(base, held, scales)

    addresses, free = [address for address in parameters(start) if address not in held], []
    for address in addresses:
        if address.name in SILLS:
            free.append(_sill(start, address, scales, log_sills))
        elif address.name == "speed":
            free.append(_speed(address, scales))
        elif address.name == "range" and structure_at(base, address).bounded:
            free.append(_range(base, address, scales))
        elif free_shapes and (shape := structure_at(base, address).shape_parameters.get(address.name)):
            free.append(Parameter((address,), 1.0, True, shape.lowest, shape.highest))
    for name in anisotropy:
        members = [address for address in addresses if address.name == name]
        if name == "azimuth":  # A circle has none.
            members = [address for address in members if held.get(address._replace(name="ratio")) != 1]
        separate = name == "vertical_ratio" and separate_verticals
        separate |= user_start and not base.time_parts and _anisotropies_differ(base, name)
        free += _anisotropy(base, members, scales, separate)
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


def _sill(model: Model, address: Address, scales: Scales, logarithmic: bool) -> Parameter:
    """A nugget or a partial sill. In a product of space and time, those in time only share out their factor's sill."""
    factors = factors_at(model, address)
    time_sill = (factors["time"].sill or 1) if len(factors) == 2 else 1
    if len(factors) == 2 and address.factor == "time":
        return Parameter((address,), time_sill, True, 1e-6 * time_sill, 1e3 * time_sill)
    scale = scales.variance / time_sill
    return Parameter((address,), scale, logarithmic, scale * 1e-9 if logarithmic else 0.0, scale * 1e6, linear=True)


def _range(model: Model, address: Address, scales: Scales) -> Parameter:
    """A range, whose practical range may fall to a quarter of the shortest lag; with time, if it were exponential."""
    shortest, longest = scales.days if address.factor == "time" else (scales.shortest, scales.longest)
    if model.time_parts:
        lowest = shortest / 12
    else:
        lowest = shortest / dataclasses.replace(structure_at(model, address), range=1.0).practical_range / 4
    return Parameter((address,), longest, True, lowest, 30 * longest)


def _speed(address: Address, scales: Scales) -> Parameter:
    fewest_days, most_days = scales.days
    lowest, highest = scales.shortest / most_days / 300, 300 * scales.longest / fewest_days
    return Parameter((address,), scales.longest / most_days, True, lowest, highest)


def _anisotropy(model: Model, addresses: list[Address], scales: Scales, separate: bool) -> Iterator[Parameter]:
    """The free parameters for one name of anisotropy: one that the structures share, or a `separate` one for each."""
    usual = []
    for address in addresses:
        structure = structure_at(model, address)
        # The scale of a mean profile can be anything, and with time each ratio has had a first fit.
        if address.name == "vertical_ratio" and (structure._axes == Axes.VERTICAL or model.time_parts):
            ratio = structure.vertical_ratio
            yield Parameter((address,), ratio, True, ratio / 1e3, ratio * 1e3)
        else:
            usual.append(address)
    flattest, tallest = min(1, *scales.vertical_ratios[:1]), max(1, *scales.vertical_ratios)
    limits = {
        "azimuth": (math.degrees(1), False, -np.inf, np.inf),
        "ratio": (1.0, True, _LEAST_RATIO, 1.0),
        "dip": (math.degrees(1), False, -90.0, 90.0),
        "rake": (math.degrees(1), False, -np.inf, np.inf),
        "vertical_ratio": (1.0, True, 1e-6 * flattest, 1e3 * tallest),
    }
    for group in [[address] for address in usual] if separate or not usual else [usual]:
        yield Parameter(tuple(group), *limits[group[0].name])


def _anisotropies_differ(model: Model, name: str) -> bool:
    """Whether a start gives its structures different anisotropies. Vertical ratios count only for that `name`."""
    names = ANISOTROPY if name == "vertical_ratio" else ANISOTROPY[:-1]
    structures = [structure for structure in model.structures if Axes.HORIZONTAL in structure._axes]
    return len({tuple(getattr(structure, name) for name in names) for structure in structures}) > 1


def _warn_of_short_ranges(model: Model, held: dict[Address, float], scales: Scales) -> None:
    for address, value in held.items():
        in_space = address.name == "range" and address.factor != "time"
        if in_space and structure_at(model, address).practical_range < 0.1 * scales.shortest:
            warn(
                f"The fixed range, {value:g}, is far below the shortest lag, {scales.shortest:g}. "
                f"It is in {scales.unit or 'the unit of the coordinates'}, never in degrees of longitude."
            )
