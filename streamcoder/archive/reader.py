"""Read an archive: every undamaged stretch, and gaps for the rest.

A whole archive is an opening frame with the header, the messages, an end message, a spare opening, and an
index of restart points. The reader relies on none of them being there:

- The opening is taken from the file's start. If that is damaged, the file is searched for the spare.
- The index gives the end, and lets a read begin in the middle. Without it, as in a file that is cut short or
  still being written, a pass over the messages gives the same. An entry is checked before it is used.
- Messages are read as they lie in the file for as long as each continues the one before. If one does not, all
  sound messages are listed and read in the order of their samples.
- After lost samples, decoding can go on only at a restart point. Everything up to that becomes one gap.
"""

import contextlib
import logging
import os
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, repeat

from streamcoder.archive.fields import OpeningFields, Place, Trailer, parse_opening, parse_trailer
from streamcoder.archive.frames import INDEX, MAGIC, MESSAGE, OPENING, Frame, Frames
from streamcoder.archive.recorded import Recorded
from streamcoder.archive.store import FileStore, MemoryStore, Store
from streamcoder.archive.writer import Index
from streamcoder.clockmap import ClockMap
from streamcoder.codec import Body, End, Gap, Header, Segment, is_restart, unpack
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, reading

DAMAGED = "the archive is damaged"
CUT = "the archive is cut short"
MAX_OPENINGS = 8  # that are weighed against each other, each by a pass over the file
READ_AHEAD = 2**18  # bytes

log = logging.getLogger(__name__)


