"""Find the table in a file, as text: whatever its separator and surroundings."""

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
from xkrig.data.tables.contents import ZIP, decoded, sheet_as_text
from xkrig.data.tables.shapes import SHAPE
from xkrig.errors import KrigError, warn

_SEPARATORS = ("\t", ";", "|", ",", " ")  # A space stands for any run of white space.
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u00a0\u202f ]*\d|\d|[.,]\d+|\d+\.)([eEdD][-+]?\d+)?")
_HEAD_LINES = 400


def read_cells(
    content: str | bytes,
    axis_of: Callable[[str], str | None],
    encoding: str | None,
    separator: str | None,
    sheet: str | int | None,
) -> pd.DataFrame:
    """A file's cells under their header, indexed by line number. `axis_of` a name helps to find the header."""
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise KrigError(f'separator must be one character, or " " for any white space, but is {separator!r}.')
    if isinstance(content, bytes) and content.startswith(ZIP):
        content, separator = sheet_as_text(content, sheet), "\t"
    text = content if isinstance(content, str) else decoded(content, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    lines = _unwrapped(text.split("\n", _HEAD_LINES))
    head = lines[:_HEAD_LINES]
    if names := _geo_eas_names(head):
        return _body(lines, " ", 2 + len(names), names)
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE):
        separator = separator or declared[1]
    separator = separator or max(_SEPARATORS, key=lambda mark: (_score(head, mark, axis_of), head[0].count(mark)))
    rows = [_split(line.lstrip("#%"), separator) for line in head]
    header = _find_header(rows, _usual_width(head, separator), axis_of)
    return _body(lines, separator, header + 1, rows[header])


def _unwrapped(lines: list[str]) -> list[str]:
    """Join names that a spreadsheet wrapped inside quotes. Blank lines take their place, so numbers of lines hold."""
    for number in range(min(len(lines), 30) - 1):
        if re.search(r"\d[,;\t]\s*-?\d", lines[number]):
            break
        opened = lines[number].count('"') % 2 and re.search(
            r'(^|[,;\t| ])"[^"]*$', lines[number]
        )  # Not seconds of arc.
        if opened and any('"' in line for line in lines[number + 1 : number + 3]):
            lines[number : number + 2] = "", f"{lines[number]} {lines[number + 1]}"
    return lines


def _find_header(rows: list[list[str]], width: int, axis_of: Callable[[str], str | None]) -> int:
    """The line of names above the first data. Titles may mention x and y too, and data may hold words like North."""
    data = [number for number, row in enumerate(rows) if _is_data(row) and len(row) >= width]
    wordy = [number for number, row in enumerate(rows) if _plain(row) <= sum(map(bool, row)) - 2]
    named = [number for number in wordy if {"x", "y"} <= set(map(axis_of, rows[number]))]
    named = [number for number in named if len(rows[number]) >= width - 1] or named
    start = next((number for number in data if not named or number > named[0]), len(rows))
    above = [number for number in wordy if number < start]
    # Of two last lines as wide as the data, the lower may be units, so one that names x wins.
    likely = [number for number in above if "x" in map(axis_of, rows[number])]
    options = [number for number in named if number < start] or likely or above
    if not options:
        raise KrigError("The file has no line of column names above its numbers. Add one, such as x,y,value.")
    return options[-1]


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _plain(row: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row)


def _numbers(row: list[str]) -> int:
    """How many numbers a row holds. A geometry stands for two."""
    return sum(1 if _NUMBER.fullmatch(cell) or ANGLE.fullmatch(cell) else 2 * bool(SHAPE.match(cell)) for cell in row)


def _is_data(row: list[str]) -> bool:
    """Whether a row has two numbers, other than names such as E1 and N1."""
    return _numbers([cell for cell in row if not re.fullmatch(r"[A-Za-z]+\d+", cell)]) >= 2


def _usual_width(head: list[str], separator: str) -> int:
    widths = collections.Counter(len(row) for row in (_split(line, separator) for line in head) if _numbers(row) >= 2)
    return widths.most_common(1)[0][0] if widths else 0


def _score(head: list[str], separator: str, axis_of: Callable[[str], str | None]) -> tuple[bool, int, bool]:
    """What a separator lays bare in rows of its usual width: the names of x and y, numbers, and any header."""
    width = _usual_width(head, separator)
    rows = [row for row in (_split(line, separator) for line in head) if len(row) == width]
    named = separator != " " and any({"x", "y"} <= set(map(axis_of, row)) for row in rows[:3])
    return named, sum(map(_numbers, rows)), any(not _plain(row) for row in rows)


