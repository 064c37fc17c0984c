"""Find the table in a file, as text: whatever its compression, encoding, separator and surroundings."""

import bz2
import codecs
import collections
import csv
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import pandas as pd

from xkrig.errors import KrigError, warn

_PACKED = {b"\x1f\x8b": gzip.decompress, b"\xfd7zXZ": lzma.decompress, b"BZh": bz2.decompress}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"CDF\x01": "netCDF",
    b"CDF\x02": "netCDF",
    b"CDF\x05": "netCDF",
    b"\x89HDF": "netCDF",
    b"II*\x00": "TIFF",
    b"MM\x00*": "TIFF",
    b"\xd0\xcf\x11\xe0": "old Excel",
}
_SEPARATORS = ("\t", ";", "|", ",", " ")  # A space stands for any run of white space.
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u00a0\u202f ]*\d|\d|[.,]\d+|\d+\.)([eEdD][-+]?\d+)?")
_HEAD_LINES = 400


def read_cells(
    source: Any, is_coordinate: Callable[[str], bool], *, encoding: str | None, separator: str | None, sheet: str | None
) -> pd.DataFrame:
    """A file's cells under their header, indexed by line number. `is_coordinate` helps to find the header."""
    if not hasattr(source, "read") and not isinstance(source, str | os.PathLike):
        raise KrigError(f"read_points takes a path, an open file or a DataFrame, not a {type(source).__name__}.")
    try:
        if hasattr(source, "read"):
            content = source.read()
        else:
            with open(os.path.expanduser(source), "rb") as file:
                content = file.read()
        content = content if isinstance(content, str) else _unpacked(content)
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise KrigError(
            f"Cannot read {source}: {getattr(error, 'strerror', None) or error}. "
            "Check the path, and that the file is whole."
        ) from error
    if isinstance(content, bytes) and content.startswith(b"PK"):
        content, separator = _sheet_as_text(content, sheet), "\t"
    text = content if isinstance(content, str) else _decoded(content, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    head = text.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE):
        separator = separator or declared[1]
    if names := _geo_eas_names(head):
        return _body(text, " ", 2 + len(names), names)
    separator = separator or max(_SEPARATORS, key=lambda candidate: (_score(head, candidate), head[0].count(candidate)))
    rows = [_split(line.lstrip("#%"), separator) for line in head]
    wordy = [
        number
        for number, row in enumerate(rows)
        if sum(map(bool, row)) >= 2 and _numbers(row) <= sum(map(bool, row)) - 2
    ]
    named = [number for number in wordy if any(map(is_coordinate, rows[number]))]
    width = _usual_width(head, separator)
    # A title may mention x and y too, so the last such line that is as wide as the data wins.
    fitting = [
        number
        for number in named
        if len(rows[number]) in (width, width - 1)
        and not any(_numbers(row) >= 2 and len(row) == width for row in rows[max(number - 2, 0) : number])
    ]
    first_data = next(
        (number for number, row in enumerate(rows) if _numbers(row) >= 2 and len(row) >= width), len(rows)
    )
    options = fitting[-1:] or named[:1] or [number for number in wordy if number < first_data][-1:]
    if not options:
        raise KrigError("The file has no line of column names above its numbers. Add one, such as x,y,value.")
    return _body(text, separator, options[0] + 1, rows[options[0]])


def _unpacked(content: bytes) -> bytes:
    for magic, unpack in _PACKED.items():
        if content.startswith(magic):
            content = unpack(content)
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "xl/workbook.xml" not in names:
            if len(names) != 1:
                raise KrigError(f"The zip archive holds {names}. Unpack it, and read the one table.")
            content = archive.read(names[0])
    if kind := _OTHER_FORMATS.get(content[:4]):
        raise KrigError(
            f"This is a {kind} file, not a table. "
            + ("Save it as xlsx or CSV." if "Excel" in kind else "Open it with xarray.")
        )
    return content


