"""One subscriber as the publisher sees it: what it asked for, and what to send it next."""

import math
from collections import deque
from collections.abc import Iterable

from streamcoder.codec import pack
from streamcoder.stream.channel import Channel, Cursor
from streamcoder.stream.protocol import Request, notice

Frames = list[bytes]


class Peer:
    """`joined` is where each stream began for this client, in case its link broke before it was told."""

    def __init__(self, request: Request, channels: Iterable[Channel], joined: dict[str, int]) -> None:
        self.request = request
        self.joined = joined
        self.outbox: deque[Frames] = deque()
        self.cursors: dict[Channel, Cursor | None] = dict.fromkeys(channels)
        self.retry_at = 0.0  # while its socket is full
        self.lost_at = math.inf
        self._ready: dict[Channel, None] = {}  # in turn, those that may have something to send
        for channel in self.cursors:
            # A stream that opens later is wanted from its start.
            if channel.name not in self.joined:
                self.joined[channel.name] = self._wanted(channel) if channel.header else -1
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
            cursor = self.cursors[channel] or self._start(channel)
            if data := cursor.next():
                self.outbox.append([channel.name.encode(), data])
                self._ready[channel] = None
        return self.outbox[0] if self.outbox else None

    def _wanted(self, channel: Channel) -> int:
        assert channel.header
        if (since := self.request.since) is None:
            return channel.end
        samples = round(max(min(since, 1e10), -1e10) * channel.header.signal.rate)
        return min(max(channel.end + samples if since < 0 else samples, 0), 2**53)

    def _start(self, channel: Channel) -> Cursor:
        assert channel.header
        place = self.request.resume.get(channel.name)
        resumed = place is not None and channel.continues(*place)
        if place and resumed:
            wanted = position = place[1]
        else:
            wanted = self.joined[channel.name]
            if place or wanted < 0:
                wanted = channel.first if place or self.request.since is None else self._wanted(channel)
            position = channel.restart_before(wanted)
        start = notice(
            "start",
            stream=channel.name,
            token=channel.token,
            resumed=resumed,
            position=position,
            wanted=wanted,
        )
        self.outbox += start, [channel.name.encode(), pack(channel.header)]
        cursor = self.cursors[channel] = Cursor(channel, position)
        return cursor
