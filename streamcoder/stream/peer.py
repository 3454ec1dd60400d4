"""One subscriber as the publisher sees it: what it asked for, and what to send it next."""

import math
from collections import deque
from collections.abc import Iterable

from streamcoder.stream.channel import Channel
from streamcoder.stream.cursor import Cursor, Feed
from streamcoder.stream.protocol import Frames, Request
from streamcoder.stream.workers import Workers

FROM_FIRST = -1  # in `joined`: the subscriber was there before the stream began
_LONGEST = 1e10  # seconds; at any rate, a sample number that the format can hold


class Peer:
    """`joined` is where each stream began for this client, in case its link broke before it was told."""

    def __init__(
        self, request: Request, channels: Iterable[Channel], joined: dict[str, int], reader: Workers
    ) -> None:
        self.request = request
        self.joined = joined
        self.outbox: deque[Frames] = deque()
        self.cursors: dict[Channel, Cursor | None] = dict.fromkeys(channels)
        self.retry_at = 0.0  # while its socket is full
        self.lost_at = math.inf
        self._reader = reader
        self._feeds: dict[Channel, Feed] = {}
        self._ready: dict[Channel, None] = {}  # in turn, those that may have something to send
        for channel in self.cursors:
            if channel.name not in joined:
                joined[channel.name] = self._wanted(channel, channel.end) if channel.header else FROM_FIRST
            self.wake(channel)

    @property
    def busy(self) -> bool:
        return bool(self.outbox or self._ready)

    @property
    def done(self) -> bool:
        return not self.outbox and all(cursor and cursor.done for cursor in self.cursors.values())

    def wake(self, channel: Channel) -> None:
        if channel in self.cursors and channel.header:
            self._ready[channel] = None

    def next(self) -> Frames | None:
        """What to send next. It stays in the outbox until the caller takes it out."""
        while not self.outbox and self._ready:
            channel = next(iter(self._ready))
            del self._ready[channel]
            self.outbox += next(self._feeds.get(channel) or self._start(channel), [])
            if self.outbox:
                self._ready[channel] = None
        return self.outbox[0] if self.outbox else None

    def lose(self, now: float) -> None:
        """Its connection is gone. If it comes back, it says where it is."""
        self.lost_at = now
        self._feeds.clear()

    def _wanted(self, channel: Channel, default: int) -> int:
        assert channel.header
        if (since := self.request.since) is None:
            return default
        samples = round(max(min(since, _LONGEST), -_LONGEST) * channel.header.signal.rate)
        return max(samples + (channel.end if since < 0 else channel.origin), channel.origin)

    def _start(self, channel: Channel) -> Feed:
        resumed = False
        if place := self.request.resume.get(channel.name):
            resumed = channel.continues(*place)
            position = place[1] if resumed else channel.first
        elif (position := self.joined[channel.name]) == FROM_FIRST:
            position = self._wanted(channel, channel.first)
        cursor = self.cursors[channel] = Cursor(channel, position, self._reader)
        return self._feeds.setdefault(channel, cursor.feed(resumed))
