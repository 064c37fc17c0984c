"""A classic netCDF file that was cut short. The library reads zeros for what is lost, so its header must tell."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterator
from typing import BinaryIO

from xkrig.errors import KrigError

_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_whole(path: str) -> None:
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
def _needed_bytes(path: str, *_version: int) -> float:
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
    """Reads the header in the order of the netCDF user guide's grammar."""

    file: BinaryIO
    version: int

    def number(self, size: int | None = None) -> int:
        size = size or (8 if self.version == 5 else 4)
        if len(data := self.file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big", signed=True)

    def skip(self, item_size: int = 1) -> None:
        size = self.number() * item_size
        self.file.seek(size + -size % 4, os.SEEK_CUR)

    def entries(self) -> Iterator[None]:
        """Stops after the name of each entry of a list."""
        self.number(4)
        for _ in range(self.number()):
            self.skip()
            yield

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip(_ITEM_SIZES[self.number(4)])

    def end_of_data(self) -> int:
        records, lengths = self.number(), [self.number() for _ in self.entries()]  # -1 records while streaming
        self.skip_attributes()
        ends, in_records = [0], []
        for _ in self.entries():
            shape = [lengths[self.number()] for _ in range(self.number())]
            self.skip_attributes()
            size = _ITEM_SIZES[self.number(4)] * math.prod(filter(None, shape))
            self.number()
            end = self.number(4 if self.version == 1 else 8) + size
            if shape[:1] == [0]:
                in_records.append((end, size))
            else:
                ends.append(end)
        stride = sum(size + -size % 4 if len(in_records) > 1 else size for _, size in in_records)
        return max(ends + [end + (records - 1) * stride for end, _ in in_records if records > 0])
