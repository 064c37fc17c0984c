"""Models as JSON: the envelope, and a register of kinds, which `entries.py` fills."""

import json
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from xkrig.errors import KrigError

FORMATS = (1, 2)

Entries = dict[str, Any]
Kind = TypeVar("Kind")


class Form(NamedTuple):
    """How one kind of model is stored."""

    kind: type
    key: str  # that only this kind has
    write: Callable[[Any], tuple[int, Entries]]  # gives the earliest format that holds the model, and its entries
    read: Callable[[Entries], Any]


FORMS: list[Form] = []  # The last reads a text of no kind, and names what that lacks.


class Stored(Generic[Kind]):
    """A kind of model that is kept as JSON."""

    def to_json(self) -> str:
        """The model and any report as JSON text, which `from_json` reads."""
        number, entries = next(form for form in FORMS if isinstance(self, form.kind)).write(self)
        return json.dumps({"format": number} | entries, allow_nan=False)

    @staticmethod
    def from_json(text: str | bytes) -> Kind:
        """Read a model of any kind. The text is validated, and never evaluated."""
        try:
            entries = json.loads(text)
        except (TypeError, ValueError, RecursionError) as error:
            raise KrigError(f"This is not JSON text ({error}). Pass what model.to_json() wrote.") from None
        if not isinstance(entries, dict) or "format" not in entries:
            raise KrigError('This JSON is no xkrig model: it has no "format". Pass what model.to_json() wrote.')
        if (number := entries.pop("format")) not in FORMATS or isinstance(number, bool):
            raise KrigError(f"The model has format {number!r}; this xkrig reads up to {FORMATS[-1]}. Upgrade xkrig.")
        return next((form for form in FORMS if form.key in entries), FORMS[-1]).read(entries)
