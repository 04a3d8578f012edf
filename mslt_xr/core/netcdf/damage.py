"""Damage that the netCDF library does not notice by itself.

It reads the missing end of a classic file as zeros, and HDF5 loops for ever on zeros in a global
heap. The layouts are in the NetCDF User's Guide, under "File Format Specifications", and in the
HDF5 File Format Specification, under "Global Heap".
"""

import io
import math
import re
import struct
from typing import IO, NamedTuple

from ..errors import InputError

#: How much of a file's start to search. Heaps are written before the large variables.
_SEARCHED = 2**21
_COLLECTION = re.compile(rb"GCOL\x01\0\0\0(..)\0{6}", re.DOTALL)
_OBJECT = struct.Struct("<H6xQ")  # its number, and its size
#: The bytes of one value, by the number of its type.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class Damaged(InputError):
    """A file that is cut short, or does not hold what was written."""


def damaged(cause: str) -> Damaged:
    return Damaged(cause, "Copy it again, or make it again.")


def check_whole(stream: IO[bytes], name: str) -> None:
    """Refuse a classic file that ends before its last value, or another with a zeroed heap."""
    start = stream.read(_SEARCHED)
    if not start.startswith(b"CDF"):
        if _has_zeroed_heap(start):
            raise damaged(f"{name} is damaged: a part of its header has been zeroed.")
        return
    size = stream.seek(0, io.SEEK_END)
    stream.seek(3)
    try:
        needed = _Header(stream).end_of_values()
    except (EOFError, LookupError, OSError, OverflowError, ValueError):
        raise damaged(f"{name} is cut short or damaged in its header.") from None
    if size < needed:
        raise damaged(f"{name} is cut short: it has {size:,} bytes, and should have {needed:,}.")


def _has_zeroed_heap(start: bytes) -> bool:
    """Tell whether the `start` of a file holds a heap with an object that takes no room."""
    for collection in _COLLECTION.finditer(start):
        at = collection.end()
        end = min(collection.start() + int.from_bytes(collection[1], "little"), len(start))
        while at + _OBJECT.size <= end:
            number, size = _OBJECT.unpack_from(start, at)
            if number == 0 and size == 0:
                return True
            # Object 0 is the free space, whose size includes its header.
            at += _OBJECT.size + size + -size % 8 if number else size
    return False


class _Stretch(NamedTuple):
    """Where a variable's values lie, or those of its first record."""

    start: int
    size: int
    by_record: bool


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
