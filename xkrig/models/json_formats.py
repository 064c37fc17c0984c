"""Write and read the JSON entries of each kind of model. Formats are permanent: a change needs a new number.

Each model is written in the earliest format that can hold it. Format 2 adds a model's transform, limits and time parts;
and a gravity model's amplitude, depth, errors and noise.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from xkrig.errors import KrigError, check_choice, check_number
from xkrig.models.base import Model, Nugget, Sum, marginal_of
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.marginal import Marginal, parse_limits
from xkrig.models.report import Report
from xkrig.models.space_time import TIME_PART_CLASSES, TimePart
from xkrig.models.storage import SERIALIZERS, Entries, Serializer
from xkrig.models.structure import ANISOTROPY, Structure, family_by_name
from xkrig.models.transforms import IDENTITY, BoxCox, NormalScores, ValueTransform

_OPTIONAL_STRUCTURE_KEYS = {*ANISOTROPY, "unit"}
_TSCHERNING_RAPP = "tscherning_rapp"  # This spectrum is stored by name, since its list of values is long.
_GRAVITY_ERROR_KEYS = ("reference_error", "noise", "noise_unit")


def _write_model(model: Model) -> tuple[int, Entries]:
    """The earliest format that holds a variogram model, and the model's entries."""
    entries: Entries = {"nugget": model.nugget, "structures": [_structure_entries(part) for part in model.structures]}
    if model.time_parts:
        entries["time_parts"] = [_time_part_entries(part) for part in model.time_parts]
    entries |= marginal_entries(model) | _report_entries(model.report)
    format_number = 2 if marginal_of(model) or model.time_parts else 1
    return format_number, entries


def _read_model(entries: Entries) -> Model:
    """A variogram model from its entries. A lone nugget, structure or time part comes back as its class."""
    _check_keys("The model", entries, {"structures", "nugget"}, {"report", "transform", "limits", "time_parts"})
    parts: list[Model] = [_structure_from_entries(entry) for entry in _get_objects(entries, "structures")]
    parts += [_time_part_from_entries(entry) for entry in _get_objects(entries, "time_parts")]
    total = sum(parts, Nugget(entries["nugget"]))
    report = _report_from_entries(entries)
    transform = transform_from_entries(entries["transform"]) if "transform" in entries else IDENTITY
    marginal = Marginal(transform, parse_limits(entries.get("limits")))
    if marginal or report is not None:
        return Sum(total.nugget, total.structures, report, marginal, total.time_parts)
    if total.nugget == 0 and len(parts) == 1:
        return parts[0]
    return total if total.structures or total.time_parts else Nugget(total.nugget)


def _write_coregionalization(model: Coregionalization) -> tuple[int, Entries]:
    structures = [_structure_entries(part) | {"sills": matrix.tolist()} for part, matrix in model.structures]
    return 1, {"variables": model.variables, "structures": structures} | _report_entries(model.report)


def _read_coregionalization(entries: Entries) -> Coregionalization:
    _check_keys("The model", entries, {"structures", "variables"}, {"report"})
    if not isinstance(entries["variables"], list):
        raise KrigError('The model\'s "variables" must be a list of names.')
    pairs = [(_structure_from_entries(entry, "sills"), entry["sills"]) for entry in _get_objects(entries, "structures")]
    return Coregionalization(entries["variables"], pairs, report=_report_from_entries(entries))


def _write_gravity(model: DegreeVariances) -> tuple[int, Entries]:
    """The earliest format that holds a gravity model, and the model's entries."""
    is_tscherning_rapp = model.depth is not None or (
        model._is_basic and model == DegreeVariances.tscherning_rapp(model.first_degree)
    )
    spectrum = _TSCHERNING_RAPP if is_tscherning_rapp else model.values
    entries: Entries = {"degree_variances": spectrum, "first_degree": model.first_degree}
    if not is_tscherning_rapp:
        entries |= {"quantity": model.quantity, "radius": model.radius}
    if model._is_basic:
        return 1, entries
    if is_tscherning_rapp:
        entries |= {"amplitude": model.amplitude, "depth": model.depth}
    errors = {name: getattr(model, name) for name in _GRAVITY_ERROR_KEYS}
    return 2, entries | errors | _report_entries(model.report)


def _read_gravity(entries: Entries) -> DegreeVariances:
    required = {"degree_variances", "first_degree"}
    optional = {*_GRAVITY_ERROR_KEYS, "report"}
    spectrum = entries["degree_variances"]
    if spectrum == _TSCHERNING_RAPP:
        _check_keys("The model", entries, required, {*optional, "amplitude", "depth"})
        model = DegreeVariances.tscherning_rapp(entries["first_degree"], **_pick(entries, ("amplitude", "depth")))
    else:
        _check_keys("The model", entries, {*required, "quantity", "radius"}, optional)
        model = DegreeVariances(spectrum, **_pick(entries, ("first_degree", "quantity", "radius")))
    return model._with_report(_report_from_entries(entries), **_pick(entries, _GRAVITY_ERROR_KEYS))


