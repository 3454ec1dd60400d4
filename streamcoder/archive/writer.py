"""Write an archive, only ever by appending.

The file gets its opening with the first message, and then a frame for each message. `finish` adds the end
message, a spare opening and the index. Nothing is ever rewritten, so the file may be a pipe, and whatever
part of it exists can be read.

A recording's *other channels*, which are not among the stream's leads, come after its end message. Each is a
stream of one lead, with an opening of its own inside the archive's, its own messages and its own index. Its
frames' checksums start from its own seed, so a reader of any one stream finds no frame of another.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import BinaryIO, NamedTuple

import msgpack

from streamcoder.archive.frames import FOOTER, INDEX, MAGIC, MESSAGE, OPENING, frame
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.clocks import Epoch
from streamcoder.codec import Body, End, Header, Segment, is_restart, pack
from streamcoder.errors import UsageError

MAX_INDEX_ENTRIES = 2**19  # five years of restart points, and well within a frame
BRIEF_SECONDS = 30  # the longest archive that may go without a spare opening
MAX_KNOTS = 2**16  # in the index; with more, it has none, and a reader fits them to the stamps again


class Index:
    """Collects what the index frame holds, as the messages pass.

    `entries` has the sample and the file offset of the first restart point in each restart period. `clock` is
    fitted to the segments' stamps, if the stream has any.
    """

    def __init__(self, header: Header) -> None:
        self.entries: list[tuple[int, int]] = []
        self.clock: ClockMap | None = None
        if header.stamped:
            self.clock = ClockMap(header.signal.rate)
        self._header = header
        self._period = header.restart * header.segment  # in samples

    def note(self, message: Body, offset: int) -> None:
        """Take in the next message, whose frame is at `offset`."""
        is_new_period = True
        if self.entries:
            last_sample, _ = self.entries[-1]
            is_new_period = message.start // self._period > last_sample // self._period
        if is_new_period and is_restart(message) and len(self.entries) < MAX_INDEX_ENTRIES:
            self.entries.append((message.start, offset))
        if self.clock and isinstance(message, Segment) and message.time is not None:
            self.clock.add(message.start, message.time)

    def steps(self) -> list[int]:
        """The entries as they are stored: each one's distance from the last, in samples and then in bytes."""
        steps: list[int] = []
        last_sample = 0
        last_offset = 0
        for sample, offset in self.entries:
            steps += [sample - last_sample, offset - last_offset]
            last_sample = sample
            last_offset = offset
        return steps

    def is_brief(self, end: int) -> bool:
        """Whether an archive that ends at sample `end` goes without a spare opening.

        In a short one with a single restart point, the spare would be a large part of the file and guard
        little, since damage to the first message loses everything all the same. Version 1 always has it.
        """
        header = self._header
        if header.version == 1 or header.profile != "adaptive" or len(self.entries) != 1:
            return False
        first_sample, _ = self.entries[0]
        return end - first_sample <= BRIEF_SECONDS * header.signal.rate


class OtherChannel(NamedTuple):
    """A channel beside the leads: its samples from `first` up to `end`, and its `place` among all."""

    first: int
    end: int | None
    header: Header
    place: int

    @property
    def opening(self) -> bytes:
        return msgpack.packb([self.first, self.end, pack(self.header), self.place])


def closing(opening: bytes, index: Index, end: int) -> bytes:
    """Return what follows the last samples: the end message, a spare opening, the index and the footer."""
    return frame(MESSAGE, pack(End(end)), zlib.crc32(opening)) + _trailer(opening, index, end, None, ())


def _trailer(opening: bytes, index: Index, end: int, digest: bytes | None, others: Sequence[int]) -> bytes:
    """All that follows the messages. `others` are the offsets of the other channels' indexes."""
    index_frame = _index_frame(zlib.crc32(opening), index, end, digest, others)
    spare = b""
    if others or not index.is_brief(end):
        spare = frame(OPENING, opening)
    return spare + index_frame + len(index_frame).to_bytes(FOOTER, "little")


def _index_frame(
    seed: int, index: Index, end: int, digest: bytes | None, others: Sequence[int] = ()
) -> bytes:
    knots: list[Knot] = []
    if index.clock and len(index.clock.knots) <= MAX_KNOTS:
        knots = index.clock.knots
    # The fields are known by their places, so an empty one can be left out only if none follows.
    optional: list[object] = [knots, digest, others]
    while optional and not optional[-1]:
        optional.pop()
    return frame(INDEX, msgpack.packb([end, index.steps(), *optional]), seed)


