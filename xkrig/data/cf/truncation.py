"""Detect a truncated classic netCDF file from its header. The netCDF library silently reads zeros for lost data."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterator
from typing import BinaryIO

from xkrig.errors import KrigError

# The size in bytes of each netCDF type, by its code in the header.
_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_not_truncated(path: str) -> None:
    """Refuse a classic netCDF file that is shorter than its header says. Any other path passes."""
    try:
        status = os.stat(path)
        needed = _needed_bytes(path, status.st_mtime_ns, status.st_size) if os.path.isfile(path) else 0
    except OSError:
        return
    if needed > status.st_size:
        size = f"its {needed:,}" if math.isfinite(needed) else "only part of its header's"
        raise KrigError(f"{path} is cut short: it has {status.st_size:,} of {size} bytes. Fetch it again.")


@functools.lru_cache(maxsize=4096)
def _needed_bytes(path: str, *_cache_key: int) -> float:
    """The file size that a classic netCDF header implies: 0 for other formats, infinite if the header is cut short.

    `_cache_key` holds the file's modification time and size, so that a changed file is read again.
    """
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return 0
        try:
            return _Header(file, magic[3]).end_of_data()
        except (EOFError, IndexError, KeyError):
            return math.inf


@dataclasses.dataclass
class _Header:
    """Reads a classic netCDF header from start to end, following the grammar in the netCDF user guide."""

    file: BinaryIO
    version: int

    def read_integer(self, size: int | None = None) -> int:
        """Read a big-endian integer of `size` bytes; by default, the size of a count in this format version."""
        size = size or (8 if self.version == 5 else 4)
        if len(data := self.file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big", signed=True)

    def skip_array(self, item_size: int = 1) -> None:
        """Skip a count and that many items, with their padding to a multiple of 4 bytes."""
        size = self.read_integer() * item_size
        self.file.seek(size + -size % 4, os.SEEK_CUR)

    def entries(self) -> Iterator[None]:
        """Step through a list of dimensions, attributes or variables, yielding after the name of each entry."""
        self.read_integer(4)
        for _ in range(self.read_integer()):
            self.skip_array()
            yield

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_array(_ITEM_SIZES[self.read_integer(4)])

    def end_of_data(self) -> int:
        """Read the rest of the header, and return the offset in bytes at which the data end."""
        record_count = self.read_integer()  # A file that is being streamed has -1 here.
        dim_lengths = [self.read_integer() for _ in self.entries()]
        self.skip_attributes()
        ends = [0]
        record_variables = []
        for _ in self.entries():
            shape = [dim_lengths[self.read_integer()] for _ in range(self.read_integer())]
            self.skip_attributes()
            size = _ITEM_SIZES[self.read_integer(4)] * math.prod(filter(None, shape))
            self.read_integer()  # The stored size is not used.
            end = self.read_integer(4 if self.version == 1 else 8) + size
            if shape[:1] == [0]:
                record_variables.append((end, size))
            else:
                ends.append(end)
        record_size = sum(size + -size % 4 if len(record_variables) > 1 else size for _, size in record_variables)
        return max(ends + [end + (record_count - 1) * record_size for end, _ in record_variables if record_count > 0])