class Archive(Recorded):
    """An archive in a file, in bytes or in any other store. Several threads may read it at once."""

    def __init__(self, source: str | os.PathLike[str] | bytes | Store) -> None:
        described: str | os.PathLike[str] = "the archive"
        if isinstance(source, str | os.PathLike):
            described = source
        with reading(described), contextlib.ExitStack() as on_failure:
            self._store = _store_of(source)
            on_failure.callback(self._store.close)
            self._frames = Frames(self._store)
            self.name = self._store.name
            self.size = self._store.size

            self.opening = self._find_opening()  # the frame's body
            self._seed = zlib.crc32(self.opening)
            self._take(parse_opening(self.opening), self._frames.last(INDEX, self._seed))
            on_failure.pop_all()

    def _take(self, opening: OpeningFields, index: Frame | None) -> None:
        self.first = opening.first
        self.header = opening.header
        self.epoch = opening.epoch
        self._planned_end = opening.planned_end
        self._other_openings = opening.others

        self._trailer: Trailer | None = None
        with contextlib.suppress(DataError):  # a malformed index is as good as none
            self._trailer = index and parse_trailer(index.body, self.first)
        self.finished = self._trailer is not None
        self.digest: bytes | None = None  # of its source's samples
        self._indexed: list[Place] = []  # the restart points that the index lists
        if self._trailer:
            self.digest = self._trailer.digest
            self._indexed = self._trailer.restarts

    @cached_property
    def others(self) -> Sequence["Archive"]:
        offsets = chain(self._trailer.others if self._trailer else (), repeat(-1))
        with reading(self.name):
            others = [
                ChannelArchive(self, *found) for found in zip(self._other_openings, offsets, strict=False)
            ]
        places = {other.place for other in others}
        count = len(self.header.signal.leads) + len(others)
        if len(places & set(range(count))) < len(others):
            raise DataError("malformed archive: its channels' places do not fit together")
        return others

    @cached_property
    def end(self) -> int:
        """From the index, or else from a pass over the file. Samples known to be cut off count too."""
        if self._trailer:
            return self._trailer.end
        end = self.first
        for _, message in self.stored():
            if isinstance(message, End):
                return message.end
            end = message.end
        return max(end, self._planned_end or 0)

    @cached_property
    def clock(self) -> ClockMap | None:
        if not self.header.stamped:
            return None
        if self._trailer and self._trailer.knots:
            return ClockMap(self.header.signal.rate, self._trailer.knots)
        return self.rebuilt_index.clock

    def is_damaged(self) -> bool:
        if self.damaged or self.finished:
            return self.damaged
        if self._planned_end is not None:  # it was made from a recording, and should have its end
            return True
        # A capture or a journal has no end while it runs, or after it was killed. But it has whole frames.
        last_frame_end = max((found.end for found, _ in self.stored()), default=0)
        return last_frame_end < self.size

    def stored(
        self, place: Place | None = None, frames: Frames | None = None
    ) -> Iterator[tuple[Frame, Body]]:
        """Yield the sound messages from `place` up to the end message, each with its frame.

        They come once each, in the order of their samples. Nothing marks what is lost between them.
        """
        position, offset = place or (self.first, 0)
        for found, message in self._in_order(position, offset, frames):
            if message.start < position:  # a copy of what has been given already
                continue
            yield found, message
            position = message.end
            if isinstance(message, End):
                return

    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        frames = Frames(self._store, READ_AHEAD, enough=self._offset_after(end))
        place = self._restart_before(start, frames)
        position = place[0]
        awaits_restart = False  # something is lost, so messages that build on it cannot be decoded
        for _, message in self.stored(place, frames):
            if message.start > position:
                awaits_restart = True
            if awaits_restart:
                if not is_restart(message):
                    continue
                if message.start > start:  # or else the loss lies before the samples that are wanted
                    self.damaged = True
                yield self._loss(position, message.start, DAMAGED, warn)
                awaits_restart = False
            position = message.end
            if not isinstance(message, End):
                yield message

        if self.end > position:
            self.damaged = True
            cause = CUT
            if self.finished:
                cause = DAMAGED
            yield self._loss(position, self.end, cause, warn)

    @cached_property
    def rebuilt_index(self) -> Index:
        """The index and the clock map that a pass over the sound messages gives."""
        index = Index(self.header)
        for found, message in self.stored():
            if not isinstance(message, End):
                index.note(message, found.offset)
        return index

    def close(self) -> None:
        self._store.close()

    def _find_opening(self) -> bytes:
        """Return the body of the opening under which the file is to be read."""
        # The usual case takes two small reads: the index's checksum shows that both ends belong together.
        leading = self._frames.at(len(MAGIC), OPENING)
        if leading and self._frames.last(INDEX, zlib.crc32(leading.body)):
            return leading.body

        found = islice(self._scanner().scan(0, OPENING), MAX_OPENINGS)
        openings = list(dict.fromkeys(one.body for one in found))  # an opening and its spare count as one
        if not openings:
            if self._frames.bytes_at(0, len(MAGIC)) != MAGIC:
                raise DataError(f"{self.name} is no .ecgz archive; `streamcoder encode` makes one")
            raise DataError(f"{self.name} has no undamaged header, so none of it can be decoded")
        if len(openings) > 1:
            log.warning("%s holds parts of several archives; reading only the largest", self.name)
            self.damaged = True
            return max(openings, key=self._bytes_under)
        if not leading:
            log.warning("%s is damaged at its start; using the header found further on", self.name)
            self.damaged = True
        return openings[0]

    def _scanner(self) -> Frames:
        """A reader of frames for one long pass."""
        return Frames(self._store, READ_AHEAD)

    def _bytes_under(self, opening: bytes) -> int:
        """How many bytes of messages in the file belong to `opening`."""
        frames = self._scanner().scan(0, MESSAGE, zlib.crc32(opening))
        return sum(len(found.body) for found in frames)

    def _offset_after(self, sample: int) -> int:
        """The offset of the first indexed restart point at or after `sample`, or 0 if there is none."""
        index = bisect_left(self._indexed, (sample, 0))
        if index == len(self._indexed):
            return 0
        _, offset = self._indexed[index]
        return offset

    def _restart_before(self, sample: int, frames: Frames) -> Place:
        """The place from which to decode in order to give `sample`."""
        beginning = (self.first, 0)
        if sample <= self.first:
            return beginning
        place = _last_before(sample, self._indexed)
        if place and self._has_message_at(place, frames):
            return place
        return _last_before(sample, self.rebuilt_index.entries) or beginning

    def _has_message_at(self, place: Place, frames: Frames) -> bool:
        """Check an entry of the index, which points astray if bytes before it were lost or added."""
        sample, offset = place
        for _, message in self.in_file_order(offset, frames):
            return message.start == sample and sample >= self.first
        return False

    def in_file_order(self, offset: int = 0, frames: Frames | None = None) -> Iterator[tuple[Frame, Body]]:
        """Yield the sound messages from `offset` on, as they lie in the file."""
        frames = frames or self._scanner()
        with reading(self.name):
            for found in frames.scan(offset, MESSAGE, self._seed):
                try:
                    message = unpack(found.body)
                except DataError:
                    continue
                if not isinstance(message, Header):
                    yield found, message

    def _in_order(self, position: int, offset: int, frames: Frames | None) -> Iterator[tuple[Frame, Body]]:
        """Yield the sound messages from sample `position` on, which is expected at `offset`, by sample."""
        frames = frames or self._scanner()
        for found, message in self._as_expected(offset, frames):
            if message.start != position:
                break
            yield found, message
            position = message.end

        # In a whole file, the caller stops at the end message. So something is lost or out of place, and the
        # rest may be anywhere.
        first_unread = bisect_left(self._places, (position, 0))
        for _, frame_offset in self._places[first_unread:]:
            yield from islice(self.in_file_order(frame_offset, frames), 1)

    def _as_expected(self, offset: int, frames: Frames) -> Iterator[tuple[Frame, Body]]:
        """Yield the messages that lie where a whole file has those from `offset` on."""
        return self.in_file_order(offset, frames)

    @cached_property
    def _places(self) -> list[Place]:
        """The place of every sound message in the file, by sample."""
        return sorted((message.start, found.offset) for found, message in self.in_file_order(0))


