"""Check the structure of a MATLAB file before scipy reads it.

scipy trusts the sizes and counts in a file, and a damaged one can crash the process.

By MathWorks' "MAT-File Format", a file of level 5 is a header of 128 bytes, and then an *element* for each
variable. An element is a tag, with its type and size, and then its content. A matrix is an element whose
content is more elements: its flags, its shape, its name, and then its values or, in a struct or a cell
array, its members. A compressed element holds a matrix in zlib's format.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

MAX_BYTES = 2**30  # of the file, and of all its variables when they are unpacked

_HEADER_SIZE = 128
_TAG_SIZE = 8
_FIRST_BYTES = 2**12  # of a compressed element, which are sure to hold its tag

# Types of element.
_VALUES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)  # integers, floats and characters
_MATRIX = 14
_COMPRESSED = 15

# Classes of matrix.
_CONTAINERS = (1, 2, 3, 16, 17)  # cell array, struct, object, function and opaque
_SPARSE = 5
_OPAQUE = 17  # which has no shape
_COMPLEX_FLAG = 1 << 11


class PastLimitError(ValueError):
    """The variables would take more than MAX_BYTES."""


class _MatElement(NamedTuple):
    kind: int
    content: memoryview


def check_structure(data: bytes) -> None:
    """Raise unless each matrix of the file has the parts that it announces."""
    is_version_4 = 0 in data[:4]  # later versions begin with text
    if is_version_4:  # whose reader is safe
        return
    is_little_endian = data[_HEADER_SIZE - 2 : _HEADER_SIZE] == b"IM"
    order = "<" if is_little_endian else ">"
    elements = memoryview(data)[_HEADER_SIZE:]
    if sum(_unpacked_size(element, order) for element in _elements(elements, order)) > MAX_BYTES:
        raise PastLimitError
    _check_elements(elements, order)


def _unpacked_size(element: _MatElement, order: str) -> int:
    """What a compressed element announces in its first bytes."""
    if element.kind != _COMPRESSED:
        return len(element.content)
    tag = zlib.decompressobj().decompress(element.content[:_FIRST_BYTES], _TAG_SIZE)
    return _TAG_SIZE + struct.unpack(order + "II", tag)[1]


def _check_elements(data: memoryview, order: str) -> None:
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            announced = _unpacked_size(_MatElement(kind, content), order)
            inflated = inflater.decompress(content, announced + _TAG_SIZE)
            if not inflater.eof:
                raise ValueError("a variable is incomplete, or longer than it announces")
            _check_elements(memoryview(inflated), order)
        elif kind == _MATRIX and len(content):
            _check_matrix(content, order)


def _check_matrix(content: memoryview, order: str) -> None:
    parts = list(_elements(content, order))
    [flags] = struct.unpack_from(order + "I", parts[0].content)
    array_class = flags & 0xFF
    # The flags are two numbers of four bytes, and the shape is two or more.
    has_shape = array_class != _OPAQUE
    if len(parts[0].content) != 8 or (has_shape and len(parts[1].content) < 8):
        raise ValueError("a matrix lacks its flags or its shape")

    if array_class in _CONTAINERS:
        members = 1
        if has_shape:
            members = math.prod(np.frombuffer(parts[1].content, order + "u4").tolist())
        if members > len(content):  # each takes at least a byte
            raise ValueError("a struct or a cell array lacks its members")
        _check_elements(content, order)
        return

    expected = 4  # flags, shape, name and values
    if array_class == _SPARSE:
        expected += 2  # the values' rows and columns
    if flags & _COMPLEX_FLAG:
        expected += 1
    if len(parts) != expected:
        raise ValueError("a matrix lacks its values")
    if any(part.kind not in _VALUES for part in parts):
        raise ValueError("a matrix has values of no known type")


def _elements(data: memoryview, order: str) -> Iterator[_MatElement]:
    """Yield the elements that follow each other in `data`."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        start = at + _TAG_SIZE
        limit = len(data)
        # A small element has its size in the upper half of its type, and its content in the rest of the tag.
        small_size = kind >> 16
        if small_size:
            kind &= 0xFFFF
            size = small_size
            start = at + 4
            limit = at + _TAG_SIZE
        end = start + size
        if end > limit:
            raise ValueError("an element is longer than its place")
        yield _MatElement(kind, data[start:end])

        padding = (at - end) % 8  # to a multiple of 8 bytes
        if kind == _COMPRESSED:
            padding = 0
        at = end + padding
