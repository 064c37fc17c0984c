"""What a fit says about itself."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from xkrig.models.display import table


class Report(Mapping[str, Any]):
    """A read-only mapping whose entries are also attributes: `report.rms` or `report["rms"]`."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = {key: _frozen(value) for key, value in entries.items()}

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
        shown = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in self.items())
        return f"Report({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return table((), _lines(self), "Fit")

    def plain(self) -> dict[str, Any]:
        """The entries as strict JSON takes them: a number that is not finite becomes null."""
        return {key: _plain(value) for key, value in self.items()}


def _lines(report: Report, within: str = "") -> Iterator[tuple[str, str]]:
    for key, value in report.items():
        if isinstance(value, Report):
            yield from _lines(value, f"{within}{key}: ")
        else:
            yield f"{within}{key}", f"{value:.4g}" if isinstance(value, float) else str(value)


def report_html(report: Report | None) -> str:
    """The table of a model's report, if it has one."""
    return report._repr_html_() if report else ""


def _frozen(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return Report(value)
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    return math.nan if value is None else value


def _plain(value: Any) -> Any:
    if isinstance(value, Report):
        return value.plain()
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
