"""Keep one subscriber's place in one stream, and work out what it is to be sent next.

A cursor is written as a generator, its *feed*, so that the steps read from top to bottom although the
publisher's thread serves many subscribers in turn. Each step yields the replies to send. An empty list means
"nothing yet; ask again when the channel has changed". The steps are:

1. Turn the times of the request into sample numbers.
2. Go back to the restart point before the first sample wanted, so that the subscriber's decoder is led in.
   A subscriber that has resumed still has its decoder's state, and needs none.
3. Send the `start` notice, and a header whose bounds hold from there on.
4. Send the message at the cursor's position, again and again. It comes from the channel's memory, or else
   from the backlog. What neither has becomes a gap, so the messages are always contiguous. Any findings that
   are due go in between.
5. Send the remaining findings and the end message, once the stream or the range asked for is over.

A cursor belongs to the publisher's thread. Whatever may wait for the disk is handed to the backlog thread by
`_aside`, and the feed yields empty lists meanwhile, so no other subscriber is held up.
"""

import math
from collections.abc import Callable, Generator, Iterator
from datetime import datetime
from itertools import islice, takewhile
from typing import TypeVar

from streamcoder.codec import End, Gap, Segment, is_restart, pack, unpack
from streamcoder.codec.annotations import without_annotations
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import UsageError
from streamcoder.stream.backlog import NOT_HELD, contiguous, part_of
from streamcoder.stream.channel import Channel, pack_without_remarks
from streamcoder.stream.findings import FindingCursor
from streamcoder.stream.protocol import EARLIER, Frames, Request, notice
from streamcoder.stream.workers import Workers
from streamcoder.times import When, parse_time, sample_at

Result = TypeVar("Result")
Feed = Iterator[list[Frames]]
Awaited = Generator[list[Frames], None, Result]  # empty steps, and then a result for `yield from`

BATCH = 32  # messages read from the backlog at a time


