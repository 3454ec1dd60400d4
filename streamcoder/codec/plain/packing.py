"""The few msgpack forms in a plain payload, written and read without the GIL.

A cursor is a Coder. Reading past its end, or meeting another form, moves it beyond the end for good.
"""

from streamcoder.codec.rangecoder import Coder, next_byte, put_byte
from streamcoder.kernels import inline, routine

FIXARRAY, ARRAY16, BIN8, BIN32, UINT8, INT8 = 0x90, 0xDC, 0xC4, 0xC6, 0xCC, 0xD0


@inline
def _put_big_endian(cursor: Coder, size: int, value: int) -> None:
    for place in range(size - 1, -1, -1):
        put_byte(cursor, value >> 8 * place & 0xFF)


@inline
def _big_endian(cursor: Coder, size: int) -> int:
    value = 0
    for _ in range(size):
        value = value << 8 | next_byte(cursor)
    return value


@routine
def put_integer(cursor: Coder, value: int) -> None:
    if -32 <= value < 128:
        put_byte(cursor, value & 0xFF)
        return
    width = 0
    while width < 3 and not -(1 << (8 << width) - 1) <= value < 1 << (8 << width):
        width += 1
    put_byte(cursor, (UINT8 if value > 0 else INT8) + width)
    _put_big_endian(cursor, 1 << width, value)


@routine
def put_array(cursor: Coder, length: int) -> None:
    put_byte(cursor, FIXARRAY + length if length < 16 else ARRAY16)
    if length >= 16:
        _put_big_endian(cursor, 2, length)


@routine
def put_binary(cursor: Coder, length: int) -> None:
    put_byte(cursor, BIN8 if length < 256 else BIN32)
    _put_big_endian(cursor, 1 if length < 256 else 4, length)


@inline
def get_integer(cursor: Coder) -> int:
    marker = next_byte(cursor)
    if marker < 0x80 or marker >= 0xE0:
        return marker - 256 * (marker >= 0x80)
    if not UINT8 <= marker < INT8 + 4:
        return refuse(cursor)
    size = 1 << (marker & 3)
    value = _big_endian(cursor, size)
    unused = 64 - 8 * size
    return value << unused >> unused if marker >= INT8 else value if value >= 0 else refuse(cursor)


@routine
def get_array(cursor: Coder) -> int:
    marker = next_byte(cursor)
    if marker & 0xF0 == FIXARRAY:
        return marker - FIXARRAY
    return _big_endian(cursor, 2) if marker == ARRAY16 else refuse(cursor)


@routine
def get_binary(cursor: Coder) -> int:
    marker = next_byte(cursor)
    return _big_endian(cursor, 1 << marker - BIN8) if BIN8 <= marker <= BIN32 else refuse(cursor)


@inline
def refuse(cursor: Coder) -> int:
    cursor.at = cursor.end + 1
    return 0


@inline
def refused(cursor: Coder) -> bool:
    return cursor.at > cursor.end
