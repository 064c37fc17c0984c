"""The argument `fixed`: which parameters a fit holds, and at which values."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from xkrig.errors import KrigError, check_choice, check_number
from xkrig.models.base import Model, has_time
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.parameters import NUGGET, Address, label_of, parameters, stem_of, with_parameters
from xkrig.models.space_time import in_data_units
from xkrig.models.structure import ANISOTROPY, family_named

# Values by name, as a user gives them. Within a fit, a key may also be an `Address`.
Held: TypeAlias = Mapping[Any, Any] | None
_SHAPES = ("nu", "exponent")


def held_values(model: Model | DegreeVariances, fixed: Held) -> dict[Address, float]:
    """The values that `fixed` holds in a model. A name with no number holds every parameter of its kind."""
    if not isinstance(fixed, Mapping | None):
        example = '{"nugget": 0, "nu": 1.5}' if isinstance(model, Model) else '{"depth": 2000}'
        raise KrigError(f"fixed must be a dict such as {example}, but is {fixed!r}.")
    held: dict[Address, Any] = {}
    named = _addresses_by_name(model) if fixed else {}
    for name, value in (fixed or {}).items():
        if isinstance(name, Address):
            held[name] = value
            continue
        addresses = named[check_choice("A name in fixed", name, sorted(named))]
        if isinstance(value, list | tuple | np.ndarray) and isinstance(model, Model) and name != "nugget":
            held |= _by_structure(model, name, list(value))
        else:
            held |= dict.fromkeys(addresses, value)
    return {address: _checked(address, value) for address, value in held.items() if value is not None}


def fixed_in_data_units(start: object, fixed: Held, unit: str | None) -> Held:
    """`fixed`, with its ranges and speeds converted from the units of a starting model to `unit` and to days."""
    if not (isinstance(start, Model) and fixed):
        return fixed
    lengths = {key: value for key, value in held_values(start, fixed).items() if key.name in ("range", "speed")}
    converted = parameters(in_data_units(with_parameters(start, lengths), unit))
    return {**fixed, **{address: converted[address] for address in lengths if address in converted}}


def fixed_for_families(fixed: Held, families: Sequence[str]) -> Held:
    """`fixed` without the shape parameters that these families lack, for a choice among several."""
    if not isinstance(fixed, Mapping):
        return fixed
    shapes = {name for family in families for name in family_named(family).shape_parameters}
    return {name: value for name, value in fixed.items() if name in shapes or name not in _SHAPES}


def check_any_time_form(fixed: Held) -> None:
    """Refuse to hold what only some forms of a space-time model have, while its form is still to be chosen."""
    if isinstance(fixed, Mapping) and (others := sorted(set(fixed) - {"nugget", "azimuth", "ratio"})):
        raise KrigError(f"To hold {others} in space and time, start from a model that has them, such as a Separable.")


def _addresses_by_name(model: Model | DegreeVariances) -> dict[str, list[Address]]:
    """The parameters that each name stands for. With time, a label of the report picks a single one."""
    named: dict[str, list[Address]] = {}
    addresses = list(parameters(model))
    for address in addresses:
        named.setdefault(stem_of(address), []).append(address)
    if isinstance(model, Model) and has_time(model):
        named |= {label_of(model, address): [address] for address in addresses if address.name not in ANISOTROPY[:-1]}
    return named


def _by_structure(model: Model, name: str, values: list[Any]) -> dict[Address, Any]:
    """A list of values for one name, with an entry for each structure."""
    if model.time_parts:
        raise KrigError(
            f'With time, fixed must be a dict such as {{"nugget": 0, "range_1": 5}}, with one number for {name!r}.'
        )
    pairs = zip(model.structures, values, strict=False)
    if len(values) != len(model.structures) or any(v is not None and not hasattr(s, name) for s, v in pairs):
        raise KrigError(
            f"fixed[{name!r}] must have one entry for each of the {len(model.structures)} structure(s), None where it "
            "is free or absent."
        )
    return {Address(name, part): value for part, value in enumerate(values, 1)}


def _checked(address: Address, value: Any) -> float:
    """A held value. All but these two are checked by the model that takes them."""
    if address == NUGGET:
        return check_number("The fixed nugget", value, at_least=0)
    return check_number("A fixed range", value, above=0) if address.name == "range" else value