def _check_follows(message: Body, position: int) -> None:
    if message.start != position:
        raise UsageError(f"a message at sample {message.start} does not continue from {position}")


class ChannelWriter:
    """Writes one of the other channels. `write` appends bytes to the file, and returns their offset."""

    def __init__(self, channel: OtherChannel, opening: bytes, write: Callable[[bytes], int]) -> None:
        self.header = channel.header
        self.position = channel.first
        self.index_offset = 0  # once it is finished
        self._seed = zlib.crc32(channel.opening, zlib.crc32(opening))
        self._index = Index(channel.header)
        self._write = write

    def append(self, message: Body) -> None:
        _check_follows(message, self.position)
        self._index.note(message, self._write(frame(MESSAGE, pack(message), self._seed)))
        self.position = message.end

    def finish(self, digest: bytes | None) -> None:
        self._write(frame(MESSAGE, pack(End(self.position)), self._seed))
        self.index_offset = self._write(_index_frame(self._seed, self._index, self.position, digest))


class ArchiveWriter:
    """Writes the messages of one stream to `file`, from sample `first` on.

    If the sample at which it will `end` is known, a reader of a cut file can tell how much is lost. A journal
    adds its `epoch`, by which a restart measures the downtime.
    """

    def __init__(
        self,
        file: BinaryIO,
        header: Header,
        first: int = 0,
        end: int | None = None,
        epoch: Epoch | None = None,
        others: Sequence[OtherChannel] = (),
    ) -> None:
        self.others = others
        self.file = file
        self.header = header
        self.first = first
        self.epoch = epoch
        self.position = first  # the sample at which the next message must begin
        self.size = 0  # the bytes written
        self._description = [first, end, pack(header)]  # the opening's first fields
        self._opening = b""  # its body, once it is written
        self._index = Index(header)
        self._channels: list[ChannelWriter] | None = None  # once the leads have ended

    def take_over(self, opening: bytes, index: Index, position: int, size: int) -> None:
        """Go on in a file of `size` bytes, which has its `opening` and the messages up to `position`."""
        self._opening = opening
        self._index = index
        self.position = position
        self.size = size

    def append(self, message: Body) -> None:
        """Write the next message. An end message is only checked, since `finish` writes that."""
        _check_follows(message, self.position)
        if isinstance(message, End):
            return
        body = pack(message)
        if not self._opening:
            self._write_opening(body)
        self._index.note(message, self.size)
        self._write(frame(MESSAGE, body, zlib.crc32(self._opening)))
        self.position = message.end

    def end_leads(self) -> list[ChannelWriter]:
        """Return a writer for each other channel. All must be finished before the archive is."""
        if self._channels is None:
            if not self._opening:
                self._write_opening(b"")
            self._write(frame(MESSAGE, pack(End(self.position)), zlib.crc32(self._opening)))
            self._channels = [ChannelWriter(channel, self._opening, self._write) for channel in self.others]
        return self._channels

    def finish(self, clock: ClockMap | None = None, digest: bytes | None = None) -> None:
        """Write the end and the index. The file stays open.

        `clock` takes the place of the map through the stamps, which are few where messages are long.
        `digest` is that of the source's samples.
        """
        if clock:
            self._index.clock = clock
        offsets = [channel.index_offset for channel in self.end_leads()]
        self._write(_trailer(self._opening, self._index, self.position, digest, offsets))

    def _write_opening(self, first_message: bytes) -> None:
        # With this tag, recordings that are described alike still get different openings. So their frames
        # have different checksums, and never mix.
        tag = zlib.crc32(first_message)
        fields: list[object] = [*self._description, tag]
        if self.epoch or self.others:
            fields.append(self.epoch)
        if self.others:
            fields.append([channel.opening for channel in self.others])
        self._opening = msgpack.packb(fields)
        self._write(MAGIC + frame(OPENING, self._opening))

    def _write(self, data: bytes) -> int:
        """Returns the offset at which `data` begins."""
        rest = memoryview(data)
        while rest:  # an unbuffered file may take only a part
            taken = self.file.write(rest)
            rest = rest[taken:]
        self.size += len(data)
        return self.size - len(data)