class Cursor:
    """Gives each message of `channel` from sample `position` on, once. `reader` is the backlog thread."""

    def __init__(self, channel: Channel, position: int, request: Request, reader: Workers) -> None:
        self.position = position  # the first sample of the next message
        self.begun = False  # the `start` notice has been given out
        self.done = False  # the last reply has been given out
        self.findings: FindingCursor | None = None
        self.channel = channel
        self._request = request
        self._reader = reader
        self._name = channel.name.encode()
        self._packed_header = b""

    @property
    def delay(self) -> float:
        """The seconds for which the subscriber knows that this stream's segments may wait."""
        if self.begun and self.channel.header:
            return self.channel.header.delay
        return 0.0

    def feed(self, resumed: bool, is_last: bool = True) -> Feed:
        """Yield all that is to be sent. A subscriber that has `resumed` goes on exactly at `position`.

        Unless the channel `is_last` of its stream, no end is sent when it is over, and the cursor is not
        done.

        A failure is raised, such as a backlog that cannot be read now. Those samples are not lost, so they
        must not become a gap.
        """
        try:
            last = yield from self._begin(resumed)
            yield from self._flow(last, is_last)
        except UsageError as error:  # the request has times that this stream cannot give
            self.done = True
            yield [notice("refused", reason=f"{self.channel.name}: {error}")]

    def opening(self, **place: object) -> list[Frames]:
        """The `start` notice and the header.

        They say that the stream goes on from the cursor's position, unless `place` has other values.
        """
        channel = self.channel
        fields: dict[str, object] = {
            "token": channel.token,
            "resumed": True,
            "position": self.position,
            "wanted": self.position,
        }
        fields.update(place)
        if channel.by_reload:
            fields["reloaded"] = True
        return [notice("start", stream=channel.name, **fields), [self._name, self._packed_header]]

    def _begin(self, resumed: bool) -> Awaited[float]:
        """Find the place to begin at, and announce it. Returns the sample at which to end, or infinity."""
        channel = self.channel
        request = self._request
        place: dict[str, object] = {}

        # A subscriber that has had some of this stream goes by its position, and not by its start time.
        is_new = channel.name not in request.resume
        if request.start and is_new:
            asked = yield from self._sample_at(request.start)
            self.position = max(asked, channel.origin)
            if asked < channel.origin:
                place["early"] = True

        last = math.inf
        if request.end is not None:
            last = yield from self._sample_at(request.end)
        if is_new and last <= self.position:
            if last <= channel.origin:
                raise UsageError(f"it began after the end asked for; {EARLIER}")
            raise UsageError("the end asked for is not after the start, which is now unless it is given")

        wanted = self.position
        if not resumed:
            self.position = yield from self._restart_before(wanted)
        self._packed_header = yield from self._header_to_send()
        if request.findings:
            self._follow_findings(wanted, resumed)
        self.begun = True
        yield self.opening(resumed=resumed, wanted=wanted, **place)
        return last

    def _restart_before(self, wanted: int) -> Awaited[int]:
        """The sample from which a new decoder must be fed in order to give sample `wanted`."""
        in_memory = self.channel.restart_before(wanted)
        if in_memory is not None:
            return in_memory
        return (yield from self._aside(lambda: self._restart_in_backlog(wanted)))

    def _header_to_send(self) -> Awaited[bytes]:
        """The packed header. It has its comments and prefiltering only if annotations were asked for."""
        channel = self.channel
        header = channel.header
        assert header
        position = self.position
        if position < channel.first:  # an earlier run coded those samples, perhaps within other bounds
            header = yield from self._aside(lambda: channel.header_from(position))
        if self._request.annotations:
            return pack(header)
        if header is channel.header:
            return channel.packed_header
        return pack_without_remarks(header)

    def _follow_findings(self, wanted: int, resumed: bool) -> None:
        """Send findings too, if the stream has any: from sample `wanted`, or from where they broke off."""
        channel = self.channel
        if not channel.findings or not channel.header:
            return
        reached = wanted
        if resumed:
            reached = self._request.reached.get(channel.name, wanted)
        rate = channel.header.signal.rate
        self.findings = FindingCursor(
            channel.findings, channel.name, rate, channel.first, reached, self._aside
        )

    def _flow(self, last: float, is_last: bool) -> Feed:
        """Yield the messages from the cursor's position up to sample `last`, or to the stream's end."""
        channel = self.channel
        request = self._request
        while not self.done:
            if self.findings:
                yield from self.findings.send_due(self.position, last)
            # Read this before looking for a message. If it were read after, the last segment and the end
            # could both arrive in between, and that segment would never be sent.
            had_ended = channel.ended

            if self.position >= last and request.end:
                # A device's clock may have drifted since the end's time was turned into a sample.
                last = yield from self._sample_at(request.end)
                if self.position >= last:
                    yield from self._end(self.position)
                continue

            entry = channel.entry_at(self.position)
            if entry:
                data = entry.data
                if request.annotations:
                    data = entry.annotated
                if entry.start != self.position:
                    data = pack(part_of(unpack(data), self.position, entry.end))
                yield self._step(entry.end, data)
                continue

            oldest = channel.oldest
            if self.position < oldest:
                yield from self._fill_in(oldest, last)
            elif had_ended and not is_last:
                return
            elif had_ended:
                yield from self._end(last)
            else:
                yield []

    def _fill_in(self, until: int, last: float) -> Feed:
        """Yield the backlog's messages up to sample `until`, where the memory begins, or up to `last`."""
        stored = contiguous(self.channel.backlog, self.position, until)
        older = takewhile(lambda message: message.start < last, stored)
        while True:
            batch = yield from self._aside(lambda: list(islice(older, BATCH)))
            if not batch:
                return
            for message in batch:
                if isinstance(message, Gap) and message.cause == NOT_HELD:
                    self.channel.unserved += message.length
                if not self._request.annotations:
                    message = without_annotations(message)
                yield self._step(message.end, pack(message))
            if self.findings:
                yield from self.findings.send_due(self.position, last)

    def _end(self, last: float) -> Feed:
        """Yield the remaining findings before sample `last`, and then the end message."""
        if self.findings:
            yield from self.findings.send_remaining(last)
        self.done = True
        yield self._step(self.position, pack(End(self.position)))

    def _step(self, end: int, data: bytes) -> list[Frames]:
        """Move on to sample `end`, and return the reply that carries the packed message `data`."""
        self.position = end
        return [[self._name, data]]

    def _sample_at(self, when: When) -> Awaited[int]:
        """The sample at a clock time, or at so many seconds from the stream's start."""
        channel = self.channel
        assert channel.header
        time = parse_time(when)
        signal = channel.header.signal
        if isinstance(time, datetime):
            signal = yield from self._aside(channel.dated_signal)
        return min(sample_at(signal, time, channel.origin), MAX_POSITION)

    def _aside(self, work: Callable[[], Result]) -> Awaited[Result]:
        return aside(work, self._reader, self.channel)

    # The rest runs in the backlog thread.

    def _restart_in_backlog(self, wanted: int) -> int:
        """The last restart point at or before sample `wanted`, or `wanted` itself if that is not held."""
        restart = wanted
        for message in self.channel.backlog(wanted):
            if message.start <= wanted and is_restart(message):
                if isinstance(message, Segment):
                    restart = message.start
                else:  # a gap can be entered anywhere
                    restart = wanted
            if message.end > wanted:
                return restart
        return wanted


def aside(work: Callable[[], Result], reader: Workers, channel: Channel) -> Awaited[Result]:
    """Call `work` in the backlog thread, and yield empty steps until it has a result or an error."""
    future = reader.submit(work)
    future.add_done_callback(lambda _: channel.changed())  # so that the feed is asked again
    try:
        while not future.done():
            yield []
        return future.result()
    finally:
        future.cancel()  # if the subscriber has left, and the work has yet to begin