def _geo_eas_names(head: list[str]) -> list[str]:
    """The column names of a GeoEAS file: a title, their number, and then one on each line."""
    size = re.fullmatch(r"\s*(\d+)(\s.*)?", head[1]) if len(head) > 3 else None
    names = [line.strip() for line in head[2 : 2 + int(size[1])]] if size else []
    rows = [line.split() for line in head[2 + len(names) :] if line.strip()]
    return (
        names
        if len(names) > 1
        and rows
        and all(name and not _plain(name.split()[:1]) for name in names)
        and _numbers(rows[0]) > 1
        else []
    )


def _parsed(body: bytes, separator: str, columns: int, skipped: int) -> pd.DataFrame:
    options: dict[str, Any] = {"sep": r"\s+"} if separator == " " else {"sep": separator, "skipinitialspace": True}
    options |= {"dtype": object, "na_filter": False, "skip_blank_lines": False, "index_col": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            first = separator.encode().join([b"-"] * columns)
            cells = pd.read_csv(io.BytesIO(first + b"\n" + body), header=0, names=range(columns), **options)
    except (ValueError, pd.errors.ParserWarning) as error:
        place = str(error).rpartition(": ")[2].strip()
        place = re.sub(r"(?<=line )\d+|(?<=row )\d+", lambda number: str(int(number[0]) + skipped - 1), place)
        raise KrigError(f"The table is broken: {place}. Look for a stray separator or an unclosed quote.") from None
    cells.index += skipped + 1
    for _, column in cells.items() if len(cells) < body.rstrip(b"\n").count(b"\n") + 1 else ():
        for line, cell in column[column.str.contains("\n")].items():
            if _numbers(_split(cell.split("\n")[1], separator)) >= 2:
                raise KrigError(f"A quote in line {line} is not closed there, and swallows the next rows. Remove it.")
    return cells


def _comments(cells: pd.DataFrame, counts: np.ndarray, width: int) -> np.ndarray:
    """The rows that start with #, unless they are whole rows with a label like #12."""
    marked = cells[0].str.startswith("#").to_numpy(bool) & (cells[0] != "#N/A").to_numpy(bool)
    whole = marked & (counts == width)
    whole[whole] = [_numbers(list(row)) >= 2 and not row[0].startswith("# ") for row in cells[whole].to_numpy()]
    others = cells[0][~marked & (counts > 0)][:100].tolist()
    if whole.any() and _numbers(others) > len(others) / 2:
        warn(
            f"Line(s) {cells.index[whole][:5].tolist()} look like samples but start with #, and are left out as "
            "comments."
        )
        return marked
    return marked & ~whole


def _body(lines: list[str], separator: str, skipped: int, names: list[str]) -> pd.DataFrame:
    """The rows after the header. Spare columns show where a row has more cells than there are names."""
    spare = max([len(names), *(len(_split(line, separator)) for line in lines[skipped:_HEAD_LINES])]) + 8
    cells = _parsed("\n".join(lines[skipped:]).encode(), separator, spare, skipped)
    filled = cells.to_numpy() != ""
    counts = np.where(filled.any(axis=1), spare - filled[:, ::-1].argmax(axis=1), 0)
    kept = (counts > 0) & ~_comments(cells, counts, len(names))
    numbered = (counts[kept] == len(names) + 1).all() and cells[0][kept].tolist() == list(
        map(str, range(1, kept.sum() + 1))
    )
    if kept.any() and numbered and (separator != "," or lines[skipped].startswith('"')):
        names = ["", *names]  # R writes row numbers with no name above them.
    wrong = kept & ((counts > len(names)) | ((counts < len(names)) & (separator == " ")))
    for line, count in zip(cells.index[wrong], counts[wrong], strict=True):
        row = [cell.strip() for cell in cells.loc[line][:count]]
        if _numbers(row) > 1 and (any(row[len(names) :]) or count < len(names)):
            raise KrigError(
                f"Line {line} has {count} values under {len(names)} column names: {row[:8]}. "
                "Look for a decimal comma beside comma separators, a space in a name, or an unmarked missing value."
            )
    table = cells.iloc[kept, : len(names)].set_axis(names, axis=1)
    table.attrs = {"header": names, "separator": separator}
    return table
