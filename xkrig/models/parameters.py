"""The parameters of any model by address: read them all, or make a model with some of them changed."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, overload

import numpy as np

from xkrig.errors import check_number
from xkrig.models.base import Model, Nugget, Sum
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.products import Axes
from xkrig.models.space_time import Metric, TimePart
from xkrig.models.structure import ANISOTROPY, Structure


class Address(NamedTuple):
    """Where a parameter lies in a model. Numbers count from 1, as they do in a fit's report."""

    name: str
    part: int = 0  # Counts the structures and then the time parts. 0 is the whole model.
    factor: str = ""  # The field of a time part: "space", "time" or "model".
    structure: int = 0  # Counts the structures of that factor. 0 is the whole factor.


NUGGET = Address("nugget")
SILLS = ("nugget", "psill")  # The names of the parameters that are variances.


def parameters(model: Model | DegreeVariances) -> dict[Address, float]:
    """Every parameter that a fit can free or hold, in the order of the model's terms."""
    if isinstance(model, DegreeVariances):
        return _gravity_parameters(model)
    values = {NUGGET: model.nugget}
    for part, structure in enumerate(model.structures, 1):
        values.update(_structure_parameters(structure, part))
    for part, time_part in enumerate(model.time_parts, len(model.structures) + 1):
        values.update(_time_part_parameters(time_part, part))
    return values


@overload
def with_parameters(model: Model, values: Mapping[Address, float]) -> Sum: ...
@overload
def with_parameters(model: DegreeVariances, values: Mapping[Address, float]) -> DegreeVariances: ...
def with_parameters(model: Model | DegreeVariances, values: Mapping[Address, float]) -> Sum | DegreeVariances:
    """The model with these values at their addresses, and with no report, transform or limits."""
    if isinstance(model, DegreeVariances):
        return _with_gravity_parameters(model, {address.name: value for address, value in values.items()})
    # The new values by name, for each (part, factor, structure).
    changes: dict[tuple[Any, ...], dict[str, Any]] = collections.defaultdict(dict)
    for address, value in values.items():
        changes[address[1:]][address.name] = value

    def change_structure(structure: Structure, *location: int | str) -> Structure:
        return dataclasses.replace(structure, **changes[location]) if location in changes else structure

    def change_factor(factor: Model, part: int, field: str) -> Model:
        nugget = changes[part, field, 0].get("nugget", factor.nugget)
        terms: list[Model] = [Nugget(nugget)] if nugget or not factor.structures else []
        terms += [
            change_structure(structure, part, field, number) for number, structure in enumerate(factor.structures, 1)
        ]
        return sum(terms[1:], terms[0])

    structures = tuple(change_structure(structure, part, "", 0) for part, structure in enumerate(model.structures, 1))
    time_parts = []
    for part, time_part in enumerate(model.time_parts, len(structures) + 1):
        factors = {field: change_factor(factor, part, field) for field, factor in time_part._factors.items()}
        time_parts.append(dataclasses.replace(time_part, **factors | changes[part, "", 0]))
    return Sum(values.get(NUGGET, model.nugget), structures, time_parts=tuple(time_parts))


def factors_at(model: Model, address: Address) -> dict[str, Model]:
    """The factors of the time part that holds a parameter, by field. Empty for a parameter outside the time parts."""
    position = address.part - len(model.structures) - 1
    return model.time_parts[position]._factors if position >= 0 else {}


def structure_at(model: Model, address: Address) -> Structure:
    """The structure that holds the parameter at `address`. That parameter must not be a nugget or a speed."""
    if address.factor:
        return factors_at(model, address)[address.factor].structures[address.structure - 1]
    return model.structures[address.part - 1]


def parameter_label(model: Model, address: Address) -> str:
    """The name that tells a parameter from all others of a model, such as "psill_2" or "time_range_3_1"."""
    if not address.part:
        return address.name
    is_nested = address.structure and len(factors_at(model, address)[address.factor].structures) > 1
    return f"{parameter_stem(address)}_{address.part}" + (f"_{address.structure}" if is_nested else "")


def parameter_stem(address: Address) -> str:
    """A parameter's label without its numbers, such as "psill" or "time_range". All like parameters share it."""
    return f"time_{address.name}" if address.factor == "time" else address.name


def _structure_parameters(
    structure: Structure, part: int, factor: str = "", number: int = 0
) -> Iterator[tuple[Address, float]]:
    """The address and value of each parameter of a structure that has an effect along the structure's axes."""
    if factor == "time":
        names = ["psill", "range", *structure.shape_parameters]
    elif structure._axes == Axes.VERTICAL:
        names = ["psill", *structure.shape_parameters, "vertical_ratio"]
    else:
        names = ["psill", "range", *structure.shape_parameters, *ANISOTROPY]
    return ((Address(name, part, factor, number), getattr(structure, name)) for name in names)


def _time_part_parameters(time_part: TimePart, part: int) -> dict[Address, float]:
    """The parameters of a `Separable` or a `Metric`, which is the model's term number `part`."""
    values = {}
    factors = time_part._factors
    for field, factor in factors.items():
        if factor.nugget or not factor.structures:
            values[Address("nugget", part, field)] = factor.nugget
        for number, structure in enumerate(factor.structures, 1):
            values.update(_structure_parameters(structure, part, field, number))
    if len(factors) == 2:  # The sills of the two factors multiply, so the last one in time is no parameter.
        del values[[address for address in values if address.name in SILLS][-1]]
    if isinstance(time_part, Metric) and time_part.model.structures:
        values[Address("speed", part)] = time_part.speed
    return values


def _gravity_parameters(model: DegreeVariances) -> dict[Address, float]:
    """The parameters of a gravity model. A listed spectrum has no depth, and its amplitude is a factor of 1."""
    values = {"amplitude": model.amplitude or 1.0, "depth": model.depth}
    values |= {"reference_error": float(np.sum(model.reference_error)), "noise": model.noise}
    return {Address(name): value for name, value in values.items() if value is not None}


def _with_gravity_parameters(model: DegreeVariances, values: Mapping[str, float]) -> DegreeVariances:
    """The gravity model with new values by name. Listed reference errors are scaled to their new sum."""
    values = {name: check_number(name, value, at_least=0) for name, value in values.items()}
    errors = values.get("reference_error", model.reference_error)
    if "reference_error" in values and np.ndim(model.reference_error):
        errors = (model._error_shares() * errors).tolist()
    amplitude = values.get("amplitude", model.amplitude or 1.0)
    if model.depth is None:
        spectrum = dataclasses.replace(model, values=(np.array(model.values) * amplitude).tolist())
    else:
        depth = values.get("depth", model.depth)
        spectrum = DegreeVariances.tscherning_rapp(model.first_degree, amplitude=amplitude, depth=depth)
    noise = values.get("noise", model.noise)
    return spectrum._with_report(None, reference_error=errors, noise=noise, noise_unit=model.noise_unit)
