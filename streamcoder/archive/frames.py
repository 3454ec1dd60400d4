"""Frames: a mark, a kind, a length and a checksum around some bytes."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

from streamcoder.archive.store import Store
from streamcoder.codec.messages import MAX_MESSAGE_BYTES

MAGIC = b"ECGZ"
MARK = b"\xec"
OPENING, MESSAGE, INDEX = b"\x90", b"\x91", b"\x92"
PREFIX = 9  # bytes before a frame's body

_SEARCH_BYTES = 2**16
_ARRAY_STARTS = bytes([*range(0x90, 0xA0), 0xDC, 0xDD])  # every body is a msgpack array


class Frame(NamedTuple):
    offset: int
    kind: bytes
    body: bytes

    @property
    def end(self) -> int:
        return self.offset + PREFIX + len(self.body)


def frame(kind: bytes, body: bytes, seed: int = 0) -> bytes:
    """`seed` starts the checksum. It is that of the opening, so frames under another opening never fit."""
    return MARK + kind + len(body).to_bytes(3, "little") + zlib.crc32(body, seed).to_bytes(4, "little") + body


class Frames:
    """The sound frames of a file, which may be damaged anywhere.

    It reads ahead, but not past the offset `enough` unless it is asked for what lies there.
    """

    def __init__(self, store: Store, ahead: int = 2**11, enough: int = 0) -> None:
        self._store, self._ahead, self._enough = store, ahead, enough
        self._held = 0, b""  # bytes with their offset
        self.size = store.size

    def bytes_at(self, offset: int, count: int) -> bytes:
        start, data = self._held
        if not start <= offset <= min(offset + count, self.size) <= start + len(data):
            ahead = min(self._ahead, self._enough - offset) if offset < self._enough else self._ahead
            start, data = self._held = offset, self._store.read(offset, max(count, ahead))
        return data[offset - start : offset - start + count]

    def at(self, offset: int, kind: bytes, seed: int = 0) -> Frame | None:
        """The frame at `offset`, if it is of this kind and sound."""
        return self._check(offset, kind, seed)[0] if 0 <= offset < self.size else None

    def last(self, kind: bytes, seed: int) -> Frame | None:
        """The frame that ends the file, followed only by its size, if it is of this kind and sound."""
        length = int.from_bytes(self.bytes_at(max(self.size - 4, 0), 4), "little")
        return self.at(self.size - 4 - length, kind, seed)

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
        start = self.bytes_at(offset, PREFIX + 1)
        length, room = int.from_bytes(start[2:5], "little"), self.size - offset - PREFIX
        # Coded bytes hold a mark by chance every 64 KiB, and most of those must be told without a checksum.
        fits = 0 < length <= min(room, MAX_MESSAGE_BYTES) and start[PREFIX:] in _ARRAY_STARTS
        if start[:2] != MARK + kind or not fits:
            return None, 0
        body = self.bytes_at(offset + PREFIX, length)
        sound = zlib.crc32(body, seed) == int.from_bytes(start[5:PREFIX], "little")
        return Frame(offset, kind, body) if sound else None, length

    def _next_mark(self, offset: int, mark: bytes) -> int:
        reach = 64
        while offset < self.size:
            if (found := self.bytes_at(offset, reach + 1).find(mark)) >= 0:
                return offset + found
            offset, reach = offset + reach, min(2 * reach, _SEARCH_BYTES)
        return self.size