SERIALIZERS += [
    Serializer(Coregionalization, "variables", _write_coregionalization, _read_coregionalization),
    Serializer(DegreeVariances, "degree_variances", _write_gravity, _read_gravity),
    Serializer(Model, "nugget", _write_model, _read_model),
]


def _structure_entries(part: Nugget | Structure) -> Entries:
    return {"family": "nugget" if isinstance(part, Nugget) else part.family} | dataclasses.asdict(part)


def _structure_from_entries(entry: Entries, *extra_keys: str) -> Model:
    """A nugget or a structure from its entries, which must also hold the `extra_keys` that the caller reads."""
    family = Nugget if entry.get("family") == "nugget" else family_by_name(entry.get("family"))
    fields = {field.name for field in dataclasses.fields(family)}
    _check_keys(
        f"The {entry['family']} structure", entry, {*(fields - _OPTIONAL_STRUCTURE_KEYS), *extra_keys, "family"}, fields
    )
    return family(**_pick(entry, fields))


def _time_part_entries(part: TimePart) -> Entries:
    arguments = {
        name: _write_model(value)[1] if isinstance(value, Model) else value for name, value in part._arguments().items()
    }
    return {"kind": type(part).__name__.lower()} | arguments


def _time_part_from_entries(entry: Entries) -> Model:
    part_class = TIME_PART_CLASSES[check_choice("A time part's kind", entry.get("kind"), TIME_PART_CLASSES)]
    is_required = {field.name: field.default is dataclasses.MISSING for field in dataclasses.fields(part_class)}
    _check_keys(f"The {entry['kind']} part", entry, {"kind", *filter(is_required.get, is_required)}, set(is_required))
    arguments = {
        name: _read_model(value) if isinstance(value, dict) else value
        for name, value in _pick(entry, is_required).items()
    }
    return part_class(**arguments)


def marginal_entries(model: Model) -> Entries:
    """The JSON entries of a model's transform and limits, for whichever of the two it has."""
    entries: Entries = {} if model.transform is None else {"transform": transform_entries(model.transform)}
    return entries | ({} if model.limits is None else {"limits": list(model.limits)})


def transform_entries(transform: ValueTransform) -> Entries:
    """The JSON entries of a fitted transform."""
    if isinstance(transform, BoxCox):
        return {"kind": "box_cox", "power": transform.power, "shift": transform.shift}
    assert isinstance(transform, NormalScores)
    return {"kind": "normal_score", "scores": list(transform.scores), "values": list(transform.values)}


def transform_from_entries(entries: object) -> ValueTransform:
    """A transform from its JSON entries, which are checked."""
    if not isinstance(entries, dict):
        raise KrigError('A stored "transform" must be an object.')
    if check_choice("The kind of a stored transform", entries.get("kind"), ("box_cox", "normal_score")) == "box_cox":
        _check_keys("The transform", entries, {"kind", "power", "shift"}, set())
        return BoxCox(check_number("The transform's power", entries["power"]), entries["shift"])
    _check_keys("The transform", entries, {"kind", "scores", "values"}, set())
    scores = _get_table_column(entries, "scores")
    values = _get_table_column(entries, "values")
    if not 2 <= len(scores) == len(values) or (np.diff(scores) <= 0).any() or (np.diff(values) < 0).any():
        raise KrigError(
            "A table of normal scores needs two or more rising scores, each with a value that does not fall."
        )
    return NormalScores(scores, values)


def _get_table_column(entries: Entries, key: str) -> tuple[float, ...]:
    """The checked numbers under `key` in a table of normal scores. Anything but a list counts as empty."""
    numbers = entries[key] if isinstance(entries[key], list) else []
    return tuple(check_number(f"Each of the transform's {key}", number) for number in numbers)


def _report_entries(report: Report | None) -> Entries:
    return {} if report is None else {"report": report.plain()}


def _report_from_entries(entries: Entries) -> Report | None:
    if not isinstance(entries.get("report", {}), dict):
        raise KrigError('The model\'s "report" must be an object.')
    return Report(entries["report"]) if "report" in entries else None


def _get_objects(entries: Entries, key: str) -> list[Entries]:
    """The list of JSON objects under `key`, which may be absent."""
    objects = entries.get(key, [])
    if not isinstance(objects, list) or not all(isinstance(entry, dict) for entry in objects):
        raise KrigError(f'The model\'s "{key}" must be a list of objects.')
    return objects


def _pick(entries: Entries, keys: Iterable[str]) -> Entries:
    """The entries under those of `keys` that are present."""
    return {key: entries[key] for key in keys if key in entries}


def _check_keys(subject: str, entries: Entries, required: set[str], optional: set[str]) -> None:
    """Refuse missing keys, and unknown ones, since they may be misspelt parameters."""
    if missing := required - entries.keys():
        raise KrigError(f"{subject} lacks {sorted(missing)} in its JSON.")
    if unknown := entries.keys() - required - optional:
        raise KrigError(f"{subject} has unknown keys {sorted(unknown)}; it takes {sorted(required | optional)}.")
