"""The argument `fixed`: which parameters a fit holds, and at which values."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from xkrig.errors import KrigError, check_choice, check_number
from xkrig.models.base import Model, has_time
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.parameters import NUGGET, Address, parameter_label, parameter_stem, parameters, with_parameters
from xkrig.models.space_time import in_data_units
from xkrig.models.structure import ANGLES_AND_RATIO, family_by_name

# Values by name, as a user gives them. Within a fit, a key may also be an `Address`.
FixedValues: TypeAlias = Mapping[Any, Any] | None
_SHAPE_PARAMETERS = ("nu", "exponent")


def held_values(model: Model | DegreeVariances, fixed: FixedValues) -> dict[Address, float]:
    """The values that `fixed` holds in a model, by address. A name with no number holds every parameter so named."""
    if not isinstance(fixed, Mapping | None):
        example = '{"nugget": 0, "nu": 1.5}' if isinstance(model, Model) else '{"depth": 2000}'
        raise KrigError(f"fixed must be a dict such as {example}, but is {fixed!r}.")
    held: dict[Address, Any] = {}
    addresses_by_name = _addresses_by_name(model) if fixed else {}
    for name, value in (fixed or {}).items():
        if isinstance(name, Address):
            held[name] = value
            continue
        addresses = addresses_by_name[check_choice("A name in fixed", name, sorted(addresses_by_name))]
        is_list = isinstance(value, list | tuple) or np.ndim(value) > 0
        if is_list and isinstance(model, Model) and name != "nugget":
            held |= _values_by_structure(model, name, list(value))
        else:
            held |= dict.fromkeys(addresses, value)
    return {address: _check_fixed_value(address, value) for address, value in held.items() if value is not None}


def fixed_in_data_units(start: object, fixed: FixedValues, unit: str | None) -> FixedValues:
    """`fixed`, with its ranges and speeds converted from the units of a starting model to `unit` and to days."""
    if not (isinstance(start, Model) and fixed):
        return fixed
    lengths = {key: value for key, value in held_values(start, fixed).items() if key.name in ("range", "speed")}
    converted = parameters(in_data_units(with_parameters(start, lengths), unit))
    return {**fixed, **{address: converted[address] for address in lengths if address in converted}}


def fixed_for_families(fixed: FixedValues, families: Sequence[str]) -> FixedValues:
    """`fixed` without the shape parameters that these families lack, for a choice among several."""
    if not isinstance(fixed, Mapping):
        return fixed
    shapes = {name for family in families for name in family_by_name(family).shape_parameters}
    return {name: value for name, value in fixed.items() if name in shapes or name not in _SHAPE_PARAMETERS}


def check_fixed_without_form(fixed: FixedValues) -> None:
    """Refuse to hold what only some forms of a space-time model have, while its form is still to be chosen."""
    if isinstance(fixed, Mapping) and (others := sorted(set(fixed) - {"nugget", "azimuth", "ratio"})):
        raise KrigError(f"To hold {others} in space and time, start from a model that has them, such as a Separable.")


def _addresses_by_name(model: Model | DegreeVariances) -> dict[str, list[Address]]:
    """The parameters that each name stands for. With time, a label of the report picks a single one."""
    named: dict[str, list[Address]] = {}
    addresses = list(parameters(model))
    for address in addresses:
        named.setdefault(parameter_stem(address), []).append(address)
    if isinstance(model, Model) and has_time(model):
        named |= {
            parameter_label(model, address): [address] for address in addresses if address.name not in ANGLES_AND_RATIO
        }
    return named


def _values_by_structure(model: Model, name: str, values: list[Any]) -> dict[Address, Any]:
    """The values by address, from a list in `fixed` that has an entry for each structure."""
    if model.time_parts:
        raise KrigError(
            f'With time, fixed must be a dict such as {{"nugget": 0, "range_1": 5}}, with one number for {name!r}.'
        )
    pairs = zip(model.structures, values, strict=False)
    if len(values) != len(model.structures) or any(
        value is not None and not hasattr(structure, name) for structure, value in pairs
    ):
        raise KrigError(
            f"fixed[{name!r}] must have one entry for each of the {len(model.structures)} structure(s), None where it "
            "is free or absent."
        )
    return {Address(name, part): value for part, value in enumerate(values, 1)}


def _check_fixed_value(address: Address, value: Any) -> float:
    """Check a fixed nugget or range. Any other value is checked by the model that takes it."""
    if address == NUGGET:
        return check_number("The fixed nugget", value, at_least=0)
    return check_number("A fixed range", value, above=0) if address.name == "range" else value
