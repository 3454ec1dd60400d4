"""Reading an archive: every undamaged stretch, and gaps for the rest."""

import contextlib
import logging
import math
import os
import zlib
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, islice
from typing import Any, NamedTuple

from streamcoder.archive.frames import INDEX, MAGIC, MESSAGE, OPENING, Frame, Frames
from streamcoder.archive.store import FileStore, MemoryStore, Store
from streamcoder.archive.writer import Index
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.clocks import Epoch
from streamcoder.codec import Body, Decoder, End, Gap, Header, Segment, is_restart, unpack
from streamcoder.codec.messages import MAX_POSITION, unpack_value
from streamcoder.errors import DataError, reading
from streamcoder.signal import Signal
from streamcoder.source import Closing

DAMAGED = "the archive is damaged"
CUT = "the archive is cut short"
MAX_OPENINGS = 8  # that are weighed against each other, each by a pass over the file
READ_AHEAD = 2**18  # bytes

Place = tuple[int, int]  # a message's first sample, and its frame's offset


log = logging.getLogger(__name__)


class Recorded(Closing, ABC):
    """A stream's stored messages, whose samples run from `first` to `end`."""

    name: str
    header: Header
    first: int
    size: int  # in bytes
    finished: bool  # it was written to its end, and still has that
    damaged = False  # as far as it has been read

    @property
    @abstractmethod
    def end(self) -> int: ...

    @property
    @abstractmethod
    def clock(self) -> ClockMap | None:
        """When the samples were taken, if they were captured live."""

    @cached_property
    def signal(self) -> Signal:
        """The header's, with the clock."""
        return replace(self.header.signal, _clock=self.clock)

    def is_damaged(self) -> bool:
        """Whether it is not as it was written, as far as it has been read."""
        return self.damaged

    @property
    def headers(self) -> list[Header]:
        """Each under which some of the messages were coded."""
        return [self.header]

    @abstractmethod
    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        """Contiguous messages from a restart point at or before sample `start`. The caller stops at `end`."""

    def blocks(
        self, start: int = 0, end: int = MAX_POSITION, atoms: bool = False, warn: bool = True
    ) -> Iterator[Block]:
        """The decoded samples from `start` up to `end`."""
        idle = self._idle_decoders[atoms]
        try:
            decoder = idle.pop()
        except IndexError:
            decoder = Decoder(self.header, atoms, self.clock)
        try:
            for message in self.messages(start, warn, end):
                for block in decoder.decode_or_gap(decoder.shortened(message, end)):
                    if len(part := block.between(start, end)):
                        self.damaged |= isinstance(message, Segment) and part.gap is not None
                        yield part
                if message.end >= end:
                    return
        finally:
            decoder.rewind()
            idle.append(decoder)

    @cached_property
    def _idle_decoders(self) -> dict[bool, list[Decoder]]:
        """Without and with atoms. Making one takes as long as decoding ten seconds."""
        return {False: [], True: []}

    def _loss(self, start: int, end: int, cause: str, warn: bool) -> Gap:
        if warn:
            seconds = [(sample - self.first) / self.header.signal.rate for sample in (start, end)]
            log.warning("%s: %s; %.1f s to %.1f s are lost, and marked as a gap", self.name, cause, *seconds)
        return Gap(start, end - start, cause)


class _Trailer(NamedTuple):
    end: int
    restarts: list[Place]
    knots: list[Knot]
    digest: bytes | None


