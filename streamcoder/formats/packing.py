"""Integers packed into bytes: WFDB's storage formats, EDF's and BDF's samples, and raw integers.

Every packing repeats a *group* of a few bytes that holds a whole number of samples. With 16 bits that is two
bytes and one sample, and in WFDB's format 212 it is three bytes and two samples. So a reader can begin at
any group, and NumPy can split all groups at once. The last group of a file may be cut short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Bytes

Integers = NDArray[np.signedinteger[Any]]  # of 32 bits or more


@dataclass(frozen=True)
class Packing:
    """One way to store samples in groups of bytes."""

    bits: int  # of a sample
    size: int  # bytes of a group
    ends: tuple[int, ...]  # for each sample of a group, after how many bytes it is complete
    split: Callable[[Bytes], Integers]  # from groups x bytes to groups x samples

    def count(self, size: int) -> int:
        """Return how many complete samples `size` bytes hold."""
        groups, spare_bytes = divmod(max(size, 0), self.size)
        in_last_group = sum(end <= spare_bytes for end in self.ends)
        return groups * len(self.ends) + in_last_group

    def unpack(self, data: bytes) -> Integers:
        """Return the complete samples in `data`, which starts at a group."""
        padding = bytes(-len(data) % self.size)
        groups = np.frombuffer(data + padding, np.uint8).reshape(-1, self.size)
        return self.split(groups).reshape(-1)[: self.count(len(data))]


def _signed(values: Integers, bits: int) -> Integers:
    """Read the lowest `bits` of each value as two's complement."""
    unused = 8 * values.itemsize - bits
    return (values << unused) >> unused


def _little_endian(groups: Bytes) -> Integers:
    """Join the bytes of each group into one integer, the least significant first."""
    values = groups[:, 0].astype(np.int64)
    for index in range(1, groups.shape[1]):
        values |= groups[:, index].astype(np.int64) << (8 * index)
    return values


def whole_bytes(bits: int, *, signed: bool = True, big_endian: bool = False, zero: int = 0) -> Packing:
    """Return the packing of samples of 8, 16, 24 or 32 bits, from which `zero` is subtracted."""
    size = bits // 8

    def split(groups: Bytes) -> Integers:
        if bits == 24:
            values = _three_bytes(groups, signed, big_endian)
        else:
            values = _numpy_integers(groups, signed, big_endian)
        if zero:
            return values - zero
        return values

    return Packing(bits, size, (size,), split)


def _three_bytes(groups: Bytes, signed: bool, big_endian: bool) -> Integers:
    """Read samples of 24 bits, for which NumPy has no type."""
    if big_endian:
        groups = groups[:, ::-1]
    values = _little_endian(groups)
    if signed:
        return _signed(values, 24)
    return values


def _numpy_integers(groups: Bytes, signed: bool, big_endian: bool) -> Integers:
    """Read samples of 1, 2 or 4 bytes, into a type with room to spare."""
    size = groups.shape[1]
    order = ">" if big_endian else "<"
    kind = "i" if signed else "u"
    values = groups.view(f"{order}{kind}{size}")
    if size < 4:
        return values.astype(np.int32)
    return values.astype(np.int64)


def bit_stream(bits: int, *, signed: bool) -> Packing:
    """Return the packing of samples of any width without padding, least significant bit first."""

    def split(groups: Bytes) -> Integers:
        digits = np.unpackbits(groups, bitorder="little").reshape(-1, bits)
        values = digits @ (1 << np.arange(bits, dtype=np.int64))
        if signed:
            return _signed(values, bits)
        return values

    # Eight samples fill exactly `bits` bytes.
    ends = tuple(math.ceil(bits * samples / 8) for samples in range(1, 9))
    return Packing(bits, bits, ends, split)


def _split_212(groups: Bytes) -> Integers:
    """Split two samples of 12 bits. The outer bytes are their low bits, and the middle has the rest."""
    # This is MIT-BIH's format, so it is done in 16 bits, for speed.
    first_low, highs, second_low = groups.T.astype(np.int16, order="C")
    first = first_low | (highs << 8)  # `_signed` drops the four bits that are the second's
    second = second_low | ((highs >> 4) << 8)
    return _signed(np.column_stack([first, second]), 12).astype(np.int32)


def _split_310(groups: Bytes) -> Integers:
    """Split three samples of 10 bits. Two lie in a 16-bit word each, and the third in those words' tops."""
    word = _little_endian(groups)
    first = (word >> 1) & 0x3FF
    second = (word >> 17) & 0x3FF
    third = ((word >> 11) & 0x1F) | ((word >> 27) << 5)
    return _signed(np.column_stack([first, second, third]), 10)


def _split_311(groups: Bytes) -> Integers:
    """Split three samples of 10 bits that follow each other in a 32-bit word."""
    words = _little_endian(groups)[:, None]
    return _signed((words >> np.array([0, 10, 20])) & 0x3FF, 10)


# By the number of the format in WFDB's signal(5).
WFDB_PACKINGS = {
    8: whole_bytes(8),  # of differences, which the reader sums
    16: whole_bytes(16),
    24: whole_bytes(24),
    32: whole_bytes(32),
    61: whole_bytes(16, big_endian=True),
    80: whole_bytes(8, signed=False, zero=2**7),
    160: whole_bytes(16, signed=False, zero=2**15),
    212: Packing(12, 3, (2, 3), _split_212),
    310: Packing(10, 4, (2, 4, 4), _split_310),
    311: Packing(10, 4, (2, 3, 4), _split_311),
}
