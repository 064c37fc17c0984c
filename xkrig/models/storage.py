"""Models as JSON: the envelope, and a register of kinds. Each class writes and reads its own entries.

Formats are permanent: a change needs a new number. Each model is written in the earliest format that can hold it.
Format 2 adds a model's transform, limits and time parts; and a gravity model's own parameters, errors and noise.
"""

import json
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from xkrig.errors import KrigError

FORMATS = (1, 2)
Entries = dict[str, Any]
Kind = TypeVar("Kind")
_READERS: dict[str, Callable[[Entries], Any]] = {}  # by the key that only this kind has


class Stored(Generic[Kind]):
    """A kind of model that is kept as JSON."""

    def __init_subclass__(cls, key: str | None = None) -> None:
        if key is not None:
            _READERS[key] = cls._from_entries

    @property
    def _format(self) -> int:
        return 1

    def _entries(self) -> Entries:
        raise NotImplementedError

    @classmethod
    def _from_entries(cls, entries: Entries) -> Kind:
        raise NotImplementedError

    def to_json(self) -> str:
        """The model and any report as JSON text, which `from_json` reads."""
        return json.dumps({"format": self._format} | self._entries(), allow_nan=False)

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
        # A plain model's key comes last, so that its reader names what a text of no kind lacks.
        key = next((key for key in _READERS if key in entries and key != "nugget"), "nugget")
        return _READERS[key](entries)


def check_keys(subject: str, content: Entries, required: set[str], optional: set[str]) -> None:
    """Refuse missing keys, and unknown ones, since they may be misspelt parameters."""
    if missing := required - content.keys():
        raise KrigError(f"{subject} lacks {sorted(missing)} in its JSON.")
    if unknown := content.keys() - required - optional:
        raise KrigError(f"{subject} has unknown keys {sorted(unknown)}; it takes {sorted(required | optional)}.")
