"""Whether a file in a classic netCDF format is whole. The library reads missing bytes as zeros.

The header is laid out in the NetCDF User's Guide, under "File Format Specifications".
"""

import io
import math
from typing import IO, NamedTuple

from .library import damaged

#: The bytes of one value, by the number of its type.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class _Stretch(NamedTuple):
    """Where a variable's values lie, or those of its first record."""

    start: int
    size: int
    by_record: bool


def check_whole(stream: IO[bytes], name: str) -> None:
    """Refuse a classic file that ends before its last value. Other formats check themselves."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if stream.read(3) != b"CDF":
        return
    try:
        needed = _Header(stream).end_of_values()
    except (EOFError, LookupError, OSError, OverflowError, ValueError):
        raise damaged(f"{name} is cut short or damaged in its header.") from None
    if size < needed:
        raise damaged(f"{name} is cut short: it has {size:,} bytes, and should have {needed:,}.")


class _Header:
    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        version = self._number(1)
        self._count_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8

    def end_of_values(self) -> int:
        records = self._count()
        if records == 256**self._count_width - 1:  # streamed: as many as the file holds
            records = 0
        lengths = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        stretches = [self._variable(lengths) for _ in self._list()]
        sizes = [stretch.size for stretch in stretches if stretch.by_record]
        record_size = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        ends = [
            start + size + by_record * (records - 1) * record_size
            for start, size, by_record in stretches
            if records or not by_record
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._count())
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_WIDTHS[self._number(4)] * self._count())

    def _variable(self, lengths: list[int]) -> _Stretch:
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        size = _WIDTHS[self._number(4)] * math.prod(length for length in shape if length)
        self._count()  # the size again, which overflows for large variables
        return _Stretch(self._number(self._offset_width), size, by_record=0 in shape)

    def _list(self) -> range:
        self._number(4)  # what the list holds
        return range(self._count())

    def _count(self) -> int:
        return self._number(self._count_width)

    def _number(self, width: int) -> int:
        data = self._stream.read(width)
        if len(data) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        self._stream.seek(_padded(size), io.SEEK_CUR)


def _padded(size: int) -> int:
    return size + -size % 4
