"""Write and find the frames of which an archive consists.

After the four bytes of MAGIC, an archive is a row of frames:

    mark   kind   length    checksum   body
    1      1      3 bytes   4 bytes    `length` bytes, a msgpack array

Length and checksum are little-endian. The checksum is a CRC-32 of the body, started from a *seed*. The seed
of every frame but the opening is the opening's own checksum, so a frame from another archive never fits.

A frame is *sound* if its checksum is right. After damage, a reader searches for the next mark and tries
again from there, so it finds every sound frame wherever it lies.
"""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

from streamcoder.archive.store import Store
from streamcoder.codec.messages import MAX_MESSAGE_BYTES

MAGIC = b"ECGZ"
MARK = b"\xec"

# The kinds of frame.
OPENING = b"\x90"
MESSAGE = b"\x91"
INDEX = b"\x92"

PREFIX = 9  # bytes before a frame's body
FOOTER = 4  # bytes at the end of a finished archive, which hold the size of its last frame

# The search for a mark looks nearby first, and doubles its reach up to a limit. Both are in bytes.
_FIRST_SEARCH = 64
_LONGEST_SEARCH = 2**16

_ARRAY_STARTS = bytes([*range(0x90, 0xA0), 0xDC, 0xDD])  # the bytes with which a msgpack array can begin


class Frame(NamedTuple):
    """A sound frame, whose mark is at `offset` in the file."""

    offset: int
    kind: bytes
    body: bytes

    @property
    def end(self) -> int:
        """The offset of the byte after it."""
        return self.offset + PREFIX + len(self.body)


def frame(kind: bytes, body: bytes, seed: int = 0) -> bytes:
    """Return `body` as a frame of this `kind`, with a checksum that starts from `seed`."""
    length = len(body).to_bytes(3, "little")
    checksum = zlib.crc32(body, seed).to_bytes(4, "little")
    return MARK + kind + length + checksum + body


class Frames:
    """Finds the sound frames of a file, which may be damaged anywhere.

    It reads `ahead` bytes at a time, since a read may be a request to a server. A caller that expects to need
    nothing from the offset `enough` on says so, and then reading ahead stops there.
    """

    def __init__(self, store: Store, ahead: int = 2**11, enough: int = 0) -> None:
        self.size = store.size
        self._store = store
        self._ahead = ahead
        self._enough = enough
        # The last read: its offset and its bytes. As one value, threads that share it never see half of it.
        self._held = (0, b"")

    def bytes_at(self, offset: int, count: int) -> bytes:
        """Return `count` bytes from `offset`, or fewer at the end of the file."""
        start, data = self._held
        end = min(offset + count, self.size)
        if not start <= offset <= end <= start + len(data):
            ahead = self._ahead
            if offset < self._enough:
                ahead = min(ahead, self._enough - offset)
            start = offset
            data = self._store.read(offset, max(count, ahead))
            self._held = (start, data)
        return data[offset - start : offset - start + count]

    def at(self, offset: int, kind: bytes, seed: int = 0) -> Frame | None:
        """The frame at `offset`, if it is of this kind and sound."""
        if not 0 <= offset < self.size:
            return None
        found, _ = self._check(offset, kind, seed)
        return found

    def last(self, kind: bytes, seed: int) -> Frame | None:
        """The frame that the file's footer points to, if it is of this kind and sound."""
        footer_offset = self.size - FOOTER
        frame_size = int.from_bytes(self.bytes_at(max(footer_offset, 0), FOOTER), "little")
        return self.at(footer_offset - frame_size, kind, seed)

    def scan(self, offset: int, kind: bytes, seed: int = 0) -> Iterator[Frame]:
        """Yield every sound frame of this kind from `offset` on."""
        # The bytes that may be checksummed in vain. Without such a limit, a file full of false marks that all
        # claim long bodies would take quadratic time.
        patience = 16 * self.size + 2**26
        while offset < self.size and patience > 0:
            found, bytes_checked = self._check(offset, kind, seed)
            if found:
                yield found
                offset = found.end
            else:
                patience -= bytes_checked
                offset = self._next_mark(offset + 1, MARK + kind)

    def _check(self, offset: int, kind: bytes, seed: int) -> tuple[Frame | None, int]:
        """Return the frame at `offset` if it is sound, and how many bytes were checksummed to find out."""
        # Coded bytes hold a mark and a kind by chance every 64 KiB. Most of those must be told from a frame
        # without the cost of a checksum, so the cheap tests come first.
        head = self.bytes_at(offset, PREFIX + 1)
        length = int.from_bytes(head[2:5], "little")
        room = self.size - offset - PREFIX
        has_mark = head[:2] == MARK + kind
        fits = 0 < length <= min(room, MAX_MESSAGE_BYTES)
        if not (has_mark and fits and head[PREFIX:] in _ARRAY_STARTS):
            return None, 0

        body = self.bytes_at(offset + PREFIX, length)
        if zlib.crc32(body, seed) != int.from_bytes(head[5:PREFIX], "little"):
            return None, length
        return Frame(offset, kind, body), length

    def _next_mark(self, offset: int, mark: bytes) -> int:
        """The offset of the first `mark` from `offset` on, or the file's size if there is none."""
        reach = _FIRST_SEARCH
        while offset < self.size:
            # One byte more, in case the two bytes sought lie across the edge.
            found = self.bytes_at(offset, reach + 1).find(mark)
            if found >= 0:
                return offset + found
            offset += reach
            reach = min(2 * reach, _LONGEST_SEARCH)
        return self.size
