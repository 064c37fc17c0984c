"""Models as JSON. Format 1 is permanent: a change needs a new number and a migration."""

import dataclasses
import json
from typing import Any

from xkrig.errors import KrigError
from xkrig.models.base import Model, Nugget, Structure, Sum
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.families import family_named
from xkrig.models.report import Report

FORMAT = 1
_TSCHERNING_RAPP = "tscherning_rapp"


def dumps(model: Model | Coregionalization | DegreeVariances) -> str:
    """The JSON text of a model."""
    content: dict[str, Any] = {"format": FORMAT}
    if isinstance(model, DegreeVariances):
        known = model == DegreeVariances.tscherning_rapp(model.first_degree)  # By name: its list is long.
        content |= {"degree_variances": _TSCHERNING_RAPP if known else model.values, "first_degree": model.first_degree}
        return json.dumps(content | ({} if known else {"quantity": model.quantity, "radius": model.radius}))
    if isinstance(model, Coregionalization):
        content["variables"] = model.variables
        content["structures"] = [_entry(part) | {"sills": b.tolist()} for part, b in model.structures]
    else:
        content["nugget"] = model.nugget
        content["structures"] = [_entry(part) for part in model.structures]
    if model.report is not None:
        content["report"] = model.report.plain()
    return json.dumps(content, allow_nan=False)


def loads(text: str | bytes) -> Model | Coregionalization | DegreeVariances:
    """The model in a JSON text. Unknown keys are refused, since they may be misspelt parameters."""
    try:
        content = json.loads(text)
    except (TypeError, ValueError, RecursionError) as error:
        raise KrigError(f"This is not JSON text ({error}). Pass what model.to_json() wrote.") from None
    if not isinstance(content, dict) or "format" not in content:
        raise KrigError('This JSON is no xkrig model: it has no "format". Pass what model.to_json() wrote.')
    if content["format"] != FORMAT or isinstance(content["format"], bool):
        raise KrigError(f"The model has format {content['format']!r}; this xkrig reads {FORMAT}. Upgrade xkrig.")
    if "degree_variances" in content:
        values, named = content["degree_variances"], content["degree_variances"] == _TSCHERNING_RAPP
        own = set() if named else {"quantity", "radius"}
        _check_keys("The model", content, {"format", "degree_variances", "first_degree"} | own, set())
        if named:
            return DegreeVariances.tscherning_rapp(content["first_degree"])
        return DegreeVariances(values, content["first_degree"], quantity=content["quantity"], radius=content["radius"])
    several = "variables" in content
    _check_keys("The model", content, {"format", "structures", "variables" if several else "nugget"}, {"report"})
    entries = content["structures"]
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise KrigError('The model\'s "structures" must be a list of objects.')
    if not isinstance(content.get("report", {}), dict):
        raise KrigError('The model\'s "report" must be an object.')
    report = Report(content["report"]) if "report" in content else None
    if several:
        if not isinstance(content["variables"], list):
            raise KrigError('The model\'s "variables" must be a list of names.')
        pairs = [(_part(entry, {"sills"}), entry["sills"]) for entry in entries]
        return Coregionalization(content["variables"], pairs, report=report)
    total = sum((_part(entry, set()) for entry in entries), Nugget(content["nugget"]))
    if report is None and total.nugget == 0 and len(total.structures) == 1:
        return total.structures[0]
    return Sum(total.nugget, total.structures, report) if report or total.structures else Nugget(total.nugget)


def _entry(part: Nugget | Structure) -> dict[str, Any]:
    return {"family": "nugget" if isinstance(part, Nugget) else part.family} | dataclasses.asdict(part)


def _part(entry: dict[str, Any], extra: set[str]) -> Model:
    family = Nugget if entry.get("family") == "nugget" else family_named(entry.get("family"))
    fields = {field.name for field in dataclasses.fields(family)}
    required = fields - {"azimuth", "ratio", "dip", "rake", "vertical_ratio", "unit"}
    _check_keys(f"The {entry['family']} structure", entry, required | extra | {"family"}, fields)
    return family(**{name: entry[name] for name in fields & entry.keys()})


def _check_keys(subject: str, content: dict[str, Any], required: set[str], optional: set[str]) -> None:
    if missing := required - content.keys():
        raise KrigError(f"{subject} lacks {sorted(missing)} in its JSON.")
    if unknown := content.keys() - required - optional:
        raise KrigError(f"{subject} has unknown keys {sorted(unknown)}; it takes {sorted(required | optional)}.")
