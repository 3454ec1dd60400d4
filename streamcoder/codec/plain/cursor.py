"""The few msgpack forms of a plain payload, written and read in kernels. The library would need the GIL.

A value begins with a *marker* byte. That either holds a small value itself, or says how many bytes follow,
the most significant first.

A *cursor* is a Coder that is used for its bytes alone. Reading past its end, or meeting another form than the
expected one, moves it beyond the end for good. So a reader may go on, and ask `refused` only once.
"""

from streamcoder.codec.rangecoder import Coder, next_byte, put_byte
from streamcoder.kernels import inline, routine

# Markers. Those of wider integers and binaries follow the 8-bit ones, each for twice as many bytes.
FIXARRAY = 0x90  # plus a length below 16
ARRAY16 = 0xDC
BIN8 = 0xC4
BIN32 = 0xC6
UINT8 = 0xCC
INT8 = 0xD0
INT64 = 0xD3
NEGATIVE_FIXINT = 0xE0  # From here on, a marker is the integer -32 to -1.


@inline
def _put_big_endian(cursor: Coder, size: int, value: int) -> None:
    for place in range(size - 1, -1, -1):
        put_byte(cursor, (value >> (8 * place)) & 0xFF)


@inline
def _big_endian(cursor: Coder, size: int) -> int:
    value = 0
    for _ in range(size):
        value = (value << 8) | next_byte(cursor)
    return value


@routine
def put_integer(cursor: Coder, value: int) -> None:
    """Write an integer in its shortest form."""
    if -32 <= value < 128:
        put_byte(cursor, value & 0xFF)
        return
    width = 0  # The value takes 2**width bytes.
    while width < 3:
        bits = 8 << width
        if -(1 << (bits - 1)) <= value < 1 << bits:
            break
        width += 1
    if value > 0:
        put_byte(cursor, UINT8 + width)
    else:
        put_byte(cursor, INT8 + width)
    _put_big_endian(cursor, 1 << width, value)


@routine
def put_array(cursor: Coder, length: int) -> None:
    """Begin an array of `length` values."""
    if length < 16:
        put_byte(cursor, FIXARRAY + length)
    else:
        put_byte(cursor, ARRAY16)
        _put_big_endian(cursor, 2, length)


@routine
def put_binary(cursor: Coder, length: int) -> None:
    """Begin a binary of `length` bytes."""
    if length < 256:
        put_byte(cursor, BIN8)
        _put_big_endian(cursor, 1, length)
    else:
        put_byte(cursor, BIN32)
        _put_big_endian(cursor, 4, length)


@inline
def get_integer(cursor: Coder) -> int:
    """Read an integer in any of its forms."""
    marker = next_byte(cursor)
    if marker < 0x80:
        return marker
    if marker >= NEGATIVE_FIXINT:
        return marker - 256
    if not UINT8 <= marker <= INT64:
        return refuse(cursor)
    size = 1 << (marker & 3)
    value = _big_endian(cursor, size)
    if marker >= INT8:
        unused_bits = 64 - 8 * size
        return (value << unused_bits) >> unused_bits  # This extends the sign.
    if value < 0:  # It is unsigned, and too large for 63 bits.
        return refuse(cursor)
    return value


@routine
def get_array(cursor: Coder) -> int:
    """Read the length of an array."""
    marker = next_byte(cursor)
    if marker & 0xF0 == FIXARRAY:
        return marker - FIXARRAY
    if marker == ARRAY16:
        return _big_endian(cursor, 2)
    return refuse(cursor)


@routine
def get_binary(cursor: Coder) -> int:
    """Read the length of a binary."""
    marker = next_byte(cursor)
    if BIN8 <= marker <= BIN32:
        return _big_endian(cursor, 1 << (marker - BIN8))
    return refuse(cursor)


@inline
def refuse(cursor: Coder) -> int:
    """Mark the payload as malformed. Returns 0, to stand in for the value."""
    cursor.at = cursor.end + 1
    return 0


@inline
def refused(cursor: Coder) -> bool:
    return cursor.at > cursor.end
