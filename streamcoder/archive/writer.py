"""Writing an archive, only ever by appending."""

import zlib
from itertools import pairwise
from typing import BinaryIO

import msgpack

from streamcoder.archive.frames import INDEX, MAGIC, MESSAGE, OPENING, frame
from streamcoder.clockmap import ClockMap
from streamcoder.clocks import Epoch
from streamcoder.codec import Body, End, Header, Segment, is_restart, pack
from streamcoder.errors import UsageError

MAX_INDEX_ENTRIES = 2**19  # five years of restart points, and well within a frame
BRIEF_SECONDS = 30
MAX_KNOTS = 2**16  # in the index; a reader fits more than that to the stamps


class Index:
    """The sample and file offset of the first restart point in each period, and the `clock` map."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._period = header.restart * header.segment
        self.entries: list[tuple[int, int]] = []
        self.clock = ClockMap(header.signal.rate) if header.stamped else None

    def note(self, message: Body, offset: int) -> None:
        new_period = not self.entries or message.start // self._period > self.entries[-1][0] // self._period
        if new_period and is_restart(message) and len(self.entries) < MAX_INDEX_ENTRIES:
            self.entries.append((message.start, offset))
        if self.clock and isinstance(message, Segment) and message.time is not None:
            self.clock.add(message.start, message.time)

    def is_brief(self, end: int) -> bool:
        """Whether a spare opening would be a large part of the file, and guard little: damage to the first
        message would lose all the same.
        """
        header = self._header
        chained = header.version > 1 and header.profile == "adaptive" and len(self.entries) == 1
        return chained and end - self.entries[0][0] <= BRIEF_SECONDS * header.signal.rate


def closing(opening: bytes, index: Index, end: int, digest: bytes | None = None) -> bytes:
    """What follows the last samples: the end, a spare opening, the index, and where that begins."""
    seed = zlib.crc32(opening)
    steps = [b - a for pair in pairwise([(0, 0), *index.entries]) for a, b in zip(*pair, strict=True)]
    knots = index.clock.knots if index.clock and len(index.clock.knots) <= MAX_KNOTS else []
    fields: list[object] = [end, steps]
    if knots or digest:
        fields.append(knots)
    if digest:
        fields.append(digest)
    last = frame(INDEX, msgpack.packb(fields), seed)
    end_mark = frame(MESSAGE, pack(End(end)), seed)
    spare = b"" if index.is_brief(end) else frame(OPENING, opening)
    return end_mark + spare + last + len(last).to_bytes(4, "little")


class ArchiveWriter:
    """Writes the messages of one stream from sample `first` on.

    If the sample at which it will `end` is known, a reader of a cut file can tell how much is lost.
    A journal adds its `epoch`.
    """

    def __init__(
        self,
        file: BinaryIO,
        header: Header,
        first: int = 0,
        end: int | None = None,
        epoch: Epoch | None = None,
    ) -> None:
        self.file, self.first, self.epoch = file, first, epoch
        self.header = header
        self._description = [first, end, pack(header)]
        self._opening = b""
        self._index = Index(header)
        self.position = first
        self.size = 0

    def append(self, message: Body) -> None:
        if message.start != self.position:
            raise UsageError(f"a message at sample {message.start} does not continue from {self.position}")
        if not isinstance(message, End):
            self._open(body := pack(message))
            self._index.note(message, self.size)
            self._write(frame(MESSAGE, body, zlib.crc32(self._opening)))
            self.position = message.end

    def finish(self, clock: ClockMap | None = None, digest: bytes | None = None) -> None:
        """`clock` takes the place of the map through the stamps, which are few where messages are long.

        `digest` is that of the source's samples.
        """
        self._index.clock = clock or self._index.clock
        self._open(b"")
        self._write(closing(self._opening, self._index, self.position, digest))

    def _open(self, first_message: bytes) -> None:
        # Recordings that are described alike still get different checksums, so their frames never mix.
        if not self._opening:
            epoch = [self.epoch] if self.epoch else []
            self._opening = msgpack.packb([*self._description, zlib.crc32(first_message), *epoch])
            self._write(MAGIC + frame(OPENING, self._opening))

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:  # an unbuffered file may take only a part
            rest = rest[self.file.write(rest) :]
        self.size += len(data)
