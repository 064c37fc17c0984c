"""What the JSON of each kind of model holds. Formats are permanent: a change needs a new number.

Each model is written in the earliest format that can hold it. Format 2 adds a model's transform, limits and time parts;
and a gravity model's own parameters, errors and noise.
"""

import dataclasses

import numpy as np

from xkrig.errors import KrigError, check_choice, check_number
from xkrig.models.base import Model, Nugget, Sum, marginal_of
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.marginal import Marginal, read_limits
from xkrig.models.report import Report
from xkrig.models.space_time import TIME_KINDS, TimePart
from xkrig.models.storage import FORMS, Entries, Form
from xkrig.models.structure import ANISOTROPY, Structure, family_named
from xkrig.models.transforms import UNCHANGED, BoxCox, NormalScores, ValueTransform

_GEOMETRY = {*ANISOTROPY, "unit"}  # A structure may leave these out.
_TSCHERNING_RAPP = "tscherning_rapp"  # It is stored by name, since its list is long.
_ERRORS = ("reference_error", "noise", "noise_unit")


def _write_model(model: Model) -> tuple[int, Entries]:
    entries: Entries = {"nugget": model.nugget, "structures": [_structure_entries(part) for part in model.structures]}
    if model.time_parts:
        entries["time_parts"] = [_time_part_entries(part) for part in model.time_parts]
    entries |= marginal_entries(model) | _report_entries(model.report)
    return 2 if marginal_of(model) or model.time_parts else 1, entries


def _read_model(entries: Entries) -> Model:
    _check_keys("The model", entries, {"structures", "nugget"}, {"report", "transform", "limits", "time_parts"})
    parts: list[Model] = [_structure_in(entry) for entry in _listed(entries, "structures")]
    parts += [_time_part_in(entry) for entry in _listed(entries, "time_parts")]
    total, report = sum(parts, Nugget(entries["nugget"])), _report_in(entries)
    transform = transform_in(entries["transform"]) if "transform" in entries else UNCHANGED
    if (marginal := Marginal(transform, read_limits(entries.get("limits")))) or report is not None:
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
    pairs = [(_structure_in(entry, "sills"), entry["sills"]) for entry in _listed(entries, "structures")]
    return Coregionalization(entries["variables"], pairs, report=_report_in(entries))


def _write_gravity(model: DegreeVariances) -> tuple[int, Entries]:
    named = model.depth is not None or (model._plain and model == DegreeVariances.tscherning_rapp(model.first_degree))
    names = ["first_degree"] if named else ["first_degree", "quantity", "radius"]
    if not model._plain:
        names += ["amplitude", "depth", *_ERRORS] if named else _ERRORS
    entries = {"degree_variances": _TSCHERNING_RAPP if named else model.values}
    entries |= {name: getattr(model, name) for name in names}
    return 1 if model._plain else 2, entries | _report_entries(model.report)


def _read_gravity(entries: Entries) -> DegreeVariances:
    values, form = entries["degree_variances"], {"amplitude", "depth"}
    required, optional = (set(), form) if values == _TSCHERNING_RAPP else ({"quantity", "radius"}, set())
    _check_keys("The model", entries, {"degree_variances", "first_degree"} | required, {*_ERRORS, "report"} | optional)
    given = {name: entries[name] for name in (required | optional) & entries.keys()}
    if values == _TSCHERNING_RAPP:
        model = DegreeVariances.tscherning_rapp(entries["first_degree"], **given)
    else:
        model = DegreeVariances(values, entries["first_degree"], **given)
    return model._with(_report_in(entries), **{name: entries[name] for name in _ERRORS if name in entries})


FORMS += [
    Form(Coregionalization, "variables", _write_coregionalization, _read_coregionalization),
    Form(DegreeVariances, "degree_variances", _write_gravity, _read_gravity),
    Form(Model, "nugget", _write_model, _read_model),
]


def _structure_entries(part: Nugget | Structure) -> Entries:
    return {"family": "nugget" if isinstance(part, Nugget) else part.family} | dataclasses.asdict(part)


