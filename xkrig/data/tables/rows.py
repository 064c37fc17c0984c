"""Remove the rows of a table that are not samples: units, repeated headers, notes and totals."""

import re

import pandas as pd

from xkrig.data.tables.angles import ANGLE
from xkrig.data.tables.cells import MISSING_WORDS
from xkrig.data.tables.shapes import GEOMETRY_TEXT
from xkrig.errors import KrigError, warn

_SUMMARY = re.compile(
    r"\s*(grand )?(total|sum|mean|average|median|min|max|minimum|maximum|count)s?:?\s*", re.IGNORECASE
)


def _is_text(cell: object) -> bool:
    """Whether a cell is text that cannot be a coordinate: not a number, an angle or a geometry."""
    return isinstance(cell, str) and not (
        re.match(r"\s*\W{0,2}\d", cell) or ANGLE.fullmatch(cell) or GEOMETRY_TEXT.match(cell)
    )


def drop_non_sample_rows(table: pd.DataFrame, axes: list[str], attributes: dict[str, dict[str, str]]) -> pd.DataFrame:
    """Keep the rows of a text table that are samples, judged by the coordinate columns `axes`.

    A row of units under the header is moved into `attributes`.
    """
    if "header" not in table.attrs:
        return table
    header = pd.Series(table.attrs["header"], table.columns)
    repeated_headers = table[(table[axes] == header[axes]).all(axis=1)]
    for line, row in repeated_headers.iterrows():
        if [cell.strip() for cell in row] != header.tolist():
            raise KrigError(
                f"Line {line} starts another table, with the columns {row.tolist()}. "
                "Put each table in a file of its own."
            )
    table = table.drop(repeated_headers.index)
    if len(table) and all(map(_is_text, table[axes].iloc[0])):
        first_row = {str(name): cell.strip(" ()[]") for name, cell in table.iloc[0].items()}
        if all(map(_is_text, first_row.values())) or all(first_row[axis].lower() not in MISSING_WORDS for axis in axes):
            for name, unit in first_row.items():
                attributes[name] |= {} if unit.lower() in MISSING_WORDS else {"units": unit}
            table = table.iloc[1:]
    stop = len(table)
    while stop and (all(map(_is_text, table[axes].iloc[stop - 1])) or _is_summary(table, stop - 1)):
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
