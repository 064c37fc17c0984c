"""Take from a table the rows that are not samples: units, repeated headers, notes and totals."""

import re

import pandas as pd

from xkrig.data.tables.angles import ANGLE
from xkrig.data.tables.cells import MISSING
from xkrig.data.tables.shapes import SHAPE
from xkrig.errors import KrigError, warn

_SUMMARY = re.compile(
    r"\s*(grand )?(total|sum|mean|average|median|min|max|minimum|maximum|count)s?:?\s*", re.IGNORECASE
)


def _wordy(cell: object) -> bool:
    return isinstance(cell, str) and not (re.match(r"\s*\W{0,2}\d", cell) or ANGLE.fullmatch(cell) or SHAPE.match(cell))


def samples_only(table: pd.DataFrame, axes: list[str], attributes: dict[str, dict[str, str]]) -> pd.DataFrame:
    """The rows of a file that are samples. A row of units goes into `attributes`."""
    if "header" not in table.attrs:
        return table
    header = pd.Series(table.attrs["header"], table.columns)
    again = table[(table[axes] == header[axes]).all(axis=1)]
    for line, row in again.iterrows():
        if [cell.strip() for cell in row] != header.tolist():
            raise KrigError(
                f"Line {line} starts another table, with the columns {row.tolist()}. "
                "Put each table in a file of its own."
            )
    table = table.drop(again.index)
    if len(table) and all(map(_wordy, table[axes].iloc[0])):
        first = {str(name): cell.strip(" ()[]") for name, cell in table.iloc[0].items()}
        if all(map(_wordy, first.values())) or all(first[axis].lower() not in MISSING for axis in axes):
            for name, unit in first.items():
                attributes[name] |= {} if unit.lower() in MISSING else {"units": unit}
            table = table.iloc[1:]
    stop = len(table)
    while stop and (all(map(_wordy, table[axes].iloc[stop - 1])) or _is_summary(table, stop - 1)):
        stop -= 1
    if notes := [line for line, row in table.iloc[stop:].iterrows() if any(cell.strip() for cell in row)]:
        warn(f"Line(s) {notes[:5]} at the end are left out as notes or totals.")
    return table.iloc[:stop]


def _is_summary(table: pd.DataFrame, position: int) -> bool:
    """Whether a row is labelled like a total, by a word that no other row has in that column."""
    return any(
        _SUMMARY.fullmatch(cell) and (table.iloc[:, column] == cell).sum() == 1
        for column, cell in enumerate(table.iloc[position])
    )
