"""Frames: a mark, a kind, a length and a checksum around some bytes."""

import os
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

MAGIC = b"ECGZ"
MARK = b"\xec"
OPENING, MESSAGE, INDEX = b"\x90", b"\x91", b"\x92"
PREFIX = 9

_SEARCH_BYTES = 2**16


class Frame(NamedTuple):
    offset: int
    kind: bytes
    body: bytes

    @property
    def end(self) -> int:
        return self.offset + PREFIX + len(self.body)


def frame(kind: bytes, body: bytes, seed: int = 0) -> bytes:
    """`seed` starts the checksum. It is that of the opening, so that another archive's frames never fit."""
    return MARK + kind + len(body).to_bytes(3, "little") + zlib.crc32(body, seed).to_bytes(4, "little") + body


class Frames:
    """The sound frames of a file, which may be damaged anywhere."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.size = file.seek(0, os.SEEK_END)

    def bytes_at(self, offset: int, count: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(count)

    def at(self, offset: int, kind: bytes, seed: int = 0) -> Frame | None:
        """The frame at `offset`, if it is of this kind and sound."""
        return self._check(offset, kind, seed)[0] if 0 <= offset < self.size else None

    def scan(self, offset: int, kind: bytes, seed: int = 0) -> Iterator[Frame]:
        """Every sound frame of this kind from `offset` on."""
        # False marks that all claim long bodies would otherwise take quadratic time.
        patience = 16 * self.size + 2**26
        while offset < self.size and patience > 0:
            found, checked = self._check(offset, kind, seed)
            if found:
                yield found
                offset = found.end
            else:
                patience -= checked
                offset = self._next_mark(offset + 1, MARK + kind)

    def _check(self, offset: int, kind: bytes, seed: int) -> tuple[Frame | None, int]:
        prefix = self.bytes_at(offset, PREFIX)
        length = int.from_bytes(prefix[2:5], "little")
        if prefix[:2] != MARK + kind or not 0 < length <= self.size - offset - PREFIX:
            return None, 0
        body = self._file.read(length)
        sound = zlib.crc32(body, seed) == int.from_bytes(prefix[5:], "little")
        return Frame(offset, kind, body) if sound else None, length

    def _next_mark(self, offset: int, mark: bytes) -> int:
        reach = 64
        while offset < self.size:
            if (found := self.bytes_at(offset, reach + 1).find(mark)) >= 0:
                return offset + found
            offset, reach = offset + reach, min(2 * reach, _SEARCH_BYTES)
        return self.size
