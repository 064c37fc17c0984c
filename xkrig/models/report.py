"""The report of a fit: its method, its objective, the parameters' standard errors and the like."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from xkrig.models.display import html_table


class Report(Mapping[str, Any]):
    """A read-only mapping whose entries are also attributes: `report.rms` or `report["rms"]`."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = {key: _freeze(value) for key, value in entries.items()}

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._entries:
            raise AttributeError(key)
        return self._entries[key]

    def __repr__(self) -> str:
        shown = (
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value!r}" for key, value in self.items()
        )
        return f"Report({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return html_table((), _table_rows(self), "Fit")

    def plain(self) -> dict[str, Any]:
        """The entries as dicts and lists that strict JSON can hold. A number that is not finite becomes None."""
        return {key: _to_json_value(value) for key, value in self.items()}


def _table_rows(report: Report, prefix: str = "") -> Iterator[tuple[str, str]]:
    """The name and the text of each entry. A nested report's entries have its name as a prefix."""
    for key, value in report.items():
        if isinstance(value, Report):
            yield from _table_rows(value, f"{prefix}{key}: ")
        else:
            yield f"{prefix}{key}", f"{value:.4g}" if isinstance(value, float) else str(value)


def report_html(report: Report | None) -> str:
    """The HTML table of a model's report, or "" if it has none."""
    return report._repr_html_() if report else ""


def _freeze(value: Any) -> Any:
    """An immutable copy of an entry: mappings become reports, arrays and lists become tuples, and None is NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return Report(value)
    if isinstance(value, list | tuple):
        return tuple(map(_freeze, value))
    return math.nan if value is None else value


def _to_json_value(value: Any) -> Any:
    """An entry in the types of JSON, which undoes `_freeze`."""
    if isinstance(value, Report):
        return value.plain()
    if isinstance(value, tuple):
        return list(map(_to_json_value, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
