"""Store models as JSON: the format number, and a registry of serializers, which `json_formats.py` fills."""

import json
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from xkrig.errors import KrigError

FORMATS = (1, 2)  # The format numbers that this version reads.

Entries = dict[str, Any]  # a JSON object
ModelType = TypeVar("ModelType")


class Serializer(NamedTuple):
    """The functions that write and read one class of model."""

    model_class: type
    key: str  # a key that only the JSON of this class has
    write: Callable[[Any], tuple[int, Entries]]  # returns the earliest format that holds the model, and its entries
    read: Callable[[Entries], Any]


SERIALIZERS: list[Serializer] = []  # The last also gets the JSON that has no class's key, and names what it lacks.


class Stored(Generic[ModelType]):
    """The base class of models that can be stored as JSON."""

    def to_json(self) -> str:
        """The model and any report as JSON text, which `from_json` reads."""
        serializer = next(serializer for serializer in SERIALIZERS if isinstance(self, serializer.model_class))
        format_number, entries = serializer.write(self)
        return json.dumps({"format": format_number} | entries, allow_nan=False)

    @staticmethod
    def from_json(text: str | bytes) -> ModelType:
        """Read a model of any kind. The text is validated, and never evaluated."""
        try:
            entries = json.loads(text)
        except (TypeError, ValueError, RecursionError) as error:
            raise KrigError(f"This is not JSON text ({error}). Pass what model.to_json() wrote.") from None
        if not isinstance(entries, dict) or "format" not in entries:
            raise KrigError('This JSON is no xkrig model: it has no "format". Pass what model.to_json() wrote.')
        if (format_number := entries.pop("format")) not in FORMATS or isinstance(format_number, bool):
            raise KrigError(
                f"The model has format {format_number!r}; this xkrig reads up to {FORMATS[-1]}. Upgrade xkrig."
            )
        serializer = next((serializer for serializer in SERIALIZERS if serializer.key in entries), SERIALIZERS[-1])
        return serializer.read(entries)