def _structure_in(entry: Entries, *more_keys: str) -> Model:
    family = Nugget if entry.get("family") == "nugget" else family_named(entry.get("family"))
    fields = {field.name for field in dataclasses.fields(family)}
    _check_keys(f"The {entry['family']} structure", entry, {*(fields - _GEOMETRY), *more_keys, "family"}, fields)
    return family(**{name: entry[name] for name in fields & entry.keys()})


def _time_part_entries(part: TimePart) -> Entries:
    given = {name: _write_model(own)[1] if isinstance(own, Model) else own for name, own in part._arguments().items()}
    return {"kind": type(part).__name__.lower()} | given


def _time_part_in(entry: Entries) -> Model:
    kind = TIME_KINDS[check_choice("A time part's kind", entry.get("kind"), TIME_KINDS)]
    needed = {field.name: field.default is dataclasses.MISSING for field in dataclasses.fields(kind)}
    _check_keys(f"The {entry['kind']} part", entry, {"kind", *filter(needed.get, needed)}, set(needed))
    given = {name: entry[name] for name in needed.keys() & entry.keys()}
    return kind(**{name: _read_model(own) if isinstance(own, dict) else own for name, own in given.items()})


def marginal_entries(model: Model) -> Entries:
    """Any transform and limits as they are stored."""
    entries: Entries = {} if model.transform is None else {"transform": transform_entries(model.transform)}
    return entries | ({} if model.limits is None else {"limits": list(model.limits)})


def transform_entries(transform: ValueTransform) -> Entries:
    """A fitted transform as it is stored."""
    if isinstance(transform, BoxCox):
        return {"kind": "box_cox", "power": transform.power, "shift": transform.shift}
    assert isinstance(transform, NormalScores)
    return {"kind": "normal_score", "scores": list(transform.scores), "values": list(transform.values)}


def transform_in(entries: object) -> ValueTransform:
    """A transform from what is stored of it."""
    if not isinstance(entries, dict):
        raise KrigError('A stored "transform" must be an object.')
    if check_choice("The kind of a stored transform", entries.get("kind"), ("box_cox", "normal_score")) == "box_cox":
        _check_keys("The transform", entries, {"kind", "power", "shift"}, set())
        return BoxCox(check_number("The transform's power", entries["power"]), entries["shift"])
    _check_keys("The transform", entries, {"kind", "scores", "values"}, set())
    scores, values = (
        tuple(check_number(f"Each of the transform's {key}", own) for own in entries[key])
        if isinstance(entries[key], list)
        else ()
        for key in ("scores", "values")
    )
    if not 2 <= len(scores) == len(values) or (np.diff(scores) <= 0).any() or (np.diff(values) < 0).any():
        raise KrigError(
            "A table of normal scores needs two or more rising scores, each with a value that does not fall."
        )
    return NormalScores(scores, values)


def _report_entries(report: Report | None) -> Entries:
    return {} if report is None else {"report": report.plain()}


def _report_in(entries: Entries) -> Report | None:
    if not isinstance(entries.get("report", {}), dict):
        raise KrigError('The model\'s "report" must be an object.')
    return Report(entries["report"]) if "report" in entries else None


def _listed(entries: Entries, key: str) -> list[Entries]:
    listed = entries.get(key, [])
    if not isinstance(listed, list) or not all(isinstance(entry, dict) for entry in listed):
        raise KrigError(f'The model\'s "{key}" must be a list of objects.')
    return listed


def _check_keys(subject: str, content: Entries, required: set[str], optional: set[str]) -> None:
    """Refuse missing keys, and unknown ones, since they may be misspelt parameters."""
    if missing := required - content.keys():
        raise KrigError(f"{subject} lacks {sorted(missing)} in its JSON.")
    if unknown := content.keys() - required - optional:
        raise KrigError(f"{subject} has unknown keys {sorted(unknown)}; it takes {sorted(required | optional)}.")
