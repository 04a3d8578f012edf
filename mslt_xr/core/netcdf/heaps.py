"""Finding the one kind of damage on which HDF5 loops for ever: zeros in a global heap.

The heaps hold each variable's list of dimensions, and have no checksum. They are laid out in the
HDF5 File Format Specification, under "Global Heap".
"""

import re
import struct

#: How much of a file's start to search. Heaps are written before the large variables.
SEARCHED = 2**21

_COLLECTION = re.compile(rb"GCOL\x01\0\0\0(..)\0{6}", re.DOTALL)
_OBJECT = struct.Struct("<H6xQ")  # its number, and its size


def has_zeroed_heap(start: bytes) -> bool:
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
