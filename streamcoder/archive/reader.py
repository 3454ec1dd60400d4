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
import math
import os
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, islice
from typing import Any, NamedTuple

from streamcoder.archive.frames import INDEX, MAGIC, MESSAGE, OPENING, Frame, Frames
from streamcoder.archive.recorded import Recorded
from streamcoder.archive.store import FileStore, MemoryStore, Store
from streamcoder.archive.writer import Index
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.clocks import Epoch
from streamcoder.codec import Body, End, Gap, Header, Segment, is_restart, unpack
from streamcoder.codec.messages import MAX_POSITION, unpack_value
from streamcoder.errors import DataError, reading

DAMAGED = "the archive is damaged"
CUT = "the archive is cut short"
MAX_OPENINGS = 8  # that are weighed against each other, each by a pass over the file
READ_AHEAD = 2**18  # bytes

Place = tuple[int, int]  # a message's first sample, and its frame's offset

log = logging.getLogger(__name__)


class _OpeningFields(NamedTuple):
    """What the opening frame holds."""

    first: int
    planned_end: int | None  # where the writer expected to end, if it knew
    header: Header
    epoch: Epoch | None  # only a journal's files have one


class _Trailer(NamedTuple):
    """What the index frame holds."""

    end: int
    restarts: list[Place]
    knots: list[Knot]
    digest: bytes | None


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
            fields = _parse_opening(self.opening)
            self.first = fields.first
            self.header = fields.header
            self.epoch = fields.epoch
            self._planned_end = fields.planned_end

            self._trailer = self._read_trailer()
            self.finished = self._trailer is not None
            self.digest: bytes | None = None  # of its source's samples
            self._indexed: list[Place] = []  # the restart points that the index lists
            if self._trailer:
                self.digest = self._trailer.digest
                self._indexed = self._trailer.restarts
            on_failure.pop_all()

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

    def _read_trailer(self) -> _Trailer | None:
        """The index at the file's end, unless it is absent or malformed."""
        with contextlib.suppress(DataError):
            found = self._frames.last(INDEX, self._seed)
            if found:
                return _parse_trailer(found.body, self.first)
        return None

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
        for found, message in self.in_file_order(offset, frames):
            if message.start != position:
                break
            yield found, message
            position = message.end

        # In a whole file, the caller stops at the end message. So something is lost or out of place, and the
        # rest may be anywhere.
        first_unread = bisect_left(self._places, (position, 0))
        for _, frame_offset in self._places[first_unread:]:
            yield from islice(self.in_file_order(frame_offset, frames), 1)

    @cached_property
    def _places(self) -> list[Place]:
        """The place of every sound message in the file, by sample."""
        return sorted((message.start, found.offset) for found, message in self.in_file_order(0))


def _last_before(sample: int, places: list[Place]) -> Place | None:
    """The last of the sorted `places` that begins at or before `sample`."""
    count = bisect_right(places, sample, key=lambda place: place[0])
    if count == 0:
        return None
    return places[count - 1]


def _parse_opening(body: bytes) -> _OpeningFields:
    """Read the array [first, planned_end, header, tag, epoch], of which the last two may be absent."""
    match unpack_value(body):
        case (int(first), int() | None as planned_end, bytes(packed), *more):
            if 0 <= first <= (planned_end or first) <= MAX_POSITION:
                header = unpack(packed)
                if isinstance(header, Header):
                    return _OpeningFields(first, planned_end, header, _parse_epoch(more))
    raise DataError("malformed archive: it does not open with a header")


def _parse_epoch(tag_and_more: list[Any]) -> Epoch | None:
    match tag_and_more:
        case [_tag, (int(boot), float(wall_offset)), *_] if math.isfinite(wall_offset):
            return Epoch(boot, wall_offset)
    return None


def _parse_trailer(body: bytes, first: int) -> _Trailer | None:
    """Read the array [end, steps, knots, digest], of which the last two may be absent."""
    match unpack_value(body):
        case (int(end), tuple(steps), *more) if first <= end <= MAX_POSITION:
            if not all(isinstance(step, int) and step >= 0 for step in steps):
                return None
        case _:
            return None

    # The steps lead from one restart point to the next: in samples, then in bytes, and so on.
    samples = accumulate(steps[::2])
    offsets = accumulate(steps[1::2])
    restarts = list(zip(samples, offsets, strict=False))
    knots: list[Knot] = []
    if more:
        knots = _parse_knots(more[0])
    digest = None
    if len(more) > 1 and isinstance(more[1], bytes):
        digest = more[1]
    return _Trailer(end, restarts, knots, digest)


def _parse_knots(stored: Any) -> list[Knot]:
    """Read the index's clock map. If any knot is malformed, none is trusted and the list is empty."""
    if not isinstance(stored, tuple):
        return []
    knots: list[Knot] = []
    for fields in stored:
        match fields:
            case (int(sample), float(time), float(period)) if math.isfinite(time) and 0 < period < math.inf:
                if knots and sample <= knots[-1].sample:
                    return []
                knots.append(Knot(sample, time, period))
            case _:
                return []
    return knots


def _store_of(source: str | os.PathLike[str] | bytes | Store) -> Store:
    if isinstance(source, str | os.PathLike):
        return FileStore(source)
    if isinstance(source, bytes):
        return MemoryStore(source)
    return source
