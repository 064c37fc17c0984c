"""Find the table in a text file or a workbook, whatever its separator and whatever lines surround it."""

import collections
import csv
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from xkrig.data.tables.angles import ANGLE
from xkrig.data.tables.contents import ZIP_MAGIC, decode_text, sheet_as_text
from xkrig.data.tables.shapes import GEOMETRY_TEXT
from xkrig.errors import KrigError, warn

_SEPARATORS = ("\t", ";", "|", ",", " ")  # A space stands for any run of white space.
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u00a0\u202f ]*\d|\d|[.,]\d+|\d+\.)([eEdD][-+]?\d+)?")
_HEAD_LINES = 400  # The number of lines that are examined to find the separator and the header.


def read_cells(
    content: str | bytes,
    axis_of: Callable[[str], str | None],
    encoding: str | None,
    separator: str | None,
    sheet: str | int | None,
) -> pd.DataFrame:
    """Read a file's cells as text, with its header as the column names and line numbers as the index.

    `axis_of` tells whether a column name means "x" or "y", which helps to find the header.
    """
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise KrigError(f'separator must be one character, or " " for any white space, but is {separator!r}.')
    if isinstance(content, bytes) and content.startswith(ZIP_MAGIC):
        content, separator = sheet_as_text(content, sheet), "\t"
    text = content if isinstance(content, str) else decode_text(content, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    lines = _join_wrapped_names(text.split("\n", _HEAD_LINES))
    head = lines[:_HEAD_LINES]
    if names := _geo_eas_names(head):
        return _read_body(lines, " ", 2 + len(names), names)
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE):
        separator = separator or declared[1]
    separator = separator or max(
        _SEPARATORS, key=lambda mark: (_separator_score(head, mark, axis_of), head[0].count(mark))
    )
    rows = [_split_line(line.lstrip("#%"), separator) for line in head]
    header = _find_header(rows, _usual_width(head, separator), axis_of)
    return _read_body(lines, separator, header + 1, rows[header])


def _join_wrapped_names(lines: list[str]) -> list[str]:
    """Join column names that a spreadsheet broke over lines inside quotes. Blank lines keep the line numbers right."""
    for number in range(min(len(lines), 30) - 1):
        if re.search(r"\d[,;\t]\s*-?\d", lines[number]):
            break
        # The quote must start a cell, or it could be the sign for seconds of arc.
        has_open_quote = lines[number].count('"') % 2 and re.search(r'(^|[,;\t| ])"[^"]*$', lines[number])
        if has_open_quote and any('"' in line for line in lines[number + 1 : number + 3]):
            lines[number : number + 2] = "", f"{lines[number]} {lines[number + 1]}"
    return lines


def _find_header(rows: list[list[str]], width: int, axis_of: Callable[[str], str | None]) -> int:
    """The index of the line of column names above the first data. `width` is the usual number of cells in a row.

    Titles may mention x and y too, and data may hold words like North, so several tests are combined.
    """
    data_lines = [number for number, row in enumerate(rows) if _is_data(row) and len(row) >= width]
    text_lines = [number for number, row in enumerate(rows) if _count_plain_numbers(row) <= sum(map(bool, row)) - 2]
    xy_lines = [number for number in text_lines if {"x", "y"} <= set(map(axis_of, rows[number]))]
    xy_lines = [number for number in xy_lines if len(rows[number]) >= width - 1] or xy_lines
    start = next((number for number in data_lines if not xy_lines or number > xy_lines[0]), len(rows))
    above = [number for number in text_lines if number < start]
    # Of two last lines as wide as the data, the lower may be units, so one that names x wins.
    x_lines = [number for number in above if "x" in map(axis_of, rows[number])]
    candidates = [number for number in xy_lines if number < start] or x_lines or above
    if not candidates:
        raise KrigError("The file has no line of column names above its numbers. Add one, such as x,y,value.")
    return candidates[-1]


def _split_line(line: str, separator: str) -> list[str]:
    """Split a line into stripped cells, respecting quotes. A line that cannot be parsed has none."""
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _count_plain_numbers(row: list[str]) -> int:
    """Count the cells of a row that are plain numbers."""
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row)


def _count_numbers(row: list[str]) -> int:
    """Count the numbers and angles in a row. A geometry counts as two."""
    return sum(
        1 if _NUMBER.fullmatch(cell) or ANGLE.fullmatch(cell) else 2 * bool(GEOMETRY_TEXT.match(cell)) for cell in row
    )


def _is_data(row: list[str]) -> bool:
    """Whether a row has at least two numbers, not counting names such as E1 and N1."""
    return _count_numbers([cell for cell in row if not re.fullmatch(r"[A-Za-z]+\d+", cell)]) >= 2


def _usual_width(head: list[str], separator: str) -> int:
    """The most common number of cells in the lines that hold data, or 0 if none does."""
    widths = collections.Counter(
        len(row) for row in (_split_line(line, separator) for line in head) if _count_numbers(row) >= 2
    )
    return widths.most_common(1)[0][0] if widths else 0


