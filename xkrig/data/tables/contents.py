"""Read a file's contents, whatever its compression and text encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO

import pandas as pd

from xkrig.aliases import PathLike
from xkrig.errors import KrigError, optional_import, warn

# Formats, compressions and encodings are recognised by the first bytes of a file.
ZIP_MAGIC = b"PK\x03\x04"
_DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"\xfd7zXZ": lzma.decompress, b"BZh": bz2.decompress}
_BYTE_ORDER_MARKS = {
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


def read_content(source: PathLike | IO[str] | IO[bytes]) -> str | bytes:
    """Read a whole file, and decompress it unless it is a workbook or a zipped shapefile."""
    if not hasattr(source, "read") and not isinstance(source, str | os.PathLike):
        raise KrigError(f"read_points takes a path, an open file or a DataFrame, not a {type(source).__name__}.")
    try:
        content = Path(source).expanduser().read_bytes() if isinstance(source, str | os.PathLike) else source.read()
        return content if isinstance(content, str) else _decompress(content)
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise KrigError(
            f"Cannot read {source}: {getattr(error, 'strerror', None) or error}. "
            "Check the path, and that the file is whole."
        ) from error


def _decompress(content: bytes) -> bytes:
    """Decompress gzip, xz, bzip2 or a zip archive of one table. Refuses formats that are not tables, such as netCDF."""
    for magic, unpack in _DECOMPRESSORS.items():
        if content.startswith(magic):
            content = unpack(content)
    if content.startswith(ZIP_MAGIC):
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = archive_members(archive)
        if "xl/workbook.xml" not in names and not any(name.lower().endswith(".shp") for name in names):
            if len(names) != 1:
                raise KrigError(f"The zip archive holds {names}. Unpack it, and read the one table.")
            content = archive.read(names[0])
    if kind := _OTHER_FORMATS.get(content[:4]):
        raise KrigError(
            f"This is a {kind} file, not a table. "
            + ("Save it as xlsx or CSV." if "Excel" in kind else "Open it with xarray, or save it as netCDF.")
        )
    return content


def sheet_as_text(content: bytes, sheet: str | int | None) -> str:
    """Convert one sheet of a workbook to tab-separated text. `sheet` may be None if only one sheet has cells."""
    with optional_import("Reading xlsx needs openpyxl", "excel"):
        sheets = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
        )
    filled = [name for name, cells in sheets.items() if not cells.empty]
    name = list(sheets)[sheet] if isinstance(sheet, int) and 0 <= sheet < len(sheets) else sheet
    if name not in filled and (name is not None or len(filled) != 1):
        raise KrigError(f"The workbook has tables on the sheets {filled}. Choose one with sheet=.")
    return sheets[name or filled[0]].to_csv(sep="\t", header=False, index=False)


def decode_text(content: bytes, encoding: str | None) -> str:
    """Decode text in the given encoding, or else in the one that the bytes suggest."""
    start = content[:2000]
    if encoding is None:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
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


def archive_members(archive: zipfile.ZipFile) -> list[str]:
    """The names of the files in a zip archive, without those that macOS adds."""
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
