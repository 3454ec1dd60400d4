"""A subscriber's place in one stream."""

import math
from collections.abc import Callable, Generator, Iterator
from datetime import datetime
from itertools import islice, takewhile
from typing import TypeVar

from streamcoder.annotation import within
from streamcoder.codec import End, Gap, Message, Segment, is_restart, pack, unpack
from streamcoder.codec.annotations import annotations_of, pack_annotations, without_annotations
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import ReadError, UsageError
from streamcoder.stream.channel import Channel
from streamcoder.stream.findings import FindingCursor
from streamcoder.stream.protocol import EARLIER, Frames, Request, notice
from streamcoder.stream.workers import Workers
from streamcoder.times import When, parse_time, sample_at

Result = TypeVar("Result")
Feed = Iterator[list[Frames]]  # an empty list means: nothing until the channel changes

NOT_HELD = "no longer held by the publisher"
BATCH = 32  # messages read from the backlog at a time


class Cursor:
    """Gives each message from `position` once: from memory, from the backlog, or as a gap.

    The backlog is read by `reader`, so that no other subscriber waits for the disk.
    """

    def __init__(self, channel: Channel, position: int, request: Request, reader: Workers) -> None:
        self.position = position
        self.done = self.begun = False
        self.findings: FindingCursor | None = None
        self._channel, self._request, self._reader = channel, request, reader
        self._annotations = request.annotations
        self._name = channel.name.encode()

    def feed(self, resumed: bool) -> Feed:
        """All that is to be sent. Unless it has `resumed`, the decoder is led in from a restart point."""
        try:
            yield from self._feed(resumed)
        except (UsageError, ReadError) as error:  # what cannot be read now is not lost, and so is no gap
            self.done = True
            yield [notice("refused", reason=f"{self._channel.name}: {error}")]

    def _feed(self, resumed: bool) -> Feed:
        channel, request = self._channel, self._request
        early = False
        if request.start and channel.name not in request.resume:
            asked = yield from self._sample_at(request.start)
            self.position, early = max(asked, channel.origin), asked < channel.origin
        last = math.inf if request.end is None else (yield from self._sample_at(request.end))
        if request.end and last <= self.position and channel.name not in request.resume:
            if last <= channel.origin:
                raise UsageError(f"it began after the end asked for; {EARLIER}")
            raise UsageError("the end asked for is not after the start, which is now unless it is given")
        wanted = self.position
        if not resumed:
            start = channel.restart_before(wanted)
            self.position = (yield from self._aside(self._restart_in_backlog)) if start is None else start
        if request.findings and channel.findings and channel.header:
            reached = request.reached.get(channel.name, wanted) if resumed else wanted
            run = channel.name, channel.header.signal.rate, channel.first
            self.findings = FindingCursor(channel.findings, *run, reached, self._aside)
        self.begun = True
        yield self.opening(resumed=resumed, wanted=wanted, **({"early": True} if early else {}))
        while not self.done:
            if self.findings:
                yield from self.findings.due(self.position, last)
            ended = channel.ended  # read first: the last segment may come in between
            if self.position >= last and request.end:  # the clock may have drifted since it was first asked
                last = yield from self._sample_at(request.end)
                if self.position >= last:
                    yield from self._end(self.position)
            elif entry := channel.entry_at(self.position):
                data = entry.annotated if self._annotations else entry.data
                if entry.start != self.position:
                    data = pack(_part(unpack(data), self.position, entry.end))
                yield self._step(entry.end, data)
            elif self.position < (oldest := channel.oldest):
                yield from self._fill_in(self._older(self.position, oldest), last)
            elif ended:
                yield from self._end(last)
            else:
                yield []

    def opening(self, **place: object) -> list[Frames]:
        """The `start` notice and the header. By default they say that the stream goes on."""
        channel = self._channel
        usual = {"token": channel.token, "resumed": True, "position": self.position, "wanted": self.position}
        place = usual | place | ({"reloaded": True} if channel.by_reload else {})
        header = pack(channel.header) if self._annotations and channel.header else channel.packed_header
        return [notice("start", stream=channel.name, **place), [self._name, header]]

    def _end(self, last: float) -> Feed:
        if self.findings:
            yield from self.findings.rest(last)
        self.done = True
        yield self._step(self.position, pack(End(self.position)))

    def _sample_at(self, when: When) -> Generator[list[Frames], None, int]:
        channel, time = self._channel, parse_time(when)
        assert channel.header
        by_clock = isinstance(time, datetime)
        signal = (yield from self._aside(channel.dated_signal)) if by_clock else channel.header.signal
        return min(sample_at(signal, time, channel.origin), MAX_POSITION)

    def _step(self, end: int, data: bytes) -> list[Frames]:
        self.position = end
        return [[self._name, data]]

    def _fill_in(self, older: Iterator[Segment | Gap], last: float) -> Feed:
        older = takewhile(lambda message: message.start < last, older)
        while batch := (yield from self._aside(lambda: list(islice(older, BATCH)))):
            for message in batch:
                if isinstance(message, Gap) and message.cause == NOT_HELD:
                    self._channel.unserved += message.length
                yield self._step(
                    message.end, pack(message if self._annotations else without_annotations(message))
                )
            if self.findings:
                yield from self.findings.due(self.position, last)

    def _aside(self, work: Callable[[], Result]) -> Generator[list[Frames], None, Result]:
        result = self._reader.submit(work)
        result.add_done_callback(lambda _: self._channel.changed())
        try:
            while not result.done():
                yield []
            return result.result()
        finally:
            result.cancel()  # if the subscriber has left

    # The rest runs in the reader's thread.

    def _restart_in_backlog(self) -> int:
        start = self.position
        for message in self._channel.backlog(self.position):
            if message.start <= self.position and is_restart(message):
                start = message.start if isinstance(message, Segment) else self.position
            if message.end > self.position:
                return start
        return self.position

    def _older(self, position: int, until: int) -> Iterator[Segment | Gap]:
        """Contiguous messages from `position` up to `until`, which is a restart point."""
        for message in self._channel.backlog(position):
            if message.start >= until:
                break
            if message.start > position:
                yield _gap(position, message.start)
                position = message.start
            if (end := min(message.end, until)) > position:
                whole = (message.start, message.end) == (position, end)
                yield message if whole else _part(message, position, end)
                position = end
            if position == until:
                return
        yield _gap(position, until)


def _gap(start: int, end: int) -> Gap:
    return Gap(start, end - start, NOT_HELD)


def _part(message: Message, start: int, end: int) -> Gap:
    """A part of a message can only be sent as a gap."""
    assert isinstance(message, Segment | Gap)
    annotations = pack_annotations(within(annotations_of(message), start, end), start)
    return Gap(start, end - start, message.cause if isinstance(message, Gap) else NOT_HELD, annotations)