def _sheet_as_text(content: bytes, sheet: str | None) -> str:
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
        )
    except ImportError:
        raise KrigError("Reading xlsx needs openpyxl. Install it, or the extra xkrig[excel].") from None
    filled = [name for name, cells in sheets.items() if not cells.empty]
    if sheet not in filled and (sheet is not None or len(filled) != 1):
        raise KrigError(f"The workbook has tables on the sheets {filled}. Choose one with sheet=.")
    # Real numbers are written with an exponent, so that no decimal mark or thousands mark can be in doubt.
    cells = sheets[sheet or filled[0]].map(lambda cell: f"{cell:.17e}" if isinstance(cell, float) else cell)
    return cells.to_csv(sep="\t", header=False, index=False)


def _decoded(content: bytes, encoding: str | None) -> str:
    start = content[:2000]
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) / 5:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None or b"\x00" in start:
            raise KrigError(
                f"The file is not text in {encoding or 'any usual encoding'} ({error}). Give the right encoding=."
            ) from None
    warn(
        "The file is not UTF-8, and is read as Windows-1252. The numbers are safe; if names look wrong, give encoding=."
    )
    return content.decode("cp1252", errors="replace")


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _numbers(row: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row)


def _usual_width(head: list[str], separator: str) -> int:
    widths = collections.Counter(len(row) for row in (_split(line, separator) for line in head) if _numbers(row) >= 2)
    return widths.most_common(1)[0][0] if widths else 0


def _score(head: list[str], separator: str) -> tuple[int, bool]:
    """The numbers that a separator lays bare, in rows of its usual width; and whether a header is that wide."""
    width = _usual_width(head, separator)
    rows = [row for row in (_split(line, separator) for line in head) if len(row) == width]
    return sum(map(_numbers, rows)), any(not _numbers(row) for row in rows)


def _geo_eas_names(head: list[str]) -> list[str]:
    """The column names of a GeoEAS file: a title, their number, and then one on each line."""
    size = re.fullmatch(r"\s*(\d+)(\s.*)?", head[1]) if len(head) > 3 else None
    names = [line.strip() for line in head[2 : 2 + int(size[1])]] if size else []
    rows = [line.split() for line in head[2 + len(names) :] if line.strip()]
    return (
        names
        if len(names) > 1
        and rows
        and all(name and not _numbers(name.split()[:1]) for name in names)
        and _numbers(rows[0]) > 1
        else []
    )


def _body(text: str, separator: str, skipped: int, names: list[str]) -> pd.DataFrame:
    """The rows after the header. Spare columns show where a row has more cells than there are names."""
    body = "".join(text.split("\n", skipped)[skipped:]).encode()
    options: dict[str, Any] = {"sep": r"\s+"} if separator == " " else {"sep": separator, "skipinitialspace": True}
    spare = (
        max(
            [len(_split(line.decode(), separator)) for line in body[:20_000].split(b"\n")[:-1] or [body]] + [len(names)]
        )
        + 8
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO(b"-" + separator.encode().join([b"-"] * spare) + b"\n" + body),
                header=0,
                names=range(spare),
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                index_col=False,
                **options,
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        place = re.sub(
            r"(?<=line )\d+|(?<=row )\d+",
            lambda number: str(int(number[0]) + skipped - 1),
            str(error).rpartition(": ")[2].strip(),
        )
        raise KrigError(f"The table is broken: {place}. Look for a stray separator or an unclosed quote.") from None
    cells.index += skipped + 1
    filled = cells.to_numpy() != ""
    kept = filled.any(axis=1) & ~cells[0].str.startswith("#").to_numpy(bool) | (cells[0] == "#N/A").to_numpy(bool)
    counts = spare - filled[:, ::-1].argmax(axis=1)
    if (counts[kept] == len(names) + 1).all() and cells[0][kept].tolist() == [str(n) for n in range(1, kept.sum() + 1)]:
        names = ["", *names]  # R writes row numbers with no name above them.
    numeric = filled.sum(axis=1) > 1
    wrong = kept & ((counts > len(names)) | ((counts < len(names)) & numeric & (separator == " ")))
    for line, count in zip(cells.index[wrong], counts[wrong], strict=True):
        row = [cell.strip() for cell in cells.loc[line][:count]]
        if _numbers(row) > 1 and (any(row[len(names) :]) or count < len(names)):
            raise KrigError(
                f"Line {line} has {count} values under {len(names)} column names: {row[:8]}. "
                "Look for a decimal comma beside comma separators, a space in a name, or an unmarked missing value."
            )
    return cells.iloc[kept, : len(names)].set_axis(names, axis=1)
