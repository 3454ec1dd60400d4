"""Integers packed into bytes: WFDB's storage formats, EDF's and BDF's samples, and raw integers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Bytes

Integers = NDArray[np.signedinteger[Any]]  # of 32 bits or more


@dataclass(frozen=True)
class Packing:
    """Groups of `size` bytes. Sample k of a group is complete after `ends[k]` of them."""

    bits: int
    size: int
    ends: tuple[int, ...]
    split: Callable[[Bytes], Integers]  # from groups x bytes to groups x samples

    def count(self, size: int) -> int:
        """How many complete samples `size` bytes hold."""
        groups, rest = divmod(max(size, 0), self.size)
        return groups * len(self.ends) + sum(end <= rest for end in self.ends)

    def unpack(self, data: bytes) -> Integers:
        """The complete samples in `data`, which starts at a group."""
        groups = np.frombuffer(data + bytes(-len(data) % self.size), np.uint8).reshape(-1, self.size)
        return self.split(groups).reshape(-1)[: self.count(len(data))]


def _signed(values: Integers, bits: int) -> Integers:
    unused = 8 * values.itemsize - bits
    return values << unused >> unused


def _little_endian(groups: Bytes) -> Integers:
    values = groups[:, 0].astype(np.int64)
    for index in range(1, groups.shape[1]):
        values |= groups[:, index].astype(np.int64) << 8 * index
    return values


def whole_bytes(bits: int, *, signed: bool = True, big_endian: bool = False, zero: int = 0) -> Packing:
    """Samples of 8, 16, 24 or 32 bits, from which `zero` is subtracted."""

    def split(groups: Bytes) -> Integers:
        if bits == 24:
            values = _little_endian(groups[:, ::-1] if big_endian else groups)
            return _signed(values, bits) if signed else values - zero
        kind = f"{'>' if big_endian else '<'}{'i' if signed else 'u'}{bits // 8}"
        values = groups.view(kind).astype(np.int32 if bits < 32 else np.int64)
        return values - zero if zero else values

    return Packing(bits, bits // 8, (bits // 8,), split)


def bit_stream(bits: int, *, signed: bool) -> Packing:
    """Samples of any width without padding, least significant bit first."""

    def split(groups: Bytes) -> Integers:
        digits = np.unpackbits(groups, bitorder="little").reshape(-1, bits)
        values = digits @ (1 << np.arange(bits, dtype=np.int64))
        return _signed(values, bits) if signed else values

    return Packing(bits, bits, tuple(-(-bits * sample // 8) for sample in range(1, 9)), split)


def _split_212(groups: Bytes) -> Integers:
    first, highs, second = groups.T.astype(np.int16, order="C")  # narrow, for speed: this is MIT-BIH's format
    return _signed(np.column_stack([first | highs << 8, second | highs >> 4 << 8]), 12).astype(np.int32)


def _split_310(groups: Bytes) -> Integers:
    word = _little_endian(groups)
    third = (word >> 11 & 0x1F) | (word >> 27) << 5
    return _signed(np.column_stack([word >> 1 & 0x3FF, word >> 17 & 0x3FF, third]), 10)


def _split_311(groups: Bytes) -> Integers:
    return _signed(_little_endian(groups)[:, None] >> np.array([0, 10, 20]) & 0x3FF, 10)


_offset_binary = partial(whole_bytes, signed=False)

WFDB_PACKINGS = {
    8: whole_bytes(8),  # of differences
    16: whole_bytes(16),
    24: whole_bytes(24),
    32: whole_bytes(32),
    61: whole_bytes(16, big_endian=True),
    80: _offset_binary(8, zero=2**7),
    160: _offset_binary(16, zero=2**15),
    212: Packing(12, 3, (2, 3), _split_212),
    310: Packing(10, 4, (2, 4, 4), _split_310),
    311: Packing(10, 4, (2, 3, 4), _split_311),
}