class ChannelArchive(Archive):
    """One of the other channels of an `archive`, whose file it shares. Its index is at `index_offset`."""

    def __init__(self, archive: Archive, opening: bytes, index_offset: int) -> None:
        self._store = archive._store
        self._frames = archive._frames
        self.size = archive.size
        self.opening = opening
        self._seed = zlib.crc32(opening, archive._seed)
        fields = parse_opening(opening)
        self._take(fields, self._frames.at(index_offset, INDEX, self._seed))
        signal = self.header.signal
        if len(signal.leads) != 1 or fields.others:
            raise DataError("malformed archive: one of its other channels is more than one")

        self.name = f"{archive.name}, channel {signal.names[0]}"
        self.place = fields.tag
        self.header = replace(
            self.header, signal=replace(signal, start_time=archive.header.signal.start_time)
        )

    def close(self) -> None:
        """The file is the archive's to close."""

    def _as_expected(self, offset: int, frames: Frames) -> Iterator[tuple[Frame, Body]]:
        """Channels of one rate take turns by restart periods. The index leads past those of the others."""
        if not offset and self._indexed:
            _, offset = self._indexed[0]
        while True:
            for found, message in self.in_file_order(offset, frames):
                yield found, message
                sample, offset = _last_before(message.end, self._indexed) or (None, 0)
                if sample == message.end and offset > found.end:
                    break
            else:
                return


def _last_before(sample: int, places: list[Place]) -> Place | None:
    """The last of the sorted `places` that begins at or before `sample`."""
    count = bisect_right(places, sample, key=lambda place: place[0])
    if count == 0:
        return None
    return places[count - 1]


def _store_of(source: str | os.PathLike[str] | bytes | Store) -> Store:
    if isinstance(source, str | os.PathLike):
        return FileStore(source)
    if isinstance(source, bytes):
        return MemoryStore(source)
    return source