class Archive(Recorded):
    """An archive in a file, in bytes or in any other store. Several threads may read it at once."""

    def __init__(self, source: str | os.PathLike[str] | bytes | Store) -> None:
        with (
            reading(source if isinstance(source, str | os.PathLike) else "the archive"),
            contextlib.ExitStack() as on_failure,
        ):
            self._store = on_failure.enter_context(contextlib.closing(_store_of(source)))
            self._frames = Frames(self._store)
            self.name, self.size = self._store.name, self._store.size
            self.opening = self._find_opening()
            self.first, self._planned_end, self.header, self.epoch = _parse_opening(self.opening)
            self._seed = zlib.crc32(self.opening)
            self._trailer = self._read_trailer()
            self.finished = self._trailer is not None
            self.digest = self._trailer.digest if self._trailer else None  # of its source's samples
            on_failure.pop_all()

    @cached_property
    def end(self) -> int:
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
        if self._planned_end is not None:
            return True
        # A capture or a journal has no end while it runs, or after it was killed. But it has whole frames.
        return max((found.end for found, _ in self.stored()), default=0) < self.size

    def stored(
        self, place: Place | None = None, frames: Frames | None = None
    ) -> Iterator[tuple[Frame, Body]]:
        """The sound messages from `place` up to the end mark, each once and in the order of their samples."""
        position, offset = place or (self.first, 0)
        for found, message in self._in_order(position, offset, frames):
            if message.start >= position:
                yield found, message
                position = message.end
                if isinstance(message, End):
                    return

    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        restarts = self._trailer.restarts if self._trailer else []
        after = bisect_left(restarts, (end, 0))
        frames = Frames(self._store, READ_AHEAD, restarts[after][1] if after < len(restarts) else 0)
        place = self._restart_before(start, frames)
        position, lost = place[0], False
        for _, message in self.stored(place, frames):
            lost |= message.start > position
            if lost and not is_restart(message):
                continue
            if lost:
                self.damaged |= message.start > start
                yield self._loss(position, message.start, DAMAGED, warn)
            position, lost = message.end, False
            if not isinstance(message, End):
                yield message
        if self.end > position:
            self.damaged = True
            yield self._loss(position, self.end, DAMAGED if self.finished else CUT, warn)

    @cached_property
    def rebuilt_index(self) -> Index:
        index = Index(self.header)
        for found, message in self.stored():
            if not isinstance(message, End):
                index.note(message, found.offset)
        return index

    def close(self) -> None:
        self._store.close()

    def _find_opening(self) -> bytes:
        leading = self._frames.at(len(MAGIC), OPENING)
        if leading and self._frames.last(INDEX, zlib.crc32(leading.body)):
            return leading.body
        openings = list(dict.fromkeys(f.body for f in islice(self._scanner().scan(0, OPENING), MAX_OPENINGS)))
        if len(openings) > 1:
            log.warning("%s holds parts of several archives; reading only the largest", self.name)
            self.damaged = True
            return max(openings, key=self._bytes_under)
        if openings:
            if not leading:
                log.warning("%s is damaged at its start; using the header found further on", self.name)
                self.damaged = True
            return openings[0]
        if self._frames.bytes_at(0, len(MAGIC)) != MAGIC:
            raise DataError(f"{self.name} is no .ecgz archive; `streamcoder encode` makes one")
        raise DataError(f"{self.name} has no undamaged header, so none of it can be decoded")

    def _scanner(self) -> Frames:
        return Frames(self._store, READ_AHEAD)

    def _bytes_under(self, opening: bytes) -> int:
        return sum(len(found.body) for found in self._scanner().scan(0, MESSAGE, zlib.crc32(opening)))

    def _read_trailer(self) -> _Trailer | None:
        with contextlib.suppress(DataError):
            found = self._frames.last(INDEX, self._seed)
            match found and unpack_value(found.body):
                case (int(end), tuple(steps), *more) if self.first <= end <= MAX_POSITION:
                    if all(isinstance(step, int) and step >= 0 for step in steps):
                        samples, offsets = accumulate(steps[::2]), accumulate(steps[1::2])
                        restarts = list(zip(samples, offsets, strict=False))
                        digest = more[1] if more[1:] and isinstance(more[1], bytes) else None
                        return _Trailer(end, restarts, _knots(*more[:1]), digest)
        return None

    def _sound(self, offset: int, frames: Frames | None = None) -> Iterator[tuple[Frame, Body]]:
        """The sound messages from `offset`, as they lie in the file."""
        with reading(self.name):
            for found in (frames or self._scanner()).scan(offset, MESSAGE, self._seed):
                try:
                    message = unpack(found.body)
                except DataError:
                    continue
                if not isinstance(message, Header):
                    yield found, message

    def _in_order(self, position: int, offset: int, frames: Frames | None) -> Iterator[tuple[Frame, Body]]:
        frames = frames or self._scanner()
        for found, message in self._sound(offset, frames):
            if message.start != position:
                break
            yield found, message
            position = message.end
        # Something is lost or out of place, or the caller would have stopped. The rest may be anywhere.
        for _, at in self._places[bisect_left(self._places, (position, 0)) :]:
            yield from islice(self._sound(at, frames), 1)

    @cached_property
    def _places(self) -> list[Place]:
        return sorted((message.start, found.offset) for found, message in self._sound(0))

    def _restart_before(self, sample: int, frames: Frames) -> Place:
        if sample <= self.first:
            return self.first, 0
        if place := _last_before(sample, self._trailer.restarts if self._trailer else []):
            # Bytes lost or added in the middle leave a sound index that points astray.
            there = next(self._sound(place[1], frames), None)
            if there and there[1].start == place[0] >= self.first:
                return place
        return _last_before(sample, self.rebuilt_index.entries) or (self.first, 0)


def _last_before(sample: int, places: list[Place]) -> Place | None:
    at = bisect_right(places, sample, key=lambda place: place[0])
    return places[at - 1] if at else None


def _knots(stored: Any = ()) -> list[Knot]:
    """None, unless all are sound."""
    knots: list[Knot] = []
    for knot in stored if isinstance(stored, tuple) else ():
        match knot:
            case (int(sample), float(time), float(period)) if math.isfinite(time) and 0 < period < math.inf:
                if not knots or sample > knots[-1].sample:
                    knots.append(Knot(sample, time, period))
                    continue
        return []
    return knots


def _parse_opening(opening: bytes) -> tuple[int, int | None, Header, Epoch | None]:
    match unpack_value(opening):
        case (int(first), int() | None as end, bytes(packed), *more):
            if 0 <= first <= (end or first) <= MAX_POSITION and isinstance(header := unpack(packed), Header):
                match more:
                    case [_, (int(boot), float(offset)), *_] if math.isfinite(offset):
                        return first, end, header, Epoch(boot, offset)
                return first, end, header, None
    raise DataError("malformed archive: it does not open with a header")


def _store_of(source: str | os.PathLike[str] | bytes | Store) -> Store:
    if isinstance(source, str | os.PathLike):
        return FileStore(source)
    return MemoryStore(source) if isinstance(source, bytes) else source