def _separator_score(head: list[str], separator: str, axis_of: Callable[[str], str | None]) -> tuple[bool, int, bool]:
    """Rate a separator by the rows of its usual width: whether x and y are named, their numbers, and any header."""
    width = _usual_width(head, separator)
    rows = [row for row in (_split_line(line, separator) for line in head) if len(row) == width]
    names_xy = separator != " " and any({"x", "y"} <= set(map(axis_of, row)) for row in rows[:3])
    return names_xy, sum(map(_count_numbers, rows)), any(not _count_plain_numbers(row) for row in rows)


def _geo_eas_names(head: list[str]) -> list[str]:
    """The column names of a GeoEAS file, or [] for any other. Such a file has a title, a count, and a name per line."""
    size = re.fullmatch(r"\s*(\d+)(\s.*)?", head[1]) if len(head) > 3 else None
    names = [line.strip() for line in head[2 : 2 + int(size[1])]] if size else []
    rows = [line.split() for line in head[2 + len(names) :] if line.strip()]
    are_names = len(names) > 1 and all(name and not _count_plain_numbers(name.split()[:1]) for name in names)
    return names if are_names and rows and _count_numbers(rows[0]) > 1 else []


def _parse_cells(body: bytes, separator: str, columns: int, skipped: int) -> pd.DataFrame:
    """Split the lines after the header into `columns` columns of text, indexed by line number.

    `skipped` is the number of lines that come before `body` in the file.
    """
    options: dict[str, Any] = {"sep": r"\s+"} if separator == " " else {"sep": separator, "skipinitialspace": True}
    options |= {"dtype": object, "na_filter": False, "skip_blank_lines": False, "index_col": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            dummy_header = separator.encode().join([b"-"] * columns)
            cells = pd.read_csv(io.BytesIO(dummy_header + b"\n" + body), header=0, names=range(columns), **options)
    except (ValueError, pd.errors.ParserWarning) as error:
        place = str(error).rpartition(": ")[2].strip()
        place = re.sub(r"(?<=line )\d+|(?<=row )\d+", lambda number: str(int(number[0]) + skipped - 1), place)
        raise KrigError(f"The table is broken: {place}. Look for a stray separator or an unclosed quote.") from None
    cells.index += skipped + 1
    for _, column in cells.items() if len(cells) < body.rstrip(b"\n").count(b"\n") + 1 else ():
        for line, cell in column[column.str.contains("\n")].items():
            if _count_numbers(_split_line(cell.split("\n")[1], separator)) >= 2:
                raise KrigError(f"A quote in line {line} is not closed there, and swallows the next rows. Remove it.")
    return cells


def _comment_rows(cells: pd.DataFrame, counts: np.ndarray, width: int) -> np.ndarray:
    """Mask the rows that are comments: those that start with #, unless they are full rows with a label like #12.

    `counts` is the number of cells in each row, and `width` the number of column names.
    """
    has_hash = cells[0].str.startswith("#").to_numpy(bool) & (cells[0] != "#N/A").to_numpy(bool)
    is_full_row = has_hash & (counts == width)
    is_full_row[is_full_row] = [
        _count_numbers(list(row)) >= 2 and not row[0].startswith("# ") for row in cells[is_full_row].to_numpy()
    ]
    first_cells = cells[0][~has_hash & (counts > 0)][:100].tolist()
    if is_full_row.any() and _count_numbers(first_cells) > len(first_cells) / 2:
        warn(
            f"Line(s) {cells.index[is_full_row][:5].tolist()} look like samples but start with #, and are left out as "
            "comments."
        )
        return has_hash
    return has_hash & ~is_full_row


def _read_body(lines: list[str], separator: str, skipped: int, names: list[str]) -> pd.DataFrame:
    """Read the rows after the first `skipped` lines under `names`, without comments and blank lines.

    Spare columns are parsed too, to detect a row that has more cells than there are names.
    """
    column_count = max([len(names), *(len(_split_line(line, separator)) for line in lines[skipped:_HEAD_LINES])]) + 8
    cells = _parse_cells("\n".join(lines[skipped:]).encode(), separator, column_count, skipped)
    filled = cells.to_numpy() != ""
    counts = np.where(filled.any(axis=1), column_count - filled[:, ::-1].argmax(axis=1), 0)
    kept = (counts > 0) & ~_comment_rows(cells, counts, len(names))
    has_row_numbers = (counts[kept] == len(names) + 1).all() and cells[0][kept].tolist() == list(
        map(str, range(1, kept.sum() + 1))
    )
    if kept.any() and has_row_numbers and (separator != "," or lines[skipped].startswith('"')):
        names = ["", *names]  # R writes row numbers with no name above them.
    wrong = kept & ((counts > len(names)) | ((counts < len(names)) & (separator == " ")))
    for line, count in zip(cells.index[wrong], counts[wrong], strict=True):
        row = [cell.strip() for cell in cells.loc[line][:count]]
        if _count_numbers(row) > 1 and (any(row[len(names) :]) or count < len(names)):
            raise KrigError(
                f"Line {line} has {count} values under {len(names)} column names: {row[:8]}. "
                "Look for a decimal comma beside comma separators, a space in a name, or an unmarked missing value."
            )
    table = cells.iloc[kept, : len(names)].set_axis(names, axis=1)
    table.attrs = {"header": names, "separator": separator}
    return table
